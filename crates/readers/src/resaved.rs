//! Repairs dates that were corrupted when a file was opened and saved again in a spreadsheet.
//!
//! A spreadsheet converts the dates that it can read in its own locale, sometimes wrongly, and
//! leaves the others as text. The column then has two notations. Two corruptions are repaired: a
//! month and year that were read as a month and day, and a day and month that were swapped.

use super::cell::Cell;
use tractable_core::series::stamp::{self, Stamp};
use tractable_core::series::{Times, time};

/// Parses a text such as `1-Jan` as the month January 2001. A spreadsheet takes the original
/// `Jan-01` for the first of January, and writes it back as `1-Jan`.
pub fn turned_month(text: &str) -> Option<Stamp> {
    let (year, month) = text.split_once('-')?;
    let year: u8 = year.parse().ok().filter(|year| (1..=31).contains(year))?;
    stamp::parse(&format!("{month}-{year:02}")).filter(|_| month.chars().all(char::is_alphabetic))
}

/// Returns whether cells such as `1-Jan` are months that a spreadsheet saved as days. They are if
/// the column has such cells, and no two different neighbours name the same month, as consecutive
/// days would.
pub fn has_turned_months(cells: &[Cell]) -> bool {
    fn month(cell: &Cell) -> Option<&str> {
        match cell {
            Cell::Text(text) if text.len() <= "31-sept".len() && turned_month(text).is_some() => {
                text.split('-').nth(1)
            }
            _ => None,
        }
    }
    let is_next_day = |[a, b]: &[Cell; 2]| a != b && month(a).is_some() && month(a) == month(b);
    cells.iter().any(|cell| month(cell).is_some()) && !cells.array_windows().any(is_next_day)
}

/// Returns what distinguishes one date notation from another: the first separator, and the length
/// of the longest field, which is that of the year. Returns `None` for a cell that is not text.
fn spelling(cell: &Cell) -> Option<(char, usize)> {
    let Cell::Text(text) = cell else {
        return None;
    };
    let date = text.split_whitespace().next()?;
    let mark = date.chars().find(|c| !c.is_ascii_digit())?;
    Some((mark, date.split(mark).map(str::len).max()?))
}

fn runs_one_way(values: &[f64]) -> bool {
    values.is_sorted() || values.iter().rev().is_sorted()
}

/// Exchanges the day and the month of a time in days since 1970. Returns `None` if the result is
/// not a valid date.
fn swapped(days: f64) -> Option<f64> {
    let date = time::civil(days)?;
    Some(
        stamp::days(date.year().into(), date.day().into(), date.month().into())?
            + days.rem_euclid(1.0),
    )
}

/// Returns `times` with the day and the month swapped in all the `cells` of one notation, if the
/// times are not monotonic and the swap makes them so.
pub fn with_one_spelling_swapped(cells: &[Cell], times: &Times) -> Option<Times> {
    if runs_one_way(&times.values) {
        return None;
    }
    let first = spelling(&cells[0]);
    let other = cells.iter().map(spelling).find(|&other| other != first)?;
    let days = times.days();
    let unit = if times.kind == time::TimeKind::Date {
        1.0
    } else {
        time::DAY
    };
    [first, other].into_iter().find_map(|harmed| {
        let mut values = times.values.clone();
        for (at, cell) in cells.iter().enumerate() {
            if spelling(cell) == harmed {
                values[at] += (swapped(days[at])? - days[at]).round() * unit;
            }
        }
        runs_one_way(&values).then_some(Times {
            kind: times.kind,
            values,
        })
    })
}
