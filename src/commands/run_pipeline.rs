//! The stages of one run: sampling the parameters, drawing the state paths, forecasting, and
//! writing the tables and the page.
//!
//! A *state path* is one posterior draw of all the latent states over all the periods. The files go
//! to an `OutputSink`, which is either memory or a run folder. In a folder they are staged first,
//! and committed together at the end.
//!
//! A *job* is one model with its data and settings, ready to fit. A *remark* is a notice or a
//! warning for the user. A *fingerprint* is a hash of everything that determines the results. A
//! *band* is a state's posterior summary and interval in each period.

use std::path::Path;
use std::time::Instant;

use serde_json::{Map, Value};
use tractable_core::error::Result;
use tractable_core::remark::{self, Remark};
use tractable_engine::inference::diagnostics::{self, FitDiagnostics};
use tractable_engine::inference::filtered_states::{self, filtered_draw_count};
use tractable_engine::inference::outlier_notices::outlier_notices;
use tractable_engine::inference::posterior::verdict::ConvergenceVerdict;
use tractable_engine::inference::state_paths::{PathShape, StatePaths};
use tractable_engine::inference::survival::survival_bands;
use tractable_engine::inference::{Fit, Observer, WarmStart, fit};
use tractable_engine::models::FilterOutput;
use tractable_readers::process::interrupt;

use super::data_changes;
use super::forecast_computation::compute_forecast_tables;
use super::job::Job;
use super::loaded_run::LoadedRun;
use super::observers::JobObserver;
use super::resumable_output::ResumableOutput;
use crate::config::PlannedForecast;
use crate::report::Console;
use crate::store::tables;
use crate::store::{
    self, DataInfo, ForecastRecord, MemorySink, OutputSink, OverwritePolicy, RUN, RunInfo,
    StoredRun, manifest,
};

/// The usual share of drawing and writing the paths in the time that the states take. The bands
/// take the rest.
const PATHS_SHARE: f64 = 0.85;
/// The usual share of the smoothed states in the time that the bands take.
const SMOOTHED_BANDS_SHARE: f64 = 0.25;

/// The place to which runs write their files.
#[derive(Clone, Copy)]
pub enum RunDestination<'a> {
    Memory,
    /// The output folder of a configuration, in which each model of a list has a subfolder.
    Folder {
        dir: &'a Path,
        policy: OverwritePolicy,
    },
}

/// Checks that all the `jobs` are feasible, so that one that is too large stops a list before any
/// is run. Returns an iterator that runs the next job each time it is advanced, and yields that job
/// with its result.
pub fn run_jobs<'a>(
    jobs: &'a [Job],
    destination: RunDestination<'a>,
    console: &'a Console,
) -> Result<impl Iterator<Item = (&'a Job, Result<LoadedRun>)>> {
    for job in jobs {
        match destination {
            RunDestination::Memory => job.require_feasible_in_memory()?,
            RunDestination::Folder { .. } => job.require_feasible()?,
        }
    }
    Ok(jobs
        .iter()
        .map(move |job| (job, run_and_load(job, destination, console))))
}

/// Runs a job whose feasibility has been checked, and loads its fit from the tables that it wrote.
fn run_and_load(job: &Job, destination: RunDestination, console: &Console) -> Result<LoadedRun> {
    let stored = match destination {
        RunDestination::Memory => run_in_memory(job, console)?,
        RunDestination::Folder { dir, policy } => {
            run_into_folder(job, &job.folder(dir), policy, console)?
        }
    };
    LoadedRun::from_job(stored, job)
}

