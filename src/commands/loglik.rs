//! The `loglik` command, which evaluates the exact log-likelihood at fixed parameter values.

use serde_json::json;

use super::job::Job;
use super::output::Output;
use crate::config::Config;
use crate::report::Console;
use tractable_core::error::Result;
use tractable_core::text;

/// Evaluates the log-likelihood of each model at the values in its `[model.fixed]` table. If
/// `model.terms` truncates an infinite sum in the likelihood, the output also gives the
/// log-likelihood that is lost.
pub fn run(config: &Config, console: &Console) -> Result<Output> {
    let mut outputs = Vec::new();
    for job in Job::all(config, "loglik")? {
        console.remarks(&job.remarks);
        let problem = &job.problem;
        let exact = problem.exact("loglik")?;
        let theta = problem.fixed("loglik")?;
        let value = exact.log_likelihood(&theta)?;
        let mut json = json!({"log_likelihood": value, "observations": problem.observations});
        let mut text = format!(
            "log-likelihood {value:.6} from {} observations\n",
            problem.observations
        );
        if let Some(omission) = exact.omission(&theta) {
            json["truncated"] = omission.log_likelihood.into();
            console.remarks(&[omission.remark()]);
        }
        if config.listed {
            json["name"] = problem.name.as_str().into();
            text = format!("{}: {text}", text::printable(&problem.name));
        }
        outputs.push(Output::new(text, json));
    }
    Ok(Output::of_models(config, outputs))
}
