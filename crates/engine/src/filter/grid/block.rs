//! The basic types of the grid filter: blocks of eight consecutive nodes, in which it stores and
//! moves probability mass, and the ways in which it can fail.
//!
//! The *nodes* are the quadrature points to which the filter restricts a continuous latent state.
//! The *window* is the range of blocks that hold mass, outside which the tails have been dropped. A
//! node's *data* is whatever the model computes once for it, such as the value of the state.

use std::ops::Range;

use pulp::Simd;
use tractable_core::error::Unevaluable;

/// The number of nodes in a block. Eight doubles fill the widest SIMD vector, and one cache line.
pub const BLOCK_SIZE: usize = 8;

/// The transition probabilities from one block of nodes to another, row-major: the entry for origin
/// i and destination j is at index 8 i + j.
pub type Tile = [f64; BLOCK_SIZE * BLOCK_SIZE];

/// A range of consecutive blocks, by block index.
pub type BlockRange = Range<usize>;

/// One value for each of eight consecutive nodes, aligned to a cache line. A node's index within
/// its block is called its slot.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block {
    pub values: [f64; BLOCK_SIZE],
}

impl Block {
    /// The block that is zero at every node.
    pub const ZERO: Self = Self {
        values: [0.0; BLOCK_SIZE],
    };

    /// The block that is one at every node.
    pub const ONE: Self = Self {
        values: [1.0; BLOCK_SIZE],
    };

    /// Returns the values as SIMD vectors of the instruction set `S`.
    #[inline(always)]
    pub fn vectors<S: Simd>(&self) -> &[S::f64s] {
        let (vectors, _) = S::as_simd_f64s(&self.values);
        vectors
    }

    /// Returns the values as mutable SIMD vectors of the instruction set `S`.
    #[inline(always)]
    pub fn vectors_mut<S: Simd>(&mut self) -> &mut [S::f64s] {
        let (vectors, _) = S::as_mut_simd_f64s(&mut self.values);
        vectors
    }
}

/// The two vectors that the full grid filter carries, at the nodes of one block.
#[derive(Clone, Copy)]
pub struct BlockMasses {
    /// The unnormalised probabilities of the nodes.
    pub distribution: Block,
    /// The truncation error estimate, on the same scale as `distribution`. It tracks what the mass
    /// that has been dropped would have become.
    pub error_estimate: Block,
}

impl BlockMasses {
    /// No mass in either vector, which is the value of every block outside the filter's window.
    pub const EMPTY: Self = Self {
        distribution: Block::ZERO,
        error_estimate: Block::ZERO,
    };
}

/// The `N` blocks of masses that undergo the same transition at one block of nodes: a distribution
/// alone, or a distribution and its truncation error estimate.
pub trait MassComponents<const N: usize>: Copy {
    fn components(&self) -> [&Block; N];

    fn components_mut(&mut self) -> [&mut Block; N];
}

impl MassComponents<1> for Block {
    #[inline(always)]
    fn components(&self) -> [&Block; 1] {
        [self]
    }

    #[inline(always)]
    fn components_mut(&mut self) -> [&mut Block; 1] {
        [self]
    }
}

impl MassComponents<2> for BlockMasses {
    #[inline(always)]
    fn components(&self) -> [&Block; 2] {
        [&self.distribution, &self.error_estimate]
    }

    #[inline(always)]
    fn components_mut(&mut self) -> [&mut Block; 2] {
        [&mut self.distribution, &mut self.error_estimate]
    }
}

/// The reason why a pass of the grid filter ended early.
#[derive(Debug, Clone, Copy)]
pub enum FilterFailure {
    /// The likelihood cannot be computed at these parameters.
    Unevaluable(Unevaluable),
    /// An observation added more curvature than `Grid::curvature_limit` allows. The caller should
    /// try again on closer nodes.
    GridTooCoarse {
        /// The first observation that exceeded the limit.
        first: ExcessCurvature,
        /// The largest curvature that any observation added in the same segment of periods.
        max_curvature: f64,
    },
}

/// An observation that was too sharp for the grid: its period, and the curvature (minus the second
/// difference along the nodes) that it added to the log density of the state.
#[derive(Debug, Clone, Copy)]
pub struct ExcessCurvature {
    pub period: usize,
    pub curvature: f64,
}

impl FilterFailure {
    /// The state ranges over so many nodes that the pass would take too much memory or time.
    pub const TOO_MANY_NODES: Self = Self::Unevaluable(Unevaluable::Failed(
        "the filter would need too many grid points to cover the latent state",
    ));
    /// Under leverage, an observation shifts the mean of the next state off the grid, or by too
    /// much for any quadrature rule.
    pub const SHIFT_TOO_LARGE: Self = Self::Unevaluable(Unevaluable::Failed(
        "through leverage, an observation shifts the latent state too far for the filter's grid",
    ));
    /// The data lie so far in the tails of the state that even the highest truncation threshold
    /// drops too much, or the mass has reached an end of the grid.
    pub const TOO_FAR_IN_TAILS: Self = Self::Unevaluable(Unevaluable::Failed(
        "the data lie too far out in the tails of the latent state's distribution",
    ));
}

/// Returns the tile whose entry (i, j) is `value_of(&node_data[i])`, a function of the origin
/// alone.
#[inline(always)]
pub fn origin_tile<S>(node_data: &[S; BLOCK_SIZE], value_of: impl Fn(&S) -> f64) -> Tile {
    let values: [f64; BLOCK_SIZE] = std::array::from_fn(|slot| value_of(&node_data[slot]));
    // Hiding the tile from the optimiser keeps it from vectorising across rows with scatter
    // instructions.
    std::hint::black_box(pulp::bytemuck::cast(
        values.map(|value| [value; BLOCK_SIZE]),
    ))
}

/// Returns the tile whose entry (i, j) is `value_of(&node_data[j])`, a function of the destination
/// alone.
#[inline(always)]
pub fn destination_tile<S>(node_data: &[S; BLOCK_SIZE], value_of: impl Fn(&S) -> f64) -> Tile {
    let values: [f64; BLOCK_SIZE] = std::array::from_fn(|slot| value_of(&node_data[slot]));
    std::hint::black_box(pulp::bytemuck::cast([values; BLOCK_SIZE]))
}
