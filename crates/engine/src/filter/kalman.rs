//! The Kalman filter, and the simulation smoother of Durbin and Koopman (2002).
//!
//! ```text
//! y_t = F_t x_t + v_t,       v_t ~ N(0, observation_scale_t / precision_t)
//! x_t = G x_{t−1} + w_t,     w_t ~ N(0, system_scale_t W)
//! ```
//!
//! `StateSpaceSystem` supplies F_t, G and the distribution of the state x before the first period.
//! `NoiseVariances` supplies the variances of v_t and of the shocks w_t. An observation that is NaN
//! is missing.
//!
//! With m and C the filtered mean and covariance of the previous period, a period computes
//!
//! ```text
//! predict   a = G m,   R = G C G' + Var(w_t),   k = R F_t',   q = F_t k + Var(v_t)
//! update    e = y_t − F_t a,   m = a + k e / q,   C = R − k k' / q
//! ```
//!
//! The log-likelihood is the sum of the log densities of e under N(0, q). In the code, k is
//! `covariance_with_y`.

use tractable_core::stats::dot;

use super::state_space::{StateSpaceSystem, add_scaled_row};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::{triangular, vector};

/// The range in which the running product of forecast variances is kept. When the product leaves
/// it, its logarithm is added to the total. One more factor cannot take a product in this range
/// past the range of doubles.
const PRODUCT_RANGE: std::ops::Range<f64> = 1e-100..1e100;
/// The vector length to which rows are padded. A state with at least this many elements has its
/// rows padded with zeros to a multiple of it.
const ROW_PADDING: usize = 4;

/// The variances of the observation noise and of the state shocks, which the filter treats as
/// known. Each of `precisions`, `observation_scales` and `system_scales` holds either one value for
/// each period or a single value for all.
pub struct NoiseVariances<'a> {
    /// The covariance W of the shocks, row-major, with one row for each entry of
    /// `StateSpaceSystem::shock_positions`.
    pub shock_covariance: &'a [f64],
    /// The precision (inverse variance) of the observation noise, before scaling.
    pub precisions: &'a [f64],
    /// The factor on the variance of the observation noise.
    pub observation_scales: &'a [f64],
    /// The factor on the covariance of the shocks.
    pub system_scales: &'a [f64],
}

/// Returns the value for period `t` from a slice that holds either one value for each period or a
/// single value for all.
#[inline(always)]
pub(super) fn value_in_period(values: &[f64], t: usize) -> f64 {
    values[t.min(values.len() - 1)]
}

impl NoiseVariances<'_> {
    #[inline(always)]
    pub(super) fn observation_variance(&self, t: usize) -> f64 {
        value_in_period(self.observation_scales, t) / value_in_period(self.precisions, t)
    }
}

/// The mean and the variance of an observation given all the earlier ones.
#[derive(Clone, Copy)]
pub struct ObservationPrediction {
    pub mean: f64,
    pub variance: f64,
}

/// A normal distribution of the state, which the filter updates in place.
#[derive(Clone)]
pub struct StateDistribution {
    /// The mean of the state, which may be padded with zeros at its end.
    pub mean: Vec<f64>,
    /// The covariance of the state, row-major. Each row is as long as the padded mean.
    covariance: Vec<f64>,
    /// The covariance of the state with the observation, both given the earlier observations, from
    /// the latest call of `predict`.
    pub covariance_with_y: Vec<f64>,
}

impl StateDistribution {
    /// Returns the distribution of the state before the first period.
    pub fn initial(system: &StateSpaceSystem) -> Self {
        let size = system.size();
        let width = if size < ROW_PADDING {
            size
        } else {
            size.next_multiple_of(ROW_PADDING)
        };
        let mut distribution = Self {
            mean: system.m0.clone(),
            covariance: vec![0.0; size * width],
            covariance_with_y: vec![0.0; width],
        };
        distribution.mean.resize(width, 0.0);
        for (i, &variance) in system.c0.iter().enumerate() {
            distribution.covariance[i * (width + 1)] = variance;
        }
        distribution
    }

    /// Returns the covariance of the state, row-major, with rows as long as the padded mean.
    pub fn covariance(&self) -> &[f64] {
        &self.covariance
    }

