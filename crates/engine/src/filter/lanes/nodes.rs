//! The grids of all the lanes of a SIMD batch, aligned on a common index.
//!
//! Each lane holds one parameter point, and has a grid of its own with an *anchor* node. The common
//! index is called a *position*. All the anchors share one position, and the node k steps from a
//! lane's anchor lies k positions from it. Positions are handled in blocks of `BLOCK`.
//!
//! An observation gives a node the log weight offset + coefficient × slope, where the offset and
//! the slope belong to the node and the emission coefficient belongs to the period.

use std::f64::consts::LOG2_E;

use crate::filter::lattice::{LANES as BLOCK, Tile, Tiltable};
use crate::numeric::vector;

/// The largest number of positions on either side of the anchors. A parameter point whose state
/// needs more is left to the full grid filter.
const MOST_PLACES: usize = 1_024;

/// The grid of one parameter point, with the constants that keep its emission terms in range.
pub struct Lane<L> {
    pub lattice: L,
    /// The node that is aligned with the anchors of the other lanes.
    anchor: usize,
    /// The emission offset at the anchor. It is subtracted from the offsets of all nodes, and added
    /// back to the result once for each observation.
    pub anchor_offset: f64,
    /// The emission slope at the anchor. The slopes are divided by it and the emission coefficients
    /// are multiplied by it, so that neither depends on the units of the data.
    pub slope_unit: f64,
}

impl<L: Tiltable> Lane<L> {
    /// Prepares `grid` to be aligned at its node `anchor`.
    pub fn new(lattice: L, anchor: usize) -> Self {
        // Node 0 is avoided, because its slope can be zero.
        let weighing = lattice.weighing(&lattice.site(anchor.max(1)));
        Self {
            anchor,
            anchor_offset: weighing.offset,
            slope_unit: weighing.slope,
            lattice,
        }
    }
}

/// The emission offsets and slopes of one block of positions in one lane. They are measured
/// relative to the anchor, and multiplied by log₂ e so that they give base-2 exponents.
pub struct Weights {
    pub offsets: [f64; BLOCK],
    pub slopes: [f64; BLOCK],
}

/// The quantities that the batch filter needs from the grids, for one lane and one block of
/// positions at a time. The filter uses this as a trait object, so that its loops are compiled once
/// for all models.
pub trait Places {
    /// Returns the number of parameter points in the batch.
    fn lanes(&self) -> usize;

    /// Returns the number of blocks of positions.
    fn blocks(&self) -> usize;

    /// Returns the position that all the anchors share.
    fn origin(&self) -> usize;

    /// Returns whether the transition after a missing observation differs from the usual one.
    fn missing_has_own_matrix(&self) -> bool;

    /// Returns the probabilities of a block's nodes in the first period.
    fn start(&mut self, lane: usize, block: usize) -> [f64; BLOCK];

    /// Returns the emission offsets and slopes of a block's nodes.
    fn weights(&mut self, lane: usize, block: usize) -> Weights;

    /// Returns the leverage sensitivities of a block's nodes.
    fn sensitivities(&mut self, lane: usize, block: usize) -> [f64; BLOCK];

    /// Returns the index in a lane's grid of the node at `position`. It is negative for a position
    /// below the grid's first node.
    fn node(&self, lane: usize, place: usize) -> f64;

    /// Returns the probabilities of moving from the block `from` to the block `to`, after a period
    /// that was `observed` or missing.
    fn tile(&mut self, lane: usize, observed: bool, from: usize, to: usize) -> Tile;
}

/// The implementation of `BatchGrids` for grids of type `L`.
pub struct Nodes<'a, L: Tiltable> {
    lanes: &'a [Lane<L>],
    origin: usize,
    /// The cached node data, indexed by block and then by lane. A block's list is empty until it is
    /// first needed.
    sites: Vec<Vec<[L::Site; BLOCK]>>,
}

impl<'a, L: Tiltable> Nodes<'a, L> {
    /// Aligns the grids. The positions cover every node of every lane, up to
    /// `MAX_POSITIONS_PER_SIDE` on each side of the anchors, and one further block below them.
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

    /// Returns how many positions of a block lie below the first node of a lane's grid.
    fn unused(&self, lane: usize, block: usize) -> usize {
        let first = self.lanes[lane].anchor + block * BLOCK;
        self.origin.saturating_sub(first).min(BLOCK)
    }

    /// Returns the node data of a block in one lane, and computes it for all lanes on first use.
    /// Positions below the grid repeat its first node.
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
