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

use tractable_core::stats::{self, add_scaled};

use super::scale_mixture::{MixingDistribution, PrecisionNode};
use super::{Dlm, DlmParameters};
use crate::filter::discount::GammaDistribution;
use crate::models::{FilterOutput, Residual};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, normal_cdf};
use crate::numeric::triangular;

/// A rule leaves out the tails in which the log density is this far below its maximum.
const TAIL_LOG_CUTOFF: f64 = 12.0;
/// The spacing of a rule's nodes, in standard deviations of the logarithm of the variable.
const STEP_IN_SD: f64 = 1.0;
/// The largest spacing of a rule's nodes on the log scale, unless that would need more than
/// `MAX_NODES` nodes.
const MAX_STEP: f64 = 0.8;
/// The largest number of nodes in a rule. A rule that would need more, as for a tiny gamma shape,
/// takes longer steps. The same number also limits how far the lower tail extends on the log scale.
const MAX_NODES: f64 = 120.0;
/// The largest ratio of a scale's mean to its geometric mean that the filter allows.
///
/// A Student t scale with two degrees of freedom or fewer has an infinite mean, so it needs a limit
/// where no observation bounds it. At three degrees of freedom the ratio is 2.1.
const MAX_RATIO_TO_GEOMETRIC_MEAN: f64 = 3.0;

/// The only node of the rule for a scale that is always one.
const UNIT_NODE: PrecisionNode = PrecisionNode {
    value: 1.0,
    log_weight: 0.0,
};
/// A tabulated rule keeps its nodes of small weight up to this many times the scale that would
/// explain the forecast error.
const SCALE_HEADROOM: f64 = 10.0;

/// Returns the trapezoid rule, on the log scale, for a gamma variable.
///
/// The nodes extend low enough to cover the posterior after an observation that adds `extra_rate`
/// to the rate.
fn gamma_rule(distribution: GammaDistribution, extra_rate: f64) -> Vec<PrecisionNode> {
    // The nodes are evenly spaced in u = ln(value / mean), whose log density is shape (u − e^u + 1)
    // plus a constant. That is roughly normal near zero, falls exponentially above, and falls only
    // linearly below. `upper` and `lower` are about where it reaches the cutoff.
    let sd = distribution.shape.powf(-0.5);
    let normal_half_width = (2.0 * TAIL_LOG_CUTOFF).sqrt() * sd;
    let upper = (normal_half_width + TAIL_LOG_CUTOFF / distribution.shape).ln_1p();
    let lower = -(extra_rate / distribution.rate).ln_1p()
        - normal_half_width
            .max(TAIL_LOG_CUTOFF / distribution.shape + 1.0f64.min(normal_half_width))
            .min(MAX_NODES);
    let step = (STEP_IN_SD * sd)
        .min(MAX_STEP)
        .max((upper - lower) / MAX_NODES);
    let node = |i: i32| {
        let u = f64::from(i) * step;
        PrecisionNode {
            value: distribution.shape / distribution.rate * u.exp(),
            log_weight: distribution.shape * (u - u.exp_m1()),
        }
    };
    let mut nodes: Vec<PrecisionNode> = ((lower / step).floor() as i32
        ..=(upper / step).ceil() as i32)
        .map(node)
        .collect();
    let log_total =
        stats::log_sum_exp(&nodes.iter().map(|node| node.log_weight).collect::<Vec<_>>());
    for node in &mut nodes {
        node.log_weight -= log_total;
    }
    nodes
}

/// Returns the rule for the reciprocal of a scale. It is wide enough for an error whose square is
/// `squared_z` times its variance at a scale of one.
fn scale_rule(mixing: &MixingDistribution, squared_z: f64) -> Vec<PrecisionNode> {
    match mixing {
        MixingDistribution::Normal => vec![UNIT_NODE],
        // The reciprocal of a Student t scale is Gamma(df / 2, rate df / 2).
        &MixingDistribution::Student { df } => gamma_rule(
            GammaDistribution {
                shape: df / 2.0,
                rate: df / 2.0,
            },
            squared_z / 2.0,
        ),
        MixingDistribution::Tabulated { table, .. } => {
            let can_explain_error = |node: &PrecisionNode| {
                node.value < 1.0 && node.value * SCALE_HEADROOM * squared_z > 1.0
            };
            table
                .quadrature_rule
                .iter()
                .filter(|node| node.log_weight > -TAIL_LOG_CUTOFF || can_explain_error(node))
                .copied()
                .collect()
        }
    }
}

/// One term of the quadrature mixture: a combination of values of the precision λ_t and the scales
/// γ_t and δ_t.
struct QuadratureTerm {
    /// The probability of this combination. It is the prior probability at first, and the posterior
    /// one once y_t has been processed.
    weight: f64,
    precision: f64,
    observation_scale: f64,
    system_scale: f64,
    /// The variance of the one-step forecast error, given this combination.
    error_variance: f64,
}

