//! Tests of reading Excel's binary formats, xls and xlsb, including small files that would expand
//! to gigabytes.
//!
//! The files are written record by record, following Microsoft's specifications MS-XLS and MS-XLSB.
//! They hold the sample table of the reader tests: the columns `date` and `y`, with 24 months from
//! January 2000.

use std::io::{Cursor, Write};

use crate::reading::*;
use crate::samples::*;
use crate::support::*;

/// The number format of each cell style: the built-in general, date and `0.00%` formats, and then
/// the identifier of `CUSTOM_FORMAT`.
const STYLE_FORMATS: [u16; 4] = [0, 14, 10, 164];
/// A percentage format that the workbook itself defines.
const OWN_FORMAT: &str = "0.0%";
/// The index in `STYLE_FORMATS` of the style of plain numbers.
const GENERAL_STYLE: u16 = 0;
/// The index in `STYLE_FORMATS` of the style of dates.
const DATE_STYLE: u16 = 1;
/// The indices in `STYLE_FORMATS` of the built-in and the custom percentage style.
const PERCENT_STYLES: [u16; 2] = [2, 3];

/// Returns 16-bit integers as little-endian bytes.
fn u16s(numbers: &[u16]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|number| number.to_le_bytes())
        .collect()
}

/// Returns 32-bit integers as little-endian bytes.
fn u32s(numbers: &[u32]) -> Vec<u8> {
    numbers
        .iter()
        .flat_map(|number| number.to_le_bytes())
        .collect()
}

/// Returns Excel's serial day number for the first day of month `t`, counted from January 2000.
/// Serial 25,569 is 1 January 1970.
fn serial(t: usize) -> f64 {
    f64::from(day(t) + 25_569)
}

/// A minimal writer of the xls format.
mod xls {
    use super::*;

    /// The maximum length of a record's body. Longer data go on in continuation records.
    const RECORD_BYTES: usize = 8_224;

    /// Returns a record: its type, the length of its body, and the concatenated `fields` as its
    /// body.
    pub fn record(kind: u16, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        [u16s(&[kind, body.len() as u16]), body].concat()
    }

    /// Wraps `records` in the beginning-of-file and end-of-file records of a substream.
    fn substream(kind: u16, records: &[u8]) -> Vec<u8> {
        let start = record(0x0809, &[&u16s(&[0x0600, kind]), &[0; 12]]);
        [&start, records, &record(0x000a, &[])].concat()
    }

    /// Encodes ASCII text as an xls string with one byte for each character.
    fn string(text: &str) -> Vec<u8> {
        [&u16s(&[text.len() as u16]), &[0][..], text.as_bytes()].concat()
    }

    /// Returns the records of the shared string table, which holds `date`, `y` and `third`. A long
    /// third string goes on in continuation records.
    fn shared_strings(third: &str) -> Vec<u8> {
        let table = [u32s(&[3, 3]), string("date"), string("y"), string(third)].concat();
        let (first, rest) = table.split_at(table.len().min(RECORD_BYTES));
        let mut records = record(0x00fc, &[first]);
        for characters in rest.chunks(RECORD_BYTES - 1) {
            records.extend(record(0x003c, &[&[0], characters]));
        }
        records
    }

    /// Returns the record of a cell that refers to an entry of the shared string table.
    pub fn shared_label(row: u16, column: u16, string: u32) -> Vec<u8> {
        record(0x00fd, &[&u16s(&[row, column, 0]), &u32s(&[string])])
    }

    /// Returns the record of a numeric cell.
    pub fn number(row: u16, column: u16, style: u16, value: f64) -> Vec<u8> {
        record(
            0x0203,
            &[&u16s(&[row, column, style]), &value.to_le_bytes()],
        )
    }

    /// Returns the record of a formula cell, with its cached `value` and the `tokens` of its parsed
    /// formula.
    pub fn formula(row: u16, column: u16, value: f64, tokens: &[u8]) -> Vec<u8> {
        let length = u16s(&[tokens.len() as u16]);
        record(
            0x0006,
            &[
                &u16s(&[row, column, 0]),
                &value.to_le_bytes(),
                &[0; 6],
                &length,
                tokens,
            ],
        )
    }

