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
//! rule. It takes the *emission*, the density of e_t at a node, in the form that `unit_emission`
//! gives. The parameters are in the order mu, phi, sigma, any rho and any nu.

mod fixed_grid_sampler;
mod local_grid_sampler;
mod rejection_sampler;

use std::f64::consts::TAU;

use statrs::function::gamma::digamma;
use tractable_core::error::{Evaluated, Result, SetupResult, Unevaluable};
use tractable_core::series::Dataset;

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
use crate::filter::leverage::{Leverage, LeverageShift};
use crate::models::mean::ResidualScale;
use crate::models::options::{choices, options};
use crate::models::{BuildPurpose, DerivedQuantity, Kind, parse_value};
use crate::numeric::distribution::{CentreAndWidth, Component};
use crate::numeric::quadrature::ChiRules;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, student_log_density_at_zero};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "lognormal-sv"` selects.
pub static KIND: Kind = Kind {
    example_options: r#"{"lags": 1, "leverage": true, "errors": "t"}"#,
    ..specification::kind::<LognormalOptions>(
        "lognormal-sv",
        "stochastic volatility whose log variance is an AR(1), with leverage and t errors",
        "e_t = exp(h_t / 2) eps_t,  eps_t normal or Student t with variance 1\nh_{t+1} = mu + phi \
         (h_t - mu) + sigma eta_t,  corr(eta_t, the normal part of eps_t) = rho",
    )
};

choices! {
    /// The option `errors` selects the distribution of a residual given its variance.
    pub enum LognormalErrors {
        Normal = "normal",
        Student = "t",
    }
}

options! {
    /// The lognormal volatility process takes these options beside those of the mean equation.
    #[derive(Copy)]
    pub struct LognormalOptions {
        /// `true` adds `rho`, the correlation of a return with the next change in log variance.
        leverage: bool = false, by parse_value::flag;
        /// The distribution of the errors: "normal", or "t", which adds the degrees of freedom
        /// `nu`.
        errors: LognormalErrors = LognormalErrors::Normal, by LognormalErrors::read;
    }
}

impl LognormalOptions {
    /// Returns `rho` if the model has leverage, and `nu`, which is infinite for normal errors. They
    /// follow mu, phi and sigma in `params`.
    fn rho_and_nu(self, params: &[f64]) -> (Option<f64>, f64) {
        let mut values = params.iter().copied().skip(3);
        let rho = if self.leverage { values.next() } else { None };
        let nu = if self.errors == LognormalErrors::Student {
            values.next()
        } else {
            None
        };
        (rho, nu.unwrap_or(f64::INFINITY))
    }

    /// Returns the approximate posterior mean and s.d. of mu given the other parameters, under a
    /// flat prior. The data say ever less about mu as phi nears one, so the sampler standardises mu
    /// by these.
    fn approximate_mu_posterior(self, scale: ResidualScale, params: &[f64]) -> CentreAndWidth {
        /// The variance of ln z² for a standard normal z, which is the noise in ln e² as a
        /// measurement of the log variance.
        const LOG_CHI_SQUARED_VARIANCE: f64 = 4.93;
        let [_, phi, sigma] = leading_values(params);
        let (_, nu) = self.rho_and_nu(params);
        // This is the mean of ln τ.
        let mean_log_mixing = if nu.is_finite() {
            (nu / 2.0 - 1.0).ln() - digamma(nu / 2.0)
        } else {
            0.0
        };
        let periods = scale.count.max(1) as f64;
        // If the path of the log variance were observed, the estimate of mu would have the variance
        // sigma² / information.
        let information = (1.0 - phi) * (1.0 + phi + (periods - 1.0) * (1.0 - phi));
        CentreAndWidth {
            centre: scale.mean_log_variance - mean_log_mixing,
            width: (sigma * sigma / information + LOG_CHI_SQUARED_VARIANCE / periods).sqrt(),
        }
    }
}

impl ProcessOptions for LognormalOptions {
    type Process = GridProcess<LognormalSv>;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self::Process> {
        Ok(GridProcess::new(*self).with_smoother().with_batch())
    }
}

/// The log-normal stochastic volatility model at one parameter point, with its grid. Each node is a
/// value of x, the log variance minus mu.
pub struct LognormalSv {
    mu: f64,
    phi: f64,
    sigma: f64,
    /// The coefficient sigma rho of ε in the next state. It is zero without leverage.
    sigma_rho: f64,
    /// The s.d. of the next state given this state and ε, which is sigma √(1 − rho²).
    conditional_sd: f64,
    /// The degrees of freedom of the errors, which are infinite for normal errors.
    nu: f64,
    /// The transition after an observed period, in units of nodes, if the model has leverage.
    leverage_shift: Option<LeverageShift>,
    /// The Gauss rules that integrate χ out.
    chi_rules: ChiRules,
    /// The stationary s.d. of x, which is sigma / √(1 − phi²).
    stationary_sd: f64,
    /// The distance in x between neighbouring nodes.
    spacing: f64,
    /// The index of the first node above x = 0, which is half the number of nodes.
    middle_node: usize,
    /// The approximate precision of one x_t given all the data.
    smoothed_precision: f64,
    /// The factor by which leverage increases the curvature that an observation adds to the log
    /// density of x.
    leverage_curvature_factor: f64,
}

/// An allowance that is added to the precision of x when a node spacing is chosen. The density of a
/// residual is not normal as a function of x, and needs nodes as close as this much more precision
/// would.
const NON_NORMALITY_PRECISION: f64 = 5.8;
/// The `latent::quadrature_error_exponent` at which `NON_NORMALITY_PRECISION` was measured. The
/// allowance grows in proportion to that exponent.
const NON_NORMALITY_EXPONENT: f64 = 24.0;
/// The grid extends this many stationary standard deviations on each side of zero, where the
/// density has fallen by `exp(-740)`.
const GRID_HALF_WIDTH_SDS: f64 = 38.5;
/// The limit on −x where exp(−x) is computed, which keeps the precision of the lowest nodes finite.
const MAX_LOG_PRECISION: f64 = 600.0;

/// The ratio of the largest to the smallest 1 − phi in a class of points that may share a SIMD
/// batch. An ordinary posterior spans one or two classes.
const PERSISTENCE_CLASS_RATIO: f64 = 6.0;

// `CHI_VARIANCE_FRACTION` and `LIKELIHOOD_SLOPE_FACTOR` determine the quadrature rule for χ. They
// were set by comparison with finer rules, on returns with crashes and gaps.

/// The variance that χ adds to an ordinary transition, as a fraction of (sigma rho)².
const CHI_VARIANCE_FRACTION: f64 = 0.03;
/// Under leverage, a point is unevaluable if the s.d. of a transition exceeds this many nodes,
/// since the filter's tables would be huge. That corresponds to a sigma of about 100.
const MAX_TRANSITION_SD_NODES: f64 = 200.0;
/// The assumed slope of the later data's log-likelihood in the next state, in its own standard
/// deviations, for each unit of the square root of the filter's truncation threshold.
const LIKELIHOOD_SLOPE_FACTOR: f64 = 0.6;

impl LognormalSv {
    /// Returns the number by which z² is divided in the density of the errors: nu − 2 for t errors,
    /// and one for normal errors.
    fn squared_residual_divisor(&self) -> f64 {
        if self.nu.is_finite() {
            self.nu - 2.0
        } else {
            1.0
        }
    }

    /// Returns the emission coefficient of a residual with e² = 1, and the constant in every
    /// residual's log density. The coefficient multiplies exp(−x), and is proportional to e². With
    /// c = coefficient × e² exp(−x) and P = (nu + 1) / 2,
    ///
    /// ```text
    /// ln p(e | x) = log_constant − x / 2 + c                  for normal errors
    /// ln p(e | x) = log_constant − x / 2 − P ln(1 − c / P)    for t errors
    /// ```
    fn unit_emission(&self) -> SingleEmission {
        let squared_scale = 1.0 - 2.0 / self.nu;
        SingleEmission {
            coefficient: -self.tail_power().unwrap_or(0.5) * (-self.mu).exp()
                / self.squared_residual_divisor(),
            log_constant: student_log_density_at_zero(self.nu)
                - (self.mu + squared_scale.ln()) / 2.0,
        }
    }
}

