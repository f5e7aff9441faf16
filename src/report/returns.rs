//! The test of whether a modelled series is a return, or a profit and loss. Only such a series has
//! its value at risk shown and its volatility annualised.
//!
//! The transform does not settle it, because the percentage change of a price index is inflation.
//! So the test also reads the column's name and the behaviour of its values.

use tractable_core::series::Transform;
use tractable_core::stats;

use super::autocorrelation::autocorrelations;
use super::series_description::SeriesDescription;
use crate::config::column_topics::{ColumnTopic, find_topics};

/// The largest absolute mean of returns, in standard deviations. It is about 0.15 for monthly share
/// returns and 0.3 for quarterly ones, and above 0.7 for quarterly growth and inflation.
const MAX_STANDARDISED_MEAN: f64 = 0.35;
/// The largest absolute autocorrelation of returns. Monthly averages of a price have returns with
/// an autocorrelation of 0.25, and inflation and the growth of an epidemic have more.
const MAX_AUTOCORRELATION: f64 = 0.3;
/// The lags at which returns must be nearly uncorrelated: the first, and the lengths of the usual
/// seasons in quarterly, daily and monthly data.
const TESTED_LAGS: [usize; 4] = [1, 4, 7, 12];
/// The number of standard errors by which a short series may exceed the two limits by chance.
const SAMPLING_ALLOWANCE: f64 = 2.0;
/// The topics of a name that rule out returns, unless the name also refers to a price or a return.
const OTHER_TOPICS: [ColumnTopic; 7] = [
    ColumnTopic::Macroeconomic,
    ColumnTopic::Percentage,
    ColumnTopic::Count,
    ColumnTopic::Cumulative,
    ColumnTopic::Volume,
    ColumnTopic::Duration,
    ColumnTopic::Measurement,
];

/// Returns whether the values are centred near zero and nearly uncorrelated over time. The
/// autocorrelations are those of the ranks, so that a crash does not decide them.
fn is_nearly_white_noise(values: &[f64]) -> bool {
    let standard_error = 1.0 / (values.len() as f64).sqrt();
    let standardised_mean = stats::mean(values) / stats::variance(values).sqrt();
    if standardised_mean.abs() > MAX_STANDARDISED_MEAN.max(SAMPLING_ALLOWANCE * standard_error) {
        return false;
    }
    let [.., longest_lag] = TESTED_LAGS;
    let correlations = autocorrelations(&stats::ranks(values), longest_lag);
    let limit =
        MAX_AUTOCORRELATION.max(MAX_AUTOCORRELATION / 2.0 + SAMPLING_ALLOWANCE * standard_error);
    !TESTED_LAGS
        .iter()
        .any(|lag| correlations[lag - 1].abs() > limit)
}

/// Returns whether `values`, which are those of `series` after its transforms, are returns.
pub fn is_return_series(series: &SeriesDescription, values: &[f64]) -> bool {
    let values = stats::non_missing(values);
    if !values.iter().any(|&value| value < 0.0) {
        return false;
    }
    let topics = find_topics(&series.name);
    let names_a_price = topics.contains(&ColumnTopic::Price);
    let names_a_return = topics.contains(&ColumnTopic::Return);
    let has_other_topic = OTHER_TOPICS.iter().any(|topic| topics.contains(topic));
    let may_be_return = match series.effective_transforms()[..] {
        [] if names_a_return => return true,
        [] | [Transform::LogReturn | Transform::PercentChange] => {
            names_a_price || names_a_return || !has_other_topic
        }
        // The change in a price is the profit on one unit. The change in a rate is not a return.
        [Transform::Diff] => names_a_price || topics.contains(&ColumnTopic::Logarithm),
        _ => false,
    };
    may_be_return && is_nearly_white_noise(&values)
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tractable_engine::numeric::random;

    use super::*;

    #[test]
    fn returns_are_told_from_inflation_growth_and_epidemics() {
        for seed in 0..20 {
            let noise = random::normals(
                &mut random::stream(seed, random::StreamPurpose::Residual, &[]),
                400,
            );
            let drifting: Vec<f64> = noise.iter().map(|shock| 0.8 + shock).collect();
            let persistent: Vec<f64> = noise.windows(4).map(|window| window.iter().sum()).collect();
            for (name, transform, values, expected) in [
                ("close", "log-return", &noise, true),
                ("AAPL", "percent-change", &noise, true),
                ("y", "none", &noise, true),
                ("close", "diff", &noise, true),
                ("DGS10", "diff", &noise, false),
                ("cpi", "percent-change", &noise, false),
                ("cases", "log-return", &noise, false),
                ("close", "year-on-year", &noise, false),
                ("y", "percent-change", &drifting, false),
                ("y", "log-return", &persistent, false),
            ] {
                let series = SeriesDescription::new(name, &json!({"transform": transform}), false);
                assert_eq!(
                    is_return_series(&series, values),
                    expected,
                    "{name} {transform}"
                );
            }
        }
    }
}
