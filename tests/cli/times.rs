//! Tests of the ways in which data files write their times: over several columns, as plain numbers,
//! as week numbers, or as a spreadsheet has altered them.
//!
//! Each file holds the 24 values of the sample series of the reader tests, and a test checks the
//! first and the last time that the program reads.

use crate::reading::*;
use crate::support::*;

/// The first and the last date of the sample series when it is quarterly from 2000.
const QUARTERS: [&str; 2] = ["2000-01-01", "2005-10-01"];

/// Returns the year of month `t`, where month zero is January 2000.
fn year(t: usize) -> usize {
    2000 + t / 12
}

#[test]
fn a_time_may_be_spread_over_columns() {
    let by_month = |header: &str, write: fn(usize, usize) -> String| {
        timed(header, |t| write(year(t), t % 12 + 1))
    };
    for file in [
        by_month("Year,Month,y", |year, month| format!("{year},{month}")),
        by_month("month,yr,y", |year, month| format!("{month}.0,{year}.0")),
        by_month("year,period,y", |year, month| format!("{year},M{month:02}")),
        by_month("Jahr,Monat,y", |year, month| {
            format!("{year},{}", MONTH_NAMES[month - 1])
        }),
        by_month("a,b,y", |year, month| format!("{year},{month}")),
        by_month("year,month,day,y", |year, month| {
            format!("{year},{month},1")
        }),
        by_month("Year,Month,y", |year, month| {
            if month == 1 {
                format!("{year},1")
            } else {
                format!(",{month}")
            }
        }),
    ] {
        assert_reads(file, "", MONTHS);
    }
    assert_reads(
        by_month("m,a,y", |year, month| format!("{year},{month}")),
        "time = ['m', 'a']",
        MONTHS,
    );
    assert_reads(
        timed("year,quarter,y", |t| {
            format!("{},Q{}", 2000 + t / 4, t % 4 + 1)
        }),
        "",
        QUARTERS,
    );
    assert_reads(
        timed("year,doy,y", |t| format!("2020,{}", t + 50)),
        "",
        ["2020-02-19", "2020-03-13"],
    );

    let hours = ["2021-03-01T00:00", "2021-03-04T21:00"];
    let by_hour = |header: &str, clock: fn(usize) -> String| {
        timed(header, |t| {
            format!(
                "2021.03.0{},{}",
                t / 6 + 1,
                clock(t % 6 * 4 + usize::from(t == 23))
            )
        })
    };
    assert_reads(
        by_hour("<DATE>,<TIME>,y", |hour| format!("{hour:02}:00:00")),
        "",
        hours,
    );
    assert_reads(
        by_hour("date,time,y", |hour| format!("{}", hour * 100)),
        "",
        hours,
    );
    assert_reads(by_hour("date,hour,y", |hour| format!("{hour}")), "", hours);
    assert_reads(
        timed("<TIME>,<DATE>,y", |t| {
            format!(
                "{:02}:00:00,2021.03.0{}",
                t % 6 * 4 + usize::from(t == 23),
                t / 6 + 1
            )
        }),
        "",
        hours,
    );
    for mark in ["", " "] {
        assert_reads(
            timed("when,y", |t| {
                format!(
                    "2021030{}{mark}{:02}00",
                    t / 6 + 1,
                    t % 6 * 4 + usize::from(t == 23)
                )
            }),
            "",
            hours,
        );
    }
    let clocks = by_hour("date,clock,y", |hour| format!("{hour}:00"));
    let advice = refusal(&clocks, "time = 'date'", &["repeated"]);
    assert_reads(&clocks, &offered(&advice, "time"), hours);
}

#[test]
fn newest_first_is_never_fitted_backwards() {
    let falling = |header: &str, time: fn(usize) -> String| {
        csv(
            header,
            (0..ROWS).rev().map(|t| format!("{},{}", time(t), value(t))),
        )
    };
    assert_reads(
        falling("Year,Month,y", |t| format!("{},{}", year(t), t % 12 + 1)),
        "",
        MONTHS,
    );
    assert_reads(
        falling("period,y", |t| format!("{}", t + 1)),
        "",
        ["1", "24"],
    );
    assert_reads(
        falling("x,y", |t| format!("{}", 2000.0 + t as f64 / 4.0)),
        "",
        ["2000", "2005.75"],
    );
    // A rising counter adds nothing to the order of the rows, so it is not used as the time.
    assert!(
        read(timed("t,y", |t| format!("{}", t + 1)), "")
            .times
            .is_empty()
    );
}

#[test]
fn what_looks_like_a_time_is_used_or_refused() {
    let years = timed("year,y", |t| year(t).to_string());
    refusal(&years, "", &["repeated", "data.time = false"]);
    assert_eq!(read(&years, "time = false").values, values(ROWS));
    refusal(
        timed("date,y", |t| format!("wk{t}/FY19")),
        "",
        &["row 2", "not a date", "data.date_format"],
    );
    assert_reads(
        timed("LAST UPDATE,TIME_PERIOD,y", |t| {
            format!("19/12/24 11:00:00,{}", &month(t)[..7])
        }),
        "",
        MONTHS,
    );
    let with_typo =
        |time: fn(usize) -> String| move |t: usize| time(t) + if t == 4 { "x" } else { "" };
    refusal(
        timed(
            "a,y",
            with_typo(|t| format!("{}{:02}", year(t), t % 12 + 1)),
        ),
        "",
        &["row 6", "not a date"],
    );
    refusal(
        timed(
            "year,month,y",
            with_typo(|t| format!("{},{}", year(t), t % 12 + 1)),
        ),
        "",
        &["row 6", "not a date"],
    );
    // Amounts are not times, even if they lie in the range of spreadsheet serial dates and their
    // column's name contains "day".
    assert!(
        read(
            timed("sales per day,y", |t| format!(
                "{}",
                30_000.0 + 400.0 * value(t)
            )),
            ""
        )
        .times
        .is_empty()
    );
}

