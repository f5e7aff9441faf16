//! Inference for a model on its data: posterior sampling, diagnostics, forecasts and backtests.
//!
//! The function `fit` samples the posterior of a `Problem` (a model, its data and its priors) and
//! returns a `Fit`. Diagnostics, state paths, forecasts, impulse responses and model comparisons
//! are all computed from a `Fit`. This module reads no files and prints nothing: progress,
//! checkpoints and cancellation pass through an `Observer`.
//!
//! These terms are used throughout:
//!
//! - `theta` is the whole parameter vector, including the fixed parameters.
//! - A position is the vector of free parameters on the unconstrained scale, where the sampler
//!   works.
//! - Kept draws are the draws after warm-up. They are numbered from zero, chain after chain.
//! - A model has an exact likelihood if its states can be integrated out. Otherwise it is a block
//!   Gibbs model, whose latent variables are sampled together with its parameters.
//! - Periods are counted from zero at the first modelled row of the data.

pub mod backtest;
pub mod calibration;
pub mod comparison;
pub mod diagnostics;
pub mod filtered_states;
mod fit;
mod fitting;
pub mod forecast;
mod forecast_basis;
pub mod impulse_responses;
pub mod maximum_likelihood;
pub mod memory;
mod observer;
pub mod outlier_notices;
pub mod pool_weights;
pub mod posterior;
mod problem;
pub mod recalibration;
pub mod sampler;
pub mod sign_check;
pub mod sign_restrictions;
mod smoothing;
pub mod state_paths;
pub mod survival;
#[cfg(test)]
mod tests;

pub use fit::{Draws, Fit, SamplerStatistics, Trace};
pub use fitting::{WarmStart, fit};
pub use forecast_basis::ForecastBasis;
pub use observer::{NullObserver, Observer, Progress};
pub use problem::Problem;
