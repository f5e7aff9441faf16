//! `[model.priors]` and `[model.fixed]`, applied to a model's parameters.

use serde_json::{Map, Value};

use super::section::Section;
use tractable_core::error::Result;
use tractable_core::text::{self, folded};
use tractable_engine::models::written::{self, Matrix};
use tractable_engine::parameter::{CutPrior, MatrixEntry, Parameter, Prior, Range};

fn canonical(key: &str) -> String {
    folded(key).replace(", ", ",")
}

/// The positions of the parameters that a key names: one element, or a whole group.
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

/// Groups come first, so that an element's own key overrides its group's.
fn keys_by_breadth(table: &Section) -> Vec<&str> {
    let mut keys: Vec<&str> = table.keys().collect();
    keys.sort_by_key(|key| key.contains('['));
    keys
}

/// What a key of `[model.priors]` covers.
struct Reach<'a> {
    key: &'a str,
    /// How many parameters it names.
    members: usize,
    /// The side of the model's covariance matrix, if it has one.
    size: usize,
}

/// Refuses a prior that cannot be one for this parameter.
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

fn give_prior(parameter: &mut Parameter, prior: Prior) {
    if matches!(prior, Prior::Lkj { .. }) && !parameter.is_off_diagonal() {
        return;
    }
    if parameter.is_off_diagonal() && !prior.is_for_matrix() {
        // A prior on the variances leaves the correlations to an LKJ law.
        if matches!(parameter.prior, Prior::InverseWishart { .. }) {
            parameter.prior = Prior::Lkj { eta: 2.0 };
        }
        return;
    }
    parameter.prior = prior;
    parameter.prior_offset = None;
    // A parameter that is fixed by default is freed by giving it a prior.
    if !parameter.whole {
        parameter.fixed = None;
    }
}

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

/// The values that `value` gives the parameters that `key` names.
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

/// The parameters with the user's priors and fixed values.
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

/// The priors of the free parameters, in a form that [`apply`] reads back. A default prior with an offset
/// has no such form, and is left to be the default again.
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
