//! Maximisation by BFGS on finite differences, for objectives that may reject a point.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::stats;

/// A function to maximise. Minus infinity marks a rejected point.
pub type Objective<'a> = &'a (dyn Fn(&[f64]) -> f64 + Sync);

pub type Known<'a> = &'a dyn Fn(&DVector<f64>) -> bool;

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
    /// The objective on both sides along each coordinate, `step` of its unit away.
    fn neighbours(&self, objective: Objective, units: &[f64], step: f64) -> Vec<[f64; 2]> {
        let at = |axis: usize, step: f64| {
            objective((&self.position + unit(units.len(), axis, step * units[axis])).as_slice())
        };
        (0..units.len()).into_par_iter().map(|axis| [at(axis, step), at(axis, -step)]).collect()
    }

    /// Some likelihoods rise without bound where a residual is zero, like distance to the power
    /// minus this. `None` for a regular peak.
    pub fn spike_power(&self, objective: Objective, units: &[f64]) -> Option<f64> {
        // A smooth peak falls a hundred times more over ten times the distance, and a kink ten times.
        let falls =
            |step: f64| self.neighbours(objective, units, step).into_iter().map(|[up, down]| self.value - up.max(down));
        let near = Some(falls(1e-4).collect::<Vec<_>>()).filter(|near| near.iter().any(|&fall| fall > 0.03))?;
        let spikes = near.into_iter().zip(falls(1e-3)).filter(|&(near, far)| near > 0.03 && far < 8.0 * near);
        spikes.map(|(near, far)| (far - near) / std::f64::consts::LN_10).reduce(f64::max)
    }

    /// Whether the climb ended against points that the objective rejects.
    pub fn is_blocked(&self, objective: Objective, units: &[f64]) -> bool {
        self.neighbours(objective, units, 0.02).iter().flatten().any(|value| !value.is_finite())
    }
}

/// The objective in coordinates centred on a peak and scaled by its axes.
fn local<'a>(objective: Objective<'a>, peak: &'a Peak) -> impl Fn(&DVector<f64>) -> f64 + Sync + 'a {
    move |z| objective((&peak.position + &peak.axes * z).as_slice())
}

fn unit(dimension: usize, axis: usize, length: f64) -> DVector<f64> {
    DVector::from_fn(dimension, |i, _| if i == axis { length } else { 0.0 })
}

/// Rescales each axis until a step along it lowers the objective by about a half.
fn rescale(objective: Objective, peak: &mut Peak) {
    let (dimension, at) = (peak.position.len(), local(objective, peak));
    let length = |axis| {
        let mut length = 1.0;
        for _ in 0..12 {
            let drop = peak.value - 0.5 * (at(&unit(dimension, axis, length)) + at(&unit(dimension, axis, -length)));
            match drop {
                drop if !drop.is_finite() => length /= 8.0,
                drop if drop.abs() > 2.0 => length *= (0.5 / drop.abs()).sqrt().max(0.01),
                drop if drop > 0.02 => return length * (0.5 / drop).sqrt().min(2.0),
                _ => break,
            }
        }
        length
    };
    let lengths: Vec<f64> = (0..dimension).into_par_iter().map(length).collect();
    drop(at);
    peak.axes *= DMatrix::from_diagonal(&lengths.into());
}

fn gradient(at: &(impl Fn(&DVector<f64>) -> f64 + Sync), z: &DVector<f64>, value: f64) -> DVector<f64> {
    const STEP: f64 = 2e-3;
    let slope = |axis| match [STEP, -STEP].map(|step| at(&(z + unit(z.len(), axis, step)))) {
        [up, down] if (up + down).is_finite() => (up - down) / (2.0 * STEP),
        [up, _] if up.is_finite() => (up - value) / STEP,
        [_, down] if down.is_finite() => (value - down) / STEP,
        _ => 0.0,
    };
    (0..z.len()).into_par_iter().map(slope).collect::<Vec<_>>().into()
}

/// One run of BFGS in the peak's own coordinates. No coordinate moves more than a few `units` a step.
fn ascend(objective: Objective, peak: &Peak, units: &[f64], tolerance: f64, is_known: Known) -> Option<Peak> {
    let (dimension, at) = (peak.position.len(), local(objective, peak));
    let (mut z, mut value) = (DVector::zeros(dimension), peak.value);
    let mut slope = gradient(&at, &z, value);
    let mut inverse = DMatrix::<f64>::identity(dimension, dimension);
    let mut converged = false;
    for _ in 0..40 + 3 * dimension {
        let direction = &inverse * &slope;
        let promised = direction.dot(&slope);
        converged = promised < tolerance && slope.amax() < 10.0 * tolerance.sqrt();
        if converged {
            break;
        }
        let moved = (&peak.axes * &direction).iter().zip(units).fold(0.0, |most, (x, unit)| (x / unit).abs().max(most));
        let lengths = std::iter::successors(Some((1.5 / moved).min(1.0)), |length| Some(length * 0.3));
        let trial = |length: f64| (length, at(&(&z + &direction * length)));
        let Some((length, reached)) =
            lengths.take(10).map(trial).find(|(length, reached)| *reached > value + 1e-4 * length * promised)
        else {
            // At a kink the slope never vanishes, but nothing more is promised either.
            converged = promised < 1e3 * tolerance;
            break;
        };
        let step = direction * length;
        (z, value) = (z + &step, reached);
        if is_known(&(&peak.position + &peak.axes * &z)) {
            return None;
        }
        let next = gradient(&at, &z, value);
        let change = &slope - &next;
        let curvature = step.dot(&change);
        if curvature > 1e-12 {
            let projector = DMatrix::identity(dimension, dimension) - &step * change.transpose() / curvature;
            inverse = &projector * inverse * projector.transpose() + &step * step.transpose() / curvature;
        } else {
            inverse *= 2.0;
        }
        slope = next;
    }
    let axes = inverse.cholesky().map_or_else(|| peak.axes.clone(), |root| &peak.axes * root.l());
    Some(Peak { position: &peak.position + &peak.axes * z, value, axes, converged })
}

