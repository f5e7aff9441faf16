//! Makes and scores the forecasts from one origin of a backtest.
//!
//! The origin is the number of known periods, so the target at horizon h is period `origin + h −
//! 1`. The posterior at the origin is represented by a weighted subsample of parameter draws. Where
//! a draw's predictive distribution has a closed form, the forecast is the weighted mixture of
//! those. Otherwise it comes from simulated paths. The PIT is the predictive distribution function
//! at the observed value.

use super::appraisal::{Appraisal, Appraiser, log_probability_of_rounding};
use super::cloud::Cloud;
use super::paths::{
    DensityEstimates, DensityRequest, DrawForecast, PathSimulator, SimulatedValues, Simulation,
};
use super::plan::BacktestPlan;
use super::pooled::{Pooled, Share};
use super::record::Outcome;
use super::subject::Subject;
use super::unidentified::Unidentified;
use crate::inference::Problem;
use crate::models::{Law, Margin};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Purpose, Rng};
use tractable_core::error::Result;

/// The posterior of one model at one origin, with everything else that its forecasts need.
pub struct Origin<'a> {
    pub subject: &'a Subject,
    pub plan: &'a BacktestPlan,
    /// The number of known periods.
    pub origin: usize,
    pub cloud: &'a Cloud,
    /// The weight of each draw in the subsample. They sum to one.
    pub weights: &'a [f64],
    /// The one-step log score of all the series together, from the importance weights of all the
    /// draws. It is NaN if the weights were not updated in the target period.
    pub joint_score: f64,
    /// The regressors whose coefficients the last fit could not identify.
    pub unidentified: &'a Unidentified,
}

