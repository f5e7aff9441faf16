//! Inference of the regular grid of months, weeks, days or shorter periods on which the rows of a
//! file lie.
//!
//! A grid numbers consecutive units (months, weeks, days or a fixed length of time) with integers,
//! and one period is `step` units. A period is closed if it falls on a weekday or at an hour at
//! which the series has almost no rows, such as a weekend for a stock price, and is open otherwise.
//! Times are in the units of the time column (see `TimeKind`), and `LocalClock` converts them to
//! local days.

use serde::{Deserialize, Serialize};

use super::opening_times::OpeningTimes;
use super::time::{self, DAY, TimeKind, Times};
use super::zone::LocalClock;
use super::{PeriodDate, stata_weeks};
use crate::stats::{self, commonest};
use crate::text;

/// The day of the month may vary by this many days within one monthly series, as the first or last
/// trading day of the month does.
pub const DAYS_OF_PLAY: i8 = 6;
/// At least this fraction of a weekly series' dates must fall on one weekday. Holidays move the
/// rest.
const ON_THE_WEEKDAY: f64 = 0.9;
/// A grid is regular if at least this fraction of consecutive rows are exactly one period apart.
/// Otherwise the times are taken to be those of irregular events.
const SINGLE_STEPS: f64 = 0.25;
/// Irregularly spaced dates get a monthly or weekly grid only if there are at least this many.
/// Fewer can share a weekday or a day of the month by chance.
const LEAST_SPARSE_ROWS: usize = 4;
/// A time may lie off the grid by this fraction of a period, as happens with a data logger's clock
/// or a rounded decimal year such as 1990.083.
const JITTER: f64 = 0.1;
/// A series that has rows for at least this fraction of all its periods is taken to be missing the
/// rest. A series with fewer rows may be seasonal, or a list of events.
const MOST_PERIODS: f64 = 0.5;
/// The number of microseconds in a second. `MINUTE` and `HOUR` are in microseconds too.
const SECOND: f64 = 1e6;
const MINUTE: f64 = 60.0 * SECOND;
const HOUR: f64 = 60.0 * MINUTE;

/// The unit of time in which the periods of a `TimeGrid` are counted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Calendar months, whose rows are usually dated on this `day`. A `day` of 31 stands for the
    /// last day of any month.
    Month {
        day: i8,
    },
    /// Weeks, whose rows are usually dated `offset` days after a Thursday (the weekday of
    /// 1970-01-01).
    Week {
        offset: i64,
    },
    /// Stata's weeks, of which there are 52 a year. They restart on each 1 January, so they have no
    /// fixed weekday.
    StataWeek,
    /// Local calendar days.
    Day,
    /// Intervals of a constant `length`, counted from `origin`. Both are in microseconds, or in the
    /// column's units if the times are plain numbers.
    Fixed {
        length: f64,
        origin: f64,
    },
}

/// The regular sequence of periods on which a series lies, whether or not the file has a row for
/// each period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeGrid {
    pub unit: Unit,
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
fn month_unit(days: &[i64], play: i8) -> Option<Unit> {
    let mut dates = Vec::new();
    for &day in days {
        dates.push(time::civil(day as f64)?);
    }
    let earliest = dates.iter().map(|date| date.day()).min()?;
    let latest = dates.iter().map(|date| date.day()).max()?;
    let days_to_the_end = dates.iter().map(|date| date.days_in_month() - date.day());
    let furthest_from_the_end = days_to_the_end.max()?;
    if furthest_from_the_end == 0 || (furthest_from_the_end <= play && earliest != latest) {
        Some(Unit::Month { day: 31 })
    } else if latest - earliest <= play {
        let day = commonest(dates.iter().map(|date| date.day() as usize)).value as i8;
        Some(Unit::Month { day })
    } else {
        None
    }
}

/// Returns a weekly unit if at least the fraction `min_fraction` of the `days` fall on one weekday.
fn week_unit(days: &[i64], share: f64) -> Option<Unit> {
    let tally = commonest(days.iter().map(|day| day.rem_euclid(7) as usize));
    (tally.count as f64 >= share * days.len() as f64).then_some(Unit::Week {
        offset: tally.value as i64,
    })
}

/// Returns the unit of Stata's weeks if each of the `days` starts such a week. Days within a single
/// year do not qualify, since they cannot be told from ordinary weeks.
fn stata_week_unit(days: &[i64]) -> Option<Unit> {
    let starts: Vec<f64> = days.iter().map(|&day| day as f64).collect();
    stata_weeks::weeks_started_by(&starts).map(|_| Unit::StataWeek)
}

