//! The time-varying VAR's filter for a SIMD batch of parameter vectors, with one in each lane.
//!
//! The matrices of one filter are too small to keep the processor's vector units busy, and each
//! period waits for the one before. A batch fills every lane whatever the dimensions are, and needs
//! only one triangle of each symmetric matrix.
//!
//! The recursions are in `batch_recursions.rs`. This file starts them, feeds them the rows, and sums
//! the terms of the likelihood as `likelihood.rs` defines them.

use pulp::{Simd, WithSimd};

use super::TvpVar;
use super::batch_recursions::{BLOCK_EQUATIONS, BatchCovariance, BatchScatter, CoefficientUpdate};
use super::square_root_filter::TvpVarParameters;
use crate::models::var_common::joint_log_density_constant;
use crate::models::{BatchLikelihood, TruncationPlan};
use crate::numeric::batch_value::AlignedBatchValue;
use crate::numeric::{precision, triangular, vector};

/// The largest number of regressors for which batches are used. The matrices of a larger batch lie
/// so far outside the processor's first cache that single filters are as fast.
pub const MAX_BATCH_COLUMNS: usize = 40;

/// The number of periods whose logarithms are taken together. In a loop of their own they overlap in
/// time, and do not hold up the recursion.
const BLOCK_PERIODS: usize = 16;

/// The quantities of one period from which its term of the log-likelihood follows.
#[derive(Clone, Copy)]
struct PeriodStatistics<S: Simd> {
    inflation: AlignedBatchValue<S>,
    /// The value e'W⁻¹e.
    quadratic_form: AlignedBatchValue<S>,
    log_shock_scale: AlignedBatchValue<S>,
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
        let inverse_delta =
            AlignedBatchValue::from_items(simd, self.parameters, |lane| 1.0 / lane.delta);
        BatchCovariance::new(simd, l, &roots, &drifts, inverse_delta)
    }

    /// Writes the whitened and scaled row of period `t`, which is X followed by y. Returns the log
    /// of the period's shock scale.
    #[inline(always)]
    fn write_row<S: Simd>(
        &self,
        simd: S,
        t: usize,
        row: &mut [AlignedBatchValue<S>],
    ) -> AlignedBatchValue<S> {
        let model = self.model;
        if model.varying_periods.binary_search(&t).is_err() {
            for (entry, &value) in row.iter_mut().zip(model.rows.row(t)) {
                *entry = AlignedBatchValue::splat(simd, value);
            }
            return AlignedBatchValue::splat(simd, 0.0);
        }
        let mut rows = Vec::new();
        for parameters in self.parameters {
            let mut values = model.sample.scaled_row(t, parameters.sample_params);
            let x = &mut values[..model.initial.column_count];
            triangular::upper_transposed_solve(&model.whitening, x);
            rows.push(values);
        }
        for (index, entry) in row.iter_mut().enumerate() {
            *entry = AlignedBatchValue::from_items(simd, &rows, |values| values[index]);
        }
        AlignedBatchValue::from_items(simd, self.parameters, |lane| {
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
        let zero = AlignedBatchValue::splat(simd, 0.0);
        let v = AlignedBatchValue::from_items(simd, self.parameters, |lane| lane.v);
        let constant = v.map(|v| joint_log_density_constant(v, k));
        let log_det_discount = AlignedBatchValue::from_items(simd, self.parameters, |lane| {
            k as f64 * lane.lambda.ln()
        });
        let mut log_det_scatter = v.map(f64::ln) * k as f64 + initial.log_scatter_determinant();
        let mut covariance = self.initial_covariance(simd);
        let lambda = AlignedBatchValue::from_items(simd, self.parameters, |lane| lane.lambda);
        let mut scatter = BatchScatter::new(&initial.scatter_root, k, v, lambda);
        let mut coefficients = Vec::with_capacity(k * l);
        for block in initial.coefficients.chunks(BLOCK_EQUATIONS * l) {
            for j in 0..l {
                for equation in block.chunks(l) {
                    coefficients.push(AlignedBatchValue::splat(simd, equation[j]));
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
        let mut block = Vec::with_capacity(BLOCK_PERIODS);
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
            block.push(PeriodStatistics {
                inflation,
                quadratic_form: scatter.advance(&errors, inflation),
                log_shock_scale: log_scale,
            });
            std::mem::swap(&mut row, &mut next_row);
            std::mem::swap(&mut errors, &mut next_errors);
            log_scale = next_log_scale;
            if block.len() < BLOCK_PERIODS && t + 1 < period_count {
                continue;
            }
            for (statistics, period) in block.iter().zip(t + 1 - block.len()..) {
                let log_det_increment = (statistics.quadratic_form / statistics.inflation).ln_1p();
                let log_inflation = (statistics.inflation - 1.0).ln_1p();
                let term = constant
                    - (log_det_scatter + (v + 1.0) * log_det_increment) * 0.5
                    - (log_inflation * 0.5 + statistics.log_shock_scale) * k as f64;
                // A NaN reaches every later term through the determinant.
                log_det_scatter = log_det_scatter + log_det_discount + log_det_increment;
                total = total + term;
                if period + self.kept_periods >= period_count {
                    last_terms.push(term);
                }
            }
            block.clear();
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
