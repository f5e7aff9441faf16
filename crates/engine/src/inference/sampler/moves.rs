//! The Metropolis-Hastings moves, and their adaptation during warm-up.
//!
//! Three moves work in the standardised coordinates z of a fitted `Proposal`, in which the
//! posterior is roughly standard normal. With ε standard normal in d dimensions, they propose
//!
//! ```text
//! independent:     z' from the fitted mixture
//! Crank-Nicolson:  z' = cos(a) z + sin(a) √s ε,   s = (ν + z'z) / (2g),   g ~ Gamma((ν + d) / 2)
//! random walk:     z' = z + step_size × ε
//! ```
//!
//! The Crank-Nicolson proposal, with angle a, is reversible with respect to a Student t
//! distribution with ν degrees of freedom. It and the random walk are called local moves, because
//! they depend on the current z. Warm-up gives most of the steps to the move with the largest mean
//! squared jump.
//!
//! Where the posterior has several modes, a fourth move jumps between them. Its proposal is not
//! fitted to the draws, so it cannot lose a mode that the chains have left.

use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};
use tractable_core::stats::{self, dot};

use super::initial_draws::InitialDraws;
use super::kernel::{Chain, MovePerformance};
use super::mode_search::PosteriorMode;
use super::proposal::Proposal;
use crate::numeric::random::{self, Rng};

/// The probability that a step proposes a jump between modes, if there are several.
const MODE_JUMP_PROBABILITY: f64 = 0.2;
/// The probabilities of the adapted moves before warm-up, in the order of `ADAPTED_MOVES`.
const INITIAL_MOVE_WEIGHTS: [f64; 3] = [0.5, 0.25, 0.25];
/// The initial step size and angle, times the square root of the dimension. It is a little under
/// the 2.38 that is optimal for a normal posterior (Roberts, Gelman and Gilks 1997).
const INITIAL_STEP_SCALE: f64 = 2.0;
/// The largest initial Crank-Nicolson angle, in radians.
const MAX_INITIAL_ANGLE: f64 = 0.8;
/// The largest adapted Crank-Nicolson angle, in radians. A right angle would be an independent
/// draw, which is a move of its own.
const MAX_ANGLE: f64 = 1.2;
/// Each step's angle is the adapted one times a uniform number between this and one more than this.
/// So some steps suit a narrow part of the posterior.
const MIN_ANGLE_FACTOR: f64 = 0.4;
/// The standard deviation of the log of each random-walk step size around the adapted one. So some
/// steps suit a narrow part of the posterior.
const LOG_STEP_SIZE_SD: f64 = 0.6;
/// The degrees of freedom of the Crank-Nicolson move's Student t distribution, less the dimension.
/// Its heavy tails let the move return from a heavy tail of the posterior.
const CRANK_NICOLSON_EXTRA_DF: f64 = 4.0;
/// The target acceptance rate of the random walk. The optimum lies between 0.44 in one dimension
/// and 0.23 in many.
const RANDOM_WALK_TARGET_ACCEPTANCE: f64 = 0.27;
/// The target acceptance rate of the Crank-Nicolson move, which loses less than a random walk by
/// being accepted more often.
const CRANK_NICOLSON_TARGET_ACCEPTANCE: f64 = 0.35;
/// The change in the log of a step size or angle per unit of acceptance rate above its target. At
/// this rate they converge within the four rounds of warm-up.
const ADAPTATION_RATE: f64 = 2.0;
/// The independent move's mean squared jump is multiplied by min(1, this × its acceptance rate). If
/// it is rarely accepted it jumps far on average, yet sticks for long periods in the tails.
const LOW_ACCEPTANCE_PENALTY: f64 = 3.0;
/// A move's weight grows with this power of its mean squared jump relative to the best move's. So
/// the best move gets nearly all the weight above the floor.
const MOVE_WEIGHT_EXPONENT: i32 = 6;
/// The weight that is added to every move's, in case warm-up missed a region where the best move
/// fails.
const MIN_MOVE_WEIGHT: f64 = 0.15;
/// The weight that is added to every move's once the proposal fits the posterior well.
const MIN_MOVE_WEIGHT_WITH_GOOD_FIT: f64 = 0.04;
/// The acceptance rate of independent proposals above which the proposal must be close to the
/// posterior.
const GOOD_FIT_ACCEPTANCE: f64 = 0.55;

