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

use super::cell::{Cell, Row};
use super::heading::Heading;
use super::likeness::{self, Likeness};
use super::pieces;
use super::request::{DateFormat, Notes};
use super::spelling::{self, Numbered};
use tractable_core::series::stamp;
use tractable_core::text::folded;

/// The minimum number of times in a row for it to be taken as a header of times.
const LEAST_TIMES: usize = 3;
/// The minimum number of times in such a header when no label column precedes them.
const LEAST_UNLABELLED_TIMES: usize = 8;
/// The name of the time column in a reshaped table.
pub const TIME: &str = "time";
/// The name of the value column in a reshaped table.
pub const VALUE: &str = "value";

/// A column of the file whose header cell is a time.
pub(super) struct Slot {
    pub(super) column: usize,
    pub(super) time: Cell,
}

/// The header of a table whose time runs across the columns.
pub struct Across {
    /// The row number, in the file, of the header's last row.
    pub header_row: u32,
    /// The dated columns, from left to right. There is always at least one.
    pub(super) slots: Vec<Slot>,
    /// The names of the labels that identify the series in a row.
    pub(super) label_names: Vec<String>,
    /// The indices of the label columns. One column may hold several comma-separated labels, as
    /// `freq,unit,geo` does.
    label_columns: Vec<usize>,
}

/// Returns the time in a header cell, or `None` if the cell is neither a date nor a number. The
/// prefixes and suffixes that publishers and programs add are removed, as in `1990 [YR1990]`,
/// `X1990` or `2024 (p)`.
fn header_time(cell: &Cell) -> Option<Cell> {
    let Cell::Text(text) = cell else {
        return cell.is_value().then(|| cell.clone());
    };
    let bare = text.split(['[', '(', '*']).next()?.trim_end();
    let is_year =
        |rest: &&str| rest.len() >= 4 && rest.bytes().take(4).all(|byte| byte.is_ascii_digit());
    let prefixes = ["X", "x", "Y", "y", "YR", "yr", "F", "FY", "_"];
    let bare = prefixes
        .iter()
        .find_map(|prefix| bare.strip_prefix(prefix).filter(is_year))
        .unwrap_or(bare);
    let cell = Cell::text(bare);
    (stamp::parse(bare).is_some() || cell.plain_number().is_some() || Numbered::of(&cell).is_some())
        .then_some(cell)
}

/// Returns the columns in which `row` holds a date or a number.
fn slots_of(row: &Row) -> Vec<Slot> {
    let slot = |(column, cell)| {
        Some(Slot {
            column,
            time: header_time(cell)?,
        })
    };
    row.cells.iter().enumerate().filter_map(slot).collect()
}

/// Combines a header row of years with the quarters or months in the row `below` it. A year applies
/// to every column up to the next year, so it may be written only once. Returns `None` if `below`
/// has fewer periods than there are years.
fn with_periods(years: &[Slot], below: &Row) -> Option<Vec<Slot>> {
    let mut slots = Vec::new();
    for column in
        (years[0].column..below.width()).filter(|&column| pieces::is_period(below.cell(column)))
    {
        let year = &years[years.partition_point(|slot| slot.column <= column) - 1].time;
        slots.push(Slot {
            column,
            time: Cell::Text(format!("{year} {}", below.cell(column))),
        });
    }
    (slots.len() >= years.len()).then_some(slots)
}

/// Returns whether the header cells are distinct dates, which the values in a data row hardly ever
/// are. Plain numbers must also be monotonic and in a calendar format, such as years.
fn are_times(slots: &[Slot]) -> bool {
    let cells: Vec<Cell> = slots.iter().map(|slot| slot.time.clone()).collect();
    let is_distinct = cells
        .iter()
        .map(ToString::to_string)
        .collect::<HashSet<_>>()
        .len()
        == cells.len();
    let numbers: Option<Vec<f64>> = cells.iter().map(Cell::plain_number).collect();
    let is_dates = match numbers {
        Some(numbers) => {
            let is_calendar = !matches!(
                spelling::guess(&cells, ""),
                Some(DateFormat::Number | DateFormat::Excel | DateFormat::Unix)
            );
            is_calendar && (numbers.is_sorted() || numbers.iter().rev().is_sorted())
        }
        None => likeness::of("", &cells, None) == Some(Likeness::Dates),
    };
    is_distinct && is_dates
}

