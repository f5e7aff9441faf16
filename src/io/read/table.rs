//! A file of any kind as named columns and a stream of data rows.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::cell::{Cell, Row, Rows};
use super::column::Hint;
use super::header::{self, Body, Heading};
use super::request::{Format, Notes, TimeColumn};
use super::rows::{Shape, Sorter};
use super::{columnar, dates, delimited, number, workbook};
use crate::error::{Error, Result, refuse};
use crate::limits;
use crate::numeric::stats;
use crate::text::{self, folded};

/// Rows that are looked at to find the layout: well past the longest preamble that agencies write.
const SAMPLE_ROWS: usize = 400;
/// A wide table's sample ends at this many cells, once it has the fewest rows that tell a column's
/// type.
const SAMPLE_CELLS: usize = 400_000;
const LEAST_SAMPLE_ROWS: usize = 30;

/// A file that is open and whose header is known.
pub struct Table {
    pub source: String,
    pub headings: Vec<Heading>,
    pub notes: Notes,
    /// The first data rows.
    sample: Vec<Row>,
    rest: Rows,
    shape: Shape,
    format: Format,
}

#[derive(PartialEq)]
enum Container {
    Parquet,
    Workbook,
    Text,
}

/// Opens a file that is within the limits, and tells its kind by its first bytes.
fn open_file(path: &Path) -> Result<(File, Container)> {
    let unreadable = |cause: std::io::Error| {
        Error::reading(
            path,
            format!("{cause}. Check the path, which in a configuration is relative to that file"),
        )
    };
    let about = std::fs::metadata(path).map_err(unreadable)?;
    if !about.is_file() {
        refuse!(
            "{} is not a file. Name a CSV, Parquet or xlsx file",
            path.display()
        );
    }
    let mut file = File::open(path).map_err(unreadable)?;
    let mut magic = Vec::new();
    file.by_ref()
        .take(4)
        .read_to_end(&mut magic)
        .map_err(unreadable)?;
    file.rewind().map_err(unreadable)?;
    let container = match &magic[..] {
        b"PAR1" => Container::Parquet,
        b"PK\x03\x04" | [0xd0, 0xcf, 0x11, 0xe0] => Container::Workbook,
        _ => Container::Text,
    };
    let limit = if container == Container::Workbook {
        limits::WORKBOOK_BYTES
    } else {
        limits::FILE_BYTES
    };
    if about.len() > limit {
        refuse!(
            "{} has {}, above the limit of {}. Keep only the rows and columns needed",
            path.display(),
            text::bytes(about.len() as f64),
            text::bytes(limit as f64)
        );
    }
    Ok((file, container))
}

fn take_sample(rows: &mut Rows, format: &Format) -> Result<Vec<Row>> {
    let mut sample = Vec::new();
    let mut counted_rows = 0;
    let mut counted_cells = 0;
    for row in rows {
        let row = row?;
        let number = row.number as usize;
        if format.last_row.is_some_and(|last| number > last) {
            break;
        }
        // Rows that the user has set aside say nothing about the layout.
        let before_header = format.header_row.is_some_and(|header| number < header);
        let before_data = format.first_row.is_some_and(|first| number < first);
        let aside = before_header
            || (before_data && sample.len() >= SAMPLE_ROWS && Some(number) != format.header_row);
        if !aside && (row.width() > 0 || row.cells.len() == 1) {
            if !before_data {
                counted_rows += 1;
                counted_cells += row.cells.len();
            }
            sample.push(row);
        }
        if counted_rows >= SAMPLE_ROWS
            || (counted_cells >= SAMPLE_CELLS && counted_rows >= LEAST_SAMPLE_ROWS)
        {
            break;
        }
    }
    Ok(sample)
}

impl Table {
    /// `wanted` names columns that the file should have, which helps to find its header.
    pub fn open(path: &Path, format: &Format, wanted: &[&str]) -> Result<Self> {
        let (file, container) = open_file(path)?;
        let mut table = Self {
            source: path.display().to_string(),
            headings: Vec::new(),
            notes: Notes::default(),
            sample: Vec::new(),
            rest: Box::new(std::iter::empty()),
            shape: Shape {
                body: None,
                delimiter: None,
                columns: 0,
                least_fields: 0,
                most_fields: usize::MAX,
            },
            format: format.clone(),
        };
        match container {
            Container::Parquet => {
                let (names, rows) = columnar::open(file, path)?;
                table.headings = names
                    .into_iter()
                    .map(|name| Heading {
                        name,
                        aliases: Vec::new(),
                    })
                    .collect();
                table.rest = rows;
                table.sample = table
                    .rest
                    .by_ref()
                    .take(LEAST_SAMPLE_ROWS)
                    .collect::<Result<_>>()?;
            }
            Container::Workbook => {
                table.rest = workbook::open(
                    path,
                    format.sheet.as_deref(),
                    wanted.first().copied(),
                    &mut table.notes,
                )?;
                table.find_header(wanted.first().copied())?;
            }
            Container::Text => {
                let (rows, delimiter) =
                    delimited::open(file, &table.source, format, wanted, &mut table.notes)?;
                table.rest = rows;
                table.shape.delimiter = Some(delimiter);
                table.find_header(wanted.first().copied())?;
            }
        }
        table.shape.columns = table.headings.len();
        Ok(table)
    }

