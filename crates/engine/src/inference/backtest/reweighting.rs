//! Takes one model through the origins of a backtest, by importance reweighting with occasional
//! refits.
//!
//! Each origin t, the number of known periods, needs the posterior p(θ | y_1..t), and sampling it
//! afresh every time would be too slow. So the draws θ_i from the last fit, at origin s, are reused
//! with importance weights (Chopin 2002):
//!
//! ```text
//! w_i(t) ∝ Π_{u = s+1..t} p(y_u | y_1..u−1, θ_i),      Σ_i w_i(t) = 1
//! log score of y_{t+1} = ln Σ_i w_i(t) p(y_{t+1} | y_1..t, θ_i)
//! ESS(t) = 1 / Σ_i w_i(t)²
//! ```
//!
//! The weights are proportional to the ratio of the two posteriors, so the estimates are consistent.
//! (`weight_increments.rs` has the factors, also for a model without an exact likelihood.) Their
//! Monte Carlo error grows as the effective sample size (ESS) falls. Where sequential Monte Carlo
//! would then resample and move the draws, this code runs the sampler again and resets the weights.
//! It refits when:
//!
//! - the ESS is below half the number of draws;
//! - the rolling window moves, or a missing value has become a new parameter; or
//! - a regressor whose coefficient was unidentified has changed.
//!
//! The ESS is checked before each period is scored, so a refit never depends on the period that it
//! forecasts. If one period, such as a crash, cuts the ESS below a tenth of the draws, its log
//! score is unreliable. It is then replaced by ln p(y_1..t+1) − ln p(y_1..t), using the marginal
//! likelihood of the next fit, provided that this fit converges, has a precise marginal likelihood
//! and starts its sample in the same period.
//!
//! Origins are processed in chunks, so that one pass of a draw's filter gives its terms for a whole
//! chunk.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use tractable_core::error::Result;

use super::backtest_model::BacktestModel;
use super::chunk_forecast::{ChunkForecaster, OriginPosterior};
use super::origin_fit::{OriginFit, RefitStart};
use super::plan::BacktestPlan;
use super::record::{BacktestRecord, Refit, RefitReason};
use super::unidentified_regressors::UnidentifiedRegressors;
use super::weight_increments::{ChunkPeriods, WeightIncrements};
use super::weighted_draws::{ImportanceWeights, WeightedDraws};
use crate::inference::recalibration::in_sample_pits;
use crate::inference::{Fit, Observer, Problem};

/// The largest number of origins that share one pass of each draw's filter. Longer chunks would
/// waste more work at a refit, and shorter ones would spend more on filtering the periods before
/// them.
pub const ORIGINS_PER_CHUNK: usize = 512;
/// The number of origins in a chunk of a block Gibbs model. Its weights seldom last longer, and
/// every draw's terminal state is kept for each origin.
pub const BLOCK_GIBBS_ORIGINS_PER_CHUNK: usize = 16;
/// The model is fitted again when the effective sample size falls below this fraction of the draws.
const REFIT_ESS_FRACTION: f64 = 0.5;
/// The weights are degenerate if a period leaves an effective sample size below this fraction of
/// the draws. Too few draws predicted that period, so its log score is taken from the marginal
/// likelihood of the next fit.
const DEGENERATE_ESS_FRACTION: f64 = 0.1;
/// The weighted draws stand for the next fit's posterior only if a rolling window has dropped at most
/// this fraction of its length. That moves a posterior mean by about a third of its s.d.
const MAX_DROPPED_FRACTION: f64 = 0.1;
/// A log marginal likelihood is used for a log score only if its standard error is below this.
const MAX_EVIDENCE_ERROR: f64 = 0.1;

/// The posterior at the current origin: the draws of the last fit, with their importance weights.
#[derive(Serialize, Deserialize)]
struct ReweightedPosterior {
    /// The parameter draws of the last fit.
    draws: WeightedDraws,
    weights: ImportanceWeights,
    /// The first period of the estimation sample.
    first_period: usize,
    /// The origin at which a new fit is due, whatever the weights are.
    next_refit: usize,
    /// The number of draws that each chain of the next fit needs to keep.
    refit_draws: usize,
    /// The number of observations after which the filter has forgotten its start, or `None` if it
    /// must run over the whole sample.
    memory: Option<usize>,
    /// The log marginal likelihood of the sample without its latest period, and with it. Just after
    /// a fit, both hold the second. They are NaN if the fit gave no reliable estimate.
    log_evidence: [f64; 2],
    /// The regressors that were constant or collinear in the sample of the fit. `first_failure` is
    /// the first period in which one no longer is, or the end of the data.
    unidentified: UnidentifiedRegressors,
}

