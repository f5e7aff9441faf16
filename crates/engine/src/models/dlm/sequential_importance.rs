//! Carries a posterior draw of a dynamic linear model with random variances through new
//! observations, so that a backtest can reweight the draws in place of sampling again.
//!
//! A draw holds the parameters, and the linear state and the precision of the last period. Each new
//! period draws the next precision λ_t and the scales γ_t and δ_t from the model. Given those, the
//! Kalman filter has the density of y_t, with the new system shocks integrated out, and that density
//! multiplies the draw's weight. This is the mixture Kalman filter of Chen and Liu (2000), without
//! resampling. The weighted draws target the exact posterior, so the only error is Monte Carlo
//! error.
//!
//! With heavy tails, several pairs of scales are proposed. One is chosen in proportion to its
//! density, and the weight takes the mean density. That is still unbiased, and has less variance.
//!
//! A draw of the linear state is kept in place of its mean. It moves by simulated shocks, and is
//! corrected by the Kalman gain times the difference between y_t and a simulated observation, which
//! gives it the filtered distribution (Durbin and Koopman 2002).

use tractable_core::stats::{self, add_scaled};

use super::{Dlm, DlmParameters};
use crate::filter::discount::draw_next_level;
use crate::filter::kalman;
use crate::models::ImportanceStep;
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};

/// The number of pairs of scales that are proposed in each period under heavy tails. With this many,
/// they add less to the variance of the weights than the precision's path does.
const SCALE_PROPOSALS: usize = 8;

/// The random variances of one period.
#[derive(Clone, Copy)]
struct NoiseDraw {
    /// The variance γ_t / λ_t of the observation error.
    observation_variance: f64,
    /// The factor δ_t on the covariance of the system shocks.
    system_scale: f64,
}

/// One draw, with the Kalman filter that started from its linear state. The filter counts its steps
/// from zero, because that state has its seasonal effects newest first.
struct ExtendedDraw<'a> {
    model: &'a Dlm,
    parameters: DlmParameters<'a>,
    first_period: usize,
    /// The covariance matrix W of the system shocks, row-major.
    system_covariance: Vec<f64>,
    /// The lower Cholesky factor of W.
    system_cholesky: Vec<f64>,
    /// The mean of the linear state, given the variances that were drawn.
    mean: Vec<f64>,
    /// The covariance matrix of the linear state, row-major.
    covariance: Vec<f64>,
    /// A draw from the normal distribution with that mean and covariance.
    state: Vec<f64>,
    precision: f64,
    /// The shape a_t of the precision's gamma-beta process.
    shape: f64,
}

