//! Weighted draws, which stand for the posterior at one origin after another.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::record::Course;
use crate::inference::Fit;
use tractable_core::stats;

/// The draws whose predictive laws are averaged. Their weights are calibrated to the moments of all,
/// which removes the first-order error of having so few.
const DELEGATES: usize = 100;
/// The parameters that are calibrated and whose extremes are pilots. A model's first ones matter most,
/// and each takes up some of the delegates' effective number.
const LEADING_PARAMETERS: usize = 10;
/// The first of those also have their variances calibrated, on which a short sample's tails depend.
const SPREAD_PARAMETERS: usize = 4;

/// The draws of one fit.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cloud {
    /// The whole parameter vector of each.
    pub thetas: Vec<Vec<f64>>,
    /// For a blocked model, what each carries into a forecast.
    pub carried: Vec<Vec<f64>>,
    /// The places of the free parameters in a theta, without the missing values.
    free: Vec<usize>,
    /// For each of those, the draws in rising order.
    orders: Vec<Vec<usize>>,
    /// The draws whose predictive laws are averaged.
    pub delegates: Vec<usize>,
}

/// The weight of each draw. They add up to one, or are all zero once nothing explains the data.
#[derive(Clone, Serialize, Deserialize)]
pub struct Weights {
    values: Vec<f64>,
}

impl Weights {
    /// Those just after a fit.
    pub fn equal(count: usize) -> Self {
        Self {
            values: vec![1.0 / count as f64; count],
        }
    }

    /// The effective number of the draws, as a share of them all.
    pub fn effective_share(&self) -> f64 {
        let squares = stats::dot(&self.values, &self.values);
        if squares > 0.0 {
            1.0 / (squares * self.values.len() as f64)
        } else {
            0.0
        }
    }

    /// Takes in a period with these log densities, and returns its log predictive density.
    pub fn update(&mut self, log_densities: impl Iterator<Item = f64>) -> f64 {
        for (weight, log_density) in self.values.iter_mut().zip(log_densities) {
            // A draw that cannot be evaluated is rejected, as in sampling.
            *weight = if log_density.is_finite() {
                weight.ln() + log_density
            } else {
                f64::NEG_INFINITY
            };
        }
        let total = stats::log_sum_exp(&self.values);
        for weight in &mut self.values {
            *weight = if total.is_finite() {
                (*weight - total).exp()
            } else {
                0.0
            };
        }
        total
    }
}

impl Cloud {
    /// At most `most` of the draws, spread evenly over them. A blocked model's draws carry its states, and
    /// so it takes them all.
    pub fn of(fit: &Fit, most: usize) -> Self {
        let total = fit.plan.total();
        let is_exact = fit.problem.is_exact();
        let count = match (fit.is_certain(), is_exact) {
            (true, _) => 1,
            (false, true) => most.min(total),
            (false, false) => total,
        };
        let chosen = stats::evenly_spaced(count, total);
        let thetas: Vec<Vec<f64>> = chosen.iter().map(|&draw| fit.theta(draw)).collect();
        let space = &fit.problem.space;
        let free: Vec<usize> = space
            .indices()
            .filter(|&index| !space.parameters[index].is_imputed())
            .collect();
        let order = |&index: &usize| {
            let mut draws: Vec<usize> = (0..count).collect();
            draws.sort_by(|&a, &b| thetas[a][index].total_cmp(&thetas[b][index]));
            draws
        };
        Self {
            carried: chosen.iter().map(|&draw| fit.carried(draw)).collect(),
            orders: free.iter().map(order).collect(),
            delegates: stats::evenly_spaced(
                if is_exact {
                    DELEGATES.min(count)
                } else {
                    count
                },
                count,
            ),
            free,
            thetas,
        }
    }

    /// The draws at which a leading parameter is least or greatest, and one ordinary draw.
    pub fn pilots(&self) -> Vec<&[f64]> {
        let mut draws = vec![0];
        for order in self.orders.iter().take(LEADING_PARAMETERS) {
            draws.extend([order[0], order[order.len() - 1]]);
        }
        draws
            .into_iter()
            .map(|draw| self.thetas[draw].as_slice())
            .collect()
    }

