//! The rows that `data.where` keeps.

use std::collections::BTreeSet;

use super::cell::{Cell, Row};
use super::request::{Condition, Label};
use tractable_core::error::{Result, refuse};
use tractable_core::text;

/// Values that are remembered to tell the user what a column does hold.
const KNOWN_VALUES: usize = 2_000;

/// The conditions on a table's rows, and how near any row has come to meeting them.
#[derive(Default)]
pub struct Selection {
    conditions: Vec<Condition>,
    /// The column of each condition.
    pub columns: Vec<usize>,
    /// The most conditions in a row that any row has met.
    met: usize,
    /// What such rows hold in the column of the next.
    known: BTreeSet<String>,
}

/// A time at midnight as its date, which is how a cell shows it. Any other text stays as it is.
fn as_date(text: &str) -> &str {
    text.strip_suffix("T00:00:00").unwrap_or(text)
}

impl Label {
    fn matches(&self, cell: &Cell) -> bool {
        match (self, cell) {
            (Self::Number(number), cell) => cell.plain_number() == Some(*number),
            (Self::Flag(flag), cell) => {
                cell.plain_number() == Some(f64::from(*flag))
                    || cell.to_string().eq_ignore_ascii_case(&self.text())
            }
            (Self::Text(wanted), Cell::Text(text)) => {
                wanted == text
                    || as_date(wanted) == text
                    || (!wanted.is_ascii() && text::folded(wanted) == text::folded(text))
            }
            (Self::Text(wanted), cell) => as_date(wanted).replace('T', " ") == cell.to_string(),
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => text::exact(*number),
            Self::Flag(flag) => flag.to_string(),
        }
    }
}

impl Condition {
    /// Its values as a configuration writes them.
    pub fn written(&self) -> String {
        let written = |label: &Label| match label {
            Label::Text(text) => text::quoted(text),
            other => other.text(),
        };
        match &self.values[..] {
            [only] => written(only),
            values => format!(
                "[{}]",
                values.iter().map(written).collect::<Vec<_>>().join(", ")
            ),
        }
    }
}

impl Selection {
    /// `find` gives the column of a name.
    pub fn new(conditions: &[Condition], find: impl Fn(&str) -> Result<usize>) -> Result<Self> {
        Ok(Self {
            columns: conditions
                .iter()
                .map(|condition| find(&condition.column))
                .collect::<Result<_>>()?,
            conditions: conditions.to_vec(),
            ..Self::default()
        })
    }

    /// Whether a row meets every condition.
    pub fn keeps(&mut self, row: &Row) -> bool {
        let is_met = |&(condition, &column): &(&Condition, &usize)| {
            condition
                .values
                .iter()
                .any(|label| label.matches(row.cell(column)))
        };
        let met = self
            .conditions
            .iter()
            .zip(&self.columns)
            .take_while(is_met)
            .count();
        if met > self.met {
            self.met = met;
            self.known.clear();
        }
        if met == self.met && met < self.columns.len() && self.known.len() < KNOWN_VALUES {
            self.known.insert(row.cell(self.columns[met]).to_string());
        }
        met == self.columns.len()
    }

    /// Refuses conditions that no row has met.
    pub fn require_any(&self, source: &str) -> Result<()> {
        let Some(failed) = self.conditions.get(self.met) else {
            return Ok(());
        };
        let wanted: Vec<String> = failed.values.iter().map(Label::text).collect();
        let earlier: Vec<&String> = self.conditions[..self.met]
            .iter()
            .map(|condition| &condition.column)
            .collect();
        let among = if earlier.is_empty() {
            String::new()
        } else {
            format!(" among those chosen by {}", text::list(&earlier))
        };
        refuse!(
            "{source} has no row{among} where `{}` is {} (data.where). {}",
            failed.column,
            text::list(&wanted),
            text::choices(&wanted.concat(), &self.known.iter().collect::<Vec<_>>())
        )
    }
}
