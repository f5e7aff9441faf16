//! The likelihood, (2.24) of Noriller (2018).
//!
//! It comes from the cheap covariance form of the filter, and from the square-root form wherever that
//! one would lose too many digits.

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
    /// The lower triangle of the drift in the filter's coordinates.
    fn whitened_drift(&self, parameters: &Parameters) -> Evaluated<Vec<f64>> {
        let l = self.sample.layout.columns();
        if self.drift == Drift::Full {
            return Ok(triangular::gram(&self.dynamics(parameters)?.drift_root, l));
        }
        let columns = triangular::transposed(&self.whitening, l);
        let mut drift = vec![0.0; l * l];
        // A scalar drift repeats, and none gives no terms.
        for (c, variance) in parameters.drift.iter().cycle().take(l).enumerate() {
            let column = &columns[c * l..][..=c];
            for (i, (row, entry)) in drift.chunks_exact_mut(l).zip(column).enumerate() {
                add_scaled(&mut row[..=i], variance * entry, column);
            }
        }
        Ok(drift)
    }

    /// In covariance form, unless that loses too many digits.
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

    /// In square-root form.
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

    /// From the surprises of all periods.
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
