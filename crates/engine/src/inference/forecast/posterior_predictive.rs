//! The posterior predictive distribution of every forecast target, held as closed forms and as
//! simulated paths.
//!
//! A target is one series at one horizon, and is numbered `(horizon − 1) * series_count + series`.

use tractable_core::error::Result;
use tractable_core::stats;

use super::monte_carlo::SimulatedForecast;
use super::plan::{ForecastBudget, PoolMember};
use super::simulator::{DrawClosedForms, predict_and_simulate};
use crate::inference::Observer;
use crate::models::EvenMoments;
use crate::numeric::distribution::AverageDistribution;

/// The posterior predictive distribution of every target: as closed forms under each parameter draw
/// where the model has them, and as simulated paths.
pub struct PosteriorPredictive {
    series_count: usize,
    /// Whether there is one model with known parameters, whose closed forms have no Monte Carlo error.
    pub(super) is_point_mass: bool,
    /// The closed forms under each of the chosen parameter draws.
    closed_forms: Vec<DrawClosedForms>,
    pub simulations: SimulatedForecast,
}

impl PosteriorPredictive {
    /// Computes the closed forms and simulates the paths, under evenly spaced posterior draws.
    pub(super) fn new(
        members: &[PoolMember],
        budget: ForecastBudget,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let (closed_forms, simulations) = predict_and_simulate(members, budget, observer)?;
        Ok(Self {
            series_count: members[0].fit.problem.data.y.len(),
            is_point_mass: members.len() == 1 && members[0].fit.is_point_mass(),
            closed_forms,
            simulations,
        })
    }

    /// Returns the number of initial horizons whose distributions have a closed form under every draw.
    pub fn closed_form_horizons(&self) -> usize {
        let counts = self.closed_forms.iter().map(|draw| draw.marginals.len());
        counts.min().unwrap_or(0)
    }

    /// Returns, for each distribution of a `mixture`, the index of its model in the pool.
    pub(super) fn members_by_draw(&self) -> Vec<usize> {
        self.closed_forms.iter().map(|draw| draw.member).collect()
    }

    /// Returns a target's distribution as a mixture over the parameter draws, or `None` if it has
    /// no closed form.
    pub fn mixture(&self, target: usize) -> Option<AverageDistribution<'_>> {
        let step = target / self.series_count;
        if step >= self.closed_form_horizons() {
            return None;
        }
        let series = target % self.series_count;
        let draws = self.closed_forms.iter();
        Some(AverageDistribution::new(
            draws.map(|draw| (draw.weight, &*draw.marginals[step][series])),
        ))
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

    /// Returns the even central moments at each horizon, averaged over the parameter draws. A pool has
    /// none, since its models differ in their means.
    pub(super) fn even_moments(&self) -> Vec<EvenMoments> {
        if self.closed_forms.iter().any(|draw| draw.member > 0) {
            return Vec::new();
        }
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
