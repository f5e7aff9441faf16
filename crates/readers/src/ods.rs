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

use super::allowance::ExpandedSize;
use super::percent::Position;

type Decoding<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The result of scanning all the sheets of an OpenDocument spreadsheet.
#[derive(Default)]
pub struct Expanse {
    /// The expanded size. Each sheet counts as the rectangle from its first cell to its furthest
    /// row and column with contents.
    pub size: ExpandedSize,
    /// For each sheet, the areas that hold percentages.
    percent_areas: Vec<Vec<Area>>,
}

/// The rectangle of cells that one repeated element stands for, with rows and columns counted from
/// zero.
struct Area {
    rows: Range<u64>,
    columns: Range<u64>,
}

/// The position of the scan within one sheet.
#[derive(Default)]
struct Place {
    /// The number of rows up to and including all repeats of the current row element.
    rows_done: u64,
    row_repeats: u64,
    /// The number of columns up to and including all repeats of the current cell element.
    columns_done: u64,
    /// The number of repeats of the current cell element, or zero outside a cell.
    cell_repeats: u64,
    /// The number of rows up to the last that has contents.
    height: u64,
    /// The number of columns up to the last that has contents.
    width: u64,
}

/// Returns the repeat count in the attribute called `name`, which is one if the attribute is
/// absent.
fn count(element: &BytesStart, name: &str) -> Decoding<u64> {
    match element.try_get_attribute(name)? {
        Some(attribute) => Ok(attribute.value.trim().parse::<u32>()?.into()),
        None => Ok(1),
    }
}

/// Returns the bytes in a cell's value and formula attributes, or `None` if it has neither.
fn stored_bytes(cell: &BytesStart) -> Decoding<Option<u64>> {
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

impl Expanse {
    /// Counts `bytes` of text once for each repeat of the current cell.
    fn add_text(&mut self, place: &Place, bytes: u64) {
        let copies = place.row_repeats.saturating_mul(place.cell_repeats);
        self.size.text_bytes = self
            .size
            .text_bytes
            .saturating_add(bytes.saturating_mul(copies));
    }

    fn add_any_percentage(&mut self, place: &Place, cell: &BytesStart) -> Decoding<()> {
        let kind = cell.try_get_attribute("office:value-type")?;
        if kind.is_some_and(|kind| kind.value == "percentage")
            && let Some(areas) = self.percent_areas.last_mut()
        {
            areas.push(Area {
                rows: place.rows_done - place.row_repeats..place.rows_done,
                columns: place.columns_done - place.cell_repeats..place.columns_done,
            });
        }
        Ok(())
    }

    /// Returns the positions of the percentage cells of each sheet. There are at most `size.cells`
    /// of them, so the caller must check `size` first.
    pub fn percent_cells(&self) -> Vec<Vec<Position>> {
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
    fn add_element(&mut self, place: &mut Place, element: &BytesStart) -> Decoding<()> {
        match element.name().as_ref() {
            "table:table" => {
                *place = Place::default();
                self.percent_areas.push(Vec::new());
            }
            "table:table-row" => {
                place.row_repeats = count(element, "table:number-rows-repeated")?.max(1);
                place.rows_done += place.row_repeats;
                place.columns_done = 0;
            }
            "table:table-cell" | "table:covered-table-cell" => {
                place.cell_repeats = count(element, "table:number-columns-repeated")?;
                place.columns_done += place.cell_repeats;
                if let Some(bytes) = stored_bytes(element)? {
                    let before = place.height.saturating_mul(place.width);
                    place.height = place.rows_done;
                    place.width = place.width.max(place.columns_done);
                    self.size.cells = self
                        .size
                        .cells
                        .saturating_add(place.height.saturating_mul(place.width) - before);
                    self.add_text(place, bytes);
                    self.add_any_percentage(place, element)?;
                }
            }
            "text:s" => self.add_text(place, count(element, "text:c")?),
            _ => self.add_text(place, 1),
        }
        Ok(())
    }

    fn of_content(content: impl BufRead) -> Decoding<Self> {
        let mut reader = Reader::from_reader(content);
        reader.config_mut().expand_empty_elements = true;
        let mut expanse = Self::default();
        let mut place = Place::default();
        let mut buffer = Vec::new();
        loop {
            match reader.read_event_into(&mut buffer)? {
                Event::Eof => return Ok(expanse),
                Event::Start(element) => expanse.add_element(&mut place, &element)?,
                Event::Text(text) => expanse.add_text(&place, text.len() as u64),
                Event::GeneralRef(_) => expanse.add_text(&place, 1),
                Event::End(element) if element.name().as_ref().ends_with("table-cell") => {
                    place.cell_repeats = 0
                }
                _ => {}
            }

            buffer.clear();
        }
    }

    /// Scans the `bytes` of a whole ods file.
    pub fn of(bytes: &[u8]) -> Decoding<Self> {
        let mut archive = ZipArchive::new(Cursor::new(bytes))?;
        Self::of_content(BufReader::new(archive.by_name("content.xml")?))
    }
}
