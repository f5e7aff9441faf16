//! Parses a column of cells as times.
//!
//! A date such as `01/02/2020` is ambiguous by itself, so the order of day, month and year is
//! inferred from the whole column. Each cell is first parsed to a stamp, a date and time of day in
//! which that order may still be open. The stamps are then resolved to times under one order.

use tractable_core::remark::Remark;
use tractable_core::series::time::{self, MICROS_PER_DAY};
use tractable_core::series::timestamp::{DateOrder, ParsedTimestamp};
use tractable_core::series::{Frequency, InvalidValue, TimeKind, Times, ZoneOffset};
use tractable_core::stats::{self, differences};

use super::cell::Cell;
use super::date_format::{self, CellParser};
use super::numeric_column::UNSAVED_FORMULA_MESSAGE;
use super::request::{DateFormat, ReadNotes};
use super::serial_dates::Epoch;
use super::{date_repair, week_numbering};

/// The longest gap in days between consecutive trading days, which spans a long weekend.
const MAX_TRADING_GAP_DAYS: f64 = 4.0;

/// A parsed time column, in the order of the file's rows.
pub struct ParsedTimes {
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
fn resolve_stamps(stamps: &[ParsedTimestamp], order: DateOrder) -> Result<Times, usize> {
    // If every time is a local midnight, the column holds dates, and any time zones are ignored.
    let all_at_midnight = stamps.iter().all(|stamp| stamp.time_of_day == 0.0);
    let to_micros = |(index, stamp): (usize, &ParsedTimestamp)| {
        Ok(
            stamp.day_range(order).ok_or(index)?.first_day * MICROS_PER_DAY
                + if all_at_midnight {
                    0.0
                } else {
                    stamp.time_of_day - stamp.utc_offset.unwrap_or(0.0)
                },
        )
    };
    let mut times = Times::from_micros(
        stamps
            .iter()
            .enumerate()
            .map(to_micros)
            .collect::<Result<_, usize>>()?,
    );
    if times.kind == TimeKind::Timestamp && stamps.iter().all(|stamp| stamp.utc_offset.is_some()) {
        times.kind = TimeKind::Utc;
    }
    Ok(times)
}

/// Returns the earliest offset from UTC and each later change of it, oldest first. `times` holds
/// the time of each of the `stamps`.
fn zone_offsets(stamps: &[ParsedTimestamp], times: &Times) -> Vec<ZoneOffset> {
    let mut offsets = Vec::new();
    for (stamp, &from) in stamps.iter().zip(&times.values) {
        offsets.extend(stamp.utc_offset.map(|offset| ZoneOffset { from, offset }));
    }
    offsets.sort_by(|a, b| a.from.total_cmp(&b.from));
    offsets.dedup_by_key(|zone| zone.offset);
    offsets.shrink_to_fit();
    offsets
}

/// A score of how much a sequence of times looks like a time series. Scores are compared field by
/// field, so the first field matters most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct OrderPlausibility {
    is_monotonic: bool,
    /// Whether the steps are all equal, or no longer than a long weekend, or regular in months.
    is_evenly_spaced: bool,
}

impl OrderPlausibility {
    fn from_times(times: &Times) -> Self {
        // Timestamps are in microseconds, so gaps in days and months are taken between their dates.
        let dates = Times {
            kind: TimeKind::Date,
            values: times.days().into_iter().map(f64::floor).collect(),
        };
        let steps = differences(&times.values);
        let has_regular_steps = differences(&dates.values)
            .iter()
            .all(|gap| gap.abs() <= MAX_TRADING_GAP_DAYS)
            || steps.iter().all(|&step| step == steps[0]);
        // The spacing in months is regular if at least 95% of the gaps equal the median of the
        // first 21 gaps. Timestamps whose median gap is zero are intraday data, and not monthly.
        let has_regular_months = dates.month_numbers().is_some_and(|months| {
            let gaps = differences(&months);
            let median_gap = stats::median(&gaps[..gaps.len().min(21)]);
            let is_intraday = times.kind != TimeKind::Date && median_gap == 0.0;
            let regular_gaps = gaps.iter().filter(|&&gap| gap == median_gap).count();
            !is_intraday && 20 * regular_gaps >= 19 * gaps.len()
        });
        Self {
            is_monotonic: stats::is_monotonic(&times.values),
            is_evenly_spaced: has_regular_steps || has_regular_months,
        }
    }
}

