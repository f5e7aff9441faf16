//! Draws each state of log-normal stochastic volatility given its two neighbours and the residuals,
//! under leverage or t errors. This moves a smoothed path off the filter's grid.
//!
//! The state x_t is the log variance minus mu, and its full conditional density is
//!
//! ```text
//! p(x_t | rest) ∝ p(x_t | x_{t−1}, e_{t−1}) p(e_t | x_t) p(x_{t+1} | x_t, e_t)
//! ```
//!
//! Under leverage, the residual e_t moves the mean of x_{t+1} by a shift times χ, where χ is a chi
//! variable under t errors and one under normal errors.
//!
//! The state is chosen, in proportion to this density, among the points of a fine local grid with a
//! uniformly random offset. The sum of the density is the same for every offset, so the choice has
//! the continuous distribution.

use super::{LognormalSv, NON_NORMALITY_PRECISION};
use crate::filter::grid::BLOCK_SIZE;
use crate::numeric::quadrature::QuadraturePoint;
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The number of states that are drawn together.
pub const STATES_PER_BATCH: usize = 8;
/// The local grid is extended until the log density at both ends is this far below its maximum.
pub const LOG_DENSITY_RANGE: f64 = 15.0;
/// The limit on the blocks of points in a local grid. No distribution needs so many, and only NaN
/// could keep the grid growing.
const MAX_BLOCKS: usize = 10_000;
/// The number of blocks that nearly every local grid stays within.
const USUAL_BLOCKS: usize = 4;

/// The values at one block of consecutive points of the local grid.
type LocalGridBlock = [f64; BLOCK_SIZE];

/// The density of a transition in which the next state is its AR(1) mean, plus a shift times χ,
/// plus normal noise.
struct ShiftedNormalTransition<'a> {
    /// The reciprocal of the s.d. of the normal noise.
    inverse_sd: f64,
    /// The quadrature rule over χ, which has a single point if there is nothing to integrate.
    chi_rule: &'a [QuadraturePoint],
}

impl ShiftedNormalTransition<'_> {
    /// Adds the log density of the transition at each point to `log_densities`, up to a constant.
    /// `deviations` holds the next state minus its AR(1) mean, and `shifts` the multiples of χ.
    #[inline(always)]
    fn add_log_densities(
        &self,
        log_densities: &mut LocalGridBlock,
        deviations: &LocalGridBlock,
        shifts: &LocalGridBlock,
    ) {
        let log_density = |i: usize, point: &QuadraturePoint| {
            let z_score = (deviations[i] - point.value * shifts[i]) * self.inverse_sd;
            -0.5 * z_score * z_score
        };
        if let [only] = self.chi_rule {
            for (i, total) in log_densities.iter_mut().enumerate() {
                *total += log_density(i, only);
            }
            return;
        }
        // Starting above zero keeps the logarithm finite if every term underflows.
        let mut sums = [f64::MIN_POSITIVE; BLOCK_SIZE];
        for point in self.chi_rule {
            for (i, sum) in sums.iter_mut().enumerate() {
                *sum += point.weight * vector::exp(log_density(i, point));
            }
        }
        for (total, sum) in log_densities.iter_mut().zip(sums) {
            *total += vector::ln(sum);
        }
    }
}

/// The full conditional distribution of one state x_t.
struct LogVarianceConditional<'a> {
    model: &'a LognormalSv,
    /// The transition into x_t, or the stationary distribution in the first period.
    incoming: ShiftedNormalTransition<'a>,
    /// The AR(1) mean phi x_{t−1} of the incoming transition.
    incoming_mean: f64,
    /// The multiple of χ that leverage adds to the incoming transition.
    incoming_shift: f64,
    /// The transition out of x_t, and the state x_{t+1} at which it ends. The last period has none.
    outgoing: Option<(ShiftedNormalTransition<'a>, f64)>,
    /// The residual times exp(−mu / 2), and under t errors divided by √(nu − 2). It is NaN if the
    /// residual is missing.
    scaled_residual: f64,
}

