//! The GJR-GARCH(1,1) variance recursion at one parameter point, with its exact multi-step moments.
//!
//! ```text
//! e_t = σ_t z_t,   σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! Here e_t is the residual, and the shocks z_t are independent with mean zero and variance one.
//! Plain GARCH has gamma = 0.

use super::dynamics::VarianceDynamics;
use super::shocks::{NEGLIGIBLE_TAIL, PartialMoments, ShockDistribution, binomial_coefficient};
use crate::models::volatility::process::long_run_quantities;
use crate::models::{DerivedQuantity, EvenMoments};
use crate::numeric::quadrature::QuadraturePoint;
use crate::numeric::special::student_log_density;
use crate::numeric::vector;

/// The step of the trapezoid rule over a symmetric shock, in u = asinh(shock / width). The rule is
/// accurate to about 1e-10.
const TRAPEZOID_STEP: f64 = 0.14;

/// The moments E X^0 to E X^4 of a random variable X.
type RawMoments = [f64; 5];

/// Returns the raw moments of `constant` + X from those of X, by the binomial theorem.
fn shift_moments(constant: f64, moments: RawMoments) -> RawMoments {
    std::array::from_fn(|m| {
        (0..=m)
            .map(|k| binomial_coefficient(m, k) * constant.powi((m - k) as i32) * moments[k])
            .sum()
    })
}

/// The GJR variance recursion at one parameter point.
#[derive(Clone, Copy, Debug)]
pub struct Gjr {
    pub omega: f64,
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
    pub shocks: ShockDistribution,
}

impl Gjr {
    /// Returns alpha + gamma `E[z²; z < 0]` + beta, the coefficient of σ²_t in the conditional mean
    /// of σ²_{t+1}.
    #[inline(always)]
    pub fn persistence(&self) -> f64 {
        self.alpha + self.gamma * self.shocks.lower_semivariance + self.beta
    }

    /// Returns the coefficients of e_t² after a positive and after a negative residual, in that
    /// order.
    pub fn arch_coefficients(&self) -> [f64; 2] {
        [self.alpha, self.alpha + self.gamma]
    }

    /// Returns (alpha + gamma `[e < 0]`) e², the part of the next variance that is due to the
    /// residual `e`.
    #[inline(always)]
    fn news_impact(&self, e: f64) -> f64 {
        (self.alpha + self.gamma * f64::from(e < 0.0)) * e * e
    }

    /// Returns the width near zero that a quadrature rule over the shock must resolve, in units of
    /// `scale`.
    ///
    /// That is the shock at which ln(beta + arch_coefficient × shock²) turns from flat to
    /// logarithmic, limited to the width of the shocks' density itself.
    fn quadrature_width(&self, arch_coefficient: f64, scale: f64) -> f64 {
        let width = ((self.beta / arch_coefficient).sqrt() / scale)
            .clamp(1e-6, 1.3)
            .min(self.shocks.df.sqrt());
        if width.is_nan() { 1.0 } else { width }
    }

    /// Returns a trapezoid rule over a symmetric shock, with separate nodes for each sign.
    ///
    /// On each side of zero, the integrand is half of a smooth even function, so the kink between
    /// the sides costs no accuracy. One side is enough if gamma is zero.
    fn symmetric_quadrature_rule(&self) -> Vec<QuadraturePoint> {
        let signs: &[f64] = if self.gamma == 0.0 {
            &[1.0]
        } else {
            &[1.0, -1.0]
        };
        let scale = self.shocks.squared_scale().sqrt();
        let mut rule = Vec::new();
        for (sign, arch_coefficient) in signs.iter().zip(self.arch_coefficients()) {
            let width = self.quadrature_width(arch_coefficient, scale);
            for node in 0.. {
                let u = (f64::from(node) + 0.5) * TRAPEZOID_STEP;
                let shock = width * u.sinh();
                let density = student_log_density(self.shocks.df, shock).exp();
                let mass = 2.0 * TRAPEZOID_STEP * width * u.cosh() * density;
                if shock > 1.0 && mass * shock < NEGLIGIBLE_TAIL {
                    break;
                }
                rule.push(QuadraturePoint {
                    value: sign * scale * shock,
                    weight: mass / signs.len() as f64,
                });
            }
        }
        rule
    }
}