/// Runs a job and writes its results to `dir`. If `dir` already holds the finished results of the
/// same job, they are returned without fitting, unless `policy` forces a new run.
pub(super) fn run_into_folder(
    job: &Job,
    dir: &Path,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<StoredRun> {
    console.remarks(&job.all_remarks());
    let fingerprint = job.fingerprint();
    let output = ResumableOutput {
        layout: &RUN,
        dir,
        fingerprint: &fingerprint,
        policy,
        up_to_date_notice: "already holds this run; use --force to run it again",
    };
    let manifest = output.write(console, |folder| {
        let info = fit_and_write(job, &fingerprint, folder, console)?;
        let mut details = manifest::to_details(&info);
        details.extend(data_changes::data_file_entries(dir, &job.config.request));
        Ok(details)
    })?;
    StoredRun::from_manifest_unverified(dir, &manifest)
}

/// Runs a job, and returns its files in memory instead of writing them to disk.
fn run_in_memory(job: &Job, console: &Console) -> Result<StoredRun> {
    // The memory is checked again, because the results of a list's earlier models now take some.
    job.require_memory_for_results()?;
    console.remarks(&job.all_remarks());
    let fingerprint = job.fingerprint();
    let memory = MemorySink::default();
    let info = fit_and_write(job, &fingerprint, &memory, console)?;
    Ok(StoredRun::without_folder(
        &fingerprint,
        info,
        memory.files(),
    ))
}

/// Fits the model, continuing from any checkpoint in `sink`, and writes every table and the page to
/// `sink`. Returns the entries of the manifest `run.json`.
fn fit_and_write(
    job: &Job,
    fingerprint: &str,
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<RunInfo> {
    let plan = job.config.sampling_plan;
    let mut stopwatch = Stopwatch::start();

    let paths = store::allocate_paths(sink, &job.problem, job.path_count, plan.total_draws())?;
    let warm_start = WarmStart {
        checkpoint: sink.load_checkpoint()?,
        ..WarmStart::default()
    };
    let fit = fit(
        &job.problem,
        plan,
        Some(warm_start),
        &JobObserver {
            console,
            display: console.chain_progress(plan),
            sink,
            paths: Some(&paths),
        },
    )?;
    stopwatch.finish_stage("sampling");

    let mut info = write_fit_tables(job, &fit, paths, sink, console)?;
    stopwatch.finish_stage("states");

    if let Some(planned_forecast) = &job.forecast {
        info.set_forecast(write_forecast(
            planned_forecast,
            &fit,
            job.config.interval_level,
            sink,
            console,
        )?);
        stopwatch.finish_stage("forecast");
    }

    info.timings = stopwatch.stage_seconds;
    // The page is rendered from the tables that have just been written, as `report` would do.
    let staged = StoredRun::without_folder(fingerprint, info, sink.files());
    drop(fit);
    let run = LoadedRun::from_job(staged, job)?;
    sink.write_text("report.html", &run.render_page()?)?;
    interrupt::check()?;
    Ok(run.stored.info)
}

/// Writes the tables of the parameters while the state paths are drawn in parallel, and then writes
/// the tables of the states. Returns the entries of the manifest `run.json`.
fn write_fit_tables(
    job: &Job,
    fit: &Fit,
    paths: StatePaths,
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<RunInfo> {
    let activity = console.activity("drawing the states");
    let progress: &dyn Observer = &activity;
    let diagnose = || -> Result<FitDiagnostics> {
        let diagnostics = FitDiagnostics::from_fit(fit, job.config.interval_level)?;
        tables::write_posterior(sink, fit, &diagnostics)?;
        Ok(diagnostics)
    };
    let (diagnostics, paths_result) = rayon::join(diagnose, || {
        tables::write_paths(sink, fit, &paths, &progress.stage(PATHS_SHARE))
    });
    let FitDiagnostics {
        filter_output,
        verdict,
        remarks: mut findings,
        ..
    } = diagnostics?;
    paths_result?;
    let bands_progress = progress.stage(1.0 - PATHS_SHARE);
    findings.extend(write_states(
        job,
        fit,
        paths,
        filter_output,
        sink,
        &bands_progress,
    )?);
    Ok(build_run_info(job, fit, verdict, &findings))
}

/// Writes the smoothed and filtered summaries of the states, and any impulse responses or
/// survival curves, from `paths` that have already been drawn. Returns the remarks on the states and the responses.
pub(super) fn write_states(
    job: &Job,
    fit: &Fit,
    paths: StatePaths,
    filter_output: FilterOutput,
    sink: &dyn OutputSink,
    observer: &dyn Observer,
) -> Result<Vec<Remark>> {
    let problem = &job.problem;
    let level = job.config.interval_level;
    let smoothed_bands = paths.bands(level, &observer.stage(SMOOTHED_BANDS_SHARE))?;
    let mut findings = outlier_notices(problem, &smoothed_bands);
    if let Some(plan) = &job.responses {
        let dated_responses = plan.compute(fit, &paths, level)?;
        sink.write_table(
            "responses",
            tables::responses_table(problem, plan, &dated_responses),
        )?;
        findings.extend(
            dated_responses
                .iter()
                .flat_map(|responses| responses.remarks(problem)),
        );
    }
    drop(paths);
    write_survival(fit, level, sink)?;
    let mut filtered_bands = None;
    // In an observation-driven model, such as GARCH, the filtered and smoothed states are the same,
    // so the smoothed bands serve for both.
    if !problem.model.is_observation_driven() {
        let count = filtered_draw_count(job.path_count);
        let shape = PathShape::filtered(problem, count, fit.plan.total_draws());
        let allocate = || store::allocate_scratch_paths(sink, shape);
        filtered_bands = Some(filtered_states::filtered_bands(
            fit,
            shape,
            level,
            allocate,
            &observer.stage(1.0 - SMOOTHED_BANDS_SHARE),
        )?);
    }
    let table = tables::states_table(
        problem,
        &smoothed_bands,
        filtered_bands.as_ref().unwrap_or(&smoothed_bands),
        filter_output,
    );
    sink.write_table("states", table)?;
    Ok(findings)
}

/// Writes the survival function and the hazard, if the model is one of lifetimes.
pub(super) fn write_survival(fit: &Fit, level: f64, sink: &dyn OutputSink) -> Result<()> {
    match survival_bands(fit, level)? {
        Some(bands) => sink.write_table("survival", tables::survival_table(&bands)),
        None => Ok(()),
    }
}

/// Computes a planned forecast, and writes its tables and any future regressor values to `sink`.
/// Returns the record of the forecast for `run.json`.
fn write_forecast(
    planned_forecast: &PlannedForecast,
    fit: &Fit,
    level: f64,
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<ForecastRecord> {
    let progress = console.activity("forecasting");
    let (tables, record) = compute_forecast_tables(planned_forecast, fit, level, &progress)?;
    tables.write(sink)?;
    write_scenario(planned_forecast, sink)?;
    Ok(record)
}

/// Writes the scenario (the future values of the regressors), if there is one, so that the run can
/// forecast again without the file that supplied it.
pub(super) fn write_scenario(
    planned_forecast: &PlannedForecast,
    sink: &dyn OutputSink,
) -> Result<()> {
    match &planned_forecast.scenario {
        // A scenario has no presample rows, so its periods are numbered from 1.
        Some(scenario) => sink.write_table("scenario", tables::observations_table(scenario, 0)),
        None => Ok(()),
    }
}

/// Builds the entries of the manifest `run.json`, apart from the timings and the forecast.
/// `findings` are the remarks on the fitted model, as opposed to those on its data and settings.
fn build_run_info(
    job: &Job,
    fit: &Fit,
    verdict: ConvergenceVerdict,
    findings: &[Remark],
) -> RunInfo {
    let problem = &job.problem;
    let mut remarks = job.remarks.clone();
    remarks.extend(diagnostics::unevaluable_proposals_remark(fit));
    let mut warnings = [remark::warnings(&remarks), remark::warnings(findings)].concat();
    if !verdict.converged {
        warnings.insert(0, verdict.message.clone());
    }
    let audit = fit.sampler_statistics.audit;
    RunInfo {
        name: problem.name.clone(),
        kind: problem.kind.name.into(),
        seed: fit.plan.seed,
        observations: problem.observations,
        verdict,
        conditional_deviance: !problem.has_exact_likelihood(),
        likelihood_evaluations: fit.sampler_statistics.evaluations.total,
        rejected_points: fit.sampler_statistics.evaluations.failed,
        likelihood_audit: audit,
        likelihood_error: audit.map(|audit| audit.largest_checked_error),
        warmup_draws: fit.sampler_statistics.warmup_draws,
        steps_per_draw: fit.sampler_statistics.steps_per_draw,
        sampling_repeats: fit.sampler_statistics.repeats,
        timings: Map::new(),
        warnings,
        notices: remark::notices(&remarks),
        findings: remark::notices(findings),
        data: DataInfo::from_dataset(&problem.data, job.is_squared),
        configuration: job.resolved_configuration(),
        forecast: None,
    }
}

/// A timer that records the duration of each stage of a run.
struct Stopwatch {
    /// The time at which the current stage began.
    stage_start: Instant,
    /// The duration in seconds of each finished stage, keyed by its name.
    stage_seconds: Map<String, Value>,
}

impl Stopwatch {
    fn start() -> Self {
        Self {
            stage_start: Instant::now(),
            stage_seconds: Map::new(),
        }
    }

    /// Records the duration of the `stage` that has just ended, and starts timing the next.
    fn finish_stage(&mut self, stage: &str) {
        self.stage_seconds.insert(
            stage.into(),
            self.stage_start.elapsed().as_secs_f64().into(),
        );
        self.stage_start = Instant::now();
    }
}
