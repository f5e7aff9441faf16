//! The five shapes of observation density that the eleven families reduce to.
//!
//! Each is a(y) μ^b(y) exp(-μ c(y)). For the continuous ones, c(y) given μ is Gamma(b, μ).

use std::f64::consts::LN_2;

use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, ln_gamma};
use crate::numeric::vector;

/// An exponent this close to zero is zero but for rounding, so that it may meet the log of zero.
const NO_POWER: f64 = 1e-14;
/// Generations after which the chance of extinction has settled.
const GENERATIONS: usize = 500;
/// A branching process that has grown this large is cut off.
const LARGEST_CLUSTER: f64 = 1e12;

/// c(y) = factor |y - location|^exponent, with b = shape.
#[derive(Clone, Copy, Debug)]
pub struct Power {
    pub location: f64,
    pub factor: f64,
    pub exponent: f64,
    pub shape: f64,
    pub two_sided: bool,
}

/// The functions a, b and c at one observation.
pub struct Abc {
    /// Without the parts that [`Form::log_constant`] and [`Form::log_fixed`] give.
    pub log_a: f64,
    pub b: f64,
    pub c: f64,
}

/// A family at given values of its own parameters.
#[derive(Clone, Copy, Debug)]
pub enum Form {
    Poisson,
    BorelTanner { rho: f64 },
    Power(Power),
    Pareto { rho: f64 },
    InverseGaussian { theta: f64 },
}

impl Form {
    /// Whether the observations are whole numbers.
    pub fn is_count(&self) -> bool {
        matches!(self, Self::Poisson | Self::BorelTanner { .. })
    }

    /// The part of ln a(y) that does not depend on y.
    pub fn log_constant(&self) -> f64 {
        match *self {
            Self::Power(Power {
                factor,
                exponent,
                shape,
                two_sided,
                ..
            }) => {
                exponent.ln() + shape * factor.ln() - ln_gamma(shape) - LN_2 * f64::from(two_sided)
            }
            Self::InverseGaussian { .. } => -LN_2PI / 2.0,
            _ => 0.0,
        }
    }

    /// The parts of the density that depend on y.
    #[inline(always)]
    pub fn at(&self, y: f64) -> Abc {
        match *self {
            Self::Poisson => Abc {
                log_a: 0.0,
                b: y,
                c: 1.0,
            },
            Self::BorelTanner { rho } => Abc {
                log_a: rho.ln() + (y - rho - 1.0) * y.ln() - ln_gamma(y - rho + 1.0),
                b: y - rho,
                c: y,
            },
            Self::Power(Power {
                location,
                factor,
                exponent,
                shape,
                ..
            }) => {
                let distance = (y - location).abs();
                let log = vector::ln(distance);
                let power = exponent * shape - 1.0;
                let log_a = if power.abs() < NO_POWER {
                    0.0
                } else {
                    power * log
                };
                Abc {
                    log_a,
                    b: shape,
                    c: if distance > 0.0 {
                        factor * vector::exp(exponent * log)
                    } else {
                        0.0
                    },
                }
            }
            Self::Pareto { rho } => Abc {
                log_a: -vector::ln(y),
                b: 1.0,
                c: vector::ln(y / rho),
            },
            Self::InverseGaussian { theta } => Abc {
                log_a: -1.5 * vector::ln(y),
                b: 0.5,
                c: (y / theta - 1.0).powi(2) / (2.0 * y),
            },
        }
    }

    /// The part of ln a(y) that no parameter touches and that is worth computing only once.
    pub fn log_fixed(&self, y: f64) -> f64 {
        if matches!(self, Self::Poisson) {
            -ln_gamma(y + 1.0)
        } else {
            0.0
        }
    }

    /// A typical c(y) / b(y), the reciprocal of a typical μ, for data of this mean and sd.
    pub fn typical_scale(&self, mean: f64, sd: f64) -> f64 {
        match *self {
            Self::Poisson => 1.0 / mean.max(0.01),
            Self::BorelTanner { rho } => mean / (mean - rho).max(0.1 * mean),
            Self::Power(Power {
                two_sided: true,
                factor,
                exponent,
                shape,
                ..
            }) => factor * sd.powf(exponent) / shape,
            Self::Power(Power {
                location,
                factor,
                exponent,
                shape,
                ..
            }) => {
                factor
                    * (mean - location)
                        .max(sd)
                        .min(mean.abs() + sd)
                        .powf(exponent)
                    / shape
            }
            Self::Pareto { rho } => (mean / rho).ln().max(0.01),
            Self::InverseGaussian { .. } => sd * sd / mean.powi(3),
        }
    }

    /// Moments of y of lower order exist when the level is gamma with this shape.
    pub fn tail_index(&self, shape: f64) -> f64 {
        match *self {
            Self::Poisson => f64::INFINITY,
            Self::Power(Power { exponent, .. }) => exponent * shape,
            Self::InverseGaussian { .. } => shape + 1.0,
            Self::Pareto { .. } | Self::BorelTanner { .. } => 0.0,
        }
    }

    /// The signed root of twice the log-likelihood that y loses at `mu` against its own best μ.
    pub fn deviance_residual(&self, y: f64, mu: f64) -> f64 {
        let Abc { b, c, .. } = self.at(y);
        let deviance = 2.0
            * (mu * c - b
                + if b > 0.0 {
                    b * (b / (mu * c)).ln()
                } else {
                    0.0
                });
        let direction = match *self {
            Self::Poisson | Self::BorelTanner { .. } => b - mu * c,
            Self::Power(Power {
                location,
                two_sided: true,
                ..
            })
            | Self::InverseGaussian { theta: location } => y - location,
            _ => mu * c - b,
        };
        deviance.max(0.0).sqrt().copysign(direction)
    }

    /// One observation given μ.
    pub fn draw(&self, mu: f64, rng: &mut Rng) -> f64 {
        match *self {
            Self::Poisson => random::poisson(rng, mu),
            Self::BorelTanner { rho } => cluster_size(rho, mu, rng),
            Self::Power(Power {
                location,
                factor,
                exponent,
                shape,
                two_sided,
            }) => {
                let sign = if two_sided && random::uniform(rng) < 0.5 {
                    -1.0
                } else {
                    1.0
                };
                location + sign * (random::gamma(rng, shape) / (mu * factor)).powf(1.0 / exponent)
            }
            Self::Pareto { rho } => rho * (random::gamma(rng, 1.0) / mu).exp(),
            Self::InverseGaussian { theta } => {
                // Michael, Schucany and Haas (1976): choose between the two roots of c(y).
                let half = theta * random::gamma(rng, 0.5) / mu;
                let ratio = 1.0 + half + (half * (2.0 + half)).sqrt();
                if random::uniform(rng) * (1.0 + ratio) < 1.0 {
                    theta * ratio
                } else {
                    theta / ratio
                }
            }
        }
    }
}

/// The total size of a Poisson branching process from `rho` ancestors, given that it dies out.
fn cluster_size(rho: f64, mu: f64, rng: &mut Rng) -> f64 {
    // Above one, extinction leaves the process with the conjugate mean.
    let mut mean = mu;
    if mu > 1.0 {
        let mut extinction = 0.0f64;
        for _ in 0..GENERATIONS {
            extinction = (mu * (extinction - 1.0)).exp();
        }
        mean *= extinction;
    }
    let mut total = 0.0;
    let mut generation = rho;
    while generation > 0.0 && total < LARGEST_CLUSTER {
        total += generation;
        generation = random::poisson(rng, mean * generation);
    }
    total
}
