//! Tests of panels, in which one configuration fits many series one by one.
//!
//! A long file stacks the series under a column of names, and a wide file has a column for each. A
//! shard is the part of a panel that one process fits.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`. Exit code 2 means
//! invalid input.

use std::fs;

use crate::support::*;

/// A GARCH model with few state paths and a cheap forecast.
const QUICK_GARCH: &str =
    "kind = 'garch'\n[states]\ndraws = 4\n[forecast]\nhorizon = 2\nsimulations = 1000\ndraws = 20";
/// Series names that cannot all be used as folder names as they are: two have slashes, two differ
/// only in case, and one is reserved on Windows.
const AWKWARD_NAMES: [&str; 5] = ["../../escape", "AAA", "a/b", "aaa", "nul"];

/// Creates a folder with a long file in date order, which has 120 returns for each of
/// `AWKWARD_NAMES`. If `with_constant_series` is set, it also has the series `flat`, which cannot
/// be fitted.
fn scratch_with_long_panel(with_constant_series: bool) -> ScratchDir {
    let scratch = ScratchDir::new();
    let mut series: Vec<_> = AWKWARD_NAMES
        .iter()
        .zip(1..)
        .map(|(name, seed)| (*name, simulated_returns(120, seed)))
        .collect();
    if with_constant_series {
        series.push(("flat", vec![1.0; 120]));
    }
    let rows = (0..120).flat_map(|t| {
        series
            .iter()
            .map(move |(name, y)| format!("{},{name},{}\n", month_start(t), y[t]))
    });
    scratch.write(
        "y.csv",
        "date,ticker,y\n".to_string() + &rows.collect::<String>(),
    );
    scratch.write_config("by = 'ticker'", QUICK_GARCH);
    scratch
}

#[test]
fn a_bad_series_is_reported_and_a_second_run_does_only_what_is_missing() {
    let scratch = scratch_with_long_panel(true);
    scratch.assert_input_error("run c.toml --out deep/o", &["series `flat`", "constant"]);
    let series = scratch.read_table("deep/o/series");
    let summary = scratch.read_table("deep/o/summary");
    assert_eq!(
        series
            .strings("status")
            .iter()
            .filter(|status| *status == "failed")
            .count(),
        1
    );
    // Each fitted series has four parameters, and four rows of risk: two horizons at two levels.
    assert_eq!(
        summary
            .strings("series")
            .into_iter()
            .step_by(4)
            .collect::<Vec<_>>(),
        AWKWARD_NAMES
    );
    assert_eq!(scratch.read_table("deep/o/risk").batch.num_rows(), 5 * 4);
    // No name has led outside `series/`, and no two names share a folder.
    assert_eq!(
        [
            fs::read_dir(scratch.path("deep")),
            fs::read_dir(scratch.path("deep/o/series"))
        ]
        .map(|entries| entries.unwrap().count()),
        [1, 5]
    );

    let folders = series.strings("folder");
    let first_manifest = scratch.read_bytes(&format!("deep/o/{}/run.json", folders[0]));
    fs::remove_dir_all(scratch.path(&format!("deep/o/{}", folders[1]))).unwrap();
    scratch.run_expecting(2, "run c.toml --out deep/o");
    assert_eq!(
        (
            scratch.read_bytes(&format!("deep/o/{}/run.json", folders[0])),
            &scratch.read_table("deep/o/summary")
        ),
        (first_manifest, &summary)
    );
    scratch.assert_input_error("run c.toml --out deep/o --seed 2", &["--force"]);
    assert_eq!(scratch.read_table("deep/o/summary"), summary);
}

#[test]
fn shards_and_the_wide_form_give_the_draws_of_one_machine() {
    let scratch = scratch_with_long_panel(false);
    scratch.run_ok("run c.toml --out whole");
    scratch.run_ok("run c.toml --out first --shard 1/2");
    scratch.assert_input_error("merge first", &["shard 2/2 is missing"]);
    scratch.run_ok("run c.toml --out other --shard 2/2 --seed 9");
    scratch.assert_input_error("merge first other", &["not of the same"]);
    scratch.run_ok("run c.toml --out second --shard 2/2 --threads 1");
    scratch.run_ok("merge first second --out merged");
    for table in ["summary", "criteria", "risk"] {
        assert_eq!(
            scratch.read_table(&format!("merged/{table}")),
            scratch.read_table(&format!("whole/{table}"))
        );
    }
    assert_eq!(
        scratch.run_json("init y.csv")["configuration"]["data"]["by"],
        "ticker"
    );

    // `AAA` has the same values as in the long file, where it is second. A series' seed depends
    // only on the run's seed and its name, so its four posterior means must be the same too.
    let rows = simulated_returns(120, 2)
        .into_iter()
        .zip(simulated_returns(120, 9))
        .map(|(a, b)| format!("{a},{b}\n"));
    scratch.write(
        "y.csv",
        "AAA,other\n".to_string() + &rows.collect::<String>(),
    );
    scratch.write_config("", QUICK_GARCH);
    assert_eq!(
        scratch.run_json("run c.toml --out wide --set data.y=*")["fitted"],
        2
    );
    assert_eq!(
        scratch.read_table("wide/summary").floats("mean")[..4],
        scratch.read_table("whole/summary").floats("mean")[4..8]
    );
}
