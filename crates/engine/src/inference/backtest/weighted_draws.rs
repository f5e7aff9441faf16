//! Posterior draws with importance weights, which represent the posterior at successive forecast
//! origins.
//!
//! The draws θ_i come from one fit and never change. Each new observation y_t multiplies their
//! weights by its one-step predictive density:
//!
//! ```text
//! w_i ← w_i p(y_t | y_1..t−1, θ_i) / Σ_j w_j p(y_t | y_1..t−1, θ_j)
//! ```
//!
//! The denominator estimates p(y_t | y_1..t−1), and its log is the one-step log score. A whole
//! predictive distribution costs more than one density, so it is averaged over only a subsample of
//! the draws. The subsample's weights are calibrated to reproduce the moments of all the draws.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use tractable_core::stats;

use super::record::ParameterEstimate;
use crate::inference::Fit;
use crate::numeric::vector;

/// The number of draws whose predictive distributions are averaged. Their weights are calibrated to
/// the moments of all the draws, which removes the first-order error of using so few.
const SUBSAMPLE_SIZE: usize = 100;
/// The number of leading free parameters whose means are calibrated, and whose extremes serve as
/// pilot draws. A model's first parameters matter most, and each constraint lowers the subsample's
/// effective size.
const CALIBRATED_MEANS: usize = 10;
/// The number of leading free parameters whose variances are calibrated too. The tails of a
/// forecast from a short sample depend on those variances.
const CALIBRATED_VARIANCES: usize = 4;
/// A weight below this is set to zero. It keeps the weighted mean of a period's densities far above
/// the smallest value of the vectorised exponential.
const NEGLIGIBLE_WEIGHT: f64 = 1e-200;

/// The posterior draws of one fit, to which `ImportanceWeights` are applied at later origins.
#[derive(Clone, Serialize, Deserialize)]
pub struct WeightedDraws {
    /// The whole parameter vector of each draw.
    pub thetas: Vec<Vec<f64>>,
    /// The terminal state of each draw, from which a block Gibbs model forecasts. Each is empty for
    /// other models.
    pub terminal_states: Vec<Vec<f64>>,
    /// The indices in `theta` of the free parameters, excluding imputed missing values.
    free: Vec<usize>,
    /// For each parameter in `free`, its value in each draw.
    columns: Vec<Vec<f64>>,
    /// For each parameter in `free`, the indices of the draws in ascending order of that parameter.
    sorted_indices: Vec<Vec<usize>>,
    /// The indices of the draws whose predictive distributions are averaged.
    pub subsample: Vec<usize>,
}

/// The importance weight of each draw. The weights sum to one, or are all zero if no draw gives the
/// data a positive density.
#[derive(Clone, Serialize, Deserialize)]
pub struct ImportanceWeights {
    values: Vec<f64>,
}

impl ImportanceWeights {
    /// Returns equal weights for `count` draws, as they are just after a fit.
    pub fn uniform(count: usize) -> Self {
        Self {
            values: vec![1.0 / count as f64; count],
        }
    }

    /// Returns the effective sample size, 1 / Σ w_i², as a fraction of the number of draws.
    pub fn ess_fraction(&self) -> f64 {
        let sum_of_squares = vector::dot(&self.values, &self.values);
        if sum_of_squares > 0.0 {
            1.0 / (sum_of_squares * self.values.len() as f64)
        } else {
            0.0
        }
    }

    /// Updates the weights with one period's log predictive density under each draw. Returns the
    /// log of their weighted average, which is the period's one-step log score.
    pub fn update(&mut self, log_densities: impl Iterator<Item = f64>) -> f64 {
        // A draw that cannot be evaluated gets zero weight, just as the sampler would reject it.
        let mut log_densities: Vec<f64> = log_densities.collect();
        for (weight, log_density) in self.values.iter_mut().zip(&mut log_densities) {
            if !log_density.is_finite() || *weight < NEGLIGIBLE_WEIGHT {
                *weight = 0.0;
                *log_density = f64::NEG_INFINITY;
            }
        }
        let largest = stats::max(log_densities.iter().copied());
        if !largest.is_finite() {
            return f64::NEG_INFINITY;
        }
        let densities = vector::mapped(
            &log_densities,
            #[inline(always)]
            move |value| vector::exp(value - largest),
        );
        let total = vector::dot(&self.values, &densities);
        for (weight, density) in self.values.iter_mut().zip(densities) {
            *weight *= density / total;
        }
        largest + total.ln()
    }
}

