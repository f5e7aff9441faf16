//! The affine map x = μ + L z between standardised coordinates z and positions x.
//!
//! L is a lower Cholesky factor, so a z with mean zero and identity covariance gives an x with mean
//! μ and covariance L L'. Functions that take many points take them as `columns`, with one vector
//! for each coordinate.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};
use tractable_core::stats::{add_scaled, dot};

use crate::numeric::{triangular, vector};

/// A location vector μ and the lower Cholesky factor L of a scale matrix.
#[derive(Clone, Serialize, Deserialize)]
pub struct LocationScale {
    #[serde(rename = "centre")]
    pub location: Vec<f64>,
    /// The factor L, as a square row-major matrix.
    #[serde(rename = "root")]
    pub cholesky: Vec<f64>,
    /// The log determinant of L.
    #[serde(rename = "log_volume")]
    pub log_determinant: f64,
}

/// Returns a covariance matrix with its small correlations set to zero and the others shrunk a
/// little. Only the lower triangle is changed.
///
/// For d coordinates and n effective draws, a correlation r is multiplied by max(0, 1 − 2 ln d / (n
/// r²)). The threshold is about the largest correlation in a row of pure noise. With many
/// coordinates, the noise would otherwise cost more than the true correlations gain.
fn threshold_correlations(covariance: &[f64], dimension: usize, effective_size: f64) -> Vec<f64> {
    let squared_threshold = 2.0 * (dimension as f64).ln() / effective_size;
    let variance = |i: usize| covariance[i * (dimension + 1)];
    let mut shrunk = covariance.to_vec();
    for (i, row) in shrunk.chunks_mut(dimension).enumerate() {
        for (j, entry) in row[..i].iter_mut().enumerate() {
            *entry *=
                (1.0 - squared_threshold * variance(i) * variance(j) / (*entry * *entry)).max(0.0);
        }
    }
    shrunk
}

impl LocationScale {
    fn new(location: Vec<f64>, cholesky: Vec<f64>) -> Self {
        let diagonal = cholesky.iter().step_by(location.len() + 1);
        Self {
            log_determinant: diagonal.map(|entry| entry.ln()).sum(),
            location,
            cholesky,
        }
    }
    /// Returns the map with location zero and L equal to `scale` times the identity.
    pub fn isotropic(dimension: usize, scale: f64) -> Self {
        Self::new(
            vec![0.0; dimension],
            triangular::diagonal(&vec![scale; dimension]),
        )
    }

    /// Returns the map with this `location` and the covariance `axes * axes'`.
    pub fn from_axes(location: Vec<f64>, axes: &DMatrix<f64>) -> Self {
        // `axes` is stored by column, so reading it by row gives its transpose, and U'U = axes *
        // axes'.
        let upper = triangular::upper_factor(axes.as_slice(), location.len());
        let cholesky = triangular::transposed(&upper, location.len());
        Self::new(location, cholesky)
    }

    /// Fits the weighted mean and covariance of the points in `columns`. The covariance is shrunk
    /// towards the identity, which counts as `prior_weight` observations. Correlations that could
    /// be noise are then removed, with the sum of the `weights` as the effective sample size,
    /// unless that leaves no Cholesky factor. Returns `None` if the covariance is still singular.
    pub fn fit(columns: &[Vec<f64>], weights: &[f64], prior_weight: f64) -> Option<Self> {
        let dimension = columns.len();
        let total_weight = vector::sum(weights);
        let mut location = vec![0.0; dimension];
        let mut covariance = triangular::diagonal(&vec![
            prior_weight
                / (total_weight + prior_weight);
            dimension
        ]);
        let mut weighted = weights.to_vec();
        vector::vectorised(
            #[inline(always)]
            || {
                for (i, row) in covariance.chunks_mut(dimension).enumerate() {
                    let mean = vector::dot(weights, &columns[i]) / total_weight;
                    location[i] = mean;
                    for ((product, weight), x) in weighted.iter_mut().zip(weights).zip(&columns[i])
                    {
                        *product = weight * (x - mean);
                    }
                    // The weighted deviations sum to zero, so the other factor need not be centred.
                    for (entry, other) in row[..=i].iter_mut().zip(columns) {
                        *entry += vector::dot(&weighted, other) / (total_weight + prior_weight);
                    }
                }
            },
        );
        let cholesky = triangular::cholesky(
            threshold_correlations(&covariance, dimension, total_weight),
            dimension,
        )
        .or_else(|_| triangular::cholesky(covariance, dimension));
        let fitted = Self::new(location, cholesky.ok()?);
        fitted.log_determinant.is_finite().then_some(fitted)
    }

    /// Standardises all the points in `columns`, in place.
    pub fn standardise_all(&self, columns: &mut [Vec<f64>]) {
        vector::vectorised(
            #[inline(always)]
            || {
                for (i, row) in self.cholesky.chunks(self.location.len()).enumerate() {
                    let (earlier, rest) = columns.split_at_mut(i);
                    let column = &mut rest[0];
                    let location = self.location[i];
                    let inverse = 1.0 / row[i];
                    for x in column.iter_mut() {
                        *x = (*x - location) * inverse;
                    }
                    for (other, entry) in earlier.iter().zip(row) {
                        add_scaled(column, -entry * inverse, other);
                    }
                }
            },
        );
    }

    /// Replaces x by z = L⁻¹ (x − μ).
    pub fn standardise(&self, x: &mut [f64]) {
        add_scaled(x, -1.0, &self.location);
        triangular::lower_solve(&self.cholesky, x);
    }

    /// Replaces z by x = μ + L z.
    pub fn unstandardise(&self, z: &mut [f64]) {
        triangular::lower_times(&self.cholesky, z);
        add_scaled(z, 1.0, &self.location);
    }

    /// Returns the squared Mahalanobis distance of `x` from the location.
    pub fn squared_distance(&self, x: &[f64], scratch: &mut Vec<f64>) -> f64 {
        x.clone_into(scratch);
        self.standardise(scratch);
        dot(scratch, scratch)
    }

    /// Returns the map that applies `inner` first and then `self`.
    pub fn compose(&self, inner: &Self) -> Self {
        let dimension = self.location.len();
        let mut columns = triangular::transposed(&inner.cholesky, dimension);
        for column in columns.chunks_mut(dimension) {
            triangular::lower_times(&self.cholesky, column);
        }
        let mut location = inner.location.clone();
        self.unstandardise(&mut location);
        Self::new(location, triangular::transposed(&columns, dimension))
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::random;

    #[test]
    fn a_fit_keeps_a_true_correlation_and_drops_most_of_the_noise() {
        let mut rng = random::seeded(4);
        // There are 400 points in 30 coordinates, all independent except that the first is added to
        // the second.
        let mut columns: Vec<Vec<f64>> = (0..30).map(|_| random::normals(&mut rng, 400)).collect();
        let first = columns[0].clone();
        add_scaled(&mut columns[1], 1.0, &first);
        let fitted = LocationScale::fit(&columns, &[1.0; 400], 0.0).unwrap();
        // Entry 30 of L is row 1, column 0. Its standard error is √(1.5 / 400), or about 0.06.
        assert_close(fitted.cholesky[30], 1.0, 4.5 * 0.06, "the true loading");
        // Count the non-zero entries among the 435 below the diagonal.
        let loadings = fitted
            .cholesky
            .iter()
            .filter(|&&entry| entry != 0.0)
            .count()
            - 30;
        assert!(loadings < 20, "{loadings} of 435");
    }
}