/// The progress of one model through the origins.
#[derive(Serialize, Deserialize)]
pub struct BacktestProgress {
    /// The next origin to forecast from.
    pub origin: usize,
    /// The results so far.
    pub record: BacktestRecord,
    /// The posterior at `origin`, or `None` before the first fit.
    posterior: Option<ReweightedPosterior>,
}

/// The result of updating the weights through a chunk of periods.
struct ReweightedChunk {
    /// The posterior at each origin, up to the one at which a refit is due.
    origin_posteriors: Vec<OriginPosterior>,
    /// The weights after the last of those origins' periods.
    final_weights: ImportanceWeights,
    /// A block Gibbs model's terminal states after each period, indexed by period and then by draw.
    terminal_states: Vec<Vec<Vec<f64>>>,
}

/// The driver that takes one model through the origins of a backtest plan.
pub struct BacktestRunner<'a> {
    pub model: &'a BacktestModel,
    pub plan: &'a BacktestPlan,
    pub observer: &'a dyn Observer,
}

/// Returns a fit's log marginal likelihood, or NaN if it has none or its standard error is too
/// large.
fn reliable_log_evidence(fit: &Fit) -> f64 {
    match fit.evidence {
        Some(evidence) if evidence.standard_error < MAX_EVIDENCE_ERROR => evidence.log_value,
        _ => f64::NAN,
    }
}

