//! Tests of data files that are not one series in one column: stacked series, several tables in one
//! file, and time that runs across the columns. They also cover the columns that `init` picks, and
//! the encoding of a configuration.
//!
//! Where a file is ambiguous, the error must suggest a setting that works when it is pasted into
//! the configuration.
//!
//! A panel is many series that are fitted one by one. `assert_reads_sample` takes a file's
//! contents, further keys of `[data]`, and the first and last times that it must be read with.
//! `assert_read_error` takes fragments of the error in place of those times.

use crate::reader_support::*;
use crate::support::*;

/// Joins `cells` with `separator`.
fn join_cells(cells: impl IntoIterator<Item = String>, separator: &str) -> String {
    cells.into_iter().collect::<Vec<_>>().join(separator)
}

/// Returns a CSV file that stacks four series, identified by country and kind. Each has two annual
/// rows and then 24 monthly ones. The monthly rows of the first series are the sample series.
fn stacked_csv() -> String {
    let mut rows = Vec::new();
    for (series_index, labels) in [
        "Belgium,BE,real",
        "Belgium,BE,nominal",
        "France,FR,real",
        "France,FR,nominal",
    ]
    .iter()
    .enumerate()
    {
        rows.extend((0..2).map(|year| format!("{labels},200{year},{},", 7 + year)));
        rows.extend((0..SAMPLE_ROWS).map(|t| {
            format!(
                "{labels},{},{},{}",
                &month_start(t)[..7],
                sample_value(t) + series_index as f64,
                if t % 5 == 0 { "p" } else { "" }
            )
        }));
    }
    csv_text("Country name,geo,kind,time,y,flag", rows)
}

#[test]
fn the_settings_suggested_for_stacked_series_work_when_pasted() {
    let error_message = assert_read_error(
        stacked_csv(),
        "",
        &[
            "monthly and annual",
            "data.where",
            "data.frequency",
            "`BE`, `FR`",
        ],
    );
    let frequency = suggested_setting(&error_message, "frequency");
    assert_eq!(
        suggested_setting(&error_message, "where"),
        "where = { geo = \"BE\", kind = \"real\" }"
    );
    assert_reads_sample(
        stacked_csv(),
        &format!(
            "{frequency}\n{}",
            suggested_setting(&error_message, "where")
        ),
        MONTHLY_SPAN,
    );

    let panel = scratch_with_data_file(
        stacked_csv(),
        &format!("{frequency}\n{}", suggested_setting(&error_message, "by")),
    );
    panel.run_ok("run c.toml --out o");
    let mut series = panel.read_table("o/criteria").strings("series");
    series.dedup();
    assert_eq!(series, ["BE/nominal", "BE/real", "FR/nominal", "FR/real"]);

    // A suggestion keeps the settings that are already made, and does not ask for them again.
    let error_message = assert_read_error(stacked_csv(), &format!("{frequency}\nby = 'geo'"), &[]);
    assert_eq!(
        suggested_setting(&error_message, "by"),
        "by = [\"geo\", \"kind\"]"
    );
    let error_message = assert_read_error(
        stacked_csv(),
        &format!("{frequency}\nwhere = {{kind = 'real'}}"),
        &[],
    );
    assert_reads_sample(
        stacked_csv(),
        &format!(
            "{frequency}\n{}",
            suggested_setting(&error_message, "where")
        ),
        MONTHLY_SPAN,
    );
}

#[test]
fn a_selection_that_matches_no_row_lists_the_available_values() {
    assert_read_error(
        stacked_csv(),
        "where = {geo = 'BE', kind = 'reel'}",
        &["data.where", "`reel`", "Did you mean `real`"],
    );
    assert_read_error(
        stacked_csv(),
        "where = {land = 'BE'}",
        &["no column `land`", "data.where"],
    );
    assert_read_error(stacked_csv(), "where = 'BE'", &["data.where", "country"]);
    assert_read_error(
        stacked_csv(),
        "where = {geo = 'BE', kind = 'real'}\nfrequency = 'weekly'",
        &["no weekly rows", "monthly and annual"],
    );
    assert_reads_sample(
        sample_csv("date,y", month_start),
        "frequency = 'monthly'",
        MONTHLY_SPAN,
    );
    assert_read_error(
        sample_csv("date,y", weekday_date),
        "frequency = 'monthly'",
        &["daily", "converts nothing"],
    );
}

