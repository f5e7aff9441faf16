//! The distributions that a pass of the grid filter stores, and backward sampling of a path of the
//! state from them.
//!
//! Given the filtered distributions f_t and the transition matrices P_t, a draw of the path given
//! all the data takes its last node from f_T, and each earlier node i, given the next node j, with
//! probability
//!
//! ```text
//! Pr(x_t = i | x_{t+1} = j, y) ∝ f_t(i) P_t(i, j)
//! ```
//!
//! Nodes are stored in *blocks* of eight, and a node's index within its block is its *slot*. A
//! period's *window* is the range of blocks that hold its mass.

use pulp::Simd;

use super::band::{BandMatrix, MatrixKey, Reaching};
use super::block::{Block, LANES, Parts, Stop, Window};
use super::depth::depth;
use super::fed::{Fed, Moves};
use super::leg::Leg;
use super::seam::{Lattice, Transition};
use crate::filter::feedback::Feedback;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The number of blocks in the window of an ordinary daily series. It sets the initial capacity of
/// the storage.
const USUAL_WINDOW: usize = 10;

/// The number of periods that backward sampling loads into the L1 cache at a time.
const FETCHED_PERIODS: usize = 16;

/// Which distribution of the state, if any, the filter stores for each period.
#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    /// Stores no distributions, which is enough for the likelihood.
    Nothing,
    /// Stores the distribution of the state given the earlier observations.
    Predicted,
    /// Stores the distribution of the state given the observations up to and including the period's
    /// own, which backward sampling needs.
    Filtered,
}

impl Keep {
    /// Returns the factor by which the limits on nodes, tiles and work are raised. A pass that
    /// stores its distributions runs on closer nodes, at a parameter point whose likelihood has
    /// already been accepted, and must not fail there.
    pub(super) fn headroom(self) -> usize {
        if self == Self::Nothing { 1 } else { 8 }
    }
}

/// The result of one pass of the grid filter.
pub struct Filtered<Site> {
    /// The log normalising constant: the logarithm of the total weight of all paths of the state.
    /// It is the log-likelihood, apart from any terms that the model leaves out of its emission
    /// weights.
    pub log_total: f64,
    /// The distributions that the pass's `HistoryMode` asked for.
    pub history: History<Site>,
}

/// The location of one period's stored distribution.
struct KeptLaw {
    /// The index in `FilterHistory::blocks` of the first block of the window.
    first: usize,
    window: Window,
    /// The transition matrix from this period to the next.
    matrix: MatrixKey,
}

/// A node, identified by its block and its slot within that block.
#[derive(Clone, Copy)]
struct Address {
    block: usize,
    lane: usize,
}

/// The stored distribution of the state in each period, with the node data and the transitions
/// between the periods.
pub struct History<Site> {
    pub(super) band: BandMatrix<Site>,
    fed: Option<Fed>,
    laws: Vec<KeptLaw>,
    /// The unnormalised masses in the windows of all periods, one period after another.
    blocks: Vec<Block>,
}

impl<Site: Copy + Default> History<Site> {
    pub(super) fn new(band: BandMatrix<Site>, feedback: Option<&Feedback>, periods: usize) -> Self {
        Self {
            fed: feedback.map(|feedback| Fed::new(feedback, band.sites.len())),
            band,
            laws: Vec::with_capacity(periods),
            blocks: Vec::with_capacity(USUAL_WINDOW * periods),
        }
    }

    /// Appends one period: its `window`, the blocks of its `distribution` there, and the `matrix`
    /// that leads out of it.
    #[inline(always)]
    pub(super) fn record(
        &mut self,
        window: &Window,
        law: impl Iterator<Item = Block>,
        matrix: MatrixKey,
    ) {
        self.laws.push(KeptLaw {
            first: self.blocks.len(),
            window: window.clone(),
            matrix,
        });
        self.blocks.extend(law);
    }

    /// Returns the leverage transition, if it applies to the step out of `period`.
    #[inline(always)]
    pub(super) fn fed_in(&self, period: usize) -> Option<&Fed> {
        self.fed.as_ref().filter(|fed| fed.acts_in(period))
    }

    /// Performs the prediction step under leverage: moves the filtered masses `from` into `to`,
    /// which must be zero on entry. Returns the range of blocks that may have received mass, which
    /// is empty if the model has no leverage.
    #[inline(always)]
    pub(super) fn spread<S: Simd, M: Parts<N>, const N: usize>(
        &mut self,
        simd: S,
        lattice: &impl Lattice<Site = Site>,
        transition: &impl Transition<Site>,
        leg: &Leg,
        from: &[M],
        to: &mut [M],
    ) -> Result<Window, Stop> {
        let band = &mut self.band;
        match &mut self.fed {
            Some(fed) => fed.spread(
                simd,
                &mut Reaching {
                    band,
                    lattice,
                    transition,
                },
                leg,
                from,
                to,
            ),
            None => Ok(0..0),
        }
    }

    /// Sets the transition matrix that leads out of the last recorded period.
    #[inline(always)]
    pub(super) fn leave_by(&mut self, matrix: MatrixKey) {
        if let Some(law) = self.laws.last_mut() {
            law.matrix = matrix;
        }
    }

    /// Returns the number of periods that have been recorded.
    pub(super) fn periods(&self) -> usize {
        self.laws.len()
    }

    /// Returns the range of blocks that hold the mass of `period`.
    #[inline(always)]
    pub(super) fn blocks_of(&self, period: usize) -> Window {
        self.laws[period].window.clone()
    }

