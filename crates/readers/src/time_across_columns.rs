//! Detects tables that have a column for each time and a row for each series, and unpivots (melts)
//! them to long format.
//!
//! ```text
//! country, 2019, 2020, 2021          country, time, value
//! France,   1.1,  0.5,  1.6    →     France,  2019, 1.1
//! Italy,    0.6, -0.1,  1.9          France,  2020, 0.5
//! ```
//!
//! A dated column is one whose header cell is a time. The label columns, such as `country`,
//! identify the series in each row. The module `transpose` turns the same tables into one column
//! for each series.

use std::collections::HashSet;

use tractable_core::series::timestamp;
use tractable_core::stats;
use tractable_core::text::normalise_name;

use super::cell::{Cell, Row};
use super::date_format::{self, YearAndNumber};
use super::heading::Heading;
use super::request::{DateFormat, ReadNotes};
use super::time_components;
use super::time_inference::{self, InferredTimeType};

/// The minimum number of times in a row for it to be taken as a header of times.
const MIN_DATED_COLUMNS: usize = 3;
/// The minimum number of times in such a header when no label column precedes them.
const MIN_UNLABELLED_DATED_COLUMNS: usize = 8;
/// The name of the time column in a reshaped table.
pub const TIME_COLUMN_NAME: &str = "time";
/// The name of the value column in a reshaped table.
pub const VALUE_COLUMN_NAME: &str = "value";

/// A column of the file whose header cell is a time.
pub(super) struct DatedColumn {
    pub(super) column: usize,
    pub(super) time: Cell,
}

/// The header of a table whose time runs across the columns.
pub struct TimeHeader {
    /// The row number, in the file, of the header's last row.
    pub header_row: u32,
    /// The dated columns, from left to right. There is always at least one.
    pub(super) dated_columns: Vec<DatedColumn>,
    /// The names of the labels that identify the series in a row.
    pub(super) label_names: Vec<String>,
    /// The indices of the label columns. One column may hold several comma-separated labels, as
    /// `freq,unit,geo` does.
    label_columns: Vec<usize>,
}

/// Returns the time in a header cell, or `None` if the cell is neither a date nor a number. The
/// prefixes and suffixes that publishers and programs add are removed, as in `1990 [YR1990]`,
/// `X1990` or `2024 (p)`.
fn time_in_header_cell(cell: &Cell) -> Option<Cell> {
    let Cell::Text(text) = cell else {
        return cell.is_number_or_date().then(|| cell.clone());
    };
    let stripped = text.split(['[', '(', '*']).next()?.trim_end();
    let starts_with_year =
        |rest: &&str| rest.len() >= 4 && rest.bytes().take(4).all(|byte| byte.is_ascii_digit());
    let prefixes = ["X", "x", "Y", "y", "YR", "yr", "F", "FY", "_"];
    let stripped = prefixes
        .iter()
        .find_map(|prefix| stripped.strip_prefix(prefix).filter(starts_with_year))
        .unwrap_or(stripped);
    let cell = Cell::from_text(stripped);
    (timestamp::parse(stripped).is_some()
        || cell.plain_number().is_some()
        || YearAndNumber::parse(&cell).is_some())
    .then_some(cell)
}

/// Returns the columns in which `row` holds a date or a number.
fn find_dated_columns(row: &Row) -> Vec<DatedColumn> {
    let to_dated_column = |(column, cell)| {
        Some(DatedColumn {
            column,
            time: time_in_header_cell(cell)?,
        })
    };
    row.cells
        .iter()
        .enumerate()
        .filter_map(to_dated_column)
        .collect()
}

/// Combines a header row of years with the quarters or months in the row `below` it. A year applies
/// to every column up to the next year, so it may be written only once. Returns `None` if `below`
/// has fewer periods than there are years. `years` must be ordered by column, and not be empty.
fn combine_years_with_periods(years: &[DatedColumn], below: &Row) -> Option<Vec<DatedColumn>> {
    let mut dated_columns = Vec::new();
    for column in (years[0].column..below.width())
        .filter(|&column| time_components::is_named_period(below.cell(column)))
    {
        let year =
            &years[years.partition_point(|dated_column| dated_column.column <= column) - 1].time;
        dated_columns.push(DatedColumn {
            column,
            time: Cell::Text(format!("{year} {}", below.cell(column))),
        });
    }
    (dated_columns.len() >= years.len()).then_some(dated_columns)
}

