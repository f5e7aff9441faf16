//! A column of times.

use jiff::civil::{Date, date};
use jiff::{SignedDuration, Timestamp};

use crate::text;

/// Microseconds in a day.
pub const DAY: f64 = 86_400e6;
/// The days of the week, from Monday.
pub const WEEKDAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const EPOCH: Date = date(1970, 1, 1);
/// Days from 1970 beyond which there are no dates: about eight thousand years.
const FARTHEST_DAY: f64 = 3e6;

/// What the numbers of a column of times count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeKind {
    /// Days since 1970.
    Date,
    /// Microseconds since 1970 on a clock whose zone is unknown.
    Timestamp,
    /// Microseconds since 1970 in UTC, for times that came with a zone.
    Utc,
    /// Plain numbers, such as an index.
    Number,
}

/// One time for each row.
#[derive(Clone, Debug, PartialEq)]
pub struct Times {
    pub kind: TimeKind,
    /// NaN where unknown.
    pub values: Vec<f64>,
}

/// The date that is `days` after the first of 1970.
pub fn civil(days: f64) -> Option<Date> {
    if days.is_nan() || days.abs() >= FARTHEST_DAY {
        return None;
    }
    EPOCH
        .checked_add(SignedDuration::from_hours(days.floor() as i64 * 24))
        .ok()
}

/// Months since the year zero.
pub fn month_number(date: Date) -> f64 {
    f64::from(date.year()) * 12.0 + f64::from(date.month()) - 1.0
}

/// The first day of the month with a [`month_number`].
pub fn first_of_month(number: i64) -> Option<Date> {
    let year = number.div_euclid(12).try_into().ok()?;
    Date::new(year, number.rem_euclid(12) as i8 + 1, 1).ok()
}

/// The position among [`WEEKDAYS`] of a day that is counted from 1970, which began on a Thursday.
pub fn weekday(day: i64) -> usize {
    (day + 3).rem_euclid(7) as usize
}

/// The inverse of [`civil`].
pub fn days_of(date: Date) -> f64 {
    (date.duration_since(EPOCH).as_hours() / 24) as f64
}

impl Times {
    /// Dates if every time is a midnight.
    pub fn from_micros(micros: Vec<f64>) -> Self {
        if micros.iter().all(|micros| micros % DAY == 0.0) {
            Self {
                kind: TimeKind::Date,
                values: micros.iter().map(|micros| micros / DAY).collect(),
            }
        } else {
            Self {
                kind: TimeKind::Timestamp,
                values: micros,
            }
        }
    }

    /// The times at `indices`, in that order.
    pub fn select(&self, indices: &[usize]) -> Self {
        Self {
            kind: self.kind,
            values: indices.iter().map(|&at| self.values[at]).collect(),
        }
    }

    /// Days since 1970, or the numbers as they are.
    pub fn days(&self) -> Vec<f64> {
        match self.kind {
            TimeKind::Timestamp | TimeKind::Utc => {
                self.values.iter().map(|micros| micros / DAY).collect()
            }
            TimeKind::Date | TimeKind::Number => self.values.clone(),
        }
    }

    /// `None` unless the times are dates.
    pub fn dates(&self) -> Option<Vec<Date>> {
        if self.kind != TimeKind::Date {
            return None;
        }
        self.values.iter().map(|&days| civil(days)).collect()
    }

    /// Months since the year zero, if all dates are the same day of their month or all end it.
    pub fn months(&self) -> Option<Vec<f64>> {
        let dates = self.dates()?;
        let aligned = dates.iter().all(|date| date.day() == dates[0].day())
            || dates.iter().all(|date| *date == date.last_of_month());
        if !aligned {
            return None;
        }
        Some(dates.into_iter().map(month_number).collect())
    }

    /// The rows of a year, if all are about a week, a month, a quarter, half a year or a year apart.
    pub fn periods_of_a_year(&self) -> Option<usize> {
        /// A holiday can move a weekly date by this share of a week.
        const SLACK: f64 = 0.45;
        if self.kind == TimeKind::Number || self.values.len() < 2 {
            return None;
        }
        let days = self.days();
        [52, 12, 4, 2, 1].into_iter().find(|&periods| {
            let step = 365.25 / periods as f64;
            let slack = SLACK * step.min(30.0);
            days.array_windows()
                .all(|[day, next]| (next - day - step).abs() < slack)
        })
    }

    /// ISO 8601, or empty where unknown.
    pub fn format(&self, at: usize) -> String {
        let value = self.values[at];
        let written = match self.kind {
            _ if value.is_nan() => Some(String::new()),
            TimeKind::Date => civil(value).map(|date| date.to_string()),
            TimeKind::Timestamp | TimeKind::Utc => {
                let zone = if self.kind == TimeKind::Utc {
                    "+00:00"
                } else {
                    ""
                };
                let time = Timestamp::from_microsecond(value as i64).ok();
                time.map(|time| time.to_string().replace('T', " ").replace('Z', zone))
            }
            TimeKind::Number => None,
        };
        written.unwrap_or_else(|| text::exact(value))
    }
}

#[cfg(test)]
impl Times {
    /// Dates in ISO 8601, separated by spaces.
    pub fn of_dates(written: &str) -> Self {
        let values = written
            .split(' ')
            .map(|date| days_of(date.parse().unwrap()))
            .collect();
        Self {
            kind: TimeKind::Date,
            values,
        }
    }
}
