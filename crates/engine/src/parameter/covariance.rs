//! The unconstrained parameterisation of a covariance matrix by its variances and partial
//! correlations (Lewandowski, Kurowicka and Joe 2009), with its LKJ and inverse Wishart priors.
//!
//! Each entry below the diagonal has a coordinate u, and tanh(u) is the partial correlation of its
//! row and column given the variables before the column. Any values of u give a positive definite
//! matrix. Under an LKJ(eta) prior on d variables, the partial correlations are independent:
//!
//! ```text
//! (1 + tanh u) / 2 ~ Beta(a, a),      a = eta − 1 + (d − column) / 2
//! ```
//!
//! Columns are counted from zero. The variances are ordinary positive parameters, which
//! `ParameterSpace` transforms.

use std::f64::consts::{LN_2, PI};

use tractable_core::error::Evaluated;
use tractable_core::stats::dot;

use super::Prior;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_beta, ln_gamma};
use crate::numeric::triangular;

/// A free covariance matrix within the parameter vector `theta`, which lists its lower triangle row
/// by row.
#[derive(Clone)]
pub struct CovarianceBlock {
    /// The index in `theta` of the matrix's first entry.
    pub first_index: usize,
    /// The number of rows of the matrix.
    pub size: usize,
    /// The prior of the matrix: LKJ for its correlations, or inverse Wishart for the whole of it.
    pub prior: Prior,
}

/// Draws a lower-triangular L for which L L' is Wishart(`df`, I), by Bartlett's decomposition. The
/// result is row-major, `size` x `size`.
pub fn draw_wishart_root(rng: &mut Rng, df: f64, size: usize) -> Vec<f64> {
    let entry = |index: usize| match (index / size, index % size) {
        (i, j) if i == j => (2.0 * random::gamma(rng, (df - i as f64) / 2.0)).sqrt(),
        (i, j) if i > j => random::normal(rng),
        _ => 0.0,
    };
    (0..size * size).map(entry).collect()
}

impl CovarianceBlock {
    /// Returns the index in `theta` of an entry on or below the diagonal.
    fn index(&self, row: usize, column: usize) -> usize {
        self.first_index + row * (row + 1) / 2 + column
    }

    /// Returns the (row, column) of each entry below the diagonal, row by row.
    fn below_diagonal(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        (0..self.size).flat_map(|row| (0..row).map(move |column| (row, column)))
    }

    /// Returns the diagonal entry of the inverse Wishart scale matrix in this `row`. The last of
    /// the `scales` also serves for any later rows.
    fn scale_entry(scales: &[f64], row: usize) -> f64 {
        scales[row.min(scales.len() - 1)]
    }

    /// Replaces the unconstrained coordinates below the diagonal in `theta` by covariances. The
    /// variances must already be in place.
    ///
    /// Returns the log prior density of those coordinates, including the Jacobian. For an inverse
    /// Wishart prior, it also includes the density of the variances.
    pub fn constrain(&self, theta: &mut [f64]) -> f64 {
        let size = self.size;
        let dimension = self.size as f64;
        // `root` is the lower Cholesky factor. Along a row, each partial correlation tanh u takes
        // its share of the standard deviation that remains, and leaves √(1 − tanh² u) = 1 / cosh u
        // of it.
        let mut root = vec![0.0; size * size];
        let mut log_density = 0.0;
        for row in 0..size {
            let mut remaining_sd = theta[self.index(row, row)].sqrt();
            for column in 0..row {
                let u = theta[self.index(row, column)];
                root[row * size + column] = remaining_sd * u.tanh();
                remaining_sd /= u.cosh();
                // This is the beta shape under LKJ(1), which is uniform over correlation matrices.
                let uniform_shape = (dimension - column as f64) / 2.0;
                log_density += match self.prior {
                    Prior::Lkj { eta } => {
                        let shape = eta - 1.0 + uniform_shape;
                        -2.0 * shape * u.cosh().ln()
                            - (2.0 * shape - 1.0) * LN_2
                            - ln_beta(shape, shape)
                    }
                    // Under an inverse Wishart prior, this is only the log Jacobian of the map from
                    // u to the correlations.
                    _ => -2.0 * uniform_shape * u.cosh().ln(),
                };
            }
            root[row * size + row] = remaining_sd;
        }
        for (row, column) in self.below_diagonal() {
            theta[self.index(row, column)] =
                dot(&root[row * size..][..size], &root[column * size..][..size]);
        }
        match self.prior {
            Prior::InverseWishart { df, ref scales } => {
                self.add_inverse_wishart_log_density(log_density, df, scales, &root, theta)
            }
            _ => log_density,
        }
    }

