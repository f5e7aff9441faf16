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
use tractable_core::stats::add_scaled;

use super::family::{CumulantExpansion, EXP_REMAINDER_COEFFICIENTS, TAYLOR_RADIUS};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};

/// The number of destination nodes in a block, which share one polynomial. With more, the factors
/// u, v and q could overflow or underflow.
const BLOCK_NODES: usize = 32;
/// The largest number of SIMD vectors in a block, which is as many as the registers hold.
const BLOCK_VECTORS: usize = 8;
/// The largest absolute value of an exponent, which keeps every product clear of overflow.
const MAX_EXPONENT: f64 = 600.0;
/// This is added to a transition sum before its logarithm is taken, in case the sum is zero.
const MIN_SUM: f64 = 1e-300;

/// Computes e^x in each lane, with x clamped to ±`MAX_EXPONENT`.
#[inline(always)]
fn clamped_exp<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    let clamped = simd.min_f64s(
        simd.max_f64s(x, simd.splat_f64s(-MAX_EXPONENT)),
        simd.splat_f64s(MAX_EXPONENT),
    );
    vector::exp2_simd(simd, simd.mul_f64s(clamped, simd.splat_f64s(LOG2_E)))
}

/// Computes e^d − 1 − d in each lane by its Taylor series, for small d.
#[inline(always)]
fn taylor_exp_remainder<S: Simd>(simd: S, d: S::f64s) -> S::f64s {
    let mut sum = simd.splat_f64s(0.0);
    for coefficient in EXP_REMAINDER_COEFFICIENTS {
        sum = simd.multiply_add(sum, d, simd.splat_f64s(coefficient));
    }
    simd.mul_f64s(sum, simd.mul_f64s(d, d))
}

/// A way of computing e^d − 1 − d along a grid, one SIMD vector after another.
#[derive(Clone, Copy)]
enum ExpRemainders<S: Simd> {
    /// The Taylor series is used. All the nodes are near zero, as they are for a huge count.
    Taylor,
    /// The exponentials of each vector are those of the previous vector times `ratio`. `next` holds
    /// those of the next vector.
    Geometric { next: S::f64s, ratio: S::f64s },
    /// Each exponential is computed directly, because the grid is so wide that its first ones are
    /// out of range.
    Direct,
}

impl<S: Simd> ExpRemainders<S> {
    /// Returns e^d − 1 − d for the next vector of the grid, whose nodes are at `d`.
    #[inline(always)]
    fn next(&mut self, simd: S, d: S::f64s) -> S::f64s {
        let exponential = match self {
            Self::Taylor => return taylor_exp_remainder(simd, d),
            Self::Geometric { next, ratio } => {
                std::mem::replace(next, simd.mul_f64s(*next, *ratio))
            }
            Self::Direct => clamped_exp(simd, d),
        };
        simd.sub_f64s(simd.sub_f64s(exponential, simd.splat_f64s(1.0)), d)
    }
}

/// Returns the sign by which d is multiplied in the divergence: −1 for a logistic family whose
/// success probability is at least a half, and otherwise 1.
#[inline(always)]
fn direction(cumulant: CumulantExpansion) -> f64 {
    if cumulant.is_poisson() {
        1.0
    } else {
        cumulant.sign
    }
}

/// Computes `CumulantExpansion::divergence` in each lane, for the next vector of a grid.
#[inline(always)]
fn divergence<S: Simd>(
    simd: S,
    cumulant: CumulantExpansion,
    d: S::f64s,
    remainders: &mut ExpRemainders<S>,
) -> S::f64s {
    let total = simd.splat_f64s(cumulant.total);
    if cumulant.is_poisson() {
        return simd.mul_f64s(total, remainders.next(simd, d));
    }
    let smaller_probability = simd.splat_f64s(cumulant.smaller_probability);
    let one = simd.splat_f64s(1.0);
    let d = simd.mul_f64s(simd.splat_f64s(cumulant.sign), d);
    let x = simd.mul_f64s(
        smaller_probability,
        simd.add_f64s(remainders.next(simd, d), d),
    );
    // For negative x, ln(1 + x) = -ln(1 + |x| / (1 + x)), so the logarithm never needs a negative
    // argument.
    let magnitude = simd.div_f64s(simd.abs_f64s(x), simd.min_f64s(one, simd.add_f64s(one, x)));
    let signed_ln_2 = f64::where_above(
        simd,
        x,
        simd.splat_f64s(0.0),
        [simd.splat_f64s(LN_2), simd.splat_f64s(-LN_2)],
    );
    let log = simd.mul_f64s(signed_ln_2, f64::log2_1p(simd, magnitude));
    simd.mul_f64s(
        total,
        simd.sub_f64s(log, simd.mul_f64s(smaller_probability, d)),
    )
}

