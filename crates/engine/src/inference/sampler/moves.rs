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

use super::kernel::{Chain, Performance};
use super::modes::Mode;
use super::proposal::Proposal;
use crate::numeric::random::{self, Rng};
use tractable_core::stats::{self, dot};

/// The probability that a step proposes a jump between modes, if there are several.
const LEAP_SHARE: f64 = 0.2;
/// The probabilities of the adapted moves before warm-up, in the order of `ADAPTED_MOVES`.
const FIRST_SHARES: [f64; 3] = [0.5, 0.25, 0.25];
/// The initial step size and angle, times the square root of the dimension. It is a little under
/// the 2.38 that is optimal for a normal posterior (Roberts, Gelman and Gilks 1997).
const FIRST_STRIDE: f64 = 2.0;
/// The largest initial Crank-Nicolson angle, in radians.
const FIRST_ANGLE: f64 = 0.8;
/// The largest adapted Crank-Nicolson angle, in radians. A right angle would be an independent
/// draw, which is a move of its own.
const WIDEST_ANGLE: f64 = 1.2;
/// Each step's angle is the adapted one times a uniform number between this and one more than this.
/// So some steps suit a narrow part of the posterior.
const LEAST_ANGLE_FACTOR: f64 = 0.4;
/// The standard deviation of the log of each random-walk step size around the adapted one. So some
/// steps suit a narrow part of the posterior.
const STRIDE_JITTER: f64 = 0.6;
/// The degrees of freedom of the Crank-Nicolson move's Student t distribution, less the dimension.
/// Its heavy tails let the move return from a heavy tail of the posterior.
const SPARE_DF: f64 = 4.0;
/// The target acceptance rate of the random walk. The optimum lies between 0.44 in one dimension
/// and 0.23 in many.
const WALK_TARGET: f64 = 0.27;
/// The target acceptance rate of the Crank-Nicolson move, which loses less than a random walk by
/// being accepted more often.
const CRANK_NICOLSON_TARGET: f64 = 0.35;
/// The change in the log of a step size or angle per unit of acceptance rate above its target. At
/// this rate they converge within the four rounds of warm-up.
const ADAPT_RATE: f64 = 2.0;
/// The independent move's mean squared jump is multiplied by min(1, this × its acceptance rate). If
/// it is rarely accepted it jumps far on average, yet sticks for long periods in the tails.
const STICKING_PENALTY: f64 = 3.0;
/// A move's weight grows with this power of its mean squared jump relative to the best move's. So
/// the best move gets nearly all the weight above the floor.
const SHARE_POWER: i32 = 6;
/// The weight that is added to every move's, in case warm-up missed a region where the best move
/// fails.
const LEAST_SHARE: f64 = 0.15;
/// The weight that is added to every move's once the proposal fits the posterior well.
const LEAST_SHARE_WHEN_CLOSE: f64 = 0.04;
/// The acceptance rate of independent proposals above which the proposal must be close to the
/// posterior.
const CLOSE_ACCEPTANCE: f64 = 0.55;

/// The kinds of Metropolis-Hastings move. The first three are adapted, and their order indexes
/// `MoveMixture::weights`.
#[derive(Clone, Copy, PartialEq)]
pub enum Move {
    /// An independent draw from the fitted proposal.
    Independent,
    /// An autoregressive step that is reversible with respect to a Student t distribution.
    CrankNicolson,
    /// A normal random-walk step.
    Walk,
    /// An independent draw from a mixture with one component on each mode.
    Leap,
}

const TUNED: [Move; 3] = [Move::Independent, Move::CrankNicolson, Move::Walk];

/// The random numbers of one local move. They do not depend on the chain's position, so they can be
/// drawn before it is known.
pub enum Local {
    CrankNicolson {
        angle: f64,
        /// A gamma variate with unit scale, which sets the Student t mixing variance.
        gamma: f64,
        normals: Vec<f64>,
    },
    Walk {
        offset: Vec<f64>,
    },
}

/// The point that a local move proposes.
pub struct Proposed {
    /// The proposed point, in standardised coordinates.
    pub z: Vec<f64>,
    /// The log Hastings ratio, ln q(origin | z) − ln q(z | origin).
    pub log_ratio: f64,
}

