//! Tests of `summary`, `report`, `export` and `compare` on folders that collect several results:
//! lists of models, panels and backtests.
//!
//! A panel is a data set of many series that are fitted one by one, and a shard is the part of it
//! that one process fits. A list is several `[[model]]` tables in one configuration.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`. Exit code 2 means
//! invalid input.

use std::fs;

use crate::support::*;

const ONE_MODEL: &str = "[model]\nkind = 'homoscedastic'";
const TWO_MODELS: &str = "[[model]]\nname = 'mean'\nkind = 'homoscedastic'\n[[model]]\nname = 'AR/1'\nkind = 'homoscedastic'\nlags = 1";
/// Settings that shorten the tests: short chains and no state paths.
const QUICK_SAMPLER: &str = "[sampler]\nchains = 2\nwarmup = 150\ndraws = 150\n[states]\ndraws = 0";
/// A series name that must be escaped in HTML and in a path.
const AWKWARD_NAME: &str = "<b>é/x";

/// Creates a folder whose `y.csv` has white noise in `a`, a persistent series under `AWKWARD_NAME`
/// and a constant in `flat`. Its `c.toml` fits `models` to the columns that the TOML value `y`
/// selects.
fn scratch_with_three_series(y: &str, models: &str) -> ScratchDir {
    let scratch = ScratchDir::new();
    let mut level = 0.0;
    let mut rows = Vec::new();
    for (t, pair) in normal_noise(120, 3).chunks(2).enumerate() {
        level = 0.9 * level + pair[1];
        rows.push(format!("{},{},{level},1", month_start(t), pair[0]));
    }
    scratch.write(
        "y.csv",
        csv_text(&format!("date,a,{AWKWARD_NAME},flat"), rows),
    );
    write_models_config(&scratch, y, models);
    scratch
}

/// Writes `c.toml`, which fits `models` to the columns of `y.csv` that the TOML value `y` selects.
fn write_models_config(scratch: &ScratchDir, y: &str, models: &str) {
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = {y}\n{models}\n{QUICK_SAMPLER}"),
    );
}

/// Creates a folder whose `c.toml` fits `models` to a panel of the two non-constant series.
fn scratch_with_panel(models: &str) -> ScratchDir {
    scratch_with_three_series(&format!("['a', '{AWKWARD_NAME}']"), models)
}

/// Deletes `o/report.html`, and asserts that `report` writes it again unchanged, with names escaped
/// and with `link_count` links that all lead to files.
fn assert_page_is_regenerated(scratch: &ScratchDir, link_count: usize) {
    let page = scratch.read_text("o/report.html");
    fs::remove_file(scratch.path("o/report.html")).unwrap();
    scratch.run_ok("report o");
    assert_eq!(scratch.read_text("o/report.html"), page);
    assert!(!page.contains("<b>"));
    let targets: Vec<&str> = page
        .split("<a href=\"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
        .collect();
    assert_eq!(targets.len(), link_count);
    for target in targets {
        assert!(scratch.path("o").join(target).is_file(), "{target}");
    }
}

#[test]
fn the_summary_of_a_list_of_models_equals_what_the_run_printed() {
    let scratch = scratch_with_three_series("'a'", TWO_MODELS);
    let printed = scratch.run_json("run c.toml --out o");
    let summary = scratch.run_json("summary o");
    assert_eq!(summary["comparison"], printed["comparison"]);
    assert_eq!(
        summary["models"][1]["parameters"],
        printed["models"][1]["parameters"]
    );
    assert_eq!(
        scratch.run_json("summary o --variables ar")["models"][0]["name"],
        "AR/1"
    );
    scratch.assert_input_error("summary o --variables rho", &["no model has", "`sigma`"]);
    scratch.assert_input_error("forecast o", &["a list of models", "one model"]);
    assert_page_is_regenerated(&scratch, 2);

    scratch.run_ok("export o");
    assert_eq!(scratch.read_text("o/csv/comparison.csv").lines().count(), 3);
    // The file has a header and 150 draws from each of two chains.
    assert_eq!(
        scratch.read_text("o/mean/csv/draws.csv").lines().count(),
        301
    );
    scratch.run_ok("export o --out x --tables summary");
    assert!(
        scratch.path("x/mean/summary.csv").exists() && !scratch.path("x/comparison.csv").exists()
    );
    assert_eq!(
        scratch.run_json("compare o")["comparison"],
        printed["comparison"]
    );

    // This comparison of one model replaces the list's comparison, so `summary` must compute that
    // again.
    scratch.run_ok("compare o/mean");
    assert_eq!(
        scratch.run_json("summary o")["comparison"],
        printed["comparison"]
    );

    write_models_config(&scratch, "'a'", &TWO_MODELS.replace("AR/1", "other"));
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o"),
        &["stale", "comparison.csv"],
    );
    let mut models = scratch.run_json("compare o")["comparison"]
        .as_array()
        .unwrap()
        .clone();
    models.retain(|row| row["model"] != "mean");
    assert!(models.len() == 1 && models[0]["model"] == "other");
}

