//! Unconstrained coordinates for a standard deviation and a precision that can explain the same
//! noise.
//!
//! Together they give the variance v = sd² + 1 / precision. The data may determine v and say little
//! about how it is divided, which makes the posterior of (ln sd, ln precision) L-shaped. So the
//! sampler moves these coordinates instead:
//!
//! ```text
//! log_total_sd = ln v / 2,      log_sd_ratio = ln(sd² precision) / 2
//! ```

use std::f64::consts::LN_2;

/// The log absolute Jacobian determinant of the map from (`log_total_sd`, `log_sd_ratio`) to (ln
/// sd, ln precision). It is the same at every point.
pub const LOG_JACOBIAN: f64 = LN_2;

/// The indices of the two coordinates in a position, which is the vector of all unconstrained
/// coordinates.
#[derive(Clone, Copy)]
pub struct Split {
    /// The index of the coordinate that holds `log_total_sd`, or ln sd after the map.
    pub sd: usize,
    /// The index of the coordinate that holds `log_sd_ratio`, or ln precision after the map.
    pub precision: usize,
}

/// Returns ln(1 + e^x), without overflow.
fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

impl Split {
    /// Replaces `log_total_sd` and `log_sd_ratio` in `position` by ln sd and ln precision.
    pub fn part(self, position: &mut [f64]) {
        let total = position[self.sd];
        let balance = position[self.precision];
        position[self.sd] = total - softplus(-2.0 * balance) / 2.0;
        position[self.precision] = softplus(2.0 * balance) - 2.0 * total;
    }

    /// Replaces ln sd and ln precision in `position` by `log_total_sd` and `log_sd_ratio`.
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