impl Grid for LognormalSv {
    type NodeData = f64;
    const CLOSED_BELOW: bool = false;

    fn node_count(&self) -> usize {
        self.middle_node.saturating_mul(2)
    }

    fn node_data(&self, index: usize) -> f64 {
        (index as f64 - self.middle_node as f64 + 0.5) * self.spacing
    }

    fn log_initial_probability(&self, &x: &f64) -> f64 {
        (self.spacing / self.stationary_sd).ln() - (LN_2PI + (x / self.stationary_sd).powi(2)) / 2.0
    }

    fn initial_node(&self) -> usize {
        self.middle_node
    }

    fn transition_sd(&self) -> f64 {
        self.conditional_sd / self.spacing
    }

    fn curvature_limit(&self) -> f64 {
        latent::curvature_limit(
            (self.smoothed_precision + NON_NORMALITY_PRECISION) * self.spacing * self.spacing,
        )
    }

    /// Returns exp(−x / 2). Leverage multiplies a period's scaled residual by it to get z, or
    /// z / √(nu − 2) under t errors.
    fn sensitivity(&self, &x: &f64) -> f64 {
        ((-x).min(MAX_LOG_PRECISION) / 2.0).exp()
    }
}

impl LogLinearGrid for LognormalSv {
    const MISSING_HAS_OWN_MATRIX: bool = false;

