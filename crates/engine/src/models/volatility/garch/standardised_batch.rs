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

use super::dynamics::VarianceDynamics;
use super::gjr::Gjr;
use super::symmetric_gjr_batch::{MAX_BATCH_DF, PERIODS_PER_LOG, checked_ln};
use crate::models::mean::{BatchResiduals, CHUNK_PERIODS};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};

/// A variance recursion that can run on SIMD vectors, with one parameter point in each lane.
///
/// It must agree with `VarianceDynamics::fill_variances` up to rounding. Mark every method
/// `#[inline(always)]`, so that it is compiled for the vector instructions in use.
pub trait BatchDynamics: VarianceDynamics {
    /// The coefficients, the current variance and the running sum of log variances in every lane.
    type BatchState<S: Simd>;

    /// Returns the state before the first period, in which point i has the variance
    /// `initial_variances[i]`. `variance_unit` is a typical variance, by which an implementation
    /// may scale its products to keep them in range.
    fn initial_state<S: Simd>(
        simd: S,
        points: &[Self],
        initial_variances: &[f64],
        variance_unit: f64,
    ) -> Self::BatchState<S>;

    /// Advances the recursion over a period without an observation.
    fn step_missing<S: Simd>(simd: S, state: &mut Self::BatchState<S>);

    /// Advances the recursion over a period with the residuals `e`, and returns the standardised
    /// residuals e_t / σ_t.
    fn step_observed<S: Simd>(simd: S, state: &mut Self::BatchState<S>, e: S::f64s) -> S::f64s;

    /// Returns Σ ln σ²_t over the periods observed since the last call, and resets that sum. It is
    /// called at least every `PERIODS_PER_LOG` periods. A lane whose variance has left the range of
    /// doubles must give a result that is not finite.
    fn take_sum_log_variances<S: Simd>(simd: S, state: &mut Self::BatchState<S>) -> S::f64s;
}

/// The coefficients and the current state of the GJR recursion for a SIMD batch. `V` is a vector
/// with one parameter point in each lane.
pub struct GjrBatchState<V> {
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
    variance_product: V,
    /// The number of factors in `variance_product`.
    factor_count: f64,
    /// A typical variance, which keeps the product in range.
    variance_unit: f64,
}

impl BatchDynamics for Gjr {
    type BatchState<S: Simd> = GjrBatchState<S::f64s>;

    #[inline(always)]
    fn initial_state<S: Simd>(
        simd: S,
        points: &[Self],
        initial_variances: &[f64],
        variance_unit: f64,
    ) -> Self::BatchState<S> {
        let gather =
            |field: fn(&Self) -> f64| f64::from_lanes::<S>(points.len(), |i| field(&points[i]));
        GjrBatchState {
            omega: gather(|point| point.omega),
            alpha: gather(|point| point.alpha),
            gamma: gather(|point| point.gamma),
            beta: gather(|point| point.beta),
            persistence: gather(Self::persistence),
            variance: f64::from_lanes::<S>(points.len(), |i| initial_variances[i]),
            variance_product: simd.splat_f64s(1.0),
            factor_count: 0.0,
            variance_unit,
        }
    }

    #[inline(always)]
    fn step_missing<S: Simd>(simd: S, state: &mut Self::BatchState<S>) {
        state.variance = simd.multiply_add(state.persistence, state.variance, state.omega);
    }

    #[inline(always)]
    fn step_observed<S: Simd>(simd: S, state: &mut Self::BatchState<S>, e: S::f64s) -> S::f64s {
        let variance = state.variance;
        let relative_variance = simd.mul_f64s(variance, simd.splat_f64s(1.0 / state.variance_unit));
        state.variance_product = simd.mul_f64s(state.variance_product, relative_variance);
        state.factor_count += 1.0;
        let negative_part = simd.min_f64s(e, simd.splat_f64s(0.0));
        let without_beta_term = simd.multiply_add(state.alpha, simd.mul_f64s(e, e), state.omega);
        let without_beta_term = simd.multiply_add(
            state.gamma,
            simd.mul_f64s(negative_part, negative_part),
            without_beta_term,
        );
        state.variance = simd.multiply_add(state.beta, variance, without_beta_term);
        simd.div_f64s(e, simd.sqrt_f64s(variance))
    }

