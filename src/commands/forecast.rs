//! The `forecast` command for a stored run.
//!
//! The forecast uses the run's posterior draws and its stored observations. It either replaces the
//! forecast in the run folder or goes to a folder of its own. A *scenario* is the table of future
//! values of the regressors. For a configuration with fixed parameters, see `forecast_fixed.rs`.

use std::path::Path;

use serde_json::{Map, Value, json};
use tractable_core::error::{self, Error, Result, refuse};

use super::data_changes;
use super::forecast_computation::compute_forecast_tables;
use super::loaded_run::LoadedRun;
use super::output::Output;
use super::run_pipeline::write_scenario;
use crate::config::{Config, ConfigSource, LazyScenarioFile, PlannedForecast};
use crate::report::answer::{self, format_sentences};
use crate::report::modelled_data::ModelledData;
use crate::report::{Console, forecast_tables, tables};
pub use crate::store::FORECAST;
use crate::store::manifest::Manifest;
use crate::store::tables::{FORECAST_TABLES, ForecastTables};
use crate::store::{
    DataFrame, ForecastRecord, MemorySink, OutputFolder, OutputSink, RUN, StoredResults, export,
    manifest,
};

/// Returns the run's recorded configuration with a `[forecast]` table, ready for the user's
/// overrides.
pub(super) fn recorded_configuration(run: &LoadedRun) -> ConfigSource {
    let mut values = run.stored.info.configuration.clone();
    if let Value::Object(settings) = values
        .entry("forecast")
        .or_insert_with(|| Map::new().into())
    {
        // The run stored its scenario, so a file is read only if the user names one again.
        settings.remove("future");
        // A pool belongs to the list, and not to the run of one of its models.
        settings.remove("pool");
    }
    // Errors name this as the place of a key. A run that is held in memory has no folder.
    let source_label = if run.stored.dir.as_os_str().is_empty() {
        "the fit".into()
    } else {
        run.stored.dir.display().to_string()
    };
    ConfigSource::from_values(values, source_label)
}

/// Plans the forecast that `config` asks for. The scenario that the run stored is used unless
/// `config` names a file of future values.
pub(super) fn plan_forecast(run: &LoadedRun, config: &Config) -> Result<PlannedForecast> {
    let options = config
        .forecast
        .as_ref()
        .ok_or_else(|| Error::Failure("the forecast options are missing".into()))?;
    let stored_scenario = if run.stored.has_table("scenario") {
        Some(run.stored.dataset("scenario")?)
    } else {
        None
    };
    PlannedForecast::new(
        options,
        &run.fit.problem,
        &LazyScenarioFile::new(&config.request.options, config.panel_id_columns()),
        stored_scenario,
    )
}

/// Plans the forecast of a run alone. It is an error if `config` asks for a pool.
fn plan_single_forecast(run: &LoadedRun, config: &Config) -> Result<PlannedForecast> {
    if let Some(forecast) = config.pooled_forecast() {
        return Err(forecast.section.error(
            "pool",
            "a pool needs several models, and this is the run of one. Name the folder of a list of \
             models, or remove this key",
        ));
    }
    plan_forecast(run, config)
}

/// Returns the output that every forecast has: its answer in words, and then its tables.
pub(super) fn forecast_output(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
) -> Result<Output> {
    let sentences = answer::forecast::sentences(data, tables, level, false)?;
    let text = format_sentences(&sentences) + &forecast_tables::to_text(data, tables, level)?;
    let json = json!({
        "answer": sentences.join(" "),
        "shows_risk": data.shows_risk(tables.risk_levels()?),
        "forecast": tables.forecast.json(),
        "risk": tables.risk.json(),
    });
    Ok(Output::new(text, json))
}

/// Formats the forecast of a run as text and as JSON. `changed_data_warning` is the warning, if any, that the
/// data file has changed since the fit, and `level` is the probability of the intervals. The table
/// `levels` is unrelated: it is the forecast on the scale of the data file.
fn format_output(
    run: &LoadedRun,
    computed_tables: &ForecastTables,
    record: &ForecastRecord,
    changed_data_warning: Option<String>,
    level: f64,
) -> Result<Output> {
    let info = &run.stored.info;
    let verdict = &info.verdict;
    let data_table = info.configuration.get("data").unwrap_or(&Value::Null);
    let data = ModelledData::new(&run.fit.problem, data_table, info.data.squared);
    let mut output = forecast_output(&data, computed_tables, level)?;
    if !verdict.converged {
        output.text = format!("{}\n{}", tables::format_verdict(verdict), output.text);
    }

    let mut warnings = [run.stored.info.fit_warnings(), record.warnings.clone()].concat();
    warnings.extend(changed_data_warning);
    output.json["level_forecast"] = computed_tables.levels.as_ref().map(DataFrame::json).into();
    output.json["converged"] = verdict.converged.into();
    output.json["warnings"] = warnings.into();
    output.json["overflowed_paths"] = record.overflowed_paths.into();
    output.unconverged = !verdict.converged;
    Ok(output)
}

/// Commits the forecast that is staged in `folder` to the run folder, where it replaces any earlier
/// forecast, and renders `report.html` again.
fn commit_into_run(
    mut run: LoadedRun,
    folder: OutputFolder,
    mut manifest: Manifest,
    record: ForecastRecord,
    console: &Console,
) -> Result<()> {
    if run.stored.info.forecast.is_some() {
        console.notice("this replaces the run's earlier forecast; use --out to keep both".into());
    }
    run.stored.info.set_forecast(record);
    // The old forecast tables give way to the staged ones, so that the page shows the new forecast.
    for table in FORECAST_TABLES {
        manifest.files.remove(&format!("{table}.parquet"));
    }
    run.stored
        .files
        .retain(|name, _| manifest.files.contains_key(name));
    run.stored.files.extend(folder.files());
    folder.write_text("report.html", &run.render_page()?)?;
    manifest
        .details
        .extend(manifest::to_details(&run.stored.info));
    folder.commit(manifest.details, manifest.files)?;
    console.remarks(export::stale_warning(&RUN, &run.stored.dir).as_slice());
    Ok(())
}

