//! Computes the truncation threshold that each period really needs, from the smoothed distributions
//! at one parameter point.
//!
//! # Problem
//!
//! The full grid filter, `grid::filter`, finds out how much of the state's tails it may drop by
//! carrying an error estimate, which doubles its work. The faster filters have to know in advance.
//! A *threshold* d lets them drop probabilities below exp(−d).
//!
//! # Algorithm
//!
//! Dropping a set of paths of the state lowers the likelihood by a fraction that is exactly the
//! probability of those paths given all the data. So a node may be dropped if its smoothed
//! probability is at most some negligible ε. With f_t the filtered, p_t the predicted and s_t the
//! smoothed distribution, and P_t the transition matrix, a backward pass computes
//!
//! ```text
//! r_t(i) = Σ_j P_t(i, j) s_{t+1}(j) / p_{t+1}(j),     r_T(i) = 1
//! s_t(i) = f_t(i) r_t(i)
//! ```
//!
//! Here r_t is the *smoothing ratio*. The threshold of each tail of f_t is −ln(ε / r_t(i)), rounded
//! up, where i is the outermost node on that side with s_t(i) > ε. It is low in calm periods, and
//! high before a crash. The threshold of a transition is minus the logarithm of the smallest entry
//! of P_t among the pairs of nodes whose joint smoothed probability exceeds ε.
//!
//! # Error
//!
//! At the given parameters, each dropped node or pair of nodes loses about ε of the likelihood at
//! most, and the tails beyond it fall off quickly. The total loss over T periods is thus of the
//! order of T ε. The thresholds are relative to the filtered distribution, so they carry over to
//! other grids and to nearby parameters. There the error is not guaranteed, and callers check it
//! against the full filter.

use serde::{Deserialize, Serialize};

use super::block::{Block, LANES};
use super::fed::Moves;
use super::history::History;
use crate::numeric::vector;

/// The floor on the smoothing ratio when a tail's threshold is set. However strongly later data
/// disfavour a tail, its cutoff is at most 1,000 times what it would be without them, because at
/// other parameters they may disfavour it less.
const LEAST_GAIN: f64 = 1e-3;
/// The smoothed probability below which a node is treated as having none, which keeps subnormal
/// numbers out of the backward pass.
const NO_MASS: f64 = 1e-40;
/// The total to which the filtered distributions are scaled, which leaves room for their far tails.
const TOTAL: f64 = 1e120;

/// The truncation thresholds of a series, with one entry for each period in each list. A threshold
/// is minus the logarithm of the smallest probability that has to be kept, so a larger one drops
/// less.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Needs {
    /// The threshold for nodes in the lower tail of the filtered distribution.
    pub below: Vec<u16>,
    /// The threshold for nodes in the upper tail of the filtered distribution.
    pub above: Vec<u16>,
    /// The threshold for the probabilities of the transition into the period.
    pub arrival: Vec<u16>,
    /// The threshold for the entries of the fixed matrix from which a leverage scaling makes the
    /// transition into the period. Without such a scaling it equals `arrival`.
    pub untwisted: Vec<u16>,
}

impl Needs {
    /// Returns whether there are no thresholds, as in the default value.
    pub fn is_empty(&self) -> bool {
        self.below.is_empty()
    }

    /// Raises each threshold to the corresponding one of `other`, where that is larger. The lists
    /// are lengthened if those of `other` are longer.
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

    /// Adds `margin` to every threshold, so that less is dropped.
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

    /// Returns the largest threshold of either tail in any period.
    pub fn deepest_tail(&self) -> u16 {
        let tails = self.below.iter().chain(&self.above);
        tails.copied().max().unwrap_or(0)
    }

    /// Returns the largest threshold of the transition probabilities in any period.
    pub fn deepest_arrival(&self) -> u16 {
        self.arrival.iter().copied().max().unwrap_or(0)
    }

    /// Returns the largest threshold of a matrix entry in any period, either before or after a
    /// leverage scaling.
    pub fn deepest_entry(&self) -> u16 {
        self.untwisted
            .iter()
            .copied()
            .fold(self.deepest_arrival(), u16::max)
    }
}

/// Returns the smallest whole threshold that keeps `probability`: minus its logarithm, rounded up.
fn depth_of(probability: f64) -> u16 {
    (-vector::ln(probability.max(f64::MIN_POSITIVE))).ceil() as u16
}

/// The state of the backward smoothing pass at one period. Each list of blocks is indexed by block
/// and covers the whole grid.
struct Backward<'a, Site> {
    history: &'a History<Site>,
    /// The smoothed probability ε at or below which a node or a transition may be dropped.
    negligible: f64,
    /// The filtered distribution of the current period, scaled to sum to `TOTAL_MASS`.
    filtered: Vec<Block>,
    /// The smoothing ratio of each node in the current period: its smoothed probability divided by
    /// its filtered one.
    gains: Vec<Block>,
    /// The smoothed distribution of the next period, which `divide_by_prediction` then divides by
    /// the predicted one.
    later: Vec<Block>,
    /// The predicted distribution of the next period, on the scale of `filtered`.
    predicted: Vec<Block>,
    /// The transition probabilities from the current period to the next.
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

    /// Computes the predicted distribution of the period after `period`, and divides that period's
    /// smoothed distribution by it.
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

    /// Computes the smoothing ratios of `period`. Returns the smallest probability of a transition
    /// that is not negligible given all the data, and the smallest unscaled matrix entry of such a
    /// transition.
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

    /// Stores the smoothed distribution of `period` in `next_smoothed`, for the period before.
    /// Returns the smoothing ratios at the lowest and the highest node whose smoothed probability
    /// is not negligible.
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
    /// Returns the thresholds that keep every node and every transition whose smoothed probability
    /// is above `negligible`. The history must hold the filtered distributions of the full filter.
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
