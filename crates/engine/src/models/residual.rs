//! The one-step residuals of a model, and the rest of what one run of its filter gives.
//!
//! The *PIT* (probability integral transform) of y_t is its one-step predictive distribution
//! function, evaluated at y_t. A *state path* holds every period of the first state, then every
//! period of the second, and so on.

use crate::numeric::distribution::Distribution;
use crate::numeric::special::normal_quantile;

/// The diagnostics of one observation y_t under its one-step predictive distribution, p(y_t |
/// y_1..t−1). A field that is undefined holds NaN.
#[derive(Clone, Copy, Debug)]
pub struct Residual {
    /// The log predictive density, ln p(y_t | y_1..t−1).
    pub log_predictive: f64,
    /// The probability integral transform, P(Y_t ≤ y_t | y_1..t−1). For a count, a filter draws it
    /// uniformly from within the step of the distribution function at y_t.
    pub pit: f64,
    /// The Pearson residual: y_t minus its predictive mean, divided by its predictive standard
    /// deviation.
    pub pearson: f64,
    /// The deviance residual, which is the signed square root of the observation's deviance.
    pub deviance: f64,
}

impl Residual {
    /// The residual of a period without an observation.
    pub const MISSING: Self = Self {
        log_predictive: f64::NAN,
        pit: f64::NAN,
        pearson: f64::NAN,
        deviance: f64::NAN,
    };

    /// Computes the residual of `y` under its `predictive` distribution. The deviance residual,
    /// which few models define, is left as NaN.
    pub fn from_predictive(predictive: &dyn Distribution, y: f64) -> Self {
        if y.is_nan() {
            return Self::MISSING;
        }
        let pearson = (y - predictive.mean()) / predictive.variance().sqrt();
        Self {
            log_predictive: predictive.log_density(y),
            pit: predictive.cdf(y).clamp(0.0, 1.0),
            pearson,
            deviance: f64::NAN,
        }
    }

    /// Returns the quantile residual Φ⁻¹(`pit`) of Dunn and Smyth (1996), which is standard normal
    /// if the model is right. NaN gives NaN.
    pub fn quantile_residual(pit: f64) -> f64 {
        /// The PIT is kept this far from zero and one, because a value closer to one is lost to
        /// rounding.
        const PIT_RESOLUTION: f64 = 1e-15;
        if pit.is_nan() {
            pit
        } else {
            normal_quantile(pit.clamp(PIT_RESOLUTION, 1.0 - PIT_RESOLUTION))
        }
    }
}

/// The result of running the filter over all the modelled periods, for one parameter vector.
pub struct FilterOutput {
    /// The filtered means `E[state_t | y_1..t]`, laid out as a state path.
    pub filtered_means: Vec<f64>,
    /// The one-step residuals, period by period, with one for each series. Their log predictive
    /// densities add up to the log-likelihood.
    pub residuals: Vec<Residual>,
}

impl FilterOutput {
    /// Returns the log predictive densities of the observations that are not missing, which are the
    /// terms of the log-likelihood.
    pub fn log_predictives(&self) -> impl Iterator<Item = f64> {
        self.residuals
            .iter()
            .map(|residual| residual.log_predictive)
            .filter(|term| !term.is_nan())
    }
}
