//! Turns the options of a residual process into a complete kind of volatility model, by adding the
//! mean equation and its options (`lags` and `intercept`).

use serde_json::{Map, Value};

use super::model::Volatility;
use super::process::ProcessOptions;
use crate::models::kind::OptionsType;
use crate::models::mean::{self, Factor, Mean, MeanOptions};
use crate::models::options::{Description, Options};
use crate::models::{Aim, Built, Kind, Method, Specification};
use tractable_core::error::Setup;
use tractable_core::series::Dataset;

/// Returns the entry in the list of models for the process whose options have the type `P`. `name`
/// is the value of `kind` in a configuration, and `summary` and `equations` are shown to users.
pub const fn kind<P: ProcessOptions + 'static>(
    name: &'static str,
    summary: &'static str,
    equations: &'static str,
) -> Kind {
    Kind {
        name,
        summary,
        equations,
        options: OptionsType::of::<WithMean<P>>(),
        showcase: r#"{"lags": 1}"#,
        forecast_methods: &[Method::Exact],
        from_data: &[],
        multivariate: false,
        quasi_likelihood: false,
        advise: mean::advise,
    }
}

/// The options of the mean equation and those of a process, both of which are read from the one
/// `[model]` table.
struct WithMean<P> {
    mean: MeanOptions,
    process: P,
}

impl<P: Options> Options for WithMean<P> {
    fn describe() -> Vec<Description> {
        MeanOptions::describe()
            .into_iter()
            .chain(P::describe())
            .collect()
    }

    fn read(table: &Value) -> Setup<Self> {
        Ok(Self {
            mean: MeanOptions::read(table)?,
            process: P::read(table)?,
        })
    }

    fn values(&self) -> Map<String, Value> {
        self.process
            .values()
            .into_iter()
            .chain(self.mean.values())
            .collect()
    }
}

impl<P: ProcessOptions> Specification for WithMean<P> {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mean = Mean::new(&self.mean, data)?;
        let factor = Factor::new(data, &mean.observed)?;
        let mut taken = Self {
            mean: self.mean.clone(),
            process: self.process.clone(),
        };
        // In a backtest, defaults may depend only on the data before the first forecast origin.
        if let Some(basis) = &data.basis {
            taken
                .process
                .pin(|| Ok(Mean::new(&self.mean, basis)?.scale.variance))?;
        }
        let process = taken.process.process(data, aim)?;
        Ok(Built::new(
            Volatility::new(mean, factor, Box::new(process)),
            &taken,
        ))
    }

    fn lags(&self) -> usize {
        self.mean.lags
    }

    fn is_volatility(&self) -> bool {
        true
    }
}
