//! Tests that the program replaces only files that it can prove that it wrote, and reports files
//! that have become out of date.
//!
//! The proof is a manifest: the JSON file in an output folder, such as `run.json`, that lists the
//! files written there. A panel is many series that are fitted one by one, and a shard is the part
//! of it that one process fits.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. Exit code 2 means invalid input.

use std::fs;

use crate::support::*;

/// A cheap model whose run also writes state paths and a forecast.
const QUICK_MODEL: &str =
    "kind = 'homoscedastic'\n[states]\ndraws = 4\n[forecast]\nhorizon = 2\nsimulations = 1000";

#[test]
fn a_users_file_under_the_name_of_a_manifest_proves_nothing() {
    let scratch = ScratchDir::with_returns(QUICK_MODEL);
    scratch.run_ok("run c.toml --out o");
    // Each case is a command, the name of its manifest, and one file that it writes.
    let commands = [
        ("export o", "export.json", "summary.csv"),
        ("forecast o", "forecast.json", "forecast.parquet"),
        ("compare o o", "comparison.json", "comparison.html"),
        ("mle c.toml --force", "mle.json", "estimates.parquet"),
        ("run c.toml --force", "run.json", "draws.parquet"),
    ];
    for (command, manifest, output_file) in commands {
        let newer_manifest = format!(
            "{{\"format_version\": 7, \"files\": {{\"{output_file}\": {{\"bytes\": 4}}}}}}"
        );
        // None of these is a valid manifest, although the last two have some of a manifest's keys.
        for user_contents in [
            "{\"a\": 1}\n{\"a\": 2}\n",
            "",
            "{\"fingerprint\": \"x\"}",
            &newer_manifest,
        ] {
            scratch.write(&format!("mine/{manifest}"), user_contents);
            scratch.write(&format!("mine/{output_file}"), "mine");
            scratch.assert_input_error(&format!("{command} --out mine"), &[manifest]);
            assert_eq!(
                scratch.read_text(&format!("mine/{manifest}")),
                user_contents
            );
            assert_eq!(scratch.read_text(&format!("mine/{output_file}")), "mine");
            fs::remove_dir_all(scratch.path("mine")).unwrap();
        }
    }
}

#[test]
fn a_file_that_was_edited_is_kept_until_it_is_moved() {
    let scratch = ScratchDir::with_returns(QUICK_MODEL);
    scratch.run_ok("run c.toml --out o");
    scratch.run_ok("export o");
    for (file, command) in [
        ("o/csv/summary.csv", "export o"),
        ("o/report.html", "report o"),
        ("o/risk.parquet", "run c.toml --out o --force"),
    ] {
        scratch.write(file, "my notes");
        scratch.assert_input_error(
            command,
            &[
                "has changed since tractable wrote it",
                "Move that file away",
            ],
        );
        assert_eq!(scratch.read_text(file), "my notes");
        fs::remove_file(scratch.path(file)).unwrap();
        scratch.run_ok(command);
    }
}

/// Creates a folder whose `c.toml` fits a panel of the two white noise series `a` and `b`.
fn scratch_with_panel() -> ScratchDir {
    let scratch = ScratchDir::new();
    scratch.write(
        "y.csv",
        csv_text(
            "a,b",
            normal_noise(100, 12)
                .chunks(2)
                .map(|pair| format!("{},{}", pair[0], pair[1])),
        ),
    );
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = '*'\n[model]\n{QUICK_MODEL}"),
    );
    scratch
}

#[test]
fn deleting_the_state_paths_is_harmless() {
    let single = ScratchDir::with_returns(QUICK_MODEL);
    let first = single.run_ok("run c.toml --out o");
    fs::remove_file(single.path("o/state_draws.parquet")).unwrap();
    assert_eq!(single.run_ok("run c.toml --out o"), first);

    let panel = scratch_with_panel();
    panel.run_ok("run c.toml --out o");
    let summary = panel.read_table("o/summary");
    fs::remove_file(panel.path("o/series/a/state_draws.parquet")).unwrap();
    panel.run_ok("run c.toml --out o");
    assert_eq!(panel.read_table("o/summary"), summary);
}

#[test]
fn a_changed_configuration_leaves_the_merged_tables_until_it_is_asked_to_update() {
    let scratch = scratch_with_panel();
    let run_both_shards = |exit_code: i32, flags: &str| {
        for shard in ["1/2", "2/2"] {
            scratch.run_expecting(
                exit_code,
                &format!("run c.toml --out o --shard {shard}{flags}"),
            );
        }
    };
    run_both_shards(0, "");
    scratch.run_ok("merge o");
    let summary = scratch.read_table("o/summary");
    run_both_shards(2, " --seed 2");
    scratch.assert_input_error("merge o", &["no table is written or replaced"]);
    assert_eq!(scratch.read_table("o/summary"), summary);

    // The appended row changes only the data of series b, so series a must not be fitted again.
    let manifest_of_a = scratch.read_bytes("o/series/a/run.json");
    scratch.write("y.csv", scratch.read_text("y.csv") + ",1.5\n");
    scratch.assert_input_error("run c.toml --out o", &["kept as they were", "--update"]);
    assert_eq!(scratch.read_table("o/summary"), summary);
    run_both_shards(0, " --update");
    scratch.run_ok("merge o");
    assert!(
        scratch.read_table("o/summary") != summary
            && scratch.read_bytes("o/series/a/run.json") == manifest_of_a
    );

    scratch.write("o/shard-1-of-2.json", "mine");
    scratch.assert_input_error(
        "run c.toml --out o --shard 1/2",
        &["shard-1-of-2.json", "Move it away"],
    );
}

#[test]
fn a_stale_export_is_reported() {
    let scratch = ScratchDir::with_returns(QUICK_MODEL);
    scratch.run_ok("run c.toml --out o");
    scratch.run_ok("export o");
    assert!(!(scratch.run_stderr("report o") + &scratch.run_stderr("summary o")).contains("stale"));
    let stderr = scratch.run_stderr("forecast o --horizon 3");
    assert!(
        stderr.contains("stale")
            && stderr.contains("`risk.csv`")
            && !stderr.contains("`summary.csv`"),
        "{stderr}"
    );
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o --force --seed 2"),
        &["stale", "`summary.csv`", "tractable export"],
    );
    assert_contains_all(
        &scratch.run_stderr("export o --tables summary"),
        &["are removed", "`risk.csv`"],
    );
    assert!(!scratch.run_stderr("summary o").contains("stale"));
}