impl LogVarianceConditional<'_> {
    /// Returns the log density, up to a constant, at a block of points that starts at `first` and
    /// has the spacing `step`.
    #[inline(always)]
    fn log_densities(&self, first: f64, step: f64) -> LocalGridBlock {
        let model = self.model;
        let x: LocalGridBlock = std::array::from_fn(|i| first + i as f64 * step);
        let mut log_densities = [0.0; BLOCK_SIZE];
        let mut shifts = [0.0; BLOCK_SIZE];
        if !self.scaled_residual.is_nan() {
            // With shock = scaled_residual × exp(−x / 2), ln p(e_t | x) is −(x + shock²) / 2 plus a
            // constant. Under t errors, (nu + 1) ln(1 + shock²) replaces shock².
            let mut shocks = x;
            for shock in &mut shocks {
                *shock = self.scaled_residual * vector::exp(-0.5 * *shock);
            }
            if model.nu.is_finite() {
                for i in 0..BLOCK_SIZE {
                    log_densities[i] =
                        -0.5 * (x[i] + (model.nu + 1.0) * vector::ln_1p(shocks[i] * shocks[i]));
                    shifts[i] = model.mean_shift(shocks[i]);
                }
            } else {
                for i in 0..BLOCK_SIZE {
                    log_densities[i] = -0.5 * (x[i] + shocks[i] * shocks[i]);
                    shifts[i] = model.mean_shift(shocks[i]);
                }
            }
        }
        self.incoming.add_log_densities(
            &mut log_densities,
            &x.map(|x| x - self.incoming_mean),
            &[self.incoming_shift; BLOCK_SIZE],
        );
        if let Some((outgoing, next)) = &self.outgoing {
            outgoing.add_log_densities(
                &mut log_densities,
                &x.map(|x| next - model.phi * x),
                &shifts,
            );
        }
        log_densities
    }

    /// Draws the state, on a local grid that grows outwards from `start`, which should lie in the
    /// bulk of the distribution. Its points lie a whole number of steps from `start`, less the
    /// uniform random fraction `offset` of a step.
    #[inline(always)]
    fn draw(&self, start: f64, offset: f64, rng: &mut Rng) -> f64 {
        let shock = if self.scaled_residual.is_nan() {
            0.0
        } else {
            self.scaled_residual * vector::exp(-0.5 * start)
        };
        let outgoing = self.outgoing.as_ref();
        let inverse_sds = [
            self.incoming.inverse_sd,
            outgoing.map_or(0.0, |(outgoing, _)| outgoing.inverse_sd),
        ];
        let step = 1.0 / self.model.precision_bound(shock, inverse_sds).sqrt();
        let block_width = BLOCK_SIZE as f64 * step;
        let mut first = start - offset * step + step;
        let mut max_log_density = f64::NEG_INFINITY;
        let mut blocks: Vec<LocalGridBlock> = Vec::with_capacity(USUAL_BLOCKS);
        while blocks.len() < MAX_BLOCKS {
            let log_densities;
            if blocks
                .last()
                .is_none_or(|last| last[BLOCK_SIZE - 1] > max_log_density - LOG_DENSITY_RANGE)
            {
                log_densities = self.log_densities(first + blocks.len() as f64 * block_width, step);
                blocks.push(log_densities);
            } else if blocks[0][0] > max_log_density - LOG_DENSITY_RANGE {
                first -= block_width;
                log_densities = self.log_densities(first, step);
                blocks.insert(0, log_densities);
            } else {
                break;
            }
            max_log_density = log_densities.into_iter().fold(max_log_density, f64::max);
        }
        for block in blocks.iter_mut() {
            for value in block {
                *value = vector::exp(*value - max_log_density);
            }
        }
        first + step * random::categorical(rng, blocks.as_flattened()) as f64
    }
}

impl LognormalSv {
    /// Returns an upper bound on the precision of a state's full conditional distribution, near a
    /// value at which its scaled residual times exp(−x / 2) is `shock`. The `inverse_sds` belong to
    /// the transitions into and out of the state. A grid step of one standard deviation at that
    /// precision leaves an error of 3e-9.
    #[inline(always)]
    pub(super) fn precision_bound(&self, shock: f64, inverse_sds: [f64; 2]) -> f64 {
        let [incoming, outgoing] = inverse_sds;
        let squared_shock = if self.nu.is_finite() {
            (self.nu + 1.0) * (shock * shock).min(0.25)
        } else {
            shock * shock
        };
        // The incoming transition, the residual and the outgoing transition each add a precision.
        // `slope` bounds the derivative of the next state's mean with respect to x.
        let slope = self.phi.abs() + self.sigma_rho.abs() * squared_shock.sqrt() / 2.0;
        incoming * incoming
            + squared_shock / 2.0
            + NON_NORMALITY_PRECISION
            + (slope * outgoing).powi(2)
    }

