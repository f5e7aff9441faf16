//! From a parsed command to the module that does it.

use std::path::{Path, PathBuf};

use clap::CommandFactory;

use super::arguments::{Arguments, Command, Common, assignment, split_names};
use crate::commands::summary::View;
use crate::commands::{self, Output, Reopened, panel};
use crate::error::{Result, refuse};
use crate::io::config::Config;
use crate::io::store::Policy;
use crate::report::Console;

impl Common {
    /// Every `--set`, then the command's own `flags` as assignments, then the seed.
    fn assignments(&self, flags: impl IntoIterator<Item = Option<String>>) -> Vec<String> {
        let mut all = self.set.clone();
        all.extend(flags.into_iter().flatten());
        all.extend(assignment("sampler.seed", self.seed));
        all
    }

    fn load(&self, path: &Path) -> Result<Config> {
        Config::load(path, &self.assignments([]))
    }
}

fn run(
    config: &Config,
    out: Option<PathBuf>,
    policy: Policy,
    shard: Option<panel::Shard>,
    console: &Console,
) -> Result<Output> {
    let dir = out.as_ref().unwrap_or(&config.dir);
    if config.panel.is_some() {
        return panel::run(config, dir, policy, shard, console);
    }
    if shard.is_some() {
        refuse!(
            "--shard splits a panel, and this configuration has one series. Set data.by, or list \
             several columns in data.y"
        );
    }
    commands::run::run(config, dir, policy, console)
}

fn compare(dirs: &[PathBuf], out: Option<PathBuf>, console: &Console) -> Result<Output> {
    let runs: Vec<Reopened> = dirs
        .iter()
        .map(|dir| Reopened::open(dir))
        .collect::<Result<_>>()?;
    let first = &dirs[0];
    // A name such as `.` has no parent that can be read off it.
    let beside = match first.parent() {
        Some(parent) if first.file_name().is_some() => Path::new(".").join(parent),
        _ => first.join(".."),
    };
    commands::compare::runs(&runs, &out.unwrap_or(beside), console)
}

fn completions(shell: clap_complete::Shell) -> Output {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tractable", &mut script);
    let script = String::from_utf8_lossy(&script).into_owned();
    Output::new(script.clone(), serde_json::json!({"script": script}))
}

/// Does what was asked.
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
        Command::Check { config } => commands::check::run(&common.load(&config)?, console),
        Command::Run {
            config,
            out,
            force,
            resume,
            update,
            shard,
        } => run(
            &common.load(&config)?,
            out,
            Policy {
                force,
                resume,
                update,
            },
            shard,
            console,
        ),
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
            commands::summary::of(&Reopened::open(&run)?, &view, console)
        }
        Command::Compare { runs, out } => compare(&runs, out, console),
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
            commands::forecast::run(&run, &assignments, out.as_deref(), console)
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
