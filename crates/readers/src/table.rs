//! A file of any kind as named columns and a stream of data rows.

use super::cell::{Cell, Row, Rows};
use super::column::Hint;
use super::columnar::Columnar;
use super::heading::Heading;
use super::number;
use super::request::{Format, Label, Notes};
use super::rows::{Shape, Sorter};
use super::selection::Selection;
use super::serial::Epoch;
use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, folded};

/// The names that a table should have.
#[derive(Default)]
pub struct Wanted<'a> {
    /// Empty if any column will do.
    pub y: Vec<&'a str>,
    /// Regressors and the like.
    pub given: Vec<&'a str>,
    pub time: Vec<&'a str>,
    pub is_long_panel: bool,
}

impl<'a> Wanted<'a> {
    /// Those that must hold numbers.
    pub fn numeric(&self) -> Vec<&'a str> {
        [self.y.as_slice(), &self.given].concat()
    }

    /// The names and the labels in `data.where` that the file should spell, which tell its encoding.
    pub fn texts(&self, format: &'a Format) -> Vec<&'a str> {
        let mut texts = [self.numeric(), self.time.clone()].concat();
        for condition in &format.conditions {
            texts.push(&condition.column);
            for value in &condition.values {
                if let Label::Text(label) = value {
                    texts.push(label);
                }
            }
        }
        texts
    }

    /// The name by which a sheet and a header are known.
    pub fn first(&self) -> Option<&'a str> {
        self.y
            .iter()
            .chain(&self.given)
            .chain(&self.time)
            .next()
            .copied()
    }
}

/// What is still to be read of a table.
pub enum Remainder {
    /// The rows after the sample.
    Rows(Rows),
    /// All of it, since the columns in use are not known yet.
    Columns(Box<dyn Columnar>),
}

/// A file that is open and whose header is known.
pub struct Table {
    pub source: String,
    pub headings: Vec<Heading>,
    pub notes: Notes,
    pub format: Format,
    pub epoch: Epoch,
    /// Whether its columns are the file's rows.
    pub is_transposed: bool,
    /// Whether its layout leaves the rows in no order of time.
    pub is_shuffled: bool,
    /// The first data rows, and the columns that are too bulky to be in them.
    pub(super) sample: Vec<Row>,
    pub(super) unsampled: Vec<usize>,
    pub(super) remainder: Remainder,
    pub(super) shape: Shape,
    /// Which rows of the sample are data, once that has been asked.
    data_rows: std::cell::OnceCell<Vec<usize>>,
}

impl Table {
    /// With no columns and no rows yet.
    pub(super) fn empty(source: &str, format: &Format, notes: Notes) -> Self {
        Self {
            source: source.into(),
            headings: Vec::new(),
            notes,
            format: format.clone(),
            epoch: Epoch::default(),
            is_transposed: false,
            is_shuffled: false,
            sample: Vec::new(),
            unsampled: Vec::new(),
            remainder: Remainder::Rows(Box::new(std::iter::empty())),
            shape: Shape::default(),
            data_rows: std::cell::OnceCell::new(),
        }
    }

    /// The names of the columns.
    pub fn names(&self) -> Vec<&str> {
        self.headings
            .iter()
            .map(|heading| heading.name.as_str())
            .collect()
    }

    /// The column of that name: as written, else ignoring case and padding, else by any header
    /// cell.
    pub fn find(&self, name: &str, key: &str) -> Result<usize> {
        let wanted = folded(name);
        let tests: [&dyn Fn(&Heading) -> bool; 3] = [
            &|heading| heading.name == name,
            &|heading| folded(&heading.name) == wanted,
            &|heading| heading.aliases.iter().any(|alias| folded(alias) == wanted),
        ];
        for test in tests {
            let found: Vec<usize> = (0..self.headings.len())
                .filter(|&column| test(&self.headings[column]))
                .collect();
            match found[..] {
                [] => {}
                [column] => return Ok(column),
                _ => {
                    let names: Vec<String> = found
                        .iter()
                        .map(|&column| {
                            format!(
                                "`{}` (or `column{}`)",
                                self.headings[column].name,
                                column + 1
                            )
                        })
                        .collect();
                    refuse!(
                        "{} has several columns called `{name}` ({key}). Choose one of {}",
                        self.source,
                        names.join(", ")
                    );
                }
            }
        }
        let hint = if self.names().concat().is_ascii() {
            ""
        } else {
            ". If the names look garbled, set data.encoding"
        };
        refuse!(
            "{} has no column `{name}` ({key}). {}{hint}",
            self.source,
            text::choices(name, &self.names())
        )
    }

