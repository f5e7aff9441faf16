//! Many series from one configuration, in parallel, whole or in shards.

pub mod merge;

use std::path::Path;

use std::sync::atomic::{AtomicUsize, Ordering};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Job, Output};
use crate::config::{Config, ModelChoice};
use crate::data::{Panel, Request};
use crate::error::{Error, Result, refuse};
use crate::forecast::FutureFile;
use crate::remark::{self, Remark};
use crate::report::Console;
use crate::store::{self, Policy, RUN, folder_name, manifest};
use crate::{interrupt, limits, text};

/// Series whose lesser warnings are printed. Those of a large panel would bury its failures.
const MOST_WARNED: usize = 10;

/// Part `index`, from one, of `count`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    fn receipt(self, dir: &Path) -> std::path::PathBuf {
        dir.join(format!("shard-{}-of-{}.json", self.index, self.count))
    }
}

impl std::str::FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let shard = text.split_once('/').and_then(|(index, count)| {
            Some(Self { index: index.trim().parse().ok()?, count: count.trim().parse().ok()? })
        });
        shard
            .filter(|shard| (1..=shard.count).contains(&shard.index) && shard.count <= limits::PANEL_SERIES)
            .ok_or("write i/n with i from 1 to n, such as 2/8")
    }
}

/// How one series fared.
#[derive(Clone, Serialize, Deserialize)]
struct Member {
    name: String,
    /// The exit code that it would have given alone.
    code: u8,
    /// The error, or the verdict.
    message: String,
    converged: bool,
    fingerprint: String,
    /// Doubts other than the verdict.
    #[serde(default)]
    warnings: Vec<String>,
    /// Whether it failed because its folder holds other results, which were kept.
    #[serde(default)]
    kept: bool,
}

impl Member {
    fn failed(name: &str, error: &Error, kept: bool) -> Self {
        Self {
            name: name.into(),
            code: error.exit_code(),
            message: error.to_string(),
            converged: false,
            fingerprint: String::new(),
            warnings: Vec::new(),
            kept,
        }
    }

    /// This series' failure as that of a whole job, which `context` introduces.
    fn as_error(&self, context: &str) -> Error {
        let message = format!("{context}. For `{}`: {}", text::excerpt(&self.name), self.message);
        match self.code {
            2 => Error::Input(message),
            3 => Error::NoPosterior(message),
            _ => Error::Failure(message),
        }
    }
}

/// Passes on the warnings about one series.
pub fn warn(console: &Console, name: &str, warnings: &[String]) {
    for warning in warnings {
        console.remarks(&[Remark::Warning(format!("series `{}`: {warning}", text::excerpt(name)))]);
    }
}

/// What a finished shard leaves for the merge.
#[derive(Serialize, Deserialize)]
struct Receipt {
    /// A hash of the configuration and the names of all series.
    panel: String,
    shard: Shard,
    members: Vec<Member>,
}

fn member_folder(dir: &Path, name: &str) -> std::path::PathBuf {
    dir.join("series").join(folder_name(name))
}

struct Source<'a> {
    config: &'a Config,
    choice: &'a ModelChoice,
    request: Request,
    panel: Panel,
    names: Vec<String>,
    future: FutureFile,
}

impl<'a> Source<'a> {
    fn open(config: &'a Config, choice: &'a ModelChoice) -> Result<Self> {
        let request = config.request_for(choice)?;
        let panel = Panel::open(&request, config.by())?;
        let future = FutureFile::new(&request.format, config.by());
        Ok(Self { names: panel.names(), config, choice, request, panel, future })
    }

    /// The seed depends on the name alone, so a series' draws do not change with its company.
    fn job(&self, name: &str) -> Result<Job> {
        let (data, notes) = self.panel.load(name, &self.request)?;
        let hash = manifest::digest(json!([self.config.plan.seed, name]).to_string().as_bytes());
        let config = self.config.for_member(name, u64::from_str_radix(&hash[..13], 16).unwrap_or_default());
        let job = Job::new(&config, self.choice, data, notes, &self.future)?;
        job.require_feasible().map(|()| job)
    }

