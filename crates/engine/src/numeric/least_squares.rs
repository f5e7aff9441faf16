//! Linear least squares by a Gram-Schmidt QR factorisation, which also detects collinear columns.

use nalgebra::{DMatrix, DVector};
use tractable_core::stats::add_scaled;

use super::vector::dot;

/// The tolerance for collinearity. A column is collinear if its residual from the earlier columns
/// is no longer than this fraction of its own length.
const COLLINEARITY_TOLERANCE: f64 = 1e-10;

/// The factorisation X = QR of a design matrix X, from which any number of regressions on X can be
/// solved.
pub struct LeastSquares {
    /// The orthonormal columns of Q. The one for a collinear column of X is zero.
    basis: Vec<Vec<f64>>,
    /// The upper-triangular factor R. The row of a collinear column is zero.
    pub r_factor: DMatrix<f64>,
    /// The indices of the columns that are linear combinations of earlier ones. Their coefficients
    /// are set to zero.
    pub collinear_columns: Vec<usize>,
}

/// The coefficients and the residuals of one least-squares regression.
pub struct Regression {
    pub coefficients: Vec<f64>,
    pub residuals: Vec<f64>,
}

impl LeastSquares {
    /// Factors the design matrix with these `columns`. Fails with the index of the first column
    /// that is a linear combination of earlier ones.
    pub fn new(columns: &[Vec<f64>]) -> Result<Self, usize> {
        let factored = Self::skipping_collinear(columns);
        match factored.collinear_columns.first() {
            Some(&column) => Err(column),
            None => Ok(factored),
        }
    }

    /// Factors the design matrix with these `columns`, leaving out of the fit each one that is a
    /// linear combination of earlier ones.
    pub fn skipping_collinear(columns: &[Vec<f64>]) -> Self {
        let mut factored = Self {
            basis: Vec::new(),
            r_factor: DMatrix::zeros(columns.len(), columns.len()),
            collinear_columns: Vec::new(),
        };
        for (j, column) in columns.iter().enumerate() {
            let Regression {
                coefficients,
                residuals,
            } = factored.project_on_basis(column);
            factored
                .r_factor
                .view_mut((0, j), (j, 1))
                .copy_from_slice(&coefficients);
            let length = dot(&residuals, &residuals).sqrt();
            if length <= COLLINEARITY_TOLERANCE * dot(column, column).sqrt() {
                factored.collinear_columns.push(j);
                factored.basis.push(vec![0.0; column.len()]);
                continue;
            }
            factored.r_factor[(j, j)] = length;
            factored
                .basis
                .push(residuals.iter().map(|value| value / length).collect());
        }
        factored
    }

    /// Regresses `column` on the orthonormal basis by Gram-Schmidt. The sweep is run twice, so that
    /// columns with large means stay orthogonal.
    fn project_on_basis(&self, column: &[f64]) -> Regression {
        let mut coefficients = vec![0.0; self.basis.len()];
        let mut residuals = column.to_vec();
        for _ in 0..2 {
            for (coefficient, direction) in coefficients.iter_mut().zip(&self.basis) {
                let projection = dot(direction, &residuals);
                *coefficient += projection;
                add_scaled(&mut residuals, -projection, direction);
            }
        }
        Regression {
            coefficients,
            residuals,
        }
    }

    /// Regresses `y` on the columns of the design matrix.
    pub fn solve(&self, y: &[f64]) -> Regression {
        let projection = self.project_on_basis(y);
        let mut coefficients = DVector::from_vec(projection.coefficients);
        // A collinear column's equation reads 0 = 0, and a pivot of one makes its coefficient zero.
        let mut r_factor = self.r_factor.clone();
        for &column in &self.collinear_columns {
            r_factor[(column, column)] = 1.0;
        }
        r_factor.solve_upper_triangular_mut(&mut coefficients);
        Regression {
            coefficients: coefficients.data.into(),
            residuals: projection.residuals,
        }
    }
}
