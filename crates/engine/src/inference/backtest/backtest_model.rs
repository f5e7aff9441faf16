//! A model under backtest, which can be rebuilt on any range of its periods.
//!
//! The priors and the initial state distributions are always those derived from the data before the
//! first origin, so that no forecast depends on later data. Periods are the modelled ones, counted
//! from zero, and an origin is the number of known periods.
//!
//! Many filters forget their initial state. The filter's memory is a number of observations after
//! which it has done so, and running it from only that far back makes the cost of an origin
//! independent of the sample's length.

use std::collections::BTreeSet;
use std::ops::Range;

use rayon::prelude::*;
use tractable_core::error::{Error, Result};
use tractable_core::series::Dataset;

use super::plan::BacktestPlan;
use crate::inference::Problem;
use crate::models::ForecastPeriods;

/// The first filter memory that is tried, in observations. Each further try doubles it.
const MIN_FILTER_MEMORY: usize = 64;
/// The number of final periods in which a shortened filter is compared with the full one.
const MEMORY_TEST_PERIODS: usize = 16;
/// The error in a log predictive density below which the filter counts as having forgotten its
/// start. It is then run from 1.5 times as far back, which leaves about a thousandth of this error.
const MEMORY_TOLERANCE: f64 = 1e-6;

/// A function that builds the model's problem on a given data set.
pub type ProblemBuilder = Box<dyn Fn(Dataset) -> Result<Problem> + Sync>;

/// A model under backtest, with its data and the means to rebuild it on part of them.
pub struct BacktestModel {
    /// The problem on all the data. Its data-dependent defaults come from the data before the first
    /// origin.
    pub full_problem: Problem,
    /// The problem on the data before the first origin. Its priors are used in every fit.
    pub initial_problem: Problem,
    pub builder: ProblemBuilder,
    /// Whether this is a continuous model that competes with a model of counts. A density cannot be
    /// compared with a probability, so its log score is then the log probability of rounding to the
    /// observed count.
    pub is_rounded: bool,
    /// Whether the model is a baseline, which is neither recalibrated nor pooled.
    pub is_baseline: bool,
    /// The periods in which this model or a competing one has zero exposure, or no binomial trials.
    /// A count of zero is certain there, so they are not scored.
    pub zero_exposure_periods: BTreeSet<usize>,
}

impl BacktestModel {
    /// Builds the problem on a range of modelled `periods`, together with the earlier rows that it
    /// conditions on.
    pub fn problem_for(&self, periods: Range<usize>) -> Result<Problem> {
        let rows = periods.start..periods.end + self.full_problem.conditioning_rows();
        let mut problem = (self.builder)(self.full_problem.data.select(rows))?;
        problem.space = problem.space.with_priors_of(&self.initial_problem.space);
        Ok(problem)
    }

    /// Builds the problem on each rolling window of the `plan`. Returns the first origin at which that
    /// fails, with the error.
    pub fn check_windows(&self, plan: &BacktestPlan) -> std::result::Result<(), (usize, Error)> {
        let mut origin = plan.start;
        while plan.window.is_some() && origin < plan.periods {
            self.problem_for(plan.window_start(origin)..origin)
                .map_err(|error| (origin, error))?;
            origin = plan.next_scheduled_refit(origin);
        }
        Ok(())
    }

    /// Builds a problem whose filter agrees, from `origin` on, with the filter over all the
    /// `periods`.
    ///
    /// Given a filter `memory`, the problem starts only that many observations before the origin,
    /// provided that the model can be built on so few.
    pub fn shortened_problem(
        &self,
        periods: Range<usize>,
        origin: usize,
        memory: Option<usize>,
    ) -> Result<Problem> {
        if let Some(memory) = memory
            && let Some(first) = self.start_for_observations(origin, memory)
            && first > periods.start
            && let Ok(problem) = self.problem_for(first..periods.end)
        {
            return Ok(problem);
        }
        self.problem_for(periods)
    }

    /// Returns the latest period from which there are this many `observations` before `origin`, if
    /// the data have that many.
    fn start_for_observations(&self, origin: usize, observations: usize) -> Option<usize> {
        let is_observed = |&period: &usize| {
            self.full_problem
                .data
                .is_observed(period + self.full_problem.conditioning_rows())
        };
        (0..origin).rev().filter(is_observed).nth(observations - 1)
    }

