//! Regular calendars, on which future periods have dates.

use jiff::ToSpan;
use serde::{Deserialize, Serialize};

use super::time::{self, TimeKind, Times};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Calendar {
    Months {
        step: i32,
        at_end: bool,
    },
    /// A constant step in the units of the time column.
    Even(f64),
    Weekdays,
}

fn constant_step(values: &[f64]) -> Option<f64> {
    let step = values.get(1)? - values[0];
    values.windows(2).all(|pair| pair[1] - pair[0] == step).then_some(step)
}

fn next_weekday(days: f64) -> f64 {
    // 1970 began on a Thursday.
    days + match (days + 3.0).rem_euclid(7.0) {
        4.0 => 3.0,
        5.0 => 2.0,
        _ => 1.0,
    }
}

impl Calendar {
    pub const NAMES: [&str; 6] = ["yearly", "quarterly", "monthly", "weekly", "daily", "weekdays"];

    /// The calendar of that name that continues `times`, which must be dates.
    pub fn named(name: &str, times: &Times) -> Option<Self> {
        let last = *times.dates()?.last()?;
        let months = |step| Self::Months { step, at_end: last == last.last_of_month() };
        [months(12), months(3), months(1), Self::Even(7.0), Self::Even(1.0), Self::Weekdays]
            .get(Self::NAMES.iter().position(|known| *known == name)?)
            .copied()
    }

    /// The calendar that rising times follow without exception. Trading days with holidays left
    /// out follow none, since the holidays to come are unknown.
    pub fn of(times: &Times) -> Option<Self> {
        let monthly = times.months().and_then(|months| constant_step(&months));
        let at_end = || times.dates().is_some_and(|dates| dates.iter().all(|date| *date == date.last_of_month()));
        let weekdays = times.kind == TimeKind::Date
            && times.values.len() > 5
            && times.values.windows(2).all(|pair| pair[1] == next_weekday(pair[0]));
        let months = monthly.map(|step| Self::Months { step: step as i32, at_end: at_end() });
        months.or(constant_step(&times.values).map(Self::Even)).or(weekdays.then_some(Self::Weekdays))
    }

    /// Whether two days lie in one month, where periods are `step` days long and so at least a month.
    pub fn same_month(a: f64, b: f64, step: f64) -> bool {
        let month = |day: f64| time::civil(day).map(|date| date.first_of_month());
        step >= 28.0 && month(a) == month(b)
    }

    /// The `count` times after the last of `times`.
    pub fn continuation(self, times: &Times, count: usize) -> Option<Times> {
        let last = *times.values.last()?;
        let values = match self {
            Self::Even(step) => (1..=count).map(|h| last + step * h as f64).collect(),
            Self::Weekdays => {
                std::iter::successors(Some(last), |&days| Some(next_weekday(days))).skip(1).take(count).collect()
            }
            Self::Months { step, at_end } => {
                let after = |h: usize| {
                    time::civil(last)?.checked_add(0.months().try_months(i64::from(step) * h as i64).ok()?).ok()
                };
                (1..=count)
                    .map(|h| after(h).map(|date| time::days_of(if at_end { date.last_of_month() } else { date })))
                    .collect::<Option<_>>()?
            }
        };
        Some(Times { kind: times.kind, values })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::read_bound;

    fn next(dates: &[&str]) -> Option<String> {
        let times = Times {
            kind: TimeKind::Date,
            values: dates.iter().map(|date| read_bound(date, TimeKind::Date).unwrap().0).collect(),
        };
        Some(Calendar::of(&times)?.continuation(&times, 2)?.format(1))
    }

    #[test]
    fn only_regular_calendars_continue() {
        assert_eq!(next(&["2019-10-31", "2019-11-30", "2019-12-31"]).unwrap(), "2020-02-29");
        assert_eq!(next(&["2019-04-01", "2019-07-01", "2019-10-01"]).unwrap(), "2020-04-01");
        let week = ["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-07", "2020-01-08", "2020-01-09"];
        assert_eq!(next(&week).unwrap(), "2020-01-13");
        assert_eq!(next(&[&["2019-12-31"], &week[..]].concat()), None);
    }
}
