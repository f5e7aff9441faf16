//! The tables `[model.priors]` and `[model.fixed]`, applied to a model's parameters.
//!
//! A key names one parameter (`ar[1]`), a whole group of parameters (`ar`), or the off-diagonal
//! entries of a covariance matrix (the matrix's name followed by `_correlation`).
//!
//! A model has at most one covariance matrix, whose lower triangle is listed among the parameters
//! row by row. It has either one inverse Wishart prior, or a scalar prior for each variance and an
//! LKJ (Lewandowski, Kurowicka and Joe) prior for the correlations.

use serde_json::{Map, Value};
use tractable_core::error::Result;
use tractable_core::text::{self, normalise_name};
use tractable_engine::models::parse_value::{self, MatrixValue};
use tractable_engine::parameter::{MatrixEntry, Parameter, Prior, Range, TruncatedPrior};

use super::section::ConfigSection;

/// Returns the form in which keys and parameter names are compared: normalised, and without a space
/// after a comma.
fn canonical_key(key: &str) -> String {
    normalise_name(key).replace(", ", ",")
}

/// Returns the indices of the parameters that `key` names. Returns an error if it names none.
fn matching_indices(
    parameters: &[Parameter],
    table: &ConfigSection,
    key: &str,
) -> Result<Vec<usize>> {
    let wanted = canonical_key(key);
    let matches = |parameter: &Parameter| {
        let is_named_correlation =
            parameter.is_off_diagonal() && wanted == format!("{}_correlation", parameter.group());
        canonical_key(&parameter.name) == wanted
            || parameter.group() == wanted
            || is_named_correlation
    };
    let indices: Vec<usize> = (0..parameters.len())
        .filter(|&i| matches(&parameters[i]))
        .collect();
    if indices.is_empty() {
        let names: Vec<&String> = parameters.iter().map(|parameter| &parameter.name).collect();
        return Err(table.error(
            key,
            format!(
                "the model has no such parameter. {}",
                text::suggest_choices(key, &names)
            ),
        ));
    }
    Ok(indices)
}

/// Returns the table's keys and values with those of groups first, so that the key of a single
/// element overrides its group's.
fn entries_with_groups_first(table: &ConfigSection) -> Vec<(&String, &Value)> {
    let mut entries: Vec<_> = table.values().iter().collect();
    entries.sort_by_key(|(key, _)| key.contains('['));
    entries
}

/// A key of `[model.priors]`, with the facts needed to check that a prior suits the parameters that
/// it names.
struct PriorKeyScope<'a> {
    key: &'a str,
    /// The number of parameters that the key names.
    parameter_count: usize,
    /// The number of rows of the model's covariance matrix, or zero if it has none.
    matrix_size: usize,
}

/// Checks that `prior` can serve as the prior of `parameter`. The error is a message that says what
/// to write instead.
fn validate_prior(
    prior: &Prior,
    parameter: &Parameter,
    scope: &PriorKeyScope,
) -> std::result::Result<(), String> {
    let matrix_size = scope.matrix_size;
    if prior.is_for_matrix() && parameter.matrix_entry.is_none() {
        return Err(
            "this prior is for a full covariance matrix. Choose a prior for a scalar parameter"
                .into(),
        );
    }
    if scope.key.contains('[') && (prior.is_for_matrix() || parameter.is_off_diagonal()) {
        return Err(format!(
            "the off-diagonal entries share one prior, on the correlation matrix. Set it as in \
             {}_correlation = \"lkj(2)\"",
            parameter.group()
        ));
    }
    // For an n × n matrix, an inverse Wishart prior is proper only if df > n − 1, and the key must
    // name all n (n + 1) / 2 entries.
    if let Prior::InverseWishart { df, scales } = prior
        && (*df <= matrix_size as f64 - 1.0
            || ![1, matrix_size].contains(&scales.len())
            || scope.parameter_count < matrix_size * (matrix_size + 1) / 2)
    {
        return Err(format!(
            "an inverse Wishart prior must be set on the whole matrix, with df above {} and \
             either one scale or {matrix_size} scales",
            matrix_size - 1
        ));
    }
    if prior.is_for_matrix() {
        return Ok(());
    }
    if parameter.is_off_diagonal() {
        // A scalar prior may be set on the whole matrix, where it applies only to the variances,
        // but not on the correlations.
        return if canonical_key(scope.key) == parameter.group() {
            Ok(())
        } else {
            Err("correlations take only an LKJ prior. Write lkj(eta)".into())
        };
    }
    match TruncatedPrior::new(prior, parameter.range, parameter.range) {
        Some(_) => Ok(()),
        None => Err(format!(
            "this prior has no mass in the range of `{}`, which is {}. Choose a prior that \
             overlaps that range",
            parameter.name, parameter.range
        )),
    }
}

