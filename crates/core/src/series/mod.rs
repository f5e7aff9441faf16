//! Checked observations in memory: their times, calendars and transforms.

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

/// One value of a column that cannot be used.
#[derive(Debug, PartialEq)]
pub struct Fault {
    /// Its position in the column.
    pub at: usize,
    /// What is wrong, and the remedy.
    pub problem: String,
}

impl Fault {
    /// The fault of the value at position `at`.
    pub fn new(at: usize, problem: impl Into<String>) -> Self {
        Self {
            at,
            problem: problem.into(),
        }
    }
}
