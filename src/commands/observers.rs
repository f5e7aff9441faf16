//! Implementations of the engine's `Observer` trait, which connect a computation to the process: a
//! signal cancels it, progress bars show its progress, and its checkpoints are saved in the output
//! folder.

use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_engine::inference::state_paths::StatePaths;
use tractable_engine::inference::{Observer, Progress};
use tractable_readers::process::interrupt;

use crate::report::{Console, ProgressBars};
use crate::store::OutputSink;

/// An observer that only cancels the computation when a signal arrives.
pub struct InterruptObserver;

impl Observer for InterruptObserver {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }
}

/// The observer of the sampler in a run. It shows progress, prints remarks and saves checkpoints.
pub struct SamplingObserver<'a> {
    pub console: &'a Console,
    /// The progress bars of the chains.
    pub bars: ProgressBars,
    /// The destination of the checkpoints.
    pub sink: &'a dyn OutputSink,
    /// The store that receives the state paths that are drawn during sampling.
    pub paths: &'a StatePaths,
}

impl Observer for SamplingObserver<'_> {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }

    fn progress(&self, progress: Progress) {
        self.bars.update_chain(progress);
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
        self.paths.store.sync()?;
        self.sink.save_checkpoint(checkpoint)
    }

    fn state_paths(&self) -> Option<&StatePaths> {
        Some(self.paths)
    }
}

/// The observer of a backtest. It shows progress, prints remarks and saves checkpoints.
pub struct BacktestObserver<'a> {
    pub console: &'a Console,
    /// The progress bar, which counts the forecast origins of all the models.
    pub bar: ProgressBars,
    /// The destination of the checkpoints.
    pub sink: &'a dyn OutputSink,
}

impl Observer for BacktestObserver<'_> {
    fn is_cancelled(&self) -> bool {
        interrupt::is_requested()
    }

    fn origins_done(&self, count: usize) {
        self.bar.set_position(count);
    }

    fn remark(&self, remark: Remark) {
        self.console.remarks(&[remark]);
    }

    fn wants_checkpoints(&self) -> bool {
        self.sink.scratch_dir().is_some()
    }

    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        self.sink.save_checkpoint(checkpoint)
    }
}
