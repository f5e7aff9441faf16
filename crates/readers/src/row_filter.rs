//! Filters the rows of a table by the conditions in `data.where`, and explains which condition
//! failed if no row meets them all.

use std::collections::BTreeSet;

use tractable_core::error::{Result, refuse};
use tractable_core::text;

use super::cell::{Cell, Row};
use super::request::{FilterCondition, FilterValue};

/// The maximum number of distinct values of a column that are remembered for the error message.
const MAX_SEEN_VALUES: usize = 2_000;

/// The conditions on a table's rows, with a record of how close any row has come to meeting them.
#[derive(Default)]
pub struct RowFilter {
    conditions: Vec<FilterCondition>,
    /// The index of the column that each condition tests.
    pub columns: Vec<usize>,
    /// The largest number of leading conditions that any row has met.
    max_conditions_met: usize,
    /// The values that the closest rows hold in the column of the first condition that they fail.
    seen_values: BTreeSet<String>,
}

/// Removes a time of midnight from an ISO date-time, since a cell displays such a time as its date.
/// Any other text is returned unchanged.
fn strip_midnight(text: &str) -> &str {
    text.strip_suffix("T00:00:00").unwrap_or(text)
}

impl FilterValue {
    /// Returns whether `cell` holds this value. An ASCII text must match exactly. Any other text is
    /// compared ignoring case and the encoding of its accents.
    fn matches(&self, cell: &Cell) -> bool {
        match (self, cell) {
            (Self::Number(number), cell) => cell.plain_number() == Some(*number),
            (Self::Boolean(boolean), cell) => {
                cell.plain_number() == Some(f64::from(*boolean))
                    || cell.to_string().eq_ignore_ascii_case(&self.text())
            }
            (Self::Text(expected), Cell::Text(text)) => {
                expected == text
                    || strip_midnight(expected) == text
                    || (!expected.is_ascii()
                        && text::normalise_name(expected) == text::normalise_name(text))
            }
            (Self::Text(expected), cell) => {
                // A cell displays a space, and not a `T`, between its date and its time.
                strip_midnight(expected).replace('T', " ") == cell.to_string()
            }
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => text::format_exact(*number),
            Self::Boolean(boolean) => boolean.to_string(),
        }
    }
}

impl FilterCondition {
    /// Returns the condition's values as TOML: a single value, or an array of several.
    pub fn values_as_toml(&self) -> String {
        let to_toml = |value: &FilterValue| match value {
            FilterValue::Text(text) => text::quoted(text),
            other => other.text(),
        };
        text::toml_value_or_array(self.values.iter().map(to_toml))
    }
}

impl RowFilter {
    /// Creates a filter. `find_column` returns the index of the column with a given name.
    pub fn new(
        conditions: &[FilterCondition],
        find_column: impl Fn(&str) -> Result<usize>,
    ) -> Result<Self> {
        Ok(Self {
            columns: conditions
                .iter()
                .map(|condition| find_column(&condition.column))
                .collect::<Result<_>>()?,
            conditions: conditions.to_vec(),
            ..Self::default()
        })
    }

    /// Returns whether `row` meets every condition, and records how close it came.
    pub fn keeps(&mut self, row: &Row) -> bool {
        let is_met = |&(condition, &column): &(&FilterCondition, &usize)| {
            condition
                .values
                .iter()
                .any(|value| value.matches(row.cell(column)))
        };
        let conditions_met = self
            .conditions
            .iter()
            .zip(&self.columns)
            .take_while(is_met)
            .count();
        if conditions_met > self.max_conditions_met {
            self.max_conditions_met = conditions_met;
            self.seen_values.clear();
        }
        if conditions_met == self.max_conditions_met
            && conditions_met < self.columns.len()
            && self.seen_values.len() < MAX_SEEN_VALUES
        {
            self.seen_values
                .insert(row.cell(self.columns[conditions_met]).to_string());
        }
        conditions_met == self.columns.len()
    }

    /// Returns an error if no row has met all the conditions. The message names the condition that
    /// failed, and suggests values that its column does hold.
    pub fn check_any_matched(&self, source: &str) -> Result<()> {
        let Some(failed) = self.conditions.get(self.max_conditions_met) else {
            return Ok(());
        };
        let expected: Vec<String> = failed.values.iter().map(FilterValue::text).collect();
        let earlier: Vec<&String> = self.conditions[..self.max_conditions_met]
            .iter()
            .map(|condition| &condition.column)
            .collect();
        let qualifier = if earlier.is_empty() {
            String::new()
        } else {
            format!(" among those chosen by {}", text::format_list(&earlier))
        };
        refuse!(
            "{source} has no row{qualifier} where `{}` is {} (data.where). {}",
            failed.column,
            text::format_list(&expected),
            text::suggest_choices(
                &expected.concat(),
                &self.seen_values.iter().collect::<Vec<_>>()
            )
        )
    }
}
