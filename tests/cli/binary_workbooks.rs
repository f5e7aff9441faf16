//! Tests of reading Excel's binary formats, xls and xlsb, including small files that would expand
//! to gigabytes.
//!
//! The files are written record by record, following Microsoft's specifications MS-XLS and MS-XLSB.
//! They hold the sample table of the reader tests: the columns `date` and `y`, with 24 months from
//! January 2000.
//!
//! `assert_reads_sample` takes a file's contents, further keys of `[data]`, and the first and last
//! times that it must be read with. Exit code 2 means invalid input.

use std::io::{Cursor, Write};

use crate::reader_support::*;
use crate::sample_files::*;
use crate::support::*;

/// The number format of each cell style: the built-in general, date and `0.00%` formats, and then
/// the identifier of `CUSTOM_FORMAT`.
const STYLE_FORMATS: [u16; 4] = [0, 14, 10, 164];
/// A percentage format that the workbook itself defines.
const CUSTOM_FORMAT: &str = "0.0%";
/// The index in `STYLE_FORMATS` of the style of plain numbers.
const GENERAL_STYLE: u16 = 0;
/// The index in `STYLE_FORMATS` of the style of dates.
const DATE_STYLE: u16 = 1;
/// The indices in `STYLE_FORMATS` of the built-in and the custom percentage style.
const PERCENT_STYLES: [u16; 2] = [2, 3];

/// Returns 16-bit integers as little-endian bytes.
fn u16_bytes(numbers: &[u16]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|number| number.to_le_bytes())
        .collect()
}

/// Returns 32-bit integers as little-endian bytes.
fn u32_bytes(numbers: &[u32]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|number| number.to_le_bytes())
        .collect()
}

/// Returns Excel's serial day number for the first day of month `t`, counted from January 2000.
/// Serial 25,569 is 1 January 1970.
fn excel_serial(t: usize) -> f64 {
    f64::from(month_start_epoch_days(t) + 25_569)
}

/// A minimal writer of the xls format.
mod xls {
    use super::*;

    /// The maximum length of a record's body. Longer data go on in continuation records.
    const MAX_RECORD_BYTES: usize = 8_224;

    /// Returns a record: its type, the length of its body, and the concatenated `fields` as its
    /// body.
    pub fn record(record_type: u16, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        [u16_bytes(&[record_type, body.len() as u16]), body].concat()
    }

    /// Wraps `records` in the beginning-of-file and end-of-file records of a substream.
    fn substream(substream_type: u16, records: &[u8]) -> Vec<u8> {
        // 0x0600 is the version BIFF8, which Excel 97 to 2003 write.
        let start = record(0x0809, &[&u16_bytes(&[0x0600, substream_type]), &[0; 12]]);
        [&start, records, &record(0x000a, &[])].concat()
    }

    /// Encodes ASCII text as an xls string with one byte for each character.
    fn string(text: &str) -> Vec<u8> {
        [&u16_bytes(&[text.len() as u16]), &[0][..], text.as_bytes()].concat()
    }

    /// Returns the records of the shared string table, which holds `date`, `y` and `third`. A long
    /// third string goes on in continuation records.
    fn shared_strings(third: &str) -> Vec<u8> {
        let table = [
            u32_bytes(&[3, 3]),
            string("date"),
            string("y"),
            string(third),
        ]
        .concat();
        let (first, rest) = table.split_at(table.len().min(MAX_RECORD_BYTES));
        // A continuation record (0x003c) repeats the string's flag byte before its characters.
        let mut records = record(0x00fc, &[first]);
        for characters in rest.chunks(MAX_RECORD_BYTES - 1) {
            records.extend(record(0x003c, &[&[0], characters]));
        }
        records
    }

    /// Returns the record of a cell that refers to an entry of the shared string table.
    pub fn shared_string_cell(row: u16, column: u16, string_index: u32) -> Vec<u8> {
        record(
            0x00fd,
            &[&u16_bytes(&[row, column, 0]), &u32_bytes(&[string_index])],
        )
    }

