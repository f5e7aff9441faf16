//! The adaptive Metropolis-Hastings kernel, for a model with an exact likelihood.
//!
//! This file finds the starting points, adapts the tuning between rounds of warm-up, and estimates
//! the marginal likelihood. `moves.rs` has the kinds of step, and `prefetch.rs` takes the steps
//! with their proposals evaluated in batches. `truncation_control.rs` limits the error of the
//! truncated batch likelihood. A position is the vector of free parameters on the unconstrained
//! scale.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::alternation::{Alternation, BlockMoves};
use super::chains::Sampler;
use super::kernel::{Chain, ChainState, Draw, Kernel, Plan, Record, Round};
use super::modes::{Mode, Search, Searcher, Starts};
use super::moves::Moves;
use super::proposal::Proposal;
use super::segment::Segment;
use super::target::Target;
use super::trust::Trust;
use crate::inference::posterior::criteria::Evidence;
use crate::numeric::random::{self, Purpose, Rng};
use tractable_core::error::{self, Result, Unevaluable};
use tractable_core::stats;

/// The Metropolis-Hastings kernel for a model with an exact likelihood.
pub struct Metropolis<'a> {
    pub target: Target<'a>,
    /// The two-block sampler, for a likelihood that can have singularities.
    pub alternation: Option<Alternation<'a>>,
    /// The positions from which the mode search starts.
    pub starts: Starts,
    /// The size of a large step in each coordinate, which scales the mode search.
    pub units: Vec<f64>,
}

/// The settings of the Metropolis-Hastings kernel that warm-up adapts.
#[derive(Serialize, Deserialize)]
pub struct Tuning {
    moves: Moves,
    /// The tuning of the two-block sampler, if the chains use it instead of `moves`.
    blocks: Option<BlockMoves>,
    pub trust: Trust,
    /// The positions of the modes that have been found.
    peaks: Vec<Vec<f64>>,
}

/// A mode with more than this fraction of the largest mode's mass gets chains of its own. R-hat
/// then shows it if the chains fail to move between modes.
const STARTING_MASS: f64 = 0.02;

/// Chains start this many times as far from the mode as typical draws lie, so that R-hat is
/// informative.
const START_WIDTH: f64 = 2.0;
/// The factor by which the overdispersion shrinks after each start that is rejected for its low
/// density.
const START_SHRINKAGE: f64 = 0.8;
/// The number of rejected starts after which a chain starts at the mode itself.
const START_ATTEMPTS: i32 = 60;
/// A start is rejected if its log density is below the mode's by this much, plus
/// `MAX_START_DROP_PER_COORDINATE` for each coordinate.
const START_DROP: f64 = 20.0;
/// The drop in log density that a start is allowed for each coordinate. At twice the usual
/// distance, a normal posterior drops by two per coordinate.
const START_DROP_PER_COORDINATE: f64 = 5.0;

/// The number of filtered periods (steps times the length of the series) in one segment of batched
/// steps. A segment then takes a fraction of a second, after which the chain can pause.
const SEGMENT_PERIODS: usize = 10_000_000;
/// The range of the number of steps in a segment. The minimum gives every thread some work, and is
/// used by a model without a batch likelihood. At the maximum, the cost of the last half-empty
/// batches is negligible.
const SEGMENT_STEPS: [usize; 2] = [64, 2_048];

/// The number of independence proposals that the marginal likelihood should rest on. It puts the
/// error of its log near 0.01.
const EVIDENCE_PROPOSALS: usize = 2_000;

/// A round counts as slow if it takes this many evaluations per coordinate for each effective draw.
/// A random walk takes about three, so such chains are probably crossing between modes that the
/// first search missed.
const SLOW_EVALUATIONS_PER_COORDINATE: f64 = 40.0;
/// The approximate number of evaluations per coordinate that one local maximisation takes.
const CLIMB_EVALUATIONS_PER_COORDINATE: usize = 60;
/// The number of evenly spaced draws from which a further mode search starts, besides the extreme
/// draws.
const SPREAD_STARTS: usize = 8;

/// Returns some evenly spaced draws, and the draws at both extremes of each coordinate, where a
/// minor mode would show.
fn telling_draws(positions: &[f64], dimension: usize) -> Vec<Vec<f64>> {
    let draws: Vec<&[f64]> = positions.chunks(dimension).collect();
    let mut chosen = stats::evenly_spaced(SPREAD_STARTS.min(draws.len()), draws.len());
    for coordinate in 0..dimension {
        let values: Vec<f64> = draws.iter().map(|draw| draw[coordinate]).collect();
        chosen.extend(stats::positions_of_extremes(&values));
    }
    chosen.sort_unstable();
    chosen.dedup();
    chosen
        .into_iter()
        .map(|draw| draws[draw].to_vec())
        .collect()
}

