//! Volatility models: a shared mean equation, and a process for its residual.
//!
//! ```text
//! y_t = intercept + Σ ar[i] y_{t-i} + Σ coef[name] x_t + e_t
//! ```

pub mod gamma;
pub mod garch;
pub mod homoscedastic;
pub mod inverse_gamma;
mod latent;
pub mod local_scale;
pub mod lognormal;
mod mean;
#[cfg(test)]
mod observation_driven_tests;
mod recursion;
#[cfg(test)]
mod tests;

use rayon::prelude::*;

use self::mean::{Mean, Scale};
use self::recursion::Recursion;
use super::{Exact, Future, Likelihood, Model, OneStep, Outlook, Remark, Residual, Simulation, Smoother};
use crate::data::Dataset;
use crate::error::{Evaluated, Result, finite};
use crate::numeric::distribution::{Component, Distribution, Mixture};
use crate::numeric::stats;
use crate::parameter::Parameter;
use crate::random::Rng;
use crate::settings::Section;

/// The one-step law of the residual in each period.
type Predictions<'a> = Box<dyn Fn(usize) -> Mixture + Sync + 'a>;

/// The law of the residuals. `own` holds the process's parameters, and NaN in `e` is missing.
trait Process: Send + Sync {
    fn parameters(&self, scale: Scale) -> Vec<Parameter>;
    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64>;
    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>>;
    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<Smoother<'static>>;
    /// The outlook for the residuals, with exact laws centred on as many `centres` as it can.
    fn outlook(&self, own: &[f64], e: &[f64], centres: &[f64], future: &Future) -> Result<Outlook<'static>>;
    /// Residuals with their variances.
    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<(f64, f64)>>;
    fn derived(&self, own: &[f64]) -> Vec<(&'static str, f64)>;

    /// The mean of the variance after seeing `e`, where each component is normal given the variance.
    fn filtered_variance(&self, law: &Mixture, e: f64) -> f64 {
        let given = |part: &Component| match e.is_nan() || part.df.is_infinite() {
            true => part.variance(),
            false if part.df > 1.0 => (part.df * part.scale * part.scale + e * e) / (part.df - 1.0),
            false => f64::NAN,
        };
        let log_weight = |part: &Component| part.weight.ln() + if e.is_nan() { 0.0 } else { part.log_density(e) };
        let logs: Vec<f64> = law.0.iter().map(log_weight).collect();
        let total = stats::log_sum_exp(&logs);
        law.0.iter().zip(logs).map(|(part, log)| (log - total).exp() * given(part)).sum()
    }

    /// About how many bytes a smoother holds for each period: by default, the residual and its variance.
    fn smoother_bytes(&self) -> usize {
        2 * size_of::<f64>()
    }

    /// A warning about a posterior whose mean is `own`.
    fn doubt(&self, _own: &[f64]) -> Option<&'static str> {
        None
    }

    /// The standard deviation, if the residuals are independent normals.
    fn constant_sd(&self, _own: &[f64]) -> Option<f64> {
        None
    }
}

struct Volatility<P> {
    mean: Mean,
    process: P,
    /// How many parameters the process has. They come first.
    own: usize,
}

fn build(process: impl Process + 'static, options: &Section, data: &Dataset) -> Result<Box<dyn Model>> {
    let mean = Mean::new(options, data)?;
    Ok(Box::new(Volatility { own: process.parameters(mean.scale).len(), mean, process }))
}

impl<P> Volatility<P> {
    fn split<'a>(&self, theta: &'a [f64]) -> (&'a [f64], Vec<f64>) {
        (&theta[..self.own], self.mean.residuals(&theta[self.own..]))
    }
}

