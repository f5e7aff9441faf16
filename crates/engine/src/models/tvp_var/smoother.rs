//! The time-varying VAR's simulation smoother: exact joint draws of the coefficients B_t and the
//! error precisions H_t, by forward filtering and backward sampling.
//!
//! The last period's states are drawn from their filtered Normal-Wishart distribution. Each step
//! back then reverses the four stages of the transition:
//!
//! ```text
//! B** ~ N((B_{t+1} Q + delta B̄ N)(Q + delta N)⁻¹,  H_{t+1}⁻¹ ⊗ (Q + delta N)⁻¹)
//! B*  = B̄ + √(delta / lambda) (B** - B̄)
//! H_t = lambda H_{t+1} + z z',   z ~ N(0, ((v + 1) S)⁻¹)
//! B_t = B* + H_t⁻¹ z (ξ' - z'(B* - B̄)),   ξ ~ N(0, N⁻¹)
//! ```
//!
//! B̄ and N = P⁻¹ are the filtered mean and precision of the coefficients at t, and S is the
//! inverse of the filtered mean of H_t. Q⁻¹ is the drift covariance, and `lambda` and `delta` are
//! the discount factors of the volatility and the coefficients. There are k series and l whitened
//! regressors. A root of a matrix M is an upper-triangular U with U'U = M, stored row-major.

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

/// What the forward pass stores about one period for the backward pass.
pub struct Remembered {
    /// The filtered distribution of the period's states.
    belief: Belief,
    /// The root of the next period's predicted P, which is P / delta + Q⁻¹.
    next_coefficient_root: Vec<f64>,
}

/// A draw of one period's coefficients and error precision, with the buffers for moving it to an
/// adjacent period.
pub struct Draw {
    /// The coefficients B in whitened coordinates, k x l, with one row for each equation.
    pub coefficients: Vec<f64>,
    /// The root of the k x k error precision H.
    pub precision_root: Vec<f64>,
    /// A buffer for a k x l matrix of noise.
    noise: Vec<f64>,
    /// The vector z of the current backward step.
    z: Vec<f64>,
    /// A buffer for a copy of z, which the Givens update overwrites.
    z_copy: Vec<f64>,
    /// A buffer for the vector ξ.
    xi: Vec<f64>,
    bundle: Bundle,
}

/// Fills the row-major `noise`, which has one row for each series, with independent N(0, H⁻¹)
/// columns. `precision_root` is the root of H.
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
    /// Draws B and H from a Normal-Wishart `distribution` with `df` degrees of freedom.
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

    /// Adds a draw of N(0, H⁻¹ ⊗ U'U) to the coefficients, where U is `root`. The distribution is
    /// symmetric, so the same call serves to subtract such noise.
    #[inline(always)]
    pub fn disturb(&mut self, root: &[f64], rng: &mut Rng) {
        correlated_rows(&self.precision_root, self.z.len(), &mut self.noise, rng);
        self.bundle
            .apply(&[Operation::TransposedTimes(root)], &mut self.noise);
        add_scaled(&mut self.coefficients, 1.0, &self.noise);
    }

    /// Draws `B**` given B_{t+1}, which reverses the drift.
    ///
    /// It draws the drift and the coefficients unconditionally, and corrects that draw by a linear
    /// regression on its discrepancy from B_{t+1}. This needs no inverse of the drift covariance,
    /// which may be singular.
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

    /// Multiplies the deviation of the coefficients from their `filtered` mean by `factor`. This is
    /// the step between `B*` and `B**`, in either direction.
    #[inline(always)]
    pub fn stretch(&mut self, filtered: &Belief, factor: f64) {
        if factor == 1.0 {
            return;
        }
        for (value, mean) in self.coefficients.iter_mut().zip(&filtered.coefficients) {
            *value = mean + factor * (*value - mean);
        }
    }

    /// Draws H_t given H_{t+1}, and keeps the vector z for `reverse_rank_one_shock`.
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

    /// Draws B_t given `B*`. It uses the z and the H_t that `reverse_precision_transition` has just
    /// drawn.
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

    /// Replaces the states of period t + 1 by a draw of those of period t, for which the forward
    /// pass stored `filtered`.
    #[inline(always)]
    pub fn step_back(&mut self, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng) {
        self.undo_drift(filtered, dynamics, rng);
        self.stretch(&filtered.belief, (dynamics.delta / dynamics.lambda).sqrt());
        self.undo_discount(filtered, dynamics, rng);
        self.undo_rank_one_shock(filtered, rng);
    }
}

impl Var {
    /// Runs the square-root filter, and returns what the backward pass needs for each period.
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

    /// Fills the state paths in `draws` with draws from each period's filtered distribution. The
    /// draws are independent between periods and between paths.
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

    /// Draws one state path given all the data, and writes it into `path`. `step_back` is
    /// `TvpVarDraw::step_back`, except in tests that check that a wrong step is detected.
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