/// The kinds of Metropolis-Hastings move. The first three are adapted, and their order indexes
/// `MoveMixture::weights`.
#[derive(Clone, Copy, PartialEq)]
pub enum Move {
    /// An independent draw from the fitted proposal.
    Independent,
    /// An autoregressive step that is reversible with respect to a Student t distribution.
    CrankNicolson,
    /// A normal random-walk step.
    RandomWalk,
    /// An independent draw from a mixture with one component on each mode.
    ModeJump,
}

const ADAPTED_MOVES: [Move; 3] = [Move::Independent, Move::CrankNicolson, Move::RandomWalk];

/// The random numbers of one local move. They do not depend on the chain's position, so they can be
/// drawn before it is known.
pub enum LocalMoveNoise {
    CrankNicolson {
        angle: f64,
        /// A gamma variate with unit scale, which sets the Student t mixing variance.
        gamma: f64,
        normals: Vec<f64>,
    },
    RandomWalk {
        offset: Vec<f64>,
    },
}

/// The point that a local move proposes.
pub struct LocalProposal {
    /// The proposed point, in standardised coordinates.
    pub z: Vec<f64>,
    /// The log Hastings ratio, ln q(origin | z) − ln q(z | origin).
    pub log_ratio: f64,
}

impl LocalMoveNoise {
    /// Returns the proposal that these random numbers make from the standardised point `origin`.
    pub fn propose_from(&self, origin: &[f64]) -> LocalProposal {
        match self {
            Self::CrankNicolson {
                angle,
                gamma,
                normals,
            } => {
                // By reversibility the Hastings ratio is t(origin) / t(z), where t is the Student t
                // density, proportional to (ν + z'z)^(−(ν + d) / 2).
                let dimension = origin.len() as f64;
                let df = CRANK_NICOLSON_EXTRA_DF + dimension;
                let (sin, cos) = angle.sin_cos();
                let df_plus_squared_norm = df + dot(origin, origin);
                let scale = sin * (df_plus_squared_norm / 2.0 / gamma).sqrt();
                let rotate = |(z, normal): (&f64, &f64)| cos * z + scale * normal;
                let z: Vec<f64> = origin.iter().zip(normals).map(rotate).collect();
                LocalProposal {
                    log_ratio: (df + dimension) / 2.0
                        * ((df + dot(&z, &z)) / df_plus_squared_norm).ln(),
                    z,
                }
            }
            Self::RandomWalk { offset } => LocalProposal {
                z: origin
                    .iter()
                    .zip(offset)
                    .map(|(z, step)| z + step)
                    .collect(),
                log_ratio: 0.0,
            },
        }
    }
}

/// The mixture of moves, with the settings that warm-up has adapted.
#[derive(Serialize, Deserialize)]
pub struct MoveMixture {
    /// The fitted approximation of the posterior. It defines the standardised coordinates and the
    /// independent move.
    pub proposal: Proposal,
    /// The proposal for jumps between modes, with a Student t component on each. It is `None` if
    /// only one mode is known.
    #[serde(rename = "leaps")]
    pub mode_jumps: Option<Proposal>,
    /// The unnormalised probability of each move in `ADAPTED_MOVES`.
    #[serde(rename = "shares")]
    weights: [f64; 3],
    /// The angle of the Crank-Nicolson move, in radians. Zero stays at the current position, and a
    /// right angle forgets it.
    angle: f64,
    /// The standard deviation of the random walk in each standardised coordinate.
    #[serde(rename = "stride")]
    step_size: f64,
}

impl MoveMixture {
    /// Returns the moves before warm-up, from the normal approximations at the `modes`.
    pub fn from_modes(modes: &[PosteriorMode]) -> Self {
        let proposal = Proposal::from_modes(modes);
        let step_size = INITIAL_STEP_SCALE / (proposal.dimension() as f64).sqrt();
        Self {
            mode_jumps: (modes.len() > 1).then(|| proposal.clone()),
            proposal,
            weights: INITIAL_MOVE_WEIGHTS,
            angle: step_size.min(MAX_INITIAL_ANGLE),
            step_size,
        }
    }

