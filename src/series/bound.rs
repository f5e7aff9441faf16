//! Times that are written in a configuration.

use std::ops::Range;

use super::Dataset;
use super::stamp::{self, Order};
use super::time::{DAY, TimeKind};

/// The first and last instant of a written time: a year stands for all its days.
pub struct Extent {
    pub first: f64,
    pub last: f64,
}

/// A time that is written in a configuration, on the scale of `kind`.
pub fn read_bound(text: &str, kind: TimeKind) -> Option<Extent> {
    if kind == TimeKind::Number {
        return text.parse().ok().map(|value| Extent {
            first: value,
            last: value,
        });
    }
    let stamp = stamp::parse(text.trim()).filter(|stamp| !stamp.is_open())?;
    let stamp::DayRun { first_day, days } = stamp.period(Order::Dmy)?;
    if kind == TimeKind::Date {
        return Some(Extent {
            first: first_day,
            last: first_day + days - 1.0,
        });
    }
    let first = first_day * DAY + stamp.clock - stamp.zone.unwrap_or(0.0);
    Some(Extent {
        first,
        last: if text.contains(':') {
            first
        } else {
            first + days * DAY - 1.0
        },
    })
}

impl Dataset {
    /// The first and the last time of the rows after the `skipped` ones, for a message.
    pub fn span(&self, skipped: usize) -> String {
        match &self.time {
            Some(time) => format!(
                "{} to {}",
                time.format(skipped),
                time.format(self.len() - 1)
            ),
            None => format!("1 to {}", self.len() - skipped),
        }
    }

    /// The rows that a written time covers, counted from the `skipped` ones. Without a time column it is
    /// such a count from one, over the whole of a backtest's data. The error says what to write instead.
    pub fn rows_at(&self, written: &str, skipped: usize) -> Result<Range<usize>, String> {
        let Some(time) = &self.time else {
            let Ok(t) = written.parse::<usize>() else {
                return Err(format!(
                    "the data have no time column, so write periods from {}, or set data.time",
                    self.span(skipped)
                ));
            };
            let own = t.saturating_sub(self.offset - self.basis().offset);
            let count = self.len() - skipped;
            return Ok(own.saturating_sub(1).min(count)..own.min(count));
        };
        let Some(extent) = read_bound(written, time.kind) else {
            return Err(format!(
                "`{written}` is not a time. Write it as \"{}\"",
                time.format(self.len() - 1)
            ));
        };
        let times = &time.values[skipped..];
        Ok(times.partition_point(|&time| time < extent.first)
            ..times.partition_point(|&time| time <= extent.last))
    }
}
