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
//!
//! Going forwards, the precision moves, a shock of rank one turns B_t into `B*`, a rescaling about
//! B̄ gives `B**`, and the drift gives B_{t+1}. A filtered distribution has v + 1 degrees of
//! freedom and the scatter matrix (v + 1) S.

use tractable_core::stats::add_scaled;

use super::TvpVar;
use super::simd_triangular::{SimdRowBuffer, TriangularOperation};
use super::square_root_filter::{TvpFilterInputs, TvpVarDynamics};
use crate::models::var_common::NormalWishart;
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular::{
    self, upper_solve, upper_transposed_solve, upper_transposed_times,
};
use crate::numeric::vector;
use crate::parameter::draw_wishart_root;

/// What the forward pass stores about one period for the backward pass.
pub struct FilteredVarPeriod {
    /// The filtered distribution of the period's states.
    distribution: NormalWishart,
    /// The root of the next period's predicted P, which is P / delta + Q⁻¹.
    next_coefficient_root: Vec<f64>,
}

/// A draw of one period's coefficients and error precision, with the buffers for moving it to an
/// adjacent period.
pub struct TvpVarDraw {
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
    row_buffer: SimdRowBuffer,
}

/// Fills the row-major `noise`, which has one row for each series, with independent N(0, H⁻¹)
/// columns. `precision_root` is the root of H.
#[inline(always)]
fn draw_correlated_noise(
    precision_root: &[f64],
    series_count: usize,
    noise: &mut [f64],
    rng: &mut Rng,
) {
    let column_count = noise.len() / series_count;
    noise.fill_with(|| random::normal(rng));
    // Back substitution multiplies the standard normals by U⁻¹, where U'U = H.
    for i in (0..series_count).rev() {
        let (row, later_rows) = noise[i * column_count..].split_at_mut(column_count);
        for (later_row, entry) in later_rows
            .chunks_exact(column_count)
            .zip(&precision_root[i * series_count + i + 1..])
        {
            add_scaled(row, -entry, later_row);
        }
        let inverse_pivot = 1.0 / precision_root[i * (series_count + 1)];
        for value in row.iter_mut() {
            *value *= inverse_pivot;
        }
    }
}

impl TvpVarDraw {
    /// Draws B and H from a Normal-Wishart `distribution` with `df` degrees of freedom.
    pub fn new(distribution: &NormalWishart, df: f64, rng: &mut Rng) -> Self {
        let k = distribution.series_count;
        let l = distribution.column_count;
        // With L L' ~ Wishart(df, I) and the root R of the scatter matrix, H is R⁻¹L (R⁻¹L)'.
        // `rows` becomes (R⁻¹L)', whose QR factor is the root of H.
        let mut rows = triangular::transposed(&draw_wishart_root(rng, df, k), k);
        for row in rows.chunks_exact_mut(k) {
            upper_solve(&distribution.scatter_root, row);
        }
        let mut draw = Self {
            coefficients: distribution.coefficients.clone(),
            precision_root: triangular::upper_factor(&rows, k),
            noise: vec![0.0; k * l],
            z: vec![0.0; k],
            z_copy: vec![0.0; k],
            xi: vec![0.0; l],
            row_buffer: SimdRowBuffer::new(l),
        };
        draw.add_coefficient_noise(&distribution.coefficient_root, rng);
        draw
    }

    /// Adds a draw of N(0, H⁻¹ ⊗ U'U) to the coefficients, where U is `root`. The distribution is
    /// symmetric, so the same call serves to subtract such noise.
    #[inline(always)]
    pub fn add_coefficient_noise(&mut self, root: &[f64], rng: &mut Rng) {
        draw_correlated_noise(&self.precision_root, self.z.len(), &mut self.noise, rng);
        self.row_buffer.apply(
            &[TriangularOperation::TransposedTimes(root)],
            &mut self.noise,
        );
        add_scaled(&mut self.coefficients, 1.0, &self.noise);
    }

    /// Draws `B**` given B_{t+1}, which reverses the drift.
    ///
    /// It draws the drift and the coefficients unconditionally, and corrects that draw by a linear
    /// regression on its discrepancy from B_{t+1}. This needs no inverse of the drift covariance,
    /// which may be singular.
    #[inline(always)]
    pub fn reverse_drift(
        &mut self,
        filtered: &FilteredVarPeriod,
        dynamics: &TvpVarDynamics,
        rng: &mut Rng,
    ) {
        let distribution = &filtered.distribution;
        self.add_coefficient_noise(&dynamics.drift_root, rng);
        draw_correlated_noise(
            &self.precision_root,
            distribution.series_count,
            &mut self.noise,
            rng,
        );
        let inverse_sqrt_delta = dynamics.delta.powf(-0.5);
        let discrepancies = &mut self.noise;
        self.row_buffer.apply(
            &[TriangularOperation::TransposedTimes(
                &distribution.coefficient_root,
            )],
            discrepancies,
        );
        for (discrepancy, (value, mean)) in discrepancies
            .iter_mut()
            .zip(self.coefficients.iter().zip(&distribution.coefficients))
        {
            *discrepancy = value - mean - inverse_sqrt_delta * *discrepancy;
        }
        // Together these multiply each equation's discrepancy by Q⁻¹ (P / delta + Q⁻¹)⁻¹, the
        // coefficient of the regression of the drift on B_{t+1}.
        let drift_gain = [
            TriangularOperation::TransposedSolve(&filtered.next_coefficient_root),
            TriangularOperation::Solve(&filtered.next_coefficient_root),
            TriangularOperation::Times(&dynamics.drift_root),
            TriangularOperation::TransposedTimes(&dynamics.drift_root),
        ];
        self.row_buffer.apply(&drift_gain, discrepancies);
        add_scaled(&mut self.coefficients, -1.0, discrepancies);
    }

