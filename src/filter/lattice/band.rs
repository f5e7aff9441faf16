//! The sites and the transition matrices, built when the filter first reaches them.

use super::block::{Block, LANES, Stop, Window};
use super::depth::{DEPTHS, depth};
use super::seam::{Lattice, Transition};
use crate::numeric::vector;

/// Tiles that a pass may build for each regime, at half a kilobyte each.
const MOST_TILES: usize = 20_000;

/// A tile as the filter reads it: one block of destinations for each origin.
pub type TileRows = [Block; LANES];

/// Which matrix a period moves by.
#[derive(Clone, Copy, PartialEq)]
pub struct MatrixKey {
    pub level: usize,
    pub regime: usize,
}

impl MatrixKey {
    #[inline(always)]
    fn index(self) -> usize {
        self.regime * DEPTHS.len() + self.level
    }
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
    /// By matrix, the fan out of each block. An empty one has not been built.
    fans: Vec<Vec<Fan>>,
    pub tiles: Vec<TileRows>,
    periods: usize,
    most_tiles: usize,
}

impl<Site: Copy + Default> BandMatrix<Site> {
    /// Room for `blocks` blocks, with `headroom` times the usual limit on the tiles.
    pub fn new(blocks: usize, regimes: usize, periods: usize, headroom: usize) -> Self {
        Self {
            sites: vec![[Site::default(); LANES]; blocks],
            known: 0..0,
            fans: vec![Vec::new(); regimes * DEPTHS.len()],
            // An ordinary daily series needs about this many.
            tiles: Vec::with_capacity(64),
            periods,
            most_tiles: MOST_TILES * regimes * headroom,
        }
    }

    /// The fans of a matrix, by the block that they lead out of.
    #[inline(always)]
    pub fn fans(&self, matrix: MatrixKey) -> &[Fan] {
        &self.fans[matrix.index()]
    }

    /// Builds any missing fans out of a window, and returns the blocks that they reach.
    #[inline(always)]
    pub fn build(
        &mut self,
        lattice: &impl Lattice<Site = Site>,
        transition: &impl Transition<Site>,
        matrix: MatrixKey,
        window: Window,
    ) -> Result<Window, Stop> {
        if self.fans(matrix).is_empty() {
            self.fans[matrix.index()] = vec![Fan::default(); self.sites.len()];
        }
        loop {
            let fans = &self.fans(matrix)[window.clone()];
            let mut lowest = usize::MAX;
            let mut highest = 0;
            let mut all_built = true;
            for Fan { blocks, .. } in fans {
                all_built &= !blocks.is_empty();
                lowest = lowest.min(blocks.start);
                highest = highest.max(blocks.end);
            }
            if all_built {
                return Ok(lowest..highest);
            }
            self.build_missing(lattice, transition, matrix, window.clone())?;
        }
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
        for from in window {
            if self.fans(matrix)[from].blocks.is_empty() {
                self.fans[matrix.index()][from] = self.build_fan(lattice, transition, matrix, from);
                if self.tiles.len() > self.most_tiles {
                    return Err(Stop::TOO_WIDE);
                }
            }
        }
        Ok(())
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
        self.tiles.push(std::array::from_fn(|origin| Block {
            lanes: vector::groups(&tile)[origin],
        }));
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
        let negligible = (-depth(matrix.level, self.periods)).exp();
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
