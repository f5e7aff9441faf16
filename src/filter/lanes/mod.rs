//! The lattice filter for a batch of parameter points at once, with one point in each vector lane.
//!
//! Each lane has its own lattice, matrix and observations. The lanes share one window of nodes, so
//! a period is a plain loop without a shuffle or a half-empty tile. There is no shadow either: the
//! window and the band are cut at the [`Needs`] that the full filter has found at points nearby.
//! So this filter cannot vouch for its own error, and whoever uses it must compare the two.

mod band;
mod forward;
mod nodes;

use self::forward::{Forward, Series};
use self::nodes::{Lane, Nodes};
use super::lattice::{Needs, Tiltable};
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// Parameter points on their way to the filter.
pub struct Batch<L, P> {
    lanes: Vec<Lane<L>>,
    /// Lane after lane.
    tilts: Vec<P>,
}

impl<L: Tiltable, P: Precision> Batch<L, P> {
    /// Room for the tilts of as many points as a vector has lanes.
    pub fn new(periods: usize) -> Self {
        let width = crate::numeric::precision::width::<P>();
        Self {
            lanes: Vec::with_capacity(width),
            tilts: Vec::with_capacity(width * periods),
        }
    }

    /// Whether numbers of this precision have the range for these needs.
    pub fn can_meet(needs: &Needs) -> bool {
        f64::from(needs.deepest_tail().max(needs.deepest_arrival()))
            < forward::greatest_depth::<P>()
    }

    /// Adds a point. The lanes are lined up by their `anchor` nodes, which should lie in the bulk
    /// of the starting law and stand for about the same state.
    pub fn push(&mut self, lattice: L, anchor: usize, tilts: &[f64]) {
        let lane = Lane::new(lattice, anchor);
        let unit = lane.slope_unit;
        vector::vectorised(
            #[inline(always)]
            || {
                self.tilts
                    .extend(tilts.iter().map(|tilt| P::narrow(tilt * unit)));
            },
        );
        self.lanes.push(lane);
    }

    /// For each point, the log of the total weight of all paths. It is `None` where the numbers ran
    /// out of range or the state ran out of nodes.
    ///
    /// Periods past the end of `observed` have no observation.
    pub fn filter(self, observed: &[bool], needs: &Needs) -> Vec<Option<f64>> {
        if self.lanes.is_empty() {
            return Vec::new();
        }
        let series = Series {
            tilts: &self.tilts,
            observed,
            needs,
        };
        let log_totals = vector::dispatch(Forward {
            nodes: &mut Nodes::new(&self.lanes),
            series,
        });
        let observations = observed.iter().filter(|&&seen| seen).count() as f64;
        let whole = |(lane, log_total): (&Lane<L>, Option<f64>)| {
            Some(log_total? + observations * lane.anchor_offset)
        };
        self.lanes.iter().zip(log_totals).map(whole).collect()
    }
}
