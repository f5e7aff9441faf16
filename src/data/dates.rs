//! A whole column of dates: which way they are written, settled from all of them together.

use super::cell::Cell;
use super::number::Fault;
use super::stamp::{self, Order, Stamp};
use super::time::{self, DAY, TimeKind, Times};
use super::{Notes, ZoneOffset};
use crate::text::folded;

#[derive(Clone, Debug, PartialEq)]
pub enum DateFormat {
    Ordered(Order),
    /// Digits that spell a year, a month or a day: 2020, 202001 or 20200131.
    Digits,
    Excel,
    Unix,
    Number,
    /// A `strptime` pattern.
    Pattern(String),
}

impl DateFormat {
    pub const NAMES: [&str; 7] = ["dmy", "mdy", "ymd", "digits", "excel", "unix", "number"];
    const NAMED: [Self; 7] = [
        Self::Ordered(Order::Dmy),
        Self::Ordered(Order::Mdy),
        Self::Ordered(Order::Ymd),
        Self::Digits,
        Self::Excel,
        Self::Unix,
        Self::Number,
    ];

    pub fn parse(text: &str) -> Option<Self> {
        let named = Self::NAMES.iter().position(|name| *name == text.to_lowercase().replace(['/', '.', '-'], ""));
        named.map(|at| Self::NAMED[at].clone()).or_else(|| text.contains('%').then(|| Self::Pattern(text.into())))
    }

    fn name(&self) -> &str {
        match self {
            Self::Pattern(pattern) => pattern,
            named => Self::NAMED.iter().position(|known| known == named).map_or("", |at| Self::NAMES[at]),
        }
    }
}

/// Days from the start of Excel's count to 1970.
const EXCEL_OFFSET: f64 = 25_569.0;

fn names_time(name: &str) -> bool {
    let name = folded(name);
    let mut words = name.split(|c: char| !c.is_alphabetic());
    const NAMES: [&str; 16] = [
        "data",
        "datum",
        "fecha",
        "time",
        "timestamp",
        "year",
        "yr",
        "ano",
        "año",
        "jahr",
        "année",
        "month",
        "day",
        "period",
        "quarter",
        "yyyymm",
    ];
    name.contains("date") || words.any(|word| NAMES.contains(&word))
}

fn plain_number(cell: &Cell) -> Option<f64> {
    match cell {
        Cell::Number(value) => Some(*value),
        Cell::Text(text) => text.parse().ok().filter(|value: &f64| value.is_finite()),
        _ => None,
    }
}

/// What a column of numbers counts. `expected` is whether its name or the user calls it a time.
fn guess_numeric(values: &[f64], expected: bool) -> DateFormat {
    let within = |low: f64, high: f64| values.iter().all(|value| (low..high).contains(value));
    let spelled = || values.iter().all(|value| value.fract() == 0.0 && stamp::parse(&value.to_string()).is_some());
    match () {
        () if (within(15e6, 22e6) || (expected && (within(15e4, 22e4) || within(1_500.0, 2_200.0)))) && spelled() => {
            DateFormat::Digits
        }
        () if expected && within(7_000.0, 75_000.0) => DateFormat::Excel,
        () if expected && (within(1e8, 5e9) || within(1e11, 5e12)) => DateFormat::Unix,
        () => DateFormat::Number,
    }
}

/// Whether a column that nobody named is plainly dates, judging by its first cells.
pub fn is_plain<'a>(name: &str, cells: impl Iterator<Item = &'a Cell>) -> bool {
    let cells: Vec<&Cell> = cells.filter(|cell| !cell.is_missing()).take(40).collect();
    match cells.iter().map(|cell| plain_number(cell)).collect::<Option<Vec<f64>>>() {
        _ if cells.len() < 2 => false,
        // A year that repeats is only part of a date.
        Some(values) => match guess_numeric(&values, names_time(name) || name == "column1") {
            DateFormat::Number => false,
            DateFormat::Excel | DateFormat::Unix if !names_time(name) => false,
            _ => values[0] > 3_000.0 || values.windows(2).all(|pair| pair[0] != pair[1]),
        },
        None => {
            let is_date = |cell: &&&Cell| match cell {
                Cell::Text(text) => stamp::parse(text).is_some() && !super::number::is_number(text),
                cell => matches!(cell, Cell::Time(_) | Cell::Zoned { .. }),
            };
            2 * cells.iter().filter(is_date).count() > cells.len()
        }
    }
}

