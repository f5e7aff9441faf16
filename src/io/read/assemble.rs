//! From the cells of the wanted columns to a checked data set.

use std::sync::Arc;

use super::cell::{Cell, Row};
use super::column::{self, Hint};
use super::dates;
use super::request::{Format, Notes, Request, TimeColumn};
use super::table::Table;
use crate::error::{Error, Result, refuse};
use crate::io::memory;
use crate::limits;
use crate::remark::Remark;
use crate::series::{Dataset, Extent, Fault, Series, TimeKind, Times, modelled, read_bound};
use crate::text::{self, folded};

/// The memory that one cell takes on its way to a number or a time, as measured on text files.
const CELL_BYTES: f64 = 100.0;
/// Rows between checks on the memory.
const CHECK_EVERY: usize = 1 << 16;

/// Codes that data libraries use for a missing value.
const SUSPECT_CODES: [f64; 4] = [-99.99, -999.0, -9999.0, -99.0];
/// Such a code stands out if no other value comes within this share of it.
const CODE_MARGIN: f64 = 0.9;

/// The cells of some columns of a table.
#[derive(Clone)]
pub struct Extract {
    source: String,
    hint: Hint,
    /// The columns of numbers, then the time column if there is one.
    pub names: Vec<String>,
    /// Where those columns stand in the table.
    positions: Arc<[usize]>,
    timed: bool,
    columns: Vec<Vec<Cell>>,
    rows: Vec<u32>,
}

impl Extract {
    /// Empty, for these columns of the table.
    pub fn new(table: &Table, numeric: &[usize], time: Option<usize>) -> Self {
        let names: Vec<String> = numeric
            .iter()
            .chain(&time)
            .map(|&column| table.headings[column].name.clone())
            .collect();
        let source = table.source.clone();
        let columns = vec![Vec::new(); names.len()];
        Self {
            source,
            hint: table.decimal_hint(),
            names,
            positions: numeric.iter().chain(&time).copied().collect(),
            timed: time.is_some(),
            columns,
            rows: Vec::new(),
        }
    }

    /// Reads the whole table.
    pub fn of(table: Table, numeric: &[usize], time: Option<usize>) -> Result<(Self, Notes)> {
        let mut extract = Self::new(&table, numeric, time);
        let notes = table.read(|row| extract.push_row(&row))?;
        Ok((extract, notes))
    }

    /// Adds its columns from a row of the table that it was made for.
    pub fn push_row(&mut self, row: &Row) -> Result<()> {
        let positions = self.positions.clone();
        self.push(
            row.number,
            positions.iter().map(|&column| row.cell(column).clone()),
        )
    }

    /// Adds the cells of one row, unless they pass the limits.
    pub fn push(&mut self, row: u32, cells: impl IntoIterator<Item = Cell>) -> Result<()> {
        if self.rows.len() >= limits::ROWS.min(limits::CELLS / self.columns.len().max(1)) {
            refuse!(
                "{}, row {row}: that is past the limit of {} rows and {} cells for one model. Set \
                 data.first_row or data.last_row",
                self.source,
                limits::ROWS,
                limits::CELLS
            );
        }
        if self.rows.len() % CHECK_EVERY == CHECK_EVERY - 1 {
            let cells = (self.rows.len() + CHECK_EVERY) * self.columns.len();
            let job = format!("reading {} past row {row}", self.source);
            memory::require(
                cells as f64 * CELL_BYTES,
                &job,
                "Set data.first_row or data.last_row",
            )?;
        }
        self.rows.push(row);
        for (column, cell) in self.columns.iter_mut().zip(cells) {
            column.push(cell);
        }
        Ok(())
    }

    fn fault(&self, column: usize, Fault { at, problem }: Fault) -> Error {
        let shown = match &self.columns[column][at] {
            Cell::Empty => "empty".into(),
            cell => format!("`{}`", text::excerpt(&cell.to_string())),
        };
        Error::Input(format!(
            "{}, row {}: `{}` is {shown}: {problem}",
            self.source, self.rows[at], self.names[column]
        ))
    }

    fn times(&self, format: &Format, notes: &mut Notes) -> Result<Option<Times>> {
        if !self.timed {
            return Ok(None);
        }
        let column = self.names.len() - 1;
        notes.guess("time", &self.names[column]);
        dates::read_column(
            &self.columns[column],
            &self.names[column],
            format.dates.as_ref(),
            notes,
        )
        .map(Some)
        .map_err(|fault| self.fault(column, fault))
    }

