//! The log-likelihood of any GARCH-type model for a SIMD batch, with one parameter point in each
//! lane.
//!
//! The model's recursion gives the variance σ²_t and the standardised residual z_t = e_t / σ_t. The
//! density f of the shocks then gives
//!
//! ```text
//! log-likelihood = Σ (ln f(z_t) − ln σ_t)
//! ```
//!
//! EGARCH uses this file, and so does GJR-GARCH with skewed shocks. GJR with symmetric shocks has a
//! faster form in `symmetric_gjr_batch`.

use pulp::{Simd, WithSimd};

use super::dynamics::Dynamics;
use super::gjr::Gjr;
use super::lanes::{MOST_DF, RUN, checked_ln};
use crate::models::mean::{CHUNK, Residuals};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};

/// A variance recursion that can run on SIMD vectors, with one parameter point in each lane.
///
/// It must agree with `VarianceDynamics::fill_variances` up to rounding. Mark every method
/// `#[inline(always)]`, so that it is compiled for the vector instructions in use.
pub trait LaneDynamics: Dynamics {
    /// The coefficients, the current variance and the running sum of log variances in every lane.
    type Lanes<S: Simd>;

    /// Returns the state before the first period, in which point i has the variance
    /// `initial_variances[i]`. `variance_unit` is a typical variance, by which an implementation
    /// may scale its products to keep them in range.
    fn start<S: Simd>(simd: S, points: &[Self], firsts: &[f64], unit: f64) -> Self::Lanes<S>;

    /// Advances the recursion over a period without an observation.
    fn skip<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>);

    /// Advances the recursion over a period with the residuals `e`, and returns the standardised
    /// residuals e_t / σ_t.
    fn observe<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>, e: S::f64s) -> S::f64s;

    /// Returns Σ ln σ²_t over the periods observed since the last call, and resets that sum. It is
    /// called at least every `PERIODS_PER_LOG` periods. A lane whose variance has left the range of
    /// doubles must give a result that is not finite.
    fn take_log_variances<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) -> S::f64s;
}

/// The coefficients and the current state of the GJR recursion for a SIMD batch. `V` is a vector
/// with one parameter point in each lane.
pub struct GjrLanes<V> {
    omega: V,
    alpha: V,
    gamma: V,
    beta: V,
    /// The coefficient of the variance in its conditional mean, which is used after a missing
    /// period.
    persistence: V,
    /// The variance of the next period to be processed.
    variance: V,
    /// The product of σ²_t / `variance_unit` over the periods observed since the sum of log
    /// variances was last taken.
    product: V,
    /// The number of factors in `variance_product`.
    count: f64,
    /// A typical variance, which keeps the product in range.
    unit: f64,
}

impl LaneDynamics for Gjr {
    type Lanes<S: Simd> = GjrLanes<S::f64s>;

    #[inline(always)]
    fn start<S: Simd>(simd: S, points: &[Self], firsts: &[f64], unit: f64) -> Self::Lanes<S> {
        let each = |of: fn(&Self) -> f64| f64::by_lane::<S>(points.len(), |i| of(&points[i]));
        GjrLanes {
            omega: each(|point| point.omega),
            alpha: each(|point| point.alpha),
            gamma: each(|point| point.gamma),
            beta: each(|point| point.beta),
            persistence: each(Self::persistence),
            variance: f64::by_lane::<S>(points.len(), |i| firsts[i]),
            product: simd.splat_f64s(1.0),
            count: 0.0,
            unit,
        }
    }

