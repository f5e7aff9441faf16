//! Repairs dates that were corrupted when a file was opened and saved again in a spreadsheet.
//!
//! A spreadsheet converts the dates that it can read in its own locale, sometimes wrongly, and
//! leaves the others as text. The column then has two notations. Two corruptions are repaired: a
//! month and year that were read as a month and day, and a day and month that were swapped.

use tractable_core::series::timestamp::{self, ParsedTimestamp};
use tractable_core::series::{Times, time};
use tractable_core::stats;

use super::cell::Cell;

/// Parses a text such as `1-Jan` as the month January 2001. A spreadsheet takes the original
/// `Jan-01` for the first of January, and writes it back as `1-Jan`.
pub fn parse_month_saved_as_day(text: &str) -> Option<ParsedTimestamp> {
    let (year, month) = text.split_once('-')?;
    let year: u8 = year.parse().ok().filter(|year| (1..=31).contains(year))?;
    timestamp::parse(&format!("{month}-{year:02}"))
        .filter(|_| month.chars().all(char::is_alphabetic))
}

/// Returns whether cells such as `1-Jan` are months that a spreadsheet saved as days. They are if
/// the column has such cells, and no two different neighbours name the same month, as consecutive
/// days would.
pub fn has_months_saved_as_days(cells: &[Cell]) -> bool {
    fn month_name(cell: &Cell) -> Option<&str> {
        match cell {
            Cell::Text(text)
                if text.len() <= "31-sept".len() && parse_month_saved_as_day(text).is_some() =>
            {
                text.split('-').nth(1)
            }
            _ => None,
        }
    }
    let are_days_of_one_month =
        |[a, b]: &[Cell; 2]| a != b && month_name(a).is_some() && month_name(a) == month_name(b);
    cells.iter().any(|cell| month_name(cell).is_some())
        && !cells.array_windows().any(are_days_of_one_month)
}

/// Returns what distinguishes one date notation from another: the first separator, and the length
/// of the longest field, which is that of the year. Returns `None` for a cell that is not text.
fn date_notation(cell: &Cell) -> Option<(char, usize)> {
    let Cell::Text(text) = cell else {
        return None;
    };
    let date = text.split_whitespace().next()?;
    let separator = date.chars().find(|c| !c.is_ascii_digit())?;
    Some((separator, date.split(separator).map(str::len).max()?))
}

/// Exchanges the day and the month of a time in days since 1970. Returns `None` if the result is
/// not a valid date.
fn swap_day_and_month(days: f64) -> Option<f64> {
    let date = time::date_from_days(days)?;
    Some(
        timestamp::days_from_ymd(date.year().into(), date.day().into(), date.month().into())?
            + days.rem_euclid(1.0),
    )
}

/// Returns `times` with the day and the month swapped in all the `cells` of one notation, if the
/// times are not monotonic and the swap makes them so. `times` holds the time of each cell. The
/// notations tried are that of the first cell and the first that differs from it.
pub fn repair_swapped_day_and_month(cells: &[Cell], times: &Times) -> Option<Times> {
    if stats::is_monotonic(&times.values) {
        return None;
    }
    let first_notation = date_notation(&cells[0]);
    let other_notation = cells
        .iter()
        .map(date_notation)
        .find(|&other_notation| other_notation != first_notation)?;
    let days = times.days();
    let units_per_day = if times.kind == time::TimeKind::Date {
        1.0
    } else {
        time::MICROS_PER_DAY
    };
    [first_notation, other_notation]
        .into_iter()
        .find_map(|corrupted_notation| {
            let mut values = times.values.clone();
            for (index, cell) in cells.iter().enumerate() {
                if date_notation(cell) == corrupted_notation {
                    values[index] +=
                        (swap_day_and_month(days[index])? - days[index]).round() * units_per_day;
                }
            }
            stats::is_monotonic(&values).then_some(Times {
                kind: times.kind,
                values,
            })
        })
}
