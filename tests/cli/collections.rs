//! Tests of `summary`, `report`, `export` and `compare` on folders that collect several results:
//! lists of models, panels and backtests.
//!
//! A panel is a data set of many series that are fitted one by one, and a shard is the part of it
//! that one process fits.

use std::fs;

use crate::support::*;

const ONE: &str = "[model]\nkind = 'homoscedastic'";
const TWO: &str = "[[model]]\nname = 'mean'\nkind = 'homoscedastic'\n[[model]]\nname = 'AR/1'\nkind = 'homoscedastic'\nlags = 1";
/// Settings that shorten the tests: short chains and no state paths.
const QUICK: &str = "[sampler]\nchains = 2\nwarmup = 150\ndraws = 150\n[states]\ndraws = 0";
/// A series name that must be escaped in HTML and in a path.
const ODD: &str = "<b>é/x";

/// Creates a folder whose `y.csv` has white noise in `a`, a persistent series under `AWKWARD_NAME`
/// and a constant in `flat`. Its `c.toml` fits `models` to the columns that the TOML value `y`
/// selects.
fn project(y: &str, models: &str) -> Scratch {
    let scratch = Scratch::new();
    let mut level = 0.0;
    let mut rows = Vec::new();
    for (t, pair) in noise(120, 3).chunks(2).enumerate() {
        level = 0.9 * level + pair[1];
        rows.push(format!("{},{},{level},1", month(t), pair[0]));
    }
    scratch.write("y.csv", csv(&format!("date,a,{ODD},flat"), rows));
    configure(&scratch, y, models);
    scratch
}

/// Writes `c.toml`, which fits `models` to the columns of `y.csv` that the TOML value `y` selects.
fn configure(scratch: &Scratch, y: &str, models: &str) {
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = {y}\n{models}\n{QUICK}"),
    );
}

/// Creates a folder whose `c.toml` fits `models` to a panel of the two non-constant series.
fn panel(models: &str) -> Scratch {
    project(&format!("['a', '{ODD}']"), models)
}

