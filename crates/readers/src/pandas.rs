//! Reads the metadata that pandas stores in an Arrow schema: which columns are the index, and which
//! hold periods.
//!
//! pandas stores a period as its ordinal, an integer that counts periods from 1970.

use arrow_schema::{Field, Schema};
use serde_json::Value;
use tractable_core::series::time::MICROS_PER_DAY;
use tractable_core::series::timestamp;

/// Returns the levels of a data frame's index. Each level is the name of a column, or a JSON object
/// that describes a `RangeIndex`.
pub fn index_levels(schema: &Schema) -> Vec<Value> {
    let metadata: Option<Value> = schema
        .metadata()
        .get("pandas")
        .and_then(|text| serde_json::from_str(text).ok());
    metadata
        .and_then(|metadata| metadata["index_columns"].as_array().cloned())
        .unwrap_or_default()
}

/// Returns the names of the columns that were a data frame's index.
pub fn index_columns(schema: &Schema) -> Vec<String> {
    index_levels(schema)
        .iter()
        .filter_map(Value::as_str)
        .map(String::from)
        .collect()
}

/// The unit that the ordinals of a pandas period column count.
#[derive(Clone, Copy)]
pub enum PeriodUnit {
    /// Periods of `length` months. The period with ordinal zero starts `shift` months after January
    /// 1970, where `shift` is zero or negative.
    Months { length: i64, shift: i64 },
    /// Weeks that end `last_day` days after Sunday.
    Weeks { last_day: i64 },
    /// Business days, from Monday to Friday.
    Weekdays,
    /// Periods of a fixed number of microseconds.
    Micros(f64),
}

impl PeriodUnit {
    /// Returns the unit of a field, or `None` unless it holds pandas periods of a known frequency.
    pub fn from_field(field: &Field) -> Option<Self> {
        if field.metadata().get("ARROW:extension:name")? != "pandas.period" {
            return None;
        }
        let metadata: Value =
            serde_json::from_str(field.metadata().get("ARROW:extension:metadata")?).ok()?;
        // A multiple, such as the 5 of `5min`, does not change the unit of the ordinals.
        let frequency = metadata["freq"]
            .as_str()?
            .trim_start_matches(|c: char| c.is_ascii_digit());
        // The anchor is the last month of the year or the last day of the week, as in `Q-MAR` or
        // `W-FRI`.
        let (unit, anchor) = frequency.split_once('-').unwrap_or((frequency, ""));
        let shift = timestamp::parse_month_name(&anchor.to_lowercase()).unwrap_or(12) - 12;
        Some(match unit {
            "Y" | "A" | "YE" => Self::Months { length: 12, shift },
            "Q" | "QE" => Self::Months { length: 3, shift },
            "M" | "ME" => Self::Months {
                length: 1,
                shift: 0,
            },
            "W" => {
                let days = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
                Self::Weeks {
                    last_day: days.iter().position(|&day| day == anchor).unwrap_or(0) as i64,
                }
            }
            "B" => Self::Weekdays,
            "D" => Self::Micros(MICROS_PER_DAY),
            "h" | "H" => Self::Micros(3_600e6),
            "min" | "T" => Self::Micros(60e6),
            "s" | "S" => Self::Micros(1e6),
            "ms" | "L" => Self::Micros(1e3),
            "us" | "U" => Self::Micros(1.0),
            "ns" | "N" => Self::Micros(1e-3),
            _ => return None,
        })
    }

    /// Returns the start of the period with this `ordinal`, in microseconds since 1970. A period
    /// beyond the calendar gives a value far outside the range of valid dates.
    pub fn start_micros(self, ordinal: i64) -> f64 {
        let count = ordinal as f64;
        match self {
            Self::Months { length, shift } => {
                let months = ordinal.saturating_mul(length).saturating_add(shift);
                let days = timestamp::days_from_ymd(
                    1970 + months.div_euclid(12),
                    months.rem_euclid(12) + 1,
                    1,
                );
                days.map_or(f64::MAX, |days| days * MICROS_PER_DAY)
            }
            // The week with ordinal one ends `last_day` days after Sunday 4 January 1970, which is
            // day 3. So it starts on day `last_day - 3`.
            Self::Weeks { last_day } => (7.0 * count + last_day as f64 - 10.0) * MICROS_PER_DAY,
            // Ordinal zero is Thursday 1 January 1970. Adding three counts from the Monday before
            // it, and every five business days then take seven days.
            Self::Weekdays => {
                (((count + 3.0) / 5.0).floor() * 7.0 + (count + 3.0).rem_euclid(5.0) - 3.0)
                    * MICROS_PER_DAY
            }
            Self::Micros(length) => (count * length).floor(),
        }
    }
}
