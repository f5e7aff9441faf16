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

use tractable_core::error::{Evaluated, Unevaluable};

use super::family::{CountObservation, CumulantExpansion};
use crate::numeric::vector;

/// The search ends once Newton's step would move no state by more than this many conditional
/// standard deviations.
const MODE_TOLERANCE: f64 = 0.5;
/// The largest number of Newton steps. Far above its mode, each step lowers a log mean by about
/// one, so this many cover the whole range of an `f64`.
const MAX_ITERATIONS: usize = 700;
/// The largest change of any state in one step. Where b is nearly linear, the full Newton step is
/// unbounded.
const MAX_STEP: f64 = 3.0;
/// For the starting point of the search, a count at an end of its range is moved inwards by this
/// much.
pub const CONTINUITY_CORRECTION: f64 = 0.5;

/// The parameters of the state's process, s_t = phi s_{t−1} + sigma N(0, 1).
#[derive(Clone, Copy)]
pub struct LatentArDynamics {
    pub phi: f64,
    pub sigma: f64,
    /// The standard deviation of the state in the first period.
    pub first_sd: f64,
}

impl LatentArDynamics {
    /// Returns the standard deviation of the innovation in period `t`. In the first period the
    /// innovation is the state itself.
    pub fn innovation_sd(&self, t: usize) -> f64 {
        if t == 0 { self.first_sd } else { self.sigma }
    }

    /// Returns the prior precision of the state in period `t` given its neighbours, which is the
    /// diagonal entry of Q. `has_next` says whether a later period exists.
    pub fn conditional_precision(&self, t: usize, has_next: bool) -> f64 {
        self.innovation_sd(t).powi(-2)
            + if has_next {
                (self.phi / self.sigma).powi(2)
            } else {
                0.0
            }
    }
}

/// The counts, with all that the mode search and the filter need to know of one parameter vector.
#[derive(Clone, Copy)]
pub struct CountFilterInput<'a> {
    pub dynamics: LatentArDynamics,
    pub observations: &'a [CountObservation],
    /// The fixed predictor η_t − s_t of each period.
    pub fixed_predictors: &'a [f64],
}

/// A path m of the state that is at or near the posterior mode, with the expansion of the log
/// posterior around it.
pub struct StateMode {
    /// The state m_t in each period.
    pub path: Vec<f64>,
    /// The cumulant function b of each period's count, expanded around η_t on the path.
    pub cumulants: Vec<CumulantExpansion>,
    /// The derivative of the log posterior with respect to each period's state, on the path.
    pub gradients: Vec<f64>,
}