    /// Returns the record of a numeric cell.
    pub fn number_cell(row: u16, column: u16, style: u16, value: f64) -> Vec<u8> {
        record(
            0x0203,
            &[&u16_bytes(&[row, column, style]), &value.to_le_bytes()],
        )
    }

    /// Returns the record of a formula cell, with its cached `value` and the `tokens` of its parsed
    /// formula.
    pub fn formula_cell(row: u16, column: u16, value: f64, tokens: &[u8]) -> Vec<u8> {
        let length = u16_bytes(&[tokens.len() as u16]);
        record(
            0x0006,
            &[
                &u16_bytes(&[row, column, 0]),
                &value.to_le_bytes(),
                &[0; 6],
                &length,
                tokens,
            ],
        )
    }

    /// Returns the cell records of the sample table. `y_cell` makes the record of a `y` cell from
    /// its row and its value.
    pub fn sample_cells(y_cell: impl Fn(u16, f64) -> Vec<u8>) -> Vec<u8> {
        let mut cells = [shared_string_cell(0, 0, 0), shared_string_cell(0, 1, 1)].concat();
        for t in 0..SAMPLE_ROWS {
            cells.extend(number_cell(t as u16 + 1, 0, DATE_STYLE, excel_serial(t)));
            cells.extend(y_cell(t as u16 + 1, sample_value(t)));
        }
        cells
    }

    /// Returns an xls file with one defined name of 255 letters and `sheet_count` sheets, all of
    /// which point to the same `cells`.
    pub fn file(cells: &[u8], third_string: &str, sheet_count: usize) -> Vec<u8> {
        // The globals substream (0x0005) holds a number format (0x041e), cell styles (0x00e0),
        // sheets (0x0085) and a defined name (0x0018). `offset` is where the sheets' cells start.
        let globals = |offset: u32| {
            let mut records = record(0x041e, &[&u16_bytes(&[164]), &string(CUSTOM_FORMAT)]);
            for format in STYLE_FORMATS {
                records.extend(record(0x00e0, &[&u16_bytes(&[0, format]), &[0; 16]]));
            }
            for sheet in 0..sheet_count {
                let name = format!("{sheet:05}");
                records.extend(record(
                    0x0085,
                    &[&u32_bytes(&[offset]), &[0, 0, 5, 0], name.as_bytes()],
                ));
            }
            records.extend(record(0x0018, &[&[0, 0, 0, 255], &[0; 11], &[b'n'; 255]]));
            records.extend(shared_strings(third_string));
            substream(0x0005, &records)
        };
        // The worksheet substream (0x0010) follows the globals, so its offset is their length.
        let stream = [globals(globals(0).len() as u32), substream(0x0010, cells)].concat();
        let mut compound = cfb::CompoundFile::create(Cursor::new(Vec::new())).unwrap();
        compound
            .create_stream("Workbook")
            .unwrap()
            .write_all(&stream)
            .unwrap();
        compound.into_inner().into_inner()
    }
}

/// A minimal writer of the xlsb format.
mod xlsb {
    use super::*;

    /// Returns a record: its type, the length of its body, and the concatenated `fields` as its
    /// body.
    pub fn record(record_type: u16, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        let mut head = Vec::new();
        // The type and the length are written seven bits to a byte, and a byte's high bit says that
        // more follow.
        for mut number in [usize::from(record_type), body.len()] {
            while number >= 0x80 {
                head.push(number as u8 | 0x80);
                number >>= 7;
            }
            head.push(number as u8);
        }
        [head, body].concat()
    }

    /// Encodes text as an xlsb string: its length, and then its UTF-16 code units.
    pub fn string(text: &str) -> Vec<u8> {
        let units: Vec<u16> = text.encode_utf16().collect();
        [u32_bytes(&[units.len() as u32]), u16_bytes(&units)].concat()
    }

