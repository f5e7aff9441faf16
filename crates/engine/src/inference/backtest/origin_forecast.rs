//! Makes and scores the forecasts from one origin of a backtest.
//!
//! The origin is the number of known periods, so the target at horizon h is period `origin + h −
//! 1`. The posterior at the origin is represented by a weighted subsample of parameter draws. Where
//! a draw's predictive distribution has a closed form, the forecast is the weighted mixture of
//! those. Otherwise it comes from simulated paths. The PIT is the predictive distribution function
//! at the observed value.
//!
//! Under recalibration, a model that can resample its past shocks simulates a second set of paths in
//! that way. Those give every figure beyond one step except the log score.

use tractable_core::error::Result;
use tractable_core::stats;

use super::backtest_model::BacktestModel;
use super::component_bins::merge_components;
use super::forecast_scoring::{ForecastScorer, log_probability_of_rounding};
use super::path_simulation::{
    BlockSampler, DensityEstimates, DensityRequest, DrawForecast, OriginPathSimulator,
    OriginSimulation, SimulatedValues,
};
use super::plan::BacktestPlan;
use super::record::{ForecastOutcome, ForecastTarget};
use super::unidentified_regressors::UnidentifiedRegressors;
use super::weighted_draws::WeightedDraws;
use crate::inference::{ForecastBasis, Problem};
use crate::models::{
    BoxedDistribution, DensityMargin, ForecastPeriods, OriginForecasts, PredictiveDistribution,
};
use crate::numeric::distribution::{AverageDistribution, Distribution, TabulatedDistribution};
use crate::numeric::random::{self, Rng, StreamPurpose};

/// The forecasts under the draws of the subsample, with their sampler of whole blocks of paths.
struct ForecastSource<'a> {
    forecasts: Vec<DrawForecast<'a>>,
    block_sampler: Box<BlockSampler<'a>>,
}

