//! The local scale model of Shephard (1994), with W_t = 1 / S_t.
//!
//! ```text
//! precision_t | past ~ Gamma(nu / 2, W_t / 2),   e_t ~ N(0, 1 / precision_t)
//! precision_{t+1} = precision_t Beta(nu / 2, 1 / 2) / lambda,   W_{t+1} = lambda (W_t + e_t²)
//! ```
//!
//! A missing period leaves the precision where it is.

use super::{Predictions, Process, Scale, mean, observations};
use crate::error::{Evaluated, Result, Unevaluable};
use crate::models::{Future, Kind, Law, Outlook, Smoother};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::special::student_log_peak;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "local-scale",
    summary: "a discounted precision with Student t predictions (Shephard 1994)",
    equations: "e_t ~ Student t, nu degrees of freedom, squared scale 1 / (nu S_t)\n\
                S_{t+1} = 1 / (lambda (e_t^2 + 1 / S_t)),  S_1 = s1",
    options: &[mean::OPTIONS],
    forecast_methods: &["exact"],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    build: |options, data, _| super::build(LocalScale, options, data),
};

struct LocalScale;

/// W_1 to W_{T+1}.
fn sums(own: &[f64], e: &[f64]) -> Evaluated<Vec<f64>> {
    let (lambda, mut sum) = (own[1], 1.0 / own[2]);
    let mut sums = Vec::with_capacity(e.len() + 1);
    sums.push(sum);
    sums.extend(e.iter().map(|e| {
        sum = if e.is_nan() { sum } else { lambda * (sum + e * e) };
        sum
    }));
    if sums.iter().fold(true, |all, sum| all & sum.is_normal()) {
        Ok(sums)
    } else {
        Err(Unevaluable("the scale leaves the range of numbers"))
    }
}

fn prediction(nu: f64, sum: f64) -> Mixture {
    Component::student(0.0, (sum / nu).sqrt(), nu).into()
}

/// An endless run of residuals with their variances, from a period whose W is `sum`.
fn continuation(nu: f64, lambda: f64, sum: f64, rng: &mut Rng) -> impl Iterator<Item = (f64, f64)> {
    let mut variance = sum / 2.0 / random::gamma(rng, nu / 2.0);
    std::iter::repeat_with(move || {
        let pair = (variance.sqrt() * random::normal(rng), variance);
        variance *= lambda * (1.0 + random::normal(rng).powi(2) / 2.0 / random::gamma(rng, nu / 2.0));
        pair
    })
}

impl Process for LocalScale {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        let nu = [8.0, 3.0];
        vec![
            Parameter::new("nu", Range::POSITIVE, Prior::gamma(2.0, 0.1), &nu),
            Parameter::new("lambda", Range::POSITIVE, Prior::beta(5.0, 1.5), &nu.map(|nu| 1.0 - 1.0 / nu)),
            Parameter::new(
                "s1",
                Range::POSITIVE,
                Prior::around(0.1 / scale.typical_variance, 3.0),
                &nu.map(|nu| 1.0 / (nu * scale.early_variance)),
            )
            .shifted(|theta| theta[0].ln()),
        ]
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        let (nu, mut terms) = (own[0], sums(own, e)?);
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || {
                for (term, e) in terms.iter_mut().zip(e) {
                    let value = vector::ln(*term) + (nu + 1.0) * vector::ln_1p(e * e / *term);
                    *term = if e.is_nan() { 0.0 } else { value };
                }
            },
        );
        Ok(observations(e) * (student_log_peak(nu) + nu.ln() / 2.0) - vector::sum(&terms) / 2.0)
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let (nu, sums) = (own[0], sums(own, e)?);
        Ok(Box::new(move |t| prediction(nu, sums[t])))
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<Smoother<'static>> {
        let (nu, lambda, sums) = (own[0], own[1], sums(own, &e)?);
        Ok(Box::new(move |rng, path| {
            let mut precision = 2.0 * random::gamma(rng, nu / 2.0) / sums[e.len()];
            for t in (0..e.len()).rev() {
                if !e[t].is_nan() {
                    precision = lambda * (precision + random::normal(rng).powi(2) / sums[t + 1]);
                }
                path[t] = 1.0 / precision;
            }
        }))
    }

    fn outlook(&self, own: &[f64], e: &[f64], centres: &[f64], future: &Future) -> Result<Outlook<'static>> {
        let (nu, lambda, sum) = (own[0], own[1], sums(own, e)?[e.len()]);
        Ok(Outlook {
            laws: centres
                .iter()
                .take(1)
                .map(|&centre| vec![Box::new(prediction(nu, sum).shifted(centre)) as Law])
                .collect(),
            path: Box::new(move |rng, e| {
                e.iter_mut().zip(continuation(nu, lambda, sum, rng)).for_each(|(e, pair)| *e = pair.0)
            }),
            tail_index: vec![nu; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<(f64, f64)>> {
        Ok(continuation(own[0], own[1], 1.0 / own[2], rng).take(periods).collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<(&'static str, f64)> {
        crate::models::persistence(own[1])
    }
}
