//! Makes and scores the forecasts from one origin of a backtest.
//!
//! The origin is the number of known periods, so the target at horizon h is period `origin + h −
//! 1`. The posterior at the origin is represented by a weighted subsample of parameter draws. Where
//! a draw's predictive distribution has a closed form, the forecast is the weighted mixture of
//! those. Otherwise it comes from simulated paths. The PIT is the predictive distribution function
//! at the observed value.

use tractable_core::error::Result;

use super::backtest_model::BacktestModel;
use super::forecast_scoring::{ForecastScorer, ScoredForecast, log_probability_of_rounding};
use super::path_simulation::{
    BlockSampler, DensityEstimates, DensityRequest, DrawForecast, OriginPathSimulator,
    OriginSimulation, SimulatedValues,
};
use super::plan::BacktestPlan;
use super::posterior_mixture::{PosteriorMixture, WeightedPredictive};
use super::record::ForecastOutcome;
use super::unidentified_regressors::UnidentifiedRegressors;
use super::weighted_draws::WeightedDraws;
use crate::inference::Problem;
use crate::models::{
    BoxedDistribution, DensityMargin, ForecastPeriods, OriginForecasts, PredictiveDistribution,
};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng, StreamPurpose};

/// The posterior of one model at one origin, with everything else that its forecasts need.
pub struct OriginForecaster<'a> {
    pub model: &'a BacktestModel,
    pub plan: &'a BacktestPlan,
    /// The number of known periods.
    pub origin: usize,
    pub draws: &'a WeightedDraws,
    /// The weight of each draw in the subsample. They sum to one.
    pub subsample_weights: &'a [f64],
    /// The one-step log score of all the series together, from the importance weights of all the
    /// draws. It is NaN if the weights were not updated in the target period.
    pub joint_log_score: f64,
    /// The regressors whose coefficients the last fit could not identify, because they were
    /// constant or collinear. `first_failure` is the first period in which one no longer is.
    pub unidentified: &'a UnidentifiedRegressors,
}

