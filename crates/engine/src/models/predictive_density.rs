//! Monte Carlo estimates of predictive densities, at horizons where they have no closed form.
//!
//! The *target* is the future period t + h whose density is wanted. Given a simulated path up to
//! the period before the target, the target's density does have a closed form. Its average over the
//! paths is an unbiased (Rao-Blackwellised) estimate of the predictive density:
//!
//! ```text
//! p(y_{t+h} | y_1..t) = E[ p(y_{t+h} | y_1..t, the path to t + h − 1) ]
//! ```
//!
//! A model that can integrate out more than the last step does so, which lowers the variance.

use crate::numeric::random::Rng;

/// Which density of a multivariate observation is meant: the marginal density of one series, or the
/// joint density of all.
#[derive(Clone, Copy, PartialEq)]
pub enum DensityMargin {
    /// The series with this index, with the others integrated out.
    Series(usize),
    /// All the series together.
    Joint,
}

/// A future period and an outcome in it, at which each simulated path evaluates its conditional
/// density.
pub struct DensityTarget {
    /// The future period, counted from zero at the first period after the data.
    pub step: usize,
    /// The value of each series at which the density is evaluated.
    pub outcome: Vec<f64>,
    /// The log conditional density of each series, as written by the latest path. It is NaN if the
    /// path gave no estimate.
    pub log_densities: Vec<f64>,
    /// The log conditional density of all the series together. Only a multivariate model writes it.
    pub joint_log_density: f64,
}

impl DensityTarget {
    /// Creates a target whose log densities are all NaN.
    pub fn new(step: usize, outcome: Vec<f64>) -> Self {
        Self {
            step,
            log_densities: vec![f64::NAN; outcome.len()],
            joint_log_density: f64::NAN,
            outcome,
        }
    }

    /// Returns the log density that the latest path wrote for `margin`, and resets it to NaN.
    pub fn take(&mut self, margin: DensityMargin) -> f64 {
        let slot = match margin {
            DensityMargin::Series(series) => &mut self.log_densities[series],
            DensityMargin::Joint => &mut self.joint_log_density,
        };
        std::mem::replace(slot, f64::NAN)
    }
}

/// A function that draws one path of future observations, and writes the path's log conditional
/// densities into the targets.
///
/// The path is laid out horizon by horizon, with one value for each series. The targets are sorted
/// by `step`, and do not affect the path. A model need not fill in a target at a horizon for which
/// it has a distribution in closed form.
pub type ForecastPathSampler<'a> = Box<dyn Fn(&mut Rng, &mut [f64], &mut [DensityTarget]) + 'a>;

/// A function that estimates the predictive density at a target by importance sampling.
///
/// It draws the given number of paths from a proposal that is shifted towards the target's outcome.
/// For each path it returns the log of the importance weight times the conditional density of the
/// given margin. These products have the same mean as the densities of ordinary paths. Their
/// variance is far lower where few ordinary paths come near the outcome.
pub type ImportanceSampler<'a> =
    Box<dyn Fn(&DensityTarget, DensityMargin, usize, &mut Rng) -> Vec<f64> + 'a>;
