//! The regular grid of months, weeks, days or shorter periods on which the rows of a file lie.

use serde::{Deserialize, Serialize};

use super::opening_times::OpeningTimes;
use super::time::{self, DAY, TimeKind, Times};
use super::zone::LocalClock;
use super::{PeriodDate, stata_weeks};
use crate::stats::{self, commonest};
use crate::text;

/// Dates of one monthly series lie within this many days of each other in their months, as the
/// first or last trading days do.
pub const DAYS_OF_PLAY: i8 = 6;
/// The share of a weekly series that falls on its usual weekday. Holidays move the rest.
const ON_THE_WEEKDAY: f64 = 0.9;
/// Unless this share of the rows follow the one before by a single step, the dates are taken for
/// those of irregular events.
const SINGLE_STEPS: f64 = 0.25;
/// Fewer irregular dates than this can share a weekday or a day of the month by chance.
const LEAST_SPARSE_ROWS: usize = 4;
/// A time may be off the grid by this share of a period, as a logger's clock or a rounded 1990.083 is.
const JITTER: f64 = 0.1;
/// A series with rows for this share of all its periods has lost the rest. One with fewer may be seasonal,
/// or a list of events.
const MOST_PERIODS: f64 = 0.5;
const SECOND: f64 = 1e6;
const MINUTE: f64 = 60.0 * SECOND;
const HOUR: f64 = 60.0 * MINUTE;

/// The unit that numbers the points of a grid.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Months, usually dated on this day. A day of 31 stands for the last day of any month.
    Month {
        day: i8,
    },
    /// Weeks, usually dated this many days after a Thursday, with which 1970 began.
    Week {
        offset: i64,
    },
    /// Stata's 52 weeks a year, which begin anew on each 1 January and so keep to no weekday.
    StataWeek,
    Day,
    /// A constant length of time from an origin, both in microseconds or in plain numbers.
    Fixed {
        length: f64,
        origin: f64,
    },
}

/// The times at which a series has its periods, whether or not the file has a row for each.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeGrid {
    pub unit: Unit,
    /// The units in one period, such as three months for a quarter.
    pub step: i64,
    pub opening: OpeningTimes,
    /// False if so few periods have a row that the times may be those of irregular events.
    pub is_regular: bool,
    /// Which end of its period a row's time is, if the user or the file says so.
    pub period_date: Option<PeriodDate>,
    /// The first row's microseconds after local midnight.
    time_of_day: f64,
}

fn greatest_common_divisor(a: i64, b: i64) -> i64 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

/// The monthly unit of some days, if all lie within `play` days of one place in their months.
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

/// The weekly unit of some days, if at least a `share` of them fall on one weekday.
fn week_unit(days: &[i64], share: f64) -> Option<Unit> {
    let tally = commonest(days.iter().map(|day| day.rem_euclid(7) as usize));
    (tally.count as f64 >= share * days.len() as f64).then_some(Unit::Week {
        offset: tally.value as i64,
    })
}

/// Stata's weeks, if each of the days begins one. Within one year they are ordinary weeks.
fn stata_week_unit(days: &[i64]) -> Option<Unit> {
    let starts: Vec<f64> = days.iter().map(|&day| day as f64).collect();
    stata_weeks::weeks_started_by(&starts).map(|_| Unit::StataWeek)
}

/// The longest constant period of which every gap between `times` is a multiple.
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
    /// The coarsest grid that holds the rising `times`, if there is one.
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

    /// The grid of a `unit`, unless two of the `times` fall in one unit.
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

    /// The same grid with no day or hour closed.
    pub fn always_open(self) -> Self {
        Self {
            opening: OpeningTimes::ALWAYS,
            ..self
        }
    }

    /// The microseconds in a period, for daily and finer data.
    pub fn length_up_to_a_day(&self, kind: TimeKind) -> Option<f64> {
        match self.unit {
            Unit::Day if self.step == 1 => Some(DAY),
            Unit::Fixed { length, .. } if kind != TimeKind::Number => {
                Some(length * self.step as f64)
            }
            _ => None,
        }
    }

    /// Whether the periods are whole weeks or months, and most of them have a row.
    pub fn is_weekly_or_longer(&self) -> bool {
        self.is_regular
            && matches!(
                self.unit,
                Unit::Month { .. } | Unit::Week { .. } | Unit::StataWeek
            )
    }

    /// The number of the unit that a row's time stands for.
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

    /// The time that a row for the unit with this `number` would have. `None` beyond all dates.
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

    /// The number of periods from the time `first` to the time `last`, closed ones included.
    pub fn periods_spanned(&self, first: f64, last: f64, clock: LocalClock) -> usize {
        ((self.number(last, clock) - self.number(first, clock)) / self.step) as usize + 1
    }

    /// The share of all periods from the first of the rising `times` to the last that have one.
    pub fn coverage(&self, times: &[f64], clock: LocalClock) -> f64 {
        times.len() as f64 / self.periods_spanned(times[0], times[times.len() - 1], clock) as f64
    }

    /// Whether the series is never closed, and has `times` for most of its periods.
    pub fn has_most_periods(&self, times: &[f64], clock: LocalClock) -> bool {
        self.opening.is_always() && self.coverage(times, clock) >= MOST_PERIODS
    }

    /// The number of open periods from the time `first` up to the time `last`, which is not counted.
    /// `None` for intraday sessions, whose hours are not known exactly.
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

    /// The times of all periods after `time`, or before it if the `direction` is −1.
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

    /// The times of the periods after `time` that fall on open days.
    pub fn open_periods_after(self, time: f64, clock: LocalClock) -> impl Iterator<Item = f64> {
        let is_open =
            move |&time: &f64| self.opening.is_always() || self.opening.is_open_on(clock.day(time));
        self.periods_from(time, 1, clock).filter(is_open)
    }

    /// What messages call the grid, as in "its monthly calendar".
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
