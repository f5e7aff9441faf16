//! The engine's observers: signals cancel, bars show progress, and checkpoints go to the folder.

use crate::report::{Bars, Console};
use crate::store::Sink;
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_engine::inference::paths::Paths;
use tractable_engine::inference::{Observer, Progress};
use tractable_readers::process::interrupt;

/// For work that only a signal need reach.
pub struct Interruptible;

impl Observer for Interruptible {
    fn is_cancelled(&self) -> bool {
        interrupt::requested()
    }
}

/// For the sampling of a run.
pub struct Watcher<'a> {
    pub console: &'a Console,
    pub bars: Bars,
    pub sink: &'a dyn Sink,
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

    /// A checkpoint counts on the paths that were stored before it, so they reach the disk first.
    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        self.paths.store.sync()?;
        self.sink.save_checkpoint(checkpoint)
    }

    fn paths(&self) -> Option<&Paths> {
        Some(self.paths)
    }
}

/// For a backtest.
pub struct BacktestWatcher<'a> {
    pub console: &'a Console,
    pub bar: Bars,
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
