//! What a backtest finds out about one model.

use serde::{Deserialize, Serialize};

use super::appraisal::{Appraisal, Tail};
use crate::inference::posterior::verdict::Verdict;

/// One forecast, and how it turned out.
#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub origin: usize,
    pub horizon: usize,
    pub series: usize,
    pub single: Appraisal,
    /// Of the sum over the periods up to the target.
    pub summed: Tail,
    /// Whether the law of the single period is known only through paths.
    pub is_simulated: bool,
    /// Whether a log score of this target rests on too few of the paths to be trusted.
    pub is_imprecise: bool,
    /// The log score of all the series of this target together, where it comes from paths.
    pub simulated_joint_score: Option<f64>,
}

impl Outcome {
    /// The period that was forecast.
    pub fn target(&self) -> usize {
        self.origin + self.horizon - 1
    }
}

/// The posterior of one parameter at one origin.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Course {
    pub mean: f64,
    pub lower: f64,
    pub upper: f64,
}

/// Why a model was fitted.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Occasion {
    Start,
    /// The window moved, or the model has no weights.
    Schedule,
    /// The effective number of the draws had halved.
    Weights,
    /// A regressor that had not varied has moved.
    Regressor,
}

impl Occasion {
    /// As the tables have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Schedule => "schedule",
            Self::Weights => "weights",
            Self::Regressor => "regressor",
        }
    }
}

/// One fit on the way.
#[derive(Clone, Serialize, Deserialize)]
pub struct Refit {
    pub origin: usize,
    /// The first period that it saw.
    pub first: usize,
    pub occasion: Occasion,
    pub verdict: Verdict,
}

/// All that is known of one model's forecasts.
#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    /// By origin, then horizon, then series.
    pub outcomes: Vec<Outcome>,
    /// By origin, the one-step log score of all the series together. NaN where the likelihood has no
    /// term, and empty for a blocked model.
    pub joint_scores: Vec<f64>,
    /// By origin, and then by free parameter. Missing values are not among them.
    pub courses: Vec<Vec<Course>>,
    pub refits: Vec<Refit>,
    /// Why there is nothing else, if a fit found no posterior.
    pub no_posterior: Option<String>,
}

impl Record {
    /// By origin, the log scores of all the series together. NaN where there is none.
    pub fn joint_track(&self, horizon: usize) -> Vec<f64> {
        let score = |(step, outcome): (usize, &Outcome)| match outcome.simulated_joint_score {
            Some(score) => score,
            None if horizon == 1 => self.joint_scores[step],
            None => f64::NAN,
        };
        self.track(0, horizon)
            .into_iter()
            .enumerate()
            .map(score)
            .collect()
    }

    /// The forecasts of one series at one horizon, in the order of time.
    pub fn track(&self, series: usize, horizon: usize) -> Vec<&Outcome> {
        let belongs = |outcome: &&Outcome| outcome.series == series && outcome.horizon == horizon;
        self.outcomes.iter().filter(belongs).collect()
    }
}
