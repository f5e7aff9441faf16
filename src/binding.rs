//! What the Python package calls. It is built with this crate, and nothing here is a stable interface.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Map, Value, json};

pub use crate::cli::run as command_line;
use crate::commands::panel::merge::{BACKTEST_PANEL, PANEL};
use crate::commands::{self, Job, Output, Reopened, pipeline, summary};
use crate::config::{self, Config, Source};
use crate::report::Console;
use crate::store::{BACKTEST, Policy, RUN, Results, Stored};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_readers::decoder;
use tractable_readers::process::interrupt;

/// What a message calls the settings of a call.
const ARGUMENTS: &str = "the arguments";

/// The keys of each table whose keys may be given without it, as JSON.
pub fn keys() -> String {
    let data = &config::data::KEYS[..];
    json!({"tables": config::TABLES, "data": data, "sampler": config::SAMPLER_KEYS, "forecast": config::FORECAST_KEYS, "backtest": config::BACKTEST_KEYS}).to_string()
}

/// Keeps the panics of decoders, which become refusals, off the terminal.
pub fn prepare() {
    decoder::silence_guarded_panics();
}

/// What is asked for in one call.
pub struct Order {
    /// A configuration file, if any.
    pub file: Option<PathBuf>,
    /// Tables of a configuration as JSON, which go on top of the file's.
    pub tables: String,
    /// An Arrow stream that takes the place of the data file.
    pub data: Option<Vec<u8>>,
    /// The same for the future regressors.
    pub future: Option<Vec<u8>>,
    /// A folder to work in as the command does, in the place of memory.
    pub out: Option<PathBuf>,
    /// Whether other results there are replaced.
    pub force: bool,
    /// Whether a list of models is refused.
    pub is_of_one_model: bool,
}

impl Order {
    fn applied(&self, mut source: Source, path: &Path) -> Result<Config> {
        let tables = serde_json::from_str(&self.tables)
            .map_err(|cause| Error::Input(format!("{ARGUMENTS}: {cause}")))?;
        source.merge(tables)?;
        let mut config = Config::new(source, path)?;
        if self.is_of_one_model && config.models.len() > 1 {
            refuse!(
                "this call takes one model, and {} are listed. Call it for each, and rank fits with tractable.compare",
                config.models.len()
            );
        }
        if let Some(stream) = &self.data {
            config.supply(&tractable_readers::read_arrow_stream(stream)?);
        }
        if let Some(stream) = &self.future {
            config.supply_future(&tractable_readers::read_arrow_stream(stream)?)?;
        }
        if config.panel.is_some() && self.out.is_none() {
            refuse!(
                "this is a panel, whose results are too many to hold in memory. Name one column in y without `by`, or give a folder as out=\"...\""
            );
        }
        Ok(config)
    }

    fn config(&self) -> Result<Config> {
        match &self.file {
            Some(file) => self.applied(Source::read(file)?, file),
            None => self.applied(
                Source::recorded(Map::new(), ARGUMENTS.into()),
                Path::new(""),
            ),
        }
    }

    fn policy(&self) -> Policy {
        Policy {
            force: self.force,
            ..Policy::default()
        }
    }
}

/// The results of one model or command.
#[derive(Clone)]
pub struct Outcome {
    results: Results,
    /// For a run.
    stored: Option<Stored>,
    /// The name of its model, if that is one of a list.
    pub name_in_list: Option<String>,
    /// What the command would print.
    pub text: String,
    /// The same under `--json`.
    pub json: String,
}

impl Outcome {
    fn new((output, results): (Output, Results)) -> Self {
        Self {
            results,
            stored: None,
            name_in_list: None,
            text: anstream::adapter::strip_str(&output.text).to_string(),
            json: output.json.to_string(),
        }
    }

    fn named(self, config: &Config, name: &str) -> Self {
        Self {
            name_in_list: config.listed.then(|| name.into()),
            ..self
        }
    }

    fn of_run(run: Reopened, fingerprint: String, console: &Console) -> Result<Self> {
        let output = summary::as_stored(&run, console)?;
        let results = Results {
            contents: &RUN,
            fingerprint,
            details: run.stored.info.details(),
            files: run.stored.files.clone(),
        };
        Ok(Self {
            stored: Some(run.stored),
            ..Self::new((output, results))
        })
    }

    /// Which command's results these are, such as `run` or `backtest`.
    pub fn sort(&self) -> &'static str {
        self.results.contents.name
    }

    /// What the manifest of their folder says, as JSON.
    pub fn details(&self) -> String {
        Value::Object(self.results.details.clone()).to_string()
    }

    /// The names of the files.
    pub fn names(&self) -> Vec<String> {
        self.results.files.keys().cloned().collect()
    }

    /// One of them.
    pub fn file(&self, name: &str) -> Result<Option<bytes::Bytes>> {
        self.results
            .files
            .get(name)
            .map(|held| held.bytes())
            .transpose()
    }

    /// Writes them to a folder.
    pub fn save(&self, dir: &Path, force: bool) -> Result<()> {
        self.results.save(dir, force)
    }

    fn reopened(&self) -> Result<Reopened> {
        match &self.stored {
            Some(stored) => Reopened::of(stored.clone()),
            None => refuse!(
                "these are the results of `{}`, and not of a fit",
                self.sort()
            ),
        }
    }
}

/// One call, with threads of its own. Other threads may watch it and stop it.
pub struct Session {
    console: Console,
    stop: Arc<AtomicBool>,
    threads: usize,
}

