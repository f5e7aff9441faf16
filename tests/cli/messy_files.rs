//! Tests of data files as users really have them, in many encodings, layouts and number formats.
//!
//! The clean file is a plain CSV file of 28 daily prices. Each variant of it must give the same
//! log-likelihood and span of dates, or be refused with the number of the faulty row.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use std::sync::Arc;

use arrow_array::{ArrayRef, Date32Array, Float64Array, RecordBatch};
use arrow_cast::cast;
use arrow_schema::{DataType, TimeUnit};
use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};

use crate::support::*;

/// A model with every parameter fixed, whose log-likelihood depends on the values and their order.
const FIXED_GARCH: &str =
    "kind = 'garch'\nfixed = {omega = 0.1, alpha = 0.1, beta = 0.8, intercept = 0}";

/// Returns the day of the month and the price for 1 to 28 January 2020. The price passes 1,000, and
/// is missing on the tenth.
fn daily_prices() -> impl DoubleEndedIterator<Item = (usize, Option<f64>)> {
    let prices: Vec<f64> = simulated_returns(28, 3)
        .iter()
        .enumerate()
        .map(|(i, r)| ((985.0 + i as f64 + 3.0 * r) * 100.0).round() / 100.0)
        .collect();
    prices
        .into_iter()
        .enumerate()
        .map(|(i, price)| (i + 1, (i != 9).then_some(price)))
}

/// Returns `header` followed by a row for each day. `format_row` writes the row from the day of the
/// month and the price, which has two decimals or is empty.
fn price_file(header: &str, format_row: impl Fn(usize, String) -> String) -> String {
    header.to_string()
        + &daily_prices()
            .map(|(day, price)| {
                format_row(
                    day,
                    price.map_or(String::new(), |price| format!("{price:.2}")),
                )
            })
            .collect::<String>()
}

/// Returns the clean file, with ISO dates and a comma between the columns.
fn clean_csv() -> String {
    price_file("date,y\n", |day, price| {
        format!("2020-01-{day:02},{price}\n")
    })
}

/// Rewrites a price of two decimals with the given thousands separator and decimal mark.
fn with_separators(price: &str, thousands_separator: &str, decimal_mark: &str) -> String {
    let price = price.replace('.', decimal_mark);
    if price.len() > 6 {
        format!("{}{thousands_separator}{}", &price[..1], &price[1..])
    } else {
        price
    }
}

/// Returns `price`, or `missing_code` if it is empty.
fn or_missing_code(price: String, missing_code: &str) -> String {
    if price.is_empty() {
        missing_code.into()
    } else {
        price
    }
}

/// Asserts that `contents`, read with the further `[data]` `keys`, gives the log-likelihood and the
/// span of the clean file.
#[track_caller]
fn assert_reads_as_clean(contents: impl AsRef<[u8]>, keys: &str) {
    let scratch = ScratchDir::new();
    let likelihood_and_span = |contents: &[u8], keys: &str| {
        scratch.write("y.csv", contents);
        let y = if keys.starts_with("y =") {
            ""
        } else {
            "y = 'y'"
        };
        scratch.write(
            "c.toml",
            format!(
                "[data]\npath = 'y.csv'\ntransform = 'diff'\n{y}\n{keys}\n[model]\n{FIXED_GARCH}"
            ),
        );
        (
            scratch.run_json("loglik c.toml"),
            scratch.run_json("check c.toml")["span"].clone(),
        )
    };
    assert_eq!(
        likelihood_and_span(contents.as_ref(), keys),
        likelihood_and_span(clean_csv().as_bytes(), ""),
        "{}",
        String::from_utf8_lossy(contents.as_ref())
    );
}

