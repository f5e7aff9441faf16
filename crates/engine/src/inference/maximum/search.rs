//! The search for the highest maximum of a likelihood, from many starts.

use rayon::prelude::*;

use crate::inference::Problem;
use crate::numeric::optimize::{self, Objective, Peak};
use crate::numeric::random::{self, Purpose};
use crate::parameter::Space;

/// The searches end when about this much log-likelihood is left to gain.
const TOLERANCE: f64 = 1e-7;
/// The same before the best peak is chosen. A finer one crawls for long on flat ridges.
const ROUGH_TOLERANCE: f64 = 3e-3;
/// Starts of each round after the first: half near points already found, and half from the prior.
const RANDOM_STARTS: usize = 4;
/// Rounds of random starts. All but the first are made only while the climbs disagree.
const MOST_ROUNDS: usize = 4;
/// Climbs that end this close in log-likelihood found the same maximum, as far as any use of it
/// goes.
const SAME_HEIGHT: f64 = 0.05;
/// A maximum this far below the best is no rival, but a climb that went astray.
const RIVAL_WITHIN: f64 = 10.0;
/// The share of the climbs that must reach the best maximum for the search to stop early, and for
/// its result to be trusted after the last round. The first is higher because it rests on few
/// climbs.
const SHARE_TO_STOP: f64 = 0.7;
const SHARE_TO_TRUST: f64 = 0.3;
/// The data cannot tell a persistence from one when its memory is this many times as long as they
/// are, and its filter grows slow there. A short series counts as `LEAST_PERIODS` long.
const LONGEST_MEMORY: f64 = 10.0;
const LEAST_PERIODS: usize = 100;

/// Where one climb ended.
#[derive(Clone)]
pub struct Climb {
    pub peak: Peak,
    /// False on a spike, whose height is arbitrary.
    pub regular: bool,
}

/// What a search ends with.
pub struct Best {
    pub climb: Climb,
    /// The heights that the climbs reached, best first, if too few of them agree on the best.
    pub disagreement: Option<Vec<f64>>,
}

/// Climbs from each start, with the coordinates of bounded parameters held below `reach`.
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

/// Regular peaks first, and the highest first among equals.
fn rank(climbs: &mut [Climb]) {
    climbs.sort_by(|a, b| {
        b.regular
            .cmp(&a.regular)
            .then(b.peak.value.total_cmp(&a.peak.value))
    });
}

/// The heights of the regular peaks near the best, unless at least two of them, and this `share` of
/// all, confirm it. With fewer, a higher maximum is likely to have been missed.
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

/// The highest regular peak that survives polishing, or failing that a point on a spike.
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
