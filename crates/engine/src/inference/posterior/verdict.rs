//! Turns convergence diagnostics into a pass or a fail, with a message that tells the user what to
//! do.

use serde::{Deserialize, Serialize};

use super::convergence::Convergence;
use super::running;
use super::summary::Summary;
use tractable_core::stats;
use tractable_core::text;

/// The verdict on whether a run has converged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub converged: bool,
    /// The explanation for the user, with a remedy if the run has not converged.
    pub message: String,
}

/// The latent state and period with the largest split R-hat.
pub struct WorstState {
    /// The name of the state and its period, as they appear in a message.
    pub place: String,
    pub rhat: f64,
}

/// The convergence diagnostics of the latent states, for a model that samples them in the chain.
pub struct StateMixing {
    /// The summaries of the terminal state, from which forecasts start.
    pub last: Vec<Summary>,
    /// The state and period with the largest R-hat, over all periods.
    pub worst: Option<WorstState>,
}

impl StateMixing {
    /// Describes the first check that the states fail, or returns `None` if they pass them all.
    fn complaint(&self) -> Option<String> {
        if let Some(WorstState { place, rhat }) = &self.worst
            && *rhat >= running::RHAT_BELOW
        {
            return Some(format!(
                "the chains disagree on the state {place} (R-hat {rhat:.3}, above {}), as when a \
                 jump could be an outlier or a break",
                running::RHAT_BELOW
            ));
        }
        let poor = self
            .last
            .iter()
            .find(|summary| !summary.convergence.is_good())?;
        Some(format!(
            "the last value of the state `{}` has R-hat {} and an effective sample size of {}",
            poor.variable,
            text::decimals(poor.convergence.rhat, 3),
            text::decimals(poor.convergence.least_size(), 0)
        ))
    }
}

impl Verdict {
    /// Returns the verdict on the free parameters and then on the `states` that were sampled with
    /// them. `draws` is the number of kept draws over all chains.
    pub fn with_states(summaries: &[Summary], states: &StateMixing, draws: usize) -> Self {
        let of_parameters = Self::of(summaries, draws);
        if !of_parameters.converged {
            return of_parameters;
        }
        match states.complaint() {
            Some(complaint) => Self {
                converged: false,
                message: format!(
                    "Not converged: {complaint}. Do not rely on the states or the forecast. Raise \
                     sampler.warmup and sampler.draws."
                ),
            },
            None => Self::of(&[summaries, &states.last].concat(), draws),
        }
    }

    /// Returns the verdict on the free parameters. `draws` is the number of kept draws over all
    /// chains.
    pub fn of(summaries: &[Summary], draws: usize) -> Self {
        let converged = summaries
            .iter()
            .all(|summary| summary.convergence.is_good());
        let rhat = stats::max(summaries.iter().map(|summary| summary.convergence.rhat));
        let least = |summary: &Summary| summary.convergence.least_size();
        let ess = stats::min(summaries.iter().map(least));
        let name = |test: &dyn Fn(&Summary) -> bool| {
            summaries
                .iter()
                .find(|summary| test(summary))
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
        } else if draws < 2 * Convergence::ESS_FROM as usize || !(rhat + ess).is_finite() {
            format!(
                "Not converged: {draws} draws are too few to tell. Raise sampler.draws to 1000 or \
                 more."
            )
        } else if rhat >= Convergence::RHAT_BELOW {
            let worst = name(&|summary| summary.convergence.rhat == rhat);
            format!(
                "Not converged: the chains disagree on `{worst}` (R-hat {rhat:.3}, above 1.01). \
                 Do not rely on these estimates. Raise sampler.warmup and sampler.draws; if that \
                 fails, the posterior may have several modes or no bound, so give `{worst}` a \
                 tighter prior or fix it."
            )
        } else {
            format!(
                "Not converged: `{}` has an effective sample size of {ess:.0}, below 400, so its \
                 interval is rough. Multiply sampler.draws by {:.0} or more.",
                name(&|summary| least(summary) == ess),
                (1.5 * Convergence::ESS_FROM / ess).ceil()
            )
        };
        Self { converged, message }
    }
}
