//! GARCH(1,1), with the optional asymmetry of Glosten, Jagannathan and Runkle (1993), known as GJR.
//!
//! ```text
//! e_t = σ_t ε_t,   σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! Here e_t is the residual of the mean equation. The shocks ε_t are independent with mean zero and
//! variance one. By default σ²_1 is the mean of e². After a missing period, the variance moves to
//! its conditional mean. Stationarity is not imposed.
//!
//! This file has the options and the priors, `gjr` has the recursion, and `egarch` is the
//! exponential model. A further model of this type implements `VarianceEquation`,
//! `VarianceDynamics` and, for SIMD batches, `BatchDynamics`.

mod driven;
mod dynamics;
pub mod exponential;
mod gjr;
mod lanes;
mod recursion;
mod series;
mod shocks;
mod standardised;
#[cfg(test)]
mod tests;

use serde::{Deserializer, Serialize, Serializer};
use serde_json::Value;

use self::driven::{Driven, Equation, Initial, boxed};
use self::gjr::Gjr;
use self::shocks::Errors;
use super::process::ProcessOptions;
use super::with_mean;
use crate::models::mean::{Residuals, Scale};
use crate::models::options::{checked, options, read};
use crate::models::{Aim, Kind, Law, Method, written};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Result, Setup, Unevaluable};
use tractable_core::series::Dataset;

/// The entry for `garch` in the list of models.
pub static KIND: Kind = Kind {
    showcase: r#"{"lags": 1, "asymmetric": true, "errors": "skew-t"}"#,
    forecast_methods: &[Method::Recursion, Method::Series],
    from_data: &["initial_variance"],
    quasi_likelihood: true,
    ..with_mean::kind::<Garch>(
        "garch",
        "GARCH(1,1) or GJR, with exact multi-step risk (Abadir, Luati and Paruolo 2023)",
        "e_t = s_t eps_t,  eps_t normal, Student t or skewed t with variance 1\ns_{t+1}^2 = omega + \
         (alpha + gamma [e_t < 0]) e_t^2 + beta s_t^2",
    )
};

/// A small number that keeps the shift of the sampler's coordinate for `beta` finite when omega,
/// alpha and gamma are all zero.
const LEAST_INFLOW: f64 = 1e-4;

/// The option `asymmetric`, which says whether negative and positive residuals may affect the
/// variance differently.
#[derive(Clone, Copy, PartialEq)]
enum Asymmetry {
    /// There is no `gamma`. Users write `false`.
    None,
    /// `gamma` ≥ 0, so a negative residual raises the variance at least as much as a positive one.
    /// Users write `true`.
    Falls,
    /// `gamma` may have either sign, as long as alpha + gamma ≥ 0. Users write `"signed"`.
    Signed,
}

impl Serialize for Asymmetry {
    fn serialize<S: Serializer>(&self, to: S) -> std::result::Result<S::Ok, S::Error> {
        match self {
            Self::Signed => to.serialize_str("signed"),
            plain => to.serialize_bool(*plain == Self::Falls),
        }
    }
}

impl Asymmetry {
    /// Reads the option, which must be `true`, `false` or `"signed"`.
    fn read<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<Self, D::Error> {
        checked(from, |value: &Value| match value.as_bool() {
            Some(true) => Ok(Self::Falls),
            Some(false) => Ok(Self::None),
            None => written::choice(value, &[Self::Signed], |_| "signed")
                .map_err(|_| "write true or false, or \"signed\"".into()),
        })
    }
}

options! {
    /// The equation. Its parameters are omega, alpha and beta, any gamma, and those of the shocks.
    #[derive(Copy)]
    struct Garch {
        /// `true` adds `gamma` ≥ 0, the GJR term. With "signed", only alpha + gamma ≥ 0.
        asymmetric: Asymmetry = Asymmetry::None, by "Asymmetry::read";
        /// "normal"; "t", which adds `nu`; or "skew-t", which adds `nu` and `skew`.
        errors: Errors = Errors::Normal, by "read::choice";
        /// The first period's variance: a number, or "presample" for omega + (alpha + gamma / 2 +
        /// beta) times the mean squared residual. By default it is that mean itself.
        initial_variance: Option<Initial> = None, by "Initial::read";
    }
}

impl ProcessOptions for Garch {
    type Process = Driven<Self>;

    fn process(&self, data: &Dataset, aim: Aim) -> Setup<Driven<Self>> {
        Driven::new(*self, self.initial_variance, data, aim)
    }

