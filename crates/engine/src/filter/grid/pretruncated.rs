//! A fast forward pass of the grid filter, for drawing paths of the state. It is truncated at
//! precomputed `TruncationThresholds`, and so carries no truncation error estimate.
//!
//! ```text
//! predict   p_t(j) = Σ_i f_{t−1}(i) P(i, j)
//! update    f_t(j) = p_t(j) g_t(j)
//! ```
//!
//! Here P is the transition matrix and g_t is the emission weight. Nodes are stored in *blocks* of
//! eight, and the *window* is the range of blocks that hold mass. Each period computes f_t on the
//! previous window, and then on further blocks until both tails are below their cutoffs,
//! exp(−threshold) of the total. It is rescaled by the power of two that brings the previous
//! period's total back to about 2^`MASS_EXPONENT`.
//!
//! The nodes i and j are the quadrature points of the state. The *log normalising constant* is
//! ln Σ_j f_T(j) with the rescalings undone, which is the log-likelihood apart from any factors
//! that the model leaves out of g_t. Under *leverage*, P depends on the previous observation.
//!
//! The result is accurate only as far as the thresholds hold at these parameters, so the caller
//! must check it against the full filter, `grid::filter`, which estimates its own error.

use std::f64::consts::LN_2;

use pulp::{Simd, WithSimd};

use super::band_matrix::{
    BandMatrix, MatrixKey, ThresholdLevels, broadcast_block, weighted_row_sum,
};
use super::block::{BLOCK_SIZE, Block, BlockRange};
use super::block_storage::StoragePool;
use super::history::{FilterHistory, GridFilterOutput, HistoryMode};
use super::traits::{Emission, Grid, Transition};
use super::transition_step::TransitionStep;
use super::truncation_thresholds::TruncationThresholds;
use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The band matrix is kept at several bandwidths, or *levels*, and level k keeps entries down to
/// exp(−k × `THRESHOLD_STEP`). Finer steps would seldom save a tile of 8 × 8 entries.
const THRESHOLD_STEP: u16 = 4;

/// The amount that is added to the larger of a period's two tail thresholds to decide which nodes a
/// leverage transition skips.
const LEVERAGE_SKIP_MARGIN: f64 = 4.0;

// The next four constants keep every product clear of overflow and of subnormal numbers.

/// The base-2 exponent of the total mass to which the distributions are rescaled.
const MASS_EXPONENT: i32 = 700;
/// The base-2 exponent of the floor that is added to every filtered mass.
const MIN_MASS_EXPONENT: i32 = 10;
/// The floor on the base-2 exponent of an emission weight, relative to the largest weight in the
/// two end blocks of the starting window.
const MIN_EMISSION_EXPONENT: f64 = (MIN_MASS_EXPONENT - MASS_EXPONENT) as f64;
/// The largest base-2 exponent of an emission weight in a block that joins the window, relative to
/// the largest weight in the two end blocks of the starting window. The pass fails above it. Blocks
/// inside the window are not tested, since a far larger weight there overflows the total, which
/// also fails the pass.
const MAX_EMISSION_EXPONENT: f64 = 300.0;

/// The inputs of one period, which all blocks share.
struct PretruncatedPeriod<Observation> {
    observation: Observation,
    /// The window of the previous period. It is empty in the first period.
    origins: BlockRange,
    /// The transition matrix from the previous period into this one.
    matrix: MatrixKey,
    /// Whether the prediction has been made by a leverage transition, in which case `matrix` is not
    /// used.
    has_leverage: bool,
    /// The base-2 exponent that is subtracted from those of all the emission weights.
    emission_exponent: f64,
    /// The exponent of the power of two by which the distribution is rescaled.
    rescale_exponent: f64,
}

/// The state of the pre-truncated filter. Dispatching it to an instruction set runs the whole pass.
pub struct PretruncatedFilter<'a, L: Grid, E: Emission<L::NodeData>, T> {
    grid: &'a L,
    emission: &'a E,
    transition: &'a T,
    thresholds: &'a TruncationThresholds,
    history: FilterHistory<L::NodeData>,
    /// The filtered distribution of the previous period, indexed by block.
    previous: Vec<Block>,
    /// The distribution of the current period, indexed by block. It is predicted and then updated
    /// in place.
    distribution: Vec<Block>,
    /// The predicted distribution that the latest leverage transition produced, indexed by block.
    leverage_prediction: Vec<Block>,
    /// The blocks outside which `leverage_prediction` is zero.
    leverage_blocks: BlockRange,
    /// The emission's precomputed terms, indexed by block.
    prepared: Vec<E::Prepared>,
    /// The blocks for which `prepared` has been computed.
    prepared_blocks: BlockRange,
}

