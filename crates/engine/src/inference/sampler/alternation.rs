//! A two-block sampler for a likelihood with integrable singularities in the coefficients of its
//! mean.
//!
//! The unconstrained position is split into the leading coordinates, in which the posterior is
//! smooth, and the coefficients, in which it is too rough for a generic proposal. One step has
//! three parts, each of which leaves the posterior invariant:
//!
//! 1. The model makes a Gibbs update of the coefficients.
//! 2. Independence Metropolis-Hastings steps in the coefficients follow, because the Gibbs update
//!    seldom leaves a cluster of singularities.
//! 3. The leading coordinates take ordinary Metropolis-Hastings steps, given the coefficients.

use serde::{Deserialize, Serialize};

use super::kernel::{Chain, ChainState, Draw, Record};
use super::modes::Mode;
use super::moves::Moves;
use super::proposal::Proposal;
use super::segment::Segment;
use super::target::Target;
use crate::models::{FreeCoefficients, Spiky};
use crate::numeric::random::{self, Rng};
use crate::parameter::Space;

/// The number of steps in the leading coordinates after each Gibbs update of the coefficients. The
/// two blocks then mix about equally fast.
const STEPS_PER_REDRAW: usize = 2;

/// The number of independence proposals of the coefficients after each Gibbs update. Rounded data
/// make clusters of singularities, and these proposals move between clusters several times as often
/// as the Gibbs updates do.
const JUMPS_PER_REDRAW: usize = 2;

/// The proposals of the two blocks, which warm-up adapts.
#[derive(Serialize, Deserialize)]
pub struct BlockMoves {
    /// The moves of the leading coordinates.
    leading: Moves,
    /// The independence proposal of the coefficients.
    coefficients: Proposal,
}

/// The two-block sampler of a model whose likelihood may have singularities.
#[derive(Clone, Copy)]
pub struct Alternation<'a> {
    space: &'a Space,
    model: &'a dyn Spiky,
    /// The number of coordinates in the leading block. The remaining ones are the coefficients.
    leading: usize,
}

impl<'a> Alternation<'a> {
    /// Creates the sampler, or returns `None` unless both blocks have a free parameter.
    pub fn new(space: &'a Space, model: &'a dyn Spiky) -> Option<Self> {
        let leading = space
            .indices()
            .position(|index| index >= model.first_coefficient())?;
        (leading > 0).then_some(Self {
            space,
            model,
            leading,
        })
    }

    /// Returns the proposals before warm-up, from each block's marginal distribution at the
    /// `modes`. Returns `None` if the singularities do not matter at the main mode, where the
    /// ordinary kernel serves.
    pub fn first_moves(&self, modes: &[Mode]) -> Option<BlockMoves> {
        if !self
            .model
            .has_spikes(&self.space.constrain(&modes[0].position).theta)
        {
            return None;
        }
        let marginals = |first: usize, count: usize| -> Vec<Mode> {
            let marginal = |mode: &Mode| Mode {
                position: mode.position[first..][..count].to_vec(),
                axes: mode.axes.rows(first, count).into(),
                ..*mode
            };
            modes.iter().map(marginal).collect()
        };
        Some(BlockMoves {
            leading: Moves::at(&marginals(0, self.leading)),
            coefficients: Proposal::at_modes(&marginals(
                self.leading,
                self.space.dimension() - self.leading,
            )),
        })
    }

    /// Adapts both blocks' proposals after a round of warm-up. `positions` holds the recent draws
    /// of all coordinates, one draw after another, and `effective_size` is their effective sample
    /// size.
    pub fn retune(
        &self,
        moves: &mut BlockMoves,
        chains: &[Chain],
        positions: &[f64],
        effective_size: f64,
    ) {
        let mut leading = Vec::new();
        let mut coefficients = Vec::new();
        for position in positions.chunks(self.space.dimension()) {
            leading.extend(&position[..self.leading]);
            coefficients.extend(&position[self.leading..]);
        }
        moves.leading.retune(chains, &leading, effective_size);
        if let Some(proposal) = moves.coefficients.refitted(&coefficients, effective_size) {
            moves.coefficients = proposal;
        }
    }

    /// Makes one independence Metropolis-Hastings step in the coefficients. Returns the new state,
    /// or `None` if the proposal is rejected.
    fn jumped(
        &self,
        target: &Target,
        proposal: &Proposal,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut Record,
    ) -> Option<ChainState> {
        let log_weight = |state: &ChainState| {
            let z = proposal.standardised(&state.position[self.leading..]);
            state.log_density + proposal.log_jacobian(&z) - proposal.log_density(&z)
        };
        let position = [
            &from.position[..self.leading],
            &proposal.position(&proposal.draw(rng)),
        ]
        .concat();
        let state = target.state_at(position, record);
        (random::uniform(rng).ln() < log_weight(&state) - log_weight(from)).then_some(state)
    }

    /// Makes the model's Gibbs update of the coefficients. Returns the new state, or `None` if it
    /// cannot be evaluated.
    fn redrawn(
        &self,
        target: &Target,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut Record,
    ) -> Option<ChainState> {
        let mut theta = self.space.constrain(&from.position).theta;
        let is_redrawn = |&index: &usize| index >= self.model.first_redrawn();
        let indices: Vec<usize> = self.space.indices().filter(is_redrawn).collect();
        let held = self.space.dimension() - indices.len();
        let free = FreeCoefficients {
            indices: &indices,
            log_prior: &|theta| self.space.log_prior_from(held, theta),
        };
        self.model.redraw(&mut theta, &free, rng).ok()?;
        let mut position = self.space.unconstrain(&theta).ok()?;
        position[..held].copy_from_slice(&from.position[..held]);
        let state = target.state_at(position, record);
        state.log_density.is_finite().then_some(state)
    }

    /// Makes `LEADING_STEPS_PER_SWEEP` Metropolis-Hastings steps in the leading coordinates, given
    /// the coefficients.
    fn stepped(
        &self,
        target: &Target,
        moves: &Moves,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut Record,
    ) -> Draw {
        let (leading, coefficients) = from.position.split_at(self.leading);
        let conditional = Target {
            density: &|leading| (target.density)(&[leading, coefficients].concat()),
            lanes: None,
        };
        let start = ChainState {
            position: leading.to_vec(),
            latent: Vec::new(),
            ..*from
        };
        let mut draw =
            Segment::new(conditional, moves, None, &start, record).run_once(rng, STEPS_PER_REDRAW);
        // These importance weights belong to a conditional distribution, so they must not enter the
        // marginal likelihood.
        record.log_weights.clear();
        draw.state.position.extend(coefficients);
        draw
    }

    /// Updates both blocks in turn, and returns whether the position changed.
    pub fn step(
        &self,
        target: &Target,
        moves: &BlockMoves,
        state: &mut ChainState,
        rng: &mut Rng,
        record: &mut Record,
    ) -> bool {
        let before = state.position.clone();
        if let Some(redrawn) = self.redrawn(target, state, rng, record) {
            *state = redrawn;
        }
        for _ in 0..JUMPS_PER_REDRAW {
            if let Some(jumped) = self.jumped(target, &moves.coefficients, state, rng, record) {
                *state = jumped;
            }
        }
        *state = self
            .stepped(target, &moves.leading, state, rng, record)
            .state;
        state.position != before
    }
}
