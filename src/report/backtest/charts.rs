//! The charts of a backtest's page that run over time.
//!
//! A *sequence* is the forecasts of one series by one model at one horizon. A breach is an outcome below
//! minus the value at risk (VaR). The baselines are drawn as further lines in each model's chart.

use plotters::style::RGBColor;
use tractable_core::error::Result;
use tractable_core::text::format_percent;

use super::evaluation::Evaluation;
use super::recommendation::Recommendation;
use super::scores::has_log_score;
use super::sequences::{ForecastSequence, timeline_from_column};
use crate::report::chart::{BLUE, Chart, DARK_GREY, ORANGE, PALETTE, Timeline};
use crate::report::comparison_page::{self, LogScoreSeries};
use crate::store::DataFrame;

/// Returns the baselines' sequences that forecast the same figure as `sequence`, each with the colour of
/// its line. The first two colours of the palette are left for the model and its misses.
fn baseline_lines<'a>(
    evaluation: &Evaluation,
    all: &'a [ForecastSequence<'a>],
    sequence: &ForecastSequence<'a>,
) -> Vec<(&'a ForecastSequence<'a>, RGBColor)> {
    let is_drawn = |other: &&ForecastSequence| {
        other.has_same_target(sequence)
            && other.model != sequence.model
            && evaluation.is_baseline(other.model)
    };
    let colours = PALETTE.into_iter().skip(2).cycle();
    all.iter().filter(is_drawn).zip(colours).collect()
}

/// Returns the names of a sequence's model and series, with its horizon.
pub fn caption(evaluation: &Evaluation, sequence: &ForecastSequence) -> String {
    let horizon = match (sequence.level, sequence.horizon) {
        (Some(_), 2..) => format!("the sum of {}", evaluation.unit.count(sequence.horizon)),
        _ => evaluation.unit.ahead(sequence.horizon),
    };
    format!("{}, {}, {horizon}", sequence.model, sequence.series)
}

/// Returns minus the VaR of the sum up to the horizon, which is a holder's return over those periods.
fn breach_thresholds(sequence: &ForecastSequence) -> Result<Vec<f64>> {
    let values_at_risk = sequence.floats("cumulative_value_at_risk")?;
    Ok(values_at_risk.iter().map(|loss| -loss).collect())
}

/// Returns a chart of the outcomes against minus the VaR, with the breaches marked.
pub fn risk_chart(evaluation: &Evaluation, sequence: &ForecastSequence) -> Result<String> {
    let Timeline { x, axis_kind } = sequence.timeline()?;
    let thresholds = breach_thresholds(sequence)?;
    let mut breaches = sequence.scored_outcomes("cumulative_")?;
    for (outcome, threshold) in breaches.iter_mut().zip(&thresholds) {
        if *outcome >= *threshold {
            *outcome = f64::NAN;
        }
    }
    let level = format_percent(sequence.level.unwrap_or(f64::NAN));
    let mut chart = Chart::new(caption(evaluation, sequence), axis_kind)
        .line(&x, &sequence.floats("cumulative_observed")?, DARK_GREY)
        .legend_entry(&format!("{level} VaR"), BLUE)
        .legend_entry("breach", ORANGE);
    for (baseline, colour) in baseline_lines(evaluation, &evaluation.risk_forecasts, sequence) {
        chart = chart
            .line(&x, &breach_thresholds(baseline)?, colour)
            .legend_entry(baseline.model, colour);
    }
    let chart = chart
        .line(&x, &thresholds, BLUE)
        .dots(&x, &breaches, ORANGE);
    Ok(chart.to_wide_figure())
}

/// Returns a chart of the outcomes against the predictive median and interval, with those outside the
/// interval marked.
pub fn interval_chart(evaluation: &Evaluation, sequence: &ForecastSequence) -> Result<String> {
    let Timeline { x, axis_kind } = sequence.timeline()?;
    let lower = sequence.floats("lower")?;
    let upper = sequence.floats("upper")?;
    let mut misses = sequence.scored_outcomes("")?;
    for (origin, outcome) in misses.iter_mut().enumerate() {
        if (lower[origin]..=upper[origin]).contains(outcome) {
            *outcome = f64::NAN;
        }
    }
    let mut chart = Chart::new(caption(evaluation, sequence), axis_kind)
        .band(&x, &lower, &upper, BLUE)
        .legend_entry("forecast", BLUE)
        .legend_entry("observed", DARK_GREY)
        .legend_entry("outside the interval", ORANGE);
    for (baseline, colour) in baseline_lines(evaluation, &evaluation.forecasts, sequence) {
        chart = chart
            .line(&x, &baseline.floats("median")?, colour)
            .legend_entry(baseline.model, colour);
    }
    let chart = chart
        .line(&x, &sequence.floats("median")?, BLUE)
        .line(&x, &sequence.floats("observed")?, DARK_GREY)
        .dots(&x, &misses, ORANGE);
    Ok(chart.to_wide_figure())
}

