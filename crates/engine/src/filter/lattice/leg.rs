//! What the two kinds of feedback share: one period's task, and the sensitivities of the nodes.

use super::block::{Block, Tile, Window};

/// The move out of one period.
#[derive(Clone)]
pub struct Leg {
    pub period: usize,
    pub origins: Window,
    /// Moves are followed down to the first depth, and the next law matters down to the second.
    pub depths: [f64; 2],
    /// Origins with no more mass than this are dropped.
    pub floor: f64,
}

/// What is asked of the lattice, a block at a time. Through this, the loops are compiled once for
/// all models.
pub trait Blocks {
    fn sensitivities(&mut self, block: usize) -> Block;

    /// The log probabilities of the moves between two blocks, before any twist.
    fn log_tile(&mut self, from: usize, to: usize) -> Tile;
}

/// The sensitivities of the blocks that have been needed so far.
pub struct Sensitivities {
    pub blocks: Vec<Block>,
    known: Window,
}

impl Sensitivities {
    /// Room for this many blocks.
    pub fn new(blocks: usize) -> Self {
        Self {
            blocks: vec![Block::ZERO; blocks],
            known: 0..0,
        }
    }

    /// Fills in those of a window, and of every block between it and the known ones.
    #[inline(always)]
    pub fn require(&mut self, source: &mut dyn Blocks, window: Window) {
        if self.known.is_empty() {
            self.known = window.start..window.start;
        }
        while window.start < self.known.start {
            self.known.start -= 1;
            self.blocks[self.known.start] = source.sensitivities(self.known.start);
        }
        while window.end > self.known.end {
            self.blocks[self.known.end] = source.sensitivities(self.known.end);
            self.known.end += 1;
        }
    }
}
