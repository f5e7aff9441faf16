//! The forward pass: update, predict, and the watch on dropped mass.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::{Simd, WithSimd};

use super::history::{History, Keep};
use super::kernel::{DEPTHS, Fan, Kernel};
use super::{Block, Chain, LANES, Signal, Window};
use crate::error::Unevaluable;
use crate::numeric::{stats, vector};

/// Periods between checks on the dropped mass.
const STRETCH: usize = 32;
/// Dropped mass must stay below `exp(-MARGIN)` however much it is magnified.
const MARGIN: f64 = 18.0;
const MAX_NODES: usize = 1 << 19;
/// Laws sum to 2^400 and emissions peak at 2^500, which leaves room for tails of `exp(-640)`
/// and keeps subnormal numbers out of the loops.
const MASS: f64 = f64::from_bits((1023 + 400) << 52);
const EMISSION_PEAK: f64 = 500.0;
const UNSCALE: f64 = f64::from_bits((1023 - 900) << 52);

const TOO_WIDE: Stop = Stop::Unevaluable(Unevaluable("the latent state ranges over too many nodes"));
const TOO_DEEP: Stop = Stop::Unevaluable(Unevaluable("the data lie too far out in the tails of the latent state"));

/// Why a pass ended early.
#[derive(Debug, Clone, Copy)]
pub enum Stop {
    Unevaluable(Unevaluable),
    /// An observation added this much curvature, more than the chain's limit.
    Strained(f64),
}

/// The state at the start of a stretch, to which the filter can return.
struct Mark {
    first: usize,
    window: Window,
    log_total: f64,
}

pub struct Filter<'a, C: Chain> {
    chain: &'a C,
    signal: Signal<'a>,
    keep: Keep,
    history: History<C::Site>,
    window: Window,
    predicted: Vec<Block>,
    filtered: Vec<Block>,
    emissions: Vec<Block>,
    /// By node, the most that mass dropped there has been magnified relative to the filter.
    gains: Vec<Block>,
    log_total: f64,
    marks: Vec<Mark>,
    saved: Vec<Block>,
}

#[inline(always)]
fn lanes<S: Simd>(block: &Block) -> &[S::f64s] {
    S::as_simd_f64s(&block.0).0
}

#[inline(always)]
fn lanes_mut<S: Simd>(block: &mut Block) -> &mut [S::f64s] {
    S::as_mut_simd_f64s(&mut block.0).0
}

/// Drops blocks at either end whose mass is below `floor`. Laws have one hump, at least a node wide.
#[inline(always)]
fn trimmed(mut window: Window, weights: &[Block], floor: f64) -> Window {
    let negligible = |block: usize| weights[block].0[0] + weights[block].0[LANES - 1] < floor;
    while window.end > window.start + 1 && negligible(window.start) {
        window.start += 1;
    }
    while window.end > window.start + 1 && negligible(window.end - 1) {
        window.end -= 1;
    }
    window
}

impl<C: Chain> WithSimd for Filter<'_, C> {
    type Output = Result<(f64, History<C::Site>), Stop>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut levels = vec![0; self.signal.tilts.len().div_ceil(STRETCH)];
        let mut stretch = 0;
        while stretch < levels.len() {
            if stretch == 0 {
                self.start(DEPTHS[levels[0]]);
            }
            self.mark();
            let gain = self.run_stretch(simd, stretch, levels[stretch])?;
            let memory = self.memory(stretch, DEPTHS[levels[stretch]]);
            let recent = stretch.saturating_sub((memory / STRETCH as f64).ceil() as usize)..stretch + 1;
            // A shallow pass can misjudge the gain badly, so deepen by at most two levels at a time.
            let needed = DEPTHS.iter().position(|&depth| gain.ln() + MARGIN <= depth);
            let needed = match needed {
                None if levels[stretch] == DEPTHS.len() - 1 => return Err(TOO_DEEP),
                _ => needed.unwrap_or(DEPTHS.len() - 1).min(levels[stretch] + 2),
            };
            match recent.clone().find(|&earlier| levels[earlier] < needed) {
                Some(earlier) => {
                    levels[recent].iter_mut().for_each(|level| *level = needed.max(*level));
                    self.rewind(earlier);
                    stretch = earlier;
                }
                None => {
                    self.forget((-(STRETCH as f64) / memory).exp());
                    stretch += 1;
                }
            }
        }
        Ok((self.log_total, self.history))
    }
}

