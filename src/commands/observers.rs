//! Implementations of the engine's `Observer` trait, which connect a computation to the process: a
//! signal cancels it, progress bars show its progress, and its checkpoints are saved in the output
//! folder.

use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_engine::inference::state_paths::StatePaths;
use tractable_engine::inference::{Observer, Progress};
use tractable_readers::process::interrupt;

use crate::report::{Console, ProgressDisplay};
use crate::store::OutputSink;

/// An observer that only cancels the computation when a signal arrives.
pub struct InterruptObserver;

impl Observer for InterruptObserver {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }
}

/// A display observes a computation that reports its progress in fractions, and cancels it when a
/// signal arrives.
impl Observer for ProgressDisplay {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }

    fn advance(&self, fraction: f64) {
        self.add_fraction(fraction);
    }
}

/// The observer of a run's sampler or of a backtest. It shows progress, prints remarks and saves
/// checkpoints.
pub struct JobObserver<'a> {
    pub console: &'a Console,
    /// The progress of a run's chains, or of a backtest's origins.
    pub display: ProgressDisplay,
    /// The destination of the checkpoints.
    pub sink: &'a dyn OutputSink,
    /// The store that receives the state paths that are drawn during sampling. A backtest has none.
    pub paths: Option<&'a StatePaths>,
}

impl Observer for JobObserver<'_> {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }

    fn progress(&self, progress: Progress) {
        self.display.update_chain(progress);
    }

    fn origins_done(&self, count: usize) {
        self.display.set_position(count);
    }

    fn remark(&self, remark: Remark) {
        self.console.remarks(&[remark]);
    }

    fn wants_checkpoints(&self) -> bool {
        self.sink.scratch_dir().is_some()
    }

    /// Saves a checkpoint. It relies on the state paths that were stored before it, so those are
    /// flushed to disk first.
    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        if let Some(paths) = self.paths {
            paths.store.sync()?;
        }
        self.sink.save_checkpoint(checkpoint)
    }

    fn state_paths(&self) -> Option<&StatePaths> {
        self.paths
    }
}
