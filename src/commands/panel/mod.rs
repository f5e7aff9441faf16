//! Many series from one configuration, in parallel, whole or in shards.

mod member;
pub mod merge;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use member::{Shard, warn};
use serde_json::json;

use self::member::{Member, Receipt, member_folder, outcome};
use self::merge::Placed;
use super::job::Job;
use super::output::Output;
use super::pipeline;
use crate::error::{Error, Result, refuse};
use crate::io::config::{Config, FutureFile, ModelChoice};
use crate::io::interrupt;
use crate::io::read::{Panel, Request};
use crate::io::store::{Policy, RUN, Stored, files, folder_name, lock, manifest};
use crate::remark::{self, Remark};
use crate::report::Console;
use crate::{limits, text};

/// Hexadecimal digits of a series' seed: 52 bits, which any reader of JSON keeps exactly.
const SEED_DIGITS: usize = 13;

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
        let panel = Panel::open(&request, config.by())?;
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

    /// The seed depends on the name alone, so a series' draws do not change with its company.
    fn job(&self, name: &str) -> Result<Job> {
        let (data, notes) = self.panel.load(name, &self.request)?;
        let hash = manifest::digest(json!([self.config.plan.seed, name]).to_string().as_bytes());
        let config = self.config.for_member(
            name,
            u64::from_str_radix(&hash[..SEED_DIGITS], 16).unwrap_or_default(),
        );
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

    /// A hash of the version, the configuration and the names, by which shards know one another.
    fn identity(&self) -> String {
        let resolved = self.config.resolved(
            self.choice.section.values().clone(),
            self.config.paths.unwrap_or(usize::MAX),
        );
        let mut settings = json!([env!("CARGO_PKG_VERSION"), resolved]);
        settings.sort_all_objects();
        manifest::digest(json!([settings, self.names]).to_string().as_bytes())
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

    /// Each worker has a pool of its own, so that a series never waits on a stack under another,
    /// and memory stays at one series a worker.
    fn fit_all(
        &self,
        names: &[&String],
        dir: &Path,
        policy: Policy,
        console: &Console,
    ) -> Result<Vec<Member>> {
        let threads = rayon::current_num_threads();
        let workers = threads.min(names.len());
        let next = AtomicUsize::new(0);
        let bar = console.counter(&self.choice.name, names.len());
        let work = || -> Result<Vec<Member>> {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(threads / workers)
                .build();
            let pool =
                pool.map_err(|cause| Error::Failure(format!("cannot start threads: {cause}")))?;
            let mut members = Vec::new();
            while let Some(name) = names.get(next.fetch_add(1, Ordering::Relaxed)) {
                interrupt::check()?;
                members.push(pool.install(|| self.fit(name, dir, policy, console)));
                bar.advance();
            }
            Ok(members)
        };
        let mut members = Vec::new();
        std::thread::scope(|scope| -> Result<()> {
            let handles: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
            for handle in handles {
                members.extend(
                    handle
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                );
            }
            Ok(())
        })?;
        interrupt::check()?;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(members)
    }

    fn run(
        &self,
        dir: &Path,
        policy: Policy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
        let part = shard.unwrap_or(Shard { index: 1, count: 1 });
        console.remarks(&self.panel.notes.remarks);
        self.require_feasible(part.count, console)?;
        console.remarks(lock::try_out(&dir.join("series"))?.as_slice());
        if let Some(shard) = shard {
            merge::require_own_receipt(&shard.receipt(dir))?;
        }
        let names: Vec<&String> = self
            .names
            .iter()
            .skip(part.index - 1)
            .step_by(part.count)
            .collect();
        let members = self.fit_all(&names, dir, policy, console)?;
        let Some(shard) = shard else {
            return merge::combine(
                members
                    .into_iter()
                    .map(|member| Placed::new(member, dir))
                    .collect(),
                dir,
                console,
            );
        };
        let output = outcome(
            &members,
            &format!(
                "When every shard is done, run `tractable merge {}`.",
                dir.display()
            ),
            console,
        );
        files::write_json(
            &shard.receipt(dir),
            &Receipt {
                panel: self.identity(),
                shard,
                members,
            },
            false,
        )?;
        Ok(output)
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
