//! Fits the model in `model.rs` to the flow of the Nile, and prints its estimates, its DIC, a
//! forecast and the score of a backtest. None of those needs code in the model.
//!
//! ```text
//! cargo run --release --example local_level
//! ```
//!
//! This program calls the engine directly, because the model is not in the list of kinds.
//! `CONTRIBUTING.md` shows how to put it there.

mod model;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use serde_json::json;
use tractable_core::error::Result;
use tractable_core::series::{Dataset, Series};
use tractable_engine::inference::backtest::{BacktestModel, BacktestPlan, backtest};
use tractable_engine::inference::diagnostics::FitDiagnostics;
use tractable_engine::inference::forecast::{ForecastPlan, forecast};
use tractable_engine::inference::sampler::SamplingPlan;
use tractable_engine::inference::{Fit, NullObserver, Problem, fit};
use tractable_engine::models::{BuildPurpose, ForecastMethod, ForecastPeriods};

/// The settings that `tractable run` uses by default.
const SAMPLING: SamplingPlan = SamplingPlan {
    chains: 4,
    warmup: 1_000,
    draws: 1_000,
    seed: 1,
    exact: false,
};
/// The probability of every interval.
const LEVEL: f64 = 0.95;

/// Returns the yearly flow of the Nile, 1871 to 1970.
fn nile() -> Dataset {
    let rows = include_str!("../../data/nile.csv").lines().skip(1);
    let flows = rows.filter_map(|row| row.split(',').nth(1)?.parse().ok());
    Dataset::from_series("nile.csv", vec![Series::new("flow", flows.collect())])
}

/// Builds the model on `data`, with its default options and priors.
fn build_problem(data: Dataset) -> Result<Problem> {
    let kind = &model::KIND;
    let built = (kind.options.read)(&json!({}))
        .and_then(|options| options.build(&data, BuildPurpose::Fit))
        .expect("the model accepts its defaults and any series");
    let parameters = built.model.parameters();
    Problem::new(kind.name, kind, built, parameters, data, BuildPurpose::Fit)
}

fn print_estimates(fit: &Fit) -> Result<()> {
    let diagnostics = FitDiagnostics::from_fit(fit, LEVEL)?;
    for summary in &diagnostics.parameters {
        let band = &summary.band;
        println!(
            "{}: {:.0} ({:.0} to {:.0})",
            summary.variable, band.median, band.lower, band.upper
        );
    }
    println!("DIC: {:.1}", diagnostics.deviance.dic);
    Ok(())
}

fn print_forecast(fit: &Fit, horizon: usize) -> Result<()> {
    let unknown = Series::new("flow", vec![f64::NAN; horizon]);
    let future_data = Dataset::from_series("the future", vec![unknown]);
    let future = ForecastPeriods::from_dataset(future_data, horizon, ForecastMethod::Exact);
    let plan = ForecastPlan::new(&fit.problem, future, Vec::new(), Default::default());
    let forecast = forecast(fit, &plan, LEVEL, &NullObserver)?;
    for (horizon, target) in (1..).zip(&forecast.predictions) {
        let summary = &target.summary;
        println!(
            "horizon {horizon}: {:.0} ({:.0} to {:.0})",
            summary.median.value, summary.lower.value, summary.upper.value
        );
    }
    Ok(())
}

/// Forecasts each period from `start` on, given those before it, and prints the log score.
fn print_backtest(mut data: Dataset, start: usize) -> Result<()> {
    let training_sample = data.select(0..start);
    data.training_sample = Some(Arc::new(training_sample.clone()));
    let plan = BacktestPlan {
        start,
        periods: data.len(),
        horizons: vec![1],
        risk_levels: Vec::new(),
        window: None,
        level: LEVEL,
        sampling: SAMPLING,
        max_weighted_draws: SAMPLING.total_draws(),
        simulations: 0,
        recalibration: None,
        is_pooled: false,
    };
    let model = BacktestModel {
        initial_problem: build_problem(training_sample)?,
        full_problem: build_problem(data)?,
        builder: Box::new(build_problem),
        is_rounded: false,
        is_baseline: false,
        zero_exposure_periods: Default::default(),
    };
    let records = backtest(&[model], &plan, None, &NullObserver)?;
    let log_score: f64 = records[0].joint_log_scores(1).iter().sum();
    println!(
        "log score of the last {} years: {log_score:.1}",
        plan.origin_count()
    );
    Ok(())
}

fn main() -> Result<()> {
    let problem = Arc::new(build_problem(nile())?);
    let fit = fit(&problem, SAMPLING, None, &NullObserver)?;
    print_estimates(&fit)?;
    print_forecast(&fit, 3)?;
    print_backtest(nile(), 50)
}
