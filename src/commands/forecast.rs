//! The `forecast` command for a stored run.
//!
//! The forecast uses the run's posterior draws and its stored observations. It either replaces the
//! forecast in the run folder or goes to a folder of its own. A *scenario* is the table of future
//! values of the regressors. For a configuration with fixed parameters, see `forecast_fixed`.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::data_changes;
use super::output::Output;
use super::pipeline::{forecast_tables, write_scenario};
use super::reopened::Reopened;
use crate::config::{Config, FutureFile, PlannedForecast, Source};
use crate::report::{Console, page, tables};
pub use crate::store::FORECAST;
use crate::store::manifest::Manifest;
use crate::store::tables::{FORECAST_TABLES, ForecastTables};
use crate::store::{Folder, ForecastRecord, Frame, Memory, RUN, Results, Sink, export, manifest};
use tractable_core::error::{self, Error, Result, refuse};

/// Returns the run's recorded configuration with a `[forecast]` table, ready for the user's
/// overrides.
fn configuration(run: &Reopened) -> Source {
    let mut values = run.stored.info.configuration.clone();
    if let Value::Object(settings) = values
        .entry("forecast")
        .or_insert_with(|| Map::new().into())
    {
        // The run stored its scenario, so a file is read only if the user names one again.
        settings.remove("future");
    }
    let origin = if run.stored.dir.as_os_str().is_empty() {
        "the fit".into()
    } else {
        run.stored.dir.display().to_string()
    };
    Source::recorded(values, origin)
}

/// Plans the forecast that `config` asks for. The scenario that the run stored is used unless
/// `config` names a file of future values.
fn plan(run: &Reopened, config: &Config) -> Result<PlannedForecast> {
    let options = config
        .forecast
        .as_ref()
        .ok_or_else(|| Error::Failure("the forecast options are missing".into()))?;
    let kept = if run.stored.has("scenario") {
        Some(run.stored.dataset("scenario")?)
    } else {
        None
    };
    PlannedForecast::new(
        options,
        &run.fit.problem,
        &FutureFile::new(&config.request.format, config.by()),
        kept,
    )
}

/// Formats a forecast as text and as JSON. `changed_data_warning` is the warning, if any, that the
/// data file has changed since the fit, and `level` is the probability of the intervals.
fn output(
    run: &Reopened,
    made: &ForecastTables,
    record: &ForecastRecord,
    changed_data: Option<String>,
    level: f64,
) -> Result<Output> {
    let verdict = &run.stored.info.verdict;
    let mut text = tables::forecast_text(
        &made.forecast,
        made.levels.as_ref(),
        &made.risk,
        &run.fit.problem,
        level,
    )?
    .trim_start()
    .to_string();
    if !verdict.converged {
        text += &format!("\n{}\n", tables::verdict(verdict));
    }

    let mut warnings = [run.stored.info.doubts(), record.warnings.clone()].concat();
    warnings.extend(changed_data);
    let json = json!({
        "forecast": made.forecast.json(),
        "level_forecast": made.levels.as_ref().map(Frame::json), "risk": made.risk.json(),
        "converged": verdict.converged,
        "warnings": warnings,
        "overflowed_paths": record.overflowed_paths,
    });
    Ok(Output {
        unconverged: !verdict.converged,
        ..Output::new(text, json)
    })
}

/// Commits the forecast that is staged in `folder` to the run folder, where it replaces any earlier
/// forecast, and renders `report.html` again.
fn commit_into_run(
    mut run: Reopened,
    folder: Folder,
    mut manifest: Manifest,
    record: ForecastRecord,
    console: &Console,
) -> Result<()> {
    if run.stored.info.forecast.is_some() {
        console.notice("this replaces the run's earlier forecast; --out keeps both".into());
    }
    run.stored.info.set_forecast(record);
    for table in FORECAST_TABLES {
        manifest.files.remove(&format!("{table}.parquet"));
    }
    run.stored
        .files
        .retain(|name, _| manifest.files.contains_key(name));
    run.stored.files.extend(folder.files());
    folder.write_text("report.html", &page::render(&run.stored, &run.fit.problem)?)?;
    manifest.details.extend(run.stored.info.details());
    folder.commit(manifest.details, manifest.files)?;
    console.remarks(export::stale_warning(&RUN, &run.stored.dir).as_slice());
    Ok(())
}

