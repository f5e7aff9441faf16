//! The grid's node data and banded transition matrices, each part of which is built when the filter
//! first needs it.
//!
//! The *nodes* are the quadrature points of the latent state, and a node's *data* is whatever the
//! model computes once for it. Nodes are stored in *blocks* of `BLOCK_SIZE`. A *tile* holds the
//! transition probabilities from one block to another, and a *tile row* is the run of tiles that
//! lead out of one block. There is one matrix for each *regime* (a set of periods that share their
//! transition) and each truncation *level*. A level has a threshold d, and its matrix omits the
//! tiles whose entries are below exp(−d). The thresholds increase with the level.

use pulp::Simd;

use super::block::{BLOCK_SIZE, Block, BlockRange, FilterFailure, Tile};
use super::traits::{Grid, Transition};
use super::transition_step::BlockSource;
use crate::numeric::vector::{self, MultiplyAdd};

/// The largest number of nodes in a grid. Allocating more would take longer than a whole ordinary
/// pass of the filter.
const MAX_NODES: usize = 1 << 18;
/// The number of tiles that a pass may build for each regime. A tile takes half a kilobyte.
const MAX_TILES: usize = 20_000;

/// A tile in the aligned form that the filter reads: for each origin node, a block of probabilities
/// of the destination nodes.
pub type AlignedTile = [Block; BLOCK_SIZE];

/// Copies a row-major `Tile` into an `AlignedTile`.
pub fn align_tile(tile: &Tile) -> AlignedTile {
    std::array::from_fn(|origin| Block {
        values: vector::chunks(tile)[origin],
    })
}

/// Identifies one transition matrix, by its truncation level and its regime.
#[derive(Clone, Copy, PartialEq)]
pub struct MatrixKey {
    pub level: usize,
    pub regime: usize,
}

/// The truncation threshold of each level, and the way in which the levels store their tiles.
pub enum ThresholdLevels {
    /// Each level builds tiles of its own, so that a high level costs nothing until it is needed.
    Separate(Vec<f64>),
    /// Each level uses a subset of the tiles of the highest level, so that all levels share the
    /// cache.
    Nested(Vec<f64>),
}

impl ThresholdLevels {
    #[inline(always)]
    fn thresholds(&self) -> &[f64] {
        let (Self::Separate(thresholds) | Self::Nested(thresholds)) = self;
        thresholds
    }
}

/// The part of one transition matrix that has been built. Its two lists have one entry for each
/// block, or are empty if the matrix has not been used.
#[derive(Clone, Default)]
struct PartialMatrix {
    /// The tile row of each origin block. A row without destinations has not been built.
    tile_rows: Vec<TileRow>,
    /// For each destination block, the smallest range that contains all the origin blocks whose
    /// tile rows reach it.
    origin_ranges: Vec<BlockRange>,
    /// A range of origin blocks whose tile rows have all been built.
    built_blocks: BlockRange,
}

/// The location of the tiles that lead out of one origin block.
#[derive(Clone, Default)]
pub struct TileRow {
    /// The index in `BandMatrix::tiles` of the first tile. The others follow it.
    pub first_tile: usize,
    /// The destination blocks, which have one tile each.
    pub destinations: BlockRange,
}

/// The node data and the tiles of all transition matrices that have been needed so far.
pub struct BandMatrix<NodeData> {
    /// The model's data for each node, indexed by block. It is valid only within `filled_blocks`.
    pub node_data: Vec<[NodeData; BLOCK_SIZE]>,
    /// The blocks whose node data has been computed.
    filled_blocks: BlockRange,
    /// The matrices, ordered by regime and then by level.
    matrices: Vec<PartialMatrix>,
    /// The tiles of all the matrices.
    pub tiles: Vec<AlignedTile>,
    levels: ThresholdLevels,
    max_tiles: usize,
}

