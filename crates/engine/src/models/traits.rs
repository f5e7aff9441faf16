//! What a model on its data offers the rest of the program.
//!
//! `theta` is always the whole parameter vector, in the order of [`Model::parameters`].

use std::borrow::Cow;
use std::ops::Range;

use super::autoregression::Sample;
use super::batched::Batched;
use super::density::{DensityTarget, ForecastPaths, ImportanceSampler};
use super::options::choices;
use super::spiky::Spiky;
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Purpose, Rng};
use crate::numeric::special::normal_quantile;
use crate::parameter::{Conditionals, Parameter};
use tractable_core::error::{Evaluated, Result};
use tractable_core::remark::Remark;
use tractable_core::series::{Dataset, Series, Times};

/// A model on its data.
pub trait Model: Send + Sync {
    /// With their default priors.
    fn parameters(&self) -> Vec<Parameter>;

    /// In the order in which a path holds them.
    fn states(&self) -> Vec<State>;

    /// For each modelled period, whether it adds a term to the likelihood. The modelled periods
    /// are the last rows of the data; earlier ones are conditioned on.
    fn observed(&self) -> Vec<bool>;

    /// How the model is to be sampled.
    fn likelihood(&self) -> Likelihood<'_>;

    /// The predictive law given `theta` and, for a blocked model, what its draw carried.
    fn outlook<'a>(
        &'a self,
        theta: &[f64],
        carried: &[f64],
        future: &'a Future,
    ) -> Result<Outlook<'a>>;

    /// For a model whose states are constant, the periods in which they are filtered: the last, and as
    /// many before it as a table can take. A path then holds each state once.
    fn filtered_periods(&self) -> Option<Vec<usize>> {
        None
    }

    /// Whether the past fixes the states given `theta`, so that filtering and smoothing are the same.
    fn is_observation_driven(&self) -> bool {
        false
    }

    /// Fills `draws` with one path for each of the `shares`, in which each period is a draw of its
    /// states given the data up to it. The shares rise, and each is uniform. A model may take them as
    /// its random numbers, which makes the bands steadier.
    fn draw_filtered(
        &self,
        theta: &[f64],
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()>;

    /// New observations and states for the modelled periods.
    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation>;

    /// About how many bytes a smoother holds for each period.
    fn smoother_bytes(&self) -> usize;

    /// Functions of the parameters that users quote.
    fn derived(&self, _theta: &[f64]) -> Vec<Derived> {
        Vec::new()
    }

    /// How a residual in the period after the data would move the volatility, if it can.
    fn news_impact(&self, _theta: &[f64]) -> Option<NewsImpact> {
        None
    }

    /// A word that goes before the kind's name in a title.
    fn variant(&self) -> Option<&'static str> {
        None
    }

    /// A sentence on how to read the states, where their names might mislead.
    fn states_note(&self) -> Option<&'static str> {
        None
    }

    /// What users should know about the data under this model, before any fitting.
    fn remarks(&self) -> Vec<Remark> {
        Vec::new()
    }

    /// What users should know about a fit, made at the posterior mean `theta`.
    fn review(&self, _theta: &[f64], _one_step: &OneStep, _data: &Dataset) -> Vec<Remark> {
        Vec::new()
    }

    /// Whether the model reads the time between rows, so that forecast periods may have any dates.
    fn follows_dates(&self) -> bool {
        false
    }

    /// Whether the observations are counts, for which an exposure of zero makes sense.
    fn is_count(&self) -> bool {
        false
    }

    /// What the model can do if it is a vector autoregression.
    fn autoregression(&self) -> Option<&dyn Autoregression> {
        None
    }
}

