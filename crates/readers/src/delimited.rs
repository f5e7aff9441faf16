//! Reads delimited text files, such as CSV and TSV, as rows of cells. The encoding and the
//! delimiter are sniffed (inferred from the start of the file) unless the user sets them.

use std::io::{self, Read};

use encoding_rs::{UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::cell::{Cell, Row, Rows};
use super::encoding;
use super::request::{Format, Notes};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::limits;
use tractable_core::stats::{self, Tally};

/// The number of rows that are examined to sniff the delimiter.
const SNIFFED_ROWS: usize = 200;
/// The number of columns in each of those rows that are searched for a number or a date.
const SNIFFED_COLUMNS: usize = 50;
/// The maximum number of line breaks in one record. More than this indicates a quotation mark that
/// was never closed.
const MOST_BREAKS: usize = 50;
/// The candidate delimiters, in order of preference. Commas and spaces come last, because they also
/// occur inside numbers and names.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', b' '];
/// The number of bytes at the start of a file from which its encoding and its delimiter are
/// sniffed.
const HEAD_BYTES: u64 = 256 << 10;
/// The delimiter for a file of a single column. It is the ASCII unit separator, which ordinary text
/// does not contain.
pub const NO_DELIMITER: u8 = 0x1f;

/// A reader that converts `\r\n` and `\r` to `\n`, and fails on a line that exceeds the length
/// limit.
struct Lines<R> {
    inner: R,
    after_return: bool,
    /// The number of bytes read so far of the current line.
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

/// Converts one field to a cell. A field that is not valid UTF-8 is decoded as Windows-1252.
fn to_cell(field: &[u8]) -> Cell {
    let decoded = match std::str::from_utf8(field) {
        Ok(text) => text.into(),
        Err(_) => {
            let (text, ..) = WINDOWS_1252.decode(field);
            text
        }
    };
    // The CSV parser leaves the quotes on a field if a space precedes them, or in Excel's `="…"`
    // notation.
    let text = decoded.trim();
    let unquoted = text
        .strip_prefix('=')
        .unwrap_or(text)
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    Cell::text(unquoted.unwrap_or(text))
}

/// Parses `input` lazily into rows, each numbered by the line on which it starts. With a space as
/// the `delimiter`, a run of spaces counts as one. `source` names the file in messages.
fn rows(input: impl Read, delimiter: u8, source: String) -> impl Iterator<Item = Result<Row>> {
    let input = Lines {
        inner: input.chain(&b"\n"[..]),
        after_return: false,
        length: 0,
    };
    // The reader's byte limit is reset before each record, so that an unclosed quotation mark
    // cannot fill the memory.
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
        // A quoted field has absorbed a data row if one of its later lines starts with a digit and
        // contains the delimiter.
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

/// Infers the delimiter from `head`, the start of a file. A first line such as `sep=;` decides it
/// outright. Otherwise each candidate is scored by the number of rows that hold a number or a date
/// and have the commonest width.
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
        // A delimiter has to beat reading the file as one column by a quarter, unless it also
        // splits a header row. So `1,5` under a one-word header is one number, not two.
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
    // The first delimiter in order of preference wins if it reaches three quarters of the best
    // score.
    match scores
        .iter()
        .position(|&score| score > 0 && 4 * score >= 3 * best)
    {
        Some(winner) => DELIMITERS[winner],
        None if single > 0 => NO_DELIMITER,
        None => b',',
    }
}

/// Returns the rows of a text file and its delimiter, and records the encoding and the delimiter in
/// `notes`. `expected_texts` are names and labels that the file should contain, which help to sniff
/// the encoding.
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
