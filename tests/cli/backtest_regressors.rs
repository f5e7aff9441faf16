//! Tests of backtests with a regressor that is constant in the data of some fits: a step that has
//! not happened yet, or a step or pulse that has left a moving window.

use crate::support::*;

/// Sampler settings that shorten the tests.
const QUICK: &str = "[sampler]\nchains = 2\nwarmup = 300\ndraws = 400";
/// The number of months in the data of `halving_counts_csv`.
const PERIODS: usize = 110;
/// The zero-based first period that is forecast, which is before the regressor first changes.
const START: usize = 96;
/// The zero-based period in which the step regressor first changes.
const FIRST_MOVE: usize = 100;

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
fn halving_counts(unit: f64, is_on: impl Fn(usize) -> bool) -> String {
    let shocks = noise(PERIODS, 1);
    let row = |t: usize| {
        let mean: f64 = if is_on(t) { 50.0 } else { 100.0 };
        let count = (mean + mean.sqrt() * shocks[t]).round();
        format!("{},{count},{}", month(t), unit * f64::from(is_on(t)))
    };
    csv("date,y,x", (0..PERIODS).map(row))
}

#[test]
fn a_step_in_the_tested_period_is_learnt_whatever_its_units() {
    let scratch = Scratch::new();
    for model in MODELS {
        let backtest = format!("[backtest]\nstart = '{}'\nhorizons = [1, 3]", month(START));
        scratch.configure("x = ['x']", &format!("{model}\n{backtest}\n{QUICK}"));
        let [small, large] = [0.01, 1000.0].map(|unit| {
            scratch.write("y.csv", halving_counts(unit, |t| t >= FIRST_MOVE));
            let told = scratch.told("backtest c.toml --out o --force");
            assert_mentions(&told, &["first moves at", &month(FIRST_MOVE)]);
            scratch.table("o/backtest")
        });
        assert!(
            scratch
                .table("o/backtest_fits")
                .texts("reason")
                .contains(&"regressor".into())
        );
        let medians = small.numbers("median");
        for (row, origin) in small.texts("origin").into_iter().enumerate() {
            // The standard deviation is 10 before the step, and one observation determines the new
            // mean to within about 7.
            let expected = if origin < month(FIRST_MOVE) {
                100.0
            } else {
                50.0
            };
            assert!(
                (medians[row] - expected).abs() < 20.0,
                "{model}: {medians:?}"
            );
            assert!(small.numbers("upper")[row] < 150.0, "{model}");
            // The tolerance of one is a tenth of a standard deviation, which is many Monte Carlo
            // errors, and is also the smallest change in a count.
            assert!(
                (large.numbers("median")[row] - medians[row]).abs() <= 1.0,
                "{model}"
            );
        }
        assert!(
            small
                .numbers("log_score")
                .iter()
                .all(|score| score.is_finite())
        );
    }
}

#[test]
fn a_prior_on_the_coefficient_is_used_before_the_regressor_moves() {
    let scratch = Scratch::new();
    scratch.write("y.csv", halving_counts(1.0, |t| t >= FIRST_MOVE));
    let model = "kind = 'homoscedastic'\npriors = {coef = 'normal(-50, 1)'}";
    let backtest = format!("[backtest]\nstart = '{}'", month(FIRST_MOVE));
    scratch.configure("x = ['x']", &format!("{model}\n{backtest}"));
    scratch.ok("backtest c.toml --out o");
    // The mean of 100 periods has a standard error of one.
    assert_close(scratch.table("o/backtest").numbers("median")[0], 50.0, 4.5);
}

#[test]
fn a_pulse_or_a_step_may_leave_a_moving_window() {
    let scratch = Scratch::new();
    let backtest = format!(
        "[backtest]\nstart = '{}'\nwindow = 48\nrefit_every = 8",
        month(START)
    );
    for model in MODELS {
        scratch.configure("x = ['x']", &format!("{model}\n{backtest}\n{QUICK}"));
        for (last_on, expected) in [(50, 100.0), (PERIODS, 50.0)] {
            scratch.write(
                "y.csv",
                halving_counts(1.0, |t| (50..=last_on).contains(&t)),
            );
            scratch.ok("backtest c.toml --out o --force");
            let medians = scratch.table("o/backtest").numbers("median");
            assert!(
                (mean(&medians) - expected).abs() < 10.0,
                "{model}: {medians:?}"
            );
        }
    }
}

#[test]
fn a_regressor_of_the_variance_may_first_move_in_the_tested_period() {
    let scratch = Scratch::new();
    let shocks = noise(200, 2);
    let row = |t: usize| match t {
        ..150 => format!("{},0", shocks[t]),
        _ => format!("{},500", 4.0 * shocks[t]),
    };
    scratch.write("y.csv", csv("y,x", (0..200).map(row)));
    let model = format!("kind = 'homoscedastic'\n[backtest]\nstart = 141\n{QUICK}");
    scratch.configure("variance_x = ['x']", &model);
    scratch.ok("backtest c.toml --out o");
    let upper = scratch.table("o/backtest").numbers("upper");
    // A standard deviation estimated from n values has a relative standard error of 1 / sqrt(2 n).
    assert_close(upper[10] / 1.96, 1.0, 4.5 / 300f64.sqrt());
    assert_close(upper[59] / 1.96, 4.0, 4.0 * 4.5 / 100f64.sqrt());
}

#[test]
fn a_later_value_of_a_regressor_does_not_change_what_was_learnt_of_it() {
    let scratch = Scratch::new();
    let backtest = format!("[backtest]\nstart = '{}'", month(START));
    scratch.configure(
        "x = ['x']",
        &format!("kind = 'homoscedastic'\n{backtest}\n{QUICK}"),
    );
    // Appending `000` to the file turns the last value of the regressor from 1 into 1000.
    let [usual, wild] = ["", "000"].map(|digits| {
        let file = halving_counts(1.0, |t| t >= FIRST_MOVE);
        scratch.write("y.csv", format!("{}{digits}\n", file.trim_end()));
        scratch.ok("backtest c.toml --out o --force");
        scratch.table("o/backtest").numbers("median")
    });
    let last = usual.len() - 1;
    assert_eq!(usual[..last], wild[..last]);
    assert!(wild[last] < -1e4);
}
