//! The grid filter's transition under a `LeverageShift`, in which the observation shifts the mean
//! of a normal transition.
//!
//! In units of nodes, the probability of moving from node i to node j is
//!
//! ```text
//! P(i, j) = E[ φ((j − m_i − χ d_i) / sd) / sd ]
//! ```
//!
//! Here φ is the standard normal density, m_i is the mean without a shock, and d_i is the
//! *displacement* that the period's observation causes at node i. The expectation is over a chi
//! variable χ under Student t errors. Under normal errors χ = 1, and the formula involves no
//! quadrature.
//!
//! The matrix differs in every period, so it is never stored. The forward pass applies it through
//! `LeverageShiftTables`, with neighbouring nodes in the lanes of a vector; that module explains
//! the factorisation and its error. The backward passes need single entries, and evaluate the
//! formula directly, with a Gauss rule for χ that gives the density to about 1e-5. Nodes are stored
//! in *blocks* of eight, and a node's index within its block is its *slot*.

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

/// The number of SIMD vectors of origins that are scattered together. More would share the cost of
/// summing over the lanes better, but the scatter would have to reach further from each origin's
/// mean.
const TOGETHER: usize = 2;
/// The index of each node within its block.
const PLACES: Block = Block {
    lanes: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0],
};

/// The means of the transitions out of one block in one period, as the backward passes need them.
/// The mean from a node is its unshifted mean plus χ times its displacement.
struct Aims<'a> {
    drifted: [f64; LANES],
    /// The shift of each node's mean for each unit of χ, in nodes.
    pushes: [f64; LANES],
    /// The quadrature rule for χ.
    rule: &'a [Abscissa],
}

/// A `LeverageShift` with the observations of one series, prepared for the grid filter.
pub struct Pushed {
    pusher: Pusher<f64>,
    /// The quadrature rules for the backward passes. Those need each transition density accurately,
    /// whereas the forward pass needs only averages of smooth functions under it.
    chi: ChiRules,
    /// The scaled residual of each period, which is NaN where the observation is missing.
    pub news: Vec<f64>,
}

impl Pushed {
    /// Builds the tables for `shift`. `scaled_residuals` is NaN in a period without an observation.
    pub fn new(push: Push, news: Vec<f64>) -> Self {
        Self {
            pusher: Pusher::new(vec![push]),
            chi: ChiRules::new(push.chi_df),
            news,
        }
    }

    /// Performs the prediction step: adds the filtered masses `from`, moved by the transition, to
    /// `to`. Both are indexed by block, as is `sensitivities`. Returns the range of blocks that may
    /// have received mass.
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

    /// Returns the means of the transitions out of the block `from` in `period`, given the
    /// sensitivities of its nodes.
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
        // The sensitivities are monotone along the grid, so one of the block's two ends has the
        // largest displacement.
        let largest = pushes[0].abs().max(pushes[LANES - 1].abs());
        Aims {
            drifted,
            pushes,
            rule: self.chi.resolving(largest / push.stride),
        }
    }

    /// Returns the probability of moving to the node `to` from each node of the block that has
    /// these `means`.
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

    /// Returns the probability of moving out of `period` to the node `to`, from each node of the
    /// block `from`.
    #[inline(always)]
    pub fn chances(&self, period: usize, from: usize, sensitivities: &Block, to: usize) -> Block {
        self.chances_under(&self.aims(period, from, sensitivities), to)
    }

    /// Returns the range of blocks that the transitions from the block `from` reach, when each
    /// normal density is cut off at exp(−`threshold`) of its peak.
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

    /// Returns the probabilities of moving out of `period` from the block `from` to the block `to`.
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
