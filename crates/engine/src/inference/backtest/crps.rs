//! The continuous ranked probability score (Gneiting and Raftery 2007), which is never negative.
//!
//! With F the distribution function, m the median and D(y) = E max(y − Y, 0),
//!
//! ```text
//! CRPS(y) = CRPS(m) + 2 (D(y) − D(m)) − (y − m)
//! CRPS(m) = ∫_{x < m} F(x)² dx + ∫_{x > m} (1 − F(x))² dx
//! ```
//!
//! Neither part is negative. The squares fall off quickly even where the tails are heavy, so the
//! integrals need few nodes. They use the double-exponential rule for a half-line (Takahasi and Mori 1974).

use crate::numeric::distribution::Distribution;

/// The distance from the median is `unit` × exp(u − exp(−u)), and the trapezoid rule has this step in u.
/// It is right to about 1e-6 for a smooth distribution.
const STEP: f64 = 0.35;
/// The first node is at a distance of 1e-6 units, and nearer ones would add less than that.
const FIRST_NODE: i32 = -7;
/// The last node is at 1e15 units. The square of a tail that has a mean adds nothing beyond it.
const LAST_NODE: i32 = 100;
/// The unit is this share of the central interval: about one standard deviation at the usual levels.
const UNIT_SHARE: f64 = 0.25;
/// A sum ends at a term that is this share of it.
const NEGLIGIBLE_TERM: f64 = 1e-7;
/// Counts are summed one by one over this distance from the median if their central interval is
/// narrower, or if zero is that near. An integral would miss the steps there.
const SUMMED_COUNTS: f64 = 40.0;
/// The distribution function of counts is interpolated between its steps unless the central interval
/// is wider than this. The steps then move the score by less than 0.1%.
const INTERPOLATED_COUNTS: f64 = 400.0;

/// One side of a distribution's median.
struct HalfLine<'a> {
    distribution: &'a dyn Distribution,
    median: f64,
    /// The width of the central interval.
    width: f64,
    is_upper: bool,
}

impl HalfLine<'_> {
    /// The squared probability beyond the point at this `distance` from the median.
    fn squared_tail(&self, distance: f64) -> f64 {
        let tail = if self.is_upper {
            1.0 - self.distribution.cdf(self.median + distance)
        } else {
            self.distribution.cdf(self.median - distance)
        };
        tail.clamp(0.0, 1.0).powi(2)
    }

    /// The same for counts, on the step that covers the distances from `step` to `step` + 1.
    fn squared_tail_on_step(&self, step: f64) -> f64 {
        self.squared_tail(if self.is_upper { step } else { step + 1.0 })
    }

    /// The squared tail as a continuous function of the distance.
    fn smooth_squared_tail(&self, distance: f64) -> f64 {
        if !self.distribution.is_count() {
            return self.squared_tail(distance);
        }
        if self.width > INTERPOLATED_COUNTS {
            return self.squared_tail_on_step(distance.floor());
        }
        let nearer = (distance - 0.5).floor();
        let share = distance - 0.5 - nearer;
        (1.0 - share) * self.squared_tail_on_step(nearer)
            + share * self.squared_tail_on_step(nearer + 1.0)
    }

    /// The integral of the squared tail over the distances beyond `start`.
    fn integral_beyond(&self, start: f64) -> f64 {
        let unit = UNIT_SHARE * self.width.max(start);
        let mut sum = 0.0;
        for node in FIRST_NODE..=LAST_NODE {
            let u = STEP * f64::from(node);
            let distance = unit * (u - (-u).exp()).exp();
            let weight = STEP * distance * (1.0 + (-u).exp());
            let term = weight * self.smooth_squared_tail(start + distance);
            sum += term;
            if term.is_nan() || term <= NEGLIGIBLE_TERM * sum {
                break;
            }
        }
        sum
    }

    /// This side's part in the score of an outcome at the median.
    fn score(&self) -> f64 {
        let is_near_zero = !self.is_upper && self.median <= SUMMED_COUNTS;
        if !self.distribution.is_count() || (self.width > SUMMED_COUNTS && !is_near_zero) {
            return self.integral_beyond(0.0);
        }
        let mut sum = 0.0;
        for step in 0..SUMMED_COUNTS as u32 {
            let term = self.squared_tail_on_step(step.into());
            sum += term;
            if term <= NEGLIGIBLE_TERM * sum {
                return sum;
            }
        }
        sum + self.integral_beyond(SUMMED_COUNTS)
    }
}

/// The score of an `outcome` under a distribution with this `median` and this `width` of its central
/// interval. It is NaN if the distribution has no mean.
pub fn of_distribution(
    distribution: &dyn Distribution,
    median: f64,
    width: f64,
    outcome: f64,
) -> f64 {
    let partial_moments = distribution.deficit(outcome) - distribution.deficit(median);
    let excess = 2.0 * partial_moments - (outcome - median);
    if excess.is_nan() {
        return f64::NAN;
    }
    // The excess is an integral of 2 F − 1 from the median, so only rounding can make it negative.
    let mut score = excess.max(0.0);
    for is_upper in [false, true] {
        let side = HalfLine {
            distribution,
            median,
            width,
            is_upper,
        };
        score += side.score();
    }
    score
}

/// The score of an `outcome` under the empirical distribution of a `sorted` sample. It is twice the mean
/// quantile loss, whose terms cannot cancel.
pub fn of_sample(sorted: &[f64], outcome: f64) -> f64 {
    let count = sorted.len() as f64;
    let mut sum = 0.0;
    for (rank, &value) in sorted.iter().enumerate() {
        let probability = (rank as f64 + 0.5) / count;
        sum += (value - outcome) * (f64::from(outcome < value) - probability);
    }
    2.0 * sum / count
}