/// Deletes `o/report.html`, and asserts that `report` writes it again unchanged, with names escaped
/// and with `link_count` links that all lead to files.
fn assert_page_returns(scratch: &Scratch, links: usize) {
    let page = scratch.text("o/report.html");
    fs::remove_file(scratch.path("o/report.html")).unwrap();
    scratch.ok("report o");
    assert_eq!(scratch.text("o/report.html"), page);
    assert!(!page.contains("<b>"));
    let targets: Vec<&str> = page
        .split("<a href=\"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
        .collect();
    assert_eq!(targets.len(), links);
    for target in targets {
        assert!(scratch.path("o").join(target).is_file(), "{target}");
    }
}

#[test]
fn a_list_of_models_opens_as_it_was_printed() {
    let scratch = project("'a'", TWO);
    let printed = scratch.json("run c.toml --out o");
    let summary = scratch.json("summary o");
    assert_eq!(summary["comparison"], printed["comparison"]);
    assert_eq!(
        summary["models"][1]["parameters"],
        printed["models"][1]["parameters"]
    );
    assert_eq!(
        scratch.json("summary o --variables ar")["models"][0]["name"],
        "AR/1"
    );
    scratch.refused("summary o --variables rho", &["no model has", "`sigma`"]);
    scratch.refused("forecast o", &["a list of models", "one model"]);
    assert_page_returns(&scratch, 2);

    scratch.ok("export o");
    assert_eq!(scratch.text("o/csv/comparison.csv").lines().count(), 3);
    assert_eq!(scratch.text("o/mean/csv/draws.csv").lines().count(), 301);
    scratch.ok("export o --out x --tables summary");
    assert!(
        scratch.path("x/mean/summary.csv").exists() && !scratch.path("x/comparison.csv").exists()
    );
    assert_eq!(
        scratch.json("compare o")["comparison"],
        printed["comparison"]
    );

    // This comparison of one model replaces the list's comparison, so `summary` must compute that
    // again.
    scratch.ok("compare o/mean");
    assert_eq!(
        scratch.json("summary o")["comparison"],
        printed["comparison"]
    );

    configure(&scratch, "'a'", &TWO.replace("AR/1", "other"));
    assert_mentions(
        &scratch.told("run c.toml --out o"),
        &["stale", "comparison.csv"],
    );
    let mut models = scratch.json("compare o")["comparison"]
        .as_array()
        .unwrap()
        .clone();
    models.retain(|row| row["model"] != "mean");
    assert!(models.len() == 1 && models[0]["model"] == "other");
}

#[test]
fn a_panel_opens_although_a_series_failed() {
    let scratch = project("'*'", ONE);
    scratch.exits(2, "run c.toml --out o");
    let summary = scratch.json("summary o");
    assert!(summary["fitted"] == 2 && summary["failed"]["flat"].is_string());
    let stored = scratch.table("o/summary");
    for (row, mean) in stored.numbers("mean").into_iter().enumerate() {
        assert_close(summary["parameters"][row]["mean"].clone(), mean, 0.0);
    }
    assert_mentions(
        &scratch.ok("summary o --hdi"),
        &[ODD, "sigma", "hdi_lower", "95%"],
    );
    let flags = "--level 0.5 --variables sigma";
    let narrow = scratch.json(&format!("summary o {flags}"))["parameters"].clone();
    let alone = scratch.json(&format!("summary o/series/a {flags}"));
    assert_eq!(narrow.as_array().unwrap().len(), 2);
    assert_eq!(narrow[1]["upper"], alone["parameters"]["sigma"]["upper"]);
    scratch.refused("forecast o", &["a panel", "one series"]);

    fs::remove_file(scratch.path("o/series/a/report.html")).unwrap();
    assert_page_returns(&scratch, 2);
    scratch.ok("export o");
    let series = scratch.text("o/csv/series.csv");
    assert!(series.starts_with('\u{feff}') && series.contains(ODD));
    assert_eq!(scratch.text("o/csv/summary.csv").lines().count(), 5);

    scratch.ok("run c.toml --out o --shard 1/3 --seed 2 --update");
    assert_mentions(&scratch.told("summary o"), &["stale", "merge"]);
    scratch.write("o/summary.parquet", "mine");
    scratch.refused("summary o", &["damaged", "summary.parquet"]);
}

#[test]
fn a_list_of_panels_merges_and_is_ranked_on_each_series() {
    let scratch = panel(TWO);
    scratch.ok("run c.toml --out o --shard 1/2");
    scratch.refused("summary o", &["unfinished panel", "merge"]);
    scratch.refused("merge o", &["shard 2/2 is missing"]);
    scratch.ok("run c.toml --out o --shard 2/2");
    scratch.ok("merge o");
    assert_eq!(scratch.json("summary o")["models"][1]["fitted"], 2);
    assert_page_returns(&scratch, 2);
    scratch.ok("export o");
    assert!(scratch.path("o/mean/csv/summary.csv").exists());

    scratch.ok("compare o");
    let table = scratch.table("o/comparison");
    assert_eq!(table.texts("series"), [ODD, ODD, "a", "a"]);
    assert_eq!(table.texts("model")[..2], ["AR/1", "mean"]);
    assert_eq!(table.numbers("observations"), [59.0; 4]);
    assert_eq!(
        table.numbers("dic")[1],
        scratch.table("o/mean/criteria").numbers("dic")[0]
    );
    scratch.refused("compare o/mean o/mean/series/a", &["a panel", "a run"]);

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
        assert_eq!(scratch.json(command)["models"][1]["fitted"], 2);
    }
}