    /// Returns the multiple of χ that leverage adds to the next state. `shock` is the scaled
    /// residual times exp(−x / 2).
    #[inline(always)]
    fn mean_shift(&self, shock: f64) -> f64 {
        if self.nu.is_finite() {
            self.sigma_rho * shock / (1.0 + shock * shock).sqrt()
        } else {
            self.sigma_rho * shock
        }
    }

    /// Returns the transition out of the state `x` after this scaled residual, and its multiple of
    /// χ.
    #[inline(always)]
    fn transition_after(&self, x: f64, scaled_residual: f64) -> (ShiftedNormalTransition<'_>, f64) {
        if scaled_residual.is_nan() || self.leverage_shift.is_none() {
            return (self.normal_transition(self.sigma), 0.0);
        }
        let shift = self.mean_shift(scaled_residual * vector::exp(-0.5 * x));
        let transition = ShiftedNormalTransition {
            inverse_sd: 1.0 / self.conditional_sd,
            chi_rule: self
                .chi_rules
                .rule_for_multiple(shift / self.conditional_sd),
        };
        (transition, shift)
    }

    /// Returns a transition without leverage, which is normal with this s.d.
    #[inline(always)]
    fn normal_transition(&self, sd: f64) -> ShiftedNormalTransition<'static> {
        ShiftedNormalTransition {
            inverse_sd: 1.0 / sd,
            chi_rule: &[QuadraturePoint::POINT_MASS_AT_ONE],
        }
    }

    /// Draws the state of period `t` given the rest of `path`, on a local grid with this random
    /// `offset`. `scaled` holds the scaled residuals.
    #[inline(always)]
    pub(super) fn draw_on_local_grid(
        &self,
        t: usize,
        scaled: &[f64],
        path: &[f64],
        offset: f64,
        rng: &mut Rng,
    ) -> f64 {
        let mut conditional = LogVarianceConditional {
            model: self,
            incoming: self.normal_transition(self.stationary_sd),
            incoming_mean: 0.0,
            incoming_shift: 0.0,
            outgoing: None,
            scaled_residual: scaled[t],
        };
        if t > 0 {
            (conditional.incoming, conditional.incoming_shift) =
                self.transition_after(path[t - 1], scaled[t - 1]);
            conditional.incoming_mean = self.phi * path[t - 1];
        }
        if let Some(&next) = path.get(t + 1) {
            let (outgoing, _) = self.transition_after(path[t], scaled[t]);
            conditional.outgoing = Some((outgoing, next));
        }
        conditional.draw(path[t], offset, rng)
    }

    /// Redraws the states x_t of `path` in the even periods, and then in the odd periods, each from
    /// its full conditional distribution.
    #[inline(always)]
    pub(super) fn redraw_on_local_grids(&self, e: &[f64], rng: &mut Rng, path: &mut [f64]) {
        let residual_factor = ((-self.mu).exp() / self.squared_residual_divisor()).sqrt();
        let scaled: Vec<f64> = e.iter().map(|e| e * residual_factor).collect();
        let has_normal_transitions = self.nu.is_infinite() || self.leverage_shift.is_none();
        let batch_periods = 2 * STATES_PER_BATCH;
        for mut t in [0, 1] {
            while t < e.len() {
                if has_normal_transitions
                    && t > 0
                    && t + batch_periods <= e.len()
                    && !e[t - 1..][..batch_periods].iter().any(|e| e.is_nan())
                {
                    self.redraw_on_fixed_grids(t, &scaled, rng, path);
                    t += batch_periods;
                } else {
                    path[t] = self.draw_on_local_grid(t, &scaled, path, random::uniform(rng), rng);
                    t += 2;
                }
            }
        }
    }
}
