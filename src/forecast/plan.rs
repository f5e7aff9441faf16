//! The `[forecast]` table, checked against the model and the data before any sampling.

use crate::config::ForecastOptions;
use crate::data::{self, Calendar, Dataset, Format, Series, TimeKind, Times, read_bound};
use crate::error::{Result, refuse};
use crate::inference::Problem;
use crate::models::Future;
use crate::remark::Remark;
use crate::{limits, text};

pub struct ForecastPlan {
    pub future: Future,
    pub risk_levels: Vec<f64>,
    pub(super) draws: usize,
    pub(super) simulations: usize,
    pub paths: usize,
    /// The future regressors as read, which a run keeps.
    pub scenario: Option<Dataset>,
    pub(super) remarks: Vec<Remark>,
}

/// The rows of a scenario that follow the data, with its columns in the model's order.
fn read_scenario(
    options: &ForecastOptions,
    data: &Dataset,
    format: &Format,
    remarks: &mut Vec<Remark>,
) -> Result<Option<Dataset>> {
    let Some(path) = &options.future else { return Ok(None) };
    let known: Vec<&Series> = data.x.iter().chain(&data.exposure).collect();
    let (mut scenario, notes) =
        data::load_scenario(path, format, &known.iter().map(|series| series.name.as_str()).collect::<Vec<_>>())?;
    remarks.extend(notes.remarks);
    scenario.x.iter_mut().zip(&known).for_each(|(series, known)| series.name = known.name.clone());
    scenario.exposure = data.exposure.as_ref().and_then(|_| scenario.x.pop());
    scenario.time = scenario.time.filter(|time| {
        data.time.as_ref().is_some_and(|own| (own.kind == TimeKind::Number) == (time.kind == TimeKind::Number))
    });
    let last = data.time.as_ref().map(|time| time.days()[data.len() - 1]);
    let first =
        scenario.time.as_ref().zip(last).map_or(0, |(time, last)| time.days().partition_point(|&day| day <= last));
    if first > 0 {
        remarks.push(Remark::Notice(format!(
            "{} of {} not after the data, and left out",
            text::count(first, "row"),
            scenario.source
        )));
    }
    Ok(Some(scenario.select(first..scenario.len())))
}

fn future_times(options: &ForecastOptions, data: &Dataset, scenario: Option<&Dataset>) -> Result<Option<Times>> {
    let (section, horizon) = (&options.section, options.horizon);
    let Some(time) = &data.time else {
        return match ["dates", "calendar"].into_iter().find(|key| section.raw(key).is_some()) {
            Some(key) => Err(section.error(key, "this needs a time column in the data. Set data.time")),
            None => Ok(None),
        };
    };
    if let Some(dates) = &options.dates {
        let values: Vec<f64> = dates.iter().filter_map(|date| Some(read_bound(date, time.kind)?.0)).collect();
        let all = [&time.values[data.len() - 1..], &values].concat();
        if values.len() < horizon.max(dates.len()) || all.windows(2).any(|pair| pair[0] >= pair[1]) {
            return Err(
                section.error("dates", format!("write {horizon} rising times after {}", time.format(data.len() - 1)))
            );
        }
        return Ok(Some(Times { kind: time.kind, values: values[..horizon].to_vec() }));
    }
    let named = options.calendar.map(|name| {
        Calendar::named(name, time)
            .ok_or_else(|| section.error("calendar", "the time column does not hold dates. Use forecast.dates"))
    });
    let regular = named.transpose()?.or(data.calendar).and_then(|calendar| calendar.continuation(time, horizon));
    let Some((scenario, given)) = scenario.and_then(|scenario| Some((scenario, scenario.time.as_ref()?))) else {
        return Ok(regular);
    };
    if let Some(regular) = regular
        .filter(|regular| given.days()[0] > regular.days()[0] + 0.5 * (regular.days()[0] - time.days()[data.len() - 1]))
    {
        refuse!(
            "{}: the period after the data is {}, so the scenario (forecast.future) skips it. Start the scenario there",
            scenario.place(0),
            regular.format(0)
        );
    }
    Ok(Some(Times { kind: given.kind, values: given.values[..horizon].to_vec() }))
}

impl ForecastPlan {
    /// `kept` is the scenario of a stored run, which serves if the options name none.
    pub fn new(options: &ForecastOptions, problem: &Problem, format: &Format, kept: Option<Dataset>) -> Result<Self> {
        problem.model.check_forecast()?;
        let (section, data, horizon, mut remarks) = (&options.section, &problem.data, options.horizon, Vec::new());
        let scenario = read_scenario(options, data, format, &mut remarks)?.or(kept);
        let needed: Vec<&String> = data.x.iter().chain(&data.exposure).map(|series| &series.name).collect();
        let ahead = match &scenario {
            None if needed.is_empty() => Dataset::default(),
            None => {
                return Err(section.error(
                    "future",
                    format!(
                        "a forecast needs the future values of {}. Name a file with those columns and {horizon} rows",
                        text::list(&needed)
                    ),
                ));
            }
            Some(scenario) if scenario.len() < horizon => {
                return Err(section.error("future", format!("the scenario has {} after the data, and the horizon is {horizon}. Add rows, or lower forecast.horizon", text::count(scenario.len(), "row"))));
            }
            Some(scenario) => scenario.select(0..horizon),
        };
        for (series, least) in
            ahead.x.iter().map(|x| (x, f64::NEG_INFINITY)).chain(ahead.exposure.iter().map(|exposure| (exposure, 0.0)))
        {
            if let Some(row) = series.values.iter().position(|value| value.is_nan() || *value <= least) {
                refuse!(
                    "{}: the future value of `{}` is missing, or is an exposure that is not above zero. Mend it",
                    ahead.place(row),
                    series.name
                );
            }
        }
        let time = future_times(options, data, scenario.as_ref())?;
        if time.is_none() && data.time.is_some() {
            remarks.push(Remark::Notice("the dates follow no regular calendar, so the forecasts have none; forecast.calendar or forecast.dates supplies them".into()));
        }
        let cells = horizon * data.y.len();
        let simulations = options.simulations.unwrap_or((10_000_000 / cells).clamp(1_000, 100_000));
        let paths = options.paths.unwrap_or((1_000_000 / cells).min(4_000));
        if (simulations + 10 * paths.min(simulations)) * cells > limits::FORECAST_VALUES {
            return Err(section.error(
                "simulations",
                format!(
                    "the paths would hold more than {} values, the limit. Lower this, forecast.paths or the horizon",
                    limits::FORECAST_VALUES
                ),
            ));
        }
        let methods = problem.kind.forecast_methods;
        Ok(Self {
            future: Future {
                horizon,
                x: ahead.x.into_iter().map(|x| x.values).collect(),
                exposure: ahead.exposure.map(|exposure| exposure.values),
                time,
                method: section.choice("method", methods)?.unwrap_or(methods[0]),
                paths_only: false,
            },
            risk_levels: options.risk_levels.clone(),
            // A blocked model's draws also carry its last states, so it needs more of them.
            draws: options.draws.unwrap_or(if problem.is_exact() { (5_000 / horizon).clamp(40, 400) } else { 4_000 }),
            simulations,
            paths,
            scenario,
            remarks,
        })
    }
}