impl WeightedDraws {
    /// Returns the parameter vectors after systematic resampling by their `weights`, with a fixed
    /// offset of ½.
    pub fn resampled(&self, weights: &ImportanceWeights) -> Vec<Vec<f64>> {
        let mut resampled = Vec::new();
        let mut remainder = 0.5;
        for (theta, weight) in self.thetas.iter().zip(&weights.values) {
            remainder += weight * self.thetas.len() as f64;
            while remainder >= 1.0 {
                resampled.push(theta.clone());
                remainder -= 1.0;
            }
        }
        resampled
    }

    /// Takes at most `max_draws` evenly spaced draws from a fit, or a single one if the posterior
    /// is a point mass.
    ///
    /// A block Gibbs model samples its states with its parameters. Its draws must also represent
    /// the states of the last period (the terminal states), so all of them are taken, and all are
    /// in the subsample.
    pub fn from_fit(fit: &Fit, max_draws: usize) -> Self {
        let total = fit.plan.total_draws();
        let is_exact = fit.problem.has_exact_likelihood();
        let count = match (fit.is_point_mass(), is_exact) {
            (true, _) => 1,
            (false, true) => max_draws.min(total),
            (false, false) => total,
        };
        let chosen = stats::evenly_spaced_indices(count, total);
        let thetas: Vec<Vec<f64>> = chosen.iter().map(|&draw| fit.theta(draw)).collect();
        let space = &fit.problem.space;
        let free_indices: Vec<usize> = space
            .free_indices()
            .filter(|&index| !space.parameters[index].is_imputed())
            .collect();
        let sort_order = |&index: &usize| {
            let mut draws: Vec<usize> = (0..count).collect();
            draws.sort_by(|&a, &b| thetas[a][index].total_cmp(&thetas[b][index]));
            draws
        };
        Self {
            terminal_states: chosen
                .iter()
                .map(|&draw| fit.terminal_state(draw))
                .collect(),
            sorted_indices: free_indices.iter().map(sort_order).collect(),
            subsample: stats::evenly_spaced_indices(
                if is_exact {
                    SUBSAMPLE_SIZE.min(count)
                } else {
                    count
                },
                count,
            ),
            columns: free_indices
                .iter()
                .map(|&index| thetas.iter().map(|theta| theta[index]).collect())
                .collect(),
            free: free_indices,
            thetas,
        }
    }

    /// Returns the first draw, and the draws at which each leading parameter is smallest and
    /// largest. They are used to test how fast the filter forgets its start.
    pub fn pilot_draws(&self) -> Vec<&[f64]> {
        let mut draws = vec![0];
        for order in self.sorted_indices.iter().take(CALIBRATED_MEANS) {
            draws.extend([order[0], order[order.len() - 1]]);
        }
        draws
            .into_iter()
            .map(|draw| self.thetas[draw].as_slice())
            .collect()
    }

    /// Returns the whole parameter vector at the weighted posterior mean.
    pub fn mean(&self, weights: &ImportanceWeights) -> Vec<f64> {
        let mut mean = self.thetas[0].clone();
        for (&index, column) in self.free.iter().zip(&self.columns) {
            mean[index] = vector::dot(&weights.values, column);
        }
        mean
    }

    /// Returns a weighted quantile of the parameter `self.free[free_index]`.
    fn quantile(&self, weights: &ImportanceWeights, free_index: usize, probability: f64) -> f64 {
        let order = &self.sorted_indices[free_index];
        // The weights are added up from the nearer end, which for an interval takes few draws.
        let is_upper = probability > 0.5;
        let tail_probability = probability.min(1.0 - probability);
        let mut tail_weight = 0.0;
        let mut value = f64::NAN;
        for rank in 0..order.len() {
            let draw = order[if is_upper {
                order.len() - 1 - rank
            } else {
                rank
            }];
            value = self.columns[free_index][draw];
            tail_weight += weights.values[draw];
            if tail_weight >= tail_probability {
                break;
            }
        }
        value
    }

