//! From the filter's coordinates to the states of a path.

use super::bundle::{Bundle, Operation};
use crate::models::Layout;

/// Writes one period's states into a path, in the units of the data.
pub struct StateWriter<'a> {
    layout: &'a Layout,
    whitening: &'a [f64],
    bundle: Bundle,
    coefficients: Vec<f64>,
    /// To be filled before each [`Self::write`].
    pub covariance: Vec<f64>,
}

impl<'a> StateWriter<'a> {
    /// For coefficients on regressors that were whitened by `whitening`.
    pub fn new(layout: &'a Layout, whitening: &'a [f64]) -> Self {
        Self {
            layout,
            whitening,
            bundle: Bundle::new(layout.columns()),
            coefficients: Vec::new(),
            covariance: vec![0.0; layout.series * layout.series],
        }
    }

    /// Puts the states of period `t` in their places.
    pub fn write(&mut self, coefficients: &[f64], t: usize, path: &mut [f64]) {
        coefficients.clone_into(&mut self.coefficients);
        self.bundle
            .apply(&[Operation::Solve(self.whitening)], &mut self.coefficients);
        self.layout
            .write_states(&self.coefficients, &self.covariance, t, path);
    }
}
