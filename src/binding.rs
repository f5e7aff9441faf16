//! The Rust interface that the Python package calls, through the wrapper crate in `python/`. The
//! two are built together, so nothing here is a stable interface.
//!
//! A `Request` holds the inputs of one call, a `Session` runs it, and an `Outcome` holds the
//! results of one model or command. A `BackgroundJob` runs a session on another thread, so that
//! Python can poll it. A remark is a notice or a warning for the user. A *panel* is a data set of
//! many series that are fitted one by one.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde_json::{Map, Value, json};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_engine::inference::pool_weights::POOL_NAME;
use tractable_readers::panic_guard;
use tractable_readers::process::interrupt;

pub use crate::cli::run as command_line;
use crate::commands::panel::merge::{BACKTEST_PANEL, MLE_PANEL, PANEL};
use crate::commands::pooled_forecast::PooledForecast;
use crate::commands::run_pipeline::{RunDestination, run_jobs};
use crate::commands::{self, Job, LoadedRun, Output, model_folder, run_summary};
use crate::config::{self, Config, ConfigSource};
use crate::report::Console;
use crate::store::{BACKTEST, OverwritePolicy, POOL_FOLDER, RUN, StoredResults, StoredRun};

/// The name by which error messages refer to the settings of a call, in place of a file name.
const SETTINGS_SOURCE_NAME: &str = "the arguments";

/// Returns, as JSON, the names of the configuration's tables and the keys of `[data]`, `[sampler]`,
/// `[forecast]` and `[backtest]`. Python uses them to assign each keyword argument to its table.
pub fn keys() -> String {
    let mut keys = json!({"tables": config::TABLES});
    for table in config::describe_tables() {
        if ["data", "sampler", "forecast", "backtest"].contains(&table.name) {
            keys[table.name] = table.keys.iter().map(|option| option.key).collect();
        }
    }
    keys.to_string()
}

/// Stops the panics of file decoders from being printed, for the whole process. Such panics are
/// caught and reported as input errors.
pub fn silence_decoder_panics() {
    panic_guard::silence_guarded_panics();
}

/// The inputs of one call from Python: the configuration, any data in memory, and where to write.
pub struct Request {
    /// The path of the configuration file, if there is one.
    pub file: Option<PathBuf>,
    /// A JSON object of configuration tables, whose keys override those of the file.
    pub tables: String,
    /// The data as an Arrow IPC stream, which is used in place of the file at `data.path`.
    pub data: Option<Vec<u8>>,
    /// The future regressors as an Arrow IPC stream, which is used in place of the file at
    /// `forecast.future`.
    pub future: Option<Vec<u8>>,
    /// The output folder, which is used as the command line uses `--out`. With `None`, the results
    /// stay in memory.
    pub out: Option<PathBuf>,
    /// Whether different results that are already in `out` may be replaced.
    pub force: bool,
    /// Whether the call takes exactly one model, so that a list of several is an error.
    pub is_of_one_model: bool,
}

impl Request {
    /// Merges this request's tables into `source`, attaches any data in memory, and returns the
    /// validated configuration. `path` is the configuration file's path, or empty if there is no
    /// file.
    fn apply_to(&self, mut source: ConfigSource, path: &Path) -> Result<Config> {
        let tables = serde_json::from_str(&self.tables)
            .map_err(|cause| Error::Input(format!("{SETTINGS_SOURCE_NAME}: {cause}")))?;
        source.merge(tables)?;
        let mut config = Config::new(source, path)?;
        if self.is_of_one_model && config.models.len() > 1 {
            refuse!(
                "this call takes one model, and {} are listed. Call it for each, and rank fits with tractable.compare",
                config.models.len()
            );
        }
        if let Some(stream) = &self.data {
            config.set_data(&tractable_readers::read_arrow_stream(stream)?);
        }
        if let Some(stream) = &self.future {
            config.set_future_data(&tractable_readers::read_arrow_stream(stream)?)?;
        }
        if config.panel.is_some() && self.out.is_none() {
            refuse!(
                "this is a panel, and its results are too large to hold in memory. Name one \
                 column in y and leave out `by`, or give an output folder as out=\"...\""
            );
        }
        Ok(config)
    }

    /// Returns the configuration of this request: its file, if any, with its tables merged in.
    fn load_config(&self) -> Result<Config> {
        match &self.file {
            Some(file) => self.apply_to(ConfigSource::read(file)?, file),
            None => self.apply_to(
                ConfigSource::from_values(Map::new(), SETTINGS_SOURCE_NAME.into()),
                Path::new(""),
            ),
        }
    }

