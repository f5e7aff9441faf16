//! The adapter that makes a complete model of a `Filter` on the observations of one or several
//! series. Every row of the data is a modelled period.
//!
//! `theta` is the parameter vector. `conditional(series, given)` is the distribution of one series
//! given the values of the series before it, so an empty `given` yields its marginal distribution.

use std::ops::Range;
use std::sync::Arc;

use tractable_core::error::{Evaluated, Result};
use tractable_core::series::Dataset;

use super::Filter;
use super::recursions::{self, FilterSample};
use crate::models::{
    BatchLikelihood, BoxedDistribution, DensityTarget, DerivedQuantity, ExactLikelihood,
    FilterOutput, ForecastPathSampler, ForecastPeriods, Likelihood, Model, PathSampler,
    PredictiveDistribution, SimulatedData, Smoother, State,
};
use crate::numeric::distribution::JointDistribution;
use crate::numeric::random::Rng;
use crate::parameter::Parameter;

/// A filter together with the data to which it is fitted.
pub struct FilterModel<F> {
    filter: Arc<F>,
    /// The observations, as a row-major matrix of periods by series.
    y: Vec<f64>,
    series_count: usize,
    /// The regressors of each period.
    x: Vec<Vec<f64>>,
    exposure: Option<Vec<f64>>,
}

/// Returns the rows of a matrix that is given as its `columns`, each of `length` values.
fn rows_of<'a>(
    columns: impl Iterator<Item = &'a Vec<f64>> + Clone,
    length: usize,
) -> Vec<Vec<f64>> {
    (0..length)
        .map(|t| columns.clone().map(|column| column[t]).collect())
        .collect()
}

/// Writes the log density of a target's outcome under the `predictive` distribution of its period:
/// that of each series alone and, for several series, that of them all. A target is a future period
/// with the values at which the forecast's density is wanted.
fn write_log_densities(predictive: &impl JointDistribution, target: &mut DensityTarget) {
    let mut joint = 0.0;
    for (series, &y) in target.outcome.iter().enumerate() {
        if y.is_nan() {
            continue;
        }
        target.log_densities[series] = predictive.conditional(series, &[]).log_density(y);
        joint += predictive
            .conditional(series, &target.outcome[..series])
            .log_density(y);
    }
    if target.outcome.len() > 1 {
        target.joint_log_density = joint;
    }
}

impl<F: Filter> FilterModel<F> {
    /// Joins a filter to its data.
    pub fn new(filter: F, data: &Dataset) -> Self {
        Self {
            filter: Arc::new(filter),
            y: rows_of(data.y.iter().map(|series| &series.values), data.len()).concat(),
            series_count: data.y.len(),
            x: rows_of(data.x.iter().map(|series| &series.values), data.len()),
            exposure: data.exposure.as_ref().map(|series| series.values.clone()),
        }
    }

    fn sample(&self) -> FilterSample<'_> {
        FilterSample {
            y: &self.y,
            series_count: self.series_count,
            x: &self.x,
            exposure: self.exposure.as_deref(),
        }
    }

    /// Returns a sampler of future paths, which draws each period from its predictive distribution
    /// and updates the filter on the draw. `origin` is the filter's state at the end of the data,
    /// and `x` holds the regressors of each future period.
    ///
    /// A path on which the filter fails is NaN from there on.
    fn forecast_path_sampler<'a>(
        &'a self,
        theta: Vec<f64>,
        origin: F::State,
        x: Vec<Vec<f64>>,
        future: &'a ForecastPeriods,
    ) -> ForecastPathSampler<'a> {
        Box::new(move |rng, path, targets| {
            let ahead = self.future_sample(&x, future);
            let mut state = origin.clone();
            let mut targets = targets.iter_mut().peekable();
            path.fill(f64::NAN);
            for (step, y) in path.chunks_mut(self.series_count).enumerate() {
                let predictive = self.filter.predict(&theta, &state, ahead.inputs(step));
                if let Some(target) = targets.next_if(|target| target.step == step) {
                    write_log_densities(&predictive, target);
                }
                predictive.draw_all(rng, y);
                if self
                    .filter
                    .update(&theta, &mut state, ahead.inputs(step), y)
                    .is_err()
                {
                    break;
                }
            }
        })
    }

    /// Returns the future periods as a sample with inputs and without observations.
    fn future_sample<'a>(
        &self,
        x: &'a [Vec<f64>],
        future: &'a ForecastPeriods,
    ) -> FilterSample<'a> {
        FilterSample {
            y: &[],
            series_count: self.series_count,
            x,
            exposure: future.exposure.as_deref(),
        }
    }
}

