//! The settings of a backtest: its origins, horizons and estimation window.
//!
//! Periods are the modelled ones, counted from zero. An origin is the number of known periods.

use crate::inference::sampler::SamplingPlan;

/// A rolling estimation window, which moves forward at each scheduled refit and expands in between.
#[derive(Clone, Copy)]
pub struct RollingWindow {
    /// The number of periods in the sample of a scheduled refit.
    pub length: usize,
    /// The number of origins between scheduled refits.
    pub refit_every: usize,
}

/// The settings of a backtest, shared by all its models.
#[derive(Clone)]
pub struct BacktestPlan {
    /// The first origin, which is also the index of the first period that is forecast.
    pub start: usize,
    /// The number of modelled periods in the whole data set.
    pub periods: usize,
    /// The forecast horizons, in periods and in ascending order.
    pub horizons: Vec<usize>,
    /// The tail probabilities at which value at risk and expected shortfall are forecast.
    pub risk_levels: Vec<f64>,
    /// The rolling window, or `None` if every fit uses all the past data.
    pub window: Option<RollingWindow>,
    /// The probability of each prediction interval and credible interval.
    pub level: f64,
    /// The sampler settings of every fit.
    pub sampling: SamplingPlan,
    /// The largest number of draws from one fit that are given importance weights.
    pub max_weighted_draws: usize,
    /// The number of paths simulated from each origin, for sums and for distributions without a
    /// closed form.
    pub simulations: usize,
    /// The number of past probability integral transforms by which the forecasts are recalibrated, if
    /// they are.
    pub recalibration: Option<usize>,
    /// Whether the models' predictive distributions will be pooled.
    pub is_pooled: bool,
}

impl BacktestPlan {
    /// Returns the number of forecast origins.
    pub fn origin_count(&self) -> usize {
        self.periods - self.start
    }

    /// Returns whether the record of a model must keep its predictive distributions at this `horizon`,
    /// for recalibration or for a pool.
    pub fn keeps_distributions(&self, horizon: usize) -> bool {
        self.is_pooled || (horizon == 1 && self.recalibration.is_some())
    }

    /// Returns the horizons whose targets, from this `origin`, lie within the data.
    pub fn horizons_from(&self, origin: usize) -> &[usize] {
        let count = self
            .horizons
            .partition_point(|horizon| origin + horizon <= self.periods);
        &self.horizons[..count]
    }

    /// Returns the first period of the estimation window that ends at `origin`.
    pub fn window_start(&self, origin: usize) -> usize {
        self.window
            .map_or(0, |window| origin.saturating_sub(window.length))
    }

    /// Returns the first origin after this one at which the rolling window moves, or the end of the
    /// data if there is none.
    pub fn next_scheduled_refit(&self, origin: usize) -> usize {
        let Some(RollingWindow { refit_every, .. }) = self.window else {
            return self.periods;
        };
        (origin + refit_every - (origin - self.start) % refit_every).min(self.periods)
    }
}
