//! Tests of periods for which the data file has no row.
//!
//! The key `data.absent` says whether such a period is missing, zero or skipped. Unless it is
//! skipped, harmonics, trends and lags must follow the calendar across it.

use std::f64::consts::TAU;

use crate::support::*;

/// The `[model]` keys of standard normal white noise, with no parameter to estimate.
const FIXED_NOISE: &str =
    "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[states]\ndraws = 0";

/// Returns the ISO date that is `index` days after Monday 3 January 2022.
pub fn day(index: usize) -> String {
    let days = jiff::Span::new().days(index as i64);
    let date = jiff::civil::date(2022, 1, 3).checked_add(days);
    date.unwrap().to_string()
}

/// Runs `c.toml` with further `flags`, and returns the series that the run stored. It is formatted
/// as text, so that NaNs compare equal.
fn observed(scratch: &Scratch, settings: &str) -> String {
    scratch.ok(format!("run c.toml --out o --force {settings}").trim());
    format!("{:?}", scratch.table("o/observations").numbers("y[y]"))
}

/// Asserts that the predictive means of the run in `o`, and of a later `forecast` from that folder,
/// equal `expected_mean` of the horizon.
fn assert_forecasts(scratch: &Scratch, truth: impl Fn(usize) -> f64) {
    scratch.ok("forecast o --out later");
    for folder in ["o", "later"] {
        let means = scratch.table(&format!("{folder}/forecast")).numbers("mean");
        for (step, mean) in means.into_iter().enumerate() {
            assert_close(mean, truth(step + 1), 1e-9);
        }
    }
}

/// Returns the mean of `SEASONAL_MODEL` on day `t`, counted from one: a weekly cosine plus a linear
/// trend.
fn wave(t: usize) -> f64 {
    10.0 * (TAU * t as f64 / 7.0).cos() + 0.5 * t as f64
}

/// Returns an error of +1 or −1, so that the root mean squared error of the true mean is exactly
/// one.
fn error(t: usize) -> f64 {
    [1.0, -1.0][t % 2]
}

/// A model with fixed coefficients on a cosine, a sine and a trend, and a three-step forecast.
const WAVE: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0, coef = [10, 0, 0.5]}\n\
                    [states]\ndraws = 0\n[forecast]\nhorizon = 3";

#[test]
fn harmonics_and_trends_follow_the_dates_however_many_rows_are_absent() {
    for (every, told) in [(30, "without an observation"), (6, "warning")] {
        let scratch = Scratch::new();
        let days = (0..98).filter(|t| t % every != 4);
        let rows = days.map(|t| format!("{},{}", day(t), wave(t + 1) + error(t)));
        scratch.write("y.csv", csv("date,y", rows));
        scratch.configure("harmonics = {period = 7}\ntrend = true", WAVE);
        assert_mentions(&scratch.told("run c.toml --out o"), &[told, "data.absent"]);
        assert_eq!(scratch.table("o/forecast").texts("time")[0], day(98));
        assert_forecasts(&scratch, |step| wave(98 + step));

        scratch.ok("backtest c.toml --out b --set backtest.start=2022-03-20");
        let scores = scratch.table("b/scores");
        assert_close(scores.numbers("rmse")[0], 1.0, 1e-9);

        scratch.ok("run c.toml --out rows --set data.absent=skip");
        let trend = scratch.table("rows/observations").numbers("x[trend]");
        assert_eq!(trend[trend.len() - 1], trend.len() as f64);
    }
}

#[test]
fn a_holiday_does_not_shift_the_weekly_cycle_of_trading_days() {
    let scratch = Scratch::new();
    let wave = |t: usize| 10.0 * (TAU * t as f64 / 5.0).cos();
    let days = (0..60).filter(|t| ![10, 33].contains(t));
    let rows = days.map(|t| format!("{},{}", weekday(t), wave(t + 1) + error(t)));
    scratch.write("y.csv", csv("date,y", rows));
    let model = WAVE.replace("[10, 0, 0.5]", "[10, 0]");
    scratch.configure("harmonics = {period = 5}", &model);
    assert_mentions(&scratch.told("run c.toml --out o"), &["no holiday"]);
    assert_eq!(scratch.table("o/observations").numbers("t").len(), 58);
    assert_forecasts(&scratch, |step| wave(60 + step));
    assert_mentions(
        &scratch.told("check c.toml --set data.harmonics.period=7"),
        &["warning", "5 days of the week"],
    );
}

#[test]
fn an_absent_day_or_hour_is_an_empty_row_for_lags_and_seasons() {
    let hour = |t: usize| format!("{} {:02}:00", day(t / 24), t % 24);
    let y = noise(80, 1);
    let times: [&dyn Fn(usize) -> String; 2] = [&day, &hour];
    for time in times {
        // These are an autoregression with two lags and a seasonal `dlm`.
        for model in [FIXED[5], FIXED[15]] {
            let scratch = Scratch::new();
            scratch.configure("transform = 'diff'", model);
            let row = |t: usize| match t {
                40 => format!("{},", time(t)),
                _ => format!("{},{}", time(t), y[t]),
            };
            scratch.write("y.csv", csv("time,y", (0..80).map(row)));
            let emptied = scratch.json("loglik c.toml");
            scratch.write(
                "y.csv",
                csv("time,y", (0..80).filter(|&t| t != 40).map(row)),
            );
            assert_eq!(scratch.json("loglik c.toml"), emptied);
            let skipped = scratch.json("loglik c.toml --set data.absent=skip");
            assert!(number(&skipped["observations"]) > number(&emptied["observations"]));
        }
    }
}