impl<F: Filter> Model for FilterModel<F> {
    fn parameters(&self) -> Vec<Parameter> {
        self.filter.parameters()
    }

    fn states(&self) -> Vec<State> {
        self.filter.states()
    }

    fn observed(&self) -> Vec<bool> {
        let rows = self.y.chunks(self.series_count);
        rows.map(|row| row.iter().any(|y| !y.is_nan())).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        _: &[f64],
        future: &'a ForecastPeriods,
    ) -> Result<PredictiveDistribution<'a>> {
        let sample = self.sample();
        let origin = recursions::state_after(&*self.filter, theta, sample, sample.periods())?;
        let x = rows_of(future.x.iter(), future.horizon);
        let next = self
            .filter
            .predict(theta, &origin, self.future_sample(&x, future).inputs(0));
        let marginals: Vec<BoxedDistribution> = (0..self.series_count)
            .map(|series| next.conditional(series, &[]))
            .collect();
        // The smallest one-step tail index (the order below which moments exist) is assumed to hold
        // at every horizon. Only the first horizon has marginals in closed form.
        let tail_indices = marginals
            .iter()
            .map(|marginal| recursions::tail_index(&**marginal));
        Ok(PredictiveDistribution {
            tail_index: vec![tail_indices.fold(f64::INFINITY, f64::min); future.horizon],
            marginals: vec![marginals],
            path_sampler: self.forecast_path_sampler(theta.to_vec(), origin, x, future),
            importance_sampler: None,
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData> {
        let rows = recursions::simulate_observations(&*self.filter, theta, self.sample(), rng)?;
        let simulated = FilterSample {
            y: &rows,
            ..self.sample()
        };
        let column = |series: usize| {
            rows[series..]
                .iter()
                .step_by(self.series_count)
                .copied()
                .collect()
        };
        Ok(SimulatedData {
            y: (0..self.series_count).map(column).collect(),
            states: recursions::simulate_states(&self.filter, theta, simulated, rng)?,
        })
    }

    fn filter_dimension(&self) -> usize {
        self.filter.filter_dimension()
    }

    fn derived_quantities(&self, theta: &[f64]) -> Vec<DerivedQuantity> {
        self.filter.derived_quantities(theta)
    }

    fn is_count(&self) -> bool {
        self.filter.is_count()
    }
}

impl<F: Filter> ExactLikelihood for FilterModel<F> {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        self.filter.log_likelihood(theta, self.sample())
    }

    fn run_filter(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<FilterOutput> {
        recursions::run_filter(&*self.filter, theta, self.sample(), rng)
    }

    /// The terms come straight from the updates, so a period with only some of its series has one
    /// too.
    fn last_log_likelihood_terms(
        &self,
        theta: &[f64],
        periods: usize,
        _: usize,
    ) -> Evaluated<Vec<f64>> {
        let sample = self.sample();
        let first = sample.periods() - periods;
        let mut state = recursions::state_after(&*self.filter, theta, sample, first)?;
        let mut terms = Vec::with_capacity(periods);
        for t in first..sample.periods() {
            let y = sample.observation(t);
            let term = self.filter.update(theta, &mut state, sample.inputs(t), y)?;
            let is_missing = y.iter().all(|y| y.is_nan());
            terms.push(if is_missing { f64::NAN } else { term });
        }
        Ok(terms)
    }

    fn one_step_distributions(
        &self,
        theta: &[f64],
        periods: Range<usize>,
    ) -> Option<Vec<Option<BoxedDistribution>>> {
        if self.series_count > 1 {
            return None;
        }
        let sample = self.sample();
        let mut state =
            recursions::state_after(&*self.filter, theta, sample, periods.start).ok()?;
        let mut distributions = Vec::with_capacity(periods.len());
        for t in periods {
            let predictive = self.filter.predict(theta, &state, sample.inputs(t));
            distributions.push(Some(predictive.conditional(0, &[])));
            self.filter
                .update(theta, &mut state, sample.inputs(t), sample.observation(t))
                .ok()?;
        }
        Some(distributions)
    }

    fn batch_likelihood(&self) -> Option<&dyn BatchLikelihood> {
        self.filter.batch_likelihood()
    }

    fn smoother(&self) -> Option<&dyn Smoother> {
        if recursions::can_draw_states(&*self.filter) {
            Some(self)
        } else {
            None
        }
    }
}

impl<F: Filter> Smoother for FilterModel<F> {
    fn path_sampler(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>> {
        recursions::path_sampler(&self.filter, theta, self.sample())
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        recursions::draw_filtered(&*self.filter, theta, self.sample(), rng, draws)
    }
}