impl Origin<'_> {
    fn series(&self) -> usize {
        self.subject.whole.data.y.len()
    }

    /// Returns the random stream that randomises the PITs of this origin's targets.
    fn pit_stream(&self) -> Rng {
        let seed = self.plan.sampling.seed;
        random::stream(seed, Purpose::Backtest, &[self.origin, 0])
    }

    /// Returns a scorer for one `observed` value, with a new uniform number for its PIT.
    fn appraiser(&self, observed: f64, rng: &mut Rng) -> Appraiser<'_> {
        Appraiser {
            plan: self.plan,
            observed,
            is_count: self.subject.whole.model.is_count(),
            jitter: random::uniform(rng),
        }
    }

    /// Returns whether the next period's term in the likelihood differs from the forecast density.
    /// The term of a declared outlier knows its scale in advance, and the term of a regressor's
    /// first change depends on the prior of its coefficient.
    fn term_differs_from_forecast(&self) -> bool {
        self.subject.is_outlier(self.origin) || self.unidentified.first_move == self.origin
    }

    /// Returns the log score from the importance weights of all the draws, if it applies to this
    /// target. It applies only one step ahead, and only where the score is a term of the
    /// likelihood.
    fn weighted_score(&self, horizon: usize) -> Option<f64> {
        let is_term = horizon == 1 && self.subject.is_scored_by_likelihood(self.origin);
        (is_term && !self.joint_score.is_nan()).then_some(self.joint_score)
    }

    /// Scores the mixture of the draws' predictive distributions. The log score is filled in only
    /// if the importance weights do not give it.
    fn appraise_laws(
        &self,
        appraiser: &Appraiser,
        horizon: usize,
        shares: Vec<Share>,
    ) -> Appraisal {
        let pooled = Pooled { shares };
        let mut appraisal = match pooled.condensed() {
            Some(mixture) => appraiser.of_law(&mixture),
            None => appraiser.of_law(&pooled),
        };
        if self.weighted_score(horizon).is_none() && !appraiser.observed.is_nan() {
            appraisal.log_score = if self.subject.is_rounded {
                log_probability_of_rounding(&pooled, appraiser.observed)
            } else {
                pooled.log_density(appraiser.observed)
            };
        }
        appraisal
    }

    /// Builds an outcome from a scored forecast, with the log score from the importance weights
    /// where that applies. The cumulative figures are those of the single period, and callers
    /// replace them beyond one step.
    fn outcome(&self, horizon: usize, series: usize, mut single: Appraisal) -> Outcome {
        single.log_score = self.weighted_score(horizon).unwrap_or(single.log_score);
        Outcome {
            origin: self.origin,
            horizon,
            series,
            summed: single.tail.clone(),
            single,
            is_simulated: false,
            is_imprecise: false,
            simulated_joint_score: None,
        }
    }

    /// Scores the one-step forecast of a single series, given the predictive distribution under
    /// each draw of the subsample.
    pub fn by_laws(&self, laws: &[&Law]) -> Outcome {
        let shares = self
            .weights
            .iter()
            .zip(laws)
            .map(|(&weight, &law)| Share { weight, law });
        let appraiser = self.appraiser(
            self.subject.observed(0, self.origin),
            &mut self.pit_stream(),
        );
        let shares = shares.filter(|share| share.weight > 0.0).collect();
        self.outcome(1, 0, self.appraise_laws(&appraiser, 1, shares))
    }

    /// Returns the predictive densities that must be estimated from simulated paths, given that the
    /// first `closed_form_horizons` horizons have marginal distributions in closed form.
    fn density_requests(&self, horizons: &[usize], closed: usize) -> Vec<DensityRequest> {
        let mut requests = Vec::new();
        for &horizon in horizons {
            let mut is_complete = true;
            for series in 0..self.series() {
                let observed = self.subject.observed(series, self.origin + horizon - 1);
                is_complete &= !observed.is_nan();
                if horizon > closed && !observed.is_nan() {
                    let margin = Margin::Series(series);
                    requests.push(DensityRequest { horizon, margin });
                }
            }
            let lacks_term = horizon > 1 || self.term_differs_from_forecast();
            if self.series() > 1 && is_complete && lacks_term {
                let margin = Margin::Joint;
                requests.push(DensityRequest { horizon, margin });
            }
        }
        requests
    }

    /// Simulates paths up to the last of the `horizons`, and estimates the densities that need
    /// them. No paths are drawn if closed forms give everything.
    fn simulate(&self, forecasts: &[DrawForecast], horizons: &[usize]) -> Simulation {
        let furthest = horizons[horizons.len() - 1];
        let closed = forecasts[0].outlook.laws.len();
        let requests = self.density_requests(horizons, closed);
        let needs_paths = furthest > 1 || closed == 0 || !requests.is_empty();
        let mut outcomes = Vec::new();
        for period in self.origin..self.origin + furthest {
            outcomes.extend((0..self.series()).map(|series| self.subject.observed(series, period)));
        }
        let simulator = PathSimulator {
            forecasts: if needs_paths { forecasts } else { &[] },
            seed: self.plan.sampling.seed,
            origin: self.origin,
            series: self.series(),
            horizons,
            paths: self.plan.simulations,
            outcomes: &outcomes,
            is_rounded: self.subject.is_rounded,
        };
        simulator.run(requests)
    }

    /// Scores the forecast of one series at one horizon, and of its sum up to that horizon.
    /// `values` holds the simulated values of that target. Figures that need a mean are NaN if the
    /// tails are too heavy to have one.
    fn target_outcome(
        &self,
        forecasts: &[DrawForecast],
        horizon: usize,
        series: usize,
        values: &mut SimulatedValues,
        rng: &mut Rng,
    ) -> Outcome {
        let observed = self.subject.observed(series, self.origin + horizon - 1);
        let appraiser = self.appraiser(observed, rng);
        let is_simulated = forecasts[0].outlook.laws.len() < horizon;
        let mut single = if is_simulated {
            appraiser.of_sample(&mut values.single)
        } else {
            let shares = forecasts.iter().map(|forecast| Share {
                weight: forecast.weight,
                law: &forecast.outlook.laws[horizon - 1][series],
            });
            self.appraise_laws(&appraiser, horizon, shares.collect())
        };
        let has_mean = forecasts
            .iter()
            .all(|forecast| forecast.outlook.tail_index[horizon - 1] > 1.0);
        if !has_mean {
            single.mean = f64::NAN;
            if !is_simulated {
                single.crps = f64::NAN;
            }
        }
        let mut outcome = self.outcome(horizon, series, single);
        outcome.is_simulated = is_simulated;
        if horizon > 1 {
            let sum = self.subject.sum(series, self.origin..self.origin + horizon);
            outcome.summed = self.appraiser(sum, rng).tail_of_sample(&mut values.summed);
        }
        if !has_mean && !self.subject.whole.model.is_count() {
            for tail in [&mut outcome.single.tail, &mut outcome.summed] {
                for exposure in &mut tail.exposures {
                    exposure.risk.expected_shortfall = f64::NAN;
                }
            }
        }
        outcome
    }

    /// Fills in the log scores of an outcome that are estimated from simulated paths.
    fn add_simulated_scores(&self, outcome: &mut Outcome, densities: &DensityEstimates) {
        let horizon = outcome.horizon;
        if self.weighted_score(horizon).is_none()
            && let Some(estimate) = densities.of(horizon, Margin::Series(outcome.series))
        {
            outcome.single.log_score = estimate.log_density;
            outcome.is_imprecise |= estimate.is_imprecise();
        }
        if let Some(estimate) = densities.of(horizon, Margin::Joint) {
            outcome.simulated_joint_score = Some(estimate.log_density);
            outcome.is_imprecise |= estimate.is_imprecise();
        }
    }

    /// Makes and scores the forecasts of every series at every horizon, ordered by horizon and then
    /// series. The data of `problem` must end at the origin.
    pub fn by_outlooks(&self, problem: &Problem) -> Result<Vec<Outcome>> {
        let horizons = self.plan.horizons_from(self.origin);
        let Some(&furthest) = horizons.last() else {
            return Ok(Vec::new());
        };
        let mut future = self.subject.future(self.origin, furthest);
        self.unidentified.hold(&mut future);
        let mut forecasts = Vec::new();
        let delegates = self.cloud.delegates.iter().zip(self.weights);
        for (number, (&draw, &weight)) in delegates.enumerate() {
            if weight > 0.0 {
                let outlook = problem.model.outlook(
                    &self.cloud.thetas[draw],
                    &self.cloud.carried[draw],
                    &future,
                )?;
                forecasts.push(DrawForecast {
                    number,
                    weight,
                    outlook,
                });
            }
        }
        let Simulation {
            mut values,
            densities,
        } = self.simulate(&forecasts, horizons);
        let mut rng = self.pit_stream();
        let mut outcomes = Vec::new();
        for (&horizon, by_series) in horizons.iter().zip(values.chunks_mut(self.series())) {
            for (series, values) in by_series.iter_mut().enumerate() {
                let mut outcome =
                    self.target_outcome(&forecasts, horizon, series, values, &mut rng);
                self.add_simulated_scores(&mut outcome, &densities);
                outcomes.push(outcome);
            }
        }
        Ok(outcomes)
    }
}