    /// Returns the rule for results that are already in the output folder.
    fn overwrite_policy(&self) -> OverwritePolicy {
        OverwritePolicy {
            force: self.force,
            ..OverwritePolicy::default()
        }
    }
}

/// The results of one model or command: its printed summary and the files of its output folder.
#[derive(Clone)]
pub struct Outcome {
    /// The output files, with the contents of their manifest.
    results: StoredResults,
    /// The fitted run, from which forecasts and comparisons are made. It is `None` for the results
    /// of other commands.
    stored_run: Option<StoredRun>,
    /// The model's name if the configuration has a list of models, and otherwise `None`.
    pub name_in_list: Option<String>,
    /// The summary that the command would print, without colours.
    pub text: String,
    /// The summary that the command would print under `--json`.
    pub json: String,
}

impl Outcome {
    /// Creates an outcome from a command's printed output and its files.
    fn new((output, results): (Output, StoredResults)) -> Self {
        Self {
            results,
            stored_run: None,
            name_in_list: None,
            text: anstream::adapter::strip_str(&output.text).to_string(),
            json: output.json.to_string(),
        }
    }

    /// Records the model's `name`, if the configuration has a list of models.
    fn with_name_in_list(self, config: &Config, name: &str) -> Self {
        Self {
            name_in_list: config.is_model_list.then(|| name.into()),
            ..self
        }
    }

    /// Creates the outcome of a fitted run, with the output of `tractable summary` as its summary.
    fn from_run(run: LoadedRun, console: &Console) -> Result<Self> {
        let output = run_summary::summarise_stored_tables(&run, console)?;
        let results = run.stored.to_results();
        Ok(Self {
            stored_run: Some(run.stored),
            ..Self::new((output, results))
        })
    }

    /// Returns the kind of results, such as `run`, `backtest` or `panel`.
    pub fn kind(&self) -> &'static str {
        self.results.layout.name
    }

    /// Returns the folder's manifest as JSON, without its list of files.
    pub fn details(&self) -> String {
        Value::Object(self.results.details.clone()).to_string()
    }

    /// Returns the names of the output files.
    pub fn names(&self) -> Vec<String> {
        self.results.files.keys().cloned().collect()
    }

    /// Returns the contents of the output file `name`, or `None` if there is no such file.
    pub fn file(&self, name: &str) -> Result<Option<bytes::Bytes>> {
        self.results
            .files
            .get(name)
            .map(|file| file.bytes())
            .transpose()
    }

    /// Writes the results to the folder `dir`. Other results there are replaced only if `force` is
    /// set.
    pub fn save(&self, dir: &Path, force: bool) -> Result<()> {
        self.results.save(dir, force)
    }

    /// Rebuilds the model and the draws of the stored run. It is an error if these results are not
    /// a fit.
    fn load_run(&self) -> Result<LoadedRun> {
        match &self.stored_run {
            Some(stored) => LoadedRun::from_stored(stored.clone()),
            None => refuse!(
                "this call needs a fit, but these are the results of `{}`",
                self.kind()
            ),
        }
    }
}

/// The context of one call, which runs on its own thread pool. Other threads may read its progress
/// and stop it.
pub struct Session {
    /// A console that buffers remarks and progress for Python, and prints nothing.
    console: Console,
    /// The flag that the pool's threads check in order to stop early.
    stop_requested: Arc<AtomicBool>,
    /// The size of the thread pool, where zero means one thread for each core.
    threads: usize,
}

impl Session {
    /// Creates a session that will use `threads` threads, or one for each core if `threads` is
    /// zero.
    fn new(threads: usize) -> Self {
        Self {
            console: Console::buffered(),
            stop_requested: Arc::default(),
            threads,
        }
    }

    /// Runs `work` on a new thread pool of the session's size, and returns its result.
    fn run_in_pool<T: Send>(&self, work: impl FnOnce(&Self) -> Result<T> + Send) -> Result<T> {
        if self.threads > tractable_core::limits::MAX_THREADS {
            refuse!(
                "threads = {} is above the limit of {}. Choose fewer",
                self.threads,
                tractable_core::limits::MAX_THREADS
            );
        }
        interrupt::thread_pool(self.threads, self.stop_requested.clone())?.install(|| work(self))
    }

    /// Asks the running work to end with `Error::Interrupted`.
    pub fn stop(&self) {
        self.stop_requested.store(true, Ordering::Relaxed);
    }

    /// Returns the current activity, its completed steps, its total steps (zero if unknown) and
    /// those in words with the time left, or `None` if there is no progress to show.
    pub fn status(&self) -> Option<(String, u64, u64, String)> {
        self.console.status().map(|status| {
            (
                status.activity.clone(),
                status.done,
                status.total,
                status.describe(),
            )
        })
    }

