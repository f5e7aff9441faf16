//! The `backtest` command for a single data set, and the summary of a stored backtest.
//!
//! A backtest forecasts from each of a sequence of past *origins*, with the data up to that origin,
//! and scores the forecasts against what was observed.

mod findings;
mod study;

use std::path::Path;
use std::time::Instant;

use serde_json::json;
pub use study::Study;

use super::output::{Output, whereabouts};
use super::reservation::other_kind;
use super::watch::BacktestWatcher;
use crate::config::Config;
use crate::exit_code;
use crate::report::Console;
use crate::report::backtest::{page, words};
use crate::store::tables::{self, Tested};
use crate::store::{
    BACKTEST, BacktestInfo, BacktestTables, Claim, FolderKind, Memory, Policy, Results, Sink,
    export,
};
use tractable_core::error::{Error, Result};
use tractable_engine::inference::backtest::scores::Contender;
use tractable_engine::inference::backtest::{Record, backtest};
use tractable_readers::process::interrupt;

/// The subfolder of `output.dir` that receives a backtest by default. A subfolder is used because a
/// run of the same configuration writes to `output.dir` itself.
pub const DEFAULT_FOLDER: &str = "backtest";

/// Builds the tables of a backtest from `records`, which has one entry for each model of the job.
/// Models that have no posterior are left out.
fn tabulate(study: &Study, records: &[Record]) -> BacktestTables {
    let mut models = Vec::new();
    for ((subject, labels), record) in study.subjects.iter().zip(&study.labels).zip(records) {
        if record.no_posterior.is_none() {
            let problem = &subject.whole;
            let contender = Contender {
                name: &problem.name,
                labels: labels.clone(),
                record,
            };
            models.push(Tested { contender, problem });
        }
    }
    tables::backtest(models, &study.plan)
}

/// Runs the backtest, continuing from any checkpoint in `sink`, and writes its tables and page to
/// `sink`. Returns the entries of the manifest `backtest.json`, or an error if no model has a
/// posterior.
fn fill(study: &Study, folder: &dyn Sink, console: &Console) -> Result<BacktestInfo> {
    let began = Instant::now();
    let watcher = BacktestWatcher {
        console,
        bar: console.counter("origins", study.subjects.len() * study.plan.origins()),
        sink: folder,
    };
    let records = backtest(&study.subjects, &study.plan, folder.checkpoint()?, &watcher)?;
    let info = findings::describe(study, &records, began.elapsed().as_secs_f64());
    if info.no_posterior.len() == records.len() {
        return Err(Error::NoPosterior(info.no_posterior.join(". ")));
    }
    let tables = tabulate(study, &records);
    drop(records);
    folder.write_text("report.html", &page::render(&info, &tables)?)?;
    tables.write(folder)?;
    interrupt::check()?;
    Ok(info)
}

/// Runs a backtest and writes its results to `dir`. If `dir` already holds the same finished
/// backtest, its manifest entries are returned without fitting, unless `policy` forces a new one.
pub fn run_into(
    study: &Study,
    dir: &Path,
    policy: Policy,
    console: &Console,
) -> Result<BacktestInfo> {
    console.remarks(&study.remarks);
    let Claim::Open(folder) = BACKTEST.claim(dir, &study.fingerprint(), policy)? else {
        console.notice(format!(
            "{} already holds this backtest; --force makes it again",
            dir.display()
        ));
        return BacktestInfo::read(dir, &BACKTEST.open(dir)?);
    };
    console.remarks(&folder.remarks());
    let filled = fill(study, &folder, console);
    if let Err(Error::Input(_) | Error::NoPosterior(_)) = filled {
        folder.discard_checkpoint();
    }
    let info = filled?;
    folder.commit(info.details(), Default::default())?;
    Ok(info)
}

/// Backtests the models of a configuration on its one data set, writes the results to `dir` and
/// summarises them. The output has a failing exit code if any model has no posterior.
pub fn run(config: &Config, dir: &Path, policy: Policy, console: &Console) -> Result<Output> {
    other_kind(dir, FolderKind::Backtest, policy)?;
    let study = Study::new(config, &|_, request| tractable_readers::load(request))?;
    let info = run_into(&study, dir, policy, console)?;
    Ok(Output {
        failure: (!info.no_posterior.is_empty()).then_some(exit_code::UNRELIABLE),
        ..summarise(&info, dir, console)?
    })
}

/// Backtests the models of a configuration on its one data set, and returns the results in memory
/// instead of writing them to disk.
pub fn in_memory(config: &Config, console: &Console) -> Result<(Output, Results)> {
    let study = Study::new(config, &|_, request| tractable_readers::load(request))?;
    console.remarks(&study.remarks);
    let memory = Memory::default();
    let info = fill(&study, &memory, console)?;
    let files = memory.files();
    let output = present(&info, &BacktestTables::of(&files)?, Path::new(""), console)?;
    Ok((
        output,
        Results {
            contents: &BACKTEST,
            fingerprint: study.fingerprint(),
            details: info.details(),
            files,
        },
    ))
}

/// Summarises the backtest that is stored in `dir`: its scores, its tests and the verdict on each
/// model.
pub fn summary(dir: &Path, console: &Console) -> Result<Output> {
    summarise(
        &BacktestInfo::read(dir, &BACKTEST.open(dir)?)?,
        dir,
        console,
    )
}

/// Reads the tables in `dir` and summarises them, with a warning if an export of them is stale.
fn summarise(info: &BacktestInfo, dir: &Path, console: &Console) -> Result<Output> {
    let output = present(info, &BacktestTables::read(dir)?, dir, console)?;
    console.remarks(export::stale_warning(&BACKTEST, dir).as_slice());
    Ok(output)
}

/// Prints the backtest's notices and warnings, and returns its summary as text and as JSON. `dir`
/// is empty for results in memory.
fn present(
    info: &BacktestInfo,
    tables: &BacktestTables,
    dir: &Path,
    console: &Console,
) -> Result<Output> {
    console.warnings(&info.warnings);
    console.warnings(&info.no_posterior);
    console.notices(&info.notices);
    let verdicts = words::verdicts(info, tables)?;
    let text = format!(
        "{}\n{}",
        words::summary(info, tables, &verdicts)?,
        whereabouts(dir)
    );
    let by_model = verdicts
        .into_iter()
        .map(|verdict| (verdict.model, verdict.lines));
    let json = json!({
        "dir": dir.display().to_string(),
        "level": info.level,
        "scores": tables.scores.json(),
        "risk_tests": tables.risk_tests.json(),
        "verdicts": serde_json::Value::from_iter(by_model),
        "fits": tables.fits.len(),
        "converged": info.converged,
        "no_posterior": info.no_posterior,
        "warnings": info.warnings,
        "notices": info.notices,
    });
    Ok(Output {
        unconverged: !info.converged,
        ..Output::new(text, json)
    })
}
