//! One-step predictions that use nothing but the past.
//!
//! The exact filter is a mixture that grows with every period. This one keeps a normal law for the
//! linear state and a gamma law for the precision. Each period it integrates over the precision and
//! both scales by quadrature, and then matches moments: an assumed-density filter. With
//! normal shocks and a known variance it is the Kalman filter.

use super::mixing::{Abscissa, Mixing};
use super::{Dlm, Parameters};
use crate::filter::discount::GammaLaw;
use crate::models::{OneStep, Residual};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, normal_cdf};
use crate::numeric::triangular;
use tractable_core::stats::{self, add_scaled};

/// A rule leaves out the tails in which the log density has fallen this far.
const DEPTH: f64 = 12.0;
/// Nodes stand this many standard deviations of the logarithm apart, and at most `WIDEST_STEP`.
const STEP_IN_SD: f64 = 1.0;
const WIDEST_STEP: f64 = 0.8;
/// A rule with more nodes than this, as a tiny shape asks for, takes longer steps.
const MOST_NODES: f64 = 120.0;
/// The mean of a scale with two degrees of freedom or fewer is infinite. Where no observation
/// bounds it, it counts as at most this many times its geometric mean, which is 2.1 at three
/// degrees.
const MOST_SKEW: f64 = 3.0;

/// A scale that is one.
const CERTAIN: Abscissa = Abscissa {
    value: 1.0,
    log_weight: 0.0,
};
/// A tabulated rule goes on to scales this many times as large as would explain the error.
const SPARE_SCALE: f64 = 10.0;

/// The trapezoid rule in the logarithm of a gamma variable. It reaches down to where the variable
/// would be after an observation that added `extra_rate` to its rate.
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

/// The rule for one over a scale, when the error is `squared_score` variances out.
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

/// One combination of the precision and the two scales.
struct Case {
    /// Its probability: before the observation at first, and then given it.
    weight: f64,
    precision: f64,
    observation_scale: f64,
    system_scale: f64,
    /// The variance of the one-step error.
    variance: f64,
}

fn expectation(cases: &[Case], of: impl Fn(&Case) -> f64) -> f64 {
    cases.iter().map(|case| case.weight * of(case)).sum()
}

/// What one source of uncertainty about the state adds to the observation.
struct Part {
    /// Its covariance with the observation.
    covariance: Vec<f64>,
    variance: f64,
}

struct AssumedDensity<'a> {
    model: &'a Dlm,
    parameters: Parameters<'a>,
    /// W, and the same over the whole state of the present period.
    of_shocks: Vec<f64>,
    shock_covariance: Vec<f64>,
    mean: Vec<f64>,
    covariance: Vec<f64>,
    precision: GammaLaw,
    /// The a_t of the gamma-beta law, which sets how far the precision moves.
    memory: f64,
    /// Those of the present period, given its observation.
    cases: Vec<Case>,
}

impl<'a> AssumedDensity<'a> {
    fn new(model: &'a Dlm, theta: &'a [f64]) -> Self {
        let system = &model.system;
        let parameters = model.named(theta);
        // A constant variance stands as the rate of a law that never moves.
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

    /// The beta step keeps the mean of the precision and widens its law.
    fn move_precision(&mut self) {
        let GammaLaw { shape, rate } = self.precision;
        let w = self.parameters.w;
        let widening = (1.0 - w) / (w * (self.memory + 1.0));
        let moved_shape = 1.0 / (1.0 / shape + widening * (1.0 + 1.0 / shape));
        self.precision = GammaLaw { shape, rate }.discounted(moved_shape / shape);
        self.memory *= w;
    }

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

    /// Every case with its log probability, on rules that reach far enough to explain `error`.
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
        // Under heavy tails, one observation can lower the precision only so far.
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

    /// Moves on to period `t` and takes in its observation.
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

    /// In each case the update is Kalman's, with a gain that combines the two parts. The new law
    /// has the mean and the covariance of their mixture.
    fn update_state(&mut self, cases: &[Case], state: &Part, shock: &Part, error: f64) {
        let of_state = expectation(cases, |case| 1.0 / case.variance);
        let of_shock = expectation(cases, |case| case.system_scale / case.variance);
        add_scaled(&mut self.mean, error * of_state, &state.covariance);
        add_scaled(&mut self.mean, error * of_shock, &shock.covariance);

        let state_gap = |case: &Case| error * (1.0 / case.variance - of_state);
        let shock_gap = |case: &Case| error * (case.system_scale / case.variance - of_shock);
        let state_state = expectation(cases, |case| state_gap(case).powi(2)) - of_state;
        let state_shock = expectation(cases, |case| state_gap(case) * shock_gap(case)) - of_shock;
        // The observation bounds the shock along its own direction. The rest of W grows by `scale`.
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

    /// Matches the mean and the variance. One observation adds at most a half to the shape, and can
    /// take some away where it leaves open whether the state or the noise moved.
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

    /// The means of the two scales.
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

    /// A draw of the variance and the two scales. `weights` are those of the cases.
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

    /// The mean of one over the precision, or NaN where it has none.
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

/// The mean of a scale from its probabilities and values, held to [`MOST_SKEW`].
fn bounded_mean(scales: impl Iterator<Item = (f64, f64)>) -> f64 {
    let mut mean = 0.0;
    let mut mean_log = 0.0;
    for (probability, scale) in scales {
        mean += probability * scale;
        mean_log += probability * scale.ln();
    }
    mean.min(MOST_SKEW * mean_log.exp())
}

/// Each period against the periods before it, at given parameters.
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

/// Fills paths with draws from this filter's law of each state, one state at a time.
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
