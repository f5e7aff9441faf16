//! Standard error: notices, warnings and progress.

use std::collections::HashSet;
use std::io::{IsTerminal, Write};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anstyle::{AnsiColor, Style};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};

use crate::remark::Remark;
use crate::sampler::Plan;
use crate::text;

pub struct Console {
    notices: bool,
    warnings: bool,
    /// `None` unless progress is shown.
    progress: Option<MultiProgress>,
    said: Mutex<HashSet<String>>,
}

/// Progress bars, which vanish when dropped.
pub struct Bars {
    bars: Vec<ProgressBar>,
    plan: Option<Plan>,
}

impl Bars {
    pub fn tick(&self, chain: usize, done: usize, keeping: bool) {
        if let Some((bar, plan)) = self.bars.get(chain).zip(self.plan) {
            if done <= 1 || done.is_multiple_of(16) {
                bar.set_message(if keeping { "sampling" } else { "warm-up" });
            }
            bar.set_position(if keeping { plan.warmup + done } else { done.min(plan.warmup) } as u64);
        }
    }

    pub fn advance(&self) {
        self.bars.iter().for_each(|bar| bar.inc(1));
    }
}

impl Drop for Bars {
    fn drop(&mut self) {
        self.bars.iter().for_each(ProgressBar::finish_and_clear);
    }
}

impl Console {
    /// A quiet console still warns.
    pub fn new(quiet: bool) -> Self {
        Self {
            notices: !quiet,
            warnings: true,
            progress: (!quiet && std::io::stderr().is_terminal()).then(MultiProgress::new),
            said: Mutex::default(),
        }
    }

    pub fn silent() -> Self {
        Self { warnings: false, ..Self::new(true) }
    }

    /// Says each thing once. A closed stream is no reason to stop a run.
    fn say(&self, label: &str, colour: AnsiColor, message: &str) {
        if self.said.lock().unwrap_or_else(PoisonError::into_inner).insert(message.into()) {
            let style = Style::new().bold().fg_color(Some(colour.into()));
            let write = || drop(writeln!(anstream::stderr(), "{style}{label}:{style:#} {}", text::printable(message)));
            self.progress.as_ref().map_or_else(write, |progress| progress.suspend(write));
        }
    }

    pub fn error(&self, message: &str) {
        self.say("error", AnsiColor::Red, message);
    }

    pub fn notice(&self, message: String) {
        self.remarks(&[Remark::Notice(message)]);
    }

    pub fn remarks(&self, remarks: &[Remark]) {
        for remark in remarks {
            match remark {
                Remark::Notice(message) if self.notices => self.say("notice", AnsiColor::Cyan, message),
                Remark::Warning(message) if self.warnings => self.say("warning", AnsiColor::Yellow, message),
                _ => {}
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
        let bar = |label: String| {
            let bar = self.progress.as_ref()?.add(
                ProgressBar::new(length as u64).with_style(style.clone()).with_prefix(label).with_message(message),
            );
            bar.enable_steady_tick(Duration::from_millis(200));
            Some(bar)
        };
        Bars { bars: labels.into_iter().filter_map(bar).collect(), plan: None }
    }

    pub fn chains(&self, plan: Plan) -> Bars {
        let labels = (1..=plan.chains.min(16)).map(|chain| format!("chain {chain}"));
        let mut bars =
            self.bars(labels, plan.warmup + plan.draws, "{prefix:>8} [{bar:32}] {pos:>6}/{len} {msg}", "starting");
        bars.plan = Some(plan);
        bars
    }

    pub fn counter(&self, label: &str, total: usize) -> Bars {
        self.bars([text::excerpt(label)], total, "{prefix} [{bar:32}] {pos}/{len}, {eta} left", "")
    }

    pub fn activity(&self, doing: &'static str) -> Bars {
        self.bars([String::new()], 0, "{spinner} {msg} ({elapsed})", doing)
    }
}
