//! The grid filter's transition under leverage, where the observation of a period changes the
//! probabilities of moving out of it.
//!
//! `LeverageTransition` gives the two forms of `Leverage` one interface. The forward pass calls
//! `propagate`, and the backward passes ask for individual transition probabilities. Nodes are
//! handled in *blocks* of eight, and a *tile* holds the probabilities of moving from one block to
//! another.

use pulp::Simd;

use super::band::TileRows;
use super::block::{Block, Parts, Stop, Window};
use super::leg::{Blocks, Leg, Sensitivities};
use super::pushed::Pushed;
use super::twisted::Twisted;
use crate::filter::feedback::Feedback;

/// The implementation of one of the two forms of leverage.
enum Way {
    Pushed(Box<Pushed>),
    Twisted(Twisted),
}

/// The transition probabilities from the block `from` to the block `to` in one period, as the
/// backward pass that computes `TruncationThresholds` reads them.
pub struct Moves {
    pub from: usize,
    pub to: usize,
    pub probabilities: TileRows,
    /// The entries of the fixed matrix before they were scaled into `probabilities`. It is `None`
    /// unless a leverage scaling applies.
    pub untwisted: Option<TileRows>,
}

/// A `Leverage` prepared for one grid, with the leverage sensitivities of the nodes that the filter
/// has reached.
pub struct Fed {
    way: Way,
    sensitivities: Sensitivities,
}

impl Fed {
    /// Prepares `leverage` for a grid of `block_count` blocks.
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

    /// Returns whether leverage determines the transition out of `period`, which it does if the
    /// period has an observation.
    #[inline(always)]
    pub fn acts_in(&self, period: usize) -> bool {
        let news = match &self.way {
            Way::Pushed(pushed) => &pushed.news,
            Way::Twisted(twisted) => &twisted.twist.arrivals,
        };
        news.get(period).is_some_and(|news| !news.is_nan())
    }

    /// Performs the prediction step: moves the filtered masses `from` into `to`, which must be zero
    /// on entry. Both are indexed by block. Returns the range of blocks that may have received
    /// mass.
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

    /// Returns the probability of moving out of `period` to the node `to`, from each node of the
    /// block `from`.
    #[inline(always)]
    pub fn chances(&self, period: usize, from: usize, to: usize) -> Block {
        let sensitivities = &self.sensitivities.blocks;
        match &self.way {
            Way::Pushed(pushed) => pushed.chances(period, from, &sensitivities[from], to),
            Way::Twisted(twisted) => twisted.chances(period, sensitivities, from, to),
        }
    }

    /// Appends to `tiles` the transitions out of `period` from the block `from` to the blocks of
    /// `window`. Blocks whose probabilities are all below about exp(−`threshold`) may be left out.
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
