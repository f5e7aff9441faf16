//! Inverse-gamma stochastic volatility (León-González and Majoni 2023). The residual e_t is normal
//! with mean zero, and its precision follows an autoregressive gamma process from a stationary
//! start.
//!
//! ```text
//! variance_t = 1 / (b2 k_t),   z_t ~ Poisson(rho² k_{t-1} / 2),   k_t ~ Gamma(n/2 + z_t, rate 1/2)
//! ```
//!
//! With k integrated out, the paper's Proposition 3.1 is a hidden Markov filter on the count z.
//! With a = (n+1)/2, q = b2 e² and s = (1 + rho²) / (1 + q + rho²),
//!
//! ```text
//! p(e, z' = j | z = h) = √(b2/π) s^(a+h+j) Γ(a+h) / Γ(n/2+h) NegBin(j; a+h, rho² / (1+rho²)).
//! ```
//!
//! A missing residual has a = n/2, q = 0 and no square root. The negative binomial is the
//! transition matrix, which does not depend on the value of e. The powers of s go into the
//! emission, where ln s is the coefficient of the count.
//!
//! The sum over the counts is taken by the trapezoid rule, on nodes that start as the integers and
//! then spread out like the square of their index. `series` sums over every integer instead.
//! Leverage multiplies rho² in each period by a factor g of the residual, which `leverage` defines.

mod leverage;
pub mod series;

use std::f64::consts::PI;

use super::latent::{self, Latent, LoneTilt, Step, Tilts};
use super::on_lattice::OnLattice;
use super::process::{ProcessOptions, long_run, observations};
use super::with_mean;
use crate::filter::feedback::Feedback;
use crate::filter::lattice::{LANES, Lattice, Tile, Tiltable, Weighing, destinations, origins};
use crate::models::mean::Scale;
use crate::models::options::{choices, options, read};
use crate::models::{Aim, Derived, Kind};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{
    LN_2PI, STIRLING_FROM, gamma_reach, ln_beta, ln_gamma_ratio, normal_cdf, normal_density,
    stirling_error, stirling_series,
};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Refusal, Setup};
use tractable_core::series::Dataset;

/// The entry for `inverse-gamma-sv` in the list of models.
pub static KIND: Kind = Kind {
    showcase: r#"{"lags": 1, "leverage": true}"#,
    ..with_mean::kind::<InverseGammaOptions>(
        "inverse-gamma-sv",
        "stochastic volatility with inverse-gamma variance (León-González and Majoni 2023)",
        "e_t ~ N(0, 1 / (b2 k_t))\nz_{t+1} ~ Poisson(rho^2 g_t k_t / 2),  k_t ~ Gamma(n/2 + z_t, rate \
         1/2)\ng_t = (u + sqrt(1 + u^2))^2,  u = leverage sqrt(b2) e_t / 2",
    )
};

choices! {
    /// How the likelihood sums over the counts.
    enum Summation {
        Lattice = "lattice",
        Series = "series",
    }
}

options! {
    /// Its options beside those of the mean.
    struct InverseGammaOptions {
        /// "lattice", or "series" for the paper's plain recursion, which is slow.
        method: Summation = Summation::Lattice, by "read::choice";
        /// For "series": the last count that is summed over. By default there are as many as the
        /// sum needs.
        terms: Option<usize> = None, by "read::terms";
        /// `true` adds the parameter `leverage`, which is positive where a fall raises the variance.
        leverage: bool = false, by "read::flag";
    }
}

impl ProcessOptions for InverseGammaOptions {
    type Process = OnLattice<InverseGamma>;

    fn process(&self, _: &Dataset, _: Aim) -> Setup<Self::Process> {
        let process = OnLattice::new(Leverage {
            present: self.leverage,
        });
        match (self.method, self.terms) {
            (Summation::Lattice, None) => Ok(process),
            (Summation::Lattice, Some(_)) => Err(Refusal::of(
                "terms",
                "only the series has terms. Set method = \"series\", or remove this key",
            )),
            (Summation::Series, terms) => Ok(process.with_twin(series::PlainSum { terms })),
        }
    }
}

/// The options that say which parameters the model has.
#[derive(Clone, Copy, Default)]
pub struct Leverage {
    /// Whether the parameter `leverage` follows `b2`, `rho` and `n`.
    pub present: bool,
}

