//! Reads two things from an xlsb workbook that the decoder does not report: the memory that its
//! defined names expand to, and the cells that are formatted as percentages.
//!
//! A workbook is a zip archive of parts, and each binary part is a sequence of records. The record
//! types and layouts are those of Microsoft's specification MS-XLSB.

use std::io::{Cursor, Read};

use quick_xml::Reader;
use quick_xml::events::Event;
use zip::ZipArchive;

use super::cell::CellPosition;
use super::expansion_limits::ExpandedSize;
use super::percent::CellStyles;
use crate::panic_guard::DecodeResult;

/// The record type that starts a row.
const ROW: u32 = 0;
/// The first of the record types, up to `LAST_CELL`, of cells that state their column.
const FIRST_CELL: u32 = 1;
const LAST_CELL: u32 = 11;
/// The first of the record types, up to `LAST_SHORT_CELL`, of cells that omit their column because
/// they follow the previous cell.
const FIRST_SHORT_CELL: u32 = 12;
const LAST_SHORT_CELL: u32 = 18;
const DEFINED_NAME: u32 = 39;
const NUMBER_FORMAT: u32 = 44;
const STYLE: u32 = 47;
const SHEET: u32 = 156;
const EXTERNAL_SHEET_NAMES: u32 = 359;
const SHEET_REFERENCES: u32 = 362;
const START_OF_CELL_STYLES: u32 = 617;
/// The mask of a cell's style index, which shares four bytes with some flags.
const STYLE_INDEX_MASK: u32 = 0x00ff_ffff;
/// The size of the shortest formula token that refers to a name or a sheet.
const MIN_REFERENCE_TOKEN_BYTES: usize = 5;
const CORRUPT_MESSAGE: &str = "it is corrupt";

/// A cursor over the unread bytes of a part or a record.
struct XlsbCursor<'a>(&'a [u8]);

impl<'a> XlsbCursor<'a> {
    fn take(&mut self, count: usize) -> DecodeResult<&'a [u8]> {
        Ok(self.0.split_off(..count).ok_or(CORRUPT_MESSAGE)?)
    }

    fn read_u16(&mut self) -> DecodeResult<u16> {
        Ok(u16::from_le_bytes(self.take(2)?.try_into()?))
    }

    fn read_u32(&mut self) -> DecodeResult<u32> {
        Ok(u32::from_le_bytes(self.take(4)?.try_into()?))
    }

    /// Reads a UTF-16 string that is preceded by its length. The length `u32::MAX` marks a null
    /// string, which is read as empty.
    fn read_string(&mut self) -> DecodeResult<String> {
        let bytes = match self.read_u32()? {
            u32::MAX => &[],
            length => self.take(2 * length as usize)?,
        };
        let (text, _) = encoding_rs::UTF_16LE.decode_without_bom_handling(bytes);
        Ok(text.into())
    }

    /// Reads a variable-length integer of up to four bytes. Each byte holds seven bits, and its
    /// high bit says that another follows.
    fn read_varint(&mut self) -> DecodeResult<u32> {
        let mut number = 0;
        for shift in [0, 7, 14, 21] {
            let byte = self.take(1)?[0];
            number |= u32::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
        }
        Ok(number)
    }

    /// Reads the type and the body of the next record, or returns `None` at the end.
    fn read_record(&mut self) -> DecodeResult<Option<(u32, Self)>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let record_type = self.read_varint()?;
        let length = self.read_varint()?;
        Ok(Some((record_type, Self(self.take(length as usize)?))))
    }
}

/// The zip archive of an xlsb workbook.
struct XlsbPackage<'a>(ZipArchive<Cursor<&'a [u8]>>);

