//! The homoscedastic model, which is the baseline for the other volatility models and the simplest
//! example of a `Process`.
//!
//! ```text
//! e_t ~ N(0, sigma²), independently
//! ```
//!
//! Here e_t is the residual of the mean equation, and `sigma` is the only parameter.

use super::process::{
    Predictions, Process, ProcessOptions, ResidualForecast, Shock, observations, sum_of_squares,
};
use super::with_mean;
use crate::models::mean::Scale;
use crate::models::options::options;
use crate::models::{Aim, Derived, Future, Kind, Law, PathSource};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Result, Setup};
use tractable_core::series::Dataset;

/// The entry for `homoscedastic` in the list of models.
pub static KIND: Kind = with_mean::kind::<Homoscedastic>(
    "homoscedastic",
    "a regression with constant variance",
    "e_t ~ N(0, sigma^2)",
);

options! {
    /// The process, which has no options of its own.
    struct Homoscedastic {}
}

impl ProcessOptions for Homoscedastic {
    type Process = Self;

    fn process(&self, _: &Dataset, _: Aim) -> Setup<Self> {
        Ok(Self {})
    }
}

impl Process for Homoscedastic {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        let sd = scale.variance.sqrt();
        vec![Parameter::new(
            "sigma",
            Range::POSITIVE,
            Prior::around(sd, 1.0),
            &[sd],
        )]
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        let [sigma] = leading(own);
        Ok(-observations(e) * (LN_2PI / 2.0 + sigma.ln())
            - sum_of_squares(e) / (2.0 * sigma * sigma))
    }

    fn predictions<'a>(&self, own: &[f64], _: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let [sigma] = leading(own);
        Ok(Box::new(move |_| Component::normal(0.0, sigma).into()))
    }

    fn smoother(&self, own: &[f64], _: Vec<f64>) -> Evaluated<PathSource<'static>> {
        let [sigma] = leading(own);
        Ok(Box::new(move |_, path| path.fill(sigma * sigma)))
    }

    fn is_observation_driven(&self) -> bool {
        true
    }

    fn outlook(
        &self,
        own: &[f64],
        _: &[f64],
        centres: &[f64],
        future: &Future,
    ) -> Result<ResidualForecast> {
        let [sigma] = leading(own);
        let law = |&centre: &f64| -> Vec<Law> {
            vec![Box::new(Mixture::from(Component::normal(centre, sigma)))]
        };
        Ok(ResidualForecast {
            laws: centres.iter().map(law).collect(),
            path: Box::new(move |rng, e, conditionals| {
                e.fill_with(|| sigma * random::normal(rng));
                conditionals.fill(Component::normal(0.0, sigma));
            }),
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<Shock>> {
        let [sigma] = leading(own);
        Ok((0..periods)
            .map(|_| Shock {
                residual: sigma * random::normal(rng),
                variance: sigma * sigma,
            })
            .collect())
    }

    fn derived(&self, _: &[f64]) -> Vec<Derived> {
        Vec::new()
    }

    fn constant_sd(&self, own: &[f64]) -> Option<f64> {
        let [sigma] = leading(own);
        Some(sigma)
    }
}
