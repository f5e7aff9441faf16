//! One draw of the coefficients B and the error covariance Σ of a constant VAR, and the
//! observations that follow from it.
//!
//! ```text
//! y_t = B X_t + C'ε_t,      C'C = Σ,      ε_t ~ N(0, I)
//! ```
//!
//! There are k series, and X_t has l entries: an intercept, the lags and any exogenous regressors.

use crate::models::Layout;
use crate::models::autoregression::Belief;
use crate::numeric::random::{self, Rng};
use crate::numeric::{triangular, vector};
use tractable_core::stats::add_scaled;

/// One draw of the coefficients B and the error covariance Σ.
pub struct Draw {
    /// The coefficients B, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// A row-major k x k matrix C with C'C = Σ, which need not be triangular. Row i is the effect
    /// of standardised shock i on the series.
    pub covariance_root: Vec<f64>,
}

impl Draw {
    /// Draws Σ, and then B given Σ, from a Normal-Wishart `distribution` with `v` degrees of
    /// freedom.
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

    /// Writes the draw into a state `path`. The states are constant, so the path holds each of them
    /// once.
    pub fn write_states(&self, layout: &Layout, path: &mut [f64]) {
        layout.write_states(
            &self.coefficients,
            &triangular::gram(&self.covariance_root, layout.series),
            0,
            path,
        );
    }

    /// Returns the observations `past`, followed by those that the VAR generates from the
    /// standardised `shocks` ε.
    ///
    /// `past`, `shocks` and the result are row-major, with k values for each period. `regressors`
    /// has one column for each exogenous regressor, starting at the first new period.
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
