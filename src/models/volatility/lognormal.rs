//! Log-normal stochastic volatility, by the trapezoid rule on an even grid in the log variance.
//!
//! ```text
//! ln variance_t = mu + x_t,   x_t = phi x_{t-1} + sigma η_t,   stationary start
//! ```

use std::f64::consts::TAU;

use super::latent::{self, Latent, OnLattice};
use super::{Scale, mean};
use crate::error::Evaluated;
use crate::models::Kind;
use crate::numeric::distribution::Component;
use crate::numeric::lattice::{Chain, Emission, LANES, Tile, destinations, origins};
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "lognormal-sv",
    summary: "stochastic volatility whose log variance is an AR(1)",
    equations: "e_t ~ N(0, exp(h_t))\nh_t = mu + phi (h_{t-1} - mu) + sigma eta_t",
    options: &[mean::OPTIONS],
    forecast_methods: &["exact"],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    build: |options, data, _| super::build(OnLattice::<Lognormal>::new(None), options, data),
};

pub struct Lognormal {
    mu: f64,
    phi: f64,
    sigma: f64,
    stationary_sd: f64,
    step: f64,
    /// The node at x = 0.
    middle: usize,
    /// About the precision of one x_t given all the data.
    precision: f64,
}

/// The observation's factor is not normal in x, which costs as much as this much more precision.
const SKEW_PRECISION: f64 = 5.8;

impl Lognormal {
    /// Draws x with density proportional to N(x; mean, variance) times the density of `e`.
    ///
    /// A tangent bounds the term in e^-x, which leaves a normal proposal.
    fn draw_given(&self, mean: f64, variance: f64, e: f64, near: f64, rng: &mut Rng) -> f64 {
        if e.is_nan() {
            return mean + variance.sqrt() * random::normal(rng);
        }
        let (mean, log_half_square) = (mean - variance / 2.0, (e * e / 2.0).ln() - self.mu);
        let (mut mode, mut pull) = (near, (log_half_square - near).exp());
        for _ in 0..200 {
            let change = (mean + variance * pull - mode) / (1.0 + variance * pull);
            if change * change < 0.3 * variance / (1.0 + variance * pull).powi(2) {
                break;
            }
            mode += change;
            pull = (log_half_square - mode).exp();
        }
        loop {
            let x = mean + variance * pull + variance.sqrt() * random::normal(rng);
            let gap = pull * ((mode - x).exp() - 1.0 - (mode - x));
            let u = random::uniform(rng);
            if u <= 1.0 - gap || u.ln() <= -gap || gap.is_nan() {
                return x;
            }
        }
    }
}

impl Chain for Lognormal {
    type Site = f64;
    const CLOSED_BELOW: bool = false;

    fn len(&self) -> usize {
        self.middle.saturating_mul(2)
    }

    fn site(&self, node: usize) -> f64 {
        (node as f64 - self.middle as f64 + 0.5) * self.step
    }

    fn emission(&self, &x: &f64) -> Emission {
        let slope = (-x).min(600.0).exp();
        Emission { offset: -x / 2.0, slope, curvature: slope * self.step * self.step }
    }

    fn log_start(&self, &x: &f64) -> f64 {
        (self.step / self.stationary_sd).ln() - (LN_2PI + (x / self.stationary_sd).powi(2)) / 2.0
    }

    fn start_node(&self) -> usize {
        self.middle
    }

    fn destination(&self, &x: &f64) -> usize {
        (self.middle as f64 + self.phi * x / self.step) as usize
    }

    fn stride(&self) -> f64 {
        self.sigma / self.step
    }

    #[inline(always)]
    fn tile(&self, _: bool, from: &[f64; LANES], to: &[f64; LANES]) -> Tile {
        let (means, mut tile) = (origins(from, |x| self.phi * x / self.sigma), destinations(to, |x| x / self.sigma));
        let weight = self.step / (self.sigma * TAU.sqrt());
        for (entry, mean) in tile.iter_mut().zip(&means) {
            *entry = weight * vector::exp(-0.5 * (*entry - mean) * (*entry - mean));
        }
        tile
    }

