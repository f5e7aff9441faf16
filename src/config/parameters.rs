//! The tables `[model.priors]` and `[model.fixed]`, applied to a model's parameters.
//!
//! A key names one parameter (`ar[1]`), a whole group of parameters (`ar`), or the off-diagonal
//! entries of a covariance matrix (the matrix's name followed by `_correlation`).

use serde_json::{Map, Value};

use super::section::Section;
use tractable_core::error::Result;
use tractable_core::text::{self, folded};
use tractable_engine::models::written::{self, Matrix};
use tractable_engine::parameter::{CutPrior, MatrixEntry, Parameter, Prior, Range};

/// Returns the form in which keys and parameter names are compared: normalised, and without a space
/// after a comma.
fn canonical(key: &str) -> String {
    folded(key).replace(", ", ",")
}

/// Returns the indices of the parameters that `key` names. Returns an error if it names none.
fn members(parameters: &[Parameter], table: &Section, key: &str) -> Result<Vec<usize>> {
    let wanted = canonical(key);
    let matches = |parameter: &Parameter| {
        let correlations =
            parameter.is_off_diagonal() && wanted == format!("{}_correlation", parameter.group());
        canonical(&parameter.name) == wanted || parameter.group() == wanted || correlations
    };
    let found: Vec<usize> = (0..parameters.len())
        .filter(|&i| matches(&parameters[i]))
        .collect();
    if found.is_empty() {
        let names: Vec<&String> = parameters.iter().map(|parameter| &parameter.name).collect();
        return Err(table.error(
            key,
            format!(
                "the model has no such parameter. {}",
                text::choices(key, &names)
            ),
        ));
    }
    Ok(found)
}

/// Returns the table's keys with those of groups first, so that the key of a single element
/// overrides its group's.
fn keys_by_breadth(table: &Section) -> Vec<&str> {
    let mut keys: Vec<&str> = table.keys().collect();
    keys.sort_by_key(|key| key.contains('['));
    keys
}

/// A key of `[model.priors]`, with the facts needed to check that a prior suits the parameters that
/// it names.
struct Reach<'a> {
    key: &'a str,
    /// The number of parameters that the key names.
    members: usize,
    /// The number of rows of the model's covariance matrix, or zero if it has none.
    size: usize,
}

/// Checks that `prior` can serve as the prior of `parameter`. The error is a message that says what
/// to write instead.
fn require_suitable(
    prior: &Prior,
    parameter: &Parameter,
    reach: &Reach,
) -> std::result::Result<(), String> {
    let size = reach.size;
    if prior.is_for_matrix() && parameter.entry.is_none() {
        return Err(
            "this prior is for a full covariance matrix. Choose a prior for one number".into(),
        );
    }
    if reach.key.contains('[') && (prior.is_for_matrix() || parameter.is_off_diagonal()) {
        return Err(format!(
            "the entries off the diagonal share one prior. Set {}_correlation = \"lkj(2)\" or the \
             like",
            parameter.group()
        ));
    }
    if let Prior::InverseWishart { df, scales } = prior
        && (*df <= size as f64 - 1.0
            || ![1, size].contains(&scales.len())
            || reach.members < size * (size + 1) / 2)
    {
        return Err(format!(
            "it must be set on the whole matrix, with df above {} and one scale or {size}",
            size - 1
        ));
    }
    if prior.is_for_matrix() {
        return Ok(());
    }
    if parameter.is_off_diagonal() {
        return if canonical(reach.key) == parameter.group() {
            Ok(())
        } else {
            Err("write lkj(eta)".into())
        };
    }
    match CutPrior::new(prior, parameter.range, parameter.range) {
        Some(_) => Ok(()),
        None => Err(format!(
            "it has no mass in the range of `{}`, {}. Choose a prior that overlaps that",
            parameter.name, parameter.range
        )),
    }
}

/// Assigns `prior` to `parameter`. In a covariance matrix, an LKJ prior applies only to the
/// off-diagonal entries, and a scalar prior only to the variances.
fn give_prior(parameter: &mut Parameter, prior: Prior) {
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
    parameter.prior_offset = None;
    // Giving a prior to a parameter that is fixed by default frees it, unless it must be an
    // integer.
    if !parameter.whole {
        parameter.fixed = None;
    }
}

