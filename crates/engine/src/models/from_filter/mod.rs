//! The short route to a new model: write its filter, and everything else follows.
//!
//! A filter carries a summary of the past (`Filter::State`) from one period to the next. With its
//! start, its one-step predictive distribution and its update, the rest is generic:
//!
//! ```text
//! log-likelihood   Σ_t ln p(y_t | y_1..t−1), the sum of what the updates return
//! residuals        y_t against its predictive distribution
//! forecasts        one step in closed form; further steps by drawing y and updating on the draw
//! simulation       the same draws, from the start
//! ```
//!
//! The sampler, DIC, maximum likelihood and backtests need no more than those. Two adapters do the
//! generic work:
//!
//! - `FilterModel` applies a filter to the observations of one or several series.
//! - `FilterProcess` applies it to the residuals of the shared mean equation, which gives the model
//!   an intercept, lags and regressors.
//!
//! `examples/local_level/model.rs` is a complete model.
//!
//! Two things are called a state. `Filter::State` is the summary that the filter carries. A *latent
//! state*, which `State` describes, is a quantity that a run reports for each period, such as a
//! level.

mod model;
mod process;
mod recursions;
#[cfg(test)]
mod tests;

pub use model::FilterModel;
pub use process::FilterProcess;
pub use recursions::FilterSample;
use tractable_core::error::Evaluated;

use super::{BatchLikelihood, DerivedQuantity, State};
use crate::numeric::distribution::JointDistribution;
use crate::numeric::random::Rng;
use crate::parameter::Parameter;

/// What is known about a period before its observation.
#[derive(Clone, Copy)]
pub struct PeriodInputs<'a> {
    /// The value of each regressor. It is empty under `FilterProcess`, where the regressors belong
    /// to the mean equation.
    pub x: &'a [f64],
    /// The exposure, a known factor on the period's mean, if the model's `Specification` names a
    /// column for it.
    pub exposure: Option<f64>,
}

/// A model, written as its filter. The first four methods are required.
///
/// `theta` is the parameter vector, in the order of `parameters`. A method that cannot be evaluated
/// at `theta` returns `Unevaluable`, so that the sampler rejects the point.
///
/// A backtest builds the model again on parts of the data. Anything that a filter takes from the
/// data, such as the scale of a prior, must therefore come from `Dataset::training_sample`.
pub trait Filter: Send + Sync + 'static {
    /// All that the observations so far say about the future, such as the mean and the variance of
    /// a Kalman filter.
    type State: Clone + Send + Sync + 'static;

    /// The type of the one-step predictive distribution. Any `Distribution` serves for one series.
    type Predictive: JointDistribution;

    /// Returns the parameters, with their ranges, default priors and starting values.
    fn parameters(&self) -> Vec<Parameter>;

    /// Returns the filter's state before the first period.
    fn start(&self, theta: &[f64]) -> Evaluated<Self::State>;

    /// Returns the distribution of the next period's observation, given the earlier ones.
    fn predict(&self, theta: &[f64], state: &Self::State, inputs: PeriodInputs)
    -> Self::Predictive;

    /// Moves `state` past the next period, and returns the log predictive density of its
    /// observation `y`, which has one value for each series.
    ///
    /// A missing value is NaN and is integrated out, so a period with no value at all returns zero.
    fn update(
        &self,
        theta: &[f64],
        state: &mut Self::State,
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64>;

    /// Returns the log-likelihood. Override it only for speed.
    fn log_likelihood(&self, theta: &[f64], sample: FilterSample) -> Evaluated<f64> {
        recursions::log_likelihood(self, theta, sample)
    }

    /// Returns the latent states that a run reports.
    fn states(&self) -> Vec<State> {
        Vec::new()
    }

    /// Returns the mean of each of the `states` in the period of the latest update.
    fn filtered_means(&self, _theta: &[f64], _state: &Self::State) -> Vec<f64> {
        Vec::new()
    }

    /// Returns the functions of the parameters that are reported beside them, such as a half-life.
    fn derived_quantities(&self, _theta: &[f64]) -> Vec<DerivedQuantity> {
        Vec::new()
    }

    /// Returns about how many numbers `Self::State` holds. It serves only to estimate the memory
    /// that smoothing and forecasting take. The default stands for a mean and a variance.
    fn filter_dimension(&self) -> usize {
        2
    }

    /// Returns whether the observations are counts.
    fn is_count(&self) -> bool {
        false
    }

    /// Returns the sampler of paths of the states, if the model has one. Without it a run reports
    /// only their filtered means.
    fn backward_sampler(&self) -> Option<&dyn BackwardSampler<Self::State>> {
        None
    }

    /// Returns a faster likelihood for batches of parameter vectors, if the model has one. Only
    /// `FilterModel` uses it.
    fn batch_likelihood(&self) -> Option<&dyn BatchLikelihood> {
        None
    }
}

/// The backward half of forward filtering, backward sampling (Carter and Kohn 1994), for a filter
/// whose state has the type `S`.
pub trait BackwardSampler<S>: Sync {
    /// Draws the latent states of consecutive periods jointly, given the data up to the last of
    /// them. `filtered` holds the filter's state after the update of each period.
    ///
    /// `path` receives every period of the first latent state, then every period of the second, and
    /// so on.
    fn draw_path(&self, theta: &[f64], filtered: &[S], rng: &mut Rng, path: &mut [f64]);
}
