//! `run` and `loglik`, for one model or a list of them.

use std::path::Path;

use serde_json::json;

use super::stored::{Reopened, View};
use super::{Job, Output, compare};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::report::Console;
use crate::store::Policy;

/// Says why a model has no results. The other models of a list go on.
fn without_posterior(job: &Job, folder: &Path, error: &Error, console: &Console) -> Output {
    let name = &job.problem.name;
    let mut message = format!("`{name}`: {error}");
    if crate::store::RUN.manifest(folder).exists() {
        message += &format!(". {} still holds the earlier run", folder.display());
    }
    console.error(&message);
    let text = format!("{} has no posterior on these data, so nothing was written.\n", crate::text::printable(name));
    let json =
        json!({"name": name, "kind": job.problem.kind.name, "converged": false, "no_posterior": error.to_string()});
    Output { failure: Some(error.exit_code()), unconverged: true, ..Output::new(text, json) }
}

pub fn run(config: &Config, dir: &Path, policy: Policy, console: &Console) -> Result<Output> {
    let jobs = Job::all(config, "run")?;
    jobs.iter().try_for_each(Job::require_feasible)?;
    compare::jacobians(
        &jobs.iter().map(|job| (job.problem.name.as_str(), &job.problem, job.squared)).collect::<Vec<_>>(),
    )?;
    if config.listed {
        jobs.iter().try_for_each(|job| crate::store::RUN.foresee(&job.folder(dir), &job.fingerprint(), policy))?;
    }
    let (mut runs, mut outputs) = (Vec::new(), Vec::new());
    for job in jobs {
        let folder = job.folder(dir);
        let stored = match crate::run::run(&job, &folder, policy, console) {
            Ok(stored) => stored,
            Err(error @ Error::NoPosterior(_)) => {
                outputs.push(without_posterior(&job, &folder, &error, console));
                continue;
            }
            Err(error) => return Err(error),
        };
        let run = Reopened::with_problem(stored, job.config, job.problem)?;
        outputs.push(run.summary(&View::default(), console)?);
        runs.push(run);
    }
    let mut output = Output::of_models(config, outputs);
    if config.listed && !runs.is_empty() {
        let comparison = compare::runs(&runs, dir, console)?;
        output.text = format!("{}\n{}", output.text, comparison.text);
        output.json["comparison"] = comparison.json["comparison"].clone();
    }
    Ok(output)
}

pub fn loglik(config: &Config, console: &Console) -> Result<Output> {
    let each = |job: Job| {
        console.remarks(&job.remarks);
        let problem = &job.problem;
        let value = problem.exact("loglik")?.log_likelihood(&problem.fixed("loglik")?)?;
        let mut json = json!({"log_likelihood": value, "observations": problem.observations});
        let mut text = format!("log-likelihood {value:.6} from {} observations\n", problem.observations);
        if config.listed {
            (json["name"], text) =
                (problem.name.as_str().into(), format!("{}: {text}", crate::text::printable(&problem.name)));
        }
        Ok(Output::new(text, json))
    };
    Ok(Output::of_models(config, Job::all(config, "loglik")?.into_iter().map(each).collect::<Result<_>>()?))
}