/// Returns whether the table has the ordinary layout, with time running down the rows, so that
/// `dated_columns` came from a data row. That is so if a row `above` gives most of those columns
/// distinct names, or if the rows `below` hold times in the first column or in the first dated
/// column.
fn runs_down(slots: &[Slot], above: &[Row], below: &[Row]) -> bool {
    let names_them = |row: &Row| {
        let words = slots
            .iter()
            .map(|slot| row.cell(slot.column))
            .filter(|cell| cell.is_word());
        2 * words.map(ToString::to_string).collect::<HashSet<_>>().len() > slots.len()
    };
    let has_times = |column: usize| {
        let cells: Vec<Cell> = below
            .iter()
            .map(|row| row.cell(column))
            .filter(|cell| !cell.is_missing())
            .cloned()
            .collect();
        likeness::of("", &cells, None).is_some() && cells.iter().any(|cell| *cell != cells[0])
    };
    above.iter().any(names_them) || has_times(0) || has_times(slots[0].column)
}

impl Across {
    /// Looks for a header of times in `sample`, the first rows of a file. Only the first row with
    /// `MIN_DATED_COLUMNS` or more dates or numbers is considered.
    ///
    /// Returns `None` if that row is not such a header, or if a name in `y` matches one of its
    /// times, since the user then wants that column.
    pub fn find(sample: &[Row], y: &[&str]) -> Option<Self> {
        let (at, mut slots) = sample
            .iter()
            .map(slots_of)
            .enumerate()
            .find(|(_, slots)| slots.len() >= LEAST_TIMES)?;
        let mut last = at;
        if let Some(finer) = sample
            .get(at + 1)
            .and_then(|below| with_periods(&slots, below))
        {
            slots = finer;
            last += 1;
        }
        let after = (slots[slots.len() - 1].column + 1..sample[at].width())
            .filter(|&column| sample[at].cell(column).is_word());
        let label_columns: Vec<usize> = (0..slots[0].column).chain(after).collect();
        let below = &sample[last + 1..];
        let is_named = slots.iter().any(|slot| {
            y.iter()
                .any(|name| folded(name) == folded(&sample[at].cell(slot.column).to_string()))
        });
        let is_long_enough = slots[0].column > 0 || slots.len() >= LEAST_UNLABELLED_TIMES;
        if below.is_empty()
            || !is_long_enough
            || !are_times(&slots)
            || is_named
            || runs_down(&slots, &sample[..at], below)
        {
            return None;
        }
        let name = |column: usize| match [last, at]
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
        let mut label_names: Vec<String> = label_columns.iter().copied().map(name).collect();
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
            header_row: sample[last].number,
            slots,
            label_names,
            label_columns,
        })
    }

    /// Returns the headings of the labels that identify each row's series.
    pub fn label_headings(&self) -> Vec<Heading> {
        self.label_names
            .iter()
            .map(|name| Heading::called(name))
            .collect()
    }

    /// Returns whether the columns are years and the rows are the quarters or months of a year, so
    /// that the whole table is one series. The first four data rows of `sample` decide.
    pub fn is_grid(&self, sample: &[Row]) -> bool {
        let lines = sample.iter().filter(|row| self.has_values(row));
        self.label_columns.first() == Some(&0)
            && lines
                .take(4)
                .filter(|row| pieces::is_period(row.cell(0)))
                .count()
                == 4
            && self
                .slots
                .iter()
                .all(|slot| slot.time.plain_number().is_some())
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
            .map(Cell::text)
            .collect();
        labels.resize(self.label_names.len(), Cell::Empty);
        labels
    }

    /// Returns whether `row` lies below the header and has a number or a date in a dated column.
    pub(super) fn has_values(&self, row: &Row) -> bool {
        row.number > self.header_row
            && self
                .slots
                .iter()
                .any(|slot| row.cell(slot.column).is_value())
    }

    /// Unpivots one row of the file into long format: one row of labels, time and value for each
    /// dated column. Missing values before the first value and after the last are dropped.
    pub fn melt(&self, row: &Row) -> Vec<Row> {
        if !self.has_values(row) {
            return Vec::new();
        }
        let labels = self.labels(row);
        let is_there = |slot: &Slot| !row.cell(slot.column).is_missing();
        let first = self.slots.iter().position(is_there).unwrap_or(0);
        let last = self.slots.iter().rposition(is_there).unwrap_or(0);
        let melted = |slot: &Slot| Row {
            number: row.number,
            cells: [
                &labels[..],
                &[slot.time.clone(), row.cell(slot.column).clone()],
            ]
            .concat(),
        };
        self.slots[first..=last].iter().map(melted).collect()
    }

    /// Records the header row as a guess, and adds a notice that time runs across the columns.
    pub fn note(&self, source: &str, notes: &mut Notes) {
        notes.guess("header_row", self.header_row);
        notes.notice(format!(
            "time runs across the columns of {source}, from `{}` to `{}`",
            self.slots[0].time,
            self.slots[self.slots.len() - 1].time
        ));
    }
}
