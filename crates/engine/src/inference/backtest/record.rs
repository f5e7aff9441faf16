//! The results of backtesting one model.
//!
//! Periods are the modelled ones, counted from zero. An origin is the number of known periods. A
//! log score is the log predictive density of the observed value. Between fits, the draws of the
//! last fit are carried forward by importance weights.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::forecast_scoring::{ScoredForecast, TailRecord};
use crate::inference::ForecastBasis;
use crate::inference::posterior::verdict::ConvergenceVerdict;
use crate::numeric::distribution::TabulatedDistribution;

/// One series at one horizon from one origin.
#[derive(Clone, Copy)]
pub struct ForecastTarget {
    pub origin: usize,
    pub horizon: usize,
    /// The index of the series.
    pub series: usize,
}

/// The scored forecast of one series at one horizon from one origin.
#[derive(Clone, Serialize, Deserialize)]
pub struct ForecastOutcome {
    pub origin: usize,
    pub horizon: usize,
    /// The index of the series.
    pub series: usize,
    /// The scored forecast of the value in the target period.
    pub single_period: ScoredForecast,
    /// The risk forecast and outcome for the sum of the series from the origin to the target
    /// period.
    pub cumulative: TailRecord,
    /// The method by which the forecast of the target period was computed.
    pub basis: ForecastBasis,
    /// Whether a log score of this target rests on too few effective paths to be reliable.
    pub is_imprecise: bool,
    /// The joint log score of all the series in the target period, where the importance weights do not
    /// give it.
    pub joint_log_score: Option<f64>,
    /// The predictive distribution of the target period, if recalibration or a pool needs it.
    pub distribution: Option<TabulatedDistribution>,
    /// The predictive distribution of the sum, beyond one step, if a pool needs it.
    pub cumulative_distribution: Option<TabulatedDistribution>,
}

impl ForecastOutcome {
    /// Returns the outcome of a scored forecast. The cumulative figures are those of the single period,
    /// and callers replace them beyond one step.
    pub fn new(
        target: ForecastTarget,
        single_period: ScoredForecast,
        basis: ForecastBasis,
    ) -> Self {
        Self {
            origin: target.origin,
            horizon: target.horizon,
            series: target.series,
            cumulative: single_period.tail.clone(),
            single_period,
            basis,
            is_imprecise: false,
            joint_log_score: None,
            distribution: None,
            cumulative_distribution: None,
        }
    }

    /// Returns the index of the period that was forecast.
    pub fn target_period(&self) -> usize {
        self.origin + self.horizon - 1
    }
}

/// One point on a parameter's path over the origins: its posterior mean and equal-tailed credible
/// interval at one origin.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct ParameterEstimate {
    pub mean: f64,
    pub lower: f64,
    pub upper: f64,
}

/// The reason why the model was fitted at an origin.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum RefitReason {
    /// This is the first origin.
    Start,
    /// The rolling window moved, or a missing value became a parameter.
    Schedule,
    /// The effective sample size of the importance weights fell below half the number of draws.
    Weights,
    /// A regressor whose coefficient was unidentified has changed for the first time.
    Regressor,
}

impl RefitReason {
    /// Returns the name of the reason in the output tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Schedule => "schedule",
            Self::Weights => "weights",
            Self::Regressor => "regressor",
        }
    }
}

/// The record of one fit during a backtest.
#[derive(Clone, Serialize, Deserialize)]
pub struct Refit {
    /// The origin at which the model was fitted, which is also the end of the sample.
    pub origin: usize,
    /// The first period of the estimation sample.
    pub first_period: usize,
    /// The reason for the fit.
    pub reason: RefitReason,
    pub verdict: ConvergenceVerdict,
}

