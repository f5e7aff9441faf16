//! The periods in which a model needed a shock far larger than usual.

use super::posterior::summary::Band;
use super::problem::Problem;
use crate::models::Role;
use tractable_core::remark::Remark;
use tractable_core::stats;
use tractable_core::text;

/// A period is flagged if the median of its scale is this many times the usual one. Under a t law with four degrees
/// of freedom that takes a shock of three and a half standard deviations.
const FLAGGED: f64 = 3.5;
/// The largest that are named.
const MOST_NAMED: usize = 5;

/// A notice for each state that is a scale and flags some period. `bands` are laid out as a path.
pub fn flags(problem: &Problem, bands: &[Band]) -> Vec<Remark> {
    let mut remarks = Vec::new();
    for (state, bands) in problem
        .model
        .states()
        .iter()
        .zip(bands.chunks(problem.path_periods().len()))
    {
        if state.role != Role::Scale || bands[0].median.is_nan() {
            continue;
        }
        let medians: Vec<f64> = bands.iter().map(|band| band.median).collect();
        let bar = FLAGGED * stats::median(&medians);
        let mut periods: Vec<usize> = (0..medians.len()).filter(|&t| medians[t] > bar).collect();
        periods.sort_by(|&a, &b| medians[b].total_cmp(&medians[a]));
        let named = |&t: &usize| {
            format!(
                "{} ({})",
                problem.period_name(t),
                text::significant(medians[t], 2)
            )
        };
        let largest: Vec<String> = periods.iter().take(MOST_NAMED).map(named).collect();
        if !periods.is_empty() {
            remarks.push(Remark::Notice(format!(
                "`{}` flags {} with an unusual shock. By its median, the largest are {}",
                state.name,
                text::count(periods.len(), "period"),
                largest.join(", ")
            )));
        }
    }
    remarks
}
