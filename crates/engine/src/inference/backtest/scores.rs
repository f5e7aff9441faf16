//! Aggregates the forecast scores of each model in a backtest, and ranks the models.
//!
//! A log score is the log predictive density of the observed value, and higher is better. Models
//! are ranked by their summed log scores on the targets that all of them scored. A model's gap is
//! its sum less that of the best model, and has a Newey-West standard error.

use super::record::{Outcome, Record};
use tractable_core::stats;

/// The series label under which the joint scores of a vector autoregression are reported.
pub const JOINT: &str = "(joint)";
/// The iteration for the stacking weights stops when no weight changes by this much.
const STACKING_TOLERANCE: f64 = 1e-8;
/// The limit on the number of iterations for the stacking weights.
const STACKING_PASSES: usize = 5_000;

/// One model's backtest record, with the names that the output tables use.
pub struct Contender<'a> {
    pub name: &'a str,
    /// The labels of the model's series. Models are compared on series with the same label.
    pub labels: Vec<String>,
    pub record: &'a Record,
}

/// The aggregate scores of one model for one series at one horizon. NaN marks a figure that does
/// not exist.
pub struct Score {
    pub model: String,
    pub series: String,
    pub horizon: usize,
    /// The number of forecasts that have a log score.
    pub forecasts: usize,
    /// The sum of the log scores.
    pub log_score: f64,
    /// The mean continuous ranked probability score.
    pub crps: f64,
    /// The root mean squared error of the predictive mean.
    pub rmse: f64,
    /// The fraction of the observations that fell within their prediction intervals.
    pub coverage: f64,
    pub standing: Standing,
    /// The log score at each origin, or NaN where there is none.
    log_scores: Vec<f64>,
}

/// A model's position among the models that forecast the same targets.
#[derive(Default)]
pub struct Standing {
    /// The rank by summed log score, where 1 is the best.
    pub rank: usize,
    /// The model's summed log score less that of the best model, so never positive.
    pub gap: f64,
    /// The Newey-West standard error of `gap`.
    pub gap_error: f64,
    /// The model's weight in the linear pool of the models' densities that has the best log score.
    pub stacking_weight: f64,
}

impl Score {
    /// Aggregates the `log_scores` and the `outcomes` of one series at one horizon. The joint
    /// scores of several series have no `outcomes`, so their other figures are NaN.
    fn new(
        model: &str,
        series: &str,
        horizon: usize,
        log_scores: Vec<f64>,
        track: &[&Outcome],
    ) -> Self {
        let scored: Vec<_> = track
            .iter()
            .map(|outcome| &outcome.single)
            .filter(|own| !own.tail.observed.is_nan())
            .collect();
        let mean = |values: Vec<f64>| stats::mean(&values);
        let is_covered = |lower: f64, y: f64, upper: f64| f64::from(lower <= y && y <= upper);
        let present = stats::present(&log_scores);
        Self {
            model: model.into(),
            series: series.into(),
            horizon,
            forecasts: present.len(),
            log_score: if present.is_empty() {
                f64::NAN
            } else {
                present.iter().sum()
            },
            crps: mean(scored.iter().map(|own| own.crps).collect()),
            rmse: mean(
                scored
                    .iter()
                    .map(|own| (own.tail.observed - own.mean).powi(2))
                    .collect(),
            )
            .sqrt(),
            coverage: mean(
                scored
                    .iter()
                    .map(|own| is_covered(own.lower, own.tail.observed, own.upper))
                    .collect(),
            ),
            standing: Standing::default(),
            log_scores,
        }
    }
}

/// Returns the number of Newey-West lags for `count` values that overlap by `horizon − 1` periods.
fn newey_west_lags(count: usize, horizon: usize) -> usize {
    // Bartlett weights decline from the first lag, so the overlap needs twice its length in lags.
    2 * (horizon - 1) + (4.0 * (count as f64 / 100.0).powf(2.0 / 9.0)) as usize
}

/// Returns the two-sided 5% critical value, in standard errors, for the gap between two equally
/// good models over this many `forecasts`. It tends to 1.96 for a long record of one-step
/// forecasts.
///
/// Two corrections make it larger. The standard error is itself an estimate, for which Kiefer and
/// Vogelsang (2005) give a cubic in b, the bandwidth as a fraction of the sample. Bartlett weights
/// also miss part of the variance that the overlap causes.
pub fn critical_gap(forecasts: usize, horizon: usize) -> f64 {
    let bandwidth = (newey_west_lags(forecasts, horizon) + 1) as f64;
    let share = (bandwidth / forecasts as f64).min(1.0);
    let critical = 1.96 + share * (2.9694 + share * (0.416 - 0.5324 * share));
    let horizon = horizon as f64;
    let missed_variance = (horizon * horizon - 1.0) / (3.0 * horizon * bandwidth);
    critical / (1.0 - missed_variance).sqrt()
}

