//! The posterior predictive distribution of every forecast target, held as closed forms and as
//! simulated paths.
//!
//! A target is one series at one horizon, and is numbered `(horizon − 1) * series_count + series`.

use rayon::prelude::*;

use super::plan::{Effort, ForecastPlan};
use super::simulated::Simulations;
use crate::inference::{Fit, Observer};
use crate::models::{EvenMoments, Future, Law, Outlook};
use crate::numeric::distribution::Average;
use tractable_core::error::Result;
use tractable_core::stats;

/// The parts of the predictive distribution under one parameter draw that are known in closed form.
struct Known {
    /// The marginal distributions, indexed by horizon and then series, for the first horizons that
    /// have them.
    laws: Vec<Vec<Law>>,
    /// The tail index at each horizon. Only moments of lower order exist.
    tail_index: Vec<f64>,
    /// The central moments of order 2, 4, 6 and 8 at each horizon where they are known.
    even_moments: Vec<EvenMoments>,
}

/// The posterior predictive distribution of every target: as closed forms under each parameter draw
/// where the model has them, and as simulated paths.
pub struct Laws {
    series: usize,
    /// The closed forms under each of the chosen parameter draws.
    known: Vec<Known>,
    pub simulations: Simulations,
}

impl Laws {
    /// Computes the closed forms and simulates the paths, under evenly spaced posterior draws.
    pub(super) fn new(
        fit: &Fit,
        plan: &ForecastPlan,
        effort: Effort,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let total = fit.plan.total();
        let chosen = stats::evenly_spaced(
            if fit.is_certain() {
                1
            } else {
                effort.draws.min(total)
            },
            total,
        );
        let future = Future {
            horizon: effort.horizon,
            ..plan.future.clone()
        };
        let know = |&draw: &usize| {
            observer.check()?;
            let Outlook {
                laws,
                tail_index,
                even_moments,
                ..
            } = fit
                .problem
                .model
                .outlook(&fit.theta(draw), &fit.carried(draw), &future)?;
            Ok(Known {
                laws,
                tail_index,
                even_moments,
            })
        };
        Ok(Self {
            series: fit.problem.data.y.len(),
            known: chosen.par_iter().map(know).collect::<Result<_>>()?,
            simulations: Simulations::run(fit, plan, effort, &chosen, observer)?,
        })
    }

    /// Returns the number of initial horizons whose distributions have a closed form.
    pub fn exact_horizons(&self) -> usize {
        self.known[0].laws.len()
    }

    /// Returns a target's distribution as a mixture over the parameter draws, or `None` if it has
    /// no closed form.
    pub fn average(&self, target: usize) -> Option<Average<'_>> {
        let step = target / self.series;
        if step >= self.exact_horizons() {
            return None;
        }
        Some(Average {
            laws: self
                .known
                .iter()
                .map(|known| &*known.laws[step][target % self.series])
                .collect(),
        })
    }

    /// Returns the smallest tail index of a target over the draws. Moments of lower order exist
    /// under every draw.
    pub(super) fn tail_index(&self, target: usize) -> f64 {
        stats::min(
            self.known
                .iter()
                .map(|known| known.tail_index[target / self.series]),
        )
    }

    /// Returns the even central moments at each horizon, averaged over the parameter draws.
    pub(super) fn even_moments(&self) -> Vec<EvenMoments> {
        let average = |step: usize, order: usize| {
            stats::mean(
                &self
                    .known
                    .iter()
                    .map(|known| known.even_moments[step][order])
                    .collect::<Vec<_>>(),
            )
        };
        (0..self.known[0].even_moments.len())
            .map(|step| std::array::from_fn(|order| average(step, order)))
            .collect()
    }
}
