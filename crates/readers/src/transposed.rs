//! Transposes a table that has a column for each time and a row for each series, so that each
//! requested series becomes a column.
//!
//! A row is identified by its labels, which are its cells outside the dated columns, such as a
//! country and an indicator. The module `time_across_columns` detects such tables.

use std::collections::HashSet;

use super::across::{Across, TIME, VALUE};
use super::cell::{Cell, Row};
use super::heading::Heading;
use super::names;
use super::selection::Selection;
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::text::{self, folded};

/// The maximum number of rows whose labels are kept, to suggest names when a requested series is
/// not found.
const KNOWN_ROWS: usize = 5_000;

/// The maximum number of values that are transposed in memory, which keeps them under a gigabyte.
const TRANSPOSED_CELLS: usize = 10_000_000;

/// One series, as a row of the file holds it.
struct Line {
    /// The row's number in the file.
    number: u32,
    labels: Vec<Cell>,
    /// One cell for each dated column.
    values: Vec<Cell>,
}

/// Joins the labels that are not empty with commas.
fn joined<'a>(labels: impl Iterator<Item = &'a Cell>) -> String {
    labels
        .filter(|label| !label.is_empty())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(",")
}

/// Returns whether `name` is one of a row's `labels`, or several of them joined by commas. A row
/// without labels matches the name `value`.
fn is_called(labels: &[Cell], name: &str) -> bool {
    let labels: Vec<String> = labels
        .iter()
        .map(|label| folded(&label.to_string()))
        .collect();
    if labels.is_empty() {
        return folded(name) == VALUE;
    }
    // A label may itself contain commas, so the parts of the name are accumulated until they form a
    // label.
    let mut gathered = String::new();
    for part in name.split_inclusive(',') {
        gathered += part;
        if labels.contains(&folded(gathered.trim_end_matches(','))) {
            gathered.clear();
        }
    }
    gathered.is_empty() || labels.contains(&folded(name))
}

impl Across {
    /// Returns a name for each of the `rows` of labels. The names use a minimal set of labels that
    /// still tells the rows apart, and prefer identifiers and short labels to long descriptions and
    /// numbers.
    fn names_of(&self, rows: &[&Vec<Cell>]) -> Vec<String> {
        let distinct = |chosen: &[usize]| {
            let own = |labels: &&Vec<Cell>| joined(chosen.iter().map(|&label| &labels[label]));
            rows.iter()
                .map(own)
                .filter(|name| !name.is_empty())
                .collect::<HashSet<_>>()
                .len()
        };
        let mut usable: Vec<usize> = (0..self.label_names.len())
            .filter(|&label| !names::is_coordinate(&self.label_names[label]))
            .collect();
        let merit = |&label: &usize| {
            let is_numbers = rows
                .iter()
                .all(|labels| labels[label].plain_number().is_some());
            (
                is_numbers,
                !names::is_identifier(&self.label_names[label]),
                rows.iter()
                    .map(|labels| labels[label].text_bytes())
                    .sum::<usize>(),
            )
        };
        let mut worst_last = usable.clone();
        worst_last.sort_by_cached_key(merit);
        let most = distinct(&usable);
        for label in worst_last.into_iter().rev() {
            let others: Vec<usize> = usable
                .iter()
                .copied()
                .filter(|&other| other != label)
                .collect();
            if distinct(&others) == most {
                usable = others;
            }
        }
        let name = |labels: &&Vec<Cell>| match joined(usable.iter().map(|&label| &labels[label])) {
            name if name.is_empty() => VALUE.into(),
            name => name,
        };
        rows.iter().map(name).collect()
    }

