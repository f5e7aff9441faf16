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
//! Here i and j are *nodes*, the quadrature points of the state, which are stored in *blocks* of
//! eight. The *smoothing ratio* r_t(i) is the likelihood of the later data given node i, relative
//! to its mean under f_t. The threshold of each tail of f_t is −ln(ε / r_t(i)), rounded up, where i
//! is the outermost node on that side with s_t(i) > ε. It is low in calm periods, and high before a
//! crash. The threshold of a transition is minus the logarithm of the smallest entry of P_t among
//! the pairs of nodes whose joint smoothed probability, f_t(i) P_t(i, j) s_{t+1}(j) / p_{t+1}(j),
//! exceeds ε.
//!
//! # Error
//!
//! At the given parameters, each dropped node or pair of nodes loses about ε of the likelihood at
//! most, and the tails beyond it fall off quickly. The total loss over T periods is thus of the
//! order of T ε. The thresholds are relative to the filtered distribution, so they carry over to
//! other grids and to nearby parameters. There the error is not guaranteed, and callers check it
//! against the full filter.

use serde::{Deserialize, Serialize};

use super::block::{BLOCK_SIZE, Block};
use super::history::FilterHistory;
use super::leverage_transition::TransitionTile;
use crate::numeric::vector;

/// The floor on the smoothing ratio when a tail's threshold is set. However strongly later data
/// disfavour a tail, its cutoff is at most 1,000 times what it would be without them, because at
/// other parameters they may disfavour it less.
const MIN_SMOOTHING_RATIO: f64 = 1e-3;
/// The smoothed probability below which a node is treated as having none, which keeps subnormal
/// numbers out of the backward pass.
const MIN_SMOOTHED_PROBABILITY: f64 = 1e-40;
/// The total to which the filtered distributions are scaled, which leaves room for their far tails.
const TOTAL_MASS: f64 = 1e120;
/// Where one threshold serves all periods, that of the matrix under a leverage scaling is this many
/// times as high. The band can then grow to three times its width, as a crash requires.
const UNSCALED_THRESHOLD_RATIO: u16 = 9;

/// The truncation thresholds of a series, with one entry for each period in each list. A threshold
/// is minus the logarithm of the smallest probability that has to be kept, so a larger one drops
/// less.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TruncationThresholds {
    /// The threshold for nodes in the lower tail of the filtered distribution.
    #[serde(rename = "below")]
    pub lower_tail: Vec<u16>,
    /// The threshold for nodes in the upper tail of the filtered distribution.
    #[serde(rename = "above")]
    pub upper_tail: Vec<u16>,
    /// The threshold for the probabilities of the transition into the period. It is zero for the
    /// first period, which has no transition into it.
    #[serde(rename = "arrival")]
    pub transition: Vec<u16>,
    /// The threshold for the entries of the fixed matrix whose rows and columns the observation
    /// scales, under a `LeverageScaling`, to make the transition into the period. Without such a
    /// scaling it is not used.
    #[serde(rename = "untwisted")]
    pub unscaled_transition: Vec<u16>,
}

impl TruncationThresholds {
    /// Returns the thresholds that keep probabilities down to exp(−`threshold`) in every one of
    /// the `periods`.
    pub fn constant(periods: usize, threshold: u16) -> Self {
        Self {
            lower_tail: vec![threshold; periods],
            upper_tail: vec![threshold; periods],
            transition: vec![threshold; periods],
            unscaled_transition: vec![UNSCALED_THRESHOLD_RATIO * threshold; periods],
        }
    }

    /// Returns whether there are no thresholds, as in the default value.
    pub fn is_empty(&self) -> bool {
        self.lower_tail.is_empty()
    }

    /// Raises each threshold to the corresponding one of `other`, where that is larger. The lists
    /// are lengthened if those of `other` are longer.
    pub fn merge_max(&mut self, other: &Self) {
        for (list, other_list) in [
            (&mut self.lower_tail, &other.lower_tail),
            (&mut self.upper_tail, &other.upper_tail),
            (&mut self.transition, &other.transition),
            (&mut self.unscaled_transition, &other.unscaled_transition),
        ] {
            list.resize(other_list.len().max(list.len()), 0);
            for (threshold, &other_threshold) in list.iter_mut().zip(other_list) {
                *threshold = other_threshold.max(*threshold);
            }
        }
    }