#[test]
fn numeric_identifiers_separate_series_with_or_without_times() {
    let rows = |time: fn(usize) -> String| {
        (0..2 * SAMPLE_ROWS).map(move |index| {
            format!(
                "{},{},{}",
                10_001 + index / SAMPLE_ROWS,
                time(index % SAMPLE_ROWS),
                sample_value(index)
            )
        })
    };
    let with_times = csv_text("firm,date,y", rows(month_start));
    assert_reads_sample(
        &with_times,
        &suggested_setting(&assert_read_error(&with_times, "", &[]), "where"),
        MONTHLY_SPAN,
    );
    assert_reads_sample(&with_times, "where = {firm = 10001}", MONTHLY_SPAN);
    let without_times = csv_text("id,note,y", rows(|_| "none".into()));
    assert_eq!(
        read_series(
            &without_times,
            &suggested_setting(
                &assert_read_error(&without_times, "", &["data.time = false"]),
                "where"
            )
        )
        .values,
        sample_values(SAMPLE_ROWS)
    );
}

#[test]
fn period_m13_is_read_as_the_annual_value() {
    let row = |index: usize| {
        format!(
            "{},M{:02},{}",
            2000 + index / 13,
            index % 13 + 1,
            sample_value(index - index / 13)
        )
    };
    let file = csv_text("year,period,y", (0..26).map(row));
    assert_reads_sample(
        &file,
        &suggested_setting(&assert_read_error(&file, "", &[]), "frequency"),
        MONTHLY_SPAN,
    );
}

#[test]
fn a_second_table_is_never_joined_to_the_first() {
    let months = sample_csv(",y", |t| month_start(t)[..7].replace('-', ""));
    let years = csv_text(",y", (2000..2002).map(|year| format!("{year},5")));
    let two_tables = format!("{months}\nAnnual\n{years}");
    assert_reads_sample(
        &two_tables,
        &suggested_setting(&assert_read_error(&two_tables, "", &[]), "frequency"),
        MONTHLY_SPAN,
    );
    let three_tables = format!("{two_tables}\nEqual weights\n{months}");
    // The two monthly tables are on lines 1 to 25 and 33 to 57 of the file.
    assert_read_error(
        &three_tables,
        "frequency = 'monthly'",
        &[
            "2 tables",
            "data.last_row = 25",
            "data.header_row = 33 and data.last_row = 57",
        ],
    );
    assert_reads_sample(&three_tables, "last_row = 25", MONTHLY_SPAN);
    assert_reads_sample(
        &three_tables,
        "header_row = 33\nlast_row = 57",
        MONTHLY_SPAN,
    );
    // A header that is repeated inside a table does not start a second one.
    assert_reads_sample(
        sample_csv("date,y", |t| {
            if t == 9 {
                format!("date,y\n{}", month_start(t))
            } else {
                month_start(t)
            }
        }),
        "",
        MONTHLY_SPAN,
    );
}

/// Returns a CSV file with a row for each of three countries and a column for each year from 1999,
/// whose name `heading` gives. The first and the last year are empty, and the row `KOR` holds the
/// sample series.
fn years_across_csv(heading: fn(usize) -> String) -> String {
    let row = |labels: &str, shift: f64| {
        format!(
            "{labels},,{},\n",
            join_cells(
                (0..SAMPLE_ROWS).map(|t| (sample_value(t) + shift).to_string()),
                ","
            )
        )
    };
    format!(
        "Source,Made up\n\nName,Code,Lat,{}\n{}{}{}",
        join_cells((1999..2001 + SAMPLE_ROWS).map(heading), ","),
        row("Aland,ALA,60.1", 1.0),
        row("\"Korea, Rep.\",KOR,37.5", 0.0),
        row("Aland,ALB,60.2", 2.0)
    )
}

