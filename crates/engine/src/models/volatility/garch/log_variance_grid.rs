//! A distribution of ln σ² as weights on an evenly spaced grid, and the Lagrange interpolation that
//! puts a value between the nodes onto them.
//!
//! A mass at any point is shared among the nearest nodes with the weights that interpolate a smooth
//! function there. So the weighted sum of such a function over the nodes is its expectation, but
//! some weights are slightly negative.

use crate::numeric::vector;

/// The distance between neighbouring nodes, in ln σ².
pub const GRID_STEP: f64 = 0.125;
/// The number of nodes among which a variance is shared. Sums of smooth functions over the nodes
/// are then accurate to about 1e-10.
pub const INTERPOLATION_NODES: usize = 12;

/// Weights on consecutive nodes of the grid. Node i stands for `exp(i * GRID_STEP)` times
/// the variance of node 0, and i may be negative.
#[derive(Clone)]
pub struct LogVarianceWeights {
    /// The index of the node to which `values[0]` belongs.
    pub first_node: i64,
    pub values: Vec<f64>,
}

impl LogVarianceWeights {
    /// Returns zero weights on the nodes `first_node..end_node`.
    pub fn zeros(first_node: i64, end_node: i64) -> Self {
        Self {
            first_node,
            values: vec![0.0; (end_node - first_node) as usize],
        }
    }

    /// Returns a weight of one on a single node.
    pub fn point_mass(node: i64) -> Self {
        Self {
            first_node: node,
            values: vec![1.0],
        }
    }

    /// Returns the index of the node after the last.
    pub fn end_node(&self) -> i64 {
        self.first_node + self.values.len() as i64
    }

    /// Returns the index and the weight of each node.
    pub fn nodes(&self) -> impl Iterator<Item = (i64, f64)> {
        (self.first_node..).zip(self.values.iter().copied())
    }

    /// Returns the mean of the nodes' indices under the weights.
    pub fn mean_node(&self) -> f64 {
        self.nodes()
            .map(|(node, weight)| node as f64 * weight)
            .sum()
    }

    /// Adds `factor` times the `other` weights, whose nodes must all be among these.
    #[inline(always)]
    pub fn add_scaled(&mut self, factor: f64, other: &Self) {
        let offset = (other.first_node - self.first_node) as usize;
        for (value, other) in self.values[offset..].iter_mut().zip(&other.values) {
            *value += factor * other;
        }
    }

    /// Drops the nodes at both ends whose weights are below `negligible`.
    ///
    /// If the distribution `has_moments`, a node above the mean of ln σ² first has its weight
    /// multiplied by its σ relative to the σ there, so that the upper tail is kept for their sake.
    pub fn trim(&mut self, negligible: f64, has_moments: bool) {
        let mean_node = self.mean_node();
        let mut sizes = self.values.clone();
        let first_above_mean = self.first_node as f64 - mean_node;
        let growth = if has_moments { GRID_STEP / 2.0 } else { 0.0 };
        vector::vectorised(
            #[inline(always)]
            || {
                for (index, size) in (0u32..).zip(&mut sizes) {
                    let nodes_above_mean = (first_above_mean + f64::from(index)).max(0.0);
                    *size = size.abs() * vector::exp(growth * nodes_above_mean);
                }
            },
        );
        let low = sizes
            .iter()
            .position(|&size| size > negligible)
            .unwrap_or(0);
        let high = sizes
            .iter()
            .rposition(|&size| size > negligible)
            .unwrap_or(low);
        self.values.truncate(high + 1);
        self.values.drain(..low);
        self.first_node += low as i64;
    }
}

/// The weights with which `N` consecutive nodes interpolate a function at a point between the
/// middle two.
pub struct LagrangeWeights<const N: usize> {
    /// The index of the first of the nodes.
    pub first_node: i64,
    pub values: [f64; N],
}

impl<const N: usize> LagrangeWeights<N> {
    /// For each node i, the reciprocal of the product of i − j over the other nodes j.
    const INVERSE_DENOMINATORS: [f64; N] = {
        let mut inverses = [1.0; N];
        let mut index = 0;
        while index < N * N {
            if index / N != index % N {
                inverses[index / N] /= (index / N) as f64 - (index % N) as f64;
            }
            index += 1;
        }
        inverses
    };

    /// Returns the first of the nodes that interpolate at `position`, which is measured in nodes.
    #[inline(always)]
    pub fn first_node_at(position: f64) -> i64 {
        position.floor() as i64 + 1 - N as i64 / 2
    }

    /// Returns the weights at `position`. Weight i is the product of (position − j) / (i − j) over
    /// the other nodes j.
    #[inline(always)]
    pub fn at(position: f64) -> Self {
        /// A position on a node is moved this far from it, which avoids a division by zero and
        /// changes the weights by less than their rounding errors.
        const MIN_DISTANCE: f64 = 1e-18;
        let fraction = (position - position.floor()).clamp(MIN_DISTANCE, 1.0 - f64::EPSILON);
        let mut distances = [0.0; N];
        for (node, distance) in distances.iter_mut().enumerate() {
            *distance = fraction + ((N / 2 - 1) as f64 - node as f64);
        }
        // The nodes k steps outside the middle two contribute (f + k)(f − 1 − k) to the product.
        let middle_product = fraction * (fraction - 1.0);
        let mut product = 1.0;
        for k in 0..N / 2 {
            product *= middle_product - (k * (k + 1)) as f64;
        }
        let mut values = Self::INVERSE_DENOMINATORS;
        for (value, distance) in values.iter_mut().zip(distances) {
            *value *= product / distance;
        }
        Self {
            first_node: Self::first_node_at(position),
            values,
        }
    }
}
