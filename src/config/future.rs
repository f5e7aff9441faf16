//! The times and the regressors of the forecast periods, validated against the data.
//!
//! A scenario is the user's table of future regressors, and perhaps their dates, from the file
//! `forecast.future`. It is held as a `Dataset` without y.

use std::sync::OnceLock;

use super::forecast::ForecastOptions;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::read_bound;
use tractable_core::series::{Calendar, Dataset, Factor, Series, TimeKind, Times};
use tractable_core::text::{self, folded};
use tractable_engine::inference::Problem;
use tractable_readers::{Format, ScenarioFile};

/// The scenario file that `forecast.future` names. It is read once, when the first series needs it,
/// and is shared by the series of a panel.
pub struct FutureFile {
    format: Format,
    /// The columns that identify the series of a long panel.
    by: Vec<String>,
    /// The file's contents, or the error from reading it, after the first use.
    read: OnceLock<Result<ScenarioFile>>,
}

impl FutureFile {
    /// Prepares to read a scenario file. `format` is the format of the data file, and
    /// `panel_id_columns` identify the series of a long panel.
    pub fn new(format: &Format, by: &[String]) -> Self {
        Self {
            format: format.clone(),
            by: by.to_vec(),
            read: OnceLock::new(),
        }
    }

    /// Returns the rows of the scenario that follow `data`, with the columns in the model's order.
    /// Returns `None` if no file is named, or if the file has neither regressors nor times that the
    /// model can use.
    pub fn scenario(
        &self,
        options: &ForecastOptions,
        data: &Dataset,
        remarks: &mut Vec<Remark>,
    ) -> Result<Option<Dataset>> {
        let Some(path) = &options.future else {
            return Ok(None);
        };
        let factors: Vec<&Factor> = (data.factors.iter())
            .filter(|factor| factor.calendar.is_none())
            .collect();
        let factor_names: Vec<&str> = factors.iter().map(|factor| factor.name.as_str()).collect();
        let known: Vec<&Series> = (data.supplied())
            .filter(|series| {
                !factors
                    .iter()
                    .any(|factor| factor.has_regressor(&series.name))
            })
            .collect();
        let names: Vec<&str> = known.iter().map(|series| series.name.as_str()).collect();
        let file = self.read.get_or_init(|| {
            ScenarioFile::open(
                path,
                options.future_data.clone(),
                &self.format,
                &names,
                &factor_names,
                &self.by,
            )
        });
        let read = file
            .as_ref()
            .map_err(Clone::clone)?
            .scenario(data.member.as_deref())?;
        let mut scenario = read.data;
        remarks.extend(read.remarks);
        for (series, known) in scenario.x.iter_mut().zip(&known) {
            series.name.clone_from(&known.name);
        }
        let codes = scenario.x.split_off(known.len());
        scenario.assign_roles(data.variance_x.len(), data.exposure.is_some());
        scenario.x.extend(codes);
        let is_numeric = |times: &Times| times.kind == TimeKind::Number;
        if let Some(times) = &scenario.time
            && data
                .time
                .as_ref()
                .is_none_or(|own| is_numeric(own) != is_numeric(times))
        {
            remarks.push(Remark::Notice(format!(
                "the data have no times like those of {} (forecast.future), so its rows are taken \
                 in order",
                scenario.source
            )));
            scenario.time = None;
        }
        remarks.extend(unused_columns(&scenario, &read.unused, data));
        if scenario.given().next().is_none() && scenario.time.is_none() {
            return Ok(None);
        }
        if let Some(labels) = &read.labels
            && scenario.time.is_none()
            && scenario.len() > options.horizon
        {
            refuse!(
                "{} (forecast.future) seems to stack several series under `{labels}`, and only \
                 its first rows would be used. Keep one series' rows, or name that column as \
                 data.by does",
                scenario.source
            );
        }
        with_indicators(after_the_data(&scenario, data, remarks), &factors).map(Some)
    }
}

/// Replaces the scenario's columns of level codes with the dummy variables of the model's
/// `factors`. Returns an error for a level that did not occur in the data.
fn with_indicators(mut scenario: Dataset, factors: &[&Factor]) -> Result<Dataset> {
    let as_read = std::mem::take(&mut scenario.factors);
    let columns = scenario.x.split_off(scenario.x.len() - factors.len());
    for ((factor, read), codes) in factors.iter().zip(as_read).zip(columns) {
        for (row, &code) in codes.values.iter().enumerate() {
            if !code.is_nan() {
                factor.require_level(&read.levels[code as usize], || scenario.place(row))?;
            }
        }
        scenario
            .x
            .extend(factor.regressors(&codes.values, &read.levels));
    }
    Ok(scenario)
}

