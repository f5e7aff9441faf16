//! The forward pass of the SIMD batch filter: the loop over all periods, for one parameter point in
//! each lane.
//!
//! The filtered distributions are not normalised. To keep them in range, each period is multiplied
//! by the power of two that brings the previous period's total back to about 2^`mass_exponent()`.
//! That power is added to the exponent of the emission weights at no cost. The exponents are
//! integers, so they are summed exactly, and their sum is subtracted from the log total at the end.
//!
//! A *position* indexes the aligned grids of all lanes, and a *group* is `GROUP_SIZE` consecutive
//! positions. The *window* is the range of groups that hold mass.

use std::f64::consts::LN_2;

use pulp::{Simd, WithSimd};

use super::band::{GROUP, GROUPS, level_of};
use super::nodes::Places;
use super::period::{Model, Moving, Period, size};
use super::pushed::{Departure, PushedLanes};
use super::series::Series;
use super::twisted::TwistedLanes;
use crate::filter::lattice::{LANES as BLOCK, Needs};
use crate::numeric::precision::{Aligned, Line, Precision};

/// The number of periods whose observations are transposed into vectors at a time. They fit in the
/// L1 cache.
const CHUNK: usize = 64;

/// The inputs of one forward pass: the grids and observations of all lanes, and the truncation
/// thresholds. Dispatching it to an instruction set returns the log normalising constant of each
/// lane, or `None` for a lane that failed.
pub struct Forward<'a, P> {
    pub nodes: &'a mut dyn Places,
    pub series: &'a Series<P>,
    /// The exponent of the emission density's power-law tails in each lane. The list is empty if
    /// the tails are not heavy.
    pub tail_powers: Vec<f64>,
    /// Whether each period has an observation. Periods past the end have none.
    pub observed: &'a [bool],
    pub needs: &'a Needs,
}

impl<P: Precision> WithSimd for Forward<'_, P> {
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self {
            nodes,
            series,
            tail_powers,
            observed,
            needs,
        } = self;
        let periods = needs.below.len();
        let is_observed = |t: usize| observed.get(t) == Some(&true);
        let deeper_tail = |t: usize| f64::from(needs.below[t].max(needs.above[t]));
        let cuts: Vec<f64> = (0..=needs.deepest_tail())
            .map(|depth| (-f64::from(depth)).exp())
            .collect();
        let levels: Vec<usize> = (0..=needs.deepest_entry()).map(level_of).collect();
        let lanes = nodes.lanes();
        let blocks = nodes.blocks();
        let has_two_bands = nodes.missing_has_own_matrix();
        let mut window = nodes.origin() / GROUP..nodes.origin() / GROUP + 1;
        let moving = if series.is_twisted {
            Moving::Twisted(TwistedLanes::new(simd, blocks * GROUPS))
        } else if series.pushes.is_empty() {
            Moving::Plainly
        } else {
            Moving::Pushed(Box::new(PushedLanes::new(&series.pushes, blocks * GROUPS)))
        };
        let mut model = Model::<P, S>::new(simd, nodes, moving, needs.deepest_entry());
        if !tail_powers.is_empty() {
            model.tail_powers = Some(Line::<P>::of(&tail_powers, |&power| power).vector::<S>());
        }
        let mut room = Aligned::<P>::zeros::<S>(2 * blocks * BLOCK + 3 * CHUNK);
        let (tilts, rest) = room.vectors::<S>().split_at_mut(CHUNK);
        let (news, rest) = rest.split_at_mut(CHUNK);
        let (balances, laws) = rest.split_at_mut(CHUNK);
        let (mut earlier, mut law) = laws.split_at_mut(blocks * BLOCK);
        let mut origins = 0..0;
        let mut total = P::splat(simd, 2f64.powi(size::<P>()));
        // The target is a biased exponent, so that it can be compared with the exponent field of
        // the total.
        let usual_exponent = P::splat(simd, f64::from(size::<P>() + P::MOST_EXPONENT));
        let mut scalings = P::splat(simd, 0.0);
        for t in 0..periods {
            if t % CHUNK == 0 {
                series.tilts.transpose::<S>(t, tilts);
                series.news.transpose::<S>(t, news);
                series.balances.transpose::<S>(t, balances);
            }
            let mut exponent = total;
            for lane in P::lanes_mut::<S>(&mut exponent) {
                *lane = lane.exponent_field();
            }
            let scaling = P::sub(simd, usual_exponent, exponent);
            scalings = P::add(simd, scalings, scaling);
            let follows_a_gap = t > 0 && !is_observed(t - 1);
            let period = Period {
                earlier,
                downwards: t % 2 == 1,
                origins,
                follows_a_gap,
                band: usize::from(has_two_bands && follows_a_gap),
                level: levels[usize::from(needs.arrival[t].max(needs.untwisted[t]))],
                observed: is_observed(t),
                tilt: tilts[t % CHUNK],
                rounder: P::add(simd, P::splat(simd, P::rounder()), scaling),
            };
            let cuts = [needs.below[t], needs.above[t]].map(|depth| cuts[usize::from(depth)]);
            total = model.run_period(&period, cuts, &mut window, law);
            origins = window.start * GROUP..window.end * GROUP;

            match &mut model.moving {
                Moving::Pushed(pushed) if is_observed(t) && t + 1 < periods => {
                    let departure = Departure {
                        law,
                        groups: window,
                        total,
                        news: news[t % CHUNK],
                        depths: [
                            deeper_tail(t),
                            f64::from(needs.arrival[t + 1]),
                            deeper_tail(t + 1),
                        ],
                    };
                    match pushed.spread(simd, &departure) {
                        Some(bulk) => window = bulk,
                        None => return vec![None; lanes],
                    }
                }
                Moving::Twisted(twisted) => {
                    let own = [news[t % CHUNK], balances[t % CHUNK]];
                    twisted.depart(simd, own, window.clone(), law);
                }
                _ => {}
            }
            std::mem::swap(&mut earlier, &mut law);
        }
        let log_total = |lane: usize| {
            let of = |vector: &P::Vector<S>| P::lanes::<S>(vector)[lane].widen();
            let value = of(&total).ln() - (of(&scalings) + f64::from(size::<P>())) * LN_2;
            (value.is_finite() && of(&model.slack) >= 0.0).then_some(value)
        };
        (0..lanes).map(log_total).collect()
    }
}
