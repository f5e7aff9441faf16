//! Forecasts of the time-varying VAR, y_t = B_t X_t + N(0, H_t⁻¹).
//!
//! The states B_t and H_t are integrated out. A forecast path draws each observation from its
//! one-step Student t distribution, and then runs the Normal-Wishart filter on the drawn value. A
//! path is row-major, with one value for each series in each period, and a `step` counts periods
//! from zero at the first one after the data. The filter works on the whitened regressors R'⁻¹X,
//! where R is the model's upper-triangular whitening matrix, so solving with R returns an
//! equation's coefficients to the units of the data.
//!
//! A *condition* fixes one future value of one series, and a *target* is a future period with an
//! outcome whose density is wanted. Both lists are sorted by period.

use std::borrow::Cow;
use std::rc::Rc;

use nalgebra::DMatrix;
use tractable_core::error::Evaluated;

use super::TvpVar;
use super::smoother::TvpVarDraw;
use super::square_root_filter::{TvpFilterInputs, TvpVarDynamics};
use crate::models::var_common::{NormalWishart, NormalWishartWorkspace, VarSample};
use crate::models::{
    Autoregression, DensityTarget, ForecastPeriods, StabilityCriterion, WeightedPathSampler,
};
use crate::numeric::random::Rng;
use crate::numeric::{triangular, vector};

/// The model at a forecast origin, for one parameter draw.
pub struct TvpVarForecaster<'a> {
    pub model: &'a TvpVar,
    pub future: &'a ForecastPeriods,
    pub dynamics: Cow<'a, TvpVarDynamics>,
    /// The Normal-Wishart distribution of the states in the first period after the data, in
    /// whitened coordinates.
    pub origin_distribution: Cow<'a, NormalWishart>,
    /// The last `lags` observations, row-major and oldest first.
    last_observations: Vec<f64>,
    /// The whitened X of the first period after the data.
    pub first_x: Vec<f64>,
}

/// The state of the filter part of the way along one forecast path.
pub struct ForecastPathFilter<'a> {
    forecaster: &'a TvpVarForecaster<'a>,
    /// The distribution of the states in the period that is next to be drawn.
    pub distribution: NormalWishart,
    /// The whitened X of the period that is next to be drawn.
    pub x: Vec<f64>,
    /// The index of the period that is next to be drawn.
    step: usize,
    /// The last observations of the data, followed by those drawn so far.
    past: Vec<f64>,
    workspace: NormalWishartWorkspace,
}

impl ForecastPathFilter<'_> {
    /// Updates the filter with the observation `y`, and predicts the next period.
    pub fn advance(&mut self, y: &[f64]) {
        let TvpVarForecaster {
            model,
            future,
            dynamics,
            ..
        } = self.forecaster;
        vector::vectorised(
            #[inline(always)]
            || {
                self.distribution.update(&self.x, y, &mut self.workspace);
                dynamics.predict(&mut self.distribution, &mut self.workspace);
            },
        );
        self.past.extend_from_slice(y);
        self.step += 1;
        model.write_whitened_design_row(&self.past, &future.x, self.step, &mut self.x);
    }
}

impl<'a> TvpVarForecaster<'a> {
    /// Returns the filter at the first period after the data.
    pub fn start_path(&self) -> ForecastPathFilter<'_> {
        ForecastPathFilter {
            forecaster: self,
            distribution: NormalWishart::clone(&self.origin_distribution),
            x: self.first_x.clone(),
            step: 0,
            past: self.last_observations.clone(),
            workspace: self.origin_distribution.workspace(),
        }
    }

    /// Returns the point forecast of each series for the period `step`, with the coefficients held
    /// at their last filtered mean.
    pub fn mean_forecast(&self, step: usize) -> Vec<f64> {
        let mut past = self.last_observations.clone();
        let mut x = vec![0.0; self.origin_distribution.column_count];
        for period in 0..=step {
            self.model
                .write_whitened_design_row(&past, &self.future.x, period, &mut x);
            past.extend(self.origin_distribution.predictive_means(&x));
        }
        past.split_off(past.len() - self.origin_distribution.series_count)
    }

    /// Returns the impulse responses to unit errors at horizons zero to `horizon`, with the
    /// coefficients held at their last filtered mean.
    pub fn mean_responses(&self, horizon: usize) -> Vec<DMatrix<f64>> {
        let mut coefficients = self.origin_distribution.coefficients.clone();
        for row in coefficients.chunks_exact_mut(self.origin_distribution.column_count) {
            triangular::upper_solve(&self.model.whitening, row);
        }
        let identity = DMatrix::identity(
            self.origin_distribution.series_count,
            self.origin_distribution.series_count,
        );
        let layout = &self.model.sample.layout;
        layout.responses_from_impact(&coefficients, identity, horizon)
    }

    /// Draws one path, writes the one-step log densities of the `targets` along it, and returns its
    /// log importance weight.
    ///
    /// Each period is drawn given its own conditions only. The weight is the product of the
    /// one-step densities of the conditioned values, and accounts for what they imply about earlier
    /// periods.
    fn draw_path(&self, rng: &mut Rng, path: &mut [f64], targets: &mut [DensityTarget]) -> f64 {
        let v = self.dynamics.v;
        let horizon = path.len() / self.origin_distribution.series_count;
        let mut filter = self.start_path();
        let mut conditions = &self.future.conditions[..];
        let mut targets = targets.iter_mut().peekable();
        let mut log_weight = 0.0;
        for (step, y) in path
            .chunks_exact_mut(self.origin_distribution.series_count)
            .enumerate()
        {
            let ForecastPathFilter {
                distribution, x, ..
            } = &filter;
            if let Some(target) = targets.next_if(|target| target.step == step) {
                distribution.write_log_densities(v, x, target);
            }
            let count = conditions.partition_point(|condition| condition.step == step);
            let (current, later_conditions) = conditions.split_at(count);
            conditions = later_conditions;
            if current.is_empty() {
                distribution.draw_next(v, x, rng, y);
            } else {
                log_weight += distribution.draw_next_conditional(v, x, current, rng, y);
            }
            if step + 1 < horizon {
                filter.advance(y);
            }
        }
        log_weight
    }

    /// Returns a sampler that writes a forecast path and returns its log importance weight.
    pub fn path_sampler(self: Rc<Self>) -> WeightedPathSampler<'a> {
        Box::new(move |rng, path, targets| self.draw_path(rng, path, targets))
    }
}

