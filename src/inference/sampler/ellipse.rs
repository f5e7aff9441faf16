//! A centre and a covariance, as a map from standard coordinates.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::numeric::stats::{add_scaled, dot};
use crate::numeric::triangular;

/// A centre and the lower Cholesky factor of a covariance.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ellipse {
    pub centre: Vec<f64>,
    pub root: Vec<f64>,
}

impl Ellipse {
    /// A sphere of radius `scale` around the origin.
    pub fn standard(dimension: usize, scale: f64) -> Self {
        Self {
            centre: vec![0.0; dimension],
            root: triangular::diagonal(&vec![scale; dimension]),
        }
    }

    /// The ellipse whose covariance is `axes * axes'`.
    pub fn with_axes(centre: Vec<f64>, axes: &DMatrix<f64>) -> Self {
        // Columns of `axes` are rows of its storage, so this root has U'U = axes * axes'.
        let upper = triangular::upper_root(axes.as_slice(), centre.len());
        Self {
            root: triangular::transposed(&upper, centre.len()),
            centre,
        }
    }

    /// Weighted moments, with the covariance drawn towards the identity by `prior` observations.
    /// `None` if it is singular all the same.
    pub fn fit(points: &[Vec<f64>], weights: &[f64], prior: f64) -> Option<Self> {
        let dimension = points.first()?.len();
        let total: f64 = weights.iter().sum();
        let mut centre = vec![0.0; dimension];
        for (point, weight) in points.iter().zip(weights) {
            add_scaled(&mut centre, weight / total, point);
        }
        let mut covariance = triangular::diagonal(&vec![prior / (total + prior); dimension]);
        let mut offset = centre.clone();
        for (point, weight) in points.iter().zip(weights) {
            offset.copy_from_slice(point);
            add_scaled(&mut offset, -1.0, &centre);
            for (i, row) in covariance.chunks_mut(dimension).enumerate() {
                add_scaled(
                    &mut row[..=i],
                    weight * offset[i] / (total + prior),
                    &offset,
                );
            }
        }
        let fitted = Self {
            centre,
            root: triangular::cholesky(covariance, dimension).ok()?,
        };
        fitted.log_volume().is_finite().then_some(fitted)
    }

    /// The log determinant of the root.
    pub fn log_volume(&self) -> f64 {
        self.root
            .iter()
            .step_by(self.centre.len() + 1)
            .map(|entry| entry.ln())
            .sum()
    }

    /// Takes `x` to standard coordinates.
    pub fn standardise(&self, x: &mut [f64]) {
        add_scaled(x, -1.0, &self.centre);
        triangular::lower_solve(&self.root, x);
    }

    /// Takes `z` back from them.
    pub fn place(&self, z: &mut [f64]) {
        triangular::lower_times(&self.root, z);
        add_scaled(z, 1.0, &self.centre);
    }

    /// The squared Mahalanobis distance from the centre.
    pub fn squared_distance(&self, x: &[f64], scratch: &mut Vec<f64>) -> f64 {
        x.clone_into(scratch);
        self.standardise(scratch);
        dot(scratch, scratch)
    }

    /// The ellipse that places by `inner` and then by `self`.
    pub fn after(&self, inner: &Self) -> Self {
        let dimension = self.centre.len();
        let mut columns = triangular::transposed(&inner.root, dimension);
        for column in columns.chunks_mut(dimension) {
            triangular::lower_times(&self.root, column);
        }
        let mut centre = inner.centre.clone();
        self.place(&mut centre);
        Self {
            centre,
            root: triangular::transposed(&columns, dimension),
        }
    }
}
