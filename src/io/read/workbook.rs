//! Spreadsheets: xlsx, xls and ods.

use std::io::Cursor;
use std::path::Path;

use calamine::{Data, Reader, Sheets};

use super::cell::{Cell, Row, Rows};
use super::request::Notes;
use crate::error::{Error, Result, refuse};
use crate::io::decoder::guarded;
use crate::series::stamp;
use crate::series::time;
use crate::{limits, text};

type Workbook = Sheets<Cursor<std::sync::Arc<[u8]>>>;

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

struct Sheet {
    name: String,
    rows: Vec<Row>,
    promise: Promise,
}

fn to_cell(data: &Data) -> Cell {
    match data {
        Data::Empty => Cell::Empty,
        Data::Int(value) => Cell::number(*value as f64),
        Data::Float(value) => Cell::number(*value),
        Data::Bool(value) => Cell::number(f64::from(*value)),
        Data::DateTime(value) => {
            let (year, month, day, hour, minute, second, milli) = value.to_ymd_hms_milli();
            let seconds = (f64::from(hour) * 60.0 + f64::from(minute)) * 60.0
                + f64::from(second)
                + f64::from(milli) / 1e3;
            let days = stamp::days(year.into(), month.into(), day.into());
            days.map_or_else(
                || Cell::text(&data.to_string()),
                |days| Cell::Time(days * time::DAY + (seconds * 1e6).round()),
            )
        }
        other => Cell::text(&other.to_string()),
    }
}

/// The rows of one sheet. An xlsx sheet is read cell by cell, since one stray cell far away would
/// make a dense copy vast.
fn read_sheet(workbook: &mut Workbook, name: &str) -> std::result::Result<Vec<Row>, String> {
    let mut rows = Vec::<Row>::new();
    let mut total = 0;
    let mut put = |(row, column): (u32, u32), cell: Cell| {
        if !cell.is_empty() {
            if rows.last().is_none_or(|last| last.number != row + 1) {
                rows.push(Row {
                    number: row + 1,
                    cells: Vec::new(),
                });
            }
            if let Some(Row { cells, .. }) = rows.last_mut() {
                total += (column as usize + 1).saturating_sub(cells.len());
                if total > limits::CELLS {
                    return Err(format!(
                        "the sheet has more than {} cells, the limit. Save it as CSV",
                        limits::CELLS
                    ));
                }
                cells.resize(cells.len().max(column as usize + 1), Cell::Empty);
                cells[column as usize] = cell;
            }
        }
        Ok(())
    };
    if let Sheets::Xlsx(xlsx) = workbook {
        let mut reader = xlsx
            .worksheet_cells_reader(name)
            .map_err(|cause| cause.to_string())?;
        while let Some(cell) = reader.next_cell().map_err(|cause| cause.to_string())? {
            put(
                cell.get_position(),
                to_cell(&cell.get_value().clone().into()),
            )?;
        }
    } else {
        let range = workbook
            .worksheet_range(name)
            .map_err(|cause| cause.to_string())?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, data) in range.used_cells() {
            put((top + row as u32, left + column as u32), to_cell(data))?;
        }
    }
    Ok(rows)
}

/// The rows of the named sheet, or else of the one that holds the `wanted` column.
pub fn open(
    path: &Path,
    sheet: Option<&str>,
    wanted: Option<&str>,
    notes: &mut Notes,
) -> Result<Rows> {
    let source = path.display();
    let unreadable = |cause| {
        Error::reading(
            path,
            format!(
                "{cause}. If it is an archive, unpack it; otherwise save it again as xlsx or CSV"
            ),
        )
    };
    let bytes = std::fs::read(path).map_err(|cause| Error::reading(path, cause))?;
    let mut workbook: Workbook =
        guarded(|| calamine::open_workbook_auto_from_rs(Cursor::new(bytes.into())))
            .map_err(unreadable)?;
    let mut names = workbook.sheet_names();
    if let Some(sheet) = sheet {
        let Some(found) = names
            .iter()
            .find(|name| text::folded(name) == text::folded(sheet))
        else {
            refuse!(
                "{source} has no sheet `{sheet}` (data.sheet). {}",
                text::choices(sheet, &names)
            );
        };
        names = vec![found.clone()];
    }
    let mut sheets = Vec::new();
    for name in names {
        let rows = guarded(|| read_sheet(&mut workbook, &name)).map_err(unreadable)?;
        let rows_of_values = rows
            .iter()
            .filter(|row| row.cells.iter().any(Cell::is_value))
            .count();
        let promise = Promise {
            holds_data: rows_of_values >= LEAST_DATA_ROWS,
            names_the_column: rows.iter().take(HEADER_ROWS).any(|row| row.names(wanted)),
            rows_of_values,
        };
        sheets.push(Sheet {
            name,
            rows,
            promise,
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
            "{source} has that column on several sheets: {}. Choose one with data.sheet",
            text::list(&rivals)
        );
    }
    let Some(Sheet { name, rows, .. }) = sheets.into_iter().next() else {
        refuse!("{source} has no sheets. Save it again as xlsx or CSV")
    };
    notes.guess("sheet", name);
    Ok(Box::new(rows.into_iter().map(Ok)))
}
