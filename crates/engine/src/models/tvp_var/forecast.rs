//! Forecasts of the time-varying VAR, y_t = B_t X_t + N(0, H_t⁻¹).
//!
//! The states B_t and H_t are integrated out. A forecast path draws each observation from its
//! one-step Student t distribution, and then runs the Normal-Wishart filter on the drawn value. A
//! path is row-major, with one value for each series in each period, and a `step` counts periods
//! from zero at the first one after the data. The filter works on whitened regressors.

use std::rc::Rc;

use nalgebra::DMatrix;

use super::Var;
use super::filter::{Dynamics, Pass};
use super::smoother::Draw;
use crate::models::autoregression::{self, Belief, Sample, Scratch};
use crate::models::traits::Autoregression;
use crate::models::{DensityTarget, Future, Outlook, WeightedSource};
use crate::numeric::random::Rng;
use crate::numeric::{triangular, vector};
use tractable_core::error::Evaluated;

/// The model at a forecast origin, for one parameter draw.
pub struct Forecaster<'a> {
    model: &'a Var,
    future: &'a Future,
    pub dynamics: Dynamics,
    /// The Normal-Wishart distribution of the states in the first period after the data, in
    /// whitened coordinates.
    pub last: Belief,
    /// The last `lags` observations, row-major and oldest first.
    recent: Vec<f64>,
}

/// The state of the filter part of the way along one forecast path.
pub struct PathFilter<'a> {
    forecaster: &'a Forecaster<'a>,
    /// The distribution of the states in the period that is next to be drawn.
    pub belief: Belief,
    /// The whitened X of the period that is next to be drawn.
    pub x: Vec<f64>,
    /// The index of the period that is next to be drawn.
    step: usize,
    /// The last observations of the data, followed by those drawn so far.
    past: Vec<f64>,
    scratch: Scratch,
}

impl PathFilter<'_> {
    /// Updates the filter with the observation `y`, and predicts the next period.
    pub fn advance(&mut self, y: &[f64]) {
        let Forecaster {
            model,
            future,
            dynamics,
            ..
        } = self.forecaster;
        self.belief.update(&self.x, y, &mut self.scratch);
        dynamics.predict(&mut self.belief, &mut self.scratch);
        self.past.extend_from_slice(y);
        self.step += 1;
        model.write_design(&self.past, &future.x, self.step, &mut self.x);
    }
}

