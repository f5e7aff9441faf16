//! The adapter that applies a `Filter` to the residuals e_t of the shared mean equation.
//!
//! The model then has the options `lags` and `intercept`, and regressors in its mean and its
//! variance. Its filter sees only e_t, and must predict it by a `Mixture` of normal or Student t
//! components. It may have any number of latent states.
//!
//! `params` holds the filter's parameters, and `e` the residuals, with NaN for a missing one.

use std::sync::Arc;

use tractable_core::error::{Evaluated, Result};

use super::Filter;
use super::recursions::{self, FilterSample};
use crate::models::mean::ResidualScale;
use crate::models::volatility::process::{
    OneStepPredictions, ParamsAndResiduals, Process, ProcessSmoother, ResidualForecast,
    SimulatedResiduals,
};
use crate::models::{
    BoxedDistribution, DerivedQuantity, FilterOutput, ForecastPeriods, PathSampler, State,
};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::Rng;
use crate::parameter::Parameter;

/// A filter as the residual process of a volatility model.
pub struct FilterProcess<F> {
    filter: Arc<F>,
}

impl<F> FilterProcess<F> {
    /// Wraps a filter, for `ProcessOptions::build_process` to return.
    pub fn new(filter: F) -> Self {
        Self {
            filter: Arc::new(filter),
        }
    }
}

impl<F: Filter<Predictive = Mixture>> Process for FilterProcess<F> {
    /// The filter was given the scale of the residuals when it was built.
    fn parameters(&self, _: ResidualScale) -> Vec<Parameter> {
        self.filter.parameters()
    }

    fn states(&self) -> Vec<State> {
        self.filter.states()
    }

    fn log_likelihood(&self, params: &[f64], e: &[f64]) -> Evaluated<f64> {
        self.filter
            .log_likelihood(params, FilterSample::of_series(e))
    }

    fn one_step_predictions<'a>(
        &self,
        params: &[f64],
        e: &'a [f64],
    ) -> Evaluated<OneStepPredictions<'a>> {
        let sample = FilterSample::of_series(e);
        let history = recursions::state_history(&*self.filter, params, sample)?;
        let filter = Arc::clone(&self.filter);
        let params = params.to_vec();
        Ok(Box::new(move |t| {
            filter.predict(&params, &history[t], sample.inputs(t))
        }))
    }

    fn run_filter(&self, params: &[f64], e: &[f64], rng: &mut Rng) -> Evaluated<FilterOutput> {
        recursions::run_filter(&*self.filter, params, FilterSample::of_series(e), rng)
    }

    /// Each simulated period draws a component of its mixture, and then a residual from that
    /// component. The component is therefore the residual's distribution given the path so far.
    ///
    /// Only the first horizon has a closed form, which is shifted by the first of the `means`. Its
    /// tail index (the order below which moments exist) is assumed to hold at every horizon.
    fn predictive_distribution(
        &self,
        params: &[f64],
        e: &[f64],
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Result<ResidualForecast> {
        // The filter of a process has no regressors and no exposure, so these empty inputs serve
        // for every period.
        let inputs = FilterSample::of_series(&[]).inputs(0);
        let origin =
            recursions::state_after(&*self.filter, params, FilterSample::of_series(e), e.len())?;
        let next = self.filter.predict(params, &origin, inputs);
        let tail_index = vec![recursions::tail_index(&next); future.horizon];
        let mut marginals = Vec::new();
        if let Some(&mean) = means.first() {
            let marginal: BoxedDistribution = Box::new(next.shifted(mean));
            marginals.push(vec![marginal]);
        }
        let filter = Arc::clone(&self.filter);
        let params = params.to_vec();
        let draw_path = move |rng: &mut Rng, path: &mut [f64], conditionals: &mut [Component]| {
            let mut state = origin.clone();
            path.fill(f64::NAN);
            for (step, residual) in path.iter_mut().enumerate() {
                let component = filter.predict(&params, &state, inputs).draw_component(rng);
                *residual = component.draw(rng);
                if let Some(conditional) = conditionals.get_mut(step) {
                    *conditional = component;
                }
                if filter
                    .update(&params, &mut state, inputs, &[*residual])
                    .is_err()
                {
                    break;
                }
            }
        };
        Ok(ResidualForecast {
            marginals,
            path_sampler: Box::new(draw_path),
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn simulate(
        &self,
        params: &[f64],
        periods: usize,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedResiduals> {
        // The blank series only sets the number of periods.
        let blank = vec![f64::NAN; periods];
        let e = recursions::simulate_observations(
            &*self.filter,
            params,
            FilterSample::of_series(&blank),
            rng,
        )?;
        let states =
            recursions::simulate_states(&self.filter, params, FilterSample::of_series(&e), rng)?;
        Ok(SimulatedResiduals { e, states })
    }

    fn filter_dimension(&self) -> usize {
        self.filter.filter_dimension()
    }

    fn derived_quantities(&self, params: &[f64]) -> Vec<DerivedQuantity> {
        self.filter.derived_quantities(params)
    }

    fn smoother(&self) -> Option<&dyn ProcessSmoother> {
        if recursions::can_draw_states(&*self.filter) {
            Some(self)
        } else {
            None
        }
    }
}

impl<F: Filter> ProcessSmoother for FilterProcess<F> {
    fn path_sampler(&self, params: &[f64], e: Vec<f64>) -> Evaluated<PathSampler<'static>> {
        recursions::path_sampler(&self.filter, params, FilterSample::of_series(&e))
    }

    fn draw_filtered(
        &self,
        point: &ParamsAndResiduals,
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        recursions::draw_filtered(
            &*self.filter,
            point.params,
            FilterSample::of_series(&point.e),
            rng,
            draws,
        )
    }
}
