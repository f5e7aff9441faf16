//! Infers the date format of a column whose cells are ambiguous by themselves, and parses single
//! cells under that format.
//!
//! For example, 202003 may be a month or a week, 1990.1 may be a month or a quarter, and 43922 may
//! be a spreadsheet serial date (a count of days). A stamp is one parsed date with its time of day,
//! in which the order of day and month may still be open.

use std::fmt::Write;

use super::cell::Cell;
use super::names;
use super::request::DateFormat;
use super::resaved;
use super::serial::Epoch;
use tractable_core::series::stamp::{self, Order, Stamp};
use tractable_core::series::time::{self, DAY};
use tractable_core::stats;
use tractable_core::text::folded;

/// The range of numbers that are accepted as years.
pub const YEARS: std::ops::Range<f64> = 1_500.0..2_200.0;
/// The range of numbers that are accepted as spreadsheet serial dates, which covers 1919 to 2105.
pub const SERIALS: std::ops::Range<f64> = 7_000.0..75_000.0;
/// The range of numbers that are accepted as Unix times in seconds, which covers 1973 to 2128.
const UNIX_SECONDS: std::ops::Range<f64> = 1e8..5e9;
/// The length in microseconds of each unit of a Unix time: a second, a millisecond, a microsecond
/// and a nanosecond.
const UNIX_UNITS: [f64; 4] = [1e6, 1e3, 1.0, 1e-3];
/// The maximum distance of a Unix time from 1970 in seconds, which is about six centuries. A column
/// with times outside `UNIX_SECONDS_RANGE` is read in the largest unit that keeps them within this
/// distance.
const MOST_UNIX_SECONDS: f64 = 2e10;
/// The number of rows from which a column called `t` is read as a count of periods, even if its
/// numbers look like years.
const LONG_COUNT: usize = 500;

/// A year followed by a number of one or two digits, as in 2020-13 or 202013. The number may be a
/// month, a quarter, a week or the next year.
#[derive(Clone, Copy, PartialEq)]
pub struct Numbered {
    year: i64,
    number: i64,
}

impl Numbered {
    /// Parses a cell as a year and a number, or returns `None` if it has any other form.
    pub fn of(cell: &Cell) -> Option<Self> {
        let written;
        let text = match cell {
            Cell::Text(text) => text,
            Cell::Number(_) => {
                written = cell.to_string();
                &written
            }
            _ => return None,
        };
        let (year, rest) = text.split_at_checked(4)?;
        let number = rest
            .strip_prefix(['-', '/', '_', ' '])
            .or((rest.len() == 2).then_some(rest))?;
        let year: u16 = year
            .parse()
            .ok()
            .filter(|&year| YEARS.contains(&f64::from(year)))?;
        let is_digits = number.bytes().all(|byte| byte.is_ascii_digit());
        let number: u8 = number
            .parse()
            .ok()
            .filter(|_| is_digits && number.len() <= 2)?;
        Some(Self {
            year: year.into(),
            number: number.into(),
        })
    }
}

/// Returns the format of a column of cells such as 2020-13, if they are spans of two years or
/// numbered weeks. Returns `None` for months and for anything else.
fn guess_numbered(cells: &[Cell], name: &str) -> Option<DateFormat> {
    let numbered: Vec<Numbered> = cells.iter().map(Numbered::of).collect::<Option<_>>()?;
    let varies = numbered.iter().any(|one| *one != numbered[0]);
    if varies
        && numbered
            .iter()
            .all(|one| one.number == (one.year + 1) % 100)
    {
        return Some(DateFormat::YearSpan);
    }
    // If the number returns to 1 after 12 or 13 at the turn of a year, the column holds months,
    // even if some number exceeds 12.
    let ends_year = |a: Numbered, b: Numbered| {
        b.year == a.year + 1 && b.number == 1 && (12..=13).contains(&a.number)
    };
    let has_months = numbered
        .array_windows()
        .any(|&[a, b]| ends_year(a, b) || ends_year(b, a));
    let has_weeks = names::says_weeks(name) || numbered.iter().any(|one| one.number > 12);
    (has_weeks && !has_months && numbered.iter().all(|one| (1..=53).contains(&one.number)))
        .then_some(DateFormat::Weeks)
}

/// Splits a number such as 1871.01 into its year, and its fraction times `scale` as an integer. The
/// tolerance allows for single precision, which is off by up to 1e-4.
fn split_fraction(value: f64, parts: f64) -> Option<(i64, i64)> {
    let count = value.fract() * parts;
    (YEARS.contains(&value) && (count - count.round()).abs() < 2e-4 * parts)
        .then_some((value as i64, count.round() as i64))
}

