//! What a model is asked to forecast, and the predictive distribution with which it answers.
//!
//! The *forecast origin* is the last period of the data. Horizon 1 is the period after it.

use tractable_core::series::{Dataset, Series, Times};

use super::options::choices;
use super::path_block::PathBlock;
use super::predictive_density::{DensityTarget, ForecastPathSampler, ImportanceSampler};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::Rng;

choices! {
    /// The key `forecast.method` selects how the predictive distribution is computed.
    pub enum ForecastMethod {
        /// The forecast is the model's own predictive distribution, in closed form where it has one
        /// and otherwise simulated.
        Exact = "exact",
        /// The forecast has a closed form, which beyond one step only approximates the model's
        /// predictive distribution.
        Approximate = "approximate",
        /// The distribution of the variance is carried forward on a grid.
        Recursion = "recursion",
        /// The predictive distribution is summed as an alternating series, which can run out of
        /// precision.
        Series = "series",
    }
}

/// One condition of a conditional forecast: the value that one series is assumed to take in one
/// future period.
#[derive(Clone, Copy)]
pub struct ForecastCondition {
    /// The future period, counted from zero at the first period after the data.
    pub step: usize,
    /// The index of the series.
    pub series: usize,
    pub value: f64,
}

/// The periods to forecast, with everything about them that is taken as known.
#[derive(Clone)]
pub struct ForecastPeriods {
    /// The number of periods to forecast.
    pub horizon: usize,
    /// The future values of the regressors of the mean, with one column for each regressor.
    pub x: Vec<Vec<f64>>,
    /// The future values of the regressors of the variance, with one column for each regressor.
    pub variance_x: Vec<Vec<f64>>,
    /// The exposure of each future period, or its number of binomial trials, if the model has them.
    pub exposure: Option<Vec<f64>>,
    /// The dates of the future periods, if they are known.
    pub time: Option<Times>,
    /// The conditions of a conditional forecast, sorted by period and then by series. Only a vector
    /// autoregression can have any.
    pub conditions: Vec<ForecastCondition>,
    /// The way of forecasting, which is one of the kind's `forecast_methods`.
    pub method: ForecastMethod,
    /// Whether the caller needs only simulated paths, so that the model may leave out the exact
    /// marginal distributions.
    pub paths_only: bool,
    /// The number of the latest standardised shocks from which paths draw their shocks, in place of the
    /// model's own distribution. Only a kind that `resamples_shocks` takes notice. Its marginal
    /// distributions then end at horizon 1, where they remain the model's own.
    pub resampled_shocks: Option<usize>,
}

impl ForecastPeriods {
    /// Takes the regressors, exposures and dates of `horizon` future periods from the rows of
    /// `future_data`, whose `y` is ignored.
    pub fn from_dataset(future_data: Dataset, horizon: usize, method: ForecastMethod) -> Self {
        let values =
            |columns: Vec<Series>| columns.into_iter().map(|series| series.values).collect();
        Self {
            horizon,
            x: values(future_data.x),
            variance_x: values(future_data.variance_x),
            exposure: future_data.exposure.map(|exposure| exposure.values),
            time: future_data.time,
            conditions: Vec::new(),
            method,
            paths_only: false,
            resampled_shocks: None,
        }
    }
}

/// A univariate distribution of any type, such as the predictive distribution of one observation.
pub type BoxedDistribution = Box<dyn Distribution>;

/// The central moments of order 2, 4, 6 and 8 of one predictive distribution.
pub type EvenMoments = [f64; 4];

/// The predictive distribution of y at horizons 1 to h, for one parameter draw.
pub struct PredictiveDistribution<'a> {
    /// The exact marginal distributions, indexed by horizon and then by series. They cover only the
    /// first horizons, as many as are known exactly, which may be none.
    pub marginals: Vec<Vec<BoxedDistribution>>,
    /// A sampler of joint paths over all the horizons.
    pub path_sampler: ForecastPathSampler<'a>,
    /// An importance sampler for a predictive density that ordinary paths estimate poorly, if the
    /// model has one.
    pub importance_sampler: Option<ImportanceSampler<'a>>,
    /// The tail index at each horizon. The moments of y whose order is below it are finite.
    pub tail_index: Vec<f64>,
    /// The even central moments at each horizon. The vector is empty if they are not known.
    pub even_moments: Vec<EvenMoments>,
}

/// The predictive distributions from a range of forecast origins, for one parameter draw. They come
/// from one pass of the filter, whose state at each origin is kept.
pub trait OriginForecasts: Send + Sync {
    /// Returns the predictive distribution of the `future` periods when only the first `origin`
    /// modelled periods are known. It must not depend on any later observation.
    ///
    /// If the result is `None`, the caller builds the model on those periods alone, and uses
    /// `Model::predictive_distribution`.
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>>;

    /// Simulates `path_count` paths at once from an origin that has a predictive distribution,
    /// with their log conditional densities at the `targets`. The count is positive.
    ///
    /// The paths must have the same distribution as those of the distribution's `path_sampler`,
    /// which the caller uses if the result is `None`.
    fn simulate_block(
        &self,
        _origin: usize,
        _future: &ForecastPeriods,
        _targets: &[DensityTarget],
        _path_count: usize,
        _rng: &mut Rng,
    ) -> Option<PathBlock> {
        None
    }
}

/// A function that writes one path of future observations which satisfies the conditions of a
/// conditional forecast.
///
/// It returns the path's log importance weight, which is the log density of the conditioning values
/// along the path. The third argument holds density targets, as for `ForecastPathSampler`. It must
/// be empty unless the forecast has no conditions.
pub type WeightedPathSampler<'a> =
    Box<dyn Fn(&mut Rng, &mut [f64], &mut [DensityTarget]) -> f64 + 'a>;