impl Metropolis<'_> {
    /// After a slow round, searches for modes from its draws. If there are new ones, the chains get
    /// a proposal that jumps between all the modes. The search is made only if it costs less than
    /// the round did.
    fn seek_more_modes(&self, tuning: &mut Tuning, round: &Round, record: &mut Record) {
        let dimension = self.units.len();
        let made: u64 = round
            .chains
            .iter()
            .map(|chain| chain.record.evaluations.made)
            .sum();
        let cost = (SPREAD_STARTS + 2 * dimension) * CLIMB_EVALUATIONS_PER_COORDINATE * dimension;
        let is_slow =
            made as f64 > SLOW_EVALUATIONS_PER_COORDINATE * dimension as f64 * round.effective_size;
        if !is_slow || made < cost as u64 {
            return;
        }
        let starts = Starts {
            of_model: [
                tuning.peaks.clone(),
                telling_draws(round.positions, dimension),
            ]
            .concat(),
            of_prior: Vec::new(),
        };
        if let Ok(modes) = self.modes(&starts, record)
            && modes.len() > tuning.peaks.len()
        {
            tuning.moves.leaps = Some(Proposal::at_modes(&modes));
            tuning.peaks = modes.into_iter().map(|mode| mode.position).collect();
        }
    }

    /// Returns the posterior modes that are found from `starts`, the one with the most mass first.
    /// It is an error if the posterior is improper or no start can be evaluated.
    fn modes(&self, starts: &Starts, record: &mut Record) -> Result<Vec<Mode>> {
        let evaluations = AtomicU64::new(0);
        let objective = |position: &[f64]| {
            evaluations.fetch_add(1, Ordering::Relaxed);
            self.target
                .exactly(position, &mut Record::default())
                .log_density
        };
        let is_unknown = |position: &[f64]| {
            evaluations.fetch_add(1, Ordering::Relaxed);
            match (self.target.density)(position).log_likelihood {
                Some(Ok(value)) => !value.is_finite(),
                Some(Err(reason)) => reason != Unevaluable::ZERO_LIKELIHOOD,
                None => true,
            }
        };
        let search = Searcher {
            objective: &objective,
            is_unknown: &is_unknown,
            units: &self.units,
        }
        .search(starts);
        record.evaluations.made += evaluations.into_inner();
        match search {
            Search::Found(modes) => Ok(modes),
            Search::Unbounded => Err(error::no_posterior()),
            Search::NoStart => match (self.target.density)(&self.starts.of_model[0]).log_likelihood
            {
                Some(Err(reason)) => Err(reason.into()),
                _ => Err(Unevaluable("the priors leave no starting point").into()),
            },
        }
    }

    /// Draws an overdispersed starting state around a `mode`, and draws closer to it while the
    /// density there is too low.
    fn start_near(&self, mode: &Mode, record: &mut Record, rng: &mut Rng) -> ChainState {
        let proposal = Proposal::at_modes(std::slice::from_ref(mode));
        let lowest =
            mode.log_density - START_DROP - START_DROP_PER_COORDINATE * self.units.len() as f64;
        for attempt in 0..START_ATTEMPTS {
            let width = START_WIDTH * START_SHRINKAGE.powi(attempt);
            let z: Vec<f64> = proposal.draw(rng).iter().map(|z| z * width).collect();
            let state = self.target.state_at(proposal.position(&z), record);
            if state.log_density > lowest {
                return state;
            }
        }
        self.target.state_at(mode.position.clone(), record)
    }

    /// Replaces the log densities of the chains' current states by exact ones, after the batch
    /// likelihood was found inaccurate.
    fn correct_states(&self, chains: &mut [Chain], record: &mut Record) {
        for chain in chains {
            let exact = self.target.state_at(chain.state.position.clone(), record);
            if exact.log_density.is_finite() {
                chain.state = exact;
            }
        }
    }

    /// Estimates the log marginal likelihood by bridge sampling between the kept draws and the
    /// independence proposals.
    ///
    /// The proposals made during sampling are reused, and more are drawn if they are too few. The
    /// second value is the number of those further evaluations.
    pub fn evidence(&self, sampler: &Sampler<Tuning>, seed: u64) -> (Evidence, u64) {
        let proposal = &sampler.tuning.moves.proposal;
        let log_weight = |z: &[f64], log_density: f64| {
            log_density + proposal.log_jacobian(z) - proposal.log_density(z)
        };
        let at_draws = |chain: &Chain| -> Vec<f64> {
            let positions = chain.positions.chunks(self.units.len());
            positions
                .zip(&chain.log_densities)
                .map(|(position, &height)| log_weight(&proposal.standardised(position), height))
                .collect()
        };
        let draws = sampler
            .chains
            .par_iter()
            .map(at_draws)
            .collect::<Vec<_>>()
            .concat();
        let mut proposals = Vec::new();
        for chain in &sampler.chains {
            proposals.extend(&chain.record.log_weights);
        }
        let fresh: Vec<Vec<f64>> = (proposals.len()..draws.len().min(EVIDENCE_PROPOSALS))
            .map(|i| proposal.draw(&mut random::stream(seed, Purpose::Evidence, &[i])))
            .collect();
        let positions: Vec<Vec<f64>> = fresh.iter().map(|z| proposal.position(z)).collect();
        let positions: Vec<&[f64]> = positions.iter().map(Vec::as_slice).collect();
        let shortcut = sampler.tuning.trust.shortcut.as_ref();
        let heights = self
            .target
            .heights(&positions, shortcut, &mut Record::default());
        for (z, height) in fresh.iter().zip(heights) {
            proposals.push(log_weight(z, height.log_density));
        }
        let evidence = Evidence::bridge(&proposals, &draws, sampler.chains.len());
        (evidence, fresh.len() as u64)
    }
}

