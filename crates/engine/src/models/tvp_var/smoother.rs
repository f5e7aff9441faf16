//! Exact joint draws of the coefficients and precisions, backwards in time.
//!
//! With B̄, N and S the filtered values at t,
//!
//! ```text
//! B** ~ N((B_{t+1} Q + delta B̄ N)(Q + delta N)⁻¹,  H_{t+1}⁻¹ ⊗ (Q + delta N)⁻¹)
//! B*  = B̄ + √(delta / lambda) (B** - B̄)
//! H_t = lambda H_{t+1} + z z',   z ~ N(0, ((v + 1) S)⁻¹)
//! B_t = B* + H_t⁻¹ z (ξ' - z'(B* - B̄)),   ξ ~ N(0, N⁻¹)
//! ```

use super::Var;
use super::bundle::{Bundle, Operation};
use super::filter::{Dynamics, Pass};
use crate::models::autoregression::Belief;
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular::{
    self, upper_solve, upper_transposed_solve, upper_transposed_times,
};
use crate::numeric::vector;
use crate::parameter::draw_wishart_root;
use tractable_core::stats::add_scaled;

/// A filtered belief, and the root of P that it leads to in the next period.
pub struct Remembered {
    belief: Belief,
    next_coefficient_root: Vec<f64>,
}

/// A draw of B and of an upper root of H, with working space.
pub struct Draw {
    pub coefficients: Vec<f64>,
    pub precision_root: Vec<f64>,
    /// Room for a matrix like B.
    noise: Vec<f64>,
    /// The z of the last step back, and room for a copy of it.
    z: Vec<f64>,
    z_copy: Vec<f64>,
    /// Room for ξ.
    xi: Vec<f64>,
    bundle: Bundle,
}

/// Fills `noise` with one row per series: columns that are independent with covariance H⁻¹.
#[inline(always)]
fn correlated_rows(precision_root: &[f64], series: usize, noise: &mut [f64], rng: &mut Rng) {
    let columns = noise.len() / series;
    noise.fill_with(|| random::normal(rng));
    for i in (0..series).rev() {
        let (row, later) = noise[i * columns..].split_at_mut(columns);
        for (other, entry) in later
            .chunks_exact(columns)
            .zip(&precision_root[i * series + i + 1..])
        {
            add_scaled(row, -entry, other);
        }
        let inverse = 1.0 / precision_root[i * (series + 1)];
        for value in row.iter_mut() {
            *value *= inverse;
        }
    }
}

impl Draw {
    /// From a Normal-Wishart law with `df` degrees of freedom.
    pub fn new(belief: &Belief, df: f64, rng: &mut Rng) -> Self {
        let k = belief.series;
        let l = belief.columns;
        let mut rows = triangular::transposed(&draw_wishart_root(rng, df, k), k);
        for row in rows.chunks_exact_mut(k) {
            upper_solve(&belief.scatter_root, row);
        }
        let mut draw = Self {
            coefficients: belief.coefficients.clone(),
            precision_root: triangular::upper_root(&rows, k),
            noise: vec![0.0; k * l],
            z: vec![0.0; k],
            z_copy: vec![0.0; k],
            xi: vec![0.0; l],
            bundle: Bundle::new(l),
        };
        draw.disturb(&belief.coefficient_root, rng);
        draw
    }

    /// Adds N(0, H⁻¹ ⊗ R'R) to the coefficients. The noise is symmetric, so this also takes it
    /// away.
    #[inline(always)]
    pub fn disturb(&mut self, root: &[f64], rng: &mut Rng) {
        correlated_rows(&self.precision_root, self.z.len(), &mut self.noise, rng);
        self.bundle
            .apply(&[Operation::TransposedTimes(root)], &mut self.noise);
        add_scaled(&mut self.coefficients, 1.0, &self.noise);
    }

    /// From B_{t+1} to B**, by correcting an unconditional draw. No inverse of the drift is needed.
    #[inline(always)]
    pub fn undo_drift(&mut self, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng) {
        let belief = &filtered.belief;
        self.disturb(&dynamics.drift_root, rng);
        correlated_rows(&self.precision_root, belief.series, &mut self.noise, rng);
        let widening = dynamics.delta.powf(-0.5);
        let gaps = &mut self.noise;
        self.bundle.apply(
            &[Operation::TransposedTimes(&belief.coefficient_root)],
            gaps,
        );
        for (gap, (value, mean)) in gaps
            .iter_mut()
            .zip(self.coefficients.iter().zip(&belief.coefficients))
        {
            *gap = value - mean - widening * *gap;
        }
        let share_of_drift = [
            Operation::TransposedSolve(&filtered.next_coefficient_root),
            Operation::Solve(&filtered.next_coefficient_root),
            Operation::Times(&dynamics.drift_root),
            Operation::TransposedTimes(&dynamics.drift_root),
        ];
        self.bundle.apply(&share_of_drift, gaps);
        add_scaled(&mut self.coefficients, -1.0, gaps);
    }

