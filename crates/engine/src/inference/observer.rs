//! How long work reports to its caller, and hears that it should stop.

use std::time::{Duration, Instant};

use super::paths::Paths;
use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;

/// The work that a crash may lose, as long as checkpoints are quick.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);
/// Work goes on for this many times as long as the last checkpoint took.
const WORK_PER_CHECKPOINT: u32 = 50;

/// When the next checkpoint is due, if the last one was begun at `began` and has just been made.
pub(super) fn next_checkpoint(began: Instant) -> Instant {
    Instant::now() + CHECKPOINT_EVERY.max(WORK_PER_CHECKPOINT * began.elapsed())
}

/// How far one chain has come.
#[derive(Clone, Copy)]
pub struct Progress {
    pub chain: usize,
    /// Its draws so far: those of the warm-up, or else those that are kept.
    pub done: usize,
    pub keeping: bool,
}

/// The caller's side of a long computation. Any thread may call it. By default it does nothing.
pub trait Observer: Sync {
    /// Whether to stop. The work then offers a last checkpoint and ends in [`Error::Interrupted`].
    fn is_cancelled(&self) -> bool {
        false
    }

    /// Hears of every draw.
    fn progress(&self, _progress: Progress) {}

    /// Hears how many forecast origins a backtest has behind it, over all its models.
    fn origins_done(&self, _count: usize) {}

    /// Hears what cannot wait for the result.
    fn remark(&self, _remark: Remark) {}

    /// Whether sampling should pause now and then to offer a checkpoint.
    fn wants_checkpoints(&self) -> bool {
        false
    }

    /// Takes bytes from which a [`super::WarmStart`] continues to the very same draws.
    fn checkpoint(&self, _checkpoint: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Where a model that samples its states leaves their paths, which cannot be drawn afterwards.
    fn paths(&self) -> Option<&Paths> {
        None
    }
}

impl dyn Observer + '_ {
    /// Ends the work if it has been cancelled.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}

/// An observer that ignores progress and never cancels.
pub struct Unobserved;

impl Observer for Unobserved {}
