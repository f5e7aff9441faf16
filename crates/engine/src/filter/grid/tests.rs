//! Tests the grid filter, through the general `Emission` and `Transition` traits, against a dense
//! filter that uses the same quadrature nodes and drops nothing. The model cannot use the fast case
//! `LogLinearEmission`, because it has a separate transition matrix for each period.

use std::f64::consts::LOG2_E;

use pulp::Simd;
use tractable_core::testing::{assert_close, assert_mean};

use super::block::Block;
use super::*;
use crate::numeric::random;
use crate::numeric::special::{normal_density, student_log_density};

/// The observations.
const Y: [f64; 6] = [0.4, -2.5, 0.1, 6.0, -0.3, 1.1];
/// The nodes are evenly spaced values of the state x, from −30 to nearly 30.
const NODE_COUNT: usize = 400;
const NODE_SPACING: f64 = 0.15;
const SHOCK_SD: f64 = 0.4;

/// The test model: y_t is Student t with 5 degrees of freedom and scale exp(x_t / 2), x_1 is
/// standard normal, and x_{t+1} ~ N(0.8 x_t − 0.2 y_t, 0.4²).
struct StudentLeverageModel;

/// Returns the log density of the observation of period `t` given the state `x`.
fn log_weight(t: usize, x: f64) -> f64 {
    student_log_density(5.0, Y[t] * (-x / 2.0).exp()) - x / 2.0
}

fn next_mean(t: usize, x: f64) -> f64 {
    0.8 * x - 0.2 * Y[t]
}

/// Returns the density of the next state times the weight of the trapezoid rule, `NODE_SPACING`.
fn transition_probability(t: usize, from: f64, to: f64) -> f64 {
    NODE_SPACING / SHOCK_SD * normal_density((to - next_mean(t, from)) / SHOCK_SD)
}

impl Grid for StudentLeverageModel {
    type NodeData = f64;
    const CLOSED_BELOW: bool = false;

    fn node_count(&self) -> usize {
        NODE_COUNT
    }

    fn node_data(&self, node: usize) -> f64 {
        (node as f64 - NODE_COUNT as f64 / 2.0) * NODE_SPACING
    }

    fn log_initial_probability(&self, &x: &f64) -> f64 {
        (NODE_SPACING * normal_density(x)).ln()
    }

    fn initial_node(&self) -> usize {
        NODE_COUNT / 2
    }

    fn transition_sd(&self) -> f64 {
        SHOCK_SD / NODE_SPACING
    }

    fn curvature_limit(&self) -> f64 {
        // This turns off the filter's check that the nodes are close enough.
        f64::INFINITY
    }
}

impl Emission<f64> for StudentLeverageModel {
    type Prepared = [f64; BLOCK_SIZE];
    type Period = usize;

    fn periods(&self) -> usize {
        Y.len()
    }

    fn prepare(&self, states: &[f64; BLOCK_SIZE]) -> [f64; BLOCK_SIZE] {
        *states
    }

    fn period(&self, t: usize) -> usize {
        t
    }

    fn log2_weights<S: Simd>(
        &self,
        _: S,
        &t: &usize,
        states: &[f64; BLOCK_SIZE],
        vector: usize,
    ) -> S::f64s {
        Block {
            values: states.map(|x| log_weight(t, x) * LOG2_E),
        }
        .vectors::<S>()[vector]
    }

    fn curvatures(&self, &t: &usize, states: &[f64; BLOCK_SIZE]) -> Block {
        Block {
            values: states.map(|x| {
                2.0 * log_weight(t, x)
                    - log_weight(t, x - NODE_SPACING)
                    - log_weight(t, x + NODE_SPACING)
            }),
        }
    }
}

impl Transition<f64> for StudentLeverageModel {
    fn regimes(&self) -> usize {
        Y.len()
    }

    fn regime(&self, t: usize) -> usize {
        t
    }

    fn central_destination(&self, t: usize, &x: &f64) -> usize {
        (NODE_COUNT as f64 / 2.0 + next_mean(t, x) / NODE_SPACING) as usize
    }

    fn tile(&self, t: usize, from: &[f64; BLOCK_SIZE], to: &[f64; BLOCK_SIZE]) -> Tile {
        std::array::from_fn(|index| {
            transition_probability(t, from[index / BLOCK_SIZE], to[index % BLOCK_SIZE])
        })
    }
}

/// Returns the total weight of all paths on the whole grid, with each path's weight multiplied by
/// `factor` of its first state. A factor of one gives the likelihood, and the factor x gives the
/// likelihood times E(x_1 | y).
fn dense_total(factor: impl Fn(f64) -> f64) -> f64 {
    let states: Vec<f64> = (0..NODE_COUNT)
        .map(|node| StudentLeverageModel.node_data(node))
        .collect();
    let mut distribution: Vec<f64> = states
        .iter()
        .map(|x| StudentLeverageModel.log_initial_probability(x).exp() * factor(*x))
        .collect();
    for t in 0..Y.len() {
        let filtered: Vec<f64> = distribution
            .iter()
            .zip(&states)
            .map(|(mass, &x)| mass * log_weight(t, x).exp())
            .collect();
        for (mass, &to) in distribution.iter_mut().zip(&states) {
            *mass = filtered
                .iter()
                .zip(&states)
                .map(|(mass, &from)| mass * transition_probability(t, from, to))
                .sum();
        }
    }
    distribution.iter().sum()
}

#[test]
fn a_general_emission_and_a_transition_for_each_period_match_a_dense_filter() {
    let total = dense_total(|_| 1.0);
    let filtered = filter(
        &StudentLeverageModel,
        &StudentLeverageModel,
        &StudentLeverageModel,
        HistoryMode::Filtered,
    )
    .unwrap();
    assert_close(filtered.log_normaliser, total.ln(), 1e-8, "log-likelihood");

    let mut rng = random::seeded(21);
    let first_states = (0..40_000).map(|_| *filtered.history.draw_path(&mut rng)[0]);
    assert_mean(
        first_states,
        dense_total(|x| x) / total,
        "smoothed mean of the first state",
    );
}
