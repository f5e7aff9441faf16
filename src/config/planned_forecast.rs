//! The validation of the `[forecast]` table against the model and the data, which is done before
//! any sampling.
//!
//! A scenario is the user's table of future regressors, and perhaps their dates, from the file
//! `forecast.future`.

use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_engine::inference::Problem;
use tractable_engine::inference::forecast::ForecastPlan;
use tractable_engine::models::ForecastPeriods;
use tractable_readers::process::memory;

use super::conditions::read_conditions;
use super::forecast::ForecastConfig;
use super::forecast_periods::{self, LazyScenarioFile};
use super::recalibration::RecalibrationRequest;

/// A validated plan for a forecast, with the settings and the scenario that it was made from.
pub struct PlannedForecast {
    pub config: ForecastConfig,
    pub plan: ForecastPlan,
    /// The future regressors as they were read from `forecast.future`, which are saved with the
    /// run.
    pub scenario: Option<Dataset>,
    /// The notices and warnings that arose in planning the forecast.
    pub remarks: Vec<Remark>,
}

/// Returns the number of past forecasts by which the forecast of the `future` is recalibrated, if it is,
/// after checking that it can be.
fn recalibration_window(
    config: &ForecastConfig,
    problem: &Problem,
    future: &ForecastPeriods,
    remarks: &mut Vec<Remark>,
) -> Result<Option<usize>> {
    let window = config.options.recalibrate;
    if window == 0 {
        return Ok(None);
    }
    if !future.conditions.is_empty() {
        return Err(config.section.error(
            "recalibrate",
            "the past forecasts had no conditions, so they cannot recalibrate \
             one that has forecast.conditions or incomplete last rows. Remove this key, or remove the \
             conditions and set data.to to the last complete row",
        ));
    }
    let request = RecalibrationRequest {
        section: &config.section,
        window,
        risk_levels: &config.options.risk_levels,
        interval_level: config.interval_level,
        remedy_for_short_data: "Use a longer series",
    };
    remarks.extend(request.check(problem)?.map(Remark::Warning));
    Ok(Some(window))
}

impl PlannedForecast {
    /// Plans a forecast of `problem`, and checks that it fits in memory. `stored_scenario` holds
    /// the future regressors that were saved with a run, which are used if `config` supplies none.
    pub fn new(
        config: &ForecastConfig,
        problem: &Problem,
        file: &LazyScenarioFile,
        stored_scenario: Option<Dataset>,
    ) -> Result<Self> {
        let data = &problem.data;
        let mut remarks = Vec::new();
        let scenario = file
            .scenario(config, data, &mut remarks)?
            .or(stored_scenario);
        let mut future_data =
            forecast_periods::future_regressors(config, problem, scenario.as_ref())?;
        let time = forecast_periods::forecast_times(config, problem, &future_data, &mut remarks)?;
        future_data
            .x
            .extend(data.future_deterministic_regressors(config.options.horizon, time.as_ref())?);
        // A forecast without data has one empty row that stands for its origin, and needs no
        // notice.
        if !data.is_observed(data.len() - 1) && problem.observations > 0 {
            remarks.push(Remark::Notice(format!(
                "the last period ({}) has no observation; the forecast treats it as missing, and \
                 horizon 1 is the period after it",
                problem.period_label(problem.periods - 1)
            )));
        }
        let method = config.method(problem.kind)?;
        let mut future = ForecastPeriods::from_dataset(
            Dataset {
                time,
                ..future_data
            },
            config.options.horizon,
            method,
        );
        future.conditions = read_conditions(config, problem, &mut remarks)?;
        future.resampled_shocks = recalibration_window(config, problem, &future, &mut remarks)?;
        let plan = ForecastPlan::new(
            problem,
            future,
            config.options.risk_levels.clone(),
            config.size_overrides(),
        );
        if plan.path_value_count(problem) > limits::MAX_FORECAST_VALUES {
            let message = format!(
                "the simulated paths would hold more than {} values, the limit. Lower \
                 forecast.simulations, forecast.paths or forecast.horizon",
                limits::MAX_FORECAST_VALUES
            );
            return Err(config.section.error("simulations", message));
        }
        let remedy =
            "Lower forecast.simulations, forecast.paths, forecast.draws or forecast.horizon";
        memory::check_available(plan.memory_bytes(problem), "the forecast", remedy)?;
        Ok(Self {
            config: config.clone(),
            plan,
            scenario,
            remarks,
        })
    }
}
