//! Checked observations in memory: their times, calendars and transforms.

mod absent;
mod calendar;
mod dataset;
mod modelled;
mod season;
mod suspect;
pub mod time;
mod transform;

pub use calendar::Calendar;
pub use dataset::{Dataset, Measure, Series};
pub use modelled::{Recipe, modelled};
pub use season::ZoneOffset;
pub use time::{TimeKind, Times};
pub use transform::Transform;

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
