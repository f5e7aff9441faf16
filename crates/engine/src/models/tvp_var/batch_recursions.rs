//! One period's recursions of the time-varying VAR's filter, for a SIMD batch of parameter vectors.
//!
//! The coefficients' mean B and covariance factor P = A A' + C follow the recursions of
//! `covariance_filter.rs`. The scatter matrix is held as W = L D L', where L is unit lower
//! triangular and D is diagonal. For the forecast error e and the variance inflation n, let p =
//! L⁻¹e and τ_0 = n. The update W ← lambda (W + e e' / n) is then (Gill, Golub, Murray and Saunders
//! 1974)
//!
//! ```text
//! τ_j = τ_{j−1} + p_j² / D_j
//! L_ij ← L_ij + (e_i − Σ_{m ≤ j} L_im p_m) p_j / (D_j τ_j),      D_j ← lambda D_j τ_j / τ_{j−1}
//! ```
//!
//! and the squared distance e'W⁻¹e / n is τ_k / n − 1, for k series.
//!
//! Nothing is truncated, so the only errors are those of rounding. A lane that would lose too many
//! digits, by the limits of `covariance_filter.rs`, gives no value from that period on.

use std::borrow::Cow;

use pulp::Simd;

use super::covariance_filter::{MAX_VARIANCE_INFLATION, MERGE_FRACTION};
use crate::models::var_common::MAX_CANCELLATION;
use crate::numeric::batch_value::AlignedBatchValue;

/// Returns the inner product of two vectors of batch values, which must not be empty.
#[inline(always)]
fn dot<S: Simd>(a: &[AlignedBatchValue<S>], b: &[AlignedBatchValue<S>]) -> AlignedBatchValue<S> {
    // Two partial sums take turns, which halves the latency.
    let mut sum = a[0].constant(0.0);
    let mut other = sum;
    for (a, b) in a.iter().zip(b) {
        (sum, other) = (other, a.mul_add(*b, sum));
    }
    sum + other
}

/// The matrix P = A A' + C of the coefficients' covariance, with the buffers for its recursion.
pub struct BatchCovariance<S: Simd> {
    inverse_delta: AlignedBatchValue<S>,
    /// The value of s = 1 + x'C x at which too many digits are lost.
    cancellation_limit: AlignedBatchValue<S>,
    /// The row-major l x l matrix A'. It is empty once A A' has been merged into C.
    diffuse_root: Vec<AlignedBatchValue<S>>,
    /// The lower triangle of C, row by row.
    covariance: Vec<AlignedBatchValue<S>>,
    /// The lower triangle of the drift covariance, row by row.
    drift: Vec<AlignedBatchValue<S>>,
    /// The vector g = C x for the period that is next to be observed.
    covariance_times_x: Vec<AlignedBatchValue<S>>,
    /// The vector a = A'x.
    root_times_x: Vec<AlignedBatchValue<S>>,
    /// The vector u = A a.
    diffuse_gain: Vec<AlignedBatchValue<S>>,
    /// The column that multiplies a' in the update of A.
    direction: Vec<AlignedBatchValue<S>>,
    /// The vector P x of the latest period.
    pub gain: Vec<AlignedBatchValue<S>>,
}

impl<S: Simd> BatchCovariance<S> {
    /// Returns P for the first period. Each lane has a row-major l x l matrix A' in `roots`, and its
    /// drift covariance in `drifts`.
    #[inline(always)]
    pub fn new(
        simd: S,
        l: usize,
        roots: &[Cow<[f64]>],
        drifts: &[Vec<f64>],
        inverse_delta: AlignedBatchValue<S>,
    ) -> Self {
        let zero = AlignedBatchValue::splat(simd, 0.0);
        let mut diffuse_root = Vec::with_capacity(l * l);
        for index in 0..l * l {
            diffuse_root.push(AlignedBatchValue::from_items(simd, roots, |root| {
                root[index]
            }));
        }
        let mut drift = Vec::with_capacity(l * (l + 1) / 2);
        let mut drift_trace = zero;
        for i in 0..l {
            for index in i * l..=i * l + i {
                drift.push(AlignedBatchValue::from_items(simd, drifts, |drift| {
                    drift[index]
                }));
            }
            drift_trace = drift_trace + drift[drift.len() - 1];
        }
        Self {
            inverse_delta,
            cancellation_limit: (drift_trace + 1.0) * MAX_CANCELLATION,
            diffuse_root,
            covariance: vec![zero; drift.len()],
            drift,
            covariance_times_x: vec![zero; l],
            root_times_x: vec![zero; l],
            diffuse_gain: vec![zero; l],
            direction: vec![zero; l],
            gain: vec![zero; l],
        }
    }

