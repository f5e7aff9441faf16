//! The distribution of a GARCH-type model's shock z, which has mean zero and variance one: normal,
//! Student t, or the skewed t of Hansen (1994).
//!
//! The skewed t is z = (u − a) / b. Here u is a Student t of variance one whose scale is multiplied
//! by 1 − skew below zero and by 1 + skew above it, and a and b are the mean and the standard
//! deviation of u. The Student t is the case skew = 0, and the normal also has infinite degrees of
//! freedom.

use std::f64::consts::{LN_2, PI};
use std::sync::LazyLock;

use crate::models::options::choices;
use crate::numeric::distribution::Component;
use crate::numeric::quadrature::{QuadraturePoint, legendre_rule};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_gamma, ln_gamma_ratio, student_log_density_at_zero};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};

/// A quadrature rule over the shock ends where |z| times its probability weight falls below this.
pub const NEGLIGIBLE_TAIL: f64 = 1e-17;
/// The length of each subinterval of the composite Gauss rule, in asinh(z / width). Twelve points
/// are accurate to about 1e-12 over this length.
const SUBINTERVAL_LENGTH: f64 = 0.6;
/// The 12-point Gauss-Legendre rule on (0, 1).
static GAUSS_LEGENDRE_RULE: LazyLock<Vec<QuadraturePoint>> = LazyLock::new(|| legendre_rule(12));

choices! {
    /// The option `errors` selects the distribution of the standardised shocks.
    pub enum GarchErrors {
        Normal = "normal",
        Student = "t",
        Skewed = "skew-t",
    }
}

impl GarchErrors {
    /// Returns the parameters that this choice adds to a model, with their default priors: none,
    /// `nu`, or `nu` and `skew`.
    pub fn parameters(self) -> Vec<Parameter> {
        let nu = Parameter::new("nu", Range::above(2.0), Prior::gamma(2.0, 0.1), &[7.0])
            .with_meaning("degrees of freedom: fewer mean heavier tails");
        let skew = Parameter::new(
            "skew",
            Range::open(-1.0, 1.0),
            Prior::beta(4.0, 4.0),
            &[0.0],
        )
        .with_meaning("below 0, the lower tail is the longer one");
        match self {
            Self::Normal => Vec::new(),
            Self::Student => vec![nu],
            Self::Skewed => vec![nu, skew],
        }
    }

    /// Returns the distribution of the shocks at `shock_params`, which are in the order of
    /// `parameters`.
    pub fn distribution_at(self, shock_params: &[f64]) -> ShockDistribution {
        match self {
            Self::Normal => ShockDistribution::NORMAL,
            Self::Student => ShockDistribution::student(shock_params[0]),
            Self::Skewed => ShockDistribution::skewed(shock_params[0], shock_params[1]),
        }
    }
}

/// A moment E z^k of the shocks, split by the sign of z.
pub struct PartialMoments {
    /// `E[z^k; z > 0]`.
    pub positive: f64,
    /// `E[z^k; z < 0]`, which is negative for an odd k.
    pub negative: f64,
}

/// The distribution of the shocks at given parameters.
#[derive(Clone, Copy, Debug)]
pub struct ShockDistribution {
    /// The degrees of freedom nu, which exceed 2. They are infinite for normal shocks.
    pub df: f64,
    /// Hansen's skewness parameter, between −1 and 1. A negative value lengthens the left tail.
    pub skew: f64,
    /// The mean of the unstandardised variable u, which is Hansen's a.
    pub u_mean: f64,
    /// The standard deviation of the unstandardised variable u, which is Hansen's b.
    pub u_sd: f64,
    /// `E[z²; z < 0]`, the part of the unit variance that comes from negative shocks.
    pub lower_semivariance: f64,
}

/// Returns the binomial coefficient C(n, k), for the small n that moments need.
pub fn binomial_coefficient(n: usize, k: usize) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product()
}

impl ShockDistribution {
    /// The standard normal distribution.
    pub const NORMAL: Self = Self::student(f64::INFINITY);

    /// Returns Student's t distribution, scaled to variance one.
    pub const fn student(df: f64) -> Self {
        Self {
            df,
            skew: 0.0,
            u_mean: 0.0,
            u_sd: 1.0,
            lower_semivariance: 0.5,
        }
    }

