//! Which of a table's rows are data, and which are a footer or a fault.

use super::cell::Row;
use super::header::Body;
use super::request::{Format, Notes, TableRows};
use tractable_core::error::{Result, refuse};
use tractable_core::text;

/// In a table with one column of values, this many rows of words may still turn out to be data.
const MOST_WAITING: usize = 100;

/// What a data row must look like.
#[derive(Default)]
pub struct Shape {
    /// `None` where every row is data.
    pub body: Option<Body>,
    /// The last row of the header, by which a second table of the same kind is known.
    pub header: Option<Row>,
    pub delimiter: Option<u8>,
    pub columns: usize,
    /// The fewest and the most fields that a row of a text file may have.
    pub least_fields: usize,
    pub most_fields: Option<usize>,
}

/// Sorts the rows of a table as they come. Whether rows that are not data are a footer shows only
/// when no more data follow.
pub struct Sorter<'a> {
    source: &'a str,
    format: &'a Format,
    shape: &'a Shape,
    /// Rows since the last of data that would be bad data if more followed.
    waiting: Vec<Row>,
    /// The first row since then that cannot be data at all.
    stray: Option<Row>,
    /// The number of the last row of data.
    previous: Option<u32>,
    empty_rows: usize,
    /// The tables so far, and one whose header has just been seen.
    tables: Vec<TableRows>,
    next_table: Option<TableRows>,
}

impl<'a> Sorter<'a> {
    /// `source` names the file in messages.
    pub fn new(source: &'a str, format: &'a Format, shape: &'a Shape) -> Self {
        Self {
            source,
            format,
            shape,
            waiting: Vec::new(),
            stray: None,
            previous: None,
            empty_rows: 0,
            tables: Vec::new(),
            next_table: None,
        }
    }

    fn is_data(&self, row: &Row) -> bool {
        // In a file of one column, `""` is a missing value.
        let is_lone_gap = self.shape.columns == 1 && row.width() == 0 && row.cells.len() == 1;
        is_lone_gap
            || self
                .shape
                .body
                .as_ref()
                .is_none_or(|body| body.is_data(row))
    }

    fn is_header(&self, row: &Row) -> bool {
        self.shape.header.as_ref().is_some_and(|header| {
            row.width() > 0 && header.cells[..header.width()] == row.cells[..row.width()]
        })
    }

    fn set_aside(&mut self, row: Row) {
        if self.previous.is_some() && self.is_header(&row) {
            let has_title = self.stray.is_some() || !self.waiting.is_empty();
            self.next_table = Some(TableRows {
                header_row: row.number,
                first_row: 0,
                last_row: 0,
                has_title,
            });
            self.stray.get_or_insert(row);
            return;
        }
        if row.width() == 0 || row.cell(0).to_string().starts_with('#') || self.stray.is_some() {
            return;
        }
        let has_one_value = self
            .shape
            .body
            .as_ref()
            .is_some_and(|body| body.valued.len() == 1);
        if has_one_value && row.width() == self.shape.columns && self.waiting.len() < MOST_WAITING {
            self.waiting.push(row);
        } else {
            self.stray = Some(row);
        }
    }

    fn require_sound(&self, row: &Row) -> Result<()> {
        let source = self.source;
        if let (Some(stray), Some(last)) = (&self.stray, self.previous) {
            let shown = stray
                .cells
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(" ");
            refuse!(
                "{source}, row {}: `{}` stands among the rows of data. Remove it, or if a second \
                 table starts there, set data.last_row = {last} for the first, or data.header_row to the row of the second's header",
                stray.number,
                text::excerpt(shown.trim())
            );
        }
        let has_only_a_date = row.width() <= 1 && self.shape.delimiter != Some(b' ');
        let most_fields = self.shape.most_fields.unwrap_or(usize::MAX);
        if row.width() > most_fields
            || (row.cells.len() < self.shape.least_fields && !has_only_a_date)
        {
            refuse!(
                "{source}, row {}: there are {} fields where the header has {}. Mend the row, put \
                 numbers that hold the delimiter in quotes, or set data.delimiter",
                row.number,
                row.cells.len(),
                most_fields
            );
        }
        Ok(())
    }

    /// Takes the next row, and shows `visit` whatever is now known to be data.
    pub fn take(&mut self, row: Row, visit: &mut impl FnMut(Row) -> Result<()>) -> Result<()> {
        if !self.is_data(&row) {
            self.set_aside(row);
            return Ok(());
        }
        if let Some(table) = self.next_table.take() {
            self.tables.push(TableRows {
                first_row: row.number,
                ..table
            });
            self.waiting.clear();
            self.stray = None;
            self.previous = None;
        } else if self.tables.is_empty() {
            self.tables.push(TableRows {
                header_row: 0,
                first_row: row.number,
                last_row: 0,
                has_title: false,
            });
        }
        if let Some(table) = self.tables.last_mut() {
            table.last_row = row.number;
        }
        self.require_sound(&row)?;
        for row in self.waiting.drain(..).chain([row]) {
            for number in self
                .previous
                .map_or(0..0, |previous| previous + 1..row.number)
            {
                self.empty_rows += 1;
                if self.format.keep_empty_rows {
                    visit(Row {
                        number,
                        cells: Vec::new(),
                    })?;
                }
            }
            self.previous = Some(row.number);
            visit(row)?;
        }
        Ok(())
    }

    /// Notes what was left out.
    pub fn finish(self, notes: &mut Notes) {
        let source = self.source;
        if let Some(footer) = self.waiting.first().or(self.stray.as_ref()) {
            let first = footer
                .cells
                .iter()
                .find(|cell| !cell.is_empty())
                .map(ToString::to_string)
                .unwrap_or_default();
            notes.notice(format!(
                "{source} has a footer from row {} (`{}`), which is left out",
                footer.number,
                text::excerpt(&first)
            ));
        }
        if self.empty_rows > 0 && !self.format.keep_empty_rows && self.shape.columns == 1 {
            notes.notice(format!(
                "{} of {source} skipped; data.empty_rows = \"missing\" keeps them as periods",
                text::count(self.empty_rows, "empty row")
            ));
        }
        notes.guess("last_row", self.previous.unwrap_or(0));
        notes.tables = self.tables;
    }
}
