//! The `backtest` command for a single data set, and the summary of a stored backtest.
//!
//! A backtest forecasts from each of a sequence of past *origins*, with the data up to that origin,
//! and scores the forecasts against what was observed.
//!
//! The *manifest* is the JSON file that lists the files of a finished folder, and its *fingerprint*
//! is a hash of everything that determines them. A `sink` is a folder or memory. An *export* is a
//! copy of the tables as CSV.

mod adjustments;
mod baselines;
mod feasibility;
mod job;
mod metadata;
mod results;

use std::path::Path;
use std::time::Instant;

pub use job::BacktestJob;
use serde_json::json;
use tractable_core::error::{Error, Result};
use tractable_engine::inference::backtest::backtest;
use tractable_readers::process::interrupt;

use super::observers::JobObserver;
use super::output::{Output, results_location_line};
use super::resumable_output::ResumableOutput;
use super::top_folder_lock::check_conflicting_results;
use crate::config::Config;
use crate::exit_code;
use crate::report::Console;
use crate::report::backtest::evaluation::Evaluation;
use crate::report::backtest::recommendation::Recommendation;
use crate::report::backtest::{answer, page, recommendation_text, terminal};
use crate::store::{
    BACKTEST, BacktestInfo, BacktestTables, FolderKind, MemorySink, OutputSink, OverwritePolicy,
    StoredResults, export, manifest,
};

/// The subfolder of `output.dir` that receives a backtest by default. A subfolder is used because a
/// run of the same configuration writes to `output.dir` itself.
pub const DEFAULT_FOLDER: &str = "backtest";

/// Runs the backtest, continuing from any checkpoint in `sink`, and writes its tables and page to
/// `sink`. Returns the entries of the manifest `backtest.json`, or an error if no model has a
/// posterior.
fn backtest_and_write(
    job: &BacktestJob,
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<BacktestInfo> {
    let start_time = Instant::now();
    let observer = JobObserver {
        console,
        display: console.counter("origins", job.models.len() * job.plan.origin_count()),
        sink,
        paths: None,
    };
    let records = backtest(&job.models, &job.plan, sink.load_checkpoint()?, &observer)?;
    let mut info = metadata::build_backtest_info(job, &records, start_time.elapsed().as_secs_f64());
    let listed_records = &records[..job.listed_models().len()];
    if listed_records
        .iter()
        .all(|record| record.no_posterior.is_some())
    {
        return Err(Error::NoPosterior(info.no_posterior.join(". ")));
    }
    let tables = results::build_tables(job, records);
    let evaluation = Evaluation::new(&info, &tables)?;
    let recommendations = Recommendation::by_horizon(&evaluation)?;
    sink.write_text("report.html", &page::render(&evaluation, &recommendations)?)?;
    info.recommendations = recommendation_text::records(&evaluation, &recommendations);
    info.recommended = info
        .recommendations
        .first()
        .and_then(|first| first.model.clone());
    tables.write(sink)?;
    interrupt::check()?;
    Ok(info)
}

/// Runs a backtest and writes its results to `dir`. If `dir` already holds the same finished
/// backtest, its manifest entries are returned without fitting, unless `policy` forces a new one.
pub fn run_into_folder(
    job: &BacktestJob,
    dir: &Path,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<BacktestInfo> {
    console.remarks(&job.remarks);
    let output = ResumableOutput {
        layout: &BACKTEST,
        dir,
        fingerprint: &job.fingerprint(),
        policy,
        up_to_date_notice: "already holds this backtest; use --force to run it again",
    };
    let manifest = output.write(console, |folder| {
        let info = backtest_and_write(job, folder, console);
        // Resuming would only find again that no model has a posterior.
        if let Err(Error::NoPosterior(_)) = info {
            folder.discard_checkpoint();
        }
        Ok(manifest::to_details(&info?))
    })?;
    BACKTEST.parse_details(dir, &manifest.details)
}

/// Backtests the models of a configuration on its one data set, writes the results to `dir` and
/// summarises them. The output has a failing exit code if any model has no posterior.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<Output> {
    check_conflicting_results(dir, FolderKind::Backtest, policy)?;
    // The loader ignores the model's index, which only a panel of many series needs.
    let job = BacktestJob::new(config, &|_, request| tractable_readers::load(request))?;
    let info = run_into_folder(&job, dir, policy, console)?;
    Ok(Output {
        failure_code: (!info.no_posterior.is_empty()).then_some(exit_code::UNRELIABLE_RESULTS),
        ..summarise_folder(&info, dir, console)?
    })
}

/// Backtests the models of a configuration on its one data set, and returns the results in memory
/// instead of writing them to disk.
pub fn in_memory(config: &Config, console: &Console) -> Result<(Output, StoredResults)> {
    let job = BacktestJob::new(config, &|_, request| tractable_readers::load(request))?;
    console.remarks(&job.remarks);
    let memory = MemorySink::default();
    let info = backtest_and_write(&job, &memory, console)?;
    let files = memory.files();
    let output = build_output(
        &info,
        &BacktestTables::from_files(&files)?,
        Path::new(""),
        console,
    )?;
    Ok((
        output,
        StoredResults {
            layout: &BACKTEST,
            fingerprint: job.fingerprint(),
            details: manifest::to_details(&info),
            files,
        },
    ))
}

/// Summarises the backtest whose `results` have been opened from `dir`: its scores, its tests and
/// the verdict on each model.
pub fn summary(results: &StoredResults, dir: &Path, console: &Console) -> Result<Output> {
    summarise_folder(
        &BACKTEST.parse_details(dir, &results.details)?,
        dir,
        console,
    )
}

/// Reads the tables in `dir` and summarises them, with a warning if an export of them is stale.
fn summarise_folder(info: &BacktestInfo, dir: &Path, console: &Console) -> Result<Output> {
    let output = build_output(info, &BacktestTables::read(dir)?, dir, console)?;
    console.remarks(export::stale_warning(&BACKTEST, dir).as_slice());
    Ok(output)
}

/// Prints the backtest's notices and warnings, and returns its summary as text and as JSON. `dir`
/// is empty for results in memory.
fn build_output(
    info: &BacktestInfo,
    tables: &BacktestTables,
    dir: &Path,
    console: &Console,
) -> Result<Output> {
    console.warnings(&info.warnings);
    console.warnings(&info.no_posterior);
    console.notices(&info.notices);
    let evaluation = Evaluation::new(info, tables)?;
    // The recommendations are made again from the tables, since earlier releases stored none.
    let recommendations = Recommendation::by_horizon(&evaluation)?;
    let records = recommendation_text::records(&evaluation, &recommendations);
    let answer = answer::answer(&evaluation, &recommendations)?;
    let verdicts = evaluation.model_verdicts()?;
    let text = format!(
        "{}\n{}",
        terminal::summary(&evaluation, &answer, &recommendations, &verdicts)?,
        results_location_line(dir)
    );
    let verdicts_by_model = verdicts
        .into_iter()
        .map(|verdict| (verdict.model, verdict.lines));
    let json = json!({
        "answer": answer.to_plain_text(),
        "recommended": records.first().and_then(|first| first.model.as_ref()),
        "recommendations": records,
        "dir": dir.display().to_string(),
        "level": info.level,
        "scores": tables.scores.json(),
        "risk_tests": tables.risk_tests.json(),
        "verdicts": serde_json::Value::from_iter(verdicts_by_model),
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
