//! GARCH(1,1), with the asymmetry of Glosten, Jagannathan and Runkle (1993) and Student t shocks.
//!
//! ```text
//! e_t = σ_t ε_t,   σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! The shocks have variance one, and σ²_1 is the mean of e². A missing period moves the variance to
//! its conditional mean.

mod dynamics;
mod lanes;
mod recursion;
mod series;
#[cfg(test)]
mod tests;

use self::dynamics::Parameters;
use super::process::{
    InLanes, Predictions, Process, ProcessOptions, Shock, fill_residuals, long_run, observations,
    sum_of_squares,
};
use super::with_mean;
use crate::error::{Evaluated, Result, Unevaluable};
use crate::models::mean::{Residuals, Scale};
use crate::models::options::{choices, options, read};
use crate::models::{
    Aim, Derived, EvenMoments, Future, Kind, Law, Method, Outlook, PathSource, Shortcut,
};
use crate::numeric::distribution::{Distribution, Guide, Mixture};
use crate::numeric::random::Rng;
use crate::numeric::special::student_log_peak;
use crate::numeric::{precision, stats, vector};
use crate::parameter::{Parameter, Prior, Range, leading};
use crate::series::Dataset;

/// Its entry in the list of models.
pub static KIND: Kind = Kind {
    showcase: r#"{"lags": 1, "asymmetric": true, "errors": "t"}"#,
    forecast_methods: &[Method::Recursion, Method::Series],
    from_data: &["initial_variance"],
    quasi_likelihood: true,
    ..with_mean::kind::<Garch>(
        "garch",
        "GARCH(1,1) or GJR, with exact multi-step risk (Abadir, Luati and Paruolo 2023)",
        "e_t = s_t eps_t,  eps_t normal or Student t with variance 1\ns_{t+1}^2 = omega + (alpha \
         + gamma [e_t < 0]) e_t^2 + beta s_t^2",
    )
};

/// Keeps the shift of `beta` finite where nothing else feeds the variance.
const LEAST_INFLOW: f64 = 1e-4;

choices! {
    /// The law of the shocks.
    enum Errors {
        Normal = "normal",
        Student = "t",
    }
}

options! {
    /// The process. Its parameters are omega, alpha and beta, then any gamma, then any nu.
    struct Garch {
        /// `true` adds `gamma`, the GJR term.
        asymmetric: bool = false, by "read::flag";
        /// "normal", or "t", which adds `nu`.
        errors: Errors = Errors::Normal, by "read::choice";
        /// The first period's variance. By default it is the mean squared residual.
        initial_variance: Option<f64> = None, by "read::positive";
    }
}

impl ProcessOptions for Garch {
    type Process = Self;

    /// A simulation has no residuals yet, so it starts from the variance of any data.
    fn process(&self, data: &Dataset, aim: Aim) -> Self {
        let mut process = self.clone();
        let variance = stats::variance(&stats::present(&data.y[0].values));
        if aim == Aim::Simulate && variance > 0.0 {
            process.initial_variance.get_or_insert(variance);
        }
        process
    }

    fn pin(&mut self, variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        if self.initial_variance.is_none() {
            self.initial_variance = Some(variance()?);
        }
        Ok(())
    }
}

/// A symmetric law about zero, moved to a centre and given its exactly known variance.
struct Centred<D> {
    law: D,
    centre: f64,
    variance: f64,
}

