//! An assumed-density filter, which gives the residuals and filtered states of a dynamic linear
//! model whose variances are random.
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! Here x_t is the linear state, λ_t is the observation precision, which follows a gamma-beta
//! process with the discount factor w, and γ_t and δ_t are the random observation and system
//! scales.
//!
//! The exact filtered distribution is a mixture that grows with every period. This filter
//! approximates it by a normal distribution for x_t and a gamma distribution for λ_t. In each
//! period it integrates over λ_t, γ_t and δ_t by quadrature, and then matches means and variances.
//! It uses only past observations. With normal errors and a known variance it is the Kalman filter.
//!
//! A *rule* is a quadrature rule: a list of nodes whose weights add up to one.

use super::mixing::{Abscissa, Mixing};
use super::{Dlm, Parameters};
use crate::filter::discount::GammaLaw;
use crate::models::{OneStep, Residual};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, normal_cdf};
use crate::numeric::triangular;
use tractable_core::stats::{self, add_scaled};

/// A rule leaves out the tails in which the log density is this far below its maximum.
const DEPTH: f64 = 12.0;
/// The spacing of a rule's nodes, in standard deviations of the logarithm of the variable.
const STEP_IN_SD: f64 = 1.0;
/// The largest spacing of a rule's nodes on the log scale, unless that would need more than
/// `MAX_NODES` nodes.
const WIDEST_STEP: f64 = 0.8;
/// The largest number of nodes in a rule. A rule that would need more, as for a tiny gamma shape,
/// takes longer steps. The same number also limits how far the lower tail extends on the log scale.
const MOST_NODES: f64 = 120.0;
/// The largest ratio of a scale's mean to its geometric mean that the filter allows.
///
/// A Student t scale with two degrees of freedom or fewer has an infinite mean, so it needs a limit
/// where no observation bounds it. At three degrees of freedom the ratio is 2.1.
const MOST_SKEW: f64 = 3.0;

/// The only node of the rule for a scale that is always one.
const CERTAIN: Abscissa = Abscissa {
    value: 1.0,
    log_weight: 0.0,
};
/// A tabulated rule keeps its nodes of small weight up to this many times the scale that would
/// explain the forecast error.
const SPARE_SCALE: f64 = 10.0;

/// Returns the trapezoid rule, on the log scale, for a gamma variable.
///
/// The nodes extend low enough to cover the posterior after an observation that adds `extra_rate`
/// to the rate.
fn gamma_rule(law: GammaLaw, extra_rate: f64) -> Vec<Abscissa> {
    let sd = law.shape.powf(-0.5);
    let reach = (2.0 * DEPTH).sqrt() * sd;
    let top = (reach + DEPTH / law.shape).ln_1p();
    let bottom = -(extra_rate / law.rate).ln_1p()
        - reach
            .max(DEPTH / law.shape + 1.0f64.min(reach))
            .min(MOST_NODES);
    let step = (STEP_IN_SD * sd)
        .min(WIDEST_STEP)
        .max((top - bottom) / MOST_NODES);
    let node = |i: i32| {
        let u = f64::from(i) * step;
        Abscissa {
            value: law.shape / law.rate * u.exp(),
            log_weight: law.shape * (u - u.exp_m1()),
        }
    };
    let mut nodes: Vec<Abscissa> = ((bottom / step).floor() as i32..=(top / step).ceil() as i32)
        .map(node)
        .collect();
    let total = stats::log_sum_exp(&nodes.iter().map(|node| node.log_weight).collect::<Vec<_>>());
    for node in &mut nodes {
        node.log_weight -= total;
    }
    nodes
}

/// Returns the rule for the reciprocal of a scale. It is wide enough for an error whose square is
/// `squared_z` times its variance at a scale of one.
fn scale_rule(mixing: &Mixing, squared_score: f64) -> Vec<Abscissa> {
    match mixing {
        Mixing::Normal => vec![CERTAIN],
        &Mixing::Student { df } => gamma_rule(
            GammaLaw {
                shape: df / 2.0,
                rate: df / 2.0,
            },
            squared_score / 2.0,
        ),
        Mixing::Tabulated { table, .. } => {
            let explains = |node: &Abscissa| {
                node.value < 1.0 && node.value * SPARE_SCALE * squared_score > 1.0
            };
            table
                .rule
                .iter()
                .filter(|node| node.log_weight > -DEPTH || explains(node))
                .copied()
                .collect()
        }
    }
}