#[test]
fn time_may_run_across_the_columns() {
    let years = ["2000-01-01", "2023-01-01"];
    let plain = years_across_csv(|year| year.to_string());
    for name in ["KOR", "Korea, Rep.", "Korea, Rep.,KOR"] {
        assert_reads_sample(&plain, &format!("y = '{name}'"), years);
    }
    assert_reads_sample(
        years_across_csv(|year| format!("{year} [YR{year}]")),
        "y = 'KOR'",
        years,
    );
    assert_reads_sample(
        years_across_csv(|year| format!("X{year}")),
        "y = 'value'\nwhere = {Code = 'KOR'}",
        years,
    );
    assert_read_error(&plain, "y = 'KOS'", &["across", "Did you mean `KOR`"]);
    let error_message = assert_read_error(&plain, "y = 'Aland'", &["2 rows", "data.where"]);
    assert_eq!(
        read_series(
            &plain,
            &format!(
                "y = 'Aland'\n{}",
                suggested_setting(&error_message, "where")
            )
        )
        .values[0],
        1.0
    );
    for keys in ["y = '*'", "y = 'value'\nby = 'Code'"] {
        assert_contains_all(
            &scratch_with_data_file(&plain, keys).run_ok("run c.toml --out o"),
            &["3 series"],
        );
    }

    // This is Eurostat's layout: labels joined by commas in the first column, status flags after
    // the values, and a colon for a missing value.
    let newest_first =
        |cell: &dyn Fn(usize) -> String| join_cells((0..SAMPLE_ROWS).rev().map(cell), " \t");
    let flagged = |t: usize| format!("{}{}", sample_value(t), ["", " b", " ep"][t % 3]);
    let joined_labels = format!(
        "freq,geo\\TIME\t{}\nM,AT\t{}\nM,BE\t{}\n",
        newest_first(&|t| month_start(t)[..7].into()),
        newest_first(&|_| ": c".into()),
        newest_first(&flagged)
    );
    assert_contains_all(
        &assert_reads_sample(&joined_labels, "y = 'M,BE'", MONTHLY_SPAN).stderr,
        &["flags", "`b`, `ep`"],
    );
    assert_reads_sample(
        &joined_labels,
        "y = 'M'\nwhere = {geo = 'BE'}",
        MONTHLY_SPAN,
    );

    let line = |cell: &dyn Fn(usize) -> String| join_cells((0..SAMPLE_ROWS).map(cell), ",");
    assert_reads_sample(
        format!(
            "{},geo\n{},BE\n",
            line(&month_start),
            line(&|t| sample_value(t).to_string())
        ),
        "y = 'BE'",
        MONTHLY_SPAN,
    );
    // The times take two header rows, with each year written only above its first quarter.
    let two_rows = format!(
        "Line,,{}\n,,{}\n1,GDP,{}\n",
        line(&|t| if t % 4 == 0 {
            (2000 + t / 4).to_string()
        } else {
            String::new()
        }),
        line(&|t| format!("Q{}", t % 4 + 1)),
        line(&|t| sample_value(t).to_string())
    );
    assert_reads_sample(two_rows, "y = 'GDP'", ["2000-01-01", "2005-10-01"]);
}

#[test]
fn columns_named_by_years_stay_columns_where_time_runs_down() {
    let file = csv_text(
        "date,2018,2019,2020",
        (0..SAMPLE_ROWS).map(|t| format!("{},1,{},3", month_start(t), sample_value(t))),
    );
    assert_reads_sample(file, "y = '2019'", MONTHLY_SPAN);
}

#[test]
fn years_by_months_are_one_series() {
    let row = |year: usize| {
        format!(
            "{},{},99",
            2000 + year,
            join_cells(
                (0..12).map(|index| sample_value(12 * year + index).to_string()),
                ","
            )
        )
    };
    let year_by_month_table = csv_text(
        &format!("Year,{},Annual", MONTH_NAMES.join(",")),
        [format!("2002{}", ",".repeat(13)), row(1), row(0)],
    );
    assert_reads_sample(year_by_month_table, "y = 'value'", MONTHLY_SPAN);
    let row = |index: usize| {
        format!(
            "{},{},{},,",
            MONTH_NAMES[index],
            sample_value(index),
            sample_value(12 + index)
        )
    };
    assert_reads_sample(
        csv_text("Month,2000,2001,2002,2003", (0..12).map(row)),
        "y = 'value'",
        MONTHLY_SPAN,
    );
}

#[test]
fn a_unit_after_a_value_is_not_taken_for_a_status_flag() {
    for unit in ["m", "bn", "kg"] {
        assert_read_error(
            csv_text(
                "y",
                (0..SAMPLE_ROWS).map(|t| {
                    if t == 4 {
                        format!("7.5 {unit}")
                    } else {
                        sample_value(t).to_string()
                    }
                }),
            ),
            "",
            &["row 6", "not a number"],
        );
    }
}

/// Runs `init` with `flags` on a file of these `contents`, and returns the `[data]` table that it
/// writes.
#[track_caller]
fn proposed_data_table(contents: &str, flags: &str) -> toml::Table {
    let scratch = ScratchDir::new();
    scratch.write("f.csv", contents);
    scratch.run_ok(format!("init f.csv {flags}").trim());
    let config: toml::Table = scratch.read_text("f.toml").parse().unwrap();
    config["data"].as_table().unwrap().clone()
}

