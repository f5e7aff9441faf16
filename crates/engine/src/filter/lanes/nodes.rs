//! The lattices of all lanes, lined up on one row of places.

use std::f64::consts::LOG2_E;

use crate::filter::lattice::{LANES as BLOCK, Tile, Tiltable};
use crate::numeric::vector;

/// The places on either side of the anchors. A state that needs more is left to the full filter.
const MOST_PLACES: usize = 1_024;

/// One point's lattice.
pub struct Lane<L> {
    pub lattice: L,
    anchor: usize,
    /// The offset at the anchor, which is taken out of all the others.
    pub anchor_offset: f64,
    /// The slopes are divided by this and the tilts multiplied, so that neither has units.
    pub slope_unit: f64,
}

impl<L: Tiltable> Lane<L> {
    /// The lattice, to be lined up by its node `anchor`.
    pub fn new(lattice: L, anchor: usize) -> Self {
        // The slope of a lattice's first node can be zero.
        let weighing = lattice.weighing(&lattice.site(anchor.max(1)));
        Self {
            anchor,
            anchor_offset: weighing.offset,
            slope_unit: weighing.slope,
            lattice,
        }
    }
}

/// How observations weigh a block of places, to base two.
pub struct Weights {
    pub offsets: [f64; BLOCK],
    pub slopes: [f64; BLOCK],
}

/// What the filter asks of the lattices, a lane and a block of places at a time. Through this, its
/// loops are compiled once for all models.
pub trait Places {
    fn lanes(&self) -> usize;

    fn blocks(&self) -> usize;

    /// The place of the anchors.
    fn origin(&self) -> usize;

    fn missing_has_own_matrix(&self) -> bool;

    /// The probabilities in the first period.
    fn start(&mut self, lane: usize, block: usize) -> [f64; BLOCK];

    fn weights(&mut self, lane: usize, block: usize) -> Weights;

    fn sensitivities(&mut self, lane: usize, block: usize) -> [f64; BLOCK];

    /// The node of a lane's own lattice that stands at a place.
    fn node(&self, lane: usize, place: usize) -> f64;

    /// The probabilities of the moves between two blocks.
    fn tile(&mut self, lane: usize, observed: bool, from: usize, to: usize) -> Tile;
}

/// The [`Places`] of one model.
pub struct Nodes<'a, L: Tiltable> {
    lanes: &'a [Lane<L>],
    origin: usize,
    /// By block and then lane. Empty until the block is needed.
    sites: Vec<Vec<[L::Site; BLOCK]>>,
}

impl<'a, L: Tiltable> Nodes<'a, L> {
    /// Places for all the nodes of all lanes, within the limit, and an empty block below them.
    pub fn new(lanes: &'a [Lane<L>]) -> Self {
        let mut below = 0;
        let mut above = 0;
        for lane in lanes {
            below = lane.anchor.max(below);
            above = lane.lattice.len().saturating_sub(lane.anchor).max(above);
        }
        let origin = below.min(MOST_PLACES).next_multiple_of(BLOCK) + BLOCK;
        Self {
            lanes,
            origin,
            sites: vec![Vec::new(); (origin + above.min(MOST_PLACES)) / BLOCK + 1],
        }
    }

    /// How many places of a block lie below a lane's first node.
    fn unused(&self, lane: usize, block: usize) -> usize {
        let first = self.lanes[lane].anchor + block * BLOCK;
        self.origin.saturating_sub(first).min(BLOCK)
    }

    /// The unused places repeat the first node.
    fn sites(&mut self, lane: usize, block: usize) -> [L::Site; BLOCK] {
        if self.sites[block].is_empty() {
            for Lane {
                lattice, anchor, ..
            } in self.lanes
            {
                let node = |i: usize| (anchor + block * BLOCK + i).saturating_sub(self.origin);
                self.sites[block].push(std::array::from_fn(|i| lattice.site(node(i))));
            }
        }
        self.sites[block][lane]
    }
}

impl<L: Tiltable> Places for Nodes<'_, L> {
    fn lanes(&self) -> usize {
        self.lanes.len()
    }

    fn blocks(&self) -> usize {
        self.sites.len()
    }

    fn origin(&self) -> usize {
        self.origin
    }

    fn missing_has_own_matrix(&self) -> bool {
        L::MISSING_HAS_OWN_MATRIX
    }

    fn start(&mut self, lane: usize, block: usize) -> [f64; BLOCK] {
        let sites = self.sites(lane, block);
        let mut start = sites.map(|site| vector::exp(self.lanes[lane].lattice.log_start(&site)));
        start[..self.unused(lane, block)].fill(0.0);
        start
    }

    fn weights(&mut self, lane: usize, block: usize) -> Weights {
        let sites = self.sites(lane, block);
        let own = &self.lanes[lane];
        let weighings = sites.map(|site| own.lattice.weighing(&site));
        Weights {
            offsets: std::array::from_fn(|i| (weighings[i].offset - own.anchor_offset) * LOG2_E),
            slopes: std::array::from_fn(|i| weighings[i].slope / own.slope_unit * LOG2_E),
        }
    }

    fn sensitivities(&mut self, lane: usize, block: usize) -> [f64; BLOCK] {
        let sites = self.sites(lane, block);
        sites.map(|site| self.lanes[lane].lattice.sensitivity(&site))
    }

    fn node(&self, lane: usize, place: usize) -> f64 {
        (self.lanes[lane].anchor + place) as f64 - self.origin as f64
    }

    fn tile(&mut self, lane: usize, observed: bool, from: usize, to: usize) -> Tile {
        let unused_origins = self.unused(lane, from);
        let unused_destinations = self.unused(lane, to);
        if unused_origins == BLOCK || unused_destinations == BLOCK {
            return [0.0; BLOCK * BLOCK];
        }
        let from = self.sites(lane, from);
        let to = self.sites(lane, to);
        let lattice = &self.lanes[lane].lattice;
        let mut tile = vector::vectorised(
            #[inline(always)]
            || lattice.tile(observed, &from, &to),
        );
        if unused_origins + unused_destinations > 0 {
            tile[..unused_origins * BLOCK].fill(0.0);
            for row in vector::groups_mut::<BLOCK>(&mut tile) {
                row[..unused_destinations].fill(0.0);
            }
        }
        tile
    }
}
