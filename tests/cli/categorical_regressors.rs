//! Tests of `data.factors`: categorical regressors that come from the dates or from a column of
//! labels.
//!
//! A factor enters the model as an indicator for each of its levels except the reference level.
//!
//! A panel is many series that are fitted one by one.

use crate::absent_rows::calendar_date;
use crate::support::*;

/// The levels of the factor `region`. `None` must be read as a label, and not as a missing value.
const REGIONS: [&str; 3] = ["south", "None", "west"];

/// Returns the keys of a regression with an intercept of 20 and the fixed `coefficients`, a TOML
/// array, and a three-step forecast.
fn fixed_regression(coefficients: &str) -> String {
    format!(
        "kind = 'homoscedastic'\nfixed = {{sigma = 1, intercept = 20, coef = {coefficients}}}\n\
         [states]\ndraws = 0\n[forecast]\nhorizon = 3"
    )
}

/// Creates a folder whose `y.csv` has 40 rows, dated by `time`, with the series `y` and `z`, a
/// numeric regressor `price` and the labels `region`.
fn scratch_with_times(time: impl Fn(usize) -> String) -> ScratchDir {
    let scratch = ScratchDir::new();
    let values = normal_noise(120, 1);
    let row = |t: usize| {
        let [y, z, price] = [t, t + 40, t + 80].map(|index| values[index]);
        format!("{},{y},{z},{price},{}", time(t), REGIONS[t % 3])
    };
    scratch.write("y.csv", csv_text("date,y,z,price,region", (0..40).map(row)));
    scratch
}

/// Runs `c.toml`, and asserts that the run and a later `forecast` from its folder both have these
/// predictive means.
#[track_caller]
fn assert_forecast_means(scratch: &ScratchDir, means: [f64; 3]) {
    scratch.run_ok("run c.toml --out o --force");
    scratch.run_ok("forecast o --out later");
    for folder in ["o", "later"] {
        let actual = scratch
            .read_table(&format!("{folder}/forecast"))
            .floats("mean");
        for (actual, mean) in actual.into_iter().zip(means) {
            assert_close(actual, mean, 1e-9);
        }
    }
}

#[test]
fn calendar_factors_are_forecast_without_a_future_file() {
    // The 40 days end on a Friday.
    let days = scratch_with_times(calendar_date);
    days.write_config(
        "factors = 'weekday'",
        &fixed_regression("[1, 2, 3, 4, 5, 6]"),
    );
    assert_forecast_means(&days, [25.0, 26.0, 20.0]);
    assert_contains_all(&days.run_ok("check c.toml"), &["weekday=Tue"]);

    // With one holiday, the 40 trading days end on a Monday.
    let trading = scratch_with_times(|t| weekday_date(t + usize::from(t > 6)));
    trading.write_config("factors = 'weekday'", &fixed_regression("[1, 2, 3, 4]"));
    assert_forecast_means(&trading, [21.0, 22.0, 23.0]);

    // The 40 months end in April.
    let months = scratch_with_times(month_start);
    months.write_config("factors = 'quarter'", &fixed_regression("[2, 3, 4]"));
    assert_forecast_means(&months, [22.0, 22.0, 23.0]);
}

#[test]
fn a_column_factor_takes_its_future_levels_from_the_future_file() {
    let scratch = scratch_with_times(month_start);
    scratch.write("f.csv", "region,price\nWest,1\nsouth,0\nNone,2\n");
    // The coefficients are those of `price`, of the second and third regions, and of three
    // quarters. The regions are in alphabetical order (None, south, west) until `west` is put
    // first.
    let model = fixed_regression("[100, 1, 2, 0, 0, 0]") + "\nfuture = 'f.csv'";
    scratch.write_config("x = 'price'\nfactors = ['quarter', 'region']", &model);
    assert_forecast_means(&scratch, [122.0, 21.0, 220.0]);
    let keys = "x = 'price'\nfactors = ['quarter', 'region']\nfactor_levels = {region = 'west'}";
    scratch.write_config(keys, &model);
    assert_forecast_means(&scratch, [120.0, 22.0, 221.0]);

    scratch.write("f.csv", "region,price\nwest,1\neast,0\nwest,2\n");
    scratch.assert_input_error("check c.toml", &["f.csv, row 3", "`east`", "`south`"]);
    scratch.assert_input_error("forecast o --set forecast.future=f.csv", &["`east`"]);
}

#[test]
fn a_var_fits_a_factor_as_it_fits_the_indicators() {
    let scratch = ScratchDir::new();
    let values = normal_noise(60, 2);
    let indicators = |t: usize| format!("{},{}", u8::from(t % 3 == 1), u8::from(t % 3 == 2));
    let regressor_cells = |t: usize| format!("{},{},{}", month_start(t), 10 + t % 3, indicators(t));
    let row = |t: usize| format!("{},{},{}", regressor_cells(t), values[t], values[t + 30]);
    scratch.write("y.csv", csv_text("date,regime,a,b,y,z", (0..30).map(row)));
    scratch.write(
        "f.csv",
        csv_text("date,regime,a,b", (30..33).map(regressor_cells)),
    );
    for (folder, key) in [
        ("factor", "factors = 'regime'"),
        ("by-hand", "x = ['a', 'b']"),
    ] {
        let config = format!(
            "[data]\npath = 'y.csv'\ny = ['y', 'z']\n{key}\n[model]\nkind = 'var'\nlags = 1\n\
             [sampler]\nchains = 1\nwarmup = 30\ndraws = 30\n[states]\ndraws = 0\n\
             [forecast]\nhorizon = 3\nsimulations = 1000\nfuture = 'f.csv'"
        );
        scratch.write("c.toml", config);
        scratch.run_ok(&format!("run c.toml --out {folder}"));
    }
    assert_eq!(
        scratch.read_table("factor/forecast"),
        scratch.read_table("by-hand/forecast")
    );
}

#[test]
fn each_series_of_a_panel_gets_the_factor() {
    let scratch = scratch_with_times(month_start);
    let model = fixed_regression("[1, 2]") + "\nfuture = 'f.csv'";
    // This file has no number or date by which its header could be told from its data.
    scratch.write("f.csv", "region\nwest\nsouth\nNone\n");
    scratch.write_config("factors = 'region'", &model);
    scratch.run_ok("run c.toml --out o --set data.y=['y','z']");
    assert_eq!(
        scratch.read_table("o/series/z/forecast").floats("mean"),
        [22.0, 21.0, 20.0]
    );
}

#[test]
fn a_factor_that_cannot_be_fitted_or_forecast_is_refused() {
    // These 40 Mondays end on 3 October, so the fifth forecast is in a month that was never
    // observed.
    let weeks = scratch_with_times(|t| calendar_date(7 * t));
    let assert_refused = |keys: &str, fragments: &[&str]| {
        weeks.write_config(keys, "kind = 'homoscedastic'\n[forecast]\nhorizon = 5");
        weeks.assert_input_error("check c.toml", fragments);
    };
    assert_refused("factors = 'weekday'", &["1 level", "data.factors"]);
    assert_refused("factors = 'month'", &["forecast period 5", "`Nov`"]);
    assert_refused(
        "factors = 'regoin'",
        &["data.factors", "Did you mean `region`"],
    );
    assert_refused("factors = 'region'", &["future values of `region`."]);
    assert_refused("factors = 'month'\ntime = false", &["data.time"]);
    assert_refused("factors = 'price'\nx = 'price'", &["Name it once"]);
    assert_refused("x = 'region'", &["data.factors"]);
}
