//! Applies a normal transition whose mean differs at every node and in every period, without
//! computing an exponential for each entry of its matrix.
//!
//! Under a `LeverageShift`, the mass at each origin node moves to the destination nodes in
//! proportion to a normal density of standard deviation r, whose mean depends on the observation.
//! All lengths are in nodes. Choose a base node near the means of several origins. For a mean δ
//! from the base, the density k nodes from the base is proportional to a product of three factors:
//!
//! ```text
//! exp(−(k − δ)² / 2r²) = exp(−k² / 2r²) · exp(δ / r²)^k · exp(−δ² / 2r²)
//! ```
//!
//! The first factor comes from a table. The second takes one multiplication at each step away from
//! the base, and the third is computed once for each origin. An entry therefore costs about one
//! operation. The lanes of a vector may hold neighbouring nodes, as in `grid`, or different
//! parameter points, as in `simd_batch`.
//!
//! The factorisation is exact. Three things are approximated, each to a tolerance that the caller
//! sets:
//!
//! - The density is cut off r √(2d) nodes from its mean, where it has fallen to exp(−d) of its
//!   peak, for the truncation threshold d that the caller gives.
//! - Origins with no more than a given mass are skipped.
//! - Under Student t errors the shift is proportional to a chi variable χ, which a Gauss rule
//!   integrates out. The rule is the smallest whose estimated error is allowed; see `add_rule`.

use std::f64::consts::{LN_2, LOG2_E, TAU};
use std::ops::Range;

use pulp::Simd;

use super::feedback::Push;
use crate::numeric::precision::{Line, Precision};
use crate::numeric::quadrature::{Abscissa, chi_rule};
use crate::numeric::special::ln_gamma;
use tractable_core::stats;

/// The fraction of the floating-point exponent range that is reserved for the growth of the powers
/// exp(δ / r²)^k. The masses are divided by the corresponding factor, and the density table is
/// multiplied by it.
const HEADROOM: f64 = 0.55;
/// The smallest radius of a transition, in standard deviations. A smaller radius would allow means
/// so far from the base node that exp(−δ² / 2r²) underflows.
const LEAST_REACH: f64 = 3.0;
/// An upper bound on the standard deviation of a chi variable, whatever its degrees of freedom.
const CHI_SD: f64 = std::f64::consts::FRAC_1_SQRT_2;
/// The amount, for each quadrature point, by which a rule's log error may exceed the log tolerance
/// at the slope `LeverageShift::log_likelihood_slope`. The excess is allowed because few periods
/// come near that slope, and the error falls fast as the slope decreases.
const ALLOWANCE_PER_POINT: f64 = 1.5;
/// The largest amount by which a rule's log error may exceed the log tolerance, however many points
/// it has.
const MOST_ALLOWANCE: f64 = 6.0;
/// The largest number of points in a Gauss rule. A larger rule would lose its outer weights to
/// rounding.
const MOST_POINTS: usize = 48;

/// One quadrature point for χ, with a value and a weight for each lane.
struct Point<P> {
    value: Line<P>,
    /// The quadrature weight, divided by the headroom factor `exp(log_headroom())`.
    share: Line<P>,
}

/// A Gauss quadrature rule for χ, with the range of shifts for which it is accurate enough.
struct Rule<P> {
    points: Vec<Point<P>>,

    /// The largest value that the rule can handle of |displacement| × √threshold, where the
    /// displacement is the shift of the mean for each unit of χ.
    limit: f64,
}

/// `K` SIMD vectors of origin nodes that are scattered together. Each origin has `N` masses, such
/// as a probability and its truncation error estimate, which all undergo the same transition.
pub struct Origins<V, const K: usize, const N: usize> {
    /// The node from which `means` are measured.
    pub first: usize,
    /// The mean of the next state from each origin, in nodes from `first_node`. Callers of
    /// `scatter` give the means for a shock of zero.
    pub drifted: [V; K],
    /// The period's scaled residual times the sensitivity of each origin.
    pub shocks: [V; K],
    pub masses: [[V; K]; N],
}

/// The limits that apply to one period's transition, and the range of nodes that it has reached so
/// far.
pub struct Sweep<V> {
    /// The mass at or below which an origin is skipped.
    floor: V,
    /// The square root of the truncation threshold of the next period's distribution.
    root_depth: f64,
    /// The distance from its mean, in nodes, at which a transition density is cut off.
    reach: f64,
    /// The largest distance, in nodes, between means that share a base node. It keeps the powers
    /// within the headroom.
    span: f64,
    nodes: usize,
    /// The smallest and the largest transition mean so far, as fractional node indices.
    pub means: [f64; 2],
}

