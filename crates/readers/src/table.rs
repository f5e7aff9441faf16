//! A file of any format, presented as named columns and a stream of data rows.
//!
//! A `Table` keeps a sample of its first rows in memory, from which the types of its columns are
//! inferred. The other rows are decoded only when `read` is called. The module `open_table`
//! constructs it.

use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, normalise_name};

use super::cell::{Cell, Row, RowStream};
use super::columnar::ColumnarSource;
use super::heading::Heading;
use super::number_parser;
use super::numeric_column::DecimalHint;
use super::request::{FilterValue, ReadNotes, ReadOptions};
use super::row_classifier::{RowClassifier, RowStructure};
use super::row_filter::RowFilter;
use super::serial_dates::Epoch;

/// The column names that a request expects a table to have. They guide the choice of the encoding,
/// the sheet, the header and the layout.
#[derive(Default)]
pub struct RequestedColumns<'a> {
    /// The names of the series to model. The vector is empty if the user has not chosen any.
    pub y: Vec<&'a str>,
    /// The names of the numeric regressors and of any exposure.
    pub regressors: Vec<&'a str>,
    /// The names of the time columns, if the user has given them.
    pub time: Vec<&'a str>,
    /// Whether the request has `data.by`, and so expects a panel in long format.
    pub is_long_panel: bool,
}

impl<'a> RequestedColumns<'a> {
    /// Returns the names of the columns that must hold numbers.
    pub fn numeric(&self) -> Vec<&'a str> {
        [self.y.as_slice(), &self.regressors].concat()
    }

    /// Returns the texts that the file should contain, which help to sniff its encoding: the column
    /// names, and the names and labels in `data.where`.
    pub fn expected_texts(&self, options: &'a ReadOptions) -> Vec<&'a str> {
        let mut texts = [self.numeric(), self.time.clone()].concat();
        for condition in &options.conditions {
            texts.push(&condition.column);
            for value in &condition.values {
                if let FilterValue::Text(label) = value {
                    texts.push(label);
                }
            }
        }
        texts
    }

    /// Returns the first requested name, by which the sheet and the header row are recognised.
    pub fn first_name(&self) -> Option<&'a str> {
        self.y
            .iter()
            .chain(&self.regressors)
            .chain(&self.time)
            .next()
            .copied()
    }
}

/// The part of a table that has still to be read.
pub enum UnreadData {
    /// The rows that follow the sample.
    Rows(RowStream),
    /// A whole columnar source. It is read again from its first row once the columns in use are
    /// known.
    Columns(Box<dyn ColumnarSource>),
}

/// An open data file whose column names are known, and whose rows can be read once.
pub struct Table {
    /// The name of the file in messages.
    pub source: String,
    pub headings: Vec<Heading>,
    pub notes: ReadNotes,
    pub options: ReadOptions,
    /// The origin of spreadsheet serial dates.
    pub epoch: Epoch,
    /// Whether the table was transposed, so that its columns are rows of the file.
    pub is_transposed: bool,
    /// Whether the table was unpivoted to long format, so that its rows need not be in order of
    /// time.
    pub is_unpivoted: bool,
    /// The first rows below the header.
    pub(super) sample: Vec<Row>,
    /// The columns that were too costly to decode for the sample, in which their cells are empty.
    pub(super) unsampled_columns: Vec<usize>,
    pub(super) unread: UnreadData,
    /// The rules that tell data rows from titles and footers, and the fields that a row may have.
    pub(super) structure: RowStructure,
    /// A cache of the indices of the data rows in `sample`.
    data_rows: std::cell::OnceCell<Vec<usize>>,
}

impl Table {
    /// Creates a table with no columns and no rows.
    pub(super) fn empty(source: &str, options: &ReadOptions, notes: ReadNotes) -> Self {
        Self {
            source: source.into(),
            headings: Vec::new(),
            notes,
            options: options.clone(),
            epoch: Epoch::default(),
            is_transposed: false,
            is_unpivoted: false,
            sample: Vec::new(),
            unsampled_columns: Vec::new(),
            unread: UnreadData::Rows(Box::new(std::iter::empty())),
            structure: RowStructure::default(),
            data_rows: std::cell::OnceCell::new(),
        }
    }

    /// Returns the names of the columns.
    pub fn names(&self) -> Vec<&str> {
        self.headings
            .iter()
            .map(|heading| heading.name.as_str())
            .collect()
    }

    /// Returns the index of the column called `name`. It tries an exact match, then a match that
    /// ignores case and padding, and then the aliases, which are a column's other names, such as
    /// its other header cells. `key` is the configuration key that gave the name, and is quoted in
    /// the error if no column or several match.
    pub fn find_column(&self, name: &str, key: &str) -> Result<usize> {
        let normalised_name = normalise_name(name);
        let tests: [&dyn Fn(&Heading) -> bool; 3] = [
            &|heading| heading.name == name,
            &|heading| normalise_name(&heading.name) == normalised_name,
            &|heading| {
                heading
                    .aliases
                    .iter()
                    .any(|alias| normalise_name(alias) == normalised_name)
            },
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
            text::suggest_choices(name, &self.names())
        )
    }

    /// Returns the cells of a column in the data rows of the sample.
    pub fn sampled_cells(&self, column: usize) -> impl Iterator<Item = &Cell> + Clone {
        let is_data = |&index: &usize| {
            self.structure
                .data_pattern
                .as_ref()
                .is_none_or(|pattern| pattern.is_data(&self.sample[index]))
        };
        let rows = self
            .data_rows
            .get_or_init(|| (0..self.sample.len()).filter(is_data).collect());
        rows.iter()
            .map(move |&index| self.sample[index].cell(column))
    }

