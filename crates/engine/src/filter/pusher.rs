//! Moves whose mean differs in every period and at every node, without an exponential for each.
//!
//! A normal density at k nodes from some base, for a mean δ from it, is a product of three factors:
//!
//! ```text
//! exp(-(k - δ)² / 2r²) = exp(-k² / 2r²) · exp(δ / r²)^k · exp(-δ² / 2r²)
//! ```
//!
//! The first comes from a table, and the second from one product at each step outwards. So a few
//! vectors of origins with nearby means are spread at about one operation for each move. The lanes
//! may be neighbouring nodes or different parameter points.

use std::f64::consts::{LN_2, LOG2_E, TAU};
use std::ops::Range;

use pulp::Simd;

use super::feedback::Push;
use crate::numeric::precision::{Line, Precision};
use crate::numeric::quadrature::{Abscissa, chi_rule};
use crate::numeric::special::ln_gamma;
use tractable_core::stats;

/// The masses are lowered by this share of the range of exponents, and the table is raised by as
/// much. That is the room in which the powers may grow.
const HEADROOM: f64 = 0.55;
/// A shorter reach, in strides, counts as this one, which keeps exp(-δ² / 2r²) within the range.
const LEAST_REACH: f64 = 3.0;
/// No chi variable has a larger standard deviation.
const CHI_SD: f64 = std::f64::consts::FRAC_1_SQRT_2;
/// Few periods come near a push's steepness, and the error of a rule falls fast with the slope. So at
/// that steepness its logarithm may pass the tolerance by this much for each point, up to the second
/// number.
const ALLOWANCE_PER_POINT: f64 = 1.5;
const MOST_ALLOWANCE: f64 = 6.0;
/// A Gauss rule of more points would lose its outer weights to rounding.
const MOST_POINTS: usize = 48;

/// One value of χ in each lane.
struct Point<P> {
    value: Line<P>,
    /// Lowered by the headroom.
    share: Line<P>,
}

/// A rule for χ.
struct Rule<P> {
    points: Vec<Point<P>>,

    /// The largest push that it serves, times the root of the depth.
    limit: f64,
}

/// `K` vectors of origins, each with `N` masses that are moved alike.
pub struct Origins<V, const K: usize, const N: usize> {
    /// The node from which the means are counted.
    pub first: usize,
    /// The means without any shock.
    pub drifted: [V; K],
    /// The news times each one's sensitivity.
    pub shocks: [V; K],
    pub masses: [[V; K]; N],
}

/// One period's moves: how far they are followed, and where they have gone.
pub struct Sweep<V> {
    /// Origins with no more mass than this are dropped.
    floor: V,
    root_depth: f64,
    /// In nodes: how far a move goes from its mean, and how far apart the means of one pass may be.
    reach: f64,
    span: f64,
    nodes: usize,
    /// The least and the greatest mean so far.
    pub means: [f64; 2],
}

impl<V> Sweep<V> {
    /// The nodes between the means.
    pub fn bulk(&self) -> Range<usize> {
        let [low, high] = self.means;
        low as usize..(high as usize + 2).min(self.nodes)
    }

    /// Nodes that include all to which anything has moved.
    pub fn reached(&self) -> Range<usize> {
        let [low, high] = self.means;
        // A pass goes equally far either way from a whole node.
        let margin = self.reach + 1.0;
        (low - margin).ceil() as usize..((high + margin) as usize + 1).min(self.nodes)
    }

    /// Whether nothing has moved.
    pub fn is_empty(&self) -> bool {
        let [low, high] = self.means;
        low > high
    }
}

/// The tables for a [`Push`] in each lane, or for one in all lanes.
pub struct Pusher<P> {
    pushes: Vec<Push>,
    sizes: Line<P>,
    /// 1 / r², to base two.
    curvatures: Line<P>,
    /// The least and the greatest r.
    strides: [f64; 2],
    /// By k, the first factor, with the density's constant and raised by the headroom.
    heights: Vec<Line<P>>,
    /// With one point, two points and so on, as far as they have been needed.
    rules: Vec<Rule<P>>,
}

/// The natural logarithm of the headroom.
fn headroom<P: Precision>() -> f64 {
    HEADROOM * f64::from(P::MOST_EXPONENT) * LN_2
}

impl<P: Precision> Pusher<P> {
    /// Either all of the `pushes` have a χ, or none has.
    pub fn new(pushes: Vec<Push>) -> Self {
        let strides = || pushes.iter().map(|push| push.stride);
        let widest = stats::max(strides());
        // Smaller heights would be subnormal.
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

    /// That of the first lane.
    #[inline(always)]
    pub fn push(&self) -> &Push {
        &self.pushes[0]
    }

    /// A rule of n points misses the mean of exp(b x) by about b^2n n! / (2n)!, for a standard x.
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

    /// A period on a lattice of this many `nodes`. Moves are followed down to `depths[0]`, and the
    /// next law matters down to `depths[1]`.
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

    /// The number of the rule for these pushes, unless even the last will not do.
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

    /// Shows `land` every node that the origins reach, with the masses that move there. A node can
    /// come several times, or lie off the lattice. `None` if a mean does, or if no rule will do.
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
        // Infinite where an origin is dropped, which keeps it out of the range of the means.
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

    /// For origins whose `drifted` means have been pushed, and lie from `low` to `high`. One pass
    /// nearly always takes them all.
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

    /// The inner loop: outwards from the node `base`, for means at these `offsets` from it.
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
