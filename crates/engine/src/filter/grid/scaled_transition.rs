//! The grid filter's transition under a `LeverageScaling`, in which the observation scales the rows
//! and the columns of a fixed matrix M.
//!
//! The model gives each quadrature node i of the state a number s_i, its *sensitivity*, which is
//! monotone in i. (In inverse-gamma stochastic volatility it is the latent count.) The period's
//! observation determines the origin coefficient α and the destination coefficient β, and `shape`
//! is a constant of the model. The prediction from the filtered distribution f is
//!
//! ```text
//! p(j) = exp(shape α + s_j β) Σ_i M(i, j) [exp(s_i α) f(i)]
//! ```
//!
//! So one matrix serves every period: the distribution is scaled before the product with it, and
//! again afterwards. This is an identity. The only approximation is the dropping of scaled
//! probabilities below exp(−threshold), and of origins with negligible mass.
//!
//! The likely transitions can lie far in the tails of M, so each period finds the part of M that it
//! needs. M is built in *tiles*, each of which links one *block* of eight nodes to another. Where
//! the two scalings would leave the floating-point range, as in a crash, the scaled tiles are
//! computed entry by entry from the logarithms of M.

use std::f64::consts::LOG2_E;

use pulp::Simd;

use super::band_matrix::{AlignedTile, align_tile, broadcast_block, weighted_row_sum};
use super::block::{BLOCK_SIZE, Block, BlockRange, FilterFailure, MassComponents};
use super::transition_step::{BlockSource, SensitivityCache, TransitionStep};
use crate::filter::leverage::LeverageScaling;
use crate::numeric::vector::{self, MultiplyAdd};

/// The natural logarithm of the range that the scaling factors may use. It is the range of doubles,
/// less a margin for the smallest entries of a tile.
const MAX_LOG_RANGE: f64 = 680.0;
/// The smallest base-2 exponent of a scaling factor, which keeps the factor from being subnormal.
const MIN_EXPONENT: f64 = -1020.0;
/// The number of tiles that a pass may build. With its logarithms, a tile takes a kilobyte.
const MAX_TILES: usize = 100_000;

/// The tiles of the unscaled matrix that lead out of one block and have been needed so far. They
/// belong to consecutive destination blocks, starting at `first_destination`.
#[derive(Clone, Default)]
struct UnscaledTileRow {
    first_destination: usize,
    tiles: Vec<AlignedTile>,
    /// The logarithms of the entries of `tiles`, which stay accurate where those underflow.
    log_tiles: Vec<AlignedTile>,
}

/// The coefficients of the term that one period's observation adds to the log probability of a
/// transition.
#[derive(Clone, Copy)]
struct LogScaleFactor {
    /// The part that is the same for all nodes: `LeverageScaling::shape` times the origin
    /// coefficient.
    constant: f64,
    origin_coefficient: f64,
    destination_coefficient: f64,
}

impl LogScaleFactor {
    /// Returns the term for a transition between nodes with these sensitivities.
    #[inline(always)]
    fn evaluate(&self, origin_sensitivity: f64, destination_sensitivity: f64) -> f64 {
        self.constant
            + origin_sensitivity * self.origin_coefficient
            + destination_sensitivity * self.destination_coefficient
    }
}

/// A `LeverageScaling`, with the parts of the matrix that it scales that have been built so far.
pub struct ScaledTransition {
    pub scaling: LeverageScaling,
    /// The unscaled matrix, indexed by origin block.
    rows: Vec<UnscaledTileRow>,
    tile_count: usize,
    /// The origin blocks that hold mass in the current period, each with its range of destination
    /// blocks.
    active_rows: Vec<(usize, BlockRange)>,
}