impl XlsbPackage<'_> {
    /// Returns the bytes of the part at `path` below `xl/`, or no bytes if the workbook lacks that
    /// part.
    fn read_part(&mut self, path: &str) -> DecodeResult<Vec<u8>> {
        let mut bytes = Vec::new();
        let path = format!("xl/{path}");
        for index in 0..self.0.len() {
            if self
                .0
                .by_index_raw(index)?
                .name_raw()
                .eq_ignore_ascii_case(path.as_bytes())
            {
                self.0.by_index(index)?.read_to_end(&mut bytes)?;
                break;
            }
        }
        Ok(bytes)
    }

    fn read_styles(&mut self) -> DecodeResult<CellStyles> {
        let part = self.read_part("styles.bin")?;
        let mut records = XlsbCursor(&part);
        let mut styles = CellStyles::default();
        // The named styles come first and have the same record type. They are skipped, since no
        // cell refers to them.
        let mut are_cell_styles = false;
        while let Some((record_type, mut body)) = records.read_record()? {
            match record_type {
                NUMBER_FORMAT => styles.add_format(body.read_u16()?, &body.read_string()?),
                START_OF_CELL_STYLES => are_cell_styles = true,
                STYLE if are_cell_styles => {
                    let _parent_style = body.read_u16()?;
                    styles.add_style(body.read_u16()?);
                }
                _ => {}
            }
        }
        Ok(styles)
    }

    /// Returns the length in bytes of the longest sheet name in any workbook that this one links
    /// to.
    fn longest_external_name(&mut self) -> DecodeResult<usize> {
        let mut longest = 0;
        for index in 0..self.0.len() {
            let mut link = self.0.by_index(index)?;
            let path = link.name_raw().to_ascii_lowercase();
            if !path.starts_with(b"xl/externallinks/") || path.ends_with(b".rels") {
                continue;
            }
            let mut part = Vec::new();
            link.read_to_end(&mut part)?;
            let mut records = XlsbCursor(&part);
            while let Some((record_type, mut body)) = records.read_record()? {
                if record_type == EXTERNAL_SHEET_NAMES {
                    for _ in 0..body.read_u32()? {
                        longest = longest.max(body.read_string()?.len());
                    }
                }
            }
        }
        Ok(longest)
    }

    /// Returns the identifier of the relationship that links the workbook to the part of the sheet
    /// called `sheet`.
    fn sheet_relationship_id(&mut self, sheet: &str) -> DecodeResult<String> {
        let part = self.read_part("workbook.bin")?;
        let mut records = XlsbCursor(&part);
        while let Some((record_type, mut body)) = records.read_record()? {
            if record_type == SHEET {
                let _visibility_and_number = body.take(8)?;
                let relationship = body.read_string()?;
                if body.read_string()? == sheet {
                    return Ok(relationship);
                }
            }
        }
        Err(CORRUPT_MESSAGE.into())
    }

    /// Returns the bytes of the part that holds the sheet called `name`.
    fn read_sheet(&mut self, name: &str) -> DecodeResult<Vec<u8>> {
        let relationship_id = self.sheet_relationship_id(name)?;
        let relationships = self.read_part("_rels/workbook.bin.rels")?;
        let mut reader = Reader::from_reader(&relationships[..]);
        loop {
            match reader.read_event()? {
                Event::Start(element) | Event::Empty(element) => {
                    let identifier = element.try_get_attribute("Id")?;
                    if identifier.is_some_and(|identifier| identifier.value == relationship_id) {
                        let target = element
                            .try_get_attribute("Target")?
                            .ok_or(CORRUPT_MESSAGE)?;
                        return self.read_part(&target.value);
                    }
                }
                Event::Eof => return Err(CORRUPT_MESSAGE.into()),
                _ => {}
            }
        }
    }
}

/// Returns an upper bound on the text that a workbook's defined names expand to when it is opened.
/// The decoder writes out the formula of each name, with every name and sheet that it refers to.
/// The bound assumes that the formulas consist only of references to the longest name.
pub fn expanded_size_of_names(file: &[u8]) -> DecodeResult<ExpandedSize> {
    let mut package = XlsbPackage(ZipArchive::new(Cursor::new(file))?);
    let mut longest_name = package.longest_external_name()?;
    let mut formula_bytes = 0;
    let part = package.read_part("workbook.bin")?;
    let mut records = XlsbCursor(&part);
    while let Some((record_type, mut body)) = records.read_record()? {
        match record_type {
            // The length of the record bounds that of the sheet's name.
            SHEET => longest_name = longest_name.max(body.0.len()),
            SHEET_REFERENCES => formula_bytes += body.0.len(),
            DEFINED_NAME => {
                let _flags_and_scope = body.take(9)?;
                longest_name = longest_name.max(body.read_string()?.len());
                formula_bytes += body.0.len();
            }
            _ => {}
        }
    }
    Ok(ExpandedSize {
        cells: 0,
        text_bytes: (formula_bytes / MIN_REFERENCE_TOKEN_BYTES) as u64 * longest_name as u64,
    })
}

/// Returns the positions of the cells in the sheet called `sheet` that are formatted as
/// percentages.
pub fn percent_cells(file: &[u8], sheet: &str) -> DecodeResult<Vec<CellPosition>> {
    let mut package = XlsbPackage(ZipArchive::new(Cursor::new(file))?);
    let styles = package.read_styles()?;
    let part = package.read_sheet(sheet)?;
    let mut records = XlsbCursor(&part);
    let mut cells = Vec::new();
    let mut row = 0;
    let mut next_column: u32 = 0;
    while let Some((record_type, mut body)) = records.read_record()? {
        let column = match record_type {
            ROW => {
                row = body.read_u32()?;
                next_column = 0;
                continue;
            }
            FIRST_CELL..=LAST_CELL => body.read_u32()?,
            FIRST_SHORT_CELL..=LAST_SHORT_CELL => next_column,
            _ => continue,
        };
        next_column = column.saturating_add(1);
        if styles.is_percent((body.read_u32()? & STYLE_INDEX_MASK) as usize) {
            cells.push((row, column));
        }
    }
    Ok(cells)
}
