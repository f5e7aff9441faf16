//! Irregular spacing: the discount over a gap is `w` to the power of its length.

use crate::models::Future;
use tractable_core::series::{TimeKind, Times};
use tractable_core::stats::{self, differences, scale_or_one};
use tractable_core::text;

/// Time passed before each period, in the unit that `w` is for.
pub struct Spacing {
    pub gaps: Vec<f64>,
    /// Whether time is counted in calendar months, and not in days.
    monthly: bool,
    unit: f64,
    kind: TimeKind,
    last: f64,
}

/// The times in days, or in months if the clock is `monthly`.
fn clock(time: &Times, monthly: bool) -> Vec<f64> {
    if !monthly {
        return time.days();
    }
    let in_months = |day: f64| 1970.0 * 12.0 + day * 12.0 / 365.2425;
    time.months()
        .unwrap_or_else(|| time.days().into_iter().map(in_months).collect())
}

impl Spacing {
    /// Without a `unit` in days, it is the year, quarter, month or day that the times of the `basis`
    /// suggest.
    pub fn new(time: &Times, basis: &Times, unit: Option<f64>) -> Self {
        let monthly = unit.is_none() && basis.months().is_some();
        let gaps = differences(&clock(basis, monthly));
        let unit = match unit {
            Some(given) => given,
            None if monthly => [12.0, 3.0]
                .into_iter()
                .find(|unit| gaps.iter().all(|gap| gap % unit == 0.0))
                .unwrap_or(1.0),
            None if time.kind == TimeKind::Timestamp => scale_or_one(stats::median(&gaps)),
            None => 1.0,
        };
        let clock = clock(time, monthly);
        let gaps = std::iter::once(1.0)
            .chain(differences(&clock).iter().map(|gap| gap / unit))
            .collect();
        Self {
            gaps,
            monthly,
            unit,
            kind: time.kind,
            last: clock[clock.len() - 1],
        }
    }

    /// The gaps before the forecast periods; one unit each where their dates are unknown.
    pub fn ahead(&self, future: &Future) -> Vec<f64> {
        let Some(time) = &future.time else {
            return vec![1.0; future.horizon];
        };
        let mut clock = clock(time, self.monthly);
        clock.insert(0, self.last);
        differences(&clock)
            .iter()
            .map(|gap| gap.max(0.0) / self.unit)
            .collect()
    }

    /// The unit in words.
    pub fn describe(&self) -> String {
        let name = if self.monthly {
            "month"
        } else if self.kind == TimeKind::Number {
            "unit of time"
        } else {
            "day"
        };
        format!(
            "{} × one {name}; model.time_unit changes that",
            text::exact(self.unit)
        )
    }
}
