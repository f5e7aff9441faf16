//! The periods after the data.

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
    /// The Normal-Wishart distribution of the states in the period after the data.
    pub last: Belief,
    /// The observations that the first lags take.
    recent: Vec<f64>,
}

/// The filter on its way along one path of the future.
pub struct PathFilter<'a> {
    forecaster: &'a Forecaster<'a>,
    /// The distribution of the states in the period that is next to be drawn.
    pub belief: Belief,
    /// The whitened X of that period.
    pub x: Vec<f64>,
    step: usize,
    past: Vec<f64>,
    scratch: Scratch,
}

impl PathFilter<'_> {
    /// Takes in the observation `y`, and moves to the next period.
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
    /// The filter in the first period after the data.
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

    /// The forecast of the period `step`, with the coefficients held at their last filtered mean.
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

    /// The responses to unit innovations under those coefficients, from horizon zero to `horizon`.
    pub fn mean_responses(&self, horizon: usize) -> Vec<DMatrix<f64>> {
        let mut coefficients = self.last.coefficients.clone();
        for row in coefficients.chunks_exact_mut(self.last.columns) {
            triangular::upper_solve(&self.model.whitening, row);
        }
        let identity = DMatrix::identity(self.last.series, self.last.series);
        let layout = &self.model.sample.layout;
        layout.propagate(&coefficients, identity, horizon)
    }

    /// Draws one path, and returns the log density of the conditions along it. Each period is drawn
    /// given its own conditions, and that weight passes what they say on to the periods before.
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

    fn paths(self: Rc<Self>) -> WeightedSource<'a> {
        Box::new(move |rng, path, targets| self.draw(rng, path, targets))
    }

    /// The predictive distribution at every horizon of the future, without an importance sampler.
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
    /// The law of the period after the data.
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

    /// The whitened X that follows the observations `past`, with the regressors of row `t`.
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

    /// The model at the end of its data, under the parameters `theta`.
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
