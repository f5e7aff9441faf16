//! The grid filter for a batch of parameter points at once, with one point in each lane of a SIMD
//! vector.
//!
//! # Problem
//!
//! The sampler needs the likelihood at many parameter points that it knows in advance. The full
//! filter, `grid::filter`, takes one point at a time and fills its vectors with neighbouring nodes.
//! Its tiles are then half empty, and its truncation error estimate doubles the work.
//!
//! # Algorithm
//!
//! Each lane has its own grid, transition matrix P and observations. The grids are aligned at
//! anchor nodes that stand for about the same value of the state. A *position* is an index into the
//! aligned grids, and so names one node in each lane. Every lane runs the same recursion, over
//! positions i and j:
//!
//! ```text
//! f_t(j) = exp(offset_j + coefficient_t slope_j) Σ_i f_{t−1}(i) P(i, j)
//! ```
//!
//! The likelihood is Σ_j f_T(j), apart from factors that do not involve the state.
//! `grid::LogLinearGrid` defines the offsets and slopes, and the heavy-tailed variant of the
//! formula. The lanes share one *window*, the range of positions that hold mass, so a period is a
//! plain loop that moves no data between lanes. Positions are processed in *groups* of four, and
//! tables are built in *blocks* of eight. The arithmetic is in single or double precision.
//!
//! # Error
//!
//! This filter does not estimate its own error. It cuts off the tails of f_t and the entries of P
//! at `TruncationThresholds`, which the full filter has computed at nearby parameter points so that
//! what is dropped has negligible probability given all the data. The result is accurate only as
//! far as those thresholds hold at the batch's points, so the caller must check it against the full
//! filter. A lane returns `None` if its numbers leave the floating-point range or its state leaves
//! the positions.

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

/// A batch of parameter points, each with a grid of type `L` and its observations, to be filtered
/// together in the precision `P`.
pub struct Batch<L, P> {
    lanes: Vec<Lane<L>>,
    /// For each lane, the term of the log normalising constant that does not involve the state and
    /// comes from a leverage scaling. It is added after filtering.
    log_constants: Vec<f64>,
    series: Series<P>,
}

impl<L: Tiltable, P: Precision> Batch<L, P> {
    /// Creates an empty batch for a series with as many periods as `thresholds` covers.
    pub fn new(needs: &Needs) -> Self {
        Self {
            lanes: Vec::new(),
            log_constants: Vec::new(),
            series: Series::new(needs.below.len()),
        }
    }

    /// Returns whether the precision `P` has enough range for these thresholds.
    ///
    /// `TruncationThresholds::untwisted` is not checked, so under a leverage scaling the matrix
    /// keeps only the entries that `P` can represent. Few points need smaller entries, and the
    /// caller's comparison with the full filter reveals those that do.
    pub fn can_meet(needs: &Needs) -> bool {
        f64::from(needs.deepest_tail().max(needs.deepest_arrival())) < period::greatest_depth::<P>()
    }

    /// Adds one parameter point, given its grid, the emission coefficient of each period and any
    /// leverage. A batch holds at most as many points as a vector has lanes.
    ///
    /// The grids are aligned at their `anchor` nodes. An anchor should lie in the bulk of the
    /// initial distribution, and stand for about the same value of the state in every lane.
    pub fn push(&mut self, lattice: L, anchor: usize, tilts: &[f64], feedback: Option<&Feedback>) {
        let lane = Lane::new(lattice, anchor);
        self.log_constants
            .push(self.series.push(tilts, lane.slope_unit, feedback));
        self.lanes.push(lane);
    }

    /// Runs the filter, and returns each point's log normalising constant: the logarithm of the
    /// total weight of all paths of the state. An entry is `None` if the lane's numbers left the
    /// floating-point range or its state left the available positions.
    ///
    /// `observed` says which periods have an observation. Periods past its end have none.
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
