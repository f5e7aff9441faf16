//! A tabulated density of the linear predictor η, and the distribution function that it gives to a
//! count of the latent AR(1) model.
//!
//! A count is at most y exactly when η lies below a random *threshold* Z, which is the logarithm of
//! a gamma variable or the logit of a beta variable. With f the density of Z and G the distribution
//! function of η,
//!
//! ```text
//! P(count ≤ y) = 1 − ∫ (1 − G(z)) f(z) dz
//! ```
//!
//! The integral is computed by the trapezoid rule, on nodes whose spacing suits f. It needs no
//! incomplete gamma or beta function, and its cost does not grow with the count.
//!
//! Where f is narrower than the density of η, G is interpolated at the nodes. Where f is wider, G
//! changes too fast for such nodes. But f on the table's nodes can then be interpolated from every
//! second node, and the sum is linear in f, so the interpolation can be applied to G instead. That
//! gives a smoothed G at twice the spacing, whose sum with f is the same. The table holds several
//! such coarser levels. With twelve points in the interpolation, the error is below 1e-7.

use std::sync::OnceLock;

use pulp::{Simd, WithSimd};

use super::family::{CountDistribution, CumulantExpansion};
use super::forward_pass::QuadratureAccuracy;
use super::simd_grid::relative_densities;
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// The accuracy of the trapezoid rules of a predictive distribution, each of which has an error of
/// about 1e-9.
pub const ACCURACY: QuadratureAccuracy = QuadratureAccuracy {
    error_exponent: 21.0,
    tail_cutoff: 21.0,
};
/// The weights of the six nodes on each side, nearest first, in the Lagrange interpolation of a
/// midpoint.
const MIDPOINT_WEIGHTS: [f64; 6] = [
    320_166.0 / 524_288.0,
    -76_230.0 / 524_288.0,
    22_869.0 / 524_288.0,
    -5_445.0 / 524_288.0,
    847.0 / 524_288.0,
    -63.0 / 524_288.0,
];
/// The distance, in nodes of the finer level, over which the smoothing reaches.
const SMOOTHING_REACH: usize = 2 * MIDPOINT_WEIGHTS.len() - 1;
/// The largest spacing of a smoothed level, as a fraction of the step at which the trapezoid rule
/// integrates the threshold's density. The interpolation of that density needs the finer nodes.
const SMOOTHED_STEP_FRACTION: f64 = 0.5;
/// No level is made whose spacing exceeds this, since even the widest threshold needs a finer one.
const MAX_LEVEL_STEP: f64 = 0.18;
/// The largest number of smoothed levels, which only a step below the rounding error of η reaches.
const MAX_LEVELS: f64 = 60.0;

/// The mass of η above each of some evenly spaced nodes, which may have been smoothed. It is the
/// whole mass below the first node, and zero above the last.
struct UpperMasses {
    /// The value of η at the first node.
    first: f64,
    step: f64,
    values: Vec<f64>,
}

impl UpperMasses {
    /// Returns the smoothed values at twice the spacing, given the `total` mass.
    fn coarsened(&self, total: f64) -> Self {
        // The smoothing spreads the values outwards, and reads as far again beyond that.
        let padding = 2 * SMOOTHING_REACH;
        let mut padded = vec![total; padding];
        padded.extend_from_slice(&self.values);
        padded.resize(padded.len() + padding, 0.0);
        let smooth = |window: &[f64; 2 * SMOOTHING_REACH + 1]| {
            let mut sum = window[SMOOTHING_REACH];
            for (index, weight) in MIDPOINT_WEIGHTS.iter().enumerate() {
                let distance = 2 * index + 1;
                sum += weight
                    * (window[SMOOTHING_REACH - distance] + window[SMOOTHING_REACH + distance]);
            }
            sum / 2.0
        };
        Self {
            first: self.first - SMOOTHING_REACH as f64 * self.step,
            step: 2.0 * self.step,
            values: padded.array_windows().step_by(2).map(smooth).collect(),
        }
    }

    /// Returns the value of η at the last node.
    fn last(&self) -> f64 {
        self.first + (self.values.len() - 1) as f64 * self.step
    }
}

/// The trapezoid sum of a function times the threshold's density relative to its mode.
struct ThresholdSum<F> {
    cumulant: CumulantExpansion,
    /// The distance of node zero from the threshold's mode.
    start: f64,
    step: f64,
    /// The index of the last node at which the function is not zero. It is not negative.
    last_node: f64,
    /// The function at the node with a given index.
    value_at: F,
}

impl<F: Fn(i32) -> f64> WithSimd for ThresholdSum<F> {
    type Output = f64;

    /// Sums outwards from node zero, one SIMD vector at a time, until the density is negligible.
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let width = S::F64_LANES as i32;
        let min_density = (-ACCURACY.tail_cutoff).exp();
        let mut sum = 0.0;
        for (mut first_node, stride, outer_lane) in [(0, width, width - 1), (-width, -width, 0)] {
            while f64::from(first_node) <= self.last_node {
                let first = self.start + f64::from(first_node) * self.step;
                let densities = relative_densities(simd, self.cumulant, first, self.step);
                let densities = f64::lanes::<S>(&densities);
                let mut vector_sum = 0.0;
                for (density, node) in densities.iter().zip(first_node..) {
                    vector_sum += density * (self.value_at)(node);
                }
                sum += vector_sum;
                let outer_density = densities[outer_lane as usize];
                if outer_density.is_nan() || outer_density < min_density {
                    break;
                }
                first_node += stride;
            }
        }
        sum * self.step
    }
}