#[test]
fn prices_with_empty_weekends_keep_their_mondays() {
    let scratch = Scratch::new();
    let row = |t: usize| match t % 7 {
        5 | 6 => format!("{},", day(t)),
        _ => format!("{},{}", day(t), t * t),
    };
    scratch.write("y.csv", csv("date,y", (0..68).map(row)));
    scratch.configure("transform = 'diff'", FIXED_NOISE);
    assert_eq!(scratch.json("loglik c.toml")["observations"], 49);
    scratch.ok("run c.toml --out o --set forecast.horizon=1");
    assert_eq!(scratch.table("o/forecast").texts("time"), [day(70)]);
}

#[test]
fn each_meaning_gives_its_series_and_counts_are_asked_for_one() {
    let scratch = Scratch::new();
    let rows = [(0, 2), (1, 1), (4, 3), (5, 7)].map(|(t, y)| format!("{},{y}", day(t)));
    scratch.write("y.csv", csv("date,y", rows));
    scratch.configure("", FIXED_NOISE);
    assert_mentions(
        &scratch.told("check c.toml"),
        &["warning", "counts", "data.absent = \"zero\"", "2 periods"],
    );
    for (meaning, values) in [
        ("zero", "[2.0, 1.0, 0.0, 0.0, 3.0, 7.0]"),
        ("missing", "[2.0, 1.0, NaN, NaN, 3.0, 7.0]"),
        ("skip", "[2.0, 1.0, 3.0, 7.0]"),
    ] {
        let setting = format!("--set data.absent={meaning}");
        assert_eq!(observed(&scratch, &setting), values);
        assert!(
            !scratch
                .told(&format!("check c.toml {setting}"))
                .contains("data.absent =")
        );
    }
    assert_eq!(
        observed(
            &scratch,
            "--set data.absent=zero --set data.from=2022-01-05 --set data.to=2030"
        ),
        "[0.0, 0.0, 3.0, 7.0]"
    );
    scratch.refused(
        "check c.toml --set data.absent=zero --set data.time=false",
        &["data.absent", "data.time"],
    );
}

#[test]
fn a_running_total_stands_still_in_absent_rows_and_loses_its_corrections() {
    let scratch = Scratch::new();
    let totals = [1, 2, 4, 5, 7, 6, 8, 9, 10, 12, 13, 16];
    let rows = (0..13).filter(|&t| t != 2).zip(totals);
    scratch.write(
        "y.csv",
        csv("date,y", rows.map(|(t, y)| format!("{},{y}", day(t)))),
    );
    scratch.configure(
        "transform = 'diff'\nabsent = 'zero'\nnegatives = 'missing'",
        FIXED_NOISE,
    );
    assert_eq!(
        observed(&scratch, ""),
        "[1.0, 0.0, 2.0, 1.0, 2.0, NaN, 2.0, 1.0, 1.0, 2.0, 1.0, 3.0]"
    );
    assert_mentions(
        &scratch.told("check c.toml"),
        &["data.negatives", "higher by 1"],
    );
}

#[test]
fn every_series_of_a_long_panel_has_zeros_up_to_the_last_date() {
    let scratch = Scratch::new();
    let mut rows: Vec<String> = (0..16)
        .map(|t| format!("{},a,{}", day(t), 1 + t % 3))
        .collect();
    // Shop b's two sales are a week apart, but must not be read as a weekly series.
    rows.extend([format!("{},b,4", day(6)), format!("{},b,5", day(13))]);
    scratch.write("y.csv", csv("date,shop,y", rows));
    scratch.configure("by = 'shop'\nabsent = 'zero'", FIXED_NOISE);
    scratch.ok("run c.toml --out o");
    assert_eq!(
        scratch.table("o/series/b/observations").numbers("y[y]"),
        [4.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 5.0, 0.0, 0.0]
    );
}

#[test]
fn forecast_dates_that_skip_a_period_are_named() {
    let scratch = Scratch::new();
    let rows = noise(40, 2)
        .into_iter()
        .enumerate()
        .filter(|(t, _)| *t != 9);
    scratch.write(
        "y.csv",
        csv("date,y", rows.map(|(t, y)| format!("{},{y}", day(t)))),
    );
    let forecast = format!(
        "[forecast]\nhorizon = 2\ndates = ['{}', '{}']",
        day(40),
        day(47)
    );
    scratch.configure("", &format!("{FIXED_NOISE}\n{forecast}"));
    assert_mentions(
        &scratch.told("check c.toml"),
        &["warning", &day(41), &day(47)],
    );
}

#[test]
fn a_stray_date_is_refused_before_it_fills_the_memory() {
    let scratch = Scratch::new();
    let times = [
        "1900-01-01 00:00:00",
        "2020-01-01 00:00:01",
        "2020-01-01 00:00:02",
    ];
    scratch.write(
        "y.csv",
        csv("time,y", times.map(|time| format!("{time},1"))),
    );
    scratch.configure("absent = 'zero'", FIXED_NOISE);
    scratch.refused("check c.toml", &["limit", "data.from"]);
}
