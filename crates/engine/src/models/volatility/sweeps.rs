//! Draws of the coefficients of the mean and of the variances in turn, for a process with spikes.

use super::process::Spikes;
use crate::models::FreeCoefficients;
use crate::models::mean::Mean;
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::random::{self, Rng};
use tractable_core::error::Evaluated;

/// Sweeps after each pass of the smoother. Together they cost about as much as that pass.
const SWEEPS: usize = 20;

/// A mean equation before a process with spikes. The skew counts as one more coefficient.
pub struct Sweeps<'a> {
    pub mean: &'a Mean,
    pub spikes: &'a dyn Spikes,
    /// The place of the skew in `theta`. The coefficients of the mean follow it.
    pub skew: usize,
}

impl Sweeps<'_> {
    /// A draw of the change in the parameters at `indices`, given the variances and a flat prior.
    ///
    /// Least squares on a response with fresh noise has just that law.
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
        let column = |&index: &usize| match index.checked_sub(self.skew + 1) {
            Some(term) => weighted(self.mean.column(term)),
            None => weighted(variances),
        };
        let columns: Vec<Vec<f64>> = indices.iter().map(column).collect();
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

    /// As [`crate::models::Spiky::redraw`]. The prior accepts or rejects each sweep.
    pub fn redraw(
        &self,
        theta: &mut [f64],
        free: &FreeCoefficients,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let own = self.skew + 1;
        let mut e = self.mean.residuals(&theta[own..]);
        let source = self.spikes.separate(&theta[..own], &e, rng)?;
        for _ in 0..SWEEPS {
            let skew = theta[self.skew];
            let variances = source(skew, &e, rng);
            let Some(changes) = self.draw_changes(free.indices, skew, &e, &variances, rng) else {
                continue;
            };
            let mut proposed = theta.to_vec();
            for (&index, change) in free.indices.iter().zip(changes) {
                proposed[index] += change;
            }
            if random::uniform(rng).ln() < (free.log_prior)(&proposed) - (free.log_prior)(theta) {
                theta.copy_from_slice(&proposed);
                e = self.mean.residuals(&theta[own..]);
            }
        }
        Ok(())
    }
}
