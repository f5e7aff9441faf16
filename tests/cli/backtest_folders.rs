//! Tests of the folders that `tractable backtest` writes, and of the commands that read them.
//!
//! A panel is a data set of many series that are fitted one by one. A shard is the part of a panel
//! that one process fits, and `merge` combines the shards.

use crate::support::*;

/// A list of two models, with short chains.
const MODELS: &str = "[[model]]\nkind = 'homoscedastic'\n[[model]]\nkind = 'local-scale'\n[sampler]\nwarmup = 300\ndraws = 400";

#[test]
fn a_backtest_follows_the_folder_rules_and_stands_beside_a_run() {
    let scratch = Scratch::with_returns("kind = 'homoscedastic'\nname = '<b>x</b>'");
    scratch.ok("run c.toml");
    let printed = scratch.ok("backtest c.toml");
    let dir = "output/c/backtest";
    assert_eq!(scratch.ok(&format!("summary {dir}")), printed);
    scratch.ok("summary output/c");
    assert_mentions(&scratch.told("backtest c.toml"), &["already holds"]);
    scratch.refused("backtest c.toml --seed 2", &["--force"]);
    scratch.refused("backtest c.toml --out output/c --force", &["report.html"]);
    scratch.refused(&format!("summary {dir} --hdi"), &["backtest"]);

    let page = scratch.text(&format!("{dir}/report.html"));
    assert!(page.contains("&lt;b&gt;x") && !page.contains("<b>"));
    std::fs::remove_file(scratch.path(&format!("{dir}/report.html"))).unwrap();
    scratch.ok(&format!("report {dir}"));
    assert_eq!(scratch.text(&format!("{dir}/report.html")), page);

    scratch.ok(&format!("export {dir}"));
    assert_eq!(
        scratch
            .text(&format!("{dir}/csv/backtest.csv"))
            .lines()
            .count(),
        101
    );
    assert_mentions(
        &scratch.told("backtest c.toml --seed 2 --force"),
        &["stale"],
    );
    scratch.write(&format!("{dir}/scores.parquet"), "mine");
    scratch.refused(&format!("summary {dir}"), &["damaged", "scores.parquet"]);
}

#[test]
fn a_panel_in_shards_gives_the_tables_of_the_whole_and_passes_over_a_short_series() {
    let scratch = Scratch::new();
    let rows = [("a", 120), ("B/c", 110), ("short", 30)]
        .into_iter()
        .zip(1..)
        .flat_map(|((name, count), seed)| {
            returns(count, seed)
                .into_iter()
                .enumerate()
                .map(move |(t, y)| format!("{},{name},{y}", month(t)))
        });
    scratch.write("y.csv", csv("date,name,y", rows));
    scratch.configure(
        "by = 'name'\ntransform = 'demean'",
        &format!("{MODELS}\n[backtest]\nstart = '2006-01'"),
    );
    let (_, told) = scratch.exits(2, "backtest c.toml --out whole");
    assert_mentions(&told, &["short", "backtest.start"]);
    scratch.call("backtest c.toml --out parts --shard 1/2");
    scratch.refused("merge parts", &["2/2"]);
    scratch.call("backtest c.toml --out parts --shard 2/2");
    scratch.exits(2, "merge parts");
    for table in ["backtest", "backtest_risk", "scores", "risk_tests"] {
        assert_eq!(
            scratch.table(&format!("parts/{table}")),
            scratch.table(&format!("whole/{table}"))
        );
    }
    let scores = scratch.table("whole/scores");
    assert_eq!(scores.texts("series"), ["B/c", "B/c", "a", "a"]);
    assert_eq!(scores.numbers("rank"), [1.0, 2.0, 1.0, 2.0]);
    assert_eq!(scores.numbers("forecasts"), [38.0, 38.0, 48.0, 48.0]);
    scratch.ok("summary whole/series/a");
}

#[test]
fn a_model_without_a_posterior_does_not_stop_the_others() {
    let scratch = Scratch::new();
    // With a third of the returns exactly zero, the likelihood of `lognormal-sv` is unbounded.
    let stale = returns(300, 1)
        .into_iter()
        .enumerate()
        .map(|(t, y)| if t % 3 == 0 { 0.0 } else { y });
    scratch.write("y.csv", column("y", &stale.collect::<Vec<_>>()));
    scratch.configure(
        "",
        "[[model]]\nkind = 'lognormal-sv'\n[[model]]\nkind = 'homoscedastic'",
    );
    let (_, told) = scratch.exits(3, "backtest c.toml --out o");
    assert_mentions(
        &told,
        &["`lognormal-sv`, on the data up to t = 150", "no posterior"],
    );
    assert_eq!(scratch.table("o/scores").texts("model"), ["homoscedastic"]);
}
