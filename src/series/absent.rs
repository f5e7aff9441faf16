//! Rows that a yearly, quarterly, monthly or weekly file leaves out.
//!
//! Models count periods, so a row that is simply absent would shift every later lag and season.
//! Daily and finer data are left alone: a day without trading is not a period.

use jiff::civil::Date;

use super::time::{self, DAY, TimeKind, Times};
use super::{Dataset, Series};
use crate::error::{Result, refuse};
use crate::limits;
use crate::numeric::stats::{self, commonest};

/// Dates of one monthly series lie within this many days of each other in their months, as the
/// first or last trading days do.
const DAYS_OF_PLAY: i8 = 6;
/// The share of a weekly series that falls on its usual weekday. Holidays move the rest.
const ON_THE_WEEKDAY: f64 = 0.9;
/// Unless this share of the rows follow the one before by a single step, the dates are taken for
/// those of irregular events.
const SINGLE_STEPS: f64 = 0.25;

/// Where a period's date stands in its month or week.
#[derive(Clone, Copy)]
enum Anchor {
    DayOfMonth(i8),
    MonthEnd,
    /// Days after a Thursday, with which 1970 began.
    Weekday(i64),
}

impl Anchor {
    /// The day, counted from 1970, of the month or week with this number.
    fn day(self, number: i64) -> Option<f64> {
        let month = || Date::new((number / 12) as i16, (number % 12) as i8 + 1, 1).ok();
        match self {
            Self::Weekday(offset) => Some((7 * number + offset) as f64),
            Self::MonthEnd => Some(time::days_of(month()?.last_of_month())),
            Self::DayOfMonth(day) => {
                let first = month()?;
                Some(time::days_of(first) + f64::from(day.min(first.days_in_month()) - 1))
            }
        }
    }
}

/// The rows of a file, laid on a calendar of months or weeks.
pub struct Slots {
    anchor: Anchor,
    /// The month or week of each row.
    numbers: Vec<i64>,
    /// Months or weeks in one period.
    step: i64,
}

impl Slots {
    /// `None` unless the rising `times` follow such a calendar.
    pub fn of(times: &Times) -> Option<Self> {
        if times.kind == TimeKind::Number {
            return None;
        }
        let days = times.days();
        if stats::differences(&days).iter().any(|&gap| gap < 2.0) {
            return None;
        }
        Self::monthly(&days).or_else(|| Self::weekly(&days))
    }

    fn monthly(days: &[f64]) -> Option<Self> {
        let dates: Vec<Date> = days
            .iter()
            .map(|&day| time::civil(day))
            .collect::<Option<_>>()?;
        let earliest = dates.iter().map(|date| date.day()).min()?;
        let latest = dates.iter().map(|date| date.day()).max()?;
        let near_the_end = dates
            .iter()
            .all(|date| date.days_in_month() - date.day() <= DAYS_OF_PLAY);
        let at_the_end = dates.iter().all(|date| *date == date.last_of_month());
        let anchor = if at_the_end || (near_the_end && earliest != latest) {
            Anchor::MonthEnd
        } else if latest - earliest <= DAYS_OF_PLAY {
            Anchor::DayOfMonth(commonest(dates.iter().map(|date| date.day() as usize)).value as i8)
        } else {
            return None;
        };
        Self::with_step(
            anchor,
            dates
                .iter()
                .map(|&date| time::month_number(date) as i64)
                .collect(),
        )
    }

    fn weekly(days: &[f64]) -> Option<Self> {
        let stats::Tally {
            value: weekday,
            count,
        } = commonest(days.iter().map(|day| day.floor().rem_euclid(7.0) as usize));
        if (count as f64) < ON_THE_WEEKDAY * days.len() as f64 {
            return None;
        }
        let number = |day: &f64| ((day.floor() - weekday as f64) / 7.0).round() as i64;
        Self::with_step(
            Anchor::Weekday(weekday as i64),
            days.iter().map(number).collect(),
        )
    }

    fn with_step(anchor: Anchor, numbers: Vec<i64>) -> Option<Self> {
        let gaps: Vec<i64> = numbers
            .array_windows()
            .map(|[earlier, later]| later - earlier)
            .collect();
        let step = *gaps.iter().min()?;
        let single_steps = gaps.iter().filter(|&&gap| gap == step).count();
        let regular = step > 0
            && gaps.iter().all(|gap| gap % step == 0)
            && single_steps as f64 >= SINGLE_STEPS * gaps.len() as f64;
        regular.then_some(Self {
            anchor,
            numbers,
            step,
        })
    }

