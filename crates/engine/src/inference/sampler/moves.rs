//! The kinds of step that a chain can take, and what warm-up learns about them.
//!
//! Each works in the coordinates z of a fitted [`Proposal`]: an independent draw, a Crank-Nicolson
//! step that keeps a Student t in balance, or a random walk. Warm-up gives most of the steps to the
//! move that jumps furthest. Where the posterior has several modes, a further move leaps between
//! them, from a proposal that warm-up leaves alone and so cannot lose one.

use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};

use super::kernel::{Chain, Performance};
use super::modes::Mode;
use super::proposal::Proposal;
use crate::numeric::random::{self, Rng};
use tractable_core::stats::{self, dot};

/// The share of the steps that try to leap between modes.
const LEAP_SHARE: f64 = 0.2;
/// The shares of the moves before anything is known of them.
const FIRST_SHARES: [f64; 3] = [0.5, 0.25, 0.25];
/// The first stride and angle, times the root of the dimension: a little under the 2.38 that is
/// best for a normal posterior (Roberts, Gelman and Gilks 1997).
const FIRST_STRIDE: f64 = 2.0;
/// The widest angle at first and ever. A right angle would be an independent draw, which has a move
/// of its own.
const FIRST_ANGLE: f64 = 0.8;
const WIDEST_ANGLE: f64 = 1.2;
/// Each step's angle is the tuned one times a uniform number from this to one more, and each stride
/// has this standard deviation in its logarithm. So some steps suit a narrow part of the posterior.
const LEAST_ANGLE_FACTOR: f64 = 0.4;
const STRIDE_JITTER: f64 = 0.6;
/// The Student t that the Crank-Nicolson step keeps in balance has this many degrees of freedom
/// more than the dimension, so that the step can return from a heavy tail.
const SPARE_DF: f64 = 4.0;
/// Acceptance rates that are aimed at. A walk does best between 0.44 in one dimension and 0.23 in
/// many; the Crank-Nicolson step loses less by being accepted more often.
const WALK_TARGET: f64 = 0.27;
const CRANK_NICOLSON_TARGET: f64 = 0.35;
/// A step's logarithm moves by this times the miss, which settles within the four rounds.
const ADAPT_RATE: f64 = 2.0;
/// A rarely accepted independent draw jumps far on average, yet sticks for long in the tails. So
/// its jump counts in full only from an acceptance rate of one over this.
const STICKING_PENALTY: f64 = 3.0;
/// A move's share is its jump against the best one's, to this power: the winner takes nearly all.
const SHARE_POWER: i32 = 6;
/// Every move keeps a share, in case warm-up missed where the best one fails. Less is needed once
/// independent draws are accepted so often that the proposal must be close to the posterior.
const LEAST_SHARE: f64 = 0.15;
const LEAST_SHARE_WHEN_CLOSE: f64 = 0.04;
const CLOSE_ACCEPTANCE: f64 = 0.55;

/// The kinds of step. The first three are tuned, in this order.
#[derive(Clone, Copy, PartialEq)]
pub enum Move {
    Independent,
    CrankNicolson,
    Walk,
    Leap,
}

const TUNED: [Move; 3] = [Move::Independent, Move::CrankNicolson, Move::Walk];

/// The random numbers of a step that depends on where the chain is. They do not, so they can be
/// drawn ahead.
pub enum Local {
    CrankNicolson {
        angle: f64,
        gamma: f64,
        normals: Vec<f64>,
    },
    Walk {
        offset: Vec<f64>,
    },
}

/// Where a local step leads.
pub struct Proposed {
    pub z: Vec<f64>,
    /// ln q(origin | z) - ln q(z | origin).
    pub log_ratio: f64,
}

impl Local {
    /// The step from `origin`.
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

/// The moves, as warm-up has tuned them.
#[derive(Serialize, Deserialize)]
pub struct Moves {
    pub proposal: Proposal,
    /// A Student t on each mode, if there are several.
    pub leaps: Option<Proposal>,
    /// How often each tuned move is picked, up to a common factor.
    shares: [f64; 3],
    /// The angle of the Crank-Nicolson step: a right angle forgets the present position.
    angle: f64,
    stride: f64,
}

impl Moves {
    /// Before any warm-up.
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

    /// The kind of the next step.
    pub fn pick(&self, rng: &mut Rng) -> Move {
        if self.leaps.is_some() && random::uniform(rng) < LEAP_SHARE {
            Move::Leap
        } else {
            TUNED[random::categorical(rng, &self.shares)]
        }
    }

    /// The random numbers of a Crank-Nicolson step.
    pub fn crank_nicolson(&self, rng: &mut Rng) -> Local {
        let dimension = self.proposal.dimension();
        Local::CrankNicolson {
            angle: (self.angle * (LEAST_ANGLE_FACTOR + random::uniform(rng))).min(FRAC_PI_2),
            gamma: random::gamma(rng, SPARE_DF / 2.0 + dimension as f64),
            normals: random::normals(rng, dimension),
        }
    }

    /// Those of a step of the walk.
    pub fn walk(&self, rng: &mut Rng) -> Local {
        let stride = self.stride * (STRIDE_JITTER * random::normal(rng)).exp();
        let coordinates = 0..self.proposal.dimension();
        Local::Walk {
            offset: coordinates.map(|_| stride * random::normal(rng)).collect(),
        }
    }

    /// Learns from a round. `positions` holds the recent draws of all chains.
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