impl TvpVar {
    /// Returns the predicted distribution of the states in `period`, given all the earlier ones. It
    /// comes from the fast covariance form of the filter where that is accurate.
    pub(super) fn predicted_distribution(
        &self,
        theta: &[f64],
        inputs: &TvpFilterInputs,
        period: usize,
    ) -> Evaluated<NormalWishart> {
        if let Some(output) = self.run_covariance_form(theta, period)?
            && let Some(state) = output.last_state
            && let Ok(distribution) = state.to_square_root_form()
        {
            return Ok(distribution);
        }
        let mut distribution = inputs.initial.clone();
        inputs.filter(&mut distribution, 0..period, |_, _| {});
        Ok(distribution)
    }

    /// Writes into `x` the whitened X of the period that follows the observations `past`, using the
    /// exogenous `regressors` at index `t`.
    pub(super) fn write_whitened_design_row(
        &self,
        past: &[f64],
        regressors: &[Vec<f64>],
        t: usize,
        x: &mut [f64],
    ) {
        self.sample.layout.write_design_row(past, regressors, t, x);
        triangular::upper_transposed_solve(&self.whitening, x);
    }

    /// Returns the forecaster at the end of the data, for the parameter vector `theta`.
    pub(super) fn forecaster<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<TvpVarForecaster<'a>> {
        let inputs = self.filter_inputs(theta)?;
        let origin = self.sample.period_count();
        let distribution = Cow::Owned(self.predicted_distribution(theta, &inputs, origin)?);
        Ok(self.forecaster_at(
            theta,
            origin,
            Cow::Owned(inputs.dynamics),
            distribution,
            future,
        ))
    }

    /// Returns the forecaster that knows the first `origin` periods, given the predicted
    /// distribution of the states after them.
    pub(super) fn forecaster_at<'a>(
        &'a self,
        theta: &[f64],
        origin: usize,
        dynamics: Cow<'a, TvpVarDynamics>,
        origin_distribution: Cow<'a, NormalWishart>,
        future: &'a ForecastPeriods,
    ) -> TvpVarForecaster<'a> {
        let sample_params = self.sample.unpack_parameters(theta);
        let last_observations = self.sample.lagged_observations(origin, sample_params);
        let mut first_x = vec![0.0; origin_distribution.column_count];
        self.write_whitened_design_row(&last_observations, &future.x, 0, &mut first_x);
        TvpVarForecaster {
            model: self,
            future,
            dynamics,
            origin_distribution,
            last_observations,
            first_x,
        }
    }
}

impl Autoregression for TvpVar {
    fn sample(&self) -> &VarSample {
        &self.sample
    }

    fn weighted_path_sampler<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<WeightedPathSampler<'a>> {
        Ok(Rc::new(self.forecaster(theta, future)?).path_sampler())
    }

    fn stability_criterion(&self) -> StabilityCriterion {
        if self.minnesota.is_some() {
            return StabilityCriterion::MINNESOTA;
        }
        StabilityCriterion {
            max_radius: 1.0,
            remedy: "Set prior = \"minnesota\" and discount = \"separate\"",
        }
    }

    /// Draws the coefficients of the first period after the data, from their predicted
    /// distribution.
    fn draw_last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>> {
        let inputs = self.filter_inputs(theta)?;
        let distribution =
            self.predicted_distribution(theta, &inputs, self.sample.period_count())?;
        let mut draws = Vec::new();
        for _ in 0..count {
            let mut coefficients =
                TvpVarDraw::new(&distribution, inputs.dynamics.v, rng).coefficients;
            for row in coefficients.chunks_exact_mut(distribution.column_count) {
                triangular::upper_solve(&self.whitening, row);
            }
            draws.push(coefficients);
        }
        Ok(draws)
    }
}
