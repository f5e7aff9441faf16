//! Passes a parsed command to the module of `commands` that implements it, after loading any
//! configuration that it needs.

use std::path::Path;

use clap::CommandFactory;

use super::arguments::{Arguments, Command, Common, Task, assignment, split_names};
use crate::commands::summary::View;
use crate::commands::{self, Output, panel};
use crate::config::Config;
use crate::report::Console;
use crate::store::Policy;
use tractable_core::error::{Result, refuse};

impl Common {
    /// Returns all configuration overrides in the order in which they apply: every `--set`, then
    /// the assignments for the command's own `flags`, then `--seed`.
    fn assignments(&self, flags: impl IntoIterator<Item = Option<String>>) -> Vec<String> {
        let mut all = self.set.clone();
        all.extend(flags.into_iter().flatten());
        all.extend(assignment("sampler.seed", self.seed));
        all
    }

    /// Loads the configuration at `path`, with the overrides from `--set` and `--seed`.
    fn load(&self, path: &Path) -> Result<Config> {
        Config::load(path, &self.assignments([]))
    }
}

impl Task {
    /// Loads the configuration with its overrides. Returns an error if `--shard` is given and the
    /// data are not a panel.
    fn load(&self, common: &Common) -> Result<Config> {
        let config = common.load(&self.config)?;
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
    fn policy(&self) -> Policy {
        Policy {
            force: self.force,
            resume: self.resume,
            update: self.update,
        }
    }
}

/// Runs the `run` command, on a panel or on a single data set.
fn run(task: &Task, common: &Common, console: &Console) -> Result<Output> {
    let config = task.load(common)?;
    let dir = task.out.as_ref().unwrap_or(&config.dir);
    match config.panel {
        Some(_) => panel::run(&config, dir, task.policy(), task.shard, console),
        None => commands::run::run(&config, dir, task.policy(), console),
    }
}

/// Runs the `backtest` command, on a panel or on a single data set.
fn backtest(task: &Task, common: &Common, console: &Console) -> Result<Output> {
    let config = task.load(common)?;
    let inside = config.dir.join(commands::backtest::DEFAULT_FOLDER);
    let dir = task.out.as_ref().unwrap_or(&inside);
    match config.panel {
        Some(_) => panel::backtests::run(&config, dir, task.policy(), task.shard, console),
        None => commands::backtest::run(&config, dir, task.policy(), console),
    }
}

/// Lists the files that a configuration reads, without opening them. Workflow managers use this
/// list, through `check --list-inputs`.
fn inputs(config: &Config) -> Output {
    let mut files = Vec::new();
    let mut text = String::new();
    for path in config.input_files() {
        files.push(path.display().to_string());
        text += &format!("{}\n", path.display());
    }
    Output::new(text, serde_json::json!({"inputs": files}))
}

/// Generates the completion script for a shell.
fn completions(shell: clap_complete::Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tractable", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    Output::new(script.clone(), serde_json::json!({"script": script}))
}

/// Runs a command and returns its output. `--set` is an error for the commands that only read
/// stored results.
pub fn dispatch(command: Command, common: &Common, console: &Console) -> Result<Output> {
    let reads_a_run = matches!(
        command,
        Command::Summary { .. }
            | Command::Compare { .. }
            | Command::Report { .. }
            | Command::Export { .. }
            | Command::Merge { .. }
    );
    if reads_a_run && let Some(assignment) = common.set.first() {
        refuse!(
            "--set {assignment}: this command reads a stored run, which --set cannot change. See \
             its --help for what it takes"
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
            let config = common.load(&config)?;
            if list_inputs {
                Ok(inputs(&config))
            } else {
                commands::check::run(&config, console)
            }
        }
        Command::Run(task) => run(&task, common, console),
        Command::Backtest(task) => backtest(&task, common, console),
        Command::Mle { config, out, force } => {
            let policy = Policy {
                force,
                ..Policy::default()
            };
            commands::mle::run(&common.load(&config)?, out.as_deref(), policy, console)
        }
        Command::Loglik { config } => commands::loglik::run(&common.load(&config)?, console),
        Command::Summary {
            run,
            level,
            hdi,
            variables,
        } => {
            let view = View {
                level,
                hdi,
                variables: split_names(&variables),
            };
            commands::folder_summary::run(&run, &view, console)
        }
        Command::Compare { runs, out } => commands::compare_folders::run(&runs, out, console),
        Command::Forecast {
            run,
            horizon,
            risk_levels,
            future,
            out,
        } => {
            let assignments = common.assignments([
                assignment("forecast.horizon", horizon),
                assignment("forecast.risk_levels", risk_levels),
                assignment("forecast.future", future),
            ]);
            if run.is_file() {
                commands::projection::run(&run, &assignments, out.as_deref(), console)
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
            let assignments = common.assignments([assignment("simulate.periods", periods)]);
            commands::simulate::run(
                &Config::load(&config, &assignments)?,
                out.as_deref(),
                force,
                console,
            )
        }
        Command::Calibrate { config, sets } => {
            commands::calibrate::run(&common.load(&config)?, sets as usize, console)
        }
        Command::Models { kind } => commands::models::run(kind.as_deref()),
        Command::Completions { shell } => Ok(completions(shell)),
    }
}
