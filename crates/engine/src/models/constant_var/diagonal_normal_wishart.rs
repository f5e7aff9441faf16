//! A Normal-Wishart distribution whose coefficient covariance is diagonal, and the marginal density
//! that it gives to further rows of a VAR.
//!
//! ```text
//! y = B x + N(0, Σ),      B | Σ ~ N(B̄, Σ ⊗ P),      Σ ~ InverseWishart(W, v)
//! ```
//!
//! There are k series and l regressors, and P is diagonal. A row is x followed by y. Stack n rows
//! into X and Y, and let E = Y − X B̄' be their errors and F = I + X P X' their row covariance.
//! Write Γ_k for the multivariate gamma function. With B and Σ integrated out, Y has the matrix t
//! density
//!
//! ```text
//! Γ_k((v + n) / 2) / Γ_k(v / 2)  π^(-nk/2)  |F|^(-k/2)  |W|^(v/2)  |W + E' F⁻¹ E|^(-(v + n)/2)
//! ```

use std::f64::consts::PI;

use tractable_core::error::{Evaluated, Unevaluable};
use tractable_core::stats::add_scaled;

use crate::models::var_common::NormalWishart;
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};

/// The smallest accepted ratio of a squared Cholesky pivot of F to its diagonal entry. Below this
/// ratio, cancellation has cost the pivot half its digits.
const MIN_RELATIVE_PIVOT: f64 = 1e-8;

/// A Normal-Wishart distribution of B and Σ⁻¹ in which P is diagonal.
pub struct DiagonalNormalWishart {
    /// The number of series, k.
    pub series_count: usize,
    /// The mean B̄ of the coefficients, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// The diagonal of P, with one entry for each regressor.
    pub variances: Vec<f64>,
    /// The scatter matrix W, row-major k x k. Only its lower triangle is read.
    pub scatter: Vec<f64>,
    /// The degrees of freedom v of the Wishart distribution.
    pub wishart_df: f64,
}

/// The terms of the matrix t density that depend on the rows.
#[derive(Default)]
pub struct MatrixTTerms {
    /// The number of rows, n.
    pub row_count: usize,
    /// The log determinant of the row covariance, ln |F|.
    pub log_det_row_covariance: f64,
    /// The log determinant of the scatter matrix before and after the rows: ln |W| and ln |W +
    /// E'F⁻¹E|.
    pub log_det_scatters: [f64; 2],
}

impl MatrixTTerms {
    /// Returns the matrix t log density of the rows. `v` is the Wishart degrees of freedom before
    /// the rows.
    pub fn log_density(&self, series_count: usize, v: f64) -> f64 {
        let k = series_count as f64;
        let n = self.row_count as f64;
        let [before, after] = self.log_det_scatters;
        let log_gamma_ratio: f64 = (0..series_count)
            .map(|i| ln_gamma_ratio((v - i as f64) / 2.0, n / 2.0))
            .sum();
        log_gamma_ratio
            + (v * before - (v + n) * after - k * (n * PI.ln() + self.log_det_row_covariance)) / 2.0
    }
}

/// Returns the log determinant of a positive definite `size` x `size` matrix, of which only the
/// lower triangle is read.
pub fn log_determinant(matrix: Vec<f64>, size: usize) -> Evaluated<f64> {
    let root = triangular::cholesky(matrix, size)?;
    Ok(2.0
        * root
            .iter()
            .step_by(size + 1)
            .map(|pivot| pivot.ln())
            .sum::<f64>())
}

/// Adds `weight` times the outer product of `vector` with itself to the lower triangle of a
/// row-major `matrix`.
pub fn add_outer_product(matrix: &mut [f64], weight: f64, vector: &[f64]) {
    for (i, row) in matrix.chunks_exact_mut(vector.len()).enumerate() {
        add_scaled(&mut row[..=i], weight * vector[i], vector);
    }
}

