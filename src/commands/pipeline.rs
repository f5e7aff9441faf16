//! The stages of one run: sampling the parameters, drawing the state paths, forecasting, and
//! writing the tables and the page.
//!
//! A *state path* is one posterior draw of all the latent states over all the periods. The files go
//! to an `OutputSink`, which is either memory or a run folder. In a folder they are staged first,
//! and committed together at the end.

use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::{Map, Value};

use super::data_changes::{self, DATA_FILE};
use super::job::Job;
use super::watch::{Interruptible, Watcher};
use crate::config::PlannedForecast;
use crate::report::{Console, page};
use crate::store::tables::{self, ForecastTables};
use crate::store::{
    self, Claim, DataInfo, ForecastRecord, Memory, Policy, RUN, RunInfo, Sink, Stored,
};
use tractable_core::error::{Error, Result};
use tractable_core::remark::{self, Remark};
use tractable_engine::inference::diagnosis::{self, Diagnosis};
use tractable_engine::inference::filtering::filtered_draws;
use tractable_engine::inference::flags::flags;
use tractable_engine::inference::forecast::forecast;
use tractable_engine::inference::paths::{PathShape, Paths};
use tractable_engine::inference::posterior::verdict::Verdict;
use tractable_engine::inference::{Fit, WarmStart, fit};
use tractable_engine::models::OneStep;
use tractable_readers::process::interrupt;

/// Runs a job and writes its results to `dir`. If `dir` already holds the finished results of the
/// same job, they are returned without fitting, unless `policy` forces a new run.
pub fn run_into(job: &Job, dir: &Path, policy: Policy, console: &Console) -> Result<Stored> {
    console.remarks(&job.all_remarks());
    let Claim::Open(folder) = RUN.claim(dir, &job.fingerprint(), policy)? else {
        console.notice(format!(
            "{} already holds this run; --force runs it again",
            dir.display()
        ));
        return Stored::open(dir);
    };
    console.remarks(&folder.remarks());
    let filled = fill(job, &folder, console);
    if let Err(Error::Input(_)) = filled {
        folder.discard_checkpoint();
    }
    let mut details = filled?.details();
    if let Some(path) = data_changes::path_from(dir, &job.config.request) {
        details.insert(DATA_FILE.into(), path.into());
    }
    folder.commit(details, Default::default())?;
    Stored::just_written(dir)
}

/// Runs a job, and returns its files in memory instead of writing them to disk.
pub fn run_in_memory(job: &Job, console: &Console) -> Result<Stored> {
    job.require_feasible_in_memory()?;
    console.remarks(&job.all_remarks());
    let memory = Memory::default();
    let info = fill(job, &memory, console)?;
    Ok(Stored {
        dir: PathBuf::new(),
        info,
        files: memory.files(),
    })
}

/// Fits the model, continuing from any checkpoint in `sink`, and writes every table and the page to
/// `sink`. Returns the entries of the manifest `run.json`.
fn fill(job: &Job, folder: &dyn Sink, console: &Console) -> Result<RunInfo> {
    let plan = job.config.plan;
    let mut clock = Stopwatch::start();

    let paths = store::paths_in(folder, &job.problem, job.paths, plan.total())?;
    let warm = WarmStart {
        checkpoint: folder.checkpoint()?,
        near: None,
    };
    let fit = fit(
        &job.problem,
        plan,
        Some(warm),
        &Watcher {
            console,
            bars: console.chains(plan),
            sink: folder,
            paths: &paths,
        },
    )?;
    clock.lap("sampling");

    let mut info = write_fit(job, &fit, paths, folder, console)?;
    clock.lap("states");

    if let Some(planned) = &job.forecast {
        let _activity = console.activity("forecasting");
        info.set_forecast(write_forecast(planned, &fit, job.config.level, folder)?);
        clock.lap("forecast");
    }

    info.timings = clock.laps;
    let staged = Stored {
        dir: PathBuf::new(),
        files: folder.files(),
        info,
    };
    folder.write_text("report.html", &page::render(&staged, &job.problem)?)?;
    interrupt::check()?;
    Ok(staged.info)
}

/// Writes the tables of the parameters while the state paths are drawn in parallel, and then writes
/// the tables of the states. Returns the entries of the manifest `run.json`.
fn write_fit(
    job: &Job,
    fit: &Fit,
    paths: Paths,
    folder: &dyn Sink,
    console: &Console,
) -> Result<RunInfo> {
    let _activity = console.activity("drawing the states");
    let diagnose = || -> Result<Diagnosis> {
        let diagnosis = Diagnosis::of(fit, job.config.level)?;
        tables::write_posterior(folder, fit, &diagnosis)?;
        Ok(diagnosis)
    };
    let (diagnosis, drawn) = rayon::join(diagnose, || {
        tables::write_paths(folder, fit, &paths, &Interruptible)
    });
    let Diagnosis {
        one_step,
        verdict,
        mut findings,
        ..
    } = diagnosis?;
    drawn?;
    findings.extend(write_states(job, fit, paths, one_step, folder)?);
    Ok(describe(job, fit, verdict, &findings))
}

