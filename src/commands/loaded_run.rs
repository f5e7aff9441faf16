//! Loading of a stored run as a fitted model, for the commands that work on its posterior draws.

use std::path::Path;
use std::sync::Arc;

use tractable_core::error::{Result, refuse};
use tractable_engine::inference::Fit;
use tractable_engine::models::BuildPurpose;

use super::default_forecast::DefaultForecast;
use super::job::Job;
use crate::config::{Config, ConfigSource};
use crate::report::fit_page;
use crate::report::fit_results::FitResults;
use crate::store::{FolderKind, RUN, StoredRun};

/// A stored run, with its model rebuilt from the configuration and the observations that the run
/// saved.
pub struct LoadedRun {
    /// The run's manifest entries and files.
    pub stored: StoredRun,
    /// The configuration that the run recorded.
    pub config: Config,
    /// The model, its data and the posterior draws.
    pub fit: Fit,
    default_forecast: DefaultForecast,
}

impl LoadedRun {
    /// Loads the run in `dir`. Returns an error with a remedy if the folder holds another kind of
    /// result.
    pub fn open(dir: &Path) -> Result<Self> {
        let kind = FolderKind::detect(dir)?;
        let remedy = match kind {
            FolderKind::Run => return Self::from_stored(StoredRun::open(dir)?),
            FolderKind::Panel => "Name the folder of one series, which series.parquet lists",
            FolderKind::ModelList => "Name the folder of one model inside it",
            _ => "Name a folder that `tractable run` wrote",
        };
        refuse!(
            "{} holds {}, and a single run is needed here. {remedy}",
            dir.display(),
            kind.noun()
        )
    }

    /// Rebuilds the model and the fit of a run whose files have already been opened and verified.
    pub fn from_stored(stored: StoredRun) -> Result<Self> {
        let recorded = ConfigSource::from_values(
            stored.info.configuration.clone(),
            RUN.manifest_path(&stored.dir).display().to_string(),
        );
        // The recorded configuration has no file, so its path is empty. It holds only this run's
        // model, even if that was one of a list.
        let config = Config::new(recorded, Path::new(""))?;
        let problem =
            config.models[0].build_problem(stored.dataset("observations")?, BuildPurpose::Fit)?;
        Ok(Self {
            fit: stored.fit(Arc::new(problem), config.sampling_plan)?,
            default_forecast: DefaultForecast::default(),
            stored,
            config,
        })
    }

    /// Loads the fit of a run whose `job` is still in memory, so that the model need not be rebuilt.
    pub fn from_job(stored: StoredRun, job: &Job) -> Result<Self> {
        Ok(Self {
            fit: stored.fit(job.problem.clone(), job.config.sampling_plan)?,
            default_forecast: job.default_forecast.clone(),
            config: job.config.clone(),
            stored,
        })
    }

    /// Reads the tables that the run's answer and page show. If the run holds no forecast, it computes
    /// the default one.
    pub fn results(&self) -> Result<FitResults<'_>> {
        let mut default_forecast = None;
        if !self.stored.has_table("forecast") && self.has_posterior() {
            default_forecast = self.default_forecast.get(&self.config, &self.fit)?;
        }
        FitResults::from_run(&self.stored, &self.fit.problem, default_forecast)
    }

    /// Renders the run's `report.html`.
    pub fn render_page(&self) -> Result<String> {
        fit_page::render_run(&self.stored, &self.results()?)
    }

    /// Returns false for a folder from release 0.1 that holds only the points at which a search
    /// ended, instead of posterior draws. Such a folder has free parameters but records no sampler
    /// steps.
    pub fn has_posterior(&self) -> bool {
        self.fit.sampler_statistics.steps_per_draw > 0 || self.fit.problem.space.dimension() == 0
    }
}
