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

use std::f64::consts::PI;

use tractable_core::error::Evaluated;
use tractable_core::stats::add_scaled;

use super::covariance_filter::CovarianceFilter;
use super::square_root_filter::{TvpFilterInputs, TvpVarParameters};
use super::{DriftForm, TvpVar};
use crate::models::var_common::Innovation;
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};

impl TvpVar {
    /// Returns the covariance Q⁻¹ of the coefficients' drift in the filter's whitened coordinates,
    /// which is R Q⁻¹ R' for the upper-triangular matrix R that whitens the regressors. It is
    /// row-major, and only its lower triangle is sure to be filled.
    fn whitened_drift(&self, parameters: &TvpVarParameters) -> Evaluated<Vec<f64>> {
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

    /// Returns the innovation of every period from the covariance form of the filter, or `None` if
    /// that form loses too many digits.
    pub(super) fn innovations_in_covariance_form(
        &self,
        theta: &[f64],
    ) -> Evaluated<Option<Vec<Innovation>>> {
        let parameters = self.unpack(theta);
        Ok(vector::dispatch(CovarianceFilter {
            model: self,
            parameters,
            rows: &self.whitened_rows(parameters.sample_params),
            initial_root: &self.initial_coefficient_root(&parameters),
            drift: &self.whitened_drift(&parameters)?,
        }))
    }

    /// Returns the innovation of every period from the square-root form of the filter, which is
    /// slower and numerically stable.
    pub(super) fn innovations_in_square_root_form(
        &self,
        theta: &[f64],
    ) -> Evaluated<Vec<Innovation>> {
        let TvpFilterInputs {
            dynamics,
            initial: mut distribution,
            rows,
        } = self.filter_inputs(theta)?;
        let mut workspace = distribution.workspace();
        let mut innovations = Vec::with_capacity(self.sample.period_count());
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.sample.period_count() {
                    innovations.push(distribution.update(rows.x(t), rows.y(t), &mut workspace));
                    dynamics.predict(&mut distribution, &mut workspace);
                }
            },
        );
        Ok(innovations)
    }

    /// Returns the log-likelihood at `theta`, given the `innovations` of all periods.
    pub(super) fn log_likelihood_from_innovations(
        &self,
        theta: &[f64],
        innovations: &[Innovation],
    ) -> f64 {
        let TvpVarParameters {
            v,
            lambda,
            sample_params,
            ..
        } = self.unpack(theta);
        let k = self.sample.layout.series_count as f64;
        let mut log_inflations: Vec<f64> = innovations
            .iter()
            .map(|innovation| innovation.variance_inflation)
            .collect();
        let mut log_det_increments: Vec<f64> = innovations
            .iter()
            .map(|innovation| innovation.squared_distance)
            .collect();
        vector::map_in_place(&mut log_inflations, vector::ln);
        vector::map_in_place(&mut log_det_increments, vector::ln_1p);
        let log_lambda = lambda.ln();
        // The model stores the first period's scatter matrix divided by v.
        let mut log_det_scatter = self.initial.log_scatter_determinant() + k * v.ln();
        let mut total = 0.0;
        for log_det_increment in log_det_increments {
            total += log_det_scatter + (v + 1.0) * log_det_increment;
            log_det_scatter += k * log_lambda + log_det_increment;
        }
        let constant = ln_gamma_ratio((v - k + 1.0) / 2.0, k / 2.0) - k / 2.0 * PI.ln();
        self.sample.period_count() as f64 * constant
            - (total + k * vector::sum(&log_inflations)) / 2.0
            - k * self.sample.sum_log_shock_scales(sample_params)
    }
}
