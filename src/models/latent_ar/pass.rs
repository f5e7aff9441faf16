//! The filter: a trapezoid rule in each period's distance d from the centre.
//!
//! The nodes of a period are evenly spaced, by a step that follows the curvature that its count
//! adds. So a count of a million has as few nodes as a count of ten. Between two such grids, with i and j
//! counted from two nodes that face each other,
//!
//! ```text
//! exp(-(j h' - phi i h + rest)² / 2 sigma²) = u_i · v_j · (q^j)^i
//! ```
//!
//! so a move is a polynomial in q^j, and needs no exponential for each pair of nodes.

use std::f64::consts::TAU;

use super::centre::{Centre, Counts};
use super::family::Bend;
use crate::error::{Evaluated, Unevaluable};
use crate::numeric::special::LN_2PI;
use crate::numeric::{stats, vector};

/// Nodes that are worked on together, and the most of those groups that share one polynomial. With more, the
/// factors of a move could leave the range of numbers.
const GROUP: usize = 8;
const MOST_GROUPS: usize = 4;
/// The errors of all periods together are meant to stay below this.
const TOLERANCE: f64 = 1e-7;
/// An exponential turns negative a right angle off the real axis, so a rule's error is bounded only this far out.
const WIDEST_STRIP: f64 = 1.2;
/// A skewed law has a larger error than its curvature at the mode says, by about this exponent.
const SKEW_ALLOWANCE: f64 = 2.0;
/// The reach that is foreseen for a tail is stretched by this, and by the second factor whenever it proves short.
const MARGIN: f64 = 1.05;
const WIDENING: f64 = 1.4;
/// A state with more nodes has a sigma in the hundreds.
const MOST_NODES: f64 = 20_000.0;
/// Stands for a sum of moves that is zero.
const LEAST_SUM: f64 = 1e-300;

/// How much care a pass takes.
#[derive(Clone, Copy)]
pub struct Accuracy {
    /// Minus the log of a rule's error.
    pub exponent: f64,
    /// Minus the log of the weight at which a tail is cut.
    pub depth: f64,
}

impl Accuracy {
    /// For the likelihood of this many periods.
    pub fn of(periods: usize) -> Self {
        let exponent = (periods as f64 / TOLERANCE).ln();
        Self {
            exponent,
            depth: exponent,
        }
    }

    /// The step of a rule for a normal factor of this `precision` times a count's of this `curvature`.
    pub fn step(&self, precision: f64, curvature: f64) -> f64 {
        let exponent = self.exponent + SKEW_ALLOWANCE;
        let square = (2.0 * exponent / (precision + curvature)).min(WIDEST_STRIP * WIDEST_STRIP);
        // The last factor makes square / 2 into -ln cos, nearly.
        TAU * square.sqrt()
            / (exponent + square / 2.0 * (precision + curvature * (1.0 + square / 3.5)))
    }

    /// How far a tail goes that would reach `free` without its count. The gap of a count is at least
    /// curvature d² / (2 + |d|), and without the |d| where it is `steep`.
    #[inline(always)]
    fn reach(&self, free: f64, curvature: f64, steep: bool) -> f64 {
        let narrowed = |reach: f64| {
            let easing = if steep { 2.0 } else { 2.0 + reach };
            free * (self.depth * easing / (self.depth * easing + curvature * free * free)).sqrt()
        };
        narrowed(narrowed(free))
    }
}

/// One period's nodes, with the density of the state and of the counts so far.
#[derive(Clone, Default)]
pub struct Row {
    pub step: f64,
    /// The first node is this many steps from the centre.
    pub first: f64,
    /// The log density at each node, but for a constant.
    pub logs: Vec<f64>,
    /// The same without this period's own factor, if the pass keeps it.
    pub predicted: Vec<f64>,
    /// The highest of the logs.
    pub top: f64,
    /// That constant, with the log of the step.
    pub log_scale: f64,
}

impl Row {
    /// The distance of a node from the centre.
    #[inline(always)]
    pub fn node(&self, index: usize) -> f64 {
        (self.first + index as f64) * self.step
    }
}

/// Counts from zero, as numbers.
const RAMP: [f64; GROUP * MOST_GROUPS] = {
    let mut ramp = [0.0; GROUP * MOST_GROUPS];
    let mut i = 0;
    while i < ramp.len() {
        ramp[i] = i as f64;
        i += 1;
    }
    ramp
};

