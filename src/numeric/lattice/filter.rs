//! One period of the filter: weigh the predicted law by the observation, and move it on.
//!
//! Each period is scaled by the total of the one before, so that no step waits for a division.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::history::{History, Keep};
use super::kernel::{DEPTHS, Kernel, Nodes};
use super::{Block, Chain, LANES, Signal, Stop, Window};
use crate::error::Unevaluable;
use crate::numeric::vector;

/// Periods between checks on the dropped mass.
pub const STRETCH: usize = 32;
/// The window grows at once but shrinks only this often, which keeps its branches predictable.
const TRIM_EVERY: usize = 2;
const MAX_NODES: usize = 1 << 18;

const fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}

/// Laws sum to 2^400 and emissions peak at 2^500, which leaves room for tails of `exp(-640)`
/// and keeps subnormal numbers out of the loops.
const MASS: f64 = power_of_two(400);
const PEAK_EXPONENT: i64 = 500;
const PEAK: f64 = power_of_two(PEAK_EXPONENT);

pub const TOO_WIDE: Stop = Stop::Unevaluable(Unevaluable("the latent state ranges over too many nodes"));
pub const TOO_DEEP: Stop = Stop::Unevaluable(Unevaluable("the data lie too far out in the tails of the latent state"));

/// The mass at eight nodes, and its shadow: what the mass dropped so far could have grown to.
#[derive(Clone, Copy)]
pub struct Law {
    pub mass: Block,
    pub shadow: Block,
}

pub struct Filter<'a, C: Chain> {
    pub chain: &'a C,
    signal: Signal<'a>,
    pub keep: Keep,
    pub history: History<C::Site>,
    pub window: Window,
    /// Zero outside the window.
    pub predicted: Vec<Law>,
    filtered: Vec<Law>,
    pub log_total: f64,
    /// Tile products since this was last taken.
    pub work: usize,
}

#[inline(always)]
fn lanes<S: Simd>(block: &Block) -> &[S::f64s] {
    S::as_simd_f64s(&block.0).0
}

#[inline(always)]
fn lanes_mut<S: Simd>(block: &mut Block) -> &mut [S::f64s] {
    S::as_mut_simd_f64s(&mut block.0).0
}

const ZERO: Block = Block([0.0; LANES]);
pub const EMPTY: Law = Law { mass: ZERO, shadow: ZERO };

/// What a period needs beside the laws.
struct Step {
    observed: bool,
    tilt: f64,
    table: usize,
    /// What the predicted law still has to be multiplied by.
    pending: f64,
    /// What each node adds to the shadow: more than a node at the window's edge has dropped.
    seed: f64,
    /// The least base-two exponent of an emission, and the least filtered weight.
    least: (f64, f64),
}

impl Step {
    /// The base-two exponents of the emissions in one vector of a block.
    #[inline(always)]
    fn exponent<S: Simd>(&self, simd: S, nodes: &Nodes, i: usize) -> S::f64s {
        let offset = if self.observed { &nodes.offset } else { &ZERO };
        simd.mul_add_e_f64s(simd.splat_f64s(self.tilt), lanes::<S>(&nodes.slope)[i], lanes::<S>(offset)[i])
    }
}

impl<'a, C: Chain> Filter<'a, C> {
    pub fn new(chain: &'a C, signal: Signal<'a>, keep: Keep) -> Result<Self, Stop> {
        if chain.len() > MAX_NODES * keep.headroom() {
            return Err(TOO_WIDE);
        }
        let blocks = chain.len().div_ceil(LANES) + 1;
        let (predicted, filtered) = (vec![EMPTY; blocks], vec![EMPTY; blocks]);
        let kept = if keep == Keep::Nothing { 0 } else { signal.tilts.len() };
        let history = History {
            kernel: Kernel::new(blocks, signal.tilts.len(), keep.headroom()),
            periods: Vec::with_capacity(kept),
            blocks: Vec::with_capacity(10 * kept),
        };
        Ok(Self { chain, signal, keep, history, window: 0..0, predicted, filtered, log_total: 0.0, work: 0 })
    }

    pub fn periods(&self) -> usize {
        self.signal.tilts.len()
    }

    pub fn clear(&mut self) {
        self.predicted.fill(EMPTY);
    }