    /// The values of a column at the rows `chosen`.
    pub fn numbers(
        &self,
        column: usize,
        chosen: &[usize],
        format: &Format,
        notes: &mut Notes,
    ) -> Result<Series> {
        let cells: Vec<&Cell> = chosen.iter().map(|&at| &self.columns[column][at]).collect();
        let read = column::read(&cells, format.decimal, self.hint, &format.missing);
        let column::Numbers {
            values,
            mark,
            in_percent,
        } = read.map_err(|fault| {
            self.fault(
                column,
                Fault {
                    at: chosen[fault.at],
                    ..fault
                },
            )
        })?;
        let name = &self.names[column];
        notes.guess("decimal", mark);
        if in_percent {
            notes.notice(format!("`{name}` is kept in percent, so 1.5% is 1.5"));
        }
        if let Some(&code) = values.iter().find(|value| SUSPECT_CODES.contains(value))
            && values
                .iter()
                .all(|&value| value == code || value.is_nan() || value > CODE_MARGIN * code)
        {
            notes.remarks.push(Remark::Warning(format!(
                "`{name}` holds {code}, which often marks a missing value. If it does, set \
                 data.missing = [\"{code}\"]"
            )));
        }
        Ok(Series::new(name, values))
    }

    /// The period that `data.from` or `data.to` names; all of time if it is not set.
    fn bound(&self, key: &str, written: Option<&String>, times: &Times) -> Result<Extent> {
        let Some(text) = written else {
            return Ok(Extent {
                first: f64::NEG_INFINITY,
                last: f64::INFINITY,
            });
        };
        match read_bound(text, times.kind) {
            Some(extent) => Ok(extent),
            None => refuse!(
                "data.{key} = \"{text}\" is not a time like those of {}. Write it as \"{}\"",
                self.source,
                times.format(0)
            ),
        }
    }

    /// The rows between `from` and `to`, oldest first, and the times of all rows.
    pub fn order(
        &self,
        request: &Request,
        notes: &mut Notes,
    ) -> Result<(Vec<usize>, Option<Times>)> {
        let source = &self.source;
        let mut chosen: Vec<usize> = (0..self.rows.len()).collect();
        let Some(times) = self.times(&request.format, notes)? else {
            if request.from.is_some() || request.to.is_some() {
                refuse!(
                    "{source}: data.from and data.to need a time column. Set data.time, or use \
                     data.first_row and data.last_row"
                );
            }
            return Ok((chosen, None));
        };
        let from = self.bound("from", request.from.as_ref(), &times)?.first;
        let to = self.bound("to", request.to.as_ref(), &times)?.last;
        chosen.retain(|&at| (from..=to).contains(&times.values[at]));
        if chosen.is_empty() && !self.rows.is_empty() {
            refuse!(
                "{source} runs from {} to {}, and has no row between data.from and data.to. Widen \
                 them",
                times.format(0),
                times.format(self.rows.len() - 1)
            );
        }
        Ok((
            self.oldest_first(&chosen, &times, request.format.sort, notes)?,
            Some(times),
        ))
    }

    /// Refuses repeated times, and rows that run neither way unless they `may_be_shuffled`.
    fn oldest_first(
        &self,
        chosen: &[usize],
        times: &Times,
        may_be_shuffled: bool,
        notes: &mut Notes,
    ) -> Result<Vec<usize>> {
        let source = &self.source;
        let mut sorted = chosen.to_vec();
        sorted.sort_by(|&a, &b| times.values[a].total_cmp(&times.values[b]));
        if let Some(&[earlier, later]) = sorted
            .array_windows()
            .find(|&&[a, b]| times.values[a] == times.values[b])
        {
            let clock_change = match times.kind {
                TimeKind::Timestamp => {
                    "; if the clocks went back, write each time with its offset, as in +02:00"
                }
                _ => "",
            };
            refuse!(
                "{source}, rows {} and {}: the time {} is repeated. Remove one of them; if the \
                 file holds several series, set data.by{clock_change}",
                self.rows[earlier],
                self.rows[later],
                times.format(earlier)
            );
        }
        let rises = |&[a, b]: &[usize; 2]| times.values[a] < times.values[b];
        let rising = 2 * chosen.array_windows().filter(|pair| rises(pair)).count()
            >= chosen.len().saturating_sub(1);
        match chosen.array_windows().find(|pair| rises(pair) != rising) {
            Some(&[earlier, later]) if !may_be_shuffled => refuse!(
                "{source}, rows {} and {}: {} is followed by {}, which is out of order. Mend the \
                 dates, or set data.sort = true",
                self.rows[earlier],
                self.rows[later],
                times.format(earlier),
                times.format(later)
            ),
            None if !rising => notes.notice(format!(
                "the rows of {source} run newest first, and are reversed"
            )),
            _ => {}
        }
        Ok(sorted)
    }

