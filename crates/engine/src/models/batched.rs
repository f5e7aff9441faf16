//! The likelihood at several parameter points at once, with one point in each vector lane.

use serde::{Deserialize, Serialize};

use crate::filter::lattice::Needs;

/// What the full filter has shown to be enough, at the points that were surveyed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Shortcut {
    pub needs: Needs,
    /// The factor by which outliers brought the nodes closer.
    pub fineness: f64,
    /// How often the lanes have been told to take more care.
    pub care: usize,
}

impl Shortcut {
    /// Keeps the greater demand of the two everywhere.
    pub fn cover(&mut self, other: &Self) {
        self.needs.cover(&other.needs);
        self.fineness = self.fineness.max(other.fineness);
    }
}

/// A quicker route to a likelihood, which may cut corners. Whoever takes it has to compare it with
/// the exact one.
pub trait Batched: Sync {
    /// What the lanes need in order to be right near `theta`.
    fn survey(&self, theta: &[f64]) -> Shortcut;

    /// The shortcut with more care, unless there is no more to take.
    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut>;

    /// The most points in a batch.
    fn width(&self, shortcut: &Shortcut) -> usize;

    /// Points that are close in this are quick to evaluate together.
    fn likeness(&self, theta: &[f64]) -> f64;

    /// The log-likelihood at each point, or `None` where only the exact route will do.
    fn log_likelihoods(&self, thetas: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<f64>>;
}