/// Returns the longest fixed unit of which every difference between consecutive `times` is a
/// multiple, allowing for jitter.
fn fixed_unit(times: &Times) -> Option<Unit> {
    let gaps = stats::differences(&times.values);
    let shortest = stats::min(gaps.iter().copied());
    let origin = times.values[0];
    let is_clock = times.kind != TimeKind::Number;
    if gaps.iter().all(|&gap| gap == gap.trunc()) {
        let whole_gaps = gaps.iter().map(|&gap| gap as i64);
        let length = whole_gaps.fold(0, greatest_common_divisor) as f64;
        if length == shortest || length >= MINUTE || !is_clock {
            return Some(Unit::Fixed { length, origin });
        }
    }
    let periods: f64 = gaps.iter().map(|gap| (gap / shortest).round()).sum();
    let mut length = (times.values[gaps.len()] - origin) / periods;
    if is_clock && length >= SECOND {
        length = (length / SECOND).round() * SECOND;
    }
    let is_near_the_grid = |time: &f64| {
        let position = (time - origin) / length;
        (position - position.round()).abs() <= JITTER
    };
    let fits = times.values.iter().all(is_near_the_grid);
    fits.then_some(Unit::Fixed { length, origin })
}

impl TimeGrid {
    /// Returns the coarsest grid on which the ascending `times` lie, if there is one.
    pub fn of(times: &Times, clock: LocalClock) -> Option<Self> {
        if times.values.len() < 2 {
            return None;
        }
        let fit = |unit: Option<Unit>| Self::with_unit(unit?, &times.values, clock);
        if times.kind == TimeKind::Number {
            return fit(fixed_unit(times));
        }
        let days: Vec<i64> = times.values.iter().map(|&time| clock.day(time)).collect();
        let shortest_gap = days.array_windows().map(|[day, next]| next - day).min()?;
        let first_gap = times.values[1] - times.values[0];
        let is_even_but_not_daily = times.kind != TimeKind::Date
            && first_gap % DAY != 0.0
            && (times.values.array_windows()).all(|[time, next]| next - time == first_gap);
        if shortest_gap < 1 || is_even_but_not_daily {
            return fit(fixed_unit(times));
        }
        if shortest_gap > 1 {
            for unit in [
                month_unit(&days, DAYS_OF_PLAY),
                stata_week_unit(&days),
                week_unit(&days, ON_THE_WEEKDAY),
            ] {
                if let Some(grid) = fit(unit).filter(|grid| grid.is_regular) {
                    return Some(grid);
                }
            }
            if days.len() >= LEAST_SPARSE_ROWS
                && let Some(grid) = fit(month_unit(&days, 0).or(week_unit(&days, 1.0)))
            {
                return Some(grid);
            }
        }
        fit(Some(Unit::Day))
    }

