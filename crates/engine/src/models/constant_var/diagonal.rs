//! A Normal-Wishart distribution whose coefficient covariance is diagonal, and the marginal density
//! that it gives to further rows of a VAR.
//!
//! ```text
//! y = B x + N(0, Σ),      B | Σ ~ N(B̄, Σ ⊗ P),      Σ ~ InverseWishart(W, v)
//! ```
//!
//! There are k series and l regressors, and P is diagonal. A row is x followed by y. Stack n rows
//! into X and Y, and let E = Y − X B̄' be their errors and F = I + X P X' their row covariance.
//! With B and Σ integrated out, Y has the matrix t density
//!
//! ```text
//! Γ_k((v + n) / 2) / Γ_k(v / 2)  π^(-nk/2)  |F|^(-k/2)  |W|^(v/2)  |W + E' F⁻¹ E|^(-(v + n)/2)
//! ```

use std::f64::consts::PI;

use crate::models::autoregression::Belief;
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};
use tractable_core::error::{Evaluated, Unevaluable};
use tractable_core::stats::add_scaled;

/// The smallest accepted ratio of a squared Cholesky pivot of F to its diagonal entry. Below this
/// ratio, cancellation has cost the pivot half its digits.
const LEAST_PIVOT_SHARE: f64 = 1e-8;

/// A Normal-Wishart distribution of B and Σ⁻¹ in which P is diagonal.
pub struct Diagonal {
    /// The number of series, k.
    pub series: usize,
    /// The mean B̄ of the coefficients, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// The diagonal of P, with one entry for each regressor.
    pub variances: Vec<f64>,
    /// The scatter matrix W, row-major k x k. Only its lower triangle is read.
    pub scatter: Vec<f64>,
    /// The degrees of freedom v of the Wishart distribution.
    pub v: f64,
}

/// The terms of the matrix t density that depend on the rows.
pub struct Learning {
    /// The number of rows, n.
    pub rows: usize,
    /// The log determinant of the row covariance, ln |F|.
    pub log_inflation: f64,
    /// The log determinant of the scatter matrix before and after the rows: ln |W| and ln |W +
    /// E'F⁻¹E|.
    pub log_determinants: [f64; 2],
}

impl Learning {
    /// Returns the matrix t log density of the rows. `v` is the Wishart degrees of freedom before
    /// the rows.
    pub fn log_density(&self, series: usize, v: f64) -> f64 {
        let k = series as f64;
        let n = self.rows as f64;
        let [before, after] = self.log_determinants;
        let gammas: f64 = (0..series)
            .map(|i| ln_gamma_ratio((v - i as f64) / 2.0, n / 2.0))
            .sum();
        gammas + (v * before - (v + n) * after - k * (n * PI.ln() + self.log_inflation)) / 2.0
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
pub fn add_square(matrix: &mut [f64], weight: f64, vector: &[f64]) {
    for (i, row) in matrix.chunks_exact_mut(vector.len()).enumerate() {
        add_scaled(&mut row[..=i], weight * vector[i], vector);
    }
}

impl Diagonal {
    /// Updates the distribution with each of the `rows` in turn. Returns the posterior in
    /// square-root form, and the terms of the rows' density.
    pub fn after(&self, rows: &[Vec<f64>]) -> Evaluated<(Belief, Learning)> {
        let k = self.series;
        let l = self.variances.len();
        let sds: Vec<f64> = self
            .variances
            .iter()
            .map(|variance| variance.sqrt())
            .collect();
        let mut belief = Belief {
            series: k,
            columns: l,
            coefficients: self.coefficients.clone(),
            coefficient_root: triangular::diagonal(&sds),
            scatter_root: triangular::transposed(
                &triangular::cholesky(self.scatter.clone(), k)?,
                k,
            ),
        };
        let before = belief.log_scatter_determinant();
        let mut scratch = belief.scratch();
        let mut log_inflation = 0.0;
        vector::vectorised(
            #[inline(always)]
            || {
                for row in rows {
                    log_inflation += belief
                        .update(&row[..l], &row[l..], &mut scratch)
                        .inflation
                        .ln();
                }
            },
        );
        let log_determinants = [before, belief.log_scatter_determinant()];
        Ok((
            belief,
            Learning {
                rows: rows.len(),
                log_inflation,
                log_determinants,
            },
        ))
    }

    /// Computes the terms of the density of a few `rows` from the Cholesky factor of F. It fails if
    /// the rows are so nearly collinear that a pivot loses half its digits.
    ///
    /// The cost grows with the square of the number of rows, whereas that of `posterior_after`
    /// grows with the square of the number of regressors.
    pub fn learning_at_once(&self, rows: &[Vec<f64>]) -> Evaluated<Learning> {
        let k = self.series;
        let l = self.variances.len();
        let n = rows.len();
        let mut inflation = triangular::identity(n);
        let mut errors = Vec::with_capacity(n * k);
        for (i, row) in rows.iter().enumerate() {
            let (x, y) = row.split_at(l);
            let weighted: Vec<f64> = x
                .iter()
                .zip(&self.variances)
                .map(|(x, variance)| x * variance)
                .collect();
            for (entry, other) in inflation[i * n..].iter_mut().zip(&rows[..=i]) {
                *entry += vector::dot(&weighted, &other[..l]);
            }
            let equations = self.coefficients.chunks_exact(l);
            errors.extend(
                y.iter()
                    .zip(equations)
                    .map(|(y, equation)| y - vector::dot(equation, x)),
            );
        }
        let root = triangular::cholesky(inflation.clone(), n)?;
        let mut scatter = self.scatter.clone();
        let mut log_inflation = 0.0;
        for i in 0..n {
            let pivot = root[i * (n + 1)];
            if pivot * pivot < LEAST_PIVOT_SHARE * inflation[i * (n + 1)] {
                return Err(Unevaluable("the rows nearly repeat one another"));
            }
            log_inflation += 2.0 * pivot.ln();
            let (earlier, own) = errors[..(i + 1) * k].split_at_mut(i * k);
            for (other, entry) in earlier.chunks_exact(k).zip(&root[i * n..]) {
                add_scaled(own, -entry, other);
            }
            for error in own.iter_mut() {
                *error /= pivot;
            }
            add_square(&mut scatter, 1.0, own);
        }
        let log_determinants = [
            log_determinant(self.scatter.clone(), k)?,
            log_determinant(scatter, k)?,
        ];
        Ok(Learning {
            rows: n,
            log_inflation,
            log_determinants,
        })
    }

    /// Returns the log marginal density of `rows`. It uses the Cholesky factor of F if there are no
    /// more rows than regressors and the factor is accurate, and sequential updates otherwise.
    pub fn log_density(&self, rows: &[Vec<f64>]) -> Evaluated<f64> {
        if rows.is_empty() {
            return Ok(0.0);
        }
        if rows.len() <= self.variances.len()
            && let Ok(learning) = self.learning_at_once(rows)
        {
            return Ok(learning.log_density(self.series, self.v));
        }
        let (_, learning) = self.after(rows)?;
        Ok(learning.log_density(self.series, self.v))
    }
}
