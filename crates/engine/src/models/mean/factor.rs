//! Regressors of the variance, which multiply it by `exp(Σ variance_coef[name] x_t)`.

use crate::models::design::least_squares_with_regressors;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior};
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, add_scaled};

/// A priori, one standard deviation of a regressor may move the log variance by this much.
const PRIOR_SD: f64 = 1.0;
/// A regressor whose mean is this many of its standard deviations from zero competes with the level
/// of the variance, whose default prior does not expect that.
const FAR_FROM_ZERO: f64 = 3.0;

/// The regressors on the modelled periods.
pub struct Factor {
    labels: Vec<String>,
    columns: Vec<Vec<f64>>,
    /// The standard deviation of each.
    sds: Vec<f64>,
    /// The sum of each over the periods with a residual.
    totals: Vec<f64>,
}

/// The root of the factor in each period, from regressors that go column by column.
fn roots(columns: &[Vec<f64>], coefficients: &[f64], periods: usize) -> Vec<f64> {
    let mut roots = vec![0.0; periods];
    for (column, coefficient) in columns.iter().zip(coefficients) {
        add_scaled(&mut roots, coefficient / 2.0, column);
    }
    vector::apply(&mut roots, vector::exp);
    roots
}

impl Factor {
    /// For the last rows of the data, of which those that are `observed` have a residual. Refuses
    /// regressors that are constant or collinear there.
    pub fn new(data: &Dataset, observed: &[bool]) -> Result<Self> {
        let first = data.len() - observed.len();
        let columns: Vec<Vec<f64>> = data
            .variance_x
            .iter()
            .map(|x| x.values[first..].to_vec())
            .collect();
        let where_seen = |column: &Vec<f64>| -> Vec<f64> {
            let pairs = column.iter().zip(observed);
            pairs.filter(|&(_, &seen)| seen).map(|(x, _)| *x).collect()
        };
        let mut design: Vec<Vec<f64>> = columns.iter().map(where_seen).collect();
        let totals = design.iter().map(|column| vector::sum(column)).collect();
        if let Some(rows) = design.first().map(Vec::len).filter(|&rows| rows > 0) {
            data.require_rows(rows, design.len() + 2, "a model with these regressors")?;
            let mut names = vec!["the level of the variance".to_string()];
            names.extend(data.variance_x.iter().map(|x| x.name.clone()));
            design.insert(0, vec![1.0; rows]);
            least_squares_with_regressors(data, &names, &design, columns.len())?;
        }
        let sd = |x| stats::scale_or_one(stats::variance(data.values_for_scale(x, first)).sqrt());
        Ok(Self {
            sds: data.variance_x.iter().map(sd).collect(),
            labels: data.variance_x.iter().map(|x| x.label()).collect(),
            columns,
            totals,
        })
    }

    /// How many regressors there are.
    pub fn len(&self) -> usize {
        self.columns.len()
    }

    /// Their coefficients.
    pub fn parameters(&self) -> Vec<Parameter> {
        let parameter = |(label, sd): (&String, &f64)| {
            Parameter::real(
                format!("variance_coef[{label}]"),
                Prior::normal(0.0, PRIOR_SD / sd),
                0.0,
                0.2 / sd,
            )
        };
        self.labels.iter().zip(&self.sds).map(parameter).collect()
    }

    /// What users should know about them.
    pub fn remarks(&self) -> Vec<Remark> {
        let mut remarks = Vec::new();
        for (label, column) in self.labels.iter().zip(&self.columns) {
            if stats::mean(column).abs() > FAR_FROM_ZERO * stats::variance(column).sqrt() {
                remarks.push(Remark::Warning(format!(
                    "`{label}` (data.variance_x) lies far from zero, so its coefficient also sets the \
                     level of the variance, and the default prior of that level may hold it back. \
                     Subtract its mean in the file"
                )));
            }
        }
        remarks
    }

    /// The root of the factor in each modelled period. `None` without regressors.
    pub fn roots(&self, coefficients: &[f64]) -> Option<Vec<f64>> {
        Some(roots(
            &self.columns,
            coefficients,
            self.columns.first()?.len(),
        ))
    }

    /// What dividing the residuals by those takes from the log-likelihood.
    pub fn log_jacobian(&self, coefficients: &[f64]) -> f64 {
        -stats::dot(&self.totals, coefficients) / 2.0
    }

    /// The roots in the last `ragged` periods of the data, and then in those of the `future`.
    pub fn roots_ahead(
        &self,
        coefficients: &[f64],
        ragged: usize,
        future: &[Vec<f64>],
    ) -> Option<Vec<f64>> {
        let own = self.roots(coefficients)?;
        let ahead = roots(future, coefficients, future.first()?.len());
        Some([&own[own.len() - ragged..], &ahead].concat())
    }
}
