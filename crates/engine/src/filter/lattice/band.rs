//! The grid's node data and banded transition matrices, each part of which is built when the filter
//! first needs it.
//!
//! Nodes are stored in *blocks* of `BLOCK_SIZE`. A *tile* holds the transition probabilities from
//! one block to another, and a *tile row* is the run of tiles that lead out of one block. There is
//! one matrix for each *regime* of the model's `Transition` and each truncation *level*. A level
//! has a threshold d, and its matrix omits the tiles whose entries are below exp(−d).

use pulp::Simd;

use super::block::{Block, LANES, Stop, Tile, Window};
use super::leg::Blocks;
use super::seam::{Lattice, Transition};
use crate::numeric::vector::{self, MultiplyAdd};

/// The largest number of nodes in a grid. Allocating more would take longer than a whole ordinary
/// pass of the filter.
const MOST_NODES: usize = 1 << 18;
/// The number of tiles that a pass may build for each regime. A tile takes half a kilobyte.
const MOST_TILES: usize = 20_000;

/// A tile in the aligned form that the filter reads: for each origin node, a block of probabilities
/// of the destination nodes.
pub type TileRows = [Block; LANES];

/// Copies a row-major `Tile` into an `AlignedTile`.
pub fn rows_of(tile: &Tile) -> TileRows {
    std::array::from_fn(|origin| Block {
        lanes: vector::groups(tile)[origin],
    })
}

/// Identifies one transition matrix, by its truncation level and its regime.
#[derive(Clone, Copy, PartialEq)]
pub struct MatrixKey {
    pub level: usize,
    pub regime: usize,
}

/// The truncation threshold of each level, and the way in which the levels store their tiles.
pub enum Ladder {
    /// Each level builds tiles of its own, so that a high level costs nothing until it is needed.
    Separate(Vec<f64>),
    /// Each level uses a subset of the tiles of the highest level, so that all levels share the
    /// cache.
    Nested(Vec<f64>),
}

impl Ladder {
    #[inline(always)]
    fn depths(&self) -> &[f64] {
        let (Self::Separate(depths) | Self::Nested(depths)) = self;
        depths
    }
}

/// The part of one transition matrix that has been built. Its two lists have one entry for each
/// block, or are empty if the matrix has not been used.
#[derive(Clone, Default)]
struct Matrix {
    /// The tile row of each origin block. A row without destinations has not been built.
    fans: Vec<Fan>,
    /// For each destination block, the smallest range that contains all the origin blocks whose
    /// tile rows reach it.
    sources: Vec<Window>,
    /// A range of origin blocks whose tile rows have all been built.
    complete: Window,
}

/// The location of the tiles that lead out of one origin block.
#[derive(Clone, Default)]
pub struct Fan {
    /// The index in `BandMatrix::tiles` of the first tile. The others follow it.
    pub first: usize,
    /// The destination blocks, which have one tile each.
    pub blocks: Window,
}

/// The node data and the tiles of all transition matrices that have been needed so far.
pub struct BandMatrix<Site> {
    /// The model's data for each node, indexed by block. It is valid only within `filled_blocks`.
    pub sites: Vec<[Site; LANES]>,
    /// The blocks whose node data has been computed.
    known: Window,
    /// The matrices, ordered by regime and then by level.
    matrices: Vec<Matrix>,
    /// The tiles of all the matrices.
    pub tiles: Vec<TileRows>,
    ladder: Ladder,
    most_tiles: usize,
}

impl<Site: Copy + Default> BandMatrix<Site> {
    /// Allocates empty matrices for a grid of `node_count` nodes. `limit_multiplier` scales the
    /// limits `MAX_NODES` and `MAX_TILES`.
    pub fn new(
        nodes: usize,
        regimes: usize,
        ladder: Ladder,
        headroom: usize,
    ) -> Result<Self, Stop> {
        if nodes > MOST_NODES * headroom {
            return Err(Stop::TOO_WIDE);
        }
        let blocks = nodes.div_ceil(LANES) + 1;
        Ok(Self {
            sites: vec![[Site::default(); LANES]; blocks],
            known: 0..0,
            matrices: vec![Matrix::default(); regimes * ladder.depths().len()],
            // An ordinary daily series needs about this many tiles.
            tiles: Vec::with_capacity(64),
            ladder,
            most_tiles: MOST_TILES * regimes * headroom,
        })
    }

    #[inline(always)]
    fn index(&self, matrix: MatrixKey) -> usize {
        matrix.regime * self.ladder.depths().len() + matrix.level
    }