    /// The position of a row once the absent ones are in place.
    fn period(&self, row: usize) -> usize {
        ((self.numbers[row] - self.numbers[0]) / self.step) as usize
    }

    /// The data with a row of missing values for each absent period.
    pub fn complete(&self, data: Dataset) -> Result<Dataset> {
        let periods = self.period(data.len() - 1) + 1;
        let Some(times) = &data.time else {
            return Ok(data);
        };
        if periods == data.len() {
            return Ok(data);
        }
        if periods * (data.y.len() + data.given().count()) > limits::CELLS {
            refuse!(
                "{}: the dates span {periods} periods, which is past the limit of {} cells. Set \
                 data.from or data.to",
                data.source,
                limits::CELLS
            );
        }
        let spread_out = |series: &Series| {
            let mut values = vec![f64::NAN; periods];
            for (row, &value) in series.values.iter().enumerate() {
                values[self.period(row)] = value;
            }
            series.with_values(values)
        };
        let mut rows = vec![Dataset::ABSENT_ROW; periods];
        let mut values: Vec<f64> = (0..periods)
            .map(|period| self.usual_time(period, times))
            .collect();
        for row in 0..data.len() {
            rows[self.period(row)] = data.rows[row];
            values[self.period(row)] = times.values[row];
        }
        Ok(Dataset {
            y: data.y.iter().map(spread_out).collect(),
            x: data.x.iter().map(spread_out).collect(),
            variance_x: data.variance_x.iter().map(spread_out).collect(),
            exposure: data.exposure.as_ref().map(spread_out),
            time: Some(Times {
                kind: times.kind,
                values,
            }),
            rows,
            ..data
        })
    }

    /// The time that a period's row would have, at the first row's time of day.
    fn usual_time(&self, period: usize, times: &Times) -> f64 {
        let day = self
            .anchor
            .day(self.numbers[0] + period as i64 * self.step)
            .unwrap_or(f64::NAN);
        if times.kind == TimeKind::Date {
            day
        } else {
            day * DAY + times.values[0].rem_euclid(DAY)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The dates that are filled in, or `None` if these follow no calendar.
    fn absent(dates: &str) -> Option<Vec<String>> {
        let times = Times::of_dates(dates);
        let mut data = Dataset::of(
            "test",
            vec![Series::new("y", vec![1.0; times.values.len()])],
        );
        data.time = Some(times);
        let whole = Slots::of(data.time.as_ref()?)?.complete(data).unwrap();
        let missing = (0..whole.len()).filter(|&t| whole.y[0].values[t].is_nan());
        Some(
            missing
                .map(|t| whole.time.as_ref().unwrap().format(t))
                .collect(),
        )
    }

    #[test]
    fn each_calendar_gets_its_absent_dates() {
        assert_eq!(
            absent("1990-01-01 1991-01-01 1994-01-01").unwrap(),
            ["1992-01-01", "1993-01-01"]
        );
        assert_eq!(
            absent("2019-06-30 2019-09-30 2020-03-31").unwrap(),
            ["2019-12-31"]
        );
        assert_eq!(
            absent("2020-01-15 2020-02-15 2020-04-15").unwrap(),
            ["2020-03-15"]
        );
        assert_eq!(
            absent("2020-01-04 2020-01-11 2020-01-25 2020-02-01").unwrap(),
            ["2020-01-18"]
        );
        // The last trading day of each month.
        assert_eq!(
            absent("2021-01-29 2021-02-26 2021-03-31 2021-05-28").unwrap(),
            ["2021-04-30"]
        );
    }

    #[test]
    fn trading_days_and_irregular_events_follow_no_calendar() {
        assert_eq!(absent("2020-01-02 2020-01-03 2020-01-06 2020-01-08"), None);
        assert_eq!(absent("2020-01-02 2020-02-20 2020-03-11 2020-07-08"), None);
        assert_eq!(
            absent("2000-01-01 2000-02-01 2000-07-01 2001-03-01 2001-12-01 2002-04-01"),
            None
        );
    }
}
