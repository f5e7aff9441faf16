//! The banded transition matrices of a SIMD batch, one in each lane.
//!
//! A *position* indexes the aligned grids of all lanes. Positions come in *groups* of `GROUP_SIZE`
//! and in *blocks* of `BLOCK`. The matrices are stored by destination group, and an entry is built
//! only when the filter first needs it. A *level* selects a bandwidth: a higher level includes
//! smaller transition probabilities.

use std::ops::Range;

use pulp::Simd;
use pulp::bytemuck::Zeroable;

use super::nodes::Places;
use crate::filter::lattice::LANES as BLOCK;
use crate::numeric::precision::Precision;

/// The number of positions in a group. They are computed together, so that the mass at each origin
/// is loaded once for all of them.
pub const GROUP: usize = 4;
/// The number of groups in a block of positions.
pub const GROUPS: usize = BLOCK / GROUP;
/// The number of bandwidth levels for each standard deviation of a normal transition. Nodes are
/// about one standard deviation apart.
const LEVELS_PER_SD: f64 = 2.0;

/// One SIMD vector for each position of a group, aligned to a cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Group<V> {
    pub places: [V; GROUP],
}

impl<V: Zeroable + Copy> Group<V> {
    /// Returns a group that is zero at every position and in every lane.
    #[inline(always)]
    pub fn zero() -> Self {
        Self {
            places: [V::zeroed(); GROUP],
        }
    }

    /// Sets one lane of one position. Only `position % GROUP_SIZE` is used, so the position may be
    /// counted from the start of any group.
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

/// Returns the lowest level that includes every transition probability above exp(−`threshold`)
/// times the largest. A normal density falls that far at √(2 threshold) standard deviations.
pub fn level_of(depth: u16) -> usize {
    (LEVELS_PER_SD * (2.0 * f64::from(depth)).sqrt()).ceil() as usize
}

/// Returns the smallest transition probability that a level includes, relative to the largest one
/// with the same destination.
fn least_share(level: usize) -> f64 {
    (-(level as f64 / LEVELS_PER_SD).powi(2) / 2.0).exp()
}

/// The transition probabilities into one group of destinations.
#[derive(Clone)]
pub struct Inflow<V> {
    /// The origins for which nothing more has to be built, because they either have rows or lie
    /// outside the band.
    pub known: Range<usize>,
    /// The origin position to which `rows[0]` belongs.
    pub first: usize,
    /// For each of a run of consecutive origins, the probabilities of moving to the positions of
    /// the group.
    pub rows: Vec<Group<V>>,
    /// For each level, the range of origins whose probabilities are large enough to be included.
    pub origins: Vec<Range<usize>>,
}

/// The parts that have been built so far of one banded transition matrix in each lane.
pub struct Band<P: Precision, S: Simd> {
    /// Whether the matrices apply after an observed period rather than after a missing one.
    observed: bool,
    /// The smallest entry that is stored. Smaller ones are set to zero, which keeps subnormal
    /// numbers out of the products.
    least_entry: f64,
    /// The value of `min_relative_probability` for each level.
    least_shares: Vec<f64>,
    /// The transitions into each group of positions.
    pub inflows: Vec<Inflow<P::Vector<S>>>,
}

impl<P: Precision, S: Simd> Band<P, S> {
    /// Creates unbuilt matrices for `blocks` blocks of positions, with enough levels for
    /// `threshold`. `observed` chooses between the transitions after an observed period and after a
    /// missing one.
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

    /// Builds the transition probabilities from the positions in `window` into the block that
    /// contains `group`. It adds one block of origins at a time, until the window is covered or the
    /// band ends.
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

    /// Adds the probabilities of moving from the block `from` to the block `to`. `from` must be
    /// adjacent to the origins that `to` already has, if it has any.
    #[inline(always)]
    fn add_tiles(&mut self, places: &mut dyn Places, from: usize, to: usize) {
        let mut rows = [[Group::<P::Vector<S>>::zero(); BLOCK]; GROUPS];
        let width = P::width::<S>();
        let mut entries = [P::zeroed(); BLOCK * BLOCK];
        for lane in 0..width {
            // Lanes beyond the last parameter point repeat its entries.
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

    /// Returns whether any entry of `row`, in any lane, exceeds `min_ratio` times the largest entry
    /// with the same destination.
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

    /// Recomputes the range of origins for each level. If the widest range ends inside the rows
    /// that have been built, the band ends there, and every origin beyond it is marked as covered.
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
