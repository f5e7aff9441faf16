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
//!
//! The filter takes the log density of a residual in three parts: a constant, an offset for each
//! node, and the slope 1 / h times the coefficient −e² / 2.
//!
//! ```text
//! ln p(e | h) = (skew e − ln(2π) / 2) − (ln h + skew² h) / 2 − e² / (2 h)
//! ```
//!
//! The parameters are in the order nu, c, phi, skew. NaN marks a missing residual.

mod bessel;
mod singularity;

use std::f64::consts::{LN_2, TAU};

use tractable_core::error::{Evaluated, Result, SetupResult, Unevaluable};
use tractable_core::series::Dataset;
use tractable_core::stats;

use self::bessel::{BesselSampler, NoncentralChi};
use super::grid_process::GridProcess;
use super::latent::{
    self, EmissionCoefficients, GridBatching, GridSmoothing, LatentVolatility, SimulatedStep,
    SingleEmission,
};
use super::process::{ProcessOptions, long_run_quantities, observation_count};
use super::specification;
use crate::filter::grid::{
    BLOCK_SIZE, EmissionTerms, Grid, LogLinearGrid, Tile, destination_tile, origin_tile,
};
use crate::models::mean::ResidualScale;
use crate::models::options::options;
use crate::models::{BuildPurpose, DerivedQuantity, Kind};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, gamma_upper_bound, ln_gamma};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "gamma-sv"` selects.
pub static KIND: Kind = specification::kind::<GammaOptions>(
    "gamma-sv",
    "stochastic volatility with an autoregressive gamma variance and skew",
    "e_t ~ N(skew h_t, h_t)\nz_t ~ Poisson(phi h_{t-1} / c),  h_t ~ Gamma(nu + z_t, scale c)",
);

options! {
    /// The gamma volatility process has no options beside those of the mean equation.
    struct GammaOptions {}
}

impl ProcessOptions for GammaOptions {
    type Process = GridProcess<GammaSv>;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process> {
        Ok(GridProcess::new(())
            .with_smoother()
            .with_batch()
            .with_singularity(&singularity::GammaSvSingularity))
    }
}

/// The density of a residual is infinite at zero if `nu` is at most this.
const MAX_SINGULAR_NU: f64 = 0.5;
/// A residual counts as zero, apart from rounding, if its square is below this fraction of `c`.
const ZERO_RESIDUAL_TOLERANCE: f64 = 1e-18;
/// The first node's r is at most this fraction of the r at which h equals the smallest nonzero e².
/// Even that residual then gives the node no weight.
const FIRST_NODE_FRACTION: f64 = 0.1;
/// The largest r of the first node if some residual is zero or missing. Below it, the density of r
/// is a pure power of r.
const MAX_FIRST_R: f64 = 1e-5;
/// The largest r of the first node if no residual is zero or missing, so that only predicted
/// distributions give that node any weight.
const MAX_FIRST_R_WITHOUT_ZEROS: f64 = 1e-3;
/// The smallest variance that a node may have. The reciprocal of a smaller one is too close to
/// overflow.
const MIN_VARIANCE: f64 = 1e-280;
/// The number of periods whose counts are prepared at a time. Their samplers fit in the L1 cache.
const ENVELOPES_PER_CHUNK: usize = 64;

/// The gamma stochastic volatility model at one parameter point, with its grid.
pub struct GammaSv {
    /// The shape of the stationary gamma distribution of the variance.
    nu: f64,
    /// The scale of the variance given the count.
    c: f64,
    /// The autocorrelation of the variance.
    phi: f64,
    /// The coefficient of the variance in the residual's mean.
    skew: f64,
    /// The value of r around which the node spacing changes from even in ln r to even in r.
    crossover: f64,
    /// The coordinate v of node 0, where a node lies at r = `crossover` × asinh(exp(v)).
    first_coordinate: f64,
    /// The distance in v between neighbouring nodes.
    coordinate_step: f64,
    /// The transition density of r.
    transition: NoncentralChi,
    /// Minus the second derivative of the state's log density in the absence of outliers, with
    /// distance measured in nodes.
    base_curvature: f64,
}

/// One node of the grid.
#[derive(Clone, Copy, Default)]
pub struct GammaSvNode {
    /// The state r = √(2 h / c).
    r: f64,
    log_r: f64,
    /// The local node spacing dr/du.
    spacing: f64,
    /// The log of the node's quadrature weight. That of the first node includes the nodes that
    /// would lie below it.
    log_weight: f64,
    is_first: bool,
}

/// Returns the smallest |e_t| among the residuals that are neither zero nor missing, or infinity if
/// there are none.
fn min_nonzero_magnitude(e: &[f64]) -> f64 {
    // Read as integers, the bits of |e| keep their order, with NaN last. Subtracting one wraps zero
    // round to the largest integer.
    let min_key = vector::vectorised(
        #[inline(always)]
        || {
            let keys = e.iter().map(|e| e.abs().to_bits().wrapping_sub(1));
            keys.fold(f64::MAX.to_bits(), u64::min)
        },
    );
    f64::from_bits(min_key + 1)
}

impl GammaSv {
    /// Returns the variance h at a node.
    fn variance(&self, node: &GammaSvNode) -> f64 {
        self.c * node.r * node.r / 2.0
    }

    /// Returns the index of the last node at or below `r`, or zero if there is none.
    fn node_index(&self, r: f64) -> usize {
        // The coordinate is v = ln sinh y, in a form that cannot overflow.
        let y = r / self.crossover;
        ((y + (-(-2.0 * y).exp_m1() / 2.0).ln() - self.first_coordinate) / self.coordinate_step)
            as usize
    }

    /// Draws the Poisson counts given a path of `nodes`, and fills `shapes` with nu + z_t + z_{t+1}
    /// for each period t.
    ///
    /// A count between two states has the Bessel distribution. The counts before the first state
    /// and after the last are Poisson.
    fn draw_shapes(&self, nodes: &[&GammaSvNode], rng: &mut Rng, shapes: &mut [f64]) {
        let draw_end_count = |node: &GammaSvNode, rng: &mut Rng| {
            random::poisson(rng, self.phi * node.r * node.r / 2.0)
        };
        let mut count_before = draw_end_count(nodes[0], rng);
        // The envelopes of several periods are computed together, since none waits for another.
        let mut samplers = Vec::with_capacity(ENVELOPES_PER_CHUNK);
        for (t, shape) in shapes.iter_mut().enumerate() {
            if t % ENVELOPES_PER_CHUNK == 0 {
                let pairs = nodes[t..].array_windows().take(ENVELOPES_PER_CHUNK);
                samplers.clear();
                samplers.extend(pairs.map(|[node, next]| {
                    BesselSampler::new(self.nu, self.phi * (node.r * next.r / 2.0).powi(2))
                }));
            }
            let count_after = match samplers.get(t % ENVELOPES_PER_CHUNK) {
                Some(sampler) => sampler.draw(rng),
                None => draw_end_count(nodes[t], rng),
            };
            *shape = self.nu + count_before + count_after;
            count_before = count_after;
        }
    }

    /// Draws a period's variance from its generalised inverse Gaussian distribution, given `shape`
    /// = nu + z_t + z_{t+1} and the residual `e`, which may be missing. With `psi` as in the code,
    /// the density of h given an observed residual is proportional to
    ///
    /// ```text
    /// h^(shape − 3/2) exp(−(e² / h + (psi + skew²) h) / 2)
    /// ```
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
    fn log_geometric_tail(&self, power: f64) -> f64 {
        -(-(-power * self.coordinate_step).exp_m1()).ln()
    }
}