/// Returns the standard error of the sum of `values` that overlap by `horizon − 1` periods (Newey
/// and West 1987). The lags are the usual 4 (n / 100)^(2/9), plus twice the overlap.
pub fn error_of_sum(values: &[f64], horizon: usize) -> f64 {
    if values.len() < 2 {
        return f64::NAN;
    }
    let mean = stats::mean(values);
    let centred: Vec<f64> = values.iter().map(|value| value - mean).collect();
    let lags = newey_west_lags(values.len(), horizon);
    let mut variance = stats::dot(&centred, &centred);
    for lag in 1..=lags.min(values.len() - 1) {
        variance +=
            2.0 * (1.0 - lag as f64 / (lags + 1) as f64) * stats::dot(&centred, &centred[lag..]);
    }
    variance.max(0.0).sqrt()
}

/// Returns the weights of the linear pool of the models' densities that has the best log score
/// (Geweke and Amisano 2011). They are found by expectation-maximisation. `log_scores` is indexed
/// by target and then by model.
pub fn stacking_weights(log_scores: &[Vec<f64>], models: usize) -> Vec<f64> {
    let mut densities: Vec<Vec<f64>> = Vec::new();
    for own in log_scores {
        let top = stats::max(own.iter().copied());
        if top.is_finite() {
            densities.push(own.iter().map(|score| (score - top).exp()).collect());
        }
    }
    let mut weights = vec![1.0 / models as f64; models];
    if densities.is_empty() {
        return weights;
    }
    for _ in 0..STACKING_PASSES {
        let mut factors = vec![0.0; models];
        for own in &densities {
            stats::add_scaled(
                &mut factors,
                1.0 / (stats::dot(own, &weights) * densities.len() as f64),
                own,
            );
        }
        let mut largest_move = 0.0f64;
        for (weight, factor) in weights.iter_mut().zip(factors) {
            largest_move = largest_move.max(*weight * (factor - 1.0).abs());
            *weight *= factor;
        }
        if largest_move < STACKING_TOLERANCE {
            break;
        }
    }
    weights
}

/// Sorts the `models` by their summed log score on the targets that all of them scored, best first,
/// and fills in their rankings.
fn rank(rivals: &mut [Score]) {
    let is_shared = |&origin: &usize| rivals.iter().all(|own| !own.log_scores[origin].is_nan());
    let shared: Vec<usize> = (0..rivals[0].log_scores.len()).filter(is_shared).collect();
    let total = |own: &Score| {
        shared
            .iter()
            .map(|&origin| own.log_scores[origin])
            .sum::<f64>()
    };
    rivals.sort_by(|a, b| total(b).total_cmp(&total(a)));
    let by_model = |&origin: &usize| rivals.iter().map(|own| own.log_scores[origin]).collect();
    let by_target: Vec<Vec<f64>> = shared.iter().map(by_model).collect();
    let weights = stacking_weights(&by_target, rivals.len());
    for (place, own) in rivals.iter_mut().enumerate() {
        let gaps: Vec<f64> = by_target
            .iter()
            .map(|scores| scores[place] - scores[0])
            .collect();
        own.standing = Standing {
            rank: place + 1,
            gap: gaps.iter().sum(),
            gap_error: error_of_sum(&gaps, own.horizon),
            stacking_weight: weights[place],
        };
    }
}

/// Returns the aggregate scores of all the models, ordered by horizon, then series, then rank.
pub fn scores(contenders: &[Contender], horizons: &[usize]) -> Vec<Score> {
    let mut all = Vec::new();
    for &horizon in horizons {
        let mut own = Vec::new();
        for Contender {
            name,
            labels,
            record,
        } in contenders
        {
            for (series, label) in labels.iter().enumerate() {
                let track = record.track(series, horizon);
                let log_scores = track
                    .iter()
                    .map(|outcome| outcome.single.log_score)
                    .collect();
                own.push(Score::new(name, label, horizon, log_scores, &track));
            }
            if labels.len() > 1 {
                own.push(Score::new(
                    name,
                    JOINT,
                    horizon,
                    record.joint_track(horizon),
                    &[],
                ));
            }
        }
        while let Some(first) = own.first() {
            let series = first.series.clone();
            let mut rivals: Vec<Score> =
                own.extract_if(.., |score| score.series == series).collect();
            rank(&mut rivals);
            all.extend(rivals);
        }
    }
    all
}
