//! Metropolis-Hastings on a posterior whose density can be evaluated.
//!
//! `moves.rs` has the kinds of step, `segment.rs` takes them in batches, and `trust.rs` watches the
//! lanes in which those are evaluated.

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

/// The kernel for a model with an exact likelihood.
pub struct Metropolis<'a> {
    pub target: Target<'a>,
    /// For a likelihood that can have spikes.
    pub alternation: Option<Alternation<'a>>,
    pub starts: Starts,
    /// The size of a large step in each coordinate.
    pub units: Vec<f64>,
}

/// What warm-up learns.
#[derive(Serialize, Deserialize)]
pub struct Tuning {
    moves: Moves,
    /// Where the chains alternate.
    blocks: Option<BlockMoves>,
    pub trust: Trust,
    /// The positions of the modes that are known.
    peaks: Vec<Vec<f64>>,
}

/// A mode with at least this share of the largest one's mass gets chains of its own, so that R-hat
/// shows it if they fail to leap.
const STARTING_MASS: f64 = 0.02;

/// Chains start this many times as far from the mode as draws would be, so that R-hat means
/// something. Each start that is absurd brings the next closer, until it is the mode itself.
const START_WIDTH: f64 = 2.0;
const START_SHRINKAGE: f64 = 0.8;
const START_ATTEMPTS: i32 = 60;
/// A start is absurd this far below the mode's log density. At twice the width, a normal posterior
/// loses two for each coordinate.
const START_DROP: f64 = 20.0;
const START_DROP_PER_COORDINATE: f64 = 5.0;

/// A segment in lanes has about this many periods in all its steps, so that it takes a fraction of a
/// second, after which the chain can pause.
const SEGMENT_PERIODS: usize = 10_000_000;
/// The steps of a segment stay in this range. The least gives every thread some work, and is what a
/// model without lanes takes. With the most, the last half-empty batches hardly count.
const SEGMENT_STEPS: [usize; 2] = [64, 2_048];

/// Independent proposals behind the marginal likelihood, which put its error near 0.01.
const EVIDENCE_PROPOSALS: usize = 2_000;

/// A random walk takes about three evaluations for each coordinate to make an effective draw. Chains that take this many
/// are likely to be crossing between modes of which the first search knew nothing.
const SLOW_EVALUATIONS_PER_COORDINATE: f64 = 40.0;
/// A climb takes about this many for each coordinate.
const CLIMB_EVALUATIONS_PER_COORDINATE: usize = 60;
/// Draws from which a further search climbs, besides the extreme ones.
const SPREAD_STARTS: usize = 8;

/// Some draws from all over, and those at both ends of each coordinate, where a minor mode would show.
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
    /// After a slow round, climbs from its draws, and lets the chains leap between the modes that it finds. This is
    /// done only where it costs less than the round did.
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

    /// Twice as wide as the mode, and narrower where that lands on absurd points.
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

    /// Gives the chains' states their exact heights, after the lanes were found wrong.
    fn correct_states(&self, chains: &mut [Chain], record: &mut Record) {
        for chain in chains {
            let exact = self.target.state_at(chain.state.position.clone(), record);
            if exact.log_density.is_finite() {
                chain.state = exact;
            }
        }
    }

    /// The marginal likelihood, from the proposals that sampling made anyway and more if they are
    /// few. With it comes the number of those further evaluations.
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
