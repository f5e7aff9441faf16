//! The sites and the transition matrices, built when the filter first reaches them.

use pulp::Simd;

use super::block::{Block, LANES, Stop, Tile, Window};
use super::leg::Blocks;
use super::seam::{Lattice, Transition};
use crate::numeric::vector::{self, MultiplyAdd};

/// A lattice of more nodes would take longer to lay out than a whole ordinary pass.
const MOST_NODES: usize = 1 << 18;
/// Tiles that a pass may build for each regime, at half a kilobyte each.
const MOST_TILES: usize = 20_000;

/// A tile as the filter reads it: one block of destinations for each origin.
pub type TileRows = [Block; LANES];

/// A tile in that form.
pub fn rows_of(tile: &Tile) -> TileRows {
    std::array::from_fn(|origin| Block {
        lanes: vector::groups(tile)[origin],
    })
}

/// Which matrix a period moves by.
#[derive(Clone, Copy, PartialEq)]
pub struct MatrixKey {
    pub level: usize,
    pub regime: usize,
}

/// The depths at which matrices are cut, by level.
pub enum Ladder {
    /// Each level has its own tiles, so that a deep one costs nothing until it is needed.
    Separate(Vec<f64>),
    /// Each level takes what it needs from the tiles of the last, so that they share the cache.
    Nested(Vec<f64>),
}

impl Ladder {
    #[inline(always)]
    fn depths(&self) -> &[f64] {
        let (Self::Separate(depths) | Self::Nested(depths)) = self;
        depths
    }
}

/// What has been built of one matrix. Both lists have an entry for each block, or none.
#[derive(Clone, Default)]
struct Matrix {
    /// The fan out of a block. An empty one has not been built.
    fans: Vec<Fan>,
    /// The blocks from the first to the last whose fans reach a block.
    sources: Vec<Window>,
    /// A run of blocks whose fans have all been built.
    complete: Window,
}

/// The tiles that lead out of one block: one for each of `blocks`, stored from `first`.
#[derive(Clone, Default)]
pub struct Fan {
    pub first: usize,
    pub blocks: Window,
}

/// The parts of the banded matrices that have been needed so far.
pub struct BandMatrix<Site> {
    pub sites: Vec<[Site; LANES]>,
    /// The blocks whose sites are filled in.
    known: Window,
    /// By regime, and then by level.
    matrices: Vec<Matrix>,
    pub tiles: Vec<TileRows>,
    ladder: Ladder,
    most_tiles: usize,
}

impl<Site: Copy + Default> BandMatrix<Site> {
    /// Room for a lattice of this many `nodes`, with `headroom` times the usual limits.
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
            // An ordinary daily series needs about this many.
            tiles: Vec::with_capacity(64),
            ladder,
            most_tiles: MOST_TILES * regimes * headroom,
        })
    }

    #[inline(always)]
    fn index(&self, matrix: MatrixKey) -> usize {
        matrix.regime * self.ladder.depths().len() + matrix.level
    }

    /// The fans of a matrix, by the block that they lead out of.
    #[inline(always)]
    pub fn fans(&self, matrix: MatrixKey) -> &[Fan] {
        &self.matrices[self.index(matrix)].fans
    }

    /// The blocks from the first to the last whose fans reach the block `to`.
    #[inline(always)]
    pub fn sources(&self, matrix: MatrixKey, to: usize) -> &Window {
        &self.matrices[self.index(matrix)].sources[to]
    }

    /// Builds any missing fans out of a window.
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

    /// The blocks that the fans out of a window reach.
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

    /// Kept out of the filter's loop, which needs it only where the window goes for the first time.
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

    /// A fan without the tiles at its ends that are negligible at this level.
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

    /// Fills in the sites of `block`, and of every block between it and those already known.
    pub fn reach(&mut self, lattice: &impl Lattice<Site = Site>, block: usize) {
        if self.known.is_empty() {
            self.known = block..block;
        }
        for new in (block..self.known.start).chain(self.known.end..=block) {
            self.sites[new] = std::array::from_fn(|lane| lattice.site(new * LANES + lane));
        }
        self.known = self.known.start.min(block)..self.known.end.max(block + 1);
    }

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

    /// Whether the node past the lane `edge` of the newest tile matters, if the probabilities go on
    /// falling as they do from the lane `inner`.
    fn continues(&self, edge: usize, inner: usize, negligible: f64) -> bool {
        let beyond = |row: &Block| row.lanes[edge] * (row.lanes[edge] / row.lanes[inner]).min(1.0);
        self.tiles[self.tiles.len() - 1]
            .iter()
            .any(|row| beyond(row) > negligible)
    }

    /// Builds the tiles out of `from`, outwards from the bulk until they fall below the depth.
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

/// A lattice as its feedback sees it. The sites that this reaches stay in the band.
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

/// Each of a block's values in all the lanes of a vector.
#[inline(always)]
pub fn splats<S: Simd>(simd: S, block: &Block) -> [S::f64s; LANES] {
    let mut vectors = [simd.splat_f64s(0.0); LANES];
    for (vector, &value) in vectors.iter_mut().zip(&block.lanes) {
        *vector = simd.splat_f64s(value);
    }
    vectors
}

/// One vector of a tile's rows, weighted. Two short chains of additions keep the units busier than
/// one.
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
