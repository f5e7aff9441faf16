//! The forward recursion of the grid filter, with the estimate of its truncation error.
//!
//! The filter holds an unnormalised distribution on a *window* of blocks of eight nodes. At the
//! *threshold* d, a block leaves the window when its mass falls below exp(−d) of the total. The
//! error in the likelihood is what that mass would have grown to if it had been kept. To estimate
//! it, a second vector e goes through the same recursion as the distribution, and receives a small
//! mass s at every node in every period:
//!
//! ```text
//!            distribution                       error estimate
//! update     f_t(i) = p_t(i) g_t(i)             u_t(i) = (e_t(i) + s) g_t(i)
//! predict    p_{t+1}(j) = Σ_i f_t(i) P(i, j)    e_{t+1}(j) = Σ_i u_t(i) P(i, j)
//! ```
//!
//! Here g_t is the emission weight, P is the transition matrix, and s is a multiple of exp(−d)
//! times the total of p_t. The recursion is linear. So if later observations favour the tails, the
//! mass s that was placed at the window's edge grows by about the same factor as the mass just
//! outside it would have. The ratio Σ e / Σ p is then a conservative estimate of the relative error
//! in the likelihood so far, although not a proved bound. `run_segment` reports it after each
//! *segment* of periods, and `error_control` acts on it.
//!
//! A *level* is an index into a short list of increasing thresholds. The *log normalising constant*
//! is the sum over periods of ln(Σ f_t / Σ p_t), which is the log-likelihood apart from any factors
//! that the model leaves out of g_t. Each period is rescaled by the total of the period before, so
//! that no step waits for a division.
//!
//! The filter also measures the *curvature* of ln g_t, which is minus its second difference along
//! the nodes. A large curvature means that the nodes are too far apart for that observation. Under
//! *leverage*, P depends on the period's observation. Otherwise it is stored in *tiles*, each of
//! which links one block to another.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::band_matrix::{
    AlignedTile, BandMatrix, MatrixKey, ThresholdLevels, broadcast_block, weighted_row_sum,
};
use super::block::{BLOCK_SIZE, Block, BlockMasses, BlockRange, ExcessCurvature, FilterFailure};
use super::block_storage::StoragePool;
use super::history::{FilterHistory, HistoryMode};
use super::threshold_levels::{THRESHOLDS, threshold_for_level};
use super::traits::{Emission, Grid, Transition};
use super::transition_step::TransitionStep;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of periods in a segment, after which the error estimate is checked. It is small, so
/// that a failed check wastes little work.
pub const SEGMENT_PERIODS: usize = 32;
/// The number of periods between chances for the window to shrink. It may grow in any period.
/// Shrinking less often keeps the branches predictable.
const SHRINK_INTERVAL: usize = 2;

const fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// The total to which predicted distributions are scaled. Together with `MAX_EMISSION_WEIGHT`, it
/// leaves room for tails of exp(−640) and keeps subnormal numbers out of the loops.
const TOTAL_MASS: f64 = power_of_two(400);
/// The base-2 exponent of `MAX_EMISSION_WEIGHT`.
const MAX_EMISSION_EXPONENT: i64 = 500;
/// The value to which each period's largest emission weight in the window is scaled.
const MAX_EMISSION_WEIGHT: f64 = power_of_two(MAX_EMISSION_EXPONENT);
/// The smallest base-2 exponent of a normal double, with a little to spare.
const MIN_EXPONENT: f64 = -1020.0;
/// The smallest usable total of a filtered distribution, whose usual size is 2^900. A smaller total
/// means that no mass is left where the observation is plausible.
const MIN_FILTERED_TOTAL: f64 = 1e-15;

