//! Opens a file of any format as a `Table`: chooses the reader, takes a sample of the first rows,
//! finds the header, and reshapes the table if it does not have one row for each time.
//!
//! To melt (unpivot) a table is to turn each of its rows into several rows of labels, time and
//! value.

use std::path::Path;

use super::across::{Across, TIME, VALUE};
use super::allowance::Allowance;
use super::cell::{Cell, Row, Rows};
use super::columnar::Columnar;
use super::container::{self, Kind, Opened};
use super::feather::FeatherFile;
use super::grid::Grid;
use super::header::{self, Body};
use super::heading::Heading;
use super::parquet::ParquetFile;
use super::request::{Format, Notes};
use super::rows::Shape;
use super::selection::Selection;
use super::stata::StataFile;
use super::table::{Remainder, Table, Wanted};
use super::{delimited, range_index, workbook};
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::stats;
use tractable_core::text::folded;

/// The number of rows in the sample from which the layout is inferred. It is well beyond the
/// longest preamble that agencies write.
const SAMPLE_ROWS: usize = 400;
/// The number of cells at which the sample of a table with many columns ends early.
const SAMPLE_CELLS: usize = 400_000;
/// The minimum number of rows in a sample that ends early, which is enough to infer a column's
/// type.
const LEAST_SAMPLE_ROWS: usize = 30;

