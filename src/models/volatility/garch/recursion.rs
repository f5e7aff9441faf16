//! The multi-step law of the return, by carrying the law of ln σ² forward on a grid.
//!
//! Each step integrates over the shock by the trapezoid rule and shares every new variance out
//! among twelve nodes by Lagrange weights. Sums of smooth functions over the nodes are then exact
//! to about 1e-10, and the return is a finite mixture whose weights may be slightly negative.

use std::collections::HashMap;

use super::dynamics::Parameters;
use crate::error::{Result, refuse};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::special::student_log_density;
use crate::numeric::stats::{self, add_scaled};

/// The grid's step in ln σ², and the nodes that each value is shared among.
const STEP: f64 = 0.125;
const POINTS: usize = 12;
/// Mass is dropped where, weighted by the standard deviation, it falls below this.
const NEGLIGIBLE: f64 = 1e-15;

/// The step of the trapezoid rule over the shock, which gives the same accuracy.
const SHOCK_STEP: f64 = 0.14;
/// A larger log variance, of either sign, is too near the end of the doubles.
const LARGEST_LOG_VARIANCE: f64 = 600.0;

/// One value of beta + a ε².
struct Growth {
    factor: f64,
    probability: f64,
}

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

    fn trim(&mut self) {
        let typical: f64 = self
            .nodes()
            .map(|(node, weight)| node as f64 * weight)
            .sum();
        let matters = |at: usize| {
            let above = (self.first + at as i64) as f64 - typical;
            self.values[at].abs() * (above.max(0.0) * STEP / 2.0).exp() > NEGLIGIBLE
        };
        let low = (0..self.values.len()).find(|&at| matters(at)).unwrap_or(0);
        let high = (0..self.values.len())
            .rfind(|&at| matters(at))
            .unwrap_or(low);
        self.values = self.values[low..=high].to_vec();
        self.first += low as i64;
    }
}

/// Values of beta + a ε² with their probabilities.
fn growth_rule(parameters: &Parameters) -> Vec<Growth> {
    let weights = parameters.weights();
    let signs = if parameters.gamma == 0.0 {
        &weights[..1]
    } else {
        &weights[..]
    };
    let scale = parameters.squared_scale();
    let mut rule = Vec::new();
    for &a in signs {
        // ε = width sinh(u) puts nodes close together where ln(beta + a ε²) bends.
        let width = (parameters.beta / (a * scale))
            .sqrt()
            .clamp(1e-6, 1.3)
            .min(parameters.df.sqrt());
        let width = if width.is_nan() { 1.0 } else { width };
        for node in 0.. {
            let u = (f64::from(node) + 0.5) * SHOCK_STEP;
            let shock = width * u.sinh();
            let mass = 2.0
                * SHOCK_STEP
                * width
                * u.cosh()
                * student_log_density(parameters.df, shock).exp();
            if shock > 1.0 && mass * shock < NEGLIGIBLE * 0.01 {
                break;
            }
            let factor = parameters.beta + a * scale * shock * shock;
            rule.push(Growth {
                factor,
                probability: mass / signs.len() as f64,
            });
        }
    }
    rule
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

/// Where the mass of one node goes in a period. `floor` is omega over the next variance.
fn transition(node: i64, floor: f64, rule: &[Growth]) -> Weights {
    let level = (node as f64 * STEP).exp();
    let positions: Vec<f64> = rule
        .iter()
        .map(|growth| (floor + growth.factor * level).ln() / STEP)
        .collect();
    let first_of = |position: f64| position.floor() as i64 + 1 - POINTS as i64 / 2;
    let low = stats::min(positions.iter().copied());
    let high = stats::max(positions.iter().copied());
    let mut row = Weights::over(first_of(low), first_of(high) + POINTS as i64);
    for (&position, growth) in positions.iter().zip(rule) {
        let first = first_of(position);
        add_scaled(
            &mut row.values[(first - row.first) as usize..],
            growth.probability,
            &lagrange(position - first as f64),
        );
    }
    row
}

/// The law of the residual at each horizon, when the next period's variance is `next`.
pub fn laws(parameters: Parameters, next: f64, horizon: usize) -> Result<Vec<Mixture>> {
    let rule = growth_rule(&parameters);
    let mut rows = HashMap::new();
    let mut law = Weights {
        first: 0,
        values: vec![1.0],
    };
    let mut laws = Vec::with_capacity(horizon);
    loop {
        let part = |(node, weight): (i64, f64)| Component {
            weight,
            ..parameters.component(next * (node as f64 * STEP).exp())
        };
        laws.push(Mixture {
            components: law.nodes().map(part).collect(),
        });
        if laws.len() >= horizon {
            return Ok(laws);
        }
        if law.end().max(-law.first) as f64 * STEP + next.ln().abs() > LARGEST_LOG_VARIANCE
            || parameters.omega + parameters.persistence() == 0.0
        {
            refuse!(
                "the GARCH variance leaves the range of numbers within {} periods under these \
                 parameters. Shorten forecast.horizon",
                laws.len()
            );
        }
        for node in law.first..law.end() {
            rows.entry(node)
                .or_insert_with(|| transition(node, parameters.omega / next, &rule));
        }
        let mut moved = Weights::over(rows[&law.first].first, rows[&(law.end() - 1)].end());
        for (node, weight) in law.nodes() {
            let row = &rows[&node];
            add_scaled(
                &mut moved.values[(row.first - moved.first) as usize..],
                weight,
                &row.values,
            );
        }
        moved.trim();
        law = moved;
    }
}
