//! A whole column of dates: which way they are written, settled from all of them together.

use super::cell::Cell;
use super::number;
use super::request::{DateFormat, Notes};
use crate::numeric::stats::{self, differences};
use crate::series::stamp::{self, Order, Stamp};
use crate::series::time::{self, DAY};
use crate::series::{Fault, TimeKind, Times, ZoneOffset};
use crate::text::folded;

/// Cells that tell whether a column is dates.
const TELLING_CELLS: usize = 40;
/// A column called `t` with this many rows counts periods, even where its numbers look like years.
const LONG_COUNT: usize = 500;
/// Unix times below this are in seconds, up to the year 2603, and others in milliseconds.
const MOST_UNIX_SECONDS: f64 = 2e10;
/// Trading days are at most this many days apart, over a long weekend.
const LONG_WEEKEND: f64 = 4.0;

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
    let spelled = || {
        values
            .iter()
            .all(|value| value.fract() == 0.0 && stamp::parse(&value.to_string()).is_some())
    };
    // The years 1500 to 2199 with a month and a day, with a month, or alone.
    let like_digits =
        within(15e6, 22e6) || (expected && (within(15e4, 22e4) || within(1_500.0, 2_200.0)));
    // 1919 to 2105 in days, and 1973 to 2128 in seconds or milliseconds.
    let like_serials = within(7_000.0, 75_000.0);
    let like_unix = within(1e8, 5e9) || within(1e11, 5e12);
    if like_digits && spelled() {
        DateFormat::Digits
    } else if expected && like_serials {
        DateFormat::Excel
    } else if expected && like_unix {
        DateFormat::Unix
    } else {
        DateFormat::Number
    }
}

/// Whether a column that nobody named is plainly dates, judging by its first cells.
pub fn is_plain<'a>(name: &str, cells: impl Iterator<Item = &'a Cell>) -> bool {
    let cells: Vec<&Cell> = cells
        .filter(|cell| !cell.is_missing())
        .take(TELLING_CELLS)
        .collect();
    match cells
        .iter()
        .map(|cell| plain_number(cell))
        .collect::<Option<Vec<f64>>>()
    {
        _ if cells.len() < 2 => false,
        // A year that repeats is only part of a date.
        Some(values) => match guess_numeric(&values, names_time(name) || name == "column1") {
            DateFormat::Number => false,
            DateFormat::Excel | DateFormat::Unix if !names_time(name) => false,
            _ => values[0] > 3_000.0 || !differences(&values).contains(&0.0),
        },
        None => {
            let is_date = |cell: &&&Cell| match cell {
                Cell::Text(text) => stamp::parse(text).is_some() && !number::is_number(text),
                cell => matches!(cell, Cell::Time(_) | Cell::Zoned { .. }),
            };
            2 * cells.iter().filter(is_date).count() > cells.len()
        }
    }
}

fn by_pattern(pattern: &str, text: &str) -> Option<Stamp> {
    let parts = jiff::fmt::strtime::parse(pattern, text).ok()?;
    let days = stamp::days(
        parts.year()?.into(),
        parts.month().unwrap_or(1).into(),
        parts.day().unwrap_or(1).into(),
    )?;
    let clock = parts.to_time().map_or(0.0, |time| {
        time.duration_since(jiff::civil::Time::midnight())
            .as_micros() as f64
    });
    let mut stamp = Stamp::at(days * DAY + clock);
    stamp.zone = parts
        .offset()
        .map(|offset| f64::from(offset.seconds()) * 1e6);
    Some(stamp)
}

fn to_stamp(cell: &Cell, format: Option<&DateFormat>) -> Option<Stamp> {
    match (cell, format, plain_number(cell)) {
        (Cell::Time(micros), ..) => Some(Stamp::at(*micros)),
        (Cell::Zoned { micros, offset }, ..) => Some(Stamp::zoned(*micros, *offset)),
        (_, Some(DateFormat::Excel), Some(serial)) => Some(Stamp::at(
            ((serial - EXCEL_OFFSET) * 86_400.0).round() * 1e6,
        )),
        (_, Some(DateFormat::Unix), Some(count)) => Some(Stamp::zoned(
            (count * if count < MOST_UNIX_SECONDS { 1e6 } else { 1e3 }).round(),
            0.0,
        )),
        (_, Some(DateFormat::Pattern(pattern)), _) => by_pattern(pattern, &cell.to_string()),
        (_, Some(DateFormat::Digits), Some(digits)) => stamp::parse(&digits.to_string()),
        (Cell::Text(text), ..) => stamp::parse(text),
        _ => stamp::parse(&cell.to_string()),
    }
    .filter(|stamp| {
        stamp.is_open()
            || stamp
                .period(Order::Dmy)
                .and_then(|period| time::civil(period.first_day))
                .is_some()
    })
}

