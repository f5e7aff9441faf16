//! Tests of the file of future regressor values, `forecast.future`. Its rows must reach the right
//! series and periods, and whatever cannot be used must be reported.
//!
//! A panel is many series that are fitted one by one. `write_config` takes further keys of
//! `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// A regression whose mean equals its one regressor, with a two-step forecast that reads `f.csv`.
const IDENTITY_REGRESSION: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0, coef = \
                     1}\n[states]\ndraws = 0\n[forecast]\nhorizon = 2\nfuture = 'f.csv'";

/// Creates a folder with a panel of the sales and prices of stores a and b over 24 months. The last
/// month's sales of store b are missing.
fn scratch_with_two_stores() -> ScratchDir {
    let scratch = ScratchDir::new();
    let y = normal_noise(48, 8);
    let sales = |t: usize| {
        if t == 47 {
            String::new()
        } else {
            y[t].to_string()
        }
    };
    let row = |t: usize| {
        format!(
            "{},{},{},{}",
            month_start(t % 24),
            ["a", "b"][t / 24],
            sales(t),
            t % 5
        )
    };
    scratch.write("y.csv", csv_text("date,store,y,price", (0..48).map(row)));
    scratch.write_config("by = 'store'\nx = 'price'", IDENTITY_REGRESSION);
    scratch
}

#[test]
fn each_series_of_a_panel_gets_its_own_rows() {
    let scratch = scratch_with_two_stores();
    let dated =
        "date,store,price\n2002-01-01,b,30\n2002-01-01,a,10\n2002-02-01,b,40\n2002-02-01,a,20\n";
    for future in ["Store,price\nb,30\nb,40\na,10\na,20\n", dated] {
        scratch.write("f.csv", future);
        scratch.run_ok("run c.toml --out o --force");
        let forecast = scratch.read_table("o/forecast");
        assert_eq!(forecast.floats("mean"), [10.0, 20.0, 30.0, 40.0]);
        assert_eq!(forecast.strings("time")[2], "2002-01-01");
    }
    scratch.write("f.csv", "store,price\na,1\na,2\nb,3\nb,4\n");
    assert_eq!(
        scratch.run_json("forecast o/series/b --future f.csv")["forecast"][0]["mean"],
        3.0
    );
}

#[test]
fn a_future_file_that_does_not_identify_each_series_is_reported() {
    let scratch = scratch_with_two_stores();
    scratch.write("f.csv", "store,price\na,10\na,20\n");
    scratch.assert_input_error(
        "run c.toml --out o",
        &["series `b`", "no rows for the series `b`"],
    );
    scratch.write("f.csv", "shop,price\na,10\na,20\nb,30\nb,40\n");
    scratch.assert_input_error(
        "check c.toml",
        &["stack several series, labelled in the column `shop`"],
    );
    scratch.write("f.csv", "price\n10\n20\n");
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out shared"),
        &["no column `store`", "same rows"],
    );
}

#[test]
fn future_values_that_the_model_cannot_use_are_reported() {
    let scratch = ScratchDir::new();
    let row = |(t, y): (usize, &f64)| format!("{},{y},{}", month_start(t), t % 5);
    scratch.write(
        "y.csv",
        csv_text(
            "date,y,price",
            normal_noise(24, 9).iter().enumerate().map(row),
        ),
    );
    scratch.write_config(
        "",
        "kind = 'homoscedastic'\n[forecast]\nhorizon = 2\nfuture = 'f.csv'",
    );
    scratch.write("f.csv", "price\n10\n");
    for command in [
        "check c.toml --quiet",
        "run c.toml --out o --quiet",
        "forecast o --future f.csv --quiet",
    ] {
        assert_contains_all(
            &scratch.run_stderr(command),
            &["forecast.future", "is not used", "data.x"],
        );
    }
    scratch.write_config("x = 'price'", IDENTITY_REGRESSION);
    scratch.write("f.csv", "price,y\n10,5\n20,7\n");
    assert_contains_all(
        &scratch.run_stderr("check c.toml --quiet"),
        &["not conditioned on future values of y"],
    );
    scratch.write("f.csv", "date,price\n2002-01-01,1\n2002-03-01,2\n");
    scratch.assert_input_error("check c.toml", &["row 3", "2002-02-01", "skips it"]);
    scratch.write("f.csv", "date,price\n2002-01-07,1\n2002-01-14,2\n");
    scratch.assert_input_error("check c.toml", &["row 3", "rows in between"]);
}
