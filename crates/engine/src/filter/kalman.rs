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

use super::system::{System, add_row};

use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::{triangular, vector};
use tractable_core::stats::dot;

/// The range in which the running product of forecast variances is kept. When the product leaves
/// it, its logarithm is added to the total. One more factor cannot take a product in this range
/// past the range of doubles.
const PRODUCT_RANGE: std::ops::Range<f64> = 1e-100..1e100;
/// The vector length to which rows are padded. A state with at least this many elements has its
/// rows padded with zeros to a multiple of it.
const VECTOR: usize = 4;

/// The variances of the observation noise and of the state shocks, which the filter treats as
/// known. Each of `precisions`, `observation_scales` and `system_scales` holds either one value for
/// each period or a single value for all.
pub struct Noise<'a> {
    /// The covariance W of the shocks, row-major, with one row for each entry of
    /// `StateSpaceSystem::shock_positions`.
    pub covariance: &'a [f64],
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
pub(super) fn of_period(values: &[f64], t: usize) -> f64 {
    values[t.min(values.len() - 1)]
}

impl Noise<'_> {
    #[inline(always)]
    pub(super) fn observation_variance(&self, t: usize) -> f64 {
        of_period(self.observation_scales, t) / of_period(self.precisions, t)
    }
}

/// The mean and the variance of an observation given all the earlier ones.
#[derive(Clone, Copy)]
pub struct Innovation {
    pub mean: f64,
    pub variance: f64,
}

/// A normal distribution of the state, which the filter updates in place.
#[derive(Clone)]
pub struct StateLaw {
    /// The mean of the state, which may be padded with zeros at its end.
    pub mean: Vec<f64>,
    /// The covariance of the state, row-major. Each row is as long as the padded mean.
    covariance: Vec<f64>,
    /// The covariance of the state with the observation, both given the earlier observations, from
    /// the latest call of `predict`.
    pub with_y: Vec<f64>,
}

impl StateLaw {
    /// Returns the distribution of the state before the first period.
    pub fn first(system: &System) -> Self {
        let size = system.size();
        let width = if size < VECTOR {
            size
        } else {
            size.next_multiple_of(VECTOR)
        };
        let mut law = Self {
            mean: system.m0.clone(),
            covariance: vec![0.0; size * width],
            with_y: vec![0.0; width],
        };
        law.mean.resize(width, 0.0);
        for (i, &variance) in system.c0.iter().enumerate() {
            law.covariance[i * (width + 1)] = variance;
        }
        law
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
        system: &System,
        noise: &Noise,
        t: usize,
        (x, row): (&[Vec<f64>], usize),
    ) -> Innovation {
        let width = self.mean.len();
        system.advance_law(t, &mut self.mean, &mut self.covariance);
        system.add_shocks(
            t,
            &mut self.covariance,
            of_period(noise.system_scales, t),
            noise.covariance,
        );
        let mut is_first = true;
        system.each_loading(
            t,
            (x, row),
            #[inline(always)]
            |i, loading| {
                let own = &self.covariance[i * width..][..width];
                for (sum, entry) in self.with_y.iter_mut().zip(own) {
                    *sum = loading * entry + if is_first { 0.0 } else { *sum };
                }
                is_first = false;
            },
        );
        Innovation {
            mean: system.signal(t, (x, row), &self.mean),
            variance: system.signal(t, (x, row), &self.with_y) + noise.observation_variance(t),
        }
    }

    /// Conditions the distribution on the observation that was last predicted. `error` is the
    /// observation minus its predicted mean, and `variance` is its predicted variance.
    #[inline(always)]
    pub fn update(&mut self, error: f64, variance: f64) {
        let inverse = 1.0 / variance;
        add_row(&mut self.mean, error * inverse, &self.with_y);
        let width = self.with_y.len();
        for i in 0..self.covariance.len() / width {
            add_row(
                &mut self.covariance[i * width..][..width],
                -self.with_y[i] * inverse,
                &self.with_y,
            );
        }
    }
}

/// A running sum of the normal log densities of one-step forecast errors.
pub(super) struct Tally {
    /// Minus twice the log-likelihood so far, apart from the logarithm of `variance_product`.
    total: f64,
    /// The product of the forecast variances whose logarithms have not yet been added to `total`.
    product: f64,
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            total: 0.0,
            product: 1.0,
        }
    }
}

impl Tally {
    /// Returns the sum of the log densities that have been added.
    pub fn log_likelihood(&self) -> f64 {
        -(self.total + self.product.ln()) / 2.0
    }

    /// Adds the log density of a forecast `error` under N(0, `variance`).
    #[inline(always)]
    pub fn add(&mut self, error: f64, variance: f64) {
        self.total += LN_2PI + error * error / variance;
        // Multiplying the variances lets one logarithm serve many periods. A negative variance
        // takes the product out of range, and so makes the total NaN at once.
        self.product *= variance;
        if !PRODUCT_RANGE.contains(&self.product) {
            self.total += self.product.ln();
            self.product = 1.0;
        }
    }
}