/// The two ways in which a model can be sampled.
pub enum Likelihood<'a> {
    Exact(&'a dyn Exact),
    Blocked(&'a dyn Blocked),
}

/// Writes one random path of the states. It holds all periods of the first state, then of the next.
pub type PathSource<'a> = Box<dyn Fn(&mut Rng, &mut [f64]) + 'a>;

/// Writes one path of future observations that meets some conditions. Returns their log density along
/// it, by which the path is to be weighted. The targets are those of [`ForecastPaths`], and only a
/// future without conditions may have any.
pub type WeightedSource<'a> = Box<dyn Fn(&mut Rng, &mut [f64], &mut [DensityTarget]) -> f64 + 'a>;

/// Some of the many points at which paths are about to be drawn.
pub struct Pilots<Point> {
    /// Those at which a parameter is least or greatest.
    pub extreme: Vec<Point>,
    /// Others, on which to try what was learnt from them.
    pub ordinary: Vec<Point>,
}

/// Gives the smoother at a parameter vector, or `None` where only [`Exact::smoother`] will do.
pub type Smoothers<'a> = Box<dyn Fn(&[f64]) -> Option<PathSource<'a>> + Sync + 'a>;

/// A model whose states can be integrated out.
pub trait Exact: Sync {
    /// The log density of the observations.
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64>;

    /// What that leaves out because the user has asked for it, if anything.
    fn omission(&self, _theta: &[f64]) -> Option<Omission> {
        None
    }

    /// Each period against the periods before it. `rng` spreads the PIT of a count over its step.
    fn one_step(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<OneStep>;

    /// The last `count` of the log predictives in [`Self::one_step`], which a model may know for less.
    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        // The random numbers only spread the PIT.
        let residuals = self
            .one_step(theta, &mut random::stream(0, Purpose::Residual, &[]))?
            .residuals;
        let last = &residuals[residuals.len() - count..];
        Ok(last
            .iter()
            .map(|residual| residual.log_predictive)
            .collect())
    }

    /// For a single series, the law of each of some `periods` given those before it, where one pass
    /// gives them all. The laws that this leaves out come from [`Model::outlook`].
    fn one_step_laws(&self, _theta: &[f64], _periods: Range<usize>) -> Option<Vec<Option<Law>>> {
        None
    }

    /// Exact joint draws of the states given all the data.
    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>>;

    /// Smoothers that are as exact, and quicker for having seen the `pilots`.
    fn guided_smoothers(&self, _pilots: &Pilots<Vec<f64>>) -> Option<Smoothers<'_>> {
        None
    }

    /// The likelihood in vector lanes, if the model has it.
    fn batched(&self) -> Option<&dyn Batched> {
        None
    }

    /// The way along the likelihood's spikes, if it can have any.
    fn spiky(&self) -> Option<&dyn Spiky> {
        None
    }
}

/// A model that is sampled in blocks, with latent variables in the chain.
pub trait Blocked: Conditionals {
    /// The path of the states that `latent` holds.
    fn path(&self, latent: &[f64]) -> Vec<f64>;

    /// The path on a scale without heavy tails, on which chains can be compared by their moments.
    fn tamed_path(&self, latent: &[f64]) -> Vec<f64>;

    /// What a forecast needs of `latent`.
    fn carry(&self, latent: &[f64]) -> Vec<f64>;

    /// What each of the values that are carried is called.
    fn carried_names(&self) -> Vec<String>;

    /// The logs of the latent scales on which the conditional likelihood depends.
    fn log_scales(&self, latent: &[f64]) -> Vec<f64>;

    /// The log-likelihood given those scales.
    fn conditional_log_likelihood(&self, theta: &[f64], log_scales: &[f64]) -> Evaluated<f64>;

    /// Each period against the periods before it. The sampled scales play no part, since they have
    /// seen the whole series.
    fn one_step(&self, theta: &[f64]) -> OneStep;
}

/// A model whose states are the coefficients and covariances of a vector autoregression.
pub trait Autoregression: Sync {
    /// Its data, with the layout of its states.
    fn sample(&self) -> &Sample;

    /// Paths that meet the conditions of the `future`.
    fn weighted_paths<'a>(
        &'a self,
        theta: &[f64],
        future: &'a Future,
    ) -> Evaluated<WeightedSource<'a>>;

    /// Whether it has the Minnesota prior, which is centred on unit roots.
    fn is_minnesota(&self) -> bool;

    /// `count` draws of the coefficients at the forecast origin.
    fn last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>>;
}

/// What a state is, as far as a page needs to know.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Shown as it is.
    Plain,
    /// The variance of the observations, which is shown as a standard deviation.
    Variance,
    /// In the units of the data, and so drawn over them.
    Signal,
    /// What multiplies the variance of one period's shock, and so flags that period if it is large.
    Scale,
    /// A copy of another state under these options, and so not shown.
    Copy,
    /// Of an autoregression: the standard deviation of one series' shocks.
    Volatility,
    /// Of an autoregression: one coefficient.
    Coefficient,
    /// Of an autoregression: an entry of the shocks' covariance matrix.
    Covariance,
    /// Of an autoregression: the correlation of two series' shocks.
    Correlation,
}

/// A latent quantity that has a value in each period.
#[derive(Clone)]
pub struct State {
    pub name: String,
    pub role: Role,
    /// Whether a summary prints its last value.
    pub is_quoted: bool,
}

impl State {
    /// `name` becomes a column of the output.
    pub fn new(name: impl Into<String>, role: Role) -> Self {
        Self {
            name: name.into(),
            role,
            is_quoted: false,
        }
    }
}

/// What is lost by cutting a likelihood's series short.
pub struct Omission {
    /// The last term that is kept.
    pub terms: usize,
    /// By how much the whole log-likelihood is higher.
    pub log_likelihood: f64,
}