    /// The first series that can be fitted. If there is none, the fault is likely the configuration's.
    fn first_job(&self) -> Result<Job> {
        let mut jobs = self.names.iter().map(|name| self.job(name));
        let first =
            jobs.next().unwrap_or_else(|| refuse!("{} has no series. Check data.by", self.request.path.display()));
        first.or_else(|error| jobs.find_map(Result::ok).ok_or(error))
    }

    fn fit(&self, name: &str, dir: &Path, policy: Policy, console: &Console) -> Member {
        let job = match self.job(name) {
            Ok(job) => job,
            Err(error) => return Member::failed(name, &error, false),
        };
        warn(console, name, &remark::split(&job.remarks).1);
        let folder = member_folder(dir, name);
        match crate::run::run(&job, &folder, policy, &Console::silent()) {
            Ok(store::Stored { info, .. }) => Member {
                name: name.into(),
                code: 0,
                warnings: info.warnings.into_iter().filter(|warning| *warning != info.verdict.message).collect(),
                message: info.verdict.message,
                converged: info.verdict.converged,
                fingerprint: job.fingerprint(),
                kept: false,
            },
            Err(error) => Member::failed(name, &error, RUN.foresee(&folder, &job.fingerprint(), policy).is_err()),
        }
    }

    /// Each worker has a pool of its own, so that a series never waits on a stack under another,
    /// and memory stays at one series a worker.
    fn fit_all(&self, names: &[&String], dir: &Path, policy: Policy, console: &Console) -> Result<Vec<Member>> {
        let (threads, next, bar) =
            (rayon::current_num_threads(), AtomicUsize::new(0), console.counter(&self.choice.name, names.len()));
        let workers = threads.min(names.len());
        let work = || -> Result<Vec<Member>> {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(threads / workers)
                .build()
                .map_err(|cause| Error::Failure(format!("cannot start threads: {cause}")))?;
            let claimed = std::iter::from_fn(|| {
                names.get(next.fetch_add(1, Ordering::Relaxed)).filter(|_| !interrupt::requested())
            });
            Ok(claimed
                .map(|name| pool.install(|| self.fit(name, dir, policy, console)))
                .inspect(|_| bar.advance())
                .collect())
        };
        let parts = std::thread::scope(|scope| {
            let handles: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
            handles
                .into_iter()
                .map(|handle| handle.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect::<Result<Vec<_>>>()
        })?;
        interrupt::check()?;
        let mut members = parts.concat();
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(members)
    }
}

/// A panel as `check` sees it.
pub struct Inspection {
    /// The first series that can be fitted.
    pub first: Job,
    pub count: usize,
    /// The names of the series that cannot be fitted, each with the reason.
    pub refused: Vec<(String, String)>,
    /// The names of the series whose data are suspect, each with its warnings.
    pub suspect: Vec<(String, Vec<String>)>,
}

pub fn inspect(config: &Config, choice: &ModelChoice) -> Result<Inspection> {
    let source = Source::open(config, choice)?;
    let mut first = source.first_job()?;
    first.guesses.splice(..0, source.panel.notes.guesses.clone());
    first.remarks.retain(|remark| matches!(remark, Remark::Notice(_)));
    let mut inspection = Inspection { first, count: source.names.len(), refused: Vec::new(), suspect: Vec::new() };
    for name in &source.names {
        match source.job(name).map(|job| remark::split(&job.remarks).1) {
            Ok(warnings) if warnings.is_empty() => {}
            Ok(warnings) => inspection.suspect.push((name.clone(), warnings)),
            Err(error) => inspection.refused.push((name.clone(), error.to_string())),
        }
    }
    Ok(inspection)
}

/// What to print about some series, and the exit code that they give.
fn outcome(members: &[Member], closing: String, console: &Console) -> Output {
    let failed: Vec<&Member> = members.iter().filter(|member| member.code != 0).collect();
    let doubtful: Vec<&Member> = members.iter().filter(|member| member.code == 0 && !member.converged).collect();
    for member in failed.iter().chain(&doubtful) {
        warn(console, &member.name, std::slice::from_ref(&member.message));
    }
    let warned: Vec<&Member> = members.iter().filter(|member| !member.warnings.is_empty()).collect();
    for member in warned.iter().take(MOST_WARNED) {
        warn(console, &member.name, &member.warnings);
    }
    let closing = match warned.len() {
        0 => closing,
        count => format!("{count} have other warnings, which series.parquet lists.\n{closing}"),
    };
    let fitted = members.len() - failed.len();
    let text = format!(
        "{fitted} of {} series are fitted, and {} of those did not converge; {} failed.\n{closing}\n",
        members.len(),
        doubtful.len(),
        failed.len()
    );
    let reasons = |members: &[&Member]| {
        members.iter().map(|member| (member.name.clone(), member.message.clone())).collect::<Value>()
    };
    let warnings: Value = warned.iter().map(|member| (member.name.clone(), member.warnings.clone())).collect();
    let json = json!({"series": members.len(), "fitted": fitted, "failed": reasons(&failed), "unconverged": reasons(&doubtful), "warnings": warnings});
    let failure = failed.iter().map(|member| member.code).min();
    Output { unconverged: !doubtful.is_empty(), failure, ..Output::new(text, json) }
}

fn run_model(
    config: &Config,
    choice: &ModelChoice,
    dir: &Path,
    policy: Policy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let source = Source::open(config, choice)?;
    console.remarks(&source.panel.notes.remarks);
    let first = source.first_job()?;
    console.remarks(first.forecast.as_ref().map_or(&[], |forecast| &forecast.remarks));
    let bytes = first.output_bytes() * source.names.len() as f64;
    drop(first);
    let part = shard.unwrap_or(Shard { index: 1, count: 1 });
    if bytes / part.count as f64 > limits::OUTPUT_BYTES {
        refuse!(
            "the panel would take about {}, above the limit of {}. Lower states.draws, or use --shard",
            text::bytes(bytes),
            text::bytes(limits::OUTPUT_BYTES)
        );
    }
    let mut settings = json!([
        env!("CARGO_PKG_VERSION"),
        config.resolved(choice.section.resolved(), config.paths.unwrap_or(usize::MAX))
    ]);
    settings.sort_all_objects();
    let identity = manifest::digest(json!([settings, source.names]).to_string().as_bytes());
    std::fs::create_dir_all(dir.join("series"))
        .and_then(|()| tempfile::tempfile_in(dir.join("series")))
        .map_err(|cause| Error::writing(dir, cause))?;

    if let Some(shard) = shard {
        merge::require_own_receipt(&shard.receipt(dir))?;
    }

    let names: Vec<&String> = source.names.iter().skip(part.index - 1).step_by(part.count).collect();
    let members = source.fit_all(&names, dir, policy, console)?;
    let Some(shard) = shard else {
        return merge::combine(
            &members.iter().map(|member| (member.clone(), member_folder(dir, &member.name))).collect::<Vec<_>>(),
            dir,
            console,
        );
    };
    let path = shard.receipt(dir);
    let output =
        outcome(&members, format!("When every shard is done, run `tractable merge {}`.", dir.display()), console);
    store::write_atomically(
        &path,
        &serde_json::to_vec_pretty(&Receipt { panel: identity, shard, members }).unwrap_or_default(),
        false,
    )?;
    Ok(output)
}

pub fn run(config: &Config, dir: &Path, policy: Policy, shard: Option<Shard>, console: &Console) -> Result<Output> {
    let each = |choice: &ModelChoice| {
        run_model(
            config,
            choice,
            &if config.listed { dir.join(folder_name(&choice.name)) } else { dir.into() },
            policy,
            shard,
            console,
        )
    };
    Ok(Output::of_models(config, config.models.iter().map(each).collect::<Result<_>>()?))
}
