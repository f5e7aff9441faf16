//! Tests of the folders that `tractable backtest` writes, and of the commands that read them.
//!
//! A panel is a data set of many series that are fitted one by one. A shard is the part of a panel
//! that one process fits, and `merge` combines the shards.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`. Exit
//! code 2 means invalid input, and 3 means unreliable results.

use crate::support::*;

/// A list of two models, with short chains.
const TWO_MODELS: &str = "[[model]]\nkind = 'homoscedastic'\n[[model]]\nkind = 'local-scale'\n[sampler]\nwarmup = 300\ndraws = 400";

#[test]
fn a_backtest_follows_the_folder_rules_and_coexists_with_a_run() {
    let scratch = ScratchDir::with_returns("kind = 'homoscedastic'\nname = '<b>x</b>'");
    scratch.run_ok("run c.toml");
    let printed = scratch.run_ok("backtest c.toml");
    let dir = "output/c/backtest";
    assert_eq!(scratch.run_ok(&format!("summary {dir}")), printed);
    scratch.run_ok("summary output/c");
    assert_contains_all(&scratch.run_stderr("backtest c.toml"), &["already holds"]);
    scratch.assert_input_error("backtest c.toml --seed 2", &["--force"]);
    scratch.assert_input_error("backtest c.toml --out output/c --force", &["report.html"]);
    scratch.assert_input_error(&format!("summary {dir} --hdi"), &["backtest"]);

    let page = scratch.read_text(&format!("{dir}/report.html"));
    assert!(page.contains("&lt;b&gt;x") && !page.contains("<b>"));
    std::fs::remove_file(scratch.path(&format!("{dir}/report.html"))).unwrap();
    scratch.run_ok(&format!("report {dir}"));
    assert_eq!(scratch.read_text(&format!("{dir}/report.html")), page);

    scratch.run_ok(&format!("export {dir}"));
    // The file has a header and 100 forecasts, since a backtest covers the second half by default.
    assert_eq!(
        scratch
            .read_text(&format!("{dir}/csv/backtest.csv"))
            .lines()
            .count(),
        101
    );
    assert_contains_all(
        &scratch.run_stderr("backtest c.toml --seed 2 --force"),
        &["stale"],
    );
    scratch.write(&format!("{dir}/scores.parquet"), "mine");
    scratch.assert_input_error(&format!("summary {dir}"), &["damaged", "scores.parquet"]);
}

#[test]
fn a_sharded_panel_gives_the_unsharded_tables_and_skips_a_short_series() {
    let scratch = ScratchDir::new();
    let rows = [("a", 120), ("B/c", 110), ("short", 30)]
        .into_iter()
        .zip(1..)
        .flat_map(|((name, count), seed)| {
            simulated_returns(count, seed)
                .into_iter()
                .enumerate()
                .map(move |(t, y)| format!("{},{name},{y}", month_start(t)))
        });
    scratch.write("y.csv", csv_text("date,name,y", rows));
    scratch.write_config(
        "by = 'name'\ntransform = 'demean'",
        &format!("{TWO_MODELS}\n[backtest]\nstart = '2006-01'"),
    );
    // The series `short` ends before the start in month 72. The others have 38 and 48 months to
    // forecast.
    let (_, stderr) = scratch.run_expecting(2, "backtest c.toml --out whole");
    assert_contains_all(&stderr, &["short", "backtest.start"]);
    scratch.run_unchecked("backtest c.toml --out parts --shard 1/2");
    scratch.assert_input_error("merge parts", &["2/2"]);
    scratch.run_unchecked("backtest c.toml --out parts --shard 2/2");
    scratch.run_expecting(2, "merge parts");
    for table in ["backtest", "backtest_risk", "scores", "risk_tests"] {
        assert_eq!(
            scratch.read_table(&format!("parts/{table}")),
            scratch.read_table(&format!("whole/{table}"))
        );
    }
    let scores = scratch.read_table("whole/scores");
    assert_eq!(scores.strings("series"), ["B/c", "B/c", "a", "a"]);
    assert_eq!(scores.floats("rank"), [1.0, 2.0, 1.0, 2.0]);
    assert_eq!(scores.floats("forecasts"), [38.0, 38.0, 48.0, 48.0]);
    scratch.run_ok("summary whole/series/a");
}

#[test]
fn a_model_without_a_posterior_does_not_stop_the_others() {
    let scratch = ScratchDir::new();
    // With a third of the returns exactly zero, the likelihood of `lognormal-sv` is unbounded.
    let with_zeros = simulated_returns(300, 1)
        .into_iter()
        .enumerate()
        .map(|(t, y)| if t % 3 == 0 { 0.0 } else { y });
    scratch.write(
        "y.csv",
        single_column_csv("y", &with_zeros.collect::<Vec<_>>()),
    );
    scratch.write_config(
        "",
        "[[model]]\nkind = 'lognormal-sv'\n[[model]]\nkind = 'homoscedastic'",
    );
    let (_, stderr) = scratch.run_expecting(3, "backtest c.toml --out o");
    assert_contains_all(
        &stderr,
        &["`lognormal-sv`, on the data up to t = 150", "no posterior"],
    );
    assert_eq!(
        scratch.read_table("o/scores").strings("model"),
        ["homoscedastic"]
    );
}
