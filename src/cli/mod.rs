//! The command-line program: it parses the arguments, runs the command, prints the output and
//! returns the exit code.

mod arguments;
mod dispatch;
mod signals;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;
use tractable_core::error::{Error, Result};
use tractable_readers::panic_guard;

use self::arguments::{Arguments, Command, CommonOptions};
use crate::commands::Output;
use crate::exit_code;
use crate::report::Console;
use crate::store::{DataFrame, csv};

/// Writes a table to standard output, as JSON if `as_json` is set and as CSV otherwise.
fn print_table(table: &DataFrame, as_json: bool) -> std::io::Result<()> {
    let mut stdout = std::io::BufWriter::new(std::io::stdout().lock());
    if as_json {
        table.write_json(&mut stdout)?;
        writeln!(stdout)?;
    } else {
        // The `true` asks for a header row.
        csv::write(&mut stdout, table, true)?;
    }
    stdout.flush()
}

/// Writes a command's output to standard output. A broken pipe is not an error, since it only means
/// that the reader (such as `head`) needs no more.
fn print_output(output: &Output, as_json: bool) -> Result<()> {
    let write_result = match &output.table {
        Some(table) => print_table(table, as_json),
        None if as_json => writeln!(std::io::stdout().lock(), "{:#}", output.json),
        None => anstream::stdout().lock().write_all(output.text.as_bytes()),
    };
    match write_result.and_then(|()| std::io::stdout().flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Error::Failure(format!(
            "cannot write to standard output: {cause}"
        ))),
        _ => Ok(()),
    }
}

/// Sets up the process-wide state: the panic hook, the signal handlers and the global thread pool.
/// If `threads` is `None`, the pool has one thread for each core.
fn prepare_process(threads: Option<u16>) -> Result<()> {
    panic_guard::silence_guarded_panics();
    signals::install_handlers();
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads.map_or(0, usize::from))
        .use_current_thread();
    pool.build_global()
        .map_err(|cause| Error::Failure(format!("cannot start threads: {cause}. Lower --threads")))
}

/// Runs a command, prints its output and returns the exit code.
fn execute(command: Command, common: &CommonOptions, console: &Console) -> Result<u8> {
    prepare_process(common.threads)?;
    let output = dispatch::dispatch(command, common, console)?;
    print_output(&output, common.json)?;
    Ok(match output.failure_code {
        Some(code) => code,
        None if common.strict && output.unconverged => exit_code::UNRELIABLE_RESULTS,
        None => 0,
    })
}

/// Runs the program with the arguments of the process, and returns its exit code.
pub fn main() -> ExitCode {
    run(std::env::args_os().collect()).into()
}

/// Runs the program with the given `arguments`, of which the first is the program's name, and
/// returns the exit code. This function installs signal handlers and builds the global thread pool,
/// so a process can call it only once.
pub fn run(arguments: Vec<std::ffi::OsString>) -> u8 {
    let Arguments { command, common } = Arguments::parse_from(arguments);
    let console = Console::new(common.quiet);
    let resumable = matches!(command, Command::Run(_) | Command::Backtest(_));
    match execute(command, &common, &console) {
        Ok(code) => code,
        Err(error) => {
            let hint = if resumable && matches!(error, Error::Interrupted) {
                "; repeat the command with --resume to continue the run"
            } else {
                ""
            };
            console.error(&format!("{error}{hint}"));
            exit_code::for_error(&error)
        }
    }
}
