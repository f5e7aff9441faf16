//! The posterior summaries of a fit, its convergence verdict, and the warnings that go with them.
//!
//! A block Gibbs model is one whose latent variables cannot be integrated out, and are sampled with
//! its parameters. Its terminal state holds the states of the last period, from which its forecasts
//! start.

use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::{stats, text};

use super::fit::Fit;
use super::posterior::criteria::DevianceSummary;
use super::posterior::summary::PosteriorSummary;
use super::posterior::verdict::{ConvergenceVerdict, LargestStateRhat, StateDiagnostics};
use super::problem::Problem;
use crate::models::{FilterOutput, Likelihood};
use crate::numeric::random::{self, StreamPurpose};

/// A warning is given if more than one in this many proposals after warm-up could not be evaluated.
/// The chains are then close to a region where the likelihood fails.
const PROPOSALS_PER_TOLERATED_FAILURE: u64 = 100;

/// How far the log-likelihood at the posterior mean may fall below its value at the mean of the
/// unconstrained draws. A posterior mean that falls further lies off the ridge of the posterior.
const MAX_LOG_LIKELIHOOD_DROP_AT_MEAN: f64 = 1.0;

/// The summaries and diagnostics that follow from the parameter draws, without drawing state paths.
pub struct FitDiagnostics {
    /// The posterior summary of each free parameter.
    pub parameters: Vec<PosteriorSummary>,
    /// The posterior summary of each derived quantity, such as a half-life.
    pub derived: Vec<PosteriorSummary>,
    /// The filtered states and one-step residuals at the posterior mean.
    pub filter_output: FilterOutput,
    pub deviance: DevianceSummary,
    pub verdict: ConvergenceVerdict,
    /// The notices and warnings about the fit that are shown to the user.
    pub remarks: Vec<Remark>,
}

impl FitDiagnostics {
    /// Computes the diagnostics of a fit, with credible intervals of probability `level`.
    pub fn from_fit(fit: &Fit, level: f64) -> Result<Self> {
        let problem = &fit.problem;
        let mean = point_estimate(fit);
        let ((parameters, derived), filter_output) = rayon::join(
            || rayon::join(|| fit.summaries(level), || fit.derived_summaries(level)),
            || filter_at_mean(fit, problem, &mean),
        );
        let filter_output = filter_output?;
        let deviance = DevianceSummary::from_log_likelihoods(
            &fit.trace.log_likelihoods,
            log_likelihood_at(fit, &mean).unwrap_or(f64::NAN),
        );
        let mut remarks = problem
            .model
            .fit_remarks(&mean, &filter_output, &problem.data);
        if let Likelihood::Exact(exact) = problem.model.likelihood() {
            remarks.extend(exact.truncation_loss(&mean).map(|loss| loss.remark()));
        }
        remarks.extend(repeat_notice(fit));
        remarks.extend(audit_notice(fit));
        // Only a model with an exact likelihood has a marginal likelihood, and a DIC that is not
        // conditional on latent variables.
        if let Some(evidence) = fit.evidence {
            remarks.extend(deviance.warning().map(Remark::Warning));
            remarks.extend(evidence.warning().map(Remark::Warning));
        }
        Ok(Self {
            verdict: convergence_verdict(fit, &parameters, level),
            derived,
            parameters,
            filter_output,
            deviance,
            remarks,
        })
    }
}

/// Returns the parameter vector at which the filter and the DIC are evaluated, which is normally
/// the posterior mean.
///
/// Where two parameters divide one variance between them, their separate means can count that
/// variance twice. If that lowers the log-likelihood by more than
/// `MAX_LOG_LIKELIHOOD_DROP_AT_MEAN`, the mean is taken on the unconstrained scale instead, whose
/// coordinates are the total variance and its division.
fn point_estimate(fit: &Fit) -> Vec<f64> {
    let space = &fit.problem.space;
    let mean = fit.mean();
    if !space.has_variance_split() {
        return mean;
    }
    let thetas: Vec<Vec<f64>> = (0..fit.plan.total_draws())
        .map(|draw| fit.theta(draw))
        .collect();
    let positions = space.unconstrain_all(&thetas);
    let mut mean_position = vec![0.0; space.dimension()];
    for position in &positions {
        stats::add_scaled(&mut mean_position, 1.0 / positions.len() as f64, position);
    }
    let unconstrained_mean = space.constrain(&mean_position).theta;
    match [&mean, &unconstrained_mean].map(|theta| log_likelihood_at(fit, theta)) {
        [Some(at_mean), Some(at_unconstrained_mean)]
            if at_mean < at_unconstrained_mean - MAX_LOG_LIKELIHOOD_DROP_AT_MEAN =>
        {
            unconstrained_mean
        }
        _ => mean,
    }
}

