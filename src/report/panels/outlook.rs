//! The forecast section of a run's page: a fan chart for each series, and the tables of forecasts
//! and risk.
//!
//! A fan chart shows the recent observations, followed by the predictive median and shaded
//! intervals. A target is one pair of a horizon and a series. The rows of `forecast.parquet` are
//! the targets, ordered by horizon and then by series.

use crate::report::chart::{BLUE, Chart, INK, ORANGE, Ruler, Timeline};
use crate::report::html::{MOST_FIGURES, gallery, paragraph, section};
use crate::report::tables;
use crate::store::{Frame, Stored};
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::percent;
use tractable_engine::inference::Problem;

/// The number of past periods that a fan chart shows for each forecast period.
const PAST_PER_AHEAD: usize = 4;
/// The minimum number of past periods that a fan chart shows, if the data have as many.
const LEAST_PAST: usize = 40;

/// The probabilities of the inner intervals in the fan chart of a vector autoregression.
const INNER_BANDS: [f64; 2] = [0.8, 0.5];

/// Returns the quantile at `probability` of each target, over the simulated paths. `paths` is
/// row-major, with a row for each path and `target_count` columns.
fn quantiles(paths: &[f64], targets: usize, probability: f64) -> Vec<f64> {
    let quantile = |target: usize| {
        let values: Vec<f64> = paths[target..].iter().step_by(targets).copied().collect();
        stats::quantile(&mut stats::present(&values), probability)
    };
    (0..targets).map(quantile).collect()
}

/// Returns a fan chart for each series, from `table`, which is `forecast.parquet`. Each element of
/// `inner_bands` holds the lower and the upper ends of a further interval, by target. Values on
/// which the forecast is conditioned are marked with dots.
fn fans(
    table: &Frame,
    inner: &[[Vec<f64>; 2]],
    problem: &Problem,
    labels: &[String],
) -> Result<Vec<Chart>> {
    let data = &problem.data;
    let series = data.y.len();
    let horizon = table.len() / series;
    let recent = data
        .len()
        .saturating_sub((PAST_PER_AHEAD * horizon).max(LEAST_PAST))..data.len();
    // Without future dates, the axis counts periods from the origin.
    let mut past = Timeline::counting(1 - recent.len() as i32, recent.len());
    let mut ahead = Timeline::counting(1, horizon).x;
    if let (Some(future), Some(own)) = (table.times("time")?, &data.time) {
        past = Timeline::dated(&own.select(&recent.clone().collect::<Vec<_>>()));
        ahead = future.days().into_iter().step_by(series).collect();
    }
    // The forecast curves start at the last observation, so that they join the history.
    let x = [&past.x[past.x.len() - 1..], &ahead].concat();
    let mut charts = Vec::new();
    for (i, own) in data.y.iter().enumerate().take(MOST_FIGURES) {
        let from_last = |column: &[f64]| -> Vec<f64> {
            own.values
                .last()
                .into_iter()
                .chain(column.iter().skip(i).step_by(series))
                .copied()
                .collect()
        };
        let caption = if past.ruler == Ruler::Whole {
            format!("{}, by periods from the origin", labels[i])
        } else {
            labels[i].clone()
        };
        let mut chart = Chart::new(caption, past.ruler)
            .line(&past.x, &own.values[recent.clone()], INK)
            .band(
                &x,
                &from_last(table.floats("lower")?),
                &from_last(table.floats("upper")?),
                BLUE,
            );
        for [lower, upper] in inner {
            chart = chart.band(&x, &from_last(lower), &from_last(upper), BLUE);
        }
        let medians = from_last(table.floats("median")?);
        chart = chart.line(&x, &medians, BLUE);
        let methods = table.texts("method")?.iter().skip(i).step_by(series);
        let given: Vec<f64> = methods
            .zip(&medians[1..])
            .map(|(method, &value)| {
                if method == "condition" {
                    value
                } else {
                    f64::NAN
                }
            })
            .collect();
        if given.iter().any(|value| !value.is_nan()) {
            chart = chart.dots(&ahead, &given, ORANGE).key("given", ORANGE);
        }
        charts.push(chart);
    }
    Ok(charts)
}

/// Returns the forecast section of `run`. `table` is its `forecast.parquet`, `labels` names its
/// series, and `level` is the probability of the outermost interval.
pub fn forecast(
    run: &Stored,
    table: &Frame,
    problem: &Problem,
    labels: &[String],
    level: f64,
) -> Result<String> {
    let mut inner = Vec::new();
    let mut bands = vec![percent(level)];
    if problem.kind.multivariate
        && let Some(paths) = run.optional("forecast_draws")?
    {
        let values = paths.floats("value")?;
        for share in INNER_BANDS.into_iter().filter(|&share| share < level) {
            inner.push(
                [1.0 - share, 1.0 + share].map(|twice| quantiles(values, table.len(), twice / 2.0)),
            );
            bands.push(percent(share));
        }
    }
    let mut content = match &fans(table, &inner, problem, labels)?[..] {
        [only] => only.wide(),
        several => gallery(
            &several.iter().map(Chart::small).collect::<Vec<_>>(),
            problem.data.y.len(),
        ),
    };
    content += &tables::forecast(table, level)?.to_html();
    if tables::shows_levels(problem)
        && let Some(levels) = run.optional("level_forecast")?
    {
        content += &paragraph(&format!("{}.", tables::LEVELS_CAPTION));
        content += &tables::forecast(&levels, level)?.to_html();
    }
    if tables::shows_risk(problem) {
        content += &(paragraph(&format!("{}.", tables::RISK_CAPTION))
            + &tables::risk(&run.table("risk")?)?.to_html());
    }
    Ok(section(
        "Forecast",
        &format!(
            "The predictive median, shaded to {}, with the uncertainty of the parameters.",
            bands.join(", ")
        ),
        &content,
    ))
}
