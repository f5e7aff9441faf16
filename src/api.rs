//! The library's entry points.

use std::path::Path;

use crate::config::Config;
use crate::error::{Error, refuse};
use crate::jobs::Job;
use crate::jobs::stored::Reopened;
use crate::report::Console;
use crate::store::Policy;

/// A configuration of one model on one data set, read and checked.
pub struct Analysis(Job);

impl Analysis {
    /// Reads a configuration file and its data. Each override is `section.key=value`, as for `--set`.
    pub fn load(config: impl AsRef<Path>, overrides: &[&str]) -> Result<Self, Error> {
        let config = Config::load(config.as_ref(), &overrides.iter().map(ToString::to_string).collect::<Vec<_>>())?;
        if config.models.len() > 1 {
            refuse!("an Analysis is of one model, and this configuration lists {}. Keep one", config.models.len());
        }
        Ok(Self(Job::all(&config, "Analysis::load")?.remove(0)))
    }

    /// The names of the parameters that are not fixed.
    pub fn parameters(&self) -> Vec<&str> {
        self.0.problem.space.free().map(|parameter| parameter.name.as_str()).collect()
    }

    /// The exact log-likelihood, given a value for each of [`Self::parameters`] in that order.
    pub fn log_likelihood(&self, values: &[f64]) -> Result<f64, Error> {
        let (problem, space) = (&self.0.problem, &self.0.problem.space);
        if values.len() != space.dimension() {
            refuse!("give one value for each of {}", crate::text::list(&self.parameters()));
        }
        if let Some((parameter, value)) =
            space.free().zip(values).find(|(parameter, value)| !parameter.range.contains(**value))
        {
            refuse!("`{}` is {value}. Choose a value in {}", parameter.name, parameter.range);
        }
        Ok(problem.exact("log_likelihood")?.log_likelihood(&space.complete(values.iter().copied()))?)
    }

    /// Samples and writes a run folder, as `tractable run --out DIR` does, and prints nothing.
    ///
    /// A folder that already holds this run is opened. One that holds another is refused.
    pub fn run(&self, dir: impl AsRef<Path>) -> Result<Run, Error> {
        self.0.require_feasible()?;
        crate::run::run(&self.0, dir.as_ref(), Policy::default(), &Console::silent())?;
        Run::open(dir)
    }
}

/// A finished run folder.
pub struct Run(Reopened);

impl Run {
    /// Opens a folder, refusing one that is unfinished, damaged or from a newer version.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Reopened::open(dir.as_ref()).map(Self)
    }

    /// The kept draws of a free parameter, chain after chain.
    pub fn draws(&self, parameter: &str) -> Option<&[f64]> {
        let position = self.0.problem.space.free().position(|known| known.name == parameter)?;
        Some(&self.0.draws.columns[position])
    }

    /// Whether every free parameter passed the convergence checks.
    pub fn converged(&self) -> bool {
        self.0.stored.info.verdict.converged
    }

    /// Reasons to doubt the results.
    pub fn warnings(&self) -> &[String] {
        &self.0.stored.info.warnings
    }
}
