//! What a model gives the filter: its nodes, and the two halves of a period.

use pulp::Simd;

use super::block::{Block, LANES, Tile};
use crate::filter::feedback::Feedback;

/// The nodes `0..len` on which a state lives, and its law in the first period.
pub trait Lattice: Sync {
    /// What the model wants to remember about one node.
    type Site: Copy + Default + Send + Sync;

    /// Whether node 0 is the true end of the state space and may hold mass.
    const CLOSED_BELOW: bool;

    /// Enough nodes to hold the stationary law down to a density of `exp(-720)`.
    fn len(&self) -> usize;

    fn site(&self, node: usize) -> Self::Site;

    /// The log probability of a node in the first period.
    fn log_start(&self, site: &Self::Site) -> f64;

    /// A node in the bulk of the starting law.
    fn start_node(&self) -> usize;

    /// The standard deviation of one move, in nodes.
    fn stride(&self) -> f64;

    /// The largest curvature, per node squared, that an observation may add before the nodes are
    /// too far apart to resolve it.
    fn strain_limit(&self) -> f64;

    /// How strongly any [`Feedback`] acts on a node. It rises or falls all along the nodes.
    fn sensitivity(&self, _site: &Self::Site) -> f64 {
        0.0
    }
}

/// How each period's observation weighs the nodes.
///
/// Mark the implementations of `period`, `exponents` and `curvatures` `#[inline(always)]`, so that
/// they are compiled for the vector instructions in use.
pub trait Emission<Site> {
    /// What is worked out once for a block of nodes, when the window first reaches it.
    type Prepared: Copy + Default;
    /// What is looked up once for a period.
    type Period;

    /// The length of the series.
    fn periods(&self) -> usize;

    fn prepare(&self, sites: &[Site; LANES]) -> Self::Prepared;

    fn period(&self, t: usize) -> Self::Period;

    /// The base-two logarithms of the weights, in the block's vector of that number.
    fn exponents<S: Simd>(
        &self,
        simd: S,
        period: &Self::Period,
        nodes: &Self::Prepared,
        vector: usize,
    ) -> S::f64s;

    /// Minus the second difference of the log weight along the nodes, but for
    /// [`Self::curvature_factor`].
    fn curvatures(&self, period: &Self::Period, nodes: &Self::Prepared) -> Block;

    /// The part of those that all nodes share.
    #[inline(always)]
    fn curvature_factor(&self, _period: &Self::Period) -> f64 {
        1.0
    }
}

/// How the state moves from each period to the next.
///
/// Periods of one regime share a matrix, whose tiles are built once, where the window goes. A
/// transition that depends on the observation has a [`Feedback`], or else a regime for each period,
/// which is far slower.
pub trait Transition<Site> {
    /// The number of regimes.
    fn regimes(&self) -> usize;

    /// The regime of the move out of period `t`.
    fn regime(&self, t: usize) -> usize;

    /// A node in the bulk of the law of the next state.
    fn destination(&self, regime: usize, site: &Site) -> usize;

    /// The probabilities of the moves between two blocks. Mark it `#[inline(always)]`.
    fn tile(&self, regime: usize, from: &[Site; LANES], to: &[Site; LANES]) -> Tile;

    /// What takes the place of the regimes' matrices in the periods that have news.
    fn feedback(&self) -> Option<&Feedback> {
        None
    }

    /// The logarithms of the tile that a twist scales, which is that of the first regime.
    #[inline(always)]
    fn log_tile(&self, from: &[Site; LANES], to: &[Site; LANES]) -> Tile {
        self.tile(0, from, to).map(f64::ln)
    }
}
