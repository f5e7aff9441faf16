//! The times and the regressors of the forecast periods, validated against the data.
//!
//! A scenario is the user's table of future regressors, and perhaps their dates, from the file
//! `forecast.future`. It is held as a `Dataset` without y. The exposure, such as the population at
//! risk in a model of counts, is supplied in the same way as a regressor. A long panel is a file
//! that stacks many series, which are fitted one by one.

use std::sync::OnceLock;

use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::{
    Calendar, Dataset, Factor, Series, TimeKind, Times, parse_time_interval,
};
use tractable_core::text::{self, normalise_name};
use tractable_engine::inference::Problem;
use tractable_readers::{ReadOptions, ScenarioFile};

use super::forecast::ForecastConfig;

/// The scenario file that `forecast.future` names. It is read once, when the first series needs it,
/// and is shared by the series of a panel.
pub struct LazyScenarioFile {
    /// The format of the data file, whose notation is assumed for the scenario file too.
    format: ReadOptions,
    /// The columns that identify the series of a long panel.
    panel_id_columns: Vec<String>,
    /// The file's contents, or the error from reading it, after the first use.
    contents: OnceLock<Result<ScenarioFile>>,
}

impl LazyScenarioFile {
    /// Prepares to read a scenario file. `format` is the format of the data file, and
    /// `panel_id_columns` identify the series of a long panel.
    pub fn new(format: &ReadOptions, panel_id_columns: &[String]) -> Self {
        Self {
            format: format.clone(),
            panel_id_columns: panel_id_columns.to_vec(),
            contents: OnceLock::new(),
        }
    }

    /// Returns the rows of the scenario that follow `data`, with the columns in the model's order.
    /// Returns `None` if no file is named, or if the file has neither regressors nor times that the
    /// model can use.
    pub fn scenario(
        &self,
        config: &ForecastConfig,
        data: &Dataset,
        remarks: &mut Vec<Remark>,
    ) -> Result<Option<Dataset>> {
        let Some(path) = &config.future_path else {
            return Ok(None);
        };
        // A factor that is derived from the dates, such as the weekday, needs no column.
        let factors: Vec<&Factor> = (data.factors.iter())
            .filter(|factor| factor.calendar.is_none())
            .collect();
        let factor_names: Vec<&str> = factors.iter().map(|factor| factor.name.as_str()).collect();
        let numeric_regressors: Vec<&Series> = (data.supplied_exogenous())
            .filter(|series| {
                !factors
                    .iter()
                    .any(|factor| factor.has_regressor(&series.name))
            })
            .collect();
        let names: Vec<&str> = numeric_regressors
            .iter()
            .map(|series| series.name.as_str())
            .collect();
        let file = self.contents.get_or_init(|| {
            ScenarioFile::open(
                path,
                config.future_data.clone(),
                &self.format,
                &names,
                &factor_names,
                &self.panel_id_columns,
            )
        });
        let loaded = file
            .as_ref()
            .map_err(Clone::clone)?
            .scenario(data.panel_member.as_deref())?;
        let mut scenario = loaded.data;
        remarks.extend(loaded.remarks);
        // The reader returns every column in `x`: the numeric ones in the order of `names`, and
        // then the level codes of the factors. They take the model's names, and the codes are set
        // aside while the variance regressors and the exposure are moved out of `x`.
        for (series, regressor) in scenario.x.iter_mut().zip(&numeric_regressors) {
            series.name.clone_from(&regressor.name);
        }
        let codes = scenario.x.split_off(numeric_regressors.len());
        scenario.assign_roles(data.variance_x.len(), data.exposure.is_some());
        scenario.x.extend(codes);
        let is_numeric = |times: &Times| times.kind == TimeKind::Number;
        if let Some(times) = &scenario.time
            && data
                .time
                .as_ref()
                .is_none_or(|data_times| is_numeric(data_times) != is_numeric(times))
        {
            remarks.push(Remark::Notice(format!(
                "the times in {} (forecast.future) cannot be matched with times in the data, so \
                 its rows are taken in order",
                scenario.source
            )));
            scenario.time = None;
        }
        remarks.extend(unused_columns_remark(
            &scenario,
            &loaded.unused_columns,
            data,
        ));
        if scenario.exogenous().next().is_none() && scenario.time.is_none() {
            return Ok(None);
        }
        if let Some(labels) = &loaded.repeated_label_column
            && scenario.time.is_none()
            && scenario.len() > config.options.horizon
        {
            refuse!(
                "{} (forecast.future) seems to stack several series, labelled in the column \
                 `{labels}`, and only its first rows would be used. Keep the rows of one series, \
                 or give that column the name in data.by",
                scenario.source
            );
        }
        with_dummy_variables(rows_after_data(&scenario, data, remarks), &factors).map(Some)
    }
}

