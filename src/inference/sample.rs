//! From a problem to posterior draws, with checkpoints on the way.

use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::Problem;
use crate::error::Result;
use crate::interrupt;
use crate::models::{Blocked, Exact, Likelihood, OneStep};
use crate::numeric::stats::{self, add_scaled};
use crate::posterior::criteria::{Deviance, Evidence};
use crate::posterior::running::Disagreement;
use crate::posterior::summary::Summary;
use crate::posterior::verdict::{StateMixing, Verdict};
use crate::random::{self, Purpose};
use crate::remark::Remark;
use crate::sampler::blocks::Blocks;
use crate::sampler::metropolis::Metropolis;
use crate::sampler::{Chain, Kernel, Plan, Record, Sampler, Starts, State};
use crate::store::{Folder, Frame, Records};

/// Kept draws of the free parameters, chain after chain.
pub struct Draws {
    pub plan: Plan,
    pub columns: Vec<Vec<f64>>,
    /// For a blocked model, columns of what each draw carries into a forecast.
    pub carried: Vec<Vec<f64>>,
}

impl Draws {
    /// The same values in each of `count` draws.
    pub fn repeated(free: &[f64], count: usize, seed: u64) -> Self {
        let plan = Plan { chains: 1, warmup: 0, draws: count, seed };
        Self { plan, columns: free.iter().map(|&value| vec![value; count]).collect(), carried: Vec::new() }
    }

    pub fn theta(&self, problem: &Problem, draw: usize) -> Vec<f64> {
        problem.space.complete(self.columns.iter().map(|column| column[draw]))
    }

    pub fn mean(&self, problem: &Problem) -> Vec<f64> {
        problem.space.complete(self.columns.iter().map(|column| stats::mean(column)))
    }

    pub fn carried(&self, draw: usize) -> Vec<f64> {
        self.carried.iter().map(|column| column[draw]).collect()
    }

    pub fn keys(&self) -> Frame {
        Frame::of_draws(0..self.plan.total(), self.plan.draws)
    }

    pub fn frame(&self, problem: &Problem) -> Frame {
        problem
            .space
            .free()
            .zip(&self.columns)
            .fold(self.keys(), |frame, (parameter, column)| frame.with_floats(&parameter.name, column.clone()))
    }

    fn summarise<'a>(&self, named: impl Iterator<Item = (&'a str, &'a Vec<f64>)>, level: f64) -> Vec<Summary> {
        named
            .collect::<Vec<_>>()
            .par_iter()
            .map(|(name, column)| Summary::of(name, column, self.plan.chains, level))
            .collect()
    }

    pub fn summaries(&self, problem: &Problem, level: f64) -> Vec<Summary> {
        self.summarise(problem.space.free().map(|parameter| parameter.name.as_str()).zip(&self.columns), level)
    }

    /// Summaries of the quantities that the model derives from its parameters.
    pub fn derived(&self, problem: &Problem, level: f64) -> Vec<Summary> {
        let rows: Vec<_> =
            (0..self.plan.total()).map(|draw| problem.model.derived(&self.theta(problem, draw))).collect();
        let columns: Vec<Vec<f64>> = (0..rows[0].len()).map(|i| rows.iter().map(|row| row[i].1).collect()).collect();
        self.summarise(rows[0].iter().map(|quantity| quantity.0).zip(&columns), level)
    }
}

/// Draws, and what happened on the way to them.
pub struct Sample {
    pub draws: Draws,
    pub log_densities: Vec<f64>,
    pub log_likelihoods: Vec<f64>,
    pub moved: Vec<bool>,
    pub evidence: Evidence,
    /// Evaluations, in all stages.
    pub spent: Record,
    pub steps: usize,
    pub warmed: usize,
    /// How often the kept draws were turned into warm-up.
    pub repeats: usize,
    worst_state: Option<Disagreement>,
    /// Proposals that could not be evaluated while draws were being kept, and all that were made then.
    rejected: (u64, u64),
    log_scales: Vec<f64>,
}

/// Where sampling reports to.
pub struct Surroundings<'a> {
    pub folder: Option<&'a Folder>,
    pub tick: &'a (dyn Fn(usize, usize, bool) + Sync),
    /// The draws whose state paths are wanted, in rising order, and where a blocked model leaves them.
    pub paths: (&'a [usize], &'a Records),
    pub notice: &'a (dyn Fn(String) + Sync),
}

const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);

/// Draws of the prior from which the search for modes climbs, besides its centre.
const PRIOR_STARTS: usize = 4;