#[test]
fn a_panel_opens_although_a_series_failed() {
    let scratch = scratch_with_three_series("'*'", ONE_MODEL);
    scratch.run_expecting(2, "run c.toml --out o");
    let summary = scratch.run_json("summary o");
    assert!(summary["fitted"] == 2 && summary["failed"]["flat"].is_string());
    let stored = scratch.read_table("o/summary");
    for (row, mean) in stored.floats("mean").into_iter().enumerate() {
        assert_close(summary["parameters"][row]["mean"].clone(), mean, 0.0);
    }
    assert_contains_all(
        &scratch.run_ok("summary o --hdi"),
        &[AWKWARD_NAME, "sigma", "hdi_lower", "95%"],
    );
    let flags = "--level 0.5 --variables sigma";
    let panel_rows = scratch.run_json(&format!("summary o {flags}"))["parameters"].clone();
    let single_series = scratch.run_json(&format!("summary o/series/a {flags}"));
    // The series are sorted by name, which puts `a` second.
    assert_eq!(panel_rows.as_array().unwrap().len(), 2);
    assert_eq!(
        panel_rows[1]["upper"],
        single_series["parameters"]["sigma"]["upper"]
    );
    scratch.assert_input_error("forecast o", &["a panel", "one series"]);

    fs::remove_file(scratch.path("o/series/a/report.html")).unwrap();
    assert_page_is_regenerated(&scratch, 2);
    scratch.run_ok("export o");
    let series = scratch.read_text("o/csv/series.csv");
    assert!(series.starts_with('\u{feff}') && series.contains(AWKWARD_NAME));
    assert_eq!(scratch.read_text("o/csv/summary.csv").lines().count(), 5);

    scratch.run_ok("run c.toml --out o --shard 1/3 --seed 2 --update");
    assert_contains_all(&scratch.run_stderr("summary o"), &["stale", "merge"]);
    scratch.write("o/summary.parquet", "mine");
    scratch.assert_input_error("summary o", &["damaged", "summary.parquet"]);
}

#[test]
fn a_list_of_panels_merges_and_is_ranked_on_each_series() {
    let scratch = scratch_with_panel(TWO_MODELS);
    scratch.run_ok("run c.toml --out o --shard 1/2");
    scratch.assert_input_error("summary o", &["unfinished panel", "merge"]);
    scratch.assert_input_error("merge o", &["shard 2/2 is missing"]);
    scratch.run_ok("run c.toml --out o --shard 2/2");
    scratch.run_ok("merge o");
    assert_eq!(scratch.run_json("summary o")["models"][1]["fitted"], 2);
    assert_page_is_regenerated(&scratch, 2);
    scratch.run_ok("export o");
    assert!(scratch.path("o/mean/csv/summary.csv").exists());

    scratch.run_ok("compare o");
    let table = scratch.read_table("o/comparison");
    assert_eq!(
        table.strings("series"),
        [AWKWARD_NAME, AWKWARD_NAME, "a", "a"]
    );
    assert_eq!(table.strings("model")[..2], ["AR/1", "mean"]);
    // One model's lag takes the first of the 60 periods from both models.
    assert_eq!(table.floats("observations"), [59.0; 4]);
    assert_eq!(
        table.floats("dic")[1],
        scratch.read_table("o/mean/criteria").floats("dic")[0]
    );
    scratch.assert_input_error("compare o/mean o/mean/series/a", &["a panel", "a run"]);

    // Release 0.3 wrote nothing in the top folder of such a list.
    for file in [
        "models.json",
        "report.html",
        "shard-1-of-2.json",
        "shard-2-of-2.json",
    ] {
        fs::remove_file(scratch.path(&format!("o/{file}"))).unwrap();
    }
    for command in ["merge o", "summary o"] {
        assert_eq!(scratch.run_json(command)["models"][1]["fitted"], 2);
    }
}

