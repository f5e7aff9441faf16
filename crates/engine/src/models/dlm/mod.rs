//! The dynamic linear model of Section 5 of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! The precision λ_t follows the gamma-beta law or is constant. The scales γ_t and δ_t are one, or random
//! for shocks with heavier tails.

mod assumed_density;
mod conditionals;
mod exact;
mod future;
mod mixing;
mod setup;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;

use self::mixing::Mixing;
use super::advice::Advice;
use super::kind::{Kind, OptionsType};
use super::traits::{Future, Likelihood, Method, Model, Outlook, Role, Simulation, State};
use crate::filter::compact::Compact;
use crate::filter::discount::{GammaLaw, evolve};
use crate::filter::kalman::{self, Noise};
use crate::filter::system::System;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_quantile;
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range};
use tractable_core::error::{Evaluated, Result, refuse};
use tractable_core::remark::Remark;

/// The gamma prior of degrees of freedom that Juárez and Steel (2010) propose, with a mode of ten.
const DF_SHAPE: f64 = 2.0;
const DF_RATE: f64 = 0.1;
/// A typical shock variance, as a share of a large one.
const TYPICAL_SHARE: f64 = 0.05;

/// Its entry in the list of models.
pub static KIND: Kind = Kind {
    name: "dlm",
    summary: "level, slope, seasons and drifting coefficients, with a drifting or constant variance",
    equations: "y_t = F_t x_t + noise of variance_t,  x_t = G x_{t-1} + shocks of \
                system_variance\n1 / variance_t follows the gamma-beta law with discount w",
    options: OptionsType::of::<setup::DlmOptions>(),
    showcase: r#"{"trend": "slope", "seasonal": 4}"#,
    forecast_methods: &[Method::Exact],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    advise: |_| Advice {
        keeps_levels: true,
        ..Advice::default()
    },
};

/// A part of the state that is reported.
#[derive(Clone)]
struct Element {
    name: String,
    /// The positions that belong to it, those whose sum it is, and those that receive its shocks.
    positions: Span<usize>,
    summed: Vec<usize>,
    shocked: Vec<usize>,
    /// A large variance for its shocks.
    large_shock: f64,
    /// A variance that covers the values that it could start from.
    vague_start: f64,
}

impl Element {
    /// In the `state` of period `t`.
    fn value(&self, system: &System, t: usize, state: &[f64]) -> f64 {
        self.summed.iter().map(|&i| state[system.place(i, t)]).sum()
    }

    /// Under a `covariance` of that state.
    fn variance(&self, system: &System, t: usize, covariance: &[f64]) -> f64 {
        let width = covariance.len() / system.size();
        let of_row = |&i: &usize| self.value(system, t, &covariance[system.place(i, t) * width..]);
        self.summed.iter().map(of_row).sum::<f64>().max(0.0)
    }
}

/// The parameter vector is w or the observation variance, then the system variances or their matrix, and then
/// any degrees of freedom.
#[derive(Clone)]
struct Dlm {
    y: Vec<f64>,
    system: System,
    /// The same laid out for a quicker likelihood, if it is small and its shocks are uncorrelated.
    compact: Option<Compact>,
    elements: Vec<Element>,
    /// Whether the shocks are correlated.
    full: bool,
    observation: Mixing,
    shocks: Mixing,
    /// The law of the precision before the first period, unless the variance is constant.
    start: Option<GammaLaw>,
    /// The mean square of the changes in y.
    change_variance: f64,
    /// A warning about where the season falls out of step with the clock.
    slip: Option<String>,
}

/// The parameter vector by name.
struct Parameters<'a> {
    /// One where the variance is constant.
    w: f64,
    observation_variance: Option<f64>,
    system_variances: &'a [f64],
    observation: Mixing,
    shocks: Mixing,
}

