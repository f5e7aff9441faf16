//! Nodes and transition tiles, built when the filter first reaches them.

use std::f64::consts::LOG2_E;

use super::filter::TOO_WIDE;
use super::{Block, Chain, LANES, Stop, Window};
use crate::numeric::vector;

/// The depths at which the filter can work: mass below `exp(-depth)` is dropped.
pub const DEPTHS: [f64; 6] = [24.0, 44.0, 80.0, 165.0, 335.0, 630.0];
/// Tiles that one pass may build, at half a kilobyte each.
const MAX_TILES: usize = 40_000;

/// What the filter needs of eight nodes. Exponents are to base two.
#[derive(Clone, Copy, Default)]
pub struct Nodes {
    pub offset: Block,
    pub slope: Block,
    pub curvature: Block,
}

/// The tiles that lead out of one block: `blocks.len()` of them, stored from `first`.
#[derive(Clone, Default)]
pub struct Fan {
    pub first: usize,
    pub blocks: Window,
}

pub struct Kernel<Site> {
    pub sites: Vec<[Site; LANES]>,
    pub nodes: Vec<Nodes>,
    /// The blocks whose sites and nodes are filled in.
    known: Window,
    /// Fans by block, for each depth with and without an observation.
    pub fans: [Vec<Fan>; 2 * DEPTHS.len()],
    pub tiles: Vec<[Block; LANES]>,
    /// Added to every depth, since a long series drops mass more often.
    extra_depth: f64,
    most_tiles: usize,
}

impl<Site: Copy + Default> Kernel<Site> {
    pub fn new(blocks: usize, periods: usize, headroom: usize) -> Self {
        Self {
            sites: vec![[Site::default(); LANES]; blocks],
            nodes: vec![Nodes::default(); blocks],
            known: 0..0,
            fans: Default::default(),
            tiles: Vec::with_capacity(64),
            most_tiles: MAX_TILES * headroom,
            extra_depth: (periods as f64 / 2_000.0).ln().max(0.0),
        }
    }

    pub fn depth(&self, level: usize) -> f64 {
        DEPTHS[level] + self.extra_depth
    }

    /// Builds any missing fans out of a window, and returns the blocks that they reach.
    #[inline(always)]
    pub fn build<C: Chain<Site = Site>>(&mut self, chain: &C, table: usize, window: Window) -> Result<Window, Stop> {
        if self.fans[table].is_empty() {
            self.fans[table] = vec![Fan::default(); self.sites.len()];
        }
        let (mut low, mut high) = (usize::MAX, 0);
        for from in window {
            if self.fans[table][from].blocks.is_empty() {
                self.build_fan(chain, table, from);
                if self.tiles.len() > self.most_tiles {
                    return Err(TOO_WIDE);
                }
            }
            let reached = &self.fans[table][from].blocks;
            (low, high) = (low.min(reached.start), high.max(reached.end));
        }
        Ok(low..high)
    }

    /// Fills in `block` and every block between it and those already known.
    pub fn reach<C: Chain<Site = Site>>(&mut self, chain: &C, block: usize) {
        if self.known.is_empty() {
            self.known = block..block;
        }
        for new in (block..self.known.start).chain(self.known.end..=block) {
            for lane in 0..LANES {
                let site = chain.site(new * LANES + lane);
                let (emission, nodes) = (chain.emission(&site), &mut self.nodes[new]);
                self.sites[new][lane] = site;
                nodes.offset.0[lane] = emission.offset * LOG2_E;
                nodes.slope.0[lane] = emission.slope * LOG2_E;
                nodes.curvature.0[lane] = emission.curvature;
            }
        }
        self.known = self.known.start.min(block)..self.known.end.max(block + 1);
    }

    /// Builds the tiles out of `from`, outwards from the bulk until they fall below the depth.
    #[inline(never)]
    fn build_fan<C: Chain<Site = Site>>(&mut self, chain: &C, table: usize, from: usize) {
        let (observed, negligible) = (table.is_multiple_of(2), (-self.depth(table / 2)).exp());
        let (origins, last, first) = (self.sites[from], self.sites.len() - 1, self.tiles.len());
        let [a, b] = [0, LANES - 1].map(|lane| (chain.destination(&origins[lane]) / LANES).min(last));
        let push = |to: usize, kernel: &mut Self| {
            kernel.reach(chain, to);
            let tile = vector::vectorised(
                #[inline(always)]
                || chain.tile(observed, &origins, &kernel.sites[to]),
            );
            kernel.tiles.push(std::array::from_fn(|lane| Block(tile.as_chunks::<LANES>().0[lane])));
        };
        // Whether the node past an edge of the newest tile matters, if the fall goes on as it ends.
        let continues = |kernel: &Self, edge: usize, inner: usize| {
            kernel.tiles[kernel.tiles.len() - 1]
                .iter()
                .any(|row| row.0[edge] * (row.0[edge] / row.0[inner]).min(1.0) > negligible)
        };
        let (mut low, mut high) = (a.min(b), a.min(b));
        push(low, self);
        while low > 0 && continues(self, 0, 1) {
            low -= 1;
            push(low, self);
        }
        self.tiles[first..].reverse();
        while high < last && (high < a.max(b) || continues(self, LANES - 1, LANES - 2)) {
            high += 1;
            push(high, self);
        }
        self.fans[table][from] = Fan { first, blocks: low..high + 1 };
    }
}