/// Returns exp(`slope` × sensitivity + `constant`) for each node of a block.
#[inline(always)]
fn scale_factors<S: Simd>(simd: S, sensitivities: &Block, slope: f64, constant: f64) -> Block {
    let mut factors = *sensitivities;
    for factor in factors.vectors_mut::<S>() {
        let exponent = simd.multiply_add(
            *factor,
            simd.splat_f64s(slope * LOG2_E),
            simd.splat_f64s(constant * LOG2_E),
        );
        *factor = vector::exp2_simd(simd, simd.max_f64s(exponent, simd.splat_f64s(MIN_EXPONENT)));
    }
    factors
}

#[inline(always)]
fn scale_block<S: Simd>(simd: S, block: &mut Block, factors: &Block) {
    for (value, &factor) in block
        .vectors_mut::<S>()
        .iter_mut()
        .zip(factors.vectors::<S>())
    {
        *value = simd.mul_f64s(*value, factor);
    }
}

/// Multiplies one block of masses by each of `tiles`, and adds the products to the matching
/// `targets`.
#[inline(always)]
fn propagate_block<S: Simd, M: MassComponents<N>, const N: usize>(
    simd: S,
    from: &M,
    tiles: &[AlignedTile],
    targets: &mut [M],
) {
    let mut weights = [[simd.splat_f64s(0.0); BLOCK_SIZE]; N];
    for (component_weights, component) in weights.iter_mut().zip(from.components()) {
        *component_weights = broadcast_block(simd, component);
    }
    for (tile, target) in tiles.iter().zip(targets) {
        for (component_weights, component) in weights.iter().zip(target.components_mut()) {
            for (i, sum) in component.vectors_mut::<S>().iter_mut().enumerate() {
                *sum = simd.add_f64s(*sum, weighted_row_sum(simd, component_weights, tile, i));
            }
        }
    }
}

impl ScaledTransition {
    /// Prepares `scaling` for a grid of `block_count` blocks.
    pub fn new(scaling: LeverageScaling, block_count: usize) -> Self {
        Self {
            scaling,
            rows: vec![UnscaledTileRow::default(); block_count],
            tile_count: 0,
            active_rows: Vec::new(),
        }
    }

    #[inline(always)]
    fn log_scale_factor(&self, period: usize) -> LogScaleFactor {
        let origin_coefficient = self.scaling.origin_coefficients[period];
        LogScaleFactor {
            constant: self.scaling.shape * origin_coefficient,
            origin_coefficient,
            destination_coefficient: self.scaling.destination_coefficients[period],
        }
    }

    /// Returns the range of destination blocks for which tiles out of the block `from` have been
    /// built.
    #[inline(always)]
    pub fn built_destinations(&self, from: usize) -> BlockRange {
        let row = &self.rows[from];
        row.first_destination..row.first_destination + row.tiles.len()
    }

    /// Builds the tile from the block `from` to the block `to`. It must be the first tile out of
    /// `from`, or adjacent to those already built.
    #[cold]
    #[inline(never)]
    fn build_tile(
        &mut self,
        source: &mut dyn BlockSource,
        sensitivities: &mut SensitivityCache,
        from: usize,
        to: usize,
    ) {
        sensitivities.require(source, to..to + 1);
        let mut tile = source.log_tile(from, to);
        let row = &mut self.rows[from];
        if row.tiles.is_empty() || to < row.first_destination {
            row.first_destination = to;
        }
        row.log_tiles
            .insert(to - row.first_destination, align_tile(&tile));
        vector::map_in_place(&mut tile, vector::exp);
        row.tiles
            .insert(to - row.first_destination, align_tile(&tile));
        self.tile_count += 1;
    }

