//! The Kalman filter and the simulation smoother.

use super::system::{System, add_row};

use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::{triangular, vector};
use tractable_core::stats::dot;

/// The product of the variances is folded into the total when it leaves this range, which one more
/// factor cannot take past the range of doubles.
const PRODUCT_RANGE: std::ops::Range<f64> = 1e-100..1e100;
/// A state of this size or more has its rows padded to whole vectors of as many numbers.
const VECTOR: usize = 4;

/// The variances that the filter conditions on.
pub struct Noise<'a> {
    /// The covariance of the shocks, row by row.
    pub covariance: &'a [f64],
    /// Each of these has a value for every period, or one for all.
    pub precisions: &'a [f64],
    pub observation_scales: &'a [f64],
    pub system_scales: &'a [f64],
}

/// The value of period `t`, from those of every period or one for all.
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

/// One observation against its prediction.
#[derive(Clone, Copy)]
pub struct Innovation {
    /// The mean and the variance of the observation.
    pub mean: f64,
    pub variance: f64,
}

/// A normal law of the state.
#[derive(Clone)]
pub struct StateLaw {
    pub mean: Vec<f64>,
    /// Its rows are as long as the mean, which may be padded with zeros.
    covariance: Vec<f64>,
    /// The covariance of the last predicted state with its observation.
    pub with_y: Vec<f64>,
}

impl StateLaw {
    /// That before the first period.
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

    /// Row by row.
    pub fn covariance(&self) -> &[f64] {
        &self.covariance
    }

    /// Moves on to period `t`, which has row `row` of the regressors `x`, and predicts its observation.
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

    /// Takes in that observation, which missed its mean by `error`.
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

/// The sum of the log densities of some errors.
pub(super) struct Tally {
    total: f64,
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
    /// That sum.
    pub fn log_likelihood(&self) -> f64 {
        -(self.total + self.product.ln()) / 2.0
    }

    /// Takes in one more error.
    #[inline(always)]
    pub fn add(&mut self, error: f64, variance: f64) {
        self.total += LN_2PI + error * error / variance;
        // One logarithm serves many periods. A negative variance makes it NaN at once.
        self.product *= variance;
        if !PRODUCT_RANGE.contains(&self.product) {
            self.total += self.product.ln();
            self.product = 1.0;
        }
    }
}

impl System {
    /// Filters `y`, showing each period and its filtered law to `watch`. Returns the log-likelihood.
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

    /// That log-likelihood alone. A lone level needs no matrices.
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

    /// An exact joint draw of the first state and all shocks given `y` (Durbin and Koopman 2002).
    ///
    /// It has the law of backward sampling, and needs no inverse of a singular covariance: a path
    /// is drawn without regard to the data, and the smoothed mean of what it fails to explain is
    /// added. `root` is the lower Cholesky factor of the shocks' covariance.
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

    /// Adds the means of the first state and of the shocks given `y`, by the backward recursion for
    /// r.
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

/// Normal shocks whose covariance is `scale` times that with the lower Cholesky factor `root`.
pub fn draw_shocks(root: &[f64], scale: f64, shocks: &mut [f64], rng: &mut Rng) {
    let sd = scale.sqrt();
    shocks.fill_with(|| sd * random::normal(rng));
    triangular::lower_times(root, shocks);
}