/// Applies one key of `[model.priors]`, whose value is either one prior for all the parameters that
/// it names, or a list with a prior for each.
fn set_prior(parameters: &mut [Parameter], table: &Section, key: &str) -> Result<()> {
    let chosen = members(parameters, table, key)?;
    let texts = table.texts(key)?.unwrap_or_default();
    if texts.len() != 1 && texts.len() != chosen.len() {
        return Err(table.error(
            key,
            format!("write one prior, or a list of {}", chosen.len()),
        ));
    }
    let size = parameters
        .iter()
        .filter_map(|parameter| parameter.entry)
        .map(|entry| entry.row + 1)
        .max()
        .unwrap_or(0);
    let reach = Reach {
        key,
        members: chosen.len(),
        size,
    };
    for (&i, written) in chosen.iter().zip(texts.iter().cycle()) {
        let prior = Prior::parse(written).map_err(|problem| table.error(key, problem))?;
        require_suitable(&prior, &parameters[i], &reach)
            .map_err(|problem| table.error(key, problem))?;
        give_prior(&mut parameters[i], prior);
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
    let last = named[named.len() - 1];
    if let Some(corner) = last.entry {
        if canonical(key) != last.group() {
            return Err(format!(
                "a full matrix is fixed as a whole. Set `{}` to a list of rows",
                last.group()
            ));
        }
        let size = corner.row + 1;
        let matrix = Matrix::read(value)?.covariance(size)?;
        return Ok(named
            .iter()
            .filter_map(|parameter| parameter.entry)
            .map(|entry| matrix[entry.row * size + entry.column])
            .collect());
    }
    if value.is_array() {
        return written::numbers(value, Range::REAL);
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
fn set_fixed(parameters: &mut [Parameter], table: &Section, key: &str) -> Result<()> {
    let chosen = members(parameters, table, key)?;
    let named: Vec<&Parameter> = chosen.iter().map(|&i| &parameters[i]).collect();
    let values = table
        .read(key, |value| fixed_values(&named, key, value))?
        .unwrap_or_default();
    if values.len() != chosen.len() {
        let names: Vec<&String> = chosen.iter().map(|&i| &parameters[i].name).collect();
        return Err(table.error(
            key,
            format!(
                "write {}, for {}",
                text::count(chosen.len(), "number"),
                text::list(&names)
            ),
        ));
    }
    for (i, value) in chosen.into_iter().zip(values) {
        let parameter = &mut parameters[i];
        if !parameter.range.contains(value) || (parameter.whole && value.fract() != 0.0) {
            let because = parameter
                .data_bound
                .as_ref()
                .map_or(String::new(), |bound| format!(", since {}", bound.reason));
            let kind = if parameter.whole {
                "a whole number"
            } else {
                "a value"
            };
            return Err(table.error(
                key,
                format!(
                    "{} is out of range. Choose {kind} for `{}` in {}{because}",
                    text::exact(value),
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
pub fn apply(mut parameters: Vec<Parameter>, model: &Section) -> Result<Vec<Parameter>> {
    let priors = model.table("priors")?;
    let fixed = model.table("fixed")?;
    for key in keys_by_breadth(&priors) {
        set_prior(&mut parameters, &priors, key)?;
    }
    for key in keys_by_breadth(&fixed) {
        set_fixed(&mut parameters, &fixed, key)?;
    }
    let is_wishart =
        |parameter: &&Parameter| matches!(parameter.prior, Prior::InverseWishart { .. });
    let entries: Vec<&Parameter> = parameters
        .iter()
        .filter(|parameter| parameter.entry.is_some())
        .collect();
    if entries.iter().any(is_wishart) && !entries.iter().all(is_wishart) {
        let group = entries[0].group();
        return Err(priors.error(
            group,
            format!(
                "an inverse Wishart covers the whole matrix. To give parts of it other priors, \
                 first set `{group}` to a prior for its variances"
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
        let key = match (&parameter.prior, parameter.entry) {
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
