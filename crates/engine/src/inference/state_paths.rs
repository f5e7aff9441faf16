//! Storage for posterior draws of the latent states.
//!
//! A path is one draw of all the states. It holds all the periods of the first state, then those of
//! the next. The paths of a long series may not fit in memory, so they are written to a `PathStore`
//! as they are drawn, and are read back in slices.

use std::sync::{Mutex, PoisonError};

use tractable_core::error::Result;
use tractable_core::stats;

use super::problem::Problem;

/// The number of values of each in-memory path that are summarised together. It fills four cache
/// lines.
const IN_MEMORY_SLICE_LENGTH: usize = 32;

/// A store of equally long paths, indexed from zero.
pub trait PathStore: Sync {
    /// Stores the `values` of the path with index `path`.
    fn put(&self, path: usize, values: &[f64]) -> Result<()>;

    /// Fills `out` with consecutive values of a path, starting at its element `first`.
    fn get(&self, path: usize, first: usize, out: &mut [f64]) -> Result<()>;

    /// Returns how many consecutive values of each path are best read at once, when `count` paths
    /// are read.
    fn slice_length(&self, count: usize) -> usize;

    /// Flushes the stored paths to durable storage, if the store has any.
    fn sync(&self) -> Result<()>;
}

/// A path store that holds every path in memory.
struct InMemoryPathStore {
    paths: Vec<Mutex<Vec<f64>>>,
}

impl PathStore for InMemoryPathStore {
    fn put(&self, path: usize, values: &[f64]) -> Result<()> {
        values.clone_into(
            &mut self.paths[path]
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        );
        Ok(())
    }

    /// Reads part of a path. A path that was never stored reads as NaN.
    fn get(&self, path: usize, first: usize, out: &mut [f64]) -> Result<()> {
        match self.paths[path]
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .get(first..first + out.len())
        {
            Some(values) => out.copy_from_slice(values),
            None => out.fill(f64::NAN),
        }
        Ok(())
    }

    fn slice_length(&self, _: usize) -> usize {
        IN_MEMORY_SLICE_LENGTH
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }
}

/// Returns the FNV-1a hash of the values, taken a 64-bit word at a time. It detects accidental
/// loss, and is not cryptographic.
pub(super) fn checksum(values: &[f64]) -> u64 {
    values.iter().fold(0xcbf2_9ce4_8422_2325, |hash, value| {
        (hash ^ value.to_bits()).wrapping_mul(0x100_0000_01b3)
    })
}

/// Draws of the state path, one for each of an evenly spaced subset of the kept parameter draws.
pub struct StatePaths {
    /// The index of the kept parameter draw that each path belongs to, in ascending order.
    pub draw_indices: Vec<usize>,
    pub store: Box<dyn PathStore>,
    /// The number of periods in a path.
    pub(super) periods: usize,
    /// The number of values in a path, which is the number of states times `periods`.
    pub(super) length: usize,
}

/// The number and the dimensions of a set of state paths.
#[derive(Clone, Copy)]
pub struct PathShape {
    /// The number of paths.
    pub count: usize,
    /// The number of kept parameter draws over which the paths are spread.
    pub draws: usize,
    /// The number of periods in a path.
    pub periods: usize,
    /// The number of values in a path, which is the number of states times `periods`.
    pub length: usize,
}

impl PathShape {
    /// Returns the shape of `count` smoothed paths, spread over this many kept `draws`.
    pub fn smoothed(problem: &Problem, count: usize, draws: usize) -> Self {
        Self {
            count,
            draws,
            periods: problem.path_periods().len(),
            length: problem.path_length(),
        }
    }

    /// Returns the shape of `count` draws of the filtered states, spread over this many kept
    /// `draws`.
    pub fn filtered(problem: &Problem, count: usize, draws: usize) -> Self {
        Self {
            count,
            draws,
            periods: problem.filtered_periods().len(),
            length: problem.state_table_rows(),
        }
    }
}

/// A group of consecutive paths, as `StatePaths::stream` hands them to its caller.
pub struct PathGroup<'a> {
    /// The index of the group, from zero.
    pub index: usize,
    /// The index of the kept parameter draw that each path belongs to.
    pub draw_indices: &'a [usize],
    /// The values of the paths, one path after another.
    pub values: &'a [f64],
}

impl StatePaths {
    /// Creates a set of paths, not yet drawn, that will be kept in `store`.
    pub fn new(shape: PathShape, store: Box<dyn PathStore>) -> Self {
        Self {
            draw_indices: stats::evenly_spaced_indices(shape.count, shape.draws),
            store,
            periods: shape.periods,
            length: shape.length,
        }
    }

    /// Creates a set of paths, not yet drawn, that will be kept in memory.
    pub fn in_memory(shape: PathShape) -> Self {
        Self::new(
            shape,
            Box::new(InMemoryPathStore {
                paths: (0..shape.count).map(|_| Mutex::default()).collect(),
            }),
        )
    }

    /// Returns whether a stored path can be read and has the `expected` checksum.
    pub(super) fn matches_checksum(&self, path: usize, expected: u64) -> bool {
        let mut values = vec![0.0; self.length];
        self.store.get(path, 0, &mut values).is_ok() && checksum(&values) == expected
    }

    /// Returns the value of every state in one period of one path. A path of constant states has
    /// one period, which serves for any `period`.
    pub fn states_at(&self, path: usize, period: usize) -> Result<Vec<f64>> {
        let mut states = vec![0.0; self.length / self.periods];
        if self.periods == 1 {
            self.store.get(path, 0, &mut states)?;
            return Ok(states);
        }
        for (state, value) in states.chunks_mut(1).enumerate() {
            self.store.get(path, state * self.periods + period, value)?;
        }
        Ok(states)
    }
}