    /// Multiplies the deviation of the coefficients from their `filtered` mean by `factor`. This is
    /// the step between `B*` and `B**`, in either direction.
    #[inline(always)]
    pub fn scale_about_mean(&mut self, filtered: &NormalWishart, factor: f64) {
        if factor == 1.0 {
            return;
        }
        for (value, mean) in self.coefficients.iter_mut().zip(&filtered.coefficients) {
            *value = mean + factor * (*value - mean);
        }
    }

    /// Draws H_t given H_{t+1}, and keeps the vector z for `reverse_rank_one_shock`.
    #[inline(always)]
    pub fn reverse_precision_transition(
        &mut self,
        filtered: &FilteredVarPeriod,
        dynamics: &TvpVarDynamics,
        rng: &mut Rng,
    ) {
        let sqrt_lambda = dynamics.lambda.sqrt();
        self.z.fill_with(|| random::normal(rng));
        upper_solve(&filtered.distribution.scatter_root, &mut self.z);
        for entry in &mut self.precision_root {
            *entry *= sqrt_lambda;
        }
        self.z_copy.copy_from_slice(&self.z);
        triangular::givens_update(&mut self.precision_root, &mut self.z_copy);
    }

    /// Draws B_t given `B*`. It uses the z and the H_t that `reverse_precision_transition` has just
    /// drawn.
    #[inline(always)]
    pub fn reverse_rank_one_shock(&mut self, filtered: &FilteredVarPeriod, rng: &mut Rng) {
        let distribution = &filtered.distribution;
        let z = &mut self.z;
        let l = self.xi.len();
        self.xi.fill_with(|| random::normal(rng));
        upper_transposed_times(&distribution.coefficient_root, &mut self.xi);
        for ((row, mean), z) in self
            .coefficients
            .chunks_exact(l)
            .zip(distribution.coefficients.chunks_exact(l))
            .zip(z.iter())
        {
            for (shock, (value, mean)) in self.xi.iter_mut().zip(row.iter().zip(mean)) {
                *shock -= z * (value - mean);
            }
        }
        // The two solves turn z into H_t⁻¹ z.
        upper_transposed_solve(&self.precision_root, z);
        upper_solve(&self.precision_root, z);
        for (row, z) in self.coefficients.chunks_exact_mut(l).zip(z.iter()) {
            add_scaled(row, *z, &self.xi);
        }
    }

    /// Replaces the states of period t + 1 by a draw of those of period t, for which the forward
    /// pass stored `filtered`.
    #[inline(always)]
    pub fn step_back(
        &mut self,
        filtered: &FilteredVarPeriod,
        dynamics: &TvpVarDynamics,
        rng: &mut Rng,
    ) {
        self.reverse_drift(filtered, dynamics, rng);
        self.scale_about_mean(
            &filtered.distribution,
            (dynamics.delta / dynamics.lambda).sqrt(),
        );
        self.reverse_precision_transition(filtered, dynamics, rng);
        self.reverse_rank_one_shock(filtered, rng);
    }
}

impl TvpVar {
    /// Runs the square-root filter, and returns what the backward pass needs for each period.
    pub(super) fn forward_pass(&self, inputs: &TvpFilterInputs) -> Vec<FilteredVarPeriod> {
        let mut distribution = inputs.initial.clone();
        let mut workspace = distribution.workspace();
        let mut history = Vec::with_capacity(self.sample.period_count());
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.sample.period_count() {
                    distribution.update(inputs.rows.x(t), inputs.rows.y(t), &mut workspace);
                    let filtered = distribution.clone();
                    inputs.dynamics.predict(&mut distribution, &mut workspace);
                    history.push(FilteredVarPeriod {
                        distribution: filtered,
                        next_coefficient_root: distribution.coefficient_root.clone(),
                    });
                }
            },
        );
        history
    }

    /// Fills the state paths in `draws` with draws from each period's filtered distribution. The
    /// draws are independent between periods and between paths.
    pub(super) fn draw_filtered_states(
        &self,
        inputs: &TvpFilterInputs,
        rng: &mut Rng,
        draws: &mut [f64],
    ) {
        let path_length = self.sample.layout.state_count() * self.sample.period_count();
        let mut writer = self.state_writer();
        for (t, filtered) in self.forward_pass(inputs).iter().enumerate() {
            for path in draws.chunks_mut(path_length) {
                let draw = TvpVarDraw::new(&filtered.distribution, inputs.dynamics.v + 1.0, rng);
                triangular::write_inverse_gram(
                    &draw.precision_root,
                    self.sample.layout.series_count,
                    &mut writer.covariance,
                );
                writer.write(&draw.coefficients, t, path);
            }
        }
    }

    /// Draws one state path given all the data, and writes it into `path`. `step_back` is
    /// `TvpVarDraw::step_back`, except in tests that check that a wrong step is detected.
    pub(super) fn draw_smoothed_path(
        &self,
        history: &[FilteredVarPeriod],
        dynamics: &TvpVarDynamics,
        step_back: impl Fn(&mut TvpVarDraw, &FilteredVarPeriod, &TvpVarDynamics, &mut Rng),
        rng: &mut Rng,
        path: &mut [f64],
    ) {
        let last = history.len() - 1;
        let mut draw = TvpVarDraw::new(&history[last].distribution, dynamics.v + 1.0, rng);
        let mut writer = self.state_writer();
        for t in (0..=last).rev() {
            if t < last {
                step_back(&mut draw, &history[t], dynamics, rng);
            }
            triangular::write_inverse_gram(
                &draw.precision_root,
                self.sample.layout.series_count,
                &mut writer.covariance,
            );
            writer.write(&draw.coefficients, t, path);
        }
    }
}
