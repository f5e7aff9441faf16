//! The vector loops of one period.
//!
//! Between two evenly spaced grids, with i and j counted from two nodes that face each other,
//!
//! ```text
//! exp(-(j h' - phi i h + rest)² / 2 sigma²) = u_i · v_j · (q^j)^i
//! ```
//!
//! so a move is a polynomial in q^j, and needs no exponential for each pair of nodes.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::cast_slice;

use super::family::{Bend, EXCESS_SERIES, SERIES_REACH};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};
use tractable_core::stats::add_scaled;

/// The nodes that share one polynomial. With more, the factors of a move could leave the range of numbers.
const BLOCK_NODES: usize = 32;
/// The most vectors that they are in, which is what the registers hold.
const BLOCK_VECTORS: usize = 8;
/// Exponents are held within this, which keeps every product clear of overflow.
const MOST_EXPONENT: f64 = 600.0;
/// Stands for a sum of moves that is zero.
const LEAST_SUM: f64 = 1e-300;

#[inline(always)]
fn exp<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    let held = simd.min_f64s(
        simd.max_f64s(x, simd.splat_f64s(-MOST_EXPONENT)),
        simd.splat_f64s(MOST_EXPONENT),
    );
    vector::exp2_lanes(simd, simd.mul_f64s(held, simd.splat_f64s(LOG2_E)))
}

/// e^d - 1 - d by its series.
#[inline(always)]
fn small_excess<S: Simd>(simd: S, d: S::f64s) -> S::f64s {
    let mut sum = simd.splat_f64s(0.0);
    for coefficient in EXCESS_SERIES {
        sum = simd.multiply_add(sum, d, simd.splat_f64s(coefficient));
    }
    simd.mul_f64s(sum, simd.mul_f64s(d, d))
}

/// e^d - 1 - d along a row, a vector at a time.
#[derive(Clone, Copy)]
enum Excesses<S: Simd> {
    /// All the nodes are near zero, and the count may be vast.
    Series,
    /// Each vector's exponentials are those of the one before, times a ratio.
    Geometric { next: S::f64s, ratio: S::f64s },
    /// The row is so wide that its first exponentials are out of range.
    OneByOne,
}

impl<S: Simd> Excesses<S> {
    /// Those of the next vector, whose nodes are at `d`.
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

/// 1, or -1 where a bend measures its distances downwards.
#[inline(always)]
fn direction(bend: Bend) -> f64 {
    if bend.is_poisson() { 1.0 } else { bend.sign }
}

/// [`Bend::gap`] in each lane, for the next vector of a row.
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
    // Below zero, ln(1 + x) is -ln(1 + |x| / (1 + x)).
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

/// The nodes of one period, in whole vectors.
pub struct Nodes<S: Simd> {
    simd: S,
    /// The number of each lane.
    ramp: S::f64s,
    /// The share of the top at which a tail is cut.
    cut: f64,
    pub step: f64,
    /// The first node is this many steps from the centre.
    pub first: f64,
    /// The predicted density is each sum times the exponential of its exponent.
    sums: Vec<S::f64s>,
    exponents: Vec<S::f64s>,
    /// The density with the period's own factor, its highest value, and the nodes above the cut.
    weights: Vec<S::f64s>,
    pub top: f64,
    kept: Range<usize>,
    /// Room for the coefficients of a polynomial.
    factors: Vec<S::f64s>,
}

impl<S: Simd> Nodes<S> {
    /// Before the first period all the mass is at the centre. Tails are cut at this `depth`.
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

    /// `start`, and then values that are `stride` apart, for the vector of that `number`.
    #[inline(always)]
    fn series(&self, start: f64, stride: f64, number: usize) -> S::f64s {
        let own = start + (number * S::F64_LANES) as i32 as f64 * stride;
        self.simd.multiply_add(
            self.ramp,
            self.simd.splat_f64s(stride),
            self.simd.splat_f64s(own),
        )
    }

    /// Makes room for `width` nodes from `first` on. The spare ones go to both sides.
    #[inline(always)]
    pub fn lay_out(&mut self, first: f64, width: f64) {
        let vectors = (width as usize + 1).div_ceil(S::F64_LANES);
        self.first = first - ((vectors * S::F64_LANES) as f64 - width) / 2.0;
        for values in [&mut self.sums, &mut self.exponents, &mut self.weights] {
            values.resize(vectors, self.ramp);
        }
    }

    /// The moves into `N` vectors from number `block` on. Lengths are in standard deviations of the innovation: these
    /// nodes are `stride` apart, and the means of the moves out of the `earlier` ones `pull`.
    #[inline(always)]
    fn spread<const N: usize>(
        &mut self,
        block: usize,
        earlier: &Self,
        [stride, pull, band]: [f64; 3],
    ) {
        let simd = self.simd;
        let half = (N * S::F64_LANES - 1) as f64 / 2.0 * stride;
        // The first mean is this far from the middle of the block.
        let offset =
            earlier.first * pull - (self.first + (block * S::F64_LANES) as f64) * stride - half;
        let mut origins = earlier.kept.clone();
        // So few origins all lie near enough to the block.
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

    /// Gathers the moves out of the `earlier` nodes, up to `band` times their `sd`.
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

    /// The excesses of this row, from its first vector on.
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

    /// The log of the period's own factor at the vector of that `number`, which is the next one of the `excesses`.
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

    /// Multiplies by that factor.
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

    /// Finds the nodes above the cut. Returns whether the first is among them, and whether the last is.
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

    /// The sum of the weights.
    pub fn total(&self) -> f64 {
        cast_slice::<_, f64>(&self.weights).iter().sum()
    }

    /// The log density at each node, without the period's own factor and with it.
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
