//! Inference of the days of the week and the hours of the day in which a series has rows.
//!
//! A market is closed at weekends and at night, so the absence of rows at those times does not mean
//! that data are missing.

use serde::{Deserialize, Serialize};

use super::local_clock::LocalClock;
use super::time::{self, MICROS_PER_DAY};

/// A weekday or an hour counts as closed if the busiest one has at least this many times as many
/// rows. The count need not be zero, because markets do open on an occasional Saturday.
const BUSIEST_TO_CLOSED_RATIO: usize = 10;
/// The number of rows that the busiest weekday needs before closed weekdays are inferred from the
/// counts. With fewer, a weekday may be empty by chance.
const MIN_ROWS_ON_BUSIEST_WEEKDAY: usize = 4;
const MONDAY_TO_FRIDAY: [bool; 7] = [true, true, true, true, true, false, false];

/// The weekdays and hours, in local time, at which a series is open, meaning that it normally has
/// rows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpeningTimes {
    /// Whether the series is open on each day of the week, starting from Monday.
    weekdays: [bool; 7],
    /// Whether there is a part of the day in which the series is closed.
    pub has_closed_hours: bool,
}

/// Returns whether the series with these `times` is open on each day of the week, starting from
/// Monday. A short series is taken to be open from Monday to Friday, or on every day if it has a
/// row at a weekend.
fn open_weekdays(times: &[f64], clock: LocalClock) -> [bool; 7] {
    let mut row_counts = [0; 7];
    for &time in times {
        row_counts[time::weekday(clock.day(time))] += 1;
    }
    let busiest = row_counts.into_iter().max().unwrap_or(0);
    let days = clock.day(times[times.len() - 1]) - clock.day(times[0]) + 1;
    let [.., saturdays, sundays] = row_counts;
    if days >= 7 && busiest >= MIN_ROWS_ON_BUSIEST_WEEKDAY {
        row_counts.map(|count| BUSIEST_TO_CLOSED_RATIO * count > busiest)
    } else if saturdays + sundays == 0 {
        MONDAY_TO_FRIDAY
    } else {
        [true; 7]
    }
}

/// Returns whether some part of the day has almost none of the `times`. The day is divided into at
/// most 24 equal bins, according to the period `length` in microseconds.
fn has_closed_hours(times: &[f64], clock: LocalClock, length: f64) -> bool {
    if clock.micros(times[times.len() - 1]) - clock.micros(times[0]) < MICROS_PER_DAY {
        return false;
    }
    let bins = (MICROS_PER_DAY / length).clamp(1.0, 24.0) as usize;
    let mut row_counts = vec![0; bins];
    for &time in times {
        let bin = (clock.time_of_day(time) * bins as f64 / MICROS_PER_DAY) as usize;
        row_counts[bin.min(bins - 1)] += 1;
    }
    let busiest = row_counts.iter().copied().max().unwrap_or(0);
    row_counts
        .iter()
        .any(|count| BUSIEST_TO_CLOSED_RATIO * count <= busiest)
}

impl OpeningTimes {
    /// The opening times of a series that is open on every day and at every hour.
    pub const ALWAYS: Self = Self {
        weekdays: [true; 7],
        has_closed_hours: false,
    };

    /// Infers the opening times from the ascending `times` of a series whose periods last `length`
    /// microseconds.
    pub fn infer(times: &[f64], clock: LocalClock, length: f64) -> Self {
        Self {
            weekdays: open_weekdays(times, clock),
            has_closed_hours: has_closed_hours(times, clock, length),
        }
    }

    /// Returns whether the series is open on every day and at every hour.
    pub fn is_always_open(&self) -> bool {
        *self == Self::ALWAYS
    }

    /// Returns whether the series is open on `day`, which counts from 1970-01-01.
    pub fn is_open_on(&self, day: i64) -> bool {
        self.weekdays[time::weekday(day)]
    }

    /// Returns the number of open days in a week.
    pub fn days_per_week(&self) -> usize {
        self.weekdays.iter().filter(|&&is_open| is_open).count()
    }

    /// Returns the number of open days from Monday 1969-12-29 up to but excluding `day`, which
    /// counts from 1970-01-01.
    pub fn open_days_before(&self, day: i64) -> i64 {
        let weekday = time::weekday(day);
        // `day - weekday` is the Monday of that week, and Monday 1969-12-29 is day −3.
        let weeks = (day - weekday as i64).div_euclid(7) + 1;
        let in_this_week = self.weekdays[..weekday].iter().filter(|&&is_open| is_open);
        weeks * self.days_per_week() as i64 + in_this_week.count() as i64
    }
}