    /// Returns the moves for a proposal that is fitted to `draws`, which is taken to fit well.
    pub fn from_initial_draws(draws: &InitialDraws) -> Self {
        let mut moves = Self::from_modes(std::slice::from_ref(&draws.normal_approximation));
        if let Some(proposal) = moves
            .proposal
            .refitted(&draws.positions, draws.effective_size)
        {
            moves.proposal = proposal;
            moves.weights = [1.0, MIN_MOVE_WEIGHT, MIN_MOVE_WEIGHT];
        }
        moves
    }

    /// Draws the kind of move for the next step.
    pub fn choose_move(&self, rng: &mut Rng) -> Move {
        if self.mode_jumps.is_some() && random::uniform(rng) < MODE_JUMP_PROBABILITY {
            Move::ModeJump
        } else {
            ADAPTED_MOVES[random::categorical(rng, &self.weights)]
        }
    }

    /// Draws the random numbers of one Crank-Nicolson step.
    pub fn draw_crank_nicolson_noise(&self, rng: &mut Rng) -> LocalMoveNoise {
        let dimension = self.proposal.dimension();
        LocalMoveNoise::CrankNicolson {
            angle: (self.angle * (MIN_ANGLE_FACTOR + random::uniform(rng))).min(FRAC_PI_2),
            // The shape is (ν + d) / 2, with ν equal to `CRANK_NICOLSON_EXTRA_DF` plus d.
            gamma: random::gamma(rng, CRANK_NICOLSON_EXTRA_DF / 2.0 + dimension as f64),
            normals: random::normals(rng, dimension),
        }
    }

    /// Draws the random numbers of one random-walk step.
    pub fn draw_random_walk_noise(&self, rng: &mut Rng) -> LocalMoveNoise {
        let step_size = self.step_size * (LOG_STEP_SIZE_SD * random::normal(rng)).exp();
        let coordinates = 0..self.proposal.dimension();
        LocalMoveNoise::RandomWalk {
            offset: coordinates
                .map(|_| step_size * random::normal(rng))
                .collect(),
        }
    }

    /// Refits the proposal, and adapts the angle, the step size and the weights of the moves, after
    /// a round of warm-up. `positions` holds the recent draws of all chains, one after another, and
    /// `effective_size` is their effective sample size.
    pub fn adapt(&mut self, chains: &[Chain], positions: &[f64], effective_size: f64) {
        if let Some(proposal) = self.proposal.refitted(positions, effective_size) {
            self.proposal = proposal;
        }
        let [Some(independent), Some(crank_nicolson), Some(random_walk)] =
            ADAPTED_MOVES.map(|kind| MovePerformance::from_chains(chains, kind as usize))
        else {
            return;
        };
        self.angle *= (ADAPTATION_RATE
            * (crank_nicolson.acceptance_rate - CRANK_NICOLSON_TARGET_ACCEPTANCE))
            .exp();
        self.angle = self.angle.min(MAX_ANGLE);
        self.step_size *=
            (ADAPTATION_RATE * (random_walk.acceptance_rate - RANDOM_WALK_TARGET_ACCEPTANCE)).exp();
        let penalty = (LOW_ACCEPTANCE_PENALTY * independent.acceptance_rate).min(1.0);
        let squared_jumps = [
            independent.mean_squared_jump * penalty,
            crank_nicolson.mean_squared_jump,
            random_walk.mean_squared_jump,
        ];
        let best = stats::max(squared_jumps).max(f64::MIN_POSITIVE);
        let floor = if independent.acceptance_rate > GOOD_FIT_ACCEPTANCE {
            MIN_MOVE_WEIGHT_WITH_GOOD_FIT
        } else {
            MIN_MOVE_WEIGHT
        };
        self.weights = squared_jumps
            .map(|squared_jump| floor + (squared_jump / best).powi(MOVE_WEIGHT_EXPONENT));
    }
}
