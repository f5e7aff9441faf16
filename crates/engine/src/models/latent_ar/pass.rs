//! The filter: a trapezoid rule in each period's distance d from the centre.
//!
//! The nodes of a period are evenly spaced, by a step that follows the curvature that its count
//! adds. So a count of a million has as few nodes as a count of ten.

use std::f64::consts::TAU;

use pulp::{Simd, WithSimd};

use super::centre::{Centre, Counts};

use super::nodes::Nodes;
use crate::numeric::special::LN_2PI;
use crate::numeric::vector;
use tractable_core::error::{Evaluated, Unevaluable, finite};

/// The errors of all periods together are meant to stay below this.
const TOLERANCE: f64 = 1e-7;
/// An exponential turns negative a right angle off the real axis, so a rule's error is bounded only this far out.
const WIDEST_STRIP: f64 = 1.2;
/// A skewed law has a larger error than its curvature at the mode says, by about this exponent.
const SKEW_ALLOWANCE: f64 = 2.0;
/// The reach that is foreseen for a tail is stretched by this, and by the second factor whenever it proves short.
const MARGIN: f64 = 1.05;
const WIDENING: f64 = 1.4;
/// A state with more nodes has a sigma in the hundreds.
const MOST_NODES: f64 = 20_000.0;

/// How much care a pass takes.
#[derive(Clone, Copy)]
pub struct Accuracy {
    /// Minus the log of a rule's error.
    pub exponent: f64,
    /// Minus the log of the weight at which a tail is cut.
    pub depth: f64,
}

impl Accuracy {
    /// For the likelihood of this many periods.
    pub fn of(periods: usize) -> Self {
        Self::within(TOLERANCE, periods)
    }

    /// The same with another `tolerance`.
    pub fn within(tolerance: f64, periods: usize) -> Self {
        let exponent = (periods as f64 / tolerance).ln();
        Self {
            exponent,
            depth: exponent,
        }
    }

    /// The step of a rule for a normal factor of this `precision` times a count's of this `curvature`.
    #[inline(always)]
    pub fn step(&self, precision: f64, curvature: f64) -> f64 {
        let exponent = self.exponent + SKEW_ALLOWANCE;
        let square = (2.0 * exponent / (precision + curvature)).min(WIDEST_STRIP * WIDEST_STRIP);
        // The last factor makes square / 2 into -ln cos, nearly.
        TAU * square.sqrt()
            / (exponent + square / 2.0 * (precision + curvature * (1.0 + square / 3.5)))
    }

    /// How far a tail goes that would reach the root of `free` without its count. The gap of a count is at least
    /// curvature d² / (2 + |d|), and without the |d| where it is `steep`. A normal law's reach stands in for that |d|.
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

/// One period's nodes, with the density of the state and of the counts so far.
pub struct Row {
    pub step: f64,
    /// The first node is this many steps from the centre.
    pub first: f64,
    /// The log density at each node, but for a constant.
    pub logs: Vec<f64>,
    /// The same without this period's own factor.
    pub predicted: Vec<f64>,
    /// The highest of the logs.
    pub top: f64,
    /// That constant, with the log of the step.
    pub log_scale: f64,
}

impl Row {
    /// The distance of a node from the centre.
    #[inline(always)]
    pub fn node(&self, index: usize) -> f64 {
        (self.first + index as f64) * self.step
    }
}

/// The filter around one centre.
pub struct Pass<'a> {
    pub counts: Counts<'a>,
    pub centre: &'a Centre,
    pub accuracy: Accuracy,
}

/// The step of one period, and how many nodes lie on each side of its centre.
#[derive(Clone, Copy)]
struct Layout {
    step: f64,
    below: f64,
    above: f64,
}

/// A pass, with the place where it keeps its rows.
struct Task<'a, 'b> {
    pass: &'a Pass<'b>,
    keep: Option<&'a mut Vec<Row>>,
}

impl Pass<'_> {
    /// The nodes that each period is foreseen to need. Worked out ahead, they do not hold up the vector loops.
    #[inline(always)]
    fn layouts(&self) -> Vec<Layout> {
        let dynamics = self.counts.dynamics;
        let mut layouts = Vec::with_capacity(self.centre.bends.len());
        let mut reaches = [0.0; 2];
        for (t, bend) in self.centre.bends.iter().enumerate() {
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

    /// Lays out and weighs the `nodes` of period `t`, and widens them until both ends are below the cut.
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

    /// The log-likelihood. If there is a place to `keep` them, each period's row goes there.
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
        // By period, the factor that its weights lack.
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
