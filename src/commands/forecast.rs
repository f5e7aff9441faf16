//! `forecast`: from a stored run, into the run itself or into a folder of its own.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::output::Output;
use super::pipeline::{forecast_tables, write_scenario};
use super::reopened::Reopened;
use crate::error::{Error, Result, refuse};
use crate::io::config::{Config, FutureFile, PlannedForecast, Source};
use crate::io::store::manifest::Manifest;
use crate::io::store::tables::{FORECAST_TABLES, ForecastTables};
use crate::io::store::{Contents, Folder, ForecastRecord, Frame, RUN, export};
use crate::report::{Console, page, tables};

/// The files of a forecast that has a folder of its own.
pub(super) static FORECAST: Contents = Contents {
    name: "forecast",
    files: &[
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
    ],
    expendable: &[],
};

/// The run's configuration with a `[forecast]` table, and the user's changes to it.
fn configuration(run: &Reopened, assignments: &[String]) -> Result<Config> {
    let mut values = run.stored.info.configuration.clone();
    if let Value::Object(settings) = values
        .entry("forecast")
        .or_insert_with(|| Map::new().into())
    {
        // The run kept its scenario, so the file is needed only if a new one is named.
        settings.remove("future");
    }
    let mut source = Source::recorded(values, run.stored.dir.display().to_string());
    source.set_all(assignments)?;
    Config::new(source, Path::new(""))
}

fn plan(run: &Reopened, config: &Config) -> Result<PlannedForecast> {
    let options = config
        .forecast
        .as_ref()
        .ok_or_else(|| Error::Failure("the forecast options are missing".into()))?;
    let kept = match run.stored.path("scenario") {
        Some(_) => Some(run.stored.dataset("scenario")?),
        None => None,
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
    level: f64,
    dir: &Path,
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
    text += &format!("\nResults are in {}.\n", dir.display());
    let warnings = [run.stored.info.doubts(), record.warnings.clone()].concat();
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
        .retain(|name| manifest.files.contains_key(name));
    run.stored.overlay = Some(folder.staging());
    folder.write_text("report.html", &page::render(&run.stored, &run.fit.problem)?)?;
    folder.commit(run.stored.info.details(), manifest.files)?;
    console.remarks(export::stale_warning(&RUN, &run.stored.dir).as_slice());
    Ok(())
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
        return Err(Error::no_posterior());
    }
    let config = configuration(&run, assignments)?;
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
    console.warnings(&run.stored.info.doubts());
    console.remarks(&planned.remarks);
    let (made, record) = forecast_tables(&planned, &run.fit, config.level)?;
    console.notices(&record.notices);
    console.warnings(&record.warnings);
    let output = output(&run, &made, &record, config.level, out.unwrap_or(dir))?;
    made.write(&folder)?;
    if let Some(manifest) = manifest {
        write_scenario(&planned, &folder)?;
        commit_into_run(run, folder, manifest, record, console)?;
    } else {
        let mut details = json!(record).as_object().cloned().unwrap_or_default();
        for key in ["warnings", "converged"] {
            details.insert(key.into(), output.json[key].clone());
        }
        folder.commit(details, Default::default())?;
    }
    Ok(output)
}
