//! Nodes and transition tiles, built when the filter first reaches them.

use std::f64::consts::LOG2_E;

use super::{Block, Chain, LANES, Window};
use crate::numeric::vector;

/// The depths at which the filter can work: mass below `exp(-depth)` is dropped.
pub const DEPTHS: [f64; 6] = [30.0, 48.0, 85.0, 170.0, 340.0, 640.0];

/// What the filter needs of eight nodes. Exponents are to base two.
#[derive(Clone, Copy, Default)]
pub struct Nodes {
    pub offset: Block,
    pub slope: Block,
    pub hold: Block,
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
}

impl<Site: Copy + Default> Kernel<Site> {
    pub fn new(blocks: usize) -> Self {
        Self {
            sites: vec![[Site::default(); LANES]; blocks],
            nodes: vec![Nodes::default(); blocks],
            known: 0..0,
            fans: Default::default(),
            tiles: Vec::with_capacity(64),
        }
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
                nodes.hold.0[lane] = emission.log_hold.max(-300.0).exp();
                nodes.curvature.0[lane] = emission.curvature;
            }
        }
        self.known = self.known.start.min(block)..self.known.end.max(block + 1);
    }

    /// Builds the tiles out of `from`, outwards from the bulk until they fall below the depth.
    #[inline(never)]
    pub fn build_fan<C: Chain<Site = Site>>(&mut self, chain: &C, table: usize, from: usize) {
        let (observed, negligible) = (table.is_multiple_of(2), (-DEPTHS[table / 2]).exp());
        let (origins, last) = (self.sites[from], self.sites.len() - 1);
        let [a, b] = [0, LANES - 1].map(|lane| (chain.destination(&origins[lane]) / LANES).min(last));
        let first = self.tiles.len();
        let push = |to: usize, edge: usize, kernel: &mut Self| {
            kernel.reach(chain, to);
            let tile = vector::dispatch(
                #[inline(always)]
                || chain.tile(observed, &origins, &kernel.sites[to]),
            );
            let rows = tile.as_chunks::<LANES>().0;
            kernel.tiles.push(std::array::from_fn(|lane| Block(rows[lane])));
            rows.iter().any(|row| row[edge] > negligible)
        };
        let mut low = a.min(b);
        while push(low, 0, self) && low > 0 {
            low -= 1;
        }
        self.tiles[first..].reverse();
        let mut high = a.min(b);
        let mut open = self.tiles[self.tiles.len() - 1].iter().any(|row| row.0[LANES - 1] > negligible);
        while (open || high < a.max(b)) && high < last {
            high += 1;
            open = push(high, LANES - 1, self);
        }
        self.fans[table][from] = Fan { first, blocks: low..high + 1 };
    }
}
