//! Coordinates for two parameters that explain the same noise.
//!
//! A standard deviation `sd` and a precision add up to the variance v = sd² + 1 / precision. The data may
//! fix v and say little of its shares, which makes the posterior of the two logarithms an L. So the
//! sampler moves these instead:
//!
//! ```text
//! total = ln v / 2,      balance = ln(sd² precision) / 2
//! ```

use std::f64::consts::LN_2;

/// The log determinant of the map from those to the logarithms, which is the same everywhere.
pub const LOG_JACOBIAN: f64 = LN_2;

/// Where the two stand in a position.
#[derive(Clone, Copy)]
pub struct Split {
    pub sd: usize,
    pub precision: usize,
}

/// ln(1 + e^x).
fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

impl Split {
    /// Turns the total and the balance into the two logarithms.
    pub fn part(self, position: &mut [f64]) {
        let total = position[self.sd];
        let balance = position[self.precision];
        position[self.sd] = total - softplus(-2.0 * balance) / 2.0;
        position[self.precision] = softplus(2.0 * balance) - 2.0 * total;
    }

    /// The reverse.
    pub fn join(self, position: &mut [f64]) {
        let balance = position[self.sd] + position[self.precision] / 2.0;
        position[self.sd] += softplus(-2.0 * balance) / 2.0;
        position[self.precision] = balance;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(tractable_core::testing::property_config())]

        #[test]
        fn the_map_has_its_inverse_and_its_determinant(total in -8.0..8.0f64, balance in -8.0..8.0f64) {
            let split = Split { sd: 0, precision: 1 };
            let parted = |mut position: [f64; 2]| {
                split.part(&mut position);
                position
            };
            let mut logs = parted([total, balance]);
            let variance = (2.0 * logs[0]).exp() + (-logs[1]).exp();
            prop_assert!((variance.ln() / 2.0 - total).abs() < 1e-12);

            let step = 1e-6;
            let [one, other] = [parted([total + step, balance]), parted([total, balance + step])];
            let area = (one[0] - logs[0]) * (other[1] - logs[1]) - (one[1] - logs[1]) * (other[0] - logs[0]);
            prop_assert!(((area / step / step).abs().ln() - LOG_JACOBIAN).abs() < 1e-4);

            split.join(&mut logs);
            prop_assert!((logs[0] - total).abs() + (logs[1] - balance).abs() < 1e-12);
        }
    }
}
