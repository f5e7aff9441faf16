//! Conversion between the stored times of a column and the local clock.

use serde::{Deserialize, Serialize};

use super::time::{DAY, TimeKind};

/// From the time `from` on, the local clock is `offset` ahead of UTC. Both are in microseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ZoneOffset {
    pub from: f64,
    pub offset: f64,
}

/// Reads the stored times of one column as local days and times of day.
#[derive(Clone, Copy)]
pub struct LocalClock<'a> {
    pub kind: TimeKind,
    offsets: &'a [ZoneOffset],
}

impl<'a> LocalClock<'a> {
    /// The `offsets` apply only to times in UTC, since the other kinds are local already.
    pub fn new(kind: TimeKind, offsets: &'a [ZoneOffset]) -> Self {
        Self {
            kind,
            offsets: if kind == TimeKind::Utc { offsets } else { &[] },
        }
    }

    /// The offset in force at `time`. The first and the last known offsets extend beyond the data.
    fn offset_at(self, time: f64) -> f64 {
        let later = self.offsets.partition_point(|zone| zone.from <= time);
        self.offsets
            .get(later.saturating_sub(1))
            .map_or(0.0, |zone| zone.offset)
    }

    /// A stored time in microseconds since 1970, without any change of zone.
    pub fn micros(self, time: f64) -> f64 {
        if self.kind == TimeKind::Date {
            time * DAY
        } else {
            time
        }
    }

    /// A stored time in microseconds since 1970 on the local clock.
    pub fn local(self, time: f64) -> f64 {
        self.micros(time) + self.offset_at(time)
    }

    /// The local day of a stored time, counted from 1970.
    pub fn day(self, time: f64) -> i64 {
        (self.local(time) / DAY).floor() as i64
    }

    /// The microseconds from local midnight to a stored time.
    pub fn time_of_day(self, time: f64) -> f64 {
        let local = self.local(time);
        local - (local / DAY).floor() * DAY
    }

    /// The stored time for a `time` of another `kind`. One without a zone is read on this clock.
    pub fn converted(self, time: f64, kind: TimeKind) -> f64 {
        if kind == self.kind || (kind == TimeKind::Utc && self.kind == TimeKind::Timestamp) {
            return time;
        }
        let other = Self::new(kind, &[]);
        self.stored(other.day(time), other.time_of_day(time))
    }

    /// The stored time for a local day and time of day.
    pub fn stored(self, day: i64, time_of_day: f64) -> f64 {
        if self.kind == TimeKind::Date {
            return day as f64;
        }
        let local = day as f64 * DAY + time_of_day;
        local - self.offset_at(local - self.offset_at(local))
    }
}