/// Climbs from `start`. `units` are the sizes of a large step in each coordinate, and the search
/// ends when about `tolerance` is left to gain.
pub fn maximize(objective: Objective, start: &[f64], units: &[f64], tolerance: f64) -> Option<Peak> {
    maximize_elsewhere(objective, start, units, tolerance, &|_| false)
}

/// As [`maximize`], but gives up on reaching a position that `is_known` to lead to an earlier peak.
pub fn maximize_elsewhere(
    objective: Objective,
    start: &[f64],
    units: &[f64],
    tolerance: f64,
    is_known: Known,
) -> Option<Peak> {
    let value = Some(objective(start)).filter(|value| value.is_finite())?;
    let axes = DMatrix::from_diagonal(&DVector::from_row_slice(units)) * 0.5;
    let mut peak = Peak { position: DVector::from_row_slice(start), value, axes, converged: start.is_empty() };
    for _ in 0..8 {
        if peak.converged {
            break;
        }
        bound_axes(&mut peak.axes, units);
        rescale(objective, &mut peak);
        let before = peak.value;
        peak = ascend(objective, &peak, units, tolerance, is_known)?;
        peak.converged |= peak.value - before < tolerance;
    }
    bound_axes(&mut peak.axes, units);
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

/// Shortens axes that run along flat directions.
fn bound_axes(axes: &mut DMatrix<f64>, units: &[f64]) {
    for mut axis in axes.column_iter_mut() {
        let longest = axis.iter().zip(units).fold(0.0, |most, (x, unit)| (x / unit).abs().max(most));
        axis /= (longest / 3.0).max(1.0);
    }
}

/// Minus the Hessian in the peak's own coordinates, by central differences of size `step`.
pub fn information(objective: Objective, peak: &Peak, step: f64) -> DMatrix<f64> {
    let (dimension, at) = (peak.position.len(), local(objective, peak));
    let pairs: Vec<_> = (0..dimension).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
    let bend = |&(i, j): &(usize, usize)| {
        let z = unit(dimension, i, step) + unit(dimension, j, if i == j { 0.0 } else { step });
        (2.0 * peak.value - at(&z) - at(&-&z)) / (step * step)
    };
    let bends: Vec<f64> = pairs.par_iter().map(bend).collect();
    let along = |i: usize, j: usize| bends[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)];
    DMatrix::from_fn(dimension, dimension, |i, j| match i == j {
        true => along(i, i),
        false => 0.5 * (along(i, j) - along(i, i) - along(j, j)),
    })
}

/// Replaces the axes that BFGS left by those of the finite-difference Hessian.
pub fn measure_axes(objective: Objective, peak: &mut Peak, units: &[f64]) {
    if units.is_empty() {
        return;
    }
    rescale(objective, peak);
    let information = information(objective, peak, 0.5);
    if information.iter().all(|entry| entry.is_finite()) {
        let eigen = information.symmetric_eigen();
        let lengths = eigen.eigenvalues.map(|value| value.abs().max(0.01).powf(-0.5));
        peak.axes = &peak.axes * eigen.eigenvectors * DMatrix::from_diagonal(&lengths);
        bound_axes(&mut peak.axes, units);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn only_draws_that_agree_with_the_peak_are_reined_in() {
        let draws = [vec![-9.0, 50.0], vec![0.5, 52.0], vec![7.0, 49.0]];
        assert_eq!(reined_in(&draws, &[0.0, 0.0], &[1.0, 1.0]), [[-1.0, 50.0], [0.5, 52.0], [1.0, 49.0]]);
    }

    #[test]
    fn finds_the_top_of_a_curved_ridge_and_its_covariance() {
        let ridge = |x: &[f64]| -50.0 * (x[0] - 1.0).powi(2) - 5e3 * (x[1] * 1e-4 - x[0] * x[0]).powi(2);
        let units = [1.0, 1e4];
        let mut peak = maximize(&ridge, &[-1.0, 2e4], &units, 1e-9).unwrap();
        assert!(peak.converged);
        assert_close(peak.position[0], 1.0, 1e-4, "position");
        measure_axes(&ridge, &mut peak, &units);
        assert_close(peak.axes.row(0).norm(), 0.1, 0.02, "standard deviation");
    }
}
