//! The ladder of depths at which the filter can work. A level is a rung of it.

/// Mass below `exp(-depth)` is dropped. Each depth is about twice the one before, so the window
/// widens by about √2 at each level.
pub const DEPTHS: [f64; 6] = [24.0, 44.0, 80.0, 165.0, 335.0, 630.0];

/// The last level.
pub const DEEPEST: usize = DEPTHS.len() - 1;

/// The length for which the depths are set. A longer series drops mass more often.
const USUAL_PERIODS: f64 = 2_000.0;

/// The depth of a level, for a series of this length.
pub fn depth(level: usize, periods: usize) -> f64 {
    DEPTHS[level] + (periods as f64 / USUAL_PERIODS).ln().max(0.0)
}
