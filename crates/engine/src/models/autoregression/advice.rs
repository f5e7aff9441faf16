//! What `init` advises for a system of series, once they have been transformed.

use serde_json::json;

use crate::models::advice::Suggestion;
use tractable_core::series::Dataset;
use tractable_core::stats;

/// A series whose first autocorrelation is above this is nearer a random walk than noise, by enough to
/// leave growth rates, whose own lie up to about 0.7, on the other side.
const PERSISTENT: f64 = 0.8;
/// A year of lags, but no more than this many, and no more than leave this many rows for each column.
const MOST_LAGS: usize = 12;
const ROWS_PER_COLUMN: usize = 4;
/// For dates of another frequency, or none.
const OTHER_LAGS: usize = 2;
/// A shock is held against those of this many periods on either side, which follows a slow volatility.
const NEIGHBOURS: usize = 12;
/// An outlier is this many times their median size, which is about seven standard deviations.
const OUTLYING: f64 = 10.0;
/// Each outlier is one more parameter, so only the largest are named.
const MOST_OUTLIERS: usize = 8;

fn is_persistent(values: &[f64]) -> bool {
    // Ranks keep one wild period from deciding.
    let ranks = stats::ranks(&stats::present(values));
    let roughness = stats::mean_square(&stats::differences(&ranks)) / stats::variance(&ranks);
    1.0 - roughness / 2.0 > PERSISTENT
}

/// The size of each period's shock over that of its neighbours'. NaN where it has none.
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
    // A rate that has stood still for years would make any move an outlier.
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

/// A period as users would write it.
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

/// The lags, unless the user has `chosen` some, the prior's own lags, and any outliers.
///
/// `heavy_tailed` marks the series, such as returns, whose large shocks are the risk to be measured.
/// Those shocks are never outliers, since discounting them would understate that risk.
pub fn suggestions_for_system(
    data: &Dataset,
    chosen_lags: Option<usize>,
    heavy_tailed: &[bool],
) -> Vec<Suggestion> {
    let year = data.time.as_ref().and_then(|time| time.periods_of_a_year());
    // A year of lags lets a macroeconomic series respond slowly, which returns do not.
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