    /// Returns the notices and warnings since the last call, as pairs of `is_warning` and the text.
    pub fn take_remarks(&self) -> Vec<(bool, String)> {
        let to_pair = |remark| match remark {
            Remark::Notice(text) => (false, text),
            Remark::Warning(text) => (true, text),
        };
        self.console
            .take_remarks()
            .into_iter()
            .map(to_pair)
            .collect()
    }

    /// Samples the posterior of each model in the configuration, and returns an outcome for each.
    ///
    /// Where several models are fitted to one data set, a model without a posterior is reported and
    /// skipped. The call fails if no model is left.
    pub fn run(&self, request: &Request) -> Result<Vec<Outcome>> {
        let config = request.load_config()?;
        let policy = request.overwrite_policy();
        let destination = match &request.out {
            Some(dir) if config.panel.is_some() => return self.run_panel(&config, dir, policy),
            Some(dir) => RunDestination::Folder { dir, policy },
            None => RunDestination::Memory,
        };
        let jobs = Job::for_all_models(&config, "fit")?;
        let mut outcomes = Vec::new();
        for (job, result) in run_jobs(&jobs, destination, &self.console)? {
            let name = &job.problem.name;
            match result {
                Ok(run) => {
                    let outcome = Outcome::from_run(run, &self.console)?;
                    outcomes.push(outcome.with_name_in_list(&config, name));
                }
                Err(error @ Error::NoPosterior(_)) if jobs.len() > 1 => {
                    self.console.error(&format!("`{name}`: {error}"));
                }
                Err(error) => return Err(error),
            }
        }
        if outcomes.is_empty() {
            return Err(error::no_posterior());
        }
        if config.pools_forecasts() {
            let pool = self.forecast_pool(&outcomes, request.out.as_deref())?;
            outcomes.push(pool.with_name_in_list(&config, POOL_NAME));
        }
        Ok(outcomes)
    }

    /// Forecasts from the pool of the `fits` of a list. The forecast is also written under the list's
    /// folder `out`, if there is one.
    fn forecast_pool(&self, fits: &[Outcome], out: Option<&Path>) -> Result<Outcome> {
        let mut runs: Vec<LoadedRun> = fits.iter().map(Outcome::load_run).collect::<Result<_>>()?;
        let activity = self.console.activity("forecasting from the pool");
        let pooled = PooledForecast::of_runs(&mut runs, &[], &activity)?;
        let Some(out) = out else {
            return pooled.into_memory(&self.console).map(Outcome::new);
        };
        let dir = out.join(POOL_FOLDER);
        let output = pooled.write(&dir, &self.console)?;
        Ok(Outcome::new((
            output,
            StoredResults::open(&commands::forecast::FORECAST, &dir)?,
        )))
    }

    /// Fits each model to every series of a panel, writes the results to `dir`, and returns an
    /// outcome for each model.
    fn run_panel(
        &self,
        config: &Config,
        dir: &Path,
        policy: OverwritePolicy,
    ) -> Result<Vec<Outcome>> {
        // The shard is `None`, so this process fits all the series.
        commands::panel::run(config, dir, policy, None, &self.console)?;
        let mut outcomes = Vec::new();
        for model in &config.models {
            let outcome = self.open(&model_folder(config, &model.name, dir))?;
            outcomes.push(outcome.with_name_in_list(config, &model.name));
        }
        if config.pools_forecasts() {
            outcomes.push(
                self.open(&dir.join(POOL_FOLDER))?
                    .with_name_in_list(config, POOL_NAME),
            );
        }
        Ok(outcomes)
    }

    /// Computes the maximum likelihood estimates of each model in the configuration.
    pub fn mle(&self, request: &Request) -> Result<Vec<Outcome>> {
        let config = request.load_config()?;
        if let Some(dir) = &request.out {
            let policy = request.overwrite_policy();
            match config.panel {
                Some(_) => commands::panel::mle::run(&config, Some(dir), policy, &self.console)?,
                None => commands::mle::run(&config, Some(dir), policy, &self.console)?,
            };
            let folders = config
                .models
                .iter()
                .map(|model| model_folder(&config, &model.name, dir));
            return folders.map(|folder| self.open(&folder)).collect();
        }
        let jobs = Job::for_all_models(&config, "mle")?;
        jobs.iter()
            .map(|job| commands::mle::in_memory(job, &self.console).map(Outcome::new))
            .collect()
    }

