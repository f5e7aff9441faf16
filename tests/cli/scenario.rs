//! Tests of the file of future regressor values, `forecast.future`. Its rows must reach the right
//! series and periods, and whatever cannot be used must be reported.

use crate::support::*;

/// A regression whose mean equals its one regressor, with a two-step forecast that reads `f.csv`.
const MODEL: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0, coef = \
                     1}\n[states]\ndraws = 0\n[forecast]\nhorizon = 2\nfuture = 'f.csv'";

/// Creates a folder with a panel of the sales and prices of stores a and b over 24 months. The last
/// month's sales of store b are missing.
fn stores() -> Scratch {
    let scratch = Scratch::new();
    let y = noise(48, 8);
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
            month(t % 24),
            ["a", "b"][t / 24],
            sales(t),
            t % 5
        )
    };
    scratch.write("y.csv", csv("date,store,y,price", (0..48).map(row)));
    scratch.configure("by = 'store'\nx = 'price'", MODEL);
    scratch
}

#[test]
fn each_series_of_a_panel_gets_its_own_rows() {
    let scratch = stores();
    let dated =
        "date,store,price\n2002-01-01,b,30\n2002-01-01,a,10\n2002-02-01,b,40\n2002-02-01,a,20\n";
    for future in ["Store,price\nb,30\nb,40\na,10\na,20\n", dated] {
        scratch.write("f.csv", future);
        scratch.ok("run c.toml --out o --force");
        let forecast = scratch.table("o/forecast");
        assert_eq!(forecast.numbers("mean"), [10.0, 20.0, 30.0, 40.0]);
        assert_eq!(forecast.texts("time")[2], "2002-01-01");
    }
    scratch.write("f.csv", "store,price\na,1\na,2\nb,3\nb,4\n");
    assert_eq!(
        scratch.json("forecast o/series/b --future f.csv")["forecast"][0]["mean"],
        3.0
    );
}

#[test]
fn a_file_that_does_not_tell_the_series_apart_is_named() {
    let scratch = stores();
    scratch.write("f.csv", "store,price\na,10\na,20\n");
    scratch.refused(
        "run c.toml --out o",
        &["series `b`", "no rows for the series `b`"],
    );
    scratch.write("f.csv", "shop,price\na,10\na,20\nb,30\nb,40\n");
    scratch.refused("check c.toml", &["stack several series under `shop`"]);
    scratch.write("f.csv", "price\n10\n20\n");
    assert_mentions(
        &scratch.told("run c.toml --out shared"),
        &["no column `store`", "same rows"],
    );
}

#[test]
fn what_the_model_cannot_use_is_named() {
    let scratch = Scratch::new();
    let row = |(t, y): (usize, &f64)| format!("{},{y},{}", month(t), t % 5);
    scratch.write(
        "y.csv",
        csv("date,y,price", noise(24, 9).iter().enumerate().map(row)),
    );
    scratch.configure(
        "",
        "kind = 'homoscedastic'\n[forecast]\nhorizon = 2\nfuture = 'f.csv'",
    );
    scratch.write("f.csv", "price\n10\n");
    for command in [
        "check c.toml --quiet",
        "run c.toml --out o --quiet",
        "forecast o --future f.csv --quiet",
    ] {
        assert_mentions(
            &scratch.told(command),
            &["forecast.future", "is not used", "data.x"],
        );
    }
    scratch.configure("x = 'price'", MODEL);
    scratch.write("f.csv", "price,y\n10,5\n20,7\n");
    assert_mentions(
        &scratch.told("check c.toml --quiet"),
        &["not conditioned on future values of y"],
    );
    scratch.write("f.csv", "date,price\n2002-01-01,1\n2002-03-01,2\n");
    scratch.refused("check c.toml", &["row 3", "2002-02-01", "skips it"]);
    scratch.write("f.csv", "date,price\n2002-01-07,1\n2002-01-14,2\n");
    scratch.refused("check c.toml", &["row 3", "rows in between"]);
}
