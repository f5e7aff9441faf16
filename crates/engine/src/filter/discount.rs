//! The gamma-beta filter and its backward sampler, written once for every family.
//!
//! ```text
//! a_t = w a_{t-1} + shape_t,   b_t = w b_{t-1} + rate_t
//! level_t - w level_{t+1} | level_{t+1}, data ~ Gamma((1 - w) a_t, b_t)
//! ```

use std::ops::Range;

use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;

/// Periods handled together, so that the work stays in the cache and runs on vector instructions.
pub const BATCH: usize = 256;
/// `a` and `b` are held at this, and the log of what they have lost below it is kept apart.
const FLOOR: f64 = 1e-180;

/// What a batch of observations contributes: density = exp(log_factor) level^shape exp(-level
/// rate). All three are zero for a missing one.
pub struct Terms {
    pub discount: [f64; BATCH],
    pub shape: [f64; BATCH],
    pub rate: [f64; BATCH],
    pub log_factor: [f64; BATCH],
}

/// Fills in the terms of a range of periods.
pub type Fill<'a> = &'a dyn Fn(Range<usize>, &mut Terms);

/// The law of a level, or of any other gamma variable.
#[derive(Clone, Copy, Debug)]
pub struct GammaLaw {
    pub shape: f64,
    pub rate: f64,
}

impl GammaLaw {
    /// The law one period on: the same mean, with less certainty.
    pub fn discounted(self, w: f64) -> Self {
        Self {
            shape: (w * self.shape).max(FLOOR),
            rate: (w * self.rate).max(FLOOR),
        }
    }

    /// Shape over rate.
    pub fn mean(self) -> f64 {
        self.shape / self.rate
    }

    /// One value of the variable.
    pub fn draw(self, rng: &mut Rng) -> f64 {
        random::gamma(rng, self.shape) / self.rate
    }
}

/// One period of a pass.
#[derive(Clone, Copy)]
pub struct Update {
    pub discount: f64,
    pub predicted: GammaLaw,
    pub filtered: GammaLaw,
    pub log_predictive: f64,
}

/// The logs of the factors by which the true `a` and `b` lie below the floor.
#[derive(Default)]
struct Underflow {
    shape: f64,
    rate: f64,
}

impl Underflow {
    /// Discounts `level` by `w` as far as the floor allows, and keeps account of the rest.
    fn discount(&mut self, level: GammaLaw, w: f64) -> GammaLaw {
        self.shape = (self.shape + (level.shape / FLOOR).ln() + w.ln()).min(0.0);
        self.rate = (self.rate + (level.rate / FLOOR).ln() + w.ln()).min(0.0);
        level.discounted(w)
    }

    /// The part of a log predictive density that the floor hides. An observation that adds to `a`
    /// or `b` makes good its loss.
    fn restore(&mut self, a: f64, added_shape: f64, added_rate: f64) -> f64 {
        let of_shape = if added_shape > 0.0 {
            std::mem::take(&mut self.shape)
        } else {
            0.0
        };
        let of_rate = if added_rate > 0.0 {
            a * std::mem::take(&mut self.rate)
        } else {
            -added_shape * self.rate
        };
        of_shape + of_rate
    }
}

/// Turns the first `count` log factors into log predictive densities, given each predicted law.
fn integrate_levels(terms: &mut Terms, shapes: &[f64; BATCH], rates: &[f64; BATCH], count: usize) {
    vector::vectorised(
        #[inline(always)]
        || {
            // Whole vectors are quicker than a loop with a remainder.
            for i in 0..count.next_multiple_of(8).min(BATCH) {
                let a = shapes[i];
                let b = rates[i];
                let shape = terms.shape[i];
                let rate = terms.rate[i];
                terms.log_factor[i] += ln_gamma_ratio(a, shape)
                    - a * vector::ln_1p(rate / b)
                    - shape * vector::ln(b + rate);
            }
        },
    );
}

/// Returns the log-likelihood, and appends every period to `history` if there is one.
pub fn run(
    start: GammaLaw,
    periods: usize,
    fill: Fill,
    mut history: Option<&mut Vec<Update>>,
) -> f64 {
    let blank = [0.0; BATCH];
    let mut terms = Terms {
        discount: blank,
        shape: blank,
        rate: blank,
        log_factor: blank,
    };
    let mut shapes = blank;
    let mut rates = blank;
    let mut level = start;
    let mut underflow = Underflow::default();
    let mut total = 0.0;
    for first in (0..periods).step_by(BATCH) {
        let count = BATCH.min(periods - first);
        fill(first..first + count, &mut terms);
        for i in 0..count {
            let w = terms.discount[i];
            let mut predicted = GammaLaw {
                shape: w * level.shape,
                rate: w * level.rate,
            };
            if predicted.shape < FLOOR || predicted.rate < FLOOR {
                predicted = underflow.discount(level, w);
                terms.log_factor[i] +=
                    underflow.restore(predicted.shape, terms.shape[i], terms.rate[i]);
            }
            shapes[i] = predicted.shape;
            rates[i] = predicted.rate;
            level = GammaLaw {
                shape: predicted.shape + terms.shape[i],
                rate: predicted.rate + terms.rate[i],
            };
        }
        integrate_levels(&mut terms, &shapes, &rates, count);
        total += vector::sum(&terms.log_factor[..count]);
        if let Some(history) = &mut history {
            history.extend((0..count).map(|i| Update {
                discount: terms.discount[i],
                predicted: GammaLaw {
                    shape: shapes[i],
                    rate: rates[i],
                },
                filtered: GammaLaw {
                    shape: shapes[i] + terms.shape[i],
                    rate: rates[i] + terms.rate[i],
                },
                log_predictive: terms.log_factor[i],
            }));
        }
    }
    total
}

/// Every period of a pass.
pub fn history(start: GammaLaw, periods: usize, fill: Fill) -> Vec<Update> {
    let mut history = Vec::with_capacity(periods);
    run(start, periods, fill, Some(&mut history));
    history
}

/// One exact joint draw of the levels (Theorem 2 of Gamerman, Santos and Franco).
pub fn draw_levels(history: &[Update], rng: &mut Rng, levels: &mut [f64]) {
    let mut later = 0.0;
    let mut w = 0.0;
    for (period, level) in history.iter().zip(levels).rev() {
        *level = w * later
            + random::gamma(rng, (1.0 - w) * period.filtered.shape) / period.filtered.rate;
        later = *level;
        w = period.discount;
    }
}

/// Moves a level whose filtered shape is `shape` one period on.
pub fn evolve(level: f64, shape: f64, w: f64, rng: &mut Rng) -> f64 {
    level * random::beta(rng, w * shape, (1.0 - w) * shape) / w
}
