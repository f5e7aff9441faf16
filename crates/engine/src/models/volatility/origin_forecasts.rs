//! The forecasts of a volatility model from many origins of a backtest, for one parameter draw.
//!
//! The process forecasts its residuals e_t, and this file puts back the mean and the s.d. factor
//! f_t of the variance's regressors:
//!
//! ```text
//! y_t = mean_t + f_t e_t
//! ```

use tractable_core::stats;

use super::forecast::{marginal_means, observation_forecast, scale_forecast};
use super::process::ResidualOriginForecasts;
use crate::models::mean::{MeanEquation, compute_sd_factors};
use crate::models::{
    DensityMargin, DensityTarget, ForecastPeriods, OriginForecasts, PathBlock,
    PredictiveDistribution,
};
use crate::numeric::random::Rng;

/// The mean equation and the residuals' forecasts at one parameter draw.
pub struct VolatilityOriginForecasts<'a> {
    pub mean: &'a MeanEquation,
    /// The coefficients of the mean equation.
    pub mean_params: Vec<f64>,
    /// The coefficients of the variance's regressors.
    pub variance_coefficients: Vec<f64>,
    pub residuals: Box<dyn ResidualOriginForecasts>,
}

impl VolatilityOriginForecasts<'_> {
    /// Returns the s.d. factor of each future period, or `None` if the variance has no regressors.
    fn sd_factors(&self, future: &ForecastPeriods) -> Option<Vec<f64>> {
        if self.variance_coefficients.is_empty() {
            return None;
        }
        Some(compute_sd_factors(
            &future.variance_x,
            &self.variance_coefficients,
            future.horizon,
        ))
    }
}

impl OriginForecasts for VolatilityOriginForecasts<'_> {
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>> {
        let recursion = self
            .mean
            .recursion_from(origin, &self.mean_params, future)?;
        let sd_factors = self.sd_factors(future);
        let means = marginal_means(&recursion, sd_factors.as_deref());
        let mut forecast = self.residuals.forecast(origin, &means, future)?;
        if let Some(sd_factors) = sd_factors {
            forecast = scale_forecast(forecast, sd_factors);
        }
        Some(observation_forecast(forecast, recursion))
    }

    fn simulate_block(
        &self,
        origin: usize,
        future: &ForecastPeriods,
        targets: &[DensityTarget],
        path_count: usize,
        rng: &mut Rng,
    ) -> Option<PathBlock> {
        let recursion = self
            .mean
            .recursion_from(origin, &self.mean_params, future)?;
        let sd_factors = self.sd_factors(future);
        let mut block = PathBlock::new(1, future.horizon, targets.len(), path_count);
        let mut variances = vec![0.0; block.values.len()];
        self.residuals
            .simulate_block(origin, future, rng, &mut block.values, &mut variances);
        // Without lags, regressors of the variance or targets, only the mean has to be added.
        if !recursion.has_lags() && sd_factors.is_none() && targets.is_empty() {
            for (values, mean) in block
                .values
                .chunks_mut(path_count)
                .zip(&recursion.exogenous_mean)
            {
                for value in values {
                    *value += mean;
                }
            }
            return Some(block);
        }
        let mut means = vec![0.0; path_count];
        for (step, variances) in variances.chunks(path_count).enumerate() {
            // A lag is a simulated value if it follows the origin, and otherwise an observation.
            means.fill(recursion.exogenous_mean[step]);
            for (lag, &coefficient) in (1..).zip(&recursion.ar) {
                if lag <= step {
                    stats::add_scaled(&mut means, coefficient, block.period(step - lag, 0));
                } else {
                    let observed = recursion.initial_lags[recursion.ar.len() + step - lag];
                    for mean in &mut means {
                        *mean += coefficient * observed;
                    }
                }
            }
            let sd_factor = sd_factors
                .as_ref()
                .map_or(1.0, |sd_factors| sd_factors[step]);
            for (value, mean) in block.period_mut(step, 0).iter_mut().zip(&means) {
                *value = mean + sd_factor * *value;
            }
            if let Some(index) = targets.iter().position(|target| target.step == step) {
                let outcome = targets[index].outcome[0];
                let residuals: Vec<f64> = means
                    .iter()
                    .map(|mean| (outcome - mean) / sd_factor)
                    .collect();
                let log_densities = block.log_densities_mut(index, DensityMargin::Series(0));
                log_densities.copy_from_slice(variances);
                self.residuals
                    .replace_by_log_densities(log_densities, &residuals);
                for log_density in log_densities {
                    *log_density -= sd_factor.ln();
                }
            }
        }
        Some(block)
    }
}
