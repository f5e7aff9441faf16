//! Classifies the rows below a table's header as data rows, repeated headers or a footer, and
//! rejects malformed rows.
//!
//! A row that is not data belongs to the footer if no data row follows it, and is an error
//! otherwise. So such a row is held back until a later row decides. Empty rows, and comment rows
//! that start with `#`, are skipped. A value column is one that mostly holds numbers or dates.

use tractable_core::error::{Result, refuse};
use tractable_core::text;

use super::cell::Row;
use super::header_detection::DataRowPattern;
use super::request::{ReadNotes, ReadOptions, TableRowRange};

/// The maximum number of rows of text that are held back as possible data, in a table with a single
/// value column.
const MAX_PENDING_ROWS: usize = 100;

/// The structure that the rows of a table are checked against.
#[derive(Default)]
pub struct RowStructure {
    /// The pattern by which data rows are recognised, or `None` if every row is data.
    pub data_pattern: Option<DataRowPattern>,
    /// The last row of the header. A repeat of it starts another table with the same columns.
    pub header: Option<Row>,
    /// The delimiter of a text file, and `None` for any other format.
    pub delimiter: Option<u8>,
    pub column_count: usize,
    /// The minimum number of fields in a row of a text file.
    pub min_fields: usize,
    /// The maximum number of fields in a row of a text file, not counting empty fields at its end.
    pub max_fields: Option<usize>,
}

/// A streaming classifier of a table's rows, which passes the data rows on and holds the others
/// back.
pub struct RowClassifier<'a> {
    source: &'a str,
    options: &'a ReadOptions,
    structure: &'a RowStructure,
    /// The rows since the last data row that have the right width, but text in the only value
    /// column. If more data follow, they are passed on as data rows with invalid values.
    pending_rows: Vec<Row>,
    /// The first row since the last data row that cannot be data. It is an error if more data of
    /// the same table follow.
    stray_row: Option<Row>,
    /// The row number of the last data row.
    last_data_row: Option<u32>,
    /// The number of row numbers that were skipped between data rows. Comment rows count too.
    empty_rows: usize,
    /// The row ranges of the tables found so far.
    tables: Vec<TableRowRange>,
    /// The table whose repeated header has been seen, but whose first data row has not.
    next_table: Option<TableRowRange>,
}

impl<'a> RowClassifier<'a> {
    /// Creates a classifier that has seen no rows. `source` names the file in messages.
    pub fn new(source: &'a str, options: &'a ReadOptions, structure: &'a RowStructure) -> Self {
        Self {
            source,
            options,
            structure,
            pending_rows: Vec::new(),
            stray_row: None,
            last_data_row: None,
            empty_rows: 0,
            tables: Vec::new(),
            next_table: None,
        }
    }

    fn is_data(&self, row: &Row) -> bool {
        // In a file of one column, a row that holds only `""` is a missing value.
        let is_single_missing_value =
            self.structure.column_count == 1 && row.width() == 0 && row.cells.len() == 1;
        is_single_missing_value
            || self
                .structure
                .data_pattern
                .as_ref()
                .is_none_or(|pattern| pattern.is_data(row))
    }

    fn is_header(&self, row: &Row) -> bool {
        self.structure.header.as_ref().is_some_and(|header| {
            row.width() > 0 && header.cells[..header.width()] == row.cells[..row.width()]
        })
    }

    /// Records a row that is not data as a repeated header, a pending row or a stray row.
    fn hold_back(&mut self, row: Row) {
        if self.last_data_row.is_some() && self.is_header(&row) {
            let has_title = self.stray_row.is_some() || !self.pending_rows.is_empty();
            self.next_table = Some(TableRowRange {
                header_row: row.number,
                // `push` fills in both row numbers when data rows follow.
                first_row: 0,
                last_row: 0,
                has_title,
            });
            self.stray_row.get_or_insert(row);
            return;
        }
        if row.width() == 0 || row.cell(0).to_string().starts_with('#') || self.stray_row.is_some()
        {
            return;
        }
        let has_one_value_column = self
            .structure
            .data_pattern
            .as_ref()
            .is_some_and(|pattern| pattern.value_columns.len() == 1);
        if has_one_value_column
            && row.width() == self.structure.column_count
            && self.pending_rows.len() < MAX_PENDING_ROWS
        {
            self.pending_rows.push(row);
        } else {
            self.stray_row = Some(row);
        }
    }

