//! Tests of the warning that `forecast` gives when a run's data file has changed since the fit.
//!
//! A panel is many series that are fitted one by one.

use std::fs;

use crate::support::*;

/// A model with no parameter to estimate, and a one-step forecast.
const WHITE_NOISE_MODEL: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[states]\ndraws = 0\n[sampler]\ndraws = 10\n[forecast]\nhorizon = 1\nsimulations = 1000";
/// The phrase that identifies the warning.
const CHANGED_WARNING: &str = "has changed since the fit";

/// Returns a CSV file of monthly rows, with `values` in the column `y` and `z_slope` times the row
/// index in the column `z`.
fn monthly_csv(values: &[f64], z_slope: f64) -> String {
    let row = |(t, y)| format!("{},{y},{}", month_start(t), z_slope * t as f64);
    csv_text("date,y,z", values.iter().enumerate().map(row))
}

#[test]
fn added_revised_and_removed_rows_are_reported_and_other_changes_are_not() {
    let scratch = ScratchDir::new();
    let mut values = normal_noise(32, 1);
    scratch.write("y.csv", monthly_csv(&values[..30], 1.0));
    scratch.write_config("transform = 'diff'", WHITE_NOISE_MODEL);
    scratch.run_ok("run c.toml --out o");
    let first = scratch.run_json("forecast o");
    // This changes only the column `z`, which the run does not use.
    scratch.write("y.csv", monthly_csv(&values[..30], 2.0));
    assert!(!scratch.run_stderr("forecast o").contains(CHANGED_WARNING));

    scratch.write("y.csv", monthly_csv(&values, 1.0));
    assert_contains_all(
        &scratch.run_stderr("forecast o --quiet"),
        &[
            "y.csv",
            CHANGED_WARNING,
            "2 later observations, up to 2002-08-01",
            "as they were, up to 2002-06-01",
            "--update",
        ],
    );
    let later = scratch.run_json("forecast o --out f");
    assert_eq!(later["forecast"], first["forecast"]);
    assert_contains_all(&later["warnings"].to_string(), &[CHANGED_WARNING]);

    scratch.write("y.csv", monthly_csv(&values[..29], 1.0));
    assert_contains_all(
        &scratch.run_stderr("forecast o"),
        &["1 fitted period, the first at 2002-06-01"],
    );
    // One revised value changes two differences.
    values[12] += 0.01;
    scratch.write("y.csv", monthly_csv(&values[..30], 1.0));
    assert_contains_all(
        &scratch.run_stderr("forecast o"),
        &["2 fitted periods, the first at 2001-01-01"],
    );
    scratch.write("y.csv", "date,w\n2000-01-01,1\n");
    assert_contains_all(
        &scratch.run_stderr("forecast o"),
        &[CHANGED_WARNING, "cannot be read"],
    );
    fs::remove_file(scratch.path("y.csv")).unwrap();
    assert!(!scratch.run_stderr("forecast o").contains(CHANGED_WARNING));
}

#[test]
fn the_file_is_found_from_another_working_folder_after_the_project_has_moved() {
    let scratch = ScratchDir::new();
    let values = normal_noise(31, 2);
    scratch.write("p/data/y.csv", monthly_csv(&values[..30], 1.0));
    scratch.write(
        "p/data/c.toml",
        format!("[data]\npath = 'y.csv'\ny = 'y'\n[model]\n{WHITE_NOISE_MODEL}"),
    );
    scratch.run_ok("run p/data/c.toml --out p/o");
    // A forecast rewrites run.json, which must keep the path.
    scratch.run_ok("forecast p/o");
    fs::rename(scratch.path("p"), scratch.path("q")).unwrap();
    scratch.write("q/data/y.csv", monthly_csv(&values, 1.0));
    assert_contains_all(
        &scratch.run_stderr("forecast q/o"),
        &["1 later observation"],
    );

    // If the stored path no longer exists, the file is still found under the path by which the run
    // read it.
    scratch.write("p/data/y.csv", monthly_csv(&values, 1.0));
    fs::rename(scratch.path("q/o"), scratch.path("o")).unwrap();
    assert_contains_all(
        &scratch.run_stderr("forecast o"),
        &["p/data/y.csv", "1 later observation"],
    );
}

#[test]
fn a_series_of_a_panel_is_checked_only_against_its_own_rows() {
    let values = normal_noise(31, 3);
    let wide_csv = |appended_row: &str| monthly_csv(&values[..30], 0.1) + appended_row;
    let long_csv = |appended_row: &str| {
        let rows = (0..60).map(|row| {
            format!(
                "{},{},{}",
                month_start(row / 2),
                ["y", "z"][row % 2],
                values[row / 2]
            )
        });
        csv_text("date,name,y", rows) + appended_row
    };
    for (before, after, data) in [
        (wide_csv(""), wide_csv("2002-07-01,,4\n"), "y = '*'"),
        (
            long_csv(""),
            long_csv("2002-07-01,z,4\n"),
            "y = 'y'\nby = 'name'",
        ),
    ] {
        let scratch = ScratchDir::new();
        scratch.write("y.csv", before);
        scratch.write(
            "c.toml",
            format!("[data]\npath = 'y.csv'\n{data}\n[model]\n{WHITE_NOISE_MODEL}"),
        );
        scratch.run_ok("run c.toml --out o");
        scratch.write("y.csv", after);
        assert!(
            !scratch
                .run_stderr("forecast o/series/y")
                .contains(CHANGED_WARNING)
        );
        assert_contains_all(
            &scratch.run_stderr("forecast o/series/z"),
            &["1 later observation"],
        );
    }
}
