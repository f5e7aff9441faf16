//! Infers the date format of a column whose cells are ambiguous by themselves, and parses single
//! cells under that format.
//!
//! For example, 202003 may be a month or a week, 1990.1 may be a month or a quarter, and 43922 may
//! be a spreadsheet serial date (a count of days). A stamp is one parsed date with its time of day,
//! in which the order of day and month may still be open.

use std::fmt::Write;

use tractable_core::series::time::{self, MICROS_PER_DAY};
use tractable_core::series::timestamp::{self, DateOrder, ParsedTimestamp};
use tractable_core::stats;
use tractable_core::text::normalise_name;

use super::cell::Cell;
use super::request::DateFormat;
use super::serial_dates::Epoch;
use super::{column_names, date_repair};

/// The range of numbers that are accepted as years.
pub const YEAR_RANGE: std::ops::Range<f64> = 1_500.0..2_200.0;
/// The range of numbers that are accepted as spreadsheet serial dates, which covers 1919 to 2105.
pub const SERIAL_DATE_RANGE: std::ops::Range<f64> = 7_000.0..75_000.0;
/// The range of numbers that are accepted as Unix times in seconds, which covers 1973 to 2128.
const UNIX_SECONDS_RANGE: std::ops::Range<f64> = 1e8..5e9;
/// The length in microseconds of each unit of a Unix time: a second, a millisecond, a microsecond
/// and a nanosecond.
const UNIX_UNIT_MICROS: [f64; 4] = [1e6, 1e3, 1.0, 1e-3];
/// The maximum distance of a Unix time from 1970 in seconds, which is about six centuries. A column
/// with times outside `UNIX_SECONDS_RANGE` is read in the largest unit that keeps them within this
/// distance.
const MAX_UNIX_SECONDS: f64 = 2e10;
/// The number of rows from which a column called `t` is read as a count of periods, even if its
/// numbers look like years.
const MIN_PERIOD_COUNT_ROWS: usize = 500;

/// A year followed by a number of one or two digits, as in 2020-13 or 202013. The number may be a
/// month, a quarter, a week or the next year.
#[derive(Clone, Copy, PartialEq)]
pub struct YearAndNumber {
    year: i64,
    number: i64,
}

