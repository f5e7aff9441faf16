//! The residuals at several sets of coefficients, for a likelihood in vector lanes.

use pulp::Simd;

use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;
use tractable_core::stats::{self, add_scaled, dot};

/// Periods whose residuals are worked out at a time, within the first cache.
pub const CHUNK: usize = 128;

/// The mean squared residual as a quadratic in the coefficients, about their least-squares values.
pub struct Quadratic {
    pub centre: Vec<f64>,
    pub least: f64,
    /// The mean products of the columns, row after row.
    pub curvature: Vec<f64>,
}

/// The mean equation with one set of coefficients for each lane.
pub struct Residuals<'a> {
    pub(super) y: &'a [f64],
    pub(super) columns: &'a [Vec<f64>],
    pub(super) quadratic: &'a Quadratic,
    pub(super) coefficients: Vec<&'a [f64]>,
    /// By lane, what each period's residual is divided by. Empty if there is nothing.
    pub(super) roots: Vec<Vec<f64>>,
    /// For each period, whether it has a residual, and how many have.
    pub observed: &'a [bool],
    pub observations: usize,
    /// About the variance in an ordinary period.
    pub typical_variance: f64,
}

/// Writes y less the fitted values into `e`, which is NaN where a period adds no term.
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
    /// Puts those of one lane in `e`.
    pub fn write_lane(&self, lane: usize, e: &mut Vec<f64>) {
        write(self.y, self.columns, self.coefficients[lane], e);
        for (e, root) in e.iter_mut().zip(self.roots.get(lane).into_iter().flatten()) {
            *e /= root;
        }
    }

    /// The mean of their squares, which takes a pass over the data only where they are divided.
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

    /// For each term, minus its coefficient in each lane.
    #[inline(always)]
    pub fn coefficients<S: Simd>(&self) -> Vec<S::f64s> {
        let lanes = self.coefficients.len();
        (0..self.columns.len())
            .map(|term| f64::by_lane::<S>(lanes, |lane| -self.coefficients[lane][term]))
            .collect()
    }

    /// Fills `chunk` with those of all lanes in the periods from `first` on.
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
