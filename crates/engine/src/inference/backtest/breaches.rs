//! Tests of value at risk and expected shortfall.
//!
//! Forecasts h steps ahead overlap unless they are h periods apart. So each test is made on each of the h
//! series of forecasts that are, and the smallest p-value is multiplied by h: the Bonferroni correction
//! of Diebold, Gunther and Tay (1998).

use super::appraisal::Tail;
use super::null_distributions::{BernoulliTrials, Transitions, two_sided_normal_p};
use crate::numeric::special::beta_cdf_at_odds;
use tractable_core::stats;

/// The Basel Committee (1996) counts the breaches of this many last days. A count is yellow, and then
/// red, when no more breaches than that have at least these probabilities.
const BASEL_DAYS: usize = 250;
const YELLOW_FROM: f64 = 0.95;
const RED_FROM: f64 = 0.9999;
/// The exact distribution of a likelihood ratio costs the square of the expected breaches. With more
/// than these, the chi-squared approximation serves.
const MOST_EXACT_BREACHES: f64 = 200.0;

/// One forecast that was scored.
#[derive(Clone, Copy)]
struct Trial {
    is_breach: bool,
    chance: f64,
    pit: f64,
}

/// The tests at one level. A p-value is NaN where nothing could be tested.
pub struct RiskTests {
    pub forecasts: usize,
    pub expected: f64,
    pub breaches: usize,
    /// That the number of breaches is right (Kupiec 1995).
    pub kupiec_p: f64,
    /// That they do not cluster, and that both hold (Christoffersen 1998).
    pub independence_p: f64,
    pub conditional_p: f64,
    /// That they go as far into the tail as they should (Du and Escanciano 2017).
    pub shortfall_p: f64,
    /// The Basel zone, which is defined for one step only.
    pub zone: Option<&'static str>,
}

fn count_breaches(trials: &[Trial]) -> usize {
    trials.iter().filter(|trial| trial.is_breach).count()
}

fn expected_breaches(trials: &[Trial]) -> f64 {
    trials.iter().map(|trial| trial.chance).sum()
}

/// One cell's part in a likelihood-ratio statistic.
fn deviance(count: f64, expected: f64) -> f64 {
    if count > 0.0 {
        2.0 * count * (count / expected).ln()
    } else {
        0.0
    }
}

fn kupiec_ratio(breaches: usize, null: BernoulliTrials) -> f64 {
    let total = null.count as f64;
    let breaches = breaches as f64;
    let expected = total * null.probability;
    (deviance(breaches, expected) + deviance(total - breaches, total - expected)).max(0.0)
}

fn transitions(trials: &[Trial]) -> Transitions {
    let mut pairs = [[0.0; 2]; 2];
    for [earlier, later] in trials.array_windows() {
        pairs[usize::from(earlier.is_breach)][usize::from(later.is_breach)] += 1.0;
    }
    pairs
}

fn independence_ratio(pairs: &Transitions) -> f64 {
    let total: f64 = pairs.iter().flatten().sum();
    let mut ratio = 0.0;
    for row in pairs {
        for (later, &count) in row.iter().enumerate() {
            let share = pairs.iter().map(|row| row[later]).sum::<f64>() / total;
            ratio += deviance(count, share * row.iter().sum::<f64>());
        }
    }
    ratio.max(0.0)
}

/// A likelihood-ratio test of a sequence of breaches.
#[derive(Clone, Copy, PartialEq)]
enum RatioTest {
    Kupiec,
    Independence,
    Conditional,
}

impl RatioTest {
    /// The p-value on forecasts that do not overlap, or NaN if nothing can be tested. One step ahead it
    /// is the customary chi-squared one, so that it agrees with published tables.
    fn p_value(self, trials: &[Trial], horizon: usize) -> f64 {
        let expected = expected_breaches(trials);
        let least_trials = if self == Self::Kupiec { 1 } else { 2 };
        if trials.len() < least_trials || (expected == 0.0 && self != Self::Independence) {
            return f64::NAN;
        }
        let null = BernoulliTrials {
            count: trials.len(),
            probability: expected / trials.len() as f64,
        };
        let statistic = |breaches: usize, pairs: &Transitions| match self {
            Self::Kupiec => kupiec_ratio(breaches, null),
            Self::Independence => independence_ratio(pairs),
            Self::Conditional => kupiec_ratio(breaches, null) + independence_ratio(pairs),
        };
        let observed = statistic(count_breaches(trials), &transitions(trials));
        if horizon > 1 && expected > 0.0 && expected <= MOST_EXACT_BREACHES {
            null.upper_tail(observed, statistic)
        } else if self == Self::Conditional {
            (-observed / 2.0).exp()
        } else {
            two_sided_normal_p(observed.sqrt())
        }
    }
}

/// The p-value of the cumulative violations, (level − PIT) / level where that is positive.
fn shortfall_p(trials: &[Trial], level: f64) -> f64 {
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

fn zone(trials: &[Trial]) -> &'static str {
    let breaches = count_breaches(trials) as f64;
    let expected = expected_breaches(trials);
    let total = trials.len() as f64;
    // So few days may be expected to hold no breach that none at all is above the limits.
    if breaches == 0.0 {
        return "green";
    }
    let no_more = if breaches == total {
        1.0 - (expected / total).powf(total)
    } else {
        beta_cdf_at_odds(
            total - breaches,
            breaches + 1.0,
            (total - expected) / expected,
        )
    };
    match no_more {
        probability if probability >= RED_FROM => "red",
        probability if probability >= YELLOW_FROM => "yellow",
        _ => "green",
    }
}

impl RiskTests {
    /// From the `tails` of successive origins at one `horizon`, for the risk level of that `number`.
    pub fn of(tails: &[&Tail], horizon: usize, number: usize, level: f64) -> Self {
        let trial = |tail: &&Tail| {
            Some(Trial {
                is_breach: tail.is_breach(number)?,
                chance: tail.exposures[number].chance,
                pit: tail.pit,
            })
        };
        let all: Vec<Trial> = tails.iter().filter_map(trial).collect();
        let apart = |first: usize| {
            tails
                .iter()
                .skip(first)
                .step_by(horizon)
                .filter_map(trial)
                .collect()
        };
        let subsamples: Vec<Vec<Trial>> = (0..horizon).map(apart).collect();
        let combined = |p_value: &dyn Fn(&[Trial]) -> f64| {
            let p_values: Vec<f64> = subsamples.iter().map(|trials| p_value(trials)).collect();
            let p_values = stats::present(&p_values);
            match p_values.len() {
                0 => f64::NAN,
                tests => (tests as f64 * stats::min(p_values)).min(1.0),
            }
        };
        let recent = &all[all.len().saturating_sub(BASEL_DAYS)..];
        Self {
            forecasts: all.len(),
            expected: expected_breaches(&all),
            breaches: count_breaches(&all),
            kupiec_p: combined(&|trials| RatioTest::Kupiec.p_value(trials, horizon)),
            independence_p: combined(&|trials| RatioTest::Independence.p_value(trials, horizon)),
            conditional_p: combined(&|trials| RatioTest::Conditional.p_value(trials, horizon)),
            shortfall_p: combined(&|trials| shortfall_p(trials, level)),
            zone: (horizon == 1 && !recent.is_empty()).then(|| zone(recent)),
        }
    }
}