impl Session {
    /// Zero `threads` are as many as there are cores.
    pub fn new(threads: usize) -> Self {
        Self {
            console: Console::relaying(),
            stop: Arc::default(),
            threads,
        }
    }

    /// Does some `work` on its threads.
    pub fn work<T: Send>(&self, work: impl FnOnce(&Self) -> Result<T> + Send) -> Result<T> {
        if self.threads > tractable_core::limits::THREADS {
            refuse!(
                "threads = {} is above the limit of {}. Choose fewer",
                self.threads,
                tractable_core::limits::THREADS
            );
        }
        interrupt::pool(self.threads, self.stop.clone())?.install(|| work(self))
    }

    /// Asks it to end with [`Error::Interrupted`].
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    /// What it is doing, how much of that is done, and of how much.
    pub fn status(&self) -> Option<(String, u64, u64)> {
        self.console
            .status()
            .map(|status| (status.doing, status.done, status.total))
    }

    /// The remarks since it was last asked, each with whether it is a warning.
    pub fn take_remarks(&self) -> Vec<(bool, String)> {
        let split = |remark| match remark {
            Remark::Notice(text) => (false, text),
            Remark::Warning(text) => (true, text),
        };
        self.console.take_remarks().into_iter().map(split).collect()
    }

    /// Fits each model.
    pub fn run(&self, order: &Order) -> Result<Vec<Outcome>> {
        let config = order.config()?;
        if let (Some(_), Some(out)) = (&config.panel, &order.out) {
            commands::panel::run(&config, out, order.policy(), None, &self.console)?;
            let folder = |model: &config::ModelChoice| {
                if config.listed {
                    out.join(crate::store::folder_name(&model.name))
                } else {
                    out.clone()
                }
            };
            return config
                .models
                .iter()
                .map(|model| Ok(self.open(&folder(model))?.named(&config, &model.name)))
                .collect();
        }
        let mut outcomes = Vec::new();
        for job in Job::all(&config, "fit")? {
            let stored = match &order.out {
                Some(out) => job.require_feasible().and_then(|()| {
                    pipeline::run_into(&job, &job.folder(out), order.policy(), &self.console)
                }),
                None => pipeline::run_in_memory(&job, &self.console),
            };
            match stored {
                Err(error @ Error::NoPosterior(_)) if config.models.len() > 1 => self
                    .console
                    .error(&format!("`{}`: {error}", job.problem.name)),
                stored => {
                    let fingerprint = job.fingerprint();
                    let name = job.problem.name.clone();
                    let run = Reopened::with_problem(stored?, job.config, job.problem)?;
                    outcomes.push(
                        Outcome::of_run(run, fingerprint, &self.console)?.named(&config, &name),
                    );
                }
            }
        }
        if outcomes.is_empty() {
            return Err(error::no_posterior());
        }
        Ok(outcomes)
    }

    /// Finds the maximum of each model.
    pub fn mle(&self, order: &Order) -> Result<Vec<Outcome>> {
        let jobs = Job::all(&order.config()?, "mle")?;
        jobs.iter()
            .map(|job| commands::mle::in_memory(job, &self.console).map(Outcome::new))
            .collect()
    }

    /// Tests all the models together.
    pub fn backtest(&self, order: &Order) -> Result<Outcome> {
        let config = order.config()?;
        let Some(out) = &order.out else {
            return commands::backtest::in_memory(&config, &self.console).map(Outcome::new);
        };
        match config.panel {
            Some(_) => {
                commands::panel::backtests::run(&config, out, order.policy(), None, &self.console)?
            }
            None => commands::backtest::run(&config, out, order.policy(), &self.console)?,
        };
        self.open(out)
    }

    /// Forecasts from a run.
    pub fn forecast(&self, run: &Outcome, order: &Order) -> Result<Outcome> {
        let configure = |source| order.applied(source, Path::new(""));
        commands::forecast::in_memory(run.reopened()?, configure, &self.console).map(Outcome::new)
    }

    /// Ranks runs.
    pub fn compare(&self, runs: &[Outcome]) -> Result<Outcome> {
        if runs.is_empty() {
            refuse!("there is nothing to compare. Give a list of fits");
        }
        let runs: Vec<Reopened> = runs.iter().map(Outcome::reopened).collect::<Result<_>>()?;
        commands::compare::in_memory(&runs, &self.console).map(Outcome::new)
    }

    /// Opens a folder that any command wrote.
    pub fn open(&self, dir: &Path) -> Result<Outcome> {
        let others = [
            &BACKTEST,
            &commands::mle::MLE,
            &commands::forecast::FORECAST,
            &PANEL,
            &BACKTEST_PANEL,
        ];
        let Some(contents) = others
            .into_iter()
            .find(|contents| !RUN.is_in(dir) && contents.is_in(dir))
        else {
            return Outcome::of_run(
                Reopened::open(dir)?,
                RUN.open(dir)?.fingerprint,
                &self.console,
            );
        };
        let results = Results::open(contents, dir)?;
        if contents.name == BACKTEST.name {
            return Ok(Outcome::new((
                commands::backtest::summary(dir, &self.console)?,
                results,
            )));
        }
        let text = format!("The results of `{}` in {}\n", contents.name, dir.display());
        Ok(Outcome::new((
            Output::new(text, results.details.clone().into()),
            results,
        )))
    }
}
