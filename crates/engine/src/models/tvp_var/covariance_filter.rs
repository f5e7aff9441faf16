//! The time-varying VAR's filter in covariance form, which is the fast route to the likelihood.
//! With l regressors, a period costs O(l²) operations, against O(l³) in square-root form.
//!
//! The coefficients B have the covariance Σ ⊗ P given the error covariance Σ, whose scatter matrix
//! is W. Updating a diffuse initial P directly would cancel catastrophically. So P is stored as A
//! A' + C, where A starts as a root of the initial P, and C starts at zero and accumulates the
//! drift covariance Q⁻¹. An observation with the regressors x gives
//!
//! ```text
//! a = A'x,    u = A a,    g = C x,    s = 1 + x'g,    n = s + a'a
//! C ← C - g g' / s
//! A ← A - (u / (n + √(n s)) + g / √(n s)) a'
//! ```
//!
//! where n = 1 + x'P x is the variance inflation. If C is zero, this is the square-root update of
//! Potter (1963). With the forecast error e = y − B x, the rest of the update and the prediction
//! step are
//!
//! ```text
//! B ← B + e (u + g)' / n,      W ← lambda (W + e e' / n)
//! A ← A / √delta,              C ← C / delta + Q⁻¹
//! ```
//!
//! Here `lambda` and `delta` are the discount factors of the volatility and of the coefficients.
//! Once the data have made A small, A A' is merged into C. The filter gives up if it would lose too
//! many digits, and the caller then uses the square-root form.

use pulp::{Simd, WithSimd};
use tractable_core::error::Evaluated;
use tractable_core::stats::add_scaled;

use super::TvpVar;
use super::square_root_filter::{TvpVarParameters, WhitenedRows};
use crate::models::var_common::{Innovation, MAX_CANCELLATION, NormalWishart, StripMatrix};
use crate::numeric::triangular;
use crate::numeric::vector::dot_simd;

/// The fraction of the limit on s below which both n and the squared norm of A must lie for A A' to
/// be merged into C.
pub const MERGE_FRACTION: f64 = 0.01;
/// The limit on the variance inflation n. The update of A loses half as many digits as n has.
pub const MAX_VARIANCE_INFLATION: f64 = 1e14;

/// The term A A' of P, which is what remains of the diffuse initial covariance.
struct DiffusePart<S> {
    /// The l x l matrix A.
    root: StripMatrix<S>,
    /// The matrix A', which is stored as well so that both A'x and A a are sums of rows.
    transposed: StripMatrix<S>,
    /// The vector a = A'x.
    root_times_x: Vec<f64>,
    /// The vector u = A a, which is then overwritten by the column that multiplies a' in the update
    /// of A.
    direction: Vec<f64>,
}

/// The matrix P = A A' + C of the coefficients' covariance, with the buffers for its recursion.
struct CoefficientCovariance<S> {
    column_count: usize,
    /// The factor 1 / delta, by which P grows in each period.
    inverse_delta: f64,
    /// The value of s at which too many digits are lost. It is `MAX_CANCELLATION` times one plus
    /// the trace of the drift covariance.
    cancellation_limit: f64,
    /// The term A A', or `None` once it has been merged into C.
    diffuse: Option<DiffusePart<S>>,
    /// The l x l matrix C.
    covariance: StripMatrix<S>,
    /// The drift covariance Q⁻¹, which each period adds to C.
    drift: StripMatrix<S>,
    /// The vector g = C x for the period that is next to be observed.
    covariance_times_x: Vec<f64>,
    /// The vector g / √(delta s), whose outer product is subtracted from C / delta.
    downdate: Vec<f64>,
    /// The Kalman gain P x / n of the latest period.
    gain: Vec<f64>,
}

