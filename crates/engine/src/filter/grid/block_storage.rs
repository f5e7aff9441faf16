//! The memory in which a pass of the grid filter stores its distributions, and its reuse.
//!
//! The distributions of a long series take tens of megabytes. The allocator returns so large an
//! allocation to the system when it is freed, and fetching it again costs as much as the pass.

use std::sync::{Arc, Mutex, PoisonError};

use super::block::Block;

/// The allocations that finished passes have left for later ones. It holds at most one for each
/// pass that has run at the same time, and frees them when its last clone is dropped.
#[derive(Clone, Default)]
pub struct StoragePool {
    spare: Arc<Mutex<Vec<Vec<Block>>>>,
}

/// A list of blocks that returns its allocation to a pool when it is dropped.
pub struct BlockStorage {
    pub blocks: Vec<Block>,
    pool: StoragePool,
}

impl StoragePool {
    /// Returns an empty list with room for at least `capacity` blocks.
    pub fn take(&self, capacity: usize) -> BlockStorage {
        let spare = self
            .spare
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .pop();
        let mut blocks = spare.unwrap_or_default();
        blocks.clear();
        blocks.reserve(capacity);
        BlockStorage {
            blocks,
            pool: self.clone(),
        }
    }
}

impl Drop for BlockStorage {
    fn drop(&mut self) {
        let mut spare = self
            .pool
            .spare
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        spare.push(std::mem::take(&mut self.blocks));
    }
}
