//! Heavy-tailed errors as scale mixtures of normals (West 1987).
//!
//! ```text
//! shock = √s z,   z ~ N(0, 1)
//! ```
//!
//! The *scale* s multiplies the variance, and its distribution is the *mixing distribution*. In
//! this file v stands for ln s.
//!
//! Student's t has an inverse gamma scale, with closed forms. Any other error distribution needs
//! only one entry in `DlmErrors::log_density_of_log_scale`. That density is tabulated once, and the
//! prior draws, the conditional draws and the filter's quadrature rule all use the table.

use std::f64::consts::PI;
use std::sync::Arc;

use tractable_core::stats;

use crate::models::options::choices;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma;

/// A table covers the values of ln s whose absolute value is at most this.
const MAX_ABS_LOG_SCALE: f64 = 30.0;
/// The spacing of a table's nodes in ln s. Linear interpolation is then accurate to about 1e-4 in
/// the bulk of the narrowest distribution.
const TABLE_STEP: f64 = 0.004;
/// A table ends where its log density is this far below its value at s = 1. Beyond that it is
/// extrapolated linearly.
const TAIL_LOG_CUTOFF: f64 = 500.0;
/// The number of table nodes that are merged into one node of the filter's quadrature rule.
const NODES_PER_QUADRATURE_NODE: usize = 100;
/// The initial width of the slice sampler's interval, in ln s.
const SLICE_WIDTH: f64 = 2.0;

choices! {
    /// The options `observation_errors` and `system_errors` each select one of these distributions.
    pub enum DlmErrors {
        Normal = "normal",
        Student = "t",
        Laplace = "laplace",
        Logistic = "logistic",
        ExponentialPower = "exponential-power",
        Stable = "stable",
    }
}

/// Returns the log density of ln X, where X is the positive stable variable whose Laplace transform
/// is exp(−t^index).
///
/// By Kanter (1975), ln X = k ln(A(u) / E), where k = (1 − index) / index, u is uniform on (0, π),
/// E is standard exponential, and
///
/// ```text
/// A(u) = sin((1 - index) u) sin(index u)^(index / (1 - index)) / sin(u)^(1 / (1 - index))
/// ```
///
/// The integral over u is a trapezoid sum in the logit of u / π. Given u, the density of v = ln X
/// is E exp(−E) / k at E = A(u) exp(−v / k).
fn positive_stable_log_density(index: f64) -> impl Fn(f64) -> f64 {
    /// Nodes with a larger logit than this have no weight, even at the end of a table.
    const MAX_LOGIT: f64 = 36.0;
    let k = (1.0 - index) / index;
    let step = (1.0 - index) / 3.0;
    let node = |i: i32| {
        let logit = step * f64::from(i);
        let [fraction, complement] = [-logit, logit].map(|logit: f64| 1.0 / (1.0 + logit.exp()));
        let u = PI * fraction;
        let log_a = ((1.0 - index) * u).sin().ln()
            + (index * (index * u).sin().ln() - (PI * fraction.min(complement)).sin().ln())
                / (1.0 - index);
        (log_a, (step * fraction * complement / k).ln())
    };
    let count = (MAX_LOGIT / step) as i32;
    let nodes: Vec<(f64, f64)> = (-count / 2..=count).map(node).collect();
    move |v| {
        // A(u) increases with u, so the nodes at which E is neither huge nor tiny form one range.
        // The others contribute nothing.
        let log_e = |log_a: f64| log_a - v / k;
        let first = nodes.partition_point(|&(log_a, _)| log_e(log_a) < -2.0 * MAX_LOGIT);
        let end = nodes.partition_point(|&(log_a, _)| log_e(log_a) < (2.0 * TAIL_LOG_CUTOFF).ln());
        let terms = nodes[first..end]
            .iter()
            .map(|&(log_a, log_weight)| log_weight + log_e(log_a) - log_e(log_a).exp());
        stats::log_sum_exp(&terms.collect::<Vec<_>>())
    }
}

