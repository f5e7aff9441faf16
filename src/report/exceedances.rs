//! The binomial test of how often observations fell outside their forecast intervals, or beyond
//! their value at risk.

use statrs::distribution::{Binomial, DiscreteCDF};
use tractable_core::text::format_decimals;

/// The one-sided p-value below which a count is called too high or too low. It is stricter than the
/// usual 5%, because every run and every series of a backtest gets this test.
const TAIL_PROBABILITY: f64 = 0.01;

/// The number of exceedances in independent trials that each have the same `probability` of one.
#[derive(Clone, Copy)]
pub struct Exceedances {
    pub count: usize,
    pub trials: usize,
    pub probability: f64,
}

impl Exceedances {
    /// Returns the number of exceedances that a correct model would have on average.
    pub fn expected(self) -> f64 {
        self.probability * self.trials as f64
    }

    fn distribution(self) -> Option<Binomial> {
        Binomial::new(self.probability, self.trials as u64).ok()
    }

    /// Returns whether a correct model would seldom have so many exceedances.
    pub fn are_too_many(self) -> bool {
        self.count > 0
            && self
                .distribution()
                .is_some_and(|null| null.sf(self.count as u64 - 1) < TAIL_PROBABILITY)
    }

    /// Returns whether a correct model would seldom have so few exceedances.
    pub fn are_too_few(self) -> bool {
        self.distribution()
            .is_some_and(|null| null.cdf(self.count as u64) < TAIL_PROBABILITY)
    }
}

/// Formats an expected number of exceedances, with one decimal if it is below ten.
pub fn format_expected(expected: f64) -> String {
    format_decimals(expected, usize::from(expected < 10.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limits_are_those_of_the_binomial_distribution() {
        // In 250 trials at 1%, P(7 or more) is 1.37% and P(8 or more) is 0.40%, as the Basel
        // Committee tabulates. In 500 trials, P(0) is 0.66% and P(1 or fewer) is 4.0%.
        let of = |count, trials| Exceedances {
            count,
            trials,
            probability: 0.01,
        };
        assert!(!of(7, 250).are_too_many() && of(8, 250).are_too_many());
        assert!(of(0, 500).are_too_few() && !of(1, 500).are_too_few());
        assert!(!of(0, 0).are_too_many() && !of(0, 0).are_too_few());
    }
}
