//! A [`Push`] in the exact filter, with neighbouring nodes in the lanes.

use std::f64::consts::TAU;

use pulp::Simd;

use super::band::TileRows;
use super::block::{Block, LANES, Parts, Stop, Window};

use super::leg::Leg;
use crate::filter::feedback::Push;
use crate::filter::pusher::{Origins, Pusher};
use crate::numeric::quadrature::{Abscissa, ChiRules};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;
use tractable_core::stats;

/// Vectors of origins that are spread together. More would share the sums over the lanes better, but
/// would go further from the mean of each.
const TOGETHER: usize = 2;
/// The places of a block's nodes in it.
const PLACES: Block = Block {
    lanes: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0],
};

/// Where the nodes of one block go, for the backward passes.
struct Aims<'a> {
    drifted: [f64; LANES],
    /// What χ multiplies.
    pushes: [f64; LANES],
    rule: &'a [Abscissa],
}

/// The push, and the news of each period.
pub struct Pushed {
    pusher: Pusher<f64>,
    /// For the backward passes, which need the density of a move and not only its smooth averages.
    chi: ChiRules,
    pub news: Vec<f64>,
}

impl Pushed {
    /// The news is NaN in a period without an observation.
    pub fn new(push: Push, news: Vec<f64>) -> Self {
        Self {
            pusher: Pusher::new(vec![push]),
            chi: ChiRules::new(push.chi_df),
            news,
        }
    }

    /// As [`super::fed::Fed::spread`].
    #[inline(always)]
    pub fn spread<S: Simd, M: Parts<N>, const N: usize>(
        &mut self,
        simd: S,
        sensitivities: &[Block],
        leg: &Leg,
        from: &[M],
        to: &mut [M],
    ) -> Result<Window, Stop> {
        let per_block = LANES / S::F64_LANES;
        let push = *self.pusher.push();
        let persistence = simd.splat_f64s(push.persistence);
        let news = simd.splat_f64s(self.news[leg.period]);
        let zero = simd.splat_f64s(0.0);
        let mut sweep = self
            .pusher
            .sweep(to.len() * LANES, leg.depths, simd.splat_f64s(leg.floor));
        let end = leg.origins.end * per_block;
        for first in (leg.origins.start * per_block..end).step_by(TOGETHER) {
            let mut origins = Origins {
                first: first * S::F64_LANES,
                drifted: [zero; TOGETHER],
                shocks: [zero; TOGETHER],
                masses: [[zero; TOGETHER]; N],
            };
            for (k, vector) in (0..TOGETHER).zip(first..end) {
                let block = vector / per_block;
                let i = vector % per_block;
                let start = push.drifted((block * LANES) as f64) - origins.first as f64;
                origins.drifted[k] = simd.multiply_add(
                    persistence,
                    PLACES.vectors::<S>()[i],
                    simd.splat_f64s(start),
                );
                origins.shocks[k] = simd.mul_f64s(news, sensitivities[block].vectors::<S>()[i]);
                for (own, part) in origins.masses.iter_mut().zip(from[block].parts()) {
                    own[k] = part.vectors::<S>()[i];
                }
            }
            let scattered = self.pusher.scatter(
                simd,
                &mut sweep,
                &origins,
                #[inline(always)]
                |node, masses| {
                    if let Some(target) = to.get_mut(node / LANES) {
                        for (part, mass) in target.parts_mut().into_iter().zip(masses) {
                            part.lanes[node % LANES] += simd.reduce_sum_f64s(mass);
                        }
                    }
                },
            );
            scattered.ok_or(Stop::TOO_FAR)?;
        }
        if sweep.is_empty() {
            return Err(Stop::TOO_DEEP);
        }
        let reached = sweep.reached();
        Ok(reached.start / LANES..reached.end.div_ceil(LANES))
    }

    #[inline(always)]
    fn aims(&self, period: usize, from: usize, sensitivities: &Block) -> Aims<'_> {
        let push = self.pusher.push();
        let mut drifted = [0.0; LANES];
        let mut pushes = [0.0; LANES];
        for lane in 0..LANES {
            drifted[lane] = push.drifted((from * LANES) as f64 + PLACES.lanes[lane]);
            pushes[lane] = self.news[period] * sensitivities.lanes[lane];
        }
        if push.chi_df.is_finite() {
            for shock in &mut pushes {
                *shock /= (1.0 + *shock * *shock).sqrt();
            }
        }
        for shock in &mut pushes {
            *shock *= push.size;
        }
        // The sensitivities are monotone, so one of the two ends has the largest push.
        let largest = pushes[0].abs().max(pushes[LANES - 1].abs());
        Aims {
            drifted,
            pushes,
            rule: self.chi.resolving(largest / push.stride),
        }
    }

    #[inline(always)]
    fn chances_under(&self, aims: &Aims, to: usize) -> Block {
        let inverse = 1.0 / self.pusher.push().stride;
        let mut chances = Block::ZERO;
        for point in aims.rule {
            let height = point.weight * inverse * (1.0 / TAU.sqrt());
            for lane in 0..LANES {
                let score =
                    (to as f64 - aims.drifted[lane] - point.value * aims.pushes[lane]) * inverse;
                chances.lanes[lane] += height * vector::exp(-0.5 * score * score);
            }
        }
        chances
    }

    /// As [`super::fed::Fed::chances`].
    #[inline(always)]
    pub fn chances(&self, period: usize, from: usize, sensitivities: &Block, to: usize) -> Block {
        self.chances_under(&self.aims(period, from, sensitivities), to)
    }

    /// The blocks that the moves from one block reach, down to this depth.
    #[inline(always)]
    pub fn destinations(
        &self,
        period: usize,
        from: usize,
        sensitivities: &Block,
        depth: f64,
    ) -> Window {
        let aims = self.aims(period, from, sensitivities);
        let mut means = Vec::new();
        for point in aims.rule {
            means.extend(
                (0..LANES).map(|lane| aims.drifted[lane] + point.value * aims.pushes[lane]),
            );
        }
        let reach = self.pusher.push().stride * (2.0 * depth).sqrt();
        let low = stats::min(means.iter().copied()) - reach;
        let high = stats::max(means) + reach;
        low as usize / LANES..high as usize / LANES + 1
    }

    /// The probabilities of the moves between two blocks.
    #[inline(always)]
    pub fn tile(&self, period: usize, from: usize, sensitivities: &Block, to: usize) -> TileRows {
        let aims = self.aims(period, from, sensitivities);
        let mut tile = [Block::ZERO; LANES];
        for lane in 0..LANES {
            let chances = self.chances_under(&aims, to * LANES + lane);
            for (row, chance) in tile.iter_mut().zip(chances.lanes) {
                row.lanes[lane] = chance;
            }
        }
        tile
    }
}
