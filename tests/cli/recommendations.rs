//! Tests of the model that a backtest recommends, and of the reasons that it gives.
//!
//! `write_config` takes further keys of `[data]`, and then the list of models.

use serde_json::Value;

use crate::support::*;

/// Returns the table of a normal model with a fixed mean and standard deviation.
fn normal_model(name: &str, mean: f64, sd: f64) -> String {
    format!(
        "[[model]]\nname = '{name}'\nkind = 'homoscedastic'\n\
         fixed = {{sigma = {sd}, intercept = {mean}}}\n"
    )
}

/// Backtests the `models` on `y` with these keys of `[backtest]`. Returns the contents of
/// `backtest.json`, after checking that the terminal and the page open with its first recommendation.
fn backtest(y: &[f64], models: &[String], settings: &str) -> Value {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", y));
    scratch.write_config(
        "",
        &format!("{}[backtest]\nstart = 301\n{settings}", models.concat()),
    );
    let printed = scratch.run_json("backtest c.toml --out o");
    let manifest: Value = serde_json::from_str(&scratch.read_text("o/backtest.json")).unwrap();
    assert!(manifest.get("recommended").is_some());
    assert_eq!(printed["recommendations"], manifest["recommendations"]);
    assert_eq!(printed["recommended"], manifest["recommended"]);
    let reason = reason(&manifest, 0);
    assert!(printed["answer"].as_str().unwrap().starts_with(reason));
    let opening = reason
        .split('`')
        .next()
        .unwrap()
        .split(". ")
        .next()
        .unwrap();
    assert_contains_all(
        &scratch.read_text("o/report.html"),
        &[&format!("id=answer><p>{opening}")],
    );
    manifest
}

/// Returns the reason for the recommendation at the horizon with this index.
fn reason(manifest: &Value, horizon_index: usize) -> &str {
    manifest["recommendations"][horizon_index]["reason"]
        .as_str()
        .unwrap()
}

#[test]
fn the_true_model_is_recommended_and_a_near_one_is_within_noise() {
    let models = [
        normal_model("narrow", 0.0, 0.7),
        normal_model("true", 0.0, 1.0),
        normal_model("near", 0.0, 1.04),
    ];
    let settings =
        "risk_levels = [0.05]\nhorizons = [1, 2]\nsimulations = 2000\nbaselines = ['ewma']";
    // A true model fails one of the tests on about one sample in six, and this is not such a sample.
    let manifest = backtest(&normal_noise(1_800, 4), &models, settings);
    assert!(
        ["true", "near"].contains(&manifest["recommended"].as_str().unwrap()),
        "{manifest}"
    );
    assert_contains_all(
        reason(&manifest, 0),
        &["joint loss", "within noise", "baseline `ewma`"],
    );
    assert_eq!(manifest["recommendations"][1]["horizon"], 2);
    assert_contains_all(reason(&manifest, 1), &["For the sum of 2 periods, use"]);
}

#[test]
fn nothing_is_recommended_if_nothing_passes_and_a_baseline_can_win() {
    let y = normal_noise(1_800, 1);
    let models = [
        normal_model("narrow", 0.0, 0.7),
        normal_model("wide", 0.0, 1.6),
    ];
    let manifest = backtest(&y, &models, "risk_levels = [0.05]");
    assert_eq!(manifest["recommended"], Value::Null);
    assert_contains_all(reason(&manifest, 0), &["no model passes", "too"]);

    let manifest = backtest(
        &y,
        &models,
        "risk_levels = [0.05]\nbaselines = ['historical']",
    );
    assert_eq!(manifest["recommended"], "historical");
    assert_contains_all(reason(&manifest, 0), &["use the baseline `historical`"]);

    let manifest = backtest(&y, &models, "risk_levels = [0.05]\nrecalibrate = 300");
    assert_contains_all(reason(&manifest, 0), &["with recalibration"]);
}

