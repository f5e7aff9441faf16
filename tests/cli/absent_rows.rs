//! Tests of periods for which the data file has no row.
//!
//! The key `data.absent` says whether such a period is missing, zero or skipped. Unless it is
//! skipped, harmonics, trends and lags must follow the calendar across it.
//!
//! A panel is many series that are fitted one by one. `write_config` takes further keys of
//! `[data]`, and then the keys of `[model]`.

use std::f64::consts::TAU;

use crate::support::*;

/// The `[model]` keys of standard normal white noise, with no parameter to estimate.
const WHITE_NOISE_MODEL: &str =
    "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[states]\ndraws = 0";

/// Returns the ISO date that is `index` days after Monday 3 January 2022.
pub fn calendar_date(index: usize) -> String {
    let days = jiff::Span::new().days(index as i64);
    let date = jiff::civil::date(2022, 1, 3).checked_add(days);
    date.unwrap().to_string()
}

/// Runs `c.toml` with further `flags`, and returns the series that the run stored. It is formatted
/// as text, so that NaNs compare equal.
fn stored_observations(scratch: &ScratchDir, flags: &str) -> String {
    scratch.run_ok(format!("run c.toml --out o --force {flags}").trim());
    format!("{:?}", scratch.read_table("o/observations").floats("y[y]"))
}

/// Asserts that the predictive means of the run in `o`, and of a later `forecast` from that folder,
/// equal `expected_mean` of the horizon.
fn assert_forecasts(scratch: &ScratchDir, expected_mean: impl Fn(usize) -> f64) {
    scratch.run_ok("forecast o --out later");
    for folder in ["o", "later"] {
        let means = scratch
            .read_table(&format!("{folder}/forecast"))
            .floats("mean");
        for (step, mean) in means.into_iter().enumerate() {
            assert_close(mean, expected_mean(step + 1), 1e-9);
        }
    }
}

/// Returns the mean of `SEASONAL_MODEL` on day `t`, counted from one: a weekly cosine plus a linear
/// trend.
fn seasonal_mean(t: usize) -> f64 {
    10.0 * (TAU * t as f64 / 7.0).cos() + 0.5 * t as f64
}

/// Returns an error of +1 or −1, so that the root mean squared error of the true mean is exactly
/// one.
fn alternating_error(t: usize) -> f64 {
    [1.0, -1.0][t % 2]
}

/// A model with fixed coefficients on a cosine, a sine and a trend, and a three-step forecast.
const SEASONAL_MODEL: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0, coef = [10, 0, 0.5]}\n\
                    [states]\ndraws = 0\n[forecast]\nhorizon = 3";

#[test]
fn harmonics_and_trends_follow_the_dates_however_many_rows_are_absent() {
    // One absent day in 30 gets only a notice, and one in six gets a warning.
    for (gap_interval, expected_message) in [(30, "with a missing observation"), (6, "warning")] {
        let scratch = ScratchDir::new();
        let days = (0..98).filter(|t| t % gap_interval != 4);
        let rows = days.map(|t| {
            format!(
                "{},{}",
                calendar_date(t),
                seasonal_mean(t + 1) + alternating_error(t)
            )
        });
        scratch.write("y.csv", csv_text("date,y", rows));
        scratch.write_config("harmonics = {period = 7}\ntrend = true", SEASONAL_MODEL);
        assert_contains_all(
            &scratch.run_stderr("run c.toml --out o"),
            &[expected_message, "data.absent"],
        );
        assert_eq!(
            scratch.read_table("o/forecast").strings("time")[0],
            calendar_date(98)
        );
        assert_forecasts(&scratch, |step| seasonal_mean(98 + step));

        scratch.run_ok("backtest c.toml --out b --set backtest.start=2022-03-20");
        let scores = scratch.read_table("b/scores");
        assert_close(scores.floats("rmse")[0], 1.0, 1e-9);

        // Where absent periods are skipped, the trend counts rows instead of days.
        scratch.run_ok("run c.toml --out rows --set data.absent=skip");
        let trend = scratch.read_table("rows/observations").floats("x[trend]");
        assert_eq!(trend[trend.len() - 1], trend.len() as f64);
    }
}

