//! Maximisation by BFGS on finite differences, for objectives that may reject a point.
//!
//! Every search is given `units`: the size of a large step in each coordinate. It works in the
//! coordinates of a peak's own axes, in which the objective is about as curved in all directions.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use tractable_core::stats;

/// Runs of BFGS. Each starts again from rescaled axes, which mends a poor inverse Hessian.
const RESTARTS: usize = 8;
/// The iterations of one run: this many, and some for each coordinate, to learn its curvature.
const ITERATIONS: usize = 40;
const ITERATIONS_PER_COORDINATE: usize = 3;
/// The first axes, in units.
const FIRST_AXIS: f64 = 0.5;
/// No axis is longer than this many units, however flat the objective is along it.
const LONGEST_AXIS: f64 = 3.0;
/// No coordinate moves further than this many units in a step, which keeps the search away from
/// absurd values, where evaluations are slow.
const LONGEST_STEP: f64 = 1.5;
/// A step that gains too little is shortened by this factor, this many times at most.
const BACKTRACK: f64 = 0.3;
const BACKTRACKS: usize = 10;
/// The share of the promised gain that a step must deliver (Armijo's condition).
const LEAST_GAIN: f64 = 1e-4;
/// The step of a gradient, in standard deviations: far above the 1e-6 to which a likelihood is
/// computed, and far below the scale on which it bends.
const GRADIENT_STEP: f64 = 2e-3;
/// A climb with at least this tolerance takes one-sided slopes, at half the cost. Their error of
/// half a step is then far below the slope at which it ends.
const ONE_SIDED_FROM: f64 = 0.01;
/// The step of a Hessian, in standard deviations. A wide one describes the bulk of a posterior.
const HESSIAN_STEP: f64 = 0.5;
/// A direction with less curvature than this counts as ten standard deviations wide.
const LEAST_CURVATURE: f64 = 0.01;

/// The distances, in units, at which a peak is tested for being a spike.
const NEAR: f64 = 1e-4;
const FAR: f64 = 1e-3;
/// A smooth peak cannot fall this much over the near distance.
const SPIKE_FALL: f64 = 0.03;
/// Over ten times the distance, a smooth peak falls a hundred times more and a kink ten times. A
/// spike falls less than this many times more.
const SPIKE_RATIO: f64 = 8.0;
/// A climb that ends within this many units of a rejected point was stopped by it.
const BLOCKED_WITHIN: f64 = 0.02;

/// A function to maximise. Minus infinity marks a rejected point.
pub type Objective<'a> = &'a (dyn Fn(&[f64]) -> f64 + Sync);

/// Says whether a position has some property.
pub type Predicate<'a> = &'a (dyn Fn(&[f64]) -> bool + Sync);

/// Says whether a position of this height is sure to lead to a peak that has been found already.
pub type IsKnown<'a> = &'a dyn Fn(&DVector<f64>, f64) -> bool;

/// Where a climb ended.
#[derive(Clone)]
pub struct Peak {
    pub position: DVector<f64>,
    pub value: f64,
    /// Columns are steps of about one standard deviation: `axes * axes'` estimates the covariance.
    pub axes: DMatrix<f64>,
    /// Whether the search ended because the slope vanished.
    pub converged: bool,
}

impl Peak {
    /// The objective at `z`, in coordinates centred on the peak and scaled by its axes.
    fn local(&self, objective: Objective, z: &DVector<f64>) -> f64 {
        objective((&self.position + &self.axes * z).as_slice())
    }

    /// The objective on both sides along each coordinate, `step` of its unit away.
    fn neighbours(&self, objective: Objective, units: &[f64], step: f64) -> Vec<[f64; 2]> {
        let at = |axis: usize, step: f64| {
            objective((&self.position + along(units.len(), axis, step * units[axis])).as_slice())
        };
        (0..units.len())
            .into_par_iter()
            .map(|axis| [at(axis, step), at(axis, -step)])
            .collect()
    }

    /// How far the objective falls along each coordinate, on its higher side.
    fn falls(&self, objective: Objective, units: &[f64], step: f64) -> Vec<f64> {
        let neighbours = self.neighbours(objective, units, step);
        neighbours
            .into_iter()
            .map(|[up, down]| self.value - up.max(down))
            .collect()
    }

