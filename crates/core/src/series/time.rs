//! `Times`, a column of dates, timestamps or plain numbers, and conversions between dates and day
//! numbers. All times are stored as `f64` and count from 1970-01-01.

use jiff::civil::{Date, date};
use jiff::{SignedDuration, Timestamp};

use crate::text;

/// The number of microseconds in a day.
pub const MICROS_PER_DAY: f64 = 86_400e6;
/// The abbreviated names of the days of the week, starting from Monday.
pub const WEEKDAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const EPOCH: Date = date(1970, 1, 1);
/// The bound on the magnitude of a day number that is converted to a date. It is about eight
/// thousand years from 1970.
const MAX_DAYS_FROM_EPOCH: f64 = 3e6;

/// The meaning and the units of the numbers in a column of times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TimeKind {
    /// Dates, in days since 1970-01-01.
    Date,
    /// Local times in an unknown zone, in microseconds since 1970-01-01.
    Timestamp,
    /// Times that were given with a zone, in microseconds since 1970-01-01 UTC.
    Utc,
    /// Plain numbers, such as an index.
    Number,
}

/// A column of times, with one for each row.
#[derive(Clone, Debug, PartialEq)]
pub struct Times {
    pub kind: TimeKind,
    /// The times in the units of `kind`. NaN marks an unknown time.
    pub values: Vec<f64>,
}

/// Returns the date that is `days` days after 1970-01-01, or `None` if `days` is NaN or out of
/// range.
pub fn date_from_days(days: f64) -> Option<Date> {
    if days.is_nan() || days.abs() >= MAX_DAYS_FROM_EPOCH {
        return None;
    }
    EPOCH
        .checked_add(SignedDuration::from_hours(days.floor() as i64 * 24))
        .ok()
}

/// Returns the number of months from January of the year zero to the month of `date`.
pub fn month_number(date: Date) -> f64 {
    f64::from(date.year()) * 12.0 + f64::from(date.month()) - 1.0
}

/// Returns the first day of the month with this `month_number`.
pub fn first_of_month(number: i64) -> Option<Date> {
    let year = number.div_euclid(12).try_into().ok()?;
    Date::new(year, number.rem_euclid(12) as i8 + 1, 1).ok()
}

/// Returns the day of the week of `day`, with Monday as zero. `day` counts from 1970-01-01, which
/// was a Thursday.
pub fn weekday(day: i64) -> usize {
    (day + 3).rem_euclid(7) as usize
}

/// Returns the number of days from 1970-01-01 to `date`.
pub fn days_from_date(date: Date) -> f64 {
    (date.duration_since(EPOCH).as_hours() / 24) as f64
}

impl Times {
    /// Converts microseconds since 1970-01-01 to a column of times. The result holds dates if every
    /// time is a midnight, and local timestamps otherwise.
    pub fn from_micros(micros: Vec<f64>) -> Self {
        if micros.iter().all(|micros| micros % MICROS_PER_DAY == 0.0) {
            Self {
                kind: TimeKind::Date,
                values: micros
                    .iter()
                    .map(|micros| micros / MICROS_PER_DAY)
                    .collect(),
            }
        } else {
            Self {
                kind: TimeKind::Timestamp,
                values: micros,
            }
        }
    }

    /// Returns the times at `indices`, in that order.
    pub fn select(&self, indices: &[usize]) -> Self {
        Self {
            kind: self.kind,
            values: indices.iter().map(|&index| self.values[index]).collect(),
        }
    }

    /// Returns the times in days since 1970-01-01, with a fraction for the time of day. Plain
    /// numbers are returned unchanged.
    pub fn days(&self) -> Vec<f64> {
        match self.kind {
            TimeKind::Timestamp | TimeKind::Utc => self
                .values
                .iter()
                .map(|micros| micros / MICROS_PER_DAY)
                .collect(),
            TimeKind::Date | TimeKind::Number => self.values.clone(),
        }
    }

    /// Returns the times as calendar dates, or `None` unless they are all valid dates of the kind
    /// `Date`.
    pub fn dates(&self) -> Option<Vec<Date>> {
        if self.kind != TimeKind::Date {
            return None;
        }
        self.values
            .iter()
            .map(|&days| date_from_days(days))
            .collect()
    }

    /// Returns the `month_number` of each date, if the dates all fall on the same day of the month
    /// or all on its last day.
    pub fn month_numbers(&self) -> Option<Vec<f64>> {
        let dates = self.dates()?;
        let aligned = dates.iter().all(|date| date.day() == dates[0].day())
            || dates.iter().all(|date| *date == date.last_of_month());
        if !aligned {
            return None;
        }
        Some(dates.into_iter().map(month_number).collect())
    }

    /// Returns the number of periods in a year (52, 12, 4, 2 or 1), if all consecutive times are
    /// about a week, a month, a quarter, half a year or a year apart.
    pub fn periods_per_year(&self) -> Option<usize> {
        /// The allowed deviation of a step from its nominal length, as a fraction of a week or of
        /// 30 days. A holiday can move a weekly date by this fraction of a week.
        const RELATIVE_TOLERANCE: f64 = 0.45;
        if self.kind == TimeKind::Number || self.values.len() < 2 {
            return None;
        }
        let days = self.days();
        [52, 12, 4, 2, 1].into_iter().find(|&periods| {
            let step = 365.25 / periods as f64;
            let tolerance = RELATIVE_TOLERANCE * step.min(30.0);
            days.array_windows()
                .all(|[day, next]| (next - day - step).abs() < tolerance)
        })
    }

    /// Formats the time at `index` in ISO 8601 (with a space before the time of day) or as a plain
    /// number. An unknown time gives an empty string.
    pub fn format(&self, index: usize) -> String {
        let value = self.values[index];
        let formatted = match self.kind {
            _ if value.is_nan() => Some(String::new()),
            TimeKind::Date => date_from_days(value).map(|date| date.to_string()),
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
        formatted.unwrap_or_else(|| text::format_exact(value))
    }
}

#[cfg(test)]
impl Times {
    /// Parses ISO 8601 dates that are separated by spaces.
    pub fn from_iso_dates(dates: &str) -> Self {
        let values = dates
            .split(' ')
            .map(|date| days_from_date(date.parse().unwrap()))
            .collect();
        Self {
            kind: TimeKind::Date,
            values,
        }
    }
}
