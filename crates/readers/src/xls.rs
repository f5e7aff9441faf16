//! Makes an xls workbook safe to decode, and finds the cells that are formatted as percentages. The
//! record types and layouts are those of Microsoft's specification MS-XLS.
//!
//! A workbook is a stream of records inside a compound file. The stream has one substream of global
//! definitions, and then one for each sheet.
//!
//! The decoder expands every sheet when it opens the file: it copies a shared string into each cell
//! that uses it, and writes out each formula with the names in it. So the text is counted here
//! first, and the formulas are removed, since only their saved values are needed.

use std::io::{Cursor, Read, Write};
use std::ops::Range;

use cfb::CompoundFile;

use super::cell::CellPosition;
use super::expansion_limits::ExpandedSize;
use super::percent::CellStyles;
use crate::panic_guard::DecodeResult;

// These constants are the record types that this module handles.
const FORMULA: u16 = 0x0006;
const END_OF_SUBSTREAM: u16 = 0x000a;
const DEFINED_NAME: u16 = 0x0018;
const PASSWORD: u16 = 0x002f;
const CONTINUE: u16 = 0x003c;
const SHEET: u16 = 0x0085;
const RK_NUMBERS: u16 = 0x00bd;
const RICH_LABEL: u16 = 0x00d6;
const STYLE: u16 = 0x00e0;
const SHARED_STRINGS: u16 = 0x00fc;
const SHARED_LABEL: u16 = 0x00fd;
const NUMBER: u16 = 0x0203;
const LABEL: u16 = 0x0204;
const FORMULA_TEXT: u16 = 0x0207;
const ARRAY_FORMULA: u16 = 0x0221;
const RK_NUMBER: u16 = 0x027e;
const NUMBER_FORMAT: u16 = 0x041e;
const SHARED_FORMULA: u16 = 0x04bc;
const START_OF_SUBSTREAM: u16 = 0x0809;
/// A record type that does not exist, so the decoder skips a record that has it.
const UNKNOWN_RECORD_TYPE: u16 = 0x7fff;

/// The format version of Excel 5 and 95, whose strings have a one-byte length and no flags.
const BIFF5: u16 = 0x0500;
/// The size of a record's header, which holds its type and its length.
const RECORD_HEADER_BYTES: usize = 4;
/// The offset, in the body of a formula record, of the length of the formula's tokens.
const FORMULA_TOKENS_OFFSET: usize = 20;
/// The length and the tokens of the formula `=TRUE`, which replaces every formula.
const PLACEHOLDER_FORMULA: [u8; 4] = [2, 0, 0x1d, 1];
/// The minimum average size of the continuation records of the string table. A record is continued
/// when it is full, at 8,224 bytes, so real continuations average far more than this. The limit
/// exists because the decoder's time grows with the square of their number.
const MIN_MEAN_CONTINUATION_BYTES: usize = 64;
const CORRUPT_MESSAGE: &str = "it is corrupt";

/// An xls workbook whose formulas have been removed, with its expanded size.
pub struct PreparedXls {
    /// The bytes of the rewritten file, to pass to the decoder.
    pub file: Vec<u8>,
    pub size: ExpandedSize,
    /// For each sheet, the positions of the cells that are formatted as percentages.
    pub percent_cells: Vec<Vec<CellPosition>>,
}

/// The type of one record, and the byte range of its body in the workbook stream.
struct XlsRecord {
    record_type: u16,
    body: Range<usize>,
}

fn u16_at(bytes: &[u8], offset: usize) -> DecodeResult<u16> {
    let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    Ok(u16::from_le_bytes(*field.ok_or(CORRUPT_MESSAGE)?))
}

fn u32_at(bytes: &[u8], offset: usize) -> DecodeResult<u32> {
    let field = bytes.get(offset..).and_then(<[u8]>::first_chunk);
    Ok(u32::from_le_bytes(*field.ok_or(CORRUPT_MESSAGE)?))
}

