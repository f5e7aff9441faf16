//! Turns convergence diagnostics into a pass or a fail, with a message that tells the user what to
//! do.
//!
//! A quantity has converged if its R-hat is below 1.01, its bulk and tail effective sample sizes
//! are at least 400, and no chain is frozen at one value. A run has converged if every quantity
//! has.

use serde::{Deserialize, Serialize};
use tractable_core::{stats, text};

use super::convergence::ConvergenceDiagnostics;
use super::running_rhat;
use super::summary::PosteriorSummary;

/// The verdict on whether a run has converged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConvergenceVerdict {
    pub converged: bool,
    /// The explanation for the user, with a remedy if the run has not converged.
    pub message: String,
}

/// The latent state and period with the largest split R-hat.
pub struct LargestStateRhat {
    /// The name of the state and its period, as they appear in a message.
    pub label: String,
    pub rhat: f64,
}

/// The convergence diagnostics of the latent states, for a model that samples them in the chain.
pub struct StateDiagnostics {
    /// The summaries of the states in the last period, from which forecasts start.
    pub terminal_summaries: Vec<PosteriorSummary>,
    /// The state and period with the largest R-hat, over all periods.
    pub largest_rhat: Option<LargestStateRhat>,
}

impl StateDiagnostics {
    /// Describes the first check that the states fail, or returns `None` if they pass them all.
    fn failure_message(&self) -> Option<String> {
        if let Some(LargestStateRhat { label, rhat }) = &self.largest_rhat
            && *rhat >= running_rhat::STATE_RHAT_LIMIT
        {
            return Some(format!(
                "the chains disagree on the state {label} (R-hat {rhat:.3}, above {}), which can \
                 happen when a jump in the data could be either an outlier or a break",
                running_rhat::STATE_RHAT_LIMIT
            ));
        }
        let unconverged = self
            .terminal_summaries
            .iter()
            .find(|summary| !summary.convergence.is_converged())?;
        Some(format!(
            "the last value of the state `{}` has R-hat {} and an effective sample size of {}",
            unconverged.variable,
            text::format_decimals(unconverged.convergence.rhat, 3),
            text::format_decimals(unconverged.convergence.min_ess(), 0)
        ))
    }
}

impl ConvergenceVerdict {
    /// Returns the verdict on the free parameters and then on the `states` that were sampled with
    /// them. `draws` is the number of kept draws over all chains.
    pub fn with_states(
        summaries: &[PosteriorSummary],
        states: &StateDiagnostics,
        draws: usize,
    ) -> Self {
        let parameter_verdict = Self::from_summaries(summaries, draws);
        if !parameter_verdict.converged {
            return parameter_verdict;
        }
        match states.failure_message() {
            Some(failure) => Self {
                converged: false,
                message: format!(
                    "Not converged: {failure}. Do not rely on the states or the forecast. Raise \
                     sampler.warmup and sampler.draws."
                ),
            },
            None => Self::from_summaries(&[summaries, &states.terminal_summaries].concat(), draws),
        }
    }

    /// Returns the verdict on the free parameters. `draws` is the number of kept draws over all
    /// chains.
    pub fn from_summaries(summaries: &[PosteriorSummary], draws: usize) -> Self {
        let converged = summaries
            .iter()
            .all(|summary| summary.convergence.is_converged());
        let rhat = stats::max(summaries.iter().map(|summary| summary.convergence.rhat));
        let min_ess = |summary: &PosteriorSummary| summary.convergence.min_ess();
        let ess = stats::min(summaries.iter().map(min_ess));
        let first_name_where = |predicate: &dyn Fn(&PosteriorSummary) -> bool| {
            summaries
                .iter()
                .find(|summary| predicate(summary))
                .map_or("", |s| &s.variable)
        };
        let message = if summaries.is_empty() {
            "Every parameter is fixed, so there was nothing to sample.".into()
        } else if converged {
            format!(
                "Converged: the largest R-hat is {rhat:.3} and the smallest effective sample size \
                 is {ess:.0}."
            )
        } else if let Some((chain, summary)) = summaries
            .iter()
            .find_map(|s| Some((s.convergence.frozen_chain?, s)))
        {
            format!(
                "Not converged: chain {chain} never moved in `{}`. Do not use these estimates. \
                 Raise sampler.warmup, and check that the priors are in the units of the data.",
                summary.variable
            )
        } else if draws < 2 * ConvergenceDiagnostics::MIN_ESS as usize || !(rhat + ess).is_finite()
        {
            format!(
                "Not converged: {draws} draws are too few to assess convergence. Raise \
                 sampler.draws to 1000 or more."
            )
        } else if rhat >= ConvergenceDiagnostics::RHAT_LIMIT {
            let worst = first_name_where(&|summary| summary.convergence.rhat == rhat);
            format!(
                "Not converged: the chains disagree on `{worst}` (R-hat {rhat:.3}, above {}). Do \
                 not rely on these estimates. Raise sampler.warmup and sampler.draws. If that \
                 fails, the posterior may have several modes or be unbounded, so give `{worst}` a \
                 tighter prior or a fixed value.",
                ConvergenceDiagnostics::RHAT_LIMIT
            )
        } else {
            format!(
                "Not converged: `{}` has an effective sample size of {ess:.0}, below {}, so its \
                 interval is imprecise. Multiply sampler.draws by {:.0} or more.",
                first_name_where(&|summary| min_ess(summary) == ess),
                ConvergenceDiagnostics::MIN_ESS,
                (1.5 * ConvergenceDiagnostics::MIN_ESS / ess).ceil()
            )
        };
        Self { converged, message }
    }
}
