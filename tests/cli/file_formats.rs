//! Tests of reading archives, Parquet, Arrow, Stata and workbook files: valid ones, damaged ones,
//! and small ones that would expand to fill the memory.
//!
//! Most files hold the sample table of the reader tests, which has 24 values of `y`, usually for
//! the months from January 2000. The helpers take the file, any further `[data]` keys as TOML, and
//! either the first and last dates or the fragments of an error. They write the file as `data`
//! beside a configuration `c.toml`. In a shell command `$0` is the program, and its exit code 2
//! means that it refused the input.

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

use crate::binary_workbooks::sample_binary_workbooks;
use crate::reader_support::*;
use crate::sample_files::*;
use crate::support::*;

#[test]
fn every_kind_of_file_gives_the_same_series() {
    for file in sample_non_workbook_files()
        .into_iter()
        .chain(sample_workbook_parts().map(|parts| zip_parts(&parts)))
    {
        assert_reads_sample(&file, "", MONTHLY_SPAN);
        assert_reads_sample(gzip(&file), "", MONTHLY_SPAN);
    }
    assert_reads_sample(
        stata_file(Release::V118),
        "where = {place = 'here'}",
        MONTHLY_SPAN,
    );
}

/// Metadata, a README and the entries of macOS do not count as files.
#[test]
fn an_archive_of_several_files_needs_data_member() {
    let text = sample_csv("date,y", month_start);
    let table = text.as_bytes();
    assert_reads_sample(
        zip_archive(&[
            ("Metadata_a.csv", b"x"),
            ("in/a.csv", table),
            ("__MACOSX/._a.csv", b"x"),
            ("README.txt", b"x"),
        ]),
        "",
        MONTHLY_SPAN,
    );
    let two_file_archive = zip_archive(&[("a.csv", b"x"), ("in/b.csv", table)]);
    assert_read_error(
        &two_file_archive,
        "",
        &["`a.csv`, `in/b.csv`", "data.member"],
    );
    assert_read_error(&two_file_archive, "member = 'c.csv'", &["no file `c.csv`"]);
    assert_reads_sample(&two_file_archive, "member = 'b.csv'", MONTHLY_SPAN);
    assert_read_error(table, "member = 'b.csv'", &["not a zip archive"]);
}

/// The clocks of São Paulo skipped midnight on 15 October 2017.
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
            .take(SAMPLE_ROWS)
            .collect();
        let seconds = dates
            .iter()
            .map(|date| date.in_tz(zone).unwrap().timestamp().as_second());
        let file = parquet_file(&sample_batch_with(vec![(
            "date",
            Arc::new(TimestampSecondArray::from_iter_values(seconds).with_timezone(zone)),
        )]));
        let stored = read_series(&file, &format!("from = '{}'", dates[2]));
        assert_eq!(
            stored.times,
            dates[2..]
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        );
    }
}