impl XlsRecord {
    /// Reads the header of the record that starts at `offset`. Returns `None` at the end of the
    /// stream.
    fn read_at(stream: &[u8], offset: usize) -> DecodeResult<Option<Self>> {
        if offset == stream.len() {
            return Ok(None);
        }
        let record_type = u16_at(stream, offset)?;
        let start = offset + RECORD_HEADER_BYTES;
        let body = start..start + usize::from(u16_at(stream, offset + 2)?);
        if body.end > stream.len() {
            return Err(
                "it is truncated or corrupt (part of its contents would lie past its end)".into(),
            );
        }
        Ok(Some(Self { record_type, body }))
    }

    /// Overwrites the record's type, so that the decoder skips it. Its length is kept, so that no
    /// offset changes.
    fn hide(&self, stream: &mut [u8]) {
        stream[self.body.start - RECORD_HEADER_BYTES..][..2]
            .copy_from_slice(&UNKNOWN_RECORD_TYPE.to_le_bytes());
    }
}

/// A cursor over the shared string table, which runs on through continuation records.
struct SharedStringCursor<'a> {
    /// The unread bytes of the current record.
    current: &'a [u8],
    continuations: std::vec::IntoIter<&'a [u8]>,
}

impl<'a> SharedStringCursor<'a> {
    fn new(stream: &'a [u8], first: &XlsRecord) -> DecodeResult<Self> {
        let mut continuations = Vec::new();
        let mut end = first.body.end;
        while let Some(record) =
            XlsRecord::read_at(stream, end)?.filter(|record| record.record_type == CONTINUE)
        {
            end = record.body.end;
            continuations.push(&stream[record.body]);
        }
        if continuations.len() > (end - first.body.start) / MIN_MEAN_CONTINUATION_BYTES + 1 {
            return Err(CORRUPT_MESSAGE.into());
        }
        let mut table = Self {
            current: &stream[first.body.clone()],
            continuations: continuations.into_iter(),
        };
        // The table starts with two four-byte counts of its strings, which are skipped.
        table.take(8)?;
        Ok(table)
    }

    fn take(&mut self, count: usize) -> DecodeResult<&'a [u8]> {
        Ok(self.current.split_off(..count).ok_or(CORRUPT_MESSAGE)?)
    }

    fn next_record(&mut self) -> DecodeResult<()> {
        self.current = self.continuations.next().ok_or(CORRUPT_MESSAGE)?;
        Ok(())
    }

    /// Skips one string (MS-XLS 2.5.293), and returns the number of bytes in its characters.
    fn skip_string(&mut self) -> DecodeResult<u64> {
        const WIDE: u8 = 1;
        const PHONETIC: u8 = 4;
        const RICH: u8 = 8;
        if self.current.is_empty() {
            return Ok(0);
        }
        let mut characters = usize::from(u16_at(self.take(2)?, 0)?);
        let mut flags = self.take(1)?[0];
        // The characters may be followed by formatting runs of four bytes each, and by phonetic
        // data.
        let mut trailing_bytes = 0;
        if flags & RICH != 0 {
            trailing_bytes += 4 * usize::from(u16_at(self.take(2)?, 0)?);
        }
        if flags & PHONETIC != 0 {
            trailing_bytes += u32_at(self.take(4)?, 0)? as usize;
        }
        let mut bytes = 0;
        loop {
            let bytes_per_character = if flags & WIDE != 0 { 2 } else { 1 };
            let characters_in_record = characters.min(self.current.len() / bytes_per_character);
            bytes += self.take(characters_in_record * bytes_per_character)?.len() as u64;
            characters -= characters_in_record;
            if characters == 0 {
                break;
            }
            // When the characters run on into the next record, that record starts with a new flag
            // for their width.
            self.next_record()?;
            flags = self.take(1)?[0];
        }
        while trailing_bytes > self.current.len() {
            trailing_bytes -= self.current.len();
            self.next_record()?;
        }
        self.take(trailing_bytes)?;
        Ok(bytes)
    }

    /// Returns the length in bytes of each string in the table.
    fn lengths(mut self) -> DecodeResult<Vec<u64>> {
        let mut lengths = Vec::new();
        while !self.current.is_empty() || self.next_record().is_ok() {
            lengths.push(self.skip_string()?);
        }
        Ok(lengths)
    }
}

