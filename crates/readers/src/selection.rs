//! Filters the rows of a table by the conditions in `data.where`, and explains which condition
//! failed if no row meets them all.

use std::collections::BTreeSet;

use super::cell::{Cell, Row};
use super::request::{Condition, Label};
use tractable_core::error::{Result, refuse};
use tractable_core::text;

/// The maximum number of distinct values of a column that are remembered for the error message.
const KNOWN_VALUES: usize = 2_000;

/// The conditions on a table's rows, with a record of how close any row has come to meeting them.
#[derive(Default)]
pub struct Selection {
    conditions: Vec<Condition>,
    /// The index of the column that each condition tests.
    pub columns: Vec<usize>,
    /// The largest number of leading conditions that any row has met.
    met: usize,
    /// The values that the closest rows hold in the column of the first condition that they fail.
    known: BTreeSet<String>,
}

/// Removes a time of midnight from an ISO date-time, since a cell displays such a time as its date.
/// Any other text is returned unchanged.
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
    /// Returns the condition's values as TOML: a single value, or an array of several.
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
    /// Creates a filter. `find_column` returns the index of the column with a given name.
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

    /// Returns whether `row` meets every condition, and records how close it came.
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

    /// Returns an error if no row has met all the conditions. The message names the condition that
    /// failed, and suggests values that its column does hold.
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