impl<V> Sweep<V> {
    /// Returns the range of nodes that spans the transition means, where most of the mass has gone.
    pub fn bulk(&self) -> Range<usize> {
        let [low, high] = self.means;
        low as usize..(high as usize + 2).min(self.nodes)
    }

    /// Returns a range of nodes that includes every node that has received mass.
    pub fn reached(&self) -> Range<usize> {
        let [low, high] = self.means;
        // Scattering goes equally far in both directions from a base node, which is a whole number,
        // so it can go one node beyond the radius.
        let margin = self.reach + 1.0;
        (low - margin).ceil() as usize..((high + margin) as usize + 1).min(self.nodes)
    }

    /// Returns whether no origin has been scattered.
    pub fn is_empty(&self) -> bool {
        let [low, high] = self.means;
        low > high
    }
}

/// The tables that apply one `LeverageShift` in each lane, or the same one in all lanes, in the
/// precision `P`.
pub struct Pusher<P> {
    pushes: Vec<Push>,
    sizes: Line<P>,
    /// The inverse variance 1 / r² of each lane's transition, times log₂ e so that it gives base-2
    /// exponents.
    curvatures: Line<P>,
    /// The smallest and the largest standard deviation r among the lanes.
    strides: [f64; 2],
    /// The N(0, r²) density at k = 0, 1, 2, … nodes, multiplied by the headroom factor
    /// `exp(log_headroom())`.
    heights: Vec<Line<P>>,
    /// The quadrature rules for χ that have been needed so far. The rule at index i has i + 1
    /// points.
    rules: Vec<Rule<P>>,
}

/// Returns the natural logarithm of the headroom factor, by which the masses are divided and the
/// density table is multiplied.
fn headroom<P: Precision>() -> f64 {
    HEADROOM * f64::from(P::MOST_EXPONENT) * LN_2
}

impl<P: Precision> Pusher<P> {
    /// Builds the tables for one shift in each lane, where spare lanes repeat the last shift.
    /// Either all of the `shifts` have a finite `chi_df`, or none has.
    pub fn new(pushes: Vec<Push>) -> Self {
        let strides = || pushes.iter().map(|push| push.stride);
        let widest = stats::max(strides());
        // Smaller densities would be subnormal, and are stored as zero.
        let least = -f64::from(P::MOST_EXPONENT - 2) * LN_2;
        let height = |k: usize, push: &Push| {
            let log = headroom::<P>()
                - (k as f64 / push.stride).powi(2) / 2.0
                - (push.stride * TAU.sqrt()).ln();
            if log > least { log.exp() } else { 0.0 }
        };
        let furthest = widest * (2.0 * (headroom::<P>() - least)).sqrt();
        let mut pusher = Self {
            sizes: Line::of(&pushes, |push| push.size),
            curvatures: Line::of(&pushes, |push| LOG2_E / push.stride.powi(2)),
            strides: [stats::min(strides()), widest],
            heights: (0..=furthest as usize)
                .map(|k| Line::of(&pushes, |push| height(k, push)))
                .collect(),
            rules: Vec::new(),
            pushes,
        };
        pusher.add_rule();
        pusher
    }

    /// Returns the shift of the first lane.
    #[inline(always)]
    pub fn push(&self) -> &Push {
        &self.pushes[0]
    }

    /// Appends the rule with one more point than the last, and computes the largest displacement
    /// that it can handle.
    ///
    /// A Gauss rule of n points misses E exp(b x) by about b^(2n) n! / (2n)! when x is standard
    /// normal. Here b is the displacement, times the standard deviation of χ, times the slope of
    /// the later observations' log-likelihood. Setting this error equal to the allowed one gives
    /// the limit.
    #[cold]
    #[inline(never)]
    fn add_rule(&mut self) {
        let count = self.rules.len() + 1;
        let mut by_lane = Vec::new();
        let mut limit = f64::INFINITY;
        for push in &self.pushes {
            if push.chi_df.is_infinite() {
                by_lane.push(vec![Abscissa::CERTAIN]);
                continue;
            }
            by_lane.push(chi_rule(push.chi_df, count));
            let n = count as f64;
            let allowed = push.tolerance.ln() + (ALLOWANCE_PER_POINT * n).min(MOST_ALLOWANCE);
            let log = allowed + ln_gamma(2.0 * n + 1.0) - ln_gamma(n + 1.0);
            limit = limit.min((log / (2.0 * n)).exp() / (CHI_SD * push.steepness));
        }

        let point = |i: usize| Point {
            value: Line::of(&by_lane, |rule| rule[i].value),
            share: Line::of(&by_lane, |rule| rule[i].weight * (-headroom::<P>()).exp()),
        };
        self.rules.push(Rule {
            points: (0..count).map(point).collect(),

            limit,
        });
    }

