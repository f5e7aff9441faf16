//! Tests of reading workbooks: the choice of a sheet, and cells that are formatted as percentages.
//!
//! The sample series is the one that all the reader tests use, with 24 monthly values from
//! January 2000.
//!
//! `assert_reads_sample` takes a file's contents, further keys of `[data]`, and the first and last
//! times that it must be read with. `assert_read_error` takes fragments of the error in place of
//! those times.

use rust_xlsxwriter::{Format, Workbook};

use crate::reader_support::*;
use crate::sample_files::*;
use crate::support::*;

/// Returns Excel's serial day number for the first day of month `t`, counted from January 2000.
/// Serial 25,569 is 1 January 1970.
fn excel_serial(t: usize) -> f64 {
    f64::from(month_start_epoch_days(t) + 25_569)
}

/// Returns a workbook in the layout of the Australian Bureau of Statistics: an index sheet, and
/// then the named data sheets, each with more series than periods. The last series, `A39X`, is the
/// sample series.
fn indexed_workbook(data_sheets: &[&str]) -> Vec<u8> {
    const SERIES_COUNT: u16 = 40;
    let date_format = Format::new().set_num_format("mmm-yyyy");
    let description = |series: u16| format!("Turnover ;  Industry {series} ;");
    let identifier = |series: u16| format!("A{series}X");
    let mut book = Workbook::new();
    let index = book.add_worksheet().set_name("Index").unwrap();
    index.write(1, 1, "Time Series Workbook").unwrap();
    let header = [
        "Data Item Description",
        "Series Type",
        "Series ID",
        "Series Start",
        "Series End",
        "No. Obs.",
    ];
    index.write_row(9, 0, header).unwrap();
    for series in 0..SERIES_COUNT {
        let row = 11 + u32::from(series);
        index
            .write_row(
                row,
                0,
                [description(series), "Original".into(), identifier(series)],
            )
            .unwrap();
        index
            .write_row_with_format(
                row,
                3,
                [excel_serial(0), excel_serial(SAMPLE_ROWS - 1)],
                &date_format,
            )
            .unwrap();
        index.write(row, 5, SAMPLE_ROWS as f64).unwrap();
    }
    for name in data_sheets {
        let data = book.add_worksheet().set_name(*name).unwrap();
        let labels = [
            "Unit",
            "Series Type",
            "Data Type",
            "Frequency",
            "Collection Month",
            "Series Start",
            "Series End",
            "No. Obs",
            "Series ID",
        ];
        data.write_column(1, 0, labels).unwrap();
        data.write_column_with_format(10, 0, (0..SAMPLE_ROWS).map(excel_serial), &date_format)
            .unwrap();
        for series in 0..SERIES_COUNT {
            let column = series + 1;
            data.write_column(
                0,
                column,
                [
                    &description(series),
                    "$ Millions",
                    "Original",
                    "FLOW",
                    "Month",
                ],
            )
            .unwrap();
            data.write(5, column, 1).unwrap();
            data.write_column_with_format(
                6,
                column,
                [excel_serial(0), excel_serial(SAMPLE_ROWS - 1)],
                &date_format,
            )
            .unwrap();
            data.write(8, column, SAMPLE_ROWS as f64).unwrap();
            data.write(9, column, identifier(series)).unwrap();
            let shift = f64::from(SERIES_COUNT - column);
            data.write_column(
                10,
                column,
                (0..SAMPLE_ROWS).map(|t| sample_value(t) + shift),
            )
            .unwrap();
        }
    }
    book.save_to_buffer().unwrap()
}

#[test]
fn an_index_sheet_is_skipped() {
    let file = indexed_workbook(&["Data1"]);
    assert_reads_sample(&file, "y = 'A39X'", MONTHLY_SPAN);
    assert_reads_sample(&file, "y = 'Turnover ;  Industry 39 ;'", MONTHLY_SPAN);
    assert_read_error(&file, "y = 'A39Y'", &["`A39X`"]);
    assert_read_error(
        indexed_workbook(&["Data1", "Data2"]),
        "y = 'A39X'",
        &["sheets: `Data1`, `Data2`."],
    );
}

/// Returns a workbook with the sample series in the column `y`, in the number format `format_code`,
/// and a column `share` that is formatted as percentages.
fn formatted_workbook(format_code: &str) -> Workbook {
    let number_format = |format_code: &str| Format::new().set_num_format(format_code);
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    sheet.write_row(0, 0, ["date", "y", "share"]).unwrap();
    sheet
        .write_column(1, 0, (0..SAMPLE_ROWS).map(month_start))
        .unwrap();
    sheet
        .write_column_with_format(
            1,
            1,
            sample_values(SAMPLE_ROWS),
            &number_format(format_code),
        )
        .unwrap();
    sheet
        .write_column_with_format(1, 2, [0.045; SAMPLE_ROWS], &number_format("0%"))
        .unwrap();
    book
}

#[test]
fn percentages_are_read_as_fractions_with_a_notice() {
    // A percent sign in quotes is only literal text, and does not scale the value.
    for (format_code, is_percent) in [
        ("0.00%", true),
        ("0.0%;[Red]-0.0%", true),
        ("0.0\"%\"", false),
    ] {
        let file = formatted_workbook(format_code).save_to_buffer().unwrap();
        let stderr = assert_reads_sample(file, "", MONTHLY_SPAN).stderr;
        assert_eq!(
            stderr.contains("percentages"),
            is_percent,
            "{format_code}: {stderr}"
        );
        assert!(!stderr.contains("share"), "{stderr}");
    }
    let [_, mut ods] = sample_workbook_parts();
    for (_, part) in &mut ods {
        *part = part.replace("'float'", "'percentage'");
    }
    let stderr = assert_reads_sample(zip_parts(&ods), "", MONTHLY_SPAN).stderr;
    assert_contains_all(
        &stderr,
        &["`y`", "125% in row 3 is read as 1.25", "data.scale"],
    );
}

#[test]
fn a_percentage_typed_as_text_among_formatted_ones_gets_a_warning() {
    let mut book = formatted_workbook("0%");
    book.worksheet_from_index(0)
        .unwrap()
        .write(5, 1, "4.5%")
        .unwrap();
    let stderr = read_series(book.save_to_buffer().unwrap(), "").stderr;
    assert_contains_all(&stderr, &["warning", "row 6", "100 times"]);
}

#[test]
fn with_time_across_the_columns_only_a_row_of_percentages_gets_the_notice() {
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    let percent = Format::new().set_num_format("0%");
    sheet.write_column(0, 0, ["series", "y", "share"]).unwrap();
    sheet
        .write_row(0, 1, (0..SAMPLE_ROWS).map(month_start))
        .unwrap();
    sheet.write_row(1, 1, sample_values(SAMPLE_ROWS)).unwrap();
    sheet
        .write_row_with_format(2, 1, sample_values(SAMPLE_ROWS), &percent)
        .unwrap();
    let file = book.save_to_buffer().unwrap();
    assert!(
        !assert_reads_sample(&file, "", MONTHLY_SPAN)
            .stderr
            .contains("percentages")
    );
    assert_contains_all(
        &assert_reads_sample(&file, "y = 'share'", MONTHLY_SPAN).stderr,
        &["percentages"],
    );
}