/// One term of the quadrature mixture: a combination of values of the precision λ_t and the scales
/// γ_t and δ_t.
struct Case {
    /// The probability of this combination. It is the prior probability at first, and the posterior
    /// one once y_t has been processed.
    weight: f64,
    precision: f64,
    observation_scale: f64,
    system_scale: f64,
    /// The variance of the one-step forecast error, given this combination.
    variance: f64,
}

/// Returns the weighted mean of `function` over the quadrature terms.
fn expectation(cases: &[Case], of: impl Fn(&Case) -> f64) -> f64 {
    cases.iter().map(|case| case.weight * of(case)).sum()
}

/// The contribution to the signal F_t x_t of one random part of the linear state, with covariance
/// matrix P. The part is either the propagated state G x_{t−1} or the new shock.
struct Part {
    /// The vector P F_t', which is the covariance of that part with the observation.
    covariance: Vec<f64>,
    /// The variance F_t P F_t' that the part adds to the observation.
    variance: f64,
}

/// The state of the assumed-density filter after the latest period.
struct AssumedDensity<'a> {
    model: &'a Dlm,
    parameters: Parameters<'a>,
    /// The covariance matrix W of the system shocks, row-major.
    of_shocks: Vec<f64>,
    /// W expanded to the size of the linear state, in the current period's ordering of that state.
    shock_covariance: Vec<f64>,
    /// The mean of the linear state.
    mean: Vec<f64>,
    /// The covariance matrix of the linear state, row-major.
    covariance: Vec<f64>,
    /// The gamma approximation to the distribution of the precision λ_t.
    precision: GammaLaw,
    /// The shape a_t = w a_{t−1} + 1/2 of the gamma-beta process, which determines how far the
    /// precision moves. It can differ from the shape of `precision`.
    memory: f64,
    /// The quadrature terms of the current period, with their posterior weights. The list is empty
    /// if the observation is missing.
    cases: Vec<Case>,
}

impl<'a> AssumedDensity<'a> {
    fn new(model: &'a Dlm, theta: &'a [f64]) -> Self {
        let system = &model.system;
        let parameters = model.named(theta);
        // A constant variance is stored as the rate of a gamma distribution with shape one, which
        // is never updated.
        let constant = GammaLaw {
            shape: 1.0,
            rate: parameters.observation_variance.unwrap_or(1.0),
        };
        let precision = model.start.unwrap_or(constant);
        Self {
            model,
            parameters,
            of_shocks: model.covariance(theta),
            shock_covariance: vec![0.0; system.size().pow(2)],
            mean: system.m0.clone(),
            covariance: triangular::diagonal(&system.c0),
            precision,
            memory: precision.shape,
            cases: Vec::new(),
        }
    }

    /// Predicts the precision one period ahead by matching moments. The beta transition keeps its
    /// mean and increases its variance.
    fn move_precision(&mut self) {
        let GammaLaw { shape, rate } = self.precision;
        let w = self.parameters.w;
        let widening = (1.0 - w) / (w * (self.memory + 1.0));
        let moved_shape = 1.0 / (1.0 / shape + widening * (1.0 + 1.0 / shape));
        self.precision = GammaLaw { shape, rate }.discounted(moved_shape / shape);
        self.memory *= w;
    }

    /// Returns the contribution to the signal in period `t` of a part of the linear state that has
    /// this `covariance` matrix.
    fn part(&self, covariance: &[f64], t: usize) -> Part {
        let system = &self.model.system;
        let rows = covariance.chunks_exact(system.size());
        let covariance: Vec<f64> = rows
            .map(|row| system.signal(t, (&system.x, t), row))
            .collect();
        Part {
            variance: system.signal(t, (&system.x, t), &covariance).max(0.0),
            covariance,
        }
    }

    /// Returns every quadrature term with its prior weight, and the logarithms of those weights.
    /// The rules are wide enough to explain the one-step forecast `error`.
    fn cases(&self, state: &Part, shock: &Part, error: f64) -> (Vec<Case>, Vec<f64>) {
        let square = error * error;
        let noise = self.precision.rate / self.precision.shape;
        let observation_rule = scale_rule(&self.parameters.observation, square / noise);
        let system_score = if shock.variance > 0.0 {
            square / shock.variance
        } else {
            0.0
        };
        let system_rule = scale_rule(&self.parameters.shocks, system_score);
        // With heavy-tailed observation errors, one observation can lower the precision only by a
        // limited amount.
        let pull = (square / 2.0).min(self.parameters.observation.tail_index() * noise);
        let precisions = match self.model.start {
            Some(_) => gamma_rule(self.precision, pull),
            None => vec![Abscissa {
                value: 1.0 / noise,
                ..CERTAIN
            }],
        };
        let mut cases = Vec::new();
        let mut logs = Vec::new();
        for precision in precisions {
            for observation in &observation_rule {
                for system in &system_rule {
                    let noise = 1.0 / (precision.value * observation.value);
                    let log_weight =
                        precision.log_weight + observation.log_weight + system.log_weight;
                    logs.push(log_weight);
                    cases.push(Case {
                        weight: log_weight.exp(),
                        precision: precision.value,
                        observation_scale: 1.0 / observation.value,
                        system_scale: 1.0 / system.value,
                        variance: state.variance + shock.variance / system.value + noise,
                    });
                }
            }
        }
        (cases, logs)
    }

