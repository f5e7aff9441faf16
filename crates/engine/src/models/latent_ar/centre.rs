//! The approximate posterior mode of the latent AR(1) state's path, around which the filter places
//! its grids.
//!
//! The state is s_t = phi s_{t−1} + sigma N(0, 1). A count has the log probability y_t η_t − b(η_t)
//! plus a constant, where η_t is a fixed predictor plus s_t, and b is the cumulant function of its
//! family.
//!
//! Write the state as s = m + d for some path m, and let Q be the prior precision matrix of s. The
//! joint density of the state and the counts is then a constant, times the prior density of d,
//! times
//!
//! ```text
//! Π exp(gradient_t d_t - divergence_t(d_t)),      gradient_t = y_t - b'(η_t) - (Q m)_t
//! divergence_t(d) = b(η_t + d) - b(η_t) - b'(η_t) d
//! ```
//!
//! with η_t evaluated at m. This holds for any m, so the mode need not be exact. Near the mode the
//! gradients are small, so every factor has its maximum near d_t = 0, however far the data move the
//! state from its prior mean.

use super::family::{Bend, Observation};
use crate::numeric::vector;
use tractable_core::error::{Evaluated, Unevaluable};

/// The search ends once Newton's step would move no state by more than this many conditional
/// standard deviations.
const NEAR_ENOUGH: f64 = 0.5;
/// The largest number of Newton steps. Far above its mode, each step lowers a log mean by about
/// one, so this many cover the whole range of an `f64`.
const MOST_STEPS: usize = 700;
/// The largest change of any state in one step. Where b is nearly linear, the full Newton step is
/// unbounded.
const LONGEST_STEP: f64 = 3.0;
/// For the starting point of the search, a count at an end of its range is moved inwards by this
/// much.
const PADDING: f64 = 0.5;

/// The parameters of the state's process, s_t = phi s_{t−1} + sigma N(0, 1).
#[derive(Clone, Copy)]
pub struct Dynamics {
    pub phi: f64,
    pub sigma: f64,
    /// The standard deviation of the state in the first period.
    pub first_sd: f64,
}

impl Dynamics {
    /// Returns the standard deviation of the innovation in period `t`. In the first period the
    /// innovation is the state itself.
    pub fn sd(&self, t: usize) -> f64 {
        if t == 0 { self.first_sd } else { self.sigma }
    }

    /// Returns the prior precision of the state in period `t` given its neighbours, which is the
    /// diagonal entry of Q. `has_next` says whether a later period exists.
    pub fn precision(&self, t: usize, follows: bool) -> f64 {
        self.sd(t).powi(-2)
            + if follows {
                (self.phi / self.sigma).powi(2)
            } else {
                0.0
            }
    }
}

/// The counts, with all that the mode search and the filter need to know of one parameter vector.
#[derive(Clone, Copy)]
pub struct Counts<'a> {
    pub dynamics: Dynamics,
    pub observations: &'a [Observation],
    /// The fixed predictor η_t − s_t of each period.
    pub predictors: &'a [f64],
}

/// A path m of the state that is at or near the posterior mode, with the expansion of the log
/// posterior around it.
pub struct Centre {
    /// The state m_t in each period.
    pub path: Vec<f64>,
    /// The cumulant function b of each period's count, expanded around η_t on the path.
    pub bends: Vec<Bend>,
    /// The derivative of the log posterior with respect to each period's state, on the path.
    pub slopes: Vec<f64>,
}

