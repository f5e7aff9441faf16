//! A check that a seasonal cycle, which models count in rows, stays aligned with local time. An
//! absent row, a holiday or a clock change shifts it.

use super::Dataset;
use super::local_clock::LocalClock;
use super::time::{MICROS_PER_DAY, TimeKind, Times};
use crate::stats;

impl Dataset {
    /// Returns the converter between the time column's values and local time. Data without a time
    /// column are treated as having plain numbers for times.
    pub(super) fn clock(&self) -> LocalClock<'_> {
        let kind = self
            .time
            .as_ref()
            .map_or(TimeKind::Number, |time| time.kind);
        LocalClock::new(kind, &self.zone_offsets)
    }

    /// Returns the times of the rows, with any UTC times converted to local time.
    fn local_times(&self) -> Option<Times> {
        let mut times = self.time.clone()?;
        if times.kind == TimeKind::Utc {
            times.kind = TimeKind::Timestamp;
            for value in &mut times.values {
                *value = self.clock().local_micros(*value);
            }
        }
        Some(times)
    }

    /// Returns a warning about the first row at which a season of `length` rows falls out of step
    /// with local time, if there is one.
    ///
    /// Rows that are `length` apart should be a whole number of cycles apart in time, where a cycle
    /// is the median time between such rows. This allows for the nights and weekends between
    /// trading sessions. A discrepancy of up to half the median time between consecutive rows is
    /// tolerated.
    pub fn season_misalignment_warning(&self, length: usize) -> Option<String> {
        let times = self.local_times().filter(|_| self.len() > length)?;
        let time_differences = |lag: usize| -> Vec<f64> {
            (lag..times.values.len())
                .map(|t| times.values[t] - times.values[t - lag])
                .collect()
        };
        let steps = time_differences(1);
        let step = stats::median(&steps);
        let cycles = time_differences(length);
        let cycle = stats::median(&cycles);
        let first_misaligned = cycles
            .iter()
            .position(|span| (span - cycle * (span / cycle).round()).abs() > step / 2.0)?;
        // `period` is the first row after the break. Entry i of `cycles` ends at row i + `length`.
        let period = match first_misaligned {
            // If the first cycle is already misaligned, the cause is taken to be its step that
            // differs most from the median step.
            0 => {
                1 + stats::argmax(
                    &steps[..length]
                        .iter()
                        .map(|time_step| (time_step - step).abs())
                        .collect::<Vec<_>>(),
                )
            }
            _ => first_misaligned + length,
        };
        let within_days = times.kind == TimeKind::Timestamp && step < MICROS_PER_DAY;
        let cause = if within_days {
            "a clock change or a missing row"
        } else {
            "a missing row or a holiday"
        };
        let remedy = if self.clock().kind == TimeKind::Utc && self.calendar.is_some() {
            "If the cycle follows the local clock, write local times without UTC offsets, with \
             one row for each local time"
        } else {
            "Set data.absent = \"missing\" and include every day and hour in the season's length, \
             or add a row with an empty y for each skipped period"
        };
        Some(format!(
            "{}, row {}: {} is followed by {}, probably because of {cause}. The season of \
             {length} periods is counted in rows, so after this gap it is out of step with the \
             clock. {remedy}. Alternatively, fit only one side of the gap with data.from or \
             data.to",
            self.source,
            self.file_rows[period],
            times.format(period - 1),
            times.format(period)
        ))
    }
}