#[test]
fn a_backtest_takes_every_column_and_opens() {
    let scratch = scratch_with_three_series("'*'", TWO_MODELS);
    let (_, stderr) = scratch.run_expecting(2, "backtest c.toml --out o");
    assert_contains_all(&stderr, &["series `flat`", "constant"]);
    write_models_config(&scratch, &format!("['a', '{AWKWARD_NAME}']"), TWO_MODELS);
    scratch.run_ok("backtest c.toml --out named");
    let scores = scratch.read_table("o/scores");
    assert_eq!(scores, scratch.read_table("named/scores"));

    let summary = scratch.run_json("summary o");
    assert_close(
        summary["scores"][3]["log_score"].clone(),
        scores.floats("log_score")[3],
        0.0,
    );
    scratch.assert_input_error("summary o --hdi", &["backtest of a panel"]);
    assert_page_is_regenerated(&scratch, 2);
    scratch.run_ok("export o");
    assert_eq!(scratch.read_text("o/csv/scores.csv").lines().count(), 5);
    scratch.run_ok("compare o");
    let ranking = scratch.read_table("o/comparison");
    for column in ["series", "model", "rank", "gap", "gap_se"] {
        assert_eq!(ranking.strings(column), scores.strings(column), "{column}");
    }
}

#[test]
fn separate_backtests_are_ranked_as_one_backtest_of_their_models_is() {
    let fixed_model = |name: &str, sigma: f64| {
        format!(
            "[[model]]\nname = '{name}'\nkind = 'homoscedastic'\nfixed = {{sigma = {sigma}, intercept = 0}}\n"
        )
    };
    let scratch = scratch_with_three_series(
        "'a'",
        &(fixed_model("wide", 3.0) + &fixed_model("right", 1.0)),
    );
    scratch.run_ok("backtest c.toml --out both");
    for (name, sigma) in [("wide", 3.0), ("right", 1.0)] {
        write_models_config(&scratch, "'a'", &fixed_model(name, sigma));
        scratch.run_ok(&format!("backtest c.toml --out {name}"));
    }
    scratch.run_ok("compare wide right --out ranking");
    let ranking = scratch.read_table("ranking/comparison");
    let together = scratch.read_table("both/scores");
    assert_eq!(ranking.strings("model"), ["right", "wide"]);
    for column in ["log_score", "gap", "gap_se"] {
        assert_close(ranking.floats(column)[1], together.floats(column)[1], 1e-9);
    }
    assert_contains_all(&scratch.run_ok("summary ranking"), &["right", "gap_se"]);

    for (change, fragment) in [
        ("backtest.start=2004-01", "periods"),
        ("data.scale=2", "values"),
    ] {
        scratch.run_ok(&format!(
            "backtest c.toml --out other --force --set {change}"
        ));
        scratch.assert_input_error("compare right other", &["different", fragment]);
    }
}

#[test]
fn a_backtest_of_counts_is_not_ranked_against_one_of_densities() {
    let scratch = ScratchDir::new();
    let counts: Vec<f64> = normal_noise(40, 4)
        .iter()
        .map(|z| (6.0 + 2.0 * z).round().abs())
        .collect();
    scratch.write("y.csv", single_column_csv("y", &counts));
    scratch.write_config(
        "",
        "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.9}",
    );
    scratch.run_ok("backtest c.toml --out counts");
    scratch.write_config(
        "",
        "kind = 'homoscedastic'\nfixed = {sigma = 2, intercept = 6}",
    );
    scratch.run_ok("backtest c.toml --out normal");
    scratch.assert_input_error("compare counts normal", &["no scores in common", "counts"]);
}

