//! The naive forecasts: the random walk, and the seasonal random walk.
//!
//! Under both, a value is the value one season earlier plus a normal error. The season of the plain
//! random walk is one period. So the forecast is centred on the latest observation that lies a whole
//! number k of seasons before the target. Its variance is k times the mean squared change over one
//! season, among the rows before the origin.

use std::collections::BTreeMap;

use tractable_core::series::{Dataset, TimeKind};
use tractable_core::stats;

use super::series::{BaselineSeries, NormalForecast};
use crate::inference::backtest::record::ForecastOutcome;

/// The median gap between rows, in days, below which the data are daily or finer.
const MAX_DAILY_GAP: f64 = 1.5;
/// The number of weeks over which a daily series is searched for an earlier row on the same weekday. It
/// passes over holidays, and over a closure of two months.
const MAX_WEEKS_BACK: usize = 10;
const SECONDS_PER_DAY: f64 = 86_400.0;

/// A row that lies a whole number of seasons before another.
#[derive(Clone, Copy)]
struct EarlierRow {
    row: usize,
    seasons: usize,
}

/// The link from each row of the data to the same point of an earlier season.
pub struct Season {
    /// The length of the season in words, for messages.
    pub description: &'static str,
    /// For each row, the latest row that lies a whole number of seasons before it, if there is one.
    previous: Vec<Option<EarlierRow>>,
}

impl Season {
    /// Returns the season of `length` rows, for data with `row_count` rows.
    pub fn of_rows(length: usize, row_count: usize, description: &'static str) -> Self {
        let previous = |row: usize| {
            let row = row.checked_sub(length)?;
            Some(EarlierRow { row, seasons: 1 })
        };
        Self {
            description,
            previous: (0..row_count).map(previous).collect(),
        }
    }

    /// Returns the season of a week, for rows at these times in `days`. They are matched by their
    /// times, since holidays and weekends may have no rows.
    fn of_week(days: &[f64]) -> Self {
        let seconds: Vec<i64> = (days.iter())
            .map(|day| (day * SECONDS_PER_DAY).round() as i64)
            .collect();
        let week = 7 * SECONDS_PER_DAY as i64;
        let previous = |time: &i64| {
            (1..=MAX_WEEKS_BACK).find_map(|seasons| {
                let row = seconds
                    .binary_search(&(time - seasons as i64 * week))
                    .ok()?;
                Some(EarlierRow { row, seasons })
            })
        };
        Self {
            description: "a week",
            previous: seconds.iter().map(previous).collect(),
        }
    }

    /// Returns the season that the dates imply: a year, or a week for daily and finer data. The error
    /// says why there is none.
    pub fn of_calendar(data: &Dataset) -> Result<Self, String> {
        let Some(times) = (data.time.as_ref()).filter(|times| times.kind != TimeKind::Number)
        else {
            return Err("it needs dates, to find the same point of the season before".into());
        };
        let days = times.days();
        match times.periods_per_year() {
            Some(1) => Err("yearly data have no season".into()),
            Some(periods) => Ok(Self::of_rows(periods, data.len(), "a year")),
            None if stats::median(&stats::differences(&days)) < MAX_DAILY_GAP => {
                Ok(Self::of_week(&days))
            }
            None => Err("the dates follow no calendar that has a season".into()),
        }
    }

    /// Returns the change in each of the first rows' `values` since one season before, or NaN where
    /// there is none.
    pub fn changes(&self, values: &[f64]) -> Vec<f64> {
        let change = |(value, previous): (&f64, &Option<EarlierRow>)| match previous {
            Some(EarlierRow { row, seasons: 1 }) => value - values[*row],
            _ => f64::NAN,
        };
        values.iter().zip(&self.previous).map(change).collect()
    }

    /// Returns the latest of the `known` rows that has a value and lies a whole number of seasons before
    /// the row `target`. If there is none, it returns the latest that has a value at all.
    fn latest_known(&self, known: &[f64], target: usize) -> EarlierRow {
        let mut row = target;
        let mut seasons = 0;
        while let Some(previous) = self.previous[row] {
            row = previous.row;
            seasons += previous.seasons;
            if known.get(row).is_some_and(|value| !value.is_nan()) {
                return EarlierRow { row, seasons };
            }
        }
        EarlierRow {
            row: known.iter().rposition(|value| !value.is_nan()).unwrap_or(0),
            seasons: 1,
        }
    }
}

/// Scores the forecasts from one `origin`, when a change over one season has this `variance`.
fn origin_outcomes(
    series: &BaselineSeries,
    season: &Season,
    origin: usize,
    variance: f64,
) -> Vec<ForecastOutcome> {
    let horizons = series.plan.horizons_from(origin);
    let known = &series.values[..series.conditioning_rows + origin];
    let mut forecast = NormalForecast::default();
    // Two targets that lie j and k seasons after the same row have the covariance min(j, k) × variance.
    // This holds the sum of j over the targets so far, for each such row.
    let mut shared_errors: BTreeMap<usize, usize> = BTreeMap::new();
    let mut outcomes = Vec::new();
    for horizon in 1..=horizons.last().copied().unwrap_or(0) {
        let EarlierRow { row, seasons } = season.latest_known(known, known.len() + horizon - 1);
        forecast.mean = known[row];
        forecast.variance = seasons as f64 * variance;
        let period = origin + horizon - 1;
        if !series.reference.zero_exposure_periods.contains(&period) {
            let shared = shared_errors.entry(row).or_default();
            forecast.mean_of_sum += forecast.mean;
            forecast.variance_of_sum += (seasons + 2 * *shared) as f64 * variance;
            *shared += seasons;
        }
        if horizons.contains(&horizon) {
            outcomes.push(series.score_normal(origin, horizon, forecast));
        }
    }
    outcomes
}

/// Scores the naive forecasts of a series with this `season`.
pub fn outcomes(series: &BaselineSeries, season: &Season) -> Vec<ForecastOutcome> {
    let mut sum_of_squares = 0.0;
    let mut count = 0.0;
    let mut outcomes = Vec::new();
    for (row, change) in season.changes(&series.values).into_iter().enumerate() {
        if row >= series.before_start().len() {
            let origin = row - series.conditioning_rows;
            outcomes.extend(origin_outcomes(
                series,
                season,
                origin,
                sum_of_squares / count,
            ));
        }
        if !change.is_nan() {
            sum_of_squares += change * change;
            count += 1.0;
        }
    }
    outcomes
}
