//! Notices and warnings about a series that a volatility model may not suit: one with missing lags,
//! many exact zeros, or price levels in place of returns.

use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::text;

/// A series with at most this many exact zeros gets no warning, since rounded prices give a few
/// zero returns.
const FEW_ZEROS: usize = 2;
/// A series with at most one exact zero in this many observations gets no warning.
const PERIODS_PER_ZERO: usize = 20;
/// A positive series is taken for price levels if its von Neumann ratio (mean squared first
/// difference over variance) is below this. The ratio is about 2 for returns.
const LEVEL_ROUGHNESS: f64 = 0.25;
/// The shortest series that is checked for price levels. A shorter series of returns can look
/// smooth by chance.
const LEAST_LEVELS: usize = 20;

/// Returns the notices and warnings about the series in `data`. `modelled_y` holds its values after
/// the first `lags` rows, with NaN where a period adds no term to the likelihood.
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

/// Returns a warning if the series has many exact zeros, a notice if it has a few, and `None` if it
/// has none.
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

/// Returns whether `y`, which has no missing values, is positive and smooth enough to be a series
/// of price levels.
fn looks_like_levels(y: &[f64]) -> bool {
    y.len() >= LEAST_LEVELS
        && y.iter().all(|&y| y > 0.0)
        && stats::mean_square(&stats::differences(y)) < LEVEL_ROUGHNESS * stats::variance(y)
}