impl<D: Distribution> Distribution for Centred<D> {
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
        self.law.deficit(bound - self.centre)
    }

    fn mean(&self) -> f64 {
        self.centre
    }

    fn variance(&self) -> f64 {
        self.variance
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

fn centred(
    laws: Vec<impl Distribution + 'static>,
    centres: &[f64],
    moments: &[EvenMoments],
) -> Vec<Vec<Law>> {
    let mut by_horizon = Vec::new();
    for ((law, &centre), &[variance, ..]) in laws.into_iter().zip(centres).zip(moments) {
        let law: Law = Box::new(Centred {
            law,
            centre,
            variance,
        });
        by_horizon.push(vec![law]);
    }
    by_horizon
}

/// The value at risk and the expected shortfall of a GJR return with normal shocks.
#[cfg(feature = "bench")]
pub fn exact_risk(
    [omega, alpha, beta, gamma]: [f64; 4],
    next: f64,
    horizon: usize,
    level: f64,
) -> Result<[f64; 2]> {
    let laws = recursion::laws(
        Parameters {
            omega,
            alpha,
            beta,
            gamma,
            df: f64::INFINITY,
        },
        next,
        horizon,
    )?;
    let risk = crate::numeric::distribution::Risk::of(&laws[horizon - 1], level);
    Ok([risk.value_at_risk, risk.expected_shortfall])
}

impl Garch {
    fn at(&self, own: &[f64]) -> Parameters {
        let [omega, alpha, beta] = leading(own);
        let mut optional = own.iter().copied().skip(3);
        let gamma = if self.asymmetric {
            optional.next()
        } else {
            None
        };
        let df = if self.errors == Errors::Student {
            optional.next()
        } else {
            None
        };
        Parameters {
            omega,
            alpha,
            beta,
            gamma: gamma.unwrap_or(0.0),
            df: df.unwrap_or(f64::INFINITY),
        }
    }

    /// σ²_1 to σ²_{T+1}.
    fn variances(&self, parameters: Parameters, e: &[f64]) -> Evaluated<Vec<f64>> {
        let mut variance = self
            .initial_variance
            .unwrap_or_else(|| sum_of_squares(e) / observations(e));
        let mut variances = vec![variance; e.len() + 1];
        for (next, &e) in variances[1..].iter_mut().zip(e) {
            variance = parameters.next(variance, e);
            *next = variance;
        }
        if vector::all_normal(&variances) {
            Ok(variances)
        } else {
            Err(Unevaluable("the variance reaches zero or overflows"))
        }
    }
}

impl InLanes for Garch {
    fn width(&self, _: &Shortcut) -> usize {
        precision::width::<f64>()
    }

    fn log_likelihoods(
        &self,
        owns: &[&[f64]],
        residuals: &Residuals,
        _: &Shortcut,
    ) -> Vec<Option<f64>> {
        let points: Vec<Parameters> = owns.iter().map(|own| self.at(own)).collect();
        vector::dispatch(lanes::GarchBatch {
            points: &points,
            first: self.initial_variance,
            residuals,
        })
    }
}

impl Process for Garch {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        // The starts are ordinary, short and very long memory.
        let omega = [0.04, 0.2, 0.005].map(|share| share * scale.typical_variance);
        let process = self.clone();
        // The data pin down 1 - beta against all that feeds the variance.
        let inflow = move |theta: &[f64]| {
            let Parameters {
                omega,
                alpha,
                gamma,
                ..
            } = process.at(theta);
            (omega / scale.variance + alpha + gamma / 2.0 + LEAST_INFLOW).ln()
        };
        let mut parameters = vec![
            Parameter::new(
                "omega",
                Range::NON_NEGATIVE,
                Prior::around(omega[0], 2.0),
                &omega,
            ),
            Parameter::new(
                "alpha",
                Range::NON_NEGATIVE,
                Prior::gamma(1.5, 5.0),
                &[0.08, 0.4, 0.03],
            ),
            Parameter::new(
                "beta",
                Range::NON_NEGATIVE,
                Prior::beta(3.0, 1.2),
                &[0.87, 0.45, 0.96],
            )
            .shifted_within(Range::UNIT, inflow),
        ];
        if self.asymmetric {
            parameters.push(Parameter::new(
                "gamma",
                Range::NON_NEGATIVE,
                Prior::gamma(1.0, 5.0),
                &[0.04],
            ));
        }
        if self.errors == Errors::Student {
            parameters.push(Parameter::new(
                "nu",
                Range::above(2.0),
                Prior::gamma(2.0, 0.1),
                &[7.0],
            ));
        }
        parameters
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        let parameters = self.at(own);
        let df = parameters.df;
        let is_student = self.errors == Errors::Student;
        let mut terms = self.variances(parameters, e)?;
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || {
                for (term, e) in terms.iter_mut().zip(e) {
                    let square = e * e / *term;
                    let misfit = if is_student {
                        (df + 1.0) * vector::ln_1p(square * (1.0 / (df - 2.0)))
                    } else {
                        square
                    };
                    let value = vector::ln(*term) + misfit;
                    *term = if e.is_nan() { 0.0 } else { value };
                }
            },
        );
        Ok(
            observations(e) * (student_log_peak(df) - parameters.squared_scale().ln() / 2.0)
                - vector::sum(&terms) / 2.0,
        )
    }

    fn in_lanes(&self) -> Option<&dyn InLanes> {
        Some(self)
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let parameters = self.at(own);
        let variances = self.variances(parameters, e)?;
        Ok(Box::new(move |t| parameters.component(variances[t]).into()))
    }

    /// The past fixes the variance, so the observation does not change it.
    fn filtered_variance(&self, law: &Mixture, _: f64) -> f64 {
        law.variance()
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<PathSource<'static>> {
        let variances = self.variances(self.at(own), &e)?;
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
    ) -> Result<Outlook<'static>> {
        let parameters = self.at(own);
        let variance = self.variances(parameters, e)?[e.len()];
        let even_moments = parameters.even_moments(variance, centres.len());
        let laws = if centres.is_empty() {
            Vec::new()
        } else if future.method != Method::Series {
            centred(
                recursion::laws(parameters, variance, centres.len())?,
                centres,
                &even_moments,
            )
        } else if centres.len() < future.horizon {
            return Err(series::refusal("the mean has lags"));
        } else {
            centred(
                series::laws(parameters, variance, centres.len())?,
                centres,
                &even_moments,
            )
        };
        Ok(Outlook {
            laws,
            path: Box::new(move |rng, e| fill_residuals(e, parameters.continuation(variance, rng))),
            tail_index: vec![parameters.df; future.horizon],
            even_moments,
        })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<Shock>> {
        let parameters = self.at(own);
        let first = self
            .initial_variance
            .unwrap_or(stats::scale_or_one(parameters.mean_variance()));
        Ok(parameters.continuation(first, rng).take(periods).collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<Derived> {
        let parameters = self.at(own);
        long_run(parameters.persistence(), parameters.mean_variance())
    }
}
