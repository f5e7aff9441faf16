//! The forecast of the linear pool of a list's models, from their finished runs.
//!
//! The weights maximise the pool's one-step log score over the whole sample, with each model at its
//! posterior mean. In a list of *panels*, whose series are fitted one by one, each series has its own
//! pool, and the tables of all the series are stacked.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tractable_core::error::{Error, Result, refuse};
use tractable_core::text;
use tractable_engine::inference::forecast::{PoolMember, forecast_pool};
use tractable_engine::inference::pool_weights::{POOL_NAME, best_pool_weights};
use tractable_engine::inference::{Observer, Problem};

use super::forecast::{
    FORECAST, forecast_output, manifest_details, plan_forecast, recorded_configuration,
};
use super::loaded_run::LoadedRun;
use super::observers::InterruptObserver;
use super::output::Output;
use super::pool_members;
use crate::config::Config;
use crate::report::Console;
use crate::report::answer::format_sentences;
use crate::report::modelled_data::ModelledData;
use crate::report::prose::join_with_and;
use crate::store::tables::{self, ForecastTables};
use crate::store::{DataFrame, ForecastRecord, MemorySink, OutputSink, StoredResults, manifest};

/// The runs of the models on one series of a panel.
pub struct PanelSeriesRuns {
    pub name: String,
    /// The folder of each model's run.
    pub folders: Vec<PathBuf>,
}

/// The forecast of a pool, ready to be printed or written.
pub struct PooledForecast {
    /// The table `pool_weights.parquet`.
    pub weights: DataFrame,
    tables: ForecastTables,
    record: ForecastRecord,
    output: Output,
}

/// Returns a run's one-step log score in each period, joint over its series. It is NaN where there is
/// none, and for a declared outlier.
fn one_step_log_scores(run: &LoadedRun) -> Result<Vec<f64>> {
    let problem = &run.fit.problem;
    let residuals = run.stored.table("residuals")?;
    let by_period = (residuals.floats("log_predictive")?).chunks(problem.data.y.len());
    let mut scores = Vec::new();
    for (period, terms) in by_period.enumerate() {
        let is_outlier = problem.is_declared_outlier(period);
        scores.push(if is_outlier {
            f64::NAN
        } else {
            terms.iter().sum()
        });
    }
    Ok(scores)
}

/// Returns the sentence that gives the weights of the models with these `names`.
fn describe_weights(names: &[&str], weights: &[f64]) -> String {
    let mut weighted: Vec<(&f64, &&str)> = weights.iter().zip(names).collect();
    weighted.retain(|&(&weight, _)| weight > 0.0);
    weighted.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    if let [(_, only)] = weighted[..] {
        return format!("The pool of the models gives all its weight to `{only}`.");
    }
    let phrases: Vec<String> = (weighted.iter())
        .map(|(weight, name)| {
            format!(
                "{}% to `{name}`",
                text::format_significant(100.0 * *weight, 2)
            )
        })
        .collect();
    format!(
        "The pool of the models gives a weight of {}.",
        join_with_and(&phrases)
    )
}

/// Returns the configuration under which the `runs` are forecast. It is that of the first, with the
/// user's `assignments`.
fn pool_configuration(runs: &[LoadedRun], assignments: &[String]) -> Result<Config> {
    let mut source = recorded_configuration(&runs[0]);
    source.set_all(assignments)?;
    // With no configuration file, a path that the user sets is relative to the working directory.
    let config = Config::new(source, Path::new(""))?;
    let members: Vec<(_, &Problem)> = (runs.iter())
        .map(|run| (&run.config.models[0], &*run.fit.problem))
        .collect();
    // A list is left with one run if its other models have no posterior.
    if members.len() > 1 {
        pool_members::check(&members).map_err(Error::Input)?;
    }
    Ok(config)
}

