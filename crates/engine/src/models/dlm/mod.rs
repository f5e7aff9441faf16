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
mod block_gibbs;
mod forecast;
mod gaussian;
mod scale_mixture;
mod sequential_importance;
mod setup;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;

use tractable_core::error::{Evaluated, Result, refuse};
use tractable_core::remark::Remark;

use self::scale_mixture::MixingDistribution;
use super::recommendation::{DataProfile, Recommendation};
use super::{
    ForecastMethod, ForecastPeriods, Kind, Likelihood, Model, OptionsType, PredictiveDistribution,
    SimulatedData, State, StateRole,
};
use crate::filter::compact_kalman::CompactKalmanFilter;
use crate::filter::discount::{GammaDistribution, draw_next_level};
use crate::filter::kalman::{self, NoiseVariances};
use crate::filter::state_space::StateSpaceSystem;
use crate::models::Capabilities;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_quantile;
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range};

/// The shape of the gamma prior on Student t degrees of freedom that Juárez and Steel (2010)
/// propose. The prior's mode is ten.
const DF_PRIOR_SHAPE: f64 = 2.0;
/// The rate of the gamma prior on Student t degrees of freedom.
const DF_PRIOR_RATE: f64 = 0.1;
/// A typical system variance, as a fraction of `StateComponent::large_shock_variance`. It sets the
/// starting values and the scales of the inverse Wishart prior.
const TYPICAL_VARIANCE_FRACTION: f64 = 0.05;

/// The entry of the dynamic linear model in the list of kinds.
pub static KIND: Kind = Kind {
    name: "dlm",
    summary: "a dynamic linear model with level, slope, seasons and drifting coefficients, and a \
              drifting or constant variance",
    equations: "y_t = F_t x_t + noise with variance variance_t\n\
                x_t = G x_{t-1} + shocks with variance system_variance\n\
                If the variance drifts, 1 / variance_t is a gamma-beta process with discount \
                factor w",
    options: OptionsType::of::<setup::DlmOptions>(),
    example_options: r#"{"trend": "slope", "seasonal": 4}"#,
    forecast_methods: &[ForecastMethod::Exact],
    data_dependent_options: &[],
    capabilities: Capabilities::REGRESSION,
    recommend,
};

/// Recommends that a series be modelled in levels, with a slope if it trends.
fn recommend(profile: &DataProfile) -> Recommendation {
    let mut recommendation = Recommendation::default();
    if profile.is_trending {
        recommendation =
            Recommendation::option("trend", "slope", "the series rises in most periods");
    }
    Recommendation {
        keeps_levels: true,
        ..recommendation
    }
}

/// One reported component of the linear state: the level, the slope, the season, a regression
/// coefficient, or one state of a user's own F and G.
#[derive(Clone)]
struct StateComponent {
    name: String,
    /// The positions in the linear state that belong to this component.
    positions: Span<usize>,
    /// The positions whose sum is the component's reported value.
    summed_positions: Vec<usize>,
    /// The positions that receive the component's shocks. A static coefficient has none.
    shocked_positions: Vec<usize>,
    /// A shock variance that would be large for these data. It sets the scale of the default prior
    /// on the component's system variance.
    large_shock_variance: f64,
    /// A variance that covers the component's plausible initial values. The default of `c0` is a
    /// multiple of it.
    diffuse_variance: f64,
}

impl StateComponent {
    /// Returns the component's value, given the linear `state` of period `t`. Seasonal effects are
    /// stored in a circular buffer, so the position of the newest depends on `t`.
    fn value(&self, system: &StateSpaceSystem, t: usize, state: &[f64]) -> f64 {
        self.summed_positions
            .iter()
            .map(|&i| state[system.position_in_period(i, t)])
            .sum()
    }

