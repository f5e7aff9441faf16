//! The weights of the linear pool of several models' predictive densities that has the best log score
//! (Geweke and Amisano 2011).
//!
//! With p_t the vector of the models' densities at the outcome of target t, the weights maximise
//! Σ_t ln(p_t' w) over the simplex. They are also the non-negative minimiser of
//!
//! ```text
//! f(w) = Σ_i w_i − (1 / n) Σ_t ln(p_t' w)
//! ```
//!
//! which sums to one without a constraint (Kim, Carbonetto, Stephens and Anitescu 2020). The function
//! is convex, and Newton's method finds its minimum over the weights that are free to move. A model
//! that adds nothing gets a weight of exactly zero.

use nalgebra::{DMatrix, DVector};
use tractable_core::stats;

/// The name under which a pool appears among the models.
pub const POOL_NAME: &str = "(pool)";

/// The search stops when no free weight has a larger derivative. The weights are then right to about
/// five decimals, even where two models are much alike.
const GRADIENT_TOLERANCE: f64 = 1e-8;
/// The limit on the number of Newton steps. A search from the previous weights takes two or three.
const MAX_STEPS: usize = 200;
/// The limit on the number of times that a step is halved.
const MAX_HALVINGS: usize = 50;
/// The amount that is added to the diagonal of the Hessian, which is singular if there are fewer
/// targets than models or if two models are the same.
const RIDGE: f64 = 1e-9;
/// A Newton step is taken whole if it would lower the objective by less than this. That is within the
/// region of quadratic convergence, and near the rounding error of the objective.
const NEGLIGIBLE_DECREASE: f64 = 1e-10;

/// The densities of the targets that have been scored so far, and the best weights for them.
pub struct PoolOptimiser {
    /// The densities, by target and then by model. Those of a target are divided by their largest,
    /// which avoids underflow and leaves the best weights unchanged.
    densities: Vec<f64>,
    weights: Vec<f64>,
}

/// The first and second derivatives of the objective.
struct Derivatives {
    gradient: Vec<f64>,
    hessian: DMatrix<f64>,
}

impl PoolOptimiser {
    /// Starts with no targets and equal weights.
    pub fn new(model_count: usize) -> Self {
        Self {
            densities: Vec::new(),
            weights: vec![1.0 / model_count as f64; model_count],
        }
    }

    /// Returns the number of targets that have been added.
    pub fn target_count(&self) -> usize {
        self.densities.len() / self.weights.len()
    }

    /// Adds one target, from the log score of each model. It is ignored if some model did not score
    /// it, or if every model gave it no probability.
    pub fn add_target(&mut self, log_scores: &[f64]) {
        let largest = stats::max(log_scores.iter().copied());
        if !largest.is_finite() || log_scores.iter().any(|score| score.is_nan()) {
            return;
        }
        let densities: Vec<f64> = log_scores
            .iter()
            .map(|score| (score - largest).exp())
            .collect();
        self.densities.extend(&densities);
        // The best weights give every target a pooled density of at least 1 / n. Newton's method would
        // be slow to leave weights that give far less, so they are moved towards equality first.
        let share = 1.0 / self.target_count() as f64;
        if stats::dot(&densities, &self.weights) < share {
            for weight in &mut self.weights {
                *weight += share * (1.0 / densities.len() as f64 - *weight);
            }
        }
    }

    fn objective(&self, weights: &[f64]) -> f64 {
        let targets = self.densities.chunks_exact(weights.len());
        let log_score: f64 = targets.map(|target| stats::dot(target, weights).ln()).sum();
        weights.iter().sum::<f64>() - log_score / self.target_count() as f64
    }

    fn derivatives(&self) -> Derivatives {
        let model_count = self.weights.len();
        let mut sums = vec![0.0; model_count];
        let mut products = vec![0.0; model_count * model_count];
        for target in self.densities.chunks_exact(model_count) {
            let inverse_pooled = 1.0 / stats::dot(target, &self.weights);
            stats::add_scaled(&mut sums, inverse_pooled, target);
            for (row, density) in products.chunks_exact_mut(model_count).zip(target) {
                stats::add_scaled(row, density * inverse_pooled * inverse_pooled, target);
            }
        }
        let count = self.target_count() as f64;
        Derivatives {
            gradient: sums.iter().map(|sum| 1.0 - sum / count).collect(),
            hessian: DMatrix::from_vec(model_count, model_count, products) / count,
        }
    }

    /// Returns the Newton direction, which is zero for each weight that must stay at zero. Returns
    /// `None` at the minimum.
    fn newton_direction(&self, derivatives: &Derivatives) -> Option<Vec<f64>> {
        let Derivatives { gradient, hessian } = derivatives;
        let mut free: Vec<usize> = (0..self.weights.len())
            .filter(|&model| self.weights[model] > 0.0 || gradient[model] < 0.0)
            .collect();
        if stats::max(free.iter().map(|&model| gradient[model].abs())) < GRADIENT_TOLERANCE {
            return None;
        }
        loop {
            let matrix = hessian.select_rows(&free).select_columns(&free)
                + DMatrix::from_diagonal_element(free.len(), free.len(), RIDGE);
            let descent = DVector::from_fn(free.len(), |index, _| -gradient[free[index]]);
            let mut direction = vec![0.0; self.weights.len()];
            for (&model, &change) in free.iter().zip(&matrix.cholesky()?.solve(&descent)) {
                direction[model] = change;
            }
            let free_count = free.len();
            free.retain(|&model| self.weights[model] > 0.0 || direction[model] >= 0.0);
            if free.len() == free_count {
                return Some(direction);
            }
        }
    }

