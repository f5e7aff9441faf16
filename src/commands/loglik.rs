//! The `loglik` command, which evaluates the exact log-likelihood at fixed parameter values.

use serde_json::json;
use tractable_core::error::Result;
use tractable_core::text;

use super::job::Job;
use super::output::Output;
use crate::config::Config;
use crate::report::Console;

/// Evaluates the log-likelihood of each model at the values in its `[model.fixed]` table. If
/// `model.terms` truncates an infinite sum in the likelihood, the output also gives the
/// log-likelihood that is lost.
pub fn run(config: &Config, console: &Console) -> Result<Output> {
    let mut outputs = Vec::new();
    for job in Job::for_all_models(config, "loglik")? {
        console.remarks(&job.remarks);
        let problem = &job.problem;
        let likelihood = problem.require_exact_likelihood("loglik")?;
        // `theta` is the vector of all the parameters. It is an error if any is not fixed.
        let theta = problem.require_fixed_theta("loglik")?;
        let log_likelihood = likelihood.log_likelihood(&theta)?;
        let mut json =
            json!({"log_likelihood": log_likelihood, "observations": problem.observations});
        let mut text = format!(
            "log-likelihood {log_likelihood:.6} from {} observations\n",
            problem.observations
        );
        if let Some(truncation_loss) = likelihood.truncation_loss(&theta) {
            json["truncated"] = truncation_loss.lost_log_likelihood.into();
            console.remarks(&[truncation_loss.remark()]);
        }
        if config.is_model_list {
            json["name"] = problem.name.as_str().into();
            text = format!("{}: {text}", text::printable(&problem.name));
        }
        outputs.push(Output::new(text, json));
    }
    Ok(Output::from_models(config, outputs))
}
