//! Exogenous regressors of the variance (`data.variance_x`), which give multiplicative
//! heteroscedasticity.
//!
//! ```text
//! e_t = f_t u_t,   f_t² = exp(Σ variance_coef[name] x_t)
//! ```
//!
//! Here e_t is the residual of the mean equation and f_t is called the s.d. factor. The volatility
//! process models u_t, so a regressor affects the variance of its own period only.

use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, add_scaled};

use crate::models::design_matrix::least_squares_with_regressors;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior};

/// The prior s.d. of the change in the log variance when a regressor changes by one standard
/// deviation.
const PRIOR_SD: f64 = 1.0;
/// A regressor whose mean is more than this many standard deviations from zero gets a warning. Its
/// coefficient is then confounded with the level of the variance, whose default prior does not
/// allow for that.
const MAX_STANDARDISED_MEAN: f64 = 3.0;

/// The regressors of the variance over the modelled periods. There may be none.
pub struct VarianceRegressors {
    /// The label of each regressor, as it appears in the name of its coefficient.
    labels: Vec<String>,
    /// For each regressor, its value in each modelled period.
    columns: Vec<Vec<f64>>,
    /// The standard deviation of each regressor, which scales its coefficient's prior.
    sds: Vec<f64>,
    /// The sum of each regressor over the periods that have a residual.
    observed_sums: Vec<f64>,
}

/// Returns the s.d. factor f_t = exp(Σ coefficient × x_t / 2) for each of `periods` periods.
/// `columns` has one column for each regressor.
pub fn compute_sd_factors(columns: &[Vec<f64>], coefficients: &[f64], periods: usize) -> Vec<f64> {
    let mut sd_factors = vec![0.0; periods];
    for (column, coefficient) in columns.iter().zip(coefficients) {
        add_scaled(&mut sd_factors, coefficient / 2.0, column);
    }
    vector::map_in_place(&mut sd_factors, vector::exp);
    sd_factors
}

impl VarianceRegressors {
    /// Takes the regressors from the last `observed.len()` rows of the data, where `observed` says
    /// which of those rows have a residual. Returns an error if the regressors are constant or
    /// collinear over the observed rows.
    pub fn new(data: &Dataset, observed: &[bool]) -> Result<Self> {
        let first_row = data.len() - observed.len();
        let columns: Vec<Vec<f64>> = data
            .variance_x
            .iter()
            .map(|x| x.values[first_row..].to_vec())
            .collect();
        let observed_rows = |column: &Vec<f64>| -> Vec<f64> {
            let pairs = column.iter().zip(observed);
            pairs
                .filter(|&(_, &is_observed)| is_observed)
                .map(|(x, _)| *x)
                .collect()
        };
        let mut design: Vec<Vec<f64>> = columns.iter().map(observed_rows).collect();
        let observed_sums = design.iter().map(|column| vector::sum(column)).collect();
        // The factorisation serves only to detect collinearity. A simulation may have no observed
        // rows to check.
        if let Some(rows) = design.first().map(Vec::len).filter(|&rows| rows > 0) {
            data.require_rows(rows, design.len() + 2, "a model with these regressors")?;
            let mut names = vec!["the level of the variance".to_string()];
            names.extend(data.variance_x.iter().map(|x| x.name.clone()));
            design.insert(0, vec![1.0; rows]);
            least_squares_with_regressors(data, &names, &design, columns.len())?;
        }
        let sd = |x| {
            stats::scale_or_one(stats::variance(data.values_for_prior_scale(x, first_row)).sqrt())
        };
        Ok(Self {
            sds: data.variance_x.iter().map(sd).collect(),
            labels: data.variance_x.iter().map(|x| x.label()).collect(),
            columns,
            observed_sums,
        })
    }

    /// Returns the number of regressors.
    pub fn len(&self) -> usize {
        self.columns.len()
    }

    /// Returns the regressors' coefficients as parameters, with default priors centred on zero.
    /// Each starts at zero, and a large step in it moves the log variance by 0.2 for each standard
    /// deviation of its regressor.
    pub fn parameters(&self) -> Vec<Parameter> {
        let parameter = |(label, sd): (&String, &f64)| {
            Parameter::real(
                format!("variance_coef[{label}]"),
                Prior::normal(0.0, PRIOR_SD / sd),
                0.0,
                0.2 / sd,
            )
            .with_meaning("change in the log variance per unit of the regressor")
        };
        self.labels.iter().zip(&self.sds).map(parameter).collect()
    }

    /// Returns a warning for each regressor whose mean is far from zero.
    pub fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        for (label, column) in self.labels.iter().zip(&self.columns) {
            if stats::mean(column).abs() > MAX_STANDARDISED_MEAN * stats::variance(column).sqrt() {
                remarks.push(Remark::Warning(format!(
                    "the mean of `{label}` (data.variance_x) is far from zero, so its coefficient \
                     also shifts the overall level of the variance. The default prior on that \
                     level may then shrink the coefficient. Subtract the column's mean in the file"
                )));
            }
        }
        remarks
    }

    /// Returns the s.d. factor f_t of each modelled period, or `None` if there are no regressors.
    pub fn sd_factors(&self, coefficients: &[f64]) -> Option<Vec<f64>> {
        Some(compute_sd_factors(
            &self.columns,
            coefficients,
            self.columns.first()?.len(),
        ))
    }

    /// Returns −Σ ln f_t over the observed periods. Adding it to the log-likelihood of the scaled
    /// residuals e_t / f_t gives that of e_t.
    pub fn log_jacobian(&self, coefficients: &[f64]) -> f64 {
        -stats::dot(&self.observed_sums, coefficients) / 2.0
    }

    /// Returns the s.d. factors of the last `ragged_periods` modelled periods, followed by those of
    /// the forecast periods, or `None` if there are no regressors. `future_x` has one column for
    /// each regressor. The ragged periods are those that a forecast runs through first, because a
    /// missing value leaves the end of the sample without complete lags.
    pub fn forecast_sd_factors(
        &self,
        coefficients: &[f64],
        ragged_periods: usize,
        future_x: &[Vec<f64>],
    ) -> Option<Vec<f64>> {
        let in_sample = self.sd_factors(coefficients)?;
        let out_of_sample = compute_sd_factors(future_x, coefficients, future_x.first()?.len());
        Some(
            [
                &in_sample[in_sample.len() - ragged_periods..],
                &out_of_sample,
            ]
            .concat(),
        )
    }
}
