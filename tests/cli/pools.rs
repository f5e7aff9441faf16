//! Tests of the key `pool`, in backtests and in forecasts.
//!
//! Most use two normal models with fixed parameters, whose mixture has a distribution function in closed
//! form. `write_config` takes further keys of `[data]`, and then the list of models.

use statrs::distribution::{Continuous, ContinuousCDF, Normal};

use crate::support::*;

/// The standard deviations of the models `calm` and `wild`.
const SDS: [f64; 2] = [0.7, 2.5];
const TWO_NORMALS: &str = "[[model]]\nname = 'calm'\nkind = 'homoscedastic'\n\
    fixed = {sigma = 0.7, intercept = 0}\n[[model]]\nname = 'wild'\nkind = 'homoscedastic'\n\
    fixed = {sigma = 2.5, intercept = 0}\n[states]\ndraws = 0";

/// Returns the mean of `quantity` over the two models when `calm` has this `weight`. Their standard
/// deviations are first multiplied by `factor`.
fn mixed(weight: f64, factor: f64, quantity: impl Fn(Normal) -> f64) -> f64 {
    let [calm, wild] = SDS.map(|sd| quantity(Normal::new(0.0, factor * sd).unwrap()));
    weight * calm + (1.0 - weight) * wild
}

/// Returns the weight of `calm` that gives the outcomes `y` the best log score, by bisection on the
/// derivative.
fn best_weight(y: &[f64]) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..50 {
        let weight = (low + high) / 2.0;
        let derivative_at = |&y: &f64| {
            let density = |weight| mixed(weight, 1.0, |normal| normal.pdf(y));
            (density(1.0) - density(0.0)) / density(weight)
        };
        if y.iter().map(derivative_at).sum::<f64>() > 0.0 {
            low = weight;
        } else {
            high = weight;
        }
    }
    low
}

#[test]
fn a_backtest_pools_the_models_by_their_past_log_scores() {
    let y = simulated_returns(200, 1);
    let scratch = ScratchDir::with_returns(&format!(
        "{TWO_NORMALS}\n[backtest]\npool = true\nhorizons = [1, 4]\nrisk_levels = [0.05]"
    ));
    let printed = scratch.run_ok("backtest c.toml --out o");
    assert_eq!(scratch.run_ok("summary o"), printed);
    let weight_table = scratch.read_table("o/pool_weights");
    assert_eq!(weight_table.column_names(), ["origin", "model", "weight"]);
    let weights = weight_table.rows_with("model", "calm").floats("weight");
    assert_eq!((weights.len(), weights[0]), (100, 0.5));
    let pool_rows = |table: &str, horizon: &str| {
        let rows = scratch.read_table(table).rows_with("model", "(pool)");
        rows.rows_with("horizon", horizon)
    };
    let forecasts = pool_rows("o/backtest", "1");
    let risks = pool_rows("o/backtest_risk", "1");
    let sums = pool_rows("o/backtest_risk", "4").floats("cumulative_value_at_risk");
    for (row, &weight) in weights.iter().enumerate().skip(1) {
        assert_close(weight, best_weight(&y[100..100 + row]), 1e-6);
        let outcome = y[100 + row];
        let density = mixed(weight, 1.0, |normal| normal.pdf(outcome));
        assert_close(forecasts.floats("log_score")[row], density.ln(), 1e-9);
        let pit = mixed(weight, 1.0, |normal| normal.cdf(outcome));
        assert_close(forecasts.floats("pit")[row], pit, 1e-7);
        let quantile = -risks.floats("value_at_risk")[row];
        assert_close(
            mixed(weight, 1.0, |normal| normal.cdf(quantile)),
            0.05,
            1e-7,
        );
        let tail_loss = mixed(weight, 1.0, |normal| {
            statrs::statistics::Distribution::variance(&normal).unwrap() * normal.pdf(quantile)
        });
        assert_close(
            risks.floats("expected_shortfall")[row],
            tail_loss / 0.05,
            1e-4,
        );
        // The probability beyond a quantile of 10,000 paths has a standard error of 0.0022.
        if let Some(loss) = sums.get(row) {
            assert_close(mixed(weight, 2.0, |normal| normal.cdf(-loss)), 0.05, 0.01);
        }
    }
}

