//! Gamma stochastic volatility.
//!
//! ```text
//! e_t ~ N(skew h_t, h_t),   z_t ~ Poisson(phi h_{t-1} / c),   h_t ~ Gamma(nu + z_t, scale c)
//! ```
//!
//! The counts are summed out, which leaves r = √(2 h / c) with a noncentral chi transition. The
//! nodes are even in r far from zero and even in ln r near it, and the first node also stands for
//! the geometric tail below it.

mod bessel;
mod spikes;

use std::f64::consts::{LN_2, TAU};

use self::bessel::NoncentralChi;
use super::latent::{self, Latent, LoneTilt, Step, Tilts};
use super::on_lattice::OnLattice;
use super::process::{ProcessOptions, long_run, observations};
use super::with_mean;
use crate::filter::lattice::{LANES, Lattice, Tile, Tiltable, Weighing, destinations, origins};
use crate::models::mean::Scale;
use crate::models::options::options;
use crate::models::{Aim, Derived, Kind};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, gamma_reach, ln_gamma};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Setup, Unevaluable};
use tractable_core::series::Dataset;
use tractable_core::stats;

/// Its entry in the list of models.
pub static KIND: Kind = with_mean::kind::<GammaOptions>(
    "gamma-sv",
    "stochastic volatility with an autoregressive gamma variance and skew",
    "e_t ~ N(skew h_t, h_t)\nz_t ~ Poisson(phi h_{t-1} / c),  h_t ~ Gamma(nu + z_t, scale c)",
);

options! {
    /// It has none beside those of the mean.
    struct GammaOptions {}
}

impl ProcessOptions for GammaOptions {
    type Process = OnLattice<Gamma>;

    fn process(&self, _: &Dataset, _: Aim) -> Setup<Self::Process> {
        Ok(OnLattice::new(()).with_spikes(&spikes::GivenCounts))
    }
}

/// At or below this `nu`, the density of a residual is infinite at zero.
const SPIKY_NU: f64 = 0.5;
/// A squared residual below this share of `c` is zero but for rounding.
const ROUNDED_ZERO: f64 = 1e-18;
/// The lowest node lies this far below the r of the smallest residual, which gives it no weight,
/// and no higher than the second number, below which the law is a pure power.
const BELOW_SMALLEST: f64 = 0.1;
const HIGHEST_LOWEST_R: f64 = 1e-5;
/// The same where every period has a residual other than zero, so that only predictions ever weigh
/// the lowest node.
const HIGHEST_UNUSED_R: f64 = 1e-3;
/// A smaller variance has a precision too close to overflow.
const LEAST_VARIANCE: f64 = 1e-280;

/// The model at given parameters, on its lattice.
pub struct Gamma {
    nu: f64,
    c: f64,
    phi: f64,
    skew: f64,
    /// Node u stands at r = bend * asinh(exp(lowest + u * step)).
    bend: f64,
    lowest: f64,
    step: f64,
    transition: NoncentralChi,
    /// The curvature that a state has without any outlier, per node squared.
    curvature: f64,
}

/// One node: a value of r.
#[derive(Clone, Copy, Default)]
pub struct Radius {
    r: f64,
    log_r: f64,
    /// dr/du.
    spacing: f64,
    log_weight: f64,
    first: bool,
}

/// The least size of the residuals that are neither zero nor missing.
fn least_size(e: &[f64]) -> f64 {
    // As whole numbers the sizes keep their order, NaN comes last, and zero less one wraps round.
    let below = vector::vectorised(
        #[inline(always)]
        || {
            let keys = e.iter().map(|e| e.abs().to_bits().wrapping_sub(1));
            keys.fold(f64::MAX.to_bits(), u64::min)
        },
    );
    f64::from_bits(below + 1)
}

impl Gamma {
    fn variance(&self, site: &Radius) -> f64 {
        self.c * site.r * site.r / 2.0
    }

    fn node_of(&self, r: f64) -> usize {
        let y = r / self.bend;
        ((y + (-(-2.0 * y).exp_m1() / 2.0).ln() - self.lowest) / self.step) as usize
    }

    /// Draws the counts between the `sites`, which follow their exact law. Each period's shape is nu
    /// plus the counts on either side of it.
    fn draw_shapes(&self, sites: &[&Radius], rng: &mut Rng, shapes: &mut [f64]) {
        let outer =
            |site: &Radius, rng: &mut Rng| random::poisson(rng, self.phi * site.r * site.r / 2.0);
        let mut before = outer(sites[0], rng);
        for (t, shape) in shapes.iter_mut().enumerate() {
            let after = match sites.get(t + 1) {
                Some(next) => {
                    bessel::draw_count(rng, self.nu, self.phi * (sites[t].r * next.r / 2.0).powi(2))
                }
                None => outer(sites[t], rng),
            };
            *shape = self.nu + before + after;
            before = after;
        }
    }