impl BacktestRunner<'_> {
    /// Returns the state before the first fit.
    pub fn initial_progress(&self) -> BacktestProgress {
        BacktestProgress {
            origin: self.plan.start,
            record: BacktestRecord::default(),
            posterior: None,
        }
    }

    /// Makes one fit, or the forecasts from one chunk of origins. Returns `true` if nothing was
    /// left to do. After an error, `progress` is unchanged.
    pub fn advance(&self, progress: &mut BacktestProgress) -> Result<bool> {
        let is_last = progress.origin == self.plan.periods;
        let reason = match &progress.posterior {
            None => RefitReason::Start,
            // If the last period made the weights degenerate, its score needs the marginal
            // likelihood of one more fit.
            Some(posterior)
                if is_last
                    && (posterior.weights.ess_fraction() >= DEGENERATE_ESS_FRACTION
                        || !self.model.full_problem.has_exact_likelihood()) =>
            {
                return Ok(true);
            }
            Some(posterior)
                if !is_last && progress.origin > posterior.unidentified.first_failure =>
            {
                RefitReason::Regressor
            }
            Some(posterior) if !is_last && progress.origin == posterior.next_refit => {
                RefitReason::Schedule
            }
            Some(posterior) if posterior.weights.ess_fraction() < REFIT_ESS_FRACTION => {
                RefitReason::Weights
            }
            Some(_) => {
                self.forecast_chunk(progress)?;
                return Ok(false);
            }
        };
        self.refit(progress, reason)
            .map_err(|error| self.model.with_origin_context(error, progress.origin))?;
        Ok(false)
    }

    /// Returns what the `previous` posterior offers as a start for the fit to these `periods`, or
    /// `None` unless the new posterior is likely to be close to it.
    fn refit_start(
        &self,
        previous: &ReweightedPosterior,
        periods: Range<usize>,
    ) -> Option<RefitStart> {
        // A regressor's first change can take its coefficient far from the previous draws.
        let is_close = previous.unidentified.first_failure >= periods.end
            && self.model.full_problem.imputed_values().is_empty()
            && previous.weights.ess_fraction() >= DEGENERATE_ESS_FRACTION;
        if !is_close {
            return None;
        }
        let mut start = RefitStart {
            median: previous.draws.median(&previous.weights),
            draws: Vec::new(),
            draws_per_chain: self.plan.sampling.draws,
        };
        let dropped_periods = periods.start.saturating_sub(previous.first_period);
        if self.model.full_problem.has_exact_likelihood()
            && dropped_periods as f64 <= MAX_DROPPED_FRACTION * periods.len() as f64
        {
            start.draws = previous.draws.resampled(&previous.weights);
            start.draws_per_chain = previous.refit_draws;
        }
        Some(start)
    }

    /// Fits the model at the current origin, records the fit and resets the weights. If the
    /// previous weights were degenerate, it also corrects the log score of the last period.
    fn refit(&self, progress: &mut BacktestProgress, reason: RefitReason) -> Result<()> {
        let BacktestProgress {
            origin,
            record,
            posterior,
        } = progress;
        let origin = *origin;
        let previous = posterior.as_ref();
        // A refit that the weights call for keeps the start of its sample, and so targets the same
        // posterior as they did. Any other refit moves the rolling window.
        let first_period = match previous {
            Some(previous) if reason == RefitReason::Weights => previous.first_period,
            _ => self.plan.window_start(origin),
        };
        let start = previous.and_then(|previous| self.refit_start(previous, first_period..origin));
        let OriginFit {
            fit,
            verdict,
            refit_draws,
        } = OriginFit::new(
            self.model,
            self.plan,
            first_period..origin,
            start,
            self.observer,
        )?;
        let log_evidence = reliable_log_evidence(&fit);
        if let Some(previous) = previous
            && previous.first_period == first_period
            && previous.weights.ess_fraction() < DEGENERATE_ESS_FRACTION
            && verdict.converged
        {
            let [log_evidence_before, _] = previous.log_evidence;
            self.replace_log_score(record, origin - 1, log_evidence - log_evidence_before);
        }
        if reason == RefitReason::Start && self.plan.recalibration.is_some() {
            record.initial_pits = self.initial_pits(&fit)?;
        }
        record.refits.push(Refit {
            origin,
            first_period,
            reason,
            verdict,
        });
        let draws = WeightedDraws::from_fit(&fit, self.plan.max_weighted_draws);
        // Each shock that is resampled needs the filter's memory before it.
        let memory = self
            .model
            .filter_memory(&fit.problem, origin, &draws.pilot_draws())
            .map(|memory| memory + self.model.resampled_shocks(self.plan).unwrap_or(0));
        *posterior = Some(ReweightedPosterior {
            weights: ImportanceWeights::uniform(draws.thetas.len()),
            first_period,
            // A missing value becomes a parameter at the origin just after its period.
            next_refit: self
                .plan
                .next_scheduled_refit(origin)
                .min(self.model.next_imputed_period(origin) + 1),
            refit_draws,
            memory,
            log_evidence: [log_evidence; 2],
            unidentified: UnidentifiedRegressors::find(self.model, first_period..origin),
            draws,
        });
        Ok(())
    }

    /// Returns the one-step PITs of the periods before the first origin, under the `first_fit`. They
    /// include the periods before a rolling window, unless those have missing values to impute.
    fn initial_pits(&self, first_fit: &Fit) -> Result<Vec<Vec<f64>>> {
        let whole_sample = &self.model.initial_problem;
        if whole_sample.imputed_values().is_empty() {
            in_sample_pits(first_fit, whole_sample)
        } else {
            in_sample_pits(first_fit, &first_fit.problem)
        }
    }

    /// Replaces the one-step log score at `origin`, which must be the last one recorded. Does
    /// nothing unless the new `score` is finite.
    fn replace_log_score(&self, record: &mut BacktestRecord, origin: usize, score: f64) {
        if !score.is_finite() {
            return;
        }
        record.joint_scores[origin - self.plan.start] = score;
        let is_likelihood_term = self.model.is_scored_by_likelihood(origin);
        for outcome in record
            .outcomes
            .iter_mut()
            .rev()
            .take_while(|outcome| outcome.origin == origin)
        {
            if is_likelihood_term && outcome.horizon == 1 {
                outcome.single_period.log_score = score;
            }
        }
    }

    /// Returns the first period from `origin` on that cannot update the weights. That is a period
    /// with an imputed missing value, or one in which an unidentified regressor first changes.
    fn next_period_without_update(&self, posterior: &ReweightedPosterior, origin: usize) -> usize {
        let imputed_period = self.model.next_imputed_period(origin);
        imputed_period.min(posterior.unidentified.first_failure)
    }

    /// Builds the problem whose filter gives the periods from `origin` up to `end`, starting no
    /// earlier than the filter's memory requires.
    fn filter_problem(
        &self,
        posterior: &ReweightedPosterior,
        origin: usize,
        end: usize,
    ) -> Result<Problem> {
        self.model
            .shortened_problem(posterior.first_period..end, origin, posterior.memory)
    }

    /// Updates the weights through the `periods`, which must be the last ones of `problem`.
    ///
    /// It stops early when the effective sample size calls for a refit. That is checked before each
    /// period, so the decision never depends on the period itself.
    fn reweight(
        &self,
        posterior: &ReweightedPosterior,
        problem: &Problem,
        periods: Range<usize>,
    ) -> Result<ReweightedChunk> {
        let can_update = self.next_period_without_update(posterior, periods.start) > periods.start;
        let chunk = ChunkPeriods {
            problem,
            parameter_space: &self.model.initial_problem.space,
            count: periods.len(),
            first_origin: periods.start,
            seed: self.plan.sampling.seed,
            is_exact: self.plan.sampling.exact,
            shorter_problem: &|count| {
                self.filter_problem(posterior, periods.start, periods.start + count)
            },
            observer: self.observer,
        };
        let mut increments = WeightIncrements::default();
        if can_update {
            increments = chunk.weight_increments(&posterior.draws)?;
        }
        let observed = problem.model.observed();
        let mut weights = posterior.weights.clone();
        let mut weights_and_scores = Vec::new();
        for (step, &is_observed) in observed[observed.len() - periods.len()..]
            .iter()
            .enumerate()
        {
            if weights.ess_fraction() < REFIT_ESS_FRACTION {
                break;
            }
            let weights_at_origin = weights.clone();
            let mut joint_log_score = f64::NAN;
            // A block Gibbs draw can lose its weight even in a period without an observation.
            if can_update && (is_observed || !problem.has_exact_likelihood()) {
                if step >= increments.log_factors[0].len() {
                    chunk.complete(&posterior.draws, &mut increments)?;
                }
                let log_mean = weights.update(
                    increments
                        .log_factors
                        .iter()
                        .map(|by_period| by_period[step]),
                );
                // A block Gibbs model is scored by its simulated paths, which report their error.
                if problem.has_exact_likelihood() {
                    joint_log_score = log_mean;
                }
            }
            weights_and_scores.push((weights_at_origin, joint_log_score));
        }
        let summarise = |(weights, joint_log_score): (ImportanceWeights, f64)| {
            let draws = &posterior.draws;
            let mean = draws.mean(&weights);
            OriginPosterior {
                subsample_weights: draws.subsample_weights(&weights, &mean),
                parameter_summaries: draws.parameter_summaries(&weights, &mean, self.plan.level),
                joint_log_score,
            }
        };
        Ok(ReweightedChunk {
            origin_posteriors: weights_and_scores.into_par_iter().map(summarise).collect(),
            final_weights: weights,
            terminal_states: increments.terminal_states,
        })
    }

    /// Makes and scores the forecasts from the next chunk of origins, and advances `progress` past
    /// them.
    fn forecast_chunk(&self, progress: &mut BacktestProgress) -> Result<()> {
        let BacktestProgress {
            origin: start,
            record,
            posterior: Some(posterior),
        } = progress
        else {
            return Ok(());
        };
        // A period that cannot update the weights is a chunk of its own.
        let end = self
            .next_period_without_update(posterior, *start)
            .max(*start + 1);
        let chunk_length = if self.model.full_problem.has_exact_likelihood() {
            ORIGINS_PER_CHUNK
        } else {
            BLOCK_GIBBS_ORIGINS_PER_CHUNK
        };
        let chunk_end = posterior.next_refit.min(*start + chunk_length);
        let periods = *start..chunk_end.min(end);
        let problem = self.filter_problem(posterior, periods.start, periods.end)?;
        let ReweightedChunk {
            origin_posteriors,
            final_weights,
            mut terminal_states,
        } = self.reweight(posterior, &problem, periods.clone())?;
        let chunk = ChunkForecaster {
            model: self.model,
            plan: self.plan,
            observer: self.observer,
            draws: &posterior.draws,
            unidentified: &posterior.unidentified,
            later_terminal_states: &terminal_states,
            first_origin: periods.start,
            problem: &problem,
            periods_before_problem: periods.end - problem.periods,
            problem_up_to: &|origin| self.filter_problem(posterior, origin, origin),
        };
        record.outcomes.extend(chunk.forecast(&origin_posteriors)?);
        *start += origin_posteriors.len();
        posterior.weights = final_weights;
        terminal_states.truncate(origin_posteriors.len());
        if let Some(last_states) = terminal_states.pop() {
            posterior.draws.terminal_states = last_states;
        }
        for OriginPosterior {
            parameter_summaries,
            joint_log_score,
            ..
        } in origin_posteriors
        {
            record.parameter_paths.push(parameter_summaries);
            record.joint_scores.push(joint_log_score);
            // The log marginal likelihood grows by each period's log score.
            if !joint_log_score.is_nan() {
                let [_, log_evidence_before] = posterior.log_evidence;
                posterior.log_evidence =
                    [log_evidence_before, log_evidence_before + joint_log_score];
            }
        }
        Ok(())
    }
}