fn by_pattern(pattern: &str, text: &str) -> Option<Stamp> {
    let parts = jiff::fmt::strtime::parse(pattern, text).ok()?;
    let days = stamp::days(parts.year()?.into(), parts.month().unwrap_or(1).into(), parts.day().unwrap_or(1).into())?;
    let clock =
        parts.to_time().map_or(0.0, |time| time.duration_since(jiff::civil::Time::midnight()).as_micros() as f64);
    let mut stamp = Stamp::at(days * DAY + clock);
    stamp.zone = parts.offset().map(|offset| f64::from(offset.seconds()) * 1e6);
    Some(stamp)
}

fn to_stamp(cell: &Cell, format: Option<&DateFormat>) -> Option<Stamp> {
    match (cell, format, plain_number(cell)) {
        (Cell::Time(micros), ..) => Some(Stamp::at(*micros)),
        (Cell::Zoned { micros, offset }, ..) => Some(Stamp::zoned(*micros, *offset)),
        (_, Some(DateFormat::Excel), Some(serial)) => {
            Some(Stamp::at(((serial - EXCEL_OFFSET) * 86_400.0).round() * 1e6))
        }
        (_, Some(DateFormat::Unix), Some(count)) => {
            Some(Stamp::zoned((count * if count < 2e10 { 1e6 } else { 1e3 }).round(), 0.0))
        }
        (_, Some(DateFormat::Pattern(pattern)), _) => by_pattern(pattern, &cell.to_string()),
        (_, Some(DateFormat::Digits), Some(digits)) => stamp::parse(&digits.to_string()),
        (Cell::Text(text), ..) => stamp::parse(text),
        _ => stamp::parse(&cell.to_string()),
    }
    .filter(|stamp| stamp.is_open() || stamp.period(Order::Dmy).and_then(|period| time::civil(period.0)).is_some())
}

/// The times under one order, or the position of a date that does not exist in it.
fn resolve(stamps: &[Stamp], order: Order) -> Result<Times, usize> {
    // Daily data stamped at local midnight are dates, whatever the zone.
    let midnights = stamps.iter().all(|stamp| stamp.clock == 0.0);
    let micros = |(at, stamp): (usize, &Stamp)| {
        Ok(stamp.period(order).ok_or(at)?.0 * DAY
            + if midnights { 0.0 } else { stamp.clock - stamp.zone.unwrap_or(0.0) })
    };
    let mut times = Times::from_micros(stamps.iter().enumerate().map(micros).collect::<Result<_, usize>>()?);
    if times.kind == TimeKind::Timestamp && stamps.iter().all(|stamp| stamp.zone.is_some()) {
        times.kind = TimeKind::Utc;
    }
    Ok(times)
}

/// The first offset from UTC, and each change of it.
fn zone_offsets(stamps: &[Stamp], times: &Times) -> Vec<ZoneOffset> {
    let mut offsets = Vec::new();
    for (stamp, &from) in stamps.iter().zip(&times.values) {
        offsets.extend(stamp.zone.map(|offset| ZoneOffset { from, offset }));
    }
    offsets.sort_by(|a, b| a.from.total_cmp(&b.from));
    offsets.dedup_by_key(|zone| zone.offset);
    offsets.shrink_to_fit();
    offsets
}

