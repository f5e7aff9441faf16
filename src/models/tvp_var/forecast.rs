//! The periods after the data.

use super::Var;
use super::filter::Pass;
use super::smoother::Draw;
use crate::error::Evaluated;
use crate::models::autoregression::{Belief, Sample};
use crate::models::traits::Autoregression;
use crate::models::{Future, WeightedSource};
use crate::numeric::random::Rng;
use crate::numeric::{triangular, vector};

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

    /// The observations that the first lags of a forecast take.
    pub(super) fn recent(&self, theta: &[f64]) -> Vec<f64> {
        self.sample
            .past(self.sample.periods(), self.sample.blanks(theta))
    }

    /// Paths from the belief `last`. Each period is drawn given its own conditions, and the weight
    /// passes what they say on to the periods before.
    pub(super) fn paths_from<'a>(
        &'a self,
        pass: Pass<'a>,
        last: Belief,
        recent: Vec<f64>,
        future: &'a Future,
    ) -> WeightedSource<'a> {
        let k = last.series;
        let dynamics = pass.dynamics;
        let scratch = last.scratch();
        Box::new(move |rng, path| {
            let mut belief = last.clone();
            let mut scratch = scratch.clone();
            let mut past = recent.clone();
            let mut x = vec![0.0; belief.columns];
            let mut conditions = &future.conditions[..];
            let mut log_weight = 0.0;
            for (step, y) in path.chunks_exact_mut(k).enumerate() {
                if step > 0 {
                    belief.update(&x, &past[past.len() - k..], &mut scratch);
                    dynamics.predict(&mut belief, &mut scratch);
                }
                self.write_design(&past, &future.x, step, &mut x);
                let (given, later) =
                    conditions.split_at(conditions.partition_point(|own| own.step == step));
                conditions = later;
                if given.is_empty() {
                    belief.draw_next(dynamics.v, &x, rng, y);
                } else {
                    log_weight += belief.draw_next_given(dynamics.v, &x, given, rng, y);
                }
                past.extend_from_slice(y);
            }
            log_weight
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
        let pass = self.pass(theta)?;
        let last = self.next_belief(&pass);
        Ok(self.paths_from(pass, last, self.recent(theta), future))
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