impl ForecastSource<'_> {
    /// Returns the number of initial horizons whose marginal distributions have a closed form.
    fn closed_form_horizons(&self) -> usize {
        self.forecasts[0].predictive.marginals.len()
    }

    /// Returns the mixture of the draws' distributions of a target, if those have a closed form.
    fn mixture(&self, target: ForecastTarget) -> Option<AverageDistribution<'_>> {
        if target.horizon > self.closed_form_horizons() {
            return None;
        }
        Some(AverageDistribution::new(self.forecasts.iter().map(
            |forecast| {
                let marginal = &forecast.predictive.marginals[target.horizon - 1][target.series];
                (forecast.weight, marginal.as_ref())
            },
        )))
    }
}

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

    /// Returns whether the outcomes at this `horizon` must hold their predictive distributions.
    fn keeps_distributions(&self, horizon: usize) -> bool {
        self.plan.keeps_distributions(horizon) && !self.model.is_baseline
    }

    /// Returns the log score of the `mixture` of the draws' predictive distributions. It is that of the
    /// importance weights where they give one.
    fn log_score(&self, mixture: &AverageDistribution, horizon: usize, observed: f64) -> f64 {
        if let Some(log_score) = self.log_score_from_weights(horizon) {
            log_score
        } else if observed.is_nan() {
            f64::NAN
        } else if self.model.is_rounded {
            // A continuous model that competes with a model of counts is scored by its probability of
            // rounding to the count.
            log_probability_of_rounding(mixture, observed)
        } else {
            mixture.log_density(observed)
        }
    }

    /// Scores the `mixture` of the draws' predictive distributions of a target.
    fn score_mixture(
        &self,
        scorer: &ForecastScorer,
        target: ForecastTarget,
        mixture: &AverageDistribution,
    ) -> ForecastOutcome {
        let merged = merge_components(mixture);
        let distribution: &dyn Distribution = match &merged {
            Some(merged) => merged,
            None => mixture,
        };
        let mut scored = scorer.score_distribution(distribution);
        scored.log_score = self.log_score(mixture, target.horizon, scorer.observed);
        let median = scored.median;
        let mut outcome = ForecastOutcome::new(target, scored, ForecastBasis::Exact);
        if self.keeps_distributions(target.horizon) {
            outcome.distribution = TabulatedDistribution::from_distribution(distribution, median);
        }
        outcome
    }

    /// Scores the one-step forecast of a single series, given the predictive distribution under
    /// each draw of the subsample.
    pub fn forecast_one_step(&self, distributions: &[&BoxedDistribution]) -> ForecastOutcome {
        let weights = self.subsample_weights.iter().copied();
        let mixture = AverageDistribution::new(
            weights.zip(
                distributions
                    .iter()
                    .map(|distribution| distribution.as_ref()),
            ),
        );
        let scorer = self.scorer(self.model.observed(0, self.origin), &mut self.pit_stream());
        let target = ForecastTarget {
            origin: self.origin,
            horizon: 1,
            series: 0,
        };
        self.score_mixture(&scorer, target, &mixture)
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

    /// Simulates paths up to the last of the `horizons`, and estimates the densities of the `requests`.
    /// No paths are drawn if there are no requests, unless the caller `needs_values`.
    fn simulate(
        &self,
        source: &ForecastSource,
        horizons: &[usize],
        requests: Vec<DensityRequest>,
        needs_values: bool,
    ) -> OriginSimulation {
        let max_horizon = horizons[horizons.len() - 1];
        let needs_paths = needs_values || !requests.is_empty();
        let mut observed = Vec::new();
        for period in self.origin..self.origin + max_horizon {
            observed
                .extend((0..self.series_count()).map(|series| self.model.observed(series, period)));
        }
        let simulator = OriginPathSimulator {
            forecasts: if needs_paths { &source.forecasts } else { &[] },
            block_sampler: &source.block_sampler,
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

    /// Scores the forecast of a target, and of its sum up to that horizon. `values` holds the simulated
    /// values of the target. Figures that need a mean are NaN if the tails are too heavy to have one.
    fn score_target(
        &self,
        source: &ForecastSource,
        target: ForecastTarget,
        values: &mut SimulatedValues,
        rng: &mut Rng,
    ) -> ForecastOutcome {
        let ForecastTarget {
            origin,
            horizon,
            series,
        } = target;
        let scorer = self.scorer(self.model.observed(series, origin + horizon - 1), rng);
        // Only the moments of order below the tail index exist.
        let has_mean = (source.forecasts.iter())
            .all(|forecast| forecast.predictive.tail_index[horizon - 1] > 1.0);
        let tabulate = |sample: &mut [f64]| {
            if !self.keeps_distributions(horizon) {
                return None;
            }
            sample.sort_unstable_by(f64::total_cmp);
            let mean = if has_mean {
                stats::mean(sample)
            } else {
                f64::NAN
            };
            TabulatedDistribution::from_sorted_sample(sample, mean, scorer.is_count)
        };
        let mut outcome = match source.mixture(target) {
            Some(mixture) => self.score_mixture(&scorer, target, &mixture),
            None => {
                let mut scored = scorer.score_sample(&mut values.single_period);
                scored.log_score = self.log_score_from_weights(horizon).unwrap_or(f64::NAN);
                ForecastOutcome {
                    distribution: tabulate(&mut values.single_period),
                    ..ForecastOutcome::new(target, scored, ForecastBasis::Simulation)
                }
            }
        };
        if !has_mean {
            outcome.single_period.mean = f64::NAN;
            if outcome.basis == ForecastBasis::Exact {
                outcome.single_period.crps = f64::NAN;
            }
        }
        if horizon > 1 {
            let sum = self.model.observed_sum(series, origin..origin + horizon);
            outcome.cumulative = self
                .scorer(sum, rng)
                .tail_record_from_sample(&mut values.cumulative);
            outcome.cumulative_distribution = tabulate(&mut values.cumulative);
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
            outcome.joint_log_score = Some(estimate.log_density);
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

    /// Returns the same `future` with paths that resample past shocks, if the plan asks for those.
    fn resampling_future(&self, future: &ForecastPeriods) -> Option<ForecastPeriods> {
        Some(ForecastPeriods {
            resampled_shocks: Some(self.model.resampled_shocks(self.plan)?),
            ..future.clone()
        })
    }

    /// Returns the forecasts of the `future` from running each draw's filter on `problem`.
    fn source_from_problem<'a>(
        &self,
        problem: &'a Problem,
        terminal_states: &[Vec<f64>],
        future: &'a ForecastPeriods,
    ) -> Result<ForecastSource<'a>> {
        let forecasts = self.draw_forecasts(|subsample_index| {
            let draw = self.draws.subsample[subsample_index];
            problem.model.predictive_distribution(
                &self.draws.thetas[draw],
                &terminal_states[draw],
                future,
            )
        })?;
        Ok(ForecastSource {
            forecasts,
            block_sampler: Box::new(|_, _, _, _| None),
        })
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
        let source = self.source_from_problem(problem, terminal_states, &future)?;
        let resampling_future = self.resampling_future(&future);
        let mut resampled = None;
        if let Some(future) = &resampling_future {
            resampled = Some(self.source_from_problem(problem, terminal_states, future)?);
        }
        Ok(self.score_all_horizons(&source, resampled.as_ref()))
    }

    /// Returns the forecasts of the `future` from the stored `filters`, or `None` if one cannot give its
    /// forecast.
    fn source_from_filters<'a>(
        &self,
        filters: &'a [Box<dyn OriginForecasts + '_>],
        origin_in_filters: usize,
        future: &'a ForecastPeriods,
    ) -> Option<ForecastSource<'a>> {
        let forecasts = self.draw_forecasts(|subsample_index| {
            filters[subsample_index]
                .predictive_distribution(origin_in_filters, future)
                .ok_or(())
        });
        Some(ForecastSource {
            forecasts: forecasts.ok()?,
            block_sampler: Box::new(move |subsample_index, targets, path_count, rng| {
                let filter = &filters[subsample_index];
                filter.simulate_block(origin_in_filters, future, targets, path_count, rng)
            }),
        })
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
        let source = self.source_from_filters(filters, origin_in_filters, &future)?;
        let resampling_future = self.resampling_future(&future);
        let mut resampled = None;
        if let Some(future) = &resampling_future {
            resampled = Some(self.source_from_filters(filters, origin_in_filters, future)?);
        }
        Some(self.score_all_horizons(&source, resampled.as_ref()))
    }

    /// Scores the forecasts of every series at every horizon, ordered by horizon and then series. The
    /// log scores are those of the model's `source`. Beyond one step, the other figures are those of the
    /// `resampled` paths, if there are any.
    fn score_all_horizons(
        &self,
        source: &ForecastSource,
        resampled: Option<&ForecastSource>,
    ) -> Vec<ForecastOutcome> {
        let horizons = self.plan.horizons_from(self.origin);
        let closed_form_horizons = source.closed_form_horizons();
        let needs_values = horizons != [1] || closed_form_horizons == 0;
        let OriginSimulation {
            mut values,
            densities,
        } = self.simulate(
            source,
            horizons,
            self.density_requests(horizons, closed_form_horizons),
            needs_values && resampled.is_none(),
        );
        if let Some(resampled) = resampled {
            let resampled_values = self.simulate(resampled, horizons, Vec::new(), needs_values);
            values = resampled_values.values;
        }
        let mut rng = self.pit_stream();
        let mut outcomes = Vec::new();
        for (&horizon, by_series) in horizons.iter().zip(values.chunks_mut(self.series_count())) {
            for (series, values) in by_series.iter_mut().enumerate() {
                let target = ForecastTarget {
                    origin: self.origin,
                    horizon,
                    series,
                };
                let mut outcome =
                    self.score_target(resampled.unwrap_or(source), target, values, &mut rng);
                if resampled.is_some() && outcome.basis == ForecastBasis::Simulation {
                    outcome.basis = ForecastBasis::Resampled;
                    if let Some(mixture) = source.mixture(target) {
                        let observed = outcome.single_period.tail.observed;
                        outcome.single_period.log_score =
                            self.log_score(&mixture, horizon, observed);
                    }
                }
                self.add_simulated_scores(&mut outcome, &densities);
                outcomes.push(outcome);
            }
        }
        outcomes
    }
}
