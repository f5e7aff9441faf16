//! A whole column of dates: which way they are written, settled from all of them together.

use super::cell::Cell;
use super::column::UNSAVED_FORMULA;
use super::request::{DateFormat, Notes};
use super::serial::Epoch;
use super::spelling::{self, Speller};
use super::{resaved, weeks};
use tractable_core::remark::Remark;
use tractable_core::series::stamp::{Order, Stamp};
use tractable_core::series::time::{self, DAY};
use tractable_core::series::{Fault, Frequency, TimeKind, Times, ZoneOffset};
use tractable_core::stats::{self, differences};

/// Trading days are at most this many days apart, over a long weekend.
const LONG_WEEKEND: f64 = 4.0;

/// A column of times as it was read.
pub struct Dated {
    pub times: Times,
    /// The period that each time is written as. Empty for plain numbers.
    pub frequencies: Vec<Frequency>,
    pub has_sunday_weeks: bool,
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
    let problem = match &cells[at] {
        Cell::Formula => UNSAVED_FORMULA,
        cell if cell.is_missing() => "every row needs its time. Fill it in, or remove the row",
        _ => {
            "that is not a date. Mend it, give its pattern in data.date_format, such as \"%d %b %Y\", or set data.time to another column or to false"
        }
    };
    Fault::new(at, problem)
}

/// The times of stamps whose order of day and month is the user's, or else has to be found.
fn in_order(
    cells: &[Cell],
    stamps: &[Stamp],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut Notes,
) -> Result<Times, Fault> {
    match (format, stamps.iter().position(Stamp::is_open)) {
        (Some(&DateFormat::Ordered(order)), _) => resolve(stamps, order).map_err(|at| {
            Fault::new(
                at,
                "there is no such date in the order of data.date_format. Mend one or the other",
            )
        }),
        (_, None) => resolve(stamps, Order::Dmy).map_err(|at| not_a_date(cells, at)),
        (_, Some(first_open)) => {
            let Reading { order, times, .. } = settle(stamps, first_open)?;
            notes.guess("date_format", DateFormat::Ordered(order).name());
            let first = match order {
                Order::Dmy => "day",
                Order::Mdy => "month",
                Order::Ymd => "year",
            };
            notes.notice(format!(
                "`{name}` is read with the {first} first, so `{}` is {}; data.date_format overrides that",
                cells[first_open],
                times.format(first_open)
            ));
            Ok(times)
        }
    }
}

/// The period of each stamp. First days of months among the periods of one other kind are such periods
/// too, which a spreadsheet has turned into dates.
fn frequencies(stamps: &[Stamp], times: &Times) -> Vec<Frequency> {
    let written: Vec<Frequency> = stamps.iter().map(Stamp::frequency).collect();
    let Some(&longer) = written
        .iter()
        .find(|&&frequency| frequency != Frequency::Daily)
    else {
        return written;
    };
    let agrees = |(&frequency, &day): (&Frequency, &f64)| {
        frequency == longer
            || (frequency == Frequency::Daily
                && time::civil(day).is_some_and(|date| date.day() == 1))
    };
    if written.iter().zip(&times.values).all(agrees) {
        return vec![longer; written.len()];
    }
    written
}

/// The times of cells that are dates in some `format`, or in none in particular.
fn read_dates(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    epoch: Epoch,
    notes: &mut Notes,
) -> Result<Dated, Fault> {
    let speller = Speller::new(cells, format, epoch);
    let mut stamps = Vec::with_capacity(cells.len());
    for (at, cell) in cells.iter().enumerate() {
        stamps.push(speller.stamp(cell).ok_or_else(|| not_a_date(cells, at))?);
    }
    if stamps.iter().any(|stamp| stamp.short_year) {
        notes.notice(format!(
            "the two-digit years of `{name}` are read as 1940 to 2039"
        ));
    }
    let has_sunday_weeks = weeks::settle(&mut stamps, name, format, notes)?;
    let mut times = in_order(cells, &stamps, name, format, notes)?;
    if let Some(mended) = resaved::with_one_spelling_swapped(cells, &times) {
        notes.remarks.push(Remark::Warning(format!(
            "`{name}` has dates in two spellings, and in one of them a spreadsheet seems to have swapped the day and the month. They are swapped back, which puts the dates in order. Download the file again to be sure"
        )));
        times = mended;
    }
    notes.zone_offsets = zone_offsets(&stamps, &times);
    Ok(Dated {
        frequencies: frequencies(&stamps, &times),
        times,
        has_sunday_weeks,
    })
}

/// The times of the column `name`, in the user's `format` or else in the one that its cells show.
pub fn read_column(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    epoch: Epoch,
    notes: &mut Notes,
) -> Result<Dated, Fault> {
    let guessed = if format.is_none() {
        spelling::guess(cells, name)
    } else {
        None
    };
    let reading = match guessed {
        Some(DateFormat::Excel) => "Excel serial dates",
        Some(DateFormat::YearMonth) => "years and months, so that 1990.1 is October",
        Some(DateFormat::YearQuarter) => "years and quarters",
        _ => "",
    };
    if !reading.is_empty() {
        notes.notice(format!(
            "`{name}` is read as {reading}; data.date_format = \"number\" keeps the numbers"
        ));
    }
    let format = format.or(guessed.as_ref());
    if let Some(format) = format.filter(|format| **format != DateFormat::Weeks) {
        notes.guess("date_format", format.name());
    }
    if format != Some(&DateFormat::Number) {
        return read_dates(cells, name, format, epoch, notes);
    }
    let mut values = Vec::with_capacity(cells.len());
    for (at, cell) in cells.iter().enumerate() {
        values.push(cell.plain_number().ok_or_else(|| not_a_date(cells, at))?);
    }
    Ok(Dated {
        times: Times {
            kind: TimeKind::Number,
            values,
        },
        frequencies: Vec::new(),
        has_sunday_weeks: false,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(texts: &[impl AsRef<str>]) -> Result<Vec<String>, Fault> {
        let cells: Vec<Cell> = texts.iter().map(|text| Cell::text(text.as_ref())).collect();
        let times = read_column(
            &cells,
            "date",
            None,
            Epoch::default(),
            &mut Notes::default(),
        )?
        .times;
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
        #![proptest_config(tractable_core::testing::property_config())]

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