impl YearAndNumber {
    /// Parses a cell as a year and a number, or returns `None` if it has any other form.
    pub fn parse(cell: &Cell) -> Option<Self> {
        let formatted;
        let text = match cell {
            Cell::Text(text) => text,
            Cell::Number(_) => {
                formatted = cell.to_string();
                &formatted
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
            .filter(|&year| YEAR_RANGE.contains(&f64::from(year)))?;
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
fn infer_year_span_or_weeks(cells: &[Cell], name: &str) -> Option<DateFormat> {
    let parsed: Vec<YearAndNumber> = cells
        .iter()
        .map(YearAndNumber::parse)
        .collect::<Option<_>>()?;
    let varies = parsed.iter().any(|entry| *entry != parsed[0]);
    if varies
        && parsed
            .iter()
            .all(|entry| entry.number == (entry.year + 1) % 100)
    {
        return Some(DateFormat::YearSpan);
    }
    // If the number returns to 1 after 12 or 13 at the turn of a year, the column holds months,
    // even if some number exceeds 12.
    let is_turn_of_year = |a: YearAndNumber, b: YearAndNumber| {
        b.year == a.year + 1 && b.number == 1 && (12..=13).contains(&a.number)
    };
    let has_months = parsed
        .array_windows()
        .any(|&[a, b]| is_turn_of_year(a, b) || is_turn_of_year(b, a));
    let has_weeks =
        column_names::mentions_weeks(name) || parsed.iter().any(|entry| entry.number > 12);
    (has_weeks && !has_months && parsed.iter().all(|entry| (1..=53).contains(&entry.number)))
        .then_some(DateFormat::Weeks)
}

/// Splits a number such as 1871.01 into its year, and its fraction times `scale` as an integer. The
/// tolerance allows for single precision, which is off by up to 1e-4.
fn split_year_and_fraction(value: f64, scale: f64) -> Option<(i64, i64)> {
    let scaled_fraction = value.fract() * scale;
    (YEAR_RANGE.contains(&value)
        && (scaled_fraction - scaled_fraction.round()).abs() < 2e-4 * scale)
        .then_some((value as i64, scaled_fraction.round() as i64))
}

/// Parses a number such as 1871.01 as a month.
fn parse_year_month(value: f64) -> Option<ParsedTimestamp> {
    let (year, month) = split_year_and_fraction(value, 100.0)?;
    timestamp::parse(&format!("{year}-{month}"))
}

/// Parses a number such as 19901 or 1990.1 as a quarter.
fn parse_year_quarter(value: f64) -> Option<ParsedTimestamp> {
    let (year, quarter) = split_year_and_fraction(
        if value.fract() == 0.0 {
            value / 10.0
        } else {
            value
        },
        10.0,
    )?;
    timestamp::parse(&format!("{year}Q{quarter}"))
}

/// Parses an integer that spells a year from 1500 to 2199, either alone or followed by two digits
/// each for the month, day, hour, minute and second, as far as it goes.
fn parse_digits(value: f64) -> Option<ParsedTimestamp> {
    let has_year = [1.0, 1e2, 1e4, 1e6, 1e8, 1e10]
        .iter()
        .any(|scale| YEAR_RANGE.contains(&(value / scale)));
    timestamp::parse(&value.to_string()).filter(|_| has_year && value.fract() == 0.0)
}

fn max_abs(values: impl Iterator<Item = f64>) -> f64 {
    stats::max(values.map(f64::abs))
}

/// Returns the unit, in microseconds, in which `count` is a Unix time within `UNIX_SECONDS_RANGE`.
fn unix_unit_in_range(count: f64) -> Option<f64> {
    UNIX_UNIT_MICROS
        .into_iter()
        .find(|unit| UNIX_SECONDS_RANGE.contains(&(count * unit / 1e6)))
}

/// Returns whether `values` look like Unix times: either the largest magnitude falls in
/// `UNIX_SECONDS_RANGE` in some unit, or it lies between 1e6 and 1e19 and all the values are
/// multiples of 86,400, the seconds in a day.
fn are_unix_times(values: &[f64]) -> bool {
    let largest = max_abs(values.iter().copied());
    let are_whole_days =
        largest > 1e6 && largest < 1e19 && values.iter().all(|value| value % 86_400.0 == 0.0);
    are_whole_days || unix_unit_in_range(largest).is_some()
}

/// Infers the date format of a column of plain numbers, assuming that it holds times. The result is
/// `DateFormat::Number` if no calendar format fits.
fn infer_numeric_format(values: &[f64], name: &str) -> DateFormat {
    let all_parse = |parse: fn(f64) -> Option<ParsedTimestamp>| {
        values.iter().all(|&value| parse(value).is_some())
    };
    // Months are inferred only if the two decimals vary. Quarters are inferred only if the values
    // do not all differ by multiples of ten, as 19901 and 19911 do.
    let varies_within_years = values
        .iter()
        .any(|&value| ((value - values[0]) * 100.0).round() % 100.0 != 0.0);
    let last_digit_varies = values
        .iter()
        .any(|&value| (value - values[0]) % 10.0 != 0.0);
    // The bound 15e6 is the year 1500 written as yyyymmdd, so such dates are never a count.
    if normalise_name(name) == "t"
        && values.len() >= MIN_PERIOD_COUNT_ROWS
        && max_abs(values.iter().copied()) < 15e6
    {
        DateFormat::Number
    } else if all_parse(parse_digits) {
        DateFormat::Digits
    } else if varies_within_years && all_parse(parse_year_month) {
        DateFormat::YearMonth
    } else if last_digit_varies && all_parse(parse_year_quarter) {
        DateFormat::YearQuarter
    } else if values.iter().all(|value| SERIAL_DATE_RANGE.contains(value)) {
        DateFormat::Excel
    } else if are_unix_times(values) {
        DateFormat::Unix
    } else {
        DateFormat::Number
    }
}

/// Infers the date format of the column called `name`. Returns `None` if the column needs no
/// format, because each cell can be parsed by itself.
pub fn infer_format(cells: &[Cell], name: &str) -> Option<DateFormat> {
    infer_year_span_or_weeks(cells, name).or_else(|| {
        let values: Vec<f64> = cells
            .iter()
            .map(Cell::plain_number)
            .collect::<Option<_>>()?;
        Some(infer_numeric_format(&values, name))
    })
}

/// Parses `text` with a `strptime` pattern. A month or a day that the pattern lacks defaults to the
/// first, and a numbered week is dated by its first day.
fn parse_with_pattern(pattern: &str, text: &str) -> Option<ParsedTimestamp> {
    let mut fields = jiff::fmt::strtime::parse(pattern, text).ok()?;
    let short_year = pattern.contains("%y") || pattern.contains("%D");
    if short_year {
        fields
            .set_year(Some(
                timestamp::full_year(i64::from(fields.year()?) % 100) as i16
            ))
            .ok()?;
    }
    let has_week_or_day_of_year = ["%j", "%U", "%W", "%V"]
        .iter()
        .any(|code| pattern.contains(code));
    let days = if has_week_or_day_of_year {
        if fields.day_of_year().is_none() && fields.weekday().is_none() {
            let first_weekday = if pattern.contains("%U") {
                jiff::civil::Weekday::Sunday
            } else {
                jiff::civil::Weekday::Monday
            };
            fields.set_weekday(Some(first_weekday));
        }
        time::days_from_date(fields.to_date().ok()?)
    } else {
        timestamp::days_from_ymd(
            fields.year()?.into(),
            fields.month().unwrap_or(1).into(),
            fields.day().unwrap_or(1).into(),
        )?
    };
    let micros_of_day = fields.to_time().map_or(0.0, |time| {
        time.duration_since(jiff::civil::Time::midnight())
            .as_micros() as f64
    });
    let mut stamp = ParsedTimestamp::from_local_micros(days * MICROS_PER_DAY + micros_of_day);
    stamp.utc_offset = fields
        .offset()
        .map(|offset| f64::from(offset.seconds()) * 1e6);
    stamp.has_two_digit_year = short_year;
    Some(stamp)
}

/// A parser of the cells of one time column, which holds what has been inferred about the column as
/// a whole.
pub struct CellParser<'a> {
    format: Option<&'a DateFormat>,
    /// The origin of spreadsheet serial dates.
    epoch: Epoch,
    /// The unit of the column's Unix times, in microseconds. It is `None` if the unit is inferred
    /// for each cell from its magnitude, which also handles a change of unit within the column.
    unix_unit_micros: Option<f64>,
    /// Whether a cell such as `1-Jan` is the month `Jan-01`, which a spreadsheet has saved as a
    /// day.
    has_months_saved_as_days: bool,
}

impl<'a> CellParser<'a> {
    /// Creates a parser for the column that consists of `cells`.
    pub fn new(cells: &[Cell], format: Option<&'a DateFormat>, epoch: Epoch) -> Self {
        let counts = || cells.iter().filter_map(Cell::plain_number);
        let mut unix_unit_micros = None;
        if format == Some(&DateFormat::Unix)
            && !counts().all(|count| unix_unit_in_range(count).is_some())
        {
            let largest = max_abs(counts());
            unix_unit_micros = UNIX_UNIT_MICROS
                .into_iter()
                .find(|unit| largest * unit / 1e6 < MAX_UNIX_SECONDS);
        }
        Self {
            format,
            epoch,
            unix_unit_micros,
            has_months_saved_as_days: date_repair::has_months_saved_as_days(cells),
        }
    }

    /// Parses a plain number under the column's format. Serial dates are rounded to the second.
    fn parse_number(&self, value: f64) -> Option<ParsedTimestamp> {
        match self.format {
            Some(DateFormat::Unix) => Some(ParsedTimestamp::from_utc_micros(
                (value
                    * self
                        .unix_unit_micros
                        .or_else(|| unix_unit_in_range(value))?)
                .round(),
                0.0,
            )),
            Some(DateFormat::YearMonth) => parse_year_month(value),
            Some(DateFormat::YearQuarter) => parse_year_quarter(value),
            Some(DateFormat::Digits) => timestamp::parse(&value.to_string()),
            Some(DateFormat::Excel) => Some(ParsedTimestamp::from_local_micros(
                self.epoch.to_micros(value, 1e6),
            )),
            // Among dates in text, a number is a date that a spreadsheet recognised and saved as
            // its serial.
            _ if SERIAL_DATE_RANGE.contains(&value) => Some(ParsedTimestamp::from_local_micros(
                self.epoch.to_micros(value, 1e6),
            )),
            _ => None,
        }
    }

    /// Parses a cell such as 2020-13 as a week, a quarter or a span of years, if the column's
    /// format is one of those.
    fn parse_year_and_number(&self, cell: &Cell) -> Option<ParsedTimestamp> {
        let format = self.format?;
        let YearAndNumber { year, number } = YearAndNumber::parse(cell)?;
        let mut text = year.to_string();
        match format {
            DateFormat::Weeks | DateFormat::IsoWeeks | DateFormat::SundayWeeks => {
                write!(text, "W{number}").ok()?
            }
            DateFormat::YearQuarter => write!(text, "Q{number}").ok()?,
            DateFormat::YearSpan => {}
            _ => return None,
        }
        timestamp::parse(&text)
    }

    /// Parses a text cell or a number cell, whose contents are written out in `text`.
    fn parse_text(&self, cell: &Cell, text: &str) -> Option<ParsedTimestamp> {
        if let Some(DateFormat::Pattern(pattern)) = self.format {
            return parse_with_pattern(pattern, text);
        }
        self.parse_year_and_number(cell)
            .or_else(|| self.parse_number(cell.plain_number()?))
            .or_else(|| timestamp::parse(text))
            .or_else(|| {
                date_repair::parse_month_saved_as_day(text)
                    .filter(|_| self.has_months_saved_as_days)
            })
    }

    /// Parses one cell, or returns `None` if it is not a time. An ambiguous date or a numbered week
    /// is checked only later, when the order of day and month or the numbering has been chosen. Any
    /// other date is the same in every order.
    pub fn parse(&self, cell: &Cell) -> Option<ParsedTimestamp> {
        let stamp = match cell {
            Cell::Time(micros) => ParsedTimestamp::from_local_micros(*micros),
            Cell::Zoned { micros, offset } => ParsedTimestamp::from_utc_micros(*micros, *offset),
            Cell::Text(text) => self.parse_text(cell, text)?,
            Cell::Number(_) => self.parse_text(cell, &cell.to_string())?,
            Cell::Empty | Cell::Formula => return None,
        };
        let is_in_range = || {
            stamp
                .day_range(DateOrder::Dmy)
                .and_then(|period| time::date_from_days(period.first_day))
                .is_some()
        };
        (stamp.is_ambiguous() || stamp.is_week() || is_in_range()).then_some(stamp)
    }
}
