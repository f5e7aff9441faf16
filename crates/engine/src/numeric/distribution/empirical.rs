//! The empirical distribution of a sample, which gives each of its n values the probability 1 / n,
//! and a sorted window of the latest values of a sequence.
//!
//! The quantile at p is the ⌈p n⌉-th smallest value. The expected shortfall is minus the mean of the
//! quantile function below p, so that value counts only in part.

use std::collections::VecDeque;

use tractable_core::stats;

use super::interface::RiskMeasures;

/// The amount by which p n may exceed a whole number and still count as that number. It keeps the
/// rounding error of a product such as 0.07 × 100 from selecting the next value.
const RANK_TOLERANCE: f64 = 1e-9;

/// The empirical distribution of a sample.
#[derive(Clone, Copy)]
pub struct EmpiricalDistribution<'a> {
    /// The values in ascending order. There is at least one.
    pub sorted: &'a [f64],
}

impl EmpiricalDistribution<'_> {
    /// Returns the index of the quantile at `probability`.
    fn quantile_index(&self, probability: f64) -> usize {
        let rank = (probability * self.sorted.len() as f64 - RANK_TOLERANCE).ceil() as usize;
        rank.clamp(1, self.sorted.len()) - 1
    }

    /// Returns the smallest value at which the distribution function reaches `probability`.
    pub fn quantile(&self, probability: f64) -> f64 {
        self.sorted[self.quantile_index(probability)]
    }

    /// Returns the value at risk and the expected shortfall at the tail probability `level`.
    pub fn risk(&self, level: f64) -> RiskMeasures {
        let index = self.quantile_index(level);
        let quantile = self.sorted[index];
        let total_excess = stats::sum_of(&self.sorted[..index], |value| quantile - value);
        RiskMeasures {
            value_at_risk: -quantile,
            expected_shortfall: total_excess / (level * self.sorted.len() as f64) - quantile,
        }
    }

    /// Returns the rank of `y` among the sample and itself, as a fraction, with ties and the position
    /// within a rank decided by a `uniform` number. It is uniform if `y` and the sample are
    /// exchangeable.
    pub fn randomised_rank(&self, y: f64, uniform: f64) -> f64 {
        let below = self.sorted.partition_point(|&value| value < y);
        let ties = self.sorted[below..].partition_point(|&value| value <= y);
        (below as f64 + uniform * (ties + 1) as f64) / (self.sorted.len() + 1) as f64
    }
}

/// The latest values of a sequence, kept in ascending order as more arrive.
pub struct SortedWindow {
    /// The largest number of values that are kept.
    capacity: usize,
    /// The values in their order of arrival.
    arrivals: VecDeque<f64>,
    sorted: Vec<f64>,
}

impl SortedWindow {
    /// Returns a window of the last `capacity` of the `values` that are finite.
    pub fn new(capacity: usize, values: impl IntoIterator<Item = f64>) -> Self {
        let mut arrivals: VecDeque<f64> = values
            .into_iter()
            .filter(|value| value.is_finite())
            .collect();
        arrivals.drain(..arrivals.len().saturating_sub(capacity));
        Self {
            capacity,
            sorted: stats::sorted(arrivals.make_contiguous()),
            arrivals,
        }
    }

    /// Adds a value, and drops the oldest if the window is full. A value that is not finite is
    /// ignored.
    pub fn push(&mut self, value: f64) {
        if !value.is_finite() {
            return;
        }
        self.arrivals.push_back(value);
        let position = self.sorted.partition_point(|&other| other < value);
        self.sorted.insert(position, value);
        if self.arrivals.len() > self.capacity
            && let Some(oldest) = self.arrivals.pop_front()
        {
            let position = self.sorted.partition_point(|&other| other < oldest);
            self.sorted.remove(position);
        }
    }

    /// Returns the values in ascending order.
    pub fn sorted(&self) -> &[f64] {
        &self.sorted
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::random;

    #[test]
    fn the_value_at_risk_is_an_order_statistic_and_the_shortfall_counts_it_in_part() {
        let sorted: Vec<f64> = (1..=250).map(|rank| f64::from(rank) - 200.0).collect();
        let distribution = EmpiricalDistribution { sorted: &sorted };
        // A 1% tail of 250 values holds the two worst and half of the third.
        let risk = distribution.risk(0.01);
        assert_eq!(risk.value_at_risk, 197.0);
        let shortfall = (199.0 + 198.0 + 0.5 * 197.0) / 2.5;
        assert_close(risk.expected_shortfall, shortfall, 1e-12, "shortfall");
        // In floating point, 0.07 × 100 is slightly more than 7.
        let first_hundred = EmpiricalDistribution {
            sorted: &sorted[..100],
        };
        assert_eq!(first_hundred.quantile(0.07), sorted[6]);
    }

    #[test]
    fn a_window_holds_the_latest_finite_values_in_order() {
        let mut rng = random::seeded(1);
        // Rounding makes ties, and every seventh value is missing.
        let mut values: Vec<f64> = (0..200)
            .map(|_| (3.0 * random::normal(&mut rng)).round())
            .collect();
        for value in values.iter_mut().step_by(7) {
            *value = f64::NAN;
        }
        let mut window = SortedWindow::new(20, values[..10].iter().copied());
        for end in 10..values.len() {
            window.push(values[end]);
            let present = stats::non_missing(&values[..=end]);
            let latest = &present[present.len().saturating_sub(20)..];
            assert_eq!(window.sorted(), stats::sorted(latest));
        }
    }
}
