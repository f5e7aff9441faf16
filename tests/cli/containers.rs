//! Tests of reading archives, Parquet, Arrow, Stata and workbook files: valid ones, damaged ones,
//! and small ones that would expand to fill the memory.
//!
//! Most files hold the sample table of the reader tests, which has 24 values of `y`, usually for
//! the months from January 2000.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::{
    ArrayRef, DictionaryArray, Float32Array, Float64Array, Int32Array, Int64Array, RecordBatch,
    StringArray, TimestampSecondArray,
};
use arrow_schema::{DataType, Field, Schema};
use dta::stata::dta::release::Release;
use parquet::data_type::{DoubleType, Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use rand::{RngExt, SeedableRng};

use crate::binary_workbooks::binary_workbooks;
use crate::reading::*;
use crate::samples::*;
use crate::support::*;

#[test]
fn every_kind_of_file_gives_the_same_series() {
    for file in files()
        .into_iter()
        .chain(workbooks().map(|parts| zip_parts(&parts)))
    {
        assert_reads(&file, "", MONTHS);
        assert_reads(gzip(&file), "", MONTHS);
    }
    assert_reads(stata(Release::V118), "where = {place = 'here'}", MONTHS);
}

#[test]
fn an_archive_of_several_files_asks_which() {
    let text = timed("date,y", month);
    let table = text.as_bytes();
    assert_reads(
        zip(&[
            ("Metadata_a.csv", b"x"),
            ("in/a.csv", table),
            ("__MACOSX/._a.csv", b"x"),
            ("README.txt", b"x"),
        ]),
        "",
        MONTHS,
    );
    let two = zip(&[("a.csv", b"x"), ("in/b.csv", table)]);
    refusal(&two, "", &["`a.csv`, `in/b.csv`", "data.member"]);
    refusal(&two, "member = 'c.csv'", &["no file `c.csv`"]);
    assert_reads(&two, "member = 'b.csv'", MONTHS);
    refusal(table, "member = 'b.csv'", &["not a zip archive"]);
}

#[test]
fn local_midnights_are_dates_even_where_the_clocks_skip_them() {
    for (zone, first) in [
        ("Asia/Tokyo", "2024-02-01"),
        ("America/Sao_Paulo", "2017-10-01"),
    ] {
        let dates: Vec<jiff::civil::Date> = first
            .parse::<jiff::civil::Date>()
            .unwrap()
            .series(jiff::Span::new().days(1))
            .take(ROWS)
            .collect();
        let seconds = dates
            .iter()
            .map(|date| date.in_tz(zone).unwrap().timestamp().as_second());
        let file = parquet(&batch_with(vec![(
            "date",
            Arc::new(TimestampSecondArray::from_iter_values(seconds).with_timezone(zone)),
        )]));
        let got = read(&file, &format!("from = '{}'", dates[2]));
        assert_eq!(
            got.times,
            dates[2..]
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn the_periods_of_pandas_are_dated_by_their_start() {
    for (frequency, first, span) in [
        ("M", 360, MONTHS),
        ("Q-DEC", 120, ["2000-01-01", "2005-10-01"]),
        ("Q-MAR", 120, ["1999-04-01", "2005-01-01"]),
        ("W-SUN", 1, ["1969-12-29", "1970-06-08"]),
        ("B", 0, ["1970-01-01", "1970-02-03"]),
    ] {
        let about = [
            ("ARROW:extension:name", "pandas.period".into()),
            (
                "ARROW:extension:metadata",
                format!("{{\"freq\": \"{frequency}\"}}"),
            ),
        ];
        let about: HashMap<String, String> = about
            .into_iter()
            .map(|(key, value)| (key.into(), value))
            .collect();
        let fields = vec![
            Field::new("p", DataType::Int64, false).with_metadata(about),
            Field::new("y", DataType::Float64, false),
        ];
        let plain = batch_with(vec![(
            "p",
            Arc::new(Int64Array::from_iter_values(first..first + ROWS as i64)),
        )]);
        assert_reads(
            parquet(
                &RecordBatch::try_new(Arc::new(Schema::new(fields)), plain.columns().to_vec())
                    .unwrap(),
            ),
            "",
            span,
        );
    }
}

/// Returns a batch with only the sample column `y`, and the metadata in which pandas stores a
/// `RangeIndex`.
fn with_range_index(name: Option<&str>, start: i64, stop: i64, step: i64) -> RecordBatch {
    let range = serde_json::json!({"kind": "range", "name": name, "start": start, "stop": stop, "step": step});
    let about = serde_json::json!({"index_columns": [range]}).to_string();
    let plain = batch_with(Vec::new());
    let schema = Schema::clone(&plain.schema())
        .with_metadata(HashMap::from([("pandas".to_string(), about)]));
    plain.with_schema(Arc::new(schema)).unwrap()
}

#[test]
fn a_range_index_of_years_is_the_time() {
    let years = ["1871-01-01", "1894-01-01"];
    let named = with_range_index(Some("year"), 1871, 1895, 1);
    let halves = [named.slice(0, 10), named.slice(10, ROWS - 10)];
    for file in [
        parquet(&named),
        feather(&named, None),
        arrow_stream(&halves),
    ] {
        assert_reads(&file, "", years);
        assert_eq!(read(file, "from = '1880'").values, values(ROWS)[9..]);
    }
    assert_reads(parquet(&with_range_index(None, 1871, 1895, 1)), "", years);
    let censuses = with_range_index(Some("year"), 1790, 2021, 10);
    assert_reads(
        parquet(&censuses),
        "time = 'year'",
        ["1790-01-01", "2020-01-01"],
    );
}

#[test]
fn a_range_index_of_positions_or_of_another_length_is_ignored() {
    for batch in [
        with_range_index(None, 0, 24, 1),
        with_range_index(None, 23, -1, -1),
        with_range_index(Some("year"), 1871, 1971, 1),
        with_range_index(Some("year"), i64::MIN, i64::MAX, 0),
    ] {
        let got = read(parquet(&batch), "");
        assert_eq!(got.values, values(ROWS));
        assert_eq!(got.times, [""; 0]);
    }
}

#[test]
fn an_arrow_stream_may_have_one_column_or_change_its_dictionary() {
    let alone = arrow_stream(&[batch_with(Vec::new())]);
    assert_eq!(read(&alone, "").values, values(ROWS));
    refusal(&alone[..alone.len() - 20], "", &["past its end"]);

    let labelled = |label: &str| {
        let places: DictionaryArray<Int32Type> = vec![label; ROWS].into_iter().collect();
        batch_with(vec![("place", Arc::new(places))])
    };
    let both = arrow_stream(&[labelled("here").slice(0, 10), labelled("there")]);
    assert_eq!(read(both, "where = {place = 'there'}").values, values(ROWS));
}

#[test]
fn narrow_codes_and_long_identifiers_keep_their_meaning() {
    let coded = (0..ROWS).map(|t| if t == 3 { -99.99 } else { value(t) as f32 });
    let file = parquet(&batch_with(vec![(
        "z",
        Arc::new(Float32Array::from_iter_values(coded)),
    )]));
    assert!(read(&file, "y = 'z'\nmissing = [-99.99]").values[3].is_nan());
    assert_mentions(&read(&file, "y = 'z'").told, &["data.missing"]);

    let ids = (0..ROWS as i64).map(|t| 1_234_567_890_123_456_789 + t / 12);
    let file = parquet(&batch_with(vec![(
        "id",
        Arc::new(Int64Array::from_iter_values(ids)),
    )]));
    assert_eq!(
        read(file, "where = {id = 1234567890123456790}").values,
        values(ROWS)[12..]
    );
}

#[test]
fn int96_reaches_before_1677() {
    /// The Julian day number of 1 January 1600.
    const FIRST: u32 = 2_305_448;
    let schema = parquet::schema::parser::parse_message_type(
        "message m { required int96 date; required double y; }",
    )
    .unwrap();
    let mut writer =
        SerializedFileWriter::new(Vec::new(), Arc::new(schema), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let days: Vec<Int96> = (0..ROWS as u32)
        .map(|t| vec![0, 0, FIRST + t].into())
        .collect();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<Int96Type>()
        .write_batch(&days, None, None)
        .unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column
        .typed::<DoubleType>()
        .write_batch(&values(ROWS), None, None)
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    assert_reads(
        writer.into_inner().unwrap(),
        "",
        ["1600-01-01", "1600-01-24"],
    );
}

#[test]
fn workbooks_count_days_from_either_epoch_and_before_it() {
    let book = |style: u8, first: i32, properties: &str| {
        zip_parts(&xlsx_parts(
            &sheet_rows(|t| {
                format!(
                    "<c s='{style}'><v>{}</v></c><c><v>{}</v></c>",
                    first + t as i32,
                    value(t)
                )
            }),
            properties,
            "",
        ))
    };
    let in_1904 = "<workbookPr date1904='1'/>";
    for style in [0, 1] {
        assert_reads(book(style, 43_831, ""), "", ["2020-01-01", "2020-01-24"]);
        assert_reads(
            book(style, 42_369, in_1904),
            "",
            ["2020-01-01", "2020-01-24"],
        );
    }
    assert_reads(book(1, -10_590, ""), "", ["1871-01-01", "1871-01-24"]);
}

#[test]
fn a_chart_sheet_is_skipped_and_a_formula_needs_its_value() {
    let mut book = rust_xlsxwriter::Workbook::new();
    let mut chart = rust_xlsxwriter::Chart::new_line();
    chart.add_series().set_values("Sheet1!$A$2:$A$9");
    book.add_chartsheet().insert_chart(0, 0, &chart).unwrap();
    let sheet = book.add_worksheet();
    sheet
        .write(0, 0, "y")
        .unwrap()
        .write_column(1, 0, values(ROWS))
        .unwrap();
    assert_eq!(
        read(book.save_to_buffer().unwrap(), "").values,
        values(ROWS)
    );

    let with_fifth = |cell: &'static str| {
        let y = |t: usize| {
            if t == 4 {
                cell.into()
            } else {
                format!("<c><f>1+1</f><v>{}</v></c>", value(t))
            }
        };
        zip_parts(&xlsx_parts(
            &sheet_rows(|t| format!("<c t='str'><v>{}</v></c>{}", month(t), y(t))),
            "",
            "",
        ))
    };
    refusal(
        with_fifth("<c><f>A1*2</f><v/></c>"),
        "",
        &["row 6", "formula"],
    );
    assert!(read(with_fifth("<c t='str'><f>\"\"</f><v></v></c>"), "").values[4].is_nan());
}

/// Runs `check` on a file of under 100 kB, with further `[data]` keys and 1.5 GB of address space.
/// Asserts the exit code, and returns standard error.
#[track_caller]
fn within_cap(file: Vec<u8>, keys: &str, code: i32) -> String {
    assert!(file.len() < 100_000, "{} bytes", file.len());
    let done = holding(file, keys).shell("ulimit -v 1500000; \"$0\" check c.toml --threads 1");
    let told = String::from_utf8(done.stderr).unwrap();
    assert_eq!(done.status.code(), Some(code), "{told}");
    told
}

#[test]
fn small_files_that_expand_are_refused() {
    let long = "x".repeat(30_000);
    let repeated = "<row><c t='s'><v>0</v></c></row>".repeat(200_000);
    let far =
        "<row><c r='XFD1'><v>1</v></c></row><row><c r='XFD2'><v>1</v></c></row>".repeat(20_000);
    let ods = |rows: u32, columns: u32, text: &str| {
        let cell = format!(
            "<table:table-cell table:number-columns-repeated='{columns}' office:value-type='string'><text:p>{text}</text:p></table:table-cell>"
        );
        format!(
            "<table:table table:name='a'><table:table-row table:number-rows-repeated='{rows}'>{cell}</table:table-row></table:table>"
        )
    };
    let styles = format!(
        "<styleSheet><numFmts><numFmt numFmtId='164' formatCode='{long}'/></numFmts><cellXfs>{}</cellXfs></styleSheet>",
        "<xf numFmtId='164'/>".repeat(100_000)
    );
    let mut styled = xlsx_parts("", "", "");
    styled.retain(|(name, _)| *name != "xl/styles.xml");
    styled.push(("xl/styles.xml", styles));
    for file in [
        zip_parts(&styled),
        zip_parts(&xlsx_parts(&repeated, "", &long)),
        zip_parts(&xlsx_parts(&far, "", "")),
        zip_parts(&ods_parts(&ods(1_000_000, 90, "a"))),
        zip_parts(&ods_parts(&ods(100_000, 1, "<text:s text:c='30000'/>"))),
        zip_parts(&ods_parts(&ods(100_000, 40, "a").repeat(50))),
        gzip(vec![b'\n'; 21_000_000]),
    ] {
        assert_mentions(&within_cap(file, "", 2), &["data", "the limit"]);
    }
}

#[test]
fn a_bulky_column_costs_nothing_unless_it_is_used() {
    const LONG: usize = 200_000;
    let notes = DictionaryArray::<Int32Type>::new(
        Int32Array::from(vec![0; LONG]),
        Arc::new(StringArray::from(vec!["x".repeat(300_000)])),
    );
    let y: ArrayRef = Arc::new(Float64Array::from_iter_values(
        (0..LONG).map(|t| (t % 2) as f64),
    ));
    let file = parquet(&RecordBatch::try_from_iter([("y", y), ("note", Arc::new(notes))]).unwrap());
    within_cap(file.clone(), "", 0);
    assert_mentions(&within_cap(file, "y = 'note'", 2), &["the limit"]);
}

#[test]
fn a_page_that_states_a_vast_size_is_refused() {
    // Bytes 7 and 12 are in the first page header. They hold the page's size and the number of
    // values in its dictionary.
    let file = parquet(&batch_with(vec![(
        "code",
        Arc::new(Int32Array::from(vec![7; ROWS])),
    )]));
    for at in [7, 12] {
        let mut damaged = file.clone();
        damaged.splice(at..=at, [0xfe, 0xff, 0xff, 0xff, 0x0f]);
        assert_mentions(&within_cap(damaged, "", 2), &["data"]);
    }
}

/// Returns the file truncated at random (one time in five), or else with one to four bytes
/// overwritten.
fn damaged(mut bytes: Vec<u8>, rng: &mut impl RngExt) -> Vec<u8> {
    if rng.random_ratio(1, 5) {
        bytes.truncate(rng.random_range(0..bytes.len()));
        return bytes;
    }
    for _ in 0..rng.random_range(1..5) {
        let at = rng.random_range(0..bytes.len());
        bytes[at] = [0, 0x7f, 0xff, b'9', rng.random()][rng.random_range(0..5)];
    }
    bytes
}

/// The environment variable `TRACTABLE_CASES` sets the number of damaged copies of each file.
#[test]
fn a_damaged_file_of_any_kind_is_read_or_refused() {
    let cases = std::env::var("TRACTABLE_CASES").map_or(40, |cases| cases.parse().unwrap());
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let scratch = holding("", "");
    let samples = [files(), binary_workbooks(0).to_vec()].concat();
    let mut refused = 0;
    for case in 0..cases {
        let mut all: Vec<Vec<u8>> = samples
            .iter()
            .map(|file| damaged(file.clone(), &mut rng))
            .collect();
        // A workbook's zip checksums catch nearly all damage to the archive, so its sheet is also
        // damaged before it is zipped.
        for parts in workbooks() {
            all.push(damaged(zip_parts(&parts), &mut rng));
            let mut parts: Vec<(&str, Vec<u8>)> = parts
                .into_iter()
                .map(|(name, text)| (name, text.into()))
                .collect();
            let (name, sheet) = parts.pop().unwrap();
            parts.push((name, damaged(sheet, &mut rng)));
            all.push(zip_parts(&parts));
        }
        for (kind, file) in all.into_iter().enumerate() {
            scratch.write("data", file);
            let done =
                scratch.shell("ulimit -v 1500000; ulimit -t 20; \"$0\" check c.toml --threads 1");
            assert!(
                matches!(done.status.code(), Some(0 | 2)),
                "case {case}, kind {kind}: {done:?}"
            );
            refused += usize::from(!done.status.success());
        }
    }
    assert!(refused > cases, "the damage goes unnoticed");
}
