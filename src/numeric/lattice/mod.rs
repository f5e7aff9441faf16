//! The hidden Markov filter behind the stochastic volatility models.
//!
//! The state lives on a line of nodes. One banded matrix serves every period, and the observation
//! weighs node i by `exp(offset[i] + tilt[t] * slope[i])`. So a period costs one vector of
//! exponentials and one banded product, both over a window that follows the mass.
//!
//! Nothing is truncated at a fixed place. The window and the band drop mass below `exp(-depth)`,
//! and a second vector, the shadow, follows how much of the likelihood that mass could have gone on
//! to explain. If it comes near the tolerance, the filter goes back and repeats at a greater depth.

mod filter;
mod history;
mod kernel;
mod pass;

use std::ops::Range;

pub use history::{History, Keep};

use super::vector;
use crate::error::Unevaluable;

pub const LANES: usize = 8;

/// Transition probabilities from eight nodes to eight nodes, at `8 * from + to`.
pub type Tile = [f64; LANES * LANES];

/// A Markov chain on nodes `0..len`.
pub trait Chain: Sync {
    /// What the chain wants to remember about one node.
    type Site: Copy + Default + Send + Sync;

    /// Whether node 0 is the true end of the state space and may hold mass.
    const CLOSED_BELOW: bool;

    /// Enough nodes to hold the stationary law down to a density of `exp(-720)`.
    fn len(&self) -> usize;
    fn site(&self, node: usize) -> Self::Site;
    fn emission(&self, site: &Self::Site) -> Emission;
    /// The log probability of a node in the first period.
    fn log_start(&self, site: &Self::Site) -> f64;
    /// A node in the bulk of the starting law.
    fn start_node(&self) -> usize;
    /// A node in the bulk of the law of the next state.
    fn destination(&self, site: &Self::Site) -> usize;
    /// The standard deviation of one move, in nodes.
    fn stride(&self) -> f64;
    /// Implementations are inlined into code compiled for vector instructions.
    fn tile(&self, observed: bool, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile;
    /// Whether a missing observation changes the transition.
    fn missing_has_own_kernel(&self) -> bool;
    /// The largest curvature, per node squared, that an observation may add before the nodes are
    /// too far apart to resolve it.
    fn strain_limit(&self) -> f64;
}

/// How observations weigh one node.
pub struct Emission {
    pub offset: f64,
    pub slope: f64,
    /// The second difference of `slope` along the nodes.
    pub curvature: f64,
}

/// The observations. Periods past the end of `values`, or NaN there, have no offset.
#[derive(Clone, Copy)]
pub struct Signal<'a> {
    pub values: &'a [f64],
    pub tilts: &'a [f64],
}

impl Signal<'_> {
    #[inline(always)]
    fn observed(&self, period: usize) -> bool {
        self.values.get(period).is_some_and(|value| !value.is_nan())
    }
}

/// Why a pass ended early.
#[derive(Debug, Clone, Copy)]
pub enum Stop {
    Unevaluable(Unevaluable),
    /// An observation added this much curvature, more than the chain's limit.
    Strained(f64),
}

/// Filters the signal. Returns the log of the total weight, and whatever `keep` asks for.
pub fn filter<C: Chain>(chain: &C, signal: Signal, keep: Keep) -> Result<(f64, History<C::Site>), Stop> {
    vector::dispatch(pass::Pass::new(filter::Filter::new(chain, signal, keep)?, 0))
}

/// As [`filter`], but on the portable instructions, at the greatest depth throughout and with the wider limits.
#[cfg(test)]
pub fn filter_plainly<C: Chain>(chain: &C, signal: Signal) -> Result<f64, Stop> {
    let pass = pass::Pass::new(filter::Filter::new(chain, signal, Keep::Filtered)?, kernel::DEPTHS.len() - 1);
    Ok(pulp::Arch::Scalar.dispatch(pass)?.0)
}

/// The inner loop alone, on `blocks` blocks of four tiles each. Returns its count of multiply-adds.
#[cfg(feature = "bench")]
#[inline(always)]
pub fn exercise_inner_loop<S: pulp::Simd>(simd: S, blocks: usize, repeats: usize) -> usize {
    use std::hint::black_box;
    let tiles = vec![[Block([0.01; LANES]); LANES]; 4 * blocks];
    let (weights, mut targets) = (vec![filter::EMPTY; blocks], vec![filter::EMPTY; blocks + 3]);
    for _ in 0..repeats {
        for (from, (weights, tiles)) in black_box(&weights).iter().zip(black_box(&tiles).chunks_exact(4)).enumerate() {
            filter::spread(simd, weights, tiles, &mut targets[from..from + 4]);
        }
        black_box(&mut targets);
    }
    2 * repeats * tiles.len() * LANES * LANES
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

/// Values at eight neighbouring nodes, on one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Block([f64; LANES]);

/// A run of blocks.
type Window = Range<usize>;
