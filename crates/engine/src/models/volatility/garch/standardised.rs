//! The likelihood in lanes for any variance that the past fixes, through the standardised shocks.

use pulp::{Simd, WithSimd};

use super::dynamics::Dynamics;
use super::gjr::Gjr;
use super::lanes::{MOST_DF, RUN, checked_ln};
use crate::models::mean::{CHUNK, Residuals};
use crate::numeric::precision::Precision;
use crate::numeric::vector::{self, MultiplyAdd};

/// A recursion with one parameter point in each lane.
pub trait LaneDynamics: Dynamics {
    type Lanes<S: Simd>;

    /// At the first variances. `unit` is about the size of a variance.
    fn start<S: Simd>(simd: S, points: &[Self], firsts: &[f64], unit: f64) -> Self::Lanes<S>;

    /// Passes a period without an observation.
    fn skip<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>);

    /// Takes in a residual, and returns its shock.
    fn observe<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>, e: S::f64s) -> S::f64s;

    /// Σ ln σ² over the residuals since this was last taken, which is after every [`RUN`] periods.
    fn take_log_variances<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) -> S::f64s;
}

/// The GJR recursion in all lanes.
pub struct GjrLanes<V> {
    omega: V,
    alpha: V,
    gamma: V,
    beta: V,
    persistence: V,
    variance: V,
    /// The product of the variances, each over the unit, and the count of them.
    product: V,
    count: f64,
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

/// As many points as a vector has lanes, or fewer. All have normal shocks, or none has.
pub struct StandardisedBatch<'a, D> {
    pub points: &'a [D],
    /// The variance of the first period, by point.
    pub firsts: &'a [f64],
    pub residuals: &'a Residuals<'a>,
}

impl<D: LaneDynamics> WithSimd for StandardisedBatch<'_, D> {
    /// The log-likelihood of each point.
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
        // Σ z², or for Student t shocks Σ ln(1 + weight u²).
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
