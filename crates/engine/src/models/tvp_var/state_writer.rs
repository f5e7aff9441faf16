//! Conversion of the time-varying VAR's states from the filter's whitened coordinates to a state
//! path in the units of the data.
//!
//! With the upper-triangular whitening matrix R, the filter holds R b for the coefficients b of
//! each equation. The error covariance needs no conversion.

use super::simd_triangular::{SimdRowBuffer, TriangularOperation};
use crate::models::VarLayout;

/// A writer of one period's states into a path, with buffers that it reuses between periods.
pub struct StateWriter<'a> {
    layout: &'a VarLayout,
    /// The whitening matrix R, row-major.
    whitening: &'a [f64],
    row_buffer: SimdRowBuffer,
    /// A buffer for the coefficients in the units of the data.
    coefficients: Vec<f64>,
    /// The period's error covariance, row-major with one row and column for each series. The caller
    /// sets it before each call of `write`.
    pub covariance: Vec<f64>,
}

impl<'a> StateWriter<'a> {
    /// Creates a writer for coefficients whose regressors were whitened by the matrix `whitening`.
    pub fn new(layout: &'a VarLayout, whitening: &'a [f64]) -> Self {
        Self {
            layout,
            whitening,
            row_buffer: SimdRowBuffer::new(layout.column_count()),
            coefficients: Vec::new(),
            covariance: vec![0.0; layout.series_count * layout.series_count],
        }
    }

    /// Writes the states of period `t` into `path`, from the whitened `coefficients` and
    /// `self.covariance`.
    pub fn write(&mut self, coefficients: &[f64], t: usize, path: &mut [f64]) {
        coefficients.clone_into(&mut self.coefficients);
        self.row_buffer.apply(
            &[TriangularOperation::Solve(self.whitening)],
            &mut self.coefficients,
        );
        self.layout
            .write_states(&self.coefficients, &self.covariance, t, path);
    }
}
