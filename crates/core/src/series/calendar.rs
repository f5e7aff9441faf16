//! Regular calendars, which give the dates of forecast periods.
//!
//! A `Calendar` is a rule that the times of the data follow without exception. Dates are counted in
//! days since 1970-01-01.

use jiff::ToSpan;
use serde::{Deserialize, Serialize};

use super::time::{self, TimeKind, Times};
use super::{Dataset, stata_weeks};
use crate::stats;

/// A rule that gives the time of the next period from the time of the current one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Calendar {
    /// Periods are `step` months apart. They fall on the last day of the month if `at_end` is true,
    /// and otherwise on one fixed day of the month.
    Months { step: i32, at_end: bool },
    /// Periods are a constant step apart, in the units of the time column.
    Even(f64),
    /// Every day from Monday to Friday is a period.
    Weekdays,
    /// Periods are `step` weeks apart in Stata's calendar, which has exactly 52 weeks a year.
    StataWeeks { step: i64 },
}

/// Returns the difference between consecutive values, if it is the same throughout.
fn constant_step(values: &[f64]) -> Option<f64> {
    let steps = stats::differences(values);
    let first = *steps.first()?;
    steps.iter().all(|&step| step == first).then_some(first)
}

/// Returns the first day after `days` that is not a Saturday or a Sunday. Both count from
/// 1970-01-01.
fn next_weekday(days: f64) -> f64 {
    /// Days of the week are numbered from Monday, which is zero.
    const FRIDAY: f64 = 4.0;
    const SATURDAY: f64 = 5.0;
    // 1970-01-01 was a Thursday, three days after a Monday.
    match (days + 3.0).rem_euclid(7.0) {
        FRIDAY => days + 3.0,
        SATURDAY => days + 2.0,
        _ => days + 1.0,
    }
}

impl Calendar {
    /// The values of the key `forecast.calendar`.
    pub const NAMES: [&str; 7] = [
        "yearly",
        "quarterly",
        "monthly",
        "weekly",
        "daily",
        "weekdays",
        "stata-weeks",
    ];

    /// Returns the calendar with this name that continues `times`. Returns `None` if the name is
    /// unknown or the times are not dates.
    pub fn from_name(name: &str, times: &Times) -> Option<Self> {
        let last = *times.dates()?.last()?;
        let at_end = last == last.last_of_month();
        match name {
            "yearly" => Some(Self::Months { step: 12, at_end }),
            "quarterly" => Some(Self::Months { step: 3, at_end }),
            "monthly" => Some(Self::Months { step: 1, at_end }),
            "weekly" => Some(Self::Even(7.0)),
            "daily" => Some(Self::Even(1.0)),
            "weekdays" => Some(Self::Weekdays),
            "stata-weeks" => Some(Self::StataWeeks { step: 1 }),
            _ => None,
        }
    }

    /// Returns the calendar that the ascending `times` follow without exception, if there is one.
    /// Trading days that omit holidays follow no calendar, since future holidays are unknown.
    pub fn infer(times: &Times) -> Option<Self> {
        if let Some(step) = times
            .month_numbers()
            .and_then(|months| constant_step(&months))
        {
            let at_end = times
                .dates()?
                .iter()
                .all(|date| *date == date.last_of_month());
            return Some(Self::Months {
                step: step as i32,
                at_end,
            });
        }
        if let Some(step) = constant_step(&times.values) {
            return Some(Self::Even(step));
        }
        if times.kind == TimeKind::Date
            && let Some(weeks) = stata_weeks::weeks_started_by(&times.values)
        {
            let weeks: Vec<f64> = weeks.into_iter().map(|week| week as f64).collect();
            return constant_step(&weeks).map(|step| Self::StataWeeks { step: step as i64 });
        }
        // More than five consecutive weekdays must include a Friday and the Monday after it.
        let spans_a_weekend = times.kind == TimeKind::Date && times.values.len() > 5;
        let unbroken = times
            .values
            .array_windows()
            .all(|&[day, next]| next == next_weekday(day));
        (spans_a_weekend && unbroken).then_some(Self::Weekdays)
    }

    /// Returns whether the days `a` and `b` fall in the same month, and periods of `step` days are
    /// at least a month long.
    pub fn same_month(a: f64, b: f64, step: f64) -> bool {
        let month = |day: f64| time::date_from_days(day).map(|date| date.first_of_month());
        step >= 28.0 && month(a) == month(b)
    }

    /// Returns the `count` times that follow the last of `times`, or `None` if they would pass the
    /// last representable date.
    pub fn next_times(self, times: &Times, count: usize) -> Option<Times> {
        let last = *times.values.last()?;
        let mut values: Vec<f64> = Vec::new();
        for steps_ahead in 1..=count {
            values.push(match self {
                Self::Even(step) => last + step * steps_ahead as f64,
                Self::Weekdays => next_weekday(values.last().copied().unwrap_or(last)),
                Self::StataWeeks { step } => {
                    stata_weeks::first_day(stata_weeks::week_of(last)? + step * steps_ahead as i64)?
                }
                Self::Months { step, at_end } => {
                    let months = 0
                        .months()
                        .try_months(i64::from(step) * steps_ahead as i64)
                        .ok()?;
                    let date = time::date_from_days(last)?.checked_add(months).ok()?;
                    time::days_from_date(if at_end { date.last_of_month() } else { date })
                }
            });
        }
        Some(Times {
            kind: times.kind,
            values,
        })
    }
}

impl Dataset {
    /// Returns the times of the next `count` periods, assuming that none of them is a holiday. It
    /// serves data whose rows follow no `Calendar` exactly. Returns `None` for irregular events and
    /// for intraday trading sessions.
    pub fn next_times_without_holidays(&self, count: usize) -> Option<Times> {
        let grid = self.time_grid.filter(|grid| grid.is_regular)?;
        let clock = self.clock();
        let last = self.period_key(self.len() - 1);
        // The count is not used. It is `None` for intraday sessions, whose hours are not known.
        grid.count_open_periods(last, last, clock)?;
        let values: Vec<f64> = grid.open_periods_after(last, clock).take(count).collect();
        (values.len() == count).then_some(Times {
            kind: clock.kind,
            values,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the second date after `dates` on their calendar, if they follow one. The dates are
    /// separated by spaces.
    fn second_next_date(dates: &str) -> Option<String> {
        let times = Times::from_iso_dates(dates);
        Some(Calendar::infer(&times)?.next_times(&times, 2)?.format(1))
    }

    #[test]
    fn only_regular_calendars_continue() {
        assert_eq!(
            second_next_date("2019-10-31 2019-11-30 2019-12-31").unwrap(),
            "2020-02-29"
        );
        assert_eq!(
            second_next_date("2019-04-01 2019-07-01 2019-10-01").unwrap(),
            "2020-04-01"
        );
        let week = "2020-01-02 2020-01-03 2020-01-06 2020-01-07 2020-01-08 2020-01-09";
        assert_eq!(second_next_date(week).unwrap(), "2020-01-13");
        // The holiday on Wednesday 1 January breaks the run of weekdays.
        assert_eq!(second_next_date(&format!("2019-12-31 {week}")), None);
    }
}