/// How well times fit a series: whether they run one way, then whether they are evenly spaced.
fn plausibility(times: &Times) -> (bool, bool) {
    let gaps = |values: &[f64]| values.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>();
    let (steps, months) = (gaps(&times.values), times.months().map(|months| gaps(&months)));
    let usual = |gaps: &[f64]| {
        20 * gaps.iter().filter(|&&gap| gap == crate::numeric::stats::median(&gaps[..gaps.len().min(21)])).count()
            >= 19 * gaps.len()
    };
    let unbroken = steps.iter().all(|step| step.abs() <= 4.0) || steps.iter().all(|&step| step == steps[0]);
    (
        steps.iter().all(|&step| step >= 0.0) || steps.iter().all(|&step| step <= 0.0),
        unbroken || months.is_some_and(|months| usual(&months)),
    )
}

fn settle(stamps: &[Stamp], first_open: usize) -> Result<(Order, Times), Fault> {
    let orders = [Order::Dmy, Order::Mdy, Order::Ymd];
    let readings = orders.map(|order| resolve(stamps, order));
    let mut fitting: Vec<_> = orders
        .iter()
        .zip(&readings)
        .filter_map(|(&order, times)| Some((plausibility(times.as_ref().ok()?), order, times.as_ref().ok()?)))
        .collect();
    fitting.sort_by_key(|reading| std::cmp::Reverse(reading.0));
    match fitting[..] {
        [] => {
            let furthest = readings.iter().filter_map(|reading| reading.as_ref().err().copied()).max().unwrap_or(0);
            Err((furthest, "no one order of day and month fits both it and the dates above. Mend it, or set data.date_format".into()))
        }
        [best, next, ..] if best.0 == next.0 && best.2 != next.2 && !(stamps[first_open].dotted && best.1 == Order::Dmy) => {
            Err((first_open, "the column does not show whether the day or the month comes first. Set data.date_format to \"dmy\" or \"mdy\"".into()))
        }
        [(_, order, times), ..] => Ok((order, times.clone())),
    }
}

pub fn read_column(cells: &[Cell], name: &str, format: Option<&DateFormat>, notes: &mut Notes) -> Result<Times, Fault> {
    let numbers: Option<Vec<f64>> = cells.iter().map(plain_number).collect();
    let guessed = numbers
        .as_ref()
        .filter(|_| format.is_none())
        .map(|values| guess_numeric(values, folded(name) != "t" || values.len() < 500));
    let format = format.or(guessed.as_ref());
    if let Some(DateFormat::Excel) = guessed {
        notes
            .notice(format!("`{name}` is read as Excel serial dates; data.date_format = \"number\" keeps the numbers"));
    }
    let fault = |at: usize| match cells[at].is_missing() {
        true => (at, "every row needs its time. Fill it in, or remove the row".to_string()),
        false => {
            (at, "that is not a date. Mend it, or give its pattern in data.date_format, such as \"%d %b %Y\"".into())
        }
    };
    format.inspect(|format| notes.guess("date_format", format.name()));
    if format == Some(&DateFormat::Number) {
        let values =
            numbers.ok_or_else(|| fault(cells.iter().position(|cell| plain_number(cell).is_none()).unwrap_or(0)))?;
        return Ok(Times { kind: TimeKind::Number, values });
    }
    let stamps: Vec<Stamp> = cells
        .iter()
        .enumerate()
        .map(|(at, cell)| to_stamp(cell, format).ok_or_else(|| fault(at)))
        .collect::<Result<_, _>>()?;
    if stamps.iter().any(|stamp| stamp.short_year) {
        notes.notice(format!("the two-digit years of `{name}` are read as 1940 to 2039"));
    }
    let times = match (format, stamps.iter().position(Stamp::is_open)) {
        (Some(&DateFormat::Ordered(order)), _) => resolve(&stamps, order).map_err(|at| {
            (at, "there is no such date in the order of data.date_format. Mend one or the other".into())
        })?,
        (_, None) => resolve(&stamps, Order::Dmy).map_err(fault)?,
        (_, Some(first_open)) => {
            let (order, times) = settle(&stamps, first_open)?;
            notes.guess("date_format", DateFormat::Ordered(order).name());
            let first = ["day", "month", "year"][order as usize];
            notes.notice(format!(
                "`{name}` is read with the {first} first, so `{}` is {}; data.date_format overrides that",
                cells[first_open],
                times.format(first_open)
            ));
            times
        }
    };
    notes.zone_offsets = zone_offsets(&stamps, &times);
    Ok(times)
}

