//! A predictive law against the value that came: from the law itself, or from a sample of it.

use serde::{Deserialize, Serialize};

use super::crps;
use super::plan::BacktestPlan;
use crate::numeric::distribution::{Distribution, Risk};
use crate::numeric::quadrature;
use tractable_core::stats;

/// A smaller difference of two values of a distribution function has lost half its digits.
const LEAST_CDF_DIFFERENCE: f64 = 1e-8;
/// The nodes of the Gauss-Legendre rule that integrates a density over one unit, far in its tail.
const ROUNDING_NODES: usize = 16;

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

/// The log probability that a value of a continuous distribution rounds to the whole number `count`.
pub fn log_probability_of_rounding(distribution: &dyn Distribution, count: f64) -> f64 {
    let probability = distribution.cdf(count + 0.5) - distribution.cdf(count - 0.5);
    if probability > LEAST_CDF_DIFFERENCE {
        return probability.ln();
    }
    let mut log_terms = Vec::new();
    for node in quadrature::legendre_rule(ROUNDING_NODES) {
        log_terms.push(node.weight.ln() + distribution.log_density(count - 0.5 + node.value));
    }
    stats::log_sum_exp(&log_terms)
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
            crps = crps::of_distribution(law, median, upper - lower, y);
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

    /// All but the log score, which a sample of values does not give. The `sample` is sorted.
    pub fn of_sample(&self, sample: &mut [f64]) -> Appraisal {
        let tail = self.tail_of_sample(sample);
        let [lower, median, upper] = stats::quantiles(sample, self.central_probabilities());
        sample.sort_unstable_by(f64::total_cmp);
        Appraisal {
            mean: stats::mean(sample),
            median,
            lower,
            upper,
            log_score: f64::NAN,
            crps: crps::of_sample(sample, self.observed),
            tail,
        }
    }
}
