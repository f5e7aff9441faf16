//! The GJR-GARCH log-likelihood under normal or symmetric Student t shocks for a SIMD batch, with
//! one parameter point in each lane.
//!
//! ```text
//! σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! For one point, the speed is limited by the latency of this recursion and by two logarithms a
//! period. A batch runs several recursions in the same time, and takes one logarithm of the product
//! of many periods' terms. Under t shocks with nu degrees of freedom, it writes each period's
//! deviance (minus twice the log density, without its constant) as
//!
//! ```text
//! ln σ² + (nu + 1) ln(1 + e² / ((nu - 2) σ²)) = (nu + 1) ln(σ² + e² / (nu - 2)) - nu ln σ²
//! ```

use pulp::{Simd, WithSimd};

use super::gjr::Gjr;
use crate::models::mean::{BatchResiduals, CHUNK_PERIODS};
use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of periods whose terms are multiplied before one logarithm is taken. The product
/// stays in range for variances within a factor of 10^9 of the typical variance.
pub const PERIODS_PER_LOG: usize = 32;
/// The largest degrees of freedom that a batch accepts. With more, too many digits would cancel
/// between the two logarithms of the deviance.
pub const MAX_BATCH_DF: f64 = 1e5;

/// The coefficients, the current variance and the running sums of the recursion in every lane. The
/// variance, omega, alpha and gamma are all divided by `BatchResiduals::robust_variance`.
struct SymmetricGjrState<S: Simd> {
    simd: S,
    omega: S::f64s,
    alpha: S::f64s,
    gamma: S::f64s,
    beta: S::f64s,
    /// The coefficient of the variance in its conditional mean, which is used after a missing
    /// period.
    persistence: S::f64s,
    /// The factor of e² in `sum_residual_terms`: the reciprocal of the variance's unit, divided by
    /// nu − 2 under t shocks.
    square_weight: S::f64s,
    /// The variance of the next period to be processed.
    variance: S::f64s,
    /// Σ ln σ² over the observed periods so far.
    sum_log_variances: S::f64s,
    /// Σ e² / σ² over the observed periods so far, or Σ ln(σ² + e² / (nu − 2)) under t shocks.
    sum_residual_terms: S::f64s,
}

/// Returns the logarithm of each lane, or NaN where the product has underflowed to a subnormal
/// number or zero.
#[inline(always)]
pub fn checked_ln<S: Simd>(mut products: S::f64s) -> S::f64s {
    for product in f64::lanes_mut::<S>(&mut products) {
        let is_normal = *product >= f64::MIN_POSITIVE;
        *product = vector::ln(if is_normal { *product } else { f64::NAN });
    }
    products
}

impl<S: Simd> SymmetricGjrState<S> {
    /// Advances the recursion and the sums over at most `PERIODS_PER_LOG` periods.
    #[inline(always)]
    fn advance<const STUDENT: bool>(&mut self, residuals: &[S::f64s], observed: &[bool]) {
        let simd = self.simd;
        let zero = simd.splat_f64s(0.0);
        let mut variance = self.variance;
        let mut variance_product = simd.splat_f64s(1.0);
        let mut residual_terms = if STUDENT { variance_product } else { zero };
        for (&e, &observed) in residuals.iter().zip(observed) {
            if !observed {
                variance = simd.multiply_add(self.persistence, variance, self.omega);
                continue;
            }
            let square = simd.mul_f64s(e, e);
            variance_product = simd.mul_f64s(variance_product, variance);
            residual_terms = if STUDENT {
                simd.mul_f64s(
                    residual_terms,
                    simd.multiply_add(self.square_weight, square, variance),
                )
            } else {
                simd.multiply_add(
                    self.square_weight,
                    simd.div_f64s(square, variance),
                    residual_terms,
                )
            };
            let negative_part = simd.min_f64s(e, zero);
            let without_beta_term = simd.multiply_add(self.alpha, square, self.omega);
            let without_beta_term = simd.multiply_add(
                self.gamma,
                simd.mul_f64s(negative_part, negative_part),
                without_beta_term,
            );
            variance = simd.multiply_add(self.beta, variance, without_beta_term);
        }
        if STUDENT {
            residual_terms = checked_ln::<S>(residual_terms);
        }
        self.variance = variance;
        self.sum_log_variances =
            simd.add_f64s(self.sum_log_variances, checked_ln::<S>(variance_product));
        self.sum_residual_terms = simd.add_f64s(self.sum_residual_terms, residual_terms);
    }
}