impl Grid for GammaSv {
    type NodeData = GammaSvNode;
    const CLOSED_BELOW: bool = true;

    /// The grid reaches past the far upper tail of the stationary distribution.
    fn node_count(&self) -> usize {
        self.node_index((2.0 * gamma_upper_bound(self.nu) / (1.0 - self.phi)).sqrt())
            .saturating_add(2 * BLOCK_SIZE)
    }

    fn node_data(&self, index: usize) -> GammaSvNode {
        let v = self.first_coordinate + index as f64 * self.coordinate_step;
        // For a large v, asinh(e^v) equals v + ln 2 to the last digit, and e^v could overflow.
        let y = if v > 20.0 { v + LN_2 } else { v.exp().asinh() };
        let r = self.crossover * y;
        let spacing = self.crossover * self.coordinate_step * y.tanh();
        // Near zero the density of r is proportional to r^(2 nu − 1) and the spacing to r, so the
        // nodes' probabilities are proportional to r^(2 nu).
        let log_weight = spacing.ln()
            + if index == 0 {
                self.log_geometric_tail(2.0 * self.nu)
            } else {
                0.0
            };
        GammaSvNode {
            r,
            log_r: r.ln(),
            spacing,
            log_weight,
            is_first: index == 0,
        }
    }

    /// In the stationary distribution, (1 − phi) r² / 2 is Gamma(nu, 1).
    fn log_initial_probability(&self, node: &GammaSvNode) -> f64 {
        let scaled = (1.0 - self.phi) * node.r * node.r / 2.0;
        node.log_weight + self.nu * scaled.ln() - scaled - ln_gamma(self.nu) + LN_2 - node.log_r
    }

    fn initial_node(&self) -> usize {
        self.node_index((2.0 * self.nu / (1.0 - self.phi)).sqrt())
    }

