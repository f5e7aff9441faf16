//! Scans an OpenDocument spreadsheet before it is decoded, to measure its expanded size and to find
//! its percentage cells.
//!
//! One XML element can stand for millions of repeated cells, and the decoder expands them all when
//! it opens the file, so they have to be counted first. The decoder also does not distinguish
//! percentages from other numbers.

use std::io::{BufRead, BufReader, Cursor};
use std::ops::Range;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::cell::CellPosition;
use super::expansion_limits::ExpandedSize;
use crate::panic_guard::DecodeResult;

/// The result of scanning all the sheets of an OpenDocument spreadsheet.
#[derive(Default)]
pub struct OdsScan {
    /// The expanded size. Each sheet counts as the rectangle from its first cell to its furthest
    /// row and column with contents.
    pub size: ExpandedSize,
    /// For each sheet, the areas that hold percentages.
    percent_areas: Vec<Vec<CellArea>>,
}

/// The rectangle of cells that one repeated element stands for, with rows and columns counted from
/// zero.
struct CellArea {
    rows: Range<u64>,
    columns: Range<u64>,
}

/// The position of the scan within one sheet.
#[derive(Default)]
struct SheetCursor {
    /// The number of rows up to and including all repeats of the current row element.
    row_end: u64,
    row_repeats: u64,
    /// The number of columns up to and including all repeats of the current cell element.
    column_end: u64,
    /// The number of repeats of the current cell element, or zero outside a cell.
    cell_repeats: u64,
    /// The number of rows up to the last that has contents.
    used_rows: u64,
    /// The number of columns up to the last that has contents.
    used_columns: u64,
}

/// Returns the repeat count in the attribute called `name`, which is one if the attribute is
/// absent.
fn repeat_count(element: &BytesStart, name: &str) -> DecodeResult<u64> {
    match element.try_get_attribute(name)? {
        Some(attribute) => Ok(attribute.value.trim().parse::<u32>()?.into()),
        None => Ok(1),
    }
}

/// Returns the bytes in a cell's value and formula attributes, or `None` if it has neither and so
/// is empty.
fn stored_bytes(cell: &BytesStart) -> DecodeResult<Option<u64>> {
    let mut bytes = None;
    for attribute in cell.attributes().with_checks(false) {
        let attribute = attribute?;
        let key: &str = attribute.key.as_ref();
        if key.contains("value") || key == "table:formula" {
            *bytes.get_or_insert(0) += attribute.value.len() as u64;
        }
    }
    Ok(bytes)
}

impl OdsScan {
    /// Counts `bytes` of text once for each repeat of the current cell.
    fn add_text(&mut self, cursor: &SheetCursor, bytes: u64) {
        let copies = cursor.row_repeats.saturating_mul(cursor.cell_repeats);
        self.size.text_bytes = self
            .size
            .text_bytes
            .saturating_add(bytes.saturating_mul(copies));
    }

    fn record_if_percentage(
        &mut self,
        cursor: &SheetCursor,
        cell: &BytesStart,
    ) -> DecodeResult<()> {
        let value_type = cell.try_get_attribute("office:value-type")?;
        if value_type.is_some_and(|value_type| value_type.value == "percentage")
            && let Some(areas) = self.percent_areas.last_mut()
        {
            areas.push(CellArea {
                rows: cursor.row_end - cursor.row_repeats..cursor.row_end,
                columns: cursor.column_end - cursor.cell_repeats..cursor.column_end,
            });
        }
        Ok(())
    }

    /// Returns the positions of the percentage cells of each sheet. There are at most `size.cells`
    /// of them, so the caller must check `size` first.
    pub fn percent_cells(&self) -> Vec<Vec<CellPosition>> {
        let mut sheets = Vec::new();
        for areas in &self.percent_areas {
            let mut cells = Vec::new();
            for area in areas.iter().filter(|area| !area.columns.is_empty()) {
                for row in area.rows.clone() {
                    cells.extend(
                        area.columns
                            .clone()
                            .map(|column| (row as u32, column as u32)),
                    );
                }
            }
            sheets.push(cells);
        }
        sheets
    }

    /// Updates the counts and the `cursor` for the start tag of one XML element.
    fn add_element(&mut self, cursor: &mut SheetCursor, element: &BytesStart) -> DecodeResult<()> {
        match element.name().as_ref() {
            "table:table" => {
                *cursor = SheetCursor::default();
                self.percent_areas.push(Vec::new());
            }
            "table:table-row" => {
                cursor.row_repeats = repeat_count(element, "table:number-rows-repeated")?.max(1);
                cursor.row_end += cursor.row_repeats;
                cursor.column_end = 0;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                cursor.cell_repeats = repeat_count(element, "table:number-columns-repeated")?;
                cursor.column_end += cursor.cell_repeats;
                if let Some(bytes) = stored_bytes(element)? {
                    let previous_cells = cursor.used_rows.saturating_mul(cursor.used_columns);
                    cursor.used_rows = cursor.row_end;
                    cursor.used_columns = cursor.used_columns.max(cursor.column_end);
                    self.size.cells = self.size.cells.saturating_add(
                        cursor.used_rows.saturating_mul(cursor.used_columns) - previous_cells,
                    );
                    self.add_text(cursor, bytes);
                    self.record_if_percentage(cursor, element)?;
                }
            }
            // `text:s` stands for a run of `text:c` spaces. Any other element counts as one byte.
            "text:s" => self.add_text(cursor, repeat_count(element, "text:c")?),
            _ => self.add_text(cursor, 1),
        }
        Ok(())
    }

    fn from_content_xml(content: impl BufRead) -> DecodeResult<Self> {
        let mut reader = Reader::from_reader(content);
        reader.config_mut().expand_empty_elements = true;
        let mut scan = Self::default();
        let mut cursor = SheetCursor::default();
        let mut buffer = Vec::new();
        loop {
            match reader.read_event_into(&mut buffer)? {
                Event::Eof => return Ok(scan),
                Event::Start(element) => scan.add_element(&mut cursor, &element)?,
                Event::Text(text) => scan.add_text(&cursor, text.len() as u64),
                Event::GeneralRef(_) => scan.add_text(&cursor, 1),
                Event::End(element) if element.name().as_ref().ends_with("table-cell") => {
                    cursor.cell_repeats = 0
                }
                _ => {}
            }

            buffer.clear();
        }
    }

    /// Scans the `bytes` of a whole ods file.
    pub fn from_file(bytes: &[u8]) -> DecodeResult<Self> {
        let mut archive = ZipArchive::new(Cursor::new(bytes))?;
        Self::from_content_xml(BufReader::new(archive.by_name("content.xml")?))
    }
}