/// pandas stores a period as its ordinal number, counted from 1970.
#[test]
fn the_periods_of_pandas_are_dated_by_their_start() {
    for (frequency, first_ordinal, span) in [
        ("M", 360, MONTHLY_SPAN),
        ("Q-DEC", 120, ["2000-01-01", "2005-10-01"]),
        ("Q-MAR", 120, ["1999-04-01", "2005-01-01"]),
        ("W-SUN", 1, ["1969-12-29", "1970-06-08"]),
        ("B", 0, ["1970-01-01", "1970-02-03"]),
    ] {
        let metadata = [
            ("ARROW:extension:name", "pandas.period".into()),
            (
                "ARROW:extension:metadata",
                format!("{{\"freq\": \"{frequency}\"}}"),
            ),
        ];
        let metadata: HashMap<String, String> = metadata
            .into_iter()
            .map(|(key, value)| (key.into(), value))
            .collect();
        let fields = vec![
            Field::new("p", DataType::Int64, false).with_metadata(metadata),
            Field::new("y", DataType::Float64, false),
        ];
        let plain = sample_batch_with(vec![(
            "p",
            Arc::new(Int64Array::from_iter_values(
                first_ordinal..first_ordinal + SAMPLE_ROWS as i64,
            )),
        )]);
        assert_reads_sample(
            parquet_file(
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
    let metadata = serde_json::json!({"index_columns": [range]}).to_string();
    let plain = sample_batch_with(Vec::new());
    let schema = Schema::clone(&plain.schema())
        .with_metadata(HashMap::from([("pandas".to_string(), metadata)]));
    plain.with_schema(Arc::new(schema)).unwrap()
}

#[test]
fn a_range_index_of_years_is_the_time() {
    let years = ["1871-01-01", "1894-01-01"];
    let named = with_range_index(Some("year"), 1871, 1895, 1);
    let halves = [named.slice(0, 10), named.slice(10, SAMPLE_ROWS - 10)];
    for file in [
        parquet_file(&named),
        feather_file(&named, None),
        arrow_stream(&halves),
    ] {
        assert_reads_sample(&file, "", years);
        assert_eq!(
            read_series(file, "from = '1880'").values,
            sample_values(SAMPLE_ROWS)[9..]
        );
    }
    assert_reads_sample(
        parquet_file(&with_range_index(None, 1871, 1895, 1)),
        "",
        years,
    );
    let censuses = with_range_index(Some("year"), 1790, 2021, 10);
    assert_reads_sample(
        parquet_file(&censuses),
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
        let stored = read_series(parquet_file(&batch), "");
        assert_eq!(stored.values, sample_values(SAMPLE_ROWS));
        assert_eq!(stored.times, [""; 0]);
    }
}

#[test]
fn an_arrow_stream_may_have_one_column_or_change_its_dictionary() {
    let one_column_stream = arrow_stream(&[sample_batch_with(Vec::new())]);
    assert_eq!(
        read_series(&one_column_stream, "").values,
        sample_values(SAMPLE_ROWS)
    );
    assert_read_error(
        &one_column_stream[..one_column_stream.len() - 20],
        "",
        &["past its end"],
    );

    let labelled = |label: &str| {
        let places: DictionaryArray<Int32Type> = vec![label; SAMPLE_ROWS].into_iter().collect();
        sample_batch_with(vec![("place", Arc::new(places))])
    };
    let two_dictionary_stream = arrow_stream(&[labelled("here").slice(0, 10), labelled("there")]);
    assert_eq!(
        read_series(two_dictionary_stream, "where = {place = 'there'}").values,
        sample_values(SAMPLE_ROWS)
    );
}

#[test]
fn float32_missing_codes_and_64_bit_identifiers_are_matched_exactly() {
    let coded = (0..SAMPLE_ROWS).map(|t| {
        if t == 3 {
            -99.99
        } else {
            sample_value(t) as f32
        }
    });
    let file = parquet_file(&sample_batch_with(vec![(
        "z",
        Arc::new(Float32Array::from_iter_values(coded)),
    )]));
    assert!(read_series(&file, "y = 'z'\nmissing = [-99.99]").values[3].is_nan());
    // Without the key, the code is read as a value and draws a hint.
    assert_contains_all(&read_series(&file, "y = 'z'").stderr, &["data.missing"]);

    let ids = (0..SAMPLE_ROWS as i64).map(|t| 1_234_567_890_123_456_789 + t / 12);
    let file = parquet_file(&sample_batch_with(vec![(
        "id",
        Arc::new(Int64Array::from_iter_values(ids)),
    )]));
    assert_eq!(
        read_series(file, "where = {id = 1234567890123456790}").values,
        sample_values(SAMPLE_ROWS)[12..]
    );
}

/// 1677 is the earliest year that a 64-bit count of nanoseconds can hold.
#[test]
fn int96_timestamps_before_1677_are_read() {
    /// The Julian day number of 1 January 1600.
    const FIRST_JULIAN_DAY: u32 = 2_305_448;
    let schema = parquet::schema::parser::parse_message_type(
        "message m { required int96 date; required double y; }",
    )
    .unwrap();
    let mut writer =
        SerializedFileWriter::new(Vec::new(), Arc::new(schema), Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let days: Vec<Int96> = (0..SAMPLE_ROWS as u32)
        .map(|t| vec![0, 0, FIRST_JULIAN_DAY + t].into())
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
        .write_batch(&sample_values(SAMPLE_ROWS), None, None)
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    assert_reads_sample(
        writer.into_inner().unwrap(),
        "",
        ["1600-01-01", "1600-01-24"],
    );
}

/// Excel stores a date as a count of days from 1900 or from 1904. Style 0 is a plain number, and
/// style 1 a date.
#[test]
fn workbooks_count_days_from_either_epoch_and_before_it() {
    let workbook = |style: u8, first_serial: i32, properties: &str| {
        zip_parts(&xlsx_parts(
            &xlsx_sheet_rows(|t| {
                format!(
                    "<c s='{style}'><v>{}</v></c><c><v>{}</v></c>",
                    first_serial + t as i32,
                    sample_value(t)
                )
            }),
            properties,
            "",
        ))
    };
    let in_1904 = "<workbookPr date1904='1'/>";
    for style in [0, 1] {
        assert_reads_sample(
            workbook(style, 43_831, ""),
            "",
            ["2020-01-01", "2020-01-24"],
        );
        assert_reads_sample(
            workbook(style, 42_369, in_1904),
            "",
            ["2020-01-01", "2020-01-24"],
        );
    }
    assert_reads_sample(workbook(1, -10_590, ""), "", ["1871-01-01", "1871-01-24"]);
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
        .write_column(1, 0, sample_values(SAMPLE_ROWS))
        .unwrap();
    assert_eq!(
        read_series(book.save_to_buffer().unwrap(), "").values,
        sample_values(SAMPLE_ROWS)
    );

    let with_fifth_y_cell = |cell: &'static str| {
        let y = |t: usize| {
            if t == 4 {
                cell.into()
            } else {
                format!("<c><f>1+1</f><v>{}</v></c>", sample_value(t))
            }
        };
        zip_parts(&xlsx_parts(
            &xlsx_sheet_rows(|t| format!("<c t='str'><v>{}</v></c>{}", month_start(t), y(t))),
            "",
            "",
        ))
    };
    assert_read_error(
        with_fifth_y_cell("<c><f>A1*2</f><v/></c>"),
        "",
        &["row 6", "formula"],
    );
    assert!(
        read_series(with_fifth_y_cell("<c t='str'><f>\"\"</f><v></v></c>"), "").values[4].is_nan()
    );
}

/// Runs `check` on a file of under 100 kB, with further `[data]` keys and 1.5 GB of address space.
/// Asserts the exit code, and returns standard error.
#[track_caller]
fn check_with_memory_limit(file: Vec<u8>, keys: &str, exit_code: i32) -> String {
    assert!(file.len() < 100_000, "{} bytes", file.len());
    let output = scratch_with_data_file(file, keys)
        .run_shell("ulimit -v 1500000; \"$0\" check c.toml --threads 1");
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(exit_code), "{stderr}");
    stderr
}

/// Each file is small, but would decode to more text, cells or rows than the reader allows. The
/// error must name the file and that limit.
#[test]
fn small_files_that_expand_are_refused() {
    let long_text = "x".repeat(30_000);
    let repeated_string_rows = "<row><c t='s'><v>0</v></c></row>".repeat(200_000);
    let last_column_rows =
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
        "<styleSheet><numFmts><numFmt numFmtId='164' formatCode='{long_text}'/></numFmts><cellXfs>{}</cellXfs></styleSheet>",
        "<xf numFmtId='164'/>".repeat(100_000)
    );
    let mut styled = xlsx_parts("", "", "");
    styled.retain(|(name, _)| *name != "xl/styles.xml");
    styled.push(("xl/styles.xml", styles));
    for file in [
        // Many styles share one long number format.
        zip_parts(&styled),
        // Many cells share one long text.
        zip_parts(&xlsx_parts(&repeated_string_rows, "", &long_text)),
        // Each row has a cell in XFD, the last of 16,384 columns.
        zip_parts(&xlsx_parts(&last_column_rows, "", "")),
        // In these three, counts of repeats stand for many cells, many spaces and many sheets.
        zip_parts(&ods_parts(&ods(1_000_000, 90, "a"))),
        zip_parts(&ods_parts(&ods(100_000, 1, "<text:s text:c='30000'/>"))),
        zip_parts(&ods_parts(&ods(100_000, 40, "a").repeat(50))),
        // This is 21 million empty lines.
        gzip(vec![b'\n'; 21_000_000]),
    ] {
        assert_contains_all(
            &check_with_memory_limit(file, "", 2),
            &["data", "the limit"],
        );
    }
}

#[test]
fn a_bulky_column_costs_nothing_unless_it_is_used() {
    const ROW_COUNT: usize = 200_000;
    let notes = DictionaryArray::<Int32Type>::new(
        Int32Array::from(vec![0; ROW_COUNT]),
        Arc::new(StringArray::from(vec!["x".repeat(300_000)])),
    );
    let y: ArrayRef = Arc::new(Float64Array::from_iter_values(
        (0..ROW_COUNT).map(|t| (t % 2) as f64),
    ));
    let file =
        parquet_file(&RecordBatch::try_from_iter([("y", y), ("note", Arc::new(notes))]).unwrap());
    check_with_memory_limit(file.clone(), "", 0);
    assert_contains_all(
        &check_with_memory_limit(file, "y = 'note'", 2),
        &["the limit"],
    );
}

#[test]
fn a_parquet_page_that_declares_a_huge_size_is_refused() {
    // Bytes 7 and 12 are in the first page header. They hold the page's size and the number of
    // values in its dictionary.
    let file = parquet_file(&sample_batch_with(vec![(
        "code",
        Arc::new(Int32Array::from(vec![7; SAMPLE_ROWS])),
    )]));
    for offset in [7, 12] {
        let mut damaged = file.clone();
        // These bytes are the largest 32-bit integer, in the variable-length encoding of Thrift.
        damaged.splice(offset..=offset, [0xfe, 0xff, 0xff, 0xff, 0x0f]);
        assert_contains_all(&check_with_memory_limit(damaged, "", 2), &["data"]);
    }
}

/// Returns the file truncated at random (one time in five), or else with one to four bytes
/// overwritten.
fn damage_randomly(mut bytes: Vec<u8>, rng: &mut impl RngExt) -> Vec<u8> {
    if rng.random_ratio(1, 5) {
        bytes.truncate(rng.random_range(0..bytes.len()));
        return bytes;
    }
    for _ in 0..rng.random_range(1..5) {
        let offset = rng.random_range(0..bytes.len());
        bytes[offset] = [0, 0x7f, 0xff, b'9', rng.random()][rng.random_range(0..5)];
    }
    bytes
}

/// The environment variable `TRACTABLE_CASES` sets the number of damaged copies of each file.
#[test]
fn a_damaged_file_of_any_kind_is_read_or_refused() {
    let case_count =
        std::env::var("TRACTABLE_CASES").map_or(40, |case_count| case_count.parse().unwrap());
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let scratch = scratch_with_data_file("", "");
    // The workbooks have `y` in style 0, a plain number.
    let samples = [
        sample_non_workbook_files(),
        sample_binary_workbooks(0).to_vec(),
    ]
    .concat();
    let mut refused_count = 0;
    for case in 0..case_count {
        let mut damaged_files: Vec<Vec<u8>> = samples
            .iter()
            .map(|file| damage_randomly(file.clone(), &mut rng))
            .collect();
        // A workbook's zip checksums catch nearly all damage to the archive, so its sheet is also
        // damaged before it is zipped.
        for parts in sample_workbook_parts() {
            damaged_files.push(damage_randomly(zip_parts(&parts), &mut rng));
            let mut parts: Vec<(&str, Vec<u8>)> = parts
                .into_iter()
                .map(|(name, text)| (name, text.into()))
                .collect();
            // The sheet is the last part.
            let (name, sheet) = parts.pop().unwrap();
            parts.push((name, damage_randomly(sheet, &mut rng)));
            damaged_files.push(zip_parts(&parts));
        }
        for (kind, file) in damaged_files.into_iter().enumerate() {
            scratch.write("data", file);
            let output = scratch
                .run_shell("ulimit -v 1500000; ulimit -t 20; \"$0\" check c.toml --threads 1");
            assert!(
                matches!(output.status.code(), Some(0 | 2)),
                "case {case}, kind {kind}: {output:?}"
            );
            refused_count += usize::from(!output.status.success());
        }
    }
    // On average, more than one of the files must be refused in each round.
    assert!(refused_count > case_count, "the damage goes unnoticed");
}
