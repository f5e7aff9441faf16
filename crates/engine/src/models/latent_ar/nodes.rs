//! The SIMD loops of the latent AR(1) filter: the prediction and the update on one period's grid.
//!
//! A grid's nodes are evenly spaced values of d, the deviation of the state from its posterior
//! mode. Each lane of a SIMD vector holds one node. The update multiplies the predicted density by
//! the period's *observation factor* exp(gradient d − divergence(d)), which `posterior_mode.rs`
//! derives.
//!
//! The prediction sums the normal transition density over the previous grid. Let that grid have the
//! spacing h and the index i, and this one the spacing h' and the index j. With i and j counted
//! from two reference nodes that leave the remainder r,
//!
//! ```text
//! exp(-(j h' - phi i h + r)² / (2 sigma²)) = u_i · v_j · (q^j)^i,   q = exp(phi h h' / sigma²)
//! ```
//!
//! where u_i depends only on i and v_j only on j. The sum over i is therefore a polynomial in q^j.
//! Horner's rule evaluates it without an exponential for each pair of nodes.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::cast_slice;

use super::family::{Bend, EXCESS_SERIES, SERIES_REACH};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};
use tractable_core::stats::add_scaled;

/// The number of destination nodes in a block, which share one polynomial. With more, the factors
/// u, v and q could overflow or underflow.
const BLOCK_NODES: usize = 32;
/// The largest number of SIMD vectors in a block, which is as many as the registers hold.
const BLOCK_VECTORS: usize = 8;
/// The largest absolute value of an exponent, which keeps every product clear of overflow.
const MOST_EXPONENT: f64 = 600.0;
/// This is added to a transition sum before its logarithm is taken, in case the sum is zero.
const LEAST_SUM: f64 = 1e-300;

/// Computes e^x in each lane, with x clamped to ±`MAX_EXPONENT`.
#[inline(always)]
fn exp<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    let held = simd.min_f64s(
        simd.max_f64s(x, simd.splat_f64s(-MOST_EXPONENT)),
        simd.splat_f64s(MOST_EXPONENT),
    );
    vector::exp2_lanes(simd, simd.mul_f64s(held, simd.splat_f64s(LOG2_E)))
}

/// Computes e^d − 1 − d in each lane by its Taylor series, for small d.
#[inline(always)]
fn small_excess<S: Simd>(simd: S, d: S::f64s) -> S::f64s {
    let mut sum = simd.splat_f64s(0.0);
    for coefficient in EXCESS_SERIES {
        sum = simd.multiply_add(sum, d, simd.splat_f64s(coefficient));
    }
    simd.mul_f64s(sum, simd.mul_f64s(d, d))
}

/// A way of computing e^d − 1 − d along a grid, one SIMD vector after another.
#[derive(Clone, Copy)]
enum Excesses<S: Simd> {
    /// The Taylor series is used. All the nodes are near zero, as they are for a huge count.
    Series,
    /// The exponentials of each vector are those of the previous vector times `ratio`. `next` holds
    /// those of the next vector.
    Geometric { next: S::f64s, ratio: S::f64s },
    /// Each exponential is computed directly, because the grid is so wide that its first ones are
    /// out of range.
    OneByOne,
}

impl<S: Simd> Excesses<S> {
    /// Returns e^d − 1 − d for the next vector of the grid, whose nodes are at `d`.
    #[inline(always)]
    fn next(&mut self, simd: S, d: S::f64s) -> S::f64s {
        let exponential = match self {
            Self::Series => return small_excess(simd, d),
            Self::Geometric { next, ratio } => {
                std::mem::replace(next, simd.mul_f64s(*next, *ratio))
            }
            Self::OneByOne => exp(simd, d),
        };
        simd.sub_f64s(simd.sub_f64s(exponential, simd.splat_f64s(1.0)), d)
    }
}

/// Returns the sign by which d is multiplied in the divergence: −1 for a logistic family whose
/// success probability is at least a half, and otherwise 1.
#[inline(always)]
fn direction(bend: Bend) -> f64 {
    if bend.is_poisson() { 1.0 } else { bend.sign }
}

