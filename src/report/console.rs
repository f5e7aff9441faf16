//! Notices, warnings, errors and progress bars, which go to standard error.
//!
//! A notice says what was done on the user's behalf, and a warning says why the results may be
//! unreliable. Both are remarks. For the Python package, a console can buffer remarks and progress
//! instead of printing them.

use std::collections::HashSet;
use std::io::Write;
use std::sync::{Mutex, MutexGuard, PoisonError, Weak};

use anstyle::{AnsiColor, Style};
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::sampler::SamplingPlan;

use super::activity::{Activity, ProgressStatus};
use super::progress::{ProgressDisplay, ProgressOutput};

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
    progress_output: ProgressOutput,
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
    /// The most recent activity, for as long as it runs.
    activity: Weak<Activity>,
}

impl Console {
    /// Creates a console that writes to standard error. A `quiet` console omits notices and
    /// progress, but still prints warnings and errors.
    pub fn new(quiet: bool) -> Self {
        Self {
            shows_notices: !quiet,
            shows_warnings: true,
            progress_output: if quiet {
                ProgressOutput::Hidden
            } else {
                ProgressOutput::for_stderr()
            },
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

    /// Returns the progress of the current activity. Returns `None` if there is none, or if the
    /// console is not buffered.
    pub fn status(&self) -> Option<ProgressStatus> {
        Some(self.lock_buffer()?.activity.upgrade()?.status())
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
            self.progress_output.suspend(write);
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

    /// Starts to show the progress of an activity, in the way that suits this console.
    fn start(&self, activity: Activity) -> ProgressDisplay {
        let progress = self.progress_output.start(activity);
        if let Some(mut buffer) = self.lock_buffer() {
            buffer.activity = progress.activity();
        }
        progress
    }

    /// Shows the progress of the sampler's chains.
    pub fn chain_progress(&self, plan: SamplingPlan) -> ProgressDisplay {
        self.start(Activity::of_chains(plan))
    }

    /// Shows the progress of an activity that counts to `total`.
    pub fn counter(&self, label: &str, total: usize) -> ProgressDisplay {
        self.start(Activity::counting(&text::excerpt(label), total))
    }

    /// Shows the progress of an activity that reports the fraction of it that is done. Until it
    /// does, only its name and its running time are shown.
    pub fn activity(&self, label: &str) -> ProgressDisplay {
        self.start(Activity::in_fractions(label))
    }
}
