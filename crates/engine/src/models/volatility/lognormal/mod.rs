//! Log-normal stochastic volatility, in which the log variance mu + x_t of the residual e_t is a
//! Gaussian AR(1) from a stationary start.
//!
//! ```text
//! e_t = exp((mu + x_t) / 2) √τ_t ε_t,   x_{t+1} = phi x_t + sigma η_t,   ε_t, η_t ~ N(0, 1)
//! ```
//!
//! Under t errors τ_t ~ InverseGamma(nu / 2, (nu − 2) / 2), and otherwise τ_t = 1. Under leverage,
//! ε_t and η_t have the correlation rho. With z = e_t exp(−(mu + x_t) / 2), the transition given
//! the residual is then
//!
//! ```text
//! x_{t+1} ~ N(phi x_t + sigma rho ε, sigma² (1 - rho²))
//! ```
//!
//! where ε = z for normal errors, and ε = χ z / √(nu − 2 + z²) with χ ~ Chi(nu + 1) for t errors.
//!
//! The grid filter integrates x out by the trapezoid rule on evenly spaced nodes, and χ by a Gauss
//! rule.

mod local_grid;
mod tangent;

use std::f64::consts::TAU;

use statrs::function::gamma::digamma;

use super::latent::{self, Latent, LoneTilt, Step, Tilts};
use super::on_lattice::OnLattice;
use super::process::{ProcessOptions, long_run, observations};
use super::with_mean;
use crate::filter::feedback::{Feedback, Push};
use crate::filter::lattice::{LANES, Lattice, Tile, Tiltable, Weighing, destinations, origins};
use crate::models::mean::Scale;
use crate::models::options::{choices, options, read};
use crate::models::{Aim, Derived, Kind};
use crate::numeric::distribution::{Component, Guide};
use crate::numeric::quadrature::ChiRules;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, student_log_peak};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Setup, Unevaluable};
use tractable_core::series::Dataset;

/// The entry for `lognormal-sv` in the list of models.
pub static KIND: Kind = Kind {
    showcase: r#"{"lags": 1, "leverage": true, "errors": "t"}"#,
    ..with_mean::kind::<LognormalOptions>(
        "lognormal-sv",
        "stochastic volatility whose log variance is an AR(1), with leverage and t errors",
        "e_t = exp(h_t / 2) eps_t,  eps_t normal or Student t with variance 1\nh_{t+1} = mu + phi \
         (h_t - mu) + sigma eta_t,  corr(eta_t, the normal part of eps_t) = rho",
    )
};

choices! {
    /// The law of a residual given its variance.
    pub enum Innovations {
        Normal = "normal",
        Student = "t",
    }
}

options! {
    /// Its options beside those of the mean.
    #[derive(Copy)]
    pub struct LognormalOptions {
        /// `true` adds `rho`, the correlation of a return with the next change in log variance.
        leverage: bool = false, by "read::flag";
        /// "normal", or "t", which adds `nu`.
        errors: Innovations = Innovations::Normal, by "read::choice";
    }
}

impl LognormalOptions {
    /// Returns `rho` if the model has leverage, and `nu`, which is infinite for normal errors. They
    /// follow mu, phi and sigma in `params`.
    fn optional(self, own: &[f64]) -> (Option<f64>, f64) {
        let mut values = own.iter().copied().skip(3);
        let rho = if self.leverage { values.next() } else { None };
        let nu = if self.errors == Innovations::Student {
            values.next()
        } else {
            None
        };
        (rho, nu.unwrap_or(f64::INFINITY))
    }

    /// Returns the approximate posterior mean and s.d. of mu given the other parameters. The data
    /// say ever less about mu as phi nears one, so the sampler standardises mu by these.
    fn level_guide(self, scale: Scale, own: &[f64]) -> Guide {
        /// The variance of ln z² for a standard normal z, which is the noise in ln e² as a
        /// measurement of the log variance.
        const LOG_SQUARE_VARIANCE: f64 = 4.93;
        let [_, phi, sigma] = leading(own);
        let (_, nu) = self.optional(own);
        let mean_log_mixing = if nu.is_finite() {
            (nu / 2.0 - 1.0).ln() - digamma(nu / 2.0)
        } else {
            0.0
        };
        let periods = scale.count.max(1) as f64;
        let information = (1.0 - phi) * (1.0 + phi + (periods - 1.0) * (1.0 - phi));
        Guide {
            centre: scale.mean_log_variance - mean_log_mixing,
            width: (sigma * sigma / information + LOG_SQUARE_VARIANCE / periods).sqrt(),
        }
    }
}

