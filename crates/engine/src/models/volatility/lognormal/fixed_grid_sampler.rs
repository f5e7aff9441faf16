//! Draws several states of log-normal stochastic volatility at once, each given its two neighbours
//! and the residuals, where the transitions are normal. That covers leverage or t errors, but not
//! both together.
//!
//! The method is that of `local_grid_sampler.rs`: a state is chosen among evenly spaced points with
//! a random offset, in proportion to its full conditional density. Here every state has the same
//! number of points, so one state goes in each lane of a SIMD vector. A state whose density is not
//! negligible at both ends of its points is left to that file, with the same offset.

use std::array::from_fn;

use super::LognormalSv;
use super::local_grid_sampler::{LOG_DENSITY_RANGE, STATES_PER_BATCH};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The number of points, which are at most a standard deviation apart. They cover the density if
/// the state's current value is within about three standard deviations of its mode.
const POINTS: usize = 20;

/// One number for each state of a batch.
type StateValues = [f64; STATES_PER_BATCH];

/// The values on which the states of a batch are conditional.
struct Neighbours {
    /// The mean of each state given the state and the residual before it.
    incoming_means: StateValues,
    /// The state of the period after.
    next: StateValues,
    /// The residual times exp(−mu / 2), and under t errors divided by √(nu − 2).
    scaled_residuals: StateValues,
}

impl LognormalSv {
    /// Returns the log density of each state at each of its points, up to a constant. The points
    /// start at `first` and are `step` apart.
    #[inline(always)]
    fn log_densities_on_grids(
        &self,
        neighbours: &Neighbours,
        first: &StateValues,
        step: &StateValues,
    ) -> [StateValues; POINTS] {
        let mut x = *first;
        let mut shocks = x;
        let mut shock_ratios = x;
        for i in 0..STATES_PER_BATCH {
            shocks[i] = neighbours.scaled_residuals[i] * vector::exp(-0.5 * x[i]);
            shock_ratios[i] = vector::exp(-0.5 * step[i]);
        }
        let inverse_variance = self.conditional_sd.powi(-2);
        let mut table = [x; POINTS];
        for log_densities in &mut table {
            let mut squares: StateValues = from_fn(|i| shocks[i] * shocks[i]);
            if self.nu.is_finite() {
                for square in &mut squares {
                    *square = (self.nu + 1.0) * vector::ln_1p(*square);
                }
            }
            for i in 0..STATES_PER_BATCH {
                let incoming = x[i] - neighbours.incoming_means[i];
                let outgoing = neighbours.next[i] - self.phi * x[i] - self.sigma_rho * shocks[i];
                let transitions = (incoming * incoming + outgoing * outgoing) * inverse_variance;
                log_densities[i] = -0.5 * (x[i] + squares[i] + transitions);
                x[i] += step[i];
                shocks[i] *= shock_ratios[i];
            }
        }
        table
    }

