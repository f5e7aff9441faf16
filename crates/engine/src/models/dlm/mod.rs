//! The dynamic linear model of Section 5 of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t)                            observation equation
//! x_t = G x_{t-1} + N(0, δ_t W),   x_0 ~ N(m0, diag(c0))     system equation
//! λ_t = λ_{t-1} Beta(w a_{t-1}, (1 - w) a_{t-1}) / w,   λ_0 ~ Gamma(a0, rate b0)
//! a_t = w a_{t-1} + 1/2
//! ```
//!
//! The *linear state* x_t stacks a trend, a season and regression coefficients, and F_t x_t is the
//! *signal*. (In the code, `x` holds the regressors, which are entries of F_t.) The observation
//! precision λ_t follows the gamma-beta process above, with the discount factor w, or is constant.
//! A missing observation adds nothing to a_t. The *observation scale* γ_t and the *system scale*
//! δ_t are one for normal errors, and are independent random variables for errors with heavier
//! tails.
//!
//! With a constant precision and normal errors, the Kalman filter gives the exact likelihood
//! (`gaussian.rs`). Otherwise the model is sampled by block Gibbs (`block_gibbs.rs`), and its
//! residuals come from an approximate filter (`assumed_density.rs`).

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

/// The shape of the gamma prior on Student t degrees of freedom that Juárez and Steel (2010)
/// propose. The prior's mode is ten.
const DF_SHAPE: f64 = 2.0;
/// The rate of the gamma prior on Student t degrees of freedom.
const DF_RATE: f64 = 0.1;
/// A typical system variance, as a fraction of `StateComponent::large_shock_variance`. It sets the
/// starting values and the scales of the inverse Wishart prior.
const TYPICAL_SHARE: f64 = 0.05;

/// The entry of the dynamic linear model in the list of kinds.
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

/// One reported component of the linear state: the level, the slope, the season, a regression
/// coefficient, or one state of a user's own F and G.
#[derive(Clone)]
struct Element {
    name: String,
    /// The positions in the linear state that belong to this component.
    positions: Span<usize>,
    /// The positions whose sum is the component's reported value.
    summed: Vec<usize>,
    /// The positions that receive the component's shocks. A static coefficient has none.
    shocked: Vec<usize>,
    /// A shock variance that would be large for these data. It sets the scale of the default prior
    /// on the component's system variance.
    large_shock: f64,
    /// A variance that covers the component's plausible initial values. The default of `c0` is a
    /// multiple of it.
    vague_start: f64,
}

impl Element {
    /// Returns the component's value, given the linear `state` of period `t`.
    fn value(&self, system: &System, t: usize, state: &[f64]) -> f64 {
        self.summed.iter().map(|&i| state[system.place(i, t)]).sum()
    }

    /// Returns the variance of the component's value, given the row-major `covariance` of the
    /// linear state of period `t`. The rows may be padded.
    fn variance(&self, system: &System, t: usize, covariance: &[f64]) -> f64 {
        let width = covariance.len() / system.size();
        let of_row = |&i: &usize| self.value(system, t, &covariance[system.place(i, t) * width..]);
        self.summed.iter().map(of_row).sum::<f64>().max(0.0)
    }
}

/// A dynamic linear model with its data.
///
/// The parameter vector holds w or the constant observation variance, then the system variances or
/// the lower triangle of W, and then any estimated degrees of freedom.
#[derive(Clone)]
struct Dlm {
    /// The observations, with NaN for a missing one.
    y: Vec<f64>,
    /// The matrices F_t and G, and the distribution of the initial state.
    system: System,
    /// The same system in a layout that gives the likelihood faster. It exists only if the state is
    /// small and W is diagonal.
    compact: Option<Compact>,
    elements: Vec<Element>,
    /// Whether W is a full covariance matrix, and not a diagonal one.
    full: bool,
    /// The distribution of the observation scale γ_t.
    observation: Mixing,
    /// The distribution of the system scale δ_t.
    shocks: Mixing,
    /// The distribution of the precision λ_0 before the first period, or `None` if the variance is
    /// constant.
    start: Option<GammaLaw>,
    /// The mean square of the first differences of y, which sets the scale of the default priors.
    change_variance: f64,
    /// A warning for the user if the seasonal cycle, which counts rows, falls out of step with the
    /// dates.
    slip: Option<String>,
}

