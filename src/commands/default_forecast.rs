//! The short forecast that the answer of a fit quotes when the configuration has no `[forecast]` table.
//!
//! It uses fewer draws than a forecast that the user asks for, so that it adds little to the time of
//! a run. It is not written to the run's folder.

use std::sync::{Arc, OnceLock};

use tractable_core::error::{Error, Result};
use tractable_core::stats;
use tractable_engine::inference::Fit;
use tractable_engine::inference::sampler::SamplingPlan;

use super::forecast_computation::compute_forecast_tables;
use super::observers::InterruptObserver;
use crate::config::{Config, LazyScenarioFile, PlannedForecast};
use crate::report::answer::current_state::{MainState, Measure};
use crate::store::tables::ForecastTables;

/// The horizon for a model whose answer is its forecast, which is two years of quarters.
const HORIZON: usize = 8;
/// The number of parameter draws. Their Monte Carlo error is an eighth of the posterior standard
/// deviation of a figure.
const DRAWS: usize = 64;
/// The number of observations for each free parameter from which a one-step forecast is made at the
/// posterior means, so that a long series is filtered only once. Ignoring the uncertainty of the
/// parameters then lowers a 1% value at risk by about 1% of its size, which is also the Monte Carlo
/// error of `DRAWS` draws.
const MIN_OBSERVATIONS_PER_PARAMETER: usize = 150;
/// The number of simulated paths, where a horizon has no closed form. With this many, each end of a
/// 95% interval has a Monte Carlo error of 0.04 predictive standard deviations.
const SIMULATIONS: usize = 4_000;
/// The number of paths that are kept for the inner bands of a fan chart.
const KEPT_PATHS: usize = 1_000;

/// The default forecast of one fit, which is computed on first use. Clones share the result, so the
/// page and the terminal summary of a run compute it only once.
#[derive(Clone, Default)]
pub struct DefaultForecast(Arc<OnceLock<Option<ForecastTables>>>);

/// Returns a fit whose only draw is the posterior mean of each parameter.
fn at_posterior_means(fit: &Fit) -> Fit {
    let means: Vec<f64> = fit
        .draws
        .columns
        .iter()
        .map(|draws| stats::mean(draws))
        .collect();
    let plan = SamplingPlan {
        chains: 1,
        draws: 1,
        ..fit.plan
    };
    // A forecast does not use the log-likelihood.
    Fit::point_mass(fit.problem.clone(), plan, &means, f64::NAN)
}

/// Computes the forecast, or returns `None` if the model's answer is its present count or level, or
/// if the forecast is unreliable.
fn compute(config: &Config, fit: &Fit) -> Result<Option<ForecastTables>> {
    let problem = &fit.problem;
    let mut settings = config.forecast_or_default()?;
    settings.options.horizon = match MainState::of(problem).map(|state| state.measure) {
        Some(Measure::Volatility) => 1,
        Some(Measure::ExpectedCount | Measure::Level) => return Ok(None),
        None => HORIZON,
    };
    settings.options.draws = Some(DRAWS);
    settings.options.simulations = Some(SIMULATIONS);
    settings.options.paths = Some(if problem.kind.capabilities.multivariate {
        KEPT_PATHS
    } else {
        0
    });
    // There is neither a file of future regressors, nor any that a run has stored.
    let no_file = LazyScenarioFile::new(&config.request.options, &[]);
    let planned_forecast = PlannedForecast::new(&settings, problem, &no_file, None)?;
    let is_long =
        problem.observations >= MIN_OBSERVATIONS_PER_PARAMETER * problem.space.dimension();
    let point_mass = (settings.options.horizon == 1 && is_long).then(|| at_posterior_means(fit));
    let fit = point_mass.as_ref().unwrap_or(fit);
    let (tables, record) = compute_forecast_tables(
        &planned_forecast,
        fit,
        config.interval_level,
        &InterruptObserver,
    )?;
    // The last values of a VAR's incomplete rows are conditions, and can leave a few paths with all the
    // weight. Only a forecast that the user asks for reports that, so this one is then dropped.
    let is_unreliable =
        !planned_forecast.plan.future.conditions.is_empty() && !record.warnings.is_empty();
    Ok((!is_unreliable).then_some(tables))
}

impl DefaultForecast {
    /// Returns the default forecast of `fit`. It is `None` if the answer needs none, or if none can be
    /// made, as when the model needs future values of its regressors. The user did not ask for this
    /// forecast, so only an interruption is an error.
    pub fn get(&self, config: &Config, fit: &Fit) -> Result<Option<&ForecastTables>> {
        if let Some(tables) = self.0.get() {
            return Ok(tables.as_ref());
        }
        let tables = match compute(config, fit) {
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            result => result.unwrap_or(None),
        };
        Ok(self.0.get_or_init(|| tables).as_ref())
    }
}
