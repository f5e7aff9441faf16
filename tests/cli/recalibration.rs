//! Tests of the key `recalibrate`, in forecasts and in backtests.
//!
//! For GARCH, recalibration is filtered historical simulation, which these tests compute directly.
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// A GARCH model with normal errors, which `standardised_shocks` follows.
const GARCH: &str = "kind = 'garch'\ninitial_variance = 1\nintercept = false\n\
    fixed = {omega = 0.1, alpha = 0.15, beta = 0.8}";
const WINDOW: usize = 200;

fn next_variance(variance: f64, shock: f64) -> f64 {
    0.1 + (0.8 + 0.15 * shock * shock) * variance
}

/// Returns the last `WINDOW` standardised shocks of `y` in ascending order, and the next variance.
fn standardised_shocks(y: &[f64]) -> (Vec<f64>, f64) {
    let mut variance: f64 = 1.0;
    let mut shocks = Vec::new();
    for value in y {
        shocks.push(value / variance.sqrt());
        variance = next_variance(variance, value / variance.sqrt());
    }
    let mut latest = shocks.split_off(y.len() - WINDOW);
    latest.sort_by(f64::total_cmp);
    (latest, variance)
}

/// Returns the 5% value at risk and expected shortfall of the next return, and the value at risk of the
/// sum of the next two, which is found by listing every pair of shocks.
fn filtered_historical_risks(y: &[f64]) -> [f64; 3] {
    let (shocks, variance) = standardised_shocks(y);
    let mut sums = Vec::new();
    for &first in &shocks {
        let second_sd = next_variance(variance, first).sqrt();
        sums.extend(
            shocks
                .iter()
                .map(|second| first * variance.sqrt() + second * second_sd),
        );
    }
    sums.sort_by(f64::total_cmp);
    let tail = &shocks[..WINDOW / 20];
    [
        -variance.sqrt() * tail[tail.len() - 1],
        -variance.sqrt() * mean(tail),
        -sums[sums.len() / 20],
    ]
}

fn scratch_with(y: &[f64], model: &str) -> ScratchDir {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", y));
    let settings = format!("risk_levels = [0.05]\nrecalibrate = {WINDOW}\nsimulations = 100000");
    scratch.write_config(
        "",
        &format!(
            "{model}\n[states]\ndraws = 0\n[forecast]\nhorizon = 2\n{settings}\n\
             [backtest]\nstart = {}\nhorizons = [2]\n{settings}",
            y.len() - 5
        ),
    );
    scratch
}

#[test]
fn a_recalibrated_garch_is_filtered_historical_simulation() {
    let y = simulated_returns(400, 1);
    let scratch = scratch_with(&y, GARCH);
    let notices = scratch.run_stderr("run c.toml --out r");
    assert_contains_all(&notices, &["last 200 one-step forecasts", "resample"]);
    let risk = scratch.read_table("r/risk");
    let [value_at_risk, shortfall, two_day] = filtered_historical_risks(&y);
    assert_eq!(risk.strings("method"), ["recalibrated", "resampled"]);
    assert_close(risk.floats("value_at_risk")[0], value_at_risk, 1e-8);
    assert_close(risk.floats("expected_shortfall")[0], shortfall, 1e-8);
    assert!(risk.floats("value_at_risk_lower")[0] < value_at_risk);
    assert!(risk.floats("value_at_risk_upper")[0] > value_at_risk);
    let error = risk.floats("cumulative_value_at_risk_mcse")[1];
    assert_close(
        risk.floats("cumulative_value_at_risk")[1],
        two_day,
        4.5 * error,
    );

    scratch.run_ok("backtest c.toml --out o");
    let risk = scratch.read_table("o/backtest_risk");
    // Horizon 1 is added, since recalibration learns from it.
    let [one_step, two_steps] = ["1", "2"].map(|horizon| risk.rows_with("horizon", horizon));
    for (row, origin) in two_steps.floats("origin").into_iter().enumerate() {
        let [value_at_risk, shortfall, two_day] = filtered_historical_risks(&y[..origin as usize]);
        assert_close(one_step.floats("value_at_risk")[row], value_at_risk, 1e-8);
        assert_close(one_step.floats("expected_shortfall")[row], shortfall, 1e-8);
        // A 5% quantile of 100,000 paths has a standard error of about 0.5%.
        assert_close(
            two_steps.floats("cumulative_value_at_risk")[row],
            two_day,
            0.025 * two_day,
        );
    }
    scratch.run_ok(
        "backtest c.toml --out plain --set backtest.recalibrate=0 --set backtest.horizons=[1,2]",
    );
    let [recalibrated, plain] =
        ["o", "plain"].map(|dir| scratch.read_table(&format!("{dir}/backtest")));
    for (found, expected) in recalibrated
        .floats("log_score")
        .into_iter()
        .zip(plain.floats("log_score"))
    {
        assert_close(found, expected, 1e-9);
    }
}

/// With fixed parameters, a backtest's last forecast is the forecast from the data before its target.
#[test]
fn every_continuous_kind_is_recalibrated_alike_in_a_forecast_and_a_backtest() {
    let y = simulated_returns(260, 2);
    for model in FIXED_MODELS
        .iter()
        .filter(|model| !model.contains("poisson"))
    {
        let scratch = scratch_with(&y, model);
        let flags = "--set backtest.horizons=[1] --set backtest.start=258 --set sampler.draws=250";
        scratch.run_ok(&format!("backtest c.toml --out o {flags}"));
        scratch.write("y.csv", single_column_csv("y", &y[..259]));
        scratch.run_ok("run c.toml --out r --set sampler.draws=250 --set forecast.horizon=1");
        let backtest = scratch
            .read_table("o/backtest_risk")
            .floats("value_at_risk");
        let forecast = scratch.read_table("r/risk");
        let value_at_risk = forecast.floats("value_at_risk")[0];
        // Only the first `dlm` is simulated, and the backtest then has a Monte Carlo error of its own.
        let error = 2f64.sqrt() * forecast.floats("value_at_risk_mcse")[0];
        assert_close(
            backtest[backtest.len() - 1],
            value_at_risk,
            1e-3 + 4.5 * error,
        );
    }
}

