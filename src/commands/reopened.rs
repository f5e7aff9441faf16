//! A stored run as a fit again.

use std::path::Path;
use std::sync::Arc;

use crate::config::{Config, Source};
use crate::store::{FolderKind, RUN, Stored};
use tractable_core::error::{Result, refuse};
use tractable_engine::inference::{Fit, Problem};
use tractable_engine::models::Aim;

/// A stored run with its model built again from the observations that it kept.
pub struct Reopened {
    pub stored: Stored,
    pub config: Config,
    pub fit: Fit,
}

impl Reopened {
    /// Opens a run folder.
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

    /// The same for a folder that has been checked already.
    pub fn of(stored: Stored) -> Result<Self> {
        let recorded = Source::recorded(
            stored.info.configuration.clone(),
            RUN.manifest(&stored.dir).display().to_string(),
        );
        let config = Config::new(recorded, Path::new(""))?;
        let problem = config.models[0].problem(stored.dataset("observations")?, Aim::Fit)?;
        Self::with_problem(stored, config, Arc::new(problem))
    }

    /// The same for a run whose configuration and problem are still at hand.
    pub fn with_problem(stored: Stored, config: Config, problem: Arc<Problem>) -> Result<Self> {
        Ok(Self {
            fit: stored.fit(problem, config.plan)?,
            stored,
            config,
        })
    }

    /// False for a folder of release 0.1 that holds only the points where a search ended. It is
    /// known by having taken no steps.
    pub fn has_posterior(&self) -> bool {
        self.fit.work.steps_per_draw > 0 || self.fit.problem.space.dimension() == 0
    }
}
