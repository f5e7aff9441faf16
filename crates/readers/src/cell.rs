//! One cell of a table, and one row.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::number;
use tractable_core::error::Result;
use tractable_core::series::stamp;
use tractable_core::series::time;
use tractable_core::text::folded;

/// What a file holds in one place.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    #[default]
    Empty,
    /// Always finite.
    Number(f64),
    /// Microseconds since 1970.
    Time(f64),
    /// Microseconds since 1970 in UTC, and how many the local clock is ahead.
    Zoned {
        micros: f64,
        offset: f64,
    },
    Text(String),
    /// A formula that was saved without its value.
    Formula,
}

/// One line of a table.
#[derive(Clone)]
pub struct Row {
    /// The line or row as the user's editor counts it.
    pub number: u32,
    pub cells: Vec<Cell>,
}

/// A table as it is read.
pub type Rows = Box<dyn Iterator<Item = Result<Row>>>;

/// A label is cut to this many bytes, since a typed file can repeat a long text at no cost.
const LONGEST_LABEL: usize = 1_000;

/// What statistical agencies, spreadsheets and data frames write for a missing value.
const MISSING: [&str; 22] = [
    "***", "--", ".", "..", "...", "na", "n/a", "#n/a", "#n/a n/a", "#na", "n.a.", "<na>", "null",
    "nan", "-nan", "nat", "none", "nd", "-", "–", "—", ":",
];

impl Cell {
    /// Without its padding and invisible marks.
    pub fn text(text: &str) -> Self {
        match text.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{200e}' | '\u{1a}')
        }) {
            "" => Self::Empty,
            text => Self::Text(text.into()),
        }
    }

    /// The text of a typed column, which is a number, a date or a label if it is of any use.
    pub fn label(text: &str) -> Self {
        Self::text(&text[..text.floor_char_boundary(LONGEST_LABEL)])
    }

    /// The room that its text takes.
    pub fn text_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            _ => 0,
        }
    }

    /// Its value, if it is a number as a program writes one.
    pub fn plain_number(&self) -> Option<f64> {
        match self {
            Self::Number(value) => Some(*value),
            Self::Text(text) => text.parse().ok().filter(|value: &f64| value.is_finite()),
            _ => None,
        }
    }

    /// Infinities become text, so that they are refused like any other text among numbers.
    pub fn number(value: f64) -> Self {
        match value {
            value if value.is_nan() => Self::Empty,
            value if value.is_infinite() => Self::Text(value.to_string()),
            value => Self::Number(value),
        }
    }

    /// Whether nothing is written here.
    pub fn is_empty(&self) -> bool {
        *self == Self::Empty
    }

    /// Whether it is empty, or a usual mark for a missing value.
    pub fn is_missing(&self) -> bool {
        match self {
            Self::Text(text) if text.starts_with(|c: char| c.is_ascii_digit()) => false,
            Self::Text(text) => {
                let bare = number::split_flag(text).map_or(text.as_str(), |flagged| flagged.value);
                MISSING.iter().any(|mark| mark.eq_ignore_ascii_case(bare))
            }
            cell => cell.is_empty(),
        }
    }

    /// Whether this is a number or a date in any of the ways of writing them.
    pub fn is_value(&self) -> bool {
        match self {
            Self::Text(text) => {
                stamp::parse_plain(text).is_some()
                    || number::is_number(text)
                    || stamp::parse(text).is_some()
            }
            cell => !cell.is_empty(),
        }
    }

    /// Whether it is any other text.
    pub fn is_word(&self) -> bool {
        !self.is_missing() && !self.is_value()
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Empty => Ok(()),
            Self::Number(value) => out.write_str(&tractable_core::text::exact(*value)),
            Self::Formula => out.write_str("=…"),
            Self::Zoned { micros, offset } if (micros + offset) % time::DAY == 0.0 => {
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
    /// Whether one of its cells is this name, ignoring case and padding.
    pub fn names(&self, wanted: Option<&str>) -> bool {
        wanted.map(folded).is_some_and(|wanted| {
            self.cells
                .iter()
                .any(|cell| folded(&cell.to_string()) == wanted)
        })
    }

    /// Empty beyond the end of the row.
    pub fn cell(&self, column: usize) -> &Cell {
        self.cells.get(column).unwrap_or(&Cell::Empty)
    }

    /// The cells up to the last that is not empty.
    pub fn width(&self) -> usize {
        self.cells
            .iter()
            .rposition(|cell| !cell.is_empty())
            .map_or(0, |last| last + 1)
    }
}
