//! Filtered distributions and smoothed draws of the latent AR(1) state, from the stored output of
//! the forward pass.
//!
//! The state is s_t = phi s_{t−1} + sigma N(0, 1). The forward pass (`forward_pass.rs`) works in
//! the deviation d_t = s_t − m_t from the approximate posterior mode m, and stores a log density of
//! d_t on an evenly spaced grid for each period. That density is the filtered one times a factor
//! exp(k d_t), which comes from centring the next period on the mode.
//!
//! Multiplying the stored density by exp(tilt d − precision d² / 2) gives either the filtered
//! density or the density of d_t given d_{t+1}, which backward sampling needs. Draws are
//! continuous: they are not restricted to the grid.

use std::ops::Range;

use super::centre::{Centre, Counts, Dynamics};
use super::family::Bend;
use super::pass::{Accuracy, Pass, Row};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;
use tractable_core::error::Evaluated;
use tractable_core::stats;

/// The tail cutoff, as minus a log weight, of a forward pass that is run for filtered
/// distributions.
///
/// The grids are centred on the mode given all the counts, and later counts may have moved it away
/// from a period's filtered distribution. With this cutoff the two can be six standard deviations
/// apart.
const FILTERING_DEPTH: f64 = 80.0;
/// The factor on the error exponent of a forward pass that is run for filtered distributions. The
/// grids have to be finer, because the curvature of a filtered density differs from that at the
/// mode.
const FILTERING_CARE: f64 = 1.5;
/// An upper bound on how far the log density rises above its largest value on the grid, in the two
/// cells beside that node.
const BULGE: f64 = 0.4;

/// One period's stored density of the deviation d, multiplied by the Gaussian factor exp(tilt d −
/// precision d² / 2). It is not normalised.
#[derive(Clone, Copy)]
struct Tilted<'a> {
    row: &'a Row,
    /// The expansion of the count's cumulant function around the mode.
    bend: Bend,
    /// The derivative of the log posterior with respect to this period's state, at the mode.
    slope: f64,
    tilt: f64,
    precision: f64,
}

/// Buffers that the draws of successive periods reuse, to save allocations.
#[derive(Default)]
struct Room {
    /// The log density at each node.
    logs: Vec<f64>,
    /// The height of the envelope over each cell, relative to the largest density on the grid.
    weights: Vec<f64>,
}

impl Tilted<'_> {
    /// Returns the logarithm of the Gaussian factor at the deviation `d`.
    fn factor(&self, d: f64) -> f64 {
        d * (self.tilt - self.precision * d / 2.0)
    }

    /// Writes the log density at each node of the grid.
    fn write_logs(&self, logs: &mut Vec<f64>) {
        logs.clone_from(&self.row.logs);
        for (log, index) in logs.iter_mut().zip(0..i32::MAX) {
            *log += self.factor((self.row.first + f64::from(index)) * self.row.step);
        }
    }

    /// Returns the log density at a fractional node index `position`.
    ///
    /// The predicted log density is nearly a parabola, and is interpolated by a cubic through four
    /// nodes. The other factors are evaluated exactly.
    fn between(&self, place: f64) -> f64 {
        let first = (place as usize).clamp(1, self.row.logs.len() - 3) - 1;
        let [a, b, c, e] = std::array::from_fn(|i| self.row.predicted[first + i]);
        let x = place - first as f64;
        let predicted = a + x
            * (b - a
                + (x - 1.0) / 2.0 * (c - 2.0 * b + a + (x - 2.0) / 3.0 * (e - 3.0 * (c - b) - a)));
        let d = (self.row.first + place) * self.row.step;
        predicted + self.slope * d - self.bend.gap(d) + self.factor(d)
    }

    /// Fills `draws` with independent draws of d, by rejection sampling under a piecewise-constant
    /// envelope.
    ///
    /// A cell is the interval between two nodes. The density is log-concave, so its maximum over a
    /// cell is at one end, except in the two cells beside the highest node.
    fn draw(&self, rng: &mut Rng, draws: &mut [f64], Room { logs, weights }: &mut Room) {
        self.write_logs(logs);
        let mut mode = 0;
        let mut top = logs[0];
        for (index, &log) in logs.iter().enumerate() {
            if log > top {
                mode = index;
                top = log;
            }
        }
        let stair = |cell: usize| match cell {
            _ if cell + 1 < mode => logs[cell + 1],
            _ if cell > mode => logs[cell],
            _ => top + BULGE,
        };
        weights.clear();
        weights.extend((0..logs.len() - 1).map(|cell| stair(cell) - top));
        vector::apply(weights, vector::exp);
        for draw in draws {
            *draw = loop {
                let cell = random::categorical(rng, weights);
                let place = cell as f64 + random::uniform(rng);
                if random::uniform(rng).ln() < self.between(place) - stair(cell) {
                    break (self.row.first + place) * self.row.step;
                }
            };
        }
    }
}

/// The stored output of a forward pass over all the periods.
pub struct History {
    dynamics: Dynamics,
    centre: Centre,
    rows: Vec<Row>,
}