/// A density of η on evenly spaced nodes. It need not be normalised.
pub struct PredictorTable {
    /// The value of η at the first node.
    pub first: f64,
    pub step: f64,
    /// The density at each node, multiplied by `step`.
    pub masses: Vec<f64>,
    /// The integral of the density.
    pub total: f64,
    /// The integral of the density above each node.
    upper_masses: UpperMasses,
    /// The smoothed levels, at two, four and more times the step. Each is computed when a count
    /// first needs it, and the counts of one distribution seldom need more than two.
    coarser_levels: Vec<OnceLock<Box<UpperMasses>>>,
}

impl PredictorTable {
    /// Creates a table, whose integrals are trapezoid sums with Euler-Maclaurin end corrections.
    pub fn new(first: f64, step: f64, masses: Vec<f64>) -> Self {
        let padded = [&[0.0; 2], &masses[..], &[0.0; 2]].concat();
        let mut total = 0.0;
        let mut values = vec![0.0; masses.len()];
        let windows = padded.array_windows();
        for (value, [far_below, below, mass, above, far_above]) in
            values.iter_mut().zip(windows).rev()
        {
            // The correction is h² f' / 12 − h⁴ f''' / 720 for the density f and the step h, with
            // five-point central differences for both derivatives.
            let correction = (82.0 * (above - below) - 11.0 * (far_above - far_below)) / 1440.0;
            *value = total + mass / 2.0 + correction;
            total += mass;
        }
        let level_count = (MAX_LEVEL_STEP / step).log2().min(MAX_LEVELS) as usize;
        Self {
            first,
            step,
            masses,
            total,
            upper_masses: UpperMasses {
                first,
                step,
                values,
            },
            coarser_levels: std::iter::repeat_with(OnceLock::new)
                .take(level_count)
                .collect(),
        }
    }

    /// Returns the coarsest level whose spacing is at most `max_step`, or else the table itself.
    fn level(&self, max_step: f64) -> &UpperMasses {
        let doublings = ((max_step / self.step) as u64).max(1).ilog2() as usize;
        let Some(index) = doublings.min(self.coarser_levels.len()).checked_sub(1) else {
            return &self.upper_masses;
        };
        self.coarser_levels[index].get_or_init(|| {
            let mut level = self.upper_masses.coarsened(self.total);
            for _ in 0..index {
                level = level.coarsened(self.total);
            }
            Box::new(level)
        })
    }

    /// Returns the value of η at the node with this `index`.
    pub fn node(&self, index: usize) -> f64 {
        self.first + index as f64 * self.step
    }

    /// Returns the integral of the density above the fractional node index `position`, by cubic
    /// Hermite interpolation.
    #[inline(always)]
    fn mass_above(&self, position: f64) -> f64 {
        let values = &self.upper_masses.values;
        let i = position as i32 as usize;
        if position <= 0.0 || i >= values.len() - 1 {
            return if position <= 0.0 { self.total } else { 0.0 };
        }
        let x = position - f64::from(i as i32);
        let increment = values[i] - values[i + 1];
        let cubic_term =
            (1.0 - x) * (self.masses[i] - increment) - x * (self.masses[i + 1] - increment);
        values[i] - x * (increment + (1.0 - x) * cubic_term)
    }

    /// Returns the integral of P(count ≤ `y` | η) against the tabulated density.
    pub fn count_cdf(&self, count_distribution: CountDistribution, y: f64) -> f64 {
        if y < 0.0 || y >= count_distribution.max_count() {
            return if y < 0.0 { 0.0 } else { self.total };
        }
        let threshold = count_distribution.threshold(y);
        let cumulant = threshold.cumulant;
        // The rule has to resolve the tabulated density as well, so its step is set for twice the
        // threshold's curvature.
        let step = ACCURACY.step(0.0, 2.0 * cumulant.curvature);
        // The sum starts at the threshold's mode, or at the last node if that is lower.
        let upper_tail = if step < self.step {
            let last = self.upper_masses.last();
            let start = threshold.mode.min(last);
            let position = (start - self.first) / self.step;
            let stride = step / self.step;
            vector::dispatch(ThresholdSum {
                cumulant,
                start: start - threshold.mode,
                step,
                last_node: (last - start) / step,
                value_at: |node| self.mass_above(position + f64::from(node) * stride),
            })
        } else {
            let level = self.level(SMOOTHED_STEP_FRACTION * step);
            let last_index = (level.values.len() - 1) as f64;
            let start_index = ((threshold.mode - level.first) / level.step)
                .floor()
                .min(last_index);
            vector::dispatch(ThresholdSum {
                cumulant,
                start: level.first + start_index * level.step - threshold.mode,
                step: level.step,
                last_node: last_index - start_index,
                value_at: |node| match usize::try_from(start_index as i64 + i64::from(node)) {
                    Ok(index) => level.values.get(index).copied().unwrap_or(0.0),
                    Err(_) => self.total,
                },
            })
        };
        (self.total - threshold.max_density * upper_tail)
            .max(0.0)
            .min(self.total)
    }
}
