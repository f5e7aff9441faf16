//! The entries of the manifest `backtest.json`: the title, convergence flag, notices and warnings
//! of a finished backtest.
//!
//! An *origin* is numbered by the first period that is forecast from it, so its last observation is
//! period `origin - 1`. The *target* of a forecast is the period that it predicts. A *remark* is a
//! notice or a warning for the user.

use std::collections::BTreeSet;

use serde_json::Value;
use tractable_core::remark::{self, Remark};
use tractable_core::text;
use tractable_engine::inference::backtest::{BacktestRecord, ForecastOutcome, RefitReason};
use tractable_engine::inference::{ForecastBasis, Problem};

use super::job::BacktestJob;
use crate::report::modelled_data::ModelledData;
use crate::store::BacktestInfo;

/// The largest number of periods that a remark lists by name. Further periods are only counted.
const MAX_LISTED_PERIODS: usize = 8;

/// Formats the names of the `periods` as a comma-separated list, which ends with "and N more" if
/// there are too many.
fn format_periods(problem: &Problem, periods: &[usize]) -> String {
    let names: Vec<String> = periods
        .iter()
        .take(MAX_LISTED_PERIODS)
        .map(|&period| problem.period_label(period))
        .collect();
    match periods.len() - names.len() {
        0 => names.join(", "),
        unlisted => format!("{} and {unlisted} more", names.join(", ")),
    }
}

/// Returns the target periods of the forecasts that meet `condition`, sorted and without
/// duplicates.
fn targets_where(
    record: &BacktestRecord,
    condition: impl Fn(&ForecastOutcome) -> bool,
) -> Vec<usize> {
    let matching = record.outcomes.iter().filter(|outcome| condition(outcome));
    let mut targets: Vec<usize> = matching.map(ForecastOutcome::target_period).collect();
    targets.sort_unstable();
    targets.dedup();
    targets
}

/// Returns the remarks on one model's backtest. They cover fits that did not converge, observations
/// that had zero predictive probability, simulated forecasts and their imprecise log scores, and
/// regressors that first vary during the backtest.
fn model_remarks(
    problem: &Problem,
    record: &BacktestRecord,
    excluded_periods: &BTreeSet<usize>,
) -> Vec<Remark> {
    let name = &problem.name;
    let is_scored =
        |outcome: &ForecastOutcome| !excluded_periods.contains(&outcome.target_period());
    let mut remarks = Vec::new();
    let unconverged_fits: Vec<_> = record
        .refits
        .iter()
        .filter(|fit| !fit.verdict.converged)
        .collect();
    if let Some(first) = unconverged_fits.first() {
        // The message names each origin by its last observed period.
        let origins: Vec<usize> = unconverged_fits.iter().map(|fit| fit.origin - 1).collect();
        remarks.push(Remark::Warning(format!(
            "`{name}`: {} of {} did not converge, so the forecasts from each of these origins to the next fit are in doubt: {}. backtest_fits.parquet lists them all. The first of them reports: {}",
            unconverged_fits.len(),
            text::format_count(record.refits.len(), "fit"),
            format_periods(problem, &origins),
            first.verdict.message
        )));
    }
    let targets = targets_where(record, |outcome| {
        is_scored(outcome) && outcome.single_period.log_score == f64::NEG_INFINITY
    });
    if !targets.is_empty() {
        remarks.push(Remark::Warning(format!(
            "`{name}` gave no probability to the value observed at {}, so its summed log score is null and it ranks last. Check those values, or choose a model that allows them",
            format_periods(problem, &targets)
        )));
    }
    let simulated_count = record
        .outcomes
        .iter()
        .filter(|outcome| outcome.basis == ForecastBasis::Simulation)
        .count();
    if simulated_count > 0 {
        remarks.push(Remark::Notice(format!(
            "{simulated_count} of the {} forecasts of `{name}` have no closed form, so they are simulated. Their log scores average the last step's exact density over the paths",
            record.outcomes.len()
        )));
    }
    let targets = targets_where(record, |outcome| is_scored(outcome) && outcome.is_imprecise);
    if !targets.is_empty() {
        remarks.push(Remark::Notice(format!(
            "few simulated paths of `{name}` came near the value observed at {}, so its log scores there are imprecise, and probably too low. Raise backtest.simulations, or compare the CRPS",
            format_periods(problem, &targets)
        )));
    }
    let mut first_change_periods = Vec::new();
    for refit in &record.refits {
        if refit.reason == RefitReason::Regressor {
            first_change_periods.push(refit.origin - 1);
        }
    }
    if !first_change_periods.is_empty() {
        let remedy = if problem.has_coefficient_parameters() {
            ". To include one, give its coefficient a prior"
        } else {
            ""
        };
        remarks.push(Remark::Notice(format!(
            "a regressor of `{name}` is constant until {}. Forecasts from earlier origins leave its effect out, since nothing was known of it{remedy}",
            format_periods(problem, &first_change_periods)
        )));
    }
    remarks
}

/// Returns the title of a backtest, which names the series, the periods that were forecast and the
/// kind of estimation window.
fn title(job: &BacktestJob) -> String {
    // All the models share their series and periods, so the first stands for all.
    let problem = &job.models[0].full_problem;
    let data = ModelledData::new(problem, &Value::Null, false);
    let panel_series_suffix = problem
        .data
        .panel_member
        .as_ref()
        .map_or(String::new(), |name| format!(" of {name}"));
    let window = match job.plan.window {
        Some(window) => format!("a moving window of {}", window.length),
        None => "an expanding window".into(),
    };
    format!(
        "Backtest on {}{panel_series_suffix}: {} from {} to {}, with {window}",
        data.names(),
        data.unit.count(job.plan.origin_count()),
        data.period_name(job.plan.start),
        data.period_name(job.plan.periods - 1)
    )
}

/// Builds the manifest entries of a finished backtest, apart from its recommendations. `records` has
/// one entry for each model of the job, and `seconds` is the time that the whole backtest took.
pub fn build_backtest_info(
    job: &BacktestJob,
    records: &[BacktestRecord],
    seconds: f64,
) -> BacktestInfo {
    let mut remarks = job.remarks.clone();
    for (model, record) in job.models.iter().zip(records) {
        remarks.extend(model_remarks(
            &model.full_problem,
            record,
            &job.excluded_periods,
        ));
    }
    let data_table = job.configuration.get("data").unwrap_or(&Value::Null);
    let mut refits = records.iter().flat_map(|record| &record.refits);
    BacktestInfo {
        title: title(job),
        level: job.plan.level,
        shows_risk: job.listed_models().iter().any(|model| {
            ModelledData::new(&model.full_problem, data_table, false)
                .shows_risk(&job.plan.risk_levels)
        }),
        converged: refits.all(|fit| fit.verdict.converged),
        no_posterior: records
            .iter()
            .filter_map(|record| record.no_posterior.clone())
            .collect(),
        warnings: remark::warnings(&remarks),
        notices: remark::notices(&remarks),
        seconds,
        configuration: job.configuration.clone(),
        recommended: None,
        recommendations: Vec::new(),
    }
}
