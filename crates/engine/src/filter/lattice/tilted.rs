//! The fast case of the grid filter, in which the log emission weights are linear in one number for
//! each period, and one transition matrix serves every observed period.
//!
//! ```text
//! ln g_t(i) = offset_i + coefficient_t slope_i
//! ```
//!
//! The offset and the slope belong to node i, and only the *emission coefficient* depends on the
//! observation. For example, a normal residual e_t with log variance x_i has offset −x_i / 2, slope
//! exp(−x_i) and coefficient −e_t² / 2. A period then costs one vector of exponentials and one
//! product with a banded matrix.
//!
//! An emission with power-law tails, such as Student's t, has instead
//!
//! ```text
//! ln g_t(i) = offset_i − power ln(1 − coefficient_t slope_i / power)
//! ```
//!
//! which tends to the linear form as the power grows. Nodes are handled in *blocks* of eight, and a
//! *tile* holds the probabilities of moving from one block to another.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use pulp::Simd;

use super::block::{Block, LANES, Tile};
use super::history::History;
use super::seam::{Emission, Lattice, Transition};
use crate::filter::feedback::Feedback;
use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;
use tractable_core::stats;

/// The terms that give one node's log emission weight, `offset + coefficient * slope`.
pub struct Weighing {
    /// The part of the log weight that does not depend on the value of the observation.
    pub offset: f64,
    /// The factor by which the period's emission coefficient is multiplied.
    pub slope: f64,
    /// The second difference of `slope` along the nodes. The filter uses it to check that the nodes
    /// are close enough.
    pub curvature: f64,
}

/// A grid whose log emission weights are linear in one coefficient for each period, and whose
/// transition matrix is the same after every observed period.
pub trait Tiltable: Lattice {
    /// Whether the transition after a missing observation differs from the one after an observed
    /// period.
    const MISSING_HAS_OWN_MATRIX: bool;

    /// Returns the offset and the slope of a node's log emission weight.
    fn weighing(&self, site: &Self::Site) -> Weighing;

    /// Returns a node in the bulk of the next state's distribution, given the current node.
    fn destination(&self, site: &Self::Site) -> usize;

    /// Returns the probabilities of moving from the block `from` to the block `to`, after a period
    /// that was `observed` or missing. Mark the implementation `#[inline(always)]`.
    fn tile(&self, observed: bool, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile;

    /// Returns the log probabilities of moving from the block `from` to the block `to` after an
    /// observed period, before a `LeverageScaling` is applied. Mark the implementation
    /// `#[inline(always)]`.
    #[inline(always)]
    fn log_tile(&self, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile {
        self.tile(true, from, to).map(f64::ln)
    }

    /// Returns the probabilities of moving from the block `from` to the block `to` after a future
    /// period, whose observation is integrated out. Under leverage these differ from the
    /// probabilities after a missing observation.
    #[inline(always)]
    fn future_tile(&self, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile {
        self.tile(false, from, to)
    }

    /// Returns the exponent of the emission density's power-law tails, or `None` if the log weights
    /// are linear.
    #[inline(always)]
    fn tail_power(&self) -> Option<f64> {
        None
    }
}

/// A `LogLinearGrid` together with one series of observations. It implements both `Emission` and
/// `Transition`.
pub struct Tilted<'a, L> {
    pub lattice: &'a L,
    /// The observations, which are read only to tell which periods are observed. A period that is
    /// NaN here, or lies past the end, is missing, and its log weights have no offset.
    pub values: &'a [f64],
    /// The emission coefficient of each period. Its length is the number of periods that are
    /// filtered.
    pub tilts: &'a [f64],
    pub feedback: Option<&'a Feedback>,
    /// The first period that lies in the future. From there on, an unobserved period uses
    /// `LogLinearGrid::future_tile`.
    pub future: usize,
}

/// The regime of the transition after an observed period.
const OBSERVED: usize = 0;
/// The regime of the transition after a period whose observation is missing.
const MISSING: usize = 1;
/// The regime of the transition after a future period, whose observation is integrated out.
const FUTURE: usize = 2;

/// The `EmissionTerms` of one block of nodes. The offsets and slopes are multiplied by log₂ e, so
/// that they give base-2 exponents.
#[derive(Clone, Copy, Default)]
pub struct Weighings {
    offset: Block,
    slope: Block,
    curvature: Block,
}

/// One period's emission coefficient, and whether the period has an observation.
pub struct Tilt {
    observed: bool,
    size: f64,
}

/// A stored distribution of the state, multiplied by the emission weights of its period.
#[derive(Default)]
pub struct Reweighed {
    /// The index of the node to which `weights[0]` belongs.
    pub first: usize,
    /// The unnormalised probabilities of consecutive nodes.
    pub weights: Vec<f64>,
    /// The sum of `weights`.
    pub total: f64,
    /// The logarithm of the mean emission weight under the stored distribution. If that is the
    /// predicted distribution, this is the observation's log predictive density, apart from terms
    /// that the weights leave out.
    pub log_mean_weight: f64,
}

impl<L> Tilted<'_, L> {
    #[inline(always)]
    fn is_observed(&self, t: usize) -> bool {
        self.values.get(t).is_some_and(|value| !value.is_nan())
    }
}

impl<L: Tiltable> Tilted<'_, L> {
    /// Multiplies the distribution that `history` has stored for each of `periods` by that period's
    /// emission weights, and passes the period and the result to `visit`.
    pub fn weigh_history(
        &self,
        history: &History<L::Site>,
        periods: Range<usize>,
        mut take: impl FnMut(usize, &Reweighed),
    ) {
        let mut prepared = vec![None; history.band.sites.len()];
        let mut weighed = Reweighed::default();
        for t in periods {
            let presence = f64::from(self.is_observed(t));
            let mut top = [f64::NEG_INFINITY; LANES];
            let Reweighed { weights, .. } = &mut weighed;
            weights.clear();
            for block in history.blocks_of(t) {
                let Weighings { offset, slope, .. } =
                    prepared[block].get_or_insert_with(|| self.prepare(&history.band.sites[block]));
                let mut exponents = slope.lanes.map(|slope| LN_2 * self.tilts[t] * slope);
                if let Some(power) = self.lattice.tail_power() {
                    vector::apply(
                        &mut exponents,
                        #[inline(always)]
                        move |linear| -power * vector::ln_1p(-linear / power),
                    );
                }
                for lane in 0..LANES {
                    exponents[lane] += LN_2 * presence * offset.lanes[lane];
                    top[lane] = top[lane].max(exponents[lane]);
                }
                weights.extend(exponents);
            }
            let top = stats::max(top);
            let mut before = 0.0;
            vector::apply(
                weights,
                #[inline(always)]
                move |exponent| vector::exp(exponent - top),
            );
            for (own, (_, law)) in vector::groups_mut::<LANES>(weights)
                .iter_mut()
                .zip(history.window(t))
            {
                before += vector::sum(&law.lanes);
                for (weight, mass) in own.iter_mut().zip(law.lanes) {
                    *weight *= mass;
                }
            }
            weighed.total = vector::sum(&weighed.weights);
            weighed.log_mean_weight = top + weighed.total.ln() - before.ln();
            weighed.first = history.blocks_of(t).start * LANES;
            take(t, &weighed);
        }
    }
}

