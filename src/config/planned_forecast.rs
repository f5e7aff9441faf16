//! The validation of the `[forecast]` table against the model and the data, which is done before
//! any sampling.

use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_engine::inference::Problem;
use tractable_engine::inference::forecast::ForecastPlan;
use tractable_engine::models::options::Choice;
use tractable_engine::models::{ForecastPeriods, parse_value};
use tractable_readers::process::memory;

use super::conditions::read_conditions;
use super::forecast::ForecastOptions;
use super::forecast_periods::{self, LazyScenarioFile};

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
        file: &LazyScenarioFile,
        stored_scenario: Option<Dataset>,
    ) -> Result<Self> {
        let data = &problem.data;
        let mut remarks = Vec::new();
        let scenario = file
            .scenario(options, data, &mut remarks)?
            .or(stored_scenario);
        let mut future_data =
            forecast_periods::future_regressors(options, problem, scenario.as_ref())?;
        let time = forecast_periods::forecast_times(options, problem, &future_data, &mut remarks)?;
        future_data
            .x
            .extend(data.future_deterministic_regressors(options.horizon, time.as_ref())?);
        if !data.is_observed(data.len() - 1) && problem.observations > 0 {
            remarks.push(Remark::Notice(format!(
                "the last period ({}) has no observation; the forecast runs through it, and \
                 horizon 1 is the period after",
                problem.period_label(problem.periods - 1)
            )));
        }
        let methods = problem.kind.forecast_methods;
        let method = options.section.read("method", |value| {
            parse_value::choice(value, methods, Choice::name)
        })?;
        let mut future = ForecastPeriods::from_dataset(
            Dataset {
                time,
                ..future_data
            },
            options.horizon,
            method.unwrap_or(methods[0]),
        );
        future.conditions = read_conditions(options, problem, &mut remarks)?;
        let plan = ForecastPlan::new(problem, future, options.risk_levels.clone(), options.sizes);
        if plan.path_value_count(problem) > limits::MAX_FORECAST_VALUES {
            let message = format!(
                "the paths would hold more than {} values, the limit. Lower this, forecast.paths \
                 or the horizon",
                limits::MAX_FORECAST_VALUES
            );
            return Err(options.section.error("simulations", message));
        }
        let remedy =
            "Lower forecast.simulations, forecast.paths, forecast.draws or forecast.horizon";
        memory::check_available(plan.memory_bytes(problem), "the forecast", remedy)?;
        Ok(Self {
            options: options.clone(),
            plan,
            scenario,
            remarks,
        })
    }
}
