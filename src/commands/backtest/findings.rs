//! The entries of the manifest `backtest.json`: the title, convergence flag, notices and warnings
//! of a finished backtest.
//!
//! An *origin* is numbered by the first period that is forecast from it, so its last observation is
//! period `origin - 1`. The *target* of a forecast is the period that it predicts.

use super::study::Study;
use crate::report::tables;
use crate::store::BacktestInfo;
use tractable_core::remark::{self, Remark};
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{Occasion, Outcome, Record};

/// The largest number of periods that a remark lists by name. Further periods are only counted.
const MOST_NAMED: usize = 8;

/// Formats the names of the `periods` as a comma-separated list, which ends with "and N more" if
/// there are too many.
fn named(problem: &Problem, periods: &[usize]) -> String {
    let names: Vec<String> = periods
        .iter()
        .take(MOST_NAMED)
        .map(|&period| problem.period_name(period))
        .collect();
    match periods.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more", names.join(", ")),
    }
}

/// Returns the target periods of the forecasts that meet `condition`, sorted and without
/// duplicates.
fn targets_where(record: &Record, condition: impl Fn(&Outcome) -> bool) -> Vec<usize> {
    let chosen = record.outcomes.iter().filter(|outcome| condition(outcome));
    let mut targets: Vec<usize> = chosen.map(Outcome::target).collect();
    targets.sort_unstable();
    targets.dedup();
    targets
}

/// Returns the remarks on one model's backtest. They cover fits that did not converge, observations
/// that had zero predictive probability, simulated forecasts and their imprecise log scores, and
/// regressors that first vary during the backtest.
fn remarks(problem: &Problem, record: &Record) -> Vec<Remark> {
    let name = &problem.name;
    let mut remarks = Vec::new();
    let doubtful: Vec<_> = record
        .refits
        .iter()
        .filter(|fit| !fit.verdict.converged)
        .collect();
    if let Some(first) = doubtful.first() {
        let origins: Vec<usize> = doubtful.iter().map(|fit| fit.origin - 1).collect();
        remarks.push(Remark::Warning(format!(
            "`{name}`: {} of {} did not converge, so the forecasts from each of these origins to the next fit are in doubt: {}. backtest_fits.parquet lists them all. The first says: {}",
            doubtful.len(),
            text::count(record.refits.len(), "fit"),
            named(problem, &origins),
            first.verdict.message
        )));
    }
    let targets = targets_where(record, |outcome| {
        outcome.single.log_score == f64::NEG_INFINITY
    });
    if !targets.is_empty() {
        remarks.push(Remark::Warning(format!(
            "`{name}` gave no probability to what came at {}, so its summed log score is null and it ranks last. Check those values, or choose a model that allows them",
            named(problem, &targets)
        )));
    }
    let simulated = record
        .outcomes
        .iter()
        .filter(|own| own.is_simulated)
        .count();
    if simulated > 0 {
        remarks.push(Remark::Notice(format!(
            "{simulated} of the {} forecasts of `{name}` have no closed form, so they are simulated. Their log scores average the last step's exact density over the paths",
            record.outcomes.len()
        )));
    }
    let targets = targets_where(record, |outcome| outcome.is_imprecise);
    if !targets.is_empty() {
        remarks.push(Remark::Notice(format!(
            "few paths of `{name}` came near what happened at {}, so its simulated log scores there are rough, and probably too low. Raise backtest.simulations, or compare the CRPS",
            named(problem, &targets)
        )));
    }
    let mut first_moves = Vec::new();
    for refit in &record.refits {
        if refit.occasion == Occasion::Regressor {
            first_moves.push(refit.origin - 1);
        }
    }
    if !first_moves.is_empty() {
        let remedy = if problem.has_coefficient_parameters() {
            ". To include one, give its coefficient a prior"
        } else {
            ""
        };
        remarks.push(Remark::Notice(format!(
            "a regressor of `{name}` that had not varied first moves at {}. Forecasts from earlier origins leave its effect out, since nothing was known of it{remedy}",
            named(problem, &first_moves)
        )));
    }
    remarks
}

/// Returns the title of a backtest, which names the series, the periods that were forecast and the
/// kind of estimation window.
fn title(study: &Study) -> String {
    let problem = &study.subjects[0].whole;
    let names: Vec<&str> = problem.data.y.iter().map(|y| y.name.as_str()).collect();
    let member = problem
        .data
        .member
        .as_ref()
        .map_or(String::new(), |member| format!(" of {member}"));
    let window = match study.plan.window {
        Some(window) => format!("a moving window of {}", window.length),
        None => "an expanding window".into(),
    };
    format!(
        "Backtest on {}{member}: {} from {} to {}, with {window}",
        names.join(", "),
        text::count(study.plan.origins(), "period"),
        problem.period_name(study.plan.start),
        problem.period_name(study.plan.periods - 1)
    )
}

/// Builds the manifest entries of a finished backtest. `records` has one entry for each model of
/// the job, and `seconds` is the time that the whole backtest took.
pub fn describe(study: &Study, records: &[Record], seconds: f64) -> BacktestInfo {
    let mut all = study.remarks.clone();
    for (subject, record) in study.subjects.iter().zip(records) {
        all.extend(remarks(&subject.whole, record));
    }
    let mut refits = records.iter().flat_map(|record| &record.refits);
    BacktestInfo {
        title: title(study),
        level: study.plan.level,
        shows_risk: study
            .subjects
            .iter()
            .any(|subject| tables::shows_risk(&subject.whole)),
        converged: refits.all(|fit| fit.verdict.converged),
        no_posterior: records
            .iter()
            .filter_map(|record| record.no_posterior.clone())
            .collect(),
        warnings: remark::warnings(&all),
        notices: remark::notices(&all),
        seconds,
        configuration: study.configuration.clone(),
    }
}