    /// Lays out the law of the first period.
    pub fn start(&mut self, level: usize) {
        let (last, depth) = (self.predicted.len() - 1, self.history.kernel.depth(level));
        let centre = (self.chain.start_node() / LANES).min(last);
        let mut fill = |block: usize, edge: usize| {
            self.history.kernel.reach(self.chain, block);
            let logs = self.history.kernel.sites[block].map(|site| self.chain.log_start(&site));
            self.predicted[block].mass = Block(logs.map(|log| vector::exp(log.max(-depth - 50.0) + MASS.ln())));
            // A wide law has many nodes beyond any given height, so go a little deeper.
            logs[edge] > -depth - 4.0
        };
        let low = (0..=centre).rev().find(|&block| !fill(block, 0)).unwrap_or(0);
        let high = (centre..=last).find(|&block| !fill(block, LANES - 1)).unwrap_or(last);
        self.window = low..high + 1;
    }

    /// Filters one stretch. Returns the shadow's share at its end, and the largest strain.
    #[inline(always)]
    pub fn run_stretch<S: Simd>(&mut self, simd: S, stretch: usize, level: usize) -> Result<(f64, f64), Stop> {
        let depth = self.history.kernel.depth(level);
        let (floor, lowest) = ((-depth).exp(), -(2.0 * depth + 40.0));
        let least = ((PEAK_EXPONENT as f64 + lowest * LOG2_E).max(-1020.0), ((MASS * PEAK).ln() + lowest).exp());
        let (mut totals, mut exponents, mut pending) = ([1.0; STRETCH], 0.0, 1.0);
        // The deeper the window's edge, the more steeply the data may favour the nodes just past it.
        let (seed, mut strain) = (0.2 * MASS * floor * (1.5 * (DEPTHS[level].sqrt() - DEPTHS[0].sqrt())).exp(), 0.0f64);
        // The table and the window whose fans are known to be built, and the blocks that they reach.
        let (mut built, mut reached) = ((usize::MAX, 0..0), 0..0);
        for (period, total) in (stretch * STRETCH..self.periods()).zip(&mut totals) {
            let (observed, tilt) = (self.signal.observed(period), self.signal.tilts[period]);
            let table = 2 * level + usize::from(!observed && self.chain.missing_has_own_kernel());
            if built != (table, self.window.clone()) {
                (built, reached) =
                    ((table, self.window.clone()), self.history.kernel.build(self.chain, table, self.window.clone())?);
            }
            if self.keep == Keep::Predicted {
                self.history.record(&self.window, &self.predicted, table);
            }
            let (sum, exponent) = self.step(simd, Step { observed, tilt, table, pending, seed, least });
            if !(sum > 1e-15 && exponent.is_finite()) {
                return Ok((f64::INFINITY, 0.0));
            }
            (*total, exponents, pending) = (sum * (1.0 / (MASS * PEAK)), exponents + exponent, MASS / sum);
            if *total < 0.05 && self.chain.strain_limit().is_finite() {
                strain = strain.max(-tilt * self.mean_curvature(sum));
            }
            if self.keep == Keep::Filtered {
                self.history.record(&self.window, &self.filtered, table);
            }
            self.move_window(&reached, sum * floor, period % TRIM_EVERY == TRIM_EVERY - 1)?;
        }
        let mut shadow = 0.0;
        for law in &mut self.predicted[self.window.clone()] {
            for lane in 0..LANES {
                law.mass.0[lane] *= pending;
                law.shadow.0[lane] *= pending;
            }
            shadow += vector::sum(&law.shadow.0);
        }
        for total in &mut totals {
            *total = vector::ln(*total);
        }
        self.log_total += vector::sum(&totals) + exponents * LN_2;
        Ok((shadow / MASS, strain))
    }

    /// Updates and predicts. Returns the filtered total, and the base-two exponent that was taken
    /// out of the emissions.
    #[inline(always)]
    fn step<S: Simd>(&mut self, simd: S, step: Step) -> (f64, f64) {
        let (kernel, window) = (&self.history.kernel, || self.window.clone());
        let mut top = simd.splat_f64s(f64::NEG_INFINITY);
        for nodes in &kernel.nodes[window()] {
            for i in 0..LANES / S::F64_LANES {
                top = simd.max_f64s(top, step.exponent(simd, nodes, i));
            }
        }
        let top = simd.reduce_max_f64s(top);
        let [shift, lowest, least, pending, seed] =
            [PEAK_EXPONENT as f64 - top, step.least.0, step.least.1, step.pending, step.seed]
                .map(|value| simd.splat_f64s(value));
        let mut sum = simd.splat_f64s(0.0);
        for ((predicted, filtered), nodes) in
            self.predicted[window()].iter_mut().zip(&mut self.filtered[window()]).zip(&kernel.nodes[window()])
        {
            for i in 0..LANES / S::F64_LANES {
                let emission = vector::exp2_lanes(
                    simd,
                    simd.max_f64s(simd.add_f64s(step.exponent(simd, nodes, i), shift), lowest),
                );
                let mass = simd.mul_add_e_f64s(simd.mul_f64s(lanes::<S>(&predicted.mass)[i], pending), emission, least);
                let shadow = simd.mul_add_e_f64s(lanes::<S>(&predicted.shadow)[i], pending, seed);
                lanes_mut::<S>(&mut filtered.mass)[i] = mass;
                lanes_mut::<S>(&mut filtered.shadow)[i] = simd.mul_add_e_f64s(shadow, emission, least);
                sum = simd.add_f64s(sum, mass);
            }
            *predicted = EMPTY;
        }
        for (fan, filtered) in kernel.fans[step.table][window()].iter().zip(&self.filtered[window()]) {
            self.work += fan.blocks.len();
            spread(
                simd,
                filtered,
                &kernel.tiles[fan.first..][..fan.blocks.len()],
                &mut self.predicted[fan.blocks.clone()],
            );
        }
        (simd.reduce_sum_f64s(sum), top)
    }

