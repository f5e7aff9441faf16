//! Collects the cells of the columns that a model uses, and converts them to a validated `Dataset`.
//!
//! A row index is a position among the collected rows, and a row number is the row's number in the
//! file. `selected` always holds row indices, oldest time first. A factor is a categorical
//! regressor, and its levels are its distinct labels.

use std::sync::{Arc, OnceLock};

use super::cell::{Cell, Row};
use super::column::{self, Hint};
use super::dates::{self, Dated};
use super::labels;
use super::order::{self, Timeline};
use super::request::{Format, Notes, Request};
use super::roles::FactorColumn;
use super::serial::Epoch;
use super::stacked::Stacking;
use super::table::Table;
use super::timing::Timing;
use crate::process::memory;
use tractable_core::error::{Error, Result, refuse};
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::{
    Absent, Dataset, Extent, Factor, Fault, Frequency, PeriodDate, Series, Times, missing_code,
    modelled, read_bound,
};
use tractable_core::stats;
use tractable_core::text;

/// The bytes of memory that one cell takes while it is converted to a number or a time, as measured
/// on text files.
const CELL_BYTES: f64 = 100.0;
/// The number of rows between checks on the memory.
const CHECK_EVERY: usize = 1 << 16;

/// The minimum number of dashes in a column for a warning, in place of a notice, that they may mean
/// zero.
const SEVERAL_DASHES: usize = 3;
/// The minimum fraction of dashes, between a column's first and last numbers, for a warning that
/// they may mean zero. Holidays take up to 4% of weekdays, and a few lost values take less.
const FREQUENT_DASHES: f64 = 0.05;

/// The unparsed cells of some columns of a table, stored column by column.
#[derive(Clone)]
pub struct Extract {
    /// The name of the file in messages.
    source: String,
    hint: Hint,
    /// The names of the numeric columns, then of the factors, and last of the time if there is one.
    pub names: Vec<String>,
    /// The index in the table of each numeric column, and then of each factor.
    positions: Arc<[usize]>,
    /// The number of factors at the end of `table_columns`.
    factor_count: usize,
    timing: Option<Timing>,
    /// The origin of spreadsheet serial dates.
    epoch: Epoch,
    /// Whether the rows come from unpivoting a table, and so need not be in order of time.
    is_shuffled: bool,
    /// A cache of the columns that identify the series in a long-format file. It is filled when a
    /// repeated time has to be explained, and all clones share it.
    stacking: Arc<OnceLock<Option<Stacking>>>,
    /// The cells of each column, in the order of `names`.
    columns: Vec<Vec<Cell>>,
    /// The number in the file of each collected row.
    pub rows: Vec<u32>,
    /// The total bytes of text in the collected cells.
    text_bytes: usize,
}

/// Returns whether the dashes at `dash_indices` are too frequent among `values` to be a few lost
/// observations. Dashes before the first number and after the last are not counted, since they only
/// pad a short series.
fn are_frequent(dashes: &[usize], values: &[f64]) -> bool {
    let first = values.iter().position(|value| !value.is_nan()).unwrap_or(0);
    let last = values
        .iter()
        .rposition(|value| !value.is_nan())
        .unwrap_or(0);
    let within = dashes
        .iter()
        .filter(|at| (first..last).contains(at))
        .count();
    within >= SEVERAL_DASHES && within as f64 >= FREQUENT_DASHES * (last - first + 1) as f64
}

/// Returns the span of time over which a period without a row counts as zero. The span starts at
/// `data.from`, or else at the first of `series_times`, and ends at `data.to`, or else at the end
/// of the file. It never extends beyond `file_times`, the times of all rows.
fn span_of_zeros(request: &Request, own: &Times, all: &Times) -> Option<Extent> {
    let bound = |written: &Option<String>| read_bound(written.as_ref()?, own.kind);
    let mut span = Extent {
        first: *own.values.first()?,
        last: *own.values.last()?,
    };
    if all.kind != own.kind {
        return Some(span);
    }
    if let Some(from) = bound(&request.from) {
        let earliest = stats::min(all.values.iter().copied());
        span.first = span.first.min(from.first.max(earliest));
    }
    let to = bound(&request.to).map_or(f64::INFINITY, |to| to.last);
    span.last = span
        .last
        .max(to.min(stats::max(all.values.iter().copied())));
    Some(span)
}