/// Computes `CumulantExpansion::divergence` in each lane, for the next vector of a grid.
#[inline(always)]
fn gap<S: Simd>(simd: S, bend: Bend, d: S::f64s, excesses: &mut Excesses<S>) -> S::f64s {
    let total = simd.splat_f64s(bend.total);
    if bend.is_poisson() {
        return simd.mul_f64s(total, excesses.next(simd, d));
    }
    let chance = simd.splat_f64s(bend.chance);
    let one = simd.splat_f64s(1.0);
    let d = simd.mul_f64s(simd.splat_f64s(bend.sign), d);
    let x = simd.mul_f64s(chance, simd.add_f64s(excesses.next(simd, d), d));
    // For negative x, ln(1 + x) = -ln(1 + |x| / (1 + x)), so the logarithm never needs a negative
    // argument.
    let size = simd.div_f64s(simd.abs_f64s(x), simd.min_f64s(one, simd.add_f64s(one, x)));
    let unit = f64::where_above(
        simd,
        x,
        simd.splat_f64s(0.0),
        [simd.splat_f64s(LN_2), simd.splat_f64s(-LN_2)],
    );
    let log = simd.mul_f64s(unit, f64::log2_1p(simd, size));
    simd.mul_f64s(total, simd.sub_f64s(log, simd.mul_f64s(chance, d)))
}

/// One period's grid and the filter's density on it, stored as whole SIMD vectors.
pub struct Nodes<S: Simd> {
    simd: S,
    /// The vector (0, 1, 2, …) of lane indices.
    ramp: S::f64s,
    /// The fraction of the largest weight below which a tail is truncated.
    cut: f64,
    /// The distance between neighbouring nodes.
    pub step: f64,
    /// The position of the first node, in steps from the mode. It need not be a whole number.
    pub first: f64,
    /// The value of the transition polynomial at each node. The predicted density is this sum times
    /// the exponential of the node's entry in `exponents`.
    sums: Vec<S::f64s>,
    /// The logarithm of the factor v_j at each node.
    exponents: Vec<S::f64s>,
    /// The unnormalised density at each node after the update, which is the predicted density times
    /// the observation factor.
    weights: Vec<S::f64s>,
    /// The largest of the `weights`.
    pub top: f64,
    /// The indices of the nodes from the first to the last one whose weight is above the cutoff.
    kept: Range<usize>,
    /// A buffer for the coefficients of the transition polynomial.
    factors: Vec<S::f64s>,
}

impl<S: Simd> Nodes<S> {
    /// Returns the grid before the first period, which has all its mass at d = 0. Later tails are
    /// truncated at exp(−`tail_cutoff`) times the largest weight.
    #[inline(always)]
    pub fn origin(simd: S, depth: f64) -> Self {
        Self {
            simd,
            ramp: f64::by_lane::<S>(S::F64_LANES, |lane| lane as f64),
            cut: (-depth).exp(),
            step: 0.0,
            first: 0.0,
            sums: Vec::new(),
            exponents: Vec::new(),
            weights: vec![simd.splat_f64s(1.0)],
            top: 1.0,
            kept: 0..1,
            factors: Vec::new(),
        }
    }

    /// Returns the vector with the index `vector_index` from the sequence `start`, `start +
    /// stride`, `start + 2 stride`, ….
    #[inline(always)]
    fn series(&self, start: f64, stride: f64, number: usize) -> S::f64s {
        let own = start + (number * S::F64_LANES) as i32 as f64 * stride;
        self.simd.multiply_add(
            self.ramp,
            self.simd.splat_f64s(stride),
            self.simd.splat_f64s(own),
        )
    }

    /// Resizes the grid to cover `width` nodes from the position `first`, rounded up to whole
    /// vectors. The spare nodes are shared between the two ends.
    #[inline(always)]
    pub fn lay_out(&mut self, first: f64, width: f64) {
        let vectors = (width as usize + 1).div_ceil(S::F64_LANES);
        self.first = first - ((vectors * S::F64_LANES) as f64 - width) / 2.0;
        for values in [&mut self.sums, &mut self.exponents, &mut self.weights] {
            values.resize(vectors, self.ramp);
        }
    }

