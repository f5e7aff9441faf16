//! A posterior in memory.

use std::sync::Arc;

use rayon::prelude::*;

use super::posterior::criteria::Evidence;
use super::posterior::running::Disagreement;
use super::posterior::summary::Summary;
use super::problem::Problem;
use super::sampler::{Evaluations, Plan};
use tractable_core::stats;

/// A problem with draws from its posterior, and how they came about.
pub struct Fit {
    pub problem: Arc<Problem>,
    /// The draws are numbered chain after chain. Whatever is drawn from them later takes this seed.
    pub plan: Plan,
    pub draws: Draws,
    pub trace: Trace,
    /// The marginal likelihood, which only a model with an exact likelihood has.
    pub evidence: Option<Evidence>,
    pub work: Work,
    /// For a model that has just sampled its states.
    pub latent: Option<LatentSummary>,
}

/// The kept draws, in columns.
pub struct Draws {
    /// One for each free parameter.
    pub columns: Vec<Vec<f64>>,
    /// For a blocked model, one for each value that a draw carries into a forecast.
    pub carried: Vec<Vec<f64>>,
}

/// What the sampler saw at each kept draw.
pub struct Trace {
    pub log_densities: Vec<f64>,
    pub log_likelihoods: Vec<f64>,
    pub moved: Vec<bool>,
}

/// What sampling took.
#[derive(Default)]
pub struct Work {
    /// In all stages.
    pub evaluations: Evaluations,
    /// The part of those that was made for the kept draws.
    pub kept_evaluations: Evaluations,
    pub steps_per_draw: usize,
    /// Draws per chain that went into tuning.
    pub warmup_draws: usize,
    /// How often the kept draws were turned into warm-up.
    pub repeats: usize,
    /// How often they were made again because their likelihoods were not accurate enough.
    pub failed_audits: usize,
    /// The worst error in the log-likelihoods of the draws that were audited. A blocked model has
    /// none.
    pub likelihood_error: Option<f64>,
}

/// What is left of the latent variables that a chain carried.
pub struct LatentSummary {
    /// The state and period on which the chains disagree most.
    pub worst: Option<Disagreement>,
    /// The posterior means of the logs of the scales on which the likelihood is conditional.
    pub log_scales: Vec<f64>,
}

impl Fit {
    /// A posterior with all its mass at these values of the free parameters.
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

    /// The whole parameter vector of one draw.
    pub fn theta(&self, draw: usize) -> Vec<f64> {
        self.problem
            .space
            .complete(self.draws.columns.iter().map(|column| column[draw]))
    }

    /// The whole parameter vector at the posterior mean.
    pub fn mean(&self) -> Vec<f64> {
        self.problem
            .space
            .complete(self.draws.columns.iter().map(|column| stats::mean(column)))
    }

    /// The parameter vector of the draw with the highest likelihood.
    pub fn likeliest(&self) -> Vec<f64> {
        self.theta(stats::position_of_max(&self.trace.log_likelihoods))
    }

    /// What one draw carries into a forecast besides its parameters.
    pub fn carried(&self, draw: usize) -> Vec<f64> {
        self.draws
            .carried
            .iter()
            .map(|column| column[draw])
            .collect()
    }

    /// Whether every draw gives the same predictive law.
    pub fn is_certain(&self) -> bool {
        self.problem.is_exact()
            && !self
                .draws
                .columns
                .iter()
                .any(|column| stats::varies(column))
    }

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

    /// Summaries of the free parameters, with intervals at `level`.
    pub fn summaries(&self, level: f64) -> Vec<Summary> {
        let names = self
            .problem
            .space
            .free()
            .map(|parameter| parameter.name.as_str());
        self.summarise(names.zip(&self.draws.columns), level)
    }

    /// The same for the quantities that the model derives from its parameters.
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