    /// Runs one backtest of all the models in the configuration.
    pub fn backtest(&self, request: &Request) -> Result<Outcome> {
        let config = request.load_config()?;
        let Some(out) = &request.out else {
            return commands::backtest::in_memory(&config, &self.console).map(Outcome::new);
        };
        match config.panel {
            Some(_) => commands::panel::backtest::run(
                &config,
                out,
                request.overwrite_policy(),
                None,
                &self.console,
            )?,
            None => {
                commands::backtest::run(&config, out, request.overwrite_policy(), &self.console)?
            }
        };
        self.open(out)
    }

    /// Forecasts from the fitted `run`, with the settings in `request` merged into its
    /// configuration.
    pub fn forecast(&self, run: &Outcome, request: &Request) -> Result<Outcome> {
        // The configuration comes from the run and has no file, so its path is empty.
        let configure = |source| request.apply_to(source, Path::new(""));
        commands::forecast::in_memory(run.load_run()?, configure, &self.console).map(Outcome::new)
    }

    /// Ranks fitted runs, which must have been made on the same observations.
    pub fn compare(&self, runs: &[Outcome]) -> Result<Outcome> {
        if runs.is_empty() {
            refuse!("there is nothing to compare. Give a list of fits");
        }
        let runs: Vec<LoadedRun> = runs.iter().map(Outcome::load_run).collect::<Result<_>>()?;
        commands::compare_runs::rank_in_memory(&runs, &self.console).map(Outcome::new)
    }

    /// Opens the folder of a run, a backtest, maximum likelihood estimates, a forecast or a panel.
    pub fn open(&self, dir: &Path) -> Result<Outcome> {
        let other_kinds = [
            &BACKTEST,
            &commands::mle::MLE,
            &commands::forecast::FORECAST,
            &PANEL,
            &BACKTEST_PANEL,
            &MLE_PANEL,
        ];
        // A folder of none of these kinds is opened as a run, which gives the error if it is not
        // one.
        let Some(layout) = other_kinds
            .into_iter()
            .find(|layout| !RUN.exists_in(dir) && layout.exists_in(dir))
        else {
            return Outcome::from_run(LoadedRun::open(dir)?, &self.console);
        };
        let results = StoredResults::open(layout, dir)?;
        if layout.name == BACKTEST.name {
            return Ok(Outcome::new((
                commands::backtest::summary(&results, dir, &self.console)?,
                results,
            )));
        }
        let text = format!("The results of `{}` in {}\n", layout.name, dir.display());
        Ok(Outcome::new((
            Output::new(text, results.details.clone().into()),
            results,
        )))
    }
}

/// The outcomes of a finished job, or the error that ended it.
pub type JobResult = Result<Vec<Outcome>>;

/// The state of a background job after a wait.
pub enum JobState {
    Running,
    Finished(JobResult),
    /// The job's thread has ended and there is no result to take, because the job panicked or
    /// because an earlier wait took it.
    NoResult,
}

/// A call that is running on background threads.
pub struct BackgroundJob {
    /// The progress, the remarks and the stop flag, which are shared with the worker thread.
    pub session: Arc<Session>,
    /// The channel on which the worker thread sends its result.
    result_receiver: Mutex<Receiver<JobResult>>,
}

impl BackgroundJob {
    /// Starts `work` on a new thread, with a pool of `threads` threads, and returns at once. Zero
    /// threads means one for each core.
    pub fn start(
        threads: usize,
        work: impl FnOnce(&Session) -> JobResult + Send + 'static,
    ) -> std::io::Result<Self> {
        let session = Arc::new(Session::new(threads));
        let (sender, receiver) = channel();
        let worker_session = session.clone();
        // A failed send is ignored, since the receiver may be gone after an interrupt. A panic ends
        // only this thread, and drops the sender.
        std::thread::Builder::new()
            .spawn(move || drop(sender.send(worker_session.run_in_pool(work))))?;
        Ok(Self {
            session,
            result_receiver: Mutex::new(receiver),
        })
    }

    /// Waits until the job ends or `timeout` has passed, and returns its state.
    pub fn wait(&self, timeout: Duration) -> JobState {
        let receiver = self
            .result_receiver
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        match receiver.recv_timeout(timeout) {
            Ok(result) => JobState::Finished(result),
            Err(RecvTimeoutError::Timeout) => JobState::Running,
            Err(RecvTimeoutError::Disconnected) => JobState::NoResult,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_ends_its_job_without_a_result_and_later_jobs_still_run() {
        let timeout = Duration::from_secs(60);
        let panicking = BackgroundJob::start(1, |_| panic!("this panic is a test")).unwrap();
        assert!(matches!(panicking.wait(timeout), JobState::NoResult));

        let later = BackgroundJob::start(1, |_| Ok(Vec::new())).unwrap();
        assert!(matches!(later.wait(timeout), JobState::Finished(Ok(_))));
        assert!(matches!(later.wait(timeout), JobState::NoResult));
    }
}
