//! Makes the forecasts from a chunk of consecutive origins, which share the draws of one fit.
//!
//! A forecast needs each draw's filter as it stands at the origin. There are three ways to get it,
//! and the first that the model offers is used:
//!
//! 1. One pass of the filter keeps its state at every origin, for forecasts at any horizon.
//! 2. One pass of the filter gives the one-step distributions of a single series.
//! 3. The model is built again on the data up to each origin, and the filter is run on those.

use std::ops::Range;

use rayon::prelude::*;
use tractable_core::error::Result;

use super::backtest_model::BacktestModel;
use super::origin_forecast::OriginForecaster;
use super::plan::BacktestPlan;
use super::record::{ForecastOutcome, ParameterEstimate};
use super::unidentified_regressors::UnidentifiedRegressors;
use super::weighted_draws::WeightedDraws;
use crate::inference::{Observer, Problem};
use crate::models::{BoxedDistribution, OriginForecasts};

/// The number of values that the stored filters of all the draws may hold at once, which is 32 MB.
/// A chunk that needs more is split, at the cost of another pass of the filters for each part.
const MAX_STORED_VALUES: usize = 4_000_000;

/// What the importance weights give at one origin.
pub struct OriginPosterior {
    /// The weights of the subsample of draws whose predictive distributions are averaged. They are
    /// calibrated to the moments of all the draws.
    pub subsample_weights: Vec<f64>,
    /// The posterior mean and interval of each free parameter.
    pub parameter_summaries: Vec<ParameterEstimate>,
    /// The one-step log score of all the series together, or NaN if the target period did not
    /// update the weights.
    pub joint_log_score: f64,
}

/// The draws of one fit, with everything else that the forecasts from a chunk of origins need.
pub struct ChunkForecaster<'a> {
    pub model: &'a BacktestModel,
    pub plan: &'a BacktestPlan,
    pub observer: &'a dyn Observer,
    pub draws: &'a WeightedDraws,
    pub unidentified: &'a UnidentifiedRegressors,
    /// A block Gibbs model's terminal states at each origin after the first, indexed by origin and
    /// then by draw. It is empty for other models.
    pub later_terminal_states: &'a [Vec<Vec<f64>>],
    /// The first origin of the chunk.
    pub first_origin: usize,
    /// The problem whose data include the one-step target of every origin of the chunk.
    pub problem: &'a Problem,
    /// The number of modelled periods that precede the first period of `problem`.
    pub periods_before_problem: usize,
    /// Builds the problem whose data end at a given origin.
    pub problem_up_to: &'a (dyn Fn(usize) -> Result<Problem> + Sync),
}

impl ChunkForecaster<'_> {
    /// Returns the one-step predictive distributions from these `origins` of the problem, indexed
    /// by subsample draw and then by origin. Returns `None` unless the plan has only the one-step
    /// horizon and the model gives them all from one pass of its filter.
    fn one_step_distributions(
        &self,
        origins: Range<usize>,
    ) -> Option<Vec<Vec<Option<BoxedDistribution>>>> {
        // Where an unidentified regressor first changes, the forecast must assume that it did not.
        // The filter uses its true value, so its distributions do not apply.
        let first_origin = self.periods_before_problem + origins.start;
        if self.plan.horizons != [1] || self.unidentified.first_failure == first_origin {
            return None;
        }
        let exact = self.problem.require_exact_likelihood("backtest").ok()?;
        let subsample = self.draws.subsample.par_iter();
        subsample
            .map(|&draw| exact.one_step_distributions(&self.draws.thetas[draw], origins.clone()))
            .collect()
    }

    /// Returns each subsample draw's filter at these `origins` of the problem, if the model can
    /// keep them.
    fn stored_filters(&self, origins: Range<usize>) -> Option<Vec<Box<dyn OriginForecasts + '_>>> {
        let exact = self.problem.require_exact_likelihood("backtest").ok()?;
        let subsample = self.draws.subsample.par_iter();
        subsample
            .map(|&draw| {
                exact.origin_forecasts(
                    &self.draws.thetas[draw],
                    origins.clone(),
                    &self.plan.horizons,
                )
            })
            .collect()
    }

    /// Returns each draw's terminal state at an `origin` of the chunk.
    fn terminal_states_at(&self, origin: usize) -> &[Vec<f64>] {
        if origin == self.first_origin || self.later_terminal_states.is_empty() {
            &self.draws.terminal_states
        } else {
            &self.later_terminal_states[origin - self.first_origin - 1]
        }
    }

    /// Makes and scores the forecasts from as many origins as can have their filters in memory at
    /// once. `posteriors` has an entry for each origin from `first_origin` on.
    fn forecast_part(
        &self,
        first_origin: usize,
        posteriors: &[OriginPosterior],
    ) -> Result<Vec<Vec<ForecastOutcome>>> {
        let first_in_problem = first_origin - self.periods_before_problem;
        let origins = first_in_problem..first_in_problem + posteriors.len();
        let filters = self.stored_filters(origins.clone());
        let mut distributions = None;
        if filters.is_none() {
            distributions = self.one_step_distributions(origins);
        }
        let forecast = |(step, posterior): (usize, &OriginPosterior)| {
            self.observer.check_cancelled()?;
            let origin = first_origin + step;
            let forecaster = OriginForecaster {
                model: self.model,
                plan: self.plan,
                origin,
                draws: self.draws,
                subsample_weights: &posterior.subsample_weights,
                joint_log_score: posterior.joint_log_score,
                unidentified: self.unidentified,
            };
            if let Some(distributions) = &distributions
                && let Some(by_draw) = distributions
                    .iter()
                    .map(|by_origin| by_origin[step].as_ref())
                    .collect::<Option<Vec<_>>>()
            {
                return Ok(vec![forecaster.forecast_one_step(&by_draw)]);
            }
            if let Some(filters) = &filters
                && let Some(outcomes) =
                    forecaster.forecast_from_filters(filters, first_in_problem + step)
            {
                return Ok(outcomes);
            }
            forecaster
                .forecast_from_problem(
                    &(self.problem_up_to)(origin)?,
                    self.terminal_states_at(origin),
                )
                .map_err(|error| self.model.with_origin_context(error, origin))
        };
        posteriors.par_iter().enumerate().map(forecast).collect()
    }

    /// Makes and scores the forecasts from each origin of the chunk, given the posterior at each.
    /// The outcomes are ordered by origin, then by horizon and then by series.
    pub fn forecast(&self, posteriors: &[OriginPosterior]) -> Result<Vec<ForecastOutcome>> {
        let values_per_origin = self.draws.subsample.len() * self.problem.model.filter_dimension();
        let origins_per_part = (MAX_STORED_VALUES / values_per_origin.max(1)).max(1);
        let mut outcomes = Vec::new();
        for (part, posteriors) in posteriors.chunks(origins_per_part).enumerate() {
            let by_origin =
                self.forecast_part(self.first_origin + part * origins_per_part, posteriors)?;
            outcomes.extend(by_origin.into_iter().flatten());
        }
        Ok(outcomes)
    }
}
