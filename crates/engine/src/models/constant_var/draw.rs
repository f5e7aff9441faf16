//! One draw of the states, and the observations that follow under it.

use crate::models::Layout;
use crate::models::autoregression::Belief;
use crate::numeric::random::{self, Rng};
use crate::numeric::{triangular, vector};
use tractable_core::stats::add_scaled;

/// A draw of B, and of rows C with Σ = C'C.
pub struct Draw {
    /// One row per equation.
    pub coefficients: Vec<f64>,
    pub covariance_root: Vec<f64>,
}

impl Draw {
    /// From a law with `v` degrees of freedom.
    pub fn of(belief: &Belief, v: f64, rng: &mut Rng) -> Self {
        let covariance_root = belief.draw_covariance_root(v, rng);
        let mut coefficients = belief.coefficients.clone();
        let mut noise = vec![0.0; belief.columns];
        for loadings in covariance_root.chunks_exact(belief.series) {
            noise.fill_with(|| random::normal(rng));
            vector::vectorised(
                #[inline(always)]
                || {
                    triangular::upper_transposed_times(&belief.coefficient_root, &mut noise);
                    for (equation, &loading) in
                        coefficients.chunks_exact_mut(belief.columns).zip(loadings)
                    {
                        add_scaled(equation, loading, &noise);
                    }
                },
            );
        }
        Self {
            coefficients,
            covariance_root,
        }
    }

    /// Writes a path, which holds each state once.
    pub fn write_states(&self, layout: &Layout, path: &mut [f64]) {
        layout.write_states(
            &self.coefficients,
            &triangular::gram(&self.covariance_root, layout.series),
            0,
            path,
        );
    }

    /// The rows `past`, and after them those that follow under these standardised `shocks`.
    pub fn continuation(
        &self,
        layout: &Layout,
        past: &[f64],
        regressors: &[Vec<f64>],
        shocks: &[f64],
    ) -> Vec<f64> {
        let k = layout.series;
        let mut rows = Vec::with_capacity(past.len() + shocks.len());
        rows.extend(past);
        let mut x = vec![0.0; layout.columns()];
        for (t, shocks) in shocks.chunks_exact(k).enumerate() {
            layout.write_design(&rows, regressors, t, &mut x);
            let first = rows.len();
            rows.extend(
                self.coefficients
                    .chunks_exact(x.len())
                    .map(|equation| vector::dot(equation, &x)),
            );
            for (&shock, loadings) in shocks.iter().zip(self.covariance_root.chunks_exact(k)) {
                add_scaled(&mut rows[first..], shock, loadings);
            }
        }
        rows
    }
}
