//! The path of the state around which the filter works: about its posterior mode.
//!
//! Write the state as that path m plus d. With the innovations e_t = m_t - phi m_{t-1} and Q the prior
//! precision of the state, the joint density is a constant times that of d under the prior, times
//!
//! ```text
//! Π exp(slope_t d_t - gap_t(d_t)),      slope_t = y_t - b'(η_t) - (Q m)_t
//! ```
//!
//! where gap is the height of b above its tangent. This holds for any m. Near the mode the slopes are small,
//! so every factor peaks near zero, however far the data pull the state.

use super::family::{Bend, Observation};
use crate::numeric::vector;
use tractable_core::error::{Evaluated, Unevaluable};

/// The search ends once Newton's step would move no state by more than this many conditional standard deviations.
const NEAR_ENOUGH: f64 = 0.5;
/// Far from its peak an exponential loses one unit of its predictor with each step, so this many cover all
/// doubles.
const MOST_STEPS: usize = 700;
/// Where b is nearly straight, Newton's step knows no bound. No step is longer than this.
const LONGEST_STEP: f64 = 3.0;
/// A first guess takes each count as this much further from the ends of its range.
const PADDING: f64 = 0.5;

/// The law of the state.
#[derive(Clone, Copy)]
pub struct Dynamics {
    pub phi: f64,
    pub sigma: f64,
    /// Of the state in the first period.
    pub first_sd: f64,
}

impl Dynamics {
    /// Of the innovation of a period.
    pub fn sd(&self, t: usize) -> f64 {
        if t == 0 { self.first_sd } else { self.sigma }
    }

    /// Of the state in a period given its neighbours, if a next one `follows`.
    pub fn precision(&self, t: usize, follows: bool) -> f64 {
        self.sd(t).powi(-2)
            + if follows {
                (self.phi / self.sigma).powi(2)
            } else {
                0.0
            }
    }
}

/// The counts at one parameter vector.
#[derive(Clone, Copy)]
pub struct Counts<'a> {
    pub dynamics: Dynamics,
    pub observations: &'a [Observation],
    /// η without the state.
    pub predictors: &'a [f64],
}

/// The path, and the factors around it.
pub struct Centre {
    pub path: Vec<f64>,
    pub bends: Vec<Bend>,
    pub slopes: Vec<f64>,
}

impl Counts<'_> {
    /// The same up to some period.
    pub fn first(&self, periods: usize) -> Self {
        Self {
            observations: &self.observations[..periods],
            predictors: &self.predictors[..periods],
            ..*self
        }
    }

    /// The innovation of a `path` in a period, over its variance. It is zero after the last.
    pub fn strain(&self, path: &[f64], t: usize) -> f64 {
        match t {
            0 => path[0] / self.dynamics.first_sd.powi(2),
            _ if t == path.len() => 0.0,
            _ => (path[t] - self.dynamics.phi * path[t - 1]) * self.dynamics.sigma.powi(-2),
        }
    }

    /// The log density of one period's count and innovation along a `path`, without the normal's constant.
    #[inline(always)]
    pub fn height(&self, path: &[f64], t: usize) -> f64 {
        let observation = &self.observations[t];
        observation.ceiling
            - observation.loss(self.predictors[t] + path[t])
            - (self.strain(path, t) * self.dynamics.sd(t)).powi(2) / 2.0
    }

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

    /// (Q + diag(curvatures))⁻¹ times some `slopes`, by the Kalman filter's recursion, which has no cancellation.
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

    /// The mode if each count were a normal observation of its own predictor.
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

    /// By Newton's method. A step that overshoots by much is halved.
    pub fn centre(&self) -> Evaluated<Centre> {
        let mut centre = self.around(self.guess());
        // No direction has less prior precision than this. That bounds Newton's step, so small slopes show the end
        // without another solve.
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
                // The height is concave, so its slope along the step falls.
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
