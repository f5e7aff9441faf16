//! The posterior predictive distribution of every forecast target, held as closed forms and as
//! simulated paths.
//!
//! A target is one series at one horizon, and is numbered `(horizon − 1) * series_count + series`.

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::stats;

use super::monte_carlo::SimulatedForecast;
use super::plan::{ForecastBudget, ForecastPlan};
use crate::inference::{Fit, Observer};
use crate::models::{BoxedDistribution, EvenMoments, ForecastPeriods, PredictiveDistribution};
use crate::numeric::distribution::AverageDistribution;

/// The usual share of the time that goes to the closed forms, and not to the paths. It serves to
/// estimate the time left.
const CLOSED_FORM_SHARE: f64 = 0.3;

/// The parts of the predictive distribution under one parameter draw that are known in closed form.
struct DrawClosedForms {
    /// The marginal distributions, indexed by horizon and then series, for the first horizons that
    /// have them.
    marginals: Vec<Vec<BoxedDistribution>>,
    /// The tail index at each horizon. Only moments of lower order exist.
    tail_index: Vec<f64>,
    /// The central moments of order 2, 4, 6 and 8 at each horizon where they are known.
    even_moments: Vec<EvenMoments>,
}

/// The posterior predictive distribution of every target: as closed forms under each parameter draw
/// where the model has them, and as simulated paths.
pub struct PosteriorPredictive {
    series_count: usize,
    /// The closed forms under each of the chosen parameter draws.
    closed_forms: Vec<DrawClosedForms>,
    pub simulations: SimulatedForecast,
}

impl PosteriorPredictive {
    /// Computes the closed forms and simulates the paths, under evenly spaced posterior draws.
    pub(super) fn new(
        fit: &Fit,
        plan: &ForecastPlan,
        budget: ForecastBudget,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let total_draws = fit.plan.total_draws();
        let draw_indices = stats::evenly_spaced_indices(
            if fit.is_point_mass() {
                1
            } else {
                budget.draws.min(total_draws)
            },
            total_draws,
        );
        let future = ForecastPeriods {
            horizon: budget.horizon,
            ..plan.future.clone()
        };
        let closed_forms_for = |&draw: &usize| {
            observer.check_cancelled()?;
            let PredictiveDistribution {
                marginals,
                tail_index,
                even_moments,
                ..
            } = fit.problem.model.predictive_distribution(
                &fit.theta(draw),
                &fit.terminal_state(draw),
                &future,
            )?;
            observer.advance(CLOSED_FORM_SHARE / draw_indices.len() as f64);
            Ok(DrawClosedForms {
                marginals,
                tail_index,
                even_moments,
            })
        };
        Ok(Self {
            series_count: fit.problem.data.y.len(),
            closed_forms: draw_indices
                .par_iter()
                .map(closed_forms_for)
                .collect::<Result<_>>()?,
            simulations: SimulatedForecast::simulate(
                fit,
                plan,
                budget,
                &draw_indices,
                &observer.stage(1.0 - CLOSED_FORM_SHARE),
            )?,
        })
    }

    /// Returns the number of initial horizons whose distributions have a closed form. It is taken
    /// to be the same under every draw.
    pub fn closed_form_horizons(&self) -> usize {
        self.closed_forms[0].marginals.len()
    }

    /// Returns a target's distribution as a mixture over the parameter draws, or `None` if it has
    /// no closed form.
    pub fn mixture(&self, target: usize) -> Option<AverageDistribution<'_>> {
        let step = target / self.series_count;
        if step >= self.closed_form_horizons() {
            return None;
        }
        Some(AverageDistribution {
            distributions: self
                .closed_forms
                .iter()
                .map(|draw| &*draw.marginals[step][target % self.series_count])
                .collect(),
        })
    }

    /// Returns the smallest tail index of a target over the draws. Moments of lower order exist
    /// under every draw.
    pub(super) fn tail_index(&self, target: usize) -> f64 {
        stats::min(
            self.closed_forms
                .iter()
                .map(|draw| draw.tail_index[target / self.series_count]),
        )
    }

    /// Returns the even central moments at each horizon, averaged over the parameter draws.
    pub(super) fn even_moments(&self) -> Vec<EvenMoments> {
        // `order` is an index from 0 to 3, for the moments of order 2, 4, 6 and 8.
        let average = |step: usize, order: usize| {
            stats::mean(
                &self
                    .closed_forms
                    .iter()
                    .map(|draw| draw.even_moments[step][order])
                    .collect::<Vec<_>>(),
            )
        };
        (0..self.closed_forms[0].even_moments.len())
            .map(|step| std::array::from_fn(|order| average(step, order)))
            .collect()
    }
}
