//! Which sheet of a workbook holds the data.

use std::collections::{HashMap, HashSet};

use super::across::Across;
use super::cell::{Cell, Row};
use super::header::Body;
use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, folded};

/// A sheet with fewer rows of values holds notes, not data.
const LEAST_DATA_ROWS: usize = 5;
/// Rows of a sheet in which a header is looked for.
const HEADER_ROWS: usize = 200;

/// One sheet of cells.
pub struct Sheet {
    /// Its place among all the sheets of the workbook, charts included.
    pub position: usize,
    pub name: String,
    pub rows: Vec<Row>,
}

/// How likely a sheet is to be the one meant. The first field weighs most.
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

fn folded_words(row: &Row) -> impl Iterator<Item = String> {
    let words = row.cells.iter().filter(|cell| cell.is_word());
    words.map(|cell| folded(&cell.to_string()))
}

impl Sheet {
    fn top(&self) -> &[Row] {
        &self.rows[..self.rows.len().min(HEADER_ROWS)]
    }

    /// The sheet's name and the words of its titles and headers, by which another sheet may refer to it.
    fn titles(&self) -> HashSet<String> {
        let body = Body::of(self.top());
        let mut titles = HashSet::from([folded(&self.name)]);
        // A sheet without values has no header, only notes.
        if !body.valued.is_empty() {
            for row in self.top().iter().filter(|row| !body.is_data(row)) {
                titles.extend(folded_words(row));
            }
        }
        titles
    }

    /// Whether most of its rows of values each name another sheet, or a different column of one. The
    /// `Index` sheet of the Australian Bureau of Statistics gives the dates and length of each series so.
    /// `owners` has the positions of the sheets that have each title.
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
        // With time across the columns, such rows are the series themselves.
        2 * entries > rows_of_values && Across::find(self.top(), &[]).is_none()
    }

    fn rank(&self, wanted: Option<&str>, owners: &HashMap<String, Vec<usize>>) -> Rank {
        let is_long = |row: &&Row| {
            let mut values = row.cells.iter().filter(|cell| cell.is_value());
            values.nth(2 * LEAST_DATA_ROWS - 1).is_some()
        };
        let rows_of_values = self.rows.iter().filter(has_value).count();
        // With time across the columns, two long rows are a table.
        let long_rows = self.top().iter().filter(is_long).count();
        Rank {
            holds_data: rows_of_values >= LEAST_DATA_ROWS || long_rows >= 2,
            names_the_column: self.top().iter().any(|row| row.names(wanted)),
            is_no_table_of_contents: !self.is_table_of_contents(owners),
            rows_of_values,
        }
    }
}

/// The sheet that holds the `wanted` column, or else the most rows of data.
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
