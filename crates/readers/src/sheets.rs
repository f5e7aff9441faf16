//! Chooses the sheet of a workbook that holds the data, when the user has not named one.
//!
//! A value row is a row with at least one number or date. A label is any other text that is not a
//! missing value.

use std::collections::{HashMap, HashSet};

use super::across::Across;
use super::cell::{Cell, Row};
use super::header::Body;
use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, folded};

/// The minimum number of value rows in a sheet of data. A sheet with fewer is taken to hold notes.
const LEAST_DATA_ROWS: usize = 5;
/// The number of rows at the top of a sheet that are searched for a header.
const HEADER_ROWS: usize = 200;

/// One worksheet, with its rows that are not empty.
pub struct Sheet {
    /// The sheet's index among all the sheets of the workbook, including charts.
    pub position: usize,
    pub name: String,
    pub rows: Vec<Row>,
}

/// A score of how likely a sheet is to be the one that the user means. Scores are compared field by
/// field, so the first field matters most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    holds_data: bool,
    names_the_column: bool,
    is_no_table_of_contents: bool,
    rows_of_values: usize,
}

fn has_value(row: &&Row) -> bool {
    row.cells.iter().any(Cell::is_value)
}

/// Returns the labels of `row`, normalised for comparison without regard to case or padding.
fn folded_words(row: &Row) -> impl Iterator<Item = String> {
    let words = row.cells.iter().filter(|cell| cell.is_word());
    words.map(|cell| folded(&cell.to_string()))
}

impl Sheet {
    fn top(&self) -> &[Row] {
        &self.rows[..self.rows.len().min(HEADER_ROWS)]
    }

    /// Returns the texts by which another sheet may refer to this one: its name, and the labels in
    /// its titles and headers.
    fn titles(&self) -> HashSet<String> {
        let body = Body::of(self.top());
        let mut titles = HashSet::from([folded(&self.name)]);
        // A sheet without numbers or dates has only notes, and no header.
        if !body.valued.is_empty() {
            for row in self.top().iter().filter(|row| !body.is_data(row)) {
                titles.extend(folded_words(row));
            }
        }
        titles
    }

    /// Returns whether most of the sheet's value rows each refer to a different sheet, or to a
    /// different column of another sheet. The `Index` sheet of the Australian Bureau of Statistics
    /// is an example: it lists the dates and the length of each series. `sheets_by_title` maps each
    /// title to the positions of the sheets that have it.
    fn is_table_of_contents(&self, owners: &HashMap<String, Vec<usize>>) -> bool {
        let is_of_another_sheet = |word: &String| {
            owners
                .get(word)
                .is_some_and(|owners| owners.iter().any(|&owner| owner != self.position))
        };
        let mut named = HashSet::new();
        let mut rows_of_values = 0;
        let mut entries = 0;
        for row in self.top().iter().filter(has_value) {
            let named_before = named.len();
            named.extend(folded_words(row).filter(is_of_another_sheet));
            rows_of_values += 1;
            entries += usize::from(named.len() > named_before);
        }
        // If time runs across the columns, such rows are the series themselves.
        2 * entries > rows_of_values && Across::find(self.top(), &[]).is_none()
    }

    fn rank(&self, wanted: Option<&str>, owners: &HashMap<String, Vec<usize>>) -> Rank {
        let is_long = |row: &&Row| {
            let mut values = row.cells.iter().filter(|cell| cell.is_value());
            values.nth(2 * LEAST_DATA_ROWS - 1).is_some()
        };
        let rows_of_values = self.rows.iter().filter(has_value).count();
        // If time runs across the columns, two rows with many values are enough for a table.
        let long_rows = self.top().iter().filter(is_long).count();
        Rank {
            holds_data: rows_of_values >= LEAST_DATA_ROWS || long_rows >= 2,
            names_the_column: self.top().iter().any(|row| row.names(wanted)),
            is_no_table_of_contents: !self.is_table_of_contents(owners),
            rows_of_values,
        }
    }
}

/// Returns the best of `sheets`, preferring one that holds data, has the column `requested_name`,
/// is not a table of contents, and has the most value rows, in that order. Returns an error if
/// several data sheets have that column.
pub fn choose(source: &str, mut sheets: Vec<Sheet>, wanted: Option<&str>) -> Result<Sheet> {
    match sheets.len() {
        0 => refuse!("{source} has no sheet of cells. Save it again as xlsx or CSV"),
        1 => return Ok(sheets.remove(0)),
        _ => {}
    }
    let mut owners: HashMap<String, Vec<usize>> = HashMap::new();
    for sheet in &sheets {
        for title in sheet.titles() {
            owners.entry(title).or_default().push(sheet.position);
        }
    }
    let mut ranked: Vec<(Rank, Sheet)> = sheets
        .into_iter()
        .map(|sheet| (sheet.rank(wanted, &owners), sheet))
        .collect();
    ranked.sort_by_key(|(rank, _)| std::cmp::Reverse(*rank));
    let mut rivals = Vec::new();
    for (rank, sheet) in &ranked {
        if rank.holds_data && rank.names_the_column && rank.is_no_table_of_contents {
            rivals.push(&sheet.name);
        }
    }
    if rivals.len() > 1 {
        refuse!(
            "{source} has that column on several sheets: {}. Choose one, as in data.sheet = {}",
            text::list(&rivals),
            text::quoted(rivals[0])
        );
    }
    let (_, best) = ranked.swap_remove(0);
    Ok(best)
}
