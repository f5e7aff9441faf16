//! The `run` command for a single data set, with one model or a list of models. Panels are run by
//! the `panel` module.

use std::path::Path;

use serde_json::json;

use super::job::Job;
use super::model_list::{ModelList, Ranking};
use super::output::Output;
use super::reopened::Reopened;
use super::reservation::{Reservation, other_kind};
use super::{compare, pipeline, summary};
use crate::config::Config;
use crate::exit_code;
use crate::report::Console;
use crate::store::{COMPARISON, FolderKind, Policy, RUN};
use tractable_core::error::{Error, Result};
use tractable_core::text;
use tractable_engine::inference::comparison::{self, Entrant};

/// Fits each model, writes its run folder and returns its summary. The models of a list are then
/// ranked by DIC. A model that has no posterior is reported, and does not stop the others.
pub fn run(config: &Config, dir: &Path, policy: Policy, console: &Console) -> Result<Output> {
    let jobs = Job::all(config, "run")?;
    require_all_possible(&jobs, dir, policy)?;
    let mut reserved = None;
    if config.listed {
        reserved = Some(Reservation::take(dir, FolderKind::ModelList, policy, None)?);
    } else if let Some(list) = other_kind(dir, FolderKind::Run, policy)? {
        // A single run replaces a model list here. Only the list's page and manifest are removed,
        // and its runs stay in their subfolders.
        list.contents().remove(dir)?;
    }
    let mut runs = Vec::new();
    let mut no_posterior = Vec::new();
    let mut outputs = Vec::new();
    for job in jobs {
        match pipeline::run_into(&job, &job.folder(dir), policy, console) {
            Ok(stored) => {
                let run = Reopened::with_problem(stored, job.config, job.problem)?;
                outputs.push(summary::as_stored(&run, console)?);
                runs.push(run);
            }
            Err(error @ Error::NoPosterior(_)) => {
                outputs.push(without_posterior(&job, dir, &error, console));
                no_posterior.push(job.problem.name.clone());
            }
            Err(error) => return Err(error),
        }
    }
    let mut output = Output::of_models(config, outputs);
    if let Some(reserved) = reserved
        && !runs.is_empty()
    {
        reserved.release(dir)?;
        let comparison = compare::runs(&runs, dir, console)?;
        let names = runs.iter().map(|run| run.stored.info.name.clone());
        ModelList::named(dir, names.collect(), no_posterior)
            .write(Some(Ranking::written(dir, &comparison)?), console)?;
        output.text = format!("{}\n{}", output.text, comparison.text);
        output.json["comparison"] = comparison.json["comparison"].clone();
    }
    Ok(output)
}

/// Checks, before any model is fitted, for what could stop a list halfway: a job that is too large,
/// models of different observations, or an output folder that cannot be claimed.
fn require_all_possible(jobs: &[Job], dir: &Path, policy: Policy) -> Result<()> {
    let mut entrants = Vec::new();
    for job in jobs {
        job.require_feasible()?;
        entrants.push(Entrant {
            name: &job.problem.name,
            problem: &job.problem,
            squared: job.squared,
        });
    }
    comparison::jacobians(&entrants)?;
    for job in jobs.iter().filter(|job| job.config.listed) {
        RUN.foresee(&job.folder(dir), &job.fingerprint(), policy)?;
    }
    if jobs.iter().any(|job| job.config.listed) {
        let force = Policy {
            force: true,
            ..Policy::default()
        };
        COMPARISON.foresee(dir, "", force)?;
    }
    Ok(())
}

/// Prints the `error` that explains why a model has no posterior, and returns an output with a
/// failure code in place of its summary.
fn without_posterior(job: &Job, dir: &Path, error: &Error, console: &Console) -> Output {
    let name = &job.problem.name;
    let folder = job.folder(dir);
    let mut message = format!("`{name}`: {error}");
    if RUN.manifest(&folder).exists() {
        message += &format!(". {} still holds the earlier run", folder.display());
    }
    console.error(&message);
    let text = format!(
        "{} has no posterior on these data, so nothing was written.\n",
        text::printable(name)
    );
    let json = json!({
        "name": name,
        "kind": job.problem.kind.name,
        "converged": false,
        "no_posterior": error.to_string(),
    });
    Output {
        failure: Some(exit_code::of(error)),
        unconverged: true,
        ..Output::new(text, json)
    }
}
