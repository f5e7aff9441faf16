//! The result of sampling: the posterior draws of a problem, held in memory.

use std::sync::Arc;

use rayon::prelude::*;

use super::posterior::criteria::Evidence;
use super::posterior::running::Disagreement;
use super::posterior::summary::Summary;
use super::problem::Problem;
use super::sampler::{Evaluations, Plan};
use tractable_core::stats;

/// A problem with draws from its posterior, and a record of how they were sampled.
pub struct Fit {
    pub problem: Arc<Problem>,
    /// The sampler settings. Draws are numbered chain after chain, and everything that is later
    /// simulated from them uses this plan's seed.
    pub plan: Plan,
    pub draws: Draws,
    pub trace: Trace,
    /// The log marginal likelihood, or `None` for a model without an exact likelihood.
    pub evidence: Option<Evidence>,
    pub work: Work,
    /// The summary of the sampled latent variables. Only a block Gibbs model that has just been
    /// sampled has one.
    pub latent: Option<LatentSummary>,
}

/// The kept draws, stored as one column per quantity. A column holds the chains one after another.
pub struct Draws {
    /// One column for each free parameter, on the parameter's own scale.
    pub columns: Vec<Vec<f64>>,
    /// One column for each element of a block Gibbs model's terminal state, from which its
    /// forecasts start. It is empty for other models.
    pub carried: Vec<Vec<f64>>,
}

/// The sampler's own values at each kept draw.
pub struct Trace {
    /// The unnormalised log posterior density, on the unconstrained scale.
    pub log_densities: Vec<f64>,
    pub log_likelihoods: Vec<f64>,
    /// Whether any step was accepted since the previous draw.
    pub moved: Vec<bool>,
}

/// The cost of sampling, and the outcome of the sampler's own checks.
#[derive(Default)]
pub struct Work {
    /// The likelihood evaluations in all stages, including the mode search and warm-up.
    pub evaluations: Evaluations,
    /// The likelihood evaluations that were made for the kept draws.
    pub kept_evaluations: Evaluations,
    /// The number of kernel steps between kept draws, which is the thinning interval.
    pub steps_per_draw: usize,
    /// The number of draws per chain that went into warm-up.
    pub warmup_draws: usize,
    /// The number of times that the kept draws mixed poorly, became warm-up and were sampled again.
    pub repeats: usize,
    /// The number of times that the kept draws were sampled again because their batch likelihoods
    /// were not accurate enough.
    pub failed_audits: usize,
    /// The largest absolute error in the log-likelihoods of the audited draws, or `None` for a
    /// block Gibbs model.
    pub likelihood_error: Option<f64>,
}

/// The summaries of a block Gibbs model's latent variables that are retained after sampling.
pub struct LatentSummary {
    /// The state and period with the largest split R-hat.
    pub worst: Option<Disagreement>,
    /// The posterior means of the logs of the latent scales, on which the likelihood is
    /// conditional.
    pub log_scales: Vec<f64>,
}

impl Fit {
    /// Returns a fit whose posterior has all its mass at the given values of the free parameters.
    pub fn at_point(problem: Arc<Problem>, plan: Plan, free: &[f64], log_likelihood: f64) -> Self {
        let total = plan.total();
        Self {
            problem,
            plan,
            draws: Draws {
                columns: free.iter().map(|&value| vec![value; total]).collect(),
                carried: Vec::new(),
            },
            trace: Trace {
                log_densities: vec![log_likelihood; total],
                log_likelihoods: vec![log_likelihood; total],
                moved: vec![true; total],
            },
            evidence: Some(Evidence::exactly(log_likelihood)),
            work: Work {
                evaluations: Evaluations {
                    made: 1,
                    ..Evaluations::default()
                },
                likelihood_error: Some(0.0),
                ..Work::default()
            },
            latent: None,
        }
    }

    /// Returns the whole parameter vector of one kept draw.
    pub fn theta(&self, draw: usize) -> Vec<f64> {
        self.problem
            .space
            .complete(self.draws.columns.iter().map(|column| column[draw]))
    }

    /// Returns the whole parameter vector at the posterior mean.
    pub fn mean(&self) -> Vec<f64> {
        self.problem
            .space
            .complete(self.draws.columns.iter().map(|column| stats::mean(column)))
    }

    /// Returns the whole parameter vector of the kept draw with the highest likelihood.
    pub fn likeliest(&self) -> Vec<f64> {
        self.theta(stats::position_of_max(&self.trace.log_likelihoods))
    }

    /// Returns the terminal state of one kept draw, from which a block Gibbs model forecasts. It is
    /// empty for other models.
    pub fn carried(&self, draw: usize) -> Vec<f64> {
        self.draws
            .carried
            .iter()
            .map(|column| column[draw])
            .collect()
    }

    /// Returns whether the model has an exact likelihood and all the draws are equal, so that they
    /// all give the same predictive distribution.
    pub fn is_certain(&self) -> bool {
        self.problem.is_exact()
            && !self
                .draws
                .columns
                .iter()
                .any(|column| stats::varies(column))
    }

    /// Summarises named columns of draws, with credible intervals of probability `level`.
    pub(super) fn summarise<'a>(
        &self,
        named: impl Iterator<Item = (&'a str, &'a Vec<f64>)>,
        level: f64,
    ) -> Vec<Summary> {
        let named: Vec<_> = named.collect();
        named
            .par_iter()
            .map(|(name, column)| Summary::of(name, column, self.plan.chains, level))
            .collect()
    }

    /// Returns the posterior summaries of the free parameters, with credible intervals of
    /// probability `level`.
    pub fn summaries(&self, level: f64) -> Vec<Summary> {
        let names = self
            .problem
            .space
            .free()
            .map(|parameter| parameter.name.as_str());
        self.summarise(names.zip(&self.draws.columns), level)
    }

    /// Returns the posterior summaries of the quantities that the model derives from its
    /// parameters, with credible intervals of probability `level`.
    pub fn derived(&self, level: f64) -> Vec<Summary> {
        let model = &self.problem.model;
        let first = model.derived(&self.theta(0));
        let names: Vec<&str> = first.iter().map(|quantity| &*quantity.name).collect();
        let mut columns = vec![Vec::new(); names.len()];
        for draw in 0..self.plan.total() {
            for (column, quantity) in columns.iter_mut().zip(model.derived(&self.theta(draw))) {
                column.push(quantity.value);
            }
        }
        self.summarise(names.into_iter().zip(&columns), level)
    }
}