/// The mass that each node adds to the error estimate in each period at the lowest level, as a
/// fraction of the mass below which a block is dropped.
const ERROR_INCREMENT_FRACTION: f64 = 0.2;
/// The rise in the logarithm of the error increment for each unit of √threshold above the lowest
/// level. The further out the window's edge lies, the more steeply the data may favour the nodes
/// just beyond it.
const ERROR_INCREMENT_SLOPE: f64 = 1.5;
/// The margin in the floor of exp(−2 threshold − `FLOOR_MARGIN`) on emission weights and filtered
/// masses, relative to their full scale. Values at that floor are too small to affect the total.
const FLOOR_MARGIN: f64 = 40.0;
/// The amount that is added to the threshold when the initial distribution is truncated. A wide
/// distribution has many nodes below any given probability, so it must be followed further.
const INITIAL_THRESHOLD_MARGIN: f64 = 4.0;
/// The margin in the floor of exp(−threshold − `INITIAL_FLOOR_MARGIN`) on the initial
/// probabilities, which keeps them clear of subnormal numbers.
const INITIAL_FLOOR_MARGIN: f64 = 50.0;

/// The mass below which a leverage transition skips a node, as a fraction of the mass below which a
/// block is dropped. It applies to the distribution and the error estimate together.
const LEVERAGE_SKIP_FRACTION: f64 = 1e-3;
/// The approximate cost of a leverage transition for each block that it reaches, in products of a
/// block with a tile.
const LEVERAGE_COST_PER_BLOCK: usize = 8;

/// The ratio of the mean emission weight to the largest, below which an observation may be an
/// outlier. The curvature is measured only in those periods.
const OUTLIER_WEIGHT_RATIO: f64 = 0.05;
/// The smallest filtered probability at which a node counts towards the mean curvature. Smaller
/// probabilities are mostly just the floor, and the curvature at those nodes can be vast.
const MIN_CURVATURE_PROBABILITY: f64 = 1e-9;

/// The cutoffs and floors that follow from the truncation threshold of one level.
#[derive(Clone, Copy)]
struct LevelCutoffs {
    threshold: f64,
    /// The fraction of the total mass below which a block leaves the window, exp(−`threshold`).
    drop_fraction: f64,
    /// The mass that each node adds to the error estimate in each period.
    error_increment: f64,
    /// The floor on the base-2 exponent of a scaled emission weight.
    min_exponent: f64,
    /// The floor that is added to every filtered mass.
    min_mass: f64,
}

impl LevelCutoffs {
    fn new(level: usize, periods: usize) -> Self {
        let threshold = threshold_for_level(level, periods);
        let drop_fraction = (-threshold).exp();
        let log_floor = -(2.0 * threshold + FLOOR_MARGIN);
        let increment_factor =
            (ERROR_INCREMENT_SLOPE * (THRESHOLDS[level].sqrt() - THRESHOLDS[0].sqrt())).exp();
        Self {
            threshold,
            drop_fraction,
            error_increment: ERROR_INCREMENT_FRACTION
                * TOTAL_MASS
                * drop_fraction
                * increment_factor,
            min_exponent: (MAX_EMISSION_EXPONENT as f64 + log_floor * LOG2_E).max(MIN_EXPONENT),
            min_mass: ((TOTAL_MASS * MAX_EMISSION_WEIGHT).ln() + log_floor).exp(),
        }
    }
}

/// The two factors of one period's contribution to the likelihood, as the update step computes
/// them.
struct UpdateTotals {
    /// The sum of the filtered masses.
    total: f64,
    /// The base-2 logarithm of the largest emission weight in the window, by which all the weights
    /// were divided.
    exponent: f64,
}

/// The measures of accuracy of one segment of periods.
pub struct SegmentDiagnostics {
    /// The estimated relative error in the likelihood at the end of the segment, due to truncation.
    /// It is infinite if the filter lost all its mass.
    pub truncation_error: f64,
    /// The largest curvature that an observation added to the log density of the state.
    pub max_curvature: f64,
    /// The first observation that added more curvature than the grid's limit, if there was one.
    pub first_excess: Option<ExcessCurvature>,
}