/// Returns the log density of v = ln s, where s = 4 K² and K has the Kolmogorov distribution. This
/// scale gives logistic errors (Andrews and Mallows 1974).
///
/// The density has two series expansions, one for large s and one for small s, and each needs few
/// terms on its own side.
fn kolmogorov_log_density(v: f64) -> f64 {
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

impl DlmErrors {
    /// Returns whether the distribution has a power parameter.
    pub fn has_power(self) -> bool {
        matches!(self, Self::ExponentialPower | Self::Stable)
    }

    /// Returns the log density of v = ln s up to a constant, or `None` for the normal and Student t
    /// distributions, which need no table.
    ///
    /// Each scale has a mean of one, except that of the stable distribution, which tends to the
    /// constant one as the `power` tends to two.
    fn log_density_of_log_scale(self, power: f64) -> Option<Box<dyn Fn(f64) -> f64>> {
        Some(match self {
            Self::Normal | Self::Student => return None,
            // The scale is standard exponential.
            Self::Laplace => Box::new(|v| v - v.exp()),
            // The shift divides the scale by its mean, π² / 3.
            Self::Logistic => Box::new(|v| kolmogorov_log_density(v + (PI * PI / 3.0).ln())),
            Self::Stable => Box::new(positive_stable_log_density(power / 2.0)),
            // The scale is exp(`shift`) over a positive stable variable, with its density
            // reweighted by √s.
            Self::ExponentialPower => {
                let stable = positive_stable_log_density(power / 2.0);
                let shift = ln_gamma(1.0 / power) - ln_gamma(3.0 / power) - 2f64.ln();
                Box::new(move |v| stable(shift - v) + v / 2.0)
            }
        })
    }
}

/// One node of a quadrature rule for a precision, or for the reciprocal of a scale.
#[derive(Clone, Copy)]
pub struct PrecisionNode {
    pub value: f64,
    pub log_weight: f64,
}

/// The distribution of ln s, tabulated on evenly spaced nodes.
pub struct LogScaleTable {
    /// The value of ln s at the first node.
    first_log_scale: f64,
    /// The log probability of each node. The probabilities add up to one.
    log_masses: Vec<f64>,
    /// The cumulative probability up to and including each node.
    cumulative_masses: Vec<f64>,
    /// A coarser quadrature rule for 1 / s, which the assumed-density filter uses.
    pub quadrature_rule: Vec<PrecisionNode>,
}

impl LogScaleTable {
    /// Tabulates the distribution that has this unnormalised log density of ln s.
    fn new(log_density: &dyn Fn(f64) -> f64) -> Self {
        let cutoff = log_density(0.0) - TAIL_LOG_CUTOFF;
        let side = |direction: f64| -> Vec<f64> {
            let log_masses = (1..=(MAX_ABS_LOG_SCALE / TABLE_STEP) as u32)
                .map(|node| log_density(direction * TABLE_STEP * f64::from(node)));
            log_masses
                .take_while(|&log_mass| log_mass > cutoff)
                .collect()
        };
        let mut log_masses = side(-1.0);
        let first_log_scale = -TABLE_STEP * log_masses.len() as f64;
        log_masses.reverse();
        // This is the node at ln s = 0, between the two sides.
        log_masses.push(cutoff + TAIL_LOG_CUTOFF);
        log_masses.extend(side(1.0));
        let log_total = stats::log_sum_exp(&log_masses);
        let mut cumulative_masses = Vec::with_capacity(log_masses.len());
        for log_mass in &mut log_masses {
            *log_mass -= log_total;
            cumulative_masses.push(cumulative_masses.last().unwrap_or(&0.0) + log_mass.exp());
        }
        // A merged node has the total probability of its group, and lies at the group's mean of ln
        // s.
        let merge_nodes = |(group, log_masses): (usize, &[f64])| {
            let log_weight = stats::log_sum_exp(log_masses);
            let mean_index: f64 = log_masses
                .iter()
                .enumerate()
                .map(|(i, log_mass)| {
                    (group * NODES_PER_QUADRATURE_NODE + i) as f64 * (log_mass - log_weight).exp()
                })
                .sum();
            PrecisionNode {
                value: (-first_log_scale - TABLE_STEP * mean_index).exp(),
                log_weight,
            }
        };
        Self {
            first_log_scale,
            quadrature_rule: log_masses
                .chunks(NODES_PER_QUADRATURE_NODE)
                .enumerate()
                .map(merge_nodes)
                .collect(),
            log_masses,
            cumulative_masses,
        }
    }

    /// Returns the log density of `v` = ln s up to a constant, by linear interpolation.
    fn log_density(&self, v: f64) -> f64 {
        let position = (v - self.first_log_scale) / TABLE_STEP;
        let node = (position as usize).min(self.log_masses.len() - 2);
        self.log_masses[node]
            + (position - node as f64) * (self.log_masses[node + 1] - self.log_masses[node])
    }

    /// Draws a scale s, by picking a node and then a uniform point within half a step of it.
    fn draw(&self, rng: &mut Rng) -> f64 {
        let uniform = random::uniform(rng);
        let node = self.cumulative_masses.partition_point(|&sum| sum < uniform);
        (self.first_log_scale + TABLE_STEP * (node as f64 + random::uniform(rng) - 0.5)).exp()
    }

    /// Updates `scale` by one step of the slice sampler of Neal (2003), with stepping out and
    /// shrinkage. The target is its posterior given `count` standardised shocks with this
    /// `sum_of_squares`.
    fn slice_sample(&self, scale: f64, count: f64, sum_of_squares: f64, rng: &mut Rng) -> f64 {
        let log_posterior =
            |v: f64| self.log_density(v) - (count * v + sum_of_squares * (-v).exp()) / 2.0;
        let current = scale.ln();
        let slice_level = log_posterior(current) + random::uniform(rng).ln();
        if !slice_level.is_finite() {
            return self.draw(rng);
        }
        let mut low = current - SLICE_WIDTH * random::uniform(rng);
        let mut high = low + SLICE_WIDTH;
        while log_posterior(low) > slice_level {
            low -= SLICE_WIDTH;
        }
        while log_posterior(high) > slice_level {
            high += SLICE_WIDTH;
        }
        loop {
            let v = low + (high - low) * random::uniform(rng);
            if log_posterior(v) >= slice_level {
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

/// The distribution of the scale s that multiplies the variance of the observation errors or of the
/// system shocks.
#[derive(Clone)]
pub enum MixingDistribution {
    /// The scale is one, so the shocks are normal.
    Normal,
    /// The scale is inverse gamma, so the shocks are Student t. An infinite `df` marks degrees of
    /// freedom that are estimated and have not been filled in.
    Student { df: f64 },
    /// The scale has a tabulated distribution. The moments of the shocks are finite below the order
    /// `tail_index`.
    Tabulated {
        table: Arc<LogScaleTable>,
        tail_index: f64,
    },
}

impl MixingDistribution {
    /// Returns the mixing distribution that gives these `errors`.
    ///
    /// `df` applies only to Student's t, for which `None` means that it is estimated. `power`
    /// applies only to the stable and exponential-power distributions.
    pub fn new(errors: DlmErrors, df: Option<f64>, power: f64) -> Self {
        match errors.log_density_of_log_scale(power) {
            Some(log_density) => Self::Tabulated {
                table: Arc::new(LogScaleTable::new(&*log_density)),
                tail_index: if errors == DlmErrors::Stable {
                    power
                } else {
                    f64::INFINITY
                },
            },
            None if errors == DlmErrors::Student => Self::Student {
                df: df.unwrap_or(f64::INFINITY),
            },
            None => Self::Normal,
        }
    }

    /// Returns whether the shocks are normal.
    pub fn is_normal(&self) -> bool {
        matches!(self, Self::Normal)
    }

    /// Returns whether the degrees of freedom are a parameter whose value has not been filled in.
    pub fn has_estimated_df(&self) -> bool {
        matches!(self, Self::Student { df: f64::INFINITY })
    }

    /// Returns the tail index of the shocks. Their moments of lower order are finite.
    pub fn tail_index(&self) -> f64 {
        match *self {
            Self::Normal => f64::INFINITY,
            Self::Student { df: tail_index } | Self::Tabulated { tail_index, .. } => tail_index,
        }
    }

    /// Returns the mean of the scale, or NaN if it is infinite. The mean is df / (df − 2) for
    /// Student's t, and one wherever the tail index is infinite.
    pub fn mean(&self) -> f64 {
        match self.tail_index() {
            index if index > 2.0 => 1.0 / (1.0 - 2.0 / index),
            _ => f64::NAN,
        }
    }

    /// Draws a scale from this distribution.
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        match self {
            Self::Normal => 1.0,
            Self::Student { df } => random::student_mixing(rng, *df),
            Self::Tabulated { table, .. } => table.draw(rng),
        }
    }

    /// Returns a new scale by a transition that leaves its posterior invariant, given `count`
    /// standardised shocks with this `sum_of_squares`. Only the slice sampler uses the current
    /// `scale`.
    pub fn update_scale(&self, scale: f64, count: f64, sum_of_squares: f64, rng: &mut Rng) -> f64 {
        match self {
            Self::Normal => 1.0,
            // The conjugate posterior is inverse gamma, with the shape (df + count) / 2.
            Self::Student { df } => {
                (df + sum_of_squares) / 2.0 / random::gamma(rng, (df + count) / 2.0)
            }
            // Without any shock, as for a missing observation, the posterior is the prior.
            Self::Tabulated { table, .. } if sum_of_squares == 0.0 => table.draw(rng),
            Self::Tabulated { table, .. } => table.slice_sample(scale, count, sum_of_squares, rng),
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_mean;

    use super::*;
    use crate::numeric::special::gamma_cdf;

    #[test]
    fn each_scale_mixture_gives_the_error_distribution_that_it_is_named_for() {
        let mut rng = random::seeded(1);
        let mut shocks = |errors: DlmErrors, power: f64| -> Vec<f64> {
            let mixing = MixingDistribution::new(errors, None, power);
            (0..200_000)
                .map(|_| mixing.draw(&mut rng).sqrt() * random::normal(&mut rng))
                .collect()
        };
        // This is P(|shock| ≤ x) for the exponential-power distribution with variance one.
        let exponential_power = |power: f64, x: f64| {
            let unit = ((ln_gamma(1.0 / power) - ln_gamma(3.0 / power)) / 2.0).exp();
            gamma_cdf(1.0 / power, (x / unit).powf(power))
        };
        // The Laplace and logistic mixtures ignore the power. The Laplace distribution is the
        // exponential-power one with the power one, which is what its reference uses.
        let cases = [
            (DlmErrors::Laplace, 1.0),
            (DlmErrors::Logistic, 0.0),
            (DlmErrors::ExponentialPower, 1.2),
            (DlmErrors::ExponentialPower, 1.9),
        ];
        for (errors, power) in cases {
            let probability_within = |x: f64| {
                if errors == DlmErrors::Logistic {
                    // This is P(|shock| ≤ x) for the logistic distribution with variance one.
                    (x * PI / 12f64.sqrt()).tanh()
                } else {
                    exponential_power(power, x)
                }
            };
            let shocks = shocks(errors, power);
            for x in [0.2, 1.0, 3.0] {
                assert_mean(
                    shocks.iter().map(|shock| f64::from(shock.abs() < x)),
                    probability_within(x),
                    &format!("{errors:?}"),
                );
            }
        }
        // The stable distribution is checked by its characteristic function, E cos(t shock).
        for power in [1.0, 1.5, 1.9] {
            let shocks = shocks(DlmErrors::Stable, power);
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
