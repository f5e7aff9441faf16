//! Inference of the regular grid of months, weeks, days or shorter periods on which the rows of a
//! file lie.
//!
//! A grid numbers consecutive units (months, weeks, days or a fixed length of time) with integers,
//! and one period is `step` units. A period is closed if it falls on a weekday or at an hour at
//! which the series has almost no rows, such as a weekend for a stock price, and is open otherwise.
//! Times are in the units of the time column (see `TimeKind`), and `LocalClock` converts them to
//! local days.

use serde::{Deserialize, Serialize};

use super::local_clock::LocalClock;
use super::opening_times::OpeningTimes;
use super::time::{self, MICROS_PER_DAY, TimeKind, Times};
use super::{PeriodDate, stata_weeks};
use crate::stats::{self, most_frequent};
use crate::text;

/// The day of the month may vary by this many days within one monthly series, as the first or last
/// trading day of the month does.
pub const DAY_OF_MONTH_TOLERANCE: i8 = 6;
/// At least this fraction of a weekly series' dates must fall on one weekday. Holidays move the
/// rest.
const MIN_SAME_WEEKDAY_FRACTION: f64 = 0.9;
/// A grid is regular if at least this fraction of consecutive rows are exactly one period apart.
/// Otherwise the times are taken to be those of irregular events.
const MIN_SINGLE_STEP_FRACTION: f64 = 0.25;
/// Irregularly spaced dates get a monthly or weekly grid only if there are at least this many.
/// Fewer can share a weekday or a day of the month by chance.
const MIN_ROWS_FOR_SPARSE_GRID: usize = 4;
/// A time may lie off the grid by this fraction of a period, as happens with a data logger's clock
/// or a rounded decimal year such as 1990.083.
const MAX_JITTER: f64 = 0.1;
/// A series that has rows for at least this fraction of all its periods is taken to be missing the
/// rest. A series with fewer rows may be seasonal, or a list of events.
const MAJORITY_COVERAGE: f64 = 0.5;
/// The number of microseconds in a second. `MINUTE` and `HOUR` are in microseconds too.
const SECOND: f64 = 1e6;
const MINUTE: f64 = 60.0 * SECOND;
const HOUR: f64 = 60.0 * MINUTE;

/// The unit of time in which the periods of a `TimeGrid` are counted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TimeGridUnit {
    /// Calendar months, whose rows are usually dated on this `day`. A `day` of 31 stands for the
    /// last day of any month.
    Month { day: i8 },
    /// Weeks, whose rows are usually dated `offset` days after a Thursday (the weekday of
    /// 1970-01-01).
    Week { offset: i64 },
    /// Stata's weeks, of which there are 52 a year. They restart on each 1 January, so they have no
    /// fixed weekday.
    StataWeek,
    /// Local calendar days.
    Day,
    /// Intervals of a constant `length`, counted from `origin`. Both are in microseconds, or in the
    /// column's units if the times are plain numbers.
    Fixed { length: f64, origin: f64 },
}

/// The regular sequence of periods on which a series lies, whether or not the file has a row for
/// each period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeGrid {
    pub unit: TimeGridUnit,
    /// The number of units in one period, such as three months for a quarter.
    pub step: i64,
    /// The weekdays and hours at which the series has rows.
    pub opening: OpeningTimes,
    /// Whether enough consecutive rows are one period apart. If it is false, the times may be those
    /// of irregular events.
    pub is_regular: bool,
    /// Whether a row's time marks the start or the end of its period, if the user or the file says
    /// so.
    pub period_date: Option<PeriodDate>,
    /// The local time of day of the first row, in microseconds after midnight.
    time_of_day: f64,
}

fn greatest_common_divisor(a: i64, b: i64) -> i64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

