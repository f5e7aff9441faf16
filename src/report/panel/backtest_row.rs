//! The row of one backtested series in a panel's table, and the answer of a panel of backtests.
//!
//! A row describes the model that is recommended for its series at the shortest horizon or, if none is,
//! the one with the least loss. A series stands out if that model fails a check at any horizon.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_decimals;

use super::{PLOT_PERIODS, PanelTable, SeriesFindings, Statistic};
use crate::report::answer::Answer;
use crate::report::backtest::answer::leading_model;
use crate::report::backtest::evaluation::{Evaluation, first_sequence};
use crate::report::backtest::recommendation::Recommendation;
use crate::report::backtest::scores;
use crate::report::p_value::format_p_value;
use crate::report::period_unit::PeriodUnit;
use crate::report::prose::{join_with_and, sentence};
use crate::report::sparkline;
use crate::store::DataFrame;

/// The heading of the column that names the recommended model of each series.
const RECOMMENDED_HEADING: &str = "recommended";
/// The entry in that column for a series on which no model qualifies.
const NO_RECOMMENDATION: &str = "(none)";

/// Reduces the backtest of one series to its row.
pub fn findings(evaluation: &Evaluation) -> Result<SeriesFindings> {
    let recommendations = Recommendation::by_horizon(evaluation)?;
    let model = leading_model(evaluation, &recommendations)?;
    let chosen = recommendations.first().and_then(Recommendation::chosen);
    let recommended = chosen.map_or(NO_RECOMMENDATION, |chosen| &chosen.name);
    let outcomes = first_sequence(&evaluation.tables.forecasts, &model)?;
    let mut faults = evaluation.faults(&model)?;
    if scores::horizons(&evaluation.tables.scores)?.is_empty() {
        faults.push("no forecast could be scored".into());
    }
    let mut findings = SeriesFindings {
        fails_check: !faults.is_empty(),
        notes: faults,
        smallest_p_value: 1.0,
        plot_heading: "recent values".into(),
        plot: sparkline::last_values(outcomes.floats("observed")?, PLOT_PERIODS).to_vec(),
        statistics: vec![Statistic::text(RECOMMENDED_HEADING, recommended.into())],
        ..SeriesFindings::default()
    };
    let scores = evaluation.series_scores(&model)?;
    let horizons = scores.integers("horizon")?;
    if let Some(&horizon) = horizons.first() {
        let coverage = stats::mean(
            scores
                .filter_rows(|row| horizons[row] == horizon)
                .floats("coverage")?,
        );
        let heading = format!("coverage, {}", evaluation.unit.ahead(horizon as usize));
        findings.statistics.push(Statistic::number(
            heading,
            format!("{:.1}%", 100.0 * coverage),
            coverage,
        ));
    }
    for test in evaluation.risk_tests(&model)? {
        if test.covers_whole_horizon()? {
            let breaches = test.breaches()?;
            let expected = test.float("expected")?;
            let kupiec_p = test.float("kupiec_p")?;
            findings.statistics.extend([
                Statistic::number(
                    format!("breaches, {}", test.measure_name("VaR")?),
                    breaches.to_string(),
                    f64::from(breaches),
                ),
                Statistic::number("expected", format_decimals(expected, 1), expected),
                Statistic::number("p-value", format_p_value(kupiec_p), kupiec_p),
                Statistic::text("Basel zone", test.zone()?),
            ]);
            findings.smallest_p_value = kupiec_p.min(1.0);
            break;
        }
    }
    Ok(findings)
}

/// Returns the sentence that counts the series for which each model is recommended, or `None` if no
/// series was assessed. `ahead` is the shortest horizon in words.
fn describe_recommendations(table: &PanelTable, ahead: &str) -> Option<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for row in table.assessed_rows() {
        *counts
            .entry(&row.statistic(RECOMMENDED_HEADING)?.text)
            .or_default() += 1;
    }
    let total: usize = counts.values().sum();
    let without = counts.remove(NO_RECOMMENDATION);
    let mut counts: Vec<(&str, usize)> = counts.into_iter().collect();
    counts.sort_by_key(|&(_, count)| Reverse(count));
    let mut phrases: Vec<String> = (counts.iter())
        .map(|(model, count)| format!("`{model}` for {count}"))
        .collect();
    phrases.extend(without.map(|count| format!("no model for {count}, since none passes")));
    (total > 0).then(|| {
        format!(
            "Of the {total} series, the backtest recommends {} ({ahead}).",
            join_with_and(&phrases)
        )
    })
}

/// Returns the answer of a panel of backtests, whose combined table of scores is `combined_scores`.
pub fn answer(table: &PanelTable, combined_scores: &DataFrame, unit: PeriodUnit) -> Result<Answer> {
    let mut sentences = Vec::new();
    let mut scope = "";
    if combined_scores.integers("rank")?.contains(&2) {
        let horizon = scores::horizons(combined_scores)?
            .first()
            .copied()
            .unwrap_or(1);
        sentences.extend(describe_recommendations(
            table,
            &unit.ahead(horizon as usize),
        ));
        sentences.extend(scores::ranking_sentences(combined_scores, unit)?);
        scope = "with the best model for each, ";
    }
    let failing = table.describe_noted(
        "has forecasts that fail a check",
        "have forecasts that fail a check",
    );
    sentences.push(sentence(&format!("{scope}{failing}")));
    Ok(table.answer(
        sentences,
        "Each row describes the recommended model of its series at the shortest horizon or, if there is none, the \
         one with the least loss. The checks cover the intervals and any value at risk, at every horizon. A \
         correct model fails some of them by chance.",
    ))
}
