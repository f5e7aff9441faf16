//! Tests of data files that are not one series in one column: stacked series, several tables in one
//! file, and time that runs across the columns. They also cover the columns that `init` picks, and
//! the encoding of a configuration.
//!
//! Where a file is ambiguous, the error must suggest a setting that works when it is pasted into
//! the configuration.

use crate::reading::*;
use crate::support::*;

/// Joins `cells` with `separator`.
fn joined(cells: impl IntoIterator<Item = String>, separator: &str) -> String {
    cells.into_iter().collect::<Vec<_>>().join(separator)
}

/// Returns a CSV file that stacks four series, identified by country and kind. Each has two annual
/// rows and then 24 monthly ones. The monthly rows of the first series are the sample series.
fn stacked() -> String {
    let mut rows = Vec::new();
    for (number, labels) in [
        "Belgium,BE,real",
        "Belgium,BE,nominal",
        "France,FR,real",
        "France,FR,nominal",
    ]
    .iter()
    .enumerate()
    {
        rows.extend((0..2).map(|year| format!("{labels},200{year},{},", 7 + year)));
        rows.extend((0..ROWS).map(|t| {
            format!(
                "{labels},{},{},{}",
                &month(t)[..7],
                value(t) + number as f64,
                if t % 5 == 0 { "p" } else { "" }
            )
        }));
    }
    csv("Country name,geo,kind,time,y,flag", rows)
}

#[test]
fn the_advice_on_stacked_series_works_as_it_is_pasted() {
    let advice = refusal(
        stacked(),
        "",
        &[
            "monthly and annual",
            "data.where",
            "data.frequency",
            "`BE`, `FR`",
        ],
    );
    let frequency = offered(&advice, "frequency");
    assert_eq!(
        offered(&advice, "where"),
        "where = { geo = \"BE\", kind = \"real\" }"
    );
    assert_reads(
        stacked(),
        &format!("{frequency}\n{}", offered(&advice, "where")),
        MONTHS,
    );

    let panel = holding(
        stacked(),
        &format!("{frequency}\n{}", offered(&advice, "by")),
    );
    panel.ok("run c.toml --out o");
    let mut series = panel.table("o/criteria").texts("series");
    series.dedup();
    assert_eq!(series, ["BE/nominal", "BE/real", "FR/nominal", "FR/real"]);

    // A suggestion keeps the settings that are already made, and does not ask for them again.
    let advice = refusal(stacked(), &format!("{frequency}\nby = 'geo'"), &[]);
    assert_eq!(offered(&advice, "by"), "by = [\"geo\", \"kind\"]");
    let advice = refusal(
        stacked(),
        &format!("{frequency}\nwhere = {{kind = 'real'}}"),
        &[],
    );
    assert_reads(
        stacked(),
        &format!("{frequency}\n{}", offered(&advice, "where")),
        MONTHS,
    );
}

#[test]
fn a_selection_that_keeps_nothing_says_what_there_is() {
    refusal(
        stacked(),
        "where = {geo = 'BE', kind = 'reel'}",
        &["data.where", "`reel`", "Did you mean `real`"],
    );
    refusal(
        stacked(),
        "where = {land = 'BE'}",
        &["no column `land`", "data.where"],
    );
    refusal(stacked(), "where = 'BE'", &["data.where", "country"]);
    refusal(
        stacked(),
        "where = {geo = 'BE', kind = 'real'}\nfrequency = 'weekly'",
        &["no weekly rows", "monthly and annual"],
    );
    assert_reads(timed("date,y", month), "frequency = 'monthly'", MONTHS);
    refusal(
        timed("date,y", weekday),
        "frequency = 'monthly'",
        &["daily", "converts nothing"],
    );
}

#[test]
fn numbers_tell_series_apart_with_or_without_times() {
    let rows = |time: fn(usize) -> String| {
        (0..2 * ROWS)
            .map(move |at| format!("{},{},{}", 10_001 + at / ROWS, time(at % ROWS), value(at)))
    };
    let timed = csv("firm,date,y", rows(month));
    assert_reads(&timed, &offered(&refusal(&timed, "", &[]), "where"), MONTHS);
    assert_reads(&timed, "where = {firm = 10001}", MONTHS);
    let untimed = csv("id,note,y", rows(|_| "none".into()));
    assert_eq!(
        read(
            &untimed,
            &offered(&refusal(&untimed, "", &["data.time = false"]), "where")
        )
        .values,
        values(ROWS)
    );
}

#[test]
fn a_thirteenth_month_is_the_year() {
    let row = |at: usize| {
        format!(
            "{},M{:02},{}",
            2000 + at / 13,
            at % 13 + 1,
            value(at - at / 13)
        )
    };
    let file = csv("year,period,y", (0..26).map(row));
    assert_reads(
        &file,
        &offered(&refusal(&file, "", &[]), "frequency"),
        MONTHS,
    );
}

