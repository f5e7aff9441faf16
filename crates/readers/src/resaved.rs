//! Dates that a spreadsheet has harmed. It converts those that it can read in its own locale, and leaves
//! the others as text, so the column ends up in two spellings.

use super::cell::Cell;
use tractable_core::series::stamp::{self, Stamp};
use tractable_core::series::{Times, time};

/// The month of `Jan-01`, which a spreadsheet takes for a day and writes back as `1-Jan`.
pub fn turned_month(text: &str) -> Option<Stamp> {
    let (year, month) = text.split_once('-')?;
    let year: u8 = year.parse().ok().filter(|year| (1..=31).contains(year))?;
    stamp::parse(&format!("{month}-{year:02}")).filter(|_| month.chars().all(char::is_alphabetic))
}

/// Whether cells such as `1-Jan` are months: no two neighbours are then in the same month.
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

/// What tells the spelling of a date from others: its first mark, and the digits of its year.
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

/// A time in days with its day and its month exchanged, if that is a date too.
fn swapped(days: f64) -> Option<f64> {
    let date = time::civil(days)?;
    Some(
        stamp::days(date.year().into(), date.day().into(), date.month().into())?
            + days.rem_euclid(1.0),
    )
}

/// The times with day and month swapped in one of the column's two spellings, if only that puts them in order.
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
