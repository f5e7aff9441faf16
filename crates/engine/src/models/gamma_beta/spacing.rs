//! Irregularly spaced observations in a gamma-beta model.
//!
//! The discount factor `w` applies to one unit of time, so the discount over a gap of Δ units is
//! w^Δ. This file chooses the unit and measures the gaps in it.

use crate::models::Future;
use tractable_core::series::{TimeKind, Times};
use tractable_core::stats::{self, differences, scale_or_one};
use tractable_core::text;

/// The time that passes before each period, in the unit to which the discount factor `w` applies.
pub struct Spacing {
    /// The gap before each period, in units. The first is taken to be one.
    pub gaps: Vec<f64>,
    /// Whether time is counted in calendar months, and not in days.
    monthly: bool,
    /// The length of the unit: in months if `is_monthly`, and otherwise in days or in the units of
    /// a numeric time.
    unit: f64,
    kind: TimeKind,
    /// The time of the last period, measured as `unit` is.
    last: f64,
}

/// Returns the times as numbers: in months if `is_monthly`, and otherwise in days. A date that is
/// not on a monthly grid gives a fractional month.
fn clock(time: &Times, monthly: bool) -> Vec<f64> {
    if !monthly {
        return time.days();
    }
    let in_months = |day: f64| 1970.0 * 12.0 + day * 12.0 / 365.2425;
    time.months()
        .unwrap_or_else(|| time.days().into_iter().map(in_months).collect())
}

impl Spacing {
    /// Measures the gaps of `time`. `unit` is the user's unit, in days or in the units of a numeric
    /// time.
    ///
    /// Without one, the unit is inferred from `training_times`, the times of the data on which the
    /// priors are based. It is a year, a quarter or a month for dates on such a grid, the median
    /// gap for timestamps, and otherwise one.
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

    /// Returns the gap before each forecast period, in units. Each is one if the future dates are
    /// unknown.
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

    /// Describes the unit in words, for a notice to the user.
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
