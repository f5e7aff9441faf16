//! Makes the likelihoods of several fits comparable, and computes their AIC and BIC.
//!
//! Models can be compared only on the same observations. The one exception is a model of the
//! squares c y², whose density is converted to a density of y by a Jacobian:
//!
//! ```text
//! p(y) = |c y| p(c y²)
//! ```

use super::fit::Fit;
use super::maximum::Maximum;
use super::observer::Observer;
use super::problem::Problem;
use tractable_core::error::{Error, Result};
use tractable_core::stats;
use tractable_core::text;

/// The relative difference below which two observations count as equal. Such differences come from
/// applying the same transforms in another order.
const SAME_VALUE: f64 = 1e-9;

/// One of the models in a comparison.
pub struct Entrant<'a> {
    pub name: &'a str,
    pub problem: &'a Problem,
    /// Whether the model was fitted to the squares of the series.
    pub squared: bool,
}

/// Returns the values of each series in the modelled periods, with NaN in periods that add no term
/// to the likelihood.
fn modelled(problem: &Problem) -> Vec<Vec<f64>> {
    let observed = problem.model.observed();
    let mut all = Vec::new();
    for series in &problem.data.y {
        let values = series.values[problem.conditioned()..].iter().zip(&observed);
        all.push(
            values
                .map(|(&y, &seen)| if seen { y } else { f64::NAN })
                .collect(),
        );
    }
    all
}

/// Returns the first period in which `b` differs from `factor` times `a`. Two NaNs count as equal.
fn first_difference(a: &[f64], b: &[f64], factor: f64) -> Option<usize> {
    let same = |a: f64, b: f64| {
        (a.is_nan() && b.is_nan()) || (a * factor - b).abs() <= SAME_VALUE * b.abs()
    };
    a.iter().zip(b).position(|(&a, &b)| !same(a, b))
}

/// Returns the ratio `b[t] / a[t]` in the period t where `a` is largest in absolute value.
fn ratio(a: &[f64], b: &[f64]) -> f64 {
    let largest = stats::max(a.iter().map(|value| value.abs()));
    a.iter()
        .zip(b)
        .find(|(a, _)| a.abs() == largest)
        .map_or(1.0, |(a, b)| b / a)
}

/// Describes the sample of a problem for an error message: its size, its dates and the rows that it
/// conditions on.
fn span(problem: &Problem) -> String {
    let dates = problem.times().map_or(String::new(), |times| {
        format!(
            " from {} to {}",
            times.format(0),
            times.format(problem.periods - 1)
        )
    });
    format!(
        "{} of {} series{dates}, after {} conditioned on",
        text::count(problem.periods, "period"),
        problem.data.y.len(),
        problem.conditioned()
    )
}

/// Describes how the modelled values `b` differ from `a`, the values of `base`, and gives the
/// remedy.
fn difference(base: &Problem, a: &[f64], b: &[f64]) -> String {
    let period = first_difference(a, b, 1.0).unwrap_or(0);
    let place = base.data.place(period + base.conditioned());
    if first_difference(a, b, ratio(a, b)).is_none() {
        format!(
            "they are in other units, the second being {} times the first. Give both the same \
             data.scale",
            text::significant(ratio(a, b), 6)
        )
    } else if a[period].is_nan() || b[period].is_nan() {
        format!(
            "only one has a term for {place}, as happens where a lag is missing. Give the models \
             the same lags and data"
        )
    } else {
        format!(
            "at {place} the first has {} and the second {}. Use the same column and transform",
            text::exact(a[period]),
            text::exact(b[period])
        )
    }
}

/// Returns, for each period, the log Jacobian that converts a log predictive density of `other`
/// into one for the observations of `base`.
///
/// The terms are zero if both models have the same observations, and ln |c y| if `other` models c
/// y². Any other difference between the observations is an error.
fn jacobian(base: &Entrant, other: &Entrant) -> Result<Vec<f64>> {
    let refusal = |difference: String| {
        Error::Input(format!(
            "`{}` and `{}` were not fitted to the same observations, so they cannot be compared: \
             {difference}",
            base.name, other.name
        ))
    };
    let own = modelled(base.problem);
    let theirs = modelled(other.problem);
    let other_dates = base
        .problem
        .times()
        .zip(other.problem.times())
        .is_some_and(|(a, b)| a.kind == b.kind && a != b);
    if base.problem.periods != other.problem.periods || own.len() != theirs.len() || other_dates {
        return Err(refusal(format!(
            "the first has {}, and the second {}. Use the same rows and lags, or put the models \
             in one [[model]] list, which aligns them",
            span(base.problem),
            span(other.problem)
        )));
    }
    // The series of a VAR may be listed in any order.
    let is_unmatched = |a: &Vec<f64>| theirs.iter().all(|b| first_difference(a, b, 1.0).is_some());
    let Some(series) = own.iter().position(is_unmatched) else {
        return Ok(vec![0.0; base.problem.periods]);
    };
    let a = &own[series];
    let b = &theirs[series];
    let squares: Vec<f64> = a.iter().map(|y| y * y).collect();
    let factor = ratio(&squares, b);
    if other.squared
        && !base.squared
        && own.len() == 1
        && first_difference(&squares, b, factor).is_none()
    {
        // Half of the density of c y² goes to each sign of y, which cancels the 2 in |2 c y|.
        return Ok(a
            .iter()
            .map(|y| {
                if y.is_nan() {
                    0.0
                } else {
                    (factor * y).abs().ln()
                }
            })
            .collect());
    }
    Err(refusal(difference(base.problem, a, b)))
}

/// Returns the log Jacobian of each model in each period, relative to the first model that is not a
/// model of squares. It is an error if the models were fitted to different observations.
pub fn jacobians(entrants: &[Entrant]) -> Result<Vec<Vec<f64>>> {
    if let [only] = entrants {
        return Ok(vec![vec![0.0; only.problem.periods]]);
    }
    let base = entrants
        .iter()
        .find(|entrant| !entrant.squared)
        .unwrap_or(&entrants[0]);
    entrants.iter().map(|other| jacobian(base, other)).collect()
}

/// The maximised log-likelihood, with the information criteria that are computed from it.
pub struct AtMaximum {
    pub log_likelihood: f64,
    pub aic: f64,
    pub bic: f64,
    /// Whether the maximisation converged. If it did not, `aic` and `bic` are upper bounds.
    pub converged: bool,
}

impl AtMaximum {
    /// Maximises the likelihood of the fitted model, with its best posterior draw as an extra
    /// start, and adds `log_jacobian` to the maximum.
    ///
    /// Returns `None` if the model has no exact likelihood, or if every search ended at a
    /// singularity of it.
    pub fn of(fit: &Fit, log_jacobian: f64, observer: &dyn Observer) -> Result<Option<Self>> {
        if !fit.problem.is_exact() {
            return Ok(None);
        }
        let maximum = Maximum::find(&fit.problem, &[fit.likeliest()], fit.plan.seed, observer)?;
        if !maximum.regular {
            return Ok(None);
        }
        Ok(Some(Self {
            log_likelihood: maximum.log_likelihood + log_jacobian,
            aic: maximum.aic() - 2.0 * log_jacobian,
            bic: maximum.bic() - 2.0 * log_jacobian,
            converged: maximum.converged,
        }))
    }
}
