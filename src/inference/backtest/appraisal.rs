//! A predictive law against the value that came: from the law itself, or from a sample of it.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::plan::BacktestPlan;
use crate::numeric::distribution::{Distribution, Risk};
use crate::numeric::stats;

/// The trapezoid rule behind the CRPS has this step in u, where the value is the median plus
/// sinh(u) times an eighth of the central interval. It is right to about 1e-5 for a smooth law.
const CRPS_STEP: f64 = 0.3;
const CRPS_UNIT: f64 = 0.125;
/// It ends at a term that is this share of the sum so far, and after this many at the latest.
const CRPS_REST: f64 = 1e-7;
const MOST_CRPS_TERMS: usize = 400;
/// A law may lack a little of its mass. So it also ends where terms rise though less than this is left.
const CRPS_LACK: f64 = 1e-6;
/// Counts whose central interval is wider than this are treated as continuous, for the CRPS and for
/// the density of a sample.
const SMOOTH_COUNTS_FROM: f64 = 40.0;
/// The rule of Silverman (1986): the bandwidth is this times the spread over the fifth root of the size.
const BANDWIDTH: f64 = 0.9;
/// The interquartile range of a standard normal law.
const NORMAL_QUARTILES: f64 = 1.349;

/// The risk at one level.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Exposure {
    pub risk: Risk,
    /// The probability of a breach: the level itself, or less for a count.
    pub chance: f64,
}

/// What the tests of risk need. NaN stands for what is missing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tail {
    pub observed: f64,
    /// The probability of a lower value, spread over the step of a count.
    pub pit: f64,
    /// By risk level.
    pub exposures: Vec<Exposure>,
}

impl Tail {
    /// Whether the loss went beyond the value at risk of that number, if both are known.
    pub fn is_breach(&self, level: usize) -> Option<bool> {
        let excess = -self.observed - self.exposures[level].risk.value_at_risk;
        (!excess.is_nan()).then_some(excess > 0.0)
    }
}

/// A forecast with its scores. NaN stands for what is missing or does not exist.
#[derive(Clone, Serialize, Deserialize)]
pub struct Appraisal {
    pub mean: f64,
    pub median: f64,
    pub lower: f64,
    pub upper: f64,
    pub log_score: f64,
    pub crps: f64,
    pub tail: Tail,
}

/// Appraises laws against one observed value.
pub struct Appraiser<'a> {
    pub plan: &'a BacktestPlan,
    pub observed: f64,
    pub is_count: bool,
    /// Uniform. It spreads the PIT of a count over its step.
    pub jitter: f64,
}

/// The integral of F (1 - F), which is half the mean distance between two values of the law.
fn half_mean_distance(law: &dyn Distribution, median: f64, width: f64) -> f64 {
    let spread = |y: f64| {
        let below = law.cdf(y).clamp(0.0, 1.0);
        below * (1.0 - below)
    };
    let is_stepped = law.is_count() && width < SMOOTH_COUNTS_FROM;
    let value = |node: f64| {
        median
            + if is_stepped {
                node
            } else {
                CRPS_UNIT * width * (node * CRPS_STEP).sinh()
            }
    };
    let weight = |node: f64| {
        if is_stepped {
            1.0
        } else {
            CRPS_UNIT * width * (node * CRPS_STEP).cosh() * CRPS_STEP
        }
    };
    let mut sum = spread(median) * weight(0.0);
    for direction in [-1.0, 1.0] {
        let mut last = f64::INFINITY;
        for node in (1..MOST_CRPS_TERMS).map(|node| direction * node as f64) {
            let left = spread(value(node));
            let next = left * weight(node);
            if left < CRPS_LACK && next >= last {
                break;
            }
            sum += next;
            last = next;
            if next.is_nan() || next <= CRPS_REST * sum {
                break;
            }
        }
    }
    sum
}