impl<NodeData: Copy + Default> BandMatrix<NodeData> {
    /// Allocates empty matrices for a grid of `node_count` nodes. `limit_multiplier` scales the
    /// limits `MAX_NODES` and `MAX_TILES`.
    pub fn new(
        node_count: usize,
        regimes: usize,
        levels: ThresholdLevels,
        limit_multiplier: usize,
    ) -> Result<Self, FilterFailure> {
        if node_count > MAX_NODES * limit_multiplier {
            return Err(FilterFailure::TOO_MANY_NODES);
        }
        // There is one spare block at the top. The filters fail if the mass reaches it.
        let blocks = node_count.div_ceil(BLOCK_SIZE) + 1;
        Ok(Self {
            node_data: vec![[NodeData::default(); BLOCK_SIZE]; blocks],
            filled_blocks: 0..0,
            matrices: vec![PartialMatrix::default(); regimes * levels.thresholds().len()],
            // An ordinary daily series needs about this many tiles.
            tiles: Vec::with_capacity(64),
            levels,
            max_tiles: MAX_TILES * regimes * limit_multiplier,
        })
    }

    #[inline(always)]
    fn index(&self, matrix: MatrixKey) -> usize {
        matrix.regime * self.levels.thresholds().len() + matrix.level
    }

    /// Returns the tile rows of a matrix, indexed by origin block.
    #[inline(always)]
    pub fn tile_rows(&self, matrix: MatrixKey) -> &[TileRow] {
        &self.matrices[self.index(matrix)].tile_rows
    }

    /// Returns the smallest range that contains all the origin blocks whose tile rows reach the
    /// block `to`.
    #[inline(always)]
    pub fn origins_reaching(&self, matrix: MatrixKey, to: usize) -> &BlockRange {
        &self.matrices[self.index(matrix)].origin_ranges[to]
    }

    /// Makes sure that the tile rows of all the blocks in `window` have been built. Fails if that
    /// takes too many tiles.
    #[inline(always)]
    pub fn require_rows(
        &mut self,
        grid: &impl Grid<NodeData = NodeData>,
        transition: &impl Transition<NodeData>,
        matrix: MatrixKey,
        window: BlockRange,
    ) -> Result<(), FilterFailure> {
        let PartialMatrix {
            tile_rows,
            built_blocks,
            ..
        } = &self.matrices[self.index(matrix)];
        if tile_rows.is_empty()
            || window.start < built_blocks.start
            || window.end > built_blocks.end
        {
            self.build_missing(grid, transition, matrix, window)?;
        }
        Ok(())
    }

    /// Returns the range of destination blocks that the tile rows of `window` reach.
    #[inline(always)]
    pub fn reached_blocks(&self, matrix: MatrixKey, window: BlockRange) -> BlockRange {
        let mut lowest = usize::MAX;
        let mut highest = 0;
        for TileRow { destinations, .. } in &self.tile_rows(matrix)[window] {
            lowest = lowest.min(destinations.start);
            highest = highest.max(destinations.end);
        }
        lowest..highest
    }