    /// Computes the transition sums of the `N` vectors that start at the vector index `block`.
    ///
    /// The three lengths are in standard deviations of the innovation. `stride` is the spacing of
    /// this grid. `mean_stride` is the spacing of the transition means of the `previous` grid's
    /// nodes. `band` is the distance beyond which a transition is negligible.
    #[inline(always)]
    fn spread<const N: usize>(
        &mut self,
        block: usize,
        earlier: &Self,
        [stride, pull, band]: [f64; 3],
    ) {
        let simd = self.simd;
        let half = (N * S::F64_LANES - 1) as f64 / 2.0 * stride;
        // This is the distance from the middle of the block to the transition mean of the previous
        // grid's first node.
        let offset =
            earlier.first * pull - (self.first + (block * S::F64_LANES) as f64) * stride - half;
        let mut origins = earlier.kept.clone();
        // Only the source nodes within `band` of the block are used. If both grids are small, all
        // the sources are near enough and the search is skipped.
        if pull != 0.0 && origins.len().max(self.sums.len() * S::F64_LANES) > BLOCK_NODES {
            let [one, other] = [
                (-band - half - offset) / pull,
                (band + half - offset) / pull,
            ];
            origins.start = origins.start.max(one.min(other) as usize);
            origins.end = origins
                .end
                .min((one.max(other) + 1.0) as usize)
                .max(origins.start);
        }
        let vectors = origins.start / S::F64_LANES
            ..origins
                .end
                .div_ceil(S::F64_LANES)
                .min(earlier.weights.len());
        if self.factors.len() < vectors.len() {
            self.factors.resize(vectors.len(), self.ramp);
        }
        for (factor, number) in self.factors.iter_mut().zip(vectors) {
            let mean = earlier.series(offset, pull, number);
            let bell = exp(
                simd,
                simd.mul_f64s(simd.mul_f64s(mean, mean), simd.splat_f64s(-0.5)),
            );
            *factor = simd.mul_f64s(bell, earlier.weights[number]);
        }
        let start = offset + origins.start as f64 * pull;
        let mut powers = [exp(simd, self.series(-half * pull, stride * pull, 0)); N];
        let ratio = exp(simd, simd.splat_f64s(S::F64_LANES as f64 * stride * pull));
        for i in 1..N {
            powers[i] = simd.mul_f64s(powers[i - 1], ratio);
        }
        for i in 0..N {
            let node = self.series(-half, stride, i);
            self.exponents[block + i] = simd.mul_f64s(
                node,
                simd.multiply_add(node, simd.splat_f64s(-0.5), simd.splat_f64s(start)),
            );
        }
        let mut sums = [simd.splat_f64s(0.0); N];
        let factors: &[f64] = cast_slice(&self.factors);
        let skipped = origins.start % S::F64_LANES;
        for &factor in factors
            .get(skipped..skipped + origins.len())
            .unwrap_or_default()
            .iter()
            .rev()
        {
            for i in 0..N {
                sums[i] = simd.multiply_add(sums[i], powers[i], simd.splat_f64s(factor));
            }
        }
        for (place, sum) in self.sums[block..].iter_mut().zip(sums) {
            *place = simd.mul_f64s(sum, simd.splat_f64s(1.0 / earlier.top));
        }
    }

    /// Computes the predicted density on this grid from the `previous` grid, for a transition with
    /// the coefficient `phi` and the innovation `sd`. Transitions longer than `band` standard
    /// deviations may be left out.
    #[inline(always)]
    pub fn predict(&mut self, earlier: &Self, phi: f64, sd: f64, band: f64) {
        let lengths = [self.step / sd, phi * earlier.step / sd, band];
        let vectors = (BLOCK_NODES / S::F64_LANES).min(BLOCK_VECTORS);
        for block in (0..self.sums.len()).step_by(vectors) {
            match (self.sums.len() - block).min(vectors) {
                1 => self.spread::<1>(block, earlier, lengths),
                2 => self.spread::<2>(block, earlier, lengths),
                3 => self.spread::<3>(block, earlier, lengths),
                4 => self.spread::<4>(block, earlier, lengths),
                5 => self.spread::<5>(block, earlier, lengths),
                6 => self.spread::<6>(block, earlier, lengths),
                7 => self.spread::<7>(block, earlier, lengths),
                _ => self.spread::<BLOCK_VECTORS>(block, earlier, lengths),
            }
        }
    }