/// The times under one order, or the position of a date that does not exist in it.
fn resolve(stamps: &[Stamp], order: Order) -> Result<Times, usize> {
    // Daily data stamped at local midnight are dates, whatever the zone.
    let midnights = stamps.iter().all(|stamp| stamp.clock == 0.0);
    let micros = |(at, stamp): (usize, &Stamp)| {
        Ok(stamp.period(order).ok_or(at)?.first_day * DAY
            + if midnights {
                0.0
            } else {
                stamp.clock - stamp.zone.unwrap_or(0.0)
            })
    };
    let mut times = Times::from_micros(
        stamps
            .iter()
            .enumerate()
            .map(micros)
            .collect::<Result<_, usize>>()?,
    );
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

/// How well times fit a series. The first field weighs most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Plausibility {
    runs_one_way: bool,
    evenly_spaced: bool,
}

impl Plausibility {
    fn of(times: &Times) -> Self {
        let steps = differences(&times.values);
        let unbroken = steps.iter().all(|step| step.abs() <= LONG_WEEKEND)
            || steps.iter().all(|&step| step == steps[0]);
        // Nineteen in twenty steps are those of the start.
        let monthly = times.months().is_some_and(|months| {
            let gaps = differences(&months);
            let usual = stats::median(&gaps[..gaps.len().min(21)]);
            20 * gaps.iter().filter(|&&gap| gap == usual).count() >= 19 * gaps.len()
        });
        Self {
            runs_one_way: steps.iter().all(|&step| step >= 0.0)
                || steps.iter().all(|&step| step <= 0.0),
            evenly_spaced: unbroken || monthly,
        }
    }
}

/// A column under one order of day, month and year.
struct Reading {
    order: Order,
    times: Times,
    plausibility: Plausibility,
}

/// The one order that suits the column best. `first_open` is the first date that leaves it open.
fn settle(stamps: &[Stamp], first_open: usize) -> Result<Reading, Fault> {
    let mut readings = Vec::new();
    let mut furthest = 0;
    for order in [Order::Dmy, Order::Mdy, Order::Ymd] {
        match resolve(stamps, order) {
            Ok(times) => readings.push(Reading {
                order,
                plausibility: Plausibility::of(&times),
                times,
            }),
            Err(at) => furthest = furthest.max(at),
        }
    }
    readings.sort_by_key(|reading| std::cmp::Reverse(reading.plausibility));
    let mut readings = readings.into_iter();
    let Some(best) = readings.next() else {
        return Err(Fault::new(
            furthest,
            "no one order of day and month fits both it and the dates above. Mend it, or set \
             data.date_format",
        ));
    };
    let has_rival = readings
        .next()
        .is_some_and(|next| next.plausibility == best.plausibility && next.times != best.times);
    // Those who write dates with dots put the day first.
    let is_customary = stamps[first_open].dotted && best.order == Order::Dmy;
    if has_rival && !is_customary {
        return Err(Fault::new(
            first_open,
            "the column does not show whether the day or the month comes first. Set \
             data.date_format to \"dmy\" or \"mdy\"",
        ));
    }
    Ok(best)
}

fn not_a_date(cells: &[Cell], at: usize) -> Fault {
    if cells[at].is_missing() {
        Fault::new(
            at,
            "every row needs its time. Fill it in, or remove the row",
        )
    } else {
        Fault::new(
            at,
            "that is not a date. Mend it, or give its pattern in data.date_format, such as \"%d \
             %b %Y\"",
        )
    }
}