#[test]
fn a_backtest_takes_every_column_and_opens() {
    let scratch = project("'*'", TWO);
    let (_, told) = scratch.exits(2, "backtest c.toml --out o");
    assert_mentions(&told, &["series `flat`", "constant"]);
    configure(&scratch, &format!("['a', '{ODD}']"), TWO);
    scratch.ok("backtest c.toml --out named");
    let scores = scratch.table("o/scores");
    assert_eq!(scores, scratch.table("named/scores"));

    let summary = scratch.json("summary o");
    assert_close(
        summary["scores"][3]["log_score"].clone(),
        scores.numbers("log_score")[3],
        0.0,
    );
    scratch.refused("summary o --hdi", &["backtest of a panel"]);
    assert_page_returns(&scratch, 2);
    scratch.ok("export o");
    assert_eq!(scratch.text("o/csv/scores.csv").lines().count(), 5);
    scratch.ok("compare o");
    let ranking = scratch.table("o/comparison");
    for column in ["series", "model", "rank", "gap", "gap_se"] {
        assert_eq!(ranking.texts(column), scores.texts(column), "{column}");
    }
}

#[test]
fn separate_backtests_are_ranked_as_one_backtest_of_their_models_is() {
    let fixed = |name: &str, sigma: f64| {
        format!(
            "[[model]]\nname = '{name}'\nkind = 'homoscedastic'\nfixed = {{sigma = {sigma}, intercept = 0}}\n"
        )
    };
    let scratch = project("'a'", &(fixed("wide", 3.0) + &fixed("right", 1.0)));
    scratch.ok("backtest c.toml --out both");
    for (name, sigma) in [("wide", 3.0), ("right", 1.0)] {
        configure(&scratch, "'a'", &fixed(name, sigma));
        scratch.ok(&format!("backtest c.toml --out {name}"));
    }
    scratch.ok("compare wide right --out ranking");
    let ranking = scratch.table("ranking/comparison");
    let together = scratch.table("both/scores");
    assert_eq!(ranking.texts("model"), ["right", "wide"]);
    for column in ["log_score", "gap", "gap_se"] {
        assert_close(
            ranking.numbers(column)[1],
            together.numbers(column)[1],
            1e-9,
        );
    }
    assert_mentions(&scratch.ok("summary ranking"), &["right", "gap_se"]);

    for (change, mention) in [
        ("backtest.start=2004-01", "periods"),
        ("data.scale=2", "values"),
    ] {
        scratch.ok(&format!(
            "backtest c.toml --out other --force --set {change}"
        ));
        scratch.refused("compare right other", &["different", mention]);
    }
}

#[test]
fn a_backtest_of_counts_is_not_ranked_against_one_of_densities() {
    let scratch = Scratch::new();
    let counts: Vec<f64> = noise(40, 4)
        .iter()
        .map(|z| (6.0 + 2.0 * z).round().abs())
        .collect();
    scratch.write("y.csv", column("y", &counts));
    scratch.configure(
        "",
        "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.9}",
    );
    scratch.ok("backtest c.toml --out counts");
    scratch.configure(
        "",
        "kind = 'homoscedastic'\nfixed = {sigma = 2, intercept = 6}",
    );
    scratch.ok("backtest c.toml --out normal");
    scratch.refused("compare counts normal", &["no scores in common", "counts"]);
}

#[test]
fn estimates_and_forecasts_with_folders_of_their_own_are_shown_and_exported() {
    let scratch = project("'a'", ONE);
    let estimated = scratch.json("mle c.toml --out m");
    assert_eq!(
        scratch.json("summary m")["log_likelihood"],
        estimated["log_likelihood"]
    );
    scratch.ok("export m");
    assert_eq!(scratch.text("m/csv/estimates.csv").lines().count(), 3);
    scratch.refused("report m", &["no page"]);
    scratch.ok("run c.toml --out o");
    let forecast = scratch.json("forecast o --horizon 2 --set forecast.simulations=1000 --out f");
    assert_eq!(scratch.json("summary f")["forecast"], forecast["forecast"]);
    scratch.ok("export f");
    assert_eq!(scratch.text("f/csv/forecast.csv").lines().count(), 3);
}