/// Takes the sample from the front of `rows`. Rows before the user's `first_row` do not count
/// towards its size.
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
        // The rows that the user has excluded are skipped, since they say nothing about the layout.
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
    /// Opens the file at `path`, or the table in memory that `options` holds. The `requested`
    /// column names help to find the sheet, the header and the layout.
    pub fn open(path: &Path, format: &Format, wanted: &Wanted) -> Result<Self> {
        let mut notes = Notes::default();
        if let Some(data) = &format.data {
            let mut table = Self::empty(&path.display().to_string(), format, notes);
            table.take_columns(Box::new(data.clone()), wanted)?;
            return Ok(table);
        }
        let Opened {
            file,
            kind,
            packed_bytes,
        } = container::open(path, format, &mut notes)?;
        let source = path.display().to_string();
        let mut table = Self::empty(&source, format, notes);
        let allowance = Allowance::of_columns(&source, packed_bytes);
        match kind {
            Kind::Parquet => table.take_columns(
                Box::new(ParquetFile::open(&source, file, allowance)?),
                wanted,
            )?,
            Kind::Feather => table.take_columns(
                Box::new(FeatherFile::open(&source, file, allowance)?),
                wanted,
            )?,
            Kind::ArrowStream => table.take_columns(
                Box::new(FeatherFile::open_stream(&source, file, allowance)?),
                wanted,
            )?,
            Kind::Stata => {
                let notes = &mut table.notes;
                let stata = StataFile::open(&source, file, format, wanted, allowance, notes)?;
                table.take_columns(Box::new(stata), wanted)?;
            }
            Kind::Workbook(book) => {
                let allowance = Allowance::of_workbook(&source, packed_bytes);
                let name = format.sheet.as_deref();
                let notes = &mut table.notes;
                let sheet = workbook::open(&source, file, book, allowance, name, wanted, notes)?;
                table.epoch = sheet.epoch;
                table.take_lines(sheet.rows, wanted)?;
                let remarks = sheet.percentages.remarks(&table, wanted);
                table.notes.remarks.extend(remarks);
            }
            Kind::Text => {
                let names = wanted.texts(format);
                let (rows, delimiter) =
                    delimited::open(file, &source, format, &names, &mut table.notes)?;
                table.shape.delimiter = Some(delimiter);
                table.take_lines(rows, wanted)?;
            }
        }
        Ok(table)
    }

    /// Fills the table from the rows of a text file or a sheet, among which the header has to be
    /// found.
    fn take_lines(&mut self, mut rows: Rows, wanted: &Wanted) -> Result<()> {
        self.sample = take_sample(&mut rows, &self.format)?;
        self.remainder = Remainder::Rows(rows);
        if self.format.header_row != Some(0)
            && let Some(across) = Across::find(&self.sample, &wanted.y)
        {
            return self.turn(across, wanted);
        }
        self.find_header(wanted.first())?;
        self.melt_any_grid(wanted)
    }

    /// Fills the table from a columnar source, whose columns already have names.
    fn take_columns(&mut self, columns: Box<dyn Columnar>, wanted: &Wanted) -> Result<()> {
        let columns = range_index::append_to(columns);
        self.headings = columns.headings();
        let width = self.headings.len();
        if !(1..=limits::COLUMNS).contains(&width) {
            refuse!(
                "{} has {width} columns, and a table has from 1 to {}. Keep those that are needed",
                self.source,
                limits::COLUMNS
            );
        }
        self.shape.columns = width;
        let (modest, bulky): (Vec<usize>, _) =
            (0..width).partition(|&column| columns.is_modest(column));
        let count = (SAMPLE_CELLS / width).clamp(LEAST_SAMPLE_ROWS, SAMPLE_ROWS);
        self.sample = columns.rows(&modest)?.take(count).collect::<Result<_>>()?;
        self.unsampled = bulky;
        self.remainder = Remainder::Columns(columns);

        // The column names may be times, so they are tested as if they were a header row.
        let header = Row {
            number: 0,
            cells: self
                .headings
                .iter()
                .map(|heading| Cell::text(&heading.name))
                .collect(),
        };
        self.sample.insert(0, header);
        let across = Across::find(&self.sample, &wanted.y);
        self.sample.remove(0);
        match across {
            Some(across) => self.turn(across, wanted),
            None => self.melt_any_grid(wanted),
        }
    }

    /// Replaces the contents of the table with reshaped `headings` and `rows`. Every one of those
    /// rows is a data row.
    fn replace(&mut self, headings: Vec<Heading>, mut rows: Rows) -> Result<()> {
        let count = (SAMPLE_CELLS / headings.len()).clamp(LEAST_SAMPLE_ROWS, SAMPLE_ROWS);
        self.sample = rows.by_ref().take(count).collect::<Result<_>>()?;
        self.remainder = Remainder::Rows(rows);
        self.shape = Shape {
            delimiter: self.shape.delimiter,
            columns: headings.len(),
            ..Shape::default()
        };
        self.headings = headings;
        self.unsampled.clear();
        self.format.first_row = None;
        self.format.last_row = None;
        self.format.keep_empty_rows = false;
        Ok(())
    }

    /// Replaces each row of the table with the rows that `melt_row` makes of it, under new
    /// `headings`.
    fn melt(
        &mut self,
        headings: Vec<Heading>,
        melt: impl Fn(&Row) -> Vec<Row> + 'static,
    ) -> Result<()> {
        let rows = self.all_rows()?.flat_map(move |row| match row {
            Ok(row) => melt(&row).into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        self.is_shuffled = true;
        self.replace(headings, Box::new(rows))
    }

    /// Reshapes a table whose time runs across the columns.
    ///
    /// The table is melted to long format if the request is for a long-format panel, or names the
    /// column `value`, or names no series while the rows are the periods of a year. Otherwise it is
    /// transposed, so that each series becomes a column.
    fn turn(&mut self, across: Across, wanted: &Wanted) -> Result<()> {
        across.note(&self.source, &mut self.notes);
        self.headings = across.label_headings();
        let is_value = |name: &&str| folded(name) == VALUE;
        let names_value = wanted.y.iter().any(is_value)
            && !self
                .sample
                .iter()
                .any(|row| row.number > across.header_row && row.names(Some(VALUE)));
        if wanted.is_long_panel
            || names_value
            || (wanted.y.is_empty() && across.is_grid(&self.sample))
        {
            let headings = [
                self.headings.clone(),
                vec![Heading::called(TIME), Heading::called(VALUE)],
            ]
            .concat();
            return self.melt(headings, move |row| across.melt(row));
        }
        let selection = Selection::new(&self.format.conditions, |name| {
            self.find(name, "data.where")
        })?;
        let rows = self.all_rows()?;
        let (headings, rows) = across.transpose(
            &self.source,
            rows,
            selection,
            &wanted.numeric(),
            wanted.y.is_empty(),
        )?;
        self.format.conditions.clear();
        self.source += " (transposed)";
        self.is_transposed = true;
        self.replace(headings, Box::new(rows.into_iter().map(Ok)))
    }

    /// Melts a table with a row for each year and a column for each month or quarter into one
    /// series. Any other table is left unchanged, and so is one of which the user requests an
    /// existing column.
    fn melt_any_grid(&mut self, wanted: &Wanted) -> Result<()> {
        let names_column = wanted
            .y
            .iter()
            .any(|name| self.find(name, "data.y").is_ok());
        let Some(grid) = Grid::find(self).filter(|_| !names_column) else {
            return Ok(());
        };
        self.notes.notice(format!(
            "{} has a row for each year, and is read along the rows as one series, `{VALUE}`",
            self.source
        ));
        let headings = grid.headings(&self.headings);
        // The original table is read in the ordinary way, so that titles and footers are dropped
        // before the rows are melted.
        let mut rows = Vec::new();
        let mut own = Self::empty(&self.source, &self.format, self.notes.clone());
        std::mem::swap(self, &mut own);
        own.format.conditions.clear();
        self.shape.delimiter = own.shape.delimiter;
        let mut allowance = Allowance::of_workbook(&self.source, 0);
        let all: Vec<usize> = (0..own.headings.len()).collect();
        self.notes = own.read(&all, |row| {
            let melted = grid.melt(&row);
            allowance.spend(melted.iter().map(|row| row.cells.len() as u64).sum(), 0)?;
            rows.extend(melted);
            Ok(())
        })?;
        self.is_shuffled = true;
        self.replace(headings, Box::new(rows.into_iter().map(Ok)))
    }

    /// Inserts an empty first cell into header rows that have one field fewer than the data rows. R
    /// writes such headers, with no heading above its row names. `modal_width` is the commonest
    /// number of fields in a data row.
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

    /// Names the columns from the header `rows`, and sets the number of fields that a row of a text
    /// file may have.
    fn name_columns(&mut self, rows: &[&Row], body: &Body, usual: usize) {
        let named = rows.iter().map(|row| row.width()).max().unwrap_or(usual);
        // A text file has no more columns than its header has fields, although the last of those
        // fields may be empty.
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
            self.shape.most_fields = Some(width);
        }
    }

    /// Finds the header and the first data row in the sample, names the columns, and removes the
    /// preamble and the header from the sample. `requested_name` is a column name that the header
    /// should contain.
    fn find_header(&mut self, wanted: Option<&str>) -> Result<()> {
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
        self.shape.header = rows.last().map(|&row| row.clone());
        self.shape.columns = self.headings.len();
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
}
