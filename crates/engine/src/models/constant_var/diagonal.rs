//! A Normal-Wishart law whose P is diagonal, and the density that it gives a few more rows.
//!
//! With errors E and F = I + X P X', n rows have the matrix t density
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

/// A pivot of F that is less than this share of its diagonal entry has lost half its digits.
const LEAST_PIVOT_SHARE: f64 = 1e-8;

/// The law. Each row that it takes is an X and then a y.
pub struct Diagonal {
    pub series: usize,
    /// One row per equation.
    pub coefficients: Vec<f64>,
    /// The diagonal of P.
    pub variances: Vec<f64>,
    /// W.
    pub scatter: Vec<f64>,
    pub v: f64,
}

/// What some rows did to a law.
pub struct Learning {
    pub rows: usize,
    /// ln |F|.
    pub log_inflation: f64,
    /// ln |W| before and after.
    pub log_determinants: [f64; 2],
}

impl Learning {
    /// The density of those rows, under a law of this many series with `v` degrees of freedom.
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

/// Of a positive definite matrix of this size.
pub fn log_determinant(matrix: Vec<f64>, size: usize) -> Evaluated<f64> {
    let root = triangular::cholesky(matrix, size)?;
    Ok(2.0
        * root
            .iter()
            .step_by(size + 1)
            .map(|pivot| pivot.ln())
            .sum::<f64>())
}

/// Adds `weight` times the outer product of `vector` to the lower triangle of a matrix.
pub fn add_square(matrix: &mut [f64], weight: f64, vector: &[f64]) {
    for (i, row) in matrix.chunks_exact_mut(vector.len()).enumerate() {
        add_scaled(&mut row[..=i], weight * vector[i], vector);
    }
}

impl Diagonal {
    /// The law after some `rows`, in square-root form, and what they did.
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

    /// What a few rows do, from the factor of their F. That costs the square of their number, where
    /// [`Self::after`] costs the square of the columns'.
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

    /// The log density of some rows, by the cheaper route that keeps its digits.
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