impl CountFilterInput<'_> {
    /// Returns the input for only the first `periods` periods.
    pub fn truncated(&self, periods: usize) -> Self {
        Self {
            observations: &self.observations[..periods],
            fixed_predictors: &self.fixed_predictors[..periods],
            ..*self
        }
    }

    /// Returns the innovation m_t − phi m_{t−1} of `path` in period `t`, divided by its variance.
    /// It is zero for the period after the last.
    pub fn scaled_innovation(&self, path: &[f64], t: usize) -> f64 {
        match t {
            0 => path[0] / self.dynamics.first_sd.powi(2),
            _ if t == path.len() => 0.0,
            _ => (path[t] - self.dynamics.phi * path[t - 1]) * self.dynamics.sigma.powi(-2),
        }
    }

    /// Returns the k for which exp(k d) turns the forward pass's density of period `t` into the
    /// filtered one. It removes the factor that comes from centring the next period on `path`.
    pub fn filtering_tilt(&self, path: &[f64], t: usize) -> f64 {
        -self.dynamics.phi * self.scaled_innovation(path, t + 1)
    }

    /// Returns period `t`'s term of the joint log density along `path`: the log probability of its
    /// count plus the log density of its innovation, without the normal's normalising constant.
    #[inline(always)]
    pub fn log_joint_term(&self, path: &[f64], t: usize) -> f64 {
        let observation = &self.observations[t];
        observation.max_log_probability
            - observation.half_deviance(self.fixed_predictors[t] + path[t])
            - (self.scaled_innovation(path, t) * self.dynamics.innovation_sd(t)).powi(2) / 2.0
    }

    /// Computes the cumulant expansions and the gradients of the log posterior along `path`.
    fn expand_around(&self, path: Vec<f64>) -> StateMode {
        let mut expansion = StateMode {
            cumulants: vec![CumulantExpansion::default(); path.len()],
            gradients: vec![0.0; path.len()],
            path,
        };
        vector::vectorised(
            #[inline(always)]
            || {
                let mut current = self.scaled_innovation(&expansion.path, 0);
                for (t, CountObservation { kernel, .. }) in self.observations.iter().enumerate() {
                    let next = self.scaled_innovation(&expansion.path, t + 1);
                    expansion.cumulants[t] =
                        kernel.cumulant_at(self.fixed_predictors[t] + expansion.path[t]);
                    expansion.gradients[t] = kernel.count - expansion.cumulants[t].slope - current
                        + self.dynamics.phi * next;
                    current = next;
                }
            },
        );
        expansion
    }

    /// Returns (Q + diag(`curvatures`))⁻¹ `gradients`, by a Kalman filter and smoother, whose
    /// recursions have no cancellation. Period t acts as an observation gradient / curvature of its
    /// state with the precision `curvature`, so the result is the smoothed mean of the state.
    fn solve(&self, curvatures: impl Iterator<Item = f64>, gradients: &[f64]) -> Vec<f64> {
        let LatentArDynamics {
            phi,
            sigma,
            first_sd,
        } = self.dynamics;
        let mut means = vec![0.0; gradients.len()];
        let mut smoother_gains = means.clone();
        let mut mean = 0.0;
        let mut variance = first_sd * first_sd;
        for ((curvature, gradient), (filtered, gain)) in curvatures
            .zip(gradients)
            .zip(means.iter_mut().zip(&mut smoother_gains))
        {
            let variance_ratio = 1.0 / (1.0 + curvature * variance);
            *filtered = (mean + variance * gradient) * variance_ratio;
            mean = phi * *filtered;
            let lag_covariance = phi * variance * variance_ratio;
            variance = phi * lag_covariance + sigma * sigma;
            *gain = lag_covariance / variance;
        }
        let mut next_smoothed = mean;
        for (mean, gain) in means.iter_mut().zip(smoother_gains).rev() {
            next_smoothed = *mean * (1.0 - gain * phi) + gain * next_smoothed;
            *mean = next_smoothed;
        }
        means
    }

    /// Returns the starting point of the search: the mode if each count is replaced by a normal
    /// approximation to its likelihood in η_t.
    fn initial_path(&self) -> Vec<f64> {
        let mut curvatures = Vec::with_capacity(self.fixed_predictors.len());
        let mut gradients = Vec::with_capacity(self.fixed_predictors.len());
        for (observation, predictor) in self.observations.iter().zip(self.fixed_predictors) {
            let (best_eta, curvature) = observation.normal_approximation(CONTINUITY_CORRECTION);
            curvatures.push(curvature);
            gradients.push(curvature * (best_eta - predictor));
        }
        self.solve(curvatures.into_iter(), &gradients)
    }

    /// Finds the approximate mode by Newton's method. A step that overshoots the maximum by much is
    /// halved. Returns an error if the search overflows or does not converge.
    pub fn find_mode(&self) -> Evaluated<StateMode> {
        let mut mode = self.expand_around(self.initial_path());
        // No eigenvalue of Q is below this. That bounds Newton's step, so small gradients show
        // convergence without another solve.
        let min_precision = ((1.0 - self.dynamics.phi.abs()) / self.dynamics.sigma).powi(2);
        // Period 1 stands for any period with two neighbours. The test measures the step
        // gradient / (min_precision + curvature) in conditional standard deviations.
        let precision = self.dynamics.conditional_precision(1, true);
        let is_converged = |(gradient, cumulant): (&f64, &CumulantExpansion)| {
            gradient * gradient * (precision + cumulant.curvature)
                < (MODE_TOLERANCE * (min_precision + cumulant.curvature)).powi(2)
        };
        for _ in 0..MAX_ITERATIONS {
            if mode.gradients.iter().zip(&mode.cumulants).all(is_converged) {
                return Ok(mode);
            }
            let step = self.solve(
                mode.cumulants.iter().map(|cumulant| cumulant.curvature),
                &mode.gradients,
            );
            let mut max_change = 0.0f64;
            let mut max_squared_z = 0.0f64;
            for (t, step) in step.iter().enumerate() {
                max_change = max_change.max(step.abs());
                max_squared_z = max_squared_z.max(
                    step * step
                        * (self.dynamics.conditional_precision(t, true)
                            + mode.cumulants[t].curvature),
                );
            }
            let directional_derivative = vector::dot(&step, &mode.gradients);
            if !directional_derivative.is_finite() {
                break;
            }
            if max_squared_z < MODE_TOLERANCE * MODE_TOLERANCE {
                return Ok(mode);
            }
            let mut step_length = (MAX_STEP / max_change).min(1.0);
            mode = loop {
                let next = self.expand_around(
                    mode.path
                        .iter()
                        .zip(&step)
                        .map(|(state, step)| state + step_length * step)
                        .collect(),
                );
                // The log posterior is concave, so its derivative along the step decreases. The
                // step is accepted unless that derivative has fallen below minus half its initial
                // value.
                if vector::dot(&step, &next.gradients) > -directional_derivative / 2.0
                    || step_length < f64::EPSILON
                {
                    break next;
                }
                step_length /= 2.0;
            };
        }
        Err(Unevaluable::Failed(
            "the posterior mode of the latent state is outside the range of floating-point numbers",
        ))
    }
}
