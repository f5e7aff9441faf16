//! Parsing of the times that a user writes in a configuration, such as `2019`, `2019Q2` or
//! `2019-04-01/2019-06-30`, and matching them to the rows of a data set.

use std::ops::Range;

use super::Dataset;
use super::stamp::{self, Order};
use super::time::{DAY, TimeKind};
use crate::remark::Remark;

/// A closed interval of time, in the units of the time column (see `TimeKind`). A time such as
/// `2019` stands for the interval that covers all its days.
#[derive(Clone, Copy)]
pub struct Extent {
    pub first: f64,
    pub last: f64,
}

/// Parses a time from a configuration into the interval that it covers, in the units of `kind`. The
/// text may also give two ends, as in `2019-04-01/2019-06-30`. Returns `None` if it is invalid.
pub fn read_bound(text: &str, kind: TimeKind) -> Option<Extent> {
    if let Some(extent) = read_single(text, kind) {
        return Some(extent);
    }
    let (from, to) = text.split_once('/')?;
    let first = read_single(from, kind)?.first;
    let last = read_single(to, kind)?.last;
    (first <= last).then_some(Extent { first, last })
}

/// Returns whether a time, or either end of an interval, states its offset from UTC.
fn has_zone(text: &str) -> bool {
    let is_zoned = |text: &str| stamp::parse(text.trim()).is_some_and(|stamp| stamp.zone.is_some());
    is_zoned(text) || text.split('/').any(is_zoned)
}

/// Parses one time into the interval that it covers. Returns `None` for a date whose order of day
/// and month is ambiguous.
fn read_single(text: &str, kind: TimeKind) -> Option<Extent> {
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
    /// Formats the first and last times as "A to B" for a message, ignoring the first
    /// `skipped_rows` rows. Data without times give period numbers instead.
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

    /// Parses a time from a configuration into an interval in the units of the time column. A time
    /// without a UTC offset is read as local time.
    fn extent_of(&self, written: &str) -> Option<Extent> {
        let clock = self.clock();
        let extent = read_bound(written, clock.kind)?;
        if clock.kind != TimeKind::Utc || has_zone(written) {
            return Some(extent);
        }
        Some(Extent {
            first: clock.converted(extent.first, TimeKind::Timestamp),
            last: clock.converted(extent.last, TimeKind::Timestamp),
        })
    }

    /// Returns the rows whose times lie within `interval`.
    fn rows_dated_within(&self, extent: Extent) -> Range<usize> {
        let times = self.time.as_ref().map_or(&[][..], |time| &time.values);
        times.partition_point(|&time| time < extent.first)
            ..times.partition_point(|&time| time <= extent.last)
    }

    /// Returns the row whose period contains the start of `interval`, such as the week that
    /// contains a given day. Returns `None` if some row is dated within the interval.
    fn row_around(&self, extent: Extent) -> Option<usize> {
        let grid = self.grid?;
        let times = self.time.as_ref()?;
        let dated = self.rows_dated_within(extent);
        if !dated.is_empty() {
            return None;
        }
        let mut neighbours = dated.start.saturating_sub(1)..self.len().min(dated.start + 1);
        neighbours.find(|&row| grid.period_includes(times.values[row], extent.first, self.clock()))
    }

    /// Returns a remark that says which period the time `time_text`, given under the configuration
    /// key `key`, was matched to. Returns `None` if a row is dated within that time, or if no
    /// period contains it.
    pub fn period_remark(&self, key: &str, written: &str) -> Option<Remark> {
        let row = self.row_around(self.extent_of(written)?)?;
        let text = format!(
            "`{written}` ({key}) falls in the period dated {}",
            self.time.as_ref()?.format(row)
        );
        Some(if self.grid?.has_ambiguous_weeks() {
            Remark::Warning(format!(
                "{text}, if the weeks end on their Sundays. Set data.period_date = \"start\" if \
                 they begin then, or \"end\" to confirm it"
            ))
        } else {
            Remark::Notice(format!("{text} (data.period_date)"))
        })
    }

    /// Returns the rows that are dated within the time `time_text`, or else the one row whose
    /// period contains it. The indices count from the end of the first `skipped_rows` rows.
    ///
    /// For data without a time column, `time_text` is a period number that starts from one after
    /// the skipped rows. In a backtest it counts from the start of the full sample. The error is a
    /// message that says what to write instead.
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
        let Some(extent) = self.extent_of(written) else {
            return Err(format!(
                "`{written}` is not a time. Write it as \"{}\"",
                time.format(self.len() - 1)
            ));
        };
        let rows = match self.row_around(extent) {
            Some(row) => row..row + 1,
            None => self.rows_dated_within(extent),
        };
        Ok(rows.start.saturating_sub(skipped)..rows.end.saturating_sub(skipped))
    }
}