/// Returns the format code in the `body` of a number format record. Only its ASCII characters
/// matter, so the code page is ignored. The code follows a two-byte identifier and its length.
/// After BIFF5 the length has two bytes, and a further byte is zero unless the code is in UTF-16.
fn format_code(body: &[u8], version: u16) -> String {
    match body {
        [_, _, _, narrow @ ..] if version == BIFF5 => String::from_utf8_lossy(narrow).into(),
        [_, _, _, _, 0, narrow @ ..] => String::from_utf8_lossy(narrow).into(),
        [_, _, _, _, _, wide @ ..] => {
            let (code, _) = encoding_rs::UTF_16LE.decode_without_bom_handling(wide);
            code.into()
        }
        _ => String::new(),
    }
}

/// The definitions in the global substream, which precedes the first sheet.
#[derive(Default)]
struct WorkbookGlobals {
    sheet_offsets: Vec<usize>,
    /// The length in bytes of each shared string.
    string_lengths: Vec<u64>,
    styles: CellStyles,
    /// The offset just after the last record of the global substream.
    end: usize,
}

impl WorkbookGlobals {
    /// Reads the global substream, and hides the defined names from the decoder.
    fn prepare(stream: &mut [u8]) -> DecodeResult<Self> {
        let mut globals = Self::default();
        let mut version = 0;
        while let Some(record) = XlsRecord::read_at(stream, globals.end)? {
            globals.end = record.body.end;
            let body = &stream[record.body.clone()];
            match record.record_type {
                START_OF_SUBSTREAM => version = u16_at(body, 0)?,
                PASSWORD => return Err("it is protected by a password".into()),
                SHEET => globals.sheet_offsets.push(u32_at(body, 0)? as usize),
                SHARED_STRINGS => {
                    globals.string_lengths = SharedStringCursor::new(stream, &record)?.lengths()?
                }
                NUMBER_FORMAT => globals
                    .styles
                    .add_format(u16_at(body, 0)?, &format_code(body, version)),
                // The identifier of the number format follows that of the font.
                STYLE => globals.styles.add_style(u16_at(body, 2)?),
                DEFINED_NAME => record.hide(stream),
                END_OF_SUBSTREAM => break,
                _ => {}
            }
        }
        Ok(globals)
    }
}

/// The state of a scan through the sheets: the expanded size of all sheets so far, and the
/// percentage cells of the current sheet.
struct SheetScan<'a> {
    globals: &'a WorkbookGlobals,
    size: ExpandedSize,
    percent_cells: Vec<CellPosition>,
}

