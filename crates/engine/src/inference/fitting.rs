//! Samples the posterior of a `Problem`: chooses the kernel, runs the chains with checkpoints, and
//! collects the draws into a `Fit`.
//!
//! A model with an exact likelihood is sampled by Metropolis-Hastings, and any other model by
//! Metropolis-within-Gibbs. A position is the vector of free parameters on the unconstrained scale.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fit::{Draws, Fit, LatentSummary, Trace, Work};
use super::observer::{Observer, next_checkpoint};
use super::paths;
use super::problem::Problem;
use super::sampler::alternation::Alternation;
use super::sampler::blocks::Blocks;
use super::sampler::metropolis::Metropolis;
use super::sampler::target::{Factors, Lanes, Target};
use super::sampler::{ChainState, Evaluations, Kernel, Plan, Record, Sampler, Starts, StoredPath};
use crate::models::{Blocked, Exact, Likelihood};
use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;
use tractable_core::stats::add_scaled;

/// Sampling that took longer than this ends with a checkpoint, in case the work that follows is
/// interrupted.
const WORTH_KEEPING: Duration = Duration::from_secs(3);
/// The number of prior draws from which the mode search starts, besides the prior's centre. Each
/// costs about one percent of a run's likelihood evaluations.
const PRIOR_STARTS: usize = 4;

/// Results of earlier work from which a fit can start.
#[derive(Default)]
pub struct WarmStart {
    /// A checkpoint that an observer received while this same problem and plan were being sampled.
    pub checkpoint: Option<Vec<u8>>,
    /// A parameter vector near the posterior, such as the mean of a fit to nearly the same data.
    /// The mode search starts there instead of at the model's starting values.
    pub near: Option<Vec<f64>>,
}

/// Samples the posterior of a problem.
///
/// The draws depend only on the problem, the plan and `WarmStart::initial_theta`. They do not
/// depend on the number of threads, or on resuming from a checkpoint.
pub fn fit(
    problem: &Arc<Problem>,
    plan: Plan,
    warm: Option<WarmStart>,
    observer: &dyn Observer,
) -> Result<Fit> {
    let WarmStart { checkpoint, near } = warm.unwrap_or_default();
    let fitting = Fitting {
        problem,
        plan,
        observer,
        starts: first_positions(problem, near),
    };
    match problem.model.likelihood() {
        Likelihood::Exact(exact) if problem.space.dimension() == 0 => {
            let log_likelihood = exact.log_likelihood(&problem.space.complete([]))?;
            Ok(Fit::at_point(problem.clone(), plan, &[], log_likelihood))
        }
        Likelihood::Exact(exact) => fitting.by_metropolis(exact, checkpoint),
        Likelihood::Blocked(model) => fitting.in_blocks(model, checkpoint),
    }
}

/// Returns the position of `initial_theta` if it is given and finite, and otherwise the model's
/// starting positions.
fn first_positions(problem: &Problem, near: Option<Vec<f64>>) -> Vec<Vec<f64>> {
    let mut positions = problem.space.positions(near.as_slice());
    positions.retain(|position| position.iter().all(|coordinate| coordinate.is_finite()));
    if positions.is_empty() {
        problem.space.starts()
    } else {
        positions
    }
}

/// The inputs that all stages of one fit share.
struct Fitting<'a> {
    problem: &'a Arc<Problem>,
    plan: Plan,
    observer: &'a dyn Observer,
    /// The positions from which the mode search, or a block Gibbs chain, starts.
    starts: Vec<Vec<f64>>,
}

