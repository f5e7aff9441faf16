//! The fast case of the grid filter, in which the log emission weights are linear in one number for
//! each period, and one transition matrix serves every observed period.
//!
//! ```text
//! ln g_t(i) = offset_i + coefficient_t slope_i
//! ```
//!
//! Here g_t(i), the *emission weight*, is the density of the observation of period t given that the
//! state is at the quadrature node i, up to a factor that does not depend on the state. The offset
//! and the slope belong to the node, and only the *emission coefficient* depends on the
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
use tractable_core::stats;

use super::block::{BLOCK_SIZE, Block, Tile};
use super::history::FilterHistory;
use super::traits::{Emission, Grid, Transition};
use crate::filter::leverage::Leverage;
use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The terms that give one node's log emission weight, `offset + coefficient * slope`.
pub struct EmissionTerms {
    /// The part of the log weight that does not depend on the value of the observation.
    pub offset: f64,
    /// The factor by which the period's emission coefficient is multiplied.
    pub slope: f64,
    /// The second difference of `slope` along the nodes. The filter uses it to check that the nodes
    /// are close enough.
    pub slope_curvature: f64,
}

/// A grid whose log emission weights are linear in one coefficient for each period, and whose
/// transition matrix is the same after every observed period.
pub trait LogLinearGrid: Grid {
    /// Whether the transition after a missing observation differs from the one after an observed
    /// period.
    const MISSING_HAS_OWN_MATRIX: bool;

    /// Returns the offset and the slope of a node's log emission weight.
    fn emission_terms(&self, node_data: &Self::NodeData) -> EmissionTerms;

    /// Returns a node in the bulk of the next state's distribution, given the current node.
    fn central_destination(&self, node_data: &Self::NodeData) -> usize;

    /// Returns the probabilities of moving from the block `from` to the block `to`, after a period
    /// that was `observed` or missing. Mark the implementation `#[inline(always)]`.
    fn tile(
        &self,
        observed: bool,
        from: &[Self::NodeData; BLOCK_SIZE],
        to: &[Self::NodeData; BLOCK_SIZE],
    ) -> Tile;

    /// Returns the log probabilities of moving from the block `from` to the block `to` after an
    /// observed period, before a `LeverageScaling` is applied. Mark the implementation
    /// `#[inline(always)]`.
    #[inline(always)]
    fn log_tile(
        &self,
        from: &[Self::NodeData; BLOCK_SIZE],
        to: &[Self::NodeData; BLOCK_SIZE],
    ) -> Tile {
        self.tile(true, from, to).map(f64::ln)
    }

    /// Returns the probabilities of moving from the block `from` to the block `to` after a future
    /// period, whose observation is integrated out. Under leverage these differ from the
    /// probabilities after a missing observation. It is used only if `MISSING_HAS_OWN_MATRIX` is
    /// set.
    #[inline(always)]
    fn future_tile(
        &self,
        from: &[Self::NodeData; BLOCK_SIZE],
        to: &[Self::NodeData; BLOCK_SIZE],
    ) -> Tile {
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
pub struct LogLinearEmission<'a, L> {
    pub grid: &'a L,
    /// The observations, which are read only to tell which periods are observed. A period that is
    /// NaN here, or lies past the end, is missing, and its log weights have no offset.
    pub observations: &'a [f64],
    /// The emission coefficient of each period. Its length is the number of periods that are
    /// filtered.
    pub coefficients: &'a [f64],
    /// The dependence of the transition on the period's observation, if there is any.
    pub leverage: Option<&'a Leverage>,
    /// The first period that lies in the future. From there on, an unobserved period uses
    /// `LogLinearGrid::future_tile`.
    pub first_future_period: usize,
}

/// The regime of the transition after an observed period. A *regime* is a set of periods that share
/// one transition matrix.
const OBSERVED: usize = 0;
/// The regime of the transition after a period whose observation is missing.
const MISSING: usize = 1;
/// The regime of the transition after a future period, whose observation is integrated out.
const FUTURE: usize = 2;

/// The `EmissionTerms` of one block of nodes. The offsets and slopes are multiplied by log₂ e, so
/// that they give base-2 exponents.
#[derive(Clone, Copy, Default)]
pub struct BlockEmissionTerms {
    offset: Block,
    slope: Block,
    slope_curvature: Block,
}

/// One period's emission coefficient, and whether the period has an observation.
pub struct LogLinearPeriod {
    observed: bool,
    coefficient: f64,
}

/// A stored distribution of the state, multiplied by the emission weights of its period.
#[derive(Default)]
pub struct ReweightedDistribution {
    /// The index of the node to which `weights[0]` belongs.
    pub first_node: usize,
    /// The unnormalised probabilities of consecutive nodes.
    pub weights: Vec<f64>,
    /// The sum of `weights`.
    pub total: f64,
    /// The logarithm of the mean emission weight under the stored distribution. If that is the
    /// predicted distribution, this is the observation's log predictive density, apart from terms
    /// that the weights leave out.
    pub log_mean_weight: f64,
}

impl<L> LogLinearEmission<'_, L> {
    #[inline(always)]
    fn is_observed(&self, t: usize) -> bool {
        self.observations
            .get(t)
            .is_some_and(|value| !value.is_nan())
    }
}