/// The sampler of an unfinished run, unless the paths that it had stored are lost.
fn resumed<K: Kernel>(around: &Surroundings) -> Result<Option<Sampler<K::Tuning>>> {
    let Some(folder) = around.folder else { return Ok(None) };
    let Some(sampler) = folder.checkpoint::<Sampler<K::Tuning>>()? else { return Ok(None) };
    let (_, records) = around.paths;
    let mut stored = sampler.chains.iter().flat_map(|chain| &chain.record.stored_paths);
    if stored.all(|&(path, checksum)| records.is_intact(path, checksum)) {
        (around.notice)("resuming from the checkpoint".into());
        Ok(Some(sampler))
    } else {
        (around.notice)("the unfinished run has lost its state paths, so sampling starts again".into());
        Ok(None)
    }
}

fn drive<K: Kernel>(kernel: &K, plan: Plan, around: &Surroundings) -> Result<Sampler<K::Tuning>> {
    let mut sampler = match resumed::<K>(around)? {
        Some(sampler) => sampler,
        None => Sampler::new(kernel, plan)?,
    };
    let mut due = around.folder.map(|_| Instant::now() + CHECKPOINT_EVERY);
    let began = Instant::now();
    loop {
        let finished = sampler.advance(kernel, due, around.tick)?;
        let now = Instant::now();
        let worth_saving = interrupt::requested()
            || due.is_some_and(|due| now > due)
            || (finished && now > began + 3 * CHECKPOINT_EVERY);
        if let Some(folder) = around.folder.filter(|_| worth_saving) {
            around.paths.1.sync()?;
            folder.save_checkpoint(&sampler)?;
            // However large the checkpoint grows, it takes about a fiftieth of the time.
            due = Some(Instant::now() + CHECKPOINT_EVERY.max(50 * now.elapsed()));
        }
        interrupt::check()?;
        if finished {
            return Ok(sampler);
        }
    }
}

fn transposed(rows: &[f64], count: usize) -> Vec<Vec<f64>> {
    let width = rows.len() / count;
    (0..width).map(|i| rows[i..].iter().step_by(width).copied().collect()).collect()
}

impl Sample {
    pub fn draw(problem: &Problem, plan: Plan, around: &Surroundings) -> Result<Self> {
        match problem.model.likelihood() {
            Likelihood::Exact(exact) if problem.space.dimension() == 0 => Self::at_fixed_values(problem, exact, plan),
            Likelihood::Exact(exact) => {
                let density = |position: &[f64]| Problem::density(exact, &problem.space, position);
                let starts = Starts {
                    of_model: problem.space.starts(),
                    of_prior: problem.space.prior_starts(plan.seed, PRIOR_STARTS),
                };
                let kernel = Metropolis { density: &density, starts, units: problem.space.units() };
                let sampler = drive(&kernel, plan, around)?;
                let ((evidence, evaluations), mut sample) =
                    rayon::join(|| kernel.evidence(&sampler, plan.seed), || Self::collect(problem, plan, &sampler));
                sample.spent.evaluations += evaluations;
                Ok(Self { evidence, ..sample })
            }
            Likelihood::Blocked(model) => Self::in_blocks(problem, model, plan, around),
        }
    }

    fn at_fixed_values(problem: &Problem, exact: &dyn Exact, plan: Plan) -> Result<Self> {
        let value = exact.log_likelihood(&problem.space.complete([]))?;
        Ok(Self {
            draws: Draws { plan, columns: Vec::new(), carried: Vec::new() },
            log_densities: vec![value; plan.total()],
            log_likelihoods: vec![value; plan.total()],
            moved: vec![true; plan.total()],
            evidence: Evidence::known(value),
            spent: Record { evaluations: 1, ..Record::default() },
            steps: 0,
            warmed: 0,
            repeats: 0,
            worst_state: None,
            rejected: (0, 0),
            log_scales: Vec::new(),
        })
    }

    fn in_blocks(problem: &Problem, model: &dyn Blocked, plan: Plan, around: &Surroundings) -> Result<Self> {
        let (wanted, records) = around.paths;
        let keeper = |draw: usize, state: &State, record: &mut Record| {
            if let Ok(path) = wanted.binary_search(&draw) {
                let values = model.path(&state.latent);
                records.put(path, &values)?;
                record.stored_paths.push((path, Records::checksum(&values)));
            }
            record.halves[2 * (draw % plan.draws) / plan.draws].add(&model.tamed_path(&state.latent));
            let logs = model.log_scales(&state.latent);
            record.totals.resize(logs.len(), 0.0);
            add_scaled(&mut record.totals, 1.0 / plan.total() as f64, &logs);
            Ok(model.carry(&state.latent))
        };
        let sampler = drive(&Blocks { model, space: &problem.space, keeper: &keeper }, plan, around)?;
        Ok(Self::collect(problem, plan, &sampler))
    }

