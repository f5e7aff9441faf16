//! The `mle` command: maximum likelihood estimates, with standard errors and confidence intervals.
//!
//! The smoothed states and the forecast are *plug-in* results, which treat the estimates as the
//! true parameters. Risk measures that have an exact formula get intervals from the confidence
//! region of the parameters. Throughout, `level` is the probability of an interval.
//!
//! A *job* is one model with its data and settings, ready to fit. A *remark* is a notice or a
//! warning for the user. The *unconstrained scale* is the one on which each parameter is mapped
//! from its range to the real line.

mod estimates;
mod stored;

use std::path::Path;

use nalgebra::DMatrix;
use serde_json::json;
pub use stored::StoredMle;
use tractable_core::error::Result;
use tractable_core::remark::{self, Remark};
use tractable_engine::inference::Fit;
use tractable_engine::inference::forecast::{self, confidence_region};
use tractable_engine::inference::maximum_likelihood::MaximumLikelihoodFit;
use tractable_engine::inference::posterior::summary::Band;
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::numeric::random::{self, StreamPurpose};

use self::estimates::{estimates_table, maximisation_warnings};
use super::job::Job;
use super::observers::InterruptObserver;
use super::output::{Output, results_location_line};
use super::run_pipeline;
use crate::config::{Config, PlannedForecast};
use crate::report::Console;
use crate::report::answer::format_sentences;
pub use crate::store::MLE;
use crate::store::tables::{self as frames, ForecastTables};
use crate::store::{
    self, DataInfo, FolderClaim, MemorySink, OutputFolder, OutputSink, OverwritePolicy,
    StoredResults, manifest,
};

/// Computes the plug-in forecast, and returns its tables and remarks. Exact risk measures get
/// confidence intervals if there is a `covariance_factor`, which is a square root of the estimates'
/// covariance matrix on the unconstrained scale.
fn plug_in_forecast(
    planned_forecast: &PlannedForecast,
    fit: &Fit,
    maximum: &MaximumLikelihoodFit,
    covariance_factor: Option<&DMatrix<f64>>,
    level: f64,
) -> Result<(ForecastTables, Vec<Remark>)> {
    let mut prediction =
        forecast::forecast(fit, &planned_forecast.plan, level, &InterruptObserver)?;
    let region = match covariance_factor {
        Some(covariance_factor) => confidence_region::evaluate_risks(
            &planned_forecast.plan,
            maximum,
            covariance_factor,
            level,
        ),
        // An empty region gives no intervals, and no further warning.
        None => Some(Vec::new()),
    };
    if region.is_none() {
        prediction.remarks.push(Remark::Warning(
            "the risk measures have no intervals: the parameters' confidence region reaches \
             values at which the model cannot be evaluated. `tractable run` gives posterior \
             intervals"
                .into(),
        ));
    }
    confidence_region::set_risk_intervals(&mut prediction, &region.unwrap_or_default());
    Ok((
        ForecastTables::new(fit, &planned_forecast.plan, &prediction),
        prediction.remarks,
    ))
}

/// Writes the tables of the observations, the residuals, the states and any impulse responses at the
/// estimates to `sink`. Unless `draws_paths` is set, the states have only their filtered means and there
/// are no impulse responses, which saves most of the time.
fn write_plug_in_states(
    job: &Job,
    fit: &Fit,
    sink: &dyn OutputSink,
    draws_paths: bool,
) -> Result<()> {
    let problem = &job.problem;
    let filter_output = problem.require_exact_likelihood("mle")?.run_filter(
        // Every draw of `fit` equals the estimates.
        &fit.theta(0),
        &mut random::stream(fit.plan.seed, StreamPurpose::Residual, &[]),
    )?;
    sink.write_table(
        "observations",
        frames::observations_table(&problem.data, problem.conditioning_rows()),
    )?;
    sink.write_table(
        "residuals",
        frames::residuals_table(problem, &filter_output),
    )?;
    if !draws_paths {
        let bands = vec![Band::UNDEFINED; problem.state_table_rows()];
        return sink.write_table(
            "states",
            frames::states_table(problem, &bands, &bands, filter_output),
        );
    }
    let paths = store::allocate_paths(sink, problem, job.path_count, fit.plan.total_draws())?;
    paths.draw(fit, &InterruptObserver)?;
    run_pipeline::write_states(job, fit, paths, filter_output, sink, &InterruptObserver).map(drop)
}

