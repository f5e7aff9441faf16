//! Tests the general `Emission` and `Transition` traits against a dense filter that drops nothing.
//! The model is not log-linear: it has Student t observations, and a separate transition matrix for
//! each period.

use std::f64::consts::LOG2_E;

use pulp::Simd;

use super::block::Block;
use super::*;
use crate::numeric::random;
use crate::numeric::special::{normal_density, student_log_density};
use tractable_core::testing::{assert_close, assert_mean};

/// The observations.
const Y: [f64; 6] = [0.4, -2.5, 0.1, 6.0, -0.3, 1.1];
const NODES: usize = 400;
const STEP: f64 = 0.15;
const SHOCK_SD: f64 = 0.4;

/// The test model: y_t is Student t with 5 degrees of freedom and scale exp(x_t / 2), x_1 is
/// standard normal, and x_{t+1} ~ N(0.8 x_t − 0.2 y_t, 0.4²).
struct Pushed;

fn log_weight(t: usize, x: f64) -> f64 {
    student_log_density(5.0, Y[t] * (-x / 2.0).exp()) - x / 2.0
}

fn next_mean(t: usize, x: f64) -> f64 {
    0.8 * x - 0.2 * Y[t]
}

fn move_probability(t: usize, from: f64, to: f64) -> f64 {
    STEP / SHOCK_SD * normal_density((to - next_mean(t, from)) / SHOCK_SD)
}

impl Lattice for Pushed {
    type Site = f64;
    const CLOSED_BELOW: bool = false;

    fn len(&self) -> usize {
        NODES
    }

    fn site(&self, node: usize) -> f64 {
        (node as f64 - NODES as f64 / 2.0) * STEP
    }

    fn log_start(&self, &x: &f64) -> f64 {
        (STEP * normal_density(x)).ln()
    }

    fn start_node(&self) -> usize {
        NODES / 2
    }

    fn stride(&self) -> f64 {
        SHOCK_SD / STEP
    }

    fn strain_limit(&self) -> f64 {
        f64::INFINITY
    }
}

impl Emission<f64> for Pushed {
    type Prepared = [f64; LANES];
    type Period = usize;

    fn periods(&self) -> usize {
        Y.len()
    }

    fn prepare(&self, sites: &[f64; LANES]) -> [f64; LANES] {
        *sites
    }

    fn period(&self, t: usize) -> usize {
        t
    }

    fn exponents<S: Simd>(&self, _: S, &t: &usize, sites: &[f64; LANES], vector: usize) -> S::f64s {
        Block {
            lanes: sites.map(|x| log_weight(t, x) * LOG2_E),
        }
        .vectors::<S>()[vector]
    }

    fn curvatures(&self, &t: &usize, sites: &[f64; LANES]) -> Block {
        Block {
            lanes: sites.map(|x| {
                2.0 * log_weight(t, x) - log_weight(t, x - STEP) - log_weight(t, x + STEP)
            }),
        }
    }
}

impl Transition<f64> for Pushed {
    fn regimes(&self) -> usize {
        Y.len()
    }

    fn regime(&self, t: usize) -> usize {
        t
    }

    fn destination(&self, t: usize, &x: &f64) -> usize {
        (NODES as f64 / 2.0 + next_mean(t, x) / STEP) as usize
    }

    fn tile(&self, t: usize, from: &[f64; LANES], to: &[f64; LANES]) -> Tile {
        std::array::from_fn(|at| move_probability(t, from[at / LANES], to[at % LANES]))
    }
}

/// Returns the total weight of all paths on the whole grid, with each path's weight multiplied by
/// `factor` of its first state.
fn dense_total(factor: impl Fn(f64) -> f64) -> f64 {
    let sites: Vec<f64> = (0..NODES).map(|node| Pushed.site(node)).collect();
    let mut law: Vec<f64> = sites
        .iter()
        .map(|x| Pushed.log_start(x).exp() * factor(*x))
        .collect();
    for t in 0..Y.len() {
        let weighed: Vec<f64> = law
            .iter()
            .zip(&sites)
            .map(|(mass, &x)| mass * log_weight(t, x).exp())
            .collect();
        for (mass, &to) in law.iter_mut().zip(&sites) {
            *mass = weighed
                .iter()
                .zip(&sites)
                .map(|(mass, &from)| mass * move_probability(t, from, to))
                .sum();
        }
    }
    law.iter().sum()
}

#[test]
fn a_general_emission_and_a_transition_for_each_period_match_a_dense_filter() {
    let total = dense_total(|_| 1.0);
    let filtered = filter(&Pushed, &Pushed, &Pushed, Keep::Filtered).unwrap();
    assert_close(filtered.log_total, total.ln(), 1e-8, "log-likelihood");

    let mut rng = random::seeded(21);
    let first_states = (0..40_000).map(|_| *filtered.history.draw(&mut rng)[0]);
    assert_mean(
        first_states,
        dense_total(|x| x) / total,
        "smoothed mean of the first state",
    );
}