    #[inline(always)]
    fn skip<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) {
        lanes.variance = simd.multiply_add(lanes.persistence, lanes.variance, lanes.omega);
    }

    #[inline(always)]
    fn observe<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>, e: S::f64s) -> S::f64s {
        let variance = lanes.variance;
        let relative = simd.mul_f64s(variance, simd.splat_f64s(1.0 / lanes.unit));
        lanes.product = simd.mul_f64s(lanes.product, relative);
        lanes.count += 1.0;
        let fall = simd.min_f64s(e, simd.splat_f64s(0.0));
        let added = simd.multiply_add(lanes.alpha, simd.mul_f64s(e, e), lanes.omega);
        let added = simd.multiply_add(lanes.gamma, simd.mul_f64s(fall, fall), added);
        lanes.variance = simd.multiply_add(lanes.beta, variance, added);
        simd.div_f64s(e, simd.sqrt_f64s(variance))
    }

    #[inline(always)]
    fn take_log_variances<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) -> S::f64s {
        let product = std::mem::replace(&mut lanes.product, simd.splat_f64s(1.0));
        let units = std::mem::take(&mut lanes.count) * vector::ln(lanes.unit);
        simd.add_f64s(checked_ln::<S>(product), simd.splat_f64s(units))
    }
}

/// One evaluation of the log-likelihood at several parameter points of the recursion `D`.
pub struct StandardisedBatch<'a, D> {
    /// The parameter points, at most as many as a vector has lanes. Either all have normal shocks,
    /// or none has.
    pub points: &'a [D],
    /// The variance of the first period, for each point.
    pub firsts: &'a [f64],
    /// The residuals, with one lane for each point.
    pub residuals: &'a Residuals<'a>,
}

impl<D: LaneDynamics> WithSimd for StandardisedBatch<'_, D> {
    /// The log-likelihood of each point, or `None` for one that needs the scalar computation.
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self {
            points,
            firsts,
            residuals,
        } = self;
        let is_student = points[0].shocks().df.is_finite();
        let count = points.len();
        let slope = f64::by_lane::<S>(count, |i| points[i].shocks().slope);
        let shift = f64::by_lane::<S>(count, |i| points[i].shocks().shift);
        let weights =
            [0, 1].map(|side| f64::by_lane::<S>(count, |i| points[i].shocks().weights()[side]));
        let zero = simd.splat_f64s(0.0);
        let one = simd.splat_f64s(1.0);
        let mut lanes = D::start(simd, points, firsts, residuals.typical_variance);
        let mut log_variances = zero;
        // This is Σ z² under normal shocks. Under t shocks it is Σ ln(1 + weight u²), where u =
        // u_sd z + u_mean is the unstandardised variable of Hansen's skewed t.
        let mut misfit = zero;
        let coefficients = residuals.coefficients::<S>();
        let mut room = [zero; CHUNK];
        for (number, observed) in residuals.observed.chunks(CHUNK).enumerate() {
            let chunk = &mut room[..observed.len()];
            residuals.write_chunk(simd, &coefficients, number * CHUNK, chunk);
            for (e, observed) in chunk.chunks(RUN).zip(observed.chunks(RUN)) {
                let mut product = one;
                for (&e, &observed) in e.iter().zip(observed) {
                    if !observed {
                        D::skip(simd, &mut lanes);
                        continue;
                    }
                    let u = simd.multiply_add(slope, D::observe(simd, &mut lanes, e), shift);
                    let square = simd.mul_f64s(u, u);
                    if is_student {
                        let weight = f64::where_above(simd, zero, u, weights);
                        product = simd.mul_f64s(product, simd.multiply_add(weight, square, one));
                    } else {
                        misfit = simd.add_f64s(misfit, square);
                    }
                }
                misfit = simd.add_f64s(misfit, checked_ln::<S>(product));
                log_variances =
                    simd.add_f64s(log_variances, D::take_log_variances(simd, &mut lanes));
            }
        }
        let log_likelihood = |(lane, point): (usize, &D)| {
            let shocks = point.shocks();
            let power = if is_student { shocks.df + 1.0 } else { 1.0 };
            let deviance =
                f64::lanes::<S>(&log_variances)[lane] + power * f64::lanes::<S>(&misfit)[lane];
            let value = residuals.observations as f64 * shocks.log_peak() - deviance / 2.0;
            (value.is_finite() && power < MOST_DF).then_some(value)
        };
        points.iter().enumerate().map(log_likelihood).collect()
    }
}
