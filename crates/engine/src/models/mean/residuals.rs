//! The residuals e_t = y_t − x_t'b of the mean equation for a SIMD batch, in which each lane (one
//! slot of a vector) has its own coefficients b.

use pulp::Simd;

use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;
use tractable_core::stats::{self, add_scaled, dot};

/// The number of periods whose residuals are computed at a time. A chunk fits in the L1 cache.
pub const CHUNK: usize = 128;

/// The mean squared residual as a function of the coefficients b, which needs no pass over the
/// data.
///
/// ```text
/// mean e² = minimum + (b − least_squares_coefficients)' cross_products (b − least_squares_coefficients)
/// ```
pub struct Quadratic {
    pub centre: Vec<f64>,
    /// The mean squared residual at the least-squares coefficients.
    pub least: f64,
    /// The matrix X'X / n over the observed periods, row-major k x k.
    pub curvature: Vec<f64>,
}

/// The mean equation with one vector of coefficients for each lane. It computes the residuals on
/// demand.
pub struct Residuals<'a> {
    /// The observation in each modelled period, or NaN where the period has no residual.
    pub(super) y: &'a [f64],
    /// The design matrix: for each term of the equation, its value in each period.
    pub(super) columns: &'a [Vec<f64>],
    pub(super) quadratic: &'a Quadratic,
    /// For each lane, the coefficient of each term.
    pub(super) coefficients: Vec<&'a [f64]>,
    /// For each lane, the factor by which the variance's regressors multiply the s.d. in each
    /// period. The residuals are divided by it. It is empty if the variance has no regressors.
    pub(super) roots: Vec<Vec<f64>>,
    /// Whether each period has a residual.
    pub observed: &'a [bool],
    /// The number of periods that have a residual.
    pub observations: usize,
    /// The variance of a typical period, estimated from the median squared least-squares residual.
    pub typical_variance: f64,
}

/// Overwrites `e` with `y` minus the fitted values. A residual is NaN where `y` is.
pub fn write(y: &[f64], columns: &[Vec<f64>], coefficients: &[f64], e: &mut Vec<f64>) {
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

impl Residuals<'_> {
    /// Overwrites `e` with the residuals of one lane, divided by any s.d. factors.
    pub fn write_lane(&self, lane: usize, e: &mut Vec<f64>) {
        write(self.y, self.columns, self.coefficients[lane], e);
        for (e, root) in e.iter_mut().zip(self.roots.get(lane).into_iter().flatten()) {
            *e /= root;
        }
    }

    /// Returns the mean squared residual of one lane. This needs a pass over the data only if the
    /// residuals are divided by s.d. factors.
    pub fn mean_square(&self, lane: usize) -> f64 {
        if !self.roots.is_empty() {
            let mut e = Vec::new();
            self.write_lane(lane, &mut e);
            return stats::mean_square(&stats::present(&e));
        }
        let Quadratic {
            centre,
            least,
            curvature,
        } = self.quadratic;
        let mut offset = self.coefficients[lane].to_vec();
        add_scaled(&mut offset, -1.0, centre);
        let rows = curvature.chunks(offset.len().max(1)).zip(&offset);
        least + rows.map(|(row, own)| own * dot(row, &offset)).sum::<f64>()
    }

    /// Returns one SIMD vector for each term, which holds minus that term's coefficient in each
    /// lane.
    #[inline(always)]
    pub fn coefficients<S: Simd>(&self) -> Vec<S::f64s> {
        let lanes = self.coefficients.len();
        (0..self.columns.len())
            .map(|term| f64::by_lane::<S>(lanes, |lane| -self.coefficients[lane][term]))
            .collect()
    }

    /// Fills `chunk` with the residuals of all lanes, one vector for each period from
    /// `first_period` on. `negated_coefficients` comes from the method of that name.
    #[inline(always)]
    pub fn write_chunk<S: Simd>(
        &self,
        simd: S,
        coefficients: &[S::f64s],
        first: usize,
        chunk: &mut [S::f64s],
    ) {
        for (e, &y) in chunk.iter_mut().zip(&self.y[first..]) {
            *e = simd.splat_f64s(y);
        }
        for (column, &coefficient) in self.columns.iter().zip(coefficients) {
            for (e, &x) in chunk.iter_mut().zip(&column[first..]) {
                *e = simd.multiply_add(coefficient, simd.splat_f64s(x), *e);
            }
        }
        if !self.roots.is_empty() {
            for (t, e) in (first..).zip(chunk) {
                *e = simd.div_f64s(
                    *e,
                    f64::by_lane::<S>(self.roots.len(), |lane| self.roots[lane][t]),
                );
            }
        }
    }
}
