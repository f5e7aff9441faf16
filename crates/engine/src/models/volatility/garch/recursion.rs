//! The multi-step law of the return, by carrying the law of ln σ² forward on a grid.
//!
//! Each step integrates over the shock by the dynamics' own rule and shares every new variance out
//! among twelve nodes by Lagrange weights. Sums of smooth functions over the nodes are then exact
//! to about 1e-10, and the return is a finite mixture whose weights may be slightly negative.

use std::collections::HashMap;

use super::dynamics::Dynamics;
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::quadrature::Abscissa;
use tractable_core::error::{Result, refuse};
use tractable_core::stats::{self, add_scaled};

/// The grid's step in ln σ², and the nodes that each value is shared among.
const STEP: f64 = 0.125;
const POINTS: usize = 12;
/// Mass is dropped where, weighted by the standard deviation, it falls below this.
const NEGLIGIBLE: f64 = 1e-15;

/// A law without moments needs only its probabilities, and drops less than this of them.
const NEGLIGIBLE_PROBABILITY: f64 = 1e-12;
/// Its log variance is held within this of the next period's. Further out, a residual is as good as
/// infinite or zero. Every law is held so from below, where a heavy tail can take it and no moment feels it.
const FURTHEST: f64 = 60.0;
/// A larger log variance, of either sign, is too near the end of the doubles.
const LARGEST_LOG_VARIANCE: f64 = 600.0;

/// Weights on consecutive nodes from `first`. Node i is the variance `next * exp(i * STEP)`.
#[derive(Default)]
struct Weights {
    first: i64,
    values: Vec<f64>,
}

impl Weights {
    fn over(first: i64, end: i64) -> Self {
        Self {
            first,
            values: vec![0.0; (end - first) as usize],
        }
    }

    fn end(&self) -> i64 {
        self.first + self.values.len() as i64
    }

    fn nodes(&self) -> impl Iterator<Item = (i64, f64)> {
        (self.first..).zip(self.values.iter().copied())
    }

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

/// The Lagrange weights of nodes `0..POINTS` at a position between the middle two.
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

/// Where the mass of one node goes in a period.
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

/// The law of the residual at each horizon, when the next period's variance is `next`.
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
        // A negative persistence turns the order of the nodes round.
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
