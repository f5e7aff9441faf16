//! Maximisation by BFGS with finite-difference gradients, for objectives that may reject a point.
//!
//! The objective is a log density, so its curvature at a mode defines standard deviations. Two
//! kinds of scale are used:
//!
//! - The `units`, which the caller gives, are the size of a large step in each coordinate. They
//!   limit the steps.
//! - The *axes* are the columns of a matrix A, each about one standard deviation long. The search
//!   works in local coordinates z, with position = centre + A z, in which the objective is about
//!   equally curved in all directions.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use tractable_core::stats;

/// The largest number of BFGS runs. Each starts from rescaled axes, which repairs a poor estimate
/// of the inverse Hessian.
const RESTARTS: usize = 8;
/// The iteration limit of one BFGS run, before `ITERATIONS_PER_COORDINATE` is added for each
/// coordinate.
const ITERATIONS: usize = 40;
/// The further iterations that a run is allowed for each coordinate, to learn its curvature.
const ITERATIONS_PER_COORDINATE: usize = 3;
/// The length of the initial axes, in units.
const FIRST_AXIS: f64 = 0.5;
/// The largest length of an axis, in units, however flat the objective is along it.
const LONGEST_AXIS: f64 = 3.0;
/// The largest distance, in units, that any coordinate moves in one step. It keeps the search away
/// from absurd values, where evaluations are slow.
const LONGEST_STEP: f64 = 1.5;
/// The factor by which the line search shortens a step that raises the objective too little.
const BACKTRACK: f64 = 0.3;
/// The largest number of step lengths that the line search tries.
const BACKTRACKS: usize = 10;
/// The fraction of the increase predicted by the gradient that a step must achieve (Armijo's
/// condition).
const LEAST_GAIN: f64 = 1e-4;
/// The finite-difference step of a gradient, in standard deviations. It is far above the 1e-6 to
/// which a likelihood is computed, and far below the scale on which the gradient changes.
const GRADIENT_STEP: f64 = 2e-3;
/// The smallest tolerance at which gradients use one-sided differences, at half the cost. Their
/// error of half a step is then far below the gradient at which the search stops.
const ONE_SIDED_FROM: f64 = 0.01;
/// The finite-difference step of a Hessian, in standard deviations. It is wide, so that the result
/// describes the bulk of a posterior.
const HESSIAN_STEP: f64 = 0.5;
/// The floor on the curvature in local coordinates. A flatter direction is treated as ten standard
/// deviations wide.
const LEAST_CURVATURE: f64 = 0.01;

/// The shorter of the two distances, in units, at which a mode is tested for being a singularity.
const NEAR: f64 = 1e-4;
/// The longer of the two distances, in units, at which a mode is tested for being a singularity.
const FAR: f64 = 1e-3;
/// A decrease in the objective over `NEAR_DISTANCE` that is too large for a smooth mode.
const SPIKE_FALL: f64 = 0.03;
/// The ratio of the decrease over `FAR_DISTANCE` to that over `NEAR_DISTANCE`, below which a mode
/// is a singularity. The ratio is 100 at a smooth mode, and 10 at a kink.
const SPIKE_RATIO: f64 = 8.0;
/// The distance, in units, within which a barrier is taken to have stopped the search.
const BLOCKED_WITHIN: f64 = 0.02;

/// A function to maximise. It returns minus infinity for a point that it rejects.
pub type Objective<'a> = &'a (dyn Fn(&[f64]) -> f64 + Sync);

/// A test of whether a position has some property.
pub type Predicate<'a> = &'a (dyn Fn(&[f64]) -> bool + Sync);

/// A test of whether a position, with this value of the objective, is sure to lead to a mode that
/// has already been found.
pub type IsKnown<'a> = &'a dyn Fn(&DVector<f64>, f64) -> bool;

/// The point at which a maximisation ended, with an estimate of the objective's shape around it.
#[derive(Clone)]
pub struct Peak {
    pub position: DVector<f64>,
    /// The value of the objective at `position`.
    pub value: f64,
    /// A matrix A whose columns are steps of about one standard deviation, so that A A' estimates
    /// the covariance.
    pub axes: DMatrix<f64>,
    /// Whether the search ended because there was less than the tolerance left to gain.
    pub converged: bool,
}

impl Peak {
    /// Returns the objective at the local coordinates `z`, that is, at position + axes × z.
    fn local(&self, objective: Objective, z: &DVector<f64>) -> f64 {
        objective((&self.position + &self.axes * z).as_slice())
    }

