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

use super::driven::{Driven, Equation, Initial};
use super::dynamics::Dynamics;
use super::shocks::{Errors, Shocks};
use super::standardised::{LaneDynamics, StandardisedBatch};
use crate::models::mean::{Residuals, Scale};
use crate::models::options::{options, read};
use crate::models::volatility::process::ProcessOptions;
use crate::models::volatility::with_mean;
use crate::models::{Aim, Derived, Kind, Method};
use crate::numeric::precision::Precision;
use crate::numeric::quadrature::Abscissa;
use crate::numeric::vector::{self, MultiplyAdd};
use crate::parameter::{Parameter, Prior, PriorOffset, Range, leading};
use tractable_core::error::{Evaluated, Result, Setup};
use tractable_core::series::Dataset;

/// The entry for `egarch` in the list of models.
pub static KIND: Kind = Kind {
    showcase: r#"{"lags": 1, "errors": "skew-t"}"#,
    forecast_methods: &[Method::Recursion],
    from_data: &["initial_variance"],
    quasi_likelihood: true,
    ..with_mean::kind::<EgarchOptions>(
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
    /// The equation. Its parameters are omega, alpha, beta and gamma, and those of the shocks.
    #[derive(Copy)]
    struct EgarchOptions {
        /// "normal"; "t", which adds `nu`; or "skew-t", which adds `nu` and `skew`.
        errors: Errors = Errors::Normal, by "read::choice";
        /// The first period's variance: a number, or "presample" for the exponential of omega + beta
        /// times the log of the mean squared residual. By default it is that mean itself.
        initial_variance: Option<Initial> = None, by "Initial::read";
    }
}

impl ProcessOptions for EgarchOptions {
    type Process = Driven<Self>;

    fn process(&self, data: &Dataset, aim: Aim) -> Setup<Driven<Self>> {
        Driven::new(*self, self.initial_variance, data, aim)
    }

    fn pin(&mut self, variance: impl FnOnce() -> Result<f64>) -> Result<()> {
        Initial::pin(&mut self.initial_variance, variance)
    }
}

impl Equation for EgarchOptions {
    type Dynamics = Egarch;

    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        let level = scale.typical_variance.ln();
        // The two starting values have long and short memory.
        let beta = [0.96, 0.6];
        let omega = beta.map(|beta| (1.0 - beta) * level);
        // A change of units moves omega by (1 − beta) times the change in the log variance. So both
        // the prior and the sampler work on what omega would be for data of variance one.
        let offset = move |theta: &[f64]| {
            let [_, _, beta] = leading(theta);
            (1.0 - beta) * level
        };
        let omega = Parameter {
            starts: omega.to_vec(),
            prior_offset: Some(PriorOffset {
                amount: Arc::new(offset),
                formula: "(1 - beta) ln(variance)",
            }),
            ..Parameter::real("omega", Prior::normal(0.0, OMEGA_PRIOR_SD), omega[0], 0.05)
        };
        let least_invertible_alpha = |theta: &[f64]| {
            let [_, _, beta] = leading(theta);
            -(1.0 - beta) * TAU.sqrt()
        };
        let mut parameters = vec![
            omega.shifted(move |theta| -offset(theta)),
            Parameter::real("alpha", Prior::normal(0.2, 0.3), 0.15, 1.0)
                .floored(least_invertible_alpha),
            Parameter::new(
                "beta",
                Range::open(-1.0, 1.0).with_high(),
                Prior::beta(5.0, 1.5),
                &beta,
            ),
            Parameter::real("gamma", Prior::normal(0.0, 0.25), 0.0, 0.1),
        ];
        parameters.extend(self.errors.parameters());
        parameters
    }

    fn at(&self, own: &[f64]) -> Evaluated<Egarch> {
        let [omega, alpha, beta, gamma] = leading(own);
        Ok(Egarch::new(
            [omega, alpha, beta, gamma],
            self.errors.at(&own[4..]),
        ))
    }

    fn in_lanes(points: &[Egarch], firsts: &[f64], residuals: &Residuals) -> Vec<Option<f64>> {
        vector::dispatch(StandardisedBatch {
            points,
            firsts,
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
    shocks: Shocks,
    /// The value of ln σ²_{t+1} − beta ln σ²_t when the shock is zero, which is omega − alpha
    /// √(2/π).
    at_zero: f64,
    /// The mean of ln σ²_{t+1} − beta ln σ²_t over the shock. It equals omega for normal shocks.
    on_average: f64,
}

impl Egarch {
    /// Returns the recursion with these coefficients and this distribution of the shocks.
    pub fn new([omega, alpha, beta, gamma]: [f64; 4], shocks: Shocks) -> Self {
        let at_zero = omega - alpha * FRAC_2_PI.sqrt();
        let on_average = at_zero + 2.0 * alpha * shocks.moment(1).rises;
        Self {
            omega,
            alpha,
            beta,
            gamma,
            shocks,
            at_zero,
            on_average,
        }
    }
}

impl Dynamics for Egarch {
    fn shocks(&self) -> &Shocks {
        &self.shocks
    }

    fn run(&self, e: &[f64], variances: &mut [f64]) {
        let mut log_variance = variances[0].ln();
        for (next, &e) in variances[1..].iter_mut().zip(e) {
            log_variance = if e.is_nan() {
                self.on_average + self.beta * log_variance
            } else {
                let news = self.alpha * e.abs() + self.gamma * e;
                self.at_zero + self.beta * log_variance + news * (-0.5 * log_variance).exp()
            };
            *next = log_variance.exp();
        }
    }

    fn log_next(&self, _: f64, log_variance: f64, shock: f64) -> f64 {
        self.at_zero + self.alpha * shock.abs() + self.gamma * shock + self.beta * log_variance
    }

    fn rule(&self) -> Vec<Abscissa> {
        self.shocks
            .rule(1.0 / (self.alpha.abs() + self.gamma.abs()))
    }

    fn after_presample(&self, variance: f64) -> f64 {
        (self.omega + self.beta * variance.ln()).exp()
    }

    /// Returns the exponential of the stationary mean of ln σ².
    fn usual_variance(&self) -> f64 {
        (self.on_average / (1.0 - self.beta)).exp()
    }

    /// The exponential of a Student t variable has no mean. So under t shocks there are no moments,
    /// unless a large shock can only lower the variance.
    fn keeps_moments(&self) -> bool {
        let can_rise = self.alpha + self.gamma.abs() > 0.0
            || (self.beta < 0.0 && self.alpha < self.gamma.abs());
        self.shocks.df.is_infinite() || !can_rise
    }

    /// The variance may have no mean, so its level is reported as `typical_volatility`, from the
    /// mean of its logarithm.
    fn derived(&self) -> Vec<Derived> {
        let mut derived = Derived::persistence(self.beta);
        derived.push(Derived {
            name: "typical_volatility".into(),
            value: self.usual_variance().sqrt(),
        });
        derived
    }
}

/// The coefficients and the current state of the EGARCH recursion for a SIMD batch. `V` is a vector
/// with one parameter point in each lane, and the coefficients are those of `Egarch`.
pub struct EgarchLanes<V> {
    at_zero: V,
    on_average: V,
    alpha: V,
    beta: V,
    gamma: V,
    /// The log variance of the next period to be processed.
    state: V,
    /// Σ ln σ²_t over the observed periods since the sum was last taken.
    sum: V,
}

impl LaneDynamics for Egarch {
    type Lanes<S: Simd> = EgarchLanes<S::f64s>;

    #[inline(always)]
    fn start<S: Simd>(simd: S, points: &[Self], firsts: &[f64], _: f64) -> Self::Lanes<S> {
        let each = |of: fn(&Self) -> f64| f64::by_lane::<S>(points.len(), |i| of(&points[i]));
        EgarchLanes {
            at_zero: each(|point| point.at_zero),
            on_average: each(|point| point.on_average),
            alpha: each(|point| point.alpha),
            beta: each(|point| point.beta),
            gamma: each(|point| point.gamma),
            state: f64::by_lane::<S>(points.len(), |i| firsts[i].ln()),
            sum: simd.splat_f64s(0.0),
        }
    }

    #[inline(always)]
    fn skip<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) {
        lanes.state = simd.multiply_add(lanes.beta, lanes.state, lanes.on_average);
    }

    #[inline(always)]
    fn observe<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>, e: S::f64s) -> S::f64s {
        /// A lane whose |ln σ²| exceeds this gets a likelihood of NaN, since its variance is about
        /// to underflow or overflow.
        const MOST_STATE: f64 = 700.0;
        let exponent = simd.mul_f64s(
            lanes.state,
            simd.splat_f64s(-0.5 * std::f64::consts::LOG2_E),
        );
        let inverse_sd = vector::exp2_lanes(simd, exponent);
        let checked = f64::where_above(
            simd,
            simd.abs_f64s(lanes.state),
            simd.splat_f64s(MOST_STATE),
            [simd.splat_f64s(f64::NAN), lanes.state],
        );
        lanes.sum = simd.add_f64s(lanes.sum, checked);
        let news = simd.multiply_add(lanes.alpha, simd.abs_f64s(e), simd.mul_f64s(lanes.gamma, e));
        let carried = simd.multiply_add(lanes.beta, lanes.state, lanes.at_zero);
        lanes.state = simd.multiply_add(news, inverse_sd, carried);
        simd.mul_f64s(e, inverse_sd)
    }

    #[inline(always)]
    fn take_log_variances<S: Simd>(simd: S, lanes: &mut Self::Lanes<S>) -> S::f64s {
        std::mem::replace(&mut lanes.sum, simd.splat_f64s(0.0))
    }
}
