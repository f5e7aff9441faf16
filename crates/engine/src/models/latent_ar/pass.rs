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

use super::centre::{Centre, Counts};

use super::nodes::Nodes;
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;
use tractable_core::error::{Evaluated, Unevaluable, finite};

/// The target for the error of the log-likelihood, summed over all the periods.
const TOLERANCE: f64 = 1e-7;
/// The largest half-width of the strip around the real axis that is used to bound the trapezoid
/// rule's error. It must be below π/2, where the real part of e^d turns negative.
const WIDEST_STRIP: f64 = 1.2;
/// An addition to the error exponent. A skewed density has a larger error than its curvature at the
/// mode implies, by about this much on the log scale.
const SKEW_ALLOWANCE: f64 = 2.0;
/// The factor by which a grid extends beyond the predicted extent of each tail.
const MARGIN: f64 = 1.05;
/// The factor by which one side of a grid is extended each time that it proves too short.
const WIDENING: f64 = 1.4;
/// The largest number of nodes in a grid. Only a sigma in the hundreds needs more.
const MOST_NODES: f64 = 20_000.0;

/// The accuracy of a trapezoid rule: how fine its grid is, and how far into the tails it extends.
#[derive(Clone, Copy)]
pub struct Accuracy {
    /// Minus the logarithm of the relative discretisation error of one rule.
    pub exponent: f64,
    /// Minus the logarithm of the weight, relative to the largest, at which a tail is truncated.
    pub depth: f64,
}

impl Accuracy {
    /// Returns the accuracy that gives the log-likelihood of this many `periods` to within
    /// `TOLERANCE`.
    pub fn of(periods: usize) -> Self {
        Self::within(TOLERANCE, periods)
    }

    /// Returns the accuracy that gives the log-likelihood of this many `periods` to within
    /// `tolerance`.
    pub fn within(tolerance: f64, periods: usize) -> Self {
        let exponent = (periods as f64 / tolerance).ln();
        Self {
            exponent,
            depth: exponent,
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
        let exponent = self.exponent + SKEW_ALLOWANCE;
        let square = (2.0 * exponent / (precision + curvature)).min(WIDEST_STRIP * WIDEST_STRIP);
        // The last factor turns a² / 2 into approximately -ln cos a, for the strip half-width a.
        TAU * square.sqrt()
            / (exponent + square / 2.0 * (precision + curvature * (1.0 + square / 3.5)))
    }

    /// Returns how far from the mode one tail extends before it falls below the cutoff.
    /// `prior_extent_squared` is the square of that distance without the period's count.
    ///
    /// The divergence of a count is at least `curvature` d² / (2 + |d|). If `is_steep`, as in the
    /// upper tail of a Poisson count, it is at least `curvature` d² / 2. The extent under that
    /// quadratic bound is used to estimate |d|.
    #[inline(always)]
    fn reach(&self, free: f64, curvature: f64, steep: bool) -> f64 {
        let narrowed = |easing: f64| {
            (free * self.depth * easing / (self.depth * easing + curvature * free)).sqrt()
        };
        let normal = narrowed(2.0);
        if steep {
            normal
        } else {
            narrowed(2.0 + normal * (1.0 + normal / 4.0))
        }
    }
}

/// One period's grid and the density f_t on it, stored for filtering and smoothing.
pub struct Row {
    /// The distance between neighbouring nodes.
    pub step: f64,
    /// The position of the first node, in steps from the mode.
    pub first: f64,
    /// The log density at each node, up to a constant.
    pub logs: Vec<f64>,
    /// The log density at each node before it is multiplied by this period's observation factor.
    pub predicted: Vec<f64>,
    /// The largest of the `log_densities`.
    pub top: f64,
    /// The constant that `log_densities` leaves out, plus the logarithm of `step`.
    pub log_scale: f64,
}

impl Row {
    /// Returns the deviation d from the mode at the node with this `index`.
    #[inline(always)]
    pub fn node(&self, index: usize) -> f64 {
        (self.first + index as f64) * self.step
    }
}

/// The inputs of one forward pass: the counts and parameters, the mode around which the grids lie,
/// and their accuracy.
pub struct Pass<'a> {
    pub counts: Counts<'a>,
    pub centre: &'a Centre,
    pub accuracy: Accuracy,
}

/// The spacing and the extent of one period's grid.
#[derive(Clone, Copy)]
struct Layout {
    step: f64,
    /// The number of steps that the grid extends below the mode.
    below: f64,
    /// The number of steps that the grid extends above the mode.
    above: f64,
}