    /// Adds `margin` to every threshold, so that less is dropped.
    pub fn raise_by(&mut self, margin: u16) {
        for list in [
            &mut self.lower_tail,
            &mut self.upper_tail,
            &mut self.transition,
            &mut self.unscaled_transition,
        ] {
            for threshold in list {
                *threshold += margin;
            }
        }
    }

    /// Returns the largest threshold of either tail in any period.
    pub fn max_tail_threshold(&self) -> u16 {
        let tails = self.lower_tail.iter().chain(&self.upper_tail);
        tails.copied().max().unwrap_or(0)
    }

    /// Returns the largest threshold of the transition probabilities in any period.
    pub fn max_transition_threshold(&self) -> u16 {
        self.transition.iter().copied().max().unwrap_or(0)
    }
}

/// Returns the smallest whole threshold that keeps `probability`: minus its logarithm, rounded up.
fn threshold_for_probability(probability: f64) -> u16 {
    (-vector::ln(probability.max(f64::MIN_POSITIVE))).ceil() as u16
}

/// The state of the backward smoothing pass at one period. Each list of blocks is indexed by block
/// and covers the whole grid.
struct BackwardSmoother<'a, NodeData> {
    history: &'a FilterHistory<NodeData>,
    /// The smoothed probability ε at or below which a node or a transition may be dropped.
    negligible: f64,
    /// The filtered distribution of the current period, scaled to sum to `TOTAL_MASS`.
    filtered: Vec<Block>,
    /// The smoothing ratio of each node in the current period: its smoothed probability divided by
    /// its filtered one.
    smoothing_ratios: Vec<Block>,
    /// The smoothed distribution of the next period, which `divide_by_prediction` then divides by
    /// the predicted one.
    next_smoothed: Vec<Block>,
    /// The predicted distribution of the next period, on the scale of `filtered`.
    predicted: Vec<Block>,
    /// The transition probabilities from the current period to the next.
    tiles: Vec<TransitionTile>,
}

