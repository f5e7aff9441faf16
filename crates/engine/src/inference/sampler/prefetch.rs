//! Metropolis-Hastings with prefetching: a segment of steps whose proposals are evaluated ahead of
//! time, in batches.
//!
//! A SIMD batch evaluates many points at once, but a chain proposes them one by one. So all the
//! random numbers of a segment are drawn first. Independent proposals do not depend on the chain,
//! and are evaluated at once.
//!
//! A local proposal (a random walk or a Crank-Nicolson step) starts from the chain's position,
//! which is not yet known. It can be predicted, because an accepted independent proposal erases the
//! past. So the steps are run speculatively, as if each local proposal without a value were
//! rejected. Those proposals are evaluated together, and the run is repeated from the first
//! undecided step. A wrong prediction wastes only a SIMD lane: the chain is the one that single
//! steps would make.
//!
//! The batch likelihood is truncated (it drops improbable states, as its `TruncationPlan` says), so
//! a decision that its error could change is made again with the exact likelihood (see
//! `truncation_control.rs`).

use std::cell::OnceCell;

use rand::SeedableRng;
use rayon::prelude::*;

use super::kernel::{ChainRecord, ChainState, Draw};
use super::moves::{LocalMoveNoise, Move, MoveMixture};
use super::proposal::Proposal;
use super::target::{LogPosterior, MIN_POINTS_PER_TASK, Target};
use super::truncation_control::EXACT_DECISION_MARGIN;
use crate::models::TruncationPlan;
use crate::numeric::random::{self, Rng};

/// The largest number of successive local proposals that are predicted to be rejected. About a
/// third are accepted, so a further one would usually start from the wrong position.
const MAX_SPECULATIVE_REJECTIONS: usize = 4;
/// A step whose log acceptance ratio is above this is decided with the exact likelihood. A chain
/// would hardly ever leave a point whose density the batch likelihood has greatly overstated. Few
/// steps gain this much once the chain has converged.
const MAX_UNCHECKED_LOG_RATIO: f64 = 5.0;
/// The floor on a stored log weight. It stands for a weight of zero, because a checkpoint cannot
/// hold infinities.
const MIN_LOG_WEIGHT: f64 = -1e300;

/// A point that the chain is at, or that a step proposes.
struct CandidatePoint {
    /// The point on the unconstrained scale, x.
    position: Vec<f64>,
    /// The point in the proposal's standardised coordinates, in which the posterior is roughly
    /// standard normal.
    z: Vec<f64>,
    /// The value of ln |dx/dz| at the point.
    log_jacobian: f64,
    /// The log density of `z` under the independence proposal, computed when it is first needed.
    log_proposal: OnceCell<f64>,
}

impl CandidatePoint {
    fn new(proposal: &Proposal, position: Vec<f64>, z: Vec<f64>) -> Self {
        Self {
            position,
            log_jacobian: proposal.log_jacobian(&z),
            z,
            log_proposal: OnceCell::new(),
        }
    }

    fn at_position(proposal: &Proposal, position: Vec<f64>) -> Self {
        let z = proposal.standardised(&position);
        Self::new(proposal, position, z)
    }

    fn at_standardised(proposal: &Proposal, z: Vec<f64>) -> Self {
        Self::new(proposal, proposal.position(&z), z)
    }
}

/// The proposal of one step.
#[derive(Clone, Copy)]
struct StepProposal {
    /// The index of the proposed point in `Segment::candidates`.
    candidate: usize,
    /// For a local move, the index of the candidate from which it was proposed. It is `None` for an
    /// independent proposal, which is valid from anywhere.
    origin: Option<usize>,
    /// For a local move, the log Hastings ratio ln q(origin | z) − ln q(z | origin). It is zero
    /// otherwise.
    log_ratio: f64,
}

/// One Metropolis-Hastings step, with all its random numbers drawn.
struct PendingStep {
    kind: Move,
    /// The random numbers of a local move.
    local_noise: Option<LocalMoveNoise>,
    /// The log of a uniform number. The step is accepted if its log acceptance ratio is above this.
    log_uniform: f64,
    /// The proposal, once it has been made. A local one is replaced if it was made from the wrong
    /// point.
    proposal: Option<StepProposal>,
}

impl PendingStep {
    /// Draws all the random numbers of one step. If its proposal does not depend on the chain, the
    /// proposed point is returned too.
    fn draw(moves: &MoveMixture, rng: &mut Rng) -> (Self, Option<CandidatePoint>) {
        let proposal = &moves.proposal;
        let kind = moves.choose_move(rng);
        let mut local_noise = None;
        let mut candidate = None;
        match (kind, &moves.mode_jumps) {
            (Move::CrankNicolson, _) => local_noise = Some(moves.draw_crank_nicolson_noise(rng)),
            (Move::RandomWalk, _) => local_noise = Some(moves.draw_random_walk_noise(rng)),
            (Move::ModeJump, Some(mode_jumps)) => {
                let position = mode_jumps.position(&mode_jumps.draw(rng));
                candidate = Some(CandidatePoint::at_position(proposal, position));
            }
            _ => {
                let mut point = CandidatePoint::at_standardised(proposal, proposal.draw(rng));
                point.log_proposal = proposal.log_density(&point.z).into();
                candidate = Some(point);
            }
        }
        let step = Self {
            kind,
            local_noise,
            log_uniform: random::uniform(rng).ln(),
            proposal: None,
        };
        (step, candidate)
    }
}