impl ProcessOptions for LognormalOptions {
    type Process = OnLattice<Lognormal>;

    fn process(&self, _: &Dataset, _: Aim) -> Setup<Self::Process> {
        Ok(OnLattice::new(*self))
    }
}

/// The log-normal stochastic volatility model at one parameter point, with its grid. Each node is a
/// value of x, the log variance minus mu.
pub struct Lognormal {
    mu: f64,
    phi: f64,
    sigma: f64,
    /// The coefficient sigma rho of ε in the next state. It is zero without leverage.
    pull: f64,
    /// The s.d. of the next state given this state and ε, which is sigma √(1 − rho²).
    rest: f64,
    /// The degrees of freedom of the errors, which are infinite for normal errors.
    nu: f64,
    /// The transition after an observed period, in units of nodes, if the model has leverage.
    push: Option<Push>,
    /// The Gauss rules that integrate χ out.
    chi: ChiRules,
    /// The stationary s.d. of x, which is sigma / √(1 − phi²).
    stationary_sd: f64,
    /// The distance in x between neighbouring nodes.
    step: f64,
    /// The index of the first node above x = 0, which is half the number of nodes.
    middle: usize,
    /// The approximate precision of one x_t given all the data.
    precision: f64,
    /// The factor by which leverage increases the curvature that an observation adds to the log
    /// density of x.
    sharpening: f64,
}

/// An allowance that is added to the precision of x when a node spacing is chosen. The density of a
/// residual is not normal as a function of x, and needs nodes as close as this much more precision
/// would.
const SKEW_PRECISION: f64 = 5.8;
/// The `latent::quadrature_error_exponent` at which `NON_NORMALITY_PRECISION` was measured. The
/// allowance grows in proportion to that exponent.
const SKEW_EXPONENT: f64 = 24.0;
/// The grid extends this many stationary standard deviations on each side of zero, where the
/// density has fallen by `exp(-740)`.
const REACH: f64 = 38.5;
/// The limit on −x where exp(−x) is computed, which keeps the precision of the lowest nodes finite.
const MOST_LOG_PRECISION: f64 = 600.0;

// `CHI_VARIANCE_FRACTION` and `LIKELIHOOD_SLOPE_FACTOR` determine the quadrature rule for χ. They
// were set by comparison with finer rules, on returns with crashes and gaps.

/// The variance that χ adds to an ordinary transition, as a fraction of (sigma rho)².
const CHI_NOISE: f64 = 0.03;
/// Under leverage, a point is unevaluable if the s.d. of a transition exceeds this many nodes,
/// since the filter's tables would be huge. That corresponds to a sigma of about 100.
const MOST_STRIDE: f64 = 200.0;
/// The assumed slope of the later data's log-likelihood in the next state, in its own standard
/// deviations, for each unit of the square root of the filter's truncation threshold.
const STEEPNESS: f64 = 0.6;

impl Lognormal {
    /// Returns the number by which z² is divided in the density of the errors: nu − 2 for t errors,
    /// and one for normal errors.
    fn divisor(&self) -> f64 {
        if self.nu.is_finite() {
            self.nu - 2.0
        } else {
            1.0
        }
    }

    /// Returns the emission coefficient of a residual with e² = 1, and the constant in every
    /// residual's log density. The coefficient multiplies exp(−x), and is proportional to e².
    fn unit_tilt(&self) -> LoneTilt {
        let squared_scale = 1.0 - 2.0 / self.nu;
        LoneTilt {
            tilt: -self.tail_power().unwrap_or(0.5) * (-self.mu).exp() / self.divisor(),
            log_constant: student_log_peak(self.nu) - (self.mu + squared_scale.ln()) / 2.0,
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
        self.rest / self.step
    }

    fn strain_limit(&self) -> f64 {
        latent::strain_limit((self.precision + SKEW_PRECISION) * self.step * self.step)
    }

    fn sensitivity(&self, &x: &f64) -> f64 {
        ((-x).min(MOST_LOG_PRECISION) / 2.0).exp()
    }
}

impl Tiltable for Lognormal {
    const MISSING_HAS_OWN_MATRIX: bool = false;