    /// Redraws the states of `path` in the periods `first_period`, `first_period + 2` and so on,
    /// `STATES_PER_BATCH` of them. Each must have two neighbours, and its residual and the one
    /// before must be observed. `scaled` holds the scaled residuals.
    #[inline(always)]
    pub(super) fn redraw_on_fixed_grids(
        &self,
        first_period: usize,
        scaled: &[f64],
        rng: &mut Rng,
        path: &mut [f64],
    ) {
        let gather = |values: &[f64], first: usize| -> StateValues {
            let values = &values[first..][..2 * STATES_PER_BATCH - 1];
            from_fn(|i| values[2 * i])
        };
        let current = gather(path, first_period);
        let previous_residuals = gather(scaled, first_period - 1);
        let mut neighbours = Neighbours {
            incoming_means: gather(path, first_period - 1),
            next: gather(path, first_period + 1),
            scaled_residuals: gather(scaled, first_period),
        };
        let offsets: StateValues = from_fn(|_| random::uniform(rng));
        let mut targets: StateValues = from_fn(|_| random::uniform(rng));
        let mut first = current;
        let mut step = current;
        let inverse_sd = 1.0 / self.conditional_sd;
        for i in 0..STATES_PER_BATCH {
            let previous = neighbours.incoming_means[i];
            neighbours.incoming_means[i] = self.phi * previous
                + self.sigma_rho * previous_residuals[i] * vector::exp(-0.5 * previous);
            let shock = neighbours.scaled_residuals[i] * vector::exp(-0.5 * current[i]);
            step[i] = 1.0 / self.precision_bound(shock, [inverse_sd; 2]).sqrt();
            first[i] -= (offsets[i] + (POINTS / 2 - 1) as f64) * step[i];
        }

        let mut table = self.log_densities_on_grids(&neighbours, &first, &step);
        let larger = |a: f64, b: f64| if a > b { a } else { b };
        let mut maxima = table[0];
        for log_densities in &table {
            maxima = from_fn(|i| larger(maxima[i], log_densities[i]));
        }
        let end_drops: StateValues =
            from_fn(|i| maxima[i] - larger(table[0][i], table[POINTS - 1][i]));
        // The table is replaced by the cumulative sums of the densities.
        let mut totals = [0.0; STATES_PER_BATCH];
        for values in &mut table {
            for i in 0..STATES_PER_BATCH {
                totals[i] += vector::exp(values[i] - maxima[i]);
            }
            *values = totals;
        }
        targets = from_fn(|i| targets[i] * totals[i]);
        let mut chosen = first;
        for sums in &table {
            for i in 0..STATES_PER_BATCH {
                chosen[i] += if sums[i] < targets[i] { step[i] } else { 0.0 };
            }
        }
        for i in 0..STATES_PER_BATCH {
            let t = first_period + 2 * i;
            path[t] = if end_drops[i] >= LOG_DENSITY_RANGE {
                chosen[i]
            } else {
                self.draw_on_local_grid(t, scaled, path, offsets[i], rng)
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::stats;
    use tractable_core::testing::assert_close;

    use super::super::{LognormalErrors, LognormalOptions};
    use super::*;
    use crate::models::volatility::latent::LatentVolatility;

    #[test]
    fn states_on_fixed_grids_have_the_distribution_of_those_on_local_grids() {
        const DRAWS: usize = 20_000;
        for (leverage, errors, last_param) in [
            (true, LognormalErrors::Normal, -0.7),
            (false, LognormalErrors::Student, 5.0),
        ] {
            let options = LognormalOptions { leverage, errors };
            let model = LognormalSv::new(options, &[0.0, 0.95, 0.4, last_param], &[], 1.0).unwrap();
            let mut rng = random::seeded(8);
            let mut scaled = random::normals(&mut rng, 2 * STATES_PER_BATCH + 1);
            let mut path: Vec<f64> = scaled
                .iter()
                .map(|_| 0.3 * random::normal(&mut rng))
                .collect();
            // One residual is an outlier, and one state is so far off that its fixed grid misses.
            scaled[3] = -5.0;
            path[7] = 2.0;
            let redraw = |_| {
                let mut redrawn = path.clone();
                model.redraw_on_fixed_grids(1, &scaled, &mut rng, &mut redrawn);
                redrawn
            };
            let paths: Vec<Vec<f64>> = (0..DRAWS).map(redraw).collect();
            for t in [1, 3, 7, 15] {
                let draw_alone = |_| {
                    model.draw_on_local_grid(t, &scaled, &path, random::uniform(&mut rng), &mut rng)
                };
                let expected: Vec<f64> = (0..DRAWS).map(draw_alone).collect();
                let found: Vec<f64> = paths.iter().map(|path| path[t]).collect();
                let centre = stats::mean(&expected);
                for power in [1, 2] {
                    let [found, expected] = [&found, &expected].map(|draws| -> Vec<f64> {
                        draws.iter().map(|x| (x - centre).powi(power)).collect()
                    });
                    let error =
                        stats::standard_error(&found).hypot(stats::standard_error(&expected));
                    let label = format!("moment {power} of state {t}");
                    assert_close(
                        stats::mean(&found),
                        stats::mean(&expected),
                        4.0 * error,
                        &label,
                    );
                }
            }
        }
    }
}
