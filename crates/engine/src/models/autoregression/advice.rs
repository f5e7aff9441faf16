//! The VAR options that the `init` command recommends for several series: the number of lags, the
//! prior mean of each series' own first lag, and the outlier periods.
//!
//! The series have already been transformed. The "shock" of a period is a model-free stand-in for a
//! residual: the first difference of a persistent series, and the value itself of any other.

use serde_json::json;

use crate::models::advice::Suggestion;
use tractable_core::series::Dataset;
use tractable_core::stats;

/// The first-order autocorrelation above which a series is treated as a random walk rather than as
/// noise. It lies above the autocorrelations of growth rates, which reach about 0.7.
const PERSISTENT: f64 = 0.8;
/// The largest recommended number of lags. A year of lags is recommended only if a year has at most
/// this many periods.
const MOST_LAGS: usize = 12;
/// The number of data rows that the recommended lags must leave for each lagged column of the
/// design matrix.
const ROWS_PER_COLUMN: usize = 4;
/// The number of lags that is recommended when a year of lags is not: for data of another
/// frequency, for data without dates, and when every series is heavy-tailed.
const OTHER_LAGS: usize = 2;
/// The number of periods on each side of a shock in the window that it is compared with. The window
/// lets the comparison follow a slowly changing volatility.
const NEIGHBOURS: usize = 12;
/// The size above which a shock is an outlier, in median absolute deviations. It equals about seven
/// standard deviations of a normal distribution.
const OUTLYING: f64 = 10.0;
/// The largest number of recommended outliers. Each adds a parameter to the model, so only the
/// largest are kept.
const MOST_OUTLIERS: usize = 8;

/// Returns whether the first-order autocorrelation of the ranks of `values` exceeds
/// `PERSISTENCE_THRESHOLD`. The autocorrelation is estimated as one minus half the von Neumann
/// ratio.
fn is_persistent(values: &[f64]) -> bool {
    // Ranks are used so that one extreme period cannot decide the result.
    let ranks = stats::ranks(&stats::present(values));
    let roughness = stats::mean_square(&stats::differences(&ranks)) / stats::variance(&ranks);
    1.0 - roughness / 2.0 > PERSISTENT
}

/// Returns the absolute deviation of each period's shock from the median of the shocks in its
/// window, in median absolute deviations (MADs).
///
/// The result is NaN for a period without a shock, and for every period if the MAD of the whole
/// series is zero.
fn surprises(values: &[f64], persistent: bool) -> Vec<f64> {
    let mut shocks = values.to_vec();
    if persistent {
        shocks = [vec![f64::NAN], stats::differences(values)].concat();
    }
    let spread = |shocks: &[f64]| {
        let present = stats::present(shocks);
        let centre = stats::median(&present);
        let sizes: Vec<f64> = present.iter().map(|shock| (shock - centre).abs()).collect();
        (centre, stats::median(&sizes))
    };
    // The MAD of the whole series is a lower bound on the local one. Without it, any move in an
    // interest rate that has been constant for years would be an outlier.
    let (_, usual) = spread(&shocks);
    let surprise = |t: usize| {
        if shocks[t].is_nan() || usual == 0.0 {
            return f64::NAN;
        }
        let (centre, local) =
            spread(&shocks[t.saturating_sub(NEIGHBOURS)..shocks.len().min(t + NEIGHBOURS + 1)]);
        (shocks[t] - centre).abs() / local.max(usual)
    };
    (0..values.len()).map(surprise).collect()
}

/// Formats the period of a data `row` as the `outliers` option expects it, such as `2020Q2` or
/// `2020-04`. Without a time column, the period is a number that starts from one after the first
/// `lags` rows.
fn period_name(data: &Dataset, row: usize, lags: usize) -> String {
    let Some(time) = &data.time else {
        return (row + 1 - lags).to_string();
    };
    let date = time.dates().map(|dates| dates[row]);
    match (date, time.periods_of_a_year()) {
        (Some(date), Some(4)) => format!("{}Q{}", date.year(), (date.month() + 2) / 3),
        (Some(date), Some(12)) => format!("{}-{:02}", date.year(), date.month()),
        _ => time.format(row),
    }
}

/// Returns the periods in which the shock of some series exceeds `OUTLIER_THRESHOLD`, formatted and
/// in time order. It ignores the first `lags` rows and the series that are marked in
/// `heavy_tailed`.
fn outliers(data: &Dataset, heavy_tailed: &[bool], lags: usize) -> Vec<String> {
    let mut worst = vec![0.0f64; data.len()];
    for (series, &is_heavy_tailed) in data.y.iter().zip(heavy_tailed) {
        if is_heavy_tailed {
            continue;
        }
        let surprises = surprises(&series.values, is_persistent(&series.values));
        for (worst, surprise) in worst.iter_mut().zip(surprises) {
            *worst = worst.max(surprise);
        }
    }
    let mut rows: Vec<usize> = (lags..data.len())
        .filter(|&row| worst[row] > OUTLYING)
        .collect();
    rows.sort_by(|&a, &b| worst[b].total_cmp(&worst[a]));
    rows.truncate(MOST_OUTLIERS);
    rows.sort_unstable();
    rows.into_iter()
        .map(|row| period_name(data, row, lags))
        .collect()
}

/// Returns the recommended values of `lags` and `own_lag`, and of `outliers` if there are any.
/// `chosen_lags`, if the user has given it, replaces the recommended number of lags.
///
/// `heavy_tailed` marks the series, such as returns, whose large shocks are the risk to be
/// measured. Those shocks are never treated as outliers, since down-weighting them would understate
/// that risk.
pub fn suggestions_for_system(
    data: &Dataset,
    chosen_lags: Option<usize>,
    heavy_tailed: &[bool],
) -> Vec<Suggestion> {
    let year = data.time.as_ref().and_then(|time| time.periods_of_a_year());
    // A year of lags allows for the slow responses of macroeconomic series. Returns do not respond
    // slowly, so they do not need it.
    let wanted = year
        .filter(|_| heavy_tailed.contains(&false))
        .filter(|year| (OTHER_LAGS..=MOST_LAGS).contains(year))
        .unwrap_or(OTHER_LAGS);
    let lags =
        chosen_lags.unwrap_or((data.len() / (ROWS_PER_COLUMN * data.y.len())).clamp(1, wanted));
    let own_lags: Vec<u8> = data
        .y
        .iter()
        .map(|series| is_persistent(&series.values).into())
        .collect();
    let mut suggestions = vec![
        Suggestion {
            key: "lags",
            value: json!(lags),
            comment: "",
        },
        Suggestion {
            key: "own_lag",
            value: json!(own_lags),
            comment: "by series: 1 is near a random walk, and 0 near noise",
        },
    ];
    let outliers = outliers(data, heavy_tailed, lags);
    if !outliers.is_empty() {
        suggestions.push(Suggestion {
            key: "outliers",
            value: json!(outliers),
            comment: "the shocks of these periods are over ten times the usual size, so they get scales of \
                      their own; the forecast intervals then assume that no such period recurs",
        });
    }
    suggestions
}
