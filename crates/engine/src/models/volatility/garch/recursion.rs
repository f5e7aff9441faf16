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

use super::dynamics::Dynamics;
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::quadrature::Abscissa;
use tractable_core::error::{Result, refuse};
use tractable_core::stats::{self, add_scaled};

/// The distance between neighbouring nodes, in ln σ².
const STEP: f64 = 0.125;
/// The number of nodes among which each new variance is distributed.
const POINTS: usize = 12;
/// An outer node is dropped if its weight is below this. A node above the mean of ln σ² first has
/// its weight multiplied by its σ relative to the σ there, so that the upper tail is kept for the
/// sake of the moments.
const NEGLIGIBLE: f64 = 1e-15;

/// An outer node of a distribution without moments is dropped if its weight is below this, since
/// only probabilities are needed.
const NEGLIGIBLE_PROBABILITY: f64 = 1e-12;
/// The limit on how far ln σ² may move from its value at horizon 1. Further out, a residual is
/// effectively zero or infinite.
///
/// The lower limit always applies, since a heavy tail can reach it and no moment is affected. The
/// upper limit applies only to a distribution without moments.
const FURTHEST: f64 = 60.0;
/// The forecast fails if |ln σ²| exceeds this, which is close to the end of the range of doubles.
const LARGEST_LOG_VARIANCE: f64 = 600.0;

/// Weights on consecutive nodes of the grid. Node i stands for the variance `next_variance *
/// exp(i * GRID_STEP)`, and i may be negative.
#[derive(Default)]
struct Weights {
    /// The index of the node to which `values[0]` belongs.
    first: i64,
    values: Vec<f64>,
}

impl Weights {
    /// Returns zero weights on the nodes `first_node..end_node`.
    fn over(first: i64, end: i64) -> Self {
        Self {
            first,
            values: vec![0.0; (end - first) as usize],
        }
    }

    /// Returns the index of the node after the last.
    fn end(&self) -> i64 {
        self.first + self.values.len() as i64
    }

    /// Returns the index and the weight of each node.
    fn nodes(&self) -> impl Iterator<Item = (i64, f64)> {
        (self.first..).zip(self.values.iter().copied())
    }

    /// Drops the nodes of negligible weight at both ends.
    fn trim(&mut self, has_moments: bool) {
        let typical: f64 = self
            .nodes()
            .map(|(node, weight)| node as f64 * weight)
            .sum();
        let matters = |at: usize| {
            let above = (self.first + at as i64) as f64 - typical;
            if has_moments {
                self.values[at].abs() * (above.max(0.0) * STEP / 2.0).exp() > NEGLIGIBLE
            } else {
                self.values[at].abs() > NEGLIGIBLE_PROBABILITY
            }
        };
        let low = (0..self.values.len()).find(|&at| matters(at)).unwrap_or(0);
        let high = (0..self.values.len())
            .rfind(|&at| matters(at))
            .unwrap_or(low);
        self.values = self.values[low..=high].to_vec();
        self.first += low as i64;
    }
}

/// Returns the Lagrange interpolation weights of the nodes `0..INTERPOLATION_NODES` at a `position`
/// between the middle two.
fn lagrange(position: f64) -> [f64; POINTS] {
    const DENOMINATORS: [f64; POINTS] = {
        let mut all = [1.0; POINTS];
        let mut at = 0;
        while at < POINTS * POINTS {
            if at / POINTS != at % POINTS {
                all[at / POINTS] /= (at / POINTS) as f64 - (at % POINTS) as f64;
            }
            at += 1;
        }
        all
    };
    let mut weights = DENOMINATORS;
    let mut below = 1.0;
    let mut above = 1.0;
    for (low, high) in (0..POINTS).zip((0..POINTS).rev()) {
        weights[low] *= below;
        weights[high] *= above;
        below *= position - low as f64;
        above *= position - high as f64;
    }
    weights
}

/// Returns the weights that a unit mass at `node` puts on the nodes one period later. `log_origin`
/// is the ln σ² of node 0, and `rule` integrates over the shock.
fn transition(dynamics: &impl Dynamics, node: i64, log_next: f64, rule: &[Abscissa]) -> Weights {
    let log_variance = log_next + node as f64 * STEP;
    let sd = (log_variance / 2.0).exp();
    let furthest = if dynamics.keeps_moments() {
        2.0 * LARGEST_LOG_VARIANCE
    } else {
        FURTHEST
    };
    let position = |shock: &Abscissa| {
        (dynamics.log_next(sd, log_variance, shock.value) - log_next).clamp(-FURTHEST, furthest)
            / STEP
    };
    let positions: Vec<f64> = rule.iter().map(position).collect();
    let first_of = |position: f64| position.floor() as i64 + 1 - POINTS as i64 / 2;
    let low = stats::min(positions.iter().copied());
    let high = stats::max(positions.iter().copied());
    let mut row = Weights::over(first_of(low), first_of(high) + POINTS as i64);
    for (&position, shock) in positions.iter().zip(rule) {
        let first = first_of(position);
        add_scaled(
            &mut row.values[(first - row.first) as usize..],
            shock.weight,
            &lagrange(position - first as f64),
        );
    }
    row
}

/// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the variance
/// at horizon 1 is `next_variance`. Returns an error if the variance leaves the range of doubles
/// within that horizon.
pub fn laws(dynamics: impl Dynamics, next: f64, horizon: usize) -> Result<Vec<Mixture>> {
    let rule = if horizon > 1 {
        dynamics.rule()
    } else {
        Vec::new()
    };
    let mut rows = HashMap::new();
    let mut law = Weights {
        first: 0,
        values: vec![1.0],
    };
    let mut laws = Vec::with_capacity(horizon);
    loop {
        let part = |(node, weight): (i64, f64)| Component {
            weight,
            ..dynamics
                .shocks()
                .component(next * (node as f64 * STEP).exp())
        };
        laws.push(Mixture {
            components: law.nodes().map(part).collect(),
        });
        if laws.len() >= horizon {
            return Ok(laws);
        }
        for node in law.first..law.end() {
            rows.entry(node)
                .or_insert_with(|| transition(&dynamics, node, next.ln(), &rule));
        }
        // A negative persistence reverses the order of the nodes, so either end can reach furthest.
        let [lowest, highest] = [law.first, law.end() - 1].map(|node| &rows[&node]);
        let mut moved = Weights::over(
            lowest.first.min(highest.first),
            lowest.end().max(highest.end()),
        );
        for (node, weight) in law.nodes() {
            let row = &rows[&node];
            add_scaled(
                &mut moved.values[(row.first - moved.first) as usize..],
                weight,
                &row.values,
            );
        }
        moved.trim(dynamics.keeps_moments());
        law = moved;
        let is_too_far = |node: i64| {
            let rise = node as f64 * STEP;
            rise.abs().max((next.ln() + rise).abs()) > LARGEST_LOG_VARIANCE
        };
        if is_too_far(law.first) || is_too_far(law.end()) {
            refuse!(
                "the GARCH variance leaves the range of numbers within {} periods under these \
         parameters. Shorten forecast.horizon",
                laws.len()
            );
        }
    }
}
