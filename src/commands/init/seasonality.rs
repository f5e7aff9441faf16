//! Tests of whether a series has a yearly, weekly or daily seasonal pattern.
//!
//! Each pattern has an F test of its seasonal terms s in an autoregression of the ranks r of the
//! series:
//!
//! ```text
//! r_t = c + a_1 r_{t−1} + a_2 r_{t−2} + b' s_t + e_t,    H0: b = 0
//! ```
//!
//! The lags prevent a slow swing from being mistaken for a season, and the ranks prevent one
//! extreme period from deciding the result. The seasonal terms are computed from the dates, so
//! absent rows do no harm.

use std::f64::consts::TAU;

use statrs::distribution::{ContinuousCDF, FisherSnedecor};
use tractable_core::stats;

use super::row_spacing::{DAYS_PER_YEAR, RowPeriod, RowSpacing, weekday};

/// The number of lags in the test regression.
const LAGS: usize = 2;
/// The number of harmonics that represent a smooth cycle. Two allow a peak that is sharper than the
/// trough.
pub const HARMONICS: usize = 2;
/// The number of harmonics that span every monthly pattern, including a peak in December alone.
const MONTHLY_HARMONICS: usize = 6;
/// The minimum number of cycles that the data must cover. A seasonal pattern can be distinguished
/// from a single swing only if it is seen about twice.
const MIN_CYCLES: f64 = 1.95;
/// The length in days of the blocks over which daily values are averaged for the yearly test. Two
/// lags of noisy daily values cannot follow a wandering level, which would then be mistaken for a
/// season.
const BLOCK_DAYS: f64 = 14.0;
/// The mean square below which a regressor counts as collinear, after it has been orthogonalised
/// against the earlier ones.
const COLLINEARITY_TOLERANCE: f64 = 1e-3;

/// The p-values of the tests for a yearly, a weekly and a daily pattern. A p-value is `None` if the
/// dates do not allow that test.
#[derive(Clone, Copy, Default)]
pub struct SeasonalityPValues {
    pub yearly: Option<f64>,
    pub weekly: Option<f64>,
    pub daily: Option<f64>,
}

/// A least-squares regression to which regressors are added one at a time, by Gram-Schmidt
/// orthogonalisation.
///
/// The engine's `LeastSquares` drops only regressors that are collinear up to rounding error. The F
/// test must also drop nearly collinear ones, such as the second harmonic's sine or cosine at
/// quarterly dates, which would otherwise count as a degree of freedom.
struct GramSchmidtRegression {
    /// The residuals of the response on the regressors that have been added.
    residuals: Vec<f64>,
    /// An orthonormal basis of the regressors that have been added.
    basis: Vec<Vec<f64>>,
}

impl GramSchmidtRegression {
    /// Adds a regressor and updates the residuals. A regressor that is collinear with the earlier
    /// ones is ignored.
    fn add_regressor(&mut self, mut regressor: Vec<f64>) {
        for direction in &self.basis {
            let coefficient = stats::dot(&regressor, direction);
            stats::add_scaled(&mut regressor, -coefficient, direction);
        }
        // Every regressor has values of order one, so its original sum of squares is of the order
        // of its length.
        let sum_of_squares = stats::dot(&regressor, &regressor);
        if sum_of_squares < COLLINEARITY_TOLERANCE * regressor.len() as f64 {
            return;
        }
        let direction: Vec<f64> = regressor
            .iter()
            .map(|x| x / sum_of_squares.sqrt())
            .collect();
        let coefficient = stats::dot(&self.residuals, &direction);
        stats::add_scaled(&mut self.residuals, -coefficient, &direction);
        self.basis.push(direction);
    }

    fn residual_sum_of_squares(&self) -> f64 {
        stats::dot(&self.residuals, &self.residuals)
    }
}

/// Returns the p-value of the F test that the seasonal `terms` add nothing to an autoregression of
/// the ranks of `values`. Each term is a regressor as long as `values`. Returns `None` if there are
/// too few values or the statistic is undefined.
fn f_test_p_value(values: &[f64], terms: Vec<Vec<f64>>) -> Option<f64> {
    let count = values.len();
    if count <= 2 * (LAGS + 1 + terms.len()) {
        return None;
    }
    let mut ranks = stats::ranks(values);
    // The ranks are scaled to at most 1, as the collinearity tolerance assumes.
    for rank in &mut ranks {
        *rank /= count as f64;
    }
    let mut regression = GramSchmidtRegression {
        residuals: ranks[LAGS..].to_vec(),
        basis: Vec::new(),
    };
    regression.add_regressor(vec![1.0; count - LAGS]);
    for lag in 1..=LAGS {
        regression.add_regressor(ranks[LAGS - lag..count - lag].to_vec());
    }
    let restricted_rss = regression.residual_sum_of_squares();
    let restricted_rank = regression.basis.len();
    for term in terms {
        regression.add_regressor(term[LAGS..].to_vec());
    }
    let unrestricted_rss = regression.residual_sum_of_squares();
    let numerator_df = (regression.basis.len() - restricted_rank) as f64;
    let denominator_df = (count - LAGS - regression.basis.len()) as f64;
    let statistic =
        ((restricted_rss - unrestricted_rss) / numerator_df) / (unrestricted_rss / denominator_df);
    if !statistic.is_finite() {
        return None;
    }
    Some(
        FisherSnedecor::new(numerator_df, denominator_df)
            .ok()?
            .sf(statistic),
    )
}

