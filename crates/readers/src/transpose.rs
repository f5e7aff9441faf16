//! Transposes a table that has a column for each time and a row for each series, so that each
//! requested series becomes a column.
//!
//! A row is identified by its labels, which are its cells outside the dated columns, such as a
//! country and an indicator. The module `time_across_columns` detects such tables.

use std::collections::HashSet;

use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::text::{self, normalise_name};

use super::cell::{Cell, Row};
use super::column_names;
use super::heading::Heading;
use super::row_filter::RowFilter;
use super::time_across_columns::{TIME_COLUMN_NAME, TimeHeader, VALUE_COLUMN_NAME};

/// The maximum number of rows whose labels are kept, to suggest names when a requested series is
/// not found.
const MAX_SUGGESTED_ROWS: usize = 5_000;

/// The maximum number of values that are transposed in memory, which keeps them under a gigabyte.
const MAX_TRANSPOSED_CELLS: usize = 10_000_000;

/// One series, as a row of the file holds it.
struct SeriesRow {
    /// The row's number in the file.
    number: u32,
    labels: Vec<Cell>,
    /// One cell for each dated column.
    values: Vec<Cell>,
}

/// Joins the labels that are not empty with commas.
fn join_labels<'a>(labels: impl Iterator<Item = &'a Cell>) -> String {
    labels
        .filter(|label| !label.is_empty())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(",")
}

/// Returns whether `name` is one of a row's `labels`, or several of them joined by commas. A row
/// without labels matches the name `value`.
fn labels_match(labels: &[Cell], name: &str) -> bool {
    let labels: Vec<String> = labels
        .iter()
        .map(|label| normalise_name(&label.to_string()))
        .collect();
    if labels.is_empty() {
        return normalise_name(name) == VALUE_COLUMN_NAME;
    }
    // A label may itself contain commas, so the parts of the name are accumulated until they form a
    // label.
    let mut accumulated = String::new();
    for part in name.split_inclusive(',') {
        accumulated += part;
        if labels.contains(&normalise_name(accumulated.trim_end_matches(','))) {
            accumulated.clear();
        }
    }
    accumulated.is_empty() || labels.contains(&normalise_name(name))
}

impl TimeHeader {
    /// Returns a name for each of the `rows` of labels. The names use a minimal set of labels that
    /// still tells the rows apart, and prefer identifiers and short labels to long descriptions and
    /// numbers.
    fn series_names(&self, rows: &[&Vec<Cell>]) -> Vec<String> {
        let count_distinct_names = |label_indices: &[usize]| {
            let name_of = |labels: &&Vec<Cell>| {
                join_labels(label_indices.iter().map(|&label| &labels[label]))
            };
            rows.iter()
                .map(name_of)
                .filter(|name| !name.is_empty())
                .collect::<HashSet<_>>()
                .len()
        };
        let mut kept_labels: Vec<usize> = (0..self.label_names.len())
            .filter(|&label| !column_names::is_coordinate(&self.label_names[label]))
            .collect();
        let cost = |&label: &usize| {
            let is_numeric = rows
                .iter()
                .all(|labels| labels[label].plain_number().is_some());
            (
                is_numeric,
                !column_names::is_identifier(&self.label_names[label]),
                rows.iter()
                    .map(|labels| labels[label].text_bytes())
                    .sum::<usize>(),
            )
        };
        let mut by_cost = kept_labels.clone();
        by_cost.sort_by_cached_key(cost);
        let max_distinct = count_distinct_names(&kept_labels);
        // Labels are dropped, the costliest first, as long as the others tell as many rows apart.
        for label in by_cost.into_iter().rev() {
            let others: Vec<usize> = kept_labels
                .iter()
                .copied()
                .filter(|&other| other != label)
                .collect();
            if count_distinct_names(&others) == max_distinct {
                kept_labels = others;
            }
        }
        let name = |labels: &&Vec<Cell>| match join_labels(
            kept_labels.iter().map(|&label| &labels[label]),
        ) {
            name if name.is_empty() => VALUE_COLUMN_NAME.into(),
            name => name,
        };
        rows.iter().map(name).collect()
    }

