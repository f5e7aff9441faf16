//! The affine map x = μ + L z between standardised coordinates z and positions x.
//!
//! L is a lower Cholesky factor, so a z with mean zero and identity covariance gives an x with mean
//! μ and covariance L L'. Functions that take many points take them as `columns`, with one vector
//! for each coordinate.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::numeric::{triangular, vector};
use tractable_core::stats::{add_scaled, dot};

/// A location vector μ and the lower Cholesky factor L of a scale matrix.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ellipse {
    pub centre: Vec<f64>,
    /// The factor L, as a square row-major matrix.
    pub root: Vec<f64>,
    /// The log determinant of L.
    pub log_volume: f64,
}

/// Returns a covariance matrix with its small correlations set to zero and the others shrunk a
/// little. Only the lower triangle is changed.
///
/// For d coordinates and n effective draws, a correlation r is multiplied by max(0, 1 − 2 ln d / (n
/// r²)). The threshold is about the largest correlation in a row of pure noise. With many
/// coordinates, the noise would otherwise cost more than the true correlations gain.
fn without_noise(covariance: &[f64], dimension: usize, draws: f64) -> Vec<f64> {
    let noise = 2.0 * (dimension as f64).ln() / draws;
    let variance = |i: usize| covariance[i * (dimension + 1)];
    let mut shrunk = covariance.to_vec();
    for (i, row) in shrunk.chunks_mut(dimension).enumerate() {
        for (j, entry) in row[..i].iter_mut().enumerate() {
            *entry *= (1.0 - noise * variance(i) * variance(j) / (*entry * *entry)).max(0.0);
        }
    }
    shrunk
}

impl Ellipse {
    fn new(centre: Vec<f64>, root: Vec<f64>) -> Self {
        let diagonal = root.iter().step_by(centre.len() + 1);
        Self {
            log_volume: diagonal.map(|entry| entry.ln()).sum(),
            centre,
            root,
        }
    }
    /// Returns the map with location zero and L equal to `scale` times the identity.
    pub fn standard(dimension: usize, scale: f64) -> Self {
        Self::new(
            vec![0.0; dimension],
            triangular::diagonal(&vec![scale; dimension]),
        )
    }

    /// Returns the map with this `location` and the covariance `axes * axes'`.
    pub fn with_axes(centre: Vec<f64>, axes: &DMatrix<f64>) -> Self {
        // `axes` is stored by column, so reading it by row gives its transpose, and U'U = axes *
        // axes'.
        let upper = triangular::upper_root(axes.as_slice(), centre.len());
        let root = triangular::transposed(&upper, centre.len());
        Self::new(centre, root)
    }

    /// Fits the weighted mean and covariance of the points in `columns`. The covariance is shrunk
    /// towards the identity, which counts as `prior_weight` observations. Returns `None` if it is
    /// still singular.
    pub fn fit(columns: &[Vec<f64>], weights: &[f64], prior: f64) -> Option<Self> {
        let dimension = columns.len();
        let total = vector::sum(weights);
        let mut centre = vec![0.0; dimension];
        let mut covariance = triangular::diagonal(&vec![prior / (total + prior); dimension]);
        let mut weighted = weights.to_vec();
        vector::vectorised(
            #[inline(always)]
            || {
                for (i, row) in covariance.chunks_mut(dimension).enumerate() {
                    let mean = vector::dot(weights, &columns[i]) / total;
                    centre[i] = mean;
                    for ((product, weight), x) in weighted.iter_mut().zip(weights).zip(&columns[i])
                    {
                        *product = weight * (x - mean);
                    }
                    // The weighted deviations sum to zero, so the other factor need not be centred.
                    for (entry, other) in row[..=i].iter_mut().zip(columns) {
                        *entry += vector::dot(&weighted, other) / (total + prior);
                    }
                }
            },
        );
        let root = triangular::cholesky(without_noise(&covariance, dimension, total), dimension)
            .or_else(|_| triangular::cholesky(covariance, dimension));
        let fitted = Self::new(centre, root.ok()?);
        fitted.log_volume.is_finite().then_some(fitted)
    }

    /// Standardises all the points in `columns`, in place.
    pub fn standardise_all(&self, columns: &mut [Vec<f64>]) {
        vector::vectorised(
            #[inline(always)]
            || {
                for (i, row) in self.root.chunks(self.centre.len()).enumerate() {
                    let (earlier, rest) = columns.split_at_mut(i);
                    let own = &mut rest[0];
                    let centre = self.centre[i];
                    let inverse = 1.0 / row[i];
                    for x in own.iter_mut() {
                        *x = (*x - centre) * inverse;
                    }
                    for (other, entry) in earlier.iter().zip(row) {
                        add_scaled(own, -entry * inverse, other);
                    }
                }
            },
        );
    }

    /// Replaces x by z = L⁻¹ (x − μ).
    pub fn standardise(&self, x: &mut [f64]) {
        add_scaled(x, -1.0, &self.centre);
        triangular::lower_solve(&self.root, x);
    }

    /// Replaces z by x = μ + L z.
    pub fn place(&self, z: &mut [f64]) {
        triangular::lower_times(&self.root, z);
        add_scaled(z, 1.0, &self.centre);
    }

    /// Returns the squared Mahalanobis distance of `x` from the location.
    pub fn squared_distance(&self, x: &[f64], scratch: &mut Vec<f64>) -> f64 {
        x.clone_into(scratch);
        self.standardise(scratch);
        dot(scratch, scratch)
    }

    /// Returns the map that applies `inner` first and then `self`.
    pub fn after(&self, inner: &Self) -> Self {
        let dimension = self.centre.len();
        let mut columns = triangular::transposed(&inner.root, dimension);
        for column in columns.chunks_mut(dimension) {
            triangular::lower_times(&self.root, column);
        }
        let mut centre = inner.centre.clone();
        self.place(&mut centre);
        Self::new(centre, triangular::transposed(&columns, dimension))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random;
    use tractable_core::testing::assert_close;

    #[test]
    fn a_fit_keeps_a_true_correlation_and_drops_most_of_the_noise() {
        let mut rng = random::seeded(4);
        let mut columns: Vec<Vec<f64>> = (0..30).map(|_| random::normals(&mut rng, 400)).collect();
        let first = columns[0].clone();
        add_scaled(&mut columns[1], 1.0, &first);
        let fitted = Ellipse::fit(&columns, &[1.0; 400], 0.0).unwrap();
        assert_close(fitted.root[30], 1.0, 4.5 * 0.06, "the true loading");
        let loadings = fitted.root.iter().filter(|&&entry| entry != 0.0).count() - 30;
        assert!(loadings < 20, "{loadings} of 435");
    }
}
