//! The lattice filter for a batch of parameter points at once, with one point in each vector lane.
//!
//! Each lane has its own lattice, matrix and observations. The lanes share one window of nodes, so
//! a period is a plain loop without a shuffle or a half-empty tile. There is no shadow either: the
//! window and the band are cut at the [`Needs`] that the full filter has found at points nearby.
//! So this filter cannot vouch for its own error, and whoever uses it must compare the two.

mod band;
mod forward;
mod nodes;
mod period;
mod pushed;
mod series;
mod twisted;

use self::forward::Forward;
use self::nodes::{Lane, Nodes};
use self::series::Series;
use super::feedback::Feedback;
use super::lattice::{Needs, Tiltable};
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// Parameter points on their way to the filter.
pub struct Batch<L, P> {
    lanes: Vec<Lane<L>>,
    /// By lane, the part of the log total that the filter leaves out.
    log_constants: Vec<f64>,
    series: Series<P>,
}

impl<L: Tiltable, P: Precision> Batch<L, P> {
    /// For as many periods as the `needs` have.
    pub fn new(needs: &Needs) -> Self {
        Self {
            lanes: Vec::new(),
            log_constants: Vec::new(),
            series: Series::new(needs.below.len()),
        }
    }

    /// Whether numbers of this precision have the range for these needs. A twisted matrix goes only
    /// as deep as they allow. Few points need more, and whoever compares the filters will see it.
    pub fn can_meet(needs: &Needs) -> bool {
        f64::from(needs.deepest_tail().max(needs.deepest_arrival())) < period::greatest_depth::<P>()
    }

    /// Adds a point, of as many as a vector has lanes. The lanes are lined up by their `anchor`
    /// nodes, which should lie in the bulk of the starting law and stand for about the same state.
    pub fn push(&mut self, lattice: L, anchor: usize, tilts: &[f64], feedback: Option<&Feedback>) {
        let lane = Lane::new(lattice, anchor);
        self.log_constants
            .push(self.series.push(tilts, lane.slope_unit, feedback));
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
        let tail_power = |lane: &Lane<L>| lane.lattice.tail_power();
        let log_totals = vector::dispatch(Forward {
            nodes: &mut Nodes::new(&self.lanes),
            series: &self.series,
            tail_powers: self.lanes.iter().filter_map(tail_power).collect(),
            observed,
            needs,
        });
        let observations = observed.iter().filter(|&&seen| seen).count() as f64;
        let whole = |(lane, log_total): (usize, Option<f64>)| {
            Some(
                log_total?
                    + self.log_constants[lane]
                    + observations * self.lanes[lane].anchor_offset,
            )
        };
        log_totals.into_iter().enumerate().map(whole).collect()
    }
}