/// The times of a column under one candidate order of day, month and year.
struct OrderCandidate {
    order: DateOrder,
    times: Times,
    plausibility: OrderPlausibility,
}

/// Returns the most plausible order of day, month and year, with the times under it. Returns an
/// error if no order fits every date, or if the best two tie and give different times.
/// `first_ambiguous` is the index of the first stamp whose order is open.
fn infer_date_order(
    stamps: &[ParsedTimestamp],
    first_ambiguous: usize,
) -> Result<OrderCandidate, InvalidValue> {
    let mut candidates = Vec::new();
    // If every order fails, the error points to the date at which the last of them failed.
    let mut latest_failure = 0;
    for order in [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd] {
        match resolve_stamps(stamps, order) {
            Ok(times) => candidates.push(OrderCandidate {
                order,
                plausibility: OrderPlausibility::from_times(&times),
                times,
            }),
            Err(index) => latest_failure = latest_failure.max(index),
        }
    }
    // The sort is stable, so day-first stays ahead in a tie.
    candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.plausibility));
    let mut candidates = candidates.into_iter();
    let Some(best) = candidates.next() else {
        return Err(InvalidValue::new(
            latest_failure,
            "neither day-first nor month-first order fits both this date and the dates above it. \
             Correct it, or set data.date_format",
        ));
    };
    let is_tied = candidates
        .next()
        .is_some_and(|next| next.plausibility == best.plausibility && next.times != best.times);
    // Dates that are written with points have the day first by convention, which breaks a tie.
    let is_conventional = stamps[first_ambiguous].has_dots && best.order == DateOrder::Dmy;
    if is_tied && !is_conventional {
        return Err(InvalidValue::new(
            first_ambiguous,
            "the column does not show whether the day or the month comes first. Set \
             data.date_format to \"dmy\" or \"mdy\"",
        ));
    }
    Ok(best)
}

fn invalid_date_error(cells: &[Cell], index: usize) -> InvalidValue {
    let problem = match &cells[index] {
        Cell::Formula => UNSAVED_FORMULA_MESSAGE,
        cell if cell.is_missing() => "every row needs its time. Fill it in, or remove the row",
        _ => {
            "that is not a date. Correct it, give its pattern in data.date_format, such as \"%d \
             %b %Y\", or set data.time to another column or to false"
        }
    };
    InvalidValue::new(index, problem)
}

/// Converts `stamps` to times under the order of day, month and year in `format`. If `format` gives
/// none and some date is ambiguous, the order is inferred and recorded in `notes`.
fn resolve_with_order(
    cells: &[Cell],
    stamps: &[ParsedTimestamp],
    name: &str,
    format: Option<&DateFormat>,
    notes: &mut ReadNotes,
) -> Result<Times, InvalidValue> {
    match (
        format,
        stamps.iter().position(ParsedTimestamp::is_ambiguous),
    ) {
        (Some(&DateFormat::Ordered(order)), _) => resolve_stamps(stamps, order).map_err(|index| {
            InvalidValue::new(
                index,
                "that is not a valid date in the order that data.date_format gives. Correct the \
                 date or the key",
            )
        }),
        // No date is ambiguous, so every order gives the same times.
        (_, None) => {
            resolve_stamps(stamps, DateOrder::Dmy).map_err(|index| invalid_date_error(cells, index))
        }
        (_, Some(first_ambiguous)) => {
            let OrderCandidate { order, times, .. } = infer_date_order(stamps, first_ambiguous)?;
            notes.record_guess("date_format", DateFormat::Ordered(order).name());
            let first_field = match order {
                DateOrder::Dmy => "day",
                DateOrder::Mdy => "month",
                DateOrder::Ymd => "year",
            };
            notes.add_notice(format!(
                "`{name}` is read with the {first_field} first, so `{}` is {}; data.date_format overrides that",
                cells[first_ambiguous],
                times.format(first_ambiguous)
            ));
            Ok(times)
        }
    }
}

