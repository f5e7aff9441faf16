//! Type inference for time columns: decides from a column's name and its first cells whether it
//! holds times, and of what type.
//!
//! A step is the difference between two consecutive values. Steps of zero are ignored, since a file
//! of several series repeats its times.

use tractable_core::stats::{self, differences};

use super::cell::Cell;
use super::date_format::{self, CellParser, YEAR_RANGE};
use super::request::{DateFormat, ReadNotes};
use super::serial_dates::Epoch;
use super::{column_names, date_column, number_parser};

/// The minimum number of steps from which a column's spacing can be judged regular.
const MIN_STEPS: usize = 4;

/// The type of time that a column appears to hold. A later variant is stronger evidence that the
/// column is the time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum InferredTimeType {
    /// Plain numbers in a column that is named as a time. They only put the rows in order.
    Count,
    /// Text with digits in a column that is named as a time, which cannot be parsed as dates.
    Unparsed,
    /// Years with a fraction, such as 1990.25.
    DecimalYears,
    /// Whole years, such as 1990.
    Years,
    /// Dates, timestamps or calendar periods, in any supported notation.
    Dates,
}

/// Returns whether `count` is positive and at least 90% of `total`. That many cells determine a
/// column's type, and the others are reported as errors when the column is parsed.
pub fn is_nearly_all(count: usize, total: usize) -> bool {
    count > 0 && 10 * count >= 9 * total
}

/// Returns the differences between consecutive `values`, without those that are zero.
fn nonzero_steps(values: &[f64]) -> Vec<f64> {
    differences(values)
        .into_iter()
        .filter(|&step| step != 0.0)
        .collect()
}

/// Returns whether at least `min_fraction` of the nonzero steps have the same sign.
fn is_mostly_monotonic(values: &[f64], min_fraction: f64) -> bool {
    let steps = nonzero_steps(values);
    let rises = steps.iter().filter(|&&step| step > 0.0).count();
    rises.max(steps.len() - rises) as f64 >= min_fraction * steps.len() as f64
}

/// Returns the absolute value of the median step, provided that three quarters of the steps lie
/// within `relative_tolerance` of the median.
fn typical_step(values: &[f64], relative_tolerance: f64) -> Option<f64> {
    let steps = nonzero_steps(values);
    if steps.len() < MIN_STEPS {
        return None;
    }
    let median = stats::median(&steps);
    let count = steps
        .iter()
        .filter(|&&step| (step - median).abs() <= relative_tolerance * median.abs())
        .count();
    (4 * count >= 3 * steps.len()).then_some(median.abs())
}

/// Returns whether the numbers are regularly spaced when they are read as times in `format`, which
/// other numbers hardly ever are. Spacing alone never identifies Excel serial dates. `values` are
/// the numbers in `cells`.
fn has_regular_spacing(cells: &[Cell], values: &[f64], format: &DateFormat) -> bool {
    let Ok(parsed_times) = date_column::parse_column(
        cells,
        "",
        Some(format),
        Epoch::default(),
        &mut ReadNotes::default(),
    ) else {
        return false;
    };
    // The tolerance allows for the lengths of months, which differ by a tenth.
    let step_days = typical_step(&parsed_times.times.days(), 0.11);
    match format {
        DateFormat::Excel => false,
        // Unix times must step by whole minutes. An identifier steps by one, and a measured amount
        // does not step by multiples of 60.
        DateFormat::Unix => {
            step_days.is_some_and(|step_days| step_days * 86_400.0 > 59.0)
                && nonzero_steps(values).iter().all(|step| step % 60.0 == 0.0)
        }
        // The typical step may be up to a year, with some slack.
        _ => step_days.is_some_and(|step_days| step_days < 400.0),
    }
}