    /// Advances the distribution to period `t`, and returns the prediction of that period's
    /// observation. The period's regressors are entry `row` of each column of `x`.
    #[inline(always)]
    pub fn predict(
        &mut self,
        system: &StateSpaceSystem,
        noise: &NoiseVariances,
        t: usize,
        (x, row): (&[Vec<f64>], usize),
    ) -> ObservationPrediction {
        let width = self.mean.len();
        system.advance_moments(t, &mut self.mean, &mut self.covariance);
        system.add_shock_covariance(
            t,
            &mut self.covariance,
            value_in_period(noise.system_scales, t),
            noise.shock_covariance,
        );
        // This sums k = R F_t' over the loadings. The first term overwrites the previous period's
        // k.
        let mut is_first = true;
        system.for_each_loading(
            t,
            (x, row),
            #[inline(always)]
            |i, loading| {
                let covariance_row = &self.covariance[i * width..][..width];
                for (sum, entry) in self.covariance_with_y.iter_mut().zip(covariance_row) {
                    *sum = loading * entry + if is_first { 0.0 } else { *sum };
                }
                is_first = false;
            },
        );
        ObservationPrediction {
            mean: system.signal(t, (x, row), &self.mean),
            variance: system.signal(t, (x, row), &self.covariance_with_y)
                + noise.observation_variance(t),
        }
    }

    /// Conditions the distribution on the observation that was last predicted. `error` is the
    /// observation minus its predicted mean, and `variance` is its predicted variance.
    #[inline(always)]
    pub fn update(&mut self, error: f64, variance: f64) {
        let inverse = 1.0 / variance;
        add_scaled_row(&mut self.mean, error * inverse, &self.covariance_with_y);
        let width = self.covariance_with_y.len();
        for i in 0..self.covariance.len() / width {
            add_scaled_row(
                &mut self.covariance[i * width..][..width],
                -self.covariance_with_y[i] * inverse,
                &self.covariance_with_y,
            );
        }
    }
}

/// A running sum of the normal log densities of one-step forecast errors.
pub(super) struct LogLikelihoodAccumulator {
    /// Minus twice the log-likelihood so far, apart from the logarithm of `variance_product`.
    total: f64,
    /// The product of the forecast variances whose logarithms have not yet been added to `total`.
    variance_product: f64,
}

impl Default for LogLikelihoodAccumulator {
    fn default() -> Self {
        Self {
            total: 0.0,
            variance_product: 1.0,
        }
    }
}

impl LogLikelihoodAccumulator {
    /// Returns the sum of the log densities that have been added.
    pub fn log_likelihood(&self) -> f64 {
        -(self.total + self.variance_product.ln()) / 2.0
    }

    /// Adds the log density of a forecast `error` under N(0, `variance`).
    #[inline(always)]
    pub fn add(&mut self, error: f64, variance: f64) {
        self.total += LN_2PI + error * error / variance;
        // Multiplying the variances lets one logarithm serve many periods. A negative variance
        // takes the product out of range, and so makes the total NaN at once.
        self.variance_product *= variance;
        if !PRODUCT_RANGE.contains(&self.variance_product) {
            self.total += self.variance_product.ln();
            self.variance_product = 1.0;
        }
    }
}

impl StateSpaceSystem {
    /// Runs the Kalman filter on `y`, and returns the log-likelihood. After each period,
    /// `on_period` receives the period's index, the prediction of its observation and the filtered
    /// distribution of the state.
    #[inline(always)]
    pub fn filter(
        &self,
        y: &[f64],
        noise: &NoiseVariances,
        mut on_period: impl FnMut(usize, ObservationPrediction, &StateDistribution),
    ) -> f64 {
        let mut distribution = StateDistribution::initial(self);
        let mut accumulator = LogLikelihoodAccumulator::default();
        vector::vectorised(
            #[inline(always)]
            || {
                for (t, y) in y.iter().enumerate() {
                    let prediction = distribution.predict(self, noise, t, (&self.regressors, t));
                    if !y.is_nan() {
                        distribution.update(y - prediction.mean, prediction.variance);
                        accumulator.add(y - prediction.mean, prediction.variance);
                    }
                    on_period(t, prediction, &distribution);
                }
            },
        );
        accumulator.log_likelihood()
    }

    /// Returns the log-likelihood of `y`. A state that is a single level is filtered by a scalar
    /// recursion.
    pub fn log_likelihood(&self, y: &[f64], noise: &NoiseVariances) -> f64 {
        if !self.is_local_level() {
            return self.filter(y, noise, |_, _, _| {});
        }
        let mut mean = self.m0[0];
        let mut variance = self.c0[0];
        let mut accumulator = LogLikelihoodAccumulator::default();
        for (t, y) in y.iter().enumerate() {
            variance += value_in_period(noise.system_scales, t) * noise.shock_covariance[0];
            if !y.is_nan() {
                let noise_variance = noise.observation_variance(t);
                let forecast_variance = variance + noise_variance;
                accumulator.add(y - mean, forecast_variance);
                mean += variance / forecast_variance * (y - mean);
                variance = variance * noise_variance / forecast_variance;
            }
        }
        accumulator.log_likelihood()
    }

