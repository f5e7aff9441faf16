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
//! alongside the simulation.

use super::Var;
use super::filter::{Dynamics, Pass};
use super::smoother::Draw;
use crate::models::Simulation;
use crate::models::autoregression::{Belief, Blanks};
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular;
use tractable_core::error::Evaluated;
use tractable_core::stats::{add_scaled, dot};

impl Var {
    /// Draws an error vector from N(0, H⁻¹), where H is the precision in `draw`.
    fn shock(&self, draw: &Draw, rng: &mut Rng) -> Vec<f64> {
        let mut shock = random::normals(rng, self.sample.layout.series);
        triangular::upper_solve(&draw.precision_root, &mut shock);
        shock
    }

    /// Replaces the states in `draw` by a draw of the next period's states. `filtered` is the
    /// filtered distribution of the current period.
    fn evolve(
        &self,
        draw: &mut Draw,
        belief: &Belief,
        dynamics: &Dynamics,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let k = self.sample.layout.series;
        // The singular beta transition adds d d' to the covariance, where d is a Student t vector.
        let scale = (2.0 * random::gamma(rng, belief.df(dynamics.v) / 2.0)).powf(-0.5);
        let d: Vec<f64> = self
            .shock(draw, rng)
            .iter()
            .map(|value| scale * value)
            .collect();
        let mut xi = random::normals(rng, belief.columns);
        triangular::upper_transposed_times(&belief.coefficient_root, &mut xi);
        for (row, d) in draw.coefficients.chunks_exact_mut(belief.columns).zip(&d) {
            add_scaled(row, *d, &xi);
        }
        let mut covariance = triangular::inverse_gram(&draw.precision_root, k);
        for (at, entry) in covariance.iter_mut().enumerate() {
            *entry = dynamics.lambda * (*entry + d[at / k] * d[at % k]);
        }
        let root = triangular::cholesky(covariance, k)?;
        let mut inverse = triangular::identity(k);
        for column in inverse.chunks_exact_mut(k) {
            triangular::lower_solve(&root, column);
        }
        draw.precision_root = triangular::upper_root(&triangular::transposed(&inverse, k), k);
        draw.stretch(belief, (dynamics.lambda / dynamics.delta).sqrt());
        draw.disturb(&dynamics.drift_root, rng);
        Ok(())
    }

    /// Draws the first states from their initial distribution, and simulates the observations and
    /// states of every period from the sample's first `lags` rows.
    pub(super) fn simulate_under(
        &self,
        pass: Pass,
        blanks: Blanks,
        rng: &mut Rng,
    ) -> Evaluated<Simulation> {
        let sample = &self.sample;
        let Pass {
            dynamics,
            first: mut belief,
            ..
        } = pass;
        let mut scratch = belief.scratch();
        let mut draw = Draw::new(&belief, dynamics.v, rng);
        let mut writer = self.writer();
        let mut x = vec![0.0; belief.columns];
        let mut past = sample.past(0, blanks);
        let mut states = vec![0.0; sample.layout.state_count() * sample.periods()];
        for t in 0..sample.periods() {
            self.write_design(&past, &sample.regressors, t, &mut x);
            // The period is drawn in the form that the filter takes, with X and y divided by the
            // shock scale.
            let scale = sample.scale(t, blanks);
            for value in &mut x {
                *value /= scale;
            }
            let mut y = self.shock(&draw, rng);
            for (y, row) in y
                .iter_mut()
                .zip(draw.coefficients.chunks_exact(belief.columns))
            {
                *y += dot(row, &x);
            }
            writer.covariance = triangular::inverse_gram(&draw.precision_root, belief.series);
            writer.write(&draw.coefficients, t, &mut states);
            belief.update(&x, &y, &mut scratch);
            past.extend(y.iter().map(|value| value * scale));
            self.evolve(&mut draw, &belief, &dynamics, rng)?;
            dynamics.predict(&mut belief, &mut scratch);
        }
        Ok(Simulation {
            y: sample.simulated_columns(&past),
            states,
        })
    }
}