    /// The curvature of the slope, averaged over the filtered law whose total is `sum`.
    #[inline(always)]
    fn mean_curvature(&self, sum: f64) -> f64 {
        let mut sums = [0.0; LANES];
        for block in self.window.clone() {
            let (weights, curvature) = (&self.filtered[block].mass.0, &self.history.kernel.nodes[block].curvature.0);
            for lane in 0..LANES {
                // Weights at the floor are placeholders, and the curvature under them can be vast.
                let weight = weights[lane] * (1.0 / sum);
                sums[lane] += if weight > 1e-9 { weight * curvature[lane] } else { 0.0 };
            }
        }
        vector::sum(&sums)
    }

    /// Takes in the `reached` blocks whose mass is above `floor`. Laws have one hump, at least a
    /// node wide, so a block's two ends speak for it.
    #[inline(always)]
    fn move_window(&mut self, reached: &Window, floor: f64, shrink: bool) -> Result<(), Stop> {
        let (old, predicted) = (self.window.clone(), &mut self.predicted);
        let mut new = reached.start.min(old.start)..reached.end.max(old.end);
        let (highest_start, lowest_end) = if shrink { (usize::MAX, 0) } else { (old.start, old.end) };
        let mut dropped = |block: usize| {
            let negligible = predicted[block].mass.0[0] + predicted[block].mass.0[LANES - 1] < floor;
            if negligible {
                predicted[block] = EMPTY;
            }
            negligible
        };
        while new.start < highest_start.min(new.end - 1) && dropped(new.start) {
            new.start += 1;
        }
        while new.end > lowest_end.max(new.start + 1) && dropped(new.end - 1) {
            new.end -= 1;
        }
        if new.end == self.predicted.len() || (new.start == 0 && !C::CLOSED_BELOW) {
            return Err(TOO_DEEP);
        }
        self.window = new;
        Ok(())
    }
}

/// One vector of a tile's rows, weighted. Two short chains of additions keep the units busier than one.
#[inline(always)]
fn weighted<S: Simd>(simd: S, weights: &[f64; LANES], tile: &[Block; LANES], i: usize) -> S::f64s {
    let mut even = simd.mul_f64s(simd.splat_f64s(weights[0]), lanes::<S>(&tile[0])[i]);
    let mut odd = simd.mul_f64s(simd.splat_f64s(weights[1]), lanes::<S>(&tile[1])[i]);
    for lane in [2, 4, 6] {
        even = simd.mul_add_e_f64s(simd.splat_f64s(weights[lane]), lanes::<S>(&tile[lane])[i], even);
        odd = simd.mul_add_e_f64s(simd.splat_f64s(weights[lane + 1]), lanes::<S>(&tile[lane + 1])[i], odd);
    }
    simd.add_f64s(even, odd)
}

/// The inner loop: adds one block, moved by its tiles, to the blocks that it reaches.
#[inline(always)]
pub fn spread<S: Simd>(simd: S, from: &Law, tiles: &[[Block; LANES]], targets: &mut [Law]) {
    let (masses, shadows) = (from.mass.0, from.shadow.0);
    for (tile, target) in tiles.iter().zip(targets) {
        for i in 0..LANES / S::F64_LANES {
            let (mass, shadow) = (weighted(simd, &masses, tile, i), weighted(simd, &shadows, tile, i));
            lanes_mut::<S>(&mut target.mass)[i] = simd.add_f64s(lanes::<S>(&target.mass)[i], mass);
            lanes_mut::<S>(&mut target.shadow)[i] = simd.add_f64s(lanes::<S>(&target.shadow)[i], shadow);
        }
    }
}
