//! Panels: one configuration fitted separately to each of many series, in parallel.
//!
//! This file implements `run` and `check` for a panel. Each series gets a run folder under
//! `series/`, and the top folder gets tables that combine them all. The series may be split into
//! *shards* that separate processes fit, after which the `merge` command writes the combined
//! tables.

pub mod backtests;
mod member;
pub mod merge;
mod receipt;
mod stored;
mod summary;
mod workers;

use std::collections::BTreeMap;
use std::path::Path;

use self::member::{Member, Product, member_folder};
use self::receipt::{Receipt, require_own_receipt};
use self::workers::{Round, member_config};
use super::job::{Job, aligned};
use super::model_list::ModelList;
use super::output::Output;
use super::pipeline;
use super::reservation::Reservation;
pub use super::reservation::Shard;
use crate::config::{Config, FutureFile, ModelChoice};
use crate::report::Console;
use crate::store::{FolderKind, Policy, RUN, Stored, folder_name, manifest};
pub use member::warn;
pub use stored::StoredPanel;
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::remark::{self, Remark};
use tractable_core::text;
use tractable_readers::{Panel, Request};

/// One model of a configuration with the panel that it is fitted to, from which the job of each
/// series is built.
struct Batch<'a> {
    config: &'a Config,
    choice: &'a ModelChoice,
    /// The settings with which this model reads the data file.
    request: Request,
    panel: Panel,
    /// The names of all the series of the panel.
    names: Vec<String>,
    /// The reader of the future regressor values, which all the series share.
    future: FutureFile,
}

impl<'a> Batch<'a> {
    /// Opens the panel's data file as the model in `model_config` reads it.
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

    /// Builds the job of the series called `name`, and checks that it is within the resource
    /// limits.
    fn job(&self, name: &str) -> Result<Job> {
        let (data, mut notes) = self.panel.load(name, &self.request)?;
        let config = member_config(self.config, name);
        let data = aligned(&config, self.choice, data, &mut notes.remarks)?;
        let job = Job::new(&config, self.choice, data, notes, &self.future)?;
        job.require_feasible()?;
        Ok(job)
    }

    /// Returns the job of the first series that can be fitted. If none can, the configuration is
    /// probably at fault, and the error of the first series is returned.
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

    /// Returns an error if no series can be fitted, or if the estimated output of the panel, or of
    /// each shard, exceeds the limit. It also prints the remarks on the data file and the forecast.
    fn require_feasible(&self, shard: Option<Shard>, console: &Console) -> Result<()> {
        console.remarks(&self.panel.notes.remarks);
        let shards = shard.map_or(1, |shard| shard.count);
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

    /// Fits one series into its folder under `dir`. A failure is recorded in the returned outcome,
    /// so that it does not stop the other series.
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

    /// Fits every series, or those of one `shard`, and writes the combined tables or the shard's
    /// record to `dir`.
    fn run(
        &self,
        dir: &Path,
        policy: Policy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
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
        round.run(dir, policy, shard, console)
    }
}

/// The result of checking every series of a panel without fitting any.
pub struct Inspection {
    /// The job of the first series that can be fitted, without its warnings.
    pub first: Job,
    /// The number of series in the panel.
    pub count: usize,
    /// The error message of each series that cannot be fitted, keyed by its name.
    pub refused: BTreeMap<String, String>,
    /// The warnings of each series that can be fitted and has any, keyed by its name.
    pub suspect: BTreeMap<String, Vec<String>>,
}

/// Reads every series and builds the model in `model_config` on it, without fitting, to collect the
/// errors and warnings.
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

/// Fits each model to every series, or to the series of one `shard`. Each model of a list has a
/// panel folder of its own inside `dir`.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: Policy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let open = |choice| -> Result<Batch> {
        let batch = Batch::open(config, choice)?;
        batch.require_feasible(shard, console)?;
        Ok(batch)
    };
    let first = open(&config.models[0])?;
    if !config.listed {
        return first.run(dir, policy, shard, console);
    }
    let reserved = Reservation::take(dir, FolderKind::ModelList, policy, shard)?;
    if let Some(shard) = shard {
        require_own_receipt(&shard.receipt(dir))?;
    }
    let run = |batch: Batch| {
        let folder = dir.join(folder_name(&batch.choice.name));
        batch.run(&folder, policy, shard, console)
    };
    let mut outputs = vec![run(first)?];
    for choice in &config.models[1..] {
        outputs.push(run(open(choice)?)?);
    }
    let models: Vec<String> = config
        .models
        .iter()
        .map(|model| model.name.clone())
        .collect();
    if let Some(shard) = shard {
        let receipt = Receipt {
            panel: manifest::digest(serde_json::json!(models).to_string().as_bytes()),
            product: Product::Runs,
            shard,
            members: Vec::new(),
            models,
        };
        receipt.write(dir)?;
    } else {
        reserved.release(dir)?;
        ModelList::named(dir, models, Vec::new()).write(None, console)?;
    }
    Ok(Output::of_list(outputs))
}