impl<L: LogLinearGrid> LogLinearEmission<'_, L> {
    /// Multiplies the distribution that `history` has stored for each of `periods` by that period's
    /// emission weights, and passes the period and the result to `visit`.
    pub fn reweight_history(
        &self,
        history: &FilterHistory<L::NodeData>,
        periods: Range<usize>,
        mut visit: impl FnMut(usize, &ReweightedDistribution),
    ) {
        let mut prepared = vec![None; history.band.node_data.len()];
        let mut reweighted = ReweightedDistribution::default();
        for t in periods {
            for block in history.window_of(t) {
                prepared[block].get_or_insert_with(|| self.prepare(&history.band.node_data[block]));
            }
            vector::vectorised(
                #[inline(always)]
                || self.reweight_period(history, t, &prepared, &mut reweighted),
            );
            visit(t, &reweighted);
        }
    }

    /// Overwrites `reweighted` with the result for period `t`. `prepared` must hold the terms of
    /// the blocks in that period's window.
    #[inline(always)]
    fn reweight_period(
        &self,
        history: &FilterHistory<L::NodeData>,
        t: usize,
        prepared: &[Option<BlockEmissionTerms>],
        reweighted: &mut ReweightedDistribution,
    ) {
        let window = history.window_of(t);
        reweighted.first_node = window.start * BLOCK_SIZE;
        reweighted.weights.resize(window.len() * BLOCK_SIZE, 0.0);
        let weights = vector::chunks_mut::<BLOCK_SIZE>(&mut reweighted.weights);
        let coefficient = LN_2 * self.coefficients[t];
        let offset_factor = LN_2 * f64::from(self.is_observed(t));
        let mut maxima = [f64::NEG_INFINITY; BLOCK_SIZE];
        for (block_weights, terms) in weights.iter_mut().zip(prepared[window].iter().flatten()) {
            let mut log_weights = terms.slope.values;
            for log_weight in &mut log_weights {
                *log_weight *= coefficient;
            }
            if let Some(power) = self.grid.tail_power() {
                for log_weight in &mut log_weights {
                    *log_weight = -power * vector::ln_1p(-*log_weight / power);
                }
            }
            for slot in 0..BLOCK_SIZE {
                log_weights[slot] += offset_factor * terms.offset.values[slot];
                maxima[slot] = maxima[slot].max(log_weights[slot]);
            }
            *block_weights = log_weights;
        }
        let max_log_weight = stats::max(maxima);
        let mut stored_totals = [0.0; BLOCK_SIZE];
        for (block_weights, (_, stored)) in weights.iter_mut().zip(history.stored_blocks(t)) {
            let mut values = *block_weights;
            for slot in 0..BLOCK_SIZE {
                stored_totals[slot] += stored.values[slot];
                values[slot] = stored.values[slot] * vector::exp(values[slot] - max_log_weight);
            }
            *block_weights = values;
        }
        reweighted.total = vector::sum(&reweighted.weights);
        reweighted.log_mean_weight =
            max_log_weight + reweighted.total.ln() - vector::sum(&stored_totals).ln();
    }
}