    /// Returns the whole parameter vector at each free parameter's weighted median.
    ///
    /// The next fit starts here. The rounding errors in a weighted mean depend on later data, and a
    /// Markov chain would amplify them. A median is the value of one draw, so it has no such
    /// errors.
    pub fn median(&self, weights: &ImportanceWeights) -> Vec<f64> {
        let mut median = self.thetas[0].clone();
        for (free_index, &index) in self.free.iter().enumerate() {
            median[index] = self.quantile(weights, free_index, 0.5);
        }
        median
    }

    /// Returns each free parameter's posterior mean and its equal-tailed interval of probability
    /// `level`. `mean` must be the parameter vector at the mean under `weights`.
    pub fn parameter_summaries(
        &self,
        weights: &ImportanceWeights,
        mean: &[f64],
        level: f64,
    ) -> Vec<ParameterEstimate> {
        let summarise = |(free_index, &index): (usize, &usize)| ParameterEstimate {
            mean: mean[index],
            lower: self.quantile(weights, free_index, (1.0 - level) / 2.0),
            upper: self.quantile(weights, free_index, (1.0 + level) / 2.0),
        };
        self.free.iter().enumerate().map(summarise).collect()
    }

    /// Returns the factor on each subsample weight that makes the subsample reproduce the means and
    /// variances of all the draws under `weights`. This is the regression estimator of Deville and
    /// Särndal (1992).
    ///
    /// Let x_i hold the calibrated moments of draw i, less their values over all the draws. With m
    /// and S the mean and covariance of x_i under `base_weights`,
    ///
    /// ```text
    /// factor_i = max(0, 1 − (x_i − m)' S⁻¹ m)
    /// ```
    ///
    /// Returns `None` if there is no free parameter, or if S is singular.
    fn calibration_factors(
        &self,
        base_weights: &[f64],
        weights: &ImportanceWeights,
        mean: &[f64],
    ) -> Option<DVector<f64>> {
        let mut columns = Vec::new();
        for (free_index, &index) in self.free.iter().take(CALIBRATED_MEANS).enumerate() {
            let deviation = |draw: usize| self.columns[free_index][draw] - mean[index];
            columns.extend(self.subsample.iter().map(|&draw| deviation(draw)));
            if free_index < CALIBRATED_VARIANCES {
                let square = |draw: usize| deviation(draw).powi(2);
                let centre = mean[index];
                let squares = vector::mapped(&self.columns[free_index], move |value| {
                    (value - centre).powi(2)
                });
                let variance = vector::dot(&weights.values, &squares);
                columns.extend(self.subsample.iter().map(|&draw| square(draw) - variance));
            }
        }
        let base_weights = DVector::from_row_slice(base_weights);
        if columns.is_empty() {
            return None;
        }
        // Row i of `moments` is x_i, and `moment_error` is m.
        let mut moments = DMatrix::from_vec(
            base_weights.len(),
            columns.len() / base_weights.len(),
            columns,
        );
        let moment_error = moments.tr_mul(&base_weights);
        for mut row in moments.row_iter_mut() {
            row -= moment_error.transpose();
        }
        let mut weighted_moments = moments.clone();
        for mut column in weighted_moments.column_iter_mut() {
            column.component_mul_assign(&base_weights);
        }
        let covariance = weighted_moments.tr_mul(&moments);
        let factors = (moments * covariance.cholesky()?.solve(&moment_error))
            .map(|change| (1.0 - change).max(0.0));
        factors
            .iter()
            .all(|factor| factor.is_finite())
            .then_some(factors)
    }

    /// Returns the calibrated weights of the subsample, which sum to one. `mean` must be the
    /// parameter vector at the mean under `weights`.
    pub fn subsample_weights(&self, weights: &ImportanceWeights, mean: &[f64]) -> Vec<f64> {
        let normalised = |values: Vec<f64>| -> Vec<f64> {
            let total: f64 = values.iter().sum();
            values.into_iter().map(|value| value / total).collect()
        };
        let base_weights = normalised(
            self.subsample
                .iter()
                .map(|&draw| weights.values[draw])
                .collect(),
        );
        if self.subsample.len() == self.thetas.len() {
            return base_weights;
        }
        match self.calibration_factors(&base_weights, weights, mean) {
            Some(factors) => normalised(
                base_weights
                    .iter()
                    .zip(&factors)
                    .map(|(base_weight, factor)| base_weight * factor)
                    .collect(),
            ),
            None => base_weights,
        }
    }
}
