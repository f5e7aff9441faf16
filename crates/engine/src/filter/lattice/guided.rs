//! A fast forward pass of the grid filter, for drawing paths of the state. It is truncated at
//! precomputed `TruncationThresholds`, and so carries no truncation error estimate.
//!
//! ```text
//! predict   p_t(j) = Σ_i f_{t−1}(i) P(i, j)
//! update    f_t(j) = p_t(j) g_t(j)
//! ```
//!
//! Here P is the transition matrix and g_t is the emission weight. Nodes are stored in *blocks* of
//! eight, and the *window* is the range of blocks that hold mass. Each period computes f_t on the
//! previous window, and then on further blocks until both tails are below their cutoffs,
//! exp(−threshold) of the total. It is rescaled by the power of two that brings the previous
//! period's total back to about 2^`MASS_EXPONENT`.
//!
//! The result is accurate only as far as the thresholds hold at these parameters, so the caller
//! must check it against the full filter.

use std::f64::consts::LN_2;

use pulp::{Simd, WithSimd};

use super::band::{BandMatrix, Ladder, MatrixKey, splats, weighted};
use super::block::{Block, LANES, Window};
use super::history::{Filtered, History, Keep};
use super::leg::Leg;
use super::needs::Needs;
use super::seam::{Emission, Lattice, Transition};
use crate::numeric::precision::Precision;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The difference in threshold between consecutive levels of the band matrix. Finer steps would
/// seldom save a tile.
const LEVEL_DEPTHS: u16 = 4;

/// The amount that is added to the larger of a period's two tail thresholds to decide which nodes a
/// leverage transition skips.
const FED_MARGIN: f64 = 4.0;

// The next four constants keep every product clear of overflow and of subnormal numbers.

/// The base-2 exponent of the total mass to which the distributions are rescaled.
const SIZE: i32 = 700;
/// The base-2 exponent of the floor that is added to every filtered mass.
const LEAST_WEIGHT: i32 = 10;
/// The floor on the base-2 exponent of an emission weight, relative to the largest weight in the
/// two end blocks of the starting window.
const LEAST_EMISSION: f64 = (LEAST_WEIGHT - SIZE) as f64;
/// The largest base-2 exponent of an emission weight in a block that joins the window, relative to
/// the largest weight in the two end blocks of the starting window. The pass fails above it. Blocks
/// inside the window are not tested, since a far larger weight there overflows the total, which
/// also fails the pass.
const MOST_EMISSION: f64 = 300.0;

/// The inputs of one period, which all blocks share.
struct Period<Observation> {
    observation: Observation,
    /// The window of the previous period. It is empty in the first period.
    origins: Window,
    /// The transition matrix from the previous period into this one.
    matrix: MatrixKey,
    /// Whether the prediction has been made by a leverage transition, in which case `matrix` is not
    /// used.
    is_fed: bool,
    /// The base-2 exponent that is subtracted from those of all the emission weights.
    top: f64,
    /// The exponent of the power of two by which the distribution is rescaled.
    scaling: f64,
}