/// The times of cells that are dates in some `format`, or in none in particular.
fn read_dates(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut Notes,
) -> Result<Times, Fault> {
    let mut stamps = Vec::with_capacity(cells.len());
    for (at, cell) in cells.iter().enumerate() {
        stamps.push(to_stamp(cell, format).ok_or_else(|| not_a_date(cells, at))?);
    }
    if stamps.iter().any(|stamp| stamp.short_year) {
        notes.notice(format!(
            "the two-digit years of `{name}` are read as 1940 to 2039"
        ));
    }
    let times = match (format, stamps.iter().position(Stamp::is_open)) {
        (Some(&DateFormat::Ordered(order)), _) => resolve(&stamps, order).map_err(|at| {
            Fault::new(
                at,
                "there is no such date in the order of data.date_format. Mend one or the other",
            )
        })?,
        (_, None) => resolve(&stamps, Order::Dmy).map_err(|at| not_a_date(cells, at))?,
        (_, Some(first_open)) => {
            let Reading { order, times, .. } = settle(&stamps, first_open)?;
            notes.guess("date_format", DateFormat::Ordered(order).name());
            let first = match order {
                Order::Dmy => "day",
                Order::Mdy => "month",
                Order::Ymd => "year",
            };
            notes.notice(format!(
                "`{name}` is read with the {first} first, so `{}` is {}; data.date_format \
                 overrides that",
                cells[first_open],
                times.format(first_open)
            ));
            times
        }
    };
    notes.zone_offsets = zone_offsets(&stamps, &times);
    Ok(times)
}

/// The times of the column `name`, in the user's `format` or else in the one that its cells show.
pub fn read_column(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut Notes,
) -> Result<Times, Fault> {
    let numbers: Result<Vec<f64>, usize> = cells
        .iter()
        .enumerate()
        .map(|(at, cell)| plain_number(cell).ok_or(at))
        .collect();
    let mut format = format.cloned();
    if let (None, Ok(values)) = (&format, &numbers) {
        let guessed = guess_numeric(values, folded(name) != "t" || values.len() < LONG_COUNT);
        if guessed == DateFormat::Excel {
            notes.notice(format!(
                "`{name}` is read as Excel serial dates; data.date_format = \"number\" keeps the \
                 numbers"
            ));
        }
        format = Some(guessed);
    }
    if let Some(format) = &format {
        notes.guess("date_format", format.name());
    }
    if format == Some(DateFormat::Number) {
        return Ok(Times {
            kind: TimeKind::Number,
            values: numbers.map_err(|at| not_a_date(cells, at))?,
        });
    }
    read_dates(cells, name, format.as_ref(), notes)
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
        assert_eq!(
            read(&["1871", "1872"]).unwrap(),
            ["1871-01-01", "1872-01-01"]
        );
    }

    #[test]
    fn the_column_settles_day_against_month_or_is_refused() {
        assert_eq!(
            read(&["01/11/2019", "01/12/2019", "01/01/2020"]).unwrap()[0],
            "2019-11-01"
        );
        assert_eq!(
            read(&["11/01/2019", "12/01/2019", "01/01/2020"]).unwrap()[0],
            "2019-11-01"
        );
        assert!(
            read(&["01/02/2020", "01/03/2020", "01/04/2020"])
                .unwrap_err()
                .problem
                .contains("data.date_format")
        );
        assert_eq!(read(&["13/01/2020", "01/14/2020"]).unwrap_err().at, 1);
        assert_eq!(read(&["2020-02-28", "2020-02-30"]).unwrap_err().at, 1);
    }

    proptest! {
        #![proptest_config(crate::testing::property_config())]

        #[test]
                fn written_dates_read_back(
            first in -9_000..20_000i32,
            step in 1..9i32,
            style in 0..7usize,
        ) {
            let patterns = [
                "%Y-%m-%d", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y",
            ];
            let dates: Vec<_> =
                (0..40).map(|i| time::civil(f64::from(first + i * step)).unwrap()).collect();
            let written: Vec<String> =
                dates.iter().map(|date| date.strftime(patterns[style]).to_string()).collect();
            prop_assert_eq!(read(&written), Ok(dates.iter().map(ToString::to_string).collect()));
        }

        #[test]
        fn any_text_is_a_time_or_a_fault(
            text in "[0-9]{0,20}[-/.: TQWé+]{0,2}(Jan|[0-9]{0,4})[-/.: T]?[0-9:+Z]{0,8}"
        ) {
            match read(&[&text]) {
                Ok(written) => prop_assert!(!written[0].is_empty()),
                Err(fault) => prop_assert_eq!(fault.at, 0),
            }
        }
    }
}
