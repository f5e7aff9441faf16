//! The words for the length of a period and for a point in time, such as "10 days" and "in 2023Q3".

use tractable_core::series::time::date_from_days;
use tractable_core::series::{TimeKind, Times};
use tractable_core::{stats, text};

/// The share of the gaps between rows that must have a unit's length. On trading days, weekends and
/// holidays leave about three quarters of the gaps at one day.
const MIN_SHARE_OF_GAPS: f64 = 0.6;

/// The length of one period of the data.
#[derive(Clone, Copy, PartialEq, Debug, Default)]
pub enum PeriodUnit {
    /// The rows have no dates, or are spaced by none of the other units.
    #[default]
    Period,
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

impl PeriodUnit {
    /// Returns the unit by which most consecutive `times` differ.
    pub fn from_times(times: Option<&Times>) -> Self {
        let Some(times) = times.filter(|times| times.kind != TimeKind::Number) else {
            return Self::Period;
        };
        let gaps = stats::differences(&times.days());
        // Each range is in days. It allows for summer time, and for dates moved by a holiday.
        for (unit, days) in [
            (Self::Day, 0.9..1.1),
            (Self::Week, 5.5..8.5),
            (Self::Month, 26.0..35.0),
            (Self::Quarter, 86.0..96.0),
            (Self::Year, 360.0..370.0),
        ] {
            let matching = gaps.iter().filter(|&gap| days.contains(gap)).count();
            if matching as f64 > MIN_SHARE_OF_GAPS * gaps.len() as f64 {
                return unit;
            }
        }
        Self::Period
    }

    /// Returns the name of the unit in the singular, such as "day".
    pub fn noun(self) -> &'static str {
        match self {
            Self::Period => "period",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Quarter => "quarter",
            Self::Year => "year",
        }
    }

    /// Returns `noun` after the unit's adjective, as in "daily return". Without a unit it returns
    /// `noun` alone.
    pub fn qualify(self, noun: &str) -> String {
        match self {
            Self::Period => noun.into(),
            Self::Day => format!("daily {noun}"),
            _ => format!("{}ly {noun}", self.noun()),
        }
    }

    /// Formats a number of periods, as in "10 days".
    pub fn count(self, periods: usize) -> String {
        text::format_count(periods, self.noun())
    }

    /// Formats a forecast horizon, as in "10 days ahead".
    pub fn ahead(self, horizon: usize) -> String {
        if horizon == 1 {
            return format!("one {} ahead", self.noun());
        }
        format!("{} ahead", self.count(horizon))
    }

    /// Formats the time at `index` as the period that it stands for, such as `2023Q3` or `2023-09`.
    /// A date that is not at the start or the end of such a period is given in full.
    pub fn format_time(self, times: &Times, index: usize) -> String {
        let date = date_from_days(times.values[index]).filter(|_| times.kind == TimeKind::Date);
        let Some(date) = date else {
            return times.format(index);
        };
        let is_boundary = |months: i8| {
            (date.day() == 1 && (date.month() - 1) % months == 0)
                || (date == date.last_of_month() && date.month() % months == 0)
        };
        match self {
            Self::Month if is_boundary(1) => date.strftime("%Y-%m").to_string(),
            Self::Quarter if is_boundary(3) => {
                format!("{}Q{}", date.year(), (date.month() + 2) / 3)
            }
            Self::Year if is_boundary(12) => date.year().to_string(),
            _ => times.format(index),
        }
    }

    /// Returns the time at `index` with its preposition, as in "on 2019-01-03" or "in 2023Q3".
    pub fn at_time(self, times: &Times, index: usize) -> String {
        let time = self.format_time(times, index);
        match self {
            _ if times.kind != TimeKind::Date => format!("at time {time}"),
            Self::Period | Self::Day => format!("on {time}"),
            _ if time == times.format(index) => format!("in the {} dated {time}", self.noun()),
            _ => format!("in {time}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::series::time::days_from_date;

    use super::*;

    fn parse_dates(dates: &str) -> Times {
        let values = dates
            .split(' ')
            .map(|date| days_from_date(date.parse().unwrap()));
        Times {
            kind: TimeKind::Date,
            values: values.collect(),
        }
    }

    #[test]
    fn the_last_period_is_named_in_the_unit_of_the_data() {
        for (dates, expected) in [
            ("2023-01-01 2023-04-01 2023-07-01", "in 2023Q3"),
            ("2023-03-31 2023-06-30 2023-09-30", "in 2023Q3"),
            (
                "2023-02-01 2023-05-01 2023-08-01",
                "in the quarter dated 2023-08-01",
            ),
            ("2023-01-31 2023-02-28 2023-03-31", "in 2023-03"),
            ("1968-01-01 1969-01-01 1970-01-01", "in 1970"),
            (
                "2024-01-06 2024-01-13 2024-01-20",
                "in the week dated 2024-01-20",
            ),
            (
                "2024-01-03 2024-01-04 2024-01-05 2024-01-08",
                "on 2024-01-08",
            ),
        ] {
            let times = parse_dates(dates);
            let unit = PeriodUnit::from_times(Some(&times));
            assert_eq!(unit.at_time(&times, times.values.len() - 1), expected);
        }
    }

    #[test]
    fn irregular_dates_have_no_unit() {
        let times = parse_dates("2024-01-01 2024-01-02 2024-01-09 2024-03-01");
        assert_eq!(
            PeriodUnit::from_times(Some(&times)).ahead(2),
            "2 periods ahead"
        );
    }
}
