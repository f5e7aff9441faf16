//! Least squares by a QR factorisation that also finds collinear columns.

use nalgebra::{DMatrix, DVector};

use super::stats::add_scaled;
use super::vector::dot;

/// A column is collinear when the earlier ones leave less than this share of its length.
const COLLINEAR: f64 = 1e-10;

/// A design matrix factored for least squares.
pub struct LeastSquares {
    basis: Vec<Vec<f64>>,
    /// The upper-triangular R of X = QR.
    pub triangle: DMatrix<f64>,
}

/// A column as the design explains it.
pub struct Regression {
    pub coefficients: Vec<f64>,
    pub residuals: Vec<f64>,
}

impl LeastSquares {
    /// Fails with the index of the first column that the earlier ones explain.
    pub fn new(columns: &[Vec<f64>]) -> Result<Self, usize> {
        let mut factored = Self {
            basis: Vec::new(),
            triangle: DMatrix::zeros(columns.len(), columns.len()),
        };
        for (j, column) in columns.iter().enumerate() {
            let Regression {
                coefficients,
                residuals,
            } = factored.on_basis(column);
            let length = dot(&residuals, &residuals).sqrt();
            if length <= COLLINEAR * dot(column, column).sqrt() {
                return Err(j);
            }
            factored
                .triangle
                .view_mut((0, j), (j, 1))
                .copy_from_slice(&coefficients);
            factored.triangle[(j, j)] = length;
            factored
                .basis
                .push(residuals.iter().map(|value| value / length).collect());
        }
        Ok(factored)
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
        self.triangle.solve_upper_triangular_mut(&mut coefficients);
        Regression {
            coefficients: coefficients.data.into(),
            residuals: on_basis.residuals,
        }
    }
}