impl<S: Simd> CoefficientCovariance<S> {
    /// Updates P with the regressors `x`, and predicts it for the next period, whose regressors are
    /// `next_x`. Returns the variance inflation n, or `None` if too many digits were lost.
    #[inline(always)]
    fn advance(&mut self, simd: S, x: &[f64], next_x: &[f64]) -> Option<f64> {
        let s = 1.0 + dot_simd(simd, &self.covariance_times_x, x);
        let mut variance_inflation = s;
        self.gain.copy_from_slice(&self.covariance_times_x);
        if let Some(diffuse) = &mut self.diffuse {
            diffuse.root.transposed_times(x, &mut diffuse.root_times_x);
            diffuse
                .transposed
                .transposed_times(&diffuse.root_times_x, &mut diffuse.direction);
            variance_inflation += dot_simd(simd, &diffuse.root_times_x, &diffuse.root_times_x);
            add_scaled(&mut self.gain, 1.0, &diffuse.direction);
            let root_growth = self.inverse_delta.sqrt();
            let geometric_mean = (variance_inflation * s).sqrt();
            let direction_weight = root_growth / (variance_inflation + geometric_mean);
            for (entry, g) in diffuse.direction.iter_mut().zip(&self.covariance_times_x) {
                *entry = *entry * direction_weight + g * (root_growth / geometric_mean);
            }
            diffuse
                .root
                .rank_one_update(root_growth, &diffuse.direction, &diffuse.root_times_x);
            diffuse.transposed.rank_one_update(
                root_growth,
                &diffuse.root_times_x,
                &diffuse.direction,
            );
        }
        scale_in_place(&mut self.gain, 1.0 / variance_inflation);
        let factor = (self.inverse_delta / s).sqrt();
        for (downdate, g) in self.downdate.iter_mut().zip(&self.covariance_times_x) {
            *downdate = g * factor;
        }
        self.covariance.symmetric_update_and_multiply(
            self.inverse_delta,
            &self.downdate,
            &mut self.drift,
            next_x,
            &mut self.covariance_times_x,
        );
        if variance_inflation < MERGE_FRACTION * self.cancellation_limit {
            self.merge_if_small(next_x);
        }
        ((1.0..self.cancellation_limit).contains(&s) && variance_inflation < MAX_VARIANCE_INFLATION)
            .then_some(variance_inflation)
    }

    /// Merges A A' into C if A is small enough, and then recomputes g for the regressors `next_x`.
    #[inline(always)]
    fn merge_if_small(&mut self, next_x: &[f64]) {
        let Some(diffuse) = &mut self.diffuse else {
            return;
        };
        if diffuse.root.squared_norm() < MERGE_FRACTION * self.cancellation_limit {
            // A A' is the sum of the outer products of the columns of A. `rank_one_update`
            // subtracts, so one factor is negated. The two vectors of `diffuse` serve only as
            // buffers here.
            for column in 0..self.column_count {
                diffuse.transposed.copy_row(column, &mut diffuse.direction);
                diffuse.root_times_x.copy_from_slice(&diffuse.direction);
                scale_in_place(&mut diffuse.root_times_x, -1.0);
                self.covariance
                    .rank_one_update(1.0, &diffuse.root_times_x, &diffuse.direction);
            }
            self.covariance
                .transposed_times(next_x, &mut self.covariance_times_x);
            self.diffuse = None;
        }
    }
}

#[inline(always)]
fn scale_in_place(values: &mut [f64], factor: f64) {
    for value in values {
        *value *= factor;
    }
}

/// The predicted distribution of one period's states, as the covariance form holds it. All the
/// matrices are row-major.
pub struct CovarianceState {
    series_count: usize,
    column_count: usize,
    /// The l x k matrix B'.
    transposed_coefficients: Vec<f64>,
    /// The l x l matrix P.
    covariance: Vec<f64>,
    /// The k x k matrix W⁻¹.
    scatter_inverse: Vec<f64>,
}

impl CovarianceState {
    /// Returns the same distribution with P and W held as roots. It fails if rounding has left
    /// either with a negative eigenvalue.
    pub fn to_square_root_form(&self) -> Evaluated<NormalWishart> {
        let k = self.series_count;
        let l = self.column_count;
        let root = |matrix: Vec<f64>, size: usize| {
            triangular::cholesky(matrix, size).map(|lower| triangular::transposed(&lower, size))
        };
        let scatter = triangular::inverse_gram(&root(self.scatter_inverse.clone(), k)?, k);
        let coefficient = |index: usize| self.transposed_coefficients[index % l * k + index / l];
        Ok(NormalWishart {
            series_count: k,
            column_count: l,
            coefficients: (0..k * l).map(coefficient).collect(),
            coefficient_root: root(self.covariance.clone(), l)?,
            scatter_root: root(scatter, k)?,
        })
    }
}

/// The result of one run of the filter.
pub struct CovarianceFilterOutput {
    /// The innovation of every period that was filtered.
    pub innovations: Vec<Innovation>,
    /// The distribution of the states in the next period, or `None` if P is still partly diffuse.
    pub last_state: Option<CovarianceState>,
}

