//! Sampling a likelihood with spikes, in two blocks.
//!
//! The model redraws the coefficients of its mean, in which the posterior is rough. Those draws seldom
//! leave a cluster of spikes, so independent proposals follow. In the leading coordinates the posterior
//! is smooth, and they take ordinary steps while the coefficients are held.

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

/// Steps in the leading coordinates after each redraw of the coefficients. The two blocks then mix
/// about equally fast.
const STEPS_PER_REDRAW: usize = 2;

/// Independent proposals of the coefficients after each redraw. Rounded data make clusters of spikes,
/// which these cross several times as often as the redraws do.
const JUMPS_PER_REDRAW: usize = 2;

/// What warm-up learns about the two blocks.
#[derive(Serialize, Deserialize)]
pub struct BlockMoves {
    leading: Moves,
    coefficients: Proposal,
}

/// A posterior that may have spikes.
#[derive(Clone, Copy)]
pub struct Alternation<'a> {
    space: &'a Space,
    model: &'a dyn Spiky,
    /// The number of leading coordinates.
    leading: usize,
}

impl<'a> Alternation<'a> {
    /// `None` unless both blocks have a free parameter.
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

    /// Before any warm-up. `None` unless the spikes matter at the main mode.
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

    /// As [`Moves::retune`], from whole positions.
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

    /// The state after an independent proposal of the coefficients, if that is accepted.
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

    /// The state with new coefficients, unless it cannot be evaluated.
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

    /// Some steps of the leading coordinates.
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
        // These are no weights of the whole posterior.
        record.log_weights.clear();
        draw.state.position.extend(coefficients);
        draw
    }

    /// Both blocks in turn. Returns whether the state moved.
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