/// Locks the folder for this job's estimates, and prepares it for writing. Returns `None` if there
/// is no `out`, or if the folder already holds the same estimates.
fn claim_folder(
    job: &Job,
    out: Option<&Path>,
    policy: OverwritePolicy,
) -> Result<Option<OutputFolder>> {
    let Some(out) = out else { return Ok(None) };
    job.require_feasible()?;
    match MLE.claim(&job.folder(out), &job.fingerprint(), policy)? {
        FolderClaim::Writable(folder) => Ok(Some(folder)),
        FolderClaim::UpToDate(_) => Ok(None),
    }
}

/// Maximises the likelihood, makes any forecast, and returns the output. The tables and the page
/// are written to `sink`, if there is one.
fn estimate(job: &Job, sink: Option<&dyn OutputSink>, console: &Console) -> Result<Output> {
    let level = job.config.interval_level;
    // Nothing is sampled. The estimates are treated as a posterior whose draws are all equal, with
    // one draw for each state path, so that the code for a run can be used.
    let plan = SamplingPlan {
        chains: 1,
        warmup: 0,
        draws: job.path_count.max(1),
        seed: job.config.sampling_plan.seed,
    };

    let activity = console.activity("finding the maximum");
    // The empty slice means that the search has no starting points besides its own.
    let maximum = MaximumLikelihoodFit::find(&job.problem, &[], plan.seed, &activity)?;
    let covariance = maximum.asymptotic_covariance();
    drop(activity);
    let mut warnings = maximisation_warnings(&maximum, covariance.is_some());
    console.warnings(&warnings);
    let estimates = estimates_table(&maximum, covariance.as_ref(), level);
    let mut output = Output {
        unconverged: !maximum.converged,
        json: json!({
            "name": job.problem.name,
            "log_likelihood": maximum.log_likelihood,
            "observations": job.problem.observations,
            "aic": maximum.aic(),
            "bic": maximum.bic(),
            "parameters": estimates.json_by_name(),
            "level": level,
            "converged": maximum.converged,
        }),
        ..Output::default()
    };

    let fit = Fit::point_mass(
        job.problem.clone(),
        plan,
        &maximum.estimates(),
        maximum.log_likelihood,
    );
    if let Some(truncation_loss) = job
        .problem
        .require_exact_likelihood("mle")?
        .truncation_loss(&maximum.theta)
    {
        let remarks = [truncation_loss.remark()];
        output.json["truncated"] = truncation_loss.lost_log_likelihood.into();
        console.remarks(&remarks);
        warnings.extend(remark::warnings(&remarks));
    }
    let mut forecast_tables = None;
    if let Some(planned_forecast) = &job.forecast {
        let covariance_factor = covariance.as_ref().map(|at_maximum| {
            at_maximum
                .sandwich_axes
                .as_ref()
                .unwrap_or(&at_maximum.axes)
        });
        let (computed_tables, remarks) =
            plug_in_forecast(planned_forecast, &fit, &maximum, covariance_factor, level)?;
        console.remarks(&remarks);
        warnings.extend(remark::warnings(&remarks));
        forecast_tables = Some(computed_tables);
    }
    warnings.extend(remark::warnings(&job.all_remarks()));
    output.json["warnings"] = warnings.into();
    if let Some(computed_tables) = &forecast_tables {
        output.json["forecast"] = computed_tables.forecast.json();
        output.json["risk"] = computed_tables.risk.json();
    }

    // The summary is made from the tables, so without a sink they are written to memory.
    let memory = MemorySink::default();
    let destination = sink.unwrap_or(&memory);
    write_plug_in_states(job, &fit, destination, sink.is_some())?;
    destination.write_table("estimates", estimates)?;
    if let Some(computed_tables) = forecast_tables {
        computed_tables.write(destination)?;
    }
    let stored = StoredMle::new(
        job.config.clone(),
        fit,
        manifest_details(job, &output),
        destination.files(),
    );
    let results = stored.results()?;
    let answer = stored.answer(&results)?;
    output.text = stored.format_summary(&results, &answer)?;
    output.json["answer"] = answer.to_plain_text().into();
    if let Some(sink) = sink {
        sink.write_text("report.html", &stored.format_page(&results, answer)?)?;
    }
    Ok(output)
}