    /// Returns the furthest block that the scaled transitions from the block `from` reach with a
    /// probability above about exp(−`threshold`), and builds the tiles on the way. The search
    /// starts at `from`, and goes upwards if `UP` is set and otherwise downwards. It tests only the
    /// origin node at that end of the block, which reaches furthest.
    #[inline(always)]
    fn furthest_destination<const UP: bool>(
        &mut self,
        source: &mut dyn BlockSource,
        sensitivities: &mut SensitivityCache,
        log_factor: LogScaleFactor,
        threshold: f64,
        from: usize,
    ) -> usize {
        let [edge, inner, last] = if UP {
            [BLOCK_SIZE - 1, BLOCK_SIZE - 2, self.rows.len() - 1]
        } else {
            [0, 1, 0]
        };
        let origin = sensitivities.blocks[from].values[edge];
        let mut to = from;
        loop {
            if !self.built_destinations(from).contains(&to) {
                self.build_tile(source, sensitivities, from, to);
            }
            let row = &self.rows[from];
            let logs = &row.log_tiles[to - row.first_destination][edge].values;
            let destinations = &sensitivities.blocks[to].values;
            let edge_log_probability = logs[edge] + log_factor.evaluate(origin, destinations[edge]);
            let decrease = logs[inner] + log_factor.evaluate(origin, destinations[inner])
                - edge_log_probability;
            // Extrapolating linearly, the next node beyond the tile has a log probability of about
            // `edge_log_probability - decrease`.
            let continues = decrease <= 0.0 || edge_log_probability - decrease > -threshold;
            if to == last || !continues {
                return to;
            }
            to = if UP { to + 1 } else { to - 1 };
        }
    }

    /// Performs the prediction step: moves the filtered masses `from` into `to`, which must be zero
    /// on entry. Both are indexed by block. Returns the range of blocks that may have received
    /// mass.
    #[inline(always)]
    pub fn propagate<S: Simd, M: MassComponents<N>, const N: usize>(
        &mut self,
        simd: S,
        source: &mut dyn BlockSource,
        sensitivities: &mut SensitivityCache,
        step: &TransitionStep,
        from: &[M],
        to: &mut [M],
    ) -> Result<BlockRange, FilterFailure> {
        let log_factor = self.log_scale_factor(step.period);
        let [threshold, _] = step.thresholds;
        let mut lowest = usize::MAX;
        let mut highest = 0;
        self.active_rows.clear();
        for block in step.origins.clone() {
            let mut has_mass = false;
            for component in from[block].components() {
                has_mass |= component
                    .values
                    .iter()
                    .fold(false, |any, &mass| any | (mass > step.min_mass));
            }
            if has_mass {
                let low = self.furthest_destination::<false>(
                    source,
                    sensitivities,
                    log_factor,
                    threshold,
                    block,
                );
                let high = self.furthest_destination::<true>(
                    source,
                    sensitivities,
                    log_factor,
                    threshold,
                    block,
                );
                lowest = lowest.min(low);
                highest = highest.max(high);
                self.active_rows.push((block, low..high + 1));
            }
            if self.tile_count > MAX_TILES {
                return Err(FilterFailure::TOO_MANY_NODES);
            }
        }
        let (Some(&(first, _)), Some(&(last, _))) =
            (self.active_rows.first(), self.active_rows.last())
        else {
            return Err(FilterFailure::TOO_FAR_IN_TAILS);
        };
        let node_sensitivities = sensitivities.blocks.as_slice();
        // The sensitivities are monotone, so a linear function of them is largest at an end.
        let max_over_blocks = |slope: f64, low: usize, high: usize| {
            (slope * node_sensitivities[low].values[0])
                .max(slope * node_sensitivities[high].values[BLOCK_SIZE - 1])
        };
        let max_origin_term = max_over_blocks(log_factor.origin_coefficient, first, last);
        let max_log_factor = log_factor.constant
            + max_origin_term
            + max_over_blocks(log_factor.destination_coefficient, lowest, highest);
        // A transition that matters can have an entry of M as small as
        // exp(−`threshold` − `max_log_factor`). Its product with a mass must not underflow.
        if max_log_factor + threshold > MAX_LOG_RANGE + vector::ln(step.min_mass).min(0.0) {
            self.propagate_by_logarithms(simd, step.period, node_sensitivities, from, to);
            return Ok(lowest..highest + 1);
        }
        // The origin factors are divided by the largest of them, so that none exceeds one, and the
        // destination factors are multiplied by it.
        for (block, destinations) in &self.active_rows {
            let factors = scale_factors(
                simd,
                &node_sensitivities[*block],
                log_factor.origin_coefficient,
                -max_origin_term,
            );
            let mut scaled = from[*block];
            for component in scaled.components_mut() {
                scale_block(simd, component, &factors);
            }
            let row = &self.rows[*block];
            propagate_block(
                simd,
                &scaled,
                &row.tiles[destinations.start - row.first_destination..],
                &mut to[destinations.clone()],
            );
        }
        for (target, block_sensitivities) in to[lowest..=highest]
            .iter_mut()
            .zip(&node_sensitivities[lowest..])
        {
            let factors = scale_factors(
                simd,
                block_sensitivities,
                log_factor.destination_coefficient,
                log_factor.constant + max_origin_term,
            );
            for component in target.components_mut() {
                scale_block(simd, component, &factors);
            }
        }
        Ok(lowest..highest + 1)
    }