impl<'a, L: Grid, E: Emission<L::NodeData>, T: Transition<L::NodeData>>
    PretruncatedFilter<'a, L, E, T>
{
    /// Allocates the filter. Returns `None` if the grid has too many nodes.
    pub fn new(
        grid: &'a L,
        emission: &'a E,
        transition: &'a T,
        thresholds: &'a TruncationThresholds,
        pool: &StoragePool,
    ) -> Option<Self> {
        let levels = 0..=thresholds
            .max_transition_threshold()
            .div_ceil(THRESHOLD_STEP);
        let threshold_levels = ThresholdLevels::Nested(
            levels
                .map(|level| f64::from(level * THRESHOLD_STEP))
                .collect(),
        );
        let limit_multiplier = HistoryMode::Filtered.limit_multiplier();
        let band = BandMatrix::new(
            grid.node_count(),
            transition.regimes(),
            threshold_levels,
            limit_multiplier,
        )
        .ok()?;
        let blocks = band.node_data.len();
        Some(Self {
            grid,
            emission,
            transition,
            thresholds,
            history: FilterHistory::new(band, transition.leverage(), emission.periods(), pool),
            previous: vec![Block::ZERO; blocks],
            distribution: vec![Block::ZERO; blocks],
            leverage_prediction: vec![Block::ZERO; blocks],
            leverage_blocks: 0..0,
            prepared: vec![E::Prepared::default(); blocks],
            prepared_blocks: 0..0,
        })
    }

    /// Computes the node data and the emission's terms for `block`, which must be the first block
    /// to be prepared or adjacent to those already prepared.
    #[cold]
    fn prepare_block(&mut self, block: usize) {
        self.history.band.require_node_data(self.grid, block);
        self.prepared[block] = self.emission.prepare(&self.history.band.node_data[block]);
        if self.prepared_blocks.is_empty() {
            self.prepared_blocks = block..block;
        }
        self.prepared_blocks =
            self.prepared_blocks.start.min(block)..self.prepared_blocks.end.max(block + 1);
    }

    /// Writes the initial distribution on `blocks`, scaled to a total of 2^`MASS_EXPONENT` over the
    /// whole grid.
    #[cold]
    fn write_initial(&mut self, blocks: BlockRange) {
        for block in blocks {
            let mass = |node_data| {
                vector::exp(
                    self.grid.log_initial_probability(&node_data) + f64::from(MASS_EXPONENT) * LN_2,
                )
            };
            self.distribution[block].values = self.history.band.node_data[block].map(mass);
        }
    }

    /// Returns the largest base-2 exponent of the emission weights on two blocks.
    #[inline(always)]
    fn max_emission_exponent<S: Simd>(
        &self,
        simd: S,
        observation: &E::Period,
        blocks: [usize; 2],
    ) -> f64 {
        let mut max_exponent = simd.splat_f64s(f64::NEG_INFINITY);
        for block in blocks {
            let nodes = &self.prepared[block];
            for i in 0..BLOCK_SIZE / S::F64_LANES {
                max_exponent = simd.max_f64s(
                    max_exponent,
                    self.emission.log2_weights(simd, observation, nodes, i),
                );
            }
        }
        simd.reduce_max_f64s(max_exponent)
    }

    /// Performs the prediction step: writes the predicted masses of `blocks` into `distribution`.
    #[inline(always)]
    fn predict<S: Simd>(
        &mut self,
        simd: S,
        period: &PretruncatedPeriod<E::Period>,
        blocks: &BlockRange,
    ) {
        if period.origins.is_empty() {
            return self.write_initial(blocks.clone());
        }
        if period.has_leverage {
            return self.distribution[blocks.clone()]
                .copy_from_slice(&self.leverage_prediction[blocks.clone()]);
        }
        let tile_rows = &self.history.band.tile_rows(period.matrix)[period.origins.clone()];
        let tiles = self.history.band.tiles.as_slice();
        let distribution = self.distribution.as_mut_slice();
        for block in &mut distribution[blocks.clone()] {
            *block = Block::ZERO;
        }
        for (tile_row, previous) in tile_rows.iter().zip(&self.previous[period.origins.clone()]) {
            let low = tile_row.destinations.start.max(blocks.start);
            let high = tile_row.destinations.end.min(blocks.end);
            if low >= high {
                continue;
            }
            let weights = broadcast_block(simd, previous);
            let row_tiles = &tiles[tile_row.first_tile + low - tile_row.destinations.start..];
            for (target, tile) in distribution[low..high].iter_mut().zip(row_tiles) {
                for (i, sum) in target.vectors_mut::<S>().iter_mut().enumerate() {
                    *sum = simd.add_f64s(*sum, weighted_row_sum(simd, &weights, tile, i));
                }
            }
        }
    }

    /// Performs the prediction step out of `period` under leverage, into `leverage_prediction`. The
    /// filtered masses lie in the blocks `origins` and sum to `total`. Returns the range of blocks
    /// that may have received mass, or `None` if the transition fails.
    #[inline(always)]
    fn predict_with_leverage<S: Simd>(
        &mut self,
        simd: S,
        period: usize,
        origins: BlockRange,
        total: f64,
    ) -> Option<BlockRange> {
        let thresholds = self.thresholds;
        let tail_threshold =
            |t: usize| f64::from(thresholds.lower_tail[t].max(thresholds.upper_tail[t]));
        let step = TransitionStep {
            period,
            origins,
            thresholds: [
                f64::from(thresholds.transition[period + 1]),
                tail_threshold(period + 1),
            ],
            min_mass: total * vector::exp(-tail_threshold(period) - LEVERAGE_SKIP_MARGIN),
        };
        self.leverage_prediction[self.leverage_blocks.clone()].fill(Block::ZERO);
        self.leverage_blocks = self
            .history
            .propagate_with_leverage(
                simd,
                self.grid,
                self.transition,
                &step,
                &self.previous,
                &mut self.leverage_prediction,
            )
            .ok()?;
        while self.leverage_blocks.start < self.prepared_blocks.start {
            self.prepare_block(self.prepared_blocks.start - 1);
        }
        while self.leverage_blocks.end > self.prepared_blocks.end {
            self.prepare_block(self.prepared_blocks.end);
        }
        Some(self.leverage_blocks.clone())
    }

    /// Predicts and updates `blocks`, and returns the sum of their filtered masses.
    #[inline(always)]
    fn filter_blocks<S: Simd>(
        &mut self,
        simd: S,
        period: &PretruncatedPeriod<E::Period>,
        blocks: BlockRange,
    ) -> f64 {
        self.predict(simd, period, &blocks);
        let emission_exponent = simd.splat_f64s(period.emission_exponent);
        let rounding_constant = simd.splat_f64s(f64::rounding_constant() + period.rescale_exponent);
        let min_exponent = simd.splat_f64s(MIN_EMISSION_EXPONENT);
        let min_mass = simd.splat_f64s(2f64.powi(MIN_MASS_EXPONENT));
        let mut total = simd.splat_f64s(0.0);
        for (masses, nodes) in self.distribution[blocks.clone()]
            .iter_mut()
            .zip(&self.prepared[blocks])
        {
            for (i, mass) in masses.vectors_mut::<S>().iter_mut().enumerate() {
                let exponent = self
                    .emission
                    .log2_weights(simd, &period.observation, nodes, i);
                let exponent =
                    simd.max_f64s(simd.sub_f64s(exponent, emission_exponent), min_exponent);
                let weight = <f64 as Precision>::exp2(simd, exponent, rounding_constant);
                *mass = simd.multiply_add(*mass, weight, min_mass);
                total = simd.add_f64s(total, *mass);
            }
        }
        simd.reduce_sum_f64s(total)
    }

    /// Filters one period, adjusts the `window`, and returns the total mass. `cutoffs` are the
    /// fractions of the total below which the lower and the upper tail are dropped. Returns `None`
    /// if the numbers leave their range or the window reaches an open end of the grid.
    #[inline(always)]
    fn run_period<S: Simd>(
        &mut self,
        simd: S,
        period: &PretruncatedPeriod<E::Period>,
        cutoffs: [f64; 2],
        window: &mut BlockRange,
    ) -> Option<f64> {
        let mut total = 0.0;
        let mut new_blocks = window.clone();
        // The window grows by one block at a time, while the mass at either end is above its limit.
        let [lower_limit, upper_limit] = loop {
            total += self.filter_blocks(simd, period, new_blocks);
            let [lower_limit, upper_limit] = cutoffs.map(|cutoff| cutoff * total);
            // A limit that is close to the floor on the masses could not tell a tail from that
            // floor.
            if !total.is_finite() || lower_limit.min(upper_limit) < 2f64.powi(MIN_MASS_EXPONENT + 2)
            {
                return None;
            }
            let at_closed_end = L::CLOSED_BELOW && window.start == 0;
            let block = if self.distribution[window.end - 1].values[BLOCK_SIZE - 1] > upper_limit {
                window.end += 1;
                (window.end < self.distribution.len()).then_some(window.end - 1)?
            } else if self.distribution[window.start].values[0] > lower_limit && !at_closed_end {
                window.start = window.start.checked_sub(1)?;
                window.start
            } else {
                break [lower_limit, upper_limit];
            };
            if !self.prepared_blocks.contains(&block) {
                self.prepare_block(block);
            }
            new_blocks = block..block + 1;
            if self.max_emission_exponent(simd, &period.observation, [block; 2])
                > period.emission_exponent + MAX_EMISSION_EXPONENT
            {
                return None;
            }
        };
        // A block is dropped if the window would not have grown into it. At a closed lower end the
        // whole distribution can lie in the first block, so that block's lowest node is tested too.
        let first_mass = |block: usize| self.distribution[block].values[0];
        let boundary_mass =
            |block: usize| self.distribution[block - 1].values[BLOCK_SIZE - 1] + first_mass(block);
        while window.len() > 1
            && first_mass(window.start) + boundary_mass(window.start + 1) < lower_limit
        {
            window.start += 1;
        }
        while window.len() > 1 && boundary_mass(window.end - 1) < upper_limit {
            window.end -= 1;
        }
        Some(total)
    }
}