/// Returns whether the header cells are distinct dates, which the values in a data row hardly ever
/// are. Plain numbers must also be monotonic and in a calendar format, such as years.
fn are_distinct_times(dated_columns: &[DatedColumn]) -> bool {
    let cells: Vec<Cell> = dated_columns
        .iter()
        .map(|dated_column| dated_column.time.clone())
        .collect();
    let is_distinct = cells
        .iter()
        .map(ToString::to_string)
        .collect::<HashSet<_>>()
        .len()
        == cells.len();
    // The empty column name means that only the cells are evidence of a time.
    let numbers: Option<Vec<f64>> = cells.iter().map(Cell::plain_number).collect();
    let is_dates = match numbers {
        Some(numbers) => {
            let is_calendar = !matches!(
                date_format::infer_format(&cells, ""),
                Some(DateFormat::Number | DateFormat::Excel | DateFormat::Unix)
            );
            is_calendar && stats::is_monotonic(&numbers)
        }
        None => time_inference::infer_time_type("", &cells, None) == Some(InferredTimeType::Dates),
    };
    is_distinct && is_dates
}

/// Returns whether the table has the ordinary layout, with time running down the rows, so that
/// `dated_columns` came from a data row. That is so if a row `above` gives most of those columns
/// distinct names, or if the rows `below` hold times in the first column or in the first dated
/// column.
fn time_runs_down_rows(dated_columns: &[DatedColumn], above: &[Row], below: &[Row]) -> bool {
    let names_the_columns = |row: &Row| {
        let labels = dated_columns
            .iter()
            .map(|dated_column| row.cell(dated_column.column))
            .filter(|cell| cell.is_label());
        2 * labels
            .map(ToString::to_string)
            .collect::<HashSet<_>>()
            .len()
            > dated_columns.len()
    };
    // The empty column name means that only the cells are evidence of a time.
    let has_times = |column: usize| {
        let cells: Vec<Cell> = below
            .iter()
            .map(|row| row.cell(column))
            .filter(|cell| !cell.is_missing())
            .cloned()
            .collect();
        time_inference::infer_time_type("", &cells, None).is_some()
            && cells.iter().any(|cell| *cell != cells[0])
    };
    above.iter().any(names_the_columns) || has_times(0) || has_times(dated_columns[0].column)
}

impl TimeHeader {
    /// Looks for a header of times in `sample`, the first rows of a file. Only the first row with
    /// `MIN_DATED_COLUMNS` or more dates or numbers is considered.
    ///
    /// Returns `None` if that row is not such a header, or if a name in `y` matches one of its
    /// times, since the user then wants that column.
    pub fn detect(sample: &[Row], y: &[&str]) -> Option<Self> {
        let (first_header_row, mut dated_columns) = sample
            .iter()
            .map(find_dated_columns)
            .enumerate()
            .find(|(_, dated_columns)| dated_columns.len() >= MIN_DATED_COLUMNS)?;
        let mut last_header_row = first_header_row;
        if let Some(with_periods) = sample
            .get(first_header_row + 1)
            .and_then(|below| combine_years_with_periods(&dated_columns, below))
        {
            dated_columns = with_periods;
            last_header_row += 1;
        }
        let trailing_labels = (dated_columns[dated_columns.len() - 1].column + 1
            ..sample[first_header_row].width())
            .filter(|&column| sample[first_header_row].cell(column).is_label());
        let label_columns: Vec<usize> = (0..dated_columns[0].column)
            .chain(trailing_labels)
            .collect();
        let below = &sample[last_header_row + 1..];
        let y_names_a_time = dated_columns.iter().any(|dated_column| {
            y.iter().any(|name| {
                normalise_name(name)
                    == normalise_name(
                        &sample[first_header_row]
                            .cell(dated_column.column)
                            .to_string(),
                    )
            })
        });
        let is_long_enough =
            dated_columns[0].column > 0 || dated_columns.len() >= MIN_UNLABELLED_DATED_COLUMNS;
        if below.is_empty()
            || !is_long_enough
            || !are_distinct_times(&dated_columns)
            || y_names_a_time
            || time_runs_down_rows(&dated_columns, &sample[..first_header_row], below)
        {
            return None;
        }
        let label_name = |column: usize| match [last_header_row, first_header_row]
            .map(|row| sample[row].cell(column))
            .into_iter()
            .find(|cell| !cell.is_empty())
        {
            // In a corner cell such as `geo\TIME_PERIOD`, the text before the backslash names the
            // labels, and the rest names the times.
            Some(cell) => cell
                .to_string()
                .split('\\')
                .next()
                .unwrap_or_default()
                .into(),
            None => format!("column{}", column + 1),
        };
        let mut label_names: Vec<String> = label_columns.iter().copied().map(label_name).collect();
        // A single heading such as `freq,unit,geo` is split, if the first row below has as many
        // commas.
        if let [joined] = &label_names[..]
            && joined.matches(',').count()
                == below[0]
                    .cell(label_columns[0])
                    .to_string()
                    .matches(',')
                    .count()
        {
            label_names = joined.split(',').map(|name| name.trim().into()).collect();
        }
        Some(Self {
            header_row: sample[last_header_row].number,
            dated_columns,
            label_names,
            label_columns,
        })
    }

