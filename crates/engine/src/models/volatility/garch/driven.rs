//! The process of any variance that the past fixes: its start, its likelihood and its forecasts.

use serde::{Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::dynamics::Dynamics;
use super::{recursion, series};
use crate::models::mean::{Residuals, Scale};
use crate::models::options::checked;
use crate::models::volatility::process::{
    Fitted, InLanes, Predictions, Process, ResidualForecast, Shock, fill_residuals, observations,
    sum_of_squares,
};
use crate::models::{Aim, Derived, Future, Law, Method, PathSource, Shortcut, written};
use crate::numeric::distribution::{Distribution, Guide, Mixture};
use crate::numeric::precision;
use crate::numeric::random::Rng;
use crate::numeric::vector;
use crate::parameter::{Parameter, Range};
use tractable_core::error::{Evaluated, Refusal, Result, Setup, Unevaluable};
use tractable_core::series::Dataset;
use tractable_core::stats;

/// The first period's variance, where that is not the mean squared residual.
#[derive(Clone, Copy)]
pub enum Initial {
    Variance(f64),
    /// What follows a period whose variance and squared residual are that mean.
    Presample,
}

impl Serialize for Initial {
    fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        match self {
            Self::Variance(variance) => to.serialize_f64(*variance),
            Self::Presample => to.serialize_str("presample"),
        }
    }
}

impl Initial {
    /// A number above zero, or "presample".
    pub fn read<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<Option<Self>, D::Error> {
        checked(from, |value: &Value| {
            if written::choice(value, &["presample"], |name| name).is_ok() {
                return Ok(Some(Self::Presample));
            }
            match written::number(value, Range::POSITIVE) {
                Ok(variance) => Ok(Some(Self::Variance(variance))),
                Err(remedy) => Err(format!("{remedy}, or \"presample\"")),
            }
        })
    }

    /// Makes a number of an `initial` variance that would look at the whole sample.
    pub fn pin(initial: &mut Option<Self>, variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        if !matches!(initial, Some(Self::Variance(_))) {
            *initial = Some(Self::Variance(variance()?));
        }
        Ok(())
    }
}

/// The options of a kind whose variance the past fixes.
pub trait Equation: Send + Sync {
    type Dynamics: Dynamics;

    /// With default priors that follow the `scale` of the residuals.
    fn parameters(&self, scale: Scale) -> Vec<Parameter>;

    fn at(&self, own: &[f64]) -> Evaluated<Self::Dynamics>;

    /// The log-likelihood of each point, from its first variance, or `None` where only the exact route
    /// will do.
    fn in_lanes(
        points: &[Self::Dynamics],
        firsts: &[f64],
        residuals: &Residuals,
    ) -> Vec<Option<f64>>;

    /// The law of each of the next residuals, by a forecast `method` of the kind.
    fn laws(
        dynamics: Self::Dynamics,
        next: f64,
        horizon: usize,
        _method: Method,
    ) -> Result<Vec<Law>> {
        Ok(boxed(recursion::laws(dynamics, next, horizon)?))
    }

    /// A warning about a posterior with this mean, from the log-likelihood there and elsewhere.
    fn doubt(
        &self,
        _mean: Self::Dynamics,
        _log_likelihood: impl Fn(Self::Dynamics) -> Evaluated<f64>,
    ) -> Option<&'static str> {
        None
    }
}

/// Laws of one type as laws of any.
pub fn boxed(laws: Vec<impl Distribution + 'static>) -> Vec<Law> {
    laws.into_iter().map(|law| Box::new(law) as Law).collect()
}

/// A law of mean zero that is moved to a centre. Its weights may be negative.
struct Centred {
    law: Law,
    centre: f64,
    variance: f64,
    /// Without one, the finite mixture would still show moments.
    has_mean: bool,
}

impl Distribution for Centred {
    fn cdf(&self, y: f64) -> f64 {
        self.law.cdf(y - self.centre)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.density(y).ln()
    }

