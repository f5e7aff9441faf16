//! Many series from one configuration, in parallel, whole or in shards.

pub mod backtests;
mod member;
pub mod merge;
mod workers;

use std::collections::BTreeMap;
use std::path::Path;

use self::member::{Member, Product, member_folder};
use self::workers::{Round, member_config};
use super::job::Job;
use super::output::Output;
use super::pipeline;
use crate::error::{Result, refuse};
use crate::io::config::{Config, FutureFile, ModelChoice};
use crate::io::read::{Panel, Request};
use crate::io::store::{Policy, RUN, Stored, folder_name};
use crate::remark::{self, Remark};
use crate::report::Console;
use crate::{limits, text};
pub use member::{Shard, warn};

/// One model on every series of a panel.
struct Batch<'a> {
    config: &'a Config,
    choice: &'a ModelChoice,
    request: Request,
    panel: Panel,
    names: Vec<String>,
    future: FutureFile,
}

impl<'a> Batch<'a> {
    fn open(config: &'a Config, choice: &'a ModelChoice) -> Result<Self> {
        let request = config.request_for(choice)?;
        let panel = Panel::open(&request)?;
        let future = FutureFile::new(&request.format, config.by());
        Ok(Self {
            names: panel.names(),
            config,
            choice,
            request,
            panel,
            future,
        })
    }

    fn job(&self, name: &str) -> Result<Job> {
        let (data, notes) = self.panel.load(name, &self.request)?;
        let config = member_config(self.config, name);
        let job = Job::new(&config, self.choice, data, notes, &self.future)?;
        job.require_feasible()?;
        Ok(job)
    }

    /// The first series that can be fitted. If there is none, the fault is likely the
    /// configuration's.
    fn first_job(&self) -> Result<Job> {
        let mut jobs = self.names.iter().map(|name| self.job(name));
        match jobs.next() {
            Some(Ok(job)) => Ok(job),
            Some(Err(error)) => jobs.find_map(Result::ok).ok_or(error),
            None => refuse!(
                "{} has no series. Check data.by",
                self.request.path.display()
            ),
        }
    }

    /// Refuses a panel of which no series can be fitted, or whose `shards` would each be too large.
    fn require_feasible(&self, shards: usize, console: &Console) -> Result<()> {
        let first = self.first_job()?;
        if let Some(forecast) = &first.forecast {
            console.remarks(&forecast.remarks);
        }
        let bytes = first.output_bytes() * self.names.len() as f64;
        if bytes / shards as f64 > limits::OUTPUT_BYTES {
            refuse!(
                "the panel would take about {}, above the limit of {}. Lower states.draws, or use \
                 --shard",
                text::bytes(bytes),
                text::bytes(limits::OUTPUT_BYTES)
            );
        }
        Ok(())
    }

    fn fit(&self, name: &str, dir: &Path, policy: Policy, console: &Console) -> Member {
        let job = match self.job(name) {
            Ok(job) => job,
            Err(error) => return Member::failed(name, &error, false),
        };
        warn(console, name, &remark::warnings(&job.remarks));
        let folder = member_folder(dir, name);
        match pipeline::run_into(&job, &folder, policy, &Console::silent()) {
            Ok(Stored { info, .. }) => Member {
                name: name.into(),
                code: 0,
                warnings: info.other_warnings(),
                message: info.verdict.message,
                converged: info.verdict.converged,
                fingerprint: job.fingerprint(),
                kept: false,
            },
            Err(error) => Member::failed(
                name,
                &error,
                RUN.foresee(&folder, &job.fingerprint(), policy).is_err(),
            ),
        }
    }

    fn run(
        &self,
        dir: &Path,
        policy: Policy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
        console.remarks(&self.panel.notes.remarks);
        self.require_feasible(shard.map_or(1, |shard| shard.count), console)?;
        let paths = self.config.paths.unwrap_or(usize::MAX);
        let round = Round {
            product: Product::Runs,
            label: &self.choice.name,
            names: &self.names,
            configuration: self
                .config
                .resolved(self.choice.section.values().clone(), paths),
            work: &|name| self.fit(name, dir, policy, console),
        };
        round.run(dir, shard, console)
    }
}

/// A panel as `check` sees it.
pub struct Inspection {
    /// The first series that can be fitted.
    pub first: Job,
    pub count: usize,
    /// The series that cannot be fitted, each with the reason.
    pub refused: BTreeMap<String, String>,
    /// The series whose data are suspect, each with its warnings.
    pub suspect: BTreeMap<String, Vec<String>>,
}

/// Reads and checks every series, and fits none.
pub fn inspect(config: &Config, choice: &ModelChoice) -> Result<Inspection> {
    let batch = Batch::open(config, choice)?;
    let mut first = batch.first_job()?;
    first.guesses.splice(..0, batch.panel.notes.guesses.clone());
    first
        .remarks
        .retain(|remark| matches!(remark, Remark::Notice(_)));
    let mut inspection = Inspection {
        first,
        count: batch.names.len(),
        refused: BTreeMap::new(),
        suspect: BTreeMap::new(),
    };
    for name in &batch.names {
        match batch.job(name).map(|job| remark::warnings(&job.remarks)) {
            Ok(warnings) if warnings.is_empty() => {}
            Ok(warnings) => {
                inspection.suspect.insert(name.clone(), warnings);
            }
            Err(error) => {
                inspection.refused.insert(name.clone(), error.to_string());
            }
        }
    }
    Ok(inspection)
}

/// Fits each model to every series, or to those of one shard.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: Policy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let mut outputs = Vec::new();
    for choice in &config.models {
        let own = if config.listed {
            dir.join(folder_name(&choice.name))
        } else {
            dir.into()
        };
        outputs.push(Batch::open(config, choice)?.run(&own, policy, shard, console)?);
    }
    Ok(Output::of_models(config, outputs))
}
