//! The inputs that both forms of leverage transition need in the grid filter: the description of
//! one step, and the leverage sensitivities of the nodes.
//!
//! Under *leverage*, a period's observation changes the transition out of that period. It either
//! shifts the mean of a normal transition, or scales the rows and the columns of a fixed matrix. A
//! *node* is a quadrature point of the state. Its *sensitivity* is the number that is multiplied by
//! a function of the observation to give that shift, or the logarithm of that scale factor. Nodes
//! are handled in *blocks* of eight.

use super::block::{Block, BlockRange, Tile};

/// The description of the transition from one period to the next.
#[derive(Clone)]
pub struct TransitionStep {
    /// The period that the state leaves, whose observation determines the transition.
    pub period: usize,
    /// The blocks that hold that period's filtered mass.
    pub origins: BlockRange,
    /// The truncation thresholds of the transition probabilities and of the next period's
    /// distribution, in that order. A threshold d keeps probabilities down to exp(−d).
    pub thresholds: [f64; 2],
    /// The mass at or below which an origin node is skipped.
    pub min_mass: f64,
}

/// The quantities that a leverage transition needs from the model, one block at a time. It is used
/// as a trait object, so that the transition's loops are compiled once for all models.
pub trait BlockSource {
    /// Returns the leverage sensitivities of a block's nodes.
    fn sensitivities(&mut self, block: usize) -> Block;

    /// Returns the log probabilities of moving from the block `from` to the block `to`, before any
    /// leverage scaling.
    fn log_tile(&mut self, from: usize, to: usize) -> Tile;
}

/// The leverage sensitivities of the blocks that have been needed so far.
pub struct SensitivityCache {
    /// The sensitivities, indexed by block. They are valid only within `filled_blocks`.
    pub blocks: Vec<Block>,
    filled_blocks: BlockRange,
}

impl SensitivityCache {
    /// Creates an empty cache for a grid of `block_count` blocks.
    pub fn new(block_count: usize) -> Self {
        Self {
            blocks: vec![Block::ZERO; block_count],
            filled_blocks: 0..0,
        }
    }

    /// Computes the sensitivities of the blocks in `window`, and of every block between it and
    /// those already filled.
    #[inline(always)]
    pub fn require(&mut self, source: &mut dyn BlockSource, window: BlockRange) {
        if self.filled_blocks.is_empty() {
            self.filled_blocks = window.start..window.start;
        }
        while window.start < self.filled_blocks.start {
            self.filled_blocks.start -= 1;
            self.blocks[self.filled_blocks.start] = source.sensitivities(self.filled_blocks.start);
        }
        while window.end > self.filled_blocks.end {
            self.blocks[self.filled_blocks.end] = source.sensitivities(self.filled_blocks.end);
            self.filled_blocks.end += 1;
        }
    }
}
