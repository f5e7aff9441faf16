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
//! The batch likelihood is truncated, so a decision that its error could change is made again with
//! the exact likelihood (see `truncation_control.rs`).

use std::cell::OnceCell;

use rand::SeedableRng;

use super::kernel::{ChainState, Draw, Record};
use super::moves::{Local, Move, Moves};
use super::proposal::Proposal;
use super::target::{Height, Target};
use super::trust::MARGIN;
use crate::models::Shortcut;
use crate::numeric::random::{self, Rng};

/// The largest number of successive local proposals that are predicted to be rejected. About a
/// third are accepted, so a further one would usually start from the wrong position.
const GUESSES: usize = 4;
/// A step whose log acceptance ratio is above this is decided with the exact likelihood. A chain
/// would hardly ever leave a point whose density the batch likelihood has greatly overstated. Few
/// steps gain this much once the chain has converged.
const SUSPICIOUS_GAIN: f64 = 5.0;
/// The floor on a stored log weight. It stands for a weight of zero, because a checkpoint cannot
/// hold infinities.
const NO_WEIGHT: f64 = -1e300;

/// A point that the chain is at, or that a step proposes.
struct Candidate {
    /// The point on the unconstrained scale, x.
    position: Vec<f64>,
    /// The point in the proposal's standardised coordinates.
    z: Vec<f64>,
    /// The value of ln |dx/dz| at the point.
    log_jacobian: f64,
    /// The log density of `z` under the independence proposal, computed when it is first needed.
    log_proposal: OnceCell<f64>,
}

/// The proposal of one step.
#[derive(Clone, Copy)]
struct Offer {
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
struct Step {
    kind: Move,
    /// The random numbers of a local move.
    local: Option<Local>,
    /// The log of a uniform number. The step is accepted if its log acceptance ratio is above this.
    bar: f64,
    /// The proposal, once it has been made. A local one is replaced if it was made from the wrong
    /// point.
    offer: Option<Offer>,
}

/// A run of consecutive Metropolis-Hastings steps of one chain, while it is being computed.
pub struct Segment<'a> {
    target: Target<'a>,
    moves: &'a Moves,
    /// The truncation plan of the batch likelihood, or `None` if every point is evaluated exactly.
    shortcut: Option<&'a Shortcut>,
    record: &'a mut Record,
    steps: Vec<Step>,
    /// The starting point, followed by every point that has been proposed.
    candidates: Vec<Candidate>,
    /// The log posterior of each candidate that has been evaluated. Later candidates are waiting
    /// for the next batch.
    heights: Vec<Height>,
    /// The index of the chain's candidate before the first step, and after each step that has been
    /// decided.
    visited: Vec<usize>,
}

impl<'a> Segment<'a> {
    /// Creates a segment with no steps yet, which starts at `state`.
    pub fn new(
        target: Target<'a>,
        moves: &'a Moves,
        shortcut: Option<&'a Shortcut>,
        state: &ChainState,
        record: &'a mut Record,
    ) -> Self {
        let mut segment = Self {
            target,
            moves,
            shortcut,
            record,
            steps: Vec::new(),
            candidates: Vec::new(),
            heights: vec![Height {
                log_density: state.log_density,
                log_likelihood: state.log_likelihood,
                is_exact: shortcut.is_none(),
            }],
            visited: vec![0],
        };
        segment.add_position(state.position.clone());
        segment
    }

    /// Appends a candidate, given in both coordinate systems, and returns its index.
    fn add(&mut self, position: Vec<f64>, z: Vec<f64>) -> usize {
        self.candidates.push(Candidate {
            position,
            log_jacobian: self.moves.proposal.log_jacobian(&z),
            z,
            log_proposal: OnceCell::new(),
        });
        self.candidates.len() - 1
    }

    fn add_position(&mut self, position: Vec<f64>) -> usize {
        let z = self.moves.proposal.standardised(&position);
        self.add(position, z)
    }

    fn add_z(&mut self, z: Vec<f64>) -> usize {
        self.add(self.moves.proposal.position(&z), z)
    }

    /// Appends one step and draws all its random numbers. An independent proposal is made at once.
    fn add_step(&mut self, rng: &mut Rng) {
        let moves = self.moves;
        let kind = moves.pick(rng);
        let mut local = None;
        let mut candidate = None;
        match (kind, &moves.leaps) {
            (Move::CrankNicolson, _) => local = Some(moves.crank_nicolson(rng)),
            (Move::Walk, _) => local = Some(moves.walk(rng)),
            (Move::Leap, Some(leaps)) => {
                candidate = Some(self.add_position(leaps.position(&leaps.draw(rng))));
            }
            _ => candidate = Some(self.add_z(moves.proposal.draw(rng))),
        }
        self.steps.push(Step {
            kind,
            local,
            bar: random::uniform(rng).ln(),
            offer: candidate.map(|candidate| Offer {
                candidate,
                origin: None,
                log_ratio: 0.0,
            }),
        });
    }

