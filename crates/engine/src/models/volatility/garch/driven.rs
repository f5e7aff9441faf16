//! The residual process that GARCH-type models share. They are observation-driven: the past
//! residuals determine the variance.
//!
//! ```text
//! e_t = σ_t z_t,   σ²_{t+1} = a function of σ²_t and e_t
//! ```
//!
//! The shocks z_t are independent with mean zero and variance one. A model implements
//! `VarianceEquation` on its options and `VarianceDynamics` on its parameter values.
//! `ObservationDrivenProcess` then supplies the initial variance, the likelihood, forecasts and
//! simulation.
//!
//! `params` holds the model's own parameters, and `e` the residuals of the mean equation, with NaN
//! for a missing one.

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

/// The option `initial_variance`, which sets σ²_1. Without it, σ²_1 is the mean squared residual.
#[derive(Clone, Copy)]
pub enum Initial {
    /// σ²_1 is this number.
    Variance(f64),
    /// σ²_1 follows from the variance equation, after a presample period whose variance and squared
    /// residual both equal the mean squared residual.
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
    /// Reads the option, which must be a positive number or `"presample"`.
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

    /// Sets `initial` to the number that `residual_variance` computes, unless it is a number
    /// already. Any other setting would depend on the whole sample, which a backtest must avoid.
    pub fn pin(initial: &mut Option<Self>, variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        if !matches!(initial, Some(Self::Variance(_))) {
            *initial = Some(Self::Variance(variance()?));
        }
        Ok(())
    }
}

/// A GARCH-type model before its parameters have values. Its options type implements this trait.
pub trait Equation: Send + Sync {
    /// The variance recursion at one parameter point.
    type Dynamics: Dynamics;

    /// Returns the parameters in the order of `params`, including those of the shocks'
    /// distribution, with default priors and starting values that suit residuals of this `scale`.
    fn parameters(&self, scale: Scale) -> Vec<Parameter>;

    /// Returns the variance recursion at `params`, or the reason why those values do not define a
    /// valid one.
    fn at(&self, own: &[f64]) -> Evaluated<Self::Dynamics>;

    /// Returns the log-likelihood of each of the `points`, or `None` for one that needs the scalar
    /// computation.
    ///
    /// Point i has the variance `initial_variances[i]` in the first period, and the residuals of
    /// lane i. There are at most as many points as a SIMD vector has lanes. `StandardisedBatch`
    /// does this for any `BatchDynamics`.
    fn in_lanes(
        points: &[Self::Dynamics],
        firsts: &[f64],
        residuals: &Residuals,
    ) -> Vec<Option<f64>>;

    /// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the
    /// variance at horizon 1 is `next_variance`.
    ///
    /// The method is one of the `forecast_methods` of the model's kind. The default ignores it, and
    /// uses the recursion on a grid.
    fn laws(
        dynamics: Self::Dynamics,
        next: f64,
        horizon: usize,
        _method: Method,
    ) -> Result<Vec<Law>> {
        Ok(boxed(recursion::laws(dynamics, next, horizon)?))
    }

    /// Returns a warning for the user, if a fit with this posterior mean needs one. The last
    /// argument evaluates the log-likelihood of the same residuals under any dynamics.
    fn doubt(
        &self,
        _mean: Self::Dynamics,
        _log_likelihood: impl Fn(Self::Dynamics) -> Evaluated<f64>,
    ) -> Option<&'static str> {
        None
    }
}

/// Converts distributions of one concrete type to trait objects.
pub fn boxed(laws: Vec<impl Distribution + 'static>) -> Vec<Law> {
    laws.into_iter().map(|law| Box::new(law) as Law).collect()
}

/// The predictive distribution of a residual, shifted from a mean of zero to the predictive mean of
/// the observation.
struct Centred {
    /// The distribution before the shift. It may be a mixture with some negative weights.
    law: Law,
    /// The amount that is added to the residual.
    centre: f64,
    /// The variance of the residual, from a closed form where there is one.
    variance: f64,
    /// Whether the true distribution has a mean. If it has not, the moments are reported as NaN,
    /// although those of the finite mixture that approximates it exist.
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

/// The residual process of the GARCH-type model `E`.
pub struct Driven<E> {
    equation: E,
    /// The rule for σ²_1, or `None` for the mean squared residual.
    initial: Option<Initial>,
    /// Whether this is a forecast without data. The initial variance is then that of the first
    /// forecast period.
    is_blank: bool,
}

impl<E: Equation> Driven<E> {
    /// Builds the process, and settles the initial variance where there are no residuals to compute
    /// it from.
    ///
    /// A forecast without data is an error unless `initial` is a number. A simulation without such
    /// a number starts from the variance of the data, or from the model's long-run variance if the
    /// data have none.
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

    /// Returns σ²_1. `mean_square` computes the mean squared residual, and is called only if that
    /// is needed.
    fn first_variance(&self, dynamics: &E::Dynamics, mean_square: impl FnOnce() -> f64) -> f64 {
        match self.initial {
            Some(Initial::Variance(variance)) => variance,
            Some(Initial::Presample) => dynamics.after_presample(mean_square()),
            None => mean_square(),
        }
    }

    /// Returns the log-likelihood of `e` under the given variance recursion.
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

    /// Returns σ²_1 to σ²_{T+1} for the T residuals in `e`, or an error if one of them is zero,
    /// subnormal or not finite.
    fn variances(&self, dynamics: &E::Dynamics, e: &[f64]) -> Evaluated<Vec<f64>> {
        let first = self.first_variance(dynamics, || sum_of_squares(e) / observations(e));
        let mut variances = vec![first; e.len() + 1];
        if !self.is_blank {
            dynamics.run(e, &mut variances);
        }
        if vector::all_normal(&variances) {
            return Ok(variances);
        }
        // Under such a variance the likelihood is zero to machine precision, unless the residual of
        // that period is exactly zero or missing.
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

    /// The past determines the variance, so the period's own residual does not change it.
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
        // No observation has constrained the next variance, so under EGARCH it can have any size.
        // Beyond these limits a residual is effectively zero or infinite.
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