/// Computes a planned forecast, writes its tables to `sink` and prints its remarks. Returns the
/// command's output and the record of the forecast for a manifest.
fn make(
    run: &Reopened,
    planned: &PlannedForecast,
    level: f64,
    sink: &dyn Sink,
    console: &Console,
) -> Result<(Output, ForecastRecord)> {
    console.warnings(&run.stored.info.doubts());
    let changed_data = data_changes::warning(run)?;
    console.warnings(changed_data.as_slice());
    console.remarks(&planned.remarks);
    let (made, record) = forecast_tables(planned, &run.fit, level)?;
    console.notices(&record.notices);
    console.warnings(&record.warnings);
    let output = output(run, &made, &record, changed_data, level)?;
    made.write(sink)?;
    Ok((output, record))
}

/// Returns the manifest entries of a forecast that is stored apart from its run.
fn details(record: &ForecastRecord, output: &Output) -> Map<String, Value> {
    let mut details = json!(record).as_object().cloned().unwrap_or_default();
    for key in ["warnings", "converged"] {
        details.insert(key.into(), output.json[key].clone());
    }
    details
}

/// Forecasts from a run, and returns the tables in memory instead of writing them to disk.
/// `configure` applies the user's overrides to the run's recorded configuration.
pub fn in_memory(
    mut run: Reopened,
    configure: impl FnOnce(Source) -> Result<Config>,
    console: &Console,
) -> Result<(Output, Results)> {
    if !run.has_posterior() {
        return Err(error::no_posterior());
    }
    let config = configure(configuration(&run))?;
    let planned = plan(&run, &config)?;
    run.fit.plan.seed = config.plan.seed;
    let _activity = console.activity("forecasting");
    let memory = Memory::default();
    let (output, record) = make(&run, &planned, config.level, &memory, console)?;
    let fingerprint = manifest::digest(output.json.to_string().as_bytes());
    let results = Results {
        contents: &FORECAST,
        fingerprint,
        details: details(&record, &output),
        files: memory.files(),
    };
    Ok((output, results))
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
    let may_change = |assignment: &str| {
        ["forecast.", "output.level", "sampler.seed"]
            .iter()
            .any(|start| assignment.starts_with(start))
    };
    if let Some(other) = assignments
        .iter()
        .find(|assignment| !may_change(assignment))
    {
        refuse!(
            "--set {other}: a stored run can only change [forecast] keys, output.level and the \
             seed. Use `tractable run` for the rest"
        );
    }
    let mut run = Reopened::open(dir)?;
    if !run.has_posterior() {
        return Err(error::no_posterior());
    }
    let mut source = configuration(&run);
    source.set_all(assignments)?;
    let config = Config::new(source, Path::new(""))?;
    if out.is_none() && config.level != run.config.level {
        refuse!(
            "every interval in {} has level {}. Write a forecast at another level elsewhere, with \
             --out",
            dir.display(),
            run.config.level
        );
    }
    let planned = plan(&run, &config)?;
    run.fit.plan.seed = config.plan.seed;

    let (folder, manifest) = match out {
        Some(out) => (FORECAST.replace(out, "")?, None),
        None => RUN
            .amend(dir)
            .map(|(folder, manifest)| (folder, Some(manifest)))?,
    };
    console.remarks(&folder.remarks());
    let (mut output, record) = make(&run, &planned, config.level, &folder, console)?;
    output.text += &format!("\nResults are in {}.\n", out.unwrap_or(dir).display());
    if let Some(manifest) = manifest {
        write_scenario(&planned, &folder)?;
        commit_into_run(run, folder, manifest, record, console)?;
    } else {
        folder.commit(details(&record, &output), Default::default())?;
    }
    Ok(output)
}
