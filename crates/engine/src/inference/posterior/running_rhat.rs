//! Split R-hat from running moments, for quantities that are too numerous to store at every draw.
//!
//! It serves for the latent states of a model that samples them in the chain, with one value for
//! each state in each period. Each half of each chain accumulates only means and variances, so the
//! draws are not rank-normalised.

use serde::{Deserialize, Serialize};
use tractable_core::stats;

/// The limit on the R-hat of a state. Thousands of states are checked at once, so some would exceed
/// a parameter's limit of 1.01 by chance. At an effective sample size of 400, a well-mixed state
/// exceeds this limit less than once in 10,000 times.
pub const STATE_RHAT_LIMIT: f64 = 1.05;

/// A value of this magnitude or more is replaced by the running mean. Its square would overflow,
/// and a checkpoint can hold only finite numbers.
const MAX_MAGNITUDE: f64 = 1e150;
/// A quantity counts as constant if its standard deviation is at most this fraction of its mean,
/// which rounding alone can cause.
const CONSTANT_TOLERANCE: f64 = 1e-12;

/// The running means and variances of many quantities, by Welford's algorithm.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RunningMoments {
    /// The number of draws so far.
    count: f64,
    means: Vec<f64>,
    /// For each quantity, the sum of the squared deviations from its mean.
    #[serde(rename = "squares")]
    sums_of_squares: Vec<f64>,
}

impl RunningMoments {
    /// Updates the moments with one draw of all the quantities.
    pub fn add(&mut self, values: &[f64]) {
        self.means.resize(values.len(), 0.0);
        self.sums_of_squares.resize(values.len(), 0.0);
        self.count += 1.0;
        let weight = 1.0 / self.count;
        for ((mean, sum_of_squares), value) in self
            .means
            .iter_mut()
            .zip(&mut self.sums_of_squares)
            .zip(values)
        {
            let deviation = if value.abs() < MAX_MAGNITUDE {
                value - *mean
            } else {
                0.0
            };
            *mean += deviation * weight;
            *sum_of_squares += deviation * deviation * (1.0 - weight);
        }
    }
}

/// The quantity with the largest split R-hat, on which the chains disagree most.
#[derive(Clone, Copy, Debug)]
pub struct LargestRhat {
    /// The index of the quantity in the vectors that were passed to `RunningMoments::add`.
    pub index: usize,
    pub rhat: f64,
}

/// Returns the largest R-hat over the quantities, given the moments of each half of each chain.
/// Returns `None` if there are too few draws, or if no quantity varies.
pub fn largest_rhat(halves: &[&RunningMoments]) -> Option<LargestRhat> {
    if halves.iter().any(|half| half.count < 2.0) {
        return None;
    }
    let half_length = halves.first()?.count;
    let rhat = |index: usize| {
        let variances: Vec<f64> = halves
            .iter()
            .map(|half| half.sums_of_squares[index] / (half.count - 1.0))
            .collect();
        let means: Vec<f64> = halves.iter().map(|half| half.means[index]).collect();
        let within = stats::mean(&variances);
        let varies = within > (CONSTANT_TOLERANCE * means[0]).powi(2);
        // This is √(V / W), where W is the mean variance within halves of n draws, and V is
        // (1 − 1/n) W plus the variance of their means.
        let rhat = (1.0 - 1.0 / half_length + stats::variance(&means) / within).sqrt();
        varies.then_some(LargestRhat { index, rhat })
    };
    (0..halves[0].means.len())
        .filter_map(rhat)
        .max_by(|a, b| a.rhat.total_cmp(&b.rhat))
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::inference::posterior::convergence::SplitChains;
    use crate::numeric::random;

    #[test]
    fn a_shifted_chain_is_found_with_the_r_hat_of_the_stored_draws() {
        let mut rng = random::seeded(19);
        // There are four chains of 1,000 draws of 50 quantities. Quantity 3 is constant and must be
        // passed over, and quantity 31 is shifted in the first chain.
        let mut halves = vec![RunningMoments::default(); 8];
        let mut stored = Vec::new();
        for draw in 0..4_000 {
            let mut values = random::normals(&mut rng, 50);
            values[3] = 7.0;
            values[31] += if draw < 1_000 { 1.0 } else { 0.0 };
            halves[draw / 500].add(&values);
            stored.push(values[31]);
        }
        let found = largest_rhat(&halves.iter().collect::<Vec<_>>()).unwrap();
        assert_eq!(found.index, 31);
        assert!(found.rhat > STATE_RHAT_LIMIT);
        assert_close(
            found.rhat,
            SplitChains::new(&stored, 4).rhat(),
            1e-12,
            "R-hat",
        );
    }
}
