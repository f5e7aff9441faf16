//! Notices and warnings about a series that a volatility model may not suit: one with missing lags,
//! many exact zeros, or price levels in place of returns.

use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Series};
use tractable_core::{stats, text};

/// A series with at most this many exact zeros gets no warning, since rounded prices give a few
/// zero returns.
const MAX_TOLERATED_ZEROS: usize = 2;
/// A series with at most one exact zero in this many observations gets no warning.
const PERIODS_PER_ZERO: usize = 20;
/// A positive series is taken for price levels if its von Neumann ratio (mean squared first
/// difference over variance) is below this. The ratio is about 2 for returns.
const MAX_VON_NEUMANN_RATIO_OF_LEVELS: f64 = 0.25;
/// The shortest series that is checked for price levels. A shorter series of returns can look
/// smooth by chance.
const MIN_OBSERVATIONS_FOR_LEVEL_CHECK: usize = 20;

/// Returns the notices and warnings about the series in `data`. `modelled_y` holds its values after
/// the first `lags` rows, with NaN where a period adds no term to the likelihood.
pub fn check_series(data: &Dataset, lags: usize, modelled_y: &[f64]) -> Vec<Remark> {
    let series = &data.y[0];
    let mut remarks = Vec::new();
    let missing_lag_count =
        stats::non_missing(&series.values[lags..]).len() - stats::non_missing(modelled_y).len();
    if missing_lag_count > 0 {
        let periods = text::format_count(missing_lag_count, "period");
        remarks.push(Remark::Notice(format!(
            "the likelihood leaves out {periods} with a missing lag"
        )));
    }
    remarks.extend(check_zeros(series));
    if lags == 0 && looks_like_levels(&stats::non_missing(&series.values)) {
        remarks.push(Remark::Warning(format!(
            "`{}` looks like price levels, but a volatility model expects returns. Set \
             data.transform = \"log-return\", or set model.lags to add lags to the mean",
            series.name
        )));
    }
    remarks
}

/// Returns a warning if the series has many exact zeros, a notice if it has a few, and `None` if it
/// has none.
fn check_zeros(series: &Series) -> Option<Remark> {
    let y = stats::non_missing(&series.values);
    let zero_count = y.iter().filter(|&&y| y == 0.0).count();
    let subject = series.describe();
    let has_many_zeros =
        zero_count > MAX_TOLERATED_ZEROS && zero_count * PERIODS_PER_ZERO > y.len();
    if has_many_zeros && y.iter().all(|&y| y >= 0.0 && y.fract() == 0.0) {
        Some(Remark::Warning(format!(
            "{subject} holds counts, and is zero in {zero_count} of {} periods. A continuous \
             model gives probability to negative values, and its likelihood may be unbounded. Use \
             a count model, such as kind = \"latent-ar\"",
            y.len()
        )))
    } else if has_many_zeros {
        Some(Remark::Warning(format!(
            "{subject} is exactly zero in {zero_count} of {} periods. A continuous model reads \
             these zeros as periods with no volatility, and its likelihood may be unbounded. If \
             they are stale prices or holidays, set data.zeros = \"missing\". Leaving out true \
             zeros would make the volatility too high, so if they are real, use data of a lower \
             frequency",
            y.len()
        )))
    } else if zero_count > 0 {
        let periods = text::format_count(zero_count, "period");
        Some(Remark::Notice(format!(
            "{subject} is exactly zero in {periods}; the zeros are used as they are, and no \
             offset is added"
        )))
    } else {
        None
    }
}

/// Returns whether `y`, which has no missing values, is positive and smooth enough to be a series
/// of price levels.
fn looks_like_levels(y: &[f64]) -> bool {
    y.len() >= MIN_OBSERVATIONS_FOR_LEVEL_CHECK
        && y.iter().all(|&y| y > 0.0)
        && stats::mean_square(&stats::differences(y))
            < MAX_VON_NEUMANN_RATIO_OF_LEVELS * stats::variance(y)
}
