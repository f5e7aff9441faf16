//! Arguments in, exit code out.

mod arguments;
mod dispatch;
mod signals;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command, Common};
use crate::commands::Output;
use crate::exit_code;
use crate::report::Console;
use crate::store::{Frame, csv};
use tractable_core::error::{Error, Result};
use tractable_readers::decoder;

fn print_table(table: &Frame, as_json: bool) -> std::io::Result<()> {
    let mut stdout = std::io::BufWriter::new(std::io::stdout().lock());
    if as_json {
        table.write_json(&mut stdout)?;
        writeln!(stdout)?;
    } else {
        csv::write(&mut stdout, table, true)?;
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
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Error::Failure(format!(
            "cannot write to standard output: {cause}"
        ))),
        _ => Ok(()),
    }
}

fn prepare_process(threads: Option<u16>) -> Result<()> {
    decoder::silence_guarded_panics();
    signals::listen();
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads.map_or(0, usize::from))
        .use_current_thread();
    pool.build_global()
        .map_err(|cause| Error::Failure(format!("cannot start threads: {cause}. Lower --threads")))
}

/// Does and prints what was asked, and returns the exit code.
fn execute(command: Command, common: &Common, console: &Console) -> Result<u8> {
    prepare_process(common.threads)?;
    let output = dispatch::dispatch(command, common, console)?;
    print(&output, common.json)?;
    Ok(match output.failure {
        Some(code) => code,
        None if common.strict && output.unconverged => exit_code::UNRELIABLE,
        None => 0,
    })
}

/// Runs the command line.
pub fn main() -> ExitCode {
    run(std::env::args_os().collect()).into()
}

/// The same with these `arguments`, of which the first is the program's name. It takes over the process's signals and
/// threads, so it can be called only once.
pub fn run(arguments: Vec<std::ffi::OsString>) -> u8 {
    let Arguments { command, common } = Arguments::parse_from(arguments);
    let console = Console::new(common.quiet);
    let resumable = matches!(command, Command::Run(_) | Command::Backtest(_));
    match execute(command, &common, &console) {
        Ok(code) => code,
        Err(error) => {
            let hint = if resumable && matches!(error, Error::Interrupted) {
                "; the same command with --resume continues the run"
            } else {
                ""
            };
            console.error(&format!("{error}{hint}"));
            exit_code::of(&error)
        }
    }
}