    /// Chooses how to compute e^d − 1 − d along this grid, starting at its first vector.
    #[inline(always)]
    fn excesses(&self, bend: Bend) -> Excesses<S> {
        let width = (self.weights.len() * S::F64_LANES) as f64 * self.step;
        let step = direction(bend) * self.step;
        if width < 2.0 * SERIES_REACH {
            Excesses::Series
        } else if width < MOST_EXPONENT {
            Excesses::Geometric {
                next: exp(self.simd, self.series(self.first * step, step, 0)),
                ratio: exp(self.simd, self.simd.splat_f64s(S::F64_LANES as f64 * step)),
            }
        } else {
            Excesses::OneByOne
        }
    }

    /// Returns the log observation factor, gradient d − divergence(d), at the vector
    /// `vector_index`. That must be the next vector of `remainders`.
    #[inline(always)]
    fn own_log(
        &self,
        number: usize,
        slope: f64,
        bend: Bend,
        excesses: &mut Excesses<S>,
    ) -> S::f64s {
        let simd = self.simd;
        let d = self.series(self.first * self.step, self.step, number);
        simd.sub_f64s(
            simd.mul_f64s(d, simd.splat_f64s(slope)),
            gap(simd, bend, d, excesses),
        )
    }

    /// Sets the weights to the predicted density times the observation factor, and records the
    /// largest.
    #[inline(always)]
    pub fn weigh(&mut self, slope: f64, bend: Bend) {
        let simd = self.simd;
        let mut tops = simd.splat_f64s(0.0);
        let mut excesses = self.excesses(bend);
        for number in 0..self.weights.len() {
            let exponent = simd.add_f64s(
                self.exponents[number],
                self.own_log(number, slope, bend, &mut excesses),
            );
            let weight = simd.mul_f64s(self.sums[number], exp(simd, exponent));
            tops = simd.max_f64s(tops, weight);
            self.weights[number] = weight;
        }
        self.top = f64::greatest(simd, tops);
    }

    /// Finds the range of nodes whose weights are above the cutoff. Returns whether it includes the
    /// first node and whether it includes the last, either of which means that the grid is too
    /// short on that side.
    #[inline(always)]
    pub fn cut(&mut self) -> [bool; 2] {
        let weights: &[f64] = cast_slice(&self.weights);
        let least = self.cut * self.top;
        let is_kept = |&weight: &f64| weight > least;
        let first = weights.iter().position(is_kept);
        let last = weights.iter().rposition(is_kept);
        self.kept = first.unwrap_or(0)..last.unwrap_or(0) + 1;
        [first == Some(0), last == Some(weights.len() - 1)]
    }

    /// Returns the sum of the weights.
    pub fn total(&self) -> f64 {
        cast_slice::<_, f64>(&self.weights).iter().sum()
    }

    /// Returns the log density at each node before the update and after it, in that order.
    #[inline(always)]
    pub fn logs(&self, slope: f64, bend: Bend) -> [Vec<f64>; 2] {
        let mut predicted = vector::mapped(
            cast_slice(&self.sums),
            #[inline(always)]
            |sum| vector::ln(sum + LEAST_SUM),
        );
        add_scaled(&mut predicted, 1.0, cast_slice(&self.exponents));
        let mut logs = predicted.clone();
        let mut excesses = self.excesses(bend);
        let (vectors, _) = S::as_mut_simd_f64s(&mut logs);
        for (number, log) in vectors.iter_mut().enumerate() {
            *log = self
                .simd
                .add_f64s(*log, self.own_log(number, slope, bend, &mut excesses));
        }
        [predicted, logs]
    }
}
