//! The public library interface: `Analysis` fits one model, and `Run` holds the results.

use std::path::Path;

use tractable_core::error::{Error, refuse};

use crate::Data;
use crate::commands::run_pipeline::{RunDestination, run_jobs};
use crate::commands::{Job, LoadedRun};
use crate::config::{Config, ConfigSource};
use crate::report::Console;
use crate::store::OverwritePolicy;

/// A validated configuration of one model, together with its data.
pub struct Analysis {
    /// The model with its data, priors and sampler settings.
    job: Job,
}

impl Analysis {
    /// Reads a configuration file and its data. Each override has the form `section.key=value`, as
    /// for the `--set` flag. A configuration that lists several models is an error.
    pub fn load(config: impl AsRef<Path>, overrides: &[&str]) -> Result<Self, Error> {
        let config = Config::load(
            config.as_ref(),
            &overrides
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>(),
        )?;
        Self::from_config(config, "Analysis::load")
    }

    /// Parses the TOML text of a configuration, and uses `data` in place of the file that
    /// `data.path` would name.
    pub fn new(config: &str, data: &Data) -> Result<Self, Error> {
        let mut config = Config::new(
            ConfigSource::parse(config, "the configuration")?,
            // There is no configuration file, so relative paths start from the working folder.
            Path::new(""),
        )?;
        config.set_data(data);
        Self::from_config(config, "Analysis::new")
    }

    /// Builds the analysis of a configuration's only model. `caller` names the public function in
    /// error messages.
    fn from_config(mut config: Config, caller: &str) -> Result<Self, Error> {
        if config.models.len() > 1 {
            refuse!(
                "an Analysis takes one model, but this configuration lists {}. Keep one",
                config.models.len()
            );
        }
        // The model is written to the folder that the caller names, and not to a subfolder of it,
        // even if it is the only entry of a list.
        config.is_model_list = false;
        Ok(Self {
            job: Job::for_all_models(&config, caller)?.remove(0),
        })
    }

    /// Returns the names of the free parameters, which are those that the configuration does not
    /// fix.
    pub fn parameters(&self) -> Vec<&str> {
        self.job
            .problem
            .space
            .free_parameters()
            .map(|parameter| parameter.name.as_str())
            .collect()
    }

    /// Returns the exact log-likelihood, given a value for each name in `parameters()`, in that
    /// order.
    ///
    /// It is an error if a value is outside its parameter's range, or if the model has no exact
    /// likelihood.
    pub fn log_likelihood(&self, values: &[f64]) -> Result<f64, Error> {
        let problem = &self.job.problem;
        let space = &problem.space;
        if values.len() != space.dimension() {
            refuse!(
                "give one value for each of {}",
                tractable_core::text::format_list(&self.parameters())
            );
        }
        if let Some((parameter, value)) = space
            .free_parameters()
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
            .require_exact_likelihood("log_likelihood")?
            .log_likelihood(&space.theta_from_free(values.iter().copied()))?)
    }

    /// Samples the posterior and writes a run folder, as `tractable run --out DIR` does, but prints
    /// nothing.
    ///
    /// If the folder already holds this run, it is opened without sampling. If it holds a different
    /// run, an error is returned.
    pub fn run(&self, dir: impl AsRef<Path>) -> Result<Run, Error> {
        self.run_into(RunDestination::Folder {
            dir: dir.as_ref(),
            policy: OverwritePolicy::default(),
        })
    }

    /// Samples the posterior in memory, and writes and prints nothing. With the same seed, the
    /// draws equal those of `run`.
    pub fn fit(&self) -> Result<Run, Error> {
        self.run_into(RunDestination::Memory)
    }

    /// Samples the posterior, and writes the files to `destination`.
    fn run_into(&self, destination: RunDestination) -> Result<Run, Error> {
        let console = Console::silent();
        let mut runs = run_jobs(std::slice::from_ref(&self.job), destination, &console)?;
        match runs.next() {
            Some((_, result)) => Ok(Run {
                loaded_run: result?,
            }),
            None => Err(Error::Failure("the model was not run".into())),
        }
    }
}

/// The results of a finished run, held in a folder or in memory.
pub struct Run {
    /// The run's tables, with its model and its posterior draws.
    loaded_run: LoadedRun,
}

impl Run {
    /// Opens a run folder. A folder that is unfinished, damaged or written by a newer version is an
    /// error.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            loaded_run: LoadedRun::open(dir.as_ref())?,
        })
    }

    /// Writes the run to a folder, in the layout of `tractable run`. A folder that holds a
    /// different run is an error.
    pub fn save(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let results = self.loaded_run.stored.to_results();
        // The `false` is the `force` flag.
        results.save(dir.as_ref(), false)
    }

    /// Returns a floating-point column of one of the run's tables, such as the column `median` of
    /// the table `states`. A null is returned as NaN.
    pub fn column(&self, table: &str, column: &str) -> Result<Vec<f64>, Error> {
        let stored = &self.loaded_run.stored;
        let Some(frame) = stored.optional_table(table)? else {
            let tables: Vec<&str> = stored
                .files
                .keys()
                .filter_map(|name| name.strip_suffix(".parquet"))
                .collect();
            refuse!(
                "the run has no table `{table}`. {}",
                tractable_core::text::suggest_choices(table, &tables)
            );
        };
        let Ok(values) = frame.floats(column) else {
            let names = frame.columns.iter().map(|column| column.name.as_str());
            let float_columns: Vec<&str> =
                names.filter(|name| frame.floats(name).is_ok()).collect();
            refuse!(
                "`{table}` has no column of real numbers called `{column}`. {}",
                tractable_core::text::suggest_choices(column, &float_columns)
            );
        };
        Ok(values.to_vec())
    }

    /// Returns the draws of a free parameter after warm-up, with the chains concatenated. Returns
    /// `None` if no free parameter has that name.
    pub fn draws(&self, parameter: &str) -> Option<&[f64]> {
        let position = self
            .loaded_run
            .fit
            .problem
            .space
            .free_parameters()
            .position(|candidate| candidate.name == parameter)?;
        Some(&self.loaded_run.fit.draws.columns[position])
    }

    /// Returns whether every free parameter passed the convergence checks.
    pub fn converged(&self) -> bool {
        self.loaded_run.stored.info.verdict.converged
    }

    /// Returns the run's warnings, each of which gives a reason why the results may be unreliable.
    pub fn warnings(&self) -> &[String] {
        &self.loaded_run.stored.info.warnings
    }
}