/// A kernel estimate of the log density at `y`, from a `sorted` sample.
///
/// The kernel is logistic, on a scale that is logarithmic far out. So the estimate has the tails of a
/// power, and an outcome beyond every path still has a finite score.
fn kernel_log_density(sorted: &[f64], y: f64, is_count: bool) -> f64 {
    let at = |share: f64| sorted[(share * sorted.len() as f64) as usize];
    let least_unit = if is_count { 1.0 } else { f64::MIN_POSITIVE };
    let unit = (at(0.75) - at(0.25)).max(least_unit);
    let is_positive = !is_count && sorted[0] > 0.0 && y > 0.0;
    let median = at(0.5);
    let scaled = |x: f64| {
        if is_positive {
            x.ln()
        } else {
            ((x - median) / unit).asinh()
        }
    };
    let log_slope = -if is_positive {
        y
    } else {
        unit.hypot(y - median)
    }
    .ln();
    let spread = (scaled(at(0.25) + unit) - scaled(at(0.25))) / NORMAL_QUARTILES;
    let count = sorted.len() as f64;
    // A logistic law of scale s has a standard deviation of s π / √3.
    let scale = BANDWIDTH * spread * count.powf(-0.2) * 3f64.sqrt() / PI;
    let centre = scaled(y);
    let log_kernel = |&x: &f64| {
        let distance = ((scaled(x) - centre) / scale).abs();
        -distance - 2.0 * (-distance).exp().ln_1p()
    };
    let logs: Vec<f64> = sorted.iter().map(log_kernel).collect();
    stats::log_sum_exp(&logs) - (count * scale).ln() + log_slope
}

impl Appraiser<'_> {
    fn central_probabilities(&self) -> [f64; 3] {
        [
            (1.0 - self.plan.level) / 2.0,
            0.5,
            (1.0 + self.plan.level) / 2.0,
        ]
    }

    /// All but the log score, which a condensed law would not give in its far tails.
    pub fn of_law(&self, law: &dyn Distribution) -> Appraisal {
        let [lower, median, upper] = self.central_probabilities().map(|p| law.quantile(p));
        let exposure = |&level: &f64| {
            let quantile = law.quantile(level);
            Exposure {
                risk: Risk::at(law, level, quantile),
                chance: if self.is_count {
                    law.cdf(quantile - 1.0)
                } else {
                    level
                },
            }
        };
        let mean = law.mean();
        let y = self.observed;
        let mut pit = f64::NAN;
        let mut crps = f64::NAN;
        if !y.is_nan() {
            let step = if self.is_count { law.density(y) } else { 0.0 };
            pit = (law.cdf(y) - self.jitter * step).clamp(0.0, 1.0);
            crps = 2.0 * law.deficit(y) + mean - y - half_mean_distance(law, median, upper - lower);
        }
        let exposures = self.plan.risk_levels.iter().map(exposure).collect();
        Appraisal {
            mean,
            median,
            lower,
            upper,
            log_score: f64::NAN,
            crps,
            tail: Tail {
                observed: y,
                pit,
                exposures,
            },
        }
    }

    /// From a `sample` of finite values, which is reordered.
    pub fn tail_of_sample(&self, sample: &mut [f64]) -> Tail {
        let count = sample.len() as f64;
        let below =
            |sample: &[f64], bound: f64| sample.iter().filter(|&&x| x < bound).count() as f64;
        let mut exposures = Vec::new();
        for &level in &self.plan.risk_levels {
            let risk = Risk::of_sample(sample, level);
            let chance = if self.is_count {
                below(sample, -risk.value_at_risk) / count
            } else {
                level
            };
            exposures.push(Exposure { risk, chance });
        }
        let y = self.observed;
        let ties = sample.iter().filter(|&&x| x == y).count() as f64;
        // The outcome's rank among the paths and itself is uniform.
        let pit = (below(sample, y) + self.jitter * (ties + 1.0)) / (count + 1.0);
        Tail {
            observed: y,
            pit: if y.is_nan() { y } else { pit },
            exposures,
        }
    }

    /// The same in full.
    pub fn of_sample(&self, sample: &mut [f64]) -> Appraisal {
        let tail = self.tail_of_sample(sample);
        let [lower, median, upper] = stats::quantiles(sample, self.central_probabilities());
        sample.sort_unstable_by(f64::total_cmp);
        let y = self.observed;
        let count = sample.len() as f64;
        let mut crps = f64::NAN;
        let mut log_score = f64::NAN;
        if !y.is_nan() && !sample.is_empty() {
            let term = |(rank, x): (usize, &f64)| {
                (x - y).abs() - (x - median) * ((2 * rank + 1) as f64 / count - 1.0)
            };
            crps = sample.iter().enumerate().map(term).sum::<f64>() / count;
            log_score = kernel_log_density(sample, y, self.is_count);
            if self.is_count && upper - lower < SMOOTH_COUNTS_FROM {
                // The kernel counts as one more path, so that no count has probability zero.
                let ties = sample.iter().filter(|&&x| x == y).count() as f64;
                log_score =
                    stats::log_sum_exp(&[ties.ln(), log_score.min(0.0)]) - (count + 1.0).ln();
            }
        }
        Appraisal {
            mean: stats::mean(sample),
            median,
            lower,
            upper,
            log_score,
            crps,
            tail,
        }
    }
}
