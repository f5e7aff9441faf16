//! The posterior summaries of a fit, its convergence verdict, and the warnings that go with them.

use super::fit::Fit;
use super::posterior::criteria::Deviance;
use super::posterior::summary::Summary;
use super::posterior::verdict::{StateMixing, Verdict, WorstState};
use crate::models::{Likelihood, OneStep};
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::stats;
use tractable_core::text;

/// A warning is given if more than one in this many proposals after warm-up could not be evaluated.
/// The chains are then close to a region where the likelihood fails.
const RARE: u64 = 100;

/// How far the log-likelihood at the posterior mean may fall below its value at the mean of the
/// unconstrained draws. A posterior mean that falls further lies off the ridge of the posterior.
const OFF_RIDGE: f64 = 1.0;

/// The summaries and diagnostics that follow from the parameter draws, without drawing state paths.
pub struct Diagnosis {
    /// The posterior summary of each free parameter.
    pub parameters: Vec<Summary>,
    /// The posterior summary of each derived quantity, such as a half-life.
    pub derived: Vec<Summary>,
    /// The filtered states and one-step residuals at the posterior mean.
    pub one_step: OneStep,
    pub deviance: Deviance,
    pub verdict: Verdict,
    /// The notices and warnings about the fit that are shown to the user.
    pub findings: Vec<Remark>,
}

impl Diagnosis {
    /// Computes the diagnostics of a fit, with credible intervals of probability `level`.
    pub fn of(fit: &Fit, level: f64) -> Result<Self> {
        let problem = &fit.problem;
        let mean = typical_point(fit);
        let parameters = fit.summaries(level);
        let one_step = one_step(fit, &mean)?;
        let deviance = Deviance::of(
            &fit.trace.log_likelihoods,
            log_likelihood_at(fit, &mean).unwrap_or(f64::NAN),
        );
        let mut findings = problem.model.review(&mean, &one_step, &problem.data);
        if let Likelihood::Exact(exact) = problem.model.likelihood() {
            findings.extend(exact.omission(&mean).map(|omission| omission.remark()));
        }
        findings.extend(repeat_notice(fit));
        findings.extend(audit_notice(fit));
        if let Some(evidence) = fit.evidence {
            findings.extend(deviance.warning().map(Remark::Warning));
            findings.extend(evidence.warning().map(Remark::Warning));
        }
        Ok(Self {
            verdict: verdict(fit, &parameters, level),
            derived: fit.derived(level),
            parameters,
            one_step,
            deviance,
            findings,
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
fn typical_point(fit: &Fit) -> Vec<f64> {
    let space = &fit.problem.space;
    let mean = fit.mean();
    if !space.has_split() {
        return mean;
    }
    let thetas: Vec<Vec<f64>> = (0..fit.plan.total()).map(|draw| fit.theta(draw)).collect();
    let positions = space.positions(&thetas);
    let mut position = vec![0.0; space.dimension()];
    for one in &positions {
        stats::add_scaled(&mut position, 1.0 / positions.len() as f64, one);
    }
    let centre = space.constrain(&position).theta;
    match [&mean, &centre].map(|theta| log_likelihood_at(fit, theta)) {
        [Some(at_mean), Some(at_centre)] if at_mean < at_centre - OFF_RIDGE => centre,
        _ => mean,
    }
}

/// Runs the filter at `mean`, or at the draw with the highest likelihood if `mean` cannot be
/// evaluated.
fn one_step(fit: &Fit, mean: &[f64]) -> Result<OneStep> {
    match fit.problem.model.likelihood() {
        Likelihood::Exact(exact) => {
            let mut rng = random::stream(fit.plan.seed, Purpose::Residual, &[]);
            Ok(exact
                .one_step(mean, &mut rng)
                .or_else(|_| exact.one_step(&fit.likeliest(), &mut rng))?)
        }
        Likelihood::Blocked(model) => Ok(model.one_step(mean)),
    }
}

/// Returns the log-likelihood at a parameter vector, or `None` if it cannot be evaluated. For a
/// block Gibbs model it is conditional on the posterior means of the latent log scales.
fn log_likelihood_at(fit: &Fit, mean: &[f64]) -> Option<f64> {
    match fit.problem.model.likelihood() {
        Likelihood::Exact(exact) => exact.log_likelihood(mean).ok(),
        Likelihood::Blocked(model) => model
            .conditional_log_likelihood(mean, &fit.latent.as_ref()?.log_scales)
            .ok(),
    }
}

/// Returns the convergence verdict on the summaries of the `parameters` and, for a block Gibbs
/// model, on the sampled states.
pub fn verdict(fit: &Fit, parameters: &[Summary], level: f64) -> Verdict {
    let problem = &fit.problem;
    let total = fit.plan.total();
    let (Likelihood::Blocked(model), Some(latent)) = (problem.model.likelihood(), &fit.latent)
    else {
        return Verdict::of(parameters, total);
    };
    let names = model.carried_names();
    let sampled = names.iter().map(String::as_str).zip(&fit.draws.carried);
    let last = fit.summarise(
        sampled.filter(|(_, draws)| total == 1 || stats::varies(draws)),
        level,
    );
    let worst = latent.worst.map(|worst| {
        let state = &problem.state_names()[worst.position / problem.periods];
        WorstState {
            place: format!(
                "`{state}` at {}",
                problem.period_name(worst.position % problem.periods)
            ),
            rhat: worst.rhat,
        }
    });
    Verdict::with_states(parameters, &StateMixing { last, worst }, total)
}

/// Returns a notice if sampling was repeated because the kept draws mixed poorly.
fn repeat_notice(fit: &Fit) -> Option<Remark> {
    if fit.work.repeats == 0 {
        return None;
    }
    Some(Remark::Notice(format!(
        "sampling was repeated {}, because the draws mixed poorly; the last pass took {} for each \
         kept draw",
        text::count(fit.work.repeats, "time"),
        text::count(fit.work.steps_per_draw, "step")
    )))
}

/// Returns a notice if sampling was repeated because the batch likelihoods failed their accuracy
/// audit.
fn audit_notice(fit: &Fit) -> Option<Remark> {
    if fit.work.failed_audits == 0 {
        return None;
    }
    Some(Remark::Notice(format!(
        "the draws were made again {}, with more care, because an audit found their batched \
         likelihoods not accurate enough",
        text::count(fit.work.failed_audits, "time")
    )))
}

/// Returns a remark on the proposals that were rejected because their likelihood could not be
/// evaluated, if there were any. It is a warning if they were common after warm-up.
pub fn rejections(fit: &Fit) -> Option<Remark> {
    let all = &fit.work.evaluations;
    let kept = &fit.work.kept_evaluations;
    let reason = all.reason.as_ref()?;
    let text = format!(
        "{} of {} proposals could not be evaluated exactly and were rejected ({reason})",
        all.failed, all.made
    );
    if kept.failed * RARE <= kept.made {
        return Some(Remark::Notice(text));
    }
    Some(Remark::Warning(format!(
        "{text}. They are common enough that part of the posterior may be cut off; tighter priors \
         keep the chains away from them"
    )))
}
