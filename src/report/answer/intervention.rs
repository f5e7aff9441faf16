//! The sentences that state the effects of the steps in a model of one series. A step is a regressor
//! that is zero up to some period and one from then on. It comes from `data.steps`, or is a column of
//! the file.

use tractable_core::error::Result;
use tractable_core::series::{DeterministicRule, Series};
use tractable_core::text::format_significant;
use tractable_engine::inference::Problem;
use tractable_engine::models::StateRole;

use crate::report::fit_results::{Estimate, FitResults};
use crate::report::prose::sentence;

/// The largest number of steps that get a sentence. The table of parameters has the others.
const MAX_STEPS: usize = 2;

/// A regressor that turns from zero to one.
pub(super) struct Step<'a> {
    regressor: &'a Series,
    /// The first modelled period in which it is one.
    pub first_period: usize,
}

/// Returns the first steps among the regressors of a model of one series.
pub(super) fn steps(problem: &Problem) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    if problem.kind.capabilities.multivariate {
        return steps;
    }
    for regressor in &problem.data.x {
        let values = &regressor.values[problem.conditioning_rows()..];
        let first_period = values.iter().take_while(|&&value| value == 0.0).count();
        let later = &values[first_period..];
        // A pulse in the last period looks like a step, but its future values are zero.
        let is_pulse = regressor.deterministic_rule == Some(DeterministicRule::Constant(0.0));
        if first_period > 0
            && !later.is_empty()
            && later.iter().all(|&value| value == 1.0)
            && !is_pulse
        {
            steps.push(Step {
                regressor,
                first_period,
            });
        }
    }
    steps.truncate(MAX_STEPS);
    steps
}

/// Returns the estimate of the coefficient of `regressor`. If it is a state, which may drift, it is
/// taken in the given `period`. Returns `None` if the coefficient is fixed.
pub(super) fn coefficient(
    results: &FitResults,
    regressor: &Series,
    period: usize,
) -> Result<Option<Estimate>> {
    let name = format!("coef[{}]", regressor.label());
    let variables = results.parameters.texts("variable")?;
    if let Some(row) = variables.iter().position(|variable| *variable == name) {
        return Estimate::from_row(&results.parameters, results.estimate_column(), row).map(Some);
    }
    match results
        .data
        .problem
        .state_names()
        .iter()
        .position(|state| *state == name)
    {
        Some(state) => {
            let estimates = results.state_estimates(state)?;
            // A model with constant states stores fewer periods, and any of them serves.
            Ok(estimates.get(period).or(estimates.last()).copied())
        }
        None => Ok(None),
    }
}

/// Returns the quantity that a coefficient multiplies, "rate" or "odds", if the model reports a
/// ratio such as `rate_ratio[step1]` for `regressor`.
fn multiplied_quantity(results: &FitResults, regressor: &Series) -> Result<Option<String>> {
    let suffix = format!("_ratio[{}]", regressor.label());
    let derived = results
        .data
        .problem
        .model
        .derived_quantities(&results.point_estimates()?);
    Ok(derived
        .iter()
        .find_map(|quantity| quantity.name.strip_suffix(&suffix).map(String::from)))
}

/// Returns the sentence on one step, or `None` if its effect has no plain reading.
fn step_sentence(results: &FitResults, step: &Step) -> Result<Option<String>> {
    let data = &results.data;
    let series = &data.series[0];
    let Some(effect) = coefficient(results, step.regressor, step.first_period)? else {
        return Ok(None);
    };
    let states = data.problem.model.states();
    // With lags of the series in the model, the effect goes on growing after its first period.
    let timing = if data.problem.conditioning_rows() > 0 {
        " at once"
    } else {
        ""
    };
    let change = if let Some(quantity) = multiplied_quantity(results, step.regressor)? {
        let ratio = effect
            .map(f64::exp)
            .format(results.level, format_significant);
        format!("multiplied the {quantity} of {} by {ratio}", data.phrase(0))
    } else if states
        .iter()
        .any(|state| state.role == StateRole::Precision)
    {
        // The coefficient acts on a precision or a hazard, and not on the series.
        return Ok(None);
    } else if series.is_logarithm() {
        let ratio = effect
            .map(|shift| series.undo_logarithm(shift))
            .format(results.level, format_significant);
        format!("multiplied `{}`{timing} by {ratio}", series.name)
    } else {
        let shift = effect.format(results.level, |value, digits| {
            series.format_to(value, digits)
        });
        format!("shifted {}{timing} by {shift}", data.phrase(0))
    };
    let subject = match step.regressor.deterministic_rule {
        Some(_) => "the step".into(),
        None => format!("the start of `{}`", step.regressor.name),
    };
    let doubt = if effect.lower < 0.0 && effect.upper > 0.0 {
        ", so it may have had no effect"
    } else {
        ""
    };
    Ok(Some(sentence(&format!(
        "{subject} {} {change}{doubt}",
        data.at_period(step.first_period)
    ))))
}

/// Returns a sentence for each of the first steps of a model of one series.
pub(super) fn sentences(results: &FitResults) -> Result<Vec<String>> {
    let mut sentences = Vec::new();
    for step in steps(results.data.problem) {
        sentences.extend(step_sentence(results, &step)?);
    }
    Ok(sentences)
}