/// Parses a number such as 1871.01 as a month.
fn month_of(value: f64) -> Option<Stamp> {
    let (year, month) = split_fraction(value, 100.0)?;
    stamp::parse(&format!("{year}-{month}"))
}

/// Parses a number such as 19901 or 1990.1 as a quarter.
fn quarter_of(value: f64) -> Option<Stamp> {
    let (year, quarter) = split_fraction(
        if value.fract() == 0.0 {
            value / 10.0
        } else {
            value
        },
        10.0,
    )?;
    stamp::parse(&format!("{year}Q{quarter}"))
}

/// Parses an integer that spells a year from 1500 to 2199, either alone or followed by two digits
/// each for the month, day, hour, minute and second, as far as it goes.
fn digits_of(value: f64) -> Option<Stamp> {
    let has_year = [1.0, 1e2, 1e4, 1e6, 1e8, 1e10]
        .iter()
        .any(|scale| YEARS.contains(&(value / scale)));
    stamp::parse(&value.to_string()).filter(|_| has_year && value.fract() == 0.0)
}

fn farthest(values: impl Iterator<Item = f64>) -> f64 {
    stats::max(values.map(f64::abs))
}

/// Returns the unit, in microseconds, in which `count` is a Unix time within `UNIX_SECONDS_RANGE`.
fn modern_unit(count: f64) -> Option<f64> {
    UNIX_UNITS
        .into_iter()
        .find(|unit| UNIX_SECONDS.contains(&(count * unit / 1e6)))
}

/// Returns whether `values` look like Unix times: either the largest falls in the accepted range in
/// some unit, or all are multiples of 86,400, the seconds in a day.
fn is_unix(values: &[f64]) -> bool {
    let farthest = farthest(values.iter().copied());
    let is_days =
        farthest > 1e6 && farthest < 1e19 && values.iter().all(|value| value % 86_400.0 == 0.0);
    is_days || modern_unit(farthest).is_some()
}

/// Infers the date format of a column of plain numbers, assuming that it holds times. The result is
/// `DateFormat::Number` if no calendar format fits.
fn guess_numbers(values: &[f64], name: &str) -> DateFormat {
    let all = |read: fn(f64) -> Option<Stamp>| values.iter().all(|&value| read(value).is_some());
    let varies_within_years = values
        .iter()
        .any(|&value| ((value - values[0]) * 100.0).round() % 100.0 != 0.0);
    let digits_vary = values
        .iter()
        .any(|&value| (value - values[0]) % 10.0 != 0.0);
    if folded(name) == "t" && values.len() >= LONG_COUNT && farthest(values.iter().copied()) < 15e6
    {
        DateFormat::Number
    } else if all(digits_of) {
        DateFormat::Digits
    } else if varies_within_years && all(month_of) {
        DateFormat::YearMonth
    } else if digits_vary && all(quarter_of) {
        DateFormat::YearQuarter
    } else if values.iter().all(|value| SERIALS.contains(value)) {
        DateFormat::Excel
    } else if is_unix(values) {
        DateFormat::Unix
    } else {
        DateFormat::Number
    }
}

/// Infers the date format of the column called `name`. Returns `None` if the column needs no
/// format, because each cell can be parsed by itself.
pub fn guess(cells: &[Cell], name: &str) -> Option<DateFormat> {
    guess_numbered(cells, name).or_else(|| {
        let values: Vec<f64> = cells
            .iter()
            .map(Cell::plain_number)
            .collect::<Option<_>>()?;
        Some(guess_numbers(&values, name))
    })
}

/// Parses `text` with a `strptime` pattern. A month or a day that the pattern lacks defaults to the
/// first, and a numbered week is dated by its first day.
fn by_pattern(pattern: &str, text: &str) -> Option<Stamp> {
    let mut parts = jiff::fmt::strtime::parse(pattern, text).ok()?;
    let short_year = pattern.contains("%y") || pattern.contains("%D");
    if short_year {
        parts
            .set_year(Some(stamp::full_year(i64::from(parts.year()?) % 100) as i16))
            .ok()?;
    }
    let has_own_day = ["%j", "%U", "%W", "%V"]
        .iter()
        .any(|code| pattern.contains(code));
    let days = if has_own_day {
        if parts.day_of_year().is_none() && parts.weekday().is_none() {
            let first = if pattern.contains("%U") {
                jiff::civil::Weekday::Sunday
            } else {
                jiff::civil::Weekday::Monday
            };
            parts.set_weekday(Some(first));
        }
        time::days_of(parts.to_date().ok()?)
    } else {
        stamp::days(
            parts.year()?.into(),
            parts.month().unwrap_or(1).into(),
            parts.day().unwrap_or(1).into(),
        )?
    };
    let clock = parts.to_time().map_or(0.0, |time| {
        time.duration_since(jiff::civil::Time::midnight())
            .as_micros() as f64
    });
    let mut stamp = Stamp::at(days * DAY + clock);
    stamp.zone = parts
        .offset()
        .map(|offset| f64::from(offset.seconds()) * 1e6);
    stamp.short_year = short_year;
    Some(stamp)
}

