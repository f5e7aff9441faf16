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

use crate::numeric::random::Rng;
use crate::numeric::triangular::{self, absorb};
use crate::parameter::draw_wishart_root;
use tractable_core::stats::{add_scaled, dot};

/// The two statistics of the one-step forecast error e = y − B̄ x that the likelihood needs. They
/// use P and W from before the update.
#[derive(Clone, Copy)]
pub struct Surprise {
    /// The factor 1 + x'P x, by which uncertainty about the coefficients multiplies the predictive
    /// variance.
    pub inflation: f64,
    /// The squared Mahalanobis distance of the forecast error, e'W⁻¹e / (1 + x'P x).
    pub distance: f64,
}

/// A Normal-Wishart distribution of the coefficients B and the error precision Σ⁻¹. The degrees of
/// freedom v are not stored: the methods that need them take them as an argument.
#[derive(Clone)]
pub struct Belief {
    /// The number of series, k.
    pub series: usize,
    /// The number of regressors in each equation, l.
    pub columns: usize,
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
pub struct Scratch {
    /// The vector U x, where U is the root of P.
    loadings: Vec<f64>,
    /// The vector P x / √n, where n is the variance inflation.
    gain: Vec<f64>,
    /// The forecast error divided by √n, where n is the variance inflation.
    error: Vec<f64>,
    /// The workspace of `triangular::householder_update`, for the prediction step of the
    /// time-varying VAR.
    pub room: Vec<[f64; 8]>,
    /// The standardised forecast error z of the latest update, which solves R'z = e / √n for the
    /// root R of W before that update. Its predictive distribution is a spherical Student t.
    pub standardised: Vec<f64>,
}

impl Belief {
    /// Allocates a workspace for the dimensions of this distribution.
    pub fn scratch(&self) -> Scratch {
        let long = vec![0.0; self.columns];
        let short = vec![0.0; self.series];
        Scratch {
            room: triangular::room(self.columns),
            loadings: long.clone(),
            gain: long,
            error: short.clone(),
            standardised: short,
        }
    }

    /// Returns B̄ x, the predictive mean of each series at the regressors `x`.
    pub fn fitted(&self, x: &[f64]) -> impl Iterator<Item = f64> {
        self.coefficients
            .chunks_exact(self.columns)
            .map(|row| dot(row, x))
    }

    /// Returns 1 + x'P x, the factor by which uncertainty about the coefficients multiplies the
    /// predictive variance at the regressors `x`.
    pub fn inflation(&self, x: &[f64]) -> f64 {
        1.0 + self
            .coefficient_root
            .chunks_exact(self.columns)
            .map(|row| dot(row, x).powi(2))
            .sum::<f64>()
    }

    /// Returns the diagonal entry of the scatter matrix W for the series with this index.
    pub fn scatter(&self, series: usize) -> f64 {
        self.scatter_root
            .iter()
            .skip(series)
            .step_by(self.series)
            .map(|entry| entry * entry)
            .sum()
    }

    /// Returns ln |W|, the log determinant of the scatter matrix.
    pub fn log_scatter_determinant(&self) -> f64 {
        2.0 * self
            .scatter_root
            .iter()
            .step_by(self.series + 1)
            .map(|entry| entry.ln())
            .sum::<f64>()
    }

    /// Updates B̄, P and W with the observation `y` at the regressors `x`, and returns the
    /// statistics of its forecast error. The caller accounts for the extra degree of freedom.
    #[inline(always)]
    pub fn update(&mut self, x: &[f64], y: &[f64], scratch: &mut Scratch) -> Surprise {
        let columns = self.columns;
        let Scratch {
            loadings,
            gain,
            error,
            standardised,
            ..
        } = scratch;
        loadings.copy_from_slice(x);
        triangular::upper_times(&self.coefficient_root, loadings);
        gain.fill(0.0);
        // Givens rotations that run from the last row to the first keep the root triangular
        // (Carlson 1973).
        let mut inflation = 1.0;
        let mut length = 1.0;
        for i in (0..columns).rev() {
            inflation += loadings[i] * loadings[i];
            let next = inflation.sqrt();
            let cos = length / next;
            let sin = loadings[i] / next;
            for (gain, entry) in gain[i..]
                .iter_mut()
                .zip(&mut self.coefficient_root[i * columns + i..(i + 1) * columns])
            {
                let rotated = cos * *gain + sin * *entry;
                *entry = cos * *entry - sin * *gain;
                *gain = rotated;
            }
            length = next;
        }
        for ((row, error), y) in self
            .coefficients
            .chunks_exact_mut(columns)
            .zip(error.iter_mut())
            .zip(y)
        {
            *error = (y - dot(row, x)) / length;
            add_scaled(row, *error, gain);
        }
        standardised.copy_from_slice(error);
        triangular::upper_transposed_solve(&self.scatter_root, standardised);
        absorb(&mut self.scatter_root, error);
        Surprise {
            inflation,
            distance: dot(standardised, standardised),
        }
    }

    /// Draws Σ from its inverse Wishart distribution with `v` degrees of freedom, and returns a k x
    /// k matrix C with C'C = Σ.
    ///
    /// C is L⁻¹R, where L is a Bartlett factor and R is the root of W, so it is not triangular.
    pub fn draw_covariance_root(&self, v: f64, rng: &mut Rng) -> Vec<f64> {
        let k = self.series;
        let bartlett = draw_wishart_root(rng, v, k);
        let mut rows = self.scatter_root.clone();
        for i in 0..k {
            let (earlier, row) = rows[..(i + 1) * k].split_at_mut(i * k);
            for (other, entry) in earlier.chunks_exact(k).zip(&bartlett[i * k..]) {
                add_scaled(row, -entry, other);
            }
            for value in row {
                *value /= bartlett[i * (k + 1)];
            }
        }
        rows
    }

    /// Returns the mean of Σ under `v` degrees of freedom, W / (v − k − 1). Every entry is NaN if v
    /// ≤ k + 1, where the mean does not exist.
    pub fn mean_covariance(&self, v: f64) -> Vec<f64> {
        let spare = v - self.series as f64 - 1.0;
        let divisor = if spare > 0.0 { spare } else { f64::NAN };
        let scatter = triangular::gram(&self.scatter_root, self.series);
        scatter.iter().map(|entry| entry / divisor).collect()
    }
}
