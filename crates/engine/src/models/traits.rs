//! The traits that a model implements, and the types that pass between a model and the code that
//! fits it and forecasts from it.
//!
//! Terms used in this file:
//!
//! - `theta` is the whole parameter vector, in the order of `Model::parameters`.
//! - The *modelled periods* are the last rows of the data. Any earlier rows, such as those needed
//!   for lags, are conditioned on.
//! - A *state* is a latent quantity that has a value in each modelled period, such as a variance.
//! - A *state path* holds all the states in one slice: every period of the first state, then every
//!   period of the second, and so on.
//! - The *forecast origin* is the last period of the data.
//! - The *PIT* (probability integral transform) of y_t is its one-step predictive distribution
//!   function, evaluated at y_t.

use std::borrow::Cow;
use std::ops::Range;

use super::batch_likelihood::BatchLikelihood;
use super::gibbs_mean_update::GibbsMeanUpdate;
use super::options::choices;
use super::predictive_density::{DensityTarget, ForecastPathSampler, ImportanceSampler};
use super::var_common::VarSample;
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng, StreamPurpose};
use crate::numeric::special::normal_quantile;
use crate::parameter::{BlockConditionals, Parameter};
use tractable_core::error::{Evaluated, Result};
use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Series, Times};

/// A statistical model together with the data to which it is fitted.
pub trait Model: Send + Sync {
    /// Returns the parameters, with their default priors, in the order in which `theta` holds them.
    fn parameters(&self) -> Vec<Parameter>;

    /// Returns the states, in the order in which a state path holds them.
    fn states(&self) -> Vec<State>;

    /// Returns, for each modelled period, whether it adds a term to the likelihood.
    fn observed(&self) -> Vec<bool>;

    /// Returns the model's likelihood, whose variant determines how the posterior is sampled.
    fn likelihood(&self) -> Likelihood<'_>;

    /// Returns the predictive distribution of y over the `future` periods, given `theta`.
    ///
    /// For a `BlockGibbs` model, `terminal_state` is the result of `BlockGibbs::terminal_state` for
    /// the same posterior draw. Other models ignore it.
    fn predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        terminal_state: &[f64],
        future: &'a ForecastPeriods,
    ) -> Result<PredictiveDistribution<'a>>;

    /// Returns the periods for which filtered states are reported, if the states are constant over
    /// time, and `None` otherwise.
    ///
    /// The periods are the last one and as many earlier ones as an output table can take. A state
    /// path of such a model holds each state only once.
    fn filtered_periods(&self) -> Option<Vec<usize>> {
        None
    }

    /// Returns whether the states are functions of `theta` and past observations, as in GARCH.
    /// Filtering and smoothing then give the same result.
    fn is_observation_driven(&self) -> bool {
        false
    }

    /// Draws each period's states from their filtered distribution, p(state_t | y_1..t, `theta`).
    ///
    /// `draws` receives one state path for each entry of `uniforms`. The entries are increasing
    /// values in (0, 1), spread evenly over that interval. A model may use them in place of random
    /// numbers (stratified sampling), which reduces the Monte Carlo error of the filtered bands.
    fn draw_filtered(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()>;

    /// Simulates new observations and states for the modelled periods, given `theta`.
    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData>;

    /// Returns the approximate memory that a smoother needs for each period, in bytes.
    fn smoother_bytes_per_period(&self) -> usize;

    /// Returns the functions of the parameters that are reported beside them, such as a half-life.
    fn derived_quantities(&self, _theta: &[f64]) -> Vec<DerivedQuantity> {
        Vec::new()
    }

    /// Returns the news impact curve at the end of the data, or `None` if a residual cannot affect
    /// the model's later volatility.
    fn news_impact(&self, _theta: &[f64]) -> Option<NewsImpact> {
        None
    }

    /// Returns a word that goes before the kind's name in a title, such as the observation family.
    fn variant_name(&self) -> Option<&'static str> {
        None
    }

    /// Returns a sentence that tells the user how to read the states, if their names might mislead.
    fn states_note(&self) -> Option<&'static str> {
        None
    }

    /// Returns the notices and warnings about the data under this model that need no fit.
    fn remarks(&self) -> Vec<Remark> {
        Vec::new()
    }

    /// Returns the notices and warnings about a fit, given the posterior mean of the parameters and
    /// the filter's output at that point.
    fn fit_remarks(
        &self,
        _theta: &[f64],
        _filter_output: &FilterOutput,
        _data: &Dataset,
    ) -> Vec<Remark> {
        Vec::new()
    }

    /// Returns whether the model uses the time elapsed between rows, in which case the forecast
    /// periods may have any dates.
    fn has_irregular_spacing(&self) -> bool {
        false
    }

    /// Returns whether the observations are counts. Only counts may have an exposure of zero.
    fn is_count(&self) -> bool {
        false
    }

    /// Returns the model as a vector autoregression, or `None` if it is not one.
    fn autoregression(&self) -> Option<&dyn Autoregression> {
        None
    }
}

