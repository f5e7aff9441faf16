//! A distribution that is stored as a short table, so that it can be transformed or mixed with others
//! after the model that gave it is gone.
//!
//! The table holds the *normal score* z(y) = Φ⁻¹(F(y)) and its slope at about forty-five values of y. That
//! function is a straight line for a normal distribution, and bends only slowly for any other smooth
//! one. Between the nodes, z(y) and its inverse are cubic Hermite polynomials whose slopes are limited
//! so that they are monotone (Fritsch and Carlson 1980). Beyond the outer nodes they are straight
//! lines. The quantiles of a Student t distribution then have a relative error of about 1e-4 at most.
//!
//! For a distribution of counts the nodes are whole numbers, and F is constant between whole numbers.

use serde::{Deserialize, Serialize};
use tractable_core::stats;

use super::component::CdfAndDensity;
use super::interface::{CentreAndWidth, Distribution};
use crate::numeric::special::{normal_cdf, normal_density, normal_quantile};

/// The intended difference in normal score between neighbouring nodes. The interpolation error falls
/// with its fourth power. With 0.4, that of a quantile of Student's t exceeds 1e-4.
const SCORE_STEP: f64 = 0.3;
/// The absolute normal score beyond which the nodes are twice as far apart. The probability beyond it
/// is 3e-6, which adds little to a shortfall even in a heavy tail.
const FAR_TAIL_SCORE: f64 = 4.5;
/// The difference in normal score between the nodes that are taken from a sample. It is finer, because
/// their slopes are only estimates.
const SAMPLE_SCORE_STEP: f64 = 0.2;
/// The nodes end beyond this absolute normal score, which leaves out a probability of 1e-12.
const MAX_SCORE: f64 = 7.0;
/// The largest number of evaluations of the distribution function on each side of the median. Only a
/// tail that ends abruptly, or has no moments, needs so many.
const MAX_EVALUATIONS: usize = 120;
/// The largest number of counts whose probabilities are added one by one. More are integrated.
const MAX_SUMMED_COUNTS: f64 = 8.0;
/// The nodes and weights of the three-point Gauss-Legendre rule on (0, 1).
const GAUSS_RULE: [(f64, f64); 3] = [
    (0.112_701_665_379_258_3, 5.0 / 18.0),
    (0.5, 8.0 / 18.0),
    (0.887_298_334_620_741_7, 5.0 / 18.0),
];

/// One row of the table.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct TableNode {
    value: f64,
    /// The normal score of the distribution function at the value.
    score: f64,
    /// The derivative of the score with respect to the value.
    slope: f64,
    /// The lower partial moment at the value.
    partial_moment: f64,
}

impl TableNode {
    /// Returns a node whose partial moment is yet to be filled in.
    fn new(value: f64, score: f64, slope: f64) -> Self {
        Self {
            value,
            score,
            slope,
            partial_moment: 0.0,
        }
    }

    /// Evaluates a distribution at a value. The slope of a count is left for the caller to estimate.
    fn evaluate(distribution: &dyn Distribution, value: f64) -> Self {
        if distribution.is_count() {
            let cdf = distribution.cdf(value).clamp(0.0, 1.0);
            let score = normal_quantile(cdf).clamp(-MAX_SCORE, MAX_SCORE);
            return Self::new(value, score, f64::NAN);
        }
        let CdfAndDensity { cdf, density } = distribution.cdf_and_density(value);
        let score = normal_quantile(cdf.clamp(0.0, 1.0));
        Self::new(value, score, density / normal_density(score))
    }
}

/// An increasing cubic polynomial between two points.
struct MonotoneCubic {
    start: f64,
    inverse_width: f64,
    /// The coefficients in the fraction of the width, lowest power first.
    coefficients: [f64; 4],
}

