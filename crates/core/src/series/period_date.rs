//! Which stretch of time a row stands for. A row's date may mark the start or the end of its
//! period, as in "week ending 2020-01-04".
//!
//! The key `data.period_date` or the name of the time column may say which. Otherwise the
//! convention is inferred from the dates.

use serde::{Deserialize, Serialize};

use super::local_clock::LocalClock;
use super::time;
use super::time_grid::{DAY_OF_MONTH_TOLERANCE, TimeGrid, TimeGridUnit};

const MONDAY: usize = 0;
const SUNDAY: usize = 6;

/// The words in a time column's name that show that it gives the start of each period.
const START_WORDS: [&str; 9] = [
    "start",
    "starts",
    "started",
    "starting",
    "begin",
    "begins",
    "beginning",
    "commencing",
    "commencement",
];
/// The words in a time column's name that show that it gives the end of each period.
const END_WORDS: [&str; 4] = ["end", "ends", "ended", "ending"];
/// The words that are often joined to a start or end word without a separator, as in `weekending`
/// and `enddate`.
const JOINED_WORDS: [&str; 8] = [
    "day", "week", "month", "quarter", "year", "period", "date", "time",
];

/// Returns whether `name` contains one of `words` as a whole word. The "end" inside `attendance`
/// does not count.
fn has_word(name: &str, words: &[&str]) -> bool {
    // Words are split where the case changes, as in `WeekStart`, and around `JOINED_WORDS`.
    let mut spaced = String::new();
    let mut follows_lower_case = false;
    for letter in name.chars() {
        if letter.is_uppercase() && follows_lower_case {
            spaced.push(' ');
        }
        follows_lower_case = letter.is_lowercase();
        spaced.extend(letter.to_lowercase());
    }
    for joined in JOINED_WORDS {
        spaced = spaced.replace(joined, " ");
    }
    let mut parts = spaced.split(|letter: char| !letter.is_alphabetic());
    parts.any(|part| words.contains(&part))
}

/// Whether a row's time marks the start or the end of its period.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeriodDate {
    Start,
    End,
}

impl PeriodDate {
    /// The values of the key `data.period_date`.
    pub const NAMES: [&str; 2] = ["start", "end"];

    /// Returns the variant with this name, if there is one.
    pub fn parse(name: &str) -> Option<Self> {
        match name {
            "start" => Some(Self::Start),
            "end" => Some(Self::End),
            _ => None,
        }
    }

    /// Returns the convention that a time column's name implies, as `week_ending` and `WeekStart`
    /// do. The abbreviations "w/c" and "w/e" stand for week commencing and week ending.
    pub fn from_column_name(name: &str) -> Option<Self> {
        let lower = name.to_lowercase();
        if has_word(name, &START_WORDS) || lower.contains("w/c") {
            Some(Self::Start)
        } else if has_word(name, &END_WORDS) || lower.contains("w/e") {
            Some(Self::End)
        } else {
            None
        }
    }
}

/// Returns the number of the first unit (such as a day or a month) of a period that is `length`
/// units long. `date` says whether the unit `number` is the period's first or its last.
fn first_unit(number: i64, length: i64, date: PeriodDate) -> i64 {
    match date {
        PeriodDate::Start => number,
        PeriodDate::End => number - length + 1,
    }
}

impl TimeGrid {
    /// Returns the number of the first month of a period whose row is dated on `day` of the month
    /// `number`. Months are numbered from January of the year zero, and a period is `step` months
    /// long.
    ///
    /// If no convention is stated, a date at the end of a month ends its period, and a date at the
    /// start of a month normally begins it.
    fn first_month(&self, number: i64, day: i8) -> i64 {
        if let Some(date) = self.period_date {
            return first_unit(number, self.step, date);
        }
        let month_within_period = number.rem_euclid(self.step);
        let is_in_last_month = month_within_period == self.step - 1;
        if day >= 28 {
            first_unit(number, self.step, PeriodDate::End)
        } else if day <= 1 + DAY_OF_MONTH_TOLERANCE && !is_in_last_month {
            number
        } else {
            // Statistical agencies also date a calendar quarter by its middle, or by the first day
            // of its last month.
            number - month_within_period
        }
    }

    /// Returns whether the rows are weeks dated on a Sunday with no stated convention. Sunday
    /// starts the week in some sources and ends it in others.
    pub fn has_ambiguous_weeks(&self) -> bool {
        self.period_date.is_none()
            && matches!(self.unit, TimeGridUnit::Week { offset } if time::weekday(offset) == SUNDAY)
    }

    /// Returns whether the period of the row at `time` contains `instant`. Both are in the units of
    /// the time column.
    pub fn period_includes(&self, time: f64, instant: f64, clock: LocalClock) -> bool {
        let number = self.unit_number(time, clock);
        let includes = |first: i64, length: i64, unit: i64| (first..first + length).contains(&unit);
        let date = self.period_date.unwrap_or(PeriodDate::Start);
        match self.unit {
            TimeGridUnit::Month { day } => includes(
                self.first_month(number, day),
                self.step,
                self.unit_number(instant, clock),
            ),
            TimeGridUnit::Week { offset } => {
                // Unless a convention is stated, a Monday starts its week, and any other weekday
                // ends it. The week `number` is dated `7 * number + offset` days after 1970-01-01.
                let default_convention = if time::weekday(offset) == MONDAY {
                    PeriodDate::Start
                } else {
                    PeriodDate::End
                };
                let days = 7 * self.step;
                let first = first_unit(
                    7 * number + offset,
                    days,
                    self.period_date.unwrap_or(default_convention),
                );
                includes(first, days, clock.day(instant))
            }
            TimeGridUnit::StataWeek => {
                includes(number, self.step, self.unit_number(instant, clock))
            }
            TimeGridUnit::Day => includes(
                first_unit(number, self.step, date),
                self.step,
                clock.day(instant),
            ),
            TimeGridUnit::Fixed { length, .. } => {
                let elapsed = match date {
                    PeriodDate::Start => instant - time,
                    PeriodDate::End => time - instant,
                };
                self.is_regular && (0.0..length * self.step as f64).contains(&elapsed)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_word_of_a_name_says_which_end_it_gives() {
        for name in ["week_ending", "WEEKENDING", "FiscalEnd", "enddate", "W/E"] {
            assert_eq!(
                PeriodDate::from_column_name(name),
                Some(PeriodDate::End),
                "{name}"
            );
        }
        for name in ["WeekStart", "week commencing", "period_begin", "w/c"] {
            assert_eq!(
                PeriodDate::from_column_name(name),
                Some(PeriodDate::Start),
                "{name}"
            );
        }
        for name in [
            "attendance_week",
            "trend",
            "calendar",
            "dividend_date",
            "startup_week",
        ] {
            assert_eq!(PeriodDate::from_column_name(name), None, "{name}");
        }
    }
}