/// A model's likelihood, in one of the two forms that can be sampled.
pub enum Likelihood<'a> {
    /// The states are integrated out, so the Markov chain holds only the parameters.
    Exact(&'a dyn ExactLikelihood),
    /// The Markov chain also holds latent variables, and is updated one block at a time.
    BlockGibbs(&'a dyn BlockGibbs),
}

/// A function that writes one random state path into the slice that it is given.
pub type PathSampler<'a> = Box<dyn Fn(&mut Rng, &mut [f64]) + 'a>;

/// A function that writes one path of future observations which satisfies the conditions of a
/// conditional forecast.
///
/// It returns the path's log importance weight, which is the log density of the conditioning values
/// along the path. The third argument holds density targets, as for `ForecastPathSampler`. It must
/// be empty unless the forecast has no conditions.
pub type WeightedPathSampler<'a> =
    Box<dyn Fn(&mut Rng, &mut [f64], &mut [DensityTarget]) -> f64 + 'a>;

/// A small subset of the posterior draws at which state paths are about to be sampled.
///
/// A grid filter uses it to learn how far its grid can be truncated in advance at all the other
/// draws.
pub struct PilotDraws<Point> {
    /// The draws at which some parameter takes its smallest or largest value. They determine the
    /// truncation.
    pub extreme: Vec<Point>,
    /// Other draws, at which the truncated filter is checked against the full one.
    pub validation: Vec<Point>,
}

/// A function that returns a pre-truncated smoother for a parameter vector, or `None` if
/// `ExactLikelihood::smoother` has to be used for that vector.
pub type SmootherFactory<'a> = Box<dyn Fn(&[f64]) -> Option<PathSampler<'a>> + Sync + 'a>;

/// A model whose states can be integrated out, so that p(y | `theta`) can be evaluated.
pub trait ExactLikelihood: Sync {
    /// Returns the log-likelihood, ln p(y_1..T | `theta`).
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64>;

    /// Returns how much log-likelihood is lost because the user has truncated an infinite sum with
    /// `model.terms`, or `None` if nothing is truncated.
    fn truncation_loss(&self, _theta: &[f64]) -> Option<TruncationLoss> {
        None
    }

    /// Runs the filter, and returns the filtered means and the one-step residuals of every period.
    /// `rng` is used only to randomise the PIT of a count.
    fn run_filter(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<FilterOutput>;

    /// Returns the last `count` log predictive densities that `run_filter` would give, with NaN for
    /// a missing observation. A model overrides this if it has a cheaper way to compute them.
    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        // The random numbers affect only the PIT, which is discarded here, so any seed will do.
        let residuals = self
            .run_filter(theta, &mut random::stream(0, StreamPurpose::Residual, &[]))?
            .residuals;
        let last = &residuals[residuals.len() - count..];
        Ok(last
            .iter()
            .map(|residual| residual.log_predictive)
            .collect())
    }

    /// Returns the one-step predictive distribution p(y_t | y_1..t−1, `theta`) of a single series
    /// for each period t in a range, if one run of the filter gives them all.
    ///
    /// Where the result or one of its entries is `None`, the caller uses
    /// `Model::predictive_distribution` instead.
    fn one_step_distributions(
        &self,
        _theta: &[f64],
        _periods: Range<usize>,
    ) -> Option<Vec<Option<BoxedDistribution>>> {
        None
    }

    /// Returns a sampler of state paths from the exact joint smoothing distribution, p(states |
    /// y_1..T, `theta`).
    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>>;

    /// Returns a factory of smoothers that are as accurate as `smoother` and faster, because their
    /// truncation is fixed in advance from the pilot draws. Returns `None` if the model has no such
    /// smoothers.
    fn pretruncated_smoothers(
        &self,
        _pilots: &PilotDraws<Vec<f64>>,
    ) -> Option<SmootherFactory<'_>> {
        None
    }

    /// Returns the faster, approximate likelihood for batches of parameter vectors, if the model
    /// has one.
    fn batch_likelihood(&self) -> Option<&dyn BatchLikelihood> {
        None
    }

    /// Returns the Gibbs update of the mean's coefficients, if the likelihood can be singular where
    /// a residual is zero.
    fn gibbs_mean_update(&self) -> Option<&dyn GibbsMeanUpdate> {
        None
    }
}

