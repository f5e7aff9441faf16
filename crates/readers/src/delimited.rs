//! Reads delimited text files, such as CSV and TSV, as rows of cells. The encoding and the
//! delimiter are sniffed (inferred from the start of the file) unless the user sets them.

use std::io::{self, Read};
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::limits;
use tractable_core::stats::{self, ValueCount};

use super::cell::{Cell, Row, RowStream};
use super::encoding;
use super::file_cache::DecodedText;
use super::request::{ReadNotes, ReadOptions};

/// The number of rows that are examined to sniff the delimiter.
const SNIFFED_ROWS: usize = 200;
/// The number of columns in each of those rows that are searched for a number or a date.
const SNIFFED_COLUMNS: usize = 50;
/// The maximum number of line breaks in one record. More than this indicates a quotation mark that
/// was never closed.
const MAX_LINE_BREAKS_PER_RECORD: usize = 50;
/// The candidate delimiters, in order of preference. Commas and spaces come last, because they also
/// occur inside numbers and names.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', b' '];
/// The number of bytes at the start of a file from which its encoding and its delimiter are
/// sniffed.
const SNIFFED_BYTES: u64 = 256 << 10;
/// The delimiter for a file of a single column. It is the ASCII unit separator, which ordinary text
/// does not contain.
pub const NO_DELIMITER: u8 = 0x1f;

/// An open text file whose encoding and delimiter are known.
pub struct TextFile {
    /// The first bytes of the file, from which its encoding is sniffed.
    head: Arc<[u8]>,
    encoding: &'static Encoding,
    pub delimiter: u8,
    pub rows: RowStream,
}

impl TextFile {
    /// Takes all the rows out of the stream and returns them. If a row cannot be decoded, returns
    /// `None` and puts the rows back, so that the error is met only by a reader that reaches it.
    pub fn decode_all(&mut self) -> Option<DecodedText> {
        let mut rows = Vec::new();
        while let Some(row) = self.rows.next() {
            match row {
                Ok(row) => rows.push(row),
                Err(error) => {
                    self.rows = Box::new(rows.into_iter().map(Ok).chain([Err(error)]));
                    return None;
                }
            }
        }
        Some(DecodedText {
            head: self.head.clone(),
            encoding: self.encoding,
            delimiter: self.delimiter,
            rows: Arc::new(rows),
        })
    }
}

/// A reader that converts `\r\n` and `\r` to `\n`, and fails on a line that exceeds the length
/// limit.
struct NewlineNormaliser<R> {
    inner: R,
    after_carriage_return: bool,
    /// The number of bytes read so far of the current line.
    line_bytes: usize,
}

impl<R: Read> Read for NewlineNormaliser<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.inner.read(buffer)?;
            let mut kept = 0;
            for index in 0..count {
                let byte = buffer[index];
                if !(std::mem::replace(&mut self.after_carriage_return, byte == b'\r')
                    && byte == b'\n')
                {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    self.line_bytes = if buffer[kept] == b'\n' {
                        0
                    } else {
                        self.line_bytes + 1
                    };
                    kept += 1;
                }
            }
            if self.line_bytes > limits::MAX_LINE_BYTES {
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
    Cell::from_text(unquoted.unwrap_or(text))
}