    fn collect<T: Sync>(problem: &Problem, plan: Plan, sampler: &Sampler<T>) -> Self {
        let (space, chains) = (&problem.space, &sampler.chains);
        let joined = |of: fn(&Chain) -> &Vec<f64>| chains.iter().flat_map(of).copied().collect::<Vec<f64>>();
        let free = |position: &[f64]| {
            let theta = space.constrain(position).0;
            space.indices().map(move |index| theta[index])
        };
        let rows: Vec<f64> = joined(|chain| &chain.positions).chunks(space.dimension().max(1)).flat_map(free).collect();
        let (mut kept, mut log_scales) = (Record::default(), vec![0.0; chains[0].record.totals.len()]);
        for chain in chains {
            kept.add_counts(&chain.record);
            add_scaled(&mut log_scales, 1.0, &chain.record.totals);
        }
        let mut spent = kept.clone();
        spent.add_counts(&sampler.spent);
        Self {
            draws: Draws { plan, columns: transposed(&rows, plan.total()), carried: sampler.carried() },
            log_densities: joined(|chain| &chain.log_densities),
            log_likelihoods: joined(|chain| &chain.log_likelihoods),
            moved: chains.iter().flat_map(|chain| &chain.moved).copied().collect(),
            evidence: Evidence::known(f64::NAN),
            steps: sampler.steps,
            warmed: sampler.warmed,
            repeats: sampler.retries,
            worst_state: sampler.worst_state(),
            rejected: (kept.unevaluable, kept.evaluations),
            spent,
            log_scales,
        }
    }

    /// The one-step fit at the posterior mean, and the deviance against that point.
    ///
    /// If the mean cannot be evaluated, the fit is at the likeliest draw and `p_d` is undefined.
    pub fn fit_at_mean(&self, problem: &Problem) -> Result<(OneStep, Deviance)> {
        let mean = self.draws.mean(problem);
        let (fit, at_mean) = match problem.model.likelihood() {
            Likelihood::Exact(exact) => {
                let mut rng = random::stream(self.draws.plan.seed, Purpose::Residual, &[]);
                let best = || self.draws.theta(problem, stats::position_of_max(&self.log_likelihoods));
                let fit = exact.one_step(&mean, &mut rng).or_else(|_| exact.one_step(&best(), &mut rng))?;
                (fit, exact.log_likelihood(&mean).unwrap_or(f64::NAN))
            }
            Likelihood::Blocked(model) => {
                (model.one_step(&mean), model.conditional_log_likelihood(&mean, &self.log_scales).unwrap_or(f64::NAN))
            }
        };
        Ok((fit, Deviance::of(&self.log_likelihoods, at_mean)))
    }

    /// The verdict on the parameters, whose `summaries` are given, and on any states in the chain.
    pub fn verdict(&self, problem: &Problem, summaries: &[Summary], level: f64) -> Verdict {
        let total = self.draws.plan.total();
        let Likelihood::Blocked(model) = problem.model.likelihood() else { return Verdict::of(summaries, total) };
        let names = model.carried_names();
        let sampled = names.iter().map(String::as_str).zip(&self.draws.carried);
        let last = self.draws.summarise(sampled.filter(|(_, draws)| total == 1 || stats::varies(draws)), level);
        let worst = self.worst_state.map(|worst| {
            let state = &problem.model.states()[worst.position / problem.periods];
            (format!("`{state}` at {}", problem.period_name(worst.position % problem.periods)), worst.rhat)
        });
        Verdict::with_states(summaries, &StateMixing { last, worst }, total)
    }

    /// Says so if the first kept draws were given up.
    pub fn repeat_notice(&self) -> Option<Remark> {
        (self.repeats > 0).then(|| {
            Remark::Notice(format!(
                "sampling was repeated {}, because the draws mixed poorly; the last pass took {} for each kept draw",
                crate::text::count(self.repeats, "time"),
                crate::text::count(self.steps, "step")
            ))
        })
    }

    /// A report on points that could not be evaluated.
    pub fn remark(&self) -> Option<Remark> {
        let (reason, (rejected, made)) = (self.spent.reason.as_ref()?, self.rejected);
        let text = format!(
            "{} of {} proposals could not be evaluated exactly and were rejected ({reason})",
            self.spent.unevaluable, self.spent.evaluations
        );
        Some(match rejected * 100 > made {
            true => Remark::Warning(format!(
                "{text}. They are common enough that part of the posterior may be cut off; tighter priors keep the chains away from them"
            )),
            false => Remark::Notice(text),
        })
    }
}