/// Returns the charts of how the leader's advantage in loss over each other candidate built up, for each
/// horizon that has several candidates.
pub fn loss_charts(evaluation: &Evaluation, by_horizon: &[Recommendation]) -> Result<Vec<String>> {
    let mut charts = Vec::new();
    for recommendation in by_horizon {
        let leader = recommendation.leader();
        let others = (recommendation.candidates.iter())
            .filter(|candidate| candidate.name != leader.name && !candidate.loss.is_nan());
        // A gain is minus a loss, so that a line falls where its candidate did worse, as it does in the
        // charts of log scores.
        let mut gains = Vec::new();
        for candidate in std::iter::once(leader).chain(others) {
            gains.push(LogScoreSeries {
                name: candidate.name.clone(),
                values: candidate.losses.iter().map(|loss| -loss).collect(),
            });
        }
        let mut sequences = evaluation.forecasts.iter();
        if gains.len() > 1
            && let Some(sequence) = sequences.find(|other| other.horizon == recommendation.horizon)
        {
            let ahead = evaluation.unit.ahead(recommendation.horizon);
            charts.push(comparison_page::cumulative_difference_charts(
                &format!("The {}, {ahead}: against", recommendation.criterion.noun()),
                &gains,
                sequence.timeline()?,
            ));
        }
    }
    Ok(charts)
}

/// Returns the charts of cumulative log scores relative to the best model, for each series and horizon at
/// which several models have them.
pub fn log_score_charts(evaluation: &Evaluation) -> Result<Vec<String>> {
    let scores = &evaluation.tables.scores;
    let models = scores.texts("model")?;
    let series = scores.texts("series")?;
    let horizons = scores.integers("horizon")?;
    let rows: Vec<usize> = (0..scores.len())
        .filter(|&row| has_log_score(scores, row))
        .collect();
    let mut charts = Vec::new();
    // The scores list the models of each series and horizon by their rank, so the best comes first.
    for ranking in rows.chunk_by(|&a, &b| series[a] == series[b] && horizons[a] == horizons[b]) {
        let mut ranked = Vec::new();
        for &row in ranking {
            // The joint score of several series has no sequence.
            ranked.extend(evaluation.forecasts.iter().find(|sequence| {
                sequence.horizon == horizons[row] as usize
                    && sequence.model == models[row]
                    && sequence.series == series[row]
            }));
        }
        let [best, _, ..] = ranked[..] else {
            continue;
        };
        let mut log_scores = Vec::new();
        for sequence in ranked {
            log_scores.push(LogScoreSeries {
                name: sequence.model.into(),
                values: sequence.floats("log_score")?,
            });
        }
        charts.push(comparison_page::cumulative_difference_charts(
            &format!(
                "{}, {}: against",
                best.series,
                evaluation.unit.ahead(best.horizon)
            ),
            &log_scores,
            best.timeline()?,
        ));
    }
    Ok(charts)
}

/// Places the rows of a table at their column `origin`.
pub fn origin_timeline(table: &DataFrame) -> Result<Timeline> {
    timeline_from_column(table, "origin", &(0..table.len()).collect::<Vec<_>>())
}

/// Returns the chart of each model's weight in the pool, from `pool_weights.parquet`.
pub fn pool_weight_chart(weights: &DataFrame) -> Result<String> {
    let axis_kind = origin_timeline(weights)?.axis_kind;
    let mut chart = Chart::new("The weight of each model", axis_kind);
    for (model, colour) in weights
        .group_by("model")?
        .iter()
        .zip(PALETTE.into_iter().cycle())
    {
        chart = chart
            .line(
                &origin_timeline(&model.rows)?.x,
                model.rows.floats("weight")?,
                colour,
            )
            .legend_entry(&model.key, colour);
    }
    Ok(chart.to_wide_figure())
}