    /// Returns the headings of the labels that identify each row's series.
    pub fn label_headings(&self) -> Vec<Heading> {
        self.label_names
            .iter()
            .map(|name| Heading::new(name))
            .collect()
    }

    /// Returns whether the columns are years and the rows are the quarters or months of a year, so
    /// that the whole table is one series. The first four data rows of `sample` decide.
    pub fn is_period_by_year(&self, sample: &[Row]) -> bool {
        let data_rows = sample.iter().filter(|row| self.has_values(row));
        self.label_columns.first() == Some(&0)
            && data_rows
                .take(4)
                .filter(|row| time_components::is_named_period(row.cell(0)))
                .count()
                == 4
            && self
                .dated_columns
                .iter()
                .all(|dated_column| dated_column.time.plain_number().is_some())
    }

    /// Returns the labels of `row`, one for each of `label_names`. A cell that holds several labels
    /// is split at its commas.
    pub(super) fn labels(&self, row: &Row) -> Vec<Cell> {
        if self.label_names.len() == self.label_columns.len() {
            return self
                .label_columns
                .iter()
                .map(|&column| row.cell(column).clone())
                .collect();
        }
        let mut labels: Vec<Cell> = row
            .cell(self.label_columns[0])
            .to_string()
            .splitn(self.label_names.len(), ',')
            .map(Cell::from_text)
            .collect();
        labels.resize(self.label_names.len(), Cell::Empty);
        labels
    }

    /// Returns whether `row` lies below the header and has a number or a date in a dated column.
    pub(super) fn has_values(&self, row: &Row) -> bool {
        row.number > self.header_row
            && self
                .dated_columns
                .iter()
                .any(|dated_column| row.cell(dated_column.column).is_number_or_date())
    }

    /// Unpivots one row of the file into long format: one row of labels, time and value for each
    /// dated column. Missing values before the first value and after the last are dropped.
    pub fn melt(&self, row: &Row) -> Vec<Row> {
        if !self.has_values(row) {
            return Vec::new();
        }
        let labels = self.labels(row);
        let is_present = |dated_column: &DatedColumn| !row.cell(dated_column.column).is_missing();
        let first = self.dated_columns.iter().position(is_present).unwrap_or(0);
        let last = self.dated_columns.iter().rposition(is_present).unwrap_or(0);
        let to_long_row = |dated_column: &DatedColumn| Row {
            number: row.number,
            cells: [
                &labels[..],
                &[
                    dated_column.time.clone(),
                    row.cell(dated_column.column).clone(),
                ],
            ]
            .concat(),
        };
        self.dated_columns[first..=last]
            .iter()
            .map(to_long_row)
            .collect()
    }

    /// Records the header row as a guess, and adds a notice that time runs across the columns.
    pub fn record_layout(&self, source: &str, notes: &mut ReadNotes) {
        notes.record_guess("header_row", self.header_row);
        notes.add_notice(format!(
            "time runs across the columns of {source}, from `{}` to `{}`",
            self.dated_columns[0].time,
            self.dated_columns[self.dated_columns.len() - 1].time
        ));
    }
}
