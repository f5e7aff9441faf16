//! The whole job: sample the parameters, draw the states, forecast, and write the run folder.

use std::path::Path;
use std::time::Instant;

use serde_json::Map;

use crate::error::{Error, Result};
use crate::inference::sample::{Sample, Surroundings};
use crate::inference::states::Paths;
use crate::jobs::Job;
use crate::posterior::summary::Summary;
use crate::posterior::verdict::Verdict;
use crate::remark::{self, Remark};
use crate::report::{Console, page};
use crate::store::{Claim, Column, Folder, Frame, Policy, RUN, RunInfo, Stored, observations_frame};

/// Runs a job into `dir`, unless that already holds it.
pub fn run(job: &Job, dir: &Path, policy: Policy, console: &Console) -> Result<Stored> {
    console.remarks(&job.all_remarks());
    match RUN.claim(dir, &job.fingerprint(), policy)? {
        Claim::Finished => console.notice(format!("{} already holds this run; --force runs it again", dir.display())),
        Claim::Open(folder) => {
            console.remarks(&folder.remarks());
            match fill(job, &folder, console) {
                Ok(info) => folder.commit(info.details(), Default::default())?,
                Err(error) => {
                    if matches!(error, Error::Input(_)) {
                        folder.discard_checkpoint();
                    }
                    return Err(error);
                }
            }
        }
    }
    Stored::open(dir)
}

fn fill(job: &Job, folder: &Folder, console: &Console) -> Result<RunInfo> {
    let (problem, plan, level) = (&job.problem, job.config.plan, job.config.level);
    let (mut clock, mut timings) = (Instant::now(), Map::new());
    let mut lap = |stage: &str| {
        timings.insert(stage.into(), std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64().into())
    };

    let paths = Paths::new(problem, job.paths, plan.total(), Some(folder))?;
    let bars = console.chains(plan);
    let notice = |text: String| console.notice(text);
    let tick = |chain, done, keeping| bars.tick(chain, done, keeping);
    let sample = Sample::draw(
        problem,
        plan,
        &Surroundings { folder: Some(folder), tick: &tick, paths: (&paths.draws, &paths.records), notice: &notice },
    )?;
    drop(bars);
    lap("sampling");

    let activity = console.activity("drawing the states");
    let file = folder.staging().join("state_draws.parquet");
    let (posterior, drawn) =
        rayon::join(|| write_posterior(job, &sample, folder), || paths.draw(&sample.draws, Some(&file)));
    let ((filtered, verdict, mut found), ()) = (posterior?, drawn?);
    folder.write_table("states", paths.summary(&filtered, level)?)?;
    if let Some(responses) = &job.responses {
        let (frame, remarks) = responses.compute(problem, &paths, level)?;
        folder.write_table("responses", frame)?;
        found.extend(remarks);
    }
    drop((paths, activity));
    lap("states");

    let remarks = [job.remarks.clone(), sample.remark().into_iter().collect()].concat();
    let mut forecast_record = None;
    if let Some(forecast) = &job.forecast {
        let _activity = console.activity("forecasting");
        let made = forecast.compute(problem, &sample.draws, level)?;
        made.tables.into_iter().try_for_each(|(name, frame)| folder.write_table(name, frame))?;
        forecast
            .scenario
            .iter()
            .try_for_each(|scenario| folder.write_table("scenario", observations_frame(scenario, 0)))?;
        let said = [forecast.remarks.clone(), made.remarks].concat();
        forecast_record = job.config.forecast.as_ref().map(|options| options.record(&said, made.overflowed));
        lap("forecast");
    }

    let ((notices, warnings), (findings, doubts)) = (remark::split(&remarks), remark::split(&found));
    let mut info = RunInfo {
        name: problem.name.clone(),
        kind: problem.kind.name.into(),
        seed: plan.seed,
        observations: problem.observations,
        conditional_deviance: !problem.is_exact(),
        likelihood_evaluations: sample.spent.evaluations,
        rejected_points: sample.spent.unevaluable,
        warmup_draws: sample.warmed,
        steps_per_draw: sample.steps,
        sampling_repeats: sample.repeats,
        warnings: (!verdict.converged)
            .then(|| verdict.message.clone())
            .into_iter()
            .chain(warnings)
            .chain(doubts)
            .collect(),
        data: RunInfo::describe_data(&problem.data, job.squared),
        configuration: job.resolved(),
        forecast: None,
        verdict,
        timings,
        notices,
        findings,
    };
    if let Some(record) = forecast_record {
        info.set_forecast(record);
    }
    let staged = Stored { dir: folder.staging(), overlay: Some(folder.staging()), files: Vec::new(), info };
    folder.write_text("report.html", &page::render(&staged, problem)?)?;
    crate::interrupt::check()?;
    Ok(staged.info)
}

/// Writes everything that follows from the parameter draws alone. Returns the filtered means, the
/// verdict and what was found.
fn write_posterior(job: &Job, sample: &Sample, folder: &Folder) -> Result<(Vec<f64>, Verdict, Vec<Remark>)> {
    let (problem, draws, level) = (&job.problem, &sample.draws, job.config.level);
    let (summaries, (fit, deviance)) = (draws.summaries(problem, level), sample.fit_at_mean(problem)?);
    let statistics = draws
        .keys()
        .with_floats("lp", sample.log_densities.clone())
        .with_floats("log_likelihood", sample.log_likelihoods.clone());
    let criteria = Frame::default().with_rows(
        ["dic", "p_d", "p_v", "mean_deviance", "log_marginal_likelihood", "log_marginal_likelihood_se"],
        [[
            deviance.dic,
            deviance.p_d,
            deviance.p_v,
            deviance.mean,
            sample.evidence.log_value,
            sample.evidence.standard_error,
        ]],
    );
    folder.write_table("draws", draws.frame(problem))?;
    folder.write_table("sample_stats", statistics.with("accepted", Column::Flag(sample.moved.clone())))?;
    folder.write_table("summary", summary_frame(&summaries))?;
    folder.write_table("derived", summary_frame(&draws.derived(problem, level)))?;
    folder.write_table("criteria", criteria.with("conditional", Column::Flag(vec![!problem.is_exact()])))?;
    folder.write_table("residuals", problem.residuals_frame(&fit))?;
    folder.write_table("observations", observations_frame(&problem.data, problem.conditioned()))?;
    if !draws.carried.is_empty() {
        let column =
            |frame: Frame, (values, i): (&Vec<f64>, usize)| frame.with_floats(format!("final[{i}]"), values.clone());
        folder.write_table("final_states", draws.carried.iter().zip(1..).fold(draws.keys(), column))?;
    }
    let mut found = problem.model.review(&draws.mean(problem), &fit, &problem.data);
    found.extend(sample.repeat_notice());
    if problem.is_exact() {
        found.extend(deviance.warning().map(Remark::Warning));
        found.extend(sample.evidence.warning().map(Remark::Warning));
    }
    Ok((fit.filtered, sample.verdict(problem, &summaries, level), found))
}

pub fn summary_frame(summaries: &[Summary]) -> Frame {
    let rest = |Summary { hdi, convergence: found, .. }: &Summary| {
        [hdi.0, hdi.1, found.rhat, found.ess_bulk, found.ess_tail, found.mcse_mean]
    };
    Frame::default()
        .with_texts("variable", summaries.iter().map(|summary| &summary.variable))
        .with_rows(crate::posterior::summary::Band::NAMES, summaries.iter().map(|summary| summary.band.values()))
        .with_rows(["hdi_lower", "hdi_upper", "rhat", "ess_bulk", "ess_tail", "mcse_mean"], summaries.iter().map(rest))
}