    /// Returns the tile rows of a matrix, indexed by origin block.
    #[inline(always)]
    pub fn fans(&self, matrix: MatrixKey) -> &[Fan] {
        &self.matrices[self.index(matrix)].fans
    }

    /// Returns the smallest range that contains all the origin blocks whose tile rows reach the
    /// block `to`.
    #[inline(always)]
    pub fn sources(&self, matrix: MatrixKey, to: usize) -> &Window {
        &self.matrices[self.index(matrix)].sources[to]
    }

    /// Makes sure that the tile rows of all the blocks in `window` have been built. Fails if that
    /// takes too many tiles.
    #[inline(always)]
    pub fn require(
        &mut self,
        lattice: &impl Lattice<Site = Site>,
        transition: &impl Transition<Site>,
        matrix: MatrixKey,
        window: Window,
    ) -> Result<(), Stop> {
        let Matrix { fans, complete, .. } = &self.matrices[self.index(matrix)];
        if fans.is_empty() || window.start < complete.start || window.end > complete.end {
            self.build_missing(lattice, transition, matrix, window)?;
        }
        Ok(())
    }

    /// Returns the range of destination blocks that the tile rows of `window` reach.
    #[inline(always)]
    pub fn reached(&self, matrix: MatrixKey, window: Window) -> Window {
        let mut lowest = usize::MAX;
        let mut highest = 0;
        for Fan { blocks, .. } in &self.fans(matrix)[window] {
            lowest = lowest.min(blocks.start);
            highest = highest.max(blocks.end);
        }
        lowest..highest
    }

    /// Builds the missing tile rows of the blocks in `window`. It is kept out of the filter's loop,
    /// which needs it only when the window reaches a block for the first time.
    #[cold]
    fn build_missing(
        &mut self,
        lattice: &impl Lattice<Site = Site>,
        transition: &impl Transition<Site>,
        matrix: MatrixKey,
        window: Window,
    ) -> Result<(), Stop> {
        let index = self.index(matrix);
        let blocks = self.sites.len();
        self.matrices[index].fans.resize(blocks, Fan::default());
        self.matrices[index].sources.resize(blocks, 0..0);
        let deepest = MatrixKey {
            level: self.ladder.depths().len() - 1,
            ..matrix
        };
        for from in window.clone() {
            if !self.fans(matrix)[from].blocks.is_empty() {
                continue;
            }
            let fan = if matches!(self.ladder, Ladder::Nested(_)) && matrix != deepest {
                self.build_missing(lattice, transition, deepest, from..from + 1)?;
                self.narrowed(&self.fans(deepest)[from], matrix.level)
            } else {
                self.build_fan(lattice, transition, matrix, from)
            };
            if self.tiles.len() > self.most_tiles {
                return Err(Stop::TOO_WIDE);
            }
            for sources in &mut self.matrices[index].sources[fan.blocks.clone()] {
                if Window::is_empty(sources) {
                    *sources = from..from;
                }
                *sources = sources.start.min(from)..sources.end.max(from + 1);
            }
            self.matrices[index].fans[from] = fan;
        }
        let complete = &mut self.matrices[index].complete;
        *complete = if window.start <= complete.end && complete.start <= window.end {
            complete.start.min(window.start)..complete.end.max(window.end)
        } else {
            window
        };
        Ok(())
    }

    /// Returns `tile_row` without the tiles at its ends whose entries are all negligible at this
    /// level.
    fn narrowed(&self, fan: &Fan, level: usize) -> Fan {
        let negligible = (-self.ladder.depths()[level]).exp();
        let matters = |tile: &TileRows| {
            let mut entries = tile.iter().flat_map(|row| row.lanes);
            entries.any(|entry| entry > negligible)
        };
        let tiles = &self.tiles[fan.first..][..fan.blocks.len()];
        let low = tiles.iter().position(matters).unwrap_or(0);
        let high = tiles.iter().rposition(matters).unwrap_or(0);
        Fan {
            first: fan.first + low,
            blocks: fan.blocks.start + low..fan.blocks.start + high + 1,
        }
    }

    /// Computes the node data of `block`, and of every block between it and those already filled.
    pub fn reach(&mut self, lattice: &impl Lattice<Site = Site>, block: usize) {
        if self.known.is_empty() {
            self.known = block..block;
        }
        for new in (block..self.known.start).chain(self.known.end..=block) {
            self.sites[new] = std::array::from_fn(|lane| lattice.site(new * LANES + lane));
        }
        self.known = self.known.start.min(block)..self.known.end.max(block + 1);
    }

