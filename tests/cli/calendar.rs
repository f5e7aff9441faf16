//! Tests of gaps in the calendar: absent months, clock changes, missing last values and periods
//! without exposure.
//!
//! A gap must keep seasons, lags and differences aligned with the dates, and must not prevent a fit
//! or a forecast.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, RecordBatch, TimestampSecondArray};
use arrow_schema::{DataType, TimeUnit};

use crate::support::*;

/// Settings that shorten the tests: short chains and no state paths.
const QUICK: &str = "[sampler]\nwarmup = 100\ndraws = 100\n[states]\ndraws = 0";

#[test]
fn absent_months_leave_a_december_peak_in_december() {
    let scratch = Scratch::new();
    let noise = noise(72, 1);
    let row = |t: usize| {
        format!(
            "{},{}",
            month(t),
            100.0 + noise[t] + if t % 12 == 11 { 30.0 } else { 0.0 }
        )
    };
    scratch.write(
        "y.csv",
        csv("date,y", (0..72).filter(|t| ![51, 52].contains(t)).map(row)),
    );
    scratch.configure(
        "",
        &format!(
            "kind = 'dlm'\nseasonal = 12\n{QUICK}\n[forecast]\nhorizon = 12\nsimulations = 4000"
        ),
    );
    assert_mentions(
        &scratch.told("run c.toml --out o"),
        &["no row for 2 periods", "2004-04-01"],
    );
    let forecast = scratch.table("o/forecast");
    assert_eq!(forecast.texts("time")[11], "2006-12-01");
    assert_close(forecast.numbers("median")[11], 130.0, 3.0);
    assert_close(forecast.numbers("median")[1], 100.0, 3.0);
    assert_eq!(
        scratch.table("o/observations").numbers("row")[50..54],
        [52.0, 0.0, 0.0, 53.0]
    );
}

#[test]
fn an_absent_row_is_an_empty_one_for_every_kind() {
    let y: Vec<f64> = returns(40, 2)
        .iter()
        .map(|y| (3.0 * y).abs().round())
        .collect();
    let row = |t: usize| format!("{},{},{}", month(3 * t), y[t], t % 3);
    for model in FIXED.iter().filter(|model| !model.contains("dlm")) {
        let scratch = Scratch::new();
        scratch.configure(
            "x = 'x'",
            &model.replace("fixed = {", "fixed = {coef = 0.1, "),
        );
        scratch.write(
            "y.csv",
            csv("date,y,x", (0..40).filter(|&t| t != 20).map(row)),
        );
        if model.contains("tvp-var") {
            scratch.configure("", model);
            scratch.refused("loglik c.toml", &["imputed[y,2005-01-01]", "[model.fixed]"]);
            continue;
        }
        let absent = scratch.json("loglik c.toml");
        let emptied = (0..40).map(|t| {
            if t == 20 {
                format!("{},,7", month(60))
            } else {
                row(t)
            }
        });
        scratch.write("y.csv", csv("date,y,x", emptied));
        assert_eq!(absent, scratch.json("loglik c.toml"), "{model}");
    }
}

#[test]
fn a_difference_crosses_a_gap_only_between_trading_days() {
    let scratch = Scratch::new();
    scratch.configure(
        "transform = 'diff'",
        "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}",
    );
    let differences = |date: fn(usize) -> String, out: &str| {
        scratch.write(
            "y.csv",
            csv(
                "date,y",
                [0, 1, 2, 4, 5, 6].map(|t| format!("{},{}", date(t), t * t)),
            ),
        );
        scratch.ok(&format!("run c.toml --out {out}"));
        format!(
            "{:?}",
            scratch
                .table(&format!("{out}/observations"))
                .numbers("y[y]")
        )
    };
    assert_eq!(
        differences(month, "months"),
        "[1.0, 3.0, NaN, NaN, 9.0, 11.0]"
    );
    assert_eq!(
        differences(|t| weekday(5 * t), "weeks"),
        "[1.0, 3.0, NaN, NaN, 9.0, 11.0]"
    );
    assert_eq!(differences(weekday, "days"), "[1.0, 3.0, 12.0, 9.0, 11.0]");
}

/// Returns the Unix time of hour `t` after 00:00 UTC on 27 March 2021. Berlin's clocks go forward
/// at hour 25.
fn second(t: usize) -> i64 {
    1_616_803_200 + 3_600 * t as i64
}

/// Returns Berlin's local time and its UTC offset at hour `t` after 00:00 UTC on 27 March 2021.
fn in_berlin(t: usize) -> (String, &'static str) {
    let (hour, offset) = if t < 25 {
        (t + 1, "+01:00")
    } else {
        (t + 2, "+02:00")
    };
    (
        format!("2021-03-{} {:02}:00", 27 + hour / 24, hour % 24),
        offset,
    )
}