impl Leverage {
    /// Returns the parameter `leverage`, if the model has it.
    fn value(self, own: &[f64]) -> Option<f64> {
        self.present.then(|| own[3])
    }

    /// Returns the stationary mean of k, which is n / (1 − rho²) without leverage. The increase
    /// that leverage causes is approximate.
    fn mean_precision(self, own: &[f64]) -> f64 {
        let [_, rho, n] = leading(own);
        let leverage = self.value(own).unwrap_or(0.0);
        (n + (rho * leverage).powi(2) / 2.0) / ((1.0 - rho) * (1.0 + rho))
    }
}

/// A positive stand-in for zero in a count or in rho², whose logarithms are taken.
const ALMOST_ZERO: f64 = 1e-30;
/// Above this argument, the standard normal distribution function is one to the last digit.
const PAST_THE_BEND: f64 = 9.0;
/// The node index around which the grid changes from consecutive integers to quadratic growth.
const BEND: f64 = 10.0;
/// The width, in nodes, over which the grid changes from consecutive integers to quadratic growth.
const BEND_WIDTH: f64 = 1.5;

/// Returns −ln(1 + weight e²), or zero if the residual is missing. With the weight b2 / (1 + rho²),
/// this is ln s.
#[inline(always)]
fn log_shrinkage(weight: f64, e: f64) -> f64 {
    let value = -vector::ln_1p(weight * e * e);
    if e.is_nan() { 0.0 } else { value }
}

/// The inverse-gamma stochastic volatility model at one parameter point, with its grid of counts.
pub struct InverseGamma {
    /// The factor that turns k into the precision of the residual.
    b2: f64,
    /// The autocorrelation rho² of the precision, which is at least `ALMOST_ZERO`.
    rho2: f64,
    /// 1 − rho², computed without cancellation.
    renewal: f64,
    /// The degrees of freedom of the residual's stationary Student t distribution, without
    /// leverage.
    n: f64,
    /// The parameter `leverage`, if the model has it.
    leverage: Option<f64>,
    /// The stationary mean of k, which is approximate under leverage.
    mean_precision: f64,
    /// The growth of the grid: well past the crossover, node u lies at about the count
    /// `quadratic_growth * u²`.
    stretch: f64,
}

/// One node of the grid.
#[derive(Clone, Copy, Default)]
pub struct Count {
    /// The value of the count z, which need not be an integer.
    count: f64,
    /// The log of the node's quadrature weight dz/du, where u is the node index.
    log_weight: f64,
    /// The log of the factors of a transition probability that depend only on its destination,
    /// including the quadrature weight.
    arrival: f64,
}

impl InverseGamma {
    /// Returns the shape a, which is (n + 1) / 2 in an observed period and n / 2 in a missing one.
    fn shape(&self, observed: bool) -> f64 {
        (self.n + f64::from(observed)) / 2.0
    }

    /// Returns the index of a node near `count`, by an approximate inverse of the grid's formula.
    fn node_of(&self, count: f64) -> usize {
        let beyond = (count - BEND).max(0.0);
        (count.min(BEND) + 2.0 * beyond / (1.0 + (1.0 + 4.0 * self.stretch * beyond).sqrt()))
            as usize
    }

    /// Returns rho² g for the transition after the residual `e`. The factor g is one without
    /// leverage, or if `e` is missing.
    fn boosted_rho2(&self, e: f64) -> f64 {
        match self.leverage {
            Some(leverage) if !e.is_nan() => {
                self.rho2 * leverage::boost(leverage, self.b2.sqrt() * e)
            }
            _ => self.rho2,
        }
    }