    /// Returns the cell records of the sample table. `y_cell` makes the record of a `y` cell from
    /// its row and its value.
    pub fn table(y: impl Fn(u16, f64) -> Vec<u8>) -> Vec<u8> {
        let mut cells = [shared_label(0, 0, 0), shared_label(0, 1, 1)].concat();
        for t in 0..ROWS {
            cells.extend(number(t as u16 + 1, 0, DATE_STYLE, serial(t)));
            cells.extend(y(t as u16 + 1, value(t)));
        }
        cells
    }

    /// Returns an xls file with one defined name of 255 letters and `sheet_count` sheets, all of
    /// which point to the same `cells`.
    pub fn file(cells: &[u8], third_string: &str, sheets: usize) -> Vec<u8> {
        let globals = |offset: u32| {
            let mut records = record(0x041e, &[&u16s(&[164]), &string(OWN_FORMAT)]);
            for format in STYLE_FORMATS {
                records.extend(record(0x00e0, &[&u16s(&[0, format]), &[0; 16]]));
            }
            for sheet in 0..sheets {
                let name = format!("{sheet:05}");
                records.extend(record(
                    0x0085,
                    &[&u32s(&[offset]), &[0, 0, 5, 0], name.as_bytes()],
                ));
            }
            records.extend(record(0x0018, &[&[0, 0, 0, 255], &[0; 11], &[b'n'; 255]]));
            records.extend(shared_strings(third_string));
            substream(0x0005, &records)
        };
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
    pub fn record(kind: u16, fields: &[&[u8]]) -> Vec<u8> {
        let body = fields.concat();
        let mut head = Vec::new();
        // The type and the length are written seven bits to a byte, and a byte's high bit says that
        // more follow.
        for mut number in [usize::from(kind), body.len()] {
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
        [u32s(&[units.len() as u32]), u16s(&units)].concat()
    }

    /// Returns the worksheet part that holds the sample table, with `y` in the style `y_style`.
    fn sheet(y_style: u16) -> Vec<u8> {
        let row = |number: usize| record(0, &[&u32s(&[number as u32]), &[0; 13]]);
        let number = |column: u32, style: u16, value: f64| {
            record(5, &[&u32s(&[column, style.into()]), &value.to_le_bytes()])
        };
        let mut records = vec![
            record(129, &[]),
            record(148, &[&u32s(&[0, ROWS as u32, 0, 1])]),
            record(145, &[]),
            row(0),
            record(6, &[&u32s(&[0, 0]), &string("date")]),
            record(7, &[&u32s(&[1, 0, 0])]),
        ];
        for t in 0..ROWS {
            records.extend([
                row(t + 1),
                number(0, DATE_STYLE, serial(t)),
                number(1, y_style, value(t)),
            ]);
        }
        records.extend([record(146, &[]), record(130, &[])]);
        records.concat()
    }

    /// Returns the styles part, with a cell style for each of `STYLE_FORMATS`.
    fn styles() -> Vec<u8> {
        let style = |format: u16| record(47, &[&u16s(&[0, format]), &[0; 12]]);
        let mut records = vec![
            record(278, &[]),
            record(615, &[&u32s(&[1])]),
            record(44, &[&u16s(&[164]), &string(OWN_FORMAT)]),
            record(616, &[]),
            record(626, &[&u32s(&[1])]),
            style(0),
            record(627, &[]),
            record(617, &[&u32s(&[STYLE_FORMATS.len() as u32])]),
        ];
        records.extend(STYLE_FORMATS.map(style));
        records.extend([record(618, &[]), record(279, &[])]);
        records.concat()
    }

    /// Returns the paths and contents of the archive members of a workbook that holds the sample
    /// table. `defined_names` holds the records of any defined names.
    pub fn parts(y_style: u16, names: Vec<u8>) -> Vec<(&'static str, Vec<u8>)> {
        let workbook = [
            record(131, &[]),
            record(143, &[]),
            record(156, &[&u32s(&[0, 1]), &string("rId1"), &string("one")]),
            record(144, &[]),
            names,
            record(132, &[]),
        ];
        let strings = [
            record(159, &[&u32s(&[1, 1])]),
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
pub fn binary_workbooks(y_style: u16) -> [Vec<u8>; 2] {
    let cells = xls::table(|row, value| xls::number(row, 1, y_style, value));
    [
        xls::file(&cells, "", 1),
        zip_parts(&xlsb::parts(y_style, Vec::new())),
    ]
}

#[test]
fn xls_and_xlsb_give_the_same_series_and_notice_percentages() {
    for file in binary_workbooks(GENERAL_STYLE) {
        assert!(!assert_reads(file, "", MONTHS).told.contains("percentages"));
    }
    for file in PERCENT_STYLES.into_iter().flat_map(binary_workbooks) {
        assert_mentions(
            &assert_reads(file, "", MONTHS).told,
            &["125% in row 3 is 1.25"],
        );
    }
}

/// Runs `check` on a file of under 2 MB, limited to 1 GB of address space and ten seconds of
/// processor time. Asserts the exit code, and returns standard error.
#[track_caller]
fn within_caps(file: Vec<u8>, code: i32) -> String {
    assert!(file.len() < 2_000_000, "{} bytes", file.len());
    let done =
        holding(file, "").shell("ulimit -v 1000000; ulimit -t 10; \"$0\" check c.toml --threads 1");
    let told = String::from_utf8(done.stderr).unwrap();
    assert_eq!(done.status.code(), Some(code), "{told}");
    told
}

#[test]
fn a_small_xls_that_repeats_a_long_string_is_refused() {
    // These cells would hold 1.8 GB of text.
    let cells: Vec<u8> = (0..60_000)
        .flat_map(|row| xls::shared_label(row, 0, 2))
        .collect();
    let told = within_caps(xls::file(&cells, &"x".repeat(30_000), 1), 2);
    assert_mentions(&told, &["data", "the limit"]);
}

#[test]
fn a_small_xls_whose_sheets_share_their_records_is_refused() {
    let cells = xls::number(0, 0, GENERAL_STYLE, 1.0).repeat(40_000);
    assert_mentions(
        &within_caps(xls::file(&cells, "", 40_000), 2),
        &["data", "overlap"],
    );
}

#[test]
fn the_formulas_of_an_xls_are_not_written_out() {
    // One shared formula adds a name of 255 letters to itself 1,300 times. As text, that would be 3
    // GB over 10,000 cells.
    let name = [0x23, 1, 0, 0, 0];
    let sum = [name.to_vec(), [&name[..], &[0x03]].concat().repeat(1_300)].concat();
    let refers_to_shared = [0x01, 1, 0, 1, 0];
    let mut cells = xls::table(|row, value| xls::formula(row, 1, value, &refers_to_shared));
    let range = [&u16s(&[1, ROWS as u16]), &[1, 2, 0, 0][..]].concat();
    cells.extend(xls::record(
        0x04bc,
        &[&range, &u16s(&[sum.len() as u16]), &sum],
    ));
    cells.extend(xls::formula(1, 2, 0.0, &refers_to_shared).repeat(10_000));
    let file = xls::file(&cells, "", 1);
    within_caps(file.clone(), 0);
    assert_reads(file, "", MONTHS);
}

#[test]
fn a_small_xlsb_whose_names_expand_is_refused() {
    let with_names = |name: &str, references: usize| {
        let define = |name: &str, tokens: &[u8]| {
            xlsb::record(
                39,
                &[
                    &[0; 9],
                    &xlsb::string(name),
                    &u32s(&[tokens.len() as u32]),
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
    assert_reads(with_names("rate", 10), "", MONTHS);
    let told = within_caps(with_names(&"n".repeat(30_000), 100_000), 2);
    assert_mentions(&told, &["data", "the limit"]);
}