#[test]
fn a_clock_change_under_a_season_is_named_and_utc_times_carry_their_zone() {
    let scratch = Scratch::new();
    scratch.configure("", &format!("kind = 'dlm'\nseasonal = 6\n{QUICK}"));
    let y = noise(60, 3);
    let written = |zoned: bool| {
        let row = |t: usize| {
            let (clock, offset) = in_berlin(t);
            format!("{clock}{},{}", if zoned { offset } else { "" }, y[t])
        };
        csv("time,y", (0..60).map(row))
    };
    let change = [
        "2021-03-28 01:00:00 is followed by 2021-03-28 03:00:00",
        "clock change",
    ];
    scratch.write("y.csv", written(false));
    // The hour that the clock skips is a period without an observation, so the season keeps in step.
    let told = scratch.told("run c.toml --out local");
    assert_mentions(&told, &["no row for 1 period", "2021-03-28 02:00:00"]);
    assert!(!told.contains("clock change"), "{told}");
    assert_mentions(
        &scratch.told("check c.toml --set data.absent=skip"),
        &change,
    );
    assert_eq!(
        scratch.table("local/states").kind("time"),
        &DataType::Timestamp(TimeUnit::Microsecond, None)
    );

    scratch.write("y.csv", written(true));
    assert_mentions(&scratch.told("run c.toml --out zoned"), &change);
    let utc = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    assert_eq!(scratch.table("zoned/states").kind("time"), &utc);
    assert_eq!(
        scratch.json("forecast zoned --horizon 1")["forecast"][0]["time"],
        "2021-03-29 12:00:00+00:00"
    );
    assert_eq!(scratch.table("zoned/forecast").kind("time"), &utc);

    let seconds = TimestampSecondArray::from_iter_values((0..60).map(second));
    let columns: [(&str, ArrayRef); 2] = [
        ("time", Arc::new(seconds.with_timezone("Europe/Berlin"))),
        ("y", Arc::new(Float64Array::from(y.clone()))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    scratch.write("y.csv", writer.into_inner().unwrap());
    assert_mentions(&scratch.told("check c.toml"), &change);
    assert!(
        !scratch
            .told("check c.toml --set data.to=2021-03-27")
            .contains("clock")
    );
}

#[test]
fn a_forecast_runs_through_a_missing_last_value() {
    let scratch = Scratch::new();
    let mut rows: Vec<String> = noise(30, 4)
        .iter()
        .enumerate()
        .map(|(t, y)| format!("{},{y}", month(t)))
        .collect();
    rows.extend([format!("{},4", month(30)), format!("{},", month(31))]);
    scratch.write("y.csv", csv("date,y", rows.clone()));
    let fixed = "lags = 1\n[forecast]\nhorizon = 2\n[model.fixed]\nintercept = 1\nar = 0.5";
    scratch.configure("", &format!("kind = 'homoscedastic'\n{fixed}\nsigma = 1"));
    scratch.ok("run c.toml --out exact");
    let exact = scratch.table("exact/forecast");
    assert_eq!(
        (exact.texts("time")[0].clone(), exact.numbers("mean")),
        (month(32), vec![2.5, 2.25])
    );
    assert_close(exact.numbers("sd")[0], 1.25f64.sqrt(), 1e-12);

    // This GARCH model also has a constant variance of one, but its forecast is simulated.
    scratch.configure(
        "",
        &format!("kind = 'garch'\n{fixed}\nomega = 1\nalpha = 0\nbeta = 0"),
    );
    scratch.ok("run c.toml --out simulated");
    let simulated = scratch.table("simulated/forecast");
    assert_close(
        simulated.numbers("upper")[0],
        exact.numbers("upper")[0],
        4.5 * simulated.numbers("upper_mcse")[0],
    );

    // With two lags, the value 6 after the gap is used as observed, and the missing value is
    // replaced by its forecast: 1 + 0.5 × 6 + 0.25 × (1 + 0.5 × 4 + 0.25 × 2).
    rows[29] = format!("{},2", month(29));
    rows.push(format!("{},6", month(32)));
    scratch.write("y.csv", csv("date,y", rows));
    scratch.configure("", &format!("kind = 'homoscedastic'\n{fixed}\nsigma = 1"));
    scratch.ok("run c.toml --out ragged --set model.lags=2 --set model.fixed.ar=[0.5,0.25]");
    assert_close(
        scratch.table("ragged/forecast").numbers("mean")[0],
        4.875,
        1e-12,
    );
    assert_close(
        scratch.table("ragged/forecast").numbers("sd")[0],
        1.0625f64.sqrt(),
        1e-12,
    );
}

#[test]
fn no_kind_is_blocked_by_a_missing_last_value() {
    for model in FIXED {
        let scratch = Scratch::new();
        let rows = returns(40, 5)
            .into_iter()
            .map(|y| (3.0 * y).abs().round().to_string())
            .chain(["NA".into()]);
        scratch.write("y.csv", csv("y", rows));
        scratch.configure(
            "",
            &format!("{model}\n{QUICK}\n[forecast]\nhorizon = 2\nsimulations = 2000"),
        );
        scratch.ok("run c.toml --out o");
        assert!(
            scratch
                .table("o/forecast")
                .numbers("upper")
                .iter()
                .all(|upper| upper.is_finite()),
            "{model}"
        );
    }
}

#[test]
fn zero_exposure_without_a_count_is_a_period_without_an_observation() {
    let scratch = Scratch::new();
    // The model is the Poisson `gamma-beta`.
    scratch.configure(
        "",
        &format!("{}\nexposure = 'days'\n[states]\ndraws = 20", FIXED[7]),
    );
    let with = |closed: &'static str| {
        scratch.write(
            "y.csv",
            csv(
                "y,days",
                (0..30).map(|t| {
                    if t == 9 {
                        closed.into()
                    } else {
                        format!("{},1", 95 + t % 9)
                    }
                }),
            ),
        );
    };
    with("NA,1");
    let missing = scratch.json("loglik c.toml");
    for closed in ["0,0", ",0"] {
        with(closed);
        assert_eq!(scratch.json("loglik c.toml"), missing);
    }
    scratch.write("f.csv", "days\n0\n2\n");
    scratch.ok("run c.toml --out o --set forecast.horizon=2 --set forecast.future=f.csv");
    let forecast = scratch.table("o/forecast");
    assert_eq!(
        (forecast.numbers("mean")[0], forecast.numbers("upper")[0]),
        (0.0, 0.0)
    );
    assert_close(forecast.numbers("mean")[1], 198.0, 5.0);
    with("3,0");
    scratch.refused("loglik c.toml", &["row 11", "exposure `days` is 0"]);
}