impl Dlm {
    fn named<'a>(&self, theta: &'a [f64]) -> Parameters<'a> {
        let mut end = theta.len();
        let mut filled = |mixing: &Mixing| {
            if !mixing.is_open() {
                return mixing.clone();
            }
            end -= 1;
            Mixing::Student { df: theta[end] }
        };
        let shocks = filled(&self.shocks);
        let observation = filled(&self.observation);
        Parameters {
            w: if self.start.is_some() { theta[0] } else { 1.0 },
            observation_variance: self.start.is_none().then_some(theta[0]),
            system_variances: &theta[1..end],
            observation,
            shocks,
        }
    }

    fn is_exact(&self) -> bool {
        self.start.is_none() && self.observation.is_normal() && self.shocks.is_normal()
    }

    /// The log density of the observations given all the variances.
    fn likelihood_under(&self, noise: &Noise) -> f64 {
        let quick = self
            .compact
            .as_ref()
            .and_then(|compact| compact.log_likelihood(&self.y, noise));
        quick.unwrap_or_else(|| self.system.log_likelihood(&self.y, noise))
    }

    /// The elements that are not static.
    fn moving(&self) -> impl Iterator<Item = &Element> {
        self.elements
            .iter()
            .filter(|element| !element.shocked.is_empty())
    }

    /// W, row by row.
    fn covariance(&self, theta: &[f64]) -> Vec<f64> {
        let variances = self.named(theta).system_variances;
        if self.full {
            return triangular::unpacked(variances, self.system.shocked.len());
        }
        let each = self
            .moving()
            .zip(variances)
            .flat_map(|(element, &variance)| element.shocked.iter().map(move |_| variance));
        triangular::diagonal(&each.collect::<Vec<_>>())
    }

    /// The lower Cholesky factor of W.
    fn root(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        triangular::cholesky(self.covariance(theta), self.system.shocked.len())
    }

    /// Shows the linear state of each period to `watch`, and returns the last.
    fn replay(
        &self,
        first: &[f64],
        shocks: &[f64],
        mut watch: impl FnMut(usize, &[f64]),
    ) -> Vec<f64> {
        let mut state = first.to_vec();
        for (t, shocks) in shocks.chunks_exact(self.system.shocked.len()).enumerate() {
            self.system.step(t, &mut state, shocks);
            watch(t, &state);
        }
        state
    }

    /// Puts the elements of the `state` of period `t` in their places in a path.
    fn write_elements(&self, t: usize, state: &[f64], path: &mut [f64]) {
        for (number, element) in self.elements.iter().enumerate() {
            path[number * self.y.len() + t] = element.value(&self.system, t, state);
        }
    }

    /// Puts the other states of that period after them: the variance, and each scale that is random.
    fn write_others(
        &self,
        t: usize,
        [variance, of_observation, of_shocks]: [f64; 3],
        path: &mut [f64],
    ) {
        let others = [
            Some(variance),
            (!self.observation.is_normal()).then_some(of_observation),
            (!self.shocks.is_normal()).then_some(of_shocks),
        ];
        for (number, value) in (self.elements.len()..).zip(others.into_iter().flatten()) {
            path[number * self.y.len() + t] = value;
        }
    }

    fn path_length(&self) -> usize {
        let scales = [&self.observation, &self.shocks]
            .into_iter()
            .filter(|mixing| !mixing.is_normal());
        (self.elements.len() + 1 + scales.count()) * self.y.len()
    }
}

/// The model running forwards from a known state.
#[derive(Clone)]
struct Walker<'a> {
    model: &'a Dlm,
    w: f64,
    /// Of the observations and of the state.
    mixings: [Mixing; 2],
    root: Vec<f64>,
    state: Vec<f64>,
    shocks: Vec<f64>,
    precision: f64,
    /// The filtered shape of the precision.
    shape: f64,
    /// The variance and the two scales of the last period.
    others: [f64; 3],
}

impl<'a> Walker<'a> {
    fn new(
        model: &'a Dlm,
        theta: &[f64],
        state: Vec<f64>,
        precision: f64,
        shape: f64,
    ) -> Evaluated<Self> {
        let parameters = model.named(theta);
        Ok(Self {
            model,
            w: parameters.w,
            root: model.root(theta)?,
            state,
            shocks: vec![0.0; model.system.shocked.len()],
            precision: parameters
                .observation_variance
                .map_or(precision, f64::recip),
            mixings: [parameters.observation, parameters.shocks],
            shape,
            others: [0.0; 3],
        })
    }

    /// The observation of period `t` of the regressors `x`, counted from the walker's first.
    fn next(&mut self, x: &[Vec<f64>], t: usize, rng: &mut Rng) -> f64 {
        let system = &self.model.system;
        let [observation, shocks] = &self.mixings;
        let of_shocks = shocks.draw(rng);
        kalman::draw_shocks(&self.root, of_shocks, &mut self.shocks, rng);
        system.step(t, &mut self.state, &self.shocks);
        if self.model.start.is_some() {
            self.precision = evolve(self.precision, self.shape, self.w, rng);
            self.shape = self.w * self.shape + 0.5;
        }
        let noise = random::normal(rng);
        let of_observation = observation.draw(rng);
        self.others = [1.0 / self.precision, of_observation, of_shocks];
        system.signal(t, (x, t), &self.state) + noise * (of_observation / self.precision).sqrt()
    }
}