    /// Returns `log_density` plus the inverse Wishart log density of the matrix whose lower
    /// Cholesky factor is `root`, plus the log Jacobian of the map from correlations to
    /// covariances. For a matrix Σ of size d and the scale matrix S, the density and the Jacobian
    /// are
    ///
    /// ```text
    /// |S|^(df/2) |Σ|^(−(df+d+1)/2) exp(−tr(S Σ⁻¹) / 2) / (2^(df d/2) Γ_d(df/2))
    /// Π_i Σ_ii^((d−1)/2)
    /// ```
    fn add_inverse_wishart_log_density(
        &self,
        mut log_density: f64,
        df: f64,
        scales: &[f64],
        root: &[f64],
        theta: &[f64],
    ) -> f64 {
        let dimension = self.size as f64;
        log_density -= df * dimension / 2.0 * LN_2 + dimension * (dimension - 1.0) / 4.0 * PI.ln();
        for row in 0..self.size {
            let mut column: Vec<f64> = (0..self.size).map(|i| f64::from(i == row)).collect();
            triangular::lower_solve(root, &mut column);
            let scale = Self::scale_entry(scales, row);
            log_density += df / 2.0 * scale.ln()
                - ln_gamma((df - row as f64) / 2.0)
                - scale * dot(&column, &column) / 2.0
                - (df + dimension + 1.0) * root[row * self.size + row].ln()
                + (dimension - 1.0) / 2.0 * theta[self.index(row, row)].ln();
        }
        log_density
    }

    /// Replaces the covariances below the diagonal in `theta` by their unconstrained coordinates,
    /// which inverts `constrain`. It fails if the matrix has a negative eigenvalue.
    pub fn unconstrain(&self, theta: &mut [f64]) -> Evaluated<()> {
        let root = triangular::cholesky(
            triangular::unpack_symmetric(&theta[self.first_index..], self.size),
            self.size,
        )?;
        for (row, column) in self.below_diagonal() {
            let row_tail = &root[row * self.size..][column..=row];
            theta[self.index(row, column)] = (row_tail[0] / dot(row_tail, row_tail).sqrt()).atanh();
        }
        Ok(())
    }

    /// Draws the matrix from its prior into `theta`. An LKJ prior draws only the correlations, so
    /// the variances must already be in place.
    pub fn draw(&self, theta: &mut [f64], rng: &mut Rng) {
        match self.prior {
            Prior::InverseWishart { df, ref scales } => {
                // With L L' drawn from Wishart(df, I), the matrix is B'B for B = L⁻¹ √S, where S is
                // the diagonal scale matrix.
                let root = draw_wishart_root(rng, df, self.size);
                let column = |j: usize| {
                    let mut column = vec![0.0; self.size];
                    column[j] = Self::scale_entry(scales, j).sqrt();
                    triangular::lower_solve(&root, &mut column);
                    column
                };
                let columns: Vec<_> = (0..self.size).map(column).collect();
                for (row, column) in self.below_diagonal().chain((0..self.size).map(|i| (i, i))) {
                    theta[self.index(row, column)] = dot(&columns[row], &columns[column]);
                }
            }
            Prior::Lkj { eta } => {
                for (row, column) in self.below_diagonal() {
                    let shape = eta - 1.0 + (self.size - column) as f64 / 2.0;
                    theta[self.index(row, column)] =
                        (2.0 * random::beta(rng, shape, shape) - 1.0).atanh();
                }
                self.constrain(theta);
            }
            // A matrix of one row has a scalar prior, from which its variance is already drawn.
            _ => {}
        }
    }
}
