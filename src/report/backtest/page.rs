//! Renders `report.html` for a backtest, from its stored tables.
//!
//! A forecast is made at an origin, the last period whose data it uses, for a target period
//! `horizon` steps later. A breach is an outcome below minus the value at risk (VaR). The
//! probability integral transform (PIT) is the predictive distribution function at the outcome.

use tractable_core::error::Result;
use tractable_core::text::format_percent;

use super::forecast_evaluation;
use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::comparison_page::{self, LogScoreSeries};
use crate::report::html::{self, MAX_FIGURES, escape, gallery, message_list, paragraph, section};
use crate::report::sections::histogram::pit_chart;
use crate::store::{BacktestInfo, BacktestTables, DataFrame, DataFrameGroup};

/// The maximum number of full-width charts in one section.
const MAX_WIDE_CHARTS: usize = 12;

/// The forecasts of one series by one model at one horizon, over all origins.
struct ForecastSequence {
    /// The names of the model and the series.
    caption: String,
    horizon: i32,
    /// The rows of the backtest's table, one for each origin.
    rows: DataFrame,
}

/// Splits a table of forecasts by horizon, then by model, then by series.
fn split_into_sequences(table: &DataFrame) -> Result<Vec<ForecastSequence>> {
    let mut sequences = Vec::new();
    for horizon_group in table.group_by("horizon")? {
        for model_group in horizon_group.rows.group_by("model")? {
            for DataFrameGroup { key, rows } in model_group.rows.group_by("series")? {
                sequences.push(ForecastSequence {
                    caption: format!("{}, {key}", model_group.key),
                    horizon: rows.integers("horizon")?[0],
                    rows,
                });
            }
        }
    }
    Ok(sequences)
}

/// Places the rows at the times in `time_column` or, for data without dates, at the period numbers
/// in `index_column`. The column `origin` holds whichever of the two the data have.
fn timeline_from_columns(
    rows: &DataFrame,
    time_column: &str,
    index_column: &str,
) -> Result<Timeline> {
    if let Ok(Some(times)) = rows.times(time_column) {
        return Ok(Timeline::from_times(&times));
    }
    Ok(Timeline {
        x: rows
            .integers(index_column)?
            .iter()
            .copied()
            .map(f64::from)
            .collect(),
        axis_kind: AxisKind::Integer,
    })
}

/// Places each forecast at its target period.
fn target_timeline(rows: &DataFrame) -> Result<Timeline> {
    timeline_from_columns(rows, "time", "t")
}

/// Renders a full-width chart for each of the first `MAX_WIDE_CHARTS` items, with a note if more
/// are left out.
fn stack_wide_charts<T>(
    items: &[T],
    render_chart: impl Fn(&T) -> Result<String>,
) -> Result<String> {
    let charts: String = items
        .iter()
        .take(MAX_WIDE_CHARTS)
        .map(render_chart)
        .collect::<Result<_>>()?;
    if items.len() <= MAX_WIDE_CHARTS {
        return Ok(charts);
    }
    Ok(charts
        + &paragraph(&format!(
            "The first {MAX_WIDE_CHARTS} of {} are shown; the Parquet files hold them all.",
            items.len()
        )))
}

/// Returns a chart of the outcomes against minus the VaR at tail probability `level`, with the
/// breaches marked. Beyond one step, both refer to the sum of the returns over the horizon, which
/// is a holder's return over those periods.
fn risk_chart(sequence: &ForecastSequence, level: f64) -> Result<String> {
    let rows = &sequence.rows;
    let Timeline { x, axis_kind } = target_timeline(rows)?;
    let observed = rows.floats("cumulative_observed")?;
    let thresholds: Vec<f64> = rows
        .floats("cumulative_value_at_risk")?
        .iter()
        .map(|risk| -risk)
        .collect();
    let breaches: Vec<f64> = observed
        .iter()
        .zip(&thresholds)
        .map(|(&y, &threshold)| if y < threshold { y } else { f64::NAN })
        .collect();
    let caption = match sequence.horizon {
        1 => sequence.caption.clone(),
        horizon => format!("{}, summed over {horizon} periods", sequence.caption),
    };
    let chart = Chart::new(caption, axis_kind)
        .line(&x, observed, DARK_GREY)
        .line(&x, &thresholds, BLUE)
        .dots(&x, &breaches, ORANGE)
        .legend_entry(&format!("{} VaR", format_percent(level)), BLUE)
        .legend_entry("breach", ORANGE);
    Ok(chart.to_wide_figure())
}