    /// Builds the missing tile rows of the blocks in `window`. It is kept out of the filter's loop,
    /// which needs it only when the window reaches a block for the first time.
    #[cold]
    fn build_missing(
        &mut self,
        grid: &impl Grid<NodeData = NodeData>,
        transition: &impl Transition<NodeData>,
        matrix: MatrixKey,
        window: BlockRange,
    ) -> Result<(), FilterFailure> {
        let index = self.index(matrix);
        let blocks = self.node_data.len();
        self.matrices[index]
            .tile_rows
            .resize(blocks, TileRow::default());
        self.matrices[index].origin_ranges.resize(blocks, 0..0);
        let highest_level = MatrixKey {
            level: self.levels.thresholds().len() - 1,
            ..matrix
        };
        for from in window.clone() {
            if !self.tile_rows(matrix)[from].destinations.is_empty() {
                continue;
            }
            let tile_row =
                if matches!(self.levels, ThresholdLevels::Nested(_)) && matrix != highest_level {
                    self.build_missing(grid, transition, highest_level, from..from + 1)?;
                    self.trimmed_row(&self.tile_rows(highest_level)[from], matrix.level)
                } else {
                    self.build_row(grid, transition, matrix, from)
                };
            if self.tiles.len() > self.max_tiles {
                return Err(FilterFailure::TOO_MANY_NODES);
            }
            for origin_range in
                &mut self.matrices[index].origin_ranges[tile_row.destinations.clone()]
            {
                if BlockRange::is_empty(origin_range) {
                    *origin_range = from..from;
                }
                *origin_range = origin_range.start.min(from)..origin_range.end.max(from + 1);
            }
            self.matrices[index].tile_rows[from] = tile_row;
        }
        let built_blocks = &mut self.matrices[index].built_blocks;
        *built_blocks = if window.start <= built_blocks.end && built_blocks.start <= window.end {
            built_blocks.start.min(window.start)..built_blocks.end.max(window.end)
        } else {
            window
        };
        Ok(())
    }

    /// Returns `tile_row` without the tiles at its ends whose entries are all negligible at this
    /// level.
    fn trimmed_row(&self, tile_row: &TileRow, level: usize) -> TileRow {
        let cutoff = (-self.levels.thresholds()[level]).exp();
        let is_significant = |tile: &AlignedTile| {
            let mut entries = tile.iter().flat_map(|row| row.values);
            entries.any(|entry| entry > cutoff)
        };
        let tiles = &self.tiles[tile_row.first_tile..][..tile_row.destinations.len()];
        let low = tiles.iter().position(is_significant).unwrap_or(0);
        let high = tiles.iter().rposition(is_significant).unwrap_or(0);
        TileRow {
            first_tile: tile_row.first_tile + low,
            destinations: tile_row.destinations.start + low..tile_row.destinations.start + high + 1,
        }
    }

    /// Computes the node data of `block`, and of every block between it and those already filled.
    pub fn require_node_data(&mut self, grid: &impl Grid<NodeData = NodeData>, block: usize) {
        if self.filled_blocks.is_empty() {
            self.filled_blocks = block..block;
        }
        for new_block in (block..self.filled_blocks.start).chain(self.filled_blocks.end..=block) {
            self.node_data[new_block] =
                std::array::from_fn(|slot| grid.node_data(new_block * BLOCK_SIZE + slot));
        }
        self.filled_blocks =
            self.filled_blocks.start.min(block)..self.filled_blocks.end.max(block + 1);
    }

    /// Appends to `tiles` the tile from the block `from` to the block `to`. It is copied if another
    /// level already has it.
    fn push_tile(
        &mut self,
        transition: &impl Transition<NodeData>,
        regime: usize,
        from: usize,
        to: usize,
    ) {
        let level_count = self.levels.thresholds().len();
        for matrix in &self.matrices[regime * level_count..][..level_count] {
            if let Some(row) = matrix.tile_rows.get(from)
                && row.destinations.contains(&to)
            {
                return self
                    .tiles
                    .push(self.tiles[row.first_tile + to - row.destinations.start]);
            }
        }
        let tile = vector::vectorised(
            #[inline(always)]
            || transition.tile(regime, &self.node_data[from], &self.node_data[to]),
        );
        self.tiles.push(align_tile(&tile));
    }

    /// Returns whether the band continues beyond the most recent tile. `edge` is the tile's
    /// outermost column in the direction of the search, and `inner` is the one beside it. For each
    /// origin, the probability of the next destination is extrapolated geometrically from those
    /// two, and compared with `cutoff`.
    fn band_continues(&self, edge: usize, inner: usize, cutoff: f64) -> bool {
        let extrapolated =
            |row: &Block| row.values[edge] * (row.values[edge] / row.values[inner]).min(1.0);
        self.tiles[self.tiles.len() - 1]
            .iter()
            .any(|row| extrapolated(row) > cutoff)
    }

