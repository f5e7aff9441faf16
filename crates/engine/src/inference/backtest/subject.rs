//! One model on any stretch of its data, with the priors and the starting laws of the first origin.

use std::collections::BTreeSet;
use std::ops::Range;

use rayon::prelude::*;

use crate::inference::Problem;
use crate::models::Future;
use tractable_core::error::Result;
use tractable_core::series::Dataset;

/// The filter is tried from this many observations back, and then from twice as many each time.
const LEAST_MEMORY: usize = 64;
/// It has forgotten its start if it then gives the log predictives of this many last periods to this
/// accuracy. It is run from half as far back again, which leaves about a thousandth of that.
const PROBED_PERIODS: usize = 16;
const FORGOTTEN: f64 = 1e-6;

/// Makes the problem on some data.
pub type Builder = Box<dyn Fn(Dataset) -> Result<Problem> + Sync>;

/// A model that is put to the test.
pub struct Subject {
    /// On all the data, whose basis is the data before the first origin.
    pub whole: Problem,
    /// On that basis. Its priors hold throughout.
    pub first: Problem,
    pub builder: Builder,
    /// Whether this is a continuous model with a rival of counts. A density cannot be compared with a
    /// probability, so its log score is then that of the interval that rounds to the count.
    pub is_rounded: bool,
    /// The periods in which this model or a rival has no exposure. A count of zero is certain there, and
    /// so is not scored.
    pub unexposed: BTreeSet<usize>,
}

impl Subject {
    /// The problem on some periods, after the rows that it conditions on.
    pub fn on(&self, periods: Range<usize>) -> Result<Problem> {
        let rows = periods.start..periods.end + self.whole.conditioned();
        let mut problem = (self.builder)(self.whole.data.select(rows))?;
        problem.space = problem.space.with_priors_of(&self.first.space);
        Ok(problem)
    }

    /// A problem whose filter is, from `origin` on, that of all the `periods`. With a `memory` it
    /// begins only that many observations before the origin, if the model takes so few.
    pub fn recent(
        &self,
        periods: Range<usize>,
        origin: usize,
        memory: Option<usize>,
    ) -> Result<Problem> {
        if let Some(memory) = memory
            && let Some(first) = self.back_from(origin, memory)
            && first > periods.start
            && let Ok(problem) = self.on(first..periods.end)
        {
            return Ok(problem);
        }
        self.on(periods)
    }

    /// The period from which on there are this many `observations` before the origin.
    fn back_from(&self, origin: usize, observations: usize) -> Option<usize> {
        let is_observed = |&period: &usize| {
            self.whole
                .data
                .is_observed(period + self.whole.conditioned())
        };
        (0..origin).rev().filter(is_observed).nth(observations - 1)
    }

    /// The observations after which the filter has forgotten its start at all the `pilots`, unless
    /// that takes about all the periods of the `fitted` problem, which ends at `origin`.
    pub fn memory(&self, fitted: &Problem, origin: usize, pilots: &[&[f64]]) -> Option<usize> {
        // A shorter stretch would have other missing values among its parameters.
        if !fitted.gaps().is_empty() {
            return None;
        }
        // A coefficient that is a state is remembered for as long as its regressor rests, which no
        // probe of the last periods can show.
        if !fitted.has_coefficient_parameters() {
            return None;
        }
        let count = PROBED_PERIODS.min(fitted.periods);
        let terms = |problem: &Problem| -> Option<Vec<f64>> {
            let each: Option<Vec<_>> = pilots
                .par_iter()
                .map(|theta| last_terms(problem, theta, count))
                .collect();
            Some(each?.concat())
        };
        let expected = terms(fitted)?;
        let agrees = |found: Vec<f64>| {
            let errors = found.iter().zip(&expected).map(|(a, b)| (a - b).abs());
            errors
                .filter(|error| !error.is_nan())
                .reduce(f64::max)
                .is_some_and(|worst| worst < FORGOTTEN)
        };
        let mut memory = LEAST_MEMORY;
        while 2 * memory < fitted.periods {
            let first = self.back_from(origin - count, memory)?;
            if let Ok(problem) = self.on(first..origin)
                && terms(&problem).is_some_and(agrees)
            {
                return Some(memory + memory / 2);
            }
            memory *= 2;
        }
        None
    }

    /// The first period from `origin` on with a missing value that the model samples, or else the end of the
    /// data. That value is a new parameter, so the weights cannot pass it.
    pub fn next_gap(&self, origin: usize) -> usize {
        let mut periods = self.whole.gaps().iter().map(|gap| gap.period);
        periods
            .find(|&period| period >= origin)
            .unwrap_or(self.whole.periods)
    }

    /// Whether the user has named a period as an outlier.
    pub fn is_outlier(&self, period: usize) -> bool {
        self.whole
            .model
            .autoregression()
            .is_some_and(|model| model.sample().is_outlier(period))
    }

    /// Whether the one-step log score of a period is its term of the likelihood.
    pub fn is_scored_by_likelihood(&self, period: usize) -> bool {
        let is_ordinary = !self.is_outlier(period) && !self.unexposed.contains(&period);
        self.whole.data.y.len() == 1 && is_ordinary && !self.is_rounded
    }

    /// The value of a series in a period, or NaN if there is nothing to score.
    pub fn observed(&self, series: usize, period: usize) -> f64 {
        if self.unexposed.contains(&period) {
            return f64::NAN;
        }
        self.whole.data.y[series].values[period + self.whole.conditioned()]
    }

    /// The sum of a series over some periods, or NaN if a value is missing or nothing was exposed.
    pub fn sum(&self, series: usize, periods: Range<usize>) -> f64 {
        let exposed = periods.filter(|period| !self.unexposed.contains(period));
        let values = exposed.map(|period| self.observed(series, period));
        values.reduce(|sum, value| sum + value).unwrap_or(f64::NAN)
    }

    /// What is taken as known of the `horizon` periods after an origin: regressors and dates.
    pub fn future(&self, origin: usize, horizon: usize) -> Future {
        let first = origin + self.whole.conditioned();
        let ahead = self.whole.data.select(first..first + horizon);
        Future::of(ahead, horizon, self.whole.kind.forecast_methods[0])
    }
}

/// The terms of the likelihood in the last `count` periods, which are NaN where there is none. `None`
/// if they cannot be evaluated.
pub fn last_terms(problem: &Problem, theta: &[f64], count: usize) -> Option<Vec<f64>> {
    let series = problem.data.y.len();
    let exact = problem.exact("backtest").ok()?;
    let terms = exact.last_log_predictives(theta, count * series).ok()?;
    Some(
        terms
            .chunks(series)
            .map(|period| period.iter().sum())
            .collect(),
    )
}