/// Returns a monthly unit if the `days` all lie within `tolerance` days of the end of their months,
/// or of each other's day of the month. The days count from 1970-01-01.
fn month_unit(days: &[i64], tolerance: i8) -> Option<TimeGridUnit> {
    let mut dates = Vec::new();
    for &day in days {
        dates.push(time::date_from_days(day as f64)?);
    }
    let earliest = dates.iter().map(|date| date.day()).min()?;
    let latest = dates.iter().map(|date| date.day()).max()?;
    let days_to_the_end = dates.iter().map(|date| date.days_in_month() - date.day());
    let furthest_from_the_end = days_to_the_end.max()?;
    // Dates that all share one day of the month, such as the 28th, keep that day unless each is the
    // last of its month.
    if furthest_from_the_end == 0 || (furthest_from_the_end <= tolerance && earliest != latest) {
        Some(TimeGridUnit::Month { day: 31 })
    } else if latest - earliest <= tolerance {
        let day = most_frequent(dates.iter().map(|date| date.day() as usize)).value as i8;
        Some(TimeGridUnit::Month { day })
    } else {
        None
    }
}

/// Returns a weekly unit if at least the fraction `min_fraction` of the `days` fall on one weekday.
fn week_unit(days: &[i64], min_fraction: f64) -> Option<TimeGridUnit> {
    let modal_weekday = most_frequent(days.iter().map(|day| day.rem_euclid(7) as usize));
    (modal_weekday.count as f64 >= min_fraction * days.len() as f64).then_some(TimeGridUnit::Week {
        offset: modal_weekday.value as i64,
    })
}

/// Returns the unit of Stata's weeks if each of the `days` starts such a week. Days within a single
/// year do not qualify, since they cannot be told from ordinary weeks.
fn stata_week_unit(days: &[i64]) -> Option<TimeGridUnit> {
    let starts: Vec<f64> = days.iter().map(|&day| day as f64).collect();
    stata_weeks::weeks_started_by(&starts).map(|_| TimeGridUnit::StataWeek)
}

/// Returns the longest fixed unit of which every difference between consecutive `times` is a
/// multiple, allowing for jitter.
fn fixed_unit(times: &Times) -> Option<TimeGridUnit> {
    let spacings = stats::differences(&times.values);
    let shortest = stats::min(spacings.iter().copied());
    let origin = times.values[0];
    let is_clock_time = times.kind != TimeKind::Number;
    // The exact unit is the greatest common divisor of the spacings. For clock times, a divisor
    // that is below both a minute and the shortest spacing is put down to jitter.
    if spacings.iter().all(|&spacing| spacing == spacing.trunc()) {
        let integer_spacings = spacings.iter().map(|&spacing| spacing as i64);
        let length = integer_spacings.fold(0, greatest_common_divisor) as f64;
        if length == shortest || length >= MINUTE || !is_clock_time {
            return Some(TimeGridUnit::Fixed { length, origin });
        }
    }
    // With jitter, each spacing is rounded to a multiple of the shortest, and the unit is the whole
    // span divided by the sum of those multiples.
    let periods: f64 = spacings
        .iter()
        .map(|spacing| (spacing / shortest).round())
        .sum();
    let mut length = (times.values[spacings.len()] - origin) / periods;
    if is_clock_time && length >= SECOND {
        length = (length / SECOND).round() * SECOND;
    }
    let is_near_the_grid = |time: &f64| {
        let position = (time - origin) / length;
        (position - position.round()).abs() <= MAX_JITTER
    };
    let fits = times.values.iter().all(is_near_the_grid);
    fits.then_some(TimeGridUnit::Fixed { length, origin })
}

impl TimeGrid {
    /// Returns the coarsest grid on which the ascending `times` lie, if there is one.
    pub fn infer(times: &Times, clock: LocalClock) -> Option<Self> {
        if times.values.len() < 2 {
            return None;
        }
        let try_unit = |unit: Option<TimeGridUnit>| Self::with_unit(unit?, &times.values, clock);
        if times.kind == TimeKind::Number {
            return try_unit(fixed_unit(times));
        }
        let days: Vec<i64> = times.values.iter().map(|&time| clock.day(time)).collect();
        let shortest_spacing = days.array_windows().map(|[day, next]| next - day).min()?;
        let first_spacing = times.values[1] - times.values[0];
        let is_even_but_not_daily = times.kind != TimeKind::Date
            && first_spacing % MICROS_PER_DAY != 0.0
            && (times.values.array_windows()).all(|[time, next]| next - time == first_spacing);
        // Several rows on one day, or a constant step such as 36 hours, need a fixed unit.
        if shortest_spacing < 1 || is_even_but_not_daily {
            return try_unit(fixed_unit(times));
        }
        if shortest_spacing > 1 {
            for unit in [
                month_unit(&days, DAY_OF_MONTH_TOLERANCE),
                stata_week_unit(&days),
                week_unit(&days, MIN_SAME_WEEKDAY_FRACTION),
            ] {
                if let Some(grid) = try_unit(unit).filter(|grid| grid.is_regular) {
                    return Some(grid);
                }
            }
            // Dates that are too sparse for a regular grid must agree exactly on the day of the
            // month or on the weekday.
            if days.len() >= MIN_ROWS_FOR_SPARSE_GRID
                && let Some(grid) = try_unit(month_unit(&days, 0).or(week_unit(&days, 1.0)))
            {
                return Some(grid);
            }
        }
        try_unit(Some(TimeGridUnit::Day))
    }

