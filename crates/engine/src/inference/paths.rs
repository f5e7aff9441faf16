//! State paths, and where they are kept.
//!
//! All the paths of a long series may not fit in memory, so they go to a [`PathStore`] as they are
//! drawn, and are read back in slices.

use std::sync::{Mutex, PoisonError};

use super::problem::Problem;
use tractable_core::error::Result;
use tractable_core::stats;

/// Values of each path that are summarised together in memory: four cache lines.
const MEMORY_SLICE: usize = 32;

/// Room for equally long paths, by number.
pub trait PathStore: Sync {
    /// Keeps a whole path.
    fn put(&self, path: usize, values: &[f64]) -> Result<()>;

    /// Fills `out` with a path's values from position `first`.
    fn get(&self, path: usize, first: usize, out: &mut [f64]) -> Result<()>;

    /// How many values of each of `count` paths are best read at once.
    fn slice_length(&self, count: usize) -> usize;

    /// Makes what has been put outlast the process, if the store can.
    fn sync(&self) -> Result<()>;
}

struct InMemory {
    paths: Vec<Mutex<Vec<f64>>>,
}

impl PathStore for InMemory {
    fn put(&self, path: usize, values: &[f64]) -> Result<()> {
        values.clone_into(
            &mut self.paths[path]
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        );
        Ok(())
    }

    /// A path that was never put has no values.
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
        MEMORY_SLICE
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }
}

/// FNV-1a over whole numbers. It guards against loss, not against forgery.
pub(super) fn checksum(values: &[f64]) -> u64 {
    values.iter().fold(0xcbf2_9ce4_8422_2325, |sum, value| {
        (sum ^ value.to_bits()).wrapping_mul(0x100_0000_01b3)
    })
}

/// Joint draws of all the states, spread evenly over the kept draws.
pub struct Paths {
    /// The kept draw that each path belongs to, in rising order.
    pub owners: Vec<usize>,
    pub store: Box<dyn PathStore>,
    pub(super) periods: usize,
    /// The values in a path.
    pub(super) length: usize,
}

/// How many paths there are, and of what size.
#[derive(Clone, Copy)]
pub struct PathShape {
    pub count: usize,
    /// The kept draws, over which they are spread.
    pub draws: usize,
    pub periods: usize,
    pub length: usize,
}

impl PathShape {
    /// `count` smoothed paths among this many `draws`.
    pub fn smoothed(problem: &Problem, count: usize, draws: usize) -> Self {
        Self {
            count,
            draws,
            periods: problem.path_periods().len(),
            length: problem.path_length(),
        }
    }

    /// The same for draws from each period's filtered law.
    pub fn filtered(problem: &Problem, count: usize, draws: usize) -> Self {
        Self {
            count,
            draws,
            periods: problem.filtered_periods().len(),
            length: problem.state_rows(),
        }
    }
}

/// Some consecutive paths on their way out.
pub struct PathGroup<'a> {
    /// Groups are counted from zero.
    pub number: usize,
    pub owners: &'a [usize],
    /// Path after path.
    pub values: &'a [f64],
}

impl Paths {
    /// Room in `store`.
    pub fn new(shape: PathShape, store: Box<dyn PathStore>) -> Self {
        Self {
            owners: stats::evenly_spaced(shape.count, shape.draws),
            store,
            periods: shape.periods,
            length: shape.length,
        }
    }

    /// The same in memory.
    pub fn in_memory(shape: PathShape) -> Self {
        Self::new(
            shape,
            Box::new(InMemory {
                paths: (0..shape.count).map(|_| Mutex::default()).collect(),
            }),
        )
    }

    /// Whether a path still has the values that gave this checksum.
    pub(super) fn holds(&self, path: usize, expected: u64) -> bool {
        let mut values = vec![0.0; self.length];
        self.store.get(path, 0, &mut values).is_ok() && checksum(&values) == expected
    }

    /// The states of one period in one path.
    pub fn at(&self, path: usize, period: usize) -> Result<Vec<f64>> {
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
