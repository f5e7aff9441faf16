//! The forward pass of the latent AR(1) filter, which computes the log-likelihood by the trapezoid
//! rule.
//!
//! The state is s_t = phi s_{t−1} + sigma N(0, 1). The filter works in its deviation d_t = s_t −
//! m_t from the approximate posterior mode m, and computes
//!
//! ```text
//! f_t(d) = exp(gradient_t d - divergence_t(d)) ∫ N(d; phi d', sigma²) f_{t-1}(d') dd'
//! ```
//!
//! where the first factor is the *observation factor* that `posterior_mode.rs` derives. The
//! likelihood is the integral of the last f_t, times a constant that depends on m.
//!
//! Each period has its own evenly spaced grid. The spacing follows the *curvature* of the period's
//! count, which is minus the second derivative of its log probability in the state. A count of a
//! million therefore needs no more nodes than a count of ten.

use std::f64::consts::TAU;

use pulp::{Simd, WithSimd};
use tractable_core::error::{Evaluated, Unevaluable, require_finite};

use super::posterior_mode::{CountFilterInput, StateMode};
use super::simd_grid::SimdGrid;
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;

/// The target for the error of the log-likelihood, summed over all the periods.
const TOLERANCE: f64 = 1e-7;
/// The largest half-width of the strip around the real axis that is used to bound the trapezoid
/// rule's error. It must be below π/2, where the real part of e^d turns negative.
const MAX_STRIP_HALF_WIDTH: f64 = 1.2;
/// An addition to the error exponent. A skewed density has a larger error than its curvature at the
/// mode implies, by about this much on the log scale.
const SKEW_ALLOWANCE: f64 = 2.0;
/// The factor by which a grid extends beyond the predicted extent of each tail.
const EXTENT_MARGIN: f64 = 1.05;
/// The factor by which one side of a grid is extended each time that it proves too short.
const WIDENING_FACTOR: f64 = 1.4;
/// The largest number of nodes in a grid. Only a sigma in the hundreds needs more.
const MAX_NODES: f64 = 20_000.0;

/// The accuracy of a trapezoid rule: how fine its grid is, and how far into the tails it extends.
#[derive(Clone, Copy)]
pub struct QuadratureAccuracy {
    /// Minus the logarithm of the relative discretisation error of one rule.
    pub error_exponent: f64,
    /// Minus the logarithm of the weight, relative to the largest, at which a tail is truncated.
    pub tail_cutoff: f64,
}

impl QuadratureAccuracy {
    /// Returns the accuracy that gives the log-likelihood of this many `periods` to within
    /// `TOLERANCE`.
    pub fn for_periods(periods: usize) -> Self {
        Self::for_tolerance(TOLERANCE, periods)
    }

    /// Returns the accuracy that gives the log-likelihood of this many `periods` to within
    /// `tolerance`.
    pub fn for_tolerance(tolerance: f64, periods: usize) -> Self {
        let exponent = (periods as f64 / tolerance).ln();
        Self {
            error_exponent: exponent,
            tail_cutoff: exponent,
        }
    }

    /// Returns the node spacing for an integrand that is a normal density with this `precision`
    /// times a count's likelihood with this `curvature`.
    ///
    /// For an integrand that is analytic in a strip of half-width a around the real axis, the error
    /// at the spacing h is about exp(−2π a / h) times the integrand's growth across the strip. This
    /// function chooses a, and solves for h.
    #[inline(always)]
    pub fn step(&self, precision: f64, curvature: f64) -> f64 {
        let exponent = self.error_exponent + SKEW_ALLOWANCE;
        let strip_squared = (2.0 * exponent / (precision + curvature))
            .min(MAX_STRIP_HALF_WIDTH * MAX_STRIP_HALF_WIDTH);
        // The last factor turns a² / 2 into approximately -ln cos a, for the strip half-width a.
        TAU * strip_squared.sqrt()
            / (exponent
                + strip_squared / 2.0 * (precision + curvature * (1.0 + strip_squared / 3.5)))
    }

