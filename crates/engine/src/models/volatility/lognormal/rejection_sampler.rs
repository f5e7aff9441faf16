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
//! the term by a tangent gives a normal proposal for rejection sampling. The tangent at x0 has the
//! slope s = e² exp(−mu − x0) / 2, and with d = x0 − x,
//!
//! ```text
//! x ~ N(mean + variance (s − 1/2), variance),   P(accept) = exp(−s (exp(d) − 1 − d))
//! ```

use super::LognormalSv;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// Newton's method for the mode stops when its squared step is below about this fraction of the
/// conditional variance. A tangent closer to the mode would hardly raise the acceptance rate.
const NEWTON_TOLERANCE: f64 = 0.3;
/// The limit on Newton steps. A step towards an outlier moves x by at most one, so this many cover
/// any outlier.
const MAX_NEWTON_STEPS: usize = 200;

/// The number of states whose first proposals are evaluated together, on vector instructions.
const STATES_PER_CHUNK: usize = 64;

impl LognormalSv {
    /// Redraws the states of `path` in the even periods, and then in the odd periods, each from its
    /// full conditional distribution.
    #[inline(always)]
    pub(super) fn redraw_by_rejection(&self, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for parity in [0, 1] {
            for first_period in (parity..e.len()).step_by(2 * STATES_PER_CHUNK) {
                self.redraw_chunk(first_period, e, rng, path);
            }
        }
    }

    /// Returns the mean and the variance of the state in period `t` under the AR(1), given its
    /// neighbours in `path` but not its residual.
    #[inline(always)]
    fn moments_given_neighbours(&self, path: &[f64], t: usize) -> [f64; 2] {
        let mut sum = 0.0;
        // The precision is in units of 1 / sigma². At either end of the path, one neighbour is out
        // of range.
        let mut precision = 1.0 - self.phi * self.phi;
        for neighbour in [t.wrapping_sub(1), t + 1] {
            if let Some(x) = path.get(neighbour) {
                sum += x;
                precision += self.phi * self.phi;
            }
        }
        let inverse_precision = 1.0 / precision;
        [
            self.phi * sum * inverse_precision,
            self.sigma * self.sigma * inverse_precision,
        ]
    }

    /// Redraws every second state from `first_period` on, up to `STATES_PER_CHUNK` of them.
    ///
    /// The first proposal for each state takes the tangent at its current value, and is accepted 99
    /// times in 100 on daily returns. After a rejection, `draw_state` makes the draw.
    #[inline(always)]
    fn redraw_chunk(&self, first_period: usize, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let periods = || {
            (first_period..e.len())
                .step_by(2)
                .take(STATES_PER_CHUNK)
                .enumerate()
        };
        let mut current = [0.0; STATES_PER_CHUNK];
        let mut half_squares = [0.0; STATES_PER_CHUNK];
        let mut variances = [0.0; STATES_PER_CHUNK];
        let mut proposals = [0.0; STATES_PER_CHUNK];
        for (i, t) in periods() {
            let [mean, variance] = self.moments_given_neighbours(path, t);
            current[i] = path[t];
            variances[i] = variance;
            proposals[i] = mean + variance.sqrt() * random::normal(rng);
            if !e[t].is_nan() {
                half_squares[i] = e[t] * e[t] / 2.0;
                proposals[i] -= variance / 2.0;
            }
        }
        let mut acceptance_probabilities = [0.0; STATES_PER_CHUNK];
        for i in 0..STATES_PER_CHUNK {
            let tangent_slope = half_squares[i] * vector::exp(-self.mu - current[i]);
            proposals[i] += variances[i] * tangent_slope;
            let decrease = current[i] - proposals[i];
            acceptance_probabilities[i] =
                vector::exp(-tangent_slope * (vector::exp(decrease) - 1.0 - decrease));
        }
        for (i, t) in periods() {
            path[t] = if random::uniform(rng) <= acceptance_probabilities[i] {
                proposals[i]
            } else {
                let [mean, variance] = self.moments_given_neighbours(path, t);
                self.draw_state(mean, variance, e[t], path[t], rng)
            };
        }
    }

    /// Draws x with density proportional to N(x; mean, variance) times the density of the residual
    /// `e`, which may be missing.
    ///
    /// It finds the mode roughly by Newton's method from `start`, and proposes with the tangent
    /// there until a proposal is accepted.
    fn draw_state(&self, mean: f64, variance: f64, e: f64, start: f64, rng: &mut Rng) -> f64 {
        if e.is_nan() {
            return mean + variance.sqrt() * random::normal(rng);
        }
        let mean = mean - variance / 2.0;
        let log_half_square = (e * e / 2.0).ln() - self.mu;
        let mut mode = start;
        let mut tangent_slope = (log_half_square - start).exp();
        for _ in 0..MAX_NEWTON_STEPS {
            let change =
                (mean + variance * tangent_slope - mode) / (1.0 + variance * tangent_slope);
            if change * change
                < NEWTON_TOLERANCE * variance / (1.0 + variance * tangent_slope).powi(2)
            {
                break;
            }
            mode += change;
            tangent_slope = (log_half_square - mode).exp();
        }
        loop {
            let x = mean + variance * tangent_slope + variance.sqrt() * random::normal(rng);
            let tangent_gap = tangent_slope * ((mode - x).exp() - 1.0 - (mode - x));
            let u = random::uniform(rng);
            // The first test implies the second, and usually saves its logarithm.
            if u <= 1.0 - tangent_gap || u.ln() <= -tangent_gap || tangent_gap.is_nan() {
                return x;
            }
        }
    }
}
