//! Reads one sheet of an xlsx, xlsb, xls or ods workbook as rows of cells, with the `calamine`
//! crate as the decoder.
//!
//! Before the decoder opens a file, the module for its format measures what it would expand to. The
//! module `sheet_selection` chooses the sheet if the user has not named one. The budget limits the
//! cells and the bytes of text that a file may expand to, in proportion to its size.

use std::fs::File;
use std::io::{Cursor, Read};
use std::rc::Rc;
use std::sync::Arc;

use calamine::{Data, DataRef, Ods, Reader, SheetType, Sheets, Xls, XlsOptions, Xlsb, Xlsx};
use tractable_core::error::{Result, refuse};
use tractable_core::text;

use super::cell::{Cell, CellPosition, Row, Sheet};
use super::container::WorkbookFormat;
use super::expansion_limits::ExpansionBudget;
use super::file_cache::DecodedWorkbook;
use super::ods::OdsScan;
use super::request::ReadNotes;
use super::serial_dates::Epoch;
use super::table::RequestedColumns;
use super::{sheet_selection, xls, xlsb, xlsx};
use crate::panic_guard::decode_guarded;

/// The advice that ends the message about a workbook that cannot be decoded.
const REMEDY: &str = "Save it again as xlsx or CSV";

/// A builder of a sheet's rows from cells that arrive row by row, which charges them to the
/// expansion budget.
struct SheetRowBuilder<'a> {
    rows: Vec<Row>,
    budget: &'a mut ExpansionBudget,
}

impl SheetRowBuilder<'_> {
    /// Stores a cell at a row and a column that are counted from zero. Empty cells are skipped.
    fn insert(&mut self, (row, column): (u32, u32), cell: Cell) -> Result<()> {
        if cell.is_empty() {
            return Ok(());
        }
        let number = row.saturating_add(1);
        if self.rows.last().is_none_or(|last| last.number != number) {
            // A row takes as much memory as a few cells, so it is charged to the budget too.
            self.budget.spend(1, 0)?;
            self.rows.push(Row {
                number,
                cells: Vec::new(),
            });
        }
        if let Some(Row { cells, .. }) = self.rows.last_mut() {
            let width = cells.len().max(column as usize + 1);
            self.budget
                .spend((width - cells.len()) as u64, cell.text_bytes() as u64)?;
            cells.resize(width, Cell::Empty);
            cells[column as usize] = cell;
        }
        Ok(())
    }
}

/// Converts a time of day from OpenDocument's notation, `PT09H30M00S`, to `09:30:00`.
fn time_of_day_from_duration(duration: &str) -> String {
    duration
        .trim_start_matches("PT")
        .trim_end_matches('S')
        .replace(['H', 'M'], ":")
}

fn to_cell(data: &Data, epoch: Epoch) -> Cell {
    match data {
        Data::Empty => Cell::Empty,
        Data::Int(value) => Cell::from_number(*value as f64),
        Data::Float(value) => Cell::from_number(*value),
        Data::Bool(value) => Cell::from_number(f64::from(*value)),
        Data::DateTime(value) => epoch.to_cell(value.as_f64()),
        Data::DurationIso(duration) => Cell::from_text(&time_of_day_from_duration(duration)),
        other => Cell::from_text(&other.to_string()),
    }
}

/// An open workbook, with its bytes and its decoder.
struct Workbook<'a> {
    source: &'a str,
    bytes: Rc<[u8]>,
    sheets: Sheets<Cursor<Rc<[u8]>>>,
    /// For each sheet of an xls or ods file, the cells that are formatted as percentages. The
    /// vector is empty for the other formats, whose sheets are searched on demand.
    percent_cells: Vec<Vec<CellPosition>>,
    epoch: Epoch,
    budget: ExpansionBudget,
}

