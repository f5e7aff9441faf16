//! The distributions that a pass of the grid filter stores, and backward sampling of a path of the
//! state from them.
//!
//! Given the filtered distributions f_t and the transition matrices P_t, a draw of the path given
//! all the data takes its last node from f_T, and each earlier node i, given the next node j, with
//! probability
//!
//! ```text
//! Pr(x_t = i | x_{t+1} = j, y) ∝ f_t(i) P_t(i, j)
//! ```
//!
//! The *nodes* are the quadrature points of the state, and a node's *data* is whatever the model
//! computes once for it. Nodes are stored in *blocks* of eight, and a node's index within its block
//! is its *slot*. A period's *window* is the range of blocks that hold its mass. P_t is read from
//! *tiles*, each of which links one block to another, except under *leverage*, where it depends on
//! the period's observation and is computed as it is needed.

use pulp::Simd;

use super::band_matrix::{BandMatrix, GridBlockSource, MatrixKey};
use super::block::{BLOCK_SIZE, Block, BlockRange, FilterFailure, MassComponents};
use super::block_storage::{BlockStorage, StoragePool};
use super::leverage_transition::{LeverageTransition, TransitionTile};
use super::threshold_levels::threshold_for_level;
use super::traits::{Grid, Transition};
use super::transition_step::TransitionStep;
use crate::filter::leverage::Leverage;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The number of blocks in the window of an ordinary daily series. It sets the initial capacity of
/// the storage.
const TYPICAL_WINDOW_BLOCKS: usize = 10;

/// The number of periods that backward sampling loads into the cache at a time.
const PREFETCH_PERIODS: usize = 128;
/// The number of segments that backward sampling works on in turn, which keeps the processor busy.
const MAX_SEGMENTS: usize = 4;
/// The smallest length of such a segment. Two paths usually meet within a few dozen periods.
const MIN_SEGMENT_PERIODS: usize = 100;

/// Which distribution of the state, if any, the filter stores for each period.
#[derive(Clone, Copy, PartialEq)]
pub enum HistoryMode {
    /// Stores no distributions, which is enough for the likelihood.
    Nothing,
    /// Stores the distribution of the state given the earlier observations.
    Predicted,
    /// Stores the distribution of the state given the observations up to and including the period's
    /// own, which backward sampling needs.
    Filtered,
}

impl HistoryMode {
    /// Returns the factor by which the limits on nodes, tiles and work are raised. A pass that
    /// stores its distributions runs on closer nodes, at a parameter point whose likelihood has
    /// already been accepted, and must not fail there.
    pub(super) fn limit_multiplier(self) -> usize {
        if self == Self::Nothing { 1 } else { 8 }
    }
}

/// The result of one pass of the grid filter.
pub struct GridFilterOutput<NodeData> {
    /// The log normalising constant: the logarithm of the total weight of all paths of the state.
    /// It is the log-likelihood, apart from any terms that the model leaves out of its emission
    /// weights.
    pub log_normaliser: f64,
    /// The distributions that the pass's `HistoryMode` asked for.
    pub history: FilterHistory<NodeData>,
}

/// The location of one period's stored distribution.
struct StoredPeriod {
    /// The index in `FilterHistory::storage` of the first block of the window.
    first_block: usize,
    window: BlockRange,
    /// The transition matrix from this period to the next.
    matrix: MatrixKey,
}

/// A node, identified by its block and its slot within that block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeAddress {
    block: usize,
    slot: usize,
}

/// The stored distribution of the state in each period, with the node data and the transitions
/// between the periods.
pub struct FilterHistory<NodeData> {
    pub(super) band: BandMatrix<NodeData>,
    leverage: Option<LeverageTransition>,
    stored_periods: Vec<StoredPeriod>,
    /// The unnormalised masses in the windows of all periods, one period after another.
    storage: BlockStorage,
}

