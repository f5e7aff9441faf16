//! The loops over periods that are the same for every `Filter`.
//!
//! `theta` is the filter's parameter vector. A *state path* holds every period of the first latent
//! state, then every period of the second, and so on.

use std::sync::Arc;

use tractable_core::error::{Evaluated, Unevaluable, require_finite};
use tractable_core::stats;

use super::{Filter, PeriodInputs};
use crate::models::{FilterOutput, PathSampler, Residual};
use crate::numeric::distribution::{Distribution, JointDistribution};
use crate::numeric::random::{self, Rng};

/// The observations over which a filter runs, with what is known about each period in advance.
#[derive(Clone, Copy)]
pub struct FilterSample<'a> {
    /// The observations, as a row-major matrix of periods by series. A missing value is NaN.
    pub y: &'a [f64],
    pub series_count: usize,
    /// The regressors of each period. It is empty if there are none.
    pub x: &'a [Vec<f64>],
    /// The exposure of each period, if the model has one.
    pub exposure: Option<&'a [f64]>,
}

impl<'a> FilterSample<'a> {
    /// Returns the sample of one series `y`, without regressors.
    pub fn of_series(y: &'a [f64]) -> Self {
        Self {
            y,
            series_count: 1,
            x: &[],
            exposure: None,
        }
    }

    /// Returns the number of periods.
    pub fn periods(&self) -> usize {
        self.y.len() / self.series_count
    }

    /// Returns the value of each series in period `t`.
    pub fn observation(&self, t: usize) -> &'a [f64] {
        &self.y[t * self.series_count..][..self.series_count]
    }

    /// Returns the regressors and the exposure of period `t`.
    pub fn inputs(&self, t: usize) -> PeriodInputs<'a> {
        PeriodInputs {
            x: self.x.get(t).map_or(&[], Vec::as_slice),
            exposure: self.exposure.map(|exposure| exposure[t]),
        }
    }
}

/// Returns the sum of the log predictive densities of all the periods.
pub fn log_likelihood<F: Filter + ?Sized>(
    filter: &F,
    theta: &[f64],
    sample: FilterSample,
) -> Evaluated<f64> {
    let mut state = filter.start(theta)?;
    let mut sum = 0.0;
    for t in 0..sample.periods() {
        sum += filter.update(theta, &mut state, sample.inputs(t), sample.observation(t))?;
    }
    require_finite(sum)
}

/// Returns the filter's state after the first `periods` periods of the sample.
pub fn state_after<F: Filter>(
    filter: &F,
    theta: &[f64],
    sample: FilterSample,
    periods: usize,
) -> Evaluated<F::State> {
    let mut state = filter.start(theta)?;
    for t in 0..periods {
        filter.update(theta, &mut state, sample.inputs(t), sample.observation(t))?;
    }
    Ok(state)
}

/// Returns the filter's state at the start and after each period, so that entry t is the state
/// from which period t is predicted.
pub fn state_history<F: Filter>(
    filter: &F,
    theta: &[f64],
    sample: FilterSample,
) -> Evaluated<Vec<F::State>> {
    let mut state = filter.start(theta)?;
    let mut history = vec![state.clone()];
    for t in 0..sample.periods() {
        filter.update(theta, &mut state, sample.inputs(t), sample.observation(t))?;
        history.push(state.clone());
    }
    Ok(history)
}

/// Returns the filtered means of the latent states, and the residual of each series in each period.
///
/// A series is predicted given the past and the series before it in the same period, so the log
/// densities add up to the log-likelihood. `rng` randomises the PIT of a count.
pub fn run_filter<F: Filter>(
    filter: &F,
    theta: &[f64],
    sample: FilterSample,
    rng: &mut Rng,
) -> Evaluated<FilterOutput> {
    let periods = sample.periods();
    let mut state = filter.start(theta)?;
    let mut filtered_means = vec![f64::NAN; filter.states().len() * periods];
    let mut residuals = Vec::with_capacity(sample.y.len());
    for t in 0..periods {
        let y = sample.observation(t);
        let predictive = filter.predict(theta, &state, sample.inputs(t));
        for (series, &value) in y.iter().enumerate() {
            let conditional = predictive.conditional(series, &y[..series]);
            let mut residual = Residual::from_predictive(&*conditional, value);
            if conditional.is_count() && !value.is_nan() {
                // The PIT (probability integral transform) of a count is drawn uniformly between
                // P(Y < y) and P(Y ≤ y).
                residual.pit -= random::uniform(rng) * residual.log_predictive.exp();
            }
            residuals.push(residual);
        }
        filter.update(theta, &mut state, sample.inputs(t), y)?;
        for (path, mean) in filtered_means
            .chunks_mut(periods)
            .zip(filter.filtered_means(theta, &state))
        {
            path[t] = mean;
        }
    }
    Ok(FilterOutput {
        filtered_means,
        residuals,
    })
}

