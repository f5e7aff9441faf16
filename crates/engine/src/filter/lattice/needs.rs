//! How deep each period has to be filtered, learnt from the smoothed laws at one parameter point.
//!
//! The error of dropping some paths of the state is their probability given all the data. So once
//! the smoothed laws are known, each tail of each filtered law can be cut just where that
//! probability becomes negligible: shallow in calm periods, and deep before a crash. The cuts are
//! stated as shares of the filtered law, so they carry over to nearby parameters and other nodes.

use serde::{Deserialize, Serialize};

use super::block::{Block, LANES};
use super::fed::Moves;
use super::history::History;
use crate::numeric::vector;

/// However much later data disfavour a tail, it is cut no more than this many times as high as it
/// would be without them. Other parameters may disfavour it less.
const LEAST_GAIN: f64 = 1e-3;
/// A smoothed mass below this is zero, which keeps subnormal numbers out of the backward pass.
const NO_MASS: f64 = 1e-40;
/// The filtered laws are scaled to this total, which leaves room for their far tails.
const TOTAL: f64 = 1e120;

/// For each period, minus the log of the least probabilities that still matter.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Needs {
    /// Of a node in the lower tail of the filtered law.
    pub below: Vec<u16>,
    /// Of a node in its upper tail.
    pub above: Vec<u16>,
    /// Of a move into the period.
    pub arrival: Vec<u16>,
    /// Of the entry that a twist scales into such a move.
    pub untwisted: Vec<u16>,
}

impl Needs {
    /// Whether nothing has been learnt yet.
    pub fn is_empty(&self) -> bool {
        self.below.is_empty()
    }

    /// Keeps the deeper of the two needs everywhere.
    pub fn cover(&mut self, other: &Self) {
        for (own, other) in [
            (&mut self.below, &other.below),
            (&mut self.above, &other.above),
            (&mut self.arrival, &other.arrival),
            (&mut self.untwisted, &other.untwisted),
        ] {
            own.resize(other.len().max(own.len()), 0);
            for (own, &other) in own.iter_mut().zip(other) {
                *own = other.max(*own);
            }
        }
    }

    /// Makes every depth greater by `margin`.
    pub fn deepen(&mut self, margin: u16) {
        for depths in [
            &mut self.below,
            &mut self.above,
            &mut self.arrival,
            &mut self.untwisted,
        ] {
            for depth in depths {
                *depth += margin;
            }
        }
    }

    /// The greatest depth of either tail.
    pub fn deepest_tail(&self) -> u16 {
        let tails = self.below.iter().chain(&self.above);
        tails.copied().max().unwrap_or(0)
    }

    /// The greatest depth of a move.
    pub fn deepest_arrival(&self) -> u16 {
        self.arrival.iter().copied().max().unwrap_or(0)
    }

    /// The greatest depth of an entry of the matrix, be it twisted or not.
    pub fn deepest_entry(&self) -> u16 {
        self.untwisted
            .iter()
            .copied()
            .fold(self.deepest_arrival(), u16::max)
    }
}

fn depth_of(probability: f64) -> u16 {
    (-vector::ln(probability.max(f64::MIN_POSITIVE))).ceil() as u16
}

/// The backward pass, at one period. Each vector has a block for every block of the lattice.
struct Backward<'a, Site> {
    history: &'a History<Site>,
    negligible: f64,
    filtered: Vec<Block>,
    /// The smoothed probability over the filtered one.
    gains: Vec<Block>,
    /// The smoothed law of the period after, and then that over its predicted law.
    later: Vec<Block>,
    predicted: Vec<Block>,
    /// Those into the period after.
    moves: Vec<Moves>,
}