    /// Returns, for each coordinate, the objective at `step` units above and below the mode.
    fn neighbours(&self, objective: Objective, units: &[f64], step: f64) -> Vec<[f64; 2]> {
        let at = |axis: usize, step: f64| {
            objective((&self.position + along(units.len(), axis, step * units[axis])).as_slice())
        };
        (0..units.len())
            .into_par_iter()
            .map(|axis| [at(axis, step), at(axis, -step)])
            .collect()
    }

    /// Returns, for each coordinate, how far the objective falls over `step` units, on the side
    /// where it falls less.
    fn falls(&self, objective: Objective, units: &[f64], step: f64) -> Vec<f64> {
        let neighbours = self.neighbours(objective, units, step);
        neighbours
            .into_iter()
            .map(|[up, down]| self.value - up.max(down))
            .collect()
    }

    /// Tests whether the mode is a singularity. Some likelihoods rise without bound as a residual
    /// tends to zero, in proportion to distance^(−p). Returns an estimate of the power p, or `None`
    /// for a regular mode.
    pub fn spike_power(&self, objective: Objective, units: &[f64]) -> Option<f64> {
        let near = self.falls(objective, units, NEAR);
        if !near.iter().any(|&fall| fall > SPIKE_FALL) {
            return None;
        }
        let both = near.into_iter().zip(self.falls(objective, units, FAR));
        let spikes = both.filter(|&(near, far)| near > SPIKE_FALL && far < SPIKE_RATIO * near);
        spikes
            .map(|(near, far)| (far - near) / std::f64::consts::LN_10)
            .reduce(f64::max)
    }

    /// Returns whether `is_barrier` holds at a point `BARRIER_DISTANCE` units from the mode along
    /// some coordinate.
    pub fn is_blocked(&self, is_barrier: Predicate, units: &[f64]) -> bool {
        let indicator = |position: &[f64]| f64::from(is_barrier(position));
        let neighbours = self.neighbours(&indicator, units, BLOCKED_WITHIN);
        neighbours.iter().flatten().any(|&value| value > 0.0)
    }

    /// Returns the factor by which an axis must be scaled for a step along it to lower the
    /// objective by about one half, as a step of one standard deviation does.
    fn axis_factor(&self, objective: Objective, axis: usize) -> f64 {
        /// The smallest decrease that is large enough to measure.
        const LEAST_FALL: f64 = 0.02;
        /// The largest decrease over which the objective is taken to be quadratic.
        const MOST_FALL: f64 = 2.0;
        /// The number of attempts, which is enough to shorten an axis by ten orders of magnitude.
        const TRIES: usize = 12;
        let at = |length: f64| self.local(objective, &along(self.position.len(), axis, length));
        let mut length = 1.0;
        for _ in 0..TRIES {
            let fall = self.value - 0.5 * (at(length) + at(-length));
            if !fall.is_finite() {
                length /= 8.0;
            } else if fall.abs() > MOST_FALL {
                length *= (0.5 / fall.abs()).sqrt().max(0.01);
            } else if fall > LEAST_FALL {
                return length * (0.5 / fall).sqrt().min(2.0);
            } else {
                break;
            }
        }
        length
    }

    /// Scales each axis to about one standard deviation, without changing its direction.
    fn rescale_axes(&mut self, objective: Objective) {
        let axes = (0..self.position.len()).into_par_iter();
        let factors: Vec<f64> = axes.map(|axis| self.axis_factor(objective, axis)).collect();
        self.axes *= DMatrix::from_diagonal(&factors.into());
    }

    /// Shortens any axis that is longer than `MAX_AXIS_LENGTH` units, as happens along flat
    /// directions.
    fn bound_axes(&mut self, units: &[f64]) {
        for mut axis in self.axes.column_iter_mut() {
            let longest = in_units(axis.iter(), units);
            axis /= (longest / LONGEST_AXIS).max(1.0);
        }
    }

    /// Returns the gradient at the local coordinates `z`, where the objective equals `value`. The
    /// differences are central, except beside a rejected point or when `tolerance` is loose, where
    /// they are one-sided.
    fn gradient(
        &self,
        objective: Objective,
        z: &DVector<f64>,
        value: f64,
        tolerance: f64,
    ) -> DVector<f64> {
        let slope = |axis| {
            let up = self.local(objective, &(z + along(z.len(), axis, GRADIENT_STEP)));
            if up.is_finite() && tolerance >= ONE_SIDED_FROM {
                return (up - value) / GRADIENT_STEP;
            }
            let down = self.local(objective, &(z + along(z.len(), axis, -GRADIENT_STEP)));
            if (up + down).is_finite() {
                (up - down) / (2.0 * GRADIENT_STEP)
            } else if up.is_finite() {
                (up - value) / GRADIENT_STEP
            } else if down.is_finite() {
                (value - down) / GRADIENT_STEP
            } else {
                0.0
            }
        };
        (0..z.len())
            .into_par_iter()
            .map(slope)
            .collect::<Vec<_>>()
            .into()
    }