    /// Returns the negative binomial transition probabilities between two blocks of nodes, as two
    /// tiles A and B such that each probability is exp(A) √B. The probabilities include the
    /// quadrature weights.
    ///
    /// It uses the saddle-point form of Loader (2000), which does not suffer from cancellation at
    /// large counts.
    #[inline(always)]
    fn tile_parts(&self, observed: bool, from: &[Count; LANES], to: &[Count; LANES]) -> [Tile; 2] {
        let shape = self.shape(observed);
        let failure = 1.0 / (1.0 + self.rho2);
        let success = self.rho2 * failure;
        let mut sizes = origins(from, |site| shape + site.count);
        let counts = destinations(to, |site| site.count);
        let departures = origins(from, |site| stirling_error(shape + site.count));
        let mut tile = destinations(to, |site| site.arrival);
        for i in 0..tile.len() {
            let total = sizes[i] + counts[i];
            tile[i] += if total < STIRLING_FROM {
                0.0
            } else {
                stirling_series(total)
            } - departures[i];
        }
        if sizes[0] + counts[0] < STIRLING_FROM {
            for i in (0..LANES * LANES).filter(|&i| sizes[i] + counts[i] < STIRLING_FROM) {
                tile[i] += stirling_error(sizes[i] + counts[i]);
            }
        }
        for i in 0..tile.len() {
            let size = sizes[i];
            let count = counts[i];
            let inverse = 1.0 / (size + count);
            let excess = (count * failure - size * success) * inverse;
            let log_ratio = |x: f64| vector::ln_1p(if x > -1.0 + 1e-15 { x } else { -1.0 + 1e-15 });
            let deviance = size * log_ratio(-excess * (1.0 / failure))
                + count * log_ratio(excess * (1.0 / success));
            tile[i] -= deviance;
            sizes[i] = size * inverse;
        }
        [tile, sizes]
    }

    /// Draws the variance 1 / (b2 k), for k ~ Gamma(shape, rate).
    fn variance_given(&self, shape: f64, rate: f64, rng: &mut Rng) -> f64 {
        rate / (self.b2 * random::gamma(rng, shape))
    }
}

impl Lattice for InverseGamma {
    type Site = Count;
    const CLOSED_BELOW: bool = true;

    fn len(&self) -> usize {
        // Leverage adds to the variance of every transition.
        let widening = 1.0 + self.leverage.unwrap_or(0.0).powi(2) / 4.0;
        self.node_of(widening * gamma_reach(self.shape(true)) / self.renewal)
            .saturating_add(2 * LANES)
    }

    /// Places node u at the count u + quadratic_growth w² ((d² + 1) Φ(d) + d φ(d)), where w is
    /// `CROSSOVER_WIDTH`, d = (u − `CROSSOVER_NODE`) / w, and Φ and φ are the standard normal
    /// distribution function and density.
    fn site(&self, node: usize) -> Count {
        let d = (node as f64 - BEND) / BEND_WIDTH;
        let cdf = if d > PAST_THE_BEND {
            1.0
        } else {
            normal_cdf(d)
        };
        let density = if d > PAST_THE_BEND {
            0.0
        } else {
            normal_density(d)
        };
        let count = (node as f64
            + self.stretch * BEND_WIDTH * BEND_WIDTH * ((d * d + 1.0) * cdf + d * density))
            .max(ALMOST_ZERO);
        let log_weight = (2.0 * self.stretch * BEND_WIDTH * (d * cdf + density)).ln_1p();
        Count {
            count,
            log_weight,
            arrival: log_weight - stirling_error(count) - (LN_2PI + count.ln()) / 2.0,
        }
    }

    /// The first count is negative binomial with the size n / 2 and the probability rho².
    fn log_start(&self, site: &Count) -> f64 {
        let shape = self.n / 2.0;
        let coefficient = -ln_beta(shape, site.count + 1.0) - (shape + site.count).ln();
        let log_rho2 = if self.rho2 < 0.5 {
            self.rho2.ln()
        } else {
            (-self.renewal).ln_1p()
        };
        site.log_weight + coefficient + site.count * log_rho2 + shape * self.renewal.ln()
    }

    fn start_node(&self) -> usize {
        self.node_of(self.n / 2.0 * self.rho2 / self.renewal)
    }

    fn stride(&self) -> f64 {
        ((1.0 + self.rho2) / (4.0 * self.stretch)).sqrt()
    }

    /// Given the data, a count is still a Poisson mixture, so no outlier can make its distribution
    /// too narrow for the grid.
    fn strain_limit(&self) -> f64 {
        f64::INFINITY
    }

    fn sensitivity(&self, site: &Count) -> f64 {
        site.count
    }
}

