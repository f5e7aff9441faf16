//! The names and order of the states of a vector autoregression.

use super::bundle::{Bundle, Operation};
use crate::models::{Layout, Role, State};

impl Layout {
    pub(super) fn states(&self) -> Vec<State> {
        let labels = &self.labels;
        let mut states = Vec::new();
        for label in labels {
            states.extend(
                self.terms
                    .iter()
                    .map(|term| State::new(format!("coef[{label},{term}]"), Role::Coefficient)),
            );
        }
        for (i, j) in self.pairs(0) {
            states.push(State::new(
                format!("covariance[{},{}]", labels[i], labels[j]),
                Role::Covariance,
            ));
        }
        states.extend(
            labels
                .iter()
                .map(|label| State::new(format!("sd[{label}]"), Role::Volatility)),
        );
        for (i, j) in self.pairs(1) {
            states.push(State::new(
                format!("correlation[{},{}]", labels[i], labels[j]),
                Role::Correlation,
            ));
        }
        states
    }
}

/// Writes one period's states into a path, in the units of the data.
pub struct StateWriter<'a> {
    layout: &'a Layout,
    whitening: &'a [f64],
    periods: usize,
    bundle: Bundle,
    coefficients: Vec<f64>,
    /// To be filled before each [`Self::write`].
    pub covariance: Vec<f64>,
}

impl<'a> StateWriter<'a> {
    /// For a path of `periods`, from coefficients on regressors that were whitened by `whitening`.
    pub fn new(layout: &'a Layout, whitening: &'a [f64], periods: usize) -> Self {
        Self {
            layout,
            whitening,
            periods,
            bundle: Bundle::new(layout.columns()),
            coefficients: Vec::new(),
            covariance: vec![0.0; layout.series * layout.series],
        }
    }

    /// Puts the states of period `t` in their places.
    pub fn write(&mut self, coefficients: &[f64], t: usize, path: &mut [f64]) {
        let mut at = t;
        let mut put = |value: f64| {
            path[at] = value;
            at += self.periods;
        };
        coefficients.clone_into(&mut self.coefficients);
        self.bundle
            .apply(&[Operation::Solve(self.whitening)], &mut self.coefficients);
        for &value in &self.coefficients {
            put(value);
        }
        let entry = |i: usize, j: usize| self.covariance[i * self.layout.series + j];
        for (i, j) in self.layout.pairs(0) {
            put(entry(i, j));
        }
        for i in 0..self.layout.series {
            put(entry(i, i).sqrt());
        }
        for (i, j) in self.layout.pairs(1) {
            put(entry(i, j) / (entry(i, i) * entry(j, j)).sqrt());
        }
    }
}
