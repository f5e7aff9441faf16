//! The forecast section of a run's page: a fan chart for each series, and the tables of forecasts
//! and risk.
//!
//! A fan chart shows the recent observations, followed by the predictive median and shaded
//! intervals. A target is one pair of a horizon and a series. The rows of `forecast.parquet` are
//! the targets, ordered by horizon and then by series.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_percent;

use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, Timeline, one_or_gallery};
use crate::report::forecast_tables;
use crate::report::html::{MAX_FIGURES, paragraph, section};
use crate::report::modelled_data::ModelledData;
use crate::report::prose::join_with_and;
use crate::store::DataFrame;
use crate::store::tables::ForecastTables;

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
    modelled_data: &ModelledData,
) -> Result<Vec<Chart>> {
    let problem = modelled_data.problem;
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
        // Quantiles carry over to the scale of the file, on which a series in logarithms is drawn.
        let description = &modelled_data.series[series_index];
        let label = description.without_logarithm().label();
        let undo_logarithm = |&value: &f64| description.undo_logarithm(value);
        let past: Vec<f64> = observed.values[history_rows.clone()]
            .iter()
            .map(undo_logarithm)
            .collect();
        let from_last_observation = |column: &[f64]| -> Vec<f64> {
            observed
                .values
                .last()
                .into_iter()
                .chain(column.iter().skip(series_index).step_by(series_count))
                .map(undo_logarithm)
                .collect()
        };
        let caption = if history.axis_kind == AxisKind::Integer {
            format!("{label}, by periods from the origin")
        } else {
            label
        };
        let mut chart = Chart::new(caption, history.axis_kind)
            .line(&history.x, &past, DARK_GREY)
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

/// Returns the fan charts of a forecast as HTML, with a line that says what is shaded. `level` is the
/// probability of the outermost interval.
pub fn fan_figures(data: &ModelledData, tables: &ForecastTables, level: f64) -> Result<String> {
    let table = &tables.forecast;
    let mut inner_bands = Vec::new();
    let mut band_labels = vec![format_percent(level)];
    if data.problem.kind.capabilities.multivariate
        && let Some(paths) = &tables.draws
    {
        let values = paths.floats("value")?;
        for probability in INNER_BAND_PROBABILITIES {
            if probability < level {
                let ends = [(1.0 - probability) / 2.0, (1.0 + probability) / 2.0];
                inner_bands.push(ends.map(|end| path_quantiles(values, table.len(), end)));
                band_labels.push(format_percent(probability));
            }
        }
    }
    let charts = fan_charts(table, &inner_bands, data)?;
    let explanation = format!(
        "The blue line is the median forecast, and the shading holds {} of the predictive distribution.",
        join_with_and(&band_labels)
    );
    Ok(one_or_gallery(&charts, data.series.len()) + &paragraph(&explanation))
}

/// Returns the section of a forecast that the user asked for. It has the fan charts only if
/// `with_charts` is set, because the top of the page may have shown them.
pub fn render(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
    with_charts: bool,
) -> Result<String> {
    let mut content = String::new();
    if with_charts {
        content += &fan_figures(data, tables, level)?;
    }
    content += &forecast_tables::to_html(data, tables, level)?;
    Ok(section("Forecast", "", &content))
}
