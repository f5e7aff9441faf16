//! Shocks as normal variables whose variance is multiplied by a random scale (West 1987).
//!
//! A law other than Student's needs only one entry in [`Errors::log_density`]: the density of the log of its
//! scale. That is tabulated once, and the draws, the conditional draws and the filter's rule all work from it.

use std::f64::consts::PI;
use std::sync::Arc;

use crate::models::options::choices;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma;
use tractable_core::stats;

/// A table covers the logs of the scale within this reach, in steps of this length. Its straight pieces are then
/// right to about 1e-4 in the bulk of the narrowest law.
const REACH: f64 = 30.0;
const STEP: f64 = 0.004;
/// A table ends where its log density has fallen this far, and goes on in a straight line.
const DEPTH: f64 = 500.0;
/// The filter's rule merges this many of its nodes into one.
const MERGED: usize = 100;
/// The first width of a slice, in the log of the scale.
const SLICE_WIDTH: f64 = 2.0;

choices! {
    /// The law of a shock.
    pub enum Errors {
        Normal = "normal",
        Student = "t",
        Laplace = "laplace",
        Logistic = "logistic",
        ExponentialPower = "exponential-power",
        Stable = "stable",
    }
}

/// The log density of ln X, for a positive stable X whose Laplace transform is exp(-s^index).
///
/// By Kanter (1975), ln X = k ln(A(u) / E), with k = (1 - index) / index, u uniform on (0, π) and E exponential.
/// The integral over u is a trapezoid sum in its logit.
fn positive_stable(index: f64) -> impl Fn(f64) -> f64 {
    /// Logits beyond this reach have no weight even at the end of a table.
    const LOGIT_REACH: f64 = 36.0;
    let k = (1.0 - index) / index;
    let step = (1.0 - index) / 3.0;
    let node = |i: i32| {
        let logit = step * f64::from(i);
        let [share, rest] = [-logit, logit].map(|logit: f64| 1.0 / (1.0 + logit.exp()));
        let u = PI * share;
        let log_a = ((1.0 - index) * u).sin().ln()
            + (index * (index * u).sin().ln() - (PI * share.min(rest)).sin().ln()) / (1.0 - index);
        (log_a, (step * share * rest / k).ln())
    };
    let count = (LOGIT_REACH / step) as i32;
    let nodes: Vec<(f64, f64)> = (-count / 2..=count).map(node).collect();
    move |v| {
        // A rises with u, and only values of E that are not vast or tiny count.
        let log_e = |log_a: f64| log_a - v / k;
        let first = nodes.partition_point(|&(log_a, _)| log_e(log_a) < -2.0 * LOGIT_REACH);
        let end = nodes.partition_point(|&(log_a, _)| log_e(log_a) < (2.0 * DEPTH).ln());
        let terms = nodes[first..end]
            .iter()
            .map(|&(log_a, log_weight)| log_weight + log_e(log_a) - log_e(log_a).exp());
        stats::log_sum_exp(&terms.collect::<Vec<_>>())
    }
}

/// The log density of ln s, where s = 4 K² for Kolmogorov's K (Andrews and Mallows 1974). Each of its two series
/// needs few terms on its own side.
fn kolmogorov(v: f64) -> f64 {
    const TERMS: u8 = 8;
    let s = v.exp();
    let terms = (1..=TERMS).map(f64::from);
    if s > 2.0 {
        let sum: f64 = terms
            .map(|j| -(-1f64).powf(j) * j * j * (-(j * j - 1.0) * s / 2.0).exp())
            .sum();
        return v - s / 2.0 + sum.ln();
    }
    let rate = PI * PI / (2.0 * s);
    let odd_squares = terms.map(|j| (2.0 * j - 1.0).powi(2));
    let sum: f64 = odd_squares
        .map(|square| (2.0 * square * rate - 1.0) * (-(square - 1.0) * rate).exp())
        .sum();
    (2.0 * PI / s).ln() / 2.0 - rate + sum.ln()
}

impl Errors {
    /// Whether it takes a power.
    pub fn has_power(self) -> bool {
        matches!(self, Self::ExponentialPower | Self::Stable)
    }

