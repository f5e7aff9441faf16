//! The target density of the Metropolis-Hastings kernel, evaluated at one position or at many.
//!
//! A position is the vector of free parameters on the unconstrained scale. Every model here has an
//! exact likelihood. Some also have a faster batch likelihood, which evaluates one position in each
//! SIMD lane and may be truncated. A point that the batch likelihood cannot handle falls back to
//! the exact one.

use rayon::prelude::*;

use super::kernel::{ChainState, Evaluations, Record};
use crate::models::{Batched, Shortcut};
use crate::parameter::{Point, Space};
use tractable_core::error::Evaluated;

/// The two factors of the posterior density at a position, on the log scale.
pub struct Factors {
    /// The log prior density of the position, including the Jacobian of the map to the parameters.
    pub log_prior: f64,
    /// The log-likelihood, or `None` where the prior is zero and it was not evaluated.
    pub log_likelihood: Option<Evaluated<f64>>,
}

/// A function that evaluates the prior and the exact likelihood at a position.
pub type Density<'a> = &'a (dyn Fn(&[f64]) -> Factors + Sync);

/// The posterior with its likelihood evaluated in SIMD batches.
#[derive(Clone, Copy)]
pub struct Lanes<'a> {
    pub space: &'a Space,
    pub model: &'a dyn Batched,
    /// The number of periods in the series, to which the cost of an evaluation is proportional.
    pub periods: usize,
}

/// The unnormalised log posterior at one position. A rejected point has a log-likelihood of minus
/// infinity.
#[derive(Clone, Copy)]
pub struct Height {
    /// The log prior plus the log-likelihood.
    pub log_density: f64,
    pub log_likelihood: f64,
    /// Whether the value is known to come from the exact likelihood, and not from the batch
    /// likelihood.
    pub is_exact: bool,
}

/// The posterior to be sampled, with its exact and its batch evaluation.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// The exact evaluation.
    pub density: Density<'a>,
    /// The batch evaluation, if the model has one.
    pub lanes: Option<Lanes<'a>>,
}

impl Factors {
    /// Combines the factors into a log posterior, and counts the likelihood evaluation.
    fn counted(self, evaluations: &mut Evaluations) -> Height {
        let log_likelihood = match self.log_likelihood {
            Some(value) => evaluations.count(value),
            None => f64::NEG_INFINITY,
        };
        Height {
            log_density: self.log_prior + log_likelihood,
            log_likelihood,
            is_exact: true,
        }
    }
}

impl Lanes<'_> {
    /// Returns the log posterior at each position from the batch likelihood, or `None` where the
    /// exact one is needed.
    ///
    /// Positions are sorted so that similar ones share a batch. The batches depend only on the
    /// positions, so the number of threads cannot change a result.
    pub fn heights(&self, positions: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<Height>> {
        let points: Vec<Point> = positions
            .iter()
            .map(|at| self.space.constrain(at))
            .collect();
        let likeness: Vec<f64> = points
            .iter()
            .map(|point| self.model.likeness(&point.theta))
            .collect();
        let mut order: Vec<usize> = (0..points.len())
            .filter(|&i| points[i].log_prior.is_finite())
            .collect();
        order.sort_by(|&a, &b| likeness[a].total_cmp(&likeness[b]));
        let evaluate = |batch: &[usize]| {
            let thetas: Vec<&[f64]> = batch.iter().map(|&i| points[i].theta.as_slice()).collect();
            self.model.log_likelihoods(&thetas, shortcut)
        };
        let batches = order.par_chunks(self.model.width(shortcut)).with_max_len(1);
        let values: Vec<Vec<Option<f64>>> = batches.map(evaluate).collect();
        let mut heights = vec![None; points.len()];
        for (&i, value) in order.iter().zip(values.into_iter().flatten()) {
            heights[i] = value.map(|log_likelihood| Height {
                log_density: points[i].log_prior + log_likelihood,
                log_likelihood,
                is_exact: false,
            });
        }
        heights
    }
}

impl Target<'_> {
    /// Returns the log posterior at a position, from the exact likelihood.
    pub fn exactly(&self, position: &[f64], record: &mut Record) -> Height {
        (self.density)(position).counted(&mut record.evaluations)
    }

    /// Returns the state of a chain at a position, from the exact likelihood.
    pub fn state_at(&self, position: Vec<f64>, record: &mut Record) -> ChainState {
        let height = self.exactly(&position, record);
        ChainState {
            position,
            log_density: height.log_density,
            log_likelihood: height.log_likelihood,
            latent: Vec::new(),
        }
    }

    /// Returns the log posterior at each position. It uses the batch likelihood if there is a
    /// `truncation_plan`, and the exact likelihood otherwise and wherever the batch gives no value.
    pub fn heights(
        &self,
        positions: &[&[f64]],
        shortcut: Option<&Shortcut>,
        record: &mut Record,
    ) -> Vec<Height> {
        let mut heights = match (&self.lanes, shortcut) {
            (Some(lanes), Some(shortcut)) => lanes.heights(positions, shortcut),
            _ => vec![None; positions.len()],
        };
        let rest: Vec<usize> = (0..heights.len())
            .filter(|&i| heights[i].is_none())
            .collect();
        let in_lanes = (heights.len() - rest.len()) as u64;
        record.evaluations.made += in_lanes;
        record.evaluations.in_lanes += in_lanes;
        let exact: Vec<Factors> = rest
            .par_iter()
            .map(|&i| (self.density)(positions[i]))
            .collect();
        for (i, factors) in rest.into_iter().zip(exact) {
            heights[i] = Some(factors.counted(&mut record.evaluations));
        }
        heights.into_iter().flatten().collect()
    }
}
