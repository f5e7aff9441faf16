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
//! Let z be the period's scaled residual times the node's *sensitivity*, a number that the model
//! gives to each node so that z is proportional to the standardised residual there. Then d_i is
//! `shock_coefficient` × z under normal errors, and `shock_coefficient` × z / √(1 + z²) under
//! Student t errors, which have a finite `chi_df`.
//!
//! The matrix differs in every period, so it is never stored. The forward pass applies it through
//! `LeverageShiftTables`, with neighbouring nodes in the lanes of a vector; that module explains
//! the factorisation and its error. The backward passes need single entries, and evaluate the
//! formula directly, with a Gauss rule for χ that gives the density to about 1e-5. Nodes are stored
//! in *blocks* of eight, and a node's index within its block is its *slot*.

use std::f64::consts::TAU;

use pulp::Simd;
use tractable_core::stats;

use super::band_matrix::AlignedTile;
use super::block::{BLOCK_SIZE, Block, BlockRange, FilterFailure, MassComponents};
use super::transition_step::TransitionStep;
use crate::filter::leverage::LeverageShift;
use crate::filter::shift_tables::{LeverageShiftTables, OriginVectors};
use crate::numeric::quadrature::{ChiRules, QuadraturePoint};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of SIMD vectors of origins that are scattered together. More would share the cost of
/// summing over the lanes better, but the scatter would have to reach further from each origin's
/// mean.
const VECTORS_PER_SCATTER: usize = 2;
/// The index of each node within its block.
const SLOT_INDICES: Block = Block {
    values: [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0],
};

/// The means of the transitions out of one block in one period, as the backward passes need them.
/// The mean from a node is its unshifted mean plus χ times its displacement.
struct BlockTransitionMeans<'a> {
    unshifted_means: [f64; BLOCK_SIZE],
    /// The shift of each node's mean for each unit of χ, in nodes.
    displacements: [f64; BLOCK_SIZE],
    /// The quadrature rule for χ.
    rule: &'a [QuadraturePoint],
}

/// A `LeverageShift` with the observations of one series, prepared for the grid filter.
pub struct ShiftedTransition {
    tables: LeverageShiftTables<f64>,
    /// The quadrature rules for the backward passes. Those need each transition density accurately,
    /// whereas the forward pass needs only averages of smooth functions under it.
    chi_rules: ChiRules,
    /// The scaled residual of each period, which is NaN where the observation is missing.
    pub scaled_residuals: Vec<f64>,
}

impl ShiftedTransition {
    /// Builds the tables for `shift`. `scaled_residuals` is NaN in a period without an observation.
    pub fn new(shift: LeverageShift, scaled_residuals: Vec<f64>) -> Self {
        Self {
            tables: LeverageShiftTables::new(vec![shift]),
            chi_rules: ChiRules::new(shift.chi_df),
            scaled_residuals,
        }
    }

    /// Performs the prediction step: adds the filtered masses `from`, moved by the transition, to
    /// `to`. Both are indexed by block, as is `sensitivities`. Returns the range of blocks that may
    /// have received mass.
    #[inline(always)]
    pub fn propagate<S: Simd, M: MassComponents<N>, const N: usize>(
        &mut self,
        simd: S,
        sensitivities: &[Block],
        step: &TransitionStep,
        from: &[M],
        to: &mut [M],
    ) -> Result<BlockRange, FilterFailure> {
        let vectors_per_block = BLOCK_SIZE / S::F64_LANES;
        let shift = *self.tables.first_shift();
        let persistence = simd.splat_f64s(shift.persistence);
        let scaled_residual = simd.splat_f64s(self.scaled_residuals[step.period]);
        let zero = simd.splat_f64s(0.0);
        let mut state = self.tables.begin_period(
            to.len() * BLOCK_SIZE,
            step.thresholds,
            simd.splat_f64s(step.min_mass),
        );
        let end = step.origins.end * vectors_per_block;
        for first_vector in
            (step.origins.start * vectors_per_block..end).step_by(VECTORS_PER_SCATTER)
        {
            let mut origins = OriginVectors {
                first_node: first_vector * S::F64_LANES,
                means: [zero; VECTORS_PER_SCATTER],
                shocks: [zero; VECTORS_PER_SCATTER],
                masses: [[zero; VECTORS_PER_SCATTER]; N],
            };
            for (k, vector) in (0..VECTORS_PER_SCATTER).zip(first_vector..end) {
                let block = vector / vectors_per_block;
                let i = vector % vectors_per_block;
                let block_mean =
                    shift.unshifted_mean((block * BLOCK_SIZE) as f64) - origins.first_node as f64;
                origins.means[k] = simd.multiply_add(
                    persistence,
                    SLOT_INDICES.vectors::<S>()[i],
                    simd.splat_f64s(block_mean),
                );
                origins.shocks[k] =
                    simd.mul_f64s(scaled_residual, sensitivities[block].vectors::<S>()[i]);
                for (component_masses, component) in
                    origins.masses.iter_mut().zip(from[block].components())
                {
                    component_masses[k] = component.vectors::<S>()[i];
                }
            }
            let scattered = self.tables.scatter(
                simd,
                &mut state,
                &origins,
                #[inline(always)]
                |node, masses| {
                    // Each lane holds the mass from a different origin, so the lanes are summed.
                    // Mass that falls outside the grid is dropped.
                    if let Some(target) = to.get_mut(node / BLOCK_SIZE) {
                        for (component, mass) in target.components_mut().into_iter().zip(masses) {
                            component.values[node % BLOCK_SIZE] += simd.reduce_sum_f64s(mass);
                        }
                    }
                },
            );
            scattered.ok_or(FilterFailure::SHIFT_TOO_LARGE)?;
        }
        if state.is_empty() {
            return Err(FilterFailure::TOO_FAR_IN_TAILS);
        }
        let reached = state.reached_nodes();
        Ok(reached.start / BLOCK_SIZE..reached.end.div_ceil(BLOCK_SIZE))
    }