/// The parameter vector, unpacked into named parts.
struct Parameters<'a> {
    /// The discount factor of the precision. It is one if the variance is constant.
    w: f64,
    /// The observation variance, if it is constant.
    observation_variance: Option<f64>,
    /// The system variance of each stochastic component, or the packed lower triangle of a full W.
    system_variances: &'a [f64],
    /// The distribution of the observation scale γ_t, with any estimated degrees of freedom filled
    /// in.
    observation: Mixing,
    /// The distribution of the system scale δ_t, with any estimated degrees of freedom filled in.
    shocks: Mixing,
}

impl Dlm {
    /// Splits `theta` into its named parts.
    fn named<'a>(&self, theta: &'a [f64]) -> Parameters<'a> {
        let mut end = theta.len();
        // Estimated degrees of freedom are taken from the end of `theta`, those of the system
        // first.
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

    /// Returns whether the model is linear and Gaussian, so that the Kalman filter gives its exact
    /// likelihood.
    fn is_exact(&self) -> bool {
        self.start.is_none() && self.observation.is_normal() && self.shocks.is_normal()
    }

    /// Returns the log density of the observations given all the variances in `noise`, by the
    /// Kalman filter.
    fn likelihood_under(&self, noise: &Noise) -> f64 {
        let quick = self
            .compact
            .as_ref()
            .and_then(|compact| compact.log_likelihood(&self.y, noise));
        quick.unwrap_or_else(|| self.system.log_likelihood(&self.y, noise))
    }

    /// Returns the components that receive shocks, which are all but the static coefficients.
    fn moving(&self) -> impl Iterator<Item = &Element> {
        self.elements
            .iter()
            .filter(|element| !element.shocked.is_empty())
    }

    /// Returns the covariance matrix W of the system shocks, row-major, with one row for each
    /// position that receives a shock.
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

    /// Returns the lower Cholesky factor of W.
    fn root(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        triangular::cholesky(self.covariance(theta), self.system.shocked.len())
    }

    /// Rebuilds the linear state of every period from the `initial_state` and the `shocks`, which
    /// are laid out period by period.
    ///
    /// Calls `visit` with each period and its state, and returns the last state.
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

    /// Writes the value of each component in period `t` into the state `path`, given that period's
    /// linear `state`.
    fn write_elements(&self, t: usize, state: &[f64], path: &mut [f64]) {
        for (number, element) in self.elements.iter().enumerate() {
            path[number * self.y.len() + t] = element.value(&self.system, t, state);
        }
    }

    /// Writes the variance states of period `t` into the state `path`, after the components. They
    /// are the variance 1 / λ_t, and each of the scales γ_t and δ_t that is random.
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

    /// Returns the length of a state path, which is the number of reported states times the number
    /// of periods.
    fn path_length(&self) -> usize {
        let scales = [&self.observation, &self.shocks]
            .into_iter()
            .filter(|mixing| !mixing.is_normal());
        (self.elements.len() + 1 + scales.count()) * self.y.len()
    }
}

/// Simulates the model forwards from a known linear state and precision.
#[derive(Clone)]
struct Walker<'a> {
    model: &'a Dlm,
    /// The discount factor of the precision.
    w: f64,
    /// The distributions of the observation scale γ_t and of the system scale δ_t.
    mixings: [Mixing; 2],
    /// The lower Cholesky factor of W.
    root: Vec<f64>,
    /// The current linear state x_t.
    state: Vec<f64>,
    /// A buffer for the system shocks of one period.
    shocks: Vec<f64>,
    /// The current observation precision λ_t.
    precision: f64,
    /// The shape a_t of the gamma-beta process, which determines how far the precision moves.
    shape: f64,
    /// The variance 1 / λ_t, the observation scale γ_t and the system scale δ_t of the latest
    /// period.
    others: [f64; 3],
}

impl<'a> Walker<'a> {
    /// Creates a simulator that starts from this linear `state`, `precision` and gamma-beta
    /// `shape`. The last two are ignored if the variance is constant.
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

    /// Advances the states into period `t`, and returns a draw of its observation. `t` counts from
    /// the first simulated period, and indexes the columns of regressors `x`.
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
            // This gamma prior on the variance is a half-normal prior on the standard deviation,
            // which allows a component to be nearly constant.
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
            // Without any shocks to the state, the observation variance would be half the variance
            // of the changes in y.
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

    /// The estimate covers two copies of the latent variables, the filter's output for each period,
    /// and the moments by which chains are compared, which a checkpoint also holds as text.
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
        // The shape a_T at the forecast origin depends only on which observations are missing.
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