    /// Returns minus the Hessian at the mode, in local coordinates, by central differences of size
    /// `step`.
    pub fn information(&self, objective: Objective, step: f64) -> DMatrix<f64> {
        let dimension = self.position.len();
        let pairs: Vec<_> = (0..dimension)
            .flat_map(|i| (0..=i).map(move |j| (i, j)))
            .collect();
        let bend = |&(i, j): &(usize, usize)| {
            let z =
                along(dimension, i, step) + along(dimension, j, if i == j { 0.0 } else { step });
            (2.0 * self.value - self.local(objective, &z) - self.local(objective, &-&z))
                / (step * step)
        };
        let bends: Vec<f64> = pairs.par_iter().map(bend).collect();
        let of = |i: usize, j: usize| bends[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)];
        DMatrix::from_fn(dimension, dimension, |i, j| {
            if i == j {
                of(i, i)
            } else {
                0.5 * (of(i, j) - of(i, i) - of(j, j))
            }
        })
    }

    /// Replaces the axes that BFGS left by the principal axes of the finite-difference Hessian. If
    /// that has an entry that is not finite, the axes are only rescaled.
    pub fn measure_axes(&mut self, objective: Objective, units: &[f64]) {
        if units.is_empty() {
            return;
        }
        self.rescale_axes(objective);
        let information = self.information(objective, HESSIAN_STEP);
        if information.iter().all(|entry| entry.is_finite()) {
            let eigen = information.symmetric_eigen();
            let lengths = eigen
                .eigenvalues
                .map(|value| value.abs().max(LEAST_CURVATURE).powf(-0.5));
            self.axes = &self.axes * eigen.eigenvectors * DMatrix::from_diagonal(&lengths);
            self.bound_axes(units);
        }
    }
}

/// Returns the vector that has `length` in the coordinate `axis`, and zero in the others.
fn along(dimension: usize, axis: usize, length: f64) -> DVector<f64> {
    DVector::from_fn(dimension, |i, _| if i == axis { length } else { 0.0 })
}

/// Returns the largest absolute entry of a step, with each entry measured in its coordinate's unit.
fn in_units<'a>(step: impl Iterator<Item = &'a f64>, units: &[f64]) -> f64 {
    step.zip(units)
        .fold(0.0, |most, (x, unit)| (x / unit).abs().max(most))
}

/// Returns the BFGS update of `inverse_hessian`, which estimates the inverse of minus the Hessian,
/// after a `step` over which the gradient fell by `gradient_decrease`.
fn updated(inverse: DMatrix<f64>, step: &DVector<f64>, change: &DVector<f64>) -> DMatrix<f64> {
    let curvature = step.dot(change);
    if curvature > 1e-12 {
        let projector =
            DMatrix::identity(step.len(), step.len()) - step * change.transpose() / curvature;
        &projector * inverse * projector.transpose() + step * step.transpose() / curvature
    } else {
        // The objective is not concave here, so the next step is made longer.
        inverse * 2.0
    }
}

/// Performs one run of BFGS from `start`, in its local coordinates. Returns `None` if the run
/// reaches a position for which `is_known` holds.
fn ascend(
    objective: Objective,
    from: &Peak,
    units: &[f64],
    tolerance: f64,
    is_known: IsKnown,
) -> Option<Peak> {
    let dimension = from.position.len();
    let mut z = DVector::zeros(dimension);
    let mut value = from.value;
    let mut slope = from.gradient(objective, &z, value, tolerance);
    let mut inverse = DMatrix::<f64>::identity(dimension, dimension);
    let mut converged = false;
    for _ in 0..ITERATIONS + ITERATIONS_PER_COORDINATE * dimension {
        let direction = &inverse * &slope;
        let promised = direction.dot(&slope);
        // The gradient is tested too, since a poor inverse Hessian can predict too small an
        // increase.
        converged = promised < tolerance && slope.amax() < 10.0 * tolerance.sqrt();
        if converged {
            break;
        }
        let longest = (LONGEST_STEP / in_units((&from.axes * &direction).iter(), units)).min(1.0);
        let lengths = std::iter::successors(Some(longest), |length| Some(length * BACKTRACK))
            .take(BACKTRACKS);
        let mut trials =
            lengths.map(|length| (length, from.local(objective, &(&z + &direction * length))));
        let Some((length, reached)) =
            trials.find(|(length, reached)| *reached > value + LEAST_GAIN * length * promised)
        else {
            // The line search has failed. At a kink the gradient never vanishes, so this counts as
            // convergence if the predicted increase is small.
            converged = promised < 1e3 * tolerance;
            break;
        };
        let step = direction * length;
        z += &step;
        value = reached;
        if is_known(&(&from.position + &from.axes * &z), value) {
            return None;
        }
        let next_slope = from.gradient(objective, &z, value, tolerance);
        inverse = updated(inverse, &step, &(&slope - &next_slope));
        slope = next_slope;
    }
    let axes = match inverse.cholesky() {
        Some(root) => &from.axes * root.l(),
        None => from.axes.clone(),
    };
    Some(Peak {
        position: &from.position + &from.axes * z,
        value,
        axes,
        converged,
    })
}

