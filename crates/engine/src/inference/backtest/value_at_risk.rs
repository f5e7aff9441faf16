//! Backtests of value at risk and expected shortfall.
//!
//! A breach is a loss beyond the forecast value at risk. Under a true model, the breaches of
//! forecasts that do not overlap are independent Bernoulli trials, whose probability is the risk
//! level. The PIT is the predictive distribution function at the observed value.
//!
//! Forecasts h steps ahead overlap unless their origins are h periods apart. So each test is made
//! on each of the h subsamples of forecasts that are h periods apart, and the smallest p-value is
//! multiplied by h. This is the Bonferroni correction of Diebold, Gunther and Tay (1998).

use tractable_core::stats;

use super::forecast_scoring::TailRecord;
use super::null_distributions::{BernoulliTrials, TransitionCounts, two_sided_normal_p};
use crate::numeric::distribution::RiskMeasures;
use crate::numeric::special::beta_cdf_at_odds;

/// The number of most recent days whose breaches determine the traffic-light zone (Basel Committee
/// 1996).
const BASEL_DAYS: usize = 250;
/// The zone is yellow if the probability of at most the observed number of breaches reaches this
/// value.
const YELLOW_ZONE_PROBABILITY: f64 = 0.95;
/// The zone is red if the probability of at most the observed number of breaches reaches this
/// value.
const RED_ZONE_PROBABILITY: f64 = 0.9999;
/// The largest expected number of breaches for which a likelihood ratio gets its exact null
/// distribution, whose cost grows with the square of that number. Beyond it, the chi-squared
/// approximation is used.
const MAX_BREACHES_FOR_EXACT_TEST: f64 = 200.0;

/// The outcome of one value-at-risk forecast whose target was observed.
#[derive(Clone, Copy)]
struct BreachTrial {
    is_breach: bool,
    /// The probability of a breach if the forecast is right. It is the risk level, or less for
    /// counts, so the likelihood-ratio tests and the Basel zone use its mean over the trials.
    breach_probability: f64,
    pit: f64,
}

/// The test results for one series, horizon and risk level. A p-value is NaN if there was too
/// little to test.
pub struct RiskTests {
    /// The number of forecasts whose target was observed.
    pub forecasts: usize,
    /// The expected number of breaches under a true model.
    pub expected_breaches: f64,
    pub breaches: usize,
    /// The p-value of the unconditional coverage test, that the number of breaches is right (Kupiec
    /// 1995).
    pub kupiec_p: f64,
    /// The p-value of the test that breaches do not cluster, against a first-order Markov chain
    /// (Christoffersen 1998).
    pub independence_p: f64,
    /// The p-value of the joint test of coverage and independence (Christoffersen 1998).
    pub conditional_coverage_p: f64,
    /// The p-value of the test that losses go as far into the tail as was forecast (Du and
    /// Escanciano 2017).
    pub shortfall_p: f64,
    /// The Basel traffic-light zone: green, yellow or red. It is defined for one-step forecasts
    /// only.
    pub zone: Option<BaselZone>,
    /// The worst zone of any 250 consecutive one-step forecasts.
    pub worst_zone: Option<BaselZone>,
    /// The mean of `quantile_loss`.
    pub quantile_loss: f64,
    /// The mean of `joint_loss`.
    pub joint_loss: f64,
}

/// A traffic-light zone of the Basel Committee (1996), from the best to the worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub enum BaselZone {
    Green,
    Yellow,
    Red,
}

impl BaselZone {
    /// Returns the name of the zone in the output tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Green => "green",
            Self::Yellow => "yellow",
            Self::Red => "red",
        }
    }
}

/// Returns the pinball loss of a value at risk at the tail probability `level`, given the `outcome`.
/// The true quantile has the least expected loss.
fn quantile_loss(level: f64, outcome: f64, value_at_risk: f64) -> f64 {
    let error = outcome + value_at_risk;
    error * (level - f64::from(error < 0.0))
}

/// Returns the loss FZ0 of Patton, Ziegel and Chen (2019), which judges a value at risk and an expected
/// shortfall together. The true pair has the least expected loss. It is NaN unless the shortfall is a
/// positive loss.
pub fn joint_loss(level: f64, outcome: f64, risk: RiskMeasures) -> f64 {
    let shortfall = risk.expected_shortfall;
    if outcome.is_nan() || shortfall <= 0.0 {
        return f64::NAN;
    }
    let excess = (-outcome - risk.value_at_risk).max(0.0);
    (excess / level + risk.value_at_risk) / shortfall + shortfall.ln() - 1.0
}