impl MonotoneCubic {
    /// Returns the cubic through the two points with coordinates `x` and `y`, with these `slopes` or
    /// with the nearest that keep it increasing.
    fn new(x: [f64; 2], y: [f64; 2], slopes: [f64; 2]) -> Self {
        let width = x[1] - x[0];
        let rise = y[1] - y[0];
        let [first, last] = slopes.map(|slope| (slope * width).min(3.0 * rise));
        Self {
            start: x[0],
            inverse_width: 1.0 / width,
            coefficients: [
                y[0],
                first,
                3.0 * rise - 2.0 * first - last,
                first + last - 2.0 * rise,
            ],
        }
    }

    #[inline(always)]
    fn value(&self, x: f64) -> f64 {
        let t = (x - self.start) * self.inverse_width;
        let [constant, linear, quadratic, cubic] = self.coefficients;
        constant + t * (linear + t * (quadratic + t * cubic))
    }

    fn derivative(&self, x: f64) -> f64 {
        let t = (x - self.start) * self.inverse_width;
        let [_, linear, quadratic, cubic] = self.coefficients;
        (linear + t * (2.0 * quadratic + t * 3.0 * cubic)) * self.inverse_width
    }

    /// Returns the straight line through a point.
    fn line(x: f64, y: f64, slope: f64) -> Self {
        Self {
            start: x,
            inverse_width: 1.0,
            coefficients: [y, slope, 0.0, 0.0],
        }
    }
}

/// A distribution that is interpolated from a table.
#[derive(Clone, Serialize, Deserialize)]
pub struct TabulatedDistribution {
    /// The nodes, whose values and scores are strictly increasing. There are at least two.
    nodes: Vec<TableNode>,
    /// The mean of the original distribution, or NaN if it has none.
    mean: f64,
    is_count: bool,
    /// Whether the slopes come from a density, and are not estimated from the neighbouring nodes.
    has_exact_slopes: bool,
}

/// Returns the nodes on one side of the `centre`, nearest first. `direction` is −1 or 1.
fn nodes_beyond(
    distribution: &dyn Distribution,
    centre: TableNode,
    direction: f64,
) -> Vec<TableNode> {
    let is_count = distribution.is_count();
    let mut nodes = Vec::new();
    let mut last = centre;
    let mut length = SCORE_STEP * stats::scale_or_one(distribution.centre_and_width().width);
    for _ in 0..MAX_EVALUATIONS {
        if direction * last.score >= MAX_SCORE {
            break;
        }
        let mut value = last.value + direction * length;
        if is_count {
            length = length.round().max(1.0);
            value = (last.value + direction * length).max(0.0);
        }
        if value == last.value {
            break;
        }
        let node = TableNode::evaluate(distribution, value);
        let change = direction * (node.score - last.score);
        let can_shorten = !is_count || length > 1.0;
        let step = if last.score.abs() < FAR_TAIL_SCORE {
            SCORE_STEP
        } else {
            2.0 * SCORE_STEP
        };
        if can_shorten && (change.is_nan() || change > 2.0 * step) {
            length /= 2.0;
        } else if change > 0.0 {
            // The next length follows from the slope here or, for counts, from that of this step.
            let slope = if node.slope.is_normal() {
                node.slope
            } else {
                change / length
            };
            length = (step / slope).clamp(length / 4.0, length * 4.0);
            nodes.push(node);
            last = node;
        } else {
            length *= 2.0;
        }
    }
    nodes
}

impl TabulatedDistribution {
    /// Completes a table from its nodes: it estimates any slope that is unknown, and adds up the
    /// partial moments. Returns `None` if a continuous distribution has fewer than two nodes.
    fn new(mut nodes: Vec<TableNode>, mean: f64, is_count: bool) -> Option<Self> {
        if is_count && let [only] = nodes[..] {
            nodes.push(TableNode::new(only.value + 1.0, MAX_SCORE + 1.0, f64::NAN));
        }
        if nodes.len() < 2 {
            return None;
        }
        let has_exact_slopes = nodes.iter().all(|node| node.slope.is_normal());
        for index in 0..nodes.len() {
            if !nodes[index].slope.is_normal() {
                let before = nodes[index.saturating_sub(1)];
                let after = nodes[(index + 1).min(nodes.len() - 1)];
                nodes[index].slope = (after.score - before.score) / (after.value - before.value);
            }
        }
        let mut table = Self {
            nodes,
            mean,
            is_count,
            has_exact_slopes,
        };
        table.nodes[0].partial_moment = table.lower_tail_moment(table.nodes[0].value);
        for index in 1..table.nodes.len() {
            let before = table.nodes[index - 1];
            table.nodes[index].partial_moment =
                before.partial_moment + table.integrate_cdf(before.value, table.nodes[index].value);
        }
        Some(table)
    }

