//! Panels: one configuration fitted separately to each of many series, in parallel.
//!
//! This file implements `run` and `check` for a panel. Each series gets a run folder under
//! `series/`, and the top folder gets tables that combine them all. The series may be split into
//! *shards* that separate processes fit, after which the `merge` command writes the combined
//! tables.
//!
//! A *job* is one model with its data and settings, ready to fit. A *list* is a configuration with
//! `[[model]]` tables. A shard's *record* is the file that tells `merge` the outcome of its series.
//! A *remark* is a notice or a warning for the user.

mod answer;
pub mod backtest;
pub mod merge;
pub mod mle;
mod series_job;
mod series_outcome;
mod shard_record;
mod stored_panel;
mod summary;
mod workers;

use std::collections::BTreeMap;
use std::path::Path;

pub use series_outcome::print_series_warnings;
pub use stored_panel::StoredPanel;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::{self, Remark};
use tractable_core::{limits, text};
use tractable_readers::{Panel, Request};

use self::series_job::first_valid_job;
use self::series_outcome::PanelResultKind;
use self::shard_record::{ShardRecord, require_replaceable_record};
use self::workers::{PanelTask, series_config};
use super::job::{Job, align_sample_start, model_folder};
use super::model_list::ModelList;
use super::output::Output;
use super::pool_members;
pub use super::top_folder_lock::Shard;
use super::top_folder_lock::TopFolderLock;
use crate::config::{Config, LazyScenarioFile, ModelConfig};
use crate::report::Console;
use crate::store::{FolderKind, OverwritePolicy, manifest};

/// One model of a configuration with the panel that it is fitted to, from which the job of each
/// series is built.
struct PanelModel<'a> {
    config: &'a Config,
    model_config: &'a ModelConfig,
    /// The settings with which this model reads the data file.
    request: Request,
    panel: Panel,
    /// The names of all the series of the panel.
    series_names: Vec<String>,
    /// The reader of the future regressor values, which all the series share.
    scenario_file: LazyScenarioFile,
}

impl<'a> PanelModel<'a> {
    /// Opens the panel's data file as the model in `model_config` reads it.
    fn open(config: &'a Config, model_config: &'a ModelConfig) -> Result<Self> {
        let request = config.request_for(model_config)?;
        let panel = Panel::open(&request)?;
        let scenario_file = LazyScenarioFile::new(&request.options, config.panel_id_columns());
        Ok(Self {
            series_names: panel.names(),
            config,
            model_config,
            request,
            panel,
            scenario_file,
        })
    }

    /// Builds the job of the series called `name`, and checks that it is within the resource
    /// limits.
    fn series_job(&self, name: &str) -> Result<Job> {
        let (data, mut notes) = self.panel.load(name, &self.request)?;
        let config = series_config(self.config, name);
        let data = align_sample_start(&config, self.model_config, data, &mut notes.remarks)?;
        let job = Job::new(&config, self.model_config, data, notes, &self.scenario_file)?;
        job.require_feasible()?;
        Ok(job)
    }

    /// Returns the job of the first series that can be fitted, or an error if none can.
    fn first_job(&self) -> Result<Job> {
        first_valid_job(&self.series_names, &self.request.path, |name| {
            self.series_job(name)
        })
    }

    /// Returns an error if no series can be fitted, or if the estimated output of the panel, or of
    /// each shard, exceeds the limit. It also prints the remarks on the data file and the forecast.
    fn require_feasible(&self, shard: Option<Shard>, console: &Console) -> Result<()> {
        console.remarks(&self.panel.notes.remarks);
        let shard_count = shard.map_or(1, |shard| shard.count);
        let first_job = self.first_job()?;
        if let Some(forecast) = &first_job.forecast {
            console.remarks(&forecast.remarks);
        }
        let bytes = first_job.output_bytes() * self.series_names.len() as f64;
        if bytes / shard_count as f64 > limits::MAX_OUTPUT_BYTES {
            refuse!(
                "the panel would take about {}, above the limit of {}. Lower states.draws, or use \
                 --shard",
                text::format_bytes(bytes),
                text::format_bytes(limits::MAX_OUTPUT_BYTES)
            );
        }
        Ok(())
    }

    /// Fits every series, or those of one `shard`, and writes the combined tables or the shard's
    /// record to `dir`.
    fn run(
        &self,
        dir: &Path,
        policy: OverwritePolicy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
        self.task(&|name| self.series_job(name))
            .run(dir, policy, shard, console)
    }

