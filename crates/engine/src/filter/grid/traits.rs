//! The traits through which a model supplies the grid filter with its nodes (`Grid`), its
//! observation weights (`Emission`) and its transition probabilities (`Transition`).
//!
//! The nodes are the points of a quadrature rule for a continuous latent state, and the filter
//! treats them as the states of a hidden Markov model. It handles them in *blocks* of `BLOCK_SIZE`
//! consecutive nodes, and a *tile* holds the probabilities of moving from one block to another. All
//! probabilities include the quadrature weight of the node to which they refer.

use pulp::Simd;

use super::block::{BLOCK_SIZE, Block, Tile};
use crate::filter::leverage::Leverage;

/// The quadrature nodes `0..node_count()` that stand for a continuous state, and the distribution
/// of the state in the first period.
pub trait Grid: Sync {
    /// The values that the model computes once for each node, such as the value of the state there.
    type NodeData: Copy + Default + Send + Sync;

    /// Whether node 0 is the true lower end of the state space, and so may hold mass. Otherwise the
    /// filter fails if the mass reaches the first block.
    const CLOSED_BELOW: bool;

    /// Returns the number of nodes, which must be enough to hold the stationary distribution down
    /// to a density of exp(−720).
    fn node_count(&self) -> usize;

    /// Computes the model's data for the node with this index.
    fn node_data(&self, node: usize) -> Self::NodeData;

    /// Returns the log probability of a node in the first period.
    fn log_initial_probability(&self, node_data: &Self::NodeData) -> f64;

    /// Returns a node in the bulk of the first period's distribution, from which the filter
    /// searches outwards.
    fn initial_node(&self) -> usize;

    /// Returns the standard deviation of one transition, in nodes.
    fn transition_sd(&self) -> f64;

    /// Returns the largest curvature that an observation may add to the log density of the state
    /// before the nodes are too far apart to resolve it. Curvature is minus the second difference
    /// along the nodes. An infinite limit turns the check off.
    fn curvature_limit(&self) -> f64;

    /// Returns a node's leverage sensitivity: the number that `Leverage` multiplies by a function
    /// of the period's observation, to shift the mean of a transition or to add to its log
    /// probability. It must be monotone in the node's index.
    fn sensitivity(&self, _node_data: &Self::NodeData) -> f64 {
        0.0
    }
}

/// The weight that each period's observation gives to each node: the density of the observation
/// given the state, up to a factor that does not depend on the state.
///
/// Mark the implementations of `period`, `log2_weights` and `curvatures` `#[inline(always)]`, so
/// that they are compiled for the vector instructions in use.
pub trait Emission<NodeData> {
    /// The terms that are computed once for a block of nodes, when the filter first reaches it.
    type Prepared: Copy + Default;
    /// The values that are looked up once for a period, such as its observation.
    type Period;

    /// Returns the number of periods in the series.
    fn periods(&self) -> usize;

    /// Computes the terms of one block of nodes that are the same in every period.
    fn prepare(&self, node_data: &[NodeData; BLOCK_SIZE]) -> Self::Prepared;

    /// Returns the values that belong to period `t`.
    fn period(&self, t: usize) -> Self::Period;

    /// Returns the base-2 logarithms of the weights of the nodes in SIMD vector number `vector` of
    /// a block.
    fn log2_weights<S: Simd>(
        &self,
        simd: S,
        period: &Self::Period,
        nodes: &Self::Prepared,
        vector: usize,
    ) -> S::f64s;

    /// Returns the curvature of the log weight at each node of a block, divided by
    /// `curvature_factor`. Curvature is minus the second difference along the nodes.
    fn curvatures(&self, period: &Self::Period, nodes: &Self::Prepared) -> Block;

    /// Returns the factor of the curvature that is common to all nodes in this period.
    #[inline(always)]
    fn curvature_factor(&self, _period: &Self::Period) -> f64 {
        1.0
    }
}

/// The probabilities with which the state moves between nodes from each period to the next.
///
/// A *regime* is a set of periods that share one transition matrix. Its tiles are built once, when
/// the filter first needs them. A transition that depends on the observation should supply a
/// `Leverage`. It can instead have one regime for each period, but that is far slower.
pub trait Transition<NodeData> {
    /// Returns the number of regimes.
    fn regimes(&self) -> usize;

    /// Returns the regime of the transition from period `t` to the next.
    fn regime(&self, t: usize) -> usize;

    /// Returns a node in the bulk of the next state's distribution, given the current node. The
    /// filter builds the band of the matrix outwards from it.
    fn central_destination(&self, regime: usize, node_data: &NodeData) -> usize;

    /// Returns the probabilities of moving from the block `from` to the block `to`. Mark the
    /// implementation `#[inline(always)]`.
    fn tile(
        &self,
        regime: usize,
        from: &[NodeData; BLOCK_SIZE],
        to: &[NodeData; BLOCK_SIZE],
    ) -> Tile;

    /// Returns the leverage, which is the dependence of the transition on the observation, if there
    /// is any. It replaces the regime's matrix in the periods that have an observation.
    fn leverage(&self) -> Option<&Leverage> {
        None
    }

    /// Returns the logarithms of the probabilities that a `LeverageScaling` scales, which are those
    /// of regime 0.
    #[inline(always)]
    fn log_tile(&self, from: &[NodeData; BLOCK_SIZE], to: &[NodeData; BLOCK_SIZE]) -> Tile {
        self.tile(0, from, to).map(f64::ln)
    }
}