/// Returns the order below which the moments of a one-step predictive distribution exist. That is
/// the smallest degrees of freedom of a mixture of Student t components, and otherwise infinity.
pub fn tail_index(predictive: &dyn Distribution) -> f64 {
    match predictive.components() {
        Some(components) => stats::min(components.iter().map(|component| component.df)),
        None => f64::INFINITY,
    }
}

/// Returns whether the filter has both latent states and a sampler of their paths.
pub fn can_draw_states<F: Filter>(filter: &F) -> bool {
    filter.backward_sampler().is_some() && !filter.states().is_empty()
}

/// The reason given if states are asked of a filter that cannot draw them.
const NO_BACKWARD_SAMPLER: Unevaluable = Unevaluable::Failed("the model has no smoother");

/// Runs the filter, and returns a sampler of state paths given the whole sample.
pub fn path_sampler<F: Filter>(
    filter: &Arc<F>,
    theta: &[f64],
    sample: FilterSample,
) -> Evaluated<PathSampler<'static>> {
    filter.backward_sampler().ok_or(NO_BACKWARD_SAMPLER)?;
    let history = state_history(&**filter, theta, sample)?;
    let filter = Arc::clone(filter);
    let theta = theta.to_vec();
    Ok(Box::new(move |rng, path| {
        if let Some(sampler) = filter.backward_sampler() {
            // Entry 0 of the history precedes the first period, and the rest are filtered.
            sampler.draw_path(&theta, &history[1..], rng, path);
        }
    }))
}

/// Fills `draws` with state paths in which each period is drawn given the data up to it. Such a
/// draw is a backward sample of that period alone.
pub fn draw_filtered<F: Filter>(
    filter: &F,
    theta: &[f64],
    sample: FilterSample,
    rng: &mut Rng,
    draws: &mut [f64],
) -> Evaluated<()> {
    let sampler = filter.backward_sampler().ok_or(NO_BACKWARD_SAMPLER)?;
    let history = state_history(filter, theta, sample)?;
    let periods = sample.periods();
    let mut states = vec![0.0; filter.states().len()];
    for path in draws.chunks_mut(states.len() * periods) {
        for t in 0..periods {
            sampler.draw_path(theta, &history[t + 1..t + 2], rng, &mut states);
            for (index, &value) in states.iter().enumerate() {
                path[index * periods + t] = value;
            }
        }
    }
    Ok(())
}

/// Simulates observations from the start of the filter, for the periods and inputs of `template`.
/// Returns them as a row-major matrix of periods by series.
pub fn simulate_observations<F: Filter>(
    filter: &F,
    theta: &[f64],
    template: FilterSample,
    rng: &mut Rng,
) -> Evaluated<Vec<f64>> {
    let mut state = filter.start(theta)?;
    let mut rows = vec![0.0; template.y.len()];
    for (t, y) in rows.chunks_mut(template.series_count).enumerate() {
        filter
            .predict(theta, &state, template.inputs(t))
            .draw_all(rng, y);
        filter.update(theta, &mut state, template.inputs(t), y)?;
    }
    Ok(rows)
}

/// Draws the state path behind a `simulated` sample, or returns no values if the filter cannot
/// draw its states. A draw of y followed by a draw of the states given y is a draw of both from
/// the model.
pub fn simulate_states<F: Filter>(
    filter: &Arc<F>,
    theta: &[f64],
    simulated: FilterSample,
    rng: &mut Rng,
) -> Evaluated<Vec<f64>> {
    if !can_draw_states(&**filter) {
        return Ok(Vec::new());
    }
    let mut path = vec![0.0; filter.states().len() * simulated.periods()];
    path_sampler(filter, theta, simulated)?(rng, &mut path);
    Ok(path)
}