/// A model without an exact likelihood, whose posterior is sampled by a block Gibbs sampler.
///
/// In each method, `latent` is the vector of latent variables that the Markov chain holds beside
/// `theta`. The model decides its layout.
pub trait BlockGibbs: BlockConditionals {
    /// Returns the state path that `latent` implies.
    fn state_path(&self, latent: &[f64]) -> Vec<f64>;

    /// Returns the state path on a scale without heavy tails, such as the log scale for a variance.
    /// Convergence diagnostics compare the chains by the moments of these values.
    fn diagnostic_path(&self, latent: &[f64]) -> Vec<f64>;

    /// Returns the latent values at the forecast origin, which are all that a forecast needs of
    /// `latent`.
    fn terminal_state(&self, latent: &[f64]) -> Vec<f64>;

    /// Returns a name for each entry of the terminal state.
    fn terminal_state_names(&self) -> Vec<String>;

    /// Returns the logarithms of the latent scale variables on which `conditional_log_likelihood`
    /// conditions.
    fn log_scales(&self, latent: &[f64]) -> Vec<f64>;

    /// Returns the log-likelihood given `theta` and the logarithms of the latent scale variables,
    /// with the other latent variables integrated out.
    fn conditional_log_likelihood(&self, theta: &[f64], log_scales: &[f64]) -> Evaluated<f64>;

    /// Runs a filter, and returns the filtered means and the one-step residuals of every period.
    ///
    /// The filter does not use the sampled scale variables, because they depend on the whole
    /// series.
    fn run_filter(&self, theta: &[f64]) -> FilterOutput;
}

/// A model whose states are the coefficients and covariances of a vector autoregression.
pub trait Autoregression: Sync {
    /// Returns the data of the autoregression, with the layout of its states.
    fn sample(&self) -> &VarSample;

    /// Returns a sampler of weighted forecast paths that satisfy `future.conditions`.
    fn weighted_path_sampler<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<WeightedPathSampler<'a>>;

    /// Returns whether the coefficients have the Minnesota prior, which is centred on unit roots.
    fn is_minnesota(&self) -> bool;

    /// Returns `count` draws of the coefficients at the forecast origin, given `theta`.
    fn draw_last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>>;
}

/// What a state represents, which determines how the report shows it.
#[derive(Clone, Copy, PartialEq)]
pub enum StateRole {
    /// A state that is shown without any special treatment.
    Plain,
    /// The variance of the observations, which is shown as a standard deviation.
    Variance,
    /// A state in the units of the data, which is plotted over the data.
    Signal,
    /// A factor on the variance of one period's shock. The report flags the periods in which it is
    /// large.
    ShockScale,
    /// A state that repeats another state or a parameter under the chosen options, and is not
    /// shown.
    Duplicate,
    /// The standard deviation of one series' shocks in a vector autoregression.
    Volatility,
    /// One coefficient of a vector autoregression.
    Coefficient,
    /// One entry of the covariance matrix of the shocks in a vector autoregression.
    Covariance,
    /// The correlation of two series' shocks in a vector autoregression.
    Correlation,
}

/// The description of one state, which is a latent quantity that has a value in each period.
#[derive(Clone)]
pub struct State {
    /// The name under which the state appears in the output.
    pub name: String,
    pub role: StateRole,
    /// Whether the summary of a fit prints the state's value in the last period.
    pub is_in_summary: bool,
}

impl State {
    /// Creates a state that the summary does not print.
    pub fn new(name: impl Into<String>, role: StateRole) -> Self {
        Self {
            name: name.into(),
            role,
            is_in_summary: false,
        }
    }
}

/// The log-likelihood that is lost when an infinite sum in the likelihood is truncated at
/// `model.terms`.
pub struct TruncationLoss {
    /// The index of the last term that is kept.
    pub last_term: usize,
    /// The log-likelihood with the whole sum, minus the log-likelihood with the truncated sum.
    pub lost_log_likelihood: f64,
}

