//! Turns a forecast of the residuals e_t into a forecast of the observations y_t, by applying the
//! regressors of the variance and the mean equation.
//!
//! A sampler of residual paths also fills in `conditionals`: the distribution of each residual
//! given the path before it. A *target* is a future period with the value at which the forecast's
//! density is wanted.

use super::process::{ResidualForecast, ResidualPathSampler};
use crate::models::mean::MeanRecursion;
use crate::models::{BoxedDistribution, ForecastPathSampler, PredictiveDistribution};
use crate::numeric::distribution::{Component, Mixture, ScaledDistribution};

/// Returns the predictive means by which a process shifts its marginal distributions, for as many
/// horizons as y has the distribution of one residual. With lags that is only the first horizon.
///
/// They are divided by any `sd_factors`, because `scale_forecast` later multiplies each marginal,
/// with its mean, by its factor.
pub fn marginal_means(recursion: &MeanRecursion, sd_factors: Option<&[f64]>) -> Vec<f64> {
    let horizons = if recursion.has_lags() {
        1
    } else {
        recursion.periods()
    };
    let mut means = recursion.mean_path(horizons);
    for (mean, sd_factor) in means.iter_mut().zip(sd_factors.unwrap_or_default()) {
        *mean /= sd_factor;
    }
    means
}

/// Returns the forecast of the observations, from the `forecast` of their residuals and the mean
/// equation's `recursion`. The marginal distributions must already include the means.
pub fn observation_forecast(
    forecast: ResidualForecast,
    recursion: MeanRecursion,
) -> PredictiveDistribution<'static> {
    PredictiveDistribution {
        marginals: forecast.marginals,
        path_sampler: observation_path_sampler(forecast.path_sampler, recursion),
        importance_sampler: None,
        tail_index: forecast.tail_index,
        even_moments: forecast.even_moments,
    }
}

/// Returns the forecast of `sd_factors[h]` times the residual at each horizon h, given the
/// `forecast` of the residuals themselves. The factors come from the regressors of the variance.
pub fn scale_forecast(forecast: ResidualForecast, sd_factors: Vec<f64>) -> ResidualForecast {
    let ResidualForecast {
        marginals,
        path_sampler,
        tail_index,
        mut even_moments,
    } = forecast;
    let scale_marginals =
        |(marginals, &factor): (Vec<BoxedDistribution>, &f64)| -> Vec<BoxedDistribution> {
            marginals
                .into_iter()
                .map(|distribution| {
                    Box::new(ScaledDistribution {
                        base: distribution,
                        factor,
                    }) as BoxedDistribution
                })
                .collect()
        };
    for (moments, sd_factor) in even_moments.iter_mut().zip(&sd_factors) {
        for (moment, order) in moments.iter_mut().zip((2..).step_by(2)) {
            *moment *= sd_factor.powi(order);
        }
    }
    ResidualForecast {
        marginals: marginals
            .into_iter()
            .zip(&sd_factors)
            .map(scale_marginals)
            .collect(),
        path_sampler: Box::new(move |rng, e, conditionals| {
            path_sampler(rng, e, conditionals);
            for (residual, sd_factor) in e.iter_mut().zip(&sd_factors) {
                *residual *= sd_factor;
            }
            for (conditional, sd_factor) in conditionals.iter_mut().zip(&sd_factors) {
                conditional.location *= sd_factor;
                conditional.scale *= sd_factor;
            }
        }),
        tail_index,
        even_moments,
    }
}

/// Returns the predictive distribution of y at each horizon when the residuals are independent N(0,
/// sd²), given the predictive `means`. Sums of such residuals are normal, so the result is exact
/// even if the mean has lags.
pub fn normal_marginals(
    means: &[f64],
    sd: f64,
    recursion: &MeanRecursion,
) -> Vec<Vec<BoxedDistribution>> {
    let mut marginals = Vec::new();
    for (&mean, multiplier) in means.iter().zip(recursion.forecast_sd_multipliers()) {
        let distribution: BoxedDistribution =
            Box::new(Mixture::from(Component::normal(mean, sd * multiplier)));
        marginals.push(vec![distribution]);
    }
    marginals
}

/// Returns a sampler of paths of the future observations, which draws a path of residuals and runs
/// the mean equation's `recursion` on it.
///
/// Incomplete last rows of the data (the ragged edge) are simulated first and left out of the path.
/// For each target, the sampler also records the log density of the target's outcome given the path
/// before it.
fn observation_path_sampler(
    draw_residuals: ResidualPathSampler,
    recursion: MeanRecursion,
) -> ForecastPathSampler<'static> {
    Box::new(move |rng, y, targets| {
        let ragged_periods = recursion.ragged_edge.len();
        if ragged_periods == 0 && targets.is_empty() {
            // Without targets, no conditional distributions are needed.
            draw_residuals(rng, y, &mut []);
            recursion.run(y);
            return;
        }
        let mut extended_path = vec![0.0; recursion.periods()];
        let conditional_count = targets
            .last()
            .map_or(0, |last| ragged_periods + last.step + 1);
        // The targets are sorted by step, and the sampler overwrites these placeholders.
        let mut conditionals = vec![Component::normal(0.0, 1.0); conditional_count];
        draw_residuals(rng, &mut extended_path, &mut conditionals);
        recursion.run(&mut extended_path);
        y.copy_from_slice(&extended_path[ragged_periods..]);
        for target in targets {
            let period = ragged_periods + target.step;
            let mean = recursion.conditional_mean(period, &extended_path);
            target.log_densities[0] = conditionals[period].log_density(target.outcome[0] - mean);
        }
    })
}