    /// Returns the skewed t distribution of Hansen (1994).
    pub fn skewed(df: f64, skew: f64) -> Self {
        let mut shocks = Self {
            skew,
            ..Self::student(df)
        };
        shocks.u_mean = 4.0 * skew * shocks.half_moment(1);
        shocks.u_sd = (1.0 + 3.0 * skew * skew - shocks.u_mean * shocks.u_mean).sqrt();
        shocks.lower_semivariance = shocks.partial_moments(2).negative;
        shocks
    }

    /// Returns (df − 2) / df, the squared scale of a Student t of variance one.
    #[inline(always)]
    pub fn squared_scale(&self) -> f64 {
        1.0 - 2.0 / self.df
    }

    /// Returns `E[T^order; T > 0]` for a symmetric Student t variable T of variance one, or NaN if
    /// that moment does not exist. With k = `order`, it is
    ///
    /// ```text
    /// (df − 2)^(k/2) Γ((df − k) / 2) Γ((k + 1) / 2) / (2 √π Γ(df / 2))
    /// ```
    fn half_moment(&self, order: usize) -> f64 {
        let half_order = order as f64 / 2.0;
        let log_df_factor = if self.df.is_infinite() {
            half_order * LN_2
        } else if self.df > order as f64 {
            half_order * (self.df - 2.0).ln()
                - ln_gamma_ratio(self.df / 2.0 - half_order, half_order)
        } else {
            f64::NAN
        };
        (log_df_factor + ln_gamma(half_order + 0.5)).exp() / (2.0 * PI.sqrt())
    }

    /// Returns the parts of E z^order that come from positive and from negative shocks.
    pub fn partial_moments(&self, order: usize) -> PartialMoments {
        let mut moments = PartialMoments {
            positive: 0.0,
            negative: 0.0,
        };
        // The closed form splits the moment at u = 0, which is the mode of z. It expands
        // (u − a)^order by the binomial theorem, with
        // E[u^k; u > 0] = (1 + skew)^(k + 1) half_moment(k), and likewise below zero.
        for k in 0..=order {
            let term = binomial_coefficient(order, k)
                * (-self.u_mean).powi((order - k) as i32)
                * self.half_moment(k)
                / self.u_sd.powi(order as i32);
            moments.positive += term * (1.0 + self.skew).powi(k as i32 + 1);
            moments.negative -= term * (self.skew - 1.0).powi(k as i32 + 1);
        }
        // Quadrature then moves the part between zero and the mode to the sign to which it belongs.
        let mode = self.mode();
        let distribution = self.residual_distribution(1.0);
        for point in GAUSS_LEGENDRE_RULE.iter().filter(|_| mode != 0.0) {
            let z = mode * point.value;
            let contribution =
                mode * point.weight * z.powi(order as i32) * distribution.log_density(z).exp();
            moments.positive += contribution;
            moments.negative -= contribution;
        }
        moments
    }

    /// Returns the mode of z, at which u is zero.
    fn mode(&self) -> f64 {
        -self.u_mean / self.u_sd
    }

    /// Returns the log density of the shock at its mode.
    pub fn log_density_at_mode(&self) -> f64 {
        student_log_density_at_zero(self.df) - self.squared_scale().ln() / 2.0 + self.u_sd.ln()
    }

    /// Returns the weight w in the t density's kernel (1 + w u²)^(−(df + 1) / 2), for u below zero
    /// and for u above it.
    #[inline(always)]
    pub fn square_weights(&self) -> [f64; 2] {
        [1.0 - self.skew, 1.0 + self.skew]
            .map(|stretch| 1.0 / (stretch * stretch * (self.df - 2.0)))
    }

    /// Replaces each of the `variances` by the deviance of its residual, 2 (`log_density_at_mode` −
    /// ln p(e_t | variance)). The deviance of a missing residual is zero. Otherwise it is
    ///
    /// ```text
    /// ln σ² + e² / σ²                  for normal shocks
    /// ln σ² + (df + 1) ln(1 + w u²)    for t shocks, with u = b e / σ + a
    /// ```
    #[inline(always)]
    pub fn write_deviances(self, variances: &mut [f64], e: &[f64]) {
        let [lower_weight, upper_weight] = self.square_weights();
        for (term, e) in variances.iter_mut().zip(e) {
            let residual_term = if self.df.is_infinite() {
                e * e / *term
            } else if self.skew == 0.0 {
                (self.df + 1.0) * vector::ln_1p(upper_weight * e * e / *term)
            } else {
                let u = self.u_sd * e / term.sqrt() + self.u_mean;
                (self.df + 1.0)
                    * vector::ln_1p(if u < 0.0 { lower_weight } else { upper_weight } * u * u)
            };
            let value = vector::ln(*term) + residual_term;
            *term = if e.is_nan() { 0.0 } else { value };
        }
    }