/// The state of the grid filter part of the way through a series.
pub struct ForwardFilter<'a, L: Grid, E: Emission<L::NodeData>, T> {
    pub grid: &'a L,
    emission: &'a E,
    transition: &'a T,
    pub history_mode: HistoryMode,
    pub history: FilterHistory<L::NodeData>,
    /// The blocks that hold the predicted distribution.
    pub window: BlockRange,
    /// The predicted distribution and error estimate of the next period to be filtered, indexed by
    /// block. They are zero outside the window.
    pub predicted: Vec<BlockMasses>,
    /// The filtered distribution and error estimate of the latest period, indexed by block.
    filtered: Vec<BlockMasses>,
    /// The emission's precomputed terms, indexed by block.
    prepared: Vec<E::Prepared>,
    /// The blocks for which `prepared` has been computed.
    prepared_blocks: BlockRange,
    /// The cutoffs of each level, computed on first use. They take several exponentials, which
    /// would be a noticeable cost in every segment.
    level_cutoffs: [Option<LevelCutoffs>; THRESHOLDS.len()],
    /// The log normalising constant of the segments that have been filtered.
    pub log_normaliser: f64,
    /// The number of products of a block with a tile since the caller last reset this count.
    pub tile_products: usize,
}

impl<'a, L: Grid, E: Emission<L::NodeData>, T: Transition<L::NodeData>> ForwardFilter<'a, L, E, T> {
    /// Allocates a filter, on which `initialise` must be called before the first segment. Fails if
    /// the grid has too many nodes.
    pub fn new(
        grid: &'a L,
        emission: &'a E,
        transition: &'a T,
        history_mode: HistoryMode,
    ) -> Result<Self, FilterFailure> {
        let thresholds =
            (0..THRESHOLDS.len()).map(|level| threshold_for_level(level, emission.periods()));
        let levels = ThresholdLevels::Separate(thresholds.collect());
        let band = BandMatrix::new(
            grid.node_count(),
            transition.regimes(),
            levels,
            history_mode.limit_multiplier(),
        )?;
        let blocks = band.node_data.len();
        let stored_periods = if history_mode == HistoryMode::Nothing {
            0
        } else {
            emission.periods()
        };
        Ok(Self {
            grid,
            emission,
            transition,
            history_mode,
            history: FilterHistory::new(
                band,
                transition.leverage(),
                stored_periods,
                &StoragePool::default(),
            ),
            window: 0..0,
            predicted: vec![BlockMasses::EMPTY; blocks],
            filtered: vec![BlockMasses::EMPTY; blocks],
            prepared: vec![E::Prepared::default(); blocks],
            prepared_blocks: 0..0,
            level_cutoffs: [None; THRESHOLDS.len()],
            log_normaliser: 0.0,
            tile_products: 0,
        })
    }

    /// Returns the number of periods in the series.
    pub fn periods(&self) -> usize {
        self.emission.periods()
    }

    /// Writes the initial distribution on one block. Returns whether the probability at the block's
    /// slot `edge` is large enough for the next block in that direction to be needed.
    fn initialise_block(&mut self, block: usize, edge: usize, threshold: f64) -> bool {
        self.history.band.require_node_data(self.grid, block);
        let log_probabilities = self.history.band.node_data[block]
            .map(|node_data| self.grid.log_initial_probability(&node_data));
        self.predicted[block].distribution.values = log_probabilities.map(|log_probability| {
            vector::exp(log_probability.max(-threshold - INITIAL_FLOOR_MARGIN) + TOTAL_MASS.ln())
        });
        log_probabilities[edge] > -threshold - INITIAL_THRESHOLD_MARGIN
    }

    /// Sets the predicted distribution and the window to those of the first period, truncated at
    /// the threshold of `level`.
    pub fn initialise(&mut self, level: usize) {
        let last = self.predicted.len() - 1;
        let threshold = threshold_for_level(level, self.periods());
        let centre = (self.grid.initial_node() / BLOCK_SIZE).min(last);
        let low = (0..=centre)
            .rev()
            .find(|&block| !self.initialise_block(block, 0, threshold))
            .unwrap_or(0);
        let high = (centre..=last)
            .find(|&block| !self.initialise_block(block, BLOCK_SIZE - 1, threshold))
            .unwrap_or(last);
        self.window = low..high + 1;
    }

