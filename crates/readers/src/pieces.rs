//! Joins a time that is split over several columns, such as year, month and day, into one cell that
//! the date parser can read.

use super::cell::{Cell, Row};
use super::spelling::SERIALS;
use super::{names, serial};
use tractable_core::series::{Frequency, stamp, time};
use tractable_core::text;

/// The component of a time that one column holds. The variants are in the order in which they are
/// joined, from the longest unit to the shortest.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    /// A complete date, with or without the time of day.
    Date,
    Year,
    /// A period within a year that is written with its own unit, such as `M01`, `Q1` or `Jan`.
    Period,
    Quarter,
    Month,
    Week,
    /// The day of the month, or the day of the year if no column holds the month.
    Day,
    Hour,
    Minute,
    /// A time of day, written as in `09:30` or as a fraction of a day.
    Clock,
    /// A time of day as the digits `hhmm`, such as 930 for 09:30.
    ShortClock,
    /// A time of day as the digits `hhmmss`, such as 93000 for 09:30:00.
    LongClock,
}

/// A column of the table, and the component of the time that it holds.
#[derive(Clone, Copy)]
pub struct Piece {
    pub part: Part,
    pub column: usize,
}

/// The joiner of each row's time components into one cell. It must see the rows in the order of the
/// file.
#[derive(Clone)]
pub struct Joiner {
    /// The columns of the components, from the longest unit to the shortest.
    pub pieces: Vec<Piece>,
    /// The most recent year that was not empty. Tables that are laid out for people give a year
    /// only once, beside its first period.
    last_year: Cell,
}

/// Returns whether a cell names a period within a year, such as `Q1`, `M01` or `Jan`.
pub fn is_period(cell: &Cell) -> bool {
    matches!(cell, Cell::Text(text) if text.starts_with(char::is_alphabetic)
        && stamp::parse(&format!("2020 {text}")).is_some_and(|stamp| stamp.frequency() != Frequency::Daily))
}

/// Returns the seconds since midnight, if the cell is a text that spells a time of day.
pub fn seconds_of_day(cell: &Cell) -> Option<f64> {
    match cell {
        Cell::Text(text) => stamp::parse_clock(text).map(|(seconds, _)| seconds),
        _ => None,
    }
}

/// Returns the text of a cell, with a number in its shortest form, so that `3.0` becomes `3`.
fn plain(cell: &Cell) -> String {
    cell.plain_number()
        .map_or_else(|| cell.to_string(), text::exact)
}

/// Returns the text of a year, with a two-digit year expanded to four digits.
fn year_text(cell: &Cell) -> String {
    match cell.plain_number() {
        Some(year) if (0.0..100.0).contains(&year) => stamp::full_year(year as i64).to_string(),
        _ => plain(cell),
    }
}

/// Returns the ISO date of the `day`-th day of `year`, or `None` if the year has no such day.
fn day_of_year(year: &str, day: &Cell) -> Option<String> {
    let year: i16 = year.parse().ok()?;
    let date = time::civil(stamp::days(year.into(), 1, 1)? + day.plain_number()? - 1.0)?;
    (date.year() == year).then(|| date.to_string())
}

/// Returns a time of day as text with colons, such as `9:30`.
fn clock_text(part: Part, cell: &Cell) -> String {
    match (part, cell.plain_number()) {
        (Part::ShortClock, Some(digits)) => {
            format!("{}:{:02}", (digits / 100.0).trunc(), digits % 100.0)
        }
        (Part::LongClock, Some(digits)) => format!(
            "{}:{:02}:{:02}",
            (digits / 1e4).trunc(),
            (digits / 100.0).trunc() % 100.0,
            digits % 100.0
        ),
        (Part::Clock, Some(share)) => serial::clock_text(share),
        // A workbook that counts from 1904 decodes the time 0:00 as the date of its first day.
        _ if matches!(cell, Cell::Time(micros) if micros % time::DAY == 0.0) => "0:00".into(),
        _ => cell.to_string(),
    }
}

impl Joiner {
    /// Creates a joiner that has seen no rows.
    pub fn new(pieces: Vec<Piece>) -> Self {
        Self {
            pieces,
            last_year: Cell::Empty,
        }
    }

    fn has(&self, part: Part) -> bool {
        self.pieces.iter().any(|piece| piece.part == part)
    }

    /// Returns `joined`, the text of the time so far, with the `component` in `cell` appended.
    fn extended(&self, written: String, part: Part, cell: &Cell) -> String {
        let has_month = self.has(Part::Month) || self.has(Part::Period);
        match part {
            // A spreadsheet may have added a time of midnight to the date, which is removed.
            Part::Date => plain(cell).trim_end_matches(" 00:00:00").into(),
            Part::Year => year_text(cell),
            Part::Period if names::is_called(&cell.to_string(), "annual year total") => written,
            Part::Period => format!("{written} {cell}"),
            Part::Quarter | Part::Month | Part::Week if cell.is_empty() => written,
            Part::Month if self.has(Part::Day) => format!("{written}-{}", plain(cell)),
            Part::Quarter => format!("{written} Q{}", plain(cell)),
            Part::Month => format!("{written} M{}", plain(cell)),
            Part::Week => format!("{written} W{}", plain(cell)),
            Part::Day if has_month => format!("{written}-{}", plain(cell)),
            Part::Day => {
                day_of_year(&written, cell).unwrap_or_else(|| format!("{written} day {cell}"))
            }
            Part::Hour if self.has(Part::Minute) => format!("{written} {}", plain(cell)),
            Part::Hour => format!("{written} {}:00", plain(cell)),
            Part::Minute => format!("{written}:{}", plain(cell)),
            Part::Clock | Part::ShortClock | Part::LongClock => {
                format!("{written} {}", clock_text(part, cell))
            }
        }
    }

    /// Returns the time of the next row as one cell. A single column is passed through unchanged,
    /// except that a time of day becomes seconds since midnight.
    pub fn cell(&mut self, row: &Row) -> Cell {
        let first = row.cell(self.pieces[0].column);
        match self.pieces[..] {
            [
                Piece {
                    part: Part::Clock, ..
                },
            ] => return seconds_of_day(first).map_or_else(|| first.clone(), Cell::number),
            [_] => return first.clone(),
            _ => {}
        }
        if self.pieces[0].part == Part::Year && !first.is_empty() {
            self.last_year.clone_from(first);
        }
        let mut written = String::new();
        for piece in &self.pieces {
            let cell = if piece.part == Part::Year {
                &self.last_year
            } else {
                row.cell(piece.column)
            };
            written = self.extended(written, piece.part, cell);
        }
        // A spreadsheet serial date and a time of day are added to give a fractional serial date.
        if let Some(serial) = first
            .plain_number()
            .filter(|serial| SERIALS.contains(serial))
            && let Some((seconds, _)) = written
                .split_once(' ')
                .and_then(|(_, clock)| stamp::parse_clock(clock))
        {
            return Cell::number(serial + seconds / 86_400.0);
        }
        Cell::text(&written)
    }
}
