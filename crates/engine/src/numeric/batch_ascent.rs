//! A rough maximisation by BFGS, for an objective that is cheap to evaluate at many points at once.
//!
//! Each iteration evaluates a point together with its two neighbours along every coordinate, which
//! gives the value, the gradient and the diagonal of the Hessian. The neighbours lie a fifth of a
//! standard deviation away, so the objective may have errors of about 1e-3. The result serves as
//! the start of `optimize::maximize`, which judges convergence with an accurate objective.
//!
//! The objective is a log density. The `step_scales` are the size of a large step in each
//! coordinate, and the *axes* are a square root of the covariance that the curvature implies.

use nalgebra::{DMatrix, DVector};

use super::optimize::{self, BatchObjective, KnownModeTest, LocalMaximum};

/// The finite-difference step, in standard deviations along its coordinate.
const DIFFERENCE_STEP: f64 = 0.2;
/// The first and the largest finite-difference step, in step scales.
const MAX_DIFFERENCE_STEP: f64 = 0.02;
/// The limit on the number of batches, before `BATCHES_PER_COORDINATE` is added for each
/// coordinate. An ordinary search takes about a third as many.
const BASE_BATCHES: usize = 30;
/// The further batches that are allowed for each coordinate, to learn its curvature.
const BATCHES_PER_COORDINATE: usize = 3;
/// The search ends when a step has been shortened to this fraction of its first length.
const MIN_STEP_FRACTION: f64 = 0.02;

/// The way in which a rough maximisation ended.
pub enum AscentOutcome {
    /// The search reached a position that is sure to lead to a known mode.
    KnownMode,
    /// The search could rise no further than this point.
    Stopped(LocalMaximum),
    /// The search was stopped by points at which the objective has no value.
    Failed,
}

/// The objective at a position, with its first and second derivatives along each coordinate.
struct Derivatives {
    position: DVector<f64>,
    value: f64,
    gradient: DVector<f64>,
    /// The standard deviation that the curvature along each coordinate implies, up to one step
    /// scale.
    sds: DVector<f64>,
}

/// One rough maximisation.
pub struct BatchAscent<'a> {
    pub objective: BatchObjective<'a>,
    pub step_scales: &'a [f64],
    /// The remaining gain at which the search stops.
    pub tolerance: f64,
    pub is_known: KnownModeTest<'a>,
}

impl BatchAscent<'_> {
    /// Evaluates one batch around `position`. `sds` sets the finite-difference steps.
    fn derivatives(&self, position: DVector<f64>, sds: &[f64]) -> Option<Derivatives> {
        let dimension = position.len();
        let step =
            |i: usize| (DIFFERENCE_STEP * sds[i]).min(MAX_DIFFERENCE_STEP * self.step_scales[i]);
        let mut points = vec![position.as_slice().to_vec(); 2 * dimension + 1];
        for i in 0..dimension {
            points[2 * i][i] += step(i);
            points[2 * i + 1][i] -= step(i);
        }
        let values = (self.objective)(&points)?;
        let value = values[2 * dimension];
        let sd = |i: usize| {
            let second_difference = values[2 * i] + values[2 * i + 1] - 2.0 * value;
            (step(i) / second_difference.abs().sqrt()).min(self.step_scales[i])
        };
        Some(Derivatives {
            position,
            value,
            gradient: DVector::from_fn(dimension, |i, _| {
                (values[2 * i] - values[2 * i + 1]) / (2.0 * step(i))
            }),
            sds: DVector::from_fn(dimension, |i, _| sd(i)),
        })
    }

    /// Maximises from `start`. The first estimate of the curvature comes from `axes` if they are
    /// given, and otherwise from the diagonal of the Hessian.
    pub fn run(&self, start: &[f64], axes: Option<&DMatrix<f64>>) -> AscentOutcome {
        let Some(mut current) = self.derivatives(DVector::from_row_slice(start), self.step_scales)
        else {
            return AscentOutcome::Failed;
        };
        let diagonal_axes = DMatrix::from_diagonal(&current.sds);
        let axes = axes.unwrap_or(&diagonal_axes);
        let mut covariance = axes * axes.transpose();
        let mut fraction = 1.0;
        for _ in 0..BASE_BATCHES + BATCHES_PER_COORDINATE * start.len() {
            if (self.is_known)(&current.position, current.value) {
                return AscentOutcome::KnownMode;
            }
            let direction = &covariance * &current.gradient;
            if direction.dot(&current.gradient) < self.tolerance {
                break;
            }
            let step = &direction * (fraction * optimize::max_step(&direction, self.step_scales));
            match self.derivatives(&current.position + &step, current.sds.as_slice()) {
                Some(trial) if trial.value > current.value => {
                    let gradient_decrease = &current.gradient - &trial.gradient;
                    covariance = optimize::bfgs_update(covariance, &step, &gradient_decrease);
                    current = trial;
                    fraction = 1.0;
                }
                _ if fraction > MIN_STEP_FRACTION => fraction *= optimize::BACKTRACK_FACTOR,
                Some(_) => break,
                None => return AscentOutcome::Failed,
            }
        }
        AscentOutcome::Stopped(LocalMaximum {
            axes: covariance
                .cholesky()
                .map_or(diagonal_axes, |cholesky| cholesky.l()),
            position: current.position,
            value: current.value,
            converged: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_noisy_curved_ridge_is_climbed_unless_it_is_known_or_cannot_be_evaluated() {
        let log_density = |x: &Vec<f64>| {
            -50.0 * (x[0] - 1.0).powi(2) - 400.0 * (x[1] - x[0] * x[0]).powi(2)
                + 1e-4 * (1e4 * x[0]).sin()
        };
        let mut ascent = BatchAscent {
            objective: &|points| {
                let is_in_range = points.iter().all(|x| x[0] > -2.0);
                is_in_range.then(|| points.iter().map(log_density).collect())
            },
            step_scales: &[1.0, 1.0],
            tolerance: 0.02,
            is_known: &|_, _| false,
        };
        let AscentOutcome::Stopped(maximum) = ascent.run(&[0.0, 1.0], None) else {
            panic!("the search did not stop at a maximum");
        };
        assert!(maximum.value > -0.05, "{}", maximum.position);
        assert!(matches!(
            ascent.run(&[-3.0, 0.0], None),
            AscentOutcome::Failed
        ));
        ascent.is_known = &|_, value| value > -2.0;
        assert!(matches!(
            ascent.run(&[0.0, 1.0], None),
            AscentOutcome::KnownMode
        ));
    }
}
