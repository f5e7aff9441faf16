//! Turns a forecast of the residuals e_t into a forecast of the observations y_t, by applying the
//! regressors of the variance and the mean equation.

use super::process::{ResidualForecast, ResidualPaths};
use crate::models::mean::Recursion;
use crate::models::{ForecastPaths, Law};
use crate::numeric::distribution::{Component, Mixture, Scaled};

/// Returns the forecast of `sd_factors[h]` times the residual at each horizon h, given the
/// `forecast` of the residuals themselves. The factors come from the regressors of the variance.
pub fn scaled(forecast: ResidualForecast, roots: Vec<f64>) -> ResidualForecast {
    let ResidualForecast {
        laws,
        path,
        tail_index,
        mut even_moments,
    } = forecast;
    let scale = |(laws, &factor): (Vec<Law>, &f64)| -> Vec<Law> {
        laws.into_iter()
            .map(|law| Box::new(Scaled { law, factor }) as Law)
            .collect()
    };
    for (moments, root) in even_moments.iter_mut().zip(&roots) {
        for (moment, order) in moments.iter_mut().zip((2..).step_by(2)) {
            *moment *= root.powi(order);
        }
    }
    ResidualForecast {
        laws: laws.into_iter().zip(&roots).map(scale).collect(),
        path: Box::new(move |rng, e, conditionals| {
            path(rng, e, conditionals);
            for (residual, root) in e.iter_mut().zip(&roots) {
                *residual *= root;
            }
            for (conditional, root) in conditionals.iter_mut().zip(&roots) {
                conditional.location *= root;
                conditional.scale *= root;
            }
        }),
        tail_index,
        even_moments,
    }
}

/// Returns the predictive distribution of y at each horizon when the residuals are independent N(0,
/// sd²), given the predictive `means`. Sums of such residuals are normal, so the result is exact
/// even if the mean has lags.
pub fn normal_laws(centres: &[f64], sd: f64, ahead: &Recursion) -> Vec<Vec<Law>> {
    let mut laws = Vec::new();
    for (&centre, factor) in centres.iter().zip(ahead.sd_factors()) {
        let law: Law = Box::new(Mixture::from(Component::normal(centre, sd * factor)));
        laws.push(vec![law]);
    }
    laws
}

/// Returns a sampler of paths of the future observations, which draws a path of residuals and runs
/// the mean equation's `recursion` on it.
///
/// Incomplete last rows of the data (the ragged edge) are simulated first and left out of the path.
/// For each target, the sampler also records the log density of the target's outcome given the path
/// before it.
pub fn observed_path(residuals: ResidualPaths, ahead: Recursion) -> ForecastPaths<'static> {
    Box::new(move |rng, y, targets| {
        let ragged = ahead.ragged.len();
        if ragged == 0 && targets.is_empty() {
            residuals(rng, y, &mut []);
            ahead.run(y);
            return;
        }
        let mut longer = vec![0.0; ahead.periods()];
        let wanted = targets.last().map_or(0, |last| ragged + last.step + 1);
        let mut conditionals = vec![Component::normal(0.0, 1.0); wanted];
        residuals(rng, &mut longer, &mut conditionals);
        ahead.run(&mut longer);
        y.copy_from_slice(&longer[ragged..]);
        for target in targets {
            let period = ragged + target.step;
            let mean = ahead.mean(period, &longer);
            target.log_densities[0] = conditionals[period].log_density(target.outcome[0] - mean);
        }
    })
}