    /// The whole parameter vector at the weighted mean.
    pub fn mean(&self, weights: &Weights) -> Vec<f64> {
        let mut mean = self.thetas[0].clone();
        for &index in &self.free {
            let terms = self.thetas.iter().zip(&weights.values);
            mean[index] = terms.map(|(theta, weight)| weight * theta[index]).sum();
        }
        mean
    }

    /// The weighted quantile of the free parameter at this `place` among the free ones.
    fn quantile(&self, weights: &Weights, place: usize, probability: f64) -> f64 {
        let mut below = 0.0;
        let mut value = f64::NAN;
        for &draw in &self.orders[place] {
            value = self.thetas[draw][self.free[place]];
            below += weights.values[draw];
            if below >= probability {
                break;
            }
        }
        value
    }

    /// The whole parameter vector at each parameter's weighted median.
    ///
    /// The next fit starts here. A chain would amplify the rounding errors in a weighted mean, which
    /// depend on later data; a median is the value of one draw, and so has none.
    pub fn median(&self, weights: &Weights) -> Vec<f64> {
        let mut median = self.thetas[0].clone();
        for (place, &index) in self.free.iter().enumerate() {
            median[index] = self.quantile(weights, place, 0.5);
        }
        median
    }

    /// The free parameters, with their `mean` under the weights and intervals at `level`.
    pub fn courses(&self, weights: &Weights, mean: &[f64], level: f64) -> Vec<Course> {
        let course = |(place, &index): (usize, &usize)| Course {
            mean: mean[index],
            lower: self.quantile(weights, place, (1.0 - level) / 2.0),
            upper: self.quantile(weights, place, (1.0 + level) / 2.0),
        };
        self.free.iter().enumerate().map(course).collect()
    }

    /// The factor on each delegate's `own` weight that gives them the moments that all the draws have
    /// under `weights`: the regression estimator of Deville and Särndal (1992).
    fn calibration(&self, own: &[f64], weights: &Weights, mean: &[f64]) -> Option<DVector<f64>> {
        let mut columns = Vec::new();
        for (place, &index) in self.free.iter().take(LEADING_PARAMETERS).enumerate() {
            let deviation = |draw: usize| self.thetas[draw][index] - mean[index];
            columns.extend(self.delegates.iter().map(|&draw| deviation(draw)));
            if place < SPREAD_PARAMETERS {
                let square = |draw: usize| deviation(draw).powi(2);
                let draws = weights.values.iter().enumerate();
                let variance: f64 = draws.map(|(draw, weight)| weight * square(draw)).sum();
                columns.extend(self.delegates.iter().map(|&draw| square(draw) - variance));
            }
        }
        let own = DVector::from_row_slice(own);
        if columns.is_empty() {
            return None;
        }
        let mut offsets = DMatrix::from_vec(own.len(), columns.len() / own.len(), columns);
        let miss = offsets.tr_mul(&own);
        for mut row in offsets.row_iter_mut() {
            row -= miss.transpose();
        }
        let covariance = offsets.tr_mul(&DMatrix::from_diagonal(&own)) * &offsets;
        let factors =
            (offsets * covariance.cholesky()?.solve(&miss)).map(|change| (1.0 - change).max(0.0));
        factors
            .iter()
            .all(|factor| factor.is_finite())
            .then_some(factors)
    }

    /// The weights of the delegates, which add up to one. `mean` is that under `weights`.
    pub fn delegate_weights(&self, weights: &Weights, mean: &[f64]) -> Vec<f64> {
        let normalised = |values: Vec<f64>| -> Vec<f64> {
            let total: f64 = values.iter().sum();
            values.into_iter().map(|value| value / total).collect()
        };
        let own = normalised(
            self.delegates
                .iter()
                .map(|&draw| weights.values[draw])
                .collect(),
        );
        if self.delegates.len() == self.thetas.len() {
            return own;
        }
        match self.calibration(&own, weights, mean) {
            Some(factors) => normalised(
                own.iter()
                    .zip(&factors)
                    .map(|(own, factor)| own * factor)
                    .collect(),
            ),
            None => own,
        }
    }
}
