//! Gamma stochastic volatility, in which the variance h_t of the residual e_t follows an
//! autoregressive gamma process from a stationary start.
//!
//! ```text
//! e_t ~ N(skew h_t, h_t),   z_t ~ Poisson(phi h_{t-1} / c),   h_t ~ Gamma(nu + z_t, scale c)
//! ```
//!
//! Summing out the counts z_t leaves the state r = √(2 h / c), whose transition is noncentral chi
//! with 2 nu degrees of freedom and noncentrality √phi r. The grid filter integrates r out by the
//! trapezoid rule in the node index u:
//!
//! ```text
//! r(u) = crossover × asinh(exp(v)),   v = first_coordinate + u × coordinate_step
//! ```
//!
//! The nodes are thus evenly spaced in r far from zero, and in ln r near zero. The first node also
//! stands for the geometric series of nodes that would lie below it.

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

/// The entry for `gamma-sv` in the list of models.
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

/// The density of a residual is infinite at zero if `nu` is at most this.
const SPIKY_NU: f64 = 0.5;
/// A residual counts as zero, apart from rounding, if its square is below this fraction of `c`.
const ROUNDED_ZERO: f64 = 1e-18;
/// The first node's r is at most this fraction of the r at which h equals the smallest nonzero e².
/// Even that residual then gives the node no weight.
const BELOW_SMALLEST: f64 = 0.1;
/// The largest r of the first node if some residual is zero or missing. Below it, the density of r
/// is a pure power of r.
const HIGHEST_LOWEST_R: f64 = 1e-5;
/// The largest r of the first node if no residual is zero or missing, so that only predicted
/// distributions give that node any weight.
const HIGHEST_UNUSED_R: f64 = 1e-3;
/// The smallest variance that a node may have. The reciprocal of a smaller one is too close to
/// overflow.
const LEAST_VARIANCE: f64 = 1e-280;

/// The gamma stochastic volatility model at one parameter point, with its grid.
pub struct Gamma {
    /// The shape of the stationary gamma distribution of the variance.
    nu: f64,
    /// The scale of the variance given the count.
    c: f64,
    /// The autocorrelation of the variance.
    phi: f64,
    /// The coefficient of the variance in the residual's mean.
    skew: f64,
    /// The value of r around which the node spacing changes from even in ln r to even in r.
    bend: f64,
    /// The coordinate v of node 0, where a node lies at r = `crossover` × asinh(exp(v)).
    lowest: f64,
    /// The distance in v between neighbouring nodes.
    step: f64,
    /// The transition density of r.
    transition: NoncentralChi,
    /// Minus the second derivative of the state's log density in the absence of outliers, with
    /// distance measured in nodes.
    curvature: f64,
}

/// One node of the grid.
#[derive(Clone, Copy, Default)]
pub struct Radius {
    /// The state r = √(2 h / c).
    r: f64,
    log_r: f64,
    /// The local node spacing dr/du.
    spacing: f64,
    /// The log of the node's quadrature weight. That of the first node includes the nodes that
    /// would lie below it.
    log_weight: f64,
    first: bool,
}

/// Returns the smallest |e_t| among the residuals that are neither zero nor missing, or infinity if
/// there are none.
fn least_size(e: &[f64]) -> f64 {
    // Read as integers, the bits of |e| keep their order, with NaN last. Subtracting one wraps zero
    // round to the largest integer.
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
    /// Returns the variance h at a node.
    fn variance(&self, site: &Radius) -> f64 {
        self.c * site.r * site.r / 2.0
    }

    /// Returns the index of the last node at or below `r`, or zero if there is none.
    fn node_of(&self, r: f64) -> usize {
        let y = r / self.bend;
        ((y + (-(-2.0 * y).exp_m1() / 2.0).ln() - self.lowest) / self.step) as usize
    }

    /// Draws the Poisson counts given a path of `nodes`, and fills `shapes` with nu + z_t + z_{t+1}
    /// for each period t.
    ///
    /// A count between two states has the Bessel distribution. The counts before the first state
    /// and after the last are Poisson.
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

    /// Draws a period's variance from its generalised inverse Gaussian distribution, given `shape`
    /// = nu + z_t + z_{t+1} and the residual `e`, which may be missing.
    fn draw_variance(&self, skew: f64, shape: f64, e: f64, rng: &mut Rng) -> f64 {
        let psi = 2.0 * (1.0 + self.phi) / self.c;
        if e.is_nan() {
            random::generalized_inverse_gaussian(rng, shape, 0.0, psi)
        } else {
            random::generalized_inverse_gaussian(rng, shape - 0.5, e * e, psi + skew * skew)
        }
    }

    /// Returns the log of the sum of r^power over the first node and all the nodes that would lie
    /// below it, relative to the first node's own term.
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
        // For a large v, asinh(e^v) equals v + ln 2 to the last digit, and e^v could overflow.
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

    /// Uses the node spacing far from zero. The many nodes near zero mix in one step, so they do
    /// not lengthen the filter's memory.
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
        // Only a residual of exactly zero leaves mass on the first node. Its density is
        // proportional to 1 / r, which lowers the power of the geometric tail by one.
        let tail = if site.first && self.nu > SPIKY_NU {
            self.log_tail(2.0 * self.nu - 1.0) - self.log_tail(2.0 * self.nu)
        } else {
            0.0
        };
        Weighing {
            offset: tail - (h.ln() + self.skew * self.skew * h) / 2.0,
            slope: 1.0 / h,
            // The second derivative of 1 / h has the factor 4 where the nodes are even in ln r, and
            // 6 where they are even in r. The factor 5 serves for both.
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

    /// Given the counts on both sides, a state has a quarter of the variance of one transition.
    const PATH_FINENESS: f64 = 1.5;

    fn parameters((): (), scale: Scale) -> Vec<Parameter> {
        let nu = [2.0, 1.0, 4.0];
        let phi = [0.93, 0.97, 0.5];
        let c = [0, 1, 2].map(|start| scale.variance * (1.0 - phi[start]) / nu[start]);
        let sd = scale.variance.sqrt();
        vec![
            // This prior has little mass below 1/2, where the likelihood is infinite wherever a
            // residual is zero.
            Parameter::new(
                "nu",
                Range::POSITIVE,
                Prior::InverseGamma {
                    shape: 3.0,
                    scale: 6.0,
                },
                &nu,
            ),
            // The sampler's coordinate is the log of the stationary mean variance, nu c / (1 −
            // phi).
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
        // The spacing must resolve the largest precision that the path of r has in any direction. A
        // large skew adds to it.
        let precision = 2.0 / (1.0 + phi) + 0.25 + skew * skew * c;
        let spacing = TAU / (2.0 * latent::exponent(e.len()) * precision).sqrt() / fineness;
        // Where the nodes are even in ln r, the quadrature errors of the periods have random signs
        // and add up slowly. So the length of the series counts only up to 1,000 periods there.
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

    /// The first node must lie no higher than `Self::new` would have put it for this residual. A
    /// residual of zero is never covered if its density is infinite.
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
