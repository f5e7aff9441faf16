//! Tests of gaps in the calendar: absent months, clock changes, missing last values and periods
//! without exposure.
//!
//! A gap must keep seasons, lags and differences aligned with the dates, and must not prevent a fit
//! or a forecast.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`. `FIXED_MODELS`
//! holds univariate models with every parameter fixed. Monte Carlo tolerances are 4.5 standard
//! errors.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, RecordBatch, TimestampSecondArray};
use arrow_schema::{DataType, TimeUnit};

use crate::support::*;

/// Settings that shorten the tests: short chains and no state paths.
const QUICK_SAMPLER: &str = "[sampler]\nwarmup = 100\ndraws = 100\n[states]\ndraws = 0";

#[test]
fn absent_months_leave_a_december_peak_in_december() {
    let scratch = ScratchDir::new();
    let errors = normal_noise(72, 1);
    let row = |t: usize| {
        format!(
            "{},{}",
            month_start(t),
            100.0 + errors[t] + if t % 12 == 11 { 30.0 } else { 0.0 }
        )
    };
    scratch.write(
        "y.csv",
        csv_text("date,y", (0..72).filter(|t| ![51, 52].contains(t)).map(row)),
    );
    scratch.write_config(
        "",
        &format!(
            "kind = 'dlm'\nseasonal = 12\n{QUICK_SAMPLER}\n[forecast]\nhorizon = 12\nsimulations = 4000"
        ),
    );
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o"),
        &["no row for 2 periods", "2004-04-01"],
    );
    let forecast = scratch.read_table("o/forecast");
    assert_eq!(forecast.strings("time")[11], "2006-12-01");
    assert_close(forecast.floats("median")[11], 130.0, 3.0);
    assert_close(forecast.floats("median")[1], 100.0, 3.0);
    // `row` is a period's line in the file, counting the header, and is zero for an absent period.
    assert_eq!(
        scratch.read_table("o/observations").floats("row")[50..54],
        [52.0, 0.0, 0.0, 53.0]
    );
}

#[test]
fn an_absent_row_is_an_empty_one_for_every_kind() {
    let y: Vec<f64> = simulated_returns(40, 2)
        .iter()
        .map(|y| (3.0 * y).abs().round())
        .collect();
    let row = |t: usize| format!("{},{},{}", month_start(3 * t), y[t], t % 3);
    // The coefficients of a `dlm` are states, which cannot be fixed as parameters.
    for model in FIXED_MODELS.iter().filter(|model| !model.contains("dlm")) {
        let scratch = ScratchDir::new();
        scratch.write_config(
            "x = 'x'",
            &model.replace("fixed = {", "fixed = {coef = 0.1, "),
        );
        scratch.write(
            "y.csv",
            csv_text("date,y,x", (0..40).filter(|&t| t != 20).map(row)),
        );
        // A VAR makes a missing value a parameter, and `loglik` needs every parameter fixed.
        if model.contains("tvp-var") {
            scratch.write_config("", model);
            scratch
                .assert_input_error("loglik c.toml", &["imputed[y,2005-01-01]", "[model.fixed]"]);
            continue;
        }
        let absent = scratch.run_json("loglik c.toml");
        let rows_with_empty_y = (0..40).map(|t| {
            if t == 20 {
                format!("{},,7", month_start(60))
            } else {
                row(t)
            }
        });
        scratch.write("y.csv", csv_text("date,y,x", rows_with_empty_y));
        assert_eq!(absent, scratch.run_json("loglik c.toml"), "{model}");
    }
}

#[test]
fn a_difference_crosses_a_gap_only_between_trading_days() {
    let scratch = ScratchDir::new();
    scratch.write_config(
        "transform = 'diff'",
        "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}",
    );
    let differences = |date: fn(usize) -> String, out: &str| {
        scratch.write(
            "y.csv",
            csv_text(
                "date,y",
                [0, 1, 2, 4, 5, 6].map(|t| format!("{},{}", date(t), t * t)),
            ),
        );
        scratch.run_ok(&format!("run c.toml --out {out}"));
        format!(
            "{:?}",
            scratch
                .read_table(&format!("{out}/observations"))
                .floats("y[y]")
        )
    };
    assert_eq!(
        differences(month_start, "months"),
        "[1.0, 3.0, NaN, NaN, 9.0, 11.0]"
    );
    assert_eq!(
        differences(|t| weekday_date(5 * t), "weeks"),
        "[1.0, 3.0, NaN, NaN, 9.0, 11.0]"
    );
    assert_eq!(
        differences(weekday_date, "days"),
        "[1.0, 3.0, 12.0, 9.0, 11.0]"
    );
}

