//! Renders `report.html` for a backtest, from its stored tables.
//!
//! A forecast is made at an origin, the last period whose data it uses, for a target period
//! `horizon` steps later. A breach is an outcome below minus the value at risk (VaR). The
//! probability integral transform (PIT) is the predictive distribution function at the outcome.

use tractable_core::error::Result;
use tractable_core::text::format_percent;

use super::evaluation::{Evaluation, first_sequence};
use super::{answer, risk_tests, scores};
use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::comparison_page::{self, LogScoreSeries};
use crate::report::html::{self, MAX_FIGURES, escape, gallery, message_list, paragraph, section};
use crate::report::period_unit::PeriodUnit;
use crate::report::sections::histogram::pit_chart;
use crate::store::{BacktestInfo, BacktestTables, DataFrame, DataFrameGroup};

/// The maximum number of full-width charts in one section.
const MAX_WIDE_CHARTS: usize = 12;

/// The forecasts of one series by one model at one horizon, over all origins.
struct ForecastSequence {
    /// The names of the model and the series.
    caption: String,
    horizon: usize,
    unit: PeriodUnit,
    /// The rows of the backtest's table, one for each origin.
    rows: DataFrame,
}

impl ForecastSequence {
    /// Wraps `rows`, which must not be empty.
    fn new(rows: DataFrame, unit: PeriodUnit) -> Result<Self> {
        Ok(Self {
            caption: format!("{}, {}", rows.texts("model")?[0], rows.texts("series")?[0]),
            horizon: rows.integers("horizon")?[0] as usize,
            unit,
            rows,
        })
    }

    /// Returns the names of the model and the series, with the horizon.
    fn caption_with_horizon(&self) -> String {
        format!("{}, {}", self.caption, self.unit.ahead(self.horizon))
    }
}