/// Maximises `objective` from `start`, until it can rise by no more than about `tolerance`. Returns
/// `None` if the objective is not finite at the start.
pub fn maximize(
    objective: Objective,
    start: &[f64],
    units: &[f64],
    tolerance: f64,
) -> Option<Peak> {
    maximize_elsewhere(objective, start, None, units, tolerance, &|_, _| false)
}

/// Maximises `objective` from `start`, in search of a mode that has not been found yet. Returns
/// `None` if the objective is not finite at the start, or if the search reaches a position for
/// which `is_known` holds. Giving the `axes` of a known mode spares the first run from measuring
/// its own.
pub fn maximize_elsewhere(
    objective: Objective,
    start: &[f64],
    axes: Option<&DMatrix<f64>>,
    units: &[f64],
    tolerance: f64,
    is_known: IsKnown,
) -> Option<Peak> {
    let value = objective(start);
    if !value.is_finite() {
        return None;
    }
    let mut is_borrowed = axes.is_some();
    let axes = match axes {
        Some(axes) => axes.clone(),
        None => DMatrix::from_diagonal(&DVector::from_row_slice(units)) * FIRST_AXIS,
    };
    let mut peak = Peak {
        position: DVector::from_row_slice(start),
        value,
        axes,
        converged: start.is_empty(),
    };
    for _ in 0..RESTARTS {
        if peak.converged {
            break;
        }
        peak.bound_axes(units);
        if !is_borrowed {
            peak.rescale_axes(objective);
        }
        let before = peak.value;
        peak = ascend(objective, &peak, units, tolerance, is_known)?;
        // Axes taken from another mode may be far too short here, and then every gradient looks
        // small. So a run that used them never counts as converged.
        peak.converged = !is_borrowed && (peak.converged || peak.value - before < tolerance);
        is_borrowed = false;
    }
    peak.bound_axes(units);
    Some(peak)
}

/// Turns draws from the prior into starting points for further searches, given the position of a
/// `mode` that is already known.
///
/// A vague prior scatters its draws to absurd values, where the objective is slow and has no mode
/// to find. So a coordinate whose draws surround the mode is clamped to within one unit of it. A
/// coordinate whose draws lie elsewhere is left alone, because such a conflict between prior and
/// data is what makes a second mode.
pub fn reined_in(draws: &[Vec<f64>], peak: &[f64], units: &[f64]) -> Vec<Vec<f64>> {
    let mut starts = draws.to_vec();
    for (i, (&centre, &unit)) in peak.iter().zip(units).enumerate() {
        let lowest = stats::min(draws.iter().map(|draw| draw[i]));
        let highest = stats::max(draws.iter().map(|draw| draw[i]));
        let margin = (highest - lowest) / 2.0;
        if (lowest - margin..highest + margin).contains(&centre) {
            for start in &mut starts {
                start[i] = start[i].clamp(centre - unit, centre + unit);
            }
        }
    }
    starts
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::testing::assert_close;

    #[test]
    fn only_draws_that_agree_with_the_peak_are_reined_in() {
        let draws = [vec![-9.0, 50.0], vec![0.5, 52.0], vec![7.0, 49.0]];
        assert_eq!(
            reined_in(&draws, &[0.0, 0.0], &[1.0, 1.0]),
            [[-1.0, 50.0], [0.5, 52.0], [1.0, 49.0]]
        );
    }

    #[test]
    fn finds_the_top_of_a_curved_ridge_and_its_covariance() {
        let ridge =
            |x: &[f64]| -50.0 * (x[0] - 1.0).powi(2) - 5e3 * (x[1] * 1e-4 - x[0] * x[0]).powi(2);
        let units = [1.0, 1e4];
        let mut peak = maximize(&ridge, &[-1.0, 2e4], &units, 1e-9).unwrap();
        assert!(peak.converged);
        assert_close(peak.position[0], 1.0, 1e-4, "position");
        peak.measure_axes(&ridge, &units);
        assert_close(peak.axes.row(0).norm(), 0.1, 0.02, "standard deviation");
    }
}
