//! Loading of a stored run as a fitted model, for the commands that work on its posterior draws.

use std::path::Path;
use std::sync::Arc;

use tractable_core::error::{Result, refuse};
use tractable_engine::inference::{Fit, Problem};
use tractable_engine::models::BuildPurpose;

use crate::config::{Config, ConfigSource};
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
        Self::with_problem(stored, config, Arc::new(problem))
    }

    /// Loads the fit of a run whose configuration and problem are still in memory, so that the
    /// model need not be rebuilt.
    pub fn with_problem(stored: StoredRun, config: Config, problem: Arc<Problem>) -> Result<Self> {
        Ok(Self {
            fit: stored.fit(problem, config.sampling_plan)?,
            stored,
            config,
        })
    }

    /// Returns false for a folder from release 0.1 that holds only the points at which a search
    /// ended, instead of posterior draws. Such a folder has free parameters but records no sampler
    /// steps.
    pub fn has_posterior(&self) -> bool {
        self.fit.sampler_statistics.steps_per_draw > 0 || self.fit.problem.space.dimension() == 0
    }
}
