//! R-hat for quantities that are too many to keep at every draw, from their running moments.

use serde::{Deserialize, Serialize};

use tractable_core::stats;

/// Thousands of states are compared at once, so by chance alone some pass the 1.01 that holds for
/// a parameter. At an effective size of 400, a well-mixed state passes this less than once in
/// 10,000.
pub const RHAT_BELOW: f64 = 1.05;

/// A value this large is passed over: its square would overflow, and a checkpoint can hold only
/// finite numbers.
const LARGEST: f64 = 1e150;
/// A state that is held constant differs by less than this share of itself, from rounding alone.
const ROUNDING: f64 = 1e-12;

/// Means and sums of squared deviations, by Welford's updates.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Moments {
    count: f64,
    means: Vec<f64>,
    squares: Vec<f64>,
}

impl Moments {
    /// Takes in one draw of all the quantities.
    pub fn add(&mut self, values: &[f64]) {
        self.means.resize(values.len(), 0.0);
        self.squares.resize(values.len(), 0.0);
        self.count += 1.0;
        let share = 1.0 / self.count;
        for ((mean, square), value) in self.means.iter_mut().zip(&mut self.squares).zip(values) {
            let gap = if value.abs() < LARGEST {
                value - *mean
            } else {
                0.0
            };
            *mean += gap * share;
            *square += gap * gap * (1.0 - share);
        }
    }
}

/// The quantity on which the chains disagree most.
#[derive(Clone, Copy, Debug)]
pub struct Disagreement {
    pub position: usize,
    pub rhat: f64,
}

/// Compares the halves of all chains. `None` if there are too few draws, or nothing varies.
pub fn worst(halves: &[&Moments]) -> Option<Disagreement> {
    if halves.iter().any(|half| half.count < 2.0) {
        return None;
    }
    let length = halves.first()?.count;
    let rhat = |position: usize| {
        let variances: Vec<f64> = halves
            .iter()
            .map(|half| half.squares[position] / (half.count - 1.0))
            .collect();
        let means: Vec<f64> = halves.iter().map(|half| half.means[position]).collect();
        let within = stats::mean(&variances);
        let varies = within > (ROUNDING * means[0]).powi(2);
        let rhat = (1.0 - 1.0 / length + stats::variance(&means) / within).sqrt();
        varies.then_some(Disagreement { position, rhat })
    };
    (0..halves[0].means.len())
        .filter_map(rhat)
        .max_by(|a, b| a.rhat.total_cmp(&b.rhat))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::posterior::convergence::Halves;
    use crate::numeric::random;
    use tractable_core::testing::assert_close;

    #[test]
    fn a_shifted_chain_is_found_with_the_r_hat_of_the_stored_draws() {
        let mut rng = random::seeded(19);
        let mut halves = vec![Moments::default(); 8];
        let mut stored = Vec::new();
        for draw in 0..4_000 {
            let mut values = random::normals(&mut rng, 50);
            values[3] = 7.0;
            values[31] += if draw < 1_000 { 1.0 } else { 0.0 };
            halves[draw / 500].add(&values);
            stored.push(values[31]);
        }
        let found = worst(&halves.iter().collect::<Vec<_>>()).unwrap();
        assert_eq!(found.position, 31);
        assert!(found.rhat > RHAT_BELOW);
        assert_close(found.rhat, Halves::new(&stored, 4).rhat(), 1e-12, "R-hat");
    }
}
