//! The predictive laws themselves, and how an outcome scores against them.

use rayon::prelude::*;

use super::plan::{Effort, ForecastPlan};
use super::simulated::{Simulations, Span};
use crate::error::Result;
use crate::inference::{Fit, Observer};
use crate::models::{EvenMoments, Future, Law, Outlook};
use crate::numeric::distribution::{Average, Distribution};
use crate::numeric::stats;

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

/// How an outcome stands against its predictive law.
#[cfg_attr(not(test), expect(dead_code, reason = "no command scores a forecast"))]
pub struct Score {
    /// The probability of a value no higher.
    pub pit: f64,
    /// Only an exact law has one.
    pub log_density: Option<f64>,
    /// The expected distance between the outcome and a value from the law.
    pub absolute_error: f64,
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

    /// Scores the value that a target turned out to have.
    #[cfg_attr(not(test), expect(dead_code, reason = "no command scores a forecast"))]
    pub fn score(&self, target: usize, outcome: f64) -> Score {
        if let Some(law) = self.average(target) {
            let absolute_error = 2.0 * law.deficit(outcome) + law.mean() - outcome;
            return Score {
                pit: law.cdf(outcome),
                log_density: Some(law.log_density(outcome)),
                absolute_error,
            };
        }
        let sample = self.simulations.sample(target, Span::Single);
        let average = |of: &dyn Fn(f64) -> f64| {
            sample.iter().map(|&value| of(value)).sum::<f64>() / sample.len() as f64
        };
        Score {
            pit: average(&|value| f64::from(value <= outcome)),
            log_density: None,
            absolute_error: average(&|value| (value - outcome).abs()),
        }
    }
}
