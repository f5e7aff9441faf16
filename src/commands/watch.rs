//! Implementations of the engine's `Observer` trait, which connect a computation to the process: a
//! signal cancels it, progress bars show its progress, and its checkpoints are saved in the output
//! folder.

use crate::report::{Bars, Console};
use crate::store::Sink;
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_engine::inference::paths::Paths;
use tractable_engine::inference::{Observer, Progress};
use tractable_readers::process::interrupt;

/// An observer that only cancels the computation when a signal arrives.
pub struct Interruptible;

impl Observer for Interruptible {
    fn is_cancelled(&self) -> bool {
        interrupt::requested()
    }
}

/// The observer of the sampler in a run. It shows progress, prints remarks and saves checkpoints.
pub struct Watcher<'a> {
    pub console: &'a Console,
    /// The progress bars of the chains.
    pub bars: Bars,
    /// The destination of the checkpoints.
    pub sink: &'a dyn Sink,
    /// The store that receives the state paths that are drawn during sampling.
    pub paths: &'a Paths,
}

impl Observer for Watcher<'_> {
    fn is_cancelled(&self) -> bool {
        interrupt::requested()
    }

    fn progress(&self, progress: Progress) {
        self.bars.show(progress);
    }

    fn remark(&self, remark: Remark) {
        self.console.remarks(&[remark]);
    }

    fn wants_checkpoints(&self) -> bool {
        self.sink.scratch().is_some()
    }

    /// Saves a checkpoint. It relies on the state paths that were stored before it, so those are
    /// flushed to disk first.
    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        self.paths.store.sync()?;
        self.sink.save_checkpoint(checkpoint)
    }

    fn paths(&self) -> Option<&Paths> {
        Some(self.paths)
    }
}

/// The observer of a backtest. It shows progress, prints remarks and saves checkpoints.
pub struct BacktestWatcher<'a> {
    pub console: &'a Console,
    /// The progress bar, which counts the forecast origins of all the models.
    pub bar: Bars,
    /// The destination of the checkpoints.
    pub sink: &'a dyn Sink,
}

impl Observer for BacktestWatcher<'_> {
    fn is_cancelled(&self) -> bool {
        interrupt::requested()
    }

    fn origins_done(&self, count: usize) {
        self.bar.reach(count);
    }

    fn remark(&self, remark: Remark) {
        self.console.remarks(&[remark]);
    }

    fn wants_checkpoints(&self) -> bool {
        self.sink.scratch().is_some()
    }

    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        self.sink.save_checkpoint(checkpoint)
    }
}
