//! A whole pass of the grid filter, with adaptive control of its truncation error.
//!
//! # Problem
//!
//! The filter drops probabilities below exp(−d), for a *threshold* d that is chosen from a few
//! *levels*. A low threshold is fast, but an outlier can make mass that was dropped in earlier
//! periods matter. That shows only when the outlier is reached.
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

use super::block::{LANES, Masses, Stop, Window};
use super::depth::{DEEPEST, DEPTHS};
use super::forward::{Forward, STRETCH};
use super::seam::{Emission, Lattice, Transition};

/// The estimated relative error in the likelihood that is allowed at the start of the series.
const FIRST_ALLOWANCE: f64 = 2e-7;
/// The further estimated relative error that is allowed by the end of the series. It is granted
/// evenly over the segments.
const ADDED_ALLOWANCE: f64 = 1e-6;
/// The smallest number of segments over which `ADDED_TOLERANCE` is spread. A shorter series is
/// granted only a part of it.
const LEAST_STRETCHES: usize = 32;
/// The work budget for each period, in products of a block with a tile. It is about two hundred
/// times the usual need.
const WORK: usize = 5_000;
/// The smallest number of periods for which work is budgeted. A shorter series gets the same
/// budget, since building its tiles costs as much.
const LEAST_BUDGETED_PERIODS: usize = 300;
/// The safety margin, as a logarithm, for raising a threshold by only one level. That is taken to
/// be enough if it should bring the error estimate below the tolerance by a factor of
/// exp(`THRESHOLD_MARGIN`).
const SPARE_DEPTH: f64 = 5.0;

/// The filter's state at the start of a segment, to which the pass can return.
struct Mark {
    /// The index in `AdaptivePass::saved_masses` of the first block of the predicted distribution.
    first: usize,
    /// The blocks of the grid that held the predicted distribution.
    window: Window,
    /// The log normalising constant of the earlier segments.
    log_total: f64,
}

/// The truncation level at which a segment is to be filtered, and the number of times that its
/// error estimate has been too large.
#[derive(Clone, Copy)]
struct Stretch {
    level: usize,
    failures: i32,
}

/// The grid filter, with what it needs to repeat segments at a higher threshold. Dispatching it to
/// an instruction set runs the whole pass.
pub struct Pass<'a, L: Lattice, E: Emission<L::Site>, T> {
    forward: Forward<'a, L, E, T>,
    stretches: Vec<Stretch>,
    /// One snapshot for each segment up to the current one.
    marks: Vec<Mark>,
    /// The predicted distributions and error estimates of all the snapshots, one after another.
    saved: Vec<Masses>,
    /// The number of products of a block with a tile that the pass may still perform.
    budget: usize,
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> WithSimd for Pass<'a, L, E, T> {
    type Output = Result<Forward<'a, L, E, T>, Stop>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut at = 0;
        while let Some(&Stretch { level, .. }) = self.stretches.get(at) {
            if at == 0 {
                self.forward.start(level);
            }
            self.mark();
            let margins = self.forward.run_stretch(simd, at, level)?;
            self.budget = self
                .budget
                .checked_sub(std::mem::take(&mut self.forward.work))
                .ok_or(Stop::TOO_WIDE)?;
            let excess = margins.shadow / self.allowance(at);
            if excess > 1.0 || excess.is_nan() {
                at = self.deepen(at, excess)?;
                self.return_to(at);
            } else if let Some(first) = margins.first_excess {
                return Err(Stop::Strained {
                    first,
                    largest: margins.strain,
                });
            } else {
                at += 1;
                // The level falls by at most one from each segment to the next.
                if let Some(next) = self.stretches.get_mut(at) {
                    next.level = next.level.max(level.saturating_sub(1));
                }
            }
        }
        Ok(self.forward)
    }
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> Pass<'a, L, E, T> {
    /// Prepares a pass in which every segment starts at the level `min_level`.
    pub fn new(forward: Forward<'a, L, E, T>, shallowest: usize) -> Self {
        let count = forward.periods().div_ceil(STRETCH);
        Self {
            budget: (WORK << shallowest)
                * forward.keep.headroom()
                * forward.periods().max(LEAST_BUDGETED_PERIODS),
            forward,
            stretches: vec![
                Stretch {
                    level: shallowest,
                    failures: 0
                };
                count
            ],
            marks: Vec::with_capacity(count),
            saved: Vec::with_capacity(LANES * count),
        }
    }

    /// Returns the largest estimated relative error that is allowed at the end of `segment`.
    #[inline(always)]
    fn allowance(&self, at: usize) -> f64 {
        FIRST_ALLOWANCE
            + ADDED_ALLOWANCE * (at + 1) as f64 / self.stretches.len().max(LEAST_STRETCHES) as f64
    }

    /// Saves the filter's current state as the snapshot of the segment that is about to be
    /// filtered.
    fn mark(&mut self) {
        let Forward {
            window,
            log_total,
            predicted,
            ..
        } = &self.forward;
        self.marks.push(Mark {
            first: self.saved.len(),
            window: window.clone(),
            log_total: *log_total,
        });
        self.saved.extend_from_slice(&predicted[window.clone()]);
    }

    /// Raises the level of a `segment` whose error estimate is `error_ratio` times the tolerance,
    /// and of some segments before it. It goes twice as far back each time that the segment fails.
    /// Returns the first segment whose level changed, or an error if no level can be raised.
    fn deepen(&mut self, at: usize, excess: f64) -> Result<usize, Stop> {
        let Stretch { level, failures } = self.stretches[at];
        self.stretches[at].failures += 1;
        // An estimate made at a low threshold can be far from the truth, so the level rises by at
        // most two at a time.
        let one_is_enough =
            level < DEEPEST && DEPTHS[level + 1] - DEPTHS[level] > excess.ln() + SPARE_DEPTH;
        let wanted = (level + if one_is_enough { 1 } else { 2 }).min(DEEPEST);
        // The filter forgets its past over a number of periods that grows with the square of the
        // window's width, measured in transition standard deviations.
        let width = (self.marks[at].window.len() * LANES) as f64 / self.forward.lattice.stride();
        let memory = width.powi(2) / DEPTHS[level];
        let back = if wanted == level {
            at
        } else {
            (0.5 * memory * 2f64.powi(failures) / STRETCH as f64).ceil() as usize
        };
        let is_shallower = |&earlier: &usize| self.stretches[earlier].level < wanted;
        let first = (at.saturating_sub(back)..=at)
            .find(is_shallower)
            .ok_or(Stop::TOO_DEEP)?;
        for stretch in &mut self.stretches[first..=at] {
            stretch.level = stretch.level.max(wanted);
        }
        Ok(first)
    }

    /// Restores the filter to its state at the start of `segment`, and discards everything recorded
    /// since.
    fn return_to(&mut self, stretch: usize) {
        let mark = &self.marks[stretch];
        let forward = &mut self.forward;
        forward.predicted.fill(Masses::EMPTY);
        forward.predicted[mark.window.clone()]
            .copy_from_slice(&self.saved[mark.first..][..mark.window.len()]);
        forward.window = mark.window.clone();
        forward.log_total = mark.log_total;
        forward.history.truncate(stretch * STRETCH);
        self.saved.truncate(mark.first);
        self.marks.truncate(stretch);
    }
}
