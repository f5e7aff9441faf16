//! One fit of a backtest, to the data before an origin.
//!
//! A backtest reweights only some of a fit's draws. So a refit keeps as many as give those their
//! full effective sample size, at the efficiency that the sampler had in the fit before. If that is
//! too few to converge, the model is fitted again with all the warm-up and all the draws that the
//! plan asks for.

use std::ops::Range;
use std::sync::Arc;

use rand::RngExt;
use tractable_core::error::{Error, Result};
use tractable_core::stats;

use super::backtest_model::BacktestModel;
use super::plan::BacktestPlan;
use crate::inference::posterior::verdict::ConvergenceVerdict;
use crate::inference::sampler::SamplingPlan;
use crate::inference::{Fit, Observer, WarmStart, diagnostics, fit};
use crate::numeric::random::{self, StreamPurpose};

/// A refit aims at an effective sample size of this multiple of the number of weighted draws. The
/// draws that are chosen from it are then nearly independent.
const ESS_PER_WEIGHTED_DRAW: f64 = 1.2;
/// A refit aims at no smaller an effective sample size than this. Below it, R-hat would often exceed
/// its limit by chance.
const MIN_REFIT_ESS: f64 = 1_500.0;

/// What an earlier posterior, close to the new one, offers to a refit.
pub struct RefitStart {
    /// The whole parameter vector at the posterior medians, where the search for the mode begins.
    pub median: Vec<f64>,
    /// Whole parameter vectors, resampled from the earlier posterior, to which the sampler is tuned.
    pub draws: Vec<Vec<f64>>,
    /// The number of draws that each chain needs to keep.
    pub draws_per_chain: usize,
}

/// A fit within a backtest.
pub struct OriginFit {
    pub fit: Fit,
    pub verdict: ConvergenceVerdict,
    /// The number of draws that each chain of a similar fit needs to keep.
    pub refit_draws: usize,
}

impl OriginFit {
    /// Judges the convergence and the efficiency of a fit.
    fn from_fit(fit: Fit, plan: &BacktestPlan) -> Self {
        let summaries = fit.summaries(plan.level);
        let verdict = diagnostics::convergence_verdict(&fit, &summaries, plan.level);
        let ess = stats::min(summaries.iter().map(|summary| summary.convergence.ess_bulk));
        let wanted_ess =
            (ESS_PER_WEIGHTED_DRAW * plan.max_weighted_draws as f64).max(MIN_REFIT_ESS);
        // A block Gibbs model uses all its draws, since they also represent its latent states.
        let mut refit_draws = plan.sampling.draws;
        if verdict.converged && fit.problem.has_exact_likelihood() && ess.is_finite() {
            let draws_per_effective_draw = (fit.plan.total_draws() as f64 / ess).max(1.0);
            let needed = wanted_ess * draws_per_effective_draw / fit.plan.chains as f64;
            refit_draws = refit_draws.min(needed.ceil() as usize);
        }
        Self {
            fit,
            verdict,
            refit_draws,
        }
    }

    /// Samples the posterior given these `periods`, from the `start` if there is one, and otherwise
    /// from the model's own starting values.
    pub fn new(
        model: &BacktestModel,
        plan: &BacktestPlan,
        periods: Range<usize>,
        start: Option<RefitStart>,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let sampling = SamplingPlan {
            seed: random::stream(plan.sampling.seed, StreamPurpose::Refit, &[periods.end]).random(),
            ..plan.sampling
        };
        let problem = Arc::new(model.problem_for(periods)?);
        // A fit within a backtest has no checkpoints or progress of its own.
        let observer = observer.stage(0.0);
        if let Some(start) = start {
            let fit_from_start = |draws: usize, initial_draws: Vec<Vec<f64>>| {
                let warm_start = WarmStart {
                    initial_theta: Some(start.median.clone()),
                    initial_draws,
                    ..WarmStart::default()
                };
                let fit = fit(
                    &problem,
                    SamplingPlan { draws, ..sampling },
                    Some(warm_start),
                    &observer,
                )?;
                Ok(Self::from_fit(fit, plan))
            };
            let is_shortened = !start.draws.is_empty() || start.draws_per_chain < sampling.draws;
            let mut result = fit_from_start(start.draws_per_chain, start.draws);
            let is_unconverged = result
                .as_ref()
                .is_ok_and(|result| !result.verdict.converged);
            if is_unconverged && is_shortened {
                result = fit_from_start(sampling.draws, Vec::new());
            }
            // A single start can end at a singularity that the model's own starts avoid.
            if !matches!(result, Err(Error::NoPosterior(_))) {
                return result;
            }
        }
        Ok(Self::from_fit(
            fit(&problem, sampling, None, &observer)?,
            plan,
        ))
    }
}
