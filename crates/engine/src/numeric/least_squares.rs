//! Least squares by a QR factorisation that also finds collinear columns.

use nalgebra::{DMatrix, DVector};

use super::vector::dot;
use tractable_core::stats::add_scaled;

/// A column is collinear when the earlier ones leave less than this share of its length.
const COLLINEAR: f64 = 1e-10;

/// A design matrix factored for least squares.
pub struct LeastSquares {
    basis: Vec<Vec<f64>>,
    /// The upper-triangular R of X = QR. The row of a skipped column is zero.
    pub triangle: DMatrix<f64>,
    /// The columns that the earlier ones explain, whose coefficients are zero.
    pub skipped: Vec<usize>,
}

/// A column as the design explains it.
pub struct Regression {
    pub coefficients: Vec<f64>,
    pub residuals: Vec<f64>,
}

impl LeastSquares {
    /// Fails with the index of the first column that the earlier ones explain.
    pub fn new(columns: &[Vec<f64>]) -> Result<Self, usize> {
        let factored = Self::skipping_collinear(columns);
        match factored.skipped.first() {
            Some(&column) => Err(column),
            None => Ok(factored),
        }
    }

    /// Leaves out of the fit each column that the earlier ones explain.
    pub fn skipping_collinear(columns: &[Vec<f64>]) -> Self {
        let mut factored = Self {
            basis: Vec::new(),
            triangle: DMatrix::zeros(columns.len(), columns.len()),
            skipped: Vec::new(),
        };
        for (j, column) in columns.iter().enumerate() {
            let Regression {
                coefficients,
                residuals,
            } = factored.on_basis(column);
            factored
                .triangle
                .view_mut((0, j), (j, 1))
                .copy_from_slice(&coefficients);
            let length = dot(&residuals, &residuals).sqrt();
            if length <= COLLINEAR * dot(column, column).sqrt() {
                factored.skipped.push(j);
                factored.basis.push(vec![0.0; column.len()]);
                continue;
            }
            factored.triangle[(j, j)] = length;
            factored
                .basis
                .push(residuals.iter().map(|value| value / length).collect());
        }
        factored
    }

    /// Gram-Schmidt, run twice so that columns with large means stay orthogonal.
    fn on_basis(&self, column: &[f64]) -> Regression {
        let mut coefficients = vec![0.0; self.basis.len()];
        let mut residuals = column.to_vec();
        for _ in 0..2 {
            for (coefficient, direction) in coefficients.iter_mut().zip(&self.basis) {
                let part = dot(direction, &residuals);
                *coefficient += part;
                add_scaled(&mut residuals, -part, direction);
            }
        }
        Regression {
            coefficients,
            residuals,
        }
    }

    /// Regresses `y` on the columns.
    pub fn solve(&self, y: &[f64]) -> Regression {
        let on_basis = self.on_basis(y);
        let mut coefficients = DVector::from_vec(on_basis.coefficients);
        // A skipped column's equation reads 0 = 0, and a pivot of one makes its coefficient zero.
        let mut triangle = self.triangle.clone();
        for &column in &self.skipped {
            triangle[(column, column)] = 1.0;
        }
        triangle.solve_upper_triangular_mut(&mut coefficients);
        Regression {
            coefficients: coefficients.data.into(),
            residuals: on_basis.residuals,
        }
    }
}
