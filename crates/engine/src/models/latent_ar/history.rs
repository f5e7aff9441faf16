//! What a pass of the filter leaves: filtered laws, and draws of the state between the nodes.

use std::ops::Range;

use super::centre::{Centre, Counts, Dynamics};
use super::family::Bend;
use super::pass::{Accuracy, Pass, Row};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;
use tractable_core::error::Evaluated;
use tractable_core::stats;

/// The filtered law lies where the later counts may have pulled the centre away from. With tails this deep it
/// can lie six standard deviations off.
const FILTERING_DEPTH: f64 = 80.0;
/// Its curvature differs there too, so its rule is finer by this factor in the exponent.
const FILTERING_CARE: f64 = 1.5;
/// Between the two nodes around its mode, a log density is at most this far above them.
const BULGE: f64 = 0.4;

/// One period's density, with a factor exp(tilt d - precision d² / 2).
#[derive(Clone, Copy)]
struct Tilted<'a> {
    row: &'a Row,
    bend: Bend,
    slope: f64,
    tilt: f64,
    precision: f64,
}

/// What the draws of one period after another share, to save allocating it.
#[derive(Default)]
struct Room {
    logs: Vec<f64>,
    weights: Vec<f64>,
}

impl Tilted<'_> {
    fn factor(&self, d: f64) -> f64 {
        d * (self.tilt - self.precision * d / 2.0)
    }

    /// Writes its logarithm at each node.
    fn write_logs(&self, logs: &mut Vec<f64>) {
        logs.clone_from(&self.row.logs);
        for (log, index) in logs.iter_mut().zip(0..i32::MAX) {
            *log += self.factor((self.row.first + f64::from(index)) * self.row.step);
        }
    }

    /// The log density at a `place` between the nodes. The predicted part is nearly a parabola, and is
    /// interpolated by a cubic.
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

    /// Independent draws of d, by rejection under a staircase. The density is log-concave, so each stair is as high as
    /// one of its ends, except beside the top.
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

/// The rows of a whole pass.
pub struct History {
    dynamics: Dynamics,
    centre: Centre,
    rows: Vec<Row>,
}

impl History {
    /// At this accuracy.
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

    fn tilted(&self, t: usize, tilt: f64, precision: f64) -> Tilted<'_> {
        Tilted {
            row: &self.rows[t],
            bend: self.centre.bends[t],
            slope: self.centre.slopes[t],
            tilt,
            precision,
        }
    }

    /// A joint draw of the state in all periods, backwards in time.
    pub fn draw_path(&self, rng: &mut Rng, path: &mut [f64]) {
        let Dynamics { phi, sigma, .. } = self.dynamics;
        let mut room = Room::default();
        let mut tilt = 0.0;
        let mut precision = 0.0;
        for t in (0..path.len()).rev() {
            self.tilted(t, tilt, precision)
                .draw(rng, &mut path[t..=t], &mut room);
            tilt = phi * path[t] / (sigma * sigma);
            precision = (phi / sigma).powi(2);
            path[t] += self.centre.path[t];
        }
    }

    /// The law of period `t` given the `counts` up to it, unless it comes too near an end of the nodes.
    fn filtered(&self, counts: &Counts, t: usize, cut: f64) -> Option<Filtered<'_>> {
        // This takes out the pull of the next period on the centre.
        let density = self.tilted(
            t,
            -self.dynamics.phi * counts.strain(&self.centre.path, t + 1),
            0.0,
        );
        let mut logs = Vec::new();
        density.write_logs(&mut logs);
        let total = stats::log_sum_exp(&logs);
        // The nodes below the pass's own cut have lost some of what leads to them.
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

/// One node of a filtered law.
#[derive(Clone, Copy)]
pub struct Atom {
    pub state: f64,
    pub weight: f64,
}

/// The law of one period's state given the counts up to it.
pub struct Filtered<'a> {
    density: Tilted<'a>,
    centre: f64,
    /// They average any function that is as smooth as a move.
    pub atoms: Vec<Atom>,
    /// Of those counts.
    pub log_likelihood: f64,
}

impl Filtered<'_> {
    /// Independent draws of the state.
    pub fn draw(&self, rng: &mut Rng, draws: &mut [f64]) {
        self.density.draw(rng, draws, &mut Room::default());
        for draw in draws {
            *draw += self.centre;
        }
    }
}

/// Shows the filtered law of each of some `periods` to `watch`. One pass serves them all, except those from which
/// later counts pull the state very far. Each of those gets a pass that ends with it.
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
