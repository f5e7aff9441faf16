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
//!
//! A stored density is the *predicted* density of d_t times the factor
//! exp(gradient d − divergence(d)) of its count, which `posterior_mode.rs` derives.

use std::ops::Range;

use tractable_core::error::Evaluated;
use tractable_core::stats;

use super::family::CumulantExpansion;
use super::forward_pass::{
    LatentArForwardPass, PeriodRecords, QuadratureAccuracy, StoredGridDensity,
};
use super::posterior_mode::{CountFilterInput, LatentArDynamics, StateMode};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The tail cutoff, as minus a log weight, of a forward pass that is run for filtered
/// distributions.
///
/// The grids are centred on the mode given all the counts, and later counts may have moved it away
/// from a period's filtered distribution. With this cutoff the two can be six standard deviations
/// apart.
const FILTERING_TAIL_CUTOFF: f64 = 80.0;
/// The tail cutoff that is tried first when only the log-likelihood of each period is needed. It
/// lets the filtered distribution lie about three standard deviations from the mode.
const SHORT_TAIL_CUTOFF: f64 = 45.0;
/// The factor on the error exponent of a forward pass that is run for filtered distributions. The
/// grids have to be finer, because the curvature of a filtered density differs from that at the
/// mode.
const FILTERING_EXPONENT_FACTOR: f64 = 1.5;
/// An upper bound on how far the log density rises above its largest value on the grid, in the two
/// cells beside that node.
const ENVELOPE_MARGIN: f64 = 0.4;

/// One period's stored density of the deviation d, multiplied by the Gaussian factor exp(tilt d −
/// precision d² / 2). It is not normalised.
#[derive(Clone, Copy)]
struct ReweightedDensity<'a> {
    stored: &'a StoredGridDensity,
    /// The expansion of the count's cumulant function around the mode.
    cumulant: CumulantExpansion,
    /// The derivative of the log posterior with respect to this period's state, at the mode.
    gradient: f64,
    tilt: f64,
    precision: f64,
}

/// Buffers that the draws of successive periods reuse, to save allocations.
#[derive(Default)]
struct RejectionBuffers {
    /// The log density at each node.
    log_densities: Vec<f64>,
    /// The height of the envelope over each cell, relative to the largest density on the grid.
    weights: Vec<f64>,
}

impl ReweightedDensity<'_> {
    /// Returns the logarithm of the Gaussian factor at the deviation `d`.
    fn log_factor(&self, d: f64) -> f64 {
        d * (self.tilt - self.precision * d / 2.0)
    }

    /// Writes the log density at each node of the grid.
    fn write_log_densities(&self, log_densities: &mut Vec<f64>) {
        log_densities.clone_from(&self.stored.log_densities);
        for (log_density, index) in log_densities.iter_mut().zip(0..i32::MAX) {
            *log_density +=
                self.log_factor((self.stored.first + f64::from(index)) * self.stored.step);
        }
    }

    /// Returns the log density at a fractional node index `position`.
    ///
    /// The predicted log density is nearly a parabola, and is interpolated by a cubic through four
    /// nodes. The other factors are evaluated exactly.
    fn log_density_at(&self, position: f64) -> f64 {
        let first = (position as usize).clamp(1, self.stored.log_densities.len() - 3) - 1;
        let [a, b, c, e] = std::array::from_fn(|i| self.stored.log_predicted[first + i]);
        let x = position - first as f64;
        // This is Newton's forward-difference form of the cubic.
        let predicted = a + x
            * (b - a
                + (x - 1.0) / 2.0 * (c - 2.0 * b + a + (x - 2.0) / 3.0 * (e - 3.0 * (c - b) - a)));
        let d = (self.stored.first + position) * self.stored.step;
        predicted + self.gradient * d - self.cumulant.divergence(d) + self.log_factor(d)
    }

    /// Fills `draws` with independent draws of d, by rejection sampling under a piecewise-constant
    /// envelope.
    ///
    /// A cell is the interval between two nodes. The density is log-concave, so its maximum over a
    /// cell is at one end, except in the two cells beside the highest node.
    fn draw(
        &self,
        rng: &mut Rng,
        draws: &mut [f64],
        RejectionBuffers {
            log_densities,
            weights,
        }: &mut RejectionBuffers,
    ) {
        self.write_log_densities(log_densities);
        let mut mode = 0;
        let mut max_log_density = log_densities[0];
        for (index, &log_density) in log_densities.iter().enumerate() {
            if log_density > max_log_density {
                mode = index;
                max_log_density = log_density;
            }
        }
        let log_envelope = |cell: usize| match cell {
            _ if cell + 1 < mode => log_densities[cell + 1],
            _ if cell > mode => log_densities[cell],
            _ => max_log_density + ENVELOPE_MARGIN,
        };
        weights.clear();
        weights
            .extend((0..log_densities.len() - 1).map(|cell| log_envelope(cell) - max_log_density));
        vector::map_in_place(weights, vector::exp);
        for draw in draws {
            *draw = loop {
                let cell = random::categorical(rng, weights);
                let position = cell as f64 + random::uniform(rng);
                if random::uniform(rng).ln() < self.log_density_at(position) - log_envelope(cell) {
                    break (self.stored.first + position) * self.stored.step;
                }
            };
        }
    }
}

