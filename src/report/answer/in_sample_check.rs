//! The check of a fitted model against its own data, which goes into the line on reliability.
//!
//! It uses each observation's probability integral transform (PIT): its one-step predictive
//! distribution function at the observed value. If the model is right, the PITs are uniform.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text::format_percent;

use super::Reliability;
use crate::report::exceedances::{Exceedances, format_expected};
use crate::report::fit_results::FitResults;
use crate::store::tables::ForecastTables;

/// The share of the observations on one side of their median forecasts from which a model is called
/// biased. Skewed errors alone leave the share well below this.
const BIASED_SHARE: f64 = 0.65;

/// Returns a sentence if the observations lie mostly on one side of their median forecasts.
fn bias_sentence(pits: &[f64]) -> Option<String> {
    for (side, is_low) in [("low", true), ("high", false)] {
        let misses = count_exceedances(pits, 0.5, |pit| (pit > 0.5) == is_low);
        let share = misses.count as f64 / pits.len() as f64;
        if share >= BIASED_SHARE && misses.are_too_many() {
            return Some(format!(
                "The median forecast was too {side} in {:.0}% of the periods, so the model may lack a trend or an intercept.",
                100.0 * share
            ));
        }
    }
    None
}

/// Returns the exceedances among the `pits`, of which each has this `probability`.
fn count_exceedances(
    pits: &[f64],
    probability: f64,
    is_exceedance: impl Fn(f64) -> bool,
) -> Exceedances {
    Exceedances {
        count: pits.iter().filter(|&&pit| is_exceedance(pit)).count(),
        trials: pits.len(),
        probability,
    }
}

/// Returns the line on reliability for a computation that succeeded, which `computation` says in a
/// sentence. The check counts the breaches of the value at risk where that is shown, and otherwise
/// the observations outside their one-step intervals.
pub fn reliability(results: &FitResults, computation: &str) -> Result<Reliability> {
    let pits = stats::non_missing(results.residuals.floats("pit")?);
    if pits.is_empty() {
        return Ok(Reliability::new(false, computation.into()));
    }
    let risk_levels = match results.any_forecast() {
        Some(tables) => tables.risk_levels()?,
        None => &[],
    };
    let ahead = results.data.unit.ahead(1);
    let exceedances;
    let finding;
    let faults;
    if results.data.shows_risk(risk_levels) {
        let level = risk_levels[0];
        exceedances = count_exceedances(&pits, level, |pit| pit < level);
        finding = format!(
            "{} {} exceeded the {} value at risk {ahead} where {} were expected",
            exceedances.count,
            if exceedances.count == 1 {
                "loss"
            } else {
                "losses"
            },
            format_percent(level),
            format_expected(exceedances.expected())
        );
        faults = [
            "the model understates the risk",
            "the model overstates the risk",
        ];
    } else {
        let level = results.level;
        exceedances = count_exceedances(&pits, 1.0 - level, |pit| (pit - 0.5).abs() > level / 2.0);
        finding = format!(
            "the {} intervals {ahead} held {:.1}% of the observations",
            format_percent(level),
            100.0 * (1.0 - exceedances.count as f64 / pits.len() as f64)
        );
        faults = ["they are too narrow", "they are too wide"];
    }
    let [too_many, too_few] = faults;
    let mut reliability = Reliability::new(false, computation.into());
    if results
        .any_forecast()
        .is_some_and(ForecastTables::is_recalibrated)
    {
        reliability.text += &format!(
            " In sample and before recalibration, {finding}. The forecast is recalibrated on the \
             latest of those errors."
        );
    } else if exceedances.are_too_many() {
        reliability.add_doubt(&format!("In sample, {finding}, so {too_many}."));
    } else if exceedances.are_too_few() {
        reliability.add_doubt(&format!("In sample, {finding}, so {too_few}."));
    } else {
        reliability.text += &format!(" In sample, {finding}, which is within chance.");
    }
    if let Some(bias) = bias_sentence(&pits) {
        reliability.add_doubt(&bias);
    }
    Ok(reliability)
}
