//! Tests of backtests with a regressor that is constant in the data of some fits: a step that has
//! not happened yet, or a step or pulse that has left a moving window.

use crate::support::*;

/// Sampler settings that shorten the tests.
const QUICK_SAMPLER: &str = "[sampler]\nchains = 2\nwarmup = 300\ndraws = 400";
/// The number of months in the data of `halving_counts_csv`.
const PERIODS: usize = 110;
/// The zero-based first period that is forecast, which is before the regressor first changes.
const BACKTEST_START: usize = 96;
/// The zero-based period in which the step regressor first changes.
const STEP_PERIOD: usize = 100;

/// One model for each way in which a regressor can enter the mean.
const MODELS: [&str; 8] = [
    "kind = 'gamma-beta'\nfamily = 'poisson'",
    "kind = 'latent-ar'",
    "kind = 'homoscedastic'\nlags = 1",
    "kind = 'garch'",
    "kind = 'dlm'\nvariance = 'constant'\nstatic = 'x'",
    "kind = 'var'\nlags = 1\nown_lag = 0",
    "kind = 'tvp-var'\nlags = 1\ndrift = 'none'\nn0 = 1e-10",
    "kind = 'tvp-var'\nlags = 1\nprior = 'minnesota'\nown_lag = 0",
];

/// Returns a CSV file of monthly counts `y` and a regressor `x`. The counts have a mean of 100 and
/// a standard deviation of 10, and `x` is zero. In the periods where `is_on` holds, the mean and
/// the variance are halved and `x` is `unit`.
fn halving_counts_csv(unit: f64, is_on: impl Fn(usize) -> bool) -> String {
    let shocks = normal_noise(PERIODS, 1);
    let row = |t: usize| {
        let mean: f64 = if is_on(t) { 50.0 } else { 100.0 };
        let count = (mean + mean.sqrt() * shocks[t]).round();
        format!("{},{count},{}", month_start(t), unit * f64::from(is_on(t)))
    };
    csv_text("date,y,x", (0..PERIODS).map(row))
}

#[test]
fn a_step_in_the_tested_period_is_learnt_whatever_its_units() {
    let scratch = ScratchDir::new();
    for model in MODELS {
        let backtest = format!(
            "[backtest]\nstart = '{}'\nhorizons = [1, 3]",
            month_start(BACKTEST_START)
        );
        scratch.write_config(
            "x = ['x']",
            &format!("{model}\n{backtest}\n{QUICK_SAMPLER}"),
        );
        let [small_units, large_units] = [0.01, 1000.0].map(|unit| {
            scratch.write("y.csv", halving_counts_csv(unit, |t| t >= STEP_PERIOD));
            let stderr = scratch.run_stderr("backtest c.toml --out o --force");
            assert_contains_all(&stderr, &["is constant until", &month_start(STEP_PERIOD)]);
            scratch.read_table("o/backtest")
        });
        assert!(
            scratch
                .read_table("o/backtest_fits")
                .strings("reason")
                .contains(&"regressor".into())
        );
        let medians = small_units.floats("median");
        for (row, origin) in small_units.strings("origin").into_iter().enumerate() {
            // The standard deviation is 10 before the step, and one observation determines the new
            // mean to within about 7.
            let expected = if origin < month_start(STEP_PERIOD) {
                100.0
            } else {
                50.0
            };
            assert!(
                (medians[row] - expected).abs() < 20.0,
                "{model}: {medians:?}"
            );
            assert!(small_units.floats("upper")[row] < 150.0, "{model}");
            // The tolerance of one is a tenth of a standard deviation, which is many Monte Carlo
            // errors, and is also the smallest change in a count.
            assert!(
                (large_units.floats("median")[row] - medians[row]).abs() <= 1.0,
                "{model}"
            );
        }
        assert!(
            small_units
                .floats("log_score")
                .iter()
                .all(|score| score.is_finite())
        );
    }
}

