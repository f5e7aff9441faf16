//! The interval in which a parameter lies, and the transform between that interval and the whole
//! real line.

use std::fmt;

use tractable_core::text::format_exact;

/// An interval, each of whose ends may be open, closed or infinite. Samplers stay strictly inside
/// it, but a fixed value may lie on a closed end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
    includes_low: bool,
    includes_high: bool,
}

/// The value that an unconstrained coordinate maps to, with the log Jacobian of the map.
pub struct ConstrainedValue {
    pub value: f64,
    /// The log of the absolute derivative of the value with respect to the coordinate.
    pub log_jacobian: f64,
}

impl Range {
    /// The whole real line, (−∞, ∞).
    pub const REAL: Self = Self::open(f64::NEG_INFINITY, f64::INFINITY);
    /// The positive numbers, (0, ∞).
    pub const POSITIVE: Self = Self::above(0.0);
    /// The non-negative numbers, `[0, ∞)`.
    pub const NON_NEGATIVE: Self = Self::POSITIVE.including_low();
    /// The open unit interval, (0, 1).
    pub const UNIT_INTERVAL: Self = Self::open(0.0, 1.0);

    /// Returns the open interval (`low`, `high`).
    pub const fn open(low: f64, high: f64) -> Self {
        Self {
            low,
            high,
            includes_low: false,
            includes_high: false,
        }
    }

    /// Returns the open interval (`low`, ∞).
    pub const fn above(low: f64) -> Self {
        Self::open(low, f64::INFINITY)
    }

    /// Returns the range with its lower end closed.
    pub const fn including_low(self) -> Self {
        Self {
            includes_low: true,
            ..self
        }
    }

    /// Returns the range with its upper end closed.
    pub const fn including_high(self) -> Self {
        Self {
            includes_high: true,
            ..self
        }
    }

    /// Returns whether `value` lies strictly between the ends.
    pub fn strictly_contains(&self, value: f64) -> bool {
        value > self.low && value < self.high
    }

    /// Returns whether `value` lies between the ends or on a closed end.
    pub fn contains(&self, value: f64) -> bool {
        self.strictly_contains(value)
            || (self.includes_low && value == self.low)
            || (self.includes_high && value == self.high)
    }

    /// Returns whether both ends are finite.
    pub fn is_bounded(&self) -> bool {
        (self.high - self.low).is_finite()
    }

    /// Maps the unconstrained coordinate `u` into the range.
    ///
    /// The map is the identity if neither end is finite, and a scaled logistic function if both
    /// are. If one end is finite, the value lies exp(`u`) away from it.
    pub fn constrain(&self, u: f64) -> ConstrainedValue {
        match (self.low.is_finite(), self.high.is_finite()) {
            (false, false) => ConstrainedValue {
                value: u,
                log_jacobian: 0.0,
            },
            (true, false) => ConstrainedValue {
                value: self.low + u.exp(),
                log_jacobian: u,
            },
            (false, true) => ConstrainedValue {
                value: self.high - u.exp(),
                log_jacobian: u,
            },
            (true, true) => {
                // Measuring from the nearer end preserves the precision of a value that is close to
                // it.
                let odds = (-u.abs()).exp();
                let distance_to_end = (self.high - self.low) * odds / (1.0 + odds);
                let value = if u < 0.0 {
                    self.low + distance_to_end
                } else {
                    self.high - distance_to_end
                };
                ConstrainedValue {
                    value,
                    log_jacobian: (distance_to_end / (1.0 + odds)).ln(),
                }
            }
        }
    }

    /// Returns the unconstrained coordinate of `value`, which inverts `constrain`.
    pub fn unconstrain(&self, value: f64) -> f64 {
        match (self.low.is_finite(), self.high.is_finite()) {
            (false, false) => value,
            (true, false) => (value - self.low).ln(),
            (false, true) => (self.high - value).ln(),
            (true, true) => ((value - self.low) / (self.high - value)).ln(),
        }
    }
}

impl fmt::Display for Range {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let left = if self.includes_low { '[' } else { '(' };
        let right = if self.includes_high { ']' } else { ')' };
        write!(
            out,
            "{left}{}, {}{right}",
            format_exact(self.low),
            format_exact(self.high)
        )
    }
}