/// Returns a remark that says which columns of the scenario file have no effect on the forecast, if
/// there are any.
fn unused_columns(scenario: &Dataset, unused: &[String], data: &Dataset) -> Option<Remark> {
    let file = format!("{} (forecast.future)", scenario.source);
    if scenario.given().next().is_none() {
        let use_made = if scenario.time.is_some() {
            "gives only the dates"
        } else {
            "is not used"
        };
        let text = format!("{file} {use_made}, because the model has no regressors from a file");
        if unused.is_empty() && scenario.time.is_some() {
            return Some(Remark::Notice(text));
        }
        return Some(Remark::Warning(format!(
            "{text}. List them under data.x, or remove the key"
        )));
    }
    if unused.is_empty() {
        return None;
    }
    let text = format!(
        "only the regressors of {file} are used, and not {}",
        text::list(unused)
    );
    if unused
        .iter()
        .any(|name| data.y.iter().any(|y| y.label() == folded(name)))
    {
        return Some(Remark::Warning(format!(
            "{text}: a forecast is not conditioned on future values of y, unless a VAR has them in forecast.conditions"
        )));
    }
    Some(Remark::Notice(text))
}

/// Returns the rows of `scenario` that are dated after the last row of `data`, and appends a notice
/// if others are dropped.
fn after_the_data(scenario: &Dataset, data: &Dataset, remarks: &mut Vec<Remark>) -> Dataset {
    let mut first = 0;
    if let (Some(given), Some(own)) = (&scenario.time, &data.time) {
        let last = own.days()[data.len() - 1];
        first = given.days().partition_point(|&day| day <= last);
    }
    if first > 0 {
        remarks.push(Remark::Notice(format!(
            "{} of {} not after the data, and left out",
            text::count(first, "row"),
            scenario.source
        )));
    }
    scenario.select(first..scenario.len())
}

/// Returns the first `horizon` rows of the scenario, or an empty data set if the model needs none.
/// Returns an error unless every regressor and exposure has a valid value in each of those rows.
pub fn regressors(
    options: &ForecastOptions,
    problem: &Problem,
    scenario: Option<&Dataset>,
) -> Result<Dataset> {
    let horizon = options.horizon;
    let data = &problem.data;
    let needed = data.supplied_columns();
    let Some(scenario) = scenario else {
        if needed.is_empty() {
            return Ok(Dataset::default());
        }
        let remedy = format!("Name a file with those columns and {horizon} rows");
        let fault = format!(
            "a forecast needs the future values of {}. {remedy}",
            text::list(&needed)
        );
        return Err(options.section.error("future", fault));
    };
    if scenario.len() < horizon {
        let fault = format!(
            "the scenario has {} after the data, and the horizon is {horizon}. Add rows, or lower \
             forecast.horizon",
            text::count(scenario.len(), "row")
        );
        return Err(options.section.error("future", fault));
    }
    let ahead = scenario.select(0..horizon);
    for series in ahead.given() {
        if let Some(row) = series.values.iter().position(|value| value.is_nan()) {
            refuse!(
                "{}: the future value of `{}` is missing. Fill it in",
                ahead.place(row),
                series.name
            );
        }
    }
    if let Some(exposure) = &ahead.exposure
        && let Some(row) = exposure
            .values
            .iter()
            .position(|&size| size < 0.0 || (size == 0.0 && !problem.model.is_count()))
    {
        refuse!(
            "{}: the future exposure `{}` must be above zero, or zero for counts. Mend it",
            ahead.place(row),
            exposure.name
        );
    }
    Ok(ahead)
}

/// Parses `forecast.dates`, and returns the first `horizon` times. They must be ascending and later
/// than the last of `data_times`.
fn written_dates(options: &ForecastOptions, dates: &[String], past: &Times) -> Result<Times> {
    let last = past.values.len() - 1;
    let values: Vec<f64> = dates
        .iter()
        .filter_map(|date| Some(read_bound(date, past.kind)?.first))
        .collect();
    let all = [&past.values[last..], &values].concat();
    if values.len() < options.horizon.max(dates.len())
        || !all.is_sorted_by(|earlier, later| earlier < later)
    {
        let remedy = format!(
            "write {} rising times after {}",
            options.horizon,
            past.format(last)
        );
        return Err(options.section.error("dates", remedy));
    }
    Ok(Times {
        kind: past.kind,
        values: values[..options.horizon].to_vec(),
    })
}

/// Returns the index of the first of the `actual` times that is more than half a period from the
/// `expected` one. Both follow the last of `data_times`.
fn first_departure(given: &Times, expected: &Times, past: &Times) -> Option<usize> {
    let mut before = past.days()[past.values.len() - 1];
    for (row, (given, due)) in given.days().into_iter().zip(expected.days()).enumerate() {
        // Any day of a month may stand for that month, even one that is more than half a period
        // from the expected day.
        let same_month = Calendar::same_month(given, due, due - before);
        if (given - due).abs() > 0.5 * (due - before) && !same_month {
            return Some(row);
        }
        before = due;
    }
    None
}