/// Replaces the scenario's columns of level codes with the dummy variables of the model's
/// `factors`. Returns an error for a level that did not occur in the data.
fn with_dummy_variables(mut scenario: Dataset, factors: &[&Factor]) -> Result<Dataset> {
    let scenario_factors = std::mem::take(&mut scenario.factors);
    let columns = scenario.x.split_off(scenario.x.len() - factors.len());
    for ((factor, scenario_factor), codes) in factors.iter().zip(scenario_factors).zip(columns) {
        for (row, &code) in codes.values.iter().enumerate() {
            if !code.is_nan() {
                factor.require_level(&scenario_factor.levels[code as usize], || {
                    scenario.format_location(row)
                })?;
            }
        }
        scenario
            .x
            .extend(factor.dummy_variables(&codes.values, &scenario_factor.levels));
    }
    Ok(scenario)
}

/// Returns a remark that says which columns of the scenario file have no effect on the forecast, if
/// there are any.
fn unused_columns_remark(scenario: &Dataset, unused: &[String], data: &Dataset) -> Option<Remark> {
    let file = format!("{} (forecast.future)", scenario.source);
    if scenario.exogenous().next().is_none() {
        let usage = if scenario.time.is_some() {
            "gives only the dates"
        } else {
            "is not used"
        };
        let text = format!("{file} {usage}, because the model has no regressors from a file");
        if unused.is_empty() && scenario.time.is_some() {
            return Some(Remark::Notice(text));
        }
        return Some(Remark::Warning(format!(
            "{text}. List the regressors under data.x, or remove forecast.future"
        )));
    }
    if unused.is_empty() {
        return None;
    }
    let text = format!(
        "only the regressors of {file} are used, and not {}",
        text::format_list(unused)
    );
    if unused
        .iter()
        .any(|name| data.y.iter().any(|y| y.label() == normalise_name(name)))
    {
        return Some(Remark::Warning(format!(
            "{text}: a forecast is not conditioned on future values of y, unless a VAR has them in forecast.conditions"
        )));
    }
    Some(Remark::Notice(text))
}

/// Returns the rows of `scenario` that are dated after the last row of `data`, and appends a notice
/// if others are dropped.
fn rows_after_data(scenario: &Dataset, data: &Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let mut first = 0;
    if let (Some(scenario_times), Some(data_times)) = (&scenario.time, &data.time) {
        let last = data_times.days()[data.len() - 1];
        first = scenario_times.days().partition_point(|&day| day <= last);
    }
    if first > 0 {
        remarks.push(Remark::Notice(format!(
            "left out {} of {}, dated no later than the end of the data",
            text::format_count(first, "row"),
            scenario.source
        )));
    }
    scenario.select(first..scenario.len())
}

