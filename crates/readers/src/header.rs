//! Locates the header and the first data row of a text file or a sheet, and names the columns.
//!
//! A file may have a preamble of titles and notes, then one or more header rows, then the data
//! rows, and then a footer. They are told apart by the value columns, which are those that mostly
//! hold numbers or dates. A label is any other text that is not a missing value.

use std::collections::{HashMap, HashSet};

use super::cell::{Cell, Row};
use super::heading::Heading;
use super::request::Format;

/// The maximum number of consecutive rows that may look like data and still lie above the header. A
/// longer run is the table itself.
const MOST_STRAY_ROWS: usize = 3;

/// The pattern by which a data row is recognised: the set of columns that hold numbers or dates.
pub struct Body {
    /// The indices of the columns with more numbers and dates than labels, in ascending order.
    pub valued: Vec<usize>,
}

impl Body {
    /// Infers the value columns from the rows of `sample` that hold any number or date. The first
    /// third of those rows is skipped, since it may include the preamble.
    pub fn of(sample: &[Row]) -> Self {
        let rows: Vec<&Row> = sample
            .iter()
            .filter(|row| row.cells.iter().any(Cell::is_value))
            .collect();
        let rows = &rows[rows.len() / 3..];
        let holds_values = |&column: &usize| {
            let count =
                |test: fn(&Cell) -> bool| rows.iter().filter(|row| test(row.cell(column))).count();
            count(Cell::is_value) > count(Cell::is_word)
        };
        Self {
            valued: (0..rows.iter().map(|row| row.cells.len()).max().unwrap_or(0))
                .filter(holds_values)
                .collect(),
        }
    }

    /// Returns whether `row` is a data row, even a malformed one, and not a title, a header or a
    /// footer. The first value column mostly decides.
    pub fn is_data(&self, row: &Row) -> bool {
        let Some((&anchor, others)) = self.valued.split_first() else {
            return false;
        };
        let any = |test: fn(&Cell) -> bool| others.iter().any(|&column| test(row.cell(column)));
        match row.cell(anchor) {
            cell if cell.is_value() => true,
            Cell::Empty if others.is_empty() => row.width() > 0 && row.cells.len() > anchor,
            cell if cell.is_missing() => {
                !any(Cell::is_word) && (any(Cell::is_value) || !cell.is_empty())
            }
            cell => {
                cell.to_string().starts_with(|c: char| c.is_ascii_digit()) && any(Cell::is_value)
            }
        }
    }

    /// Returns the index in `sample` of the first row that contains `requested_name`, or else of
    /// the first row with labels above the value columns. Only the rows before the first long run
    /// of data rows are searched.
    fn guess_header(&self, sample: &[Row], wanted: Option<&str>) -> Option<usize> {
        let mut top = sample;
        let mut run = 0;
        for (at, row) in sample.iter().enumerate() {
            run = if self.is_data(row) { run + 1 } else { 0 };
            if run > MOST_STRAY_ROWS {
                top = &sample[..at];
                break;
            }
        }
        let names_it = |row: &Row| row.names(wanted) && (row.width() > 1 || self.valued == [0]);
        let heads_values = |row: &Row| {
            let words = self
                .valued
                .iter()
                .filter(|&&column| row.cell(column).is_word())
                .count();
            words >= self.valued.len().max(2) - 1 && !self.is_data(row)
        };
        top.iter()
            .position(names_it)
            .or_else(|| top.iter().position(heads_values))
    }

    /// Returns the indices in `sample` of the first header row and of the first data row, which are
    /// equal if there is no header. The user's `header_row` and `first_row` override the inference.
    pub fn locate(&self, sample: &[Row], format: &Format, wanted: Option<&str>) -> (usize, usize) {
        let from_row = |number: usize| {
            sample
                .iter()
                .position(|row| row.number as usize >= number)
                .unwrap_or(sample.len())
        };
        let heading = match format.header_row {
            Some(0) => None,
            Some(number) => Some(from_row(number)),
            None => self.guess_header(sample, wanted),
        };
        let after = heading.map_or(0, |heading| (heading + 1).min(sample.len()));
        let start = match format.first_row {
            Some(number) => from_row(number),
            None => (after..sample.len())
                .find(|&at| self.is_data(&sample[at]))
                .unwrap_or(sample.len()),
        };
        (heading.unwrap_or(start).min(start), start)
    }
}

/// Returns the headings of `width` columns, given the header `rows`.
///
/// The names come from the main row, which is the last of the rows with the most distinct cells. A
/// column whose name is empty or repeated there is named by joining all its header cells, and a
/// column without any is named by its position, as in `column3`. Every header cell is also kept as
/// an alias.
pub fn headings(rows: &[&Row], width: usize) -> Vec<Heading> {
    let words = |row: &Row| {
        row.cells
            .iter()
            .filter(|cell| !cell.is_empty())
            .map(ToString::to_string)
            .collect::<HashSet<_>>()
            .len()
    };
    // The rows above a blank line are a title, provided that the rows below it reach the last
    // column.
    let names_last = |rows: &[&Row]| rows.iter().any(|row| row.width() >= width);
    let top = (1..rows.len())
        .rfind(|&at| rows[at].number > rows[at - 1].number + 1 && names_last(&rows[at..]));
    let own = &rows[top.unwrap_or(0)..];
    // Ties go to a row with labels after its first cell, since a row such as `Next release, 19
    // March 2020` names no columns.
    let has_words = |row: &Row| row.cells.iter().skip(1).any(Cell::is_word);
    let main = own.iter().max_by_key(|row| (words(row), has_words(row)));
    let plain = |column: usize| main.map_or(String::new(), |row| row.cell(column).to_string());
    let mut uses = HashMap::new();
    for column in 0..width {
        *uses.entry(plain(column)).or_insert(0) += 1;
    }
    let heading = |column: usize| {
        let cells = |rows: &[&Row]| -> Vec<String> {
            rows.iter()
                .map(|row| row.cell(column).to_string())
                .filter(|text| !text.is_empty())
                .collect()
        };
        let mut aliases = cells(rows);
        let joined = cells(own).join(" ");
        let plain = plain(column);
        let name = if joined.is_empty() {
            format!("column{}", column + 1)
        } else if plain.is_empty() || uses[&plain] > 1 {
            joined.clone()
        } else {
            plain
        };
        aliases.extend([joined, format!("column{}", column + 1)]);
        Heading {
            aliases,
            ..Heading::called(&name)
        }
    };
    (0..width).map(heading).collect()
}
