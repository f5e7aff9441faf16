//! Regressors whose coefficients a fit cannot learn, because they have not varied in its sample.
//!
//! Such a regressor is constant there, like a step before its date, or is a linear combination of earlier
//! regressors. The data say nothing of its effect, so a forecast through its coefficient would show
//! only the default prior. Forecasts therefore assume that the relation goes on. The first period in
//! which it fails is forecast in that way too, and the model is then fitted again.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::subject::Subject;
use crate::inference::Problem;
use crate::models::Future;
use crate::numeric::least_squares::LeastSquares;
use tractable_core::series::Series;
use tractable_core::stats;

/// A relation fails where it misses by this share of its regressor's largest value. That is far above
/// the rounding of a least-squares fit.
const RELATION_TOLERANCE: f64 = 1e-8;

/// One regressor as a linear function of those before it.
#[derive(Clone, Serialize, Deserialize)]
struct Relation {
    /// The place of the regressor in its list.
    column: usize,
    constant: f64,
    /// One for each earlier regressor.
    slopes: Vec<f64>,
}

impl Relation {
    /// The value that the relation gives, where `earlier` gives the regressor at each place.
    fn implied(&self, earlier: impl Fn(usize) -> f64) -> f64 {
        let mut value = self.constant;
        for (column, slope) in self.slopes.iter().enumerate() {
            value += slope * earlier(column);
        }
        value
    }

    /// The first of some `rows` of the `regressors` in which the relation fails.
    fn first_failure(&self, regressors: &[Series], mut rows: Range<usize>) -> Option<usize> {
        let values = &regressors[self.column].values;
        let size = stats::max(values.iter().map(|value| value.abs()));
        rows.find(|&row| {
            let implied = self.implied(|column| regressors[column].values[row]);
            (values[row] - implied).abs() > RELATION_TOLERANCE * size
        })
    }
}

/// The relations that hold among some `regressors` over some `rows`.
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

/// Whether the parameter of this name is fixed, or has another prior than its default one.
fn is_set_by_user(problem: &Problem, name: &str) -> bool {
    let defaults = problem.model.parameters();
    let mut pairs = problem.space.parameters.iter().zip(&defaults);
    pairs.any(|(taken, default)| {
        taken.name == name && (taken.fixed.is_some() || taken.prior != default.prior)
    })
}

/// The regressors that have not varied in the sample of one fit.
#[derive(Clone, Serialize, Deserialize)]
pub struct Unidentified {
    of_mean: Vec<Relation>,
    of_variance: Vec<Relation>,
    /// The first period after the sample in which one of them moves, or else the end of the data.
    pub first_move: usize,
}

impl Unidentified {
    /// Those of a fit to some `periods`. A regressor whose coefficient the user has fixed or given a prior
    /// is not among them, since that is knowledge of its effect.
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

    /// Replaces these regressors in a `future` by the values that their relations give.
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
