//! Covariance matrices as variances and partial correlations (Lewandowski, Kurowicka and Joe 2009).

use std::f64::consts::{LN_2, PI};

use super::Prior;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_beta, ln_gamma};
use crate::numeric::triangular;
use tractable_core::error::Evaluated;
use tractable_core::stats::dot;

/// A free covariance matrix whose lower triangle starts at `first` in the parameter vector.
#[derive(Clone)]
pub struct Covariance {
    pub first: usize,
    pub size: usize,
    pub prior: Prior,
}

/// The lower-triangular L for which L L' is Wishart(`df`, I), by Bartlett's decomposition.
pub fn draw_wishart_root(rng: &mut Rng, df: f64, size: usize) -> Vec<f64> {
    let entry = |at: usize| match (at / size, at % size) {
        (i, j) if i == j => (2.0 * random::gamma(rng, (df - i as f64) / 2.0)).sqrt(),
        (i, j) if i > j => random::normal(rng),
        _ => 0.0,
    };
    (0..size * size).map(entry).collect()
}

impl Covariance {
    fn at(&self, row: usize, column: usize) -> usize {
        self.first + row * (row + 1) / 2 + column
    }

    fn below_diagonal(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        (0..self.size).flat_map(|row| (0..row).map(move |column| (row, column)))
    }

    fn scale(scales: &[f64], row: usize) -> f64 {
        scales[row.min(scales.len() - 1)]
    }

    /// Turns the unconstrained values that stand below the diagonal into covariances.
    ///
    /// Returns their log prior on the unconstrained scale, which for an inverse Wishart includes
    /// the density of the variances.
    pub fn constrain(&self, theta: &mut [f64]) -> f64 {
        let size = self.size;
        let dimension = self.size as f64;
        let mut root = vec![0.0; size * size];
        let mut log_density = 0.0;
        for row in 0..size {
            let mut rest = theta[self.at(row, row)].sqrt();
            for column in 0..row {
                let u = theta[self.at(row, column)];
                root[row * size + column] = rest * u.tanh();
                rest /= u.cosh();
                let flat = (dimension - column as f64) / 2.0;
                log_density += match self.prior {
                    Prior::Lkj { eta } => {
                        let shape = eta - 1.0 + flat;
                        -2.0 * shape * u.cosh().ln()
                            - (2.0 * shape - 1.0) * LN_2
                            - ln_beta(shape, shape)
                    }
                    _ => -2.0 * flat * u.cosh().ln(),
                };
            }
            root[row * size + row] = rest;
        }
        for (row, column) in self.below_diagonal() {
            theta[self.at(row, column)] =
                dot(&root[row * size..][..size], &root[column * size..][..size]);
        }
        match self.prior {
            Prior::InverseWishart { df, ref scales } => {
                self.with_inverse_wishart(log_density, df, scales, &root, theta)
            }
            _ => log_density,
        }
    }

    /// Adds the inverse Wishart density of the matrix whose lower factor is `root`, and the part of
    /// the Jacobian that the variances give.
    fn with_inverse_wishart(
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
            let scale = Self::scale(scales, row);
            log_density += df / 2.0 * scale.ln()
                - ln_gamma((df - row as f64) / 2.0)
                - scale * dot(&column, &column) / 2.0
                - (df + dimension + 1.0) * root[row * self.size + row].ln()
                + (dimension - 1.0) / 2.0 * theta[self.at(row, row)].ln();
        }
        log_density
    }

    /// The inverse of [`Self::constrain`].
    pub fn unconstrain(&self, theta: &mut [f64]) -> Evaluated<()> {
        let root = triangular::cholesky(
            triangular::unpacked(&theta[self.first..], self.size),
            self.size,
        )?;
        for (row, column) in self.below_diagonal() {
            let rest = &root[row * self.size..][column..=row];
            theta[self.at(row, column)] = (rest[0] / dot(rest, rest).sqrt()).atanh();
        }
        Ok(())
    }

    /// Draws the matrix from its prior. Under an LKJ prior the variances are already in place.
    pub fn draw(&self, theta: &mut [f64], rng: &mut Rng) {
        match self.prior {
            Prior::InverseWishart { df, ref scales } => {
                let root = draw_wishart_root(rng, df, self.size);
                let column = |j: usize| {
                    let mut column = vec![0.0; self.size];
                    column[j] = Self::scale(scales, j).sqrt();
                    triangular::lower_solve(&root, &mut column);
                    column
                };
                let columns: Vec<_> = (0..self.size).map(column).collect();
                for (row, column) in self.below_diagonal().chain((0..self.size).map(|i| (i, i))) {
                    theta[self.at(row, column)] = dot(&columns[row], &columns[column]);
                }
            }
            Prior::Lkj { eta } => {
                for (row, column) in self.below_diagonal() {
                    let shape = eta - 1.0 + (self.size - column) as f64 / 2.0;
                    theta[self.at(row, column)] =
                        (2.0 * random::beta(rng, shape, shape) - 1.0).atanh();
                }
                self.constrain(theta);
            }
            _ => {}
        }
    }
}
