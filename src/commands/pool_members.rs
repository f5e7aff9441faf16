//! The check that the models of a list can be pooled, in a forecast or in a backtest.

use tractable_core::error::Result;
use tractable_engine::inference::Problem;
use tractable_engine::inference::pool_weights::POOL_NAME;

use crate::config::{Config, ModelConfig};
use crate::store::{POOL_FOLDER, folder_name};

/// Checks that the `models`, each with its problem, forecast the same values in the same way. The error
/// is a message about the key `pool`.
pub fn check(models: &[(&ModelConfig, &Problem)]) -> std::result::Result<(), String> {
    let [(first, first_problem), _, ..] = models else {
        return Err(
            "a pool needs at least two models. List them as [[model]] tables, or remove \
                    this key"
                .into(),
        );
    };
    for (model, problem) in models {
        if model.name == POOL_NAME || folder_name(&model.name) == POOL_FOLDER {
            return Err(format!(
                "the model `{}` could be mistaken for the pool. Give it another name",
                model.name
            ));
        }
        let difference = if model.squared != first.squared {
            "only one of them models the squares of the data"
        } else if problem.model.is_count() != first_problem.model.is_count() {
            "only one of them is a model of counts"
        } else {
            continue;
        };
        return Err(format!(
            "`{}` and `{}` cannot be pooled, because {difference}. Remove one of them, or this key",
            first.name, model.name
        ));
    }
    Ok(())
}

/// Checks any pool that the `[forecast]` table of `config` asks for, given the problem of each model.
pub fn check_for_forecast<'a>(
    config: &'a Config,
    problems: impl Iterator<Item = &'a Problem>,
) -> Result<()> {
    let Some(forecast) = config.pooled_forecast() else {
        return Ok(());
    };
    let members: Vec<_> = config.models.iter().zip(problems).collect();
    check(&members).map_err(|message| forecast.section.error("pool", message))
}
