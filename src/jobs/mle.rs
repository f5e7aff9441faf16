//! `mle`: maximum likelihood, with plug-in states and risk regions.

use std::path::Path;

use nalgebra::DMatrix;
use serde_json::{Map, Value, json};

use super::{Job, Output};
use crate::config::Config;
use crate::error::Result;
use crate::forecast::region;
use crate::inference::Draws;
use crate::inference::maximum::Maximum;
use crate::inference::states::Paths;
use crate::random::{self, Purpose};
use crate::remark::{self, Remark};
use crate::report::{Console, tables};
use crate::store::{Claim, Column, Contents, Folder, Frame, Policy};

static MLE: Contents = Contents {
    name: "mle",
    files: &[
        "estimates.parquet",
        "states.parquet",
        "residuals.parquet",
        "responses.parquet",
        "forecast.parquet",
        "forecast_draws.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
    ],
    expendable: &[],
};

fn warnings(job: &Job, maximum: &Maximum, has_curvature: bool) -> Vec<String> {
    if !maximum.regular {
        return vec!["the maximum was not found: the likelihood rises into a spike wherever a residual is zero, so these figures \
            are no estimates. Use `tractable run`, or another model".into()];
    }
    let edge = |(parameter, _): (&crate::parameter::Parameter, _)| {
        format!(
            "the maximum is on the edge of the range of `{}`, or the likelihood is flat there, so it has no standard error; those of the others hold it fixed",
            parameter.name
        )
    };
    let mut warnings: Vec<String> =
        job.problem.space.free().zip(&maximum.on_edge).filter(|pair| *pair.1).map(edge).collect();
    if let Some(heights) = &maximum.disagreement {
        let shown: Vec<String> = heights.iter().take(5).map(|height| format!("{height:.2}")).collect();
        warnings.push(format!(
            "the starts disagree: their climbs ended at log-likelihoods of {}, so this may not be the highest maximum. \
             Fix some parameters, choose a simpler model, or use `tractable run`",
            shown.join(", ")
        ));
    } else if !maximum.converged {
        warnings.push("the maximum was not found: the search stopped while the likelihood still rose. Fix some parameters, or use `tractable run`".into());
    }
    if !has_curvature {
        warnings.push("the likelihood is flat here or has cusps, so there are no standard errors. Fix some parameters, or use `tractable run`".into());
    }
    warnings
}

/// The forecast at the estimates, with confidence regions for its exact risk measures.
fn forecast(
    job: &Job,
    maximum: &Maximum,
    axes: Option<&DMatrix<f64>>,
    draws: &Draws,
    console: &Console,
    warnings: &mut Vec<String>,
) -> Result<Vec<(&'static str, Frame)>> {
    let Some(plan) = &job.forecast else { return Ok(Vec::new()) };
    let mut made = plan.compute(&job.problem, draws, job.config.level)?;
    let points =
        axes.map_or(Some(Vec::new()), |axes| region::points(plan, &job.problem, maximum, axes, job.config.level));
    if points.is_none() {
        made.remarks.push(Remark::Warning(
            "the risk measures have no intervals: the parameters' confidence region reaches values at which the model cannot be \
             evaluated. `tractable run` gives posterior intervals".into(),
        ));
    }
    console.remarks(&made.remarks);
    warnings.extend(remark::split(&made.remarks).1);
    made.tables[1].1 = region::add(std::mem::take(&mut made.tables[1].1), &points.unwrap_or_default());
    Ok(made.tables)
}

fn write_states(job: &Job, maximum: &Maximum, draws: &Draws, folder: &Folder) -> Result<()> {
    let (problem, level) = (&job.problem, job.config.level);
    let fit =
        problem.exact("mle")?.one_step(&maximum.theta, &mut random::stream(draws.plan.seed, Purpose::Residual, &[]))?;
    let paths = Paths::new(problem, job.paths, draws.plan.total(), Some(folder))?;
    paths.draw(draws, None)?;
    job.responses
        .iter()
        .try_for_each(|responses| folder.write_table("responses", responses.compute(problem, &paths, level)?.0))?;
    folder.write_table("states", paths.summary(&fit.filtered, level)?)?;
    folder.write_table("residuals", problem.residuals_frame(&fit))
}

