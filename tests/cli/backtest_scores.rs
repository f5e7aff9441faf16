//! Tests of which periods a backtest scores, and of how it makes the scores of discrete and
//! continuous models comparable.
//!
//! A probability cannot be ranked against a density. In a list with a model of counts, a continuous
//! model is therefore scored by its probability of the interval from y − ½ to y + ½.

use crate::support::*;

/// Returns 200 counts that are mostly zero, so that a fitted normal density at zero exceeds one.
fn rare_counts() -> Vec<f64> {
    let shocks = noise(200, 3).into_iter();
    shocks.map(|shock| f64::from(shock > 1.7)).collect()
}

/// A list of a Poisson model and two nearly identical normal models. The multi-step forecasts of
/// the first normal model are exact, and those of the second are simulated.
const COUNTS_AND_NORMAL: &str = "[[model]]\nname = 'counts'\nkind = 'gamma-beta'\nfamily = 'poisson'\n\
    [[model]]\nname = 'normal'\nkind = 'homoscedastic'\n\
    [[model]]\nname = 'simulated'\nkind = 'gamma-beta'\nfamily = 'normal'\nfixed = {w = 0.999}";

#[test]
fn a_continuous_rival_of_counts_is_scored_by_probabilities() {
    let scratch = Scratch::new();
    scratch.write("y.csv", column("y", &rare_counts()));
    let backtest = "[backtest]\nstart = 181\nhorizons = [1, 2]";
    scratch.configure("", &format!("{COUNTS_AND_NORMAL}\n{backtest}"));
    let told = scratch.told("backtest c.toml --out o");
    assert_mentions(&told, &["round to each count", "holds counts"]);
    assert!(!told.contains("data.zeros"), "{told}");
    let scores = scratch.table("o/backtest").numbers("log_score");
    assert!(scores.iter().all(|&score| score < 0.02), "{scores:?}");
    // The last two models are nearly the same, and the last is simulated two steps ahead.
    let by_model: Vec<&[f64]> = scores.chunks(scores.len() / 3).collect();
    for (normal, simulated) in by_model[1].iter().zip(by_model[2]) {
        assert_close(simulated.exp(), normal.exp(), 0.05);
    }
}

#[test]
fn densities_are_ranked_against_counts_only_where_the_counts_are_large() {
    let scratch = Scratch::new();
    scratch.write("y.csv", column("y", &rare_counts()));
    scratch.configure("", &format!("{COUNTS_AND_NORMAL}\n[states]\ndraws = 0"));
    assert_mentions(
        &scratch.ok("run c.toml --out o"),
        &["`normal` gives densities", "backtest"],
    );
    let table = scratch.table("o/comparison");
    assert_eq!(table.texts("model")[0], "counts");
    assert_eq!(table.numbers("probability")[0], 1.0);
    assert!(table.numbers("rank")[1..].iter().all(|rank| rank.is_nan()));

    let large: Vec<f64> = noise(200, 4)
        .iter()
        .map(|z| (900.0 + 30.0 * z).round())
        .collect();
    scratch.write("y.csv", column("y", &large));
    scratch.ok("run c.toml --out o --force");
    assert_eq!(
        scratch.table("o/comparison").numbers("rank"),
        [1.0, 2.0, 3.0]
    );
}

#[test]
fn a_period_without_exposure_is_not_scored() {
    let scratch = Scratch::new();
    let shocks = noise(60, 5);
    let row = |t: usize| match t {
        52 | 55 => "0,0".to_string(),
        _ => format!("{},2", (20.0 + 4.0 * shocks[t]).round()),
    };
    scratch.write("y.csv", csv("y,days", (0..60).map(row)));
    for kind in [
        "kind = 'latent-ar'",
        "kind = 'gamma-beta'\nfamily = 'poisson'",
    ] {
        let backtest = "[backtest]\nstart = 51\nhorizons = [1, 2]";
        scratch.configure("", &format!("{kind}\nexposure = 'days'\n{backtest}"));
        scratch.ok("backtest c.toml --out o --force");
        assert_eq!(scratch.table("o/scores").numbers("forecasts"), [8.0, 7.0]);
        let tests = scratch.table("o/risk_tests");
        assert_eq!(tests.numbers("forecasts"), [8.0, 8.0, 7.0, 7.0]);
        assert_eq!(tests.numbers("cumulative_forecasts"), [8.0, 8.0, 9.0, 9.0]);
        // The Basel zone is null beyond one step.
        assert_eq!(tests.batch.column_by_name("zone").unwrap().null_count(), 2);
    }
    let rivals = "[[model]]\nkind = 'gamma-beta'\nfamily = 'poisson'\nexposure = 'days'\n\
                  [[model]]\nkind = 'homoscedastic'\n[backtest]\nstart = 51";
    scratch.configure("", rivals);
    scratch.ok("backtest c.toml --out rivals");
    assert_eq!(
        scratch.table("rivals/scores").numbers("forecasts"),
        [8.0, 8.0]
    );
    scratch.ok("compare rivals --out compared");
}

#[test]
fn the_multi_step_score_of_a_walk_does_not_depend_on_its_origin() {
    let scratch = Scratch::new();
    let model = "kind = 'var'\nlags = 1\nintercept_variance = 1e-10\nfixed = {tightness = 1e-6}";
    scratch.configure(
        "",
        &format!("{model}\n[backtest]\nstart = 80\nhorizons = [8]"),
    );
    let [near, far] = [0.0, 1000.0].map(|origin| {
        let mut levels = [origin; 2];
        let mut rows = Vec::new();
        for shocks in noise(200, 6).chunks(2) {
            levels = [levels[0] + shocks[0], levels[1] + shocks[1]];
            rows.push(format!("{},{}", levels[0], levels[1]));
        }
        scratch.write("y.csv", csv("y,z", rows));
        scratch.ok("backtest c.toml --out o --force --set data.y=['y','z'] --set model.psi=1");
        scratch.table("o/scores").numbers("log_score")
    });
    // Both backtests use the same random numbers. They differ a little because the prior on the lag
    // coefficients is not quite a point mass.
    for (near, far) in near.into_iter().zip(far) {
        assert_close(far, near, 0.05);
    }
}
