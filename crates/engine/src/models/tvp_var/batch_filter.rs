//! The time-varying VAR's filter for a SIMD batch of parameter vectors, with one in each lane.
//!
//! The matrices of one filter are too small to keep the processor's vector units busy, and each
//! period waits for the one before. A batch fills every lane whatever the dimensions are, and needs
//! only one triangle of each symmetric matrix.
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

use pulp::{Simd, WithSimd};

use super::TvpVar;
use super::covariance_filter::{MAX_VARIANCE_INFLATION, MERGE_FRACTION};
use super::square_root_filter::TvpVarParameters;
use crate::models::var_common::{MAX_CANCELLATION, joint_log_density_constant};
use crate::models::{BatchLikelihood, TruncationPlan};
use crate::numeric::batch_value::BatchValue;
use crate::numeric::{precision, triangular, vector};

/// The largest number of regressors for which batches are used. The matrices of a larger batch lie
/// so far outside the processor's first cache that single filters are as fast.
pub const MAX_BATCH_COLUMNS: usize = 40;

/// Returns the inner product of two vectors of batch values, which must not be empty.
#[inline(always)]
fn dot<S: Simd>(a: &[BatchValue<S>], b: &[BatchValue<S>]) -> BatchValue<S> {
    // Two partial sums take turns, which halves the latency.
    let mut sum = a[0].constant(0.0);
    let mut other = sum;
    for (a, b) in a.iter().zip(b) {
        (sum, other) = (other, a.mul_add(*b, sum));
    }
    sum + other
}

/// The matrix P = A A' + C of the coefficients' covariance, with the buffers for its recursion.
struct BatchCovariance<S: Simd> {
    inverse_delta: BatchValue<S>,
    /// The value of s = 1 + x'C x at which too many digits are lost.
    cancellation_limit: BatchValue<S>,
    /// The row-major l x l matrix A'. It is empty once A A' has been merged into C.
    diffuse_root: Vec<BatchValue<S>>,
    /// The lower triangle of C, row by row.
    covariance: Vec<BatchValue<S>>,
    /// The lower triangle of the drift covariance, row by row.
    drift: Vec<BatchValue<S>>,
    /// The vector g = C x for the period that is next to be observed.
    covariance_times_x: Vec<BatchValue<S>>,
    /// The vector a = A'x.
    root_times_x: Vec<BatchValue<S>>,
    /// The vector u = A a.
    diffuse_gain: Vec<BatchValue<S>>,
    /// The column that multiplies a' in the update of A.
    direction: Vec<BatchValue<S>>,
    /// The vector P x of the latest period.
    gain: Vec<BatchValue<S>>,
}