/// A run of consecutive Metropolis-Hastings steps of one chain, while it is being computed.
pub struct Segment<'a> {
    target: Target<'a>,
    moves: &'a MoveMixture,
    /// The truncation plan of the batch likelihood, or `None` if every point is evaluated exactly.
    truncation_plan: Option<&'a TruncationPlan>,
    record: &'a mut ChainRecord,
    steps: Vec<PendingStep>,
    /// The starting point, followed by every point that has been proposed.
    candidates: Vec<CandidatePoint>,
    /// The log posterior of each candidate that has been evaluated. Later candidates are waiting
    /// for the next batch.
    log_posteriors: Vec<LogPosterior>,
    /// The index of the chain's candidate before the first step, and after each step that has been
    /// decided.
    visited: Vec<usize>,
}

impl<'a> Segment<'a> {
    /// Creates a segment with no steps yet, which starts at `state`.
    pub fn new(
        target: Target<'a>,
        moves: &'a MoveMixture,
        truncation_plan: Option<&'a TruncationPlan>,
        state: &ChainState,
        record: &'a mut ChainRecord,
    ) -> Self {
        let mut segment = Self {
            target,
            moves,
            truncation_plan,
            record,
            steps: Vec::new(),
            candidates: Vec::new(),
            log_posteriors: vec![LogPosterior {
                log_density: state.log_density,
                log_likelihood: state.log_likelihood,
                is_exact: truncation_plan.is_none(),
            }],
            visited: vec![0],
        };
        segment.add_candidate(CandidatePoint::at_position(
            &moves.proposal,
            state.position.clone(),
        ));
        segment
    }

    /// Appends a candidate, and returns its index.
    fn add_candidate(&mut self, candidate: CandidatePoint) -> usize {
        self.candidates.push(candidate);
        self.candidates.len() - 1
    }

    /// Appends `steps` steps for each of the random `streams`.
    fn add_steps(&mut self, streams: Vec<Rng>, steps: usize) {
        let moves = self.moves;
        let draw_steps = |mut rng: Rng| (0..steps).map(move |_| PendingStep::draw(moves, &mut rng));
        let drawn: Vec<(PendingStep, Option<CandidatePoint>)> = streams
            .into_par_iter()
            .with_min_len(MIN_POINTS_PER_TASK.div_ceil(steps))
            .flat_map_iter(draw_steps)
            .collect();
        for (mut step, candidate) in drawn {
            step.proposal = candidate.map(|candidate| StepProposal {
                candidate: self.add_candidate(candidate),
                origin: None,
                log_ratio: 0.0,
            });
            self.steps.push(step);
        }
    }

    /// Evaluates all the candidates that have no log posterior yet.
    fn evaluate_waiting(&mut self) {
        let waiting = &self.candidates[self.log_posteriors.len()..];
        let positions: Vec<&[f64]> = waiting
            .iter()
            .map(|candidate| candidate.position.as_slice())
            .collect();
        let log_posteriors =
            self.target
                .evaluate_many(&positions, self.truncation_plan, self.record);
        self.log_posteriors.extend(log_posteriors);
    }

    /// Returns a step's proposal, if one has been made that is valid for a chain at the candidate
    /// `current`.
    fn proposal_from(&self, step: usize, current: usize) -> Option<StepProposal> {
        let proposal = self.steps[step].proposal?;
        proposal
            .origin
            .is_none_or(|origin| origin == current)
            .then_some(proposal)
    }

    /// Makes a local step's proposal from the candidate `current`. The new candidate then waits to
    /// be evaluated.
    fn propose_local(&mut self, step: usize, current: usize) {
        if let Some(local_noise) = &self.steps[step].local_noise {
            let proposed = local_noise.propose_from(&self.candidates[current].z);
            self.steps[step].proposal = Some(StepProposal {
                candidate: self.add_candidate(CandidatePoint::at_standardised(
                    &self.moves.proposal,
                    proposed.z,
                )),
                origin: Some(current),
                log_ratio: proposed.log_ratio,
            });
        }
    }

    /// Returns a candidate's term in the log acceptance ratio of this `kind` of move. For an
    /// independent proposal or a jump between modes, it is ln(posterior / proposal density). For a
    /// local move it is the log posterior density of z.
    fn log_weight(&self, kind: Move, index: usize) -> f64 {
        let candidate = &self.candidates[index];
        let log_density = self.log_posteriors[index].log_density;
        let log_jump_density = |mode_jumps: &Proposal| {
            mode_jumps.log_density(&mode_jumps.standardised(&candidate.position))
        };
        match (kind, &self.moves.mode_jumps) {
            (Move::ModeJump, Some(mode_jumps)) => log_density - log_jump_density(mode_jumps),
            (Move::Independent, _) => {
                let log_proposal = || self.moves.proposal.log_density(&candidate.z);
                log_density + candidate.log_jacobian
                    - candidate.log_proposal.get_or_init(log_proposal)
            }
            _ => log_density + candidate.log_jacobian,
        }
    }