    /// Returns the grid with the given `unit` and the longest step that fits `times`. Returns
    /// `None` if two of the times fall in the same unit.
    fn with_unit(unit: Unit, times: &[f64], clock: LocalClock) -> Option<Self> {
        let mut grid = Self {
            unit,
            step: 1,
            opening: OpeningTimes::ALWAYS,
            is_regular: true,
            period_date: None,
            time_of_day: clock.time_of_day(times[0]),
        };
        let numbers: Vec<i64> = times.iter().map(|&time| grid.number(time, clock)).collect();
        let gaps = || numbers.array_windows().map(|[this, next]| next - this);
        if gaps().any(|gap| gap < 1) {
            return None;
        }
        grid.step = gaps().fold(0, greatest_common_divisor);
        let single_steps = gaps().filter(|&gap| gap == grid.step).count();
        grid.is_regular = single_steps as f64 >= SINGLE_STEPS * gaps().len() as f64;
        if let Some(length) = grid.length_up_to_a_day(clock.kind)
            && single_steps < gaps().len()
        {
            grid.opening = OpeningTimes::of(times, clock, length);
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
    pub fn length_up_to_a_day(&self, kind: TimeKind) -> Option<f64> {
        match self.unit {
            Unit::Day if self.step == 1 => Some(DAY),
            Unit::Fixed { length, .. } if kind != TimeKind::Number => {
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
                Unit::Month { .. } | Unit::Week { .. } | Unit::StataWeek
            )
    }

    /// Returns the number of the unit to which a row at `time` belongs. Consecutive units have
    /// consecutive numbers.
    pub fn number(&self, time: f64, clock: LocalClock) -> i64 {
        match self.unit {
            Unit::Month { .. } => time::civil(clock.day(time) as f64)
                .map_or(0, |date| time::month_number(date) as i64),
            Unit::Week { offset } => (clock.day(time) - offset + 3).div_euclid(7),
            Unit::StataWeek => stata_weeks::week_of(clock.day(time) as f64).unwrap_or(0),
            Unit::Day => clock.day(time),
            Unit::Fixed { length, origin } => {
                ((clock.micros(time) - origin) / length).round() as i64
            }
        }
    }

    /// Returns the time that a row would have in the unit with this `number`, or `None` if it is
    /// outside the range of dates.
    pub fn time(&self, number: i64, clock: LocalClock) -> Option<f64> {
        let day = match self.unit {
            Unit::Month { day } => {
                let first = time::first_of_month(number)?;
                time::days_of(first) as i64 + i64::from(day.min(first.days_in_month()) - 1)
            }
            Unit::Week { offset } => 7 * number + offset,
            Unit::StataWeek => stata_weeks::first_day(number)? as i64,
            Unit::Day => number,
            Unit::Fixed { length, origin } => return Some(origin + length * number as f64),
        };
        Some(clock.stored(day, self.time_of_day))
    }

    /// Returns the number of periods from the time `first` to the time `last`, counting both ends
    /// and any closed periods.
    pub fn periods_spanned(&self, first: f64, last: f64, clock: LocalClock) -> usize {
        ((self.number(last, clock) - self.number(first, clock)) / self.step) as usize + 1
    }

    /// Returns the fraction of periods that have a row, between the first and the last of the
    /// ascending `times`.
    pub fn coverage(&self, times: &[f64], clock: LocalClock) -> f64 {
        times.len() as f64 / self.periods_spanned(times[0], times[times.len() - 1], clock) as f64
    }

    /// Returns whether the series is never closed and `times` covers at least half of its periods.
    pub fn has_most_periods(&self, times: &[f64], clock: LocalClock) -> bool {
        self.opening.is_always() && self.coverage(times, clock) >= MOST_PERIODS
    }

    /// Returns the number of open periods from the time `first` up to but excluding the time
    /// `last`. Returns `None` for intraday sessions, whose opening hours are not known exactly.
    pub fn open_periods_from(&self, first: f64, last: f64, clock: LocalClock) -> Option<i64> {
        let first = self.number(first, clock);
        let last = self.number(last, clock);
        if self.opening.is_always() {
            Some((last - first) / self.step)
        } else if self.unit == Unit::Day {
            Some(self.opening.days_before(last) - self.opening.days_before(first))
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
        let start = self.number(time, clock);
        (1..).map_while(move |count| {
            self.time(start.checked_add(direction * count * self.step)?, clock)
        })
    }

    /// Returns the times of the periods after `time` that fall on open weekdays.
    pub fn open_periods_after(self, time: f64, clock: LocalClock) -> impl Iterator<Item = f64> {
        let is_open =
            move |&time: &f64| self.opening.is_always() || self.opening.is_open_on(clock.day(time));
        self.periods_from(time, 1, clock).filter(is_open)
    }

    /// Returns the adjective by which messages refer to the grid, such as "monthly" or "5-minute".
    pub fn describe(&self, kind: TimeKind) -> String {
        let every = |count: f64, unit: &str| format!("{}-{unit}", text::exact(count));
        match (self.unit, self.step) {
            (Unit::Month { .. }, 1) => "monthly".into(),
            (Unit::Month { .. }, 3) => "quarterly".into(),
            (Unit::Month { .. }, 12) => "yearly".into(),
            (Unit::Month { .. }, step) => every(step as f64, "month"),
            (Unit::Week { .. } | Unit::StataWeek, 1) => "weekly".into(),
            (Unit::Week { .. } | Unit::StataWeek, step) => every(step as f64, "week"),
            (Unit::Day, 1) => "daily".into(),
            (Unit::Day, step) => every(step as f64, "day"),
            (Unit::Fixed { .. }, _) if kind == TimeKind::Number => "evenly spaced".into(),
            (Unit::Fixed { length: HOUR, .. }, _) => "hourly".into(),
            (Unit::Fixed { length, .. }, _) if length >= MINUTE => every(length / MINUTE, "minute"),
            (Unit::Fixed { length, .. }, _) => every(length / SECOND, "second"),
        }
    }
}
