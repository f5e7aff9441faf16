//! A run of Metropolis-Hastings steps whose proposals are evaluated ahead, in batches.
//!
//! Independent proposals do not depend on the chain, so all of them are evaluated first. A local
//! one starts from wherever the chain is, but that can be guessed: an accepted independent proposal
//! wipes out the past. So the steps are walked through as if each local proposal that has no value
//! yet were rejected, those proposals are evaluated together, and the walk is repeated from the first
//! guess. A guess that was wrong only wastes a lane. The chain is the one that single steps would make.

use std::cell::OnceCell;

use rand::SeedableRng;

use super::kernel::{ChainState, Draw, Record};
use super::moves::{Local, Move, Moves};
use super::proposal::Proposal;
use super::target::{Height, Target};
use super::trust::MARGIN;
use crate::models::Shortcut;
use crate::numeric::random::{self, Rng};

/// Local proposals in a row that are guessed to be rejected. About a third are accepted, so the one
/// after these would mostly start from the wrong place.
const GUESSES: usize = 4;
/// A chain would hardly ever leave a point whose height the lanes have much overstated. So a step
/// whose log acceptance ratio is above this is checked, which few are once the chain has settled.
const SUSPICIOUS_GAIN: f64 = 5.0;
/// Stands for a weight of zero in checkpoints, which cannot hold infinities.
const NO_WEIGHT: f64 = -1e300;

/// A position that the chain is at or may go to.
struct Candidate {
    position: Vec<f64>,
    /// The same in the coordinates of the proposal, and ln |dx/dz| there.
    z: Vec<f64>,
    log_jacobian: f64,
    /// The log density of z under the proposal.
    log_proposal: OnceCell<f64>,
}

/// A proposal, by the number of its candidate.
#[derive(Clone, Copy)]
struct Offer {
    candidate: usize,
    /// For a local step: the candidate that it starts from, and its ratio of proposal densities.
    origin: Option<usize>,
    log_ratio: f64,
}

struct Step {
    kind: Move,
    local: Option<Local>,
    /// The step is accepted if its log acceptance ratio is above this.
    bar: f64,
    offer: Option<Offer>,
}

/// Some draws of one chain, in the making.
pub struct Segment<'a> {
    target: Target<'a>,
    moves: &'a Moves,
    shortcut: Option<&'a Shortcut>,
    record: &'a mut Record,
    steps: Vec<Step>,
    candidates: Vec<Candidate>,
    /// Of the first candidates. The rest are waiting for the next batch.
    heights: Vec<Height>,
    /// The candidate that the chain is at: before the first step, and after each that is settled.
    visited: Vec<usize>,
}

impl<'a> Segment<'a> {
    /// A segment without steps, at `state`.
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

    /// Draws all the random numbers of one more step.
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

    fn evaluate_waiting(&mut self) {
        let waiting = &self.candidates[self.heights.len()..];
        let positions: Vec<&[f64]> = waiting.iter().map(|at| at.position.as_slice()).collect();
        let heights = self.target.heights(&positions, self.shortcut, self.record);
        self.heights.extend(heights);
    }

    /// The offer of a step for a chain that is at the candidate `at`, if it has been made.
    fn offer(&self, step: usize, at: usize) -> Option<Offer> {
        let offer = self.steps[step].offer?;
        offer
            .origin
            .is_none_or(|origin| origin == at)
            .then_some(offer)
    }

    /// Makes a local step's offer. Its candidate then waits for a value.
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

    /// The log of the posterior over the measure from which a move of this kind draws.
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

    /// By how much the log acceptance ratio of a step from `at` is above its bar.
    fn clearance(&self, step: usize, at: usize, offer: Offer) -> f64 {
        let Step { kind, bar, .. } = self.steps[step];
        self.log_weight(kind, offer.candidate) - self.log_weight(kind, at) + offer.log_ratio - bar
    }

    /// Decides the next step for good, and returns where the chain then is.
    fn settle(&mut self, step: usize, at: usize, offer: Offer) -> usize {
        let clearance = self.clearance(step, at, offer);
        if clearance.abs() < MARGIN || clearance + self.steps[step].bar > SUSPICIOUS_GAIN {
            for number in [at, offer.candidate] {
                if !self.heights[number].is_exact {
                    let position = &self.candidates[number].position;
                    let exact = self.target.exactly(position, self.record);
                    // The chain cannot stay where the exact route fails, but only a step can leave.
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

    /// Settles steps up to the first whose offer is missing, and returns the number of that one.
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

    /// Makes the offers that the steps from `first` on will probably need.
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

    /// One draw of `steps` steps, from a stream that branches off `rng`.
    pub fn run_once(self, rng: &mut Rng, steps: usize) -> Draw {
        self.run(vec![Rng::from_rng(rng)], steps).swap_remove(0)
    }

    /// One draw of `steps` steps for each of the `streams`.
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