/// Returns the entries of the manifest `mle.json`: the JSON output, the description of the data, and
/// the configuration with its defaults filled in.
fn manifest_details(job: &Job, output: &Output) -> serde_json::Map<String, serde_json::Value> {
    let mut details = output.json.as_object().cloned().unwrap_or_default();
    details.insert("configuration".into(), job.resolved_configuration().into());
    let data = DataInfo::from_dataset(&job.problem.data, job.is_squared);
    details.insert("data".into(), manifest::to_details(&data).into());
    details
}

/// Estimates one model, and writes its tables under `out` if that is given.
fn estimate_into_folder(
    job: &Job,
    out: Option<&Path>,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<Output> {
    console.remarks(&job.all_remarks());
    job.problem.require_exact_likelihood("mle")?;
    let folder = claim_folder(job, out, policy)?;
    let mut output = estimate(
        job,
        folder.as_ref().map(|folder| folder as &dyn OutputSink),
        console,
    )?;
    if let Some(folder) = folder {
        console.remarks(&folder.remarks());
        folder.commit(manifest_details(job, &output), Default::default())?;
    }
    output.text += &match out {
        Some(out) => format!("\n{}", results_location_line(&job.folder(out))),
        None => {
            "\nNothing was written. Add --out DIR for the tables and a page with charts.\n".into()
        }
    };
    Ok(output)
}

/// Estimates one model, and returns its tables in memory instead of writing them to disk.
pub fn in_memory(job: &Job, console: &Console) -> Result<(Output, StoredResults)> {
    console.remarks(&job.all_remarks());
    job.problem.require_exact_likelihood("mle")?;
    job.require_feasible_in_memory()?;
    let memory = MemorySink::default();
    let output = estimate(job, Some(&memory), console)?;
    let results = StoredResults {
        layout: &MLE,
        fingerprint: job.fingerprint(),
        details: manifest_details(job, &output),
        files: memory.files(),
    };
    Ok((output, results))
}

/// Returns a sentence that names the model of a list with the lowest AIC. Returns `None` unless there
/// are several models, all with a maximum and with likelihoods on one scale.
fn aic_sentence(jobs: &[Job], outputs: &[Output]) -> Option<String> {
    let scale = |job: &Job| {
        (
            job.is_squared,
            job.problem.model.is_count(),
            job.problem.observations,
        )
    };
    let mut criteria = Vec::new();
    for (job, output) in jobs.iter().zip(outputs) {
        if output.unconverged || scale(job) != scale(&jobs[0]) {
            return None;
        }
        criteria.push((&job.problem.name, output.json["aic"].as_f64()?));
    }
    criteria.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    let [(best, lowest), (runner_up, next), ..] = criteria[..] else {
        return None;
    };
    Some(format!(
        "`{best}` has the lowest AIC, which is {:.1} below that of `{runner_up}`.",
        next - lowest
    ))
}

/// Estimates each model of a configuration, and writes the tables under `out` if that is given.
pub fn run(
    config: &Config,
    out: Option<&Path>,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<Output> {
    let jobs = Job::for_all_models(config, "mle")?;
    let outputs: Vec<Output> = jobs
        .iter()
        .map(|job| estimate_into_folder(job, out, policy, console))
        .collect::<Result<_>>()?;
    let ranking = aic_sentence(&jobs, &outputs);
    let mut output = Output::from_models(config, outputs);
    if let Some(sentence) = ranking {
        output.json["answer"] = sentence.clone().into();
        output.text = format!("{}\n{}", format_sentences(&[sentence]), output.text);
    }
    Ok(output)
}