    /// Replaces the contents of `tiles` by the transition probabilities from the window of `period`
    /// to the window of the next period, ordered by origin block. The history must come from the
    /// full filter, whose levels index `THRESHOLDS`.
    #[inline(always)]
    pub(super) fn list_moves(&self, period: usize, moves: &mut Vec<Moves>) {
        let KeptLaw { window, matrix, .. } = &self.laws[period];
        let next = &self.laws[period + 1].window;
        moves.clear();
        for from in window.clone() {
            if let Some(fed) = self.fed_in(period) {
                fed.list(
                    period,
                    depth(matrix.level, self.periods()),
                    from,
                    next,
                    moves,
                );
                continue;
            }
            let fan = &self.band.fans(*matrix)[from];
            for to in fan.blocks.start.max(next.start)..fan.blocks.end.min(next.end) {
                moves.push(Moves {
                    from,
                    to,
                    probabilities: self.band.tiles[fan.first + to - fan.blocks.start],
                    untwisted: None,
                });
            }
        }
    }

    /// Discards all but the first `periods` periods.
    pub(super) fn truncate(&mut self, periods: usize) {
        if let Some(law) = self.laws.get(periods) {
            self.blocks.truncate(law.first);
        }
        self.laws.truncate(periods);
    }

    /// Returns each block of the window of `period`, as its index in the grid and its masses.
    #[inline(always)]
    pub(super) fn window(&self, period: usize) -> impl Iterator<Item = (usize, &Block)> {
        let law = &self.laws[period];
        law.window.clone().zip(&self.blocks[law.first..])
    }

    /// Returns the model's data for a node, which must lie in the window of some recorded period.
    pub fn site(&self, node: usize) -> &Site {
        &self.band.sites[node / LANES][node % LANES]
    }

    /// Returns the stored distribution of `period`, as the data and the unnormalised probability of
    /// each node in its window.
    pub fn law(&self, period: usize) -> impl Iterator<Item = (&Site, f64)> {
        self.window(period)
            .flat_map(|(block, weights)| self.band.sites[block].iter().zip(weights.lanes))
    }

    /// Computes the backward sampling weights of `period`: its stored masses times the probability
    /// of moving to the node `next`, if one is given. It fills `sums` with their cumulative sums
    /// over blocks, separately for each slot, and returns the block to which `sums[0]` belongs.
    #[inline(always)]
    fn add_up(&self, period: usize, next: Option<Address>, sums: &mut Vec<Block>) -> usize {
        let law = &self.laws[period];
        let fans = self.band.fans(law.matrix);
        let mut blocks = law.window.clone();
        let fed = self.fed_in(period);
        if let (Some(next), None) = (next, fed) {
            let sources = self.band.sources(law.matrix, next.block);
            blocks = blocks.start.max(sources.start)..blocks.end.min(sources.end);
        }
        sums.clear();
        let mut sum = Block::ZERO;
        for block in blocks.clone() {
            let mut chances = Block::ONE;
            if let (Some(next), Some(fed)) = (next, fed) {
                chances = fed.chances(period, block, next.block * LANES + next.lane);
            } else if let Some(next) = next {
                let fan = &fans[block];
                chances = Block::ZERO;
                if fan.blocks.contains(&next.block) {
                    let tile = &self.band.tiles[fan.first + next.block - fan.blocks.start];
                    chances.lanes = std::array::from_fn(|lane| tile[lane].lanes[next.lane % LANES]);
                }
            }
            let weights = &self.blocks[law.first + block - law.window.start];
            for lane in 0..LANES {
                sum.lanes[lane] += weights.lanes[lane] * chances.lanes[lane];
            }
            sums.push(sum);
        }
        blocks.start
    }

    /// Loads the blocks of the `PREFETCH_PERIODS` periods before `end` into the cache, by reading
    /// one value from each. Otherwise every step of backward sampling would wait for its blocks to
    /// come from memory.
    #[inline(always)]
    fn fetch_before(&self, end: usize) {
        let first = self.laws[end.saturating_sub(FETCHED_PERIODS)].first;
        let mut seen = 0;
        for block in &self.blocks[first..self.laws[end].first] {
            seen |= block.lanes[0].to_bits();
        }
        std::hint::black_box(seen);
    }

    /// Draws one path of the state given all the data, by backward sampling, and returns the node
    /// data of each period. The history must hold filtered distributions.
    pub fn draw(&self, rng: &mut Rng) -> Vec<&Site> {
        let mut path = Vec::with_capacity(self.laws.len());
        let mut sums = Vec::new();
        vector::vectorised(
            #[inline(always)]
            || {
                let mut later = None;
                for period in (0..self.laws.len()).rev() {
                    if period % FETCHED_PERIODS == 0 {
                        self.fetch_before(period);
                    }
                    let first = self.add_up(period, later, &mut sums);
                    let mut node = choose(&sums, random::uniform(rng));
                    node.block += first;
                    path.push(&self.band.sites[node.block][node.lane]);
                    later = Some(node);
                }
            },
        );
        path.reverse();
        path
    }
}

/// Returns the node that the number `uniform`, between 0 and 1, selects in proportion to the
/// weights. `sums` holds their cumulative sums over blocks, separately for each slot, and the block
/// of the result is an index into it.
///
/// A slot is chosen first, and then a block within that slot. Both are found by counting, which
/// unlike searching has no branch to mispredict.
#[inline(always)]
fn choose(sums: &[Block], share: f64) -> Address {
    let totals = sums.last().unwrap_or(&Block::ZERO).lanes;
    let mut before = [0.0; LANES];
    for lane in 1..LANES {
        before[lane] = before[lane - 1] + totals[lane - 1];
    }
    let target = share * (before[LANES - 1] + totals[LANES - 1]);
    let lane = before[1..].iter().filter(|&&sum| sum < target).count();
    let rest = (target - before[lane]).min(totals[lane]);
    Address {
        block: sums.iter().filter(|sum| sum.lanes[lane] < rest).count(),
        lane,
    }
}