    /// Updates and discounts A, and returns the variance inflation n.
    #[inline(always)]
    fn update_diffuse_root(
        &mut self,
        x: &[AlignedBatchValue<S>],
        s: AlignedBatchValue<S>,
    ) -> AlignedBatchValue<S> {
        self.diffuse_gain.fill(s.constant(0.0));
        let columns = self.diffuse_root.chunks_exact(x.len());
        for (column, a) in columns.zip(&mut self.root_times_x) {
            *a = dot(column, x);
            for (u, entry) in self.diffuse_gain.iter_mut().zip(column) {
                *u = a.mul_add(*entry, *u);
            }
        }
        let inflation = s + dot(&self.root_times_x, &self.root_times_x);
        let growth = self.inverse_delta.sqrt();
        let geometric_mean = (inflation * s).sqrt();
        let u_weight = -growth / (inflation + geometric_mean);
        let g_weight = -growth / geometric_mean;
        for ((entry, u), g) in self
            .direction
            .iter_mut()
            .zip(&self.diffuse_gain)
            .zip(&self.gain)
        {
            *entry = u.mul_add(u_weight, *g * g_weight);
        }
        let columns = self.diffuse_root.chunks_exact_mut(x.len());
        for (column, a) in columns.zip(&self.root_times_x) {
            for (entry, u) in column.iter_mut().zip(&self.direction) {
                *entry = entry.mul_add(growth, *a * *u);
            }
        }
        inflation
    }

    /// Merges A A' into C if both A and the latest variance `inflation` are small in every lane.
    #[inline(always)]
    fn merge_if_small(&mut self, inflation: AlignedBatchValue<S>) {
        let limit = self.cancellation_limit * MERGE_FRACTION;
        if inflation.any_above(limit)
            || dot(&self.diffuse_root, &self.diffuse_root).any_above(limit)
        {
            return;
        }
        // The step that follows divides C by delta, and A has been discounted already.
        let delta = self.inverse_delta.recip();
        for column in self.diffuse_root.chunks_exact(self.gain.len()) {
            for i in 0..column.len() {
                let factor = column[i] * delta;
                let row = &mut self.covariance[i * (i + 1) / 2..][..=i];
                for (entry, other) in row.iter_mut().zip(column) {
                    *entry = factor.mul_add(*other, *entry);
                }
            }
        }
        self.diffuse_root.clear();
    }

    /// Sets C to (C − g g' / s) / delta plus the drift, where g is held in `gain`. It also computes
    /// the new C times `next_x`.
    #[inline(always)]
    fn update_covariance(&mut self, s: AlignedBatchValue<S>, next_x: &[AlignedBatchValue<S>]) {
        let l = next_x.len();
        let inverse_delta = self.inverse_delta;
        let factor = -inverse_delta / s;
        let old_g = &self.gain[..l];
        let new_g = &mut self.covariance_times_x[..l];
        let mut covariance = &mut self.covariance[..];
        let mut drift = &self.drift[..];
        // The rows are taken in pairs, which share their reads of g and x. If l is odd, the first row
        // is left over, and has only one entry.
        if l % 2 == 1 {
            let change = (old_g[0] * factor).mul_add(old_g[0], drift[0]);
            covariance[0] = covariance[0].mul_add(inverse_delta, change);
            new_g[0] = covariance[0] * next_x[0];
            covariance = &mut covariance[1..];
            drift = &drift[1..];
        }
        for pair in 0..l / 2 {
            let i = l % 2 + 2 * pair;
            let (rows, later_rows) = covariance.split_at_mut(2 * i + 3);
            let (drifts, later_drifts) = drift.split_at(2 * i + 3);
            covariance = later_rows;
            drift = later_drifts;
            let (upper_row, lower_row) = rows.split_at_mut(i + 1);
            let (upper_drift, lower_drift) = drifts.split_at(i + 1);
            let [upper_factor, lower_factor] = [old_g[i] * factor, old_g[i + 1] * factor];
            let [upper_x, lower_x] = [next_x[i], next_x[i + 1]];
            let mut upper_sum = s.constant(0.0);
            let mut lower_sum = upper_sum;
            let mut lower = upper_sum;
            for j in 0..i + 1 {
                let upper = upper_row[j].mul_add(
                    inverse_delta,
                    upper_factor.mul_add(old_g[j], upper_drift[j]),
                );
                lower = lower_row[j].mul_add(
                    inverse_delta,
                    lower_factor.mul_add(old_g[j], lower_drift[j]),
                );
                upper_row[j] = upper;
                lower_row[j] = lower;
                upper_sum = upper.mul_add(next_x[j], upper_sum);
                lower_sum = lower.mul_add(next_x[j], lower_sum);
                new_g[j] = lower.mul_add(lower_x, upper.mul_add(upper_x, new_g[j]));
            }
            let change = lower_factor.mul_add(old_g[i + 1], lower_drift[i + 1]);
            lower_row[i + 1] = lower_row[i + 1].mul_add(inverse_delta, change);
            // The loop has left `lower` at the entry below the diagonal.
            new_g[i] = lower.mul_add(lower_x, upper_sum);
            new_g[i + 1] = lower_row[i + 1].mul_add(lower_x, lower_sum);
        }
    }

