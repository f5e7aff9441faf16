//! What a pass of the filter leaves behind, and backward sampling on it.

use super::filter::Law;
use super::kernel::Kernel;
use super::{Block, Window};
use crate::random::{self, Rng};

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

pub(super) struct Period {
    pub first: usize,
    pub window: Window,
    /// The table of fans that led out of this period.
    pub table: usize,
}

pub struct History<Site> {
    pub(super) kernel: Kernel<Site>,
    pub(super) periods: Vec<Period>,
    pub(super) blocks: Vec<Block>,
}

impl<Site> History<Site> {
    #[inline(always)]
    pub(super) fn record(&mut self, window: &Window, laws: &[Law], table: usize) {
        self.periods.push(Period { first: self.blocks.len(), window: window.clone(), table });
        self.blocks.extend(laws[window.clone()].iter().map(|law| law.mass));
    }

    pub(super) fn truncate(&mut self, periods: usize) {
        if let Some(period) = self.periods.get(periods) {
            self.blocks.truncate(period.first);
        }
        self.periods.truncate(periods);
    }

    fn window(&self, period: usize) -> impl Iterator<Item = (usize, &Block)> {
        let period = &self.periods[period];
        period.window.clone().zip(&self.blocks[period.first..])
    }

    /// The sites of one period with their weights, which are not normalised.
    pub fn law(&self, period: usize) -> impl Iterator<Item = (&Site, f64)> {
        self.window(period).flat_map(|(block, weights)| self.kernel.sites[block].iter().zip(weights.0))
    }

    /// One joint draw of the sites of all periods, from a history of filtered laws.
    pub fn draw(&self, rng: &mut Rng) -> Vec<&Site> {
        let mut path = Vec::with_capacity(self.periods.len());
        let (mut blocks, mut totals, mut weights) = (Vec::new(), Vec::new(), Vec::new());
        let mut next: Option<(usize, usize)> = None;
        for period in (0..self.periods.len()).rev() {
            blocks.clear();
            totals.clear();
            weights.clear();
            for (block, filtered) in self.window(period) {
                let mut joint = filtered.0;
                if let Some((to, lane)) = next {
                    let fan = &self.kernel.fans[self.periods[period].table][block];
                    if !fan.blocks.contains(&to) {
                        continue;
                    }
                    let tile = &self.kernel.tiles[fan.first + to - fan.blocks.start];
                    joint.iter_mut().zip(tile).for_each(|(weight, row)| *weight *= row.0[lane]);
                }
                blocks.push(block);
                totals.push(joint.iter().sum());
                weights.push(joint);
            }
            let chosen = random::categorical(rng, &totals);
            let (block, lane) = (blocks[chosen], random::categorical(rng, &weights[chosen]));
            next = Some((block, lane));
            path.push(&self.kernel.sites[block][lane]);
        }
        path.reverse();
        path
    }
}