    /// Returns how far from the mode one tail extends before it falls below the cutoff.
    /// `prior_extent_squared` is the square of that distance without the period's count.
    ///
    /// The divergence of a count is at least `curvature` d² / (2 + |d|). If `is_steep`, as in the
    /// upper tail of a Poisson count, it is at least `curvature` d² / 2. The extent under that
    /// quadratic bound is used to estimate |d|.
    #[inline(always)]
    fn tail_extent(&self, prior_extent_squared: f64, curvature: f64, is_steep: bool) -> f64 {
        // This solves cutoff d² / prior_extent_squared + curvature d² / denominator = cutoff for d.
        let extent_with = |denominator: f64| {
            (prior_extent_squared * self.tail_cutoff * denominator
                / (self.tail_cutoff * denominator + curvature * prior_extent_squared))
                .sqrt()
        };
        let normal_extent = extent_with(2.0);
        if is_steep {
            normal_extent
        } else {
            extent_with(2.0 + normal_extent * (1.0 + normal_extent / 4.0))
        }
    }
}

/// One period's grid and the density f_t on it, stored for filtering and smoothing.
pub struct StoredGridDensity {
    /// The distance between neighbouring nodes.
    pub step: f64,
    /// The position of the first node, in steps from the mode.
    pub first: f64,
    /// The log density at each node, up to a constant.
    pub log_densities: Vec<f64>,
    /// The log density at each node before it is multiplied by this period's observation factor.
    pub log_predicted: Vec<f64>,
    /// The largest of the `log_densities`.
    pub max_log_density: f64,
    /// The constant that `log_densities` leaves out, plus the logarithm of `step`.
    pub log_scale: f64,
}

impl StoredGridDensity {
    /// Returns the deviation d from the mode at the node with this `index`.
    #[inline(always)]
    pub fn node(&self, index: usize) -> f64 {
        (self.first + index as f64) * self.step
    }
}

/// The inputs of one forward pass: the counts and parameters, the mode around which the grids lie,
/// and their accuracy.
pub struct LatentArForwardPass<'a> {
    pub input: CountFilterInput<'a>,
    pub mode: &'a StateMode,
    pub accuracy: QuadratureAccuracy,
}

/// The spacing and the extent of one period's grid.
#[derive(Clone, Copy)]
struct GridExtent {
    step: f64,
    /// The number of steps that the grid extends below the mode.
    below: f64,
    /// The number of steps that the grid extends above the mode.
    above: f64,
}

/// What a forward pass records for each period from a given one on.
pub enum PeriodRecords<'a> {
    /// The grids and their densities are appended to this list.
    Densities(&'a mut Vec<StoredGridDensity>),
    /// The log-likelihoods ln p(y_1..t) are appended to this list. One is NaN if later counts have
    /// moved the period's grid too far from its filtered distribution.
    LogLikelihoods(&'a mut Vec<f64>),
}

/// A forward pass and the place for its records, in the form that the SIMD dispatcher runs.
struct ForwardPassTask<'a, 'b> {
    pass: &'a LatentArForwardPass<'b>,
    first_recorded: usize,
    records: PeriodRecords<'a>,
}

impl LatentArForwardPass<'_> {
    /// Predicts the grid that each period needs. Computing these in advance keeps the scalar work
    /// out of the SIMD loops.
    #[inline(always)]
    fn grid_extents(&self) -> Vec<GridExtent> {
        let dynamics = self.input.dynamics;
        let mut extents = Vec::with_capacity(self.mode.cumulants.len());
        let mut tail_extents = [0.0; 2];
        for (t, cumulant) in self.mode.cumulants.iter().enumerate() {
            // A negative phi maps the previous lower tail to the upper one, and the upper to the
            // lower.
            if dynamics.phi < 0.0 {
                tail_extents.reverse();
            }
            // A normal density falls to the cutoff at √(2 tail_cutoff) standard deviations. Squared
            // extents therefore follow the same recursion as the variances of an AR(1).
            let [lower_squared, upper_squared] = tail_extents.map(
                #[inline(always)]
                |tail_extent: f64| {
                    (dynamics.phi * tail_extent).powi(2)
                        + 2.0 * self.accuracy.tail_cutoff * dynamics.innovation_sd(t).powi(2)
                },
            );
            let below = self
                .accuracy
                .tail_extent(lower_squared, cumulant.curvature, false);
            let above =
                self.accuracy
                    .tail_extent(upper_squared, cumulant.curvature, cumulant.is_poisson());
            tail_extents = [below, above];
            let step = self
                .accuracy
                .step(dynamics.conditional_precision(t, true), cumulant.curvature);
            extents.push(GridExtent {
                step,
                below: below * (EXTENT_MARGIN / step),
                above: above * (EXTENT_MARGIN / step),
            });
        }
        extents
    }

    /// Predicts and updates the `grid` of period `t` from the `previous` one, widening it until
    /// both of its ends are below the cutoff.
    #[inline(always)]
    fn filter_period<S: Simd>(
        &self,
        t: usize,
        extent: GridExtent,
        previous: &SimdGrid<S>,
        grid: &mut SimdGrid<S>,
    ) -> Evaluated<()> {
        let QuadratureAccuracy { tail_cutoff, .. } = self.accuracy;
        let GridExtent {
            step,
            mut below,
            mut above,
        } = extent;
        let dynamics = self.input.dynamics;
        let sd = dynamics.innovation_sd(t);
        let cumulant = self.mode.cumulants[t];
        grid.step = step;
        loop {
            let width = below + above + 1.0;
            if width.is_nan() || width > MAX_NODES {
                return Err(Unevaluable::Failed(
                    "sigma is too large for the filter's grid",
                ));
            }
            grid.resize(-below, width);
            // The last argument is the length, in standard deviations, at which the transition
            // density falls to the cutoff.
            grid.predict(previous, dynamics.phi, sd, (2.0 * tail_cutoff).sqrt());
            grid.update(self.mode.gradients[t], cumulant);
            let [is_short_below, is_short_above] = grid.truncate();
            if !is_short_below && !is_short_above {
                return Ok(());
            }
            below *= if is_short_below { WIDENING_FACTOR } else { 1.0 };
            above *= if is_short_above { WIDENING_FACTOR } else { 1.0 };
        }
    }

    /// Runs the pass and returns the log-likelihood.
    pub fn log_likelihood(&self) -> Evaluated<f64> {
        self.run(
            self.mode.path.len(),
            PeriodRecords::LogLikelihoods(&mut Vec::new()),
        )
    }

    /// Runs the pass and returns the log-likelihood. The list in `records` must be empty, and gets
    /// an entry for each period from `first_recorded` on.
    pub fn run(&self, first_recorded: usize, records: PeriodRecords) -> Evaluated<f64> {
        vector::dispatch(ForwardPassTask {
            pass: self,
            first_recorded,
            records,
        })
    }
}

