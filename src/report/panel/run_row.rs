//! The row of one fitted series in a panel's table, and the answer of a panel of runs.
//!
//! A series is unusual if its last observation is far from its one-step forecast, or if its volatility
//! or its expected count is at an extreme of its own history.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::{self, format_decimals, format_percent};

use super::{LastObserved, PLOT_PERIODS, PanelTable, SeriesFindings, Statistic};
use crate::report::answer::current_state::{CurrentState, Measure};
use crate::report::answer::last_observation::LastObservation;
use crate::report::answer::{Answer, Grade, in_sample_check};
use crate::report::fit_results::FitResults;
use crate::report::prose::sentence;
use crate::report::series_description::SENTENCE_DIGITS;
use crate::report::sparkline;

/// The p-value below which a last observation, or the present volatility or expected count, is unusual.
const UNUSUAL_PROBABILITY: f64 = 0.05;
/// The share of its own history below which an expected count is unusually low. It is stricter than
/// the limit for a high one, because it is meant to catch a feed that has stopped.
const LOW_COUNT_SHARE: f64 = 0.01;
/// The fraction of its median over time below which the whole interval of such a count must also lie. A
/// rate that hardly moves is often at its lowest by chance.
const LOW_COUNT_RATIO: f64 = 0.5;

/// Records a check of a series, with the `note` that it gets if the check's `p_value` is small.
fn add_check(findings: &mut SeriesFindings, p_value: f64, note: String) {
    findings.smallest_p_value = findings.smallest_p_value.min(p_value);
    if p_value < UNUSUAL_PROBABILITY {
        findings.notes.push(note);
    }
}

/// Adds the last observation, to this many significant `digits`, and its z-score. Of several columns of
/// y, it takes the one whose last observation was the least expected.
fn add_last_observation(
    findings: &mut SeriesFindings,
    results: &FitResults,
    digits: i32,
) -> Result<()> {
    let data = &results.data;
    let Some(last) = LastObservation::find(results)? else {
        return Ok(());
    };
    let name = data.period_name(last.period);
    findings.statistics.extend([
        Statistic::number(
            "last value",
            last.format_value(results, digits),
            last.value(results),
        ),
        Statistic::number(
            "z-score",
            format_decimals(last.z_score(), 1),
            last.z_score(),
        ),
        Statistic::text("last period", name.clone()),
    ]);
    let times = data.problem.times();
    findings.last_observed = times.map(|times| LastObserved {
        days: times.days()[last.period],
        name,
    });
    let direction = if last.is_high { "high" } else { "low" };
    let subject = match &data.series[..] {
        [_] => "value".into(),
        several => format!("`{}`", several[last.series].name),
    };
    add_check(
        findings,
        last.p_value(results),
        format!("last {subject} {direction}"),
    );
    Ok(())
}

/// Adds the present value of the main state and, unless it is a level, its percentile in its own
/// history. A level is left out because one that trends is always at an extreme.
fn add_current_state(findings: &mut SeriesFindings, current: &CurrentState) {
    let now = current.now();
    let shown = current.series.format_to(now.centre, now.digits());
    findings
        .statistics
        .push(Statistic::number(current.noun(), shown, now.centre));
    if !current.varies() {
        return;
    }
    let history = current.comparable_history();
    findings.plot_heading = format!("recent {}", current.noun());
    findings.plot = sparkline::last_values(&history, PLOT_PERIODS).to_vec();
    if current.state.measure == Measure::Level {
        return;
    }
    let history = stats::non_missing(&history);
    let present = history.last().copied().unwrap_or(f64::NAN);
    let below = history.iter().filter(|&&value| value < present).count();
    let share_below = below as f64 / history.len() as f64;
    let percentile = 100.0 * share_below;
    findings.statistics.push(Statistic::number(
        "percentile",
        format_decimals(percentile.floor(), 0),
        percentile,
    ));
    add_check(
        findings,
        1.0 - share_below,
        format!("{} high", current.noun()),
    );
    let is_far_below_usual =
        current.per_exposure(current.period).upper < LOW_COUNT_RATIO * stats::median(&history);
    if current.state.measure == Measure::ExpectedCount
        && share_below < LOW_COUNT_SHARE
        && is_far_below_usual
    {
        add_check(
            findings,
            (below + 1) as f64 / history.len() as f64,
            "expected count low".into(),
        );
    }
}