    /// The chosen rows as they stand, with every column of numbers in `y`.
    pub fn dataset(&self, request: &Request, notes: &mut Notes) -> Result<Dataset> {
        let (chosen, times) = self.order(request, notes)?;
        let mut y = Vec::new();
        for column in 0..self.names.len() - usize::from(self.timed) {
            y.push(self.numbers(column, &chosen, &request.format, notes)?);
        }
        Ok(Dataset {
            source: self.source.clone(),
            y,
            time: times.map(|times| times.select(&chosen)),
            rows: chosen.iter().map(|&at| self.rows[at]).collect(),
            zone_offsets: notes.zone_offsets.clone(),
            ..Dataset::default()
        })
    }

    /// The data set to model, for columns laid out as [`numeric_columns`] has them.
    pub fn assemble(&self, request: &Request, notes: &mut Notes) -> Result<Dataset> {
        let mut data = self.dataset(request, notes)?;
        let given =
            request.x.len() + request.variance_x.len() + usize::from(request.exposure.is_some());
        data.x = data.y.split_off(data.y.len() - given);
        data.assign_roles(request.variance_x.len(), request.exposure.is_some());
        let recipe = request.recipe(&data);
        modelled(data, &recipe, &mut notes.remarks)
    }
}

/// The columns of `y`, `x`, `variance_x` and the exposure, in that order.
pub fn numeric_columns(table: &Table, request: &Request) -> Result<Vec<usize>> {
    let keyed = request
        .y
        .iter()
        .map(|name| (name, "data.y"))
        .chain(request.x.iter().map(|name| (name, "data.x")));
    let mut columns: Vec<usize> = keyed
        .map(|(name, key)| table.find(name, key))
        .collect::<Result<_>>()?;
    let mut seen = std::collections::HashSet::new();
    if let Some(&twice) = columns
        .iter()
        .find(|&&column| !seen.insert(folded(&table.headings[column].name)))
    {
        refuse!(
            "`{}` is named twice among data.y and data.x, ignoring case. Name each column once, \
             and rename columns of {} that differ only by case",
            table.headings[twice].name,
            table.source
        );
    }
    // A regressor of the mean may be one of the variance too.
    let of_variance = columns.len();
    for name in &request.variance_x {
        let column = table.find(name, "data.variance_x")?;
        let label = |&column: &usize| folded(&table.headings[column].name);
        let mut rivals = columns[..request.y.len()]
            .iter()
            .chain(&columns[of_variance..]);
        if rivals.any(|other| label(other) == label(&column)) {
            refuse!(
                "`{name}` is named twice among data.y and data.variance_x, ignoring case. Name each column once"
            );
        }
        columns.push(column);
    }
    if let Some(name) = &request.exposure {
        columns.push(table.find(name, "model.exposure or model.trials")?);
    }
    Ok(columns)
}

/// The request's file, with its header found by the names that the request uses.
pub fn open(request: &Request) -> Result<Table> {
    let time = if let TimeColumn::Named(name) = &request.time {
        Some(name)
    } else {
        None
    };
    let wanted: Vec<&str> = request
        .y
        .iter()
        .chain(&request.x)
        .chain(&request.variance_x)
        .chain(time)
        .map(String::as_str)
        .collect();
    Table::open(&request.path, &request.format, &wanted)
}

/// The data set that a request asks for, transformed and checked.
pub fn load(request: &Request) -> Result<(Dataset, Notes)> {
    let table = open(request)?;
    let numeric = numeric_columns(&table, request)?;
    let time = table.time_column(&request.time, &numeric[..request.y.len()])?;
    let (extract, mut notes) = Extract::of(table, &numeric, time)?;
    Ok((extract.assemble(request, &mut notes)?, notes))
}