/// All the forecasts, parameter estimates and fits of one model in a backtest.
#[derive(Default, Serialize, Deserialize)]
pub struct BacktestRecord {
    /// The scored forecasts, ordered by origin, then horizon, then series.
    pub outcomes: Vec<ForecastOutcome>,
    /// The one-step log score of all the series together, for each origin from the first on. It is
    /// NaN where the importance weights were not updated, and for a model without an exact
    /// likelihood.
    pub joint_scores: Vec<f64>,
    /// The posterior summaries, indexed by origin and then by free parameter. Imputed missing
    /// values are excluded.
    pub parameter_paths: Vec<Vec<ParameterEstimate>>,
    pub refits: Vec<Refit>,
    /// The one-step probability integral transforms before the first origin under the first fit,
    /// indexed by series and then by period. They are kept only for recalibration.
    pub initial_pits: Vec<Vec<f64>>,
    /// The error message if some fit found no proper posterior. The other fields are then empty.
    pub no_posterior: Option<String>,
}

impl BacktestRecord {
    /// Returns the joint log score of all the series in the target period of an `outcome`, whose origin
    /// is number `origin_index` from the first. It is NaN if there is none.
    pub fn joint_log_score(&self, outcome: &ForecastOutcome, origin_index: usize) -> f64 {
        match outcome.joint_log_score {
            Some(score) => score,
            None if outcome.horizon == 1 => self.joint_scores[origin_index],
            None => f64::NAN,
        }
    }

    /// Returns the joint log score of all the series at this `horizon`, for each origin.
    pub fn joint_log_scores(&self, horizon: usize) -> Vec<f64> {
        let outcomes = self.outcomes_for(0, horizon).into_iter().enumerate();
        outcomes
            .map(|(origin_index, outcome)| self.joint_log_score(outcome, origin_index))
            .collect()
    }

    /// Joins the `records` of separate forecasts of each series into the record of all the series. The
    /// forecasts count as independent, so their joint log score is the sum of their log scores.
    pub fn from_separate_series(records: Vec<Self>) -> Self {
        let mut joined = Self::default();
        for (series, record) in records.into_iter().enumerate() {
            if record.no_posterior.is_some() {
                return record;
            }
            let relabelled = |outcome| ForecastOutcome { series, ..outcome };
            joined
                .outcomes
                .extend(record.outcomes.into_iter().map(relabelled));
            joined.refits.extend(record.refits);
            (joined.parameter_paths).resize(record.parameter_paths.len(), Vec::new());
            for (estimates, more) in joined
                .parameter_paths
                .iter_mut()
                .zip(record.parameter_paths)
            {
                estimates.extend(more);
            }
        }
        let key = |outcome: &ForecastOutcome| (outcome.origin, outcome.horizon);
        joined.outcomes.sort_by_key(key);
        for by_series in joined.outcomes.chunk_by_mut(|a, b| key(a) == key(b)) {
            let log_scores = by_series
                .iter()
                .map(|outcome| outcome.single_period.log_score);
            let sum = log_scores.sum();
            for outcome in by_series {
                outcome.joint_log_score = Some(sum);
            }
        }
        joined
    }

    /// Removes the scores of every forecast whose target is one of the `periods`, and of every sum that
    /// includes one. The forecasts and the observed values stay.
    pub fn exclude(&mut self, periods: &BTreeSet<usize>) {
        for outcome in &mut self.outcomes {
            let target = outcome.target_period();
            if periods.contains(&target) {
                outcome.single_period.log_score = f64::NAN;
                outcome.single_period.crps = f64::NAN;
                outcome.single_period.tail.exclude();
                outcome.joint_log_score = Some(f64::NAN);
                outcome.is_imprecise = false;
            }
            if periods.range(outcome.origin..=target).next().is_some() {
                outcome.cumulative.exclude();
            }
        }
    }

    /// Returns the scored forecasts of one series at one horizon, in order of origin.
    pub fn outcomes_for(&self, series: usize, horizon: usize) -> Vec<&ForecastOutcome> {
        let is_selected =
            |outcome: &&ForecastOutcome| outcome.series == series && outcome.horizon == horizon;
        self.outcomes.iter().filter(is_selected).collect()
    }
}