    /// Uses the node spacing far from zero. The many nodes near zero mix in one step, so they do
    /// not lengthen the filter's memory.
    fn transition_sd(&self) -> f64 {
        2.0 / (self.crossover * self.coordinate_step)
    }

    fn curvature_limit(&self) -> f64 {
        latent::curvature_limit(self.base_curvature)
    }
}

impl LogLinearGrid for GammaSv {
    const MISSING_HAS_OWN_MATRIX: bool = false;

    fn emission_terms(&self, node: &GammaSvNode) -> EmissionTerms {
        let h = self.variance(node);
        // Only a residual of exactly zero leaves mass on the first node. Its density is
        // proportional to 1 / r, which lowers the power of the geometric tail by one.
        let tail_correction = if node.is_first && self.nu > MAX_SINGULAR_NU {
            self.log_geometric_tail(2.0 * self.nu - 1.0) - self.log_geometric_tail(2.0 * self.nu)
        } else {
            0.0
        };
        EmissionTerms {
            offset: tail_correction - (h.ln() + self.skew * self.skew * h) / 2.0,
            slope: 1.0 / h,
            // The second derivative of 1 / h has the factor 4 where the nodes are even in ln r, and
            // 6 where they are even in r. The factor 5 serves for both.
            slope_curvature: 5.0 * (node.spacing / node.r).powi(2) / h,
        }
    }

    /// The next r² has the mean phi r² + 2 nu.
    fn central_destination(&self, node: &GammaSvNode) -> usize {
        self.node_index((self.phi * node.r * node.r + 2.0 * self.nu).sqrt())
    }

    #[inline(always)]
    fn tile(
        &self,
        _: bool,
        from: &[GammaSvNode; BLOCK_SIZE],
        to: &[GammaSvNode; BLOCK_SIZE],
    ) -> Tile {
        let sqrt_phi = self.phi.sqrt();
        let log_factors = destination_tile(to, |node| {
            node.log_weight + (2.0 * self.nu - 1.0) * node.log_r
        });
        self.transition.densities(
            &origin_tile(from, |node| sqrt_phi * node.r),
            &destination_tile(to, |node| node.r),
            &log_factors,
        )
    }
}

impl LatentVolatility for GammaSv {
    type Variant = ();

