//! A state given its neighbours, under leverage or t errors.
//!
//! It is chosen, in proportion to its density, among the points of a fine grid with a uniformly random
//! offset. Every such grid has the same total, so the choice follows the continuous law.

use super::{Lognormal, SKEW_PRECISION};
use crate::filter::lattice::LANES;
use crate::numeric::quadrature::Abscissa;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The grid goes on until the log density is this far below its peak at both ends.
const DEPTH: f64 = 15.0;
/// No law needs more blocks of points. Only NaN could keep the grid growing.
const MOST_BLOCKS: usize = 10_000;

/// Values at neighbouring points.
type Points = [f64; LANES];

/// A move whose end is normal about its mean, plus any multiple of χ.
struct Arrival<'a> {
    inverse_sd: f64,
    rule: &'a [Abscissa],
}

impl Arrival<'_> {
    /// Adds the log densities of moves that pass their means by `gaps`, before the `pushes`.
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

/// All that one state depends on.
struct Conditional<'a> {
    model: &'a Lognormal,
    /// The move into it, from this mean and with this push.
    incoming: Arrival<'a>,
    mean: f64,
    push: f64,
    /// The move out of it, to this state. The last period has none.
    outgoing: Option<(Arrival<'a>, f64)>,
    /// The residual, scaled as [`Lognormal::push_of`] takes it. It is NaN where it is missing.
    news: f64,
}

impl Conditional<'_> {
    /// The log densities, up to a constant, on a block of points from `first` on.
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

    /// A bound on its precision near `x`. A step of one standard deviation leaves an error of 3e-9.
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

    /// A draw, on a grid that starts `near` the bulk. `blocks` is working space.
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
    /// What χ multiplies in the next state, for z over the root of [`Self::divisor`].
    #[inline(always)]
    fn push_of(&self, shock: f64) -> f64 {
        if self.nu.is_finite() {
            self.pull * shock / (1.0 + shock * shock).sqrt()
        } else {
            self.pull * shock
        }
    }

    /// The move out of the state `x` after this `news`, and its push.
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

    #[inline(always)]
    fn plain_arrival(&self, sd: f64) -> Arrival<'static> {
        Arrival {
            inverse_sd: 1.0 / sd,
            rule: &[Abscissa::CERTAIN],
        }
    }

    /// Draws the even states of a `path` again, and then the odd ones.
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