impl WithSimd for ForwardPassTask<'_, '_> {
    type Output = Evaluated<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let LatentArForwardPass {
            input,
            mode,
            accuracy,
        } = self.pass;
        let mut previous = &mut SimdGrid::initial(simd, accuracy.tail_cutoff);
        let mut grid = &mut SimdGrid::initial(simd, accuracy.tail_cutoff);
        // Each entry is the factor that the period's weights leave out: the previous period's
        // largest weight, by which they were divided, times the step over the innovation's standard
        // deviation.
        let mut scales = vec![0.0; mode.path.len()];
        let max_tail_fraction = TOLERANCE / mode.path.len() as f64;
        for (t, extent) in self.pass.grid_extents().into_iter().enumerate() {
            self.pass.filter_period(t, extent, previous, grid)?;
            if !grid.max_weight.is_normal() {
                return Err(Unevaluable::Failed("the likelihood overflows"));
            }
            scales[t] = previous.max_weight * grid.step / input.dynamics.innovation_sd(t);
            match &mut self.records {
                _ if t < self.first_recorded => {}
                PeriodRecords::Densities(densities) => {
                    let [log_predicted, log_densities] =
                        grid.log_densities(mode.gradients[t], mode.cumulants[t]);
                    densities.push(StoredGridDensity {
                        step: grid.step,
                        first: grid.first,
                        log_densities,
                        log_predicted,
                        max_log_density: grid.max_weight.ln(),
                        // This is filled in after the loop.
                        log_scale: 0.0,
                    });
                }
                PeriodRecords::LogLikelihoods(values) => {
                    let tilt = input.filtering_tilt(&mode.path, t);
                    values.push(grid.tilted_total(tilt, max_tail_fraction).ln());
                }
            }
            std::mem::swap(&mut previous, &mut grid);
        }
        vector::map_in_place(&mut scales, vector::ln);
        // The log-likelihood is the log joint density of the counts and the mode, plus the log
        // integral of the last f_t. The scales and √(2π) restore what the weights leave out.
        let mut log_scale = 0.0;
        for (t, scale) in scales.into_iter().enumerate() {
            log_scale += input.log_joint_term(&mode.path, t) + scale - LN_2PI / 2.0;
            let Some(index) = t.checked_sub(self.first_recorded) else {
                continue;
            };
            match &mut self.records {
                PeriodRecords::Densities(densities) => densities[index].log_scale = log_scale,
                PeriodRecords::LogLikelihoods(values) => values[index] += log_scale,
            }
        }
        require_finite(log_scale + previous.total_weight().ln())
    }
}
