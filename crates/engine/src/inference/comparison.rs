//! Putting fits on one scale: whether they are of the same observations, and their criteria.

use super::fit::Fit;
use super::maximum::Maximum;
use super::observer::Observer;
use super::problem::Problem;
use tractable_core::error::{Error, Result};
use tractable_core::stats;
use tractable_core::text;

/// Values that differ by less than this share went through the same steps in another order.
const SAME_VALUE: f64 = 1e-9;

/// A model that is to be compared.
pub struct Entrant<'a> {
    pub name: &'a str,
    pub problem: &'a Problem,
    /// Whether its y is a square.
    pub squared: bool,
}

/// The modelled values of each series, NaN where a period adds no term.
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

/// The first period in which `b` is not `factor` times `a`.
fn first_difference(a: &[f64], b: &[f64], factor: f64) -> Option<usize> {
    let same = |a: f64, b: f64| {
        (a.is_nan() && b.is_nan()) || (a * factor - b).abs() <= SAME_VALUE * b.abs()
    };
    a.iter().zip(b).position(|(&a, &b)| !same(a, b))
}

/// The ratio of `b` to `a` where `a` is largest.
fn ratio(a: &[f64], b: &[f64]) -> f64 {
    let largest = stats::max(a.iter().map(|value| value.abs()));
    a.iter()
        .zip(b)
        .find(|(a, _)| a.abs() == largest)
        .map_or(1.0, |(a, b)| b / a)
}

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

/// How the modelled values `b` differ from `a`, which are those of `base`, and the remedy.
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

/// By period, what turns the log predictive density of `other` into one of the observations of
/// `base`.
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
    // The series of a VAR may come in any order.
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
        // Half of the density of y² goes to each sign of y.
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

/// The Jacobian of each entrant against the first that is not of a square. Entrants of different
/// observations are refused.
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

/// The criteria that rest on a maximum of the likelihood.
pub struct AtMaximum {
    pub log_likelihood: f64,
    pub aic: f64,
    pub bic: f64,
    /// If not, the criteria are upper bounds.
    pub converged: bool,
}

impl AtMaximum {
    /// Climbs from the fit's best draw too, and adds `log_jacobian` to the likelihood. `None` if
    /// the model has no exact likelihood, or that has no regular maximum.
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
