//! The target density of the Metropolis-Hastings kernel, evaluated at one position or at many.
//!
//! A position is the vector of free parameters on the unconstrained scale. Every model here has an
//! exact likelihood. Some also have a faster batch likelihood, which evaluates one position in each
//! SIMD lane and may be truncated: it drops improbable states, as far as a `TruncationPlan` allows.
//! A point that the batch likelihood cannot handle falls back to the exact one.

use rayon::prelude::*;
use tractable_core::error::Evaluated;

use super::kernel::{ChainRecord, ChainState, EvaluationCounts};
use super::surrogate::Surrogate;
use crate::models::{BatchLikelihood, TruncationPlan};
use crate::parameter::{ConstrainedPoint, ParameterSpace};

/// The smallest number of points that one parallel task prepares. Each takes about a microsecond.
pub(super) const MIN_POINTS_PER_TASK: usize = 48;

/// The two factors of the posterior density at a position, on the log scale.
pub struct PosteriorFactors {
    /// The log prior density of the position, including the Jacobian of the map to the parameters.
    pub log_prior: f64,
    /// The log-likelihood, or `None` where the prior is zero and it was not evaluated.
    pub log_likelihood: Option<Evaluated<f64>>,
}

/// A function that evaluates the prior and the exact likelihood at a position.
pub type PosteriorFunction<'a> = &'a (dyn Fn(&[f64]) -> PosteriorFactors + Sync);

/// The posterior with its likelihood evaluated in SIMD batches.
#[derive(Clone, Copy)]
pub struct BatchTarget<'a> {
    pub space: &'a ParameterSpace,
    pub model: &'a dyn BatchLikelihood,
    /// The number of periods in the series, to which the cost of an evaluation is proportional.
    pub periods: usize,
    /// The polynomial that stands for the batch likelihood near the posterior mean, if there is
    /// one.
    pub surrogate: Option<&'a Surrogate>,
}

/// The unnormalised log posterior at one position. A rejected point has a log-likelihood of minus
/// infinity.
#[derive(Clone, Copy)]
pub struct LogPosterior {
    /// The log prior plus the log-likelihood.
    pub log_density: f64,
    pub log_likelihood: f64,
    /// Whether the value is known to come from the exact likelihood, and not from the batch
    /// likelihood.
    pub is_exact: bool,
}

/// The posterior to be sampled, with its exact and its batch evaluation.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// The exact evaluation.
    pub density: PosteriorFunction<'a>,
    /// The batch evaluation, if the model has one.
    pub batch: Option<BatchTarget<'a>>,
}

impl PosteriorFactors {
    /// Combines the factors into a log posterior, and counts the likelihood evaluation.
    fn into_log_posterior(self, evaluations: &mut EvaluationCounts) -> LogPosterior {
        let log_likelihood = match self.log_likelihood {
            Some(value) => evaluations.count(value),
            None => f64::NEG_INFINITY,
        };
        LogPosterior {
            log_density: self.log_prior + log_likelihood,
            log_likelihood,
            is_exact: true,
        }
    }
}

