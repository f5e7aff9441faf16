//! Spreadsheets: xlsx, xlsb, xls and ods.

use std::fs::File;
use std::io::{Cursor, Read};

use calamine::{Data, DataRef, Ods, Reader, SheetType, Sheets, Xls, XlsOptions, Xlsb, Xlsx};

use super::allowance::Allowance;
use super::cell::{Cell, Row, Rows};
use super::container::Book;
use super::ods::Expanse;
use super::request::Notes;
use super::serial::Epoch;
use crate::error::{Error, Result, refuse};
use crate::io::decoder::guarded;
use crate::text;

/// A sheet with fewer rows of values holds notes, not data.
const LEAST_DATA_ROWS: usize = 5;
/// Rows of a sheet in which a header is looked for.
const HEADER_ROWS: usize = 200;

/// How likely a sheet is to be the one meant. The first field weighs most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Promise {
    holds_data: bool,
    names_the_column: bool,
    rows_of_values: usize,
}

impl Promise {
    fn of(rows: &[Row], wanted: Option<&str>) -> Self {
        let values = |row: &Row| {
            row.cells
                .iter()
                .filter(|cell| cell.is_value())
                .take(2 * LEAST_DATA_ROWS)
                .count()
        };
        let rows_of_values = rows
            .iter()
            .filter(|row| row.cells.iter().any(Cell::is_value))
            .count();
        // With time across the columns, two long rows are a table.
        let long_rows = rows
            .iter()
            .take(HEADER_ROWS)
            .filter(|row| values(row) == 2 * LEAST_DATA_ROWS)
            .count();
        Self {
            holds_data: rows_of_values >= LEAST_DATA_ROWS || long_rows >= 2,
            names_the_column: rows.iter().take(HEADER_ROWS).any(|row| row.names(wanted)),
            rows_of_values,
        }
    }
}

struct Sheet {
    name: String,
    rows: Vec<Row>,
    promise: Promise,
}

/// The cells of a sheet as they arrive, row by row.
struct Filling<'a> {
    rows: Vec<Row>,
    allowance: &'a mut Allowance,
}

impl Filling<'_> {
    fn put(&mut self, (row, column): (u32, u32), cell: Cell) -> Result<()> {
        if cell.is_empty() {
            return Ok(());
        }
        let number = row.saturating_add(1);
        if self.rows.last().is_none_or(|last| last.number != number) {
            // A row takes as much room as a few cells.
            self.allowance.spend(1, 0)?;
            self.rows.push(Row {
                number,
                cells: Vec::new(),
            });
        }
        if let Some(Row { cells, .. }) = self.rows.last_mut() {
            let width = cells.len().max(column as usize + 1);
            self.allowance
                .spend((width - cells.len()) as u64, cell.text_bytes() as u64)?;
            cells.resize(width, Cell::Empty);
            cells[column as usize] = cell;
        }
        Ok(())
    }
}

/// A time of day that OpenDocument writes as `PT09H30M00S`.
fn clock_of(duration: &str) -> String {
    duration
        .trim_start_matches("PT")
        .trim_end_matches('S')
        .replace(['H', 'M'], ":")
}

fn to_cell(data: &Data, epoch: Epoch) -> Cell {
    match data {
        Data::Empty => Cell::Empty,
        Data::Int(value) => Cell::number(*value as f64),
        Data::Float(value) => Cell::number(*value),
        Data::Bool(value) => Cell::number(f64::from(*value)),
        Data::DateTime(value) => epoch.cell(value.as_f64()),
        Data::DurationIso(duration) => Cell::text(&clock_of(duration)),
        other => Cell::text(&other.to_string()),
    }
}

fn decode<T, E: std::fmt::Display>(
    source: &str,
    decode: impl FnOnce() -> std::result::Result<T, E>,
) -> Result<T> {
    guarded(decode).map_err(|cause| {
        Error::reading(
            source.as_ref(),
            format!("{cause}. Save it again as xlsx or CSV"),
        )
    })
}

/// A workbook that is open.
struct Workbook<'a> {
    source: &'a str,
    sheets: Sheets<Cursor<Vec<u8>>>,
    epoch: Epoch,
    allowance: Allowance,
}

impl<'a> Workbook<'a> {
    fn open(source: &'a str, mut file: File, book: Book, allowance: Allowance) -> Result<Self> {
        let mut bytes = Vec::new();
        decode(source, || file.read_to_end(&mut bytes))?;
        if book == Book::Ods {
            let expanse = decode(source, || Expanse::of(&bytes))?;
            allowance.clone().spend(expanse.cells, expanse.text_bytes)?;
        }
        let bytes = Cursor::new(bytes);
        let mut options = XlsOptions::default();
        options.max_cells = allowance.cells() as usize;
        let sheets = match book {
            Book::Xlsx => Sheets::Xlsx(decode(source, || Xlsx::new(bytes))?),
            Book::Xlsb => Sheets::Xlsb(decode(source, || Xlsb::new(bytes))?),
            Book::Xls => Sheets::Xls(decode(source, || Xls::new_with_options(bytes, options))?),
            Book::Ods => Sheets::Ods(decode(source, || Ods::new(bytes))?),
        };
        let counts_from_1904 = match &sheets {
            Sheets::Xlsx(book) => book.has_1904_epoch(),
            Sheets::Xlsb(book) => book.has_1904_epoch(),
            Sheets::Xls(book) => book.has_1904_epoch(),
            Sheets::Ods(_) => false,
        };
        let epoch = if counts_from_1904 {
            Epoch::Year1904
        } else {
            Epoch::Year1900
        };
        Ok(Self {
            source,
            sheets,
            epoch,
            allowance,
        })
    }

