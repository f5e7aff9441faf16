//! What a model offers the rest of the program. `kinds.rs` lists the models.
//!
//! `theta` is always the whole parameter vector, in the order of [`Model::parameters`].

mod dlm;
mod gamma_beta;
mod kinds;
pub mod tvp_var;
mod volatility;

pub use kinds::{Aim, KINDS, Kind};
#[cfg(feature = "bench")]
pub use volatility::garch::exact_risk;

use crate::data::{Dataset, Times};
use crate::error::{Evaluated, Result};
use crate::numeric::distribution::Distribution;
use crate::numeric::special::normal_quantile;
use crate::parameter::Parameter;
use crate::random::Rng;
use crate::remark::Remark;
use crate::sampler::blocks::Conditionals;

pub trait Model: Send + Sync {
    fn parameters(&self) -> Vec<Parameter>;

    fn states(&self) -> Vec<String>;

    /// For each modelled period, whether it adds a term to the likelihood. The modelled periods
    /// are the last rows of the data; earlier ones are conditioned on.
    fn observed(&self) -> Vec<bool>;

    fn likelihood(&self) -> Likelihood<'_>;

    /// The predictive law given `theta` and, for a blocked model, what its draw carried.
    fn outlook<'a>(&'a self, theta: &[f64], carried: &[f64], future: &'a Future) -> Result<Outlook<'a>>;

    /// Whether the model reads the time between rows, so that forecast periods may have any dates.
    fn follows_dates(&self) -> bool {
        false
    }

    /// Whether the observations are counts, for which an exposure of zero makes sense.
    fn is_count(&self) -> bool {
        false
    }

    /// Of `count` draws of the dynamics at the forecast origin, how many are explosive. `None` for a
    /// model that has no such dynamics.
    fn explosive_draws(&self, _theta: &[f64], _count: usize, _rng: &mut Rng) -> Evaluated<Option<usize>> {
        Ok(None)
    }

    /// About how many bytes a smoother holds for each period.
    fn smoother_bytes(&self) -> usize;

    /// New observations and states for the modelled periods.
    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation>;

    /// Functions of the parameters that users quote.
    fn derived(&self, _theta: &[f64]) -> Vec<(&'static str, f64)> {
        Vec::new()
    }

    /// What users should know about the data under this model, before any fitting.
    fn remarks(&self) -> Vec<Remark> {
        Vec::new()
    }

    /// What users should know about a fit, made at the posterior mean `theta`.
    fn review(&self, _theta: &[f64], _fit: &OneStep, _data: &Dataset) -> Vec<Remark> {
        Vec::new()
    }

    /// The layout of the states, if they are those of a vector autoregression.
    fn autoregression(&self) -> Option<tvp_var::Layout> {
        None
    }
}

pub enum Likelihood<'a> {
    Exact(&'a dyn Exact),
    Blocked(&'a dyn Blocked),
}

/// Writes one exact joint draw of the states: all periods of the first state, then of the next.
pub type Smoother<'a> = Box<dyn Fn(&mut Rng, &mut [f64]) + 'a>;

/// A model whose states can be integrated out.
pub trait Exact: Sync {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64>;
    fn one_step(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<OneStep>;
    fn smoother(&self, theta: &[f64]) -> Evaluated<Smoother<'_>>;
}

/// A model that is sampled in blocks, with latent variables in the chain.
pub trait Blocked: Conditionals {
    /// The states held in `latent`, laid out as a [`Smoother`] writes them.
    fn path(&self, latent: &[f64]) -> Vec<f64>;
    /// What a forecast needs of `latent`.
    fn carry(&self, latent: &[f64]) -> Vec<f64>;

    /// What each of the values that are carried is called.
    fn carried_names(&self) -> Vec<String>;

    /// The path on a scale without heavy tails, on which chains can be compared by their moments.
    fn tamed_path(&self, latent: &[f64]) -> Vec<f64>;
    /// The logs of the latent scales on which the conditional likelihood depends.
    fn log_scales(&self, latent: &[f64]) -> Vec<f64>;
    /// The log-likelihood given those scales.
    fn conditional_log_likelihood(&self, theta: &[f64], log_scales: &[f64]) -> Evaluated<f64>;

    /// Each period against the periods before it. The sampled scales play no part, since they have
    /// seen the whole series.
    fn one_step(&self, theta: &[f64]) -> OneStep;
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
    pub const MISSING: Self = Self { log_predictive: f64::NAN, pit: f64::NAN, pearson: f64::NAN, deviance: f64::NAN };

    pub fn of(law: &dyn Distribution, y: f64) -> Self {
        if y.is_nan() {
            return Self::MISSING;
        }
        let pearson = (y - law.mean()) / law.variance().sqrt();
        Self { log_predictive: law.log_density(y), pit: law.cdf(y).clamp(0.0, 1.0), pearson, deviance: f64::NAN }
    }

    /// The standard normal quantile of a PIT value.
    pub fn score(pit: f64) -> f64 {
        if pit.is_nan() { pit } else { normal_quantile(pit.clamp(1e-15, 1.0 - 1e-15)) }
    }
}

pub struct OneStep {
    /// Filtered means, laid out as a [`Smoother`] writes them.
    pub filtered: Vec<f64>,
    /// Period by period, one per series. The log predictives add up to the log-likelihood.
    pub residuals: Vec<Residual>,
}

#[cfg(test)]
impl OneStep {
    pub fn log_likelihood(&self) -> f64 {
        self.residuals.iter().map(|residual| residual.log_predictive).filter(|term| !term.is_nan()).sum()
    }
}

/// The periods to forecast.
#[derive(Clone, Default)]
pub struct Future {
    pub horizon: usize,
    /// One column per regressor.
    pub x: Vec<Vec<f64>>,
    pub exposure: Option<Vec<f64>>,
    pub time: Option<Times>,
    /// One of the kind's forecast methods.
    pub method: &'static str,
    /// Whether only paths are wanted, so that the exact laws can be left out.
    pub paths_only: bool,
}

pub type Law = Box<dyn Distribution>;

pub struct Outlook<'a> {
    /// The marginal law of each series, for as many first horizons as it is known exactly.
    pub laws: Vec<Vec<Law>>,
    /// Writes one joint path, horizon by horizon, with one value per series.
    pub path: Smoother<'a>,
    /// By horizon: moments of lower order than this exist.
    pub tail_index: Vec<f64>,
    /// By horizon, where known: the central moments of order 2, 4, 6 and 8.
    pub even_moments: Vec<[f64; 4]>,
}

pub struct Simulation {
    /// One column per series.
    pub y: Vec<Vec<f64>>,
    /// Laid out as a [`Smoother`] writes them.
    pub states: Vec<f64>,
}

/// `persistence` and the periods in which a shock's effect halves.
fn persistence(value: f64) -> Vec<(&'static str, f64)> {
    let half_life = if value.abs() < 1.0 { 0.5f64.ln() / value.abs().ln() } else { f64::INFINITY };
    vec![("persistence", value), ("half_life", half_life)]
}
