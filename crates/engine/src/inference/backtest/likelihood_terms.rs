//! The log predictive densities with which a backtest updates its importance weights: one for each
//! parameter draw in each period of a chunk.
//!
//! A model that has a SIMD batch likelihood filters several draws at once. Its exact filter gives
//! the terms that the batch leaves out.

use rayon::prelude::*;
use tractable_core::error::Result;

use super::backtest_model::last_log_likelihood_terms;
use crate::inference::{Observer, Problem};
use crate::models::TruncationPlan;

/// The last periods of a problem, whose terms in the log-likelihood are wanted.
pub struct LikelihoodTerms<'a> {
    pub problem: &'a Problem,
    /// The number of periods.
    pub count: usize,
    /// Builds the problem that ends after a given number of those periods.
    pub shorter_problem: &'a (dyn Fn(usize) -> Result<Problem> + Sync),
    pub observer: &'a dyn Observer,
}

impl LikelihoodTerms<'_> {
    /// Returns one draw's terms from the exact filter. If the filter fails in some period, they are
    /// minus infinity from then on.
    ///
    /// The failure is located by bisection. The terms before it are kept, since otherwise later
    /// data would affect earlier forecasts.
    fn exact_terms(&self, theta: &[f64]) -> Vec<f64> {
        if let Some(terms) = last_log_likelihood_terms(self.problem, theta, self.count) {
            return terms;
        }
        let mut terms = Vec::new();
        let mut shortest_failing = self.count;
        while terms.len() + 1 < shortest_failing {
            let count = (terms.len() + shortest_failing) / 2;
            let problem = (self.shorter_problem)(count).ok();
            match problem.and_then(|problem| last_log_likelihood_terms(&problem, theta, count)) {
                Some(prefix_terms) => terms = prefix_terms,
                None => shortest_failing = count,
            }
        }
        terms.resize(self.count, f64::NEG_INFINITY);
        terms
    }

    /// Returns each draw's term in each period, joint over the series, with NaN for a period that
    /// adds none.
    pub fn for_draws(&self, thetas: &[Vec<f64>]) -> Result<Vec<Vec<f64>>> {
        // A single draw is a model whose parameters are all fixed, and its scores are exact.
        let exact = self.problem.require_exact_likelihood("backtest")?;
        let batch = exact.batch_likelihood().filter(|_| thetas.len() > 1);
        let mut order: Vec<usize> = (0..thetas.len()).collect();
        let mut batch_size = 1;
        if let Some(batch) = batch {
            let keys: Vec<f64> = thetas
                .iter()
                .map(|theta| batch.batch_sort_key(theta))
                .collect();
            order.sort_by(|&a, &b| keys[a].total_cmp(&keys[b]));
            batch_size = batch.max_batch_size(&TruncationPlan::default());
        }
        let terms_of_batch = |draws: &[usize]| -> Result<Vec<Vec<f64>>> {
            self.observer.check_cancelled()?;
            let thetas: Vec<&[f64]> = draws.iter().map(|&draw| thetas[draw].as_slice()).collect();
            let mut by_draw = match batch {
                Some(batch) => batch.batch_log_predictives(&thetas, self.count),
                None => vec![Vec::new(); thetas.len()],
            };
            for (terms, theta) in by_draw.iter_mut().zip(thetas) {
                if terms.len() < self.count {
                    terms.extend_from_slice(&self.exact_terms(theta)[terms.len()..]);
                }
            }
            Ok(by_draw)
        };
        let by_batch: Vec<_> = order
            .par_chunks(batch_size)
            .map(terms_of_batch)
            .collect::<Result<_>>()?;
        let mut terms = vec![Vec::new(); thetas.len()];
        for (draw, draw_terms) in order.into_iter().zip(by_batch.into_iter().flatten()) {
            terms[draw] = draw_terms;
        }
        Ok(terms)
    }
}