/// A forward pass and the place for its stored densities, in the form that the SIMD dispatcher
/// runs.
struct Task<'a, 'b> {
    pass: &'a Pass<'b>,
    keep: Option<&'a mut Vec<Row>>,
}

impl Pass<'_> {
    /// Predicts the grid that each period needs. Computing these in advance keeps the scalar work
    /// out of the SIMD loops.
    #[inline(always)]
    fn layouts(&self) -> Vec<Layout> {
        let dynamics = self.counts.dynamics;
        let mut layouts = Vec::with_capacity(self.centre.bends.len());
        let mut reaches = [0.0; 2];
        for (t, bend) in self.centre.bends.iter().enumerate() {
            // A negative phi maps the previous lower tail to the upper one, and the upper to the
            // lower.
            if dynamics.phi < 0.0 {
                reaches.reverse();
            }
            let [lower, upper] = reaches.map(
                #[inline(always)]
                |reach: f64| {
                    (dynamics.phi * reach).powi(2)
                        + 2.0 * self.accuracy.depth * dynamics.sd(t).powi(2)
                },
            );
            let below = self.accuracy.reach(lower, bend.curvature, false);
            let above = self
                .accuracy
                .reach(upper, bend.curvature, bend.is_poisson());
            reaches = [below, above];
            let step = self
                .accuracy
                .step(dynamics.precision(t, true), bend.curvature);
            layouts.push(Layout {
                step,
                below: below * (MARGIN / step),
                above: above * (MARGIN / step),
            });
        }
        layouts
    }

    /// Predicts and updates the `grid` of period `t` from the `previous` one, widening it until
    /// both of its ends are below the cutoff.
    #[inline(always)]
    fn period<S: Simd>(
        &self,
        t: usize,
        layout: Layout,
        earlier: &Nodes<S>,
        nodes: &mut Nodes<S>,
    ) -> Evaluated<()> {
        let Accuracy { depth, .. } = self.accuracy;
        let Layout {
            step,
            mut below,
            mut above,
        } = layout;
        let dynamics = self.counts.dynamics;
        let sd = dynamics.sd(t);
        let bend = self.centre.bends[t];
        nodes.step = step;
        loop {
            let width = below + above + 1.0;
            if width.is_nan() || width > MOST_NODES {
                return Err(Unevaluable("sigma is too large"));
            }
            nodes.lay_out(-below, width);
            nodes.predict(earlier, dynamics.phi, sd, (2.0 * depth).sqrt());
            nodes.weigh(self.centre.slopes[t], bend);
            let [is_short_below, is_short_above] = nodes.cut();
            if !is_short_below && !is_short_above {
                return Ok(());
            }
            below *= if is_short_below { WIDENING } else { 1.0 };
            above *= if is_short_above { WIDENING } else { 1.0 };
        }
    }

    /// Runs the pass and returns the log-likelihood. If `densities` is given, each period's density
    /// is appended to it.
    pub fn run(&self, keep: Option<&mut Vec<Row>>) -> Evaluated<f64> {
        vector::dispatch(Task { pass: self, keep })
    }
}

impl WithSimd for Task<'_, '_> {
    type Output = Evaluated<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let Pass {
            counts,
            centre,
            accuracy,
        } = self.pass;
        let mut earlier = &mut Nodes::origin(simd, accuracy.depth);
        let mut nodes = &mut Nodes::origin(simd, accuracy.depth);
        // Each entry is the factor that the period's weights leave out: the previous period's
        // largest weight, by which they were divided, times the step over the innovation's standard
        // deviation.
        let mut scales = vec![0.0; centre.path.len()];
        for (t, layout) in self.pass.layouts().into_iter().enumerate() {
            self.pass.period(t, layout, earlier, nodes)?;
            if !nodes.top.is_normal() {
                return Err(Unevaluable("the likelihood overflows"));
            }
            scales[t] = earlier.top * nodes.step / counts.dynamics.sd(t);
            if let Some(rows) = &mut self.keep {
                let [predicted, logs] = nodes.logs(centre.slopes[t], centre.bends[t]);
                rows.push(Row {
                    step: nodes.step,
                    first: nodes.first,
                    logs,
                    predicted,
                    top: nodes.top.ln(),
                    log_scale: 0.0,
                });
            }
            std::mem::swap(&mut earlier, &mut nodes);
        }
        vector::apply(&mut scales, vector::ln);
        let mut log_scale = 0.0;
        for (t, scale) in scales.into_iter().enumerate() {
            log_scale += counts.height(&centre.path, t) + scale - LN_2PI / 2.0;
            if let Some(rows) = &mut self.keep {
                rows[t].log_scale = log_scale;
            }
        }
        finite(log_scale + earlier.total().ln())
    }
}
