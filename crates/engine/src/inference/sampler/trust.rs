//! Control of the error that the truncated batch likelihood brings into the sampler.
//!
//! # The problem
//!
//! For a model with latent states, the SIMD batch likelihood gains speed by dropping improbable
//! states and transitions, and may use single precision and a coarser grid. A `TruncationPlan` says
//! how much it drops. The plan is derived at a few parameter points, so elsewhere the error e(x) =
//! batch − exact log-likelihood is unknown, and an unchecked chain would sample π(x) exp(e(x))
//! instead of the posterior π(x).
//!
//! # The bound
//!
//! A Metropolis-Hastings step from x to x' accepts if r > ln u, where r is the log acceptance ratio
//! and u is uniform. The batch likelihood changes r by e(x') − e(x), so
//!
//! ```text
//! |e| ≤ ε at both points  and  |r − ln u| ≥ 2ε   ⇒   the exact likelihood decides the same way
//! ```
//!
//! `prefetch.rs` makes every closer decision again with the exact likelihood, and also any step
//! whose r is so large that a gross error could trap the chain. So while |e| ≤ ε =
//! `WARMUP_TOLERANCE` at the points that it compares, the chain is the one that the exact
//! likelihood would give. If only |e| ≤ δ holds, each acceptance probability is still right to a
//! factor of exp(2δ).
//!
//! # The checks
//!
//! The bound on e is measured, not proved. After each round of warm-up, the draws that are more
//! extreme than any before, and a few others, are evaluated exactly. If an error exceeds ε, the
//! plan is first extended to cover the worst points, then moved to tighter tolerance levels, and
//! finally abandoned for the exact likelihood.
//!
//! After sampling, an audit does the same for the extreme kept draws and an evenly spaced sample of
//! the rest. If an error exceeds δ = `AUDIT_TOLERANCE`, the plan is tightened and the kept draws
//! are made again. There are finitely many levels, so this ends. The largest error of the last
//! audit is reported with the fit. Only points that a chain has visited are checked.

use serde::{Deserialize, Serialize};

use super::kernel::{Chain, Evaluations, Record};
use super::modes::Mode;
use super::target::{Lanes, Target};
use crate::models::Shortcut;
use tractable_core::stats;

/// The largest absolute error in a batch log-likelihood that warm-up accepts.
const TOLERANCE: f64 = 5e-4;
/// An accept-reject decision that is closer than this is made again with the exact likelihood. A
/// decision compares two log-likelihoods, so the margin is twice the tolerance of each.
pub const MARGIN: f64 = 2.0 * TOLERANCE;
/// The largest absolute error in the log-likelihood of a kept draw that the audit accepts.
pub const MOST_ERROR: f64 = 2e-3;

/// The number of leading coordinates whose extreme draws are checked. A model's first parameters
/// shape its filter, and the later ones only shift its residuals a little.
const WATCHED_COORDINATES: usize = 8;
/// The number of evenly spaced draws that are checked after a round of warm-up, besides the extreme
/// ones.
const ORDINARY_DRAWS: usize = 2;
/// The audit checks one in this many kept draws, besides the extreme ones. It then costs a few
/// percent of the run.
const AUDITED_ONE_IN: usize = 250;
/// The smallest number of evenly spaced draws that the audit checks.
const LEAST_AUDITED: usize = 24;
/// The largest number of inaccurate draws, worst first, that the truncation plan is extended to
/// cover at one time.
const LESSONS: usize = 4;
/// The truncation plan is tightened if more than one in this many evaluations falls back to the
/// exact likelihood. The batches then cost more than they save.
const MOST_LEFT_ONE_IN: u64 = 4;

/// A draw whose log-likelihood has been computed again exactly.
struct Compared<'a> {
    position: &'a [f64],
    exact: f64,
    /// The absolute difference between the log-likelihood that the chain used and the exact one.
    error: f64,
}

/// The current truncation plan of the batch likelihood, with the record of its checks.
#[derive(Default, Serialize, Deserialize)]
pub struct Trust {
    /// The plan in use, or `None` if the batch likelihood is unavailable or has been abandoned.
    pub shortcut: Option<Shortcut>,
    /// For each monitored coordinate, the smallest and the largest value that warm-up has checked.
    compared: Vec<[f64; 2]>,
    /// The largest absolute error in a log-likelihood that the last audit found, if that audit
    /// passed.
    pub audited_error: f64,
}

/// The draws of all chains in the current round, with the log-likelihoods that the chains used.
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

    /// Returns the indices of the smallest and largest draw of each monitored coordinate, where
    /// they lie outside `ranges`. The ranges are widened to include them.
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

    /// Evaluates the `chosen` draws, and `spaced_count` evenly spaced ones, with the exact
    /// likelihood. Returns them in descending order of error.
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

/// Extends a truncation plan so that it also meets the needs of the filter at `position`.
fn learn(lanes: &Lanes, shortcut: &mut Shortcut, position: &[f64]) {
    shortcut.cover(&lanes.model.survey(&lanes.space.constrain(position).theta));
}

/// Returns whether the batch likelihood is within `WARMUP_TOLERANCE` at every `checked` draw for
/// which it gives a value. Each point is evaluated alone, so that no other point in its batch
/// widens the range of grid nodes for it.
fn agrees(lanes: &Lanes, shortcut: &Shortcut, compared: &[Compared]) -> bool {
    compared.iter().all(|draw| {
        let heights = lanes.heights(&[draw.position], shortcut);
        heights[0].is_none_or(|height| (height.log_likelihood - draw.exact).abs() <= TOLERANCE)
    })
}

impl Trust {
    /// Starts with a truncation plan that covers the posterior `modes`, or with none if the target
    /// has no batch likelihood.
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

    /// Extends the plan to cover the worst draws, and then tightens it until it is accurate at all
    /// the `checked` draws. The plan is abandoned if no tighter level is left. `checked` must be in
    /// descending order of error.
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

    /// Checks a round of warm-up, and refines the plan if necessary. Returns whether an error
    /// exceeded `WARMUP_TOLERANCE`.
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

    /// Audits the kept draws, and returns whether every error was within `AUDIT_TOLERANCE`. If not,
    /// the plan is tightened.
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
        // Each failure moves to a tighter tolerance level, so that the repeats come to an end.
        self.shortcut = lanes.model.tightened(shortcut);
        self.mend(lanes, &compared);
        false
    }
}