impl DiagonalNormalWishart {
    /// Updates the distribution with each of the `rows` in turn. Returns the posterior in
    /// square-root form, and the terms of the rows' density.
    pub fn posterior_after(&self, rows: &[Vec<f64>]) -> Evaluated<(NormalWishart, MatrixTTerms)> {
        let k = self.series_count;
        let l = self.variances.len();
        let sds: Vec<f64> = self
            .variances
            .iter()
            .map(|variance| variance.sqrt())
            .collect();
        let mut posterior = NormalWishart {
            series_count: k,
            column_count: l,
            coefficients: self.coefficients.clone(),
            coefficient_root: triangular::diagonal(&sds),
            scatter_root: triangular::transposed(
                &triangular::cholesky(self.scatter.clone(), k)?,
                k,
            ),
        };
        if rows.is_empty() {
            // No rows have the density one, whatever the determinant of the scatter matrix is.
            return Ok((posterior, MatrixTTerms::default()));
        }
        let prior_log_det_scatter = posterior.log_scatter_determinant();
        let mut workspace = posterior.workspace();
        // |F| is the product of the rows' variance inflations 1 + x'P x, each at the P that the
        // earlier rows leave.
        let mut log_det_row_covariance = 0.0;
        vector::vectorised(
            #[inline(always)]
            || {
                for row in rows {
                    log_det_row_covariance += posterior
                        .update(&row[..l], &row[l..], &mut workspace)
                        .variance_inflation
                        .ln();
                }
            },
        );
        let log_det_scatters = [prior_log_det_scatter, posterior.log_scatter_determinant()];
        Ok((
            posterior,
            MatrixTTerms {
                row_count: rows.len(),
                log_det_row_covariance,
                log_det_scatters,
            },
        ))
    }

    /// Computes the terms of the density of a few `rows` from the Cholesky factor of F. It fails if
    /// the rows are so nearly collinear that a pivot loses half its digits.
    ///
    /// The cost grows with the square of the number of rows, whereas that of `posterior_after`
    /// grows with the square of the number of regressors.
    pub fn terms_by_cholesky(&self, rows: &[Vec<f64>]) -> Evaluated<MatrixTTerms> {
        let k = self.series_count;
        let l = self.variances.len();
        let n = rows.len();
        let mut row_covariance = triangular::identity(n);
        let mut errors = Vec::with_capacity(n * k);
        for (i, row) in rows.iter().enumerate() {
            let (x, y) = row.split_at(l);
            let p_times_x: Vec<f64> = x
                .iter()
                .zip(&self.variances)
                .map(|(x, variance)| x * variance)
                .collect();
            for (entry, other_row) in row_covariance[i * n..].iter_mut().zip(&rows[..=i]) {
                *entry += vector::dot(&p_times_x, &other_row[..l]);
            }
            let equations = self.coefficients.chunks_exact(l);
            errors.extend(
                y.iter()
                    .zip(equations)
                    .map(|(y, equation)| y - vector::dot(equation, x)),
            );
        }
        let root = triangular::cholesky(row_covariance.clone(), n)?;
        let mut scatter = self.scatter.clone();
        let mut log_det_row_covariance = 0.0;
        // With F = L L', forward substitution gives the rows of L⁻¹E, whose outer products add up
        // to E'F⁻¹E.
        for i in 0..n {
            let pivot = root[i * (n + 1)];
            if pivot * pivot < MIN_RELATIVE_PIVOT * row_covariance[i * (n + 1)] {
                return Err(Unevaluable::Failed(
                    "some rows of the lagged data are nearly collinear",
                ));
            }
            log_det_row_covariance += 2.0 * pivot.ln();
            let (earlier_errors, row_errors) = errors[..(i + 1) * k].split_at_mut(i * k);
            for (earlier_row, entry) in earlier_errors.chunks_exact(k).zip(&root[i * n..]) {
                add_scaled(row_errors, -entry, earlier_row);
            }
            for error in row_errors.iter_mut() {
                *error /= pivot;
            }
            add_outer_product(&mut scatter, 1.0, row_errors);
        }
        let log_det_scatters = [
            log_determinant(self.scatter.clone(), k)?,
            log_determinant(scatter, k)?,
        ];
        Ok(MatrixTTerms {
            row_count: n,
            log_det_row_covariance,
            log_det_scatters,
        })
    }

    /// Returns the log marginal density of `rows`. It uses the Cholesky factor of F if there are no
    /// more rows than regressors and the factor is accurate, and sequential updates otherwise.
    pub fn log_density(&self, rows: &[Vec<f64>]) -> Evaluated<f64> {
        if rows.is_empty() {
            return Ok(0.0);
        }
        if rows.len() <= self.variances.len()
            && let Ok(terms) = self.terms_by_cholesky(rows)
        {
            return Ok(terms.log_density(self.series_count, self.wishart_df));
        }
        let (_, terms) = self.posterior_after(rows)?;
        Ok(terms.log_density(self.series_count, self.wishart_df))
    }
}
