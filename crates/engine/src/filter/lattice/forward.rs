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
//! Each period is rescaled by the total of the period before, so that no step waits for a division.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::band::{BandMatrix, Ladder, MatrixKey, TileRows, splats, weighted};
use super::block::{Block, LANES, Masses, Stop, Strain, Window};
use super::depth::{DEPTHS, depth};
use super::history::{History, Keep};
use super::leg::Leg;
use super::seam::{Emission, Lattice, Transition};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of periods in a segment, after which the error estimate is checked. It is small, so
/// that a failed check wastes little work.
pub const STRETCH: usize = 32;
/// The number of periods between chances for the window to shrink. It may grow in any period.
/// Shrinking less often keeps the branches predictable.
const TRIM_EVERY: usize = 2;

const fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// The total to which predicted distributions are scaled. Together with `MAX_EMISSION_WEIGHT`, it
/// leaves room for tails of exp(−640) and keeps subnormal numbers out of the loops.
const MASS: f64 = power_of_two(400);
/// The base-2 exponent of `MAX_EMISSION_WEIGHT`.
const PEAK_EXPONENT: i64 = 500;
/// The value to which each period's largest emission weight in the window is scaled.
const PEAK: f64 = power_of_two(PEAK_EXPONENT);
/// The smallest base-2 exponent of a normal double, with a little to spare.
const LEAST_EXPONENT: f64 = -1020.0;
/// The smallest usable total of a filtered distribution, whose usual size is 2^900. A smaller total
/// means that no mass is left where the observation is plausible.
const LEAST_TOTAL: f64 = 1e-15;

/// The mass that each node adds to the error estimate in each period at the lowest level, as a
/// fraction of the mass below which a block is dropped.
const SEED_SHARE: f64 = 0.2;
/// The rise in the logarithm of the error increment for each unit of √threshold above the lowest
/// level. The further out the window's edge lies, the more steeply the data may favour the nodes
/// just beyond it.
const SEED_STEEPNESS: f64 = 1.5;
/// The margin in the floor of exp(−2 threshold − `FLOOR_MARGIN`) on emission weights and filtered
/// masses, relative to their full scale. Values at that floor are too small to affect the total.
const FLOOR_MARGIN: f64 = 40.0;
/// The amount that is added to the threshold when the initial distribution is truncated. A wide
/// distribution has many nodes below any given probability, so it must be followed further.
const START_MARGIN: f64 = 4.0;
/// The margin in the floor of exp(−threshold − `INITIAL_FLOOR_MARGIN`) on the initial
/// probabilities, which keeps them clear of subnormal numbers.
const START_FLOOR: f64 = 50.0;

/// The mass below which a leverage transition skips a node, as a fraction of the mass below which a
/// block is dropped. It applies to the distribution and the error estimate together.
const FED_SHARE: f64 = 1e-3;
/// The approximate cost of a leverage transition for each block that it reaches, in products of a
/// block with a tile.
const FED_WORK: usize = 8;

/// The ratio of the mean emission weight to the largest, below which an observation may be an
/// outlier. The curvature is measured only in those periods.
const SURPRISING: f64 = 0.05;
/// The smallest filtered probability at which a node counts towards the mean curvature. Smaller
/// probabilities are mostly just the floor, and the curvature at those nodes can be vast.
const LEAST_CURVED_WEIGHT: f64 = 1e-9;

/// The cutoffs and floors that follow from the truncation threshold of one level.
#[derive(Clone, Copy)]
struct Thresholds {
    depth: f64,
    /// The fraction of the total mass below which a block leaves the window, exp(−`threshold`).
    dropped: f64,
    /// The mass that each node adds to the error estimate in each period.
    seed: f64,
    /// The floor on the base-2 exponent of a scaled emission weight.
    least_exponent: f64,
    /// The floor that is added to every filtered mass.
    least_weight: f64,
}

impl Thresholds {
    fn new(level: usize, periods: usize) -> Self {
        let depth = depth(level, periods);
        let dropped = (-depth).exp();
        let lowest = -(2.0 * depth + FLOOR_MARGIN);
        let steepness = (SEED_STEEPNESS * (DEPTHS[level].sqrt() - DEPTHS[0].sqrt())).exp();
        Self {
            depth,
            dropped,
            seed: SEED_SHARE * MASS * dropped * steepness,
            least_exponent: (PEAK_EXPONENT as f64 + lowest * LOG2_E).max(LEAST_EXPONENT),
            least_weight: ((MASS * PEAK).ln() + lowest).exp(),
        }
    }
}

