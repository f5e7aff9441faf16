//! What a pass of the filter leaves behind, and backward sampling on it.

use super::band::{BandMatrix, MatrixKey};
use super::block::{Block, LANES, Masses, Window};
use crate::numeric::random::{self, Rng};

/// Blocks in the window of an ordinary daily series, for which room is made at the start.
const USUAL_WINDOW: usize = 10;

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
    laws: Vec<KeptLaw>,
    blocks: Vec<Block>,
}

impl<Site: Copy + Default> History<Site> {
    pub(super) fn new(band: BandMatrix<Site>, periods: usize) -> Self {
        Self {
            band,
            laws: Vec::with_capacity(periods),
            blocks: Vec::with_capacity(USUAL_WINDOW * periods),
        }
    }

    #[inline(always)]
    pub(super) fn record(&mut self, window: &Window, masses: &[Masses], matrix: MatrixKey) {
        self.laws.push(KeptLaw {
            first: self.blocks.len(),
            window: window.clone(),
            matrix,
        });
        self.blocks
            .extend(masses[window.clone()].iter().map(|masses| masses.law));
    }

    /// Forgets all but the first `periods`.
    pub(super) fn truncate(&mut self, periods: usize) {
        if let Some(law) = self.laws.get(periods) {
            self.blocks.truncate(law.first);
        }
        self.laws.truncate(periods);
    }

    fn window(&self, period: usize) -> impl Iterator<Item = (usize, &Block)> {
        let law = &self.laws[period];
        law.window.clone().zip(&self.blocks[law.first..])
    }

    /// The sites of one period with their weights, which are not normalised.
    pub fn law(&self, period: usize) -> impl Iterator<Item = (&Site, f64)> {
        self.window(period)
            .flat_map(|(block, weights)| self.band.sites[block].iter().zip(weights.lanes))
    }

    /// The `filtered` weights of a block, times the chance of moving from each of its nodes to
    /// `next`. `None` if none of them reaches it.
    #[inline(always)]
    fn towards(
        &self,
        next: Address,
        period: usize,
        block: usize,
        filtered: &Block,
    ) -> Option<[f64; LANES]> {
        let fan = &self.band.fans(self.laws[period].matrix)[block];
        if !fan.blocks.contains(&next.block) {
            return None;
        }
        let tile = &self.band.tiles[fan.first + next.block - fan.blocks.start];
        Some(std::array::from_fn(|lane| {
            filtered.lanes[lane] * tile[lane].lanes[next.lane]
        }))
    }

    /// One joint draw of the sites of all periods, from a history of filtered laws. Each period
    /// draws a block, and then a node within it.
    pub fn draw(&self, rng: &mut Rng) -> Vec<&Site> {
        let mut path = Vec::with_capacity(self.laws.len());
        let mut blocks = Vec::new();
        let mut totals = Vec::new();
        let mut weights = Vec::new();
        let mut later = None;
        for period in (0..self.laws.len()).rev() {
            blocks.clear();
            totals.clear();
            weights.clear();
            for (block, filtered) in self.window(period) {
                let joint = match later {
                    Some(next) => self.towards(next, period, block, filtered),
                    None => Some(filtered.lanes),
                };
                if let Some(joint) = joint {
                    blocks.push(block);
                    totals.push(joint.iter().sum());
                    weights.push(joint);
                }
            }
            let chosen = random::categorical(rng, &totals);
            let node = Address {
                block: blocks[chosen],
                lane: random::categorical(rng, &weights[chosen]),
            };
            path.push(&self.band.sites[node.block][node.lane]);
            later = Some(node);
        }
        path.reverse();
        path
    }
}