impl Extract {
    /// Creates an empty collection for the `value_columns` of `table`, and for its time if there
    /// are `time_columns`.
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
            factor_count: 0,
            timing,
            epoch: table.epoch,
            is_shuffled: table.is_shuffled,
            stacking: Arc::default(),
            rows: Vec::new(),
            text_bytes: 0,
        }
    }

    /// Marks the last `factors.len()` value columns as factors, and gives them the names in
    /// `factors`.
    pub fn with_factors(mut self, factors: &[FactorColumn]) -> Self {
        self.factor_count = factors.len();
        let first = self.positions.len() - factors.len();
        for (name, factor) in self.names[first..].iter_mut().zip(factors) {
            name.clone_from(&factor.name);
        }
        self
    }

    /// Appends the relevant cells of `row`, which is a full row of the table that was passed to
    /// `new`.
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

    /// Appends one cell to each column, in the order of `names`. Returns an error at the limits on
    /// rows, cells, text and memory.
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

    /// Converts the error in one cell of `column` to a message that gives the file, the row, the
    /// column and the cell's contents.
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

    /// Parses the times of all collected rows. Returns `None` if there is no time column.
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

    /// Parses the `selected` rows of a numeric column, and adds remarks on percent signs, flags,
    /// dashes and suspected missing-value codes to `notes`.
    pub fn numbers(
        &self,
        column: usize,
        chosen: &[usize],
        format: &Format,
        notes: &mut Notes,
    ) -> Result<Series> {
        let cells: Vec<&Cell> = chosen.iter().map(|&at| &self.columns[column][at]).collect();
        let read = column::read(&cells, format, self.hint);
        let column::Numbers {
            values,
            mark,
            in_percent,
            flags,
            dashes,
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
        notes.remarks.extend(missing_code::warnings(name, &values));
        if let Some(&first) = dashes.first() {
            let text = format!(
                "`{name}` has a dash in {}, first in row {}, and it is read as a missing value. Some \
                 agencies, such as Destatis, write it for zero, and leaving zeros out biases the fit. \
                 Set data.zero_marks = [{mark}] if it means zero, or data.missing = [{mark}] if not",
                text::count(dashes.len(), "row"),
                self.rows[chosen[first]],
                mark = text::quoted(&cells[first].to_string())
            );
            notes.remarks.push(if are_frequent(&dashes, &values) {
                Remark::Warning(text)
            } else {
                Remark::Notice(text)
            });
        }
        Ok(Series::new(name, values))
    }

    /// Encodes the `selected` rows of a factor's column. Returns the factor with its levels, and a
    /// series that holds the index of each row's level.
    fn factor(
        &self,
        column: usize,
        chosen: &[usize],
        request: &Request,
        notes: &mut Notes,
    ) -> (Factor, Series) {
        let name = &self.names[column];
        let cells: Vec<&Cell> = chosen.iter().map(|&at| &self.columns[column][at]).collect();
        let first = (request.factor_levels.get(&text::folded(name))).map_or(&[][..], Vec::as_slice);
        let labels::Labels { levels, codes } = labels::read(&cells, &request.format.missing, first);
        if let Some(label) = labels::unmatched(first, &levels) {
            notes.notice(format!(
                "the factor `{name}` is never `{}` (data.factor_levels), so that is not its \
                 reference level. Its levels are {}",
                text::excerpt(label),
                text::list(&levels)
            ));
        }
        if let Some(level) = levels.iter().find(|level| Cell::text(level).is_missing()) {
            notes.notice(format!(
                "`{level}` is a level of the factor `{name}`; data.missing would make it a missing value"
            ));
        }
        let factor = Factor {
            name: name.clone(),
            levels,
            calendar: None,
        };
        (factor, Series::new(name, codes))
    }

    /// Returns the indices of all rows, for data without times. Returns an error if the request
    /// selects rows by time, or if the file holds several tables.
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

    /// Returns the indices of the requested rows, oldest first, and the times of all rows. The
    /// times are `None` if there is no time column, or if it only counts rows that are already in
    /// order.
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
        let chosen = timeline.order(notes)?;
        let written_as = chosen.first().and_then(|&at| dated.frequencies.get(at));
        // A week such as 2020-W03 is stored as its first day, so it marks the start of its period.
        // A month or a year may only be the label of a longer period, so then the column's name
        // decides.
        notes.period_date = if written_as == Some(&Frequency::Weekly) {
            Some(PeriodDate::Start)
        } else {
            PeriodDate::of_column(&timing.name())
        };
        Ok((chosen, Some(dated.times)))
    }

    /// Returns the requested rows without transforms, with every numeric column in `y` and the
    /// level codes of every factor in `x`.
    pub fn dataset(&self, request: &Request, notes: &mut Notes) -> Result<Dataset> {
        let (chosen, times) = self.order(request, notes)?;
        self.dataset_of(&chosen, times.as_ref(), request, notes)
    }

    /// Parses the `selected` rows of every column, with the numeric columns in `y` and the level
    /// codes of the factors in `x`. `times` are those of all rows.
    fn dataset_of(
        &self,
        chosen: &[usize],
        times: Option<&Times>,
        request: &Request,
        notes: &mut Notes,
    ) -> Result<Dataset> {
        let mut data = Dataset {
            source: self.source.clone(),
            time: times.map(|times| times.select(chosen)),
            rows: chosen.iter().map(|&at| self.rows[at]).collect(),
            zone_offsets: notes.zone_offsets.clone(),
            ..Dataset::default()
        };
        let first_factor = self.positions.len() - self.factor_count;
        for column in 0..first_factor {
            data.y
                .push(self.numbers(column, chosen, &request.format, notes)?);
        }
        for column in first_factor..self.positions.len() {
            let (factor, codes) = self.factor(column, chosen, request, notes);
            data.factors.push(factor);
            data.x.push(codes);
        }
        Ok(data)
    }

    /// Returns the transformed and validated data set to model. The columns must be those of `y`,
    /// `x`, `variance_x`, the exposure and the factors, in that order. `panel_times` are the
    /// distinct times of all series in a long-format panel, if they are known.
    pub fn assemble(
        &self,
        request: &Request,
        panel_times: Option<&Times>,
        notes: &mut Notes,
    ) -> Result<Dataset> {
        let (chosen, times) = self.order(request, notes)?;
        let mut data = self.dataset_of(&chosen, times.as_ref(), request, notes)?;
        let codes = std::mem::take(&mut data.x);
        let given =
            request.x.len() + request.variance_x.len() + usize::from(request.exposure.is_some());
        data.x = data.y.split_off(data.y.len() - given);
        data.assign_roles(request.variance_x.len(), request.exposure.is_some());
        data.x.extend(codes);
        let mut recipe = request.recipe(&data);
        recipe.period_date = recipe.period_date.or(notes.period_date);
        if request.absent == Some(Absent::Zero)
            && let (Some(own), Some(all)) = (&data.time, panel_times.or(times.as_ref()))
        {
            recipe.absent.span = span_of_zeros(request, own, all);
            recipe.absent.panel_times = panel_times.cloned();
        }
        modelled(data, &recipe, &mut notes.remarks)
    }
}