/// Assigns `prior` to `parameter`. In a covariance matrix, an LKJ prior applies only to the
/// off-diagonal entries, and a scalar prior only to the variances.
fn assign_prior(parameter: &mut Parameter, prior: Prior) {
    if matches!(prior, Prior::Lkj { .. }) && !parameter.is_off_diagonal() {
        return;
    }
    if parameter.is_off_diagonal() && !prior.is_for_matrix() {
        // A scalar prior on the variances replaces any inverse Wishart prior, so the correlations
        // get an LKJ prior instead.
        if matches!(parameter.prior, Prior::InverseWishart { .. }) {
            parameter.prior = Prior::Lkj { eta: 2.0 };
        }
        return;
    }
    parameter.prior = prior;
    // A default prior may apply to the parameter minus an offset. The user's prior applies to the
    // parameter itself.
    parameter.prior_offset = None;
    // Giving a prior to a parameter that is fixed by default frees it, unless it must be an
    // integer.
    if !parameter.is_integer {
        parameter.fixed = None;
    }
}

/// Applies one key of `[model.priors]`, whose value is either one prior for all the parameters that
/// it names, or a list with a prior for each.
fn set_prior(
    parameters: &mut [Parameter],
    table: &ConfigSection,
    key: &str,
    value: &Value,
) -> Result<()> {
    let indices = matching_indices(parameters, table, key)?;
    let texts = table.check(key, value, parse_value::texts)?;
    if texts.len() != 1 && texts.len() != indices.len() {
        return Err(table.error(
            key,
            format!("write one prior, or a list of {}", indices.len()),
        ));
    }
    let matrix_size = parameters
        .iter()
        .filter_map(|parameter| parameter.matrix_entry)
        .map(|entry| entry.row + 1)
        .max()
        .unwrap_or(0);
    let scope = PriorKeyScope {
        key,
        parameter_count: indices.len(),
        matrix_size,
    };
    for (&i, prior_text) in indices.iter().zip(texts.iter().cycle()) {
        let prior = Prior::parse(prior_text).map_err(|message| table.error(key, message))?;
        validate_prior(&prior, &parameters[i], &scope)
            .map_err(|message| table.error(key, message))?;
        assign_prior(&mut parameters[i], prior);
    }
    Ok(())
}

/// Parses the `value` of a key of `[model.fixed]` into numbers for the parameters `named`. The
/// value is one number for all of them, a list, or a covariance matrix. The error is a message that
/// says what to write instead.
fn fixed_values(
    named: &[&Parameter],
    key: &str,
    value: &Value,
) -> std::result::Result<Vec<f64>, String> {
    // The last entry of a matrix is in its last row, which gives the size.
    let last = named[named.len() - 1];
    if let Some(last_entry) = last.matrix_entry {
        if canonical_key(key) != last.group() {
            return Err(format!(
                "a full matrix can only be fixed as a whole. Set `{}` to a list of rows",
                last.group()
            ));
        }
        let size = last_entry.row + 1;
        let matrix = MatrixValue::read(value)?.covariance(size)?;
        return Ok(named
            .iter()
            .filter_map(|parameter| parameter.matrix_entry)
            .map(|entry| matrix[entry.row * size + entry.column])
            .collect());
    }
    if value.is_array() {
        return parse_value::numbers(Range::REAL)(value);
    }
    match value.as_f64() {
        Some(number) => Ok(vec![number; named.len()]),
        None => Err(format!(
            "write a number in {}, without quotes",
            named[0].range
        )),
    }
}