/// Returns the weighted mean of `function` over the quadrature terms.
fn expectation(terms: &[QuadratureTerm], function: impl Fn(&QuadratureTerm) -> f64) -> f64 {
    terms.iter().map(|term| term.weight * function(term)).sum()
}

/// The contribution to the signal F_t x_t of one random part of the linear state, with covariance
/// matrix P. The part is either the propagated state G x_{t−1} or the new shock.
struct SignalContribution {
    /// The vector P F_t', which is the covariance of that part with the observation.
    covariance: Vec<f64>,
    /// The variance F_t P F_t' that the part adds to the observation.
    variance: f64,
}

/// The state of the assumed-density filter after the latest period.
struct AssumedDensityFilter<'a> {
    model: &'a Dlm,
    parameters: DlmParameters<'a>,
    /// The covariance matrix W of the system shocks, row-major.
    system_covariance: Vec<f64>,
    /// W expanded to the size of the linear state, in the current period's ordering of that state.
    expanded_system_covariance: Vec<f64>,
    /// The mean of the linear state.
    mean: Vec<f64>,
    /// The covariance matrix of the linear state, row-major.
    covariance: Vec<f64>,
    /// The gamma approximation to the distribution of the precision λ_t.
    precision: GammaDistribution,
    /// The shape a_t = w a_{t−1} + 1/2 of the gamma-beta process, which determines how far the
    /// precision moves. It can differ from the shape of `precision`.
    process_shape: f64,
    /// The quadrature terms of the current period, with their posterior weights. The list is empty
    /// if the observation is missing.
    terms: Vec<QuadratureTerm>,
}

impl<'a> AssumedDensityFilter<'a> {
    fn new(model: &'a Dlm, theta: &'a [f64]) -> Self {
        let system = &model.system;
        let parameters = model.unpack(theta);
        // A constant variance is stored as the rate of a gamma distribution with shape one, which
        // is never updated.
        let constant = GammaDistribution {
            shape: 1.0,
            rate: parameters.observation_variance.unwrap_or(1.0),
        };
        let precision = model.initial_precision.unwrap_or(constant);
        Self {
            model,
            parameters,
            system_covariance: model.system_covariance(theta),
            expanded_system_covariance: vec![0.0; system.size().pow(2)],
            mean: system.m0.clone(),
            covariance: triangular::diagonal(&system.c0),
            precision,
            process_shape: precision.shape,
            terms: Vec::new(),
        }
    }

    /// Predicts the precision one period ahead by matching moments. The beta transition keeps its
    /// mean and increases its variance.
    fn predict_precision(&mut self) {
        let GammaDistribution { shape, rate } = self.precision;
        let w = self.parameters.w;
        // The precision is multiplied by an independent factor with the mean one and this variance.
        // The reciprocal of a gamma shape is the squared coefficient of variation.
        let transition_variance = (1.0 - w) / (w * (self.process_shape + 1.0));
        let predicted_shape = 1.0 / (1.0 / shape + transition_variance * (1.0 + 1.0 / shape));
        self.precision = GammaDistribution { shape, rate }.discounted(predicted_shape / shape);
        self.process_shape *= w;
    }

    /// Returns the contribution to the signal in period `t` of a part of the linear state that has
    /// this `covariance` matrix.
    fn signal_contribution(&self, covariance: &[f64], t: usize) -> SignalContribution {
        let system = &self.model.system;
        let rows = covariance.chunks_exact(system.size());
        let covariance: Vec<f64> = rows
            .map(|row| system.signal(t, (&system.regressors, t), row))
            .collect();
        SignalContribution {
            variance: system
                .signal(t, (&system.regressors, t), &covariance)
                .max(0.0),
            covariance,
        }
    }

