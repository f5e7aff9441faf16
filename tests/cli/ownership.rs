//! Tests that the program replaces only files that it can prove that it wrote, and reports files
//! that have become out of date.
//!
//! The proof is a manifest: the JSON file in an output folder, such as `run.json`, that lists the
//! files written there.

use std::fs;

use crate::support::*;

/// A cheap model whose run also writes state paths and a forecast.
const MODEL: &str =
    "kind = 'homoscedastic'\n[states]\ndraws = 4\n[forecast]\nhorizon = 2\nsimulations = 1000";

#[test]
fn a_users_file_under_the_name_of_a_manifest_proves_nothing() {
    let scratch = Scratch::with_returns(MODEL);
    scratch.ok("run c.toml --out o");
    let commands = [
        ("export o", "export.json", "summary.csv"),
        ("forecast o", "forecast.json", "forecast.parquet"),
        ("compare o o", "comparison.json", "comparison.html"),
        ("mle c.toml --force", "mle.json", "estimates.parquet"),
        ("run c.toml --force", "run.json", "draws.parquet"),
    ];
    for (command, manifest, victim) in commands {
        let newer =
            format!("{{\"format_version\": 7, \"files\": {{\"{victim}\": {{\"bytes\": 4}}}}}}");
        for mine in [
            "{\"a\": 1}\n{\"a\": 2}\n",
            "",
            "{\"fingerprint\": \"x\"}",
            &newer,
        ] {
            scratch.write(&format!("mine/{manifest}"), mine);
            scratch.write(&format!("mine/{victim}"), "mine");
            scratch.refused(&format!("{command} --out mine"), &[manifest]);
            assert_eq!(scratch.text(&format!("mine/{manifest}")), mine);
            assert_eq!(scratch.text(&format!("mine/{victim}")), "mine");
            fs::remove_dir_all(scratch.path("mine")).unwrap();
        }
    }
}

#[test]
fn a_file_that_was_edited_is_kept_until_it_is_moved() {
    let scratch = Scratch::with_returns(MODEL);
    scratch.ok("run c.toml --out o");
    scratch.ok("export o");
    for (file, command) in [
        ("o/csv/summary.csv", "export o"),
        ("o/report.html", "report o"),
        ("o/risk.parquet", "run c.toml --out o --force"),
    ] {
        scratch.write(file, "my notes");
        scratch.refused(
            command,
            &["has changed since tractable wrote it", "Move it away"],
        );
        assert_eq!(scratch.text(file), "my notes");
        fs::remove_file(scratch.path(file)).unwrap();
        scratch.ok(command);
    }
}

/// Creates a folder whose `c.toml` fits a panel of the two white noise series `a` and `b`.
fn panel() -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "y.csv",
        csv(
            "a,b",
            noise(100, 12)
                .chunks(2)
                .map(|pair| format!("{},{}", pair[0], pair[1])),
        ),
    );
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = '*'\n[model]\n{MODEL}"),
    );
    scratch
}

#[test]
fn deleting_the_paths_is_harmless() {
    let single = Scratch::with_returns(MODEL);
    let first = single.ok("run c.toml --out o");
    fs::remove_file(single.path("o/state_draws.parquet")).unwrap();
    assert_eq!(single.ok("run c.toml --out o"), first);

    let panel = panel();
    panel.ok("run c.toml --out o");
    let summary = panel.table("o/summary");
    fs::remove_file(panel.path("o/series/a/state_draws.parquet")).unwrap();
    panel.ok("run c.toml --out o");
    assert_eq!(panel.table("o/summary"), summary);
}

#[test]
fn a_changed_configuration_leaves_the_merged_tables_until_it_is_asked_to_update() {
    let scratch = panel();
    let shards = |code: i32, flags: &str| {
        for shard in ["1/2", "2/2"] {
            scratch.exits(code, &format!("run c.toml --out o --shard {shard}{flags}"));
        }
    };
    shards(0, "");
    scratch.ok("merge o");
    let summary = scratch.table("o/summary");
    shards(2, " --seed 2");
    scratch.refused("merge o", &["no table is written or replaced"]);
    assert_eq!(scratch.table("o/summary"), summary);

    // The appended row changes only the data of series b, so series a must not be fitted again.
    let kept = scratch.read("o/series/a/run.json");
    scratch.write("y.csv", scratch.text("y.csv") + ",1.5\n");
    scratch.refused("run c.toml --out o", &["kept as they were", "--update"]);
    assert_eq!(scratch.table("o/summary"), summary);
    shards(0, " --update");
    scratch.ok("merge o");
    assert!(scratch.table("o/summary") != summary && scratch.read("o/series/a/run.json") == kept);

    scratch.write("o/shard-1-of-2.json", "mine");
    scratch.refused(
        "run c.toml --out o --shard 1/2",
        &["shard-1-of-2.json", "Move it away"],
    );
}

#[test]
fn a_stale_export_is_named() {
    let scratch = Scratch::with_returns(MODEL);
    scratch.ok("run c.toml --out o");
    scratch.ok("export o");
    assert!(!(scratch.told("report o") + &scratch.told("summary o")).contains("stale"));
    let told = scratch.told("forecast o --horizon 3");
    assert!(
        told.contains("stale") && told.contains("`risk.csv`") && !told.contains("`summary.csv`"),
        "{told}"
    );
    assert_mentions(
        &scratch.told("run c.toml --out o --force --seed 2"),
        &["stale", "`summary.csv`", "tractable export"],
    );
    assert_mentions(
        &scratch.told("export o --tables summary"),
        &["are removed", "`risk.csv`"],
    );
    assert!(!scratch.told("summary o").contains("stale"));
}