#[test]
fn a_holiday_does_not_shift_the_weekly_cycle_of_trading_days() {
    let scratch = ScratchDir::new();
    let trading_week_mean = |t: usize| 10.0 * (TAU * t as f64 / 5.0).cos();
    let days = (0..60).filter(|t| ![10, 33].contains(t));
    let rows = days.map(|t| {
        format!(
            "{},{}",
            weekday_date(t),
            trading_week_mean(t + 1) + alternating_error(t)
        )
    });
    scratch.write("y.csv", csv_text("date,y", rows));
    let model = SEASONAL_MODEL.replace("[10, 0, 0.5]", "[10, 0]");
    scratch.write_config("harmonics = {period = 5}", &model);
    assert_contains_all(&scratch.run_stderr("run c.toml --out o"), &["no holiday"]);
    assert_eq!(scratch.read_table("o/observations").floats("t").len(), 58);
    assert_forecasts(&scratch, |step| trading_week_mean(60 + step));
    assert_contains_all(
        &scratch.run_stderr("check c.toml --set data.harmonics.period=7"),
        &["warning", "5 days of the week"],
    );
}

#[test]
fn an_absent_day_or_hour_is_an_empty_row_for_lags_and_seasons() {
    let hour = |t: usize| format!("{} {:02}:00", calendar_date(t / 24), t % 24);
    let y = normal_noise(80, 1);
    let time_formats: [&dyn Fn(usize) -> String; 2] = [&calendar_date, &hour];
    for time in time_formats {
        // These are an autoregression with two lags and a seasonal `dlm`.
        for model in [FIXED_MODELS[5], FIXED_MODELS[15]] {
            let scratch = ScratchDir::new();
            scratch.write_config("transform = 'diff'", model);
            let row = |t: usize| match t {
                40 => format!("{},", time(t)),
                _ => format!("{},{}", time(t), y[t]),
            };
            scratch.write("y.csv", csv_text("time,y", (0..80).map(row)));
            let with_empty_row = scratch.run_json("loglik c.toml");
            scratch.write(
                "y.csv",
                csv_text("time,y", (0..80).filter(|&t| t != 40).map(row)),
            );
            assert_eq!(scratch.run_json("loglik c.toml"), with_empty_row);
            // An empty row also costs the difference after it, which skipping the period keeps.
            let skipped = scratch.run_json("loglik c.toml --set data.absent=skip");
            assert!(
                json_number(&skipped["observations"])
                    > json_number(&with_empty_row["observations"])
            );
        }
    }
}

#[test]
fn prices_with_empty_weekends_keep_their_mondays() {
    let scratch = ScratchDir::new();
    let row = |t: usize| match t % 7 {
        5 | 6 => format!("{},", calendar_date(t)),
        _ => format!("{},{}", calendar_date(t), t * t),
    };
    scratch.write("y.csv", csv_text("date,y", (0..68).map(row)));
    scratch.write_config("transform = 'diff'", WHITE_NOISE_MODEL);
    // The 68 days hold 50 weekdays, and so 49 differences. They end on a Friday, and day 70 is the
    // next Monday.
    assert_eq!(scratch.run_json("loglik c.toml")["observations"], 49);
    scratch.run_ok("run c.toml --out o --set forecast.horizon=1");
    assert_eq!(
        scratch.read_table("o/forecast").strings("time"),
        [calendar_date(70)]
    );
}

#[test]
fn each_absent_setting_gives_its_series_and_counts_without_one_get_a_warning() {
    let scratch = ScratchDir::new();
    let rows = [(0, 2), (1, 1), (4, 3), (5, 7)].map(|(t, y)| format!("{},{y}", calendar_date(t)));
    scratch.write("y.csv", csv_text("date,y", rows));
    scratch.write_config("", WHITE_NOISE_MODEL);
    assert_contains_all(
        &scratch.run_stderr("check c.toml"),
        &["warning", "counts", "data.absent = \"zero\"", "2 periods"],
    );
    for (meaning, values) in [
        ("zero", "[2.0, 1.0, 0.0, 0.0, 3.0, 7.0]"),
        ("missing", "[2.0, 1.0, NaN, NaN, 3.0, 7.0]"),
        ("skip", "[2.0, 1.0, 3.0, 7.0]"),
    ] {
        let setting = format!("--set data.absent={meaning}");
        assert_eq!(stored_observations(&scratch, &setting), values);
        assert!(
            !scratch
                .run_stderr(&format!("check c.toml {setting}"))
                .contains("data.absent =")
        );
    }
    assert_eq!(
        stored_observations(
            &scratch,
            "--set data.absent=zero --set data.from=2022-01-05 --set data.to=2030"
        ),
        "[0.0, 0.0, 3.0, 7.0]"
    );
    scratch.assert_input_error(
        "check c.toml --set data.absent=zero --set data.time=false",
        &["data.absent", "data.time"],
    );
}