    /// Tabulates a distribution whose `median` is known. Returns `None` if it cannot be evaluated.
    pub fn from_distribution(distribution: &dyn Distribution, median: f64) -> Option<Self> {
        let centre = TableNode::evaluate(distribution, median);
        if !median.is_finite() || !centre.score.is_finite() {
            return None;
        }
        let mut nodes = nodes_beyond(distribution, centre, -1.0);
        nodes.reverse();
        nodes.push(centre);
        nodes.extend(nodes_beyond(distribution, centre, 1.0));
        Self::new(nodes, distribution.mean(), distribution.is_count())
    }

    /// Tabulates the distribution of a `sorted` sample of finite values, whose `mean` is NaN if it does
    /// not exist. Returns `None` if the sample is empty, or is constant and not of counts.
    pub fn from_sorted_sample(sorted: &[f64], mean: f64, is_count: bool) -> Option<Self> {
        let size = sorted.len() as f64;
        let mut nodes: Vec<TableNode> = Vec::new();
        let mut index = 0;
        while let Some(&value) = sorted.get(index) {
            let at_most = sorted.partition_point(|&other| other <= value);
            // A continuous value stands at the middle of its step of the empirical distribution
            // function. So does the largest count, whose score would otherwise be infinite.
            let rank = if is_count {
                (at_most as f64).min(size - 0.5)
            } else {
                at_most as f64 - 0.5
            };
            let score = normal_quantile(rank / size);
            nodes.push(TableNode::new(value, score, f64::NAN));
            let next_index = (size * normal_cdf(score + SAMPLE_SCORE_STEP)) as usize;
            index = next_index.min(sorted.len() - 1).max(at_most);
        }
        Self::new(nodes, mean, is_count)
    }

    /// Returns the piece of the normal score that covers `y`.
    fn score_piece(&self, y: f64) -> MonotoneCubic {
        let after = self.nodes.partition_point(|node| node.value <= y);
        if after == 0 || after == self.nodes.len() {
            let outer = self.nodes[after.saturating_sub(1)];
            return MonotoneCubic::line(outer.value, outer.score, outer.slope);
        }
        let ends = [self.nodes[after - 1], self.nodes[after]];
        MonotoneCubic::new(
            ends.map(|node| node.value),
            ends.map(|node| node.score),
            ends.map(|node| node.slope),
        )
    }

    /// Returns the piece of the inverse of the normal score that ends at the node with index `after`.
    fn quantile_piece(&self, after: usize) -> MonotoneCubic {
        if after == 0 || after == self.nodes.len() {
            let outer = self.nodes[after.saturating_sub(1)];
            return MonotoneCubic::line(outer.score, outer.value, 1.0 / outer.slope);
        }
        let ends = [self.nodes[after - 1], self.nodes[after]];
        MonotoneCubic::new(
            ends.map(|node| node.score),
            ends.map(|node| node.value),
            ends.map(|node| 1.0 / node.slope),
        )
    }

    /// Returns the quantiles of a continuous distribution at the probabilities whose normal scores
    /// are `sorted_scores`, which must be in ascending order.
    pub fn quantiles_at_scores(&self, sorted_scores: &[f64]) -> Vec<f64> {
        let mut quantiles = Vec::with_capacity(sorted_scores.len());
        let mut remaining = sorted_scores;
        for after in 0..=self.nodes.len() {
            let count = match self.nodes.get(after) {
                Some(node) => remaining.partition_point(|&score| score < node.score),
                None => remaining.len(),
            };
            let (scores, later) = remaining.split_at(count);
            let piece = self.quantile_piece(after);
            quantiles.extend(scores.iter().map(|&score| piece.value(score)));
            remaining = later;
        }
        quantiles
    }