    fn emission_terms(&self, &x: &f64) -> EmissionTerms {
        let slope = (-x).min(MAX_LOG_PRECISION).exp();
        EmissionTerms {
            offset: -x / 2.0,
            slope,
            slope_curvature: self.leverage_curvature_factor * slope * self.spacing * self.spacing,
        }
    }

    fn central_destination(&self, &x: &f64) -> usize {
        (self.middle_node as f64 + self.phi * x / self.spacing) as usize
    }

    /// Returns the transition probabilities of the plain AR(1). Under leverage, these apply only
    /// after periods without an observation.
    #[inline(always)]
    fn tile(&self, _: bool, from: &[f64; BLOCK_SIZE], to: &[f64; BLOCK_SIZE]) -> Tile {
        let means = origin_tile(from, |x| self.phi * x / self.sigma);
        let mut tile = destination_tile(to, |x| x / self.sigma);
        let weight = self.spacing / (self.sigma * TAU.sqrt());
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

impl LatentVolatility for LognormalSv {
    type Variant = LognormalOptions;

    /// The priors of rho and nu are the defaults of Hosszejni and Kastner (2021).
    fn parameters(variant: LognormalOptions, scale: ResidualScale) -> Vec<Parameter> {
        let log_variance = scale.robust_variance.ln();
        let correlation_range = Range::open(-1.0, 1.0);
        let mut parameters = vec![
            Parameter::real("mu", Prior::normal(log_variance, 5.0), log_variance, 1.0)
                .with_meaning("long-run mean of the log variance")
                .with_noncentring(move |theta| variant.approximate_mu_posterior(scale, theta)),
            Parameter::new(
                "phi",
                correlation_range,
                Prior::beta(5.0, 1.5),
                &[0.95, 0.5],
            )
            .with_meaning("autocorrelation of the log variance"),
            Parameter::new(
                "sigma",
                Range::POSITIVE,
                Prior::HalfNormal { sd: 1.0 },
                &[0.25, 0.5],
            )
            .with_meaning("s.d. of the shocks to the log variance"),
        ];
        if variant.leverage {
            parameters.push(
                Parameter::new(
                    "rho",
                    correlation_range,
                    Prior::beta(4.0, 4.0),
                    &[-0.3, 0.0],
                )
                .with_meaning("below 0, a fall raises volatility more than a rise"),
            );
        }
        if variant.errors == LognormalErrors::Student {
            let prior = Prior::Exponential { rate: 0.1 };
            parameters.push(
                Parameter::new("nu", Range::above(2.0), prior, &[12.0])
                    .with_meaning("degrees of freedom: fewer mean heavier tails"),
            );
        }
        parameters
    }

    /// The variance is log-normal, with the mean exp(mu + sigma² / (2 (1 − phi²))).
    fn derived_quantities(_: LognormalOptions, params: &[f64]) -> Vec<DerivedQuantity> {
        let [mu, phi, sigma] = leading_values(params);
        long_run_quantities(phi, (mu + sigma * sigma / (2.0 * (1.0 - phi * phi))).exp())
    }

    fn new(
        variant: LognormalOptions,
        params: &[f64],
        e: &[f64],
        refinement: f64,
    ) -> Evaluated<Self> {
        let [mu, phi, sigma] = leading_values(params);
        let (rho, nu) = variant.rho_and_nu(params);
        let sigma_rho = sigma * rho.unwrap_or(0.0);
        let conditional_sd = ((sigma - sigma_rho) * (sigma + sigma_rho)).sqrt();
        let one_minus_phi2 = (1.0 - phi) * (1.0 + phi);
        // The later data give the next state about this precision. Under leverage they inform the
        // current state too, through ε.
        let later_data_precision = |sd: f64| (1.4 / sd + 0.5).min(1.0 / (sd * sd));
        let leverage_precision = sigma_rho * sigma_rho * later_data_precision(conditional_sd);
        // The spacing must resolve both a state itself and the change in a state. In each
        // precision, the first term comes from the AR(1), and the rest bounds what ordinary
        // observations add.
        let smoothed_precision = one_minus_phi2 / (conditional_sd * conditional_sd)
            + 1.4 * phi.abs() / conditional_sd
            + 0.5
            + leverage_precision;
        let increment_precision = (1.0 + phi.abs()) / (2.0 * conditional_sd * conditional_sd)
            + 0.45 / conditional_sd
            + leverage_precision;
        let error_exponent = latent::quadrature_error_exponent(e.len());
        let max_precision = increment_precision.max(
            smoothed_precision + NON_NORMALITY_PRECISION * error_exponent / NON_NORMALITY_EXPONENT,
        );
        let spacing = TAU / (2.0 * error_exponent * max_precision).sqrt() / refinement;
        let stationary_sd = sigma / one_minus_phi2.sqrt();
        // Each half of the grid is a whole number of blocks of nodes, with one block to spare.
        let middle_node = (((GRID_HALF_WIDTH_SDS * stationary_sd / spacing).min(1e12) as usize)
            .div_ceil(BLOCK_SIZE)
            + 1)
            * BLOCK_SIZE;
        if variant.leverage && conditional_sd > MAX_TRANSITION_SD_NODES * spacing {
            return Err(Unevaluable::Failed(
                "sigma is too large for the filter's grid",
            ));
        }
        let effective_sd = (conditional_sd * conditional_sd
            + CHI_VARIANCE_FRACTION * sigma_rho * sigma_rho)
            .sqrt();
        let leverage_shift = LeverageShift {
            centre: middle_node as f64 - 0.5,
            persistence: phi,
            shock_coefficient: sigma_rho / spacing,
            sd: conditional_sd / spacing,
            chi_df: nu + 1.0,
            log_likelihood_slope: LIKELIHOOD_SLOPE_FACTOR
                * (0.7 / effective_sd + 0.5).sqrt()
                * spacing,
            quadrature_tolerance: (-error_exponent * refinement * refinement.min(1.0)).exp(),
        };
        Ok(Self {
            mu,
            phi,
            sigma,
            sigma_rho,
            conditional_sd,
            nu,
            leverage_shift: variant.leverage.then_some(leverage_shift),
            chi_rules: ChiRules::new(leverage_shift.chi_df),
            stationary_sd,
            spacing,
            middle_node,
            smoothed_precision,
            leverage_curvature_factor: 1.0 + leverage_precision / 2.0,
        })
    }

    fn emission_coefficients(&self, e: &[f64]) -> EmissionCoefficients {
        let SingleEmission {
            coefficient,
            log_constant,
        } = self.unit_emission();
        let mut coefficients =
            EmissionCoefficients::from_squares(e, coefficient, observation_count(e) * log_constant);
        if let Some(leverage_shift) = self.leverage_shift {
            let residual_factor = ((-self.mu).exp() / self.squared_residual_divisor()).sqrt();
            let scaled_residuals = e.iter().map(|e| e * residual_factor).collect();
            coefficients.leverage = Some(Leverage::Shift {
                shift: leverage_shift,
                scaled_residuals,
            });
        }
        coefficients
    }

    fn single_emission(&self, e: f64) -> SingleEmission {
        let mut single = self.unit_emission();
        single.coefficient *= e * e;
        single
    }

    fn residual_given_node(&self, &x: &f64, _: f64) -> Component {
        let scale = ((self.mu + x) / 2.0).exp() * (1.0 - 2.0 / self.nu).sqrt();
        Component {
            weight: 0.0,
            ..Component::student(0.0, scale, self.nu)
        }
    }

    fn draw_predicted_variance(&self, &x: &f64, _: &mut Rng) -> f64 {
        (self.mu + x).exp()
    }

    fn draw_initial_variance(&self, rng: &mut Rng) -> f64 {
        (self.mu + self.stationary_sd * random::normal(rng)).exp()
    }

    fn simulate_step(&self, variance: f64, rng: &mut Rng) -> SimulatedStep {
        let shock = random::normal(rng);
        let mixing = random::student_mixing(rng, self.nu) * (1.0 - 2.0 / self.nu);
        let change = self.sigma_rho * shock + self.conditional_sd * random::normal(rng);
        SimulatedStep {
            residual: (variance * mixing).sqrt() * shock,
            next_variance: (self.mu + self.phi * (variance.ln() - self.mu) + change).exp(),
        }
    }

    fn residual_given_variance(&self, variance: f64) -> Component {
        Component::student(0.0, (variance * (1.0 - 2.0 / self.nu)).sqrt(), self.nu)
    }

    fn tail_index(&self) -> f64 {
        self.nu
    }
}

impl GridSmoothing for LognormalSv {
    /// Given both its neighbours, a state has about half the variance of one transition.
    const SMOOTHER_REFINEMENT: f64 = 1.15;

    /// Redraws the states of the even periods from their continuous conditional distributions, and
    /// then those of the odd periods.
    ///
    /// The grid integrates the odd periods out exactly, so the redrawn even states have the
    /// continuous smoothing distribution. The odd states that are drawn given them then have it
    /// too.
    fn draw_variance_path(&self, nodes: &[&f64], e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        for (x, node) in path.iter_mut().zip(nodes) {
            *x = **node;
        }
        if self.leverage_shift.is_none() && self.nu.is_infinite() {
            vector::vectorised(
                #[inline(always)]
                || self.redraw_by_rejection(e, rng, path),
            );
        } else {
            vector::vectorised(
                #[inline(always)]
                || self.redraw_on_local_grids(e, rng, path),
            );
        }
        vector::map_in_place(
            path,
            #[inline(always)]
            |x| vector::exp(self.mu + x),
        );
    }

    fn draw_filtered_variance(&self, &x: &f64, node_offset: f64, _: f64, _: &mut Rng) -> f64 {
        (self.mu + x + node_offset * self.spacing).exp()
    }
}

impl GridBatching for LognormalSv {
    /// The points are divided into classes by phi, since unlike persistences make a batch's matrix
    /// dense. Within a class they are ordered by the s.d. of the next state given ε, on which the
    /// node spacing mostly depends.
    fn batch_sort_key(variant: LognormalOptions, params: &[f64]) -> f64 {
        let [_, phi, sigma] = leading_values(params);
        let (rho, _) = variant.rho_and_nu(params);
        let sd = sigma * (1.0 - rho.unwrap_or(0.0).powi(2)).sqrt();
        (1.0 - phi).log(PERSISTENCE_CLASS_RATIO).floor() + sd / (1.0 + sd)
    }

    fn anchor_node(&self, variance: f64) -> usize {
        let x = (variance.ln() - self.mu)
            .min(self.stationary_sd)
            .max(-self.stationary_sd);
        (self.middle_node as f64 + x / self.spacing) as usize
    }

    fn predictive_terms(&self, e: &[f64], _: &EmissionCoefficients) -> PredictiveTerms {
        PredictiveTerms {
            log_constants: vec![self.unit_emission().log_constant; e.len()],
            closing_coefficients: None,
        }
    }
}
