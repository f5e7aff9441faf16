//! A look over a file about which little is known yet.

use std::collections::HashSet;

use super::assemble::{self, Extract};
use super::request::{Notes, Request};
use super::table::Table;
use crate::error::{Result, refuse};
use crate::numeric::stats;
use crate::series::{Series, Times};

/// Columns that are looked at.
const COLUMNS: usize = 40;

/// Rows that are looked at for repeated dates: enough to reach the second series of a long panel.
const PANEL_ROWS: usize = 200_000;

/// What a file seems to hold.
pub struct Survey {
    /// Columns of numbers that vary; for a long panel, those of its first series.
    pub columns: Vec<Series>,
    pub time: Option<String>,
    pub times: Option<Times>,
    pub by: Option<String>,
}

/// Whether dates repeat beside a column of several names, which makes a long panel. A few repeats
/// are more likely a fault.
fn is_long_panel(table: Table, time: usize, words: usize) -> Result<bool> {
    let mut times = HashSet::new();
    let mut names = HashSet::new();
    let mut repeats = 0;
    table.read(|row| {
        if times.len() + repeats < PANEL_ROWS {
            repeats += usize::from(!times.insert(row.cell(time).to_string()));
            names.insert(row.cell(words).to_string());
        }
        Ok(())
    })?;
    Ok(names.len() > 1 && 4 * repeats > times.len())
}

/// The columns of the whole table, or of the first series in the column `by`.
fn first_series(
    table: Table,
    numeric: &[usize],
    time: Option<usize>,
    by: Option<usize>,
) -> Result<Extract> {
    let mut extract = Extract::new(&table, numeric, time);
    let mut first = None;
    table.read(|row| {
        if by.is_some_and(|by| first.get_or_insert_with(|| row.cell(by).clone()) != row.cell(by)) {
            return Ok(());
        }
        extract.push_row(&row)
    })?;
    Ok(extract)
}

impl Survey {
    /// Looks at the columns of `y` if the request names any, and otherwise at all that could be y.
    pub fn of(request: &Request, by: Option<&str>) -> Result<Self> {
        let table = assemble::open(request)?;
        let mut numeric = assemble::numeric_columns(&table, request)?;
        let regressors = numeric.split_off(request.y.len());
        let time = table.time_column(&request.time, &numeric)?;
        let mut by = by.map(|name| table.find(name, "data.by")).transpose()?;
        let is_free =
            |column: &usize| ![time, by].contains(&Some(*column)) && !regressors.contains(column);
        let free: Vec<usize> = (0..table.headings.len()).filter(is_free).collect();
        if numeric.is_empty() {
            let could_be_y = |&column: &usize| {
                table.is_numeric(column)
                    && !table.is_index(column)
                    && !table.is_calendar_part(column)
            };
            numeric = free
                .iter()
                .copied()
                .filter(could_be_y)
                .take(COLUMNS)
                .collect();
        }
        let words = free.into_iter().find(|&column| table.is_words(column));
        if let (None, Some(words), Some(time)) = (by, words, time)
            && is_long_panel(assemble::open(request)?, time, words)?
        {
            by = Some(words);
        }
        let source = table.source.clone();
        let time_name = time.map(|column| table.headings[column].name.clone());
        let by_name = by.map(|column| table.headings[column].name.clone());
        let extract = first_series(table, &numeric, time, by)?;

        let (chosen, times) = extract.order(request, &mut Notes::default())?;
        let mut columns = Vec::new();
        for column in 0..numeric.len() {
            match extract.numbers(column, &chosen, &request.format, &mut Notes::default()) {
                Ok(series) => columns.push(series),
                // A fault in the likeliest column is the user's to hear, not a reason to model
                // another.
                Err(fault) if column == 0 || !request.y.is_empty() => return Err(fault),
                Err(_) => {}
            }
        }
        if request.y.is_empty() {
            columns.retain(|series| stats::variance(&stats::present(&series.values)) > 0.0);
        }

        if columns.is_empty() {
            refuse!(
                "{source} has no column of numbers that vary. Name the series with --y, and check \
                 the delimiter and the header"
            );
        }
        Ok(Self {
            columns,
            time: time_name,
            times: times.map(|times| times.select(&chosen)),
            by: by_name,
        })
    }
}