    /// The sheets that have cells, as charts and macros have not.
    fn names(&self) -> Vec<String> {
        let sheets = self.sheets.sheets_metadata().iter();
        sheets
            .filter(|sheet| sheet.typ == SheetType::WorkSheet)
            .map(|sheet| sheet.name.clone())
            .collect()
    }

    /// The rows of one sheet. They are read cell by cell where the format allows, since one stray cell
    /// far away would make a dense copy vast.
    fn rows(&mut self, name: &str) -> Result<Vec<Row>> {
        let source = self.source;
        let mut filling = Filling {
            rows: Vec::new(),
            allowance: &mut self.allowance,
        };
        match &mut self.sheets {
            Sheets::Xlsx(book) => {
                let mut reader = decode(source, || book.worksheet_cells_reader(name))?;
                while let Some(record) =
                    decode(source, || reader.next_cell_with_formula_metadata())?
                {
                    let cell = match record.value {
                        DataRef::Empty if record.formula.is_some() => Cell::Formula,
                        value => to_cell(&value.into(), self.epoch),
                    };
                    filling.put(record.pos, cell)?;
                }
            }
            Sheets::Xlsb(book) => {
                let mut reader = decode(source, || book.worksheet_cells_reader(name))?;
                while let Some(cell) = decode(source, || reader.next_cell())? {
                    filling.put(
                        cell.get_position(),
                        to_cell(&cell.get_value().clone().into(), self.epoch),
                    )?;
                }
            }
            sheets => {
                let range = decode(source, || sheets.worksheet_range(name))?;
                let (top, left) = range.start().unwrap_or_default();
                let mut cells = Vec::new();
                for (row, column, data) in range.used_cells() {
                    cells.push(((top + row as u32, left + column as u32), Some(data)));
                }
                let formulas = decode(source, || sheets.worksheet_formula(name))?;
                cells.extend(
                    unsaved_formulas(&range, &formulas)
                        .into_iter()
                        .map(|place| (place, None)),
                );
                cells.sort_by_key(|&(place, _)| place);
                for (place, data) in cells {
                    filling.put(
                        place,
                        data.map_or(Cell::Formula, |data| to_cell(data, self.epoch)),
                    )?;
                }
            }
        }
        Ok(filling.rows)
    }
}

/// The places of a sheet's formulas, if none has a value. In these formats one that gives empty text has none either.
fn unsaved_formulas(
    values: &calamine::Range<Data>,
    formulas: &calamine::Range<String>,
) -> Vec<(u32, u32)> {
    let (top, left) = formulas.start().unwrap_or_default();
    let places: Vec<(u32, u32)> = formulas
        .used_cells()
        .map(|(row, column, _)| (top + row as u32, left + column as u32))
        .collect();
    if places.iter().any(|&place| {
        values
            .get_value(place)
            .is_some_and(|value| *value != Data::Empty)
    }) {
        return Vec::new();
    }
    places
}

/// The rows of the named sheet, or else of the one that holds the `wanted` column, and the day from which
/// the workbook counts dates.
pub fn open(
    source: &str,
    file: File,
    book: Book,
    allowance: Allowance,
    sheet: Option<&str>,
    wanted: Option<&str>,
    notes: &mut Notes,
) -> Result<(Rows, Epoch)> {
    let mut workbook = Workbook::open(source, file, book, allowance)?;
    let mut names = workbook.names();
    if let Some(sheet) = sheet {
        let Some(found) = names
            .iter()
            .find(|name| text::folded(name) == text::folded(sheet))
        else {
            refuse!(
                "{source} has no sheet of cells called `{sheet}` (data.sheet). {}",
                text::choices(sheet, &names)
            );
        };
        names = vec![found.clone()];
    }
    let mut sheets = Vec::new();
    for name in names {
        let rows = workbook.rows(&name)?;
        sheets.push(Sheet {
            promise: Promise::of(&rows, wanted),
            name,
            rows,
        });
    }
    sheets.sort_by_key(|sheet| std::cmp::Reverse(sheet.promise));
    let is_rival = |sheet: &&Sheet| sheet.promise.holds_data && sheet.promise.names_the_column;
    let rivals: Vec<&String> = sheets
        .iter()
        .filter(is_rival)
        .map(|sheet| &sheet.name)
        .collect();
    if rivals.len() > 1 {
        refuse!(
            "{source} has that column on several sheets: {}. Choose one, as in data.sheet = {}",
            text::list(&rivals),
            text::quoted(rivals[0])
        );
    }
    let Some(Sheet { name, rows, .. }) = sheets.into_iter().next() else {
        refuse!("{source} has no sheet of cells. Save it again as xlsx or CSV")
    };
    notes.guess("sheet", name);
    Ok((Box::new(rows.into_iter().map(Ok)), workbook.epoch))
}
