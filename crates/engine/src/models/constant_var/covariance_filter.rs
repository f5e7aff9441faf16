//! The constant VAR's one-step predictions over a run of periods, by the conjugate update in
//! covariance form. A backtest needs them for each of many parameter draws.
//!
//! With the mean B and the covariance Σ ⊗ P of the coefficients, and the scatter matrix W, a row
//! (x, y) has the forecast error e = y − B x and the variance inflation n = 1 + x'P x. Then
//!
//! ```text
//! B ← B + e x'P / n,      P ← P − P x x'P / n,      W ← W + e e' / n
//! ```
//!
//! These are rank-one updates of whole matrices, which vectorise far better than the rotations of
//! the square-root form. They lose about as many digits as n and the squared distance e'W⁻¹e / n
//! have before the decimal point, so the filter gives up if either is large. That is rare, because
//! it starts from the posterior given the earlier periods.

use pulp::{Simd, WithSimd};
use tractable_core::stats::add_scaled;

use super::diagonal_normal_wishart::DiagonalNormalWishart;
use crate::models::var_common::{Innovation, MAX_CANCELLATION, StripMatrix};
use crate::numeric::triangular;
use crate::numeric::vector::dot_simd;

/// What the filter predicts for each row, before it is updated with that row.
pub struct RowPredictions {
    /// The value of ln |W| before the first row.
    pub initial_log_det_scatter: f64,
    pub innovations: Vec<Innovation>,
    /// The predictive mean B x, with one value for each row and series.
    pub means: Vec<f64>,
    /// The diagonal of W, with one value for each row and series.
    pub scatter_diagonals: Vec<f64>,
}

/// The inputs of one run of the filter. Dispatching it to an instruction set filters all the rows.
pub struct CovarianceFilter<'a> {
    /// The distribution of B and Σ before the first row.
    pub initial: &'a DiagonalNormalWishart,
    /// The rows, each x followed by y. There must be at least one.
    pub rows: &'a [&'a [f64]],
}

impl WithSimd for CovarianceFilter<'_> {
    /// The predictions, or `None` if the filter lost too many digits.
    type Output = Option<RowPredictions>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self { initial, rows } = self;
        let k = initial.series_count;
        let l = initial.variances.len();
        let lower_root = triangular::cholesky(initial.scatter.clone(), k).ok()?;
        let log_pivots = lower_root.iter().step_by(k + 1).map(|pivot| pivot.ln());
        let mut predictions = RowPredictions {
            initial_log_det_scatter: 2.0 * log_pivots.sum::<f64>(),
            innovations: Vec::with_capacity(rows.len()),
            means: Vec::with_capacity(rows.len() * k),
            scatter_diagonals: Vec::with_capacity(rows.len() * k),
        };
        // The coefficients are stored as B', and the scatter matrix as its inverse and its diagonal.
        let mut coefficients =
            StripMatrix::new(simd, [l, k], |j, i| initial.coefficients[i * l + j]);
        let mut covariance = StripMatrix::from_diagonal(simd, &initial.variances);
        let mut scatter_inverse = StripMatrix::from_inverse_cholesky(simd, &lower_root, k);
        let mut scatter_diagonal: Vec<f64> =
            initial.scatter.iter().step_by(k + 1).copied().collect();
        let mut covariance_times_x = StripMatrix::<S>::padded_zeros(l);
        let mut downdate = StripMatrix::<S>::padded_zeros(l);
        let mut errors = StripMatrix::<S>::padded_zeros(k);
        let mut weighted_errors = StripMatrix::<S>::padded_zeros(k);
        covariance.transposed_times(rows[0], &mut covariance_times_x);
        for (index, row) in rows.iter().enumerate() {
            let (x, y) = row.split_at(l);
            let variance_inflation = 1.0 + dot_simd(simd, &covariance_times_x, x);
            let inverse_root = 1.0 / variance_inflation.sqrt();
            for (entry, value) in downdate.iter_mut().zip(&covariance_times_x) {
                *entry = value * inverse_root;
            }
            // The last row has no successor, so it passes its own regressors, to no effect.
            let next_row = rows[(index + 1).min(rows.len() - 1)];
            covariance.downdate_and_multiply(&downdate, &next_row[..l], &mut covariance_times_x);
            coefficients.transposed_times(x, &mut errors);
            predictions.means.extend_from_slice(&errors[..k]);
            predictions
                .scatter_diagonals
                .extend_from_slice(&scatter_diagonal);
            // `errors` becomes −e / √n.
            add_scaled(&mut errors, -1.0, y);
            for (error, diagonal) in errors.iter_mut().zip(&mut scatter_diagonal) {
                *error *= inverse_root;
                *diagonal += *error * *error;
            }
            coefficients.rank_one_update(1.0, &downdate, &errors);
            scatter_inverse.transposed_times(&errors, &mut weighted_errors);
            let squared_distance = dot_simd(simd, &weighted_errors, &errors);
            if !(1.0..MAX_CANCELLATION).contains(&variance_inflation)
                || !(0.0..MAX_CANCELLATION).contains(&squared_distance)
            {
                return None;
            }
            // The Sherman-Morrison formula updates W⁻¹.
            let factor = 1.0 / (1.0 + squared_distance).sqrt();
            for entry in &mut weighted_errors {
                *entry *= factor;
            }
            scatter_inverse.rank_one_update(1.0, &weighted_errors, &weighted_errors);
            predictions.innovations.push(Innovation {
                variance_inflation,
                squared_distance,
            });
        }
        Some(predictions)
    }
}
