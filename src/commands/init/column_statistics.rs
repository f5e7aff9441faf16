//! The statistics of a column's values from which `init` classifies it as prices, a rate, counts
//! and so on.
//!
//! Missing values are dropped first, so a *change* is the difference between consecutive observed
//! values.

use tractable_core::stats;

/// The largest number of decimals that is counted. Values with more were computed rather than
/// quoted.
const MAX_DECIMALS: usize = 6;
/// The horizon q of the variance ratio, which compares changes over q periods with changes over
/// one.
const VARIANCE_RATIO_PERIODS: usize = 10;
/// The minimum number of changes for a variance ratio. With fewer than ten times its horizon, the
/// ratio is too noisy to use.
const MIN_VARIANCE_RATIO_CHANGES: usize = 100;

/// The statistics of the observed values of a column.
pub struct ColumnStatistics {
    /// The number of values that are not missing.
    pub count: usize,
    pub first: f64,
    pub last: f64,
    pub min: f64,
    pub max: f64,
    pub median: f64,
    /// The standard deviation divided by the mean.
    pub coefficient_of_variation: f64,
    /// The share of the values that are exactly zero.
    pub zero_share: f64,
    pub negative_share: f64,
    /// The largest number of decimals of any value, capped at `MAX_DECIMALS + 1`.
    pub decimals: usize,
    /// The greatest common divisor of the values rounded to whole numbers, such as the tick size of
    /// a price.
    pub common_divisor: f64,
    /// The von Neumann ratio of the ranks (Bartels 1982), which is their mean squared change
    /// divided by their variance. It is about 2 for independent values, and near 0 for a random
    /// walk.
    pub von_neumann_ratio: f64,
    /// The variance around the local level, divided by the mean. It is about 1 for Poisson counts.
    pub dispersion_index: f64,
    pub changes: ChangeStatistics,
    /// The statistics of the log changes, or `None` unless all the values are positive.
    pub log_changes: Option<LogChangeStatistics>,
}

/// The statistics of the changes from one value to the next.
pub struct ChangeStatistics {
    /// The median of the absolute changes.
    pub median_absolute: f64,
    /// The share of the changes that are exactly zero.
    pub zero_share: f64,
    pub rising_share: f64,
    pub falling_share: f64,
    /// The sum of the absolute falls, divided by the sum of the rises.
    pub fall_to_rise_ratio: f64,
    /// The largest of the first ten changes.
    pub max_early_change: f64,
}

/// The statistics of the log changes, ln y_t − ln y_{t−1}.
pub struct LogChangeStatistics {
    /// The median of the absolute log changes.
    pub median_absolute: f64,
    /// The lag-one autocorrelation of the ranks of the log changes, computed as 1 minus half their
    /// von Neumann ratio. It is near 0 for a traded price.
    pub autocorrelation: f64,
    /// The variance of the ten-period log changes, divided by ten times that of the one-period log
    /// changes (Lo and MacKinlay 1988). It is near 1 for a random walk, and is set to 1 for a short
    /// series.
    pub variance_ratio: f64,
}

/// Returns the share of the `values` that satisfy `predicate`, or zero if there are no values.
pub fn share_where(values: &[f64], predicate: impl Fn(f64) -> bool) -> f64 {
    let matching = values.iter().filter(|&&value| predicate(value)).count();
    matching as f64 / values.len().max(1) as f64
}

/// Returns the number of decimals that are needed to write `value`, capped at `MAX_DECIMALS + 1`.
fn count_decimals(value: f64) -> usize {
    let has_places = |&places: &usize| {
        let shifted = value * 10f64.powi(places as i32);
        // The tolerance allows for values that were stored in single precision.
        let tolerance = if places == 0 {
            0.0
        } else {
            1e-7 * shifted.abs()
        };
        (shifted - shifted.round()).abs() <= tolerance.min(1e-3)
    };
    (0..=MAX_DECIMALS)
        .find(has_places)
        .unwrap_or(MAX_DECIMALS + 1)
}

/// Returns the greatest common divisor of the values rounded to whole numbers, by Euclid's
/// algorithm.
fn greatest_common_divisor(values: &[f64]) -> f64 {
    let mut divisor = 0.0;
    for value in values {
        let mut remainder = value.abs().round();
        while remainder > 0.0 {
            (divisor, remainder) = (remainder, divisor % remainder);
        }
    }
    divisor
}

