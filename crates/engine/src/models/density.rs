//! Predictive densities at horizons where they have no closed form.
//!
//! Given a simulated path up to the period before the target, the target's density does have a closed
//! form. Its average over the paths is an unbiased estimate of the predictive density:
//!
//! ```text
//! p(y_{t+h} | y_1..t) = E[ p(y_{t+h} | y_1..t, the path to t + h − 1) ]
//! ```
//!
//! A model that can integrate out more than the last step does so, which lowers the variance.

use crate::numeric::random::Rng;

/// The series of one period whose density is meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Margin {
    /// One series, with the others integrated out.
    Series(usize),
    /// All the series together.
    Joint,
}

/// A future period at whose outcome each path evaluates the conditional density.
pub struct DensityTarget {
    /// The period, counted from zero at the first one that is forecast.
    pub step: usize,
    /// The value of each series at which the density is evaluated.
    pub outcome: Vec<f64>,
    /// The path writes the log density of each series here. It leaves NaN if it gives no estimate.
    pub log_densities: Vec<f64>,
    /// A path of a multivariate model writes the log density of all the series together here.
    pub joint_log_density: f64,
}

impl DensityTarget {
    /// A target for which no path has written anything yet.
    pub fn new(step: usize, outcome: Vec<f64>) -> Self {
        Self {
            step,
            log_densities: vec![f64::NAN; outcome.len()],
            joint_log_density: f64::NAN,
            outcome,
        }
    }

    /// The log density that the last path wrote for a margin. NaN is left in its place.
    pub fn take(&mut self, margin: Margin) -> f64 {
        let slot = match margin {
            Margin::Series(series) => &mut self.log_densities[series],
            Margin::Joint => &mut self.joint_log_density,
        };
        std::mem::replace(slot, f64::NAN)
    }
}

/// Draws one path of future observations, horizon by horizon with one value for each series, and
/// writes its log densities into the targets.
///
/// The targets are in rising order of their steps, and do not affect the path. A model need not
/// fill in a target at a horizon for which it has a distribution in closed form.
pub type ForecastPaths<'a> = Box<dyn Fn(&mut Rng, &mut [f64], &mut [DensityTarget]) + 'a>;

/// Draws a given number of paths that are steered towards the outcome of a target, and returns the
/// log of each one's importance-weighted density for one margin.
///
/// These have the same mean as the densities of ordinary paths. Their variance is far lower where
/// few ordinary paths come near the outcome.
pub type ImportanceSampler<'a> =
    Box<dyn Fn(&DensityTarget, Margin, usize, &mut Rng) -> Vec<f64> + 'a>;
