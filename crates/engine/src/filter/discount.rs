//! The gamma-beta discount filter of Gamerman, Santos and Franco (2013) and its backward sampler,
//! shared by all observation families.
//!
//! An observation's density, as a function of a positive latent level, is proportional to
//! level^shape_t exp(−level rate_t). The filtered distribution of the level is then Gamma(a_t, rate
//! b_t), and a discount factor w in (0, 1] widens it from one period to the next:
//!
//! ```text
//! predict   level_t | y_1..t−1 ~ Gamma(w a_{t−1}, w b_{t−1})
//! update    a_t = w a_{t−1} + shape_t,   b_t = w b_{t−1} + rate_t
//! smooth    level_t − w level_{t+1} | level_{t+1}, y ~ Gamma((1 − w) a_t, b_t)
//! ```
//!
//! For example, a Poisson count y whose mean is the level has shape y and rate 1. A normal residual
//! e whose precision is the level has shape 1/2 and rate e² / 2.

use std::ops::Range;

use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;

/// The number of periods that are processed together, so that the work stays in the cache and runs
/// on vector instructions.
pub const CHUNK_SIZE: usize = 256;
/// The smallest stored value of the shape a and the rate b. `UnderflowCorrection` records how far
/// below it the true values lie.
const MIN_PARAMETER: f64 = 1e-180;

/// The contributions of a chunk of observations, with one entry for each period. The density of an
/// observation given the level is
///
/// ```text
/// exp(log_factor) level^shape exp(−level rate)
/// ```
///
/// For a missing observation, `shape`, `rate` and `log_factor` are all zero.
pub struct ObservationTerms {
    /// The discount factor w of the step into each period.
    pub discount: [f64; CHUNK_SIZE],
    pub shape: [f64; CHUNK_SIZE],
    pub rate: [f64; CHUNK_SIZE],
    pub log_factor: [f64; CHUNK_SIZE],
}

/// A callback that writes the `ObservationTerms` of a range of periods, starting at entry 0.
pub type FillTerms<'a> = &'a dyn Fn(Range<usize>, &mut ObservationTerms);

/// A gamma distribution, parameterised by its shape and rate.
#[derive(Clone, Copy, Debug)]
pub struct GammaDistribution {
    pub shape: f64,
    pub rate: f64,
}

impl GammaDistribution {
    /// Returns the predicted distribution one period later under the discount factor `w`. It has
    /// the same mean, and 1 / w times the variance.
    pub fn discounted(self, w: f64) -> Self {
        Self {
            shape: (w * self.shape).max(MIN_PARAMETER),
            rate: (w * self.rate).max(MIN_PARAMETER),
        }
    }

    /// Returns the mean, shape / rate.
    pub fn mean(self) -> f64 {
        self.shape / self.rate
    }

    /// Draws one value from the distribution.
    pub fn draw(self, rng: &mut Rng) -> f64 {
        random::gamma(rng, self.shape) / self.rate
    }
}

/// The filter's results for one period.
#[derive(Clone, Copy)]
pub struct DiscountFilterStep {
    /// The discount factor w of the step into this period.
    pub discount: f64,
    /// The distribution of the level given the earlier observations.
    pub predicted: GammaDistribution,
    /// The distribution of the level given the observations up to and including this period's.
    pub filtered: GammaDistribution,
    /// The log density of this period's observation given the earlier ones.
    pub log_predictive: f64,
}

/// The logarithms of the true shape a and the true rate b divided by `MIN_PARAMETER`, while they
/// lie below it, and otherwise zero. They keep the likelihood exact when a long run of zeros makes
/// a or b underflow.
#[derive(Default)]
struct UnderflowCorrection {
    log_shape_ratio: f64,
    log_rate_ratio: f64,
}

impl UnderflowCorrection {
    /// Discounts `level` by `w`, but not below `MIN_PARAMETER`, and records the part of the
    /// discount that was not applied.
    fn discount(&mut self, level: GammaDistribution, w: f64) -> GammaDistribution {
        self.log_shape_ratio =
            (self.log_shape_ratio + (level.shape / MIN_PARAMETER).ln() + w.ln()).min(0.0);
        self.log_rate_ratio =
            (self.log_rate_ratio + (level.rate / MIN_PARAMETER).ln() + w.ln()).min(0.0);
        level.discounted(w)
    }