    /// Starts one period's transition on a grid of `node_count` nodes. Transition densities are cut
    /// off at `transition_threshold`, the next distribution has to be accurate down to
    /// `next_threshold`, and origins with no more than `min_mass` are skipped.
    #[inline(always)]
    pub fn sweep<V>(&self, nodes: usize, [of_moves, of_law]: [f64; 2], floor: V) -> Sweep<V> {
        let [narrowest, widest] = self.strides;
        let reach = widest * (2.0 * of_moves).sqrt().max(LEAST_REACH);
        let room = 2.0 * headroom::<P>() * narrowest * narrowest;
        Sweep {
            floor,
            root_depth: of_law.sqrt(),
            reach,
            span: (2.0 * ((reach * reach + room).sqrt() - reach) - 1.0).max(1.0),
            nodes,
            means: [f64::INFINITY, f64::NEG_INFINITY],
        }
    }

    /// Returns the index of the smallest rule that is accurate enough for these `displacements`,
    /// and builds it if necessary. Returns `None` if that would take more than
    /// `MAX_QUADRATURE_POINTS` points.
    #[inline(always)]
    fn rule_for<S: Simd>(
        &mut self,
        simd: S,
        pushes: &[P::Vector<S>],
        root_depth: f64,
    ) -> Option<usize> {
        if self.push().chi_df.is_infinite() {
            return Some(0);
        }
        let mut squares = P::splat(simd, 0.0);
        for &push in pushes {
            squares = P::max(simd, squares, P::mul(simd, push, push));
        }
        let need = P::greatest(simd, squares).sqrt() * root_depth;
        let mut number = 0;
        while self.rules[number].limit < need {
            number += 1;
            if number == MOST_POINTS {
                return None;
            }
            if number == self.rules.len() {
                self.add_rule();
            }
        }
        Some(number)
    }

    /// Applies the transition to `origins`, and calls `deposit` with each destination node and the
    /// masses that move to it. A node may be passed several times, and may lie outside the grid.
    /// Returns `None` if a transition mean lies outside the grid, or if no quadrature rule is
    /// accurate enough.
    #[inline(always)]
    pub fn scatter<S: Simd, const K: usize, const N: usize>(
        &mut self,
        simd: S,
        sweep: &mut Sweep<P::Vector<S>>,
        origins: &Origins<P::Vector<S>, K, N>,
        mut land: impl FnMut(usize, [P::Vector<S>; N]),
    ) -> Option<()> {
        let zero = P::splat(simd, 0.0);
        let far = P::splat(simd, f64::INFINITY);
        let mut masses = origins.masses;
        let mut pushes = origins.shocks;
        // This is infinite for a skipped origin and zero otherwise. Adding or subtracting it keeps
        // the skipped origins out of the range of the means.
        let mut absence = [zero; K];
        for k in 0..K {
            let mut total = masses[0][k];
            for own in &masses[1..] {
                total = P::add(simd, total, own[k]);
            }
            let mut shock = pushes[k];
            if self.push().chi_df.is_finite() {
                let square = P::mul_add(simd, shock, shock, P::splat(simd, 1.0));
                shock = P::div(simd, shock, P::sqrt(simd, square));
            }
            let push = P::mul(simd, shock, self.sizes.vector::<S>());
            pushes[k] = P::where_above(simd, total, sweep.floor, [push, zero]);
            absence[k] = P::where_above(simd, total, sweep.floor, [zero, far]);
            for own in &mut masses {
                own[k] = P::where_above(simd, total, sweep.floor, [own[k], zero]);
            }
        }
        let number = self.rule_for(simd, &pushes, sweep.root_depth)?;
        for point in &self.rules[number].points {
            let mut means = origins.drifted;
            let mut least = far;
            let mut greatest = P::sub(simd, zero, far);
            for k in 0..K {
                means[k] = P::mul_add(simd, pushes[k], point.value.vector::<S>(), means[k]);
                least = P::min(simd, least, P::add(simd, means[k], absence[k]));
                greatest = P::max(simd, greatest, P::sub(simd, means[k], absence[k]));
            }
            let range = [P::least(simd, least), P::greatest(simd, greatest)];
            let [low, high] = range.map(|mean| origins.first as f64 + mean);
            if low > high {
                break;
            }
            if !(low >= 0.0 && high < sweep.nodes as f64) {
                return None;
            }
            sweep.means = [low.min(sweep.means[0]), high.max(sweep.means[1])];
            let moved = Origins {
                drifted: means,
                masses,
                ..*origins
            };
            self.scatter_in_passes(simd, sweep, &moved, point, range, &mut land);
        }
        Some(())
    }

