//! Draws each state of log-normal stochastic volatility given its two neighbours and the residuals,
//! under leverage or t errors. This moves a smoothed path off the filter's grid.
//!
//! The state x_t is the log variance minus mu, and its full conditional density is
//!
//! ```text
//! p(x_t | rest) ∝ p(x_t | x_{t−1}, e_{t−1}) p(e_t | x_t) p(x_{t+1} | x_t, e_t)
//! ```
//!
//! Under leverage, the residual e_t moves the mean of x_{t+1} by a shift times χ, where χ is a chi
//! variable under t errors and one under normal errors.
//!
//! The state is chosen, in proportion to this density, among the points of a fine local grid with a
//! uniformly random offset. The sum of the density is the same for every offset, so the choice has
//! the continuous distribution.

use super::{Lognormal, SKEW_PRECISION};
use crate::filter::lattice::LANES;
use crate::numeric::quadrature::Abscissa;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The local grid is extended until the log density at both ends is this far below its maximum.
const DEPTH: f64 = 15.0;
/// The limit on the blocks of points in a local grid. No distribution needs so many, and only NaN
/// could keep the grid growing.
const MOST_BLOCKS: usize = 10_000;

/// The values at one block of consecutive points of the local grid.
type Points = [f64; LANES];

/// The density of a transition in which the next state is its AR(1) mean, plus a shift times χ,
/// plus normal noise.
struct Arrival<'a> {
    /// The reciprocal of the s.d. of the normal noise.
    inverse_sd: f64,
    /// The quadrature rule over χ, which has a single point if there is nothing to integrate.
    rule: &'a [Abscissa],
}

impl Arrival<'_> {
    /// Adds the log density of the transition at each point to `log_densities`, up to a constant.
    /// `deviations` holds the next state minus its AR(1) mean, and `shifts` the multiples of χ.
    #[inline(always)]
    fn add_to(&self, logs: &mut Points, gaps: &Points, pushes: &Points) {
        let log_density = |i: usize, point: &Abscissa| {
            let score = (gaps[i] - point.value * pushes[i]) * self.inverse_sd;
            -0.5 * score * score
        };
        if let [only] = self.rule {
            for (i, log) in logs.iter_mut().enumerate() {
                *log += log_density(i, only);
            }
            return;
        }
        let mut sums = [f64::MIN_POSITIVE; LANES];
        for point in self.rule {
            for (i, sum) in sums.iter_mut().enumerate() {
                *sum += point.weight * vector::exp(log_density(i, point));
            }
        }
        for (log, sum) in logs.iter_mut().zip(sums) {
            *log += vector::ln(sum);
        }
    }
}

/// The full conditional distribution of one state x_t.
struct Conditional<'a> {
    model: &'a Lognormal,
    /// The transition into x_t, or the stationary distribution in the first period.
    incoming: Arrival<'a>,
    /// The AR(1) mean phi x_{t−1} of the incoming transition.
    mean: f64,
    /// The multiple of χ that leverage adds to the incoming transition.
    push: f64,
    /// The transition out of x_t, and the state x_{t+1} at which it ends. The last period has none.
    outgoing: Option<(Arrival<'a>, f64)>,
    /// The residual times exp(−mu / 2), and under t errors divided by √(nu − 2). It is NaN if the
    /// residual is missing.
    news: f64,
}