impl Local {
    /// Returns the proposal that these random numbers make from the standardised point `origin`.
    pub fn from(&self, origin: &[f64]) -> Proposed {
        match self {
            Self::CrankNicolson {
                angle,
                gamma,
                normals,
            } => {
                let dimension = origin.len() as f64;
                let df = SPARE_DF + dimension;
                let (sin, cos) = angle.sin_cos();
                let before = df + dot(origin, origin);
                let scale = sin * (before / 2.0 / gamma).sqrt();
                let turn = |(z, normal): (&f64, &f64)| cos * z + scale * normal;
                let z: Vec<f64> = origin.iter().zip(normals).map(turn).collect();
                Proposed {
                    log_ratio: (df + dimension) / 2.0 * ((df + dot(&z, &z)) / before).ln(),
                    z,
                }
            }
            Self::Walk { offset } => Proposed {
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
pub struct Moves {
    /// The fitted approximation of the posterior. It defines the standardised coordinates and the
    /// independent move.
    pub proposal: Proposal,
    /// The proposal for jumps between modes, with a Student t component on each. It is `None` if
    /// only one mode is known.
    pub leaps: Option<Proposal>,
    /// The unnormalised probability of each move in `ADAPTED_MOVES`.
    shares: [f64; 3],
    /// The angle of the Crank-Nicolson move, in radians. Zero stays at the current position, and a
    /// right angle forgets it.
    angle: f64,
    /// The standard deviation of the random walk in each standardised coordinate.
    stride: f64,
}

impl Moves {
    /// Returns the moves before warm-up, from the normal approximations at the `modes`.
    pub fn at(modes: &[Mode]) -> Self {
        let proposal = Proposal::at_modes(modes);
        let stride = FIRST_STRIDE / (proposal.dimension() as f64).sqrt();
        Self {
            leaps: (modes.len() > 1).then(|| proposal.clone()),
            proposal,
            shares: FIRST_SHARES,
            angle: stride.min(FIRST_ANGLE),
            stride,
        }
    }

    /// Draws the kind of move for the next step.
    pub fn pick(&self, rng: &mut Rng) -> Move {
        if self.leaps.is_some() && random::uniform(rng) < LEAP_SHARE {
            Move::Leap
        } else {
            TUNED[random::categorical(rng, &self.shares)]
        }
    }

    /// Draws the random numbers of one Crank-Nicolson step.
    pub fn crank_nicolson(&self, rng: &mut Rng) -> Local {
        let dimension = self.proposal.dimension();
        Local::CrankNicolson {
            angle: (self.angle * (LEAST_ANGLE_FACTOR + random::uniform(rng))).min(FRAC_PI_2),
            gamma: random::gamma(rng, SPARE_DF / 2.0 + dimension as f64),
            normals: random::normals(rng, dimension),
        }
    }

    /// Draws the random numbers of one random-walk step.
    pub fn walk(&self, rng: &mut Rng) -> Local {
        let stride = self.stride * (STRIDE_JITTER * random::normal(rng)).exp();
        let coordinates = 0..self.proposal.dimension();
        Local::Walk {
            offset: coordinates.map(|_| stride * random::normal(rng)).collect(),
        }
    }

    /// Refits the proposal, and adapts the angle, the step size and the weights of the moves, after
    /// a round of warm-up. `positions` holds the recent draws of all chains, one after another, and
    /// `effective_size` is their effective sample size.
    pub fn retune(&mut self, chains: &[Chain], positions: &[f64], effective_size: f64) {
        if let Some(proposal) = self.proposal.refitted(positions, effective_size) {
            self.proposal = proposal;
        }
        let [Some(independent), Some(local), Some(walk)] =
            TUNED.map(|kind| Performance::of(chains, kind as usize))
        else {
            return;
        };
        self.angle *= (ADAPT_RATE * (local.acceptance - CRANK_NICOLSON_TARGET)).exp();
        self.angle = self.angle.min(WIDEST_ANGLE);
        self.stride *= (ADAPT_RATE * (walk.acceptance - WALK_TARGET)).exp();
        let trust = (STICKING_PENALTY * independent.acceptance).min(1.0);
        let jumps = [
            independent.squared_jump * trust,
            local.squared_jump,
            walk.squared_jump,
        ];
        let best = stats::max(jumps).max(f64::MIN_POSITIVE);
        let floor = if independent.acceptance > CLOSE_ACCEPTANCE {
            LEAST_SHARE_WHEN_CLOSE
        } else {
            LEAST_SHARE
        };
        self.shares = jumps.map(|jump| floor + (jump / best).powi(SHARE_POWER));
    }
}
