//! The multi-step predictive distribution of a GARCH-type residual, by propagating the distribution
//! of ln σ² on a grid. This is `forecast.method = "recursion"`.
//!
//! The variance is a Markov chain, and the residual at horizon h is a scale mixture of the shock z:
//!
//! ```text
//! p(e_h) = Σ_i weight_{h,i} p(e_h | σ²_i),   σ²_i = next_variance × exp(i × GRID_STEP)
//! ```
//!
//! Each step integrates over z by the model's quadrature rule, and distributes every resulting
//! variance among the twelve nearest nodes by Lagrange interpolation weights. Sums of smooth
//! functions over the nodes are then accurate to about 1e-10. The mixture's weights may be slightly
//! negative.

use std::collections::HashMap;

use tractable_core::error::{Result, refuse};
use tractable_core::stats::{self, add_scaled};

use super::dynamics::VarianceDynamics;
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::quadrature::QuadraturePoint;

/// The distance between neighbouring nodes, in ln σ².
const GRID_STEP: f64 = 0.125;
/// The number of nodes among which each new variance is distributed.
const INTERPOLATION_NODES: usize = 12;
/// An outer node is dropped if its weight is below this. A node above the mean of ln σ² first has
/// its weight multiplied by its σ relative to the σ there, so that the upper tail is kept for the
/// sake of the moments.
const NEGLIGIBLE_SD_WEIGHTED_MASS: f64 = 1e-15;

/// An outer node of a distribution without moments is dropped if its weight is below this, since
/// only probabilities are needed.
const NEGLIGIBLE_PROBABILITY: f64 = 1e-12;
/// The limit on how far ln σ² may move from its value at horizon 1. Further out, a residual is
/// effectively zero or infinite.
///
/// The lower limit always applies, since a heavy tail can reach it and no moment is affected. The
/// upper limit applies only to a distribution without moments.
const MAX_LOG_VARIANCE_CHANGE: f64 = 60.0;
/// The forecast fails if |ln σ²| exceeds this, which is close to the end of the range of doubles.
const MAX_LOG_VARIANCE: f64 = 600.0;

/// Weights on consecutive nodes of the grid. Node i stands for the variance `next_variance *
/// exp(i * GRID_STEP)`, and i may be negative.
#[derive(Default)]
struct LogVarianceWeights {
    /// The index of the node to which `values[0]` belongs.
    first_node: i64,
    values: Vec<f64>,
}

impl LogVarianceWeights {
    /// Returns zero weights on the nodes `first_node..end_node`.
    fn zeros(first_node: i64, end_node: i64) -> Self {
        Self {
            first_node,
            values: vec![0.0; (end_node - first_node) as usize],
        }
    }

    /// Returns the index of the node after the last.
    fn end_node(&self) -> i64 {
        self.first_node + self.values.len() as i64
    }

    /// Returns the index and the weight of each node.
    fn nodes(&self) -> impl Iterator<Item = (i64, f64)> {
        (self.first_node..).zip(self.values.iter().copied())
    }

    /// Drops the nodes of negligible weight at both ends.
    fn trim(&mut self, has_moments: bool) {
        let mean_node: f64 = self
            .nodes()
            .map(|(node, weight)| node as f64 * weight)
            .sum();
        let is_significant = |index: usize| {
            let nodes_above_mean = (self.first_node + index as i64) as f64 - mean_node;
            if has_moments {
                self.values[index].abs() * (nodes_above_mean.max(0.0) * GRID_STEP / 2.0).exp()
                    > NEGLIGIBLE_SD_WEIGHTED_MASS
            } else {
                self.values[index].abs() > NEGLIGIBLE_PROBABILITY
            }
        };
        let low = (0..self.values.len())
            .find(|&index| is_significant(index))
            .unwrap_or(0);
        let high = (0..self.values.len())
            .rfind(|&index| is_significant(index))
            .unwrap_or(low);
        self.values = self.values[low..=high].to_vec();
        self.first_node += low as i64;
    }
}

/// Returns the Lagrange interpolation weights of the nodes `0..INTERPOLATION_NODES` at a `position`
/// between the middle two. Weight i is the product of (position − j) / (i − j) over the other nodes
/// j.
fn lagrange_weights(position: f64) -> [f64; INTERPOLATION_NODES] {
    const INVERSE_DENOMINATORS: [f64; INTERPOLATION_NODES] = {
        let mut inverses = [1.0; INTERPOLATION_NODES];
        let mut index = 0;
        while index < INTERPOLATION_NODES * INTERPOLATION_NODES {
            if index / INTERPOLATION_NODES != index % INTERPOLATION_NODES {
                inverses[index / INTERPOLATION_NODES] /=
                    (index / INTERPOLATION_NODES) as f64 - (index % INTERPOLATION_NODES) as f64;
            }
            index += 1;
        }
        inverses
    };
    let mut weights = INVERSE_DENOMINATORS;
    let mut lower_product = 1.0;
    let mut upper_product = 1.0;
    for (low, high) in (0..INTERPOLATION_NODES).zip((0..INTERPOLATION_NODES).rev()) {
        weights[low] *= lower_product;
        weights[high] *= upper_product;
        lower_product *= position - low as f64;
        upper_product *= position - high as f64;
    }
    weights
}