    /// Updates P with the regressors `x`, and predicts it for the next period, whose regressors are
    /// `next_x`. Returns the variance inflation n, which is NaN where too many digits were lost.
    #[inline(always)]
    pub fn advance(
        &mut self,
        x: &[AlignedBatchValue<S>],
        next_x: &[AlignedBatchValue<S>],
    ) -> AlignedBatchValue<S> {
        let quadratic_form = dot(&self.covariance_times_x, x);
        let s = quadratic_form + 1.0;
        // C x becomes the first term of the gain, and its buffer is free for the next period's.
        std::mem::swap(&mut self.gain, &mut self.covariance_times_x);
        let mut inflation = s;
        let is_diffuse = !self.diffuse_root.is_empty();
        if is_diffuse {
            inflation = self.update_diffuse_root(x, s);
            self.merge_if_small(inflation);
        }
        self.update_covariance(s, next_x);
        if is_diffuse {
            for (gain, u) in self.gain.iter_mut().zip(&self.diffuse_gain) {
                *gain = *gain + *u;
            }
        }
        let failed = s.constant(f64::NAN);
        inflation = s.where_above(self.cancellation_limit, failed, inflation);
        inflation = s.constant(1.0).where_above(s, failed, inflation);
        inflation.where_above(s.constant(MAX_VARIANCE_INFLATION), failed, inflation)
    }
}

/// The number of equations whose coefficients are updated together. They share their reads of the
/// gain and of x, and their sums overlap in time.
pub const BLOCK_EQUATIONS: usize = 4;

/// The inputs of one period's update of the coefficients.
pub struct CoefficientUpdate<'a, S: Simd> {
    /// The vector P x.
    pub gain: &'a [AlignedBatchValue<S>],
    pub inverse_inflation: AlignedBatchValue<S>,
    pub errors: &'a [AlignedBatchValue<S>],
    /// The next period's X, followed by its y.
    pub next_row: &'a [AlignedBatchValue<S>],
}

impl<S: Simd> CoefficientUpdate<'_, S> {
    /// Updates the `N` equations from `first` on, and writes their forecast errors in the next
    /// period. `block` holds their coefficients, regressor by regressor.
    #[inline(always)]
    fn apply<const N: usize>(
        &self,
        first: usize,
        block: &mut [AlignedBatchValue<S>],
        next_errors: &mut [AlignedBatchValue<S>],
    ) {
        let mut factors = [self.inverse_inflation; N];
        for (factor, error) in factors.iter_mut().zip(&self.errors[first..first + N]) {
            *factor = *factor * *error;
        }
        let mut predictions = [self.inverse_inflation.constant(0.0); N];
        let (by_regressor, _) = block.as_chunks_mut::<N>();
        for ((entries, gain), x) in by_regressor.iter_mut().zip(self.gain).zip(self.next_row) {
            for i in 0..N {
                entries[i] = factors[i].mul_add(*gain, entries[i]);
                predictions[i] = entries[i].mul_add(*x, predictions[i]);
            }
        }
        let next_y = &self.next_row[self.gain.len() + first..][..N];
        for (i, error) in next_errors[first..first + N].iter_mut().enumerate() {
            *error = next_y[i] - predictions[i];
        }
    }

    /// Updates all the `coefficients`, which are stored in blocks of `BLOCK_EQUATIONS` equations.
    #[inline(always)]
    pub fn apply_to_all(
        &self,
        coefficients: &mut [AlignedBatchValue<S>],
        next_errors: &mut [AlignedBatchValue<S>],
    ) {
        let mut first = 0;
        for block in coefficients.chunks_mut(BLOCK_EQUATIONS * self.gain.len()) {
            match self.errors.len() - first {
                1 => self.apply::<1>(first, block, next_errors),
                2 => self.apply::<2>(first, block, next_errors),
                3 => self.apply::<3>(first, block, next_errors),
                _ => self.apply::<BLOCK_EQUATIONS>(first, block, next_errors),
            }
            first += BLOCK_EQUATIONS;
        }
    }
}

