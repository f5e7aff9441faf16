//! The validation of the `[forecast]` table against the model and the data, which is done before
//! any sampling.

use super::conditions::conditions;
use super::forecast::ForecastOptions;
use super::future::{self, FutureFile};
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_engine::inference::Problem;
use tractable_engine::inference::forecast::ForecastPlan;
use tractable_engine::models::options::Choice;
use tractable_engine::models::{Future, written};
use tractable_readers::process::memory;

/// A validated plan for a forecast, with the options and the scenario that it was made from.
pub struct PlannedForecast {
    pub options: ForecastOptions,
    pub plan: ForecastPlan,
    /// The future regressors as they were read from `forecast.future`, which are saved with the
    /// run.
    pub scenario: Option<Dataset>,
    /// The notices and warnings that arose in planning the forecast.
    pub remarks: Vec<Remark>,
}

impl PlannedForecast {
    /// Plans a forecast of `problem`, and checks that it fits in memory. `stored_scenario` holds
    /// the future regressors that were saved with a run, which are used if the options supply none.
    pub fn new(
        options: &ForecastOptions,
        problem: &Problem,
        file: &FutureFile,
        kept: Option<Dataset>,
    ) -> Result<Self> {
        let data = &problem.data;
        let mut remarks = Vec::new();
        let scenario = file.scenario(options, data, &mut remarks)?.or(kept);
        let mut ahead = future::regressors(options, problem, scenario.as_ref())?;
        let time = future::times(options, problem, &ahead, &mut remarks)?;
        ahead
            .x
            .extend(data.made_ahead(options.horizon, time.as_ref())?);
        if !data.is_observed(data.len() - 1) && problem.observations > 0 {
            remarks.push(Remark::Notice(format!(
                "the last period ({}) has no observation; the forecast runs through it, and \
                 horizon 1 is the period after",
                problem.period_name(problem.periods - 1)
            )));
        }
        let methods = problem.kind.forecast_methods;
        let method = options.section.read("method", |value| {
            written::choice(value, methods, Choice::name)
        })?;
        let mut future = Future::of(
            Dataset { time, ..ahead },
            options.horizon,
            method.unwrap_or(methods[0]),
        );
        future.conditions = conditions(options, problem, &mut remarks)?;
        let plan = ForecastPlan::new(problem, future, options.risk_levels.clone(), options.sizes);
        if plan.values(problem) > limits::FORECAST_VALUES {
            let fault = format!(
                "the paths would hold more than {} values, the limit. Lower this, forecast.paths \
                 or the horizon",
                limits::FORECAST_VALUES
            );
            return Err(options.section.error("simulations", fault));
        }
        let remedy =
            "Lower forecast.simulations, forecast.paths, forecast.draws or forecast.horizon";
        memory::require(plan.memory_bytes(problem), "the forecast", remedy)?;
        Ok(Self {
            options: options.clone(),
            plan,
            scenario,
            remarks,
        })
    }
}
