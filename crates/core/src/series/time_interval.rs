//! Parsing of the times that a user writes in a configuration, such as `2019`, `2019Q2` or
//! `2019-04-01/2019-06-30`, and matching them to the rows of a data set.

use std::ops::Range;

use super::Dataset;
use super::time::{MICROS_PER_DAY, TimeKind};
use super::timestamp::{self, DateOrder};
use crate::remark::Remark;

/// A closed interval of time, in the units of the time column (see `TimeKind`). A time such as
/// `2019` stands for the interval that covers all its days.
#[derive(Clone, Copy)]
pub struct TimeInterval {
    pub first: f64,
    pub last: f64,
}

/// Parses a time from a configuration into the interval that it covers, in the units of `kind`. The
/// text may also give two ends, as in `2019-04-01/2019-06-30`. Returns `None` if it is invalid.
pub fn parse_time_interval(text: &str, kind: TimeKind) -> Option<TimeInterval> {
    if let Some(interval) = parse_single_time(text, kind) {
        return Some(interval);
    }
    let (from, to) = text.split_once('/')?;
    let first = parse_single_time(from, kind)?.first;
    let last = parse_single_time(to, kind)?.last;
    (first <= last).then_some(TimeInterval { first, last })
}

/// Returns whether a time, or either end of an interval, states its offset from UTC.
fn has_zone(text: &str) -> bool {
    let is_zoned =
        |text: &str| timestamp::parse(text.trim()).is_some_and(|stamp| stamp.utc_offset.is_some());
    is_zoned(text) || text.split('/').any(is_zoned)
}

/// Parses one time into the interval that it covers. Returns `None` for a date whose order of day
/// and month is ambiguous.
fn parse_single_time(text: &str, kind: TimeKind) -> Option<TimeInterval> {
    if kind == TimeKind::Number {
        return text.parse().ok().map(|value| TimeInterval {
            first: value,
            last: value,
        });
    }
    let stamp = timestamp::parse(text.trim()).filter(|stamp| !stamp.is_ambiguous())?;
    // The date is not ambiguous, so the order has no effect.
    let timestamp::DayRange { first_day, days } = stamp.day_range(DateOrder::Dmy)?;
    if kind == TimeKind::Date {
        return Some(TimeInterval {
            first: first_day,
            last: first_day + days - 1.0,
        });
    }
    // A text with a colon is an instant. Any other runs to the last microsecond of its days.
    let first = first_day * MICROS_PER_DAY + stamp.time_of_day - stamp.utc_offset.unwrap_or(0.0);
    Some(TimeInterval {
        first,
        last: if text.contains(':') {
            first
        } else {
            first + days * MICROS_PER_DAY - 1.0
        },
    })
}

impl Dataset {
    /// Formats the first and last times as "A to B" for a message, ignoring the first
    /// `skipped_rows` rows. Data without times give period numbers instead.
    pub fn format_time_range(&self, skipped_rows: usize) -> String {
        match &self.time {
            Some(time) => format!(
                "{} to {}",
                time.format(skipped_rows),
                time.format(self.len() - 1)
            ),
            None => format!("1 to {}", self.len() - skipped_rows),
        }
    }

    /// Parses a time from a configuration into an interval in the units of the time column. A time
    /// without a UTC offset is read as local time.
    fn parse_local_interval(&self, time_text: &str) -> Option<TimeInterval> {
        let clock = self.clock();
        let interval = parse_time_interval(time_text, clock.kind)?;
        if clock.kind != TimeKind::Utc || has_zone(time_text) {
            return Some(interval);
        }
        Some(TimeInterval {
            first: clock.convert_from(interval.first, TimeKind::Timestamp),
            last: clock.convert_from(interval.last, TimeKind::Timestamp),
        })
    }

    /// Returns the rows whose times lie within `interval`.
    fn rows_dated_within(&self, interval: TimeInterval) -> Range<usize> {
        let times = self.time.as_ref().map_or(&[][..], |time| &time.values);
        times.partition_point(|&time| time < interval.first)
            ..times.partition_point(|&time| time <= interval.last)
    }

    /// Returns the row whose period contains the start of `interval`, such as the week that
    /// contains a given day. Returns `None` if some row is dated within the interval.
    fn row_with_period_containing(&self, interval: TimeInterval) -> Option<usize> {
        let grid = self.time_grid?;
        let times = self.time.as_ref()?;
        let dated = self.rows_dated_within(interval);
        if !dated.is_empty() {
            return None;
        }
        // Only the rows just before and just after the interval can have that period.
        let mut neighbours = dated.start.saturating_sub(1)..self.len().min(dated.start + 1);
        neighbours
            .find(|&row| grid.period_includes(times.values[row], interval.first, self.clock()))
    }

    /// Returns a remark that says which period the time `time_text`, given under the configuration
    /// key `key`, was matched to. Returns `None` if a row is dated within that time, or if no
    /// period contains it.
    pub fn period_remark(&self, key: &str, time_text: &str) -> Option<Remark> {
        let row = self.row_with_period_containing(self.parse_local_interval(time_text)?)?;
        let text = format!(
            "`{time_text}` ({key}) falls in the period dated {}",
            self.time.as_ref()?.format(row)
        );
        Some(if self.time_grid?.has_ambiguous_weeks() {
            Remark::Warning(format!(
                "{text}, assuming that each Sunday date marks the end of its week. Set \
                 data.period_date = \"start\" if the weeks begin on those Sundays, or \"end\" to \
                 confirm the assumption"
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
    pub fn rows_at(&self, time_text: &str, skipped_rows: usize) -> Result<Range<usize>, String> {
        let Some(time) = &self.time else {
            let Ok(t) = time_text.parse::<usize>() else {
                return Err(format!(
                    "the data have no time column, so write period numbers from {}, or set \
                     data.time",
                    self.format_time_range(skipped_rows)
                ));
            };
            let period_number =
                t.saturating_sub(self.row_offset - self.training_sample().row_offset);
            let count = self.len() - skipped_rows;
            return Ok(period_number.saturating_sub(1).min(count)..period_number.min(count));
        };
        let Some(interval) = self.parse_local_interval(time_text) else {
            return Err(format!(
                "`{time_text}` is not a time. Write it as \"{}\"",
                time.format(self.len() - 1)
            ));
        };
        let rows = match self.row_with_period_containing(interval) {
            Some(row) => row..row + 1,
            None => self.rows_dated_within(interval),
        };
        Ok(rows.start.saturating_sub(skipped_rows)..rows.end.saturating_sub(skipped_rows))
    }
}