impl Model for Dlm {
    fn parameters(&self) -> Vec<Parameter> {
        let wishart = Prior::InverseWishart {
            df: self.moving().count() as f64 + 2.0,
            scales: self
                .moving()
                .map(|element| TYPICAL_SHARE * element.large_shock)
                .collect(),
        };
        let mut variances = Vec::new();
        for Element {
            name, large_shock, ..
        } in self.moving()
        {
            // A half-normal prior on the standard deviation, which lets a state be constant.
            let prior = if self.full {
                wishart.clone()
            } else {
                Prior::gamma(0.5, 0.5 / large_shock)
            };
            variances.push(Parameter::new(
                format!("system_variance[{name}]"),
                Range::NON_NEGATIVE,
                prior,
                &[TYPICAL_SHARE * large_shock],
            ));
        }
        if self.full {
            let labels: Vec<String> = self.moving().map(|element| element.name.clone()).collect();
            variances = Parameter::covariance("system_variance", &labels, &variances, &wishart);
        }
        let first = if self.start.is_some() {
            Parameter::new(
                "w",
                Range::UNIT.with_high(),
                Prior::beta(20.0, 1.5),
                &[0.95],
            )
        } else {
            // Without any shocks to the state, the variance would be half that of the changes.
            let prior = Prior::gamma(0.5, 0.5 / self.change_variance);
            Parameter::new(
                "observation_variance",
                Range::POSITIVE,
                prior,
                &[self.change_variance / 4.0],
            )
        };
        let mut parameters = [vec![first], variances].concat();
        for (name, mixing) in [
            ("observation_df", &self.observation),
            ("system_df", &self.shocks),
        ] {
            if mixing.is_open() {
                parameters.push(Parameter::new(
                    name,
                    Range::above(1.0),
                    Prior::gamma(DF_SHAPE, DF_RATE),
                    &[1.0 / DF_RATE],
                ));
            }
        }
        parameters
    }

    fn states(&self) -> Vec<State> {
        let mut states = Vec::new();
        for element in &self.elements {
            let follows_y = element.name == "level" && self.system.x.is_empty();
            let is_quoted = element.positions.start >= self.system.seasons.end;
            states.push(State {
                is_quoted,
                ..State::new(
                    &element.name,
                    if follows_y { Role::Signal } else { Role::Plain },
                )
            });
        }
        states.push(match self.start {
            Some(_) => State {
                is_quoted: true,
                ..State::new("variance", Role::Variance)
            },
            None => State::new("variance", Role::Copy),
        });
        for (name, mixing) in [
            ("observation_scale", &self.observation),
            ("system_scale", &self.shocks),
        ] {
            if !mixing.is_normal() {
                states.push(State::new(name, Role::Scale));
            }
        }
        states
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        if self.is_exact() {
            Likelihood::Exact(self)
        } else {
            Likelihood::Blocked(self)
        }
    }

    fn remarks(&self) -> Vec<Remark> {
        self.slip.iter().cloned().map(Remark::Warning).collect()
    }

    /// The latent variables twice, the filter's steps, and the moments by which chains are
    /// compared, which a checkpoint also holds as text.
    fn smoother_bytes(&self) -> usize {
        (2 * self.system.size() + 40 * (self.elements.len() + 2)) * size_of::<f64>()
    }

    fn outlook<'a>(
        &'a self,
        theta: &[f64],
        carried: &[f64],
        future: &'a Future,
    ) -> Result<Outlook<'a>> {
        if self.is_exact() {
            return Ok(self.exact_outlook(theta, future)?);
        }
        let Parameters {
            w,
            observation,
            shocks,
            ..
        } = self.named(theta);
        let size = self.system.size();
        if carried.len() != size + 1 {
            refuse!(
                "the run holds no final states for this model, so it is damaged. Run it again \
                 with --force"
            );
        }
        let mut shape = self.start.map_or(f64::INFINITY, |start| start.shape);
        for y in &self.y {
            shape = w * shape + if y.is_nan() { 0.0 } else { 0.5 };
        }
        let walker = Walker::new(self, theta, carried[..size].to_vec(), carried[size], shape)?;
        let mut tail_index = Vec::new();
        let mut least = observation.tail_index().min(shocks.tail_index());
        for _ in 0..future.horizon {
            least = least.min(2.0 * w * shape);
            tail_index.push(least);
            shape = w * shape + 0.5;
        }
        Ok(Outlook {
            laws: Vec::new(),
            path: future::paths(walker, &future.x),
            importance_sampler: None,
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        if self.is_exact() {
            let scores: Vec<f64> = shares.iter().map(|&share| normal_quantile(share)).collect();
            return self.write_filtered(theta, &scores, draws);
        }
        assumed_density::draw_filtered(self, theta, rng, draws);
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let system = &self.system;
        let periods = self.y.len();
        let first = system
            .m0
            .iter()
            .zip(&system.c0)
            .map(|(mean, variance)| mean + variance.sqrt() * random::normal(rng))
            .collect();
        let precision = self.start.map_or(f64::NAN, |start| start.draw(rng));
        let shape = self.start.map_or(f64::INFINITY, |start| start.shape);
        let mut walker = Walker::new(self, theta, first, precision, shape)?;
        let mut states = vec![0.0; self.path_length()];
        let mut y = Vec::with_capacity(periods);
        for t in 0..periods {
            y.push(walker.next(&system.x, t, rng));
            self.write_elements(t, &walker.state, &mut states);
            self.write_others(t, walker.others, &mut states);
        }
        Ok(Simulation { y: vec![y], states })
    }
}