impl<NodeData: Copy + Default> FilterHistory<NodeData> {
    /// Creates an empty history. `periods` only reserves storage, and may be zero.
    pub(super) fn new(
        band: BandMatrix<NodeData>,
        leverage: Option<&Leverage>,
        periods: usize,
        pool: &StoragePool,
    ) -> Self {
        Self {
            leverage: leverage
                .map(|leverage| LeverageTransition::new(leverage, band.node_data.len())),
            band,
            stored_periods: Vec::with_capacity(periods),
            storage: pool.take(TYPICAL_WINDOW_BLOCKS * periods),
        }
    }

    /// Appends one period: its `window`, the blocks of its `distribution` there, and the `matrix`
    /// that leads out of it.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        window: &BlockRange,
        distribution: impl Iterator<Item = Block>,
        matrix: MatrixKey,
    ) {
        self.stored_periods.push(StoredPeriod {
            first_block: self.storage.blocks.len(),
            window: window.clone(),
            matrix,
        });
        self.storage.blocks.extend(distribution);
    }

    /// Returns the leverage transition, if it applies to the step out of `period`.
    #[inline(always)]
    pub(super) fn leverage_in(&self, period: usize) -> Option<&LeverageTransition> {
        self.leverage
            .as_ref()
            .filter(|leverage| leverage.applies_in(period))
    }

    /// Performs the prediction step under leverage: moves the filtered masses `from` into `to`,
    /// which must be zero on entry. Returns the range of blocks that may have received mass, which
    /// is empty if the model has no leverage.
    #[inline(always)]
    pub(super) fn propagate_with_leverage<S: Simd, M: MassComponents<N>, const N: usize>(
        &mut self,
        simd: S,
        grid: &impl Grid<NodeData = NodeData>,
        transition: &impl Transition<NodeData>,
        step: &TransitionStep,
        from: &[M],
        to: &mut [M],
    ) -> Result<BlockRange, FilterFailure> {
        let band = &mut self.band;
        match &mut self.leverage {
            Some(leverage) => leverage.propagate(
                simd,
                &mut GridBlockSource {
                    band,
                    grid,
                    transition,
                },
                step,
                from,
                to,
            ),
            None => Ok(0..0),
        }
    }

    /// Sets the transition matrix that leads out of the last recorded period.
    #[inline(always)]
    pub(super) fn set_last_matrix(&mut self, matrix: MatrixKey) {
        if let Some(stored) = self.stored_periods.last_mut() {
            stored.matrix = matrix;
        }
    }

    /// Returns the number of periods that have been recorded.
    pub(super) fn periods(&self) -> usize {
        self.stored_periods.len()
    }

    /// Returns the range of blocks that hold the mass of `period`.
    #[inline(always)]
    pub(super) fn window_of(&self, period: usize) -> BlockRange {
        self.stored_periods[period].window.clone()
    }

    /// Replaces the contents of `tiles` by the transition probabilities from the window of `period`
    /// to the window of the next period, ordered by origin block. The history must come from the
    /// full filter, whose levels index `THRESHOLDS`.
    #[inline(always)]
    pub(super) fn collect_transition_tiles(&self, period: usize, tiles: &mut Vec<TransitionTile>) {
        let StoredPeriod { window, matrix, .. } = &self.stored_periods[period];
        let next_window = &self.stored_periods[period + 1].window;
        tiles.clear();
        for from in window.clone() {
            if let Some(leverage) = self.leverage_in(period) {
                leverage.append_tiles(
                    period,
                    threshold_for_level(matrix.level, self.periods()),
                    from,
                    next_window,
                    tiles,
                );
                continue;
            }
            let tile_row = &self.band.tile_rows(*matrix)[from];
            for to in tile_row.destinations.start.max(next_window.start)
                ..tile_row.destinations.end.min(next_window.end)
            {
                tiles.push(TransitionTile {
                    from,
                    to,
                    probabilities: self.band.tiles
                        [tile_row.first_tile + to - tile_row.destinations.start],
                    unscaled: None,
                });
            }
        }
    }

    /// Discards all but the first `periods` periods.
    pub(super) fn truncate(&mut self, periods: usize) {
        if let Some(stored) = self.stored_periods.get(periods) {
            self.storage.blocks.truncate(stored.first_block);
        }
        self.stored_periods.truncate(periods);
    }

    /// Returns each block of the window of `period`, as its index in the grid and its masses.
    #[inline(always)]
    pub(super) fn stored_blocks(&self, period: usize) -> impl Iterator<Item = (usize, &Block)> {
        let stored = &self.stored_periods[period];
        stored
            .window
            .clone()
            .zip(&self.storage.blocks[stored.first_block..])
    }

    /// Returns the model's data for a node, which must lie in the window of some recorded period.
    pub fn node_data(&self, node: usize) -> &NodeData {
        &self.band.node_data[node / BLOCK_SIZE][node % BLOCK_SIZE]
    }

    /// Returns the index of the first node in the window of `period`.
    pub fn first_node(&self, period: usize) -> usize {
        self.stored_periods[period].window.start * BLOCK_SIZE
    }

    /// Returns the stored distribution of `period`, as the data and the unnormalised probability of
    /// each node in its window.
    pub fn distribution(&self, period: usize) -> impl Iterator<Item = (&NodeData, f64)> {
        self.stored_blocks(period)
            .flat_map(|(block, weights)| self.band.node_data[block].iter().zip(weights.values))
    }

    /// Computes the backward sampling weights of `period`: its stored masses times the probability
    /// of moving to the node `next`, which is `None` in the last period. It fills `sums` with their
    /// cumulative sums over blocks, separately for each slot, and returns the block to which
    /// `sums[0]` belongs.
    #[inline(always)]
    fn cumulative_weights(
        &self,
        period: usize,
        next: Option<NodeAddress>,
        sums: &mut Vec<Block>,
    ) -> usize {
        let stored = &self.stored_periods[period];
        let tile_rows = self.band.tile_rows(stored.matrix);
        let mut blocks = stored.window.clone();
        let leverage = self.leverage_in(period);
        if let (Some(next), None) = (next, leverage) {
            let origins = self.band.origins_reaching(stored.matrix, next.block);
            blocks = blocks.start.max(origins.start)..blocks.end.min(origins.end);
        }
        sums.clear();
        let mut sum = Block::ZERO;
        for block in blocks.clone() {
            let mut probabilities = Block::ONE;
            if let (Some(next), Some(leverage)) = (next, leverage) {
                probabilities = leverage.probabilities_to_node(
                    period,
                    block,
                    next.block * BLOCK_SIZE + next.slot,
                );
            } else if let Some(next) = next {
                let tile_row = &tile_rows[block];
                probabilities = Block::ZERO;
                if tile_row.destinations.contains(&next.block) {
                    let tile = &self.band.tiles
                        [tile_row.first_tile + next.block - tile_row.destinations.start];
                    probabilities.values =
                        std::array::from_fn(|slot| tile[slot].values[next.slot % BLOCK_SIZE]);
                }
            }
            let weights = &self.storage.blocks[stored.first_block + block - stored.window.start];
            for slot in 0..BLOCK_SIZE {
                sum.values[slot] += weights.values[slot] * probabilities.values[slot];
            }
            sums.push(sum);
        }
        blocks.start
    }

    /// Loads the blocks of the `PREFETCH_PERIODS` periods before `end` into the cache, by reading
    /// one value from each. Otherwise every step of backward sampling would wait for its blocks to
    /// come from memory.
    #[inline(always)]
    fn prefetch_before(&self, end: usize) {
        let first = self.stored_periods[end.saturating_sub(PREFETCH_PERIODS)].first_block;
        let mut checksum = 0;
        for block in &self.storage.blocks[first..self.stored_periods[end].first_block] {
            checksum |= block.values[0].to_bits();
        }
        std::hint::black_box(checksum);
    }

    /// Returns the node of `period` that the number `uniform` selects, given the node `next` of the
    /// period after. `sums` is working space.
    #[inline(always)]
    fn draw_node(
        &self,
        period: usize,
        next: Option<NodeAddress>,
        uniform: f64,
        sums: &mut Vec<Block>,
    ) -> NodeAddress {
        let first_block = self.cumulative_weights(period, next, sums);
        let mut node = select_node(sums, uniform);
        node.block += first_block;
        node
    }

    /// Returns the nodes that backward sampling selects with one of `uniforms` for each period.
    ///
    /// Each step has to wait for the one before, so the series is cut into `segment_count` segments
    /// that take their steps in turn. A segment starts as if its end were that of the series. It is
    /// then drawn again from its true successor, until it meets its first path. From there on the
    /// same uniform numbers give the same nodes, so the result is that of a single backward pass.
    #[inline(always)]
    pub fn select_path(&self, uniforms: &[f64], segment_count: usize) -> Vec<NodeAddress> {
        let periods = uniforms.len();
        let length = periods.div_ceil(segment_count).max(1);
        let mut path = vec![NodeAddress { block: 0, slot: 0 }; periods];
        let mut sums = Vec::new();
        for step in (0..length).rev() {
            for period in (step..periods).step_by(length) {
                if step % PREFETCH_PERIODS == 0 {
                    self.prefetch_before(period);
                }
                let next = path.get(period + 1).filter(|_| step + 1 < length).copied();
                path[period] = self.draw_node(period, next, uniforms[period], &mut sums);
            }
        }
        for end in (length..periods).step_by(length).rev() {
            for period in (end - length..end).rev() {
                let node =
                    self.draw_node(period, Some(path[period + 1]), uniforms[period], &mut sums);
                if std::mem::replace(&mut path[period], node) == node {
                    break;
                }
            }
        }
        path
    }

    /// Draws one path of the state given all the data, by backward sampling, and returns the node
    /// data of each period. The history must hold filtered distributions.
    pub fn draw_path(&self, rng: &mut Rng) -> Vec<&NodeData> {
        let uniforms: Vec<f64> = (0..self.periods()).map(|_| random::uniform(rng)).collect();
        let segment_count = (self.periods() / MIN_SEGMENT_PERIODS).clamp(1, MAX_SEGMENTS);
        let path = vector::vectorised(
            #[inline(always)]
            || self.select_path(&uniforms, segment_count),
        );
        let node_data = |node: NodeAddress| &self.band.node_data[node.block][node.slot];
        path.into_iter().map(node_data).collect()
    }
}

/// Returns the node that the number `uniform`, between 0 and 1, selects in proportion to the
/// weights. `sums` holds their cumulative sums over blocks, separately for each slot, and the block
/// of the result is an index into it.
///
/// A slot is chosen first, and then a block within that slot. Both are found by counting, which
/// unlike searching has no branch to mispredict.
#[inline(always)]
fn select_node(sums: &[Block], uniform: f64) -> NodeAddress {
    let slot_totals = sums.last().unwrap_or(&Block::ZERO).values;
    let mut preceding_totals = [0.0; BLOCK_SIZE];
    for slot in 1..BLOCK_SIZE {
        preceding_totals[slot] = preceding_totals[slot - 1] + slot_totals[slot - 1];
    }
    let target = uniform * (preceding_totals[BLOCK_SIZE - 1] + slot_totals[BLOCK_SIZE - 1]);
    let slot = preceding_totals[1..]
        .iter()
        .filter(|&&sum| sum < target)
        .count();
    let remainder = (target - preceding_totals[slot]).min(slot_totals[slot]);
    NodeAddress {
        block: sums
            .iter()
            .filter(|sum| sum.values[slot] < remainder)
            .count(),
        slot,
    }
}