#[test]
fn init_proposes_the_series_and_not_an_auxiliary_column() {
    let shocks = normal_noise(60, 5);
    let open_high_low_close = |t: usize| {
        let [open, close] = [100.0 + shocks[t], 100.0 + shocks[t + 1]];
        format!(
            "{open:.2},{:.2},{:.2},{close:.2}",
            open.max(close) + 1.0,
            open.min(close) - 1.0
        )
    };
    let unix_milliseconds = |t: usize| 1_700_006_400_000 + 86_400_000 * t;
    let rows = |row: &dyn Fn(usize) -> String| (0..59).map(row).collect::<Vec<_>>();
    let proposed_y = |header: &str, rows: Vec<String>| {
        proposed_data_table(csv_text(header, rows).trim_start(), "")["y"]
            .as_str()
            .unwrap()
            .to_string()
    };
    assert_eq!(
        proposed_y(
            "date,<OPEN>,<HIGH>,<LOW>,<CLOSE>",
            rows(&|t| format!("{},{}", weekday_date(t), open_high_low_close(t)))
        ),
        "<CLOSE>"
    );
    // This file has no header. Its columns are two times, and then the open, high, low and close.
    assert_eq!(
        proposed_y(
            "",
            rows(&|t| format!(
                "{},{},{}",
                unix_milliseconds(t),
                unix_milliseconds(t + 1) - 1,
                open_high_low_close(t)
            ))
        ),
        "column6"
    );
    let row_with_auxiliary_columns = |t: usize| {
        format!(
            "{},{},{},7,{},{},{}",
            900 + t * t,
            2000 + t / 12,
            t % 12 + 1,
            50.0 + shocks[t],
            2000.04 + t as f64 / 12.0,
            shocks[t + 1]
        )
    };
    assert_eq!(
        proposed_y(
            "station_id,year,month,seven,lat,fraction,anomaly",
            rows(&row_with_auxiliary_columns)
        ),
        "anomaly"
    );
    assert_eq!(
        proposed_y(
            "Title,Made-up index\nCDID,ZZ98\nUnit,Index\nNext release,19 March 2020",
            rows(&|t| format!("{},{}", month_start(t), shocks[t]))
        ),
        "ZZ98"
    );

    let titled = csv_text(
        "Returns, in percent\n\nEqual weights\n,low,high",
        rows(&|t| format!("{},{},{}", month_start(t), shocks[t], shocks[t + 1])),
    );
    assert_eq!(
        proposed_data_table(&titled, "")["time"].as_str(),
        Some("column1")
    );
    // Multiplying by 23 modulo 59 shuffles the months.
    assert_eq!(
        proposed_data_table(
            &csv_text(
                "date,y",
                rows(&|t| format!("{},{}", month_start(t * 23 % 59), shocks[t]))
            ),
            ""
        )["sort"]
            .as_bool(),
        Some(true)
    );

    let data = proposed_data_table(&stacked_csv(), "");
    assert_eq!(data["by"].to_string(), "[\"geo\", \"kind\"]");
    assert_eq!(data["frequency"].as_str(), Some("monthly"));

    let scratch = ScratchDir::new();
    scratch.write("f.csv", years_across_csv(|year| year.to_string()));
    scratch.assert_input_error("init f.csv", &["`ALA`, `KOR`, `ALB`", "--y"]);
    assert_eq!(
        proposed_data_table(&years_across_csv(|year| year.to_string()), "--y Aland,ALB")["y"]
            .as_str(),
        Some("Aland,ALB")
    );
}

#[test]
fn a_configuration_is_decoded_or_refused() {
    // The data file is in UTF-8, and only the configuration is written in the legacy `encoding`.
    // `name` is the modelled column, and `extra_lines` are appended to the configuration.
    let in_code_page = |encoding: &'static encoding_rs::Encoding, name: &str, extra_lines: &str| {
        let scratch = scratch_with_data_file(
            sample_csv(&format!("date,{name}"), month_start),
            &format!("y = '{name}' # Цена, ação"),
        );
        scratch.write(
            "c.toml",
            encoding
                .encode(&(scratch.read_text("c.toml") + extra_lines))
                .0,
        );
        scratch
    };
    in_code_page(encoding_rs::WINDOWS_1252, "Inflação", "").run_ok("check c.toml");
    in_code_page(encoding_rs::WINDOWS_1251, "y", "").run_ok("check c.toml");
    in_code_page(encoding_rs::WINDOWS_1251, "Цена", "")
        .assert_input_error("check c.toml", &["c.toml, line 4", "UTF-8"]);
    in_code_page(
        encoding_rs::WINDOWS_1250,
        "y",
        "\n[output]\ndir = 'wyniki-ę'",
    )
    .assert_input_error("check c.toml", &["UTF-8"]);
    assert_read_error(
        sample_csv("date,y", month_start),
        "sort\u{a0}= true",
        &["line 4", "no-break space"],
    );
}