    /// Replaces each of the `variances` by the log density of its residual, or by NaN if that is
    /// missing.
    pub fn write_log_densities(self, variances: &mut [f64], e: &[f64]) {
        let log_density_at_mode = self.log_density_at_mode();
        vector::vectorised(
            #[inline(always)]
            || {
                self.write_deviances(variances, e);
                for (term, e) in variances.iter_mut().zip(e) {
                    *term = if e.is_nan() {
                        f64::NAN
                    } else {
                        log_density_at_mode - *term / 2.0
                    };
                }
            },
        );
    }

    /// Returns the distribution of the residual √variance × z.
    pub fn residual_distribution(&self, variance: f64) -> Component {
        let sd = variance.sqrt();
        Component {
            skew: self.skew,
            ..Component::student(
                sd * self.mode(),
                sd * self.squared_scale().sqrt() / self.u_sd,
                self.df,
            )
        }
    }

    /// Draws one shock.
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        let student = self.squared_scale().sqrt() * random::student(rng, self.df);
        if self.skew == 0.0 {
            return student;
        }
        // The variable u is negative with the probability (1 − skew) / 2.
        let is_below = 2.0 * random::uniform(rng) < 1.0 - self.skew;
        let stretch = if is_below {
            self.skew - 1.0
        } else {
            1.0 + self.skew
        };
        (stretch * student.abs() - self.u_mean) / self.u_sd
    }

    /// Appends to `rule` a composite Gauss rule for z = `start` + `width` sinh(v), with v from zero
    /// to `end`. Its weights include the density of z. If `end` is infinite, the rule stops where
    /// the tail becomes negligible.
    fn add_subintervals(&self, start: f64, width: f64, end: f64, rule: &mut Vec<QuadraturePoint>) {
        let distribution = self.residual_distribution(1.0);
        let length = if end.is_finite() {
            end / (end / SUBINTERVAL_LENGTH).ceil()
        } else {
            SUBINTERVAL_LENGTH
        };
        let mut subinterval_start = 0.0;
        while subinterval_start < end - length / 2.0 {
            let mut absolute_moment = 0.0;
            for point in GAUSS_LEGENDRE_RULE.iter() {
                let v = subinterval_start + length * point.value;
                let value = start + width * v.sinh();
                let weight = length
                    * point.weight
                    * width.abs()
                    * v.cosh()
                    * distribution.log_density(value).exp();
                absolute_moment += weight * value.abs();
                rule.push(QuadraturePoint { value, weight });
            }
            subinterval_start += length;
            if end.is_infinite()
                && (width * subinterval_start.sinh()).abs() > 1.0
                && absolute_moment < NEGLIGIBLE_TAIL
            {
                return;
            }
        }
    }

    /// Returns a quadrature rule for expectations over the shock. The integrand may have a kink at
    /// zero, and must be smooth on the scale of `width` on each side of it. The rule is split at
    /// zero and at the mode.
    pub fn quadrature_rule(&self, width: f64) -> Vec<QuadraturePoint> {
        let narrower_side_scale = (1.0 - self.skew.abs()) * self.squared_scale().sqrt() / self.u_sd;
        let width = width.min(narrower_side_scale);
        let mode = self.mode();
        let mut rule = Vec::new();
        // The pieces are the lower tail, the upper tail, and the part between zero and the mode.
        self.add_subintervals(mode.min(0.0), -width, f64::INFINITY, &mut rule);
        self.add_subintervals(mode.max(0.0), width, f64::INFINITY, &mut rule);
        if mode != 0.0 {
            self.add_subintervals(
                0.0,
                width.copysign(mode),
                (mode.abs() / width).asinh(),
                &mut rule,
            );
        }
        rule
    }
}