    /// Returns the interpolated distribution function, which is smooth even for counts.
    fn smooth_cdf(&self, y: f64) -> f64 {
        let score = self.score_piece(y).value(y);
        let after = self.nodes.partition_point(|node| node.value <= y);
        if !self.has_exact_slopes || after == 0 || after == self.nodes.len() {
            return normal_cdf(score);
        }
        // In a heavy tail or near a bound, the quantile's cubic has a third of the error of the score's
        // or less. One step of Newton's method inverts it.
        let quantile = self.quantile_piece(after);
        let step = (y - quantile.value(score)) / quantile.derivative(score);
        if !step.is_finite() {
            return normal_cdf(score);
        }
        normal_cdf((score + step).clamp(self.nodes[after - 1].score, self.nodes[after].score))
    }

    /// Returns the lower partial moment at a `bound` that is not above the first node. A continuous
    /// distribution has a normal tail there, and a distribution of counts has none.
    fn lower_tail_moment(&self, bound: f64) -> f64 {
        if self.is_count {
            return 0.0;
        }
        let score = self.score_piece(bound).value(bound);
        (normal_density(score) + score * normal_cdf(score)).max(0.0) / self.nodes[0].slope
    }

    /// Returns the integral of the distribution function from the node at `start` to an `end` that is
    /// not beyond the next node.
    fn integrate_cdf(&self, start: f64, end: f64) -> f64 {
        let gauss_integral = |from: f64, width: f64| {
            let terms =
                GAUSS_RULE.map(|(node, weight)| weight * self.smooth_cdf(from + node * width));
            width * terms.iter().sum::<f64>()
        };
        if !self.is_count {
            return gauss_integral(start, end - start);
        }
        let whole_steps = end.floor() - start;
        let sum = if whole_steps > MAX_SUMMED_COUNTS {
            // A sum over whole numbers is nearly the integral between the midpoints around them.
            gauss_integral(start - 0.5, whole_steps)
        } else {
            (0..whole_steps as u32)
                .map(|step| self.smooth_cdf(start + f64::from(step)))
                .sum()
        };
        sum + end.fract() * self.cdf(end)
    }
}

impl Distribution for TabulatedDistribution {
    fn cdf(&self, y: f64) -> f64 {
        if !self.is_count {
            self.smooth_cdf(y)
        } else if y < self.nodes[0].value {
            0.0
        } else {
            self.smooth_cdf(y.floor())
        }
    }

    fn density(&self, y: f64) -> f64 {
        if self.is_count {
            return (self.cdf(y) - self.cdf(y - 1.0)).max(0.0);
        }
        let piece = self.score_piece(y);
        normal_density(piece.value(y)) * piece.derivative(y).max(0.0)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.density(y).ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        // Counts are bounded below, so they have a partial moment even without a mean.
        if self.mean.is_nan() && !self.is_count {
            return f64::NAN;
        }
        match self.nodes.partition_point(|node| node.value <= bound) {
            0 => self.lower_tail_moment(bound),
            after => {
                let node = self.nodes[after - 1];
                node.partial_moment + self.integrate_cdf(node.value, bound)
            }
        }
    }

    fn mean(&self) -> f64 {
        self.mean
    }

    /// The table does not reach far enough into a heavy tail to give the variance.
    fn variance(&self) -> f64 {
        f64::NAN
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        let middle = self.nodes.partition_point(|node| node.score < 0.0);
        let node = self.nodes[middle.min(self.nodes.len() - 1)];
        CentreAndWidth {
            centre: node.value,
            width: 1.0 / node.slope,
        }
    }

    fn is_count(&self) -> bool {
        self.is_count
    }
}