    /// Evaluates all the candidates that have no log posterior yet.
    fn evaluate_waiting(&mut self) {
        let waiting = &self.candidates[self.heights.len()..];
        let positions: Vec<&[f64]> = waiting.iter().map(|at| at.position.as_slice()).collect();
        let heights = self.target.heights(&positions, self.shortcut, self.record);
        self.heights.extend(heights);
    }

    /// Returns a step's proposal, if one has been made that is valid for a chain at the candidate
    /// `current`.
    fn offer(&self, step: usize, at: usize) -> Option<Offer> {
        let offer = self.steps[step].offer?;
        offer
            .origin
            .is_none_or(|origin| origin == at)
            .then_some(offer)
    }

    /// Makes a local step's proposal from the candidate `current`. The new candidate then waits to
    /// be evaluated.
    fn propose(&mut self, step: usize, at: usize) {
        if let Some(local) = &self.steps[step].local {
            let proposed = local.from(&self.candidates[at].z);
            self.steps[step].offer = Some(Offer {
                candidate: self.add_z(proposed.z),
                origin: Some(at),
                log_ratio: proposed.log_ratio,
            });
        }
    }

    /// Returns a candidate's term in the log acceptance ratio of this `kind` of move. For an
    /// independent proposal or a jump between modes, it is ln(posterior / proposal density). For a
    /// local move it is the log posterior density of z.
    fn log_weight(&self, kind: Move, number: usize) -> f64 {
        let candidate = &self.candidates[number];
        let log_density = self.heights[number].log_density;
        let on_modes =
            |leaps: &Proposal| leaps.log_density(&leaps.standardised(&candidate.position));
        match (kind, &self.moves.leaps) {
            (Move::Leap, Some(leaps)) => log_density - on_modes(leaps),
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
    fn clearance(&self, step: usize, at: usize, offer: Offer) -> f64 {
        let Step { kind, bar, .. } = self.steps[step];
        self.log_weight(kind, offer.candidate) - self.log_weight(kind, at) + offer.log_ratio - bar
    }

    /// Accepts or rejects the next step for good, and returns the index of the chain's candidate
    /// after it. If the decision is close or the gain is very large, both points are first
    /// evaluated exactly.
    fn settle(&mut self, step: usize, at: usize, offer: Offer) -> usize {
        let clearance = self.clearance(step, at, offer);
        if clearance.abs() < MARGIN || clearance + self.steps[step].bar > SUSPICIOUS_GAIN {
            for number in [at, offer.candidate] {
                if !self.heights[number].is_exact {
                    let position = &self.candidates[number].position;
                    let exact = self.target.exactly(position, self.record);
                    // If the exact likelihood fails at the current point, keep the batch value: the
                    // chain needs a finite density until a step moves it.
                    if exact.log_density.is_finite() || number != at {
                        self.heights[number] = exact;
                    }
                }
            }
        }
        let accepted = self.clearance(step, at, offer) > 0.0;
        let kind = self.steps[step].kind;
        if kind == Move::Independent {
            let log_weight = self.log_weight(kind, offer.candidate);
            self.record.log_weights.push(log_weight.max(NO_WEIGHT));
        }
        let jump = self.candidates[at]
            .z
            .iter()
            .zip(&self.candidates[offer.candidate].z);
        let squared_jump = jump.map(|(a, b)| (a - b).powi(2)).sum();
        self.record.note(kind as usize, accepted, squared_jump);
        let next = if accepted { offer.candidate } else { at };
        self.visited.push(next);
        next
    }

    /// Decides steps up to the first one that lacks a valid proposal, and returns the index of that
    /// step.
    fn settle_known(&mut self) -> usize {
        let mut step = self.visited.len() - 1;
        let mut at = self.visited[step];
        while step < self.steps.len()
            && let Some(offer) = self.offer(step, at)
        {
            at = self.settle(step, at, offer);
            step += 1;
        }
        step
    }

    /// Makes the local proposals that the steps from `first` on will probably need, predicting that
    /// those without a value are rejected.
    fn guess_ahead(&mut self, first: usize) {
        let mut at = self.visited[first];
        let mut guesses = 0;
        for step in first..self.steps.len() {
            let Some(offer) = self.offer(step, at) else {
                if guesses < GUESSES {
                    self.propose(step, at);
                }
                guesses += 1;
                continue;
            };
            if self.clearance(step, at, offer) > 0.0 {
                at = offer.candidate;
                if offer.origin.is_none() {
                    guesses = 0;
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
        for mut rng in streams {
            for _ in 0..steps {
                self.add_step(&mut rng);
            }
        }
        loop {
            self.evaluate_waiting();
            let next = self.settle_known();
            if next == self.steps.len() {
                break;
            } else if self.shortcut.is_some() {
                self.guess_ahead(next);
            } else {
                self.propose(next, self.visited[next]);
            }
        }
        let draw = |last: usize| {
            let at = self.visited[last];
            Draw {
                state: ChainState {
                    position: self.candidates[at].position.clone(),
                    log_density: self.heights[at].log_density,
                    log_likelihood: self.heights[at].log_likelihood,
                    latent: Vec::new(),
                },
                moved: at != self.visited[last - steps],
            }
        };
        (steps..self.visited.len())
            .step_by(steps)
            .map(draw)
            .collect()
    }
}
