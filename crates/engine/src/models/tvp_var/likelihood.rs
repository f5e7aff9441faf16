//! The log-likelihood of the time-varying VAR, equation (2.24) of Noriller (2018).
//!
//! It is a sum of multivariate Student t log densities. With k series, period t contributes
//!
//! ```text
//! ln Γ((v + 1) / 2) − ln Γ((v − k + 1) / 2) − (k/2) ln(π n_t) − ½ ln |W_t| − ((v + 1) / 2) ln(1 + d_t)
//! ln |W_{t+1}| = ln |W_t| + ln(1 + d_t) + k ln lambda
//! ```
//!
//! W_t is the scatter matrix before the observation. The variance inflation n_t = 1 + x'P x and the
//! squared distance d_t = e'W_t⁻¹e / n_t of the forecast error e make up the period's `Innovation`.
//! An outlier period also subtracts k times the log of its shock scale. The coefficients have the
//! covariance Σ ⊗ P given the error covariance Σ, `v` is the Wishart degrees of freedom, and
//! `lambda` is the discount factor of the volatility.
//!
//! The innovations come from the fast covariance form of the filter, or from the square-root form
//! wherever the covariance form would lose too many digits.

use tractable_core::error::Evaluated;
use tractable_core::stats::add_scaled;

use super::covariance_filter::{CovarianceFilter, CovarianceFilterOutput};
use super::square_root_filter::TvpVarParameters;
use super::{DriftForm, TvpVar};
use crate::models::var_common::{Innovation, joint_log_density_constant};
use crate::numeric::{triangular, vector};

impl TvpVar {
    /// Returns the covariance Q⁻¹ of the coefficients' drift in the filter's whitened coordinates,
    /// which is R Q⁻¹ R' for the upper-triangular matrix R that whitens the regressors. It is
    /// row-major, and only its lower triangle is sure to be filled.
    pub(super) fn whitened_drift(&self, parameters: &TvpVarParameters) -> Evaluated<Vec<f64>> {
        let l = self.sample.layout.column_count();
        if self.drift == DriftForm::Full {
            return Ok(triangular::gram(&self.dynamics(parameters)?.drift_root, l));
        }
        // For a diagonal Q⁻¹, the result is the sum of each variance times the outer product of the
        // matching column of R.
        let columns = triangular::transposed(&self.whitening, l);
        let mut drift = vec![0.0; l * l];
        // Cycling repeats a scalar drift for every column. Without drift there are no entries, and
        // the matrix stays zero.
        for (j, variance) in parameters.drift.iter().cycle().take(l).enumerate() {
            let column = &columns[j * l..][..=j];
            for (i, (row, entry)) in drift.chunks_exact_mut(l).zip(column).enumerate() {
                add_scaled(&mut row[..=i], variance * entry, column);
            }
        }
        Ok(drift)
    }

    /// Runs the covariance form of the filter over the first `period_count` periods. Returns `None`
    /// if that form loses too many digits.
    pub(super) fn run_covariance_form(
        &self,
        theta: &[f64],
        period_count: usize,
    ) -> Evaluated<Option<CovarianceFilterOutput>> {
        let parameters = self.unpack(theta);
        Ok(vector::dispatch(CovarianceFilter {
            model: self,
            parameters,
            rows: &self.whitened_rows(parameters.sample_params),
            period_count,
            initial_root: &self.initial_coefficient_root(&parameters),
            drift: &self.whitened_drift(&parameters)?,
        }))
    }

    /// Returns the innovation of every period from the covariance form of the filter, or `None` if
    /// that form loses too many digits.
    pub(super) fn innovations_in_covariance_form(
        &self,
        theta: &[f64],
    ) -> Evaluated<Option<Vec<Innovation>>> {
        let output = self.run_covariance_form(theta, self.sample.period_count())?;
        Ok(output.map(|output| output.innovations))
    }

    /// Returns the innovation of every period from the square-root form of the filter, which is
    /// slower and numerically stable.
    pub(super) fn innovations_in_square_root_form(
        &self,
        theta: &[f64],
    ) -> Evaluated<Vec<Innovation>> {
        let inputs = self.filter_inputs(theta)?;
        let periods = 0..self.sample.period_count();
        let mut innovations = Vec::with_capacity(periods.len());
        inputs.filter(&mut inputs.initial.clone(), periods, |innovation, _| {
            innovations.push(innovation);
        });
        Ok(innovations)
    }

    /// Returns the innovation of every period, from the faster form of the filter that is accurate.
    pub(super) fn innovations(&self, theta: &[f64]) -> Evaluated<Vec<Innovation>> {
        match self.innovations_in_covariance_form(theta)? {
            Some(innovations) => Ok(innovations),
            None => self.innovations_in_square_root_form(theta),
        }
    }

    /// Returns the term of each period in the log-likelihood at `theta`, given the `innovations` of
    /// all periods.
    pub(super) fn log_likelihood_terms(
        &self,
        theta: &[f64],
        innovations: &[Innovation],
    ) -> Vec<f64> {
        let TvpVarParameters {
            v,
            lambda,
            sample_params,
            ..
        } = self.unpack(theta);
        let k = self.sample.layout.series_count as f64;
        // Each entry of `terms` holds ln n_t until the loop below overwrites it.
        let mut terms: Vec<f64> = innovations
            .iter()
            .map(|innovation| innovation.variance_inflation)
            .collect();
        let mut log_det_increments: Vec<f64> = innovations
            .iter()
            .map(|innovation| innovation.squared_distance)
            .collect();
        vector::map_in_place(&mut terms, vector::ln);
        vector::map_in_place(&mut log_det_increments, vector::ln_1p);
        let constant = joint_log_density_constant(v, self.sample.layout.series_count);
        let log_lambda = lambda.ln();
        // The model stores the first period's scatter matrix divided by v.
        let mut log_det_scatter = self.initial.log_scatter_determinant() + k * v.ln();
        for (term, log_det_increment) in terms.iter_mut().zip(log_det_increments) {
            *term = constant - (k * *term + log_det_scatter + (v + 1.0) * log_det_increment) / 2.0;
            log_det_scatter += k * log_lambda + log_det_increment;
        }
        for &t in &self.varying_periods {
            terms[t] -= k * self.sample.shock_scale(t, sample_params).ln();
        }
        terms
    }

    /// Returns the log-likelihood at `theta`, given the `innovations` of all periods.
    pub(super) fn log_likelihood_from_innovations(
        &self,
        theta: &[f64],
        innovations: &[Innovation],
    ) -> f64 {
        vector::sum(&self.log_likelihood_terms(theta, innovations))
    }
}
