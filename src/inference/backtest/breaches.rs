//! Tests of value at risk and expected shortfall.
//!
//! Forecasts h steps ahead overlap unless they are h periods apart. So each test is made on each of the h
//! series of forecasts that are, and its p-value is h times the least (Diebold, Gunther and Tay 1998).

use super::appraisal::Tail;
use crate::numeric::special::{beta_cdf_at_odds, normal_cdf};
use crate::numeric::stats;

/// The Basel Committee (1996) counts the breaches of this many last days. A count is yellow, and then
/// red, when no more breaches than that have at least these probabilities.
const BASEL_DAYS: usize = 250;
const YELLOW_FROM: f64 = 0.95;
const RED_FROM: f64 = 0.9999;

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
    pub zone: &'static str,
}

fn count_breaches(trials: &[Trial]) -> usize {
    trials.iter().filter(|trial| trial.is_breach).count()
}

fn expected_breaches(trials: &[Trial]) -> f64 {
    trials.iter().map(|trial| trial.chance).sum()
}

/// One cell's part in a likelihood-ratio statistic.
fn surprise(count: f64, expected: f64) -> f64 {
    if count > 0.0 {
        2.0 * count * (count / expected).ln()
    } else {
        0.0
    }
}

fn kupiec_ratio(trials: &[Trial]) -> f64 {
    let total = trials.len() as f64;
    let breaches = count_breaches(trials) as f64;
    let expected = expected_breaches(trials);
    if expected == 0.0 {
        return f64::NAN;
    }
    (surprise(breaches, expected) + surprise(total - breaches, total - expected)).max(0.0)
}

fn independence_ratio(trials: &[Trial]) -> f64 {
    if trials.len() < 2 {
        return f64::NAN;
    }
    let mut pairs = [[0.0; 2]; 2];
    for [earlier, later] in trials.array_windows() {
        pairs[usize::from(earlier.is_breach)][usize::from(later.is_breach)] += 1.0;
    }
    let mut ratio = 0.0;
    for row in pairs {
        for (later, &count) in row.iter().enumerate() {
            let share = pairs.iter().map(|row| row[later]).sum::<f64>() / (trials.len() - 1) as f64;
            ratio += surprise(count, share * row.iter().sum::<f64>());
        }
    }
    ratio.max(0.0)
}

/// The standardised mean of the cumulative violations, (level - PIT) / level where that is positive.
fn shortfall_statistic(trials: &[Trial], level: f64) -> f64 {
    let violations: Vec<f64> = trials
        .iter()
        .map(|trial| (1.0 - trial.pit / level).max(0.0))
        .collect();
    let variance = level * (1.0 / 3.0 - level / 4.0) / trials.len() as f64;
    (stats::mean(&violations) - level / 2.0) / variance.sqrt()
}

fn two_sided_p(statistic: f64) -> f64 {
    2.0 * normal_cdf(-statistic.abs())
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
        let recent: Vec<Trial> = all
            .iter()
            .rev()
            .take(BASEL_DAYS)
            .step_by(horizon)
            .copied()
            .collect();
        Self {
            forecasts: all.len(),
            expected: expected_breaches(&all),
            breaches: count_breaches(&all),
            kupiec_p: combined(&|trials| two_sided_p(kupiec_ratio(trials).sqrt())),
            independence_p: combined(&|trials| two_sided_p(independence_ratio(trials).sqrt())),
            conditional_p: combined(&|trials| {
                (-(kupiec_ratio(trials) + independence_ratio(trials)) / 2.0).exp()
            }),
            shortfall_p: combined(&|trials| two_sided_p(shortfall_statistic(trials, level))),
            zone: zone(&recent),
        }
    }
}
