//! The five shapes of observation density that the eleven families reduce to.
//!
//! Each is a(y) μ^b(y) exp(-μ c(y)). For the continuous ones, c(y) given μ is Gamma(b, μ).

use std::f64::consts::LN_2;

use crate::numeric::special::{LN_2PI, ln_gamma};
use crate::numeric::vector;
use crate::random::{self, Rng};

/// c(y) = factor |y - location|^exponent, with b = shape.
#[derive(Clone, Copy, Debug)]
pub struct Power {
    pub location: f64,
    pub factor: f64,
    pub exponent: f64,
    pub shape: f64,
    pub two_sided: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Form {
    Poisson,
    BorelTanner { rho: f64 },
    Power(Power),
    Pareto { rho: f64 },
    InverseGaussian { theta: f64 },
}

impl Form {
    pub fn is_count(&self) -> bool {
        matches!(self, Self::Poisson | Self::BorelTanner { .. })
    }

    /// The part of ln a(y) that does not depend on y.
    pub fn log_constant(&self) -> f64 {
        match *self {
            Self::Power(Power { factor, exponent, shape, two_sided, .. }) => {
                exponent.ln() + shape * factor.ln() - ln_gamma(shape) - LN_2 * f64::from(two_sided)
            }
            Self::InverseGaussian { .. } => -LN_2PI / 2.0,
            _ => 0.0,
        }
    }

    /// The rest of ln a(y), then b(y) and c(y). Poisson's ln y! is left to [`Self::log_fixed`].
    #[inline(always)]
    pub fn terms(&self, y: f64) -> (f64, f64, f64) {
        match *self {
            Self::Poisson => (0.0, y, 1.0),
            Self::BorelTanner { rho } => (rho.ln() + (y - rho - 1.0) * y.ln() - ln_gamma(y - rho + 1.0), y - rho, y),
            Self::Power(Power { location, factor, exponent, shape, .. }) => {
                let distance = (y - location).abs();
                let (log, power) = (vector::ln(distance), exponent * shape - 1.0);
                let log_factor = if power.abs() < 1e-14 { 0.0 } else { power * log };
                (log_factor, shape, if distance > 0.0 { factor * vector::exp(exponent * log) } else { 0.0 })
            }
            Self::Pareto { rho } => (-vector::ln(y), 1.0, vector::ln(y / rho)),
            Self::InverseGaussian { theta } => (-1.5 * vector::ln(y), 0.5, (y / theta - 1.0).powi(2) / (2.0 * y)),
        }
    }

    /// The part of ln a(y) that no parameter touches and that is worth computing only once.
    pub fn log_fixed(&self, y: f64) -> f64 {
        if matches!(self, Self::Poisson) { -ln_gamma(y + 1.0) } else { 0.0 }
    }

    /// A typical c(y) / b(y), the reciprocal of a typical μ, for data of this centre and spread.
    pub fn typical_scale(&self, centre: f64, spread: f64) -> f64 {
        match *self {
            Self::Poisson => 1.0 / centre.max(0.01),
            Self::BorelTanner { rho } => centre / (centre - rho).max(0.1 * centre),
            Self::Power(Power { two_sided: true, factor, exponent, shape, .. }) => {
                factor * spread.powf(exponent) / shape
            }
            Self::Power(Power { location, factor, exponent, shape, .. }) => {
                factor * (centre - location).max(spread).min(centre.abs() + spread).powf(exponent) / shape
            }
            Self::Pareto { rho } => (centre / rho).ln().max(0.01),
            Self::InverseGaussian { .. } => spread * spread / centre.powi(3),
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
        let (_, b, c) = self.terms(y);
        let deviance = 2.0 * (mu * c - b + if b > 0.0 { b * (b / (mu * c)).ln() } else { 0.0 });
        let direction = match *self {
            Self::Poisson | Self::BorelTanner { .. } => b - mu * c,
            Self::Power(Power { location, two_sided: true, .. }) | Self::InverseGaussian { theta: location } => {
                y - location
            }
            _ => mu * c - b,
        };
        deviance.max(0.0).sqrt().copysign(direction)
    }

    pub fn draw(&self, mu: f64, rng: &mut Rng) -> f64 {
        match *self {
            Self::Poisson => random::poisson(rng, mu),
            Self::BorelTanner { rho } => cluster_size(rho, mu, rng),
            Self::Power(Power { location, factor, exponent, shape, two_sided }) => {
                let sign = if two_sided && random::uniform(rng) < 0.5 { -1.0 } else { 1.0 };
                location + sign * (random::gamma(rng, shape) / (mu * factor)).powf(1.0 / exponent)
            }
            Self::Pareto { rho } => rho * (random::gamma(rng, 1.0) / mu).exp(),
            Self::InverseGaussian { theta } => {
                // Michael, Schucany and Haas (1976): choose between the two roots of c(y).
                let half = theta * random::gamma(rng, 0.5) / mu;
                let ratio = 1.0 + half + (half * (2.0 + half)).sqrt();
                if random::uniform(rng) * (1.0 + ratio) < 1.0 { theta * ratio } else { theta / ratio }
            }
        }
    }
}

/// The total size of a Poisson branching process from `rho` ancestors, given that it dies out.
fn cluster_size(rho: f64, mu: f64, rng: &mut Rng) -> f64 {
    // Above one, extinction leaves the process with the conjugate mean.
    let mean = if mu > 1.0 { mu * (0..500).fold(0.0, |extinct: f64, _| (mu * (extinct - 1.0)).exp()) } else { mu };
    let (mut total, mut generation) = (0.0, rho);
    while generation > 0.0 && total < 1e12 {
        total += generation;
        generation = random::poisson(rng, mean * generation);
    }
    total
}
