//! Sample autocorrelations, for the charts of residuals and for the test of whether a series is a return.

use tractable_core::stats;

/// Returns the sample autocorrelations at lags 1 to `max_lag`. A missing value (NaN) is replaced by
/// the mean. The autocorrelation is zero at a lag that is as long as the series or longer.
pub fn autocorrelations(values: &[f64], max_lag: usize) -> Vec<f64> {
    let mean = stats::mean(&stats::non_missing(values));
    let centred: Vec<f64> = values
        .iter()
        .map(|value| if value.is_nan() { 0.0 } else { value - mean })
        .collect();
    let sum_of_squares = stats::dot(&centred, &centred);
    (1..=max_lag)
        .map(|lag| stats::dot(&centred, &centred[lag.min(centred.len())..]) / sum_of_squares)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lags_beyond_the_series_have_no_autocorrelation() {
        assert_eq!(autocorrelations(&[1.0, 2.0, 3.0], 4), [0.0, -0.5, 0.0, 0.0]);
    }
}
