//! Keeps the lanes honest, by comparing what they gave the chains with the exact likelihood.
//!
//! After each round of warm-up, the draws that are more extreme than any before are evaluated again.
//! Where the two routes disagree, the lanes first learn from those very points, then take more care,
//! and at last are given up. A share of the kept draws is audited in the same way.

use serde::{Deserialize, Serialize};

use super::kernel::{Chain, Evaluations, Record};
use super::modes::Mode;
use super::target::{Lanes, Target};
use crate::models::Shortcut;
use tractable_core::stats;

/// Warm-up holds the error of a log-likelihood to this.
const TOLERANCE: f64 = 5e-4;
/// A decision compares two of them, so one that is closer than this is made again exactly.
pub const MARGIN: f64 = 2.0 * TOLERANCE;
/// Kept draws with a larger error than this are made again.
pub const MOST_ERROR: f64 = 2e-3;

/// The coordinates whose extremes are looked at. A model's first parameters shape its filter, and
/// the later ones only move its residuals a little.
const WATCHED_COORDINATES: usize = 8;
/// Draws that a round of warm-up compares besides the extremes.
const ORDINARY_DRAWS: usize = 2;
/// The audit takes one in this many kept draws, and at least the second number, besides the
/// extremes. It then costs a few percent of the run.
const AUDITED_ONE_IN: usize = 250;
const LEAST_AUDITED: usize = 24;
/// The points with the largest errors from which the lanes learn at a time.
const LESSONS: usize = 4;
/// Lanes that leave more than one in this many points to the exact route cost more than they save.
const MOST_LEFT_ONE_IN: u64 = 4;

/// A draw with its exact log-likelihood.
struct Compared<'a> {
    position: &'a [f64],
    exact: f64,
    error: f64,
}

/// How far the lanes are trusted.
#[derive(Default, Serialize, Deserialize)]
pub struct Trust {
    /// `None` without lanes, and once they have been given up.
    pub shortcut: Option<Shortcut>,
    /// The least and the greatest value of each watched coordinate that has been compared.
    compared: Vec<[f64; 2]>,
    /// The worst error that the last audit found.
    pub audited_error: f64,
}

/// The draws of all chains in the present round.
struct RoundDraws<'a> {
    positions: Vec<&'a [f64]>,
    log_likelihoods: Vec<f64>,
}

impl<'a> RoundDraws<'a> {
    fn of(chains: &'a [Chain]) -> Self {
        let mut draws = Self {
            positions: Vec::new(),
            log_likelihoods: Vec::new(),
        };
        for chain in chains {
            let dimension = chain.state.position.len();
            draws.positions.extend(chain.positions.chunks(dimension));
            draws.log_likelihoods.extend(&chain.log_likelihoods);
        }
        draws
    }

    /// The draws that lie outside the `ranges`, which then grow to hold them.
    fn beyond(&self, ranges: &mut Vec<[f64; 2]>) -> Vec<usize> {
        let watched = self.positions[0].len().min(WATCHED_COORDINATES);
        ranges.resize(watched, [f64::MAX, f64::MIN]);
        let mut chosen = Vec::new();
        for (coordinate, [low, high]) in ranges.iter_mut().enumerate() {
            let values: Vec<f64> = self.positions.iter().map(|at| at[coordinate]).collect();
            let [least, greatest] = stats::positions_of_extremes(&values);
            if values[least] < *low {
                *low = values[least];
                chosen.push(least);
            }
            if values[greatest] > *high {
                *high = values[greatest];
                chosen.push(greatest);
            }
        }
        chosen
    }

