//! A multistart search for the global maximum of a likelihood.
//!
//! Local searches run from the given starts, and then from rounds of random starts until enough of
//! them agree on the best value. The best regular maximum is then refined. A maximum is regular
//! unless it lies at a singularity, where the likelihood is unbounded. All positions are on the
//! unconstrained scale.

use rayon::prelude::*;

use crate::inference::Problem;
use crate::numeric::optimize::{self, Objective, Peak};
use crate::numeric::random::{self, Purpose};
use crate::parameter::Space;

/// The remaining gain in log-likelihood at which the final refinement stops.
const TOLERANCE: f64 = 1e-7;
/// The remaining gain in log-likelihood at which the first local searches stop. A finer tolerance
/// would take many iterations on flat ridges.
const ROUGH_TOLERANCE: f64 = 3e-3;
/// The number of random starts in each round. Half are drawn from the prior, and half lie near the
/// best maximum and the first start.
const RANDOM_STARTS: usize = 4;
/// The largest number of rounds of random starts. Rounds after the first are made only while the
/// local searches disagree.
const MOST_ROUNDS: usize = 4;
/// Local searches that end this close in log-likelihood have found the same maximum, for every
/// practical purpose.
const SAME_HEIGHT: f64 = 0.05;
/// A local search that ends more than this far below the best log-likelihood counts as having
/// failed, and not as a competing maximum.
const RIVAL_WITHIN: f64 = 10.0;
/// The fraction of the local searches that must reach the best maximum for the rounds to stop
/// early. It is higher than `AGREEMENT_TO_ACCEPT` because it rests on few searches.
const SHARE_TO_STOP: f64 = 0.7;
/// The fraction of the local searches that must reach the best maximum for the final result to
/// count as converged.
const SHARE_TO_TRUST: f64 = 0.3;
/// The cap, in the rough searches, on the memory of a persistence parameter, as a multiple of the
/// sample length. Beyond it the data cannot distinguish the persistence from one, and the filter
/// becomes slow.
const LONGEST_MEMORY: f64 = 10.0;
/// A shorter series counts as having this many periods when the cap on the memory is set.
const LEAST_PERIODS: usize = 100;

/// The end point of one local search.
#[derive(Clone)]
pub struct Climb {
    pub peak: Peak,
    /// Whether the point is a regular maximum. If not, it lies at a singularity and its value is
    /// arbitrary.
    pub regular: bool,
}

/// The result of the multistart search.
pub struct Best {
    pub climb: Climb,
    /// The log-likelihoods that the local searches reached, best first, if too few of them agree on
    /// the best.
    pub disagreement: Option<Vec<f64>>,
}

/// Runs a local search from each start, with the coordinates of bounded parameters capped at
/// `max_coordinate`. Starts that cannot be evaluated are dropped.
fn climb(
    objective: Objective,
    space: &Space,
    starts: &[Vec<f64>],
    tolerance: f64,
    reach: f64,
) -> Vec<Climb> {
    let units = space.units();
    let within = |position: &[f64]| -> Vec<f64> {
        let free = space.free().zip(position);
        free.map(|(parameter, &u)| {
            if parameter.range.is_bounded() {
                u.min(reach)
            } else {
                u
            }
        })
        .collect()
    };
    let from = |start: &Vec<f64>| {
        let mut peak = optimize::maximize(
            &|position| objective(&within(position)),
            start,
            &units,
            tolerance,
        )?;
        peak.position = within(peak.position.as_slice()).into();
        Some(Climb {
            regular: peak.spike_power(objective, &units).is_none(),
            peak,
        })
    };
    starts.par_iter().filter_map(from).collect()
}

/// Sorts regular maxima before singular ones, and each group by descending log-likelihood.
fn rank(climbs: &mut [Climb]) {
    climbs.sort_by(|a, b| {
        b.regular
            .cmp(&a.regular)
            .then(b.peak.value.total_cmp(&a.peak.value))
    });
}

/// Returns `None` if the best regular maximum is confirmed, and otherwise the log-likelihoods of
/// the best regular maxima. `results` must be sorted, best first.
///
/// The best is confirmed if at least two searches reached it, and they are at least the fraction
/// `min_agreement` of those that ended near it. With fewer, a higher maximum is likely to have been
/// missed. A sole regular maximum counts as confirmed.
fn disagreement(climbs: &[Climb], share: f64) -> Option<Vec<f64>> {
    let mut heights: Vec<f64> = climbs
        .iter()
        .filter(|climb| climb.regular)
        .map(|climb| climb.peak.value)
        .collect();
    let best = *heights.first()?;
    let confirming = heights
        .iter()
        .filter(|&&height| height > best - SAME_HEIGHT)
        .count();
    let rivals = heights
        .iter()
        .filter(|&&height| height > best - RIVAL_WITHIN)
        .count();
    if heights.len() == 1 || (confirming >= 2 && confirming as f64 >= share * rivals as f64) {
        return None;
    }
    heights.truncate(rivals.max(2));
    Some(heights)
}

/// Returns the highest maximum that is still regular after refinement or, failing that, a point at
/// a singularity. Returns `None` if no start can be evaluated.
pub fn search(
    objective: Objective,
    problem: &Problem,
    space: &Space,
    starts: &[Vec<f64>],
    seed: u64,
) -> Option<Best> {
    let reach = (LONGEST_MEMORY * problem.periods.max(LEAST_PERIODS) as f64).ln();
    let units = space.units();
    let mut climbs = climb(objective, space, starts, ROUGH_TOLERANCE, reach);
    rank(&mut climbs);
    let mut rng = random::stream(seed, Purpose::Start, &[]);
    let mut of_prior = space.positions(
        &problem
            .space
            .prior_points(seed, MOST_ROUNDS * RANDOM_STARTS / 2),
    );
    if let Some(best) = climbs.first() {
        of_prior = optimize::reined_in(&of_prior, best.peak.position.as_slice(), &units);
    }
    for from_prior in of_prior.chunks_exact(RANDOM_STARTS / 2) {
        let mut others = from_prior.to_vec();
        let best = climbs
            .first()
            .map_or(starts[0].as_slice(), |best| best.peak.position.as_slice());
        for centre in [best, &starts[0]] {
            others.push(
                centre
                    .iter()
                    .zip(&units)
                    .map(|(x, unit)| x + unit * random::normal(&mut rng))
                    .collect(),
            );
        }
        climbs.extend(climb(objective, space, &others, ROUGH_TOLERANCE, reach));
        rank(&mut climbs);
        if disagreement(&climbs, SHARE_TO_STOP).is_none() {
            break;
        }
    }
    for (place, rough) in climbs.iter().enumerate().filter(|(_, climb)| climb.regular) {
        let start = rough.peak.position.as_slice().to_vec();
        if let Some(polished) = climb(objective, space, &[start], TOLERANCE, f64::INFINITY).pop()
            && polished.regular
        {
            return Some(Best {
                climb: polished,
                disagreement: disagreement(&climbs[place..], SHARE_TO_TRUST),
            });
        }
    }
    Some(Best {
        climb: Climb {
            regular: false,
            peak: climbs.first()?.peak.clone(),
        },
        disagreement: None,
    })
}
