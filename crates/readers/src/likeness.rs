//! Type inference for time columns: decides from a column's name and its first cells whether it
//! holds times, and of what type.
//!
//! A step is the difference between two consecutive values. Steps of zero are ignored, since a file
//! of several series repeats its times.

use super::cell::Cell;
use super::request::{DateFormat, Notes};
use super::serial::Epoch;
use super::spelling::{self, Speller, YEARS};
use super::{dates, names, number};
use tractable_core::stats::{self, differences};

/// The minimum number of steps from which a column's spacing can be judged regular.
const LEAST_STEPS: usize = 4;

/// The type of time that a column appears to hold. A later variant is stronger evidence that the
/// column is the time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    /// Plain numbers in a column that is named as a time. They only put the rows in order.
    Count,
    /// Text with digits in a column that is named as a time, which cannot be parsed as dates.
    Unreadable,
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
fn steps(values: &[f64]) -> Vec<f64> {
    differences(values)
        .into_iter()
        .filter(|&step| step != 0.0)
        .collect()
}

/// Returns whether at least `min_fraction` of the nonzero steps have the same sign.
fn runs_one_way(values: &[f64], share: f64) -> bool {
    let steps = steps(values);
    let rises = steps.iter().filter(|&&step| step > 0.0).count();
    rises.max(steps.len() - rises) as f64 >= share * steps.len() as f64
}

/// Returns the absolute value of the median step, provided that three quarters of the steps lie
/// within `relative_tolerance` of the median.
fn usual_step(values: &[f64], slack: f64) -> Option<f64> {
    let steps = steps(values);
    if steps.len() < LEAST_STEPS {
        return None;
    }
    let usual = stats::median(&steps);
    let count = steps
        .iter()
        .filter(|&&step| (step - usual).abs() <= slack * usual.abs())
        .count();
    (4 * count >= 3 * steps.len()).then_some(usual.abs())
}

/// Returns whether the numbers are regularly spaced when they are read as times in `format`, which
/// other numbers hardly ever are. Spacing alone never identifies Excel serial dates.
fn has_rhythm(cells: &[Cell], values: &[f64], format: &DateFormat) -> bool {
    let Ok(dated) = dates::read_column(
        cells,
        "",
        Some(format),
        Epoch::default(),
        &mut Notes::default(),
    ) else {
        return false;
    };
    // The tolerance allows for the lengths of months, which differ by a tenth.
    let days = usual_step(&dated.times.days(), 0.11);
    match format {
        DateFormat::Excel => false,
        // Unix times must step by whole minutes. An identifier steps by one, and a measured amount
        // does not step by multiples of 60.
        DateFormat::Unix => {
            days.is_some_and(|days| days * 86_400.0 > 59.0)
                && steps(values).iter().all(|step| step % 60.0 == 0.0)
        }
        _ => days.is_some_and(|days| days < 400.0),
    }
}

/// Infers the time type of a column whose `cells` are all plain numbers, given as `values`.
fn of_numbers(name: &str, cells: &[Cell], values: &[f64]) -> Option<Likeness> {
    let format = spelling::guess(cells, name)?;
    let is_years = values.iter().all(|value| YEARS.contains(value));
    if format == DateFormat::Number {
        if is_years
            && values.iter().any(|value| value.fract() != 0.0)
            && usual_step(values, 0.2).is_some_and(|step| step <= 1.0)
        {
            return Some(Likeness::DecimalYears);
        }
        return is_count(name, values).then_some(Likeness::Count);
    }
    // Eight or more digits that spell a date, such as 20200131, need no other evidence.
    let is_plain = format == DateFormat::Digits && values[0] > 1e7;
    // A name that only mentions a time must come with mostly monotonic values, which rules out an
    // amount such as `sales per day`.
    let is_named = (names::is_time(name) && name.chars().count() > 1)
        || ((names::mentions_time(name) || (name == "column1" && format == DateFormat::Digits))
            && runs_one_way(values, 0.75));
    // The timestamps of tick data are irregular, but in milliseconds they are larger than any
    // amount. `column1` is the name of an unnamed first column.
    let is_ticks = name == "column1"
        && format == DateFormat::Unix
        && values[0] > 1e12
        && runs_one_way(values, 1.0);
    if is_plain
        || is_named
        || is_ticks
        || (!names::is_identifier(name) && has_rhythm(cells, values, &format))
    {
        Some(if is_years && format == DateFormat::Digits {
            Likeness::Years
        } else {
            Likeness::Dates
        })
    } else {
        is_count(name, values).then_some(Likeness::Count)
    }
}

/// Returns whether a column of plain numbers counts the periods: it is named as a time, and is
/// mostly monotonic. A rising month, week or day that stays within one calendar cycle is not a
/// count.
fn is_count(name: &str, values: &[f64]) -> bool {
    let cycles = [
        (names::QUARTER, 4.0),
        (names::MONTH, 12.0),
        (names::WEEK, 53.0),
        (names::DAY, 366.0),
        ("period", 96.0),
    ];
    let most = stats::max(values.iter().copied());
    let is_cycle = cycles
        .iter()
        .any(|&(known, length)| names::is_called(name, known) && most <= length);
    let falls = steps(values).iter().filter(|&&step| step < 0.0).count();
    let is_falling = 2 * falls > steps(values).len();
    names::is_time(name)
        && stats::varies(values)
        && runs_one_way(values, 0.9)
        && (!is_cycle || is_falling)
}

/// Infers the type of time in the column called `name`, or returns `None` if it does not hold
/// times. `cells` are the column's first cells that are not missing, and `format` is the user's
/// date format, if any.
pub fn of(name: &str, cells: &[Cell], format: Option<&DateFormat>) -> Option<Likeness> {
    if cells.len() < 2 {
        return None;
    }
    let most = |test: &dyn Fn(&Cell) -> bool| {
        2 * cells.iter().filter(|cell| test(cell)).count() > cells.len()
    };
    if matches!(format, Some(DateFormat::Pattern(_))) {
        let speller = Speller::new(cells, format, Epoch::default());
        if most(&|cell| speller.stamp(cell).is_some())
            && (names::mentions_time(name) || cells[0].plain_number().is_none())
        {
            return Some(Likeness::Dates);
        }
    }
    if let Some(values) = cells
        .iter()
        .map(Cell::plain_number)
        .collect::<Option<Vec<f64>>>()
    {
        return of_numbers(name, cells, &values);
    }
    let guessed = spelling::guess(cells, name);
    let speller = Speller::new(cells, guessed.as_ref(), Epoch::default());
    let is_time = |cell: &Cell| speller.stamp(cell).is_some();
    let is_written_date = |cell: &Cell| is_time(cell) && !number::is_number(&cell.to_string());
    // Numbers may be mixed with dates: years may precede quarters, and spreadsheet serial numbers
    // may lie among dates.
    if most(&is_written_date) || (cells.iter().all(is_time) && cells.iter().any(is_written_date)) {
        return Some(Likeness::Dates);
    }
    let numbers: Vec<Cell> = cells
        .iter()
        .filter(|cell| cell.plain_number().is_some())
        .cloned()
        .collect();
    if is_nearly_all(numbers.len(), cells.len()) {
        return of(name, &numbers, format);
    }
    let has_digits = |cell: &Cell| {
        *cell == Cell::Formula || cell.to_string().contains(|c: char| c.is_ascii_digit())
    };
    let varies = cells
        .iter()
        .any(|cell| *cell != cells[0] || *cell == Cell::Formula);
    (names::is_time(name) && name.chars().count() > 1 && varies && most(&has_digits))
        .then_some(Likeness::Unreadable)
}
