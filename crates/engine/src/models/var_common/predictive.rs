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
//! Wishart distribution, and `v` is its degrees of freedom. The stored root of W is the
//! upper-triangular R with R'R = W.

use std::f64::consts::PI;

use tractable_core::stats::{add_scaled, dot};

use super::{NormalWishart, NormalWishartWorkspace, VarLayout};
use crate::models::{
    BoxedDistribution, DensityTarget, ForecastCondition, ForecastPeriods, PredictiveDistribution,
    Residual, WeightedPathSampler,
};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::triangular;

/// Returns the part of the joint log predictive density of k series that depends only on the
/// Wishart degrees of freedom: ln Γ((v + 1) / 2) − ln Γ((v − k + 1) / 2) − (k / 2) ln π.
pub fn joint_log_density_constant(v: f64, series_count: usize) -> f64 {
    let k = series_count as f64;
    ln_gamma_ratio((v - k + 1.0) / 2.0, k / 2.0) - k / 2.0 * PI.ln()
}

impl NormalWishart {
    /// Returns v − k + 1, the degrees of freedom of the predictive Student t distribution.
    pub fn student_df(&self, v: f64) -> f64 {
        v - self.series_count as f64 + 1.0
    }

    /// Returns the marginal predictive distribution of each series at the regressors `x`.
    pub fn marginals(&self, v: f64, x: &[f64]) -> Vec<Mixture> {
        let inflation = self.variance_inflation(x);
        let df = self.student_df(v);
        let marginal = |(i, mean)| {
            Component::student(mean, (inflation * self.scatter_diagonal(i) / df).sqrt(), df).into()
        };
        self.predictive_means(x).enumerate().map(marginal).collect()
    }

    /// Writes into `target` the log predictive densities of its outcome at the regressors `x`: the
    /// marginal density of each series, and the joint density.
    pub fn write_log_densities(&self, v: f64, x: &[f64], target: &mut DensityTarget) {
        let inflation = self.variance_inflation(x);
        let df = self.student_df(v);
        let mut errors = Vec::with_capacity(self.series_count);
        for (series, mean) in self.predictive_means(x).enumerate() {
            let scale = (inflation * self.scatter_diagonal(series) / df).sqrt();
            let outcome = target.outcome[series];
            target.log_densities[series] = Component::student(mean, scale, df).log_density(outcome);
            errors.push(outcome - mean);
        }
        // After this solve, the squared length of `errors` is e'W⁻¹e for the forecast error e.
        triangular::upper_transposed_solve(&self.scatter_root, &mut errors);
        let half_dimension = self.series_count as f64 / 2.0;
        target.joint_log_density = ln_gamma_ratio(df / 2.0, half_dimension)
            - half_dimension * (PI * inflation).ln()
            - self.log_scatter_determinant() / 2.0
            - (df / 2.0 + half_dimension) * (dot(&errors, &errors) / inflation).ln_1p();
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
        workspace: &mut NormalWishartWorkspace,
    ) -> Vec<Residual> {
        let marginals = self.marginals(v, x);
        let root_diagonal: Vec<f64> = self
            .scatter_root
            .iter()
            .step_by(self.series_count + 1)
            .copied()
            .collect();
        let inflation = self.update(x, y, workspace).variance_inflation;
        let mut residuals = Vec::new();
        // The standardised error z = R'⁻¹e / √inflation is spherical Student t. Given the i entries
        // before it, an entry is Student t with i more degrees of freedom. The two logarithms below
        // are the Jacobian from z to y.
        for (i, z) in workspace.standardised_error.iter().enumerate() {
            let df = self.student_df(v) + i as f64;
            let earlier_errors = &workspace.standardised_error[..i];
            let conditional = Component::student(
                0.0,
                ((1.0 + dot(earlier_errors, earlier_errors)) / df).sqrt(),
                df,
            );
            residuals.push(Residual {
                log_predictive: conditional.log_density(*z)
                    - root_diagonal[i].ln()
                    - inflation.ln() / 2.0,
                ..Residual::from_predictive(&marginals[i], y[i])
            });
        }
        residuals
    }