impl Fitting<'_> {
    /// Samples a model with an exact likelihood, and estimates its marginal likelihood.
    fn by_metropolis(&self, exact: &dyn Exact, checkpoint: Option<Vec<u8>>) -> Result<Fit> {
        let space = &self.problem.space;
        let density = |position: &[f64]| {
            let point = space.constrain(position);
            let log_likelihood = point
                .log_prior
                .is_finite()
                .then(|| exact.log_likelihood(&point.theta));
            Factors {
                log_prior: point.log_prior,
                log_likelihood,
            }
        };
        let of_prior = space.positions(&space.prior_points(self.plan.seed, PRIOR_STARTS));
        let lanes = exact.batched().map(|model| Lanes {
            space,
            model,
            periods: self.problem.periods,
        });
        let kernel = Metropolis {
            target: Target {
                density: &density,
                lanes,
            },
            alternation: exact
                .spiky()
                .and_then(|model| Alternation::new(space, model)),
            starts: Starts {
                of_model: self.starts.clone(),
                of_prior,
            },
            units: space.units(),
        };
        let sampler = self.sample(&kernel, checkpoint)?;
        let ((evidence, evaluations), mut fit) = rayon::join(
            || kernel.evidence(&sampler, self.plan.seed),
            || self.collect(&sampler),
        );
        fit.evidence = Some(evidence);
        fit.work.likelihood_error = Some(sampler.tuning.trust.audited_error);
        fit.work.evaluations.made += evaluations;
        Ok(fit)
    }

    /// Samples a block Gibbs model, and summarises its latent variables.
    fn in_blocks(&self, model: &dyn Blocked, checkpoint: Option<Vec<u8>>) -> Result<Fit> {
        let keeper = |draw: usize, state: &ChainState, record: &mut Record| {
            self.keep(model, draw, &state.latent, record)
        };
        let kernel = Blocks {
            model,
            space: &self.problem.space,
            centre: self.starts[0].clone(),
            keeper: &keeper,
        };
        let sampler = self.sample(&kernel, checkpoint)?;
        let mut log_scales = vec![0.0; sampler.chains[0].record.totals.len()];
        for chain in &sampler.chains {
            add_scaled(&mut log_scales, 1.0, &chain.record.totals);
        }
        Ok(Fit {
            latent: Some(LatentSummary {
                worst: sampler.worst_state(),
                log_scales,
            }),
            ..self.collect(&sampler)
        })
    }

    /// Records the latent variables of one kept draw, and returns its terminal state.
    ///
    /// The state path is stored if the observer wants this draw's path. The running moments behind
    /// the states' R-hat and the running means of the log scales are updated for every draw.
    fn keep(
        &self,
        model: &dyn Blocked,
        draw: usize,
        latent: &[f64],
        record: &mut Record,
    ) -> Result<Vec<f64>> {
        if let Some(wanted) = self.observer.paths()
            && let Ok(number) = wanted.owners.binary_search(&draw)
        {
            let values = model.path(latent);
            wanted.store.put(number, &values)?;
            record.stored_paths.push(StoredPath {
                number,
                checksum: paths::checksum(&values),
            });
        }
        let half = 2 * (draw % self.plan.draws) / self.plan.draws;
        record.halves[half].add(&model.tamed_path(latent));
        let logs = model.log_scales(latent);
        record.totals.resize(logs.len(), 0.0);
        add_scaled(&mut record.totals, 1.0 / self.plan.total() as f64, &logs);
        Ok(model.carry(latent))
    }

    /// Restores the sampler from a checkpoint. Returns `None` if there is no checkpoint, if it has
    /// another format, or if the state paths that it refers to are lost.
    fn resumed<K: Kernel>(&self, checkpoint: Option<Vec<u8>>) -> Option<Sampler<K::Tuning>> {
        let bytes = checkpoint?;
        let Ok(sampler) = serde_json::from_slice::<Sampler<K::Tuning>>(&bytes) else {
            self.observer.remark(Remark::Notice(
                "the unfinished run is from another release, so sampling starts again".into(),
            ));
            return None;
        };
        let is_intact = |stored: &StoredPath| {
            self.observer
                .paths()
                .is_some_and(|paths| paths.holds(stored.number, stored.checksum))
        };
        if sampler
            .chains
            .iter()
            .flat_map(|chain| &chain.record.stored_paths)
            .all(is_intact)
        {
            self.observer
                .remark(Remark::Notice("resuming from the checkpoint".into()));
            return Some(sampler);
        }
        self.observer.remark(Remark::Notice(
            "the unfinished run has lost its state paths, so sampling starts again".into(),
        ));
        None
    }

    /// Runs the chains to their end, pausing from time to time to give the observer a checkpoint.
    fn sample<K: Kernel>(
        &self,
        kernel: &K,
        checkpoint: Option<Vec<u8>>,
    ) -> Result<Sampler<K::Tuning>> {
        let mut sampler = match self.resumed::<K>(checkpoint) {
            Some(sampler) => sampler,
            None => Sampler::new(kernel, self.plan)?,
        };
        let began = Instant::now();
        let mut deadline = self
            .observer
            .wants_checkpoints()
            .then(|| next_checkpoint(began));
        loop {
            let finished = sampler.advance(kernel, deadline, self.observer)?;
            let now = Instant::now();
            if let Some(due) = deadline
                && (now > due
                    || self.observer.is_cancelled()
                    || (finished && now > began + WORTH_KEEPING))
            {
                let bytes = serde_json::to_vec(&sampler).map_err(|cause| {
                    Error::Failure(format!("cannot make a checkpoint: {cause}"))
                })?;
                self.observer.checkpoint(&bytes)?;
                deadline = Some(next_checkpoint(now));
            }
            self.observer.check()?;
            if finished {
                return Ok(sampler);
            }
        }
    }

    /// Builds a `Fit` from a finished sampler, by mapping each position back to the parameters' own
    /// scale.
    fn collect<T: Sync>(&self, sampler: &Sampler<T>) -> Fit {
        let space = &self.problem.space;
        let mut columns = vec![Vec::new(); space.dimension()];
        let mut trace = Trace {
            log_densities: Vec::new(),
            log_likelihoods: Vec::new(),
            moved: Vec::new(),
        };
        let mut kept_evaluations = Evaluations::default();
        for chain in &sampler.chains {
            for position in chain.positions.chunks(space.dimension().max(1)) {
                let theta = space.constrain(position).theta;
                for (column, index) in columns.iter_mut().zip(space.indices()) {
                    column.push(theta[index]);
                }
            }
            trace.log_densities.extend(&chain.log_densities);
            trace.log_likelihoods.extend(&chain.log_likelihoods);
            trace.moved.extend(&chain.moved);
            kept_evaluations.add(&chain.record.evaluations);
        }
        let mut evaluations = kept_evaluations.clone();
        evaluations.add(&sampler.spent);
        Fit {
            problem: self.problem.clone(),
            plan: self.plan,
            draws: Draws {
                columns,
                carried: sampler.carried(),
            },
            trace,
            evidence: None,
            work: Work {
                evaluations,
                kept_evaluations,
                steps_per_draw: sampler.steps,
                warmup_draws: sampler.warmed,
                repeats: sampler.repeats,
                failed_audits: sampler.failed_audits,
                likelihood_error: None,
            },
            latent: None,
        }
    }
}
