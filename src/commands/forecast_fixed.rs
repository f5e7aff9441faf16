//! The `forecast` command for a configuration that fixes every parameter.
//!
//! Nothing is estimated. The forecast starts from the end of the data or, if the configuration
//! names no data file, from the model's initial distribution.

use std::path::Path;
use std::sync::Arc;

use tractable_core::error::{Result, refuse};
use tractable_core::series::{Dataset, Series};
use tractable_engine::inference::{Fit, Problem};
use tractable_engine::models::BuildPurpose;

use super::forecast::{FORECAST, forecast_output, manifest_details};
use super::forecast_computation::compute_forecast_tables;
use super::job::Job;
use super::output::Output;
use super::simulate::has_exogenous_columns;
use crate::config::{Config, LazyScenarioFile, ModelConfig, PlannedForecast};
use crate::report::Console;
use crate::report::modelled_data::ModelledData;

/// The subfolder of `output.dir` that receives the tables by default. A subfolder is used because a
/// run of the same configuration writes to `output.dir` itself.
const DEFAULT_FOLDER: &str = "forecast";

/// Builds the model on a single missing observation, for a forecast without data. Returns an error
/// unless it is a volatility model of one series, with no lags and no regressors.
fn problem_without_data(config: &Config, model_config: &ModelConfig) -> Result<Problem> {
    let request = &config.request;
    let specification = &model_config.specification;
    if !model_config.kind.capabilities.forecast_without_data
        || specification.lags() > 0
        || has_exogenous_columns(config, model_config)
        || request.y.len() > 1
        || !request.deterministic_terms.is_empty()
    {
        refuse!(
            "a forecast without data takes a volatility model of one series, without lags or \
             regressors. Name a file in data.path"
        );
    }
    let name = request.y.first().map_or("y", String::as_str);
    model_config.build_problem(
        Dataset::from_series("no data", vec![Series::new(name, vec![f64::NAN])]),
        BuildPurpose::ForecastWithoutData,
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
    let [model_config] = &config.models[..] else {
        refuse!(
            "`forecast` takes one model, and this configuration lists {}. Keep one, or use `tractable run`",
            config.models.len()
        )
    };
    let problem = if config.has_data_path() {
        let job = Job::for_all_models(&config, "forecast")?.remove(0);
        console.remarks(&job.remarks);
        job.problem
    } else {
        Arc::new(problem_without_data(&config, model_config)?)
    };
    problem.require_exact_likelihood("forecast CONFIG")?;
    problem.require_fixed_theta("forecast CONFIG")?;
    // The scenario file holds the future regressor values. These data are not a panel, so no
    // columns identify a series in it.
    let scenario_file = LazyScenarioFile::new(&config.request.options, &[]);
    // The `None` means that there are no future regressor values from a stored run.
    let planned_forecast = PlannedForecast::new(
        &config.forecast_or_default()?,
        &problem,
        &scenario_file,
        None,
    )?;
    // There are no free parameters to give values to, and the log-likelihood is not computed.
    let fit = Fit::point_mass(problem, config.sampling_plan, &[], f64::NAN);
    let (computed_tables, record) = compute_forecast_tables(
        &planned_forecast,
        &fit,
        config.interval_level,
        &console.activity("forecasting"),
    )?;
    console.notices(&record.notices);
    console.warnings(&record.warnings);

    let dir = out.map_or_else(|| config.output_dir.join(DEFAULT_FOLDER), Path::to_path_buf);
    let data_table = config.data_table();
    let data = ModelledData::new(&fit.problem, &data_table, model_config.squared);
    let mut output = forecast_output(&data, &computed_tables, config.interval_level)?;
    output.text += &format!("\nResults are in {}.\n", dir.display());
    output.json["warnings"] = record.warnings.clone().into();
    // The fingerprint is empty, because a forecast is never reused: it replaces any earlier one.
    let folder = FORECAST.claim_replacing(&dir, "")?;
    console.remarks(&folder.remarks());
    computed_tables.write(&folder)?;
    // The second argument lists the files to keep from earlier results, and is empty.
    folder.commit(manifest_details(&record, &output), Default::default())?;
    Ok(output)
}
