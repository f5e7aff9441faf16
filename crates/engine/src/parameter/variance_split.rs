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
//!
//! For example, counts can be over-dispersed either by the shocks of a latent state, with this
//! standard deviation, or by negative binomial noise, whose size is this precision.

use std::f64::consts::LN_2;

/// The log absolute Jacobian determinant of the map from (`log_total_sd`, `log_sd_ratio`) to (ln
/// sd, ln precision). It is the same at every point.
pub const LOG_JACOBIAN: f64 = LN_2;

/// The indices of the two coordinates in a position, which is the vector of all unconstrained
/// coordinates.
#[derive(Clone, Copy)]
pub struct VarianceSplit {
    /// The index of the coordinate that holds `log_total_sd`, or ln sd after the map.
    pub sd_index: usize,
    /// The index of the coordinate that holds `log_sd_ratio`, or ln precision after the map.
    pub precision_index: usize,
}

/// Returns ln(1 + e^x), without overflow.
fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

impl VarianceSplit {
    /// Replaces `log_total_sd` and `log_sd_ratio` in `position` by ln sd and ln precision.
    pub fn map_to_logs(self, position: &mut [f64]) {
        let log_total_sd = position[self.sd_index];
        let log_sd_ratio = position[self.precision_index];
        position[self.sd_index] = log_total_sd - softplus(-2.0 * log_sd_ratio) / 2.0;
        position[self.precision_index] = softplus(2.0 * log_sd_ratio) - 2.0 * log_total_sd;
    }

    /// Replaces ln sd and ln precision in `position` by `log_total_sd` and `log_sd_ratio`.
    pub fn map_from_logs(self, position: &mut [f64]) {
        let log_sd_ratio = position[self.sd_index] + position[self.precision_index] / 2.0;
        position[self.sd_index] += softplus(-2.0 * log_sd_ratio) / 2.0;
        position[self.precision_index] = log_sd_ratio;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(tractable_core::testing::property_config())]

        #[test]
        fn the_map_has_its_inverse_and_its_determinant(log_total_sd in -8.0..8.0f64, log_sd_ratio in -8.0..8.0f64) {
            let split = VarianceSplit { sd_index: 0, precision_index: 1 };
            let to_logs = |mut position: [f64; 2]| {
                split.map_to_logs(&mut position);
                position
            };
            let mut logs = to_logs([log_total_sd, log_sd_ratio]);
            let variance = (2.0 * logs[0]).exp() + (-logs[1]).exp();
            prop_assert!((variance.ln() / 2.0 - log_total_sd).abs() < 1e-12);

            // The determinant is checked by finite differences.
            let step = 1e-6;
            let [total_moved, ratio_moved] = [to_logs([log_total_sd + step, log_sd_ratio]), to_logs([log_total_sd, log_sd_ratio + step])];
            let area = (total_moved[0] - logs[0]) * (ratio_moved[1] - logs[1]) - (total_moved[1] - logs[1]) * (ratio_moved[0] - logs[0]);
            prop_assert!(((area / step / step).abs().ln() - LOG_JACOBIAN).abs() < 1e-4);

            split.map_from_logs(&mut logs);
            prop_assert!((logs[0] - log_total_sd).abs() + (logs[1] - log_sd_ratio).abs() < 1e-12);
        }
    }
}