impl<Site: Copy + Default> Backward<'_, Site> {
    #[inline(always)]
    fn load_filtered(&mut self, period: usize) {
        let mut total = 0.0;
        for (_, weights) in self.history.window(period) {
            total += vector::sum(&weights.lanes);
        }
        for (block, weights) in self.history.window(period) {
            self.filtered[block].lanes = weights.lanes.map(|weight| weight * (TOTAL / total));
        }
    }

    /// Divides the smoothed law of the next period by its predicted one.
    #[inline(always)]
    fn divide_by_prediction(&mut self, period: usize) {
        let next = self.history.blocks_of(period + 1);
        self.predicted[next.clone()].fill(Block::ZERO);
        for moves in &self.moves {
            let mut sums = self.predicted[moves.to].lanes;
            for (weight, row) in self.filtered[moves.from]
                .lanes
                .iter()
                .zip(&moves.probabilities)
            {
                for (sum, entry) in sums.iter_mut().zip(&row.lanes) {
                    *sum += weight * entry;
                }
            }
            self.predicted[moves.to].lanes = sums;
        }
        for (later, predicted) in self.later[next.clone()]
            .iter_mut()
            .zip(&self.predicted[next])
        {
            for (mass, &predicted) in later.lanes.iter_mut().zip(&predicted.lanes) {
                let matters = *mass > NO_MASS && predicted > 0.0;
                *mass = if matters { *mass / predicted } else { 0.0 };
            }
        }
    }

    /// Works out the gains. Returns the least probability of a move that matters, and the least
    /// entry that a twist has scaled into one.
    #[inline(always)]
    fn step_back(&mut self, period: usize) -> [f64; 2] {
        let mut least = [[1.0f64; LANES]; 2];
        self.gains[self.history.blocks_of(period)].fill(Block::ZERO);
        for own in self.moves.chunk_by(|a, b| a.from == b.from) {
            let from = own[0].from;
            let mut sums = [[0.0; LANES]; LANES];
            for moves in own {
                let later = self.later[moves.to].lanes;
                let tile = &moves.probabilities;
                let untwisted = moves.untwisted.as_ref().unwrap_or(tile);
                for origin in 0..LANES {
                    for lane in 0..LANES {
                        let gain = tile[origin].lanes[lane] * later[lane];
                        sums[origin][lane] += gain;
                        let matters = gain * self.filtered[from].lanes[origin] > self.negligible;
                        for (least, entries) in least.iter_mut().zip([tile, untwisted]) {
                            let entry = entries[origin].lanes[lane];
                            let lowers = matters & (entry < least[lane]);
                            least[lane] = if lowers { entry } else { least[lane] };
                        }
                    }
                }
            }
            self.gains[from].lanes = sums.map(|row| TOTAL * row.iter().sum::<f64>());
        }
        least.map(|lanes| lanes.into_iter().fold(1.0, f64::min))
    }

    /// Stores the smoothed law, and returns the gains at its lowest and highest nodes that matter.
    #[inline(always)]
    fn smooth(&mut self, period: usize) -> [f64; 2] {
        let mut lowest = None;
        let mut highest = 1.0;
        for block in self.history.blocks_of(period) {
            for lane in 0..LANES {
                let gain = self.gains[block].lanes[lane];
                let mass = gain * (self.filtered[block].lanes[lane] * (1.0 / TOTAL));
                self.later[block].lanes[lane] = mass;
                if mass > self.negligible {
                    lowest.get_or_insert(gain);
                    highest = gain;
                }
            }
        }
        [lowest.unwrap_or(1.0), highest]
    }
}

impl<Site: Copy + Default> History<Site> {
    /// From a history of filtered laws: what keeps every node and move whose smoothed probability
    /// is above `negligible`.
    pub fn needs(&self, negligible: f64) -> Needs {
        let periods = self.periods();
        let blocks = self.band.sites.len();
        let mut needs = Needs {
            below: vec![0; periods],
            above: vec![0; periods],
            arrival: vec![0; periods],
            untwisted: vec![0; periods],
        };
        let mut backward = Backward {
            history: self,
            negligible,
            filtered: vec![Block::ZERO; blocks],
            gains: vec![Block::ONE; blocks],
            later: vec![Block::ZERO; blocks],
            predicted: vec![Block::ZERO; blocks],
            moves: Vec::new(),
        };
        vector::vectorised(
            #[inline(always)]
            || {
                for period in (0..periods).rev() {
                    backward.load_filtered(period);
                    if period + 1 < periods {
                        self.list_moves(period, &mut backward.moves);
                        backward.divide_by_prediction(period);
                        [needs.arrival[period + 1], needs.untwisted[period + 1]] =
                            backward.step_back(period).map(depth_of);
                    }
                    let [lowest, highest] = backward.smooth(period);
                    needs.below[period] = depth_of(negligible / lowest.max(LEAST_GAIN));
                    needs.above[period] = depth_of(negligible / highest.max(LEAST_GAIN));
                }
            },
        );
        needs
    }
}
