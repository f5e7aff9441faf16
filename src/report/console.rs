//! Notices, warnings, errors and progress bars, which go to standard error.
//!
//! A notice says what was done on the user's behalf, and a warning says why the results may be
//! unreliable. Both are remarks. For the Python package, a console can buffer remarks and progress
//! instead of printing them.

use std::collections::HashSet;
use std::io::{IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::Progress;
use tractable_engine::inference::sampler::SamplingPlan;

/// The maximum number of chains that get a progress bar. More bars would not fit in a terminal.
const MAX_CHAIN_BARS: usize = 16;
/// The number of draws between updates of a bar's label, since each update takes a lock.
const DRAWS_PER_LABEL_UPDATE: usize = 16;
const REDRAW_INTERVAL: Duration = Duration::from_millis(200);

/// The kind of a message.
#[derive(Clone, Copy)]
enum Severity {
    Notice,
    Warning,
    Error,
}

impl Severity {
    /// Returns the word that is printed before a message of this kind.
    fn label(self) -> &'static str {
        match self {
            Self::Notice => "notice",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }

    /// Returns the colour of the label.
    fn colour(self) -> AnsiColor {
        match self {
            Self::Notice => AnsiColor::Cyan,
            Self::Warning => AnsiColor::Yellow,
            Self::Error => AnsiColor::Red,
        }
    }
}

/// The destination of a command's messages and progress while it runs.
pub struct Console {
    shows_notices: bool,
    shows_warnings: bool,
    /// The terminal's progress bars. It is `None` if the console is quiet or standard error is not
    /// a terminal.
    progress_display: Option<MultiProgress>,
    /// The messages emitted so far, so that none is repeated.
    seen_messages: Mutex<HashSet<String>>,
    /// The buffer that receives remarks and progress in place of the terminal, for a caller that
    /// displays them itself.
    buffer: Option<Mutex<ConsoleBuffer>>,
}

/// The output of a buffered console.
#[derive(Default)]
struct ConsoleBuffer {
    /// The remarks that the caller has not yet taken.
    remarks: Vec<Remark>,
    /// The most recently created progress bars, which are never drawn.
    bars: Vec<ProgressBar>,
}

/// The progress of the current activity, summed over its progress bars.
pub struct ProgressStatus {
    /// The label of the activity, such as `sampling`.
    pub activity: String,
    /// The number of completed steps.
    pub done: u64,
    /// The total number of steps, or zero if it is unknown.
    pub total: u64,
}

/// A group of progress bars, which are cleared from the terminal when it is dropped.
pub struct ProgressBars {
    bars: Vec<ProgressBar>,
    /// The sampler's numbers of warm-up and kept draws, if the bars are those of chains.
    plan: Option<SamplingPlan>,
}

impl ProgressBars {
    /// Updates the position and the label of one chain's bar. The bar counts warm-up and kept draws
    /// together.
    pub fn update_chain(
        &self,
        Progress {
            chain,
            draws_done,
            is_after_warmup,
        }: Progress,
    ) {
        if let Some((bar, plan)) = self.bars.get(chain).zip(self.plan) {
            if draws_done <= 1 || draws_done.is_multiple_of(DRAWS_PER_LABEL_UPDATE) {
                bar.set_message(if is_after_warmup {
                    "sampling"
                } else {
                    "warm-up"
                });
            }
            bar.set_position(if is_after_warmup {
                plan.warmup + draws_done
            } else {
                draws_done.min(plan.warmup)
            } as u64);
        }
    }

    /// Sets the number of completed steps.
    pub fn set_position(&self, count: usize) {
        for bar in &self.bars {
            bar.set_position(count as u64);
        }
    }

    /// Counts one more step as completed.
    pub fn increment(&self) {
        for bar in self.bars.iter() {
            bar.inc(1);
        }
    }
}

impl Drop for ProgressBars {
    fn drop(&mut self) {
        for bar in &self.bars {
            bar.finish_and_clear();
        }
    }
}

impl Console {
    /// Creates a console that writes to standard error. A `quiet` console omits notices and
    /// progress, but still prints warnings and errors.
    pub fn new(quiet: bool) -> Self {
        Self {
            shows_notices: !quiet,
            shows_warnings: true,
            progress_display: (!quiet && std::io::stderr().is_terminal()).then(MultiProgress::new),
            seen_messages: Mutex::default(),
            buffer: None,
        }
    }

    /// Creates a console that prints nothing, and keeps its remarks and progress for `take_remarks`
    /// and `status`.
    pub fn buffered() -> Self {
        Self {
            shows_notices: true,
            buffer: Some(Mutex::default()),
            ..Self::new(true)
        }
    }

    /// Locks and returns the buffer, or returns `None` if the console is not buffered.
    fn lock_buffer(&self) -> Option<MutexGuard<'_, ConsoleBuffer>> {
        Some(
            self.buffer
                .as_ref()?
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        )
    }

    /// Removes and returns the remarks that have been buffered since the last call.
    pub fn take_remarks(&self) -> Vec<Remark> {
        self.lock_buffer()
            .map(|mut buffer| std::mem::take(&mut buffer.remarks))
            .unwrap_or_default()
    }

    /// Returns the combined progress of the most recent bars. Returns `None` if there are none, if
    /// they have finished, or if the console is not buffered.
    pub fn status(&self) -> Option<ProgressStatus> {
        let buffer = self.lock_buffer()?;
        let first = buffer.bars.first().filter(|bar| !bar.is_finished())?;
        Some(ProgressStatus {
            activity: if first.message().is_empty() {
                first.prefix()
            } else {
                first.message()
            },
            done: buffer.bars.iter().map(ProgressBar::position).sum(),
            total: buffer.bars.iter().filter_map(ProgressBar::length).sum(),
        })
    }

    /// Creates a console that prints only errors.
    pub fn silent() -> Self {
        Self {
            shows_warnings: false,
            ..Self::new(true)
        }
    }

    /// Prints `message` after a coloured label, or buffers it, unless it has been emitted before.
    /// An error is buffered as a warning. A failed write is ignored, so that a closed stream does
    /// not stop a run.
    fn emit_once(&self, severity: Severity, message: &str) {
        if self
            .seen_messages
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(message.into())
        {
            if let Some(mut buffer) = self.lock_buffer() {
                let remark = match severity {
                    Severity::Notice => Remark::Notice,
                    Severity::Warning | Severity::Error => Remark::Warning,
                };
                buffer.remarks.push(remark(text::printable(message)));
                return;
            }
            let label = severity.label();
            let style = Style::new().bold().fg_color(Some(severity.colour().into()));
            let write = || {
                drop(writeln!(
                    anstream::stderr(),
                    "{style}{label}:{style:#} {}",
                    text::printable(message)
                ))
            };
            match &self.progress_display {
                Some(progress) => progress.suspend(write),
                None => write(),
            }
        }
    }

    /// Prints an error, which says why a job has stopped.
    pub fn error(&self, message: &str) {
        self.emit_once(Severity::Error, message);
    }

    /// Prints a notice, which says what was done on the user's behalf, unless notices are hidden.
    pub fn notice(&self, message: String) {
        if self.shows_notices {
            self.emit_once(Severity::Notice, &message);
        }
    }

    /// Prints each message as a notice.
    pub fn notices(&self, messages: &[String]) {
        for message in messages {
            self.notice(message.clone());
        }
    }

    /// Prints each message as a warning, unless the console is silent.
    pub fn warnings(&self, messages: &[String]) {
        if !self.shows_warnings {
            return;
        }
        for message in messages {
            self.emit_once(Severity::Warning, message);
        }
    }

    /// Prints a mixed list of notices and warnings, in order.
    pub fn remarks(&self, remarks: &[Remark]) {
        for remark in remarks {
            match remark {
                Remark::Notice(message) => self.notice(message.clone()),
                Remark::Warning(message) => self.warnings(std::slice::from_ref(message)),
            }
        }
    }

    /// Creates a bar of `length` steps for each label, with an `indicatif` template and an initial
    /// `message`. The group is empty if progress is neither shown nor buffered.
    fn create_bars(
        &self,
        labels: impl IntoIterator<Item = String>,
        length: usize,
        template: &str,
        message: &'static str,
    ) -> ProgressBars {
        let style = ProgressStyle::with_template(template)
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        if let Some(mut buffer) = self.lock_buffer() {
            let hidden_bar = |label: String| {
                ProgressBar::with_draw_target(Some(length as u64), ProgressDrawTarget::hidden())
                    .with_prefix(label)
                    .with_message(message)
            };
            buffer.bars = labels.into_iter().map(hidden_bar).collect();
            return ProgressBars {
                bars: buffer.bars.clone(),
                plan: None,
            };
        }
        let visible_bar = |label: String| {
            let bar = self.progress_display.as_ref()?.add(
                ProgressBar::new(length as u64)
                    .with_style(style.clone())
                    .with_prefix(label)
                    .with_message(message),
            );
            bar.enable_steady_tick(REDRAW_INTERVAL);
            Some(bar)
        };
        ProgressBars {
            bars: labels.into_iter().filter_map(visible_bar).collect(),
            plan: None,
        }
    }

    /// Creates a progress bar for each chain of the sampler, up to `MAX_CHAIN_BARS`.
    pub fn chain_bars(&self, plan: SamplingPlan) -> ProgressBars {
        let labels = (1..=plan.chains.min(MAX_CHAIN_BARS)).map(|chain| format!("chain {chain}"));
        let mut bars = self.create_bars(
            labels,
            plan.warmup + plan.draws,
            "{prefix:>8} [{bar:32}] {pos:>6}/{len} {msg}",
            "starting",
        );
        bars.plan = Some(plan);
        bars
    }

    /// Creates one progress bar that counts to `total`.
    pub fn counter_bar(&self, label: &str, total: usize) -> ProgressBars {
        self.create_bars(
            [text::excerpt(label)],
            total,
            "{prefix} [{bar:32}] {pos}/{len}, {eta} left",
            "",
        )
    }

    /// Creates a spinner, for an activity of unknown length.
    pub fn spinner(&self, activity: &'static str) -> ProgressBars {
        self.create_bars([String::new()], 0, "{spinner} {msg} ({elapsed})", activity)
    }
}