impl Counts<'_> {
    /// Returns the input for only the first `periods` periods.
    pub fn first(&self, periods: usize) -> Self {
        Self {
            observations: &self.observations[..periods],
            predictors: &self.predictors[..periods],
            ..*self
        }
    }

    /// Returns the innovation m_t − phi m_{t−1} of `path` in period `t`, divided by its variance.
    /// It is zero for the period after the last.
    pub fn strain(&self, path: &[f64], t: usize) -> f64 {
        match t {
            0 => path[0] / self.dynamics.first_sd.powi(2),
            _ if t == path.len() => 0.0,
            _ => (path[t] - self.dynamics.phi * path[t - 1]) * self.dynamics.sigma.powi(-2),
        }
    }

    /// Returns period `t`'s term of the joint log density along `path`: the log probability of its
    /// count plus the log density of its innovation, without the normal's normalising constant.
    #[inline(always)]
    pub fn height(&self, path: &[f64], t: usize) -> f64 {
        let observation = &self.observations[t];
        observation.ceiling
            - observation.loss(self.predictors[t] + path[t])
            - (self.strain(path, t) * self.dynamics.sd(t)).powi(2) / 2.0
    }

    /// Computes the cumulant expansions and the gradients of the log posterior along `path`.
    fn around(&self, path: Vec<f64>) -> Centre {
        let mut centre = Centre {
            bends: vec![Bend::default(); path.len()],
            slopes: vec![0.0; path.len()],
            path,
        };
        vector::vectorised(
            #[inline(always)]
            || {
                let mut strain = self.strain(&centre.path, 0);
                for (t, Observation { kernel, .. }) in self.observations.iter().enumerate() {
                    let next = self.strain(&centre.path, t + 1);
                    centre.bends[t] = kernel.bend(self.predictors[t] + centre.path[t]);
                    centre.slopes[t] =
                        kernel.count - centre.bends[t].slope - strain + self.dynamics.phi * next;
                    strain = next;
                }
            },
        );
        centre
    }

    /// Returns (Q + diag(`curvatures`))⁻¹ `gradients`, by a Kalman filter and smoother, whose
    /// recursions have no cancellation.
    fn solve(&self, curvatures: impl Iterator<Item = f64>, slopes: &[f64]) -> Vec<f64> {
        let Dynamics {
            phi,
            sigma,
            first_sd,
        } = self.dynamics;
        let mut means = vec![0.0; slopes.len()];
        let mut gains = means.clone();
        let mut mean = 0.0;
        let mut variance = first_sd * first_sd;
        for ((curvature, slope), (filtered, gain)) in
            curvatures.zip(slopes).zip(means.iter_mut().zip(&mut gains))
        {
            let share = 1.0 / (1.0 + curvature * variance);
            *filtered = (mean + variance * slope) * share;
            mean = phi * *filtered;
            let carried = phi * variance * share;
            variance = phi * carried + sigma * sigma;
            *gain = carried / variance;
        }
        let mut later = mean;
        for (mean, gain) in means.iter_mut().zip(gains).rev() {
            later = *mean * (1.0 - gain * phi) + gain * later;
            *mean = later;
        }
        means
    }

    /// Returns the starting point of the search: the mode if each count is replaced by a normal
    /// approximation to its likelihood in η_t.
    fn guess(&self) -> Vec<f64> {
        let mut curvatures = Vec::with_capacity(self.predictors.len());
        let mut slopes = Vec::with_capacity(self.predictors.len());
        for (observation, predictor) in self.observations.iter().zip(self.predictors) {
            let (peak, curvature) = observation.approximation(PADDING);
            curvatures.push(curvature);
            slopes.push(curvature * (peak - predictor));
        }
        self.solve(curvatures.into_iter(), &slopes)
    }

    /// Finds the approximate mode by Newton's method. A step that overshoots the maximum by much is
    /// halved. Returns an error if the search overflows or does not converge.
    pub fn centre(&self) -> Evaluated<Centre> {
        let mut centre = self.around(self.guess());
        // No eigenvalue of Q is below this. That bounds Newton's step, so small gradients show
        // convergence without another solve.
        let least_precision = ((1.0 - self.dynamics.phi.abs()) / self.dynamics.sigma).powi(2);
        let precision = self.dynamics.precision(1, true);
        let is_level = |(slope, bend): (&f64, &Bend)| {
            slope * slope * (precision + bend.curvature)
                < (NEAR_ENOUGH * (least_precision + bend.curvature)).powi(2)
        };
        for _ in 0..MOST_STEPS {
            if centre.slopes.iter().zip(&centre.bends).all(is_level) {
                return Ok(centre);
            }
            let step = self.solve(
                centre.bends.iter().map(|bend| bend.curvature),
                &centre.slopes,
            );
            let mut longest = 0.0f64;
            let mut worst = 0.0f64;
            for (t, step) in step.iter().enumerate() {
                longest = longest.max(step.abs());
                worst = worst.max(
                    step * step * (self.dynamics.precision(t, true) + centre.bends[t].curvature),
                );
            }
            let rise = vector::dot(&step, &centre.slopes);
            if !rise.is_finite() {
                break;
            }
            if worst < NEAR_ENOUGH * NEAR_ENOUGH {
                return Ok(centre);
            }
            let mut length = (LONGEST_STEP / longest).min(1.0);
            centre = loop {
                let next = self.around(
                    centre
                        .path
                        .iter()
                        .zip(&step)
                        .map(|(state, step)| state + length * step)
                        .collect(),
                );
                // The log posterior is concave, so its derivative along the step decreases. The
                // step is accepted unless that derivative has fallen below minus half its initial
                // value.
                if vector::dot(&step, &next.slopes) > -rise / 2.0 || length < f64::EPSILON {
                    break next;
                }
                length /= 2.0;
            };
        }
        Err(Unevaluable(
            "the state has no mode within the range of numbers",
        ))
    }
}
