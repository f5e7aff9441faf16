//! What a pass of the filter leaves behind, and backward sampling on it.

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

/// Blocks in the window of an ordinary daily series, for which room is made at the start.
const USUAL_WINDOW: usize = 10;

/// Periods that backward sampling brings into the first cache at a time.
const FETCHED_PERIODS: usize = 16;

/// Which law of the state to keep for each period.
#[derive(Clone, Copy, PartialEq)]
pub enum Keep {
    Nothing,
    /// Before the period's observation is weighed in.
    Predicted,
    /// After it, as backward sampling needs.
    Filtered,
}

impl Keep {
    /// How many times the usual limits a pass may use. One that keeps its laws runs on closer
    /// nodes, at a point whose likelihood has already been accepted, and must not fail there.
    pub(super) fn headroom(self) -> usize {
        if self == Self::Nothing { 1 } else { 8 }
    }
}

/// What a pass of the filter gives.
pub struct Filtered<Site> {
    /// The log of the total weight of all paths of the state.
    pub log_total: f64,
    /// Whatever [`Keep`] asked for.
    pub history: History<Site>,
}

/// Where one period's law is stored.
struct KeptLaw {
    first: usize,
    window: Window,
    /// The matrix that led out of this period.
    matrix: MatrixKey,
}

/// A node, by its block and its lane in that.
#[derive(Clone, Copy)]
struct Address {
    block: usize,
    lane: usize,
}

/// The laws of the state, period by period, with the matrices between them.
pub struct History<Site> {
    pub(super) band: BandMatrix<Site>,
    fed: Option<Fed>,
    laws: Vec<KeptLaw>,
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

    /// The feedback, if it moves the state out of this period.
    #[inline(always)]
    pub(super) fn fed_in(&self, period: usize) -> Option<&Fed> {
        self.fed.as_ref().filter(|fed| fed.acts_in(period))
    }

    /// As [`Fed::spread`]. Without any feedback, nothing is reached.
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

    /// Names the matrix that leads out of the last period that was recorded.
    #[inline(always)]
    pub(super) fn leave_by(&mut self, matrix: MatrixKey) {
        if let Some(law) = self.laws.last_mut() {
            law.matrix = matrix;
        }
    }

    /// How many periods have been recorded.
    pub(super) fn periods(&self) -> usize {
        self.laws.len()
    }

    #[inline(always)]
    pub(super) fn blocks_of(&self, period: usize) -> Window {
        self.laws[period].window.clone()
    }

    /// Fills `moves` with those from the blocks of a period to the blocks of the next, origin by
    /// origin, for a pass on the usual ladder of depths.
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

    /// Forgets all but the first `periods`.
    pub(super) fn truncate(&mut self, periods: usize) {
        if let Some(law) = self.laws.get(periods) {
            self.blocks.truncate(law.first);
        }
        self.laws.truncate(periods);
    }

    #[inline(always)]
    pub(super) fn window(&self, period: usize) -> impl Iterator<Item = (usize, &Block)> {
        let law = &self.laws[period];
        law.window.clone().zip(&self.blocks[law.first..])
    }

    /// The site of a node that some period's law has reached.
    pub fn site(&self, node: usize) -> &Site {
        &self.band.sites[node / LANES][node % LANES]
    }

    /// The sites of one period with their weights, which are not normalised.
    pub fn law(&self, period: usize) -> impl Iterator<Item = (&Site, f64)> {
        self.window(period)
            .flat_map(|(block, weights)| self.band.sites[block].iter().zip(weights.lanes))
    }

    /// Fills `sums` with the running totals, lane by lane, of a period's weights times the chance
    /// of moving to `next`. Returns the block at which they begin.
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

    /// Reads from every block of the periods just before `end`. One step at a time, each would wait
    /// for its own blocks to come from memory.
    #[inline(always)]
    fn fetch_before(&self, end: usize) {
        let first = self.laws[end.saturating_sub(FETCHED_PERIODS)].first;
        let mut seen = 0;
        for block in &self.blocks[first..self.laws[end].first] {
            seen |= block.lanes[0].to_bits();
        }
        std::hint::black_box(seen);
    }

    /// One joint draw of the sites of all periods, from a history of filtered laws.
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

/// The node at this `share` of the weights whose running totals are `sums`: first a lane, and then a
/// block within it. Counting, unlike searching, has no branch to guess wrong.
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