    /// A period's variance, given its shape and its residual.
    fn draw_variance(&self, skew: f64, shape: f64, e: f64, rng: &mut Rng) -> f64 {
        let psi = 2.0 * (1.0 + self.phi) / self.c;
        if e.is_nan() {
            random::generalized_inverse_gaussian(rng, shape, 0.0, psi)
        } else {
            random::generalized_inverse_gaussian(rng, shape - 0.5, e * e, psi + skew * skew)
        }
    }

    /// ln of the sum of r^power over the first node and all below it, relative to the first.
    fn log_tail(&self, power: f64) -> f64 {
        -(-(-power * self.step).exp_m1()).ln()
    }
}

impl Lattice for Gamma {
    type Site = Radius;
    const CLOSED_BELOW: bool = true;

    fn len(&self) -> usize {
        self.node_of((2.0 * gamma_reach(self.nu) / (1.0 - self.phi)).sqrt())
            .saturating_add(2 * LANES)
    }

    fn site(&self, node: usize) -> Radius {
        let v = self.lowest + node as f64 * self.step;
        // Far out, asinh(e^v) is v + ln 2 to the last digit, and e^v could overflow.
        let y = if v > 20.0 { v + LN_2 } else { v.exp().asinh() };
        let r = self.bend * y;
        let spacing = self.bend * self.step * y.tanh();
        let log_weight = spacing.ln()
            + if node == 0 {
                self.log_tail(2.0 * self.nu)
            } else {
                0.0
            };
        Radius {
            r,
            log_r: r.ln(),
            spacing,
            log_weight,
            first: node == 0,
        }
    }

    fn log_start(&self, site: &Radius) -> f64 {
        let scaled = (1.0 - self.phi) * site.r * site.r / 2.0;
        site.log_weight + self.nu * scaled.ln() - scaled - ln_gamma(self.nu) + LN_2 - site.log_r
    }

    fn start_node(&self) -> usize {
        self.node_of((2.0 * self.nu / (1.0 - self.phi)).sqrt())
    }

    /// The many nodes near zero mix in one step, so they add nothing to the filter's memory.
    fn stride(&self) -> f64 {
        2.0 / (self.bend * self.step)
    }

    fn strain_limit(&self) -> f64 {
        latent::strain_limit(self.curvature)
    }
}

impl Tiltable for Gamma {
    const MISSING_HAS_OWN_MATRIX: bool = false;

    fn weighing(&self, site: &Radius) -> Weighing {
        let h = self.variance(site);
        // Only a residual of exactly zero leaves mass on the first node, and it thickens the tail.
        let tail = if site.first && self.nu > SPIKY_NU {
            self.log_tail(2.0 * self.nu - 1.0) - self.log_tail(2.0 * self.nu)
        } else {
            0.0
        };
        Weighing {
            offset: tail - (h.ln() + self.skew * self.skew * h) / 2.0,
            slope: 1.0 / h,
            // The factor is 4 where the nodes are even in ln r, and 6 where they are even in r.
            curvature: 5.0 * (site.spacing / site.r).powi(2) / h,
        }
    }

    fn destination(&self, site: &Radius) -> usize {
        self.node_of((self.phi * site.r * site.r + 2.0 * self.nu).sqrt())
    }

    #[inline(always)]
    fn tile(&self, _: bool, from: &[Radius; LANES], to: &[Radius; LANES]) -> Tile {
        let root = self.phi.sqrt();
        let factors = destinations(to, |site| {
            site.log_weight + (2.0 * self.nu - 1.0) * site.log_r
        });
        self.transition.densities(
            &origins(from, |site| root * site.r),
            &destinations(to, |site| site.r),
            &factors,
        )
    }
}

impl Latent for Gamma {
    type Variant = ();

    /// Given both its counts a state has a quarter of the variance of one move.
    const PATH_FINENESS: f64 = 1.5;

    fn parameters((): (), scale: Scale) -> Vec<Parameter> {
        let nu = [2.0, 1.0, 4.0];
        let phi = [0.93, 0.97, 0.5];
        let c = [0, 1, 2].map(|start| scale.variance * (1.0 - phi[start]) / nu[start]);
        let sd = scale.variance.sqrt();
        vec![
            // This prior has little mass below 1/2, where the likelihood has a spike at every zero
            // residual.
            Parameter::new(
                "nu",
                Range::POSITIVE,
                Prior::InverseGamma {
                    shape: 3.0,
                    scale: 6.0,
                },
                &nu,
            ),
            // The sampler moves the mean variance.
            Parameter::new("c", Range::POSITIVE, Prior::around(c[0], 3.0), &c).shifted(|theta| {
                let [nu, _, phi] = leading(theta);
                (nu / (1.0 - phi)).ln()
            }),
            Parameter::new("phi", Range::UNIT.with_low(), Prior::beta(5.0, 1.5), &phi),
            Parameter::real("skew", Prior::normal(0.0, 1.0 / sd), 0.0, 0.3 / sd),
        ]
    }