    /// Multiplies the distance of the coefficients from their filtered mean by `factor`: the step
    /// between B* and B**.
    #[inline(always)]
    pub fn stretch(&mut self, filtered: &Belief, factor: f64) {
        if factor == 1.0 {
            return;
        }
        for (value, mean) in self.coefficients.iter_mut().zip(&filtered.coefficients) {
            *value = mean + factor * (*value - mean);
        }
    }

    /// From H_{t+1} to H_t.
    #[inline(always)]
    pub fn undo_discount(&mut self, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng) {
        let root = dynamics.lambda.sqrt();
        self.z.fill_with(|| random::normal(rng));
        upper_solve(&filtered.belief.scatter_root, &mut self.z);
        for entry in &mut self.precision_root {
            *entry *= root;
        }
        self.z_copy.copy_from_slice(&self.z);
        triangular::absorb(&mut self.precision_root, &mut self.z_copy);
    }

    /// From B* to B_t, along the z that [`Self::undo_discount`] drew.
    #[inline(always)]
    pub fn undo_rank_one_shock(&mut self, filtered: &Remembered, rng: &mut Rng) {
        let belief = &filtered.belief;
        let z = &mut self.z;
        let l = self.xi.len();
        self.xi.fill_with(|| random::normal(rng));
        upper_transposed_times(&belief.coefficient_root, &mut self.xi);
        for ((row, mean), z) in self
            .coefficients
            .chunks_exact(l)
            .zip(belief.coefficients.chunks_exact(l))
            .zip(z.iter())
        {
            for (shock, (value, mean)) in self.xi.iter_mut().zip(row.iter().zip(mean)) {
                *shock -= z * (value - mean);
            }
        }
        upper_transposed_solve(&self.precision_root, z);
        upper_solve(&self.precision_root, z);
        for (row, z) in self.coefficients.chunks_exact_mut(l).zip(z.iter()) {
            add_scaled(row, *z, &self.xi);
        }
    }

    /// From the states of one period to those of the period before, whose belief is `filtered`.
    #[inline(always)]
    pub fn step_back(&mut self, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng) {
        self.undo_drift(filtered, dynamics, rng);
        self.stretch(&filtered.belief, (dynamics.delta / dynamics.lambda).sqrt());
        self.undo_discount(filtered, dynamics, rng);
        self.undo_rank_one_shock(filtered, rng);
    }
}

impl Var {
    pub(super) fn filter_all(&self, pass: &Pass) -> Vec<Remembered> {
        let mut belief = pass.first.clone();
        let mut scratch = belief.scratch();
        let mut history = Vec::with_capacity(self.sample.periods());
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.sample.periods() {
                    belief.update(pass.rows.x(t), pass.rows.y(t), &mut scratch);
                    let filtered = belief.clone();
                    pass.dynamics.predict(&mut belief, &mut scratch);
                    history.push(Remembered {
                        belief: filtered,
                        next_coefficient_root: belief.coefficient_root.clone(),
                    });
                }
            },
        );
        history
    }

    /// Fills paths with independent draws from the filtered law of each period.
    pub(super) fn draw_each_period(&self, pass: &Pass, rng: &mut Rng, draws: &mut [f64]) {
        let length = self.sample.layout.state_count() * self.sample.periods();
        let mut writer = self.writer();
        for (t, filtered) in self.filter_all(pass).iter().enumerate() {
            for path in draws.chunks_mut(length) {
                let draw = Draw::new(&filtered.belief, pass.dynamics.v + 1.0, rng);
                triangular::write_inverse_gram(
                    &draw.precision_root,
                    self.sample.layout.series,
                    &mut writer.covariance,
                );
                writer.write(&draw.coefficients, t, path);
            }
        }
    }

    /// Writes one path, going back by `step`.
    pub(super) fn draw_path(
        &self,
        history: &[Remembered],
        dynamics: &Dynamics,
        step: impl Fn(&mut Draw, &Remembered, &Dynamics, &mut Rng),
        rng: &mut Rng,
        path: &mut [f64],
    ) {
        let last = history.len() - 1;
        let mut draw = Draw::new(&history[last].belief, dynamics.v + 1.0, rng);
        let mut writer = self.writer();
        for t in (0..=last).rev() {
            if t < last {
                step(&mut draw, &history[t], dynamics, rng);
            }
            triangular::write_inverse_gram(
                &draw.precision_root,
                self.sample.layout.series,
                &mut writer.covariance,
            );
            writer.write(&draw.coefficients, t, path);
        }
    }
}