/// Returns exp(−divergence(d)) at one SIMD vector of values of d, which start at `first` and are
/// `step` apart.
#[inline(always)]
pub fn relative_densities<S: Simd>(
    simd: S,
    cumulant: CumulantExpansion,
    first: f64,
    step: f64,
) -> S::f64s {
    let lane_indices = f64::from_lanes::<S>(S::F64_LANES, |lane| lane as f64);
    let d = simd.multiply_add(lane_indices, simd.splat_f64s(step), simd.splat_f64s(first));
    let last = first + (S::F64_LANES - 1) as f64 * step;
    let mut remainders = if first > -TAYLOR_RADIUS && last < TAYLOR_RADIUS {
        ExpRemainders::Taylor
    } else {
        ExpRemainders::Direct
    };
    clamped_exp(
        simd,
        simd.neg_f64s(divergence(simd, cumulant, d, &mut remainders)),
    )
}

/// One period's grid and the filter's density on it, stored as whole SIMD vectors.
pub struct SimdGrid<S: Simd> {
    simd: S,
    /// The vector (0, 1, 2, …) of lane indices.
    lane_indices: S::f64s,
    /// The fraction of the largest weight below which a tail is truncated.
    relative_cutoff: f64,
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
    pub max_weight: f64,
    /// The indices of the nodes from the first to the last one whose weight is above the cutoff.
    kept: Range<usize>,
    /// A buffer for the coefficients of the transition polynomial.
    coefficients: Vec<S::f64s>,
}

impl<S: Simd> SimdGrid<S> {
    /// Returns the grid before the first period, which has all its mass at d = 0. Later tails are
    /// truncated at exp(−`tail_cutoff`) times the largest weight.
    #[inline(always)]
    pub fn initial(simd: S, tail_cutoff: f64) -> Self {
        Self {
            simd,
            lane_indices: f64::from_lanes::<S>(S::F64_LANES, |lane| lane as f64),
            relative_cutoff: (-tail_cutoff).exp(),
            step: 0.0,
            first: 0.0,
            sums: Vec::new(),
            exponents: Vec::new(),
            weights: vec![simd.splat_f64s(1.0)],
            max_weight: 1.0,
            kept: 0..1,
            coefficients: Vec::new(),
        }
    }

    /// Returns the vector with the index `vector_index` from the sequence `start`, `start +
    /// stride`, `start + 2 stride`, ….
    #[inline(always)]
    fn arithmetic_sequence(&self, start: f64, stride: f64, vector_index: usize) -> S::f64s {
        let vector_start = start + (vector_index * S::F64_LANES) as i32 as f64 * stride;
        self.simd.multiply_add(
            self.lane_indices,
            self.simd.splat_f64s(stride),
            self.simd.splat_f64s(vector_start),
        )
    }

    /// Resizes the grid to cover `width` nodes from the position `first`, rounded up to whole
    /// vectors. The spare nodes are shared between the two ends. New entries hold arbitrary values
    /// until `predict` and `update` overwrite them.
    #[inline(always)]
    pub fn resize(&mut self, first: f64, width: f64) {
        let vectors = (width as usize + 1).div_ceil(S::F64_LANES);
        self.first = first - ((vectors * S::F64_LANES) as f64 - width) / 2.0;
        for values in [&mut self.sums, &mut self.exponents, &mut self.weights] {
            values.resize(vectors, self.lane_indices);
        }
    }

