//! The cells and rows that every file format is decoded into.
//!
//! A cell is one of three things: a missing value, a number or date, or a label, which is any other
//! text. The cells of a text file are all text until their column is parsed.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tractable_core::error::Result;
use tractable_core::series::{time, timestamp};
use tractable_core::text::normalise_name;

use super::number_parser;

/// The contents of one cell of a table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    #[default]
    Empty,
    /// A number, which is always finite.
    Number(f64),
    /// A date or a time without a zone, in microseconds since 1970.
    Time(f64),
    /// A time with a zone. `micros` is in microseconds since 1970 in UTC, and `offset` is the
    /// microseconds by which the local clock is ahead of UTC.
    Zoned { micros: f64, offset: f64 },
    /// A text, which may still spell a number, a date or a missing value.
    Text(String),
    /// A spreadsheet formula that was saved without its value.
    Formula,
}

/// One row of a table.
#[derive(Clone)]
pub struct Row {
    /// The row's line or row number in the file, counted from one, as an editor or a spreadsheet
    /// shows it.
    pub number: u32,
    pub cells: Vec<Cell>,
}

/// A lazy stream of a table's rows, any of which may fail to be read.
pub type RowStream = Box<dyn Iterator<Item = Result<Row>>>;

/// The row and the column of a cell in a sheet, both counted from zero.
pub type CellPosition = (u32, u32);

/// One worksheet, with its rows that are not empty.
#[derive(Clone)]
pub struct Sheet {
    /// The sheet's index among all the sheets of the workbook, including charts.
    pub position: usize,
    pub name: String,
    pub rows: Arc<Vec<Row>>,
}

/// Returns a stream of rows that are in memory. Each row is copied only if `rows` has another
/// owner.
pub fn stream_rows(rows: Arc<Vec<Row>>) -> RowStream {
    match Arc::try_unwrap(rows) {
        Ok(owned) => Box::new(owned.into_iter().map(Ok)),
        Err(shared) => Box::new((0..shared.len()).map(move |index| Ok(shared[index].clone()))),
    }
}

/// The length in bytes at which a text from a typed column is truncated. A columnar file can repeat
/// a long text in every row without growing.
const MAX_LABEL_BYTES: usize = 1_000;

/// The markers that statistical agencies, spreadsheets and data frames write for a missing value.
/// They are matched ignoring case.
const MISSING_MARKERS: [&str; 22] = [
    "***", "--", ".", "..", "...", "na", "n/a", "#n/a", "#n/a n/a", "#na", "n.a.", "<na>", "null",
    "nan", "-nan", "nat", "none", "nd", "-", "–", "—", ":",
];

impl Cell {
    /// Creates a text cell, trimmed of whitespace and invisible characters. The cell is `Empty` if
    /// nothing remains. The invisible characters are the byte order mark, the zero-width space, the
    /// left-to-right mark and the end-of-file mark of DOS.
    pub fn from_text(raw: &str) -> Self {
        match raw.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{1a}')
        }) {
            "" => Self::Empty,
            text => Self::Text(text.into()),
        }
    }

    /// Creates a text cell from at most the first `MAX_LABEL_BYTES` of `text`. A useful string in a
    /// typed column is a number, a date or a label, so it is shorter than that.
    pub fn from_truncated_text(text: &str) -> Self {
        Self::from_text(&text[..text.floor_char_boundary(MAX_LABEL_BYTES)])
    }

    /// Returns the length in bytes of a text cell, and zero for any other cell.
    pub fn text_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            _ => 0,
        }
    }

    /// Returns the value of a number cell, or of a text that is a finite number in plain notation,
    /// such as `-1.5e3`. Decimal commas, thousands separators and currency signs are not accepted.
    pub fn plain_number(&self) -> Option<f64> {
        match self {
            Self::Number(value) => Some(*value),
            Self::Text(text) => text.parse().ok().filter(|value: &f64| value.is_finite()),
            _ => None,
        }
    }

    /// Creates a number cell. NaN becomes `Empty`. An infinity becomes text, so that it is rejected
    /// like any other text in a numeric column.
    pub fn from_number(value: f64) -> Self {
        match value {
            value if value.is_nan() => Self::Empty,
            value if value.is_infinite() => Self::Text(value.to_string()),
            value => Self::Number(value),
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::Empty
    }

    /// Returns whether the cell is empty or one of the `MISSING_MARKERS`, which may be followed by
    /// a footnote flag, as in `: c`.
    pub fn is_missing(&self) -> bool {
        match self {
            // No marker starts with a digit, so most numbers skip the search.
            Self::Text(text) if text.starts_with(|c: char| c.is_ascii_digit()) => false,
            Self::Text(text) => {
                let unflagged =
                    number_parser::split_flag(text).map_or(text.as_str(), |flagged| flagged.value);
                MISSING_MARKERS
                    .iter()
                    .any(|marker| marker.eq_ignore_ascii_case(unflagged))
            }
            cell => cell.is_empty(),
        }
    }

    /// Returns whether the cell is a number or a date, in any supported notation. A formula without
    /// a saved value counts as one.
    pub fn is_number_or_date(&self) -> bool {
        match self {
            Self::Text(text) => {
                timestamp::parse_iso(text).is_some()
                    || number_parser::is_number(text)
                    || timestamp::parse(text).is_some()
            }
            cell => !cell.is_empty(),
        }
    }

    /// Returns whether the cell is a label: a text that is not a number, a date or a missing value.
    pub fn is_label(&self) -> bool {
        !self.is_missing() && !self.is_number_or_date()
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Empty => Ok(()),
            Self::Number(value) => out.write_str(&tractable_core::text::format_exact(*value)),
            Self::Formula => out.write_str("=…"),
            // A local midnight is written as its local date, and any other zoned time in UTC.
            Self::Zoned { micros, offset } if (micros + offset) % time::MICROS_PER_DAY == 0.0 => {
                Self::Time(micros + offset).fmt(out)
            }
            Self::Time(micros) | Self::Zoned { micros, .. } => {
                out.write_str(&time::Times::from_micros(vec![*micros]).format(0))
            }
            Self::Text(text) => out.write_str(text),
        }
    }
}

impl Row {
    /// Returns whether any cell of the row equals `name`, ignoring case and padding. Returns false
    /// if `name` is `None`.
    pub fn contains_name(&self, name: Option<&str>) -> bool {
        name.map(normalise_name).is_some_and(|name| {
            self.cells
                .iter()
                .any(|cell| normalise_name(&cell.to_string()) == name)
        })
    }

    /// Returns the cell in `column`, or an empty cell if the row is shorter than that.
    pub fn cell(&self, column: usize) -> &Cell {
        self.cells.get(column).unwrap_or(&Cell::Empty)
    }

    /// Returns the number of cells up to and including the last that is not empty.
    pub fn width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }
}
