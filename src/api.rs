//! The library's entry points.

use std::path::Path;

use crate::Data;
use crate::commands::{Job, Reopened, pipeline};
use crate::config::{Config, Source};
use crate::report::Console;
use crate::store::{Policy, RUN, Results};
use tractable_core::error::{Error, refuse};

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
        Self::of(&config, "Analysis::load")
    }

    /// The same from the text of a configuration, with `data` in the place of its `data.path`.
    pub fn new(config: &str, data: &Data) -> Result<Self, Error> {
        let mut config = Config::new(Source::parse(config, "the configuration")?, Path::new(""))?;
        config.supply(data);
        Self::of(&config, "Analysis::new")
    }

    fn of(config: &Config, caller: &str) -> Result<Self, Error> {
        if config.models.len() > 1 {
            refuse!(
                "an Analysis is of one model, and this configuration lists {}. Keep one",
                config.models.len()
            );
        }
        Ok(Self {
            job: Job::all(config, caller)?.remove(0),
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
                tractable_core::text::list(&self.parameters())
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

    /// Samples without touching the disk, and prints nothing. One seed gives the draws of [`Self::run`].
    pub fn fit(&self) -> Result<Run, Error> {
        let stored = pipeline::run_in_memory(&self.job, &Console::silent())?;
        let reopened =
            Reopened::with_problem(stored, self.job.config.clone(), self.job.problem.clone())?;
        Ok(Run {
            reopened,
            fingerprint: self.job.fingerprint(),
        })
    }
}

/// A finished run, in a folder or in memory.
pub struct Run {
    reopened: Reopened,
    fingerprint: String,
}

impl Run {
    /// Opens a folder, refusing one that is unfinished, damaged or from a newer version.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            reopened: Reopened::open(dir.as_ref())?,
            fingerprint: RUN.open(dir.as_ref())?.fingerprint,
        })
    }

    /// Writes an ordinary run folder. One that holds another run is refused.
    pub fn save(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let stored = &self.reopened.stored;
        let results = Results {
            contents: &RUN,
            fingerprint: self.fingerprint.clone(),
            details: stored.info.details(),
            files: stored.files.clone(),
        };
        results.save(dir.as_ref(), false)
    }

    /// A column of real numbers from one of the run's tables, such as `median` of `states`. NaN stands for null.
    pub fn column(&self, table: &str, column: &str) -> Result<Vec<f64>, Error> {
        let stored = &self.reopened.stored;
        let Some(frame) = stored.optional(table)? else {
            let tables: Vec<&str> = stored
                .files
                .keys()
                .filter_map(|name| name.strip_suffix(".parquet"))
                .collect();
            refuse!(
                "the run has no table `{table}`. {}",
                tractable_core::text::choices(table, &tables)
            );
        };
        let Ok(values) = frame.floats(column) else {
            let names = frame.columns.iter().map(|column| column.name.as_str());
            let real: Vec<&str> = names.filter(|name| frame.floats(name).is_ok()).collect();
            refuse!(
                "`{table}` has no column of real numbers called `{column}`. {}",
                tractable_core::text::choices(column, &real)
            );
        };
        Ok(values.to_vec())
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