    /// Returns the worksheet part that holds the sample table, with `y` in the style `y_style`.
    fn sheet(y_style: u16) -> Vec<u8> {
        // Record 0 starts a row, and 5, 6 and 7 are cells with a number, a string and a shared
        // string. 148 gives the sheet's extent, 129 and 130 enclose the sheet, and 145 and 146
        // enclose its cells.
        let row = |number: usize| record(0, &[&u32_bytes(&[number as u32]), &[0; 13]]);
        let number = |column: u32, style: u16, value: f64| {
            record(
                5,
                &[&u32_bytes(&[column, style.into()]), &value.to_le_bytes()],
            )
        };
        let mut records = vec![
            record(129, &[]),
            record(148, &[&u32_bytes(&[0, SAMPLE_ROWS as u32, 0, 1])]),
            record(145, &[]),
            row(0),
            record(6, &[&u32_bytes(&[0, 0]), &string("date")]),
            record(7, &[&u32_bytes(&[1, 0, 0])]),
        ];
        for t in 0..SAMPLE_ROWS {
            records.extend([
                row(t + 1),
                number(0, DATE_STYLE, excel_serial(t)),
                number(1, y_style, sample_value(t)),
            ]);
        }
        records.extend([record(146, &[]), record(130, &[])]);
        records.concat()
    }

    /// Returns the styles part, with a cell style for each of `STYLE_FORMATS`.
    fn styles() -> Vec<u8> {
        // Records 278 and 279 enclose the part, 615 and 616 its number formats, 626 and 627 its
        // named styles, and 617 and 618 its cell styles.
        let style = |format: u16| record(47, &[&u16_bytes(&[0, format]), &[0; 12]]);
        let mut records = vec![
            record(278, &[]),
            record(615, &[&u32_bytes(&[1])]),
            record(44, &[&u16_bytes(&[164]), &string(CUSTOM_FORMAT)]),
            record(616, &[]),
            record(626, &[&u32_bytes(&[1])]),
            style(0),
            record(627, &[]),
            record(617, &[&u32_bytes(&[STYLE_FORMATS.len() as u32])]),
        ];
        records.extend(STYLE_FORMATS.map(style));
        records.extend([record(618, &[]), record(279, &[])]);
        records.concat()
    }

    /// Returns the paths and contents of the archive members of a workbook that holds the sample
    /// table. `defined_names` holds the records of any defined names.
    pub fn parts(y_style: u16, defined_names: Vec<u8>) -> Vec<(&'static str, Vec<u8>)> {
        // Records 131 and 132 enclose the workbook, and 143 and 144 its one sheet (156). Records
        // 159 and 160 enclose the one shared string (19).
        let workbook = [
            record(131, &[]),
            record(143, &[]),
            record(156, &[&u32_bytes(&[0, 1]), &string("rId1"), &string("one")]),
            record(144, &[]),
            defined_names,
            record(132, &[]),
        ];
        let strings = [
            record(159, &[&u32_bytes(&[1, 1])]),
            record(19, &[&[0], &string("y")]),
            record(160, &[]),
        ];
        let relationships = "<Relationships><Relationship Id='rId1' Target='worksheets/sheet1.bin'/></Relationships>";
        vec![
            ("xl/workbook.bin", workbook.concat()),
            ("xl/_rels/workbook.bin.rels", relationships.into()),
            ("xl/styles.bin", styles()),
            ("xl/sharedStrings.bin", strings.concat()),
            ("xl/worksheets/sheet1.bin", sheet(y_style)),
        ]
    }
}

/// Returns the sample table as an xls file and as an xlsb file, with `y` in the style `y_style`.
pub fn sample_binary_workbooks(y_style: u16) -> [Vec<u8>; 2] {
    let cells = xls::sample_cells(|row, value| xls::number_cell(row, 1, y_style, value));
    [
        xls::file(&cells, "", 1),
        zip_parts(&xlsb::parts(y_style, Vec::new())),
    ]
}

#[test]
fn xls_and_xlsb_give_the_same_series_and_notice_percentages() {
    for file in sample_binary_workbooks(GENERAL_STYLE) {
        assert!(
            !assert_reads_sample(file, "", MONTHLY_SPAN)
                .stderr
                .contains("percentages")
        );
    }
    for file in PERCENT_STYLES.into_iter().flat_map(sample_binary_workbooks) {
        assert_contains_all(
            &assert_reads_sample(file, "", MONTHLY_SPAN).stderr,
            &["125% in row 3 is read as 1.25"],
        );
    }
}