/// Returns the frequency that the notation of each stamp implies. If the column mixes one frequency
/// with full dates that are all the first of a month, every stamp gets that frequency, since a
/// spreadsheet has converted those periods to dates.
fn stamp_frequencies(stamps: &[ParsedTimestamp], times: &Times) -> Vec<Frequency> {
    let implied: Vec<Frequency> = stamps.iter().map(ParsedTimestamp::frequency).collect();
    let Some(&coarser) = implied
        .iter()
        .find(|&&frequency| frequency != Frequency::Daily)
    else {
        return implied;
    };
    let agrees = |(&frequency, &day): (&Frequency, &f64)| {
        frequency == coarser
            || (frequency == Frequency::Daily
                && time::date_from_days(day).is_some_and(|date| date.day() == 1))
    };
    if implied.iter().zip(&times.values).all(agrees) {
        return vec![coarser; implied.len()];
    }
    implied
}

/// Parses `cells` as dates in `format`, or in any recognised notation if `format` is `None`.
fn parse_dates(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    epoch: Epoch,
    notes: &mut ReadNotes,
) -> Result<ParsedTimes, InvalidValue> {
    let parser = CellParser::new(cells, format, epoch);
    let mut stamps = Vec::with_capacity(cells.len());
    for (index, cell) in cells.iter().enumerate() {
        stamps.push(
            parser
                .parse(cell)
                .ok_or_else(|| invalid_date_error(cells, index))?,
        );
    }
    if stamps.iter().any(|stamp| stamp.has_two_digit_year) {
        notes.add_notice(format!(
            "the two-digit years of `{name}` are read as 1940 to 2039"
        ));
    }
    let has_sunday_weeks = week_numbering::resolve_numbering(&mut stamps, name, format, notes)?;
    let mut times = resolve_with_order(cells, &stamps, name, format, notes)?;
    if let Some(repaired) = date_repair::repair_swapped_day_and_month(cells, &times) {
        notes.remarks.push(Remark::Warning(format!(
            "`{name}` has dates in two formats, and in one of them a spreadsheet seems to have \
             swapped the day and the month. They have been swapped back, which puts the dates in \
             order. Download the file again to be sure"
        )));
        times = repaired;
    }
    notes.zone_offsets = zone_offsets(&stamps, &times);
    Ok(ParsedTimes {
        frequencies: stamp_frequencies(&stamps, &times),
        times,
        has_sunday_weeks,
    })
}

