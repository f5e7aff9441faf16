//! Aggregates the forecast scores of each model in a backtest, and ranks the models.
//!
//! A log score is the log predictive density of the observed value, and higher is better. A target
//! is one period that was forecast. Models are ranked by their summed log scores on the targets
//! that all of them scored. A model's gap is its sum less that of the best model, and has a
//! Newey-West standard error.

use tractable_core::stats;

use super::diebold_mariano;
use super::record::{BacktestRecord, ForecastOutcome};
use crate::inference::ForecastBasis;
use crate::inference::pool_weights::best_pool_weights;

/// The series label under which the joint scores of a vector autoregression are reported.
pub const JOINT_SERIES_LABEL: &str = "(joint)";

/// What a set of forecasts stands for in a backtest.
#[derive(Clone, Copy, PartialEq)]
pub enum ForecasterRole {
    /// A model of the configuration.
    Model,
    /// The linear pool of those models.
    Pool,
    /// A simple forecast that the models should beat.
    Baseline,
}

/// One model's backtest record, with the names that the output tables use.
pub struct NamedRecord<'a> {
    pub name: &'a str,
    pub role: ForecasterRole,
    /// The labels of the model's series. Models are compared on series with the same label.
    pub series_labels: Vec<String>,
    pub record: &'a BacktestRecord,
}

/// The aggregate scores of one model for one series at one horizon. NaN marks a figure that does
/// not exist.
pub struct ModelScore {
    pub model: String,
    pub series: String,
    pub horizon: usize,
    pub role: ForecasterRole,
    /// Whether the forecasts have a density, and so a log score. An empirical distribution has none.
    pub has_log_score: bool,
    /// The number of forecasts that have a log score or, without a density, that have an outcome.
    pub forecasts: usize,
    /// The sum of the log scores.
    pub log_score: f64,
    /// The mean continuous ranked probability score.
    pub crps: f64,
    /// The root mean squared error of the predictive mean.
    pub rmse: f64,
    /// The fraction of the observations that fell within their prediction intervals.
    pub coverage: f64,
    /// The mean of the predictive mean less the outcome.
    pub bias: f64,
    pub ranking: LogScoreRanking,
    pub against_baseline: BaselineComparison,
    /// The log score at each origin, or NaN where there is none.
    log_scores: Vec<f64>,
    /// The continuous ranked probability score at each origin, or NaN where there is none.
    crps_by_origin: Vec<f64>,
}

/// A model's accuracy relative to the first baseline. Its figures are NaN if there is no baseline.
pub struct BaselineComparison {
    pub rmse_ratio: f64,
    pub crps_ratio: f64,
    /// The p-value of the Diebold-Mariano test that the two have the same expected CRPS.
    pub crps_p: f64,
}

/// A model's position among the models that forecast the same targets.
#[derive(Default)]
pub struct LogScoreRanking {
    /// The rank by summed log score, where 1 is the best.
    pub rank: usize,
    /// The model's summed log score less that of the best model, so never positive.
    pub gap: f64,
    /// The Newey-West standard error of `gap`.
    pub gap_standard_error: f64,
    /// The model's weight in the linear pool of the models' densities that has the best log score. It
    /// is NaN for a pool, and for a baseline without a density.
    pub stacking_weight: f64,
}

/// The log scores by which one model is ranked.
pub struct ModelLogScores<'a> {
    /// The log score of each target, or NaN where there is none. All the models must list the same
    /// targets, in time order.
    pub by_target: &'a [f64],
    /// Whether the model ranks last whatever its scores, without removing targets from the
    /// comparison. It is for forecasts without a density, and for stored scores, in which NaN may also
    /// stand for zero probability.
    pub ranks_last: bool,
}

/// The difference between one model's summed log score and that of the best model.
pub struct LogScoreGap {
    /// The model's position among the arguments of `rank_by_log_score`.
    pub model_index: usize,
    /// The model's sum less that of the best model.
    pub gap: f64,
    /// The Newey-West standard error of `gap`.
    pub standard_error: f64,
}