/// Runs `check` on a file of under 2 MB, limited to 1 GB of address space and ten seconds of
/// processor time. Asserts the exit code, and returns standard error.
#[track_caller]
fn check_with_resource_limits(file: Vec<u8>, exit_code: i32) -> String {
    assert!(file.len() < 2_000_000, "{} bytes", file.len());
    let output = scratch_with_data_file(file, "")
        .run_shell("ulimit -v 1000000; ulimit -t 10; \"$0\" check c.toml --threads 1");
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(exit_code), "{stderr}");
    stderr
}

#[test]
fn a_small_xls_that_repeats_a_long_string_is_refused() {
    // These cells would hold 1.8 GB of text.
    let cells: Vec<u8> = (0..60_000)
        .flat_map(|row| xls::shared_string_cell(row, 0, 2))
        .collect();
    let stderr = check_with_resource_limits(xls::file(&cells, &"x".repeat(30_000), 1), 2);
    assert_contains_all(&stderr, &["data", "the limit"]);
}

#[test]
fn a_small_xls_whose_sheets_share_their_records_is_refused() {
    // Reading the same 40,000 cells for each of 40,000 sheets would give 1.6 billion.
    let cells = xls::number_cell(0, 0, GENERAL_STYLE, 1.0).repeat(40_000);
    assert_contains_all(
        &check_with_resource_limits(xls::file(&cells, "", 40_000), 2),
        &["data", "overlap"],
    );
}

#[test]
fn the_formulas_of_an_xls_are_not_expanded_to_text() {
    // One shared formula adds a name of 255 letters to itself 1,300 times. As text, that would be 3
    // GB over 10,000 cells.
    // Formulas are in postfix order. The token 0x23 refers to a defined name, 0x03 adds, and 0x01
    // refers to the shared formula (record 0x04bc) of the given row and column.
    let name = [0x23, 1, 0, 0, 0];
    let sum = [name.to_vec(), [&name[..], &[0x03]].concat().repeat(1_300)].concat();
    let refers_to_shared = [0x01, 1, 0, 1, 0];
    let mut cells =
        xls::sample_cells(|row, value| xls::formula_cell(row, 1, value, &refers_to_shared));
    let range = [&u16_bytes(&[1, SAMPLE_ROWS as u16]), &[1, 2, 0, 0][..]].concat();
    cells.extend(xls::record(
        0x04bc,
        &[&range, &u16_bytes(&[sum.len() as u16]), &sum],
    ));
    cells.extend(xls::formula_cell(1, 2, 0.0, &refers_to_shared).repeat(10_000));
    let file = xls::file(&cells, "", 1);
    check_with_resource_limits(file.clone(), 0);
    assert_reads_sample(file, "", MONTHLY_SPAN);
}

#[test]
fn a_small_xlsb_whose_names_expand_is_refused() {
    // The workbook defines `name` as TRUE (token 0x1d), and `sum` as that name (token 0x23) added
    // (token 0x03) to itself `references` times. Record 39 is a defined name.
    let with_names = |name: &str, references: usize| {
        let define = |name: &str, tokens: &[u8]| {
            xlsb::record(
                39,
                &[
                    &[0; 9],
                    &xlsb::string(name),
                    &u32_bytes(&[tokens.len() as u32]),
                    tokens,
                ],
            )
        };
        let first_name = [0x23, 1, 0, 0, 0];
        let sum = [
            first_name.to_vec(),
            [&first_name[..], &[0x03]].concat().repeat(references),
        ]
        .concat();
        let names = [define(name, &[0x1d, 1]), define("sum", &sum)].concat();
        zip_parts(&xlsb::parts(GENERAL_STYLE, names))
    };
    assert_reads_sample(with_names("rate", 10), "", MONTHLY_SPAN);
    // As text, this sum would be 3 GB.
    let stderr = check_with_resource_limits(with_names(&"n".repeat(30_000), 100_000), 2);
    assert_contains_all(&stderr, &["data", "the limit"]);
}