/// The stored output of a forward pass over all the periods.
pub struct LatentArHistory {
    dynamics: LatentArDynamics,
    mode: StateMode,
    /// The first period whose density is stored.
    first_period: usize,
    densities: Vec<StoredGridDensity>,
}

impl LatentArHistory {
    /// Finds the mode, runs the forward pass at this `accuracy`, and stores the density of each
    /// period from `first_period` on.
    pub fn new(
        input: CountFilterInput,
        accuracy: QuadratureAccuracy,
        first_period: usize,
    ) -> Evaluated<Self> {
        let mode = input.find_mode()?;
        let mut densities = Vec::with_capacity(mode.path.len() - first_period);
        LatentArForwardPass {
            input,
            mode: &mode,
            accuracy,
        }
        .run(first_period, PeriodRecords::Densities(&mut densities))?;
        Ok(Self {
            dynamics: input.dynamics,
            mode,
            first_period,
            densities,
        })
    }

    /// Returns the stored density of period `t`, multiplied by exp(`tilt` d − `precision` d² / 2).
    fn reweighted(&self, t: usize, tilt: f64, precision: f64) -> ReweightedDensity<'_> {
        ReweightedDensity {
            stored: &self.densities[t - self.first_period],
            cumulant: self.mode.cumulants[t],
            gradient: self.mode.gradients[t],
            tilt,
            precision,
        }
    }

    /// Draws the state of all the periods from its joint smoothing distribution, by backward
    /// sampling.
    pub fn draw_path(&self, rng: &mut Rng, path: &mut [f64]) {
        let LatentArDynamics { phi, sigma, .. } = self.dynamics;
        let mut buffers = RejectionBuffers::default();
        // The last period's stored density is its filtered density, and needs no factor.
        let mut tilt = 0.0;
        let mut precision = 0.0;
        for t in (0..path.len()).rev() {
            self.reweighted(t, tilt, precision)
                .draw(rng, &mut path[t..=t], &mut buffers);
            // As a function of the previous deviation, the transition density into the deviation
            // just drawn is a Gaussian factor with these coefficients.
            tilt = phi * path[t] / (sigma * sigma);
            precision = (phi / sigma).powi(2);
            path[t] += self.mode.path[t];
        }
    }

    /// Returns the filtered distribution of period `t`, without the nodes whose log probability is
    /// below −`cutoff`. Returns `None` if the distribution has appreciable mass where the forward
    /// pass truncated its grid.
    fn filtered(
        &self,
        input: &CountFilterInput,
        t: usize,
        cutoff: f64,
    ) -> Option<FilteredLatentState<'_>> {
        let density = self.reweighted(t, input.filtering_tilt(&self.mode.path, t), 0.0);
        let mut log_densities = Vec::new();
        density.write_log_densities(&mut log_densities);
        let log_total = stats::log_sum_exp(&log_densities);
        // A node below the forward pass's own cutoff is unreliable, because some of the mass that
        // leads to it was truncated.
        let is_unreliable = |(log_density, stored_log_density): (&f64, &f64)| {
            *stored_log_density < density.stored.max_log_density - FILTERING_TAIL_CUTOFF
                && log_density - log_total > -cutoff
        };
        if log_densities
            .iter()
            .zip(&density.stored.log_densities)
            .any(is_unreliable)
        {
            return None;
        }
        let mode_state = self.mode.path[t];
        let to_node = |(index, log_density): (usize, &f64)| WeightedState {
            state: mode_state + density.stored.node(index),
            weight: (log_density - log_total).exp(),
        };
        let nodes = log_densities
            .iter()
            .enumerate()
            .filter(|(_, log_density)| *log_density - log_total > -cutoff)
            .map(to_node)
            .collect();
        Some(FilteredLatentState {
            density,
            mode_state,
            nodes,
            log_likelihood: density.stored.log_scale + log_total,
        })
    }
}