impl TruncationLoss {
    /// Returns a message about the loss: a notice if it is within the usual accuracy of a sampler,
    /// and a warning otherwise.
    pub fn remark(&self) -> Remark {
        const NEGLIGIBLE_LOG_LIKELIHOOD: f64 = 1e-3;
        let text = format!(
            "the series stops at the count {} (model.terms), which takes {:.3e} from the log-likelihood",
            self.last_term, self.lost_log_likelihood
        );
        if self.lost_log_likelihood < NEGLIGIBLE_LOG_LIKELIHOOD {
            Remark::Notice(text)
        } else {
            Remark::Warning(format!(
                "{text}. Raise it, or remove the key for the whole sum"
            ))
        }
    }
}

/// A news impact curve (Engle and Ng 1993): the predictive standard deviation of one period, as a
/// function of the residual in the period before it.
pub struct NewsImpact {
    /// The residuals at which the curve is evaluated, for the first period after the data.
    pub residuals: Vec<f64>,
    /// The predictive standard deviation that follows each of the `residuals`.
    pub volatilities: Vec<f64>,
}

/// The value of a named function of the parameters, such as a half-life.
pub struct DerivedQuantity {
    pub name: Cow<'static, str>,
    pub value: f64,
}

impl DerivedQuantity {
    /// Returns the number of periods in which the effect of a shock halves, ln(1/2) / ln
    /// |persistence|. It is infinite unless |persistence| is below one.
    pub fn half_life(persistence: f64) -> Self {
        let value = if persistence.abs() < 1.0 {
            0.5f64.ln() / persistence.abs().ln()
        } else {
            f64::INFINITY
        };
        Self {
            name: "half_life".into(),
            value,
        }
    }

    /// Returns two quantities: the persistence `value`, and the half-life that it implies.
    pub fn persistence(value: f64) -> Vec<Self> {
        vec![
            Self {
                name: "persistence".into(),
                value,
            },
            Self::half_life(value),
        ]
    }
}

/// The diagnostics of one observation y_t under its one-step predictive distribution, p(y_t |
/// y_1..t−1). A field that is undefined holds NaN.
#[derive(Clone, Copy, Debug)]
pub struct Residual {
    /// The log predictive density, ln p(y_t | y_1..t−1).
    pub log_predictive: f64,
    /// The probability integral transform, P(Y_t ≤ y_t | y_1..t−1). For a count, a filter draws it
    /// uniformly from within the step of the distribution function at y_t.
    pub pit: f64,
    /// The Pearson residual: y_t minus its predictive mean, divided by its predictive standard
    /// deviation.
    pub pearson: f64,
    /// The deviance residual, which is the signed square root of the observation's deviance.
    pub deviance: f64,
}

impl Residual {
    /// The residual of a period without an observation.
    pub const MISSING: Self = Self {
        log_predictive: f64::NAN,
        pit: f64::NAN,
        pearson: f64::NAN,
        deviance: f64::NAN,
    };

    /// Computes the residual of `y` under its `predictive` distribution. The deviance residual,
    /// which few models define, is left as NaN.
    pub fn from_predictive(predictive: &dyn Distribution, y: f64) -> Self {
        if y.is_nan() {
            return Self::MISSING;
        }
        let pearson = (y - predictive.mean()) / predictive.variance().sqrt();
        Self {
            log_predictive: predictive.log_density(y),
            pit: predictive.cdf(y).clamp(0.0, 1.0),
            pearson,
            deviance: f64::NAN,
        }
    }

    /// Returns the quantile residual Φ⁻¹(`pit`) of Dunn and Smyth (1996), which is standard normal
    /// if the model is right. NaN gives NaN.
    pub fn quantile_residual(pit: f64) -> f64 {
        /// The PIT is kept this far from zero and one, because a value closer to one is lost to
        /// rounding.
        const PIT_RESOLUTION: f64 = 1e-15;
        if pit.is_nan() {
            pit
        } else {
            normal_quantile(pit.clamp(PIT_RESOLUTION, 1.0 - PIT_RESOLUTION))
        }
    }
}

