//! Scores one predictive distribution against the observed value, from the distribution itself or
//! from a sample of it.
//!
//! The PIT (probability integral transform) is the predictive distribution function F at the
//! observed value. The CRPS is the continuous ranked probability score. A risk level is the tail
//! probability of a value at risk, and a breach is an observation below minus the value at risk.

use std::f64::consts::{PI, TAU};

use serde::{Deserialize, Serialize};
use tractable_core::stats;

use super::crps;
use super::plan::BacktestPlan;
use crate::numeric::distribution::{Distribution, EmpiricalDistribution, RiskMeasures};
use crate::numeric::quadrature;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{normal_cdf, normal_density, normal_quantile};

/// The smallest difference of two values of a distribution function that is used as a probability.
/// A smaller one has lost half its digits to cancellation.
const MIN_CDF_DIFFERENCE: f64 = 1e-8;
/// The number of Gauss-Legendre nodes with which a density is integrated over a unit interval far
/// in its tail.
const UNIT_INTERVAL_NODES: usize = 16;

/// The value at risk and expected shortfall that were forecast at one risk level.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RiskForecast {
    pub risk: RiskMeasures,
    /// The forecast probability of a breach. It is the risk level itself, or less for counts, whose
    /// distribution is discrete.
    pub breach_probability: f64,
}

/// The part of a scored forecast that the tests of value at risk and expected shortfall need.
#[derive(Clone, Serialize, Deserialize)]
pub struct TailRecord {
    /// The observed value, or NaN if it is missing.
    pub observed: f64,
    /// The PIT of the observed value, or NaN if that is missing. For a count y it is drawn
    /// uniformly between F(y − 1) and F(y).
    pub pit: f64,
    /// The risk forecast at each of the plan's risk levels.
    pub risk_forecasts: Vec<RiskForecast>,
    /// Whether the user has excluded the outcome from the scores and the tests.
    pub is_excluded: bool,
}

impl TailRecord {
    /// Returns whether the forecast has an outcome that counts in the scores and the tests.
    pub fn is_scored(&self) -> bool {
        !self.observed.is_nan() && !self.is_excluded
    }

    /// Excludes the outcome from the scores and the tests.
    pub fn exclude(&mut self) {
        self.is_excluded = true;
        self.pit = f64::NAN;
    }

    /// Returns whether the loss exceeded the value at risk at the risk level with index
    /// `level_index`, or `None` if either is missing or the outcome is excluded.
    pub fn is_breach(&self, level_index: usize) -> Option<bool> {
        let excess = -self.observed - self.risk_forecasts[level_index].risk.value_at_risk;
        (!excess.is_nan() && !self.is_excluded).then_some(excess > 0.0)
    }
}

/// A forecast of one value, with its scores. NaN marks a figure that is missing or does not exist.
#[derive(Clone, Serialize, Deserialize)]
pub struct ScoredForecast {
    pub mean: f64,
    pub median: f64,
    /// The lower end of the equal-tailed prediction interval.
    pub lower: f64,
    /// The upper end of the equal-tailed prediction interval.
    pub upper: f64,
    /// The log predictive density (or probability) of the observed value. Higher is better.
    pub log_score: f64,
    /// The continuous ranked probability score. Lower is better.
    pub crps: f64,
    pub tail: TailRecord,
}

/// A scorer of predictive distributions against one observed value.
pub struct ForecastScorer<'a> {
    pub plan: &'a BacktestPlan,
    /// The observed value, or NaN if it is missing.
    pub observed: f64,
    pub is_count: bool,
    /// A uniform random number, which randomises the PIT of a count and the rank within a sample.
    pub pit_uniform: f64,
}