    fn density(&self, y: f64) -> f64 {
        self.law.density(y - self.centre)
    }

    fn deficit(&self, bound: f64) -> f64 {
        if self.has_mean {
            self.law.deficit(bound - self.centre)
        } else {
            f64::NAN
        }
    }

    fn mean(&self) -> f64 {
        if self.has_mean { self.centre } else { f64::NAN }
    }

    fn variance(&self) -> f64 {
        if self.has_mean {
            self.variance
        } else {
            f64::NAN
        }
    }

    fn mixture(&self) -> Option<Mixture> {
        Some(self.law.mixture()?.shifted(self.centre))
    }

    fn guide(&self) -> Guide {
        Guide {
            centre: self.centre,
            ..self.law.guide()
        }
    }
}

/// An [`Equation`] as a residual process.
pub struct Driven<E> {
    equation: E,
    initial: Option<Initial>,
    /// Whether there are no data, so that the first variance is that of the first forecast.
    is_blank: bool,
}

impl<E: Equation> Driven<E> {
    /// A simulation has no residuals yet, so it starts from the variance of any data.
    pub fn new(equation: E, mut initial: Option<Initial>, data: &Dataset, aim: Aim) -> Setup<Self> {
        let is_number = matches!(initial, Some(Initial::Variance(_)));
        if aim == Aim::Project && !is_number {
            return Err(Refusal::of(
                "initial_variance",
                "a forecast without data starts from the variance of its first period. Write that \
                 number here, or name a file in data.path",
            ));
        }
        let variance = stats::variance(&stats::present(&data.y[0].values));
        if aim == Aim::Simulate && !is_number {
            initial = (variance > 0.0).then_some(Initial::Variance(variance));
        }
        Ok(Self {
            equation,
            initial,
            is_blank: aim == Aim::Project,
        })
    }

    fn first_variance(&self, dynamics: &E::Dynamics, mean_square: impl FnOnce() -> f64) -> f64 {
        match self.initial {
            Some(Initial::Variance(variance)) => variance,
            Some(Initial::Presample) => dynamics.after_presample(mean_square()),
            None => mean_square(),
        }
    }

    fn log_likelihood_under(&self, dynamics: E::Dynamics, e: &[f64]) -> Evaluated<f64> {
        let shocks = *dynamics.shocks();
        let mut terms = self.variances(&dynamics, e)?;
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || shocks.write_deviances(&mut terms, e),
        );
        Ok(observations(e) * shocks.log_peak() - vector::sum(&terms) / 2.0)
    }

    /// σ²_1 to σ²_{T+1}.
    fn variances(&self, dynamics: &E::Dynamics, e: &[f64]) -> Evaluated<Vec<f64>> {
        let first = self.first_variance(dynamics, || sum_of_squares(e) / observations(e));
        let mut variances = vec![first; e.len() + 1];
        if !self.is_blank {
            dynamics.run(e, &mut variances);
        }
        if vector::all_normal(&variances) {
            return Ok(variances);
        }
        // Only a residual of exactly zero, or a missing one, can survive such a variance.
        let first_failure = variances.iter().position(|variance| !variance.is_normal());
        match first_failure.and_then(|period| e.get(period)) {
            Some(residual) if residual.is_normal() => Err(Unevaluable::ZERO_LIKELIHOOD),
            _ => Err(Unevaluable("the variance reaches zero or overflows")),
        }
    }
}

impl<E: Equation> InLanes for Driven<E> {
    fn width(&self, _: &Shortcut) -> usize {
        precision::width::<f64>()
    }

    fn log_likelihoods(
        &self,
        owns: &[&[f64]],
        residuals: &Residuals,
        _: &Shortcut,
    ) -> Vec<Option<f64>> {
        let points: Evaluated<Vec<_>> = owns.iter().map(|own| self.equation.at(own)).collect();
        let Ok(points) = points else {
            return vec![None; owns.len()];
        };
        let first = |(lane, point)| self.first_variance(point, || residuals.mean_square(lane));
        let firsts: Vec<f64> = points.iter().enumerate().map(first).collect();
        E::in_lanes(&points, &firsts, residuals)
    }
}