/// Infers the time type of a column whose `cells` are all plain numbers, given as `values`.
fn infer_from_numbers(name: &str, cells: &[Cell], values: &[f64]) -> Option<InferredTimeType> {
    let format = date_format::infer_format(cells, name)?;
    let is_years = values.iter().all(|value| YEAR_RANGE.contains(value));
    if format == DateFormat::Number {
        if is_years
            && values.iter().any(|value| value.fract() != 0.0)
            && typical_step(values, 0.2).is_some_and(|step| step <= 1.0)
        {
            return Some(InferredTimeType::DecimalYears);
        }
        return is_period_count(name, values).then_some(InferredTimeType::Count);
    }
    // Eight or more digits that spell a date, such as 20200131, need no other evidence.
    let is_compact_date = format == DateFormat::Digits && values[0] > 1e7;
    // A name that only mentions a time must come with mostly monotonic values, which rules out an
    // amount such as `sales per day`. A name of one letter, `t` or `q`, is too weak as evidence.
    let is_named_as_time = (column_names::is_time_name(name) && name.chars().count() > 1)
        || ((column_names::mentions_time(name)
            || (name == "column1" && format == DateFormat::Digits))
            && is_mostly_monotonic(values, 0.75));
    // The timestamps of tick data are irregular, but in milliseconds they are larger than any
    // amount. `column1` is the name of an unnamed first column.
    let is_tick_data = name == "column1"
        && format == DateFormat::Unix
        && values[0] > 1e12
        && stats::is_monotonic(values);
    if is_compact_date
        || is_named_as_time
        || is_tick_data
        || (!column_names::is_identifier(name) && has_regular_spacing(cells, values, &format))
    {
        Some(if is_years && format == DateFormat::Digits {
            InferredTimeType::Years
        } else {
            InferredTimeType::Dates
        })
    } else {
        is_period_count(name, values).then_some(InferredTimeType::Count)
    }
}

/// Returns whether a column of plain numbers counts the periods: it is named as a time, and is
/// mostly monotonic. A rising month, week or day that stays within one calendar cycle is not a
/// count.
fn is_period_count(name: &str, values: &[f64]) -> bool {
    // Each entry has the names of a column and the largest value of its cycle.
    let cycles = [
        (column_names::QUARTER_NAMES, 4.0),
        (column_names::MONTH_NAMES, 12.0),
        (column_names::WEEK_NAMES, 53.0),
        (column_names::DAY_NAMES, 366.0),
        ("period", 96.0),
    ];
    let max_value = stats::max(values.iter().copied());
    let is_cycle = cycles.iter().any(|&(known_names, length)| {
        column_names::equals_keyword(name, known_names) && max_value <= length
    });
    let falls = nonzero_steps(values)
        .iter()
        .filter(|&&step| step < 0.0)
        .count();
    let is_falling = 2 * falls > nonzero_steps(values).len();
    column_names::is_time_name(name)
        && stats::varies(values)
        && is_mostly_monotonic(values, 0.9)
        && (!is_cycle || is_falling)
}

/// Infers the type of time in the column called `name`, or returns `None` if it does not hold
/// times. `cells` are the column's first cells that are not missing, and `format` is the user's
/// date format, if any.
pub fn infer_time_type(
    name: &str,
    cells: &[Cell],
    format: Option<&DateFormat>,
) -> Option<InferredTimeType> {
    if cells.len() < 2 {
        return None;
    }
    let holds_for_majority = |test: &dyn Fn(&Cell) -> bool| {
        2 * cells.iter().filter(|cell| test(cell)).count() > cells.len()
    };
    if matches!(format, Some(DateFormat::Pattern(_))) {
        let parser = CellParser::new(cells, format, Epoch::default());
        if holds_for_majority(&|cell| parser.parse(cell).is_some())
            && (column_names::mentions_time(name) || cells[0].plain_number().is_none())
        {
            return Some(InferredTimeType::Dates);
        }
    }
    if let Some(values) = cells
        .iter()
        .map(Cell::plain_number)
        .collect::<Option<Vec<f64>>>()
    {
        return infer_from_numbers(name, cells, &values);
    }
    let guessed = date_format::infer_format(cells, name);
    let parser = CellParser::new(cells, guessed.as_ref(), Epoch::default());
    let is_time = |cell: &Cell| parser.parse(cell).is_some();
    let is_non_numeric_date =
        |cell: &Cell| is_time(cell) && !number_parser::is_number(&cell.to_string());
    // Numbers may be mixed with dates: years may precede quarters, and spreadsheet serial numbers
    // may lie among dates.
    if holds_for_majority(&is_non_numeric_date)
        || (cells.iter().all(is_time) && cells.iter().any(is_non_numeric_date))
    {
        return Some(InferredTimeType::Dates);
    }
    let numbers: Vec<Cell> = cells
        .iter()
        .filter(|cell| cell.plain_number().is_some())
        .cloned()
        .collect();
    if is_nearly_all(numbers.len(), cells.len()) {
        return infer_time_type(name, &numbers, format);
    }
    let has_digits = |cell: &Cell| {
        *cell == Cell::Formula || cell.to_string().contains(|c: char| c.is_ascii_digit())
    };
    let varies = cells
        .iter()
        .any(|cell| *cell != cells[0] || *cell == Cell::Formula);
    (column_names::is_time_name(name)
        && name.chars().count() > 1
        && varies
        && holds_for_majority(&has_digits))
    .then_some(InferredTimeType::Unparsed)
}
