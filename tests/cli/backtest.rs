//! Tests of the forecasts, scores and verdicts that `tractable backtest` computes.
//!
//! A backtest forecasts each target period from an earlier origin, using only the data up to that
//! origin. Look-ahead is any dependence of a forecast on later data. Monte Carlo tolerances are 4.5
//! standard errors.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`.
//! `FIXED_MODELS` holds univariate models with every parameter fixed. Exit code 3 means unreliable
//! results.

use crate::support::*;

/// Sampler settings that shorten the tests.
const QUICK_SAMPLER: &str = "[sampler]\nwarmup = 300\ndraws = 400";
/// Very short chains, which suffice because look-ahead would show whether or not they have
/// converged.
const SHORT_CHAINS: &str = "[sampler]\nchains = 2\nwarmup = 100\ndraws = 100";
/// The zero-based period from which the test of look-ahead alters the data.
const FIRST_ALTERED_PERIOD: usize = 126;

/// Returns a CSV file of 130 months: a positive series `y`, which every continuous family accepts,
/// a second series `z`, counts `n` and a regressor `x`. From period `first_altered` on, `y`, `z`
/// and `n` are multiplied by 3, except for a crash in the next period, where the factor is 8.
fn monthly_data_csv(first_altered: usize) -> String {
    let shocks = [1, 2, 3].map(|seed| simulated_returns(130, seed));
    let row = |t: usize| {
        let factor = match t.checked_sub(first_altered) {
            None => 1.0,
            Some(1) => 8.0,
            Some(_) => 3.0,
        };
        let [y, z, x] = shocks.each_ref().map(|series| series[t]);
        format!(
            "{},{},{},{},{x}",
            month_start(t),
            factor * (2.0 + 0.2 * y).abs(),
            factor * z,
            (factor * (50.0 + 9.0 * y)).abs().round()
        )
    };
    csv_text("date,y,z,n,x", (0..130).map(row))
}

#[test]
fn no_forecast_of_any_kind_depends_on_data_after_its_origin() {
    // Each case is a kind of model, further keys of `[model]`, and keys of `[data]`.
    let models = [
        ("inverse-gamma-sv", "", "transform = 'demean'"),
        ("gamma-sv", "", "transform = ['log', 'demean']"),
        ("lognormal-sv", "lags = 1", ""),
        ("local-scale", "", "x = ['x']"),
        ("garch", "", "transform = ['demean', 'square', 'log']"),
        ("egarch", "errors = 'skew-t'", ""),
        ("inverse-gamma-sv", "leverage = true", "variance_x = ['x']"),
        ("homoscedastic", "[backtest]\nwindow = 40", ""),
        (
            "gamma-beta",
            "family = 'weibull'\nspacing = 'irregular'",
            "x = ['x']",
        ),
        ("gamma-beta", "family = 'pareto'", ""),
        ("dlm", "", ""),
        ("dlm", "variance = 'constant'\nstatic = 'x'", "x = ['x']"),
        (
            "latent-ar",
            "family = 'negative-binomial'",
            "harmonics = {period = 12}",
        ),
        ("tvp-var", "", ""),
        (
            "tvp-var",
            "prior = 'minnesota'\ndiscount = 'separate'\ndrift = 'none'",
            "",
        ),
        ("var", "unit_roots = true", ""),
    ];
    let scratch = ScratchDir::new();
    for kind in scratch.run_json("models")["models"].as_array().unwrap() {
        assert!(
            models.iter().any(|(name, ..)| kind["kind"] == *name),
            "{kind} is not tested"
        );
    }
    for (kind, options, data) in models {
        scratch.write_config(data, &format!("kind = '{kind}'\n{options}\n{SHORT_CHAINS}"));
        let series = match kind {
            "var" | "tvp-var" => "['y','z']",
            "latent-ar" => "n",
            _ => "y",
        };
        // The kinds whose forecasts cost most get only the origins around the altered period.
        let is_costly =
            ["dlm", "egarch", "gamma-sv", "inverse-gamma-sv", "latent-ar"].contains(&kind);
        let start = if is_costly { "2010-04" } else { "2009-01" };
        // A backtest of one step alone takes a different code path from one with several horizons.
        let horizon_sets: &[&str] = if ["dlm", "var", "tvp-var"].contains(&kind) {
            &["[1,2]"]
        } else {
            &["[1]", "[1,2]"]
        };
        for horizons in horizon_sets {
            // The data have 130 periods, so altering them from period 130 leaves them as they are.
            let [original, altered] = [130, FIRST_ALTERED_PERIOD].map(|altered| {
                scratch.write("y.csv", monthly_data_csv(altered));
                scratch.run_ok(&format!("backtest c.toml --out o --force --set data.y={series} --set backtest.start={start} --set backtest.horizons={horizons} --set backtest.simulations=2000"));
                ["o/backtest", "o/backtest_risk"].map(|name| scratch.read_table(name))
            });
            let mut max_change_before = 0.0f64;
            let mut max_change_after = 0.0f64;
            for (table, column) in [
                (0, "mean"),
                (0, "median"),
                (0, "lower"),
                (0, "upper"),
                (1, "value_at_risk"),
                (1, "expected_shortfall"),
                (1, "cumulative_expected_shortfall"),
            ] {
                let values = original[table].floats(column).into_iter();
                let pairs = values.zip(altered[table].floats(column));
                for ((a, b), origin) in pairs.zip(original[table].strings("origin")) {
                    let change = (a - b).abs() / a.abs().max(1.0);
                    if origin < month_start(FIRST_ALTERED_PERIOD) {
                        max_change_before = max_change_before.max(change);
                    } else {
                        max_change_after = max_change_after.max(change);
                    }
                }
            }
            assert!(
                max_change_before < 1e-6 && max_change_after > 1e-2,
                "{kind} {options} {horizons}: {max_change_before:e} and {max_change_after:e}"
            );
        }
    }
}

