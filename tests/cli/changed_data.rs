//! Tests of the warning that `forecast` gives when a run's data file has changed since the fit.

use std::fs;

use crate::support::*;

/// A model with no parameter to estimate, and a one-step forecast.
const MODEL: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[states]\ndraws = 0\n[sampler]\ndraws = 10\n[forecast]\nhorizon = 1\nsimulations = 1000";
/// The phrase that identifies the warning.
const CHANGED: &str = "has changed since the fit";

/// Returns a CSV file of monthly rows, with `values` in the column `y` and `z_slope` times the row
/// index in the column `z`.
fn monthly(values: &[f64], other: f64) -> String {
    let row = |(t, y)| format!("{},{y},{}", month(t), other * t as f64);
    csv("date,y,z", values.iter().enumerate().map(row))
}

#[test]
fn later_revised_and_lost_rows_are_named_and_other_changes_are_not() {
    let scratch = Scratch::new();
    let mut values = noise(32, 1);
    scratch.write("y.csv", monthly(&values[..30], 1.0));
    scratch.configure("transform = 'diff'", MODEL);
    scratch.ok("run c.toml --out o");
    let first = scratch.json("forecast o");
    scratch.write("y.csv", monthly(&values[..30], 2.0));
    assert!(!scratch.told("forecast o").contains(CHANGED));

    scratch.write("y.csv", monthly(&values, 1.0));
    assert_mentions(
        &scratch.told("forecast o --quiet"),
        &[
            "y.csv",
            CHANGED,
            "2 later observations, up to 2002-08-01",
            "as they were, up to 2002-06-01",
            "--update",
        ],
    );
    let later = scratch.json("forecast o --out f");
    assert_eq!(later["forecast"], first["forecast"]);
    assert_mentions(&later["warnings"].to_string(), &[CHANGED]);

    scratch.write("y.csv", monthly(&values[..29], 1.0));
    assert_mentions(
        &scratch.told("forecast o"),
        &["1 fitted period, the first at 2002-06-01"],
    );
    values[12] += 0.01;
    scratch.write("y.csv", monthly(&values[..30], 1.0));
    assert_mentions(
        &scratch.told("forecast o"),
        &["2 fitted periods, the first at 2001-01-01"],
    );
    scratch.write("y.csv", "date,w\n2000-01-01,1\n");
    assert_mentions(&scratch.told("forecast o"), &[CHANGED, "cannot be read"]);
    fs::remove_file(scratch.path("y.csv")).unwrap();
    assert!(!scratch.told("forecast o").contains(CHANGED));
}

#[test]
fn the_file_is_found_from_another_working_folder_after_the_project_has_moved() {
    let scratch = Scratch::new();
    let values = noise(31, 2);
    scratch.write("p/data/y.csv", monthly(&values[..30], 1.0));
    scratch.write(
        "p/data/c.toml",
        format!("[data]\npath = 'y.csv'\ny = 'y'\n[model]\n{MODEL}"),
    );
    scratch.ok("run p/data/c.toml --out p/o");
    // A forecast rewrites run.json, which must keep the path.
    scratch.ok("forecast p/o");
    fs::rename(scratch.path("p"), scratch.path("q")).unwrap();
    scratch.write("q/data/y.csv", monthly(&values, 1.0));
    assert_mentions(&scratch.told("forecast q/o"), &["1 later observation"]);

    // If the stored path no longer exists, the file is still found under the path by which the run
    // read it.
    scratch.write("p/data/y.csv", monthly(&values, 1.0));
    fs::rename(scratch.path("q/o"), scratch.path("o")).unwrap();
    assert_mentions(
        &scratch.told("forecast o"),
        &["p/data/y.csv", "1 later observation"],
    );
}

#[test]
fn a_series_of_a_panel_minds_only_its_own_rows() {
    let values = noise(31, 3);
    let wide = |last: &str| monthly(&values[..30], 0.1) + last;
    let long = |last: &str| {
        let rows = (0..60).map(|row| {
            format!(
                "{},{},{}",
                month(row / 2),
                ["y", "z"][row % 2],
                values[row / 2]
            )
        });
        csv("date,name,y", rows) + last
    };
    for (before, after, data) in [
        (wide(""), wide("2002-07-01,,4\n"), "y = '*'"),
        (long(""), long("2002-07-01,z,4\n"), "y = 'y'\nby = 'name'"),
    ] {
        let scratch = Scratch::new();
        scratch.write("y.csv", before);
        scratch.write(
            "c.toml",
            format!("[data]\npath = 'y.csv'\n{data}\n[model]\n{MODEL}"),
        );
        scratch.ok("run c.toml --out o");
        scratch.write("y.csv", after);
        assert!(!scratch.told("forecast o/series/y").contains(CHANGED));
        assert_mentions(
            &scratch.told("forecast o/series/z"),
            &["1 later observation"],
        );
    }
}
