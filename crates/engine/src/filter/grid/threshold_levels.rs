//! The truncation thresholds at which the grid filter can run.
//!
//! The state is unbounded, so the filter must drop its far tails. At a *threshold* d it drops nodes
//! and transitions whose probability is below exp(−d), which for a normal distribution keeps √(2d)
//! standard deviations on each side. A larger threshold is thus more accurate and slower. A *level*
//! is an index into `THRESHOLDS`.
//!
//! Mass is dropped in every period, so the error grows with the length T of the series. The
//! threshold is raised to offset that:
//!
//! ```text
//! d = THRESHOLDS[level] + max(0, ln(T / 2000))
//! ```
//!
//! No fixed threshold bounds the error, since later data can favour what was dropped. The module
//! `error_control` therefore chooses a level for each part of the series from an estimate of the
//! error.

/// The threshold of each level, for a series of up to `REFERENCE_PERIODS` periods. Each is about
/// twice the one before, so the range of nodes that is kept widens by about √2 from level to level.
pub const THRESHOLDS: [f64; 6] = [24.0, 44.0, 80.0, 165.0, 335.0, 630.0];

/// The highest level, which drops the least.
pub const MAX_LEVEL: usize = THRESHOLDS.len() - 1;

/// The length of series for which `THRESHOLDS` are set.
const REFERENCE_PERIODS: f64 = 2_000.0;

/// Returns the truncation threshold of a level, for a series of length `periods`.
pub fn threshold_for_level(level: usize, periods: usize) -> f64 {
    THRESHOLDS[level] + (periods as f64 / REFERENCE_PERIODS).ln().max(0.0)
}
