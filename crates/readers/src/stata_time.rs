//! Converts Stata's dates and times to cells. Stata stores a time as a count of units since 1960,
//! and the variable's display format gives the unit (see Stata's `help datetime`).

use tractable_core::series::time::MICROS_PER_DAY;
use tractable_core::series::{stata_weeks, timestamp};

use super::cell::Cell;

/// The number of days from Stata's epoch, 1 January 1960, to 1 January 1970.
const DAYS_FROM_1960_TO_1970: f64 = 3_653.0;
const MICROS_PER_MILLISECOND: f64 = 1e3;
const MICROS_PER_SECOND: f64 = 1e6;
/// The days, counted from 1970, that began just after a leap second. They come from the IERS's
/// `leap-seconds.list`, and run from 1 July 1972 to 1 January 2017.
const DAYS_AFTER_LEAP_SECONDS: [u16; 27] = [
    912, 1_096, 1_461, 1_826, 2_191, 2_557, 2_922, 3_287, 3_652, 4_199, 4_564, 4_929, 5_660, 6_574,
    7_305, 7_670, 8_217, 8_582, 8_947, 9_496, 10_043, 10_592, 13_149, 14_245, 15_522, 16_617,
    17_167,
];

/// The unit that the values of a Stata time variable count.
#[derive(Clone, Copy, PartialEq)]
pub enum StataTimeUnit {
    /// Milliseconds without leap seconds (`%tc`), so that every day has 86,400 seconds.
    Milliseconds,
    /// Milliseconds including leap seconds (`%tC`).
    MillisecondsWithLeapSeconds,
    /// Days (`%td`, or `%d` before Stata 10).
    Days,
    /// Stata's weeks (`%tw`), of which every year has 52.
    Weeks,
    /// Periods of this many months: months (`%tm`), quarters (`%tq`) or half-years (`%th`).
    Months(i64),
    /// Business days (`%tb`) or generic periods (`%tg`), whose dates the file does not give.
    UndatedPeriods,
}

/// Converts microseconds since 1970 that include leap seconds to microseconds that do not. An
/// instant within a leap second becomes the last millisecond of its day.
fn without_leap_seconds(mut micros: f64) -> f64 {
    for day in DAYS_AFTER_LEAP_SECONDS {
        let midnight = f64::from(day) * MICROS_PER_DAY;
        if micros < midnight {
            break;
        }
        if micros < midnight + MICROS_PER_SECOND {
            return midnight - MICROS_PER_MILLISECOND;
        }
        micros -= MICROS_PER_SECOND;
    }
    micros
}

impl StataTimeUnit {
    /// Returns the unit of a display format such as `%td` or `%-tmCCYY`. Returns `None` for a
    /// numeric format, and for `%ty`, whose values are the years themselves.
    pub fn from_display_format(format: &str) -> Option<Self> {
        match format.trim_start_matches(['%', '-']).as_bytes() {
            [b't', b'c', ..] => Some(Self::Milliseconds),
            [b't', b'C', ..] => Some(Self::MillisecondsWithLeapSeconds),
            [b't', b'd', ..] | [b'd', ..] => Some(Self::Days),
            [b't', b'w', ..] => Some(Self::Weeks),
            [b't', b'm', ..] => Some(Self::Months(1)),
            [b't', b'q', ..] => Some(Self::Months(3)),
            [b't', b'h', ..] => Some(Self::Months(6)),
            [b't', b'b' | b'g', ..] => Some(Self::UndatedPeriods),
            _ => None,
        }
    }

    /// Converts `value` to the time at which its period starts. A value that stands for no date
    /// stays a number.
    pub fn to_cell(self, value: f64) -> Cell {
        // The cast saturates, so the count of months below cannot overflow. `micros` is used only
        // by the two units of milliseconds.
        let count = i64::from(value.floor() as i32);
        let micros =
            (value * MICROS_PER_MILLISECOND).round() - DAYS_FROM_1960_TO_1970 * MICROS_PER_DAY;
        let days = match self {
            Self::Milliseconds => return Cell::Time(micros),
            Self::MillisecondsWithLeapSeconds => return Cell::Time(without_leap_seconds(micros)),
            Self::Days => Some(value.floor() - DAYS_FROM_1960_TO_1970),
            Self::Weeks => stata_weeks::first_day(count),
            Self::Months(length) => timestamp::days_from_ymd(
                1960 + (count * length).div_euclid(12),
                (count * length).rem_euclid(12) + 1,
                1,
            ),
            Self::UndatedPeriods => None,
        };
        days.map_or(Cell::from_number(value), |days| {
            Cell::Time(days * MICROS_PER_DAY)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_gives_the_start_of_its_period() {
        for (format, value, time) in [
            ("%td", 18_282.0, "2010-01-20"),
            ("%dD_m_Y", -1.0, "1959-12-31"),
            ("%tw", 2_602.0, "2010-01-15"),
            ("%-tmCCYY", 600.0, "2010-01-01"),
            ("%tm", -0.5, "1959-12-01"),
            ("%tq", 201.0, "2010-04-01"),
            ("%th", 101.0, "2010-07-01"),
            ("%tbnyse", 15_000.0, "15000"),
            ("%tc", 1_451_692_799_000.0, "2005-12-31 23:59:59"),
            // Twenty-two leap seconds came before the one that ended 2005, and four came after it.
            ("%tC", 1_451_692_821_000.0, "2005-12-31 23:59:59"),
            ("%tC", 1_451_692_822_000.0, "2005-12-31 23:59:59.999"),
            ("%tC", 1_451_692_823_000.0, "2006-01-01"),
            ("%tC", 1_893_456_027_000.0, "2020-01-01"),
            ("%tC", 86_400_000.0, "1960-01-02"),
        ] {
            let cell = StataTimeUnit::from_display_format(format)
                .unwrap()
                .to_cell(value);
            assert_eq!(cell.to_string(), time, "{value} as {format}");
        }
    }
}
