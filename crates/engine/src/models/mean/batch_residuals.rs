//! The residuals e_t = y_t − x_t'b of the mean equation for a SIMD batch, in which each lane (one
//! slot of a vector) has its own coefficients b.

use pulp::Simd;
use tractable_core::stats::{self, add_scaled, dot};

use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of periods whose residuals are computed at a time. A chunk fits in the L1 cache.
pub const CHUNK_PERIODS: usize = 128;

/// The mean squared residual as a function of the coefficients b, which needs no pass over the
/// data.
///
/// ```text
/// mean e² = minimum + d' cross_products d,   d = b − least_squares_coefficients
/// ```
pub struct MeanSquareQuadratic {
    pub least_squares_coefficients: Vec<f64>,
    /// The mean squared residual at the least-squares coefficients.
    pub minimum: f64,
    /// The matrix X'X / n over the observed periods, row-major k x k.
    pub cross_products: Vec<f64>,
}

/// The mean equation with one vector of coefficients for each lane. It computes the residuals on
/// demand.
pub struct BatchResiduals<'a> {
    /// The observation in each modelled period, or NaN where the period has no residual.
    pub(super) y: &'a [f64],
    /// The design matrix: for each term of the equation, its value in each period.
    pub(super) columns: &'a [Vec<f64>],
    pub(super) mean_square_quadratic: &'a MeanSquareQuadratic,
    /// For each lane, the coefficient of each term.
    pub(super) coefficients: Vec<&'a [f64]>,
    /// For each lane, the factor by which the variance's regressors multiply the s.d. in each
    /// period. The residuals are divided by it. It is empty if the variance has no regressors.
    pub(super) sd_factors: Vec<Vec<f64>>,
    /// Whether each period has a residual.
    pub observed: &'a [bool],
    /// The number of periods that have a residual.
    pub observation_count: usize,
    /// The variance of a typical period, estimated from the median squared least-squares residual.
    pub robust_variance: f64,
}

/// Overwrites `e` with `y` minus the fitted values. A residual is NaN where `y` is.
pub fn write_residuals(y: &[f64], columns: &[Vec<f64>], coefficients: &[f64], e: &mut Vec<f64>) {
    y.clone_into(e);
    vector::vectorised(
        #[inline(always)]
        || {
            for (column, coefficient) in columns.iter().zip(coefficients) {
                add_scaled(e, -coefficient, column);
            }
        },
    );
}

impl BatchResiduals<'_> {
    /// Overwrites `e` with the residuals of one lane, divided by any s.d. factors.
    pub fn write_lane(&self, lane: usize, e: &mut Vec<f64>) {
        write_residuals(self.y, self.columns, self.coefficients[lane], e);
        for (e, sd_factor) in e
            .iter_mut()
            .zip(self.sd_factors.get(lane).into_iter().flatten())
        {
            *e /= sd_factor;
        }
    }

    /// Returns the mean squared residual of one lane. This needs a pass over the data only if the
    /// residuals are divided by s.d. factors.
    pub fn mean_square(&self, lane: usize) -> f64 {
        if !self.sd_factors.is_empty() {
            let mut e = Vec::new();
            self.write_lane(lane, &mut e);
            return stats::mean_square(&stats::non_missing(&e));
        }
        let MeanSquareQuadratic {
            least_squares_coefficients,
            minimum,
            cross_products,
        } = self.mean_square_quadratic;
        let mut deviation = self.coefficients[lane].to_vec();
        add_scaled(&mut deviation, -1.0, least_squares_coefficients);
        // An equation may have no terms, and `chunks` does not accept a size of zero.
        let rows = cross_products
            .chunks(deviation.len().max(1))
            .zip(&deviation);
        minimum
            + rows
                .map(|(row, row_deviation)| row_deviation * dot(row, &deviation))
                .sum::<f64>()
    }

    /// Returns one SIMD vector for each term, which holds minus that term's coefficient in each
    /// lane.
    #[inline(always)]
    pub fn negated_coefficients<S: Simd>(&self) -> Vec<S::f64s> {
        let lanes = self.coefficients.len();
        (0..self.columns.len())
            .map(|term| f64::from_lanes::<S>(lanes, |lane| -self.coefficients[lane][term]))
            .collect()
    }

    /// Fills `chunk` with the residuals of all lanes, one vector for each period from
    /// `first_period` on. `negated_coefficients` comes from the method of that name.
    #[inline(always)]
    pub fn write_chunk<S: Simd>(
        &self,
        simd: S,
        negated_coefficients: &[S::f64s],
        first_period: usize,
        chunk: &mut [S::f64s],
    ) {
        for (e, &y) in chunk.iter_mut().zip(&self.y[first_period..]) {
            *e = simd.splat_f64s(y);
        }
        for (column, &coefficient) in self.columns.iter().zip(negated_coefficients) {
            for (e, &x) in chunk.iter_mut().zip(&column[first_period..]) {
                *e = simd.multiply_add(coefficient, simd.splat_f64s(x), *e);
            }
        }
        if !self.sd_factors.is_empty() {
            for (t, e) in (first_period..).zip(chunk) {
                *e = simd.div_f64s(
                    *e,
                    f64::from_lanes::<S>(self.sd_factors.len(), |lane| self.sd_factors[lane][t]),
                );
            }
        }
    }
}
