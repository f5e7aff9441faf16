//! Tests of level forecasts, which undo the transform and the scale to forecast the column as the
//! file gives it, and of the year-on-year and annualised transforms.

use crate::support::*;

/// A normal model with a mean of 1 and a standard deviation of 2, and a nine-step forecast.
const KNOWN: &str =
    "kind = 'homoscedastic'\nfixed = {intercept = 1, sigma = 2}\n[forecast]\nhorizon = 9";

/// Creates a folder with a monthly index of 31 rows, which is 100 + t² except that its last cell is
/// `last_value`.
fn with_index(data: &str, last: &str) -> Scratch {
    let scratch = Scratch::new();
    let rows = (0..30).map(|t| format!("{},{}", month(t), 100 + t * t));
    scratch.write(
        "y.csv",
        csv("date,y", rows.chain([format!("{},{last}", month(30))])),
    );
    scratch.configure(data, KNOWN);
    scratch
}

#[test]
fn normal_log_returns_give_lognormal_levels_also_from_the_stored_run() {
    let scratch = with_index("transform = 'log-return'\nscale = {y = 100}", "1000");
    assert_mentions(
        &scratch.ok("run c.toml --out o"),
        &["(log-return, times 100)", "scale of the file"],
    );
    scratch.ok("forecast o --out later");
    for folder in ["o", "later"] {
        let levels = scratch.table(&format!("{folder}/level_forecast"));
        assert_eq!(levels.names(), scratch.table("o/forecast").names());
        for (name, score) in [("lower", -1.959_964), ("median", 0.0), ("upper", 1.959_964)] {
            let error = levels.numbers(&format!("{name}_mcse"))[8];
            // The sum of nine log returns has a mean of 0.09 and a standard deviation of 0.06.
            assert_close(
                levels.numbers(name)[8],
                1000.0 * f64::exp(0.09 + 0.06 * score),
                4.5 * error,
            );
        }
    }
}

#[test]
fn a_scale_alone_is_undone_exactly() {
    let scratch = with_index("scale = -4", "1000");
    scratch.ok("run c.toml --out o");
    let levels = scratch.table("o/level_forecast");
    assert_close(
        levels.numbers("lower")[0],
        -(1.0 + 2.0 * 1.959_964) / 4.0,
        1e-6,
    );
    assert_close(levels.numbers("sd")[0], 0.5, 1e-12);
}

#[test]
fn the_yearly_transforms_take_the_year_from_the_dates() {
    for (transform, rows, first) in [
        ("year-on-year", 19, 144.0),
        ("annualized-change", 30, 100.0 * (1.01f64.powi(12) - 1.0)),
    ] {
        let scratch = with_index(&format!("transform = '{transform}'"), "1000");
        scratch.ok("run c.toml --out o");
        let values = scratch.table("o/observations").numbers("y[y]");
        assert_eq!(values.len(), rows);
        assert_close(values[0], first, 1e-9);
        scratch.refused(
            "run c.toml --out p --set data.time=false",
            &[transform, "data.time"],
        );
    }
}

#[test]
fn without_a_last_level_the_table_is_left_out_and_named() {
    let scratch = with_index("transform = 'diff'", "");
    assert_mentions(&scratch.told("run c.toml --out o"), &["no level_forecast"]);
    assert!(!scratch.path("o/level_forecast.parquet").exists());
}