/// One node of a discrete approximation to the distribution of the state, with its probability.
#[derive(Clone, Copy)]
pub struct WeightedState {
    pub state: f64,
    pub weight: f64,
}

/// The filtered distribution p(s_t | y_1..t) of one period's state.
pub struct FilteredLatentState<'a> {
    density: ReweightedDensity<'a>,
    /// The mode m_t, which is added to a deviation to give the state.
    mode_state: f64,
    /// A quadrature rule for the distribution. It is accurate for any function that is at least as
    /// smooth as the transition density.
    pub nodes: Vec<WeightedState>,
    /// The log-likelihood of the counts up to this period, ln p(y_1..t).
    pub log_likelihood: f64,
}

impl FilteredLatentState<'_> {
    /// Fills `draws` with independent draws of the state.
    pub fn draw(&self, rng: &mut Rng, draws: &mut [f64]) {
        self.density
            .draw(rng, draws, &mut RejectionBuffers::default());
        for draw in draws {
            *draw += self.mode_state;
        }
    }
}

/// Returns the accuracy of a forward pass over this many `periods` that is run for filtered
/// distributions, and extends to this `tail_cutoff`.
fn filtering_accuracy(periods: usize, tail_cutoff: f64) -> QuadratureAccuracy {
    QuadratureAccuracy {
        error_exponent: FILTERING_EXPONENT_FACTOR
            * QuadratureAccuracy::for_periods(periods).error_exponent,
        tail_cutoff,
    }
}

/// Returns the log-likelihood ln p(y_1..t) for each period t from `first_period` on.
///
/// One forward pass serves all the periods unless later counts move the mode far from a filtered
/// distribution. A pass with longer tails is then tried, and lastly one that ends with that period.
pub fn cumulative_log_likelihoods(
    input: CountFilterInput,
    first_period: usize,
) -> Evaluated<Vec<f64>> {
    let periods = input.fixed_predictors.len();
    let mode = input.find_mode()?;
    let mut values = Vec::with_capacity(periods - first_period);
    for tail_cutoff in [SHORT_TAIL_CUTOFF, FILTERING_TAIL_CUTOFF] {
        values.clear();
        let pass = LatentArForwardPass {
            input,
            mode: &mode,
            accuracy: filtering_accuracy(periods, tail_cutoff),
        };
        pass.run(first_period, PeriodRecords::LogLikelihoods(&mut values))?;
        if values.iter().all(|value| value.is_finite()) {
            break;
        }
    }
    for (value, t) in values.iter_mut().zip(first_period..) {
        if !value.is_finite() {
            let input = input.truncated(t + 1);
            let pass = LatentArForwardPass {
                input,
                mode: &input.find_mode()?,
                accuracy: QuadratureAccuracy::for_periods(periods),
            };
            *value = pass.log_likelihood()?;
        }
    }
    Ok(values)
}

/// Calls `visit` with each of the `periods` and its filtered distribution.
///
/// One forward pass serves all the periods, except those in which later counts move the mode very
/// far from the filtered distribution. Each of those gets a pass of its own that ends with it. The
/// last period of a pass needs no tilt, so that pass always gives its filtered distribution.
pub fn for_each_filtered(
    input: CountFilterInput,
    periods: Range<usize>,
    mut visit: impl FnMut(usize, FilteredLatentState),
) -> Evaluated<()> {
    let period_count = input.fixed_predictors.len();
    let cutoff = QuadratureAccuracy::for_periods(period_count).tail_cutoff;
    let last_period_accuracy = filtering_accuracy(period_count, cutoff);
    let mut accuracy = filtering_accuracy(period_count, FILTERING_TAIL_CUTOFF);
    if periods.len() == 1 {
        accuracy = last_period_accuracy;
    }
    let history = LatentArHistory::new(input.truncated(periods.end), accuracy, periods.start)?;
    for t in periods {
        if let Some(filtered) = history.filtered(&input, t, cutoff) {
            visit(t, filtered);
        } else if let Some(filtered) =
            LatentArHistory::new(input.truncated(t + 1), last_period_accuracy, t)?
                .filtered(&input, t, cutoff)
        {
            visit(t, filtered);
        }
    }
    Ok(())
}
