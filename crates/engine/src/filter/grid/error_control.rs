//! A whole pass of the grid filter, with adaptive control of its truncation error.
//!
//! # Problem
//!
//! The filter drops probabilities below exp(−d), for a *threshold* d that is chosen from a few
//! *levels*. A low threshold is fast, but an outlier can make mass that was dropped in earlier
//! periods matter. That shows only when the outlier is reached.
//!
//! The state lies on a line of quadrature *nodes*, which are stored in *blocks* of eight. The
//! *window* is the range of blocks that hold mass, and a *tile* holds the probabilities of moving
//! from one block to another.
//!
//! # Algorithm
//!
//! The series is filtered in *segments* of `SEGMENT_PERIODS` periods, and the predicted
//! distribution is saved at the start of each. After segment k of n, the filter's estimate of the
//! relative error in the likelihood so far (see `forward`) must satisfy
//!
//! ```text
//! estimate ≤ INITIAL_TOLERANCE + ADDED_TOLERANCE × k / max(n, MIN_SEGMENTS)
//! ```
//!
//! If it does not, the level is raised by one or two for that segment and for enough earlier ones
//! for the filter to forget what it dropped, and the pass resumes from the first that changed. It
//! goes twice as far back each time the same segment fails. After a segment succeeds, the level
//! falls again by one.
//!
//! # Error
//!
//! The estimate accumulates over the series, so a pass that finishes has an estimated relative
//! error of at most 1.2e-6 in the likelihood, and so the same estimated absolute error in the
//! log-likelihood. The estimate is not a proved bound, but it mostly overstates the loss by a
//! factor of a hundred or more. A pass that cannot meet the tolerance at the highest level, or that
//! uses up its work budget, fails instead of returning an inaccurate value.

use pulp::{Simd, WithSimd};

use super::block::{BLOCK_SIZE, BlockMasses, BlockRange, FilterFailure};
use super::forward::{ForwardFilter, SEGMENT_PERIODS};
use super::threshold_levels::{MAX_LEVEL, THRESHOLDS};
use super::traits::{Emission, Grid, Transition};

/// The estimated relative error in the likelihood that is allowed at the start of the series.
const INITIAL_TOLERANCE: f64 = 2e-7;
/// The further estimated relative error that is allowed by the end of the series. It is granted
/// evenly over the segments.
const ADDED_TOLERANCE: f64 = 1e-6;
/// The smallest number of segments over which `ADDED_TOLERANCE` is spread. A shorter series is
/// granted only a part of it.
const MIN_SEGMENTS: usize = 32;
/// The work budget for each period, in products of a block with a tile. It is about two hundred
/// times the usual need.
const TILE_PRODUCTS_PER_PERIOD: usize = 5_000;
/// The smallest number of periods for which work is budgeted. A shorter series gets the same
/// budget, since building its tiles costs as much.
const MIN_BUDGETED_PERIODS: usize = 300;
/// The safety margin, as a logarithm, for raising a threshold by only one level. That is taken to
/// be enough if it should bring the error estimate below the tolerance by a factor of
/// exp(`THRESHOLD_MARGIN`).
const THRESHOLD_MARGIN: f64 = 5.0;

/// The filter's state at the start of a segment, to which the pass can return.
struct SegmentSnapshot {
    /// The index in `AdaptivePass::saved_masses` of the first block of the predicted distribution.
    first_block: usize,
    /// The blocks of the grid that held the predicted distribution.
    window: BlockRange,
    /// The log normalising constant of the earlier segments.
    log_normaliser: f64,
}

/// The truncation level at which a segment is to be filtered, and the number of times that its
/// error estimate has been too large.
#[derive(Clone, Copy)]
struct SegmentStatus {
    level: usize,
    failures: i32,
}

/// The grid filter, with what it needs to repeat segments at a higher threshold. Dispatching it to
/// an instruction set runs the whole pass.
pub struct AdaptivePass<'a, L: Grid, E: Emission<L::NodeData>, T> {
    forward: ForwardFilter<'a, L, E, T>,
    segments: Vec<SegmentStatus>,
    /// One snapshot for each segment up to the current one.
    snapshots: Vec<SegmentSnapshot>,
    /// The predicted distributions and error estimates of all the snapshots, one after another.
    saved_masses: Vec<BlockMasses>,
    /// The number of products of a block with a tile that the pass may still perform.
    budget: usize,
}

