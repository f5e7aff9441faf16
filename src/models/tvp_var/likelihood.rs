//! The likelihood, (2.24) of Noriller (2018).
//!
//! A vague start would cancel catastrophically in covariance form, so the first periods run in
//! square-root form. The rest run in the much cheaper covariance form, and return to the square-root
//! form if that ever starts to lose digits.

use std::f64::consts::PI;

use super::Var;
use super::filter::{Belief, Dynamics};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::stats::{add_scaled, dot};
use crate::numeric::{triangular, vector};

const LANES: usize = 8;
/// The covariance form loses about as many digits as the spread or the distance has.
const SAFE: f64 = 1e5;

/// For each period, 1 + x' P x, and e' W⁻¹ e over that.
struct Terms {
    spreads: Vec<f64>,
    distances: Vec<f64>,
}

impl Var {
    pub(super) fn log_likelihood_under(&self, dynamics: &Dynamics, hasty: bool) -> f64 {
        vector::vectorised(
            #[inline(always)]
            || {
                let Terms { mut spreads, mut distances } = self.terms(dynamics, hasty);
                for (spread, distance) in spreads.iter_mut().zip(&mut distances) {
                    (*spread, *distance) = (vector::ln(*spread), vector::ln_1p(*distance));
                }
                let (k, v, log_lambda) = (self.layout.series as f64, dynamics.v, dynamics.lambda.ln());
                let (mut log_determinant, mut total) = (self.first_belief(dynamics).log_scatter_determinant(), 0.0);
                for log_ratio in &distances {
                    total += log_determinant + (v + 1.0) * log_ratio;
                    log_determinant += k * log_lambda + log_ratio;
                }
                let constant = ln_gamma_ratio((v - k + 1.0) / 2.0, k / 2.0) - k / 2.0 * PI.ln();
                self.periods() as f64 * constant - (total + k * vector::sum(&spreads)) / 2.0
            },
        )
    }

    #[inline(always)]
    fn terms(&self, dynamics: &Dynamics, mut hasty: bool) -> Terms {
        let mut terms = Terms { spreads: vec![0.0; self.periods()], distances: vec![0.0; self.periods()] };
        let mut belief = self.first_belief(dynamics);
        let mut scratch = belief.scratch();
        let limit = SAFE * (1.0 + dot(&dynamics.drift_root, &dynamics.drift_root));
        for t in 0..self.periods() {
            if hasty && t > 0 && dot(&belief.spread_root, &belief.spread_root) < 0.01 * limit {
                if self.finish_in_covariance_form(&belief, dynamics, t, limit, &mut terms) {
                    break;
                }
                hasty = false;
            }
            (terms.spreads[t], terms.distances[t]) = belief.update(self.x_at(t), self.y_at(t), &mut scratch);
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
        terms: &mut Terms,
    ) -> bool {
        let (k, l) = (belief.series, belief.columns);
        let width = (l + k).next_multiple_of(LANES);
        let (mut table, mut drift) = (vec![0.0; l * width], vec![0.0; l * width]);
        let (spread, noise) = (triangular::gram(&belief.spread_root, l), triangular::gram(&dynamics.drift_root, l));
        for j in 0..l {
            table[j * width..][..l].copy_from_slice(&spread[j * l..][..l]);
            drift[j * width..][..l].copy_from_slice(&noise[j * l..][..l]);
            (0..k).for_each(|i| table[j * width + l + i] = belief.coefficients[i * l + j]);
        }
        let inflation = 1.0 / dynamics.lambda;
        let growth: Vec<f64> = (0..width).map(|j| if j < l { inflation } else { 1.0 }).collect();
        let mut inverse = triangular::inverse_gram(&belief.scatter_root, k);
        let (mut sums, mut weighted) = (vec![0.0; width], vec![0.0; k]);
        for t in first..self.periods() {
            let x = self.x_at(t);
            for (block, sums) in sums.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
                let mut sum = [0.0; LANES];
                for (row, x) in table.chunks_exact(width).zip(x) {
                    add_scaled(&mut sum, *x, &row.as_chunks::<LANES>().0[block]);
                }
                *sums = sum;
            }
            let spread = 1.0 + dot(&sums, x);
            let shrink = 1.0 / spread;
            let errors = &mut sums[l..l + k];
            errors.iter_mut().zip(self.y_at(t)).for_each(|(error, y)| *error -= y);
            weighted.iter_mut().zip(inverse.chunks_exact(k)).for_each(|(weighted, row)| *weighted = dot(row, errors));
            let square = dot(&weighted, errors);
            (terms.spreads[t], terms.distances[t]) = (spread, square * shrink);
            if !((1.0..limit).contains(&spread) && (0.0..SAFE).contains(&terms.distances[t])) {
                return false;
            }
            // Each product is formed before it is scaled, so that the matrices stay exactly symmetric.
            let factor = 1.0 / (spread + square);
            for (row, own) in inverse.chunks_exact_mut(k).zip(&weighted) {
                row.iter_mut()
                    .zip(&weighted)
                    .for_each(|(entry, other)| *entry = (*entry - own * other * factor) * inflation);
            }
            for (block, (others, growth)) in
                sums.as_chunks::<LANES>().0.iter().zip(growth.as_chunks::<LANES>().0).enumerate()
            {
                for ((row, drift), own) in table.chunks_exact_mut(width).zip(drift.chunks_exact(width)).zip(&sums) {
                    let (row, drift) =
                        (&mut row.as_chunks_mut::<LANES>().0[block], &drift.as_chunks::<LANES>().0[block]);
                    *row = std::array::from_fn(|i| (row[i] - own * others[i] * shrink) * growth[i] + drift[i]);
                }
            }
        }
        true
    }
}
