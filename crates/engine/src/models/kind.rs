//! The description of a kind of model before there are any data: its name, its options and how to
//! build it.
//!
//! A `Kind` reads the `[model]` table of a configuration into a `Specification`, and the
//! specification builds a `Model` on a data set.

use serde_json::{Map, Value};

use super::options::{Description, Options};
use super::recommendation::{DataProfile, Recommendation};
use super::traits::{ForecastMethod, Model};
use tractable_core::error::SetupResult;
use tractable_core::series::Dataset;

/// What a model is built for. The default initial distributions depend on this, because diffuse
/// ones suit a fit but give absurd data in a simulation.
#[derive(Clone, Copy, PartialEq)]
pub enum BuildPurpose {
    /// The model will be fitted to observed data.
    Fit,
    /// The model will generate artificial data.
    Simulate,
    /// The model will forecast without any data. One row with a missing observation stands for the
    /// forecast origin.
    ForecastWithoutData,
}

/// A model, and the options that would build the same model again.
pub struct BuiltModel {
    pub model: Box<dyn Model>,
    /// The model's options, with the data-dependent defaults filled in.
    pub options: Map<String, Value>,
}

impl BuiltModel {
    /// Pairs a model with the `options` from which it was built, in which the defaults must have
    /// been filled in.
    pub fn new(model: impl Model + 'static, options: &impl Options) -> Self {
        Self {
            model: Box::new(model),
            options: options.values(),
        }
    }
}

/// The typed options of one kind, from which a model can be built.
pub trait Specification: Send + Sync {
    /// Builds the model on `data`, or returns an error if the options or the data do not suit it.
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel>;

    /// Returns the number of initial rows that the model conditions on.
    fn lags(&self) -> usize {
        0
    }

    /// Returns whether the model is a mean equation with a volatility process for its residuals.
    /// Such a model can use `data.variance_x`, and its parameters fully determine its initial
    /// distribution.
    fn is_volatility_model(&self) -> bool {
        false
    }

    /// Returns whether, under these options, the built model records every data-dependent default.
    /// `Kind::data_dependent_options` can then be ignored.
    fn records_data_dependent_defaults(&self) -> bool {
        false
    }

    /// Returns the name of the data column that holds the model's exposure or binomial trials, if
    /// it has one.
    fn exposure_column(&self) -> Option<&str> {
        None
    }
}

/// The functions of a kind's options type, held as pointers so that kinds with different options
/// types fit in one list.
pub struct OptionsType {
    /// Returns a description of every option.
    pub describe: fn() -> Vec<Description>,
    /// Reads and checks the options in a `[model]` table.
    pub read: fn(&Value) -> SetupResult<Box<dyn Specification>>,
}

impl OptionsType {
    /// Returns the functions of the options type `T`.
    pub const fn of<T: Options + Specification + 'static>() -> Self {
        Self {
            describe: T::describe,
            read: |table| Ok(Box::new(T::read(table)?)),
        }
    }
}

/// A class of model that the user selects with `model.kind`. Each is one entry of `KINDS`.
pub struct Kind {
    /// The value of `model.kind` that selects this kind.
    pub name: &'static str,
    /// A one-line description, for `tractable models`.
    pub summary: &'static str,
    /// The model's equations in plain text, for `tractable models`.
    pub equations: &'static str,
    pub options: OptionsType,
    /// Example options, as the text of a JSON object, under which `tractable models` shows the
    /// optional parameters too.
    pub example_options: &'static str,
    /// The forecast methods that the kind supports. The first is the default.
    pub forecast_methods: &'static [ForecastMethod],
    /// The options whose defaults are computed from the data and are not recorded in
    /// `BuiltModel::options`.
    pub data_dependent_options: &'static [&'static str],
    /// Whether the kind models several series jointly.
    pub multivariate: bool,
    /// Whether the `mle` command adds sandwich (quasi-maximum likelihood) standard errors.
    pub quasi_likelihood: bool,
    /// Returns the settings that the `init` command should write for data with the given profile.
    pub recommend: fn(&DataProfile) -> Recommendation,
}

#[cfg(test)]
impl Kind {
    /// Builds a model of this kind for fitting to `data`. Panics if the options are not valid.
    pub fn build_for_test(&self, data: &Dataset, options: Value) -> Box<dyn Model> {
        (self.options.read)(&options)
            .unwrap()
            .build(data, BuildPurpose::Fit)
            .unwrap()
            .model
    }
}