/// Fits the model in `c.toml` to the first `periods` of `values`, and returns its log marginal
/// likelihood.
fn log_marginal_likelihood(scratch: &ScratchDir, values: &[f64], periods: usize) -> f64 {
    scratch.write("part.csv", single_column_csv("y", &values[..periods]));
    let run = scratch
        .run_json("run c.toml --out r --force --set data.path=part.csv --set states.draws=0");
    json_number(&run["criteria"]["log_marginal_likelihood"])
}

#[test]
fn one_step_log_scores_add_up_to_the_gain_in_marginal_likelihood_even_through_a_crash() {
    let models = [
        "kind = 'homoscedastic'\nintercept = false\npriors = {sigma = 'lognormal(0, 1)'}",
        "kind = 'inverse-gamma-sv'\nintercept = false\npriors = {b2 = 'lognormal(-3, 1)'}",
        "kind = 'garch'\nintercept = false\ninitial_variance = 1\npriors = {omega = 'lognormal(-2, 1)'}",
    ];
    let mut values = simulated_returns(700, 3);
    // The 300 targets include a crash and a missing value, which is forecast but not scored.
    values[600] = -25.0;
    values[650] = f64::NAN;
    for model in models {
        let scratch = ScratchDir::with_returns(&format!("{model}\n[backtest]\nstart = 401"));
        scratch.write(
            "y.csv",
            single_column_csv("y", &values).replace("NaN", "NA"),
        );
        let summary = scratch.run_json("backtest c.toml --out o --strict");
        assert_eq!(summary["scores"][0]["forecasts"], 299);
        // The importance weights of each fit add a standard error of about 0.03, and each of the
        // two marginal likelihoods adds 0.01.
        let standard_error = (0.03f64.powi(2) * json_number(&summary["fits"]) + 2e-4).sqrt();
        let gain = log_marginal_likelihood(&scratch, &values, 700)
            - log_marginal_likelihood(&scratch, &values, 400);
        assert_close(
            summary["scores"][0]["log_score"].clone(),
            gain,
            4.5 * standard_error,
        );
        // Target 250 is the missing value. The table of risk has two rows for each target, one for
        // each default tail probability.
        let forecasts = scratch.read_table("o/backtest");
        assert!(
            forecasts.floats("median")[250].is_finite()
                && forecasts.floats("log_score")[250].is_nan()
        );
        assert!(scratch.read_table("o/backtest_risk").floats("breach")[2 * 250].is_nan());
    }
}