    /// Computes the emission's terms for the blocks that have joined the window.
    #[inline(never)]
    fn prepare_window(&mut self) {
        if self.prepared_blocks.is_empty() {
            self.prepared_blocks = self.window.start..self.window.start;
        }
        for block in (self.window.start..self.prepared_blocks.start)
            .chain(self.prepared_blocks.end..self.window.end)
        {
            self.prepared[block] = self.emission.prepare(&self.history.band.node_data[block]);
        }
        self.prepared_blocks = self.prepared_blocks.start.min(self.window.start)
            ..self.prepared_blocks.end.max(self.window.end);
    }

    /// Filters segment number `segment` at the threshold of `level`, adds its contribution to
    /// `log_normaliser`, and returns its measures of accuracy.
    #[inline(always)]
    pub fn run_segment<S: Simd>(
        &mut self,
        simd: S,
        segment: usize,
        level: usize,
    ) -> Result<SegmentDiagnostics, FilterFailure> {
        let periods = self.periods();
        let cutoffs =
            *self.level_cutoffs[level].get_or_insert_with(|| LevelCutoffs::new(level, periods));
        // Local copies can stay in registers, because the compiler knows that the filter's stores
        // do not change them.
        let emission = self.emission;
        let transition = self.transition;
        let history_mode = self.history_mode;
        let has_curvature_limit = self.grid.curvature_limit().is_finite();
        // A period's factor Σ f_t / Σ p_t is its entry of `totals`, the mean emission weight
        // relative to the largest, times the largest, whose base-2 logarithm goes into
        // `exponent_sum`.
        let mut totals = [1.0; SEGMENT_PERIODS];
        let mut exponent_sum = 0.0;
        // The factor that would bring the total of the predicted distribution to `TOTAL_MASS`. The
        // next update applies it.
        let mut pending_scale = 1.0;
        let mut max_curvature = 0.0f64;
        let mut first_excess = None;
        // The latest matrix and window for which the tile rows are known to be built, and the
        // blocks that those rows reach.
        let mut built_matrix = None;
        let mut built_window = 0..0;
        let mut reached = 0..0;
        for (t, total) in (segment * SEGMENT_PERIODS..periods).zip(&mut totals) {
            let matrix = MatrixKey {
                level,
                regime: transition.regime(t),
            };
            let has_leverage = self.history.leverage_in(t).is_some();
            if has_leverage {
                // The transition that moved the mass to these blocks has already computed their
                // node data.
                if self.window.start < self.prepared_blocks.start
                    || self.window.end > self.prepared_blocks.end
                {
                    self.prepare_window();
                }
                built_matrix = None;
            } else if built_matrix != Some(matrix) || built_window != self.window {
                let band = &mut self.history.band;
                band.require_rows(self.grid, transition, matrix, self.window.clone())?;
                reached = band.reached_blocks(matrix, self.window.clone());
                if self.window.start < self.prepared_blocks.start
                    || self.window.end > self.prepared_blocks.end
                {
                    self.prepare_window();
                }
                built_matrix = Some(matrix);
                built_window = self.window.clone();
            }
            if history_mode == HistoryMode::Predicted {
                self.history.record(
                    &self.window,
                    distribution_blocks(&self.predicted, &self.window),
                    matrix,
                );
            }
            let period = emission.period(t);
            let update = self.update(simd, &period, pending_scale, &cutoffs);
            if !has_leverage {
                self.predict(simd, matrix, cutoffs.min_mass);
            }
            // If no mass is left where the observation is plausible, an infinite error makes the
            // caller try a higher level.
            if !(update.total > MIN_FILTERED_TOTAL && update.exponent.is_finite()) {
                return Ok(SegmentDiagnostics {
                    truncation_error: f64::INFINITY,
                    max_curvature: 0.0,
                    first_excess: None,
                });
            }
            if has_leverage {
                reached = self.predict_with_leverage(simd, t, update.total, &cutoffs)?;
            }
            *total = update.total * (1.0 / (TOTAL_MASS * MAX_EMISSION_WEIGHT));
            exponent_sum += update.exponent;
            pending_scale = TOTAL_MASS / update.total;
            if *total < OUTLIER_WEIGHT_RATIO && has_curvature_limit {
                let curvature = self.mean_curvature(&period, update.total);
                max_curvature = max_curvature.max(curvature);
                if first_excess.is_none() && curvature > self.grid.curvature_limit() {
                    first_excess = Some(ExcessCurvature {
                        period: t,
                        curvature,
                    });
                }
            }
            if history_mode == HistoryMode::Filtered {
                self.history.record(
                    &self.window,
                    distribution_blocks(&self.filtered, &self.window),
                    matrix,
                );
            }
            self.update_window(
                &reached,
                update.total * cutoffs.drop_fraction,
                t % SHRINK_INTERVAL == SHRINK_INTERVAL - 1,
            )?;
        }
        for total in &mut totals {
            *total = vector::ln(*total);
        }
        self.log_normaliser += vector::sum(&totals) + exponent_sum * LN_2;
        Ok(SegmentDiagnostics {
            truncation_error: self.apply_pending_scale(pending_scale),
            max_curvature,
            first_excess,
        })
    }

