//! The `run` command for a single data set, with one model or a list of models. Panels are run by
//! the `panel` module.
//!
//! A *job* is one model with its data and settings, ready to fit. A *list* is a configuration with
//! `[[model]]` tables, each of which gets a subfolder. To *claim* a folder is to lock it and check
//! that what it holds may be replaced.

use std::path::Path;

use serde_json::json;
use tractable_core::error::{Error, Result};
use tractable_core::text;
use tractable_engine::inference::comparison::{self, ComparedModel};

use super::job::Job;
use super::model_list::ModelList;
use super::output::Output;
use super::ranking::Ranking;
use super::run_pipeline::{RunDestination, run_jobs};
use super::top_folder_lock::{TopFolderLock, check_conflicting_results};
use super::{compare_runs, run_summary};
use crate::config::Config;
use crate::exit_code;
use crate::report::Console;
use crate::store::{COMPARISON, FolderKind, OverwritePolicy, RUN};

/// Fits each model, writes its run folder and returns its summary. The models of a list are then
/// ranked by DIC. A model that has no posterior is reported, and does not stop the others.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: OverwritePolicy,
    console: &Console,
) -> Result<Output> {
    let jobs = Job::for_all_models(config, "run")?;
    // This only checks the jobs. Each is fitted when the loop below reaches it.
    let pending_runs = run_jobs(&jobs, RunDestination::Folder { dir, policy }, console)?;
    validate_jobs(&jobs, dir, policy)?;
    let mut folder_lock = None;
    if config.is_model_list {
        folder_lock = Some(TopFolderLock::acquire(
            dir,
            FolderKind::ModelList,
            policy,
            None,
        )?);
    } else if let Some(existing_kind) = check_conflicting_results(dir, FolderKind::Run, policy)? {
        // A single run replaces a model list here. Only the list's page and manifest are removed,
        // and its runs stay in their subfolders.
        existing_kind.layout().remove(dir)?;
    }
    let mut runs = Vec::new();
    let mut no_posterior = Vec::new();
    let mut outputs = Vec::new();
    for (job, result) in pending_runs {
        match result {
            Ok(run) => {
                outputs.push(run_summary::summarise_stored_tables(&run, console)?);
                runs.push(run);
            }
            Err(error @ Error::NoPosterior(_)) => {
                outputs.push(report_no_posterior(job, dir, &error, console));
                no_posterior.push(job.problem.name.clone());
            }
            Err(error) => return Err(error),
        }
    }
    let mut output = Output::from_models(config, outputs);
    if let Some(folder_lock) = folder_lock
        && !runs.is_empty()
    {
        folder_lock.release(dir)?;
        let comparison = compare_runs::rank_into_folder(&runs, dir, console)?;
        let names = runs.iter().map(|run| run.stored.info.name.clone());
        let ranking = Ranking::read(dir, &comparison)?;
        output = ModelList::from_names(dir, names.collect(), no_posterior).finish(
            Some(ranking),
            &runs,
            output,
            console,
        )?;
    }
    Ok(output)
}

/// Checks, before any model is fitted, for what could stop a list halfway: models of different
/// observations, or an output folder that cannot be claimed.
fn validate_jobs(jobs: &[Job], dir: &Path, policy: OverwritePolicy) -> Result<()> {
    let mut compared_models = Vec::new();
    for job in jobs {
        compared_models.push(ComparedModel {
            name: &job.problem.name,
            problem: &job.problem,
            is_squared: job.is_squared,
        });
    }
    // This is called only for its error, which it gives if the observations differ.
    comparison::log_jacobians(&compared_models)?;
    for job in jobs.iter().filter(|job| job.config.is_model_list) {
        RUN.check_can_claim(&job.folder(dir), &job.fingerprint(), policy)?;
    }
    if jobs.iter().any(|job| job.config.is_model_list) {
        let force = OverwritePolicy {
            force: true,
            ..OverwritePolicy::default()
        };
        // A comparison always replaces an earlier one, so it has no fingerprint to match.
        COMPARISON.check_can_claim(dir, "", force)?;
    }
    Ok(())
}

/// Prints the `error` that explains why a model has no posterior, and returns an output with a
/// failure code in place of its summary.
fn report_no_posterior(job: &Job, dir: &Path, error: &Error, console: &Console) -> Output {
    let name = &job.problem.name;
    let folder = job.folder(dir);
    let mut message = format!("`{name}`: {error}");
    if RUN.manifest_path(&folder).exists() {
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
        failure_code: Some(exit_code::for_error(error)),
        unconverged: true,
        ..Output::new(text, json)
    }
}
