//! The linear part of the dynamic linear model: the Kalman filter and the simulation smoother.

use crate::numeric::special::LN_2PI;
use crate::numeric::stats::{add_scaled, dot};
use crate::numeric::triangular;
use crate::random::{self, Rng};

/// The state is the level, any slope, the last `period - 1` seasonal effects, then the coefficients.
#[derive(Clone)]
pub struct System {
    pub slope: bool,
    /// Where the seasonal effects stand; empty without them.
    pub seasons: std::ops::Range<usize>,
    pub x: Vec<Vec<f64>>,
    /// The positions of the elements that receive shocks, which are also those that are reported.
    pub shocked: Vec<usize>,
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

/// One period of the filter.
pub struct Step<'a> {
    /// NaN where the observation is missing.
    pub error: f64,
    pub variance: f64,
    /// The covariance of the predicted state with the observation.
    pub covariance: &'a [f64],
}

impl System {
    pub fn size(&self) -> usize {
        self.m0.len()
    }

    /// state := G state, for a state whose elements are rows of `width` numbers.
    #[inline(always)]
    pub fn advance(&self, state: &mut [f64], width: usize) {
        if self.slope {
            (0..width).for_each(|j| state[j] += state[width + j]);
        }
        if !self.seasons.is_empty() {
            let seasons = &mut state[self.seasons.start * width..self.seasons.end * width];
            seasons.rotate_right(width);
            let (newest, earlier) = seasons.split_at_mut(width);
            earlier.chunks_exact(width).for_each(|season| add_scaled(newest, 1.0, season));
            newest.iter_mut().for_each(|value| *value = -*value);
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
            seasons.iter_mut().for_each(|value| *value -= newest);
        }
    }

    /// The nonzero entries of F_t, with regressors taken from `x`.
    #[inline(always)]
    pub fn loadings<'a>(&'a self, x: &'a [Vec<f64>], t: usize) -> impl Iterator<Item = (usize, f64)> + 'a {
        let fixed = std::iter::once(0).chain(self.seasons.clone().take(1)).map(|i| (i, 1.0));
        fixed.chain((self.seasons.end..).zip(x.iter().map(move |column| column[t])))
    }

    #[inline(always)]
    pub fn signal(&self, x: &[Vec<f64>], t: usize, state: &[f64]) -> f64 {
        self.loadings(x, t).map(|(i, loading)| loading * state[i]).sum()
    }

    /// Moves a state one period on with the given shocks.
    #[inline(always)]
    pub fn step(&self, state: &mut [f64], shocks: &[f64]) {
        self.advance(state, 1);
        self.shocked.iter().zip(shocks).for_each(|(&i, shock)| state[i] += shock);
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

    /// Filters `y`, showing each period to `watch`. Returns the log-likelihood.
    #[inline(always)]
    pub fn filter(&self, y: &[f64], noise: &Noise, mut watch: impl FnMut(usize, Step)) -> f64 {
        let size = self.size();
        let (mut mean, mut spread, mut gain) = (self.m0.clone(), triangular::diagonal(&self.c0), vec![0.0; size]);
        let (mut total, mut product) = (0.0, 1.0f64);
        for (t, y) in y.iter().enumerate() {
            self.advance_law(&mut mean, &mut spread);
            for (&i, row) in self.shocked.iter().zip(noise.covariance.chunks_exact(self.shocked.len())) {
                self.shocked
                    .iter()
                    .zip(row)
                    .for_each(|(&j, entry)| spread[i * size + j] += noise.system_scales[t] * entry);
            }
            gain.iter_mut().zip(spread.chunks_exact(size)).for_each(|(gain, row)| *gain = self.signal(&self.x, t, row));
            let (error, variance) =
                (y - self.signal(&self.x, t, &mean), self.signal(&self.x, t, &gain) + noise.observation_variance(t));
            if !y.is_nan() {
                let inverse = 1.0 / variance;
                add_scaled(&mut mean, error * inverse, &gain);
                spread.chunks_exact_mut(size).zip(&gain).for_each(|(row, own)| add_scaled(row, -own * inverse, &gain));
                total += LN_2PI + error * error * inverse;
                // One logarithm serves many periods. A negative variance makes it NaN at once.
                product *= variance;
                if !(1e-100..1e100).contains(&product) {
                    total += std::mem::replace(&mut product, 1.0).ln();
                }
            }
            watch(t, Step { error, variance, covariance: &gain });
        }
        -(total + product.ln()) / 2.0
    }

    /// An exact joint draw of the first state and all shocks given `y` (Durbin and Koopman 2002).
    ///
    /// It has the law of backward sampling, and needs no inverse of a singular covariance.
    pub fn draw(&self, y: &[f64], noise: &Noise, first: &mut [f64], shocks: &mut [f64], rng: &mut Rng) {
        let (size, count) = (self.size(), self.shocked.len());
        let mut root = noise.covariance.to_vec();
        triangular::cholesky(&mut root, count);
        first.iter_mut().zip(&self.c0).for_each(|(x, variance)| *x = variance.sqrt() * random::normal(rng));
        let mut state = first.to_vec();
        let unexplained = |(t, shocks): (usize, &mut [f64])| {
            draw_shocks(&root, noise.system_scales[t], shocks, rng);
            self.step(&mut state, shocks);
            y[t] - self.signal(&self.x, t, &state) - noise.observation_variance(t).sqrt() * random::normal(rng)
        };
        let rest: Vec<f64> = shocks.chunks_exact_mut(count).enumerate().map(unexplained).collect();
        let mut steps = Vec::with_capacity(y.len() * (size + 2));
        self.filter(&rest, noise, |_, step| steps.extend([step.error, step.variance].iter().chain(step.covariance)));

        let mut r = vec![0.0; size];
        for (t, (step, shocks)) in steps.chunks_exact(size + 2).zip(shocks.chunks_exact_mut(count)).enumerate().rev() {
            if !y[t].is_nan() {
                let pull = (step[0] - dot(&step[2..], &r)) / step[1];
                self.loadings(&self.x, t).for_each(|(i, loading)| r[i] += loading * pull);
            }
            for (shock, row) in shocks.iter_mut().zip(noise.covariance.chunks_exact(count)) {
                *shock +=
                    noise.system_scales[t] * self.shocked.iter().zip(row).map(|(&i, entry)| entry * r[i]).sum::<f64>();
            }
            self.retreat(&mut r);
        }
        (0..size).for_each(|i| first[i] += self.m0[i] + self.c0[i] * r[i]);
    }
}

/// Normal shocks whose covariance is `scale` times that with the lower Cholesky factor `root`.
pub fn draw_shocks(root: &[f64], scale: f64, shocks: &mut [f64], rng: &mut Rng) {
    let sd = scale.sqrt();
    shocks.fill_with(|| sd * random::normal(rng));
    triangular::lower_times(root, shocks);
}