    /// Returns a number of observations after which the filter has forgotten its start, at all the
    /// parameter vectors in `pilots`, which should include the extreme posterior draws. The
    /// `fitted` problem must end at `origin`.
    ///
    /// Returns `None` if the filter cannot be shortened, or if it would need most of the fitted
    /// periods anyway.
    pub fn filter_memory(
        &self,
        fitted: &Problem,
        origin: usize,
        pilots: &[&[f64]],
    ) -> Option<usize> {
        // A shorter sample would have a different set of imputed values among its parameters.
        if !fitted.imputed_values().is_empty() {
            return None;
        }
        // A coefficient that is a state is remembered for as long as its regressor does not vary,
        // which a test on the last periods cannot detect.
        if !fitted.has_coefficient_parameters() {
            return None;
        }
        let count = MEMORY_TEST_PERIODS.min(fitted.periods);
        let terms = |problem: &Problem| -> Option<Vec<f64>> {
            let by_pilot: Option<Vec<_>> = pilots
                .par_iter()
                .map(|theta| last_log_likelihood_terms(problem, theta, count))
                .collect();
            Some(by_pilot?.concat())
        };
        let expected = terms(fitted)?;
        let agrees = |shortened: Vec<f64>| {
            let errors = shortened.iter().zip(&expected).map(|(a, b)| (a - b).abs());
            errors
                .filter(|error| !error.is_nan())
                .reduce(f64::max)
                .is_some_and(|max_error| max_error < MEMORY_TOLERANCE)
        };
        let mut memory = MIN_FILTER_MEMORY;
        while 2 * memory < fitted.periods {
            let first = self.start_for_observations(origin - count, memory)?;
            if let Ok(problem) = self.problem_for(first..origin)
                && terms(&problem).is_some_and(agrees)
            {
                return Some(memory + memory / 2);
            }
            memory *= 2;
        }
        None
    }

    /// Returns the first period from `origin` on with a missing value that the model imputes, or
    /// the end of the data if there is none. That value is a new parameter, so importance weights
    /// cannot be carried past it.
    pub fn next_imputed_period(&self, origin: usize) -> usize {
        // The imputed values are in time order.
        let mut periods = self
            .full_problem
            .imputed_values()
            .iter()
            .map(|imputed| imputed.period);
        periods
            .find(|&period| period >= origin)
            .unwrap_or(self.full_problem.periods)
    }

    /// Prefixes an error's message with the model's name and the last period known at `origin`.
    pub fn with_origin_context(&self, error: Error, origin: usize) -> Error {
        let context = format!(
            "`{}`, on the data up to {}",
            self.full_problem.name,
            self.full_problem.period_label(origin - 1)
        );
        match error {
            Error::Input(message) => Error::Input(format!("{context}: {message}")),
            Error::NoPosterior(message) => Error::NoPosterior(format!("{context}: {message}")),
            other => other,
        }
    }

    /// Returns the number of past shocks that the model's paths resample under this `plan`, or `None` if
    /// they are the model's own paths.
    pub fn resampled_shocks(&self, plan: &BacktestPlan) -> Option<usize> {
        let can_resample = self.full_problem.kind.capabilities.resamples_shocks;
        plan.recalibration
            .filter(|_| can_resample && plan.horizons != [1])
    }

    /// Returns whether the user has declared this period an outlier.
    pub fn is_outlier(&self, period: usize) -> bool {
        self.full_problem
            .model
            .autoregression()
            .is_some_and(|model| model.sample().is_outlier(period))
    }

    /// Returns whether the one-step log score of a period equals its term in the log-likelihood.
    /// That holds for a single series that is not rounded, outside outliers and periods of zero
    /// exposure.
    pub fn is_scored_by_likelihood(&self, period: usize) -> bool {
        let is_ordinary = !self.is_outlier(period) && !self.zero_exposure_periods.contains(&period);
        self.full_problem.data.y.len() == 1 && is_ordinary && !self.is_rounded
    }

    /// Returns the value of a series in a period, or NaN if it is missing or the period has zero
    /// exposure.
    pub fn observed(&self, series: usize, period: usize) -> f64 {
        if self.zero_exposure_periods.contains(&period) {
            return f64::NAN;
        }
        self.full_problem.data.y[series].values[period + self.full_problem.conditioning_rows()]
    }

    /// Returns the sum of a series over those `periods` that have exposure. It is NaN if a value is
    /// missing or no period has exposure.
    pub fn observed_sum(&self, series: usize, periods: Range<usize>) -> f64 {
        let exposed = periods.filter(|period| !self.zero_exposure_periods.contains(period));
        let values = exposed.map(|period| self.observed(series, period));
        values.reduce(|sum, value| sum + value).unwrap_or(f64::NAN)
    }

    /// Returns what is taken as known about the `horizon` periods after an origin: their
    /// regressors, exposures and dates.
    pub fn forecast_periods(&self, origin: usize, horizon: usize) -> ForecastPeriods {
        let first = origin + self.full_problem.conditioning_rows();
        let ahead = self.full_problem.data.select(first..first + horizon);
        // The first of a kind's forecast methods is its default.
        ForecastPeriods::from_dataset(ahead, horizon, self.full_problem.kind.forecast_methods[0])
    }
}

/// Returns the log predictive densities of the last `count` periods, each joint over the series,
/// with NaN for a period that adds no term. Returns `None` if the model has no exact likelihood or
/// cannot be evaluated at `theta`.
pub fn last_log_likelihood_terms(
    problem: &Problem,
    theta: &[f64],
    count: usize,
) -> Option<Vec<f64>> {
    let series_count = problem.data.y.len();
    let exact = problem.require_exact_likelihood("backtest").ok()?;
    exact
        .last_log_likelihood_terms(theta, count, series_count)
        .ok()
}