    /// Returns the grid with the given `unit` and the longest step that fits `times`. Returns
    /// `None` if two of the times fall in the same unit.
    fn with_unit(unit: TimeGridUnit, times: &[f64], clock: LocalClock) -> Option<Self> {
        let mut grid = Self {
            unit,
            step: 1,
            opening: OpeningTimes::ALWAYS,
            is_regular: true,
            period_date: None,
            time_of_day: clock.time_of_day(times[0]),
        };
        let numbers: Vec<i64> = times
            .iter()
            .map(|&time| grid.unit_number(time, clock))
            .collect();
        let spacings = || numbers.array_windows().map(|[this, next]| next - this);
        if spacings().any(|spacing| spacing < 1) {
            return None;
        }
        grid.step = spacings().fold(0, greatest_common_divisor);
        let single_steps = spacings().filter(|&spacing| spacing == grid.step).count();
        grid.is_regular = single_steps as f64 >= MIN_SINGLE_STEP_FRACTION * spacings().len() as f64;
        // Closed days and hours are inferred only if some period has no row.
        if let Some(length) = grid.daily_or_finer_length(clock.kind)
            && single_steps < spacings().len()
        {
            grid.opening = OpeningTimes::infer(times, clock, length);
        }
        Some(grid)
    }

    /// Returns the same grid with every day and hour open.
    pub fn always_open(self) -> Self {
        Self {
            opening: OpeningTimes::ALWAYS,
            ..self
        }
    }

    /// Returns the length of a period in microseconds, for a daily grid or a grid with a fixed unit
    /// of clock time. Returns `None` for any other grid.
    pub fn daily_or_finer_length(&self, kind: TimeKind) -> Option<f64> {
        match self.unit {
            TimeGridUnit::Day if self.step == 1 => Some(MICROS_PER_DAY),
            TimeGridUnit::Fixed { length, .. } if kind != TimeKind::Number => {
                Some(length * self.step as f64)
            }
            _ => None,
        }
    }

    /// Returns whether the grid is regular and its unit is the week or the month.
    pub fn is_weekly_or_longer(&self) -> bool {
        self.is_regular
            && matches!(
                self.unit,
                TimeGridUnit::Month { .. } | TimeGridUnit::Week { .. } | TimeGridUnit::StataWeek
            )
    }

    /// Returns the number of the unit to which a row at `time` belongs. Consecutive units have
    /// consecutive numbers.
    pub fn unit_number(&self, time: f64, clock: LocalClock) -> i64 {
        match self.unit {
            TimeGridUnit::Month { .. } => time::date_from_days(clock.day(time) as f64)
                .map_or(0, |date| time::month_number(date) as i64),
            // A date belongs to the nearest usual weekday, so a holiday may move it by three days
            // either way.
            TimeGridUnit::Week { offset } => (clock.day(time) - offset + 3).div_euclid(7),
            TimeGridUnit::StataWeek => stata_weeks::week_of(clock.day(time) as f64).unwrap_or(0),
            TimeGridUnit::Day => clock.day(time),
            TimeGridUnit::Fixed { length, origin } => {
                ((clock.micros(time) - origin) / length).round() as i64
            }
        }
    }

