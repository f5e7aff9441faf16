//! The grid filter's transition under a `LeverageScaling`, in which the observation scales the rows
//! and the columns of a fixed matrix M.
//!
//! With s_i the sensitivity of node i, and α and β the period's origin and destination
//! coefficients, the prediction from the filtered distribution f is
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

use super::band::{TileRows, rows_of, splats, weighted};
use super::block::{Block, LANES, Parts, Stop, Window};
use super::leg::{Blocks, Leg, Sensitivities};
use crate::filter::feedback::Twist;
use crate::numeric::vector::{self, MultiplyAdd};

/// The natural logarithm of the range that the scaling factors may use. It is the range of doubles,
/// less a margin for the smallest entries of a tile.
const RANGE: f64 = 680.0;
/// The smallest base-2 exponent of a scaling factor, which keeps the factor from being subnormal.
const LEAST_EXPONENT: f64 = -1020.0;
/// The number of tiles that a pass may build. With its logarithms, a tile takes a kilobyte.
const MOST_TILES: usize = 100_000;

/// The tiles of the unscaled matrix that lead out of one block and have been needed so far. They
/// belong to consecutive destination blocks, starting at `first_destination`.
#[derive(Clone, Default)]
struct Row {
    first: usize,
    tiles: Vec<TileRows>,
    /// The logarithms of the entries of `tiles`, which stay accurate where those underflow.
    logs: Vec<TileRows>,
}

/// The coefficients of the term that one period's observation adds to the log probability of a
/// transition.
#[derive(Clone, Copy)]
struct Gain {
    /// The part that is the same for all nodes: `LeverageScaling::shape` times the origin
    /// coefficient.
    constant: f64,
    departure: f64,
    arrival: f64,
}

impl Gain {
    /// Returns the term for a transition between nodes with these sensitivities.
    #[inline(always)]
    fn of(&self, origin: f64, destination: f64) -> f64 {
        self.constant + origin * self.departure + destination * self.arrival
    }
}

/// A `LeverageScaling`, with the parts of the matrix that it scales that have been built so far.
pub struct Twisted {
    pub twist: Twist,
    /// The unscaled matrix, indexed by origin block.
    rows: Vec<Row>,
    built: usize,
    /// The origin blocks that hold mass in the current period, each with its range of destination
    /// blocks.
    spans: Vec<(usize, Window)>,
}

/// Returns exp(`slope` × sensitivity + `constant`) for each node of a block.
#[inline(always)]
fn scalings<S: Simd>(simd: S, sensitivities: &Block, slope: f64, constant: f64) -> Block {
    let mut factors = *sensitivities;
    for factor in factors.vectors_mut::<S>() {
        let exponent = simd.multiply_add(
            *factor,
            simd.splat_f64s(slope * LOG2_E),
            simd.splat_f64s(constant * LOG2_E),
        );
        *factor = vector::exp2_lanes(
            simd,
            simd.max_f64s(exponent, simd.splat_f64s(LEAST_EXPONENT)),
        );
    }
    factors
}