fn estimate(job: &Job, out: Option<&Path>, policy: Policy, console: &Console) -> Result<Output> {
    let (problem, level, seed) = (&job.problem, job.config.level, job.config.plan.seed);
    console.remarks(&job.all_remarks());
    problem.exact("mle")?;
    let claim = out
        .map(|out| job.require_feasible().and_then(|()| MLE.claim(&job.folder(out), &job.fingerprint(), policy)))
        .transpose()?;
    let maximum = Maximum::find(problem, &[], seed)?;
    let curvature = maximum.curvature();
    let (axes, sandwich) = (
        curvature.as_ref().map(|found| &found.axes),
        curvature.as_ref().and_then(|found| found.sandwich_axes.as_ref()),
    );
    let (errors, mut warnings) = (maximum.standard_errors(axes), warnings(job, &maximum, curvature.is_some()));
    console.remarks(&warnings.iter().cloned().map(Remark::Warning).collect::<Vec<_>>());

    let mut frame = Frame::default().with_floats("estimate", maximum.estimates()).with_floats("se", errors.clone());
    frame = frame.with_rows(["lower", "upper"], maximum.intervals(&errors, level));
    if problem.kind.quasi_likelihood {
        frame = frame.with_floats("se_sandwich", maximum.standard_errors(sandwich));
    }
    frame = frame.with("on_edge", Column::Flag(maximum.on_edge.clone()));
    let names: Vec<String> = problem.space.free().map(|parameter| parameter.name.clone()).collect();
    let parameters: Map<String, Value> =
        names.iter().enumerate().map(|(row, name)| (name.clone(), frame.row_json(row))).collect();
    frame.columns.insert(0, ("variable".into(), Column::Text(names)));
    let mut json = json!({
        "name": problem.name, "log_likelihood": maximum.log_likelihood, "observations": problem.observations, "aic": maximum.aic(),
        "bic": maximum.bic(), "parameters": parameters, "level": level, "converged": maximum.converged,
    });
    let heading =
        tables::heading(&format!("{} by maximum likelihood, on {} observations", problem.name, problem.observations));
    let mut text = format!("{heading}\n\n{}", tables::maximum(&frame, level)?.to_text());
    text += &tables::fixed(problem).map_or(String::new(), |fixed| format!("\n{fixed}\n"));
    text += &format!(
        "\nlog-likelihood {:.3}, AIC {:.2}, BIC {:.2}\n",
        maximum.log_likelihood,
        maximum.aic(),
        maximum.bic()
    );

    let draws = Draws::repeated(&maximum.estimates(), job.paths.max(1), seed);
    let forecasts = forecast(job, &maximum, sandwich.or(axes), &draws, console, &mut warnings)?;
    warnings.extend(remark::split(&job.all_remarks()).1);
    json["warnings"] = warnings.into();
    if let [(_, forecast), (_, risk), ..] = &forecasts[..] {
        text += &tables::forecast_text(forecast, risk, problem, level)?;
        (json["forecast"], json["risk"]) = (forecast.json(), risk.json());
    }
    if let Some(Claim::Open(folder)) = claim {
        console.remarks(&folder.remarks());
        write_states(job, &maximum, &draws, &folder)?;
        forecasts
            .into_iter()
            .chain([("estimates", frame)])
            .try_for_each(|(name, frame)| folder.write_table(name, frame))?;
        let mut details = json.as_object().cloned().unwrap_or_default();
        details.insert("configuration".into(), job.resolved().into());
        folder.commit(details, Default::default())?;
    }
    text.extend(out.map(|out| format!("Results are in {}.\n", job.folder(out).display())));
    Ok(Output { unconverged: !maximum.converged, ..Output::new(text, json) })
}

pub fn run(config: &Config, out: Option<&Path>, policy: Policy, console: &Console) -> Result<Output> {
    let outputs =
        Job::all(config, "mle")?.iter().map(|job| estimate(job, out, policy, console)).collect::<Result<_>>()?;
    Ok(Output::of_models(config, outputs))
}
