//! The baseline: e_t ~ N(0, sigma²).

use super::{Predictions, Process, Scale, mean, observations, sum_of_squares};
use crate::error::{Evaluated, Result};
use crate::models::{Future, Kind, Outlook, Smoother};
use crate::numeric::distribution::Component;
use crate::numeric::special::LN_2PI;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "homoscedastic",
    summary: "a regression with constant variance",
    equations: "e_t ~ N(0, sigma^2)",
    options: &[mean::OPTIONS],
    forecast_methods: &["exact"],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    build: |options, data, _| super::build(Homoscedastic, options, data),
};

struct Homoscedastic;

impl Process for Homoscedastic {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        let sd = scale.variance.sqrt();
        vec![Parameter::new("sigma", Range::POSITIVE, Prior::around(sd, 1.0), &[sd])]
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        Ok(-observations(e) * (LN_2PI / 2.0 + own[0].ln()) - sum_of_squares(e) / (2.0 * own[0] * own[0]))
    }

    fn predictions<'a>(&self, own: &[f64], _: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let sigma = own[0];
        Ok(Box::new(move |_| Component::normal(0.0, sigma).into()))
    }

    fn smoother(&self, own: &[f64], _: Vec<f64>) -> Evaluated<Smoother<'static>> {
        let variance = own[0] * own[0];
        Ok(Box::new(move |_, path| path.fill(variance)))
    }

    fn outlook(&self, own: &[f64], _: &[f64], _: &[f64], future: &Future) -> Result<Outlook<'static>> {
        let sigma = own[0];
        let path = Box::new(move |rng: &mut Rng, e: &mut [f64]| e.fill_with(|| sigma * random::normal(rng)));
        Ok(Outlook {
            laws: Vec::new(),
            path,
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<(f64, f64)>> {
        Ok((0..periods).map(|_| (own[0] * random::normal(rng), own[0] * own[0])).collect())
    }

    fn derived(&self, _: &[f64]) -> Vec<(&'static str, f64)> {
        Vec::new()
    }

    fn constant_sd(&self, own: &[f64]) -> Option<f64> {
        Some(own[0])
    }
}
