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

mod dynamics;
pub mod egarch;
mod forecast_recursion;
mod forecast_series;
mod gjr;
mod log_variance_grid;
mod observation_driven;
mod origin_forecasts;
mod past_shocks;
mod residual_forecast;
mod scale_mixture;
mod shock_sampler;
mod shock_table;
mod shocks;
mod standardised_batch;
mod symmetric_gjr_batch;
#[cfg(test)]
mod tests;

use serde::{Serialize, Serializer};
use serde_json::Value;
use tractable_core::error::{Evaluated, Result, SetupResult, Unevaluable};
use tractable_core::series::Dataset;

use self::gjr::Gjr;
use self::observation_driven::{InitialVariance, ObservationDrivenProcess, VarianceEquation};
use self::shocks::GarchErrors;
use super::process::ProcessOptions;
use super::specification;
use crate::models::mean::{BatchResiduals, ResidualScale};
use crate::models::options::options;
use crate::models::{
    BoxedDistribution, BuildPurpose, Capabilities, ForecastMethod, Kind, parse_value,
};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "garch"` selects.
pub static KIND: Kind = Kind {
    example_options: r#"{"lags": 1, "asymmetric": true, "errors": "skew-t"}"#,
    forecast_methods: &[ForecastMethod::Recursion, ForecastMethod::Series],
    data_dependent_options: &["initial_variance"],
    capabilities: Capabilities {
        quasi_likelihood: true,
        resamples_shocks: true,
        ..Capabilities::VOLATILITY
    },
    ..specification::kind::<GarchOptions>(
        "garch",
        "GARCH(1,1) or GJR, with exact multi-step risk (Abadir, Luati and Paruolo 2023)",
        "e_t = s_t eps_t,  eps_t normal, Student t or skewed t with variance 1\ns_{t+1}^2 = omega + \
         (alpha + gamma [e_t < 0]) e_t^2 + beta s_t^2",
    )
};

/// A small number that keeps the shift of the sampler's coordinate for `beta` finite when omega,
/// alpha and gamma are all zero.
const BETA_SHIFT_OFFSET: f64 = 1e-4;

/// The option `asymmetric`, which says whether negative and positive residuals may affect the
/// variance differently.
#[derive(Clone, Copy, PartialEq)]
enum Asymmetry {
    /// There is no `gamma`. Users write `false`.
    None,
    /// `gamma` ≥ 0, so a negative residual raises the variance at least as much as a positive one.
    /// Users write `true`.
    NonNegative,
    /// `gamma` may have either sign, as long as alpha + gamma ≥ 0. Users write `"signed"`.
    Signed,
}

impl Serialize for Asymmetry {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        match self {
            Self::Signed => serializer.serialize_str("signed"),
            boolean => serializer.serialize_bool(*boolean == Self::NonNegative),
        }
    }
}

impl Asymmetry {
    /// Reads the option, which must be `true`, `false` or `"signed"`.
    fn read(value: &Value) -> std::result::Result<Self, String> {
        match value.as_bool() {
            Some(true) => Ok(Self::NonNegative),
            Some(false) => Ok(Self::None),
            None => parse_value::choice(value, &[Self::Signed], |_| "signed")
                .map_err(|_| "write true or false, or \"signed\"".into()),
        }
    }
}

options! {
    /// These options specify the GARCH variance equation. Its parameters are omega, alpha and beta,
    /// gamma if it is asymmetric, and those of the shocks' distribution.
    #[derive(Copy)]
    struct GarchOptions {
        /// `true` adds the GJR term `gamma`, with gamma ≥ 0. "signed" also adds it, but requires
        /// only alpha + gamma ≥ 0.
        asymmetric: Asymmetry = Asymmetry::None, by Asymmetry::read;
        /// The distribution of the errors: "normal"; "t", which adds the degrees of freedom `nu`;
        /// or "skew-t", which adds `nu` and `skew`.
        errors: GarchErrors = GarchErrors::Normal, by GarchErrors::read;
        /// The variance of the first period: a number, or "presample" for omega + (alpha + gamma /
        /// 2 + beta) m, where m is the mean squared residual. The default is m.
        initial_variance: Option<InitialVariance> = None, by InitialVariance::read;
    }
}

impl ProcessOptions for GarchOptions {
    type Process = ObservationDrivenProcess<Self>;

    fn build_process(
        &self,
        data: &Dataset,
        purpose: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<ObservationDrivenProcess<Self>> {
        ObservationDrivenProcess::new(*self, self.initial_variance, data, purpose)
    }

    fn freeze_data_defaults(
        &mut self,
        residual_variance: impl FnOnce() -> Result<f64>,
    ) -> Result<()> {
        InitialVariance::freeze(&mut self.initial_variance, residual_variance)
    }
}

/// Returns the value at risk and the expected shortfall, at this `level`, of the GJR residual
/// `horizon` periods ahead. The shocks are normal, and `next_variance` is the variance one period
/// ahead. It exists for the benchmarks.
#[cfg(feature = "bench")]
pub fn exact_risk(
    [omega, alpha, beta, gamma]: [f64; 4],
    next_variance: f64,
    horizon: usize,
    level: f64,
) -> Result<[f64; 2]> {
    let shocks = shocks::ShockDistribution::NORMAL;
    let marginals = forecast_recursion::marginals(
        Gjr {
            omega,
            alpha,
            beta,
            gamma,
            shocks,
        },
        next_variance,
        horizon,
    )?;
    let risk = crate::numeric::distribution::RiskMeasures::from_distribution(
        marginals[horizon - 1].as_ref(),
        level,
    );
    Ok([risk.value_at_risk, risk.expected_shortfall])
}

impl GarchOptions {
    /// Returns `gamma`, which is zero in the symmetric model, and the parameters of the shocks'
    /// distribution, which follow it in `params`. The first three parameters are omega, alpha and
    /// beta.
    fn gamma_and_shock_params<'a>(&self, params: &'a [f64]) -> (f64, &'a [f64]) {
        match self.asymmetric {
            Asymmetry::None => (0.0, &params[3..]),
            _ => (params[3], &params[4..]),
        }
    }
}

impl VarianceEquation for GarchOptions {
    type Dynamics = Gjr;

    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter> {
        // The three starting values have ordinary, short and very long memory.
        let omega = [0.04, 0.2, 0.005].map(|fraction| fraction * scale.robust_variance);
        let equation = *self;
        // The data determine the ratio of 1 − beta to the other terms of the variance equation, so
        // the sampler's coordinate for beta is shifted by the log of those terms.
        let log_other_terms = move |theta: &[f64]| {
            let [omega, alpha] = leading_values(theta);
            let (gamma, _) = equation.gamma_and_shock_params(theta);
            (omega / scale.variance + alpha + gamma / 2.0 + BETA_SHIFT_OFFSET).ln()
        };
        let mut parameters = vec![
            Parameter::new(
                "omega",
                Range::NON_NEGATIVE,
                Prior::lognormal_with_median(omega[0], 2.0),
                &omega,
            )
            .with_meaning("constant of the variance"),
            Parameter::new(
                "alpha",
                Range::NON_NEGATIVE,
                Prior::gamma(1.5, 5.0),
                &[0.08, 0.4, 0.03],
            )
            .with_meaning("response of the variance to a squared shock"),
            Parameter::new(
                "beta",
                Range::NON_NEGATIVE,
                Prior::beta(3.0, 1.2),
                &[0.87, 0.45, 0.96],
            )
            .with_meaning("weight of the previous variance")
            .with_shift_for_range(Range::UNIT_INTERVAL, log_other_terms),
        ];
        match self.asymmetric {
            Asymmetry::None => {}
            Asymmetry::NonNegative => {
                parameters.push(
                    Parameter::new(
                        "gamma",
                        Range::NON_NEGATIVE,
                        Prior::gamma(1.0, 5.0),
                        &[0.04],
                    )
                    .with_meaning("extra response to a negative shock"),
                );
            }
            Asymmetry::Signed => {
                let min_gamma = |theta: &[f64]| {
                    let [_, alpha] = leading_values(theta);
                    -alpha
                };
                parameters.push(
                    Parameter::real("gamma", Prior::normal(0.0, 0.25), 0.01, 1.0)
                        .with_meaning("extra response to a negative shock")
                        .with_lower_bound(min_gamma),
                );
            }
        }
        parameters.extend(self.errors.parameters());
        parameters
    }

    fn dynamics_at(&self, params: &[f64]) -> Evaluated<Gjr> {
        let [omega, alpha, beta] = leading_values(params);
        let (gamma, shock_params) = self.gamma_and_shock_params(params);
        if alpha + gamma < 0.0 {
            return Err(Unevaluable::Failed(
                "alpha + gamma is negative, so a negative shock could make the variance negative",
            ));
        }
        Ok(Gjr {
            omega,
            alpha,
            beta,
            gamma,
            shocks: self.errors.distribution_at(shock_params),
        })
    }

    fn batch_log_likelihoods(
        points: &[Gjr],
        initial_variances: &[f64],
        residuals: &BatchResiduals,
    ) -> Vec<Option<f64>> {
        if points.iter().all(|point| point.shocks.skew == 0.0) {
            vector::dispatch(symmetric_gjr_batch::SymmetricGjrBatch {
                points,
                initial_variances,
                residuals,
            })
        } else {
            vector::dispatch(standardised_batch::StandardisedBatch {
                points,
                initial_variances,
                residuals,
            })
        }
    }

    fn forecast_marginals(
        gjr: Gjr,
        next_variance: f64,
        horizon: usize,
        method: ForecastMethod,
    ) -> Result<Vec<BoxedDistribution>> {
        if method != ForecastMethod::Series {
            return forecast_recursion::marginals(gjr, next_variance, horizon);
        }
        let marginals = forecast_series::marginals(gjr, next_variance, horizon)?.into_iter();
        Ok(marginals
            .map(|marginal| Box::new(marginal) as BoxedDistribution)
            .collect())
    }

    /// Warns if `gamma` is restricted to be non-negative, but the likelihood is higher when the
    /// weights of positive and negative residuals are swapped.
    fn posterior_warning(
        &self,
        gjr: Gjr,
        log_likelihood: impl Fn(Gjr) -> Evaluated<f64>,
    ) -> Option<&'static str> {
        let mirrored = Gjr {
            alpha: gjr.alpha + gjr.gamma,
            gamma: -gjr.gamma,
            ..gjr
        };
        let mirrored_fits_better = log_likelihood(mirrored).ok()? > log_likelihood(gjr).ok()?;
        (self.asymmetric == Asymmetry::NonNegative && mirrored_fits_better).then_some(
            "the posterior of `gamma` piles up at zero, its lower bound. This suggests that \
             positive shocks raise the variance more than negative ones. Set asymmetric = \
             \"signed\" to allow that, or false to leave the term out",
        )
    }
}