impl<'a> Workbook<'a> {
    /// Reads the file into memory, checks the size that it would expand to, and opens the decoder.
    fn open(
        source: &'a str,
        mut file: File,
        workbook_format: WorkbookFormat,
        budget: ExpansionBudget,
    ) -> Result<Self> {
        let mut bytes = Vec::new();
        decode_guarded(source, REMEDY, || file.read_to_end(&mut bytes))?;
        let mut percent_cells = Vec::new();
        match workbook_format {
            WorkbookFormat::Ods => {
                let scan = decode_guarded(source, REMEDY, || OdsScan::from_file(&bytes))?;
                budget.check_size(&scan.size)?;
                percent_cells = scan.percent_cells();
            }
            WorkbookFormat::Xls => {
                let prepared = decode_guarded(source, REMEDY, || xls::prepare(&bytes))?;
                budget.check_size(&prepared.size)?;
                bytes = prepared.file;
                percent_cells = prepared.percent_cells;
            }
            WorkbookFormat::Xlsx => budget.check_size(&decode_guarded(source, REMEDY, || {
                xlsx::expanded_size_of_styles(&bytes)
            })?)?,
            WorkbookFormat::Xlsb => budget.check_size(&decode_guarded(source, REMEDY, || {
                xlsb::expanded_size_of_names(&bytes)
            })?)?,
        }
        let bytes: Rc<[u8]> = bytes.into();
        let reader = Cursor::new(bytes.clone());
        let mut options = XlsOptions::default();
        options.max_cells = budget.max_cells() as usize;
        let sheets = match workbook_format {
            WorkbookFormat::Xlsx => {
                Sheets::Xlsx(decode_guarded(source, REMEDY, || Xlsx::new(reader))?)
            }
            WorkbookFormat::Xlsb => {
                Sheets::Xlsb(decode_guarded(source, REMEDY, || Xlsb::new(reader))?)
            }
            WorkbookFormat::Xls => Sheets::Xls(decode_guarded(source, REMEDY, || {
                Xls::new_with_options(reader, options)
            })?),
            WorkbookFormat::Ods => {
                Sheets::Ods(decode_guarded(source, REMEDY, || Ods::new(reader))?)
            }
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
            bytes,
            sheets,
            percent_cells,
            epoch,
            budget,
        })
    }

    /// Returns the worksheets, without chart sheets and macro sheets. Their rows have not been read
    /// yet.
    fn worksheets(&self) -> Vec<Sheet> {
        let mut worksheets = Vec::new();
        for (position, sheet) in self.sheets.sheets_metadata().iter().enumerate() {
            if sheet.typ == SheetType::WorkSheet {
                worksheets.push(Sheet {
                    position,
                    name: sheet.name.clone(),
                    rows: Arc::default(),
                });
            }
        }
        worksheets
    }

    /// Returns the positions of the cells of `sheet` that are formatted as percentages.
    fn percent_cells(&mut self, sheet: &Sheet) -> Result<Vec<CellPosition>> {
        match &mut self.sheets {
            Sheets::Xlsx(book) => decode_guarded(self.source, REMEDY, || {
                xlsx::percent_cells(book, &sheet.name)
            }),
            Sheets::Xlsb(_) => decode_guarded(self.source, REMEDY, || {
                xlsb::percent_cells(&self.bytes, &sheet.name)
            }),
            Sheets::Xls(_) | Sheets::Ods(_) => Ok(self
                .percent_cells
                .get(sheet.position)
                .cloned()
                .unwrap_or_default()),
        }
    }

    /// Reads the rows of the sheet called `name`. The cells are streamed where the format allows
    /// it, since one stray cell far from the data would make a dense copy of the sheet enormous.
    fn read_rows(&mut self, name: &str) -> Result<Vec<Row>> {
        let source = self.source;
        let mut builder = SheetRowBuilder {
            rows: Vec::new(),
            budget: &mut self.budget,
        };
        match &mut self.sheets {
            Sheets::Xlsx(book) => {
                let mut reader =
                    decode_guarded(source, REMEDY, || book.worksheet_cells_reader(name))?;
                while let Some(record) =
                    decode_guarded(source, REMEDY, || reader.next_cell_with_formula_metadata())?
                {
                    let cell = match record.value {
                        DataRef::Empty if record.formula.is_some() => Cell::Formula,
                        value => to_cell(&value.into(), self.epoch),
                    };
                    builder.insert(record.pos, cell)?;
                }
            }
            Sheets::Xlsb(book) => {
                let mut reader =
                    decode_guarded(source, REMEDY, || book.worksheet_cells_reader(name))?;
                while let Some(cell) = decode_guarded(source, REMEDY, || reader.next_cell())? {
                    builder.insert(
                        cell.get_position(),
                        to_cell(&cell.get_value().clone().into(), self.epoch),
                    )?;
                }
            }
            // The decoder holds xls and ods sheets whole. Their values are merged, in the order of
            // the sheet, with the formulas that have no saved value, which `None` marks.
            sheets => {
                let range = decode_guarded(source, REMEDY, || sheets.worksheet_range(name))?;
                let (top, left) = range.start().unwrap_or_default();
                let mut cells = Vec::new();
                for (row, column, data) in range.used_cells() {
                    cells.push(((top + row as u32, left + column as u32), Some(data)));
                }
                let formulas = decode_guarded(source, REMEDY, || sheets.worksheet_formula(name))?;
                cells.extend(
                    unsaved_formulas(&range, &formulas)
                        .into_iter()
                        .map(|position| (position, None)),
                );
                cells.sort_by_key(|&(position, _)| position);
                for (position, data) in cells {
                    builder.insert(
                        position,
                        data.map_or(Cell::Formula, |data| to_cell(data, self.epoch)),
                    )?;
                }
            }
        }
        Ok(builder.rows)
    }
}

