//! The GJR-GARCH(1,1) variance recursion at one parameter point, with its exact multi-step moments.
//!
//! ```text
//! e_t = σ_t z_t,   σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! Here e_t is the residual, and the shocks z_t are independent with mean zero and variance one.
//! Plain GARCH has gamma = 0.

use super::dynamics::Dynamics;
use super::shocks::{NEGLIGIBLE_TAIL, Shocks, Sides, choose};
use crate::models::volatility::process::long_run;
use crate::models::{Derived, EvenMoments};
use crate::numeric::quadrature::Abscissa;
use crate::numeric::special::student_log_density;

/// The step of the trapezoid rule over a symmetric shock, in u = asinh(shock / width). The rule is
/// accurate to about 1e-10.
const SHOCK_STEP: f64 = 0.14;

/// The moments E X^0 to E X^4 of a random variable X.
type Powers = [f64; 5];

/// Returns the raw moments of `constant` + X from those of X, by the binomial theorem.
fn plus(constant: f64, of: Powers) -> Powers {
    std::array::from_fn(|m| {
        (0..=m)
            .map(|k| choose(m, k) * constant.powi((m - k) as i32) * of[k])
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
    pub shocks: Shocks,
}

impl Gjr {
    /// Returns alpha + gamma `E[z²; z < 0]` + beta, the coefficient of σ²_t in the conditional mean
    /// of σ²_{t+1}.
    #[inline(always)]
    pub fn persistence(&self) -> f64 {
        self.alpha + self.gamma * self.shocks.falling_share + self.beta
    }

    /// Returns the coefficients of e_t² after a positive and after a negative residual, in that
    /// order.
    pub fn weights(&self) -> [f64; 2] {
        [self.alpha, self.alpha + self.gamma]
    }

    /// Returns (alpha + gamma `[e < 0]`) e², the part of the next variance that is due to the
    /// residual `e`.
    #[inline(always)]
    fn news(&self, e: f64) -> f64 {
        (self.alpha + self.gamma * f64::from(e < 0.0)) * e * e
    }

    /// Returns the width near zero that a quadrature rule over the shock must resolve, in units of
    /// `scale`.
    ///
    /// That is the shock at which ln(beta + arch_coefficient × shock²) turns from flat to
    /// logarithmic, limited to the width of the shocks' density itself.
    fn bend(&self, weight: f64, scale: f64) -> f64 {
        let width = ((self.beta / weight).sqrt() / scale)
            .clamp(1e-6, 1.3)
            .min(self.shocks.df.sqrt());
        if width.is_nan() { 1.0 } else { width }
    }

    /// Returns a trapezoid rule over a symmetric shock, with separate nodes for each sign.
    ///
    /// On each side of zero, the integrand is half of a smooth even function, so the kink between
    /// the sides costs no accuracy. One side is enough if gamma is zero.
    fn symmetric_rule(&self) -> Vec<Abscissa> {
        let signs: &[f64] = if self.gamma == 0.0 {
            &[1.0]
        } else {
            &[1.0, -1.0]
        };
        let scale = self.shocks.squared_scale().sqrt();
        let mut rule = Vec::new();
        for (sign, weight) in signs.iter().zip(self.weights()) {
            let width = self.bend(weight, scale);
            for node in 0.. {
                let u = (f64::from(node) + 0.5) * SHOCK_STEP;
                let shock = width * u.sinh();
                let density = student_log_density(self.shocks.df, shock).exp();
                let mass = 2.0 * SHOCK_STEP * width * u.cosh() * density;
                if shock > 1.0 && mass * shock < NEGLIGIBLE_TAIL {
                    break;
                }
                rule.push(Abscissa {
                    value: sign * scale * shock,
                    weight: mass / signs.len() as f64,
                });
            }
        }
        rule
    }
}

impl Dynamics for Gjr {
    fn shocks(&self) -> &Shocks {
        &self.shocks
    }

    #[inline(always)]
    fn run(&self, e: &[f64], variances: &mut [f64]) {
        let mut variance = variances[0];
        for (next, &e) in variances[1..].iter_mut().zip(e) {
            let added = if e.is_nan() {
                self.omega
            } else {
                self.omega + self.news(e)
            };
            let kept = if e.is_nan() {
                self.persistence()
            } else {
                self.beta
            };
            variance = added + kept * variance;
            *next = variance;
        }
    }

    fn log_next(&self, sd: f64, _: f64, shock: f64) -> f64 {
        (self.omega + (self.beta + self.news(shock)) * sd * sd).ln()
    }

    fn rule(&self) -> Vec<Abscissa> {
        if self.shocks.skew == 0.0 {
            self.symmetric_rule()
        } else {
            self.shocks
                .rule(self.bend(self.alpha + self.gamma.max(0.0), 1.0))
        }
    }

    /// Uses the rule of Fiorentini, Calzolari and Panattoni (1996).
    fn after_presample(&self, variance: f64) -> f64 {
        self.omega + (self.alpha + self.gamma / 2.0 + self.beta) * variance
    }

    /// Returns the stationary mean of the variance, omega / (1 − persistence).
    fn usual_variance(&self) -> f64 {
        self.omega / (1.0 - self.persistence())
    }

    /// Uses the finite sums in Corollary 3.2 of Abadir, Luati and Paruolo (2023). Since σ²_{t+1} =
    /// omega + (beta + news_impact(z_t)) σ²_t with independent factors, the moments of σ² follow
    /// one from another.
    fn even_moments(&self, next_variance: f64, horizon: usize) -> Vec<EvenMoments> {
        let [of_rise, of_fall] = self.weights();
        let mut shock = [1.0; 5];
        let mut news = [1.0; 5];
        for m in 1..shock.len() {
            let Sides { rises, falls } = self.shocks.moment(2 * m);
            shock[m] = rises + falls;
            news[m] = of_rise.powi(m as i32) * rises + of_fall.powi(m as i32) * falls;
        }
        let growth = plus(self.beta, news);
        let mut variance: Powers = std::array::from_fn(|m| next_variance.powi(m as i32));
        let mut moments = Vec::with_capacity(horizon);
        for _ in 0..horizon {
            moments.push(std::array::from_fn(|m| variance[m + 1] * shock[m + 1]));
            variance = plus(self.omega, std::array::from_fn(|m| variance[m] * growth[m]));
        }
        moments
    }

    fn derived(&self) -> Vec<Derived> {
        long_run(self.persistence(), self.usual_variance())
    }
}