    /// Multiplies the predicted distribution and error estimate by `pending_scale`, which brings
    /// the distribution's total to `TOTAL_MASS`. Returns the total of the error estimate relative
    /// to that.
    #[inline(always)]
    fn apply_pending_scale(&mut self, pending_scale: f64) -> f64 {
        let mut error_estimate = 0.0;
        for masses in &mut self.predicted[self.window.clone()] {
            for slot in 0..BLOCK_SIZE {
                masses.distribution.values[slot] *= pending_scale;
                masses.error_estimate.values[slot] *= pending_scale;
            }
            error_estimate += vector::sum(&masses.error_estimate.values);
        }
        error_estimate / TOTAL_MASS
    }

    /// Performs the update step. It rescales the predicted distribution and error estimate, adds
    /// the period's increment to the estimate, and multiplies both by the emission weights. The
    /// results go to `filtered`, and `predicted` is cleared.
    #[inline(always)]
    fn update<S: Simd>(
        &mut self,
        simd: S,
        period: &E::Period,
        pending_scale: f64,
        cutoffs: &LevelCutoffs,
    ) -> UpdateTotals {
        let prepared = &self.prepared[self.window.clone()];
        let mut max_exponent = simd.splat_f64s(f64::NEG_INFINITY);
        for nodes in prepared {
            for i in 0..BLOCK_SIZE / S::F64_LANES {
                max_exponent = simd.max_f64s(
                    max_exponent,
                    self.emission.log2_weights(simd, period, nodes, i),
                );
            }
        }
        let max_exponent = simd.reduce_max_f64s(max_exponent);

        let shift = simd.splat_f64s(MAX_EMISSION_EXPONENT as f64 - max_exponent);
        let min_exponent = simd.splat_f64s(cutoffs.min_exponent);
        let min_mass = simd.splat_f64s(cutoffs.min_mass);
        let error_increment = simd.splat_f64s(cutoffs.error_increment);
        let pending_scale = simd.splat_f64s(pending_scale);
        let mut total = simd.splat_f64s(0.0);
        let blocks = self.predicted[self.window.clone()]
            .iter_mut()
            .zip(&mut self.filtered[self.window.clone()]);
        for ((predicted, filtered), nodes) in blocks.zip(prepared) {
            for i in 0..BLOCK_SIZE / S::F64_LANES {
                let exponent =
                    simd.add_f64s(self.emission.log2_weights(simd, period, nodes, i), shift);
                let weight = vector::exp2_simd(simd, simd.max_f64s(exponent, min_exponent));
                let distribution =
                    simd.mul_f64s(predicted.distribution.vectors::<S>()[i], pending_scale);
                let distribution = simd.multiply_add(distribution, weight, min_mass);
                let error_estimate = simd.multiply_add(
                    predicted.error_estimate.vectors::<S>()[i],
                    pending_scale,
                    error_increment,
                );
                filtered.distribution.vectors_mut::<S>()[i] = distribution;
                filtered.error_estimate.vectors_mut::<S>()[i] =
                    simd.multiply_add(error_estimate, weight, min_mass);
                total = simd.add_f64s(total, distribution);
            }
            *predicted = BlockMasses::EMPTY;
        }
        UpdateTotals {
            total: simd.reduce_sum_f64s(total),
            exponent: max_exponent,
        }
    }

