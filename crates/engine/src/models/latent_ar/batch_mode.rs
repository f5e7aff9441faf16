//! The Laplace approximation to the posterior of the latent AR(1) state, for a SIMD batch of
//! parameter vectors with one in each lane.
//!
//! The prior precision Q of the state's path is tridiagonal. Newton's method finds the posterior
//! mode m, as in `posterior_mode.rs`. With c_t the curvature of period t's count at m, the
//! approximation is the normal distribution with the mean m and the precision Q + diag(c).
//!
//! Gaussian elimination of that matrix from the first period on gives the pivots π_t. With the
//! coupling b = phi / sigma², the deviations d_t from the mode then form a Markov chain:
//!
//! ```text
//! π_t = Q_tt + c_t − b² / π_{t−1},      d_t | d_{t+1} ~ N(b d_{t+1} / π_t, 1 / π_t)
//! ```

use pulp::Simd;

use super::family::{CountFamily, log_factorial_remainder};
use super::posterior_mode::CONTINUITY_CORRECTION;
use super::{LatentAr, LatentArParameters};
use crate::numeric::batch_value::BatchValue;
use crate::numeric::special::{LN_2PI, MIN_STIRLING_ARGUMENT, stirling_series};

/// The search ends once Newton's step would move no state by more than this many posterior standard
/// deviations. A mode that is less exact needs more quadrature nodes.
const MODE_TOLERANCE: f64 = 0.05;
/// The largest change of any state in one step. No curvature changes by more than a factor of e
/// over this distance, so every step raises the posterior density.
const MAX_STEP: f64 = 1.0;
/// The largest number of Newton steps. Two or three are usual, and a lane that needs more than this
/// fails the quadrature's check of its error.
const MAX_ITERATIONS: usize = 20;

/// One period of the approximation.
#[derive(Clone, Copy)]
pub struct LaplacePeriod<S: Simd> {
    /// The fixed predictor η_t − s_t.
    fixed_predictor: BatchValue<S>,
    /// The state m_t.
    state: BatchValue<S>,
    /// Newton's step from `state`.
    step: BatchValue<S>,
    /// The reciprocal of the pivot π_t.
    inverse_pivot: BatchValue<S>,
    /// The derivative of the count's log probability with respect to the state.
    score: BatchValue<S>,
    /// The derivative of the log posterior with respect to the state.
    pub gradient: BatchValue<S>,
    /// The curvature c_t. This field and the next three are those of `CumulantExpansion`, except
    /// that the `sign` of the Poisson family is one. A missing count has a `total` of zero.
    pub curvature: BatchValue<S>,
    pub total: BatchValue<S>,
    pub smaller_probability: BatchValue<S>,
    pub sign: BatchValue<S>,
    /// The standard deviation of d_t.
    pub sd: BatchValue<S>,
    /// The correlation of d_t with d_{t+1}. It is zero in the last period.
    pub correlation: BatchValue<S>,
}

/// The Laplace approximation for one batch.
pub struct BatchLaplace<S: Simd> {
    pub periods: Vec<LaplacePeriod<S>>,
    /// The log-likelihood that the approximation gives.
    pub log_likelihood: BatchValue<S>,
}

/// A model with the parameters of one batch.
pub struct BatchModeSearch<'a, S: Simd> {
    model: &'a LatentAr,
    parameters: &'a [LatentArParameters<'a>],
    simd: S,
    phi: BatchValue<S>,
    /// The precision of an innovation, 1 / sigma².
    precision: BatchValue<S>,
    /// The prior precision of the first period's state.
    first_precision: BatchValue<S>,
    /// The size parameter of the negative binomial family.
    size: BatchValue<S>,
    /// What a logistic family subtracts from η to give the log odds of a success.
    offset: BatchValue<S>,
}

