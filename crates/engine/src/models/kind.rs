//! The description of a kind of model before there are any data: its name, its options and how to
//! build it.
//!
//! A `Kind` reads the `[model]` table of a configuration into a `Specification`, and the
//! specification builds a `Model` on a data set.

use serde_json::{Map, Value};
use tractable_core::error::SetupResult;
use tractable_core::series::Dataset;

use super::options::{Description, Options};
use super::prediction::ForecastMethod;
use super::recommendation::{DataProfile, Recommendation, RecommendedOption};
use super::traits::Model;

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

    /// Returns the name of the data column that marks the censored values, if the model has one.
    fn censored_column(&self) -> Option<&str> {
        None
    }

    /// Returns the options that the `init` command should write once it has read the several series
    /// in `data`. `chosen_lags` is the number of lags if the user has set it. `heavy_tailed` marks
    /// the series, such as returns, whose large shocks are to be modelled and not treated as
    /// outliers.
    fn recommend_for_system(
        &self,
        _data: &Dataset,
        _chosen_lags: Option<usize>,
        _heavy_tailed: &[bool],
    ) -> Vec<RecommendedOption> {
        Vec::new()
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
    /// `BuiltModel::options`. `calibrate` requires the user to set them, because it simulates the
    /// data.
    pub data_dependent_options: &'static [&'static str],
    pub capabilities: Capabilities,
    /// Returns the settings that the `init` command should write for data with the given profile.
    pub recommend: fn(&DataProfile) -> Recommendation,
}

impl Kind {
    /// Returns a kind for one series whose options have the type `T`, with no capabilities and no
    /// recommendations. Struct update syntax replaces any of those defaults.
    pub const fn new<T: Options + Specification + 'static>(
        name: &'static str,
        summary: &'static str,
        equations: &'static str,
    ) -> Self {
        Self {
            name,
            summary,
            equations,
            options: OptionsType::of::<T>(),
            example_options: "{}",
            forecast_methods: &[ForecastMethod::Exact],
            data_dependent_options: &[],
            capabilities: Capabilities::NONE,
            recommend: |_| Recommendation::default(),
        }
    }
}

/// What a kind of model can do, as far as that is known before there are data. Code outside
/// `models` tests these fields, and never the name of a kind.
#[derive(Clone, Copy)]
pub struct Capabilities {
    /// The kind models several series jointly. Otherwise several series make a panel, in which each
    /// is fitted separately.
    pub multivariate: bool,
    /// The mean may have regressors (`data.x`, harmonics, steps and the like).
    pub regressors: bool,
    /// The variance may have regressors (`data.variance_x`).
    pub variance_regressors: bool,
    /// A forecast may be conditional on future values of some series. The sample then starts and
    /// ends with rows that have every series, and the values in later, incomplete rows become the
    /// forecast's conditions.
    pub conditional_forecasts: bool,
    /// The model has impulse responses.
    pub impulse_responses: bool,
    /// The parameters determine the initial distribution, so a forecast needs no data.
    pub forecast_without_data: bool,
    /// The likelihood is often used as a quasi-likelihood, so `mle` adds sandwich standard errors.
    pub quasi_likelihood: bool,
    /// The past determines each period's standardised shock, so forecast paths can resample those
    /// shocks (filtered historical simulation).
    pub resamples_shocks: bool,
}

impl Capabilities {
    /// The capabilities of a model of one series, without regressors.
    pub const NONE: Self = Self {
        multivariate: false,
        regressors: false,
        variance_regressors: false,
        conditional_forecasts: false,
        impulse_responses: false,
        forecast_without_data: false,
        quasi_likelihood: false,
        resamples_shocks: false,
    };

    /// The capabilities of a model of one series whose mean may have regressors.
    pub const REGRESSION: Self = Self {
        regressors: true,
        ..Self::NONE
    };

    /// The capabilities of a mean equation with a volatility process for its residuals.
    pub const VOLATILITY: Self = Self {
        variance_regressors: true,
        forecast_without_data: true,
        ..Self::REGRESSION
    };

    /// The capabilities of a vector autoregression.
    pub const VECTOR_AUTOREGRESSION: Self = Self {
        multivariate: true,
        conditional_forecasts: true,
        impulse_responses: true,
        ..Self::REGRESSION
    };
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