    /// Returns every quadrature term with its prior weight, and the logarithms of those weights.
    /// The rules are wide enough to explain the one-step forecast `error`.
    ///
    /// Given a term, the error is normal with the mean zero and the variance
    /// `state.variance` + δ_t `shock.variance` + γ_t / λ_t.
    fn quadrature_terms(
        &self,
        state: &SignalContribution,
        shock: &SignalContribution,
        error: f64,
    ) -> (Vec<QuadratureTerm>, Vec<f64>) {
        let squared_error = error * error;
        let noise_variance = self.precision.rate / self.precision.shape;
        let observation_rule = scale_rule(
            &self.parameters.observation_mixing,
            squared_error / noise_variance,
        );
        let system_squared_z = if shock.variance > 0.0 {
            squared_error / shock.variance
        } else {
            0.0
        };
        let system_rule = scale_rule(&self.parameters.system_mixing, system_squared_z);
        // With heavy-tailed observation errors, one observation can lower the precision only by a
        // limited amount.
        let extra_rate = (squared_error / 2.0)
            .min(self.parameters.observation_mixing.tail_index() * noise_variance);
        let precisions = match self.model.initial_precision {
            Some(_) => gamma_rule(self.precision, extra_rate),
            None => vec![PrecisionNode {
                value: 1.0 / noise_variance,
                ..UNIT_NODE
            }],
        };
        let mut terms = Vec::new();
        let mut log_weights = Vec::new();
        for precision in precisions {
            for observation in &observation_rule {
                for system in &system_rule {
                    let noise_variance = 1.0 / (precision.value * observation.value);
                    let log_weight =
                        precision.log_weight + observation.log_weight + system.log_weight;
                    log_weights.push(log_weight);
                    terms.push(QuadratureTerm {
                        weight: log_weight.exp(),
                        precision: precision.value,
                        observation_scale: 1.0 / observation.value,
                        system_scale: 1.0 / system.value,
                        error_variance: state.variance
                            + shock.variance / system.value
                            + noise_variance,
                    });
                }
            }
        }
        (terms, log_weights)
    }

