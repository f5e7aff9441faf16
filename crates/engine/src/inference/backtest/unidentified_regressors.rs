//! Regressors whose coefficients are not identified in the sample of one fit of a backtest.
//!
//! Within the sample, such a regressor is constant (like a step dummy before its date) or is a
//! linear combination of earlier regressors. The data say nothing about its effect, so a forecast
//! that used its coefficient would reflect only the default prior. Forecasts therefore assume that
//! the linear relation continues. The first period in which the relation fails is forecast in that
//! way too, and the model is then fitted again.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tractable_core::series::Series;
use tractable_core::stats;

use super::backtest_model::BacktestModel;
use crate::inference::Problem;
use crate::models::ForecastPeriods;
use crate::numeric::least_squares::LeastSquares;

/// A relation fails in a row where its error exceeds this fraction of the regressor's largest
/// absolute value. That is far above the rounding error of a least-squares fit.
const RELATION_TOLERANCE: f64 = 1e-8;

/// An exact linear relation that gives one regressor in terms of a constant and the regressors
/// before it.
#[derive(Clone, Serialize, Deserialize)]
struct CollinearRelation {
    /// The index of the dependent regressor in its list.
    column: usize,
    constant: f64,
    /// The coefficient on each earlier regressor.
    slopes: Vec<f64>,
}

impl CollinearRelation {
    /// Returns the value that the relation implies, where `earlier(i)` is the value of regressor i.
    fn implied_value(&self, earlier: impl Fn(usize) -> f64) -> f64 {
        let mut value = self.constant;
        for (column, slope) in self.slopes.iter().enumerate() {
            value += slope * earlier(column);
        }
        value
    }

    /// Returns the first of these `rows` of the data in which the relation fails.
    fn first_failure(&self, regressors: &[Series], mut rows: Range<usize>) -> Option<usize> {
        let values = &regressors[self.column].values;
        let max_magnitude = stats::max(values.iter().map(|value| value.abs()));
        rows.find(|&row| {
            let implied = self.implied_value(|column| regressors[column].values[row]);
            (values[row] - implied).abs() > RELATION_TOLERANCE * max_magnitude
        })
    }
}

/// Returns the exact linear relations that hold among the `regressors` over these `rows` of the
/// data.
fn find_relations(regressors: &[Series], rows: &[usize]) -> Vec<CollinearRelation> {
    let mut design = vec![vec![1.0; rows.len()]];
    for regressor in regressors {
        design.push(rows.iter().map(|&row| regressor.values[row]).collect());
    }
    let fit = LeastSquares::skipping_collinear(&design);
    let mut relations = Vec::new();
    // The first column of the design is the constant.
    for &design_column in fit
        .collinear_columns
        .iter()
        .filter(|&&design_column| design_column > 0)
    {
        let coefficients = fit.solve(&design[design_column]).coefficients;
        relations.push(CollinearRelation {
            column: design_column - 1,
            constant: coefficients[0],
            slopes: coefficients[1..design_column].to_vec(),
        });
    }
    relations
}

/// Returns whether the user has fixed the parameter with this name, or changed its prior from the
/// default.
fn is_set_by_user(problem: &Problem, name: &str) -> bool {
    let defaults = problem.model.parameters();
    let mut pairs = problem.space.parameters.iter().zip(&defaults);
    pairs.any(|(parameter, default)| {
        parameter.name == name && (parameter.fixed.is_some() || parameter.prior != default.prior)
    })
}

/// The regressors whose coefficients are not identified in the sample of one fit.
#[derive(Clone, Serialize, Deserialize)]
pub struct UnidentifiedRegressors {
    /// The relations among the regressors of the mean.
    mean_relations: Vec<CollinearRelation>,
    /// The relations among the regressors of the variance.
    variance_relations: Vec<CollinearRelation>,
    /// The first period after the sample in which one of the relations fails, or the end of the
    /// data if none does.
    pub first_failure: usize,
}

impl UnidentifiedRegressors {
    /// Finds the unidentified regressors of a fit to these `periods`. A regressor is excluded if
    /// the user has fixed its coefficient or given it a prior, since that is knowledge of its
    /// effect.
    pub fn find(model: &BacktestModel, periods: Range<usize>) -> Self {
        let data = &model.full_problem.data;
        // A period's row in the data is its index plus the rows that the model conditions on.
        let conditioning_rows = model.full_problem.conditioning_rows();
        let observed = &model.full_problem.model.observed();
        let mut rows = Vec::new();
        for period in periods.clone() {
            if observed[period] {
                rows.push(period + conditioning_rows);
            }
        }
        let mut first_failure_row = data.len();
        // `group` is the prefix in the names of the coefficients, as in `coef[price]`.
        let mut find_in_group = |regressors: &[Series], group: &str| {
            let mut relations = find_relations(regressors, &rows);
            relations.retain(|relation| {
                let name = format!("{group}[{}]", regressors[relation.column].label());
                !is_set_by_user(&model.initial_problem, &name)
            });
            for relation in &relations {
                let later_rows = periods.end + conditioning_rows..first_failure_row;
                first_failure_row = relation
                    .first_failure(regressors, later_rows)
                    .unwrap_or(first_failure_row);
            }
            relations
        };
        Self {
            mean_relations: find_in_group(&data.x, "coef"),
            variance_relations: find_in_group(&data.variance_x, "variance_coef"),
            first_failure: first_failure_row - conditioning_rows,
        }
    }

    /// Replaces the future values of the unidentified regressors by the values that their relations
    /// imply.
    pub fn impose_relations(&self, future: &mut ForecastPeriods) {
        for (relations, columns) in [
            (&self.mean_relations, &mut future.x),
            (&self.variance_relations, &mut future.variance_x),
        ] {
            for relation in relations {
                let implied = |step: usize| relation.implied_value(|column| columns[column][step]);
                columns[relation.column] = (0..future.horizon).map(implied).collect();
            }
        }
    }
}