    /// A column's cells in the first rows of data.
    pub fn sampled(&self, column: usize) -> impl Iterator<Item = &Cell> + Clone {
        let is_data = |&at: &usize| {
            self.shape
                .body
                .as_ref()
                .is_none_or(|body| body.is_data(&self.sample[at]))
        };
        let rows = self
            .data_rows
            .get_or_init(|| (0..self.sample.len()).filter(is_data).collect());
        rows.iter().map(move |&at| self.sample[at].cell(column))
    }

    /// Whether anything is known of what a column holds.
    pub fn is_sampled(&self, column: usize) -> bool {
        !self.unsampled.contains(&column)
    }

    /// Whether a column is worth a closer look for the time. Prices with decimals are not, and wide tables have thousands of them.
    pub fn may_be_time(&self, column: usize) -> bool {
        let is_amount =
            |value: f64| value.fract() != 0.0 && !super::spelling::YEARS.contains(&value);
        let starts_with_amount = self
            .sampled(column)
            .find(|cell| !cell.is_missing())
            .and_then(Cell::plain_number)
            .is_some_and(is_amount);
        if self.is_transposed {
            return column == 0;
        }
        !starts_with_amount
            || super::names::mentions_time(&self.headings[column].name)
            || super::names::is_time(&self.headings[column].name)
    }

    /// Whether a column only counts or names the rows.
    pub fn is_index(&self, column: usize) -> bool {
        let counts_from = |first: usize| {
            self.sampled(column)
                .zip(first..)
                .all(|(cell, row)| cell.to_string() == row.to_string())
        };
        self.headings[column].is_index || counts_from(0) || counts_from(1)
    }

    /// Whether most of a column's values are numbers.
    pub fn is_numeric(&self, column: usize) -> bool {
        let numbers = self
            .sampled(column)
            .filter(|cell| {
                matches!(cell, Cell::Number(_) | Cell::Formula)
                    || number::is_number(&cell.to_string())
            })
            .count();
        2 * numbers
            > self
                .sampled(column)
                .filter(|cell| !cell.is_missing())
                .count()
    }

    /// Whether a column holds anything but numbers and missing values, for the most part.
    pub fn is_words(&self, column: usize) -> bool {
        !self.is_numeric(column) && self.sampled(column).any(|cell| !cell.is_missing())
    }

    /// The decimal mark that the file as a whole suggests, for a column that does not settle it.
    pub fn decimal_hint(&self) -> Hint {
        let cells = self.sample.iter().flat_map(|row| &row.cells);
        Hint::new(
            cells.filter_map(|cell| {
                if let Cell::Text(text) = cell {
                    Some(text.as_str())
                } else {
                    None
                }
            }),
            self.shape.delimiter,
        )
    }

    /// The rows between `first_row` and `last_row`, data or not, with at least the `used` columns.
    fn take_rows(&mut self, used: &[usize]) -> Result<Rows> {
        let sample = std::mem::take(&mut self.sample);
        self.data_rows.take();
        let rows = match std::mem::replace(
            &mut self.remainder,
            Remainder::Rows(Box::new(std::iter::empty())),
        ) {
            Remainder::Rows(rest) => Box::new(sample.into_iter().map(Ok).chain(rest)),
            Remainder::Columns(columns) => {
                let mut used = used.to_vec();
                used.sort_unstable();
                used.dedup();
                columns.rows(&used)?
            }
        };
        let first = self.format.first_row.unwrap_or(0);
        let last = self.format.last_row.unwrap_or(usize::MAX);
        let is_outside = |row: &Result<Row>, test: &dyn Fn(usize) -> bool| {
            row.as_ref().is_ok_and(|row| test(row.number as usize))
        };
        let rows = rows.take_while(move |row| !is_outside(row, &|number| number > last));
        Ok(Box::new(rows.filter(move |row| {
            !is_outside(row, &|number| number < first)
        })))
    }

    /// The same with every column that is not too bulky.
    pub(super) fn all_rows(&mut self) -> Result<Rows> {
        let used: Vec<usize> = (0..self.shape.columns)
            .filter(|&column| self.is_sampled(column))
            .collect();
        self.take_rows(&used)
    }

    /// Shows `visit` every data row that `data.where` keeps, and returns what was noticed. Cells outside the
    /// `used` columns may be left empty.
    pub fn read(
        mut self,
        used: &[usize],
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<Notes> {
        let mut selection = Selection::new(&self.format.conditions, |name| {
            self.find(name, "data.where")
        })?;
        let rows = self.take_rows(&[used, &selection.columns].concat())?;
        let mut sorter = Sorter::new(&self.source, &self.format, &self.shape);
        let mut visit_kept = |row: Row| {
            if selection.keeps(&row) {
                visit(row)
            } else {
                Ok(())
            }
        };
        for row in rows {
            sorter.take(row?, &mut visit_kept)?;
        }
        selection.require_any(&self.source)?;
        sorter.finish(&mut self.notes);
        Ok(self.notes)
    }
}