#[test]
fn the_weighted_posterior_is_the_conjugate_one_in_both_kinds_of_window() {
    use statrs::distribution::{ContinuousCDF, StudentsT};
    // This prior is nearly flat in ln sigma, so the predictive distribution is Student t.
    let model = "kind = 'homoscedastic'\nintercept = false\npriors = {sigma = 'lognormal(0, 100)'}";
    let scratch = ScratchDir::with_returns(&format!("{model}\n[backtest]\nstart = 41"));
    let values = simulated_returns(200, 1);
    for flags in [
        "",
        " --set backtest.window=30 --set backtest.refit_every=25",
    ] {
        scratch.run_ok(&format!("backtest c.toml --out o --force{flags}"));
        let risk = scratch
            .read_table("o/backtest_risk")
            .floats("value_at_risk");
        for origin in 40..200 {
            // The moving window is cut back to 30 periods at every 25th origin, and grows in
            // between.
            let first = if flags.is_empty() {
                0
            } else {
                origin - (origin - 40) % 25 - 30
            };
            let count = (origin - first) as f64;
            let scale = (values[first..origin].iter().map(|y| y * y).sum::<f64>() / count).sqrt();
            let expected = -StudentsT::new(0.0, scale, count).unwrap().inverse_cdf(0.01);
            // The posterior of ln sigma has a variance of 1 / (2 n), and the effective sample size
            // is at least 1,000.
            let standard_error = expected * (0.5 / count / 1e3).sqrt();
            // Each origin has a row for the 1% level and then one for the 5% level.
            assert_close(risk[2 * (origin - 40)], expected, 4.5 * standard_error);
        }
    }
}

#[test]
fn at_fixed_parameters_the_last_origin_agrees_with_forecast_for_every_kind() {
    for model in FIXED_MODELS {
        let scratch = ScratchDir::new();
        scratch.write("c.toml", format!("[model]\n{model}"));
        scratch.run_ok("simulate c.toml --periods 403 --out y.csv");
        scratch.write_config("time = false", &format!("{model}\n[backtest]\nstart = 399\nhorizons = [1, 3]\nsimulations = 100000\n[forecast]\nhorizon = 3\n[states]\ndraws = 0"));
        // `last_row` counts the header, so the backtest has 403 periods and the run has 400.
        scratch.run_ok("backtest c.toml --out o --set data.last_row=404");
        scratch.run_ok("run c.toml --out r --set data.last_row=401");
        let backtest_risk = scratch.read_table("o/backtest_risk");
        let forecast_risk = scratch.read_table("r/risk");
        let origin = forecast_risk.floats("origin")[0];
        let rows: Vec<usize> = (0..backtest_risk.floats("t").len())
            .filter(|&row| backtest_risk.floats("origin")[row] == origin)
            .collect();
        assert_eq!(rows.len(), 4, "{model}");
        for column in [
            "value_at_risk",
            "expected_shortfall",
            "cumulative_expected_shortfall",
        ] {
            let standard_errors = forecast_risk.floats(&format!("{column}_mcse"));
            // Both tables have two tail probabilities for each horizon, so the run's rows 0, 1, 4
            // and 5 are those of horizons 1 and 3.
            for (&row, forecast_row) in rows.iter().zip([0, 1, 4, 5]) {
                // Both estimates have Monte Carlo error, and a quantile of counts moves in steps of
                // one.
                let count_step = f64::from(
                    model.contains("poisson") && forecast_row > 1 && column == "value_at_risk",
                );
                let magnitude = forecast_risk.floats(column)[forecast_row].abs();
                let rounding = if model.contains("latent-ar") {
                    1e-6 * magnitude
                } else {
                    1e-6
                };
                let tolerance =
                    rounding + 4.5 * 2f64.sqrt() * standard_errors[forecast_row] + count_step;
                assert_close(
                    backtest_risk.floats(column)[row],
                    forecast_risk.floats(column)[forecast_row],
                    tolerance,
                );
            }
        }
    }
}

