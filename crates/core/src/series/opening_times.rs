//! The days of the week and the hours of the day in which a series has rows.
//!
//! A market is closed at weekends and at night, so those gaps are no sign of lost rows.

use serde::{Deserialize, Serialize};

use super::time::{self, DAY};
use super::zone::LocalClock;

/// A weekday or an hour is closed if the busiest one has at least this many times its rows. Markets
/// do open on the odd Saturday.
const BUSIEST_TO_CLOSED: usize = 10;
/// Unless the busiest weekday has this many rows, an empty weekday may be an accident.
const LEAST_WEEKS: usize = 4;
const MONDAY_TO_FRIDAY: [bool; 7] = [true, true, true, true, true, false, false];

/// When a series is open, on the local clock.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpeningTimes {
    /// Monday comes first.
    weekdays: [bool; 7],
    pub has_closed_hours: bool,
}

fn open_weekdays(times: &[f64], clock: LocalClock) -> [bool; 7] {
    let mut rows = [0; 7];
    for &time in times {
        rows[time::weekday(clock.day(time))] += 1;
    }
    let busiest = rows.into_iter().max().unwrap_or(0);
    let days = clock.day(times[times.len() - 1]) - clock.day(times[0]) + 1;
    let [.., saturdays, sundays] = rows;
    if days >= 7 && busiest >= LEAST_WEEKS {
        rows.map(|count| BUSIEST_TO_CLOSED * count > busiest)
    } else if saturdays + sundays == 0 {
        MONDAY_TO_FRIDAY
    } else {
        [true; 7]
    }
}

fn has_closed_hours(times: &[f64], clock: LocalClock, length: f64) -> bool {
    if clock.micros(times[times.len() - 1]) - clock.micros(times[0]) < DAY {
        return false;
    }
    let parts = (DAY / length).clamp(1.0, 24.0) as usize;
    let mut rows = vec![0; parts];
    for &time in times {
        let part = (clock.time_of_day(time) * parts as f64 / DAY) as usize;
        rows[part.min(parts - 1)] += 1;
    }
    let busiest = rows.iter().copied().max().unwrap_or(0);
    rows.iter()
        .any(|count| BUSIEST_TO_CLOSED * count <= busiest)
}

impl OpeningTimes {
    /// Open on every day and at every hour.
    pub const ALWAYS: Self = Self {
        weekdays: [true; 7],
        has_closed_hours: false,
    };

    /// The opening times shown by rising `times`, whose periods last `length` microseconds.
    pub fn of(times: &[f64], clock: LocalClock, length: f64) -> Self {
        Self {
            weekdays: open_weekdays(times, clock),
            has_closed_hours: has_closed_hours(times, clock, length),
        }
    }

    /// Whether no day or hour is closed.
    pub fn is_always(&self) -> bool {
        *self == Self::ALWAYS
    }

    /// Whether the series is open on a day, counted from 1970.
    pub fn is_open_on(&self, day: i64) -> bool {
        self.weekdays[time::weekday(day)]
    }

    /// The number of open days in a week.
    pub fn days_per_week(&self) -> usize {
        self.weekdays.iter().filter(|&&is_open| is_open).count()
    }

    /// The number of open days before `day`, counted from the Monday before 1970 began.
    pub fn days_before(&self, day: i64) -> i64 {
        let weekday = time::weekday(day);
        let weeks = (day - weekday as i64).div_euclid(7) + 1;
        let in_this_week = self.weekdays[..weekday].iter().filter(|&&is_open| is_open);
        weeks * self.days_per_week() as i64 + in_this_week.count() as i64
    }
}
