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

use super::output::Output;
use super::simulate;
use super::watch::Interruptible;
use crate::config::{Config, ModelChoice};
use crate::exit_code;
use crate::report::{Console, Grid, tables};
use tractable_core::error::{Result, refuse};
use tractable_core::stats;
use tractable_core::text;
use tractable_engine::inference::calibration::{DRAWS, Study, Trial, p_value};
use tractable_engine::models::Aim;

/// The significance level for one model, which bounds the probability that a correct program fails.
/// It is divided by the number of quantities tested (a Bonferroni correction).
const SIZE: f64 = 0.001;
/// The minimum number of simulated data sets. With fewer, the chi-squared approximation to the
/// distribution of the test statistic is too rough.
const LEAST_SETS: usize = 20;

/// The result of calibrating one model. The field names are keys of the JSON output.
#[derive(Serialize)]
struct Finding {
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

impl Finding {
    /// Tests the ranks of each quantity for uniformity over the `replications`, of which there is
    /// one for each data set.
    fn new(name: &str, quantities: Vec<String>, trials: &[Trial]) -> Self {
        let of_quantity = |i: usize| {
            p_value(
                &trials
                    .iter()
                    .map(|trial| trial.ranks[i])
                    .collect::<Vec<_>>(),
            )
        };
        let p_values: Vec<f64> = (0..quantities.len()).map(of_quantity).collect();
        let least = stats::min(p_values.iter().copied());
        Self {
            name: name.into(),
            sets: trials.len(),
            unconverged: trials.iter().filter(|trial| !trial.converged).count(),
            quantities: quantities.len(),
            least_p_value: least,
            worst: quantities[p_values.iter().position(|&p| p == least).unwrap_or(0)].clone(),
            calibrated: least * quantities.len() as f64 >= SIZE,
            p_values: quantities.into_iter().zip(p_values).collect(),
        }
    }
}

/// Calibrates one model on `set_count` simulated data sets. Data sets that overflow or that the
/// model rejects are left out, and it is an error if more than half are.
fn calibrate(
    config: &Config,
    choice: &ModelChoice,
    sets: usize,
    console: &Console,
) -> Result<Finding> {
    let template = simulate::template(config, choice, console)?;
    if let Some(key) = choice
        .kind
        .from_data
        .iter()
        .find(|key| choice.section.raw(key).is_none())
        && !choice.specification.records_its_start()
    {
        return Err(choice.section.error(
            key,
            "its default depends on the data, which calibration simulates. Give it a value",
        ));
    }
    // Every fit uses the template's values of the default options, instead of defaults computed
    // from its own simulated data.
    let settled = choice.with_options(&template.options)?;
    let study = Study {
        template: &template,
        rebuild: &|data| settled.problem(data, Aim::Fit),
        plan: config.plan,
    };
    let bar = console.counter(&choice.name, sets);
    let trial = |set| study.trial(set, &Interruptible).inspect(|_| bar.advance());
    let trials: Vec<Option<Trial>> = (0..sets)
        .into_par_iter()
        .map(trial)
        .collect::<Result<_>>()?;
    let trials: Vec<Trial> = trials.into_iter().flatten().collect();
    if trials.len() < sets.div_ceil(2) {
        refuse!(
            "most data sets drawn from the priors of `{}` overflow or are refused. Choose tighter \
             priors",
            choice.name
        );
    }
    Ok(Finding::new(&choice.name, study.quantity_names(), &trials))
}

/// Calibrates each model on `set_count` simulated data sets. The output has a failing exit code if
/// any model is not calibrated.
pub fn run(config: &Config, sets: usize, console: &Console) -> Result<Output> {
    if config.plan.total() < DRAWS || sets < LEAST_SETS {
        refuse!(
            "calibration needs at least {DRAWS} kept draws and {LEAST_SETS} data sets. Raise \
             sampler.draws or --sets"
        );
    }
    let findings: Vec<Finding> = config
        .models
        .iter()
        .map(|choice| calibrate(config, choice, sets, console))
        .collect::<Result<_>>()?;
    let mut grid = Grid::new(
        [
            "model",
            "worst quantity",
            "its p-value",
            "quantities",
            "data sets",
            "not converged",
            "calibrated",
        ],
        2,
    );
    for finding in &findings {
        grid.push([
            finding.name.clone(),
            finding.worst.clone(),
            text::significant(finding.least_p_value, 2),
            finding.quantities.to_string(),
            finding.sets.to_string(),
            finding.unconverged.to_string(),
            finding.calibrated.to_string(),
        ]);
    }
    let text = format!(
        "{}\n\n{}\nA model fails if its least p-value is below {SIZE} over its number of \
         quantities.\n",
        tables::heading("Simulation-based calibration"),
        grid.to_text()
    );
    let failure = if findings.iter().all(|finding| finding.calibrated) {
        None
    } else {
        Some(exit_code::FAILED)
    };
    Ok(Output {
        failure,
        ..Output::new(text, json!({"models": findings}))
    })
}