/// The state of the pre-truncated filter. Dispatching it to an instruction set runs the whole pass.
pub struct Guided<'a, L: Lattice, E: Emission<L::Site>, T> {
    lattice: &'a L,
    emission: &'a E,
    transition: &'a T,
    needs: &'a Needs,
    history: History<L::Site>,
    /// The filtered distribution of the previous period, indexed by block.
    earlier: Vec<Block>,
    /// The distribution of the current period, indexed by block. It is predicted and then updated
    /// in place.
    law: Vec<Block>,
    /// The predicted distribution that the latest leverage transition produced, indexed by block.
    fed_law: Vec<Block>,
    /// The blocks outside which `leverage_prediction` is zero.
    fed_blocks: Window,
    /// The emission's precomputed terms, indexed by block.
    prepared: Vec<E::Prepared>,
    /// The blocks for which `prepared` has been computed.
    ready: Window,
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> Guided<'a, L, E, T> {
    /// Allocates the filter. Returns `None` if the grid has too many nodes.
    pub fn new(
        lattice: &'a L,
        emission: &'a E,
        transition: &'a T,
        needs: &'a Needs,
    ) -> Option<Self> {
        let levels = 0..=needs.deepest_arrival().div_ceil(LEVEL_DEPTHS);
        let ladder = Ladder::Nested(
            levels
                .map(|level| f64::from(level * LEVEL_DEPTHS))
                .collect(),
        );
        let headroom = Keep::Filtered.headroom();
        let band = BandMatrix::new(lattice.len(), transition.regimes(), ladder, headroom).ok()?;
        let blocks = band.sites.len();
        Some(Self {
            lattice,
            emission,
            transition,
            needs,
            history: History::new(band, transition.feedback(), emission.periods()),
            earlier: vec![Block::ZERO; blocks],
            law: vec![Block::ZERO; blocks],
            fed_law: vec![Block::ZERO; blocks],
            fed_blocks: 0..0,
            prepared: vec![E::Prepared::default(); blocks],
            ready: 0..0,
        })
    }

    /// Computes the node data and the emission's terms for `block`, which must be the first block
    /// to be prepared or adjacent to those already prepared.
    #[cold]
    fn prepare(&mut self, block: usize) {
        self.history.band.reach(self.lattice, block);
        self.prepared[block] = self.emission.prepare(&self.history.band.sites[block]);
        if self.ready.is_empty() {
            self.ready = block..block;
        }
        self.ready = self.ready.start.min(block)..self.ready.end.max(block + 1);
    }

    /// Writes the initial distribution on `blocks`, scaled to a total of 2^`MASS_EXPONENT` over the
    /// whole grid.
    #[cold]
    fn start(&mut self, blocks: Window) {
        for block in blocks {
            let mass = |site| vector::exp(self.lattice.log_start(&site) + f64::from(SIZE) * LN_2);
            self.law[block].lanes = self.history.band.sites[block].map(mass);
        }
    }

    /// Returns the largest base-2 exponent of the emission weights on two blocks.
    #[inline(always)]
    fn top<S: Simd>(&self, simd: S, observation: &E::Period, blocks: [usize; 2]) -> f64 {
        let mut top = simd.splat_f64s(f64::NEG_INFINITY);
        for block in blocks {
            let nodes = &self.prepared[block];
            for i in 0..LANES / S::F64_LANES {
                top = simd.max_f64s(top, self.emission.exponents(simd, observation, nodes, i));
            }
        }
        simd.reduce_max_f64s(top)
    }

    /// Performs the prediction step: writes the predicted masses of `blocks` into `distribution`.
    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, period: &Period<E::Period>, blocks: &Window) {
        if period.origins.is_empty() {
            return self.start(blocks.clone());
        }
        if period.is_fed {
            return self.law[blocks.clone()].copy_from_slice(&self.fed_law[blocks.clone()]);
        }
        let fans = &self.history.band.fans(period.matrix)[period.origins.clone()];
        let tiles = self.history.band.tiles.as_slice();
        let law = self.law.as_mut_slice();
        for block in &mut law[blocks.clone()] {
            *block = Block::ZERO;
        }
        for (fan, earlier) in fans.iter().zip(&self.earlier[period.origins.clone()]) {
            let low = fan.blocks.start.max(blocks.start);
            let high = fan.blocks.end.min(blocks.end);
            if low >= high {
                continue;
            }
            let weights = splats(simd, earlier);
            let own = &tiles[fan.first + low - fan.blocks.start..];
            for (target, tile) in law[low..high].iter_mut().zip(own) {
                for (i, sum) in target.vectors_mut::<S>().iter_mut().enumerate() {
                    *sum = simd.add_f64s(*sum, weighted(simd, &weights, tile, i));
                }
            }
        }
    }

    /// Performs the prediction step out of `period` under leverage, into `leverage_prediction`. The
    /// filtered masses lie in the blocks `origins` and sum to `total`. Returns the range of blocks
    /// that may have received mass, or `None` if the transition fails.
    #[inline(always)]
    fn feed_back<S: Simd>(
        &mut self,
        simd: S,
        period: usize,
        origins: Window,
        total: f64,
    ) -> Option<Window> {
        let needs = self.needs;
        let deeper_tail = |t: usize| f64::from(needs.below[t].max(needs.above[t]));
        let leg = Leg {
            period,
            origins,
            depths: [
                f64::from(needs.arrival[period + 1]),
                deeper_tail(period + 1),
            ],
            floor: total * vector::exp(-deeper_tail(period) - FED_MARGIN),
        };
        self.fed_law[self.fed_blocks.clone()].fill(Block::ZERO);
        self.fed_blocks = self
            .history
            .spread(
                simd,
                self.lattice,
                self.transition,
                &leg,
                &self.earlier,
                &mut self.fed_law,
            )
            .ok()?;
        while self.fed_blocks.start < self.ready.start {
            self.prepare(self.ready.start - 1);
        }
        while self.fed_blocks.end > self.ready.end {
            self.prepare(self.ready.end);
        }
        Some(self.fed_blocks.clone())
    }

    /// Predicts and updates `blocks`, and returns the sum of their filtered masses.
    #[inline(always)]
    fn filter<S: Simd>(&mut self, simd: S, period: &Period<E::Period>, blocks: Window) -> f64 {
        self.predict(simd, period, &blocks);
        let top = simd.splat_f64s(period.top);
        let rounder = simd.splat_f64s(f64::rounder() + period.scaling);
        let least_emission = simd.splat_f64s(LEAST_EMISSION);
        let least_weight = simd.splat_f64s(2f64.powi(LEAST_WEIGHT));
        let mut total = simd.splat_f64s(0.0);
        for (masses, nodes) in self.law[blocks.clone()]
            .iter_mut()
            .zip(&self.prepared[blocks])
        {
            for (i, mass) in masses.vectors_mut::<S>().iter_mut().enumerate() {
                let exponent = self.emission.exponents(simd, &period.observation, nodes, i);
                let exponent = simd.max_f64s(simd.sub_f64s(exponent, top), least_emission);
                let weight = <f64 as Precision>::exp2(simd, exponent, rounder);
                *mass = simd.multiply_add(*mass, weight, least_weight);
                total = simd.add_f64s(total, *mass);
            }
        }
        simd.reduce_sum_f64s(total)
    }

    /// Filters one period, adjusts the `window`, and returns the total mass. `cutoffs` are the
    /// fractions of the total below which the lower and the upper tail are dropped. Returns `None`
    /// if the numbers leave their range or the window reaches an open end of the grid.
    #[inline(always)]
    fn run_period<S: Simd>(
        &mut self,
        simd: S,
        period: &Period<E::Period>,
        cuts: [f64; 2],
        window: &mut Window,
    ) -> Option<f64> {
        let mut total = 0.0;
        let mut new = window.clone();
        let [below, above] = loop {
            total += self.filter(simd, period, new);
            let [below, above] = cuts.map(|cut| cut * total);
            if !total.is_finite() || below.min(above) < 2f64.powi(LEAST_WEIGHT + 2) {
                return None;
            }
            let at_the_bottom = L::CLOSED_BELOW && window.start == 0;
            let block = if self.law[window.end - 1].lanes[LANES - 1] > above {
                window.end += 1;
                (window.end < self.law.len()).then_some(window.end - 1)?
            } else if self.law[window.start].lanes[0] > below && !at_the_bottom {
                window.start = window.start.checked_sub(1)?;
                window.start
            } else {
                break [below, above];
            };
            if !self.ready.contains(&block) {
                self.prepare(block);
            }
            new = block..block + 1;
            if self.top(simd, &period.observation, [block; 2]) > period.top + MOST_EMISSION {
                return None;
            }
        };
        // A block is dropped if the window would not have grown into it. At a closed lower end the
        // whole distribution can lie in the first block, so that block's lowest node is tested too.
        let lowest = |block: usize| self.law[block].lanes[0];
        let at_seam = |block: usize| self.law[block - 1].lanes[LANES - 1] + lowest(block);
        while window.len() > 1 && lowest(window.start) + at_seam(window.start + 1) < below {
            window.start += 1;
        }
        while window.len() > 1 && at_seam(window.end - 1) < above {
            window.end -= 1;
        }
        Some(total)
    }
}

