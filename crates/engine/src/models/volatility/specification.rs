//! Turns the options of a residual process into a complete kind of volatility model, by adding the
//! mean equation and its options (`lags` and `intercept`).

use serde_json::{Map, Value};
use tractable_core::error::{Result, SetupResult};
use tractable_core::series::Dataset;

use super::model::VolatilityModel;
use super::process::ProcessOptions;
use crate::models::mean::{self, MeanEquation, MeanOptions, ResidualScale, VarianceRegressors};
use crate::models::options::{Description, Options};
use crate::models::{
    BuildPurpose, BuiltModel, Capabilities, ForecastMethod, Kind, OptionsType, Specification,
};

/// Returns the kind of model, for `KINDS`, whose process has options of the type `P`. `name` is the
/// value of `model.kind` in a configuration, and `summary` and `equations` are shown to users.
pub const fn kind<P: ProcessOptions + 'static>(
    name: &'static str,
    summary: &'static str,
    equations: &'static str,
) -> Kind {
    Kind {
        name,
        summary,
        equations,
        options: OptionsType::of::<VolatilitySpecification<P>>(),
        example_options: r#"{"lags": 1}"#,
        forecast_methods: &[ForecastMethod::Exact],
        data_dependent_options: &[],
        capabilities: Capabilities::VOLATILITY,
        recommend: mean::recommend_lags,
    }
}

/// The options of the mean equation and those of a process, both of which are read from the one
/// `[model]` table.
struct VolatilitySpecification<P> {
    mean: MeanOptions,
    process: P,
}

impl<P: Options> Options for VolatilitySpecification<P> {
    fn describe() -> Vec<Description> {
        MeanOptions::describe()
            .into_iter()
            .chain(P::describe())
            .collect()
    }

    fn read(table: &Value) -> SetupResult<Self> {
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

impl<P: ProcessOptions> Specification for VolatilitySpecification<P> {
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel> {
        let mean = MeanEquation::new(&self.mean, data)?;
        let variance_regressors = VarianceRegressors::new(data, &mean.observed)?;
        let mut resolved_options = Self {
            mean: self.mean.clone(),
            process: self.process.clone(),
        };
        // In a backtest, defaults may depend only on the data before the first forecast origin.
        let scale = || -> Result<ResidualScale> {
            match &data.training_sample {
                Some(training_sample) => Ok(MeanEquation::new(&self.mean, training_sample)?.scale),
                None => Ok(mean.scale),
            }
        };
        if data.training_sample.is_some() {
            resolved_options
                .process
                .freeze_data_defaults(|| Ok(scale()?.variance))?;
        }
        let process = resolved_options
            .process
            .build_process(data, purpose, scale)?;
        Ok(BuiltModel::new(
            VolatilityModel::new(mean, variance_regressors, Box::new(process)),
            &resolved_options,
        ))
    }

    fn lags(&self) -> usize {
        self.mean.lags
    }
}
