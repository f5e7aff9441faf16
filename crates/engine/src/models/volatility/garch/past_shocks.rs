//! The standardised shocks of past periods, z_t = e_t / σ_t, from which the paths of a recalibrated
//! forecast draw their shocks with replacement. This is the filtered historical simulation of
//! Barone-Adesi, Giannopoulos and Vosper (1999).

use std::ops::Range;
use std::sync::Arc;

use rand::Rng as _;

use super::dynamics::VarianceDynamics;
use crate::models::volatility::process::{ResidualForecast, SimulatedPeriod, fill_residuals};
use crate::numeric::random::Rng;

/// The standardised shocks of a sample, under one parameter draw.
pub struct PastShocks {
    /// The shocks of the periods that have a residual, in time order.
    values: Arc<[f64]>,
    /// For each origin, which is a number of known periods, the number of shocks before it.
    counts_before: Vec<usize>,
}

/// The latest shocks before one origin. There is at least one.
pub struct ShockWindow {
    values: Arc<[f64]>,
    range: Range<usize>,
}

impl PastShocks {
    /// Standardises the residuals `e` by their `variances`. A missing residual is NaN.
    pub fn new(e: &[f64], variances: &[f64]) -> Self {
        let mut values = Vec::with_capacity(e.len());
        let mut counts_before = vec![0];
        for (residual, variance) in e.iter().zip(variances) {
            let shock = residual / variance.sqrt();
            if shock.is_finite() {
                values.push(shock);
            }
            counts_before.push(values.len());
        }
        Self {
            values: values.into(),
            counts_before,
        }
    }

    /// Returns the last `count` shocks before `origin`, or as many as there are. Returns `None` if there
    /// are none.
    pub fn latest(&self, origin: usize, count: usize) -> Option<ShockWindow> {
        let end = self.counts_before[origin];
        (end > 0).then(|| ShockWindow {
            values: self.values.clone(),
            range: end.saturating_sub(count)..end,
        })
    }
}

impl ShockWindow {
    /// Fills `draws` with shocks that are drawn with replacement. Each takes 32 random bits, under which
    /// the probabilities of n shocks differ by a fraction of at most n / 2³².
    pub fn draw_into(&self, rng: &mut Rng, draws: &mut [f64]) {
        let shocks = &self.values[self.range.clone()];
        let mut bits = 0;
        for (index, draw) in draws.iter_mut().enumerate() {
            bits = if index % 2 == 0 {
                rng.next_u64()
            } else {
                bits >> 32
            };
            *draw = shocks[((u64::from(bits as u32) * shocks.len() as u64) >> 32) as usize];
        }
    }

    /// Returns a forecast without marginal distributions over `horizon` periods, the first of which has
    /// this `variance`. The shocks are bounded, so every moment exists.
    pub fn into_forecast(
        self,
        dynamics: impl VarianceDynamics,
        variance: f64,
        horizon: usize,
    ) -> ResidualForecast {
        ResidualForecast {
            marginals: Vec::new(),
            path_sampler: Box::new(move |rng, e, conditionals| {
                let mut next_variance = variance;
                let periods = std::iter::repeat_with(|| {
                    let variance = next_variance;
                    let mut draw = [0.0];
                    self.draw_into(rng, &mut draw);
                    let [shock] = draw;
                    next_variance = dynamics.next_variance(variance, shock);
                    SimulatedPeriod {
                        residual: shock * variance.sqrt(),
                        variance,
                    }
                });
                fill_residuals(e, conditionals, periods, |period| {
                    dynamics.shocks().residual_distribution(period.variance)
                });
            }),
            tail_index: vec![f64::INFINITY; horizon],
            even_moments: Vec::new(),
        }
    }
}