/// The first and last instant of a time written in a configuration, on the scale of `kind`.
pub fn read_bound(text: &str, kind: TimeKind) -> Option<(f64, f64)> {
    if kind == TimeKind::Number {
        return text.parse().ok().map(|value| (value, value));
    }
    let stamp = stamp::parse(text.trim()).filter(|stamp| !stamp.is_open())?;
    let (first, length) = stamp.period(Order::Dmy)?;
    let start = first * DAY + stamp.clock - stamp.zone.unwrap_or(0.0);
    Some(match kind {
        TimeKind::Date => (first, first + length - 1.0),
        _ if text.contains(':') => (start, start),
        _ => (start, start + length * DAY - 1.0),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(texts: &[impl AsRef<str>]) -> Result<Vec<String>, Fault> {
        let cells: Vec<Cell> = texts.iter().map(|text| Cell::text(text.as_ref())).collect();
        let times = read_column(&cells, "date", None, &mut Notes::default())?;
        Ok((0..texts.len()).map(|at| times.format(at)).collect())
    }

    #[test]
    fn each_way_of_writing_is_read() {
        for text in [
            "2020Q2",
            "2020-Q2",
            "Q2 2020",
            "2020-04",
            "2020M04",
            "202004",
            "20200401",
            "Apr-20",
            "2020 APR",
            "1st April 2020",
            "Wed, Apr 01, 2020",
            "01-abr-2020",
            "43922",
            "1.4.2020",
            "2020-04-01T00:00:00-05:00",
            "1585699200",
        ] {
            assert_eq!(read(&[text]).unwrap(), ["2020-04-01"], "{text}");
        }
        assert_eq!(
            read(&["2020-04-01 9:30 PM +0130", "2020-04-02T10:00:00.5Z"]).unwrap(),
            ["2020-04-01 20:00:00+00:00", "2020-04-02 10:00:00.5+00:00"]
        );
        assert_eq!(read(&["1871", "1872"]).unwrap(), ["1871-01-01", "1872-01-01"]);
    }

    #[test]
    fn the_column_settles_day_against_month_or_is_refused() {
        assert_eq!(read(&["01/11/2019", "01/12/2019", "01/01/2020"]).unwrap()[0], "2019-11-01");
        assert_eq!(read(&["11/01/2019", "12/01/2019", "01/01/2020"]).unwrap()[0], "2019-11-01");
        assert!(read(&["01/02/2020", "01/03/2020", "01/04/2020"]).unwrap_err().1.contains("data.date_format"));
        assert_eq!(read(&["13/01/2020", "01/14/2020"]).unwrap_err().0, 1);
        assert_eq!(read(&["2020-02-28", "2020-02-30"]).unwrap_err().0, 1);
    }

    proptest! {
        #![proptest_config(crate::testing::property_config())]

        #[test]
        fn written_dates_read_back(first in -9_000..20_000i32, step in 1..9i32, style in 0..7usize) {
            let pattern = ["%Y-%m-%d", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y"][style];
            let dates: Vec<_> = (0..40).map(|i| time::civil(f64::from(first + i * step)).unwrap()).collect();
            let written: Vec<String> = dates.iter().map(|date| date.strftime(pattern).to_string()).collect();
            prop_assert_eq!(read(&written), Ok(dates.iter().map(ToString::to_string).collect()));
        }

        #[test]
        fn any_text_is_a_time_or_a_fault(text in "[0-9]{0,20}[-/.: TQWé+]{0,2}(Jan|[0-9]{0,4})[-/.: T]?[0-9:+Z]{0,8}") {
            match read(&[&text]) {
                Ok(written) => prop_assert!(!written[0].is_empty()),
                Err((at, _)) => prop_assert_eq!(at, 0),
            }
        }
    }
}