    fn parameters((): (), scale: ResidualScale) -> Vec<Parameter> {
        // There are three starting points, each with the variance of the residuals as its mean
        // variance.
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
            )
            .with_meaning("shape of the variance: smaller means heavier tails"),
            // The sampler's coordinate is the log of the stationary mean variance, nu c / (1 −
            // phi).
            Parameter::new(
                "c",
                Range::POSITIVE,
                Prior::lognormal_with_median(c[0], 3.0),
                &c,
            )
            .with_meaning("scale of the shocks to the variance")
            .with_shift(|theta| {
                let [nu, _, phi] = leading_values(theta);
                (nu / (1.0 - phi)).ln()
            }),
            Parameter::new(
                "phi",
                Range::UNIT_INTERVAL.including_low(),
                Prior::beta(5.0, 1.5),
                &phi,
            )
            .with_meaning("autocorrelation of the variance"),
            Parameter::real("skew", Prior::normal(0.0, 1.0 / sd), 0.0, 0.3 / sd)
                .with_meaning("change in the mean per unit of variance"),
        ]
    }

    fn derived_quantities((): (), params: &[f64]) -> Vec<DerivedQuantity> {
        let [nu, c, phi] = leading_values(params);
        long_run_quantities(phi, nu * c / (1.0 - phi))
    }

    fn new((): (), params: &[f64], e: &[f64], refinement: f64) -> Evaluated<Self> {
        let [nu, c, phi, skew] = leading_values(params);
        let min_magnitude = min_nonzero_magnitude(e);
        if nu <= MAX_SINGULAR_NU
            && (e.contains(&0.0) || min_magnitude * min_magnitude < ZERO_RESIDUAL_TOLERANCE * c)
        {
            return Err(Unevaluable::Failed(
                "a residual is zero or nearly so, and its density is infinite there when nu is at \
                 most 1/2",
            ));
        }
        // `all_normal` is false if any residual is zero or missing.
        let max_first_r = if vector::all_normal(e) {
            MAX_FIRST_R_WITHOUT_ZEROS
        } else {
            MAX_FIRST_R
        };
        let first_r = (FIRST_NODE_FRACTION * min_magnitude * (2.0 / c).sqrt()).min(max_first_r);
        if c * first_r * first_r < MIN_VARIANCE {
            return Err(Unevaluable::Failed(
                "a residual is too small relative to the scale c",
            ));
        }
        // The spacing must resolve the largest precision that the path of r has in any direction. A
        // large skew adds to it.
        let precision = 2.0 / (1.0 + phi) + 0.25 + skew * skew * c;
        let spacing = TAU
            / (2.0 * latent::quadrature_error_exponent(e.len()) * precision).sqrt()
            / refinement;
        // Where the nodes are even in ln r, the quadrature errors of the periods have random signs
        // and add up slowly. So the length of the series counts only up to 1,000 periods there.
        let crossover = latent::quadrature_error_exponent(e.len().min(1_000))
            * (1.6 / (latent::quadrature_error_exponent(e.len()) * precision)).sqrt();
        let first_coordinate = (first_r / crossover).ln();
        let coordinate_step = spacing / crossover;
        let base_curvature = spacing * spacing * precision * (1.0 - 0.5 * phi);
        Ok(Self {
            nu,
            c,
            phi,
            skew,
            crossover,
            first_coordinate,
            coordinate_step,
            transition: NoncentralChi::new(nu),
            base_curvature,
        })
    }

    fn emission_coefficients(&self, e: &[f64]) -> EmissionCoefficients {
        let residual_sum = stats::sum_of(e, |e| if e.is_nan() { 0.0 } else { e });
        EmissionCoefficients::from_squares(
            e,
            -0.5,
            self.skew * residual_sum - observation_count(e) * LN_2PI / 2.0,
        )
    }

    fn single_emission(&self, e: f64) -> SingleEmission {
        SingleEmission {
            coefficient: -0.5 * e * e,
            log_constant: self.skew * e - LN_2PI / 2.0,
        }
    }

    fn residual_given_node(&self, node: &GammaSvNode, _: f64) -> Component {
        let h = self.variance(node);
        Component {
            weight: 0.0,
            ..Component::normal(self.skew * h, h.sqrt())
        }
    }

    fn draw_predicted_variance(&self, node: &GammaSvNode, _: &mut Rng) -> f64 {
        self.variance(node)
    }

    fn draw_initial_variance(&self, rng: &mut Rng) -> f64 {
        self.c / (1.0 - self.phi) * random::gamma(rng, self.nu)
    }

    fn simulate_step(&self, variance: f64, rng: &mut Rng) -> SimulatedStep {
        let residual = self.skew * variance + variance.sqrt() * random::normal(rng);
        let mean_count = self.phi * variance / self.c;
        SimulatedStep {
            residual,
            next_variance: self.c * random::poisson_gamma(rng, self.nu, mean_count),
        }
    }

    fn residual_given_variance(&self, variance: f64) -> Component {
        Component::normal(self.skew * variance, variance.sqrt())
    }

    /// The first node must lie no higher than `Self::new` would have put it for this residual. A
    /// residual of zero is never covered if its density is infinite.
    fn grid_covers(&self, residual: f64) -> bool {
        let max_first_r = if residual.is_normal() {
            FIRST_NODE_FRACTION * residual.abs() * (2.0 / self.c).sqrt()
        } else {
            MAX_FIRST_R
        };
        self.first_coordinate <= (max_first_r / self.crossover).ln()
            && !(residual == 0.0 && self.nu <= MAX_SINGULAR_NU)
    }

    fn posterior_warning(params: &[f64]) -> Option<&'static str> {
        let [nu] = leading_values(params);
        (nu < MAX_SINGULAR_NU).then_some(
            "`nu` is below 1/2, where the likelihood has a spike wherever a residual is zero, so \
             the deviance is unstable. The volatility varies more than gamma-sv allows. Try \
             inverse-gamma-sv or lognormal-sv",
        )
    }
}

impl GridSmoothing for GammaSv {
    /// Given the counts on both sides, a state has a quarter of the variance of one transition.
    const SMOOTHER_REFINEMENT: f64 = 1.5;

    fn draw_variance_path(
        &self,
        nodes: &[&GammaSvNode],
        e: &[f64],
        rng: &mut Rng,
        path: &mut [f64],
    ) {
        // `path` holds the shapes until each is replaced by its variance.
        self.draw_shapes(nodes, rng, path);
        for (value, &e) in path.iter_mut().zip(e) {
            *value = self.draw_variance(self.skew, *value, e, rng);
        }
    }

    /// Moves the variance `node_offset` spacings from the node, linearly in
    /// ln h = 2 ln r + constant.
    fn draw_filtered_variance(
        &self,
        node: &GammaSvNode,
        node_offset: f64,
        _: f64,
        _: &mut Rng,
    ) -> f64 {
        self.variance(node) * (2.0 * node_offset * node.spacing / node.r).exp()
    }
}

impl GridBatching for GammaSv {
    fn batch_sort_key((): (), params: &[f64]) -> f64 {
        let [_, c] = leading_values(params);
        c
    }

    fn anchor_node(&self, variance: f64) -> usize {
        let scaled =
            latent::clamp_near_gamma_mean(variance / self.c, self.nu / (1.0 - self.phi), self.nu);
        self.node_index((2.0 * scaled).sqrt())
    }
}
