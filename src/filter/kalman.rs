//! The Kalman filter and the simulation smoother, for a level, a slope, seasons and coefficients.

use crate::error::Evaluated;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::stats::{add_scaled, dot};
use crate::numeric::triangular;

/// The product of the variances is folded into the total when it leaves this range, which one more
/// factor cannot take past the range of doubles.
const PRODUCT_RANGE: std::ops::Range<f64> = 1e-100..1e100;

/// The state is the level, any slope, the last `period - 1` seasonal effects, then the
/// coefficients.
#[derive(Clone)]
pub struct System {
    pub slope: bool,
    /// Where the seasonal effects stand; empty without them.
    pub seasons: std::ops::Range<usize>,
    /// One column for each regressor.
    pub x: Vec<Vec<f64>>,
    /// The positions of the elements that receive shocks, which are also those that are reported.
    pub shocked: Vec<usize>,
    /// The mean and the variances of the state before the first period.
    pub m0: Vec<f64>,
    pub c0: Vec<f64>,
}

/// The variances that the filter conditions on.
pub struct Noise<'a> {
    /// The covariance of the shocks, row by row.
    pub covariance: &'a [f64],
    pub precisions: &'a [f64],
    pub observation_scales: &'a [f64],
    pub system_scales: &'a [f64],
}

impl Noise<'_> {
    fn observation_variance(&self, t: usize) -> f64 {
        self.observation_scales[t] / self.precisions[t]
    }
}

/// One observation against its prediction.
pub struct Innovation<'a> {
    /// NaN where the observation is missing.
    pub error: f64,
    pub variance: f64,
    /// The covariance of the predicted state with the observation.
    pub covariance: &'a [f64],
}

impl System {
    /// The length of the state.
    pub fn size(&self) -> usize {
        self.m0.len()
    }

    /// state := G state, for a state whose elements are rows of `width` numbers.
    #[inline(always)]
    fn advance(&self, state: &mut [f64], width: usize) {
        if self.slope {
            for j in 0..width {
                state[j] += state[width + j];
            }
        }
        if !self.seasons.is_empty() {
            let seasons = &mut state[self.seasons.start * width..self.seasons.end * width];
            seasons.rotate_right(width);
            let (newest, earlier) = seasons.split_at_mut(width);
            for season in earlier.chunks_exact(width) {
                add_scaled(newest, 1.0, season);
            }
            for value in newest.iter_mut() {
                *value = -*value;
            }
        }
    }

    /// r := G' r.
    fn retreat(&self, r: &mut [f64]) {
        if self.slope {
            r[1] += r[0];
        }
        if !self.seasons.is_empty() {
            let seasons = &mut r[self.seasons.clone()];
            let newest = std::mem::take(&mut seasons[0]);
            seasons.rotate_left(1);
            for value in seasons.iter_mut() {
                *value -= newest;
            }
        }
    }

