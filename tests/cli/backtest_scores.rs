//! Tests of which periods a backtest scores, and of how it makes the scores of discrete and
//! continuous models comparable.
//!
//! A probability cannot be ranked against a density. In a list with a model of counts, a continuous
//! model is therefore scored by its probability of the interval from y − ½ to y + ½.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// Returns 200 counts that are mostly zero, so that a fitted normal density at zero exceeds one.
fn rare_counts() -> Vec<f64> {
    let shocks = normal_noise(200, 3).into_iter();
    shocks.map(|shock| f64::from(shock > 1.7)).collect()
}

/// A list of a Poisson model and two nearly identical normal models. The multi-step forecasts of
/// the first normal model are exact, and those of the second are simulated.
const COUNT_AND_NORMAL_MODELS: &str = "[[model]]\nname = 'counts'\nkind = 'gamma-beta'\nfamily = 'poisson'\n\
    [[model]]\nname = 'normal'\nkind = 'homoscedastic'\n\
    [[model]]\nname = 'simulated'\nkind = 'gamma-beta'\nfamily = 'normal'\nfixed = {w = 0.999}";

#[test]
fn a_continuous_model_listed_with_a_count_model_is_scored_by_probabilities() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", &rare_counts()));
    let backtest = "[backtest]\nstart = 181\nhorizons = [1, 2]";
    scratch.write_config("", &format!("{COUNT_AND_NORMAL_MODELS}\n{backtest}"));
    let stderr = scratch.run_stderr("backtest c.toml --out o");
    assert_contains_all(&stderr, &["round to each count", "holds counts"]);
    assert!(!stderr.contains("data.zeros"), "{stderr}");
    let scores = scratch.read_table("o/backtest").floats("log_score");
    // A log probability cannot exceed zero, but the log density of these zeros would.
    assert!(scores.iter().all(|&score| score < 0.02), "{scores:?}");
    // The last two models are nearly the same, and the last is simulated two steps ahead.
    let by_model: Vec<&[f64]> = scores.chunks(scores.len() / 3).collect();
    for (normal, simulated) in by_model[1].iter().zip(by_model[2]) {
        assert_close(simulated.exp(), normal.exp(), 0.05);
    }
}

#[test]
fn densities_are_ranked_against_counts_only_where_the_counts_are_large() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", &rare_counts()));
    scratch.write_config(
        "",
        &format!("{COUNT_AND_NORMAL_MODELS}\n[states]\ndraws = 0"),
    );
    assert_contains_all(
        &scratch.run_ok("run c.toml --out o"),
        &["`normal` gives densities", "backtest"],
    );
    let table = scratch.read_table("o/comparison");
    assert_eq!(table.strings("model")[0], "counts");
    assert_eq!(table.floats("probability")[0], 1.0);
    assert!(table.floats("rank")[1..].iter().all(|rank| rank.is_nan()));

    let large_counts: Vec<f64> = normal_noise(200, 4)
        .iter()
        .map(|z| (900.0 + 30.0 * z).round())
        .collect();
    scratch.write("y.csv", single_column_csv("y", &large_counts));
    scratch.run_ok("run c.toml --out o --force");
    assert_eq!(
        scratch.read_table("o/comparison").floats("rank"),
        [1.0, 2.0, 3.0]
    );
}

#[test]
fn a_period_without_exposure_is_not_scored() {
    let scratch = ScratchDir::new();
    let shocks = normal_noise(60, 5);
    let row = |t: usize| match t {
        52 | 55 => "0,0".to_string(),
        _ => format!("{},2", (20.0 + 4.0 * shocks[t]).round()),
    };
    scratch.write("y.csv", csv_text("y,days", (0..60).map(row)));
    for kind in [
        "kind = 'latent-ar'",
        "kind = 'gamma-beta'\nfamily = 'poisson'",
    ] {
        let backtest = "[backtest]\nstart = 51\nhorizons = [1, 2]";
        scratch.write_config("", &format!("{kind}\nexposure = 'days'\n{backtest}"));
        scratch.run_ok("backtest c.toml --out o --force");
        // There are 10 targets at one step and 9 at two, and two of each have no exposure.
        assert_eq!(
            scratch.read_table("o/scores").floats("forecasts"),
            [8.0, 7.0]
        );
        // Each horizon has two tail probabilities. A sum of two periods is tested even if one of
        // them has no exposure.
        let tests = scratch.read_table("o/risk_tests");
        assert_eq!(tests.floats("forecasts"), [8.0, 8.0, 7.0, 7.0]);
        assert_eq!(tests.floats("cumulative_forecasts"), [8.0, 8.0, 9.0, 9.0]);
        // The Basel zone is null beyond one step.
        assert_eq!(tests.batch.column_by_name("zone").unwrap().null_count(), 2);
    }
    let competing_models = "[[model]]\nkind = 'gamma-beta'\nfamily = 'poisson'\nexposure = 'days'\n\
                  [[model]]\nkind = 'homoscedastic'\n[backtest]\nstart = 51";
    scratch.write_config("", competing_models);
    scratch.run_ok("backtest c.toml --out competing");
    assert_eq!(
        scratch.read_table("competing/scores").floats("forecasts"),
        [8.0, 8.0]
    );
    scratch.run_ok("compare competing --out compared");
}

#[test]
fn the_multi_step_score_of_a_random_walk_does_not_depend_on_its_starting_level() {
    let scratch = ScratchDir::new();
    // So tight a Minnesota prior holds the VAR to a random walk without drift.
    let model = "kind = 'var'\nlags = 1\nintercept_variance = 1e-10\nfixed = {tightness = 1e-6}";
    scratch.write_config(
        "",
        &format!("{model}\n[backtest]\nstart = 80\nhorizons = [8]"),
    );
    let [from_zero, from_thousand] = [0.0, 1000.0].map(|initial_level| {
        let mut levels = [initial_level; 2];
        let mut rows = Vec::new();
        for shocks in normal_noise(200, 6).chunks(2) {
            levels = [levels[0] + shocks[0], levels[1] + shocks[1]];
            rows.push(format!("{},{}", levels[0], levels[1]));
        }
        scratch.write("y.csv", csv_text("y,z", rows));
        scratch.run_ok("backtest c.toml --out o --force --set data.y=['y','z'] --set model.psi=1");
        scratch.read_table("o/scores").floats("log_score")
    });
    // Both backtests use the same random numbers. They differ a little because the prior on the lag
    // coefficients is not quite a point mass.
    for (from_zero, from_thousand) in from_zero.into_iter().zip(from_thousand) {
        assert_close(from_thousand, from_zero, 0.05);
    }
}
