//! The test of Diebold and Mariano (1995) that two forecasts have the same expected loss, with the
//! correction for small samples of Harvey, Leybourne and Newbold (1997).
//!
//! Let d be the mean of n differences in loss, and γ_k their autocovariance at lag k. For forecasts h
//! steps ahead, the statistic is
//!
//! ```text
//! d √(n + 1 − 2 h + h (h − 1) / n) / √(γ_0 + 2 γ_1 + … + 2 γ_{h−1})
//! ```
//!
//! and is compared with Student's t on n − 1 degrees of freedom.

use tractable_core::stats;

use crate::numeric::special::student_cdf;

/// Returns the two-sided p-value for the `losses` of two forecasts of the same targets, in time order,
/// `horizon` steps ahead. A target that lacks either loss is left out. The p-value is one if the losses
/// are the same, and NaN if there are too few targets.
pub fn p_value(losses: &[f64], other_losses: &[f64], horizon: usize) -> f64 {
    let mut differences: Vec<f64> = losses
        .iter()
        .zip(other_losses)
        .map(|(a, b)| a - b)
        .collect();
    differences.retain(|difference| difference.is_finite());
    if differences.len() <= horizon {
        return f64::NAN;
    }
    let count = differences.len() as f64;
    let mean = stats::mean(&differences);
    let centred: Vec<f64> = differences.iter().map(|value| value - mean).collect();
    let long_run_variance = |weight_at: &dyn Fn(usize) -> f64| {
        let term = |lag: usize| 2.0 * weight_at(lag) * stats::dot(&centred, &centred[lag..]);
        (stats::dot(&centred, &centred) + (1..horizon).map(term).sum::<f64>()) / count
    };
    let mut variance = long_run_variance(&|_| 1.0);
    // The unweighted sum can be negative. With Bartlett's weights it cannot.
    if variance <= 0.0 {
        variance = long_run_variance(&|lag| 1.0 - lag as f64 / horizon as f64).max(0.0);
    }
    if mean == 0.0 {
        return 1.0;
    }
    let horizon = horizon as f64;
    let effective_count = count + 1.0 - 2.0 * horizon + horizon * (horizon - 1.0) / count;
    let statistic = mean * (effective_count / variance).sqrt();
    if statistic.is_infinite() {
        return 0.0;
    }
    2.0 * student_cdf(count - 1.0, -statistic.abs())
}