/// Returns the log probability that a value from a continuous distribution rounds to the whole
/// number `count`.
pub fn log_probability_of_rounding(distribution: &dyn Distribution, count: f64) -> f64 {
    let probability = distribution.cdf(count + 0.5) - distribution.cdf(count - 0.5);
    if probability > MIN_CDF_DIFFERENCE {
        return probability.ln();
    }
    // Far in a tail the density is integrated instead. The rule's nodes lie in (0, 1).
    let mut log_terms = Vec::new();
    for node in quadrature::legendre_rule(UNIT_INTERVAL_NODES) {
        log_terms.push(node.weight.ln() + distribution.log_density(count - 0.5 + node.value));
    }
    stats::log_sum_exp(&log_terms)
}

impl<'a> ForecastScorer<'a> {
    /// Returns a scorer of continuous forecasts, with a new uniform number for its PIT.
    pub fn continuous(plan: &'a BacktestPlan, observed: f64, rng: &mut Rng) -> Self {
        Self {
            plan,
            observed,
            is_count: false,
            pit_uniform: random::uniform(rng),
        }
    }

    /// Returns the probabilities of the prediction interval's lower end, the median and the upper
    /// end.
    fn central_probabilities(&self) -> [f64; 3] {
        [
            (1.0 - self.plan.level) / 2.0,
            0.5,
            (1.0 + self.plan.level) / 2.0,
        ]
    }

    /// Scores a predictive distribution. The log score is left as NaN for the caller to fill in,
    /// because the distribution may be a mixture whose similar components were merged for speed,
    /// which is not accurate in its far tails.
    pub fn score_distribution(&self, distribution: &dyn Distribution) -> ScoredForecast {
        let [lower_probability, _, upper_probability] = self.central_probabilities();
        let median = distribution.quantile(0.5);
        let lower = distribution.quantile(lower_probability);
        // The other quantiles are searched for from the normal distribution through those two.
        let sd = (lower - median) / normal_quantile(lower_probability);
        let quantile_at = |probability: f64| {
            let guess = median + sd * normal_quantile(probability);
            if guess.is_finite() {
                distribution.quantile_near(probability, guess)
            } else {
                distribution.quantile(probability)
            }
        };
        let upper = quantile_at(upper_probability);
        let risk_forecast = |&level: &f64| {
            let quantile = quantile_at(level);
            RiskForecast {
                risk: RiskMeasures::from_quantile(distribution, level, quantile),
                breach_probability: if self.is_count {
                    distribution.cdf(quantile - 1.0)
                } else {
                    level
                },
            }
        };
        let mean = distribution.mean();
        let y = self.observed;
        let mut pit = f64::NAN;
        let mut crps = f64::NAN;
        if !y.is_nan() {
            let point_mass = if self.is_count {
                distribution.density(y)
            } else {
                0.0
            };
            pit = (distribution.cdf(y) - self.pit_uniform * point_mass).clamp(0.0, 1.0);
            crps = crps::from_distribution(distribution, median, upper - lower, y);
        }
        let risk_forecasts = self.plan.risk_levels.iter().map(risk_forecast).collect();
        ScoredForecast {
            mean,
            median,
            lower,
            upper,
            log_score: f64::NAN,
            crps,
            tail: TailRecord {
                observed: y,
                pit,
                risk_forecasts,
                is_excluded: false,
            },
        }
    }

    /// Estimates the risk measures and the PIT from a `sample` of finite predictive values, which
    /// is reordered.
    pub fn tail_record_from_sample(&self, sample: &mut [f64]) -> TailRecord {
        let count = sample.len() as f64;
        let count_below =
            |sample: &[f64], bound: f64| sample.iter().filter(|&&x| x < bound).count() as f64;
        let mut risk_forecasts = Vec::new();
        for &level in &self.plan.risk_levels {
            let risk = RiskMeasures::from_sample(sample, level);
            let breach_probability = if self.is_count {
                count_below(sample, -risk.value_at_risk) / count
            } else {
                level
            };
            risk_forecasts.push(RiskForecast {
                risk,
                breach_probability,
            });
        }
        let y = self.observed;
        let ties = sample.iter().filter(|&&x| x == y).count() as f64;
        // Under a true model, the rank of the observation among the sample and itself is uniform.
        let pit = (count_below(sample, y) + self.pit_uniform * (ties + 1.0)) / (count + 1.0);
        TailRecord {
            observed: y,
            pit: if y.is_nan() { y } else { pit },
            risk_forecasts,
            is_excluded: false,
        }
    }

