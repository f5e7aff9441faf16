//! The ways of writing a time that only a whole column can tell apart, such as 202003 for a month or a week.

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

/// The years that a number is taken for.
pub const YEARS: std::ops::Range<f64> = 1_500.0..2_200.0;
/// Serials from 1919 to 2105.
pub const SERIALS: std::ops::Range<f64> = 7_000.0..75_000.0;
/// Unix times from 1973 to 2128, in seconds.
const UNIX_SECONDS: std::ops::Range<f64> = 1e8..5e9;
/// Microseconds in each unit of a Unix time.
const UNIX_UNITS: [f64; 4] = [1e6, 1e3, 1.0, 1e-3];
/// Unix times are in the largest unit that keeps them within this many seconds of 1970: six centuries.
const MOST_UNIX_SECONDS: f64 = 2e10;
/// A column called `t` with this many rows counts periods, even where its numbers look like years.
const LONG_COUNT: usize = 500;

/// A year and the number after it, as in 2020-13 or 202013.
#[derive(Clone, Copy, PartialEq)]
pub struct Numbered {
    year: i64,
    number: i64,
}

impl Numbered {
    /// `None` for anything else.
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

/// Whether cells such as 2020-13 are spans of years or weeks, and not months.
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
    // A year that ends at twelve has months, whatever one cell says.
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

/// The year of a number, and its fraction as a whole number of `parts`. Single precision is off by up to 1e-4.
fn split_fraction(value: f64, parts: f64) -> Option<(i64, i64)> {
    let count = value.fract() * parts;
    (YEARS.contains(&value) && (count - count.round()).abs() < 2e-4 * parts)
        .then_some((value as i64, count.round() as i64))
}

fn month_of(value: f64) -> Option<Stamp> {
    let (year, month) = split_fraction(value, 100.0)?;
    stamp::parse(&format!("{year}-{month}"))
}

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

/// A year from 1500 to 2199, alone, or with the parts of a date and a clock after it.
fn digits_of(value: f64) -> Option<Stamp> {
    let has_year = [1.0, 1e2, 1e4, 1e6, 1e8, 1e10]
        .iter()
        .any(|scale| YEARS.contains(&(value / scale)));
    stamp::parse(&value.to_string()).filter(|_| has_year && value.fract() == 0.0)
}

fn farthest(values: impl Iterator<Item = f64>) -> f64 {
    stats::max(values.map(f64::abs))
}

/// The unit in which a number is a Unix time of our own age.
fn modern_unit(count: f64) -> Option<f64> {
    UNIX_UNITS
        .into_iter()
        .find(|unit| UNIX_SECONDS.contains(&(count * unit / 1e6)))
}

fn is_unix(values: &[f64]) -> bool {
    let farthest = farthest(values.iter().copied());
    let is_days =
        farthest > 1e6 && farthest < 1e19 && values.iter().all(|value| value % 86_400.0 == 0.0);
    is_days || modern_unit(farthest).is_some()
}

/// What a column of numbers counts, if it holds times.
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

/// How the column `name` is written, or `None` if each of its cells speaks for itself.
pub fn guess(cells: &[Cell], name: &str) -> Option<DateFormat> {
    guess_numbered(cells, name).or_else(|| {
        let values: Vec<f64> = cells
            .iter()
            .map(Cell::plain_number)
            .collect::<Option<_>>()?;
        Some(guess_numbers(&values, name))
    })
}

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

/// Reads the cells of one column.
pub struct Speller<'a> {
    format: Option<&'a DateFormat>,
    epoch: Epoch,
    /// Microseconds in the unit of Unix times, unless each shows its own, as after a change of unit.
    unix_unit: Option<f64>,
    has_turned_months: bool,
}

impl<'a> Speller<'a> {
    /// For all of `cells`.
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
            // A spreadsheet that knew only some of the dates has left those as its serials.
            _ if SERIALS.contains(&value) => Some(Stamp::at(self.epoch.micros(value, 1e6))),
            _ => None,
        }
    }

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

    /// `None` if the cell is no time.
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
