//! A time that is spread over several columns, put together as one cell.

use super::cell::{Cell, Row};
use super::spelling::SERIALS;
use super::{names, serial};
use tractable_core::series::{Frequency, stamp, time};
use tractable_core::text;

/// What one column says of the time.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    /// All of it, or all but the time of day.
    Date,
    Year,
    /// A part of a year that says what it is, as `M01`, `Q1` and `Jan` do.
    Period,
    Quarter,
    Month,
    Week,
    /// Of the month, or of the year where there is no month.
    Day,
    Hour,
    Minute,
    Clock,
    /// 930 for half past nine.
    ShortClock,
    /// 93000 for the same.
    LongClock,
}

/// A column, and its part.
#[derive(Clone, Copy)]
pub struct Piece {
    pub part: Part,
    pub column: usize,
}

/// Joins the pieces of one row after another.
#[derive(Clone)]
pub struct Joiner {
    /// From the longest unit to the shortest.
    pub pieces: Vec<Piece>,
    /// Tables for reading give a year once, beside its first period.
    last_year: Cell,
}

/// Whether a cell names a part of any year.
pub fn is_period(cell: &Cell) -> bool {
    matches!(cell, Cell::Text(text) if text.starts_with(char::is_alphabetic)
        && stamp::parse(&format!("2020 {text}")).is_some_and(|stamp| stamp.frequency() != Frequency::Daily))
}

/// Those of a cell that is a clock.
pub fn seconds_of_day(cell: &Cell) -> Option<f64> {
    match cell {
        Cell::Text(text) => stamp::parse_clock(text).map(|(seconds, _)| seconds),
        _ => None,
    }
}

/// The text of a part, where 3.0 is 3.
fn plain(cell: &Cell) -> String {
    cell.plain_number()
        .map_or_else(|| cell.to_string(), text::exact)
}

/// A year as it starts a date.
fn year_text(cell: &Cell) -> String {
    match cell.plain_number() {
        Some(year) if (0.0..100.0).contains(&year) => stamp::full_year(year as i64).to_string(),
        _ => plain(cell),
    }
}

/// The date of a day that is counted through its year.
fn day_of_year(year: &str, day: &Cell) -> Option<String> {
    let year: i16 = year.parse().ok()?;
    let date = time::civil(stamp::days(year.into(), 1, 1)? + day.plain_number()? - 1.0)?;
    (date.year() == year).then(|| date.to_string())
}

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
        // Midnight is the first day of a workbook that counts from 1904.
        _ if matches!(cell, Cell::Time(micros) if micros % time::DAY == 0.0) => "0:00".into(),
        _ => cell.to_string(),
    }
}

impl Joiner {
    /// Before the first row.
    pub fn new(pieces: Vec<Piece>) -> Self {
        Self {
            pieces,
            last_year: Cell::Empty,
        }
    }

    fn has(&self, part: Part) -> bool {
        self.pieces.iter().any(|piece| piece.part == part)
    }

    /// `written` with one more part.
    fn extended(&self, written: String, part: Part, cell: &Cell) -> String {
        let has_month = self.has(Part::Month) || self.has(Part::Period);
        match part {
            // A spreadsheet may have given the date a midnight of its own.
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

    /// The time of the next row, as one cell.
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
        // A serial and a clock add up to a serial.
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