    /// Returns the variance of the component's value, given the row-major `covariance` of the
    /// linear state of period `t`. The rows may be padded.
    fn variance(&self, system: &StateSpaceSystem, t: usize, covariance: &[f64]) -> f64 {
        let width = covariance.len() / system.size();
        let row_sum = |&i: &usize| {
            self.value(
                system,
                t,
                &covariance[system.position_in_period(i, t) * width..],
            )
        };
        self.summed_positions
            .iter()
            .map(row_sum)
            .sum::<f64>()
            .max(0.0)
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
    system: StateSpaceSystem,
    /// The same system in a layout that gives the likelihood faster. It exists only if the state is
    /// small and W is diagonal.
    compact_system: Option<CompactKalmanFilter>,
    components: Vec<StateComponent>,
    /// Whether W is a full covariance matrix, and not a diagonal one.
    has_full_covariance: bool,
    /// The distribution of the observation scale γ_t.
    observation_mixing: MixingDistribution,
    /// The distribution of the system scale δ_t.
    system_mixing: MixingDistribution,
    /// The distribution of the precision λ_0 before the first period, or `None` if the variance is
    /// constant.
    initial_precision: Option<GammaDistribution>,
    /// The mean square of the first differences of y, which sets the scale of the default priors.
    change_variance: f64,
    /// A warning for the user if the seasonal cycle, which counts rows, falls out of step with the
    /// dates.
    season_warning: Option<String>,
}

/// The parameter vector, unpacked into named parts.
struct DlmParameters<'a> {
    /// The discount factor of the precision. It is one if the variance is constant.
    w: f64,
    /// The observation variance, if it is constant.
    observation_variance: Option<f64>,
    /// The system variance of each stochastic component, or the packed lower triangle of a full W.
    system_variances: &'a [f64],
    /// The distribution of the observation scale γ_t, with any estimated degrees of freedom filled
    /// in.
    observation_mixing: MixingDistribution,
    /// The distribution of the system scale δ_t, with any estimated degrees of freedom filled in.
    system_mixing: MixingDistribution,
}