impl<'a, C: Chain> Filter<'a, C> {
    pub fn new(chain: &'a C, signal: Signal<'a>, keep: Keep) -> Result<Self, Stop> {
        if chain.len() > MAX_NODES {
            return Err(TOO_WIDE);
        }
        let blocks = chain.len().div_ceil(LANES) + 1;
        let buffer = || vec![Block::default(); blocks];
        let periods = if keep == Keep::Nothing { 0 } else { signal.tilts.len() };
        let (kernel, kept) = (Kernel::new(blocks), Vec::with_capacity(8 * periods));
        Ok(Self {
            chain,
            signal,
            keep,
            history: History { kernel, periods: Vec::with_capacity(periods), blocks: kept },
            window: 0..0,
            predicted: buffer(),
            filtered: buffer(),
            emissions: buffer(),
            gains: buffer(),
            log_total: 0.0,
            marks: Vec::with_capacity(signal.tilts.len() / STRETCH + 1),
            saved: Vec::with_capacity(signal.tilts.len() / 2),
        })
    }

    /// Lays out the law of the first period.
    fn start(&mut self, depth: f64) {
        let last = self.predicted.len() - 1;
        let centre = (self.chain.start_node() / LANES).min(last);
        let mut fill = |block: usize, edge: usize| {
            self.history.kernel.reach(self.chain, block);
            let logs = self.history.kernel.sites[block].map(|site| self.chain.log_start(&site));
            self.predicted[block] = Block(logs.map(|log| (log.max(-depth - 50.0) + MASS.ln()).exp()));
            self.gains[block] = Block([1.0; LANES]);
            // A wide law has many nodes beyond any given height, so go a little deeper.
            logs[edge] > -depth - 4.0
        };
        let low = (0..=centre).rev().find(|&block| !fill(block, 0)).unwrap_or(0);
        let high = (centre..=last).find(|&block| !fill(block, LANES - 1)).unwrap_or(last);
        self.window = low..high + 1;
    }

    fn mark(&mut self) {
        self.marks.push(Mark { first: self.saved.len(), window: self.window.clone(), log_total: self.log_total });
        self.saved.extend_from_slice(&self.predicted[self.window.clone()]);
        self.saved.extend_from_slice(&self.gains[self.window.clone()]);
    }

    fn rewind(&mut self, stretch: usize) {
        let Mark { first, window, log_total } = &self.marks[stretch];
        self.predicted[window.clone()].copy_from_slice(&self.saved[*first..][..window.len()]);
        self.gains[window.clone()].copy_from_slice(&self.saved[first + window.len()..][..window.len()]);
        (self.window, self.log_total) = (window.clone(), *log_total);
        self.saved.truncate(*first);
        self.marks.truncate(stretch);
        self.history.truncate(stretch * STRETCH);
    }

    /// Eight times the number of periods over which the filter forgets, judged from its width.
    fn memory(&self, stretch: usize, depth: f64) -> f64 {
        let nodes = (self.window.len().max(self.marks[stretch].window.len()) * LANES) as f64;
        16.0 + (nodes / self.chain.stride()).powi(2) / depth
    }

    /// Dropped mass mixes with the rest in time, after which it gains no more.
    #[inline(always)]
    fn forget(&mut self, power: f64) {
        for block in &mut self.gains[self.window.clone()] {
            for gain in &mut block.0 {
                *gain = vector::exp(power * vector::ln(gain.max(1.0)));
            }
        }
    }