fn count_breaches(trials: &[BreachTrial]) -> usize {
    trials.iter().filter(|trial| trial.is_breach).count()
}

fn expected_breaches(trials: &[BreachTrial]) -> f64 {
    trials.iter().map(|trial| trial.breach_probability).sum()
}

/// Returns one cell's term in a likelihood-ratio statistic, 2 count ln(count / expected).
fn cell_deviance(count: f64, expected: f64) -> f64 {
    if count > 0.0 {
        2.0 * count * (count / expected).ln()
    } else {
        0.0
    }
}

/// Returns the likelihood-ratio statistic for the number of `breaches` under the binomial `null`.
fn kupiec_statistic(breaches: usize, null: BernoulliTrials) -> f64 {
    let total = null.count as f64;
    let breaches = breaches as f64;
    let expected = total * null.probability;
    (cell_deviance(breaches, expected) + cell_deviance(total - breaches, total - expected)).max(0.0)
}

/// Counts the transitions between breaches and non-breaches in successive trials.
fn count_transitions(trials: &[BreachTrial]) -> TransitionCounts {
    let mut transitions = [[0.0; 2]; 2];
    for [earlier, later] in trials.array_windows() {
        transitions[usize::from(earlier.is_breach)][usize::from(later.is_breach)] += 1.0;
    }
    transitions
}

/// Returns the likelihood-ratio statistic of independent breaches against a first-order Markov
/// chain.
fn independence_statistic(transitions: &TransitionCounts) -> f64 {
    let total: f64 = transitions.iter().flatten().sum();
    let mut statistic = 0.0;
    for row in transitions {
        for (later, &count) in row.iter().enumerate() {
            let marginal_probability =
                transitions.iter().map(|row| row[later]).sum::<f64>() / total;
            statistic += cell_deviance(count, marginal_probability * row.iter().sum::<f64>());
        }
    }
    statistic.max(0.0)
}

/// A likelihood-ratio test of a sequence of breaches.
#[derive(Clone, Copy, PartialEq)]
enum LikelihoodRatioTest {
    /// The test of unconditional coverage, that the number of breaches is right.
    Kupiec,
    /// The test that a breach does not change the probability of the next one.
    Independence,
    /// The joint test, whose statistic is the sum of the other two.
    ConditionalCoverage,
}

impl LikelihoodRatioTest {
    /// Returns the p-value for `trials` that do not overlap, or NaN if there is too little to test.
    ///
    /// One step ahead it is the customary chi-squared p-value, so that it agrees with published
    /// tables. Further ahead it is exact, unless very many breaches are expected.
    fn p_value(self, trials: &[BreachTrial], horizon: usize) -> f64 {
        let expected = expected_breaches(trials);
        let min_trials = if self == Self::Kupiec { 1 } else { 2 };
        if trials.len() < min_trials || (expected == 0.0 && self != Self::Independence) {
            return f64::NAN;
        }
        let null = BernoulliTrials {
            count: trials.len(),
            probability: expected / trials.len() as f64,
        };
        let statistic = |breaches: usize, transitions: &TransitionCounts| match self {
            Self::Kupiec => kupiec_statistic(breaches, null),
            Self::Independence => independence_statistic(transitions),
            Self::ConditionalCoverage => {
                kupiec_statistic(breaches, null) + independence_statistic(transitions)
            }
        };
        let observed = statistic(count_breaches(trials), &count_transitions(trials));
        if horizon > 1 && expected > 0.0 && expected <= MAX_BREACHES_FOR_EXACT_TEST {
            null.upper_tail_probability(observed, statistic)
        } else if self == Self::ConditionalCoverage {
            // This is the chi-squared tail on two degrees of freedom.
            (-observed / 2.0).exp()
        } else {
            // This is the chi-squared tail on one degree of freedom.
            two_sided_normal_p(observed.sqrt())
        }
    }
}

/// Returns the p-value of the expected shortfall test, whose statistic is the sum of the cumulative
/// violations max(0, 1 − PIT / level).
fn shortfall_p(trials: &[BreachTrial], level: f64) -> f64 {
    if trials.is_empty() {
        return f64::NAN;
    }
    let null = BernoulliTrials {
        count: trials.len(),
        probability: level,
    };
    let violations = trials
        .iter()
        .map(|trial| (1.0 - trial.pit / level).max(0.0));
    null.cumulative_violation_p(violations.sum())
}

