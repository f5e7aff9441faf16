//! Log-normal stochastic volatility, by the trapezoid rule on an even grid in the log variance.
//!
//! ```text
//! ln variance_t = mu + x_t,   x_t = phi x_{t-1} + sigma η_t,   stationary start
//! ```

use std::f64::consts::TAU;

use super::latent::{self, Latent, Tilts};
use super::on_lattice::OnLattice;
use super::process::{ProcessOptions, long_run};
use super::with_mean;
use crate::error::Evaluated;
use crate::filter::lattice::{LANES, Lattice, Tile, Tiltable, Weighing, destinations, origins};
use crate::models::mean::Scale;
use crate::models::options::options;
use crate::models::{Aim, Derived, Kind};
use crate::numeric::distribution::{Component, Guide};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use crate::series::Dataset;

/// Its entry in the list of models.
pub static KIND: Kind = with_mean::kind::<LognormalOptions>(
    "lognormal-sv",
    "stochastic volatility whose log variance is an AR(1)",
    "e_t ~ N(0, exp(h_t))\nh_t = mu + phi (h_{t-1} - mu) + sigma eta_t",
);

options! {
    /// It has none beside those of the mean.
    struct LognormalOptions {}
}

impl ProcessOptions for LognormalOptions {
    type Process = OnLattice<Lognormal>;

    fn process(&self, _: &Dataset, _: Aim) -> Self::Process {
        OnLattice::new(None)
    }
}

/// The model at given parameters, on its grid. A site is a value of x.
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
/// The [`latent::exponent`] at which that cost was measured. It grows in proportion.
const SKEW_EXPONENT: f64 = 24.0;
/// The grid reaches this many stationary standard deviations, where the density is `exp(-740)`.
const REACH: f64 = 38.5;
/// Newton's method for the mode of one x_t stops when its step, squared, is this share of the
/// variance there. A closer tangent would hardly raise the acceptance.
const CLOSE_ENOUGH: f64 = 0.3;
/// It moves by at most one a step, so this covers any outlier.
const NEWTON_STEPS: usize = 200;

/// States whose first tries are made together, in vectors.
const TRIES: usize = 64;

/// The variance of a log squared normal, which is the noise in each period's log variance.
const LOG_SQUARE_VARIANCE: f64 = 4.93;

/// Where the data put mu. As phi nears one they say ever less about it.
fn level_guide(scale: Scale, own: &[f64]) -> Guide {
    let [_, phi, sigma] = leading(own);
    let periods = scale.count.max(1) as f64;
    let information = (1.0 - phi) * (1.0 + phi + (periods - 1.0) * (1.0 - phi));
    Guide {
        centre: scale.mean_log_variance,
        width: (sigma * sigma / information + LOG_SQUARE_VARIANCE / periods).sqrt(),
    }
}

impl Lognormal {
    /// The mean and the variance of the state in period `t`, given its neighbours in `path`.
    #[inline(always)]
    fn between(&self, path: &[f64], t: usize) -> [f64; 2] {
        let mut sum = 0.0;
        let mut precision = 1.0 - self.phi * self.phi;
        for neighbour in [t.wrapping_sub(1), t + 1] {
            if let Some(x) = path.get(neighbour) {
                sum += x;
                precision += self.phi * self.phi;
            }
        }
        let share = 1.0 / precision;
        [self.phi * sum * share, self.sigma * self.sigma * share]
    }

    /// Draws every second state from `first` on again, up to [`TRIES`] of them.
    ///
    /// The first try is that of [`Self::draw_given`] with the tangent at the present value, which
    /// succeeds 99 times in 100 on daily returns.
    #[inline(always)]
    fn redraw(&self, first: usize, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let periods = || (first..e.len()).step_by(2).take(TRIES).enumerate();
        let mut present = [0.0; TRIES];
        let mut half_squares = [0.0; TRIES];
        let mut variances = [0.0; TRIES];
        let mut tries = [0.0; TRIES];
        for (i, t) in periods() {
            let [mean, variance] = self.between(path, t);
            present[i] = path[t];
            variances[i] = variance;
            tries[i] = mean + variance.sqrt() * random::normal(rng);
            if !e[t].is_nan() {
                half_squares[i] = e[t] * e[t] / 2.0;
                tries[i] -= variance / 2.0;
            }
        }
        let mut chances = [0.0; TRIES];
        for i in 0..TRIES {
            let pull = half_squares[i] * vector::exp(-self.mu - present[i]);
            tries[i] += variances[i] * pull;
            let fall = present[i] - tries[i];
            chances[i] = vector::exp(-pull * (vector::exp(fall) - 1.0 - fall));
        }
        for (i, t) in periods() {
            path[t] = if random::uniform(rng) <= chances[i] {
                tries[i]
            } else {
                let [mean, variance] = self.between(path, t);
                self.draw_given(mean, variance, e[t], path[t], rng)
            };
        }
    }