    /// Filters one stretch and returns the largest gain met in it.
    #[inline(always)]
    fn run_stretch<S: Simd>(&mut self, simd: S, stretch: usize, level: usize) -> Result<f64, Stop> {
        let depth = DEPTHS[level];
        let floor = (MASS.ln() - depth).exp();
        let (mut totals, mut exponents) = ([1.0; STRETCH], 0.0);
        let mut gain = simd.splat_f64s(1.0);
        let mut strain = 0.0f64;
        for (period, total) in (stretch * STRETCH..self.signal.tilts.len()).zip(&mut totals) {
            let (observed, tilt) = (self.signal.observed(period), self.signal.tilts[period]);
            let table = 2 * level + usize::from(!observed && self.chain.missing_has_own_kernel());
            if self.keep == Keep::Predicted {
                self.history.record(&self.window, &self.predicted, table);
            }
            let (sum, exponent) = self.weigh(simd, observed, tilt, depth);
            *total = sum * UNSCALE;
            if !(*total > 1e-290 && exponent.is_finite()) {
                return Ok(f64::INFINITY);
            }
            exponents += exponent;
            gain = simd.max_f64s(gain, self.normalise(simd, MASS / sum, floor * 1e-11));
            if *total < 0.05 {
                strain = strain.max(self.strain(tilt));
            }
            let sources = trimmed(self.window.clone(), &self.filtered, floor);
            if self.keep == Keep::Filtered {
                self.history.record(&sources, &self.filtered, table);
            }
            self.predict(simd, sources, table, floor)?;
        }
        let gain = simd.reduce_max_f64s(gain);
        if strain > self.chain.strain_limit() && gain.ln() + MARGIN <= depth {
            return Err(Stop::Strained(strain));
        }
        for total in &mut totals {
            *total = vector::ln(*total);
        }
        self.log_total += vector::sum(&totals) + exponents * LN_2;
        Ok(gain)
    }

    /// Computes the emissions over the window. Returns their sum against the predicted law, and
    /// the base-two exponent that was taken out of them.
    #[inline(always)]
    fn weigh<S: Simd>(&mut self, simd: S, observed: bool, tilt: f64, depth: f64) -> (f64, f64) {
        let emissions = &mut self.emissions[self.window.clone()];
        let tilt = simd.splat_f64s(tilt);
        let mut top = simd.splat_f64s(f64::NEG_INFINITY);
        for (block, nodes) in emissions.iter_mut().zip(&self.history.kernel.nodes[self.window.clone()]) {
            let offset = if observed { &nodes.offset } else { &Block([0.0; LANES]) };
            for (i, exponent) in lanes_mut::<S>(block).iter_mut().enumerate() {
                *exponent = simd.mul_add_e_f64s(tilt, lanes::<S>(&nodes.slope)[i], lanes::<S>(offset)[i]);
                top = simd.max_f64s(top, *exponent);
            }
        }
        let top = simd.reduce_max_f64s(top);
        let shift = simd.splat_f64s(EMISSION_PEAK - top);
        let least = simd.splat_f64s((EMISSION_PEAK - (2.0 * depth + 40.0) * LOG2_E).max(-1020.0));
        let mut sum = simd.splat_f64s(0.0);
        for (block, predicted) in emissions.iter_mut().zip(&self.predicted[self.window.clone()]) {
            for (emission, &mass) in lanes_mut::<S>(block).iter_mut().zip(lanes::<S>(predicted)) {
                *emission = vector::exp2_lanes(simd, simd.max_f64s(simd.add_f64s(*emission, shift), least));
                sum = simd.mul_add_e_f64s(*emission, mass, sum);
            }
        }
        (simd.reduce_sum_f64s(sum), top)
    }