impl<L: LogLinearGrid> Emission<L::NodeData> for LogLinearEmission<'_, L> {
    type Prepared = BlockEmissionTerms;
    type Period = LogLinearPeriod;

    fn periods(&self) -> usize {
        self.coefficients.len()
    }

    fn prepare(&self, node_data: &[L::NodeData; BLOCK_SIZE]) -> BlockEmissionTerms {
        let mut block_terms = BlockEmissionTerms::default();
        for (slot, node) in node_data.iter().enumerate() {
            let terms = self.grid.emission_terms(node);
            block_terms.offset.values[slot] = terms.offset * LOG2_E;
            block_terms.slope.values[slot] = terms.slope * LOG2_E;
            block_terms.slope_curvature.values[slot] = terms.slope_curvature;
        }
        block_terms
    }

    #[inline(always)]
    fn period(&self, t: usize) -> LogLinearPeriod {
        LogLinearPeriod {
            observed: self.is_observed(t),
            coefficient: self.coefficients[t],
        }
    }

    #[inline(always)]
    fn log2_weights<S: Simd>(
        &self,
        simd: S,
        period: &LogLinearPeriod,
        nodes: &BlockEmissionTerms,
        vector: usize,
    ) -> S::f64s {
        let offset = if period.observed {
            &nodes.offset
        } else {
            &Block::ZERO
        };
        let slope = nodes.slope.vectors::<S>()[vector];
        let offset = offset.vectors::<S>()[vector];
        let Some(power) = self.grid.tail_power() else {
            return simd.multiply_add(simd.splat_f64s(period.coefficient), slope, offset);
        };
        // The factor ln 2 undoes the log₂ e in the stored slope.
        let factor = simd.splat_f64s(period.coefficient * (-LN_2 / power));
        let log = f64::log2_1p(simd, simd.mul_f64s(factor, slope));
        simd.multiply_add(simd.splat_f64s(-power), log, offset)
    }

    #[inline(always)]
    fn curvatures(&self, period: &LogLinearPeriod, nodes: &BlockEmissionTerms) -> Block {
        // The curvature, minus the second difference of ln g_t, is −coefficient ×
        // `slope_curvature`. Power-law tails divide it by (1 − coefficient × slope / power)².
        let mut curvatures = nodes.slope_curvature;
        if let Some(power) = self.grid.tail_power() {
            for (curvature, slope) in curvatures.values.iter_mut().zip(nodes.slope.values) {
                *curvature /= (1.0 - LN_2 * period.coefficient * slope / power).powi(2);
            }
        }
        curvatures
    }

    #[inline(always)]
    fn curvature_factor(&self, period: &LogLinearPeriod) -> f64 {
        -period.coefficient
    }
}

impl<L: LogLinearGrid> Transition<L::NodeData> for LogLinearEmission<'_, L> {
    #[inline(always)]
    fn regimes(&self) -> usize {
        3
    }

    #[inline(always)]
    fn regime(&self, t: usize) -> usize {
        if !L::MISSING_HAS_OWN_MATRIX || self.is_observed(t) {
            OBSERVED
        } else if t < self.first_future_period {
            MISSING
        } else {
            FUTURE
        }
    }

    fn central_destination(&self, _: usize, node_data: &L::NodeData) -> usize {
        self.grid.central_destination(node_data)
    }

    #[inline(always)]
    fn tile(
        &self,
        regime: usize,
        from: &[L::NodeData; BLOCK_SIZE],
        to: &[L::NodeData; BLOCK_SIZE],
    ) -> Tile {
        if regime == FUTURE {
            self.grid.future_tile(from, to)
        } else {
            self.grid.tile(regime == OBSERVED, from, to)
        }
    }

    fn leverage(&self) -> Option<&Leverage> {
        self.leverage
    }

    #[inline(always)]
    fn log_tile(&self, from: &[L::NodeData; BLOCK_SIZE], to: &[L::NodeData; BLOCK_SIZE]) -> Tile {
        self.grid.log_tile(from, to)
    }
}