    /// Builds the tile row of the block `from`. It starts at the most likely destinations, and
    /// works outwards in both directions until the probabilities fall below the level's cutoff.
    #[inline(never)]
    fn build_row(
        &mut self,
        grid: &impl Grid<NodeData = NodeData>,
        transition: &impl Transition<NodeData>,
        matrix: MatrixKey,
        from: usize,
    ) -> TileRow {
        let cutoff = (-self.levels.thresholds()[matrix.level]).exp();
        let last_block = self.node_data.len() - 1;
        let central_block = |slot: usize| {
            (transition.central_destination(matrix.regime, &self.node_data[from][slot])
                / BLOCK_SIZE)
                .min(last_block)
        };
        let central_low = central_block(0).min(central_block(BLOCK_SIZE - 1));
        let central_high = central_block(0).max(central_block(BLOCK_SIZE - 1));
        let first_tile = self.tiles.len();

        let mut low = central_low;
        loop {
            self.require_node_data(grid, low);
            self.push_tile(transition, matrix.regime, from, low);
            if low == 0 || !self.band_continues(0, 1, cutoff) {
                break;
            }
            low -= 1;
        }
        // The tiles so far were built downwards, but a row is stored in increasing order.
        self.tiles[first_tile..].reverse();

        let mut high = central_low;
        while high < last_block
            && (high < central_high || self.band_continues(BLOCK_SIZE - 1, BLOCK_SIZE - 2, cutoff))
        {
            high += 1;
            self.require_node_data(grid, high);
            self.push_tile(transition, matrix.regime, from, high);
        }
        TileRow {
            first_tile,
            destinations: low..high + 1,
        }
    }
}

/// The `BlockSource` through which a leverage transition reads the model. Node data that it
/// computes is stored in `band`.
pub struct GridBlockSource<'a, L: Grid, T> {
    pub band: &'a mut BandMatrix<L::NodeData>,
    pub grid: &'a L,
    pub transition: &'a T,
}

impl<L: Grid, T: Transition<L::NodeData>> BlockSource for GridBlockSource<'_, L, T> {
    fn sensitivities(&mut self, block: usize) -> Block {
        self.band.require_node_data(self.grid, block);
        Block {
            values: self.band.node_data[block].map(|node_data| self.grid.sensitivity(&node_data)),
        }
    }

    fn log_tile(&mut self, from: usize, to: usize) -> Tile {
        let node_data = &self.band.node_data;
        vector::vectorised(
            #[inline(always)]
            || self.transition.log_tile(&node_data[from], &node_data[to]),
        )
    }
}

/// Returns one vector for each value of `block`, with that value in all its lanes.
#[inline(always)]
pub fn broadcast_block<S: Simd>(simd: S, block: &Block) -> [S::f64s; BLOCK_SIZE] {
    let mut vectors = [simd.splat_f64s(0.0); BLOCK_SIZE];
    for (vector, &value) in vectors.iter_mut().zip(&block.values) {
        *vector = simd.splat_f64s(value);
    }
    vectors
}

/// Returns SIMD vector number `i` of the product Σ_k `weights[k]` × (row k of `tile`). The even and
/// the odd rows are summed separately, because two short chains of additions keep the processor
/// busier than one long chain.
#[inline(always)]
pub fn weighted_row_sum<S: Simd>(
    simd: S,
    weights: &[S::f64s; BLOCK_SIZE],
    tile: &AlignedTile,
    i: usize,
) -> S::f64s {
    let mut even = simd.mul_f64s(weights[0], tile[0].vectors::<S>()[i]);
    let mut odd = simd.mul_f64s(weights[1], tile[1].vectors::<S>()[i]);
    for row in [2, 4, 6] {
        even = simd.multiply_add(weights[row], tile[row].vectors::<S>()[i], even);
        odd = simd.multiply_add(weights[row + 1], tile[row + 1].vectors::<S>()[i], odd);
    }
    simd.add_f64s(even, odd)
}