    /// Returns the index of the one row of `series_rows` that `name` identifies, or an error if it
    /// matches none or several. `seen_labels` holds the labels from which the error suggests names.
    fn only_line(
        &self,
        source: &str,
        name: &str,
        lines: &[Line],
        known: &[Vec<Cell>],
    ) -> Result<usize> {
        let found: Vec<usize> = (0..lines.len())
            .filter(|&at| is_called(&lines[at].labels, name))
            .collect();
        let words = |at: usize| joined(lines[at].labels.iter().filter(|label| label.is_word()));
        let whole: Vec<usize> = found
            .iter()
            .copied()
            .filter(|&at| folded(&words(at)) == folded(name))
            .collect();
        if let ([only], _) | (_, [only]) = (&found[..], &whole[..]) {
            return Ok(*only);
        }
        if found.is_empty() {
            let names = self.names_of(&known.iter().collect::<Vec<_>>());
            refuse!(
                "{source} has time across its columns, and no row of values labelled `{name}`. {}",
                text::choices(name, &names)
            );
        }
        let rows: Vec<&Vec<Cell>> = found.iter().map(|&at| &lines[at].labels).collect();
        let mut entries = Vec::new();
        let mut left = rows.clone();
        for (label, label_name) in self.label_names.iter().enumerate() {
            if left.iter().any(|labels| labels[label] != rows[0][label]) {
                left.retain(|labels| labels[label] == rows[0][label]);
                entries.push(format!(
                    "{} = {}",
                    text::quoted(label_name),
                    text::quoted(&rows[0][label].to_string())
                ));
            }
        }
        if left.len() > 1 {
            refuse!(
                "{source}, rows {} and {}: both are labelled `{name}`, and no label tells them apart. Choose one with data.first_row and data.last_row",
                lines[found[0]].number,
                lines[found[1]].number
            );
        }
        refuse!(
            "{source} has {} rows labelled `{name}`: {}. Under [data], write `where = {{ {} }}` or the like to keep one (data.where)",
            found.len(),
            text::list(&self.names_of(&rows)),
            entries.join(", ")
        )
    }

    /// Transposes the table, and returns its new headings and rows. The first column holds the
    /// times. The others hold the `requested` series, or every series that `row_filter` keeps if
    /// `wants_all_series` is set. The number of each new row is that of its column in the file,
    /// counted from one.
    pub fn transpose(
        &self,
        source: &str,
        rows: impl Iterator<Item = Result<Row>>,
        mut selection: Selection,
        wanted: &[&str],
        takes_all: bool,
    ) -> Result<(Vec<Heading>, Vec<Row>)> {
        let mut lines = Vec::new();
        let mut known = Vec::new();
        for row in rows {
            let row = row?;
            let labelled = Row {
                number: row.number,
                cells: self.labels(&row),
            };
            if !self.has_values(&row) || !selection.keeps(&labelled) {
                continue;
            }
            if takes_all || wanted.iter().any(|name| is_called(&labelled.cells, name)) {
                let values = self
                    .slots
                    .iter()
                    .map(|slot| row.cell(slot.column).clone())
                    .collect();
                lines.push(Line {
                    number: row.number,
                    labels: labelled.cells.clone(),
                    values,
                });
            }
            if lines.len() >= limits::COLUMNS.min(TRANSPOSED_CELLS / self.slots.len()) {
                refuse!(
                    "{source}, row {}: that is past the limit of {TRANSPOSED_CELLS} values with time across the columns. Keep fewer rows with data.where or data.y",
                    row.number
                );
            }
            if known.len() < KNOWN_ROWS {
                known.push(labelled.cells);
            }
        }
        selection.require_any(source)?;
        let mut names = if takes_all {
            self.names_of(&lines.iter().map(|line| &line.labels).collect::<Vec<_>>())
        } else {
            vec![String::new(); lines.len()]
        };
        let mut aliases = vec![Vec::new(); lines.len()];
        for name in wanted {
            let at = self.only_line(source, name, &lines, &known)?;
            aliases[at].push(name.to_string());
            if names[at].is_empty() {
                names[at] = name.to_string();
            }
        }
        let mut headings = vec![Heading::called(TIME)];
        let mut kept = Vec::new();
        for ((name, aliases), line) in names
            .into_iter()
            .zip(aliases)
            .zip(lines)
            .filter(|((name, _), _)| !name.is_empty())
        {
            headings.push(Heading {
                aliases,
                ..Heading::called(&name)
            });
            kept.push(line);
        }
        Ok((headings, self.turned(kept)))
    }

    /// Returns one row for each time, from the first time at which any series has a value to the
    /// last.
    fn turned(&self, mut lines: Vec<Line>) -> Vec<Row> {
        let mut rows = Vec::new();
        for (at, slot) in self.slots.iter().enumerate() {
            let values = lines
                .iter_mut()
                .map(|line| std::mem::take(&mut line.values[at]));
            rows.push(Row {
                number: slot.column as u32 + 1,
                cells: [slot.time.clone()].into_iter().chain(values).collect(),
            });
        }
        let has_value = |row: &Row| !row.cells[1..].iter().all(Cell::is_missing);
        rows.truncate(rows.iter().rposition(has_value).map_or(0, |last| last + 1));
        rows.split_off(rows.iter().position(has_value).unwrap_or(0))
    }
}