    /// R writes no heading over its row names, so its header is one short of the `usual` fields.
    fn pad_short_headers(&self, headers: &mut [Row], usual: usize) {
        let may_be_from_r = matches!(self.shape.delimiter, Some(b' ' | b'\t' | b';'));
        let rows_are_full = 2 * self
            .sample
            .iter()
            .filter(|row| row.width() == usual)
            .count()
            > self.sample.len();
        for row in headers {
            if may_be_from_r && rows_are_full && row.cells.len() + 1 == usual {
                row.cells.insert(0, Cell::Empty);
            }
        }
    }

    /// Names the columns from the header `rows`, and settles how many fields a row may have.
    fn name_columns(&mut self, rows: &[&Row], body: &Body, usual: usize) {
        let named = rows.iter().map(|row| row.width()).max().unwrap_or(usual);
        // A text file's columns end with its header, even if that has no name for the last of them.
        let room = match self.shape.delimiter {
            Some(_) => rows
                .iter()
                .map(|row| row.cells.len())
                .max()
                .unwrap_or(usize::MAX),
            None => usize::MAX,
        };
        let width = body
            .valued
            .iter()
            .map(|column| column + 1)
            .filter(|&width| width <= room)
            .fold(named, usize::max);
        self.headings = header::headings(rows, width);
        if let Some(delimiter) = self.shape.delimiter {
            self.shape.least_fields = if delimiter == b' ' {
                width
            } else {
                width.min(usual)
            };
            self.shape.most_fields = width;
        }
    }

    fn find_header(&mut self, wanted: Option<&str>) -> Result<()> {
        self.sample = take_sample(&mut self.rest, &self.format)?;
        let body = Body::of(&self.sample);
        let (first_header, start) = body.locate(&self.sample, &self.format, wanted);
        let mut above: Vec<Row> = self.sample.drain(..start).collect();
        let Some(first) = self.sample.first().map(|row| row.number) else {
            refuse!(
                "{} has no rows of numbers. Check that the download is complete, and \
                 data.delimiter if it is",
                self.source
            );
        };
        let usual = stats::commonest(self.sample.iter().map(|row| row.cells.len())).value;
        self.pad_short_headers(&mut above[first_header..], usual);
        let is_header = |&(at, row): &(usize, &Row)| match self.format.header_row {
            Some(number) => row.number as usize == number,
            None if at == first_header => true,
            None => {
                !body.is_data(row)
                    && (row.width() > 1 || at > first_header)
                    && row.width() <= usual + 1
            }
        };
        let rows: Vec<&Row> = above
            .iter()
            .enumerate()
            .filter(is_header)
            .map(|(_, row)| row)
            .collect();
        self.name_columns(&rows, &body, usual);
        self.notes.guess(
            "header_row",
            above.get(first_header).map_or(0, |row| row.number),
        );
        self.notes.guess("first_row", first);
        if above.len() > 1 && self.format.first_row.is_none() {
            self.notes.notice(format!(
                "the data of {} start at row {first}; the rows above are read as titles and \
                 headers",
                self.source
            ));
        }
        self.shape.body = Some(body);
        Ok(())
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

    fn sampled(&self, column: usize) -> impl Iterator<Item = &Cell> + Clone {
        self.sample
            .iter()
            .filter(|row| {
                self.shape
                    .body
                    .as_ref()
                    .is_none_or(|body| body.is_data(row))
            })
            .map(move |row| row.cell(column))
    }

    /// Whether a column only counts the rows.
    pub fn is_index(&self, column: usize) -> bool {
        let counts_from = |first: usize| {
            self.sampled(column)
                .zip(first..)
                .all(|(cell, row)| cell.to_string() == row.to_string())
        };
        counts_from(0) || counts_from(1)
    }

    /// Whether a column is named for a part of a date.
    pub fn is_calendar_part(&self, column: usize) -> bool {
        [
            "year", "quarter", "month", "week", "day", "t", "time", "date",
        ]
        .contains(&folded(&self.headings[column].name).as_str())
    }

    /// Whether most of a column's values are numbers.
    pub fn is_numeric(&self, column: usize) -> bool {
        let numbers = self
            .sampled(column)
            .filter(|cell| matches!(cell, Cell::Number(_)) || number::is_number(&cell.to_string()))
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

    /// The time column: the named one, or else the first that is plainly dates and is not `taken`.
    pub fn time_column(&self, time: &TimeColumn, taken: &[usize]) -> Result<Option<usize>> {
        let plain = |&column: &usize| {
            !taken.contains(&column)
                && dates::is_plain(&self.headings[column].name, self.sampled(column))
        };
        match time {
            TimeColumn::None => Ok(None),
            TimeColumn::Named(name) => self.find(name, "data.time").map(Some),
            TimeColumn::Guess => Ok((0..self.headings.len()).find(plain)),
        }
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

    /// Shows every data row to `visit`, and returns what was noticed.
    pub fn read(mut self, mut visit: impl FnMut(Row) -> Result<()>) -> Result<Notes> {
        let mut sorter = Sorter::new(&self.source, &self.format, &self.shape);
        for row in self.sample.into_iter().map(Ok).chain(self.rest) {
            let row = row?;
            let number = row.number as usize;
            if self.format.last_row.is_some_and(|last| number > last) {
                break;
            }
            if self.format.first_row.is_none_or(|first| number >= first) {
                sorter.take(row, &mut visit)?;
            }
        }
        sorter.finish(&mut self.notes);
        Ok(self.notes)
    }
}
