//! The results of a backtest, from the records of its fitted models to its tables.
//!
//! The models are pooled first, and then each of them and the pool is recalibrated. The baselines follow,
//! and the excluded periods are taken out of the scores last, so that they change no forecast.

use rayon::prelude::*;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::BacktestRecord;
use tractable_engine::inference::backtest::model_scores::{ForecasterRole, NamedRecord};
use tractable_engine::inference::backtest::pool::{PooledRecord, pool};
use tractable_engine::inference::backtest::recalibrate::recalibrate;
use tractable_engine::inference::pool_weights::POOL_NAME;

use super::job::BacktestJob;
use crate::store::BacktestTables;
use crate::store::tables::{self, BacktestedModel};

/// The forecasts of a model, a pool or a baseline.
struct Forecaster {
    name: String,
    role: ForecasterRole,
    /// The index of the model of the configuration whose series and periods these forecasts have.
    model_index: usize,
    /// The names of the parameters in the record.
    parameter_names: Vec<String>,
    record: BacktestRecord,
}

/// Returns the names of a problem's free parameters, without any imputed missing values.
fn parameter_names(problem: &Problem) -> impl Iterator<Item = String> {
    (problem.space.free_parameters())
        .filter(|parameter| !parameter.is_imputed())
        .map(|parameter| parameter.name.clone())
}

/// Returns the forecasts of the job's baselines. `autoregressions` holds the records of the models that
/// follow those of the configuration.
fn baseline_forecasters(
    job: &BacktestJob,
    autoregressions: Vec<BacktestRecord>,
) -> Vec<Forecaster> {
    let reference = &job.models[job.reference_model];
    let labels = &job.series_labels[job.reference_model];
    let direct_records: Vec<Option<BacktestRecord>> = (job.baselines.par_iter())
        .map(|baseline| baseline.record(reference, &job.plan))
        .collect();
    let mut fitted = job.models[job.listed_models().len()..]
        .iter()
        .zip(autoregressions);
    let mut forecasters = Vec::new();
    for (baseline, direct_record) in job.baselines.iter().zip(direct_records) {
        let mut names = Vec::new();
        let record = direct_record.unwrap_or_else(|| {
            let mut records = Vec::new();
            for (label, (model, record)) in labels.iter().zip(&mut fitted) {
                let suffix = if labels.len() > 1 {
                    format!(" of {label}")
                } else {
                    String::new()
                };
                names.extend(parameter_names(&model.full_problem).map(|name| name + &suffix));
                records.push(record);
            }
            BacktestRecord::from_separate_series(records)
        });
        forecasters.push(Forecaster {
            name: baseline.to_string(),
            role: ForecasterRole::Baseline,
            model_index: job.reference_model,
            parameter_names: names,
            record,
        });
    }
    forecasters
}

/// Builds the tables of a backtest from `records`, which has one entry for each model of the job. Models
/// that have no posterior are left out. At least one model of the configuration must have one.
pub fn build_tables(job: &BacktestJob, mut records: Vec<BacktestRecord>) -> BacktestTables {
    let plan = &job.plan;
    let autoregressions = records.split_off(job.listed_models().len());
    let mut forecasters = Vec::new();
    for (model_index, record) in records.into_iter().enumerate() {
        let problem = &job.models[model_index].full_problem;
        forecasters.push(Forecaster {
            name: problem.name.clone(),
            role: ForecasterRole::Model,
            model_index,
            parameter_names: parameter_names(problem).collect(),
            record,
        });
    }
    forecasters.retain(|forecaster| forecaster.record.no_posterior.is_none());
    let mut pool_weights = None;
    if plan.is_pooled {
        let members: Vec<_> = forecasters.iter().map(|member| &member.record).collect();
        let PooledRecord { record, weights } = pool(&members, plan, job.series_labels[0].len());
        let names: Vec<&str> = forecasters.iter().map(|member| &*member.name).collect();
        let problem = &job.models[0].full_problem;
        pool_weights = Some(tables::pool_weights_table(
            problem, plan.start, &names, &weights,
        ));
        forecasters.push(Forecaster {
            name: POOL_NAME.into(),
            role: ForecasterRole::Pool,
            model_index: 0,
            parameter_names: Vec::new(),
            record,
        });
    }
    if let Some(window) = plan.recalibration {
        (forecasters.par_iter_mut())
            .for_each(|forecaster| recalibrate(&mut forecaster.record, plan, window));
    }
    forecasters.extend(baseline_forecasters(job, autoregressions));
    forecasters.retain(|forecaster| forecaster.record.no_posterior.is_none());
    let mut models = Vec::new();
    for forecaster in &mut forecasters {
        forecaster.record.exclude(&job.excluded_periods);
        models.push(BacktestedModel {
            results: NamedRecord {
                name: &forecaster.name,
                role: forecaster.role,
                series_labels: job.series_labels[forecaster.model_index].clone(),
                record: &forecaster.record,
            },
            problem: &job.models[forecaster.model_index].full_problem,
            parameter_names: &forecaster.parameter_names,
        });
    }
    BacktestTables {
        pool_weights,
        ..tables::backtest_tables(models, plan)
    }
}