    /// Predicts period `t`, updates the filter with its observation, and returns its residual.
    fn step(&mut self, t: usize) -> Residual {
        let system = &self.model.system;
        system.advance_law(t, &mut self.mean, &mut self.covariance);
        self.shock_covariance.fill(0.0);
        system.add_shocks(t, &mut self.shock_covariance, 1.0, &self.of_shocks);
        self.cases.clear();
        self.move_precision();
        let error = self.model.y[t] - system.signal(t, (&system.x, t), &self.mean);
        if error.is_nan() {
            let rule = scale_rule(&self.parameters.shocks, 0.0);
            let scale = bounded_mean(
                rule.iter()
                    .map(|node| (node.log_weight.exp(), 1.0 / node.value)),
            );
            add_scaled(&mut self.covariance, scale, &self.shock_covariance);
            return Residual::MISSING;
        }
        let state = self.part(&self.covariance, t);
        let shock = self.part(&self.shock_covariance, t);
        let (mut cases, mut logs) = self.cases(&state, &shock, error);
        let tail = expectation(&cases, |case| {
            normal_cdf(-error.abs() / case.variance.sqrt())
        });
        for (log, case) in logs.iter_mut().zip(&cases) {
            *log -= (LN_2PI + case.variance.ln() + error * error / case.variance) / 2.0;
        }
        let log_predictive = stats::log_sum_exp(&logs);
        for (case, log) in cases.iter_mut().zip(logs) {
            case.weight = (log - log_predictive).exp();
        }
        let variance = state.variance
            + shock.variance * self.parameters.shocks.mean()
            + self.mean_variance() * self.parameters.observation.mean();
        self.update_state(&cases, &state, &shock, error);
        if self.model.start.is_some() {
            self.update_precision(&cases);
        }
        self.cases = cases;
        let pit = if error < 0.0 { tail } else { 1.0 - tail };
        Residual {
            log_predictive,
            pit,
            pearson: error / variance.sqrt(),
            deviance: f64::NAN,
        }
    }

    /// Updates the mean and the covariance of the linear state.
    ///
    /// Given one quadrature term, this is a Kalman update whose gain is (`state.covariance` + δ_t
    /// `shock.covariance`) / `error_variance`. The new normal distribution has the mean and the
    /// covariance of the mixture of these updates.
    fn update_state(&mut self, cases: &[Case], state: &Part, shock: &Part, error: f64) {
        let of_state = expectation(cases, |case| 1.0 / case.variance);
        let of_shock = expectation(cases, |case| case.system_scale / case.variance);
        add_scaled(&mut self.mean, error * of_state, &state.covariance);
        add_scaled(&mut self.mean, error * of_shock, &shock.covariance);

        let state_gap = |case: &Case| error * (1.0 / case.variance - of_state);
        let shock_gap = |case: &Case| error * (case.system_scale / case.variance - of_shock);
        // The covariance changes by outer products of the two vectors `state.covariance` and
        // `shock.covariance`. The coefficients of those products are `state_state`, `state_shock`
        // and `shock_shock`.
        let state_state = expectation(cases, |case| state_gap(case).powi(2)) - of_state;
        let state_shock = expectation(cases, |case| state_gap(case) * shock_gap(case)) - of_shock;
        // The observation bounds the shock only in the direction of the signal. In the other
        // directions the covariance grows by `mean_scale` times W.
        let scale = bounded_mean(cases.iter().map(|case| (case.weight, case.system_scale)));
        let mut shock_shock = 0.0;
        if shock.variance > 0.0 {
            let left = |case: &Case| {
                case.system_scale * (1.0 - case.system_scale * shock.variance / case.variance)
            };
            shock_shock = (expectation(cases, left) - scale) / shock.variance;
            shock_shock += expectation(cases, |case| shock_gap(case).powi(2));
        }
        add_scaled(&mut self.covariance, scale, &self.shock_covariance);
        for (i, row) in self
            .covariance
            .chunks_exact_mut(self.mean.len())
            .enumerate()
        {
            add_scaled(
                row,
                state_state * state.covariance[i] + state_shock * shock.covariance[i],
                &state.covariance,
            );
            add_scaled(
                row,
                state_shock * state.covariance[i] + shock_shock * shock.covariance[i],
                &shock.covariance,
            );
        }
    }