/// Returns the Unix time of hour `t` after 00:00 UTC on 27 March 2021. Berlin's clocks go forward
/// at hour 25.
fn unix_seconds(t: usize) -> i64 {
    1_616_803_200 + 3_600 * t as i64
}

/// Returns Berlin's local time and its UTC offset at hour `t` after 00:00 UTC on 27 March 2021.
fn berlin_local_time(t: usize) -> (String, &'static str) {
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
fn a_clock_change_in_a_seasonal_model_is_reported_and_utc_times_keep_their_zone() {
    let scratch = ScratchDir::new();
    scratch.write_config("", &format!("kind = 'dlm'\nseasonal = 6\n{QUICK_SAMPLER}"));
    let y = normal_noise(60, 3);
    let hourly_csv = |with_offset: bool| {
        let row = |t: usize| {
            let (clock, offset) = berlin_local_time(t);
            format!("{clock}{},{}", if with_offset { offset } else { "" }, y[t])
        };
        csv_text("time,y", (0..60).map(row))
    };
    let clock_change_message = [
        "2021-03-28 01:00:00 is followed by 2021-03-28 03:00:00",
        "clock change",
    ];
    scratch.write("y.csv", hourly_csv(false));
    // The hour that the clock skips is a period without an observation, so the season keeps in
    // step.
    let stderr = scratch.run_stderr("run c.toml --out local");
    assert_contains_all(&stderr, &["no row for 1 period", "2021-03-28 02:00:00"]);
    assert!(!stderr.contains("clock change"), "{stderr}");
    assert_contains_all(
        &scratch.run_stderr("check c.toml --set data.absent=skip"),
        &clock_change_message,
    );
    assert_eq!(
        scratch.read_table("local/states").data_type("time"),
        &DataType::Timestamp(TimeUnit::Microsecond, None)
    );

    scratch.write("y.csv", hourly_csv(true));
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out zoned"),
        &clock_change_message,
    );
    let utc = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
    assert_eq!(scratch.read_table("zoned/states").data_type("time"), &utc);
    assert_eq!(
        scratch.run_json("forecast zoned --horizon 1")["forecast"][0]["time"],
        "2021-03-29 12:00:00+00:00"
    );
    assert_eq!(scratch.read_table("zoned/forecast").data_type("time"), &utc);

    let seconds = TimestampSecondArray::from_iter_values((0..60).map(unix_seconds));
    let columns: [(&str, ArrayRef); 2] = [
        ("time", Arc::new(seconds.with_timezone("Europe/Berlin"))),
        ("y", Arc::new(Float64Array::from(y.clone()))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    scratch.write("y.csv", writer.into_inner().unwrap());
    assert_contains_all(&scratch.run_stderr("check c.toml"), &clock_change_message);
    assert!(
        !scratch
            .run_stderr("check c.toml --set data.to=2021-03-27")
            .contains("clock")
    );
}

#[test]
fn a_forecast_runs_through_a_missing_last_value() {
    let scratch = ScratchDir::new();
    let mut rows: Vec<String> = normal_noise(30, 4)
        .iter()
        .enumerate()
        .map(|(t, y)| format!("{},{y}", month_start(t)))
        .collect();
    rows.extend([
        format!("{},4", month_start(30)),
        format!("{},", month_start(31)),
    ]);
    scratch.write("y.csv", csv_text("date,y", rows.clone()));
    let shared_keys = "lags = 1\n[forecast]\nhorizon = 2\n[model.fixed]\nintercept = 1\nar = 0.5";
    scratch.write_config(
        "",
        &format!("kind = 'homoscedastic'\n{shared_keys}\nsigma = 1"),
    );
    scratch.run_ok("run c.toml --out exact");
    // After the 4, the missing value has a mean of 1 + 0.5 × 4 = 3, so the forecasts are 2.5 and
    // 2.25. Its unit variance adds 0.5² to that of the first forecast.
    let exact = scratch.read_table("exact/forecast");
    assert_eq!(
        (exact.strings("time")[0].clone(), exact.floats("mean")),
        (month_start(32), vec![2.5, 2.25])
    );
    assert_close(exact.floats("sd")[0], 1.25f64.sqrt(), 1e-12);

    // This GARCH model also has a constant variance of one, but its forecast is simulated.
    scratch.write_config(
        "",
        &format!("kind = 'garch'\n{shared_keys}\nomega = 1\nalpha = 0\nbeta = 0"),
    );
    scratch.run_ok("run c.toml --out simulated");
    let simulated = scratch.read_table("simulated/forecast");
    assert_close(
        simulated.floats("upper")[0],
        exact.floats("upper")[0],
        4.5 * simulated.floats("upper_mcse")[0],
    );

    // With two lags, the value 6 after the gap is used as observed, and the missing value is
    // replaced by its forecast: 1 + 0.5 × 6 + 0.25 × (1 + 0.5 × 4 + 0.25 × 2).
    rows[29] = format!("{},2", month_start(29));
    rows.push(format!("{},6", month_start(32)));
    scratch.write("y.csv", csv_text("date,y", rows));
    scratch.write_config(
        "",
        &format!("kind = 'homoscedastic'\n{shared_keys}\nsigma = 1"),
    );
    scratch.run_ok("run c.toml --out ragged --set model.lags=2 --set model.fixed.ar=[0.5,0.25]");
    assert_close(
        scratch.read_table("ragged/forecast").floats("mean")[0],
        4.875,
        1e-12,
    );
    assert_close(
        scratch.read_table("ragged/forecast").floats("sd")[0],
        1.0625f64.sqrt(),
        1e-12,
    );
}

#[test]
fn no_kind_is_blocked_by_a_missing_last_value() {
    for model in FIXED_MODELS {
        let scratch = ScratchDir::new();
        let rows = simulated_returns(40, 5)
            .into_iter()
            .map(|y| (3.0 * y).abs().round().to_string())
            .chain(["NA".into()]);
        scratch.write("y.csv", csv_text("y", rows));
        scratch.write_config(
            "",
            &format!("{model}\n{QUICK_SAMPLER}\n[forecast]\nhorizon = 2\nsimulations = 2000"),
        );
        scratch.run_ok("run c.toml --out o");
        assert!(
            scratch
                .read_table("o/forecast")
                .floats("upper")
                .iter()
                .all(|upper| upper.is_finite()),
            "{model}"
        );
    }
}

#[test]
fn zero_exposure_without_a_count_is_a_period_without_an_observation() {
    let scratch = ScratchDir::new();
    // The model is the Poisson `gamma-beta`.
    scratch.write_config(
        "",
        &format!(
            "{}\nexposure = 'days'\n[states]\ndraws = 20",
            FIXED_MODELS[7]
        ),
    );
    let write_data = |tenth_row: &'static str| {
        scratch.write(
            "y.csv",
            csv_text(
                "y,days",
                (0..30).map(|t| {
                    if t == 9 {
                        tenth_row.into()
                    } else {
                        format!("{},1", 95 + t % 9)
                    }
                }),
            ),
        );
    };
    write_data("NA,1");
    let missing = scratch.run_json("loglik c.toml");
    for tenth_row in ["0,0", ",0"] {
        write_data(tenth_row);
        assert_eq!(scratch.run_json("loglik c.toml"), missing);
    }
    scratch.write("f.csv", "days\n0\n2\n");
    scratch.run_ok("run c.toml --out o --set forecast.horizon=2 --set forecast.future=f.csv");
    let forecast = scratch.read_table("o/forecast");
    assert_eq!(
        (forecast.floats("mean")[0], forecast.floats("upper")[0]),
        (0.0, 0.0)
    );
    // The counts average about 99 a day, and this period has two days.
    assert_close(forecast.floats("mean")[1], 198.0, 5.0);
    write_data("3,0");
    scratch.assert_input_error("loglik c.toml", &["row 11", "exposure `days` is 0"]);
}