impl System {
    /// Runs the Kalman filter on `y`, and returns the log-likelihood. After each period,
    /// `on_period` receives the period's index, the prediction of its observation and the filtered
    /// distribution of the state.
    #[inline(always)]
    pub fn filter(
        &self,
        y: &[f64],
        noise: &Noise,
        mut watch: impl FnMut(usize, Innovation, &StateLaw),
    ) -> f64 {
        let mut law = StateLaw::first(self);
        let mut tally = Tally::default();
        vector::vectorised(
            #[inline(always)]
            || {
                for (t, y) in y.iter().enumerate() {
                    let innovation = law.predict(self, noise, t, (&self.x, t));
                    if !y.is_nan() {
                        law.update(y - innovation.mean, innovation.variance);
                        tally.add(y - innovation.mean, innovation.variance);
                    }
                    watch(t, innovation, &law);
                }
            },
        );
        tally.log_likelihood()
    }

    /// Returns the log-likelihood of `y`. A state that is a single level is filtered by a scalar
    /// recursion.
    pub fn log_likelihood(&self, y: &[f64], noise: &Noise) -> f64 {
        if !self.is_lone_level() {
            return self.filter(y, noise, |_, _, _| {});
        }
        let mut mean = self.m0[0];
        let mut variance = self.c0[0];
        let mut tally = Tally::default();
        for (t, y) in y.iter().enumerate() {
            variance += of_period(noise.system_scales, t) * noise.covariance[0];
            if !y.is_nan() {
                let of_noise = noise.observation_variance(t);
                let total = variance + of_noise;
                tally.add(y - mean, total);
                mean += variance / total * (y - mean);
                variance = variance * of_noise / total;
            }
        }
        tally.log_likelihood()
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
    pub fn draw(
        &self,
        y: &[f64],
        noise: &Noise,
        root: &[f64],
        first: &mut [f64],
        shocks: &mut [f64],
        rng: &mut Rng,
    ) {
        let count = self.shocked.len();

        for (x, variance) in first.iter_mut().zip(&self.c0) {
            *x = variance.sqrt() * random::normal(rng);
        }
        let mut state = first.to_vec();
        let mut unexplained = Vec::with_capacity(y.len());
        for (t, shocks) in shocks.chunks_exact_mut(count).enumerate() {
            draw_shocks(root, of_period(noise.system_scales, t), shocks, rng);
            self.step(t, &mut state, shocks);
            let observation_noise = noise.observation_variance(t).sqrt() * random::normal(rng);
            unexplained.push(y[t] - self.signal(t, (&self.x, t), &state) - observation_noise);
        }
        self.add_smoothed_means(&unexplained, noise, first, shocks);
    }

    /// Adds the means of the initial state and of the shocks given `y` to `initial_state` and
    /// `shocks`. They come from the backward recursion of the disturbance smoother, whose vector r
    /// is a weighted sum of the later forecast errors.
    fn add_smoothed_means(&self, y: &[f64], noise: &Noise, first: &mut [f64], shocks: &mut [f64]) {
        let size = self.size();
        let count = self.shocked.len();
        let mut errors = Vec::with_capacity(y.len());
        let mut variances = Vec::with_capacity(y.len());
        let mut covariances = Vec::with_capacity(y.len() * size);
        self.filter(y, noise, |t, innovation, law| {
            errors.push(y[t] - innovation.mean);
            variances.push(innovation.variance);
            covariances.extend(&law.with_y[..size]);
        });
        let mut r = vec![0.0; size];
        for (t, shocks) in shocks.chunks_exact_mut(count).enumerate().rev() {
            if !y[t].is_nan() {
                let pull = (errors[t] - dot(&covariances[t * size..][..size], &r)) / variances[t];
                self.each_loading(t, (&self.x, t), |i, loading| r[i] += loading * pull);
            }
            for (shock, row) in shocks.iter_mut().zip(noise.covariance.chunks_exact(count)) {
                let mean: f64 = self
                    .shocked
                    .iter()
                    .zip(row)
                    .map(|(&i, entry)| entry * r[self.place(i, t)])
                    .sum();
                *shock += of_period(noise.system_scales, t) * mean;
            }
            self.retreat(t, &mut r);
        }
        for (i, x) in first.iter_mut().enumerate() {
            *x += self.m0[i] + self.c0[i] * r[i];
        }
    }
}

/// Fills `shocks` with a normal draw of mean zero and covariance `scale` × L L', where L is the
/// lower-triangular `shock_cholesky`.
pub fn draw_shocks(root: &[f64], scale: f64, shocks: &mut [f64], rng: &mut Rng) {
    let sd = scale.sqrt();
    shocks.fill_with(|| sd * random::normal(rng));
    triangular::lower_times(root, shocks);
}