impl<L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> WithSimd for Guided<'_, L, E, T> {
    /// The log normalising constant and the filtered distributions, or `None` if the numbers left
    /// their range or the state left the grid.
    type Output = Option<Filtered<L::Site>>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let needs = self.needs;
        let cuts: Vec<f64> = (0..=needs.deepest_tail())
            .map(|depth| (-f64::from(depth)).exp())
            .collect();
        let centre = (self.lattice.start_node() / LANES).min(self.law.len() - 1);
        self.prepare(centre);
        let mut window = centre..centre + 1;
        let mut total = 2f64.powi(SIZE);
        let mut exponents = -f64::from(SIZE);
        for t in 0..self.emission.periods() {
            let matrix = MatrixKey {
                level: usize::from(needs.arrival[t].div_ceil(LEVEL_DEPTHS)),
                regime: self.transition.regime(t.saturating_sub(1)),
            };
            let origins = if t == 0 { 0..0 } else { window.clone() };
            let is_fed = t > 0 && self.history.fed_in(t - 1).is_some();
            if is_fed {
                window = self.feed_back(simd, t - 1, origins.clone(), total)?;
            } else {
                let band = &mut self.history.band;
                band.require(self.lattice, self.transition, matrix, origins.clone())
                    .ok()?;
            }
            self.history.leave_by(matrix);
            let observation = self.emission.period(t);
            let period = Period {
                top: self.top(simd, &observation, [window.start, window.end - 1]),
                scaling: f64::from(SIZE + f64::MOST_EXPONENT) - total.exponent_field(),
                observation,
                origins,
                matrix,
                is_fed,
            };
            let cuts = [needs.below[t], needs.above[t]].map(|depth| cuts[usize::from(depth)]);
            total = self.run_period(simd, &period, cuts, &mut window)?;
            exponents += period.top - period.scaling;
            let law = self.law[window.clone()].iter().copied();
            self.history.record(&window, law, matrix);
            std::mem::swap(&mut self.earlier, &mut self.law);
        }
        let log_total = total.ln() + exponents * LN_2;
        log_total.is_finite().then_some(Filtered {
            log_total,
            history: self.history,
        })
    }
}
