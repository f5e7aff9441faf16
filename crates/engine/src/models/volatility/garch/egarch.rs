//! The exponential GARCH model (EGARCH) of Nelson (1991).
//!
//! ```text
//! e_t = σ_t z_t,   ln σ²_{t+1} = omega + alpha (|z_t| - √(2/π)) + gamma z_t + beta ln σ²_t
//! ```
//!
//! Here e_t is the residual of the mean equation, and the shocks z_t are independent with mean zero
//! and variance one. The constant √(2/π) is E|z| for normal shocks, and is kept for the other
//! distributions too. After a missing period, the log variance moves to its conditional mean.
//!
//! The recursion recovers σ_t from the data only if it is invertible, that is, if the effect of its
//! starting value dies out (Wintenberger 2013). An error in ln σ²_t is multiplied each period by
//! beta − (alpha |z_t| + gamma z_t) / 2. Where the mean of that factor exceeds one, the likelihood
//! is chaotic, with narrow peaks of any height. So alpha is kept above −(1 − beta) √(2π), at which
//! the mean is one for normal shocks.

use std::f64::consts::{FRAC_2_PI, TAU};
use std::sync::Arc;

use pulp::Simd;
use tractable_core::error::{Evaluated, Result, SetupResult};
use tractable_core::series::Dataset;

use super::dynamics::VarianceDynamics;
use super::observation_driven::{InitialVariance, ObservationDrivenProcess, VarianceEquation};
use super::shocks::{GarchErrors, ShockDistribution};
use super::standardised_batch::{BatchDynamics, StandardisedBatch};
use crate::models::mean::{BatchResiduals, ResidualScale};
use crate::models::options::options;
use crate::models::volatility::process::ProcessOptions;
use crate::models::volatility::specification;
use crate::models::{BuildPurpose, Capabilities, DerivedQuantity, ForecastMethod, Kind};
use crate::numeric::precision::Precision;
use crate::numeric::quadrature::QuadraturePoint;
use crate::numeric::vector::{self, MultiplyAdd};
use crate::parameter::{Parameter, Prior, PriorOffset, Range, leading_values};

/// The kind of model that `model.kind = "egarch"` selects.
pub static KIND: Kind = Kind {
    example_options: r#"{"lags": 1, "errors": "skew-t"}"#,
    forecast_methods: &[ForecastMethod::Recursion],
    data_dependent_options: &["initial_variance"],
    capabilities: Capabilities {
        quasi_likelihood: true,
        resamples_shocks: true,
        ..Capabilities::VOLATILITY
    },
    ..specification::kind::<EgarchOptions>(
        "egarch",
        "exponential GARCH(1,1), with exact multi-step risk (Nelson 1991)",
        "e_t = s_t z_t,  z_t normal, Student t or skewed t with variance 1\nln s_{t+1}^2 = omega + \
         alpha (|z_t| - sqrt(2/pi)) + gamma z_t + beta ln s_t^2",
    )
};

/// The s.d. of the default prior of omega. For data of variance one, omega is (1 − beta) times a
/// mean log variance near zero, so this prior is wide enough for the data alone to determine it.
const OMEGA_PRIOR_SD: f64 = 5.0;

options! {
    /// These options specify the EGARCH variance equation. Its parameters are omega, alpha, beta
    /// and gamma, and those of the shocks' distribution.
    #[derive(Copy)]
    struct EgarchOptions {
        /// The distribution of the errors: "normal"; "t", which adds the degrees of freedom `nu`;
        /// or "skew-t", which adds `nu` and `skew`.
        errors: GarchErrors = GarchErrors::Normal, by GarchErrors::read;
        /// The variance of the first period: a number, or "presample" for exp(omega + beta ln m),
        /// where m is the mean squared residual. The default is m.
        initial_variance: Option<InitialVariance> = None, by InitialVariance::read;
    }
}

