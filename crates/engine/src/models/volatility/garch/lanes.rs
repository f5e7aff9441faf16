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
use crate::models::mean::{CHUNK, Residuals};
use crate::numeric::precision::Precision;

use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of periods whose terms are multiplied before one logarithm is taken. The product
/// stays in range for variances within a factor of 10^9 of the typical variance.
pub const RUN: usize = 32;
/// The largest degrees of freedom that a batch accepts. With more, too many digits would cancel
/// between the two logarithms of the deviance.
pub const MOST_DF: f64 = 1e5;

/// The coefficients, the current variance and the running sums of the recursion in every lane. The
/// variance, omega, alpha and gamma are all divided by `BatchResiduals::robust_variance`.
struct LaneRecursion<S: Simd> {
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
    misfit_weight: S::f64s,
    /// The variance of the next period to be processed.
    variance: S::f64s,
    /// Σ ln σ² over the observed periods so far.
    log_variances: S::f64s,
    /// Σ e² / σ² over the observed periods so far, or Σ ln(σ² + e² / (nu − 2)) under t shocks.
    misfit: S::f64s,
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

impl<S: Simd> LaneRecursion<S> {
    /// Advances the recursion and the sums over at most `PERIODS_PER_LOG` periods.
    #[inline(always)]
    fn advance<const STUDENT: bool>(&mut self, residuals: &[S::f64s], observed: &[bool]) {
        let simd = self.simd;
        let zero = simd.splat_f64s(0.0);
        let mut variance = self.variance;
        let mut variances = simd.splat_f64s(1.0);
        let mut misfit = if STUDENT { variances } else { zero };
        for (&e, &observed) in residuals.iter().zip(observed) {
            if !observed {
                variance = simd.multiply_add(self.persistence, variance, self.omega);
                continue;
            }
            let square = simd.mul_f64s(e, e);
            variances = simd.mul_f64s(variances, variance);
            misfit = if STUDENT {
                simd.mul_f64s(
                    misfit,
                    simd.multiply_add(self.misfit_weight, square, variance),
                )
            } else {
                simd.multiply_add(self.misfit_weight, simd.div_f64s(square, variance), misfit)
            };
            let fall = simd.min_f64s(e, zero);
            let added = simd.multiply_add(self.alpha, square, self.omega);
            let added = simd.multiply_add(self.gamma, simd.mul_f64s(fall, fall), added);
            variance = simd.multiply_add(self.beta, variance, added);
        }
        if STUDENT {
            misfit = checked_ln::<S>(misfit);
        }
        self.variance = variance;
        self.log_variances = simd.add_f64s(self.log_variances, checked_ln::<S>(variances));
        self.misfit = simd.add_f64s(self.misfit, misfit);
    }
}

/// One evaluation of the GJR log-likelihood at several parameter points.
pub struct GarchBatch<'a> {
    /// The parameter points, at most as many as a vector has lanes. Either all have normal shocks,
    /// or all have symmetric Student t shocks.
    pub points: &'a [Gjr],
    /// The variance of the first period, for each point.
    pub firsts: &'a [f64],
    /// The residuals, with one lane for each point.
    pub residuals: &'a Residuals<'a>,
}

impl GarchBatch<'_> {
    #[inline(always)]
    fn is_student(&self) -> bool {
        self.points[0].shocks.df.is_finite()
    }

    /// Returns the state of the recursion before the first period.
    #[inline(always)]
    fn start<S: Simd>(&self, simd: S) -> LaneRecursion<S> {
        let points = self.points;
        let unit = self.residuals.typical_variance;
        let each = |of: &dyn Fn(usize) -> f64| f64::by_lane::<S>(points.len(), of);
        let divisor = |i: usize| {
            if self.is_student() {
                points[i].shocks.df - 2.0
            } else {
                1.0
            }
        };

        LaneRecursion {
            simd,
            omega: each(&|i| points[i].omega / unit),
            alpha: each(&|i| points[i].alpha / unit),
            gamma: each(&|i| points[i].gamma / unit),
            beta: each(&|i| points[i].beta),
            persistence: each(&|i| points[i].persistence()),
            misfit_weight: each(&|i| 1.0 / (unit * divisor(i))),
            variance: each(&|i| self.firsts[i] / unit),
            log_variances: simd.splat_f64s(0.0),
            misfit: simd.splat_f64s(0.0),
        }
    }

    /// Returns a point's log-likelihood from the two sums of its recursion, or `None` if it is not
    /// finite or would be inaccurate.
    fn log_likelihood(&self, point: &Gjr, log_variances: f64, misfit: f64) -> Option<f64> {
        let deviance = if self.is_student() {
            (point.shocks.df + 1.0) * misfit - point.shocks.df * log_variances
        } else {
            misfit + log_variances
        };
        let constant = point.shocks.log_peak() - self.residuals.typical_variance.ln() / 2.0;
        let value = self.residuals.observations as f64 * constant - deviance / 2.0;
        let is_accurate = value.is_finite() && !(self.is_student() && point.shocks.df > MOST_DF);
        is_accurate.then_some(value)
    }
}

impl WithSimd for GarchBatch<'_> {
    /// The log-likelihood of each point, or `None` for one that needs the scalar computation.
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let residuals = self.residuals;
        let mut recursion = self.start(simd);
        let coefficients = residuals.coefficients::<S>();
        let mut room = [simd.splat_f64s(0.0); CHUNK];
        for (number, observed) in residuals.observed.chunks(CHUNK).enumerate() {
            let chunk = &mut room[..observed.len()];
            residuals.write_chunk(simd, &coefficients, number * CHUNK, chunk);
            for (e, observed) in chunk.chunks(RUN).zip(observed.chunks(RUN)) {
                if self.is_student() {
                    recursion.advance::<true>(e, observed);
                } else {
                    recursion.advance::<false>(e, observed);
                }
            }
        }
        let log_variances = recursion.log_variances;
        let misfit = recursion.misfit;
        let sums = f64::lanes::<S>(&log_variances)
            .iter()
            .zip(f64::lanes::<S>(&misfit));
        self.points
            .iter()
            .zip(sums)
            .map(|(point, (&log_variances, &misfit))| {
                self.log_likelihood(point, log_variances, misfit)
            })
            .collect()
    }
}