/// Returns the weights that a unit mass at `node` puts on the nodes one period later. `log_origin`
/// is the ln σ² of node 0, and `rule` integrates over the shock.
fn transition_row(
    dynamics: &impl VarianceDynamics,
    node: i64,
    log_origin: f64,
    rule: &[QuadraturePoint],
) -> LogVarianceWeights {
    let log_variance = log_origin + node as f64 * GRID_STEP;
    let sd = (log_variance / 2.0).exp();
    // With moments, the rise is limited only far beyond the point at which `marginals` fails.
    let max_rise = if dynamics.has_multi_step_moments() {
        2.0 * MAX_LOG_VARIANCE
    } else {
        MAX_LOG_VARIANCE_CHANGE
    };
    let position = |shock: &QuadraturePoint| {
        (dynamics.next_log_variance(sd, log_variance, shock.value) - log_origin)
            .clamp(-MAX_LOG_VARIANCE_CHANGE, max_rise)
            / GRID_STEP
    };
    let positions: Vec<f64> = rule.iter().map(position).collect();
    let first_node_for =
        |position: f64| position.floor() as i64 + 1 - INTERPOLATION_NODES as i64 / 2;
    let low = stats::min(positions.iter().copied());
    let high = stats::max(positions.iter().copied());
    let mut row = LogVarianceWeights::zeros(
        first_node_for(low),
        first_node_for(high) + INTERPOLATION_NODES as i64,
    );
    for (&position, shock) in positions.iter().zip(rule) {
        let first_node = first_node_for(position);
        add_scaled(
            &mut row.values[(first_node - row.first_node) as usize..],
            shock.weight,
            &lagrange_weights(position - first_node as f64),
        );
    }
    row
}

/// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the variance
/// at horizon 1 is `next_variance`. Returns an error if the variance leaves the range of doubles
/// within that horizon.
pub fn marginals(
    dynamics: impl VarianceDynamics,
    next_variance: f64,
    horizon: usize,
) -> Result<Vec<Mixture>> {
    let rule = if horizon > 1 {
        dynamics.quadrature_rule()
    } else {
        Vec::new()
    };
    // The transition is the same at every horizon, so each node's row is computed once.
    let mut transition_rows = HashMap::new();
    let mut weights = LogVarianceWeights {
        first_node: 0,
        values: vec![1.0],
    };
    let mut marginals = Vec::with_capacity(horizon);
    loop {
        let component = |(node, weight): (i64, f64)| Component {
            weight,
            ..dynamics
                .shocks()
                .residual_distribution(next_variance * (node as f64 * GRID_STEP).exp())
        };
        marginals.push(Mixture {
            components: weights.nodes().map(component).collect(),
        });
        if marginals.len() >= horizon {
            return Ok(marginals);
        }
        for node in weights.first_node..weights.end_node() {
            transition_rows
                .entry(node)
                .or_insert_with(|| transition_row(&dynamics, node, next_variance.ln(), &rule));
        }
        // A negative persistence reverses the order of the nodes, so either end can reach furthest.
        let [lowest, highest] =
            [weights.first_node, weights.end_node() - 1].map(|node| &transition_rows[&node]);
        let mut next_weights = LogVarianceWeights::zeros(
            lowest.first_node.min(highest.first_node),
            lowest.end_node().max(highest.end_node()),
        );
        for (node, weight) in weights.nodes() {
            let row = &transition_rows[&node];
            add_scaled(
                &mut next_weights.values[(row.first_node - next_weights.first_node) as usize..],
                weight,
                &row.values,
            );
        }
        next_weights.trim(dynamics.has_multi_step_moments());
        weights = next_weights;
        let is_out_of_range = |node: i64| {
            let log_variance_change = node as f64 * GRID_STEP;
            log_variance_change
                .abs()
                .max((next_variance.ln() + log_variance_change).abs())
                > MAX_LOG_VARIANCE
        };
        if is_out_of_range(weights.first_node) || is_out_of_range(weights.end_node()) {
            refuse!(
                "the GARCH variance overflows or underflows within {} periods at these parameter \
                 values. Shorten forecast.horizon",
                marginals.len()
            );
        }
    }
}
