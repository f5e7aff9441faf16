//! A state given its neighbours, under normal errors without leverage: rejection from a tangent.

use super::Lognormal;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// Newton's method for the mode of one x_t stops when its step, squared, is this share of the
/// variance there. A closer tangent would hardly raise the acceptance.
const CLOSE_ENOUGH: f64 = 0.3;
/// It moves by at most one a step, so this covers any outlier.
const NEWTON_STEPS: usize = 200;

/// States whose first tries are made together, in vectors.
const TRIES: usize = 64;

impl Lognormal {
    /// Draws the even states of a `path` again, and then the odd ones.
    #[inline(always)]
    pub(super) fn redraw_plainly(&self, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for parity in [0, 1] {
            for first in (parity..e.len()).step_by(2 * TRIES) {
                self.redraw(first, e, rng, path);
            }
        }
    }

    /// The mean and the variance of the state in period `t`, given its neighbours in `path`.
    #[inline(always)]
    fn between(&self, path: &[f64], t: usize) -> [f64; 2] {
        let mut sum = 0.0;
        let mut precision = 1.0 - self.phi * self.phi;
        for neighbour in [t.wrapping_sub(1), t + 1] {
            if let Some(x) = path.get(neighbour) {
                sum += x;
                precision += self.phi * self.phi;
            }
        }
        let share = 1.0 / precision;
        [self.phi * sum * share, self.sigma * self.sigma * share]
    }

    /// Draws every second state from `first` on again, up to [`TRIES`] of them.
    ///
    /// The first try is that of [`Self::draw_given`] with the tangent at the present value, which
    /// succeeds 99 times in 100 on daily returns.
    #[inline(always)]
    fn redraw(&self, first: usize, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let periods = || (first..e.len()).step_by(2).take(TRIES).enumerate();
        let mut present = [0.0; TRIES];
        let mut half_squares = [0.0; TRIES];
        let mut variances = [0.0; TRIES];
        let mut tries = [0.0; TRIES];
        for (i, t) in periods() {
            let [mean, variance] = self.between(path, t);
            present[i] = path[t];
            variances[i] = variance;
            tries[i] = mean + variance.sqrt() * random::normal(rng);
            if !e[t].is_nan() {
                half_squares[i] = e[t] * e[t] / 2.0;
                tries[i] -= variance / 2.0;
            }
        }
        let mut chances = [0.0; TRIES];
        for i in 0..TRIES {
            let pull = half_squares[i] * vector::exp(-self.mu - present[i]);
            tries[i] += variances[i] * pull;
            let fall = present[i] - tries[i];
            chances[i] = vector::exp(-pull * (vector::exp(fall) - 1.0 - fall));
        }
        for (i, t) in periods() {
            path[t] = if random::uniform(rng) <= chances[i] {
                tries[i]
            } else {
                let [mean, variance] = self.between(path, t);
                self.draw_given(mean, variance, e[t], path[t], rng)
            };
        }
    }

    /// Draws x with density proportional to N(x; mean, variance) times the density of `e`.
    ///
    /// A tangent bounds the term in e^-x, which leaves a normal proposal.
    fn draw_given(&self, mean: f64, variance: f64, e: f64, near: f64, rng: &mut Rng) -> f64 {
        if e.is_nan() {
            return mean + variance.sqrt() * random::normal(rng);
        }
        let mean = mean - variance / 2.0;
        let log_half_square = (e * e / 2.0).ln() - self.mu;
        let mut mode = near;
        let mut pull = (log_half_square - near).exp();
        for _ in 0..NEWTON_STEPS {
            let change = (mean + variance * pull - mode) / (1.0 + variance * pull);
            if change * change < CLOSE_ENOUGH * variance / (1.0 + variance * pull).powi(2) {
                break;
            }
            mode += change;
            pull = (log_half_square - mode).exp();
        }
        loop {
            let x = mean + variance * pull + variance.sqrt() * random::normal(rng);
            let gap = pull * ((mode - x).exp() - 1.0 - (mode - x));
            let u = random::uniform(rng);
            if u <= 1.0 - gap || u.ln() <= -gap || gap.is_nan() {
                return x;
            }
        }
    }
}
