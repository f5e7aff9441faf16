//! The periods to forecast: their dates and their regressors, checked against the data.

use std::sync::OnceLock;

use super::forecast::ForecastOptions;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::read_bound;
use tractable_core::series::{Calendar, Dataset, Factor, Series, TimeKind, Times};
use tractable_core::text::{self, folded};
use tractable_engine::inference::Problem;
use tractable_readers::{Format, ScenarioFile};

/// The file that `forecast.future` names, read when the first series needs it.
pub struct FutureFile {
    format: Format,
    by: Vec<String>,
    read: OnceLock<Result<ScenarioFile>>,
}

impl FutureFile {
    /// `format` is that of the data file, and `by` names the series of a long panel.
    pub fn new(format: &Format, by: &[String]) -> Self {
        Self {
            format: format.clone(),
            by: by.to_vec(),
            read: OnceLock::new(),
        }
    }

    /// The rows that follow `data`, with their columns in the model's order. `None` if no file is
    /// named, or if the model can use nothing in it.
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

/// The scenario with the regressors of the model's `factors` in the place of its level codes.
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

/// Says which of the file's columns have no effect on the forecast.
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

/// The first rows of a scenario, with a usable value of every regressor in each.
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

/// The first of the `given` times that is more than half a step from the one `expected`.
fn first_departure(given: &Times, expected: &Times, past: &Times) -> Option<usize> {
    let mut before = past.days()[past.values.len() - 1];
    for (row, (given, due)) in given.days().into_iter().zip(expected.days()).enumerate() {
        // A month may be dated by any of its days, but not by the last of the month before.
        let same_month = Calendar::same_month(given, due, due - before);
        if (given - due).abs() > 0.5 * (due - before) && !same_month {
            return Some(row);
        }
        before = due;
    }
    None
}

/// Refuses a scenario whose first `rows` are not for the periods `expected`.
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

/// The times of the forecast periods, where they can be known. `ahead` holds their regressors.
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

/// A warning if the `stated` times are not the next periods of the data, which are what is forecast.
/// Trading days may leave out holidays.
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

/// The times that the options, the scenario or the exact calendar of the data give.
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
        // Holidays to come may be left out of trading days.
        let rows = if calendar == Some(Calendar::Weekdays) {
            1
        } else {
            options.horizon
        };
        require_periods(ahead, given, &regular, past, rows)?;
    }
    Ok(Some(given.clone()))
}