/// Returns the cosine and sine regressors of the first `count` harmonics of a cycle of `cycle_days`
/// days, evaluated at the times in `days`.
fn harmonic_regressors(days: &[f64], cycle_days: f64, count: usize) -> Vec<Vec<f64>> {
    let mut terms = Vec::new();
    for harmonic in 1..=count {
        let angle = |day: &f64| TAU * harmonic as f64 * day / cycle_days;
        terms.push(days.iter().map(|day| angle(day).cos()).collect());
        terms.push(days.iter().map(|day| angle(day).sin()).collect());
    }
    terms
}

/// Returns an indicator regressor for each day of the week except Monday. `days` are counted from 1
/// January 1970.
fn weekday_indicators(days: &[f64]) -> Vec<Vec<f64>> {
    let indicator = |day_of_week: usize| -> Vec<f64> {
        let is_that_day = days.iter().map(|&day| weekday(day) == day_of_week);
        is_that_day.map(f64::from).collect()
    };
    (1..7).map(indicator).collect()
}

/// Returns the mean of the `values` in each block of `BLOCK_DAYS` days that has any. `days` holds
/// the time of each value, in increasing order.
fn block_means(values: &[f64], days: &[f64]) -> Vec<f64> {
    let block = |day: &f64| (day / BLOCK_DAYS).floor();
    let mut means = Vec::new();
    let mut start = 0;
    for rows in days.chunk_by(|a, b| block(a) == block(b)) {
        means.push(stats::mean(&values[start..start + rows.len()]));
        start += rows.len();
    }
    means
}

impl SeasonalityPValues {
    /// Runs each test that the frequency and the span of the dates allow. `column` has one value
    /// for each row, with NaN for a missing one.
    pub fn compute(column: &[f64], spacing: &RowSpacing) -> Self {
        let mut values = Vec::new();
        let mut days = Vec::new();
        for (&value, &day) in column.iter().zip(&spacing.days) {
            if !value.is_nan() {
                values.push(value);
                days.push(day);
            }
        }
        let span_days = days.last().zip(days.first()).map_or(0.0, |(last, first)| {
            last - first + spacing.median_step.unwrap_or(0.0)
        });
        let covers_enough_cycles = |cycle_days: f64| span_days >= MIN_CYCLES * cycle_days;
        let is_daily = matches!(spacing.period, RowPeriod::Day | RowPeriod::TradingDay);
        let is_weekly_to_quarterly = spacing.periods_per_year().is_some_and(|count| count >= 4);

        let mut p_values = Self::default();
        if is_weekly_to_quarterly && covers_enough_cycles(DAYS_PER_YEAR) {
            p_values.yearly = f_test_p_value(
                &values,
                harmonic_regressors(&days, DAYS_PER_YEAR, HARMONICS),
            );
        }
        if let (RowPeriod::Month, Some(smooth_p_value)) = (spacing.period, p_values.yearly)
            && let Some(saturated_p_value) = f_test_p_value(
                &values,
                harmonic_regressors(&days, DAYS_PER_YEAR, MONTHLY_HARMONICS),
            )
        {
            // Monthly data are tested twice, so the smaller p-value is doubled (a Bonferroni
            // correction).
            p_values.yearly = Some(2.0 * smooth_p_value.min(saturated_p_value));
        }
        if is_daily && covers_enough_cycles(DAYS_PER_YEAR) {
            let block_days = block_means(&days, &days);
            p_values.yearly = f_test_p_value(
                &block_means(&values, &days),
                harmonic_regressors(&block_days, DAYS_PER_YEAR, HARMONICS),
            );
        }
        if (is_daily || spacing.period == RowPeriod::Intraday) && covers_enough_cycles(7.0) {
            p_values.weekly = f_test_p_value(&values, weekday_indicators(&days));
        }
        if spacing.period == RowPeriod::Intraday && covers_enough_cycles(1.0) {
            p_values.daily = f_test_p_value(&values, harmonic_regressors(&days, 1.0, HARMONICS));
        }
        p_values
    }

    /// Returns whether any pattern is significant at this `level`.
    pub fn any_significant(self, level: f64) -> bool {
        let p_values = [self.yearly, self.weekly, self.daily];
        p_values.into_iter().flatten().any(|p| p < level)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_test_holds_its_size_on_a_persistent_series() {
        const REPLICATIONS: usize = 400;
        let days: Vec<f64> = (0..120)
            .map(|t| f64::from(t) * DAYS_PER_YEAR / 12.0)
            .collect();
        let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        let mut rejections = 0;
        for _ in 0..REPLICATIONS {
            let mut state = 0.0;
            let mut values = Vec::new();
            for _ in &days {
                state = 0.8 * state + rng.sample::<f64, _>(rand_distr::StandardNormal);
                values.push(state);
            }
            let p = f_test_p_value(
                &values,
                harmonic_regressors(&days, DAYS_PER_YEAR, HARMONICS),
            )
            .unwrap();
            rejections += usize::from(p < 0.05);
        }
        // At the 5% level, 20 rejections are expected, with a standard error of 4.4.
        // The limits are three standard errors on either side.
        assert!((7..=33).contains(&rejections), "{rejections}");
    }
}
