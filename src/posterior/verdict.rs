//! Convergence in plain words.

use serde::{Deserialize, Serialize};

use super::convergence::Convergence;
use super::summary::Summary;
use crate::numeric::stats;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub converged: bool,
    pub message: String,
}

impl Verdict {
    pub fn unbounded() -> Self {
        let message = "Not converged: the likelihood rises without limit, so this model has no posterior on these data. \
                       Nothing was sampled, and the figures only show where the search ended. The usual cause is many \
                       values that are exactly zero, or equal: list them under data.missing, or choose inverse-gamma-sv or garch, which tolerate them.";
        Self { converged: false, message: message.into() }
    }

    /// Judges the free parameters of a run with `draws` kept draws in all.
    pub fn of(summaries: &[Summary], draws: usize) -> Self {
        let converged = summaries.iter().all(|summary| summary.convergence.is_good());
        let rhat = stats::max(summaries.iter().map(|summary| summary.convergence.rhat));
        let least = |summary: &Summary| summary.convergence.ess_bulk.min(summary.convergence.ess_tail);
        let ess = stats::min(summaries.iter().map(least));
        let name = |test: &dyn Fn(&Summary) -> bool| {
            summaries.iter().find(|summary| test(summary)).map_or("", |s| &s.variable)
        };
        let message = if summaries.is_empty() {
            "Every parameter is fixed, so there was nothing to sample.".into()
        } else if converged {
            format!("Converged: the largest R-hat is {rhat:.3} and the smallest effective sample size is {ess:.0}.")
        } else if let Some((chain, summary)) = summaries.iter().find_map(|s| Some((s.convergence.frozen_chain?, s))) {
            format!(
                "Not converged: chain {chain} never moved in `{}`. Do not use these estimates. Raise sampler.warmup, \
                 and check that the priors are in the units of the data.",
                summary.variable
            )
        } else if draws < 2 * Convergence::ESS_FROM as usize || !(rhat + ess).is_finite() {
            format!("Not converged: {draws} draws are too few to tell. Raise sampler.draws to 1000 or more.")
        } else if rhat >= Convergence::RHAT_BELOW {
            let worst = name(&|summary| summary.convergence.rhat == rhat);
            format!(
                "Not converged: the chains disagree on `{worst}` (R-hat {rhat:.3}, above 1.01). Do not rely on these \
                 estimates. Raise sampler.warmup and sampler.draws; if that fails, the posterior may have several \
                 modes or no bound, so give `{worst}` a tighter prior or fix it."
            )
        } else {
            format!(
                "Not converged: `{}` has an effective sample size of {ess:.0}, below 400, so its interval is rough. \
                 Multiply sampler.draws by {:.0} or more.",
                name(&|summary| least(summary) == ess),
                (1.5 * Convergence::ESS_FROM / ess).ceil()
            )
        };
        Self { converged, message }
    }
}
