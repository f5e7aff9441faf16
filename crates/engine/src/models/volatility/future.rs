//! From a forecast of the residuals to a forecast of the observations.

use super::process::{ResidualForecast, ResidualPaths};
use crate::models::mean::Recursion;
use crate::models::{ForecastPaths, Law};
use crate::numeric::distribution::{Component, Mixture, Scaled};

/// The forecast of residuals that are these `roots` times those of a process.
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

/// Sums of independent normal residuals are normal, so every horizon has an exact distribution.
pub fn normal_laws(centres: &[f64], sd: f64, ahead: &Recursion) -> Vec<Vec<Law>> {
    let mut laws = Vec::new();
    for (&centre, factor) in centres.iter().zip(ahead.sd_factors()) {
        let law: Law = Box::new(Mixture::from(Component::normal(centre, sd * factor)));
        laws.push(vec![law]);
    }
    laws
}

/// Paths of the observations after the data, from paths of the residuals.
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
