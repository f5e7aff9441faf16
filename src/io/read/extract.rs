//! From the cells of the wanted columns to a checked data set.

use std::sync::{Arc, OnceLock};

use super::cell::{Cell, Row};
use super::column::{self, Hint};
use super::dates::{self, Dated};
use super::order::{self, Timeline};
use super::request::{Format, Notes, Request};
use super::serial::Epoch;
use super::stacked::Stacking;
use super::table::Table;
use super::timing::Timing;
use crate::error::{Error, Result, refuse};
use crate::io::memory;
use crate::remark::Remark;
use crate::series::{Dataset, Fault, Series, Times, modelled};
use crate::{limits, text};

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
    /// Where the columns of numbers stand in the table.
    positions: Arc<[usize]>,
    timing: Option<Timing>,
    epoch: Epoch,
    is_shuffled: bool,
    stacking: Arc<OnceLock<Option<Stacking>>>,
    columns: Vec<Vec<Cell>>,
    /// The number of each row in the file.
    pub rows: Vec<u32>,
    text_bytes: usize,
}

impl Extract {
    /// Empty, for these columns of the table.
    pub fn new(table: &Table, numeric: &[usize], timing: Option<Timing>) -> Self {
        let mut names: Vec<String> = numeric
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        names.extend(timing.as_ref().map(Timing::name));
        Self {
            source: table.source.clone(),
            hint: table.decimal_hint(),
            columns: vec![Vec::new(); names.len()],
            names,
            positions: numeric.into(),
            timing,
            epoch: table.epoch,
            is_shuffled: table.is_shuffled,
            stacking: Arc::default(),
            rows: Vec::new(),
            text_bytes: 0,
        }
    }

    /// Adds its columns from a row of the table that it was made for.
    pub fn push_row(&mut self, row: Row) -> Result<()> {
        let time = self.timing.as_mut().map(|timing| timing.cell(&row));
        let positions = self.positions.clone();
        self.push(
            row.number,
            positions
                .iter()
                .map(|&column| row.cell(column).clone())
                .chain(time),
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
        if self.text_bytes > limits::TEXT_BYTES {
            refuse!(
                "{}, row {row}: the columns in use hold more than {} of text, the limit. Check that they are the right ones",
                self.source,
                text::bytes(limits::TEXT_BYTES as f64)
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
            self.text_bytes += cell.text_bytes();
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

    /// The times of all rows, if there is a time column.
    pub fn dated(&self, format: &Format, notes: &mut Notes) -> Result<Option<Dated>> {
        if self.timing.is_none() {
            return Ok(None);
        }
        let column = self.names.len() - 1;
        notes.guess("time", &self.names[column]);
        dates::read_column(
            &self.columns[column],
            &self.names[column],
            format.dates.as_ref(),
            self.epoch,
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
            flags,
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
        if !flags.is_empty() {
            notes.notice(format!(
                "the values of `{name}` are read without the flags after them: {}",
                text::list(&flags)
            ));
        }
        let code_of = |&value: &f64| {
            SUSPECT_CODES
                .into_iter()
                .find(|&code| column::is_code(value, code))
        };
        if let Some(code) = values.iter().find_map(code_of)
            && values.iter().all(|&value| {
                column::is_code(value, code) || value.is_nan() || value > CODE_MARGIN * code
            })
        {
            notes.remarks.push(Remark::Warning(format!(
                "`{name}` holds {code}, which often marks a missing value. If it does, set \
                 data.missing = [\"{code}\"]"
            )));
        }
        Ok(Series::new(name, values))
    }

    /// All the rows, for want of times to choose by.
    fn untimed(&self, request: &Request, notes: &Notes) -> Result<Vec<usize>> {
        if request.from.is_some() || request.to.is_some() || request.format.frequency.is_some() {
            refuse!(
                "{}: data.from, data.to and data.frequency need a time column. Set data.time, or use data.first_row and data.last_row",
                self.source
            );
        }
        let all: Vec<usize> = (0..self.rows.len()).collect();
        order::require_one_table(
            &self.source,
            &order::tables_of(&notes.tables, &self.rows, &all),
        )?;
        Ok(all)
    }

    /// The rows that are asked for, oldest first, and the times of all rows.
    pub fn order(
        &self,
        request: &Request,
        notes: &mut Notes,
    ) -> Result<(Vec<usize>, Option<Times>)> {
        let before = notes.clone();
        let dated = if self.rows.is_empty() {
            None
        } else {
            self.dated(&request.format, notes)?
        };
        let (Some(dated), Some(timing)) = (dated, &self.timing) else {
            return Ok((self.untimed(request, notes)?, None));
        };
        if timing.is_count && dated.times.values.is_sorted_by(|a, b| a < b) {
            *notes = before;
            return Ok((self.untimed(request, notes)?, None));
        }
        let timeline = Timeline {
            source: &self.source,
            rows: &self.rows,
            dated: &dated,
            timing,
            request,
            is_shuffled: self.is_shuffled,
            stacking: &self.stacking,
        };
        Ok((timeline.order(notes)?, Some(dated.times)))
    }

    /// The chosen rows as they stand, with every column of numbers in `y`.
    pub fn dataset(&self, request: &Request, notes: &mut Notes) -> Result<Dataset> {
        let (chosen, times) = self.order(request, notes)?;
        let mut y = Vec::new();
        for column in 0..self.positions.len() {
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

    /// The data set to model, for the columns of `y`, `x`, `variance_x` and the exposure in that order.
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
