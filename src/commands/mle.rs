//! The `mle` command: maximum likelihood estimates, with standard errors and confidence intervals.
//!
//! The smoothed states and the forecast are *plug-in* results, which treat the estimates as the
//! true parameters. Risk measures that have an exact formula get intervals from the confidence
//! region of the parameters. Throughout, `level` is the probability of an interval.
//!
//! A *job* is one model with its data and settings, ready to fit. A *remark* is a notice or a
//! warning for the user. The *unconstrained scale* is the one on which each parameter is mapped
//! from its range to the real line.

use std::path::Path;

use nalgebra::DMatrix;
use serde_json::json;
use tractable_core::error::Result;
use tractable_core::remark::{self, Remark};
use tractable_engine::inference::Fit;
use tractable_engine::inference::forecast::{self, confidence_region};
use tractable_engine::inference::maximum_likelihood::{AsymptoticCovariance, MaximumLikelihoodFit};
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::numeric::random::{self, StreamPurpose};

use super::job::Job;
use super::observers::InterruptObserver;
use super::output::Output;
use super::run_pipeline;
use crate::config::{Config, PlannedForecast};
use crate::report::{Console, tables};
pub use crate::store::MLE;
use crate::store::tables::{self as frames, ForecastTables};
use crate::store::{
    self, DataFrame, FolderClaim, MemorySink, OutputFolder, OutputSink, OverwritePolicy,
    StoredResults,
};

/// The largest number of log-likelihoods that a warning lists when the optimiser's starts end at
/// different values.
const MAX_LISTED_LOG_LIKELIHOODS: usize = 5;

/// Returns warnings about a maximum: that it is a singularity of the likelihood, lies on the edge
/// of a parameter's range, depends on the starting point, was not reached, or has no usable
/// curvature for standard errors.
fn maximisation_warnings(maximum: &MaximumLikelihoodFit, has_covariance: bool) -> Vec<String> {
    if !maximum.is_regular {
        return vec![
            "the maximum was not found: the likelihood rises into a spike wherever a residual is \
             zero, so these figures are no estimates. Use `tractable run`, or another model"
                .into(),
        ];
    }
    let mut warnings = Vec::new();
    for (parameter, &on_edge) in maximum
        .problem
        .space
        .free_parameters()
        .zip(&maximum.on_edge)
    {
        if on_edge {
            warnings.push(format!(
                "the maximum is on the edge of the range of `{}`, or the likelihood is flat \
                 there, so it has no standard error; those of the others hold it fixed",
                parameter.name
            ));
        }
    }
    if let Some(log_likelihoods) = &maximum.competing_maxima {
        let listed: Vec<String> = log_likelihoods
            .iter()
            .take(MAX_LISTED_LOG_LIKELIHOODS)
            .map(|log_likelihood| format!("{log_likelihood:.2}"))
            .collect();
        warnings.push(format!(
            "the starts disagree: their searches ended at log-likelihoods of {}, so this may not be \
             the highest maximum. Fix some parameters, choose a simpler model, or use `tractable \
             run`",
            listed.join(", ")
        ));
    } else if !maximum.converged {
        warnings.push(
            "the maximum was not found: the search stopped while the likelihood still rose. Fix \
             some parameters, or use `tractable run`"
                .into(),
        );
    }
    if !has_covariance {
        warnings.push(
            "the likelihood is flat here or has cusps, so there are no standard errors. Fix some \
             parameters, or use `tractable run`"
                .into(),
        );
    }
    warnings
}

/// Builds the table `estimates.parquet`, with the estimate, standard error and confidence interval
/// of each free parameter. A model with a quasi-likelihood also gets sandwich standard errors. The
/// `axes` of `covariance` are a square root of the inverse of the observed information, and its
/// `sandwich_axes` one of the sandwich covariance.
fn estimates_table(
    maximum: &MaximumLikelihoodFit,
    covariance: Option<&AsymptoticCovariance>,
    level: f64,
) -> DataFrame {
    let standard_errors = maximum.standard_errors(covariance.map(|at_maximum| &at_maximum.axes));
    let intervals = maximum.confidence_intervals(&standard_errors, level);
    let mut frame = DataFrame::default()
        .with_texts(
            "variable",
            maximum
                .problem
                .space
                .free_parameters()
                .map(|parameter| &parameter.name),
        )
        .with_floats("estimate", maximum.estimates())
        .with_floats("se", standard_errors)
        .with_float_columns(
            ["lower", "upper"],
            intervals
                .iter()
                .map(|interval| [interval.lower, interval.upper]),
        );
    if maximum.problem.kind.capabilities.quasi_likelihood {
        frame = frame.with_floats(
            "se_sandwich",
            maximum.standard_errors(
                covariance.and_then(|at_maximum| at_maximum.sandwich_axes.as_ref()),
            ),
        );
    }
    frame.with_bools("on_edge", maximum.on_edge.clone())
}