impl Dlm {
    /// Splits `theta` into its named parts.
    fn unpack<'a>(&self, theta: &'a [f64]) -> DlmParameters<'a> {
        let mut end = theta.len();
        // Estimated degrees of freedom are taken from the end of `theta`, those of the system
        // first.
        let mut with_estimated_df = |mixing: &MixingDistribution| {
            if !mixing.has_estimated_df() {
                return mixing.clone();
            }
            end -= 1;
            MixingDistribution::Student { df: theta[end] }
        };
        let system_mixing = with_estimated_df(&self.system_mixing);
        let observation_mixing = with_estimated_df(&self.observation_mixing);
        DlmParameters {
            w: if self.initial_precision.is_some() {
                theta[0]
            } else {
                1.0
            },
            observation_variance: self.initial_precision.is_none().then_some(theta[0]),
            system_variances: &theta[1..end],
            observation_mixing,
            system_mixing,
        }
    }

    /// Returns whether the model is linear and Gaussian, so that the Kalman filter gives its exact
    /// likelihood.
    fn is_gaussian(&self) -> bool {
        self.initial_precision.is_none()
            && self.observation_mixing.is_normal()
            && self.system_mixing.is_normal()
    }

    /// Returns the log density of the observations given all the variances in `noise`, by the
    /// Kalman filter.
    fn kalman_log_likelihood(&self, noise: &NoiseVariances) -> f64 {
        let from_compact = self
            .compact_system
            .as_ref()
            .and_then(|compact| compact.log_likelihood(&self.y, noise));
        from_compact.unwrap_or_else(|| self.system.log_likelihood(&self.y, noise))
    }

    /// Returns the shape a_t of the gamma-beta process after the first `periods` periods, which
    /// depends only on which observations are missing. A constant variance counts as an infinite
    /// shape.
    fn process_shape(&self, w: f64, periods: usize) -> f64 {
        let Some(GammaDistribution { mut shape, .. }) = self.initial_precision else {
            return f64::INFINITY;
        };
        for y in &self.y[..periods] {
            shape = w * shape + if y.is_nan() { 0.0 } else { 0.5 };
        }
        shape
    }

    /// Returns the components that receive shocks, which are all but the static coefficients.
    fn stochastic_components(&self) -> impl Iterator<Item = &StateComponent> {
        self.components
            .iter()
            .filter(|component| !component.shocked_positions.is_empty())
    }

    /// Returns the covariance matrix W of the system shocks, row-major, with one row for each
    /// position that receives a shock.
    fn system_covariance(&self, theta: &[f64]) -> Vec<f64> {
        let variances = self.unpack(theta).system_variances;
        if self.has_full_covariance {
            return triangular::unpack_symmetric(variances, self.system.shock_positions.len());
        }
        let diagonal_entries =
            self.stochastic_components()
                .zip(variances)
                .flat_map(|(component, &variance)| {
                    component.shocked_positions.iter().map(move |_| variance)
                });
        triangular::diagonal(&diagonal_entries.collect::<Vec<_>>())
    }

    /// Returns the lower Cholesky factor of W.
    fn system_cholesky(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        triangular::cholesky(
            self.system_covariance(theta),
            self.system.shock_positions.len(),
        )
    }

    /// Rebuilds the linear state of every period from the `initial_state` and the `shocks`, which
    /// are laid out period by period.
    ///
    /// Calls `visit` with each period and its state, and returns the last state.
    fn propagate_state(
        &self,
        initial_state: &[f64],
        shocks: &[f64],
        mut visit: impl FnMut(usize, &[f64]),
    ) -> Vec<f64> {
        let mut state = initial_state.to_vec();
        for (t, shocks) in shocks
            .chunks_exact(self.system.shock_positions.len())
            .enumerate()
        {
            self.system.step(t, &mut state, shocks);
            visit(t, &state);
        }
        state
    }

    /// Writes the value of each component in period `t` into the state `path`, given that period's
    /// linear `state`.
    fn write_components(&self, t: usize, state: &[f64], path: &mut [f64]) {
        for (index, component) in self.components.iter().enumerate() {
            path[index * self.y.len() + t] = component.value(&self.system, t, state);
        }
    }

    /// Writes the variance states of period `t` into the state `path`, after the components. They
    /// are the variance 1 / λ_t, and each of the scales γ_t and δ_t that is random.
    fn write_variance_states(
        &self,
        t: usize,
        [variance, observation_scale, system_scale]: [f64; 3],
        path: &mut [f64],
    ) {
        let variance_states = [
            Some(variance),
            (!self.observation_mixing.is_normal()).then_some(observation_scale),
            (!self.system_mixing.is_normal()).then_some(system_scale),
        ];
        for (index, value) in (self.components.len()..).zip(variance_states.into_iter().flatten()) {
            path[index * self.y.len() + t] = value;
        }
    }

    /// Returns the length of a state path, which is the number of reported states times the number
    /// of periods.
    fn path_length(&self) -> usize {
        let scales = [&self.observation_mixing, &self.system_mixing]
            .into_iter()
            .filter(|mixing| !mixing.is_normal());
        (self.components.len() + 1 + scales.count()) * self.y.len()
    }

    /// Draws each period's states given the data up to it, for `Smoother` and `BlockGibbs` alike.
    fn draw_filtered_states(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        if self.is_gaussian() {
            let normal_quantiles: Vec<f64> = uniforms
                .iter()
                .map(|&uniform| normal_quantile(uniform))
                .collect();
            return self.write_filtered_quantiles(theta, &normal_quantiles, draws);
        }
        assumed_density::draw_filtered(self, theta, rng, draws);
        Ok(())
    }
}

/// Simulates the model forwards from a known linear state and precision.
#[derive(Clone)]
struct DlmSimulator<'a> {
    model: &'a Dlm,
    /// The discount factor of the precision.
    w: f64,
    /// The distributions of the observation scale γ_t and of the system scale δ_t.
    mixings: [MixingDistribution; 2],
    /// The lower Cholesky factor of W.
    system_cholesky: Vec<f64>,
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
    variance_states: [f64; 3],
}