    /// Computes the transition sums of the `N` vectors that start at the vector index `block`.
    ///
    /// The three lengths are in standard deviations of the innovation. `stride` is the spacing of
    /// this grid. `mean_stride` is the spacing of the transition means of the `previous` grid's
    /// nodes. `band` is the distance beyond which a transition is negligible.
    #[inline(always)]
    fn predict_block<const N: usize>(
        &mut self,
        block: usize,
        previous: &Self,
        [stride, mean_stride, band]: [f64; 3],
    ) {
        let simd = self.simd;
        let half_width = (N * S::F64_LANES - 1) as f64 / 2.0 * stride;
        // This is the distance from the middle of the block to the transition mean of the previous
        // grid's first node.
        let offset = previous.first * mean_stride
            - (self.first + (block * S::F64_LANES) as f64) * stride
            - half_width;
        let mut sources = previous.kept.clone();
        // Only the source nodes within `band` of the block are used. If both grids are small, all
        // the sources are near enough and the search is skipped.
        if mean_stride != 0.0 && sources.len().max(self.sums.len() * S::F64_LANES) > BLOCK_NODES {
            let [one, other] = [
                (-band - half_width - offset) / mean_stride,
                (band + half_width - offset) / mean_stride,
            ];
            sources.start = sources.start.max(one.min(other) as usize);
            sources.end = sources
                .end
                .min((one.max(other) + 1.0) as usize)
                .max(sources.start);
        }
        let vectors = sources.start / S::F64_LANES
            ..sources
                .end
                .div_ceil(S::F64_LANES)
                .min(previous.weights.len());
        if self.coefficients.len() < vectors.len() {
            self.coefficients.resize(vectors.len(), self.lane_indices);
        }
        // The coefficient of source node i is its weight times u_i = exp(−mean_i² / 2), where its
        // transition mean is measured from the middle of the block.
        for (coefficient, vector_index) in self.coefficients.iter_mut().zip(vectors) {
            let mean = previous.arithmetic_sequence(offset, mean_stride, vector_index);
            let gaussian = clamped_exp(
                simd,
                simd.mul_f64s(simd.mul_f64s(mean, mean), simd.splat_f64s(-0.5)),
            );
            *coefficient = simd.mul_f64s(gaussian, previous.weights[vector_index]);
        }
        // For a destination node at x from the middle of the block, `powers` holds
        // q^j = exp(x mean_stride), and `exponents` holds ln v_j = x start − x² / 2.
        let start = offset + sources.start as f64 * mean_stride;
        let mut powers = [clamped_exp(
            simd,
            self.arithmetic_sequence(-half_width * mean_stride, stride * mean_stride, 0),
        ); N];
        let ratio = clamped_exp(
            simd,
            simd.splat_f64s(S::F64_LANES as f64 * stride * mean_stride),
        );
        for i in 1..N {
            powers[i] = simd.mul_f64s(powers[i - 1], ratio);
        }
        for i in 0..N {
            let node = self.arithmetic_sequence(-half_width, stride, i);
            self.exponents[block + i] = simd.mul_f64s(
                node,
                simd.multiply_add(node, simd.splat_f64s(-0.5), simd.splat_f64s(start)),
            );
        }
        let mut sums = [simd.splat_f64s(0.0); N];
        let coefficients: &[f64] = cast_slice(&self.coefficients);
        let skipped = sources.start % S::F64_LANES;
        for &coefficient in coefficients
            .get(skipped..skipped + sources.len())
            .unwrap_or_default()
            .iter()
            .rev()
        {
            for i in 0..N {
                sums[i] = simd.multiply_add(sums[i], powers[i], simd.splat_f64s(coefficient));
            }
        }
        // Dividing by the previous largest weight keeps the weights in range. The forward pass
        // restores that factor, and the constant of the normal density.
        for (slot, sum) in self.sums[block..].iter_mut().zip(sums) {
            *slot = simd.mul_f64s(sum, simd.splat_f64s(1.0 / previous.max_weight));
        }
    }

    /// Computes the predicted density on this grid from the `previous` grid, for a transition with
    /// the coefficient `phi` and the innovation `sd`. Transitions longer than `band` standard
    /// deviations may be left out.
    #[inline(always)]
    pub fn predict(&mut self, previous: &Self, phi: f64, sd: f64, band: f64) {
        let lengths = [self.step / sd, phi * previous.step / sd, band];
        let vectors = (BLOCK_NODES / S::F64_LANES).min(BLOCK_VECTORS);
        for block in (0..self.sums.len()).step_by(vectors) {
            match (self.sums.len() - block).min(vectors) {
                1 => self.predict_block::<1>(block, previous, lengths),
                2 => self.predict_block::<2>(block, previous, lengths),
                3 => self.predict_block::<3>(block, previous, lengths),
                4 => self.predict_block::<4>(block, previous, lengths),
                5 => self.predict_block::<5>(block, previous, lengths),
                6 => self.predict_block::<6>(block, previous, lengths),
                7 => self.predict_block::<7>(block, previous, lengths),
                _ => self.predict_block::<BLOCK_VECTORS>(block, previous, lengths),
            }
        }
    }

    /// Chooses how to compute e^d − 1 − d along this grid, starting at its first vector.
    #[inline(always)]
    fn exp_remainders(&self, cumulant: CumulantExpansion) -> ExpRemainders<S> {
        let width = (self.weights.len() * S::F64_LANES) as f64 * self.step;
        let step = direction(cumulant) * self.step;
        if width < 2.0 * TAYLOR_RADIUS {
            ExpRemainders::Taylor
        } else if width < MAX_EXPONENT {
            ExpRemainders::Geometric {
                next: clamped_exp(
                    self.simd,
                    self.arithmetic_sequence(self.first * step, step, 0),
                ),
                ratio: clamped_exp(self.simd, self.simd.splat_f64s(S::F64_LANES as f64 * step)),
            }
        } else {
            ExpRemainders::Direct
        }
    }

