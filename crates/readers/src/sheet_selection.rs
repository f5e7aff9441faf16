//! Chooses the sheet of a workbook that holds the data, when the user has not named one.
//!
//! A value row is a row with at least one number or date. A label is any other text that is not a
//! missing value.

use std::collections::{HashMap, HashSet};

use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, normalise_name};

use super::cell::{Cell, Row, Sheet};
use super::header_detection::DataRowPattern;
use super::time_across_columns::TimeHeader;

/// The minimum number of value rows in a sheet of data. A sheet with fewer is taken to hold notes.
const MIN_DATA_ROWS: usize = 5;
/// The number of rows at the top of a sheet that are searched for a header.
const HEADER_SEARCH_ROWS: usize = 200;

/// A score of how likely a sheet is to be the one that the user means. Scores are compared field by
/// field, so the first field matters most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SheetRank {
    holds_data: bool,
    has_requested_column: bool,
    is_not_table_of_contents: bool,
    value_rows: usize,
}

fn is_value_row(row: &&Row) -> bool {
    row.cells.iter().any(Cell::is_number_or_date)
}

/// Returns the labels of `row`, normalised for comparison without regard to case or padding.
fn normalised_labels(row: &Row) -> impl Iterator<Item = String> {
    let labels = row.cells.iter().filter(|cell| cell.is_label());
    labels.map(|cell| normalise_name(&cell.to_string()))
}

impl Sheet {
    fn top_rows(&self) -> &[Row] {
        &self.rows[..self.rows.len().min(HEADER_SEARCH_ROWS)]
    }

    /// Returns the texts by which another sheet may refer to this one: its name, and the labels in
    /// its titles and headers.
    fn titles(&self) -> HashSet<String> {
        let pattern = DataRowPattern::infer(self.top_rows());
        let mut titles = HashSet::from([normalise_name(&self.name)]);
        // A sheet without numbers or dates has only notes, and no header.
        if !pattern.value_columns.is_empty() {
            for row in self.top_rows().iter().filter(|row| !pattern.is_data(row)) {
                titles.extend(normalised_labels(row));
            }
        }
        titles
    }

    /// Returns whether most of the sheet's value rows each refer to a different sheet, or to a
    /// different column of another sheet. The `Index` sheet of the Australian Bureau of Statistics
    /// is an example: it lists the dates and the length of each series. `sheets_by_title` maps each
    /// title to the positions of the sheets that have it.
    fn is_table_of_contents(&self, sheets_by_title: &HashMap<String, Vec<usize>>) -> bool {
        let refers_to_another_sheet = |label: &String| {
            sheets_by_title.get(label).is_some_and(|positions| {
                positions.iter().any(|&position| position != self.position)
            })
        };
        let mut references = HashSet::new();
        let mut value_rows = 0;
        let mut entries = 0;
        for row in self.top_rows().iter().filter(is_value_row) {
            let previous_references = references.len();
            references.extend(normalised_labels(row).filter(refers_to_another_sheet));
            value_rows += 1;
            entries += usize::from(references.len() > previous_references);
        }
        // If time runs across the columns, such rows are the series themselves.
        2 * entries > value_rows && TimeHeader::detect(self.top_rows(), &[]).is_none()
    }

    /// Scores this sheet. `requested_name` is a column that the user has named, if any.
    fn rank(
        &self,
        requested_name: Option<&str>,
        sheets_by_title: &HashMap<String, Vec<usize>>,
    ) -> SheetRank {
        let has_many_values = |row: &&Row| {
            let mut values = row.cells.iter().filter(|cell| cell.is_number_or_date());
            values.nth(2 * MIN_DATA_ROWS - 1).is_some()
        };
        let value_rows = self.rows.iter().filter(is_value_row).count();
        // If time runs across the columns, two rows with many values are enough for a table. Many
        // is twice `MIN_DATA_ROWS`.
        let long_rows = self.top_rows().iter().filter(has_many_values).count();
        SheetRank {
            holds_data: value_rows >= MIN_DATA_ROWS || long_rows >= 2,
            has_requested_column: self
                .top_rows()
                .iter()
                .any(|row| row.contains_name(requested_name)),
            is_not_table_of_contents: !self.is_table_of_contents(sheets_by_title),
            value_rows,
        }
    }
}

/// Returns the index of the best of `sheets`, preferring one that holds data, has the column
/// `requested_name`, is not a table of contents, and has the most value rows, in that order.
/// Returns an error if several data sheets have that column.
pub fn choose(source: &str, sheets: &[Sheet], requested_name: Option<&str>) -> Result<usize> {
    match sheets.len() {
        0 => refuse!("{source} has no sheet of cells. Save it again as xlsx or CSV"),
        1 => return Ok(0),
        _ => {}
    }
    let mut sheets_by_title: HashMap<String, Vec<usize>> = HashMap::new();
    for sheet in sheets {
        for title in sheet.titles() {
            sheets_by_title
                .entry(title)
                .or_default()
                .push(sheet.position);
        }
    }
    let mut ranked: Vec<(SheetRank, usize)> = sheets
        .iter()
        .enumerate()
        .map(|(index, sheet)| (sheet.rank(requested_name, &sheets_by_title), index))
        .collect();
    ranked.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
    let mut matching_sheets = Vec::new();
    for &(rank, index) in &ranked {
        if rank.holds_data && rank.has_requested_column && rank.is_not_table_of_contents {
            matching_sheets.push(&sheets[index].name);
        }
    }
    if matching_sheets.len() > 1 {
        refuse!(
            "{source} has the requested column on several sheets: {}. Choose one, as in \
             data.sheet = {}",
            text::format_list(&matching_sheets),
            text::quoted(matching_sheets[0])
        );
    }
    let (_, best) = ranked[0];
    Ok(best)
}