impl<'a> DlmSimulator<'a> {
    /// Creates a simulator that starts from this linear `state`, `precision` and gamma-beta
    /// `shape`. The last two are ignored if the variance is constant.
    fn new(
        model: &'a Dlm,
        theta: &[f64],
        state: Vec<f64>,
        precision: f64,
        shape: f64,
    ) -> Evaluated<Self> {
        let parameters = model.unpack(theta);
        Ok(Self {
            model,
            w: parameters.w,
            system_cholesky: model.system_cholesky(theta)?,
            state,
            shocks: vec![0.0; model.system.shock_positions.len()],
            precision: parameters
                .observation_variance
                .map_or(precision, f64::recip),
            mixings: [parameters.observation_mixing, parameters.system_mixing],
            shape,
            variance_states: [0.0; 3],
        })
    }

    /// Advances the states into period `t`, and returns a draw of its observation. `t` counts from
    /// the first simulated period, and indexes the columns of regressors `x`. The initial state
    /// must therefore have its seasonal effects newest first.
    fn step(&mut self, x: &[Vec<f64>], t: usize, rng: &mut Rng) -> f64 {
        let system = &self.model.system;
        let [observation_mixing, system_mixing] = &self.mixings;
        let system_scale = system_mixing.draw(rng);
        kalman::draw_shocks(&self.system_cholesky, system_scale, &mut self.shocks, rng);
        system.step(t, &mut self.state, &self.shocks);
        if self.model.initial_precision.is_some() {
            self.precision = draw_next_level(self.precision, self.shape, self.w, rng);
            self.shape = self.w * self.shape + 0.5;
        }
        let noise = random::normal(rng);
        let observation_scale = observation_mixing.draw(rng);
        self.variance_states = [1.0 / self.precision, observation_scale, system_scale];
        system.signal(t, (x, t), &self.state) + noise * (observation_scale / self.precision).sqrt()
    }
}

impl Model for Dlm {
    fn parameters(&self) -> Vec<Parameter> {
        // With p + 2 degrees of freedom for p components, the prior mean of W is the scale matrix.
        let inverse_wishart = Prior::InverseWishart {
            df: self.stochastic_components().count() as f64 + 2.0,
            scales: self
                .stochastic_components()
                .map(|component| TYPICAL_VARIANCE_FRACTION * component.large_shock_variance)
                .collect(),
        };
        let mut variances = Vec::new();
        for StateComponent {
            name,
            large_shock_variance,
            ..
        } in self.stochastic_components()
        {
            // This gamma prior on the variance is a half-normal prior on the standard deviation,
            // which allows a component to be nearly constant.
            let prior = if self.has_full_covariance {
                inverse_wishart.clone()
            } else {
                Prior::gamma(0.5, 0.5 / large_shock_variance)
            };
            variances.push(
                Parameter::new(
                    format!("system_variance[{name}]"),
                    Range::NON_NEGATIVE,
                    prior,
                    &[TYPICAL_VARIANCE_FRACTION * large_shock_variance],
                )
                .with_meaning("variance of the shocks to this state: 0 is constant"),
            );
        }
        if self.has_full_covariance {
            let labels: Vec<String> = self
                .stochastic_components()
                .map(|component| component.name.clone())
                .collect();
            variances = Parameter::covariance_entries(
                "system_variance",
                &labels,
                &variances,
                &inverse_wishart,
            );
        }
        let variance_parameter = if self.initial_precision.is_some() {
            Parameter::new(
                "w",
                Range::UNIT_INTERVAL.including_high(),
                Prior::beta(20.0, 1.5),
                &[0.95],
            )
            .with_meaning("weight that the past keeps in the error variance")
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
            .with_meaning("variance of the observation errors")
        };
        let mut parameters = [vec![variance_parameter], variances].concat();
        for (name, mixing) in [
            ("observation_df", &self.observation_mixing),
            ("system_df", &self.system_mixing),
        ] {
            if mixing.has_estimated_df() {
                parameters.push(
                    Parameter::new(
                        name,
                        Range::above(1.0),
                        Prior::gamma(DF_PRIOR_SHAPE, DF_PRIOR_RATE),
                        &[1.0 / DF_PRIOR_RATE],
                    )
                    .with_meaning("degrees of freedom: fewer mean heavier tails"),
                );
            }
        }
        parameters
    }

