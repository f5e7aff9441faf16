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
//!
//! The filter takes the *emission*, its weight for a count in one period, as `exp(offset +
//! coefficient × count)`, where only the coefficient depends on the residuals. A *tile* holds the
//! transition probabilities from one block of `BLOCK_SIZE` nodes to another. The parameters are in
//! the order b2, rho, n and any leverage. NaN marks a missing residual.

mod leverage;
pub mod series;

use std::f64::consts::PI;

use tractable_core::error::{Evaluated, Result, SetupError, SetupResult};
use tractable_core::limits;
use tractable_core::series::Dataset;
use tractable_core::stats::add_scaled;

use super::grid_process::GridProcess;
use super::latent::{
    self, EmissionCoefficients, GridBatching, GridSmoothing, LatentVolatility, PredictiveTerms,
    SimulatedStep, SingleEmission,
};
use super::process::{ProcessOptions, long_run_quantities, observation_count};
use super::specification;
use crate::filter::grid::{
    BLOCK_SIZE, EmissionTerms, Grid, LogLinearGrid, Tile, destination_tile, origin_tile,
};
use crate::filter::leverage::Leverage;
use crate::models::mean::ResidualScale;
use crate::models::options::{choices, options};
use crate::models::{BuildPurpose, DerivedQuantity, Kind, parse_value};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{
    LN_2PI, MIN_STIRLING_ARGUMENT, gamma_upper_bound, ln_beta, ln_gamma_ratio, normal_cdf,
    normal_density, stirling_error, stirling_series,
};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "inverse-gamma-sv"` selects.
pub static KIND: Kind = Kind {
    example_options: r#"{"lags": 1, "leverage": true}"#,
    ..specification::kind::<InverseGammaOptions>(
        "inverse-gamma-sv",
        "stochastic volatility with inverse-gamma variance (León-González and Majoni 2023)",
        "e_t ~ N(0, 1 / (b2 k_t))\nz_{t+1} ~ Poisson(rho^2 g_t k_t / 2),  k_t ~ Gamma(n/2 + z_t, rate \
         1/2)\ng_t = (u + sqrt(1 + u^2))^2,  u = leverage sqrt(b2) e_t / 2",
    )
};

choices! {
    /// The option `method` selects how the likelihood sums over the latent counts: on a grid
    /// (`"lattice"`), or term by term (`"series"`).
    enum SummationMethod {
        Grid = "lattice",
        Series = "series",
    }
}

options! {
    /// The inverse-gamma volatility process takes these options beside those of the mean equation.
    struct InverseGammaOptions {
        /// How the likelihood is computed: "lattice" for the grid filter, or "series" for the
        /// infinite series of León-González and Majoni (2023), which is slow.
        method: SummationMethod = SummationMethod::Grid, by SummationMethod::read;
        /// With method = "series", the term at which the series is truncated. By default the sum
        /// uses as many terms as it needs to converge.
        terms: Option<usize> = None,
            by parse_value::whole_number(2..=limits::MAX_INVERSE_GAMMA_TERMS);
        /// `true` adds the parameter `leverage`, which is positive if a negative return raises the
        /// variance.
        leverage: bool = false, by parse_value::flag;
    }
}

impl ProcessOptions for InverseGammaOptions {
    type Process = GridProcess<InverseGammaSv>;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process> {
        let process = GridProcess::new(InverseGammaVariant {
            has_leverage: self.leverage,
        })
        .with_smoother();
        match (self.method, self.terms) {
            (SummationMethod::Grid, None) => Ok(process.with_batch()),
            (SummationMethod::Grid, Some(_)) => Err(SetupError::invalid_option(
                "terms",
                "this key applies only with method = \"series\". Set that, or remove the key",
            )),
            (SummationMethod::Series, last_term) => {
                Ok(process.with_reference_likelihood(series::SeriesLikelihood { last_term }))
            }
        }
    }
}

/// The options that say which parameters the model has.
#[derive(Clone, Copy, Default)]
pub struct InverseGammaVariant {
    /// Whether the parameter `leverage` follows `b2`, `rho` and `n`.
    pub has_leverage: bool,
}

impl InverseGammaVariant {
    /// Returns the parameter `leverage`, if the model has it.
    fn leverage(self, params: &[f64]) -> Option<f64> {
        self.has_leverage.then(|| params[3])
    }

    /// Returns the stationary mean of k, which is n / (1 − rho²) without leverage. The increase
    /// that leverage causes is approximate.
    fn mean_precision(self, params: &[f64]) -> f64 {
        let [_, rho, n] = leading_values(params);
        let leverage = self.leverage(params).unwrap_or(0.0);
        (n + (rho * leverage).powi(2) / 2.0) / ((1.0 - rho) * (1.0 + rho))
    }
}

/// A positive stand-in for zero in a count or in rho², whose logarithms are taken.
const ALMOST_ZERO: f64 = 1e-30;
/// Above this argument, the standard normal distribution function is one to the last digit.
const NORMAL_CDF_SATURATION: f64 = 9.0;
/// The node index around which the grid changes from consecutive integers to quadratic growth.
const CROSSOVER_NODE: f64 = 10.0;
/// The width, in nodes, over which the grid changes from consecutive integers to quadratic growth.
const CROSSOVER_WIDTH: f64 = 1.5;

/// Returns −ln(1 + weight e²), or zero if the residual is missing. With the weight b2 / (1 + rho²),
/// this is ln s.
#[inline(always)]
fn log_student_factor(weight: f64, e: f64) -> f64 {
    let value = -vector::ln_1p(weight * e * e);
    if e.is_nan() { 0.0 } else { value }
}

/// The inverse-gamma stochastic volatility model at one parameter point, with its grid of counts.
pub struct InverseGammaSv {
    /// The factor that turns k into the precision of the residual.
    b2: f64,
    /// The autocorrelation rho² of the precision, which is at least `ALMOST_ZERO`.
    rho2: f64,
    /// 1 − rho², computed without cancellation.
    one_minus_rho2: f64,
    /// The degrees of freedom of the residual's stationary Student t distribution, without
    /// leverage.
    n: f64,
    /// The parameter `leverage`, if the model has it.
    leverage: Option<f64>,
    /// The stationary mean of k, which is approximate under leverage.
    mean_precision: f64,
    /// The growth of the grid: well past the crossover, node u lies at about the count
    /// `quadratic_growth * u²`.
    quadratic_growth: f64,
}

/// One node of the grid.
#[derive(Clone, Copy, Default)]
pub struct CountNode {
    /// The value of the count z, which need not be an integer.
    count: f64,
    /// The log of the node's quadrature weight dz/du, where u is the node index.
    log_weight: f64,
    /// The log of the factors of a transition probability that depend only on its destination,
    /// including the quadrature weight.
    log_destination_factor: f64,
}

impl InverseGammaSv {
    /// Returns the shape a, which is (n + 1) / 2 in an observed period and n / 2 in a missing one.
    fn shape(&self, observed: bool) -> f64 {
        (self.n + f64::from(observed)) / 2.0
    }

    /// Returns the index of a node near `count`, by an approximate inverse of the grid's formula.
    fn node_index(&self, count: f64) -> usize {
        let excess = (count - CROSSOVER_NODE).max(0.0);
        (count.min(CROSSOVER_NODE)
            + 2.0 * excess / (1.0 + (1.0 + 4.0 * self.quadratic_growth * excess).sqrt()))
            as usize
    }

    /// Returns rho² g for the transition after the residual `e`. The factor g is one without
    /// leverage, or if `e` is missing.
    fn rho2_with_leverage(&self, e: f64) -> f64 {
        match self.leverage {
            Some(leverage) if !e.is_nan() => {
                self.rho2 * leverage::leverage_factor(leverage, self.b2.sqrt() * e)
            }
            _ => self.rho2,
        }
    }

    /// Returns the negative binomial transition probabilities between two blocks of nodes, as two
    /// tiles A and B such that each probability is exp(A) √B. The probabilities include the
    /// quadrature weights.
    ///
    /// It uses the saddle-point form of Loader (2000), which does not suffer from cancellation at
    /// large counts. With the size m = a + h, the count j, N = m + j, p = rho² / (1 + rho²) and the
    /// error δ of Stirling's approximation, that form is
    ///
    /// ```text
    /// NegBin(j; m, p) = exp(δ(N) − δ(m) − δ(j) − D) √(m / N) / √(2π j)
    /// D = m ln(m / (N (1 − p))) + j ln(j / (N p))
    /// ```
    #[inline(always)]
    fn negative_binomial_factors(
        &self,
        observed: bool,
        from: &[CountNode; BLOCK_SIZE],
        to: &[CountNode; BLOCK_SIZE],
    ) -> [Tile; 2] {
        let shape = self.shape(observed);
        let failure = 1.0 / (1.0 + self.rho2);
        let success = self.rho2 * failure;
        let mut sizes = origin_tile(from, |node| shape + node.count);
        let counts = destination_tile(to, |node| node.count);
        let origin_stirling_errors = origin_tile(from, |node| stirling_error(shape + node.count));
        let mut tile = destination_tile(to, |node| node.log_destination_factor);
        for i in 0..tile.len() {
            let total = sizes[i] + counts[i];
            tile[i] += if total < MIN_STIRLING_ARGUMENT {
                0.0
            } else {
                stirling_series(total)
            } - origin_stirling_errors[i];
        }
        // The totals that are too small for Stirling's series were skipped above. The first entry
        // has the smallest total.
        if sizes[0] + counts[0] < MIN_STIRLING_ARGUMENT {
            for i in (0..BLOCK_SIZE * BLOCK_SIZE)
                .filter(|&i| sizes[i] + counts[i] < MIN_STIRLING_ARGUMENT)
            {
                tile[i] += stirling_error(sizes[i] + counts[i]);
            }
        }
        for i in 0..tile.len() {
            let size = sizes[i];
            let count = counts[i];
            let inverse = 1.0 / (size + count);
            // This is j / N − p. The limit in `log_ratio` keeps the logarithm finite where j is
            // almost zero.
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
    fn draw_variance(&self, shape: f64, rate: f64, rng: &mut Rng) -> f64 {
        rate / (self.b2 * random::gamma(rng, shape))
    }
}

impl Grid for InverseGammaSv {
    type NodeData = CountNode;
    const CLOSED_BELOW: bool = true;

    fn node_count(&self) -> usize {
        // Leverage adds to the variance of every transition.
        let widening = 1.0 + self.leverage.unwrap_or(0.0).powi(2) / 4.0;
        self.node_index(widening * gamma_upper_bound(self.shape(true)) / self.one_minus_rho2)
            .saturating_add(2 * BLOCK_SIZE)
    }

    /// Places node u at the count u + quadratic_growth w² ((d² + 1) Φ(d) + d φ(d)), where w is
    /// `CROSSOVER_WIDTH`, d = (u − `CROSSOVER_NODE`) / w, and Φ and φ are the standard normal
    /// distribution function and density.
    fn node_data(&self, index: usize) -> CountNode {
        let d = (index as f64 - CROSSOVER_NODE) / CROSSOVER_WIDTH;
        let cdf = if d > NORMAL_CDF_SATURATION {
            1.0
        } else {
            normal_cdf(d)
        };
        let density = if d > NORMAL_CDF_SATURATION {
            0.0
        } else {
            normal_density(d)
        };
        let count = (index as f64
            + self.quadratic_growth
                * CROSSOVER_WIDTH
                * CROSSOVER_WIDTH
                * ((d * d + 1.0) * cdf + d * density))
            .max(ALMOST_ZERO);
        let log_weight =
            (2.0 * self.quadratic_growth * CROSSOVER_WIDTH * (d * cdf + density)).ln_1p();
        CountNode {
            count,
            log_weight,
            log_destination_factor: log_weight
                - stirling_error(count)
                - (LN_2PI + count.ln()) / 2.0,
        }
    }

    /// The first count is negative binomial with the size n / 2 and the probability rho².
    fn log_initial_probability(&self, node: &CountNode) -> f64 {
        let shape = self.n / 2.0;
        let log_binomial_coefficient =
            -ln_beta(shape, node.count + 1.0) - (shape + node.count).ln();
        let log_rho2 = if self.rho2 < 0.5 {
            self.rho2.ln()
        } else {
            (-self.one_minus_rho2).ln_1p()
        };
        node.log_weight
            + log_binomial_coefficient
            + node.count * log_rho2
            + shape * self.one_minus_rho2.ln()
    }

    fn initial_node(&self) -> usize {
        self.node_index(self.n / 2.0 * self.rho2 / self.one_minus_rho2)
    }

    fn transition_sd(&self) -> f64 {
        ((1.0 + self.rho2) / (4.0 * self.quadratic_growth)).sqrt()
    }

    /// Given the data, a count is still a Poisson mixture, so no outlier can make its distribution
    /// too narrow for the grid.
    fn curvature_limit(&self) -> f64 {
        f64::INFINITY
    }

    /// Leverage scales a transition probability by powers whose exponents are linear in the counts.
    fn sensitivity(&self, node: &CountNode) -> f64 {
        node.count
    }
}

impl LogLinearGrid for InverseGammaSv {
    const MISSING_HAS_OWN_MATRIX: bool = true;

    fn emission_terms(&self, node: &CountNode) -> EmissionTerms {
        EmissionTerms {
            offset: ln_gamma_ratio(self.n / 2.0 + node.count, 0.5),
            slope: node.count,
            slope_curvature: 0.0,
        }
    }

    fn central_destination(&self, node: &CountNode) -> usize {
        self.node_index(self.rho2 * (self.n / 2.0 + node.count))
    }

    #[inline(always)]
    fn tile(
        &self,
        observed: bool,
        from: &[CountNode; BLOCK_SIZE],
        to: &[CountNode; BLOCK_SIZE],
    ) -> Tile {
        let [mut tile, squared_factors] = self.negative_binomial_factors(observed, from, to);
        for (entry, squared_factor) in tile.iter_mut().zip(squared_factors) {
            *entry = vector::exp(*entry) * squared_factor.sqrt();
        }
        tile
    }

    #[inline(always)]
    fn log_tile(&self, from: &[CountNode; BLOCK_SIZE], to: &[CountNode; BLOCK_SIZE]) -> Tile {
        let [mut tile, squared_factors] = self.negative_binomial_factors(true, from, to);
        for (entry, squared_factor) in tile.iter_mut().zip(squared_factors) {
            *entry += vector::ln(squared_factor) / 2.0;
        }
        tile
    }

    #[inline(always)]
    fn future_tile(&self, from: &[CountNode; BLOCK_SIZE], to: &[CountNode; BLOCK_SIZE]) -> Tile {
        match self.leverage {
            Some(leverage) => self.tile_averaged_over_residual(leverage, from, to),
            None => self.tile(false, from, to),
        }
    }
}

impl LatentVolatility for InverseGammaSv {
    type Variant = InverseGammaVariant;

    const NODE_DETERMINES_VARIANCE: bool = false;

    fn parameters(variant: InverseGammaVariant, scale: ResidualScale) -> Vec<Parameter> {
        // There are two starting points, each with a mean precision of 1 / `robust_variance`.
        let rho = [0.96, 0.7];
        let n = [4.0, 8.0];
        let b2 = [0, 1]
            .map(|start| (1.0 - rho[start] * rho[start]) / (n[start] * scale.robust_variance));
        let mut parameters = vec![
            // The sampler's coordinate is the log of the mean precision.
            Parameter::new(
                "b2",
                Range::POSITIVE,
                Prior::lognormal_with_median(b2[0], 3.0),
                &b2,
            )
            .with_meaning("scale of the precision: larger means calmer")
            .with_shift(move |theta| variant.mean_precision(theta).ln()),
            Parameter::new(
                "rho",
                Range::UNIT_INTERVAL.including_low(),
                Prior::beta(5.0, 1.5),
                &rho,
            )
            .with_meaning("square root of the persistence of volatility"),
            Parameter::new("n", Range::POSITIVE, Prior::gamma(2.0, 0.1), &n)
                .with_meaning("degrees of freedom: fewer mean heavier tails"),
        ];
        if variant.has_leverage {
            // Two standard deviations of this prior correspond to a correlation of 0.9.
            parameters.push(
                Parameter::real("leverage", Prior::normal(0.0, 2.0), 0.5, 1.0)
                    .with_meaning("above 0, a fall raises volatility more than a rise"),
            );
        }
        parameters
    }

    /// Under leverage the mean of the variance has no closed form. The approximate correlation of a
    /// residual with the next change in variance is reported instead.
    fn derived_quantities(variant: InverseGammaVariant, params: &[f64]) -> Vec<DerivedQuantity> {
        let [b2, rho, n] = leading_values(params);
        let Some(leverage) = variant.leverage(params) else {
            return long_run_quantities(rho * rho, (1.0 - rho * rho) / (b2 * (n - 2.0)));
        };
        let mut derived = DerivedQuantity::persistence(rho * rho);
        derived.push(DerivedQuantity {
            name: "correlation".into(),
            meaning: "correlation of a shock with the next change in variance",
            value: -leverage / (4.0 + leverage * leverage).sqrt(),
        });
        derived
    }

    fn new(
        variant: InverseGammaVariant,
        params: &[f64],
        e: &[f64],
        refinement: f64,
    ) -> Evaluated<Self> {
        let [b2, rho, n] = leading_values(params);
        let rho2 = (rho * rho).max(ALMOST_ZERO);
        let one_minus_rho2 = (1.0 - rho) * (1.0 + rho);
        // The spacing must resolve both a count itself and the change in a count. Their variances,
        // per unit of the count, are 1 / (1 − rho²) and 2.
        let min_variance_per_count = (1.0 / one_minus_rho2).min(2.0);
        // Near the count z the spacing is 2 √(quadratic_growth z). Like the s.d., it grows with √z,
        // so the quadrature error is the same at every large count.
        let quadratic_growth = PI * PI * min_variance_per_count
            / (2.0 * latent::quadrature_error_exponent(e.len()))
            / (refinement * refinement);
        Ok(Self {
            b2,
            rho2,
            one_minus_rho2,
            n,
            leverage: variant.leverage(params),
            mean_precision: variant.mean_precision(params),
            quadratic_growth,
        })
    }

    /// Without leverage, the count z_t has the factors s_{t−1}^z and s_t^z, so its coefficient is
    /// ln s_{t−1} + ln s_t. With leverage, the emission is the Student t density of e_t given z_t,
    /// and the rest goes into the transition.
    ///
    /// One more period is appended, which sums out z_{T+1}.
    fn emission_coefficients(&self, e: &[f64]) -> EmissionCoefficients {
        let mut coefficients = Vec::with_capacity(e.len() + 1);
        coefficients.extend_from_slice(e);
        let weight = self
            .leverage
            .map_or(self.b2 / (1.0 + self.rho2), |_| self.b2);
        vector::map_in_place(
            &mut coefficients,
            #[inline(always)]
            move |e| log_student_factor(weight, e),
        );
        let log_constant = self.shape(true) * vector::sum(&coefficients)
            + observation_count(e) * (self.b2 / PI).ln() / 2.0;
        coefficients.push(0.0);
        if let Some(leverage) = self.leverage {
            return EmissionCoefficients {
                by_period: coefficients,
                log_constant,
                leverage: Some(Leverage::Scaling(self.leverage_scaling(leverage, e))),
            };
        }
        let mut previous = 0.0;
        for coefficient in &mut coefficients {
            let current = *coefficient;
            *coefficient += previous;
            previous = current;
        }
        EmissionCoefficients {
            by_period: coefficients,
            log_constant,
            leverage: None,
        }
    }

    fn single_emission(&self, e: f64) -> SingleEmission {
        let coefficient = log_student_factor(self.b2, e);
        SingleEmission {
            coefficient,
            log_constant: self.shape(true) * coefficient + (self.b2 / PI).ln() / 2.0,
        }
    }

    fn lagged_coefficient(&self, previous_residual: f64) -> f64 {
        match self.leverage {
            Some(_) => 0.0,
            None => log_student_factor(self.b2 / (1.0 + self.rho2), previous_residual),
        }
    }

    /// Given the count z, the residual is Student t with n + 2z degrees of freedom. The weight is
    /// the log of the factor s^z of the previous period, which the stored predicted distributions
    /// lack.
    fn residual_given_node(&self, node: &CountNode, previous_residual: f64) -> Component {
        let df = self.n + 2.0 * node.count;
        Component {
            weight: node.count * self.lagged_coefficient(previous_residual),
            ..Component::student(0.0, (self.b2 * df).powf(-0.5), df)
        }
    }

    fn draw_predicted_variance(&self, node: &CountNode, rng: &mut Rng) -> f64 {
        self.draw_variance(self.n / 2.0 + node.count, 0.5, rng)
    }

    fn draw_initial_variance(&self, rng: &mut Rng) -> f64 {
        self.draw_variance(self.n / 2.0, self.one_minus_rho2 / 2.0, rng)
    }

    fn simulate_step(&self, variance: f64, rng: &mut Rng) -> SimulatedStep {
        let residual = variance.sqrt() * random::normal(rng);
        let mean_count = self.rho2_with_leverage(residual) / (2.0 * self.b2 * variance);
        let next_k = 2.0 * random::poisson_gamma(rng, self.n / 2.0, mean_count);
        SimulatedStep {
            residual,
            next_variance: 1.0 / (self.b2 * next_k),
        }
    }

    fn residual_given_variance(&self, variance: f64) -> Component {
        Component::normal(0.0, variance.sqrt())
    }

    fn tail_index(&self) -> f64 {
        self.n
    }
}

impl GridSmoothing for InverseGammaSv {
    /// Given the precisions on both sides, a count has half its Poisson variance.
    const SMOOTHER_REFINEMENT: f64 = 1.6;

    /// Given the counts on both sides, k_t is Gamma(a + z_t + z_{t+1}, rate (1 + q + rho² g) / 2).
    /// `nodes` ends with z_{T+1}, and so is one longer than `e`.
    fn draw_variance_path(&self, nodes: &[&CountNode], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for ((variance, [before, after]), e) in path.iter_mut().zip(nodes.array_windows()).zip(e) {
            let q = if e.is_nan() { 0.0 } else { self.b2 * e * e };
            let shape = self.shape(!e.is_nan()) + before.count + after.count;
            *variance =
                self.draw_variance(shape, (1.0 + q + self.rho2_with_leverage(*e)) / 2.0, rng);
        }
    }

    /// Given z_t and e_t, k_t is Gamma(a + z_t, rate (1 + q) / 2).
    fn draw_filtered_variance(&self, node: &CountNode, _: f64, e: f64, rng: &mut Rng) -> f64 {
        let q = if e.is_nan() { 0.0 } else { self.b2 * e * e };
        self.draw_variance(self.shape(!e.is_nan()) + node.count, (1.0 + q) / 2.0, rng)
    }
}

impl GridBatching for InverseGammaSv {
    fn batch_sort_key(_: InverseGammaVariant, params: &[f64]) -> f64 {
        let [b2] = leading_values(params);
        b2
    }

    fn has_leverage_scaling(variant: InverseGammaVariant) -> bool {
        variant.has_leverage
    }

    fn anchor_node(&self, variance: f64) -> usize {
        let k = latent::clamp_near_gamma_mean(
            1.0 / (self.b2 * variance),
            self.mean_precision,
            self.n / 2.0,
        );
        self.node_index(self.rho2 * k / 2.0)
    }

    /// Without leverage, summing out the next count multiplies the count h by the factor
    /// (1 / (s (1 + q)))^(a + h), whose logarithm for each unit of a + h is the closing
    /// coefficient. With leverage, the filter leaves out the factor exp(a α) of each transition's
    /// scaling.
    fn predictive_terms(&self, e: &[f64], coefficients: &EmissionCoefficients) -> PredictiveTerms {
        let log_factors = |weight: f64| {
            vector::mapped(
                e,
                #[inline(always)]
                move |e| log_student_factor(weight, e),
            )
        };
        let shape = self.shape(true);
        let student_factors = log_factors(self.b2);
        let constant = (self.b2 / PI).ln() / 2.0;
        let mut log_constants: Vec<f64> = student_factors
            .iter()
            .map(|factor| shape * factor + constant)
            .collect();
        if let Some(Leverage::Scaling(scaling)) = &coefficients.leverage {
            let later = log_constants.iter_mut().skip(1);
            for (log_constant, origin) in later.zip(&scaling.origin_coefficients) {
                if !origin.is_nan() {
                    *log_constant += shape * origin;
                }
            }
            return PredictiveTerms {
                log_constants,
                closing_coefficients: None,
            };
        }
        let mut closing = student_factors;
        add_scaled(
            &mut closing,
            -1.0,
            &log_factors(self.b2 / (1.0 + self.rho2)),
        );
        for (log_constant, previous) in log_constants.iter_mut().skip(1).zip(&closing) {
            *log_constant -= shape * previous;
        }
        PredictiveTerms {
            log_constants,
            closing_coefficients: Some(closing),
        }
    }
}