    /// The nonzero entries of F_t, with regressors taken from `x`.
    #[inline(always)]
    fn loadings<'a>(
        &'a self,
        x: &'a [Vec<f64>],
        t: usize,
    ) -> impl Iterator<Item = (usize, f64)> + 'a {
        let fixed = std::iter::once(0)
            .chain(self.seasons.clone().take(1))
            .map(|i| (i, 1.0));
        fixed.chain((self.seasons.end..).zip(x.iter().map(move |column| column[t])))
    }

    /// F_t state.
    #[inline(always)]
    pub fn signal(&self, x: &[Vec<f64>], t: usize, state: &[f64]) -> f64 {
        self.loadings(x, t)
            .map(|(i, loading)| loading * state[i])
            .sum()
    }

    /// Moves a state one period on with the given shocks.
    #[inline(always)]
    pub fn step(&self, state: &mut [f64], shocks: &[f64]) {
        self.advance(state, 1);
        for (&i, shock) in self.shocked.iter().zip(shocks) {
            state[i] += shock;
        }
    }

    /// mean := G mean and covariance := G covariance G'.
    #[inline(always)]
    pub fn advance_law(&self, mean: &mut [f64], covariance: &mut [f64]) {
        if self.slope || !self.seasons.is_empty() {
            self.advance(mean, 1);
            self.advance(covariance, self.size());
            for row in covariance.chunks_exact_mut(self.size()) {
                self.advance(row, 1);
            }
        }
    }

    /// Adds `scale` times the shocks' covariance to that of the state.
    #[inline(always)]
    pub fn add_shocks(&self, covariance: &mut [f64], scale: f64, of_shocks: &[f64]) {
        for (&i, row) in self
            .shocked
            .iter()
            .zip(of_shocks.chunks_exact(self.shocked.len()))
        {
            for (&j, entry) in self.shocked.iter().zip(row) {
                covariance[i * self.size() + j] += scale * entry;
            }
        }
    }

    /// Filters `y`, showing each period to `watch`. Returns the log-likelihood.
    #[inline(always)]
    pub fn filter(&self, y: &[f64], noise: &Noise, mut watch: impl FnMut(Innovation)) -> f64 {
        let size = self.size();
        let mut mean = self.m0.clone();
        let mut covariance = triangular::diagonal(&self.c0);
        let mut with_y = vec![0.0; size];
        let mut total = 0.0;
        let mut product = 1.0f64;
        for (t, y) in y.iter().enumerate() {
            self.advance_law(&mut mean, &mut covariance);
            self.add_shocks(&mut covariance, noise.system_scales[t], noise.covariance);
            for (with_y, row) in with_y.iter_mut().zip(covariance.chunks_exact(size)) {
                *with_y = self.signal(&self.x, t, row);
            }
            let error = y - self.signal(&self.x, t, &mean);
            let variance = self.signal(&self.x, t, &with_y) + noise.observation_variance(t);
            if !y.is_nan() {
                let inverse = 1.0 / variance;
                add_scaled(&mut mean, error * inverse, &with_y);
                for (row, own) in covariance.chunks_exact_mut(size).zip(&with_y) {
                    add_scaled(row, -own * inverse, &with_y);
                }
                total += LN_2PI + error * error * inverse;
                // One logarithm serves many periods. A negative variance makes it NaN at once.
                product *= variance;
                if !PRODUCT_RANGE.contains(&product) {
                    total += product.ln();
                    product = 1.0;
                }
            }
            watch(Innovation {
                error,
                variance,
                covariance: &with_y,
            });
        }
        -(total + product.ln()) / 2.0
    }

    /// An exact joint draw of the first state and all shocks given `y` (Durbin and Koopman 2002).
    ///
    /// It has the law of backward sampling, and needs no inverse of a singular covariance: a path
    /// is drawn without regard to the data, and the smoothed mean of what it fails to explain is
    /// added.
    pub fn draw(
        &self,
        y: &[f64],
        noise: &Noise,
        first: &mut [f64],
        shocks: &mut [f64],
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let count = self.shocked.len();
        let root = triangular::cholesky(noise.covariance.to_vec(), count)?;
        for (x, variance) in first.iter_mut().zip(&self.c0) {
            *x = variance.sqrt() * random::normal(rng);
        }
        let mut state = first.to_vec();
        let mut unexplained = Vec::with_capacity(y.len());
        for (t, shocks) in shocks.chunks_exact_mut(count).enumerate() {
            draw_shocks(&root, noise.system_scales[t], shocks, rng);
            self.step(&mut state, shocks);
            let observation_noise = noise.observation_variance(t).sqrt() * random::normal(rng);
            unexplained.push(y[t] - self.signal(&self.x, t, &state) - observation_noise);
        }
        self.add_smoothed_means(&unexplained, noise, first, shocks);
        Ok(())
    }

    /// Adds the means of the first state and of the shocks given `y`, by the backward recursion for
    /// r.
    fn add_smoothed_means(&self, y: &[f64], noise: &Noise, first: &mut [f64], shocks: &mut [f64]) {
        let size = self.size();
        let count = self.shocked.len();
        let mut errors = Vec::with_capacity(y.len());
        let mut variances = Vec::with_capacity(y.len());
        let mut covariances = Vec::with_capacity(y.len() * size);
        self.filter(y, noise, |innovation| {
            errors.push(innovation.error);
            variances.push(innovation.variance);
            covariances.extend(innovation.covariance);
        });
        let mut r = vec![0.0; size];
        for (t, shocks) in shocks.chunks_exact_mut(count).enumerate().rev() {
            if !y[t].is_nan() {
                let pull = (errors[t] - dot(&covariances[t * size..][..size], &r)) / variances[t];
                for (i, loading) in self.loadings(&self.x, t) {
                    r[i] += loading * pull;
                }
            }
            for (shock, row) in shocks.iter_mut().zip(noise.covariance.chunks_exact(count)) {
                let mean: f64 = self
                    .shocked
                    .iter()
                    .zip(row)
                    .map(|(&i, entry)| entry * r[i])
                    .sum();
                *shock += noise.system_scales[t] * mean;
            }
            self.retreat(&mut r);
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
