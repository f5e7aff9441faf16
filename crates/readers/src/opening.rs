//! From a file to a table: its container, its header, and any rearrangement that its layout needs.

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

/// Rows that are looked at to find the layout: well past the longest preamble that agencies write.
const SAMPLE_ROWS: usize = 400;
/// A wide table's sample ends at this many cells, once it has the fewest rows that tell a column's
/// type.
const SAMPLE_CELLS: usize = 400_000;
const LEAST_SAMPLE_ROWS: usize = 30;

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
    /// What is `wanted` of the file helps to find its sheet, its header and its layout.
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

    /// Takes the rows of a text file or a sheet, among which the header has to be found.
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

    /// Takes a source whose columns are named already.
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

    /// Puts other rows in the place of the file's, each of them data.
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

    /// The same with the rows that each of the file's melts into.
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

    /// Rearranges a table whose time runs across the columns. It becomes a long table if `value` is
    /// wanted of it, and otherwise its rows become columns.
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

    /// Makes one series of a table of years by months, unless the user names one of its columns.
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
        // The rows are sorted from titles and footers as those of any table are.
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
            self.shape.most_fields = Some(width);
        }
    }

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
