//! Assertions shared by the unit tests.

use crate::stats;

/// Independent draws must average to `expected` within 4.5 Monte Carlo standard errors.
#[track_caller]
pub fn assert_mean(draws: impl IntoIterator<Item = f64>, expected: f64, what: &str) {
    let draws: Vec<f64> = draws.into_iter().collect();
    let error = stats::standard_error(&draws);
    assert_close(
        stats::mean(&draws),
        expected,
        4.5 * error + 1e-12 * expected.abs(),
        what,
    );
}

/// `what` names the quantity in the message of a failure.
#[track_caller]
pub fn assert_close(got: f64, expected: f64, tolerance: f64, what: &str) {
    assert!(
        (got - expected).abs() <= tolerance,
        "{what}: {got} is not {expected} within {tolerance:e}"
    );
}

/// Property tests run on a fixed seed and leave no files behind.
pub fn property_config() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
