//! Tests of the ways in which data files write their times: over several columns, as plain numbers,
//! as week numbers, or as a spreadsheet has altered them.
//!
//! Each file holds the 24 values of the sample series of the reader tests, and a test checks the
//! first and the last time that the program reads.
//!
//! `assert_reads_sample` takes a file's contents, further keys of `[data]`, and the first and last
//! times that it must be read with. `assert_read_error` takes fragments of the error in place of
//! those times.

use crate::reader_support::*;
use crate::support::*;

/// The first and the last date of the sample series when it is quarterly from 2000.
const QUARTERLY_SPAN: [&str; 2] = ["2000-01-01", "2005-10-01"];

/// Returns the year of month `t`, where month zero is January 2000.
fn year_of_month(t: usize) -> usize {
    2000 + t / 12
}

#[test]
fn a_time_may_be_spread_over_columns() {
    let monthly_csv = |header: &str, format_time: fn(usize, usize) -> String| {
        sample_csv(header, |t| format_time(year_of_month(t), t % 12 + 1))
    };
    for file in [
        monthly_csv("Year,Month,y", |year, month| format!("{year},{month}")),
        monthly_csv("month,yr,y", |year, month| format!("{month}.0,{year}.0")),
        monthly_csv("year,period,y", |year, month| format!("{year},M{month:02}")),
        monthly_csv("Jahr,Monat,y", |year, month| {
            format!("{year},{}", MONTH_NAMES[month - 1])
        }),
        monthly_csv("a,b,y", |year, month| format!("{year},{month}")),
        monthly_csv("year,month,day,y", |year, month| {
            format!("{year},{month},1")
        }),
        monthly_csv("Year,Month,y", |year, month| {
            if month == 1 {
                format!("{year},1")
            } else {
                format!(",{month}")
            }
        }),
    ] {
        assert_reads_sample(file, "", MONTHLY_SPAN);
    }
    assert_reads_sample(
        monthly_csv("m,a,y", |year, month| format!("{year},{month}")),
        "time = ['m', 'a']",
        MONTHLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("year,quarter,y", |t| {
            format!("{},Q{}", 2000 + t / 4, t % 4 + 1)
        }),
        "",
        QUARTERLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("year,doy,y", |t| format!("2020,{}", t + 50)),
        "",
        ["2020-02-19", "2020-03-13"],
    );

    // These files have six rows a day, four hours apart, except that the last is at 21:00.
    let hourly_span = ["2021-03-01T00:00", "2021-03-04T21:00"];
    let hourly_csv = |header: &str, format_hour: fn(usize) -> String| {
        sample_csv(header, |t| {
            format!(
                "2021.03.0{},{}",
                t / 6 + 1,
                format_hour(t % 6 * 4 + usize::from(t == 23))
            )
        })
    };
    assert_reads_sample(
        hourly_csv("<DATE>,<TIME>,y", |hour| format!("{hour:02}:00:00")),
        "",
        hourly_span,
    );
    assert_reads_sample(
        hourly_csv("date,time,y", |hour| format!("{}", hour * 100)),
        "",
        hourly_span,
    );
    assert_reads_sample(
        hourly_csv("date,hour,y", |hour| format!("{hour}")),
        "",
        hourly_span,
    );
    assert_reads_sample(
        sample_csv("<TIME>,<DATE>,y", |t| {
            format!(
                "{:02}:00:00,2021.03.0{}",
                t % 6 * 4 + usize::from(t == 23),
                t / 6 + 1
            )
        }),
        "",
        hourly_span,
    );
    for separator in ["", " "] {
        assert_reads_sample(
            sample_csv("when,y", |t| {
                format!(
                    "2021030{}{separator}{:02}00",
                    t / 6 + 1,
                    t % 6 * 4 + usize::from(t == 23)
                )
            }),
            "",
            hourly_span,
        );
    }
    let clocks = hourly_csv("date,clock,y", |hour| format!("{hour}:00"));
    let error_message = assert_read_error(&clocks, "time = 'date'", &["repeated"]);
    assert_reads_sample(
        &clocks,
        &suggested_setting(&error_message, "time"),
        hourly_span,
    );
}

