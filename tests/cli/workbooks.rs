//! Tests of reading workbooks: the choice of a sheet, and cells that are formatted as percentages.
//!
//! The sample series is the one that all the reader tests use, with 24 monthly values from
//! January 2000.

use rust_xlsxwriter::{Format, Workbook};

use crate::reading::*;
use crate::samples::*;
use crate::support::*;

/// Returns Excel's serial day number for the first day of month `t`, counted from January 2000.
/// Serial 25,569 is 1 January 1970.
fn serial(t: usize) -> f64 {
    f64::from(day(t) + 25_569)
}

/// Returns a workbook in the layout of the Australian Bureau of Statistics: an index sheet, and
/// then the named data sheets, each with more series than periods. The last series, `A39X`, is the
/// sample series.
fn indexed_workbook(data_sheets: &[&str]) -> Vec<u8> {
    const SERIES: u16 = 40;
    let date = Format::new().set_num_format("mmm-yyyy");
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
    for series in 0..SERIES {
        let row = 11 + u32::from(series);
        index
            .write_row(
                row,
                0,
                [description(series), "Original".into(), identifier(series)],
            )
            .unwrap();
        index
            .write_row_with_format(row, 3, [serial(0), serial(ROWS - 1)], &date)
            .unwrap();
        index.write(row, 5, ROWS as f64).unwrap();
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
        data.write_column_with_format(10, 0, (0..ROWS).map(serial), &date)
            .unwrap();
        for series in 0..SERIES {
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
            data.write_column_with_format(6, column, [serial(0), serial(ROWS - 1)], &date)
                .unwrap();
            data.write(8, column, ROWS as f64).unwrap();
            data.write(9, column, identifier(series)).unwrap();
            let shift = f64::from(SERIES - column);
            data.write_column(10, column, (0..ROWS).map(|t| value(t) + shift))
                .unwrap();
        }
    }
    book.save_to_buffer().unwrap()
}

#[test]
fn a_table_of_contents_is_passed_over() {
    let file = indexed_workbook(&["Data1"]);
    assert_reads(&file, "y = 'A39X'", MONTHS);
    assert_reads(&file, "y = 'Turnover ;  Industry 39 ;'", MONTHS);
    refusal(&file, "y = 'A39Y'", &["`A39X`"]);
    refusal(
        indexed_workbook(&["Data1", "Data2"]),
        "y = 'A39X'",
        &["sheets: `Data1`, `Data2`."],
    );
}

/// Returns a workbook with the sample series in the column `y`, in the number format `format_code`,
/// and a column `share` that is formatted as percentages.
fn formatted_workbook(code: &str) -> Workbook {
    let formatted = |code: &str| Format::new().set_num_format(code);
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    sheet.write_row(0, 0, ["date", "y", "share"]).unwrap();
    sheet.write_column(1, 0, (0..ROWS).map(month)).unwrap();
    sheet
        .write_column_with_format(1, 1, values(ROWS), &formatted(code))
        .unwrap();
    sheet
        .write_column_with_format(1, 2, [0.045; ROWS], &formatted("0%"))
        .unwrap();
    book
}

#[test]
fn percentages_are_read_as_fractions_with_a_notice() {
    for (code, is_percent) in [
        ("0.00%", true),
        ("0.0%;[Red]-0.0%", true),
        ("0.0\"%\"", false),
    ] {
        let file = formatted_workbook(code).save_to_buffer().unwrap();
        let told = assert_reads(file, "", MONTHS).told;
        assert_eq!(told.contains("percentages"), is_percent, "{code}: {told}");
        assert!(!told.contains("share"), "{told}");
    }
    let [_, mut ods] = workbooks();
    for (_, part) in &mut ods {
        *part = part.replace("'float'", "'percentage'");
    }
    let told = assert_reads(zip_parts(&ods), "", MONTHS).told;
    assert_mentions(&told, &["`y`", "125% in row 3 is 1.25", "data.scale"]);
}

#[test]
fn a_percentage_typed_as_text_among_formatted_ones_gets_a_warning() {
    let mut book = formatted_workbook("0%");
    book.worksheet_from_index(0)
        .unwrap()
        .write(5, 1, "4.5%")
        .unwrap();
    let told = read(book.save_to_buffer().unwrap(), "").told;
    assert_mentions(&told, &["warning", "row 6", "100 times"]);
}

#[test]
fn with_time_across_only_a_row_of_percentages_gets_the_notice() {
    let mut book = Workbook::new();
    let sheet = book.add_worksheet();
    let percent = Format::new().set_num_format("0%");
    sheet.write_column(0, 0, ["series", "y", "share"]).unwrap();
    sheet.write_row(0, 1, (0..ROWS).map(month)).unwrap();
    sheet.write_row(1, 1, values(ROWS)).unwrap();
    sheet
        .write_row_with_format(2, 1, values(ROWS), &percent)
        .unwrap();
    let file = book.save_to_buffer().unwrap();
    assert!(!assert_reads(&file, "", MONTHS).told.contains("percentages"));
    assert_mentions(
        &assert_reads(&file, "y = 'share'", MONTHS).told,
        &["percentages"],
    );
}
