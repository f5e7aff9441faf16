//! The checks and notices of the two ways in which a backtest can adjust its models' forecasts:
//! recalibration, and pooling.

use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::backtest::{BacktestModel, BacktestPlan};

use crate::commands::pool_members;
use crate::config::Config;

/// Checks that every model can be recalibrated, if the `plan` asks for that. Returns the remarks on what
/// is recalibrated, and on any shortage of past forecasts.
pub fn check_recalibration(
    config: &Config,
    models: &[BacktestModel],
    plan: &BacktestPlan,
) -> Result<Vec<Remark>> {
    let mut remarks = Vec::new();
    let forecast_window = (config.forecast.as_ref()).map(|forecast| forecast.options.recalibrate);
    let Some(window) = plan.recalibration else {
        if let Some(window @ 1..) = forecast_window {
            remarks.push(Remark::Warning(format!(
                "`run` would recalibrate its forecasts, but the backtest tests them as they are. Set \
                 recalibrate = {window} under [backtest] too"
            )));
        }
        return Ok(remarks);
    };
    let mut one_step_only = Vec::new();
    for model in models {
        let warning = (config.backtest).check_recalibration(&model.initial_problem, plan)?;
        // The models have nearly the same observations, so one warning serves for all.
        if remarks.is_empty() {
            remarks.extend(warning);
        }
        if plan.horizons != [1] && model.resampled_shocks(plan).is_none() {
            one_step_only.push(&model.full_problem.name);
        }
    }
    remarks.push(Remark::Notice(format!(
        "each model's one-step forecasts are recalibrated on its last {window} forecasts. The log \
         scores stay the model's own"
    )));
    if !one_step_only.is_empty() {
        remarks.push(Remark::Notice(format!(
            "the forecasts of {} are recalibrated one step ahead only, because such a model cannot \
             resample its shocks",
            text::format_list(&one_step_only)
        )));
    }
    if forecast_window.is_some_and(|other| other != window) {
        remarks.push(Remark::Warning(format!(
            "the backtest tests recalibrated forecasts, but `run` would not make the same ones. Set \
             recalibrate = {window} under [forecast] too"
        )));
    }
    Ok(remarks)
}

/// Checks that the `models` can be pooled, if the `plan` asks for that.
pub fn check_pool(config: &Config, models: &[BacktestModel], plan: &BacktestPlan) -> Result<()> {
    if !plan.is_pooled {
        return Ok(());
    }
    let problems = models.iter().map(|model| &model.full_problem);
    let members: Vec<_> = config.models.iter().zip(problems).collect();
    pool_members::check(&members).map_err(|message| config.backtest.section.error("pool", message))
}
