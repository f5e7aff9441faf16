//! The fast case: a node's log weight is `offset + tilt * slope`, where only the tilt depends on
//! the observation, and one matrix serves every period.
//!
//! A period then costs one vector of exponentials and one banded product.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use pulp::Simd;

use super::block::{Block, LANES, Tile};
use super::history::History;
use super::seam::{Emission, Lattice, Transition};
use crate::numeric::vector::MultiplyAdd;
use crate::numeric::{stats, vector};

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
}

/// Both halves of every period, for a [`Tiltable`] lattice on its observations.
pub struct Tilted<'a, L> {
    pub lattice: &'a L,
    /// Periods past the end of these, or NaN here, have no offset.
    pub values: &'a [f64],
    /// One for each period.
    pub tilts: &'a [f64],
}

/// The regimes: after an observation, and after a period without one.
const OBSERVED: usize = 0;
const MISSING: usize = 1;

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

impl<L> Tilted<'_, L> {
    #[inline(always)]
    fn is_observed(&self, t: usize) -> bool {
        self.values.get(t).is_some_and(|value| !value.is_nan())
    }
}

impl<L: Tiltable> Tilted<'_, L> {
    /// In each of some `periods`, the log of the observation's mean weight under the law that
    /// `history` has kept.
    pub fn log_mean_weights(&self, history: &History<L::Site>, periods: Range<usize>) -> Vec<f64> {
        let mut prepared = vec![None; history.band.sites.len()];
        let mut exponents: Vec<[f64; LANES]> = Vec::new();
        let mut weights: Vec<[f64; LANES]> = Vec::new();
        let log_mean = |t: usize| {
            let presence = f64::from(self.is_observed(t));
            exponents.clear();
            weights.clear();
            for (block, law) in history.window(t) {
                let Weighings { offset, slope, .. } =
                    prepared[block].get_or_insert_with(|| self.prepare(&history.band.sites[block]));
                exponents.push(std::array::from_fn(|i| {
                    LN_2 * (presence * offset.lanes[i] + self.tilts[t] * slope.lanes[i])
                }));
                weights.push(law.lanes);
            }
            let factors = exponents.as_flattened_mut();
            let top = stats::max(factors.iter().copied());
            vector::apply(
                factors,
                #[inline(always)]
                move |exponent| vector::exp(exponent - top),
            );
            let weights = weights.as_flattened();
            top + vector::dot(weights, factors).ln() - vector::sum(weights).ln()
        };
        periods.map(log_mean).collect()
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
        simd.multiply_add(
            simd.splat_f64s(tilt.size),
            nodes.slope.vectors::<S>()[vector],
            offset.vectors::<S>()[vector],
        )
    }

    #[inline(always)]
    fn curvatures(&self, _: &Tilt, nodes: &Weighings) -> Block {
        nodes.curvature
    }

    #[inline(always)]
    fn curvature_factor(&self, tilt: &Tilt) -> f64 {
        -tilt.size
    }
}

impl<L: Tiltable> Transition<L::Site> for Tilted<'_, L> {
    #[inline(always)]
    fn regimes(&self) -> usize {
        2
    }

    #[inline(always)]
    fn regime(&self, t: usize) -> usize {
        if L::MISSING_HAS_OWN_MATRIX && !self.is_observed(t) {
            MISSING
        } else {
            OBSERVED
        }
    }

    fn destination(&self, _: usize, site: &L::Site) -> usize {
        self.lattice.destination(site)
    }

    #[inline(always)]
    fn tile(&self, regime: usize, from: &[L::Site; LANES], to: &[L::Site; LANES]) -> Tile {
        self.lattice.tile(regime == OBSERVED, from, to)
    }
}