impl<'a> Forecaster<'a> {
    /// Returns the filter at the first period after the data.
    pub fn start(&self) -> PathFilter<'_> {
        let mut x = vec![0.0; self.last.columns];
        self.model
            .write_design(&self.recent, &self.future.x, 0, &mut x);
        PathFilter {
            forecaster: self,
            belief: self.last.clone(),
            x,
            step: 0,
            past: self.recent.clone(),
            scratch: self.last.scratch(),
        }
    }

    /// Returns the point forecast of each series for the period `step`, with the coefficients held
    /// at their last filtered mean.
    pub fn mean_forecast(&self, step: usize) -> Vec<f64> {
        let mut past = self.recent.clone();
        let mut x = vec![0.0; self.last.columns];
        for period in 0..=step {
            self.model
                .write_design(&past, &self.future.x, period, &mut x);
            past.extend(self.last.fitted(&x));
        }
        past.split_off(past.len() - self.last.series)
    }

    /// Returns the impulse responses to unit errors at horizons zero to `horizon`, with the
    /// coefficients held at their last filtered mean.
    pub fn mean_responses(&self, horizon: usize) -> Vec<DMatrix<f64>> {
        let mut coefficients = self.last.coefficients.clone();
        for row in coefficients.chunks_exact_mut(self.last.columns) {
            triangular::upper_solve(&self.model.whitening, row);
        }
        let identity = DMatrix::identity(self.last.series, self.last.series);
        let layout = &self.model.sample.layout;
        layout.propagate(&coefficients, identity, horizon)
    }

    /// Draws one path, writes the one-step log densities of the `targets` along it, and returns its
    /// log importance weight.
    ///
    /// Each period is drawn given its own conditions only. The weight is the product of the
    /// one-step densities of the conditioned values, and accounts for what they imply about earlier
    /// periods.
    fn draw(&self, rng: &mut Rng, path: &mut [f64], targets: &mut [DensityTarget]) -> f64 {
        let v = self.dynamics.v;
        let horizon = path.len() / self.last.series;
        let mut filter = self.start();
        let mut conditions = &self.future.conditions[..];
        let mut targets = targets.iter_mut().peekable();
        let mut log_weight = 0.0;
        for (step, y) in path.chunks_exact_mut(self.last.series).enumerate() {
            let PathFilter { belief, x, .. } = &filter;
            if let Some(target) = targets.next_if(|target| target.step == step) {
                belief.write_log_densities(v, x, target);
            }
            let count = conditions.partition_point(|condition| condition.step == step);
            let (given, later) = conditions.split_at(count);
            conditions = later;
            if given.is_empty() {
                belief.draw_next(v, x, rng, y);
            } else {
                log_weight += belief.draw_next_given(v, x, given, rng, y);
            }
            if step + 1 < horizon {
                filter.advance(y);
            }
        }
        log_weight
    }

    /// Returns a sampler that writes a forecast path and returns its log importance weight.
    fn paths(self: Rc<Self>) -> WeightedSource<'a> {
        Box::new(move |rng, path, targets| self.draw(rng, path, targets))
    }

    /// Returns the predictive distribution at every horizon, without an importance sampler.
    pub fn outlook(self: Rc<Self>) -> Outlook<'a> {
        let v = self.dynamics.v;
        let first = self.last.marginals(v, &self.start().x);
        let df = self.last.df(v);
        let layout = &self.model.sample.layout;
        let future = self.future;
        autoregression::outlook(layout, future, self.paths(), first, df)
    }
}

impl Var {
    /// Filters all the data, and returns the predicted distribution of the states in the first
    /// period after them.
    pub(super) fn next_belief(&self, pass: &Pass) -> Belief {
        let mut belief = pass.first.clone();
        let mut scratch = belief.scratch();
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.sample.periods() {
                    belief.update(pass.rows.x(t), pass.rows.y(t), &mut scratch);
                    pass.dynamics.predict(&mut belief, &mut scratch);
                }
            },
        );
        belief
    }

    /// Writes into `x` the whitened X of the period that follows the observations `past`, using the
    /// exogenous `regressors` at index `t`.
    pub(super) fn write_design(
        &self,
        past: &[f64],
        regressors: &[Vec<f64>],
        t: usize,
        x: &mut [f64],
    ) {
        self.sample.layout.write_design(past, regressors, t, x);
        triangular::upper_transposed_solve(&self.whitening, x);
    }

    /// Returns the forecaster at the end of the data, for the parameter vector `theta`.
    pub(super) fn forecaster<'a>(
        &'a self,
        theta: &[f64],
        future: &'a Future,
    ) -> Evaluated<Forecaster<'a>> {
        let pass = self.pass(theta)?;
        let blanks = self.sample.blanks(theta);
        Ok(Forecaster {
            model: self,
            future,
            last: self.next_belief(&pass),
            dynamics: pass.dynamics,
            recent: self.sample.past(self.sample.periods(), blanks),
        })
    }
}

impl Autoregression for Var {
    fn sample(&self) -> &Sample {
        &self.sample
    }

    fn weighted_paths<'a>(
        &'a self,
        theta: &[f64],
        future: &'a Future,
    ) -> Evaluated<WeightedSource<'a>> {
        Ok(Rc::new(self.forecaster(theta, future)?).paths())
    }

    fn is_minnesota(&self) -> bool {
        self.minnesota.is_some()
    }

    fn last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>> {
        let pass = self.pass(theta)?;
        let belief = self.next_belief(&pass);
        let mut draws = Vec::new();
        for _ in 0..count {
            let mut coefficients = Draw::new(&belief, pass.dynamics.v, rng).coefficients;
            for row in coefficients.chunks_exact_mut(belief.columns) {
                triangular::upper_solve(&self.whitening, row);
            }
            draws.push(coefficients);
        }
        Ok(draws)
    }
}