#[test]
fn numbers_spell_months_quarters_and_unix_times() {
    assert_reads(
        timed("Date,y", |t| {
            format!("{}", year(t) as f64 + (t % 12 + 1) as f64 / 100.0)
        }),
        "",
        MONTHS,
    );
    assert_reads(
        timed("X1,y", |t| format!("{}{:02}", year(t), t % 12 + 1)),
        "",
        MONTHS,
    );
    assert_reads(
        timed("q,y", |t| format!("{}{}", 2000 + t / 4, t % 4 + 1)),
        "",
        QUARTERS,
    );
    assert_reads(
        timed("obs,y", |t| format!("{}.{}", 2000 + t / 4, t % 4 + 1)),
        "",
        QUARTERS,
    );
    assert_reads(
        timed("year,y", |t| format!("{}-{:02}", 2000 + t, t + 1)),
        "",
        ["2000-01-01", "2023-01-01"],
    );
    for unit in [1, 1_000, 1_000_000, 1_000_000_000] {
        let from = |first: i64| {
            timed("timestamp,y", |t| {
                ((first + 30 * t as i64) * 86_400 * unit).to_string()
            })
        };
        assert_reads(from(18_262), "", ["2020-01-01", "2021-11-21"]);
        assert_reads(from(-3_653), "", ["1960-01-01", "1961-11-21"]);
        assert_reads(from(-365), "", ["1969-01-01", "1970-11-22"]);
    }
    let changed_unit = timed("open time,y", |t| {
        ((20_080 + t as i64) * 86_400_000 * if t < 9 { 1 } else { 1_000 }).to_string()
    });
    assert_reads(changed_unit, "", ["2024-12-23", "2025-01-15"]);
}

#[test]
fn the_year_with_a_week_53_tells_the_numbering() {
    let weeks = |header: &str, year: usize, length: usize, separator: &'static str| {
        timed(header, move |t| {
            if 40 + t <= length {
                format!("{year}{separator}{}", 40 + t)
            } else {
                format!("{}{separator}{:02}", year + 1, 40 + t - length)
            }
        })
    };
    assert_reads(
        weeks("year,week,y", 2014, 53, ","),
        "",
        ["2014-09-28", "2015-03-08"],
    );
    assert_reads(
        weeks("year,week,y", 2015, 52, ","),
        "",
        ["2015-10-04", "2016-03-13"],
    );
    assert_reads(
        weeks("year,week,y", 2015, 53, ","),
        "",
        ["2015-09-28", "2016-03-07"],
    );
    assert_reads(
        weeks("when,y", 2020, 53, "-"),
        "",
        ["2020-09-28", "2021-03-08"],
    );
    assert_reads(
        weeks("epiweek,y", 2020, 53, ""),
        "",
        ["2020-09-27", "2021-03-07"],
    );
    assert_reads(
        weeks("year,week,y", 2020, 53, ","),
        "date_format = 'sunday-weeks'\nfrom = '2020-W40'",
        ["2020-09-27", "2021-03-07"],
    );
    refusal(
        weeks("year,week,y", 2018, 53, ","),
        "",
        &["row 15", "no such week"],
    );
    // One mistyped month must not cause the other months to be read as week numbers.
    refusal(
        timed("date,y", |t| {
            if t == 3 {
                "2000-40".into()
            } else {
                month(t)[..7].into()
            }
        }),
        "",
        &["row 5", "not a date"],
    );
}

#[test]
fn patterns_know_the_century_and_the_day_of_the_year() {
    assert_reads(
        timed("when,y", |t| format!("{:02}JAN60", t + 1)),
        "date_format = '%d%b%y'",
        ["1960-01-01", "1960-01-24"],
    );
    assert_reads(
        timed("date,y", |t| format!("2020{:03}", t + 50)),
        "date_format = '%Y%j'",
        ["2020-02-19", "2020-03-13"],
    );
}

#[test]
fn dates_that_a_spreadsheet_has_harmed_are_mended() {
    let days = ["2020-03-01", "2020-03-24"];
    let two_ways = |harmed: fn(usize) -> String| {
        timed("date,y", |t| {
            if t < 12 {
                harmed(t + 1)
            } else {
                format!("3/{}/2020", t + 1)
            }
        })
    };
    assert_reads(two_ways(|day| format!("03-{day:02}-20")), "", days);
    assert_reads(two_ways(|day| format!("{}", 43_890 + day)), "", days);
    assert_mentions(
        &assert_reads(two_ways(|day| format!("2020-{day:02}-03")), "", days).told,
        &["swapped"],
    );
    let turned = |t: usize| {
        if t < 12 {
            format!("{}-00", MONTH_NAMES[t])
        } else {
            format!("1-{}", MONTH_NAMES[t - 12])
        }
    };
    assert_reads(timed("month,y", turned), "", MONTHS);
    assert_reads(
        timed("month,y", |t| {
            if t < 12 {
                month(t)[..7].into()
            } else {
                month(t)
            }
        }),
        "",
        MONTHS,
    );
}
