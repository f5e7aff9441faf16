//! A fast, approximate likelihood for a batch of parameter vectors.
//!
//! Most implementations put one parameter vector in each lane of a SIMD vector, and run a grid
//! filter whose truncation is fixed in advance by a `TruncationPlan`. The plan comes from running
//! the full filter at a few representative parameter vectors.
//!
//! A *grid filter* integrates a latent state out by quadrature, and *truncates* by dropping the far
//! tails of its distribution. The *full filter* checks the error of that as it goes.

use serde::{Deserialize, Serialize};

use crate::filter::grid::TruncationThresholds;

/// The grid spacing and truncation that the full filter has shown to be sufficient at some
/// parameter vectors. The default plan is empty: it has no thresholds, and covers no parameter
/// vector.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TruncationPlan {
    /// The truncation thresholds, which say how far into the tails of the state's distribution the
    /// filter has to go.
    #[serde(rename = "needs")]
    pub thresholds: TruncationThresholds,
    /// The factor by which the grid spacing had to be refined because of outliers.
    #[serde(rename = "fineness")]
    pub refinement: f64,
    /// The index of the tolerance level. Zero is the loosest, and each call of
    /// `BatchLikelihood::tighten` adds one.
    #[serde(rename = "care")]
    pub tolerance_level: usize,
}

impl TruncationPlan {
    /// Extends this plan to cover `other` as well, by taking the stricter thresholds and the finer
    /// grid. The tolerance level is unchanged.
    pub fn merge(&mut self, other: &Self) {
        self.thresholds.merge_max(&other.thresholds);
        self.refinement = self.refinement.max(other.refinement);
    }
}

/// A faster way to evaluate a likelihood, whose accuracy is not guaranteed. The caller must check
/// its results against `ExactLikelihood::log_likelihood`.
pub trait BatchLikelihood: Sync {
    /// Returns the plan under which the batch likelihood is accurate near `theta`.
    fn truncation_plan(&self, theta: &[f64]) -> TruncationPlan;

    /// Returns a cheap plan that is accurate to about 0.1 at most parameter vectors, if the model
    /// has one. The search for modes uses it to approach a mode.
    fn rough_plan(&self) -> Option<TruncationPlan> {
        None
    }

    /// Returns whether the sampler may replace the batch likelihood by a polynomial that has been
    /// fitted to it. That suits a costly likelihood whose batches are approximate anyway.
    fn allows_surrogate(&self) -> bool {
        false
    }

    /// Returns `plan` at the next stricter tolerance level, or `None` if it is at the strictest
    /// already.
    fn tighten(&self, plan: &TruncationPlan) -> Option<TruncationPlan>;

    /// Returns the largest number of parameter vectors in one batch under `plan`.
    fn max_batch_size(&self, plan: &TruncationPlan) -> usize;

    /// Returns a key by which to sort parameter vectors into batches. Vectors with similar keys are
    /// fast to evaluate together.
    fn batch_sort_key(&self, theta: &[f64]) -> f64;

    /// Returns the log-likelihood at each parameter vector, or `None` for a vector at which the
    /// exact likelihood has to be used.
    fn log_likelihoods(&self, thetas: &[&[f64]], plan: &TruncationPlan) -> Vec<Option<f64>>;

    /// Returns, for each parameter vector, the one-step log predictive densities of the last
    /// `count` periods, with NaN for a missing period. There may be any number of vectors, and
    /// neighbouring ones share a SIMD batch.
    ///
    /// These values need no plan, since they are checked as they are computed. A value depends on
    /// the vectors and on the data up to its period, and on nothing later. A list stops short at
    /// the first period that needs the exact filter, and by default it is empty.
    fn batch_log_predictives(&self, thetas: &[&[f64]], _count: usize) -> Vec<Vec<f64>> {
        vec![Vec::new(); thetas.len()]
    }
}