impl ProcessOptions for EgarchOptions {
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

impl VarianceEquation for EgarchOptions {
    type Dynamics = Egarch;

    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter> {
        let log_variance = scale.robust_variance.ln();
        // The two starting values have long and short memory.
        let beta = [0.96, 0.6];
        let omega = beta.map(|beta| (1.0 - beta) * log_variance);
        // A change of units moves omega by (1 − beta) times the change in the log variance. So both
        // the prior and the sampler work on what omega would be for data of variance one.
        let offset = move |theta: &[f64]| {
            let [_, _, beta] = leading_values(theta);
            (1.0 - beta) * log_variance
        };
        let omega = Parameter {
            starts: omega.to_vec(),
            prior_offset: Some(PriorOffset {
                amount: Arc::new(offset),
                formula: "(1 - beta) ln(variance)",
            }),
            ..Parameter::real("omega", Prior::normal(0.0, OMEGA_PRIOR_SD), omega[0], 0.05)
                .with_meaning("constant of the log variance")
        };
        let min_invertible_alpha = |theta: &[f64]| {
            let [_, _, beta] = leading_values(theta);
            -(1.0 - beta) * TAU.sqrt()
        };
        let mut parameters = vec![
            omega.with_shift(move |theta| -offset(theta)),
            Parameter::real("alpha", Prior::normal(0.2, 0.3), 0.15, 1.0)
                .with_meaning("response of the log variance to the size of a shock")
                .with_lower_bound(min_invertible_alpha),
            Parameter::new(
                "beta",
                Range::open(-1.0, 1.0).including_high(),
                Prior::beta(5.0, 1.5),
                &beta,
            )
            .with_meaning("weight of the previous log variance"),
            Parameter::real("gamma", Prior::normal(0.0, 0.25), 0.0, 0.1)
                .with_meaning("below 0, a fall raises volatility more than a rise"),
        ];
        parameters.extend(self.errors.parameters());
        parameters
    }

    fn dynamics_at(&self, params: &[f64]) -> Evaluated<Egarch> {
        let [omega, alpha, beta, gamma] = leading_values(params);
        Ok(Egarch::new(
            [omega, alpha, beta, gamma],
            self.errors.distribution_at(&params[4..]),
        ))
    }

    fn batch_log_likelihoods(
        points: &[Egarch],
        initial_variances: &[f64],
        residuals: &BatchResiduals,
    ) -> Vec<Option<f64>> {
        vector::dispatch(StandardisedBatch {
            points,
            initial_variances,
            residuals,
        })
    }
}

/// The EGARCH variance recursion at one parameter point.
#[derive(Clone, Copy, Debug)]
pub struct Egarch {
    omega: f64,
    alpha: f64,
    beta: f64,
    gamma: f64,
    shocks: ShockDistribution,
    /// The value of ln σ²_{t+1} − beta ln σ²_t when the shock is zero, which is omega − alpha
    /// √(2/π).
    zero_shock_intercept: f64,
    /// The mean of ln σ²_{t+1} − beta ln σ²_t over the shock. It equals omega for normal shocks.
    mean_intercept: f64,
}

impl Egarch {
    /// Returns the recursion with these coefficients and this distribution of the shocks.
    pub fn new([omega, alpha, beta, gamma]: [f64; 4], shocks: ShockDistribution) -> Self {
        let zero_shock_intercept = omega - alpha * FRAC_2_PI.sqrt();
        // The shock has mean zero, so E|z| = 2 E[z; z > 0].
        let mean_intercept =
            zero_shock_intercept + 2.0 * alpha * shocks.partial_moments(1).positive;
        Self {
            omega,
            alpha,
            beta,
            gamma,
            shocks,
            zero_shock_intercept,
            mean_intercept,
        }
    }
}

impl VarianceDynamics for Egarch {
    fn shocks(&self) -> &ShockDistribution {
        &self.shocks
    }

    fn fill_variances(&self, e: &[f64], variances: &mut [f64]) {
        let mut log_variance = variances[0].ln();
        let mut inverse_sd = (-0.5 * log_variance).exp();
        for (next, &e) in variances[1..].iter_mut().zip(e) {
            log_variance = if e.is_nan() {
                self.mean_intercept + self.beta * log_variance
            } else {
                let news_impact = self.alpha * e.abs() + self.gamma * e;
                self.zero_shock_intercept + self.beta * log_variance + news_impact * inverse_sd
            };
            // One exponential serves both this variance and the next shock.
            inverse_sd = (-0.5 * log_variance).exp();
            *next = inverse_sd.recip().powi(2);
        }
    }

    #[inline(always)]
    fn next_log_variance(&self, _: f64, log_variance: f64, shock: f64) -> f64 {
        self.zero_shock_intercept
            + self.alpha * shock.abs()
            + self.gamma * shock
            + self.beta * log_variance
    }

    fn log_variance_coefficient(&self) -> Option<f64> {
        Some(self.beta)
    }

    /// The rule resolves the change in the shock that moves the next ln σ² by at most one.
    fn quadrature_rule(&self) -> Vec<QuadraturePoint> {
        self.shocks
            .quadrature_rule(1.0 / (self.alpha.abs() + self.gamma.abs()))
    }

