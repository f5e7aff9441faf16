//! Recalibrates the one-step forecasts of a backtest, each by the forecasts before it.
//!
//! `inference::recalibration` has the method. The probability integral transforms (PITs) that it uses
//! are those of the model's own forecasts, and not of the recalibrated ones.

use super::forecast_scoring::{ForecastScorer, ScoredForecast};
use super::plan::BacktestPlan;
use super::record::BacktestRecord;
use crate::inference::ForecastBasis;
use crate::inference::recalibration::normal_score;
use crate::numeric::distribution::{EmpiricalDistribution, SortedWindow};
use crate::numeric::random::{self, StreamPurpose};

/// Replaces every one-step forecast of the `record` by its recalibration on the last `window` PITs. The
/// log scores stay the model's. The record must have been made under a plan with recalibration.
pub fn recalibrate(record: &mut BacktestRecord, plan: &BacktestPlan, window: usize) {
    let mut past_normal_scores: Vec<SortedWindow> = (record.initial_pits.iter())
        .map(|pits| SortedWindow::new(window, pits.iter().copied().map(normal_score)))
        .collect();
    let mut rng = random::stream(plan.sampling.seed, StreamPurpose::Rank, &[]);
    for outcome in &mut record.outcomes {
        if outcome.horizon > 1 {
            continue;
        }
        let normal_scores = &mut past_normal_scores[outcome.series];
        let pit = outcome.single_period.tail.pit;
        let scorer =
            ForecastScorer::continuous(plan, outcome.single_period.tail.observed, &mut rng);
        if let Some(distribution) = outcome.distribution.take()
            && !normal_scores.sorted().is_empty()
        {
            let sorted = &distribution.quantiles_at_scores(normal_scores.sorted());
            outcome.single_period = ScoredForecast {
                log_score: outcome.single_period.log_score,
                ..scorer.score_empirical(EmpiricalDistribution { sorted }, 1.0)
            };
            outcome.cumulative = outcome.single_period.tail.clone();
            outcome.basis = ForecastBasis::Recalibrated;
        }
        normal_scores.push(normal_score(pit));
    }
}