#[test]
fn newest_first_is_never_fitted_backwards() {
    let newest_first_csv = |header: &str, time: fn(usize) -> String| {
        csv_text(
            header,
            (0..SAMPLE_ROWS)
                .rev()
                .map(|t| format!("{},{}", time(t), sample_value(t))),
        )
    };
    assert_reads_sample(
        newest_first_csv("Year,Month,y", |t| {
            format!("{},{}", year_of_month(t), t % 12 + 1)
        }),
        "",
        MONTHLY_SPAN,
    );
    assert_reads_sample(
        newest_first_csv("period,y", |t| format!("{}", t + 1)),
        "",
        ["1", "24"],
    );
    assert_reads_sample(
        newest_first_csv("x,y", |t| format!("{}", 2000.0 + t as f64 / 4.0)),
        "",
        ["2000", "2005.75"],
    );
    // A rising counter adds nothing to the order of the rows, so it is not used as the time.
    assert!(
        read_series(sample_csv("t,y", |t| format!("{}", t + 1)), "")
            .times
            .is_empty()
    );
}

#[test]
fn what_looks_like_a_time_is_used_or_refused() {
    let years = sample_csv("year,y", |t| year_of_month(t).to_string());
    assert_read_error(&years, "", &["repeated", "data.time = false"]);
    assert_eq!(
        read_series(&years, "time = false").values,
        sample_values(SAMPLE_ROWS)
    );
    assert_read_error(
        sample_csv("date,y", |t| format!("wk{t}/FY19")),
        "",
        &["row 2", "not a date", "data.date_format"],
    );
    assert_reads_sample(
        sample_csv("LAST UPDATE,TIME_PERIOD,y", |t| {
            format!("19/12/24 11:00:00,{}", &month_start(t)[..7])
        }),
        "",
        MONTHLY_SPAN,
    );
    let with_typo =
        |time: fn(usize) -> String| move |t: usize| time(t) + if t == 4 { "x" } else { "" };
    assert_read_error(
        sample_csv(
            "a,y",
            with_typo(|t| format!("{}{:02}", year_of_month(t), t % 12 + 1)),
        ),
        "",
        &["row 6", "not a date"],
    );
    assert_read_error(
        sample_csv(
            "year,month,y",
            with_typo(|t| format!("{},{}", year_of_month(t), t % 12 + 1)),
        ),
        "",
        &["row 6", "not a date"],
    );
    // Amounts are not times, even if they lie in the range of spreadsheet serial dates and their
    // column's name contains "day".
    assert!(
        read_series(
            sample_csv("sales per day,y", |t| format!(
                "{}",
                30_000.0 + 400.0 * sample_value(t)
            )),
            ""
        )
        .times
        .is_empty()
    );
}

#[test]
fn numbers_are_read_as_months_quarters_and_unix_times() {
    assert_reads_sample(
        sample_csv("Date,y", |t| {
            format!("{}", year_of_month(t) as f64 + (t % 12 + 1) as f64 / 100.0)
        }),
        "",
        MONTHLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("X1,y", |t| format!("{}{:02}", year_of_month(t), t % 12 + 1)),
        "",
        MONTHLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("q,y", |t| format!("{}{}", 2000 + t / 4, t % 4 + 1)),
        "",
        QUARTERLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("obs,y", |t| format!("{}.{}", 2000 + t / 4, t % 4 + 1)),
        "",
        QUARTERLY_SPAN,
    );
    assert_reads_sample(
        sample_csv("year,y", |t| format!("{}-{:02}", 2000 + t, t + 1)),
        "",
        ["2000-01-01", "2023-01-01"],
    );
    for ticks_per_second in [1, 1_000, 1_000_000, 1_000_000_000] {
        // `first_day` counts from 1 January 1970, and the rows are 30 days apart.
        let starting_on_day = |first_day: i64| {
            sample_csv("timestamp,y", |t| {
                ((first_day + 30 * t as i64) * 86_400 * ticks_per_second).to_string()
            })
        };
        assert_reads_sample(starting_on_day(18_262), "", ["2020-01-01", "2021-11-21"]);
        assert_reads_sample(starting_on_day(-3_653), "", ["1960-01-01", "1961-11-21"]);
        assert_reads_sample(starting_on_day(-365), "", ["1969-01-01", "1970-11-22"]);
    }
    // These times change from milliseconds to microseconds in the tenth row.
    let changed_unit = sample_csv("open time,y", |t| {
        ((20_080 + t as i64) * 86_400_000 * if t < 9 { 1 } else { 1_000 }).to_string()
    });
    assert_reads_sample(changed_unit, "", ["2024-12-23", "2025-01-15"]);
}