/// Returns the first `horizon` rows of the scenario, or an empty data set if the model needs none.
/// Returns an error unless every regressor and exposure has a valid value in each of those rows.
pub fn future_regressors(
    config: &ForecastConfig,
    problem: &Problem,
    scenario: Option<&Dataset>,
) -> Result<Dataset> {
    let horizon = config.options.horizon;
    let data = &problem.data;
    let needed = data.supplied_column_names();
    let Some(scenario) = scenario else {
        if needed.is_empty() {
            return Ok(Dataset::default());
        }
        let remedy = format!("Name a file with those columns and {horizon} rows");
        let message = format!(
            "a forecast needs the future values of {}. {remedy}",
            text::format_list(&needed)
        );
        return Err(config.section.error("future", message));
    };
    if scenario.len() < horizon {
        let message = format!(
            "the file of future values has {} after the end of the data, but the horizon is \
             {horizon}. Add rows, or lower forecast.horizon",
            text::format_count(scenario.len(), "row")
        );
        return Err(config.section.error("future", message));
    }
    let future = scenario.select(0..horizon);
    for series in future.exogenous() {
        if let Some(row) = series.values.iter().position(|value| value.is_nan()) {
            refuse!(
                "{}: the future value of `{}` is missing. Fill it in",
                future.format_location(row),
                series.name
            );
        }
    }
    if let Some(exposure) = &future.exposure
        && let Some(row) = exposure
            .values
            .iter()
            .position(|&size| size < 0.0 || (size == 0.0 && !problem.model.is_count()))
    {
        refuse!(
            "{}: the future exposure `{}` must be above zero (a count model also allows zero). \
             Correct it",
            future.format_location(row),
            exposure.name
        );
    }
    Ok(future)
}

/// Parses `forecast.dates`, and returns the first `horizon` times. They must be ascending and later
/// than the last of `data_times`.
fn parse_forecast_dates(
    config: &ForecastConfig,
    dates: &[String],
    data_times: &Times,
) -> Result<Times> {
    let last = data_times.values.len() - 1;
    let values: Vec<f64> = dates
        .iter()
        .filter_map(|date| Some(parse_time_interval(date, data_times.kind)?.first))
        .collect();
    let all = [&data_times.values[last..], &values].concat();
    // A date that cannot be parsed is missing from `values`, and so fails this test of length.
    if values.len() < config.options.horizon.max(dates.len())
        || !all.is_sorted_by(|earlier, later| earlier < later)
    {
        let remedy = format!(
            "write {} times in increasing order, all after {}",
            config.options.horizon,
            data_times.format(last)
        );
        return Err(config.section.error("dates", remedy));
    }
    Ok(Times {
        kind: data_times.kind,
        values: values[..config.options.horizon].to_vec(),
    })
}

/// Returns the index of the first of the `actual` times that is more than half a period from the
/// `expected` one. Both follow the last of `data_times`.
fn first_mismatch(actual: &Times, expected: &Times, data_times: &Times) -> Option<usize> {
    let mut previous_day = data_times.days()[data_times.values.len() - 1];
    for (row, (actual_day, expected_day)) in
        actual.days().into_iter().zip(expected.days()).enumerate()
    {
        // Any day of a month may stand for that month, even one that is more than half a period
        // from the expected day.
        let same_month =
            Calendar::same_month(actual_day, expected_day, expected_day - previous_day);
        if (actual_day - expected_day).abs() > 0.5 * (expected_day - previous_day) && !same_month {
            return Some(row);
        }
        previous_day = expected_day;
    }
    None
}

/// Returns an error unless the first `rows` of the scenario's times match the `expected` forecast
/// periods.
fn validate_scenario_times(
    future: &Dataset,
    scenario_times: &Times,
    expected: &Times,
    data_times: &Times,
    rows: usize,
) -> Result<()> {
    let Some(row) = first_mismatch(scenario_times, expected, data_times).filter(|&row| row < rows)
    else {
        return Ok(());
    };
    let mismatch = if scenario_times.days()[row] > expected.days()[row] {
        "skips it"
    } else {
        "has rows in between"
    };
    refuse!(
        "{}: forecast period {} is {}, but the file of future values (forecast.future) \
         {mismatch}. Give the file one row for each period",
        future.format_location(row),
        row + 1,
        expected.format(row)
    )
}