impl PooledForecast {
    /// Forecasts from the pool of the `runs`, under their recorded settings with the user's
    /// `assignments`.
    pub fn of_runs(
        runs: &mut [LoadedRun],
        assignments: &[String],
        observer: &dyn Observer,
    ) -> Result<Self> {
        let config = pool_configuration(runs, assignments)?;
        let mut log_scores = Vec::new();
        let mut plans = Vec::new();
        for run in runs.iter_mut() {
            run.fit.plan.seed = config.sampling_plan.seed;
            log_scores.push(one_step_log_scores(run)?);
            plans.push(plan_forecast(run, &config)?);
        }
        if log_scores
            .iter()
            .any(|scores| scores.len() != log_scores[0].len())
        {
            refuse!("the runs of this list cover different periods. Run the list again");
        }
        let weights = best_pool_weights(&log_scores.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let mut members = Vec::new();
        for ((run, planned), &weight) in runs.iter().zip(&plans).zip(&weights) {
            if weight > 0.0 {
                members.push(PoolMember {
                    fit: &run.fit,
                    plan: &planned.plan,
                    weight,
                });
            }
        }
        let forecast = forecast_pool(&members, config.interval_level, observer)?;
        let tables = ForecastTables::of_pool(&members, &forecast);
        let remarks = [plans[0].remarks.as_slice(), &forecast.remarks].concat();
        let settings = plans[0].config.section.values();
        let record = ForecastRecord::new(settings, &remarks, forecast.overflowed_paths);

        let problem = &runs[0].fit.problem;
        let data = ModelledData::new(
            problem,
            &config.data_table(),
            runs[0].stored.info.data.squared,
        );
        let names: Vec<&str> = runs.iter().map(|run| &*run.stored.info.name).collect();
        let mut output = forecast_output(&data, &tables, config.interval_level)?;
        let on_weights = describe_weights(&names, &weights);
        output.text = format_sentences(std::slice::from_ref(&on_weights)) + &output.text;
        let on_forecast = output.json["answer"].as_str().unwrap_or_default();
        output.json["answer"] = format!("{on_weights} {on_forecast}").into();
        output.unconverged = runs.iter().any(|run| !run.stored.info.verdict.converged);
        let weights = tables::pool_weights_table(problem, problem.periods, &names, &[weights]);
        Ok(Self::new(weights, tables, record, output))
    }

    /// Completes the `output` of a pool's forecast with its weights and warnings.
    fn new(
        weights: DataFrame,
        tables: ForecastTables,
        record: ForecastRecord,
        mut output: Output,
    ) -> Self {
        output.json["name"] = POOL_NAME.into();
        output.json["pool_weights"] = weights.json();
        output.json["warnings"] = record.warnings.clone().into();
        output.json["converged"] = (!output.unconverged).into();
        Self {
            weights,
            tables,
            record,
            output,
        }
    }

    /// Forecasts from the pool of each of a panel's `series`, and stacks the results. The simulated paths
    /// are not kept.
    pub fn of_panels(series: &[PanelSeriesRuns], assignments: &[String]) -> Result<Self> {
        let assignments = [assignments, &["forecast.paths=0".into()]].concat();
        let mut weights = DataFrame::default();
        let mut tables = ForecastTables::default();
        let mut record: Option<ForecastRecord> = None;
        let mut warnings = Vec::new();
        let mut unconverged = false;
        let mut shows_risk = false;
        for PanelSeriesRuns { name, folders } in series {
            let runs = folders.iter().map(|folder| LoadedRun::open(folder));
            let mut runs = runs.collect::<Result<Vec<_>>>()?;
            let pooled = Self::of_runs(&mut runs, &assignments, &InterruptObserver)?;
            weights.append(pooled.weights.for_panel_series(name));
            tables.append_panel_series(name, pooled.tables);
            for warning in &pooled.record.warnings {
                warnings.push(format!("series `{name}`: {warning}"));
            }
            record.get_or_insert(pooled.record);
            unconverged |= pooled.output.unconverged;
            shows_risk |= pooled.output.json["shows_risk"] == true;
        }
        let Some(record) = record else {
            refuse!("no series has a run of every model, so there is no pool. Run the list again");
        };
        let answer = format!(
            "The models are pooled on each of {} series, with weights of its own.",
            series.len()
        );
        let output = Output {
            unconverged,
            ..Output::new(
                format_sentences(std::slice::from_ref(&answer)),
                json!({"answer": answer, "shows_risk": shows_risk}),
            )
        };
        Ok(Self::new(
            weights,
            tables,
            ForecastRecord { warnings, ..record },
            output,
        ))
    }

    /// Prints the forecast's remarks, and writes its tables to `sink`. Returns its output and the entries
    /// of its manifest.
    fn write_to(
        self,
        sink: &dyn OutputSink,
        console: &Console,
    ) -> Result<(Output, serde_json::Map<String, Value>)> {
        console.notices(&self.record.notices);
        console.warnings(&self.record.warnings);
        self.tables.write(sink)?;
        sink.write_table("pool_weights", self.weights)?;
        let details = manifest_details(&self.record, &self.output);
        Ok((self.output, details))
    }

    /// Writes the forecast to the folder `dir`, where it replaces any earlier one, and returns its output.
    pub fn write(self, dir: &Path, console: &Console) -> Result<Output> {
        // A forecast is always written afresh, so it needs no fingerprint of its inputs.
        let folder = FORECAST.claim_replacing(dir, "")?;
        console.remarks(&folder.remarks());
        let (mut output, details) = self.write_to(&folder, console)?;
        folder.commit(details, Default::default())?;
        output.text += &format!("\nThe pool's forecast is in {}.\n", dir.display());
        Ok(output)
    }

    /// Returns the forecast's output, and its files in memory.
    pub fn into_memory(self, console: &Console) -> Result<(Output, StoredResults)> {
        let memory = MemorySink::default();
        let (output, details) = self.write_to(&memory, console)?;
        let results = StoredResults {
            layout: &FORECAST,
            fingerprint: manifest::digest(output.json.to_string().as_bytes()),
            details,
            files: memory.files(),
        };
        Ok((output, results))
    }
}