    /// Performs the prediction step with each scaled tile computed from logarithms. It is slower
    /// than scaling the distribution, but cannot overflow.
    #[inline(always)]
    fn propagate_by_logarithms<S: Simd, M: MassComponents<N>, const N: usize>(
        &self,
        simd: S,
        period: usize,
        sensitivities: &[Block],
        from: &[M],
        to: &mut [M],
    ) {
        for (block, destinations) in &self.active_rows {
            for target in destinations.clone() {
                let tile = self.tile(period, sensitivities, *block, target);
                propagate_block(simd, &from[*block], &[tile], &mut to[target..]);
            }
        }
    }

    /// Returns the tile of the unscaled matrix from the block `from` to the block `to`, which must
    /// have been built.
    #[inline(always)]
    pub fn unscaled_tile(&self, from: usize, to: usize) -> &AlignedTile {
        &self.rows[from].tiles[to - self.rows[from].first_destination]
    }

    /// Returns the scaled probabilities of moving out of `period` from the block `from` to the
    /// block `to`. The unscaled tile must have been built.
    #[inline(always)]
    pub fn tile(
        &self,
        period: usize,
        sensitivities: &[Block],
        from: usize,
        to: usize,
    ) -> AlignedTile {
        let log_factor = self.log_scale_factor(period);
        let mut tile = self.rows[from].log_tiles[to - self.rows[from].first_destination];
        for (row, origin) in tile.iter_mut().zip(sensitivities[from].values) {
            for (entry, destination) in row.values.iter_mut().zip(sensitivities[to].values) {
                *entry = vector::exp(*entry + log_factor.evaluate(origin, destination));
            }
        }
        tile
    }

    /// Returns the probability of moving out of `period` to the node `to`, from each node of the
    /// block `from`. It is zero where no tile has been built.
    #[inline(always)]
    pub fn probabilities_to_node(
        &self,
        period: usize,
        sensitivities: &[Block],
        from: usize,
        to: usize,
    ) -> Block {
        let mut probabilities = Block::ZERO;
        if self.built_destinations(from).contains(&(to / BLOCK_SIZE)) {
            let log_factor = self.log_scale_factor(period);
            let logs =
                &self.rows[from].log_tiles[to / BLOCK_SIZE - self.rows[from].first_destination];
            let destination = sensitivities[to / BLOCK_SIZE].values[to % BLOCK_SIZE];
            for (probability, row) in probabilities.values.iter_mut().zip(logs) {
                *probability = row.values[to % BLOCK_SIZE];
            }
            for (probability, origin) in probabilities
                .values
                .iter_mut()
                .zip(sensitivities[from].values)
            {
                *probability = vector::exp(*probability + log_factor.evaluate(origin, destination));
            }
        }
        probabilities
    }
}
