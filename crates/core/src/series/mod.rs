//! Validated time series in memory, with their times, calendars, transforms and deterministic
//! regressors.
//!
//! `Dataset` is the type that models receive, and `preprocess` prepares one from the columns of a
//! file.

mod absent_periods;
mod absent_rows;
mod calendar;
mod dataset;
mod deterministic_terms;
mod factor;
mod frequency;
mod inverse_transform;
mod local_clock;
pub mod missing_code;
mod opening_times;
mod period_date;
mod preprocessing;
mod row_insertion;
mod season_alignment;
pub mod stata_weeks;
mod suspect_values;
pub mod time;
mod time_grid;
mod time_interval;
pub mod timestamp;
mod transform;

pub use absent_rows::{AbsentRowOptions, AbsentRowPolicy};
pub use calendar::Calendar;
pub use dataset::{Dataset, Series, SeriesMeasure};
pub use deterministic_terms::{DeterministicRule, DeterministicTerms, Harmonics};
pub use factor::{CalendarFactor, Factor};
pub use frequency::Frequency;
pub use inverse_transform::InverseTransform;
pub use local_clock::{LocalClock, ZoneOffset};
pub use period_date::PeriodDate;
pub use preprocessing::{PreprocessingOptions, preprocess};
pub use time::{TimeKind, Times};
pub use time_grid::TimeGrid;
pub use time_interval::{TimeInterval, parse_time_interval};
pub use transform::{Transform, TransformContext};

/// A value in a column that cannot be used, such as a negative number under a log transform.
#[derive(Debug, PartialEq)]
pub struct InvalidValue {
    /// The index of the value in its column.
    pub index: usize,
    /// The text that says what is wrong and gives the remedy.
    pub message: String,
}

impl InvalidValue {
    /// Returns the error for the value at `index`.
    pub fn new(index: usize, message: impl Into<String>) -> Self {
        Self {
            index,
            message: message.into(),
        }
    }
}