impl Tiltable for InverseGamma {
    const MISSING_HAS_OWN_MATRIX: bool = true;

    fn weighing(&self, site: &Count) -> Weighing {
        Weighing {
            offset: ln_gamma_ratio(self.n / 2.0 + site.count, 0.5),
            slope: site.count,
            curvature: 0.0,
        }
    }

    fn destination(&self, site: &Count) -> usize {
        self.node_of(self.rho2 * (self.n / 2.0 + site.count))
    }

    #[inline(always)]
    fn tile(&self, observed: bool, from: &[Count; LANES], to: &[Count; LANES]) -> Tile {
        let [mut tile, squares] = self.tile_parts(observed, from, to);
        for (entry, square) in tile.iter_mut().zip(squares) {
            *entry = vector::exp(*entry) * square.sqrt();
        }
        tile
    }

    #[inline(always)]
    fn log_tile(&self, from: &[Count; LANES], to: &[Count; LANES]) -> Tile {
        let [mut tile, squares] = self.tile_parts(true, from, to);
        for (entry, square) in tile.iter_mut().zip(squares) {
            *entry += vector::ln(square) / 2.0;
        }
        tile
    }

    #[inline(always)]
    fn future_tile(&self, from: &[Count; LANES], to: &[Count; LANES]) -> Tile {
        match self.leverage {
            Some(leverage) => self.averaged_tile(leverage, from, to),
            None => self.tile(false, from, to),
        }
    }
}

impl Latent for InverseGamma {
    type Variant = Leverage;

    /// Given the precisions on both sides, a count has half its Poisson variance.
    const PATH_FINENESS: f64 = 1.6;
    const FIXES_VARIANCE: bool = false;

    fn parameters(variant: Leverage, scale: Scale) -> Vec<Parameter> {
        let rho = [0.96, 0.7];
        let n = [4.0, 8.0];
        let b2 = [0, 1]
            .map(|start| (1.0 - rho[start] * rho[start]) / (n[start] * scale.typical_variance));
        let mut parameters = vec![
            // The sampler's coordinate is the log of the mean precision.
            Parameter::new("b2", Range::POSITIVE, Prior::around(b2[0], 3.0), &b2)
                .shifted(move |theta| variant.mean_precision(theta).ln()),
            Parameter::new("rho", Range::UNIT.with_low(), Prior::beta(5.0, 1.5), &rho),
            Parameter::new("n", Range::POSITIVE, Prior::gamma(2.0, 0.1), &n),
        ];
        if variant.present {
            // Two standard deviations of this prior correspond to a correlation of 0.9.
            parameters.push(Parameter::real(
                "leverage",
                Prior::normal(0.0, 2.0),
                0.5,
                1.0,
            ));
        }
        parameters
    }

    /// Under leverage the mean of the variance has no closed form. The approximate correlation of a
    /// residual with the next change in variance is reported instead.
    fn derived(variant: Leverage, own: &[f64]) -> Vec<Derived> {
        let [b2, rho, n] = leading(own);
        let Some(leverage) = variant.value(own) else {
            return long_run(rho * rho, (1.0 - rho * rho) / (b2 * (n - 2.0)));
        };
        let mut derived = Derived::persistence(rho * rho);
        derived.push(Derived {
            name: "correlation".into(),
            value: -leverage / (4.0 + leverage * leverage).sqrt(),
        });
        derived
    }

    fn new(variant: Leverage, own: &[f64], e: &[f64], fineness: f64) -> Evaluated<Self> {
        let [b2, rho, n] = leading(own);
        let rho2 = (rho * rho).max(ALMOST_ZERO);
        let renewal = (1.0 - rho) * (1.0 + rho);
        // The spacing must resolve both a count itself and the change in a count. Their variances,
        // per unit of the count, are 1 / (1 − rho²) and 2.
        let sharpest = (1.0 / renewal).min(2.0);
        let stretch =
            PI * PI * sharpest / (2.0 * latent::exponent(e.len())) / (fineness * fineness);
        Ok(Self {
            b2,
            rho2,
            renewal,
            n,
            leverage: variant.value(own),
            mean_precision: variant.mean_precision(own),
            stretch,
        })
    }