    /// Scatters origins whose means have already been shifted for one quadrature `point`, and lie
    /// between `low` and `high`. That interval is split into pieces no longer than
    /// `max_mean_range`, each with a base node of its own. One piece is nearly always enough.
    #[inline(always)]
    fn scatter_in_passes<S: Simd, const K: usize, const N: usize>(
        &self,
        simd: S,
        sweep: &Sweep<P::Vector<S>>,
        origins: &Origins<P::Vector<S>, K, N>,
        point: &Point<P>,
        [low, high]: [f64; 2],
        land: &mut impl FnMut(usize, [P::Vector<S>; N]),
    ) {
        let zero = P::splat(simd, 0.0);
        let mut start = low;
        let mut done = P::splat(simd, f64::NEG_INFINITY);
        loop {
            let end = high.min(start + sweep.span);
            let until = P::splat(simd, end);
            let base = ((start + end) / 2.0).round_ties_even();
            let mut offsets = origins.drifted;
            let mut masses = origins.masses;
            for k in 0..K {
                let mean = offsets[k];
                let share = P::where_above(simd, mean, done, [point.share.vector::<S>(), zero]);
                let share = P::where_above(simd, mean, until, [zero, share]);
                for own in &mut masses {
                    own[k] = P::mul(simd, own[k], share);
                }
                let held = P::min(simd, P::max(simd, mean, P::splat(simd, start)), until);
                offsets[k] = P::sub(simd, held, P::splat(simd, base));
            }
            let steps = ((end - base).max(base - start) + sweep.reach) as usize;
            let node = origins.first.wrapping_add_signed(base as isize);
            self.march(simd, node, steps, offsets, masses, land);
            if end >= high {
                return;
            }
            start = end;
            done = until;
        }
    }

    /// Scatters masses to the node `base` and to `steps` nodes on each side of it, for transition
    /// means that lie `offsets` nodes from `base`. This is the inner loop. `upper_terms` holds the
    /// masses on entry.
    #[inline(always)]
    fn march<S: Simd, const K: usize, const N: usize>(
        &self,
        simd: S,
        base: usize,
        steps: usize,
        offsets: [P::Vector<S>; K],
        mut upper: [[P::Vector<S>; K]; N],
        land: &mut impl FnMut(usize, [P::Vector<S>; N]),
    ) {
        let rounder = P::splat(simd, P::rounder());
        let mut rises = offsets;
        let mut falls = offsets;
        for k in 0..K {
            let slope = P::mul(simd, offsets[k], self.curvatures.vector::<S>());
            rises[k] = P::exp2(simd, slope, rounder);
            falls[k] = P::div(simd, P::splat(simd, 1.0), rises[k]);
            let half = P::mul(simd, offsets[k], P::splat(simd, -0.5));
            let at_base = P::exp2(simd, P::mul(simd, slope, half), rounder);
            for own in &mut upper {
                own[k] = P::mul(simd, own[k], at_base);
            }
        }
        let mut lower = upper;
        land(base, Self::totals(simd, &upper, &self.heights[0]));
        for (step, height) in (1..steps + 1).zip(&self.heights[1..]) {
            for n in 0..N {
                for k in 0..K {
                    upper[n][k] = P::mul(simd, upper[n][k], rises[k]);
                    lower[n][k] = P::mul(simd, lower[n][k], falls[k]);
                }
            }
            land(base + step, Self::totals(simd, &upper, height));
            land(base.wrapping_sub(step), Self::totals(simd, &lower, height));
        }
    }

    /// Sums each of the `N` components of `terms` over the `K` vectors of origins, and multiplies
    /// the sums by the tabulated `density`.
    #[inline(always)]
    fn totals<S: Simd, const K: usize, const N: usize>(
        simd: S,
        terms: &[[P::Vector<S>; K]; N],
        height: &Line<P>,
    ) -> [P::Vector<S>; N] {
        let mut totals = [height.vector::<S>(); N];
        for (total, own) in totals.iter_mut().zip(terms) {
            let mut sum = own[0];
            for &term in &own[1..] {
                sum = P::add(simd, sum, term);
            }
            *total = P::mul(simd, *total, sum);
        }
        totals
    }
}