    /// Returns a step's log acceptance ratio from the candidate `current`, less its log uniform.
    /// The step is accepted if this is positive.
    fn acceptance_margin(&self, step: usize, current: usize, proposal: StepProposal) -> f64 {
        let PendingStep {
            kind, log_uniform, ..
        } = self.steps[step];
        self.log_weight(kind, proposal.candidate) - self.log_weight(kind, current)
            + proposal.log_ratio
            - log_uniform
    }

    /// Accepts or rejects the next step for good, and returns the index of the chain's candidate
    /// after it. If the decision is close or the gain is very large, both points are first
    /// evaluated exactly.
    fn decide(&mut self, step: usize, current: usize, proposal: StepProposal) -> usize {
        let margin = self.acceptance_margin(step, current, proposal);
        if margin.abs() < EXACT_DECISION_MARGIN
            || margin + self.steps[step].log_uniform > MAX_UNCHECKED_LOG_RATIO
        {
            for index in [current, proposal.candidate] {
                if !self.log_posteriors[index].is_exact {
                    let position = &self.candidates[index].position;
                    let exact = self.target.evaluate_exact(position, self.record);
                    // If the exact likelihood fails at the current point, keep the batch value: the
                    // chain needs a finite density until a step moves it.
                    if exact.log_density.is_finite() || index != current {
                        self.log_posteriors[index] = exact;
                    }
                }
            }
        }
        let accepted = self.acceptance_margin(step, current, proposal) > 0.0;
        let kind = self.steps[step].kind;
        // Accepted or not, an independent proposal is an importance draw for the marginal
        // likelihood.
        if kind == Move::Independent {
            let log_weight = self.log_weight(kind, proposal.candidate);
            self.record.log_weights.push(log_weight.max(MIN_LOG_WEIGHT));
        }
        let jump = self.candidates[current]
            .z
            .iter()
            .zip(&self.candidates[proposal.candidate].z);
        let squared_jump = jump.map(|(a, b)| (a - b).powi(2)).sum();
        self.record
            .record_attempt(kind as usize, accepted, squared_jump);
        let next = if accepted {
            proposal.candidate
        } else {
            current
        };
        self.visited.push(next);
        next
    }

    /// Decides steps up to the first one that lacks a valid proposal, and returns the index of that
    /// step.
    fn decide_ready_steps(&mut self) -> usize {
        let mut step = self.visited.len() - 1;
        let mut current = self.visited[step];
        while step < self.steps.len()
            && let Some(proposal) = self.proposal_from(step, current)
        {
            current = self.decide(step, current, proposal);
            step += 1;
        }
        step
    }

    /// Makes the local proposals that the steps from `first` on will probably need, predicting that
    /// those without a value are rejected.
    fn speculate(&mut self, first: usize) {
        let mut current = self.visited[first];
        let mut assumed_rejections = 0;
        for step in first..self.steps.len() {
            let Some(proposal) = self.proposal_from(step, current) else {
                if assumed_rejections < MAX_SPECULATIVE_REJECTIONS {
                    self.propose_local(step, current);
                }
                assumed_rejections += 1;
                continue;
            };
            if self.acceptance_margin(step, current, proposal) > 0.0 {
                current = proposal.candidate;
                // After an accepted independent proposal, the position no longer rests on the
                // assumed rejections.
                if proposal.origin.is_none() {
                    assumed_rejections = 0;
                }
            }
        }
    }

    /// Makes one draw of `steps` steps, with a random stream that is seeded from `rng`.
    pub fn run_once(self, rng: &mut Rng, steps: usize) -> Draw {
        self.run(vec![Rng::from_rng(rng)], steps).swap_remove(0)
    }

    /// Makes one draw of `steps` steps for each of the random `streams`.
    pub fn run(mut self, streams: Vec<Rng>, steps: usize) -> Vec<Draw> {
        self.add_steps(streams, steps);
        loop {
            self.evaluate_waiting();
            let next = self.decide_ready_steps();
            if next == self.steps.len() {
                break;
            } else if self.truncation_plan.is_some() {
                self.speculate(next);
            } else {
                // Without batches there are no spare lanes, so only the next proposal is made.
                self.propose_local(next, self.visited[next]);
            }
        }
        let draw = |last: usize| {
            let current = self.visited[last];
            Draw {
                state: ChainState {
                    position: self.candidates[current].position.clone(),
                    log_density: self.log_posteriors[current].log_density,
                    log_likelihood: self.log_posteriors[current].log_likelihood,
                    latent: Vec::new(),
                },
                moved: current != self.visited[last - steps],
            }
        };
        (steps..self.visited.len())
            .step_by(steps)
            .map(draw)
            .collect()
    }
}