impl VarianceDynamics for Gjr {
    fn shocks(&self) -> &ShockDistribution {
        &self.shocks
    }

    #[inline(always)]
    fn fill_variances(&self, e: &[f64], variances: &mut [f64]) {
        let mut variance = variances[0];
        for (next, &e) in variances[1..].iter_mut().zip(e) {
            let intercept = if e.is_nan() {
                self.omega
            } else {
                self.omega + self.news_impact(e)
            };
            let variance_coefficient = if e.is_nan() {
                self.persistence()
            } else {
                self.beta
            };
            variance = intercept + variance_coefficient * variance;
            *next = variance;
        }
    }

    #[inline(always)]
    fn next_log_variance(&self, sd: f64, _: f64, shock: f64) -> f64 {
        vector::ln(self.next_variance(sd * sd, shock))
    }

    #[inline(always)]
    fn next_variance(&self, variance: f64, shock: f64) -> f64 {
        self.omega + (self.beta + self.news_impact(shock)) * variance
    }

    fn quadrature_rule(&self) -> Vec<QuadraturePoint> {
        if self.shocks.skew == 0.0 {
            self.symmetric_quadrature_rule()
        } else {
            self.shocks
                .quadrature_rule(self.quadrature_width(self.alpha + self.gamma.max(0.0), 1.0))
        }
    }

    /// Uses the rule of Fiorentini, Calzolari and Panattoni (1996).
    fn variance_after_presample(&self, variance: f64) -> f64 {
        self.omega + (self.alpha + self.gamma / 2.0 + self.beta) * variance
    }

    /// Returns the stationary mean of the variance, omega / (1 − persistence).
    fn long_run_variance(&self) -> f64 {
        self.omega / (1.0 - self.persistence())
    }

    /// Uses the finite sums in Corollary 3.2 of Abadir, Luati and Paruolo (2023). Since σ²_{t+1} =
    /// omega + (beta + news_impact(z_t)) σ²_t with independent factors, the moments of σ² follow
    /// one from another.
    fn even_moments(&self, next_variance: f64, horizon: usize) -> Vec<EvenMoments> {
        let [positive_coefficient, negative_coefficient] = self.arch_coefficients();
        // Entry m of each array is the m-th moment: of z², of news_impact(z), of
        // beta + news_impact(z) and of σ². The residual then has E[e^(2m)] = E[σ^(2m)] E[z^(2m)].
        let mut squared_shock_moments = [1.0; 5];
        let mut news_moments = [1.0; 5];
        for m in 1..squared_shock_moments.len() {
            let PartialMoments { positive, negative } = self.shocks.partial_moments(2 * m);
            squared_shock_moments[m] = positive + negative;
            news_moments[m] = positive_coefficient.powi(m as i32) * positive
                + negative_coefficient.powi(m as i32) * negative;
        }
        let growth_moments = shift_moments(self.beta, news_moments);
        let mut variance_moments: RawMoments =
            std::array::from_fn(|m| next_variance.powi(m as i32));
        let mut moments = Vec::with_capacity(horizon);
        for _ in 0..horizon {
            moments.push(std::array::from_fn(|m| {
                variance_moments[m + 1] * squared_shock_moments[m + 1]
            }));
            variance_moments = shift_moments(
                self.omega,
                std::array::from_fn(|m| variance_moments[m] * growth_moments[m]),
            );
        }
        moments
    }

    fn derived_quantities(&self) -> Vec<DerivedQuantity> {
        long_run_quantities(self.persistence(), self.long_run_variance())
    }
}
