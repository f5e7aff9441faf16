//! The filter's periods: weigh the predicted law by the observation, and move it on.
//!
//! Each period is scaled by the total of the one before, so that no step waits for a division.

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

/// Periods between checks on the shadow: few enough that little work is repeated.
pub const STRETCH: usize = 32;
/// The window grows at once but shrinks only this often, which keeps its branches predictable.
const TRIM_EVERY: usize = 2;

const fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// Laws sum to 2^400 and emissions peak at 2^500, which leaves room for tails of `exp(-640)`
/// and keeps subnormal numbers out of the loops.
const MASS: f64 = power_of_two(400);
const PEAK_EXPONENT: i64 = 500;
const PEAK: f64 = power_of_two(PEAK_EXPONENT);
/// The least base-two exponent of a normal double, with a little to spare.
const LEAST_EXPONENT: f64 = -1020.0;
/// A filtered total this small, against the usual 2^900, has lost the observation altogether.
const LEAST_TOTAL: f64 = 1e-15;

/// What each node adds to the shadow in a period, as a share of the mass at the window's edge.
const SEED_SHARE: f64 = 0.2;
/// The deeper the window's edge, the more steeply the data may favour the nodes just past it. So
/// the log of the seed rises by this much for each unit of √depth.
const SEED_STEEPNESS: f64 = 1.5;
/// Weights are held this far below twice the depth, where they can no longer affect the total.
const FLOOR_MARGIN: f64 = 40.0;
/// A wide starting law has many nodes beyond any given height, so it is laid out this much deeper.
const START_MARGIN: f64 = 4.0;
/// The start's log probabilities are held this far below the depth, clear of subnormal numbers.
const START_FLOOR: f64 = 50.0;

/// Feedback passes over a node whose law and shadow are below this share of what the window drops.
const FED_SHARE: f64 = 1e-3;
/// It costs about as much as this many tile products for each block that it reaches.
const FED_WORK: usize = 8;

/// Only a period that keeps less than this share of the best node's weight can be an outlier, so
/// the strain is measured there alone.
const SURPRISING: f64 = 0.05;
/// Smaller weights are mostly placeholders at the floor, and the curvature under them can be vast.
const LEAST_CURVED_WEIGHT: f64 = 1e-9;

/// The sizes that go with one depth.
#[derive(Clone, Copy)]
struct Thresholds {
    depth: f64,
    /// The share of the mass below which a block leaves the window.
    dropped: f64,
    /// What each node adds to the shadow.
    seed: f64,
    /// The least base-two exponent of an emission.
    least_exponent: f64,
    /// The least filtered weight.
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

/// What weighing a period leaves beside the filtered law.
struct Weighed {
    total: f64,
    /// The base-two exponent that was taken out of the emissions.
    exponent: f64,
}

/// How safe a stretch was.
pub struct Margins {
    /// The shadow's share of the law at its end.
    pub shadow: f64,
    /// The largest curvature that an observation added.
    pub strain: f64,
    /// The first observation that added more than the lattice's limit.
    pub first_excess: Option<Strain>,
}

/// The filter on its way through a series.
pub struct Forward<'a, L: Lattice, E: Emission<L::Site>, T> {
    pub lattice: &'a L,
    emission: &'a E,
    transition: &'a T,
    pub keep: Keep,
    pub history: History<L::Site>,
    pub window: Window,
    /// Empty outside the window.
    pub predicted: Vec<Masses>,
    filtered: Vec<Masses>,
    prepared: Vec<E::Prepared>,
    /// The blocks for which `prepared` is filled in.
    ready: Window,
    /// By level. They take several exponentials, which would show if each stretch paid for them.
    thresholds: [Option<Thresholds>; DEPTHS.len()],
    pub log_total: f64,
    /// Tile products since this was last taken.
    pub work: usize,
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> Forward<'a, L, E, T> {
    /// A filter that has not started.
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

    /// The length of the series.
    pub fn periods(&self) -> usize {
        self.emission.periods()
    }

    /// Lays the starting law on one block. Returns whether it goes on past the lane `edge`.
    fn start_block(&mut self, block: usize, edge: usize, depth: f64) -> bool {
        self.history.band.reach(self.lattice, block);
        let logs = self.history.band.sites[block].map(|site| self.lattice.log_start(&site));
        self.predicted[block].law.lanes =
            logs.map(|log| vector::exp(log.max(-depth - START_FLOOR) + MASS.ln()));
        logs[edge] > -depth - START_MARGIN
    }

    /// Lays out the law of the first period.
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

    /// Prepares the emission for the blocks that have joined the window.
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

    /// Filters the stretch of that number at one level of depth.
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
        // Local copies stay in registers, where the filter's stores cannot be thought to touch
        // them.
        let emission = self.emission;
        let transition = self.transition;
        let keep = self.keep;
        let can_be_strained = self.lattice.strain_limit().is_finite();
        let mut totals = [1.0; STRETCH];
        let mut exponents = 0.0;
        // What the predicted law still has to be multiplied by.
        let mut pending = 1.0;
        let mut strain = 0.0f64;
        let mut first_excess = None;
        // The matrix and the window whose fans are known to be built, and the blocks that they
        // reach.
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
                // Whatever moved the mass here has filled in the sites.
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

    /// Applies the last period's scale. Returns the shadow's share of the law.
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

    /// The emission: turns the predicted law and its shadow into the filtered ones, and empties
    /// them.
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

    /// The transition: turns the filtered law and its shadow into the next predicted ones.
    #[inline(always)]
    fn move_on<S: Simd>(&mut self, simd: S, matrix: MatrixKey, least_weight: f64) {
        // An observation can rule out many nodes near a closed end, which leaves them placeholders.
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

    /// The same by the feedback, for a filtered law of this `total`. Returns the blocks that it
    /// reaches.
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

    /// The curvature that the observation adds, averaged over the filtered law of this `total`.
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

    /// Takes in the `reached` blocks whose mass is above `floor`. Blocks of the old window leave it
    /// only if it may `shrink`.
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

/// Empties a block whose mass is below `floor`, and says whether it did. Laws have one hump, at
/// least a node wide, so a block's two ends speak for it.
#[inline(always)]
fn drop_if_negligible(masses: &mut Masses, floor: f64) -> bool {
    let negligible = masses.law.lanes[0] + masses.law.lanes[LANES - 1] < floor;
    if negligible {
        *masses = Masses::EMPTY;
    }
    negligible
}

/// Whether a block's filtered law and shadow are both at their floor.
#[inline(always)]
fn is_placeholder(masses: &Masses, least_weight: f64) -> bool {
    let ends = |block: &Block| block.lanes[0] + block.lanes[LANES - 1];
    ends(&masses.law) + ends(&masses.shadow) < 8.0 * least_weight
}

/// The blocks of a window, without their shadows.
#[inline(always)]
fn laws<'a>(masses: &'a [Masses], window: &Window) -> impl Iterator<Item = Block> + use<'a> {
    masses[window.clone()].iter().map(|masses| masses.law)
}

/// The inner loop: adds one block, moved by its tiles, to the blocks that it reaches.
#[inline(always)]
fn move_block<S: Simd>(simd: S, from: &Masses, tiles: &[TileRows], targets: &mut [Masses]) {
    // Each weight is spread over a vector once, and stays in a register for all the tiles.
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

/// The inner loop alone, on `blocks` blocks of four tiles each. Returns its count of multiply-adds.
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