    /// Returns the correction to a log predictive density that is computed from a shape or rate
    /// held at `MIN_PARAMETER`. `a` is the predicted shape. An observation that adds to the shape
    /// or the rate ends its underflow, so that record is reset.
    fn take_correction(&mut self, a: f64, added_shape: f64, added_rate: f64) -> f64 {
        // For a tiny a, the log density depends on it through −ln Γ(a) ≈ ln a. For a tiny b, it
        // depends on it through a ln b, or through −`added_shape` × ln b if no rate is added.
        let shape_correction = if added_shape > 0.0 {
            std::mem::take(&mut self.log_shape_ratio)
        } else {
            0.0
        };
        let rate_correction = if added_rate > 0.0 {
            a * std::mem::take(&mut self.log_rate_ratio)
        } else {
            -added_shape * self.log_rate_ratio
        };
        shape_correction + rate_correction
    }
}

/// Integrates the level out of the first `count` observations, which turns `terms.log_factor` into
/// their log predictive densities. `shapes` and `rates` are the parameters of the level's predicted
/// distributions. For a predicted Gamma(a, rate b), the density is
///
/// ```text
/// exp(log_factor) Γ(a + shape) / Γ(a) × b^a / (b + rate)^(a + shape)
/// ```
fn integrate_levels(
    terms: &mut ObservationTerms,
    shapes: &[f64; CHUNK_SIZE],
    rates: &[f64; CHUNK_SIZE],
    count: usize,
) {
    vector::vectorised(
        #[inline(always)]
        || {
            // The count is rounded up, because whole vectors are quicker than a loop with a
            // remainder.
            for i in 0..count.next_multiple_of(8).min(CHUNK_SIZE) {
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

/// Filters `periods` observations from the `initial` distribution of the level, and returns the
/// log-likelihood. If `history` is given, the results of every period are appended to it.
pub fn run(
    initial: GammaDistribution,
    periods: usize,
    fill_terms: FillTerms,
    mut history: Option<&mut Vec<DiscountFilterStep>>,
) -> f64 {
    let zeros = [0.0; CHUNK_SIZE];
    let mut terms = ObservationTerms {
        discount: zeros,
        shape: zeros,
        rate: zeros,
        log_factor: zeros,
    };
    let mut shapes = zeros;
    let mut rates = zeros;
    let mut level = initial;
    let mut underflow = UnderflowCorrection::default();
    let mut log_likelihood = 0.0;
    for first in (0..periods).step_by(CHUNK_SIZE) {
        let count = CHUNK_SIZE.min(periods - first);
        fill_terms(first..first + count, &mut terms);
        for i in 0..count {
            let w = terms.discount[i];
            let mut predicted = GammaDistribution {
                shape: w * level.shape,
                rate: w * level.rate,
            };
            if predicted.shape < MIN_PARAMETER || predicted.rate < MIN_PARAMETER {
                predicted = underflow.discount(level, w);
                terms.log_factor[i] +=
                    underflow.take_correction(predicted.shape, terms.shape[i], terms.rate[i]);
            }
            shapes[i] = predicted.shape;
            rates[i] = predicted.rate;
            level = GammaDistribution {
                shape: predicted.shape + terms.shape[i],
                rate: predicted.rate + terms.rate[i],
            };
        }
        integrate_levels(&mut terms, &shapes, &rates, count);
        log_likelihood += vector::sum(&terms.log_factor[..count]);
        if let Some(history) = &mut history {
            history.extend((0..count).map(|i| DiscountFilterStep {
                discount: terms.discount[i],
                predicted: GammaDistribution {
                    shape: shapes[i],
                    rate: rates[i],
                },
                filtered: GammaDistribution {
                    shape: shapes[i] + terms.shape[i],
                    rate: rates[i] + terms.rate[i],
                },
                log_predictive: terms.log_factor[i],
            }));
        }
    }
    log_likelihood
}

/// Runs the filter, and returns the results of every period.
pub fn history(
    initial: GammaDistribution,
    periods: usize,
    fill_terms: FillTerms,
) -> Vec<DiscountFilterStep> {
    let mut history = Vec::with_capacity(periods);
    run(initial, periods, fill_terms, Some(&mut history));
    history
}

/// Writes into `levels` one exact joint draw of the levels given all the data, by backward sampling
/// (Gamerman, Santos and Franco 2013, Theorem 2).
pub fn draw_levels(history: &[DiscountFilterStep], rng: &mut Rng, levels: &mut [f64]) {
    let mut next_level = 0.0;
    // With w = 0, the last period's level is drawn from its filtered distribution.
    let mut w = 0.0;
    for (period, level) in history.iter().zip(levels).rev() {
        *level = w * next_level
            + random::gamma(rng, (1.0 - w) * period.filtered.shape) / period.filtered.rate;
        next_level = *level;
        w = period.discount;
    }
}

/// Draws the next period's level, level × Beta(w a, (1 − w) a) / w, where a is the filtered `shape`
/// of this period.
pub fn draw_next_level(level: f64, shape: f64, w: f64, rng: &mut Rng) -> f64 {
    level * random::beta(rng, w * shape, (1.0 - w) * shape) / w
}