/// Returns the Basel traffic-light zone, from the binomial probability of at most the observed
/// number of breaches.
fn basel_zone(trials: &[BreachTrial]) -> BaselZone {
    let breaches = count_breaches(trials) as f64;
    let expected = expected_breaches(trials);
    let total = trials.len() as f64;
    // In a short record, even zero breaches can have a cumulative probability above the zone
    // limits.
    if breaches == 0.0 {
        return BaselZone::Green;
    }
    // For k breaches in n trials of probability p, P(X ≤ k) is the Beta(n − k, k + 1) distribution
    // function at 1 − p. At k = n that probability is one whatever p is, so P(X < n) is used
    // instead.
    let cumulative_probability = if breaches == total {
        1.0 - (expected / total).powf(total)
    } else {
        beta_cdf_at_odds(
            total - breaches,
            breaches + 1.0,
            (total - expected) / expected,
        )
    };
    match cumulative_probability {
        probability if probability >= RED_ZONE_PROBABILITY => BaselZone::Red,
        probability if probability >= YELLOW_ZONE_PROBABILITY => BaselZone::Yellow,
        _ => BaselZone::Green,
    }
}

/// Returns the worst zone of any `BASEL_DAYS` consecutive trials, or the zone of all the trials if there
/// are fewer.
fn worst_basel_zone(trials: &[BreachTrial]) -> BaselZone {
    let length = BASEL_DAYS.min(trials.len());
    let mut worst = basel_zone(&trials[..length]);
    // The number of breaches in a window rises only when one enters it.
    for window in trials.windows(length) {
        if window[length - 1].is_breach {
            worst = worst.max(basel_zone(window));
        }
    }
    worst.max(basel_zone(&trials[trials.len() - length..]))
}

impl RiskTests {
    /// Runs the tests on the `tails` of successive origins at one `horizon`. `level` is the risk
    /// level, and `level_index` its index among the plan's risk levels.
    pub fn compute(tails: &[&TailRecord], horizon: usize, level_index: usize, level: f64) -> Self {
        let trial = |tail: &&TailRecord| {
            Some(BreachTrial {
                is_breach: tail.is_breach(level_index)?,
                breach_probability: tail.risk_forecasts[level_index].breach_probability,
                pit: tail.pit,
            })
        };
        let all_trials: Vec<BreachTrial> = tails.iter().filter_map(trial).collect();
        let subsample = |first: usize| {
            tails
                .iter()
                .skip(first)
                .step_by(horizon)
                .filter_map(trial)
                .collect()
        };
        let subsamples: Vec<Vec<BreachTrial>> = (0..horizon).map(subsample).collect();
        let bonferroni = |p_value: &dyn Fn(&[BreachTrial]) -> f64| {
            let p_values: Vec<f64> = subsamples.iter().map(|trials| p_value(trials)).collect();
            let p_values = stats::non_missing(&p_values);
            match p_values.len() {
                0 => f64::NAN,
                test_count => (test_count as f64 * stats::min(p_values)).min(1.0),
            }
        };
        let recent = &all_trials[all_trials.len().saturating_sub(BASEL_DAYS)..];
        let has_zone = horizon == 1 && !recent.is_empty();
        let mut quantile_losses = Vec::new();
        let mut joint_losses = Vec::new();
        for tail in tails
            .iter()
            .filter(|tail| tail.is_breach(level_index).is_some())
        {
            let risk = tail.risk_forecasts[level_index].risk;
            quantile_losses.push(quantile_loss(level, tail.observed, risk.value_at_risk));
            joint_losses.push(joint_loss(level, tail.observed, risk));
        }
        Self {
            forecasts: all_trials.len(),
            expected_breaches: expected_breaches(&all_trials),
            breaches: count_breaches(&all_trials),
            kupiec_p: bonferroni(&|trials| LikelihoodRatioTest::Kupiec.p_value(trials, horizon)),
            independence_p: bonferroni(&|trials| {
                LikelihoodRatioTest::Independence.p_value(trials, horizon)
            }),
            conditional_coverage_p: bonferroni(&|trials| {
                LikelihoodRatioTest::ConditionalCoverage.p_value(trials, horizon)
            }),
            shortfall_p: bonferroni(&|trials| shortfall_p(trials, level)),
            zone: has_zone.then(|| basel_zone(recent)),
            worst_zone: has_zone.then(|| worst_basel_zone(&all_trials)),
            quantile_loss: stats::mean(&quantile_losses),
            joint_loss: stats::mean(&joint_losses),
        }
    }
}