/// Parses the time column called `name`, in the user's `format` or else in a format that is
/// inferred from the cells. `epoch` is the origin of spreadsheet serial dates. Inferences are
/// recorded in `notes`.
pub fn parse_column(
    cells: &[Cell],
    name: &str,
    format: Option<&DateFormat>,
    epoch: Epoch,
    notes: &mut ReadNotes,
) -> Result<ParsedTimes, InvalidValue> {
    let guessed = if format.is_none() {
        date_format::infer_format(cells, name)
    } else {
        None
    };
    let interpretation = match guessed {
        Some(DateFormat::Excel) => "Excel serial dates",
        Some(DateFormat::YearMonth) => "years and months, so that 1990.1 is October",
        Some(DateFormat::YearQuarter) => "years and quarters",
        _ => "",
    };
    if !interpretation.is_empty() {
        notes.add_notice(format!(
            "`{name}` is read as {interpretation}; set data.date_format = \"number\" to read it \
             as plain numbers"
        ));
    }
    let format = format.or(guessed.as_ref());
    // For weeks, `resolve_numbering` records the format once it has chosen the numbering.
    if let Some(format) = format.filter(|format| **format != DateFormat::Weeks) {
        notes.record_guess("date_format", format.name());
    }
    if format != Some(&DateFormat::Number) {
        return parse_dates(cells, name, format, epoch, notes);
    }
    let mut values = Vec::with_capacity(cells.len());
    for (index, cell) in cells.iter().enumerate() {
        values.push(
            cell.plain_number()
                .ok_or_else(|| invalid_date_error(cells, index))?,
        );
    }
    Ok(ParsedTimes {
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

    /// Parses `texts` as a column called `date`, with no format given, and formats each time.
    fn read(texts: &[impl AsRef<str>]) -> Result<Vec<String>, InvalidValue> {
        let cells: Vec<Cell> = texts
            .iter()
            .map(|text| Cell::from_text(text.as_ref()))
            .collect();
        let times = parse_column(
            &cells,
            "date",
            None,
            Epoch::default(),
            &mut ReadNotes::default(),
        )?
        .times;
        Ok((0..texts.len()).map(|index| times.format(index)).collect())
    }

    #[test]
    fn each_date_notation_is_parsed() {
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
            // This is a spreadsheet serial date, in days from the 1900 epoch.
            "43922",
            "1.4.2020",
            "2020-04-01T00:00:00-05:00",
            // This is a Unix time in seconds.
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
    fn day_and_month_order_is_inferred_from_the_column_or_rejected() {
        assert_eq!(
            read(&["01/11/2019", "01/12/2019", "01/01/2020"]).unwrap()[0],
            "2019-11-01"
        );
        assert_eq!(
            read(&["11/01/2019", "12/01/2019", "01/01/2020"]).unwrap()[0],
            "2019-11-01"
        );
        // These dates are either three consecutive days or three consecutive months.
        assert!(
            read(&["01/02/2020", "01/03/2020", "01/04/2020"])
                .unwrap_err()
                .message
                .contains("data.date_format")
        );
        // No order fits both dates, and the error points to the second.
        assert_eq!(read(&["13/01/2020", "01/14/2020"]).unwrap_err().index, 1);
        assert_eq!(read(&["2020-02-28", "2020-02-30"]).unwrap_err().index, 1);
    }

    #[test]
    fn a_time_of_day_does_not_change_the_inferred_order() {
        let trading_days = [2, 3, 4, 5, 6, 9, 10].map(|day| format!("03/{day:02}/2020 16:00"));
        assert_eq!(read(&trading_days).unwrap()[0], "2020-03-02 16:00:00");

        // These times are either six consecutive days or six consecutive months.
        let ambiguous = [1, 2, 3, 4, 5, 6].map(|number| format!("01/{number:02}/2020 16:00"));
        let error = read(&ambiguous).unwrap_err();
        assert!(error.message.contains("data.date_format"));
    }

    #[test]
    fn intraday_times_are_read_as_consecutive_days() {
        for hours in [0..24, 9..17] {
            let mut texts = Vec::new();
            for day in 2..=4 {
                for hour in hours.clone() {
                    texts.push(format!("03/{day:02}/2020 {hour:02}:00"));
                }
            }
            assert!(read(&texts).unwrap()[0].starts_with("2020-03-02"));
        }
    }

    proptest! {
        #![proptest_config(tractable_core::testing::property_config())]

        #[test]
        fn written_dates_read_back(
            first in -9_000..20_000i32,
            step in 1..9i32,
            style in 0..7usize,
        ) {
            // `first` and `step` are in days, and `first` counts from 1970. Every date falls
            // between 1940 and 2039, the range in which two-digit years are read.
            let patterns = [
                "%Y-%m-%d", "%d/%m/%Y", "%-m/%-d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y",
            ];
            let dates: Vec<_> =
                (0..40).map(|i| time::date_from_days(f64::from(first + i * step)).unwrap()).collect();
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
                Err(error) => prop_assert_eq!(error.index, 0),
            }
        }
    }
}