    /// Returns an error if a stray row precedes this data row, or if the row has the wrong number
    /// of fields.
    fn validate_data_row(&self, row: &Row) -> Result<()> {
        let source = self.source;
        if let (Some(stray), Some(last)) = (&self.stray_row, self.last_data_row) {
            let contents = stray
                .cells
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(" ");
            refuse!(
                "{source}, row {}: `{}` is not a row of data, but lies between rows that are. \
                 Remove it. If a second table starts there, set data.last_row = {last} to read \
                 the first table, or set data.header_row to the second table's header row to read \
                 the second",
                stray.number,
                text::excerpt(contents.trim())
            );
        }
        // A row with only its first field is accepted, with its other values missing, unless the
        // delimiter is a space.
        let has_only_a_date = row.width() <= 1 && self.structure.delimiter != Some(b' ');
        let max_fields = self.structure.max_fields.unwrap_or(usize::MAX);
        if row.width() > max_fields
            || (row.cells.len() < self.structure.min_fields && !has_only_a_date)
        {
            refuse!(
                "{source}, row {}: there are {} fields, but the header has {}. Correct the row, \
                 put quotes around numbers that contain the delimiter, or set data.delimiter",
                row.number,
                row.cells.len(),
                max_fields
            );
        }
        Ok(())
    }

    /// Classifies the next row, and calls `visit` on every row that is now known to be data. With
    /// `keep_empty_rows`, each row that was skipped between data rows is visited as an empty row.
    pub fn push(&mut self, row: Row, visit: &mut impl FnMut(Row) -> Result<()>) -> Result<()> {
        if !self.is_data(&row) {
            self.hold_back(row);
            return Ok(());
        }
        if let Some(table) = self.next_table.take() {
            self.tables.push(TableRowRange {
                first_row: row.number,
                ..table
            });
            self.pending_rows.clear();
            self.stray_row = None;
            self.last_data_row = None;
        } else if self.tables.is_empty() {
            self.tables.push(TableRowRange {
                header_row: 0,
                first_row: row.number,
                last_row: 0,
                has_title: false,
            });
        }
        if let Some(table) = self.tables.last_mut() {
            table.last_row = row.number;
        }
        self.validate_data_row(&row)?;
        for row in self.pending_rows.drain(..).chain([row]) {
            for number in self
                .last_data_row
                .map_or(0..0, |previous| previous + 1..row.number)
            {
                self.empty_rows += 1;
                if self.options.keep_empty_rows {
                    visit(Row {
                        number,
                        cells: Vec::new(),
                    })?;
                }
            }
            self.last_data_row = Some(row.number);
            visit(row)?;
        }
        Ok(())
    }

    /// Ends the table, and records in `notes` any footer, any skipped empty rows, the last data
    /// row, and the row range of each table.
    pub fn finish(self, notes: &mut ReadNotes) {
        let source = self.source;
        if let Some(footer) = self.pending_rows.first().or(self.stray_row.as_ref()) {
            let first_cell = footer
                .cells
                .iter()
                .find(|cell| !cell.is_empty())
                .map(ToString::to_string)
                .unwrap_or_default();
            notes.add_notice(format!(
                "{source} has a footer from row {} (`{}`), which is left out",
                footer.number,
                text::excerpt(&first_cell)
            ));
        }
        if self.empty_rows > 0 && !self.options.keep_empty_rows && self.structure.column_count == 1
        {
            notes.add_notice(format!(
                "skipped {} of {source}; set data.empty_rows = \"missing\" to keep empty rows as \
                 missing observations",
                text::format_count(self.empty_rows, "empty row")
            ));
        }
        notes.record_guess("last_row", self.last_data_row.unwrap_or(0));
        notes.tables = self.tables;
    }
}