    fn states(&self) -> Vec<State> {
        let mut states = Vec::new();
        for component in &self.components {
            let is_signal = component.name == "level" && self.system.regressors.is_empty();
            // The components after the trend and the season are the regression coefficients.
            let replaces_parameter =
                component.positions.start >= self.system.seasonal_positions.end;
            states.push(State {
                replaces_parameter,
                ..State::new(
                    &component.name,
                    if is_signal {
                        StateRole::Signal
                    } else {
                        StateRole::Plain
                    },
                )
            });
        }
        states.push(match self.initial_precision {
            Some(_) => State {
                replaces_parameter: true,
                ..State::new("variance", StateRole::Variance)
            },
            None => State::new("variance", StateRole::Duplicate),
        });
        for (name, mixing) in [
            ("observation_scale", &self.observation_mixing),
            ("system_scale", &self.system_mixing),
        ] {
            if !mixing.is_normal() {
                states.push(State::new(name, StateRole::ShockScale));
            }
        }
        states
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        if self.is_gaussian() {
            Likelihood::Exact(self)
        } else {
            Likelihood::BlockGibbs(self)
        }
    }

    fn remarks(&self) -> Vec<Remark> {
        self.season_warning
            .iter()
            .cloned()
            .map(Remark::Warning)
            .collect()
    }

    /// The filter keeps a gain and a disturbance for each entry of the state, and four scalars.
    fn filter_dimension(&self) -> usize {
        2 * self.system.size() + 4
    }

    fn predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        terminal_state: &[f64],
        future: &'a ForecastPeriods,
    ) -> Result<PredictiveDistribution<'a>> {
        if self.is_gaussian() {
            return Ok(self.gaussian_predictive_distribution(theta, future)?);
        }
        let DlmParameters {
            w,
            observation_mixing,
            system_mixing,
            ..
        } = self.unpack(theta);
        let size = self.system.size();
        // The terminal state is one posterior draw of the last linear state, followed by the last
        // precision.
        if terminal_state.len() != size + 1 {
            refuse!(
                "the run holds no final states for this model, so it is damaged. Run it again \
                 with --force"
            );
        }
        let mut shape = self.process_shape(w, self.y.len());
        let simulator = DlmSimulator::new(
            self,
            theta,
            terminal_state[..size].to_vec(),
            terminal_state[size],
            shape,
        )?;
        // The beta shock to the precision leaves y with finite moments only below the order
        // 2 w a_{t−1}. Every later precision contains that shock, so the index is a running
        // minimum.
        let mut tail_index = Vec::new();
        let mut min_tail_index = observation_mixing
            .tail_index()
            .min(system_mixing.tail_index());
        for _ in 0..future.horizon {
            min_tail_index = min_tail_index.min(2.0 * w * shape);
            tail_index.push(min_tail_index);
            shape = w * shape + 0.5;
        }
        Ok(PredictiveDistribution {
            marginals: Vec::new(),
            path_sampler: forecast::path_sampler(simulator, &future.x),
            importance_sampler: None,
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData> {
        let system = &self.system;
        let periods = self.y.len();
        let initial_state = system
            .m0
            .iter()
            .zip(&system.c0)
            .map(|(mean, variance)| mean + variance.sqrt() * random::normal(rng))
            .collect();
        // With a constant variance, the simulator ignores the placeholders NaN and infinity.
        let precision = self
            .initial_precision
            .map_or(f64::NAN, |start| start.draw(rng));
        let shape = self
            .initial_precision
            .map_or(f64::INFINITY, |start| start.shape);
        let mut simulator = DlmSimulator::new(self, theta, initial_state, precision, shape)?;
        let mut states = vec![0.0; self.path_length()];
        let mut y = Vec::with_capacity(periods);
        for t in 0..periods {
            y.push(simulator.step(&system.regressors, t, rng));
            self.write_components(t, &simulator.state, &mut states);
            self.write_variance_states(t, simulator.variance_states, &mut states);
        }
        Ok(SimulatedData { y: vec![y], states })
    }
}