#[test]
fn encodings_and_line_endings_do_not_change_the_series() {
    let with_bom = format!("\u{feff}{}", clean_csv());
    for text in [
        with_bom.clone(),
        clean_csv().replace('\n', "\r\n"),
        clean_csv().replace('\n', "\r"),
        clean_csv().trim_end().into(),
    ] {
        assert_reads_as_clean(text, "");
    }
    assert_reads_as_clean(
        with_bom
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect::<Vec<_>>(),
        "",
    );
    assert_reads_as_clean(
        clean_csv()
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
        "",
    );
    assert_reads_as_clean(
        encoding_rs::WINDOWS_1252
            .encode(&clean_csv().replace('y', "Preço €"))
            .0,
        "y = 'preço €'",
    );
    assert_reads_as_clean(
        encoding_rs::WINDOWS_1251
            .encode(&clean_csv().replace('y', "Цена"))
            .0,
        "y = 'Цена'",
    );
    assert_reads_as_clean(clean_csv().replace('y', "  PREC\u{327}O "), "y = 'preço'");
}

#[test]
fn delimiters_titles_footers_and_row_order_do_not_change_the_series() {
    let files = [
        clean_csv().replace(',', "\t"),
        format!("sep=;\n{}", clean_csv().replace(',', ";")),
        price_file("date   y\n", |day, price| {
            format!("2020-01-{day:02}  {:>9}\n", or_missing_code(price, "NA"))
        }),
        format!(
            "Prices, in dollars\nDownloaded,2020-02-01\n\n{}\nTotal,27000\nCopyright 2020\n",
            clean_csv()
        ),
        price_file("Price,y\nTicker,ABC\nDate,\n", |day, price| {
            format!("2020-01-{day:02},{price}\n")
        }),
        price_file(
            "Series,Price of ABC\nMultiplier:,1\nTime Period,y\n",
            |day, price| format!("2020-01-{day:02},{}\n", or_missing_code(price, "ND")),
        ),
        price_file("date,y,\n", |day, price| {
            format!(
                "2020-01-{day:02},{price},\n{}",
                if day % 9 == 0 { ",,\n\n  \n" } else { "" }
            )
        }),
        price_file("\"\",\"date\",\"y\"\n", |day, price| {
            format!(
                "\"{day}\",2020-01-{day:02},{}\n",
                or_missing_code(price, "NA")
            )
        }),
        price_file("date y\n", |day, price| {
            format!(
                "\"{day}\" 2020-01-{day:02} {}\n",
                or_missing_code(price, "NA")
            )
        }),
        "when,y\n".to_string()
            + &clean_csv()
                .lines()
                .skip(1)
                .collect::<Vec<_>>()
                .into_iter()
                .rev()
                .collect::<Vec<_>>()
                .join("\n"),
    ];
    for text in files.iter() {
        assert_reads_as_clean(text, "");
    }
    assert_reads_as_clean(clean_csv().replace("date,y\n", ""), "y = 'column2'");
    assert_reads_as_clean(
        format!("{}\nAnnual figures\ndate,y\n2020,1000\n", clean_csv()),
        "last_row = 29",
    );
}

#[test]
fn number_and_date_formats_do_not_change_the_series() {
    // Each file also has its own mark for the missing price. 43,830 is Excel's serial number for 31
    // December 2019.
    let files = [
        price_file("date;y\n", |day, price| {
            format!("{day:02}.01.2020;{}\n", with_separators(&price, ".", ","))
        }),
        price_file("date;y\n", |day, price| {
            format!(
                "{day}/1/2020;{}\n",
                or_missing_code(with_separators(&price, "\u{202f}", ","), "#N/A")
            )
        }),
        price_file("date,y\n", |day, price| {
            format!(
                "\"Jan {day:02}, 2020\",\"{}\"\n",
                or_missing_code(with_separators(&price, ",", "."), "null")
            )
        }),
        price_file("date,y\n", |day, price| {
            format!(
                "1/{day}/20,{}\n",
                if price.is_empty() {
                    ".".into()
                } else {
                    format!("${price}")
                }
            )
        }),
        price_file(",y\n", |day, price| {
            format!("202001{day:02},{}\n", or_missing_code(price, "NaN"))
        }),
        price_file("date,y\n", |day, price| {
            format!("{},{}\n", 43_830 + day, or_missing_code(price, "N/A"))
        }),
        price_file("date,y\n", |day, price| {
            format!("2020-01-{day:02} 00:00:00-05:00,{price}\n")
        }),
    ];
    for text in files.iter() {
        assert_reads_as_clean(text, "");
    }
    assert_reads_as_clean(
        price_file("date,y\n", |day, price| {
            format!("day {day} of 01 2020,{}\n", or_missing_code(price, "-99"))
        }),
        "time = 'date'\ndate_format = 'day %d of %m %Y'\nmissing = [-99]",
    );
}