impl<P: Process> Exact for Volatility<P> {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let (own, e) = self.split(theta);
        finite(self.process.log_likelihood(own, &e)?)
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let (own, e) = self.split(theta);
        let predictions = self.process.predictions(own, &e)?;
        let period = |(t, &e): (usize, &f64)| {
            let law = predictions(t);
            (self.process.filtered_variance(&law, e), Residual::of(&law, e))
        };
        let (filtered, residuals) = e.par_iter().enumerate().map(period).unzip();
        Ok(OneStep { filtered, residuals })
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<Smoother<'_>> {
        let (own, e) = self.split(theta);
        self.process.smoother(own, e)
    }
}

impl<P: Process> Model for Volatility<P> {
    fn parameters(&self) -> Vec<Parameter> {
        [self.process.parameters(self.mean.scale), self.mean.parameters(self.own)].concat()
    }

    fn states(&self) -> Vec<String> {
        vec!["variance".into()]
    }

    fn observed(&self) -> Vec<bool> {
        self.mean.observed()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let (own, e) = self.split(theta);
        let ahead = self.mean.ahead(&theta[self.own..], future);
        let ragged = ahead.ragged.len();
        let mut centres = vec![0.0; ahead.periods()];
        ahead.run(&mut centres);
        // With lags, later returns add up several shocks and leave the family of the residuals.
        let exact = if future.paths_only || ragged > 0 {
            0
        } else if ahead.has_lags() {
            1
        } else {
            future.horizon
        };
        let longer = Future { horizon: ahead.periods(), ..future.clone() };
        let mut outlook = self.process.outlook(own, &e[..e.len() - ragged], &centres[..exact], &longer)?;
        outlook.tail_index.drain(..ragged);
        if let Some(sd) = self.process.constant_sd(own).filter(|_| !future.paths_only) {
            let law = |(&centre, factor): (&f64, f64)| {
                vec![Box::new(Mixture::from(Component::normal(centre, sd * factor))) as Box<dyn Distribution>]
            };
            outlook.laws = centres[ragged..].iter().zip(ahead.sd_factors()).map(law).collect();
        }
        Ok(Outlook { path: observed_path(outlook.path, ahead), ..outlook })
    }

    fn smoother_bytes(&self) -> usize {
        self.process.smoother_bytes()
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let (mut y, states): (Vec<f64>, _) =
            self.process.simulate(&theta[..self.own], self.mean.periods(), rng)?.into_iter().unzip();
        self.mean.replay(&theta[self.own..]).run(&mut y);
        Ok(Simulation { y: vec![y], states })
    }

    fn derived(&self, theta: &[f64]) -> Vec<(&'static str, f64)> {
        self.process.derived(&theta[..self.own])
    }

    fn remarks(&self) -> Vec<Remark> {
        self.mean.remarks.clone()
    }

    fn review(&self, theta: &[f64], _: &OneStep, _: &Dataset) -> Vec<Remark> {
        self.process.doubt(&theta[..self.own]).map(|doubt| Remark::Warning(doubt.into())).into_iter().collect()
    }
}

/// Paths of the observations after the data, from paths of the residuals.
fn observed_path(residuals: Smoother<'static>, ahead: Recursion) -> Smoother<'static> {
    Box::new(move |rng, y| {
        if ahead.ragged.is_empty() {
            residuals(rng, y);
            ahead.run(y);
        } else {
            let mut longer = vec![0.0; ahead.periods()];
            residuals(rng, &mut longer);
            ahead.run(&mut longer);
            y.copy_from_slice(&longer[ahead.ragged.len()..]);
        }
    })
}

/// Persistence, half-life, and the square root of the long-run mean of the variance.
fn long_run(persistence: f64, mean_variance: f64) -> Vec<(&'static str, f64)> {
    let volatility = if mean_variance >= 0.0 { mean_variance.sqrt() } else { f64::INFINITY };
    [super::persistence(persistence), vec![("mean_volatility", volatility)]].concat()
}

fn observations(e: &[f64]) -> f64 {
    e.iter().filter(|e| !e.is_nan()).count() as f64
}

/// The sum of the squares that are not missing.
fn sum_of_squares(e: &[f64]) -> f64 {
    e.iter().map(|e| if e.is_nan() { 0.0 } else { e * e }).sum()
}
