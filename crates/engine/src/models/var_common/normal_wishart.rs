//! The Normal-Wishart distribution of a VAR's coefficients and error precision, and its conjugate
//! update in square-root form.
//!
//! With k series and l regressors x, the model and the distribution are
//!
//! ```text
//! y = B x + N(0, Σ),      B | Σ ~ N(B̄, Σ ⊗ P),      Σ⁻¹ ~ Wishart(v, W⁻¹)
//! ```
//!
//! An observation with the forecast error e = y − B̄ x and the variance inflation n = 1 + x'P x
//! gives
//!
//! ```text
//! B̄ ← B̄ + e x'P / n,      P ← P − P x x'P / n,      W ← W + e e' / n,      v ← v + 1
//! ```
//!
//! These recursions serve the filter of Noriller (2018), (2.9)-(2.12) and (2.16)-(2.18). In its
//! notation P is N⁻¹, and the scatter matrix W is v S before an observation and (v + 1) S after it.
//! A root of a matrix M is an upper-triangular U with U'U = M. All matrices are stored row-major.

use tractable_core::stats::{add_scaled, dot};

use crate::numeric::random::{self, Rng};
use crate::numeric::triangular::{self, givens_update};

/// The limit on the variance inflation and on the squared distance of a forecast error in a filter
/// that updates P and W⁻¹ themselves, instead of their roots. Such a filter loses about as many
/// digits as either number has before the decimal point.
pub const MAX_CANCELLATION: f64 = 1e5;

/// The two statistics of the one-step forecast error e = y − B̄ x that the likelihood needs. They
/// use P and W from before the update.
#[derive(Clone, Copy)]
pub struct Innovation {
    /// The factor 1 + x'P x, by which uncertainty about the coefficients multiplies the predictive
    /// variance.
    pub variance_inflation: f64,
    /// The squared Mahalanobis distance of the forecast error, e'W⁻¹e / (1 + x'P x).
    pub squared_distance: f64,
}

/// A Normal-Wishart distribution of the coefficients B and the error precision Σ⁻¹. The degrees of
/// freedom v are not stored: the methods that need them take them as an argument.
#[derive(Clone)]
pub struct NormalWishart {
    /// The number of series, k.
    pub series_count: usize,
    /// The number of regressors in each equation, l.
    pub column_count: usize,
    /// The mean B̄ of the coefficients, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// The upper-triangular root of the l x l matrix P. The covariance of the coefficients of
    /// equation i is Σ_ii P.
    pub coefficient_root: Vec<f64>,
    /// The upper-triangular root of the k x k scatter matrix W.
    pub scatter_root: Vec<f64>,
}

/// Buffers for the filter's steps, which are reused so that no period allocates memory.
#[derive(Clone)]
pub struct NormalWishartWorkspace {
    /// The vector U x, where U is the root of P.
    root_times_x: Vec<f64>,
    /// The vector P x / √n, where n is the variance inflation.
    gain: Vec<f64>,
    /// The forecast error divided by √n, where n is the variance inflation.
    scaled_error: Vec<f64>,
    /// The workspace of `triangular::householder_update`, for the prediction step of the
    /// time-varying VAR.
    pub householder_buffer: Vec<[f64; 8]>,
    /// The standardised forecast error z of the latest update, which solves R'z = e / √n for the
    /// root R of W before that update. Its predictive distribution is a spherical Student t.
    pub standardised_error: Vec<f64>,
}

impl NormalWishart {
    /// Allocates a workspace for the dimensions of this distribution.
    pub fn workspace(&self) -> NormalWishartWorkspace {
        let per_column = vec![0.0; self.column_count];
        let per_series = vec![0.0; self.series_count];
        NormalWishartWorkspace {
            householder_buffer: triangular::householder_workspace(self.column_count),
            root_times_x: per_column.clone(),
            gain: per_column,
            scaled_error: per_series.clone(),
            standardised_error: per_series,
        }
    }

    /// Returns B̄ x, the predictive mean of each series at the regressors `x`.
    pub fn predictive_means(&self, x: &[f64]) -> impl Iterator<Item = f64> {
        self.coefficients
            .chunks_exact(self.column_count)
            .map(|row| dot(row, x))
    }

    /// Returns 1 + x'P x, the factor by which uncertainty about the coefficients multiplies the
    /// predictive variance at the regressors `x`.
    pub fn variance_inflation(&self, x: &[f64]) -> f64 {
        1.0 + self
            .coefficient_root
            .chunks_exact(self.column_count)
            .map(|row| dot(row, x).powi(2))
            .sum::<f64>()
    }