    /// Returns the time that a row would have in the unit with this `number`, or `None` if it is
    /// outside the range of dates.
    pub fn time_of_unit(&self, number: i64, clock: LocalClock) -> Option<f64> {
        let day = match self.unit {
            TimeGridUnit::Month { day } => {
                let first = time::first_of_month(number)?;
                time::days_from_date(first) as i64 + i64::from(day.min(first.days_in_month()) - 1)
            }
            TimeGridUnit::Week { offset } => 7 * number + offset,
            TimeGridUnit::StataWeek => stata_weeks::first_day(number)? as i64,
            TimeGridUnit::Day => number,
            TimeGridUnit::Fixed { length, origin } => return Some(origin + length * number as f64),
        };
        Some(clock.stored_time(day, self.time_of_day))
    }

    /// Returns the number of periods from the time `first` to the time `last`, counting both ends
    /// and any closed periods.
    pub fn periods_spanned(&self, first: f64, last: f64, clock: LocalClock) -> usize {
        ((self.unit_number(last, clock) - self.unit_number(first, clock)) / self.step) as usize + 1
    }

    /// Returns the fraction of periods that have a row, between the first and the last of the
    /// ascending `times`.
    pub fn coverage(&self, times: &[f64], clock: LocalClock) -> f64 {
        times.len() as f64 / self.periods_spanned(times[0], times[times.len() - 1], clock) as f64
    }

    /// Returns whether the series is never closed and `times` covers at least half of its periods.
    pub fn covers_majority_of_periods(&self, times: &[f64], clock: LocalClock) -> bool {
        self.opening.is_always_open() && self.coverage(times, clock) >= MAJORITY_COVERAGE
    }

    /// Returns the number of open periods from the time `first` up to but excluding the time
    /// `last`. Returns `None` for intraday sessions, whose opening hours are not known exactly.
    pub fn count_open_periods(&self, first: f64, last: f64, clock: LocalClock) -> Option<i64> {
        let first = self.unit_number(first, clock);
        let last = self.unit_number(last, clock);
        if self.opening.is_always_open() {
            Some((last - first) / self.step)
        } else if self.unit == TimeGridUnit::Day {
            Some(self.opening.open_days_before(last) - self.opening.open_days_before(first))
        } else {
            None
        }
    }

    /// Returns the times of all periods after `time` if `direction` is 1, or before it if
    /// `direction` is −1. The nearest period comes first.
    pub fn periods_from(
        self,
        time: f64,
        direction: i64,
        clock: LocalClock,
    ) -> impl Iterator<Item = f64> {
        let start = self.unit_number(time, clock);
        (1..).map_while(move |count| {
            self.time_of_unit(start.checked_add(direction * count * self.step)?, clock)
        })
    }

    /// Returns the times of the periods after `time` that fall on open weekdays.
    pub fn open_periods_after(self, time: f64, clock: LocalClock) -> impl Iterator<Item = f64> {
        let is_open = move |&time: &f64| {
            self.opening.is_always_open() || self.opening.is_open_on(clock.day(time))
        };
        self.periods_from(time, 1, clock).filter(is_open)
    }

    /// Returns the adjective by which messages refer to the grid, such as "monthly" or "5-minute".
    pub fn describe(&self, kind: TimeKind) -> String {
        let every = |count: f64, unit: &str| format!("{}-{unit}", text::format_exact(count));
        match (self.unit, self.step) {
            (TimeGridUnit::Month { .. }, 1) => "monthly".into(),
            (TimeGridUnit::Month { .. }, 3) => "quarterly".into(),
            (TimeGridUnit::Month { .. }, 12) => "yearly".into(),
            (TimeGridUnit::Month { .. }, step) => every(step as f64, "month"),
            (TimeGridUnit::Week { .. } | TimeGridUnit::StataWeek, 1) => "weekly".into(),
            (TimeGridUnit::Week { .. } | TimeGridUnit::StataWeek, step) => {
                every(step as f64, "week")
            }
            (TimeGridUnit::Day, 1) => "daily".into(),
            (TimeGridUnit::Day, step) => every(step as f64, "day"),
            (TimeGridUnit::Fixed { .. }, _) if kind == TimeKind::Number => "evenly spaced".into(),
            (TimeGridUnit::Fixed { length: HOUR, .. }, _) => "hourly".into(),
            (TimeGridUnit::Fixed { length, .. }, _) if length >= MINUTE => {
                every(length / MINUTE, "minute")
            }
            (TimeGridUnit::Fixed { length, .. }, _) => every(length / SECOND, "second"),
        }
    }
}
