//! Loading of a stored run as a fitted model, for the commands that work on its posterior draws.

use std::path::Path;
use std::sync::Arc;

use crate::config::{Config, Source};
use crate::store::{FolderKind, RUN, Stored};
use tractable_core::error::{Result, refuse};
use tractable_engine::inference::{Fit, Problem};
use tractable_engine::models::Aim;

/// A stored run, with its model rebuilt from the configuration and the observations that the run
/// saved.
pub struct Reopened {
    /// The run's manifest entries and files.
    pub stored: Stored,
    /// The configuration that the run recorded.
    pub config: Config,
    /// The model, its data and the posterior draws.
    pub fit: Fit,
}

impl Reopened {
    /// Loads the run in `dir`. Returns an error with a remedy if the folder holds another kind of
    /// result.
    pub fn open(dir: &Path) -> Result<Self> {
        let kind = FolderKind::of(dir)?;
        let remedy = match kind {
            FolderKind::Run => return Self::of(Stored::open(dir)?),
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
    pub fn of(stored: Stored) -> Result<Self> {
        let recorded = Source::recorded(
            stored.info.configuration.clone(),
            RUN.manifest(&stored.dir).display().to_string(),
        );
        let config = Config::new(recorded, Path::new(""))?;
        let problem = config.models[0].problem(stored.dataset("observations")?, Aim::Fit)?;
        Self::with_problem(stored, config, Arc::new(problem))
    }

    /// Loads the fit of a run whose configuration and problem are still in memory, so that the
    /// model need not be rebuilt.
    pub fn with_problem(stored: Stored, config: Config, problem: Arc<Problem>) -> Result<Self> {
        Ok(Self {
            fit: stored.fit(problem, config.plan)?,
            stored,
            config,
        })
    }

    /// Returns false for a folder from release 0.1 that holds only the points at which a search
    /// ended, instead of posterior draws. Such a folder has free parameters but records no sampler
    /// steps.
    pub fn has_posterior(&self) -> bool {
        self.fit.work.steps_per_draw > 0 || self.fit.problem.space.dimension() == 0
    }
}
