//! The one-step predictive distribution of a VAR whose coefficients and precision are
//! Normal-Wishart.
//!
//! For k series at the regressors x, it is a multivariate Student t:
//!
//! ```text
//! y ~ t_df(B̄ x,  (1 + x'P x) W / df),      df = v − k + 1
//! ```
//!
//! B̄ is the mean of the coefficients and Σ ⊗ P is their covariance. W is the scatter matrix of the
//! Wishart distribution, and `v` is its degrees of freedom.

use std::f64::consts::PI;

use super::{Belief, Layout, Scratch};
use crate::models::{Condition, DensityTarget, Future, Law, Outlook, Residual, WeightedSource};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::triangular;
use tractable_core::stats::{add_scaled, dot};

impl Belief {
    /// Returns v − k + 1, the degrees of freedom of the predictive Student t distribution.
    pub fn df(&self, v: f64) -> f64 {
        v - self.series as f64 + 1.0
    }

    /// Returns the marginal predictive distribution of each series at the regressors `x`.
    pub fn marginals(&self, v: f64, x: &[f64]) -> Vec<Mixture> {
        let inflation = self.inflation(x);
        let df = self.df(v);
        let law = |(i, mean)| {
            Component::student(mean, (inflation * self.scatter(i) / df).sqrt(), df).into()
        };
        self.fitted(x).enumerate().map(law).collect()
    }

    /// Writes into `target` the log predictive densities of its outcome at the regressors `x`: the
    /// marginal density of each series, and the joint density.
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

    /// Updates the distribution with the observation `y` at the regressors `x`, and returns the
    /// one-step residual of each series. `v` is the degrees of freedom before the update.
    ///
    /// The log predictive density of a series is conditional on the series before it, so that the
    /// terms sum to the joint log density. The other fields of a residual use the marginal
    /// distribution.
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

    /// Draws the next observation at the regressors `x` into `y`.
    pub fn draw_next(&self, v: f64, x: &[f64], rng: &mut Rng, y: &mut [f64]) {
        let scale = (self.inflation(x) / (2.0 * random::gamma(rng, self.df(v) / 2.0))).sqrt();
        y.fill_with(|| scale * random::normal(rng));
        triangular::upper_transposed_times(&self.scatter_root, y);
        for (y, mean) in y.iter_mut().zip(self.fitted(x)) {
            *y += mean;
        }
    }

    /// Draws the next observation into `y`, conditional on the values that `conditions` give to
    /// some of the series. Returns the joint log predictive density of those values.
    pub fn draw_next_given(
        &self,
        v: f64,
        x: &[f64],
        given: &[Condition],
        rng: &mut Rng,
        y: &mut [f64],
    ) -> f64 {
        let k = self.series;
        // The conditioned series come first, so that a triangular root of the reordered scale
        // matrix gives each series' distribution conditional on those before it.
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

/// Assembles a VAR's predictive distribution at every horizon, for one parameter draw.
///
/// `one_step_marginals` are the Student t distributions at horizon one, with `df` degrees of
/// freedom. They are used only if `future` has no conditions. The result discards the weights of
/// `path_sampler`, so a conditional forecast must use the weighted sampler itself.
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
    // With lags, y at horizon h is a polynomial of degree h in coefficients that have Student t
    // tails, so its tail index is df / h.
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
