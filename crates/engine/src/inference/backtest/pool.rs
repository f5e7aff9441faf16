//! The backtest of a linear pool of several models, made from their records.
//!
//! At each origin the pool's predictive distribution is the mixture of the models', at every horizon.
//! Its weights maximise the pool's one-step log score from the first origin up to that one, and are
//! equal at the first. Several series share their weights, which follow the joint log score.

use rayon::prelude::*;
use tractable_core::stats;

use super::forecast_scoring::{ForecastScorer, ScoredForecast};
use super::plan::BacktestPlan;
use super::record::{BacktestRecord, ForecastOutcome, ForecastTarget};
use crate::inference::ForecastBasis;
use crate::inference::pool_weights::PoolOptimiser;
use crate::inference::recalibration::pooled_pits;
use crate::numeric::distribution::{AverageDistribution, Distribution, TabulatedDistribution};
use crate::numeric::random::{self, StreamPurpose};

/// The weights are found again at every origin until this many targets have been scored, and after that
/// whenever their number has grown by one part in this many. The cost is then linear in the length of the
/// backtest, and the weights lag by far less than their sampling error.
const TARGETS_WITH_EVERY_UPDATE: usize = 5_000;

/// The last part of the position of the random stream that scores a single period.
const SINGLE_PERIOD_STREAM: usize = 0;
/// The last part of the position of the random stream that scores a sum of periods.
const SUM_STREAM: usize = 1;

/// The forecasts of a pool, with its weights.
pub struct PooledRecord {
    pub record: BacktestRecord,
    /// The weights, indexed by origin from the first, and then by model.
    pub weights: Vec<Vec<f64>>,
}

/// Returns the pool's weights at each origin, given each model's one-step log score at each.
fn weights_by_origin(log_scores: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let mut optimiser = PoolOptimiser::new(log_scores.len());
    let mut weights = Vec::new();
    let mut by_origin = Vec::new();
    let mut next_update = 0;
    for origin in 0..log_scores[0].len() {
        let count = optimiser.target_count();
        if count >= next_update {
            weights = optimiser.best_weights();
            next_update = count + 1 + count / TARGETS_WITH_EVERY_UPDATE;
        }
        by_origin.push(weights.clone());
        // The target of this origin is added only after its weights are settled.
        let scores: Vec<f64> = log_scores.iter().map(|model| model[origin]).collect();
        optimiser.add_target(&scores);
    }
    by_origin
}

/// Returns the log of the weighted mean of the densities whose logs are `log_scores`. It is NaN if a
/// model with a positive weight has no score.
fn pooled_log_score(weights: &[f64], log_scores: impl Iterator<Item = f64>) -> f64 {
    let mut terms = Vec::new();
    for (&weight, log_score) in weights.iter().zip(log_scores) {
        if weight > 0.0 && log_score.is_nan() {
            return f64::NAN;
        } else if weight > 0.0 {
            terms.push(weight.ln() + log_score);
        }
    }
    stats::log_sum_exp(&terms)
}

/// The models' outcomes for one target, with their weights in the pool.
struct PooledTarget<'a> {
    plan: &'a BacktestPlan,
    outcomes: Vec<&'a ForecastOutcome>,
    weights: &'a [f64],
}

