//! `[model.priors]` and `[model.fixed]`, applied to a model's parameters.

use serde_json::{Map, Value};

use crate::error::Result;
use crate::parameter::{Parameter, Prior, Range};
use crate::settings::Section;
use crate::text::{self, folded};

fn canonical(key: &str) -> String {
    folded(key).replace(", ", ",")
}

/// The positions of the parameters that a key names: one element, or a whole group.
fn members(parameters: &[Parameter], table: &Section, key: &str) -> Result<Vec<usize>> {
    let wanted = canonical(key);
    let matches = |parameter: &Parameter| {
        let correlations = parameter.is_off_diagonal() && wanted == format!("{}_correlation", parameter.group());
        canonical(&parameter.name) == wanted || parameter.group() == wanted || correlations
    };
    let found: Vec<usize> = (0..parameters.len()).filter(|&i| matches(&parameters[i])).collect();
    if found.is_empty() {
        let names: Vec<&String> = parameters.iter().map(|parameter| &parameter.name).collect();
        return Err(table.error(key, format!("the model has no such parameter. {}", text::choices(key, &names))));
    }
    Ok(found)
}

/// Groups come first, so that an element's own key overrides its group's.
fn keys_by_breadth(table: &Section) -> Vec<&str> {
    let mut keys: Vec<&str> = table.keys().collect();
    keys.sort_by_key(|key| key.contains('['));
    keys
}

fn set_prior(parameters: &mut [Parameter], table: &Section, key: &str) -> Result<()> {
    let chosen = members(parameters, table, key)?;
    let texts = table.texts(key)?.unwrap_or_default();
    if texts.len() != 1 && texts.len() != chosen.len() {
        return Err(table.error(key, format!("write one prior, or a list of {}", chosen.len())));
    }
    let size = parameters.iter().filter_map(|parameter| parameter.entry).map(|entry| entry.0 + 1).max().unwrap_or(0);
    for (&i, written) in chosen.iter().zip(texts.iter().cycle()) {
        let (prior, parameter) =
            (Prior::parse(written).map_err(|problem| table.error(key, problem))?, &mut parameters[i]);
        let problem = match (&prior, parameter.entry) {
            (prior, None) if prior.is_for_matrix() => {
                "this prior is for a full covariance matrix. Choose a prior for one number".into()
            }
            (prior, Some(_)) if key.contains('[') && (prior.is_for_matrix() || parameter.is_off_diagonal()) => {
                format!(
                    "the entries off the diagonal share one prior. Set {}_correlation = \"lkj(2)\" or the like",
                    parameter.group()
                )
            }
            (Prior::InverseWishart { df, scales }, _)
                if *df <= size as f64 - 1.0
                    || ![1, size].contains(&scales.len())
                    || chosen.len() < size * (size + 1) / 2 =>
            {
                format!("it must be set on the whole matrix, with df above {} and one scale or {size}", size - 1)
            }
            (Prior::Lkj { .. }, _) if !parameter.is_off_diagonal() => continue,
            (prior, _) if !prior.is_for_matrix() && parameter.is_off_diagonal() => {
                if canonical(key) != parameter.group() {
                    return Err(table.error(key, "write lkj(eta)"));
                }
                // A prior on the variances leaves the correlations to an LKJ law.
                if matches!(parameter.prior, Prior::InverseWishart { .. }) {
                    parameter.prior = Prior::Lkj { eta: 2.0 };
                }
                continue;
            }
            (prior, _) if !prior.is_for_matrix() && prior.cut(parameter.range).is_none() => {
                format!(
                    "it has no mass in the range of `{}`, {}. Choose a prior that overlaps that",
                    parameter.name, parameter.range
                )
            }
            _ => {
                // A parameter that is fixed by default is freed by giving it a prior.
                (parameter.prior, parameter.fixed) = (prior, parameter.fixed.filter(|_| parameter.whole));
                continue;
            }
        };
        return Err(table.error(key, problem));
    }
    Ok(())
}

fn set_fixed(parameters: &mut [Parameter], table: &Section, key: &str) -> Result<()> {
    let chosen = members(parameters, table, key)?;
    let (first, last) = (&parameters[chosen[0]], &parameters[chosen[chosen.len() - 1]]);
    let values = match last.entry {
        Some(_) if canonical(key) != first.group() => {
            return Err(table
                .error(key, format!("a full matrix is fixed as a whole. Set `{}` to a list of rows", first.group())));
        }
        Some((row, _)) => {
            let matrix = table.covariance(key, row + 1)?.unwrap_or_default();
            chosen.iter().filter_map(|&i| parameters[i].entry).map(|(i, j)| matrix[i * (row + 1) + j]).collect()
        }
        None if table.raw(key).is_some_and(Value::is_array) => table.numbers(key, Range::REAL)?.unwrap_or_default(),
        None => vec![
            table
                .number(key, Range::REAL)
                .map_err(|_| table.error(key, format!("write a number in {}, without quotes", first.range)))?
                .unwrap_or_default();
            chosen.len()
        ],
    };
    if values.len() != chosen.len() {
        let names: Vec<&String> = chosen.iter().map(|&i| &parameters[i].name).collect();
        return Err(
            table.error(key, format!("write {}, for {}", text::count(chosen.len(), "number"), text::list(&names)))
        );
    }
    for (i, value) in chosen.into_iter().zip(values) {
        let parameter = &mut parameters[i];
        if !parameter.range.contains(value) || (parameter.whole && value.fract() != 0.0) {
            let because =
                parameter.data_bound.as_ref().map_or(String::new(), |bound| format!(", since {}", bound.reason));
            let kind = if parameter.whole { "a whole number" } else { "a value" };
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
    let (priors, fixed) = (model.table("priors")?, model.table("fixed")?);
    keys_by_breadth(&priors).into_iter().try_for_each(|key| set_prior(&mut parameters, &priors, key))?;
    keys_by_breadth(&fixed).into_iter().try_for_each(|key| set_fixed(&mut parameters, &fixed, key))?;
    let is_wishart = |parameter: &&Parameter| matches!(parameter.prior, Prior::InverseWishart { .. });
    let entries: Vec<&Parameter> = parameters.iter().filter(|parameter| parameter.entry.is_some()).collect();
    if entries.iter().any(is_wishart) && !entries.iter().all(is_wishart) {
        let group = entries[0].group();
        return Err(priors.error(group, format!("an inverse Wishart covers the whole matrix. To give parts of it other priors, first set `{group}` to a prior for its variances")));
    }
    Ok(parameters)
}

/// The priors of the free parameters, in a form that [`apply`] reads back.
pub fn recorded_priors(parameters: &[Parameter]) -> Map<String, Value> {
    let mut priors = Map::new();
    for parameter in parameters.iter().filter(|parameter| parameter.fixed.is_none()) {
        let key = match (&parameter.prior, parameter.entry) {
            (Prior::Lkj { .. }, _) => format!("{}_correlation", parameter.group()),
            (Prior::InverseWishart { .. }, _) | (_, Some((0, 0))) => parameter.group().into(),
            _ => parameter.name.clone(),
        };
        priors.insert(key, parameter.prior.to_string().into());
    }
    priors
}