/// One evaluation of the GJR log-likelihood at several parameter points.
pub struct SymmetricGjrBatch<'a> {
    /// The parameter points, at most as many as a vector has lanes. Either all have normal shocks,
    /// or all have symmetric Student t shocks.
    pub points: &'a [Gjr],
    /// The variance of the first period, for each point.
    pub initial_variances: &'a [f64],
    /// The residuals, with one lane for each point.
    pub residuals: &'a BatchResiduals<'a>,
}

impl SymmetricGjrBatch<'_> {
    #[inline(always)]
    fn is_student(&self) -> bool {
        self.points[0].shocks.df.is_finite()
    }

    /// Returns the state of the recursion before the first period.
    #[inline(always)]
    fn initial_state<S: Simd>(&self, simd: S) -> SymmetricGjrState<S> {
        let points = self.points;
        let variance_unit = self.residuals.robust_variance;
        let gather = |value: &dyn Fn(usize) -> f64| f64::from_lanes::<S>(points.len(), value);
        let divisor = |i: usize| {
            if self.is_student() {
                points[i].shocks.df - 2.0
            } else {
                1.0
            }
        };

        SymmetricGjrState {
            simd,
            omega: gather(&|i| points[i].omega / variance_unit),
            alpha: gather(&|i| points[i].alpha / variance_unit),
            gamma: gather(&|i| points[i].gamma / variance_unit),
            beta: gather(&|i| points[i].beta),
            persistence: gather(&|i| points[i].persistence()),
            square_weight: gather(&|i| 1.0 / (variance_unit * divisor(i))),
            variance: gather(&|i| self.initial_variances[i] / variance_unit),
            sum_log_variances: simd.splat_f64s(0.0),
            sum_residual_terms: simd.splat_f64s(0.0),
        }
    }

    /// Returns a point's log-likelihood from the two sums of its recursion, or `None` if it is not
    /// finite or would be inaccurate.
    fn log_likelihood(
        &self,
        point: &Gjr,
        sum_log_variances: f64,
        sum_residual_terms: f64,
    ) -> Option<f64> {
        let deviance = if self.is_student() {
            (point.shocks.df + 1.0) * sum_residual_terms - point.shocks.df * sum_log_variances
        } else {
            sum_residual_terms + sum_log_variances
        };
        // The variances were divided by `robust_variance`, so each period's deviance lacks its
        // logarithm.
        let constant =
            point.shocks.log_density_at_mode() - self.residuals.robust_variance.ln() / 2.0;
        let value = self.residuals.observation_count as f64 * constant - deviance / 2.0;
        let is_accurate =
            value.is_finite() && !(self.is_student() && point.shocks.df > MAX_BATCH_DF);
        is_accurate.then_some(value)
    }
}

impl WithSimd for SymmetricGjrBatch<'_> {
    /// The log-likelihood of each point, or `None` for one that needs the scalar computation.
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let residuals = self.residuals;
        let mut state = self.initial_state(simd);
        let negated_coefficients = residuals.negated_coefficients::<S>();
        let mut buffer = [simd.splat_f64s(0.0); CHUNK_PERIODS];
        for (chunk_index, observed) in residuals.observed.chunks(CHUNK_PERIODS).enumerate() {
            let chunk = &mut buffer[..observed.len()];
            residuals.write_chunk(
                simd,
                &negated_coefficients,
                chunk_index * CHUNK_PERIODS,
                chunk,
            );
            for (e, observed) in chunk
                .chunks(PERIODS_PER_LOG)
                .zip(observed.chunks(PERIODS_PER_LOG))
            {
                if self.is_student() {
                    state.advance::<true>(e, observed);
                } else {
                    state.advance::<false>(e, observed);
                }
            }
        }
        let sum_log_variances = state.sum_log_variances;
        let sum_residual_terms = state.sum_residual_terms;
        let sums = f64::lanes::<S>(&sum_log_variances)
            .iter()
            .zip(f64::lanes::<S>(&sum_residual_terms));
        self.points
            .iter()
            .zip(sums)
            .map(|(point, (&sum_log_variances, &sum_residual_terms))| {
                self.log_likelihood(point, sum_log_variances, sum_residual_terms)
            })
            .collect()
    }
}
