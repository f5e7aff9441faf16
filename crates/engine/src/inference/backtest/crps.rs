//! The continuous ranked probability score (Gneiting and Raftery 2007), computed so that it is
//! never negative.
//!
//! Let F be the predictive distribution function, m its median, and `D(y) = E[max(y − Y, 0)]` its
//! lower partial moment. The score of an outcome y is
//!
//! ```text
//! CRPS(y) = CRPS(m) + 2 (D(y) − D(m)) − (y − m)
//! CRPS(m) = ∫_{x < m} F(x)² dx + ∫_{x > m} (1 − F(x))² dx
//! ```
//!
//! Neither CRPS(m) nor the remainder is negative. The squared tail probabilities decay quickly even
//! where the tails are heavy, so the integrals need few nodes. They use the double-exponential rule
//! for a half-line (Takahasi and Mori 1974), which is the trapezoid rule in u after the
//! substitution
//!
//! ```text
//! |x − m| = scale × exp(u − exp(−u))
//! ```

use crate::numeric::distribution::Distribution;

/// The step in u of the trapezoid rule. It gives an accuracy of about 1e-6 for a smooth
/// distribution.
const QUADRATURE_STEP: f64 = 0.35;
/// The index of the first node, which lies 1e-6 scales from the median. Nearer nodes would add less
/// than that.
const FIRST_NODE: i32 = -7;
/// The index of the first node at which the distribution function is evaluated. It lies 0.004 scales
/// from the median, so linear interpolation at the nearer nodes costs less than 1e-8.
const FIRST_EVALUATED_NODE: i32 = -4;
/// The index of the last node, which lies 1e15 scales from the median. If the distribution has a
/// mean, its squared tail adds nothing beyond it.
const LAST_NODE: i32 = 100;
/// The scale of the substitution, as a fraction of the width of the prediction interval. It is
/// about one standard deviation at the usual levels.
const SCALE_PER_INTERVAL_WIDTH: f64 = 0.25;
/// A sum stops at the first term that is at most this fraction of it.
const NEGLIGIBLE_RELATIVE_TERM: f64 = 1e-7;
/// The distance from the median over which a distribution of counts is summed term by term. This is
/// done if its prediction interval is no wider, or if zero is that near, because quadrature would
/// then miss the jumps.
const DIRECT_SUM_DISTANCE: f64 = 40.0;
/// The widest prediction interval for which the tail of a distribution of counts is interpolated
/// between its jumps. Beyond it, the jumps change the score by less than 0.1%.
const MAX_INTERPOLATED_WIDTH: f64 = 400.0;

/// The part of a distribution on one side of its median.
struct HalfLine<'a> {
    distribution: &'a dyn Distribution,
    median: f64,
    /// The width of the central prediction interval.
    interval_width: f64,
    /// Whether this is the side above the median.
    is_upper: bool,
}