    /// Predicts period `t`, updates the filter with its observation, and returns its residual.
    fn step(&mut self, t: usize) -> Residual {
        let system = &self.model.system;
        system.advance_moments(t, &mut self.mean, &mut self.covariance);
        self.expanded_system_covariance.fill(0.0);
        system.add_shock_covariance(
            t,
            &mut self.expanded_system_covariance,
            1.0,
            &self.system_covariance,
        );
        self.terms.clear();
        self.predict_precision();
        let error = self.model.y[t] - system.signal(t, (&system.regressors, t), &self.mean);
        // Without an observation, the covariance only grows by W times the mean of δ_t.
        if error.is_nan() {
            let rule = scale_rule(&self.parameters.system_mixing, 0.0);
            let scale = bounded_mean(
                rule.iter()
                    .map(|node| (node.log_weight.exp(), 1.0 / node.value)),
            );
            add_scaled(
                &mut self.covariance,
                scale,
                &self.expanded_system_covariance,
            );
            return Residual::MISSING;
        }
        let state = self.signal_contribution(&self.covariance, t);
        let shock = self.signal_contribution(&self.expanded_system_covariance, t);
        let (mut terms, mut log_weights) = self.quadrature_terms(&state, &shock, error);
        // The weights are still the prior ones, so this is the predictive probability of the tail
        // beyond y_t, from which the probability integral transform follows.
        let tail_probability = expectation(&terms, |term| {
            normal_cdf(-error.abs() / term.error_variance.sqrt())
        });
        // By Bayes' rule, each weight is multiplied by the normal density of the error. The sum of
        // the products is the predictive density.
        for (log_weight, term) in log_weights.iter_mut().zip(&terms) {
            *log_weight -=
                (LN_2PI + term.error_variance.ln() + error * error / term.error_variance) / 2.0;
        }
        let log_predictive = stats::log_sum_exp(&log_weights);
        for (term, log_weight) in terms.iter_mut().zip(log_weights) {
            term.weight = (log_weight - log_predictive).exp();
        }
        // This is the predictive variance of y_t, for the Pearson residual. It is NaN if infinite.
        let variance = state.variance
            + shock.variance * self.parameters.system_mixing.mean()
            + self.mean_variance() * self.parameters.observation_mixing.mean();
        self.update_state(&terms, &state, &shock, error);
        if self.model.initial_precision.is_some() {
            self.update_precision(&terms);
        }
        self.terms = terms;
        let pit = if error < 0.0 {
            tail_probability
        } else {
            1.0 - tail_probability
        };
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
    fn update_state(
        &mut self,
        terms: &[QuadratureTerm],
        state: &SignalContribution,
        shock: &SignalContribution,
        error: f64,
    ) {
        let state_gain = expectation(terms, |term| 1.0 / term.error_variance);
        let shock_gain = expectation(terms, |term| term.system_scale / term.error_variance);
        add_scaled(&mut self.mean, error * state_gain, &state.covariance);
        add_scaled(&mut self.mean, error * shock_gain, &shock.covariance);

        // These are the deviations of one term's mean update from the average update, as multiples
        // of the two covariance vectors. Their spread adds to the covariance of the mixture.
        let state_deviation =
            |term: &QuadratureTerm| error * (1.0 / term.error_variance - state_gain);
        let shock_deviation =
            |term: &QuadratureTerm| error * (term.system_scale / term.error_variance - shock_gain);
        // The covariance changes by outer products of the two vectors `state.covariance` and
        // `shock.covariance`. The coefficients of those products are `state_state`, `state_shock`
        // and `shock_shock`.
        let state_state = expectation(terms, |term| state_deviation(term).powi(2)) - state_gain;
        let state_shock =
            expectation(terms, |term| state_deviation(term) * shock_deviation(term)) - shock_gain;
        // The observation bounds the shock only in the direction of the signal. In the other
        // directions the covariance grows by `mean_scale` times W.
        let mean_scale = bounded_mean(terms.iter().map(|term| (term.weight, term.system_scale)));
        let mut shock_shock = 0.0;
        if shock.variance > 0.0 {
            let remaining_scale = |term: &QuadratureTerm| {
                term.system_scale * (1.0 - term.system_scale * shock.variance / term.error_variance)
            };
            shock_shock = (expectation(terms, remaining_scale) - mean_scale) / shock.variance;
            shock_shock += expectation(terms, |term| shock_deviation(term).powi(2));
        }
        add_scaled(
            &mut self.covariance,
            mean_scale,
            &self.expanded_system_covariance,
        );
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
    fn update_precision(&mut self, terms: &[QuadratureTerm]) {
        let mean = expectation(terms, |term| term.precision);
        let relative_variance = expectation(terms, |term| (term.precision / mean - 1.0).powi(2));
        let shape = (1.0 / relative_variance).min(self.precision.shape + 0.5);
        self.precision = GammaDistribution {
            shape,
            rate: shape / mean,
        };
        self.process_shape += 0.5;
    }

    /// Returns the filtered means of the observation scale γ_t and the system scale δ_t, or their
    /// prior means if the observation is missing.
    fn mean_scales(&self) -> [f64; 2] {
        if self.terms.is_empty() {
            return [
                self.parameters.observation_mixing.mean(),
                self.parameters.system_mixing.mean(),
            ];
        }
        [
            expectation(&self.terms, |term| term.observation_scale),
            expectation(&self.terms, |term| term.system_scale),
        ]
    }

    /// Draws the variance 1 / λ_t and the scales γ_t and δ_t from their filtered distributions.
    /// `weights` holds the weights of `self.terms`.
    fn draw_variance_states(&self, weights: &[f64], rng: &mut Rng) -> [f64; 3] {
        let variance = match self.parameters.observation_variance {
            Some(variance) => variance,
            None => 1.0 / self.precision.draw(rng),
        };
        if self.model.observation_mixing.is_normal() && self.model.system_mixing.is_normal()
            || self.terms.is_empty()
        {
            return [
                variance,
                self.parameters.observation_mixing.draw(rng),
                self.parameters.system_mixing.draw(rng),
            ];
        }
        let term = &self.terms[random::categorical(rng, weights)];
        [variance, term.observation_scale, term.system_scale]
    }

    /// Returns the mean of the variance 1 / λ_t, or NaN if it is infinite.
    fn mean_variance(&self) -> f64 {
        let GammaDistribution { shape, rate } = self.precision;
        if self.model.initial_precision.is_none() {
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
    mean.min(MAX_RATIO_TO_GEOMETRIC_MEAN * mean_log.exp())
}

/// Runs the assumed-density filter at `theta`, and returns the filtered means and the one-step
/// residuals of every period.
pub fn run_filter(model: &Dlm, theta: &[f64]) -> FilterOutput {
    let mut filter = AssumedDensityFilter::new(model, theta);
    let mut output = FilterOutput {
        filtered_means: vec![0.0; model.path_length()],
        residuals: Vec::new(),
    };
    for t in 0..model.y.len() {
        output.residuals.push(filter.step(t));
        model.write_components(t, &filter.mean, &mut output.filtered_means);
        let [observation_scale, system_scale] = filter.mean_scales();
        model.write_variance_states(
            t,
            [filter.mean_variance(), observation_scale, system_scale],
            &mut output.filtered_means,
        );
    }
    output
}

/// Fills each state path in `draws` with draws from the approximate filtered distributions. The
/// draws are independent between periods and between components.
pub fn draw_filtered(model: &Dlm, theta: &[f64], rng: &mut Rng, draws: &mut [f64]) {
    let periods = model.y.len();
    let mut filter = AssumedDensityFilter::new(model, theta);
    for t in 0..periods {
        filter.step(t);
        let weights: Vec<f64> = filter.terms.iter().map(|term| term.weight).collect();
        for path in draws.chunks_mut(model.path_length()) {
            for (index, component) in model.components.iter().enumerate() {
                let sd = component
                    .variance(&model.system, t, &filter.covariance)
                    .sqrt();
                path[index * periods + t] =
                    component.value(&model.system, t, &filter.mean) + sd * random::normal(rng);
            }
            model.write_variance_states(t, filter.draw_variance_states(&weights, rng), path);
        }
    }
}
