//! Infers the frequency of a series (daily, monthly and so on) from the dates of its rows, for
//! `init`.
//!
//! A *step* is the time in days from one row to the next. A *high-frequency* series has periods of
//! a week or less.
//!
//! The frequency is the one that most steps match approximately. `TimeGrid` instead needs every row
//! to lie on its grid, so a few stray dates would make it treat a monthly series as daily.

use tractable_core::series::{TimeKind, Times, time};
use tractable_core::stats;

/// The median step, in days, below which a series is high-frequency.
const MAX_HIGH_FREQUENCY_STEP: f64 = 10.0;
/// The number of rows above which an undated series is taken to be daily, and so high-frequency. As
/// months, they would span more than eighty years.
const MAX_UNDATED_LOW_FREQUENCY_ROWS: usize = 1_000;
/// The relative amount by which a step may differ from the length of its period, as February
/// differs from the mean month.
const STEP_TOLERANCE: f64 = 0.15;
/// The minimum share of the steps that are one period long in a regular series. It allows for
/// absent rows.
const MIN_REGULAR_SHARE: f64 = 0.5;
/// The share of weekend dates below which daily rows are taken as trading days. For calendar days
/// the share is two in seven.
const MAX_WEEKEND_SHARE: f64 = 0.05;
/// The minimum share of the days that have the median number of rows in a regular intraday series.
/// The first day, the last day and holidays may have fewer.
const MIN_COMPLETE_DAY_SHARE: f64 = 0.7;
/// The mean length of a year, in days.
pub const DAYS_PER_YEAR: f64 = 365.25;

/// The length of time that one row covers.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum RowPeriod {
    Intraday,
    /// A day, in a series that has few or no rows at weekends.
    TradingDay,
    Day,
    Week,
    Month,
    Quarter,
    HalfYear,
    Year,
    /// The dates follow no regular period, as when the rows are events such as the changes of a
    /// policy rate.
    Irregular,
    /// The rows have no calendar dates, or there is only one row.
    Undated,
}

/// The periods of a week or longer, each with the number of them in a year.
const PERIODS_PER_YEAR: [(RowPeriod, usize); 5] = [
    (RowPeriod::Week, 52),
    (RowPeriod::Month, 12),
    (RowPeriod::Quarter, 4),
    (RowPeriod::HalfYear, 2),
    (RowPeriod::Year, 1),
];

/// The dates of the rows of a series, and the frequency that they imply.
pub struct RowSpacing {
    pub period: RowPeriod,
    /// The time of each row, in days since 1 January 1970. It is empty for undated rows.
    pub days: Vec<f64>,
    /// The median number of days from one row to the next, or `None` for undated rows.
    pub median_step: Option<f64>,
    /// Whether the periods are weeks or shorter. For undated rows, this is guessed from their
    /// number.
    pub is_high_frequency: bool,
}

/// Returns the day of the week, from 0 for Monday to 6 for Sunday. `day` is counted from 1 January
/// 1970, and may have a fraction for the time of day.
pub fn weekday(day: f64) -> usize {
    time::weekday(day.floor() as i64)
}

/// Infers the period of the rows from their times in `days`. It is the period that at least
/// `MIN_REGULAR_SHARE` of the steps match.
fn infer_period(days: &[f64], median_step: f64) -> RowPeriod {
    if median_step < 1.0 - STEP_TOLERANCE {
        return RowPeriod::Intraday;
    }
    let steps = stats::differences(days);
    let is_regular = |length: f64| {
        let is_one_period = |step: &&f64| (*step / length - 1.0).abs() < STEP_TOLERANCE;
        let regular_steps = steps.iter().filter(is_one_period).count();
        regular_steps as f64 >= MIN_REGULAR_SHARE * steps.len() as f64
    };
    if is_regular(1.0) {
        let weekend_days = days.iter().filter(|&&day| weekday(day) >= 5).count();
        if (weekend_days as f64) < MAX_WEEKEND_SHARE * days.len() as f64 {
            return RowPeriod::TradingDay;
        }
        return RowPeriod::Day;
    }
    for (period, count) in PERIODS_PER_YEAR {
        if is_regular(DAYS_PER_YEAR / count as f64) {
            return period;
        }
    }
    RowPeriod::Irregular
}

impl RowSpacing {
    /// Infers the spacing from the `times` of the rows. If they are absent or are plain numbers,
    /// only the number of `rows` is used.
    pub fn infer(times: Option<&Times>, rows: usize) -> Self {
        let dates = times.filter(|times| times.kind != TimeKind::Number && times.values.len() > 1);
        let Some(dates) = dates else {
            return Self {
                period: RowPeriod::Undated,
                days: Vec::new(),
                median_step: None,
                is_high_frequency: rows > MAX_UNDATED_LOW_FREQUENCY_ROWS,
            };
        };
        let days = dates.days();
        let median_step = stats::median(&stats::differences(&days));
        Self {
            period: infer_period(&days, median_step),
            days,
            median_step: Some(median_step),
            is_high_frequency: median_step < MAX_HIGH_FREQUENCY_STEP,
        }
    }

    /// Returns the number of periods in a year, or `None` unless the period is a week or longer.
    pub fn periods_per_year(&self) -> Option<usize> {
        let mut known = PERIODS_PER_YEAR.into_iter();
        known.find_map(|(period, count)| (period == self.period).then_some(count))
    }

    /// Returns the number of rows in a day, if the series is intraday and most days have the same
    /// number, of at least two.
    pub fn rows_per_day(&self) -> Option<usize> {
        let days = self.days.chunk_by(|a, b| a.floor() == b.floor());
        let row_counts: Vec<f64> = days.map(|rows| rows.len() as f64).collect();
        let median_count = stats::median(&row_counts);
        let complete_days = row_counts
            .iter()
            .filter(|&&count| count == median_count)
            .count();
        let is_regular = complete_days as f64 >= MIN_COMPLETE_DAY_SHARE * row_counts.len() as f64;
        (self.period == RowPeriod::Intraday && median_count >= 2.0 && is_regular)
            .then_some(median_count as usize)
    }

    /// Returns the number of periods between the first and last rows that have no row. Weekend days
    /// count as periods, and irregular dates are measured in days.
    pub fn absent_periods(&self) -> usize {
        let period_days = self
            .periods_per_year()
            .map_or(1.0, |count| DAYS_PER_YEAR / count as f64);
        let skipped = |step: &f64| ((step / period_days).round() as usize).saturating_sub(1);
        stats::differences(&self.days).iter().map(skipped).sum()
    }
}
