//! The sentences that state the effects of the steps in a model of one series. A step is a regressor
//! that turns from zero to one at a date that the user gives in `data.steps`.

use tractable_core::error::Result;
use tractable_core::series::{DeterministicRule, Series};
use tractable_core::text::format_significant;
use tractable_engine::models::StateRole;

use crate::report::fit_results::{Estimate, FitResults};
use crate::report::prose::sentence;

/// The largest number of steps that get a sentence. The table of parameters has the others.
const MAX_STEPS: usize = 2;

/// Returns the estimate of the coefficient of `regressor`, which is a parameter or else a state in
/// the last period. Returns `None` if it is fixed.
pub(super) fn coefficient(results: &FitResults, regressor: &Series) -> Result<Option<Estimate>> {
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
        Some(state) => Ok(results.state_estimates(state)?.pop()),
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
fn step_sentence(results: &FitResults, step: &Series) -> Result<Option<String>> {
    let data = &results.data;
    let values = &step.values[data.problem.conditioning_rows()..];
    let (Some(first_period), Some(effect)) = (
        values.iter().position(|&value| value == 1.0),
        coefficient(results, step)?,
    ) else {
        return Ok(None);
    };
    let states = data.problem.model.states();
    let change = if let Some(quantity) = multiplied_quantity(results, step)? {
        let ratio = effect
            .map(f64::exp)
            .format(results.level, |value| format_significant(value, 3));
        format!("multiplied the {quantity} of {} by {ratio}", data.phrase(0))
    } else if states
        .iter()
        .any(|state| state.role == StateRole::Precision)
    {
        // The coefficient acts on a precision or a hazard, and not on the series.
        return Ok(None);
    } else {
        // With lags of the series in the model, the effect goes on growing after its first period.
        let timing = if data.problem.conditioning_rows() > 0 {
            " at once"
        } else {
            ""
        };
        let shift = effect.format(results.level, |value| data.series[0].format(value));
        format!("shifted {}{timing} by {shift}", data.phrase(0))
    };
    let doubt = if effect.lower < 0.0 && effect.upper > 0.0 {
        ", so it may have had no effect"
    } else {
        ""
    };
    Ok(Some(sentence(&format!(
        "the step {} {change}{doubt}",
        data.at_period(first_period)
    ))))
}

/// Returns a sentence for each of the first steps of a model of one series.
pub(super) fn sentences(results: &FitResults) -> Result<Vec<String>> {
    let mut sentences = Vec::new();
    if results.data.problem.kind.capabilities.multivariate {
        return Ok(sentences);
    }
    // A step keeps the value one in the future, whereas a pulse returns to zero.
    let is_step = |x: &&Series| x.deterministic_rule == Some(DeterministicRule::Constant(1.0));
    for step in results
        .data
        .problem
        .data
        .x
        .iter()
        .filter(is_step)
        .take(MAX_STEPS)
    {
        sentences.extend(step_sentence(results, step)?);
    }
    Ok(sentences)
}
