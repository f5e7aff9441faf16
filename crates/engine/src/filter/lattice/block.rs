//! Nodes in blocks of eight, the unit in which the filter stores and moves mass.

use std::ops::Range;

use pulp::Simd;

use tractable_core::error::Unevaluable;

/// Nodes in a block: the doubles in the widest vector, and in a cache line.
pub const LANES: usize = 8;

/// Transition probabilities from eight nodes to eight nodes, at `8 * from + to`.
pub type Tile = [f64; LANES * LANES];

/// A run of blocks.
pub type Window = Range<usize>;

/// Values at eight neighbouring nodes, on one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Block {
    pub lanes: [f64; LANES],
}

impl Block {
    /// No mass at any node.
    pub const ZERO: Self = Self {
        lanes: [0.0; LANES],
    };

    /// One at every node.
    pub const ONE: Self = Self {
        lanes: [1.0; LANES],
    };

    /// The values as the vectors of an instruction set.
    #[inline(always)]
    pub fn vectors<S: Simd>(&self) -> &[S::f64s] {
        let (vectors, _) = S::as_simd_f64s(&self.lanes);
        vectors
    }

    /// The same for writing.
    #[inline(always)]
    pub fn vectors_mut<S: Simd>(&mut self) -> &mut [S::f64s] {
        let (vectors, _) = S::as_mut_simd_f64s(&mut self.lanes);
        vectors
    }
}

/// The law of the state at eight nodes, and its shadow there.
#[derive(Clone, Copy)]
pub struct Masses {
    pub law: Block,
    pub shadow: Block,
}

impl Masses {
    /// What stands outside the window.
    pub const EMPTY: Self = Self {
        law: Block::ZERO,
        shadow: Block::ZERO,
    };
}

/// What is moved together at the nodes of one block: a law alone, or a law and its shadow.
pub trait Parts<const N: usize>: Copy {
    fn parts(&self) -> [&Block; N];

    fn parts_mut(&mut self) -> [&mut Block; N];
}

impl Parts<1> for Block {
    #[inline(always)]
    fn parts(&self) -> [&Block; 1] {
        [self]
    }

    #[inline(always)]
    fn parts_mut(&mut self) -> [&mut Block; 1] {
        [self]
    }
}

impl Parts<2> for Masses {
    #[inline(always)]
    fn parts(&self) -> [&Block; 2] {
        [&self.law, &self.shadow]
    }

    #[inline(always)]
    fn parts_mut(&mut self) -> [&mut Block; 2] {
        [&mut self.law, &mut self.shadow]
    }
}

/// Why a pass ended early.
#[derive(Debug, Clone, Copy)]
pub enum Stop {
    Unevaluable(Unevaluable),
    /// An observation added more curvature than the lattice's limit. Closer nodes help.
    Strained {
        /// The first such observation.
        first: Strain,
        /// The largest curvature that any observation added in the same stretch of periods.
        largest: f64,
    },
}

/// The curvature that the observation of one period added to the log density of the state.
#[derive(Debug, Clone, Copy)]
pub struct Strain {
    pub period: usize,
    pub curvature: f64,
}

impl Stop {
    /// The pass would take too much memory or time.
    pub const TOO_WIDE: Self =
        Self::Unevaluable(Unevaluable("the latent state ranges over too many nodes"));
    /// A push leaves the lattice, or is too large for any rule.
    pub const TOO_FAR: Self = Self::Unevaluable(Unevaluable(
        "an observation pushes the latent state too far",
    ));
    /// Even the greatest depth drops too much.
    pub const TOO_DEEP: Self = Self::Unevaluable(Unevaluable(
        "the data lie too far out in the tails of the latent state",
    ));
}

/// Spreads a property of the origins over the entries of a tile.
#[inline(always)]
pub fn origins<S>(sites: &[S; LANES], of: impl Fn(&S) -> f64) -> Tile {
    let values: [f64; LANES] = std::array::from_fn(|lane| of(&sites[lane]));
    // Hiding the tile keeps the compiler from vectorising across rows with scatters.
    std::hint::black_box(pulp::bytemuck::cast(values.map(|value| [value; LANES])))
}

/// Spreads a property of the destinations over the entries of a tile.
#[inline(always)]
pub fn destinations<S>(sites: &[S; LANES], of: impl Fn(&S) -> f64) -> Tile {
    let values: [f64; LANES] = std::array::from_fn(|lane| of(&sites[lane]));
    std::hint::black_box(pulp::bytemuck::cast([values; LANES]))
}