/// Writes the smoothed and filtered summaries of the states, and any impulse responses, from
/// `paths` that have already been drawn. Returns the remarks on the states and the responses.
pub(super) fn write_states(
    job: &Job,
    fit: &Fit,
    paths: Paths,
    one_step: OneStep,
    folder: &dyn Sink,
) -> Result<Vec<Remark>> {
    let problem = &job.problem;
    let level = job.config.level;
    let bands = paths.bands(level, &Interruptible)?;
    let mut findings = flags(problem, &bands);
    if let Some(plan) = &job.responses {
        let dates = plan.compute(fit, &paths, level)?;
        folder.write_table("responses", tables::responses(problem, plan, &dates))?;
        findings.extend(dates.iter().flat_map(|date| date.remarks(problem)));
    }
    drop(paths);
    let mut filtered = None;
    if !problem.model.is_observation_driven() {
        let draws = store::scratch_paths_in(
            folder,
            PathShape::filtered(problem, filtered_draws(job.paths), fit.plan.total()),
        )?;
        draws.draw_filtered(fit, &Interruptible)?;
        filtered = Some(draws.bands(level, &Interruptible)?);
    }
    let table = tables::states(
        problem,
        &bands,
        filtered.as_ref().unwrap_or(&bands),
        one_step,
    );
    folder.write_table("states", table)?;
    Ok(findings)
}

/// Computes a planned forecast, and writes its tables and any future regressor values to `sink`.
/// Returns the record of the forecast for `run.json`.
fn write_forecast(
    planned: &PlannedForecast,
    fit: &Fit,
    level: f64,
    folder: &dyn Sink,
) -> Result<ForecastRecord> {
    let (tables, record) = forecast_tables(planned, fit, level)?;
    tables.write(folder)?;
    write_scenario(planned, folder)?;
    Ok(record)
}

/// Computes a planned forecast with intervals of probability `level`. Returns its tables, and its
/// record for `run.json`.
pub(super) fn forecast_tables(
    planned: &PlannedForecast,
    fit: &Fit,
    level: f64,
) -> Result<(ForecastTables, ForecastRecord)> {
    let made = forecast(fit, &planned.plan, level, &Interruptible)?;
    let remarks = [planned.remarks.as_slice(), &made.remarks].concat();
    let record = ForecastRecord::new(planned.options.section.values(), &remarks, made.overflowed);
    Ok((ForecastTables::new(fit, &planned.plan, &made), record))
}

/// Writes the scenario (the future values of the regressors), if there is one, so that the run can
/// forecast again without the file that supplied it.
pub(super) fn write_scenario(planned: &PlannedForecast, folder: &dyn Sink) -> Result<()> {
    match &planned.scenario {
        Some(scenario) => folder.write_table("scenario", tables::observations(scenario, 0)),
        None => Ok(()),
    }
}

/// Builds the entries of the manifest `run.json`, apart from the timings and the forecast.
/// `findings` are the remarks on the fitted model, as opposed to those on its data and settings.
fn describe(job: &Job, fit: &Fit, verdict: Verdict, findings: &[Remark]) -> RunInfo {
    let problem = &job.problem;
    let mut remarks = job.remarks.clone();
    remarks.extend(diagnosis::rejections(fit));
    let mut warnings = [remark::warnings(&remarks), remark::warnings(findings)].concat();
    if !verdict.converged {
        warnings.insert(0, verdict.message.clone());
    }
    RunInfo {
        name: problem.name.clone(),
        kind: problem.kind.name.into(),
        seed: fit.plan.seed,
        observations: problem.observations,
        verdict,
        conditional_deviance: !problem.is_exact(),
        likelihood_evaluations: fit.work.evaluations.made,
        rejected_points: fit.work.evaluations.failed,
        likelihood_error: fit.work.likelihood_error,
        warmup_draws: fit.work.warmup_draws,
        steps_per_draw: fit.work.steps_per_draw,
        sampling_repeats: fit.work.repeats,
        timings: Map::new(),
        warnings,
        notices: remark::notices(&remarks),
        findings: remark::notices(findings),
        data: DataInfo::of(&problem.data, job.squared),
        configuration: job.resolved(),
        forecast: None,
    }
}

/// A timer that records the duration of each stage of a run.
struct Stopwatch {
    /// The time at which the current stage began.
    since: Instant,
    /// The duration in seconds of each finished stage, keyed by its name.
    laps: Map<String, Value>,
}

impl Stopwatch {
    fn start() -> Self {
        Self {
            since: Instant::now(),
            laps: Map::new(),
        }
    }

    /// Records the duration of the `stage` that has just ended, and starts timing the next.
    fn lap(&mut self, stage: &str) {
        self.laps
            .insert(stage.into(), self.since.elapsed().as_secs_f64().into());
        self.since = Instant::now();
    }
}