/// Splits a table of forecasts by horizon, then by model, then by series.
fn split_into_sequences(table: &DataFrame, unit: PeriodUnit) -> Result<Vec<ForecastSequence>> {
    let mut sequences = Vec::new();
    for horizon_group in table.group_by("horizon")? {
        for model_group in horizon_group.rows.group_by("model")? {
            for series_group in model_group.rows.group_by("series")? {
                sequences.push(ForecastSequence::new(series_group.rows, unit)?);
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

/// Returns a chart of the outcomes against minus the VaR at one tail probability, with the
/// breaches marked. Beyond one step, both refer to the sum of the returns over the horizon, which
/// is a holder's return over those periods.
fn risk_chart(sequence: &ForecastSequence) -> Result<String> {
    let rows = &sequence.rows;
    let level = rows.floats("level")?[0];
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
        1 => sequence.caption_with_horizon(),
        horizon => format!(
            "{}, the sum of {}",
            sequence.caption,
            sequence.unit.count(horizon)
        ),
    };
    let chart = Chart::new(caption, axis_kind)
        .line(&x, observed, DARK_GREY)
        .line(&x, &thresholds, BLUE)
        .dots(&x, &breaches, ORANGE)
        .legend_entry(&format!("{} VaR", format_percent(level)), BLUE)
        .legend_entry("breach", ORANGE);
    Ok(chart.to_wide_figure())
}

/// Returns the rows of `backtest_risk.parquet` at the lowest tail probability, which is that of its
/// first row.
fn lowest_level_rows(table: &DataFrame) -> Result<DataFrame> {
    let levels = table.floats("level")?;
    Ok(table.filter_rows(|row| levels[row] == levels[0]))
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
    let chart = Chart::new(sequence.caption_with_horizon(), axis_kind)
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
fn log_score_charts(tables: &BacktestTables, unit: PeriodUnit) -> Result<Vec<String>> {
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
                    "{}, {}: against",
                    series_group.key,
                    unit.ahead(series_group.rows.integers("horizon")?[0] as usize)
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
    for sequence in sequences.iter().take(MAX_FIGURES) {
        figures.push(
            pit_chart(
                sequence.caption_with_horizon(),
                sequence.rows.floats("pit")?,
            )
            .to_small_figure(),
        );
    }
    Ok(section(
        "PIT histograms",
        "The probability integral transform (PIT) is the forecast's distribution function at the outcome. Calibrated forecasts give bars of equal height, mostly within the grey band of sampling error. Forecasts beyond one step overlap in time, so their bars vary more. Tall bars at both ends mean that the intervals are too narrow, and a slope means a bias.",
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
        "Each chart shows the posterior mean and the {} interval at every forecast origin, given the data up to it.",
        format_percent(level)
    );
    Ok(section(
        "Parameters through time",
        &explanation,
        &gallery(&figures, total),
    ))
}

/// Returns the sections with a verdict in words on each model, the scores and any tests of risk.
fn render_evaluation(evaluation: &Evaluation) -> Result<String> {
    let Evaluation { info, tables, unit } = *evaluation;
    let mut verdicts = String::new();
    for verdict in evaluation.model_verdicts()? {
        verdicts += &format!(
            "<h3>{}</h3>{}",
            escape(&verdict.model),
            message_list("notes", &verdict.lines)
        );
    }
    let mut html = section("Verdicts", "", &verdicts);
    let score_table = scores::score_table(&tables.scores, info.level)?;
    html += &section(
        "Scores",
        &format!("{}.", scores::CAPTION),
        &score_table.to_html(),
    );
    if info.shows_risk {
        let test_table = risk_tests::risk_test_table(&tables.risk_tests, unit)?;
        html += &section(
            "Tests of risk",
            &format!("{}.", risk_tests::CAPTION),
            &test_table.to_html(),
        );
    }
    Ok(html)
}

/// Returns the whole page. It plots the outcomes against the VaR if the backtest shows risk, and
/// otherwise against the predictive intervals. The picture of its answer is the best model's plot.
pub fn render(info: &BacktestInfo, tables: &BacktestTables) -> Result<String> {
    let evaluation = Evaluation::new(info, tables)?;
    let unit = evaluation.unit;
    let best_model = evaluation.first_ranking()?.best_model()?;
    let best_sequence = |table| ForecastSequence::new(first_sequence(table, &best_model)?, unit);
    let sequences = split_into_sequences(&tables.forecasts, unit)?;
    let mut answer = answer::answer(&evaluation)?;
    let outcome_section;
    if info.shows_risk && tables.risk.len() > 0 {
        let risk = lowest_level_rows(&tables.risk)?;
        answer.picture.html = risk_chart(&best_sequence(&risk)?)?;
        outcome_section = section(
            "Returns against value at risk",
            "Each value at risk was forecast from the data before it. It is drawn as a return, below zero.",
            &stack_wide_charts(&split_into_sequences(&risk, unit)?, risk_chart)?,
        );
    } else {
        answer.picture.html = interval_chart(&best_sequence(&tables.forecasts)?)?;
        let explanation = format!(
            "Each chart shows the median and the {} interval of forecasts that used only earlier data.",
            format_percent(info.level)
        );
        outcome_section = section(
            "Forecasts against outcomes",
            &explanation,
            &stack_wide_charts(&sequences, interval_chart)?,
        );
    }
    let body = [
        answer.to_html(),
        message_list("bad", &info.no_posterior),
        message_list("warnings", &info.warnings),
        render_evaluation(&evaluation)?,
        outcome_section,
        section(
            "Cumulative log score against the best model",
            "A line falls in the periods that its model forecast worse.",
            &stack_wide_charts(
                &log_score_charts(tables, unit)?,
                |charts| Ok(charts.clone()),
            )?,
        ),
        pit_section(&sequences)?,
        parameter_section(&tables.parameters, info.level)?,
        html::configuration_section(
            "These are the settings that were used, with every default filled in. Default priors and initial distributions use only the data before the first forecast.",
            &info.notices,
            &info.configuration,
        ),
    ];
    Ok(html::document(&info.title, &body.concat()))
}