/// The result of running the filter over all the modelled periods, for one parameter vector.
pub struct FilterOutput {
    /// The filtered means `E[state_t | y_1..t]`, laid out as a state path.
    pub filtered_means: Vec<f64>,
    /// The one-step residuals, period by period, with one for each series. Their log predictive
    /// densities add up to the log-likelihood.
    pub residuals: Vec<Residual>,
}

impl FilterOutput {
    /// Returns the log predictive densities of the observations that are not missing, which are the
    /// terms of the log-likelihood.
    pub fn log_predictives(&self) -> impl Iterator<Item = f64> {
        self.residuals
            .iter()
            .map(|residual| residual.log_predictive)
            .filter(|term| !term.is_nan())
    }
}

choices! {
    /// A way of forecasting.
    pub enum ForecastMethod {
        /// The model's own law, in closed form where it has one and otherwise simulated.
        Exact = "exact",
        /// A closed form that only approximates that law beyond one step.
        Approximate = "approximate",
        /// The law of the variance, carried forward on a grid.
        Recursion = "recursion",
        /// Alternating series, which can run out of precision.
        Series = "series",
    }
}

/// One condition of a conditional forecast: the value that one series is assumed to take in one
/// future period.
#[derive(Clone, Copy)]
pub struct ForecastCondition {
    /// The future period, counted from zero at the first period after the data.
    pub step: usize,
    /// The index of the series.
    pub series: usize,
    pub value: f64,
}

/// The periods to forecast, with everything about them that is taken as known.
#[derive(Clone)]
pub struct ForecastPeriods {
    /// The number of periods to forecast.
    pub horizon: usize,
    /// The future values of the regressors of the mean, with one column for each regressor.
    pub x: Vec<Vec<f64>>,
    /// The future values of the regressors of the variance, with one column for each regressor.
    pub variance_x: Vec<Vec<f64>>,
    /// The exposure of each future period, or its number of binomial trials, if the model has them.
    pub exposure: Option<Vec<f64>>,
    /// The dates of the future periods, if they are known.
    pub time: Option<Times>,
    /// The conditions of a conditional forecast, sorted by period and then by series. Only a vector
    /// autoregression can have any.
    pub conditions: Vec<ForecastCondition>,
    /// The way of forecasting, which is one of the kind's `forecast_methods`.
    pub method: ForecastMethod,
    /// Whether the caller needs only simulated paths, so that the model may leave out the exact
    /// marginal distributions.
    pub paths_only: bool,
}

impl ForecastPeriods {
    /// Takes the regressors, exposures and dates of `horizon` future periods from the rows of
    /// `future_data`, whose `y` is ignored.
    pub fn from_dataset(future_data: Dataset, horizon: usize, method: ForecastMethod) -> Self {
        let values =
            |columns: Vec<Series>| columns.into_iter().map(|series| series.values).collect();
        Self {
            horizon,
            x: values(future_data.x),
            variance_x: values(future_data.variance_x),
            exposure: future_data.exposure.map(|exposure| exposure.values),
            time: future_data.time,
            conditions: Vec::new(),
            method,
            paths_only: false,
        }
    }
}

/// A univariate distribution of any type, such as the predictive distribution of one observation.
pub type BoxedDistribution = Box<dyn Distribution>;

/// The central moments of order 2, 4, 6 and 8 of one predictive distribution.
pub type EvenMoments = [f64; 4];

/// The predictive distribution of y at horizons 1 to h, for one parameter draw.
pub struct PredictiveDistribution<'a> {
    /// The exact marginal distributions, indexed by horizon and then by series. They cover only the
    /// first horizons, as many as are known exactly, which may be none.
    pub marginals: Vec<Vec<BoxedDistribution>>,
    /// A sampler of joint paths over all the horizons.
    pub path_sampler: ForecastPathSampler<'a>,
    /// An importance sampler for a predictive density that ordinary paths estimate poorly, if the
    /// model has one.
    pub importance_sampler: Option<ImportanceSampler<'a>>,
    /// The tail index at each horizon. The moments of y whose order is below it are finite.
    pub tail_index: Vec<f64>,
    /// The even central moments at each horizon. The vector is empty if they are not known.
    pub even_moments: Vec<EvenMoments>,
}

/// Observations simulated from a model, with the states that generated them.
pub struct SimulatedData {
    /// The observations, with one column for each series.
    pub y: Vec<Vec<f64>>,
    /// The simulated states, laid out as a state path.
    pub states: Vec<f64>,
}
