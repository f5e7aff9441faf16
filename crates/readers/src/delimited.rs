//! Text files: CSV, TSV and their kin.

use std::io::{self, Read};

use encoding_rs::{UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::cell::{Cell, Row, Rows};
use super::encoding;
use super::request::{Format, Notes};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::limits;
use tractable_core::stats::{self, Tally};

/// Rows and columns that are looked at to find the delimiter.
const SNIFFED_ROWS: usize = 200;
const SNIFFED_COLUMNS: usize = 50;
/// A quoted field with more line breaks than this is a quotation mark that was never closed.
const MOST_BREAKS: usize = 50;
/// In the order in which they are preferred: commas and spaces also occur inside numbers and names.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', b' '];
/// The start of a file, from which its encoding and its delimiter are guessed.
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
            let count = self.inner.read(buffer)?;
            let mut kept = 0;
            for at in 0..count {
                let byte = buffer[at];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    self.length = if buffer[kept] == b'\n' {
                        0
                    } else {
                        self.length + 1
                    };
                    kept += 1;
                }
            }
            if self.length > limits::LINE_BYTES {
                return Err(io::Error::other(
                    "a line is longer than the limit of 16 MB, so this is not a table",
                ));
            }
            if kept > 0 || count == 0 {
                return Ok(kept);
            }
        }
    }
}

fn to_cell(field: &[u8]) -> Cell {
    let decoded = match std::str::from_utf8(field) {
        Ok(text) => text.into(),
        Err(_) => {
            let (text, ..) = WINDOWS_1252.decode(field);
            text
        }
    };
    // Quotes survive where a space stood before them, or in Excel's ="…".
    let text = decoded.trim();
    let unquoted = text
        .strip_prefix('=')
        .unwrap_or(text)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    Cell::text(unquoted.unwrap_or(text))
}

fn rows(input: impl Read, delimiter: u8, source: String) -> impl Iterator<Item = Result<Row>> {
    let input = Lines {
        inner: input.chain(&b"\n"[..]),
        after_return: false,
        length: 0,
    };
    // The reader is given a fresh allowance for each record, so that an open quote cannot fill the
    // memory.
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(input.take(0));
    let mut record = csv::ByteRecord::new();
    std::iter::from_fn(move || {
        reader.get_mut().set_limit(2 * limits::LINE_BYTES as u64);
        match reader.read_byte_record(&mut record) {
            Ok(true) => {}
            Ok(false) => return None,
            Err(cause) => return Some(Err(Error::Input(format!("cannot read {source}: {cause}")))),
        }
        let breaks = record
            .as_slice()
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        let number = (reader.position().line() as usize)
            .saturating_sub(1 + breaks)
            .max(record.position().map_or(1, |start| start.line() as usize))
            as u32;
        let swallowed = |field: &[u8]| {
            field.split(|&byte| byte == b'\n').skip(1).any(|line| {
                line.first().is_some_and(u8::is_ascii_digit) && line.contains(&delimiter)
            })
        };
        if breaks > MOST_BREAKS
            || (breaks > 0 && delimiter != b' ' && record.iter().any(swallowed))
            || reader.get_ref().limit() == 0
        {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: a quotation mark is opened and not closed on that row. \
                 Close or remove it"
            ))));
        }
        if record.len() > limits::COLUMNS {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: there are more than {} columns, the limit. Keep only \
                 those needed",
                limits::COLUMNS
            ))));
        }
        let only_spaces =
            record.len() == 1 && !record[0].is_empty() && record[0].trim_ascii().is_empty();
        let fields = record
            .iter()
            .filter(|field| !only_spaces && (delimiter != b' ' || !field.is_empty()));
        Some(Ok(Row {
            number,
            cells: fields.map(to_cell).collect(),
        }))
    })
}

/// The delimiter under which most lines are equally wide rows with a value in them.
fn sniff_delimiter(head: &str) -> u8 {
    if let Some(&[declared]) = head
        .lines()
        .next()
        .and_then(|line| line.trim_matches('"').strip_prefix("sep="))
        .map(str::as_bytes)
    {
        return declared;
    }
    let sample = |delimiter: u8| -> Vec<Row> {
        rows(head.as_bytes(), delimiter, String::new())
            .filter_map(Result::ok)
            .take(SNIFFED_ROWS)
            .collect()
    };
    let has_value = |row: &&Row| row.cells.iter().take(SNIFFED_COLUMNS).any(Cell::is_value);
    let single = sample(NO_DELIMITER).iter().filter(has_value).count();
    let score = |delimiter: u8| {
        let rows = sample(delimiter);
        let Tally {
            value: width,
            count,
        } = stats::commonest(
            rows.iter()
                .filter(has_value)
                .map(|row| row.cells.len())
                .filter(|&width| width > 1),
        );
        // "1,5" under a header of one word is a number, not two.
        let headed = rows.iter().any(|row| {
            row.cells.len() == width && row.cells.iter().any(Cell::is_word) && !has_value(&row)
        });
        if count <= single + single / 4 && !(headed && 2 * count >= single) {
            0
        } else {
            count
        }
    };
    let scores = DELIMITERS.map(score);
    let best = scores.into_iter().max().unwrap_or(0);
    // A preferred delimiter wins if it does three quarters as well as the best.
    match scores
        .iter()
        .position(|&score| score > 0 && 4 * score >= 3 * best)
    {
        Some(winner) => DELIMITERS[winner],
        None if single > 0 => NO_DELIMITER,
        None => b',',
    }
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
    file.by_ref()
        .take(HEAD_BYTES)
        .read_to_end(&mut head)
        .map_err(|cause| error::reading(source.as_ref(), cause))?;
    let encoding = format
        .encoding
        .unwrap_or_else(|| encoding::sniff(&head, wanted));
    let text = encoding::decode_as(encoding, &head);
    if text.contains('\0') || head.starts_with(&[0x1f, 0x8b]) {
        refuse!(
            "{source} is not a text table, a Parquet file or a workbook. Unpack it if it is \
             compressed, or save it as CSV"
        );
    }
    if ["<!doctype", "<html", "<?xml", "{", "[{"]
        .iter()
        .any(|start| {
            text.trim_start()
                .get(..start.len())
                .is_some_and(|text| text.eq_ignore_ascii_case(start))
        })
    {
        refuse!(
            "{source} holds a web page, XML or JSON, not a table. Download the data again as CSV"
        );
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