    /// Performs the prediction step with a fixed matrix: multiplies the filtered distribution and
    /// error estimate by it, into `predicted`.
    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, matrix: MatrixKey, min_mass: f64) {
        // Near a closed lower end, an observation can rule out many nodes and leave them at the
        // floor. Their blocks are skipped.
        let mut origins = self.window.clone();
        while L::CLOSED_BELOW
            && origins.len() > 1
            && is_at_floor(&self.filtered[origins.start], min_mass)
        {
            origins.start += 1;
        }
        let tile_rows = &self.history.band.tile_rows(matrix)[origins.clone()];
        let tiles = self.history.band.tiles.as_slice();
        let predicted = self.predicted.as_mut_slice();
        let mut tile_products = 0;
        for (tile_row, filtered) in tile_rows.iter().zip(&self.filtered[origins]) {
            let targets = &mut predicted[tile_row.destinations.clone()];
            tile_products += targets.len();
            propagate_block(
                simd,
                filtered,
                &tiles[tile_row.first_tile..][..targets.len()],
                targets,
            );
        }
        self.tile_products += tile_products;
    }

    /// Performs the prediction step out of `period` under leverage, for a filtered distribution
    /// whose masses sum to `total`. Returns the range of blocks that may have received mass.
    #[inline(always)]
    fn predict_with_leverage<S: Simd>(
        &mut self,
        simd: S,
        period: usize,
        total: f64,
        cutoffs: &LevelCutoffs,
    ) -> Result<BlockRange, FilterFailure> {
        let step = TransitionStep {
            period,
            origins: self.window.clone(),
            thresholds: [cutoffs.threshold; 2],
            min_mass: total * cutoffs.drop_fraction * LEVERAGE_SKIP_FRACTION,
        };
        let reached = self.history.propagate_with_leverage(
            simd,
            self.grid,
            self.transition,
            &step,
            &self.filtered,
            &mut self.predicted,
        )?;
        self.tile_products += LEVERAGE_COST_PER_BLOCK * reached.len();
        Ok(reached)
    }

    /// Returns the curvature that the observation adds to the log density of the state, averaged
    /// over the filtered distribution, whose masses sum to `total`.
    #[inline(always)]
    fn mean_curvature(&self, period: &E::Period, total: f64) -> f64 {
        let mut sums = [0.0; BLOCK_SIZE];
        for block in self.window.clone() {
            let curvatures = self.emission.curvatures(period, &self.prepared[block]);
            for (slot, sum) in sums.iter_mut().enumerate() {
                let probability = self.filtered[block].distribution.values[slot] * (1.0 / total);
                *sum += if probability > MIN_CURVATURE_PROBABILITY {
                    probability * curvatures.values[slot]
                } else {
                    0.0
                };
            }
        }
        self.emission.curvature_factor(period) * vector::sum(&sums)
    }

    /// Extends the window to the `reached` blocks, and then drops blocks from its ends while their
    /// mass is below `min_mass`. Blocks of the old window are dropped only if `may_shrink` is set.
    /// Fails if the window reaches an open end of the grid.
    #[inline(always)]
    fn update_window(
        &mut self,
        reached: &BlockRange,
        min_mass: f64,
        may_shrink: bool,
    ) -> Result<(), FilterFailure> {
        let predicted = self.predicted.as_mut_slice();
        let mut new_window = reached.start.min(self.window.start)..reached.end.max(self.window.end);
        let max_start = if may_shrink {
            usize::MAX
        } else {
            self.window.start
        };
        let min_end = if may_shrink { 0 } else { self.window.end };
        while new_window.start < max_start.min(new_window.end - 1)
            && drop_if_negligible(&mut predicted[new_window.start], min_mass)
        {
            new_window.start += 1;
        }
        while new_window.end > min_end.max(new_window.start + 1)
            && drop_if_negligible(&mut predicted[new_window.end - 1], min_mass)
        {
            new_window.end -= 1;
        }
        if new_window.end == predicted.len() || (new_window.start == 0 && !L::CLOSED_BELOW) {
            return Err(FilterFailure::TOO_FAR_IN_TAILS);
        }
        self.window = new_window;
        Ok(())
    }
}