#[test]
fn a_second_table_is_never_joined_to_the_first() {
    let months = timed(",y", |t| month(t)[..7].replace('-', ""));
    let years = csv(",y", (2000..2002).map(|year| format!("{year},5")));
    let two = format!("{months}\nAnnual\n{years}");
    assert_reads(&two, &offered(&refusal(&two, "", &[]), "frequency"), MONTHS);
    let three = format!("{two}\nEqual weights\n{months}");
    refusal(
        &three,
        "frequency = 'monthly'",
        &[
            "2 tables",
            "data.last_row = 25",
            "data.header_row = 33 and data.last_row = 57",
        ],
    );
    assert_reads(&three, "last_row = 25", MONTHS);
    assert_reads(&three, "header_row = 33\nlast_row = 57", MONTHS);
    assert_reads(
        timed("date,y", |t| {
            if t == 9 {
                format!("date,y\n{}", month(t))
            } else {
                month(t)
            }
        }),
        "",
        MONTHS,
    );
}

/// Returns a CSV file with a row for each of three countries and a column for each year from 1999,
/// whose name `heading` gives. The first and the last year are empty, and the row `KOR` holds the
/// sample series.
fn by_year(heading: fn(usize) -> String) -> String {
    let row = |labels: &str, shift: f64| {
        format!(
            "{labels},,{},\n",
            joined((0..ROWS).map(|t| (value(t) + shift).to_string()), ",")
        )
    };
    format!(
        "Source,Made up\n\nName,Code,Lat,{}\n{}{}{}",
        joined((1999..2001 + ROWS).map(heading), ","),
        row("Aland,ALA,60.1", 1.0),
        row("\"Korea, Rep.\",KOR,37.5", 0.0),
        row("Aland,ALB,60.2", 2.0)
    )
}

#[test]
fn time_may_run_across_the_columns() {
    let years = ["2000-01-01", "2023-01-01"];
    let plain = by_year(|year| year.to_string());
    for name in ["KOR", "Korea, Rep.", "Korea, Rep.,KOR"] {
        assert_reads(&plain, &format!("y = '{name}'"), years);
    }
    assert_reads(
        by_year(|year| format!("{year} [YR{year}]")),
        "y = 'KOR'",
        years,
    );
    assert_reads(
        by_year(|year| format!("X{year}")),
        "y = 'value'\nwhere = {Code = 'KOR'}",
        years,
    );
    refusal(&plain, "y = 'KOS'", &["across", "Did you mean `KOR`"]);
    let advice = refusal(&plain, "y = 'Aland'", &["2 rows", "data.where"]);
    assert_eq!(
        read(
            &plain,
            &format!("y = 'Aland'\n{}", offered(&advice, "where"))
        )
        .values[0],
        1.0
    );
    for keys in ["y = '*'", "y = 'value'\nby = 'Code'"] {
        assert_mentions(
            &holding(&plain, keys).ok("run c.toml --out o"),
            &["3 series"],
        );
    }

    let newest_first = |cell: &dyn Fn(usize) -> String| joined((0..ROWS).rev().map(cell), " \t");
    let flagged = |t: usize| format!("{}{}", value(t), ["", " b", " ep"][t % 3]);
    let joined_labels = format!(
        "freq,geo\\TIME\t{}\nM,AT\t{}\nM,BE\t{}\n",
        newest_first(&|t| month(t)[..7].into()),
        newest_first(&|_| ": c".into()),
        newest_first(&flagged)
    );
    assert_mentions(
        &assert_reads(&joined_labels, "y = 'M,BE'", MONTHS).told,
        &["flags", "`b`, `ep`"],
    );
    assert_reads(&joined_labels, "y = 'M'\nwhere = {geo = 'BE'}", MONTHS);

    let line = |cell: &dyn Fn(usize) -> String| joined((0..ROWS).map(cell), ",");
    assert_reads(
        format!(
            "{},geo\n{},BE\n",
            line(&month),
            line(&|t| value(t).to_string())
        ),
        "y = 'BE'",
        MONTHS,
    );
    let two_rows = format!(
        "Line,,{}\n,,{}\n1,GDP,{}\n",
        line(&|t| if t % 4 == 0 {
            (2000 + t / 4).to_string()
        } else {
            String::new()
        }),
        line(&|t| format!("Q{}", t % 4 + 1)),
        line(&|t| value(t).to_string())
    );
    assert_reads(two_rows, "y = 'GDP'", ["2000-01-01", "2005-10-01"]);
}

#[test]
fn columns_named_by_years_stay_columns_where_time_runs_down() {
    let file = csv(
        "date,2018,2019,2020",
        (0..ROWS).map(|t| format!("{},1,{},3", month(t), value(t))),
    );
    assert_reads(file, "y = '2019'", MONTHS);
}

