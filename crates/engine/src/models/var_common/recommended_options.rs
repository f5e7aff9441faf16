//! The VAR options that the `init` command recommends for several series: the number of lags, the
//! prior mean of each series' own first lag, and the outlier periods.
//!
//! The series have already been transformed. The "shock" of a period is a model-free stand-in for a
//! residual: the first difference of a persistent series, and the value itself of any other. An
//! *outlier* is a period whose shock is so large that the VAR should give it a scale parameter of
//! its own.

use serde_json::json;
use tractable_core::series::Dataset;
use tractable_core::stats;

use crate::models::recommendation::RecommendedOption;

/// The first-order autocorrelation above which a series is treated as a random walk rather than as
/// noise. It lies above the autocorrelations of growth rates, which reach about 0.7.
const PERSISTENCE_THRESHOLD: f64 = 0.8;
/// The largest recommended number of lags. A year of lags is recommended only if a year has at most
/// this many periods.
const MAX_LAGS: usize = 12;
/// The number of data rows that the recommended lags must leave for each lagged column of the
/// design matrix.
const MIN_ROWS_PER_COLUMN: usize = 4;
/// The number of lags that is recommended when a year of lags is not: for data of another
/// frequency, for data without dates, and when every series is heavy-tailed.
const DEFAULT_LAGS: usize = 2;
/// The number of periods on each side of a shock in the window that it is compared with. The window
/// lets the comparison follow a slowly changing volatility.
const WINDOW_HALF_WIDTH: usize = 12;
/// The size above which a shock is an outlier, in median absolute deviations. It equals about seven
/// standard deviations of a normal distribution.
const OUTLIER_THRESHOLD: f64 = 10.0;
/// The largest number of recommended outliers. Each adds a parameter to the model, so only the
/// largest are kept.
const MAX_OUTLIERS: usize = 8;

/// Returns whether the first-order autocorrelation of the ranks of `values` exceeds
/// `PERSISTENCE_THRESHOLD`. The autocorrelation is estimated as one minus half the von Neumann
/// ratio.
fn is_persistent(values: &[f64]) -> bool {
    // Ranks are used so that one extreme period cannot decide the result.
    let ranks = stats::ranks(&stats::non_missing(values));
    let von_neumann_ratio =
        stats::mean_square(&stats::differences(&ranks)) / stats::variance(&ranks);
    1.0 - von_neumann_ratio / 2.0 > PERSISTENCE_THRESHOLD
}

/// Returns the absolute deviation of each period's shock from the median of the shocks in its
/// window, in median absolute deviations (MADs).
///
/// The result is NaN for a period without a shock, and for every period if the MAD of the whole
/// series is zero.
fn standardised_shock_sizes(values: &[f64], is_differenced: bool) -> Vec<f64> {
    let mut shocks = values.to_vec();
    if is_differenced {
        shocks = [vec![f64::NAN], stats::differences(values)].concat();
    }
    let median_and_mad = |shocks: &[f64]| {
        let present = stats::non_missing(shocks);
        let median = stats::median(&present);
        let deviations: Vec<f64> = present.iter().map(|shock| (shock - median).abs()).collect();
        (median, stats::median(&deviations))
    };
    // The MAD of the whole series is a lower bound on the local one. Without it, any move in an
    // interest rate that has been constant for years would be an outlier.
    let (_, overall_mad) = median_and_mad(&shocks);
    let standardised_size = |t: usize| {
        if shocks[t].is_nan() || overall_mad == 0.0 {
            return f64::NAN;
        }
        let (median, local_mad) = median_and_mad(
            &shocks
                [t.saturating_sub(WINDOW_HALF_WIDTH)..shocks.len().min(t + WINDOW_HALF_WIDTH + 1)],
        );
        (shocks[t] - median).abs() / local_mad.max(overall_mad)
    };
    (0..values.len()).map(standardised_size).collect()
}