    /// Returns the index of the one row of `series_rows` that `name` identifies, or an error if it
    /// matches none or several. `seen_labels` holds the labels from which the error suggests names.
    fn find_unique_row(
        &self,
        source: &str,
        name: &str,
        series_rows: &[SeriesRow],
        seen_labels: &[Vec<Cell>],
    ) -> Result<usize> {
        let matches: Vec<usize> = (0..series_rows.len())
            .filter(|&index| labels_match(&series_rows[index].labels, name))
            .collect();
        let text_labels = |index: usize| {
            join_labels(
                series_rows[index]
                    .labels
                    .iter()
                    .filter(|label| label.is_label()),
            )
        };
        // If several rows match, one wins if `name` is all of its text labels.
        let exact_matches: Vec<usize> = matches
            .iter()
            .copied()
            .filter(|&index| normalise_name(&text_labels(index)) == normalise_name(name))
            .collect();
        if let ([only], _) | (_, [only]) = (&matches[..], &exact_matches[..]) {
            return Ok(*only);
        }
        if matches.is_empty() {
            let names = self.series_names(&seen_labels.iter().collect::<Vec<_>>());
            refuse!(
                "{source} has time across its columns, and no row of values labelled `{name}`. {}",
                text::suggest_choices(name, &names)
            );
        }
        let rows: Vec<&Vec<Cell>> = matches
            .iter()
            .map(|&index| &series_rows[index].labels)
            .collect();
        // The suggested `data.where` has the labels that single out the first matching row.
        let mut entries = Vec::new();
        let mut remaining = rows.clone();
        for (label, label_name) in self.label_names.iter().enumerate() {
            if remaining
                .iter()
                .any(|labels| labels[label] != rows[0][label])
            {
                remaining.retain(|labels| labels[label] == rows[0][label]);
                entries.push(format!(
                    "{} = {}",
                    text::quoted(label_name),
                    text::quoted(&rows[0][label].to_string())
                ));
            }
        }
        if remaining.len() > 1 {
            refuse!(
                "{source}, rows {} and {}: both are labelled `{name}`, and no other label \
                 distinguishes them. Choose one with data.first_row and data.last_row",
                series_rows[matches[0]].number,
                series_rows[matches[1]].number
            );
        }
        refuse!(
            "{source} has {} rows labelled `{name}`: {}. Under [data], keep one with a line such \
             as `where = {{ {} }}` (data.where)",
            matches.len(),
            text::format_list(&self.series_names(&rows)),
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
        mut row_filter: RowFilter,
        requested: &[&str],
        wants_all_series: bool,
    ) -> Result<(Vec<Heading>, Vec<Row>)> {
        let mut series_rows = Vec::new();
        let mut seen_labels = Vec::new();
        for row in rows {
            let row = row?;
            let label_row = Row {
                number: row.number,
                cells: self.labels(&row),
            };
            if !self.has_values(&row) || !row_filter.keeps(&label_row) {
                continue;
            }
            if wants_all_series
                || requested
                    .iter()
                    .any(|name| labels_match(&label_row.cells, name))
            {
                let values = self
                    .dated_columns
                    .iter()
                    .map(|dated_column| row.cell(dated_column.column).clone())
                    .collect();
                series_rows.push(SeriesRow {
                    number: row.number,
                    labels: label_row.cells.clone(),
                    values,
                });
            }
            if series_rows.len()
                >= limits::MAX_COLUMNS.min(MAX_TRANSPOSED_CELLS / self.dated_columns.len())
            {
                refuse!(
                    "{source}, row {}: the data exceed the limit of {MAX_TRANSPOSED_CELLS} values \
                     for a table with time across its columns. Keep fewer rows with data.where or \
                     data.y",
                    row.number
                );
            }
            if seen_labels.len() < MAX_SUGGESTED_ROWS {
                seen_labels.push(label_row.cells);
            }
        }
        row_filter.check_any_matched(source)?;
        // A row whose name is still empty after the requested names are assigned is dropped. An
        // alias is a further name by which the row's new column can be found.
        let mut names = if wants_all_series {
            self.series_names(
                &series_rows
                    .iter()
                    .map(|series_row| &series_row.labels)
                    .collect::<Vec<_>>(),
            )
        } else {
            vec![String::new(); series_rows.len()]
        };
        let mut aliases = vec![Vec::new(); series_rows.len()];
        for name in requested {
            let index = self.find_unique_row(source, name, &series_rows, &seen_labels)?;
            aliases[index].push(name.to_string());
            if names[index].is_empty() {
                names[index] = name.to_string();
            }
        }
        let mut headings = vec![Heading::new(TIME_COLUMN_NAME)];
        let mut kept = Vec::new();
        for ((name, aliases), series_row) in names
            .into_iter()
            .zip(aliases)
            .zip(series_rows)
            .filter(|((name, _), _)| !name.is_empty())
        {
            headings.push(Heading {
                aliases,
                ..Heading::new(&name)
            });
            kept.push(series_row);
        }
        Ok((headings, self.rows_by_time(kept)))
    }

    /// Returns one row for each time, from the first time at which any series has a value to the
    /// last.
    fn rows_by_time(&self, mut series_rows: Vec<SeriesRow>) -> Vec<Row> {
        let mut rows = Vec::new();
        for (index, dated_column) in self.dated_columns.iter().enumerate() {
            let values = series_rows
                .iter_mut()
                .map(|series_row| std::mem::take(&mut series_row.values[index]));
            rows.push(Row {
                number: dated_column.column as u32 + 1,
                cells: [dated_column.time.clone()]
                    .into_iter()
                    .chain(values)
                    .collect(),
            });
        }
        let has_value = |row: &Row| !row.cells[1..].iter().all(Cell::is_missing);
        rows.truncate(rows.iter().rposition(has_value).map_or(0, |last| last + 1));
        rows.split_off(rows.iter().position(has_value).unwrap_or(0))
    }
}