    /// Of the log of the scale, but for a constant. Each scale has a mean of one, except the stable law's, which
    /// tends to one as the power does to two. `None` for the laws that need no table.
    fn log_density(self, power: f64) -> Option<Box<dyn Fn(f64) -> f64>> {
        Some(match self {
            Self::Normal | Self::Student => return None,
            Self::Laplace => Box::new(|v| v - v.exp()),
            Self::Logistic => Box::new(|v| kolmogorov(v + (PI * PI / 3.0).ln())),
            Self::Stable => Box::new(positive_stable(power / 2.0)),
            Self::ExponentialPower => {
                let stable = positive_stable(power / 2.0);
                let shift = ln_gamma(1.0 / power) - ln_gamma(3.0 / power) - 2f64.ln();
                Box::new(move |v| stable(shift - v) + v / 2.0)
            }
        })
    }
}

/// One value of a precision.
#[derive(Clone, Copy)]
pub struct Abscissa {
    pub value: f64,
    pub log_weight: f64,
}

/// The law of the log of a scale, on evenly spaced nodes.
pub struct Table {
    first: f64,
    /// Their exponentials add up to one.
    logs: Vec<f64>,
    /// The sum of those up to each node.
    sums: Vec<f64>,
    /// For one over the scale.
    pub rule: Vec<Abscissa>,
}

impl Table {
    fn new(log_density: &dyn Fn(f64) -> f64) -> Self {
        let least = log_density(0.0) - DEPTH;
        let side = |direction: f64| -> Vec<f64> {
            let logs = (1..=(REACH / STEP) as u32)
                .map(|node| log_density(direction * STEP * f64::from(node)));
            logs.take_while(|&log| log > least).collect()
        };
        let mut logs = side(-1.0);
        let first = -STEP * logs.len() as f64;
        logs.reverse();
        logs.push(least + DEPTH);
        logs.extend(side(1.0));
        let total = stats::log_sum_exp(&logs);
        let mut sums = Vec::with_capacity(logs.len());
        for log in &mut logs {
            *log -= total;
            sums.push(sums.last().unwrap_or(&0.0) + log.exp());
        }
        let merged = |(number, logs): (usize, &[f64])| {
            let log_weight = stats::log_sum_exp(logs);
            let place: f64 = logs
                .iter()
                .enumerate()
                .map(|(i, log)| (number * MERGED + i) as f64 * (log - log_weight).exp())
                .sum();
            Abscissa {
                value: (-first - STEP * place).exp(),
                log_weight,
            }
        };
        Self {
            first,
            rule: logs.chunks(MERGED).enumerate().map(merged).collect(),
            logs,
            sums,
        }
    }

    fn log_density(&self, v: f64) -> f64 {
        let place = (v - self.first) / STEP;
        let node = (place as usize).min(self.logs.len() - 2);
        self.logs[node] + (place - node as f64) * (self.logs[node + 1] - self.logs[node])
    }

    fn draw(&self, rng: &mut Rng) -> f64 {
        let share = random::uniform(rng);
        let node = self.sums.partition_point(|&sum| sum < share);
        (self.first + STEP * (node as f64 + random::uniform(rng) - 0.5)).exp()
    }

    /// One step of the slice sampler of Neal (2003).
    fn redraw(&self, scale: f64, count: f64, square: f64, rng: &mut Rng) -> f64 {
        let height = |v: f64| self.log_density(v) - (count * v + square * (-v).exp()) / 2.0;
        let current = scale.ln();
        let bar = height(current) + random::uniform(rng).ln();
        if !bar.is_finite() {
            return self.draw(rng);
        }
        let mut low = current - SLICE_WIDTH * random::uniform(rng);
        let mut high = low + SLICE_WIDTH;
        while height(low) > bar {
            low -= SLICE_WIDTH;
        }
        while height(high) > bar {
            high += SLICE_WIDTH;
        }
        loop {
            let v = low + (high - low) * random::uniform(rng);
            if height(v) >= bar {
                return v.exp();
            }
            if v < current {
                low = v;
            } else {
                high = v;
            }
        }
    }
}