impl BatchTarget<'_> {
    /// Returns the log posterior at each position from the batch likelihood, or `None` where the
    /// exact one is needed.
    ///
    /// Positions are sorted so that similar ones share a batch. The batches depend only on the
    /// positions, so the number of threads cannot change a result.
    pub fn evaluate(
        &self,
        positions: &[&[f64]],
        truncation_plan: &TruncationPlan,
    ) -> Vec<Option<LogPosterior>> {
        let prepare = |position: &&[f64]| {
            let point = self.space.constrain(position);
            let surrogate = self.surrogate.filter(|_| point.log_prior.is_finite());
            (
                point,
                surrogate.and_then(|surrogate| surrogate.log_likelihood(position)),
            )
        };
        let (points, mut log_likelihoods): (Vec<ConstrainedPoint>, Vec<Option<f64>>) = positions
            .par_iter()
            .with_min_len(MIN_POINTS_PER_TASK)
            .map(prepare)
            .unzip();
        let mut sort_keys = vec![0.0; points.len()];
        let mut order = Vec::new();
        for (i, point) in points.iter().enumerate() {
            if point.log_prior.is_finite() && log_likelihoods[i].is_none() {
                sort_keys[i] = self.model.batch_sort_key(&point.theta);
                order.push(i);
            }
        }
        // A batch costs more than one exact evaluation, and a surrogate often leaves just one
        // point.
        if self.surrogate.is_some() && order.len() == 1 {
            order.clear();
        }
        order.sort_by(|&a, &b| sort_keys[a].total_cmp(&sort_keys[b]));
        let evaluate = |batch: &[usize]| {
            let thetas: Vec<&[f64]> = batch.iter().map(|&i| points[i].theta.as_slice()).collect();
            self.model.log_likelihoods(&thetas, truncation_plan)
        };
        let batches = order
            .par_chunks(self.model.max_batch_size(truncation_plan))
            .with_max_len(1);
        let values: Vec<Vec<Option<f64>>> = batches.map(evaluate).collect();
        for (&i, value) in order.iter().zip(values.into_iter().flatten()) {
            log_likelihoods[i] = value;
        }
        let log_posterior = |(point, log_likelihood): (&ConstrainedPoint, Option<f64>)| {
            Some(LogPosterior {
                log_density: point.log_prior + log_likelihood?,
                log_likelihood: log_likelihood?,
                is_exact: false,
            })
        };
        points
            .iter()
            .zip(log_likelihoods)
            .map(log_posterior)
            .collect()
    }
}

impl<'a> Target<'a> {
    /// Returns this target with `surrogate` standing for the batch likelihood where it applies.
    pub fn with_surrogate(self, surrogate: Option<&'a Surrogate>) -> Self {
        Self {
            batch: self.batch.map(|batch| BatchTarget { surrogate, ..batch }),
            ..self
        }
    }

    /// Returns the log posterior at a position, from the exact likelihood.
    pub fn evaluate_exact(&self, position: &[f64], record: &mut ChainRecord) -> LogPosterior {
        (self.density)(position).into_log_posterior(&mut record.evaluations)
    }

    /// Returns the state of a chain at a position, from the exact likelihood.
    pub fn state_at(&self, position: Vec<f64>, record: &mut ChainRecord) -> ChainState {
        let log_posterior = self.evaluate_exact(&position, record);
        ChainState {
            position,
            log_density: log_posterior.log_density,
            log_likelihood: log_posterior.log_likelihood,
            latent: Vec::new(),
        }
    }

    /// Returns the log posterior at each position. It uses the batch likelihood if there is a
    /// `truncation_plan`, and the exact likelihood otherwise and wherever the batch gives no value.
    pub fn evaluate_many(
        &self,
        positions: &[&[f64]],
        truncation_plan: Option<&TruncationPlan>,
        record: &mut ChainRecord,
    ) -> Vec<LogPosterior> {
        let mut log_posteriors = match (&self.batch, truncation_plan) {
            (Some(batch), Some(truncation_plan)) => batch.evaluate(positions, truncation_plan),
            _ => vec![None; positions.len()],
        };
        let remaining: Vec<usize> = (0..log_posteriors.len())
            .filter(|&i| log_posteriors[i].is_none())
            .collect();
        let batched = (log_posteriors.len() - remaining.len()) as u64;
        record.evaluations.total += batched;
        record.evaluations.batched += batched;
        let exact: Vec<PosteriorFactors> = remaining
            .par_iter()
            .map(|&i| (self.density)(positions[i]))
            .collect();
        for (i, factors) in remaining.into_iter().zip(exact) {
            log_posteriors[i] = Some(factors.into_log_posterior(&mut record.evaluations));
        }
        log_posteriors.into_iter().flatten().collect()
    }
}