    fn weighing(&self, &x: &f64) -> Weighing {
        let slope = (-x).min(MOST_LOG_PRECISION).exp();
        Weighing {
            offset: -x / 2.0,
            slope,
            curvature: self.sharpening * slope * self.step * self.step,
        }
    }

    fn destination(&self, &x: &f64) -> usize {
        (self.middle as f64 + self.phi * x / self.step) as usize
    }

    /// Returns the transition probabilities of the plain AR(1). Under leverage, these apply only
    /// after periods without an observation.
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

    #[inline(always)]
    fn tail_power(&self) -> Option<f64> {
        self.nu.is_finite().then_some((self.nu + 1.0) / 2.0)
    }
}

impl Latent for Lognormal {
    type Variant = LognormalOptions;

    /// Given both its neighbours, a state has about half the variance of one transition.
    const PATH_FINENESS: f64 = 1.15;

    /// The priors of rho and nu are the defaults of Hosszejni and Kastner (2021).
    fn parameters(variant: LognormalOptions, scale: Scale) -> Vec<Parameter> {
        let level = scale.typical_variance.ln();
        let correlations = Range::open(-1.0, 1.0);
        let mut parameters = vec![
            Parameter::real("mu", Prior::normal(level, 5.0), level, 1.0)
                .funnelled(move |theta| variant.level_guide(scale, theta)),
            Parameter::new("phi", correlations, Prior::beta(5.0, 1.5), &[0.95, 0.5]),
            Parameter::new(
                "sigma",
                Range::POSITIVE,
                Prior::HalfNormal { sd: 1.0 },
                &[0.25, 0.5],
            ),
        ];
        if variant.leverage {
            parameters.push(Parameter::new(
                "rho",
                correlations,
                Prior::beta(4.0, 4.0),
                &[-0.3, 0.0],
            ));
        }
        if variant.errors == Innovations::Student {
            let prior = Prior::Exponential { rate: 0.1 };
            parameters.push(Parameter::new("nu", Range::above(2.0), prior, &[12.0]));
        }
        parameters
    }

    fn derived(_: LognormalOptions, own: &[f64]) -> Vec<Derived> {
        let [mu, phi, sigma] = leading(own);
        long_run(phi, (mu + sigma * sigma / (2.0 * (1.0 - phi * phi))).exp())
    }