/// Returns the times of the forecast periods, or `None` if they cannot be determined. `future`
/// holds the scenario's rows for those periods. If a regressor needs dates and nothing else gives
/// them, the forecast assumes that there are no holidays.
pub fn forecast_times(
    config: &ForecastConfig,
    problem: &Problem,
    future: &Dataset,
    remarks: &mut Vec<Remark>,
) -> Result<Option<Times>> {
    let data = &problem.data;
    if let Some(times) = stated_times(config, problem, future)? {
        if !problem.model.has_irregular_spacing() {
            remarks.extend(calendar_mismatch_warning(data, &times));
        }
        return Ok(Some(times));
    }
    let Some(regressor) = data.regressor_needing_dates() else {
        if data.time.is_some() {
            remarks.push(Remark::Notice(
                "the dates follow no regular calendar, so the forecast periods are not dated; set \
                 forecast.calendar or forecast.dates to date them"
                    .into(),
            ));
        }
        return Ok(None);
    };
    let Some(times) = data.next_times_without_holidays(config.options.horizon) else {
        let message = format!(
            "the regressor `{}` needs the dates of the forecast periods, but the dates of the \
             data follow no regular calendar. List the dates in this key, or set forecast.calendar",
            regressor.name
        );
        return Err(config.section.error("dates", message));
    };
    remarks.push(Remark::Notice(format!(
        "the regressor `{}` needs future dates, so the forecast assumes no holiday from {} on; \
         set forecast.dates to give other dates",
        regressor.name,
        times.format(0)
    )));
    Ok(Some(times))
}

/// Returns a warning if the `stated` times are not the next periods of the data's calendar, which
/// are the periods that the model actually forecasts. A calendar of weekdays is exempt, since
/// trading days may omit holidays.
fn calendar_mismatch_warning(data: &Dataset, stated: &Times) -> Option<Remark> {
    let data_times = data.time.as_ref()?;
    let calendar = data
        .calendar
        .filter(|&calendar| calendar != Calendar::Weekdays)?;
    let expected = calendar.next_times(data_times, stated.values.len())?;
    let row = first_mismatch(stated, &expected, data_times)?;
    Some(Remark::Warning(format!(
        "forecast period {} is dated {}, but on the data's calendar that period is {}. Lags, \
         seasons and the variance follow the data's calendar. Remove forecast.dates and \
         forecast.calendar, and lengthen forecast.horizon until it reaches the date that you want",
        row + 1,
        stated.format(row),
        expected.format(row)
    )))
}

/// Returns the times of the forecast periods from the first source that gives them:
/// `forecast.dates`, the scenario, `forecast.calendar`, or the calendar that the data follow
/// exactly.
fn stated_times(
    config: &ForecastConfig,
    problem: &Problem,
    future: &Dataset,
) -> Result<Option<Times>> {
    let section = &config.section;
    let Some(data_times) = &problem.data.time else {
        return match ["dates", "calendar"]
            .into_iter()
            .find(|key| section.raw(key).is_some())
        {
            Some(key) => {
                Err(section.error(key, "this needs a time column in the data. Set data.time"))
            }
            None => Ok(None),
        };
    };
    if let Some(dates) = &config.options.dates {
        let listed_times = parse_forecast_dates(config, dates, data_times)?;
        if let Some(scenario_times) = &future.time {
            validate_scenario_times(
                future,
                scenario_times,
                &listed_times,
                data_times,
                config.options.horizon,
            )?;
        }
        return Ok(Some(listed_times));
    }
    let mut calendar = problem.data.calendar;
    if let Some(name) = config.options.calendar {
        let not_dates = || {
            section.error(
                "calendar",
                "the time column does not hold dates. Use forecast.dates",
            )
        };
        calendar = Some(Calendar::from_name(name, data_times).ok_or_else(not_dates)?);
    }
    let calendar_times =
        calendar.and_then(|calendar| calendar.next_times(data_times, config.options.horizon));
    let Some(scenario_times) = &future.time else {
        return Ok(calendar_times);
    };
    if let Some(calendar_times) = calendar_times
        && !problem.model.has_irregular_spacing()
    {
        // A scenario of trading days may omit future holidays, so only its first row is checked.
        let rows = if calendar == Some(Calendar::Weekdays) {
            1
        } else {
            config.options.horizon
        };
        validate_scenario_times(future, scenario_times, &calendar_times, data_times, rows)?;
    }
    Ok(Some(scenario_times.clone()))
}
