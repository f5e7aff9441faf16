//! The results of backtesting one model.
//!
//! Periods are the modelled ones, counted from zero. An origin is the number of known periods. A
//! log score is the log predictive density of the observed value. Between fits, the draws of the
//! last fit are carried forward by importance weights.

use serde::{Deserialize, Serialize};

use super::forecast_scoring::{ScoredForecast, TailRecord};
use crate::inference::posterior::verdict::ConvergenceVerdict;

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
    /// Whether the predictive distribution of the target period is known only through simulated
    /// paths.
    pub is_simulated: bool,
    /// Whether a log score of this target rests on too few effective paths to be reliable.
    pub is_imprecise: bool,
    /// The joint log score of all the series in the target period, where it is estimated from
    /// simulated paths.
    pub simulated_joint_score: Option<f64>,
}

impl ForecastOutcome {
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
    /// The error message if some fit found no proper posterior. The other fields are then empty.
    pub no_posterior: Option<String>,
}

impl BacktestRecord {
    /// Returns the joint log score of all the series at this `horizon`, for each origin. It is NaN
    /// where there is none.
    pub fn joint_log_scores(&self, horizon: usize) -> Vec<f64> {
        let score = |(origin_index, outcome): (usize, &ForecastOutcome)| match outcome
            .simulated_joint_score
        {
            Some(score) => score,
            None if horizon == 1 => self.joint_scores[origin_index],
            None => f64::NAN,
        };
        self.outcomes_for(0, horizon)
            .into_iter()
            .enumerate()
            .map(score)
            .collect()
    }

    /// Returns the scored forecasts of one series at one horizon, in order of origin.
    pub fn outcomes_for(&self, series: usize, horizon: usize) -> Vec<&ForecastOutcome> {
        let is_selected =
            |outcome: &&ForecastOutcome| outcome.series == series && outcome.horizon == horizon;
        self.outcomes.iter().filter(is_selected).collect()
    }
}
