//! Draws each state of log-normal stochastic volatility given its two neighbours and its residual,
//! under normal errors without leverage. This moves a smoothed path off the filter's grid.
//!
//! The state x is the log variance minus mu. If the AR(1) gives it the distribution N(mean,
//! variance) given its neighbours, its full conditional density is
//!
//! ```text
//! p(x | rest) ∝ N(x; mean, variance) exp(−x / 2 − e² exp(−mu − x) / 2)
//! ```
//!
//! The last term of the exponent is concave in x, so any tangent to it is an upper bound. Replacing
//! the term by a tangent gives a normal proposal for rejection sampling.

use super::Lognormal;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// Newton's method for the mode stops when its squared step is below about this fraction of the
/// conditional variance. A tangent closer to the mode would hardly raise the acceptance rate.
const CLOSE_ENOUGH: f64 = 0.3;
/// The limit on Newton steps. A step towards an outlier moves x by at most one, so this many cover
/// any outlier.
const NEWTON_STEPS: usize = 200;

/// The number of states whose first proposals are evaluated together, on vector instructions.
const TRIES: usize = 64;

impl Lognormal {
    /// Redraws the states of `path` in the even periods, and then in the odd periods, each from its
    /// full conditional distribution.
    #[inline(always)]
    pub(super) fn redraw_plainly(&self, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for parity in [0, 1] {
            for first in (parity..e.len()).step_by(2 * TRIES) {
                self.redraw(first, e, rng, path);
            }
        }
    }

    /// Returns the mean and the variance of the state in period `t` under the AR(1), given its
    /// neighbours in `path` but not its residual.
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

    /// Redraws every second state from `first_period` on, up to `STATES_PER_CHUNK` of them.
    ///
    /// The first proposal for each state takes the tangent at its current value, and is accepted 99
    /// times in 100 on daily returns. After a rejection, `draw_state` makes the draw.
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

    /// Draws x with density proportional to N(x; mean, variance) times the density of the residual
    /// `e`, which may be missing.
    ///
    /// It finds the mode roughly by Newton's method from `start`, and proposes with the tangent
    /// there until a proposal is accepted.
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