    /// Draws the initial state and the shocks of all periods from their exact joint distribution
    /// given `y` (Durbin and Koopman 2002).
    ///
    /// A path is first simulated with mean zero and without regard to the data. The smoothed means
    /// given the difference between `y` and the simulated observations are then added to it. The
    /// result has the same distribution as backward sampling, but needs no inverse of a covariance,
    /// which may be singular.
    ///
    /// `shock_cholesky` is the lower Cholesky factor of the shocks' covariance. The draw is written
    /// into `initial_state` and into `shocks`, which has one row for each period.
    pub fn draw_smoothed(
        &self,
        y: &[f64],
        noise: &NoiseVariances,
        shock_cholesky: &[f64],
        initial_state: &mut [f64],
        shocks: &mut [f64],
        rng: &mut Rng,
    ) {
        let shock_count = self.shock_positions.len();

        for (x, variance) in initial_state.iter_mut().zip(&self.c0) {
            *x = variance.sqrt() * random::normal(rng);
        }
        let mut state = initial_state.to_vec();
        let mut differences = Vec::with_capacity(y.len());
        for (t, shocks) in shocks.chunks_exact_mut(shock_count).enumerate() {
            draw_shocks(
                shock_cholesky,
                value_in_period(noise.system_scales, t),
                shocks,
                rng,
            );
            self.step(t, &mut state, shocks);
            let observation_noise = noise.observation_variance(t).sqrt() * random::normal(rng);
            differences
                .push(y[t] - self.signal(t, (&self.regressors, t), &state) - observation_noise);
        }
        self.add_smoothed_means(&differences, noise, initial_state, shocks);
    }

    /// Adds the means of the initial state and of the shocks given `y` to `initial_state` and
    /// `shocks`. They come from the backward recursion of the disturbance smoother, whose vector r
    /// is a weighted sum of the later forecast errors. It starts at zero, and each period, from the
    /// last to the first, does
    ///
    /// ```text
    /// r ← r + F_t' (e − k' r) / q     (if y_t is observed)
    /// E(w_t | y) = Var(w_t) r
    /// r ← G' r
    /// ```
    ///
    /// The mean of the initial state is then m0 + diag(c0) r, for its prior mean m0 and variances
    /// c0.
    fn add_smoothed_means(
        &self,
        y: &[f64],
        noise: &NoiseVariances,
        initial_state: &mut [f64],
        shocks: &mut [f64],
    ) {
        let size = self.size();
        let shock_count = self.shock_positions.len();
        let mut errors = Vec::with_capacity(y.len());
        let mut variances = Vec::with_capacity(y.len());
        let mut covariances = Vec::with_capacity(y.len() * size);
        self.filter(y, noise, |t, prediction, distribution| {
            errors.push(y[t] - prediction.mean);
            variances.push(prediction.variance);
            covariances.extend(&distribution.covariance_with_y[..size]);
        });
        let mut r = vec![0.0; size];
        for (t, shocks) in shocks.chunks_exact_mut(shock_count).enumerate().rev() {
            if !y[t].is_nan() {
                let smoothing_error =
                    (errors[t] - dot(&covariances[t * size..][..size], &r)) / variances[t];
                self.for_each_loading(t, (&self.regressors, t), |i, loading| {
                    r[i] += loading * smoothing_error
                });
            }
            for (shock, row) in shocks
                .iter_mut()
                .zip(noise.shock_covariance.chunks_exact(shock_count))
            {
                let mean: f64 = self
                    .shock_positions
                    .iter()
                    .zip(row)
                    .map(|(&i, entry)| entry * r[self.position_in_period(i, t)])
                    .sum();
                *shock += value_in_period(noise.system_scales, t) * mean;
            }
            self.apply_transposed_transition(t, &mut r);
        }
        for (i, x) in initial_state.iter_mut().enumerate() {
            *x += self.m0[i] + self.c0[i] * r[i];
        }
    }
}

/// Fills `shocks` with a normal draw of mean zero and covariance `scale` × L L', where L is the
/// lower-triangular `shock_cholesky`.
pub fn draw_shocks(shock_cholesky: &[f64], scale: f64, shocks: &mut [f64], rng: &mut Rng) {
    let sd = scale.sqrt();
    shocks.fill_with(|| sd * random::normal(rng));
    triangular::lower_times(shock_cholesky, shocks);
}