    /// Returns the log observation factor, gradient d − divergence(d), at the vector
    /// `vector_index`. That must be the next vector of `remainders`.
    #[inline(always)]
    fn log_observation_factor(
        &self,
        vector_index: usize,
        gradient: f64,
        cumulant: CumulantExpansion,
        remainders: &mut ExpRemainders<S>,
    ) -> S::f64s {
        let simd = self.simd;
        let d = self.arithmetic_sequence(self.first * self.step, self.step, vector_index);
        simd.sub_f64s(
            simd.mul_f64s(d, simd.splat_f64s(gradient)),
            divergence(simd, cumulant, d, remainders),
        )
    }

    /// Sets the weights to the predicted density times the observation factor, and records the
    /// largest.
    #[inline(always)]
    pub fn update(&mut self, gradient: f64, cumulant: CumulantExpansion) {
        let simd = self.simd;
        let mut max_weights = simd.splat_f64s(0.0);
        let mut remainders = self.exp_remainders(cumulant);
        for vector_index in 0..self.weights.len() {
            let exponent = simd.add_f64s(
                self.exponents[vector_index],
                self.log_observation_factor(vector_index, gradient, cumulant, &mut remainders),
            );
            let weight = simd.mul_f64s(self.sums[vector_index], clamped_exp(simd, exponent));
            max_weights = simd.max_f64s(max_weights, weight);
            self.weights[vector_index] = weight;
        }
        self.max_weight = f64::reduce_max(simd, max_weights);
    }

    /// Finds the range of nodes whose weights are above the cutoff. Returns whether it includes the
    /// first node and whether it includes the last, either of which means that the grid is too
    /// short on that side.
    #[inline(always)]
    pub fn truncate(&mut self) -> [bool; 2] {
        let weights: &[f64] = cast_slice(&self.weights);
        let threshold = self.relative_cutoff * self.max_weight;
        let is_kept = |&weight: &f64| weight > threshold;
        let first = weights.iter().position(is_kept);
        let last = weights.iter().rposition(is_kept);
        self.kept = first.unwrap_or(0)..last.unwrap_or(0) + 1;
        [first == Some(0), last == Some(weights.len() - 1)]
    }

    /// Returns the sum of the weights.
    pub fn total_weight(&self) -> f64 {
        cast_slice::<_, f64>(&self.weights).iter().sum()
    }

    /// Returns the sum of the weights, each multiplied by exp(`tilt` d). Returns NaN if the nodes
    /// beyond the cutoff, whose weights are unreliable, give more than `max_tail_fraction` of it.
    #[inline(always)]
    pub fn tilted_total(&self, tilt: f64, max_tail_fraction: f64) -> f64 {
        let simd = self.simd;
        let zero = simd.splat_f64s(0.0);
        let threshold = simd.splat_f64s(self.relative_cutoff * self.max_weight);
        let stride = tilt * self.step;
        let mut total = zero;
        let mut tails = zero;
        for (vector_index, &weight) in self.weights.iter().enumerate() {
            let exponent = self.arithmetic_sequence(self.first * stride, stride, vector_index);
            let tilted = simd.mul_f64s(weight, clamped_exp(simd, exponent));
            total = simd.add_f64s(total, tilted);
            tails = simd.add_f64s(
                tails,
                f64::where_above(simd, weight, threshold, [zero, tilted]),
            );
        }
        let total = simd.reduce_sum_f64s(total);
        if simd.reduce_sum_f64s(tails) < max_tail_fraction * total {
            total
        } else {
            f64::NAN
        }
    }

    /// Returns the log density at each node before the update and after it, in that order.
    #[inline(always)]
    pub fn log_densities(&self, gradient: f64, cumulant: CumulantExpansion) -> [Vec<f64>; 2] {
        let mut predicted = vector::mapped(
            cast_slice(&self.sums),
            #[inline(always)]
            |sum| vector::ln(sum + MIN_SUM),
        );
        add_scaled(&mut predicted, 1.0, cast_slice(&self.exponents));
        let mut updated = predicted.clone();
        let mut remainders = self.exp_remainders(cumulant);
        let (vectors, _) = S::as_mut_simd_f64s(&mut updated);
        for (vector_index, log) in vectors.iter_mut().enumerate() {
            *log = self.simd.add_f64s(
                *log,
                self.log_observation_factor(vector_index, gradient, cumulant, &mut remainders),
            );
        }
        [predicted, updated]
    }
}
