//! The recalibration of a one-step predictive distribution by its own past forecasts (Diebold, Hahn
//! and Tay 1999).
//!
//! The probability integral transform (PIT) of an outcome is the predictive distribution function F at
//! that outcome. The PITs of a correct model are uniform. With G the empirical distribution function of
//! the last n PITs, u_1 to u_n, the recalibrated forecast is G ∘ F. It is the empirical distribution of
//!
//! ```text
//! F⁻¹(u_1), …, F⁻¹(u_n)
//! ```
//!
//! PITs are held as normal scores, Φ⁻¹(u), at which a `TabulatedDistribution` gives its quantiles.

use tractable_core::error::Result;
use tractable_core::text::format_percent;

use super::diagnostics::filter_at_point_estimate;
use super::{Fit, Problem};
use crate::numeric::special::normal_quantile;

/// The number of past PITs that a tail should hold. With fewer, the probability beyond the recalibrated
/// quantile has a standard error of more than 45% of itself.
const ADVISED_PITS_IN_TAIL: f64 = 5.0;
/// The smallest PIT that is kept apart from zero. It is that of an outcome 37 standard deviations below
/// the mean of a normal distribution.
const MIN_PIT: f64 = 1e-300;

/// Returns the normal score of a PIT, which is finite even if the PIT has been rounded to zero or one.
/// NaN gives NaN.
pub fn normal_score(pit: f64) -> f64 {
    if pit.is_nan() {
        return pit;
    }
    normal_quantile(pit.clamp(MIN_PIT, 1.0 - f64::EPSILON))
}

/// Returns the one-step PITs of `problem` at the point estimate of `fit`, indexed by series and then by
/// period. `problem` must have the parameters of the fit. A declared outlier has NaN.
pub fn in_sample_pits(fit: &Fit, problem: &Problem) -> Result<Vec<Vec<f64>>> {
    let residuals = filter_at_point_estimate(fit, problem)?.residuals;
    let series_count = problem.data.y.len();
    let pits_of = |series: usize| {
        let mut pits = Vec::new();
        for (period, of_period) in residuals.chunks(series_count).enumerate() {
            let is_outlier = problem.is_declared_outlier(period);
            pits.push(if is_outlier {
                f64::NAN
            } else {
                of_period[series].pit
            });
        }
        pits
    };
    Ok((0..series_count).map(pits_of).collect())
}

/// Returns the PITs of a linear pool of several models, which are the weighted means of theirs. The
/// models' PITs are indexed by series and then by period, and end in the same period.
pub fn pooled_pits(models: &[&[Vec<f64>]], weights: &[f64]) -> Vec<Vec<f64>> {
    let mut pooled = Vec::new();
    for series in 0..models[0].len() {
        let lengths = models.iter().map(|pits| pits[series].len());
        let mut means = vec![0.0; lengths.min().unwrap_or(0)];
        for (pits, weight) in models.iter().zip(weights) {
            for (mean, pit) in means.iter_mut().rev().zip(pits[series].iter().rev()) {
                *mean += weight * pit;
            }
        }
        pooled.push(means);
    }
    pooled
}

/// A finding that there are too few PITs to recalibrate a tail.
pub struct PitShortage {
    /// Whether the tail's quantile lies beyond all the PITs, so that it cannot be estimated at all.
    pub is_fatal: bool,
    /// Whether the tail is that of a value at risk, and not an end of the interval.
    pub is_of_value_at_risk: bool,
    /// The number of PITs that would be enough.
    pub advised_count: usize,
    /// What is wrong, without a remedy.
    pub description: String,
}

/// Checks whether `pit_count` PITs are enough for the smallest tail probability among the `risk_levels`
/// and the ends of an interval of probability `interval_level`.
pub fn pit_shortage(
    pit_count: usize,
    risk_levels: &[f64],
    interval_level: f64,
) -> Option<PitShortage> {
    let interval_tail = (1.0 - interval_level) / 2.0;
    let (tail, figure) = match risk_levels.first() {
        Some(&level) if level <= interval_tail => {
            (level, format!("{} value at risk", format_percent(level)))
        }
        _ => (
            interval_tail,
            format!("{} interval", format_percent(interval_level)),
        ),
    };
    let advised_count = (ADVISED_PITS_IN_TAIL / tail).round() as usize;
    if pit_count >= advised_count {
        return None;
    }
    let min_count = (1.0 / tail).round() as usize;
    let is_fatal = pit_count < min_count;
    let description = if is_fatal {
        format!(
            "{pit_count} past forecasts are too few to recalibrate the {figure}, which takes at \
             least {min_count}, and {advised_count} to be reliable"
        )
    } else {
        format!(
            "the {figure} is recalibrated on only {pit_count} past forecasts, so it rests on their \
             few most extreme outcomes, and it takes {advised_count} to be reliable"
        )
    };
    Some(PitShortage {
        is_fatal,
        is_of_value_at_risk: risk_levels.first() == Some(&tail),
        advised_count,
        description,
    })
}
