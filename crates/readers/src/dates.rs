//! Parses a column of cells as times.
//!
//! A date such as `01/02/2020` is ambiguous by itself, so the order of day, month and year is
//! inferred from the whole column. Each cell is first parsed to a stamp, a date and time of day in
//! which that order may still be open. The stamps are then resolved to times under one order.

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

/// The longest gap in days between consecutive trading days, which spans a long weekend.
const LONG_WEEKEND: f64 = 4.0;

/// A parsed time column, in the order of the file's rows.
pub struct Dated {
    pub times: Times,
    /// For each time, the frequency that its notation implies, such as quarterly for `2020Q1` and
    /// daily for a full date. The vector is empty if the times are plain numbers.
    pub frequencies: Vec<Frequency>,
    /// Whether the column has numbered weeks that start on Sunday, and not on Monday as ISO weeks
    /// do.
    pub has_sunday_weeks: bool,
}

/// Converts `stamps` to times under one `order` of day, month and year. The error is the index of
/// the first date that does not exist under that order.
fn resolve(stamps: &[Stamp], order: Order) -> Result<Times, usize> {
    // If every time is a local midnight, the column holds dates, and any time zones are ignored.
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

/// Returns the earliest offset from UTC and each later change of it, oldest first.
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

/// A score of how much a sequence of times looks like a time series. Scores are compared field by
/// field, so the first field matters most.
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
        // The spacing in months is regular if at least 95% of the gaps equal the median of the
        // first 21 gaps.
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

/// The times of a column under one candidate order of day, month and year.
struct Reading {
    order: Order,
    times: Times,
    plausibility: Plausibility,
}

/// Returns the most plausible order of day, month and year, with the times under it. Returns an
/// error if no order fits every date, or if the best two tie and give different times.
/// `first_ambiguous` is the index of the first stamp whose order is open.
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
    // Dates that are written with points have the day first by convention, which breaks a tie.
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

/// Converts `stamps` to times under the order of day, month and year in `format`. If `format` gives
/// none and some date is ambiguous, the order is inferred and recorded in `notes`.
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

/// Returns the frequency that the notation of each stamp implies. If the column mixes one frequency
/// with full dates that are all the first of a month, every stamp gets that frequency, since a
/// spreadsheet has converted those periods to dates.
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

/// Parses `cells` as dates in `format`, or in any recognised notation if `format` is `None`.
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

/// Parses the time column called `name`, in the user's `format` or else in a format that is
/// inferred from the cells. `epoch` is the origin of spreadsheet serial dates. Inferences are
/// recorded in `notes`.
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
