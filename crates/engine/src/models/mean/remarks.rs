//! What users should know about a series whose residuals are taken for continuous noise.

use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::text;

/// Rounded prices give a few zero returns. More than this many, and than one in twenty, are too
/// many.
const FEW_ZEROS: usize = 2;
const PERIODS_PER_ZERO: usize = 20;
/// Returns change by twice their variance in the mean square, and price levels by less than this
/// share.
const LEVEL_ROUGHNESS: f64 = 0.25;
/// A shorter series can be that smooth by chance.
const LEAST_LEVELS: usize = 20;

/// `modelled` is NaN where a period adds no term to the likelihood.
pub fn about(data: &Dataset, lags: usize, modelled: &[f64]) -> Vec<Remark> {
    let series = &data.y[0];
    let mut remarks = Vec::new();
    let lost = stats::present(&series.values[lags..]).len() - stats::present(modelled).len();
    if lost > 0 {
        let periods = text::count(lost, "period");
        remarks.push(Remark::Notice(format!(
            "{periods} with a missing lag add no term to the likelihood"
        )));
    }
    remarks.extend(zeros(series));
    if lags == 0 && looks_like_levels(&stats::present(&series.values)) {
        remarks.push(Remark::Warning(format!(
            "`{}` looks like price levels, and a volatility model expects returns. Set \
             data.transform = \"log-return\", or give the mean some lags",
            series.name
        )));
    }
    remarks
}

fn zeros(series: &Series) -> Option<Remark> {
    let y = stats::present(&series.values);
    let zeros = y.iter().filter(|&&y| y == 0.0).count();
    let subject = series.describe();
    let are_many = zeros > FEW_ZEROS && zeros * PERIODS_PER_ZERO > y.len();
    if are_many && y.iter().all(|&y| y >= 0.0 && y.fract() == 0.0) {
        Some(Remark::Warning(format!(
            "{subject} holds counts, and is zero in {zeros} of {} periods. A continuous model \
             gives weight to values below zero, and its likelihood may have no bound. Prefer a \
             model of counts",
            y.len()
        )))
    } else if are_many {
        Some(Remark::Warning(format!(
            "{subject} is exactly zero in {zeros} of {} periods. A continuous model takes them \
             for days of no volatility, and its likelihood may have no bound. If they are stale \
             prices or holidays, set data.zeros = \"missing\". Leaving out true zeros would make the \
             volatility too high, so for those use a lower frequency",
            y.len()
        )))
    } else if zeros > 0 {
        let periods = text::count(zeros, "period");
        Some(Remark::Notice(format!(
            "{subject} is exactly zero in {periods}; no offset is added"
        )))
    } else {
        None
    }
}

fn looks_like_levels(y: &[f64]) -> bool {
    y.len() >= LEAST_LEVELS
        && y.iter().all(|&y| y > 0.0)
        && stats::mean_square(&stats::differences(y)) < LEVEL_ROUGHNESS * stats::variance(y)
}