/// Returns the section of VaR charts, at the lowest tail probability in `backtest_risk.parquet`.
/// The table lists the probabilities in increasing order.
fn risk_section(table: &DataFrame) -> Result<String> {
    let levels = table.floats("level")?;
    let Some(&lowest_level) = levels.first() else {
        return Ok(String::new());
    };
    let sequences = split_into_sequences(&table.filter_rows(|row| levels[row] == lowest_level))?;
    Ok(section(
        "Returns against value at risk",
        "Each value at risk was forecast from the data before it. It is drawn as a return, below zero.",
        &stack_wide_charts(&sequences, |sequence| risk_chart(sequence, lowest_level))?,
    ))
}

/// Returns a chart of the outcomes against the predictive median and interval, with those outside
/// the interval marked.
fn interval_chart(sequence: &ForecastSequence) -> Result<String> {
    let rows = &sequence.rows;
    let Timeline { x, axis_kind } = target_timeline(rows)?;
    let observed = rows.floats("observed")?;
    let lower = rows.floats("lower")?;
    let upper = rows.floats("upper")?;
    let is_outside = |row: usize| observed[row] < lower[row] || observed[row] > upper[row];
    let misses: Vec<f64> = (0..rows.len())
        .map(|row| {
            if is_outside(row) {
                observed[row]
            } else {
                f64::NAN
            }
        })
        .collect();
    let chart = Chart::new(
        format!("{}, horizon {}", sequence.caption, sequence.horizon),
        axis_kind,
    )
    .band(&x, lower, upper, BLUE)
    .line(&x, rows.floats("median")?, BLUE)
    .line(&x, observed, DARK_GREY)
    .dots(&x, &misses, ORANGE)
    .legend_entry("forecast", BLUE)
    .legend_entry("observed", DARK_GREY)
    .legend_entry("outside the interval", ORANGE);
    Ok(chart.to_wide_figure())
}

/// Returns the charts of cumulative log scores relative to the best model, for each series and
/// horizon that has more than one model.
fn log_score_charts(tables: &BacktestTables) -> Result<Vec<String>> {
    let mut charts = Vec::new();
    // Both tables have the same horizons in the same order, and all models share their targets.
    for (score_group, forecast_group) in tables
        .scores
        .group_by("horizon")?
        .iter()
        .zip(tables.forecasts.group_by("horizon")?)
    {
        for series_group in forecast_group.rows.group_by("series")? {
            let models = series_group.rows.group_by("model")?;
            let series = score_group.rows.texts("series")?;
            let mut log_scores = Vec::new();
            // The scores list the models by their total log score, so the best model comes first.
            for name in score_group
                .rows
                .filter_rows(|row| series[row] == series_group.key)
                .texts("model")?
            {
                if let Some(model) = models.iter().find(|model| model.key == *name) {
                    log_scores.push(LogScoreSeries {
                        name: name.clone(),
                        values: model.rows.floats("log_score")?.to_vec(),
                    });
                }
            }
            if log_scores.len() > 1 {
                let caption_prefix = format!(
                    "{}, horizon {}: against",
                    series_group.key, forecast_group.key
                );
                charts.push(comparison_page::cumulative_difference_charts(
                    &caption_prefix,
                    &log_scores,
                    target_timeline(&models[0].rows)?,
                ));
            }
        }
    }
    Ok(charts)
}