impl ExtendedDraw<'_> {
    /// Returns F_t times a `vector` of the size of the linear state, at this step.
    fn signal(&self, step: usize, vector: &[f64]) -> f64 {
        let system = &self.model.system;
        system.signal(step, (&system.regressors, self.first_period + step), vector)
    }

    /// Returns P F_t' for a row-major `covariance` matrix P.
    fn covariance_with_signal(&self, step: usize, covariance: &[f64]) -> Vec<f64> {
        let rows = covariance.chunks_exact(self.mean.len());
        rows.map(|row| self.signal(step, row)).collect()
    }

    /// Returns F_t W F_t', the variance that the system shocks add to the signal if δ_t is one.
    fn shock_variance(&self, step: usize) -> f64 {
        let system = &self.model.system;
        let count = system.shock_positions.len();
        let mut variance = 0.0;
        let mut impact = vec![0.0; self.mean.len()];
        // Each column of the Cholesky factor is the impact of one independent shock.
        for column in 0..count {
            for (row, &position) in system.shock_positions.iter().enumerate() {
                impact[system.position_in_period(position, step)] =
                    self.system_cholesky[row * count + column];
            }
            variance += self.signal(step, &impact).powi(2);
        }
        variance
    }

    fn draw_noise(&self, rng: &mut Rng) -> NoiseDraw {
        NoiseDraw {
            observation_variance: self.parameters.observation_mixing.draw(rng) / self.precision,
            system_scale: self.parameters.system_mixing.draw(rng),
        }
    }

    /// Draws the variances of a period with the observation `y`, and returns them with the log of
    /// the factor on the weight. The moments must have been advanced, without the new shocks.
    fn choose_noise(&self, step: usize, y: f64, rng: &mut Rng) -> (NoiseDraw, f64) {
        let is_normal = self.parameters.observation_mixing.is_normal()
            && self.parameters.system_mixing.is_normal();
        let count = if is_normal { 1 } else { SCALE_PROPOSALS };
        let prediction = self.signal(step, &self.mean);
        let state_variance = self
            .signal(step, &self.covariance_with_signal(step, &self.covariance))
            .max(0.0);
        let shock_variance = self.shock_variance(step);
        let proposals: Vec<NoiseDraw> = (0..count).map(|_| self.draw_noise(rng)).collect();
        let log_density = |noise: &NoiseDraw| {
            let variance =
                state_variance + noise.system_scale * shock_variance + noise.observation_variance;
            Component::normal(prediction, variance.sqrt()).log_density(y)
        };
        let log_densities: Vec<f64> = proposals.iter().map(log_density).collect();
        let log_total = stats::log_sum_exp(&log_densities);
        let weights: Vec<f64> = log_densities
            .iter()
            .map(|value| (value - log_total).exp())
            .collect();
        (
            proposals[random::categorical(rng, &weights)],
            log_total - (count as f64).ln(),
        )
    }

    /// Updates the moments and the drawn state with the observation `y`.
    fn update(&mut self, step: usize, y: f64, noise: NoiseDraw, rng: &mut Rng) {
        let covariance_with_y = self.covariance_with_signal(step, &self.covariance);
        let variance = self.signal(step, &covariance_with_y).max(0.0) + noise.observation_variance;
        let error = y - self.signal(step, &self.mean);
        let simulated_y = self.signal(step, &self.state)
            + noise.observation_variance.sqrt() * random::normal(rng);
        add_scaled(&mut self.mean, error / variance, &covariance_with_y);
        add_scaled(
            &mut self.state,
            (y - simulated_y) / variance,
            &covariance_with_y,
        );
        for (row, entry) in self
            .covariance
            .chunks_exact_mut(self.mean.len())
            .zip(&covariance_with_y)
        {
            add_scaled(row, -entry / variance, &covariance_with_y);
        }
    }

    /// Takes the draw through one more period.
    fn advance(&mut self, step: usize, rng: &mut Rng) -> ImportanceStep {
        let system = &self.model.system;
        let y = self.model.y[self.first_period + step];
        if self.model.initial_precision.is_some() {
            self.precision = draw_next_level(self.precision, self.shape, self.parameters.w, rng);
            self.shape = self.parameters.w * self.shape + if y.is_nan() { 0.0 } else { 0.5 };
        }
        system.advance_moments(step, &mut self.mean, &mut self.covariance);
        let (noise, log_weight) = if y.is_nan() {
            (self.draw_noise(rng), 0.0)
        } else {
            self.choose_noise(step, y, rng)
        };
        system.add_shock_covariance(
            step,
            &mut self.covariance,
            noise.system_scale,
            &self.system_covariance,
        );
        let mut shocks = vec![0.0; system.shock_positions.len()];
        kalman::draw_shocks(&self.system_cholesky, noise.system_scale, &mut shocks, rng);
        system.step(step, &mut self.state, &shocks);
        if !y.is_nan() {
            self.update(step, y, noise, rng);
        }
        let mut terminal_state = [&self.state[..], &[self.precision]].concat();
        system.restore_initial_order(step, &mut terminal_state);
        ImportanceStep {
            log_weight,
            terminal_state,
        }
    }
}

/// Does the work of `BlockGibbs::extend_draw`.
pub fn extend_draw(
    model: &Dlm,
    theta: &[f64],
    terminal_state: &[f64],
    first_period: usize,
    rng: &mut Rng,
) -> Vec<ImportanceStep> {
    let (Ok(system_cholesky), Some((&precision, state))) =
        (model.system_cholesky(theta), terminal_state.split_last())
    else {
        return Vec::new();
    };
    let parameters = model.unpack(theta);
    let mut draw = ExtendedDraw {
        model,
        first_period,
        system_covariance: model.system_covariance(theta),
        system_cholesky,
        mean: state.to_vec(),
        covariance: vec![0.0; state.len().pow(2)],
        state: state.to_vec(),
        precision: parameters
            .observation_variance
            .map_or(precision, f64::recip),
        shape: model.process_shape(parameters.w, first_period),
        parameters,
    };
    let is_finite = |step: &ImportanceStep| {
        step.log_weight.is_finite() && step.terminal_state.iter().all(|value| value.is_finite())
    };
    (0..model.y.len() - first_period)
        .map(|step| draw.advance(step, rng))
        .take_while(is_finite)
        .collect()
}