/// Runs the filter of `problem`, which must have the parameters of `fit`, at the point that gives a run
/// its residuals.
pub fn filter_at_point_estimate(fit: &Fit, problem: &Problem) -> Result<FilterOutput> {
    filter_at_mean(fit, problem, &point_estimate(fit))
}

/// Runs the filter of `problem` at `mean`, or at the draw with the highest likelihood if `mean` cannot
/// be evaluated.
fn filter_at_mean(fit: &Fit, problem: &Problem, mean: &[f64]) -> Result<FilterOutput> {
    match problem.model.likelihood() {
        Likelihood::Exact(exact) => {
            let mut rng = random::stream(fit.plan.seed, StreamPurpose::Residual, &[]);
            Ok(exact
                .run_filter(mean, &mut rng)
                .or_else(|_| exact.run_filter(&fit.max_likelihood_draw(), &mut rng))?)
        }
        Likelihood::BlockGibbs(model) => Ok(model.run_filter(mean)),
    }
}

/// Returns the log-likelihood at a parameter vector, or `None` if it cannot be evaluated. For a
/// block Gibbs model it is conditional on the posterior means of the latent log scales.
fn log_likelihood_at(fit: &Fit, theta: &[f64]) -> Option<f64> {
    match fit.problem.model.likelihood() {
        Likelihood::Exact(exact) => exact.log_likelihood(theta).ok(),
        Likelihood::BlockGibbs(model) => model
            .conditional_log_likelihood(theta, &fit.latent.as_ref()?.log_scales)
            .ok(),
    }
}

/// Returns the convergence verdict on the summaries of the `parameters` and, for a block Gibbs
/// model, on the sampled states.
pub fn convergence_verdict(
    fit: &Fit,
    parameters: &[PosteriorSummary],
    level: f64,
) -> ConvergenceVerdict {
    let problem = &fit.problem;
    let total_draws = fit.plan.total_draws();
    let (Likelihood::BlockGibbs(model), Some(latent)) = (problem.model.likelihood(), &fit.latent)
    else {
        return ConvergenceVerdict::from_summaries(parameters, total_draws);
    };
    let names = model.terminal_state_names();
    let terminal_columns = names
        .iter()
        .map(String::as_str)
        .zip(&fit.draws.terminal_states);
    // An element that never varies has no R-hat and would count as a frozen chain, so it is left
    // out.
    let terminal_summaries = fit.summarise(
        terminal_columns.filter(|(_, draws)| total_draws == 1 || stats::varies(draws)),
        level,
    );
    let largest_rhat = latent.largest_rhat.map(|largest_rhat| {
        // The index runs over all the periods of the first state, then those of the next.
        let state = &problem.state_names()[largest_rhat.index / problem.periods];
        LargestStateRhat {
            label: format!(
                "`{state}` at {}",
                problem.period_label(largest_rhat.index % problem.periods)
            ),
            rhat: largest_rhat.rhat,
        }
    });
    ConvergenceVerdict::with_states(
        parameters,
        &StateDiagnostics {
            terminal_summaries,
            largest_rhat,
        },
        total_draws,
    )
}

/// Returns a notice if sampling was repeated because the kept draws mixed poorly.
fn repeat_notice(fit: &Fit) -> Option<Remark> {
    if fit.sampler_statistics.repeats == 0 {
        return None;
    }
    Some(Remark::Notice(format!(
        "sampling was repeated {} because the chains mixed poorly; the final attempt took {} for \
         each kept draw",
        text::format_count(fit.sampler_statistics.repeats, "time"),
        text::format_count(fit.sampler_statistics.steps_per_draw, "step")
    )))
}

/// Returns a notice if sampling was repeated because the fast SIMD batch likelihood was too far
/// from the exact one at some kept draws.
fn audit_notice(fit: &Fit) -> Option<Remark> {
    if fit.sampler_statistics.failed_audits == 0 {
        return None;
    }
    Some(Remark::Notice(format!(
        "the draws were made again {} with tighter numerical tolerances, because a check found \
         that the sampler's fast likelihood calculation was not accurate enough",
        text::format_count(fit.sampler_statistics.failed_audits, "time")
    )))
}

/// Returns a remark on the proposals that were rejected because their likelihood could not be
/// evaluated, if there were any. It is a warning if they were common after warm-up.
pub fn unevaluable_proposals_remark(fit: &Fit) -> Option<Remark> {
    let all = &fit.sampler_statistics.evaluations;
    let kept = &fit.sampler_statistics.kept_evaluations;
    let reason = all.first_failure.as_ref()?;
    let text = format!(
        "{} of {} proposals were rejected because their likelihood could not be computed \
         accurately ({reason})",
        all.failed, all.total
    );
    if kept.failed * PROPOSALS_PER_TOLERATED_FAILURE <= kept.total {
        return Some(Remark::Notice(text));
    }
    Some(Remark::Warning(format!(
        "{text}. That is often enough that part of the posterior may be cut off. Use tighter \
         priors to keep the chains away from such parameter values"
    )))
}
