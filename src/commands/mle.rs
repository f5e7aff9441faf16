//! The `mle` command: maximum likelihood estimates, with standard errors and confidence intervals.
//!
//! The smoothed states and the forecast are *plug-in* results, which treat the estimates as the
//! true parameters. Risk measures that have an exact formula get intervals from the confidence
//! region of the parameters. Throughout, `level` is the probability of an interval.

use std::path::Path;

use nalgebra::DMatrix;
use serde_json::json;

use super::job::Job;
use super::output::Output;
use super::pipeline;
use super::watch::Interruptible;
use crate::config::{Config, PlannedForecast};
use crate::report::{Console, tables};
pub use crate::store::MLE;
use crate::store::tables::{self as frames, ForecastTables};
use crate::store::{self, Claim, Folder, Frame, Memory, Policy, Results, Sink};
use tractable_core::error::Result;
use tractable_core::remark::{self, Remark};
use tractable_engine::inference::Fit;
use tractable_engine::inference::forecast::{self, region};
use tractable_engine::inference::maximum::{Curvature, Maximum};
use tractable_engine::inference::sampler::Plan;
use tractable_engine::numeric::random::{self, Purpose};

/// The largest number of log-likelihoods that a warning lists when the optimiser's starts end at
/// different values.
const SHOWN_HEIGHTS: usize = 5;

/// Returns warnings about a maximum: that it is a singularity of the likelihood, lies on the edge
/// of a parameter's range, depends on the starting point, was not reached, or has no usable
/// curvature for standard errors.
fn warnings(maximum: &Maximum, has_curvature: bool) -> Vec<String> {
    if !maximum.regular {
        return vec![
            "the maximum was not found: the likelihood rises into a spike wherever a residual is \
             zero, so these figures are no estimates. Use `tractable run`, or another model"
                .into(),
        ];
    }
    let mut warnings = Vec::new();
    for (parameter, &on_edge) in maximum.problem.space.free().zip(&maximum.on_edge) {
        if on_edge {
            warnings.push(format!(
                "the maximum is on the edge of the range of `{}`, or the likelihood is flat \
                 there, so it has no standard error; those of the others hold it fixed",
                parameter.name
            ));
        }
    }
    if let Some(heights) = &maximum.disagreement {
        let shown: Vec<String> = heights
            .iter()
            .take(SHOWN_HEIGHTS)
            .map(|height| format!("{height:.2}"))
            .collect();
        warnings.push(format!(
            "the starts disagree: their climbs ended at log-likelihoods of {}, so this may not be \
             the highest maximum. Fix some parameters, choose a simpler model, or use `tractable \
             run`",
            shown.join(", ")
        ));
    } else if !maximum.converged {
        warnings.push(
            "the maximum was not found: the search stopped while the likelihood still rose. Fix \
             some parameters, or use `tractable run`"
                .into(),
        );
    }
    if !has_curvature {
        warnings.push(
            "the likelihood is flat here or has cusps, so there are no standard errors. Fix some \
             parameters, or use `tractable run`"
                .into(),
        );
    }
    warnings
}

/// Builds the table `estimates.parquet`, with the estimate, standard error and confidence interval
/// of each free parameter. A model with a quasi-likelihood also gets sandwich standard errors.
fn estimates(maximum: &Maximum, curvature: Option<&Curvature>, level: f64) -> Frame {
    let errors = maximum.standard_errors(curvature.map(|found| &found.axes));
    let intervals = maximum.intervals(&errors, level);
    let mut frame = Frame::default()
        .with_texts(
            "variable",
            maximum
                .problem
                .space
                .free()
                .map(|parameter| &parameter.name),
        )
        .with_floats("estimate", maximum.estimates())
        .with_floats("se", errors)
        .with_rows(
            ["lower", "upper"],
            intervals
                .iter()
                .map(|interval| [interval.lower, interval.upper]),
        );
    if maximum.problem.kind.quasi_likelihood {
        frame = frame.with_floats(
            "se_sandwich",
            maximum.standard_errors(curvature.and_then(|found| found.sandwich_axes.as_ref())),
        );
    }
    frame.with_flags("on_edge", maximum.on_edge.clone())
}