impl History {
    /// Finds the mode, runs the forward pass at this `accuracy`, and stores every period's density.
    pub fn new(counts: Counts, accuracy: Accuracy) -> Evaluated<Self> {
        let centre = counts.centre()?;
        let mut rows = Vec::with_capacity(centre.path.len());
        Pass {
            counts,
            centre: &centre,
            accuracy,
        }
        .run(Some(&mut rows))?;
        Ok(Self {
            dynamics: counts.dynamics,
            centre,
            rows,
        })
    }

    /// Returns the stored density of period `t`, multiplied by exp(`tilt` d − `precision` d² / 2).
    fn tilted(&self, t: usize, tilt: f64, precision: f64) -> Tilted<'_> {
        Tilted {
            row: &self.rows[t],
            bend: self.centre.bends[t],
            slope: self.centre.slopes[t],
            tilt,
            precision,
        }
    }

    /// Draws the state of all the periods from its joint smoothing distribution, by backward
    /// sampling.
    pub fn draw_path(&self, rng: &mut Rng, path: &mut [f64]) {
        let Dynamics { phi, sigma, .. } = self.dynamics;
        let mut room = Room::default();
        let mut tilt = 0.0;
        let mut precision = 0.0;
        for t in (0..path.len()).rev() {
            self.tilted(t, tilt, precision)
                .draw(rng, &mut path[t..=t], &mut room);
            // As a function of the previous deviation, the transition density into the deviation
            // just drawn is a Gaussian factor with these coefficients.
            tilt = phi * path[t] / (sigma * sigma);
            precision = (phi / sigma).powi(2);
            path[t] += self.centre.path[t];
        }
    }

    /// Returns the filtered distribution of period `t`, without the nodes whose log probability is
    /// below −`cutoff`. Returns `None` if the distribution has appreciable mass where the forward
    /// pass truncated its grid.
    fn filtered(&self, counts: &Counts, t: usize, cut: f64) -> Option<Filtered<'_>> {
        // This tilt removes the factor that comes from centring the next period on the mode.
        let density = self.tilted(
            t,
            -self.dynamics.phi * counts.strain(&self.centre.path, t + 1),
            0.0,
        );
        let mut logs = Vec::new();
        density.write_logs(&mut logs);
        let total = stats::log_sum_exp(&logs);
        // A node below the forward pass's own cutoff is unreliable, because some of the mass that
        // leads to it was truncated.
        let is_doubtful = |(log, own): (&f64, &f64)| {
            *own < density.row.top - FILTERING_DEPTH && log - total > -cut
        };
        if logs.iter().zip(&density.row.logs).any(is_doubtful) {
            return None;
        }
        let centre = self.centre.path[t];
        let atom = |(index, log): (usize, &f64)| Atom {
            state: centre + density.row.node(index),
            weight: (log - total).exp(),
        };
        let atoms = logs
            .iter()
            .enumerate()
            .filter(|(_, log)| *log - total > -cut)
            .map(atom)
            .collect();
        Some(Filtered {
            density,
            centre,
            atoms,
            log_likelihood: density.row.log_scale + total,
        })
    }
}

/// One node of a discrete approximation to the distribution of the state, with its probability.
#[derive(Clone, Copy)]
pub struct Atom {
    pub state: f64,
    pub weight: f64,
}

/// The filtered distribution p(s_t | y_1..t) of one period's state.
pub struct Filtered<'a> {
    density: Tilted<'a>,
    /// The mode m_t, which is added to a deviation to give the state.
    centre: f64,
    /// A quadrature rule for the distribution. It is accurate for any function that is at least as
    /// smooth as the transition density.
    pub atoms: Vec<Atom>,
    /// The log-likelihood of the counts up to this period, ln p(y_1..t).
    pub log_likelihood: f64,
}

impl Filtered<'_> {
    /// Fills `draws` with independent draws of the state.
    pub fn draw(&self, rng: &mut Rng, draws: &mut [f64]) {
        self.density.draw(rng, draws, &mut Room::default());
        for draw in draws {
            *draw += self.centre;
        }
    }
}

/// Calls `visit` with each of the `periods` and its filtered distribution.
///
/// One forward pass serves all the periods, except those in which later counts move the mode very
/// far from the filtered distribution. Each of those gets a pass of its own that ends with it.
pub fn filter(
    counts: Counts,
    periods: Range<usize>,
    mut watch: impl FnMut(usize, Filtered),
) -> Evaluated<()> {
    let cut = Accuracy::of(counts.predictors.len()).depth;
    let accuracy = Accuracy {
        exponent: FILTERING_CARE * cut,
        depth: FILTERING_DEPTH,
    };
    let whole = History::new(counts.first(periods.end), accuracy)?;
    for t in periods {
        if let Some(filtered) = whole.filtered(&counts, t, cut) {
            watch(t, filtered);
        } else if let Some(filtered) =
            History::new(counts.first(t + 1), accuracy)?.filtered(&counts, t, cut)
        {
            watch(t, filtered);
        }
    }
    Ok(())
}