    /// Computes the tile from the block `from` to the block `to`, and appends it to `tiles`.
    fn push_tile(
        &mut self,
        transition: &impl Transition<Site>,
        regime: usize,
        from: usize,
        to: usize,
    ) {
        let tile = vector::vectorised(
            #[inline(always)]
            || transition.tile(regime, &self.sites[from], &self.sites[to]),
        );
        self.tiles.push(rows_of(&tile));
    }

    /// Returns whether the band continues beyond the most recent tile. For each origin, the
    /// probability of the next destination is extrapolated geometrically from the tile's columns
    /// `inner` and `edge`, and compared with `cutoff`.
    fn continues(&self, edge: usize, inner: usize, negligible: f64) -> bool {
        let beyond = |row: &Block| row.lanes[edge] * (row.lanes[edge] / row.lanes[inner]).min(1.0);
        self.tiles[self.tiles.len() - 1]
            .iter()
            .any(|row| beyond(row) > negligible)
    }

    /// Builds the tile row of the block `from`. It starts at the most likely destinations, and
    /// works outwards in both directions until the probabilities fall below the level's cutoff.
    #[inline(never)]
    fn build_fan(
        &mut self,
        lattice: &impl Lattice<Site = Site>,
        transition: &impl Transition<Site>,
        matrix: MatrixKey,
        from: usize,
    ) -> Fan {
        let negligible = (-self.ladder.depths()[matrix.level]).exp();
        let last_block = self.sites.len() - 1;
        let bulk = |lane: usize| {
            (transition.destination(matrix.regime, &self.sites[from][lane]) / LANES).min(last_block)
        };
        let bulk_low = bulk(0).min(bulk(LANES - 1));
        let bulk_high = bulk(0).max(bulk(LANES - 1));
        let first = self.tiles.len();

        let mut low = bulk_low;
        loop {
            self.reach(lattice, low);
            self.push_tile(transition, matrix.regime, from, low);
            if low == 0 || !self.continues(0, 1, negligible) {
                break;
            }
            low -= 1;
        }
        self.tiles[first..].reverse();

        let mut high = bulk_low;
        while high < last_block
            && (high < bulk_high || self.continues(LANES - 1, LANES - 2, negligible))
        {
            high += 1;
            self.reach(lattice, high);
            self.push_tile(transition, matrix.regime, from, high);
        }
        Fan {
            first,
            blocks: low..high + 1,
        }
    }
}

/// The `BlockSource` through which a leverage transition reads the model. Node data that it
/// computes is stored in `band`.
pub struct Reaching<'a, L: Lattice, T> {
    pub band: &'a mut BandMatrix<L::Site>,
    pub lattice: &'a L,
    pub transition: &'a T,
}

impl<L: Lattice, T: Transition<L::Site>> Blocks for Reaching<'_, L, T> {
    fn sensitivities(&mut self, block: usize) -> Block {
        self.band.reach(self.lattice, block);
        Block {
            lanes: self.band.sites[block].map(|site| self.lattice.sensitivity(&site)),
        }
    }

    fn log_tile(&mut self, from: usize, to: usize) -> Tile {
        let sites = &self.band.sites;
        vector::vectorised(
            #[inline(always)]
            || self.transition.log_tile(&sites[from], &sites[to]),
        )
    }
}

/// Returns one vector for each value of `block`, with that value in all its lanes.
#[inline(always)]
pub fn splats<S: Simd>(simd: S, block: &Block) -> [S::f64s; LANES] {
    let mut vectors = [simd.splat_f64s(0.0); LANES];
    for (vector, &value) in vectors.iter_mut().zip(&block.lanes) {
        *vector = simd.splat_f64s(value);
    }
    vectors
}

/// Returns SIMD vector number `i` of the product Σ_k `weights[k]` × (row k of `tile`). The even and
/// the odd rows are summed separately, because two short chains of additions keep the processor
/// busier than one long chain.
#[inline(always)]
pub fn weighted<S: Simd>(
    simd: S,
    weights: &[S::f64s; LANES],
    tile: &TileRows,
    i: usize,
) -> S::f64s {
    let mut even = simd.mul_f64s(weights[0], tile[0].vectors::<S>()[i]);
    let mut odd = simd.mul_f64s(weights[1], tile[1].vectors::<S>()[i]);
    for lane in [2, 4, 6] {
        even = simd.multiply_add(weights[lane], tile[lane].vectors::<S>()[i], even);
        odd = simd.multiply_add(weights[lane + 1], tile[lane + 1].vectors::<S>()[i], odd);
    }
    simd.add_f64s(even, odd)
}