    /// Returns the task of doing, for every series, the job that `build_job` makes from its name.
    fn task<'b, J>(
        &'b self,
        build_job: &'b (dyn Fn(&str) -> Result<J> + Sync),
    ) -> PanelTask<'b, J> {
        // This configuration is only hashed, to match the shards of one panel. `usize::MAX` stands
        // for the default number of state paths.
        let path_count = self.config.state_draws.unwrap_or(usize::MAX);
        PanelTask {
            progress_label: &self.model_config.name,
            series_names: &self.series_names,
            configuration: self
                .config
                .resolved(self.model_config.section.values().clone(), path_count),
            build_job,
        }
    }
}

/// The result of checking every series of a panel without fitting any.
pub struct PanelInspection {
    /// The job of the first series that can be fitted, without its warnings.
    pub first_job: Job,
    /// The number of series in the panel.
    pub series_count: usize,
    /// The error message of each series that cannot be fitted, keyed by its name.
    pub errors: BTreeMap<String, String>,
    /// The warnings of each series that can be fitted and has any, keyed by its name.
    pub warnings: BTreeMap<String, Vec<String>>,
}

/// Reads every series and builds the model in `model_config` on it, without fitting, to collect the
/// errors and warnings.
pub fn inspect(config: &Config, model_config: &ModelConfig) -> Result<PanelInspection> {
    let panel_model = PanelModel::open(config, model_config)?;
    let mut first_job = panel_model.first_job()?;
    // The settings that were inferred for the whole file come before those of the series.
    first_job
        .inferred_settings
        .splice(..0, panel_model.panel.notes.guesses.clone());
    first_job
        .remarks
        .retain(|remark| matches!(remark, Remark::Notice(_)));
    let mut inspection = PanelInspection {
        first_job,
        series_count: panel_model.series_names.len(),
        errors: BTreeMap::new(),
        warnings: BTreeMap::new(),
    };
    for name in &panel_model.series_names {
        match panel_model
            .series_job(name)
            .map(|job| remark::warnings(&job.remarks))
        {
            Ok(warnings) if warnings.is_empty() => {}
            Ok(warnings) => {
                inspection.warnings.insert(name.clone(), warnings);
            }
            Err(error) => {
                inspection.errors.insert(name.clone(), error.to_string());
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
    policy: OverwritePolicy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let open = |model_config| -> Result<PanelModel> {
        let panel_model = PanelModel::open(config, model_config)?;
        panel_model.require_feasible(shard, console)?;
        Ok(panel_model)
    };
    if config.pools_forecasts() {
        let first_job = |model_config| PanelModel::open(config, model_config)?.first_job();
        let jobs: Vec<Job> = config.models.iter().map(first_job).collect::<Result<_>>()?;
        pool_members::check_for_forecast(config, jobs.iter().map(|job| &*job.problem))?;
    }
    let first_model = open(&config.models[0])?;
    if !config.is_model_list {
        return first_model.run(dir, policy, shard, console);
    }
    let folder_lock = TopFolderLock::acquire(dir, FolderKind::ModelList, policy, shard)?;
    if let Some(shard) = shard {
        require_replaceable_record(&shard.record_path(dir))?;
    }
    let run_model = |panel_model: PanelModel| {
        let folder = model_folder(config, &panel_model.model_config.name, dir);
        panel_model.run(&folder, policy, shard, console)
    };
    let mut outputs = vec![run_model(first_model)?];
    for model_config in &config.models[1..] {
        outputs.push(run_model(open(model_config)?)?);
    }
    let models: Vec<String> = config
        .models
        .iter()
        .map(|model| model.name.clone())
        .collect();
    if let Some(shard) = shard {
        // The outcomes of the series are in the records in each model's folder. This record only
        // names the models.
        let record = ShardRecord {
            panel: manifest::digest(serde_json::json!(models).to_string().as_bytes()),
            product: PanelResultKind::Runs,
            shard,
            members: Vec::new(),
            models,
        };
        record.write(dir)?;
        return Ok(Output::from_list(outputs));
    }
    folder_lock.release(dir)?;
    // No model is listed as lacking a posterior, because that is recorded for each series.
    ModelList::from_names(dir, models, Vec::new())
        .finish_panels(Output::from_list(outputs), console)
}
