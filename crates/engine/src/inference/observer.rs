//! The interface through which a long computation reports progress, hands over checkpoints and
//! learns that it is cancelled.

use std::time::{Duration, Instant};

use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;

use super::state_paths::StatePaths;

/// The shortest time between checkpoints. While checkpoints are quick, it is the most work that a
/// crash can lose.
const MIN_CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// The time between checkpoints is at least this multiple of the time that the last one took.
const WORK_TO_CHECKPOINT_RATIO: u32 = 50;

/// Returns when the next checkpoint is due, given that the last one began at `checkpoint_start` and
/// has just finished.
pub(super) fn next_checkpoint(checkpoint_start: Instant) -> Instant {
    Instant::now()
        + MIN_CHECKPOINT_INTERVAL.max(WORK_TO_CHECKPOINT_RATIO * checkpoint_start.elapsed())
}

/// The progress of one Markov chain.
#[derive(Clone, Copy)]
pub struct Progress {
    /// The index of the chain, from zero.
    pub chain: usize,
    /// The number of warm-up draws so far or, after warm-up, the number of kept draws so far.
    pub draws_done: usize,
    /// Whether the chain is making kept draws.
    pub is_after_warmup: bool,
}

/// The caller's side of a long computation. Its methods may be called from any thread, and by
/// default they do nothing.
pub trait Observer: Sync {
    /// Returns whether the computation should stop. It then offers a last checkpoint and returns
    /// `Error::Interrupted`.
    fn is_cancelled(&self) -> bool {
        false
    }

    /// Receives a chain's progress after each segment of draws.
    fn progress(&self, _progress: Progress) {}

    /// Receives the number of forecast origins that a backtest has finished, summed over its
    /// models.
    fn origins_done(&self, _count: usize) {}

    /// Learns that another `fraction` of the computation is done. Computations that have no chains
    /// or origins report their progress so, and their fractions add up to about one.
    fn advance(&self, _fraction: f64) {}

    /// Receives a remark that should be shown at once, before the result is ready.
    fn remark(&self, _remark: Remark) {}

    /// Returns whether the computation should pause from time to time to offer a checkpoint.
    fn wants_checkpoints(&self) -> bool {
        false
    }

    /// Receives a checkpoint. Passing these bytes back, as in `WarmStart::checkpoint`, continues to
    /// exactly the same results.
    fn checkpoint(&self, _checkpoint: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Returns the store for a block Gibbs model's state paths. They must be saved during sampling,
    /// because they cannot be drawn afterwards.
    fn state_paths(&self) -> Option<&StatePaths> {
        None
    }
}

impl dyn Observer + '_ {
    /// Returns `Error::Interrupted` if the computation has been cancelled.
    pub fn check_cancelled(&self) -> Result<()> {
        if self.is_cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    /// Returns the observer of a stage that takes this `share` of the computation's time.
    pub fn stage(&self, share: f64) -> StageObserver<'_> {
        StageObserver { whole: self, share }
    }
}

/// The observer of one stage of a computation. It passes on cancellation, and progress in
/// proportion to the stage's share.
pub struct StageObserver<'a> {
    whole: &'a dyn Observer,
    share: f64,
}

impl Observer for StageObserver<'_> {
    fn is_cancelled(&self) -> bool {
        self.whole.is_cancelled()
    }

    fn advance(&self, fraction: f64) {
        self.whole.advance(self.share * fraction);
    }
}

/// An observer that ignores progress and never cancels.
pub struct NullObserver;

impl Observer for NullObserver {}
