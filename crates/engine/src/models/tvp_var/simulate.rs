//! Simulation of data and states from the time-varying VAR.
//!
//! ```text
//! y_t       = B_t X_t + N(0, H_t⁻¹)
//! H_{t+1}⁻¹ = lambda (H_t⁻¹ + d d'),      d = N(0, H_t⁻¹) / √χ²(v − k + 1)
//! B*        = B_t + d ξ',                 ξ ~ N(0, P_t)
//! B**       = B̄_t + √(lambda / delta) (B* − B̄_t)
//! B_{t+1}   = B** + N(0, H_{t+1}⁻¹ ⊗ drift)
//! ```
//!
//! There are k series, with the coefficients B_t and the error precision H_t. The second line is
//! the model's singular matrix beta transition, written for the covariance. The transition depends
//! on the filtered mean B̄_t and covariance factor P_t of the coefficients, so the filter runs
//! alongside the simulation. `lambda` and `delta` are the discount factors of the volatility and of
//! the coefficients, and `v` is the Wishart degrees of freedom.

use tractable_core::error::Evaluated;
use tractable_core::stats::{add_scaled, dot};

use super::TvpVar;
use super::smoother::TvpVarDraw;
use super::square_root_filter::{TvpFilterInputs, TvpVarDynamics};
use crate::models::SimulatedData;
use crate::models::var_common::{NormalWishart, SampleParameters};
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular;

impl TvpVar {
    /// Draws an error vector from N(0, H⁻¹), where H is the precision in `draw`.
    fn draw_error(&self, draw: &TvpVarDraw, rng: &mut Rng) -> Vec<f64> {
        let mut shock = random::normals(rng, self.sample.layout.series_count);
        triangular::upper_solve(&draw.precision_root, &mut shock);
        shock
    }

    /// Replaces the states in `draw` by a draw of the next period's states. `filtered` is the
    /// filtered distribution of the current period.
    fn draw_next_states(
        &self,
        draw: &mut TvpVarDraw,
        filtered: &NormalWishart,
        dynamics: &TvpVarDynamics,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let k = self.sample.layout.series_count;
        // The singular beta transition adds d d' to the covariance, where d is a Student t vector.
        let scale = (2.0 * random::gamma(rng, filtered.student_df(dynamics.v) / 2.0)).powf(-0.5);
        let d: Vec<f64> = self
            .draw_error(draw, rng)
            .iter()
            .map(|value| scale * value)
            .collect();
        let mut xi = random::normals(rng, filtered.column_count);
        triangular::upper_transposed_times(&filtered.coefficient_root, &mut xi);
        for (row, d) in draw
            .coefficients
            .chunks_exact_mut(filtered.column_count)
            .zip(&d)
        {
            add_scaled(row, *d, &xi);
        }
        let mut covariance = triangular::inverse_gram(&draw.precision_root, k);
        for (index, entry) in covariance.iter_mut().enumerate() {
            *entry = dynamics.lambda * (*entry + d[index / k] * d[index % k]);
        }
        // With the new covariance L L', the precision is (L⁻¹)'L⁻¹, so its upper-triangular root is
        // the QR factor of L⁻¹.
        let root = triangular::cholesky(covariance, k)?;
        let mut inverse = triangular::identity(k);
        for column in inverse.chunks_exact_mut(k) {
            triangular::lower_solve(&root, column);
        }
        draw.precision_root = triangular::upper_factor(&triangular::transposed(&inverse, k), k);
        draw.scale_about_mean(filtered, (dynamics.lambda / dynamics.delta).sqrt());
        draw.add_coefficient_noise(&dynamics.drift_root, rng);
        Ok(())
    }

    /// Draws the first states from their initial distribution, and simulates the observations and
    /// states of every period from the sample's first `lags` rows.
    pub(super) fn simulate_from_prior(
        &self,
        inputs: TvpFilterInputs,
        sample_params: SampleParameters,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedData> {
        let sample = &self.sample;
        let TvpFilterInputs {
            dynamics,
            initial: mut distribution,
            ..
        } = inputs;
        let mut workspace = distribution.workspace();
        let mut draw = TvpVarDraw::new(&distribution, dynamics.v, rng);
        let mut writer = self.state_writer();
        let mut x = vec![0.0; distribution.column_count];
        let mut past = sample.lagged_observations(0, sample_params);
        let mut states = vec![0.0; sample.layout.state_count() * sample.period_count()];
        for t in 0..sample.period_count() {
            self.write_whitened_design_row(&past, &sample.regressors, t, &mut x);
            // The period is drawn in the form that the filter takes, with X and y divided by the
            // shock scale.
            let scale = sample.shock_scale(t, sample_params);
            for value in &mut x {
                *value /= scale;
            }
            let mut y = self.draw_error(&draw, rng);
            for (y, row) in y
                .iter_mut()
                .zip(draw.coefficients.chunks_exact(distribution.column_count))
            {
                *y += dot(row, &x);
            }
            writer.covariance =
                triangular::inverse_gram(&draw.precision_root, distribution.series_count);
            writer.write(&draw.coefficients, t, &mut states);
            distribution.update(&x, &y, &mut workspace);
            past.extend(y.iter().map(|value| value * scale));
            self.draw_next_states(&mut draw, &distribution, &dynamics, rng)?;
            dynamics.predict(&mut distribution, &mut workspace);
        }
        Ok(SimulatedData {
            y: sample.simulated_columns(&past),
            states,
        })
    }
}
