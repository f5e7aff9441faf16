//! The likelihood, (2.24) of Noriller (2018).
//!
//! A vague start would cancel catastrophically in covariance form, so the first periods run in
//! square-root form. The rest run in the much cheaper covariance form, and return to the
//! square-root form if that ever starts to lose digits.

use std::f64::consts::PI;

use super::Var;
use super::filter::{Belief, Dynamics, Surprise};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::stats::{add_scaled, dot};
use crate::numeric::{triangular, vector};

/// Doubles in the widest vector.
const LANES: usize = 8;
/// The covariance form loses about as many digits as the inflation or the distance has.
const SAFE: f64 = 1e5;

/// The covariance form takes over once P is this far inside the size at which it would give up.
const MARGIN: f64 = 0.01;

/// The [`Surprise`] of each period, in columns so that their logarithms are taken in vectors.
struct Surprises {
    inflations: Vec<f64>,
    distances: Vec<f64>,
}

impl Surprises {
    #[inline(always)]
    fn set(&mut self, t: usize, surprise: Surprise) {
        self.inflations[t] = surprise.inflation;
        self.distances[t] = surprise.distance;
    }
}

impl Var {
    /// Without `hasty`, every period runs in square-root form.
    pub(super) fn log_likelihood_under(&self, dynamics: &Dynamics, hasty: bool) -> f64 {
        vector::vectorised(
            #[inline(always)]
            || {
                let Surprises {
                    mut inflations,
                    mut distances,
                } = self.terms(dynamics, hasty);
                for (inflation, distance) in inflations.iter_mut().zip(&mut distances) {
                    *inflation = vector::ln(*inflation);
                    *distance = vector::ln_1p(*distance);
                }
                let k = self.layout.series as f64;
                let v = dynamics.v;
                let log_lambda = dynamics.lambda.ln();
                let mut log_determinant = self.first_belief(dynamics).log_scatter_determinant();
                let mut total = 0.0;
                for log_ratio in &distances {
                    total += log_determinant + (v + 1.0) * log_ratio;
                    log_determinant += k * log_lambda + log_ratio;
                }
                let constant = ln_gamma_ratio((v - k + 1.0) / 2.0, k / 2.0) - k / 2.0 * PI.ln();
                self.periods() as f64 * constant - (total + k * vector::sum(&inflations)) / 2.0
            },
        )
    }

    #[inline(always)]
    fn terms(&self, dynamics: &Dynamics, mut hasty: bool) -> Surprises {
        let mut terms = Surprises {
            inflations: vec![0.0; self.periods()],
            distances: vec![0.0; self.periods()],
        };
        let mut belief = self.first_belief(dynamics);
        let mut scratch = belief.scratch();
        let limit = SAFE * (1.0 + dot(&dynamics.drift_root, &dynamics.drift_root));
        for t in 0..self.periods() {
            if hasty
                && t > 0
                && dot(&belief.coefficient_root, &belief.coefficient_root) < MARGIN * limit
            {
                if self.finish_in_covariance_form(&belief, dynamics, t, limit, &mut terms) {
                    break;
                }
                hasty = false;
            }
            terms.set(t, belief.update(self.x_at(t), self.y_at(t), &mut scratch));
            belief.predict(dynamics, &mut scratch);
        }
        terms
    }

    /// Row j of the table holds row j of P and column j of B, so one pass gives P x and B x.
    #[inline(always)]
    fn finish_in_covariance_form(
        &self,
        belief: &Belief,
        dynamics: &Dynamics,
        first: usize,
        limit: f64,
        terms: &mut Surprises,
    ) -> bool {
        let k = belief.series;
        let l = belief.columns;
        let width = (l + k).next_multiple_of(LANES);
        let mut table = vec![0.0; l * width];
        let mut drift = vec![0.0; l * width];
        let covariance = triangular::gram(&belief.coefficient_root, l);
        let noise = triangular::gram(&dynamics.drift_root, l);
        for j in 0..l {
            table[j * width..][..l].copy_from_slice(&covariance[j * l..][..l]);
            drift[j * width..][..l].copy_from_slice(&noise[j * l..][..l]);
            for i in 0..k {
                table[j * width + l + i] = belief.coefficients[i * l + j];
            }
        }
        let forgetting = 1.0 / dynamics.lambda;
        let growth: Vec<f64> = (0..width)
            .map(|j| if j < l { forgetting } else { 1.0 })
            .collect();
        let mut inverse = triangular::inverse_gram(&belief.scatter_root, k);
        let mut sums = vec![0.0; width];
        let mut weighted = vec![0.0; k];
        for t in first..self.periods() {
            let x = self.x_at(t);
            for (block, sums) in vector::groups_mut::<LANES>(&mut sums)
                .iter_mut()
                .enumerate()
            {
                let mut sum = [0.0; LANES];
                for (row, x) in table.chunks_exact(width).zip(x) {
                    add_scaled(&mut sum, *x, &vector::groups::<LANES>(row)[block]);
                }
                *sums = sum;
            }
            let inflation = 1.0 + dot(&sums, x);
            let shrink = 1.0 / inflation;
            let errors = &mut sums[l..l + k];
            for (error, y) in errors.iter_mut().zip(self.y_at(t)) {
                *error -= y;
            }
            for (weighted, row) in weighted.iter_mut().zip(inverse.chunks_exact(k)) {
                *weighted = dot(row, errors);
            }
            let square = dot(&weighted, errors);
            terms.set(
                t,
                Surprise {
                    inflation,
                    distance: square * shrink,
                },
            );
            if !((1.0..limit).contains(&inflation) && (0.0..SAFE).contains(&terms.distances[t])) {
                return false;
            }
            // Each product is formed before it is scaled, so that the matrices stay exactly
            // symmetric.
            let factor = 1.0 / (inflation + square);
            for (row, own) in inverse.chunks_exact_mut(k).zip(&weighted) {
                for (entry, other) in row.iter_mut().zip(&weighted) {
                    *entry = (*entry - own * other * factor) * forgetting;
                }
            }
            for (block, (others, growth)) in vector::groups::<LANES>(&sums)
                .iter()
                .zip(vector::groups::<LANES>(&growth))
                .enumerate()
            {
                for ((row, drift), own) in table
                    .chunks_exact_mut(width)
                    .zip(drift.chunks_exact(width))
                    .zip(&sums)
                {
                    let row = &mut vector::groups_mut::<LANES>(row)[block];
                    let drift = &vector::groups::<LANES>(drift)[block];
                    *row = std::array::from_fn(|i| {
                        (row[i] - own * others[i] * shrink) * growth[i] + drift[i]
                    });
                }
            }
        }
        true
    }
}
