//! The posterior as the Metropolis-Hastings kernel sees it: at one position, or at many.

use rayon::prelude::*;

use super::kernel::{ChainState, Evaluations, Record};
use crate::models::{Batched, Shortcut};
use crate::parameter::{Point, Space};
use tractable_core::error::Evaluated;

/// The two factors of the posterior density at a position.
pub struct Factors {
    pub log_prior: f64,
    /// Left out where the prior is zero.
    pub log_likelihood: Option<Evaluated<f64>>,
}

/// The posterior, as a function of the position.
pub type Density<'a> = &'a (dyn Fn(&[f64]) -> Factors + Sync);

/// The same posterior, with its likelihood in vector lanes.
#[derive(Clone, Copy)]
pub struct Lanes<'a> {
    pub space: &'a Space,
    pub model: &'a dyn Batched,
    /// The length of the series.
    pub periods: usize,
}

/// The posterior at a position. A point that is rejected has a log-likelihood of minus infinity.
#[derive(Clone, Copy)]
pub struct Height {
    pub log_density: f64,
    pub log_likelihood: f64,
    /// Whether it is known to come from the exact route.
    pub is_exact: bool,
}

/// The routes to the posterior.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub density: Density<'a>,
    pub lanes: Option<Lanes<'a>>,
}

impl Factors {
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
    /// The height at each position, or `None` where only the exact route will do.
    ///
    /// The batches follow from the positions alone, so the threads cannot change a result.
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
    /// By the exact route.
    pub fn exactly(&self, position: &[f64], record: &mut Record) -> Height {
        (self.density)(position).counted(&mut record.evaluations)
    }

    /// The state of a chain at a position, by the exact route.
    pub fn state_at(&self, position: Vec<f64>, record: &mut Record) -> ChainState {
        let height = self.exactly(&position, record);
        ChainState {
            position,
            log_density: height.log_density,
            log_likelihood: height.log_likelihood,
            latent: Vec::new(),
        }
    }

    /// In the lanes if there is a `shortcut` for them, and by the exact route wherever they fail.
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