#[test]
fn parquet_files_and_workbooks_give_the_clean_series() {
    // Arrow counts days from 1 January 1970, and day 18,261 is 31 December 2019.
    let dates: ArrayRef = Arc::new(
        daily_prices()
            .map(|(day, _)| Some(18_261 + day as i32))
            .collect::<Date32Array>(),
    );
    let prices: ArrayRef = Arc::new(
        daily_prices()
            .map(|(_, price)| price)
            .collect::<Float64Array>(),
    );
    let types = [
        (DataType::Date32, DataType::Float64),
        (
            DataType::Timestamp(TimeUnit::Nanosecond, None),
            DataType::Decimal128(10, 2),
        ),
        (DataType::Utf8, DataType::LargeUtf8),
    ];
    for (time, number) in types {
        let batch = RecordBatch::try_from_iter([
            ("y", cast(&prices, &number).unwrap()),
            ("date", cast(&dates, &time).unwrap()),
        ])
        .unwrap();
        let mut writer =
            parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
        writer.write(&batch).unwrap();
        assert_reads_as_clean(writer.into_inner().unwrap(), "");
    }
    let mut workbook = Workbook::new();
    workbook
        .add_worksheet()
        .write(0, 0, "About these data")
        .unwrap();
    let sheet = workbook.add_worksheet();
    sheet
        .write(0, 1, "Prices")
        .unwrap()
        .write_row(2, 1, ["date", "y"])
        .unwrap();
    for (day, price) in daily_prices() {
        let date = ExcelDateTime::from_ymd(2020, 1, day as u8).unwrap();
        sheet
            .write_with_format(
                2 + day as u32,
                1,
                &date,
                &Format::new().set_num_format("dd/mm/yy"),
            )
            .unwrap()
            .write(2 + day as u32, 2, price)
            .unwrap();
    }
    assert_reads_as_clean(workbook.save_to_buffer().unwrap(), "");
}

