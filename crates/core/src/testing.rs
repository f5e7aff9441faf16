//! Assertions and settings that the unit tests of all crates share.

use crate::stats;

/// Asserts that the mean of independent `draws` is within 4.5 Monte Carlo standard errors of
/// `expected`. `label` names the quantity in the failure message.
///
/// Under the normal approximation, correct draws fail about once in 150,000 tests. A further
/// relative tolerance of 1e-12 allows for rounding if the draws are constant.
#[track_caller]
pub fn assert_mean(draws: impl IntoIterator<Item = f64>, expected: f64, label: &str) {
    let draws: Vec<f64> = draws.into_iter().collect();
    let standard_error = stats::standard_error(&draws);
    assert_close(
        stats::mean(&draws),
        expected,
        4.5 * standard_error + 1e-12 * expected.abs(),
        label,
    );
}

/// Asserts that `actual` is within the absolute `tolerance` of `expected`. `label` names the
/// quantity in the failure message.
#[track_caller]
pub fn assert_close(actual: f64, expected: f64, tolerance: f64, label: &str) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{label}: {actual} is not {expected} within {tolerance:e}"
    );
}

/// Returns the configuration for property tests, which run on a fixed seed and write no regression
/// files.
pub fn property_config() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