impl<S: Simd> BatchCovariance<S> {
    /// Updates and discounts A, and returns the variance inflation n.
    #[inline(always)]
    fn update_diffuse_root(&mut self, x: &[BatchValue<S>], s: BatchValue<S>) -> BatchValue<S> {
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
    fn merge_if_small(&mut self, inflation: BatchValue<S>) {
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
    fn update_covariance(&mut self, s: BatchValue<S>, next_x: &[BatchValue<S>]) {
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
    fn advance(&mut self, x: &[BatchValue<S>], next_x: &[BatchValue<S>]) -> BatchValue<S> {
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
const BLOCK_EQUATIONS: usize = 4;

/// The inputs of one period's update of the coefficients.
struct CoefficientUpdate<'a, S: Simd> {
    /// The vector P x.
    gain: &'a [BatchValue<S>],
    inverse_inflation: BatchValue<S>,
    errors: &'a [BatchValue<S>],
    /// The next period's X, followed by its y.
    next_row: &'a [BatchValue<S>],
}

impl<S: Simd> CoefficientUpdate<'_, S> {
    /// Updates the `N` equations from `first` on, and writes their forecast errors in the next
    /// period. `block` holds their coefficients, regressor by regressor.
    #[inline(always)]
    fn apply<const N: usize>(
        &self,
        first: usize,
        block: &mut [BatchValue<S>],
        next_errors: &mut [BatchValue<S>],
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
    fn apply_to_all(&self, coefficients: &mut [BatchValue<S>], next_errors: &mut [BatchValue<S>]) {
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

/// The scatter matrix W = L D L'.
struct BatchScatter<S: Simd> {
    inverse_lambda: BatchValue<S>,
    /// The entries of L below its diagonal, column by column.
    lower: Vec<BatchValue<S>>,
    /// The diagonal of D⁻¹.
    inverse_diagonal: Vec<BatchValue<S>>,
}

impl<S: Simd> BatchScatter<S> {
    /// Updates and discounts W, and returns the squared distance of the forecast `errors`, which
    /// are overwritten.
    #[inline(always)]
    fn advance(&mut self, errors: &mut [BatchValue<S>], inflation: BatchValue<S>) -> BatchValue<S> {
        let mut tau = inflation;
        let mut quadratic_form = inflation.constant(0.0);
        let mut column_start = 0;
        for (j, inverse_diagonal) in self.inverse_diagonal.iter_mut().enumerate() {
            let p = errors[j];
            let weighted = p * *inverse_diagonal;
            quadratic_form = weighted.mul_add(p, quadratic_form);
            let next_tau = inflation + quadratic_form;
            let inverse_tau = next_tau.recip();
            *inverse_diagonal = *inverse_diagonal * self.inverse_lambda * tau * inverse_tau;
            tau = next_tau;
            let factor = weighted * inverse_tau;
            let later_errors = &mut errors[j + 1..];
            let column = &mut self.lower[column_start..][..later_errors.len()];
            column_start += column.len();
            for (entry, error) in column.iter_mut().zip(later_errors) {
                *error = entry.mul_add(-p, *error);
                *entry = factor.mul_add(*error, *entry);
            }
        }
        quadratic_form / inflation
    }
}

/// The result of the filter at one parameter vector.
struct FilteredTerms {
    /// The log-likelihood, or NaN if too many digits were lost.
    log_likelihood: f64,
    /// The terms of the log-likelihood in the last periods, up to the first that has no value.
    last_terms: Vec<f64>,
}

/// The inputs of one run of the filter. Dispatching it to an instruction set filters all the
/// periods.
struct BatchFilter<'a> {
    model: &'a TvpVar,
    /// The parameters of each lane.
    parameters: &'a [TvpVarParameters<'a>],
    /// The number of last periods whose terms are kept.
    kept_periods: usize,
}

impl BatchFilter<'_> {
    /// Returns P for the first period. A lane whose drift is not a covariance matrix holds NaN.
    #[inline(always)]
    fn initial_covariance<S: Simd>(&self, simd: S) -> BatchCovariance<S> {
        let l = self.model.initial.column_count;
        let mut roots = Vec::new();
        let mut drifts = Vec::new();
        for parameters in self.parameters {
            roots.push(self.model.initial_coefficient_root(parameters));
            let drift = self.model.whitened_drift(parameters);
            drifts.push(drift.unwrap_or_else(|_| vec![f64::NAN; l * l]));
        }
        let zero = BatchValue::splat(simd, 0.0);
        let mut diffuse_root = Vec::with_capacity(l * l);
        for index in 0..l * l {
            diffuse_root.push(BatchValue::from_items(simd, &roots, |root| root[index]));
        }
        let mut drift = Vec::with_capacity(l * (l + 1) / 2);
        let mut drift_trace = zero;
        for i in 0..l {
            for index in i * l..=i * l + i {
                drift.push(BatchValue::from_items(simd, &drifts, |drift| drift[index]));
            }
            drift_trace = drift_trace + drift[drift.len() - 1];
        }
        BatchCovariance {
            inverse_delta: BatchValue::from_items(simd, self.parameters, |lane| 1.0 / lane.delta),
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

    /// Returns W for the first period, which is v S. The model stores the root of S.
    #[inline(always)]
    fn initial_scatter<S: Simd>(&self, simd: S) -> BatchScatter<S> {
        let k = self.model.initial.series_count;
        let inverse_v = BatchValue::from_items(simd, self.parameters, |lane| 1.0 / lane.v);
        let mut scatter = BatchScatter {
            inverse_lambda: BatchValue::from_items(simd, self.parameters, |lane| 1.0 / lane.lambda),
            lower: Vec::new(),
            inverse_diagonal: Vec::new(),
        };
        for (j, row) in self.model.initial.scatter_root.chunks_exact(k).enumerate() {
            scatter.inverse_diagonal.push(inverse_v / (row[j] * row[j]));
            for entry in &row[j + 1..] {
                scatter.lower.push(BatchValue::splat(simd, entry / row[j]));
            }
        }
        scatter
    }

    /// Writes the whitened and scaled row of period `t`, which is X followed by y. Returns the log
    /// of the period's shock scale.
    #[inline(always)]
    fn write_row<S: Simd>(&self, simd: S, t: usize, row: &mut [BatchValue<S>]) -> BatchValue<S> {
        let model = self.model;
        if model.varying_periods.binary_search(&t).is_err() {
            for (entry, &value) in row.iter_mut().zip(model.rows.row(t)) {
                *entry = BatchValue::splat(simd, value);
            }
            return BatchValue::splat(simd, 0.0);
        }
        let mut rows = Vec::new();
        for parameters in self.parameters {
            let mut values = model.sample.scaled_row(t, parameters.sample_params);
            let x = &mut values[..model.initial.column_count];
            triangular::upper_transposed_solve(&model.whitening, x);
            rows.push(values);
        }
        for (index, entry) in row.iter_mut().enumerate() {
            *entry = BatchValue::from_items(simd, &rows, |values| values[index]);
        }
        BatchValue::from_items(simd, self.parameters, |lane| {
            model.sample.shock_scale(t, lane.sample_params).ln()
        })
    }
}

impl WithSimd for BatchFilter<'_> {
    type Output = Vec<FilteredTerms>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let initial = &self.model.initial;
        let period_count = self.model.sample.period_count();
        let k = initial.series_count;
        let l = initial.column_count;
        let zero = BatchValue::splat(simd, 0.0);
        let v = BatchValue::from_items(simd, self.parameters, |lane| lane.v);
        let constant = v.map(|v| joint_log_density_constant(v, k));
        let log_det_discount =
            BatchValue::from_items(simd, self.parameters, |lane| k as f64 * lane.lambda.ln());
        let mut log_det_scatter = v.map(f64::ln) * k as f64 + initial.log_scatter_determinant();
        let mut covariance = self.initial_covariance(simd);
        let mut scatter = self.initial_scatter(simd);
        let mut coefficients = Vec::with_capacity(k * l);
        for block in initial.coefficients.chunks(BLOCK_EQUATIONS * l) {
            for j in 0..l {
                for equation in block.chunks(l) {
                    coefficients.push(BatchValue::splat(simd, equation[j]));
                }
            }
        }
        let mut row = vec![zero; l + k];
        let mut next_row = row.clone();
        let mut log_scale = self.write_row(simd, 0, &mut row);
        let mut errors = row[l..].to_vec();
        for (error, equation) in errors.iter_mut().zip(initial.coefficients.chunks(l)) {
            for (x, &coefficient) in row.iter().zip(equation) {
                *error = *error - *x * coefficient;
            }
        }
        let mut next_errors = errors.clone();
        let mut total = zero;
        let mut last_terms = Vec::with_capacity(self.kept_periods);
        for t in 0..period_count {
            // The last period has no successor, so it takes its own row, to no effect.
            let next_log_scale = self.write_row(simd, (t + 1).min(period_count - 1), &mut next_row);
            let inflation = covariance.advance(&row[..l], &next_row[..l]);
            let update = CoefficientUpdate {
                gain: &covariance.gain,
                inverse_inflation: inflation.recip(),
                errors: &errors,
                next_row: &next_row,
            };
            update.apply_to_all(&mut coefficients, &mut next_errors);
            let log_det_increment = scatter.advance(&mut errors, inflation).ln_1p();
            let term = constant
                - (log_det_scatter + (v + 1.0) * log_det_increment) * 0.5
                - ((inflation - 1.0).ln_1p() * 0.5 + log_scale) * k as f64;
            // A NaN reaches every later term through the determinant.
            log_det_scatter = log_det_scatter + log_det_discount + log_det_increment;
            total = total + term;
            if t + self.kept_periods >= period_count {
                last_terms.push(term);
            }
            std::mem::swap(&mut row, &mut next_row);
            std::mem::swap(&mut errors, &mut next_errors);
            log_scale = next_log_scale;
        }
        let terms_of_lane = |lane: usize| FilteredTerms {
            log_likelihood: total.lanes()[lane],
            last_terms: last_terms
                .iter()
                .map(|term| term.lanes()[lane])
                .take_while(|term| term.is_finite())
                .collect(),
        };
        (0..self.parameters.len()).map(terms_of_lane).collect()
    }
}

impl TvpVar {
    /// Runs the filter at each of the `thetas`, and keeps the terms of the last `kept_periods`.
    fn filter_in_batches(&self, thetas: &[&[f64]], kept_periods: usize) -> Vec<FilteredTerms> {
        let parameters: Vec<_> = thetas.iter().map(|theta| self.unpack(theta)).collect();
        let filter = |parameters| {
            vector::dispatch(BatchFilter {
                model: self,
                parameters,
                kept_periods,
            })
        };
        let batches = parameters.chunks(precision::width::<f64>());
        batches.flat_map(filter).collect()
    }
}

/// The batch likelihood truncates nothing, so it ignores the plan.
impl BatchLikelihood for TvpVar {
    fn truncation_plan(&self, _: &[f64]) -> TruncationPlan {
        TruncationPlan::default()
    }

    fn rough_plan(&self) -> Option<TruncationPlan> {
        Some(TruncationPlan::default())
    }

    fn tighten(&self, _: &TruncationPlan) -> Option<TruncationPlan> {
        None
    }

    fn max_batch_size(&self, _: &TruncationPlan) -> usize {
        precision::width::<f64>()
    }

    fn batch_sort_key(&self, _: &[f64]) -> f64 {
        0.0
    }

    fn log_likelihoods(&self, thetas: &[&[f64]], _: &TruncationPlan) -> Vec<Option<f64>> {
        let results = self.filter_in_batches(thetas, 0).into_iter();
        results
            .map(|terms| Some(terms.log_likelihood).filter(|value| value.is_finite()))
            .collect()
    }

    /// Each term is joint over the series of its period.
    fn batch_log_predictives(&self, thetas: &[&[f64]], count: usize) -> Vec<Vec<f64>> {
        let results = self.filter_in_batches(thetas, count).into_iter();
        results.map(|terms| terms.last_terms).collect()
    }
}
