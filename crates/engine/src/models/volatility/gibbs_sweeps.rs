//! The Gibbs update of the mean's coefficients, for a process whose density can be infinite at a
//! residual of zero.
//!
//! Given the variances h_t, the model is a weighted regression in which the skew is one more
//! coefficient:
//!
//! ```text
//! y_t = x_t'b + skew h_t + √h_t ε_t,   ε_t ~ N(0, 1)
//! ```
//!
//! An update first draws latent variables that make the variances independent. Each sweep then
//! draws the variances given the coefficients, and the coefficients given the variances. `theta` is
//! the whole parameter vector, and `e` holds the residuals y_t − x_t'b.

use tractable_core::error::Evaluated;

use super::process::SingularDensity;
use crate::models::FreeCoefficients;
use crate::models::mean::MeanEquation;
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::random::{self, Rng};

/// The number of sweeps after each draw of the latent variables. Together they cost about as much
/// as the smoother pass that makes that draw.
const SWEEPS_PER_UPDATE: usize = 20;

/// The parts of a volatility model that the Gibbs update of its mean needs.
pub struct GibbsSweeps<'a> {
    pub mean: &'a MeanEquation,
    /// The source of the variances' conditional distribution.
    pub singularity: &'a dyn SingularDensity,
    /// The index in `theta` of the skew, which is the last parameter of the process. The
    /// coefficients of the mean follow it.
    pub skew_index: usize,
}

impl GibbsSweeps<'_> {
    /// Draws the changes in the parameters at `indices` of `theta`, from their conditional
    /// distribution given the variances under a flat prior. Returns `None` if the weighted columns
    /// are collinear.
    ///
    /// Weighted least squares on a response with added standard normal noise has exactly that
    /// distribution.
    fn draw_changes(
        &self,
        indices: &[usize],
        skew: f64,
        e: &[f64],
        variances: &[f64],
        rng: &mut Rng,
    ) -> Option<Vec<f64>> {
        let periods: Vec<usize> = (0..e.len()).filter(|&t| self.mean.observed[t]).collect();
        let weights: Vec<f64> = periods.iter().map(|&t| 1.0 / variances[t].sqrt()).collect();
        let weighted = |values: &[f64]| -> Vec<f64> {
            let pairs = periods.iter().zip(&weights);
            pairs.map(|(&t, weight)| weight * values[t]).collect()
        };
        // The regressor of the skew is the variance. No index lies before that of the skew.
        let column = |&index: &usize| match index.checked_sub(self.skew_index + 1) {
            Some(term) => weighted(self.mean.column(term)),
            None => weighted(variances),
        };
        let columns: Vec<Vec<f64>> = indices.iter().map(column).collect();
        // The response is (e_t − skew h_t) / √h_t plus the noise.
        let mut response = weighted(e);
        for (value, weight) in response.iter_mut().zip(&weights) {
            *value += random::normal(rng) - skew / weight;
        }
        Some(
            LeastSquares::new(&columns)
                .ok()?
                .solve(&response)
                .coefficients,
        )
    }

    /// Updates the `free` coefficients in `theta`, leaving the posterior invariant. Each sweep
    /// proposes from the conditional distribution under a flat prior, so its Metropolis-Hastings
    /// ratio is the ratio of the priors.
    pub fn update(
        &self,
        theta: &mut [f64],
        free: &FreeCoefficients,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let first_mean_index = self.skew_index + 1;
        let mut e = self.mean.residuals(&theta[first_mean_index..]);
        let draw_variances =
            self.singularity
                .conditional_variance_sampler(&theta[..first_mean_index], &e, rng)?;
        for _ in 0..SWEEPS_PER_UPDATE {
            let skew = theta[self.skew_index];
            let variances = draw_variances(skew, &e, rng);
            let Some(changes) = self.draw_changes(free.indices, skew, &e, &variances, rng) else {
                continue;
            };
            let mut proposed = theta.to_vec();
            for (&index, change) in free.indices.iter().zip(changes) {
                proposed[index] += change;
            }
            if random::uniform(rng).ln() < (free.log_prior)(&proposed) - (free.log_prior)(theta) {
                theta.copy_from_slice(&proposed);
                e = self.mean.residuals(&theta[first_mean_index..]);
            }
        }
        Ok(())
    }
}