    #[inline(always)]
    fn take_sum_log_variances<S: Simd>(simd: S, state: &mut Self::BatchState<S>) -> S::f64s {
        let product = std::mem::replace(&mut state.variance_product, simd.splat_f64s(1.0));
        let log_units = std::mem::take(&mut state.factor_count) * vector::ln(state.variance_unit);
        simd.add_f64s(checked_ln::<S>(product), simd.splat_f64s(log_units))
    }
}

/// One evaluation of the log-likelihood at several parameter points of the recursion `D`.
pub struct StandardisedBatch<'a, D> {
    /// The parameter points, at most as many as a vector has lanes. Either all have normal shocks,
    /// or none has.
    pub points: &'a [D],
    /// The variance of the first period, for each point.
    pub initial_variances: &'a [f64],
    /// The residuals, with one lane for each point.
    pub residuals: &'a BatchResiduals<'a>,
}

impl<D: BatchDynamics> WithSimd for StandardisedBatch<'_, D> {
    /// The log-likelihood of each point, or `None` for one that needs the scalar computation.
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self {
            points,
            initial_variances,
            residuals,
        } = self;
        let is_student = points[0].shocks().df.is_finite();
        let count = points.len();
        let u_sd = f64::from_lanes::<S>(count, |i| points[i].shocks().u_sd);
        let u_mean = f64::from_lanes::<S>(count, |i| points[i].shocks().u_mean);
        let square_weights = [0, 1]
            .map(|side| f64::from_lanes::<S>(count, |i| points[i].shocks().square_weights()[side]));
        let zero = simd.splat_f64s(0.0);
        let one = simd.splat_f64s(1.0);
        let mut state =
            D::initial_state(simd, points, initial_variances, residuals.robust_variance);
        let mut sum_log_variances = zero;
        // This is Σ z² under normal shocks. Under t shocks it is Σ ln(1 + weight u²), where u =
        // u_sd z + u_mean is the unstandardised variable of Hansen's skewed t.
        let mut sum_residual_terms = zero;
        let negated_coefficients = residuals.negated_coefficients::<S>();
        let mut buffer = [zero; CHUNK_PERIODS];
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
                // Under t shocks the terms are multiplied, so that one logarithm serves many
                // periods.
                let mut product = one;
                for (&e, &observed) in e.iter().zip(observed) {
                    if !observed {
                        D::step_missing(simd, &mut state);
                        continue;
                    }
                    let u = simd.multiply_add(u_sd, D::step_observed(simd, &mut state, e), u_mean);
                    let square = simd.mul_f64s(u, u);
                    if is_student {
                        // The first weight applies where u is negative, and the second elsewhere.
                        let weight = f64::where_above(simd, zero, u, square_weights);
                        product = simd.mul_f64s(product, simd.multiply_add(weight, square, one));
                    } else {
                        sum_residual_terms = simd.add_f64s(sum_residual_terms, square);
                    }
                }
                sum_residual_terms = simd.add_f64s(sum_residual_terms, checked_ln::<S>(product));
                sum_log_variances = simd.add_f64s(
                    sum_log_variances,
                    D::take_sum_log_variances(simd, &mut state),
                );
            }
        }
        let log_likelihood = |(lane, point): (usize, &D)| {
            let shocks = point.shocks();
            let power = if is_student { shocks.df + 1.0 } else { 1.0 };
            let deviance = f64::lanes::<S>(&sum_log_variances)[lane]
                + power * f64::lanes::<S>(&sum_residual_terms)[lane];
            let value =
                residuals.observation_count as f64 * shocks.log_density_at_mode() - deviance / 2.0;
            (value.is_finite() && power < MAX_BATCH_DF).then_some(value)
        };
        points.iter().enumerate().map(log_likelihood).collect()
    }
}