impl<L: Grid, E: Emission<L::NodeData>, T: Transition<L::NodeData>> WithSimd
    for PretruncatedFilter<'_, L, E, T>
{
    /// The log normalising constant and the filtered distributions, or `None` if the numbers left
    /// their range or the state left the grid.
    type Output = Option<GridFilterOutput<L::NodeData>>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let thresholds = self.thresholds;
        let cutoffs: Vec<f64> = (0..=thresholds.max_tail_threshold())
            .map(|threshold| (-f64::from(threshold)).exp())
            .collect();
        let centre = (self.grid.initial_node() / BLOCK_SIZE).min(self.distribution.len() - 1);
        self.prepare_block(centre);
        let mut window = centre..centre + 1;
        let mut total = 2f64.powi(MASS_EXPONENT);
        // The true masses are the stored ones times 2^`exponent_sum`.
        let mut exponent_sum = -f64::from(MASS_EXPONENT);
        for t in 0..self.emission.periods() {
            let matrix = MatrixKey {
                level: usize::from(thresholds.transition[t].div_ceil(THRESHOLD_STEP)),
                regime: self.transition.regime(t.saturating_sub(1)),
            };
            let origins = if t == 0 { 0..0 } else { window.clone() };
            let has_leverage = t > 0 && self.history.leverage_in(t - 1).is_some();
            if has_leverage {
                window = self.predict_with_leverage(simd, t - 1, origins.clone(), total)?;
            } else {
                let band = &mut self.history.band;
                band.require_rows(self.grid, self.transition, matrix, origins.clone())
                    .ok()?;
            }
            // The history stores the matrix that leads out of each period, so this one belongs to
            // period t − 1. It replaces the provisional one that `record` was given.
            self.history.set_last_matrix(matrix);
            let observation = self.emission.period(t);
            let period = PretruncatedPeriod {
                emission_exponent: self.max_emission_exponent(
                    simd,
                    &observation,
                    [window.start, window.end - 1],
                ),
                // The exponent field is biased by `MAX_EXPONENT`.
                rescale_exponent: f64::from(MASS_EXPONENT + f64::MAX_EXPONENT)
                    - total.exponent_field(),
                observation,
                origins,
                matrix,
                has_leverage,
            };
            let cutoffs = [thresholds.lower_tail[t], thresholds.upper_tail[t]]
                .map(|threshold| cutoffs[usize::from(threshold)]);
            total = self.run_period(simd, &period, cutoffs, &mut window)?;
            exponent_sum += period.emission_exponent - period.rescale_exponent;
            let distribution = self.distribution[window.clone()].iter().copied();
            self.history.record(&window, distribution, matrix);
            std::mem::swap(&mut self.previous, &mut self.distribution);
        }
        let log_normaliser = total.ln() + exponent_sum * LN_2;
        log_normaliser.is_finite().then_some(GridFilterOutput {
            log_normaliser,
            history: self.history,
        })
    }
}