/// The inputs of one run of the filter. Dispatching it to an instruction set runs the filter.
pub struct CovarianceFilter<'a> {
    pub model: &'a TvpVar,
    pub parameters: TvpVarParameters<'a>,
    pub rows: &'a WhitenedRows,
    /// The number of periods to filter, from the first.
    pub period_count: usize,
    /// The initial A', row-major l x l, in whitened coordinates.
    pub initial_root: &'a [f64],
    /// The drift covariance Q⁻¹, row-major l x l, in whitened coordinates. Only its lower triangle
    /// is read.
    pub drift: &'a [f64],
}

impl CovarianceFilter<'_> {
    /// Returns P for the first period, with A at its initial value and C at zero.
    #[inline(always)]
    fn initial_covariance<S: Simd>(&self, simd: S) -> CoefficientCovariance<S> {
        let l = self.model.initial.column_count;
        let root = self.initial_root;
        let new_buffer = || StripMatrix::<S>::padded_zeros(l);
        CoefficientCovariance {
            column_count: l,
            inverse_delta: 1.0 / self.parameters.delta,
            cancellation_limit: MAX_CANCELLATION
                * (1.0 + self.drift.iter().step_by(l + 1).sum::<f64>()),
            diffuse: Some(DiffusePart {
                root: StripMatrix::new(simd, [l, l], |i, j| root[j * l + i]),
                transposed: StripMatrix::new(simd, [l, l], |i, j| root[i * l + j]),
                root_times_x: new_buffer(),
                direction: new_buffer(),
            }),
            covariance: StripMatrix::new(simd, [l, l], |_, _| 0.0),
            drift: StripMatrix::new(simd, [l, l], |i, j| self.drift[i.max(j) * l + i.min(j)]),
            covariance_times_x: new_buffer(),
            downdate: new_buffer(),
            gain: new_buffer(),
        }
    }
}

impl WithSimd for CovarianceFilter<'_> {
    /// The result is `None` if the filter lost too many digits, and the square-root form is needed.
    type Output = Option<CovarianceFilterOutput>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let model = self.model;
        let rows = self.rows;
        let period_count = self.period_count;
        let inverse_lambda = 1.0 / self.parameters.lambda;
        let k = model.initial.series_count;
        let l = model.initial.column_count;
        let mut coefficient_covariance = self.initial_covariance(simd);
        // The coefficients are stored as B', and the scatter matrix as its inverse W⁻¹.
        let mut coefficients =
            StripMatrix::new(simd, [l, k], |j, i| model.initial.coefficients[i * l + j]);
        // The model stores a root of S, and the first W is v S for the degrees of freedom v.
        let initial_s_inverse = triangular::inverse_gram(&model.initial.scatter_root, k);
        let mut scatter_inverse = StripMatrix::new(simd, [k, k], |i, j| {
            initial_s_inverse[i * k + j] / self.parameters.v
        });
        let mut errors = StripMatrix::<S>::padded_zeros(k);
        let mut weighted_errors = StripMatrix::<S>::padded_zeros(k);
        let mut innovations = Vec::with_capacity(period_count);
        for t in 0..period_count {
            // The last period has no successor, so it passes its own regressors, to no effect.
            let next_x = rows.x((t + 1).min(period_count - 1));
            let variance_inflation = coefficient_covariance.advance(simd, rows.x(t), next_x)?;
            // `errors` becomes B x − y, the negative of the forecast error.
            coefficients.transposed_times(rows.x(t), &mut errors);
            add_scaled(&mut errors, -1.0, rows.y(t));
            coefficients.rank_one_update(1.0, &coefficient_covariance.gain, &errors);
            scatter_inverse.transposed_times(&errors, &mut weighted_errors);
            let quadratic_form = dot_simd(simd, &weighted_errors, &errors);
            let squared_distance = quadratic_form / variance_inflation;
            if !(0.0..MAX_CANCELLATION).contains(&squared_distance) {
                return None;
            }
            // The Sherman-Morrison formula updates W⁻¹, and the same step discounts it.
            scale_in_place(
                &mut weighted_errors,
                (inverse_lambda / (variance_inflation + quadratic_form)).sqrt(),
            );
            scatter_inverse.rank_one_update(inverse_lambda, &weighted_errors, &weighted_errors);
            innovations.push(Innovation {
                variance_inflation,
                squared_distance,
            });
        }
        let mut last_state = None;
        if coefficient_covariance.diffuse.is_none() {
            last_state = Some(CovarianceState {
                series_count: k,
                column_count: l,
                transposed_coefficients: coefficients.row_major(k),
                covariance: coefficient_covariance.covariance.row_major(l),
                scatter_inverse: scatter_inverse.row_major(k),
            });
        }
        Some(CovarianceFilterOutput {
            innovations,
            last_state,
        })
    }
}