    /// The `chosen` draws and some `ordinary` ones against the exact route, the worst first.
    fn compare(
        &self,
        target: &Target,
        mut chosen: Vec<usize>,
        ordinary: usize,
        record: &mut Record,
    ) -> Vec<Compared<'a>> {
        let total = self.positions.len();
        chosen.extend(stats::evenly_spaced(ordinary.min(total), total));
        chosen.sort_unstable();
        chosen.dedup();
        let positions: Vec<&[f64]> = chosen.iter().map(|&draw| self.positions[draw]).collect();
        let mut compared = Vec::new();
        for (draw, height) in chosen
            .into_iter()
            .zip(target.heights(&positions, None, record))
        {
            compared.push(Compared {
                position: self.positions[draw],
                exact: height.log_likelihood,
                error: (self.log_likelihoods[draw] - height.log_likelihood).abs(),
            });
        }
        compared.sort_by(|a, b| b.error.total_cmp(&a.error));
        compared
    }
}

fn learn(lanes: &Lanes, shortcut: &mut Shortcut, position: &[f64]) {
    shortcut.cover(&lanes.model.survey(&lanes.space.constrain(position).theta));
}

/// Each point is evaluated alone, so that no other widens the window for it.
fn agrees(lanes: &Lanes, shortcut: &Shortcut, compared: &[Compared]) -> bool {
    compared.iter().all(|draw| {
        let heights = lanes.heights(&[draw.position], shortcut);
        heights[0].is_none_or(|height| (height.log_likelihood - draw.exact).abs() <= TOLERANCE)
    })
}

impl Trust {
    /// Lanes that are guided by the modes, if the target has any.
    pub fn at(target: &Target, modes: &[Mode]) -> Self {
        let Some(lanes) = &target.lanes else {
            return Self::default();
        };
        let mut shortcut = Shortcut::default();
        for mode in modes {
            learn(lanes, &mut shortcut, &mode.position);
        }
        Self {
            shortcut: Some(shortcut),
            ..Self::default()
        }
    }

    /// Changes the shortcut until the lanes agree at all the `compared` draws, of which the worst come
    /// first.
    fn mend(&mut self, lanes: &Lanes, compared: &[Compared]) {
        if let Some(shortcut) = &mut self.shortcut {
            let wrong = compared.iter().filter(|draw| draw.error > TOLERANCE);
            for draw in wrong.take(LESSONS) {
                learn(lanes, shortcut, draw.position);
            }
        }
        while let Some(shortcut) = &self.shortcut
            && !agrees(lanes, shortcut, compared)
        {
            self.shortcut = lanes.model.tightened(shortcut);
        }
    }

    /// Looks at a round of warm-up. Returns whether the lanes were found wrong in it.
    pub fn review(&mut self, target: &Target, chains: &[Chain], record: &mut Record) -> bool {
        let (Some(lanes), Some(shortcut)) = (&target.lanes, &self.shortcut) else {
            return false;
        };
        let mut evaluations = Evaluations::default();
        for chain in chains {
            evaluations.add(&chain.record.evaluations);
        }
        if (evaluations.made - evaluations.in_lanes) * MOST_LEFT_ONE_IN > evaluations.made {
            self.shortcut = lanes.model.tightened(shortcut);
        }
        let draws = RoundDraws::of(chains);
        let extremes = draws.beyond(&mut self.compared);
        let compared = draws.compare(target, extremes, ORDINARY_DRAWS, record);
        let is_wrong = compared[0].error > TOLERANCE;
        if is_wrong {
            self.mend(lanes, &compared);
        }
        is_wrong
    }

    /// Looks at the kept draws. Returns whether they stand; if not, the lanes take more care.
    pub fn audit(&mut self, target: &Target, chains: &[Chain], record: &mut Record) -> bool {
        self.audited_error = 0.0;
        let (Some(lanes), Some(shortcut)) = (&target.lanes, &self.shortcut) else {
            return true;
        };
        let draws = RoundDraws::of(chains);
        let ordinary = (draws.positions.len() / AUDITED_ONE_IN).max(LEAST_AUDITED);
        let compared = draws.compare(target, draws.beyond(&mut Vec::new()), ordinary, record);
        if compared[0].error <= MOST_ERROR {
            self.audited_error = compared[0].error;
            return true;
        }
        // Each failure climbs a rung, so that the repeats come to an end.
        self.shortcut = lanes.model.tightened(shortcut);
        self.mend(lanes, &compared);
        false
    }
}
