//! Times that are written in a configuration.

use super::stamp::{self, Order};
use super::time::{DAY, TimeKind};

/// The first and last instant of a written time: a year stands for all its days.
pub struct Extent {
    pub first: f64,
    pub last: f64,
}

/// A time that is written in a configuration, on the scale of `kind`.
pub fn read_bound(text: &str, kind: TimeKind) -> Option<Extent> {
    if kind == TimeKind::Number {
        return text.parse().ok().map(|value| Extent {
            first: value,
            last: value,
        });
    }
    let stamp = stamp::parse(text.trim()).filter(|stamp| !stamp.is_open())?;
    let stamp::DayRun { first_day, days } = stamp.period(Order::Dmy)?;
    if kind == TimeKind::Date {
        return Some(Extent {
            first: first_day,
            last: first_day + days - 1.0,
        });
    }
    let first = first_day * DAY + stamp.clock - stamp.zone.unwrap_or(0.0);
    Some(Extent {
        first,
        last: if text.contains(':') {
            first
        } else {
            first + days * DAY - 1.0
        },
    })
}