/// Returns the rank von Neumann ratio (Bartels 1982): the mean squared change of the ranks, divided
/// by their variance.
fn rank_von_neumann_ratio(values: &[f64]) -> f64 {
    let ranks = stats::ranks(values);
    stats::mean_square(&stats::differences(&ranks)) / stats::variance(&ranks)
}

impl ChangeStatistics {
    fn from_changes(changes: &[f64]) -> Self {
        let rises = stats::sum_of(changes, |change| change.max(0.0));
        let falls = stats::sum_of(changes, |change| (-change).max(0.0));
        let absolute_changes: Vec<f64> = changes.iter().map(|change| change.abs()).collect();
        Self {
            median_absolute: stats::median(&absolute_changes),
            zero_share: share_where(changes, |change| change == 0.0),
            rising_share: share_where(changes, |change| change > 0.0),
            falling_share: share_where(changes, |change| change < 0.0),
            fall_to_rise_ratio: falls / rises,
            max_early_change: stats::max(changes.iter().copied().take(10)),
        }
    }
}

impl LogChangeStatistics {
    /// Computes the statistics from the levels of the series, which must all be positive.
    fn from_levels(values: &[f64]) -> Self {
        let logs: Vec<f64> = values.iter().map(|value| value.ln()).collect();
        let changes = stats::differences(&logs);
        let absolute_changes: Vec<f64> = changes.iter().map(|change| change.abs()).collect();
        let mut variance_ratio = 1.0;
        if changes.len() >= MIN_VARIANCE_RATIO_CHANGES {
            let windows = changes.windows(VARIANCE_RATIO_PERIODS);
            let sums: Vec<f64> = windows.map(|window| window.iter().sum()).collect();
            variance_ratio = stats::variance(&sums)
                / (VARIANCE_RATIO_PERIODS as f64 * stats::variance(&changes));
        }
        Self {
            median_absolute: stats::median(&absolute_changes),
            autocorrelation: 1.0 - rank_von_neumann_ratio(&changes) / 2.0,
            variance_ratio,
        }
    }
}

impl ColumnStatistics {
    /// Computes the statistics of a `column` in which NaN marks a missing value. A statistic for
    /// which there are too few values is NaN, and so fails every comparison.
    pub fn compute(column: &[f64]) -> Self {
        let values = stats::non_missing(column);
        let changes = stats::differences(&values);
        let median = stats::median(&values);
        let mean = stats::mean(&values);
        let min = stats::min(values.iter().copied());
        // A second difference removes a smooth level, and has 1 + 4 + 1 = 6 times the variance of
        // independent noise.
        let noise_variance = stats::mean_square(&stats::differences(&changes)) / 6.0;
        Self {
            count: values.len(),
            first: values.first().copied().unwrap_or(f64::NAN),
            last: values.last().copied().unwrap_or(f64::NAN),
            min,
            max: stats::max(values.iter().copied()),
            median,
            coefficient_of_variation: stats::variance(&values).sqrt() / mean,
            zero_share: share_where(&values, |value| value == 0.0),
            negative_share: share_where(&values, |value| value < 0.0),
            decimals: values
                .iter()
                .copied()
                .map(count_decimals)
                .max()
                .unwrap_or(0),
            common_divisor: greatest_common_divisor(&values),
            von_neumann_ratio: rank_von_neumann_ratio(&values),
            dispersion_index: noise_variance / mean,
            changes: ChangeStatistics::from_changes(&changes),
            log_changes: (min > 0.0).then(|| LogChangeStatistics::from_levels(&values)),
        }
    }

    /// Returns whether every value is a whole number.
    pub fn is_integer_valued(&self) -> bool {
        self.decimals == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_ticks_and_changes_are_measured() {
        let yields =
            ColumnStatistics::compute(&[4.01, f64::NAN, 4.01, 3.99, f64::from(4.07f32), 4.1]);
        assert_eq!(yields.decimals, 2);
        assert_eq!(yields.changes.zero_share, 0.25);
        assert_eq!(yields.changes.rising_share, 0.5);
        assert_eq!(ColumnStatistics::compute(&[1.2155, 1.22]).decimals, 4);
        assert!(!ColumnStatistics::compute(&[1e9 + 0.5, 3.0]).is_integer_valued());
        let prices = ColumnStatistics::compute(&[51_200.0, 51_350.0, 50_900.0]);
        assert!(prices.is_integer_valued());
        assert_eq!(prices.common_divisor, 50.0);
    }
}
