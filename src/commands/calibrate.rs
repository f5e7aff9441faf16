//! The `calibrate` command: simulation-based calibration (Talts et al. 2018) of each model in a
//! configuration.
//!
//! Parameters are drawn from the prior, a data set is simulated from them, and the model is fitted
//! to it. If the program is correct, the rank of each true value among the posterior draws is
//! uniform over the data sets. Uniformity is tested for each *quantity*: every free parameter, the
//! log-likelihood if it is exact, and every state in three periods.

use rayon::prelude::*;
use serde::Serialize;
use serde_json::{Value, json};
use tractable_core::error::{Result, refuse};
use tractable_core::{stats, text};
use tractable_engine::inference::calibration::{
    CalibrationStudy, RANKED_DRAWS, Replication, uniformity_p_value,
};
use tractable_engine::models::BuildPurpose;

use super::observers::InterruptObserver;
use super::output::Output;
use super::simulate;
use crate::config::{Config, ModelConfig};
use crate::exit_code;
use crate::report::{Console, TextTable, tables};

/// The significance level for one model, which bounds the probability that a correct program fails.
/// It is divided by the number of quantities tested (a Bonferroni correction).
const SIGNIFICANCE_LEVEL: f64 = 0.001;
/// The minimum number of simulated data sets. With fewer, the chi-squared approximation to the
/// distribution of the test statistic is too rough.
const MIN_DATA_SETS: usize = 20;

/// The result of calibrating one model. The field names are keys of the JSON output.
#[derive(Serialize)]
struct CalibrationResult {
    name: String,
    /// The number of simulated data sets that were fitted.
    sets: usize,
    /// The number of fits that did not converge.
    unconverged: usize,
    /// The number of quantities whose ranks were tested.
    quantities: usize,
    /// The smallest p-value over the quantities.
    least_p_value: f64,
    /// The name of the quantity with the smallest p-value.
    worst: String,
    /// Whether no quantity is rejected after the Bonferroni correction.
    calibrated: bool,
    /// The p-value of each quantity, as a JSON object keyed by its name.
    p_values: Value,
}

impl CalibrationResult {
    /// Tests the ranks of each quantity for uniformity over the `replications`, of which there is
    /// one for each data set.
    fn new(name: &str, quantity_names: Vec<String>, replications: &[Replication]) -> Self {
        let p_value_of_quantity = |i: usize| {
            uniformity_p_value(
                &replications
                    .iter()
                    .map(|replication| replication.ranks[i])
                    .collect::<Vec<_>>(),
            )
        };
        let p_values: Vec<f64> = (0..quantity_names.len()).map(p_value_of_quantity).collect();
        let min_p_value = stats::min(p_values.iter().copied());
        Self {
            name: name.into(),
            sets: replications.len(),
            unconverged: replications
                .iter()
                .filter(|replication| !replication.converged)
                .count(),
            quantities: quantity_names.len(),
            least_p_value: min_p_value,
            worst: quantity_names[p_values.iter().position(|&p| p == min_p_value).unwrap_or(0)]
                .clone(),
            calibrated: min_p_value * quantity_names.len() as f64 >= SIGNIFICANCE_LEVEL,
            p_values: quantity_names.into_iter().zip(p_values).collect(),
        }
    }
}

/// Calibrates one model on `set_count` simulated data sets. Data sets that overflow or that the
/// model rejects are left out, and it is an error if more than half are.
fn calibrate_model(
    config: &Config,
    model_config: &ModelConfig,
    set_count: usize,
    console: &Console,
) -> Result<CalibrationResult> {
    // The template is the model on data of the right shape, from which every set is simulated.
    let template = simulate::template_problem(config, model_config, console)?;
    if let Some(key) = model_config
        .kind
        .data_dependent_options
        .iter()
        .find(|key| model_config.section.raw(key).is_none())
        && !model_config.specification.records_data_dependent_defaults()
    {
        return Err(model_config.section.error(
            key,
            "the default of this key depends on the data, and calibration simulates new data for \
             each fit. Set the key explicitly",
        ));
    }
    // Every fit uses the template's values of the default options, instead of defaults computed
    // from its own simulated data.
    let resolved_model_config = model_config.with_options(&template.options)?;
    let study = CalibrationStudy {
        template: &template,
        rebuild: &|data| resolved_model_config.build_problem(data, BuildPurpose::Fit),
        plan: config.sampling_plan,
    };
    let bar = console.counter(&model_config.name, set_count);
    let run_replication = |set| {
        study
            .run_replication(set, &InterruptObserver)
            .inspect(|_| bar.increment())
    };
    let replications: Vec<Option<Replication>> = (0..set_count)
        .into_par_iter()
        .map(run_replication)
        .collect::<Result<_>>()?;
    let replications: Vec<Replication> = replications.into_iter().flatten().collect();
    if replications.len() < set_count.div_ceil(2) {
        refuse!(
            "most data sets drawn from the priors of `{}` overflow or are not valid data for the \
             model. Choose tighter priors",
            model_config.name
        );
    }
    Ok(CalibrationResult::new(
        &model_config.name,
        study.quantity_names(),
        &replications,
    ))
}

/// Calibrates each model on `set_count` simulated data sets. The output has a failing exit code if
/// any model is not calibrated.
pub fn run(config: &Config, set_count: usize, console: &Console) -> Result<Output> {
    if config.sampling_plan.total_draws() < RANKED_DRAWS || set_count < MIN_DATA_SETS {
        refuse!(
            "calibration needs at least {RANKED_DRAWS} kept draws and {MIN_DATA_SETS} data sets. Raise \
             sampler.draws or --sets"
        );
    }
    let results: Vec<CalibrationResult> = config
        .models
        .iter()
        .map(|model_config| calibrate_model(config, model_config, set_count, console))
        .collect::<Result<_>>()?;
    let mut table = TextTable::new(
        [
            "model",
            "worst quantity",
            "its p-value",
            "quantities",
            "data sets",
            "not converged",
            "calibrated",
        ],
        // The first two columns are text, and are aligned left.
        2,
    );
    for result in &results {
        table.push_row([
            result.name.clone(),
            result.worst.clone(),
            text::format_significant(result.least_p_value, 2),
            result.quantities.to_string(),
            result.sets.to_string(),
            result.unconverged.to_string(),
            result.calibrated.to_string(),
        ]);
    }
    let text = format!(
        "{}\n\n\
         {}\n\
         A model fails if its smallest p-value is below {SIGNIFICANCE_LEVEL} divided by its \
         number of quantities (a Bonferroni correction).\n",
        tables::format_heading("Simulation-based calibration"),
        table.to_text()
    );
    let failure_code = if results.iter().all(|result| result.calibrated) {
        None
    } else {
        Some(exit_code::FAILURE)
    };
    Ok(Output {
        failure_code,
        ..Output::new(text, json!({"models": results}))
    })
}
