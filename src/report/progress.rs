//! Shows the progress of a command's activities on standard error.
//!
//! A terminal gets a bar, which is cleared when its activity ends. A file or a pipe gets an
//! occasional line, so that the log of a long job shows how far it has got.

use std::fmt;
use std::io::{IsTerminal, Write};
use std::ops::Deref;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressBar, ProgressState, ProgressStyle};

use super::activity::{Activity, ProgressStatus, format_duration};

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
/// The width of a bar, in characters. With its label and the time left, it fits in 80 columns.
const BAR_WIDTH: usize = 24;
/// The time after which a command writes its first line of progress to a log.
const FIRST_LINE_DELAY: Duration = Duration::from_secs(2);
/// The time between lines doubles until it reaches this, so that a long job's log stays short.
const MAX_LINE_INTERVAL: Duration = Duration::from_secs(60);

/// The times at which a command writes its lines of progress, whichever activity is running.
pub struct LineSchedule {
    next_line: Instant,
    interval: Duration,
}

/// The place where progress is shown.
pub enum ProgressOutput {
    Hidden,
    Terminal(MultiProgress),
    Log(Arc<Mutex<LineSchedule>>),
}

/// Returns the text of an activity's bar in a terminal.
fn bar_text(status: &ProgressStatus, elapsed: Duration) -> String {
    if status.total == 0 {
        return format!("{} ({})", status.activity, format_duration(elapsed));
    }
    let filled = "=".repeat((BAR_WIDTH as u64 * status.done / status.total) as usize);
    format!(
        "{} [{filled:<BAR_WIDTH$}] {}",
        status.activity,
        status.describe()
    )
}

/// Returns an activity's line in a log.
fn line_text(status: &ProgressStatus) -> String {
    let line = format!("progress: {} {}", status.activity, status.describe());
    line.trim_end().into()
}

/// Writes a line about the `activity` whenever the `schedule` says so, until the channel `stop` is
/// closed.
fn write_lines(activity: &Activity, schedule: &Mutex<LineSchedule>, stop: &mpsc::Receiver<()>) {
    let lock = || schedule.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        let wait = lock().next_line.saturating_duration_since(Instant::now());
        if stop.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
            return;
        }
        let mut schedule = lock();
        if Instant::now() >= schedule.next_line {
            schedule.interval = (2 * schedule.interval).min(MAX_LINE_INTERVAL);
            schedule.next_line = Instant::now() + schedule.interval;
            // A failed write is ignored, so that a closed stream does not stop a run.
            drop(writeln!(
                std::io::stderr(),
                "{}",
                line_text(&activity.status())
            ));
        }
    }
}

impl ProgressOutput {
    /// Returns the output that suits what standard error is connected to.
    pub fn for_stderr() -> Self {
        if std::io::stderr().is_terminal() {
            return Self::Terminal(MultiProgress::new());
        }
        Self::Log(Arc::new(Mutex::new(LineSchedule {
            next_line: Instant::now() + FIRST_LINE_DELAY,
            interval: FIRST_LINE_DELAY,
        })))
    }

    /// Runs `write`, which prints to standard error, with any bar out of its way.
    pub fn suspend(&self, write: impl FnOnce()) {
        match self {
            Self::Terminal(bars) => bars.suspend(write),
            Self::Hidden | Self::Log(_) => write(),
        }
    }

    /// Shows the progress of an `activity` until the result is dropped.
    pub fn start(&self, activity: Activity) -> ProgressDisplay {
        let activity = Arc::new(activity);
        let mut display = ProgressDisplay {
            activity: activity.clone(),
            bar: None,
            line_writer: None,
        };
        match self {
            Self::Hidden => {}
            Self::Terminal(bars) => {
                let write_bar = move |state: &ProgressState, out: &mut dyn fmt::Write| {
                    let _ = out.write_str(&bar_text(&activity.status(), state.elapsed()));
                };
                let style = ProgressStyle::with_template("{spinner} {activity}")
                    .unwrap_or_else(|_| ProgressStyle::default_spinner())
                    .with_key("activity", write_bar);
                let bar = bars.add(ProgressBar::new_spinner().with_style(style));
                bar.enable_steady_tick(REDRAW_INTERVAL);
                display.bar = Some(bar);
            }
            Self::Log(schedule) => {
                let (stop, stopped) = mpsc::channel();
                let schedule = schedule.clone();
                // A job goes on without its lines if the system has no thread to spare.
                let spawned = thread::Builder::new()
                    .spawn(move || write_lines(&activity, &schedule, &stopped));
                display.line_writer = spawned.ok().map(|thread| LineWriter { stop, thread });
            }
        }
        display
    }
}

/// The thread that writes an activity's lines to a log.
struct LineWriter {
    /// The channel whose closing ends the thread.
    stop: Sender<()>,
    thread: JoinHandle<()>,
}

/// An activity whose progress is shown until this is dropped.
pub struct ProgressDisplay {
    activity: Arc<Activity>,
    bar: Option<ProgressBar>,
    line_writer: Option<LineWriter>,
}

impl ProgressDisplay {
    /// Returns a reference to the activity that lasts only while it runs.
    pub fn activity(&self) -> Weak<Activity> {
        Arc::downgrade(&self.activity)
    }
}

impl Deref for ProgressDisplay {
    type Target = Activity;

    fn deref(&self) -> &Activity {
        &self.activity
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
        if let Some(LineWriter { stop, thread }) = self.line_writer.take() {
            drop(stop);
            drop(thread.join());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_and_a_line_name_the_activity_and_its_steps() {
        let origins = Activity::counting("origins", 200);
        origins.set_position(50);
        assert_eq!(
            bar_text(&origins.status(), Duration::ZERO),
            "origins [======                  ] 50/200"
        );
        assert_eq!(line_text(&origins.status()), "progress: origins 50/200");
        let search = Activity::in_fractions("ranking the models").status();
        assert_eq!(
            bar_text(&search, Duration::from_secs(7)),
            "ranking the models (7 s)"
        );
        assert_eq!(line_text(&search), "progress: ranking the models");
    }
}
