//! Passes a parsed command to the module of `commands` that implements it, after loading any
//! configuration that it needs.
//!
//! A *panel* is a data set of many series that are fitted one by one. A *shard* is the part of its
//! series that one process fits.

use std::path::Path;

use clap::CommandFactory;
use tractable_core::error::{Result, refuse};

use super::arguments::{
    Arguments, Command, CommonOptions, RunArguments, flag_assignment, split_names,
};
use crate::commands::run_summary::SummaryOptions;
use crate::commands::{self, Output, panel};
use crate::config::Config;
use crate::report::Console;
use crate::store::OverwritePolicy;

impl CommonOptions {
    /// Returns all configuration overrides in the order in which they apply: every `--set`, then
    /// the assignments for the command's own `flags`, then `--seed`.
    fn assignments(&self, flags: impl IntoIterator<Item = Option<String>>) -> Vec<String> {
        let mut assignments = self.set.clone();
        assignments.extend(flags.into_iter().flatten());
        assignments.extend(flag_assignment("sampler.seed", self.seed));
        assignments
    }

    /// Loads the configuration at `path`, with the overrides from `--set` and `--seed`.
    fn load_config(&self, path: &Path) -> Result<Config> {
        Config::load(path, &self.assignments([]))
    }
}

impl RunArguments {
    /// Loads the configuration with its overrides. Returns an error if `--shard` is given and the
    /// data are not a panel.
    fn load_config(&self, common: &CommonOptions) -> Result<Config> {
        let config = common.load_config(&self.config)?;
        if self.shard.is_some() && config.panel.is_none() {
            refuse!(
                "--shard splits a panel, and this configuration has one series. Set data.by, or list \
                 several columns in data.y"
            );
        }
        Ok(config)
    }

    /// Returns what `--force`, `--resume` and `--update` allow to be done with results that the
    /// output folder already holds.
    fn overwrite_policy(&self) -> OverwritePolicy {
        OverwritePolicy {
            force: self.force,
            resume: self.resume,
            update: self.update,
        }
    }
}

/// Runs the `run` command, on a panel or on a single data set.
fn dispatch_run(
    arguments: &RunArguments,
    common: &CommonOptions,
    console: &Console,
) -> Result<Output> {
    let config = arguments.load_config(common)?;
    let dir = arguments.out.as_ref().unwrap_or(&config.output_dir);
    match config.panel {
        Some(_) => panel::run(
            &config,
            dir,
            arguments.overwrite_policy(),
            arguments.shard,
            console,
        ),
        None => commands::run::run(&config, dir, arguments.overwrite_policy(), console),
    }
}

/// Runs the `backtest` command, on a panel or on a single data set.
fn dispatch_backtest(
    arguments: &RunArguments,
    common: &CommonOptions,
    console: &Console,
) -> Result<Output> {
    let config = arguments.load_config(common)?;
    let default_dir = config.output_dir.join(commands::backtest::DEFAULT_FOLDER);
    let dir = arguments.out.as_ref().unwrap_or(&default_dir);
    match config.panel {
        Some(_) => panel::backtest::run(
            &config,
            dir,
            arguments.overwrite_policy(),
            arguments.shard,
            console,
        ),
        None => commands::backtest::run(&config, dir, arguments.overwrite_policy(), console),
    }
}

/// Lists the files that a configuration reads, without opening them. Workflow managers use this
/// list, through `check --list-inputs`.
fn list_input_files(config: &Config) -> Output {
    let mut files = Vec::new();
    let mut text = String::new();
    for path in config.input_files() {
        files.push(path.display().to_string());
        text += &format!("{}\n", path.display());
    }
    Output::new(text, serde_json::json!({"inputs": files}))
}

/// Generates the completion script for a shell.
fn completion_script(shell: clap_complete::Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tractable", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    Output::new(script.clone(), serde_json::json!({"script": script}))
}

/// Runs a command and returns its output. `--set` is an error for the commands that only read
/// stored results.
pub fn dispatch(command: Command, common: &CommonOptions, console: &Console) -> Result<Output> {
    let reads_stored_results = matches!(
        command,
        Command::Summary { .. }
            | Command::Compare { .. }
            | Command::Report { .. }
            | Command::Export { .. }
            | Command::Merge { .. }
    );
    if reads_stored_results && let Some(assignment) = common.set.first() {
        refuse!(
            "--set {assignment}: this command reads a stored run, which --set cannot change. See \
             the command's --help for the options that it takes"
        );
    }
    match command {
        Command::Init(init) => {
            let assignments = [init.assignments(), common.assignments([])].concat();
            commands::init::run(&init.data, init.out.as_deref(), &assignments, console)
        }
        Command::Check {
            config,
            list_inputs,
        } => {
            let config = common.load_config(&config)?;
            if list_inputs {
                Ok(list_input_files(&config))
            } else {
                commands::check::run(&config, console)
            }
        }
        Command::Run(arguments) => dispatch_run(&arguments, common, console),
        Command::Backtest(arguments) => dispatch_backtest(&arguments, common, console),
        Command::Mle { config, out, force } => {
            let policy = OverwritePolicy {
                force,
                ..OverwritePolicy::default()
            };
            let config = common.load_config(&config)?;
            if config.pools_forecasts() {
                console.warnings(&[
                    "`mle` makes no pool. Use `tractable run` for forecast.pool".into()
                ]);
            }
            match config.panel {
                Some(_) => commands::panel::mle::run(&config, out.as_deref(), policy, console),
                None => commands::mle::run(&config, out.as_deref(), policy, console),
            }
        }
        Command::Loglik { config } => commands::loglik::run(&common.load_config(&config)?, console),
        Command::Summary {
            run,
            level,
            hdi,
            variables,
        } => {
            let summary_options = SummaryOptions {
                level,
                hdi,
                variables: split_names(&variables),
            };
            commands::summary::run(&run, &summary_options, console)
        }
        Command::Compare { runs, out } => commands::compare::run(&runs, out, console),
        Command::Forecast {
            run,
            horizon,
            risk_levels,
            future,
            out,
        } => {
            let assignments = common.assignments([
                flag_assignment("forecast.horizon", horizon),
                flag_assignment("forecast.risk_levels", risk_levels),
                flag_assignment("forecast.future", future),
            ]);
            // A file is a configuration that fixes every parameter, and a folder holds stored runs.
            if run.is_file() {
                commands::forecast_fixed::run(&run, &assignments, out.as_deref(), console)
            } else if commands::forecast_list::is_list(&run) {
                commands::forecast_list::run(&run, &assignments, out.as_deref(), console)
            } else {
                commands::forecast::run(&run, &assignments, out.as_deref(), console)
            }
        }
        Command::Report { run } => commands::report::run(&run, console),
        Command::Export { run, out, tables } => {
            commands::export::run(&run, out.as_deref(), &tables, console)
        }
        Command::Merge { dirs, out } => panel::merge::run(&dirs, out.as_deref(), console),
        Command::Simulate {
            config,
            periods,
            out,
            force,
        } => {
            let assignments = common.assignments([flag_assignment("simulate.periods", periods)]);
            commands::simulate::run(
                &Config::load(&config, &assignments)?,
                out.as_deref(),
                force,
                console,
            )
        }
        Command::Calibrate { config, sets } => {
            commands::calibrate::run(&common.load_config(&config)?, sets as usize, console)
        }
        Command::Models { kind } => commands::models::run(kind.as_deref()),
        Command::Completions { shell } => Ok(completion_script(shell)),
    }
}