#[test]
fn a_prior_on_the_coefficient_is_used_before_the_regressor_moves() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", halving_counts_csv(1.0, |t| t >= STEP_PERIOD));
    let model = "kind = 'homoscedastic'\npriors = {coef = 'normal(-50, 1)'}";
    let backtest = format!("[backtest]\nstart = '{}'", month_start(STEP_PERIOD));
    scratch.write_config("x = ['x']", &format!("{model}\n{backtest}"));
    scratch.run_ok("backtest c.toml --out o");
    // The mean of 100 periods has a standard error of one.
    assert_close(
        scratch.read_table("o/backtest").floats("median")[0],
        50.0,
        4.5,
    );
}

#[test]
fn a_pulse_or_a_step_may_leave_a_moving_window() {
    let scratch = ScratchDir::new();
    let backtest = format!(
        "[backtest]\nstart = '{}'\nwindow = 48\nrefit_every = 8",
        month_start(BACKTEST_START)
    );
    for model in MODELS {
        scratch.write_config(
            "x = ['x']",
            &format!("{model}\n{backtest}\n{QUICK_SAMPLER}"),
        );
        // The first case is a pulse in period 50, and the second is a step from that period on.
        for (last_on, expected) in [(50, 100.0), (PERIODS, 50.0)] {
            scratch.write(
                "y.csv",
                halving_counts_csv(1.0, |t| (50..=last_on).contains(&t)),
            );
            scratch.run_ok("backtest c.toml --out o --force");
            let medians = scratch.read_table("o/backtest").floats("median");
            assert!(
                (mean(&medians) - expected).abs() < 10.0,
                "{model}: {medians:?}"
            );
        }
    }
}

#[test]
fn a_regressor_of_the_variance_may_first_move_in_the_tested_period() {
    let scratch = ScratchDir::new();
    let shocks = normal_noise(200, 2);
    let row = |t: usize| match t {
        ..150 => format!("{},0", shocks[t]),
        _ => format!("{},500", 4.0 * shocks[t]),
    };
    scratch.write("y.csv", csv_text("y,x", (0..200).map(row)));
    let model = format!("kind = 'homoscedastic'\n[backtest]\nstart = 141\n{QUICK_SAMPLER}");
    scratch.write_config("variance_x = ['x']", &model);
    scratch.run_ok("backtest c.toml --out o");
    let upper = scratch.read_table("o/backtest").floats("upper");
    // Row 10 is the first period of the step, which is forecast from the 150 before it. Row 59 is
    // the last period, when about 50 have had the standard deviation of 4.
    // A standard deviation estimated from n values has a relative standard error of 1 / sqrt(2 n).
    assert_close(upper[10] / 1.96, 1.0, 4.5 / 300f64.sqrt());
    assert_close(upper[59] / 1.96, 4.0, 4.0 * 4.5 / 100f64.sqrt());
}

#[test]
fn a_later_value_of_a_regressor_does_not_change_what_was_learnt_of_it() {
    let scratch = ScratchDir::new();
    let backtest = format!("[backtest]\nstart = '{}'", month_start(BACKTEST_START));
    scratch.write_config(
        "x = ['x']",
        &format!("kind = 'homoscedastic'\n{backtest}\n{QUICK_SAMPLER}"),
    );
    // Appending `000` to the file turns the last value of the regressor from 1 into 1000.
    let [baseline, with_outlier] = ["", "000"].map(|extra_digits| {
        let file = halving_counts_csv(1.0, |t| t >= STEP_PERIOD);
        scratch.write("y.csv", format!("{}{extra_digits}\n", file.trim_end()));
        scratch.run_ok("backtest c.toml --out o --force");
        scratch.read_table("o/backtest").floats("median")
    });
    let last = baseline.len() - 1;
    assert_eq!(baseline[..last], with_outlier[..last]);
    // The regressor is known in its own period, so a coefficient near −50 multiplies the 1000.
    assert!(with_outlier[last] < -1e4);
}