    /// Updates the gamma distribution of the precision by matching the posterior mean and variance.
    ///
    /// One observation adds at most 1/2 to the shape. It can reduce the shape when it is unclear
    /// whether a system shock or the observation noise caused the error.
    fn update_precision(&mut self, cases: &[Case]) {
        let mean = expectation(cases, |case| case.precision);
        let relative_variance = expectation(cases, |case| (case.precision / mean - 1.0).powi(2));
        let shape = (1.0 / relative_variance).min(self.precision.shape + 0.5);
        self.precision = GammaLaw {
            shape,
            rate: shape / mean,
        };
        self.memory += 0.5;
    }

    /// Returns the filtered means of the observation scale γ_t and the system scale δ_t, or their
    /// prior means if the observation is missing.
    fn mean_scales(&self) -> [f64; 2] {
        if self.cases.is_empty() {
            return [
                self.parameters.observation.mean(),
                self.parameters.shocks.mean(),
            ];
        }
        [
            expectation(&self.cases, |case| case.observation_scale),
            expectation(&self.cases, |case| case.system_scale),
        ]
    }

    /// Draws the variance 1 / λ_t and the scales γ_t and δ_t from their filtered distributions.
    /// `weights` holds the weights of `self.terms`.
    fn draw_others(&self, weights: &[f64], rng: &mut Rng) -> [f64; 3] {
        let variance = match self.parameters.observation_variance {
            Some(variance) => variance,
            None => 1.0 / self.precision.draw(rng),
        };
        if self.model.observation.is_normal() && self.model.shocks.is_normal()
            || self.cases.is_empty()
        {
            return [
                variance,
                self.parameters.observation.draw(rng),
                self.parameters.shocks.draw(rng),
            ];
        }
        let case = &self.cases[random::categorical(rng, weights)];
        [variance, case.observation_scale, case.system_scale]
    }

    /// Returns the mean of the variance 1 / λ_t, or NaN if it is infinite.
    fn mean_variance(&self) -> f64 {
        let GammaLaw { shape, rate } = self.precision;
        if self.model.start.is_none() {
            rate
        } else if shape > 1.0 {
            rate / (shape - 1.0)
        } else {
            f64::NAN
        }
    }
}

/// Returns the mean of a scale from (probability, value) pairs, limited to
/// `MAX_RATIO_TO_GEOMETRIC_MEAN` times its geometric mean.
fn bounded_mean(scales: impl Iterator<Item = (f64, f64)>) -> f64 {
    let mut mean = 0.0;
    let mut mean_log = 0.0;
    for (probability, scale) in scales {
        mean += probability * scale;
        mean_log += probability * scale.ln();
    }
    mean.min(MOST_SKEW * mean_log.exp())
}

/// Runs the assumed-density filter at `theta`, and returns the filtered means and the one-step
/// residuals of every period.
pub fn one_step(model: &Dlm, theta: &[f64]) -> OneStep {
    let mut filter = AssumedDensity::new(model, theta);
    let mut fit = OneStep {
        filtered: vec![0.0; model.path_length()],
        residuals: Vec::new(),
    };
    for t in 0..model.y.len() {
        fit.residuals.push(filter.step(t));
        model.write_elements(t, &filter.mean, &mut fit.filtered);
        let [of_observation, of_shocks] = filter.mean_scales();
        model.write_others(
            t,
            [filter.mean_variance(), of_observation, of_shocks],
            &mut fit.filtered,
        );
    }
    fit
}

/// Fills each state path in `draws` with draws from the approximate filtered distributions. The
/// draws are independent between periods and between components.
pub fn draw_filtered(model: &Dlm, theta: &[f64], rng: &mut Rng, draws: &mut [f64]) {
    let periods = model.y.len();
    let mut filter = AssumedDensity::new(model, theta);
    for t in 0..periods {
        filter.step(t);
        let weights: Vec<f64> = filter.cases.iter().map(|case| case.weight).collect();
        for path in draws.chunks_mut(model.path_length()) {
            for (state, element) in model.elements.iter().enumerate() {
                let sd = element
                    .variance(&model.system, t, &filter.covariance)
                    .sqrt();
                path[state * periods + t] =
                    element.value(&model.system, t, &filter.mean) + sd * random::normal(rng);
            }
            model.write_others(t, filter.draw_others(&weights, rng), path);
        }
    }
}