/// Clears a block if the masses at its two end nodes sum to less than `min_mass`, and returns
/// whether it did. A distribution has a single mode that is at least a node wide, so a block cannot
/// hide much mass between its ends.
#[inline(always)]
fn drop_if_negligible(masses: &mut BlockMasses, min_mass: f64) -> bool {
    let negligible =
        masses.distribution.values[0] + masses.distribution.values[BLOCK_SIZE - 1] < min_mass;
    if negligible {
        *masses = BlockMasses::EMPTY;
    }
    negligible
}

/// Returns whether a block's filtered distribution and error estimate hold little more than the
/// floor `min_mass`, judged by its two end nodes.
#[inline(always)]
fn is_at_floor(masses: &BlockMasses, min_mass: f64) -> bool {
    let ends = |block: &Block| block.values[0] + block.values[BLOCK_SIZE - 1];
    ends(&masses.distribution) + ends(&masses.error_estimate) < 8.0 * min_mass
}

/// Returns the distribution on the blocks of `window`, without the error estimate.
#[inline(always)]
fn distribution_blocks<'a>(
    masses: &'a [BlockMasses],
    window: &BlockRange,
) -> impl Iterator<Item = Block> + use<'a> {
    masses[window.clone()]
        .iter()
        .map(|masses| masses.distribution)
}

/// Multiplies one block of the distribution and of the error estimate by each of `tiles`, and adds
/// the products to the matching `targets`. This is the inner loop.
#[inline(always)]
fn propagate_block<S: Simd>(
    simd: S,
    from: &BlockMasses,
    tiles: &[AlignedTile],
    targets: &mut [BlockMasses],
) {
    // Each origin's mass is broadcast to a vector once, and stays in a register for all the tiles.
    let distribution_weights = broadcast_block(simd, &from.distribution);
    let error_weights = broadcast_block(simd, &from.error_estimate);
    for (tile, target) in tiles.iter().zip(targets) {
        for i in 0..BLOCK_SIZE / S::F64_LANES {
            let distribution = weighted_row_sum(simd, &distribution_weights, tile, i);
            let error_estimate = weighted_row_sum(simd, &error_weights, tile, i);
            target.distribution.vectors_mut::<S>()[i] =
                simd.add_f64s(target.distribution.vectors::<S>()[i], distribution);
            target.error_estimate.vectors_mut::<S>()[i] =
                simd.add_f64s(target.error_estimate.vectors::<S>()[i], error_estimate);
        }
    }
}

/// Runs the inner loop alone for a benchmark, `repeats` times on `blocks` blocks with four tiles
/// each. Returns the number of multiply-adds performed.
#[cfg(feature = "bench")]
#[inline(always)]
pub fn exercise_inner_loop<S: Simd>(simd: S, blocks: usize, repeats: usize) -> usize {
    use std::hint::black_box;
    const TILES_PER_ROW: usize = 4;
    let tiles = vec![
        [Block {
            values: [0.01; BLOCK_SIZE]
        }; BLOCK_SIZE];
        TILES_PER_ROW * blocks
    ];
    let sources = vec![BlockMasses::EMPTY; blocks];
    let mut targets = vec![BlockMasses::EMPTY; blocks + TILES_PER_ROW - 1];
    for _ in 0..repeats {
        let tile_rows = black_box(&tiles).chunks_exact(TILES_PER_ROW);
        for (from, (source, tiles)) in black_box(&sources).iter().zip(tile_rows).enumerate() {
            propagate_block(
                simd,
                source,
                tiles,
                &mut targets[from..from + TILES_PER_ROW],
            );
        }
        black_box(&mut targets);
    }
    2 * repeats * tiles.len() * BLOCK_SIZE * BLOCK_SIZE
}