/// Returns the section with a PIT histogram for each sequence of forecasts.
fn pit_section(sequences: &[ForecastSequence]) -> Result<String> {
    let mut figures = Vec::new();
    for ForecastSequence {
        caption,
        horizon,
        rows,
    } in sequences.iter().take(MAX_FIGURES)
    {
        figures.push(
            pit_chart(format!("{caption}, horizon {horizon}"), rows.floats("pit")?)
                .to_small_figure(),
        );
    }
    Ok(section(
        "PIT histograms",
        "Where each outcome fell in its forecast's distribution. Calibrated forecasts give bars of equal height, mostly within the grey band of sampling error. Forecasts beyond one step overlap in time, so their bars vary more. Tall bars at both ends mean that the intervals are too narrow, and a slope means a bias.",
        &gallery(&figures, sequences.len()),
    ))
}

/// Returns the section that plots each parameter's posterior mean and interval of probability
/// `level` against the origin.
fn parameter_section(table: &DataFrame, level: f64) -> Result<String> {
    let mut figures = Vec::new();
    let mut total = 0;
    for model_group in table.group_by("model")? {
        for DataFrameGroup { key, rows } in model_group.rows.group_by("parameter")? {
            total += 1;
            if figures.len() < MAX_FIGURES {
                let Timeline { x, axis_kind } = timeline_from_columns(&rows, "origin", "origin")?;
                let chart = Chart::new(format!("{}: {key}", model_group.key), axis_kind)
                    .band(&x, rows.floats("lower")?, rows.floats("upper")?, BLUE)
                    .line(&x, rows.floats("mean")?, BLUE);
                figures.push(chart.to_small_figure());
            }
        }
    }
    let explanation = format!(
        "The posterior mean and {} interval at each origin, given the data up to it.",
        format_percent(level)
    );
    Ok(section(
        "Parameters through time",
        &explanation,
        &gallery(&figures, total),
    ))
}

/// Returns the top of the page: a message for each model without a posterior, the warnings, the
/// scores, a verdict in words on each model's forecasts and, for a series that can have losses, the
/// tests of risk.
fn render_summary(info: &BacktestInfo, tables: &BacktestTables) -> Result<String> {
    let mut html =
        message_list("bad", &info.no_posterior) + &message_list("warnings", &info.warnings);
    html += &paragraph(&format!("{}.", forecast_evaluation::SCORES_CAPTION));
    html += &forecast_evaluation::score_table(&tables.scores, info.level)?.to_html();
    let mut verdicts = String::new();
    for verdict in forecast_evaluation::model_verdicts(info, tables)? {
        verdicts += &format!(
            "<h3>{}</h3>{}",
            escape(&verdict.model),
            message_list("notes", &verdict.lines)
        );
    }
    html += &section("Verdicts", "", &verdicts);
    if info.shows_risk {
        let explanation = format!("{}.", forecast_evaluation::RISK_TESTS_CAPTION);
        html += &section(
            "Tests of risk",
            &explanation,
            &forecast_evaluation::risk_test_table(&tables.risk_tests)?.to_html(),
        );
    }
    Ok(html)
}

/// Returns the whole page. It plots the outcomes against the VaR if the backtest shows risk, and
/// otherwise against the predictive intervals.
pub fn render(info: &BacktestInfo, tables: &BacktestTables) -> Result<String> {
    let sequences = split_into_sequences(&tables.forecasts)?;
    let outcome_section = if info.shows_risk {
        risk_section(&tables.risk)?
    } else {
        let explanation = format!(
            "The median and the {} interval of each forecast, from the data before it.",
            format_percent(info.level)
        );
        section(
            "Forecasts against outcomes",
            &explanation,
            &stack_wide_charts(&sequences, interval_chart)?,
        )
    };
    let body = [
        render_summary(info, tables)?,
        outcome_section,
        section(
            "Cumulative log score against the best model",
            "A line falls in the periods that its model forecast worse.",
            &stack_wide_charts(&log_score_charts(tables)?, |charts| Ok(charts.clone()))?,
        ),
        pit_section(&sequences)?,
        parameter_section(&tables.parameters, info.level)?,
        html::configuration_section(
            "As resolved, with every default. Default priors and initial distributions use only the data before the first forecast.",
            &info.notices,
            &info.configuration,
        ),
    ];
    Ok(html::document(&info.title, &body.concat()))
}
