//! Standard error: notices, warnings and progress.

use std::collections::HashSet;
use std::io::{IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::sampler::Plan;

use tractable_engine::inference::Progress;

/// More bars than this would not fit a terminal.
const MOST_BARS: usize = 16;
/// A bar's label takes a lock, so it is set only once in this many draws.
const LABEL_EVERY: usize = 16;
const REDRAW_EVERY: Duration = Duration::from_millis(200);

/// Where a command speaks to its user while it works.
pub struct Console {
    shows_notices: bool,
    shows_warnings: bool,
    /// `None` unless progress is shown.
    progress: Option<MultiProgress>,
    said: Mutex<HashSet<String>>,
    /// For a program that shows remarks and progress in its own way.
    relay: Option<Mutex<Relay>>,
}

/// What such a program has still to hear, and the latest bars.
#[derive(Default)]
struct Relay {
    remarks: Vec<Remark>,
    bars: Vec<ProgressBar>,
}

/// How far the work in hand has come.
pub struct Status {
    pub doing: String,
    pub done: u64,
    /// Zero for work of unknown length.
    pub total: u64,
}

/// Progress bars, which vanish when dropped.
pub struct Bars {
    bars: Vec<ProgressBar>,
    plan: Option<Plan>,
}

impl Bars {
    /// Moves the bar of one chain.
    pub fn show(
        &self,
        Progress {
            chain,
            done,
            keeping,
        }: Progress,
    ) {
        if let Some((bar, plan)) = self.bars.get(chain).zip(self.plan) {
            if done <= 1 || done.is_multiple_of(LABEL_EVERY) {
                bar.set_message(if keeping { "sampling" } else { "warm-up" });
            }
            bar.set_position(if keeping {
                plan.warmup + done
            } else {
                done.min(plan.warmup)
            } as u64);
        }
    }

    /// Says how many things are done.
    pub fn reach(&self, count: usize) {
        for bar in &self.bars {
            bar.set_position(count as u64);
        }
    }

    /// Counts one more thing as done.
    pub fn advance(&self) {
        for bar in self.bars.iter() {
            bar.inc(1);
        }
    }
}

impl Drop for Bars {
    fn drop(&mut self) {
        for bar in &self.bars {
            bar.finish_and_clear();
        }
    }
}

impl Console {
    /// A quiet console still warns.
    pub fn new(quiet: bool) -> Self {
        Self {
            shows_notices: !quiet,
            shows_warnings: true,
            progress: (!quiet && std::io::stderr().is_terminal()).then(MultiProgress::new),
            said: Mutex::default(),
            relay: None,
        }
    }

    /// One that prints nothing, and keeps what it is told for [`Self::take_remarks`] and [`Self::status`].
    pub fn relaying() -> Self {
        Self {
            shows_notices: true,
            relay: Some(Mutex::default()),
            ..Self::new(true)
        }
    }

    fn relay(&self) -> Option<MutexGuard<'_, Relay>> {
        Some(
            self.relay
                .as_ref()?
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        )
    }

    /// Those since it was last asked.
    pub fn take_remarks(&self) -> Vec<Remark> {
        self.relay()
            .map(|mut relay| std::mem::take(&mut relay.remarks))
            .unwrap_or_default()
    }

    /// All the latest bars as one, unless they have finished.
    pub fn status(&self) -> Option<Status> {
        let relay = self.relay()?;
        let first = relay.bars.first().filter(|bar| !bar.is_finished())?;
        Some(Status {
            doing: if first.message().is_empty() {
                first.prefix()
            } else {
                first.message()
            },
            done: relay.bars.iter().map(ProgressBar::position).sum(),
            total: relay.bars.iter().filter_map(ProgressBar::length).sum(),
        })
    }

    /// One that says nothing but errors.
    pub fn silent() -> Self {
        Self {
            shows_warnings: false,
            ..Self::new(true)
        }
    }

    /// Says each thing once. A closed stream is no reason to stop a run.
    fn say(&self, label: &str, colour: AnsiColor, message: &str) {
        if self
            .said
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(message.into())
        {
            if let Some(mut relay) = self.relay() {
                let remark = if label == "notice" {
                    Remark::Notice
                } else {
                    Remark::Warning
                };
                relay.remarks.push(remark(text::printable(message)));
                return;
            }
            let style = Style::new().bold().fg_color(Some(colour.into()));
            let write = || {
                drop(writeln!(
                    anstream::stderr(),
                    "{style}{label}:{style:#} {}",
                    text::printable(message)
                ))
            };
            match &self.progress {
                Some(progress) => progress.suspend(write),
                None => write(),
            }
        }
    }

    /// Says why a job has stopped.
    pub fn error(&self, message: &str) {
        self.say("error", AnsiColor::Red, message);
    }

    /// Says what was done on the user's behalf.
    pub fn notice(&self, message: String) {
        if self.shows_notices {
            self.say("notice", AnsiColor::Cyan, &message);
        }
    }

    /// The same for several things.
    pub fn notices(&self, messages: &[String]) {
        for message in messages {
            self.notice(message.clone());
        }
    }

    /// Gives reasons to doubt the results.
    pub fn warnings(&self, messages: &[String]) {
        if !self.shows_warnings {
            return;
        }
        for message in messages {
            self.say("warning", AnsiColor::Yellow, message);
        }
    }

    /// Says notices and warnings in their order.
    pub fn remarks(&self, remarks: &[Remark]) {
        for remark in remarks {
            match remark {
                Remark::Notice(message) => self.notice(message.clone()),
                Remark::Warning(message) => self.warnings(std::slice::from_ref(message)),
            }
        }
    }

    fn bars(
        &self,
        labels: impl IntoIterator<Item = String>,
        length: usize,
        template: &str,
        message: &'static str,
    ) -> Bars {
        let style = ProgressStyle::with_template(template)
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        if let Some(mut relay) = self.relay() {
            let hidden = |label: String| {
                ProgressBar::with_draw_target(Some(length as u64), ProgressDrawTarget::hidden())
                    .with_prefix(label)
                    .with_message(message)
            };
            relay.bars = labels.into_iter().map(hidden).collect();
            return Bars {
                bars: relay.bars.clone(),
                plan: None,
            };
        }
        let bar = |label: String| {
            let bar = self.progress.as_ref()?.add(
                ProgressBar::new(length as u64)
                    .with_style(style.clone())
                    .with_prefix(label)
                    .with_message(message),
            );
            bar.enable_steady_tick(REDRAW_EVERY);
            Some(bar)
        };
        Bars {
            bars: labels.into_iter().filter_map(bar).collect(),
            plan: None,
        }
    }

    /// A bar for each chain.
    pub fn chains(&self, plan: Plan) -> Bars {
        let labels = (1..=plan.chains.min(MOST_BARS)).map(|chain| format!("chain {chain}"));
        let mut bars = self.bars(
            labels,
            plan.warmup + plan.draws,
            "{prefix:>8} [{bar:32}] {pos:>6}/{len} {msg}",
            "starting",
        );
        bars.plan = Some(plan);
        bars
    }

    /// One bar that counts to `total`.
    pub fn counter(&self, label: &str, total: usize) -> Bars {
        self.bars(
            [text::excerpt(label)],
            total,
            "{prefix} [{bar:32}] {pos}/{len}, {eta} left",
            "",
        )
    }

    /// A spinner, for work of unknown length.
    pub fn activity(&self, doing: &'static str) -> Bars {
        self.bars([String::new()], 0, "{spinner} {msg} ({elapsed})", doing)
    }
}