    /// Draws the next observation at the regressors `x` into `y`.
    pub fn draw_next(&self, v: f64, x: &[f64], rng: &mut Rng, y: &mut [f64]) {
        // Twice a Gamma(df / 2) variable is chi-squared with df degrees of freedom.
        let scale = (self.variance_inflation(x)
            / (2.0 * random::gamma(rng, self.student_df(v) / 2.0)))
        .sqrt();
        y.fill_with(|| scale * random::normal(rng));
        triangular::upper_transposed_times(&self.scatter_root, y);
        for (y, mean) in y.iter_mut().zip(self.predictive_means(x)) {
            *y += mean;
        }
    }

    /// Draws the next observation into `y`, conditional on the values that `conditions` give to
    /// some of the series. Returns the joint log predictive density of those values. The conditions
    /// must all belong to this period, and to different series.
    pub fn draw_next_conditional(
        &self,
        v: f64,
        x: &[f64],
        conditions: &[ForecastCondition],
        rng: &mut Rng,
        y: &mut [f64],
    ) -> f64 {
        let k = self.series_count;
        // The conditioned series come first, so that a triangular root of the reordered scale
        // matrix gives each series' distribution conditional on those before it.
        let mut order: Vec<usize> = conditions
            .iter()
            .map(|condition| condition.series)
            .collect();
        order.extend((0..k).filter(|&series| {
            conditions
                .iter()
                .all(|condition| condition.series != series)
        }));
        let inflation_root = self.variance_inflation(x).sqrt();
        let reordered: Vec<f64> = (0..k * k)
            .map(|index| inflation_root * self.scatter_root[index / k * k + order[index % k]])
            .collect();
        let root = triangular::upper_factor(&reordered, k);
        let means: Vec<f64> = self.predictive_means(x).collect();
        let mut values: Vec<f64> = order.iter().map(|&series| means[series]).collect();

        // Each condition fixes one standardised error z, which shifts the means of the later
        // series.
        let mut one_plus_squares = 1.0;
        let mut log_density = 0.0;
        for (i, condition) in conditions.iter().enumerate() {
            let row = &root[i * k..][..k];
            let z = (condition.value - values[i]) / row[i];
            add_scaled(&mut values, z, row);
            values[i] = condition.value;
            one_plus_squares += z * z;
            log_density -= row[i].ln();
        }
        // Given m conditions, the other standardised errors are Student t with m more degrees of
        // freedom, and their scale grows with 1 + Σ z².
        let half_condition_count = conditions.len() as f64 / 2.0;
        let shape = self.student_df(v) / 2.0 + half_condition_count;
        let scale = (one_plus_squares / (2.0 * random::gamma(rng, shape))).sqrt();
        for row in root.chunks_exact(k).skip(conditions.len()) {
            add_scaled(&mut values, scale * random::normal(rng), row);
        }
        for (series, value) in order.into_iter().zip(values) {
            y[series] = value;
        }
        log_density + ln_gamma_ratio(self.student_df(v) / 2.0, half_condition_count)
            - half_condition_count * PI.ln()
            - shape * one_plus_squares.ln()
    }
}

/// Assembles a VAR's predictive distribution at every horizon, for one parameter draw.
///
/// `one_step_marginals` are the Student t distributions at horizon one, with `df` degrees of
/// freedom. They are used only if `future` has no conditions. The result discards the weights of
/// `path_sampler`, so a conditional forecast must use the weighted sampler itself.
pub fn predictive_distribution<'a>(
    layout: &VarLayout,
    future: &ForecastPeriods,
    path_sampler: WeightedPathSampler<'a>,
    one_step_marginals: Vec<Mixture>,
    df: f64,
) -> PredictiveDistribution<'a> {
    let mut marginals = Vec::new();
    if future.conditions.is_empty() {
        marginals.push(
            one_step_marginals
                .into_iter()
                .map(|marginal| Box::new(marginal) as BoxedDistribution)
                .collect(),
        );
    }
    // With lags, y at horizon h is a polynomial of degree h in coefficients that have Student t
    // tails, so its tail index is df / h.
    let tail_index = |h: usize| if layout.lags > 0 { df / h as f64 } else { df };
    PredictiveDistribution {
        marginals,
        path_sampler: Box::new(move |rng, path, targets| {
            path_sampler(rng, path, targets);
        }),
        importance_sampler: None,
        tail_index: (1..=future.horizon).map(tail_index).collect(),
        even_moments: Vec::new(),
    }
}
