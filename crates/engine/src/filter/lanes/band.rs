//! The lanes' transition matrices, stored by destination and built where the window goes.

use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::Zeroable;

use super::nodes::Places;
use crate::filter::lattice::LANES as BLOCK;
use crate::numeric::precision::Precision;

/// Places that are worked on together, so that each origin is loaded once for all of them.
pub const GROUP: usize = 4;
/// The groups in a block.
pub const GROUPS: usize = BLOCK / GROUP;
/// Levels of the band for each standard deviation of a normal move. Nodes are about one apart.
const LEVELS_PER_SD: f64 = 2.0;

/// One vector for each place of a group, starting on a cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Group<V> {
    pub places: [V; GROUP],
}

impl<V: Zeroable + Copy> Group<V> {
    /// Zero in every lane.
    #[inline(always)]
    pub fn zero() -> Self {
        Self {
            places: [V::zeroed(); GROUP],
        }
    }

    /// Sets one lane of a place, which may be counted from any group's first.
    #[inline(always)]
    pub fn set<P: Precision<Vector<S> = V>, S: Simd>(
        &mut self,
        place: usize,
        lane: usize,
        value: f64,
    ) {
        P::lanes_mut::<S>(&mut self.places[place % GROUP])[lane] = P::narrow(value);
    }
}

/// The level of the band that holds the moves down to this depth.
pub fn level_of(depth: u16) -> usize {
    (LEVELS_PER_SD * (2.0 * f64::from(depth)).sqrt()).ceil() as usize
}

/// The least probability at a level, as a share of the likeliest move to the same place.
fn least_share(level: usize) -> f64 {
    (-(level as f64 / LEVELS_PER_SD).powi(2) / 2.0).exp()
}

/// The moves into one group.
#[derive(Clone)]
pub struct Inflow<V> {
    /// The origins that need no more building: they have rows, or lie beyond the band.
    pub known: Range<usize>,
    /// The origin of the first row.
    pub first: usize,
    pub rows: Vec<Group<V>>,
    /// By level, the origins that matter.
    pub origins: Vec<Range<usize>>,
}

/// One matrix for each lane.
pub struct Band<P: Precision, S: Simd> {
    observed: bool,
    /// Smaller entries are zero, which keeps subnormal numbers out of the products.
    least_entry: f64,
    /// By level.
    least_shares: Vec<f64>,
    /// By group.
    pub inflows: Vec<Inflow<P::Vector<S>>>,
}

impl<P: Precision, S: Simd> Band<P, S> {
    /// The matrices after an observation or after none, with levels down to `depth`.
    pub fn new(blocks: usize, observed: bool, depth: u16, least_entry: f64) -> Self {
        let unbuilt = Inflow {
            known: 0..0,
            first: 0,
            rows: Vec::new(),
            origins: Vec::new(),
        };
        Self {
            observed,
            least_entry,
            least_shares: (0..=level_of(depth)).map(least_share).collect(),
            inflows: vec![unbuilt; blocks * GROUPS],
        }
    }

    /// Builds the moves from the places `window` into the block that holds `group`.
    #[cold]
    #[inline(never)]
    pub fn build(&mut self, simd: S, places: &mut dyn Places, group: usize, window: Range<usize>) {
        let to = group / GROUPS;
        simd.vectorize(
            #[inline(always)]
            || {
                loop {
                    let Inflow {
                        known, first, rows, ..
                    } = &self.inflows[group];
                    let from = if rows.is_empty() {
                        to.clamp(window.start / BLOCK, (window.end - 1) / BLOCK)
                    } else if window.start < known.start {
                        first / BLOCK - 1
                    } else if window.end > known.end {
                        (first + rows.len()) / BLOCK
                    } else {
                        break;
                    };
                    self.add_tiles(places, from, to);
                    for inflow in &mut self.inflows[to * GROUPS..][..GROUPS] {
                        Self::find_origins(simd, inflow, &self.least_shares);
                    }
                }
            },
        );
    }

    /// Adds the rows of a block of origins, which lies next to those that the block `to` has.
    #[inline(always)]
    fn add_tiles(&mut self, places: &mut dyn Places, from: usize, to: usize) {
        let mut rows = [[Group::<P::Vector<S>>::zero(); BLOCK]; GROUPS];
        let width = P::width::<S>();
        let mut entries = [P::zeroed(); BLOCK * BLOCK];
        for lane in 0..width {
            // Spare lanes repeat the last point.
            if lane < places.lanes() {
                let tile = places.tile(lane, self.observed, from, to);
                for (entry, &value) in entries.iter_mut().zip(&tile) {
                    *entry = P::narrow(if value < self.least_entry { 0.0 } else { value });
                }
            }
            for (at, &entry) in entries.iter().enumerate() {
                let destination = at % BLOCK;
                let row = &mut rows[destination / GROUP][at / BLOCK];
                P::lanes_mut::<S>(&mut row.places[destination % GROUP])[lane] = entry;
            }
        }
        for (inflow, rows) in self.inflows[to * GROUPS..].iter_mut().zip(rows) {
            if inflow.rows.is_empty() || from * BLOCK < inflow.first {
                inflow.first = from * BLOCK;
                inflow.rows.splice(0..0, rows);
            } else {
                inflow.rows.extend(rows);
            }
        }
    }

    /// Whether a row has an entry above `share` of the `peaks` of its destinations.
    #[inline(always)]
    fn matters(
        simd: S,
        row: &Group<P::Vector<S>>,
        peaks: &Group<P::Vector<S>>,
        share: f64,
    ) -> bool {
        let inverse = P::splat(simd, 1.0 / share);
        let mut any = false;
        for (&entry, &peak) in row.places.iter().zip(&peaks.places) {
            any |= P::any_above::<S>(P::mul(simd, entry, inverse), peak);
        }
        any
    }

    /// Works out the origins of each level, and so whether the band ends among the rows.
    #[inline(always)]
    fn find_origins(simd: S, inflow: &mut Inflow<P::Vector<S>>, least_shares: &[f64]) {
        let rows = &inflow.rows;
        let mut peaks = Group::zero();
        for row in rows {
            for (peak, &entry) in peaks.places.iter_mut().zip(&row.places) {
                *peak = P::max(simd, *peak, entry);
            }
        }
        let mut low = 0;
        let mut high = rows.len();
        inflow.origins.resize(least_shares.len(), 0..0);
        for (origins, &share) in inflow.origins.iter_mut().zip(least_shares).rev() {
            while low < high && !Self::matters(simd, &rows[low], &peaks, share) {
                low += 1;
            }
            while low < high && !Self::matters(simd, &rows[high - 1], &peaks, share) {
                high -= 1;
            }
            *origins = inflow.first + low..inflow.first + high;
        }
        inflow.known = inflow.first..inflow.first + rows.len();
        let widest = &inflow.origins[least_shares.len() - 1];
        if !widest.is_empty() && widest.start > inflow.known.start {
            inflow.known.start = 0;
        }
        if !widest.is_empty() && widest.end < inflow.known.end {
            inflow.known.end = usize::MAX;
        }
    }
}
