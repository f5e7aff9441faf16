//! The gamma-beta filter and its backward sampler, written once for every family.
//!
//! ```text
//! a_t = w a_{t-1} + shape_t,   b_t = w b_{t-1} + rate_t
//! level_t - w level_{t+1} | level_{t+1}, data ~ Gamma((1 - w) a_t, b_t)
//! ```

use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;
use crate::random::{self, Rng};

/// Periods handled together, so that the work stays in the cache and runs on vector instructions.
pub const BATCH: usize = 256;
/// `a` and `b` are held at this, and the log of what they have lost below it is kept apart.
const FLOOR: f64 = 1e-180;

/// What a batch of observations contributes: density = exp(log_factor) level^shape exp(-level rate).
/// All three are zero for a missing one.
pub struct Terms {
    pub discount: [f64; BATCH],
    pub shape: [f64; BATCH],
    pub rate: [f64; BATCH],
    pub log_factor: [f64; BATCH],
}

/// Fills in the terms of a range of periods.
pub type Fill<'a> = &'a dyn Fn(std::ops::Range<usize>, &mut Terms);

/// A gamma law of the level.
#[derive(Clone, Copy, Debug)]
pub struct Level {
    pub shape: f64,
    pub rate: f64,
}

impl Level {
    pub fn discounted(self, w: f64) -> Self {
        Self { shape: (w * self.shape).max(FLOOR), rate: (w * self.rate).max(FLOOR) }
    }

    pub fn draw(self, rng: &mut Rng) -> f64 {
        random::gamma(rng, self.shape) / self.rate
    }
}

/// One period of a pass.
#[derive(Clone, Copy)]
pub struct Period {
    pub discount: f64,
    pub predicted: Level,
    pub filtered: Level,
    pub log_predictive: f64,
}

/// Returns the log-likelihood, and appends every period to `history` if there is one.
pub fn run(start: Level, periods: usize, fill: Fill, mut history: Option<&mut Vec<Period>>) -> f64 {
    let blank = [0.0; BATCH];
    let mut terms = Terms { discount: blank, shape: blank, rate: blank, log_factor: blank };
    let (mut shapes, mut rates) = (blank, blank);
    let (mut level, mut lost, mut total) = (start, [0.0; 2], 0.0);
    for first in (0..periods).step_by(BATCH) {
        let count = BATCH.min(periods - first);
        fill(first..first + count, &mut terms);
        for i in 0..count {
            let w = terms.discount[i];
            (shapes[i], rates[i]) = (w * level.shape, w * level.rate);
            if shapes[i] < FLOOR || rates[i] < FLOOR {
                let before = [level.shape, level.rate];
                (0..2).for_each(|j| lost[j] = (lost[j] + (before[j] / FLOOR).ln() + w.ln()).min(0.0));
                (shapes[i], rates[i]) = (shapes[i].max(FLOOR), rates[i].max(FLOOR));
                terms.log_factor[i] += restore(&mut lost, shapes[i], terms.shape[i], terms.rate[i]);
            }
            level = Level { shape: shapes[i] + terms.shape[i], rate: rates[i] + terms.rate[i] };
        }
        vector::vectorised(
            #[inline(always)]
            || {
                for i in 0..count.next_multiple_of(8).min(BATCH) {
                    let (a, b, shape, rate) = (shapes[i], rates[i], terms.shape[i], terms.rate[i]);
                    terms.log_factor[i] +=
                        ln_gamma_ratio(a, shape) - a * vector::ln_1p(rate / b) - shape * vector::ln(b + rate);
                }
            },
        );
        total += vector::sum(&terms.log_factor[..count]);
        if let Some(history) = &mut history {
            history.extend((0..count).map(|i| Period {
                discount: terms.discount[i],
                predicted: Level { shape: shapes[i], rate: rates[i] },
                filtered: Level { shape: shapes[i] + terms.shape[i], rate: rates[i] + terms.rate[i] },
                log_predictive: terms.log_factor[i],
            }));
        }
    }
    total
}

/// The part of a log predictive density that the floor hides. An observation that adds to `a` or
/// `b` makes good its loss.
fn restore(lost: &mut [f64; 2], a: f64, shape: f64, rate: f64) -> f64 {
    let of_shape = if shape > 0.0 { std::mem::take(&mut lost[0]) } else { 0.0 };
    of_shape + if rate > 0.0 { a * std::mem::take(&mut lost[1]) } else { -shape * lost[1] }
}

pub fn history(start: Level, periods: usize, fill: Fill) -> Vec<Period> {
    let mut history = Vec::with_capacity(periods);
    run(start, periods, fill, Some(&mut history));
    history
}

/// One exact joint draw of the levels (Theorem 2 of Gamerman, Santos and Franco).
pub fn draw_levels(history: &[Period], rng: &mut Rng, levels: &mut [f64]) {
    let (mut later, mut w) = (0.0, 0.0);
    for (period, level) in history.iter().zip(levels).rev() {
        *level = w * later + random::gamma(rng, (1.0 - w) * period.filtered.shape) / period.filtered.rate;
        (later, w) = (*level, period.discount);
    }
}

/// Moves a level whose filtered shape is `shape` one period on.
pub fn evolve(level: f64, shape: f64, w: f64, rng: &mut Rng) -> f64 {
    level * random::beta(rng, w * shape, (1.0 - w) * shape) / w
}