/// Computes a planned forecast, writes its tables to `sink` and prints its remarks. Returns the
/// command's output and the record of the forecast for a manifest.
fn compute_forecast(
    run: &LoadedRun,
    planned_forecast: &PlannedForecast,
    level: f64,
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<(Output, ForecastRecord)> {
    console.warnings(&run.stored.info.fit_warnings());
    let changed_data_warning = data_changes::changed_data_warning(run)?;
    console.warnings(changed_data_warning.as_slice());
    console.remarks(&planned_forecast.remarks);
    let (computed_tables, record) = compute_forecast_tables(
        planned_forecast,
        &run.fit,
        level,
        &console.activity("forecasting"),
    )?;
    console.notices(&record.notices);
    console.warnings(&record.warnings);
    let output = format_output(run, &computed_tables, &record, changed_data_warning, level)?;
    computed_tables.write(sink)?;
    Ok((output, record))
}

/// Returns the manifest entries of a forecast that is stored apart from its run. Its warnings are
/// those of the output, which include the warnings of the fit.
pub(super) fn manifest_details(record: &ForecastRecord, output: &Output) -> Map<String, Value> {
    let mut details = manifest::to_details(record);
    for key in ["answer", "shows_risk", "warnings", "converged"] {
        if let Some(value) = output.json.get(key) {
            details.insert(key.into(), value.clone());
        }
    }
    details
}

/// Forecasts from a run, and returns the tables in memory instead of writing them to disk.
/// `configure` applies the user's overrides to the run's recorded configuration.
pub fn in_memory(
    mut run: LoadedRun,
    configure: impl FnOnce(ConfigSource) -> Result<Config>,
    console: &Console,
) -> Result<(Output, StoredResults)> {
    if !run.has_posterior() {
        return Err(error::no_posterior());
    }
    let config = configure(recorded_configuration(&run))?;
    let planned_forecast = plan_single_forecast(&run, &config)?;
    run.fit.plan.seed = config.sampling_plan.seed;
    let memory = MemorySink::default();
    let (output, record) = compute_forecast(
        &run,
        &planned_forecast,
        config.interval_level,
        &memory,
        console,
    )?;
    let fingerprint = manifest::digest(output.json.to_string().as_bytes());
    let results = StoredResults {
        layout: &FORECAST,
        fingerprint,
        details: manifest_details(&record, &output),
        files: memory.files(),
    };
    Ok((output, results))
}

/// Returns an error unless the `assignments` set only what a forecast from a stored fit can change.
pub(super) fn require_forecast_settings(assignments: &[String]) -> Result<()> {
    let is_allowed = |assignment: &str| {
        ["forecast.", "output.level", "sampler.seed"]
            .iter()
            .any(|prefix| assignment.starts_with(prefix))
    };
    if let Some(disallowed) = assignments
        .iter()
        .find(|assignment| !is_allowed(assignment))
    {
        refuse!(
            "--set {disallowed}: a stored run can only change [forecast] keys, output.level and the \
             seed. Use `tractable run` for the rest"
        );
    }
    Ok(())
}

/// Forecasts from the run in `dir`, and writes the tables to `out`. Without `out`, the forecast
/// replaces the one in the run folder.
///
/// `assignments` are overrides of the form `section.key=value`. They may set only `[forecast]`
/// keys, `output.level` and `sampler.seed`.
pub fn run(
    dir: &Path,
    assignments: &[String],
    out: Option<&Path>,
    console: &Console,
) -> Result<Output> {
    require_forecast_settings(assignments)?;
    let mut run = LoadedRun::open(dir)?;
    if !run.has_posterior() {
        return Err(error::no_posterior());
    }
    let mut source = recorded_configuration(&run);
    source.set_all(assignments)?;
    // With no configuration file, a path that the user sets is relative to the working directory.
    let config = Config::new(source, Path::new(""))?;
    if out.is_none() && config.interval_level != run.config.interval_level {
        refuse!(
            "every interval in {} has level {}. Write a forecast at another level elsewhere, with \
             --out",
            dir.display(),
            run.config.interval_level
        );
    }
    let planned_forecast = plan_single_forecast(&run, &config)?;
    run.fit.plan.seed = config.sampling_plan.seed;

    // A folder of its own is always written afresh, so it needs no fingerprint of its inputs.
    let (folder, manifest) = match out {
        Some(out) => (FORECAST.claim_replacing(out, "")?, None),
        None => RUN
            .amend(dir)
            .map(|(folder, manifest)| (folder, Some(manifest)))?,
    };
    console.remarks(&folder.remarks());
    let (mut output, record) = compute_forecast(
        &run,
        &planned_forecast,
        config.interval_level,
        &folder,
        console,
    )?;
    output.text += &format!("\nResults are in {}.\n", out.unwrap_or(dir).display());
    if let Some(manifest) = manifest {
        // Only a run folder can be forecast from again, so only it keeps the scenario.
        write_scenario(&planned_forecast, &folder)?;
        commit_into_run(run, folder, manifest, record, console)?;
    } else {
        folder.commit(manifest_details(&record, &output), Default::default())?;
    }
    Ok(output)
}
