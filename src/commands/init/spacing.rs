//! How far apart the rows are, judging by their dates.

use tractable_core::series::{TimeKind, Times};
use tractable_core::stats;

/// Periods shorter than this many days are weeks or less.
const FREQUENT_DAYS: f64 = 10.0;
/// Undated rows are taken for days if there are more of them than eighty years have months.
const FREQUENT_ROWS: usize = 1_000;
/// A step may differ from the length of its period by this share, as February does from a month.
const STEP_TOLERANCE: f64 = 0.15;
/// Dates are regular if this share of the steps is one period long. Rows may be absent.
const LEAST_REGULAR_SHARE: f64 = 0.5;
/// Two days in seven are a weekend, so days with a smaller share of them than this are trading days.
const MOST_WEEKEND_SHARE: f64 = 0.05;
/// Days have a usual number of rows if this share of them has it. The first, the last and holidays may not.
const LEAST_COMPLETE_DAYS: f64 = 0.7;
/// The mean length of a year, in days.
pub const YEAR_DAYS: f64 = 365.25;

/// The period of one row.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Period {
    Intraday,
    TradingDay,
    Day,
    Week,
    Month,
    Quarter,
    HalfYear,
    Year,
    /// The rows are events, such as the changes of a policy rate.
    Irregular,
    Undated,
}

/// The periods of at least a week, with how many of each a year has.
const PERIODS_OF_A_YEAR: [(Period, usize); 5] = [
    (Period::Week, 52),
    (Period::Month, 12),
    (Period::Quarter, 4),
    (Period::HalfYear, 2),
    (Period::Year, 1),
];

/// The dates of the rows.
pub struct Spacing {
    pub period: Period,
    /// The time of each row, in days since 1970. It is empty for undated rows.
    pub days: Vec<f64>,
    /// The median number of days from one row to the next.
    pub step: Option<f64>,
    /// Whether the periods are weeks or shorter.
    pub frequent: bool,
}

/// The day of the week, from 0 for Monday. 1970 began on a Thursday.
pub fn weekday(day: f64) -> usize {
    (day.floor() + 3.0).rem_euclid(7.0) as usize
}

fn period_of(days: &[f64], median_step: f64) -> Period {
    if median_step < 1.0 - STEP_TOLERANCE {
        return Period::Intraday;
    }
    let steps = stats::differences(days);
    let is_regular = |length: f64| {
        let is_one_period = |step: &&f64| (*step / length - 1.0).abs() < STEP_TOLERANCE;
        let regular = steps.iter().filter(is_one_period).count();
        regular as f64 >= LEAST_REGULAR_SHARE * steps.len() as f64
    };
    if is_regular(1.0) {
        let weekend_days = days.iter().filter(|&&day| weekday(day) >= 5).count();
        if (weekend_days as f64) < MOST_WEEKEND_SHARE * days.len() as f64 {
            return Period::TradingDay;
        }
        return Period::Day;
    }
    for (period, count) in PERIODS_OF_A_YEAR {
        if is_regular(YEAR_DAYS / count as f64) {
            return period;
        }
    }
    Period::Irregular
}

impl Spacing {
    /// `rows` is the length of the series, which is all there is to go by without dates.
    pub fn of(times: Option<&Times>, rows: usize) -> Self {
        let dates = times.filter(|times| times.kind != TimeKind::Number && times.values.len() > 1);
        let Some(dates) = dates else {
            return Self {
                period: Period::Undated,
                days: Vec::new(),
                step: None,
                frequent: rows > FREQUENT_ROWS,
            };
        };
        let days = dates.days();
        let step = stats::median(&stats::differences(&days));
        Self {
            period: period_of(&days, step),
            days,
            step: Some(step),
            frequent: step < FREQUENT_DAYS,
        }
    }

    /// The periods of a year, where a period is at least a week.
    pub fn periods_of_a_year(&self) -> Option<usize> {
        let mut known = PERIODS_OF_A_YEAR.into_iter();
        known.find_map(|(period, count)| (period == self.period).then_some(count))
    }

    /// How many rows a day has, if the periods are shorter than a day and every day has about that many.
    pub fn rows_of_a_day(&self) -> Option<usize> {
        let days = self.days.chunk_by(|a, b| a.floor() == b.floor());
        let lengths: Vec<f64> = days.map(|rows| rows.len() as f64).collect();
        let usual = stats::median(&lengths);
        let complete = lengths.iter().filter(|&&length| length == usual).count();
        let is_regular = complete as f64 >= LEAST_COMPLETE_DAYS * lengths.len() as f64;
        (self.period == Period::Intraday && usual >= 2.0 && is_regular).then_some(usual as usize)
    }

    /// How many periods between the first row and the last have no row. Weekends count as periods,
    /// and the period of irregular dates is the day.
    pub fn absent_periods(&self) -> usize {
        let length = self
            .periods_of_a_year()
            .map_or(1.0, |count| YEAR_DAYS / count as f64);
        let skipped = |step: &f64| ((step / length).round() as usize).saturating_sub(1);
        stats::differences(&self.days).iter().map(skipped).sum()
    }
}