/// A parser of the cells of one time column, which holds what has been inferred about the column as
/// a whole.
pub struct Speller<'a> {
    format: Option<&'a DateFormat>,
    /// The origin of spreadsheet serial dates.
    epoch: Epoch,
    /// The unit of the column's Unix times, in microseconds. It is `None` if the unit is inferred
    /// for each cell from its magnitude, which also handles a change of unit within the column.
    unix_unit: Option<f64>,
    /// Whether a cell such as `1-Jan` is the month `Jan-01`, which a spreadsheet has saved as a
    /// day.
    has_turned_months: bool,
}

impl<'a> Speller<'a> {
    /// Creates a parser for the column that consists of `cells`.
    pub fn new(cells: &[Cell], format: Option<&'a DateFormat>, epoch: Epoch) -> Self {
        let counts = || cells.iter().filter_map(Cell::plain_number);
        let mut unix_unit = None;
        if format == Some(&DateFormat::Unix) && !counts().all(|count| modern_unit(count).is_some())
        {
            let farthest = farthest(counts());
            unix_unit = UNIX_UNITS
                .into_iter()
                .find(|unit| farthest * unit / 1e6 < MOST_UNIX_SECONDS);
        }
        Self {
            format,
            epoch,
            unix_unit,
            has_turned_months: resaved::has_turned_months(cells),
        }
    }

    fn of_number(&self, value: f64) -> Option<Stamp> {
        match self.format {
            Some(DateFormat::Unix) => Some(Stamp::zoned(
                (value * self.unix_unit.or_else(|| modern_unit(value))?).round(),
                0.0,
            )),
            Some(DateFormat::YearMonth) => month_of(value),
            Some(DateFormat::YearQuarter) => quarter_of(value),
            Some(DateFormat::Digits) => stamp::parse(&value.to_string()),
            Some(DateFormat::Excel) => Some(Stamp::at(self.epoch.micros(value, 1e6))),
            // Among dates in text, a number is a date that a spreadsheet recognised and saved as
            // its serial.
            _ if SERIALS.contains(&value) => Some(Stamp::at(self.epoch.micros(value, 1e6))),
            _ => None,
        }
    }

    /// Parses a cell such as 2020-13 as a week, a quarter or a span of years, if the column's
    /// format is one of those.
    fn of_numbered(&self, cell: &Cell) -> Option<Stamp> {
        let format = self.format?;
        let Numbered { year, number } = Numbered::of(cell)?;
        let mut text = year.to_string();
        match format {
            DateFormat::Weeks | DateFormat::IsoWeeks | DateFormat::SundayWeeks => {
                write!(text, "W{number}").ok()?
            }
            DateFormat::YearQuarter => write!(text, "Q{number}").ok()?,
            DateFormat::YearSpan => {}
            _ => return None,
        }
        stamp::parse(&text)
    }

    fn of_text(&self, cell: &Cell, text: &str) -> Option<Stamp> {
        if let Some(DateFormat::Pattern(pattern)) = self.format {
            return by_pattern(pattern, text);
        }
        self.of_numbered(cell)
            .or_else(|| self.of_number(cell.plain_number()?))
            .or_else(|| stamp::parse(text))
            .or_else(|| resaved::turned_month(text).filter(|_| self.has_turned_months))
    }

    /// Parses one cell, or returns `None` if it is not a time.
    pub fn stamp(&self, cell: &Cell) -> Option<Stamp> {
        let stamp = match cell {
            Cell::Time(micros) => Stamp::at(*micros),
            Cell::Zoned { micros, offset } => Stamp::zoned(*micros, *offset),
            Cell::Text(text) => self.of_text(cell, text)?,
            Cell::Number(_) => self.of_text(cell, &cell.to_string())?,
            Cell::Empty | Cell::Formula => return None,
        };
        let is_in_range = || {
            stamp
                .period(Order::Dmy)
                .and_then(|period| time::civil(period.first_day))
                .is_some()
        };
        (stamp.is_open() || stamp.is_week() || is_in_range()).then_some(stamp)
    }
}