impl ModelScore {
    /// Aggregates the `log_scores` and the `outcomes` of one series at one horizon. The joint
    /// scores of several series have no `outcomes`, so their other figures are NaN.
    fn new(
        model: &NamedRecord,
        series: &str,
        horizon: usize,
        log_scores: Vec<f64>,
        outcomes: &[&ForecastOutcome],
    ) -> Self {
        let scored: Vec<_> = outcomes
            .iter()
            .map(|outcome| &outcome.single_period)
            .filter(|forecast| forecast.tail.is_scored())
            .collect();
        let has_log_score = (model.record.outcomes.first())
            .is_none_or(|outcome| outcome.basis != ForecastBasis::Empirical);
        let errors: Vec<f64> = (scored.iter())
            .map(|forecast| forecast.mean - forecast.tail.observed)
            .collect();
        let mean = |values: Vec<f64>| stats::mean(&values);
        let is_covered = |lower: f64, y: f64, upper: f64| f64::from(lower <= y && y <= upper);
        let present = stats::non_missing(&log_scores);
        Self {
            model: model.name.into(),
            role: model.role,
            has_log_score,
            series: series.into(),
            horizon,
            forecasts: if has_log_score {
                present.len()
            } else {
                scored.len()
            },
            log_score: if present.is_empty() {
                f64::NAN
            } else {
                present.iter().sum()
            },
            crps: mean(scored.iter().map(|forecast| forecast.crps).collect()),
            rmse: stats::mean_square(&errors).sqrt(),
            bias: stats::mean(&errors),
            coverage: mean(
                scored
                    .iter()
                    .map(|forecast| {
                        is_covered(forecast.lower, forecast.tail.observed, forecast.upper)
                    })
                    .collect(),
            ),
            ranking: LogScoreRanking::default(),
            against_baseline: BaselineComparison {
                rmse_ratio: f64::NAN,
                crps_ratio: f64::NAN,
                crps_p: f64::NAN,
            },
            log_scores,
            crps_by_origin: outcomes
                .iter()
                .map(|outcome| outcome.single_period.crps)
                .collect(),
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
pub fn gap_critical_value(forecasts: usize, horizon: usize) -> f64 {
    let bandwidth = (newey_west_lags(forecasts, horizon) + 1) as f64;
    let b = (bandwidth / forecasts as f64).min(1.0);
    let critical = 1.96 + b * (2.9694 + b * (0.416 - 0.5324 * b));
    let horizon = horizon as f64;
    // This is the part of the long-run variance that Bartlett weights miss if the autocorrelation
    // at lag k is 1 − k / h, as it is for overlapping sums of h shocks.
    let missed_variance_fraction = (horizon * horizon - 1.0) / (3.0 * horizon * bandwidth);
    critical / (1.0 - missed_variance_fraction).sqrt()
}

/// Returns the standard error of the sum of `values` that overlap by `horizon − 1` periods (Newey
/// and West 1987). The lags are the usual 4 (n / 100)^(2/9), plus twice the overlap.
pub fn newey_west_standard_error(values: &[f64], horizon: usize) -> f64 {
    if values.len() < 2 || values.iter().any(|value| !value.is_finite()) {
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

/// Ranks one or more `models` by their summed log score on the targets that all of them scored.
/// Their forecasts are for `horizon` periods ahead. Returns the gap of each model, best first. Models
/// with equal sums keep their order.
pub fn rank_by_log_score(models: &[ModelLogScores], horizon: usize) -> Vec<LogScoreGap> {
    let is_shared = |&target: &usize| {
        models
            .iter()
            .all(|model| model.ranks_last || !model.by_target[target].is_nan())
    };
    let shared_targets: Vec<usize> = (0..models[0].by_target.len()).filter(is_shared).collect();
    let total = |model: &ModelLogScores| {
        if model.ranks_last {
            f64::NEG_INFINITY
        } else {
            shared_targets
                .iter()
                .map(|&target| model.by_target[target])
                .sum()
        }
    };
    let mut order: Vec<usize> = (0..models.len()).collect();
    order.sort_by(|&a, &b| total(&models[b]).total_cmp(&total(&models[a])));
    let best = &models[order[0]];
    let mut gaps = Vec::new();
    for model_index in order {
        let differences: Vec<f64> = shared_targets
            .iter()
            .map(|&target| models[model_index].by_target[target] - best.by_target[target])
            .collect();
        gaps.push(LogScoreGap {
            model_index,
            gap: differences.iter().sum(),
            standard_error: newey_west_standard_error(&differences, horizon),
        });
    }
    gaps
}

/// Fills in the comparison of each of the `models` with the first of them that is a baseline.
fn compare_with_baseline(models: &mut [ModelScore]) {
    let is_baseline = |model: &ModelScore| model.role == ForecasterRole::Baseline;
    let Some(first_baseline) = models.iter().position(is_baseline) else {
        return;
    };
    for index in 0..models.len() {
        let model = &models[index];
        let baseline = &models[first_baseline];
        let mut crps_p = f64::NAN;
        if index != first_baseline && !model.crps.is_nan() {
            let losses = &model.crps_by_origin;
            crps_p = diebold_mariano::p_value(losses, &baseline.crps_by_origin, model.horizon);
        }
        models[index].against_baseline = BaselineComparison {
            rmse_ratio: model.rmse / baseline.rmse,
            crps_ratio: model.crps / baseline.crps,
            crps_p,
        };
    }
}

/// Fills in the rankings and stacking weights of the `models`, and sorts them with the best first.
fn rank_models(models: &mut [ModelScore]) {
    let log_scores: Vec<ModelLogScores> = models
        .iter()
        .map(|model| ModelLogScores {
            by_target: &model.log_scores,
            ranks_last: !model.has_log_score,
        })
        .collect();
    let gaps = rank_by_log_score(&log_scores, models[0].horizon);
    for (position, gap) in gaps.iter().enumerate() {
        models[gap.model_index].ranking = LogScoreRanking {
            rank: position + 1,
            gap: gap.gap,
            gap_standard_error: gap.standard_error,
            stacking_weight: f64::NAN,
        };
    }
    let mut stacked: Vec<&mut ModelScore> = (models.iter_mut())
        .filter(|model| model.has_log_score && model.role != ForecasterRole::Pool)
        .collect();
    if !stacked.is_empty() {
        let log_scores: Vec<&[f64]> = stacked.iter().map(|model| &model.log_scores[..]).collect();
        let weights = best_pool_weights(&log_scores);
        for (model, weight) in stacked.iter_mut().zip(weights) {
            model.ranking.stacking_weight = weight;
        }
    }
    models.sort_by_key(|model| model.ranking.rank);
}

/// Returns the aggregate scores of all the models, ordered by horizon, then series, then rank.
pub fn model_scores(records: &[NamedRecord], horizons: &[usize]) -> Vec<ModelScore> {
    let mut ranked = Vec::new();
    for &horizon in horizons {
        let mut unranked = Vec::new();
        for model in records {
            let NamedRecord {
                series_labels,
                record,
                ..
            } = model;
            for (series, label) in series_labels.iter().enumerate() {
                let outcomes = record.outcomes_for(series, horizon);
                let log_scores = outcomes
                    .iter()
                    .map(|outcome| outcome.single_period.log_score)
                    .collect();
                unranked.push(ModelScore::new(
                    model, label, horizon, log_scores, &outcomes,
                ));
            }
            if series_labels.len() > 1 {
                unranked.push(ModelScore::new(
                    model,
                    JOINT_SERIES_LABEL,
                    horizon,
                    record.joint_log_scores(horizon),
                    &[],
                ));
            }
        }
        while let Some(first) = unranked.first() {
            let series = first.series.clone();
            let mut competing: Vec<ModelScore> = unranked
                .extract_if(.., |score| score.series == series)
                .collect();
            compare_with_baseline(&mut competing);
            rank_models(&mut competing);
            ranked.extend(competing);
        }
    }
    ranked
}