impl Omission {
    /// A warning, unless the loss is within the usual accuracy of a sampler.
    pub fn remark(&self) -> Remark {
        const HARMLESS: f64 = 1e-3;
        let text = format!(
            "the series stops at the count {} (model.terms), which takes {:.3e} from the log-likelihood",
            self.terms, self.log_likelihood
        );
        if self.log_likelihood < HARMLESS {
            Remark::Notice(text)
        } else {
            Remark::Warning(format!(
                "{text}. Raise it, or remove the key for the whole sum"
            ))
        }
    }
}

/// The predictive standard deviation of one period, after each of some residuals in the period before.
pub struct NewsImpact {
    pub residuals: Vec<f64>,
    pub volatilities: Vec<f64>,
}

/// A function of the parameters.
pub struct Derived {
    pub name: Cow<'static, str>,
    pub value: f64,
}

impl Derived {
    /// The periods in which a shock's effect halves.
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

    /// The persistence itself, and its half-life.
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

/// One observation against its one-step predictive law. Undefined entries are NaN.
#[derive(Clone, Copy, Debug)]
pub struct Residual {
    pub log_predictive: f64,
    pub pit: f64,
    pub pearson: f64,
    pub deviance: f64,
}

impl Residual {
    /// That of a period without an observation.
    pub const MISSING: Self = Self {
        log_predictive: f64::NAN,
        pit: f64::NAN,
        pearson: f64::NAN,
        deviance: f64::NAN,
    };

    /// All but the deviance residual, which few models define.
    pub fn of(law: &dyn Distribution, y: f64) -> Self {
        if y.is_nan() {
            return Self::MISSING;
        }
        let pearson = (y - law.mean()) / law.variance().sqrt();
        Self {
            log_predictive: law.log_density(y),
            pit: law.cdf(y).clamp(0.0, 1.0),
            pearson,
            deviance: f64::NAN,
        }
    }

    /// The standard normal quantile of a PIT value.
    pub fn score(pit: f64) -> f64 {
        /// A PIT closer than this to one has rounded to it.
        const RESOLUTION: f64 = 1e-15;
        if pit.is_nan() {
            pit
        } else {
            normal_quantile(pit.clamp(RESOLUTION, 1.0 - RESOLUTION))
        }
    }
}

/// What the filter makes of each period at given parameters.
pub struct OneStep {
    /// Filtered means, laid out as a path of the states.
    pub filtered: Vec<f64>,
    /// Period by period, one per series. The log predictives add up to the log-likelihood.
    pub residuals: Vec<Residual>,
}

impl OneStep {
    /// The terms of the log-likelihood.
    pub fn log_predictives(&self) -> impl Iterator<Item = f64> {
        self.residuals
            .iter()
            .map(|residual| residual.log_predictive)
            .filter(|term| !term.is_nan())
    }
}

choices! {
    /// A way of forecasting.
    pub enum Method {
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

/// A future value that is taken as given.
#[derive(Clone, Copy)]
pub struct Condition {
    /// The period, counted from zero.
    pub step: usize,
    pub series: usize,
    pub value: f64,
}

/// The periods to forecast.
#[derive(Clone)]
pub struct Future {
    pub horizon: usize,
    /// One column per regressor.
    pub x: Vec<Vec<f64>>,
    pub variance_x: Vec<Vec<f64>>,
    pub exposure: Option<Vec<f64>>,
    pub time: Option<Times>,
    /// For a vector autoregression, by period and then series.
    pub conditions: Vec<Condition>,
    /// One of the kind's forecast methods.
    pub method: Method,
    /// Whether only paths are wanted, so that the exact laws can be left out.
    pub paths_only: bool,
}

impl Future {
    /// The first `horizon` rows of some data, of which `y` plays no part.
    pub fn of(ahead: Dataset, horizon: usize, method: Method) -> Self {
        let values = |all: Vec<Series>| all.into_iter().map(|series| series.values).collect();
        Self {
            horizon,
            x: values(ahead.x),
            variance_x: values(ahead.variance_x),
            exposure: ahead.exposure.map(|exposure| exposure.values),
            time: ahead.time,
            conditions: Vec::new(),
            method,
            paths_only: false,
        }
    }
}

/// The law of one future observation.
pub type Law = Box<dyn Distribution>;

/// The central moments of order 2, 4, 6 and 8.
pub type EvenMoments = [f64; 4];

/// The future at given parameters.
pub struct Outlook<'a> {
    /// The marginal law of each series, for as many first horizons as it is known exactly.
    pub laws: Vec<Vec<Law>>,
    pub path: ForecastPaths<'a>,
    /// A better route to a density that the paths estimate poorly, if the model has one.
    pub importance_sampler: Option<ImportanceSampler<'a>>,
    /// By horizon: moments of lower order than this exist.
    pub tail_index: Vec<f64>,
    /// By horizon, where they are known.
    pub even_moments: Vec<EvenMoments>,
}

/// Data drawn from a model, with the states behind them.
pub struct Simulation {
    /// One column per series.
    pub y: Vec<Vec<f64>>,
    /// A path of the states.
    pub states: Vec<f64>,
}