    /// Draws x with density proportional to N(x; mean, variance) times the density of `e`.
    ///
    /// A tangent bounds the term in e^-x, which leaves a normal proposal.
    fn draw_given(&self, mean: f64, variance: f64, e: f64, near: f64, rng: &mut Rng) -> f64 {
        if e.is_nan() {
            return mean + variance.sqrt() * random::normal(rng);
        }
        let mean = mean - variance / 2.0;
        let log_half_square = (e * e / 2.0).ln() - self.mu;
        let mut mode = near;
        let mut pull = (log_half_square - near).exp();
        for _ in 0..NEWTON_STEPS {
            let change = (mean + variance * pull - mode) / (1.0 + variance * pull);
            if change * change < CLOSE_ENOUGH * variance / (1.0 + variance * pull).powi(2) {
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

impl Lattice for Lognormal {
    type Site = f64;
    const CLOSED_BELOW: bool = false;

    fn len(&self) -> usize {
        self.middle.saturating_mul(2)
    }

    fn site(&self, node: usize) -> f64 {
        (node as f64 - self.middle as f64 + 0.5) * self.step
    }

    fn log_start(&self, &x: &f64) -> f64 {
        (self.step / self.stationary_sd).ln() - (LN_2PI + (x / self.stationary_sd).powi(2)) / 2.0
    }

    fn start_node(&self) -> usize {
        self.middle
    }

    fn stride(&self) -> f64 {
        self.sigma / self.step
    }

    fn strain_limit(&self) -> f64 {
        latent::strain_limit((self.precision + SKEW_PRECISION) * self.step * self.step)
    }
}

impl Tiltable for Lognormal {
    const MISSING_HAS_OWN_MATRIX: bool = false;

    fn weighing(&self, &x: &f64) -> Weighing {
        // The bound keeps the precision of the lowest nodes finite.
        let slope = (-x).min(600.0).exp();
        Weighing {
            offset: -x / 2.0,
            slope,
            curvature: slope * self.step * self.step,
        }
    }

    fn destination(&self, &x: &f64) -> usize {
        (self.middle as f64 + self.phi * x / self.step) as usize
    }

    #[inline(always)]
    fn tile(&self, _: bool, from: &[f64; LANES], to: &[f64; LANES]) -> Tile {
        let means = origins(from, |x| self.phi * x / self.sigma);
        let mut tile = destinations(to, |x| x / self.sigma);
        let weight = self.step / (self.sigma * TAU.sqrt());
        for (entry, mean) in tile.iter_mut().zip(&means) {
            *entry = weight * vector::exp(-0.5 * (*entry - mean) * (*entry - mean));
        }
        tile
    }
}

impl Latent for Lognormal {
    /// Given both its neighbours a state has about half the variance of one move.
    const PATH_FINENESS: f64 = 1.15;

    fn parameters(scale: Scale) -> Vec<Parameter> {
        let level = scale.typical_variance.ln();
        vec![
            Parameter::real("mu", Prior::normal(level, 5.0), level, 1.0)
                .funnelled(move |theta| level_guide(scale, theta)),
            Parameter::new(
                "phi",
                Range::open(-1.0, 1.0),
                Prior::beta(5.0, 1.5),
                &[0.95, 0.5],
            ),
            Parameter::new(
                "sigma",
                Range::POSITIVE,
                Prior::HalfNormal { sd: 1.0 },
                &[0.25, 0.5],
            ),
        ]
    }

    fn derived(own: &[f64]) -> Vec<Derived> {
        let [mu, phi, sigma] = leading(own);
        long_run(phi, (mu + sigma * sigma / (2.0 * (1.0 - phi * phi))).exp())
    }

    fn new(own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self> {
        let [mu, phi, sigma] = leading(own);
        let renewal = (1.0 - phi) * (1.0 + phi);
        // The sharpest direction is a state itself or the change in one. In each precision, the
        // first term is the prior's, and the rest bounds what ordinary observations add.
        let precision = renewal / (sigma * sigma) + 1.4 * phi.abs() / sigma + 0.5;
        let of_change = (1.0 + phi.abs()) / (2.0 * sigma * sigma) + 0.45 / sigma;
        let exponent = latent::exponent(e.len());
        let sharpest = of_change.max(precision + SKEW_PRECISION * exponent / SKEW_EXPONENT);
        let step = TAU / (2.0 * exponent * sharpest).sqrt() / fineness;
        let stationary_sd = sigma / renewal.sqrt();
        let middle =
            (((REACH * stationary_sd / step).min(1e12) as usize).div_ceil(LANES) + 1) * LANES;
        Ok(Self {
            mu,
            phi,
            sigma,
            stationary_sd,
            step,
            middle,
            precision,
        })
    }

    fn tilts(&self, e: &[f64]) -> Tilts {
        Tilts::normal(e, (-self.mu).exp())
    }

    fn likeness(own: &[f64]) -> f64 {
        let [_, _, sigma] = leading(own);
        sigma
    }

    fn anchor(&self, variance: f64) -> usize {
        let x = (variance.ln() - self.mu)
            .min(self.stationary_sd)
            .max(-self.stationary_sd);
        (self.middle as f64 + x / self.step) as usize
    }

    fn component(&self, &x: &f64, _: f64) -> Component {
        Component {
            weight: 0.0,
            ..Component::normal(0.0, ((self.mu + x) / 2.0).exp())
        }
    }

    /// The grid sums out the odd periods exactly, so even periods drawn between them follow the
    /// continuous law, and then so do the odd ones drawn again.
    fn variances(&self, sites: &[&f64], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for (x, site) in path.iter_mut().zip(sites) {
            *x = **site;
        }
        vector::vectorised(
            #[inline(always)]
            || {
                for parity in [0, 1] {
                    for first in (parity..e.len()).step_by(2 * TRIES) {
                        self.redraw(first, e, rng, path);
                    }
                }
            },
        );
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