    fn derived((): (), own: &[f64]) -> Vec<Derived> {
        let [nu, c, phi] = leading(own);
        long_run(phi, nu * c / (1.0 - phi))
    }

    fn new((): (), own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self> {
        let [nu, c, phi, skew] = leading(own);
        let smallest = least_size(e);
        if nu <= SPIKY_NU && (e.contains(&0.0) || smallest * smallest < ROUNDED_ZERO * c) {
            return Err(Unevaluable(
                "a residual is zero or nearly so, and its density is infinite there when nu is at \
                 most 1/2",
            ));
        }
        let highest = if vector::all_normal(e) {
            HIGHEST_UNUSED_R
        } else {
            HIGHEST_LOWEST_R
        };
        let lowest_r = (BELOW_SMALLEST * smallest * (2.0 / c).sqrt()).min(highest);
        if c * lowest_r * lowest_r < LEAST_VARIANCE {
            return Err(Unevaluable("a residual is too small against the scale c"));
        }
        // The precision of r in its sharpest direction, to which a large skew adds.
        let precision = 2.0 / (1.0 + phi) + 0.25 + skew * skew * c;
        let spacing = TAU / (2.0 * latent::exponent(e.len()) * precision).sqrt() / fineness;
        // Where the nodes are even in ln r, the errors of the periods have random signs and add up
        // slowly.
        let bend = latent::exponent(e.len().min(1_000))
            * (1.6 / (latent::exponent(e.len()) * precision)).sqrt();
        let lowest = (lowest_r / bend).ln();
        let step = spacing / bend;
        let curvature = spacing * spacing * precision * (1.0 - 0.5 * phi);
        Ok(Self {
            nu,
            c,
            phi,
            skew,
            bend,
            lowest,
            step,
            transition: NoncentralChi::new(nu),
            curvature,
        })
    }

    fn tilts(&self, e: &[f64]) -> Tilts {
        let total = stats::sum_of(e, |e| if e.is_nan() { 0.0 } else { e });
        Tilts::of_squares(e, -0.5, self.skew * total - observations(e) * LN_2PI / 2.0)
    }

    fn lone_tilt(&self, e: f64) -> LoneTilt {
        LoneTilt {
            tilt: -0.5 * e * e,
            log_constant: self.skew * e - LN_2PI / 2.0,
        }
    }

    fn likeness((): (), own: &[f64]) -> f64 {
        let [_, c] = leading(own);
        c
    }

    fn anchor(&self, variance: f64) -> usize {
        let scaled = latent::near_mean(variance / self.c, self.nu / (1.0 - self.phi), self.nu);
        self.node_of((2.0 * scaled).sqrt())
    }

    fn component(&self, site: &Radius, _: f64) -> Component {
        let h = self.variance(site);
        Component {
            weight: 0.0,
            ..Component::normal(self.skew * h, h.sqrt())
        }
    }

    fn variances(&self, sites: &[&Radius], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        self.draw_shapes(sites, rng, path);
        for (value, &e) in path.iter_mut().zip(e) {
            *value = self.draw_variance(self.skew, *value, e, rng);
        }
    }

    fn variance_at(&self, site: &Radius, _: &mut Rng) -> f64 {
        self.variance(site)
    }

    fn filtered_variance(&self, site: &Radius, fraction: f64, _: f64, _: &mut Rng) -> f64 {
        self.variance(site) * (2.0 * fraction * site.spacing / site.r).exp()
    }

    fn first_variance(&self, rng: &mut Rng) -> f64 {
        self.c / (1.0 - self.phi) * random::gamma(rng, self.nu)
    }

    fn step(&self, variance: f64, rng: &mut Rng) -> Step {
        let residual = self.skew * variance + variance.sqrt() * random::normal(rng);
        let count = random::poisson(rng, self.phi * variance / self.c);
        Step {
            residual,
            next_variance: self.c * random::gamma(rng, self.nu + count),
        }
    }

    fn residual_given(&self, variance: f64) -> Component {
        Component::normal(self.skew * variance, variance.sqrt())
    }

    /// The lowest node must lie where [`Self::new`] would have put it for this residual, or lower.
    fn covers(&self, residual: f64) -> bool {
        let needed = if residual.is_normal() {
            BELOW_SMALLEST * residual.abs() * (2.0 / self.c).sqrt()
        } else {
            HIGHEST_LOWEST_R
        };
        self.lowest <= (needed / self.bend).ln() && !(residual == 0.0 && self.nu <= SPIKY_NU)
    }

    fn doubt(own: &[f64]) -> Option<&'static str> {
        let [nu] = leading(own);
        (nu < SPIKY_NU).then_some(
            "`nu` is below 1/2, where the likelihood has a spike wherever a residual is zero, so \
             the deviance is unsteady. The volatility varies more than gamma-sv allows; try \
             inverse-gamma-sv or lognormal-sv",
        )
    }
}