impl<'a> PooledTarget<'a> {
    /// Returns the mixture of the tables that `table_of` selects. A model has no table only if its
    /// forecast could not be evaluated, and the others then share its weight.
    fn mixture(
        &self,
        table_of: fn(&ForecastOutcome) -> &Option<TabulatedDistribution>,
    ) -> Option<AverageDistribution<'a>> {
        let mut weighted: Vec<(f64, &dyn Distribution)> = Vec::new();
        for (&weight, &outcome) in self.weights.iter().zip(&self.outcomes) {
            if let Some(table) = table_of(outcome) {
                weighted.push((weight, table));
            }
        }
        let mixture = AverageDistribution::new(weighted);
        (!mixture.distributions.is_empty()).then_some(mixture)
    }

    /// Scores a mixture against the `observed` value. `key` tells apart the random streams of a target.
    fn score(&self, mixture: &AverageDistribution, observed: f64, key: usize) -> ScoredForecast {
        let first = self.outcomes[0];
        let position = [first.origin, first.horizon, first.series, key];
        let mut rng = random::stream(self.plan.sampling.seed, StreamPurpose::Rank, &position);
        let scorer = ForecastScorer {
            is_count: mixture.is_count(),
            ..ForecastScorer::continuous(self.plan, observed, &mut rng)
        };
        scorer.score_distribution(mixture)
    }

    /// Returns the pool's outcome. Where no model with a positive weight has a table, it has the figures
    /// of the model with the largest weight.
    fn outcome(&self) -> ForecastOutcome {
        let leader = self.outcomes[stats::argmax(self.weights)];
        let mixture = self.mixture(|outcome| &outcome.distribution);
        let mut scored = match &mixture {
            Some(mixture) => self.score(
                mixture,
                leader.single_period.tail.observed,
                SINGLE_PERIOD_STREAM,
            ),
            None => leader.single_period.clone(),
        };
        let members = || self.outcomes.iter();
        scored.log_score = pooled_log_score(
            self.weights,
            members().map(|outcome| outcome.single_period.log_score),
        );
        let median = scored.median;
        let target = ForecastTarget {
            origin: leader.origin,
            horizon: leader.horizon,
            series: leader.series,
        };
        let mut outcome = ForecastOutcome::new(target, scored, ForecastBasis::Pooled);
        if target.horizon > 1 {
            outcome.cumulative = match self.mixture(|outcome| &outcome.cumulative_distribution) {
                Some(sums) => {
                    self.score(&sums, leader.cumulative.observed, SUM_STREAM)
                        .tail
                }
                None => leader.cumulative.clone(),
            };
        } else if self.plan.recalibration.is_some()
            && let Some(mixture) = &mixture
        {
            outcome.distribution = TabulatedDistribution::from_distribution(mixture, median);
        }
        outcome
    }
}

/// Pools the `records` of models of the same `series_count` series. They must have been made under a
/// pooled `plan` that has horizon 1, and must not have been recalibrated yet.
pub fn pool(records: &[&BacktestRecord], plan: &BacktestPlan, series_count: usize) -> PooledRecord {
    let one_step_scores = |record: &&BacktestRecord| {
        if series_count > 1 {
            return record.joint_log_scores(1);
        }
        let outcomes = record.outcomes_for(0, 1).into_iter();
        outcomes
            .map(|outcome| outcome.single_period.log_score)
            .collect()
    };
    let weights = weights_by_origin(&records.iter().map(one_step_scores).collect::<Vec<_>>());
    let pool_target = |index: usize| {
        let outcomes: Vec<_> = records
            .iter()
            .map(|record| &record.outcomes[index])
            .collect();
        let origin_index = outcomes[0].origin - plan.start;
        let target = PooledTarget {
            plan,
            weights: &weights[origin_index],
            outcomes,
        };
        let joint_scores = (records.iter().zip(&target.outcomes))
            .map(|(record, outcome)| record.joint_log_score(outcome, origin_index));
        ForecastOutcome {
            joint_log_score: Some(pooled_log_score(target.weights, joint_scores)),
            ..target.outcome()
        }
    };
    let initial_pits: Vec<&[Vec<f64>]> = (records.iter())
        .map(|record| record.initial_pits.as_slice())
        .collect();
    let record = BacktestRecord {
        outcomes: (0..records[0].outcomes.len())
            .into_par_iter()
            .map(pool_target)
            .collect(),
        initial_pits: pooled_pits(&initial_pits, &weights[0]),
        ..BacktestRecord::default()
    };
    PooledRecord { record, weights }
}
