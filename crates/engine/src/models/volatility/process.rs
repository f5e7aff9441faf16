//! The law of the residuals of a volatility model, which is all that a new one has to supply.

use std::ops::Range;

use crate::models::mean::{Residuals, Scale};
use crate::models::options::Options;
use crate::models::{
    Aim, Derived, EvenMoments, Future, Law, Omission, PathSource, Pilots, Shortcut,
};
use crate::numeric::distribution::{Component, Distribution, Mixture};
use crate::numeric::random::Rng;
use crate::numeric::vector;
use crate::parameter::Parameter;
use tractable_core::error::{Evaluated, Result, Setup};
use tractable_core::series::Dataset;
use tractable_core::stats;

/// The one-step law of the residual in each period.
pub type Predictions<'a> = Box<dyn Fn(usize) -> Mixture + Sync + 'a>;

/// One simulated period.
#[derive(Clone, Copy)]
pub struct Shock {
    pub residual: f64,
    pub variance: f64,
}

/// Draws one path of future residuals. If the last argument is not empty, it also writes there the
/// distribution of each residual given the path before it.
pub type ResidualPaths = Box<dyn Fn(&mut Rng, &mut [f64], &mut [Component])>;

/// The predictive distribution of the residuals, for one parameter draw. The fields mean what those of
/// [`crate::models::Outlook`] do.
pub struct ResidualForecast {
    pub laws: Vec<Vec<Law>>,
    pub path: ResidualPaths,
    pub tail_index: Vec<f64>,
    pub even_moments: Vec<EvenMoments>,
}

/// Fills a `path` with the residuals of `shocks`, and any `conditionals` with the distribution that
/// each of them was drawn from.
pub fn fill_residuals(
    path: &mut [f64],
    conditionals: &mut [Component],
    shocks: impl Iterator<Item = Shock>,
    mut conditional: impl FnMut(Shock) -> Component,
) {
    for (step, (residual, shock)) in path.iter_mut().zip(shocks).enumerate() {
        *residual = shock.residual;
        if let Some(slot) = conditionals.get_mut(step) {
            *slot = conditional(shock);
        }
    }
}

/// The options of a process, beside those of the mean.
pub trait ProcessOptions: Options + Clone + Send + Sync {
    type Process: Process + 'static;

    /// The process that they describe.
    fn process(&self, data: &Dataset, aim: Aim) -> Setup<Self::Process>;

    /// Sets any option whose default would look at the whole sample, from the residual `variance` of
    /// other data.
    fn pin(&mut self, _variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        Ok(())
    }
}

/// A process's own parameters, and the residuals that go with them.
pub struct Fitted<'a> {
    pub own: &'a [f64],
    pub e: Vec<f64>,
}

/// Gives the smoother of some residuals, or `None` where only [`Process::smoother`] will do.
pub type ProcessSmoothers = Box<dyn Fn(Fitted) -> Option<PathSource<'static>> + Sync>;

/// A process in vector lanes. The methods are those of [`crate::models::Batched`], and by default
/// the lanes cut no corners.
pub trait InLanes: Sync {
    fn survey(&self, _point: &Fitted) -> Shortcut {
        Shortcut::default()
    }

    fn tightened(&self, _shortcut: &Shortcut) -> Option<Shortcut> {
        None
    }

    fn width(&self, shortcut: &Shortcut) -> usize;

    fn likeness(&self, _own: &[f64]) -> f64 {
        0.0
    }

    fn log_likelihoods(
        &self,
        owns: &[&[f64]],
        residuals: &Residuals,
        shortcut: &Shortcut,
    ) -> Vec<Option<f64>>;
}

/// Draws the variances, given a skew and the residuals.
pub type VarianceSource = Box<dyn Fn(f64, &[f64], &mut Rng) -> Vec<f64>>;

/// A process whose density can be infinite at a residual of zero. See [`crate::models::Spiky`].
///
/// Its last parameter is a skew: given its variance h, a residual is normal with mean `skew` h.
pub trait Spikes: Send + Sync {
    fn matter(&self, own: &[f64]) -> bool;

    /// Draws, given `e`, states that leave the periods independent of one another.
    fn separate(&self, own: &[f64], e: &[f64], rng: &mut Rng) -> Evaluated<VarianceSource>;
}

/// The law of the residuals. `own` holds the process's parameters, and NaN in `e` is missing.
pub trait Process: Send + Sync {
    /// With default priors that follow the `scale` of the residuals.
    fn parameters(&self, scale: Scale) -> Vec<Parameter>;

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64>;