/// Applies one key of `[model.fixed]`. Returns an error if the number of values is wrong, or if a
/// value is outside its parameter's range.
fn set_fixed(
    parameters: &mut [Parameter],
    table: &ConfigSection,
    key: &str,
    value: &Value,
) -> Result<()> {
    let indices = matching_indices(parameters, table, key)?;
    let named: Vec<&Parameter> = indices.iter().map(|&i| &parameters[i]).collect();
    let values = table.check(key, value, |value| fixed_values(&named, key, value))?;
    if values.len() != indices.len() {
        let names: Vec<&String> = indices.iter().map(|&i| &parameters[i].name).collect();
        return Err(table.error(
            key,
            format!(
                "write {}, for {}",
                text::format_count(indices.len(), "number"),
                text::format_list(&names)
            ),
        ));
    }
    for (i, value) in indices.into_iter().zip(values) {
        let parameter = &mut parameters[i];
        if !parameter.range.contains(value) || (parameter.is_integer && value.fract() != 0.0) {
            let because = parameter
                .data_bound
                .as_ref()
                .map_or(String::new(), |bound| format!(", since {}", bound.reason));
            let kind = if parameter.is_integer {
                "a whole number"
            } else {
                "a value"
            };
            return Err(table.error(
                key,
                format!(
                    "{} is out of range. Choose {kind} for `{}` in {}{because}",
                    text::format_exact(value),
                    parameter.name,
                    parameter.range
                ),
            ));
        }
        parameter.fixed = Some(value);
    }
    Ok(())
}

/// Returns `parameters` with the priors and fixed values of the `model` table applied.
pub fn apply(mut parameters: Vec<Parameter>, model: &ConfigSection) -> Result<Vec<Parameter>> {
    let priors = model.table("priors")?;
    let fixed = model.table("fixed")?;
    for (key, value) in entries_with_groups_first(&priors) {
        set_prior(&mut parameters, &priors, key, value)?;
    }
    for (key, value) in entries_with_groups_first(&fixed) {
        set_fixed(&mut parameters, &fixed, key, value)?;
    }
    let is_wishart =
        |parameter: &&Parameter| matches!(parameter.prior, Prior::InverseWishart { .. });
    let entries: Vec<&Parameter> = parameters
        .iter()
        .filter(|parameter| parameter.matrix_entry.is_some())
        .collect();
    if entries.iter().any(is_wishart) && !entries.iter().all(is_wishart) {
        let group = entries[0].group();
        return Err(priors.error(
            group,
            format!(
                "an inverse Wishart prior covers the whole matrix. To give some entries other \
                 priors, first set `{group}` to a prior for its variances"
            ),
        ));
    }
    Ok(parameters)
}

/// Returns the priors of the free parameters as a `[model.priors]` table that `apply` can read
/// back. Flat priors are omitted. So is a default prior with an offset, which has no written form
/// and becomes the default again when the table is read.
pub fn recorded_priors(parameters: &[Parameter]) -> Map<String, Value> {
    let mut priors = Map::new();
    for parameter in parameters
        .iter()
        .filter(|parameter| parameter.fixed.is_none() && parameter.prior != Prior::Flat)
        .filter(|parameter| parameter.prior_offset.is_none())
    {
        // The first variance is recorded under the name of the whole matrix. When the table is
        // read, that key replaces any default inverse Wishart prior, and the keys of the other
        // variances then override it.
        let key = match (&parameter.prior, parameter.matrix_entry) {
            (Prior::Lkj { .. }, _) => format!("{}_correlation", parameter.group()),
            (Prior::InverseWishart { .. }, _) | (_, Some(MatrixEntry { row: 0, .. })) => {
                parameter.group().into()
            }
            _ => parameter.name.clone(),
        };
        priors.insert(key, parameter.prior.to_string().into());
    }
    priors
}
