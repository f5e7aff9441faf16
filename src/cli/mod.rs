//! Arguments in, exit code out.

mod arguments;
mod signals;

use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command, Common, assignment, split_names};
use crate::config::Config;
use crate::error::{self, Error, Result, refuse};

use crate::jobs::stored::{Reopened, View};
use crate::jobs::{self, Output};
use crate::report::Console;
use crate::store::Policy;

fn dispatch(command: Command, common: &Common, console: &Console) -> Result<Output> {
    let with = |flags: &[Option<String>]| -> Vec<String> {
        common
            .set
            .iter()
            .chain(flags.iter().flatten())
            .cloned()
            .chain(assignment("sampler.seed", common.seed))
            .collect()
    };
    let load = |path: &Path| Config::load(path, &with(&[]));
    let reads_a_run = matches!(
        command,
        Command::Summary { .. }
            | Command::Compare { .. }
            | Command::Report { .. }
            | Command::Export { .. }
            | Command::Merge { .. }
    );
    if let Some(assignment) = common.set.first().filter(|_| reads_a_run) {
        refuse!(
            "--set {assignment}: this command reads a stored run, which --set cannot change. See its --help for what it takes"
        );
    }
    match command {
        Command::Init(init) => {
            jobs::init::run(&init.data, init.out.as_deref(), &[init.assignments(), with(&[])].concat(), console)
        }
        Command::Check { config } => jobs::check::run(&load(&config)?, console),
        Command::Run { config, out, force, resume, update, shard } => {
            let (config, policy) = (load(&config)?, Policy { force, resume, update });
            let dir = out.as_ref().unwrap_or(&config.dir);
            match (&config.panel, shard) {
                (Some(_), _) => jobs::panel::run(&config, dir, policy, shard, console),
                (None, None) => jobs::sample::run(&config, dir, policy, console),
                (None, Some(_)) => refuse!(
                    "--shard splits a panel, and this configuration has one series. Set data.by, or list several columns in data.y"
                ),
            }
        }
        Command::Mle { config, out, force } => {
            jobs::mle::run(&load(&config)?, out.as_deref(), Policy { force, ..Policy::default() }, console)
        }
        Command::Loglik { config } => jobs::sample::loglik(&load(&config)?, console),
        Command::Summary { run, level, hdi, variables } => {
            Reopened::open(&run)?.summary(&View { level, hdi, variables: split_names(&variables) }, console)
        }
        Command::Compare { runs, out } => {
            let opened: Vec<Reopened> = runs.iter().map(|run| Reopened::open(run)).collect::<Result<_>>()?;
            let beside = runs[0]
                .file_name()
                .and(runs[0].parent())
                .map_or_else(|| runs[0].join(".."), |parent| Path::new(".").join(parent));
            jobs::compare::runs(&opened, &out.unwrap_or(beside), console)
        }
        Command::Forecast { run, horizon, risk_levels, future, out } => {
            let flags = [
                assignment("forecast.horizon", horizon),
                assignment("forecast.risk_levels", risk_levels),
                assignment("forecast.future", future),
            ];
            jobs::stored::forecast(&run, &with(&flags), out.as_deref(), console)
        }
        Command::Report { run } => jobs::stored::report(&run, console),
        Command::Export { run, out, tables } => jobs::export::run(&run, out.as_deref(), &tables, console),
        Command::Merge { dirs, out } => jobs::panel::merge::run(&dirs, out.as_deref(), console),
        Command::Simulate { config, periods, out, force } => jobs::simulate::run(
            &Config::load(&config, &with(&[assignment("simulate.periods", periods)]))?,
            out.as_deref(),
            force,
            console,
        ),
        Command::Calibrate { config, sets } => jobs::calibrate::run(&load(&config)?, sets as usize, console),
        Command::Models { kind } => jobs::kinds::run(kind.as_deref()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tractable", &mut script);
            let script = String::from_utf8_lossy(&script).into_owned();
            Ok(Output::new(script.clone(), serde_json::json!({"script": script})))
        }
    }
}

fn print_table(table: &crate::store::Frame, as_json: bool) -> std::io::Result<()> {
    let mut stdout = std::io::BufWriter::new(std::io::stdout().lock());
    if as_json {
        table.write_json(&mut stdout)?;
        writeln!(stdout)?;
    } else {
        crate::store::csv::write(&mut stdout, table, true)?;
    }
    stdout.flush()
}

/// A reader that has gone away has all it wanted.
fn print(output: &Output, as_json: bool) -> Result<()> {
    let written = match &output.table {
        Some(table) => print_table(table, as_json),
        None if as_json => writeln!(std::io::stdout().lock(), "{:#}", output.json),
        None => anstream::stdout().lock().write_all(output.text.as_bytes()),
    };
    match written.and_then(|()| std::io::stdout().flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::Failure(format!("cannot write to standard output: {cause}")))
        }
        _ => Ok(()),
    }
}

fn prepare_process(threads: Option<u16>) -> Result<()> {
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !error::is_guarded() {
            usual(panic)
        }
    }));
    signals::listen();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.map_or(0, usize::from)).use_current_thread();
    pool.build_global().map_err(|cause| Error::Failure(format!("cannot start threads: {cause}. Lower --threads")))
}

/// Runs the command line.
pub fn main() -> ExitCode {
    let Arguments { command, common } = Arguments::parse();
    let (console, resumable) = (Console::new(common.quiet), matches!(command, Command::Run { .. }));
    let outcome = prepare_process(common.threads).and_then(|()| dispatch(command, &common, &console));
    ExitCode::from(match outcome.and_then(|output| print(&output, common.json).map(|()| output)) {
        Ok(output) => output.failure.unwrap_or(if common.strict && output.unconverged { 3 } else { 0 }),
        Err(error) => {
            let hint = if resumable && matches!(error, Error::Interrupted) {
                "; the same command with --resume continues the run"
            } else {
                ""
            };
            console.error(&format!("{error}{hint}"));
            error.exit_code()
        }
    })
}