/// The law of the scale of one source of shocks.
#[derive(Clone)]
pub enum Mixing {
    /// The scale is one.
    Normal,
    /// With infinite degrees of freedom where they are a parameter that has not been filled in.
    Student {
        df: f64,
    },
    Tabulated {
        table: Arc<Table>,
        tail_index: f64,
    },
}

impl Mixing {
    /// `df` is for Student's law, and `power` for those that take one.
    pub fn new(errors: Errors, df: Option<f64>, power: f64) -> Self {
        match errors.log_density(power) {
            Some(log_density) => Self::Tabulated {
                table: Arc::new(Table::new(&*log_density)),
                tail_index: if errors == Errors::Stable {
                    power
                } else {
                    f64::INFINITY
                },
            },
            None if errors == Errors::Student => Self::Student {
                df: df.unwrap_or(f64::INFINITY),
            },
            None => Self::Normal,
        }
    }

    /// Whether the shocks are.
    pub fn is_normal(&self) -> bool {
        matches!(self, Self::Normal)
    }

    /// Whether its degrees of freedom are a parameter.
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Student { df: f64::INFINITY })
    }

    /// The shocks have moments of lower order than this.
    pub fn tail_index(&self) -> f64 {
        match *self {
            Self::Normal => f64::INFINITY,
            Self::Student { df: tail_index } | Self::Tabulated { tail_index, .. } => tail_index,
        }
    }

    /// The mean of the scale, or NaN where it has none.
    pub fn mean(&self) -> f64 {
        match self.tail_index() {
            index if index > 2.0 => 1.0 / (1.0 - 2.0 / index),
            _ => f64::NAN,
        }
    }

    /// A scale from this law.
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        match self {
            Self::Normal => 1.0,
            Self::Student { df } => random::student_mixing(rng, *df),
            Self::Tabulated { table, .. } => table.draw(rng),
        }
    }

    /// Renews a `scale`, given `count` standardised shocks whose squares add up to `square`.
    pub fn redraw(&self, scale: f64, count: f64, square: f64, rng: &mut Rng) -> f64 {
        match self {
            Self::Normal => 1.0,
            Self::Student { df } => (df + square) / 2.0 / random::gamma(rng, (df + count) / 2.0),
            Self::Tabulated { table, .. } if square == 0.0 => table.draw(rng),
            Self::Tabulated { table, .. } => table.redraw(scale, count, square, rng),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::special::gamma_cdf;
    use tractable_core::testing::assert_mean;

    #[test]
    fn each_mixture_is_the_law_that_it_is_named_for() {
        let mut rng = random::seeded(1);
        let mut shocks = |errors: Errors, power: f64| -> Vec<f64> {
            let mixing = Mixing::new(errors, None, power);
            (0..200_000)
                .map(|_| mixing.draw(&mut rng).sqrt() * random::normal(&mut rng))
                .collect()
        };
        // The chance of lying within x of zero, for the laws of variance one.
        let exponential_power = |power: f64, x: f64| {
            let unit = ((ln_gamma(1.0 / power) - ln_gamma(3.0 / power)) / 2.0).exp();
            gamma_cdf(1.0 / power, (x / unit).powf(power))
        };
        let laws = [
            (Errors::Laplace, 1.0),
            (Errors::Logistic, 0.0),
            (Errors::ExponentialPower, 1.2),
            (Errors::ExponentialPower, 1.9),
        ];
        for (errors, power) in laws {
            let within = |x: f64| {
                if errors == Errors::Logistic {
                    (x * PI / 12f64.sqrt()).tanh()
                } else {
                    exponential_power(power, x)
                }
            };
            let shocks = shocks(errors, power);
            for x in [0.2, 1.0, 3.0] {
                assert_mean(
                    shocks.iter().map(|shock| f64::from(shock.abs() < x)),
                    within(x),
                    &format!("{errors:?}"),
                );
            }
        }
        for power in [1.0, 1.5, 1.9] {
            let shocks = shocks(Errors::Stable, power);
            for t in [0.1f64, 1.0, 2.0] {
                let expected = (-(t * t / 2.0).powf(power / 2.0)).exp();
                assert_mean(
                    shocks.iter().map(|shock| (t * shock).cos()),
                    expected,
                    "characteristic function",
                );
            }
        }
    }
}