#[test]
fn years_by_months_are_one_series() {
    let row = |year: usize| {
        format!(
            "{},{},99",
            2000 + year,
            joined((0..12).map(|at| value(12 * year + at).to_string()), ",")
        )
    };
    let grid = csv(
        &format!("Year,{},Annual", MONTH_NAMES.join(",")),
        [format!("2002{}", ",".repeat(13)), row(1), row(0)],
    );
    assert_reads(grid, "y = 'value'", MONTHS);
    let row = |at: usize| format!("{},{},{},,", MONTH_NAMES[at], value(at), value(12 + at));
    assert_reads(
        csv("Month,2000,2001,2002,2003", (0..12).map(row)),
        "y = 'value'",
        MONTHS,
    );
}

#[test]
fn a_unit_after_a_value_is_no_flag() {
    for unit in ["m", "bn", "kg"] {
        refusal(
            csv(
                "y",
                (0..ROWS).map(|t| {
                    if t == 4 {
                        format!("7.5 {unit}")
                    } else {
                        value(t).to_string()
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
fn proposal(contents: &str, flags: &str) -> toml::Table {
    let scratch = Scratch::new();
    scratch.write("f.csv", contents);
    scratch.ok(format!("init f.csv {flags}").trim());
    let written: toml::Table = scratch.text("f.toml").parse().unwrap();
    written["data"].as_table().unwrap().clone()
}

#[test]
fn init_proposes_the_series_and_not_what_stands_beside_it() {
    let shocks = noise(60, 5);
    let bar = |t: usize| {
        let [open, close] = [100.0 + shocks[t], 100.0 + shocks[t + 1]];
        format!(
            "{open:.2},{:.2},{:.2},{close:.2}",
            open.max(close) + 1.0,
            open.min(close) - 1.0
        )
    };
    let day = |t: usize| 1_700_006_400_000 + 86_400_000 * t;
    let rows = |row: &dyn Fn(usize) -> String| (0..59).map(row).collect::<Vec<_>>();
    let y = |header: &str, rows: Vec<String>| {
        proposal(csv(header, rows).trim_start(), "")["y"]
            .as_str()
            .unwrap()
            .to_string()
    };
    assert_eq!(
        y(
            "date,<OPEN>,<HIGH>,<LOW>,<CLOSE>",
            rows(&|t| format!("{},{}", weekday(t), bar(t)))
        ),
        "<CLOSE>"
    );
    assert_eq!(
        y(
            "",
            rows(&|t| format!("{},{},{}", day(t), day(t + 1) - 1, bar(t)))
        ),
        "column6"
    );
    let beside = |t: usize| {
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
        y(
            "station_id,year,month,seven,lat,fraction,anomaly",
            rows(&beside)
        ),
        "anomaly"
    );
    assert_eq!(
        y(
            "Title,Made-up index\nCDID,ZZ98\nUnit,Index\nNext release,19 March 2020",
            rows(&|t| format!("{},{}", month(t), shocks[t]))
        ),
        "ZZ98"
    );

    let titled = csv(
        "Returns, in percent\n\nEqual weights\n,low,high",
        rows(&|t| format!("{},{},{}", month(t), shocks[t], shocks[t + 1])),
    );
    assert_eq!(proposal(&titled, "")["time"].as_str(), Some("column1"));
    assert_eq!(
        proposal(
            &csv(
                "date,y",
                rows(&|t| format!("{},{}", month(t * 23 % 59), shocks[t]))
            ),
            ""
        )["sort"]
            .as_bool(),
        Some(true)
    );

    let data = proposal(&stacked(), "");
    assert_eq!(data["by"].to_string(), "[\"geo\", \"kind\"]");
    assert_eq!(data["frequency"].as_str(), Some("monthly"));

    let scratch = Scratch::new();
    scratch.write("f.csv", by_year(|year| year.to_string()));
    scratch.refused("init f.csv", &["`ALA`, `KOR`, `ALB`", "--y"]);
    assert_eq!(
        proposal(&by_year(|year| year.to_string()), "--y Aland,ALB")["y"].as_str(),
        Some("Aland,ALB")
    );
}

#[test]
fn a_configuration_is_decoded_or_refused() {
    let in_code_page = |encoding: &'static encoding_rs::Encoding, name: &str, more: &str| {
        let scratch = holding(
            timed(&format!("date,{name}"), month),
            &format!("y = '{name}' # Цена, ação"),
        );
        scratch.write(
            "c.toml",
            encoding.encode(&(scratch.text("c.toml") + more)).0,
        );
        scratch
    };
    in_code_page(encoding_rs::WINDOWS_1252, "Inflação", "").ok("check c.toml");
    in_code_page(encoding_rs::WINDOWS_1251, "y", "").ok("check c.toml");
    in_code_page(encoding_rs::WINDOWS_1251, "Цена", "")
        .refused("check c.toml", &["c.toml, line 4", "UTF-8"]);
    in_code_page(
        encoding_rs::WINDOWS_1250,
        "y",
        "\n[output]\ndir = 'wyniki-ę'",
    )
    .refused("check c.toml", &["UTF-8"]);
    refusal(
        timed("date,y", month),
        "sort\u{a0}= true",
        &["line 4", "no-break space"],
    );
}