#[inline(always)]
fn scale<S: Simd>(simd: S, block: &mut Block, factors: &Block) {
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
fn add_moved<S: Simd, M: Parts<N>, const N: usize>(
    simd: S,
    from: &M,
    tiles: &[TileRows],
    targets: &mut [M],
) {
    let mut weights = [[simd.splat_f64s(0.0); LANES]; N];
    for (own, part) in weights.iter_mut().zip(from.parts()) {
        *own = splats(simd, part);
    }
    for (tile, target) in tiles.iter().zip(targets) {
        for (own, part) in weights.iter().zip(target.parts_mut()) {
            for (i, sum) in part.vectors_mut::<S>().iter_mut().enumerate() {
                *sum = simd.add_f64s(*sum, weighted(simd, own, tile, i));
            }
        }
    }
}

impl Twisted {
    /// Prepares `scaling` for a grid of `block_count` blocks.
    pub fn new(twist: Twist, blocks: usize) -> Self {
        Self {
            twist,
            rows: vec![Row::default(); blocks],
            built: 0,
            spans: Vec::new(),
        }
    }

    #[inline(always)]
    fn gain(&self, period: usize) -> Gain {
        let departure = self.twist.departures[period];
        Gain {
            constant: self.twist.shape * departure,
            departure,
            arrival: self.twist.arrivals[period],
        }
    }

    /// Returns the range of destination blocks for which tiles out of the block `from` have been
    /// built.
    #[inline(always)]
    pub fn known_destinations(&self, from: usize) -> Window {
        let row = &self.rows[from];
        row.first..row.first + row.tiles.len()
    }

    /// Builds the tile from the block `from` to the block `to`. It must be the first tile out of
    /// `from`, or adjacent to those already built.
    #[cold]
    #[inline(never)]
    fn build(
        &mut self,
        source: &mut dyn Blocks,
        sensitivities: &mut Sensitivities,
        from: usize,
        to: usize,
    ) {
        sensitivities.require(source, to..to + 1);
        let mut tile = source.log_tile(from, to);
        let row = &mut self.rows[from];
        if row.tiles.is_empty() || to < row.first {
            row.first = to;
        }
        row.logs.insert(to - row.first, rows_of(&tile));
        vector::apply(&mut tile, vector::exp);
        row.tiles.insert(to - row.first, rows_of(&tile));
        self.built += 1;
    }

    /// Returns the furthest block that the scaled transitions from the block `from` reach with a
    /// probability above about exp(−`threshold`), and builds the tiles on the way. The search
    /// starts at `from`, and goes upwards if `UP` is set and otherwise downwards. It tests only the
    /// origin node at that end of the block, which reaches furthest.
    #[inline(always)]
    fn end<const UP: bool>(
        &mut self,
        source: &mut dyn Blocks,
        sensitivities: &mut Sensitivities,
        gain: Gain,
        depth: f64,
        from: usize,
    ) -> usize {
        let [edge, inner, last] = if UP {
            [LANES - 1, LANES - 2, self.rows.len() - 1]
        } else {
            [0, 1, 0]
        };
        let origin = sensitivities.blocks[from].lanes[edge];
        let mut to = from;
        loop {
            if !self.known_destinations(from).contains(&to) {
                self.build(source, sensitivities, from, to);
            }
            let row = &self.rows[from];
            let logs = &row.logs[to - row.first][edge].lanes;
            let destinations = &sensitivities.blocks[to].lanes;
            let outer = logs[edge] + gain.of(origin, destinations[edge]);
            let fall = logs[inner] + gain.of(origin, destinations[inner]) - outer;
            // Extrapolating linearly, the next node beyond the tile has a log probability of about
            // `edge_log_probability - decrease`.
            let goes_on = fall <= 0.0 || outer - fall > -depth;
            if to == last || !goes_on {
                return to;
            }
            to = if UP { to + 1 } else { to - 1 };
        }
    }

    /// Performs the prediction step: moves the filtered masses `from` into `to`, which must be zero
    /// on entry. Both are indexed by block. Returns the range of blocks that may have received
    /// mass.
    #[inline(always)]
    pub fn spread<S: Simd, M: Parts<N>, const N: usize>(
        &mut self,
        simd: S,
        source: &mut dyn Blocks,
        sensitivities: &mut Sensitivities,
        leg: &Leg,
        from: &[M],
        to: &mut [M],
    ) -> Result<Window, Stop> {
        let gain = self.gain(leg.period);
        let [depth, _] = leg.depths;
        let mut lowest = usize::MAX;
        let mut highest = 0;
        self.spans.clear();
        for block in leg.origins.clone() {
            let mut has_mass = false;
            for part in from[block].parts() {
                has_mass |= part
                    .lanes
                    .iter()
                    .fold(false, |any, &mass| any | (mass > leg.floor));
            }
            if has_mass {
                let low = self.end::<false>(source, sensitivities, gain, depth, block);
                let high = self.end::<true>(source, sensitivities, gain, depth, block);
                lowest = lowest.min(low);
                highest = highest.max(high);
                self.spans.push((block, low..high + 1));
            }
            if self.built > MOST_TILES {
                return Err(Stop::TOO_WIDE);
            }
        }
        let (Some(&(first, _)), Some(&(last, _))) = (self.spans.first(), self.spans.last()) else {
            return Err(Stop::TOO_DEEP);
        };
        let counts = sensitivities.blocks.as_slice();
        let top = |slope: f64, low: usize, high: usize| {
            (slope * counts[low].lanes[0]).max(slope * counts[high].lanes[LANES - 1])
        };
        let top_departure = top(gain.departure, first, last);
        let largest = gain.constant + top_departure + top(gain.arrival, lowest, highest);
        if largest + depth > RANGE + vector::ln(leg.floor).min(0.0) {
            self.spread_by_logarithms(simd, leg.period, counts, from, to);
            return Ok(lowest..highest + 1);
        }
        for (block, span) in &self.spans {
            let factors = scalings(simd, &counts[*block], gain.departure, -top_departure);
            let mut scaled = from[*block];
            for part in scaled.parts_mut() {
                scale(simd, part, &factors);
            }
            let row = &self.rows[*block];
            add_moved(
                simd,
                &scaled,
                &row.tiles[span.start - row.first..],
                &mut to[span.clone()],
            );
        }
        for (target, own) in to[lowest..=highest].iter_mut().zip(&counts[lowest..]) {
            let factors = scalings(simd, own, gain.arrival, gain.constant + top_departure);
            for part in target.parts_mut() {
                scale(simd, part, &factors);
            }
        }
        Ok(lowest..highest + 1)
    }

    /// Performs the prediction step with each scaled tile computed from logarithms. It is slower
    /// than scaling the distribution, but cannot overflow.
    #[inline(always)]
    fn spread_by_logarithms<S: Simd, M: Parts<N>, const N: usize>(
        &self,
        simd: S,
        period: usize,
        sensitivities: &[Block],
        from: &[M],
        to: &mut [M],
    ) {
        for (block, span) in &self.spans {
            for target in span.clone() {
                let tile = self.tile(period, sensitivities, *block, target);
                add_moved(simd, &from[*block], &[tile], &mut to[target..]);
            }
        }
    }

    /// Returns the tile of the unscaled matrix from the block `from` to the block `to`, which must
    /// have been built.
    #[inline(always)]
    pub fn untwisted(&self, from: usize, to: usize) -> &TileRows {
        &self.rows[from].tiles[to - self.rows[from].first]
    }

    /// Returns the scaled probabilities of moving out of `period` from the block `from` to the
    /// block `to`. The unscaled tile must have been built.
    #[inline(always)]
    pub fn tile(&self, period: usize, sensitivities: &[Block], from: usize, to: usize) -> TileRows {
        let gain = self.gain(period);
        let mut tile = self.rows[from].logs[to - self.rows[from].first];
        for (row, origin) in tile.iter_mut().zip(sensitivities[from].lanes) {
            for (entry, destination) in row.lanes.iter_mut().zip(sensitivities[to].lanes) {
                *entry = vector::exp(*entry + gain.of(origin, destination));
            }
        }
        tile
    }

    /// Returns the probability of moving out of `period` to the node `to`, from each node of the
    /// block `from`. It is zero where no tile has been built.
    #[inline(always)]
    pub fn chances(&self, period: usize, sensitivities: &[Block], from: usize, to: usize) -> Block {
        let mut chances = Block::ZERO;
        if self.known_destinations(from).contains(&(to / LANES)) {
            let gain = self.gain(period);
            let logs = &self.rows[from].logs[to / LANES - self.rows[from].first];
            let destination = sensitivities[to / LANES].lanes[to % LANES];
            for (chance, row) in chances.lanes.iter_mut().zip(logs) {
                *chance = row.lanes[to % LANES];
            }
            for (chance, origin) in chances.lanes.iter_mut().zip(sensitivities[from].lanes) {
                *chance = vector::exp(*chance + gain.of(origin, destination));
            }
        }
        chances
    }
}