/// Formats the estimates, the maximised log-likelihood, AIC and BIC as text and as JSON.
fn describe(maximum: &Maximum, estimates: &Frame, level: f64) -> Result<Output> {
    let problem = maximum.problem;
    let heading = tables::heading(&format!(
        "{} by maximum likelihood, on {} observations",
        problem.name, problem.observations
    ));
    let mut text = format!(
        "{heading}\n\n{}",
        tables::maximum(estimates, level)?.to_text()
    );
    if let Some(fixed) = tables::fixed(problem) {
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
fn forecast(
    planned: &PlannedForecast,
    fit: &Fit,
    maximum: &Maximum,
    axes: Option<&DMatrix<f64>>,
    level: f64,
) -> Result<(ForecastTables, Vec<Remark>)> {
    let mut made = forecast::forecast(fit, &planned.plan, level, &Interruptible)?;
    let region = match axes {
        Some(axes) => region::region(&planned.plan, maximum, axes, level),
        None => Some(Vec::new()),
    };
    if region.is_none() {
        made.remarks.push(Remark::Warning(
            "the risk measures have no intervals: the parameters' confidence region reaches \
             values at which the model cannot be evaluated. `tractable run` gives posterior \
             intervals"
                .into(),
        ));
    }
    region::apply(&mut made, &region.unwrap_or_default());
    Ok((ForecastTables::new(fit, &planned.plan, &made), made.remarks))
}

/// Draws state paths at the estimates, and writes the tables of residuals, states and any impulse
/// responses to `sink`.
fn write_states(job: &Job, fit: &Fit, folder: &dyn Sink) -> Result<()> {
    let problem = &job.problem;
    let one_step = problem.exact("mle")?.one_step(
        &fit.theta(0),
        &mut random::stream(fit.plan.seed, Purpose::Residual, &[]),
    )?;
    let paths = store::paths_in(folder, problem, job.paths, fit.plan.total())?;
    paths.draw(fit, &Interruptible)?;
    folder.write_table("residuals", frames::residuals(problem, &one_step))?;
    pipeline::write_states(job, fit, paths, one_step, folder).map(drop)
}

/// Claims the folder for this job's estimates. Returns `None` if there is no `out`, or if the
/// folder already holds the same estimates.
fn claim(job: &Job, out: Option<&Path>, policy: Policy) -> Result<Option<Folder>> {
    let Some(out) = out else { return Ok(None) };
    job.require_feasible()?;
    match MLE.claim(&job.folder(out), &job.fingerprint(), policy)? {
        Claim::Open(folder) => Ok(Some(folder)),
        Claim::Finished => Ok(None),
    }
}

/// Maximises the likelihood, makes any forecast, and returns the output. The tables are written
/// only if there is a `sink`.
fn estimate(job: &Job, sink: Option<&dyn Sink>, console: &Console) -> Result<Output> {
    let level = job.config.level;
    let plan = Plan {
        chains: 1,
        warmup: 0,
        draws: job.paths.max(1),
        seed: job.config.plan.seed,
    };

    let maximum = Maximum::find(&job.problem, &[], plan.seed, &Interruptible)?;
    let curvature = maximum.curvature();
    let mut warnings = warnings(&maximum, curvature.is_some());
    console.warnings(&warnings);
    let estimates = estimates(&maximum, curvature.as_ref(), level);
    let mut output = describe(&maximum, &estimates, level)?;

    let fit = Fit::at_point(
        job.problem.clone(),
        plan,
        &maximum.estimates(),
        maximum.log_likelihood,
    );
    if let Some(omission) = job.problem.exact("mle")?.omission(&maximum.theta) {
        let remarks = [omission.remark()];
        output.json["truncated"] = omission.log_likelihood.into();
        console.remarks(&remarks);
        warnings.extend(remark::warnings(&remarks));
    }
    let mut forecast_tables = None;
    if let Some(planned) = &job.forecast {
        let axes = curvature
            .as_ref()
            .map(|found| found.sandwich_axes.as_ref().unwrap_or(&found.axes));
        let (made, remarks) = forecast(planned, &fit, &maximum, axes, level)?;
        console.remarks(&remarks);
        warnings.extend(remark::warnings(&remarks));
        output.text += &tables::forecast_text(
            &made.forecast,
            made.levels.as_ref(),
            &made.risk,
            &job.problem,
            level,
        )?;
        forecast_tables = Some(made);
    }
    warnings.extend(remark::warnings(&job.all_remarks()));
    output.json["warnings"] = warnings.into();
    if let Some(made) = &forecast_tables {
        output.json["forecast"] = made.forecast.json();
        output.json["risk"] = made.risk.json();
    }

    if let Some(sink) = sink {
        write_states(job, &fit, sink)?;
        sink.write_table("estimates", estimates)?;
        if let Some(made) = forecast_tables {
            made.write(sink)?;
        }
    }
    Ok(output)
}

/// Returns the entries of the manifest `mle.json`: the JSON output and the configuration with its
/// defaults filled in.
fn details(job: &Job, output: &Output) -> serde_json::Map<String, serde_json::Value> {
    let mut details = output.json.as_object().cloned().unwrap_or_default();
    details.insert("configuration".into(), job.resolved().into());
    details
}

/// Estimates one model, and writes its tables under `out` if that is given.
fn estimate_into(
    job: &Job,
    out: Option<&Path>,
    policy: Policy,
    console: &Console,
) -> Result<Output> {
    console.remarks(&job.all_remarks());
    job.problem.exact("mle")?;
    let folder = claim(job, out, policy)?;
    let mut output = estimate(
        job,
        folder.as_ref().map(|folder| folder as &dyn Sink),
        console,
    )?;
    if let Some(folder) = folder {
        console.remarks(&folder.remarks());
        folder.commit(details(job, &output), Default::default())?;
    }
    if let Some(out) = out {
        output.text += &format!("Results are in {}.\n", job.folder(out).display());
    }
    Ok(output)
}

/// Estimates one model, and returns its tables in memory instead of writing them to disk.
pub fn in_memory(job: &Job, console: &Console) -> Result<(Output, Results)> {
    console.remarks(&job.all_remarks());
    job.problem.exact("mle")?;
    job.require_feasible_in_memory()?;
    let _activity = console.activity("finding the maximum");
    let memory = Memory::default();
    let output = estimate(job, Some(&memory), console)?;
    let results = Results {
        contents: &MLE,
        fingerprint: job.fingerprint(),
        details: details(job, &output),
        files: memory.files(),
    };
    Ok((output, results))
}

/// Estimates each model of a configuration, and writes the tables under `out` if that is given.
pub fn run(
    config: &Config,
    out: Option<&Path>,
    policy: Policy,
    console: &Console,
) -> Result<Output> {
    let outputs = Job::all(config, "mle")?
        .iter()
        .map(|job| estimate_into(job, out, policy, console))
        .collect::<Result<_>>()?;
    Ok(Output::of_models(config, outputs))
}
