//! Transforms of a series.

use super::{Fault, missing_code};
use crate::stats;
use crate::text;

/// One step from a column towards the series to model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transform {
    Log,
    Diff,
    LogReturn,
    PercentChange,
    Logit,
    Square,
    Demean,
    YearOnYear,
    AnnualizedChange,
}

/// What a transform needs to know of the rows.
#[derive(Clone, Copy, Default)]
pub struct Setting {
    /// Whether every row is a period, so that no difference runs across a gap.
    pub on_calendar: bool,
    /// The first values, which alone count for a mean.
    pub known: usize,
    /// The periods of a year, for the transforms that are [`Transform::is_yearly`].
    pub year: usize,
}

impl Transform {
    /// As users write them, in the order of the variants.
    pub const NAMES: [&str; 9] = [
        "log",
        "diff",
        "log-return",
        "percent-change",
        "logit",
        "square",
        "demean",
        "year-on-year",
        "annualized-change",
    ];
    const ALL: [Self; 9] = [
        Self::Log,
        Self::Diff,
        Self::LogReturn,
        Self::PercentChange,
        Self::Logit,
        Self::Square,
        Self::Demean,
        Self::YearOnYear,
        Self::AnnualizedChange,
    ];

    /// The transform of that name.
    pub fn parse(name: &str) -> Option<Self> {
        Self::NAMES
            .iter()
            .position(|known| *known == name)
            .map(|at| Self::ALL[at])
    }

    /// As users write it.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// Whether it has to know the periods of a year.
    pub fn is_yearly(self) -> bool {
        matches!(self, Self::YearOnYear | Self::AnnualizedChange)
    }

    /// The mean of those among the first `known` values that are present.
    pub(super) fn centre(values: &[f64], known: usize) -> f64 {
        stats::mean(&stats::present(&values[..known]))
    }

    /// What the transform needs of a value, and the remedy, if `value` falls short. The last value
    /// is the base of no change.
    fn unmet_need(self, value: f64, is_last: bool) -> Option<&'static str> {
        match self {
            Self::Log | Self::LogReturn | Self::YearOnYear | Self::AnnualizedChange
                if value <= 0.0 =>
            {
                Some("values above zero. Use \"diff\" instead")
            }
            Self::Logit if value <= 0.0 || value >= 1.0 => {
                Some("shares strictly between 0 and 1. Divide percents by 100 in the file")
            }
            Self::PercentChange if value == 0.0 && !is_last => Some(
                "a base other than zero. If zero marks a gap, set data.missing = [\"0\"]; if not, \
                 use \"diff\"",
            ),
            _ => None,
        }
    }

    /// Transforms in place. The first value has no difference, and nor has the first after a gap
    /// on a calendar. Otherwise a difference runs between consecutive values that are present.
    pub fn apply(self, values: &mut [f64], setting: Setting) -> Result<(), Fault> {
        let Setting {
            on_calendar,
            known,
            year,
        } = setting;
        let centre = if self == Self::Demean {
            Self::centre(values, known)
        } else {
            0.0
        };
        let input = if self == Self::YearOnYear {
            values.to_vec()
        } else {
            Vec::new()
        };
        let last = values.iter().rposition(|value| !value.is_nan());
        let mut previous = f64::NAN;
        for (at, slot) in values.iter_mut().enumerate() {
            let value = *slot;
            if value.is_nan() {
                if on_calendar {
                    previous = f64::NAN;
                }
                continue;
            }
            if let Some(need) = self.unmet_need(value, Some(at) == last) {
                let mut problem = format!(
                    "is {}, and \"{}\" needs {need}, or cut the row off with data.from or data.to",
                    text::exact(value),
                    self.name()
                );
                if let Some(code) = missing_code::code_of(value) {
                    problem = format!(
                        "is {code}, which \"{}\" cannot take, and which often marks a missing \
                         value. If it does, set data.missing = [\"{code}\"]; if not, use \"diff\"",
                        self.name()
                    );
                }
                return Err(Fault { at, problem });
            }
            *slot = match self {
                Self::Log => value.ln(),
                Self::Diff => value - previous,
                Self::LogReturn => (value / previous).ln(),
                Self::PercentChange => 100.0 * (value / previous - 1.0),
                Self::Logit => (value / (1.0 - value)).ln(),
                Self::Square => value * value,
                Self::Demean => value - centre,
                Self::YearOnYear if at < year => f64::NAN,
                Self::YearOnYear => 100.0 * (value / input[at - year] - 1.0),
                Self::AnnualizedChange => 100.0 * ((value / previous).powi(year as i32) - 1.0),
            };
            previous = value;
        }
        Ok(())
    }
}