    /// Moves the weights along `direction`, as far as they stay non-negative and the objective falls.
    /// `slope` is the objective's derivative along it. Returns whether they moved.
    fn take_step(&mut self, direction: &[f64], slope: f64) -> bool {
        let distance_to_zero = |model: usize| {
            if direction[model] < 0.0 {
                -self.weights[model] / direction[model]
            } else {
                f64::INFINITY
            }
        };
        let distances: Vec<f64> = (0..direction.len()).map(distance_to_zero).collect();
        let mut length = stats::min(distances.iter().copied()).min(1.0);
        let mut current_objective = None;
        for _ in 0..MAX_HALVINGS {
            let mut weights = self.weights.clone();
            stats::add_scaled(&mut weights, length, direction);
            for (weight, &distance) in weights.iter_mut().zip(&distances) {
                if distance <= length {
                    *weight = 0.0;
                }
            }
            // Each logarithm is self-concordant, so a step whose predicted gain in the summed log
            // score is below a quarter stays in the domain and lowers the objective.
            let decrease = -slope * length;
            let is_safe =
                decrease < NEGLIGIBLE_DECREASE || decrease * (self.target_count() as f64) < 0.25;
            if is_safe
                || self.objective(&weights)
                    < *current_objective.get_or_insert_with(|| self.objective(&self.weights))
            {
                self.weights = weights;
                return true;
            }
            length /= 2.0;
        }
        false
    }

    /// Returns the best weights for the targets so far. They are equal if there are none.
    pub fn best_weights(&mut self) -> Vec<f64> {
        if self.target_count() > 0 {
            for _ in 0..MAX_STEPS {
                let derivatives = self.derivatives();
                let Some(direction) = self.newton_direction(&derivatives) else {
                    break;
                };
                if !self.take_step(&direction, stats::dot(&direction, &derivatives.gradient)) {
                    break;
                }
            }
        }
        let total: f64 = self.weights.iter().sum();
        self.weights.iter().map(|weight| weight / total).collect()
    }
}

/// Returns the best weights of the pool of several models. `log_scores` is indexed by model and then
/// by target, and has NaN where a model did not score a target.
pub fn best_pool_weights(log_scores: &[&[f64]]) -> Vec<f64> {
    let mut optimiser = PoolOptimiser::new(log_scores.len());
    for target in 0..log_scores[0].len() {
        let scores: Vec<f64> = log_scores.iter().map(|model| model[target]).collect();
        optimiser.add_target(&scores);
    }
    optimiser.best_weights()
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::distribution::Component;
    use crate::numeric::random;

    #[test]
    fn the_weights_are_those_of_the_mixture_behind_the_data() {
        let mut rng = random::seeded(7);
        // The data are 0.3 N(8, 1) + 0.7 N(0, 1). The three models are those two components, and one
        // that never fits.
        let mut data = random::normals(&mut rng, 4_000);
        for y in &mut data {
            if random::uniform(&mut rng) < 0.3 {
                *y += 8.0;
            }
        }
        let scores = [8.0, 0.0, 20.0].map(|centre| {
            let model = Component::normal(centre, 1.0);
            data.iter()
                .map(|&y| model.log_density(y))
                .collect::<Vec<_>>()
        });
        let weights = best_pool_weights(&scores.each_ref().map(Vec::as_slice));
        // The tolerance is 4.5 binomial standard errors, with 0.21 = 0.3 × 0.7.
        assert_close(weights[0], 0.3, 4.5 * (0.21 / 4e3f64).sqrt(), "weight");
        assert_eq!(weights[2], 0.0);
    }

    /// At the maximum, the mean ratio of a model's density to the pool's is one if the model has
    /// weight, and at most one otherwise.
    #[test]
    fn the_weights_meet_the_conditions_for_a_maximum_after_every_target() {
        for seed in 0..40 {
            let mut rng = random::seeded(seed);
            let model_count = 2 + seed as usize % 5;
            let spread = [0.01, 1.0, 30.0][seed as usize % 3];
            let mut optimiser = PoolOptimiser::new(model_count);
            let mut targets = Vec::new();
            for _ in 0..60 {
                let mut scores: Vec<f64> = (0..model_count)
                    .map(|_| spread * random::normal(&mut rng))
                    .collect();
                // One model sometimes gives no probability, and in some sets two are the same.
                if random::uniform(&mut rng) < 0.05 {
                    scores[0] = f64::NEG_INFINITY;
                }
                if seed % 4 == 0 && model_count > 2 {
                    scores[2] = scores[1];
                }
                optimiser.add_target(&scores);
                targets.push(scores.iter().map(|score| score.exp()).collect::<Vec<_>>());
                let weights = optimiser.best_weights();
                for (model, &weight) in weights.iter().enumerate() {
                    let ratios = targets.iter().map(|p| p[model] / stats::dot(p, &weights));
                    let mean_ratio = stats::mean(&ratios.collect::<Vec<_>>());
                    assert!(weight >= 0.0 && mean_ratio < 1.0 + 1e-6, "seed {seed}");
                    assert!(weight == 0.0 || mean_ratio > 1.0 - 1e-6, "seed {seed}");
                }
            }
        }
    }
}
