//! The library's entry points.

use std::path::Path;

use crate::commands::{Job, Reopened, pipeline};
use crate::error::{Error, refuse};
use crate::io::config::Config;
use crate::io::store::Policy;
use crate::report::Console;

/// A configuration of one model on one data set, read and checked.
pub struct Analysis {
    job: Job,
}

impl Analysis {
    /// Reads a configuration file and its data. Each override is `section.key=value`, as for
    /// `--set`.
    pub fn load(config: impl AsRef<Path>, overrides: &[&str]) -> Result<Self, Error> {
        let config = Config::load(
            config.as_ref(),
            &overrides
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>(),
        )?;
        if config.models.len() > 1 {
            refuse!(
                "an Analysis is of one model, and this configuration lists {}. Keep one",
                config.models.len()
            );
        }
        Ok(Self {
            job: Job::all(&config, "Analysis::load")?.remove(0),
        })
    }

    /// The names of the parameters that are not fixed.
    pub fn parameters(&self) -> Vec<&str> {
        self.job
            .problem
            .space
            .free()
            .map(|parameter| parameter.name.as_str())
            .collect()
    }

    /// The exact log-likelihood, given a value for each of [`Self::parameters`] in that order.
    pub fn log_likelihood(&self, values: &[f64]) -> Result<f64, Error> {
        let problem = &self.job.problem;
        let space = &problem.space;
        if values.len() != space.dimension() {
            refuse!(
                "give one value for each of {}",
                crate::text::list(&self.parameters())
            );
        }
        if let Some((parameter, value)) = space
            .free()
            .zip(values)
            .find(|(parameter, value)| !parameter.range.contains(**value))
        {
            refuse!(
                "`{}` is {value}. Choose a value in {}",
                parameter.name,
                parameter.range
            );
        }
        Ok(problem
            .exact("log_likelihood")?
            .log_likelihood(&space.complete(values.iter().copied()))?)
    }

    /// Samples and writes a run folder, as `tractable run --out DIR` does, and prints nothing.
    ///
    /// A folder that already holds this run is opened. One that holds another is refused.
    pub fn run(&self, dir: impl AsRef<Path>) -> Result<Run, Error> {
        self.job.require_feasible()?;
        pipeline::run_into(
            &self.job,
            dir.as_ref(),
            Policy::default(),
            &Console::silent(),
        )?;
        Run::open(dir)
    }
}

/// A finished run folder.
pub struct Run {
    reopened: Reopened,
}

impl Run {
    /// Opens a folder, refusing one that is unfinished, damaged or from a newer version.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            reopened: Reopened::open(dir.as_ref())?,
        })
    }

    /// The kept draws of a free parameter, chain after chain.
    pub fn draws(&self, parameter: &str) -> Option<&[f64]> {
        let position = self
            .reopened
            .fit
            .problem
            .space
            .free()
            .position(|known| known.name == parameter)?;
        Some(&self.reopened.fit.draws.columns[position])
    }

    /// Whether every free parameter passed the convergence checks.
    pub fn converged(&self) -> bool {
        self.reopened.stored.info.verdict.converged
    }

    /// Reasons to doubt the results.
    pub fn warnings(&self) -> &[String] {
        &self.reopened.stored.info.warnings
    }
}