    /// Forms the filtered law and moves the gains on. Returns the largest gain in each lane.
    #[inline(always)]
    fn normalise<S: Simd>(&mut self, simd: S, factor: f64, least: f64) -> S::f64s {
        let [factor, least, one, most] = [factor, least, 1.0, 1e300].map(|value| simd.splat_f64s(value));
        let mut top = one;
        let window = || self.window.clone();
        let inputs =
            self.predicted[window()].iter().zip(&self.emissions[window()]).zip(&self.history.kernel.nodes[window()]);
        let outputs = self.filtered[window()].iter_mut().zip(&mut self.gains[window()]);
        for (((predicted, emissions), nodes), (filtered, gains)) in inputs.zip(outputs) {
            for i in 0..LANES / S::F64_LANES {
                let ratio = simd.mul_f64s(lanes::<S>(emissions)[i], factor);
                lanes_mut::<S>(filtered)[i] = simd.max_f64s(simd.mul_f64s(lanes::<S>(predicted)[i], ratio), least);
                let gain = simd.min_f64s(simd.mul_f64s(simd.max_f64s(lanes::<S>(gains)[i], one), ratio), most);
                top = simd.max_f64s(top, gain);
                lanes_mut::<S>(gains)[i] = simd.mul_f64s(gain, lanes::<S>(&nodes.hold)[i]);
            }
        }
        top
    }

    /// The curvature that this period's observation adds, averaged over the filtered law.
    #[inline(always)]
    fn strain(&self, tilt: f64) -> f64 {
        let mut sums = [0.0; LANES];
        for block in self.window.clone() {
            let (weights, curvature) = (&self.filtered[block].0, &self.history.kernel.nodes[block].curvature.0);
            for lane in 0..LANES {
                // Weights at the floor are placeholders, and the curvature under them can be vast.
                let weight = weights[lane] / MASS;
                sums[lane] += if weight > 1e-9 { weight * curvature[lane] } else { 0.0 };
            }
        }
        -tilt * stats::dot(&sums, &[1.0; LANES])
    }

    /// The banded product: moves the filtered mass in `sources` one period on.
    #[inline(always)]
    fn predict<S: Simd>(&mut self, simd: S, sources: Window, table: usize, floor: f64) -> Result<(), Stop> {
        let (kernel, blocks) = (&mut self.history.kernel, self.predicted.len());
        if kernel.fans[table].is_empty() {
            kernel.fans[table] = vec![Fan::default(); blocks];
        }
        let (mut low, mut high) = (blocks, 0);
        for from in sources.clone() {
            if kernel.fans[table][from].blocks.is_empty() {
                kernel.build_fan(self.chain, table, from);
            }
            let reached = &kernel.fans[table][from].blocks;
            (low, high) = (low.min(reached.start), high.max(reached.end));
        }
        self.predicted[low..high].fill(Block::default());
        for (fan, weights) in kernel.fans[table][sources.clone()].iter().zip(&self.filtered[sources]) {
            let tiles = &kernel.tiles[fan.first..][..fan.blocks.len()];
            spread(simd, weights, tiles, &mut self.predicted[fan.blocks.clone()]);
        }
        let window = trimmed(low..high, &self.predicted, floor);
        if window.end == blocks || (window.start == 0 && !C::CLOSED_BELOW) {
            return Err(TOO_DEEP);
        }
        for block in window.start..self.window.start.min(window.end) {
            self.gains[block] = Block([self.gains[self.window.start].0[0]; LANES]);
        }
        for block in self.window.end.max(window.start)..window.end {
            self.gains[block] = Block([self.gains[self.window.end - 1].0[LANES - 1]; LANES]);
        }
        self.window = window;
        Ok(())
    }
}

/// The inner loop: adds the mass of one block, moved by its tiles, to the blocks that it reaches.
#[inline(always)]
pub(super) fn spread<S: Simd>(simd: S, weights: &Block, tiles: &[[Block; LANES]], targets: &mut [Block]) {
    let weights = weights.0.map(|weight| simd.splat_f64s(weight));
    for (tile, target) in tiles.iter().zip(targets) {
        for (i, target) in lanes_mut::<S>(target).iter_mut().enumerate() {
            let mut even = simd.mul_f64s(weights[0], lanes::<S>(&tile[0])[i]);
            let mut odd = simd.mul_f64s(weights[1], lanes::<S>(&tile[1])[i]);
            for from in [2, 4, 6] {
                even = simd.mul_add_e_f64s(weights[from], lanes::<S>(&tile[from])[i], even);
                odd = simd.mul_add_e_f64s(weights[from + 1], lanes::<S>(&tile[from + 1])[i], odd);
            }
            *target = simd.add_f64s(*target, simd.add_f64s(even, odd));
        }
    }
}