    /// Returns the record of a continuous forecast with this `pit`, whose risk measures at any level
    /// `risk_at` gives.
    fn tail_record(&self, pit: f64, risk_at: impl Fn(f64) -> RiskMeasures) -> TailRecord {
        let risk_forecast = |&level: &f64| RiskForecast {
            risk: risk_at(level),
            breach_probability: level,
        };
        TailRecord {
            observed: self.observed,
            pit: if self.observed.is_nan() {
                f64::NAN
            } else {
                pit
            },
            risk_forecasts: self.plan.risk_levels.iter().map(risk_forecast).collect(),
            is_excluded: false,
        }
    }

    /// Scores a normal distribution, including its log score.
    pub fn score_normal(&self, mean: f64, sd: f64) -> ScoredForecast {
        let z = (self.observed - mean) / sd;
        let [lower, median, upper] = self
            .central_probabilities()
            .map(|probability| mean + sd * normal_quantile(probability));
        let risk_at = |level: f64| {
            let quantile = normal_quantile(level);
            RiskMeasures {
                value_at_risk: -mean - sd * quantile,
                expected_shortfall: -mean + sd * normal_density(quantile) / level,
            }
        };
        ScoredForecast {
            mean,
            median,
            lower,
            upper,
            log_score: -0.5 * (z * z + TAU.ln()) - sd.ln(),
            // This is equation (21) of Gneiting and Raftery (2007).
            crps: sd
                * (z * (2.0 * normal_cdf(z) - 1.0) + 2.0 * normal_density(z) - PI.sqrt().recip()),
            tail: self.tail_record(normal_cdf(z), risk_at),
        }
    }

    /// Returns the risk measures and the PIT of `scale` times an empirical distribution.
    pub fn empirical_tail(&self, distribution: EmpiricalDistribution, scale: f64) -> TailRecord {
        let pit = distribution.randomised_rank(self.observed / scale, self.pit_uniform);
        self.tail_record(pit, |level| {
            let risk = distribution.risk(level);
            RiskMeasures {
                value_at_risk: scale * risk.value_at_risk,
                expected_shortfall: scale * risk.expected_shortfall,
            }
        })
    }

    /// Scores `scale` times an empirical distribution, which has no log score.
    pub fn score_empirical(
        &self,
        distribution: EmpiricalDistribution,
        scale: f64,
    ) -> ScoredForecast {
        let [lower, median, upper] = self
            .central_probabilities()
            .map(|probability| scale * distribution.quantile(probability));
        ScoredForecast {
            mean: scale * stats::mean(distribution.sorted),
            median,
            lower,
            upper,
            log_score: f64::NAN,
            crps: scale * crps::from_sorted_sample(distribution.sorted, self.observed / scale),
            tail: self.empirical_tail(distribution, scale),
        }
    }

    /// Scores a `sample` from the predictive distribution, and leaves it sorted. The log score is
    /// left as NaN, because a sample of values gives no density.
    pub fn score_sample(&self, sample: &mut [f64]) -> ScoredForecast {
        let tail = self.tail_record_from_sample(sample);
        let [lower, median, upper] = stats::quantiles(sample, self.central_probabilities());
        sample.sort_unstable_by(f64::total_cmp);
        ScoredForecast {
            mean: stats::mean(sample),
            median,
            lower,
            upper,
            log_score: f64::NAN,
            crps: crps::from_sorted_sample(sample, self.observed),
            tail,
        }
    }
}