/// The two factors of one period's contribution to the likelihood, as the update step computes
/// them.
struct Weighed {
    /// The sum of the filtered masses.
    total: f64,
    /// The base-2 logarithm of the largest emission weight in the window, by which all the weights
    /// were divided.
    exponent: f64,
}

/// The measures of accuracy of one segment of periods.
pub struct Margins {
    /// The estimated relative error in the likelihood at the end of the segment, due to truncation.
    /// It is infinite if the filter lost all its mass.
    pub shadow: f64,
    /// The largest curvature that an observation added to the log density of the state.
    pub strain: f64,
    /// The first observation that added more curvature than the grid's limit, if there was one.
    pub first_excess: Option<Strain>,
}

/// The state of the grid filter part of the way through a series.
pub struct Forward<'a, L: Lattice, E: Emission<L::Site>, T> {
    pub lattice: &'a L,
    emission: &'a E,
    transition: &'a T,
    pub keep: Keep,
    pub history: History<L::Site>,
    /// The blocks that hold the predicted distribution.
    pub window: Window,
    /// The predicted distribution and error estimate of the next period to be filtered, indexed by
    /// block. They are zero outside the window.
    pub predicted: Vec<Masses>,
    /// The filtered distribution and error estimate of the latest period, indexed by block.
    filtered: Vec<Masses>,
    /// The emission's precomputed terms, indexed by block.
    prepared: Vec<E::Prepared>,
    /// The blocks for which `prepared` has been computed.
    ready: Window,
    /// The cutoffs of each level, computed on first use. They take several exponentials, which
    /// would be a noticeable cost in every segment.
    thresholds: [Option<Thresholds>; DEPTHS.len()],
    /// The log normalising constant of the segments that have been filtered.
    pub log_total: f64,
    /// The number of products of a block with a tile since the caller last reset this count.
    pub work: usize,
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> Forward<'a, L, E, T> {
    /// Allocates a filter, on which `initialise` must be called before the first segment. Fails if
    /// the grid has too many nodes.
    pub fn new(
        lattice: &'a L,
        emission: &'a E,
        transition: &'a T,
        keep: Keep,
    ) -> Result<Self, Stop> {
        let depths = (0..DEPTHS.len()).map(|level| depth(level, emission.periods()));
        let ladder = Ladder::Separate(depths.collect());
        let band = BandMatrix::new(lattice.len(), transition.regimes(), ladder, keep.headroom())?;
        let blocks = band.sites.len();
        let kept_periods = if keep == Keep::Nothing {
            0
        } else {
            emission.periods()
        };
        Ok(Self {
            lattice,
            emission,
            transition,
            keep,
            history: History::new(band, transition.feedback(), kept_periods),
            window: 0..0,
            predicted: vec![Masses::EMPTY; blocks],
            filtered: vec![Masses::EMPTY; blocks],
            prepared: vec![E::Prepared::default(); blocks],
            ready: 0..0,
            thresholds: [None; DEPTHS.len()],
            log_total: 0.0,
            work: 0,
        })
    }

    /// Returns the number of periods in the series.
    pub fn periods(&self) -> usize {
        self.emission.periods()
    }

    /// Writes the initial distribution on one block. Returns whether the probability at the block's
    /// slot `edge` is large enough for the next block in that direction to be needed.
    fn start_block(&mut self, block: usize, edge: usize, depth: f64) -> bool {
        self.history.band.reach(self.lattice, block);
        let logs = self.history.band.sites[block].map(|site| self.lattice.log_start(&site));
        self.predicted[block].law.lanes =
            logs.map(|log| vector::exp(log.max(-depth - START_FLOOR) + MASS.ln()));
        logs[edge] > -depth - START_MARGIN
    }

    /// Sets the predicted distribution and the window to those of the first period, truncated at
    /// the threshold of `level`.
    pub fn start(&mut self, level: usize) {
        let last = self.predicted.len() - 1;
        let depth = depth(level, self.periods());
        let centre = (self.lattice.start_node() / LANES).min(last);
        let low = (0..=centre)
            .rev()
            .find(|&block| !self.start_block(block, 0, depth))
            .unwrap_or(0);
        let high = (centre..=last)
            .find(|&block| !self.start_block(block, LANES - 1, depth))
            .unwrap_or(last);
        self.window = low..high + 1;
    }

    /// Computes the emission's terms for the blocks that have joined the window.
    #[inline(never)]
    fn prepare_window(&mut self) {
        if self.ready.is_empty() {
            self.ready = self.window.start..self.window.start;
        }
        for block in (self.window.start..self.ready.start).chain(self.ready.end..self.window.end) {
            self.prepared[block] = self.emission.prepare(&self.history.band.sites[block]);
        }
        self.ready = self.ready.start.min(self.window.start)..self.ready.end.max(self.window.end);
    }

    /// Filters segment number `segment` at the threshold of `level`, adds its contribution to
    /// `log_normaliser`, and returns its measures of accuracy.
    #[inline(always)]
    pub fn run_stretch<S: Simd>(
        &mut self,
        simd: S,
        stretch: usize,
        level: usize,
    ) -> Result<Margins, Stop> {
        let periods = self.periods();
        let thresholds =
            *self.thresholds[level].get_or_insert_with(|| Thresholds::new(level, periods));
        // Local copies can stay in registers, because the compiler knows that the filter's stores
        // do not change them.
        let emission = self.emission;
        let transition = self.transition;
        let keep = self.keep;
        let can_be_strained = self.lattice.strain_limit().is_finite();
        let mut totals = [1.0; STRETCH];
        let mut exponents = 0.0;
        // The factor that would bring the total of the predicted distribution to `TOTAL_MASS`. The
        // next update applies it.
        let mut pending = 1.0;
        let mut strain = 0.0f64;
        let mut first_excess = None;
        // The latest matrix and window for which the tile rows are known to be built, and the
        // blocks that those rows reach.
        let mut built_matrix = None;
        let mut built_window = 0..0;
        let mut reached = 0..0;
        for (t, total) in (stretch * STRETCH..periods).zip(&mut totals) {
            let matrix = MatrixKey {
                level,
                regime: transition.regime(t),
            };
            let is_fed = self.history.fed_in(t).is_some();
            if is_fed {
                // The transition that moved the mass to these blocks has already computed their
                // node data.
                if self.window.start < self.ready.start || self.window.end > self.ready.end {
                    self.prepare_window();
                }
                built_matrix = None;
            } else if built_matrix != Some(matrix) || built_window != self.window {
                let band = &mut self.history.band;
                band.require(self.lattice, transition, matrix, self.window.clone())?;
                reached = band.reached(matrix, self.window.clone());
                if self.window.start < self.ready.start || self.window.end > self.ready.end {
                    self.prepare_window();
                }
                built_matrix = Some(matrix);
                built_window = self.window.clone();
            }
            if keep == Keep::Predicted {
                self.history
                    .record(&self.window, laws(&self.predicted, &self.window), matrix);
            }
            let period = emission.period(t);
            let weighed = self.weigh(simd, &period, pending, &thresholds);
            if !is_fed {
                self.move_on(simd, matrix, thresholds.least_weight);
            }
            if !(weighed.total > LEAST_TOTAL && weighed.exponent.is_finite()) {
                return Ok(Margins {
                    shadow: f64::INFINITY,
                    strain: 0.0,
                    first_excess: None,
                });
            }
            if is_fed {
                reached = self.feed_back(simd, t, weighed.total, &thresholds)?;
            }
            *total = weighed.total * (1.0 / (MASS * PEAK));
            exponents += weighed.exponent;
            pending = MASS / weighed.total;
            if *total < SURPRISING && can_be_strained {
                let curvature = self.mean_curvature(&period, weighed.total);
                strain = strain.max(curvature);
                if first_excess.is_none() && curvature > self.lattice.strain_limit() {
                    first_excess = Some(Strain {
                        period: t,
                        curvature,
                    });
                }
            }
            if keep == Keep::Filtered {
                self.history
                    .record(&self.window, laws(&self.filtered, &self.window), matrix);
            }
            self.move_window(
                &reached,
                weighed.total * thresholds.dropped,
                t % TRIM_EVERY == TRIM_EVERY - 1,
            )?;
        }
        for total in &mut totals {
            *total = vector::ln(*total);
        }
        self.log_total += vector::sum(&totals) + exponents * LN_2;
        Ok(Margins {
            shadow: self.settle(pending),
            strain,
            first_excess,
        })
    }

    /// Multiplies the predicted distribution and error estimate by `pending_scale`, which brings
    /// the distribution's total to `TOTAL_MASS`. Returns the total of the error estimate relative
    /// to that.
    #[inline(always)]
    fn settle(&mut self, pending: f64) -> f64 {
        let mut shadow = 0.0;
        for masses in &mut self.predicted[self.window.clone()] {
            for lane in 0..LANES {
                masses.law.lanes[lane] *= pending;
                masses.shadow.lanes[lane] *= pending;
            }
            shadow += vector::sum(&masses.shadow.lanes);
        }
        shadow / MASS
    }

    /// Performs the update step. It rescales the predicted distribution and error estimate, adds
    /// the period's increment to the estimate, and multiplies both by the emission weights. The
    /// results go to `filtered`, and `predicted` is cleared.
    #[inline(always)]
    fn weigh<S: Simd>(
        &mut self,
        simd: S,
        period: &E::Period,
        pending: f64,
        thresholds: &Thresholds,
    ) -> Weighed {
        let prepared = &self.prepared[self.window.clone()];
        let mut top = simd.splat_f64s(f64::NEG_INFINITY);
        for nodes in prepared {
            for i in 0..LANES / S::F64_LANES {
                top = simd.max_f64s(top, self.emission.exponents(simd, period, nodes, i));
            }
        }
        let top = simd.reduce_max_f64s(top);

        let shift = simd.splat_f64s(PEAK_EXPONENT as f64 - top);
        let least_exponent = simd.splat_f64s(thresholds.least_exponent);
        let least_weight = simd.splat_f64s(thresholds.least_weight);
        let seed = simd.splat_f64s(thresholds.seed);
        let pending = simd.splat_f64s(pending);
        let mut total = simd.splat_f64s(0.0);
        let blocks = self.predicted[self.window.clone()]
            .iter_mut()
            .zip(&mut self.filtered[self.window.clone()]);
        for ((predicted, filtered), nodes) in blocks.zip(prepared) {
            for i in 0..LANES / S::F64_LANES {
                let exponent =
                    simd.add_f64s(self.emission.exponents(simd, period, nodes, i), shift);
                let weight = vector::exp2_lanes(simd, simd.max_f64s(exponent, least_exponent));
                let law = simd.mul_f64s(predicted.law.vectors::<S>()[i], pending);
                let law = simd.multiply_add(law, weight, least_weight);
                let shadow = simd.multiply_add(predicted.shadow.vectors::<S>()[i], pending, seed);
                filtered.law.vectors_mut::<S>()[i] = law;
                filtered.shadow.vectors_mut::<S>()[i] =
                    simd.multiply_add(shadow, weight, least_weight);
                total = simd.add_f64s(total, law);
            }
            *predicted = Masses::EMPTY;
        }
        Weighed {
            total: simd.reduce_sum_f64s(total),
            exponent: top,
        }
    }

    /// Performs the prediction step with a fixed matrix: multiplies the filtered distribution and
    /// error estimate by it, into `predicted`.
    #[inline(always)]
    fn move_on<S: Simd>(&mut self, simd: S, matrix: MatrixKey, least_weight: f64) {
        // Near a closed lower end, an observation can rule out many nodes and leave them at the
        // floor. Their blocks are skipped.
        let mut origins = self.window.clone();
        while L::CLOSED_BELOW
            && origins.len() > 1
            && is_placeholder(&self.filtered[origins.start], least_weight)
        {
            origins.start += 1;
        }
        let fans = &self.history.band.fans(matrix)[origins.clone()];
        let tiles = self.history.band.tiles.as_slice();
        let predicted = self.predicted.as_mut_slice();
        let mut work = 0;
        for (fan, filtered) in fans.iter().zip(&self.filtered[origins]) {
            let targets = &mut predicted[fan.blocks.clone()];
            work += targets.len();
            move_block(
                simd,
                filtered,
                &tiles[fan.first..][..targets.len()],
                targets,
            );
        }
        self.work += work;
    }

    /// Performs the prediction step out of `period` under leverage, for a filtered distribution
    /// whose masses sum to `total`. Returns the range of blocks that may have received mass.
    #[inline(always)]
    fn feed_back<S: Simd>(
        &mut self,
        simd: S,
        period: usize,
        total: f64,
        thresholds: &Thresholds,
    ) -> Result<Window, Stop> {
        let leg = Leg {
            period,
            origins: self.window.clone(),
            depths: [thresholds.depth; 2],
            floor: total * thresholds.dropped * FED_SHARE,
        };
        let reached = self.history.spread(
            simd,
            self.lattice,
            self.transition,
            &leg,
            &self.filtered,
            &mut self.predicted,
        )?;
        self.work += FED_WORK * reached.len();
        Ok(reached)
    }

    /// Returns the curvature that the observation adds to the log density of the state, averaged
    /// over the filtered distribution, whose masses sum to `total`.
    #[inline(always)]
    fn mean_curvature(&self, period: &E::Period, total: f64) -> f64 {
        let mut sums = [0.0; LANES];
        for block in self.window.clone() {
            let curvatures = self.emission.curvatures(period, &self.prepared[block]);
            for (lane, sum) in sums.iter_mut().enumerate() {
                let weight = self.filtered[block].law.lanes[lane] * (1.0 / total);
                *sum += if weight > LEAST_CURVED_WEIGHT {
                    weight * curvatures.lanes[lane]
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
    fn move_window(&mut self, reached: &Window, floor: f64, shrink: bool) -> Result<(), Stop> {
        let predicted = self.predicted.as_mut_slice();
        let mut new = reached.start.min(self.window.start)..reached.end.max(self.window.end);
        let highest_start = if shrink {
            usize::MAX
        } else {
            self.window.start
        };
        let lowest_end = if shrink { 0 } else { self.window.end };
        while new.start < highest_start.min(new.end - 1)
            && drop_if_negligible(&mut predicted[new.start], floor)
        {
            new.start += 1;
        }
        while new.end > lowest_end.max(new.start + 1)
            && drop_if_negligible(&mut predicted[new.end - 1], floor)
        {
            new.end -= 1;
        }
        if new.end == predicted.len() || (new.start == 0 && !L::CLOSED_BELOW) {
            return Err(Stop::TOO_DEEP);
        }
        self.window = new;
        Ok(())
    }
}

/// Clears a block if the masses at its two end nodes sum to less than `min_mass`, and returns
/// whether it did. A distribution has a single mode that is at least a node wide, so a block cannot
/// hide much mass between its ends.
#[inline(always)]
fn drop_if_negligible(masses: &mut Masses, floor: f64) -> bool {
    let negligible = masses.law.lanes[0] + masses.law.lanes[LANES - 1] < floor;
    if negligible {
        *masses = Masses::EMPTY;
    }
    negligible
}

/// Returns whether a block's filtered distribution and error estimate hold little more than the
/// floor `min_mass`, judged by its two end nodes.
#[inline(always)]
fn is_placeholder(masses: &Masses, least_weight: f64) -> bool {
    let ends = |block: &Block| block.lanes[0] + block.lanes[LANES - 1];
    ends(&masses.law) + ends(&masses.shadow) < 8.0 * least_weight
}

/// Returns the distribution on the blocks of `window`, without the error estimate.
#[inline(always)]
fn laws<'a>(masses: &'a [Masses], window: &Window) -> impl Iterator<Item = Block> + use<'a> {
    masses[window.clone()].iter().map(|masses| masses.law)
}

/// Multiplies one block of the distribution and of the error estimate by each of `tiles`, and adds
/// the products to the matching `targets`. This is the inner loop.
#[inline(always)]
fn move_block<S: Simd>(simd: S, from: &Masses, tiles: &[TileRows], targets: &mut [Masses]) {
    // Each origin's mass is broadcast to a vector once, and stays in a register for all the tiles.
    let law_weights = splats(simd, &from.law);
    let shadow_weights = splats(simd, &from.shadow);
    for (tile, target) in tiles.iter().zip(targets) {
        for i in 0..LANES / S::F64_LANES {
            let law = weighted(simd, &law_weights, tile, i);
            let shadow = weighted(simd, &shadow_weights, tile, i);
            target.law.vectors_mut::<S>()[i] = simd.add_f64s(target.law.vectors::<S>()[i], law);
            target.shadow.vectors_mut::<S>()[i] =
                simd.add_f64s(target.shadow.vectors::<S>()[i], shadow);
        }
    }
}

/// Runs the inner loop alone for a benchmark, `repeats` times on `blocks` blocks with four tiles
/// each. Returns the number of multiply-adds performed.
#[cfg(feature = "bench")]
#[inline(always)]
pub fn exercise_inner_loop<S: Simd>(simd: S, blocks: usize, repeats: usize) -> usize {
    use std::hint::black_box;
    const FAN: usize = 4;
    let tiles = vec![
        [Block {
            lanes: [0.01; LANES]
        }; LANES];
        FAN * blocks
    ];
    let sources = vec![Masses::EMPTY; blocks];
    let mut targets = vec![Masses::EMPTY; blocks + FAN - 1];
    for _ in 0..repeats {
        let fans = black_box(&tiles).chunks_exact(FAN);
        for (from, (source, tiles)) in black_box(&sources).iter().zip(fans).enumerate() {
            move_block(simd, source, tiles, &mut targets[from..from + FAN]);
        }
        black_box(&mut targets);
    }
    2 * repeats * tiles.len() * LANES * LANES
}
