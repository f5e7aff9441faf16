//! Conversion between the stored times of a column and local time.
//!
//! A stored time is a value of the time column in the units of its `TimeKind`: days or microseconds
//! since 1970-01-01. Times that came with a zone are stored in UTC, so their local day depends on
//! the offset in force.

use serde::{Deserialize, Serialize};

use super::time::{MICROS_PER_DAY, TimeKind};

/// One entry in the history of a time zone: from the UTC time `from` on, local time is `offset`
/// ahead of UTC. Both are in microseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ZoneOffset {
    pub from: f64,
    pub offset: f64,
}

/// A converter between the stored times of one column and local days and times of day.
#[derive(Clone, Copy)]
pub struct LocalClock<'a> {
    pub kind: TimeKind,
    /// The history of the offset from UTC, oldest first. It is empty unless the times are stored in
    /// UTC.
    offsets: &'a [ZoneOffset],
}

impl<'a> LocalClock<'a> {
    /// Returns the converter for times of this `kind`. The `offsets` apply only to times in UTC,
    /// since the other kinds are already local.
    pub fn new(kind: TimeKind, offsets: &'a [ZoneOffset]) -> Self {
        Self {
            kind,
            offsets: if kind == TimeKind::Utc { offsets } else { &[] },
        }
    }

    /// Returns the offset from UTC in force at `time`, in microseconds. The first and the last
    /// known offsets extend beyond the data.
    fn offset_at(self, time: f64) -> f64 {
        let later = self.offsets.partition_point(|zone| zone.from <= time);
        self.offsets
            .get(later.saturating_sub(1))
            .map_or(0.0, |zone| zone.offset)
    }

    /// Converts a stored time to microseconds since 1970-01-01, without changing its zone.
    pub fn micros(self, time: f64) -> f64 {
        if self.kind == TimeKind::Date {
            time * MICROS_PER_DAY
        } else {
            time
        }
    }

    /// Converts a stored time to local time, in microseconds since 1970-01-01.
    pub fn local_micros(self, time: f64) -> f64 {
        self.micros(time) + self.offset_at(time)
    }

    /// Returns the local day of a stored time, counted from 1970-01-01.
    pub fn day(self, time: f64) -> i64 {
        (self.local_micros(time) / MICROS_PER_DAY).floor() as i64
    }

    /// Returns the number of microseconds from local midnight to a stored time.
    pub fn time_of_day(self, time: f64) -> f64 {
        let local = self.local_micros(time);
        local - (local / MICROS_PER_DAY).floor() * MICROS_PER_DAY
    }

    /// Converts a `time` of another `kind` to a stored time of this column. A time without a zone
    /// is read as local time. A time in UTC is not shifted if this column has no zone.
    pub fn convert_from(self, time: f64, kind: TimeKind) -> f64 {
        if kind == self.kind || (kind == TimeKind::Utc && self.kind == TimeKind::Timestamp) {
            return time;
        }
        let other = Self::new(kind, &[]);
        self.stored_time(other.day(time), other.time_of_day(time))
    }

    /// Returns the stored time for a local `day`, counted from 1970-01-01, and a `time_of_day` in
    /// microseconds.
    pub fn stored_time(self, day: i64, time_of_day: f64) -> f64 {
        if self.kind == TimeKind::Date {
            return day as f64;
        }
        let local = day as f64 * MICROS_PER_DAY + time_of_day;
        // The offsets are looked up by UTC time, which is the unknown here. The inner lookup gives
        // a first estimate of it, and the outer one corrects that near a clock change.
        local - self.offset_at(local - self.offset_at(local))
    }
}
