//! The row of one fitted series in a panel's table, and the answer of a panel of runs.
//!
//! A series is unusual if its last observation is far from its one-step forecast, or if its volatility
//! or its expected count is near the top of its own history.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{format_decimals, format_percent};
use tractable_engine::models::Residual;

use super::{Figure, PLOT_PERIODS, PanelTable, SeriesFindings};
use crate::report::answer::Answer;
use crate::report::answer::current_state::{CurrentState, Measure};
use crate::report::fit_results::FitResults;
use crate::report::prose::sentence;
use crate::report::sparkline;

/// The tail probability below which a last observation, or the present volatility or expected count,
/// is unusual.
const UNUSUAL_PROBABILITY: f64 = 0.05;

/// Adds a way in which a series may stand out, whose probability by chance is `tail_probability`.
fn add_check(findings: &mut SeriesFindings, tail_probability: f64, note: String) {
    findings.typicality = findings.typicality.min(tail_probability);
    if tail_probability < UNUSUAL_PROBABILITY {
        findings.note = Some(match findings.note.take() {
            Some(earlier) => format!("{earlier}, {note}"),
            None => note,
        });
    }
}

/// Adds the last observation and its quantile residual. Of several columns of y, it takes the one
/// whose last observation was the least expected.
fn add_last_observation(findings: &mut SeriesFindings, results: &FitResults) -> Result<()> {
    let data = &results.data;
    let series_count = data.series.len();
    let pits = results.residuals.floats("pit")?;
    let Some(last_row) = pits.iter().rposition(|pit| !pit.is_nan()) else {
        return Ok(());
    };
    let period = last_row / series_count;
    let last_pits = &pits[period * series_count..][..series_count];
    let distances: Vec<f64> = last_pits
        .iter()
        .map(|pit| (pit - 0.5).abs().max(0.0))
        .collect();
    let series = stats::argmax(&distances);
    let value = data.observations(series)[period];
    let shown_value = if data.problem.model.is_count() {
        format_decimals(value, 0)
    } else {
        data.series[series].format(value)
    };
    let residual = Residual::quantile_residual(last_pits[series]);
    findings.figures.extend([
        Figure::text("last period", data.period_name(period)),
        Figure::number("last value", shown_value, value),
        Figure::number("z-score", format_decimals(residual, 1), residual),
    ]);
    let direction = if residual > 0.0 { "high" } else { "low" };
    let subject = if series_count > 1 {
        format!("`{}`", data.series[series].name)
    } else {
        "value".into()
    };
    // The factor `series_count` is a Bonferroni correction for choosing the most extreme column.
    let tail_probability = (1.0 - 2.0 * distances[series]) * series_count as f64;
    add_check(
        findings,
        tail_probability,
        format!("last {subject} {direction}"),
    );
    Ok(())
}

/// Adds the present value of the main state and, unless it is a level, its percentile in its own
/// history. A level is left out because one that trends is always at an extreme.
fn add_current_state(findings: &mut SeriesFindings, results: &FitResults, current: &CurrentState) {
    let now = current.now().centre;
    findings.figures.push(Figure::number(
        current.noun(),
        results.data.series[0].format(now),
        now,
    ));
    if !current.varies() {
        return;
    }
    let history = current.comparable_history();
    findings.plot_heading = format!("recent {}", current.noun());
    findings.plot = sparkline::last_values(&history, PLOT_PERIODS).to_vec();
    if current.state.measure != Measure::Level {
        let history = stats::non_missing(&history);
        let present = history.last().copied().unwrap_or(f64::NAN);
        let below = history.iter().filter(|&&value| value < present).count();
        let share_below = below as f64 / history.len() as f64;
        let percentile = 100.0 * share_below;
        findings.figures.push(Figure::number(
            "percentile",
            format_decimals(percentile.floor(), 0),
            percentile,
        ));
        add_check(
            findings,
            1.0 - share_below,
            format!("{} high", current.noun()),
        );
    }
}

/// Adds the value at risk or the median forecast of the next period, if the run has a forecast.
fn add_forecast(findings: &mut SeriesFindings, results: &FitResults) -> Result<()> {
    let data = &results.data;
    let Some(tables) = results.forecast.as_ref().filter(|_| data.series.len() == 1) else {
        return Ok(());
    };
    let levels = tables.risk_levels()?;
    let (measure, value) = if data.shows_risk(levels) {
        (
            format!("{} VaR", format_percent(levels[0])),
            tables.risk.floats("value_at_risk")?[0],
        )
    } else {
        ("forecast".into(), tables.forecast.floats("median")?[0])
    };
    let heading = format!("{measure}, next {}", data.unit.noun());
    findings
        .figures
        .push(Figure::number(heading, data.series[0].format(value), value));
    Ok(())
}

/// Reduces the run of one series to its row.
pub fn findings(results: &FitResults) -> Result<SeriesFindings> {
    let mut findings = SeriesFindings {
        typicality: 1.0,
        plot_heading: "recent values".into(),
        plot: sparkline::last_values(results.data.observations(0), PLOT_PERIODS).to_vec(),
        ..SeriesFindings::default()
    };
    if let Some(current) = CurrentState::read(results)? {
        add_current_state(&mut findings, results, &current);
    }
    add_forecast(&mut findings, results)?;
    add_last_observation(&mut findings, results)?;
    Ok(findings)
}

/// Returns the answer of a panel of runs.
pub fn answer(table: &PanelTable) -> Answer {
    let unusual = table.describe_noted("is unusual", "are unusual");
    let mut explanation =
        "The z-score measures the last value against its one-step forecast, and the series is \
        unusual if that is beyond ±1.96."
            .to_string();
    let mut chance = "about 1 series in 20";
    if table
        .figure_headings
        .iter()
        .any(|heading| heading == "percentile")
    {
        explanation += " The percentile places the figure before it in the series' own history, and the series is \
            also unusual if that is 95 or more.";
        chance = "up to 1 series in 10";
    }
    let sentences = vec![
        sentence(&format!("in the last period, {unusual}")),
        format!("By chance alone, {chance} would be."),
    ];
    table.answer(sentences, &explanation)
}