impl<E: Equation> Process for Driven<E> {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        self.equation.parameters(scale)
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        self.log_likelihood_under(self.equation.at(own)?, e)
    }

    fn in_lanes(&self) -> Option<&dyn InLanes> {
        Some(self)
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let dynamics = self.equation.at(own)?;
        let variances = self.variances(&dynamics, e)?;
        Ok(Box::new(move |t| {
            dynamics.shocks().component(variances[t]).into()
        }))
    }

    fn log_predictives(&self, own: &[f64], e: &[f64], first: usize) -> Evaluated<Vec<f64>> {
        let dynamics = self.equation.at(own)?;
        let shocks = *dynamics.shocks();
        let mut terms = self.variances(&dynamics, e)?[first..e.len()].to_vec();
        shocks.write_deviances(&mut terms, &e[first..]);
        let log_peak = shocks.log_peak();
        for (term, e) in terms.iter_mut().zip(&e[first..]) {
            *term = if e.is_nan() {
                f64::NAN
            } else {
                log_peak - *term / 2.0
            };
        }
        Ok(terms)
    }

    /// The past fixes the variance, so the observation does not change it.
    fn filtered_variance(&self, law: &Mixture, _: f64) -> f64 {
        law.variance()
    }

    fn is_observation_driven(&self) -> bool {
        true
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<PathSource<'static>> {
        let variances = self.variances(&self.equation.at(own)?, &e)?;
        Ok(Box::new(move |_, path| {
            path.copy_from_slice(&variances[..path.len()])
        }))
    }

    fn outlook(
        &self,
        own: &[f64],
        e: &[f64],
        centres: &[f64],
        future: &Future,
    ) -> Result<ResidualForecast> {
        let dynamics = self.equation.at(own)?;
        // No observation has tested the next variance, so an exponential equation can take it anywhere. Beyond these
        // ends a residual is as good as zero or infinite.
        let variance = self.variances(&dynamics, e)?[e.len()].clamp(1e-200, 1e200);
        let even_moments = dynamics.even_moments(variance, centres.len());
        let mut laws = Vec::new();
        if future.method == Method::Series && (1..future.horizon).contains(&centres.len()) {
            return Err(series::refusal("the mean has lags"));
        }
        if !centres.is_empty() {
            for (step, law) in E::laws(dynamics, variance, centres.len(), future.method)?
                .into_iter()
                .enumerate()
            {
                let law: Law = Box::new(Centred {
                    centre: centres[step],
                    variance: even_moments
                        .get(step)
                        .map_or_else(|| law.variance(), |&[variance, ..]| variance),
                    has_mean: step == 0 || dynamics.keeps_moments(),
                    law,
                });
                laws.push(vec![law]);
            }
        }
        let mut tail_index = vec![dynamics.shocks().df; future.horizon];
        if !dynamics.keeps_moments() {
            tail_index[1..].fill(0.0);
        }
        Ok(ResidualForecast {
            laws,
            path: Box::new(move |rng, e, conditionals| {
                let shocks = dynamics.continuation(variance, rng);
                fill_residuals(e, conditionals, shocks, |shock| {
                    dynamics.shocks().component(shock.variance)
                });
            }),
            tail_index,
            even_moments,
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<Shock>> {
        let dynamics = self.equation.at(own)?;
        let first =
            self.first_variance(&dynamics, || stats::scale_or_one(dynamics.usual_variance()));
        Ok(dynamics.continuation(first, rng).take(periods).collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<Derived> {
        self.equation
            .at(own)
            .map(|dynamics| dynamics.derived())
            .unwrap_or_default()
    }

    fn doubt(&self, point: &Fitted) -> Option<&'static str> {
        let mean = self.equation.at(point.own).ok()?;
        self.equation.doubt(mean, |dynamics| {
            self.log_likelihood_under(dynamics, &point.e)
        })
    }
}
