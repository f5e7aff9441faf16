//! `forecast`: from a stored run, into the run itself or into a folder of its own.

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

/// The run's configuration with a `[forecast]` table, ready for the user's changes.
fn configuration(run: &Reopened) -> Source {
    let mut values = run.stored.info.configuration.clone();
    if let Value::Object(settings) = values
        .entry("forecast")
        .or_insert_with(|| Map::new().into())
    {
        // The run kept its scenario, so the file is needed only if a new one is named.
        settings.remove("future");
    }
    let origin = if run.stored.dir.as_os_str().is_empty() {
        "the fit".into()
    } else {
        run.stored.dir.display().to_string()
    };
    Source::recorded(values, origin)
}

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

/// Makes the staged forecast the run's own, with a new page.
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

/// Makes a planned forecast into `sink`, and says what there is to say of it.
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

/// What the manifest of a forecast with a folder of its own says.
fn details(record: &ForecastRecord, output: &Output) -> Map<String, Value> {
    let mut details = json!(record).as_object().cloned().unwrap_or_default();
    for key in ["warnings", "converged"] {
        details.insert(key.into(), output.json[key].clone());
    }
    details
}

/// Forecasts from a run without touching the disk. `configure` makes the user's changes to the run's configuration.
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

/// Forecasts from the run in `dir`. Without `out` the forecast replaces the run's own.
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
