//! Renders `report.html` for a backtest, from its stored tables.
//!
//! A forecast is made at an origin, the last period whose data it uses, for a target period
//! `horizon` steps later. A breach is an outcome below minus the value at risk (VaR). The
//! probability integral transform (PIT) is the predictive distribution function at the outcome.

use tractable_core::error::Result;
use tractable_core::text::format_percent;

use super::evaluation::Evaluation;
use super::recommendation::Recommendation;
use super::sequences::ForecastSequence;
use super::{answer, charts, recommendation_text, risk_tests, scores};
use crate::report::chart::{BLUE, Chart, Timeline};
use crate::report::html::{self, MAX_FIGURES, escape, gallery, message_list, paragraph, section};
use crate::report::sections::histogram::pit_chart;
use crate::store::{DataFrame, DataFrameGroup};

/// The maximum number of full-width charts in one section.
const MAX_WIDE_CHARTS: usize = 12;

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

/// Returns the section with a PIT histogram for each sequence of forecasts.
fn pit_section(evaluation: &Evaluation) -> Result<String> {
    let sequences = &evaluation.forecasts;
    let mut figures = Vec::new();
    for sequence in sequences.iter().take(MAX_FIGURES) {
        figures.push(
            pit_chart(
                charts::caption(evaluation, sequence),
                &sequence.floats("pit")?,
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
                let Timeline { x, axis_kind } = charts::origin_timeline(&rows)?;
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

/// Returns the sections with the standings, a verdict in words on each model, the scores and any tests
/// of risk.
fn render_evaluation(
    evaluation: &Evaluation,
    recommendations: &[Recommendation],
) -> Result<String> {
    let Evaluation {
        info, tables, unit, ..
    } = *evaluation;
    let mut html = String::new();
    if let Some((caption, table)) = recommendation_text::table(recommendations) {
        html += &section("Recommendation", &format!("{caption}."), &table.to_html());
    }
    let mut verdicts = String::new();
    for verdict in evaluation.model_verdicts()? {
        verdicts += &format!(
            "<h3>{}</h3>{}",
            escape(&verdict.model),
            message_list("notes", &verdict.lines)
        );
    }
    html += &section("Verdicts", "", &verdicts);
    let ranking_sentences = scores::ranking_sentences(&tables.scores, unit)?;
    let score_table = scores::score_table(&tables.scores, info.level)?;
    html += &section(
        "Scores",
        &format!("{}.", scores::CAPTION),
        &(score_table.to_html() + &message_list("notes", &ranking_sentences)),
    );
    if let Some((caption, table)) = scores::baseline_table(&tables.scores)? {
        html += &section(
            "Against the baseline",
            &format!("{caption}."),
            &table.to_html(),
        );
    }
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

/// The charts of the outcomes against the forecasts.
struct OutcomeCharts {
    /// The chart of the model that the answer describes, at the shortest horizon.
    leading_chart: String,
    /// The section with the chart of each model and horizon.
    section: String,
}

/// Plots the outcomes against the VaR at the lowest tail probability if the backtest shows risk, and
/// otherwise against the predictive intervals.
fn outcome_charts(evaluation: &Evaluation, leading_model: &str) -> Result<OutcomeCharts> {
    let lowest_level = evaluation
        .risk_forecasts
        .first()
        .and_then(|first| first.level);
    let mut sequences: Vec<&ForecastSequence> = (evaluation.risk_forecasts.iter())
        .chain(&evaluation.forecasts)
        .filter(|sequence| sequence.level == lowest_level)
        .collect();
    let draw = |sequence: &&ForecastSequence| match sequence.level {
        Some(_) => charts::risk_chart(evaluation, sequence),
        None => charts::interval_chart(evaluation, sequence),
    };
    let leading = sequences
        .iter()
        .find(|sequence| sequence.model == leading_model);
    let leading_chart = leading.map(draw).transpose()?.unwrap_or_default();
    sequences.retain(|sequence| !evaluation.is_baseline(sequence.model));
    let charts = stack_wide_charts(&sequences, draw)?;
    let section = if lowest_level.is_some() {
        section(
            "Returns against value at risk",
            "Each value at risk was forecast from the data before it. It is drawn as a return, below zero.",
            &charts,
        )
    } else {
        let explanation = format!(
            "Each chart shows the median and the {} interval of forecasts that used only earlier data.",
            format_percent(evaluation.info.level)
        );
        section("Forecasts against outcomes", &explanation, &charts)
    };
    Ok(OutcomeCharts {
        leading_chart,
        section,
    })
}

/// Returns the sections that compare the models over time: their losses, their log scores and their
/// weights in any pool.
fn comparison_sections(
    evaluation: &Evaluation,
    recommendations: &[Recommendation],
) -> Result<String> {
    let stack = |charts: Vec<String>| stack_wide_charts(&charts, |chart| Ok(chart.clone()));
    let mut html = section(
        "Cumulative loss against the recommended model",
        "A line falls in the periods in which its model had the greater loss. If no model is recommended, the comparison is with the one that has the least loss.",
        &stack(charts::loss_charts(evaluation, recommendations)?)?,
    );
    html += &section(
        "Cumulative log score against the best model",
        "A line falls in the periods that its model forecast worse.",
        &stack(charts::log_score_charts(evaluation)?)?,
    );
    if let Some(weights) = &evaluation.tables.pool_weights {
        html += &section(
            "Weights of the pool",
            "At each origin, the weights are those that would have given the earlier one-step forecasts the best log score.",
            &charts::pool_weight_chart(weights)?,
        );
    }
    Ok(html)
}

/// Returns the whole page. The picture of its answer is the chart of the model that the answer describes.
pub fn render(evaluation: &Evaluation, recommendations: &[Recommendation]) -> Result<String> {
    let Evaluation { info, tables, .. } = *evaluation;
    let mut answer = answer::answer(evaluation, recommendations)?;
    let outcomes = outcome_charts(
        evaluation,
        &answer::leading_model(evaluation, recommendations)?,
    )?;
    answer.picture.html = outcomes.leading_chart;
    let body = [
        answer.to_html(),
        message_list("bad", &info.no_posterior),
        message_list("warnings", &info.warnings),
        render_evaluation(evaluation, recommendations)?,
        outcomes.section,
        comparison_sections(evaluation, recommendations)?,
        pit_section(evaluation)?,
        parameter_section(&tables.parameters, info.level)?,
        html::configuration_section(
            "These are the settings that were used, with every default filled in. Default priors and initial distributions use only the data before the first forecast.",
            &info.notices,
            &info.configuration,
        ),
    ];
    Ok(html::document(&info.title, &body.concat()))
}
