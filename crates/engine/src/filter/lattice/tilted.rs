//! The fast case: a node's log weight is `offset + tilt * slope`, where only the tilt depends on
//! the observation, and one matrix serves every period.
//!
//! A period then costs one vector of exponentials and one banded product.
//!
//! With heavy tails the second term is `-power ln(1 - tilt * slope / power)`, whose limit it is.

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

/// How observations weigh one node.
pub struct Weighing {
    pub offset: f64,
    pub slope: f64,
    /// The second difference of `slope` along the nodes.
    pub curvature: f64,
}

/// A lattice whose emission and transition take the fast form.
pub trait Tiltable: Lattice {
    /// Whether a missing observation changes the transition.
    const MISSING_HAS_OWN_MATRIX: bool;

    fn weighing(&self, site: &Self::Site) -> Weighing;

    /// A node in the bulk of the law of the next state.
    fn destination(&self, site: &Self::Site) -> usize;

    /// The probabilities of the moves between two blocks. Mark it `#[inline(always)]`.
    fn tile(&self, observed: bool, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile;

    /// Their logarithms after an observation, for a twist. Mark it `#[inline(always)]`.
    #[inline(always)]
    fn log_tile(&self, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile {
        self.tile(true, from, to).map(f64::ln)
    }

    /// The probabilities after an observation that is still to come, and so is integrated out.
    #[inline(always)]
    fn future_tile(&self, from: &[Self::Site; LANES], to: &[Self::Site; LANES]) -> Tile {
        self.tile(false, from, to)
    }

    /// The power of the emission's tails, if they are heavy.
    #[inline(always)]
    fn tail_power(&self) -> Option<f64> {
        None
    }
}

/// Both halves of every period, for a [`Tiltable`] lattice on its observations.
pub struct Tilted<'a, L> {
    pub lattice: &'a L,
    /// Periods past the end of these, or NaN here, have no offset.
    pub values: &'a [f64],
    /// One for each period.
    pub tilts: &'a [f64],
    pub feedback: Option<&'a Feedback>,
    /// The first period that is still to come.
    pub future: usize,
}

/// The regimes: after an observation, after a period without one, and after one that is to come.
const OBSERVED: usize = 0;
const MISSING: usize = 1;
const FUTURE: usize = 2;

/// The [`Weighing`] of eight nodes, with the offset and the slope to base two.
#[derive(Clone, Copy, Default)]
pub struct Weighings {
    offset: Block,
    slope: Block,
    curvature: Block,
}

/// One period's observation, as the nodes see it.
pub struct Tilt {
    observed: bool,
    size: f64,
}

/// A kept law times the weights of its period's observation.
#[derive(Default)]
pub struct Reweighed {
    /// The node of the first weight.
    pub first: usize,
    pub weights: Vec<f64>,
    pub total: f64,
    /// The log of the observation's mean weight under the law.
    pub log_mean_weight: f64,
}

impl<L> Tilted<'_, L> {
    #[inline(always)]
    fn is_observed(&self, t: usize) -> bool {
        self.values.get(t).is_some_and(|value| !value.is_nan())
    }
}

impl<L: Tiltable> Tilted<'_, L> {
    /// Shows `take` each of some `periods`, with the law that `history` has kept for it times the
    /// observation's weights.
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