impl<NodeData: Copy + Default> BackwardSmoother<'_, NodeData> {
    #[inline(always)]
    fn load_filtered(&mut self, period: usize) {
        let mut total = 0.0;
        for (_, weights) in self.history.stored_blocks(period) {
            total += vector::sum(&weights.values);
        }
        for (block, weights) in self.history.stored_blocks(period) {
            self.filtered[block].values =
                weights.values.map(|weight| weight * (TOTAL_MASS / total));
        }
    }

    /// Computes the predicted distribution of the period after `period`, and divides that period's
    /// smoothed distribution by it.
    #[inline(always)]
    fn divide_by_prediction(&mut self, period: usize) {
        let next_window = self.history.window_of(period + 1);
        self.predicted[next_window.clone()].fill(Block::ZERO);
        for tile in &self.tiles {
            let mut sums = self.predicted[tile.to].values;
            for (weight, row) in self.filtered[tile.from]
                .values
                .iter()
                .zip(&tile.probabilities)
            {
                for (sum, entry) in sums.iter_mut().zip(&row.values) {
                    *sum += weight * entry;
                }
            }
            self.predicted[tile.to].values = sums;
        }
        for (smoothed, predicted) in self.next_smoothed[next_window.clone()]
            .iter_mut()
            .zip(&self.predicted[next_window])
        {
            for (mass, &predicted) in smoothed.values.iter_mut().zip(&predicted.values) {
                let is_usable = *mass > MIN_SMOOTHED_PROBABILITY && predicted > 0.0;
                *mass = if is_usable { *mass / predicted } else { 0.0 };
            }
        }
    }

    /// Computes the smoothing ratios of `period`. Returns the smallest probability of a transition
    /// that is not negligible given all the data, and the smallest unscaled matrix entry of such a
    /// transition.
    #[inline(always)]
    fn compute_smoothing_ratios(&mut self, period: usize) -> [f64; 2] {
        let mut minima = [[1.0f64; BLOCK_SIZE]; 2];
        self.smoothing_ratios[self.history.window_of(period)].fill(Block::ZERO);
        for origin_tiles in self.tiles.chunk_by(|a, b| a.from == b.from) {
            let from = origin_tiles[0].from;
            let mut sums = [[0.0; BLOCK_SIZE]; BLOCK_SIZE];
            for transitions in origin_tiles {
                let next_ratios = self.next_smoothed[transitions.to].values;
                let tile = &transitions.probabilities;
                let unscaled = transitions.unscaled.as_ref().unwrap_or(tile);
                for origin in 0..BLOCK_SIZE {
                    for slot in 0..BLOCK_SIZE {
                        let term = tile[origin].values[slot] * next_ratios[slot];
                        sums[origin][slot] += term;
                        let is_significant =
                            term * self.filtered[from].values[origin] > self.negligible;
                        for (minima, entries) in minima.iter_mut().zip([tile, unscaled]) {
                            let entry = entries[origin].values[slot];
                            let is_new_minimum = is_significant & (entry < minima[slot]);
                            minima[slot] = if is_new_minimum { entry } else { minima[slot] };
                        }
                    }
                }
            }
            self.smoothing_ratios[from].values =
                sums.map(|row| TOTAL_MASS * row.iter().sum::<f64>());
        }
        minima.map(|slot_minima| slot_minima.into_iter().fold(1.0, f64::min))
    }

    /// Stores the smoothed distribution of `period` in `next_smoothed`, for the period before.
    /// Returns the smoothing ratios at the lowest and the highest node whose smoothed probability
    /// is not negligible.
    #[inline(always)]
    fn smooth(&mut self, period: usize) -> [f64; 2] {
        let mut lower_ratio = None;
        let mut upper_ratio = 1.0;
        for block in self.history.window_of(period) {
            for slot in 0..BLOCK_SIZE {
                let ratio = self.smoothing_ratios[block].values[slot];
                let mass = ratio * (self.filtered[block].values[slot] * (1.0 / TOTAL_MASS));
                self.next_smoothed[block].values[slot] = mass;
                if mass > self.negligible {
                    lower_ratio.get_or_insert(ratio);
                    upper_ratio = ratio;
                }
            }
        }
        [lower_ratio.unwrap_or(1.0), upper_ratio]
    }
}

impl<NodeData: Copy + Default> FilterHistory<NodeData> {
    /// Returns the thresholds that keep every node and every transition whose smoothed probability
    /// is above `negligible`. The history must hold the filtered distributions of the full filter.
    pub fn truncation_thresholds(&self, negligible: f64) -> TruncationThresholds {
        let periods = self.periods();
        let blocks = self.band.node_data.len();
        let mut thresholds = TruncationThresholds {
            lower_tail: vec![0; periods],
            upper_tail: vec![0; periods],
            transition: vec![0; periods],
            unscaled_transition: vec![0; periods],
        };
        let mut backward = BackwardSmoother {
            history: self,
            negligible,
            filtered: vec![Block::ZERO; blocks],
            // The last period has no later data, so its ratios are one.
            smoothing_ratios: vec![Block::ONE; blocks],
            next_smoothed: vec![Block::ZERO; blocks],
            predicted: vec![Block::ZERO; blocks],
            tiles: Vec::new(),
        };
        vector::vectorised(
            #[inline(always)]
            || {
                for period in (0..periods).rev() {
                    backward.load_filtered(period);
                    if period + 1 < periods {
                        self.collect_transition_tiles(period, &mut backward.tiles);
                        backward.divide_by_prediction(period);
                        [
                            thresholds.transition[period + 1],
                            thresholds.unscaled_transition[period + 1],
                        ] = backward
                            .compute_smoothing_ratios(period)
                            .map(threshold_for_probability);
                    }
                    let [lower_ratio, upper_ratio] = backward.smooth(period);
                    thresholds.lower_tail[period] = threshold_for_probability(
                        negligible / lower_ratio.max(MIN_SMOOTHING_RATIO),
                    );
                    thresholds.upper_tail[period] = threshold_for_probability(
                        negligible / upper_ratio.max(MIN_SMOOTHING_RATIO),
                    );
                }
            },
        );
        thresholds
    }
}