/// Parses `input` lazily into rows, each numbered by the line on which it starts. With a space as
/// the `delimiter`, a run of spaces counts as one. `source` names the file in messages.
fn parse_rows(
    input: impl Read,
    delimiter: u8,
    source: String,
) -> impl Iterator<Item = Result<Row>> {
    let input = NewlineNormaliser {
        inner: input.chain(&b"\n"[..]),
        after_carriage_return: false,
        line_bytes: 0,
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
        reader
            .get_mut()
            .set_limit(2 * limits::MAX_LINE_BYTES as u64);
        match reader.read_byte_record(&mut record) {
            Ok(true) => {}
            Ok(false) => return None,
            Err(cause) => return Some(Err(Error::Input(format!("cannot read {source}: {cause}")))),
        }
        let line_breaks = record
            .as_slice()
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        // The parser skips blank lines, and a record's own position may lie before them, so the
        // first line is counted back from the record's end. The `\n` that was appended to the input
        // ensures that every record ends in one.
        let number = (reader.position().line() as usize)
            .saturating_sub(1 + line_breaks)
            .max(record.position().map_or(1, |start| start.line() as usize))
            as u32;
        // A quoted field has absorbed a data row if one of its later lines starts with a digit and
        // contains the delimiter.
        let contains_data_line = |field: &[u8]| {
            field.split(|&byte| byte == b'\n').skip(1).any(|line| {
                line.first().is_some_and(u8::is_ascii_digit) && line.contains(&delimiter)
            })
        };
        if line_breaks > MAX_LINE_BREAKS_PER_RECORD
            || (line_breaks > 0 && delimiter != b' ' && record.iter().any(contains_data_line))
            || reader.get_ref().limit() == 0
        {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: a quotation mark is opened and not closed on that row. \
                 Close or remove it"
            ))));
        }
        if record.len() > limits::MAX_COLUMNS {
            return Some(Err(Error::Input(format!(
                "{source}, row {number}: there are more than {} columns, the limit. Keep only \
                 those needed",
                limits::MAX_COLUMNS
            ))));
        }
        // A line of spaces gives no cells, unlike `""`, which gives one empty cell.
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
    // Errors are discarded here, so the file needs no name.
    let sample = |delimiter: u8| -> Vec<Row> {
        parse_rows(head.as_bytes(), delimiter, String::new())
            .filter_map(Result::ok)
            .take(SNIFFED_ROWS)
            .collect()
    };
    let has_number_or_date = |row: &&Row| {
        row.cells
            .iter()
            .take(SNIFFED_COLUMNS)
            .any(Cell::is_number_or_date)
    };
    let single_column_rows = sample(NO_DELIMITER)
        .iter()
        .filter(has_number_or_date)
        .count();
    let score = |delimiter: u8| {
        let rows = sample(delimiter);
        let ValueCount {
            value: width,
            count,
        } = stats::most_frequent(
            rows.iter()
                .filter(has_number_or_date)
                .map(|row| row.cells.len())
                .filter(|&width| width > 1),
        );
        // A delimiter has to beat reading the file as one column by a quarter, unless it also
        // splits a header row. So `1,5` under a one-word header is one number, not two.
        let has_matching_header = rows.iter().any(|row| {
            row.cells.len() == width
                && row.cells.iter().any(Cell::is_label)
                && !has_number_or_date(&row)
        });
        if count <= single_column_rows + single_column_rows / 4
            && !(has_matching_header && 2 * count >= single_column_rows)
        {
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
        None if single_column_rows > 0 => NO_DELIMITER,
        None => b',',
    }
}

/// Returns the encoding that the user has set, or else the one that is sniffed from `head`, the
/// start of a file that should contain the `expected_texts`.
pub fn choose_encoding(
    head: &[u8],
    options: &ReadOptions,
    expected_texts: &[&str],
) -> &'static Encoding {
    options
        .encoding
        .unwrap_or_else(|| encoding::sniff(head, expected_texts))
}

/// Opens a text file, and records its encoding and its delimiter in `notes`. `expected_texts` are
/// names and labels that the file should contain, which help to sniff the encoding.
pub fn open(
    mut file: impl Read + 'static,
    source: &str,
    options: &ReadOptions,
    expected_texts: &[&str],
    notes: &mut ReadNotes,
) -> Result<TextFile> {
    let mut head = Vec::new();
    file.by_ref()
        .take(SNIFFED_BYTES)
        .read_to_end(&mut head)
        .map_err(|cause| error::cannot_read(source.as_ref(), cause))?;
    let head: Arc<[u8]> = head.into();
    let encoding = choose_encoding(&head, options, expected_texts);
    let text = encoding::decode_as(encoding, &head);
    // A zero byte marks a binary file, and 0x1f 0x8b is the signature of gzip.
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
    let delimiter = options.delimiter.unwrap_or_else(|| sniff_delimiter(&text));
    notes.record_guess("encoding", encoding.name());
    notes.record_guess(
        "delimiter",
        match delimiter {
            b'\t' => "tab".into(),
            b' ' => "space".into(),
            NO_DELIMITER => "none".into(),
            other => char::from(other).to_string(),
        },
    );
    let whole_file = io::Cursor::new(head.clone()).chain(file);
    // UTF-8 is passed on unchecked, so that `to_cell` can read an invalid field as Windows-1252.
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding((encoding != UTF_8).then_some(encoding))
        .utf8_passthru(true)
        .strip_bom(true)
        .bom_override(true)
        .build(whole_file);
    Ok(TextFile {
        head,
        encoding,
        delimiter,
        rows: Box::new(parse_rows(decoded, delimiter, source.into())),
    })
}