impl Conditional<'_> {
    /// Returns the log density, up to a constant, at a block of points that starts at `first` and
    /// has the spacing `step`.
    #[inline(always)]
    fn logs(&self, first: f64, step: f64) -> Points {
        let model = self.model;
        let x: Points = std::array::from_fn(|i| first + i as f64 * step);
        let mut logs = [0.0; LANES];
        let mut pushes = [0.0; LANES];
        if !self.news.is_nan() {
            let mut shocks = x;
            for shock in &mut shocks {
                *shock = self.news * vector::exp(-0.5 * *shock);
            }
            if model.nu.is_finite() {
                for i in 0..LANES {
                    logs[i] =
                        -0.5 * (x[i] + (model.nu + 1.0) * vector::ln_1p(shocks[i] * shocks[i]));
                    pushes[i] = model.push_of(shocks[i]);
                }
            } else {
                for i in 0..LANES {
                    logs[i] = -0.5 * (x[i] + shocks[i] * shocks[i]);
                    pushes[i] = model.push_of(shocks[i]);
                }
            }
        }
        self.incoming
            .add_to(&mut logs, &x.map(|x| x - self.mean), &[self.push; LANES]);
        if let Some((outgoing, next)) = &self.outgoing {
            outgoing.add_to(&mut logs, &x.map(|x| next - model.phi * x), &pushes);
        }
        logs
    }

    /// Returns an upper bound on the precision of the distribution near `x`. A grid step of one
    /// standard deviation at that precision leaves an error of 3e-9.
    #[inline(always)]
    fn precision(&self, x: f64) -> f64 {
        let model = self.model;
        let shock = if self.news.is_nan() {
            0.0
        } else {
            self.news * vector::exp(-0.5 * x)
        };
        let squared_score = if model.nu.is_finite() {
            (model.nu + 1.0) * (shock * shock).min(0.25)
        } else {
            shock * shock
        };
        let mut precision = self.incoming.inverse_sd.powi(2) + squared_score / 2.0 + SKEW_PRECISION;
        if let Some((outgoing, _)) = &self.outgoing {
            let slope = model.phi.abs() + model.pull.abs() * squared_score.sqrt() / 2.0;
            precision += (slope * outgoing.inverse_sd).powi(2);
        }
        precision
    }

    /// Draws the state, on a local grid that grows outwards from `start`, which should lie in the
    /// bulk of the distribution. `blocks` is working space.
    #[inline(always)]
    fn draw(&self, near: f64, blocks: &mut Vec<Points>, rng: &mut Rng) -> f64 {
        let step = 1.0 / self.precision(near).sqrt();
        let width = LANES as f64 * step;
        let mut first = near - random::uniform(rng) * step + step;
        let mut top = f64::NEG_INFINITY;
        blocks.clear();
        while blocks.len() < MOST_BLOCKS {
            let logs;
            if blocks
                .last()
                .is_none_or(|last| last[LANES - 1] > top - DEPTH)
            {
                logs = self.logs(first + blocks.len() as f64 * width, step);
                blocks.push(logs);
            } else if blocks[0][0] > top - DEPTH {
                first -= width;
                logs = self.logs(first, step);
                blocks.insert(0, logs);
            } else {
                break;
            }
            top = logs.into_iter().fold(top, f64::max);
        }
        for block in blocks.iter_mut() {
            for log in block {
                *log = vector::exp(*log - top);
            }
        }
        first + step * random::categorical(rng, blocks.as_flattened()) as f64
    }
}

impl Lognormal {
    /// Returns the multiple of χ that leverage adds to the next state. `shock` is the scaled
    /// residual times exp(−x / 2).
    #[inline(always)]
    fn push_of(&self, shock: f64) -> f64 {
        if self.nu.is_finite() {
            self.pull * shock / (1.0 + shock * shock).sqrt()
        } else {
            self.pull * shock
        }
    }

    /// Returns the transition out of the state `x` after this scaled residual, and its multiple of
    /// χ.
    #[inline(always)]
    fn move_after(&self, x: f64, news: f64) -> (Arrival<'_>, f64) {
        if news.is_nan() || self.push.is_none() {
            return (self.plain_arrival(self.sigma), 0.0);
        }
        let push = self.push_of(news * vector::exp(-0.5 * x));
        let arrival = Arrival {
            inverse_sd: 1.0 / self.rest,
            rule: self.chi.resolving(push / self.rest),
        };
        (arrival, push)
    }

    /// Returns a transition without leverage, which is normal with this s.d.
    #[inline(always)]
    fn plain_arrival(&self, sd: f64) -> Arrival<'static> {
        Arrival {
            inverse_sd: 1.0 / sd,
            rule: &[Abscissa::CERTAIN],
        }
    }

    /// Redraws the states x_t of `path` in the even periods, and then in the odd periods, each from
    /// its full conditional distribution.
    #[inline(always)]
    pub(super) fn redraw_on_local_grids(&self, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let unit = ((-self.mu).exp() / self.divisor()).sqrt();
        let mut blocks = Vec::new();
        for t in (0..e.len()).step_by(2).chain((1..e.len()).step_by(2)) {
            let news = e[t] * unit;
            let mut conditional = Conditional {
                model: self,
                incoming: self.plain_arrival(self.stationary_sd),
                mean: 0.0,
                push: 0.0,
                outgoing: None,
                news,
            };
            if t > 0 {
                (conditional.incoming, conditional.push) =
                    self.move_after(path[t - 1], e[t - 1] * unit);
                conditional.mean = self.phi * path[t - 1];
            }
            if let Some(&next) = path.get(t + 1) {
                let (outgoing, _) = self.move_after(path[t], news);
                conditional.outgoing = Some((outgoing, next));
            }
            path[t] = conditional.draw(path[t], &mut blocks, rng);
        }
    }
}