/// Returns the positions of the formulas in an xls or ods sheet if none of them has a saved value,
/// and otherwise no positions. In these formats a formula whose result is empty text also has no
/// value, so one such formula proves nothing.
fn unsaved_formulas(
    values: &calamine::Range<Data>,
    formulas: &calamine::Range<String>,
) -> Vec<(u32, u32)> {
    let (top, left) = formulas.start().unwrap_or_default();
    let positions: Vec<(u32, u32)> = formulas
        .used_cells()
        .map(|(row, column, _)| (top + row as u32, left + column as u32))
        .collect();
    if positions.iter().any(|&position| {
        values
            .get_value(position)
            .is_some_and(|value| *value != Data::Empty)
    }) {
        return Vec::new();
    }
    positions
}

/// Decodes a workbook and chooses the sheet called `sheet_name`, or else the sheet that is most
/// likely to hold the `requested` columns.
pub fn open(
    source: &str,
    file: File,
    workbook_format: WorkbookFormat,
    budget: ExpansionBudget,
    sheet_name: Option<&str>,
    requested: &RequestedColumns,
    notes: &mut ReadNotes,
) -> Result<DecodedWorkbook> {
    let mut workbook = Workbook::open(source, file, workbook_format, budget)?;
    let mut candidates = workbook.worksheets();
    if let Some(name) = sheet_name {
        let is_named =
            |sheet: &Sheet| text::normalise_name(&sheet.name) == text::normalise_name(name);
        let Some(found) = candidates.iter().position(is_named) else {
            let names: Vec<&String> = candidates.iter().map(|sheet| &sheet.name).collect();
            refuse!(
                "{source} has no sheet of cells called `{name}` (data.sheet). {}",
                text::suggest_choices(name, &names)
            );
        };
        candidates = vec![candidates.swap_remove(found)];
    }
    for sheet in &mut candidates {
        sheet.rows = Arc::new(workbook.read_rows(&sheet.name)?);
    }
    let chosen = sheet_selection::choose(source, &candidates, requested.first_name())?;
    notes.record_guess("sheet", &candidates[chosen].name);
    let percent_cells = workbook.percent_cells(&candidates[chosen])?;
    Ok(DecodedWorkbook {
        sheets: candidates,
        chosen,
        percent_cells: Arc::new(percent_cells.into_iter().collect()),
        epoch: workbook.epoch,
    })
}