    fn pin(&mut self, variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        Initial::pin(&mut self.initial_variance, variance)
    }
}

/// Returns the value at risk and the expected shortfall, at this `level`, of the GJR residual
/// `horizon` periods ahead. The shocks are normal, and `next_variance` is the variance one period
/// ahead. It exists for the benchmarks.
#[cfg(feature = "bench")]
pub fn exact_risk(
    [omega, alpha, beta, gamma]: [f64; 4],
    next: f64,
    horizon: usize,
    level: f64,
) -> Result<[f64; 2]> {
    let shocks = shocks::Shocks::NORMAL;
    let laws = recursion::laws(
        Gjr {
            omega,
            alpha,
            beta,
            gamma,
            shocks,
        },
        next,
        horizon,
    )?;
    let risk = crate::numeric::distribution::Risk::of(&laws[horizon - 1], level);
    Ok([risk.value_at_risk, risk.expected_shortfall])
}

impl Garch {
    /// Returns `gamma`, which is zero in the symmetric model, and the parameters of the shocks'
    /// distribution, which follow it in `params`.
    fn optional<'a>(&self, own: &'a [f64]) -> (f64, &'a [f64]) {
        match self.asymmetric {
            Asymmetry::None => (0.0, &own[3..]),
            _ => (own[3], &own[4..]),
        }
    }
}

impl Equation for Garch {
    type Dynamics = Gjr;

    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        // The three starting values have ordinary, short and very long memory.
        let omega = [0.04, 0.2, 0.005].map(|share| share * scale.typical_variance);
        let equation = *self;
        // The data determine the ratio of 1 − beta to the other terms of the variance equation, so
        // the sampler's coordinate for beta is shifted by the log of those terms.
        let inflow = move |theta: &[f64]| {
            let [omega, alpha] = leading(theta);
            let (gamma, _) = equation.optional(theta);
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
        match self.asymmetric {
            Asymmetry::None => {}
            Asymmetry::Falls => {
                parameters.push(Parameter::new(
                    "gamma",
                    Range::NON_NEGATIVE,
                    Prior::gamma(1.0, 5.0),
                    &[0.04],
                ));
            }
            Asymmetry::Signed => {
                let floor = |theta: &[f64]| {
                    let [_, alpha] = leading(theta);
                    -alpha
                };
                parameters.push(
                    Parameter::real("gamma", Prior::normal(0.0, 0.25), 0.01, 1.0).floored(floor),
                );
            }
        }
        parameters.extend(self.errors.parameters());
        parameters
    }

    fn at(&self, own: &[f64]) -> Evaluated<Gjr> {
        let [omega, alpha, beta] = leading(own);
        let (gamma, of_shocks) = self.optional(own);
        if alpha + gamma < 0.0 {
            return Err(Unevaluable(
                "alpha + gamma is negative, so a fall could leave no variance",
            ));
        }
        Ok(Gjr {
            omega,
            alpha,
            beta,
            gamma,
            shocks: self.errors.at(of_shocks),
        })
    }

    fn in_lanes(points: &[Gjr], firsts: &[f64], residuals: &Residuals) -> Vec<Option<f64>> {
        if points.iter().all(|point| point.shocks.skew == 0.0) {
            vector::dispatch(lanes::GarchBatch {
                points,
                firsts,
                residuals,
            })
        } else {
            vector::dispatch(standardised::StandardisedBatch {
                points,
                firsts,
                residuals,
            })
        }
    }

    fn laws(gjr: Gjr, next: f64, horizon: usize, method: Method) -> Result<Vec<Law>> {
        Ok(match method {
            Method::Series => boxed(series::laws(gjr, next, horizon)?),
            _ => boxed(recursion::laws(gjr, next, horizon)?),
        })
    }

    /// Warns if `gamma` is restricted to be non-negative, but the likelihood is higher when the
    /// weights of positive and negative residuals are swapped.
    fn doubt(
        &self,
        gjr: Gjr,
        log_likelihood: impl Fn(Gjr) -> Evaluated<f64>,
    ) -> Option<&'static str> {
        let mirrored = Gjr {
            alpha: gjr.alpha + gjr.gamma,
            gamma: -gjr.gamma,
            ..gjr
        };
        let favours_rises = log_likelihood(mirrored).ok()? > log_likelihood(gjr).ok()?;
        (self.asymmetric == Asymmetry::Falls && favours_rises).then_some(
            "`gamma` piles up at zero: the data would rather have rises feed the variance more than \
             falls. Set asymmetric = \"signed\" to allow that, or false to leave the term out",
        )
    }
}