impl<L: Tiltable> Emission<L::Site> for Tilted<'_, L> {
    type Prepared = Weighings;
    type Period = Tilt;

    fn periods(&self) -> usize {
        self.tilts.len()
    }

    fn prepare(&self, sites: &[L::Site; LANES]) -> Weighings {
        let mut nodes = Weighings::default();
        for (lane, site) in sites.iter().enumerate() {
            let weighing = self.lattice.weighing(site);
            nodes.offset.lanes[lane] = weighing.offset * LOG2_E;
            nodes.slope.lanes[lane] = weighing.slope * LOG2_E;
            nodes.curvature.lanes[lane] = weighing.curvature;
        }
        nodes
    }

    #[inline(always)]
    fn period(&self, t: usize) -> Tilt {
        Tilt {
            observed: self.is_observed(t),
            size: self.tilts[t],
        }
    }

    #[inline(always)]
    fn exponents<S: Simd>(
        &self,
        simd: S,
        tilt: &Tilt,
        nodes: &Weighings,
        vector: usize,
    ) -> S::f64s {
        let offset = if tilt.observed {
            &nodes.offset
        } else {
            &Block::ZERO
        };
        let slope = nodes.slope.vectors::<S>()[vector];
        let offset = offset.vectors::<S>()[vector];
        let Some(power) = self.lattice.tail_power() else {
            return simd.multiply_add(simd.splat_f64s(tilt.size), slope, offset);
        };
        let factor = simd.splat_f64s(tilt.size * (-LN_2 / power));
        let log = f64::log2_1p(simd, simd.mul_f64s(factor, slope));
        simd.multiply_add(simd.splat_f64s(-power), log, offset)
    }

    #[inline(always)]
    fn curvatures(&self, tilt: &Tilt, nodes: &Weighings) -> Block {
        let mut curvatures = nodes.curvature;
        if let Some(power) = self.lattice.tail_power() {
            for (curvature, slope) in curvatures.lanes.iter_mut().zip(nodes.slope.lanes) {
                *curvature /= (1.0 - LN_2 * tilt.size * slope / power).powi(2);
            }
        }
        curvatures
    }

    #[inline(always)]
    fn curvature_factor(&self, tilt: &Tilt) -> f64 {
        -tilt.size
    }
}

impl<L: Tiltable> Transition<L::Site> for Tilted<'_, L> {
    #[inline(always)]
    fn regimes(&self) -> usize {
        3
    }

    #[inline(always)]
    fn regime(&self, t: usize) -> usize {
        if !L::MISSING_HAS_OWN_MATRIX || self.is_observed(t) {
            OBSERVED
        } else if t < self.future {
            MISSING
        } else {
            FUTURE
        }
    }

    fn destination(&self, _: usize, site: &L::Site) -> usize {
        self.lattice.destination(site)
    }

    #[inline(always)]
    fn tile(&self, regime: usize, from: &[L::Site; LANES], to: &[L::Site; LANES]) -> Tile {
        if regime == FUTURE {
            self.lattice.future_tile(from, to)
        } else {
            self.lattice.tile(regime == OBSERVED, from, to)
        }
    }

    fn feedback(&self) -> Option<&Feedback> {
        self.feedback
    }

    #[inline(always)]
    fn log_tile(&self, from: &[L::Site; LANES], to: &[L::Site; LANES]) -> Tile {
        self.lattice.log_tile(from, to)
    }
}