/// The move out of one row. Lengths are in standard deviations of the innovation.
struct Move<'a> {
    from: &'a Row,
    /// The nodes of that row that lie above its cut.
    kept: std::ops::Range<usize>,
    /// What one step there adds to the mean of the move.
    pull: f64,
    band: f64,
}

impl Move<'_> {
    /// Writes the log of the sum of the moves into `N` nodes, which begin at `first` and are `stride` apart.
    #[inline(always)]
    fn spread<const N: usize>(
        &self,
        first: f64,
        stride: f64,
        room: &mut Vec<f64>,
        out: &mut [f64],
    ) {
        let half = (N - 1) as f64 / 2.0;
        let middle = first + half * stride;
        // The first mean is at `offset` from the middle of the nodes.
        let offset = self.from.first * self.pull - middle;
        let mut origins = self.kept.clone();
        if self.pull != 0.0 {
            let ends =
                [-1.0, 1.0].map(|side| (side * (self.band + half * stride) - offset) / self.pull);
            origins.start = origins.start.max(ends[0].min(ends[1]) as usize);
            origins.end = origins.end.min((ends[0].max(ends[1]) + 1.0) as usize);
        }
        if origins.is_empty() {
            return out[..N].fill(LEAST_SUM.ln());
        }
        let start = offset + origins.start as f64 * self.pull;
        room.resize(origins.len().next_multiple_of(GROUP), 0.0);
        // The rows are padded, so whole groups can be read.
        let logs = vector::groups::<GROUP>(&self.from.logs[origins.start..][..room.len()]);
        for (group, (factors, logs)) in vector::groups_mut::<GROUP>(room)
            .iter_mut()
            .zip(logs)
            .enumerate()
        {
            let base = start + (group * GROUP) as f64 * self.pull;
            for lane in 0..GROUP {
                let mean = base + RAMP[lane] * self.pull;
                factors[lane] = vector::exp(logs[lane] - self.from.top - mean * mean / 2.0);
            }
        }
        // The even and the odd terms do not wait for each other.
        let mut powers = [0.0; N];
        let mut squares = [0.0; N];
        for lane in 0..N {
            powers[lane] = vector::exp((RAMP[lane] - half) * stride * self.pull);
            squares[lane] = powers[lane] * powers[lane];
        }
        room[origins.len()..].fill(0.0);
        let mut even = [0.0; N];
        let mut odd = [0.0; N];
        for pair in vector::groups::<2>(&room[..origins.len().next_multiple_of(2)])
            .iter()
            .rev()
        {
            for lane in 0..N {
                even[lane] = even[lane] * squares[lane] + pair[0];
                odd[lane] = odd[lane] * squares[lane] + pair[1];
            }
        }
        let out = &mut out[..N];
        for lane in 0..N {
            let node = (RAMP[lane] - half) * stride;
            out[lane] = vector::ln(even[lane] + powers[lane] * odd[lane] + LEAST_SUM)
                + node * (start - node / 2.0);
        }
    }
}

/// The filter around one centre.
pub struct Pass<'a> {
    pub counts: Counts<'a>,
    pub centre: &'a Centre,
    pub accuracy: Accuracy,
}