    /// Without leverage, the count z_t has the factors s_{t−1}^z and s_t^z, so its coefficient is
    /// ln s_{t−1} + ln s_t. With leverage, the emission is the Student t density of e_t given z_t,
    /// and the rest goes into the transition.
    ///
    /// One more period is appended, which sums out z_{T+1}.
    fn tilts(&self, e: &[f64]) -> Tilts {
        let mut tilts = Vec::with_capacity(e.len() + 1);
        tilts.extend_from_slice(e);
        let weight = self
            .leverage
            .map_or(self.b2 / (1.0 + self.rho2), |_| self.b2);
        vector::apply(
            &mut tilts,
            #[inline(always)]
            move |e| log_shrinkage(weight, e),
        );
        let log_constant =
            self.shape(true) * vector::sum(&tilts) + observations(e) * (self.b2 / PI).ln() / 2.0;
        tilts.push(0.0);
        if let Some(leverage) = self.leverage {
            return Tilts {
                by_period: tilts,
                log_constant,
                feedback: Some(Feedback::Twist(self.twist(leverage, e))),
            };
        }
        let mut previous = 0.0;
        for tilt in &mut tilts {
            let own = *tilt;
            *tilt += previous;
            previous = own;
        }
        Tilts {
            by_period: tilts,
            log_constant,
            feedback: None,
        }
    }

    fn lone_tilt(&self, e: f64) -> LoneTilt {
        let tilt = log_shrinkage(self.b2, e);
        LoneTilt {
            tilt,
            log_constant: self.shape(true) * tilt + (self.b2 / PI).ln() / 2.0,
        }
    }

    fn owed_tilt(&self, previous: f64) -> f64 {
        match self.leverage {
            Some(_) => 0.0,
            None => log_shrinkage(self.b2 / (1.0 + self.rho2), previous),
        }
    }

    fn likeness(_: Leverage, own: &[f64]) -> f64 {
        let [b2] = leading(own);
        b2
    }

    fn anchor(&self, variance: f64) -> usize {
        let k = latent::near_mean(
            1.0 / (self.b2 * variance),
            self.mean_precision,
            self.n / 2.0,
        );
        self.node_of(self.rho2 * k / 2.0)
    }

    fn component(&self, site: &Count, previous: f64) -> Component {
        let df = self.n + 2.0 * site.count;
        Component {
            weight: site.count * self.owed_tilt(previous),
            ..Component::student(0.0, (self.b2 * df).powf(-0.5), df)
        }
    }

    /// Given the counts on both sides, k_t is Gamma(a + z_t + z_{t+1}, rate (1 + q + rho² g) / 2).
    fn variances(&self, sites: &[&Count], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for ((variance, [before, after]), e) in path.iter_mut().zip(sites.array_windows()).zip(e) {
            let q = if e.is_nan() { 0.0 } else { self.b2 * e * e };
            let shape = self.shape(!e.is_nan()) + before.count + after.count;
            *variance = self.variance_given(shape, (1.0 + q + self.boosted_rho2(*e)) / 2.0, rng);
        }
    }

    fn variance_at(&self, site: &Count, rng: &mut Rng) -> f64 {
        self.variance_given(self.n / 2.0 + site.count, 0.5, rng)
    }

    fn filtered_variance(&self, site: &Count, _: f64, e: f64, rng: &mut Rng) -> f64 {
        let q = if e.is_nan() { 0.0 } else { self.b2 * e * e };
        self.variance_given(self.shape(!e.is_nan()) + site.count, (1.0 + q) / 2.0, rng)
    }

    fn first_variance(&self, rng: &mut Rng) -> f64 {
        self.variance_given(self.n / 2.0, self.renewal / 2.0, rng)
    }

    fn step(&self, variance: f64, rng: &mut Rng) -> Step {
        let residual = variance.sqrt() * random::normal(rng);
        let count = random::poisson(
            rng,
            self.boosted_rho2(residual) / (2.0 * self.b2 * variance),
        );
        Step {
            residual,
            next_variance: self.variance_given(self.n / 2.0 + count, 0.5, rng),
        }
    }

    fn residual_given(&self, variance: f64) -> Component {
        Component::normal(0.0, variance.sqrt())
    }

    fn tail_index(&self) -> f64 {
        self.n
    }
}