    /// Some likelihoods rise without bound where a residual is zero, like distance to the power
    /// minus this. `None` for a regular peak.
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

    /// Whether the climb ended next to a position for which `is_barrier` holds.
    pub fn is_blocked(&self, is_barrier: Predicate, units: &[f64]) -> bool {
        let indicator = |position: &[f64]| f64::from(is_barrier(position));
        let neighbours = self.neighbours(&indicator, units, BLOCKED_WITHIN);
        neighbours.iter().flatten().any(|&value| value > 0.0)
    }

    /// The factor that makes a step along an axis lower the objective by about a half.
    fn axis_factor(&self, objective: Objective, axis: usize) -> f64 {
        /// Falls between these are large enough to measure, and small enough to be quadratic.
        const LEAST_FALL: f64 = 0.02;
        const MOST_FALL: f64 = 2.0;
        /// Enough tries to shorten an axis by ten orders of magnitude.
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

    fn rescale_axes(&mut self, objective: Objective) {
        let axes = (0..self.position.len()).into_par_iter();
        let factors: Vec<f64> = axes.map(|axis| self.axis_factor(objective, axis)).collect();
        self.axes *= DMatrix::from_diagonal(&factors.into());
    }

    /// Shortens axes that run along flat directions.
    fn bound_axes(&mut self, units: &[f64]) {
        for mut axis in self.axes.column_iter_mut() {
            let longest = in_units(axis.iter(), units);
            axis /= (longest / LONGEST_AXIS).max(1.0);
        }
    }

    /// The slope at `z`, where the objective is `value`. Beside a rejected point it is one-sided.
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

    /// Minus the Hessian in the peak's own coordinates, by central differences of size `step`.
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

    /// Replaces the axes that BFGS left by those of the finite-difference Hessian.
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

/// The vector of this `length` along one axis.
fn along(dimension: usize, axis: usize, length: f64) -> DVector<f64> {
    DVector::from_fn(dimension, |i, _| if i == axis { length } else { 0.0 })
}

/// The largest entry of a step, each counted in its own unit.
fn in_units<'a>(step: impl Iterator<Item = &'a f64>, units: &[f64]) -> f64 {
    step.zip(units)
        .fold(0.0, |most, (x, unit)| (x / unit).abs().max(most))
}

/// The BFGS update of the inverse Hessian, after a `step` over which the slope fell by `change`.
fn updated(inverse: DMatrix<f64>, step: &DVector<f64>, change: &DVector<f64>) -> DMatrix<f64> {
    let curvature = step.dot(change);
    if curvature > 1e-12 {
        let projector =
            DMatrix::identity(step.len(), step.len()) - step * change.transpose() / curvature;
        &projector * inverse * projector.transpose() + step * step.transpose() / curvature
    } else {
        // The objective is not concave here, so try longer steps.
        inverse * 2.0
    }
}

/// One run of BFGS from `from`. `None` if it reaches a known position.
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
        // The slope is looked at too, since a poor inverse Hessian can promise too little.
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
            // At a kink the slope never vanishes, but nothing much is promised either.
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

/// Climbs from `start` until about `tolerance` is left to gain. `None` if the start is rejected.
pub fn maximize(
    objective: Objective,
    start: &[f64],
    units: &[f64],
    tolerance: f64,
) -> Option<Peak> {
    maximize_elsewhere(objective, start, None, units, tolerance, &|_, _| false)
}

/// As [`maximize`], but gives up on reaching a position that `is_known`. The `axes` of a known peak
/// spare the first run from measuring its own.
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
        // Borrowed axes may be far too short here, and then every slope looks flat.
        peak.converged = !is_borrowed && (peak.converged || peak.value - before < tolerance);
        is_borrowed = false;
    }
    peak.bound_axes(units);
    Some(peak)
}

/// Draws of a prior as starts, given a `peak` that is already known.
///
/// A vague prior scatters its draws to absurd values, where an objective is slow and has nothing to
/// find. So a coordinate whose draws lie around the peak is held within one unit of it. One whose
/// draws lie elsewhere is left alone: that conflict is what makes a second peak.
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