impl Pass<'_> {
    /// Writes the predicted logs of period `t`, on the nodes that `row` has.
    #[inline(always)]
    fn predict(&self, t: usize, way: &Move, room: &mut Vec<f64>, row: &mut Row) {
        let stride = row.step / self.counts.dynamics.sd(t);
        for (block, out) in row.logs.chunks_mut(GROUP * MOST_GROUPS).enumerate() {
            let first = (row.first + (block * GROUP * MOST_GROUPS) as f64) * stride;
            match out.len() / GROUP {
                1 => way.spread::<GROUP>(first, stride, room, out),
                2 => way.spread::<{ 2 * GROUP }>(first, stride, room, out),
                3 => way.spread::<{ 3 * GROUP }>(first, stride, room, out),
                _ => way.spread::<{ 4 * GROUP }>(first, stride, room, out),
            }
        }
    }

    /// Adds the period's own factor, with this `gap`, and finds the top.
    #[inline(always)]
    fn weigh(&self, t: usize, row: &mut Row, gap: impl Fn(f64) -> f64) {
        let slope = self.centre.slopes[t];
        let mut tops = [f64::NEG_INFINITY; GROUP];
        for (group, logs) in vector::groups_mut::<GROUP>(&mut row.logs)
            .iter_mut()
            .enumerate()
        {
            let first = row.first + (group * GROUP) as f64;
            for lane in 0..GROUP {
                let d = (first + RAMP[lane]) * row.step;
                logs[lane] += slope * d - gap(d);
                tops[lane] = if logs[lane] > tops[lane] {
                    logs[lane]
                } else {
                    tops[lane]
                };
            }
        }
        row.top = tops.into_iter().fold(
            f64::NEG_INFINITY,
            |top, own| if own > top { own } else { top },
        );
    }

    /// Fills the `row` of period `t`, widening it until both its ends are below the cut.
    #[inline(always)]
    fn period(
        &self,
        t: usize,
        way: &Move,
        keeps: bool,
        room: &mut Vec<f64>,
        row: &mut Row,
    ) -> Evaluated<()> {
        let Accuracy { depth, .. } = self.accuracy;
        let dynamics = self.counts.dynamics;
        let bend: Bend = self.centre.bends[t];
        row.step = self
            .accuracy
            .step(dynamics.precision(t, true), bend.curvature);
        let carried =
            [way.kept.start, way.kept.end - 1].map(|end| dynamics.phi * way.from.node(end));
        let free = |carried: f64| (carried * carried + 2.0 * depth * dynamics.sd(t).powi(2)).sqrt();
        let mut below = MARGIN
            * self
                .accuracy
                .reach(free(carried[0].min(carried[1])), bend.curvature, false)
            / row.step;
        let mut above = MARGIN
            * self.accuracy.reach(
                free(carried[0].max(carried[1])),
                bend.curvature,
                bend.is_poisson(),
            )
            / row.step;
        loop {
            let width = below + above + 1.0;
            if width.is_nan() || width > MOST_NODES {
                return Err(Unevaluable("sigma is too large"));
            }
            let count = (width as usize + 1).next_multiple_of(GROUP);
            row.first = -below - (count as f64 - width) / 2.0;
            row.logs.resize(count, 0.0);
            self.predict(t, way, room, row);
            if keeps {
                row.predicted.clone_from(&row.logs);
            }
            if bend.is_poisson() {
                self.weigh(
                    t,
                    row,
                    #[inline(always)]
                    |d| bend.poisson_gap(d),
                );
            } else {
                self.weigh(
                    t,
                    row,
                    #[inline(always)]
                    |d| bend.logistic_gap(d),
                );
            }
            let [is_short_below, is_short_above] =
                [0, count - 1].map(|end| row.logs[end] > row.top - depth);
            if !is_short_below && !is_short_above {
                return if row.top.is_finite() {
                    Ok(())
                } else {
                    Err(Unevaluable("the likelihood overflows"))
                };
            }
            below *= if is_short_below { WIDENING } else { 1.0 };
            above *= if is_short_above { WIDENING } else { 1.0 };
        }
    }

    /// The log-likelihood. If there is a place to `keep` them, each period's row goes there.
    pub fn run(&self, mut keep: Option<&mut Vec<Row>>) -> Evaluated<f64> {
        let dynamics = self.counts.dynamics;
        // Before the first period all the mass is at the centre.
        let mut earlier = Row {
            logs: vec![0.0],
            ..Row::default()
        };
        let mut row = Row::default();
        let mut room = Vec::new();
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.centre.path.len() {
                    let is_kept = |&log: &f64| log >= earlier.top - self.accuracy.depth;
                    let kept = earlier.logs.iter().position(is_kept).unwrap_or(0)
                        ..earlier.logs.iter().rposition(is_kept).unwrap_or(0) + 1;
                    earlier.logs.extend([f64::MIN; GROUP]);
                    let sd = dynamics.sd(t);
                    let way = Move {
                        from: &earlier,
                        kept,
                        pull: dynamics.phi * earlier.step / sd,
                        band: (2.0 * self.accuracy.depth).sqrt(),
                    };
                    self.period(t, &way, keep.is_some(), &mut room, &mut row)?;
                    row.log_scale = earlier.log_scale
                        + earlier.top
                        + self.counts.height(&self.centre.path, t)
                        + vector::ln(row.step / sd)
                        - LN_2PI / 2.0;
                    if let Some(rows) = &mut keep {
                        rows.push(row.clone());
                    }
                    std::mem::swap(&mut earlier, &mut row);
                }
                Ok(())
            },
        )?;
        Ok(earlier.log_scale + stats::log_sum_exp(&earlier.logs))
    }
}