impl Kernel for Metropolis<'_> {
    type Tuning = Tuning;

    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Tuning, Vec<ChainState>)> {
        let modes = self.modes(&self.starts, record)?;
        let rivals = modes
            .iter()
            .filter(|mode| mode.log_mass > modes[0].log_mass + STARTING_MASS.ln())
            .count();
        let start_all = || {
            let mut states = Vec::new();
            for chain in 0..plan.chains {
                let mut rng = random::stream(plan.seed, Purpose::Start, &[chain]);
                states.push(self.start_near(&modes[chain % rivals.max(1)], record, &mut rng));
            }
            states
        };
        let blocks = self
            .alternation
            .and_then(|alternation| alternation.first_moves(&modes));
        let trust = || match blocks {
            Some(_) => Trust::default(),
            None => Trust::at(&self.target, &modes),
        };
        let (states, trust) = rayon::join(start_all, trust);
        let moves = Moves::at(&modes);
        Ok((
            Tuning {
                moves,
                blocks,
                trust,
                peaks: modes.into_iter().map(|mode| mode.position).collect(),
            },
            states,
        ))
    }

    fn segment_steps(&self, tuning: &Tuning) -> usize {
        let [least, most] = SEGMENT_STEPS;
        match (&self.target.lanes, &tuning.trust.shortcut) {
            (Some(lanes), Some(_)) => (SEGMENT_PERIODS / lanes.periods).clamp(least, most),
            _ => least,
        }
    }

    fn draw(
        &self,
        tuning: &Tuning,
        from: ChainState,
        streams: Vec<Rng>,
        steps: usize,
        record: &mut Record,
    ) -> Vec<Draw> {
        if let (Some(alternation), Some(moves)) = (&self.alternation, &tuning.blocks) {
            return Draw::one_by_one(from, streams, steps, |state, rng| {
                alternation.step(&self.target, moves, state, rng, record)
            });
        }
        let shortcut = tuning.trust.shortcut.as_ref();
        Segment::new(self.target, &tuning.moves, shortcut, &from, record).run(streams, steps)
    }

    fn retune(&self, tuning: &mut Tuning, round: Round, record: &mut Record) {
        if tuning.blocks.is_none() {
            self.seek_more_modes(tuning, &round, record);
        }
        let Tuning {
            moves,
            blocks,
            trust,
            ..
        } = tuning;
        if let (Some(alternation), Some(blocks)) = (&self.alternation, blocks) {
            alternation.retune(blocks, round.chains, round.positions, round.effective_size);
        }
        let (was_wrong, ()) = rayon::join(
            || trust.review(&self.target, round.chains, record),
            || moves.retune(round.chains, round.positions, round.effective_size),
        );
        if was_wrong {
            self.correct_states(round.chains, record);
        }
    }

    fn audit(&self, tuning: &mut Tuning, chains: &mut [Chain], record: &mut Record) -> bool {
        let stands = tuning.trust.audit(&self.target, chains, record);
        if !stands {
            self.correct_states(chains, record);
        }
        stands
    }
}
