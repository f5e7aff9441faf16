//! The forecast section of a run's page: a fan chart for each series, and the tables of forecasts
//! and risk.
//!
//! A fan chart shows the recent observations, followed by the predictive median and shaded
//! intervals. A target is one pair of a horizon and a series. The rows of `forecast.parquet` are
//! the targets, ordered by horizon and then by series.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_percent;
use tractable_engine::inference::Problem;

use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::html::{MAX_FIGURES, gallery, paragraph, section};
use crate::report::tables;
use crate::store::{DataFrame, StoredRun};

/// The number of past periods that a fan chart shows for each forecast period.
const HISTORY_PER_FORECAST_PERIOD: usize = 4;
/// The minimum number of past periods that a fan chart shows, if the data have as many.
const MIN_HISTORY_PERIODS: usize = 40;

/// The probabilities of the inner intervals in the fan chart of a vector autoregression. They are
/// computed from the simulated paths, since the table holds only the outermost interval.
const INNER_BAND_PROBABILITIES: [f64; 2] = [0.8, 0.5];

/// Returns the quantile at `probability` of each target, over the simulated paths. `paths` is
/// row-major, with a row for each path and `target_count` columns.
fn path_quantiles(paths: &[f64], target_count: usize, probability: f64) -> Vec<f64> {
    let quantile = |target: usize| {
        let values: Vec<f64> = paths[target..]
            .iter()
            .step_by(target_count)
            .copied()
            .collect();
        stats::quantile(&mut stats::non_missing(&values), probability)
    };
    (0..target_count).map(quantile).collect()
}

/// Returns a fan chart for each series, from `table`, which is `forecast.parquet`. Each element of
/// `inner_bands` holds the lower and the upper ends of a further interval, by target. Values on
/// which the forecast is conditioned are marked with dots.
fn fan_charts(
    table: &DataFrame,
    inner_bands: &[[Vec<f64>; 2]],
    problem: &Problem,
    labels: &[String],
) -> Result<Vec<Chart>> {
    let data = &problem.data;
    let series_count = data.y.len();
    let horizon = table.len() / series_count;
    let history_rows = data
        .len()
        .saturating_sub((HISTORY_PER_FORECAST_PERIOD * horizon).max(MIN_HISTORY_PERIODS))
        ..data.len();
    // Without future dates, the axis counts periods from the origin.
    let mut history = Timeline::consecutive(1 - history_rows.len() as i32, history_rows.len());
    let mut forecast_x = Timeline::consecutive(1, horizon).x;
    if let (Some(future_times), Some(data_times)) = (table.times("time")?, &data.time) {
        history =
            Timeline::from_times(&data_times.select(&history_rows.clone().collect::<Vec<_>>()));
        forecast_x = future_times
            .days()
            .into_iter()
            .step_by(series_count)
            .collect();
    }
    // The forecast curves start at the last observation, so that they join the history.
    let x = [&history.x[history.x.len() - 1..], &forecast_x].concat();
    let mut charts = Vec::new();
    for (series_index, observed) in data.y.iter().enumerate().take(MAX_FIGURES) {
        let from_last_observation = |column: &[f64]| -> Vec<f64> {
            observed
                .values
                .last()
                .into_iter()
                .chain(column.iter().skip(series_index).step_by(series_count))
                .copied()
                .collect()
        };
        let caption = if history.axis_kind == AxisKind::Integer {
            format!("{}, by periods from the origin", labels[series_index])
        } else {
            labels[series_index].clone()
        };
        let mut chart = Chart::new(caption, history.axis_kind)
            .line(
                &history.x,
                &observed.values[history_rows.clone()],
                DARK_GREY,
            )
            .band(
                &x,
                &from_last_observation(table.floats("lower")?),
                &from_last_observation(table.floats("upper")?),
                BLUE,
            );
        for [lower, upper] in inner_bands {
            chart = chart.band(
                &x,
                &from_last_observation(lower),
                &from_last_observation(upper),
                BLUE,
            );
        }
        let medians = from_last_observation(table.floats("median")?);
        chart = chart.line(&x, &medians, BLUE);
        let methods = table
            .texts("method")?
            .iter()
            .skip(series_index)
            .step_by(series_count);
        // The median of a conditioned target is its given value. NaN leaves the others without a
        // dot.
        let conditions: Vec<f64> = methods
            .zip(&medians[1..])
            .map(|(method, &value)| {
                if method == "condition" {
                    value
                } else {
                    f64::NAN
                }
            })
            .collect();
        if conditions.iter().any(|value| !value.is_nan()) {
            chart = chart
                .dots(&forecast_x, &conditions, ORANGE)
                .legend_entry("given", ORANGE);
        }
        charts.push(chart);
    }
    Ok(charts)
}

/// Returns the forecast section of `run`. `table` is its `forecast.parquet`, `labels` names its
/// series, and `level` is the probability of the outermost interval.
pub fn render(
    run: &StoredRun,
    table: &DataFrame,
    problem: &Problem,
    labels: &[String],
    level: f64,
) -> Result<String> {
    let mut inner_bands = Vec::new();
    let mut band_labels = vec![format_percent(level)];
    if problem.kind.capabilities.multivariate
        && let Some(paths) = run.optional_table("forecast_draws")?
    {
        let values = paths.floats("value")?;
        for probability in INNER_BAND_PROBABILITIES
            .into_iter()
            .filter(|&probability| probability < level)
        {
            inner_bands.push(
                [1.0 - probability, 1.0 + probability].map(|twice_quantile_level| {
                    path_quantiles(values, table.len(), twice_quantile_level / 2.0)
                }),
            );
            band_labels.push(format_percent(probability));
        }
    }
    let mut content = match &fan_charts(table, &inner_bands, problem, labels)?[..] {
        [only] => only.to_wide_figure(),
        several => gallery(
            &several
                .iter()
                .map(Chart::to_small_figure)
                .collect::<Vec<_>>(),
            problem.data.y.len(),
        ),
    };
    content += &tables::forecast_table(table, level)?.to_html();
    if tables::shows_level_forecast(problem)
        && let Some(level_forecast) = run.optional_table("level_forecast")?
    {
        content += &paragraph(&format!("{}.", tables::LEVEL_FORECAST_CAPTION));
        content += &tables::forecast_table(&level_forecast, level)?.to_html();
    }
    if tables::shows_risk(problem) {
        content += &(paragraph(&format!("{}.", tables::RISK_CAPTION))
            + &tables::risk_table(&run.table("risk")?)?.to_html());
    }
    Ok(section(
        "Forecast",
        &format!(
            "The predictive median, shaded to {}, with the uncertainty of the parameters.",
            band_labels.join(", ")
        ),
        &content,
    ))
}