/// Formats the estimates, the maximised log-likelihood, AIC and BIC as text and as JSON.
fn format_estimates(
    maximum: &MaximumLikelihoodFit,
    estimates: &DataFrame,
    level: f64,
) -> Result<Output> {
    let problem = maximum.problem;
    let heading = tables::format_heading(&format!(
        "{} by maximum likelihood, on {} observations",
        problem.name, problem.observations
    ));
    let mut text = format!(
        "{heading}\n\n{}",
        tables::mle_table(estimates, level)?.to_text()
    );
    if let Some(fixed) = tables::fixed_parameters_line(problem) {
        text += &format!("\n{fixed}\n");
    }
    text += &format!(
        "\nlog-likelihood {:.3}, AIC {:.2}, BIC {:.2}\n",
        maximum.log_likelihood,
        maximum.aic(),
        maximum.bic()
    );
    let json = json!({
        "name": problem.name,
        "log_likelihood": maximum.log_likelihood,
        "observations": problem.observations,
        "aic": maximum.aic(),
        "bic": maximum.bic(),
        "parameters": estimates.json_by_name(),
        "level": level,
        "converged": maximum.converged,
    });
    Ok(Output {
        unconverged: !maximum.converged,
        ..Output::new(text, json)
    })
}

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

/// Draws state paths at the estimates, and writes the tables of residuals, states and any impulse
/// responses to `sink`.
fn write_plug_in_states(job: &Job, fit: &Fit, sink: &dyn OutputSink) -> Result<()> {
    let problem = &job.problem;
    let filter_output = problem.require_exact_likelihood("mle")?.run_filter(
        // Every draw of `fit` equals the estimates.
        &fit.theta(0),
        &mut random::stream(fit.plan.seed, StreamPurpose::Residual, &[]),
    )?;
    let paths = store::allocate_paths(sink, problem, job.path_count, fit.plan.total_draws())?;
    paths.draw(fit, &InterruptObserver)?;
    sink.write_table(
        "residuals",
        frames::residuals_table(problem, &filter_output),
    )?;
    run_pipeline::write_states(job, fit, paths, filter_output, sink).map(drop)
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

/// Maximises the likelihood, makes any forecast, and returns the output. The tables are written
/// only if there is a `sink`.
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

    // The empty slice means that the search has no starting points besides its own.
    let maximum = MaximumLikelihoodFit::find(&job.problem, &[], plan.seed, &InterruptObserver)?;
    let covariance = maximum.asymptotic_covariance();
    let mut warnings = maximisation_warnings(&maximum, covariance.is_some());
    console.warnings(&warnings);
    let estimates = estimates_table(&maximum, covariance.as_ref(), level);
    let mut output = format_estimates(&maximum, &estimates, level)?;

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
        output.text += &tables::format_forecast(
            &computed_tables.forecast,
            computed_tables.levels.as_ref(),
            &computed_tables.risk,
            &job.problem,
            level,
        )?;
        forecast_tables = Some(computed_tables);
    }
    warnings.extend(remark::warnings(&job.all_remarks()));
    output.json["warnings"] = warnings.into();
    if let Some(computed_tables) = &forecast_tables {
        output.json["forecast"] = computed_tables.forecast.json();
        output.json["risk"] = computed_tables.risk.json();
    }

    if let Some(sink) = sink {
        write_plug_in_states(job, &fit, sink)?;
        sink.write_table("estimates", estimates)?;
        if let Some(computed_tables) = forecast_tables {
            computed_tables.write(sink)?;
        }
    }
    Ok(output)
}

/// Returns the entries of the manifest `mle.json`: the JSON output and the configuration with its
/// defaults filled in.
fn manifest_details(job: &Job, output: &Output) -> serde_json::Map<String, serde_json::Value> {
    let mut details = output.json.as_object().cloned().unwrap_or_default();
    details.insert("configuration".into(), job.resolved_configuration().into());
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
    if let Some(out) = out {
        output.text += &format!("Results are in {}.\n", job.folder(out).display());
    }
    Ok(output)
}

/// Estimates one model, and returns its tables in memory instead of writing them to disk.
pub fn in_memory(job: &Job, console: &Console) -> Result<(Output, StoredResults)> {
    console.remarks(&job.all_remarks());
    job.problem.require_exact_likelihood("mle")?;
    job.require_feasible_in_memory()?;
    let _activity = console.spinner("finding the maximum");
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

/// Estimates each model of a configuration, and writes the tables under `out` if that is given.
pub fn run(
    config: &Config,
    out: Option<&Path>,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<Output> {
    let outputs = Job::for_all_models(config, "mle")?
        .iter()
        .map(|job| estimate_into_folder(job, out, policy, console))
        .collect::<Result<_>>()?;
    Ok(Output::from_models(config, outputs))
}
