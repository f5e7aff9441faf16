//! One draw of the coefficients B and the error covariance Σ of a constant VAR, and the
//! observations that follow from it.
//!
//! ```text
//! y_t = B X_t + C'ε_t,      C'C = Σ,      ε_t ~ N(0, I)
//! ```
//!
//! There are k series, and X_t has l entries: an intercept, the lags and any exogenous regressors.

use pulp::{Simd, WithSimd};
use tractable_core::stats::add_scaled;

use crate::models::VarLayout;
use crate::models::var_common::NormalWishart;
use crate::numeric::random::{self, Rng};
use crate::numeric::{matrix_product, triangular, vector};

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
    /// covariance Σ ⊗ P of B.
    pub fn new(distribution: &NormalWishart, v: f64, rng: &mut Rng) -> Self {
        let k = distribution.series_count;
        let l = distribution.column_count;
        let mut covariance_root = vec![0.0; k * k];
        distribution.draw_covariance_root(v, rng, &mut covariance_root);
        let mut coefficients = random::normals(rng, k * l);
        let mut noise = vec![0.0; k * l];
        matrix_product::multiply(&coefficients, &distribution.coefficient_root, l, &mut noise);
        let loadings = triangular::transposed(&covariance_root, k);
        matrix_product::multiply(&loadings, &noise, l, &mut coefficients);
        add_scaled(&mut coefficients, 1.0, &distribution.coefficients);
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
        vector::dispatch(ExtensionTask {
            draw: self,
            layout,
            past,
            regressors,
            shocks,
        })
    }
}

/// The arguments of `ConstantVarDraw::extend_observations`, packed for dispatch to the machine's
/// instruction set.
struct ExtensionTask<'a> {
    draw: &'a ConstantVarDraw,
    layout: &'a VarLayout,
    past: &'a [f64],
    regressors: &'a [Vec<f64>],
    shocks: &'a [f64],
}

impl WithSimd for ExtensionTask<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        let Self {
            draw,
            layout,
            past,
            regressors,
            shocks,
        } = self;
        let k = layout.series_count;
        let mut rows = vec![0.0; past.len() + shocks.len()];
        rows[..past.len()].copy_from_slice(past);
        // Each new row starts as its error, to which the loop adds its mean.
        matrix_product::multiply(shocks, &draw.covariance_root, k, &mut rows[past.len()..]);
        let mut x = vec![0.0; layout.column_count()];
        for t in 0..shocks.len() / k {
            let (earlier_rows, later_rows) = rows.split_at_mut(past.len() + t * k);
            layout.write_design_row(earlier_rows, regressors, t, &mut x);
            for (i, value) in later_rows[..k].iter_mut().enumerate() {
                *value += vector::dot_simd(simd, &draw.coefficients[i * x.len()..], &x);
            }
        }
        rows
    }
}
