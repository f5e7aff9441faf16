//! One draw of the coefficients B and the error covariance Σ of a constant VAR, and the
//! observations that follow from it.
//!
//! ```text
//! y_t = B X_t + C'ε_t,      C'C = Σ,      ε_t ~ N(0, I)
//! ```
//!
//! There are k series, and X_t has l entries: an intercept, the lags and any exogenous regressors.

use tractable_core::stats::add_scaled;

use crate::models::VarLayout;
use crate::models::var_common::NormalWishart;
use crate::numeric::random::{self, Rng};
use crate::numeric::{triangular, vector};

/// One draw of the coefficients B and the error covariance Σ.
pub struct ConstantVarDraw {
    /// The coefficients B, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// A row-major k x k matrix C with C'C = Σ, which need not be triangular. Row i is the effect
    /// of standardised shock i on the series.
    pub covariance_root: Vec<f64>,
}

impl ConstantVarDraw {
    /// Draws Σ, and then B given Σ, from a Normal-Wishart `distribution` with `v` degrees of
    /// freedom.
    ///
    /// B is its mean plus C'Z U, where Z is a k x l matrix of standard normals, and U'U = P for the
    /// covariance Σ ⊗ P of B. The loop adds one row of Z at a time.
    pub fn new(distribution: &NormalWishart, v: f64, rng: &mut Rng) -> Self {
        let covariance_root = distribution.draw_covariance_root(v, rng);
        let mut coefficients = distribution.coefficients.clone();
        let mut noise = vec![0.0; distribution.column_count];
        for loadings in covariance_root.chunks_exact(distribution.series_count) {
            noise.fill_with(|| random::normal(rng));
            vector::vectorised(
                #[inline(always)]
                || {
                    triangular::upper_transposed_times(&distribution.coefficient_root, &mut noise);
                    for (equation, &loading) in coefficients
                        .chunks_exact_mut(distribution.column_count)
                        .zip(loadings)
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

    /// Writes the draw into a state `path`. The states are constant, so the path holds each of them
    /// once.
    pub fn write_states(&self, layout: &VarLayout, path: &mut [f64]) {
        layout.write_states(
            &self.coefficients,
            &triangular::gram(&self.covariance_root, layout.series_count),
            0,
            path,
        );
    }

    /// Returns the observations `past`, followed by those that the VAR generates from the
    /// standardised `shocks` ε.
    ///
    /// `past`, `shocks` and the result are row-major, with k values for each period. `regressors`
    /// has one column for each exogenous regressor, starting at the first new period.
    pub fn extend_observations(
        &self,
        layout: &VarLayout,
        past: &[f64],
        regressors: &[Vec<f64>],
        shocks: &[f64],
    ) -> Vec<f64> {
        let k = layout.series_count;
        let mut rows = Vec::with_capacity(past.len() + shocks.len());
        rows.extend(past);
        let mut x = vec![0.0; layout.column_count()];
        for (t, shocks) in shocks.chunks_exact(k).enumerate() {
            layout.write_design_row(&rows, regressors, t, &mut x);
            let row_start = rows.len();
            rows.extend(
                self.coefficients
                    .chunks_exact(x.len())
                    .map(|equation| vector::dot(equation, &x)),
            );
            for (&shock, loadings) in shocks.iter().zip(self.covariance_root.chunks_exact(k)) {
                add_scaled(&mut rows[row_start..], shock, loadings);
            }
        }
        rows
    }
}