/// Returns an error unless the first `rows` of the scenario's times match the `expected` forecast
/// periods.
fn require_periods(
    ahead: &Dataset,
    given: &Times,
    expected: &Times,
    past: &Times,
    rows: usize,
) -> Result<()> {
    let Some(row) = first_departure(given, expected, past).filter(|&row| row < rows) else {
        return Ok(());
    };
    let fault = if given.days()[row] > expected.days()[row] {
        "skips it"
    } else {
        "has rows in between"
    };
    refuse!(
        "{}: forecast period {} is {}, and the scenario (forecast.future) {fault}. Give it one row \
         for each period",
        ahead.place(row),
        row + 1,
        expected.format(row)
    )
}

/// Returns the times of the forecast periods, or `None` if they cannot be determined. `future`
/// holds the scenario's rows for those periods. If a regressor needs dates and nothing else gives
/// them, the forecast assumes that there are no holidays.
pub fn times(
    options: &ForecastOptions,
    problem: &Problem,
    ahead: &Dataset,
    remarks: &mut Vec<Remark>,
) -> Result<Option<Times>> {
    let data = &problem.data;
    if let Some(times) = stated_times(options, problem, ahead)? {
        if !problem.model.follows_dates() {
            remarks.extend(departure_from_calendar(data, &times));
        }
        return Ok(Some(times));
    }
    let Some(regressor) = data.regressor_needing_dates() else {
        if data.time.is_some() {
            remarks.push(Remark::Notice(
                "the dates follow no regular calendar, so the forecasts have none; \
                 forecast.calendar or forecast.dates supplies them"
                    .into(),
            ));
        }
        return Ok(None);
    };
    let Some(times) = data.usual_continuation(options.horizon) else {
        let problem = format!(
            "the regressor `{}` needs the dates of the forecast, and those of the data follow no \
             regular calendar. List them here, or set forecast.calendar",
            regressor.name
        );
        return Err(options.section.error("dates", problem));
    };
    remarks.push(Remark::Notice(format!(
        "the regressor `{}` needs dates, so the forecast assumes no holiday from {} on; \
         forecast.dates supplies others",
        regressor.name,
        times.format(0)
    )));
    Ok(Some(times))
}

/// Returns a warning if the `stated` times are not the next periods of the data's calendar, which
/// are the periods that the model actually forecasts. A calendar of weekdays is exempt, since
/// trading days may omit holidays.
fn departure_from_calendar(data: &Dataset, stated: &Times) -> Option<Remark> {
    let past = data.time.as_ref()?;
    let calendar = data
        .calendar
        .filter(|&calendar| calendar != Calendar::Weekdays)?;
    let due = calendar.continuation(past, stated.values.len())?;
    let row = first_departure(stated, &due, past)?;
    Some(Remark::Warning(format!(
        "forecast period {} is dated {}, but on the data's calendar it is {}, and lags, seasons and \
         the variance follow that. Remove forecast.dates and forecast.calendar, and read the later \
         period from a longer horizon",
        row + 1,
        stated.format(row),
        due.format(row)
    )))
}

/// Returns the times of the forecast periods from the first source that gives them:
/// `forecast.dates`, the scenario, `forecast.calendar`, or the calendar that the data follow
/// exactly.
fn stated_times(
    options: &ForecastOptions,
    problem: &Problem,
    ahead: &Dataset,
) -> Result<Option<Times>> {
    let section = &options.section;
    let Some(past) = &problem.data.time else {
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
    if let Some(dates) = &options.dates {
        let written = written_dates(options, dates, past)?;
        if let Some(given) = &ahead.time {
            require_periods(ahead, given, &written, past, options.horizon)?;
        }
        return Ok(Some(written));
    }
    let mut calendar = problem.data.calendar;
    if let Some(name) = options.calendar {
        let not_dates = || {
            section.error(
                "calendar",
                "the time column does not hold dates. Use forecast.dates",
            )
        };
        calendar = Some(Calendar::named(name, past).ok_or_else(not_dates)?);
    }
    let regular = calendar.and_then(|calendar| calendar.continuation(past, options.horizon));
    let Some(given) = &ahead.time else {
        return Ok(regular);
    };
    if let Some(regular) = regular
        && !problem.model.follows_dates()
    {
        // A scenario of trading days may omit future holidays, so only its first row is checked.
        let rows = if calendar == Some(Calendar::Weekdays) {
            1
        } else {
            options.horizon
        };
        require_periods(ahead, given, &regular, past, rows)?;
    }
    Ok(Some(given.clone()))
}