    /// Returns whether a column was decoded for the sample.
    pub fn is_sampled(&self, column: usize) -> bool {
        !self.unsampled_columns.contains(&column)
    }

    /// Returns whether a column could be the time, as a cheap test before full type inference. It
    /// excludes columns that start with a fractional amount, such as a price, of which a wide table
    /// has thousands. A fraction that could be a year, such as 1990.25, or a name that suggests a
    /// time keeps a column in.
    pub fn may_be_time(&self, column: usize) -> bool {
        let is_amount =
            |value: f64| value.fract() != 0.0 && !super::date_format::YEAR_RANGE.contains(&value);
        let starts_with_amount = self
            .sampled_cells(column)
            .find(|cell| !cell.is_missing())
            .and_then(Cell::plain_number)
            .is_some_and(is_amount);
        // Transposing puts the times in the first column.
        if self.is_transposed {
            return column == 0;
        }
        !starts_with_amount
            || super::column_names::mentions_time(&self.headings[column].name)
            || super::column_names::is_time_name(&self.headings[column].name)
    }

    /// Returns whether a column is a row index: either the file marks it as one, or it counts the
    /// rows from zero or one.
    pub fn is_index(&self, column: usize) -> bool {
        let counts_from = |first: usize| {
            self.sampled_cells(column)
                .zip(first..)
                .all(|(cell, row)| cell.to_string() == row.to_string())
        };
        self.headings[column].is_index || counts_from(0) || counts_from(1)
    }

    /// Returns whether most of a column's sampled cells that are not missing are numbers.
    pub fn is_numeric(&self, column: usize) -> bool {
        let numbers = self
            .sampled_cells(column)
            .filter(|cell| {
                matches!(cell, Cell::Number(_) | Cell::Formula)
                    || number_parser::is_number(&cell.to_string())
            })
            .count();
        2 * numbers
            > self
                .sampled_cells(column)
                .filter(|cell| !cell.is_missing())
                .count()
    }

    /// Returns whether a column is not numeric and has some sampled cell that is not missing. A
    /// column of dates counts as such.
    pub fn is_non_numeric(&self, column: usize) -> bool {
        !self.is_numeric(column) && self.sampled_cells(column).any(|cell| !cell.is_missing())
    }

    /// Returns the evidence about the decimal mark from the whole sample, for use with a column
    /// whose own cells are ambiguous.
    pub fn decimal_hint(&self) -> DecimalHint {
        let cells = self.sample.iter().flat_map(|row| &row.cells);
        DecimalHint::new(
            cells.filter_map(|cell| {
                if let Cell::Text(text) = cell {
                    Some(text.as_str())
                } else {
                    None
                }
            }),
            self.structure.delimiter,
        )
    }

    /// Takes the rows from `options.first_row` to `options.last_row` out of the table, whether they
    /// are data rows or not. At least the `used_columns` are decoded.
    fn take_rows(&mut self, used_columns: &[usize]) -> Result<RowStream> {
        let sample = std::mem::take(&mut self.sample);
        self.data_rows.take();
        let rows = match std::mem::replace(
            &mut self.unread,
            UnreadData::Rows(Box::new(std::iter::empty())),
        ) {
            UnreadData::Rows(rest) => Box::new(sample.into_iter().map(Ok).chain(rest)),
            UnreadData::Columns(columns) => {
                let mut used_columns = used_columns.to_vec();
                used_columns.sort_unstable();
                used_columns.dedup();
                columns.rows(&used_columns)?
            }
        };
        let first = self.options.first_row.unwrap_or(0);
        let last = self.options.last_row.unwrap_or(usize::MAX);
        // An error satisfies no test, so it stays in the stream for the caller to report.
        let row_number_satisfies = |row: &Result<Row>, test: &dyn Fn(usize) -> bool| {
            row.as_ref().is_ok_and(|row| test(row.number as usize))
        };
        let rows = rows.take_while(move |row| !row_number_satisfies(row, &|number| number > last));
        Ok(Box::new(rows.filter(move |row| {
            !row_number_satisfies(row, &|number| number < first)
        })))
    }

    /// Takes the rows from `first_row` to `last_row` out of the table, with every sampled column
    /// decoded.
    pub(super) fn take_rows_with_all_columns(&mut self) -> Result<RowStream> {
        let used_columns: Vec<usize> = (0..self.structure.column_count)
            .filter(|&column| self.is_sampled(column))
            .collect();
        self.take_rows(&used_columns)
    }

    /// Calls `visit` on every data row that `data.where` keeps, and returns the notes from reading
    /// the file. Cells outside the `used_columns` may be empty.
    pub fn read(
        mut self,
        used_columns: &[usize],
        mut visit: impl FnMut(Row) -> Result<()>,
    ) -> Result<ReadNotes> {
        let mut row_filter = RowFilter::new(&self.options.conditions, |name| {
            self.find_column(name, "data.where")
        })?;
        let rows = self.take_rows(&[used_columns, &row_filter.columns].concat())?;
        let mut classifier = RowClassifier::new(&self.source, &self.options, &self.structure);
        let mut visit_kept = |row: Row| {
            if row_filter.keeps(&row) {
                visit(row)
            } else {
                Ok(())
            }
        };
        for row in rows {
            classifier.push(row?, &mut visit_kept)?;
        }
        row_filter.check_any_matched(&self.source)?;
        classifier.finish(&mut self.notes);
        Ok(self.notes)
    }
}
