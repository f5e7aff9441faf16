//! Reads the cell styles of an xlsx workbook, to bound the memory that they expand to and to find
//! the cells that are formatted as percentages.

use std::io::{BufRead, BufReader, Cursor, Read, Seek};

use calamine::{DataRef, Style, Xlsx};
use quick_xml::Reader;
use quick_xml::events::Event;
use zip::ZipArchive;

use super::cell::CellPosition;
use super::expansion_limits::ExpandedSize;
use super::percent;
use crate::panic_guard::DecodeResult;

/// Returns an upper bound on the bytes that the styles in one XML part take once decoded. The
/// decoder copies the code of a number format and the name of a font into every style that uses
/// them. So each style is charged twice the longest such text.
fn max_style_bytes(part: impl BufRead) -> DecodeResult<u64> {
    let mut reader = Reader::from_reader(part);
    reader.config_mut().check_end_names = false;
    let mut style_count = 0;
    let mut longest_text = 0;
    let mut are_cell_styles = false;
    let mut buffer = Vec::new();
    loop {
        match reader.read_event_into(&mut buffer)? {
            Event::Eof => return Ok(style_count * (size_of::<Style>() + 2 * longest_text) as u64),
            Event::Start(element) | Event::Empty(element) => match element.local_name().as_ref() {
                "cellXfs" => are_cell_styles = true,
                "xf" if are_cell_styles => style_count += 1,
                "numFmt" | "name" | "rFont" => longest_text = longest_text.max(element.len()),
                _ => {}
            },
            _ => {}
        }
        buffer.clear();
    }
}

/// Returns an upper bound on the memory that a workbook's styles expand to when it is opened,
/// counted as text.
pub fn expanded_size_of_styles(file: &[u8]) -> DecodeResult<ExpandedSize> {
    let mut archive = ZipArchive::new(Cursor::new(file))?;
    let mut size = ExpandedSize::default();
    for index in 0..archive.len() {
        let part = archive.by_index(index)?;
        if part
            .name_raw()
            .to_ascii_lowercase()
            .ends_with(b"styles.xml")
        {
            size.text_bytes = size.text_bytes.max(max_style_bytes(BufReader::new(part))?);
        }
    }
    Ok(size)
}

/// Returns the positions of the cells in the sheet called `sheet` that are formatted as
/// percentages. This takes a second pass over the sheet, because the decoder gives a cell's formula
/// or its style, but not both.
pub fn percent_cells(
    book: &mut Xlsx<impl Read + Seek>,
    sheet: &str,
) -> DecodeResult<Vec<CellPosition>> {
    let mut reader = book.worksheet_cells_reader(sheet)?;
    let mut is_percent_style = Vec::new();
    for style in reader.styles() {
        let format = style.number_format.as_ref();
        is_percent_style
            .push(format.is_some_and(|format| percent::is_percent_format(&format.format_code)));
    }
    let mut cells = Vec::new();
    if !is_percent_style.contains(&true) {
        return Ok(cells);
    }
    while let Some((cell, style)) = reader.next_cell_with_style_id()? {
        if is_percent_style.get(style) == Some(&true) && *cell.get_value() != DataRef::Empty {
            cells.push(cell.get_position());
        }
    }
    Ok(cells)
}