#[test]
fn other_kinds_say_that_only_one_step_is_recalibrated() {
    let scratch = scratch_with(&simulated_returns(300, 3), FIXED_MODELS[2]);
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out r"),
        &["cannot resample"],
    );
    assert_eq!(
        scratch.read_table("r/forecast").strings("method"),
        ["recalibrated", "exact"]
    );
    let remarks = scratch.run_stderr("backtest c.toml --out o --set forecast.recalibrate=0");
    assert_contains_all(&remarks, &["one step ahead only", "under [forecast] too"]);
}

#[test]
fn resampled_shocks_give_egarch_an_expected_shortfall_beyond_one_step() {
    let model = "kind = 'egarch'\nerrors = 't'\ninitial_variance = 1\nintercept = false\n\
        fixed = {omega = 0, alpha = 0.2, beta = 0.9, gamma = -0.1, nu = 6}";
    let scratch = scratch_with(&simulated_returns(300, 4), model);
    scratch.run_ok("forecast c.toml --out f");
    assert!(
        scratch
            .read_table("f/risk")
            .floats("cumulative_expected_shortfall")[1]
            > 0.0
    );
}

#[test]
fn too_few_past_forecasts_and_counts_are_refused() {
    let scratch = scratch_with(&simulated_returns(300, 5), GARCH);
    for (command, table) in [("run", "forecast"), ("backtest", "backtest")] {
        let with = |setting: &str| {
            format!("{command} c.toml --out {table} --force --set {table}.{setting}")
        };
        let key = format!("{table}.recalibrate");
        scratch.assert_input_error(
            &with("risk_levels=[0.001]"),
            &[
                &key,
                "0.1% value at risk",
                "with recalibrate = 5000",
                "risk_levels = []",
            ],
        );
        scratch.assert_input_error(&with("recalibrate=10"), &[&key, "Set recalibrate = 200"]);
        scratch.assert_input_error(&with("recalibrate=true"), &[&key, "such as 1000"]);
        let warning = scratch.run_stderr(&with("risk_levels=[0.01]"));
        assert_contains_all(&warning, &["warning", "only 200 past forecasts", "500"]);
    }
    let counts: Vec<f64> = (0..300).map(|t| f64::from(t % 7)).collect();
    let scratch = scratch_with(&counts, FIXED_MODELS[7]);
    for command in ["run", "backtest"] {
        scratch.assert_input_error(&format!("{command} c.toml"), &["recalibrate", "counts"]);
    }
}

#[test]
fn a_backtest_warns_unless_it_is_recalibrated_as_the_forecast_is() {
    let scratch = scratch_with(&simulated_returns(300, 5), GARCH);
    for table in ["forecast", "backtest"] {
        let warnings = scratch.run_stderr(&format!(
            "backtest c.toml --out {table} --set {table}.recalibrate=0"
        ));
        assert_contains_all(
            &warnings,
            &[&format!("recalibrate = {WINDOW} under [{table}] too")],
        );
    }
}

/// The shock scale of a declared outlier is fitted to that outlier, so its residual looks ordinary.
#[test]
fn a_declared_outlier_enters_neither_the_pits_nor_the_weights_of_a_pool() {
    let scratch = ScratchDir::new();
    let mut y = normal_noise(150, 1);
    let x = normal_noise(150, 2);
    y[100] = -15.0;
    let rows = (0..150).map(|t| format!("{},{},{}", month_start(t), y[t], x[t]));
    scratch.write("y.csv", csv_text("date,y,x", rows));
    let model = "kind = 'var'\nlags = 1";
    scratch.write(
        "c.toml",
        format!(
            "[data]\npath = 'y.csv'\ntime = 'date'\ny = ['y', 'x']\n\
             [[model]]\nname = 'plain'\n{model}\n\
             [[model]]\nname = 'declared'\n{model}\noutliers = ['{}']\n\
             [forecast]\nhorizon = 1\nrisk_levels = []\nrecalibrate = 1000\npool = true\n",
            month_start(100)
        ),
    );
    scratch.run_ok("run c.toml --out o");
    for (model, count) in [("plain", 149), ("declared", 148)] {
        let notices = scratch.run_stderr(&format!("forecast o/{model} --out {model}"));
        assert_contains_all(&notices, &[&format!("last {count} one-step forecasts")]);
    }
    let log_scores_of = |model: &str| {
        let terms = scratch
            .read_table(&format!("o/{model}/residuals"))
            .floats("log_predictive");
        let mut scores: Vec<f64> = terms.chunks(2).map(|period| period.iter().sum()).collect();
        scores.remove(99);
        scores
    };
    let plain = log_scores_of("plain");
    let declared = log_scores_of("declared");
    let pooled_score = |weight: f64| -> f64 {
        (plain.iter().zip(&declared))
            .map(|(a, b)| (weight * a.exp() + (1.0 - weight) * b.exp()).ln())
            .sum()
    };
    let weight = scratch.read_table("o/pool_weights").floats("weight")[0];
    for step in 0..=1_000 {
        assert!(pooled_score(weight) >= pooled_score(f64::from(step) / 1_000.0) - 1e-6);
    }
}