#[test]
fn null_or_interpolated_intervals_do_not_change_whether_a_backtest_is_of_counts() {
    let scratch = ScratchDir::new();
    let counts: Vec<f64> = (0..60).map(|t| f64::from(2900 + 37 * t % 199)).collect();
    scratch.write("y.csv", single_column_csv("y", &counts));
    // The ends of the intervals at the longer horizon are simulated, and so are not always whole.
    scratch.write_config(
        "",
        "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.9}\n[backtest]\nhorizons = [1, 3]",
    );
    scratch.run_ok("backtest c.toml --out counts");
    assert_eq!(
        scratch.run_json("compare counts --out ranking")["notes"],
        serde_json::json!([])
    );

    // The intervals of the explosive model cannot be computed, and are stored as nulls.
    for (name, ar) in [("walk", "1"), ("explosive", "1e10")] {
        scratch.write_config(
            "",
            &format!(
                "kind = 'homoscedastic'\nlags = 1\nfixed = {{sigma = 1, intercept = 0, ar = {ar}}}"
            ),
        );
        scratch.run_ok(&format!("backtest c.toml --out {name}"));
    }
    scratch.run_ok("compare explosive walk --out ranking");
    let ranking = scratch.read_table("ranking/comparison");
    assert_eq!(ranking.strings("run"), ["walk", "explosive"]);
    assert_eq!(ranking.floats("rank"), [1.0, 2.0]);
}

#[test]
fn the_advice_on_a_backtest_of_a_panel_names_the_backtest_command() {
    let scratch = scratch_with_panel(ONE_MODEL);
    fs::create_dir_all(scratch.path("unfinished/.unfinished-backtest-panel")).unwrap();
    scratch.assert_input_error(
        "summary unfinished",
        &["`tractable backtest CONFIG --resume`"],
    );

    scratch.run_ok("backtest c.toml --out o");
    scratch.run_ok("backtest c.toml --out o --shard 1/2 --seed 2 --update");
    scratch.assert_input_error(
        "backtest c.toml --out o",
        &["hold other results", "`backtest --update`"],
    );
}

#[test]
fn a_damaged_series_is_not_said_to_hold_other_results() {
    let scratch = scratch_with_panel(ONE_MODEL);
    scratch.run_ok("run c.toml --out o --shard 1/1");
    scratch.run_ok("merge o");
    let summary = scratch.read_table("o/summary");
    fs::remove_file(scratch.path("o/series/a/summary.parquet")).unwrap();
    for command in ["merge o", "run c.toml --out o --update"] {
        let (_, stderr) = scratch.run_expecting(2, command);
        assert_contains_all(
            &stderr,
            &[
                "kept as they were",
                "some series cannot be read",
                "summary.parquet",
            ],
        );
        assert!(!stderr.contains("other results"), "{stderr}");
        assert_eq!(scratch.read_table("o/summary"), summary);
    }
}

#[test]
fn mle_and_forecast_folders_are_summarised_and_exported() {
    let scratch = scratch_with_three_series("'a'", ONE_MODEL);
    let estimated = scratch.run_json("mle c.toml --out m");
    assert_eq!(
        scratch.run_json("summary m")["log_likelihood"],
        estimated["log_likelihood"]
    );
    scratch.run_ok("export m");
    assert_eq!(scratch.read_text("m/csv/estimates.csv").lines().count(), 3);
    scratch.run_ok("run c.toml --out o");
    let forecast =
        scratch.run_json("forecast o --horizon 2 --set forecast.simulations=1000 --out f");
    assert_eq!(
        scratch.run_json("summary f")["forecast"],
        forecast["forecast"]
    );
    scratch.run_ok("export f");
    assert_eq!(scratch.read_text("f/csv/forecast.csv").lines().count(), 3);
}