    fn variance_after_presample(&self, variance: f64) -> f64 {
        (self.omega + self.beta * variance.ln()).exp()
    }

    /// Returns the exponential of the stationary mean of ln σ².
    fn long_run_variance(&self) -> f64 {
        (self.mean_intercept / (1.0 - self.beta)).exp()
    }

    /// The exponential of a Student t variable has no mean. So under t shocks there are no moments,
    /// unless a large shock can only lower the variance.
    fn has_multi_step_moments(&self) -> bool {
        let large_shock_can_raise_variance = self.alpha + self.gamma.abs() > 0.0
            || (self.beta < 0.0 && self.alpha < self.gamma.abs());
        self.shocks.df.is_infinite() || !large_shock_can_raise_variance
    }

    /// The variance may have no mean, so its level is reported as `typical_volatility`, from the
    /// mean of its logarithm.
    fn derived_quantities(&self) -> Vec<DerivedQuantity> {
        let mut derived = DerivedQuantity::persistence(self.beta);
        derived.push(DerivedQuantity {
            name: "typical_volatility".into(),
            meaning: "standard deviation at the mean log variance",
            value: self.long_run_variance().sqrt(),
        });
        derived
    }
}

/// The coefficients and the current state of the EGARCH recursion for a SIMD batch. `V` is a vector
/// with one parameter point in each lane, and the coefficients are those of `Egarch`.
pub struct EgarchBatchState<V> {
    zero_shock_intercept: V,
    mean_intercept: V,
    alpha: V,
    beta: V,
    gamma: V,
    /// The log variance of the next period to be processed.
    log_variance: V,
    /// Σ ln σ²_t over the observed periods since the sum was last taken.
    sum_log_variances: V,
}

impl BatchDynamics for Egarch {
    type BatchState<S: Simd> = EgarchBatchState<S::f64s>;

    #[inline(always)]
    fn initial_state<S: Simd>(
        simd: S,
        points: &[Self],
        initial_variances: &[f64],
        _: f64,
    ) -> Self::BatchState<S> {
        let gather =
            |field: fn(&Self) -> f64| f64::from_lanes::<S>(points.len(), |i| field(&points[i]));
        EgarchBatchState {
            zero_shock_intercept: gather(|point| point.zero_shock_intercept),
            mean_intercept: gather(|point| point.mean_intercept),
            alpha: gather(|point| point.alpha),
            beta: gather(|point| point.beta),
            gamma: gather(|point| point.gamma),
            log_variance: f64::from_lanes::<S>(points.len(), |i| initial_variances[i].ln()),
            sum_log_variances: simd.splat_f64s(0.0),
        }
    }

    #[inline(always)]
    fn step_missing<S: Simd>(simd: S, state: &mut Self::BatchState<S>) {
        state.log_variance =
            simd.multiply_add(state.beta, state.log_variance, state.mean_intercept);
    }

    #[inline(always)]
    fn step_observed<S: Simd>(simd: S, state: &mut Self::BatchState<S>, e: S::f64s) -> S::f64s {
        /// A lane whose |ln σ²| exceeds this gets a likelihood of NaN, since its variance is about
        /// to underflow or overflow.
        const MAX_LOG_VARIANCE: f64 = 700.0;
        // 1 / σ = exp(−ln σ² / 2) is computed as a power of two.
        let exponent = simd.mul_f64s(
            state.log_variance,
            simd.splat_f64s(-0.5 * std::f64::consts::LOG2_E),
        );
        let inverse_sd = vector::exp2_simd(simd, exponent);
        let checked_log_variance = f64::where_above(
            simd,
            simd.abs_f64s(state.log_variance),
            simd.splat_f64s(MAX_LOG_VARIANCE),
            [simd.splat_f64s(f64::NAN), state.log_variance],
        );
        state.sum_log_variances = simd.add_f64s(state.sum_log_variances, checked_log_variance);
        let news_impact =
            simd.multiply_add(state.alpha, simd.abs_f64s(e), simd.mul_f64s(state.gamma, e));
        let without_news =
            simd.multiply_add(state.beta, state.log_variance, state.zero_shock_intercept);
        state.log_variance = simd.multiply_add(news_impact, inverse_sd, without_news);
        simd.mul_f64s(e, inverse_sd)
    }

    #[inline(always)]
    fn take_sum_log_variances<S: Simd>(simd: S, state: &mut Self::BatchState<S>) -> S::f64s {
        std::mem::replace(&mut state.sum_log_variances, simd.splat_f64s(0.0))
    }
}
