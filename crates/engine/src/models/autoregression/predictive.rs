//! The multivariate Student t law that a belief gives the next observation.
//!
//! With `v` degrees of freedom in the Wishart law, it has v - k + 1, and its scale is the inflation
//! times W over that.

use std::f64::consts::PI;

use super::{Belief, Layout, Scratch};
use crate::models::{Condition, DensityTarget, Future, Law, Outlook, Residual, WeightedSource};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::triangular;
use tractable_core::stats::{add_scaled, dot};

impl Belief {
    /// The degrees of freedom of the Student t law.
    pub fn df(&self, v: f64) -> f64 {
        v - self.series as f64 + 1.0
    }

    /// The law of each series on its own.
    pub fn marginals(&self, v: f64, x: &[f64]) -> Vec<Mixture> {
        let inflation = self.inflation(x);
        let df = self.df(v);
        let law = |(i, mean)| {
            Component::student(mean, (inflation * self.scatter(i) / df).sqrt(), df).into()
        };
        self.fitted(x).enumerate().map(law).collect()
    }

    /// Writes the log density of the next observation at the outcome of a `target`, for each series and
    /// for all of them together.
    pub fn write_log_densities(&self, v: f64, x: &[f64], target: &mut DensityTarget) {
        let inflation = self.inflation(x);
        let df = self.df(v);
        let mut errors = Vec::with_capacity(self.series);
        for (series, mean) in self.fitted(x).enumerate() {
            let scale = (inflation * self.scatter(series) / df).sqrt();
            let outcome = target.outcome[series];
            target.log_densities[series] = Component::student(mean, scale, df).log_density(outcome);
            errors.push(outcome - mean);
        }
        triangular::upper_transposed_solve(&self.scatter_root, &mut errors);
        let half_count = self.series as f64 / 2.0;
        target.joint_log_density = ln_gamma_ratio(df / 2.0, half_count)
            - half_count * (PI * inflation).ln()
            - self.log_scatter_determinant() / 2.0
            - (df / 2.0 + half_count) * (dot(&errors, &errors) / inflation).ln_1p();
    }

    /// As [`Self::update`], and returns the residuals. A series' log predictive is conditional on the
    /// series before it, so that they add up.
    pub fn update_with_residuals(
        &mut self,
        v: f64,
        x: &[f64],
        y: &[f64],
        scratch: &mut Scratch,
    ) -> Vec<Residual> {
        let laws = self.marginals(v, x);
        let pivots: Vec<f64> = self
            .scatter_root
            .iter()
            .step_by(self.series + 1)
            .copied()
            .collect();
        let inflation = self.update(x, y, scratch).inflation;
        let mut residuals = Vec::new();
        for (i, z) in scratch.standardised.iter().enumerate() {
            let df = self.df(v) + i as f64;
            let earlier = &scratch.standardised[..i];
            let given = Component::student(0.0, ((1.0 + dot(earlier, earlier)) / df).sqrt(), df);
            residuals.push(Residual {
                log_predictive: given.log_density(*z) - pivots[i].ln() - inflation.ln() / 2.0,
                ..Residual::of(&laws[i], y[i])
            });
        }
        residuals
    }

    /// Draws the next observation into `y`.
    pub fn draw_next(&self, v: f64, x: &[f64], rng: &mut Rng, y: &mut [f64]) {
        let scale = (self.inflation(x) / (2.0 * random::gamma(rng, self.df(v) / 2.0))).sqrt();
        y.fill_with(|| scale * random::normal(rng));
        triangular::upper_transposed_times(&self.scatter_root, y);
        for (y, mean) in y.iter_mut().zip(self.fitted(x)) {
            *y += mean;
        }
    }

    /// The same with some series `given`. Returns their log density.
    pub fn draw_next_given(
        &self,
        v: f64,
        x: &[f64],
        given: &[Condition],
        rng: &mut Rng,
        y: &mut [f64],
    ) -> f64 {
        let k = self.series;
        let mut order: Vec<usize> = given.iter().map(|condition| condition.series).collect();
        order.extend(
            (0..k).filter(|&series| given.iter().all(|condition| condition.series != series)),
        );
        let spread = self.inflation(x).sqrt();
        let reordered: Vec<f64> = (0..k * k)
            .map(|at| spread * self.scatter_root[at / k * k + order[at % k]])
            .collect();
        let root = triangular::upper_root(&reordered, k);
        let means: Vec<f64> = self.fitted(x).collect();
        let mut values: Vec<f64> = order.iter().map(|&series| means[series]).collect();

        let mut squares = 1.0;
        let mut log_density = 0.0;
        for (i, condition) in given.iter().enumerate() {
            let row = &root[i * k..][..k];
            let z = (condition.value - values[i]) / row[i];
            add_scaled(&mut values, z, row);
            values[i] = condition.value;
            squares += z * z;
            log_density -= row[i].ln();
        }
        let half_count = given.len() as f64 / 2.0;
        let shape = self.df(v) / 2.0 + half_count;
        let scale = (squares / (2.0 * random::gamma(rng, shape))).sqrt();
        for row in root.chunks_exact(k).skip(given.len()) {
            add_scaled(&mut values, scale * random::normal(rng), row);
        }
        for (series, value) in order.into_iter().zip(values) {
            y[series] = value;
        }
        log_density + ln_gamma_ratio(self.df(v) / 2.0, half_count)
            - half_count * PI.ln()
            - shape * squares.ln()
    }
}

/// The outlook of a model whose `first_laws`, with `df` degrees of freedom, hold where the `future` has
/// no conditions. Under conditions, only the weights of the `source` give the law.
pub fn outlook<'a>(
    layout: &Layout,
    future: &Future,
    source: WeightedSource<'a>,
    first_laws: Vec<Mixture>,
    df: f64,
) -> Outlook<'a> {
    let mut laws = Vec::new();
    if future.conditions.is_empty() {
        laws.push(
            first_laws
                .into_iter()
                .map(|law| Box::new(law) as Law)
                .collect(),
        );
    }
    // With lags, h steps ahead is a polynomial of degree h in Student t coefficients.
    let tail_index = |h: usize| if layout.lags > 0 { df / h as f64 } else { df };
    Outlook {
        laws,
        path: Box::new(move |rng, path, targets| {
            source(rng, path, targets);
        }),
        importance_sampler: None,
        tail_index: (1..=future.horizon).map(tail_index).collect(),
        even_moments: Vec::new(),
    }
}