#[test]
fn a_list_is_ranked_with_gaps_stacking_weights_and_verdicts() {
    let scratch = ScratchDir::new();
    scratch.write(
        "y.csv",
        single_column_csv("y", &simulated_returns(1_500, 2)),
    );
    scratch.write_config("", &format!("[[model]]\nkind = 'homoscedastic'\nlags = 2\n[[model]]\nkind = 'lognormal-sv'\n[backtest]\nstart = 500\n{QUICK_SAMPLER}"));
    let summary = scratch.run_json("backtest c.toml --out o");
    let scores = scratch.read_table("o/scores");
    assert_eq!(scores.strings("model"), ["lognormal-sv", "homoscedastic"]);
    let [totals, gaps, standard_errors, weights] =
        ["log_score", "gap", "gap_se", "stacking_weight"].map(|name| scores.floats(name));
    assert_close(gaps[1], totals[1] - totals[0], 1e-8);
    assert!(gaps[0] == 0.0 && gaps[1] < -2.0 * standard_errors[1] && weights[0] > 0.8);
    assert_close(weights[0] + weights[1], 1.0, 1e-9);
    // The two lags leave 1,498 periods, of which 999 are forecast. Whether a 95% interval covers
    // its outcome has a variance of 0.95 × 0.05 = 0.0475.
    assert_close(
        scores.floats("coverage")[0],
        0.95,
        4.5 * (0.0475 / 999f64).sqrt(),
    );
    assert_contains_all(
        &summary["verdicts"]["homoscedastic"].to_string(),
        &[
            "behind `lognormal-sv`",
            "a clear difference",
            "1% VaR for the next period: ",
            "where 10.0 were expected",
        ],
    );
    let forecasts = scratch.read_table("o/backtest");
    assert_eq!(forecasts.floats("t")[..999], forecasts.floats("t")[999..]);
    assert_eq!(
        forecasts.floats("observed")[..999],
        forecasts.floats("observed")[999..]
    );
    scratch.run_ok("backtest c.toml --out one --threads 1");
    assert_eq!(forecasts, scratch.read_table("one/backtest"));
}

#[test]
fn a_var_is_also_scored_jointly_and_regressors_are_said_to_be_known() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", monthly_data_csv(130));
    scratch.write_config("x = ['x']", &format!("kind = 'tvp-var'\n{QUICK_SAMPLER}"));
    assert_contains_all(
        &scratch.run_stderr("backtest c.toml --out o --set data.y=['y','z']"),
        &["taken as known"],
    );
    let scores = scratch.read_table("o/scores");
    assert_eq!(scores.strings("series"), ["y", "z", "(joint)"]);
    // The series are independent, so the joint score is close to the sum of the others.
    let totals = scores.floats("log_score");
    assert_close(
        totals[2],
        totals[0] + totals[1],
        0.15 * scores.floats("forecasts")[2],
    );
}

#[test]
fn fits_that_do_not_converge_are_reported_with_their_origins() {
    let scratch = ScratchDir::with_returns(
        "kind = 'garch'\n[sampler]\nwarmup = 20\ndraws = 30\n[backtest]\nstart = 151",
    );
    let (_, stderr) = scratch.run_expecting(3, "backtest c.toml --out o --strict");
    assert_contains_all(&stderr, &["did not converge", "t = 150"]);
    assert_eq!(
        scratch.read_table("o/backtest_fits").strings("converged")[0],
        "false"
    );
}

#[test]
fn invalid_backtest_settings_are_refused_with_their_key_and_write_nothing() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", monthly_data_csv(130));
    scratch.write_config("", "kind = 'garch'\nlags = 1");
    for (setting, fragment) in [
        ("start=2030", "outside"),
        ("start=1990", "outside"),
        ("start=soon", "not a time"),
        ("start=2000-05", "too few rows"),
        ("window=4", "longer window"),
        ("window=0", "1"),
        ("horizons=[1,100]", "the data end"),
        ("horizons=[0]", "whole numbers"),
        ("horizons=[1e9]", "whole numbers"),
        ("risk_levels=[0.9]", "0.5"),
        ("refit_every=5", "moving window"),
        ("simulations=1000000000000", "1000000"),
        ("windw=50", "window"),
    ] {
        let (key, _) = setting.split_once('=').unwrap();
        scratch.assert_input_error(
            &format!("backtest c.toml --out o --set backtest.{setting}"),
            &[&format!("backtest.{key}"), fragment],
        );
    }
    assert!(!scratch.path("o").exists());
}