/// What one series contributes to the update of L in one period.
#[derive(Clone, Copy)]
struct ScatterUpdate<S: Simd> {
    /// The forecast error e_j.
    error: AlignedBatchValue<S>,
    /// The value −p_j.
    negated_residual: AlignedBatchValue<S>,
    /// The value p_j / (D_j τ_j).
    factor: AlignedBatchValue<S>,
}

/// The scatter matrix W = L D L'.
///
/// Each period's update of L is applied in the next period, in the pass that solves with it. The
/// divisions then have a whole period in which to finish.
pub struct BatchScatter<S: Simd> {
    inverse_lambda: AlignedBatchValue<S>,
    /// The entries of L below its diagonal, row by row.
    lower: Vec<AlignedBatchValue<S>>,
    /// The diagonal of D⁻¹.
    inverse_diagonal: Vec<AlignedBatchValue<S>>,
    /// The update of L that is still to be applied.
    pending: Vec<ScatterUpdate<S>>,
    /// A buffer for the current period's update.
    current: Vec<ScatterUpdate<S>>,
}

impl<S: Simd> BatchScatter<S> {
    /// Returns W for the first period, which is `v` R'R for the upper-triangular k x k `root` R.
    #[inline(always)]
    pub fn new(
        root: &[f64],
        k: usize,
        v: AlignedBatchValue<S>,
        lambda: AlignedBatchValue<S>,
    ) -> Self {
        let zero = v.constant(0.0);
        let no_update = ScatterUpdate {
            error: zero,
            negated_residual: zero,
            factor: zero,
        };
        let mut scatter = Self {
            inverse_lambda: lambda.recip(),
            lower: Vec::new(),
            inverse_diagonal: Vec::new(),
            pending: vec![no_update; k],
            current: vec![no_update; k],
        };
        for i in 0..k {
            scatter
                .inverse_diagonal
                .push(v.recip() / root[i * (k + 1)].powi(2));
            for j in 0..i {
                scatter
                    .lower
                    .push(zero + root[j * k + i] / root[j * (k + 1)]);
            }
        }
        scatter
    }

    /// Updates and discounts W, and returns e'W⁻¹e for the forecast `errors`.
    #[inline(always)]
    pub fn advance(
        &mut self,
        errors: &[AlignedBatchValue<S>],
        inflation: AlignedBatchValue<S>,
    ) -> AlignedBatchValue<S> {
        let k = errors.len();
        let pending = &self.pending[..k];
        let current = &mut self.current[..k];
        let inverse_diagonal = &mut self.inverse_diagonal[..k];
        let mut lower = &mut self.lower[..];
        let mut tau = inflation;
        let mut quadratic_form = inflation.constant(0.0);
        for i in 0..k {
            let (row, later_rows) = lower.split_at_mut(i);
            lower = later_rows;
            let mut pending_remainder = pending[i].error;
            let mut residual = errors[i];
            for j in 0..i {
                pending_remainder = row[j].mul_add(pending[j].negated_residual, pending_remainder);
                row[j] = pending[j].factor.mul_add(pending_remainder, row[j]);
                residual = row[j].mul_add(current[j].negated_residual, residual);
            }
            let weighted = residual * inverse_diagonal[i];
            quadratic_form = weighted.mul_add(residual, quadratic_form);
            let next_tau = inflation + quadratic_form;
            let inverse_tau = next_tau.recip();
            inverse_diagonal[i] = inverse_diagonal[i] * self.inverse_lambda * tau * inverse_tau;
            tau = next_tau;
            current[i] = ScatterUpdate {
                error: errors[i],
                negated_residual: -residual,
                factor: weighted * inverse_tau,
            };
        }
        std::mem::swap(&mut self.pending, &mut self.current);
        quadratic_form
    }
}
