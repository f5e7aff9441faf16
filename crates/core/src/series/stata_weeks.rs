//! Stata's weekly calendar, `%tw`. Every year has 52 weeks: the first starts on 1 January, and the
//! last has eight or nine days. Weeks are numbered from zero at the start of 1960.

use jiff::civil::Date;

use super::time;

const FIRST_YEAR: i64 = 1960;
const WEEKS_IN_A_YEAR: i64 = 52;

/// Returns the first day of a Stata week, counted from 1970-01-01, or `None` if it is outside the
/// range of dates.
pub fn first_day(week: i64) -> Option<f64> {
    let year = i16::try_from(FIRST_YEAR + week.div_euclid(WEEKS_IN_A_YEAR)).ok()?;
    let new_year = time::days_from_date(Date::new(year, 1, 1).ok()?);
    Some(new_year + (7 * week.rem_euclid(WEEKS_IN_A_YEAR)) as f64)
}

/// Returns the Stata week that contains `day`, which counts from 1970-01-01, or `None` if it is
/// outside the range of dates.
pub fn week_of(day: f64) -> Option<i64> {
    let date = time::date_from_days(day)?;
    let week_of_year = (i64::from(date.day_of_year() - 1) / 7).min(WEEKS_IN_A_YEAR - 1);
    Some((i64::from(date.year()) - FIRST_YEAR) * WEEKS_IN_A_YEAR + week_of_year)
}

/// Returns the Stata week of each of the `days`, if every day starts such a week and the days do
/// not all fall on one weekday. Days on one weekday, as those of a single year are, cannot be told
/// from ordinary weekly dates.
pub fn weeks_started_by(days: &[f64]) -> Option<Vec<i64>> {
    let mut weeks = Vec::new();
    for &day in days {
        let week = week_of(day)?;
        if first_day(week)? != day {
            return None;
        }
        weeks.push(week);
    }
    let changes_weekday = days.iter().any(|day| (day - days[0]) % 7.0 != 0.0);
    changes_weekday.then_some(weeks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::series::Times;

    #[test]
    fn the_last_week_of_a_year_takes_the_spare_days() {
        // The first week of 2013 is number 53 × 52 = 2,756. The week before it has nine days, since
        // 2012 is a leap year.
        let days = Times::from_iso_dates("1959-12-24 1960-01-01 2012-12-23 2013-01-01").values;
        assert_eq!(weeks_started_by(&days).unwrap(), [-1, 0, 2_755, 2_756]);
        assert_eq!(week_of(days[3] - 1.0), Some(2_755));
    }

    #[test]
    fn ordinary_weeks_are_not_on_this_calendar() {
        // The first dates lie within one year. In the second, 31 December starts no Stata week.
        for dates in ["2010-12-17 2010-12-24", "2010-12-24 2010-12-31 2011-01-07"] {
            assert_eq!(weeks_started_by(&Times::from_iso_dates(dates).values), None);
        }
    }
}