impl SheetScan<'_> {
    /// Counts a record of `count` numbers in adjacent columns, and notes those that are
    /// percentages. After the row and the first column, the record has a style index every `stride`
    /// bytes.
    fn add_numbers(&mut self, body: &[u8], count: usize, stride: usize) -> DecodeResult<()> {
        let row = u32::from(u16_at(body, 0)?);
        let first_column = u32::from(u16_at(body, 2)?);
        for index in 0..count {
            if self
                .globals
                .styles
                .is_percent(u16_at(body, 4 + index * stride)?.into())
            {
                self.percent_cells.push((row, first_column + index as u32));
            }
        }
        self.size.cells += count as u64;
        Ok(())
    }

    fn add_text(&mut self, bytes: u64) {
        self.size.cells += 1;
        self.size.text_bytes += bytes;
    }

    /// Counts the cells and the text in one record of a sheet, and removes any formula from it.
    fn prepare_record(&mut self, stream: &mut [u8], record: &XlsRecord) -> DecodeResult<()> {
        /// The size of a style index and a number in the compact encoding that MS-XLS calls RK.
        const RK_BYTES: usize = 6;
        let body = &mut stream[record.body.clone()];
        match record.record_type {
            NUMBER | RK_NUMBER => self.add_numbers(body, 1, 0)?,
            // The row, the first column and the last column take six bytes of the record.
            RK_NUMBERS => {
                self.add_numbers(body, body.len().saturating_sub(6) / RK_BYTES, RK_BYTES)?
            }
            FORMULA => {
                self.add_numbers(body, 1, 0)?;
                if let Some(tokens) = body
                    .get_mut(FORMULA_TOKENS_OFFSET..)
                    .and_then(<[u8]>::first_chunk_mut)
                {
                    *tokens = PLACEHOLDER_FORMULA;
                }
            }
            // The contents of a cell start at offset 6, after its row, its column and its style.
            SHARED_LABEL => {
                let length = self.globals.string_lengths.get(u32_at(body, 6)? as usize);
                self.add_text(length.copied().unwrap_or(0));
            }
            // The decoder allocates as many characters as these records state, so the stated length
            // is counted.
            LABEL | RICH_LABEL => self.add_text(u16_at(body, 6)?.into()),
            FORMULA_TEXT => self.add_text(u16_at(body, 0)?.into()),
            SHARED_FORMULA | ARRAY_FORMULA => record.hide(stream),
            _ => {}
        }
        Ok(())
    }

    /// Counts and rewrites the records of the sheet that starts at `offset`, and returns the offset
    /// of its end.
    fn prepare_sheet(&mut self, stream: &mut [u8], mut offset: usize) -> DecodeResult<usize> {
        // A chart on a sheet is a nested substream, which has no cells and is skipped.
        let mut depth = 0;
        while let Some(record) = XlsRecord::read_at(stream, offset)? {
            offset = record.body.end;
            match record.record_type {
                START_OF_SUBSTREAM => depth += 1,
                END_OF_SUBSTREAM if depth <= 1 => break,
                END_OF_SUBSTREAM => depth -= 1,
                _ if depth <= 1 => self.prepare_record(stream, &record)?,
                _ => {}
            }
        }
        Ok(offset)
    }
}

/// Extracts the stream of records from a compound file. The stream is called `Workbook`, or `Book`
/// in Excel 5 and 95.
fn read_workbook_stream(file: &[u8]) -> DecodeResult<Vec<u8>> {
    let mut compound = CompoundFile::open(Cursor::new(file))?;
    if compound.is_stream("EncryptedPackage") {
        return Err("it is protected by a password".into());
    }
    let name = ["Workbook", "Book"]
        .into_iter()
        .find(|name| compound.is_stream(name));
    let mut stream = Vec::new();
    compound
        .open_stream(name.ok_or("it holds no workbook")?)?
        .take(file.len() as u64)
        .read_to_end(&mut stream)?;
    Ok(stream)
}

/// Returns the bytes of a new compound file that holds `stream` as its workbook.
fn write_compound_file(stream: &[u8]) -> DecodeResult<Vec<u8>> {
    let mut compound = CompoundFile::create(Cursor::new(Vec::new()))?;
    let mut writer = compound.create_stream("Workbook")?;
    writer.write_all(stream)?;
    writer.flush()?;
    drop(writer);
    Ok(compound.into_inner().into_inner())
}

/// Measures a workbook, finds its percentage cells and removes its formulas, in time proportional
/// to its size.
pub fn prepare(file: &[u8]) -> DecodeResult<PreparedXls> {
    let mut stream = read_workbook_stream(file)?;
    let globals = WorkbookGlobals::prepare(&mut stream)?;
    let mut scan = SheetScan {
        globals: &globals,
        size: ExpandedSize::default(),
        percent_cells: Vec::new(),
    };
    let mut sheets_by_offset: Vec<usize> = (0..globals.sheet_offsets.len()).collect();
    sheets_by_offset.sort_by_key(|&sheet| globals.sheet_offsets[sheet]);
    let mut percent_cells = vec![Vec::new(); sheets_by_offset.len()];
    let mut end = globals.end;
    for sheet in sheets_by_offset {
        let offset = globals.sheet_offsets[sheet];
        // Overlapping sheets are rejected, since their shared records would be decoded once for
        // each sheet.
        if offset < end {
            return Err("its sheets overlap".into());
        }
        end = scan.prepare_sheet(&mut stream, offset)?;
        percent_cells[sheet] = std::mem::take(&mut scan.percent_cells);
    }
    Ok(PreparedXls {
        file: write_compound_file(&stream)?,
        size: scan.size,
        percent_cells,
    })
}
