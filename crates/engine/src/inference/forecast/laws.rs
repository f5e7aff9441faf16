//! The predictive laws themselves.

use rayon::prelude::*;

use super::plan::{Effort, ForecastPlan};
use super::simulated::Simulations;
use crate::inference::{Fit, Observer};
use crate::models::{EvenMoments, Future, Law, Outlook};
use crate::numeric::distribution::Average;
use tractable_core::error::Result;
use tractable_core::stats;

/// What one parameter draw knows of the future besides its paths.
struct Known {
    laws: Vec<Vec<Law>>,
    tail_index: Vec<f64>,
    even_moments: Vec<EvenMoments>,
}

/// The law of every target: as exact laws to average where the model has them, and as paths.
pub struct Laws {
    series: usize,
    /// By parameter draw.
    known: Vec<Known>,
    pub simulations: Simulations,
}

impl Laws {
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

    /// How many first horizons have an exact law.
    pub fn exact_horizons(&self) -> usize {
        self.known[0].laws.len()
    }

    /// The exact law of a target, if it has one.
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

    /// Moments of lower order than this exist under every draw.
    pub(super) fn tail_index(&self, target: usize) -> f64 {
        stats::min(
            self.known
                .iter()
                .map(|known| known.tail_index[target / self.series]),
        )
    }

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