#[test]
fn a_model_without_every_measure_is_not_recommended() {
    // With these parameters EGARCH is the true model, but its t errors leave it no moments two steps on.
    let egarch = "[[model]]\nkind = 'egarch'\nerrors = 't'\ninitial_variance = 1\nintercept = false\n\
        fixed = {omega = 0, alpha = 0.001, beta = 0.5, gamma = 0, nu = 100}\n";
    let y = normal_noise(900, 1);
    let one_step = backtest(&y, &[egarch.into()], "risk_levels = [0.05]");
    assert_eq!(one_step["recommended"], "egarch");
    let settings = "risk_levels = [0.05]\nhorizons = [1, 2]\nsimulations = 1000";
    let two_steps = backtest(&y, &[egarch.into()], settings);
    assert_eq!(two_steps["recommended"], Value::Null);
    assert_contains_all(
        reason(&two_steps, 0),
        &["no expected shortfall 2 periods ahead"],
    );
}

#[test]
fn without_risk_the_least_crps_is_recommended_at_each_horizon() {
    // The last value is the better guide one step ahead, and the mean twenty steps ahead.
    let mut y = normal_noise(900, 2);
    for t in 1..y.len() {
        y[t] += 0.8 * y[t - 1];
    }
    let levels: Vec<f64> = y.iter().map(|y| 100.0 + y).collect();
    let settings = "horizons = [1, 20]\nsimulations = 1000\nbaselines = ['random-walk']";
    let manifest = backtest(&levels, &[normal_model("mean", 100.0, 1.67)], settings);
    assert_eq!(manifest["recommended"], "random-walk");
    assert_contains_all(
        reason(&manifest, 0),
        &["no model has a lower CRPS", "is clear"],
    );
    assert_eq!(manifest["recommendations"][1]["model"], "mean");
    assert_eq!(manifest["recommendations"][1]["criterion"], "crps");
}

/// Without a breach the smaller value at risk has the lower loss on every day, which is no evidence.
#[test]
fn a_short_record_neither_passes_a_model_nor_gives_it_a_clear_lead() {
    let y: Vec<f64> = (normal_noise(360, 1).iter())
        .map(|y| y.clamp(-1.9, 1.9))
        .collect();
    let models = [
        normal_model("narrow", 0.0, 0.85),
        normal_model("true", 0.0, 1.0),
    ];
    let manifest = backtest(&y, &models, "risk_levels = [0.01]");
    let reason = reason(&manifest, 0);
    assert_contains_all(
        reason,
        &["for now", "too short to confirm", "500 forecasts"],
    );
    assert!(
        !reason.contains("clear") && !reason.contains("pass"),
        "{reason}"
    );
}

#[test]
fn a_candidate_that_is_ruled_out_at_the_shortest_horizon_is_so_at_the_others() {
    // The 5% expected shortfall of the random walk is a gain if the last value exceeds 2.06 standard
    // deviations of a change. For the sum of two periods, it takes 2.31.
    let mut y: Vec<f64> = (normal_noise(360, 1).iter())
        .map(|y| y.clamp(-2.0, 2.0))
        .collect();
    let squared_changes: Vec<f64> = y
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).powi(2))
        .collect();
    y[350] = 2.2 * mean(&squared_changes).sqrt();
    let settings =
        "risk_levels = [0.05]\nhorizons = [1, 2]\nsimulations = 1000\nbaselines = ['random-walk']";
    let manifest = backtest(&y, &[normal_model("true", 0.0, 1.0)], settings);
    assert_contains_all(reason(&manifest, 0), &["it alone", "not always a loss"]);
    assert_contains_all(reason(&manifest, 1), &["it alone"]);
}

#[test]
fn the_answer_and_the_warnings_say_what_could_not_be_tested() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", &normal_noise(80, 1)));
    let settings = "[backtest]\nstart = 51\nhorizons = [1, 10]\nsimulations = 1000";
    scratch.write_config("", &(normal_model("true", 0.0, 1.0) + settings));
    let (_, warnings) = scratch.run_expecting(
        0,
        "backtest c.toml --out all --set backtest.baselines=['historical']",
    );
    assert_contains_all(&warnings, &["starts with 50 values", "1% value at risk"]);
    let printed = scratch.run_json(
        "backtest c.toml --out few --set backtest.exclude=[[56,80]] --set backtest.risk_levels=[]",
    );
    assert_contains_all(
        printed["answer"].as_str().unwrap(),
        &[
            "No forecast 10 periods ahead could be scored",
            "too short to test its intervals",
        ],
    );
    let (output, warnings) = scratch.run_expecting(0, "compare all few");
    assert_contains_all(&(output + &warnings), &["score different targets"]);
}
