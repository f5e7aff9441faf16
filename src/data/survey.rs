//! A look over a file about which little is known yet.

use std::collections::HashSet;

use super::assemble::{self, Extract};
use super::{Notes, Request, Series, Times};
use crate::error::{Result, refuse};
use crate::numeric::stats;

/// Columns that are looked at.
const COLUMNS: usize = 40;

pub struct Survey {
    /// Columns of numbers that vary; for a long panel, those of its first series.
    pub columns: Vec<Series>,
    pub time: Option<String>,
    pub times: Option<Times>,
    pub by: Option<String>,
}

impl Survey {
    /// Looks at the columns of `y` if the request names any, and otherwise at all that could be y.
    pub fn of(request: &Request, by: Option<&str>) -> Result<Self> {
        let open = || assemble::open(request);
        let table = open()?;
        let mut named = assemble::numeric_columns(&table, request)?;
        let (time, regressors) =
            (table.time_column(&request.time, &named[..request.y.len()])?, named.split_off(request.y.len()));
        let given_by = by.map(|name| table.find(name, "data.by")).transpose()?;
        let free = (0..table.headings.len())
            .filter(|column| ![time, given_by].contains(&Some(*column)) && !regressors.contains(column));
        let candidates = free
            .clone()
            .filter(|&column| table.is_numeric(column) && !table.is_index(column) && !table.is_calendar_part(column));
        let numeric: Vec<usize> = if named.is_empty() { candidates.take(COLUMNS).collect() } else { named };

        // Dates that repeat beside a column of words make a long panel.
        let words = free.clone().find(|&column| table.is_words(column));
        let mut by = given_by;
        if let (None, Some(words), Some(time)) = (by, words, time) {
            let (mut seen, mut names, mut repeats) = (HashSet::new(), HashSet::new(), 0);
            open()?.read(|row| {
                if seen.len() + repeats < 200_000 {
                    repeats += usize::from(!seen.insert(row.cell(time).to_string()));
                    names.insert(row.cell(words).to_string());
                }
                Ok(())
            })?;
            by = (names.len() > 1 && 4 * repeats > seen.len()).then_some(words);
        }
        let (source, name_of) = (table.source.clone(), |column: usize| table.headings[column].name.clone());
        let (time_name, by_name) = (time.map(name_of), by.map(name_of));
        let (mut extract, mut first) = (Extract::new(&table, &numeric, time), None);
        table.read(|row| {
            match by.is_none_or(|by| first.get_or_insert_with(|| row.cell(by).clone()) == row.cell(by)) {
                true => extract.push(row.number, numeric.iter().chain(&time).map(|&column| row.cell(column).clone())),
                false => Ok(()),
            }
        })?;

        let (chosen, times) = extract.order(request, &mut Notes::default())?;
        let read: Vec<Result<Series>> = (0..numeric.len())
            .map(|column| extract.numbers(column, &chosen, &request.format, &mut Notes::default()))
            .collect();
        // A fault in the likeliest column is the user's to hear, not a reason to model another.
        if let Some(Err(fault)) =
            read.iter().take(if request.y.is_empty() { 1 } else { usize::MAX }).find(|series| series.is_err())
        {
            return Err(fault.clone());
        }
        let varies = |series: &Series| !request.y.is_empty() || stats::variance(&stats::present(&series.values)) > 0.0;
        let columns: Vec<Series> = read.into_iter().flatten().filter(varies).collect();
        if columns.is_empty() {
            refuse!(
                "{source} has no column of numbers that vary. Name the series with --y, and check the delimiter and the header"
            );
        }
        Ok(Self { columns, time: time_name, times: times.map(|times| times.select(&chosen)), by: by_name })
    }
}