#[test]
fn a_run_forecasts_from_the_pool_and_can_do_so_again() {
    let scratch = ScratchDir::with_returns(&format!(
        "{TWO_NORMALS}\n[forecast]\nhorizon = 4\nrisk_levels = [0.05]\npool = true"
    ));
    let result = scratch.run_json("run c.toml --out o");
    assert_contains_all(
        result["answer"].as_str().unwrap(),
        &["The pool of the models gives"],
    );
    let weight = scratch.read_table("o/pool_weights").floats("weight")[0];
    assert_close(weight, best_weight(&simulated_returns(200, 1)), 1e-6);
    let risk = scratch.read_table("o/pool/risk");
    let loss = risk.floats("value_at_risk")[0];
    assert_close(mixed(weight, 1.0, |normal| normal.cdf(-loss)), 0.05, 1e-9);
    // The probability beyond a quantile of 100,000 paths has a standard error of 0.0007.
    let loss = risk.floats("cumulative_value_at_risk")[3];
    assert_close(mixed(weight, 2.0, |normal| normal.cdf(-loss)), 0.05, 0.0032);
    let paths = scratch.read_table("o/pool/forecast_draws");
    let calm_paths = paths.rows_with("model", "calm").batch.num_rows();
    assert_close(
        calm_paths as f64 / paths.batch.num_rows() as f64,
        weight,
        0.0025,
    );

    for command in [
        "summary o/pool",
        "report o",
        "export o",
        "forecast o --horizon 6",
    ] {
        scratch.run_ok(command);
    }
    assert_contains_all(
        &scratch.run_ok("summary o"),
        &["The pool of the models gives"],
    );
    assert_eq!(scratch.read_table("o/pool/forecast").batch.num_rows(), 6);
    assert_eq!(
        scratch.read_table("o/pool_weights").floats("weight")[0],
        weight
    );
    assert!(scratch.path("o/pool/csv/risk.csv").exists());
    scratch.run_ok("forecast o/calm --horizon 2");
    scratch.assert_input_error(
        "forecast o/calm --set forecast.pool=true",
        &["several models"],
    );

    scratch.run_ok("run c.toml --out plain --set forecast.pool=false");
    scratch.assert_input_error("forecast plain", &["one model", "forecast.pool=true"]);
    scratch.run_ok("forecast plain --set forecast.pool=true --set forecast.recalibrate=200");
    assert_eq!(
        scratch.read_table("plain/pool/risk").strings("method")[0],
        "recalibrated"
    );
}

#[test]
fn each_series_of_a_panel_has_its_own_pool() {
    let scratch = ScratchDir::new();
    let series = [simulated_returns(80, 1), simulated_returns(80, 2)];
    let rows = (0..80).map(|t| format!("{},{}", series[0][t], series[1][t]));
    scratch.write("y.csv", csv_text("a,b", rows));
    scratch.write_config(
        "",
        &format!("{TWO_NORMALS}\n[forecast]\npool = true\n[backtest]\npool = true"),
    );
    scratch.run_ok("run c.toml --out o --set data.y=['a','b']");
    let weights = scratch
        .read_table("o/pool_weights")
        .rows_with("model", "calm");
    assert_eq!(weights.strings("series"), ["a", "b"]);
    for (weight, y) in weights.floats("weight").into_iter().zip(&series) {
        assert_close(weight, best_weight(y), 1e-6);
    }
    assert_eq!(scratch.read_table("o/pool/forecast").batch.num_rows(), 20);
    let printed = scratch.run_ok("backtest c.toml --out b --set data.y=['a','b']");
    assert_contains_all(
        &printed,
        &[
            "Of the 2 series, the backtest recommends",
            "(one period ahead)",
        ],
    );
    let recommended = scratch.read_table("b/series").strings("recommended");
    for (name, model) in ["a", "b"].into_iter().zip(recommended) {
        let of_series = scratch.run_json(&format!("summary b/series/{name}"));
        assert_eq!(of_series["recommended"].as_str().unwrap_or_default(), model);
    }
    scratch.run_ok("export b");
    scratch.run_ok("export o");
    for file in ["b/csv/pool_weights.csv", "o/pool/csv/pool_weights.csv"] {
        assert!(
            scratch
                .read_text(file)
                .starts_with("series,origin,model,weight")
        );
    }
    assert_eq!(
        scratch.read_table("b/pool_weights").batch.num_rows(),
        2 * 40 * 2
    );
}

/// The pool of a model with itself is that model, so its tables must reproduce the model's figures.
#[test]
fn the_pool_of_two_equal_models_of_counts_has_their_figures() {
    let scratch = ScratchDir::new();
    let counts: Vec<f64> = normal_noise(60, 1)
        .iter()
        .map(|z| (12.0 + 3.0 * z).round())
        .collect();
    scratch.write("y.csv", single_column_csv("y", &counts));
    let model = "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.8}";
    scratch.write_config(
        "",
        &format!("[[model]]\nname = 'a'\n{model}\n[[model]]\nname = 'b'\n{model}\n[backtest]\npool = true"),
    );
    scratch.run_ok("backtest c.toml --out o");
    let forecasts = scratch.read_table("o/backtest");
    let [model, pool] = ["a", "(pool)"].map(|name| forecasts.rows_with("model", name));
    for column in ["mean", "median", "lower", "upper", "log_score", "crps"] {
        for (expected, found) in model.floats(column).into_iter().zip(pool.floats(column)) {
            assert_close(found, expected, 1e-3 * expected.abs());
        }
    }
}

#[test]
fn models_that_cannot_be_pooled_are_refused_before_any_fit() {
    let scratch = ScratchDir::new();
    scratch.write(
        "y.csv",
        single_column_csv("y", &[3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0].repeat(8)),
    );
    let normal = "[[model]]\nkind = 'homoscedastic'";
    for (models, reason) in [
        (normal.to_string(), "at least two"),
        (format!("{normal}\n[[model]]\nkind = 'latent-ar'"), "counts"),
        (format!("{normal}\n{normal}\nname = 'pool'"), "another name"),
        (
            format!("{normal}\n{normal}\nname = 'b'\ntransform = 'square'"),
            "squares",
        ),
    ] {
        scratch.write_config("", &models);
        for (command, table) in [("run", "forecast"), ("backtest", "backtest")] {
            let arguments = format!("{command} c.toml --out o --set {table}.pool=true");
            scratch.assert_input_error(&arguments, &[&format!("{table}.pool"), reason]);
        }
    }
    assert!(!scratch.path("o").exists());
}