#[test]
fn the_year_that_has_a_week_53_determines_the_week_numbering() {
    // ISO weeks start on Monday, and the US CDC's on Sunday. 2014 has a week 53 only in the CDC's
    // numbering, 2015 only in ISO's, 2020 in both and 2018 in neither. Where both fit, the column's
    // name or `date_format` decides, and otherwise ISO. Each file starts in week 40.
    let weekly_csv = |header: &str, year: usize, weeks_in_year: usize, separator: &'static str| {
        sample_csv(header, move |t| {
            if 40 + t <= weeks_in_year {
                format!("{year}{separator}{}", 40 + t)
            } else {
                format!("{}{separator}{:02}", year + 1, 40 + t - weeks_in_year)
            }
        })
    };
    assert_reads_sample(
        weekly_csv("year,week,y", 2014, 53, ","),
        "",
        ["2014-09-28", "2015-03-08"],
    );
    assert_reads_sample(
        weekly_csv("year,week,y", 2015, 52, ","),
        "",
        ["2015-10-04", "2016-03-13"],
    );
    assert_reads_sample(
        weekly_csv("year,week,y", 2015, 53, ","),
        "",
        ["2015-09-28", "2016-03-07"],
    );
    assert_reads_sample(
        weekly_csv("when,y", 2020, 53, "-"),
        "",
        ["2020-09-28", "2021-03-08"],
    );
    assert_reads_sample(
        weekly_csv("epiweek,y", 2020, 53, ""),
        "",
        ["2020-09-27", "2021-03-07"],
    );
    assert_reads_sample(
        weekly_csv("year,week,y", 2020, 53, ","),
        "date_format = 'sunday-weeks'\nfrom = '2020-W40'",
        ["2020-09-27", "2021-03-07"],
    );
    assert_read_error(
        weekly_csv("year,week,y", 2018, 53, ","),
        "",
        &["row 15", "no such week"],
    );
    // One mistyped month must not cause the other months to be read as week numbers.
    assert_read_error(
        sample_csv("date,y", |t| {
            if t == 3 {
                "2000-40".into()
            } else {
                month_start(t)[..7].into()
            }
        }),
        "",
        &["row 5", "not a date"],
    );
}

#[test]
fn date_patterns_handle_two_digit_years_and_the_day_of_the_year() {
    assert_reads_sample(
        sample_csv("when,y", |t| format!("{:02}JAN60", t + 1)),
        "date_format = '%d%b%y'",
        ["1960-01-01", "1960-01-24"],
    );
    assert_reads_sample(
        sample_csv("date,y", |t| format!("2020{:03}", t + 50)),
        "date_format = '%Y%j'",
        ["2020-02-19", "2020-03-13"],
    );
}

#[test]
fn dates_that_a_spreadsheet_has_altered_are_repaired() {
    let daily_span = ["2020-03-01", "2020-03-24"];
    // A spreadsheet alters only the first twelve days of a month, since those could also be months.
    // Its serial number for 1 March 2020 is 43,891.
    let mixed_format_csv = |altered_date: fn(usize) -> String| {
        sample_csv("date,y", |t| {
            if t < 12 {
                altered_date(t + 1)
            } else {
                format!("3/{}/2020", t + 1)
            }
        })
    };
    assert_reads_sample(
        mixed_format_csv(|day| format!("03-{day:02}-20")),
        "",
        daily_span,
    );
    assert_reads_sample(
        mixed_format_csv(|day| format!("{}", 43_890 + day)),
        "",
        daily_span,
    );
    assert_contains_all(
        &assert_reads_sample(
            mixed_format_csv(|day| format!("2020-{day:02}-03")),
            "",
            daily_span,
        )
        .stderr,
        &["swapped"],
    );
    // A spreadsheet takes `Jan-01` for 1 January and writes `1-Jan`, but leaves `Jan-00` as it is.
    let altered_month = |t: usize| {
        if t < 12 {
            format!("{}-00", MONTH_NAMES[t])
        } else {
            format!("1-{}", MONTH_NAMES[t - 12])
        }
    };
    assert_reads_sample(sample_csv("month,y", altered_month), "", MONTHLY_SPAN);
    assert_reads_sample(
        sample_csv("month,y", |t| {
            if t < 12 {
                month_start(t)[..7].into()
            } else {
                month_start(t)
            }
        }),
        "",
        MONTHLY_SPAN,
    );
}
