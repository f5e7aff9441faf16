//! Sampling a likelihood with spikes, in two blocks.
//!
//! The model redraws the coefficients of its mean, in which the posterior is rough. In the leading
//! coordinates it is smooth, so those take ordinary steps while the coefficients are held.

use super::kernel::{Chain, ChainState, Draw, Record};
use super::modes::Mode;
use super::moves::Moves;
use super::segment::Segment;
use super::target::Target;
use crate::models::{FreeCoefficients, Spiky};
use crate::numeric::random::Rng;
use crate::parameter::Space;

/// Steps in the leading coordinates after each redraw of the coefficients. The two blocks then mix
/// about equally fast.
const STEPS_PER_REDRAW: usize = 2;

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

    /// The moves of the leading coordinates, if the spikes matter at the main mode.
    pub fn first_moves(&self, modes: &[Mode]) -> Option<Moves> {
        if !self
            .model
            .has_spikes(&self.space.constrain(&modes[0].position).theta)
        {
            return None;
        }
        let marginal = |mode: &Mode| Mode {
            position: mode.position[..self.leading].to_vec(),
            axes: mode.axes.rows(0, self.leading).into(),
            ..*mode
        };
        Some(Moves::at(&modes.iter().map(marginal).collect::<Vec<_>>()))
    }

    /// As [`Moves::retune`], from whole positions.
    pub fn retune(
        &self,
        moves: &mut Moves,
        chains: &[Chain],
        positions: &[f64],
        effective_size: f64,
    ) {
        let draws = positions.chunks(self.space.dimension());
        let leading: Vec<f64> = draws
            .flat_map(|draw| &draw[..self.leading])
            .copied()
            .collect();
        moves.retune(chains, &leading, effective_size);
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
        moves: &Moves,
        state: &mut ChainState,
        rng: &mut Rng,
        record: &mut Record,
    ) -> bool {
        let redrawn = self.redrawn(target, state, rng, record);
        let draw = self.stepped(
            target,
            moves,
            redrawn.as_ref().unwrap_or(state),
            rng,
            record,
        );
        *state = draw.state;
        redrawn.is_some() || draw.moved
    }
}