impl HalfLine<'_> {
    /// Returns the squared probability of lying beyond the point at this `distance` from the
    /// median.
    fn squared_tail(&self, distance: f64) -> f64 {
        let tail = if self.is_upper {
            1.0 - self.distribution.cdf(self.median + distance)
        } else {
            self.distribution.cdf(self.median - distance)
        };
        tail.clamp(0.0, 1.0).powi(2)
    }

    /// Returns the squared tail probability of a distribution of counts, which is constant over the
    /// distances from `step` to `step + 1`.
    fn squared_tail_on_step(&self, step: f64) -> f64 {
        self.squared_tail(if self.is_upper { step } else { step + 1.0 })
    }

    /// Returns the squared tail probability as the quadrature sees it. For counts with a narrow
    /// interval, it is interpolated linearly between the midpoints of the steps.
    fn smooth_squared_tail(&self, distance: f64) -> f64 {
        if !self.distribution.is_count() {
            return self.squared_tail(distance);
        }
        if self.interval_width > MAX_INTERPOLATED_WIDTH {
            return self.squared_tail_on_step(distance.floor());
        }
        let nearer_step = (distance - 0.5).floor();
        let fraction = distance - 0.5 - nearer_step;
        (1.0 - fraction) * self.squared_tail_on_step(nearer_step)
            + fraction * self.squared_tail_on_step(nearer_step + 1.0)
    }

    /// Returns the integral of the squared tail probability over the distances beyond `start`.
    fn integral_beyond(&self, start: f64) -> f64 {
        let scale = SCALE_PER_INTERVAL_WIDTH * self.interval_width.max(start);
        let distance_at = |u: f64| scale * (u - (-u).exp()).exp();
        let near_distance = distance_at(QUADRATURE_STEP * f64::from(FIRST_EVALUATED_NODE));
        let near_tail = self.smooth_squared_tail(start + near_distance);
        // A continuous distribution has half its probability on each side of the median.
        let nearest_tail = if self.distribution.is_count() {
            self.smooth_squared_tail(start)
        } else {
            0.25
        };
        let mut sum = 0.0;
        for node in FIRST_NODE..=LAST_NODE {
            let u = QUADRATURE_STEP * f64::from(node);
            let distance = distance_at(u);
            let squared_tail = if node <= FIRST_EVALUATED_NODE {
                nearest_tail + (near_tail - nearest_tail) * distance / near_distance
            } else {
                self.smooth_squared_tail(start + distance)
            };
            // The weight is the step times the derivative of the distance with respect to u.
            let weight = QUADRATURE_STEP * distance * (1.0 + (-u).exp());
            let term = weight * squared_tail;
            sum += term;
            if term.is_nan() || term <= NEGLIGIBLE_RELATIVE_TERM * sum {
                break;
            }
        }
        sum
    }

    /// Returns this side's integral in CRPS(m), the score of an outcome at the median.
    fn squared_tail_integral(&self) -> f64 {
        let is_near_zero = !self.is_upper && self.median <= DIRECT_SUM_DISTANCE;
        if !self.distribution.is_count()
            || (self.interval_width > DIRECT_SUM_DISTANCE && !is_near_zero)
        {
            return self.integral_beyond(0.0);
        }
        let mut sum = 0.0;
        for step in 0..DIRECT_SUM_DISTANCE as u32 {
            let term = self.squared_tail_on_step(step.into());
            sum += term;
            if term <= NEGLIGIBLE_RELATIVE_TERM * sum {
                return sum;
            }
        }
        sum + self.integral_beyond(DIRECT_SUM_DISTANCE)
    }
}

/// Returns the CRPS of an `outcome` under a distribution, given its `median` and the width of its
/// central prediction interval. It is NaN if the distribution has no mean.
pub fn from_distribution(
    distribution: &dyn Distribution,
    median: f64,
    interval_width: f64,
    outcome: f64,
) -> f64 {
    let partial_moments =
        distribution.lower_partial_moment(outcome) - distribution.lower_partial_moment(median);
    let excess = 2.0 * partial_moments - (outcome - median);
    if excess.is_nan() {
        return f64::NAN;
    }
    // The excess is the integral of 2F − 1 from the median to the outcome, so only rounding can
    // make it negative.
    let mut score = excess.max(0.0);
    for is_upper in [false, true] {
        let side = HalfLine {
            distribution,
            median,
            interval_width,
            is_upper,
        };
        score += side.squared_tail_integral();
    }
    score
}

/// Returns the CRPS of an `outcome` under the empirical distribution of a `sorted` sample. It is
/// computed as twice the mean quantile loss, whose terms are never negative and so cannot cancel.
/// The value of rank i among n, counted from zero, is the quantile at (i + ½) / n.
pub fn from_sorted_sample(sorted: &[f64], outcome: f64) -> f64 {
    let count = sorted.len() as f64;
    let mut sum = 0.0;
    for (rank, &value) in sorted.iter().enumerate() {
        let probability = (rank as f64 + 0.5) / count;
        sum += (value - outcome) * (f64::from(outcome < value) - probability);
    }
    2.0 * sum / count
}
