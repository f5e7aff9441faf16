//! Text files: CSV, TSV and their kin.

use std::io::{self, Read};

use encoding_rs::{UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::cell::{Cell, Row, Rows};
use super::{Format, Notes, encoding};
use crate::error::{Error, Result, refuse};
use crate::limits;

const HEAD_BYTES: u64 = 256 << 10;
/// A delimiter that no file has, for a single column.
pub const NO_DELIMITER: u8 = 0x1f;

/// Makes every line end in `\n`, and stops at a line that never ends.
struct Lines<R> {
    inner: R,
    after_return: bool,
    length: usize,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (count, mut kept) = (self.inner.read(buffer)?, 0);
            for at in 0..count {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    self.length = if buffer[kept] == b'\n' { 0 } else { self.length + 1 };
                    kept += 1;
                }
            }
            if self.length > limits::LINE_BYTES {
                return Err(io::Error::other("a line is longer than the limit of 16 MB, so this is not a table"));
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

fn to_cell(field: &[u8]) -> Cell {
    let decoded = std::str::from_utf8(field).map_or_else(|_| WINDOWS_1252.decode(field).0, Into::into);
    // Quotes survive where a space stood before them, or in Excel's ="…".
    let text = decoded.trim();
    let unquoted = text.strip_prefix('=').unwrap_or(text).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    Cell::text(unquoted.unwrap_or(text))
}

fn rows(input: impl Read, delimiter: u8, source: String) -> impl Iterator<Item = Result<Row>> {
    let input = Lines { inner: input.chain(&b"\n"[..]), after_return: false, length: 0 };
    // The reader is given a fresh allowance for each record, so that an open quote cannot fill the memory.
    let mut reader =
        csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(input.take(0));
    let mut record = csv::ByteRecord::new();
    std::iter::from_fn(move || {
        reader.get_mut().set_limit(2 * limits::LINE_BYTES as u64);
        match reader.read_byte_record(&mut record) {
            Ok(true) => {}
            Ok(false) => return None,
            Err(cause) => return Some(Err(Error::Input(format!("cannot read {source}: {cause}")))),
        }
        let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count();
        let number = (reader.position().line() as usize)
            .saturating_sub(1 + breaks)
            .max(record.position().map_or(1, |start| start.line() as usize)) as u32;
        let swallowed = |field: &[u8]| {
            field
                .split(|&byte| byte == b'\n')
                .skip(1)
                .any(|line| line.first().is_some_and(u8::is_ascii_digit) && line.contains(&delimiter))
        };
        if breaks > 50
            || (breaks > 0 && delimiter != b' ' && record.iter().any(swallowed))
            || reader.get_ref().limit() == 0
        {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: a quotation mark is opened and not closed on that row. Close or remove it"
            ))));
        }
        if record.len() > limits::COLUMNS {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: there are more than {} columns, the limit. Keep only those needed",
                limits::COLUMNS
            ))));
        }
        let only_spaces = record.len() == 1 && !record[0].is_empty() && record[0].trim_ascii().is_empty();
        let fields = record.iter().filter(|field| !only_spaces && (delimiter != b' ' || !field.is_empty()));
        Some(Ok(Row { number, cells: fields.map(to_cell).collect() }))
    })
}

/// The commonest number, and how often it occurs.
pub fn commonest(numbers: impl Iterator<Item = usize>) -> (usize, usize) {
    let mut numbers: Vec<usize> = numbers.collect();
    numbers.sort_unstable();
    numbers.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).max_by_key(|run| run.1).unwrap_or_default()
}

/// The delimiter under which most lines are equally wide rows with a value in them.
fn sniff_delimiter(head: &str) -> u8 {
    if let Some(&[declared]) =
        head.lines().next().and_then(|line| line.trim_matches('"').strip_prefix("sep=")).map(str::as_bytes)
    {
        return declared;
    }
    let sample = |delimiter: u8| -> Vec<Row> {
        rows(head.as_bytes(), delimiter, String::new()).filter_map(Result::ok).take(200).collect()
    };
    let has_value = |row: &&Row| row.cells.iter().take(50).any(Cell::is_value);
    let single = sample(NO_DELIMITER).iter().filter(has_value).count();
    let score = |delimiter: u8| {
        let rows = sample(delimiter);
        let (width, count) =
            commonest(rows.iter().filter(has_value).map(|row| row.cells.len()).filter(|&width| width > 1));
        // "1,5" under a header of one word is a number, not two.
        let headed =
            rows.iter().any(|row| row.cells.len() == width && row.cells.iter().any(Cell::is_word) && !has_value(&row));
        if count <= single + single / 4 && !(headed && 2 * count >= single) { 0 } else { count }
    };
    let scores = [b'\t', b';', b'|', b',', b' '].map(|delimiter| (delimiter, score(delimiter)));
    let best = scores.iter().map(|candidate| candidate.1).max().unwrap_or(0);
    scores
        .iter()
        .find(|candidate| best > 0 && 4 * candidate.1 >= 3 * best)
        .map_or(if single > 0 { NO_DELIMITER } else { b',' }, |found| found.0)
}

/// The rows of a text file, and its delimiter.
pub fn open(
    mut file: impl Read + 'static,
    source: &str,
    format: &Format,
    wanted: &[&str],
    notes: &mut Notes,
) -> Result<(Rows, u8)> {
    let mut head = Vec::new();
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(|cause| Error::reading(source.as_ref(), cause))?;
    let encoding = format.encoding.unwrap_or_else(|| encoding::sniff(&head, wanted));
    let text = encoding.decode(&head).0.replace("\r\n", "\n").replace('\r', "\n");
    if text.contains('\0') || head.starts_with(&[0x1f, 0x8b]) {
        refuse!(
            "{source} is not a text table, a Parquet file or a workbook. Unpack it if it is compressed, or save it as CSV"
        );
    }
    if ["<!doctype", "<html", "<?xml", "{", "[{"]
        .iter()
        .any(|start| text.trim_start().get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start)))
    {
        refuse!("{source} holds a web page, XML or JSON, not a table. Download the data again as CSV");
    }
    let delimiter = format.delimiter.unwrap_or_else(|| sniff_delimiter(&text));
    notes.guess("encoding", encoding.name());
    notes.guess(
        "delimiter",
        match delimiter {
            b'\t' => "tab".into(),
            b' ' => "space".into(),
            NO_DELIMITER => "none".into(),
            other => char::from(other).to_string(),
        },
    );
    let whole = io::Cursor::new(head).chain(file);
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding((encoding != UTF_8).then_some(encoding))
        .utf8_passthru(true)
        .strip_bom(true)
        .bom_override(true)
        .build(whole);
    Ok((Box::new(rows(decoded, delimiter, source.into())), delimiter))
}