    /// Returns the diagonal entry of the scatter matrix W for the series with this index.
    pub fn scatter_diagonal(&self, series: usize) -> f64 {
        self.scatter_root
            .iter()
            .skip(series)
            .step_by(self.series_count)
            .map(|entry| entry * entry)
            .sum()
    }

    /// Returns ln |W|, the log determinant of the scatter matrix.
    pub fn log_scatter_determinant(&self) -> f64 {
        2.0 * self
            .scatter_root
            .iter()
            .step_by(self.series_count + 1)
            .map(|entry| entry.ln())
            .sum::<f64>()
    }

    /// Updates B̄, P and W with the observation `y` at the regressors `x`, and returns the
    /// statistics of its forecast error. The caller accounts for the extra degree of freedom.
    #[inline(always)]
    pub fn update(
        &mut self,
        x: &[f64],
        y: &[f64],
        workspace: &mut NormalWishartWorkspace,
    ) -> Innovation {
        let column_count = self.column_count;
        let NormalWishartWorkspace {
            root_times_x,
            gain,
            scaled_error,
            standardised_error,
            ..
        } = workspace;
        root_times_x.copy_from_slice(x);
        triangular::upper_times(&self.coefficient_root, root_times_x);
        gain.fill(0.0);
        // Givens rotations that run from the last row to the first keep the root triangular
        // (Carlson 1973). They turn U into the root of the updated P, and leave `gain` at P x / √n
        // and `norm` at √n.
        let mut variance_inflation = 1.0;
        let mut norm = 1.0;
        for i in (0..column_count).rev() {
            variance_inflation += root_times_x[i] * root_times_x[i];
            let next_norm = variance_inflation.sqrt();
            let cos = norm / next_norm;
            let sin = root_times_x[i] / next_norm;
            for (gain, entry) in gain[i..]
                .iter_mut()
                .zip(&mut self.coefficient_root[i * column_count + i..(i + 1) * column_count])
            {
                let rotated = cos * *gain + sin * *entry;
                *entry = cos * *entry - sin * *gain;
                *gain = rotated;
            }
            norm = next_norm;
        }
        for ((row, scaled_error), y) in self
            .coefficients
            .chunks_exact_mut(column_count)
            .zip(scaled_error.iter_mut())
            .zip(y)
        {
            *scaled_error = (y - dot(row, x)) / norm;
            add_scaled(row, *scaled_error, gain);
        }
        standardised_error.copy_from_slice(scaled_error);
        triangular::upper_transposed_solve(&self.scatter_root, standardised_error);
        givens_update(&mut self.scatter_root, scaled_error);
        Innovation {
            variance_inflation,
            squared_distance: dot(standardised_error, standardised_error),
        }
    }

    /// Draws Σ from its inverse Wishart distribution with `v` degrees of freedom, and writes into
    /// `root` a k x k matrix C with C'C = Σ.
    ///
    /// C is L⁻¹R, where L is a Bartlett factor and R is the root of W, so it is not triangular. The
    /// Bartlett factor is lower triangular, with L L' ~ Wishart(v, I).
    pub fn draw_covariance_root(&self, v: f64, rng: &mut Rng, root: &mut [f64]) {
        let k = self.series_count;
        root.copy_from_slice(&self.scatter_root);
        // Each entry of L is drawn where the forward substitution needs it.
        for i in 0..k {
            let (earlier_rows, row) = root[..(i + 1) * k].split_at_mut(i * k);
            for j in 0..i {
                add_scaled(row, -random::normal(rng), &earlier_rows[j * k..]);
            }
            let inverse_pivot = 1.0 / (2.0 * random::gamma(rng, (v - i as f64) / 2.0)).sqrt();
            for value in row {
                *value *= inverse_pivot;
            }
        }
    }

    /// Returns the mean of Σ under `v` degrees of freedom, W / (v − k − 1). Every entry is NaN if v
    /// ≤ k + 1, where the mean does not exist.
    pub fn mean_covariance(&self, v: f64) -> Vec<f64> {
        let excess_df = v - self.series_count as f64 - 1.0;
        let divisor = if excess_df > 0.0 { excess_df } else { f64::NAN };
        let scatter = triangular::gram(&self.scatter_root, self.series_count);
        scatter.iter().map(|entry| entry / divisor).collect()
    }
}
