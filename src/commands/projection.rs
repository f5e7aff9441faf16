//! The `forecast` command for a configuration that fixes every parameter.
//!
//! Nothing is estimated. The forecast starts from the end of the data or, if the configuration
//! names no data file, from the model's initial distribution.

use std::path::Path;
use std::sync::Arc;

use serde_json::json;

use super::forecast::FORECAST;
use super::job::Job;
use super::output::Output;
use super::pipeline::forecast_tables;
use super::simulate::has_given_columns;
use crate::config::{Config, FutureFile, ModelChoice, PlannedForecast};
use crate::report::{Console, tables};
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_engine::inference::{Fit, Problem};
use tractable_engine::models::Aim;

/// The subfolder of `output.dir` that receives the tables by default. A subfolder is used because a
/// run of the same configuration writes to `output.dir` itself.
const DEFAULT_FOLDER: &str = "forecast";

/// Builds the model on a single missing observation, for a forecast without data. Returns an error
/// unless it is a volatility model of one series, with no lags and no regressors.
fn blank_problem(config: &Config, choice: &ModelChoice) -> Result<Problem> {
    let request = &config.request;
    let specification = &choice.specification;
    if !specification.is_volatility()
        || specification.lags() > 0
        || has_given_columns(config, choice)
        || request.y.len() > 1
        || !request.made.is_empty()
    {
        refuse!(
            "a forecast without data takes a volatility model of one series, without lags or \
             regressors. Name a file in data.path"
        );
    }
    let name = request.y.first().map_or("y", String::as_str);
    choice.problem(
        Dataset::of("no data", vec![Series::new(name, vec![f64::NAN])]),
        Aim::Project,
    )
}

/// Forecasts from the configuration at `path`, with the overrides in `assignments`, and writes the
/// tables to `out` or to the default folder. The configuration must have one model, with an exact
/// likelihood and no free parameter.
pub fn run(
    path: &Path,
    assignments: &[String],
    out: Option<&Path>,
    console: &Console,
) -> Result<Output> {
    let config = Config::load(path, assignments)?;
    let [choice] = &config.models[..] else {
        refuse!(
            "`forecast` takes one model, and this configuration lists {}. Keep one, or use `tractable run`",
            config.models.len()
        )
    };
    let problem = if config.names_a_file() {
        let job = Job::all(&config, "forecast")?.remove(0);
        console.remarks(&job.remarks);
        job.problem
    } else {
        Arc::new(blank_problem(&config, choice)?)
    };
    problem.exact("forecast CONFIG")?;
    problem.fixed("forecast CONFIG")?;
    let file = FutureFile::new(&config.request.format, &[]);
    let planned = PlannedForecast::new(&config.forecast_or_default()?, &problem, &file, None)?;
    let fit = Fit::at_point(problem, config.plan, &[], f64::NAN);
    let (made, record) = forecast_tables(&planned, &fit, config.level)?;
    console.notices(&record.notices);
    console.warnings(&record.warnings);

    let dir = out.map_or_else(|| config.dir.join(DEFAULT_FOLDER), Path::to_path_buf);
    let text = tables::forecast_text(
        &made.forecast,
        made.levels.as_ref(),
        &made.risk,
        &fit.problem,
        config.level,
    )?;
    let output = Output::new(
        format!("{}\nResults are in {}.\n", text.trim_start(), dir.display()),
        json!({"forecast": made.forecast.json(), "risk": made.risk.json(), "warnings": record.warnings}),
    );
    let folder = FORECAST.replace(&dir, "")?;
    console.remarks(&folder.remarks());
    made.write(&folder)?;
    folder.commit(
        json!(record).as_object().cloned().unwrap_or_default(),
        Default::default(),
    )?;
    Ok(output)
}
