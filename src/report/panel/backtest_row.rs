//! The row of one backtested series in a panel's table, and the answer of a panel of backtests.
//!
//! A row describes the model with the best log score on its series, at the shortest horizon. A series
//! stands out if that model fails a check at any horizon.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_decimals;

use super::{PLOT_PERIODS, PanelTable, SeriesFindings, Statistic};
use crate::report::answer::Answer;
use crate::report::backtest::evaluation::{Evaluation, first_sequence};
use crate::report::backtest::scores;
use crate::report::p_value::format_p_value;
use crate::report::period_unit::PeriodUnit;
use crate::report::prose::sentence;
use crate::report::sparkline;
use crate::store::DataFrame;

/// Reduces the backtest of one series to its row.
pub fn findings(evaluation: &Evaluation) -> Result<SeriesFindings> {
    let model = evaluation.first_ranking()?.best_model()?;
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
        statistics: vec![Statistic::text("best model", model.clone())],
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

/// Returns the answer of a panel of backtests, whose combined table of scores is `combined_scores`.
pub fn answer(table: &PanelTable, combined_scores: &DataFrame, unit: PeriodUnit) -> Result<Answer> {
    let mut sentences = scores::ranking_sentences(combined_scores, unit)?;
    let failing = table.describe_noted(
        "has forecasts that fail a check",
        "have forecasts that fail a check",
    );
    let scope = if sentences.is_empty() {
        ""
    } else {
        "with the best model for each, "
    };
    sentences.push(sentence(&format!("{scope}{failing}")));
    Ok(table.answer(
        sentences,
        "Each row describes the model with the best log score on its series. The checks cover the intervals and \
         any value at risk, at every horizon. A correct model fails some of them by chance.",
    ))
}
