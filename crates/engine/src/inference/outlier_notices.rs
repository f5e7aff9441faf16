//! Notices that name the periods in which a heavy-tailed model needed an unusually large shock.
//!
//! Such a model has a scale state, which multiplies the variance of one period's shock.

use tractable_core::remark::Remark;
use tractable_core::{stats, text};

use super::posterior::summary::Band;
use super::problem::Problem;
use crate::models::StateRole;

/// A period is flagged if the posterior median of its scale exceeds this multiple of the median
/// over all periods. Under a Student t distribution with four degrees of freedom, that takes a
/// shock of 3.5 times the distribution's scale parameter.
const OUTLIER_SCALE_RATIO: f64 = 3.5;
/// The largest number of flagged periods that a notice lists.
const MAX_LISTED_PERIODS: usize = 5;

/// Returns a notice for each scale state that flags some period. `bands` holds the posterior
/// summaries of all the periods of the first state, then those of the next. They are NaN if no
/// state paths were drawn.
pub fn outlier_notices(problem: &Problem, bands: &[Band]) -> Vec<Remark> {
    let mut remarks = Vec::new();
    for (state, bands) in problem
        .model
        .states()
        .iter()
        .zip(bands.chunks(problem.path_periods().len()))
    {
        if state.role != StateRole::ShockScale || bands[0].median.is_nan() {
            continue;
        }
        let medians: Vec<f64> = bands.iter().map(|band| band.median).collect();
        let threshold = OUTLIER_SCALE_RATIO * stats::median(&medians);
        let mut periods: Vec<usize> = (0..medians.len())
            .filter(|&t| medians[t] > threshold)
            .collect();
        periods.sort_by(|&a, &b| medians[b].total_cmp(&medians[a]));
        let describe = |&t: &usize| {
            format!(
                "{} ({})",
                problem.period_label(t),
                text::format_significant(medians[t], 2)
            )
        };
        let largest: Vec<String> = periods
            .iter()
            .take(MAX_LISTED_PERIODS)
            .map(describe)
            .collect();
        if !periods.is_empty() {
            remarks.push(Remark::Notice(format!(
                "`{}` flags {} with an unusually large shock. By the posterior median of their \
                 scale (in brackets), the largest are {}",
                state.name,
                text::format_count(periods.len(), "period"),
                largest.join(", ")
            )));
        }
    }
    remarks
}