impl<'a, L: Grid, E: Emission<L::NodeData>, T: Transition<L::NodeData>> WithSimd
    for AdaptivePass<'a, L, E, T>
{
    type Output = Result<ForwardFilter<'a, L, E, T>, FilterFailure>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut segment = 0;
        while let Some(&SegmentStatus { level, .. }) = self.segments.get(segment) {
            if segment == 0 {
                self.forward.initialise(level);
            }
            self.save_snapshot();
            let diagnostics = self.forward.run_segment(simd, segment, level)?;
            self.budget = self
                .budget
                .checked_sub(std::mem::take(&mut self.forward.tile_products))
                .ok_or(FilterFailure::TOO_MANY_NODES)?;
            let error_ratio = diagnostics.truncation_error / self.tolerance(segment);
            if error_ratio > 1.0 || error_ratio.is_nan() {
                segment = self.raise_level(segment, error_ratio)?;
                self.restore_snapshot(segment);
            } else if let Some(first) = diagnostics.first_excess {
                // An observation was too sharp for the spacing of the nodes, which no threshold can
                // mend.
                return Err(FilterFailure::GridTooCoarse {
                    first,
                    max_curvature: diagnostics.max_curvature,
                });
            } else {
                segment += 1;
                // The level falls by at most one from each segment to the next.
                if let Some(next) = self.segments.get_mut(segment) {
                    next.level = next.level.max(level.saturating_sub(1));
                }
            }
        }
        Ok(self.forward)
    }
}

impl<'a, L: Grid, E: Emission<L::NodeData>, T: Transition<L::NodeData>> AdaptivePass<'a, L, E, T> {
    /// Prepares a pass in which every segment starts at the level `min_level`. The work budget
    /// doubles with each level above zero.
    pub fn new(forward: ForwardFilter<'a, L, E, T>, min_level: usize) -> Self {
        let segment_count = forward.periods().div_ceil(SEGMENT_PERIODS);
        Self {
            budget: (TILE_PRODUCTS_PER_PERIOD << min_level)
                * forward.history_mode.limit_multiplier()
                * forward.periods().max(MIN_BUDGETED_PERIODS),
            forward,
            segments: vec![
                SegmentStatus {
                    level: min_level,
                    failures: 0
                };
                segment_count
            ],
            snapshots: Vec::with_capacity(segment_count),
            saved_masses: Vec::with_capacity(BLOCK_SIZE * segment_count),
        }
    }

    /// Returns the largest estimated relative error that is allowed at the end of `segment`.
    #[inline(always)]
    fn tolerance(&self, segment: usize) -> f64 {
        INITIAL_TOLERANCE
            + ADDED_TOLERANCE * (segment + 1) as f64 / self.segments.len().max(MIN_SEGMENTS) as f64
    }

    /// Saves the filter's current state as the snapshot of the segment that is about to be
    /// filtered.
    fn save_snapshot(&mut self) {
        let ForwardFilter {
            window,
            log_normaliser,
            predicted,
            ..
        } = &self.forward;
        self.snapshots.push(SegmentSnapshot {
            first_block: self.saved_masses.len(),
            window: window.clone(),
            log_normaliser: *log_normaliser,
        });
        self.saved_masses
            .extend_from_slice(&predicted[window.clone()]);
    }

    /// Raises the level of a `segment` whose error estimate is `error_ratio` times the tolerance,
    /// and of some segments before it. It goes twice as far back each time that the segment fails.
    /// Returns the first segment whose level changed, or an error if no level can be raised.
    fn raise_level(&mut self, segment: usize, error_ratio: f64) -> Result<usize, FilterFailure> {
        let SegmentStatus { level, failures } = self.segments[segment];
        self.segments[segment].failures += 1;
        // An estimate made at a low threshold can be far from the truth, so the level rises by at
        // most two at a time.
        let one_level_suffices = level < MAX_LEVEL
            && THRESHOLDS[level + 1] - THRESHOLDS[level] > error_ratio.ln() + THRESHOLD_MARGIN;
        let new_level = (level + if one_level_suffices { 1 } else { 2 }).min(MAX_LEVEL);
        // The filter forgets its past over a number of periods that grows with the square of the
        // window's width, measured in transition standard deviations.
        let width = (self.snapshots[segment].window.len() * BLOCK_SIZE) as f64
            / self.forward.grid.transition_sd();
        let memory_periods = width.powi(2) / THRESHOLDS[level];
        // A segment that fails at the highest level raises every earlier segment to that level.
        let segments_back = if new_level == level {
            segment
        } else {
            (0.5 * memory_periods * 2f64.powi(failures) / SEGMENT_PERIODS as f64).ceil() as usize
        };
        let is_below_new_level = |&earlier: &usize| self.segments[earlier].level < new_level;
        let first = (segment.saturating_sub(segments_back)..=segment)
            .find(is_below_new_level)
            .ok_or(FilterFailure::TOO_FAR_IN_TAILS)?;
        for status in &mut self.segments[first..=segment] {
            status.level = status.level.max(new_level);
        }
        Ok(first)
    }

    /// Restores the filter to its state at the start of `segment`, and discards everything recorded
    /// since.
    fn restore_snapshot(&mut self, segment: usize) {
        let snapshot = &self.snapshots[segment];
        let forward = &mut self.forward;
        forward.predicted.fill(BlockMasses::EMPTY);
        forward.predicted[snapshot.window.clone()]
            .copy_from_slice(&self.saved_masses[snapshot.first_block..][..snapshot.window.len()]);
        forward.window = snapshot.window.clone();
        forward.log_normaliser = snapshot.log_normaliser;
        forward.history.truncate(segment * SEGMENT_PERIODS);
        self.saved_masses.truncate(snapshot.first_block);
        self.snapshots.truncate(segment);
    }
}
