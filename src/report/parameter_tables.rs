//! The tables of a model's parameters: their estimates with their meanings in words, and their
//! convergence diagnostics.
//!
//! An argument called `level` is the probability of an interval, such as 0.95. A derived quantity is
//! a function of the parameters, such as a half-life.

use std::collections::HashMap;

use tractable_core::error::Result;
use tractable_core::text::{self, format_decimals, format_percent};
use tractable_engine::inference::Problem;
use tractable_engine::models::DerivedQuantity;
use tractable_engine::parameter::Parameter;

use super::fit_results::FitResults;
use super::tables::{format_cells, format_estimate, interval_labels};
use super::text_table::TextTable;
use crate::store::DataFrame;

/// A parameter or a derived quantity, with what it measures.
pub struct Meaning {
    pub variable: String,
    pub text: String,
}

/// Returns the meanings of a model's free parameters and then of its derived quantities. That of a
/// half-life ends with its unit.
pub fn meanings(results: &FitResults) -> Result<Vec<Meaning>> {
    let problem = results.data.problem;
    let mut meanings = Vec::new();
    for parameter in problem.space.free_parameters() {
        meanings.push(Meaning {
            variable: parameter.name.clone(),
            text: parameter.meaning.clone(),
        });
    }
    for quantity in problem
        .model
        .derived_quantities(&results.point_estimates()?)
    {
        let text = if quantity.name != DerivedQuantity::HALF_LIFE {
            quantity.meaning.into()
        } else if problem.model.has_irregular_spacing() {
            format!("{}, in units of model.time_unit", quantity.meaning)
        } else {
            format!("{}, in {}s", quantity.meaning, results.data.unit.noun())
        };
        meanings.push(Meaning {
            variable: quantity.name.into(),
            text,
        });
    }
    Ok(meanings)
}

/// Returns the same meanings, keyed by variable.
fn meanings_by_variable(results: &FitResults) -> Result<HashMap<String, String>> {
    let meanings = meanings(results)?.into_iter();
    Ok(meanings
        .map(|meaning| (meaning.variable, meaning.text))
        .collect())
}

/// Returns whether the derived quantity in `row` has a finite posterior mean. A quantity without
/// one gets a footnote to the table of estimates.
fn has_finite_mean(derived: &DataFrame, row: usize) -> Result<bool> {
    Ok(derived.floats("mean")?[row].is_finite())
}

/// Returns the footnotes to the table of estimates: a line for each derived quantity without a
/// finite mean, and a line that lists any fixed parameters.
pub fn footnotes(derived: &DataFrame, problem: &Problem) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    let medians = derived.floats("median")?;
    for (row, name) in derived.texts("variable")?.iter().enumerate() {
        if has_finite_mean(derived, row)? {
            continue;
        }
        let name = text::printable(name);
        lines.push(if medians[row].is_finite() {
            format!(
                "{name} has a median of {}, and no mean: it is infinite in some draws.",
                format_estimate(medians[row])
            )
        } else {
            format!("{name} is infinite in most draws.")
        });
    }
    lines.extend(fixed_parameters_line(problem));
    Ok(lines)
}

/// Returns a line that lists the fixed parameters and their values, or `None` if none is fixed.
pub fn fixed_parameters_line(problem: &Problem) -> Option<String> {
    let format_if_fixed = |parameter: &Parameter| {
        Some(format!(
            "{} = {}",
            text::printable(&parameter.name),
            text::format_exact(parameter.fixed?)
        ))
    };
    let values: Vec<String> = problem
        .space
        .parameters
        .iter()
        .filter_map(format_if_fixed)
        .collect();
    if values.is_empty() {
        None
    } else {
        Some(format!("Fixed: {}", values.join(", ")))
    }
}

/// Returns the posterior summaries in `parameters` and then those in `derived`, each with its
/// meaning. The intervals are highest-density ones if `hdi` is set, and otherwise equal-tailed.
pub fn posterior_table(
    results: &FitResults,
    parameters: &DataFrame,
    derived: &DataFrame,
    level: f64,
    hdi: bool,
) -> Result<TextTable> {
    let [lower, upper] = if hdi {
        ["low", "high"].map(|end| format!("{} HDI {end}", format_percent(level)))
    } else {
        interval_labels(level)
    };
    let mut table =
        TextTable::new(["", "mean", "sd", &lower, "median", &upper], 1).with_text_column("meaning");
    let columns = if hdi {
        ["mean", "sd", "hdi_lower", "median", "hdi_upper"]
    } else {
        ["mean", "sd", "lower", "median", "upper"]
    };
    let mut meanings = meanings_by_variable(results)?;
    for (frame, is_derived) in [(parameters, false), (derived, true)] {
        if is_derived && frame.len() > 0 && parameters.len() > 0 {
            table.push_row([]);
        }
        for (row, name) in frame.texts("variable")?.iter().enumerate() {
            // A quantity without a mean is still shown if it has a median, as a half-life often does.
            if is_derived && !frame.floats("median")?[row].is_finite() {
                continue;
            }
            let mut line = vec![name.clone()];
            line.extend(format_cells(frame, row, &columns, format_estimate)?);
            line.push(meanings.remove(name).unwrap_or_default());
            table.push_row(line);
        }
    }
    Ok(table)
}

/// Returns the R-hat and the effective sample sizes of the posterior summaries in `parameters`.
pub fn convergence_table(parameters: &DataFrame) -> Result<TextTable> {
    let mut table = TextTable::new(["", "R-hat", "bulk ESS", "tail ESS"], 1);
    for (row, name) in parameters.texts("variable")?.iter().enumerate() {
        let mut line = vec![
            name.clone(),
            format_decimals(parameters.floats("rhat")?[row], 3),
        ];
        line.extend(format_cells(
            parameters,
            row,
            &["ess_bulk", "ess_tail"],
            |ess| format_decimals(ess, 0),
        )?);
        table.push_row(line);
    }
    Ok(table)
}

/// Returns the maximum likelihood estimates with their standard errors, confidence intervals, any
/// sandwich standard errors and their meanings. The derived quantities follow, as estimates alone.
pub fn mle_table(results: &FitResults) -> Result<TextTable> {
    let frame = &results.parameters;
    let [lower, upper] = interval_labels(results.level);
    let mut columns = vec!["estimate", "se", "lower", "upper"];
    let mut header = vec!["", "estimate", "se", &lower, &upper];
    if frame.column("se_sandwich").is_ok() {
        columns.push("se_sandwich");
        header.push("sandwich se");
    }
    let mut table = TextTable::new(header, 1).with_text_column("meaning");
    let mut meanings = meanings_by_variable(results)?;
    let mut push_row = |table: &mut TextTable, name: &str, mut cells: Vec<String>| {
        cells.resize(columns.len(), String::new());
        cells.insert(0, name.into());
        cells.push(meanings.remove(name).unwrap_or_default());
        table.push_row(cells);
    };
    for (row, name) in frame.texts("variable")?.iter().enumerate() {
        push_row(
            &mut table,
            name,
            format_cells(frame, row, &columns, format_estimate)?,
        );
    }
    let mut derived = results
        .data
        .problem
        .model
        .derived_quantities(&results.point_estimates()?);
    derived.retain(|quantity| quantity.value.is_finite());
    if !derived.is_empty() && frame.len() > 0 {
        table.push_row([]);
    }
    for quantity in derived {
        push_row(
            &mut table,
            &quantity.name,
            vec![format_estimate(quantity.value)],
        );
    }
    Ok(table)
}
