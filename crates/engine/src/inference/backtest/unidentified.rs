//! Regressors whose coefficients are not identified in the sample of one fit of a backtest.
//!
//! Within the sample, such a regressor is constant (like a step dummy before its date) or is a
//! linear combination of earlier regressors. The data say nothing about its effect, so a forecast
//! that used its coefficient would reflect only the default prior. Forecasts therefore assume that
//! the linear relation continues. The first period in which the relation fails is forecast in that
//! way too, and the model is then fitted again.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::subject::Subject;
use crate::inference::Problem;
use crate::models::Future;
use crate::numeric::least_squares::LeastSquares;
use tractable_core::series::Series;
use tractable_core::stats;

/// A relation fails in a row where its error exceeds this fraction of the regressor's largest
/// absolute value. That is far above the rounding error of a least-squares fit.
const RELATION_TOLERANCE: f64 = 1e-8;

/// An exact linear relation that gives one regressor in terms of a constant and the regressors
/// before it.
#[derive(Clone, Serialize, Deserialize)]
struct Relation {
    /// The index of the dependent regressor in its list.
    column: usize,
    constant: f64,
    /// The coefficient on each earlier regressor.
    slopes: Vec<f64>,
}

impl Relation {
    /// Returns the value that the relation implies, where `earlier(i)` is the value of regressor i.
    fn implied(&self, earlier: impl Fn(usize) -> f64) -> f64 {
        let mut value = self.constant;
        for (column, slope) in self.slopes.iter().enumerate() {
            value += slope * earlier(column);
        }
        value
    }

    /// Returns the first of these `rows` of the data in which the relation fails.
    fn first_failure(&self, regressors: &[Series], mut rows: Range<usize>) -> Option<usize> {
        let values = &regressors[self.column].values;
        let size = stats::max(values.iter().map(|value| value.abs()));
        rows.find(|&row| {
            let implied = self.implied(|column| regressors[column].values[row]);
            (values[row] - implied).abs() > RELATION_TOLERANCE * size
        })
    }
}

/// Returns the exact linear relations that hold among the `regressors` over these `rows` of the
/// data.
fn relations(regressors: &[Series], rows: &[usize]) -> Vec<Relation> {
    let mut design = vec![vec![1.0; rows.len()]];
    for regressor in regressors {
        design.push(rows.iter().map(|&row| regressor.values[row]).collect());
    }
    let fit = LeastSquares::skipping_collinear(&design);
    let mut relations = Vec::new();
    // The first column of the design is the constant.
    for &place in fit.skipped.iter().filter(|&&place| place > 0) {
        let coefficients = fit.solve(&design[place]).coefficients;
        relations.push(Relation {
            column: place - 1,
            constant: coefficients[0],
            slopes: coefficients[1..place].to_vec(),
        });
    }
    relations
}

/// Returns whether the user has fixed the parameter with this name, or changed its prior from the
/// default.
fn is_set_by_user(problem: &Problem, name: &str) -> bool {
    let defaults = problem.model.parameters();
    let mut pairs = problem.space.parameters.iter().zip(&defaults);
    pairs.any(|(taken, default)| {
        taken.name == name && (taken.fixed.is_some() || taken.prior != default.prior)
    })
}

/// The regressors whose coefficients are not identified in the sample of one fit.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unidentified {
    /// The relations among the regressors of the mean.
    of_mean: Vec<Relation>,
    /// The relations among the regressors of the variance.
    of_variance: Vec<Relation>,
    /// The first period after the sample in which one of the relations fails, or the end of the
    /// data if none does.
    pub first_move: usize,
}

impl Unidentified {
    /// Finds the unidentified regressors of a fit to these `periods`. A regressor is excluded if
    /// the user has fixed its coefficient or given it a prior, since that is knowledge of its
    /// effect.
    pub fn of(subject: &Subject, periods: Range<usize>) -> Self {
        let data = &subject.whole.data;
        let conditioned = subject.whole.conditioned();
        let observed = &subject.whole.model.observed();
        let mut rows = Vec::new();
        for period in periods.clone() {
            if observed[period] {
                rows.push(period + conditioned);
            }
        }
        let mut first_row = data.len();
        let mut find = |regressors: &[Series], group: &str| {
            let mut found = relations(regressors, &rows);
            found.retain(|relation| {
                let name = format!("{group}[{}]", regressors[relation.column].label());
                !is_set_by_user(&subject.first, &name)
            });
            for relation in &found {
                let later = periods.end + conditioned..first_row;
                first_row = relation
                    .first_failure(regressors, later)
                    .unwrap_or(first_row);
            }
            found
        };
        Self {
            of_mean: find(&data.x, "coef"),
            of_variance: find(&data.variance_x, "variance_coef"),
            first_move: first_row - conditioned,
        }
    }

    /// Replaces the future values of the unidentified regressors by the values that their relations
    /// imply.
    pub fn hold(&self, future: &mut Future) {
        for (relations, columns) in [
            (&self.of_mean, &mut future.x),
            (&self.of_variance, &mut future.variance_x),
        ] {
            for relation in relations {
                let implied = |step: usize| relation.implied(|column| columns[column][step]);
                columns[relation.column] = (0..future.horizon).map(implied).collect();
            }
        }
    }
}