    fn new(variant: LognormalOptions, own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self> {
        let [mu, phi, sigma] = leading(own);
        let (rho, nu) = variant.optional(own);
        let pull = sigma * rho.unwrap_or(0.0);
        let rest = ((sigma - pull) * (sigma + pull)).sqrt();
        let renewal = (1.0 - phi) * (1.0 + phi);
        // The later data give the next state about this precision. Under leverage they inform the
        // current state too, through ε.
        let later = |sd: f64| (1.4 / sd + 0.5).min(1.0 / (sd * sd));
        let pulled = pull * pull * later(rest);
        // The spacing must resolve both a state itself and the change in a state. In each
        // precision, the first term comes from the AR(1), and the rest bounds what ordinary
        // observations add.
        let precision = renewal / (rest * rest) + 1.4 * phi.abs() / rest + 0.5 + pulled;
        let of_change = (1.0 + phi.abs()) / (2.0 * rest * rest) + 0.45 / rest + pulled;
        let exponent = latent::exponent(e.len());
        let sharpest = of_change.max(precision + SKEW_PRECISION * exponent / SKEW_EXPONENT);
        let step = TAU / (2.0 * exponent * sharpest).sqrt() / fineness;
        let stationary_sd = sigma / renewal.sqrt();
        let middle =
            (((REACH * stationary_sd / step).min(1e12) as usize).div_ceil(LANES) + 1) * LANES;
        if variant.leverage && rest > MOST_STRIDE * step {
            return Err(Unevaluable("sigma is too large"));
        }
        let noise = (rest * rest + CHI_NOISE * pull * pull).sqrt();
        let push = Push {
            centre: middle as f64 - 0.5,
            persistence: phi,
            size: pull / step,
            stride: rest / step,
            chi_df: nu + 1.0,
            steepness: STEEPNESS * (0.7 / noise + 0.5).sqrt() * step,
            tolerance: (-exponent * fineness * fineness.min(1.0)).exp(),
        };
        Ok(Self {
            mu,
            phi,
            sigma,
            pull,
            rest,
            nu,
            push: variant.leverage.then_some(push),
            chi: ChiRules::new(push.chi_df),
            stationary_sd,
            step,
            middle,
            precision,
            sharpening: 1.0 + pulled / 2.0,
        })
    }

    fn tilts(&self, e: &[f64]) -> Tilts {
        let LoneTilt { tilt, log_constant } = self.unit_tilt();
        let mut tilts = Tilts::of_squares(e, tilt, observations(e) * log_constant);
        if let Some(push) = self.push {
            let unit = ((-self.mu).exp() / self.divisor()).sqrt();
            let news = e.iter().map(|e| e * unit).collect();
            tilts.feedback = Some(Feedback::Push { push, news });
        }
        tilts
    }

    fn lone_tilt(&self, e: f64) -> LoneTilt {
        let mut lone = self.unit_tilt();
        lone.tilt *= e * e;
        lone
    }

    fn likeness(variant: LognormalOptions, own: &[f64]) -> f64 {
        let [_, _, sigma] = leading(own);
        let (rho, _) = variant.optional(own);
        sigma * (1.0 - rho.unwrap_or(0.0).powi(2)).sqrt()
    }

    fn anchor(&self, variance: f64) -> usize {
        let x = (variance.ln() - self.mu)
            .min(self.stationary_sd)
            .max(-self.stationary_sd);
        (self.middle as f64 + x / self.step) as usize
    }

    fn component(&self, &x: &f64, _: f64) -> Component {
        let scale = ((self.mu + x) / 2.0).exp() * (1.0 - 2.0 / self.nu).sqrt();
        Component {
            weight: 0.0,
            ..Component::student(0.0, scale, self.nu)
        }
    }

    /// Redraws the states of the even periods from their continuous conditional distributions, and
    /// then those of the odd periods.
    ///
    /// The grid integrates the odd periods out exactly, so the redrawn even states have the
    /// continuous smoothing distribution. The odd states that are drawn given them then have it
    /// too.
    fn variances(&self, sites: &[&f64], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for (x, site) in path.iter_mut().zip(sites) {
            *x = **site;
        }
        if self.push.is_none() && self.nu.is_infinite() {
            vector::vectorised(
                #[inline(always)]
                || self.redraw_plainly(e, rng, path),
            );
        } else {
            vector::vectorised(
                #[inline(always)]
                || self.redraw_on_local_grids(e, rng, path),
            );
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

    fn filtered_variance(&self, &x: &f64, fraction: f64, _: f64, _: &mut Rng) -> f64 {
        (self.mu + x + fraction * self.step).exp()
    }

    fn first_variance(&self, rng: &mut Rng) -> f64 {
        (self.mu + self.stationary_sd * random::normal(rng)).exp()
    }

    fn step(&self, variance: f64, rng: &mut Rng) -> Step {
        let shock = random::normal(rng);
        let mixing = random::student_mixing(rng, self.nu) * (1.0 - 2.0 / self.nu);
        let change = self.pull * shock + self.rest * random::normal(rng);
        Step {
            residual: (variance * mixing).sqrt() * shock,
            next_variance: (self.mu + self.phi * (variance.ln() - self.mu) + change).exp(),
        }
    }

    fn residual_given(&self, variance: f64) -> Component {
        Component::student(0.0, (variance * (1.0 - 2.0 / self.nu)).sqrt(), self.nu)
    }

    fn tail_index(&self) -> f64 {
        self.nu
    }
}