    /// Returns the means of the transitions out of the block `from` in `period`, given the
    /// sensitivities of its nodes.
    #[inline(always)]
    fn block_means(
        &self,
        period: usize,
        from: usize,
        sensitivities: &Block,
    ) -> BlockTransitionMeans<'_> {
        let shift = self.tables.first_shift();
        let mut unshifted_means = [0.0; BLOCK_SIZE];
        let mut displacements = [0.0; BLOCK_SIZE];
        for slot in 0..BLOCK_SIZE {
            unshifted_means[slot] =
                shift.unshifted_mean((from * BLOCK_SIZE) as f64 + SLOT_INDICES.values[slot]);
            displacements[slot] = self.scaled_residuals[period] * sensitivities.values[slot];
        }
        if shift.chi_df.is_finite() {
            for shock in &mut displacements {
                *shock /= (1.0 + *shock * *shock).sqrt();
            }
        }
        for shock in &mut displacements {
            *shock *= shift.shock_coefficient;
        }
        // The sensitivities are monotone along the grid, so one of the block's two ends has the
        // largest displacement.
        let max_displacement = displacements[0]
            .abs()
            .max(displacements[BLOCK_SIZE - 1].abs());
        BlockTransitionMeans {
            unshifted_means,
            displacements,
            rule: self
                .chi_rules
                .rule_for_multiple(max_displacement / shift.sd),
        }
    }

    /// Returns the probability of moving to the node `to` from each node of the block that has
    /// these `means`.
    #[inline(always)]
    fn probabilities_given_means(&self, means: &BlockTransitionMeans, to: usize) -> Block {
        let inverse_sd = 1.0 / self.tables.first_shift().sd;
        let mut probabilities = Block::ZERO;
        for point in means.rule {
            let factor = point.weight * inverse_sd * (1.0 / TAU.sqrt());
            for slot in 0..BLOCK_SIZE {
                let z = (to as f64
                    - means.unshifted_means[slot]
                    - point.value * means.displacements[slot])
                    * inverse_sd;
                probabilities.values[slot] += factor * vector::exp(-0.5 * z * z);
            }
        }
        probabilities
    }

    /// Returns the probability of moving out of `period` to the node `to`, from each node of the
    /// block `from`.
    #[inline(always)]
    pub fn probabilities_to_node(
        &self,
        period: usize,
        from: usize,
        sensitivities: &Block,
        to: usize,
    ) -> Block {
        self.probabilities_given_means(&self.block_means(period, from, sensitivities), to)
    }

    /// Returns the range of blocks that the transitions from the block `from` reach, when each
    /// normal density is cut off at exp(−`threshold`) of its peak.
    #[inline(always)]
    pub fn destinations(
        &self,
        period: usize,
        from: usize,
        sensitivities: &Block,
        threshold: f64,
    ) -> BlockRange {
        let means = self.block_means(period, from, sensitivities);
        let mut shifted_means = Vec::new();
        for point in means.rule {
            shifted_means.extend(
                (0..BLOCK_SIZE).map(|slot| {
                    means.unshifted_means[slot] + point.value * means.displacements[slot]
                }),
            );
        }
        let radius = self.tables.first_shift().sd * (2.0 * threshold).sqrt();
        let low = stats::min(shifted_means.iter().copied()) - radius;
        let high = stats::max(shifted_means) + radius;
        low as usize / BLOCK_SIZE..high as usize / BLOCK_SIZE + 1
    }

    /// Returns the probabilities of moving out of `period` from the block `from` to the block `to`.
    #[inline(always)]
    pub fn tile(
        &self,
        period: usize,
        from: usize,
        sensitivities: &Block,
        to: usize,
    ) -> AlignedTile {
        let means = self.block_means(period, from, sensitivities);
        let mut tile = [Block::ZERO; BLOCK_SIZE];
        for slot in 0..BLOCK_SIZE {
            let probabilities = self.probabilities_given_means(&means, to * BLOCK_SIZE + slot);
            for (row, probability) in tile.iter_mut().zip(probabilities.values) {
                row.values[slot] = probability;
            }
        }
        tile
    }
}