/// Formats the period of a data `row` as the `outliers` option expects it, such as `2020Q2` or
/// `2020-04`. Without a time column, the period is a number that starts from one after the first
/// `lags` rows.
fn format_period(data: &Dataset, row: usize, lags: usize) -> String {
    let Some(time) = &data.time else {
        return (row + 1 - lags).to_string();
    };
    let date = time.dates().map(|dates| dates[row]);
    match (date, time.periods_per_year()) {
        (Some(date), Some(4)) => format!("{}Q{}", date.year(), (date.month() + 2) / 3),
        (Some(date), Some(12)) => format!("{}-{:02}", date.year(), date.month()),
        _ => time.format(row),
    }
}

/// Returns the periods in which the shock of some series exceeds `OUTLIER_THRESHOLD`, formatted and
/// in time order. It ignores the first `lags` rows and the series that are marked in
/// `heavy_tailed`.
fn find_outlier_periods(data: &Dataset, heavy_tailed: &[bool], lags: usize) -> Vec<String> {
    let mut largest_sizes = vec![0.0f64; data.len()];
    for (series, &is_heavy_tailed) in data.y.iter().zip(heavy_tailed) {
        if is_heavy_tailed {
            continue;
        }
        let sizes = standardised_shock_sizes(&series.values, is_persistent(&series.values));
        for (largest_size, size) in largest_sizes.iter_mut().zip(sizes) {
            // `max` ignores a NaN size.
            *largest_size = largest_size.max(size);
        }
    }
    let mut rows: Vec<usize> = (lags..data.len())
        .filter(|&row| largest_sizes[row] > OUTLIER_THRESHOLD)
        .collect();
    rows.sort_by(|&a, &b| largest_sizes[b].total_cmp(&largest_sizes[a]));
    rows.truncate(MAX_OUTLIERS);
    rows.sort_unstable();
    rows.into_iter()
        .map(|row| format_period(data, row, lags))
        .collect()
}

/// Returns the recommended values of `lags` and `own_lag`, and of `outliers` if there are any.
/// `chosen_lags`, if the user has given it, replaces the recommended number of lags.
///
/// `heavy_tailed` marks the series, such as returns, whose large shocks are the risk to be
/// measured. Those shocks are never treated as outliers, since down-weighting them would understate
/// that risk.
pub fn recommended_var_options(
    data: &Dataset,
    chosen_lags: Option<usize>,
    heavy_tailed: &[bool],
) -> Vec<RecommendedOption> {
    let periods_per_year = data.time.as_ref().and_then(|time| time.periods_per_year());
    // A year of lags allows for the slow responses of macroeconomic series. Returns do not respond
    // slowly, so they do not need it.
    let preferred_lags = periods_per_year
        .filter(|_| heavy_tailed.contains(&false))
        .filter(|periods_per_year| (DEFAULT_LAGS..=MAX_LAGS).contains(periods_per_year))
        .unwrap_or(DEFAULT_LAGS);
    let lags = chosen_lags
        .unwrap_or((data.len() / (MIN_ROWS_PER_COLUMN * data.y.len())).clamp(1, preferred_lags));
    let own_lags: Vec<u8> = data
        .y
        .iter()
        .map(|series| is_persistent(&series.values).into())
        .collect();
    let mut options = vec![
        RecommendedOption {
            key: "lags",
            value: json!(lags),
            comment: "",
        },
        RecommendedOption {
            key: "own_lag",
            value: json!(own_lags),
            comment: "prior mean of each series' own first lag: 1 for a near random walk, 0 for \
                      near white noise",
        },
    ];
    let outliers = find_outlier_periods(data, heavy_tailed, lags);
    if !outliers.is_empty() {
        options.push(RecommendedOption {
            key: "outliers",
            value: json!(outliers),
            comment: "the shocks in these periods are over ten times the usual size, so each \
                      period gets its own scale factor; the forecast intervals then assume that \
                      no such period recurs",
        });
    }
    options
}
