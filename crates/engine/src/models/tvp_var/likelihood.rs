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
//! An outlier period also subtracts k times the log of its shock scale.
//!
//! The innovations come from the fast covariance form of the filter, or from the square-root form
//! wherever the covariance form would lose too many digits.

use std::f64::consts::PI;

use super::covariance_form::CovarianceForm;
use super::filter::{Parameters, Pass};
use super::{Drift, Var};
use crate::models::autoregression::Surprise;
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::{triangular, vector};
use tractable_core::error::Evaluated;
use tractable_core::stats::add_scaled;

impl Var {
    /// Returns the drift covariance in whitened coordinates, R Q⁻¹ R' for the whitening matrix R.
    /// It is row-major, and only its lower triangle is sure to be filled.
    fn whitened_drift(&self, parameters: &Parameters) -> Evaluated<Vec<f64>> {
        let l = self.sample.layout.columns();
        if self.drift == Drift::Full {
            return Ok(triangular::gram(&self.dynamics(parameters)?.drift_root, l));
        }
        let columns = triangular::transposed(&self.whitening, l);
        let mut drift = vec![0.0; l * l];
        // Cycling repeats a scalar drift for every column. Without drift there are no entries, and
        // the matrix stays zero.
        for (c, variance) in parameters.drift.iter().cycle().take(l).enumerate() {
            let column = &columns[c * l..][..=c];
            for (i, (row, entry)) in drift.chunks_exact_mut(l).zip(column).enumerate() {
                add_scaled(&mut row[..=i], variance * entry, column);
            }
        }
        Ok(drift)
    }

    /// Returns the innovation of every period from the covariance form of the filter, or `None` if
    /// that form loses too many digits.
    pub(super) fn quick_surprises(&self, theta: &[f64]) -> Evaluated<Option<Vec<Surprise>>> {
        let parameters = self.named(theta);
        Ok(vector::dispatch(CovarianceForm {
            model: self,
            parameters,
            rows: &self.rows_under(parameters.blanks),
            first_root: &self.first_root(&parameters),
            drift: &self.whitened_drift(&parameters)?,
        }))
    }

    /// Returns the innovation of every period from the square-root form of the filter, which is
    /// slower and numerically stable.
    pub(super) fn careful_surprises(&self, theta: &[f64]) -> Evaluated<Vec<Surprise>> {
        let Pass {
            dynamics,
            first: mut belief,
            rows,
        } = self.pass(theta)?;
        let mut scratch = belief.scratch();
        let mut surprises = Vec::with_capacity(self.sample.periods());
        vector::vectorised(
            #[inline(always)]
            || {
                for t in 0..self.sample.periods() {
                    surprises.push(belief.update(rows.x(t), rows.y(t), &mut scratch));
                    dynamics.predict(&mut belief, &mut scratch);
                }
            },
        );
        Ok(surprises)
    }

    /// Returns the log-likelihood at `theta`, given the `innovations` of all periods.
    pub(super) fn log_likelihood_of(&self, theta: &[f64], surprises: &[Surprise]) -> f64 {
        let Parameters {
            v, lambda, blanks, ..
        } = self.named(theta);
        let k = self.sample.layout.series as f64;
        let mut log_inflations: Vec<f64> = surprises.iter().map(|own| own.inflation).collect();
        let mut log_ratios: Vec<f64> = surprises.iter().map(|own| own.distance).collect();
        vector::apply(&mut log_inflations, vector::ln);
        vector::apply(&mut log_ratios, vector::ln_1p);
        let log_lambda = lambda.ln();
        let mut log_determinant = self.start.log_scatter_determinant() + k * v.ln();
        let mut total = 0.0;
        for log_ratio in log_ratios {
            total += log_determinant + (v + 1.0) * log_ratio;
            log_determinant += k * log_lambda + log_ratio;
        }
        let constant = ln_gamma_ratio((v - k + 1.0) / 2.0, k / 2.0) - k / 2.0 * PI.ln();
        self.sample.periods() as f64 * constant
            - (total + k * vector::sum(&log_inflations)) / 2.0
            - k * self.sample.log_scales(blanks)
    }
}
