//! The GJR variance at given parameters: one step of it, and its exact moments.

use super::dynamics::Dynamics;
use super::shocks::{NEGLIGIBLE_TAIL, Shocks, Sides, choose};
use crate::models::volatility::process::long_run;
use crate::models::{Derived, EvenMoments};
use crate::numeric::quadrature::Abscissa;
use crate::numeric::special::student_log_density;

/// The step of the trapezoid rule over a symmetric shock, which is right to about 1e-10.
const SHOCK_STEP: f64 = 0.14;

/// E X^0 to E X^4.
type Powers = [f64; 5];

/// The powers of `constant` + X, from those of X.
fn plus(constant: f64, of: Powers) -> Powers {
    std::array::from_fn(|m| {
        (0..=m)
            .map(|k| choose(m, k) * constant.powi((m - k) as i32) * of[k])
            .sum()
    })
}

/// The parameters.
#[derive(Clone, Copy, Debug)]
pub struct Gjr {
    pub omega: f64,
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
    pub shocks: Shocks,
}

impl Gjr {
    /// The share of the variance that is expected to remain a period later.
    #[inline(always)]
    pub fn persistence(&self) -> f64 {
        self.alpha + self.gamma * self.shocks.falling_share + self.beta
    }

    /// The weights on a squared shock, for a rise and for a fall.
    pub fn weights(&self) -> [f64; 2] {
        [self.alpha, self.alpha + self.gamma]
    }

    #[inline(always)]
    fn news(&self, e: f64) -> f64 {
        (self.alpha + self.gamma * f64::from(e < 0.0)) * e * e
    }

    /// The shock, in units of this `scale`, at which ln(beta + weight shock²) bends.
    fn bend(&self, weight: f64, scale: f64) -> f64 {
        let width = ((self.beta / weight).sqrt() / scale)
            .clamp(1e-6, 1.3)
            .min(self.shocks.df.sqrt());
        if width.is_nan() { 1.0 } else { width }
    }

    /// Each side of a symmetric law holds half of an even function, so the trapezoid rule does not see
    /// the kink between them.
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

    /// The rule of Fiorentini, Calzolari and Panattoni (1996).
    fn after_presample(&self, variance: f64) -> f64 {
        self.omega + (self.alpha + self.gamma / 2.0 + self.beta) * variance
    }

    /// The long-run mean.
    fn usual_variance(&self) -> f64 {
        self.omega / (1.0 - self.persistence())
    }

    /// The finite sums of the paper's Corollary 3.2.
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