/// Adds the value at risk of the next period and of the sum over the whole horizon, or else the median
/// forecast of the next period. It adds nothing if the run has no forecast.
fn add_forecast(findings: &mut SeriesFindings, results: &FitResults, digits: i32) -> Result<()> {
    let data = &results.data;
    let Some(tables) = results.forecast.as_ref().filter(|_| data.series.len() == 1) else {
        return Ok(());
    };
    let series = &data.series[0];
    let next_period = format!("next {}", data.unit.noun());
    let levels = tables.risk_levels()?;
    findings.shows_risk = data.shows_risk(levels);
    if !findings.shows_risk {
        let median = series.undo_logarithm(tables.forecast.floats("median")?[0]);
        let is_count = data.problem.model.is_count();
        let shown = if is_count {
            format_decimals(median, 0)
        } else {
            series.without_logarithm().format_to(median, digits)
        };
        findings.statistics.push(Statistic::number(
            format!("forecast, {next_period}"),
            shown,
            median,
        ));
        return Ok(());
    }
    let mut add_risk = |span: String, value: f64| {
        let heading = format!("{} VaR, {span}", format_percent(levels[0]));
        findings
            .statistics
            .push(Statistic::number(heading, series.format(value), value));
    };
    add_risk(next_period, tables.risk.floats("value_at_risk")?[0]);
    let horizon = tables.forecast.len();
    if horizon > 1 {
        let summed =
            tables.risk.floats("cumulative_value_at_risk")?[tables.last_horizon_risk_row()?];
        add_risk(format!("sum of {}", data.unit.count(horizon)), summed);
    }
    Ok(())
}

/// Reduces the run of one series to its row.
pub fn findings(results: &FitResults) -> Result<SeriesFindings> {
    let mut findings = SeriesFindings {
        smallest_p_value: 1.0,
        fails_check: in_sample_check::reliability(results, "")?.grade != Grade::Passed,
        plot_heading: "recent values".into(),
        plot: sparkline::last_values(results.data.observations(0), PLOT_PERIODS).to_vec(),
        ..SeriesFindings::default()
    };
    let mut digits = SENTENCE_DIGITS;
    if let Some(current) = CurrentState::read(results)? {
        add_current_state(&mut findings, &current);
        if current.state.measure == Measure::Level {
            digits = current.now().digits();
        }
    }
    add_forecast(&mut findings, results, digits)?;
    add_last_observation(&mut findings, results, digits)?;
    Ok(findings)
}

/// Returns the answer of a panel of runs.
pub fn answer(table: &PanelTable) -> Answer {
    let mut sentences = vec![sentence(&format!(
        "in the last period, {}",
        table.describe_noted("is unusual", "are unusual")
    ))];
    if let Some(first) = table
        .assessed_rows()
        .next()
        .filter(|row| !row.notes().is_empty())
    {
        let has_rival = table
            .assessed_rows()
            .nth(1)
            .is_some_and(|row| !row.notes().is_empty());
        let subject = if has_rival { "The most unusual" } else { "It" };
        sentences.push(format!(
            "{subject} is `{}`: {}.",
            text::excerpt(&first.name),
            first.notes().join(", and ")
        ));
    }
    let mut explanation = "The z-score measures the last value against its one-step forecast, and is unusual beyond ±1.96.".to_string();
    if table
        .statistic_headings
        .iter()
        .any(|heading| heading == "percentile")
    {
        explanation += " The percentile is the share of the series' own history that was lower than now, and is unusual \
            from 95. Up to one series in ten is unusual by chance.";
    } else {
        explanation += " About one series in twenty is unusual by chance.";
    }
    table.answer(sentences, &explanation)
}
