//! Validated time series in memory, with their times, calendars, transforms and deterministic
//! regressors.
//!
//! `Dataset` is the type that models receive, and `preprocess` prepares one from the columns of a
//! file.

mod absent;
mod bound;
mod calendar;
mod completion;
mod dataset;
mod factor;
mod frequency;
mod gaps;
mod grid;
mod levels;
mod made;
pub mod missing_code;
mod modelled;
mod opening_times;
mod period;
mod season;
pub mod stamp;
pub mod stata_weeks;
mod suspect;
pub mod time;
mod transform;
mod zone;

pub use absent::{Absent, AbsentRows};
pub use bound::{Extent, read_bound};
pub use calendar::Calendar;
pub use dataset::{Dataset, Measure, Series};
pub use factor::{CalendarFactor, Factor};
pub use frequency::Frequency;
pub use grid::TimeGrid;
pub use levels::WayBack;
pub use made::{Continuation, Harmonics, Made};
pub use modelled::{Recipe, modelled};
pub use period::PeriodDate;
pub use time::{TimeKind, Times};
pub use transform::{Setting, Transform};
pub use zone::ZoneOffset;

/// A value in a column that cannot be used, such as a negative number under a log transform.
#[derive(Debug, PartialEq)]
pub struct Fault {
    /// The index of the value in its column.
    pub at: usize,
    /// The text that says what is wrong and gives the remedy.
    pub problem: String,
}

impl Fault {
    /// Returns the error for the value at `index`.
    pub fn new(at: usize, problem: impl Into<String>) -> Self {
        Self {
            at,
            problem: problem.into(),
        }
    }
}
