//! The moves of the periods whose observation feeds back into the state.

use pulp::Simd;

use super::band::TileRows;
use super::block::{Block, Parts, Stop, Window};
use super::leg::{Blocks, Leg, Sensitivities};
use super::pushed::Pushed;
use super::twisted::Twisted;
use crate::filter::feedback::Feedback;

enum Way {
    Pushed(Box<Pushed>),
    Twisted(Twisted),
}

/// The moves between two blocks, for a backward pass.
pub struct Moves {
    pub from: usize,
    pub to: usize,
    pub probabilities: TileRows,
    /// The entries of the matrix that a twist has scaled into them.
    pub untwisted: Option<TileRows>,
}

/// A [`Feedback`] on its lattice.
pub struct Fed {
    way: Way,
    sensitivities: Sensitivities,
}

impl Fed {
    /// For a lattice of this many blocks.
    pub fn new(feedback: &Feedback, blocks: usize) -> Self {
        Self {
            way: match feedback {
                Feedback::Push { push, news } => {
                    Way::Pushed(Box::new(Pushed::new(*push, news.clone())))
                }
                Feedback::Twist(twist) => Way::Twisted(Twisted::new(twist.clone(), blocks)),
            },
            sensitivities: Sensitivities::new(blocks),
        }
    }

    /// Whether a period has any news.
    #[inline(always)]
    pub fn acts_in(&self, period: usize) -> bool {
        let news = match &self.way {
            Way::Pushed(pushed) => &pushed.news,
            Way::Twisted(twisted) => &twisted.twist.arrivals,
        };
        news.get(period).is_some_and(|news| !news.is_nan())
    }

    /// Moves the masses `from` into `to`, which must be empty. Returns the blocks that they reach.
    #[inline(never)]
    pub fn spread<S: Simd, M: Parts<N>, const N: usize>(
        &mut self,
        simd: S,
        source: &mut dyn Blocks,
        leg: &Leg,
        from: &[M],
        to: &mut [M],
    ) -> Result<Window, Stop> {
        let Self { way, sensitivities } = self;
        sensitivities.require(source, leg.origins.clone());
        let reached = match way {
            Way::Pushed(pushed) => simd.vectorize(
                #[inline(always)]
                || pushed.spread(simd, &sensitivities.blocks, leg, from, to),
            ),
            Way::Twisted(twisted) => simd.vectorize(
                #[inline(always)]
                || twisted.spread(simd, source, sensitivities, leg, from, to),
            ),
        }?;
        sensitivities.require(source, reached.clone());
        Ok(reached)
    }

    /// The probability of a move to the node `to`, from each node of the block `from`.
    #[inline(always)]
    pub fn chances(&self, period: usize, from: usize, to: usize) -> Block {
        let sensitivities = &self.sensitivities.blocks;
        match &self.way {
            Way::Pushed(pushed) => pushed.chances(period, from, &sensitivities[from], to),
            Way::Twisted(twisted) => twisted.chances(period, sensitivities, from, to),
        }
    }

    /// Adds to `moves` those from a block into the `window`, down to about this depth.
    #[inline(always)]
    pub fn list(
        &self,
        period: usize,
        depth: f64,
        from: usize,
        window: &Window,
        moves: &mut Vec<Moves>,
    ) {
        let sensitivities = &self.sensitivities.blocks;
        let reached = match &self.way {
            Way::Pushed(pushed) => pushed.destinations(period, from, &sensitivities[from], depth),
            Way::Twisted(twisted) => twisted.known_destinations(from),
        };
        for to in reached.start.max(window.start)..reached.end.min(window.end) {
            let (probabilities, untwisted) = match &self.way {
                Way::Pushed(pushed) => (pushed.tile(period, from, &sensitivities[from], to), None),
                Way::Twisted(twisted) => (
                    twisted.tile(period, sensitivities, from, to),
                    Some(*twisted.untwisted(from, to)),
                ),
            };
            moves.push(Moves {
                from,
                to,
                probabilities,
                untwisted,
            });
        }
    }
}