    fn missing_has_own_kernel(&self) -> bool {
        false
    }

    fn strain_limit(&self) -> f64 {
        latent::strain_limit((self.precision + SKEW_PRECISION) * self.step * self.step)
    }
}

impl Latent for Lognormal {
    /// Given both its neighbours a state has about half the variance of one move.
    const PATH_FINENESS: f64 = 1.15;

    fn parameters(scale: Scale) -> Vec<Parameter> {
        let level = scale.typical_variance.ln();
        vec![
            Parameter::real("mu", (level, 5.0), level, 1.0),
            Parameter::new("phi", Range::open(-1.0, 1.0), Prior::beta(5.0, 1.5), &[0.95, 0.5]),
            Parameter::new("sigma", Range::POSITIVE, Prior::HalfNormal { sd: 1.0 }, &[0.25, 0.5]),
        ]
    }

    fn derived(own: &[f64]) -> Vec<(&'static str, f64)> {
        super::long_run(own[1], (own[0] + own[2] * own[2] / (2.0 * (1.0 - own[1] * own[1]))).exp())
    }

    fn new(own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self> {
        let (mu, phi, sigma) = (own[0], own[1], own[2]);
        let renewal = (1.0 - phi) * (1.0 + phi);
        // The sharpest direction is a state itself or the change in one.
        let precision = renewal / (sigma * sigma) + 1.4 * phi.abs() / sigma + 0.5;
        let of_change = (1.0 + phi.abs()) / (2.0 * sigma * sigma) + 0.45 / sigma;
        let exponent = latent::exponent(e.len());
        let step =
            TAU / (2.0 * exponent * of_change.max(precision + SKEW_PRECISION * exponent / 24.0)).sqrt() / fineness;
        let stationary_sd = sigma / renewal.sqrt();
        let middle = (((38.5 * stationary_sd / step).min(1e12) as usize).div_ceil(LANES) + 1) * LANES;
        Ok(Self { mu, phi, sigma, stationary_sd, step, middle, precision })
    }

    fn tilts(&self, e: &[f64]) -> (Vec<f64>, f64) {
        latent::normal_tilts(e, (-self.mu).exp())
    }

    fn component(&self, &x: &f64, _: f64) -> Component {
        Component { weight: 0.0, ..Component::normal(0.0, ((self.mu + x) / 2.0).exp()) }
    }

    /// The grid sums out the odd periods exactly, so even periods drawn between them follow the
    /// continuous law, and then so do the odd ones drawn again.
    fn variances(&self, sites: &[&f64], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        path.iter_mut().zip(sites).for_each(|(x, site)| *x = **site);
        for t in (0..path.len()).step_by(2).chain((1..path.len()).step_by(2)) {
            let neighbours = [t.checked_sub(1).map(|t| path[t]), path.get(t + 1).copied()];
            let precision = 1.0 + self.phi * self.phi * (neighbours.iter().flatten().count() as f64 - 1.0);
            let mean = self.phi * neighbours.iter().flatten().sum::<f64>() / precision;
            path[t] = self.draw_given(mean, self.sigma * self.sigma / precision, e[t], path[t], rng);
        }
        vector::apply(
            path,
            #[inline(always)]
            |x| vector::exp(self.mu + x),
        );
    }

    fn variance_at(&self, &x: &f64, _: &mut Rng) -> f64 {
        (self.mu + x).exp()
    }

    fn first_variance(&self, rng: &mut Rng) -> f64 {
        (self.mu + self.stationary_sd * random::normal(rng)).exp()
    }

    fn next_variance(&self, variance: f64, rng: &mut Rng) -> f64 {
        (self.mu + self.phi * (variance.ln() - self.mu) + self.sigma * random::normal(rng)).exp()
    }
}