impl<'a, S: Simd> BatchModeSearch<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, model: &'a LatentAr, parameters: &'a [LatentArParameters<'a>]) -> Self {
        let size = BatchValue::from_items(simd, parameters, |lane| lane.size);
        Self {
            model,
            parameters,
            simd,
            phi: BatchValue::from_items(simd, parameters, |lane| lane.dynamics.phi),
            precision: BatchValue::from_items(simd, parameters, |lane| {
                lane.dynamics.sigma.powi(-2)
            }),
            first_precision: BatchValue::from_items(simd, parameters, |lane| {
                lane.dynamics.first_sd.powi(-2)
            }),
            size,
            offset: match model.family {
                CountFamily::NegativeBinomial => size.map(f64::ln),
                _ => size.constant(0.0),
            },
        }
    }

    /// Returns the precision of the innovation in period `t`.
    #[inline(always)]
    fn innovation_precision(&self, t: usize) -> BatchValue<S> {
        if t == 0 {
            self.first_precision
        } else {
            self.precision
        }
    }

    /// Returns the number of failures that go with the count of period `t` in a logistic family,
    /// which is `total` minus the count.
    #[inline(always)]
    fn failures(&self, t: usize) -> BatchValue<S> {
        match &self.model.exposures {
            Some(trials) if self.model.family == CountFamily::Binomial => {
                self.size.constant(trials[t] - self.model.y[t])
            }
            _ => self.size,
        }
    }

    /// Returns the periods with their states at zero, and with each count replaced by a normal
    /// approximation to its likelihood. One full Newton step from there starts the search.
    #[inline(always)]
    fn initial_periods(&self) -> Vec<LaplacePeriod<S>> {
        let Self {
            model,
            parameters,
            simd,
            ..
        } = *self;
        let zero = BatchValue::splat(simd, 0.0);
        let intercept = BatchValue::from_items(simd, parameters, |lane| lane.intercept);
        let mut coefficients = Vec::new();
        for j in 0..model.x.len() {
            coefficients.push(BatchValue::from_items(simd, parameters, |lane| {
                lane.coefficients[j]
            }));
        }
        let mut periods = Vec::with_capacity(model.y.len());
        for (t, observation) in model.observations.iter().enumerate() {
            let mut fixed_predictor = intercept + model.offsets[t];
            for (column, coefficient) in model.x.iter().zip(&coefficients) {
                fixed_predictor = coefficient.mul_add(zero.constant(column[t]), fixed_predictor);
            }
            let (best_eta, curvature) = observation.normal_approximation(CONTINUITY_CORRECTION);
            let mut curvature = zero.constant(curvature);
            // The model stores a negative binomial count as a Poisson one.
            if model.family == CountFamily::NegativeBinomial {
                curvature = curvature * self.size / (curvature + self.size);
            }
            periods.push(LaplacePeriod {
                fixed_predictor,
                state: zero,
                step: zero,
                inverse_pivot: zero,
                score: -curvature * (fixed_predictor - best_eta),
                gradient: zero,
                curvature,
                total: zero,
                smaller_probability: zero,
                sign: zero.constant(1.0),
                sd: zero,
                correlation: zero,
            });
        }
        periods
    }

    /// Moves each state by `step_length` times Newton's step, and expands each count's log
    /// probability there.
    #[inline(always)]
    fn take_step(&self, periods: &mut [LaplacePeriod<S>], step_length: BatchValue<S>) {
        let zero = step_length.constant(0.0);
        for (t, period) in periods.iter_mut().enumerate() {
            period.state = period.step.mul_add(step_length, period.state);
            let y = self.model.y[t];
            if y.is_nan() {
                continue;
            }
            let eta = period.fixed_predictor + period.state;
            if self.model.family == CountFamily::Poisson {
                period.total = eta.exp();
                period.curvature = period.total;
                period.score = -(period.total - y);
                continue;
            }
            let log_odds = eta - self.offset;
            let odds = (-log_odds.abs()).exp();
            let larger = (odds + 1.0).recip();
            let smaller = odds * larger;
            let failures = self.failures(t);
            period.total = failures + y;
            period.curvature = period.total * smaller * larger;
            period.smaller_probability = smaller;
            period.sign = log_odds.where_above(zero, zero.constant(-1.0), zero.constant(1.0));
            period.score = log_odds.where_above(zero, smaller, larger) * y
                - log_odds.where_above(zero, larger, smaller) * failures;
        }
    }

    /// Computes Newton's step and the standard deviations. Returns the largest change of a state,
    /// and whether the step is within `MODE_TOLERANCE` in every lane.
    #[inline(always)]
    fn solve(&self, periods: &mut [LaplacePeriod<S>]) -> (BatchValue<S>, bool) {
        let zero = self.phi.constant(0.0);
        let coupling = self.phi * self.precision;
        let mut scaled_innovation = periods[0].state * self.first_precision;
        let mut multiplier = zero;
        let mut eliminated_gradient = zero;
        for t in 0..periods.len() {
            let mut pivot = self.innovation_precision(t) + periods[t].curvature;
            let mut next_innovation = zero;
            if let Some(next) = periods.get(t + 1) {
                pivot = coupling.mul_add(self.phi, pivot);
                next_innovation = (next.state - self.phi * periods[t].state) * self.precision;
            }
            let period = &mut periods[t];
            period.gradient = self
                .phi
                .mul_add(next_innovation, period.score - scaled_innovation);
            scaled_innovation = next_innovation;
            period.inverse_pivot = multiplier.mul_add(-coupling, pivot).recip();
            eliminated_gradient = multiplier.mul_add(eliminated_gradient, period.gradient);
            period.step = eliminated_gradient * period.inverse_pivot;
            multiplier = coupling * period.inverse_pivot;
        }
        let mut step = zero;
        let mut variance = zero;
        let mut max_change = zero;
        let mut max_excess = zero;
        for period in periods.iter_mut().rev() {
            let slope = coupling * period.inverse_pivot;
            step = slope.mul_add(step, period.step);
            variance = (slope * slope).mul_add(variance, period.inverse_pivot);
            period.step = step;
            period.sd = variance.sqrt();
            max_change = max_change.max(step.abs());
            max_excess = max_excess.max(step.abs() - period.sd * MODE_TOLERANCE);
        }
        (max_change, !max_excess.any_above(zero))
    }

    /// Returns the log probability of period `t`'s count at the mode. As in `family.rs`, it is the
    /// largest value over η minus half the deviance, which stays accurate for huge counts.
    #[inline(always)]
    fn log_probability(&self, t: usize, period: &LaplacePeriod<S>) -> BatchValue<S> {
        let y = self.model.y[t];
        let zero = period.total.constant(0.0);
        if y.is_nan() {
            return zero;
        }
        let mut log_probability = zero + self.model.observations[t].max_log_probability;
        let mut expected = period.total;
        if self.model.family == CountFamily::Poisson {
            log_probability = log_probability + period.score;
        } else {
            let smaller = period.total * period.smaller_probability;
            let larger = period.total - smaller;
            expected = period.sign.where_above(zero, smaller, larger);
            let expected_failures = period.sign.where_above(zero, larger, smaller);
            let failures = self.failures(t);
            let term = failures * (-period.score / expected_failures).ln_1p();
            log_probability = log_probability - failures.where_above(zero, term, zero);
        }
        if y > 0.0 {
            log_probability = log_probability - (period.score / expected).ln_1p() * y;
        }
        log_probability
    }

    /// Returns the sum over the counts of the largest log probability under the negative binomial
    /// family, minus that under the Poisson family.
    #[inline(always)]
    fn negative_binomial_adjustment(&self) -> BatchValue<S> {
        let size = self.size;
        let inverse_size = size.recip();
        let size_remainder = size.map(log_factorial_remainder);
        let log_sqrt_2pi_size = (size.map(f64::ln) + LN_2PI) * 0.5;
        let mut sum = size.constant(0.0);
        for counts in self.model.sorted_counts.chunk_by(|a, b| a == b) {
            let y = counts[0];
            let log_ratio = (inverse_size * y).ln_1p();
            let total_remainder = if y < MIN_STIRLING_ARGUMENT {
                (size + y).map(log_factorial_remainder)
            } else {
                log_sqrt_2pi_size + log_ratio * 0.5 + (size + y).map(stirling_series)
            };
            sum = sum + (total_remainder - size_remainder - log_ratio) * counts.len() as f64;
        }
        sum
    }

    /// Finds the mode, and returns the approximation around it.
    #[inline(always)]
    pub fn run(&self) -> BatchLaplace<S> {
        let mut periods = self.initial_periods();
        let one = self.phi.constant(1.0);
        for iteration in 0..=MAX_ITERATIONS {
            let (max_change, is_converged) = self.solve(&mut periods);
            if (is_converged && iteration > 0) || iteration == MAX_ITERATIONS {
                break;
            }
            let mut step_length = one;
            if iteration > 0 {
                step_length = one.min(max_change.recip() * MAX_STEP);
            }
            self.take_step(&mut periods, step_length);
        }
        let mut log_likelihood = one.constant(0.0);
        if self.model.family == CountFamily::NegativeBinomial {
            log_likelihood = self.negative_binomial_adjustment();
        }
        let mut previous_state = one.constant(0.0);
        for t in 0..periods.len() {
            let period = periods[t];
            let precision = self.innovation_precision(t);
            let innovation = period.state - self.phi * previous_state;
            previous_state = period.state;
            // The pivots multiply to the determinant of the posterior precision, and the precisions
            // of the innovations to that of the prior precision.
            let log_determinant_ratio = ((precision * period.inverse_pivot).recip() - 1.0).ln_1p();
            log_likelihood = log_likelihood + self.log_probability(t, &period)
                - (innovation * innovation).mul_add(precision, log_determinant_ratio) * 0.5;
            if let Some(next) = periods.get(t + 1) {
                periods[t].correlation =
                    self.phi * self.precision * period.inverse_pivot * next.sd / period.sd;
            }
        }
        BatchLaplace {
            periods,
            log_likelihood,
        }
    }
}