    /// What that leaves out on purpose, if anything.
    fn omission(&self, _own: &[f64], _e: &[f64]) -> Option<Omission> {
        None
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>>;

    /// The distribution of the residual in each of the `periods`, computed from the residuals before
    /// it and no others. The list stops short at a period that cannot be evaluated.
    fn out_of_sample_predictions(
        &self,
        own: &[f64],
        e: &[f64],
        periods: Range<usize>,
    ) -> Vec<Mixture> {
        match self.predictions(own, e) {
            Ok(predictions) => periods.map(predictions).collect(),
            Err(_) => Vec::new(),
        }
    }

    /// The log density of each residual from period `first` on, given those before it.
    fn log_predictives(&self, own: &[f64], e: &[f64], first: usize) -> Evaluated<Vec<f64>> {
        let predictions = self.predictions(own, e)?;
        let term = |t: usize| {
            if e[t].is_nan() {
                f64::NAN
            } else {
                predictions(t).log_density(e[t])
            }
        };
        Ok((first..e.len()).map(term).collect())
    }

    /// Exact joint draws of the variances given `e`.
    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<PathSource<'static>>;

    /// Whether the past fixes each variance, so that later data say no more about it.
    fn is_observation_driven(&self) -> bool {
        false
    }

    /// As [`crate::models::Model::draw_filtered`]. The default suits a process that is driven by its
    /// observations.
    fn draw_filtered(
        &self,
        point: &Fitted,
        _shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let smoother = self.smoother(point.own, point.e.clone())?;
        for path in draws.chunks_mut(point.e.len()) {
            smoother(rng, path);
        }
        Ok(())
    }

    /// Smoothers that are as exact, and quicker for having seen the `pilots`.
    fn guided_smoothers(&self, _pilots: &Pilots<Fitted>) -> Option<ProcessSmoothers> {
        None
    }

    /// The likelihood in vector lanes, if the process has it.
    fn in_lanes(&self) -> Option<&dyn InLanes> {
        None
    }

    /// Its spikes, if it can have any.
    fn spikes(&self) -> Option<&dyn Spikes> {
        None
    }

    /// The outlook for the residuals, with exact laws centred on as many `centres` as it can.
    fn outlook(
        &self,
        own: &[f64],
        e: &[f64],
        centres: &[f64],
        future: &Future,
    ) -> Result<ResidualForecast>;

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<Shock>>;

    /// Functions of the parameters that users quote.
    fn derived(&self, own: &[f64]) -> Vec<Derived>;

    /// The mean of the variance after seeing `e`, where each component is normal given the
    /// variance.
    fn filtered_variance(&self, law: &Mixture, e: f64) -> f64 {
        mean_given(law, e, |part| variance_given(part, e))
    }

    /// About how many bytes a smoother holds for each period: by default, the residual and its
    /// variance.
    fn smoother_bytes(&self) -> usize {
        2 * size_of::<f64>()
    }

    /// A warning about a posterior whose mean is this point.
    fn doubt(&self, _point: &Fitted) -> Option<&'static str> {
        None
    }

    /// The standard deviation, if the residuals are independent normals.
    fn constant_sd(&self, _own: &[f64]) -> Option<f64> {
        None
    }
}

/// The mean `of` something over the components of a law, after seeing `e`.
pub fn mean_given(law: &Mixture, e: f64, of: impl Fn(&Component) -> f64) -> f64 {
    let log_weight =
        |part: &Component| part.weight.ln() + if e.is_nan() { 0.0 } else { part.log_density(e) };
    let logs: Vec<f64> = law.components.iter().map(log_weight).collect();
    let total = stats::log_sum_exp(&logs);
    let terms = law.components.iter().zip(logs);
    terms
        .map(|(part, log)| (log - total).exp() * of(part))
        .sum()
}

/// The mean of the inverse-gamma variance behind a Student t component, after seeing `e`.
pub fn variance_given(part: &Component, e: f64) -> f64 {
    if e.is_nan() || part.df.is_infinite() {
        part.variance()
    } else if part.df > 1.0 {
        (part.df * part.scale * part.scale + e * e) / (part.df - 1.0)
    } else {
        f64::NAN
    }
}

/// Persistence, half-life, and the square root of the long-run mean of the variance. A negative
/// `mean_variance` is what the formulas give where there is no such mean.
pub fn long_run(persistence: f64, mean_variance: f64) -> Vec<Derived> {
    let volatility = if mean_variance >= 0.0 {
        mean_variance.sqrt()
    } else {
        f64::INFINITY
    };
    let mut derived = Derived::persistence(persistence);
    derived.push(Derived {
        name: "mean_volatility".into(),
        value: volatility,
    });
    derived
}

/// The number of residuals that are not missing.
pub fn observations(e: &[f64]) -> f64 {
    vector::vectorised(
        #[inline(always)]
        || e.iter().filter(|e| !e.is_nan()).count() as f64,
    )
}

/// The sum of the squares that are not missing.
pub fn sum_of_squares(e: &[f64]) -> f64 {
    stats::sum_of(e, |e| if e.is_nan() { 0.0 } else { e * e })
}