impl OriginForecaster<'_> {
    fn series_count(&self) -> usize {
        self.model.full_problem.data.y.len()
    }

    /// Returns the random stream that randomises the PITs of this origin's targets. Its key is 0,
    /// and the origin's other keys belong to the simulated paths.
    fn pit_stream(&self) -> Rng {
        let seed = self.plan.sampling.seed;
        random::stream(seed, StreamPurpose::Backtest, &[self.origin, 0])
    }

    /// Returns a scorer for one `observed` value, with a new uniform number for its PIT.
    fn scorer(&self, observed: f64, rng: &mut Rng) -> ForecastScorer<'_> {
        ForecastScorer {
            plan: self.plan,
            observed,
            is_count: self.model.full_problem.model.is_count(),
            pit_uniform: random::uniform(rng),
        }
    }

    /// Returns whether the next period's term in the likelihood differs from the forecast density.
    /// The term of a declared outlier knows its scale in advance, and the term of a regressor's
    /// first change depends on the prior of its coefficient.
    fn term_differs_from_forecast(&self) -> bool {
        self.model.is_outlier(self.origin) || self.unidentified.first_failure == self.origin
    }

    /// Returns the log score from the importance weights of all the draws, if it applies to this
    /// target. It applies only one step ahead, and only where the score is a term of the
    /// likelihood.
    fn log_score_from_weights(&self, horizon: usize) -> Option<f64> {
        let is_likelihood_term = horizon == 1 && self.model.is_scored_by_likelihood(self.origin);
        (is_likelihood_term && !self.joint_log_score.is_nan()).then_some(self.joint_log_score)
    }

    /// Scores the mixture of the draws' predictive distributions. The log score is filled in only
    /// if the importance weights do not give it.
    fn score_mixture(
        &self,
        scorer: &ForecastScorer,
        horizon: usize,
        components: Vec<WeightedPredictive>,
    ) -> ScoredForecast {
        let posterior_mixture = PosteriorMixture {
            predictives: components,
        };
        let mut scored = match posterior_mixture.with_merged_components() {
            Some(merged) => scorer.score_distribution(&merged),
            None => scorer.score_distribution(&posterior_mixture),
        };
        if self.log_score_from_weights(horizon).is_none() && !scorer.observed.is_nan() {
            // A continuous model that competes with a model of counts is scored by its probability
            // of rounding to the count.
            scored.log_score = if self.model.is_rounded {
                log_probability_of_rounding(&posterior_mixture, scorer.observed)
            } else {
                posterior_mixture.log_density(scorer.observed)
            };
        }
        scored
    }

    /// Builds an outcome from a scored forecast, with the log score from the importance weights
    /// where that applies. The cumulative figures are those of the single period, and callers
    /// replace them beyond one step.
    fn new_outcome(
        &self,
        horizon: usize,
        series: usize,
        mut single_period: ScoredForecast,
    ) -> ForecastOutcome {
        single_period.log_score = self
            .log_score_from_weights(horizon)
            .unwrap_or(single_period.log_score);
        ForecastOutcome {
            origin: self.origin,
            horizon,
            series,
            cumulative: single_period.tail.clone(),
            single_period,
            is_simulated: false,
            is_imprecise: false,
            simulated_joint_score: None,
        }
    }

    /// Scores the one-step forecast of a single series, given the predictive distribution under
    /// each draw of the subsample.
    pub fn forecast_one_step(&self, distributions: &[&BoxedDistribution]) -> ForecastOutcome {
        let components =
            self.subsample_weights
                .iter()
                .zip(distributions)
                .map(|(&weight, &distribution)| WeightedPredictive {
                    weight,
                    distribution,
                });
        let scorer = self.scorer(self.model.observed(0, self.origin), &mut self.pit_stream());
        let components = components
            .filter(|component| component.weight > 0.0)
            .collect();
        // The horizon is 1, and the only series has index 0.
        self.new_outcome(1, 0, self.score_mixture(&scorer, 1, components))
    }

    /// Returns the predictive densities that must be estimated from simulated paths, given that the
    /// first `closed_form_horizons` horizons have marginal distributions in closed form.
    fn density_requests(
        &self,
        horizons: &[usize],
        closed_form_horizons: usize,
    ) -> Vec<DensityRequest> {
        let mut requests = Vec::new();
        for &horizon in horizons {
            let mut is_fully_observed = true;
            for series in 0..self.series_count() {
                let observed = self.model.observed(series, self.origin + horizon - 1);
                is_fully_observed &= !observed.is_nan();
                if horizon > closed_form_horizons && !observed.is_nan() {
                    let margin = DensityMargin::Series(series);
                    requests.push(DensityRequest { horizon, margin });
                }
            }
            let lacks_likelihood_term = horizon > 1 || self.term_differs_from_forecast();
            if self.series_count() > 1 && is_fully_observed && lacks_likelihood_term {
                let margin = DensityMargin::Joint;
                requests.push(DensityRequest { horizon, margin });
            }
        }
        requests
    }

    /// Simulates paths up to the last of the `horizons`, and estimates the densities that need
    /// them. No paths are drawn if closed forms give everything.
    fn simulate(
        &self,
        forecasts: &[DrawForecast],
        block_sampler: BlockSampler,
        horizons: &[usize],
    ) -> OriginSimulation {
        let max_horizon = horizons[horizons.len() - 1];
        let closed_form_horizons = forecasts[0].predictive.marginals.len();
        let requests = self.density_requests(horizons, closed_form_horizons);
        let needs_paths = max_horizon > 1 || closed_form_horizons == 0 || !requests.is_empty();
        let mut observed = Vec::new();
        for period in self.origin..self.origin + max_horizon {
            observed
                .extend((0..self.series_count()).map(|series| self.model.observed(series, period)));
        }
        let simulator = OriginPathSimulator {
            forecasts: if needs_paths { forecasts } else { &[] },
            block_sampler,
            seed: self.plan.sampling.seed,
            origin: self.origin,
            series_count: self.series_count(),
            horizons,
            path_count: self.plan.simulations,
            observed: &observed,
            is_rounded: self.model.is_rounded,
        };
        simulator.run(requests)
    }

    /// Scores the forecast of one series at one horizon, and of its sum up to that horizon.
    /// `values` holds the simulated values of that target. Figures that need a mean are NaN if the
    /// tails are too heavy to have one.
    fn score_target(
        &self,
        forecasts: &[DrawForecast],
        horizon: usize,
        series: usize,
        values: &mut SimulatedValues,
        rng: &mut Rng,
    ) -> ForecastOutcome {
        let observed = self.model.observed(series, self.origin + horizon - 1);
        let scorer = self.scorer(observed, rng);
        let is_simulated = forecasts[0].predictive.marginals.len() < horizon;
        let mut single_period = if is_simulated {
            scorer.score_sample(&mut values.single_period)
        } else {
            let components = forecasts.iter().map(|forecast| WeightedPredictive {
                weight: forecast.weight,
                distribution: &forecast.predictive.marginals[horizon - 1][series],
            });
            self.score_mixture(&scorer, horizon, components.collect())
        };
        // Only the moments of order below the tail index exist.
        let has_mean = forecasts
            .iter()
            .all(|forecast| forecast.predictive.tail_index[horizon - 1] > 1.0);
        if !has_mean {
            single_period.mean = f64::NAN;
            if !is_simulated {
                single_period.crps = f64::NAN;
            }
        }
        let mut outcome = self.new_outcome(horizon, series, single_period);
        outcome.is_simulated = is_simulated;
        if horizon > 1 {
            let sum = self
                .model
                .observed_sum(series, self.origin..self.origin + horizon);
            outcome.cumulative = self
                .scorer(sum, rng)
                .tail_record_from_sample(&mut values.cumulative);
        }
        // Counts are bounded below, so their expected shortfall exists even without a mean.
        if !has_mean && !self.model.full_problem.model.is_count() {
            for tail in [&mut outcome.single_period.tail, &mut outcome.cumulative] {
                for risk_forecast in &mut tail.risk_forecasts {
                    risk_forecast.risk.expected_shortfall = f64::NAN;
                }
            }
        }
        outcome
    }

    /// Fills in the log scores of an outcome that are estimated from simulated paths.
    fn add_simulated_scores(&self, outcome: &mut ForecastOutcome, densities: &DensityEstimates) {
        let horizon = outcome.horizon;
        if self.log_score_from_weights(horizon).is_none()
            && let Some(estimate) = densities.get(horizon, DensityMargin::Series(outcome.series))
        {
            outcome.single_period.log_score = estimate.log_density;
            outcome.is_imprecise |= estimate.is_imprecise();
        }
        if let Some(estimate) = densities.get(horizon, DensityMargin::Joint) {
            outcome.simulated_joint_score = Some(estimate.log_density);
            outcome.is_imprecise |= estimate.is_imprecise();
        }
    }

    /// Returns the forecast under each draw of the subsample that has a positive weight, or the
    /// first failure. `predictive_of` takes the draw's index within the subsample.
    fn draw_forecasts<'a, E>(
        &self,
        predictive_of: impl Fn(usize) -> std::result::Result<PredictiveDistribution<'a>, E>,
    ) -> std::result::Result<Vec<DrawForecast<'a>>, E> {
        let mut forecasts = Vec::new();
        for (subsample_index, &weight) in self.subsample_weights.iter().enumerate() {
            if weight > 0.0 {
                forecasts.push(DrawForecast {
                    subsample_index,
                    weight,
                    predictive: predictive_of(subsample_index)?,
                });
            }
        }
        Ok(forecasts)
    }

    /// Returns what is taken as known about the periods up to the last target, or `None` if no
    /// target lies within the data.
    fn future(&self) -> Option<ForecastPeriods> {
        let &max_horizon = self.plan.horizons_from(self.origin).last()?;
        let mut future = self.model.forecast_periods(self.origin, max_horizon);
        self.unidentified.impose_relations(&mut future);
        Some(future)
    }

    /// Makes and scores all the forecasts from this origin, by running each draw's filter on
    /// `problem`, whose data must end at the origin. `terminal_states` has an entry for each draw.
    pub fn forecast_from_problem(
        &self,
        problem: &Problem,
        terminal_states: &[Vec<f64>],
    ) -> Result<Vec<ForecastOutcome>> {
        let Some(future) = self.future() else {
            return Ok(Vec::new());
        };
        let forecasts = self.draw_forecasts(|subsample_index| {
            let draw = self.draws.subsample[subsample_index];
            problem.model.predictive_distribution(
                &self.draws.thetas[draw],
                &terminal_states[draw],
                &future,
            )
        })?;
        Ok(self.score_all_horizons(&forecasts, &|_, _, _, _| None))
    }

    /// Makes and scores all the forecasts from this origin, from the stored `filters` of the
    /// subsample's draws, in which the origin has the number `origin_in_filters`. Returns `None` if
    /// a filter cannot give its forecast.
    pub fn forecast_from_filters(
        &self,
        filters: &[Box<dyn OriginForecasts + '_>],
        origin_in_filters: usize,
    ) -> Option<Vec<ForecastOutcome>> {
        let Some(future) = self.future() else {
            return Some(Vec::new());
        };
        let forecasts = self.draw_forecasts(|subsample_index| {
            filters[subsample_index]
                .predictive_distribution(origin_in_filters, &future)
                .ok_or(())
        });
        let block_sampler: BlockSampler = &|subsample_index, targets, path_count, rng| {
            filters[subsample_index].simulate_block(
                origin_in_filters,
                &future,
                targets,
                path_count,
                rng,
            )
        };
        Some(self.score_all_horizons(&forecasts.ok()?, block_sampler))
    }

    /// Scores the forecasts of every series at every horizon, ordered by horizon and then series.
    fn score_all_horizons(
        &self,
        forecasts: &[DrawForecast],
        block_sampler: BlockSampler,
    ) -> Vec<ForecastOutcome> {
        let horizons = self.plan.horizons_from(self.origin);
        let OriginSimulation {
            mut values,
            densities,
        } = self.simulate(forecasts, block_sampler, horizons);
        let mut rng = self.pit_stream();
        let mut outcomes = Vec::new();
        for (&horizon, by_series) in horizons.iter().zip(values.chunks_mut(self.series_count())) {
            for (series, values) in by_series.iter_mut().enumerate() {
                let mut outcome = self.score_target(forecasts, horizon, series, values, &mut rng);
                self.add_simulated_scores(&mut outcome, &densities);
                outcomes.push(outcome);
            }
        }
        outcomes
    }
}
