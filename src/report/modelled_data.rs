//! The data of a model as a reader knows them: the names and units of the series, the length of a
//! period, and whether the series is a return.

use serde_json::Value;
use tractable_core::series::TimeKind;
use tractable_core::text;
use tractable_engine::inference::Problem;

use super::period_unit::PeriodUnit;
use super::returns::is_return_series;
use super::series_description::SeriesDescription;
use crate::config::forecast::DEFAULT_RISK_LEVELS;

/// The largest number of series that a title names. Further ones are counted.
const MAX_SERIES_IN_TITLE: usize = 4;
/// The conventional number of trading days in a year.
const TRADING_DAYS_PER_YEAR: f64 = 252.0;
/// The numbers of observed days in a year for which the conventional number is used instead.
/// Markets differ in their holidays, and a file may also have a row for every weekday.
const TRADING_DAYS_RANGE: std::ops::Range<f64> = 235.0..265.0;

/// A model with the description of its data.
pub struct ModelledData<'a> {
    pub problem: &'a Problem,
    /// The description of each series of y.
    pub series: Vec<SeriesDescription>,
    pub unit: PeriodUnit,
    /// Whether the data are a single series of returns. A forecast without data counts as one.
    pub is_return: bool,
}

impl<'a> ModelledData<'a> {
    /// Describes the data of `problem`. `data_table` is the `[data]` table of its configuration,
    /// and `is_squared` says whether the model is of the squares of the data.
    pub fn new(problem: &'a Problem, data_table: &Value, is_squared: bool) -> Self {
        let y = &problem.data.y;
        let series: Vec<SeriesDescription> = y
            .iter()
            .map(|column| SeriesDescription::new(&column.name, data_table, is_squared))
            .collect();
        Self {
            is_return: y.len() == 1
                && (problem.observations == 0 || is_return_series(&series[0], &y[0].values)),
            unit: PeriodUnit::from_times(problem.data.time.as_ref()),
            series,
            problem,
        }
    }

    /// Returns whether value at risk is shown. It is shown for returns, and for any other single
    /// series with negative values whose `risk_levels` the user has changed from the default.
    pub fn shows_risk(&self, risk_levels: &[f64]) -> bool {
        let y = &self.problem.data.y;
        let has_losses = y.len() == 1 && y[0].values.iter().any(|&value| value < 0.0);
        !risk_levels.is_empty()
            && (self.is_return || (has_losses && risk_levels != DEFAULT_RISK_LEVELS))
    }

    /// Returns the label of each series, with its transformations.
    pub fn labels(&self) -> Vec<String> {
        self.series.iter().map(SeriesDescription::label).collect()
    }

    /// Returns the series with this index as the subject of a sentence.
    pub fn phrase(&self, series: usize) -> String {
        self.series[series].phrase(self.unit, self.is_return)
    }

    /// Returns the observations of one series in the modelled periods, which leave out the rows
    /// that serve only as lags.
    pub fn observations(&self, series: usize) -> &'a [f64] {
        &self.problem.data.y[series].values[self.problem.conditioning_rows()..]
    }

    /// Returns the name of a modelled period, such as `2023Q3`, given its index from zero.
    pub fn period_name(&self, period: usize) -> String {
        match &self.problem.data.time {
            Some(times) => self
                .unit
                .format_time(times, self.problem.conditioning_rows() + period),
            None => format!("period {}", period + 1),
        }
    }

    /// Returns the name of a modelled period with its preposition, such as "in 2023Q3".
    pub fn at_period(&self, period: usize) -> String {
        match &self.problem.data.time {
            Some(times) => self
                .unit
                .at_time(times, self.problem.conditioning_rows() + period),
            None => format!("in period {}", period + 1),
        }
    }

    /// Returns the number of periods in a year, or `None` if the data have no dates. For daily and
    /// finer data it counts the periods that have an observation.
    pub fn periods_per_year(&self) -> Option<f64> {
        let data = &self.problem.data;
        let times = data
            .time
            .as_ref()
            .filter(|times| times.kind != TimeKind::Number)?;
        if let Some(periods) = times.periods_per_year() {
            return Some(periods as f64);
        }
        let days = times.days();
        let years = (days.last()? - days.first()?) / 365.25;
        let observed = (1..data.len()).filter(|&row| data.is_observed(row)).count();
        let periods = (observed as f64 / years).round();
        if self.unit == PeriodUnit::Day && TRADING_DAYS_RANGE.contains(&periods) {
            return Some(TRADING_DAYS_PER_YEAR);
        }
        (periods.is_finite() && periods >= 1.0).then_some(periods)
    }

    /// Returns the names of the series for a title, or their number if there are many.
    pub fn names(&self) -> String {
        if self.series.len() > MAX_SERIES_IN_TITLE {
            return format!("{} series", self.series.len());
        }
        let names: Vec<&str> = self
            .series
            .iter()
            .map(|series| series.name.as_str())
            .collect();
        names.join(", ")
    }

    /// Returns the title of a fit, which gives the model, the series, the number of observations and
    /// the first and last periods.
    pub fn title(&self) -> String {
        let problem = self.problem;
        // A model that the user has not named is called by its kind, after any family of
        // distributions.
        let name = match problem.options.get("family").and_then(Value::as_str) {
            Some(family) if problem.name == problem.kind.name => {
                format!("{family} {}", problem.name)
            }
            _ => problem.name.clone(),
        };
        let subject = match &self.series[..] {
            [only] => only.label(),
            _ => self.names(),
        };
        let mut title = format!(
            "{name} model of {subject}: {}",
            text::format_count(problem.observations, "observation")
        );
        if problem.data.time.is_some() {
            title += &format!(
                ", {} to {}",
                self.period_name(0),
                self.period_name(problem.periods - 1)
            );
        }
        title
    }
}