#[test]
fn faults_are_refused_with_their_row_and_value() {
    let scratch = ScratchDir::new();
    scratch.write_config("transform = 'log-return'", "kind = 'garch'");
    // Messages count the header as row 1, so they call the fifth day row 6.
    let with_fifth_row = |line: &str| {
        price_file("date,y\n", |day, price| {
            if day == 5 {
                format!("{line}\n")
            } else {
                format!("2020-01-{day:02},{price}\n")
            }
        })
    };
    let cases: [(String, &[&str]); 16] = [
        (
            with_fifth_row("2020-01-05,closed"),
            &["y.csv, row 6", "closed", "data.missing"],
        ),
        (with_fifth_row("2020-01-05,inf"), &["row 6", "infinite"]),
        (
            with_fifth_row("2020-01-05,-37.63"),
            &["row 6", "-37.63", "above zero"],
        ),
        (with_fifth_row("2020-01-05,1,002.5"), &["row 6", "3 fields"]),
        (
            with_fifth_row("2020-01-05,\"990.5"),
            &["row 6", "quotation mark"],
        ),
        (
            with_fifth_row("2020-01-04,990"),
            &["rows 5 and 6", "2020-01-04", "repeated"],
        ),
        (
            with_fifth_row("2020-01-30,990"),
            &["rows 6 and 7", "out of order", "data.sort"],
        ),
        (
            with_fifth_row("2020-13-05,990"),
            &["row 6", "2020-13-05", "not a date"],
        ),
        (
            with_fifth_row("Second table"),
            &["row 6", "data.last_row = 5"],
        ),
        (
            price_file("date,y\n", |day, _| format!("2020-01-{day:02},7.5\n")),
            &["constant"],
        ),
        (
            clean_csv().lines().take(5).collect::<Vec<_>>().join("\n"),
            &["too few rows"],
        ),
        ("date,y\n".into(), &["y.csv has no rows"]),
        (
            price_file("date;y\n", |day, _| {
                format!("2020-01-{day:02};1,{day:03}\n")
            }),
            &["row 2", "data.decimal"],
        ),
        (
            price_file("date,y\n", |day, price| {
                if day <= 12 {
                    format!("01/{day:02}/2020,{price}\n")
                } else {
                    String::new()
                }
            }),
            &["data.date_format"],
        ),
        (
            "PAR1 and then nothing that a reader can use".into(),
            &["y.csv", "Parquet"],
        ),
        ("<!DOCTYPE html><p>Too many requests".into(), &["web page"]),
    ];
    for (contents, fragments) in cases {
        scratch.write("y.csv", contents);
        scratch.assert_input_error("run c.toml --out o", fragments);
    }
    // This one line of 40 MB exceeds the limit of 16 MB.
    scratch.write("y.csv", "1".repeat(40 << 20));
    scratch.assert_input_error("check c.toml", &["longer than the limit"]);
    // The column `b` is 2 a + 1, and `c` is constant except for one missing value.
    scratch.write(
        "y.csv",
        price_file("y,a,b,c\n", |day, price| {
            format!(
                "{},{day},{},{}\n",
                or_missing_code(price, "990"),
                2 * day + 1,
                if day == 7 { "" } else { "1.5" }
            )
        }),
    );
    scratch.assert_input_error(
        "check c.toml --set data.x=['a','b']",
        &["coef[b]", "collinear"],
    );
    scratch.assert_input_error("check c.toml --set data.x=c", &["row 8", "`c` is missing"]);
    scratch.write_config("", "kind = 'tvp-var'");
    scratch.assert_input_error("check c.toml --set data.y=['y','c']", &["`c` is constant"]);
    scratch.assert_input_error(
        "check c.toml --set data.y=['a','y','b']",
        &["`b`", "collinear"],
    );
    scratch.assert_input_error(
        "check c.toml --set model.lags=20",
        &["too few rows", "20 lags"],
    );
}

#[test]
fn guessed_settings_and_warnings_are_reported() {
    let scratch = ScratchDir::new();
    scratch.write_config("", FIXED_GARCH);
    scratch.write(
        "y.csv",
        price_file("date;y\n", |day, _| {
            format!("{:02}/01/2020;{},5\n", 29 - day, 100 + day)
        }),
    );
    let (stdout, stderr) = scratch.run_expecting(0, "check c.toml");
    assert_contains_all(
        &stdout,
        &[
            "delimiter = \";\"",
            "decimal = \",\"",
            "date_format = \"dmy\"",
            "time = \"date\"",
        ],
    );
    assert_contains_all(&stderr, &["newest first", "day first", "price levels"]);
}

#[test]
fn a_title_does_not_name_the_unnamed_column_below_it() {
    let scratch = ScratchDir::new();
    scratch.write_config("", FIXED_GARCH);
    scratch.write(
        "y.csv",
        format!("Prices, in dollars\n\n{}", clean_csv().replace("date", "")),
    );
    assert_contains_all(
        &scratch.run_ok("check c.toml"),
        &["time = \"column1\"", "\n  y  "],
    );
}