#[test]
fn a_running_total_has_zero_change_in_absent_rows_and_negative_changes_become_missing() {
    let scratch = ScratchDir::new();
    // Day 2 has no row, and the total falls once, from 7 to 6.
    let totals = [1, 2, 4, 5, 7, 6, 8, 9, 10, 12, 13, 16];
    let rows = (0..13).filter(|&t| t != 2).zip(totals);
    scratch.write(
        "y.csv",
        csv_text(
            "date,y",
            rows.map(|(t, y)| format!("{},{y}", calendar_date(t))),
        ),
    );
    scratch.write_config(
        "transform = 'diff'\nabsent = 'zero'\nnegatives = 'missing'",
        WHITE_NOISE_MODEL,
    );
    assert_eq!(
        stored_observations(&scratch, ""),
        "[1.0, 0.0, 2.0, 1.0, 2.0, NaN, 2.0, 1.0, 1.0, 2.0, 1.0, 3.0]"
    );
    assert_contains_all(
        &scratch.run_stderr("check c.toml"),
        &["data.negatives", "higher by 1"],
    );
}

#[test]
fn every_series_of_a_long_panel_has_zeros_up_to_the_last_date() {
    let scratch = ScratchDir::new();
    let mut rows: Vec<String> = (0..16)
        .map(|t| format!("{},a,{}", calendar_date(t), 1 + t % 3))
        .collect();
    // Shop b's two sales are a week apart, but must not be read as a weekly series.
    rows.extend([
        format!("{},b,4", calendar_date(6)),
        format!("{},b,5", calendar_date(13)),
    ]);
    scratch.write("y.csv", csv_text("date,shop,y", rows));
    scratch.write_config("by = 'shop'\nabsent = 'zero'", WHITE_NOISE_MODEL);
    scratch.run_ok("run c.toml --out o");
    assert_eq!(
        scratch.read_table("o/series/b/observations").floats("y[y]"),
        [4.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 5.0, 0.0, 0.0]
    );
}

#[test]
fn forecast_dates_that_skip_a_period_get_a_warning() {
    let scratch = ScratchDir::new();
    let rows = normal_noise(40, 2)
        .into_iter()
        .enumerate()
        .filter(|(t, _)| *t != 9);
    scratch.write(
        "y.csv",
        csv_text(
            "date,y",
            rows.map(|(t, y)| format!("{},{y}", calendar_date(t))),
        ),
    );
    let forecast = format!(
        "[forecast]\nhorizon = 2\ndates = ['{}', '{}']",
        calendar_date(40),
        calendar_date(47)
    );
    scratch.write_config("", &format!("{WHITE_NOISE_MODEL}\n{forecast}"));
    assert_contains_all(
        &scratch.run_stderr("check c.toml"),
        &["warning", &calendar_date(41), &calendar_date(47)],
    );
}

#[test]
fn a_stray_date_is_refused_before_it_fills_the_memory() {
    let scratch = ScratchDir::new();
    // Filling every second from 1900 to 2020 would take almost four billion rows.
    let times = [
        "1900-01-01 00:00:00",
        "2020-01-01 00:00:01",
        "2020-01-01 00:00:02",
    ];
    scratch.write(
        "y.csv",
        csv_text("time,y", times.map(|time| format!("{time},1"))),
    );
    scratch.write_config("absent = 'zero'", WHITE_NOISE_MODEL);
    scratch.assert_input_error("check c.toml", &["limit", "data.from"]);
}
