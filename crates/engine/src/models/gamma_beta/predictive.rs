//! The distribution of an observation when μ is gamma, which is equation (6) of Gamerman, Santos
//! and Franco (2013).
//!
//! If p(y | μ) = a(y) μ^b(y) exp(−μ c(y)) and μ ~ Gamma(shape, rate), then
//!
//! ```text
//! p(y) = a(y) Γ(shape + b(y)) / Γ(shape) · rate^shape / (rate + c(y))^(shape + b(y))
//! ```
//!
//! For Poisson observations this is the negative binomial distribution. For continuous ones, c(Y) /
//! rate has the beta prime distribution with the parameters b and shape.

use super::form::{Abc, Form, Power};
use crate::filter::discount::GammaLaw;
use crate::numeric::distribution::{Distribution, Guide};
use crate::numeric::special::{beta_cdf_at_odds, integrate, ln_gamma_ratio};

/// An observation density with its gamma-distributed μ integrated out.
pub struct Predictive {
    pub form: Form,
    /// The gamma distribution of μ.
    pub mu: GammaLaw,
}

impl Predictive {
    /// Returns the lower end of the support.
    fn floor(&self) -> f64 {
        match self.form {
            Form::Poisson | Form::InverseGaussian { .. } => 0.0,
            Form::BorelTanner { rho } | Form::Pareto { rho } => rho,
            Form::Power(Power {
                two_sided: true, ..
            }) => f64::NEG_INFINITY,
            Form::Power(Power { location, .. }) => location,
        }
    }

    /// Returns P(c(Y) > c(y)) for a continuous density, after reweighting the distribution of Y by
    /// c(Y)^`order`. An `order` of zero gives the ordinary probability.
    fn beyond(&self, y: f64, tilt: f64) -> f64 {
        let Abc { b, c, .. } = self.form.at(y);
        beta_cdf_at_odds(self.mu.shape - tilt, b + tilt, self.mu.rate / c)
    }

    /// Returns the absolute moment E |Y − location|^`order` of a power density, or NaN if it is
    /// infinite.
    fn moment(&self, power: &Power, order: f64) -> f64 {
        let tilt = order / power.exponent;
        if self.mu.shape <= tilt {
            return f64::NAN;
        }
        (tilt * (self.mu.rate / power.factor).ln() + ln_gamma_ratio(power.shape, tilt)
            - ln_gamma_ratio(self.mu.shape - tilt, tilt))
        .exp()
    }
}

impl Distribution for Predictive {
    fn cdf(&self, y: f64) -> f64 {
        match self.form {
            _ if y < self.floor() => 0.0,
            Form::Poisson => beta_cdf_at_odds(self.mu.shape, y.floor() + 1.0, self.mu.rate),
            Form::BorelTanner { rho } => (rho as u64..=y.min(1e6) as u64)
                .map(|size| self.density(size as f64))
                .sum(),
            Form::Power(Power {
                location,
                two_sided: true,
                ..
            }) if y < location => self.beyond(y, 0.0) / 2.0,
            Form::Power(Power {
                two_sided: true, ..
            }) => 1.0 - self.beyond(y, 0.0) / 2.0,
            Form::InverseGaussian { theta } if y <= theta => integrate(|y| self.density(y), 0.0, y),
            // The two solutions of c(Y) = c(y) are y and theta² / y, and c(Y) exceeds c(y) outside
            // them.
            Form::InverseGaussian { theta } => {
                1.0 - self.beyond(y, 0.0) + self.cdf((theta * theta / y).min(theta))
            }
            _ => {
                let Abc { b, c, .. } = self.form.at(y);
                beta_cdf_at_odds(b, self.mu.shape, c / self.mu.rate)
            }
        }
    }

    fn log_density(&self, y: f64) -> f64 {
        if y < self.floor() {
            return f64::NEG_INFINITY;
        }
        let Abc { log_a, b, c } = self.form.at(y);
        let GammaLaw { shape, rate } = self.mu;
        if rate.is_infinite() {
            // The rate is infinite when the exposure is zero, and the count is then zero with
            // certainty.
            return if b == 0.0 { 0.0 } else { f64::NEG_INFINITY };
        }
        let log_a = self.form.log_constant() + self.form.log_fixed(y) + log_a;
        log_a + ln_gamma_ratio(shape, b) - shape * (c / rate).ln_1p() - b * (rate + c).ln()
    }

    fn deficit(&self, bound: f64) -> f64 {
        match self.form {
            _ if bound <= self.floor() => 0.0,
            Form::Poisson => {
                let raised = Self {
                    form: self.form,
                    mu: GammaLaw {
                        shape: self.mu.shape + 1.0,
                        ..self.mu
                    },
                };
                bound * self.cdf(bound) - self.mean() * raised.cdf(bound - 1.0)
            }
            Form::BorelTanner { rho } => (rho as u64..=bound as u64)
                .map(|size| (bound - size as f64) * self.density(size as f64))
                .sum(),
            Form::Power(power) if power.two_sided => match self.moment(&power, 1.0) {
                mean if mean.is_nan() => f64::NAN,
                mean => {
                    (bound - power.location) * self.cdf(bound)
                        + mean * self.beyond(bound, 1.0 / power.exponent) / 2.0
                }
            },
            Form::InverseGaussian { .. } => {
                integrate(|y| (bound - y) * self.density(y), 0.0, bound)
            }
            _ => integrate(|y| self.cdf(y), self.floor(), bound),
        }
    }

    fn mean(&self) -> f64 {
        match self.form {
            Form::Poisson => self.mu.shape / self.mu.rate,
            Form::Power(power) => {
                power.location + self.moment(&power, 1.0) * f64::from(!power.two_sided)
            }
            Form::InverseGaussian { theta } => theta,
            Form::Pareto { .. } | Form::BorelTanner { .. } => f64::NAN,
        }
    }

    fn variance(&self) -> f64 {
        match self.form {
            Form::Poisson => self.mean() * (1.0 + 1.0 / self.mu.rate),
            Form::Power(power) => self.moment(&power, 2.0) - (self.mean() - power.location).powi(2),
            Form::InverseGaussian { theta } if self.mu.shape > 1.0 => {
                theta.powi(3) * self.mu.rate / (self.mu.shape - 1.0)
            }
            _ => f64::NAN,
        }
    }

    fn guide(&self) -> Guide {
        let mu = self.mu.mean();
        match self.form {
            Form::Poisson => Guide {
                centre: mu,
                width: mu.sqrt(),
            },
            Form::BorelTanner { rho } => Guide {
                centre: rho,
                width: 1.0,
            },
            Form::Power(Power {
                location,
                factor,
                exponent,
                shape,
                two_sided,
            }) => {
                let size = (shape / (mu * factor)).powf(1.0 / exponent);
                if two_sided {
                    Guide {
                        centre: location,
                        width: size,
                    }
                } else {
                    Guide {
                        centre: location + size,
                        width: 0.3 * size,
                    }
                }
            }
            Form::Pareto { rho } => {
                let log_median = (0.7 / mu).min(50.0);
                Guide {
                    centre: rho * log_median.exp(),
                    width: 0.3 * rho * log_median.exp_m1(),
                }
            }
            Form::InverseGaussian { theta } => Guide {
                centre: theta,
                width: (theta.powi(3) / mu).sqrt().min(0.3 * theta),
            },
        }
    }

    fn is_count(&self) -> bool {
        self.form.is_count()
    }
}
