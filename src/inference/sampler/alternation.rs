//! Sampling a likelihood with spikes, in two blocks.
//!
//! The model redraws the coefficients of its mean, in which the posterior is rough. In the leading
//! coordinates it is smooth, so those take ordinary steps while the coefficients are held.

use rand::SeedableRng;

use super::kernel::{Chain, ChainState, Draw, Record};
use super::modes::Mode;
use super::moves::Moves;
use super::segment::Segment;
use super::target::Target;
use crate::models::{FreeCoefficients, Spiky};
use crate::numeric::random::Rng;
use crate::parameter::Space;

/// Steps in the leading coordinates after each redraw of the coefficients, at the most. They then
/// cost about as much as it does.
const STEPS_PER_REDRAW: usize = 4;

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
        let indices: Vec<usize> = self.space.indices().skip(self.leading).collect();
        let free = FreeCoefficients {
            indices: &indices,
            log_prior: &|theta| self.space.log_prior_from(self.leading, theta),
        };
        self.model.redraw(&mut theta, &free, rng).ok()?;
        let mut position = self.space.unconstrain(&theta).ok()?;
        position[..self.leading].copy_from_slice(&from.position[..self.leading]);
        let state = target.state_at(position, record);
        state.log_density.is_finite().then_some(state)
    }

    /// Some steps of the leading coordinates.
    fn stepped(
        &self,
        target: &Target,
        moves: &Moves,
        from: ChainState,
        steps: usize,
        rng: Rng,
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
            ..from
        };
        let mut draws =
            Segment::new(conditional, moves, None, &start, record).run(vec![rng], steps);
        // These are no weights of the whole posterior.
        record.log_weights.clear();
        let mut draw = draws.swap_remove(0);
        draw.state.position.extend(coefficients);
        draw
    }

    /// One draw, with `steps` steps of the leading coordinates.
    pub fn draw(
        &self,
        target: &Target,
        moves: &Moves,
        from: ChainState,
        steps: usize,
        rng: &mut Rng,
        record: &mut Record,
    ) -> Draw {
        let mut draw = Draw {
            state: from,
            moved: false,
        };
        let redraws = steps.div_ceil(STEPS_PER_REDRAW);
        for _ in 0..redraws {
            if let Some(state) = self.redrawn(target, &draw.state, rng, record) {
                draw = Draw { state, moved: true };
            }
            let own = Rng::from_rng(rng);
            let next = self.stepped(
                target,
                moves,
                draw.state,
                steps.div_ceil(redraws),
                own,
                record,
            );
            draw = Draw {
                state: next.state,
                moved: draw.moved || next.moved,
            };
        }
        draw
    }
}
